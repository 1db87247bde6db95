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
from .figures import COLORS, Figure, Panel, headed, in_columns, show_at_least, whole_nodes
from .ring_figure import Drawing

_MOST_ARROWS, _MOST_NODES_WITH_ARROWS, _MOST_LARGE_DOTS = 30, 12, 64
_OVERHANG = 0.15 * math.pi  # of an axis of lags beyond ±π, so that antiphase need not flicker between its ends
_LONGEST_STEP, _MANY_BLANKS = 2.5, 0.05  # radians; a share of the bins
_OF_GROUPS, _ALONE = (*COLORS[:-1], "#17a2b8", "#b5a300", "#e377c2"), "#b0b0b0"
_POSITIVE, _NEGATIVE = "#333333", "#c62828"
_ANGLES = math.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"]


def network_panels(analysis: RunMeasures, drawing: Drawing) -> dict[str, Panel]:
    """Those that a ring with links of its own has too."""
    delays = {"delays": partial(_draw_delays, analysis)} if _delays_differ(analysis.run.config) else {}
    return {
        "links": partial(_draw_links, analysis),
        **delays,
        "frequencies": partial(_draw_frequencies, analysis, drawing),
        "lags": partial(_draw_lags, analysis),
        "phases": partial(_draw_phases, analysis, drawing),
    }


def network_overview(analysis: RunMeasures, drawing: Drawing, title: str) -> Figure:
    panels = network_panels(analysis, drawing)
    of_links = [panels[name] for name in ("links", "delays") if name in panels]
    columns = [of_links, [panels["frequencies"], panels["lags"]]]
    return drawing.beside_the_courses(columns, [panels["phases"], *drawing.courses().values()], title)


def links_figure(panels: dict[str, Panel]) -> Figure:
    """For a ring whose links are its own, beside its usual overview."""
    return in_columns([[panels[name]] for name in ("links", "delays", "lags") if name in panels], height=4.4)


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


def _name_the_colours(axes: Axes, analysis: RunMeasures) -> None:
    """For the legend. With more groups than colours, those come round again."""
    for place, colour in enumerate(_OF_GROUPS[: len(analysis.groups)]):
        again = ", …" if place + len(_OF_GROUPS) < len(analysis.groups) else ""
        axes.plot([], [], "o", color=colour, markersize=5, label=f"group {place + 1}{again}")
    if sum(map(len, analysis.groups)) < len(analysis.omega):
        axes.plot([], [], "o", color=_ALONE, markersize=5, label="not locked")


def _draw_links(analysis: RunMeasures, axes: Axes) -> None:
    config, colours = analysis.run.config, _colours(analysis)
    weights, delays_s = config.weights, _delays_of_the_links(config)
    delay = f"\n(delayed by {delays_s.max():.4g} s)" if not _delays_differ(config) and delays_s.filled(0).any() else ""
    largest = float(np.abs(weights).max()) or 1.0
    if len(weights) <= _MOST_NODES_WITH_ARROWS and np.count_nonzero(weights) <= _MOST_ARROWS:
        _draw_arrows(axes, weights, colours)
    else:
        by_root = FuncNorm((partial(_signed_power, 0.5), partial(_signed_power, 2)), -largest, largest)
        _draw_matrix(axes, weights, colours, "weight", cmap="RdGy", norm=by_root)
    _name_the_colours(axes, analysis)
    headed(axes, f"Links, from sender to receiver{delay}")


def _draw_delays(analysis: RunMeasures, axes: Axes) -> None:
    _draw_matrix(axes, _delays_of_the_links(analysis.run.config), _colours(analysis), "delay (s)", cmap="viridis")
    _name_the_colours(axes, analysis)
    headed(axes, "Delays")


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
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal", anchor="N")
    axes.axis("off")


def _draw_matrix(axes: Axes, values: Any, colours: Floats, label: str, **scale: Any) -> None:
    """A strip along its right side shows the groups."""
    n = len(values)
    image = axes.imshow(values, extent=(0.5, n + 0.5, n + 0.5, 0.5), interpolation="nearest", **scale)
    strip = axes.inset_axes((1.01, 0, 0.03, 1))
    strip.imshow(colours[:, None], aspect="auto", interpolation="nearest")
    strip.axis("off")
    axes.set(xlabel="from node", ylabel="to node")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    axes.figure.colorbar(image, ax=axes, location="bottom", shrink=0.7, label=label, ticks=MaxNLocator(4))


def _dots(axes: Axes, nodes: Any, values: Floats, errors: Floats, colours: Floats) -> None:
    axes.vlines(nodes, values - errors, values + errors, colors=colours[nodes - 1].tolist(), linewidth=0.8)
    axes.scatter(nodes, values, s=24 if len(colours) <= _MOST_LARGE_DOTS else 4, c=colours[nodes - 1])


def _draw_frequencies(analysis: RunMeasures, drawing: Drawing, axes: Axes) -> None:
    """A locked node has its group's, which is of the last state if that changed."""
    config, colours = analysis.run.config, _colours(analysis)
    hertz, errors = config.ring.f0_hz * analysis.omega, config.ring.f0_hz * np.nan_to_num(analysis.omega_error)
    for group in analysis.locked:
        members = np.array(group["nodes"]) - 1
        hertz[members], errors[members] = group["frequency_hz"], group["frequency_error_hz"]
    _dots(axes, np.arange(1, len(hertz) + 1), hertz, errors, colours)
    if np.isfinite(hertz).any():  # Never so narrow that rounding errors look like detuning.
        middle, half = (np.nanmin(hertz) + np.nanmax(hertz)) / 2, 0.1 * config.coupling.pace * config.ring.f0_hz
        show_at_least(axes, middle - half, middle + half)
    axes.set_ylabel("frequency (Hz)")
    axes.ticklabel_format(axis="y", useOffset=False)
    _name_the_colours(axes, analysis)
    drawing.over_the_nodes(axes, "Mean frequency")


def _as_lags(axes: Axes) -> None:
    """From −π to π, as in the tables."""
    axes.set_yticks(*_ANGLES)
    axes.set(ylabel="lag (rad)", ylim=(-math.pi - _OVERHANG, math.pi + _OVERHANG))
    axes.grid(axis="y", color="0.85", linewidth=0.5)
    axes.set_axisbelow(True)


def _draw_lags(analysis: RunMeasures, axes: Axes) -> None:
    colours = _colours(analysis)
    for group in analysis.locked:
        nodes, lag, error = (np.array(group[key]) for key in ("nodes", "lag", "lag_error"))
        _dots(axes, nodes, lag, error, colours)
    if analysis.locked:
        _name_the_colours(axes, analysis)
    else:
        axes.text(0.5, 0.6, "no locked group was found", ha="center", transform=axes.transAxes)
    _as_lags(axes)
    whole_nodes(axes, len(colours))
    headed(axes, "Lag behind the group's first node")


def _draw_phases(analysis: RunMeasures, drawing: Drawing, axes: Axes) -> None:
    history, n = analysis.history, len(analysis.omega)
    group: dict[str, Any] = analysis.locked[0] if analysis.locked else {"nodes": [1], "lag": [0.0]}
    first, lags = group["nodes"][0], dict(zip(group["nodes"], group["lag"], strict=True))
    behind = history.phase[:, [first - 1]] - history.phase
    # What moves this far from one bin to the next would look slower than it is.
    too_quick = np.abs(np.diff(behind, axis=0, prepend=behind[:1])) > _LONGEST_STEP
    behind[too_quick] = math.nan
    blank = "\n(blank: slips too quick to draw)" if too_quick.mean(axis=0).max() > _MANY_BLANKS else ""
    if n > _MOST_NODES_WITH_ARROWS:
        extent = (*drawing.span_s, 0.5, n + 0.5)
        style: dict[str, Any] = {"cmap": "twilight", "vmin": -math.pi, "vmax": math.pi, "interpolation": "nearest"}
        image = axes.imshow(wrapped(behind).T, origin="lower", aspect="auto", extent=extent, **style)
        axes.set_ylabel("node")
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.figure.colorbar(image, ax=axes, label="lag (rad)").set_ticks(_ANGLES[0].tolist(), labels=_ANGLES[1])
    else:
        others = [node for node in range(1, n + 1) if node != first]
        for node, colour in zip(others, colormaps["Set1" if n < 7 else "tab20"](range(n)), strict=False):
            middle = np.clip(lags.get(node, 0.0), -_OVERHANG, _OVERHANG)
            lag = middle + wrapped(behind[:, node - 1] - middle)
            axes.plot(history.time_s, lag, ".", color=colour, markersize=2)
            axes.plot([], [], "o", color=colour, markersize=4, label=f"node {node}")
        _as_lags(axes)
    drawing.over_time(axes, f"Lag behind node {first}{blank}")
