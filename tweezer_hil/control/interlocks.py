"""Inputs that cannot be trusted end the run: non-finite, clipped, frozen or dead ones."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.records import new_record
from ..compiler import Bundle, Matrix, kernel, unpacker
from ..config.ring import Ring
from ..config.sections import Safety
from ..errors import PlantError
from ..plant import PlantInfo

_LEAST_WINDOW = 50
_FREQUENCY_DOUBT = 0.05  # how far a coupled ring of real parts may be from the nominal frequency
_STROBE_HALF_TURNS, _LEAST_SLIP = 0.5, 2  # half turns: in a tick, from which it can strobe; in a window, to be seen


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


class _Window:
    ticks: float  # so far
    length: float
    most_clips: float
    by_node: float
    watch_frozen: float
    faulty_axis: float
    faulty_node: float


class _Channels(NamedTuple):
    """Each array has a row for x, and one for y if that is watched too."""

    window: _Window
    low_rail: Matrix
    high_rail: Matrix
    least_swing: Matrix
    lowest: Matrix  # in this window
    highest: Matrix
    clips: Matrix


_channels = unpacker(_Channels)


@kernel()
def _stillness(channels: _Channels, axis: int, k: int) -> _Fault:
    lowest, highest = channels.lowest[axis, k], channels.highest[axis, k]
    if lowest == highest and channels.window.watch_frozen:
        return _Fault.FROZEN
    swing = 2 * max(highest, -lowest) if channels.window.by_node else highest - lowest
    return _Fault.DEAD if swing < channels.least_swing[axis, k] else _Fault.NONE


@kernel()
def _judge_window(channels: _Channels) -> _Fault:
    window, (axes, n) = channels.window, channels.clips.shape
    for k in range(n):
        for axis in range(axes):
            fault = _stillness(channels, axis, k)
            if window.by_node and _stillness(channels, axes - 1 - axis, k) == _Fault.NONE:
                fault = _Fault.NONE
            if channels.clips[axis, k] > window.most_clips:
                fault = _Fault.CLIPPED
            if fault != _Fault.NONE:
                window.faulty_axis, window.faulty_node = axis, k
                return fault
    channels.lowest[:], channels.highest[:], channels.clips[:], window.ticks = math.inf, -math.inf, 0.0, 0.0
    return _Fault.NONE


@kernel("i8(f8[:, ::1], i8)")
def inspect(state: Floats, interlocks: int) -> int:
    """0 while all is well; otherwise a fault for `Interlocks.error`."""
    channels = _channels(interlocks)
    window, lowest, highest, (axes, n) = channels.window, channels.lowest, channels.highest, channels.clips.shape
    if state.shape != (2, n):
        return _Fault.WRONG_SHAPE.value
    finite = True
    for axis in range(axes):
        for k in range(n):
            value = state[axis, k]
            finite &= abs(value) < math.inf
            lowest[axis, k] = value if value < lowest[axis, k] else lowest[axis, k]
            highest[axis, k] = value if value > highest[axis, k] else highest[axis, k]
        for k in range(n):
            value = state[axis, k]
            channels.clips[axis, k] += (value <= channels.low_rail[axis, k]) | (value >= channels.high_rail[axis, k])
    if not finite:
        for k in range(n):
            for axis in range(axes):
                if not abs(state[axis, k]) < math.inf:
                    window.faulty_axis, window.faulty_node = axis, k
                    return _Fault.NOT_FINITE.value
    window.ticks += 1
    return _judge_window(channels).value if window.ticks >= window.length else _Fault.NONE.value


class Interlocks:
    """`labels` name the watched variables, and `usual_swing` has a row for each, with a healthy node's value."""

    def __init__(self, safety: Safety, ring: Ring, info: PlantInfo, labels: Sequence[str], usual_swing: Floats) -> None:
        turns_per_tick = ring.f0_hz * ring.cycle.omega / info.rate_hz
        length = max(safety.window_periods / turns_per_tick, _LEAST_WINDOW)
        # Near a whole number of half turns a tick, a healthy channel stands still as under a stroboscope.
        # Then only a node whose two channels are both frozen, or both near zero, is sure to be faulty.
        half_turns = 2 * turns_per_tick
        slip = abs(half_turns - round(half_turns)) - _FREQUENCY_DOUBT * half_turns
        window = new_record(_Window, length=math.ceil(length), watch_frozen=safety.frozen)
        window.most_clips = safety.clipped_fraction * window.length
        window.by_node = half_turns > _STROBE_HALF_TURNS and slip * length < _LEAST_SLIP

        def filled(values: Floats | float) -> Floats:
            return np.array(np.broadcast_to(values, (2, ring.n))[: len(labels)], dtype=float, order="C")

        low, high = (-math.inf, math.inf) if info.rails is None else info.rails
        self._labels = labels
        self._channels = _Channels(
            window=window,
            low_rail=filled(low),
            high_rail=filled(high),
            least_swing=filled(safety.dead_fraction * usual_swing),
            lowest=filled(math.inf),
            highest=filled(-math.inf),
            clips=filled(0.0),
        )
        self.context = Bundle(self._channels)

    def check(self, state: Floats) -> None:
        if fault := inspect(state, self.context.address):
            raise self.error(fault)

    def error(self, fault: int) -> Tripped:
        channels = self._channels
        if fault == _Fault.WRONG_SHAPE:
            return Tripped(f"the backend gave a sample whose shape is not {(2, channels.clips.shape[1])}")
        window, axis, k = channels.window.length, int(channels.window.faulty_axis), int(channels.window.faulty_node)
        lowest, highest, clips = (float(each[axis, k]) for each in (channels.lowest, channels.highest, channels.clips))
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
        return error(f"channel {'xy'[axis]}{k + 1} ({self._labels[axis]} of node {k + 1}) {finding}.")
