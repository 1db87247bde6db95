"""A sweep's picture: lines over one key or heat maps over two, with the seeds' scatter and what was not pinned."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._support.arrays import Floats
from ..reports.figures import BLUE, ORANGE, Figure
from .point import Row

_MOST_LABELS = 12
_TITLE = "Simulated runs"
_SHARE, _SPREAD = "share of runs pinned", "$\\Delta_\\omega$"


def sweep_figure(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    """Keys after the first two that vary are pooled with the seeds."""
    levels = {key: list(dict.fromkeys(_label(row[key]) for row in rows)) for key in keys}
    keys = ([key for key in keys if len(levels[key]) > 1] or keys)[:2]
    index = {key: {label: place for place, label in enumerate(levels[key])} for key in keys}
    points: dict[tuple[int, ...], list[Row]] = {}
    for row in rows:
        points.setdefault(tuple(index[key][_label(row[key])] for key in keys), []).append(row)
    if len(keys) == 2:
        return _heat_maps(points, {key: levels[key] for key in keys})

    figure, (key,) = Figure(figsize=(11, 4), layout="constrained"), keys
    figure.suptitle(_TITLE, fontweight="bold")
    of_share, of_spread = figure.subplots(1, 2, sharex=True)
    numeric = all(type(row[key]) in (int, float) for row in rows)
    curve = dict(sorted((float(runs[0][key] if numeric else place), runs) for (place,), runs in points.items()))
    style = "-" if numeric else ""
    of_share.plot(list(curve), [share_pinned(runs) for runs in curve.values()], f"o{style}", color=BLUE)
    of_share.set(xlabel=key, ylabel=_SHARE, ylim=(-0.05, 1.05))
    draw_seeds(of_spread, curve, BLUE, "median", style or "_")
    add_legend(of_spread)
    of_spread.set(xlabel=key, ylabel=_SPREAD)
    if not numeric:
        of_share.set_xticks(*_ticks(levels[key]))
    elif min(curve) > 0 and max(curve) >= 100 * min(curve):
        of_share.set_xscale("log")
    return figure


def share_pinned(runs: Sequence[Row]) -> float:
    return sum(run["verdict"] == "pinned" for run in runs) / len(runs)


def draw_seeds(axes: Axes, curve: dict[float, list[Row]], color: str, label: str, style: str = "-") -> None:
    """The median of delta_omega, and each run: a dot if it was pinned and a cross if not."""
    axes.plot(list(curve), [_of_spreads(np.median, runs) for runs in curve.values()], style, color=color, label=label)
    for pinned, marker in ((True, "."), (False, "x")):
        chosen = [(at, run) for at, runs in curve.items() for run in runs if (run["verdict"] == "pinned") == pinned]
        spreads = np.array([run["delta_omega"] for _, run in chosen], dtype=float)
        axes.plot([at for at, _ in chosen], np.nan_to_num(spreads), marker, color=color, alpha=0.6, markersize=5)
    axes.update_datalim([(min(curve), 0)])
    axes.autoscale_view()


def add_legend(axes: Axes) -> None:
    for marker, label in ((".", "a pinned run"), ("x", "a run that was not pinned")):
        axes.plot([], [], marker, color="0.3", markersize=5, label=label)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)


def _heat_maps(points: dict[tuple[int, ...], list[Row]], levels: dict[str, list[str]]) -> Figure:
    def grid(values: list[float]) -> Floats:
        cells = np.full([len(labels) for labels in levels.values()], np.nan)
        cells[tuple(np.transpose(list(points)))] = values
        return cells.T

    maps = {_SHARE: grid([share_pinned(runs) for runs in points.values()])}
    maps[f"median {_SPREAD}"] = grid([_of_spreads(np.median, runs) for runs in points.values()])
    if max(map(len, points.values())) > 1:
        maps[f"standard deviation of {_SPREAD}"] = grid([_of_spreads(np.std, runs) for runs in points.values()])
    figure = Figure(figsize=(4.6 * len(maps), 4), layout="constrained")
    figure.suptitle(_TITLE, fontweight="bold")
    (x_key, x_labels), (y_key, y_labels) = levels.items()
    for axes, (name, cells) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        image = axes.imshow(cells, origin="lower", aspect="auto", vmin=0, vmax=1 if name == _SHARE else None)
        figure.colorbar(image, label=name)
        axes.set(xlabel=x_key, ylabel=y_key)
        axes.set_xticks(*_ticks(x_labels))
        axes.set_yticks(*_ticks(y_labels))
        if name != _SHARE:
            down, across = np.nonzero(maps[_SHARE] <= 0.5)
            axes.plot(across, down, "x", color=ORANGE, markersize=min(7, 120 / max(cells.shape)))
            axes.set_title("×: half the runs or more were not pinned", fontsize="small")
    return figure


def _of_spreads(statistic: Any, runs: Sequence[Row]) -> float:
    spreads = np.array([run["delta_omega"] for run in runs], dtype=float)
    return float(statistic(spreads[np.isfinite(spreads)])) if np.isfinite(spreads).any() else np.nan


def _label(value: Any) -> str:
    return f"{value:.12g}" if type(value) in (int, float) else str(value)


def _ticks(labels: list[str]) -> tuple[list[int], list[str]]:
    shown = list(range(0, len(labels), math.ceil(len(labels) / _MOST_LABELS)))
    return shown, [labels[place][:12].replace("$", r"\$") for place in shown]
