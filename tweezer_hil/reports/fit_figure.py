"""The picture of the phase model that fits a recording, beside what was ordered."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._support.arrays import Floats
from . import wording
from .figures import BLUE, ORANGE, Figure, whole_nodes

_MOST_LARGE_DOTS = 64
_TURN = np.linspace(-math.pi, math.pi, 181)
_ORDERED: dict[str, Any] = {"color": ORANGE, "linestyle": "--", "linewidth": 1.5, "label": "ordered"}


def fit_figure(summary: Mapping[str, Any], f0_hz: float) -> Figure:
    fit = summary["phase_model"]
    figure = Figure(figsize=(12, 4.2))
    figure.suptitle("Fitted phase model" + ", simulated" * summary["simulated"], fontweight="bold")
    # Fixed margins take half the time of a constrained layout.
    margins = {"left": 0.09, "right": 0.985, "bottom": 0.21, "top": 0.85, "wspace": 0.36}
    frequencies, *of_coupling = figure.subplots(1, 3 if fit["kernel"] else 2, gridspec_kw=margins)
    _draw_frequencies(frequencies, summary, f0_hz)
    is_noise, ordered, interaction = wording.why_no_kernel(fit), fit.get("ordered"), of_coupling[-1]
    if fit["kernel"]:
        kernel, bands = of_coupling[0], np.array(fit["kernel"]["distance"])
        edges = np.append(bands[:, 0], bands[-1, 1] + 1) - 0.5
        kernel.set(title="Kernel", xlabel="distance (nodes)", ylabel="G (each node's share of the pull)")
        if not is_noise:
            _draw_kernel(kernel, fit["kernel"])
        if ordered:
            kernel.stairs(ordered["kernel"]["weight"], edges, baseline=None, **_ORDERED)
        kernel.set_xlim(-0.02 * edges[-1], edges[-1])
        kernel.xaxis.set_major_locator(MaxNLocator(6, integer=True))

    interaction.set(title="Interaction function", xlabel="phase difference θⱼ − θₖ (rad)", ylabel="H / 2π (Hz)")
    if not is_noise:
        _draw_interaction(interaction, fit["interaction"], f0_hz)
    if ordered:
        interaction.plot(_TURN, f0_hz * _terms(ordered["interaction"]).sum(axis=0), **_ORDERED)
    interaction.set_xlim(-math.pi, math.pi)
    interaction.set_xticks(math.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])

    for axes in of_coupling:
        if is_noise:
            axes.set_title(f"{axes.get_title()}: not determined")
        if axes.has_data():
            axes.ticklabel_format(axis="y", scilimits=(-3, 4))
            axes.axhline(0, color="0.7", linewidth=0.5, zorder=0)
        else:
            axes.set_yticks([])
    for axes in filter(Axes.has_data, figure.axes):
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    return figure


def _floats(values: list[float | None]) -> Floats:
    """A summary has None for NaN."""
    return np.array(values, dtype=float)


def _draw_frequencies(axes: Axes, summary: Mapping[str, Any], f0_hz: float) -> None:
    fit = summary["phase_model"]
    mean, natural, error = (
        f0_hz * _floats(values) for values in (summary["omega"], fit["natural_omega"], fit["natural_omega_error"])
    )
    if fit["kernel"]:
        natural += np.nanmean(mean - natural)  # The fit may cover only the end, when the nodes had aged.
    nodes, size = np.arange(1, len(mean) + 1), 4 if len(mean) <= _MOST_LARGE_DOTS else 1.5
    axes.plot(nodes, mean, "o", color="0.55", markerfacecolor="none", markersize=1.6 * size, label="mean, as recorded")
    axes.vlines(nodes, natural - error, natural + error, color=BLUE, linewidth=size / 4, alpha=0.6)
    axes.plot(nodes, natural, "o", color=BLUE, markersize=size, label="natural, fitted")
    axes.set(title="Frequencies", ylabel="ω / 2π (Hz)")
    axes.ticklabel_format(axis="y", useOffset=False)
    whole_nodes(axes, len(mean))


def _draw_kernel(axes: Axes, kernel: Mapping[str, Any]) -> None:
    """A level bar spans the distances that were fitted as one."""
    first, last = np.transpose(kernel["distance"])
    weight, error = _floats(kernel["weight"]), _floats(kernel["weight_error"])
    axes.vlines((first + last) / 2, weight - error, weight + error, color=BLUE, linewidth=1)
    axes.hlines(weight, first, last, color=BLUE, linewidth=1)
    axes.plot((first + last) / 2, weight, "o", color=BLUE, markersize=4, label="fitted", zorder=3)


def _draw_interaction(axes: Axes, interaction: Mapping[str, Any], f0_hz: float) -> None:
    curve = f0_hz * _terms(interaction).sum(axis=0)
    error = f0_hz * np.linalg.norm(_terms(interaction, "_error"), axis=0)  # as if the terms' errors were independent
    axes.fill_between(_TURN, curve - error, curve + error, color=BLUE, alpha=0.3, linewidth=0)
    axes.plot(_TURN, curve, color=BLUE, linewidth=1.2, label="fitted")


def _terms(interaction: Mapping[str, Any], part: str = "") -> Floats:
    """A row for each sine and each cosine, over a turn."""
    sin, cos = (_floats(interaction[key + part])[:, None] for key in ("sin", "cos"))
    angles = np.outer(np.arange(1, len(sin) + 1), _TURN)
    return np.vstack([sin * np.sin(angles), cos * np.cos(angles)])
