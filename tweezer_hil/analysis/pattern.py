"""What a ring did, named from its nodes' phases alone. docs/analysis.md lists the rules.

Coherence is judged locally and by locking, so that neither a twist nor the number of nodes matters.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from .._support.arrays import Floats
from ..errors import named_nodes
from .digest import Mask, Snapshots, around

Pattern = Literal["chimera", "in_phase", "wave", "clusters", "solitary", "detuned", "disorder", "at_rest"]

_LEAST_ROWS, _LEAST_SLIPS, _MANY_TURNS = 16, 4, 100
_MOST_HEADS, _MOST_CLUSTERS, _LEAST_WINDOWS, _WINDOW_VALUES = 6, 6, 8, 48
# Radians
_LOCKED, _STILL = 1.0, 0.35  # by which a locked node may move; and one whose place shows no order
_WINDOW_SLIP = 1.5  # of the loose links, in a quarter of a window
_STEEPEST_WAVE, _UNEVEN_WAVE, _CLUSTER_GAP = 0.9 * math.pi, 1, 0.5  # from one node or cluster to the next
_MOST_LEAD, _DOUBTFUL_LEAD = 1.2, 0.9  # of a drifting node, where it lingers
# Orders of phases, from 0 to 1
_ONE_CLUSTER, _TIGHT, _LINK_HOLDS, _ROUGHLY_IN_PHASE, _NODE_HOLDS = 0.95, 0.9, 0.8, 0.7, 0.6
_LEAST_PULL, _WEAK_PULL, _RARE_SLIPS = 0.08, 0.2, 0.8
# Of the measures in `Coherence`
_PERSISTENT, _FLEETING, _LEAST_PERSISTENCE = 0.9, 0.7, 0.6
_STRAIGHT, _DISORDERED, _MOST_CROOKED = 0.7, 0.6, 0.3
_CLEAR_DOMAINS, _CLEAR_CIRCLING = 0.25, 0.15  # contrasts
_LEAST_PACE, _LEAST_ROUNDS = 0.25, 3  # of a travelling domain: against its mean pace; and round the ring
# Shares: of the windows or steps; of all nodes; of the drifting ones
_MOSTLY_SPLIT, _MOSTLY_ONE_WAY = 0.75, 0.85
_FEW_APART, _FEW_DRIFTING = 0.2, 0.3
_SAME_WAY, _MOSTLY_TOGETHER, _FEW_PULLED = 0.8, 0.6, 0.15
# Of the turns that nodes gain on the locked ones
_LOCKED_TURNS, _LOCKED_SHARE, _SLIPPING_TURNS = 0.75, 0.12, 2  # The share is of the largest gain.
_ALIKE, _FLAT_ARC, _ARC_KEPT = 0.15, 0.1, 0.8  # spreads against their mean; and against another spread
_LEAST_SMOOTHNESS, _ARC_PITCH, _MOST_PITCH = 0.8, 1.25, 1.3  # against a sine; that sine against the arcs; radians
_LONGEST_SOLITARY, _LONG_STRETCH = 3, 0.3  # nodes in a row; a share of the longest locked stretch


def stretches(mask: Mask) -> list[NDArray[np.intp]]:
    """The runs of neighbouring nodes on the ring."""
    first = int(np.argmin(mask))
    nodes = np.roll(np.arange(len(mask)), -first)
    runs = np.split(nodes, np.flatnonzero(np.diff(mask[nodes])) + 1)
    return [run for run in runs if mask[run[0]]]


def blurred(values: Floats, nodes: int) -> Floats:
    return np.asarray(uniform_filter1d(values.astype(float), 2 * nodes + 1, axis=-1, mode="wrap"))


class Coherence:
    def __init__(self, snapshots: Snapshots) -> None:
        self.time_s, self.n = snapshots.time_s, snapshots.angle.shape[1]
        self.turned = snapshots.advance - snapshots.advance[0]
        angle = (snapshots.angle % math.tau).astype(np.float32)
        self.phasors = np.asarray(np.cos(angle) + 1j * np.sin(angle), dtype=np.complex64)
        self.links = np.roll(self.phasors, -1, axis=1) * self.phasors.conj()  # from each node to the next
        self.link_turned = np.roll(self.turned, -1, axis=1) - self.turned
        self.reach = self.n // 40  # neighbours on each side that a place is averaged over

    @cached_property
    def straightness(self) -> Floats:
        """(rows, n): the cosine of the phases' curvature along the ring. It is 1 on any smooth profile."""
        return np.asarray((self.links * np.roll(self.links, 1, axis=1).conj()).real)

    def looseness(self, rows: slice) -> float:
        """How far the loosest node moves against the ring's first, without what noise does to single rows."""
        apart = self.turned[rows] - self.turned[rows, :1]
        parts = np.array([part.mean(axis=0) for part in np.array_split(apart, min(max(len(apart) // 4, 2), 40))])
        return float(np.ptp(parts - np.median(parts, axis=1, keepdims=True), axis=0).max())

    @cached_property
    def persistence(self) -> float:
        """Of the nodes' differences in frequency, from the first half to the second: 1 if they stay, 0 if not."""
        middle = self.turned[len(self.turned) // 2]
        first, second = (half - half.mean() for half in (middle, self.turned[-1] - middle))
        return float(2 * first @ second / (first @ first + second @ second or 1))

    @cached_property
    def windows(self) -> tuple[Floats, Floats]:
        """Times, and the straightness in each window. A window lasts while the loose links slip by about a turn."""
        rows, lag = len(self.time_s), 1
        while 8 * lag * _LEAST_WINDOWS <= rows:
            if np.percentile(np.abs(np.diff(self.link_turned[::lag], axis=0)), 90) > _WINDOW_SLIP:
                break
            lag *= 2
        width = min(max(4 * lag, math.ceil(_WINDOW_VALUES / (2 * self.reach + 1))), max(rows // _LEAST_WINDOWS, 1))
        count = rows // width
        means = self.straightness[: count * width].reshape(count, width, -1).mean(axis=1)
        return self.time_s[: count * width].reshape(count, width).mean(axis=1), blurred(means, self.reach)

    @cached_property
    def domains(self) -> tuple[int, Floats, Floats]:
        """The count of incoherent domains; and for each window how clearly they stand out, and their place in nodes."""
        crooked = 1 - self.windows[1]
        most_heads = max(min(_MOST_HEADS, self.n // 6), 1)
        modes = np.fft.rfft(crooked - crooked.min(axis=1, keepdims=True), axis=1)[:, : most_heads + 1]
        heads = 1 + int(np.abs(modes[:, 1:]).mean(axis=0).argmax())
        contrast = np.abs(modes[:, heads]) / (crooked.sum(axis=1) + 1e-9)
        return heads, contrast, -np.unwrap(np.angle(modes[:, heads])) * self.n / (math.tau * heads)

    @cached_property
    def drift(self) -> float | None:
        """Nodes a second, if the domains keep going one way, for at least half the way from one to the next."""
        heads, _, places = self.domains
        steps = np.diff([part.mean() for part in np.array_split(places, min(len(places), _LEAST_WINDOWS))])
        slowest = (steps * np.sign(steps.sum())).min()
        if abs(steps.sum()) < self.n / heads / 2 or slowest < _LEAST_PACE * abs(steps.mean()):
            return None
        return float(np.polyfit(self.windows[0], places, 1)[0])

    @cached_property
    def circling(self) -> float | None:
        """Nodes a second, if one domain ends by going round and round, too quickly for the windows to follow."""
        late = slice(-(len(self.time_s) // 3 // 3 * 3), None)
        crooked = (1 - self.straightness[late]).reshape(-1, 3, self.n).mean(axis=1)
        moments = crooked @ np.exp(1j * math.tau * np.arange(self.n) / self.n)
        steps = np.angle(moments[1:] * moments[:-1].conj())
        if len(steps) < 2 * _LEAST_WINDOWS or abs(steps.sum()) < _LEAST_ROUNDS * math.tau:
            return None
        if np.mean(steps * steps.sum() > 0) < _MOSTLY_ONE_WAY:
            return None
        # Each node then takes its turn, so none gains on another for good.
        gained = np.ptp(self.turned[-1] - self.turned[late][0])
        evenly = gained < np.ptp(self.link_turned[late], axis=0).max() + math.tau
        contrast = np.median(np.abs(moments) / crooked.sum(axis=1))
        if not evenly or np.median(crooked.min(axis=1)) > _MOST_CROOKED or contrast < _CLEAR_CIRCLING:
            return None
        return float(steps.mean() * self.n / math.tau / (3 * np.diff(self.time_s[late]).mean()))


@dataclass(frozen=True)
class Naming:
    """What a ring's pattern is called. With no `pattern`, the `reason` says what would settle it."""

    pattern: Pattern | None
    reason: str
    locked: bool = False  # all nodes are
    heads: int | None = None
    drift: float | None = None
    stays: bool = False  # of a chimera: its domains do
    unpulled: bool = False  # Its drifting nodes pass the locked ones as if those were not there.


def name_pattern(snapshots: Snapshots) -> Naming:
    if len(snapshots.time_s) < _LEAST_ROWS:
        return Naming(None, "The record is too short to tell; record longer.")
    ring = Coherence(snapshots)
    rows = len(ring.time_s)
    late = slice(rows // 2, None)
    # Nodes that slip by turns may still keep level.
    holds = np.abs(ring.links[late].mean(axis=0)).min() > _LINK_HOLDS
    if holds and (ring.looseness(slice(None)) < _LOCKED or ring.looseness(late) < _STILL):
        return _locked(ring, late)
    heads, contrast, _ = ring.domains
    _, straightness = ring.windows
    partly_straight = (straightness.max(axis=1) > _STRAIGHT) & (straightness.min(axis=1) < _STRAIGHT)
    split = np.mean((contrast > _CLEAR_DOMAINS) & partly_straight) > _MOSTLY_SPLIT
    if drift := ring.circling or (split and ring.drift):
        way = "higher" if drift > 0 else "lower"
        reason = f"A chimera travels round the ring towards {way} numbers, at {abs(drift):.3g} nodes a second."
        return Naming("chimera", reason, heads=1 if ring.circling else heads, drift=drift)
    if (slips := np.ptp(ring.turned[-1]) / math.tau) >= _LEAST_SLIPS and (naming := _beside_a_locked_part(ring)):
        return naming
    if np.ptp(ring.link_turned, axis=0).max() < math.pi * _LEAST_SLIPS and slips < _LEAST_SLIPS:
        reason = f"The fastest node gained only {slips:.1f} turns on the slowest; record until that is 10 or more."
        return Naming(None, reason)
    if split and ring.persistence < _PERSISTENT:
        return Naming("chimera", "A chimera lives, but it wanders so far that no node stays locked.", heads=heads)
    for part in (late, slice(rows // 2)) if split else ():
        if (naming := _beside_a_locked_part(Coherence(snapshots.during(part)))) and naming.pattern == "chimera":
            return Naming("chimera", f"{naming.reason} It creeps along the ring.", heads=heads)
    if ring.persistence > _PERSISTENT and not split:
        return Naming("detuned", "No part of the ring is locked, and each node keeps a frequency of its own.")
    if ring.persistence < _FLEETING and ring.straightness.mean() < _DISORDERED:
        return Naming("disorder", "No part of the ring is coherent, though the nodes do not differ in frequency.")
    return Naming(
        None, "The nodes are neither locked nor plainly apart. Record longer, and once with the coupling off."
    )


def _locked(ring: Coherence, rows: slice) -> Naming:
    offsets = (ring.phasors[rows] * ring.phasors[rows, :1].conj()).mean(axis=0)
    offsets /= np.abs(offsets) + 1e-9
    steps = np.roll(offsets, -1) * offsets.conj()
    winding, mean_step = round(float(np.angle(steps).sum()) / math.tau), steps.mean()
    even = abs(mean_step) > _TIGHT and np.abs(np.angle(steps / mean_step)).max() < _UNEVEN_WAVE
    if winding and even and abs(np.angle(mean_step)) < _STEEPEST_WAVE:
        return Naming(
            "wave", f"All nodes are locked in a travelling wave, whose winding number is {abs(winding)}.", True
        )
    groups = _groups(np.angle(offsets))
    tight = all(abs(offsets[group].mean()) > _ONE_CLUSTER for group in groups)
    if tight and 1 < len(groups) <= min(_MOST_CLUSTERS, ring.n // 2):
        others = ~max(groups, key=np.count_nonzero)
        if others.mean() <= _FEW_APART and max(map(len, stretches(others))) == 1:
            return Naming("solitary", f"All nodes are locked, and in phase but for {named_nodes(others)}.", True)
        return Naming("clusters", f"All nodes are locked, in {len(groups)} clusters of equal phase.", True)
    if abs(offsets.mean()) > _TIGHT or (not winding and abs(offsets.mean()) > _ROUGHLY_IN_PHASE and len(groups) == 1):
        return Naming("in_phase", f"All nodes are locked in phase, with |Z| at {abs(offsets.mean()):.3f}.", True)
    if ring.looseness(slice(None)) < _STILL and ring.turned[-1].mean() > _MANY_TURNS * math.tau:
        return Naming(None, "All nodes keep their phases against each other, in no simple order.", True)
    return Naming(None, "No node has slipped yet, but their phases show no simple order; record longer.")


def _groups(angles: Floats) -> list[Mask]:
    """Of phases, parted wherever the circle has a gap."""
    order = np.argsort(angles)
    gaps = np.diff(angles[order], prepend=angles[order[-1]] - math.tau) > _CLUSTER_GAP
    labels = np.empty(len(angles), dtype=int)
    labels[order] = np.cumsum(gaps) % max(gaps.sum(), 1)
    return [labels == label for label in np.unique(labels)]


def _beside_a_locked_part(ring: Coherence) -> Naming | None:
    """None unless some stretch of the ring stays locked throughout."""
    holding = np.abs(ring.links.mean(axis=0))
    anchor = int(blurred(holding + np.roll(holding, 1) + ring.straightness.mean(axis=0), ring.n // 12).argmax())
    near = (anchor + np.arange(-(ring.n // 12) - 1, ring.n // 12 + 2)) % ring.n
    anchor = int(near[np.abs(ring.turned[-1, near] - np.median(ring.turned[-1, near])).argmin()])
    gained = (ring.turned[-1] - ring.turned[-1, anchor]) / math.tau
    offsets = (ring.phasors * ring.phasors[:, anchor, None].conj()).mean(axis=0)
    keeps_up = np.abs(gained) < max(_LOCKED_TURNS, _LOCKED_SHARE * np.abs(gained).max())
    locked = keeps_up & (np.abs(offsets) > _NODE_HOLDS)
    if max(map(len, stretches(locked)), default=0) < max(2, ring.n // 16) or locked.all():
        return None
    if ring.persistence < _LEAST_PERSISTENCE or np.abs(gained).max() < _LEAST_SLIPS - 1:
        return None
    drifting, same_way = ~locked, abs(np.sign(gained[~locked]).mean()) > _SAME_WAY
    lengths = [len(run) for run in stretches(drifting)]
    alike = same_way and gained[drifting].std() < _ALIKE * abs(gained[drifting].mean())
    scattered = np.median(lengths) <= min(len(lengths), 2) and max(lengths) <= _LONGEST_SOLITARY
    if drifting.mean() <= _FEW_DRIFTING and scattered and alike:
        return Naming("solitary", f"The ring is locked but for {drifting.sum()} solitary: {named_nodes(drifting)}.")
    inner = drifting & np.roll(drifting, -1)
    together = (holding > _TIGHT) & (np.ptp(ring.link_turned, axis=0) < math.tau)
    if inner.any() and together[inner].mean() > _MOSTLY_TOGETHER:
        return Naming("detuned", "The nodes that drift are locked to each other, so the ring is a step of frequencies.")
    domains = stretches(blurred(drifting, ring.n // 30) > 0.5)
    if not (same_way and domains) or len(domains) > max(1, ring.n // 10) or _is_ragged(gained, len(domains)):
        ragged = Naming(
            "detuned", "The nodes that drift have ragged frequencies, and no arc, as when the nodes differ."
        )
        return ragged if ring.persistence > _PERSISTENT else None
    return _by_its_pull(ring, locked, offsets, gained, len(domains))


def _is_ragged(gained: Floats, heads: int) -> bool:
    """Whether neighbours are clearly less alike than on a smooth profile of so many arcs."""
    profile = gained - gained.mean()
    smoothness = float(profile @ np.roll(profile, 1) / (profile @ profile))
    return smoothness < _LEAST_SMOOTHNESS * math.cos(min(_ARC_PITCH * math.tau * heads / len(gained), _MOST_PITCH))


def _by_its_pull(ring: Coherence, locked: Mask, offsets: Floats, gained: Floats, heads: int) -> Naming:
    """A node that is pulled lingers at one phase against the locked ones. Its pull is the order of that phase.

    By Adler's equation, a node that slips at f under the pull r would slip at f (1 + r²) / (1 - r²) on its own. In a
    chimera that is the same for all, while an arc of natural frequencies keeps its shape.
    """
    slipping = np.flatnonzero(~locked & (np.abs(gained) >= _SLIPPING_TURNS))
    pull, slips = np.minimum(np.abs(offsets[slipping]), 0.99), np.abs(gained[slipping])
    pulled = pull > np.maximum(_LEAST_PULL, 2 / (math.pi * slips))  # The second is what a part of a turn leaves.
    if pulled.mean() < _FEW_PULLED:
        reason = "The drifting nodes pass the locked ones without being pulled, so they differ by their own frequency."
        return Naming("detuned", reason, unpulled=True)
    arc, own_arc = _spread(slips), _spread(slips * (1 + pull**2) / (1 - pull**2))
    if np.median(pull) < _WEAK_PULL and own_arc >= _ARC_KEPT * arc:
        return Naming("detuned", "The pull on the drifting nodes is too weak to explain their arc of frequencies.")

    runs = stretches(locked)
    middles = np.array([run[len(run) // 2] for run in runs if len(run) >= _LONG_STRETCH * max(map(len, runs))])
    nearest = middles[np.abs(around(slipping[:, None] - middles, ring.n)).argmin(axis=1)]
    lingering = (offsets[slipping] * offsets[nearest].conj())[pulled].mean()
    lead = float(np.angle(lingering) * np.sign(gained[slipping].sum()))
    if lead > _MOST_LEAD:
        return Naming(
            "detuned", "The drifting nodes linger a quarter turn off the locked ones, being too fast or slow."
        )
    if lead > _DOUBTFUL_LEAD or not (own_arc < max(_ARC_KEPT * arc, _FLAT_ARC) or np.median(pull) > _RARE_SLIPS):
        reason = "The drifting nodes are pulled, but may also differ by their own frequency. Record them once with "
        return Naming(None, reason + "the coupling off: the nodes of a chimera then run alike.")
    which = "One incoherent domain lies" if heads == 1 else f"{heads} incoherent domains lie"
    reason = f"{which} beside locked nodes, which pull the others as they pass, {slips.max():.0f} times at the most."
    return Naming("chimera", reason, heads=heads, stays=True)


def _spread(values: Floats) -> float:
    low, middle, high = np.percentile(values, [15, 50, 85])
    return float((high - low) / middle)
