"""What `analyze` returns for a run."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.files import replace, why_unwritable, write_new
from ..analysis.measures import RunMeasures, measure_stretches, without_nan
from ..analysis.stretches import Course
from ..analysis.timing import COLUMNS
from ..errors import TweezerError
from ..recording.folder import is_of_a_simulation
from ..recording.row import column_of_extra
from ..recording.run import Run
from . import wording
from .nodes import LearntNodes, has_learnt_nodes
from .steps import Steps, as_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Analysis(RunMeasures):
    """What a run's ring or network did. `analyze` makes it, and a notebook shows it with its plot.

    Averages cover the time after settling. If the run ended before that, they cover its second half.

    Attributes
    ----------
    verdict : str
        ``"pinned"``, ``"drifting"``, ``"synchronized"``, ``"incoherent"`` or ``"undecided"``; on a network that
        is no ring also ``"grouped"``.
    reason : str
        Why, in a sentence or two.
    pattern : str or None
        The name of the state, such as ``"chimera"`` or ``"in_phase"``.
    heads : int or None
        A chimera's number of incoherent domains.
    drift : float or None
        The speed of a chimera that travels, in nodes a second.
    omega : ndarray, shape (n,)
        Each node's mean phase velocity, in radians for each unit of model time.
    omega_error : ndarray, shape (n,)
        The standard error of each, against the locked nodes.
    groups : list of list of int
        The sets of nodes that are locked to each other, counted from 1, with the largest first.
    locked : list of dict
        For each of the `groups`: its ``nodes``, its ``frequency_hz``, each node's ``lag`` behind the first in radians,
        and their standard errors ``frequency_error_hz`` and ``lag_error``.
    slipping, diffusing : list of int
        The nodes that gain or lose steadily on the locked ones, and those that only stray from them.
    dead : list of int
        The nodes that stopped oscillating.
    phase_model : dict or None
        The natural frequencies, the kernel and the interaction function that were fitted to the recording. Its keys
        are explained in docs/analysis.md.
    delta_omega : float
        The standard deviation of `omega` over the nodes.
    order : float
        The mean of the order parameter ``|Z|``, from 0 to 1.
    position : float or None
        The centre of the incoherent domain, in nodes that count from 1.
    lifetime_s : float or None
        How long the ring took to fall into the synchrony or disorder in which it ended, in seconds from the last
        change before that, or else from the run's start.
    mean_gains : ndarray, shape (outputs,)
        The mean of each output: by default the gains minus and plus. Gains that act on nothing have NaN.
    rescues : int
        How often synchrony was broken up.
    snapshot : ndarray, shape (2, n)
        The last sample of x and y.
    history : History
        The course of the run in up to 4,000 bins. Its arrays ``time_s``, ``order``, ``position`` and ``target``
        have shape (bins,), ``omega``, ``phase`` and ``local_order`` (bins, n), and ``gains`` (bins, outputs).
    run : Run
        The run itself.
    start_s, end_s : float
        The stretch of the run that was analyzed.
    settings : dict
        Those that held at its start: ``ks``, ``ka``, ``target``, ``law``, ``rescue``, under host coupling ``strength``,
        and each setting of your own law, as ``params.NAME``.

    Examples
    --------
    >>> result = th.analyze(th.run("vdp12", overrides={"loop.duration_s": 2}))
    >>> result.omega.shape
    (12,)
    >>> result.plot().savefig("overview.pdf")
    """

    # As many as a report shows, and none if nothing changed.
    _steps_shown: "Steps[Analysis]" = field(default_factory=Steps, repr=False)

    def __repr__(self) -> str:
        source = f", of {wording.SIMULATED}" if is_of_a_simulation(self.run.meta) else ""
        return wording.in_ascii(super().__repr__()) + source

    @cached_property
    def steps(self) -> "Steps[Analysis]":
        """A list with an `Analysis` for each stretch between changes, whether those were scheduled or commanded.

        It prints as a table. Its ``plot()`` draws the steps against the stepped setting, and its ``summary()`` gives
        the table's rows. A run without changes has one step.
        """
        if self._steps_shown and self._steps_shown[-1].end_s == self.end_s:
            return Steps(self._steps_shown)
        course = Course(self.run, self._given_settle_s)
        stretches = [course.stretch(rows) for rows in course.steps(self._stretch.rows)]
        measured = measure_stretches(course, stretches, self.run.chunks(), self._timing)
        return Steps(Analysis(**vars(measures)) for measures in measured)

    def summary(self) -> dict[str, Any]:
        """All the measures as plain values, as ``tweezer analyze --json`` prints them.

        Returns
        -------
        dict
            Its keys are explained in docs/analysis.md.
        """
        run = self.run
        slots = run.ticks_run + run.missed
        timing = {name: self._timing.percentiles(name) for name in COLUMNS}
        summary = {
            **self.numbers(),
            "stretch_s": None if self._stretch.is_whole else [self.start_s, self.end_s],
            "mean_gains": self.mean_gains.tolist(),
            "outputs": list(self.outputs),
            "ticks": run.ticks,
            "missed": run.missed,
            "dropped": run.dropped,
            "too_old": run.too_old,
            "max_age_s": run.config.max_age_s,
            "ticks_run": run.ticks_run,
            "every": run.config.record.every,
            "rescues": self.rescues,
            "achieved_rate_hz": run.info.rate_hz * ((slots - run.missed) / max(slots, 1)),
            "timing": timing
            | {"lateness_histogram": self._timing.histogram("lateness_s")}
            | {"missed_in_long_gaps": self._timing.missed_in_long_gaps},
            "plant": {**run.info.details, **_last_extras(run)},
            "ended": run.ended,
            "ended_because": run.reason,
            "parked": run.parked,
            "warnings": run.warnings,
            "folder": str(run.folder),
            "simulated": is_of_a_simulation(run.meta),
            "coupled_by": run.config.coupling.by,
            "links": "ring"
            if run.config.coupling.is_the_plain_ring
            else "own ring"
            if run.config.is_a_ring
            else "network",
            **(run.coupling.summary(run.time_s, run.trims, run.strengths) if run.coupling.node_columns else {}),
        }
        return {key: without_nan(value) for key, value in summary.items()}

    def save_report(self, folder: str | os.PathLike[str] | None = None) -> Path:
        """Write report.html, report.png and summary.json.

        Parameters
        ----------
        folder : str or path, optional
            Where to. The default is the run folder, and for a stretch a folder within that, such as
            ``stretch-20-40s``. An earlier report there is replaced.

        Returns
        -------
        Path
            That of report.html.

        Raises
        ------
        TweezerError
            If the folder cannot be used.
        """
        from .pages import render  # Late, because Matplotlib is slow to load.

        folder = self.run.folder if folder is None else Path(folder).expanduser()
        if not self._stretch.is_whole and folder.resolve() == self.run.folder.resolve():  # The whole run's is there.
            folder /= f"stretch-{self.start_s:.7g}-{self.end_s:.7g}s"
        summary = summary_with_steps(self)
        return write_report(folder, *render(self, summary, _about_nodes(self.run), as_html(self._steps_shown)), summary)

    def plot(self, panel: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the space-time plot, the profile of phase velocities, a snapshot, and the course of the run.

        Of a network that is no ring, draw the links, each node's frequency and lag, and the course of the run.

        Parameters
        ----------
        panel : str, optional
            One panel to draw alone, such as ``"space_time"`` or ``"profile"``. docs/figures.md lists them.
        ax : matplotlib.axes.Axes, optional
            Your own axes for that panel. By default it gets a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on. A notebook shows it, and its ``savefig`` writes PDF, SVG or PNG.

        Raises
        ------
        TweezerError
            If there is no such panel. The message lists those that there are.
        """
        from .panels import figure_of_run, one_panel, panels_of_run

        if panel is None and ax is None:
            return figure_of_run(self)
        return one_panel(panels_of_run(self), panel, ax, is_of_a_simulation(self.run.meta))

    def save_animation(self, file: PathLike, *, duration_s: float = 10.0) -> Path:
        """Write the run or its stretch as a short film, with a hand for each node's phase against the mean field.

        Parameters
        ----------
        file : str or path
            A new file whose name ends in .gif.
        duration_s : float, default 10
            How long the film plays, up to 60 seconds.

        Returns
        -------
        Path
            That of the file.

        Raises
        ------
        TweezerError
            If the file exists, or the run is too short.
        """
        from .figures import gif, kind_of

        kind_of(path := Path(file).expanduser(), ["gif"])
        write_new(path, gif(self, duration_s))
        return path

    def _repr_html_(self) -> str:
        from .pages import fit_in_a_cell, in_a_cell

        summary = self.summary()
        rows = wording.measures(summary) + wording.of_the_run(summary)
        lines = [*wording.caveat(summary), self.reason, *wording.imposed(summary), *wording.warnings(summary)]
        return in_a_cell(self.verdict, lines, self.plot(), rows, fit_in_a_cell(summary, self.run.config.ring.f0_hz))


def steps_shown(analysis: Analysis) -> Steps[Analysis]:
    return analysis._steps_shown  # noqa: SLF001


def summary_with_steps(analysis: Analysis) -> dict[str, Any]:
    steps = steps_shown(analysis)
    return analysis.summary() | ({"steps": steps.summary()} if steps else {})


def _about_nodes(run: Run) -> str:
    from .pages import about_nodes, warning

    if not has_learnt_nodes(run):
        return ""
    try:
        nodes = LearntNodes(run)
    except TweezerError as error:  # The rest of the report does not need that file.
        return warning(str(error))
    return about_nodes(nodes, nodes.plot())


def write_report(folder: Path, page: str, picture: bytes, summary: dict[str, Any]) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):  # No waiting would mend that.
            raise OSError("the folder is read-only")
        replace(folder / "summary.json", json.dumps(summary, indent=1).encode())
        replace(folder / "report.png", picture)
        replace(folder / "report.html", page.encode(errors="replace"))
    except OSError as error:
        why = why_unwritable(error, "Try `tweezer analyze` with --report DIR.")
        raise TweezerError(f"cannot write the report to {folder}: {why}") from None
    return folder / "report.html"


def _last_extras(run: Run) -> dict[str, float]:
    columns = {name: column_of_extra(run.config, name, run.steerable) for name in run.info.extras}
    return {name: float(run[column][-1]) for name, column in columns.items() if run.ticks}
