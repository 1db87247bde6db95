"""Several runs in one figure: their frequency profiles, and their order over time."""

import logging
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..analysis.measures import RunMeasures, measure_run
from ..errors import TweezerError
from ..recording.catalogue import UNREADABLE, Row
from .figures import Figure, whole_nodes
from .run_table import UNSET, settings_of

_MOST_RUNS, _COLOURS, _MARKERS = 20, 10, "os^Dv"
_LABEL_CHARACTERS, _LABEL_LINE_INCHES = 140, 0.19
# Shares of the frequency. Runs further apart would each be a flat line; a narrower axis makes arcs of rounding errors.
_FAR_APART, _LEAST_SPAN = 0.1, 1e-3

log = logging.getLogger("tweezer_hil")


def comparison_figure(rows: Sequence[Row]) -> Figure:
    if len(rows) > _MOST_RUNS:
        raise TweezerError(f"one figure holds up to {_MOST_RUNS} runs, and these are {len(rows):,}. Name fewer.")
    analyzed = [(row, analysis) for row in rows if (analysis := _analysis_of(row))]
    if not analyzed:
        raise TweezerError("there is no run to draw. Name run folders, or a folder that holds some.")
    analyses = [analysis for _, analysis in analyzed]
    labels = _labels([row for row, _ in analyzed], analyses)
    legend_inches = _LABEL_LINE_INCHES * sum(label.count("\n") + 1 for label in labels)
    figure = Figure(figsize=(11, 4 + legend_inches), layout="constrained")
    profiles, orders = figure.subplots(1, 2)
    styles: list[dict[str, Any]] = [
        {"color": colormaps["tab10"](k % _COLOURS), "linestyle": "-" if k < _COLOURS else "--"}
        for k in range(len(analyses))
    ]
    _draw_profiles(profiles, analyses, styles)
    for analysis, style in zip(analyses, styles, strict=True):
        orders.plot(analysis.history.time_s, analysis.history.order, linewidth=0.8, alpha=0.8, **style)
    orders.set(title="Global order", xlabel="time (s)", ylabel="|Z|", xlim=(0, None), ylim=(0, 1.03))
    legend = figure.legend(profiles.lines, labels, loc="outside lower left", frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _analysis_of(row: Row) -> RunMeasures | None:
    why = row["reason"]
    if row["ended"] != UNREADABLE:
        try:
            analysis = measure_run(row["folder"], progress=True)
        except TweezerError as error:
            why = str(error)
        else:
            if analysis.run.ticks:
                return analysis
            why = "it has no rows"
    log.warning(f"{row['folder']} is left out of the figure: {why}")
    return None


def _labels(rows: Sequence[Row], analyses: Sequence[RunMeasures]) -> list[str]:
    """The keys in which the runs differ, and then what tells even repeats apart."""
    settings, labels = settings_of(rows), []
    names = [Path(row["folder"]).resolve().name for row in rows]
    if len(set(names)) < len(names):
        names = [row["folder"] for row in rows]
    for k, (row, analysis) in enumerate(zip(rows, analyses, strict=True)):
        pairs = ", ".join(f"{key}={cells[k]}" for key, cells in settings.items() if cells[k] not in ("", UNSET))
        about = f"{names[k]}: {analysis.verdict}{', simulated' if row['simulated'] else ''}"
        labels.append(
            textwrap.fill(f"{pairs}  ({about})" if pairs else about, _LABEL_CHARACTERS, break_on_hyphens=False)
        )
    return labels


def _draw_profiles(axes: Axes, analyses: Sequence[RunMeasures], styles: Sequence[dict[str, Any]]) -> None:
    profiles = [each.omega * each.run.coupling.ring.units_per_s / math.tau for each in analyses]
    medians = [float(np.nanmedian(hertz)) if np.isfinite(hertz).any() else math.nan for hertz in profiles]
    known = [median for median in medians if math.isfinite(median)] or [0.0]
    fastest, label = max(map(abs, known)), "frequency (Hz)"
    least_span = _LEAST_SPAN * fastest
    if np.ptp(known) > _FAR_APART * fastest and all(known):
        profiles = [100 * (hertz / median - 1) for hertz, median in zip(profiles, medians, strict=True)]
        least_span, label = 100 * _LEAST_SPAN, "frequency above the run's median (%)"
    axes.set(title="Mean frequency of each node", ylabel=label)
    sizes = {len(profile) for profile in profiles}
    by_share = len(sizes) > 1 and all(each.run.config.is_a_ring for each in analyses)
    for k, (profile, style) in enumerate(zip(profiles, styles, strict=True)):
        nodes = np.arange(1, len(profile) + 1)
        marker = _MARKERS[k % len(_MARKERS)]
        axes.plot(nodes / len(nodes) if by_share else nodes, profile, marker=marker, markersize=4, lw=0.8, **style)
    if by_share:
        axes.set(xlabel="place on the ring, node / n", xlim=(0, 1.03))
    else:
        whole_nodes(axes, max(sizes))
    low, high = axes.get_ylim()
    margin = max(0.0, least_span - (high - low)) / 2
    axes.set_ylim(low - margin, high + margin)
    axes.ticklabel_format(axis="y", useOffset=False)
