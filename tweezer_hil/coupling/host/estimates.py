"""From what was measured to a calibration: each node's estimates, and the frequency that all are trimmed to."""

import math
from datetime import datetime

import numpy as np

from ..._support.arrays import Floats
from ...errors import NotLearnt, named_nodes
from ...frontend.calibration import FORMAT_FOR_HOST, rig_of
from ...plant import is_simulation
from .calibration import STANDARD_ERRORS, Errors, Habits, Handling, Learnt, LearntNode
from .curve import Curve
from .listening import FreeRunning
from .probing import Prober
from .reach import headroom_of, of_some_nodes
from .response import Response
from .tracking import PHASE_GAIN
from .wiring import Wiring

_ENOUGH_HEADROOM = 0.4
_COMMON_FREQUENCIES = np.array(sorted(np.linspace(-0.15, 0.15, 121), key=abs))  # that are tried, from the median
_ROWS_ALIKE = 1.25  # So many rows are worth one independent row, for a variance.
_NOISE_DOUBT = 0.25  # of what an input's noise adds to the scatter of rows
_TURNS_TRIED = 4  # within the error of the delay
_FASTEST_GROWTH = 2  # of a frequency's logarithm in 1,000 periods, that is stated


def estimates_of(
    k: int, prober: Prober, free: FreeRunning, wiring: Wiring, response: Response, shape: Floats, curve: Curve
) -> LearntNode:
    """With shifts as shares of the prober's frequency, and no trim yet."""
    tracker, in_a_thousand = prober.tracker, 1000 * math.tau / curve.natural**2
    jitter, jitter_error = _jitter(prober, curve.scatter, free.noise[k])
    own_response, errors = _own_response(k, prober, wiring, response, curve.natural)
    sharp = bool(tracker["sharp"][k])
    return LearntNode(
        frequency_hz=curve.natural * prober.frequency_hz,
        trim=0.0,
        offset=free.offset[k],
        amplitude=free.amplitude[k],
        waveform=free.terms[k, : tracker.waves.shape[1]].tolist(),
        noise=free.noise[k],
        irregularity=free.irregularity[k],
        response=(response.usable if response.sluggish else response.lasting).tolist(),
        drive_shape=shape.tolist(),
        dither=tracker["dither"][k],
        levels=curve.levels.tolist(),
        shifts=curve.shifts.tolist(),
        habits=Habits(
            jitter=jitter,
            ageing=-math.expm1(min(curve.drift * in_a_thousand, _FASTEST_GROWTH)),
            feedthrough=tracker["feedthrough"][k],
            relaxation_periods=response.relaxation_periods,
            phase_response=own_response.tolist(),
        ),
        error=Errors(
            frequency_hz=curve.natural_error * prober.frequency_hz,
            waveform=free.error[k],
            jitter=max(jitter_error, jitter) if sharp else jitter_error,  # The ticks blur the times of its edges.
            ageing=curve.drift_error * in_a_thousand,
            feedthrough=wiring.feedthrough_errors[k],
            phase_response=errors.tolist(),
            shifts=curve.errors.tolist(),
        ),
        handling=Handling(
            phase_gain=tracker["alertness"][k] * PHASE_GAIN, sharp=sharp, holding_shape=prober.holding[k].tolist()
        ),
    )


def _jitter(prober: Prober, scatter: Floats, noise: float) -> tuple[float, float]:
    """And its error, from the `scatter` of undriven rows. The `noise` of its input, in amplitudes, is taken off."""
    mean, change, _ = prober.smoothing
    seen = float(scatter @ scatter) / max(len(scatter) - 2 * _ROWS_ALIKE, 1)
    of_noise = 2 * noise**2 * float(change @ change) / prober.span**2
    kept = float(mean @ mean) * prober.steps_a_period * math.tau / prober.span  # of a single period's variance
    variance = max(seen - of_noise, 0) / kept
    doubt = math.hypot(seen * math.sqrt(2 * _ROWS_ALIKE / max(len(scatter), 1)), _NOISE_DOUBT * of_noise) / kept
    return math.sqrt(variance), math.sqrt(variance + STANDARD_ERRORS * doubt) - math.sqrt(variance)


def _own_response(k: int, prober: Prober, wiring: Wiring, response: Response, natural: float) -> tuple[Floats, Floats]:
    """Without the loop's delay, and its errors."""
    tick = math.tau * natural / prober.ticks_a_period
    skew_s = 0.0 if prober.info.skew_s is None else prober.info.skew_s[0, k]
    lead = tick * ((wiring.delay_s - skew_s) * prober.info.rate_hz + 0.5)
    terms, errors = response.at_the_node(lead, tick / 2)
    # An error in the delay turns each harmonic. It is a bound and no chance, so it adds in full.
    turns = tick * wiring.delay_error_s * prober.info.rate_hz * np.linspace(-1, 1, _TURNS_TRIED)
    turned = np.array([response.at_the_node(lead + turn, tick / 2)[0] for turn in turns])
    return terms, errors + np.abs(turned - terms).max(axis=0)


def calibration_of(prober: Prober, nodes: dict[int, LearntNode], delay_s: float, known: Learnt | None) -> Learnt:
    """Of the `estimates_of` these nodes, and those that were `known` before."""
    if known:
        before = [_for_frequency(node, known.ring_frequency_hz, prober.frequency_hz) for node in known.node]
        nodes = nodes | {number - 1: node for number, node in zip(known.numbers, before, strict=True)}
        terms = max(len(node.waveform) for node in nodes.values())
        for k, node in nodes.items():
            nodes[k] = node.model_copy(update={"waveform": node.waveform + [0.0] * (terms - len(node.waveform))})
    ring_hz = _common_frequency(prober, nodes, resumed=known is not None) * prober.frequency_hz
    sound = [k for k in sorted(nodes) if k not in prober.faults]
    if not sound:
        raise prober.refusal()
    faults = {k: prober.faults[k].found if k in prober.faults else "it was not examined" for k in range(prober.n)}
    return Learnt(
        format=FORMAT_FOR_HOST,
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        simulated=is_simulation(prober.config, prober.info),
        ring_frequency_hz=ring_hz,
        delay_s=known.delay_s if known else delay_s,
        learning_periods=round(prober.periods),
        rig=rig_of(prober.config),
        faults={str(k + 1): why for k, why in faults.items() if k not in sound} or None,
        node=[_for_frequency(nodes[k], prober.frequency_hz, ring_hz) for k in sound],
    )


def _common_frequency(prober: Prober, nodes: dict[int, LearntNode], *, resumed: bool) -> float:
    """The nodes' median, or the nearest to it that leaves every drive enough headroom, or else the most.

    Nodes that cannot reach it are put among the prober's faults.
    """
    natural = np.array([node.frequency_hz for node in nodes.values()]) / prober.frequency_hz
    shifts, tried = np.array([node.shifts for node in nodes.values()]), np.median(natural) + _COMMON_FREQUENCIES
    trims = tried[:, None] - natural
    reached = (trims >= shifts[:, 0]) & (trims <= shifts[:, -1])
    needs, detunings = of_some_nodes(prober.config.coupling, np.array(list(nodes)))
    room = headroom_of(shifts, trims + detunings, needs).min(1, where=reached, initial=_ENOUGH_HEADROOM)
    best = max(range(len(tried)), key=lambda at: (reached[at].sum(), room[at]))
    if (far := ~reached[best]).any():
        worst, numbers = int(np.abs(trims[best] * far).argmax()), np.array(list(nodes))
        needs, lowest, highest = np.append(trims[best, worst], shifts[worst, [0, -1]]) / tried[best]
        beyond = np.isin(np.arange(prober.n), numbers[far])
        found = (
            f"{named_nodes(beyond)} cannot be trimmed to the common frequency: node {numbers[worst] + 1} needs "
            f"{needs:+.1%}, and its drive was seen to give {lowest:+.1%} to {highest:+.1%}"
        )
        remedy = "Bring its own frequency nearer to that of the others, or widen coupling.limits."
        if resumed:
            remedy += " If the others have aged since they were learnt, learn all again, without bench.calibration."
        prober.note_fault(beyond, NotLearnt("trims", found, remedy))
    return float(tried[best])


def _for_frequency(node: LearntNode, old_hz: float, new_hz: float) -> LearntNode:
    """With its trim and its shifts as shares of another frequency."""
    assert node.habits
    assert node.error

    def scaled(table: object, *keys: str) -> dict[str, list[float]]:
        return {key: (old_hz / new_hz * np.array(getattr(table, key))).tolist() for key in keys}

    habits = node.habits.model_copy(update=scaled(node.habits, "phase_response"))
    error = node.error.model_copy(update=scaled(node.error, "phase_response", "shifts"))
    others = {"trim": 1 - node.frequency_hz / new_hz, "habits": habits, "error": error}
    return node.model_copy(update={**scaled(node, "response", "shifts"), **others})
