"""What the nodes did, whatever their order: how fast each turned, which kept together, and whether that changed."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from . import SIGNIFICANT
from .digest import Digest, Mask, Snapshots, smoothed
from .spectrum import rate_error

LEAST_ROWS, _BLOCKS, _MOST_GROUPS = 16, 8, 128
LEAST_SLIPS = 1.5 * math.tau  # radians that a node has to gain for that to count as slipping
_LOCKED, _RARE_SLIPS = 1.2, 0.12  # how far a locked node's mean phase may move: in radians; of the largest gain
_HOLDS = 0.6  # the order of a phase difference that has a usual value, from 0 to 1
_PERSISTENT = 0.4  # the likeness of what the nodes gain in the two halves of the record, up to 1
_MUCH_WORSE = 3  # a factor
LEAST_ORDER, NEAR_SYNCHRONY = 0.4, 0.97  # the |Z| between which the tweezer's chimera lives
_ORDERLY, _CLEAR_SYNCHRONY, _FULL_SYNCHRONY = 0.55, 0.95, 0.99  # further values of |Z|
_LEAST_FOR_DISORDER, LEAST_FOR_SYNCHRONY, _LONGEST_WITHOUT_A_SLIP = 10, 20, 150  # coupling times
_DROP = 0.3  # in |Z|
_UNUSUAL = 2  # times as long as any such stretch before


class Facts:
    """Of at least LEAST_ROWS snapshots. Speeds are in radians a second."""

    def __init__(self, snapshots: Snapshots) -> None:
        self.snapshots = snapshots
        turned, span_s = snapshots.advance - snapshots.advance[0], np.ptp(snapshots.followed_s) or math.inf
        angle = (snapshots.angle % math.tau).astype(np.float32)
        self.phasors = np.asarray(np.cos(angle) + 1j * np.sin(angle), dtype=np.complex64)
        self._means = np.array([block.mean(axis=0) for block in np.array_split(turned, _BLOCKS)])
        self.speed, self.most_gained = turned[-1] / span_s, float(np.ptp(turned[-1]))

        self.groups = self._groups(max(_LOCKED, _RARE_SLIPS * self.most_gained))
        self.coherent = np.isin(np.arange(len(self.speed)), self.groups[0] if self.groups else [])
        reference = self.coherent if self.groups else ~self.coherent
        ahead = turned - np.median(turned[:, reference], axis=1, keepdims=True)
        at_edges = ahead[np.linspace(0, len(ahead) - 1, _BLOCKS + 1).astype(int)]
        self.gained, steps = ahead[-1], np.diff(at_edges, axis=0)
        error = rate_error(np.linspace(0, 1, _BLOCKS + 1), at_edges)  # of what is gained in the whole record
        self.speed_error = error / span_s  # against the reference, so without what all nodes do alike

        forwards = ahead * np.sign(self.gained)
        never_back = (np.maximum.accumulate(forwards) - forwards).max(axis=0) < math.pi
        steady = (np.abs(self.gained) > SIGNIFICANT * error) | never_back
        self.slipping = ~self.coherent & steady & (np.abs(self.gained) > LEAST_SLIPS)
        self.diffusing = ~self.coherent & ~steady
        self.differ = bool(self.gained.var() > SIGNIFICANT**2 / 2 * np.mean(error**2))
        # Slips that noise sets off fall on other nodes in each half of the record.
        first, second = (half.sum(axis=0) - half.sum(axis=0).mean() for half in np.split(steps, 2))
        self.persistent = bool(2 * first @ second > _PERSISTENT * (first @ first + second @ second))
        self.all_locked = bool(self.coherent.all()) and self.most_gained < math.tau
        self.order = float(np.abs(self.phasors.mean(axis=1)).mean())
        # Each node mostly keeps its phase against the others, and none much worse than the rest.
        loosening = 1 - self._holds(int(reference.argmax()), slice(None))
        self.apart = ~self.coherent & ((loosening > 1 - _HOLDS) | (np.ptp(ahead, axis=0) > LEAST_SLIPS))
        self.all_hold = bool(loosening.max() < min(1 - _HOLDS, _MUCH_WORSE * np.median(loosening)))

    def order_of_an_arc(self) -> NDArray[np.intp]:
        """The nodes as they would lie in a chimera: from the locked ones up one flank, and down the other."""
        way = np.sign(self.gained[self.slipping].sum())
        lead = np.angle(self.phasors[:, self.coherent].mean(axis=1).conj() @ self.phasors)
        rank = np.argsort(np.where(np.abs(self.gained) < math.pi, way * lead, math.pi + way * self.gained))
        return np.concatenate([rank[::2], rank[1::2][::-1]])

    def _holds(self, node: int, others: slice | NDArray[np.intp]) -> Floats:
        return np.asarray(np.abs(self.phasors[:, node].conj() @ self.phasors[:, others]) / len(self.phasors))

    def _groups(self, most_moved: float) -> list[NDArray[np.intp]]:
        """Of two or more nodes, the largest first. Each grows from the node that has the most others near its speed."""
        total = self._means[-1] - self._means[0]
        free, groups = np.argsort(total, kind="stable"), []
        for _ in range(_MOST_GROUPS):
            firsts, ends = (np.searchsorted(total[free], total[free] + side * most_moved) for side in (-1, 1))
            if (ends - firsts).max(initial=0) < 2:
                break
            crowded = np.argmax(ends - firsts)
            near = free[firsts[crowded] : ends[crowded]]
            apart = self._means[:, near] - np.median(self._means[:, near], axis=1, keepdims=True)
            calmest = int(np.argmin(apart.std(axis=0)))
            apart -= apart[:, calmest, None]
            moved, steps = np.ptp(apart, axis=0), np.diff(apart, axis=0)
            by_chance = np.abs(steps.mean(axis=0)) < 2 * steps.std(axis=0, ddof=1) / math.sqrt(len(steps))
            stays = (moved < _LOCKED) | ((moved < most_moved) & by_chance)
            members = near[stays & (self._holds(near[calmest], near) > _HOLDS)]
            groups += [np.sort(members)] if len(members) > 1 else []
            free = free[~np.isin(free, members)]
        return sorted(groups, key=lambda group: (-len(group), group[0]))


@dataclass(frozen=True)
class Change:
    """The state in which a recording ends. It is `lasting` once it has outlived what a chimera does in passing."""

    into: Literal["step", "disorder", "slipping"]
    since_s: float
    order: float  # since then
    lasting: bool = False


def final_change(digest: Digest, settled: Mask, snapshots: Snapshots) -> Change | None:
    """`settled` marks the bins that count. A ring that was in step all along is so since the digest's start."""
    bins = np.flatnonzero(digest.rows[: np.flatnonzero(settled)[-1] + 1])
    order, counts, advance = digest.order[bins] / digest.rows[bins], settled[bins], digest.advance_of_the_ring[bins]
    lengths = digest.span[bins] / (digest.ring.units_per_s * digest.aged_ring.coupling_time_s)

    def change(into: Literal["step", "disorder", "slipping"], count: int, lasting: bool = False) -> Change:
        since_s = float(digest.time_s[bins[-count]] - digest.width_s / 2) if count < len(bins) else 0.0
        return Change(into, max(since_s, digest.start_s), float(order[-count:].mean()), lasting)

    quiet, locked_since = _quiet_bins(advance[::-1]), False
    if quiet:
        # A weak chimera also goes without a slip for a while, but not at an order this close to 1.
        clear = order[-quiet:].mean() > (_CLEAR_SYNCHRONY if quiet >= counts.sum() else _FULL_SYNCHRONY)
        later = snapshots.during(float(digest.time_s[bins[-(quiet + 1) // 2]]))
        locked_since = len(later.time_s) >= LEAST_ROWS and Facts(later).all_locked
        long_enough = lengths[-quiet:].sum() >= (LEAST_FOR_SYNCHRONY if clear else _LONGEST_WITHOUT_A_SLIP)
        if long_enough and (clear or locked_since or len(later.time_s) < LEAST_ROWS):
            return change("step", quiet, lasting=True)
    low = _last_run(smoothed(digest, digest.order).real[bins] < LEAST_ORDER)
    if low and lengths[-low:].sum() > _LEAST_FOR_DISORDER:
        was_orderly = low < counts.sum() and order[counts][:-low].mean() > _ORDERLY
        # After a change, the ring may fall apart while it is still settling.
        changes_s = [change_s for change_s in digest.changes_s if 0 < change_s <= digest.time_s[bins[-low]]]
        if was_orderly or (changes_s and order[np.searchsorted(digest.time_s[bins], changes_s[-1])] > _ORDERLY):
            return change("disorder", low, lasting=True)
    before, lag = advance[counts][: -quiet or None].cumsum(axis=0), max(quiet // _UNUSUAL, 1)
    if locked_since and len(before) > lag and np.ptp(before[lag:] - before[:-lag], axis=1).min() > math.pi:
        return change("step", quiet)
    at_first = _quiet_bins(advance[counts])
    if 2 * at_first > counts.sum() and np.ptp(advance[counts][at_first:].sum(axis=0)) > LEAST_SLIPS:
        return change("slipping", counts.sum() - at_first)
    usual = float(np.median(order[counts]))
    if usual < NEAR_SYNCHRONY and (high := _unusual_ending(1 - order[counts] < (1 - usual) / 4)):
        return change("step", high)
    if usual > _ORDERLY and (low := _unusual_ending(order[counts] < usual - _DROP)):
        return change("disorder", low)
    return None


def _quiet_bins(advance: Floats) -> int:
    """How many pass before a node has gained half a turn on another."""
    return _last_run(np.ptp(advance.cumsum(axis=0), axis=1)[::-1] < math.pi)


def _last_run(marked: Mask) -> int:
    return len(marked) if marked.all() else int(np.argmin(marked[::-1]))


def _unusual_ending(marked: Mask) -> int:
    """The count of marked bins at the end, if that is unlike any stretch before; else 0."""
    runs = np.diff(np.flatnonzero(np.concatenate([[True], ~marked, [True]]))) - 1
    return int(runs[-1]) if runs[-1] > _UNUSUAL * runs[:-1].max(initial=0) else 0
