"""Which panels an analysis has, and its figures: the overview, or one panel by its name."""

from functools import partial
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.channels import FoundRing
from ..analysis.measures import RunMeasures
from ..errors import TweezerError
from ..readers.waves import Waves
from ..recording.folder import is_of_a_simulation
from . import figures
from .figures import Panel
from .fit_figure import fit_panels
from .network_figure import network_overview, network_panels
from .ring_figure import Drawing

_ALONE_INCHES = {"width": 5.5, "height": 4.2}


def _drawing_of_run(analysis: RunMeasures) -> Drawing:
    run, settle_s = analysis.run, analysis._averaged_from_s  # noqa: SLF001
    settings = {key: value for key, value in analysis.settings.items() if key not in ("target", "law", "rescue")}
    changes = [change for change in run.changes if analysis.start_s < change["time_s"] < analysis.end_s]
    return Drawing(analysis, run.coupling.ring, settle_s, analysis.model_fits, changes, settings)


def _drawing_of_files(found: FoundRing) -> Drawing:
    return Drawing(found.measures, found.ring, found.settle_s, found.from_config)


def figure_of_run(analysis: RunMeasures) -> figures.Figure:
    run, drawing = analysis.run, _drawing_of_run(analysis)
    title = f"{drawing.ring.model.rpartition(':')[2]}, N = {drawing.ring.n}"
    if not run.config.coupling.network:
        title += f", R = {drawing.ring.r}"
    if is_of_a_simulation(run.meta):
        title += ", simulated"
    return drawing.overview(title) if run.config.is_a_ring else network_overview(analysis, drawing, title)


def figure_of_files(channels: list[dict[str, Any]], waves: Waves, found: FoundRing | None) -> figures.Figure:
    if found:
        return _drawing_of_files(found).overview(f"N = {found.ring.n}{', simulated' if waves.simulated else ''}")
    columns = [[panel] for panel in panels_of_files(channels, waves, None).values()]
    return figures.in_columns(columns, 3.8, "Simulated channels" if waves.simulated else "")


def panels_of_run(analysis: RunMeasures) -> dict[str, Panel]:
    run, drawing = analysis.run, _drawing_of_run(analysis)
    panels = drawing.panels()
    if not run.config.is_a_ring:
        del panels["position"]
    if not run.config.coupling.is_the_plain_ring:
        panels |= network_panels(analysis, drawing)
    panels |= fit_panels(analysis.numbers(), run.config.ring.f0_hz)
    if run.trims.size:
        course = run.coupling.trim_history(run.time_s, run.trims, run.strengths)
        panels["trims"] = partial(figures.draw_trims, course, drawing.changes)
        panels["headroom"] = partial(figures.draw_headroom, course, drawing.changes)
    return panels


def panels_of_files(channels: list[dict[str, Any]], waves: Waves, found: FoundRing | None) -> dict[str, Panel]:
    of_channels = figures.channel_panels(waves, [each["frequency_hz"] for each in channels])
    if not found:
        return of_channels
    return _drawing_of_files(found).panels() | fit_panels(found.measures.numbers(), found.ring.f0_hz) | of_channels


def one_panel(panels: dict[str, Panel], name: object, axes: object, simulated: bool) -> Figure:
    """On the user's axes if there are any. Returns the figure that holds it."""
    draw = panels.get(name.replace("-", "_"), panels.get(name)) if isinstance(name, str) else None
    if draw is None:
        cause = f"this analysis has no panel {name!r}" if isinstance(name, str) else "name a panel first"
        raise TweezerError(
            f'{cause}. Its panels are {", ".join(panels)}; for example, plot("{next(iter(panels))}", ax=ax).'
        )
    if axes is None:
        return figures.in_columns([[draw]], title="Simulated" if simulated else "", **_ALONE_INCHES)
    if not isinstance(axes, Axes):
        raise TweezerError(
            f"ax should be one Matplotlib Axes, not a {type(axes).__name__}. Of several, give one: axes[0]."
        )
    draw(axes)
    return axes.figure.figure  # not a subfigure, which cannot be saved
