"""The steps of a run's schedule, as a table and as a plot against the stepped key."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import numpy as np

from .._support.arrays import Floats
from ..analysis.digest import Mask
from ..analysis.measures import RunMeasures, without_nan
from ..analysis.verdict import Verdict, seconds
from ..errors import TweezerError, listed
from ..recording.folder import is_of_a_simulation
from . import wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SHOWN = 100  # steps. A schedule may have 100,000, and each takes a moment to analyze.
Step = TypeVar("Step", bound=RunMeasures)
_FORMS = {
    "verdict": "",
    "pattern": "",
    "order": ".3f",
    "delta_omega": ".5f",
    "position": ".2f",
    "lifetime_s": ".4g",
}
_OPTIONAL = ("pattern", "position", "lifetime_s")  # columns that are left out if no step has a value


class Steps(list[Step]):
    """A list with an analysis for each step. It prints as a table, and a notebook shows that with its plot."""

    def __init__(self, steps: Iterable[Step] = (), left_out: int = 0) -> None:
        super().__init__(steps)
        self._left_out = left_out

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return wording.in_ascii("\n".join(lines + self._remarks()))

    def _repr_html_(self) -> str | None:
        from .pages import in_a_cell  # Late, because Matplotlib is slow to load.

        return in_a_cell("Steps", self._remarks(), self.plot(), self._table()) if self else None

    def summary(self) -> list[dict[str, Any]]:
        """A row of plain values for each step, as a DataFrame takes them.

        Returns
        -------
        list of dict
            The step's times, the settings that differ between the steps, and its main measures.
        """
        keys = self._stepped()
        return [
            {"start_s": step.start_s, "end_s": step.end_s}
            | {key: step.settings.get(key) for key in keys}
            | {name: without_nan(getattr(step, name)) for name in (*_FORMS, "reason")}
            for step in self
        ]

    def plot(self, key: str | None = None) -> "Figure":
        """Draw each step's order, its `delta_omega` or position, and its verdict, against a setting.

        Parameters
        ----------
        key : str, optional
            One of the steps' `settings`. The default is the number that changed most often, or else the time.

        Returns
        -------
        matplotlib.figure.Figure
            The way up is drawn solid, and the way down dashed.

        Raises
        ------
        TweezerError
            If there is no such setting.
        """
        from .figures import as_label, headed, in_columns

        settings = self[0].settings if self else {}
        numbers = [name for name, value in settings.items() if not isinstance(value, str | bool)]
        if key is not None and (key := key.removeprefix("control.").removeprefix("coupling.")) not in numbers:
            raise TweezerError(f"the steps have no number {key!r} to be plotted against. They have {listed(numbers)}.")
        key = key or next((name for name in self._stepped() if name in numbers), None)
        along = np.array([step.settings[key] if key else step.start_s for step in self], dtype=float)
        verdicts = [each for each in get_args(Verdict)[::-1] if any(step.verdict == each for step in self)]
        undecided = np.array([step.verdict == "undecided" for step in self], dtype=bool)

        def panel(title: str, values: Sequence[float | None], axes: "Axes", **scale: Any) -> None:
            _draw_ways(axes, along, np.array(values, dtype=float), undecided, key)
            axes.set(xlabel=as_label(key or "start of the step (s)"), **scale)
            headed(axes, title)

        of_order = partial(panel, "Global order", [step.order for step in self], ylabel="|Z|", ylim=(0, 1.05))
        of_domain = partial(panel, "Spread of the speeds", [step.delta_omega for step in self], ylabel="delta_omega")
        if key == "target" and any(positions := [step.position for step in self]):
            of_domain = partial(panel, "Centre of the incoherent domain", positions, ylabel="node")
        of_verdicts = partial(
            panel, "Verdict", [verdicts.index(step.verdict) for step in self], yticks=range(len(verdicts)),
            yticklabels=verdicts, ylabel="verdict", ylim=(-0.5, max(len(verdicts), 1) - 0.5),
        )  # fmt: skip
        simulated = any(is_of_a_simulation(step.run.meta) for step in self[:1])
        return in_columns([[of_order], [of_domain], [of_verdicts]], 3.8, "Simulated steps" if simulated else "")

    def _stepped(self) -> list[str]:
        """The settings that change, with the one that does so most often first."""
        keys = dict.fromkeys(key for step in self for key in step.settings)
        counts = {key: sum(a.settings.get(key) != b.settings.get(key) for a, b in pairwise(self)) for key in keys}
        return sorted((key for key in keys if counts[key]), key=lambda key: -counts[key])

    def _table(self) -> list[list[str]]:
        """A row of names, and one for each step that is shown."""
        rows = self.summary()[:MOST_SHOWN]
        names = [
            name for name in (rows[0] if rows else ())
            if name != "reason" and (name not in _OPTIONAL or any(row[name] is not None for row in rows))
        ]  # fmt: skip
        cells = ([str(at), *(_cell(row[name], _FORMS.get(name)) for name in names)] for at, row in enumerate(rows))
        return [["step", *names], *cells]

    def _remarks(self) -> list[str]:
        remarks = []
        if len({step.verdict for step in self} - {"undecided"}) > 1:
            remarks.append(
                "The steps' verdicts differ, so the verdict and the averages of the whole mix several states."
            )
        if undecided := [at for at, step in enumerate(self[:MOST_SHOWN]) if step.verdict == "undecided"]:
            remarks.append(f"Step {undecided[0]} is undecided. {self[undecided[0]].reason}")
        if unsettled := sum(step._stretch.settled_s >= step.end_s for step in self[:MOST_SHOWN]):  # noqa: SLF001
            remarks.append(
                f"Steps that ended while still settling ({unsettled}) are averaged over their second half. "
                "analysis.settle_s or --settle sets that time."
            )
        if (more := self._left_out + len(self) - MOST_SHOWN) > 0:
            remarks.append(
                f"{more:,} more steps follow from {seconds(self[MOST_SHOWN - 1].end_s)}; Analysis.steps has all."
            )
        return remarks


def as_html(steps: Steps[Step]) -> str:
    """For the report."""
    from .pages import about_steps

    return about_steps(steps._table(), steps._remarks(), steps.plot()) if steps else ""  # noqa: SLF001


def _cell(value: object, form: str | None) -> str:
    if value is None:
        return "-"
    return format(value, form or ".6g") if isinstance(value, float) else str(value)


def _draw_ways(axes: "Axes", along: Floats, values: Floats, undecided: Mask, key: str | None) -> None:
    """The triangles of the way down are the smaller, so that both show where the ways coincide."""
    from .figures import BLUE, ORANGE

    falling = _falling(along)
    ways = [(~falling, BLUE, "^", "-", 10, "way up" if key else "steps"), (falling, ORANGE, "v", "--", 7, "way down")]
    for members, color, marker, line, size, label in ways:
        if not members.any():
            continue
        style: dict[str, Any] = {"color": color, "marker": marker if key else "o", "markersize": size}
        led_to = np.flatnonzero(members[1:]) + 1
        x, y = (np.column_stack([v[led_to - 1], v[led_to], led_to * math.nan]).ravel() for v in (along, values))
        axes.plot(x, y, color=color, linestyle=line, linewidth=1)
        axes.plot(along[members & ~undecided], values[members & ~undecided], linestyle="", label=label, **style)
        axes.plot(along[members & undecided], values[members & undecided], linestyle="", fillstyle="none", **style)
    if undecided.any():
        axes.plot([], [], "^" if key else "o", color="0.3", fillstyle="none", label="undecided")


def _falling(values: Floats) -> Mask:
    """Whether each step belongs to a way down. One that repeats a value keeps the way, and the first takes the next."""
    moves = np.sign(np.diff(values, prepend=values[:1]))
    way, falling = next(filter(None, moves), 1), []
    for move in moves:
        way = move or way
        falling.append(way < 0)
    return np.array(falling, dtype=bool)
