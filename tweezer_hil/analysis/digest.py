"""One pass over a recording leaves a bounded number of time bins, which tell where the incoherent domain is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from ..config.outputs import GAINS
from ..config.ring import Ring
from ..config.sections import BUILT_IN_LAWS
from ..control.registers import Mode
from ..coupling.interface import Inputs
from ..recording.demodulation import LOWEST_TUNING
from ..recording.totals import Adder

WINDOW = 50.0  # model time over which the paper averages a phase velocity
_LEAST_FOLLOWED = 0.4  # of a window, for it to have a phase velocity
_LEAST_BINS, _MOST_BINS, _MOST_CELLS = 50, 4000, 1_000_000
_LEAST_SNAPSHOTS, _MOST_SNAPSHOTS, _MOST_SNAPSHOT_CELLS = 160, 1200, 400_000
_CLOSE = 0.25  # coupling times between rows in which every slip can be watched
_FIT_STEP, _FIT_PARTING = (
    0.3,
    0.15,
)  # between the rows for a network's fit: in periods, or more if the nodes part by less
_MOST_FIT_ROWS, _MOST_FIT_CELLS = 8000, 600_000
_MOST_DELAYED_CELLS = 30_000_000  # rows times the links that each have a delay of their own


@dataclass(frozen=True)
class Snapshots:
    """Evenly spaced rows from the time after settling."""

    time_s: Floats
    followed_s: Floats  # a clock that stands still during gaps, as `advance` does
    ticks: Floats  # so far
    tilt: Floats  # the sum over those ticks of the last output less the first; 0 where none are known
    advance: Floats  # (rows, n): each phase, followed through every turn from any origin
    angle: Floats  # (rows, n): the phase itself
    x: Floats

    def during(self, start_s: float = -math.inf, end_s: float = math.inf) -> "Snapshots":
        rows = slice(*np.searchsorted(self.time_s, [start_s, end_s]))
        return Snapshots(*(values[rows] for values in vars(self).values()))

    def in_order(self, nodes: NDArray[np.intp]) -> "Snapshots":
        return Snapshots(*(values[:, nodes] if values.ndim > 1 else values for values in vars(self).values()))


class SnapshotKeeper:
    """It keeps the first row at or after each of the times that are due."""

    def __init__(self, adder: Adder, n: int, due_s: Floats) -> None:
        self._adder, self._due_s, self._seen_to_s = adder, due_s, -math.inf
        self._kept = [(*np.zeros((4, 0)), *np.zeros((3, 0, n)))]

    def add(self, time_s: Floats, states: Floats, totals: Floats) -> None:
        due_s = self._due_s[(self._due_s > self._seen_to_s) & (self._due_s <= time_s[-1])]
        rows, self._seen_to_s = np.unique(np.searchsorted(time_s, due_s)), time_s[-1]
        if len(rows):
            named = self._adder.by_name(totals[rows])
            advance = named["phase"]
            angle = advance if self._adder.from_x_alone else self._adder.phases(states[rows])
            # Under host coupling each channel has a scale of its own, so only the phases compare.
            x = np.cos(angle) if self._adder.from_x_alone else states[rows, 0]
            tilt = np.nan_to_num(named["outputs"][:, -1] - named["outputs"][:, 0])
            self._kept.append((time_s[rows], named["followed_s"], named["ticks"], tilt, advance, angle, x))

    def snapshots(self) -> Snapshots:
        if len(self._kept) > 1:
            self._kept = [tuple(np.concatenate(parts) for parts in zip(*self._kept, strict=True))]
        return Snapshots(*self._kept[0])


def thinning(ring: Ring, rate_hz: float) -> int:
    """One row in how many is enough to follow every node: a quarter of a coupling time, and at most two periods."""
    step_s = min(_CLOSE * ring.coupling_time_s, 1.9 * ring.cycle.period / ring.units_per_s)
    return max(1, math.floor(step_s * rate_hz))


class Digest:
    """Sums per bin. One edge lies at `settle_s`, so that averages after it are exact.

    Of a stretch of a run it covers the time from `start_s`, and all times stay on the run's clock.
    """

    def __init__(
        self, ring: Ring, tick_s: float, skew_s: Floats | None, end_s: float, settle_s: float,
        outputs: tuple[str, ...] = GAINS, inputs: Inputs | None = None, *, start_s: float = 0.0,
        adder: Adder | None = None,
    ) -> None:  # fmt: skip
        self.ring, self.settle_s, self.outputs = ring, settle_s, outputs
        self.start_s, self.called = start_s, "run"
        self.adder = adder or Adder(ring, tick_s, skew_s, len(outputs), inputs)
        self.config = inputs.config if inputs else None  # None for a plain ring
        self.receiving = inputs.receiving if inputs else np.ones(ring.n, dtype=bool)
        self.upsets: list[dict[str, Any]] = []  # the changes of strength and the kicks, as in `Run.changes`
        self.changes_s: list[float] = []  # the times of all changes, from which lifetimes count
        self.target_before = math.nan  # the one that was left at the start
        rows = max(min(_MOST_SNAPSHOTS, _MOST_SNAPSHOT_CELLS // ring.n), _LEAST_SNAPSHOTS)
        close_from_s = max(settle_s, end_s - rows * (_CLOSE * ring.coupling_time_s))
        self.kept = self.kept_closely = SnapshotKeeper(self.adder, ring.n, np.linspace(settle_s, end_s, rows))
        if close_from_s > settle_s:
            self.kept_closely = SnapshotKeeper(self.adder, ring.n, np.linspace(close_from_s, end_s, rows))
        self.kept_for_the_fit = SnapshotKeeper(self.adder, ring.n, self._due_for_the_fit(tick_s, end_s))
        self._window_s = max(WINDOW / ring.units_per_s, tick_s)
        most = min(_MOST_BINS, _MOST_CELLS // ring.n)
        # A network's picture follows the phases themselves.
        widest_s = self._window_s if self.is_a_ring else ring.cycle.period / ring.units_per_s
        wanted_s = max(min(widest_s, (end_s - start_s) / _LEAST_BINS), (end_s - start_s) / most, tick_s)
        self.width_s = tick_s * math.ceil(wanted_s / tick_s - 1e-9)
        self.first_settled = math.ceil((settle_s - start_s) / self.width_s - 1e-9)
        self._first_edge_s = settle_s - self.first_settled * self.width_s - 1e-3 * tick_s
        bins = int((end_s - self._first_edge_s) / self.width_s) + 1
        self.time_s = np.clip(self._first_edge_s + (np.arange(bins) + 0.5) * self.width_s, start_s, end_s)

        self.rows, self.span, self.order, self.rescuing, self.imbalance = np.zeros((5, bins))
        self.advance, self.local_order = np.zeros((2, bins, ring.n))
        self.gains = np.zeros((bins, len(outputs)))
        self.target = np.full(bins, np.nan)  # at the bin's end
        self.driven_by_law = np.zeros(bins, dtype=bool)
        self.stopped_s = np.full(ring.n, np.inf)  # when each node was first found to have stopped
        self.rescues, self.mirrored = 0, False
        self.steered = True  # False for an instrument's file, which has neither gains nor a target
        self.numbers = np.arange(1, ring.n + 1)  # by which the user knows the nodes
        self.last_state = np.full((2, ring.n), np.nan)
        # The totals at both ends of the window that closes each bin.
        ends_s = np.minimum(self._first_edge_s + np.arange(1, bins + 1) * self.width_s, end_s)
        self._marks_s = np.array([ends_s - self._window_s, ends_s])
        self._marked = np.zeros((2, bins, len(self.adder.sums)))
        self._before, self._seen_to_s = np.zeros(len(self.adder.sums)), -math.inf

    @classmethod
    def of_run(
        cls, ring: Ring, tick_s: float, skew_s: Floats | None, end_s: float, settle_s: float,
        outputs: tuple[str, ...] = GAINS, inputs: Inputs | None = None, *, start_s: float = 0.0,
        adder: Adder | None = None,
    ) -> "Digest":  # fmt: skip
        """A run that ends before it has settled is averaged over its second half."""
        settle_s = settle_s if settle_s < end_s else (start_s + end_s) / 2
        return cls(ring, tick_s, skew_s, end_s, settle_s, outputs, inputs, start_s=start_s, adder=adder)

    def _due_for_the_fit(self, tick_s: float, end_s: float) -> Floats:
        """Of a network, whose start may show more than its end. A long record loses its middle."""
        if not self.config:
            return np.zeros(0)
        rows, step_s = min(_MOST_FIT_ROWS, _MOST_FIT_CELLS // self.ring.n), self.step_for_the_fit_s
        if self.config.coupling.delays_s.ndim:
            rows = min(rows, _MOST_DELAYED_CELLS // max(int(np.count_nonzero(self.config.weights)), 1))
        step_s = tick_s * max(round(step_s / tick_s), 1)
        count = int((end_s - self.start_s) / step_s) + 1
        steps = np.union1d(np.arange(min(rows // 3, count)), np.arange(max(count - 2 * rows // 3, 0), count))
        return np.asarray(self.start_s + step_s * steps - tick_s / 2)

    @property
    def step_for_the_fit_s(self) -> float:
        assert self.config
        table, period_s = self.config.coupling_at_its_strongest, self.ring.cycle.period / self.ring.units_per_s
        return period_s * max(_FIT_STEP, _FIT_PARTING / math.tau / (table.pace + float(np.ptp(table.detunings))))

    def add(self, rows: Mapping[str, Floats], totals: Floats | None = None) -> None:
        """The rows' `totals` are given if the adder serves several digests."""
        time_s, totals = rows["time_s"], self.adder.totals(rows) if totals is None else totals
        begins_midway = self._seen_to_s == -math.inf and self.adder.by_name(totals[0])["ticks"] > 1
        if begins_midway:
            self._before = self._marked[:] = totals[0]
            self.rescues = int("mode" in rows and rows["mode"][0] == Mode.RESCUING)
        # A thinned row stands for the ticks since the row before, so it is placed in their middle.
        middle_s = (np.append(self._seen_to_s, time_s[:-1]).clip(self.start_s) + time_s) / 2
        middle_s = middle_s if "totals" in rows else time_s
        bin_of_row = np.clip(((middle_s - self._first_edge_s) / self.width_s).astype(np.intp), 0, len(self.rows) - 1)
        lasts = np.flatnonzero(np.diff(bin_of_row, append=-1))
        bins, added = bin_of_row[lasts], self.adder.by_name(np.diff(totals[lasts], axis=0, prepend=self._before[None]))
        self.rows[bins] += added["ticks"]
        self.span[bins] += added["followed_s"] * self.ring.units_per_s
        self.advance[bins] += added["phase"]
        self.order[bins] += added["order"]
        self.local_order[bins] += added["local_order"]
        self.rescuing[bins] += added["rescuing"]
        self.gains[bins] += added["outputs"]
        self.imbalance[bins] += added["imbalance"]
        if "trims" in rows:  # While a law gives the drives itself, the host trims nothing.
            self.driven_by_law[bin_of_row[~rows["trims"].any(axis=1)]] = True
        self.mirrored |= bool(added["mirrored"].any())
        self.rescues += int(added["rescues"].sum())
        self.target[bins], self.last_state = rows["target"][lasts], self.adder.points(rows["state"][-1], totals[-1])

        if self.adder.from_x_alone:
            self._note_stops(time_s, totals)
        for keeper in {self.kept, self.kept_closely, self.kept_for_the_fit}:
            keeper.add(time_s, rows["state"], totals)
        due = (self._marks_s > self._seen_to_s) & (self._marks_s <= time_s[-1])
        row_before = np.searchsorted(time_s, self._marks_s[due], "right") - 1
        self._marked[due] = np.where(row_before[:, None] < 0, self._before, totals[row_before])
        self._before, self._seen_to_s = totals[-1].copy(), time_s[-1]

    def note_changes(self, changes: list[dict[str, Any]]) -> None:
        """As in `Run.changes`."""
        self.changes_s = [change["time_s"] for change in changes]
        self.upsets = [change for change in changes if change.keys() & {"strength", "kick"}]

    def _note_stops(self, time_s: Floats, totals: Floats) -> None:
        """The filter holds the phase of a node that has stopped, which shows in a thinned run's totals too."""
        steps = self.adder.by_name(np.diff(totals, axis=0, prepend=self._before[None]))
        under_way = self.adder.by_name(totals)["ticks"] > 2  # The filter's first step may be 0 too.
        held = (steps["phase"] == 0) & (under_way & (steps["followed_s"] > 0))[:, None]
        self.stopped_s = np.minimum(self.stopped_s, np.where(held.any(axis=0), time_s[held.argmax(axis=0)], np.inf))

    @property
    def speed(self) -> float:
        """Of nodes that were learnt, after settling, as a share of the one that they had then. Otherwise 1."""
        after = slice(self.first_settled, None)
        if not (self.adder.from_x_alone and (span := self.span[after].sum())):
            return 1.0
        return max(float(np.median(self.advance[after].sum(axis=0)) / span / self.ring.cycle.omega), LOWEST_TUNING)

    @property
    def aged_ring(self) -> Ring:
        """The host's coupling is a share of the nodes' frequency, so it slows with them."""
        return self.ring.model_copy(update={"a": self.speed * self.ring.a}) if self.adder.from_x_alone else self.ring

    @property
    def period_s(self) -> float:
        return self.ring.cycle.period / (self.speed * self.ring.units_per_s)

    @property
    def is_a_ring(self) -> bool:
        return not self.config or self.config.is_a_ring

    @property
    def gains_are_idle(self) -> bool:
        return bool(self.config and self.config.has_gains and not self.config.gains_act)

    @property
    def aimed(self) -> bool:
        """Whether the target means anything. A ring with links of its own may have a place without any law."""
        if not (self.config and self.steered):
            return self.steered
        by_gains = self.config.gains_act and self.imbalance[self.first_settled :].any()
        return self.is_a_ring and bool(by_gains or self.has_its_own_law)

    @property
    def has_its_own_law(self) -> bool:
        assert self.config
        laws = [self.config.control.law, *(change.law for change in self.config.schedule)]
        return any(law not in (None, *BUILT_IN_LAWS) for law in laws)

    @property
    def advance_of_the_ring(self) -> Floats:
        """As `advance`, but a node that receives nothing is no part of the pattern, and the next one stands in."""
        members = np.flatnonzero(self.receiving | (not self.is_a_ring))
        if len(members) == self.ring.n:
            return self.advance
        return self.advance[:, members[np.searchsorted(members, np.arange(self.ring.n)) % len(members)]]

    def strength_at(self, time_s: float) -> float:
        assert self.config
        changed = (change["strength"] for change in self.upsets if "strength" in change and change["time_s"] <= time_s)
        return float([self.config.coupling.strength, *changed][-1])

    @property
    def last_strength(self) -> float:
        """The last that was not 0."""
        strengths = [self.strength_at(-math.inf), *(change.get("strength", 0.0) for change in self.upsets)]
        return next(filter(None, reversed(strengths)), 0.0)

    def snapshots_since(self, start_s: float) -> Snapshots:
        """Of the keeper that covers that time with the most rows."""
        closely = self.kept_closely.snapshots()
        return (closely if min(closely.time_s, default=math.inf) <= start_s else self.kept.snapshots()).during(start_s)

    def mean(self, sums: Floats) -> Floats:
        """Per bin; NaN where a gap left no rows."""
        return (sums.T / np.where(self.rows > 0, self.rows, np.nan)).T

    def windowed_omega(self) -> Floats:
        """Shape (bins, n): the phase velocities over the last WINDOW of each bin."""
        window = self.adder.by_name(self._marked[1] - self._marked[0])
        followed_s = np.where(window["followed_s"] > _LEAST_FOLLOWED * self._window_s, window["followed_s"], np.nan)
        return window["phase"] / (followed_s[:, None] * self.ring.units_per_s)


Mask = NDArray[np.bool_]

BLOCK = 40  # coupling times over which a position is averaged
_TRAVEL_PER_TURN, _RECOVERY = 320, 80  # coupling times that are left out after the target moves, and after a rescue
_LEAST_MOMENT = 0.003  # of a domain that has a position


def tolerance(n: int) -> float:
    """How many nodes from its target a domain still counts as there."""
    return max(1.0, n / 24)


def around(nodes: Floats | float, n: int) -> Floats:
    """A distance on the ring, the short way round."""
    return np.asarray((nodes + n / 2) % n - n / 2)


def on_ring(position: Floats | float, n: int) -> Floats:
    return np.asarray((position - 0.5) % n + 0.5)


def incoherence_moments(local_order: Floats) -> NDArray[np.complex128]:
    """For each row, the first Fourier mode of 1 - local order. It points at the incoherent domain."""
    n = local_order.shape[1]
    directions = np.exp(1j * math.tau * np.arange(1, n + 1) / n)
    return np.asarray(-(local_order * directions).mean(axis=1), dtype=np.complex128)


def centre_of(local_order: Floats) -> float:
    """Of the incoherent domain, over all these rows."""
    n = local_order.shape[1]
    return float(on_ring(np.angle(incoherence_moments(local_order).sum()) * n / math.tau, n))


def mean_position(digest: Digest) -> float:
    return centre_of(digest.local_order[digest.first_settled :])


def positions(digest: Digest) -> Floats:
    """The incoherent domain's centre in each bin, smoothed; NaN where there is no such domain."""
    n, moments = digest.ring.n, smoothed(digest, incoherence_moments(digest.local_order))
    has_domain = (np.abs(moments) > _LEAST_MOMENT) & (digest.rows > 0)
    return np.where(has_domain, on_ring(np.angle(moments) * n / math.tau, n), np.nan)


def smoothed(digest: Digest, sums: NDArray[np.inexact]) -> NDArray[np.complex128]:
    """Per row, over half a block around each bin."""
    window = np.ones(min(len(sums), math.ceil(BLOCK / 2 * digest.aged_ring.coupling_time_s / digest.width_s)))
    rows = np.maximum(np.convolve(digest.rows, window, "same"), 1)
    return np.asarray(np.convolve(sums, window, "same") / rows, dtype=np.complex128)


def near_a_rescue(digest: Digest) -> Mask:
    unit_s, rescues_s = digest.aged_ring.coupling_time_s, digest.time_s[digest.rescuing > 0]
    first = np.searchsorted(rescues_s, digest.time_s - _RECOVERY * unit_s)
    return first < np.searchsorted(rescues_s, digest.time_s + BLOCK * unit_s, "right")


def in_transit(digest: Digest) -> Mask:
    """After a move of the target, until the chimera is there or has had the time to be."""
    n, seen = digest.ring.n, np.flatnonzero(digest.rows)
    if digest.config and not digest.aimed:
        return np.zeros(len(digest.rows), dtype=bool)
    moved = np.zeros(len(digest.rows))
    moved[seen] = np.nan_to_num(np.abs(around(np.diff(digest.target[seen], prepend=digest.target_before), n)))
    arrival_s = digest.time_s - digest.width_s / 2 + moved / n * _TRAVEL_PER_TURN * digest.aged_ring.coupling_time_s
    bins = np.arange(len(moved))
    there = np.abs(around(positions(digest) - digest.target, n)) < tolerance(n)
    arrived = np.maximum.accumulate(np.where(there, bins, -1)) >= np.maximum.accumulate(np.where(moved > 0, bins, 0))
    return np.asarray((digest.time_s < np.maximum.accumulate(arrival_s)) & ~arrived)
