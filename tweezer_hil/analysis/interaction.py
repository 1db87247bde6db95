"""The interaction function of a network whose links are known, fitted to a recording by least squares.

    dθk/dt = ωk + strength × ω × Σj W[k, j] H(θj(t − delay) − θk(t))

The record is cut into stretches, and in each a node's mean speed and its trend are left free, so that ageing and trims
do not count. A node that keeps its phase against its senders tells nothing of H, and its jitter would flatten the fit.
So a stretch counts only for the nodes whose links move in it.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from ..config import Config
from ..config.network import places_on
from ..config.outputs import GAINS
from ..recording.demodulation import without_the_filters_lag
from .digest import Digest, Mask, Snapshots
from .phase_model import BLOCKS, HARMONICS, PhaseModel, evidence, rows_in_a_window, summed_in_windows

_STRETCH, _LONGEST_WINDOW, _LONGEST_KICK = 40, 0.4, 8  # coupling times
_LEAST_WINDOWS = 8  # in a stretch
_FINDING_THE_PHASES = 7  # periods, at the start and after a gap
_GAP = 2.5  # times the usual step between rows
_FULL_MOVE, _LEAST_MOVE, _LOOKS = 2.0, 0.5, 16  # radians: of one link, and of a node's links on average; rows
_MOST_PARTS = 24  # that are left out in turn, for the errors
# H is determined if no mix of its terms is seen far more faintly than another, and its error is a small share of it.
_FAINTEST, _MOST_ERROR = 0.01, 0.1


class _Stretch(NamedTuple):
    """Of windows, in radians a second. H's terms are to be multiplied by `columns`."""

    speeds: Floats  # (windows, n)
    columns: Floats  # (windows, n, terms): a sine and a cosine for each harmonic
    by_tilt: Floats  # (windows, n): the pull that is owed to unequal gains
    telling: Mask  # (n,)


def fit_interaction(digest: Digest, until_s: float = math.inf) -> PhaseModel | None:
    """None if the recording does not determine H. It is given at the last strength that was not 0."""
    assert digest.config
    if not (digest.rows.any() and (stretches := list(_stretches(digest, digest.config, until_s)))):
        return None
    products = np.concatenate([_products(stretch) for stretch in stretches])
    if len(products) < BLOCKS or not _shows_every_term(whole := products.sum(axis=0)):
        return None
    parts = np.array_split(products, min(len(products), _MOST_PARTS))
    terms, others = _solved(whole), np.array([_solved(whole - part.sum(axis=0)) for part in parts])
    spread = math.sqrt(len(others) - 1)
    if not np.linalg.norm(errors := others.std(axis=0) * spread) < _MOST_ERROR * np.linalg.norm(terms):
        return None

    speeds, columns, by_tilt = (np.concatenate(each) for each in list(zip(*stretches, strict=True))[:3])
    pull, receiving = columns @ terms + by_tilt, digest.receiving
    naturals = (speeds - by_tilt).mean(axis=0) - np.vstack([terms, others]) @ columns.mean(axis=0).T
    in_blocks = np.array([_unshared(block.mean(axis=0)) for block in np.array_split(speeds - pull, BLOCKS)])
    mean = _unshared(speeds.mean(axis=0)[receiving])
    owed = naturals[:, receiving] @ mean / (mean @ mean or 1)
    scale, weights = digest.last_strength * float(speeds.mean()), np.abs(digest.config.weights)
    delay_s = (weights * digest.config.coupling.delays_s).sum() / weights.sum()
    return PhaseModel(
        natural=naturals[0],
        natural_error=np.hypot(naturals[1:].std(axis=0) * spread, in_blocks.std(axis=0) / math.sqrt(BLOCKS - 1)),
        kernel=None,
        interaction=scale * terms.reshape(-1, 2).T,
        interaction_error=scale * errors.reshape(-1, 2).T,
        lag=abs(float(np.angle(complex(*terms[:2]) * np.exp(-1j * speeds.mean() * delay_s)))),
        owed=float(owed[0]),
        owed_error=float(owed[1:].std() * spread),
        **evidence(*(_unshared(each[:, receiving]) if receiving.sum() > 2 else each for each in (speeds, pull))),
    )


def _unshared(values: Floats) -> Floats:
    """Without what all nodes do alike."""
    return np.asarray(values - values.mean(axis=-1, keepdims=True))


def _products(stretch: _Stretch) -> Floats:
    """For each telling node, those of its columns and its speed with each other, less their means and trends."""
    table = np.dstack([stretch.columns, stretch.speeds - stretch.by_tilt])[:, stretch.telling]
    lines, _ = np.linalg.qr(np.vander(np.arange(len(table)), 2))
    table -= np.tensordot(lines @ lines.T, table, 1)
    return np.asarray(np.einsum("wka,wkb->kab", table, table))


def _shows_every_term(products: Floats) -> bool:
    sizes = np.linalg.eigvalsh(products[:-1, :-1])
    return bool(sizes[0] > _FAINTEST * sizes[-1])


def _solved(products: Floats) -> Floats:
    return np.asarray(np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0])


def _stretches(digest: Digest, config: Config, until_s: float) -> Iterator[_Stretch]:
    from scipy.interpolate import CubicSpline  # Late, because the plain ring does not need it.

    unit_s, kept = digest.aged_ring.coupling_time_s, digest.kept_for_the_fit.snapshots().during(end_s=until_s)
    # While gains that act are still settling, so is H.
    if config.gains_act and np.ptp(digest.mean(digest.gains)[digest.rows > 0, :2], axis=0).max() > 1e-9:
        kept = kept.during(digest.settle_s)
    for piece in _between_gaps(kept):
        row_s, step_s = float(np.median(np.diff(piece.time_s))), digest.step_for_the_fit_s
        if not (rows := rows_in_a_window(piece)):
            continue
        window = math.ceil(max(min(rows * row_s, _LONGEST_WINDOW * unit_s), row_s, digest.period_s) / step_s)
        time_s = np.arange(piece.time_s[0], piece.time_s[-1], step_s)
        radians = math.tau * step_s / digest.period_s, math.tau / (digest.period_s * config.loop.rate_hz)
        phases = without_the_filters_lag(CubicSpline(piece.time_s, piece.advance)(time_s), *radians)
        tilt = (np.diff(piece.tilt) / np.diff(piece.ticks))[np.searchsorted(piece.time_s[1:], time_s)]
        tilt *= config.gains_act and digest.outputs == GAINS
        first_s = time_s[0] + _FINDING_THE_PHASES * digest.period_s + config.coupling.delays_s.max()
        least_s = (_LEAST_WINDOWS + 1) * window * step_s
        for start_s, end_s, kicked in _cuts(digest, first_s, time_s[-1], max(_STRETCH * unit_s, 2 * least_s)):
            if end_s - start_s > least_s + step_s:
                during = slice(*np.searchsorted(time_s, [start_s, end_s]))
                stretch = _stretch(config, time_s, phases, tilt, during, window, digest.strength_at(time_s[during][1]))
                stretch.telling[kicked] = False
                yield stretch


def _between_gaps(kept: Snapshots) -> Iterator[Snapshots]:
    if len(steps_s := np.diff(kept.time_s)):
        gaps = (steps_s > _GAP * np.median(steps_s)) | (np.diff(kept.followed_s) < 0.99 * steps_s)
        pieces = (kept.during(*ends) for ends in pairwise([-math.inf, *kept.time_s[1:][gaps], math.inf]))
        yield from (piece for piece in pieces if len(piece.time_s) > _LEAST_WINDOWS)


def _cuts(digest: Digest, start_s: float, end_s: float, longest_s: float) -> Iterator[tuple[float, float, list[int]]]:
    """Stretches with no change inside, each with the nodes that may not heed their links because of a recent kick."""
    changes_s = [change["time_s"] for change in digest.upsets if start_s < change["time_s"] < end_s]
    kicks = [(change["time_s"], change["kick"]["node"] - 1) for change in digest.upsets if "kick" in change]
    kick_s = _LONGEST_KICK * digest.aged_ring.coupling_time_s
    for first_s, last_s in pairwise([start_s, *changes_s, end_s]):
        for begins_s, ends_s in pairwise(
            np.linspace(first_s, last_s, max(math.ceil((last_s - first_s) / longest_s), 0) + 1)
        ):
            yield begins_s, ends_s, [node for at_s, node in kicks if 0 <= begins_s - at_s < kick_s]


def _stretch(
    config: Config, time_s: Floats, phases: Floats, tilt: Floats, during: slice, window: int, strength: float
) -> _Stretch:
    own, weights, step_s = phases[during], config.weights, time_s[1] - time_s[0]
    harmonics = max(HARMONICS, len(config.coupling.interaction.terms) if config.coupling.interaction else 0)
    places = places_on(len(weights))
    sides = np.sign(places) * (2 * np.abs(places) != len(weights)) / 2
    orders = np.array([*range(1, harmonics + 1), 1])
    sums = _received(np.array([*[weights] * harmonics, weights * sides]), orders, config, time_s, phases, during)
    sums *= np.exp(-1j * orders * own[..., None])

    def windowed(of_steps: Floats) -> Floats:
        return np.asarray(summed_in_windows(of_steps, window) / window**2, dtype=float)

    speeds = windowed(np.diff(own, axis=0) / step_s)
    rows = np.stack([sums.imag, sums.real], axis=-1).reshape(*own.shape, -1)[..., :-1]
    rows[..., -1] *= tilt[during, None]
    pulls = strength * speeds.mean() * windowed((rows[1:] + rows[:-1]) / 2)
    looks = own[:: max(len(own) // _LOOKS, 1)]
    moves = np.minimum(np.ptp(looks[:, None] - looks[:, :, None], axis=0), _FULL_MOVE)
    telling = (np.abs(weights) * (moves - _LEAST_MOVE)).sum(axis=1) * strength > 0
    return _Stretch(speeds, pulls[..., :-1], pulls[..., -1], telling)


def _received(
    weights: Floats, orders: NDArray[np.intp], config: Config, time_s: Floats, phases: Floats, during: slice
) -> NDArray[np.complex128]:
    """(rows, n, orders): Σj W[k, j] exp(i × order × θj(t − delay)), with a matrix of `weights` for each order."""
    now_s, delays_s = time_s[during], config.coupling.delays_s
    if not delays_s.ndim:
        sent = np.column_stack([np.interp(now_s - delays_s, time_s, each) for each in phases.T])
        return np.dstack([np.exp(1j * order * sent) @ each.T for order, each in zip(orders, weights, strict=True)])
    sums = np.zeros((len(now_s), phases.shape[1], len(orders)), dtype=complex)
    for k, senders in enumerate(map(np.flatnonzero, weights[0])):
        rows, along = np.divmod((now_s[:, None] - delays_s[k, senders] - time_s[0]) / (time_s[1] - time_s[0]), 1)
        before, after = (phases[rows.astype(int) + step, senders] for step in (0, 1))
        sent = ((before + along * (after - before)) % math.tau).astype(np.float32)
        for at, order in enumerate(orders.tolist()):
            sums[:, k, at] = (np.cos(order * sent) + 1j * np.sin(order * sent)) @ weights[at, k, senders]
    return sums
