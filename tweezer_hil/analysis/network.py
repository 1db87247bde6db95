"""What a network did that is no ring: which nodes locked, at which frequency, and at which phases."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .digest import Digest, Mask
from .facts import LEAST_FOR_SYNCHRONY, LEAST_ORDER, LEAST_ROWS, LEAST_SLIPS, Facts, final_change
from .pattern import Numbers, Pattern, clusters_of, named, span_of_frequencies
from .spectrum import rate_error
from .verdict import TOO_FEW_ROWS, Decision, Timeline, keeps_being_rescued, seconds

_BLOCKS, _MOST_NAMED = 8, 4
_NEAR, _LEAST_STEP, _UNEVEN = 0.3, 0.1, 0.3  # radians, twice; a share of the mean step


def locked_groups(facts: Facts, numbers: Numbers) -> list[dict[str, Any]]:
    """Each group's frequency, and how far each of its nodes is behind the first, in radians. Errors are standard."""
    snapshots, found = facts.snapshots, []
    for group in facts.groups:
        error = rate_error(snapshots.followed_s, snapshots.advance[:, group].mean(axis=1))
        lag, lag_error = _lags(facts, group)
        hertz = {"frequency_hz": facts.speed[group].mean() / math.tau, "frequency_error_hz": error / math.tau}
        found.append(
            {"nodes": numbers[group].tolist(), **{key: float(value) for key, value in hertz.items()}}
            | {"lag": lag.tolist(), "lag_error": lag_error.tolist()}
        )
    return found


def _lags(facts: Facts, group: Numbers) -> tuple[Floats, Floats]:
    angle = facts.snapshots.angle
    behind = np.exp(1j * (angle[:, group[:1]] - angle[:, group]))
    mean = behind.mean(axis=0)
    in_blocks = np.angle([block.mean(axis=0) * mean.conj() for block in np.array_split(behind, _BLOCKS)])
    return np.angle(mean), in_blocks.std(axis=0, ddof=1) / math.sqrt(_BLOCKS)


def judge_network(digest: Digest) -> Decision:
    """It is judged by the time after settling, or by the second half of that since its last upset."""
    timeline, start_s, end_s = Timeline(digest), digest.settle_s, float(digest.time_s[-1])
    upset_s = max((change["time_s"] for change in digest.upsets if change["time_s"] <= end_s), default=0.0)
    if digest.rescuing.any():
        if decision := keeps_being_rescued(timeline, "The network"):
            return decision
        upset_s = max(upset_s, float(digest.time_s[digest.rescuing > 0][-1]))
    when, note = "after settling", ""
    if upset_s > max(start_s - LEAST_FOR_SYNCHRONY * timeline.unit_s, 0):
        start_s = max(start_s, (upset_s + end_s) / 2)
        when = f"to judge by after the kick, rescue or change of strength at {seconds(upset_s)}"
        note = f" This is of the time from {seconds(start_s)}, well after the last kick, rescue or change of strength."
    counted, snapshots = timeline.settled & (digest.time_s >= start_s), digest.snapshots_since(start_s)
    if (length := timeline.length(counted)) < LEAST_FOR_SYNCHRONY:
        remain, needs = (seconds(each * timeline.unit_s) for each in (length, LEAST_FOR_SYNCHRONY))
        reason = f"The {digest.called} is too short to tell: {remain} remain {when}, and a verdict needs {needs}."
        return Decision("undecided", reason)
    if len(snapshots.time_s) < LEAST_ROWS:
        return Decision("undecided", TOO_FEW_ROWS)
    facts = Facts(snapshots)
    if facts.groups and _nothing_couples(digest):
        decision = Decision("undecided", "No link acts, so nodes that keep together may only have equal frequencies.")
    elif facts.coherent.all():
        decision = _all_locked(digest, facts, "All" if facts.all_locked else "But for rare slips, all")
    else:
        decision = _locked_late(timeline, counted, facts) or _not_all_locked(digest, facts)
    return replace(decision, reason=decision.reason + note, facts=facts)


def _nothing_couples(digest: Digest) -> bool:
    assert digest.config
    config = digest.config
    linked = bool(digest.strength_at(math.inf)) and bool(config.weights.any())
    return not (linked or digest.has_its_own_law or np.ptp(config.coupling.detunings))


def _locked_late(timeline: Timeline, counted: Mask, facts: Facts) -> Decision | None:
    digest, change = timeline.digest, final_change(timeline.digest, counted, facts.snapshots)
    if not (change and change.into == "step"):
        return None
    later = digest.snapshots_since(max((change.since_s + digest.time_s[-1]) / 2, facts.snapshots.time_s[0]))
    if len(later.time_s) < LEAST_ROWS or not (final := Facts(later)).all_locked:
        return None
    if not (change.lasting and change.since_s > digest.start_s):
        since = seconds(max(change.since_s, later.time_s[0]))
        return Decision("undecided", f"The nodes have all kept together only since {since}. Record longer.")
    decision = _all_locked(digest, final, f"From {seconds(change.since_s)} on, all")
    return replace(decision, since_s=change.since_s, final_facts=final)


def _all_locked(digest: Digest, facts: Facts, opening: str) -> Decision:
    pattern, phases = _phases_in_words(*_lags(facts, facts.groups[0]), digest.numbers)
    reason = f"{opening} nodes are locked at {_hertz(facts, facts.groups[0])}, {phases}.{_unlinked(digest, facts)}"
    return Decision("synchronized", reason, pattern=pattern)


def _phases_in_words(lag: Floats, error: Floats, numbers: Numbers) -> tuple[Pattern | None, str]:
    offsets = np.exp(1j * lag)
    if len(lag) == 2:
        by = f"node 2 is {abs(lag[1]):.3f} ± {max(error[1], 0.001):.3f} rad {_way(lag[1])} node 1"
        if abs(lag[1]) > math.pi - _NEAR:
            return "clusters", f"in antiphase: {by}"
        return ("in_phase", f"in phase: {by}") if abs(lag[1]) < _NEAR else (None, f"and {by}")
    steps = offsets[1:] * offsets[:-1].conj()
    step = float(np.angle(steps.mean()))
    uneven = np.abs(np.angle(steps * steps.mean().conj())).max()
    if _LEAST_STEP < abs(step) < math.pi - _NEAR and uneven < min(_UNEVEN * abs(step), _NEAR):
        return "wave", f"in a wave: each is about {abs(step):.2f} rad {_way(step)} the one before it"
    clusters = sorted(clusters_of(lag), key=np.argmax)
    centres = [offsets[cluster].mean() for cluster in clusters]
    widest = max(np.abs(np.angle(offsets[each] / centre)).max() for each, centre in zip(clusters, centres, strict=True))
    if widest > _NEAR or len(clusters) == len(lag):
        return None, "at phases in no simple order"
    if len(clusters) == 1:
        return "in_phase", f"in phase to within {max(widest, 0.01):.2f} rad"
    members = "; ".join(named(numbers[cluster]) for cluster in clusters)
    apart = f", {abs(np.angle(centres[1] / centres[0])):.2f} rad apart" if len(clusters) == 2 else ""
    return "clusters", f"in {len(clusters)} clusters of equal phase{apart}" + (
        f": {members}" if len(clusters) <= _MOST_NAMED else ""
    )


def _way(lag: float) -> str:
    return "behind" if lag > 0 else "ahead of"


def _not_all_locked(digest: Digest, facts: Facts) -> Decision:
    if facts.most_gained < LEAST_SLIPS:
        gained = f"the fastest gained only {facts.most_gained / math.tau:.1f} turns on the slowest"
        return Decision("undecided", f"The nodes are not all locked, but {gained}. Record longer.")
    if not facts.groups:
        pattern: Pattern | None = "disorder" if facts.order < LEAST_ORDER and not facts.differ else None
        return Decision("incoherent", f"No two nodes are locked. {span_of_frequencies(facts)}.", pattern=pattern)
    parts = [f"{named(digest.numbers[group])} at {_hertz(facts, group)}" for group in facts.groups[:_MOST_NAMED]]
    parts += [f"and {more} more" for more in [len(facts.groups) - len(parts)] if more]
    count = "One group is" if len(facts.groups) == 1 else f"{len(facts.groups)} groups are each"
    reason = f"{count} locked: {'; '.join(parts)}."
    if len(alone := np.delete(digest.numbers, np.concatenate(facts.groups))):
        reason += f" {named(alone, 'lock').capitalize()} to no other."
    return Decision("grouped", reason + _unlinked(digest, facts))


def _hertz(facts: Facts, group: Numbers) -> str:
    return f"{facts.speed[group].mean() / math.tau:.5g} Hz"


def _unlinked(digest: Digest, facts: Facts) -> str:
    """Trimmed nodes keep together for a long time by themselves."""
    from scipy.sparse.csgraph import connected_components  # Late, because a ring does not need it.

    assert digest.config
    _, parts = connected_components((digest.config.weights != 0) & bool(digest.strength_at(math.inf)), directed=False)
    if all(len(set(parts[group])) == 1 for group in facts.groups):
        return ""
    return " No link acts between some of these, so they may only have equal frequencies."
