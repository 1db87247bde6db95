"""What all figures share, the lesser ones, and a run as a short film.

They use no pyplot, so they leave a notebook's state alone.
"""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure as PlainFigure
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image, ImageOps
from scipy.ndimage import uniform_filter1d

from .._support.arrays import Floats
from .._support.files import refuse_if_taken
from ..analysis import spectrum
from ..analysis.measures import History, RunMeasures
from ..analysis.timing import COLUMNS, EDGES_S, Timing
from ..config.ring import Ring
from ..coupling.host.reach import LITTLE_HEADROOM
from ..coupling.interface import TrimHistory
from ..errors import TweezerError
from ..readers.waves import Waves
from ..recording.folder import is_of_a_simulation

COLORS = BLUE, ORANGE, *_ = "#1f5fa8", "#d9730d", "#2e8b57", "#a0338f", "#7a5c2e", "#666666"
_MOST_CHANNELS_DRAWN, _MOST_POINTS = 6, 3000
_COLUMN_INCHES = 4.0  # A phone shows so much legibly.
_LEGEND_LETTERS, _HANDLE_LETTERS = 52, 5  # that fit into such a column; that the sign before a label takes
_LONGEST_LABEL = 30  # letters
_FRAMES_PER_S, _LONGEST_S, _MOST_HANDS, _MOST_NUMBERED = 10, 60, 100, 16  # of a film
Changes = Sequence[dict[str, Any]]  # as in `Run.changes`
Panel = Callable[[Axes], None]


class Figure(PlainFigure):
    """One that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: PlainFigure) -> bytes:
    return encoded(figure, "png", 100)


def encoded(figure: PlainFigure, kind: str, dpi: int = 300) -> bytes:
    stream = io.BytesIO()
    # Journals refuse the Type 3 fonts that are the default. A user's names may have letters that the font lacks.
    with rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard"}), warnings.catch_warnings(action="ignore"):
        figure.savefig(stream, format=kind, dpi=dpi)
    return stream.getvalue()


def kind_of(file: Path, kinds: Sequence[str] = ("pdf", "svg", "png")) -> str:
    """That of a new file for a picture."""
    if (kind := file.suffix.lower()[1:]) not in kinds:
        raise TweezerError(f"cannot tell a format from the name {file.name}. End it in .{' or .'.join(kinds)}.")
    refuse_if_taken(file)
    return kind


def in_columns(
    columns: Sequence[Sequence[Panel]], height: float, title: str = "", width: float = _COLUMN_INCHES
) -> Figure:
    """Each column is a subfigure of that width, so that a narrow page can show one below the other."""
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06, wspace=0)
    figure = Figure(figsize=(width * len(columns), height), layout=layout)
    if title:
        figure.suptitle(title, fontweight="bold", parse_math=False)
    for column, panels in zip(figure.subfigures(1, len(columns), squeeze=False).flat, columns, strict=True):
        for axes, draw in zip(column.subplots(len(panels), squeeze=False).flat, panels, strict=True):
            axes.set_prop_cycle(color=COLORS)
            draw(axes)
    return figure


def cut_into_columns(figure: PlainFigure, picture: bytes) -> list[bytes]:
    """From the PNG of a figure that is `in_columns`, that of each column, down to its last ink."""
    whole, parts = Image.open(io.BytesIO(picture)).convert("RGB"), []
    for column in figure.subfigs:
        left, bottom, right, top = column.bbox_relative.extents
        edges = np.rint(np.array([left, 1 - top, right, 1 - bottom]) * np.tile(whole.size, 2))
        part, stream = whole.crop(tuple(edges)), io.BytesIO()
        *_, last_ink = ImageOps.invert(part).getbbox() or part.size
        part.crop((0, 0, part.width, last_ink)).save(stream, "PNG")
        parts.append(stream.getvalue())
    return parts


def headed(axes: Axes, title: str) -> None:
    """Give a finished panel its title. The legend goes between the two, where it can cover nothing."""
    labels, pad = axes.get_legend_handles_labels()[1], None
    if labels:
        widths = np.array([len(label) + _HANDLE_LETTERS for label in labels])
        abreast = len(labels) if widths.sum() <= _LEGEND_LETTERS else max(_LEGEND_LETTERS // widths.max(), 1)
        tight: dict[str, Any] = {"borderpad": 0, "borderaxespad": 0.4, "labelspacing": 0.3, "columnspacing": 1}
        tight |= {"handlelength": 1.4, "handletextpad": 0.4, "frameon": False, "fontsize": "small"}
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=abreast, **tight)
        pad = FontProperties(size="small").get_size_in_points() * (1 + 1.35 * math.ceil(len(labels) / abreast))
    axes.set_title(title, pad=pad)


def as_label(name: str) -> str:
    """A user's name for something. It starts no formula, and fits into a column."""
    short = name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL // 2]}…{name[-_LONGEST_LABEL // 2 :]}"
    return short.replace("$", r"\$")


def show_at_least(axes: Axes, low: float, high: float) -> None:
    """Unlike fixed limits, this hides nothing that a user has drawn on these axes, or on ones that share the scale."""
    axes.update_datalim([(0, low), (0, high)], updatex=False)
    axes.autoscale_view(scalex=False)


def mark_upsets(axes: Axes, changes: Changes) -> None:
    marks = ("strength", "dashed", "new strength"), ("law", "dashdot", "new law"), ("kick", "dotted", "kick")
    for key, style, meaning in marks:
        if times_s := [change["time_s"] for change in changes if key in change]:
            upright = axes.get_xaxis_transform()
            axes.vlines(times_s, 0, 1, "0.3", linestyle=style, linewidth=0.8, transform=upright, label=meaning)


def colour_scale(histories: Sequence[History], ring: Ring) -> tuple[float, float]:
    """Of phase velocities, for maps that are to be compared."""
    known = np.concatenate([history.steady_omega[np.isfinite(history.omega)] for history in histories])
    return widened(np.percentile(known, 1), np.percentile(known, 99), ring) if len(known) else (0, 1)


def whole_nodes(axes: Axes, n: int) -> None:
    axes.set(xlabel="node", xlim=(0.5, n + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def space_time(axes: Axes, history: History, span: tuple[float, float], scale: tuple[float, float]) -> AxesImage:
    """The nodes' phase velocities, with time running upwards over `span`."""
    n = history.omega.shape[1]
    # Each row is repeated sideways, so that smoothing the picture down to size does not blur nodes into each other.
    image = axes.imshow(
        np.repeat(history.steady_omega, max(1, 400 // n), axis=1), origin="lower", aspect="auto", cmap="viridis",
        extent=(0.5, n + 0.5, *span), vmin=scale[0], vmax=scale[1],
    )  # fmt: skip
    if not np.isfinite(history.omega).any():
        axes.text(0.5, 0.5, "the run is too short", ha="center", transform=axes.transAxes)
    whole_nodes(axes, n)
    return image


def draw_trims(course: TrimHistory, changes: Changes, axes: Axes) -> None:
    _draw_each_node(axes, course.time_s, 100 * course.trims, changes)
    axes.set_ylabel("trim (% of the common frequency)")
    headed(axes, "Trim of each node")


def draw_headroom(course: TrimHistory, changes: Changes, axes: Axes) -> None:
    _draw_each_node(axes, course.time_s, 100 * course.headroom.clip(0), changes)
    axes.axhspan(-2, 100 * LITTLE_HEADROOM, color="0.9", zorder=0, label="little")
    axes.set(ylabel="headroom (% of the drive's reach)", ylim=(-2, 102))
    headed(axes, "Headroom of each drive")


def _draw_each_node(axes: Axes, time_s: Floats, values: Floats, changes: Changes) -> None:
    n = values.shape[1]
    colors = ScalarMappable(Normalize(0.5, n + 0.5), colormaps["turbo"].resampled(n))
    for of_a_node, color in zip(values.T, colors.to_rgba(np.arange(1.0, n + 1)), strict=True):
        axes.plot(time_s, of_a_node, color=color, linewidth=1)
    axes.set_xlabel("time (s)")
    mark_upsets(axes, changes)
    axes.figure.colorbar(colors, ax=axes, label="node", ticks=MaxNLocator(12, integer=True))


def channel_panels(waves: Waves, frequencies_hz: list[float | None]) -> dict[str, Panel]:
    """The first few channels' waves and spectra, and every channel's frequency."""
    return {
        "waves": partial(_draw_waves, waves, min(filter(None, frequencies_hz), default=None)),
        "spectra": partial(_draw_spectra, waves),
        "frequencies": partial(_draw_frequencies, frequencies_hz),
    }


def _first_channels(waves: Waves) -> tuple[list[tuple[str, Floats]], str]:
    """Each one's label and values, and what a title calls them."""
    labels = [as_label(name) for name in waves.names[:_MOST_CHANNELS_DRAWN]]
    called = f"the first {len(labels)} channels" if len(waves.names) > len(labels) else "the channels"
    return list(zip(labels, waves.values, strict=False)), called


def _draw_waves(waves: Waves, slowest_hz: float | None, axes: Axes) -> None:
    shown = slice(round(8 / slowest_hz / waves.interval_s) if slowest_hz else None)
    channels, called = _first_channels(waves)
    for label, values in channels:
        every = math.ceil(len(values[shown]) / _MOST_POINTS)
        axes.plot(waves.time_s[shown][::every], values[shown][::every], linewidth=0.8, label=label)
    axes.set(xlabel="time (s)", ylabel="value, as recorded")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    headed(axes, f"{'Start' if slowest_hz else 'Course'} of {called}")


def _draw_spectra(waves: Waves, axes: Axes) -> None:
    channels, called = _first_channels(waves)
    for label, values in channels:
        power, step = spectrum.power(values)
        firsts = np.unique(np.geomspace(1, max(len(power) - 1, 1), _MOST_POINTS).astype(np.intp))
        relative = np.maximum(np.maximum.reduceat(power, firsts) / (power.max() or 1), 1e-8)
        axes.loglog(firsts * step / (len(values) * waves.interval_s), relative, linewidth=0.6, label=label)
    axes.set(xlabel="frequency (Hz)", ylabel="power, against its peak", ylim=(1e-7, 3))
    headed(axes, f"Spectra of {called}")


def _draw_frequencies(frequencies_hz: list[float | None], axes: Axes) -> None:
    axes.plot(np.arange(1, len(frequencies_hz) + 1), np.array(frequencies_hz, dtype=float), "o", markersize=4)
    axes.set(title="Frequency", xlabel="channel", ylabel="frequency (Hz)", xlim=(0.5, len(frequencies_hz) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    if known := [each for each in frequencies_hz if each]:  # Never so narrow that rounding errors look like detuning.
        middle, half = (min(known) + max(known)) / 2, 5e-4 * max(known)
        show_at_least(axes, middle - half, middle + half)
    else:
        axes.text(0.5, 0.5, "none", ha="center", transform=axes.transAxes)
        axes.set_yticks([])


def timing_histograms(timing: Timing) -> Figure:
    return in_columns([[partial(_draw_histogram, timing, name)] for name in COLUMNS], height=2.4, width=3)


def _draw_histogram(timing: Timing, name: str, axes: Axes) -> None:
    counts, edges_us = timing.counts[name].reshape(-1, 10).sum(axis=1), EDGES_S[::10] * 1e6
    used = np.flatnonzero(counts)
    if len(used) and used[-1]:
        shown = slice(used[0], used[-1] + 1)
        axes.bar(edges_us[shown], counts[shown], np.diff(edges_us)[shown], align="edge", color=BLUE, log=True)
        axes.set(xscale="log", xlim=(edges_us[used[0]] / 3, edges_us[used[-1] + 1] * 3), ylim=(0.5, 2 * counts.sum()))
        axes.minorticks_off()
    else:
        axes.text(0.5, 0.5, "none", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
    axes.set(xlabel=f"{name.removesuffix('_s')} (µs)", ylabel="ticks")


def widened(low: float, high: float, ring: Ring) -> tuple[float, float]:
    """A range of phase velocities, never so narrow that the rounding errors of a synchronized ring look like an arc."""
    half = max(high - low, 0.05 * abs(ring.coupling), 1e-5) / 2
    return (low + high) / 2 - half, (low + high) / 2 + half


def _on_the_circle(node: Floats, n: int) -> Floats:
    """Node 1 is at the top, and the numbers run clockwise."""
    angle = math.tau * (node - 1) / n
    return np.array([np.sin(angle), np.cos(angle)])


def _on_a_grid(n: int) -> tuple[Floats, float]:
    """The places of a network's nodes, row by row, and the radius that fits."""
    columns = math.ceil(math.sqrt(n))
    row, column = np.divmod(np.arange(n), columns)
    return 2.7 / columns * np.array([column - (columns - 1) / 2, row[-1] / 2 - row]), min(0.4, 0.85 / columns)


def gif(analysis: RunMeasures, duration_s: float) -> bytes:
    run, history = analysis.run, analysis.history
    if not 0 < duration_s <= _LONGEST_S:
        raise TweezerError(f"an animation lasts more than 0 s and at most {_LONGEST_S} s, not {duration_s:g} s")
    if not np.isfinite(history.omega).any():
        raise TweezerError(f"{run.folder} is too short to animate. Record ten periods or more.")
    first_row, stop = np.searchsorted(run.time_s, [analysis.start_s, analysis.end_s])
    rows = np.linspace(first_row, stop - 1, max(2, round(duration_s * _FRAMES_PER_S))).astype(int)
    frames = _frames(analysis, rows)
    # With one palette, each frame stores only what has changed.
    palette, stream = frames[len(frames) // 2].quantize(128, Image.Quantize.MAXCOVERAGE), io.BytesIO()
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(stream, "GIF", save_all=True, append_images=others, duration=1000 // _FRAMES_PER_S, loop=0)
    return stream.getvalue()


def _frames(analysis: RunMeasures, rows: NDArray[np.intp]) -> list[Image.Image]:
    """The ring beside its space-time plot, at these rows of the run. Only what moves is drawn anew."""
    run, history, n = analysis.run, analysis.history, analysis.run.config.ring.n
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    canvas: Any = FigureCanvasAgg(figure)
    ring, course = figure.subplots(1, 2, width_ratios=[1, 1.35])
    omega, colours = _draw_course(course, analysis)
    now = course.axvline(analysis.start_s, color="white", animated=True)
    is_a_ring = run.config.is_a_ring
    places, radius = (_on_the_circle(np.arange(1.0, n + 1), n), min(0.2, 2.8 / n)) if is_a_ring else _on_a_grid(n)
    ring.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal")
    ring.axis("off")
    dots = ring.scatter(*places, s=max(150 * radius, 2) ** 2, c=omega[0], animated=True, **colours)
    (hands,) = ring.plot([], [], color="white", linewidth=1.5, animated=True, visible=n <= _MOST_HANDS)
    (target,) = ring.plot([], [], color=ORANGE, linewidth=4, solid_capstyle="round", animated=True)
    clock = ring.text(0, 0 if is_a_ring else -1.55, "", ha="center", va="center", fontsize=12, animated=True)
    for node in range(1, n + 1, max(1, n // 4) if is_a_ring else 1 if n <= _MOST_NUMBERED else math.ceil(math.sqrt(n))):
        x, y = 0.68 * places[:, node - 1] if is_a_ring else places[:, node - 1] - [1.2 * radius, 0]
        ring.text(x, y, str(node), ha="center" if is_a_ring else "right", va="center", color="0.4")
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []

    x, y, times_s, targets = run.x[rows], run.y[rows], run.time_s[rows], run["target"][rows]
    target.set_visible(bool(np.isfinite(history.target).any()))
    for phasors, time_s, aim in zip(np.nan_to_num(x + 1j * y), times_s, targets, strict=True):
        # A network's mean field may vanish, as in antiphase, so there the hands are against node 1.
        ahead = np.angle(phasors * np.exp(1j * np.angle(phasors[: n if is_a_ring else 1])).mean().conj())
        tips = places + 0.85 * radius * np.array([np.sin(ahead), np.cos(ahead)])
        hands.set_data(*np.stack([places, tips, np.full_like(tips, np.nan)], axis=2).reshape(2, -1))
        dots.set_array(omega[min(np.searchsorted(history.time_s, time_s), len(omega) - 1)])
        target.set_data(*1.33 * _on_the_circle(aim + np.linspace(-n / 16, n / 16, 9), n))
        clock.set_text(f"{time_s:.3g} s")
        now.set_xdata([time_s])
        canvas.restore_region(background)
        for artist in (dots, hands, target, clock, now):
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return frames


def _draw_course(axes: Axes, analysis: RunMeasures) -> tuple[Floats, dict[str, Any]]:
    """A film's space-time plot. Returns its smoothed phase velocities, and their colours."""
    run, history, n = analysis.run, analysis.history, analysis.run.config.ring.n
    low, high = colour_scale([history], run.coupling.ring)
    omega = uniform_filter1d(np.nan_to_num(history.steady_omega, nan=low), max(1, len(history.omega) // 30), axis=0)
    low, high = low + 0.1 * (high - low), max(float(np.percentile(omega, 98)), (low + high) / 2)
    colours: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high}
    if is_of_a_simulation(run.meta):
        axes.set_title("simulated", loc="left", fontsize="medium")
    extent = (analysis.start_s, history.time_s[-1], 0.5, n + 0.5)
    image = axes.imshow(omega.T, origin="lower", aspect="auto", extent=extent, interpolation="nearest", **colours)
    if np.isfinite(history.target).any():
        axes.plot(history.time_s, history.target, color=ORANGE, linewidth=1.5, drawstyle="steps-mid", label="target")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    axes.set(xlabel="time (s)", ylabel="node", yticks=range(1, n + 1, max(1, n // 4)))
    axes.figure.colorbar(image, label="phase velocity", ticks=[low, high]).set_ticklabels(["slow", "fast"])
    return omega, colours
