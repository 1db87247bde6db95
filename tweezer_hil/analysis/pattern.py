"""The name of what a ring did, from the facts and from the phase model's evidence. docs/analysis.md has the rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from . import EXPLAINED, ONLY_NOISE, UNLIKE
from .digest import Mask, Snapshots
from .domains import moving_domains, steady_heads, stretches
from .facts import LEAST_ORDER, LEAST_SLIPS, NEAR_SYNCHRONY, Facts
from .phase_model import PhaseModel

Pattern = Literal["chimera", "in_phase", "wave", "clusters", "solitary", "detuned", "disorder", "at_rest"]
Numbers = NDArray[np.intp]

_MOST_CLUSTERS, _LONGEST_SOLITARY, _MOST_NAMED = 6, 3, 10
_STEEPEST_WAVE, _UNEVEN_WAVE, _CLUSTER_GAP = 0.9 * math.pi, 1, 0.5  # radians from one node or cluster to the next
_ONE_CLUSTER, _TIGHT, _ROUGHLY_IN_PHASE = 0.95, 0.9, 0.7  # orders of phases, from 0 to 1
_FEW_APART, _HARDLY_ANY, _LOCKED_PART = 0.2, 0.1, 1 / 16  # shares of the nodes
_ONE_SPEED = 0.15  # a spread against its mean
# Between the bounds for a chimera and those against one, a ring is undecided.
_ALIKE = 0.25  # an unequal pull
_OWED_TO_DETUNING = 0.5  # a share of the differences in speed
_LITTLE_UNLIKE, _HARDLY_UNLIKE = 0.42, 0.15  # the sum of those two: with a chimera's lag, and with a smaller one
_LEAST_LAG = 1.36  # radians
_FEW_SLIPPING, _RARELY_APART = 0.85, 0.93  # values of |Z|
_EQUAL_SPEEDS, _UNEQUAL_SPEEDS = 0.15, 0.3  # the natural ones' spread against the passing arc
_STEADY = 0.5  # Unexplained changes of speed below this share of the arc cannot have made it.
_LEAST_STATED = 0.01  # A smaller share would be rounded to nothing.
_UNTESTED = "The rows are too few or too far apart to test the coupling."
_IN_ORDER = "Give the channels in the ring's order, or record the nodes once with the coupling off."
_UNCOUPLED = "Record the nodes once with the coupling off: those of a chimera then run alike."


@dataclass(frozen=True)
class Naming:
    """With no `pattern`, the `reason` says why, or what would settle it."""

    pattern: Pattern | None
    reason: str
    state: Literal["locked", "chimera", "apart", "unknown"] = "unknown"
    heads: int | None = None
    drift: float | None = None  # nodes a second
    stays: bool = False  # Of a chimera: the same nodes are locked throughout.
    evidence: str = ""  # for a chimera


def named(numbers: Numbers, verb: str = "") -> str:
    """Such as "node 3 slips", or "nodes 1-4, 7"; or only their count, where a list would be long."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [word for run in runs for word in ([f"{run[0]}-{run[-1]}"] if len(run) > 2 else map(str, run))]
    if len(words) > _MOST_NAMED:
        return f"{len(numbers)} nodes {verb}".rstrip()
    if len(numbers) == 1:
        return f"node {words[0]} {verb}s" if verb else f"node {words[0]}"
    return f"nodes {', '.join(words)} {verb}".rstrip()


def name_locked(angle: Floats, numbers: Numbers, how: str = "All nodes are locked") -> Naming:
    phasors = np.exp(1j * angle)
    offsets = np.exp(1j * np.angle(phasors[:, 0].conj() @ phasors))
    steps, order = np.roll(offsets, -1) * offsets.conj(), abs(offsets.mean())
    winding, mean_step = round(float(np.angle(steps).sum()) / math.tau), steps.mean()
    even = abs(mean_step) > _TIGHT and np.abs(np.angle(steps * mean_step.conj())).max() < _UNEVEN_WAVE
    if winding and even and abs(np.angle(mean_step)) < _STEEPEST_WAVE:
        return Naming("wave", f"{how}, in a travelling wave whose winding number is {abs(winding)}.", "locked")
    clusters = clusters_of(np.angle(offsets))
    if 1 < len(clusters) <= min(_MOST_CLUSTERS, len(offsets) // 2) and all(
        abs(offsets[cluster].mean()) > _ONE_CLUSTER for cluster in clusters
    ):
        others = ~max(clusters, key=np.count_nonzero)
        if others.mean() <= _FEW_APART and max(map(len, stretches(others))) == 1:
            return Naming("solitary", f"{how}, in phase but for {named(numbers[others])}.", "locked")
        return Naming("clusters", f"{how}, in {len(clusters)} clusters of equal phase.", "locked")
    if order > _TIGHT or (order > _ROUGHLY_IN_PHASE and len(clusters) == 1):
        return Naming("in_phase", f"{how}, in phase, with |Z| at {np.abs(phasors.mean(axis=1)).mean():.3f}.", "locked")
    return Naming(None, f"{how}, in no simple order. Are the channels in the order of the ring?", "locked")


def clusters_of(angles: Floats) -> list[Mask]:
    """Of phases, parted wherever the circle has a gap."""
    order = np.argsort(angles)
    gaps = np.diff(angles[order], prepend=angles[order[-1]] - math.tau) > _CLUSTER_GAP
    labels = np.empty(len(angles), dtype=int)
    labels[order] = np.cumsum(gaps) % max(gaps.sum(), 1)
    return [labels == label for label in np.unique(labels)]


def span_of_frequencies(facts: Facts) -> str:
    digits = int(np.clip(2 - math.log10(np.ptp(facts.speed) / np.abs(facts.speed).max() or 1), 3, 7))
    hertz = (float(f"{speed / math.tau:.{digits}g}") for speed in (facts.speed.min(), facts.speed.max()))
    slowest, fastest = (f"{each:.10g}" for each in hertz)
    return f"The frequencies span {slowest} to {fastest} Hz"


def stated(facts: Facts, numbers: Numbers) -> str:
    """The facts in a sentence."""
    parts = [span_of_frequencies(facts)]
    if facts.coherent.any():
        parts.append(f"{named(numbers[facts.coherent], 'keep')} together")
    if facts.slipping.any():
        turns = np.abs(facts.gained[facts.slipping]) / math.tau
        by = " to ".join(dict.fromkeys(f"{each:.0f}" for each in (turns.min(), turns.max())))
        parts.append(f"{named(numbers[facts.slipping], 'slip')} steadily, by {by} turns")
    if facts.diffusing.any():
        parts.append(f"{named(numbers[facts.diffusing], 'stray')} with no steady direction")
    return "; ".join(parts) + "."


class _Domains(NamedTuple):
    """A locked and a slipping part, as far as there are such."""

    found: bool
    stay: bool  # The same nodes are locked throughout.
    scattered: bool  # They stay, but the slipping nodes make no arcs.
    heads: int | None
    drift: float | None


def _domains_of(snapshots: Snapshots, facts: Facts) -> _Domains:
    heads, drift = moving_domains(snapshots, facts.phasors) or (None, None)
    if facts.coherent.mean() >= _LOCKED_PART and facts.persistent and facts.slipping.sum() > facts.diffusing.sum():
        arcs = steady_heads(facts.gained)
        return _Domains(found=True, stay=True, scattered=not arcs, heads=arcs or heads, drift=None)
    return _Domains(bool(heads) and facts.order < _RARELY_APART, stay=False, scattered=False, heads=heads, drift=drift)


def name_pattern(
    snapshots: Snapshots, facts: Facts, model: PhaseModel | None, numbers: Numbers,
    fit_in_order: Callable[[Numbers], PhaseModel | None] | None = None, taken_on_trust: bool = False,
) -> Naming:  # fmt: skip
    """`fit_in_order` is for channels that may be out of order. Without a `model`, it may be `taken_on_trust`."""
    if facts.all_locked:
        return name_locked(snapshots.angle, numbers)
    domains, said = _domains_of(snapshots, facts), stated(facts, numbers)
    by_noise = not domains.stay and (model is None or model.explained < ONLY_NOISE or not domains.found)
    if by_noise and (facts.all_hold or (facts.order > NEAR_SYNCHRONY and not facts.slipping.any())):
        return name_locked(snapshots.angle, numbers, "But for rare slips, all nodes are locked")
    if facts.most_gained < LEAST_SLIPS and not domains.drift:  # A domain that circles lets each node slip in its turn.
        turns = facts.most_gained / math.tau
        return Naming(None, f"The fastest node gained only {turns:.1f} turns on the slowest; record until that is 10.")
    if _is_solitary(facts):
        return Naming("solitary", f"{said} The slipping nodes are solitary.", "apart")
    if by_noise and 0 < (apart := facts.apart).mean() <= _HARDLY_ANY:
        how = f"But for {named(numbers[apart])}, all nodes are locked or slip only rarely"
        return name_locked(snapshots.angle[:, ~apart], numbers[~apart], how)
    if model is None:
        if taken_on_trust and domains.found:
            return _chimera(domains, said, f"{_UNTESTED} The config's is assumed.")
        return Naming(None, f"{said} {_UNTESTED} Record longer, or more often.")
    if not (other := _against_a_chimera(facts, model, domains)):
        return _chimera(domains, said, f"Coupling {_explains(model)}")
    if domains.scattered and fit_in_order and (refitted := fit_in_order(facts.order_of_an_arc())):
        if not (in_an_arc := _against_a_chimera(facts, refitted, domains._replace(scattered=False))):
            evidence = f"With the nodes sorted into an arc, coupling {_explains(refitted)}"
            return _chimera(domains._replace(heads=None), said, evidence)
        if other.pattern and in_an_arc.state == "unknown":  # The order may be all that spoke against it.
            other = in_an_arc
    return replace(other, reason=f"{said} {other.reason}")


def _chimera(domains: _Domains, said: str, evidence: str) -> Naming:
    if drift := domains.drift:
        way = "higher" if drift > 0 else "lower"
        said = f"A chimera travels round the ring towards {way} numbers, at {abs(drift):.3g} nodes a second."
    elif not domains.heads:
        said += " The slipping nodes lie scattered, as if the channels were out of order."
    elif not domains.stay:
        said = "A chimera lives, but it wanders so far that no part of the ring stays locked."
    return Naming("chimera", said, "chimera", domains.heads, drift, domains.stay, evidence)


def _is_solitary(facts: Facts) -> bool:
    apart = ~facts.coherent
    if not 0 < apart.sum() <= max(1, _FEW_APART * len(apart)) or not facts.slipping[apart].all():
        return False
    lengths, gained = [len(run) for run in stretches(apart)], facts.gained[apart]
    scattered = np.median(lengths) <= min(len(lengths), 2) and max(lengths) <= _LONGEST_SOLITARY
    return bool(scattered and gained.std() < _ONE_SPEED * abs(gained.mean()))


def _explains(model: PhaseModel) -> str:
    spread = model.natural.std() / model.passing_arc
    widely = f"only {spread:.0%}" if spread >= _LEAST_STATED else f"less than {_LEAST_STATED:.0%}"
    return (
        f"explains {model.explained:.0%} of the changes in speed, and the natural frequencies spread {widely} as "
        "widely as the speeds."
    )


def _against_a_chimera(facts: Facts, model: PhaseModel, domains: _Domains) -> Naming | None:
    """None only if the ring has a locked and a drifting part, and coupling among nodes that are alike explains it."""
    spread, locked_part = model.natural.std() / model.passing_arc, facts.coherent.mean() > _FEW_APART
    owed = f"The natural frequencies that fit account for {model.owed:.0%} ± {model.owed_error:.0%} of the differences"
    if facts.differ and model.owed - model.owed_error > _OWED_TO_DETUNING and spread > _UNEQUAL_SPEEDS:
        # Beside a locked part, a domain whose changes of speed the model misses may owe its frequencies to those.
        is_a_domain = locked_part and np.count_nonzero(~facts.coherent) > _LONGEST_SOLITARY
        if not is_a_domain or model.explained > EXPLAINED or model.unexplained < _STEADY * model.arc:
            return Naming("detuned", f"{owed}, so the nodes differ, or are forced unequally.", "apart")
        if domains.scattered:
            return Naming(None, f"In this order, coupling does not explain their speeds. {_IN_ORDER}")
    formless = not (facts.differ or locked_part or domains.found)
    if formless and (model.explained < EXPLAINED or facts.order < LEAST_ORDER):
        return Naming("disorder", "No part stays coherent, and the differences are within their errors.", "apart")
    if model.explained < ONLY_NOISE:
        reason = f"Coupling explains {max(model.explained, 0):.0%} of the changes in speed"
        return Naming(None, f"{reason}, as when nodes are noisy, or a probe sees several.", "apart")
    if model.explained > EXPLAINED and model.unequal > UNLIKE:
        reason = f"The nodes differ by {model.unequal:.0%} in how strongly they are pulled, so they are not alike."
        return Naming("detuned", reason, "apart")
    if not domains.found:
        return Naming(None, "No domain keeps slipping beside a locked one; record longer.")
    if model.explained < EXPLAINED or model.unequal > _ALIKE:
        return Naming(None, f"Coupling explains their changes of speed only in part. {_UNCOUPLED}")
    unlike = model.owed + 2 * model.owed_error + model.unequal
    # The mean speeds of a chimera that moves hardly differ, so there is nothing to owe.
    if (model.owed < -1 or unlike > _LITTLE_UNLIKE) and spread > _EQUAL_SPEEDS:
        return Naming(None, f"{owed}. {_UNCOUPLED}")
    # With a smaller lag, a slight difference among the nodes keeps up an arc that would else lock. Where only a few
    # nodes slip, and quickly, the fitted lag is too rough to tell by.
    if model.lag < _LEAST_LAG and unlike > _HARDLY_UNLIKE and facts.order < _FEW_SLIPPING:
        reason = f"The nodes differ a little, and a lag of {model.lag:.2f} rad is small for a chimera."
        return Naming(None, f"{reason} {_UNCOUPLED}")
    return None
