"""All that is learnt, in order, and when each step knows enough. docs/host-coupling.md gives the method."""

import numpy as np

from ..._support.arrays import Floats
from ...config.coupling import USUAL_STRENGTH
from ...errors import NotLearnt, named_nodes
from ..interface import LESSON_STEPS
from .calibration import DRIVE_TERMS, Learnt
from .curve import SWEEP_PERIODS, Curve, Sweep, curve_of
from .estimates import calibration_of, estimates_of
from .listening import FreeRunning, listen
from .probes import Probes
from .probing import FITTING_S, Mask, Prober, Ticks
from .response import Response, pooled, response_of
from .wiring import Wiring

LISTENING, PROBING, SWEEPING, SEEKING_STRAYS = range(len(LESSON_STEPS))
# Lengths of time are in periods.
_FIRST_LOOK, _BETWEEN_LOOKS, _LEAST_LEFT = 16, 3, 50
_LEAST_JOLTED, _MOST_JOLTED, _LEAST_PROBED = 10, 24, 42  # from when a level has settled
_LEAST_SHAPED = 21
_CLOSE_ENOUGH, _PATIENCE = 0.2, 30  # The doubt of a response, as a share of it, may grow after so long.
_LOST = 0.5  # the same doubt, beyond which nothing is known
_WEAKEST, _DEAD = 0.5, 0.1  # strengths: that a drive has to reach, and below which it does nothing
_PULL, _PULLED, _RELAXING = 0.3, 8, 12  # a share of the amplitude, and for how long
_QUIET, _SHORTEST_SWEEP = 12, 12
_RECENT = 32
_SPARE_SHIFT, _MOST_SHIFT, _AMPLY = 0.02, 0.45, 1.3  # the last times what the links need
_CURVE_ENOUGH = 0.35  # strengths: the error of the shifts that a run needs
_TRIMMED, _SETTLING = 40, 8
_DITHER = 1 / 256  # of the limits' span: a step of an 8-bit converter


def learn(prober: Prober, free: FreeRunning | None = None, known: Learnt | None = None) -> Ticks[Learnt]:
    """`known` is a calibration that lacks some nodes. Only those are then learnt."""
    if known:
        prober.sound[np.array(known.numbers) - 1] = False
    free = free or (yield from listen(prober))
    if prober.periods_left < _LEAST_LEFT:
        found = f"coupling.learn_periods leaves too little time to compute what {prober.n} nodes do"
        needed = prober.most_periods + 2 * _LEAST_LEFT - prober.periods_left
        raise NotLearnt("drives", found, f"Raise it to {needed:.0f} or more.")
    wiring, probes = Wiring(prober), Probes(prober)
    for_the_sweep = min(SWEEP_PERIODS + _QUIET, prober.periods_left / 3)
    yield from _jolt(prober, probes, wiring, spare=for_the_sweep + _LEAST_SHAPED + 2 * _BETWEEN_LOOKS)
    responses = yield from _probe(prober, probes, wiring, spare=for_the_sweep)
    if (yield from _let_amplitudes_relax(prober)):
        responses = yield from _refitted(prober, probes, responses)
    shapes, curves = yield from _sweep(prober, responses)

    nodes = yield from prober.for_each(
        lambda k: estimates_of(k, prober, free, wiring, responses[k], shapes[k], curves[k])
    )
    learnt = calibration_of(prober, nodes, wiring.delay_s, known)
    if prober.config.coupling.track or prober.periods_left < _TRIMMED:
        return learnt
    return (yield from _with_exact_trims(prober, learnt))


def _jolt(prober: Prober, probes: Probes, wiring: Wiring, spare: float) -> Ticks[None]:
    """Until every node plainly answers its own drive, or only `spare` periods are left."""
    prober.step, prober.each_period = PROBING, probes.next_period
    yield from prober.wait(_FIRST_LOOK)
    while True:
        yield from wiring.trace()
        if probes.strayed:  # An amplitude may be sluggish, and is then held as soon as that is known.
            yield from _responses(prober, probes)
        jolted = probes.periods_settled[prober.sound].min()
        plain = wiring.answering[prober.sound].all() and jolted >= _LEAST_JOLTED
        if plain or (jolted >= _MOST_JOLTED and not wiring.seems_crossed) or prober.periods_left < spare:
            probes.stop_jolting()
            return
        yield from prober.wait(_BETWEEN_LOOKS)


def _probe(prober: Prober, probes: Probes, wiring: Wiring, spare: float) -> Ticks[dict[int, Response]]:
    """The longer it takes, the less it asks, since an error falls only with the root of the time."""
    began, (low, high) = prober.periods, prober.config.coupling.limits
    while True:
        yield from prober.wait(_BETWEEN_LOOKS)
        prober.tracker["dither"][:] = np.minimum(probes.levels, _DITHER * (high - low))
        last, shaped = prober.periods_left - spare < 2 * _BETWEEN_LOOKS, prober.periods - began
        responses, own_doubt = yield from _responses(prober, probes)
        at_the_limits = (probes.levels == probes.highest) & (probes.periods_settled >= _MOST_JOLTED)
        _refuse_weak_drives(prober, responses, last | at_the_limits, wiring.answering)
        if last:
            _refuse_lost_answers(prober, responses)
        responses = {k: response for k, response in responses.items() if prober.sound[k]}
        doubt = max(own_doubt, *(response.relative_doubt for response in responses.values()))
        long_enough = shaped >= _LEAST_SHAPED and probes.periods_settled[prober.sound].max() >= _LEAST_PROBED
        if last or (long_enough and doubt < min(_CLOSE_ENOUGH * max(1, shaped / _PATIENCE), _LOST)):
            return responses


def _responses(prober: Prober, probes: Probes) -> Ticks[tuple[dict[int, Response], float]]:
    """Also the usual doubt of one node's own, as a share of it."""
    rows = prober.rows
    own = yield from prober.for_each(lambda k: response_of(rows[:, k], probes.used), takes_s=FITTING_S)
    responses = yield from prober.for_each(pooled(own))
    for k, response in responses.items():
        probes.heed(k, response)
    return responses, float(np.median([response.relative_doubt for response in own.values()]))


def _refuse_weak_drives(prober: Prober, responses: dict[int, Response], tried: Mask, answering: Mask) -> None:
    """Of the nodes that were `tried` with all that the limits allow. Those that are `answering` showed jolts."""
    coupling, (shifts, doubts) = prober.config.coupling, np.zeros((2, prober.n))
    for k, response in responses.items():
        shifts[k], doubts[k] = response.size * prober.reach, response.doubt * prober.reach
    needed, at_most = _WEAKEST * (coupling.strength * coupling.pull or _DEAD * coupling.pace), shifts + 2 * doubts
    if not (prober.sound & tried & (at_most < needed)).any():
        return
    weak = prober.sound & tried & (shifts < needed)
    usual = np.median((shifts + doubts)[weak])
    bound = f"too weak: it shifts the frequency by about {usual:.1%} or less, and coupling needs {needed:.1%}"
    if (answering | (shifts > 2 * doubts))[weak].any():
        found, remedy = bound, "Widen coupling.limits, amplify the drive, or lower coupling.strength."
    else:
        found = "dead" if at_most[weak].max() < _DEAD * coupling.pace else f"dead, or {bound}"
        remedy = "Check the output's wire and power; if it is only weak, widen coupling.limits."
        if prober.sound.sum() + len(prober.faults) < prober.n:  # The others' inputs are not watched.
            remedy += " An open input that shows its neighbour looks the same, so check the input's wire too."
    prober.give_up(weak, NotLearnt("drives", f"the drive of {named_nodes(weak)} is {found}", remedy))


def _refuse_lost_answers(prober: Prober, responses: dict[int, Response]) -> None:
    lost = prober.sound & np.array([k in responses and responses[k].relative_doubt > _LOST for k in range(prober.n)])
    if lost.any():
        found = f"the answer of {named_nodes(lost)} to its drive is still lost in its jitter and noise"
        remedy = "Check that it gets its own drive. Raise coupling.learn_periods or loop.rate_hz, or widen the limits."
        prober.give_up(lost, NotLearnt("drives", found, remedy))


def _let_amplitudes_relax(prober: Prober) -> Ticks[bool]:
    """A sluggish one is pulled off its cycle and let go, since short probes say little of what it does then."""
    prober.rest()
    if not prober.holding.any() or prober.periods_left < 2 * (_PULLED + _RELAXING) + SWEEP_PERIODS + _QUIET:
        return False
    for factor in (1 - _PULL, 1 + _PULL):
        prober.tracker["held_amplitude"][:] = factor * prober.amplitude
        yield from prober.wait(_PULLED)
        prober.tracker["held_amplitude"][:] = 0
        yield from prober.wait(_RELAXING)
    return True


def _refitted(prober: Prober, probes: Probes, before: dict[int, Response]) -> Ticks[dict[int, Response]]:
    """Against the calm rows that were added, a node's strongest answers can seem upsets. What was known then stays."""
    responses, _ = yield from _responses(prober, probes)
    for k in [k for k, response in responses.items() if response.relative_doubt > _LOST]:
        responses[k] = before[k]
        probes.heed(k, before[k])
    return responses


def _sweep(prober: Prober, responses: dict[int, Response]) -> Ticks[tuple[Floats, dict[int, Curve]]]:
    """Each node's shape, and its curve as far as its trim and the coupling will need."""
    tracker, coupling = prober.tracker, prober.config.coupling
    pace = max(coupling.pace, USUAL_STRENGTH)
    shapes, slopes = np.zeros((prober.n, DRIVE_TERMS)), np.ones(prober.n)
    for k, response in responses.items():
        shapes[k] = response.best_shape()
        slopes[k] = shapes[k] @ response.plain or 1.0
    tracker["natural"][:], tracker["slip"][:] = np.median(prober.rows.frequency[-_RECENT:], axis=0), 0
    tracker.keep_shapes_in_step()
    prober.inputs.expect_shifts()
    trims = np.median(tracker["natural"][prober.sound]) - tracker["natural"]
    detuned, for_the_links = trims + coupling.detunings, _AMPLY * coupling.strength * coupling.needs
    goals = np.maximum([-trims, trims], [-detuned, detuned]) + np.maximum(2 * pace, for_the_links) + _SPARE_SHIFT
    sweep = Sweep(prober, shapes, slopes, np.clip(goals, min(pace, _MOST_SHIFT), _MOST_SHIFT))
    prober.step, prober.each_period, sweeps = SWEEPING, sweep.next_period, 0
    while True:
        periods, sweeps = max(min(prober.periods_left, SWEEP_PERIODS + _QUIET), _SHORTEST_SWEEP), sweeps + 1
        sweep.start(int(periods * SWEEP_PERIODS / (SWEEP_PERIODS + _QUIET)))
        yield from prober.wait(int(periods))
        curves = yield from _curves(prober, sweep)
        errors = [np.interp(detuned[k] + [-pace, pace], curve.shifts, curve.errors) for k, curve in curves.items()]
        if np.mean(errors) < _CURVE_ENOUGH * pace * sweeps or prober.periods_left < SWEEP_PERIODS:
            break
    if (doubted := sweep.in_doubt(curves, detuned)).any() and prober.periods_left > SWEEP_PERIODS + _QUIET:
        yield from prober.wait(sweep.start_again(doubted))
        curves = yield from _curves(prober, sweep)
    prober.rest()
    return shapes, curves


def _curves(prober: Prober, sweep: Sweep) -> Ticks[dict[int, Curve]]:
    rows = prober.rows
    taken = sweep.taken(rows)

    def curve(k: int) -> Curve:
        return curve_of(rows[:, k], taken[:, k], sweep.cut[:, k], sweep.highest)

    return (yield from prober.for_each(curve, takes_s=FITTING_S / 2))


def _with_exact_trims(prober: Prober, learnt: Learnt) -> Ticks[Learnt]:
    """For a run that will not track them: the nodes are held at the common frequency, and what is left is taken in."""
    prober.hold(learnt, learnt.of_nodes("trim"))
    yield from prober.wait(_TRIMMED)
    rows, nodes = prober.rows[_SETTLING - _TRIMMED :, :], []
    for number, node in zip(learnt.numbers, learnt.node, strict=True):
        each_hz = prober.frequency_hz * rows.frequency[rows.valid[:, number - 1], number - 1]
        excess = each_hz.mean() / learnt.ring_frequency_hz - 1 if len(each_hz) and prober.sound[number - 1] else 0.0
        nodes.append(node.model_copy(update={"trim": float(node.trim - excess)}))
    faults = (learnt.faults or {}) | {str(k + 1): fault.found for k, fault in prober.faults.items()}
    nodes = [node for number, node in zip(learnt.numbers, nodes, strict=True) if str(number) not in faults]
    return learnt.model_copy(
        update={"node": nodes, "faults": faults or None, "learning_periods": float(round(prober.periods))}
    )
