"""How each node's frequency answers a drive that follows its phase: which shape serves best, and at which level."""

from dataclasses import dataclass

import numpy as np

from ..._support.arrays import Floats
from .calibration import CURVE_POINTS, DRIVE_TERMS
from .probing import FreeRunning, Hold, Mask, Prober, Ticks

_FIRST_LEVEL, _GROWTH, _STAGES = 1e-4, 3.0, 12  # The first is a share of what the drive can swing.
_PROBE_SHIFT, _PROBE_SWELL = 0.015, 0.1  # what a probe may do to the frequency, and to the amplitude
_PLAIN_EFFECT, _MOST_EFFECT, _CUT_EFFECT = 0.25, 2.0, 5.0  # times that
_TRIAL_PERIODS, _PROBE_PERIODS, _STEP_PERIODS = 5, 20, 16
_TRIALS = np.array([[1, 0, 0, 0, 0, 0, 0], [0, 0.67, 0, 0.33, 0, 0, 0], [0, 0, 0.67, 0, 0.33, 0, 0]])
_HARMONIC = (np.arange(DRIVE_TERMS) + 1) // 2
_CALM = 0.3  # how much a shape is to spare the amplitude and the offset, against sparing the drive
_STEPS = CURVE_POINTS // 2 - 1
_LEAST_SLOPE = 0.15  # of a node's first slope; below it, more drive does no good
_BEYOND = 1.4  # how far a curve that ended well is extrapolated


@dataclass(frozen=True)
class Probes:
    levels: Floats
    unmoved: Mask  # the nodes that do not answer, even at the full swing
    coarse: Mask  # those whose answer grew by steps


@dataclass(frozen=True)
class Response:
    terms: Floats  # (n, DRIVE_TERMS): the shift for a unit of each term of a drive
    shapes: Floats  # with a peak of 1
    slope: Floats  # the shift for a unit of that shape


def probe_levels(prober: Prober, free: FreeRunning) -> Ticks[Probes]:
    """From a whisper, up to where each node answers clearly.

    An answer counts once it grows in proportion, since a coarse converter makes one whole step of any whisper.
    """
    swing = prober.config.coupling.swing
    levels, foreseen = np.full(prober.n, _FIRST_LEVEL * swing), np.zeros(prober.n)
    settled, unmoved, coarse = np.zeros((3, prober.n), dtype=bool)
    for stage in range(_STAGES):
        effect = yield from _effect(prober, free, levels * ~settled * (-1) ** stage)
        in_proportion = (effect > 0.6 * foreseen) & (effect < 1.6 * foreseen)
        ending = (in_proportion & (effect > 0.6)) | (effect > _MOST_EFFECT) | (levels == swing)
        coarse |= ~settled & ~in_proportion & (np.maximum(effect, foreseen / _GROWTH) > _PLAIN_EFFECT)
        unmoved |= ~settled & (levels == swing) & (effect < 0.5)
        aim = np.where(in_proportion | (effect >= _CUT_EFFECT), 1, _MOST_EFFECT * np.where(ending, 1, 1.5))
        growth = np.minimum(np.minimum(aim / effect, _GROWTH), swing / levels)
        levels, foreseen = np.where(settled, levels, np.minimum(levels * growth * (1 + 1e-9), swing)), effect * growth
        if (settled := settled | ending).all():
            break
    return Probes(levels, unmoved, coarse)


def _effect(prober: Prober, free: FreeRunning, levels: Floats) -> Ticks[Floats]:
    """Of a few shapes at these levels: 1 is what a probe is meant to have."""
    effect = np.full(prober.n, 1e-9)
    for trial in _TRIALS:
        held = yield from prober.hold(np.outer(levels, trial), _TRIAL_PERIODS)
        shift, swell, _ = np.abs(_changes(held, free))
        swell = np.maximum(swell - 2 * free.irregularity, 0)  # What a node does by itself is no answer.
        effect = np.maximum.reduce([effect, shift / _PROBE_SHIFT, swell / _PROBE_SWELL, _CUT_EFFECT * held.cut])
    return effect


def _changes(held: Hold, free: FreeRunning) -> Floats:
    """Of the frequency, of the amplitude's logarithm, and of the offset in amplitudes."""
    swell, moved = np.log(held.mean("amplitude") / free.amplitude), held.mean("offset") - free.offset
    return np.array([held.frequency - free.frequency, swell, moved / free.amplitude])


def phase_response(prober: Prober, free: FreeRunning, levels: Floats) -> Ticks[Response]:
    """Each term is tried with both signs, so that drift cancels."""
    used = np.flatnonzero(max(0.3 * prober.ticks_a_period, 1.5) > _HARMONIC)
    effects = np.zeros((3, prober.n, DRIVE_TERMS))
    for term in used:
        shapes = np.outer(levels, np.eye(DRIVE_TERMS)[term])
        up = _changes((yield from prober.hold(shapes, _PROBE_PERIODS)), free)
        down = _changes((yield from prober.hold(-shapes, _PROBE_PERIODS, -up[0])), free)
        effects[:, :, term] = (up - down) / (2 * levels)
    shapes = np.array([_best_shape(*effects[:, k]) for k in range(prober.n)])
    return Response(effects[0], shapes, (effects[0] * shapes).sum(axis=1))


def _best_shape(shift: Floats, swell: Floats, moved: Floats) -> Floats:
    """The one that shifts the frequency with the least power, and the least change of the cycle."""
    power = np.where(_HARMONIC, 0.5, 1.0)
    cost = np.diag(power) * (shift @ (shift / power)) + _CALM * (np.outer(swell, swell) + np.outer(moved, moved))
    shape = np.linalg.lstsq(cost, shift, rcond=None)[0]
    angles = np.outer(np.linspace(0, 2 * np.pi, 256), _HARMONIC)
    wave = np.where((np.arange(DRIVE_TERMS) % 2) | (_HARMONIC == 0), np.cos(angles), np.sin(angles)) @ shape
    return np.asarray(shape / (np.abs(wave).max() or 1))


def curve(prober: Prober, response: Response, natural: Floats, goal: Floats) -> Ticks[tuple[Floats, Floats]]:
    """Step by step to each node's `goal`, a shift of either sign, or as far as the node will go.

    Returns the levels and the shifts, (n, _STEPS + 1) each, in the order away from 0.
    """
    swing, sign = prober.config.coupling.swing, np.sign(goal)
    first_slope = slope = np.maximum(response.slope, 1e-12)
    level, shift, going = np.zeros(prober.n), np.zeros(prober.n), np.ones(prober.n, dtype=bool)
    points = []
    for step in range(1, _STEPS + 1):
        wanted = np.maximum(np.abs(goal) * step / _STEPS - shift, np.abs(goal) / (2 * _STEPS))
        tried = np.minimum(level + np.minimum(wanted / np.maximum(slope, first_slope / 3), swing / 3), swing)
        going &= tried > level
        expected = sign * going * (shift + slope * (tried - level))
        held = yield from prober.hold(response.shapes * (sign * going * tried)[:, None], _STEP_PERIODS, expected)
        reached = sign * (held.frequency - natural)
        new_slope = (reached - shift) / np.maximum(tried - level, 1e-300)
        going &= ~held.cut & (new_slope > _LEAST_SLOPE * first_slope) & (new_slope < 6 * slope)
        level, shift, slope = np.where(going, [tried, reached, new_slope], [level, shift, slope])
        points.append((level, shift))
    last = np.where(going, np.minimum(_BEYOND * level, swing), level)
    points.append((last, shift + slope * (last - level)))
    levels, shifts = sign[:, None] * np.array(points).transpose(1, 2, 0)
    return levels, shifts
