"""Which node each drive reaches and how late, and whether the nodes also reach each other by stray paths."""

import math

import numpy as np

from ..._support.arrays import Floats
from ...errors import NotLearnt, listed, named_nodes
from .calibration import Learnt
from .probing import Hold, Mask, Prober, Ticks

_CHIPS, _CHIPS_A_PERIOD, _LAGS = 480, 12, 20
_STRONGER = 3  # than the probes, since random signs have no lasting effect
_WHITENING = 8  # earlier values, from which each is predicted
_BEYOND_CHANCE = 70  # a sum of nine squared standard scores


def trace(prober: Prober, levels: Floats, unmoved: Mask) -> Ticks[float]:
    """The loop's delay in seconds, to a twelfth of a period. `unmoved` nodes have shown no response so far."""
    chip_s = max(1, round(prober.ticks_a_period / _CHIPS_A_PERIOD)) / prober.rate_hz
    signs, misfit, along = yield from _jolt(
        prober, np.minimum(_STRONGER * levels, prober.config.coupling.swing), chip_s
    )
    for k in range(prober.n):
        misfit[:, k] = _whitened(misfit[:, k])
        yield from prober.rest()
    # A drive may push x itself, or move the node along its cycle or across it.
    answers = np.stack([misfit, misfit * along[0], misfit * along[1]]).transpose(0, 2, 1)
    answers /= np.sqrt((answers**2).sum(axis=2, keepdims=True)) + 1e-300
    scores = np.zeros((_LAGS, prober.n, prober.n))  # by lag, node and drive
    for lag in range(_LAGS):
        scores[lag] = ((answers[:, :, lag:] @ signs[: len(signs) - lag]) ** 2).sum(axis=0)
        yield from prober.rest()
    _refuse_faults((scores[:-2] + scores[1:-1] + scores[2:]).max(axis=0), unmoved)

    own = scores.diagonal(axis1=1, axis2=2).sum(axis=1) - 3 * prober.n
    return chip_s * int(np.argmax(own > max(4 * math.sqrt(6 * prober.n), 0.03 * own.max())))


def _jolt(prober: Prober, levels: Floats, chip_s: float) -> Ticks[tuple[Floats, Floats, Floats]]:
    """For each chip: the signs that were held, the misfit that followed, and the cos and sin of the phases."""
    tracker, start_s = prober.tracker, prober.time_s
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CHIPS, prober.n))
    misfit, along = np.zeros((_CHIPS, prober.n)), np.zeros((2, _CHIPS, prober.n))
    tracker["commanded"][:], chip = 0, 0
    while chip < _CHIPS:
        prober.drives[:] = prober.config.coupling.centre + levels * signs[chip]
        yield
        last, chip = chip, int((prober.time_s - start_s + 0.5 / prober.rate_hz) / chip_s)
        signs[last:chip] = signs[last]  # Over missed slots, a drive stays as it was.
        if (ended := max(last, chip - 1)) < _CHIPS:
            misfit[ended] += tracker["misfit"]
            along[:, ended] = tracker.phasors
    return signs, misfit, along


def _whitened(values: Floats) -> Floats:
    padded = np.append(np.zeros(_WHITENING), values)
    earlier = np.lib.stride_tricks.sliding_window_view(padded[:-1], _WHITENING)
    return np.asarray(values - earlier @ np.linalg.lstsq(earlier, values, rcond=None)[0])


def _refuse_faults(scores: Floats, unmoved: Mask) -> None:
    """`scores` says how plainly each node, a row, answers each drive."""
    astray = (scores > _BEYOND_CHANCE) & (scores > 2 * scores.diagonal()[:, None])
    astray &= scores == scores.max(axis=0)
    found = [f"drive {drive + 1} reaches node {node + 1}" for drive, node in np.argwhere(astray.T).tolist()]
    remedy = "Wire the outputs in the order of the inputs, or list them so in the config. " * bool(found)
    silent = (scores.diagonal() < _BEYOND_CHANCE) & ~astray.any(axis=0)
    if (dead := silent & (unmoved | astray.any(axis=1))).any():
        found.append(f"the drive of {named_nodes(dead)} is dead")
        remedy += "Check the dead output's wire and power; if it is only weak, widen coupling.limits."
    if found:
        raise NotLearnt("drives", listed(found), remedy.strip())


_BEAT, _PERIODS = 0.04, 120


def periods_for(n: int) -> int:
    return _PERIODS * (n - 1).bit_length()


def stray_pulls(prober: Prober, learnt: Learnt) -> Ticks[Floats]:
    """How strongly other nodes shift each node's frequency, beyond doubt. Every pair is parted in some round."""
    pulls, shapes = np.zeros(prober.n), learnt.of_nodes("drive_shape")
    for bit in range((prober.n - 1).bit_length()):
        fast = (np.arange(prober.n) >> bit) % 2 == 1
        shifts = learnt.of_nodes("trim") + _BEAT * (fast - 0.5)
        levels = [np.interp(shift, node.shifts, node.levels) for shift, node in zip(shifts, learnt.node, strict=True)]
        held = yield from prober.hold(shapes * np.array(levels)[:, None], _PERIODS, shifts)
        for k in range(prober.n):
            beat = abs(held.frequency[k] - float(np.median(held.frequency[fast != fast[k]])))
            if beat > _BEAT / 2:
                at_beat, *beside = _wobble(held, k, beat * np.array([1, 1.6, 2.5]))
                pulls[k] = max(pulls[k], at_beat - 2 * max(beside))
            yield from prober.rest()
    return pulls


def _wobble(held: Hold, k: int, frequencies: Floats) -> Floats:
    """The amplitude of a node's frequency at each of these."""
    time = held.time - held.time.mean()
    waves = np.exp(1j * np.outer(time, frequencies))
    basis = np.column_stack([waves.real, waves.imag, np.vander(time / time[-1], 3)])
    fitted = np.linalg.lstsq(basis, held.phase[:, k], rcond=None)[0]
    return frequencies * [math.hypot(fitted[at], fitted[at + len(frequencies)]) for at in range(len(frequencies))]
