"""A twin made of what was learnt: phase oscillators with the nodes' waves and responses, and their typical noise.

The responses were measured through the loop, so they hold its delay already.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.arrays import Floats
from ..config import Config, load_config
from ..coupling import coupling_of
from ..coupling.host.calibration import DRIVE_TERMS, WAVE_TERMS, Learnt
from ..models.node import NodeModel

_JUDGED = 650  # coupling times


class PhaseNode(NodeModel):
    """The phase goes round the unit circle, and x follows it along a wave of unit amplitude."""

    start, centre = (1.0, 0.0, 1.0), (0.0, 0.0)
    omega: float = 1.0
    resting_drive: float = 0.0
    # 1 and -1 in turns. The mean node, on whose cycle a ring starts, then has a plain sine for its wave.
    shaped: float = 1.0

    def motion(self, x: float, sin: float, cos: float) -> Sequence[float]:
        (wave, slope), growth = self._wave(cos, sin), 1 - cos * cos - sin * sin
        return self.omega * slope + (wave - x), growth * sin + self.omega * cos, growth * cos - self.omega * sin

    def driven(self, node: Sequence[float], drive: float) -> Sequence[float]:
        _, sin, cos = node
        terms = [getattr(self, f"response{at}") for at in range(DRIVE_TERMS)]
        push = (drive - self.resting_drive) * (terms[0] + 2 * _series(cos, sin, terms[1:])[0])
        return push * self._wave(cos, sin)[1], push * cos, -push * sin

    def _wave(self, cos: float, sin: float) -> tuple[float, float]:
        terms = [self.shaped**2 * getattr(self, f"wave{at}") for at in range(WAVE_TERMS)]
        return _series(cos, sin, [1.0, 0.0, *terms])


for _name in [f"wave{at}" for at in range(WAVE_TERMS)] + [f"response{at}" for at in range(DRIVE_TERMS)]:
    setattr(PhaseNode, _name, 0.0)


def _series(cos: float, sin: float, terms: Sequence[float]) -> tuple[float, float]:
    """The value and slope of a sum over harmonics from the first, each with a term for cos and one for sin."""
    value, slope, cos_m, sin_m = 0.0, 0.0, cos, sin
    for harmonic, (of_cos, of_sin) in enumerate(zip(terms[::2], terms[1::2], strict=True), 1):
        value, slope = value + of_cos * cos_m + of_sin * sin_m, slope + harmonic * (of_sin * cos_m - of_cos * sin_m)
        cos_m, sin_m = cos_m * cos - sin_m * sin, sin_m * cos + cos_m * sin
    return value, slope


def twin_of_learnt(rig: Config, learnt: Learnt) -> tuple[Config, Learnt]:
    """Its config, and the calibration that goes with it."""
    pace, tables = learnt.ring_frequency_hz / rig.ring.f0_hz, rig.as_dict()
    responses = pace * _without_the_hold(_chords(learnt), math.pi * learnt.ring_frequency_hz / rig.loop.rate_hz)
    params: dict[str, Any] = {"omega": pace * (1 - learnt.of_nodes("trim")), "resting_drive": rig.coupling.centre}
    params |= {f"wave{at}": terms for at, terms in enumerate(learnt.of_nodes("waveform").T)}
    params |= {f"response{at}": terms for at, terms in enumerate(responses.T)}
    params["shaped"] = np.resize([1.0, -1.0], rig.ring.n)
    duration_s = rig.settle_s + _JUDGED * coupling_of(rig).calibrated(learnt).ring.coupling_time_s
    twin = {
        "ring": {key: tables["ring"][key] for key in ("n", "r", "f0_hz", "weights") if key in tables["ring"]}
        | {"model": PhaseNode, "params": params},
        "plant": {"sim": {"noise": np.sqrt(np.mean(learnt.of_nodes("noise") ** 2))}},
        "control": tables["control"] | {"law": "tweezer", "params": None},
        "loop": {"rate_hz": rig.loop.rate_hz, "duration_s": duration_s},
    }
    nodes = [node.model_copy(update={"offset": 0.0, "amplitude": 1.0}) for node in learnt.node]
    config = load_config(twin | {name: tables[name] for name in ("coupling", "analysis")})
    return config, learnt.model_copy(update={"node": nodes})


def _without_the_hold(responses: Floats, half_tick: float) -> Floats:
    """The twin holds each drive for a tick, as the rig did while its responses were measured."""
    turns = half_tick * np.arange(1, DRIVE_TERMS // 2 + 1)
    terms = (responses[:, 1::2] + 1j * responses[:, 2::2]) * np.exp(1j * turns) / np.sinc(turns / math.pi)
    return np.column_stack([responses[:, 0], np.stack([terms.real, terms.imag], axis=2).reshape(len(terms), -1)])


def _chords(learnt: Learnt) -> Floats:
    """Each response, scaled to what the node's curve gives at the level that trims it."""
    scales = []
    for node in learnt.node:
        around = np.clip(node.trim + np.array([-0.01, 0.01]), node.shifts[0], node.shifts[-1])
        levels = np.interp(around, node.shifts, node.levels)
        scales.append(np.ptp(around) / (np.ptp(levels) * np.dot(node.response, node.drive_shape) or math.inf))
    return np.asarray(learnt.of_nodes("response") * np.array(scales)[:, None])
