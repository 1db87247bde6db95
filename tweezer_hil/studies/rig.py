"""A sweep on the rig: one ordinary run after another, each in a folder of its own."""

import hashlib
import json
import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

from .._support.files import parse_json
from .._support.system import kept_awake
from ..config import Config, ConfigSource, load_config
from ..config.backends import backend_class
from ..config.references import find_source, given_in_python, has_a_file
from ..control.law_settings import changeable
from ..coupling import coupling_class, coupling_of
from ..errors import ConfigError, RunFault, TweezerError
from ..loop.plan import LawTable, Plan, forecast
from ..loop.session import Session, names_own_broker
from ..loop.supervisor import Supervisor
from ..loop.ticker import SCHEDULED_STOP
from ..plant import PlantInfo, connect_for_a_run, is_simulation
from ..recording.folder import is_of_a_simulation
from ..recording.row import refuse_clashes
from ..recording.run import Run
from ..reports.analyzing import analyze
from . import grid
from .folder import SweepFolder, columns_for, key_of, matrices_of, save
from .lessons import ADDRESSES, Lessons
from .point import Row, names_of_code, outlived, refuse_endless, row_of
from .rows import SweepRows

_LATEST, _LESSONS = "latest.json", "calibrations"
_LONGEST_VALUE = 60  # characters, in a message

log = logging.getLogger("tweezer_hil")


class _Point(NamedTuple):
    values: Row  # of the swept keys, and the seed
    config: Config
    code: str  # what `_code_of` gave when it was checked


class RigSweep:
    """Every point is checked before anything is driven. The first run that fails or is stopped ends the sweep."""

    def __init__(
        self, config: ConfigSource, over: Mapping[str, Iterable[Any]], folder: Path, seeds: int,
        overrides: Mapping[str, Any], progress: bool,
    ) -> None:  # fmt: skip
        base, self._laws = load_config(config, overrides), LawTable()
        self._own_broker, self._progress = names_own_broker(config, overrides), progress
        self._points: dict[str, _Point] = {}  # by their keys in the journal
        named: Counter[str] = Counter()
        for values in grid.points(over, seeds):
            checked = load_config(config, {**overrides, **values})  # Not from `base`, so that default pins follow n.
            self._check(values, checked)
            code = _code_of(checked)
            for repeat, seeded in grid.repeats(values, checked, seeds):
                start = key_of(repeat)
                named[start] += 1  # On a rig, a value that is named again is measured again.
                rest = json.dumps([named[start], code, matrices_of(values, checked)])
                self._points[start + hashlib.sha256(rest.encode()).hexdigest()] = _Point(repeat, seeded, code)
        self._over, self._swept = list(over), list(values)
        self._folder = SweepFolder(folder, base, "sampled", on_rig=True, free=_mendable(base))
        self._done: dict[str, Row] = {}

    def _check(self, values: Row, config: Config) -> None:
        refuse_endless(config)
        Plan(config, self._laws)
        coupling_of(config).as_configured().check_orders()
        for key in values:
            if (table := re.match(r"plant\.(\w+)\.", key)) and table[1] != config.plant.table:
                raise ConfigError(f"{key}: changes nothing on the {config.plant.backend} backend. Sweep another key")

    def run(self) -> SweepRows:
        with self._folder.held():
            self._done = self._folder.journal()
            self._count_the_latest()
            self._tell_of_earlier_runs()
            if self._waiting():
                self._run_the_rest(self._meet_the_rig())
            return self._save()

    def _waiting(self) -> dict[str, _Point]:
        return {key: point for key, point in self._points.items() if key not in self._done}

    def _count_the_latest(self) -> None:
        """A sweep that was ended while it analysed a finished run does not drive that again."""
        try:
            latest = parse_json((self._folder.path / _LATEST).read_bytes())
            key, run = str(latest["key"]), Run(self._folder.path / Path(latest["folder"]).name)
        except (OSError, ValueError, LookupError, TypeError, TweezerError):
            return
        if key in self._done:
            return
        if _is_finished(run):
            self._count(key, run)
        else:
            log.info(f"the run in {run.folder} was broken off. It is kept, but not counted.")

    def _tell_of_earlier_runs(self) -> None:
        starts = {key[: key.rfind("}") + 1] for key in map(str, self._done.keys() - self._points.keys())}
        if outdated := sum(key_of(point.values) in starts for point in self._waiting().values()):
            log.warning(f"{outdated:,} finished run(s) are done again in new folders, as your files have changed.")
        kept = [point.config for key, point in self._points.items() if key in self._done]
        if any(given_in_python(name) for config in kept for _, name in _laws_and_model(config)):
            log.warning(
                f"{len(kept):,} finished run(s) are kept, but nothing tells whether the law or model that was handed "
                "over in Python is still the same. If you have changed it, choose a new folder."
            )

    def _meet_the_rig(self) -> Lessons:
        """Connecting drives nothing, and shows now what the device would refuse of a later point."""
        infos: dict[str, PlantInfo] = {}
        simulated, warnings = set(), []
        for _, config, _ in self._waiting().values():
            if (asked := _asked_of_the_device(config)) not in infos:
                plant = backend_class(config.plant.backend)(config)
                try:
                    connect_for_a_run(plant, lambda _: None)  # Each run gives and records its own warnings.
                finally:
                    plant.close()
                infos[asked] = plant.info
            info, plan, coupling = infos[asked], Plan(config, self._laws), coupling_of(config).as_configured()
            config.outputs_within(info.gain_range)
            plan.narrow(info.gain_range)
            coupling.check_calibration(info)
            refuse_clashes(config, changeable(plan.settings), info.extras)
            simulated.add(is_simulation(config, info))
            if config.loop.pacing != "simulated" and not info.lockstep:
                warnings.append(forecast(coupling)[1])
        if (earlier := {bool(row.get("simulated")) for row in self._done.values()}) and not earlier & simulated:
            then, now = ("a simulated", "real") if True in earlier else ("a real", "simulated")
            raise TweezerError(
                f"{self._folder.path} holds runs of {then} rig, and this one is {now}. Choose a new folder."
            )
        for warning in filter(None, dict.fromkeys(warnings)):
            log.warning(warning)
        return Lessons(self._folder.path / _LESSONS, self._swept, simulated)

    def _run_the_rest(self, lessons: Lessons) -> None:
        self._folder.begin()
        waiting, total = self._waiting(), len(self._points)
        in_real_time = any(point.config.loop.pacing != "simulated" for point in waiting.values())
        try:
            with kept_awake(lambda _: None) if in_real_time else nullcontext():  # A run does so only while it lasts.
                self._check_reach(lessons)
                for key, point in waiting.items():
                    config = lessons.ready(point.config) or self._learn(lessons, point.config)
                    log.info(f"run {total - len(self._waiting()) + 1:,} of {total:,}: {_spelt_out(point.values)}")
                    self._run_one(key, point._replace(config=config))
                    self._save_meanwhile()
        except BaseException:
            log.warning(
                f"the sweep has stopped. {total - len(self._waiting()):,} of its {total:,} runs are finished and kept, "
                "and the same command goes on from there."
            )
            self._save_meanwhile()
            raise

    def _learn(self, lessons: Lessons, config: Config) -> Config:
        """Returns the config with its calibration."""
        strongest = lessons.strongest(config, [point.config for point in self._waiting().values()])
        log.info(f"learning the nodes, for a strength of up to {strongest.coupling_at_its_strongest.strength:g}")
        folder, lesson = _next_in(lessons.folder, "nodes", ()), coupling_class(strongest).lesson
        session = Session(strongest, folder, progress=self._progress, only_lesson=lesson)
        _conduct(session)
        lessons.add(folder, strongest)
        for doubt in session.coupling.doubts():
            log.warning(doubt)
        self._check_reach(lessons)
        ready = lessons.ready(config)
        assert ready
        return ready

    def _check_reach(self, lessons: Lessons) -> None:
        """So that orders which the drives turn out not to reach are refused at once, and not in the night."""
        for values, config, _ in {id(point.config): point for point in self._waiting().values()}.values():
            try:
                if ready := lessons.ready(config):
                    coupling_of(ready).as_configured().check_orders()
            except ConfigError as error:
                anew = f"To learn the nodes again, rename {lessons.folder}."
                raise ConfigError(f"{error} This is at {_spelt_out(values)}. {anew}") from None

    def _run_one(self, key: str, point: _Point) -> None:
        if _code_of(point.config) != point.code:
            raise TweezerError(
                "a file of your law or model was edited during the sweep, whose rows would mix both versions. Undo "
                "the edit to keep the finished runs, and edit a copy while it runs."
            )
        folder = _next_in(self._folder.path, "run", (str(row.get("folder")) for row in self._done.values()))
        save(self._folder.path / _LATEST, json.dumps({"key": key, "folder": folder.name}).encode())
        try:
            run = _conduct(Session(point.config, folder, progress=self._progress, own_broker=self._own_broker))
        except RunFault:
            with suppress(TweezerError):  # It helps to find the fault, but must not hide it.
                analyze(Run(folder)).save_report()
            raise
        self._count(key, run)

    def _count(self, key: str, run: Run) -> None:
        analysis = analyze(run, progress=self._progress)
        try:
            analysis.save_report()
        except TweezerError as error:
            log.warning(error)
        result = row_of(run.config, (analysis, run.ticks_run)) | {"missed": run.missed}
        result |= {"folder": run.folder.name, "simulated": is_of_a_simulation(run.meta)}
        self._folder.add_to_journal({key: result})
        self._done[key] = result
        log.info(f"the verdict of {run.folder.name} is {analysis.verdict}.")

    def _save_meanwhile(self) -> None:
        """A table that is open in a spreadsheet must not cost the night."""
        try:
            if len(self._waiting()) < len(self._points):
                self._save()
        except TweezerError as error:
            log.warning(error)

    def _save(self) -> SweepRows:
        """The table names each run's folder as it lies beside it, so that they can be moved together."""
        rows: list[Row] = [
            point.values | self._done[key] | {"outlived": outlived(self._done[key], point.config)}
            for key, point in self._points.items()
            if key in self._done
        ]
        columns = columns_for([(point.values, point.config) for point in self._points.values()])
        self._folder.save_table(rows, [*columns, "folder", "simulated"])
        home = self._folder.path.absolute()
        found = SweepRows([row | {"folder": str(home / row["folder"])} for row in rows], self._over)
        self._folder.save_plot(found)
        return found


def _conduct(session: Session) -> Run:
    """Raises unless it was finished, and the outputs were parked."""
    supervisor = Supervisor(session)
    try:
        run = supervisor.run()
    except BaseException:
        with suppress(TweezerError):
            if session.folder and Run(session.folder).parked:
                log.warning(f"the outputs are parked. What was recorded is in {session.folder}.")
        raise
    if supervisor.signalled:  # The program's own handler has let it pass.
        raise KeyboardInterrupt
    if not _is_finished(run):
        raise TweezerError(f"{session.folder} was stopped by {run.reason}, and the outputs are parked.")
    return run


def _spelt_out(values: Row) -> str:
    return ", ".join(f"{key} = {str(value)[:_LONGEST_VALUE]}" for key, value in values.items())


def _is_finished(run: Run) -> bool:
    return run.ended == "completed" or (run.ended, run.reason) == ("stopped", SCHEDULED_STOP)


def _next_in(parent: Path, stem: str, counted: Iterable[str]) -> Path:
    """Numbered after all that are there, and after the `counted` ones, which may have been moved away."""
    names = [*counted, *(each.name for each in parent.glob(f"{stem}-*"))]
    numbers = [int(found[1]) for name in names if (found := re.fullmatch(rf"{stem}-([0-9]+)", name))]
    return parent / f"{stem}-{max(numbers, default=0) + 1:03}"


def _laws_and_model(config: Config) -> list[tuple[str, str]]:
    return [(key, str(name)) for key, name in names_of_code(config) if key != "plant.backend"]


def _code_of(config: Config) -> str:
    """What makes it another experiment. A mended backend, a new calibration or newer software does not."""
    return " ".join(find_source(key, name).sha256 for key, name in _laws_and_model(config) if has_a_file(name))


def _asked_of_the_device(config: Config) -> str:
    plant = config.as_dict()["plant"].get(config.plant.table, {}) | {"seed": None}
    return repr([config.plant.backend, plant, config.loop.rate_hz, config.channels, config.plant_park])


def _mendable(config: Config) -> dict[str, Any]:
    """The values that may have to be changed after a fault, and that do not change what is measured."""
    values = {f"safety.{key}": value for key, value in config.safety.model_dump(exclude={"park"}).items()}
    values |= {f"loop.{key}": getattr(config.loop, key) for key in ("spin_s", "cpu", "priority")}
    settings, table = config.plant.settings, config.plant.table
    of_the_link = [key for key in (*ADDRESSES, "timeout_s", "watchdog_s") if hasattr(settings, key)]
    values |= {f"plant.{table}.{key}": getattr(settings, key) for key in of_the_link}
    return values | {"bench.calibration": config.bench.calibration}
