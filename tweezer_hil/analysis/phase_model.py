"""The evidence: a ring of phase oscillators, fitted to a recording by least squares.

    dθk/dt = ωk + Σj G(distance of j from k) H(θj − θk)

What all nodes do alike at one time, such as ageing, is taken out first. So the ωk are known but for a common offset.
Where the two gains were recorded, one more term takes up their difference, which would otherwise bend G.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from .._support.arrays import Floats
from ..config import Config
from . import SIGNIFICANT
from .digest import Snapshots

Table = NDArray[np.float32]

HARMONICS, _MOST_BANDS, BLOCKS = 3, 12, 6
_TERMS = 2 * HARMONICS + 1  # of each band: a sine and a cosine for each harmonic, and the tilt
_WINDOW, _COARSEST_ROW = 1.5, 1.6  # radians by which the nodes part
_BUSY = 75  # the percentile of the time by which that is judged
_SMOOTH_WINDOW = 3  # rows
_LEAST_WINDOWS, _WINDOWS_A_SLIP = 2 * BLOCKS, 4
_MOST_CELLS, _LEAST_ROWS = 400_000, 80
_FEW_CELLS, _FEW_ROWS = 15_000, 300  # for runs, of which a sweep has thousands and the live page one every 2 s
_ROUNDS, _RIDGE, _BALANCED = 8, 1e-4, 0.2
_QUIET = 25  # the percentile of the nodes whose noise counts as common to all


class Kernel(NamedTuple):
    distances: NDArray[np.intp]  # (bands, 2): the first and the last of each band
    weights: Floats  # G in each band; over all other nodes it adds up to 1
    errors: Floats


@dataclass(frozen=True)
class PhaseModel:
    """Speeds are in radians a second. Errors are standard errors, from leaving out each sixth of the rows in turn."""

    natural: Floats
    natural_error: Floats
    kernel: Kernel | None  # None where the links were taken as known
    interaction: Floats  # (2, harmonics): H's terms in the sine, and in the cosine
    interaction_error: Floats
    lag: float  # of H's first harmonic, with that of any delay
    explained: float  # the share of the changes in speed, beyond the noise that all nodes have
    unexplained: float  # the rms of the rest, as far as it is beyond chance
    unequal: float  # the rms by which the nodes answer the fitted pull more or less strongly, as a share of it
    owed: float  # the share of the differences in mean speed that the natural speeds account for
    owed_error: float
    arc: float  # the standard deviation of the mean speeds
    passing_arc: float  # the same over about one slip, which shows a domain that moves too


def rows_in_a_window(snapshots: Snapshots) -> int:
    """In so many the nodes part by a quarter turn. It is 0 if a single row is too long to follow a slip."""
    advance, rows = snapshots.advance, 1

    @cache
    def parting(rows: int) -> float:
        steps = np.sort(np.diff(advance[::rows], axis=0), axis=1)
        outliers = steps.shape[1] // 50
        return float(np.percentile(steps[:, -1 - outliers] - steps[:, outliers], _BUSY))

    if len(advance) < _LEAST_WINDOWS:
        return 0
    # Over two rows a slip parts them twice as far as over one, and noise just as far.
    noise = max(4 * parting(1) ** 2 - parting(2) ** 2, 0) / 3
    if parting(1) ** 2 - noise > _COARSEST_ROW**2:
        return 0
    while (longer := math.ceil(1.4 * rows)) * (_LEAST_WINDOWS + 1) <= len(advance):
        if parting(longer) ** 2 - noise > _WINDOW**2:
            break
        rows = longer
    return rows


def fit_phase_model(whole: Snapshots, closely: Snapshots, briefly: bool = False) -> PhaseModel | None:
    """To the `whole` record if its rows are close enough. None if even those kept `closely` are not, or are few."""
    n = whole.angle.shape[1]
    rows = max(_MOST_CELLS // n, _LEAST_ROWS)
    rows = min(rows, max(_FEW_CELLS // n, _FEW_ROWS)) if briefly else rows
    for kept in (whole, closely):
        snapshots = kept.during(min(kept.time_s[-rows:], default=0))
        if (window := rows_in_a_window(snapshots)) >= _SMOOTH_WINDOW:
            break
    if not window or len(snapshots.time_s) <= _LEAST_WINDOWS * window:
        return None
    # The nearest neighbours are a band of their own.
    edges = np.unique(np.append(np.linspace(0, n // 2, _MOST_BANDS + 1).round(), 1)).astype(np.intp)
    members = 2 * np.diff(edges) - (2 * edges[1:] == n)
    table = _table(snapshots, edges, members, window)
    if len(table) < BLOCKS:
        return None
    best, *others = _solutions(table)
    errors = _Solution(*(np.std(each, axis=0) * math.sqrt(BLOCKS - 1) for each in zip(*others, strict=True)))

    pull = table[..., :-1] @ np.outer(best.kernel, best.terms).ravel().astype(np.float32)
    common = np.mean(snapshots.advance[-1] - snapshots.advance[0]) / np.ptp(snapshots.followed_s)
    return PhaseModel(
        natural=common + best.natural,
        natural_error=errors.natural,
        kernel=Kernel(np.column_stack([edges[:-1] + 1, edges[1:]]), best.kernel / members, errors.kernel / members),
        interaction=best.terms[:-1].reshape(-1, 2).T,
        interaction_error=errors.terms[:-1].reshape(-1, 2).T,
        lag=abs(math.atan2(best.terms[1], best.terms[0])),
        owed=float(best.owed),
        owed_error=float(errors.owed),
        **evidence(table[..., -1], pull),
    )


def evidence(speeds: NDArray[np.floating], pull: NDArray[np.floating]) -> dict[str, float]:
    """The fields of a `PhaseModel` that say how well a fitted `pull` suits the `speeds`. Both are (windows, n)."""
    changes, pull = speeds - speeds.mean(axis=0), pull - pull.mean(axis=0)
    rest = (changes - pull).var(axis=0)
    noise = np.percentile(rest, _QUIET)
    unexplained, changing = (float(np.maximum(each - noise, 0).mean()) for each in (rest, changes.var(axis=0)))
    misses = ((changes - pull) * pull).mean(axis=0) ** 2 / (pull.var(axis=0) + 1e-30)
    beyond_chance = np.maximum(rest - noise * (1 + SIGNIFICANT * math.sqrt(2 / len(speeds))), 0)
    return {
        "explained": 1 - unexplained / changing if changing else 0.0,
        "unexplained": math.sqrt(beyond_chance.mean()),
        "unequal": math.sqrt(misses.mean() / (pull.var() or 1)),
        "arc": float(speeds.mean(axis=0).std()),
        "passing_arc": float(uniform_filter1d(speeds, _WINDOWS_A_SLIP, axis=0).std()),
    }


def summed_in_windows(of_steps: NDArray[np.inexact], window: int) -> NDArray[np.inexact]:
    """They are triangular and overlap by half, which smooths the noise of single rows."""
    rising = np.arange(1, window + 1, dtype=np.float32)
    halves = of_steps[: len(of_steps) // window * window].reshape(-1, window, of_steps[0].size)
    return np.reshape(rising @ halves[:-1] + (window - rising) @ halves[1:], (-1, *of_steps.shape[1:]))


def _table(snapshots: Snapshots, edges: NDArray[np.intp], members: NDArray[np.intp], window: int) -> Table:
    """(windows, n, columns): each band's terms and last the speed, each less its mean over the nodes."""
    angle = (snapshots.angle % math.tau).astype(np.float32)
    n, steps_s = angle.shape[1], np.diff(snapshots.followed_s).astype(np.float32)
    tilt = (np.diff(snapshots.tilt) / np.diff(snapshots.ticks)).astype(np.float32)
    summed = partial(summed_in_windows, window=window)

    def integrated(of_rows: NDArray[np.inexact], factor: Table) -> NDArray[np.inexact]:
        return np.moveaxis(summed((of_rows[1:] + of_rows[:-1]) * (factor * steps_s / 2)[:, None, None]), 1, 2)

    spans_s = summed(steps_s)
    terms = np.empty((len(spans_s), n, len(members), _TERMS), np.float32)
    for harmonic in range(HARMONICS):
        phasors = np.cos((harmonic + 1) * angle) + 1j * np.sin((harmonic + 1) * angle)
        # up_to[:, n + d] holds, for each node, a running sum round the ring that ends d places from it.
        up_to = np.lib.stride_tricks.sliding_window_view(np.cumsum(np.tile(phasors, 3), axis=1), n, axis=1)
        above = np.diff(up_to[:, n + edges], axis=1)
        below = -np.diff(up_to[:, n - 1 - np.minimum(edges, (n - 1) // 2)], axis=1)
        both = integrated((above + below) * phasors.conj()[:, None], np.ones_like(tilt))
        terms[..., 2 * harmonic], terms[..., 2 * harmonic + 1] = both.imag, both.real
        if harmonic == 0:
            terms[..., -1] = integrated(((above - below) * phasors.conj()[:, None]).imag, tilt)
    terms /= members[:, None]
    gained = summed(np.diff(snapshots.advance, axis=0))
    gained -= gained.mean(axis=1, keepdims=True)  # while it is still in double precision
    table = np.dstack([terms.reshape(len(terms), n, -1), gained.astype(np.float32)])[spans_s > 0]  # not in a gap
    table -= table.mean(axis=1, keepdims=True)
    return np.asarray(table / spans_s[spans_s > 0, None, None], np.float32)


class _Solution(NamedTuple):
    kernel: Floats  # each band's share
    terms: Floats
    natural: Floats  # less their mean
    owed: Floats


def _solutions(table: Table) -> list[_Solution]:
    """For all the rows, and then without each block of them."""
    blocks = np.array_split(table, BLOCKS)
    rows = (block.reshape(-1, table.shape[2]).astype(float) for block in blocks)
    products = np.array([each.T @ each for each in rows])
    sums, counts = np.array([block.sum(axis=0, dtype=float) for block in blocks]), np.array(list(map(len, blocks)))
    kernel = np.ones(table.shape[2] // _TERMS)
    found: list[_Solution] = []
    for used in [np.ones(BLOCKS, bool), *~np.eye(BLOCKS, dtype=bool)]:
        means = sums[used].sum(axis=0) / counts[used].sum()
        # Only each node's changes are fitted, so its mean speed is left to test the fit.
        changes = products[used].sum(axis=0) - counts[used].sum() * means.T @ means
        kernel, terms = _factors(changes, found[0].kernel, 2) if found else _factors(changes, kernel, _ROUNDS)
        natural, mean = means[:, -1] - means[:, :-1] @ np.outer(kernel, terms).ravel(), means[:, -1]
        found.append(_Solution(kernel, terms, natural, natural @ mean / (mean @ mean or 1)))
    return found


def _factors(products: Floats, kernel: Floats, rounds: int) -> tuple[Floats, Floats]:
    """The kernel and the terms, each fitted in turn with the other held."""
    normal, wanted = products[:-1, :-1], products[:-1, -1].reshape(-1, _TERMS)
    normal = (normal + (_RIDGE * normal.diagonal().mean() or 1) * np.eye(len(normal))).reshape(2 * wanted.shape)
    if not wanted.any():
        return kernel / kernel.sum(), np.zeros(_TERMS)
    for _ in range(rounds):
        terms = np.linalg.solve(np.tensordot(kernel, kernel @ normal, 1), kernel @ wanted)
        kernel = np.linalg.solve(terms @ (normal @ terms), wanted @ terms)
    # Only their product is known. A kernel that adds up to next to nothing is scaled by its sizes instead.
    size = np.abs(kernel).sum()
    scale = kernel.sum() if abs(kernel.sum()) > _BALANCED * size else math.copysign(size, kernel[0])
    return kernel / scale, terms * scale


def as_plain_values(model: PhaseModel, units_per_s: float) -> dict[str, Any]:
    """With its speeds in the units of omega."""
    (sin, cos), (sin_error, cos_error) = (np.array([model.interaction, model.interaction_error]) / units_per_s).tolist()
    return {
        "natural_omega": (model.natural / units_per_s).tolist(),
        "natural_omega_error": (model.natural_error / units_per_s).tolist(),
        "kernel": model.kernel
        and dict(zip(("distance", "weight", "weight_error"), (each.tolist() for each in model.kernel), strict=True)),
        "interaction": {"sin": sin, "cos": cos, "sin_error": sin_error, "cos_error": cos_error},
        "explained": model.explained,
        "unequal_pull": model.unequal,
        "detuning_share": model.owed,
        "detuning_share_error": model.owed_error,
    }


def beside_the_fit(config: Config, strength: float, gain: float, fit: dict[str, Any]) -> dict[str, Any]:
    """What the host was ordered to do at this strength and mean gain, in the fit's bands and units.

    Each difference is an rms, as a share of that of what was ordered.
    """

    def difference(found: Floats, wanted: Floats) -> float:
        return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))

    table, fitted = config.coupling, np.array([fit["interaction"]["sin"], fit["interaction"]["cos"]])
    common = np.mean(fit["natural_omega"])  # which has aged with the nodes
    if not fit["kernel"]:  # That fit keeps what all nodes do alike, so its ωk hold the shifts that the host adds.
        common /= 1 + table.detunings.mean() + strength * table.centring
    given = table.interaction.terms.T if table.interaction else np.array([[gain], [-1]])
    terms = np.pad(strength * given * common, [(0, 0), (0, fitted.shape[1] - given.shape[1])])
    beside = {
        "kernel": None,
        "interaction": {"sin": terms[0].tolist(), "cos": terms[1].tolist()},
        "kernel_difference": None,
        "interaction_difference": difference(fitted, terms),
    }
    if not fit["kernel"]:
        return beside
    one_side = np.pad(config.ring.shares, (0, config.ring.n - 1 - config.ring.r))
    places, lasts = np.arange(1, config.ring.n), [last for _, last in fit["kernel"]["distance"]]
    band = np.searchsorted(lasts, np.minimum(places, places[::-1]))
    kernel = np.bincount(band, (one_side + one_side[::-1]) / 2) / np.bincount(band)
    found = np.array(fit["kernel"]["weight"])
    return beside | {"kernel": {"weight": kernel.tolist()}, "kernel_difference": difference(found[band], kernel[band])}
