"""All that is learnt, in order. docs/host-coupling.md gives the method."""

import math
from datetime import datetime

import numpy as np

from ..._support.arrays import Floats
from ...config.coupling import USUAL_STRENGTH
from ...errors import NotLearnt, named_nodes
from ...frontend.calibration import rig_of
from . import response, wiring
from .calibration import DRIVE_TERMS, Learnt, LearntNode, headroom_of
from .listening import FreeRunning, listen
from .probing import Prober, Ticks

_SPARE_SHIFT, _MOST_SHIFT = 0.02, 0.45
_RESTING_PERIODS, _TRIMMED_PERIODS = 20, 40
_ENOUGH_HEADROOM = 0.4


def learn(prober: Prober, free: FreeRunning | None = None) -> Ticks[Learnt]:
    coupling, idle = prober.config.coupling, np.zeros((prober.n, DRIVE_TERMS))
    free = free or (yield from listen(prober))
    tracker = prober.tracker
    probes = yield from response.probe_levels(prober, free)
    delay_s = yield from wiring.trace(prober, probes.levels, probes.unmoved)
    tracker.clock.delay = delay_s * tracker.clock.radians_per_s
    tracker["dither"][:] = np.minimum(probes.levels, coupling.swing / 10) * probes.coarse
    answer = yield from response.phase_response(prober, free, probes.levels)

    sides, room = [], 2 * max(coupling.strength, USUAL_STRENGTH) + _SPARE_SHIFT
    for sign in (-1, 1):
        natural = tracker["natural"][:] = (yield from prober.hold(idle, _RESTING_PERIODS)).frequency
        goal = np.minimum(np.maximum(sign * (np.median(natural) - natural), 0) + room, _MOST_SHIFT)
        sides.append(np.array((yield from response.curve(prober, answer, natural, sign * goal))))
    levels, shifts = np.concatenate([sides[0][..., ::-1], np.zeros((2, prober.n, 1)), sides[1]], axis=2)
    common = _common_frequency(natural, shifts, coupling.strength)

    trims = common - natural
    if (far := (trims < shifts[:, 0]) | (trims > shifts[:, -1])).any():
        worst = int(np.abs(trims * far).argmax())
        raise NotLearnt(
            "trims",
            f"{named_nodes(far)} cannot be trimmed to the ring's frequency: node {worst + 1} needs "
            f"{trims[worst] / common:+.1%}, and its drive gives {shifts[worst, 0]:+.1%} to {shifts[worst, -1]:+.1%}",
            "Bring its own frequency nearer to that of the others, or widen coupling.limits.",
        )
    trimming = np.array([np.interp(*each) for each in zip(trims, shifts, levels, strict=True)])
    trims -= (yield from prober.hold(answer.shapes * trimming[:, None], _TRIMMED_PERIODS, trims)).frequency - common

    unit_hz = tracker.clock.radians_per_s / math.tau
    of_nodes = vars(free) | {"frequency_hz": natural * unit_hz, "trim": trims.clip(-0.9, 0.9) / common}
    of_nodes |= {"response": answer.terms / common, "drive_shape": answer.shapes}
    of_nodes |= {"dither": tracker["dither"], "levels": levels, "shifts": shifts / common}
    nodes = [{key: of_nodes[key][k].tolist() for key in LearntNode.model_fields} for k in range(prober.n)]
    return Learnt(
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        ring_frequency_hz=common * unit_hz,
        delay_s=delay_s,
        learning_periods=round(prober.time_s * common * unit_hz),
        rig=rig_of(prober.config),
        node=[LearntNode(**node) for node in nodes],
    )


def _common_frequency(natural: Floats, shifts: Floats, strength: float) -> float:
    """The nodes' median, or the nearest to it that leaves every drive enough headroom, or else the most."""
    median = float(np.median(natural))
    tried = median + np.array(sorted(np.linspace(-0.15, 0.15, 121), key=abs))
    least = [min(headroom_of(shifts, each - natural, strength).min(), _ENOUGH_HEADROOM) for each in tried]
    return float(tried[np.argmax(least)])
