"""The picture of the phase model that fits a recording, beside what was ordered."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._support.arrays import Floats
from . import wording
from .figures import BLUE, ORANGE, Figure, Panel, headed, in_columns, whole_nodes

_MOST_LARGE_DOTS = 64
_TURN = np.linspace(-math.pi, math.pi, 181)
_ORDERED: dict[str, Any] = {"color": ORANGE, "linestyle": "--", "linewidth": 1.5, "label": "ordered"}


def fit_figure(summary: Mapping[str, Any], f0_hz: float) -> Figure:
    title = "Fitted phase model" + ", simulated" * summary["simulated"]
    return in_columns([[panel] for panel in fit_panels(summary, f0_hz).values()], 3.8, title)


def fit_panels(summary: Mapping[str, Any], f0_hz: float) -> dict[str, Panel]:
    if not (fit := summary["phase_model"]):
        return {}
    return {
        "natural_frequencies": partial(_draw_frequencies, summary, f0_hz),
        **({"kernel": partial(_draw_kernel, fit)} if fit["kernel"] else {}),
        "interaction": partial(_draw_interaction, fit, f0_hz),
    }


def _floats(values: list[float | None]) -> Floats:
    """A summary has None for NaN."""
    return np.array(values, dtype=float)


def _draw_frequencies(summary: Mapping[str, Any], f0_hz: float, axes: Axes) -> None:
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
    axes.set_ylabel("ω / 2π (Hz)")
    axes.ticklabel_format(axis="y", useOffset=False)
    whole_nodes(axes, len(mean))
    headed(axes, "Frequencies")


def _draw_kernel(fit: Mapping[str, Any], axes: Axes) -> None:
    """A level bar spans the distances that were fitted as one."""
    first, last = np.transpose(fit["kernel"]["distance"])
    edges = np.append(first, last[-1] + 1) - 0.5
    if not wording.why_no_kernel(fit):
        weight, error = _floats(fit["kernel"]["weight"]), _floats(fit["kernel"]["weight_error"])
        axes.vlines((first + last) / 2, weight - error, weight + error, color=BLUE, linewidth=1)
        axes.hlines(weight, first, last, color=BLUE, linewidth=1)
        axes.plot((first + last) / 2, weight, "o", color=BLUE, markersize=4, label="fitted", zorder=3)
    if "ordered" in fit:
        axes.stairs(fit["ordered"]["kernel"]["weight"], edges, baseline=None, **_ORDERED)
    axes.set(xlabel="distance (nodes)", ylabel="G (each node's share of the pull)", xlim=(-0.02 * edges[-1], edges[-1]))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _finish(axes, fit, "Kernel")


def _draw_interaction(fit: Mapping[str, Any], f0_hz: float, axes: Axes) -> None:
    if not wording.why_no_kernel(fit):
        curve = f0_hz * _terms(fit["interaction"]).sum(axis=0)
        # As if the terms' errors were independent.
        error = f0_hz * np.linalg.norm(_terms(fit["interaction"], "_error"), axis=0)
        axes.fill_between(_TURN, curve - error, curve + error, color=BLUE, alpha=0.3, linewidth=0)
        axes.plot(_TURN, curve, color=BLUE, linewidth=1.2, label="fitted")
    if "ordered" in fit:
        axes.plot(_TURN, f0_hz * _terms(fit["ordered"]["interaction"]).sum(axis=0), **_ORDERED)
    axes.set(xlabel="phase difference θⱼ − θₖ (rad)", ylabel="H / 2π (Hz)", xlim=(-math.pi, math.pi))
    axes.set_xticks(math.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])
    _finish(axes, fit, "Interaction function")


def _finish(axes: Axes, fit: Mapping[str, Any], title: str) -> None:
    if axes.has_data():
        axes.ticklabel_format(axis="y", scilimits=(-5, 5))
        axes.axhline(0, color="0.7", linewidth=0.5, zorder=0)
    else:
        axes.set_yticks([])
    headed(axes, f"{title}: not determined" if wording.why_no_kernel(fit) else title)


def _terms(interaction: Mapping[str, Any], part: str = "") -> Floats:
    """A row for each sine and each cosine, over a turn."""
    sin, cos = (_floats(interaction[key + part])[:, None] for key in ("sin", "cos"))
    angles = np.outer(np.arange(1, len(sin) + 1), _TURN)
    return np.vstack([sin * np.sin(angles), cos * np.cos(angles)])
