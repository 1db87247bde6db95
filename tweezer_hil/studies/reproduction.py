"""The paper's figures, each with its claims, as `tweezer reproduce` draws them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._support.arrays import Floats
from ..analysis.measures import Measures
from ..config import load_config
from ..config.ring import Ring
from ..errors import TweezerError
from ..recording.folder import refuse_if_used
from ..reports.figures import BLUE, COLORS, ORANGE, colour_scale, encoded, space_time, whole_nodes
from . import claims
from .claims import Claim
from .folder import save
from .paper import EPSILONS, KA, KS, SETTLE_S, SIZES, SPREADS, UNITS_PER_S, Curve, Study, epsilons_of, lifetime, typical
from .plots import add_legend, draw_seeds
from .workers import pool

Outcome = tuple[Figure, list[Claim]]
_MARK = "reproduction.json"
_PARTS = ("profile", "x", "plane")


def _maps(panels: dict[Axes, tuple[str, Measures]], ring: Ring) -> None:
    scale = colour_scale([run.history for _, run in panels.values()], ring)
    for axes, (title, run) in panels.items():
        image = space_time(axes, run.history, (0, run.history.time_s[-1] * ring.units_per_s), scale)
        axes.set(title=title, ylabel="model time")  # as in the paper
        axes.figure.colorbar(image, ax=axes, location="bottom", pad=0.01, label="$\\omega_k$", ticks=MaxNLocator(4))


def _over_nodes(axes: Axes, values: Floats, label: str = "$\\omega_k$", color: str = BLUE, name: str = "") -> None:
    axes.plot(np.arange(1, len(values) + 1), values, "o", markersize=3, color=color, label=name)
    axes.set_ylabel(label)
    axes.ticklabel_format(axis="y", useOffset=False)
    whole_nodes(axes, len(values))


def _profile_and_snapshot(axes: dict[str, Axes], run: Measures, ring: Ring) -> None:
    _over_nodes(axes["profile"], run.omega)
    _over_nodes(axes["x"], run.snapshot[0], ring.equations.labels[0])
    axes["profile"].set_title("(b)")
    axes["plane"].plot(*ring.cycle.points, "k", linewidth=1)
    axes["plane"].plot(*run.snapshot, "o", markersize=3, color=BLUE)
    axes["plane"].set(xlabel=ring.equations.labels[0], ylabel=ring.equations.labels[1])


def ring_figure(n: int, study: Study) -> Outcome:
    runs, ring = study.ring(n), load_config(f"vdp{n}").ring
    held, frozen = typical(runs.held), sorted(runs.frozen, key=lifetime)[len(runs.frozen) // 2]
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    figure.suptitle(f"N = {n}, R = {n // 3}")
    axes = figure.subplot_mosaic([["a", part, "c", "d"] for part in _PARTS])
    panels = {"a": ("(a) under the tweezer", held), "c": ("(c) $K_a = 0$", typical(runs.loose))}
    panels["d"] = "(d) gains frozen at t = 5,000", frozen
    _maps({axes[letter]: panel for letter, panel in panels.items()}, ring)
    axes["d"].set_ylim(
        0, min(1.3 * (SETTLE_S + (frozen.lifetime_s or np.inf)), frozen.history.time_s[-1]) * UNITS_PER_S
    )
    _profile_and_snapshot(axes, held, ring)
    further = [claims.shape_is_kept(runs)] if n == 48 else claims.against_a_larger_ring(runs, study.ring(2 * n))
    return figure, [*claims.of_one_ring(runs), *further]


def other_oscillators(preset: str, text: str, study: Study) -> Outcome:
    (runs,), ring = study.runs(preset, preset, [{}]), load_config(preset).ring
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplot_mosaic([["a", part] for part in _PARTS])
    _maps({axes["a"]: ("(a) under the tweezer", typical(runs))}, ring)
    _profile_and_snapshot(axes, typical(runs), ring)
    return figure, [claims.is_held(text, runs)]


def _curves(curves: dict[float, Curve], family: str, along: str, insets: Sequence[tuple[float, float]] = ()) -> Figure:
    figure = Figure(figsize=(10 if insets else 7, 5), layout="constrained")
    panels = figure.subplot_mosaic([["main", "main", letter] for letter in "ABC"] if insets else [["main"]])
    for (member, curve), color in zip(curves.items(), COLORS, strict=False):
        draw_seeds(panels["main"], curve, color, f"{family} = {member:g}, median")
    panels["main"].set(xlabel=along, ylabel="$\\Delta_\\omega$")
    add_legend(panels["main"])
    shown = []
    for letter, (member, step) in zip("ABC", insets, strict=False):
        runs = [run for run in curves[member][step] if run["verdict"] == "pinned"] or curves[member][step]
        run = sorted(runs, key=lambda run: run["delta_omega"])[len(runs) // 2]
        panels["main"].annotate(letter, (step, run["delta_omega"]), (7, 4), textcoords="offset points")
        _over_nodes(panels[letter], np.array(run["omega"]))
        panels[letter].set_title(f"{letter}: {family} = {member:g}, {along} = {step:g}, {run['verdict']}")
        shown.append(run["omega"])
    for letter, omega in zip("ABC", shown, strict=False):  # They differ in frequency, so only the spans are equal.
        height = np.ptp(shown, axis=1).max()
        panels[letter].set_ylim(min(omega) - 0.1 * height, min(omega) + 1.1 * height)
    return figure


def against_ks(study: Study) -> Outcome:
    # The seeds together last twice as long as the paper's one run. Eight of those would double the time of all.
    curves = study.curves("fig5a", {"ring.epsilon": [0.2, 1.0, 5.0], "control.ks": KS}, 125_000)
    return _curves(curves, "$\\varepsilon$", "$K_s$", [(1.0, ks) for ks in (1.0, 2.0, 3.0)]), claims.against_ks(curves)


def against_ka(study: Study) -> Outcome:
    # Over so long a time a ring of 12 may fall into synchrony, which would say nothing about Ka.
    over = {"ring.n,ring.r": [[n, n // 3] for n in (12, 18, 24)], "control.ka": KA}
    curves = study.curves("fig5b", over, 500_000, rescue=True)
    return _curves(curves, "N", "$K_a$"), claims.against_ka(curves)


def against_epsilon(study: Study) -> Outcome:
    curves = study.curves("epsilon", {"control.ks": [0.5, 1.0, 1.5], "ring.epsilon": EPSILONS}, 100_000)
    insets = [(0.5, epsilon) for epsilon in (0.2, 2.0, 6.0)]
    return _curves(curves, "$K_s$", "$\\varepsilon$", insets), claims.against_epsilon(curves)


def against_n(study: Study) -> Outcome:
    over = {"control.ks": [0.5, 1.0, 3.0], "ring.n,ring.r": [[n, n // 3] for n in SIZES]}
    curves = study.curves("size", over, 100_000)
    figure = _curves(curves, "$K_s$", "N")
    figure.axes[0].set_xticks(SIZES)
    return figure, claims.against_n(curves)


def realisations(_: Study) -> Outcome:
    """Those of the rings that the next figure draws."""
    figure = Figure(figsize=(13, 2.8), layout="constrained")
    for axes, spread in zip(figure.subplots(1, len(SPREADS), sharey=True), SPREADS, strict=True):
        _over_nodes(axes, epsilons_of(spread, 0), "$\\varepsilon_k$")
        axes.set_title(f"$\\delta_\\varepsilon$ = {spread:g}")
    return figure, []


def inhomogeneous(study: Study) -> Outcome:
    cases = [{"ring.epsilon": partial(epsilons_of, spread)} for spread in SPREADS]
    runs = dict(zip(SPREADS, study.runs("inhomogeneous", "vdp24", cases), strict=True))
    figure = Figure(figsize=(13, 5.5), layout="constrained")
    above, below = figure.subplots(2, len(SPREADS), height_ratios=[3, 1], sharey="row")
    titled = [(f"$\\delta_\\varepsilon$ = {spread:g}: {each[0].verdict}", each[0]) for spread, each in runs.items()]
    _maps(dict(zip(above, titled, strict=True)), load_config("vdp24").ring)
    for axes, (_, run) in zip(below, titled, strict=True):
        _over_nodes(axes, run.omega)
    return figure, claims.of_unequal_nodes(runs)


def reduction(model: str, name: str, study: Study) -> Outcome:
    (reduced,), full = study.runs(name, "vdp48", [{"ring.model": model}]), study.ring(48).held
    figure = Figure(figsize=(11, 5), layout="constrained")
    *maps, profiles = figure.subplots(1, 3)
    titled = [("Van der Pol", typical(full)), (name, typical(reduced))]
    _maps(dict(zip(maps, titled, strict=True)), load_config("vdp48").ring)
    for (title, _), runs, color in zip(titled, (full, reduced), (BLUE, ORANGE), strict=True):
        omega = claims.profile(runs)
        _over_nodes(profiles, omega - omega.min(), "$\\omega_k$ above the slowest", color=color, name=title)
    profiles.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False)
    return figure, claims.of_a_reduction(name, reduced, full)


FIGURES: dict[str, Callable[[Study], Outcome]] = {
    "1": partial(ring_figure, 48),
    "2": partial(ring_figure, 24),
    "3": partial(ring_figure, 12),
    "4": partial(other_oscillators, "relaxation12", "It holds strongly nonlinear oscillators"),
    "5a": against_ks,
    "5b": against_ka,
    "amplitude-phase": partial(reduction, "amplitude_phase", "amplitude-phase model"),
    "phase": partial(reduction, "kuramoto", "phase model"),
    "epsilon": against_epsilon,
    "size": against_n,
    "realisations": realisations,
    "inhomogeneous": inhomogeneous,
    "fhn": partial(other_oscillators, "fhn12", "It holds FitzHugh-Nagumo oscillators"),
}


def reproduce(
    folder: Path, figures: Sequence[str], quick: bool, kind: str, workers: int | None, cluster: str | None
) -> list[dict[str, Any]]:
    """Draws the figures, or all if none is named, and returns their claims. The long sweeps resume."""
    if unknown := [name for name in figures if name not in FIGURES]:
        raise TweezerError(f"there is no figure {unknown[0]!r}; choose from {', '.join(FIGURES)}")
    if not (folder / _MARK).exists():
        refuse_if_used(folder)
    checked = []
    with pool(workers, cluster) as processes:
        save(folder / _MARK, b'{"format": 1}')
        study, suffix = Study(processes, folder / "sweeps", quick), "-quick" if quick else ""
        for name in figures or FIGURES:
            figure, found = FIGURES[name](study)
            figure.suptitle(f"{title}, simulated" if (title := figure.get_suptitle()) else "Simulated")
            save(folder / f"fig-{name}{suffix}.{kind}", encoded(figure, kind, 100 if kind == "png" else 300))
            checked += [
                {"figure": name, "claim": text, "holds": bool(holds), "found": what} for text, holds, what in found
            ]
    save(folder / f"claims{''.join(f'-{name}' for name in dict.fromkeys(figures))}{suffix}.md", table(checked).encode())
    return checked


def table(claims: list[dict[str, Any]]) -> str:
    lines = [[each["figure"], each["claim"], "yes" if each["holds"] else "**NO**", each["found"]] for each in claims]
    lines = [["figure", "the paper says", "holds", "found in simulation"], ["---"] * 4, *lines]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)
