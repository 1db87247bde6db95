"""With no drive: each node's frequency and waveform, and how regular it is."""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.arrays import Floats
from ...errors import NotLearnt, named_nodes
from .calibration import DRIVE_TERMS, MOST_IRREGULARITY
from .probing import ROWS_A_PERIOD, Hold, Mask, Prober, Ticks
from .tracking import Tracker

LEAST_TICKS_A_PERIOD, ADVISED_TICKS_A_PERIOD = 4.5, 8
_SEARCH_PERIODS, _FOLLOWING_PERIODS = 30, 70
_LOWEST, _HIGHEST = 0.3, 3.2  # of ring.f0_hz
_LEAST_LINE = 0.12  # the share of a channel's variance in its strongest line
_LEAST_FUNDAMENTAL = 0.15  # of the power of that line
_DYING = 0.4  # of the first amplitude
_HARMONICS = 16


@dataclass(frozen=True)
class FreeRunning:
    """A frequency is a share of the tracker's. Noise and irregularity are shares of the amplitude."""

    frequency: Floats
    offset: Floats
    amplitude: Floats
    waveform: Floats
    noise: Floats
    irregularity: Floats

    @property
    def irregular(self) -> Mask:
        return self.irregularity > MOST_IRREGULARITY


def listen(prober: Prober) -> Ticks[FreeRunning]:
    """It also gives the prober its tracker."""
    time_s, x = yield from _record(prober)
    frequency_hz, line = _strongest_lines(prober, time_s, x)
    usual_hz = float(np.median(frequency_hz))
    if (ticks := prober.rate_hz / usual_hz) < LEAST_TICKS_A_PERIOD:
        raise _too_few_ticks(ticks, usual_hz)
    tracker = Tracker(prober.n, usual_hz, prober.rate_hz, prober.config.ring.units_per_s)
    tracker["natural"][:], tracker["offset"][:] = frequency_hz / usual_hz, x.mean(axis=0)
    tracker["amplitude"][:], tracker["phase"][:] = np.abs(line), np.angle(line)
    prober.track_with(tracker)

    held = yield from prober.hold(np.zeros((prober.n, DRIVE_TERMS)), _FOLLOWING_PERIODS)
    prober.amplitude, waveform = held.mean("amplitude"), tracker.waves.copy()
    if (dying := prober.amplitude < _DYING * np.abs(line)).any():
        raise _not_oscillating(dying)
    tracker["natural"][:], tracker["slip"][:] = held.frequency, 0
    unexplained = np.zeros((2, prober.n))
    for k in range(prober.n):
        unexplained[:, k] = _unexplained(held, k)
        yield from prober.rest()
    return FreeRunning(
        held.frequency, held.mean("offset"), prober.amplitude, waveform, *(unexplained / prober.amplitude)
    )


def _record(prober: Prober) -> Ticks[tuple[Floats, Floats]]:
    f0_hz, start_s = prober.config.ring.f0_hz, prober.time_s
    if (ticks := prober.rate_hz / f0_hz) < 0.75 * LEAST_TICKS_A_PERIOD:
        raise _too_few_ticks(ticks, f0_hz)
    prober.drives[:] = prober.config.coupling.centre
    times, rows = [start_s], [prober.x.copy()]
    while len(times) < _SEARCH_PERIODS * 3 or prober.time_s < start_s + _SEARCH_PERIODS / f0_hz:
        yield
        if prober.time_s >= times[-1] + 1 / (ROWS_A_PERIOD * f0_hz):
            times.append(prober.time_s)
            rows.append(prober.x.copy())
    return np.array(times), np.array(rows)


def _strongest_lines(prober: Prober, time_s: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Each fundamental's frequency, and its complex amplitude at the last sample."""
    f0_hz, along = prober.config.ring.f0_hz, (time_s - time_s[0]) / (time_s[-1] - time_s[0])
    grid_hz = f0_hz * np.arange(_LOWEST, min(_HIGHEST, 0.5 * prober.rate_hz / f0_hz), 1 / (8 * _SEARCH_PERIODS))
    window, swing = np.sin(math.pi * along) ** 2, x - x.mean(axis=0)
    lines = np.exp(-1j * math.tau * np.outer(grid_hz, time_s - time_s[-1])) * (2 * window / window.sum()) @ swing
    power, nodes = np.abs(lines) ** 2 / 2, np.arange(prober.n)
    peaks = power.argmax(axis=0)
    if (flat := (power[peaks, nodes] <= _LEAST_LINE * swing.var(axis=0)) | (np.ptp(x, axis=0) == 0)).any():
        raise _not_oscillating(flat)
    for k, peak in enumerate(peaks.tolist()):  # A harmonic may be stronger than the fundamental.
        below = [int(np.abs(grid_hz - grid_hz[peak] / harmonic).argmin()) for harmonic in (1, 2, 3)]
        likely = [at for at in below if power[at, k] >= _LEAST_FUNDAMENTAL * power[peak, k]]
        peaks[k] = min(likely, key=lambda at: abs(math.log(grid_hz[at] / f0_hz)))
    return grid_hz[peaks], lines[peaks, nodes]


def _unexplained(held: Hold, k: int) -> tuple[float, float]:
    """Of what no one waveform explains: the part that is new at each sample, and the part that lasts over periods."""
    angles = np.outer(held.phase[:-1, k] + np.diff(held.time) * held.frequency[k], np.arange(1, _HARMONICS + 1))
    basis = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    rest = held.x[1:, k] - basis @ np.linalg.lstsq(basis, held.x[1:, k], rcond=1e-3)[0]
    period = math.tau / np.median(np.diff(held.time))
    lasting = max(abs(rest[lag:] @ rest[:-lag]) / len(rest) for lag in range(int(period / 2), int(2.5 * period)))
    return math.sqrt(max(rest.var() - lasting, 0)), math.sqrt(lasting)


def _not_oscillating(nodes: Mask) -> NotLearnt:
    return NotLearnt(
        "oscillating",
        f"no steady oscillation is seen on {named_nodes(nodes)}",
        "Check its power and the wire to its input, and that ring.f0_hz is within 20 % of its frequency.",
    )


def _too_few_ticks(ticks: float, frequency_hz: float) -> NotLearnt:
    return NotLearnt(
        "ticks", f"there are too few ticks a period: {ticks:.2g}, at {frequency_hz:.4g} Hz", more_ticks(frequency_hz)
    )


def more_ticks(frequency_hz: float) -> str:
    return f"Raise loop.rate_hz to {ADVISED_TICKS_A_PERIOD * frequency_hz:.3g} or more, or slow the nodes."
