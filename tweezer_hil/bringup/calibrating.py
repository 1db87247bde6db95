"""`calibrate`: each node's natural frequency with the coupling left connected, and the turns that equalize them."""

from __future__ import annotations  # so that help() shows the types by their short names

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import free_name, refuse_if_taken, write_new
from ..config import Config, ConfigSource, load_config
from ..errors import ConfigError
from ..frontend.calibration import Calibration, CalibrationFile, rig_of
from . import findings, host_rig, probe, signals
from .fit import PoorFit, fit

_POOR_RESIDUAL = 0.05  # of the amplitude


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
    return (host_rig.measure if config.host_coupled else measure_circuit)(config, progress)


def measure_circuit(config: Config, progress: bool) -> tuple[Calibration, dict[str, Any]]:
    config = load_config(config, {"bench.calibration": ""})  # The new one takes the old one's place.
    probe.refuse_unservable(config)
    if obstacle := probe.obstacle(config):
        raise ConfigError(f"loop.rate_hz: {obstacle}")
    trace, ring = probe.excite(config, progress), config.ring
    try:
        fitted = fit(config, trace)
    except PoorFit as error:
        raise PoorFit(f"the fit is poor: {error}. Run `tweezer check`.") from None

    corrected = load_config(config, {"control.deskew": True})  # as the fit is
    poor = [
        each["found"]
        for each in findings.wiring(corrected, trace, signals.infer_wiring(config, trace))
        if not each["passed"]
    ]
    if fitted.residual.max() > _POOR_RESIDUAL:
        poor.append(f"the equations miss the samples by up to {fitted.residual.max():.0%} of the amplitude")
    if not fitted.settled:
        poor.append("the fit did not settle")
    if poor and not (rate := findings.rate(config, trace))["passed"]:
        poor = [rate["found"]]  # which would explain the rest

    mean = fitted.omega.mean()
    calibration = Calibration(
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        f0_hz=ring.f0_hz * fitted.speed,
        epsilon=fitted.epsilon,
        coupling=(ring.coupling * fitted.coupling / fitted.speed).tolist(),
        gain_scale=fitted.gain_scale.tolist(),
        gain_offset=fitted.gain_offset.tolist(),
        residual=float(fitted.residual.max()),
        frequency_hz=(ring.f0_hz * fitted.omega).tolist(),
        detuning=np.clip(fitted.omega / mean - 1, -0.5, 0.5).tolist(),
        uncertainty=(fitted.uncertainty / mean).tolist(),
        offset=fitted.offset.T.ravel().tolist(),
        scale=fitted.scale.T.ravel().tolist(),
        rig=rig_of(config),
    )
    advice: dict[str, Any] = {
        "spread": float(np.std(calibration.detuning)),
        "tolerated": findings.tolerated_spread(config),
        "poor": "; ".join(poor),
        "turns": [] if poor else turns(config, calibration),
    }
    if not poor and (trims := _trims_in(config)) is not None:
        advice["trims"] = np.add(trims, advice["turns"]).tolist()
    return calibration, calibration.model_dump(exclude={"format", "rig", "created"}) | advice


def _trims_in(config: Config) -> Any:
    """A simulated board's trimmers are a key of its table, and a virtual device's one of [plant.sim]."""
    if hasattr(config.plant.settings, "trims"):
        return config.plant.settings.trims
    with suppress(ConfigError):
        if "trims" in config.plant.tables.get("sim", {}):
            return load_config(config, {"plant.backend": "sim"}).plant.settings.trims
    return None


def turns(config: Config, calibration: Calibration) -> list[float]:
    """For each trimmer, clockwise, in whole steps. An error within its own uncertainty is left alone."""
    detuning, step = np.array(calibration.detuning), config.bench.trim_step
    wanted = (1 / (1 + detuning) - 1) / config.bench.trim_per_turn
    steps = np.where(np.abs(detuning) > calibration.uncertainty, np.round(wanted / step), 0)
    return [round(step * count, 9) + 0.0 for count in steps.tolist()]
