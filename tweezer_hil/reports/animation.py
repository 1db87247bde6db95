"""A run as a short film for a talk: the ring beside its space-time plot."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from scipy.ndimage import uniform_filter1d

from .._support.arrays import Floats
from ..analysis.measures import RunMeasures
from ..errors import TweezerError
from ..recording.folder import is_of_a_simulation
from .figures import ORANGE, Figure, colour_scale

_FRAMES_PER_S, _LONGEST_S, _MOST_HANDS = 10, 60, 100


def _on_the_circle(node: Floats, n: int) -> Floats:
    """Node 1 is at the top, and the numbers run clockwise."""
    angle = math.tau * (node - 1) / n
    return np.array([np.sin(angle), np.cos(angle)])


def gif(analysis: RunMeasures, duration_s: float) -> bytes:
    run, history, n = analysis.run, analysis.history, analysis.run.config.ring.n
    if not 0 < duration_s <= _LONGEST_S:
        raise TweezerError(f"an animation lasts more than 0 s and at most {_LONGEST_S} s, not {duration_s:g} s")
    if not np.isfinite(history.omega).any():
        raise TweezerError(f"{run.folder} is too short to animate. Record ten periods or more.")
    rows = np.linspace(0, run.ticks - 1, max(2, round(duration_s * _FRAMES_PER_S))).astype(int)
    low, high = colour_scale([history], run.coupling.ring)
    omega = uniform_filter1d(np.nan_to_num(history.omega, nan=low), max(1, len(history.omega) // 30), axis=0)
    low, high = low + 0.1 * (high - low), max(float(np.percentile(omega, 98)), (low + high) / 2)
    colours = {"cmap": "viridis", "vmin": low, "vmax": high}

    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    canvas: Any = FigureCanvasAgg(figure)
    ring, course = figure.subplots(1, 2, width_ratios=[1, 1.35])
    places, radius = _on_the_circle(np.arange(1.0, n + 1), n), min(0.2, 2.8 / n)
    ring.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal")
    ring.axis("off")
    if is_of_a_simulation(run.meta):
        course.set_title("simulated", loc="left", fontsize="medium")
    dots = ring.scatter(*places, s=max(150 * radius, 2) ** 2, c=omega[0], animated=True, **colours)
    (hands,) = ring.plot([], [], color="white", linewidth=1.5, animated=True, visible=n <= _MOST_HANDS)
    (target,) = ring.plot([], [], color=ORANGE, linewidth=4, solid_capstyle="round", animated=True)
    clock = ring.text(0, 0, "", ha="center", va="center", fontsize=12, animated=True)
    for node in range(1, n + 1, max(1, n // 4)):
        ring.text(*(0.68 * places[:, node - 1]), str(node), ha="center", va="center", color="0.4")

    extent = (0, history.time_s[-1], 0.5, n + 0.5)
    image = course.imshow(omega.T, origin="lower", aspect="auto", extent=extent, interpolation="nearest", **colours)
    course.plot(history.time_s, history.target, color=ORANGE, linewidth=1.5, drawstyle="steps-mid", label="target")
    course.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderpad=0)
    course.set(xlabel="time (s)", ylabel="node", yticks=range(1, n + 1, max(1, n // 4)))
    figure.colorbar(image, label="phase velocity", ticks=[low, high]).set_ticklabels(["slow", "fast"])
    now = course.axvline(0, color="white", animated=True)
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []

    x, y, times_s, targets = run.x[rows], run.y[rows], run.time_s[rows], run["target"][rows]
    for phasors, time_s, aim in zip(np.nan_to_num(x + 1j * y), times_s, targets, strict=True):
        ahead = np.angle(phasors * np.exp(1j * np.angle(phasors)).mean().conj())  # of the mean field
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

    # With one palette, each frame stores only what has changed.
    palette, stream = frames[len(frames) // 2].quantize(128, Image.Quantize.MAXCOVERAGE), io.BytesIO()
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(stream, "GIF", save_all=True, append_images=others, duration=1000 // _FRAMES_PER_S, loop=0)
    return stream.getvalue()
