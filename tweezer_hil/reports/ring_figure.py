"""The picture of a ring, in the manner of the paper's Fig. 1. A network's has the same panels over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from .._support.arrays import Floats
from ..analysis.measures import Measures, RunMeasures
from ..config.outputs import GAINS
from ..config.ring import Ring
from .figures import (
    BLUE,
    COLORS,
    ORANGE,
    Changes,
    Figure,
    Panel,
    as_label,
    colour_scale,
    headed,
    in_columns,
    mark_upsets,
    show_at_least,
    space_time,
    whole_nodes,
    widened,
)

_VISIBLE_ERROR = 0.015  # of an axis; a smaller one hides behind its dot
_VISIBLE_GAPS = 0.005  # of a map
_MOST_OBLONG = 3  # the ratio of a cycle's sides up to which x and y get one scale
_MOST_SETTINGS, _SETTING_INCHES = 3, 1.7  # in an overview
_RED, _PALE_RED = "#c62828", "#f6bcbc"
_DOTS: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}


@dataclass(frozen=True)
class Drawing:
    """The panels of one analysis. Each draws on the axes that it is given, and needs no other to be understood."""

    measures: Measures
    ring: Ring
    settle_s: float
    cycle_is_known: bool = True
    changes: Changes = ()
    first_settings: Mapping[str, float] = field(default_factory=dict)  # of those that may be stepped

    def panels(self) -> dict[str, Panel]:
        of_nodes = {"profile": self.profile, "snapshot": self.snapshot, "phase_plane": self.phase_plane}
        return {"space_time": self.space_time, **of_nodes, **self.courses(), "position": self.position} | self.stepped()

    def courses(self) -> dict[str, Panel]:
        return {"order": self.order} | ({"gains": self.gains} if np.isfinite(self.measures.history.gains).any() else {})

    def stepped(self) -> dict[str, Panel]:
        """A panel for each setting that changed."""
        steps = {name: [(0.0, float(value))] for name, value in self.first_settings.items()}
        for change in self.changes:
            values = change | {f"params.{key}": value for key, value in change.get("params", {}).items()}
            for name in values.keys() & steps.keys():
                steps[name].append((change["time_s"], values[name]))
        return {name: partial(self._setting, name, each) for name, each in steps.items() if len(each) > 1}

    def overview(self, title: str) -> Figure:
        of_nodes: list[Panel] = [self.profile, self.snapshot, self.phase_plane]
        return self.beside_the_courses([[self.space_time], of_nodes], [*self.courses().values(), self.position], title)

    def beside_the_courses(self, columns: list[list[Panel]], courses: list[Panel], title: str) -> Figure:
        """The last column is for time, and ends with the settings that were stepped."""
        settings = list(self.stepped().values())[:_MOST_SETTINGS]
        height, title = 7.5 + _SETTING_INCHES * len(settings), f"{title}: {self.measures.verdict}"
        return in_columns([*columns, courses + settings], height, title)

    @property
    def span_s(self) -> tuple[float, float]:
        time_s = self.measures.history.time_s
        start_s = max(time_s[0] - np.ptp(time_s[:2]) / 2, 0)
        return start_s, max(time_s[-1], start_s + 1e-9)

    def over_time(self, axes: Axes, title: str) -> None:
        """Finish a panel whose x is time."""
        axes.set(xlabel="time (s)", xlim=self.span_s)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        # An image would hide a shade behind it.
        shade: dict[str, Any] = {"yrange": (0, 0.03)} if axes.images else {"yrange": (0, 1), "zorder": 0}
        shade["transform"] = axes.get_xaxis_transform()
        if self.settle_s > self.measures.history.time_s[0]:
            axes.broken_barh([(0, self.settle_s)], color="0.88", linewidth=0, label="settling", **shade)
        if rescues := self._rescues():
            axes.broken_barh(rescues, color=_PALE_RED, label="rescue", **shade)
        mark_upsets(axes, self.changes)
        headed(axes, title)

    def _rescues(self) -> list[tuple[float, float]]:
        """When each began, and how long it took."""
        history = self.measures.history
        edges_s = np.array([self.span_s[0], *(history.time_s[1:] + history.time_s[:-1]) / 2, self.span_s[1]])
        switches = np.flatnonzero(np.diff(history.rescuing, prepend=False, append=False))
        return [(start_s, end_s - start_s) for start_s, end_s in edges_s[switches].reshape(-1, 2)]

    def over_the_nodes(self, axes: Axes, title: str) -> None:
        """Finish a panel whose x is the nodes."""
        if dead := [(node - 0.5, 1) for node in self.measures.dead]:
            style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.6", "hatch": "///", "linewidth": 0}
            axes.broken_barh(dead, (0, 1), transform=axes.get_xaxis_transform(), label="dead node", **style)
        whole_nodes(axes, self.ring.n)
        headed(axes, title)

    @property
    def _omega(self) -> str:
        return f"$\\omega_k$ / (2π · {self.ring.f0_hz:.4g} Hz)"

    def _as_node(self, place: Floats) -> Floats:
        """From half a node before the first to half a node after the last, as the axes run."""
        return (place - 0.5) % self.ring.n + 0.5

    def space_time(self, axes: Axes) -> None:
        history = self.measures.history
        image = space_time(axes, history, self.span_s, colour_scale([history], self.ring))
        axes.set(ylabel="time (s)", ylim=self.span_s)
        ticks: dict[str, Any] = {"ticks": MaxNLocator(6, steps=[1, 2, 5]), "format": ScalarFormatter(useOffset=False)}
        axes.figure.colorbar(image, ax=axes, label=f"phase velocity {self._omega}", aspect=40, **ticks)
        if isinstance(self.measures, RunMeasures) and np.isfinite(history.target).any():
            style: dict[str, Any] = {"drawstyle": "steps", "path_effects": [withStroke(linewidth=2.4, foreground="w")]}
            axes.plot(self._as_node(history.target), history.time_s, color=ORANGE, label="target", **style)
        if starts_s := [start_s for start_s, _ in self._rescues()]:
            style = {"transform": axes.get_yaxis_transform(), "clip_on": False, "in_layout": False}
            axes.plot(np.ones(len(starts_s)), starts_s, "<", color=_RED, label="rescue", **style)
        living = np.delete(history.omega, np.array(self.measures.dead, dtype=int) - 1, axis=1)
        if np.isnan(living).sum() > _VISIBLE_GAPS * living.size:
            axes.fill([], [], facecolor="none", edgecolor="0.3", linewidth=0.5, label="no data")
        caveat = "\n(without the nodes' common trend)" if np.ptp(history.ageing) else ""
        self.over_the_nodes(axes, f"Space-time plot{caveat}")

    def profile(self, axes: Axes) -> None:
        omega, targets, nodes = self.measures.omega, self.measures.history.target, np.arange(1, self.ring.n + 1)
        (dots,) = axes.plot(nodes, omega, **_DOTS)
        if np.isfinite(omega).any():
            errors = np.nan_to_num(self.measures.omega_error)
            bottom, top = widened(np.nanmin(omega - errors), np.nanmax(omega + errors), self.ring)
            if errors.max() > _VISIBLE_ERROR * (top - bottom):
                style: dict[str, Any] = {"color": dots.get_color(), "linewidth": 0.8, "alpha": 0.6}
                axes.vlines(nodes, omega - errors, omega + errors, label="± standard error", **style)
            show_at_least(axes, bottom, top)
        axes.set_ylabel(self._omega)
        axes.ticklabel_format(axis="y", useOffset=False)
        caveat = "\n(smeared: the target moved)" if len(set(targets[np.isfinite(targets)])) > 1 else ""
        self.over_the_nodes(axes, f"Mean phase velocity{caveat}")

    @property
    def _variables(self) -> list[str]:
        return [as_label(label) for label in self.ring.equations.labels]

    def snapshot(self, axes: Axes) -> None:
        axes.plot(np.arange(1, self.ring.n + 1), self.measures.snapshot[0], **_DOTS)
        show_at_least(axes, self.ring.cycle.points[0].min(), self.ring.cycle.points[0].max())
        axes.set_ylabel(self._variables[0])
        self.over_the_nodes(axes, "Last snapshot")

    def phase_plane(self, axes: Axes) -> None:
        style, name = ("-", "uncoupled cycle") if self.cycle_is_known else (":", "an assumed cycle")
        axes.plot(*self.measures.snapshot, label="node", zorder=3, **_DOTS)
        closed = np.hstack([self.ring.cycle.points, self.ring.cycle.points[:, :1]])
        axes.plot(*closed, style, color="black", linewidth=1, label=name)
        axes.set(xlabel=self._variables[0], ylabel=self._variables[1])
        sides = np.ptp(self.ring.cycle.points, axis=1)
        if sides.max() < _MOST_OBLONG * sides.min():
            axes.set_aspect("equal")
        headed(axes, "Last snapshot, in the phase plane")

    def order(self, axes: Axes) -> None:
        axes.plot(self.measures.history.time_s, self.measures.history.order, linewidth=0.7)
        axes.set(ylabel="|Z|", ylim=(0, 1.03))
        self.over_time(axes, "Global order")

    def gains(self, axes: Axes) -> None:
        history, outputs, symbol = self.measures.history, self.measures.outputs, self.ring.equations.gain.symbol
        labels = {"minus": f"{symbol}−", "plus": f"{symbol}+"}
        acting = [each for each in zip(history.gains.T, outputs, strict=True) if np.isfinite(each[0]).any()]
        for (values, name), color in zip(acting, COLORS, strict=False):
            label = labels.get(name, name)
            # In single precision, the rounding errors in the means of a constant gain do not fill the plot.
            axes.plot(history.time_s, values.astype(np.float32), color=color, linewidth=0.6, alpha=0.8, label=label)
        axes.set_ylabel(symbol if outputs == GAINS else "value")
        of_outputs = f"The first {len(COLORS)} outputs" if len(acting) > len(COLORS) else "Outputs"
        self.over_time(axes, "Gains" if outputs == GAINS else of_outputs)

    def position(self, axes: Axes) -> None:
        history = self.measures.history
        axes.plot(history.time_s, self._as_node(history.position), ".", color=BLUE, markersize=2, label="centre")
        if np.isfinite(history.target).any():
            label = "target" if isinstance(self.measures, RunMeasures) else "mean"
            axes.plot(history.time_s, self._as_node(history.target), color=ORANGE, linewidth=1, label=label)
        axes.set(ylabel="node", ylim=(0.5, self.ring.n + 0.5))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        self.over_time(axes, "Centre of the incoherent domain")

    def _setting(self, name: str, steps: list[tuple[float, float]], axes: Axes) -> None:
        times_s, values = zip(*steps, strict=True)
        axes.step([*times_s, max(self.span_s[1], times_s[-1])], [*values, values[-1]], where="post")
        axes.set_ylabel(as_label(name))
        self.over_time(axes, f"Steps of {as_label(name)}")
