"""Each node's phase from its recorded x alone, by a linear filter that knows nothing of drives or controller."""

import math

import numpy as np

from .._support.arrays import Floats, records_of
from ..compiler import kernel, viewer
from ..config.ring import Ring

_GAIN, _OFFSET_GAIN, _SMOOTHING = 0.5, 0.05, 0.35  # for each radian
_LONGEST_STEP = 1.0  # A sample after a longer time weighs no more, which keeps the filter stable.


class _Clock:
    radians_per_s: float
    longest_bridge_s: float
    last_time_s: float


class _Node:
    offset: float
    re: float  # of the fundamental
    im: float
    smooth_re: float
    smooth_im: float


_clock, _node = viewer(_Clock), viewer(_Node)


@kernel("void(f8[:, :, :], f8[:], f8[::1], f8[:, ::1], f8[:, :, ::1])")
def _demodulate(states: Floats, times_s: Floats, memory: Floats, nodes: Floats, out: Floats) -> None:
    clock = _clock(memory)
    for row in range(len(states)):
        span_s, clock.last_time_s = times_s[row] - clock.last_time_s, times_s[row]
        # Over a gap in which no turns are counted, the phases stand still too.
        step = span_s * clock.radians_per_s if span_s <= clock.longest_bridge_s else 0.0
        turn, weight = complex(math.cos(step), math.sin(step)), min(step, _LONGEST_STEP)
        for k in range(len(nodes)):
            node, x = _node(nodes[k]), states[row, 0, k]
            if span_s == math.inf:
                node.offset = x
            wave, smooth = complex(node.re, node.im) * turn, complex(node.smooth_re, node.smooth_im) * turn
            error = weight * (x - node.offset - wave.real)
            wave += _GAIN * error
            smooth += _SMOOTHING * weight * (wave - smooth)
            node.offset += _OFFSET_GAIN * error
            node.re, node.im, node.smooth_re, node.smooth_im = wave.real, wave.imag, smooth.real, smooth.imag
            out[row, 0, k], out[row, 1, k] = smooth.real, smooth.imag


class Demodulator:
    """Feed it every row in order. It gives points whose directions are the phases, which start from 0."""

    def __init__(self, ring: Ring, longest_bridge_s: float) -> None:
        self._memory = records_of(_Clock)
        clock = _clock(self._memory)
        clock.radians_per_s, clock.longest_bridge_s = ring.cycle.omega * ring.units_per_s, longest_bridge_s
        clock.last_time_s = -math.inf
        self._nodes = records_of(_Node, ring.n)

    def __call__(self, states: Floats, times_s: Floats) -> Floats:
        out = np.empty(states.shape)
        _demodulate(np.require(states, float, "W"), np.require(times_s, float, "W"), self._memory, self._nodes, out)
        return out
