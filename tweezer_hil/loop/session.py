"""One run from connecting to closing, with the outputs parked on every way out."""

import logging
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Literal, NamedTuple

from .._support.files import write_new
from ..config import Config, ConfigSource
from ..config.backends import backend_class
from ..config.sections import BUILT_IN_LAWS, Change, Steering
from ..control.controller import Command, Controller
from ..control.interlocks import Tripped
from ..control.law import Law
from ..control.law_settings import UserLaws
from ..coupling import Lesson, coupling_of
from ..coupling.interface import LESSON_SETTINGS, LESSON_STEPS
from ..errors import ConfigError, NotLearnt, PlantError, RunFault, TweezerError, explain
from ..plant import connect_for_a_run
from ..recording import folder as run_folder
from ..recording.events import EventFile
from ..recording.folder import Ending
from ..recording.meta import describe
from ..recording.recorder import Recorder, tell_of_room
from ..recording.row import SETTING, refuse_clashes
from .pacing import Slots, favoured
from .plan import Plan, forecast
from .recovery import Rejoiner, parking_job
from .ticker import Inbox, Orders, Ticker

MOST_WARNINGS = 1000
_LONGEST_TEXT = 4000
_TELEMETRY_S = 10  # for the writer process to load and say its last, even of a very short run
_RATE_TOLERANCE = 1e-3  # within this, a device only rounds the rate

Breakable = Callable[[], AbstractContextManager[object]]  # Inside it, a call may be broken off with Abort.

log = logging.getLogger("tweezer_hil")


class Abort(BaseException):
    """Breaks off a stuck call. It is raised only while `SignalGuard.breakable` is set, which it clears."""


class Notices:
    """A run's warnings, on their way to the terminal and the run folder. Whoever warns never waits for either.

    Until `record_with` is called there is no loop to hold up, so each is said at once.
    """

    def __init__(self) -> None:
        self._waiting: SimpleQueue[tuple[int, str, bool] | None] = SimpleQueue()
        self._thread: threading.Thread | None = None
        self._tick: Callable[[], int] = lambda: 0
        self._count = 0

    def warn(self, text: str) -> None:
        self._count += 1
        if self._count > MOST_WARNINGS + 1:
            return
        if self._count > MOST_WARNINGS:
            text = f"there have been {MOST_WARNINGS:,} warnings, and further ones are left out."
        if said := self._thread is None:
            log.warning(text)
        self._waiting.put((self._tick(), text, said))

    def record_with(self, record: Callable[[int, str], None], tick: Callable[[], int]) -> None:
        def deliver() -> None:
            while notice := self._waiting.get():
                at_tick, text, said = notice
                record(at_tick, text[:_LONGEST_TEXT])
                if not said:
                    log.warning(text)

        self._tick, self._thread = tick, threading.Thread(target=deliver, name="tweezer warnings", daemon=True)
        self._thread.start()

    def finish(self) -> None:
        self._waiting.put(None)
        if self._thread:
            self._thread.join(5)
        self._thread = None


class Stage(NamedTuple):
    """One folder's worth of ticks: a lesson's, or the run's own."""

    folder: Path
    ticker: Ticker

    def ending(self, ended: Literal["completed", "stopped"], parked: bool) -> Ending:
        return Ending(ended, "", self.ticker.ticks, self.ticker.slots.missed, parked, self.ticker.slots.too_old)


def names_own_broker(source: ConfigSource, overrides: Mapping[str, Any] | None) -> bool:
    """The config.toml of a run folder is a record, and may be anyone's."""
    recorded = isinstance(source, str | os.PathLike) and (Path(source).expanduser().parent / run_folder.META).exists()
    return not recorded or bool({"mqtt", "mqtt.url"} & set(overrides or {}))


class Session:
    """`out` is the run folder; without one, a new folder under runs/ is named after `label`.

    `own_broker` says whether the user named the config's broker, which only then gets their password. With
    `only_lesson`, the session ends with that lesson, in place of any other and of the run. It is given the coupling,
    the plant's info and `warn`. A run that is `for_a_verdict` says beforehand how long that will take.
    """

    def __init__(
        self, config: Config, out: Path | None, *, label: str = "run", progress: bool = False, watch: bool = False,
        own_broker: bool = True, only_lesson: Callable[..., Lesson] | None = None, for_a_verdict: bool = False,
    ) -> None:  # fmt: skip
        if out:
            run_folder.refuse_if_used(out)
        self.config, self.inbox, self.coupling = config, Inbox(), coupling_of(config).as_configured()
        self.folder: Path | None = None
        self.armed = threading.Event()
        self.ticking = False
        self.keeps_its_page = False  # after the run, until `dismiss_the_writer`
        self._out, self._label, self._progress, self._watch = out, label, progress, watch
        self._own_broker, self._only_lesson, self._for_a_verdict = own_broker, only_lesson, for_a_verdict
        self._meta_lock, self._notices, self._plan = threading.Lock(), Notices(), Plan(config)
        self._laws = UserLaws(config, self._plan.laws.user_laws, self._plan.settings)
        self._stage: Stage | None = None
        self._recorder: Recorder | None = None
        self._kept = ""  # a fault's last sentence, if a part of the learning outlives it
        if config.mqtt and config.mqtt.ca_file and not Path(config.mqtt.ca_file).is_file():
            raise ConfigError(f"mqtt.ca_file: there is no {config.mqtt.ca_file}; name a PEM file")
        if watch and config.loop.pacing == "simulated":
            log.warning("on simulated time the run is over in a moment. To watch it, --set loop.pacing=realtime")
        duration_s = config.loop.duration_s
        if late := [at_s for at_s, _ in self._plan.schedule if not isinstance(duration_s, str) and at_s > duration_s]:
            log.warning(f"the run ends before the schedule's entry at {late[0]:g} s.")

    def order(self, change: Change, law: str | Law | None) -> None:
        """A law that is new to the run is in its folder before any row refers to it."""
        with self._meta_lock:
            if obstacle := self.coupling.obstacle_to(change):
                raise ConfigError(f"coupling.{obstacle}")
            known = len(self._plan.laws.entries)
            try:
                command = self._plan.command(change, law, self._laws.params)
            finally:
                if self.folder and len(self._plan.laws.entries) > known:
                    run_folder.write_meta(self.home, self._meta)
            self.inbox.commands.append(command)

    def conduct(self, breakable: Breakable) -> None:
        plant = self._plant = backend_class(self.config.plant.backend)(self.config)
        try:
            self._connect(breakable)
            # Whatever can be refused is refused here, before a folder is made or the nodes are learnt.
            self._laws.take_up(self._plan.first_law)
            first = self._controller() if self.coupling.is_ready else self._lesson()
            self._say_how_long()
            self._lay_out_folder()
        except BaseException:
            plant.close()
            raise

        errors: list[BaseException] = []
        completed = False
        try:
            with suppress(Abort):
                if isinstance(first, Controller):
                    completed = self._run(first, 0.0, breakable)
                else:
                    completed = self._learn_and_run(first, breakable)
        except BaseException as error:
            errors.append(error)
        self._wind_up("completed" if completed else "stopped", errors, breakable)

    def abandon(self) -> None:
        """From another thread, when a tick will not return: park under it, and record that."""
        errors: list[BaseException] = [TweezerError("a tick was stuck, in the backend or in your law.")]
        ending = self._conclude("stopped", self._park(errors), errors)
        log.error(ending.reason)
        if ending.parked:
            log.warning(f"The outputs are parked. The data is in {self.folder}.")

    def dismiss_the_writer(self) -> None:
        if self._recorder:
            self._recorder.dismiss()

    def _connect(self, breakable: Breakable) -> None:
        plant, warn = self._plant, self._notices.warn
        with suppress(Abort), breakable():
            connect_for_a_run(plant, warn)
        if self.inbox.stop_reason:
            raise TweezerError(f"the run was stopped before it began: {self.inbox.stop_reason}")
        asked_hz, rate_hz = self.config.loop.rate_hz, plant.info.rate_hz
        if abs(rate_hz / asked_hz - 1) > _RATE_TOLERANCE:
            warn(f"the device runs at {rate_hz:.6g} Hz, not at the {asked_hz:g} Hz of loop.rate_hz.")
        self.coupling.check_calibration(plant.info)
        self._plan.narrow(plant.info.gain_range)
        refuse_clashes(self.config, list(self._laws.recorded), plant.info.extras)
        self._rejoiner = Rejoiner(plant, warn, lambda: self.inbox.stop_reason)

    def _controller(self) -> Controller:
        controller = self.coupling.controller(self._plant.info, self._laws, self._notices.warn)
        controller.change(Command(law=self._plan.first_law))
        return controller

    def _lesson(self) -> Lesson:
        info, make = self._plant.info, self._only_lesson or type(self.coupling).lesson
        refuse_clashes(self.config, list(LESSON_SETTINGS), info.extras)
        return make(self.coupling, info, warn=self._notices.warn)

    def _say_how_long(self) -> None:
        if not self._for_a_verdict or self.config.loop.pacing == "simulated" or self._plant.info.lockstep:
            return
        text, warning = forecast(self.coupling)
        if self._progress and not log.isEnabledFor(logging.INFO):  # as in a notebook
            print(text, file=sys.stderr)
        log.info(text)
        if warning:
            log.warning(warning)

    def _lay_out_folder(self) -> None:
        with self._meta_lock:
            plan = self._plan
            self._meta = describe(self.config, self._plant.info, plan.laws.entries, plan.settings)
            if calibration := self.coupling.calibration:
                self._meta["calibration"] = calibration.as_tables()
            try:
                folder = self._out or run_folder.new_folder(Path("runs"), self._label)
                run_folder.refuse_if_used(folder)
                run_folder.create(folder, self._meta)
            except OSError as error:
                place = self._out or "runs"
                raise TweezerError(f"cannot record to {place}: {error.strerror}. Choose another folder.") from None
            self.folder, self.home = folder, folder.absolute()

    def _learn_and_run(self, lesson: Lesson, breakable: Breakable) -> bool:
        plant, folder = self._plant, self.home / run_folder.LEARNING
        laws = self._plan.laws.entries[: len(BUILT_IN_LAWS)]
        meta = describe(lesson.config, plant.info, laws, LESSON_SETTINGS)
        run_folder.create(folder, meta | {"learning": True})
        ticker = Ticker(plant, lesson, self.inbox, laws=self._laws)
        recorder = self._start_recording(ticker, [column["name"] for column in meta["columns"]])
        self._stage = Stage(folder, ticker)
        with lesson.underway():
            completed = self._tick(ticker, recorder, breakable)
        if not (completed and (calibration := lesson.calibration)):
            return completed
        plant.park()  # From here until the run's first tick nobody watches the nodes, so nothing slow belongs here.
        with self._meta_lock:
            self.coupling, self._meta["calibration"] = self.coupling.calibrated(calibration), calibration.as_tables()
            run_folder.write_meta(self.home, self._meta)
            self.inbox.take_from(recorder, self._laws, 0)  # One that waits there was checked without the calibration.
            self.inbox.commands = deque(map(self._within_reach, self.inbox.commands))
        write_new(self.home / run_folder.CALIBRATION, calibration.as_toml())
        if self._only_lesson:
            return True
        run_folder.write_ending(folder, self._stage.ending("completed", parked=True))
        self._stage = None
        for doubt in self.coupling.doubts():
            self._notices.warn(doubt)
        return self._run(self._controller(), ticker.end_s, breakable)

    def _within_reach(self, command: Command) -> Command:
        """What came during the lesson, without a strength or a kick that the drives have turned out not to reach."""
        for key in ("strength", "kick"):
            if obstacle := self.coupling.obstacle_to(Steering(**{key: getattr(command, key)})):
                self._notices.warn(f"a command that came while the nodes were learnt is left out. Its {obstacle}")
                nothing: dict[str, Any] = {key: None}
                command = command._replace(**nothing)
        return command

    def _run(self, controller: Controller, start_s: float, breakable: Breakable) -> bool:
        plant, config, rate_hz = self._plant, self.config, self._plant.info.rate_hz
        bytes_per_s = 8 * len(self._meta["columns"]) * rate_hz / config.record.every
        tell_of_room(self.home, bytes_per_s, config.loop.duration_s, self._notices.warn)
        orders = Orders(controller, self.inbox, self._plan.schedule, rate_hz)
        ticker = Ticker(plant, controller, self.inbox, orders, start_s, self._laws, self.coupling.inputs())
        recorder = self._recorder or self._start_recording(ticker)
        recorder.begin_run()
        self._stage = Stage(self.home, ticker)
        return self._tick(ticker, recorder, breakable)

    def _start_recording(self, ticker: Ticker, lesson_columns: Sequence[str] = ()) -> Recorder:
        plant, config, rate_hz, every = self._plant, self.config, self._plant.info.rate_hz, self.config.record.every
        names = [column["name"] for column in self._meta["columns"]]
        jobs: dict[str, Any] = {"awake": ticker.in_real_time}
        if plant.holds_outputs:
            jobs["park"] = parking_job(plant.config, plant.warn)
        if self._progress:
            columns = {name: names.index(name) for name in ("tick", "slot", "time_s", "order")}
            columns |= {key: lesson_columns.index(SETTING + key) for key in LESSON_SETTINGS if lesson_columns}
            slots = Slots(config, rate_hz).count
            jobs["progress"] = {"slots": slots, "every": every, "columns": columns, "steps": LESSON_STEPS}
        if (self._watch or config.mqtt) and not self._only_lesson:
            jobs["telemetry"] = {"watch": self._watch, "own_broker": self._own_broker}
            jobs["linger_s"] = _TELEMETRY_S + (config.mqtt.linger_s if config.mqtt else 0)
        lesson = (len(lesson_columns), rate_hz) if lesson_columns else None
        recorder = self._recorder = Recorder(self.home, len(names), rate_hz / every, jobs, lesson)
        self._notices.record_with(recorder.record_warning, self._ticks_of_the_run)
        return recorder

    def _ticks_of_the_run(self) -> int:
        stage = self._stage
        return stage.ticker.ticks if stage and stage.folder == self.home else 0

    def _tick(self, ticker: Ticker, recorder: Recorder, breakable: Breakable) -> bool:
        """Until the end (True) or until stopped (False)."""
        may_rejoin = self.config.safety.rejoin_s and "simulated" not in self._plant.pacings
        with favoured(self.config.loop, recorder.pid, self._notices.warn):
            self._plant.arm()
            self.ticking = True
            self.armed.set()
            try:
                with breakable():
                    while True:
                        try:
                            return ticker.run(recorder)
                        except (PlantError, OSError) as failure:
                            if isinstance(failure, Tripped | NotLearnt) or not may_rejoin:
                                raise
                            self._rejoiner.rejoin(failure, ticker.ticks)
            finally:
                self.ticking = False

    def _wind_up(
        self, ended: Literal["completed", "stopped"], errors: list[BaseException], breakable: Breakable
    ) -> None:
        parked, recorder = self._park(errors), self._recorder
        if not recorder:
            self._notices.record_with(self._record_warning, self._ticks_of_the_run)
        steps = [self._plant.close, self._report_old_samples, self._notices.finish]
        for step in [*steps, recorder.finish] if recorder else steps:  # Each, whatever became of the last.
            try:
                step()
            except Exception as error:
                errors.append(error)
        self._keep_the_sound_nodes(errors)
        ending = self._conclude(ended, parked, errors)
        if recorder and self.keeps_its_page:
            recorder.confirm_ending()
        else:
            with suppress(Abort), breakable():
                self.dismiss_the_writer()
        if ending.ended == "fault":
            raise RunFault(ending.reason, self.home) from errors[0]
        if errors:
            raise errors[0]

    def _keep_the_sound_nodes(self, errors: list[BaseException]) -> None:
        """One bad node does not throw away what a lesson has learnt of the others."""
        if kept := next((error.kept for error in errors if isinstance(error, NotLearnt)), None):
            assert self.folder
            try:
                write_new(self.home / run_folder.CALIBRATION, kept.as_toml())
            except TweezerError as error:
                errors.append(error)
            else:
                self._kept = f" What was learnt of the other nodes is in {self.folder / run_folder.CALIBRATION}."

    def _record_warning(self, tick: int, text: str) -> None:
        with suppress(OSError):
            EventFile(self.home).record(tick, "run", {"warning": text})

    def _report_old_samples(self) -> None:
        if self._stage and (count := self._stage.ticker.slots.too_old):
            limit = f"safety.max_age_s, {self.config.max_age_s:g} s"
            self._notices.warn(f"{count:,} sample(s) were older than {limit}, so no output was written for them.")

    def _park(self, errors: list[BaseException]) -> bool:
        try:
            if self._rejoiner.unparked:
                raise self._rejoiner.unparked
            self._plant.park()
        except Exception as error:
            log.critical(error)
            errors.append(error)
            return False
        return True

    def _conclude(self, ended: Literal["completed", "stopped"], parked: bool, errors: list[BaseException]) -> Ending:
        stage, without_ticks = self._stage, Ending(ended, "", 0, 0, parked, 0)
        endings = {self.home: without_ticks} | ({stage.folder: stage.ending(ended, parked)} if stage else {})
        outcome: dict[str, Any] = {}
        if faults := [error for error in errors if isinstance(error, Exception)]:
            outcome = {"ended": "fault", "reason": " Also: ".join(dict.fromkeys(map(explain, faults))) + self._kept}
        elif ended == "stopped":
            outcome = {"reason": explain(errors[0]) if errors else self.inbox.stop_reason}
        try:
            for folder, ending in reversed(endings.items()):
                run_folder.write_ending(folder, replace(ending, **outcome))
        except OSError as error:
            log.error(f"the ending could not be recorded, so the run will read as crashed: {error}")
        return replace(endings[self.home], **outcome)
