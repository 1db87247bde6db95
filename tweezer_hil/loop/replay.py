"""The recorded samples and changes, through the controller again."""

from __future__ import annotations  # so that help() shows the types by their short names

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .._support.progress import when_slow
from ..config.check import check_table
from ..config.imports import is_python
from ..config.load import overridden
from ..config.references import find_source, given_in_python, top_level_places
from ..config.sections import BUILT_IN_LAWS, Steering
from ..control.controller import Command
from ..control.law import Law
from ..control.law_settings import UserLaws, checked_settings
from ..control.registers import Mode
from ..errors import ConfigError, TweezerError, listed
from ..recording.meta import recorded_config, recorded_coupling
from ..recording.row import SETTING
from ..recording.run import Run, RunSource, as_run, why_distrusted, why_misplaced
from .plan import KEY, LawTable

_CHANGEABLE = ("ks", "ka", "target", "rescue", "law")

log = logging.getLogger("tweezer_hil")


@dataclass(frozen=True)
class Replay:
    """What the controller commands for a run's recorded samples. `replay` makes it.

    Attributes
    ----------
    ticks : int
        How many ticks were compared.
    max_gain_difference : float
        The largest difference from a recorded output or drive.
    at_tick : int or None
        Where that is. It is None if nothing differs.
    mean_gains : ndarray, shape (outputs,)
        The mean of each output: by default the gains minus and plus.
    gain_range : ndarray, shape (2,)
        The lowest and the highest output.
    gains : ndarray, shape (ticks, outputs), or None
        Every output, if they were kept.

    Examples
    --------
    >>> run = th.run("vdp12", overrides={"loop.duration_s": 2})
    >>> th.replay(run, {"control.ks": 0, "control.ka": 0}).gain_range.tolist()
    [0.0, 0.0]
    """

    ticks: int
    max_gain_difference: float
    at_tick: int | None
    mean_gains: Floats
    gain_range: Floats
    gains: Floats | None


def replay(
    run: RunSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    law: Law | Sequence[Law] | None = None,
    keep_gains: bool = True,
    trust: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = (),
    progress: bool = False,
) -> Replay:
    """Feed a run's samples through the controller again, and compare its outputs with the recorded ones.

    The samples stay as they were recorded, so the ring does not answer to other settings.

    Parameters
    ----------
    run : Run, str or path
        The run, or its folder.
    overrides : dict, optional
        Values for ``control.*`` keys. Each holds throughout, in place of its recorded changes.
    law : function, ControlLaw class or list of them, optional
        The laws that the run was given in Python. If it was given none, this one replaces every law.
    keep_gains : bool, default True
        Whether to return the outputs of every tick.
    trust : str, path or list of them, optional
        Python files that may run in place of the recorded law files of the same names.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    Replay
        The outputs, and how far they differ.

    Raises
    ------
    ConfigError
        If an override is no ``control.*`` key, or a law is missing or not trusted.
    TweezerError
        If the run is host-coupled and did not keep every tick.

    Examples
    --------
    >>> run = th.run("vdp12", overrides={"loop.duration_s": 2})
    >>> th.replay(run).max_gain_difference
    0.0
    """
    run, overrides = as_run(run), dict(overrides or {})
    if idle := [key for key in overrides if not key.startswith("control.")]:
        raise ConfigError(*(f"{key}: has no effect on a replay; only control.* keys have" for key in idle))
    given = [] if law is None else [law] if callable(law) else list(law)
    trusted = [Path(file).expanduser() for file in ([trust] if isinstance(trust, str | os.PathLike) else trust)]
    player, tally = _Player(run, overrides, given, trusted), _Tally(keep_gains, len(run.config.output_names))
    with when_slow("replaying", run.ticks, progress) as advance:
        for rows in run.chunks():
            advance(len(rows["tick"]))
            tally.add(*player.play(rows))
    return tally.result()


class _Player:
    """Gives a run's rows to a controller, with the recorded changes of all that the `overrides` leave alone."""

    def __init__(self, run: Run, overrides: Mapping[str, Any], given: Sequence[Law], trusted: Sequence[Path]) -> None:
        self._run, config = run, recorded_config(run.meta, overridden(run.meta["config"], overrides))
        if obstacle := run.coupling.why_no_replay():
            raise TweezerError(f"{run.folder} cannot be replayed: {obstacle}")
        table = LawTable(announced=False)
        laws = UserLaws(config, table.user_laws, run.changeable_settings)
        self._controller = recorded_coupling(run.meta, config).controller(run.info, laws, guarded=False)
        self._fixed = {key for key in _CHANGEABLE if f"control.{key}" in overrides}
        self._followed = [key for key in run.changeable_settings if not _is_overridden(key, overrides)]
        self._held: tuple[float, ...] | None = None
        self._to_the_coupling = _commands_to_the_coupling(run)

        ran_in_python = any(given_in_python(entry["name"]) for entry in run.meta["laws"])
        self._place_of: Callable[[float], int]
        if replaced := "law" in self._fixed or (given and not ran_in_python):
            if not given and config.control.law not in BUILT_IN_LAWS:
                log.warning(f"replay runs {config.control.law}.")
            throughout = table.place(given[0] if given else config.control.law)
            self._place_of = lambda _: throughout
        else:
            self._place_of = RecordedLaws(run, table, given, trusted).place
        own_params = {key: value for key, value in laws.params.items() if _is_overridden(key, overrides)}
        if replaced or own_params.keys() - run.meta.get("law_settings", {}).keys():
            self._place_of(_first_place(run))
            checked_settings(table.user_laws, own_params)
        self._thinned = config.record.every > 1
        if self._thinned:
            log.warning(
                f"the run kept one row in {config.record.every:,}, so its rescues are taken as recorded, and a slew "
                "limit or a law with a memory will differ."
            )

    def play(self, rows: Mapping[str, Floats]) -> tuple[Floats, Floats, Floats]:
        """Of those that were written: the ticks, the law's outputs, and how far each is from what was recorded."""
        # The last row may be a fault's, which no law has seen. Any other unwritten one only came too late.
        seen = (rows["mode"] != Mode.UNWRITTEN) | (rows["tick"] != self._run["tick"][-1])
        rows, controller = {name: values[seen] for name, values in rows.items()}, self._controller
        recorded = np.hstack([rows["outputs"], rows[self._run.coupling.written]])
        again, of_law = np.empty_like(recorded), len(controller.memory.values)
        columns = [rows[key].tolist() for key in (*_CHANGEABLE, *(SETTING + key for key in self._followed))]
        ticks = zip(rows["tick"].tolist(), rows["time_s"].tolist(), zip(*columns, strict=True), strict=True)
        for i, (tick, time_s, settings) in enumerate(ticks):
            if settings != self._held:
                self._change_to(settings)
            if tick in self._to_the_coupling:
                controller.change(self._to_the_coupling[tick])
            controller.tick(rows["state"][i], time_s)
            again[i, :of_law], again[i, of_law:] = controller.memory.values, controller.outputs
        if self._thinned:
            rescued = rows["mode"] == Mode.RESCUING
            again[rescued] = recorded[rescued]
        written = rows["mode"] != Mode.UNWRITTEN
        return rows["tick"][written], again[written, :of_law], np.abs(again - recorded)[written].max(axis=1)

    def _change_to(self, settings: tuple[float, ...]) -> None:
        values = dict(zip(_CHANGEABLE, settings, strict=False))
        place = self._place_of(values["law"])
        if self._held is None and values["law"] == _first_place(self._run):  # It began before any change of settings.
            self._controller.change(Command(law=place))
        changes: dict[str, Any] = {key: value for key, value in values.items() if key not in self._fixed}
        if self._thinned:
            changes["rescue"] = False
        params = dict(zip(self._followed, settings[len(_CHANGEABLE) :], strict=True))
        changes["law"] = place
        self._controller.change(Command(**changes, params=params))
        self._held = settings


def _commands_to_the_coupling(run: Run) -> dict[int, Command]:
    """Each recorded change of strength and each kick, by its tick."""
    commands = {}
    for change in run.changes if run.steerable else ():
        if asked := {key: value for key, value in change.items() if key in ("strength", "kick")}:
            checked = check_table(f"the row of tick {change['tick']}", Steering, asked, run.config.ring.n)
            commands[change["tick"]] = Command(strength=checked.strength, kick=checked.kick)
    return commands


def _is_overridden(setting: str, overrides: Mapping[str, Any]) -> bool:
    return f"control.params.{setting}" in overrides or setting in (overrides.get("control.params") or {})


def _first_place(run: Run) -> int:
    return [entry["name"] for entry in run.meta["laws"]].index(run.config.control.law)


class _Tally:
    def __init__(self, keep_gains: bool, outputs: int) -> None:
        self._kept = [np.zeros((0, outputs))] if keep_gains else None
        self._ticks, self._total, self._low, self._high = 0, np.zeros(outputs), np.inf, -np.inf
        self._largest = 0.0
        self._at_tick: int | None = None

    def add(self, ticks: Floats, gains: Floats, difference: Floats) -> None:
        if not len(gains):
            return
        if difference.max() > self._largest:
            self._largest, self._at_tick = float(difference.max()), int(ticks[difference.argmax()])
        self._ticks, self._total = self._ticks + len(gains), self._total + gains.sum(axis=0)
        self._low, self._high = min(self._low, gains.min()), max(self._high, gains.max())
        if self._kept is not None:
            self._kept.append(gains)

    def result(self) -> Replay:
        gain_range = np.array([self._low, self._high]) if self._ticks else np.zeros(2)
        gains = None if self._kept is None else np.concatenate(self._kept)
        return Replay(self._ticks, self._largest, self._at_tick, self._total / max(self._ticks, 1), gain_range, gains)


class RecordedLaws:
    """`given` stands in for the run's Python functions, and each of `trusted` for the recorded file of its name."""

    def __init__(self, run: Run, table: LawTable, given: Sequence[Law], trusted: Sequence[Path]) -> None:
        self._run, self._table, self._trusted = run, table, trusted
        self._entries: list[dict[str, str]] = run.meta["laws"]
        self._in_python = [at for at, entry in enumerate(self._entries) if given_in_python(entry["name"])]
        if given and len(given) != len(self._in_python):
            raise self._missing_functions()
        self._places = {at: table.place(law) for at, law in zip(self._in_python, given, strict=False)}

    def place(self, recorded: float) -> int:
        """Where the law that a row names stands in the table. It is loaded when a row first names it."""
        if recorded not in range(len(self._entries)):
            raise TweezerError(f"{self._run.folder} is damaged: a row names law {recorded:g}. Restore it from a copy.")
        at = int(recorded)
        if at not in self._places:
            if at in self._in_python:
                raise self._missing_functions()
            self._places[at] = self._load(self._entries[at])
        return self._places[at]

    def _missing_functions(self) -> ConfigError:
        wanted = [self._entries[at]["name"].rpartition(":")[2] for at in self._in_python]
        again = wanted[0] if len(wanted) == 1 else f"[{', '.join(wanted)}]"
        return ConfigError(f"control.law: the run was given its law in Python; call replay there, with law={again}")

    def _load(self, entry: dict[str, str]) -> int:
        if entry["name"] in BUILT_IN_LAWS:
            return self._table.place(entry["name"])
        source, _, name = entry["name"].rpartition(":")
        file_name = PureWindowsPath(source).name if is_python(source) else f"{source.rpartition('.')[2]}.py"
        if named := [file for file in self._trusted if os.path.normcase(file.name) == os.path.normcase(file_name)]:
            source = str(named[0].absolute())
        else:
            for place in top_level_places(KEY, source):
                if reason := why_distrusted(self._run, place):
                    raise ConfigError(
                        f"control.law: the run used {source}, which is not run unasked because {reason}. Read your "
                        f"copy of that file, and if you trust it, name it: --trust {file_name}"
                    )
        found = find_source(KEY, f"{source}:{name}")
        self._refuse_distrusted(source, found.imports.files)
        imported = f" It imports {listed(map(str, found.imports.files))}." if found.imports.files else ""
        log.warning(f"replay runs {found.spec.origin}, for the law {name}.{imported}")
        if not found.is_as_recorded(entry.get("sha256")):
            what = f"{source}:{name}, or a file that it imports," if imported else f"{source}:{name}"
            log.warning(f"{what} has been edited since it ran, so its gains may differ.")
        return self._table.place(f"{source}:{name}")

    def _refuse_distrusted(self, source: str, imported: Sequence[Path]) -> None:
        named = [file.resolve() for file in self._trusted]
        for file in imported:
            if (reason := why_misplaced(self._run, file)) and file.resolve() not in named:
                raise ConfigError(
                    f"control.law: {source} imports {file}, which is not run unasked because {reason}. Read that file, "
                    f"and if you trust it, name it too: --trust {file}"
                )
