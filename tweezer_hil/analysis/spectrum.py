"""Each channel's frequency and amplitude, and its phase from nothing but itself."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import minimize_scalar

from .._support.arrays import Floats
from ..readers.waves import Waves

Phasors = NDArray[np.complex64]

_LEAST_SAMPLES, _LEAST_PERIODS, _FEW_PERIODS = 16, 1.8, 9
_LEAST_SHARE = 0.25  # of the power, within the line
_LEAST_CONTRAST = 5  # of the line against either of its flanks
_HALF_WIDTH, _LOBE = 0.15, 2  # of a line: against its frequency, and at least in periods over the record
_TAPERED = 0.4  # of the record
_NOISE_LIKE, _WANDERING, _MANY_PERIODS = 0.42, 0.02, 60
_PADDED, _MOST_FITTED = 1 << 16, 5000  # samples
_ONE_SINE, _ONE_BAND = 0.45, 0.6  # shares of the power that they must explain
_SAMPLES_A_PERIOD, _EDGE_PERIODS, _FASTEST_COUNTED = 8, 3, 0.3  # The last is in periods a sample.
_MOST_BAD, _NEAR, _FAR = 0.2, 0.25, 1.9  # a share of the channels; of the ring's frequency; a factor on it
_STEADY, _MENDED = 0.12, 0.8  # an unsteadiness; the share of it that a wide band must get below
_HARMONICS, _MOST_COUNTED = 4, 8
_LEAST_TURNING = 0.3  # of the usual rate, for every phase in a frame at rest


def amplitude(values: Floats) -> float:
    """Half the swing, without the outermost hundredth of the samples."""
    low, high = np.percentile(values, [0.5, 99.5])
    return float(high - low) / 2


def power(values: Floats) -> tuple[Floats, float]:
    """The spectrum with tapered ends and without a straight line; and its step, in periods over the record."""
    ramp = np.linspace(-1, 1, len(values))
    rest = values - values.mean()
    rest -= ramp * (ramp @ rest / (ramp @ ramp))
    rest *= np.sin(np.pi / 2 * np.minimum((1 - np.abs(ramp)) / _TAPERED, 1)) ** 2
    size = fft.next_fast_len(max(2 * len(values), min(8 * len(values), _PADDED)), real=True) or len(values)
    return np.abs(fft.rfft(rest, size)) ** 2, len(values) / size


def frequency(values: Floats) -> float | None:
    """Of the line that dominates, in periods a sample; None if none does."""
    if len(values) < _LEAST_SAMPLES or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return None
    spectrum, step = power(values)
    lowest = int(np.ceil(_LEAST_PERIODS / step))
    inner = spectrum[lowest:-1]
    peak = lowest + int(np.where(inner > spectrum[lowest - 1 : -2], inner, 0).argmax())  # Drift only falls.
    rounding_errors = 1e-20 * len(values) ** 2 * values.var()
    if not spectrum[peak - 1] < spectrum[peak] >= spectrum[peak + 1] or spectrum[peak] < rounding_errors:
        return None
    half = round(max(_HALF_WIDTH * peak, _LOBE / step))
    low, high = max(peak - half, 0), peak + half + 1
    rivals = spectrum[min(low, peak // 4) :]  # What is far slower than the line is drift, and no rival.
    flanks = [spectrum[peak // 2 : low], spectrum[high : 2 * peak + half], spectrum]
    floor = max(float(np.median(flank)) for flank in flanks if len(flank))
    core = spectrum[max(peak - half // 2, 0) : peak + half // 2 + 1]
    if spectrum[low:high].sum() < _LEAST_SHARE * rivals.sum() or core.mean() < _LEAST_CONTRAST * floor:
        return None
    # In a few periods a line is as wide as any hump of noise, so one sine has to explain half of all.
    few = peak * step < _FEW_PERIODS
    if rivals.max() > spectrum[peak] or (few and spectrum[peak] < _ONE_SINE * step * spectrum.sum()):
        return None
    if few:
        return _best_sine(values, peak * step) / len(values)
    before, top, after = np.log(spectrum[peak - 1 : peak + 2] + 1e-30 * spectrum[peak])
    return float((peak + (before - after) / (2 * (before - 2 * top + after))) * step / len(values))


def _best_sine(values: Floats, periods: float) -> float:
    """Its periods over the record. With so few, the line's mirror image and the offset would shift the peak."""
    every = math.ceil(len(values) / _MOST_FITTED)
    time, values = np.arange(0, len(values), every) / len(values), values[::every]
    weights = np.sin(np.pi * time) ** 0.5

    def misfit(tried: float) -> float:
        basis = np.array([np.ones(len(time)), time, np.cos(2 * np.pi * tried * time), np.sin(2 * np.pi * tried * time)])
        return float(np.linalg.lstsq((basis * weights).T, values * weights)[1].sum())

    return float(minimize_scalar(misfit, bounds=(periods - 0.3, periods + 0.3), method="bounded").x)


def analytic(values: Floats, centre: float, stride: int, wide: bool = False) -> Phasors:
    """The band from half to one and a half times `centre` as a phasor of size 1 at most, at every `stride`th sample.

    Its angle is the phase of the fundamental, whatever the wave's shape. The `wide` band, from a quarter to three
    times, also holds a node whose frequency swings far; but its angle grows unevenly if the wave has harmonics.
    """
    rows = math.ceil(len(values) / stride)
    kept = fft.next_fast_len(rows + round(4 / centre / stride)) or 1  # so that the ends do not meet
    spectrum = fft.rfft(values - values.mean(), kept * stride)[:kept]
    ratio = np.arange(len(spectrum)) / (kept * stride * centre)
    outside = np.maximum((0.4 - ratio) / 0.3, (ratio - 2.4) / 1.2) if wide else (np.abs(ratio - 1) - 0.3) / 0.4
    spectrum *= np.cos(np.pi / 2 * np.clip(outside, 0, 1)) ** 2
    phasors = fft.ifft(spectrum, kept)[:rows]
    return np.asarray(phasors / (np.abs(phasors).max() or 1), dtype=np.complex64)


def unsteadiness(phasors: Phasors) -> float:
    """How much the size varies, as a share: next to 0 for an oscillator, and 0.52 for any band of noise."""
    sizes = np.abs(phasors)
    return float(sizes.std() / sizes.mean()) if sizes.any() else 1.0


def wander(phase: Floats) -> float | None:
    """The standard deviation of single periods, as a share of their mean."""
    phase = np.maximum.accumulate(phase * np.sign(phase[-1] - phase[0]))
    periods = np.diff(np.interp(np.arange(phase[0], phase[-1], 2 * np.pi), phase, np.arange(len(phase))))
    return float(periods.std() / periods.mean()) if len(periods) >= _FEW_PERIODS else None


def counted(values: Floats, line: float | None) -> tuple[float | None, float | None]:
    """The frequency in periods a sample, and its wander. A frequency that wanders is the mean of all turns."""
    if len(values) < 8 * _LEAST_SAMPLES or not np.ptp(values):
        return line, None
    centre = line
    if centre is None:
        spectrum, step = power(values)
        spectrum[: int(_FEW_PERIODS / step)] = 0
        middle = int(np.searchsorted(np.cumsum(spectrum), spectrum.sum() / 2))
        if spectrum[middle // 2 : 3 * middle // 2].sum() < _ONE_BAND * spectrum.sum():
            return None, None
        centre = middle * step / len(values)
    if centre * len(values) < 2 * _FEW_PERIODS or centre > _FASTEST_COUNTED:
        return line, None
    stride = max(1, int(1 / (_SAMPLES_A_PERIOD * centre)))
    edge = round(_EDGE_PERIODS / centre / stride)
    phasors = analytic(values, centre, stride)[edge:-edge]
    phase = np.unwrap(np.angle(phasors).astype(float))
    many = centre * len(values) > _MANY_PERIODS
    if unsteadiness(phasors) > _NOISE_LIKE or not (line or many):
        return line, None
    mean, spread = float(phase[-1] - phase[0]) / (2 * np.pi * stride * (len(phase) - 1)), wander(phase)
    return (mean if line is None or (many and (spread or 0) > _WANDERING) else line), spread


@dataclass(frozen=True)
class Phased:
    phasors: list[Phasors]  # at every `stride`th sample, of which those `kept`
    stride: int
    kept: slice
    centre: float  # periods a sample
    bad: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def phases_of(waves: Waves, lines: list[float | None]) -> Phased | None:
    """`lines` are the channels' frequencies in periods a sample, where they have one."""
    if waves.phases:
        return _as_given(waves.phases)
    if sum(map(bool, lines)) < len(lines) / 2:
        first = zip(waves.values[:_MOST_COUNTED], lines, strict=False)
        lines = [counted(values, line)[0] for values, line in first] + lines[_MOST_COUNTED:]
    known = np.array([line for line in lines if line])
    if len(known) < min(len(lines), _MOST_COUNTED) / 2:
        return None
    centre = float(np.median(known))
    if np.mean(np.abs(np.log(known / centre)) > math.log(_FAR)) > _MOST_BAD:
        return None
    stride = max(1, math.floor(1 / (centre * _SAMPLES_A_PERIOD)))
    rows = math.ceil(len(waves.time_s) / stride)
    edge = min(round(_EDGE_PERIODS / centre / stride), rows // 10)
    kept = slice(edge, rows - edge)
    phasors, notes = [analytic(values, centre, stride)[kept] for values in waves.values], []
    unsteady = np.array([unsteadiness(each) for each in phasors])

    # A frequency that swings out of the narrow band shows as a dip in the size, which the wide band then mends.
    worst = np.argsort(unsteady)[-3:]
    worst = worst[unsteady[worst] > _STEADY]
    far_off = any(line and abs(line / centre - 1) > _NEAR for line in lines)
    widened = {at: unsteadiness(analytic(waves.values[at], centre, stride, wide=True)[kept]) for at in worst}
    if far_off or any(widened[at] < _MENDED * unsteady[at] for at in worst):
        phasors = [_evened(analytic(values, centre, stride, wide=True)[kept]) for values in waves.values]
        unsteady = np.array([unsteadiness(each) for each in phasors])
        notes.append("some frequencies swing far, so the phases come from a wide band")
    bad = [
        at
        for at, line in enumerate(lines)
        if (abs(math.log(line / centre)) > math.log(_FAR) if line else unsteady[at] > _NOISE_LIKE)
    ]
    return Phased(phasors, stride, kept, centre, bad, notes) if len(bad) <= _MOST_BAD * len(lines) else None


def _evened(phasors: Phasors) -> Phasors:
    """With its angle made to grow evenly on average, whatever the wave's shape."""
    angle = np.angle(phasors)
    turn = np.exp(1j * angle)
    wave, correction = np.ones_like(turn), np.zeros_like(angle)
    for harmonic in range(1, _HARMONICS + 1):
        wave *= turn
        correction += 2 * (wave.mean().conj() * wave).imag / harmonic
    return np.asarray(phasors * np.exp(1j * correction), dtype=np.complex64)


def _as_given(phases: list[Floats]) -> Phased:
    """In a frame that turns with the ring they hardly move, so they are put on a carrier of their own."""
    rates = np.array([(phase[-1] - phase[0]) / (len(phase) - 1) for phase in phases]) / math.tau
    sense, usual = (-1.0 if np.median(rates) < 0 else 1.0), abs(float(np.median(rates)))
    turning = (sense * rates).min() > _LEAST_TURNING * usual > 0
    added = 0.0 if turning else min(3 * float(np.abs(rates).max()), 0.1) or 0.01
    carrier = math.tau * added * np.arange(len(phases[0]))
    phasors = [np.exp(1j * (sense * phase + carrier)).astype(np.complex64) for phase in phases]
    notes = [] if turning else ["the phases seem to be in a turning frame, so omega has an arbitrary offset"]
    return Phased(phasors, 1, slice(None), usual + added, notes=notes)
