"""The picture of learnt nodes: panels for each of a few, overlays for many, and their numbers along the ring."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from .._support.arrays import Floats
from . import wording
from .figures import BLUE, Figure, whole_nodes

_MOST_APART, _MOST_ABREAST = 12, 6  # nodes with panels of their own
_BLOCK_INCHES, _OVERLAY_INCHES, _NUMBERS_INCHES = 4.8, 3.4, 2.3
_LEAST_SHARE = 0.25  # of a common axis that each node has to fill
_THETA, _DRIVE = "phase θ (rad)", "peak drive (drive units)"


class _Curves(NamedTuple):
    """One kind, with a row for each node."""

    name: str
    unit: str
    along: str  # the label of the other axis
    at: Floats
    values: Floats
    errors: Floats

    @property
    def bands(self) -> Floats:
        """Outlines of shape (nodes, points, 2)."""
        errors = np.nan_to_num(self.errors)
        edges = np.hstack([self.values - errors, (self.values + errors)[:, ::-1]])
        return np.stack([np.hstack([self.at, self.at[:, ::-1]]), edges], axis=2)


def node_figure(nodes: Mapping[str, Any], curves: Mapping[str, Floats]) -> Figure:
    numbers, has_errors = nodes["node"], nodes["phase_response"] is not None
    title = wording.count_of_nodes(nodes) + ", simulated" * bool(nodes["simulated"])
    if not numbers:
        figure = Figure(figsize=(12, 0.5))
        figure.suptitle(title, fontweight="bold")
        return figure
    theta = np.broadcast_to(curves["theta"], curves["x"].shape)
    response, shift = ((100 * curves[key], 100 * curves[f"{key}_error"]) for key in ("response", "shift"))
    kinds = [
        _Curves("waveform x", "input units", _THETA, theta, curves["x"], curves["x_error"]),
        _Curves("phase response" if has_errors else "delayed response", "% per drive unit", _THETA, theta, *response),
        _Curves("frequency shift", "% of the common", _DRIVE, curves["drive"], *shift),
    ]
    blocks = math.ceil(len(numbers) / _MOST_ABREAST) if len(numbers) <= _MOST_APART else 0
    heights = [*([_BLOCK_INCHES] * blocks or [_OVERLAY_INCHES]), _NUMBERS_INCHES]
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    errors = "bands and bars are three standard errors" if has_errors else "errors were not measured"
    figure.suptitle(f"{title}; {errors}", fontweight="bold")
    *above, below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if blocks:
        _draw_apart(above, kinds, numbers)
    else:
        _draw_overlaid(above[0], kinds, numbers)
    _draw_numbers(below, nodes)
    return figure


def _draw_apart(blocks: list[SubFigure], kinds: list[_Curves], numbers: list[int]) -> None:
    """A column for each node, and a row for each kind."""
    abreast = math.ceil(len(numbers) / len(blocks))
    grids = [block.add_gridspec(len(kinds), abreast) for block in blocks]
    for row, kind in enumerate(kinds):
        bands = kind.bands
        across, upwards = _common_range(kind.at), _common_range(bands[..., 1])
        for k, number in enumerate(numbers):
            block, column = divmod(k, abreast)
            axes = blocks[block].add_subplot(grids[block][row, column])
            axes.fill(*bands[k].T, color=BLUE, alpha=0.3, linewidth=0)
            axes.plot(kind.at[k], kind.values[k], "-" if kind.along == _THETA else ".-", color=BLUE, lw=1, ms=3)
            axes.set(xlim=across, ylim=upwards)
            _label(axes, kind, ticks=4)
            axes.tick_params(labelsize="small", labelleft=column == 0 or not upwards)
            axes.xaxis.label.set_fontsize("small")
            if column == 0:
                axes.set_ylabel(f"{kind.name}\n({kind.unit})", fontsize="small")
            if row == 0:
                axes.set_title(f"node {number}", fontweight="bold", fontsize="medium")


def _common_range(rows: Floats) -> tuple[float, float] | None:
    """None where one node's scale is so far from another's that each needs an axis of its own."""
    span = np.ptp(rows)
    if np.ptp(rows, axis=1).min() <= _LEAST_SHARE * span:
        return None
    return rows.min() - 0.05 * span, rows.max() + 0.05 * span


def _draw_overlaid(block: SubFigure, kinds: list[_Curves], numbers: list[int]) -> None:
    colours: dict[str, Any] = {"cmap": colormaps["turbo"], "norm": Normalize(0.5, max(numbers) + 0.5)}
    for axes, kind in zip(block.subplots(1, len(kinds)), kinds, strict=True):
        axes.add_collection(PolyCollection(list(kind.bands), facecolors="0.85", linewidths=0))
        lines = LineCollection(list(np.stack([kind.at, kind.values], axis=2)), array=numbers, lw=0.6, **colours)
        axes.add_collection(lines)
        axes.autoscale_view()
        _label(axes, kind, ticks=6)
        axes.set_ylabel(f"{kind.name} ({kind.unit})")
    block.colorbar(lines, ax=axes, label="node", ticks=MaxNLocator(8, integer=True))


def _label(axes: Axes, kind: _Curves, ticks: int) -> None:
    axes.set_xlabel(kind.along)
    axes.yaxis.set_major_locator(MaxNLocator(ticks))
    if kind.along == _THETA:
        axes.set_xlim(0, math.tau)
        axes.set_xticks([0, math.pi, math.tau], ["0", "π", "2π"])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(ticks))
    if kind.values.min() < 0 < kind.values.max():
        axes.axhline(0, color="0.7", linewidth=0.5, zorder=0)


def _draw_numbers(block: SubFigure, nodes: Mapping[str, Any]) -> None:
    shown = [each for each in wording.ESTIMATES if nodes[each.key] is not None]
    n = len(nodes["node"]) + len(nodes.get("faults", ()))
    for axes, (key, name, unit, scale) in zip(block.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        errors = nodes[f"{key}_error"] and np.multiply(nodes[f"{key}_error"], scale)
        size = 4 if n <= 4 * _MOST_APART else 1.5
        axes.errorbar(nodes["node"], np.multiply(nodes[key], scale), errors, fmt="o", color=BLUE, ms=size, lw=size / 4)
        if key == "jitter":
            axes.set_ylim(bottom=0)
        axes.set_ylabel(f"{name}\n({unit})")
        axes.ticklabel_format(axis="y", useOffset=False)
        whole_nodes(axes, n)
