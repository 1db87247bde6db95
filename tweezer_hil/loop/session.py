"""One run from connecting to closing, with the outputs parked on every way out."""

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Literal

from .._support.files import write_new
from ..config import Config
from ..config.backends import backend_class
from ..config.references import is_reference
from ..config.sections import BUILT_IN_LAWS, Change
from ..control.controller import Command, Controller
from ..control.interlocks import Tripped
from ..control.law import Law
from ..control.law_settings import changeable
from ..coupling.host.calibration import Learnt, learnt_for
from ..coupling.host.drives import controller_for
from ..coupling.host.learning import learn
from ..coupling.host.probing import SETTINGS, Finished, Lesson, Prober
from ..errors import ConfigError, NotLearnt, PlantError, RunFault, TweezerError, explain, line_in, named_nodes
from ..frontend.calibration import calibration_for
from ..plant import OscillatorPlant
from ..recording import folder as run_folder
from ..recording.events import EventFile
from ..recording.folder import Ending
from ..recording.recorder import Recorder, tell_of_room
from ..recording.row import SETTING, refuse_clashes
from .pacing import favoured
from .plan import Plan
from .recovery import Rejoiner, parking_job
from .signals import Abort
from .ticker import Inbox, Ticker

MOST_WARNINGS = 1000
_LONGEST_TEXT = 4000

log = logging.getLogger("tweezer_hil")


class Notices:
    """Until `record_with` is called there is no loop to hold up, so each is said at once."""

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


class Take:
    """Starts the writer process for a folder that has been laid out. `jobs` are further ones for it."""

    def __init__(
        self, plant: OscillatorPlant, ticker: Ticker, folder: Path, meta: Mapping[str, Any], progress: bool,
        jobs: Mapping[str, Any], warn: Callable[[str], None],
    ) -> None:  # fmt: skip
        self.ticker, self.folder, self._plant = ticker, folder, plant
        config, learning = plant.config, meta.get("learning")
        names, every = [column["name"] for column in meta["columns"]], 1 if learning else config.record.every
        rows_per_s = plant.info.rate_hz / every
        if not learning:
            tell_of_room(folder, 8 * len(names) * rows_per_s, config.loop.duration_s, warn)
        shown = ["tick", "slot", "time_s", SETTING + "progress" if learning else "order"]
        columns = {name.removeprefix(SETTING): names.index(name) for name in shown}
        usual = {
            "progress": progress and {"slots": ticker.slots.count, "every": every, "columns": columns},
            "park": plant.holds_outputs and parking_job(config, warn),
            "awake": ticker.in_real_time,
        }
        self.recorder = Recorder(folder, len(names), rows_per_s, usual | dict(jobs))

    def tick(self, rejoiner: Rejoiner) -> bool:
        """Until the last slot (True) or until stopped (False)."""
        may_rejoin = self._plant.config.safety.rejoin_s and "simulated" not in self._plant.pacings
        while True:
            try:
                return self.ticker.run(self.recorder)
            except (PlantError, OSError) as failure:
                if isinstance(failure, Tripped | NotLearnt) or not may_rejoin:
                    raise
                rejoiner.rejoin(failure, self.ticker.ticks)


_TELEMETRY_S = 10  # for the writer process to load and say its last, even of a very short run
_RATE_TOLERANCE = 1e-3  # within this, a device only rounds the rate


class Session:
    """`out` is the run folder; without one, a new folder under runs/ is named after `label`.

    `own_broker` says whether the user named the config's broker, which only then gets their password.
    """

    def __init__(
        self, config: Config, out: Path | None, label: str, progress: bool, watch: bool,
        own_broker: bool,
    ) -> None:  # fmt: skip
        if out:
            run_folder.refuse_if_used(out)
        self.config, self.inbox = config, Inbox()
        self.folder: Path | None = None
        self.armed = threading.Event()
        self.ticking = False
        self._out, self._label, self._progress, self._watch = out, label, progress, watch
        self._meta_lock, self._notices, self._own_broker = threading.Lock(), Notices(), own_broker
        self._learnt, self._only_learning = learnt_for(config), False
        self._lesson: tuple[Lesson, float | None] = learn, None
        self._plan, self._params = Plan(config), dict(config.control.params or {})
        if config.mqtt and config.mqtt.ca_file and not Path(config.mqtt.ca_file).is_file():
            raise ConfigError(f"mqtt.ca_file: there is no {config.mqtt.ca_file}; name a PEM file")
        if watch and config.loop.pacing == "simulated":
            log.warning("on simulated time the run is over in a moment. To watch it, --set loop.pacing=realtime")
        duration_s = config.loop.duration_s
        if late := [at_s for at_s, _ in self._plan.schedule if not isinstance(duration_s, str) and at_s > duration_s]:
            log.warning(f"the run ends before the schedule's entry at {late[0]:g} s.")

    def only_learn(self, lesson: Lesson, longest_s: float | None = None) -> None:
        """Have the session end with this lesson, in place of the usual one."""
        self._only_learning, self._lesson = True, (lesson, longest_s)

    def command(self, change: Change, law: str | Law | None) -> Command:
        """A law that is new to the run is in its folder before any row refers to it."""
        with self._meta_lock:
            known = len(self._plan.laws.entries)
            try:
                return self._plan.command(change, law, self._params)
            finally:
                if self.folder and len(self._plan.laws.entries) > known:
                    run_folder.write_meta(self.home, self._meta)

    def conduct(self, breakable: Callable[[], AbstractContextManager[object]]) -> None:
        """Inside `breakable()` a call may be broken off with Abort."""
        plant = self._plant = backend_class(self.config.plant.backend)(self.config)
        warn = plant._warnings_go_to = self._notices.warn
        try:
            with suppress(Abort), breakable():
                self._connect(plant)
            if self.inbox.stop_reason:
                raise TweezerError(f"the run was stopped before it began: {self.inbox.stop_reason}")
            self._plan.narrow(plant.info.gain_range)
            will_learn = self.config.host_coupled and not self._learnt
            settings = [*changeable(self._plan.settings), *(SETTINGS if will_learn else ())]
            refuse_clashes(self.config, settings, plant.info.extras)
            self._rejoiner = Rejoiner(plant, warn, lambda: self.inbox.stop_reason)
            # Made first, so that a law that cannot start fails before a folder is made, or the nodes are learnt.
            controller = self._controller()
            self._lay_out_folder()
            if will_learn:
                prober = self._open_learning()
            else:
                self._open_run(controller, 0.0)
        except BaseException:
            plant.close()
            raise

        errors: list[BaseException] = []
        completed = False
        try:
            with suppress(Abort):
                try:
                    completed = self._tick(breakable)
                except Finished as finished:
                    self._after_learning(finished.learnt, prober.deferred)
                    completed = self._only_learning or self._tick(breakable)
        except BaseException as error:
            errors.append(error)
        self.ticking = False
        parked, recorder = self._park(errors), self._take.recorder
        if self._take.folder != self.home:
            self._notices.record_with(self._record_warning, lambda: 0)
        # Each is taken whatever became of the last.
        for step in (plant.close, self._report_old_samples, self._notices.finish, recorder.finish):
            try:
                step()
            except Exception as error:
                errors.append(error)
        ending = self._conclude("completed" if completed else "stopped", parked, errors)
        with suppress(Abort), breakable():
            recorder.dismiss()
        if ending.ended == "fault":
            raise RunFault(ending.reason, self.home) from errors[0]
        if errors:
            raise errors[0]

    def _controller(self) -> Controller:
        plan, warn = self._plan, self._notices.warn
        controller = controller_for(
            self.config, self._plant.info, self._learnt, plan.laws.user_laws, plan.settings, warn
        )
        controller.change(Command(law=plan.first_law))
        self._params = controller.params
        return controller

    def _open_run(self, controller: Controller, start_s: float) -> None:
        plant, mqtt, jobs = self._plant, self.config.mqtt, {}
        if self._watch or mqtt:
            linger_s = _TELEMETRY_S + (mqtt.linger_s if mqtt else 0)
            jobs = {"telemetry": {"watch": self._watch, "own_broker": self._own_broker}, "linger_s": linger_s}
        ticker = Ticker(plant, controller, self.inbox, self._plan.schedule, start_s)
        self._take = Take(plant, ticker, self.home, self._meta, self._progress, jobs, self._notices.warn)
        self._notices.record_with(self._take.recorder.record_warning, lambda: ticker.ticks)

    def _open_learning(self) -> Prober:
        plant, folder = self._plant, self.home / run_folder.LEARNING
        prober, laws = Prober(self.config, plant.info, *self._lesson), self._plan.laws.entries[: len(BUILT_IN_LAWS)]
        meta = run_folder.describe(prober.config, plant.info, laws, SETTINGS) | {"learning": True}
        run_folder.create(folder, meta)
        self._take = Take(plant, Ticker(plant, prober, self.inbox, []), folder, meta, self._progress, {}, plant.warn)
        return prober

    def _after_learning(self, learnt: Learnt, deferred: list[Command]) -> None:
        lesson, self._learnt, self.ticking = self._take, learnt, False
        self._plant.park()
        lesson.recorder.finish()
        with self._meta_lock:
            self._meta["calibration"] = learnt.model_dump()
            run_folder.write_meta(self.home, self._meta)
        write_new(self.home / run_folder.CALIBRATION, learnt.as_toml())
        if self._only_learning:
            return
        if (irregular := learnt.irregular).any():
            self._notices.warn(f"{named_nodes(irregular)} may be chaotic, and hard to couple. Run `tweezer check`.")
        ticks, slots = lesson.ticker.ticks, lesson.ticker.slots
        run_folder.write_ending(lesson.folder, Ending("completed", "", ticks, slots.missed, True, slots.too_old))
        lesson.recorder.dismiss()
        self.inbox.commands.extendleft(reversed(deferred))
        self._open_run(self._controller(), (ticks + slots.missed + 1) / self._plant.info.rate_hz)

    def _tick(self, breakable: Callable[[], AbstractContextManager[object]]) -> bool:
        with favoured(self.config.loop, self._take.recorder.pid, self._notices.warn):
            self._plant.arm()
            self.ticking = True
            self.armed.set()
            with breakable():
                return self._take.tick(self._rejoiner)

    def _record_warning(self, tick: int, text: str) -> None:
        """For a run that ended while learning, and so has no writer process of its own."""
        with suppress(OSError):
            EventFile(self.home).record(tick, "run", {"warning": text})

    def _report_old_samples(self) -> None:
        if count := self._take.ticker.slots.too_old:
            limit = f"safety.max_age_s, {self.config.max_age_s:g} s"
            self._notices.warn(f"{count:,} sample(s) were older than {limit}, so no output was written for them.")

    def abandon(self) -> None:
        """From another thread, when a tick will not return: park under it, and record that."""
        errors: list[BaseException] = [TweezerError("a tick was stuck, in the backend or in your law.")]
        log.error(self._conclude("stopped", self._park(errors), errors).reason)

    def _connect(self, plant: OscillatorPlant) -> None:
        try:
            plant.connect()
        except TweezerError:
            raise
        except Exception as error:
            backend = self.config.plant.backend
            where = f" (it failed{line_in(error, type(plant)._open)})" if is_reference(backend) else ""
            raise PlantError(f"the {backend} backend did not connect{where}: {explain(error)}") from error
        asked_hz, rate_hz = self.config.loop.rate_hz, plant.info.rate_hz
        if abs(rate_hz / asked_hz - 1) > _RATE_TOLERANCE:
            self._notices.warn(f"the device runs at {rate_hz:.6g} Hz, not at the {asked_hz:g} Hz of loop.rate_hz.")

    def _lay_out_folder(self) -> None:
        with self._meta_lock:
            plan = self._plan
            self._meta = run_folder.describe(self.config, self._plant.info, plan.laws.entries, plan.settings)
            if calibration := self._learnt if self.config.host_coupled else calibration_for(self.config):
                self._meta["calibration"] = calibration.model_dump()
            try:
                folder = self._out or run_folder.new_folder(Path("runs"), self._label)
                run_folder.refuse_if_used(folder)
                run_folder.create(folder, self._meta)
            except OSError as error:
                place = self._out or "runs"
                raise TweezerError(f"cannot record to {place}: {error.strerror}. Choose another folder.") from None
            self.folder, self.home = folder, folder.absolute()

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
        slots = self._take.ticker.slots
        ending = Ending(ended, "", self._take.ticker.ticks, slots.missed, parked, slots.too_old)
        if faults := [error for error in errors if isinstance(error, Exception)]:
            ending.ended, ending.reason = "fault", " Also: ".join(dict.fromkeys(map(explain, faults)))
        elif ended == "stopped":
            ending.reason = explain(errors[0]) if errors else self.inbox.stop_reason
        try:
            run_folder.write_ending(self._take.folder, ending)
            if self._take.folder != self.home:  # It ended while learning.
                run_folder.write_ending(self.home, replace(ending, ticks_run=0, missed=0, too_old=0))
        except OSError as error:
            log.error(f"the ending could not be recorded, so the run will read as crashed: {error}")
        return ending
