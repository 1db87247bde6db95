"""What the paper says in words, put to the runs. The thresholds in brackets are ours."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu

from .._support.arrays import Floats
from ..analysis.measures import History, Measures
from .paper import SETTLE_S, UNITS_PER_S, Curve, RingRuns, lifetime, pinned

_SIGNIFICANCE = 0.01
_PLATEAU = 0.1  # of the arc's height

Seeds = Mapping[float, Sequence[float]]  # each seed's value, at each step of a curve


def clearly_above(these: Sequence[float], those: Sequence[float], by: float = 0.0) -> bool:
    """By Mann and Whitney's one-sided test, and with a median that is higher by more than the share `by`."""
    if not (len(these) and len(those) and np.median(these) > (1 + by) * np.median(those)):
        return False
    return bool(mannwhitneyu(these, those, alternative="greater").pvalue < _SIGNIFICANCE)


def peak(curve: Seeds) -> float:
    return max(curve, key=lambda step: np.median(curve[step]))


def peaks_later(curve: Seeds, other: Seeds) -> bool:
    """By where each seed's own curve peaks, so that a tie is no shift."""
    late, early = (np.array(list(each))[np.argmax(list(each.values()), axis=0)].tolist() for each in (curve, other))
    return clearly_above(late, early)


def grows(curve: Seeds) -> bool:
    """It ends clearly higher than it starts, and no step is clearly more than 3 % above a later one."""
    steps = list(curve.values())
    falls = any(clearly_above(early, late, by=0.03) for at, early in enumerate(steps) for late in steps[at + 1 :])
    return clearly_above(steps[-1], steps[0]) and not falls


def plateau(omega: Floats) -> float:
    """The share of the ring that is locked: within a tenth of the arc's height of the slowest node."""
    n = len(omega)
    between_nodes = np.interp(np.linspace(0, n, 1000, endpoint=False), np.arange(n), omega, period=n)
    return float(np.mean(between_nodes - omega.min() <= _PLATEAU * np.ptp(omega)))


def mismatch(omega: Floats, other: Floats) -> float:
    """The root mean square difference of two profiles, each about its mean, as a share of the second's height."""
    return float(np.std(omega - other) / np.ptp(other))


def comoving_profile(history: History, from_s: float, to_s: float) -> Floats:
    """The mean phase velocities, seen from the incoherent domain wherever it was. NaN if there was none."""
    n = history.omega.shape[1]
    alive = (history.time_s > from_s) & (history.time_s < to_s) & np.isfinite(history.position + history.omega[:, 0])
    shifts = np.round(history.position[alive] - (n + 1) / 2).astype(int)
    rows = np.take_along_axis(history.omega[alive], (np.arange(n) + shifts[:, None]) % n, axis=1)
    return np.asarray(rows.mean(axis=0)) if alive.any() else np.full(n, np.nan)


def displacement(history: History, from_s: float, lag_s: float) -> float:
    """The root mean square by which the domain moves in `lag_s`, as a share of the ring; 0 if there is no domain."""
    n, position = history.omega.shape[1], history.position[history.time_s > from_s]
    lag = round(lag_s / np.diff(history.time_s)[1])
    # Each place is the mean over a fifth of the lag, so that a held domain's trembling is no displacement.
    places = np.convolve(np.nan_to_num(np.exp(2j * np.pi * position / n)), np.ones(max(1, lag // 5)), "valid")
    turns = places[lag:] * places[:-lag].conj()
    moves = np.angle(turns[turns != 0]) / (2 * np.pi)
    return float(np.sqrt(np.mean(moves**2))) if len(moves) else 0.0


_MOST = 0.75  # of the seeds
_DYING_S = 2000 / UNITS_PER_S  # before a collapse, which is left out of a free chimera's shape


class Claim(NamedTuple):
    text: str
    holds: bool
    found: str


def _listed(values: Iterable[float], form: str = ".4f") -> str:
    return ", ".join(format(value, form) for value in values)


def _seeds(curve: Curve, of: str = "delta_omega") -> dict[float, list[float]]:
    return {step: [run[of] or 0.0 for run in runs] for step, runs in curve.items()}


def _medians(curve: Curve, of: str = "delta_omega") -> dict[float, float]:
    return {step: float(np.median(values)) for step, values in _seeds(curve, of).items()}


def profile(runs: Sequence[Measures]) -> Floats:
    """Over the pinned runs, or over all if there is none."""
    return np.asarray(np.mean([run.omega for run in pinned(runs) or runs], axis=0))


def is_held(text: str, runs: Sequence[Measures]) -> Claim:
    held, spread = pinned(runs), np.median([run.delta_omega for run in runs])
    place = f" at node {np.median([run.position or 0 for run in held]):.1f}" if held else ""
    found = f"{len(held)} of {len(runs)} pinned{place}, delta_omega {spread:.4f}"
    return Claim(f"{text} (on 3 in 4 seeds)", len(held) >= _MOST * len(runs), found)


def _moves(runs: Sequence[Measures], units: float) -> list[float]:
    return [displacement(run.history, SETTLE_S, units / UNITS_PER_S) for run in runs]


def of_one_ring(runs: RingRuns) -> list[Claim]:
    n = len(runs.held[0].omega)
    loose, held = (n * float(np.median(_moves(each, 20_000))) for each in (runs.loose, runs.held))
    lives = [lifetime(run) for run in runs.frozen]
    collapsed = int(np.isfinite(lives).sum())
    return [
        is_held(f"N = {n}: the tweezer holds a chimera in the middle", runs.held),
        Claim(
            "With Ka = 0 it drifts (by over two nodes in 20,000 time units, and twice as far as when held)",
            loose > max(2, 2 * held),
            f"by {loose:.1f} nodes, against {held:.1f}",
        ),
        Claim(
            "With the gains frozen at their mean it collapses (on 3 in 4 seeds)",
            collapsed >= _MOST * len(lives),
            f"{collapsed} of {len(lives)} did, after a median of {np.median(lives):,.0f} time units",
        ),
    ]


def shape_is_kept(runs: RingRuns) -> Claim:
    def shape(some: Sequence[Measures]) -> Floats:
        shapes = [
            comoving_profile(run.history, SETTLE_S, SETTLE_S + (run.lifetime_s or np.inf) - _DYING_S) for run in some
        ]
        return np.asarray(np.ma.masked_invalid(shapes).mean(axis=0).filled(np.nan))

    held, free = shape(runs.held), shape(runs.frozen)
    apart, plateaus = mismatch(free, held), (plateau(held), plateau(free))
    return Claim(
        "The control hardly changes its shape (profile within 5 % of its height, plateau within a tenth of the ring)",
        apart < 0.05 and abs(plateaus[0] - plateaus[1]) < 0.1,
        f"within {apart:.0%}; the plateau is {plateaus[0]:.0%} of the ring held, and {plateaus[1]:.0%} free",
    )


def against_a_larger_ring(runs: RingRuns, larger: RingRuns) -> list[Claim]:
    n, plateaus = len(larger.held[0].omega), [plateau(profile(each.held)) for each in (runs, larger)]
    moves = [_moves(each.loose, 2000) for each in (runs, larger)]
    lives = [[lifetime(run) for run in each.frozen] for each in (runs, larger)]
    return [
        Claim(
            f"The profile has the shape of N = {n}'s (a locked plateau as wide, to within a tenth of the ring)",
            abs(plateaus[0] - plateaus[1]) < 0.1,
            "{:.0%} of the ring, against {:.0%}".format(*plateaus),
        ),
        Claim(
            f"With Ka = 0 it wanders faster than N = {n}",
            clearly_above(moves[0], moves[1]),
            "{:.2f} of the ring in 2,000 time units, against {:.2f}".format(*np.median(moves, axis=1)),
        ),
        Claim(
            f"With frozen gains it dies sooner than N = {n}",
            clearly_above(lives[1], lives[0]),
            "after {:,.0f} time units, against {:,.0f}".format(*np.median(lives, axis=1)),
        ),
    ]


def against_ks(curves: dict[float, Curve]) -> list[Claim]:
    spreads = {epsilon: _seeds(curve) for epsilon, curve in curves.items()}
    peaks = {epsilon: peak(curve) for epsilon, curve in spreads.items()}
    tops = {epsilon: spreads[epsilon][ks] for epsilon, ks in peaks.items()}
    near = float(np.median(spreads[0.2][0.5]) / np.median(tops[0.2]))
    orders, (least, *_, most) = _seeds(curves[1.0], "order"), spreads[0.2]
    rising = clearly_above(orders[2.0], orders[1.0]) and clearly_above(orders[3.0], orders[2.0])
    last_orders = {epsilon: _medians(curve, "order")[most] for epsilon, curve in curves.items()}
    return [
        Claim(
            "Epsilon 0.2, 1 and 5 each have a best Ks (clearly above both ends of the curve)",
            all(clearly_above(tops[epsilon], spreads[epsilon][end]) for epsilon in curves for end in (least, most)),
            f"Ks {_listed(peaks.values(), 'g')}",
        ),
        *(
            Claim(
                f"At large Ks, epsilon {epsilon:g} nears synchrony (|Z| above 0.9 at Ks {most:g})",
                order > 0.9,
                f"|Z| {order:.2f}",
            )
            for epsilon, order in last_orders.items()
        ),
        Claim("Ks 0.5 is near the peak at epsilon 0.2 (within 10 %)", near > 0.9, f"{near:.0%} of it"),
        Claim(
            "From epsilon 0.2 to 1 the peak moves to larger Ks",
            peaks_later(spreads[1.0], spreads[0.2]),
            f"Ks {peaks[0.2]:g}, {peaks[1.0]:g}",
        ),
        Claim(
            "At epsilon 5 delta_omega is lower",
            clearly_above(tops[0.2], tops[5.0]) and clearly_above(tops[1.0], tops[5.0]),
            f"peaks {_listed(np.median(list(tops.values()), axis=1))}",
        ),
        Claim(
            "Larger Ks gives a larger coherent domain (A, B, C)",
            rising,
            f"|Z| {_listed((float(np.median(orders[ks])) for ks in (1.0, 2.0, 3.0)), '.2f')}",
        ),
    ]


def against_ka(curves: dict[float, Curve]) -> list[Claim]:
    medians = {n: _medians(curve) for n, curve in curves.items()}
    rises = [(each[0.5] - each[0.0]) / each[2.0] for each in medians.values()]
    return [
        Claim(
            "delta_omega rises sharply at small Ka (up to Ka 0.5, by half its value at Ka 2)",
            min(rises) > 0.5,
            f"by {_listed(rises, '.0%')} for N = {_listed(curves, 'g')}",
        ),
        *(
            Claim(
                f"N = {n:g}: then it stays about the same (within 15 % from Ka 1 to 4)",
                max(abs(each[ka] / each[2.0] - 1) for ka in (1.0, 4.0)) < 0.15,
                f"{_listed(each[ka] for ka in (1.0, 2.0, 4.0))} at Ka 1, 2, 4",
            )
            for n, each in medians.items()
        ),
    ]


def against_epsilon(curves: dict[float, Curve]) -> list[Claim]:
    spreads, weak = {ks: _seeds(curve) for ks, curve in curves.items()}, _medians(curves[0.5])
    held = [run["delta_omega"] for run in curves[0.5][6.0] if run["verdict"] == "pinned"]
    peaks, (least, *_, most) = {ks: peak(curve) for ks, curve in spreads.items()}, weak
    return [
        Claim(
            "At Ks 0.5 the arc is clear at epsilon 0.2 and very small at 2 (under a third)",
            weak[2.0] < weak[0.2] / 3,
            _listed([weak[0.2], weak[2.0]]),
        ),
        Claim(
            "It grows again at epsilon 6 (counting pinned runs only)",
            clearly_above(held, spreads[0.5][2.0]),
            f"{len(held)} of {len(curves[0.5][6.0])} pinned" + (f", at {np.median(held):.4f}" if held else ""),
        ),
        Claim(
            "At Ks 1 and 1.5 it peaks at a middling epsilon (clearly above both ends of the curve)",
            all(clearly_above(spreads[ks][peaks[ks]], spreads[ks][end]) for ks in (1.0, 1.5) for end in (least, most)),
            f"epsilon {peaks[1.0]:g}, {peaks[1.5]:g}",
        ),
        *(
            Claim(
                f"From Ks {lower:g} to {higher:g} the peak moves to larger epsilon",
                peaks_later(spreads[higher], spreads[lower]),
                f"epsilon {peaks[lower]:g}, {peaks[higher]:g}",
            )
            for lower, higher in ((0.5, 1.0), (1.0, 1.5))
        ),
    ]


def against_n(curves: dict[float, Curve]) -> list[Claim]:
    (own, *others), sizes, best = map(_seeds, curves.values()), list(curves[0.5]), _medians(curves[0.5])
    wins = [n for n in sizes if all(clearly_above(own[n], other[n]) for other in others)]
    losses = [n for n in sizes if any(clearly_above(other[n], own[n]) for other in others)]
    return [
        *(
            Claim(
                f"At Ks {ks:g} delta_omega grows with N",
                grows(_seeds(curve)),
                f"from {_medians(curve)[sizes[0]]:.4f} to {_medians(curve)[sizes[-1]]:.4f}",
            )
            for ks, curve in curves.items()
        ),
        Claim(
            "At Ks 0.5 it saturates (N 96 within 5 % of N 48)",
            abs(best[96] - best[48]) < 0.05 * best[48],
            _listed([best[48], best[96]]),
        ),
        Claim(
            "Ks 0.5 is the optimum (clearly the best at most sizes, and clearly beaten at none)",
            2 * len(wins) > len(sizes) and not losses,
            f"the best at {len(wins)} of {len(sizes)} sizes, and beaten at {len(losses)}",
        ),
    ]


def of_unequal_nodes(runs: dict[float, list[Measures]]) -> list[Claim]:
    (*small, large), count = (len(pinned(each)) for each in runs.values()), len(runs[0.05])
    return [
        Claim(
            "A spread of epsilon up to 0.01 leaves it pinned (on 3 in 4 rings)",
            min(small) >= _MOST * count,
            f"on {_listed(small, 'd')} of {count} rings",
        ),
        Claim("A spread of 0.05 destroys it (on most rings)", 2 * large < count, f"pinned on {large} of {count} rings"),
    ]


def of_a_reduction(name: str, reduced: Sequence[Measures], full: Sequence[Measures]) -> list[Claim]:
    apart = mismatch(profile(reduced), profile(full))
    return [
        is_held(f"The tweezer holds a chimera in the {name}", reduced),
        Claim("Its profile is the full model's (within 5 % of the height)", apart < 0.05, f"within {apart:.1%}"),
    ]
