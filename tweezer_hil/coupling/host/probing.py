"""The one kind of measurement that learning is made of: hold a drive on every node, and see what each does.

A measurement is a generator. It sets the drives, and yields to let a tick pass.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._support.arrays import Floats
from ...config import Config
from ...control.controller import Command, Controller
from ...errors import NotLearnt
from ...plant import PlantInfo
from .calibration import Learnt
from .tracking import Tracker, field, shaped

Result = TypeVar("Result")
Ticks = Generator[None, None, Result]
Mask = NDArray[np.bool_]

ROWS_A_PERIOD = 25  # that are kept, at most
_USUAL_PERIODS, _ATTEMPTS = 800, 4
_SETTLING = 0.25  # of a hold
_MOST_SWELL = 1.7  # the factor by which a drive may change an amplitude before it is cut


@dataclass(frozen=True)
class Seen:
    """The rows of a hold after it has settled. Time is in radians of the ring's frequency."""

    time: Floats
    nodes: Floats  # (rows, n, the fields of the tracker's Node)
    x: Floats
    weights: Floats  # of the steps between rows: a Hann window, and 0 where the phases were in doubt
    cut: Mask  # the nodes whose drive was cut, because it was about to throw them off their cycle

    @property
    def phase(self) -> Floats:
        return field(self.nodes, "phase") + field(self.nodes, "turned")

    @property
    def frequency(self) -> Floats:
        return np.asarray(self.weights @ np.diff(self.phase, axis=0) / (self.weights @ np.diff(self.time)))

    def mean(self, name: str) -> Floats:
        """Of a field of Node, over the later half."""
        return np.asarray(field(self.nodes[len(self.nodes) // 2 :], name).mean(axis=0))


class Holder:
    """Before each step of a measurement, `take_in` is given the sample. After it, `drives` are to be written."""

    tracker: Tracker  # once the nodes have been listened to
    amplitude: Floats  # with no drive

    def __init__(self, config: Config, rate_hz: float, drives: Floats) -> None:
        self.config, self.rate_hz, self.drives, self.n = config, rate_hz, drives, len(drives)
        self.x, self.time_s, self.expected_periods = np.zeros(self.n), 0.0, _USUAL_PERIODS
        self._tracking = False

    def take_in(self, state: Floats, time_s: float) -> None:
        self.x, self.time_s = state[0], time_s
        if self._tracking:
            self.tracker.follow(state, time_s)

    def track_with(self, tracker: Tracker) -> None:
        self.tracker, self.amplitude, self._tracking = tracker, tracker["amplitude"].copy(), True
        tracker.clock.slipping = True

    @property
    def ticks_a_period(self) -> float:
        return math.tau * self.rate_hz / self.tracker.clock.radians_per_s

    @property
    def progress(self) -> float:
        frequency_hz = self.rate_hz / self.ticks_a_period if self._tracking else self.config.ring.f0_hz
        return min(math.floor(100 * self.time_s * frequency_hz / self.expected_periods), 99) / 100

    def rest(self) -> Ticks[None]:
        """One tick with no drive, so that a long calculation can be done in pieces."""
        self.drives[:], self.tracker["commanded"][:] = self.config.coupling.centre, 0
        yield

    def hold(self, shapes: Floats, periods: float, expected: Floats | float = 0.0) -> Ticks[Seen]:
        """Drive each node with its row of `shapes`, along its own phase. `expected` is the likely shift."""
        for _ in range(_ATTEMPTS):
            if seen := (yield from self._attempt(shapes.copy(), periods, expected)):
                return seen
        raise NotLearnt(
            "rate", "too many slots were missed to learn the nodes", "Close other programs, or lower loop.rate_hz."
        )

    def _attempt(self, shapes: Floats, periods: float, expected: Floats | float) -> Ticks[Seen | None]:
        tracker, coupling, clock = self.tracker, self.config.coupling, self.tracker.clock
        start, span, cut = clock.age, periods * math.tau, np.zeros(self.n, dtype=bool)
        tracker["slip"][:], tracker["commanded"][:] = 0, expected
        rows, next_row, next_look = [], start + _SETTLING * span, start
        while clock.age < start + span:
            if clock.age >= next_look:
                swell = tracker["amplitude"] / self.amplitude
                cut |= ((swell > _MOST_SWELL) | (swell < 1 / _MOST_SWELL)) & shapes.any(axis=1)
                shapes[cut], tracker["commanded"][cut], next_look = 0, 0, clock.age + math.pi
            shaped(tracker.nodes, shapes, coupling.centre, self.drives)
            yield
            if clock.age >= next_row:
                rows.append((clock.age, tracker.nodes.copy(), self.x.copy(), clock.unsure == 0))
                next_row = clock.age + math.tau / ROWS_A_PERIOD
        if len(rows) < 4:
            return None
        time, nodes, x, sure = map(np.array, zip(*rows, strict=True))
        along = ((time[1:] - start) / span - _SETTLING) / (1 - _SETTLING)
        weights = np.sin(math.pi * along.clip(0, 1)) ** 2 * (sure[1:] & sure[:-1] & (np.diff(time) < math.pi))
        enough = weights @ np.diff(time) > 0.6 * (1 - _SETTLING) * span / 2
        return Seen(time, nodes, x, weights, cut) if enough else None


Lesson = Callable[[Holder], Ticks[Learnt]]
SETTINGS = {"progress": 0.0}  # recorded as a law's setting would be


class Finished(BaseException):
    """No fault: it ends the loop once all is learnt."""

    def __init__(self, learnt: Learnt) -> None:
        self.learnt = learnt


def _config_for_learning(config: Config, duration_s: float | None) -> Config:
    loop = config.loop.model_copy(update={"duration_s": duration_s or "until_stopped"})
    control = config.control.model_copy(update={"law": "tweezer", "params": None})
    record = config.record.model_copy(update={"every": 1})
    return replace(config, loop=loop, control=control, schedule=(), mqtt=None, record=record)


class Prober(Controller):
    """Commands that come while it runs are kept in `deferred`."""

    def __init__(self, config: Config, info: PlantInfo, lesson: Lesson, duration_s: float | None) -> None:
        self.deferred: list[Command] = []
        self._result: Learnt | None = None
        super().__init__(_config_for_learning(config, duration_s), info, (), SETTINGS)
        super().change(self.deferred.pop())  # its own first settings
        self._holder = Holder(config, info.rate_hz, self._drives_and_trims[0])
        self._lesson = lesson(self._holder)

    def change(self, command: Command) -> None:
        self.deferred.append(command)

    def step(self, state: Floats, time_s: float) -> Sequence[Any]:
        holder = self._holder
        holder.take_in(state, time_s)
        if self._result:
            raise Finished(self._result)
        try:
            next(self._lesson)
        except StopIteration as end:
            self._result, holder.drives[:] = end.value, self.config.coupling.park
        self._settings[0] = 1.0 if self._result else holder.progress
        return (np.clip(holder.drives, *self.config.coupling.limits, out=holder.drives),)
