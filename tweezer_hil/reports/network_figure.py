"""The picture of a network: its links, and the groups that its nodes formed."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, to_rgba_array
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from .._support.arrays import Floats
from ..analysis.measures import RunMeasures
from ..config import Config
from ..recording.totals import wrapped
from .figures import BLUE, COLORS, Figure, draw_outputs, mark_the_time, whole_nodes

_MOST_ARROWS, _MOST_NODES_WITH_ARROWS, _MOST_LARGE_DOTS = 30, 12, 64
_MOST_GROUPS_IN_A_LEGEND = 4
_LONGEST_STEP, _MANY_BLANKS = 2.5, 0.05  # radians; a share of the bins
_OF_GROUPS, _ALONE = (*COLORS[:-1], "#17a2b8", "#b5a300", "#e377c2"), "#b0b0b0"
_POSITIVE, _NEGATIVE = "#333333", "#c62828"
_ANGLES = math.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"]


def network_overview(analysis: RunMeasures, settle_s: float, title: str) -> Figure:
    config, history = analysis.run.config, analysis.history
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    figure.suptitle(f"{title}: {analysis.verdict}", fontweight="bold", parse_math=False)
    of_links, of_nodes, of_time = figure.subfigures(1, 3, squeeze=False, width_ratios=[1.5, 1, 1.25])[0]
    _draw_links(list(of_links.subplots(1 + _delays_differ(config), 1, squeeze=False).flat), analysis)
    frequencies, lags = of_nodes.subplots(2, 1)
    _draw_frequencies(frequencies, analysis)
    _draw_lags(lags, analysis)
    has_outputs = bool(np.isfinite(history.gains).any())
    courses = of_time.subplots(2 + has_outputs, 1, height_ratios=[2, 1, 1][: 2 + has_outputs])
    _draw_phases(courses[0], analysis)
    courses[1].plot(history.time_s, history.order, color=BLUE, linewidth=0.7)
    courses[1].set(title="Global order", ylabel="|Z|", ylim=(0, 1.03))
    if has_outputs:
        draw_outputs(courses[2], analysis, config.gain.symbol)
        courses[2].legend(loc="upper right", ncols=2, fontsize="small")
    for axes in courses:
        mark_the_time(axes, history, settle_s, analysis.run.changes)
    return figure


def links_figure(analysis: RunMeasures) -> Figure:
    """For a ring whose links are its own, beside its usual overview."""
    figure, count = Figure(figsize=(12, 4.6), layout="constrained"), 1 + _delays_differ(analysis.run.config)
    *of_links, lags = figure.subplots(1, count + 1)
    _draw_links(of_links, analysis)
    _draw_lags(lags, analysis)
    return figure


def _delays_differ(config: Config) -> bool:
    return len(set(_delays_of_the_links(config).compressed())) > 1


def _delays_of_the_links(config: Config) -> "np.ma.MaskedArray[Any, Any]":
    return np.ma.MaskedArray(config.coupling.delays_s + 0 * config.weights, config.weights == 0)


def _colours(analysis: RunMeasures) -> Floats:
    """Each node has that of its group."""
    colours = [_ALONE] * len(analysis.omega)
    for place, group in enumerate(analysis.groups):
        for node in group:
            colours[node - 1] = _OF_GROUPS[place % len(_OF_GROUPS)]
    return np.asarray(to_rgba_array(colours))


def _draw_links(panels: list[Axes], analysis: RunMeasures) -> None:
    """The second panel, if there is one, is for the delays."""
    config, colours = analysis.run.config, _colours(analysis)
    weights, delays_s = config.weights, _delays_of_the_links(config)
    delay = f", delayed by {delays_s.max():.4g} s" if len(panels) == 1 and delays_s.filled(0).any() else ""
    largest = float(np.abs(weights).max()) or 1.0
    if len(weights) <= _MOST_NODES_WITH_ARROWS and np.count_nonzero(weights) <= _MOST_ARROWS:
        _draw_arrows(panels[0], weights, colours)
    else:
        by_root = FuncNorm((partial(_signed_power, 0.5), partial(_signed_power, 2)), -largest, largest)
        _draw_matrix(panels[0], weights, colours, "weight", cmap="RdGy", norm=by_root)
    panels[0].set_title(f"Links{delay}\n(a colour for each locked group)", pad=12)
    for axes in panels[1:]:
        _draw_matrix(axes, delays_s, colours, "delay (s)", cmap="viridis")
        axes.set_title("Delays", pad=12)


def _signed_power(power: float, values: Floats) -> Floats:
    """Colours go by the root of a weight, so that weak links show."""
    return np.asarray(np.sign(values) * np.abs(values) ** power)


def _draw_arrows(axes: Axes, weights: Floats, colours: Floats) -> None:
    n, largest = len(weights), np.abs(weights).max()
    angles = math.pi - math.tau * np.arange(n) / n
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    for k, j in np.argwhere(weights):
        size, colour = abs(weights[k, j]) / largest, _POSITIVE if weights[k, j] > 0 else _NEGATIVE
        style: dict[str, Any] = {"linewidth": 0.5 + 1.8 * size, "color": colour}
        if j == k:
            axes.plot(
                *1.17 * places[k], "o", markersize=15, fillstyle="none", markeredgewidth=0.5 + 1.8 * size, color=colour
            )
            continue
        style |= {"arrowstyle": "-|>", "mutation_scale": 14, "shrinkA": 12, "shrinkB": 12}
        axes.add_patch(FancyArrowPatch(tuple(places[j]), tuple(places[k]), connectionstyle="arc3,rad=0.13", **style))
    axes.scatter(places[:, 0], places[:, 1], s=420, c=colours, zorder=3)
    for number, (x, y) in enumerate(places, 1):
        axes.text(x, y, str(number), color="white", fontweight="bold", ha="center", va="center_baseline")
    for colour, sizes in ((_POSITIVE, weights[weights > 0]), (_NEGATIVE, weights[weights < 0])):
        if len(sizes):
            span = " to ".join(dict.fromkeys(f"{each:+.3g}" for each in (sizes.min(), sizes.max())))
            axes.plot([], [], color=colour, linewidth=2, label=f"weight {span}")
    if weights.any():
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False, title="from sender to receiver")
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal")
    axes.axis("off")


def _draw_matrix(axes: Axes, values: Any, colours: Floats, label: str, **scale: Any) -> None:
    """Strips along its top and its right side show the groups."""
    n = len(values)
    image = axes.imshow(values, extent=(0.5, n + 0.5, n + 0.5, 0.5), interpolation="nearest", **scale)
    for bounds, strip in (((0, 1.01, 1, 0.03), colours[None]), ((1.01, 0, 0.03, 1), colours[:, None])):
        beside = axes.inset_axes(bounds)
        beside.imshow(strip, aspect="auto", interpolation="nearest")
        beside.axis("off")
    axes.set(xlabel="from node", ylabel="to node")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    axes.figure.colorbar(image, cax=axes.inset_axes((1.08, 0, 0.04, 1)), label=label)


def _dots(axes: Axes, nodes: Any, values: Floats, errors: Floats, colours: Floats) -> None:
    axes.vlines(nodes, values - errors, values + errors, colors=colours[nodes - 1].tolist(), linewidth=0.8)
    axes.scatter(nodes, values, s=24 if len(colours) <= _MOST_LARGE_DOTS else 4, c=colours[nodes - 1])


def _draw_frequencies(axes: Axes, analysis: RunMeasures) -> None:
    """A locked node has its group's, which is of the last state if that changed."""
    config, colours = analysis.run.config, _colours(analysis)
    hertz, errors = config.ring.f0_hz * analysis.omega, config.ring.f0_hz * np.nan_to_num(analysis.omega_error)
    for place, group in enumerate(analysis.locked):
        members = np.array(group["nodes"]) - 1
        hertz[members], errors[members] = group["frequency_hz"], group["frequency_error_hz"]
        if place < _MOST_GROUPS_IN_A_LEGEND:
            axes.plot([], [], "o", color=colours[members[0]], markersize=5, label=f"group {place + 1}")
    _dots(axes, np.arange(1, len(hertz) + 1), hertz, errors, colours)
    if np.isfinite(hertz).any():  # Never so narrow that rounding errors look like detuning.
        low, high = np.nanmin(hertz - errors), np.nanmax(hertz + errors)
        half = max(0.6 * (high - low), 0.1 * config.coupling.pace * config.ring.f0_hz)
        axes.set_ylim((low + high) / 2 - half, (low + high) / 2 + half)
    if analysis.locked:
        axes.legend(fontsize="small")
    axes.set(title="Mean frequency; grey: not locked" if _has_loners(analysis) else "Mean frequency", ylabel="Hz")
    axes.ticklabel_format(axis="y", useOffset=False)
    whole_nodes(axes, len(hertz))


def _has_loners(analysis: RunMeasures) -> bool:
    return 0 < sum(map(len, analysis.groups)) < len(analysis.omega)


def _from_below_zero(angle: Floats) -> Floats:
    """From −π/2 to 3π/2, so that neither nodes in phase nor those in antiphase lie at the edge."""
    return wrapped(angle - math.pi / 2) + math.pi / 2


def _as_angles(axes: Axes) -> None:
    axes.set_yticks(math.pi * np.linspace(-0.5, 1.5, 5), ["−π/2", "0", "π/2", "π", "3π/2"])
    axes.set_ylim(-0.55 * math.pi, 1.55 * math.pi)
    axes.grid(axis="y", color="0.85", linewidth=0.5)
    axes.set_axisbelow(True)


def _draw_lags(axes: Axes, analysis: RunMeasures) -> None:
    colours = _colours(analysis)
    for group in analysis.locked:
        nodes, lag, error = (np.array(group[key]) for key in ("nodes", "lag", "lag_error"))
        _dots(axes, nodes, _from_below_zero(lag), error, colours)
    if not analysis.locked:
        axes.text(0.5, 0.62, "no locked group was found", ha="center", transform=axes.transAxes)
    axes.set(title="Lag behind the group's first node", ylabel="rad")
    _as_angles(axes)
    whole_nodes(axes, len(colours))


def _draw_phases(axes: Axes, analysis: RunMeasures) -> None:
    history, n = analysis.history, len(analysis.omega)
    first = analysis.groups[0][0] if analysis.groups else 1
    behind = history.phase[:, [first - 1]] - history.phase
    # What moves this far from one bin to the next would look slower than it is.
    too_quick = np.abs(np.diff(behind, axis=0, prepend=behind[:1])) > _LONGEST_STEP
    behind[too_quick] = math.nan
    blank = "\n(blank: slips too quick to draw)" if too_quick.mean(axis=0).max() > _MANY_BLANKS else ""
    axes.set_title(f"Lag behind node {first}{blank}")
    if n > _MOST_NODES_WITH_ARROWS:
        extent = (0, max(history.time_s[-1], 1e-9), 0.5, n + 0.5)
        style: dict[str, Any] = {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi, "interpolation": "nearest"}
        image = axes.imshow(wrapped(behind).T, origin="lower", aspect="auto", extent=extent, **style)
        axes.set_ylabel("node")
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.figure.colorbar(image, ax=axes, location="bottom", pad=0.02).set_ticks(
            _ANGLES[0].tolist(), labels=_ANGLES[1]
        )
        return
    for node, colour in zip(
        np.delete(np.arange(n), first - 1), colormaps["Set1" if n < 7 else "tab20"](range(n)), strict=False
    ):
        axes.plot(
            history.time_s, _from_below_zero(behind[:, node]), ".", color=colour, markersize=2, label=str(node + 1)
        )
    axes.set_ylabel("rad")
    _as_angles(axes)
    axes.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        frameon=False,
        title="node",
        handletextpad=0,
        markerscale=4,
    )
