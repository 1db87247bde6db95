"""`check`, `calibrate` and `tune`. Each takes its steps from `circuit_rig` or `host_rig`, as the config says."""

from __future__ import annotations  # so that help() shows the types by their short names

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import tomli_w

from .._support.files import free_name, refuse_if_taken, write_new
from ..config import Config, ConfigSource, load_config
from ..errors import TweezerError
from ..frontend.calibration import CalibrationFile
from . import circuit_rig, findings, host_rig, probe
from .findings import Finding
from .tuning import Tuning


class _Rig(Protocol):
    """The members that both modules have."""

    CHECKS: tuple[str, ...]  # in the order in which they are listed
    CHECKS_OF_ONE_NODE: tuple[str, ...]

    def refuse_unservable(self, config: Config) -> None: ...

    def stages(
        self, config: Config, parked: probe.Trace, node: int | None, progress: bool
    ) -> Iterator[list[Finding]]: ...

    def measure(self, config: Config, progress: bool) -> tuple[CalibrationFile, dict[str, Any]]: ...

    def tune(self, config: Config, workers: int | None, progress: bool) -> Tuning: ...


def _rig_of(config: Config) -> tuple[_Rig, dict[str, str]]:
    """Also what marks its summaries."""
    if config.host_coupled:
        return host_rig, {"coupled_by": "host"}
    return circuit_rig, {}


def check(
    config: ConfigSource, *, overrides: Mapping[str, Any] | None = None, node: int | None = None, progress: bool = False
) -> list[Finding]:
    """Test a ring's wiring and parts. It drives the outputs, and stops at the first fault.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    node : int, optional
        Under host coupling, the one node to examine, so that the others need not be built yet. By default all are.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    list of dict
        A finding for each test, with its ``name``, whether it ``passed`` (None if it was not reached), what was
        ``found``, and the ``remedy``.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.
    PlantError
        If the device is missing or fails.

    Examples
    --------
    >>> twin = {"plant.backend": "sim", "loop.pacing": "simulated"}
    >>> findings = th.check("serial12", overrides=twin | {"plant.sim.detuning": 0.02})
    >>> [finding["name"] for finding in findings if not finding["passed"]]
    ['detuning']
    """
    checked = load_config(config, overrides)
    rig, _ = _rig_of(checked)
    if node is not None and not (rig.CHECKS_OF_ONE_NODE and 1 <= node <= checked.ring.n):
        raise TweezerError(f'one node can be checked alone under coupling.by = "host", from 1 to {checked.ring.n}')
    probe.warn_if_simulated(checked)
    rig.refuse_unservable(checked)
    names = rig.CHECKS_OF_ONE_NODE if node else rig.CHECKS
    table = {name: Finding(name=name, passed=None, found="not tested; mend what failed", remedy="") for name in names}
    for stage in _stages(rig, checked, node, progress):
        table |= {finding["name"]: finding for finding in stage}
        if any(finding["passed"] is False for finding in stage):
            break
    return list(table.values())


def _stages(rig: _Rig, config: Config, node: int | None, progress: bool) -> Iterator[list[Finding]]:
    """The ring is listened to before it is driven. Each stage relies on those before it, so a failure ends them."""
    parked, rate = findings.listen_patiently(config)
    yield [rate]
    if parked:
        yield from rig.stages(config, parked, node, progress)


def calibrate(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Measure each node, and write the calibration that a config names as ``bench.calibration``. It drives the
    outputs.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    out : str or path, optional
        A new TOML file. By default it is named after the time.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    dict
        What ``tweezer calibrate --json`` prints, such as each node's ``frequency_hz``, the clockwise ``turns`` of
        its trimmer, and the ``file``. If ``poor`` says why the fit cannot be trusted, no file is written.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.
    PlantError
        If the device is missing or fails, or the nodes cannot be measured.
    TweezerError
        If `out` exists.

    Examples
    --------
    >>> twin = {"plant.backend": "sim", "loop.pacing": "simulated"}
    >>> len(th.calibrate("serial12", "nodes.toml", overrides=twin)["turns"])
    12
    """
    checked, file = load_config(config, overrides), new_file(out)
    return saved(*measure(checked, progress), file)


def new_file(out: str | os.PathLike[str] | None) -> Path | None:
    if out is not None:
        refuse_if_taken(Path(out).expanduser())
    return None if out is None else Path(out).expanduser()


def saved(calibration: CalibrationFile, summary: dict[str, Any], file: Path | None) -> dict[str, Any]:
    if summary["poor"]:
        return summary | {"file": None}
    file = file or free_name(Path(time.strftime("calibration-%Y%m%d-%H%M%S.toml")))
    write_new(file, calibration.as_toml())
    return summary | {"file": str(file)}


def measure(config: Config, progress: bool) -> tuple[CalibrationFile, dict[str, Any]]:
    probe.warn_if_simulated(config)
    rig, mark = _rig_of(config)
    calibration, summary = rig.measure(config, progress)
    return calibration, summary | mark


def tune(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Simulate a calibrated ring, and write a config with the gains that pin it most reliably. It touches no hardware.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    out : str or path, optional
        A new TOML file. By default it is named after the config.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    workers : int, optional
        The number of processes, by default one for each core. The results do not depend on it.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    dict
        What ``tweezer tune --json`` prints: ``ks``, ``ka``, ``rate_hz``, the share of runs ``pinned``, and the
        ``file``. If no gains will do, ``file`` is None, and ``needed_spread`` says how far the detuning has to come
        down.

    Raises
    ------
    ConfigError
        If the config is wrong, or describes hardware and names no calibration.
    TweezerError
        If `out` exists.

    Examples
    --------
    >>> twin = {"plant.backend": "sim", "loop.pacing": "simulated"}
    >>> th.tune("serial12", "tuned.toml", overrides=twin)["file"]
    'tuned.toml'
    """
    checked = load_config(config, overrides)
    rig, mark = _rig_of(checked)
    rig.refuse_unservable(checked)
    file = _name_beside(config) if out is None else Path(out).expanduser()
    refuse_if_taken(file)
    probe.warn_if_simulated(checked)
    chosen, summary = rig.tune(checked, workers, progress)
    if chosen:
        _write(checked, chosen, file)
    return mark | summary | {"file": str(file) if chosen else None}


def _write(config: Config, chosen: Mapping[str, float], file: Path) -> None:
    tables = load_config(config, chosen).as_dict()
    if config.bench.calibration:
        with suppress(ValueError):  # On Windows, no path leads from one drive to another.
            tables["bench"]["calibration"] = os.path.relpath(config.bench.calibration, file.absolute().parent)
    if not tables["schedule"]:
        del tables["schedule"]  # so that [[schedule]] can be added
    head = f"# Written by `tweezer tune`, which chose {', '.join(chosen)}.\n"
    write_new(file, (head + tomli_w.dumps(tables)).encode())


def _name_beside(config: ConfigSource) -> Path:
    path = Path(config).expanduser() if isinstance(config, str | os.PathLike) else Path("ring")
    return free_name(path.with_name(f"{path.stem}-tuned.toml"))
