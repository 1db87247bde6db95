"""The report's figures, and a run as a short film. They use no pyplot, so they leave a notebook's state alone."""

import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure as PlainFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import uniform_filter1d

from .._support.arrays import Floats
from .._support.files import refuse_if_taken
from ..analysis import spectrum
from ..analysis.measures import History, Measures, RunMeasures
from ..analysis.timing import COLUMNS, EDGES_S, Timing
from ..config.outputs import GAINS
from ..config.ring import Ring
from ..coupling.host.reach import LITTLE_HEADROOM
from ..coupling.interface import TrimHistory
from ..errors import TweezerError
from ..readers.waves import Waves
from ..recording.folder import is_of_a_simulation

COLORS = BLUE, ORANGE, *_ = "#1f5fa8", "#d9730d", "#2e8b57", "#a0338f", "#7a5c2e", "#666666"
_MOST_CHANNELS_DRAWN, _MOST_POINTS = 6, 3000
_VISIBLE_ERROR = 0.015  # of an axis; a smaller one hides behind its dot
_FRAMES_PER_S, _LONGEST_S, _MOST_HANDS, _MOST_NUMBERED = 10, 60, 100, 16  # of a film
Changes = Sequence[dict[str, Any]]  # as in `Run.changes`


class Figure(PlainFigure):
    """One that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: PlainFigure) -> bytes:
    return encoded(figure, "png", 100)


def encoded(figure: PlainFigure, kind: str, dpi: int = 300) -> bytes:
    stream = io.BytesIO()
    # Journals refuse the Type 3 fonts that are the default. A user's names may have letters that the font lacks.
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings(action="ignore"):
        figure.savefig(stream, format=kind, dpi=dpi)
    return stream.getvalue()


def kind_of(file: Path, kinds: Sequence[str] = ("pdf", "svg", "png")) -> str:
    """That of a new file for a picture."""
    if (kind := file.suffix.lower()[1:]) not in kinds:
        raise TweezerError(f"cannot tell a format from the name {file.name}. End it in .{' or .'.join(kinds)}.")
    refuse_if_taken(file)
    return kind


def overview(
    analysis: Measures, ring: Ring, settle_s: float, title: str, cycle_is_known: bool = True, changes: Changes = ()
) -> Figure:
    """In the manner of the paper's Fig. 1."""
    history, steered = analysis.history, bool(np.isfinite(analysis.history.gains).any())
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    figure.suptitle(f"{title}: {analysis.verdict}", fontweight="bold", parse_math=False)
    courses = ["order", "gains", "position"] if steered else ["order", "position"]
    rows = zip(("profile", "snapshot", "plane"), courses if steered else [*courses, "position"], strict=True)
    axes = figure.subplot_mosaic([["map", *row] for row in rows], width_ratios=[1.15, 1, 1.3])
    space_time(axes["map"], history, ring)
    _draw_nodes(axes, analysis, ring, cycle_is_known)
    axes["order"].plot(history.time_s, history.order, color=BLUE, linewidth=0.7)
    axes["order"].set(title="Global order", ylabel="|Z|", ylim=(0, 1.03))
    if steered:
        draw_outputs(axes["gains"], analysis, ring.equations.gain.symbol)
    position = axes["position"]
    position.plot(history.time_s, history.position, ".", color=BLUE, markersize=2, label="centre")
    if np.isfinite(history.target).any():
        label = "target" if isinstance(analysis, RunMeasures) else "mean"
        position.plot(history.time_s, history.target, color=ORANGE, linewidth=1, label=label)
    position.set(title="Centre of the incoherent domain", ylabel="node", ylim=(0, 1.25 * ring.n + 1))
    position.set_yticks([tick for tick in axes["profile"].get_xticks() if 1 <= tick <= ring.n])
    for name in courses:
        mark_the_time(axes[name], history, settle_s, changes)
    for name in courses[1:]:
        axes[name].legend(loc="upper right", ncols=2, fontsize="small")
    return figure


def mark_the_time(axes: Axes, history: History, settle_s: float, changes: Changes) -> None:
    axes.set(xlabel=f"time (s); grey: settling{_mark_upsets(axes, changes)}", xlim=(0, max(history.time_s[-1], 1e-9)))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if axes.images:  # It would hide a shade behind it.
        axes.axvspan(0, settle_s, 0, 0.03, color="0.7")
    else:
        axes.axvspan(0, settle_s, color="0.9", zorder=0)


def _mark_upsets(axes: Axes, changes: Changes) -> str:
    """Returns what the marks mean, for the label of the axis."""
    meanings = []
    for key, style, meaning in (("strength", "dashed", "new strength"), ("kick", "dotted", "kick")):
        if times_s := [change["time_s"] for change in changes if key in change]:
            axes.vlines(times_s, 0, 1, "0.3", linestyle=style, linewidth=0.8, transform=axes.get_xaxis_transform())
            meanings.append(f"{style}: {meaning}")
    return "\n" + "; ".join(meanings) if meanings else ""


def _draw_nodes(axes: dict[str, Axes], analysis: Measures, ring: Ring, cycle_is_known: bool) -> None:
    """The profile, and the last snapshot both along the ring and in the phase plane."""
    profile, snapshot, plane = axes["profile"], axes["snapshot"], axes["plane"]
    nodes, targets = np.arange(1, ring.n + 1), analysis.history.target
    dots: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 4, "linestyle": ""}
    x_name, y_name = (label.replace("$", r"\$") for label in ring.equations.labels)

    profile.plot(nodes, analysis.omega, **dots)
    caveat = "\n(smeared: the target moved)" if len(set(targets[np.isfinite(targets)])) > 1 else ""
    profile.set(title=f"Mean phase velocity{caveat}", ylabel="$\\omega_k$")
    if np.isfinite(analysis.omega).any():
        errors = np.nan_to_num(analysis.omega_error)
        lows, highs = analysis.omega - errors, analysis.omega + errors
        bottom, top = profile.set_ylim(_widened(np.nanmin(lows), np.nanmax(highs), ring, margin=0.08))
        if errors.max() > _VISIBLE_ERROR * (top - bottom):
            profile.vlines(nodes, lows, highs, color=BLUE, linewidth=0.8, alpha=0.6)
            profile.set_ylabel("$\\omega_k$ ± standard error")
    whole_nodes(profile, ring.n)
    profile.ticklabel_format(axis="y", useOffset=False)

    plane.plot(*ring.cycle.points, color="black", linewidth=1, linestyle="-" if cycle_is_known else ":")
    plane.plot(*analysis.snapshot, **dots)
    plane.set(
        title=f"Snapshot and {'uncoupled' if cycle_is_known else 'an assumed'} cycle", xlabel=x_name, ylabel=y_name
    )
    snapshot.plot(nodes, analysis.snapshot[0], **dots)
    snapshot.set(title="Last snapshot", ylabel=x_name, ylim=plane.get_xlim())
    whole_nodes(snapshot, ring.n)


def draw_outputs(axes: Axes, analysis: Measures, symbol: str) -> None:
    history, labels = analysis.history, {"minus": f"{symbol}−", "plus": f"{symbol}+"}
    acting = [each for each in zip(history.gains.T, analysis.outputs, strict=True) if np.isfinite(each[0]).any()]
    for (values, name), color in zip(acting, COLORS, strict=False):
        # In single precision, the rounding errors in the means of a constant gain do not fill the plot.
        axes.plot(
            history.time_s,
            values.astype(np.float32),
            color=color,
            linewidth=0.6,
            alpha=0.8,
            label=labels.get(name, name),
        )
    if analysis.outputs == GAINS:
        axes.set(title="Gains", ylabel=symbol)
    else:
        title = f"The first {len(COLORS)} outputs" if len(acting) > len(COLORS) else "Outputs"
        axes.set(title=title, ylabel="value")


def colour_scale(histories: Sequence[History], ring: Ring) -> tuple[float, float]:
    """Of phase velocities, for maps that are to be compared."""
    known = np.concatenate([history.steady_omega[np.isfinite(history.omega)] for history in histories])
    return _widened(np.percentile(known, 1), np.percentile(known, 99), ring) if len(known) else (0, 1)


def whole_nodes(axes: Axes, n: int) -> None:
    axes.set(xlabel="node", xlim=(0.5, n + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def space_time(axes: Axes, history: History, ring: Ring, scale: tuple[float, float] | None = None) -> None:
    low, high = scale or colour_scale([history], ring)
    end = max(history.time_s[-1] * ring.units_per_s, 1e-9)
    # Each row is repeated sideways, so that smoothing the picture down to size does not blur nodes into each other.
    image = axes.imshow(
        np.repeat(history.steady_omega, max(1, 400 // ring.n), axis=1), origin="lower", aspect="auto", cmap="viridis",
        extent=(0.5, ring.n + 0.5, 0, end), vmin=low, vmax=high,
    )  # fmt: skip
    if not np.isfinite(history.omega).any():
        axes.text(0.5, 0.5, "the run is too short", ha="center", transform=axes.transAxes)
    caveat = "\n(without the nodes' common trend)" if np.ptp(history.ageing) else ""
    axes.set(title=f"Phase velocity over 50 time units{caveat}", ylabel="model time")
    whole_nodes(axes, ring.n)
    axes.figure.colorbar(image, ax=axes, location="bottom", pad=0.01, label="$\\omega_k$", ticks=MaxNLocator(4))


def trims(course: TrimHistory, changes: Changes = ()) -> Figure:
    figure, n = Figure(figsize=(12, 3.4), layout="constrained"), course.trims.shape[1]
    of_trims, of_headroom = figure.subplots(1, 2, sharex=True)
    colors = ScalarMappable(Normalize(0.5, n + 0.5), colormaps["turbo"].resampled(n))
    for k, color in enumerate(colors.to_rgba(np.arange(1.0, n + 1))):
        of_trims.plot(course.time_s, 100 * course.trims[:, k], color=color, linewidth=1)
        of_headroom.plot(course.time_s, 100 * course.headroom[:, k].clip(0), color=color, linewidth=1)
    of_trims.set(title="Trim of each node", ylabel="% of the common frequency")
    of_headroom.set(title="Headroom of each drive; grey: little", ylabel="% of its reach")
    for axes in (of_trims, of_headroom):
        axes.set_xlabel("time (s)" + _mark_upsets(axes, changes))
    of_headroom.axhspan(-2, 100 * LITTLE_HEADROOM, color="0.9", zorder=0)
    of_headroom.set_ylim(-2, 102)
    figure.colorbar(colors, ax=of_headroom, label="node", ticks=MaxNLocator(12, integer=True))
    return figure


def channels(waves: Waves, frequencies_hz: list[float | None]) -> Figure:
    """The first few channels' waves and spectra, and every channel's frequency."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    shapes, spectra, lines = figure.subplots(1, 3)
    known = [each for each in frequencies_hz if each]
    shown = slice(round(8 / min(known) / waves.interval_s) if known else None)
    for name, values in zip(waves.names[:_MOST_CHANNELS_DRAWN], waves.values, strict=False):
        every = math.ceil(len(values[shown]) / _MOST_POINTS)
        shapes.plot(waves.time_s[shown][::every], values[shown][::every], linewidth=0.8, label=name.replace("$", r"\$"))
        power, step = spectrum.power(values)
        firsts = np.unique(np.geomspace(1, max(len(power) - 1, 1), _MOST_POINTS).astype(np.intp))
        relative = np.maximum.reduceat(power, firsts) / (power.max() or 1)
        spectra.loglog(firsts * step / (len(values) * waves.interval_s), np.maximum(relative, 1e-8), linewidth=0.6)
    some = f"the first {_MOST_CHANNELS_DRAWN} channels" if len(waves.names) > _MOST_CHANNELS_DRAWN else "the channels"
    shapes.set(title=f"{'Start' if known else 'Course'} of {some}", xlabel="time (s)", ylabel="value, as in the file")
    shapes.xaxis.set_major_locator(MaxNLocator(4))
    figure.legend(loc="outside lower left", ncols=_MOST_CHANNELS_DRAWN, fontsize="small")
    spectra.set(title="Their spectra", xlabel="frequency (Hz)", ylabel="power, against its peak", ylim=(1e-7, 3))
    lines.plot(
        np.arange(1, len(frequencies_hz) + 1), np.array(frequencies_hz, dtype=float), "o", color=BLUE, markersize=4
    )
    lines.set(title="Frequency", xlabel="channel", ylabel="frequency (Hz)", xlim=(0.5, len(frequencies_hz) + 0.5))
    lines.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    lines.ticklabel_format(axis="y", useOffset=False)
    if known:  # Never so narrow that rounding errors look like detuning.
        half = max(0.58 * np.ptp(known), 5e-4 * max(known))
        lines.set_ylim((min(known) + max(known)) / 2 - half, (min(known) + max(known)) / 2 + half)
    else:
        lines.text(0.5, 0.5, "none", ha="center", transform=lines.transAxes)
        lines.set_yticks([])
    return figure


def timing_histograms(timing: Timing) -> Figure:
    figure = Figure(figsize=(12, 2.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, 4, sharey=True), COLUMNS, strict=True):
        counts, edges_us = timing.counts[name].reshape(-1, 10).sum(axis=1), EDGES_S[::10] * 1e6
        used = np.flatnonzero(counts)
        if len(used) and used[-1]:
            shown = slice(used[0], used[-1] + 1)
            axes.bar(edges_us[shown], counts[shown], np.diff(edges_us)[shown], align="edge", color=BLUE, log=True)
            axes.set(xscale="log", xlim=(edges_us[used[0]] / 3, edges_us[used[-1] + 1] * 3))
            axes.minorticks_off()
        else:
            axes.text(0.5, 0.5, "none", ha="center", transform=axes.transAxes)
            axes.set_xticks([])
        axes.set(xlabel=f"{name.removesuffix('_s')} (µs)", ylabel="ticks" if name == COLUMNS[0] else "")
    return figure


def _widened(low: float, high: float, ring: Ring, margin: float = 0.0) -> tuple[float, float]:
    """A range of phase velocities, never so narrow that the rounding errors of a synchronized ring look like an arc."""
    half = max(high - low, 0.05 * abs(ring.coupling), 1e-5) * (0.5 + margin)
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
    rows = np.linspace(0, run.ticks - 1, max(2, round(duration_s * _FRAMES_PER_S))).astype(int)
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
    now = course.axvline(0, color="white", animated=True)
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
    extent = (0, history.time_s[-1], 0.5, n + 0.5)
    image = axes.imshow(omega.T, origin="lower", aspect="auto", extent=extent, interpolation="nearest", **colours)
    if np.isfinite(history.target).any():
        axes.plot(history.time_s, history.target, color=ORANGE, linewidth=1.5, drawstyle="steps-mid", label="target")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    axes.set(xlabel="time (s)", ylabel="node", yticks=range(1, n + 1, max(1, n // 4)))
    axes.figure.colorbar(image, label="phase velocity", ticks=[low, high]).set_ticklabels(["slow", "fast"])
    return omega, colours
