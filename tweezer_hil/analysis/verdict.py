"""What the ring did, decided from the recorded data alone. The first rule that has a finding decides.

Lengths of time are in coupling times, 1 / coupling in model units, so that one set of thresholds serves every ring.
docs/analysis.md lists the rules in this order.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from ..config.outputs import GAINS
from .digest import Digest
from .domain import BLOCK, Mask, around, in_transit, incoherence_moments, near_a_rescue, on_ring, smoothed, tolerance

Moments = NDArray[np.complex128]


class Record:
    """The whole recording, and which of its bins count."""

    def __init__(self, digest: Digest) -> None:
        self.digest, self.unit_s = digest, digest.ring.coupling_time_s
        self.settled = (np.arange(len(digest.rows)) >= digest.first_settled) & (digest.rows > 0)
        self.undisturbed = self.settled & ~near_a_rescue(digest)
        self.smoothed_order = smoothed(digest, digest.order).real

    @cached_property
    def judged(self) -> Mask:
        return self.undisturbed & ~in_transit(self.digest)

    def length(self, bins: Mask) -> float:
        return float(self.digest.span[bins].sum()) / (self.digest.ring.units_per_s * self.unit_s)


class Evidence:
    """What the judged bins show, seen from the target, wherever that was."""

    def __init__(self, record: Record) -> None:
        digest, judged = record.digest, record.judged
        n, rows, targets = digest.ring.n, digest.rows[judged].sum(), digest.target[judged]
        self.ring, self.steered, self.length = digest.ring, digest.steered, record.length(judged)
        self.order, self.smoothed_order = float(digest.order[judged].sum() / rows), record.smoothed_order[judged]

        columns = (np.arange(n) + np.round(targets - targets[-1]).astype(int)[:, None]) % n
        advance = np.take_along_axis(digest.advance[judged], columns, axis=1).sum(axis=0)
        omega = advance / digest.span[judged].sum()
        self.height, self.slips = float(np.ptp(omega)), float(np.ptp(advance)) / math.tau
        from_target = np.abs(around(np.arange(1, n + 1) - targets[-1], n))
        self.locked_height = float(np.ptp(omega[np.argsort(from_target)[-max(2, n // 4) :]]))
        self.arc_share = float(2 * abs(np.fft.rfft(omega)[1] / n) ** 2 / (omega.var() or math.inf))

        moments = incoherence_moments(digest.local_order)[judged] * np.exp(-1j * math.tau * targets / n)
        blocks = _sums(moments, self.length / BLOCK)
        self.contrast = float(np.abs(blocks).sum() / rows)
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

    def _nodes(self, moment: Moments) -> Floats:
        return np.asarray(np.angle(moment) * self.ring.n / math.tau)


def _sums(values: Moments, parts: float) -> Moments:
    return np.array([part.sum() for part in np.array_split(values, min(max(int(parts), 1), len(values)))])


Verdict = Literal["pinned", "drifting", "synchronized", "incoherent", "undecided"]

_LEAST_FOR_SYNCHRONY, _LEAST_FOR_CHIMERA, _LONG_ENOUGH = 20, 80, 600
LEAST_ORDER, NEAR_SYNCHRONY = 0.4, 0.97  # the |Z| between which a chimera lives
_LEAST_LOCKED, _NOISY_SYNCHRONY, _CLEAR_SYNCHRONY, _FULL_SYNCHRONY = 0.8, 0.9, 0.95, 0.99  # further values of |Z|
_MOST_DISORDERED = 0.1  # of the time
_LEAST_CONTRAST = 0.14  # of the domain, against all disorder
_LEAST_SLIPS = 4  # turns of the fastest node on the slowest
_LEAST_STEADINESS, _HELD, _LINGERING = 0.5, 0.8, 0.9  # of the domain's position; 1 if it never moves
_OPPOSITE = 0.4  # of the way round the ring
_MOST_LOCKED_HEIGHT, _LEAST_ARC_SHARE = 0.35, 0.45  # of the profile's height, and of its variance
_LAST_PART = 6  # the law must still push in the last sixth


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    reason: str
    position: float | None = None
    lifetime_s: float | None = None


def judge(digest: Digest) -> Finding:
    record = Record(digest)
    for rule in (_barely_settled, _ends_in_synchrony, _ends_in_disorder, _keeps_being_rescued, _too_little_to_judge):
        if finding := rule(record):
            return finding
    return weigh(Evidence(record))


def weigh(seen: Evidence) -> Finding:
    for rule in (_disordered, _detuned, _rarely_slips, _has_no_domain, _strays, _few_slips, _ragged, _not_held):
        if finding := rule(seen):
            return finding
    place = (
        f"on its moving target, last at node {seen.position:.1f},"
        if seen.target_moved
        else f"at node {seen.position:.1f}"
    )
    units = seen.length * seen.ring.coupling_time_s * seen.ring.units_per_s
    return Finding(
        "pinned",
        f"An incoherent domain stayed {place} for {units:,.0f} time units, with an arc of phase velocities "
        f"{seen.height:.2g} high beside a locked domain.",
        seen.position,
    )


def _too_short(record: Record, bins: Mask, when: str) -> Finding:
    return Finding(
        "undecided",
        f"The run is too short to tell: {record.length(bins) * record.unit_s:.3g} s remain {when}, and a verdict needs "
        f"{_LEAST_FOR_CHIMERA * record.unit_s:.3g} s.",
    )


def _barely_settled(record: Record) -> Finding | None:
    if record.length(record.settled) < _LEAST_FOR_SYNCHRONY:
        return _too_short(record, record.settled, "after settling")
    return None


def _ends_in_synchrony(record: Record) -> Finding | None:
    """The stretch up to the end in which no node gains half a turn on another, if it is long and orderly enough."""
    digest = record.digest
    gained_since = np.cumsum(digest.advance[::-1], axis=0)[::-1]
    slipping = np.flatnonzero((np.ptp(gained_since, axis=1) > math.pi) | (digest.mean(digest.order) < _LEAST_LOCKED))
    locked = np.arange(len(digest.rows)) > (slipping[-1] if len(slipping) else -1)
    if not digest.rows[locked].any():
        return None
    order = digest.order[locked].sum() / digest.rows[locked].sum()
    # A weak chimera also goes without a slip for a while, but not at an order this close to 1.
    clear = order > _FULL_SYNCHRONY or (locked[record.settled].all() and order > _CLEAR_SYNCHRONY)
    if record.length(locked) < (_LEAST_FOR_SYNCHRONY if clear else _LONG_ENOUGH / 4):
        return None
    since_s = max(0.0, float(digest.time_s[locked][0] - digest.width_s / 2)) if len(slipping) else 0.0
    when = f"from {since_s:.3g} s" if since_s else "from the start"
    return Finding(
        "synchronized", f"All nodes turn together {when} to the end, with |Z| at {order:.3f}.", None, since_s
    )


def _ends_in_disorder(record: Record) -> Finding | None:
    time_s, disordered = record.digest.time_s, record.smoothed_order < LEAST_ORDER
    if disordered[record.settled][-1] and not disordered[record.settled].all():
        ended_s = float(time_s[record.settled & ~disordered][-1])
        if time_s[-1] - ended_s > _LEAST_FOR_SYNCHRONY * record.unit_s / 2:
            return Finding(
                "incoherent", f"The ring fell into disorder at {ended_s:.3g} s and stayed so.", None, ended_s
            )
    return None


def _keeps_being_rescued(record: Record) -> Finding | None:
    digest, undisturbed = record.digest, record.undisturbed
    if 2 * undisturbed.sum() >= record.settled.sum() or (digest.rescues <= 1 and undisturbed.any()):
        return None
    if digest.rescues == 1 and not digest.rescuing[-1]:
        return _too_short(record, undisturbed, "after the rescue")
    return Finding("synchronized", f"The ring keeps falling into synchrony (rescues: {digest.rescues}).")


def _too_little_to_judge(record: Record) -> Finding | None:
    if record.length(record.judged) < _LEAST_FOR_CHIMERA:
        when = "after settling, rescues and moves of the target" if record.digest.steered else "after settling"
        return _too_short(record, record.judged, when)
    if not record.judged[record.settled][-1]:
        since = "a move of the target" if record.undisturbed[record.settled][-1] else "a rescue"
        return Finding("undecided", f"The run ended too soon after {since} to tell; run longer.")
    return None


def _disordered(seen: Evidence) -> Finding | None:
    if seen.order < LEAST_ORDER:
        return Finding("incoherent", f"No part of the ring is synchronized: |Z| is only {seen.order:.2f}.")
    if (share := (seen.smoothed_order < LEAST_ORDER).mean()) > _MOST_DISORDERED:
        return Finding("incoherent", f"For {share:.0%} of the time no part of the ring was synchronized.")
    return None


def _detuned(seen: Evidence) -> Finding | None:
    if seen.height <= abs(seen.ring.coupling):
        return None
    cause = f"more than a coupling of {seen.ring.coupling:g} can cause"
    return Finding("incoherent", f"The phase velocities span {seen.height:.3g}, {cause}, so the nodes are detuned.")


def _rarely_slips(seen: Evidence) -> Finding | None:
    if seen.order > NEAR_SYNCHRONY and seen.slips < _LEAST_SLIPS:
        return Finding("synchronized", f"|Z| is {seen.order:.3f}, and the nodes turn together but for a rare slip.")
    return None


def _has_no_domain(seen: Evidence) -> Finding | None:
    order = seen.order
    if seen.contrast >= _LEAST_CONTRAST * (1 - order):
        return None
    if order > _NOISY_SYNCHRONY:
        return Finding("undecided", f"No chimera, yet |Z| is only {order:.2f}: noisy inputs, or a few detuned nodes.")
    return Finding("incoherent", f"Disorder is spread around the ring (|Z| {order:.2f}), not gathered in one domain.")


def _strays(seen: Evidence) -> Finding | None:
    near, home = tolerance(seen.ring.n), "its target" if seen.steered else "its mean place"
    if seen.steadiness >= _LEAST_STEADINESS and seen.away <= near and seen.strays.max() <= 2 * near:
        return None
    if seen.length < _LONG_ENOUGH and seen.steadiness > _LEAST_STEADINESS and seen.away < 2 * near:
        more = f"run {(_LONG_ENOUGH - seen.length) * seen.ring.coupling_time_s:.2g} s longer to tell whether it stays"
        return Finding("undecided", f"The chimera is near {home} but restless; {more}.", seen.position)
    if seen.steadiness > _HELD and seen.away > _OPPOSITE * seen.ring.n and seen.pushing.any():
        reason = "The incoherent domain is held opposite its target: the outputs are swapped, or ka is negative."
    elif seen.steadiness > _LINGERING and np.ptp(seen.strays) < near:
        reason = f"The incoherent domain lingers {seen.away:.1f} nodes from its target, so the loop is not holding it."
    else:
        reason = f"A chimera lives, but its incoherent domain wanders up to {seen.farthest:.1f} nodes from {home}."
    return Finding("drifting", reason, seen.position)


def _few_slips(seen: Evidence) -> Finding | None:
    if seen.slips >= _LEAST_SLIPS:
        return None
    reason = f"The fastest node gained only {seen.slips:.1f} turns on the slowest; run longer."
    return Finding("undecided", reason, seen.position)


def _ragged(seen: Evidence) -> Finding | None:
    if seen.locked_height <= _MOST_LOCKED_HEIGHT * seen.height and seen.arc_share >= _LEAST_ARC_SHARE:
        return None
    reason = "The phase velocities are ragged, not one arc above a locked domain, as happens when the nodes differ."
    return Finding("incoherent", reason)


def _not_held(seen: Evidence) -> Finding | None:
    if not seen.steered or seen.pushing[-max(1, len(seen.pushing) // _LAST_PART) :].any():
        return None
    reason = "The chimera stayed near its target, but with equal gains nothing held it there; run longer."
    return Finding("undecided", reason, seen.position)
