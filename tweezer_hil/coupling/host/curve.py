"""How far each node's frequency follows the level of its drive's shape, and what it is with no drive."""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Floats
from .calibration import CURVE_POINTS, STANDARD_ERRORS
from .probing import Mask, Prober, Rows
from .reach import of_some_nodes, trims_that_leave
from .regression import Fit, fit
from .response import MOST_SWELL, around, enough_of, upset

_ONE_SIDE = np.array([*np.linspace(0.1, 1, 10), 1, 1, 0.75, 0.5, 0.25, 0])  # of its goal, period by period
_SWEEP = np.concatenate([_ONE_SIDE, -_ONE_SIDE])
SWEEP_PERIODS = len(_SWEEP)
_LINGERING = 3  # rows of a sweep that still show the last probe, besides those of the loop's delay
_HIGHEST_LEVEL = 3  # of the drive's reach. The limits then cut its peaks, but it still gains power.
_SPENT = 0.9  # of that level, from which a drive has given all it can
_BACKING_OFF, _MEMORY, _MOST_BEND = 0.7, 0.7, 3.0
_TRUSTED = 0.3  # The response counts as much as a row at this share of the goal.
_LEAST_BLAMED = 0.5  # of its goal, from which a level is blamed for a lost phase
_SIDE_POINTS, _MOST_DEGREE, _WORTH_A_TERM = CURVE_POINTS // 2, 3, 4.5  # the last in variances of a row
_SIDE_SHARES = np.linspace(0, 1, _SIDE_POINTS)[1:] ** 1.3  # closer where a run mostly is
_STEADY_TERMS = 3  # of a fit: the natural frequency, its drift, and what a rising level does
_LEAST_START = 0.5  # of a side's mean slope, that it has at first
_LEAST_SLOPE = 0.15  # of a side's greatest; below it, more drive does no good
_BEYOND = 1.3  # how far a side that ended well is extrapolated


class Sweep:
    """The level rises until the shift has reached its goal, or the node objects, and falls again. Then the other side.

    `goals` are (2, n): for a lower frequency and for a higher one.
    """

    def __init__(self, prober: Prober, shapes: Floats, slopes: Floats, goals: Floats) -> None:
        self._prober, self._shapes, self._slopes, self._goals = prober, shapes, slopes, goals
        self.highest = _HIGHEST_LEVEL * prober.reach
        self.tops, self.cut = np.full(goals.shape, self.highest), np.zeros(goals.shape, dtype=bool)
        self._natural, self._to_go = prober.tracker["natural"], list[float]()
        self._calm = np.median(prober.rows.unexplained, axis=0)
        self._first_row = len(prober.rows.time) + _LINGERING + prober.delay_steps // prober.steps_a_period
        self._swept, self._sums = np.ones(goals.shape, dtype=bool), np.zeros((2, prober.n))

    def start(self, periods: int) -> None:
        self._to_go = np.interp(np.linspace(0, SWEEP_PERIODS - 1, periods), range(SWEEP_PERIODS), _SWEEP).tolist()
        self._sums[:] = 0

    def start_again(self, sides: Mask) -> int:
        """Only on these, as if they had never been cut. It returns the periods that this takes."""
        self._swept, self.tops[sides], self.cut[sides], self._sums[:] = sides, self.highest, False, 0
        self._to_go = [share for share in _SWEEP.tolist() if share == 0 or sides[int(share > 0)].any()]
        return len(self._to_go) + _LINGERING

    def in_doubt(self, curves: dict[int, "Curve"], trims: Floats) -> Mask:
        """The sides that fall short although the drive had more to give.

        One upset may have been chance, so it does not suffice to leave a node without headroom.
        """
        sides = np.zeros(self.cut.shape, dtype=bool)
        needs, _ = of_some_nodes(self._prober.config.coupling, np.arange(self._prober.n))
        for k, curve in curves.items():
            coupled = np.ravel(trims_that_leave(curve.shifts[None], needs[:, [k]], 0))
            lowest, highest = np.where(self.cut[:, k], coupled, curve.shifts[[0, -1]])
            sides[:, k] = [trims[k] < lowest, trims[k] > highest] & (
                np.abs(curve.levels[[0, -1]]) < _SPENT * self.highest
            )
        return sides

    def taken(self, rows: Rows) -> Mask:
        """For the curves: the good rows of the listening, which is the first step, and of the sweep."""
        probed = (rows.step[:, 0] != rows.step[0, 0]) & (np.arange(len(rows.time)) < self._first_row)
        return np.asarray(rows.valid & ~probed[:, None] & ~around(self.objects(rows)))

    def objects(self, rows: Rows) -> Mask:
        return upset(rows, self._calm)

    def next_period(self) -> None:
        prober, row = self._prober, self._prober.rows[-1]
        share = self._to_go.pop(0) if self._to_go else 0.0
        if row.valid.all() and row.step[0] == prober.step:
            self._heed(row, prober.rows[-2])
        self._sums *= share != 0
        faster, doubt = int(share > 0), (_TRUSTED * self._goals.max(axis=0) / self._slopes) ** 2
        chord = (self._sums[0] + doubt * self._slopes) / (self._sums[1] + doubt)
        chord = np.clip(chord, self._slopes / _MOST_BEND, self._slopes * _MOST_BEND)
        size = abs(share) * np.minimum(self._goals[faster] / chord, self.tops[faster]) * self._swept[faster]
        levels = prober.tracker["level"][:] = math.copysign(1, share) * size * prober.sound
        prober.shapes[:], prober.tracker["commanded"][:] = levels[:, None] * self._shapes, levels * chord

    def _heed(self, row: Rows, before: Rows) -> None:
        """A node that has been upset takes a while to recover, which is not the fault of a low level."""
        objecting, at = self.objects(row), ((row.level > 0).astype(int), np.arange(self._prober.n))
        far_enough = np.abs(row.level) * self._slopes > _LEAST_BLAMED * self._goals[at]
        newly_thrown = (np.abs(row.swell) > MOST_SWELL) & ~self.objects(before) & (row.level != 0)
        past_the_probes = len(self._prober.rows.time) > self._first_row
        blamed = objecting & (far_enough | newly_thrown) & ~self.cut[at] & past_the_probes
        self.tops[at] = np.where(blamed, _BACKING_OFF * np.abs(row.level), self.tops[at])
        self.cut[at] |= blamed
        self._sums = _MEMORY * self._sums + ~objecting * [row.level * (row.frequency - self._natural), row.level**2]


class Curve(NamedTuple):
    """One node's. Errors are the stated ones."""

    levels: Floats
    shifts: Floats
    errors: Floats
    natural: float  # at the end
    natural_error: float
    drift: float  # of that, in a radian
    drift_error: float
    scatter: Floats  # of its undriven rows about those


def curve_of(rows: Rows, taken: Mask, cut: Mask, highest: float) -> Curve:
    """From one node's rows with no drive or in a sweep. Each side gets the polynomial that its rows can bear."""
    quiet = taken & (np.convolve(rows.level != 0, np.ones(2))[: len(taken)] == 0)
    ago, rise, taken = rows.time - rows.time[-1], np.gradient(rows.level), enough_of(taken)
    sides = np.maximum(np.outer(rows.level[taken], [-1, 1]), 0)
    tops, steady = sides.max(axis=0) + 1e-300, np.column_stack([np.ones(len(ago)), ago, rise])[taken]

    def fitted(degree: int) -> Fit:
        return fit(np.column_stack([steady, _powers(sides / tops, degree)]), rows.frequency[taken])

    fits = [fitted(1), *filter(_starts_rising, map(fitted, range(2, _MOST_DEGREE + 1)))]
    best = min(fits, key=lambda each: len(sides) * math.log(each.misfit + 1e-300) + _WORTH_A_TERM * len(each.values))
    furthest = np.where(cut, 1, np.clip(highest / tops, 1, _BEYOND))
    slower, faster = (_side(best, side, furthest[side]) * [[tops[side]], [1], [1]] for side in range(2))
    levels, shifts, errors = np.column_stack([slower[:, ::-1] * [[-1], [-1], [1]], np.zeros(3), faster])
    (natural, drift), (natural_error, drift_error) = best.values[:2], STANDARD_ERRORS * best.errors[:2]
    scatter = (rows.frequency - natural - drift * ago)[quiet]
    return Curve(levels, shifts, errors, natural, natural_error, drift, drift_error, scatter)


def _starts_rising(fitted: Fit) -> bool:
    """A polynomial that lies flat at first has been bent by noise, since the response says that it does not."""
    powers = fitted.values[_STEADY_TERMS:].reshape(-1, 2) * [-1, 1]
    return bool((powers[0] >= _LEAST_START * powers.sum(axis=0)).all())


def _side(fitted: Fit, side: int, furthest: float) -> Floats:
    """The levels, as shares of the highest that was tried, the sizes of their shifts, and the errors of those."""

    def weights(shares: Floats) -> Floats:
        powers = _powers(np.outer(shares, np.eye(2)[side]), (len(fitted.values) - _STEADY_TERMS) // 2)
        return np.pad(powers, ((0, 0), (_STEADY_TERMS, 0))) * (1 if side else -1)

    fine = np.linspace(0, 1, 41)
    slopes = np.diff(weights(fine) @ fitted.values)
    stalled = (slopes < _LEAST_SLOPE * slopes.max()) & (np.arange(len(slopes)) > slopes.argmax())
    end = 0.0 if slopes.cumsum().max() <= 0 else fine[stalled.argmax() if stalled.any() else -1]
    shares = end * _SIDE_SHARES
    shifts = np.maximum.accumulate(np.maximum(weights(shares) @ fitted.values, 0))
    errors = STANDARD_ERRORS * fitted.errors_of(weights(shares))
    further = furthest - 1 if end == 1 else 0.0
    gained = further * (shifts[-1] - shifts[-2]) / (1 - _SIDE_SHARES[-2])
    return np.column_stack([[shares, shifts, errors], [end + further, shifts[-1] + gained, errors[-1] + gained / 2]])


def _powers(sides: Floats, degree: int) -> Floats:
    return np.column_stack([sides**power for power in range(1, degree + 1)])
