"""How a lesson drives the nodes, and what it keeps of their answers: one row for each period.

A lesson's method is a generator, which yields to let a tick pass. It can think for several ticks, since the prober
goes on driving and measuring meanwhile. Time is in radians of the tracker's frequency, and frequencies are shares of
that.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..._support.arrays import Floats
from ..._support.records import field_names
from ...compiler import kernel
from ...config import Config
from ...control.controller import Memory
from ...errors import NotLearnt
from ...frontend.calibration import CalibrationFile
from ...plant import PlantInfo
from ..interface import LESSON_SETTINGS, Coupling, Warn
from .calibration import DRIVE_TERMS, MOST_PERIODS, USUAL_PERIODS, Learnt
from .input_watch import InputWatch, watch_inputs
from .tracking import TrackedNode, Tracker, next_dither, node_in, note_drives, shaped_drive, tracking_in, waves_at

Result = TypeVar("Result")
Ticks = Generator[None, None, Result]
Mask = NDArray[np.bool_]

MOST_SAMPLES_A_PERIOD, KEPT_PERIODS = 24, 48  # of the samples that are kept
_MOST_HEARD_A_PERIOD = 64  # of ring.f0_hz, while the true period is not known
_LEAST_SEEN = 0.6  # of a row's samples, that missed slots must leave
# The rms of a misfit that is spread over a third of a period or more is at most so many times its mean size. A spike
# that comes a tick early is no lost phase but a strong answer, and a fit without those would find too weak a response.
_SPREAD = math.sqrt(3)
_MOST_UNSEEN_PERIODS = 60
_EARLY_PERIODS = 50  # Until then, so little is lost that a bad input ends the lesson at once.
FITTING_S, _GLANCING_S = 0.003, 0.001  # about what a response takes for one node, and most else
_SPARE_PERIODS, _LAST_FITS = 3, 3
_FACTORS = np.array([1] + [2] * (DRIVE_TERMS - 1))  # A response's term is the mean shift under that term of a drive.
_SAMPLED = (
    "phase",
    "turned",
    "correction",
    "snap",
    "misfit",
    "offset",
    "amplitude",
    "measured",
    "own",
    "level",
    "drive",
    "jolt",
)
_COLUMNS = [field_names(TrackedNode).index(name) for name in _SAMPLED]


@kernel("void(i8, f8[:, ::1], f8[:, ::1], f8[::1], f8, f8, f8[::1])")
def _drive(
    tracker: int, shapes: Floats, holding: Floats, jolts: Floats, low: float, high: float, drives: Floats
) -> None:
    """Drives and limits are counted from the rest."""
    tracking = tracking_in(tracker)
    for k in range(len(drives)):
        node = node_in(tracking.nodes[k])
        smooth = shaped_drive(node, tracking.clock, 1.0, shapes[k], holding[k]) + next_dither(node)
        node.drive = drives[k] = min(max(smooth + jolts[k], low), high)
        node.jolt = (node.drive - min(max(smooth - jolts[k], low), high)) / 2
    note_drives(tracking)


class Samples(NamedTuple):
    """At even steps, each (steps, n). Where slots were missed, the phases run on and the drives stay."""

    seen: Mask  # (steps,)
    foreseen: Floats  # the phase, from which its sample has the misfit
    phase: Floats
    misfit: Floats
    offset: Floats
    amplitude: Floats
    measured: Floats
    own: Floats
    level: Floats
    drive: Floats  # that was commanded after the sample
    jolt: Floats


@dataclass
class Rows:
    """What the nodes did around each period, smoothed over three. Each is (periods, n, ...), or one period of it."""

    time: Floats
    step: Floats  # of the lesson
    valid: Mask
    frequency: Floats
    swell: Floats  # of the amplitude, as a share of the undriven one
    moved: Floats  # the offset, in amplitudes
    swelling: Floats  # how much those two changed in this period
    moving: Floats
    lag: Floats  # of the tracked phase
    unexplained: Floats  # the rms misfit, as far as it is spread over the period
    level: Floats
    terms: Floats  # what the drive held of each term of a response
    power: Floats  # of the drive

    def __getitem__(self, index: tuple[slice | Mask, int | slice] | int) -> "Rows":
        return Rows(*(values[index] for values in vars(self).values()))


class Smoothing(NamedTuple):
    """Weights over three periods of samples: of a mean, and of the change between two means that are a period apart."""

    mean: Floats
    change: Floats
    running: Floats  # a row for each sample, of the mean over the period around it

    @classmethod
    def over(cls, steps: int) -> "Smoothing":
        hann, none = np.sin(math.pi * (np.arange(2 * steps) + 0.5) / (2 * steps)) ** 2 / steps, np.zeros(steps)
        change = np.append(none, hann) - np.append(hann, none)
        starts = np.clip(np.arange(3 * steps) - steps // 2, 0, 2 * steps)[:, None]
        running = (starts <= np.arange(3 * steps)) & (np.arange(3 * steps) < starts + steps)
        return cls(-np.cumsum(change) / steps, change, running / steps)


class Prober:
    """Between ticks, a method sets `shapes`, `holding`, `jolts` and the tracker's levels, or `each_period` does.

    `sound` marks the nodes that are being learnt. The others are parked.
    """

    tracker: Tracker  # once the nodes have been listened to
    amplitude: Floats  # with no drive

    def __init__(self, config: Config, info: PlantInfo, drives: Floats, warn: Warn) -> None:
        self.config, self.info, self.drives, self.n, self._warn = config, info, drives, len(drives), warn
        self.reach = max(abs(limit - config.coupling.centre) for limit in config.coupling.limits)  # of a drive
        self.sound, self.faults = np.ones(self.n, dtype=bool), dict[int, NotLearnt]()
        self.shapes, self.holding = np.zeros((2, self.n, DRIVE_TERMS))
        self.jolts, self._jolts_now = np.zeros((2, self.n))
        self.delay_steps = 0  # from a drive until it acts
        self.each_period: Callable[[], None] = lambda: None
        self.step, self.time_s, self.frequency_hz = 0, 0.0, config.ring.f0_hz
        self.hearing_step_s = math.ceil(self.ticks_a_period / _MOST_HEARD_A_PERIOD) / info.rate_hz
        self.most_periods = config.coupling.learn_periods or MOST_PERIODS
        self.expected_periods = min(USUAL_PERIODS, self.most_periods)
        self.heard: deque[tuple[float, Floats]] = deque()  # the samples that the tracker has not had
        self.random, self._live, self._next_s = np.random.default_rng(0), False, 0.0
        self._count, self._unseen = 0, 0

    @property
    def periods(self) -> float:
        return self.time_s * self.frequency_hz

    @property
    def periods_left(self) -> float:
        """To measure in. The last fits take their time too."""
        fitting = _LAST_FITS * self.n / self._nodes_a_tick(FITTING_S) / self.ticks_a_period
        return self.most_periods - self.periods - _SPARE_PERIODS - fitting

    @property
    def progress(self) -> float:
        """A lesson that takes longer than expected creeps towards its end."""
        usual, over = 0.9 * self.expected_periods, self.periods - 0.9 * self.expected_periods
        return math.floor(90 * self.periods / usual if over < 0 else 90 + 10 * over / (over + usual)) / 100

    @property
    def ticks_a_period(self) -> float:
        return self.info.rate_hz / self.frequency_hz

    @property
    def step_s(self) -> float:
        """Between the samples that are kept."""
        return self.hearing_step_s * math.ceil(1 / (self.hearing_step_s * self.frequency_hz * MOST_SAMPLES_A_PERIOD))

    @property
    def rows(self) -> Rows:
        return self._rows[: self._count, :]

    def take_in(self, state: Floats, time_s: float) -> None:
        self.time_s = time_s
        if self._live:
            self._follow(state, time_s)
        elif time_s >= self._next_s:
            self.heard.append((time_s, state[0].copy()))
            self._next_s = time_s + self.hearing_step_s - 0.5 / self.info.rate_hz

    def give_out(self) -> None:
        coupling = self.config.coupling
        if self._live:
            self._command(self.time_s)
            self.drives += coupling.centre
        else:
            self.drives[:] = coupling.centre
        self.drives[~self.sound] = coupling.park

    def track_with(self, tracker: Tracker, noise: Floats) -> Ticks[None]:
        """It begins at the first sample that was `heard`, and catches up."""
        self.tracker, self.amplitude, self._offset = tracker, tracker["amplitude"].copy(), tracker["offset"].copy()
        self._step_s, self._first_s, self._kept = self.step_s, self.heard[0][0], 0
        self.steps_a_period = steps = max(round(1 / (self.frequency_hz * self._step_s)), 1)
        self.span, self.smoothing = steps * self._step_s * tracker.clock.radians_per_s, Smoothing.over(steps)
        self._samples = np.zeros((KEPT_PERIODS * steps, self.n, len(_SAMPLED)))
        self._seen = np.zeros(len(self._samples), dtype=bool)
        self.inputs = InputWatch(tracker, noise, self.config.safety.dead_fraction, apart=True)
        self.inputs.leave_out(~self.sound)
        tracker.clock.slipping, tracker.clock.unsure = True, 0
        while self.heard:
            for _ in range(min(len(self.heard), steps * self._nodes_a_tick(FITTING_S))):
                time_s, x = self.heard.popleft()
                self._follow(np.array([x, x]), time_s)
                self._command(time_s)
            if self.heard:
                yield
        self._live = True

    def _nodes_a_tick(self, takes_s: float) -> int:
        """It rests on no clock, so that a seed gives the same lesson on any computer."""
        return max(int(1 / (self.info.rate_hz * takes_s)), 1)

    def for_each(
        self, thought: Callable[[int], Result], nodes: Mask | None = None, takes_s: float = _GLANCING_S
    ) -> Ticks[dict[int, Result]]:
        """Of these nodes, or the sound ones. The results are of those that are still sound afterwards."""
        results = {}
        for k in np.flatnonzero(self.sound if nodes is None else nodes).tolist():
            results[k] = thought(k)
            if len(results) % self._nodes_a_tick(takes_s) == 0:
                yield
        return {k: result for k, result in results.items() if self.sound[k]}

    def wait(self, periods: int) -> Ticks[None]:
        end = self._count + periods
        while self._count < end:
            yield

    def hold(self, learnt: Learnt, shifts: Floats) -> None:
        """From now on, shift the frequency of each of its nodes by so much."""
        for number, node, shift in zip(learnt.numbers, learnt.node, shifts, strict=True):
            level = self.tracker["level"][number - 1] = np.interp(shift, node.shifts, node.levels)
            self.shapes[number - 1], self.tracker["commanded"][number - 1] = level * np.array(node.drive_shape), shift

    def hold_amplitude(self, k: int, shape: Floats) -> None:
        """With a shape of zeros it is left alone."""
        self.holding[k], self.tracker["held_amplitude"][k] = shape, self.amplitude[k] * shape.any()

    def rest(self) -> None:
        """From now on, give no shapes."""
        self.each_period = lambda: None
        self.shapes[:] = self.tracker["level"][:] = self.tracker["commanded"][:] = 0

    def note_fault(self, nodes: Mask, fault: NotLearnt) -> None:
        self.faults |= dict.fromkeys(np.flatnonzero(nodes).tolist(), fault)

    def give_up(self, nodes: Mask, fault: NotLearnt, *, at_once: bool = False) -> None:
        """Those are parked, and the lesson goes on with the others, if they are the most."""
        self.note_fault(nodes, fault)
        self.sound &= ~nodes
        if at_once or self.sound.sum() < len(self.faults):
            raise self.refusal()
        self.inputs.leave_out(nodes)
        self.shapes[nodes] = self.holding[nodes] = self.jolts[nodes] = 0
        self._warn(f"{fault} The other nodes are still being learnt.")

    def refusal(self) -> NotLearnt:
        faults = list(dict.fromkeys(self.faults.values()))
        remedies = dict.fromkeys(fault.remedy for fault in faults)
        return NotLearnt(faults[0].topic, "; ".join(fault.found for fault in faults), " ".join(remedies))

    def samples(self, periods: int, steps_ago: int = 0) -> Samples:
        """The last ones, of up to KEPT_PERIODS."""
        steps = np.arange(max(self._kept - periods * self.steps_a_period, 0), self._kept) - steps_ago
        at = steps % len(self._samples)
        phase, turned, correction, snap, *others = self._samples[at].transpose(2, 0, 1)
        return Samples(self._seen[at], phase + turned - correction + snap, phase + turned, *others)

    def _follow(self, state: Floats, time_s: float) -> None:
        self.tracker.follow(state, time_s)
        if watch_inputs(self.inputs.context.address):
            faults = self.inputs.faults()
            for at, (nodes, fault) in enumerate(faults, 1):
                self.give_up(nodes, fault, at_once=self.periods < _EARLY_PERIODS and at == len(faults))

    def _command(self, time_s: float) -> None:
        coupling, step = self.config.coupling, int((time_s - self._first_s + 0.5 / self.info.rate_hz) / self._step_s)
        if is_kept := step >= self._kept:
            self._bridge_to(step)
            self._jolts_now = np.where(self.random.random(self.n) < 0.5, self.jolts, -self.jolts)
        low, high = (limit - coupling.centre for limit in coupling.limits)
        _drive(self.tracker.context.address, self.shapes, self.holding, self._jolts_now, low, high, self.drives)
        if is_kept:
            self._keep(self.tracker.nodes[:, _COLUMNS], seen=self.tracker.clock.unsure == 0)

    def _bridge_to(self, step: int) -> None:
        sample = self._samples[(self._kept - 1) % len(self._samples)].copy()
        sample[:, [_SAMPLED.index(name) for name in ("correction", "snap", "misfit", "jolt")]] = 0
        while self._kept < step:
            sample[:, 0] += (
                sum(self.tracker[name] for name in ("natural", "slip", "arrived")) * self.span / self.steps_a_period
            )
            self._keep(sample, seen=False)

    def _keep(self, sample: Floats, *, seen: bool) -> None:
        at = self._kept % len(self._samples)
        self._samples[at], self._seen[at], self._kept = sample, seen, self._kept + 1
        if self._kept % self.steps_a_period == 0 and self._kept >= 3 * self.steps_a_period:
            self._add(self._row())
            self.each_period()

    def _row(self) -> Rows:
        (mean, change, running), last, n = self.smoothing, self.samples(3), self.n
        seen = last.seen / max(float(mean @ last.seen), 1e-9)
        # A misfit says how far the tracker was off, so these phases and amplitudes have none of its lag.
        off = -2 * seen[:, None] * last.misfit * np.sin(last.foreseen)
        swell = last.amplitude / self.amplitude * (1 + 2 * seen[:, None] * last.misfit * np.cos(last.foreseen)) - 1
        moved = (last.offset + last.amplitude * last.misfit - self._offset) / self.amplitude
        acting = self.samples(3, self.delay_steps)
        terms = acting.drive[..., None] * waves_at(acting.foreseen + running @ off, DRIVE_TERMS // 2) * _FACTORS
        valid = mean @ last.seen > _LEAST_SEEN and last.seen.reshape(3, -1).any(axis=1).all()
        return Rows(
            time=np.full(n, (self._kept / self.steps_a_period - 1.5) * self.span),
            step=np.full(n, self.step),
            valid=np.full(n, valid),
            frequency=change @ (last.foreseen + off) / self.span,
            swell=mean @ swell,
            moved=mean @ moved,
            swelling=change @ swell,
            moving=change @ moved,
            lag=mean @ off,
            unexplained=np.minimum(np.sqrt(mean * seen @ last.misfit**2), _SPREAD * mean * seen @ np.abs(last.misfit)),
            level=mean @ acting.level,
            terms=np.tensordot(mean, terms, 1),
            power=mean @ acting.drive**2,
        )

    def _add(self, row: Rows) -> None:
        if self._count == 0:
            self._rows = Rows(*(np.array([values]) for values in vars(row).values()))
        elif self._count == len(self._rows.time):
            self._rows = Rows(*(np.concatenate([values, values]) for values in vars(self._rows).values()))
        for name, values in vars(row).items():
            getattr(self._rows, name)[self._count] = values
        self._count, self._unseen = self._count + 1, max(self._unseen + (-1 if row.valid.all() else 1), 0)
        if self._unseen > _MOST_UNSEEN_PERIODS:
            remedy = "Close other programs, or lower loop.rate_hz."
            raise NotLearnt("rate", "too many slots were missed to learn the nodes", remedy)


Method = Callable[[Prober], Ticks[Learnt]]


class HostLesson:
    """Takes a `method` through the loop tick by tick, for up to `longest_s`."""

    def __init__(
        self, coupling: Coupling, info: PlantInfo, method: Method, longest_s: float | None = None,
        warn: Warn = lambda _: None,
    ) -> None:  # fmt: skip
        config, self.ring = coupling.config, coupling.ring
        loop = config.loop.model_copy(update={"duration_s": longest_s or "until_stopped"})
        control = config.control.model_copy(update={"law": "tweezer", "params": None})
        record = config.record.model_copy(update={"every": 1})
        self.config = replace(config, loop=loop, control=control, schedule=(), mqtt=None, record=record)
        self.memory = Memory(self.config, info, len(LESSON_SETTINGS), len(coupling.columns), len(coupling.node_columns))
        self.outputs, self._interlocks = self.memory.of_nodes[0], coupling.interlocks(info)
        self._prober = Prober(replace(config, coupling=config.coupling_at_its_strongest), info, self.outputs, warn)
        self._steps = method(self._prober)
        self.calibration: CalibrationFile | None = None

    def underway(self) -> AbstractContextManager[object]:
        """The last bits of a matrix product depend on the number of threads, and chaos makes another run of that."""
        one_thread: AbstractContextManager[object] = threadpool_limits(1, "blas")
        return one_thread

    def tick(self, state: Floats, time_s: float) -> bool:
        self._interlocks.check(state)
        if self.calibration:
            return True
        prober, (low, high) = self._prober, self.config.coupling.limits
        prober.take_in(state, time_s)
        try:
            next(self._steps)
            prober.give_out()
            self.memory.settings[:] = prober.progress, prober.step
            np.minimum(np.maximum(self.outputs, low, out=self.outputs), high, out=self.outputs)
        except StopIteration as end:
            self.calibration, self.outputs[:], self.memory.settings[0] = end.value, self.config.coupling.park, 1
            if prober.faults:
                refusal = prober.refusal()
                refusal.kept = self.calibration
                raise refusal from None
        return False
