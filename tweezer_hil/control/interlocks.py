"""Inputs that cannot be trusted end the run: non-finite, clipped, frozen or dead ones."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats
from ..compiler.kernels import kernel
from ..compiler.layouts import viewer
from ..errors import PlantError
from ..plant import PlantInfo
from .controller import Controller

_LEAST_WINDOW = 50
_FREQUENCY_DOUBT = 0.05  # how far a coupled ring of real parts may be from the nominal frequency


class Tripped(PlantError):
    """The loop itself has found the run unsafe, though the device still answers."""


class Clipped(Tripped):
    """A channel stays at an end of its range."""


class _Fault(IntEnum):
    NONE = 0
    WRONG_SHAPE = 1
    NOT_FINITE = 2
    CLIPPED = 3
    FROZEN = 4
    DEAD = 5


class _Planes(NamedTuple):
    """Of the book, which is one array for the sake of speed. Each has a value per channel, but the last."""

    low_rail: Floats
    high_rail: Floats
    least_swing: Floats
    lowest: Floats
    highest: Floats
    clips: Floats
    window: Floats


class _Window:
    ticks: float  # so far
    length: float
    most_clips: float
    by_node: float
    watch_frozen: float
    faulty_axis: float
    faulty_node: float


_window = viewer(_Window)


@kernel()
def _stillness(planes: _Planes, axis: int, k: int) -> _Fault:
    lowest, highest, window = planes.lowest[axis, k], planes.highest[axis, k], _window(planes.window)
    if lowest == highest and window.watch_frozen:
        return _Fault.FROZEN
    swing = 2 * max(highest, -lowest) if window.by_node else highest - lowest
    return _Fault.DEAD if swing < planes.least_swing[axis, k] else _Fault.NONE


@kernel()
def _judge_window(planes: _Planes) -> _Fault:
    window = _window(planes.window)
    for k in range(planes.clips.shape[1]):
        for axis in range(2):
            fault = _stillness(planes, axis, k)
            if window.by_node and _stillness(planes, 1 - axis, k) == _Fault.NONE:
                fault = _Fault.NONE
            if planes.clips[axis, k] > window.most_clips:
                fault = _Fault.CLIPPED
            if fault != _Fault.NONE:
                window.faulty_axis, window.faulty_node = axis, k
                return fault
    planes.lowest[:], planes.highest[:], planes.clips[:], window.ticks = math.inf, -math.inf, 0.0, 0.0
    return _Fault.NONE


@kernel("i8(f8[:, ::1], f8[:, :, ::1])")
def inspect(state: Floats, book: Floats) -> int:
    """0 while all is well; otherwise a fault for `Interlocks.error`."""
    planes, n = _Planes(book[0], book[1], book[2], book[3], book[4], book[5], book[6]), book.shape[2]
    if state.shape != (2, n):
        return _Fault.WRONG_SHAPE.value
    window, lowest, highest, finite = _window(planes.window), planes.lowest, planes.highest, True
    for axis in range(2):
        for k in range(n):
            value = state[axis, k]
            finite &= abs(value) < math.inf
            lowest[axis, k] = value if value < lowest[axis, k] else lowest[axis, k]
            highest[axis, k] = value if value > highest[axis, k] else highest[axis, k]
        for k in range(n):
            value = state[axis, k]
            planes.clips[axis, k] += (value <= planes.low_rail[axis, k]) | (value >= planes.high_rail[axis, k])
    if not finite:
        for k in range(n):
            for axis in range(2):
                if not abs(state[axis, k]) < math.inf:
                    window.faulty_axis, window.faulty_node = axis, k
                    return _Fault.NOT_FINITE.value
    window.ticks += 1
    return _judge_window(planes).value if window.ticks >= window.length else _Fault.NONE.value


class Interlocks:
    def __init__(self, controller: Controller, info: PlantInfo) -> None:
        config, ring, learnt = controller.config, controller.ring, controller.learnt
        safety, cycle = config.safety, ring.cycle
        self._names = ("x", "x") if config.host_coupled else ring.equations.labels
        turns_per_tick = ring.f0_hz * cycle.omega / info.rate_hz
        window = max(safety.window_periods / turns_per_tick, _LEAST_WINDOW)
        # Near a whole number of half turns a tick, a healthy channel stands still as under a stroboscope.
        # Then only a node whose two channels are both frozen, or both near zero, is sure to be faulty.
        half_turns = 2 * turns_per_tick
        slip = abs(half_turns - round(half_turns)) - _FREQUENCY_DOUBT * half_turns
        by_node = half_turns > 0.5 and slip * window < 2

        self.book = np.zeros((len(_Planes._fields), 2, ring.n))
        self._planes = planes = _Planes(*self.book)
        planes.low_rail[:], planes.high_rail[:] = (-math.inf, math.inf) if info.rails is None else info.rails
        epsilon = np.asarray(ring.parameters["epsilon"] if ring.equations.paper else 1.0)
        size = np.sqrt(np.minimum(epsilon / epsilon.mean(), 1))
        planes.least_swing[:] = safety.dead_fraction * 2 * cycle.amplitudes[:, None] * size
        if config.host_coupled:  # Nothing is known of the amplitudes until they are learnt.
            planes.least_swing[:] = safety.dead_fraction * 2 * learnt.of_nodes("amplitude") if learnt else 0
        planes.lowest[:], planes.highest[:] = math.inf, -math.inf
        self._window = watched = _window(planes.window)
        watched.length, watched.most_clips = math.ceil(window), safety.clipped_fraction * math.ceil(window)
        watched.by_node, watched.watch_frozen = by_node, safety.frozen

    def error(self, fault: int) -> Tripped:
        if fault == _Fault.WRONG_SHAPE:
            return Tripped(f"the backend gave a sample whose shape is not {self.book.shape[1:]}")
        planes, window = self._planes, self._window.length
        axis, k = int(self._window.faulty_axis), int(self._window.faulty_node)
        lowest, highest, clips = (float(plane[axis, k]) for plane in (planes.lowest, planes.highest, planes.clips))
        finding = {
            _Fault.NOT_FINITE: "is not a finite number. Check the input and its scale",
            _Fault.CLIPPED: f"is clipped: at the end of its range in {clips:.0f} of {window:.0f} ticks. Widen the "
            "input range or lower the signal (safety.clipped_fraction)",
            _Fault.FROZEN: f"is frozen at {lowest:.4g} for {window:.0f} ticks. Check its wire and converter "
            "(safety.frozen)",
            _Fault.DEAD: f"is dead: it swung by only {highest - lowest:.2g} in {window:.0f} ticks. Check its wire, its "
            "scale and that the node oscillates (safety.dead_fraction)",
        }[_Fault(fault)]
        error = Clipped if fault == _Fault.CLIPPED else Tripped
        return error(f"channel {'xy'[axis]}{k + 1} ({self._names[axis]} of node {k + 1}) {finding}.")
