"""What `analyze` returns for an instrument's files, and for samples in memory."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import Floats
from ..analysis.channels import FoundRing, at_rest
from ..analysis.measures import Measures
from ..errors import TweezerError
from ..readers.waves import Waves
from ..recording.folder import new_folder, refuse_if_used
from . import wording
from .results import PathLike, write_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class FileAnalysis:
    """What an instrument's files or an array hold. `analyze` makes it, and a notebook shows it with its plot.

    Attributes
    ----------
    files : list of Path
        The files that were read. An array or a DataFrame has none.
    channels : list of dict
        For each channel its ``name``, ``unit``, ``frequency_hz``, ``frequency_error_hz``, ``amplitude`` and more.
    read_as : list of str
        How the files were understood, and what was mended in them.

    Examples
    --------
    >>> file = th.export(th.run("vdp12", overrides={"loop.duration_s": 2}), "scope.csv")
    >>> found = th.analyze(file, columns="x*")
    >>> found.values.shape, round(found.channels[0]["frequency_hz"], -1)
    ((2000, 12), 100.0)
    """

    files: list[Path]
    channels: list[dict[str, Any]]
    read_as: list[str]
    _waves: Waves = field(repr=False)
    _found: FoundRing | None = field(repr=False)

    def __repr__(self) -> str:
        return f"FileAnalysis(files={self.files!a}, channels={self.channels!a}, read_as={self.read_as!a})"

    @property
    def time_s(self) -> Floats:
        """The time of each sample in seconds, of shape (samples,)."""
        return self._waves.time_s

    @property
    def values(self) -> Floats:
        """The samples in the file's units, of shape (samples, channels)."""
        return np.column_stack(self._waves.values)

    @property
    def verdict(self) -> str | None:
        """As that of an `Analysis`, or None if the channels are no ring."""
        return self._found.measures.verdict if self._found else None

    @property
    def pattern(self) -> str | None:
        """As that of an `Analysis`, or ``"at_rest"`` if no channel oscillates in the end."""
        if self._found:
            return self._found.measures.pattern
        return "at_rest" if at_rest(self._waves) else None

    @property
    def ring(self) -> Measures | None:
        """The `verdict` and the other measures of an `Analysis`, or None if the channels are no ring.

        A `dead` node keeps its place in each array, with NaN.
        """
        return self._found.measures if self._found else None

    def summary(self) -> dict[str, Any]:
        """All the measures as plain values, as ``tweezer analyze --json`` prints them.

        Returns
        -------
        dict
            Its keys are explained in docs/files.md.
        """
        living = [self.channels[at] for at in self._found.rhythms] if self._found else self.channels
        lines = [each for each in living if each["frequency_hz"]]
        summary = {
            "files": [str(file) for file in self.files],
            "read_as": self.read_as,
            "simulated": self._waves.simulated,
            "samples": len(self.time_s),
            "start_s": float(self.time_s[0]),
            "interval_s": self._waves.interval_s,
            "channels": self.channels,
            "frequency_spread": _spread([each["frequency_hz"] for each in lines]),
            "amplitude_spread": _spread([each["amplitude"] for each in self._alike()]),
            "verdict": self.verdict,
            "pattern": self.pattern,
            "heads": None,
            "drift": None,
            "dead": [],
        }
        if self._found:
            summary |= self._found.measures.numbers() | {"f0_hz": self._found.ring.f0_hz}
        return summary

    def plot(self, panel: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a ring as a run is drawn. Of channels that are no ring, draw the waves and the spectra.

        Parameters
        ----------
        panel : str, optional
            One panel to draw alone, such as ``"space_time"`` or ``"spectra"``. docs/figures.md lists them.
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
        from .panels import figure_of_files, one_panel, panels_of_files

        if panel is None and ax is None:
            return figure_of_files(self.channels, self._waves, self._found)
        return one_panel(panels_of_files(self.channels, self._waves, self._found), panel, ax, self._waves.simulated)

    def _repr_html_(self) -> str:
        from .pages import fit_in_a_cell, in_a_cell

        summary, figure = self.summary(), self.plot()
        rows = (wording.measures(summary) if self._found else []) + wording.channels(summary)
        lines = [*wording.caveat(summary), summary.get("reason", ""), *self.read_as]
        fit = fit_in_a_cell(summary, self._found.ring.f0_hz) if self._found else ""
        return in_a_cell(summary["verdict"] or "no ring", lines, figure, rows, fit)

    def _alike(self) -> list[dict[str, Any]]:
        """Those whose amplitudes can be compared: of one unit, and in a ring the living nodes' x."""
        found = self._found
        channels = [self.channels[at] for at in found.xs if at in found.rhythms] if found else self.channels
        channels = [each for each in channels if each["frequency_hz"]]
        return channels if len({each["unit"] for each in channels}) == 1 else []

    def save_report(self, folder: PathLike | None = None) -> Path:
        """Write report.html, report.png and summary.json.

        Parameters
        ----------
        folder : str or path, optional
            A new or empty folder. By default a new one is made under ``reports/``.

        Returns
        -------
        Path
            That of report.html.

        Raises
        ------
        TweezerError
            If the folder cannot be used.
        """
        from .pages import render_files

        page, picture = render_files(self.summary(), self._waves, self._found)
        try:
            name = self.files[0].stem[:40] if self.files else "array"
            folder = new_folder(Path("reports"), name) if folder is None else Path(folder).expanduser()
        except OSError as error:
            raise TweezerError(f"cannot write the report to reports: {error.strerror}. Try --report DIR.") from None
        refuse_if_used(folder)
        return write_report(folder, page, picture, self.summary())


def _spread(values: list[float]) -> float | None:
    return float(np.std(values) / np.mean(values)) if len(values) > 1 and np.mean(values) else None
