"""A sweep's picture: lines over one key or heat maps over two, with the seeds' scatter and what was not pinned.

Where networks hold no chimera, there is nothing to pin. It then shows their order, and which runs failed.
Seeds alone are shown run by run, with their lifetimes.
"""

import math
from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._support.arrays import Floats
from ..reports.figures import BLUE, ORANGE, Figure
from .grid import NETWORK_KEYS, numbered_if_long
from .point import Row

_MOST_LABELS, _LONGEST_LABEL, _LONGEST_OF_A_NETWORK = 12, 12, 30
_LEGEND: dict[str, Any] = {
    "loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "fontsize": "small", "frameon": False,
}  # fmt: skip
_SHARE, _SPREAD = "share of runs pinned", "$\\Delta_\\omega$"
_OF_NETWORKS = {"order": "order |Z|", "delta_omega": _SPREAD}


def sweep_figure(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    figure = _over_keys(rows, keys) if keys else _run_by_run(rows)
    simulated = any(row.get("simulated", True) for row in rows)
    figure.suptitle("Simulated runs" if simulated else "Runs on the rig", fontweight="bold")
    return figure


def _run_by_run(rows: Sequence[Row]) -> Figure:
    has_lifetimes = any(row["lifetime_s"] is not None for row in rows) and _is_of_pinning(rows)
    figure = Figure(figsize=(13 if has_lifetimes else 11, 4), layout="constrained")
    of_verdicts, of_spread, *of_lifetimes = figure.subplots(1, 3 if has_lifetimes else 2)
    seeds = [row["seed"] for row in rows]
    of_verdicts.plot(seeds, [row["verdict"] for row in rows], "o", color=BLUE)
    of_verdicts.set(ylabel="verdict", ylim=(-0.5, len({row["verdict"] for row in rows}) - 0.5))
    of_spread.plot(seeds, np.array([row["delta_omega"] for row in rows], dtype=float), "o", color=BLUE, clip_on=False)
    of_spread.update_datalim([(seeds[0], 0)])  # so that the margin above suits an axis from 0
    of_spread.autoscale_view()
    of_spread.set(ylabel=_SPREAD, ylim=(0, None))
    for axes in (of_verdicts, of_spread):
        axes.set(xlabel="seed or repeat", xlim=(min(seeds) - 0.5, max(seeds) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axes in of_lifetimes:
        _draw_survival(axes, rows)
    return figure


def _draw_survival(axes: Axes, rows: Sequence[Row]) -> None:
    """A run that outlived its recording counts as alive throughout."""
    lifetimes = sorted(row["lifetime_s"] for row in rows if row["lifetime_s"] is not None)
    survivors = sum(bool(row["outlived"]) for row in rows)
    runs = len(lifetimes) + survivors
    axes.step([0, *lifetimes], 1 - np.arange(len(lifetimes) + 1) / runs, where="post", color=BLUE)
    axes.set(xlabel="lifetime (s)", ylabel="share of runs that lived longer", xlim=(0, None), ylim=(-0.05, 1.05))
    axes.set_title(f"{survivors} of {runs} outlived their recording", fontsize="small")


def _is_of_pinning(rows: Sequence[Row]) -> bool:
    has_chimeras = any(row["verdict"] in ("pinned", "drifting") for row in rows)
    return has_chimeras or not any("groups" in row for row in rows)


def _over_keys(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    """Keys after the first two that vary are pooled with the seeds."""
    labels = {key: [_label(row[key]) for row in rows] for key in keys}
    levels = {key: list(dict.fromkeys(labels[key])) for key in keys}
    keys = ([key for key in keys if len(levels[key]) > 1] or keys)[:2]
    index = {key: {label: place for place, label in enumerate(levels[key])} for key in keys}
    points: dict[tuple[int, ...], list[Row]] = {}
    for at, row in enumerate(rows):
        points.setdefault(tuple(index[key][labels[key][at]] for key in keys), []).append(row)
    of_pinning = _is_of_pinning(rows)
    if len(keys) == 2:
        return _heat_maps(points, {key: levels[key] for key in keys}, of_pinning)

    figure, (key,) = Figure(figsize=(11, 4), layout="constrained"), keys
    of_share, of_spread = figure.subplots(1, 2, sharex=True)
    numeric = all(type(row[key]) in (int, float) for row in rows)
    curve = dict(sorted((float(runs[0][key] if numeric else place), runs) for (place,), runs in points.items()))
    style = "-" if numeric else ""
    if of_pinning:
        of_share.plot(list(curve), [share_pinned(runs) for runs in curve.values()], f"o{style}", color=BLUE)
        draw_seeds(of_spread, curve, BLUE, "median", style or "_")
        add_legend(of_spread)
    else:
        for axes, measure in zip((of_share, of_spread), _OF_NETWORKS, strict=True):
            _draw_runs(axes, curve, measure, style or "_")
        of_spread.legend(**_LEGEND)
    of_share.set(xlabel=key, ylabel=_SHARE if of_pinning else _OF_NETWORKS["order"], ylim=(-0.05, 1.05))
    of_spread.set(xlabel=key, ylabel=_SPREAD)
    if not numeric:
        for axes in (of_share, of_spread):
            _name_along_x(axes, key, levels[key])
    elif min(curve) > 0 and max(curve) >= 100 * min(curve):
        of_share.set_xscale("log")
    return figure


def share_pinned(runs: Sequence[Row]) -> float:
    return sum(run["verdict"] == "pinned" for run in runs) / len(runs)


def draw_seeds(axes: Axes, curve: dict[float, list[Row]], color: str, label: str, style: str = "-") -> None:
    """The median of delta_omega, and each run: a dot if it was pinned and a cross if not."""
    axes.plot(list(curve), [_of_runs(np.median, runs) for runs in curve.values()], style, color=color, label=label)
    for pinned, marker in ((True, "."), (False, "x")):
        chosen = [(at, run) for at, runs in curve.items() for run in runs if (run["verdict"] == "pinned") == pinned]
        spreads = np.array([run["delta_omega"] for _, run in chosen], dtype=float)
        axes.plot([at for at, _ in chosen], np.nan_to_num(spreads), marker, color=color, alpha=0.6, markersize=5)
    axes.update_datalim([(min(curve), 0)])
    axes.autoscale_view()


def add_legend(axes: Axes) -> None:
    for marker, label in ((".", "a pinned run"), ("x", "a run that was not pinned")):
        axes.plot([], [], marker, color="0.3", markersize=5, label=label)
    axes.legend(**_LEGEND)


def _draw_runs(axes: Axes, curve: dict[float, list[Row]], measure: str, style: str) -> None:
    medians = [_of_runs(np.median, runs, measure) for runs in curve.values()]
    axes.plot(list(curve), medians, style, color=BLUE, label="median")
    places, values = np.array([(at, run[measure]) for at, runs in curve.items() for run in runs], dtype=float).T
    failed = places[np.isnan(values)]
    axes.plot(places, values, ".", color=BLUE, alpha=0.6, label="a run")
    axes.plot(failed, np.zeros(len(failed)), "x", color=ORANGE, label="a run that failed")


def _heat_maps(points: dict[tuple[int, ...], list[Row]], levels: dict[str, list[str]], of_pinning: bool) -> Figure:
    def grid(values: list[float]) -> Floats:
        cells = np.full([len(labels) for labels in levels.values()], np.nan)
        cells[tuple(np.transpose(list(points)))] = values
        return cells.T

    if of_pinning:
        first, shares = _SHARE, [share_pinned(runs) for runs in points.values()]
        crossed, meaning = grid(shares) <= 0.5, "half the runs or more were not pinned"
    else:
        first = f"median {_OF_NETWORKS['order']}"
        shares = [_of_runs(np.median, runs, "order") for runs in points.values()]
        crossed, meaning = np.isnan(grid(shares)), "every run failed"
    maps = {first: grid(shares)}
    maps[f"median {_SPREAD}"] = grid([_of_runs(np.median, runs) for runs in points.values()])
    if max(map(len, points.values())) > 1:
        maps[f"standard deviation of {_SPREAD}"] = grid([_of_runs(np.std, runs) for runs in points.values()])
    figure = Figure(figsize=(4.6 * len(maps), 4), layout="constrained")
    (x_key, x_labels), (y_key, y_labels) = levels.items()
    for axes, (name, cells) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        image = axes.imshow(cells, origin="lower", aspect="auto", vmin=0, vmax=1 if name == first else None)
        figure.colorbar(image, label=name)
        axes.set(xlabel=x_key, ylabel=y_key)
        _name_along_x(axes, x_key, x_labels)
        axes.set_yticks(*_ticks(y_key, y_labels))
        if name != _SHARE:
            down, across = np.nonzero(crossed)
            axes.plot(across, down, "x", color=ORANGE, markersize=min(7, 120 / max(cells.shape)))
            axes.set_title(f"×: {meaning}", fontsize="small")
    return figure


def _of_runs(statistic: Any, runs: Sequence[Row], measure: str = "delta_omega") -> float:
    values = np.array([run[measure] for run in runs], dtype=float)
    return float(statistic(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan


def _label(value: Any) -> str:
    return f"{value:.12g}" if type(value) in (int, float) else str(value)


def _ticks(key: str, labels: list[str]) -> tuple[list[int], list[str]]:
    shown = list(range(0, len(labels), math.ceil(len(labels) / _MOST_LABELS)))
    if key.startswith((*NETWORK_KEYS, "coupling.interaction")):  # Their values may differ only near the end.
        names = [PureWindowsPath(label).name.strip("{}").replace("'", "") for label in labels]
        names = numbered_if_long(names if len(set(names)) == len(labels) else labels, _LONGEST_OF_A_NETWORK)
    else:
        names = [label[:_LONGEST_LABEL] for label in labels]
    return shown, [names[place].replace("$", r"\$") for place in shown]


def _name_along_x(axes: Axes, key: str, labels: list[str]) -> None:
    places, names = _ticks(key, labels)
    slanted: dict[str, Any] = {"rotation": 25, "ha": "right"} if max(map(len, names)) > _LONGEST_LABEL else {}
    axes.set_xticks(places, names, **slanted)
