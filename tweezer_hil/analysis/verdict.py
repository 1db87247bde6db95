"""The one analysis of runs, files, sweeps and the live page: the facts, then the evidence, then the name.

A chimera's verdict then rests on its place. Lengths of time are in coupling times, so that they serve every ring.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from ..config.outputs import GAINS
from .digest import (
    BLOCK,
    Digest,
    Mask,
    Snapshots,
    around,
    in_transit,
    incoherence_moments,
    mean_position,
    near_a_rescue,
    on_ring,
    tolerance,
)
from .facts import LEAST_FOR_SYNCHRONY, LEAST_ROWS, Change, Facts, final_change
from .interaction import fit_interaction
from .pattern import Naming, Pattern, name_locked, name_pattern, named
from .phase_model import PhaseModel, fit_phase_model

Moments = NDArray[np.complex128]
Verdict = Literal["pinned", "drifting", "synchronized", "grouped", "incoherent", "undecided"]

_VERDICTS: dict[str, Verdict] = {"locked": "synchronized", "apart": "incoherent", "unknown": "undecided"}
_LEAST_FOR_CHIMERA, _LONG_ENOUGH = 80, 600
_LEAST_SLIPS, _FEW_SLIPS = 4, 7  # turns of the fastest node on the slowest
_LEAST_STEADINESS, _HELD, _LINGERING = 0.5, 0.8, 0.9  # of the domain's position; 1 if it never moves
_OPPOSITE = 0.4  # of the way round the ring
_MOST_FAR_SLIPS = 0.3  # within the quarter that is farthest from the target, as a share of all
TOO_FEW_ROWS = "The record is too short to tell; record longer, or keep more of its rows."
_LAST_PART = 6  # the law must still push in the last sixth


def seconds(time_s: float) -> str:
    """To three digits, and without an exponent for a run of hours."""
    return f"{float(f'{time_s:.3g}'):,.10g} s"


@dataclass(frozen=True)
class Decision:
    verdict: Verdict
    reason: str
    position: float | None = None
    since_s: float | None = None  # when it fell into the synchrony or disorder that it ended in
    pattern: Pattern | None = None
    heads: int | None = None
    drift: float | None = None
    facts: Facts | None = field(default=None, repr=False)
    final_facts: Facts | None = field(default=None, repr=False)  # of the state that it ended in, if that changed
    model: PhaseModel | None = field(default=None, repr=False)


class Timeline:
    """The whole recording, and which of its bins count."""

    def __init__(self, digest: Digest, until_s: float = math.inf) -> None:
        self.digest, self.until_s, self.unit_s = digest, until_s, digest.aged_ring.coupling_time_s
        self.settled = (np.arange(len(digest.rows)) >= digest.first_settled) & (digest.rows > 0)
        self.settled &= digest.time_s + digest.width_s / 2 <= until_s
        self.undisturbed = self.settled & ~near_a_rescue(digest)

    @cached_property
    def judged(self) -> Mask:
        return self.undisturbed & ~in_transit(self.digest)

    def length(self, bins: Mask) -> float:
        return float(self.digest.span[bins].sum()) / (self.digest.ring.units_per_s * self.unit_s)


def judge(digest: Digest, until_s: float = math.inf) -> Decision:
    """A node that receives nothing runs at its own pace wherever it lies, so the ring is judged without it."""
    kept = [keeper.snapshots().during(end_s=until_s) for keeper in (digest.kept, digest.kept_closely)]
    timeline, members = Timeline(digest, until_s), np.flatnonzero(digest.receiving)
    if digest.receiving.all():
        return _judge(timeline, kept[0], kept[1], digest.numbers)
    decision = _judge(timeline, kept[0].in_order(members), kept[1].in_order(members), digest.numbers[members])
    if not decision.facts:
        return decision
    final = decision.final_facts and digest.snapshots_since(decision.final_facts.snapshots.time_s[0])
    free = named(digest.numbers[~digest.receiving], "receive")
    return replace(
        decision,
        reason=f"{decision.reason} This is of the other nodes, since {free} nothing.",
        facts=Facts(kept[0]),
        final_facts=Facts(final) if final and len(final.time_s) >= LEAST_ROWS else None,
    )


def _judge(timeline: Timeline, snapshots: Snapshots, closely: Snapshots, numbers: NDArray[np.intp]) -> Decision:
    digest, config = timeline.digest, timeline.digest.config
    if digest.steered and timeline.length(timeline.settled) < LEAST_FOR_SYNCHRONY:
        return _too_short(timeline, timeline.settled, "after settling")
    if len(snapshots.time_s) < LEAST_ROWS or not timeline.settled.any():
        return Decision("undecided", TOO_FEW_ROWS)
    facts, change = Facts(snapshots), final_change(digest, timeline.settled, snapshots)
    final = _after(change, closely if len(closely.time_s) else snapshots, numbers, digest.start_s) if change else None
    if change and final and change.lasting:
        return replace(final, facts=facts)
    model = None
    if not facts.all_locked:
        model = (
            fit_interaction(digest, timeline.until_s)
            if config
            else fit_phase_model(snapshots, closely, briefly=digest.steered)
        )
    decision = (keeps_being_rescued(timeline) or _too_little_to_judge(timeline)) if digest.steered else None
    if not decision:

        def fit_in_order(nodes: NDArray[np.intp]) -> PhaseModel | None:
            return None if digest.steered else fit_phase_model(snapshots.in_order(nodes), closely.in_order(nodes))

        # A run's coupling is known, and cannot part the nodes' speeds by more than its strength.
        plausible = digest.steered and np.ptp(facts.speed) <= 1 / timeline.unit_s
        plausible = plausible and not (config and np.ptp(config.coupling.detunings))
        naming = name_pattern(snapshots, facts, model, numbers, fit_in_order, plausible)
        decision = _by_name(naming, timeline, change, final)
    return replace(decision, facts=facts, model=model)


def _by_name(naming: Naming, timeline: Timeline, change: Change | None, final: Decision | None) -> Decision:
    """`final` is what the ring would be called for its `change`, which has not lasted long yet."""
    if change and final:
        since = f"at {seconds(change.since_s)}, and since then |Z| has been {change.order:.2f}"
        if change.into == "slipping" and not timeline.digest.rescues:
            return Decision("undecided", f"The nodes began to slip only {since}. Record longer, or settle later.")
        if naming.state != "chimera" and final.final_facts and final.final_facts.all_locked:
            return final
        if (naming.state, change.into) in (("chimera", "step"), ("chimera", "disorder"), ("locked", "disorder")):
            return Decision("undecided", f"The state changed near the end, {since}. Record longer.")
    if naming.state != "chimera":
        return Decision(_VERDICTS[naming.state], naming.reason, pattern=naming.pattern)
    decision = _of_a_chimera(timeline, naming)
    return replace(decision, reason=f"{decision.reason} {naming.evidence}", pattern="chimera")


def _too_short(timeline: Timeline, bins: Mask, when: str) -> Decision:
    remain, needs = timeline.length(bins) * timeline.unit_s, _LEAST_FOR_CHIMERA * timeline.unit_s
    lack = f"{seconds(remain)} remain {when}, and a verdict needs {seconds(needs)}"
    return Decision("undecided", f"The {timeline.digest.called} is too short to tell: {lack}.")


def _after(change: Change, snapshots: Snapshots, numbers: NDArray[np.intp], start_s: float) -> Decision:
    since_s, end_s = change.since_s, snapshots.time_s[-1]
    later = snapshots.during(min((since_s + end_s) / 2, end_s))  # when the new state has formed
    final = Facts(later) if len(later.time_s) >= LEAST_ROWS else None
    if change.into == "disorder" and not (final and final.all_locked):  # A wave has no |Z| either.
        reason = f"The ring fell into disorder at {seconds(since_s)} and stayed so, with |Z| at {change.order:.2f}."
        return Decision("incoherent", reason, since_s=since_s, pattern="disorder", final_facts=final)
    how = f"All nodes turn together from {seconds(since_s) if since_s > start_s else 'the start'} to the end"
    naming = name_locked(later.angle, numbers, how)
    return Decision("synchronized", naming.reason, since_s=since_s, pattern=naming.pattern, final_facts=final)


def keeps_being_rescued(timeline: Timeline, subject: str = "The ring") -> Decision | None:
    digest, undisturbed = timeline.digest, timeline.undisturbed
    if 2 * undisturbed.sum() >= timeline.settled.sum() or (digest.rescues <= 1 and undisturbed.any()):
        return None
    if digest.rescues == 1 and not digest.rescuing[-1]:
        return _too_short(timeline, undisturbed, "after the rescue")
    reason = f"{subject} keeps falling into synchrony (rescues: {digest.rescues})."
    return Decision("synchronized", reason, pattern="in_phase")


def _too_little_to_judge(timeline: Timeline) -> Decision | None:
    if timeline.length(timeline.judged) < _LEAST_FOR_CHIMERA:
        return _too_short(timeline, timeline.judged, "after settling, rescues and moves of the target")
    if not timeline.judged[timeline.settled][-1]:
        since = "a move of the target" if timeline.undisturbed[timeline.settled][-1] else "a rescue"
        return Decision("undecided", f"The {timeline.digest.called} ended too soon after {since} to tell; run longer.")
    return None


def _of_a_chimera(timeline: Timeline, naming: Naming) -> Decision:
    digest = timeline.digest
    by_name = Decision("pinned" if naming.stays else "drifting", naming.reason, heads=naming.heads, drift=naming.drift)
    if digest.steered and not digest.aimed:
        return _without_a_target(timeline, naming, by_name)
    if digest.steered and (naming.heads or 1) > 1:
        return replace(by_name, verdict="drifting", reason=f"{naming.reason} The tweezer holds one domain only.")
    if not digest.steered and (naming.heads != 1 or naming.drift):
        return by_name
    place = Place(timeline)
    by_place = replace(weigh(place), heads=1)
    if not timeline.undisturbed[timeline.settled].all():
        return replace(by_place, reason=f"{by_place.reason} The time around a rescue is left out.")
    if naming.drift and not place.target_moved:
        return replace(by_name, position=place.position)
    # A file has no target, and may be brief. So its place counts only if that plainly moves.
    return by_place if digest.steered or by_place.verdict == "drifting" else replace(by_name, position=place.position)


def _without_a_target(timeline: Timeline, naming: Naming, by_name: Decision) -> Decision:
    """No law acts on its place. It is pinned only if it stays, on a ring whose places differ."""
    config, decision = timeline.digest.config, by_name
    assert config
    if naming.heads == 1 and not naming.drift:
        decision = replace(weigh(Place(timeline)), heads=1)
    if decision.verdict != "pinned":
        return decision
    of_links = (config.weights, config.coupling.delays_s * (config.weights != 0))
    if np.ptp(config.coupling.detunings) or not all(np.allclose(each, np.roll(each, 1, (0, 1))) for each in of_links):
        return replace(decision, reason=f"{decision.reason} No law held it there, but the ring's places are not alike.")
    reason = "A chimera stayed in its place, but no law acts on that, and all places are alike, so nothing held it."
    return replace(decision, verdict="undecided", reason=reason)


class Place:
    """Of one incoherent domain in the judged bins, seen from the target, wherever that was."""

    def __init__(self, timeline: Timeline) -> None:
        digest, judged = timeline.digest, timeline.judged
        n, targets = digest.ring.n, digest.target[judged]
        self.ring, self.steered, self.length = digest.aged_ring, digest.aimed, timeline.length(judged)
        if digest.steered and not digest.aimed:
            targets = np.full(len(targets), mean_position(digest))

        columns = (np.arange(n) + np.round(targets - targets[-1]).astype(int)[:, None]) % n
        turns = np.take_along_axis(digest.advance_of_the_ring[judged], columns, axis=1).sum(axis=0) / math.tau
        from_target = np.abs(around(np.arange(1, n + 1) - targets[-1], n))
        # Two nodes may be equally far, and the default sort parts them differently on different processors.
        farthest = np.argsort(from_target, kind="stable")[-max(2, n // 4) :]
        self.slips, self.far_slips = float(np.ptp(turns)), float(np.ptp(turns[farthest]))

        moments = incoherence_moments(digest.local_order)[judged] * np.exp(-1j * math.tau * targets / n)
        blocks = _sums(moments, self.length / BLOCK)
        self.steadiness = float(abs(blocks.sum()) / (np.abs(blocks).sum() or math.inf))
        self.away, self.farthest = float(abs(self._nodes(moments.sum()))), float(np.abs(self._nodes(blocks)).max())
        self.strays = np.abs(self._nodes(_sums(moments, min(max(self.length / (3 * BLOCK), 2), 6))))
        last_stay = np.flatnonzero(np.append(True, np.diff(targets) != 0))[-1]
        stayed = moments[min(last_stay, len(moments) - len(moments) // len(blocks)) :]
        self.target_moved, self.position = last_stay > 0, float(on_ring(targets[-1] + self._nodes(stayed.sum()), n))

        # Whether the law pushed in each bin: by unequal gains or its own drives, or else by moving any output.
        self.pushing = (digest.imbalance[judged] != 0) | digest.driven_by_law[judged]
        if digest.outputs != GAINS:
            outputs = digest.mean(digest.gains)[judged]
            self.pushing = ~np.isclose(outputs, np.roll(outputs, 1, axis=0), rtol=1e-7).all(axis=1)
        if digest.gains_are_idle:  # The shifts that a law may return are not recorded.
            self.pushing = np.full(len(targets), digest.has_its_own_law)

    def _nodes(self, moment: Moments) -> Floats:
        return np.asarray(np.angle(moment) * self.ring.n / math.tau)


def _sums(values: Moments, parts: float) -> Moments:
    return np.array([part.sum() for part in np.array_split(values, min(max(int(parts), 1), len(values)))])


def weigh(place: Place) -> Decision:
    if decision := _strays(place):
        return decision
    verdict: Verdict = "undecided"
    if place.slips < _LEAST_SLIPS:
        reason = f"The fastest node gained only {place.slips:.1f} turns on the slowest; run longer."
    elif place.far_slips > _MOST_FAR_SLIPS * max(place.slips, _FEW_SLIPS):
        share = f"{place.far_slips:.0f} turns on each other, against {place.slips:.0f} in the whole ring"
        verdict, reason = "drifting", f"A chimera lives, but even the nodes opposite its place slip by {share}."
    elif place.steered and not place.pushing[-max(1, len(place.pushing) // _LAST_PART) :].any():
        reason = "The chimera stayed near its target, but with equal gains nothing held it there; run longer."
    else:
        node = f"at node {place.position:.1f}"
        where = f"on its moving target, last {node}," if place.target_moved else node
        stay = seconds(place.length * place.ring.coupling_time_s)
        arc = f"and gained up to {place.slips:.0f} turns on a locked domain"
        verdict, reason = "pinned", f"An incoherent domain stayed {where} for {stay}, {arc}."
    return Decision(verdict, reason, place.position)


def _strays(place: Place) -> Decision | None:
    near, home = tolerance(place.ring.n), "its target" if place.steered else "its mean place"
    away, steadiness = place.away, place.steadiness
    if steadiness >= _LEAST_STEADINESS and away <= near and place.strays.max() <= 2 * near:
        return None
    if place.length < _LONG_ENOUGH and steadiness > _LEAST_STEADINESS and away < 2 * near:
        more_s = (_LONG_ENOUGH - place.length) * place.ring.coupling_time_s
        more = f"run {seconds(more_s)} longer to tell whether it stays"
        return Decision("undecided", f"The chimera is near {home} but restless; {more}.", place.position)
    if steadiness > _HELD and away > _OPPOSITE * place.ring.n and place.pushing.any():
        reason = "The incoherent domain is held opposite its target: the outputs are swapped, or ka is negative."
    elif steadiness > _LINGERING and np.ptp(place.strays) < near:
        reason = f"The incoherent domain lingers {away:.1f} nodes from its target, so the loop is not holding it."
    else:
        reason = f"A chimera lives, but its incoherent domain wanders up to {place.farthest:.1f} nodes from {home}."
    return Decision("drifting", reason, place.position)
