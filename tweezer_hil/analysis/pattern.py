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
from .digest import Snapshots
from .domain import Mask, around

_MOST_HEADS, _LEAST_WINDOWS = 6, 8


def stretches(mask: Mask) -> list[NDArray[np.intp]]:
    """The runs of neighbouring nodes on the ring."""
    first = int(np.argmin(mask))
    nodes = np.roll(np.arange(len(mask)), -first)
    runs = np.split(nodes, np.flatnonzero(np.diff(mask[nodes])) + 1)
    return [run for run in runs if mask[run[0]]]


def blurred(values: Floats, nodes: int) -> Floats:
    return np.asarray(uniform_filter1d(values.astype(float), 2 * nodes + 1, axis=-1, mode="wrap"))


class Coherence:
    def __init__(self, seen: Snapshots) -> None:
        self.time_s, self.n = seen.time_s, seen.angle.shape[1]
        self.turned = seen.advance - seen.advance[0]
        angle = (seen.angle % math.tau).astype(np.float32)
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
            if np.percentile(np.abs(np.diff(self.link_turned[::lag], axis=0)), 90) > 1.5:
                break
            lag *= 2
        width = min(max(4 * lag, math.ceil(48 / (2 * self.reach + 1))), max(rows // _LEAST_WINDOWS, 1))
        count = rows // width
        means = self.straightness[: count * width].reshape(count, width, -1).mean(axis=1)
        return self.time_s[: count * width].reshape(count, width).mean(axis=1), blurred(means, self.reach)

    @cached_property
    def domains(self) -> tuple[int, Floats, Floats]:
        """The count of incoherent domains; and for each window how clearly they stand out, and their place in nodes."""
        crooked = 1 - self.windows[1]
        modes = np.fft.rfft(crooked - crooked.min(axis=1, keepdims=True), axis=1)[
            :, : max(min(_MOST_HEADS, self.n // 6), 1) + 1
        ]
        heads = 1 + int(np.abs(modes[:, 1:]).mean(axis=0).argmax())
        contrast = np.abs(modes[:, heads]) / (crooked.sum(axis=1) + 1e-9)
        return heads, contrast, -np.unwrap(np.angle(modes[:, heads])) * self.n / (math.tau * heads)

    @cached_property
    def drift(self) -> float | None:
        """Nodes a second, if the domains keep going one way, for at least half the way from one to the next."""
        heads, _, places = self.domains
        steps = np.diff([part.mean() for part in np.array_split(places, min(len(places), _LEAST_WINDOWS))])
        if abs(steps.sum()) < 0.5 * self.n / heads or (steps * np.sign(steps.sum())).min() < 0.25 * abs(steps.mean()):
            return None
        return float(np.polyfit(self.windows[0], places, 1)[0])

    @cached_property
    def circling(self) -> float | None:
        """Nodes a second, if one domain ends by going round and round, too quickly for the windows to follow."""
        late = slice(-(len(self.time_s) // 3 // 3 * 3), None)
        crooked = (1 - self.straightness[late]).reshape(-1, 3, self.n).mean(axis=1)
        moments = crooked @ np.exp(1j * math.tau * np.arange(self.n) / self.n)
        steps = np.angle(moments[1:] * moments[:-1].conj())
        if (
            len(steps) < 2 * _LEAST_WINDOWS
            or abs(steps.sum()) < 3 * math.tau
            or np.mean(steps * steps.sum() > 0) < 0.85
        ):
            return None
        # Each node then takes its turn, so none gains on another for good.
        evenly = (
            np.ptp(self.turned[-1] - self.turned[late][0]) < np.ptp(self.link_turned[late], axis=0).max() + math.tau
        )
        if (
            not evenly
            or np.median(crooked.min(axis=1)) > 0.3
            or np.median(np.abs(moments) / crooked.sum(axis=1)) < 0.15
        ):
            return None
        return float(steps.mean() * self.n / math.tau / (3 * np.diff(self.time_s[late]).mean()))


Pattern = Literal["chimera", "in_phase", "wave", "clusters", "solitary", "detuned", "disorder", "at_rest"]

_LEAST_ROWS, _LEAST_SLIPS = 16, 4
_LOCKED, _STILL = 1.0, 0.35  # radians by which a locked node may move; and one whose place shows no order
_TIGHT = 0.9  # the order of phases that count as one
_LEAST_PULL, _WEAK_PULL, _RARE_SLIPS = 0.08, 0.2, 0.8
_MOST_LEAD, _DOUBTFUL_LEAD = 1.2, 0.9  # radians


@dataclass(frozen=True)
class Seen:
    """With no `pattern`, the `reason` says what would settle it."""

    pattern: Pattern | None
    reason: str
    locked: bool = False  # all nodes are
    heads: int | None = None
    drift: float | None = None
    stays: bool = False  # of a chimera: its domains do
    unpulled: bool = False  # Its drifting nodes pass the locked ones as if those were not there.


def name_pattern(snapshots: Snapshots) -> Seen:
    if len(snapshots.time_s) < _LEAST_ROWS:
        return Seen(None, "The record is too short to tell; record longer.")
    ring = Coherence(snapshots)
    rows = len(ring.time_s)
    late = slice(rows // 2, None)
    holds = np.abs(ring.links[late].mean(axis=0)).min() > 0.8  # Nodes that slip by turns may still keep level.
    if holds and (ring.looseness(slice(None)) < _LOCKED or ring.looseness(late) < _STILL):
        return _locked(ring, late)
    heads, contrast, _ = ring.domains
    split = (
        np.mean((contrast > 0.25) & (ring.windows[1].max(axis=1) > 0.7) & (ring.windows[1].min(axis=1) < 0.7)) > 0.75
    )
    if drift := ring.circling or (split and ring.drift):
        way = "higher" if drift > 0 else "lower"
        reason = f"A chimera travels round the ring towards {way} numbers, at {abs(drift):.3g} nodes a second."
        return Seen("chimera", reason, heads=1 if ring.circling else heads, drift=drift)
    if (slips := np.ptp(ring.turned[-1]) / math.tau) >= _LEAST_SLIPS and (seen := _beside_a_locked_part(ring)):
        return seen
    if np.ptp(ring.link_turned, axis=0).max() < math.pi * _LEAST_SLIPS and slips < _LEAST_SLIPS:
        return Seen(
            None, f"The fastest node gained only {slips:.1f} turns on the slowest; record until that is 10 or more."
        )
    if split and ring.persistence < 0.9:
        return Seen("chimera", "A chimera lives, but it wanders so far that no node stays locked.", heads=heads)
    for part in (late, slice(rows // 2)) if split else ():
        if (seen := _beside_a_locked_part(Coherence(snapshots.during(part)))) and seen.pattern == "chimera":
            return Seen("chimera", f"{seen.reason} It creeps along the ring.", heads=heads)
    if ring.persistence > 0.9 and not split:
        return Seen("detuned", "No part of the ring is locked, and each node keeps a frequency of its own.")
    if ring.persistence < 0.7 and ring.straightness.mean() < 0.6:
        return Seen("disorder", "No part of the ring is coherent, though the nodes do not differ in frequency.")
    return Seen(None, "The nodes are neither locked nor plainly apart. Record longer, and once with the coupling off.")


def _locked(ring: Coherence, rows: slice) -> Seen:
    offsets = (ring.phasors[rows] * ring.phasors[rows, :1].conj()).mean(axis=0)
    offsets /= np.abs(offsets) + 1e-9
    steps = np.roll(offsets, -1) * offsets.conj()
    winding, mean_step = round(float(np.angle(steps).sum()) / math.tau), steps.mean()
    if (
        winding
        and abs(mean_step) > _TIGHT
        and abs(np.angle(mean_step)) < 0.9 * math.pi
        and np.abs(np.angle(steps / mean_step)).max() < 1
    ):
        return Seen("wave", f"All nodes are locked in a travelling wave, whose winding number is {abs(winding)}.", True)
    groups = _groups(np.angle(offsets))
    if (
        len(groups) > 1
        and all(abs(offsets[group].mean()) > 0.95 for group in groups)
        and len(groups) <= min(6, ring.n // 2)
    ):
        others = ~max(groups, key=np.count_nonzero)
        if others.mean() <= 0.2 and max(map(len, stretches(others))) == 1:
            return Seen("solitary", f"All nodes are locked, and in phase but for {named_nodes(others)}.", True)
        return Seen("clusters", f"All nodes are locked, in {len(groups)} clusters of equal phase.", True)
    if abs(offsets.mean()) > _TIGHT or (not winding and abs(offsets.mean()) > 0.7 and len(groups) == 1):
        return Seen("in_phase", f"All nodes are locked in phase, with |Z| at {abs(offsets.mean()):.3f}.", True)
    if ring.looseness(slice(None)) < _STILL and ring.turned[-1].mean() > 100 * math.tau:
        return Seen(None, "All nodes keep their phases against each other, in no simple order.", True)
    return Seen(None, "No node has slipped yet, but their phases show no simple order; record longer.")


def _groups(angles: Floats) -> list[Mask]:
    """Of phases, parted wherever the circle has a gap of half a radian."""
    order = np.argsort(angles)
    gaps = np.diff(angles[order], prepend=angles[order[-1]] - math.tau) > 0.5
    labels = np.empty(len(angles), dtype=int)
    labels[order] = np.cumsum(gaps) % max(gaps.sum(), 1)
    return [labels == label for label in np.unique(labels)]


def _beside_a_locked_part(ring: Coherence) -> Seen | None:
    """None unless some stretch of the ring stays locked throughout."""
    holding = np.abs(ring.links.mean(axis=0))
    anchor = int(blurred(holding + np.roll(holding, 1) + ring.straightness.mean(axis=0), ring.n // 12).argmax())
    near = (anchor + np.arange(-(ring.n // 12) - 1, ring.n // 12 + 2)) % ring.n
    anchor = int(near[np.abs(ring.turned[-1, near] - np.median(ring.turned[-1, near])).argmin()])
    gained = (ring.turned[-1] - ring.turned[-1, anchor]) / math.tau
    offsets = (ring.phasors * ring.phasors[:, anchor, None].conj()).mean(axis=0)
    locked = (np.abs(gained) < max(0.75, 0.12 * np.abs(gained).max())) & (np.abs(offsets) > 0.6)
    if max(map(len, stretches(locked)), default=0) < max(2, ring.n // 16) or locked.all():
        return None
    if ring.persistence < 0.6 or np.abs(gained).max() < _LEAST_SLIPS - 1:
        return None
    drifting, same_way = ~locked, abs(np.sign(gained[~locked]).mean()) > 0.8
    lengths = [len(run) for run in stretches(drifting)]
    alike = same_way and gained[drifting].std() < 0.15 * abs(gained[drifting].mean())
    if drifting.mean() <= 0.3 and np.median(lengths) <= 1 + (len(lengths) > 1) and max(lengths) <= 3 and alike:
        return Seen("solitary", f"The ring is locked but for {drifting.sum()} solitary: {named_nodes(drifting)}.")
    inner = drifting & np.roll(drifting, -1)
    together = (holding > _TIGHT) & (np.ptp(ring.link_turned, axis=0) < math.tau)
    if inner.any() and together[inner].mean() > 0.6:
        return Seen("detuned", "The nodes that drift are locked to each other, so the ring is a step of frequencies.")
    domains = stretches(blurred(drifting, ring.n // 30) > 0.5)
    profile = gained - gained.mean()
    smoothness = float(profile @ np.roll(profile, 1) / (profile @ profile))
    if (
        not (same_way and domains)
        or len(domains) > max(1, ring.n // 10)
        or smoothness < 0.8 * math.cos(min(1.25 * math.tau * len(domains) / ring.n, 1.3))
    ):
        ragged = Seen("detuned", "The nodes that drift have ragged frequencies, and no arc, as when the nodes differ.")
        return ragged if ring.persistence > 0.9 else None
    return _by_its_pull(ring, locked, offsets, gained, len(domains))


def _by_its_pull(ring: Coherence, locked: Mask, offsets: Floats, gained: Floats, heads: int) -> Seen:
    """A node that is pulled lingers at one phase against the locked ones. Its pull is the order of that phase.

    By Adler's equation, a node that slips at f under the pull r would slip at f (1 + r²) / (1 - r²) on its own. In a
    chimera that is the same for all, while an arc of natural frequencies keeps its shape.
    """
    slipping = np.flatnonzero(~locked & (np.abs(gained) >= 2))
    pull, slips = np.minimum(np.abs(offsets[slipping]), 0.99), np.abs(gained[slipping])
    pulled = pull > np.maximum(_LEAST_PULL, 2 / (math.pi * slips))  # The second is what a part of a turn leaves.
    if pulled.mean() < 0.15:
        reason = "The drifting nodes pass the locked ones without being pulled, so they differ by their own frequency."
        return Seen("detuned", reason, unpulled=True)
    arc, own_arc = _spread(slips), _spread(slips * (1 + pull**2) / (1 - pull**2))
    if np.median(pull) < _WEAK_PULL and own_arc >= 0.8 * arc:
        return Seen("detuned", "The pull on the drifting nodes is too weak to explain their arc of frequencies.")

    runs = stretches(locked)
    middles = np.array([run[len(run) // 2] for run in runs if len(run) >= 0.3 * max(map(len, runs))])
    nearest = middles[np.abs(around(slipping[:, None] - middles, ring.n)).argmin(axis=1)]
    lingering = (offsets[slipping] * offsets[nearest].conj())[pulled].mean()
    lead = float(np.angle(lingering) * np.sign(gained[slipping].sum()))
    if lead > _MOST_LEAD:
        return Seen("detuned", "The drifting nodes linger a quarter turn off the locked ones, being too fast or slow.")
    if lead > _DOUBTFUL_LEAD or not (own_arc < max(0.8 * arc, 0.1) or np.median(pull) > _RARE_SLIPS):
        reason = "The drifting nodes are pulled, but may also differ by their own frequency. Record them once with "
        return Seen(None, reason + "the coupling off: the nodes of a chimera then run alike.")
    which = "One incoherent domain lies" if heads == 1 else f"{heads} incoherent domains lie"
    reason = f"{which} beside locked nodes, which pull the others as they pass, {slips.max():.0f} times at the most."
    return Seen("chimera", reason, heads=heads, stays=True)


def _spread(values: Floats) -> float:
    low, middle, high = np.percentile(values, [15, 50, 85])
    return float((high - low) / middle)
