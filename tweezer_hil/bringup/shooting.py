"""What a ring of unequal nodes would show over short stretches, and how that changes with each node's own numbers."""

import math
from functools import lru_cache

import numpy as np

from .._support.arrays import Floats
from ..compiler import Program, Term, aligned, hoisted, kernel, per_node, run_program, scalar
from ..config.ring import Ring
from ..control.phases import cubic_weights
from ..models.equations import Equations, Side

# A node's numbers, which the fit treats as one vector. Those of the coupling come in pairs, minus then plus; the last
# two start each stretch.
SPEED, LOG_EPSILON, THRESHOLD, COUPLING, GAIN_SCALE, GAIN_OFFSET, START = 0, 1, 2, 3, 5, 7, 9
COPIES = START + 3  # one with each number nudged, then the ring itself
NUDGE = 1e-6
_STATE, _MEANS, _NUMBERS = range(3)  # the programs' arrays


@lru_cache(maxsize=8)
def _programs(equations: Equations, count: int, strength: float, turning: float) -> tuple[Program, int, Program]:
    """One for the values that stay the same through a stretch, their number, and one for the rates."""
    number = [per_node(_NUMBERS, row * count) for row in range(START)]
    state, neutral = [per_node(_STATE, axis * count) for axis in range(2)], equations.gain.neutral
    node = equations.node({"epsilon": Term("exp", number[LOG_EPSILON]), "threshold": number[THRESHOLD]}, turning)
    sides = [
        Side(
            [per_node(_MEANS, (2 * side + axis) * count) - state[axis] for axis in range(2)],
            neutral + number[GAIN_SCALE + side] * (scalar(side) - neutral) + number[GAIN_OFFSET + side],
            strength * number[COUPLING + side],
        )
        for side in range(2)
    ]
    rates = equations.coupled(node, state, number[SPEED], sides)
    rates, steady = hoisted(rates, _NUMBERS, lambda row: per_node(_NUMBERS, row * count))
    return Program(steady, count), len(steady), Program(rates, count)


@kernel()
def _neighbours(r: int, state: Floats, means: Floats) -> None:
    """Every copy of a node has the neighbours of the ring itself. `means` is (side, axis, copy, node)."""
    n = state.shape[2]
    for axis in range(2):
        ring = state[axis, COPIES - 1]
        for k in range(n):
            lower = upper = 0.0
            for away in range(1, r + 1):
                lower, upper = lower + ring[k - away], upper + ring[k + away - n]
            for copy in range(COPIES):
                means[0, axis, copy, k], means[1, axis, copy, k] = lower / r, upper / r


@kernel("void(i8, i8, f8, f8[:, ::1], f8[:, :, :, ::1], f8[:, :, :, ::1], f8[:, :, :, ::1])")
def _follow(rates: int, r: int, h: float, steady: Floats, means: Floats, work: Floats, path: Floats) -> None:
    """Fill `path` (steps, 2, COPIES, n) by Runge and Kutta's method. `work` has two more such states."""
    rows, trial, slope = path.reshape(len(path), -1), work[0].reshape(-1), work[1].reshape(-1)
    for step in range(len(path) - 1):
        now, then = rows[step], rows[step + 1]
        for i in range(len(now)):
            trial[i] = then[i] = now[i]
        for weight, reach in ((h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)):
            _neighbours(r, work[0], means)
            run_program(rates, trial, means, steady, steady, slope)
            for i in range(len(now)):
                then[i] += weight * slope[i]
                trial[i] = now[i] + reach * slope[i]


@kernel("void(f8[:, :, :, ::1], f8[:, :, ::1], f8[:, :, :, ::1])")
def _sample(path: Floats, moments: Floats, out: Floats) -> None:
    """By the cubic through four steps."""
    for tick in range(moments.shape[0]):
        for axis in range(moments.shape[1]):
            for k in range(moments.shape[2]):
                first = min(max(int(moments[tick, axis, k]) - 1, 0), len(path) - 4)
                a, b, c, d = cubic_weights(moments[tick, axis, k] - first)
                for copy in range(COPIES):
                    points = path[first:, axis, copy, k]
                    out[k, tick, axis, copy] = a * points[0] + b * points[1] + c * points[2] + d * points[3]


class Shooter:
    """For a ring with these `numbers`, in steps of `h`."""

    def __init__(self, ring: Ring, numbers: Floats, h: float) -> None:
        count, self._r, self._h = COPIES * ring.n, ring.r, h
        self._prepare, values, self._rates = _programs(ring.equations, count, ring.coupling, ring.cycle.turning)
        self._nudges = NUDGE * np.eye(COPIES)[: START + 2, :, None]
        self._numbers = aligned(numbers[:START, None] + self._nudges[:START])
        self._steady = aligned(np.zeros((values, count)))
        self._means, self._work = (aligned(np.zeros((2, 2, COPIES, ring.n))) for _ in range(2))

    def shoot(self, gains: Floats, start: Floats, moments: Floats, out: Floats) -> None:
        """out[k, tick, axis, copy] becomes the value at moments[tick, axis, k], which count steps."""
        path = np.empty((math.ceil(moments.max()) + 3, *self._work.shape[1:]))
        path[0] = start[:, None] + self._nudges[START:]
        self._prepare(self._work, self._means, self._numbers, self._steady, *gains.tolist())
        _follow(self._rates.address, self._r, self._h, self._steady, self._means, self._work, path)
        _sample(path, moments, out)
