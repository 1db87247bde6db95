"""`runs`, and the rows that it returns."""

from __future__ import annotations  # so that help() shows the types by their short names

import os
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import optional
from ..recording.catalogue import Row, catalogue
from .run_table import as_html, as_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from ..recording.run import RunSource


def runs(folder: RunSource = "runs", *more: RunSource) -> RunRows:
    """List the runs in a folder and in the folders below it, the oldest first. It reads none of their samples.

    Parameters
    ----------
    folder : str, path or Run, default "runs"
        A folder that holds runs, or one run.
    *more : str, path or Run
        Further ones.

    Returns
    -------
    RunRows
        A row for each run, also for one that cannot be opened.

    Raises
    ------
    TweezerError
        If there is no such folder.

    Examples
    --------
    >>> for ks in (0.3, 1.0):
    ...     _ = th.run("vdp12", f"tuesday/ks-{ks}", overrides={"control.ks": ks, "loop.duration_s": 1})
    >>> [row["control.ks"] for row in th.runs("tuesday")]
    [0.3, 1.0]
    """
    folders = [each if isinstance(each, str | os.PathLike) else each.folder for each in (folder, *more)]
    return RunRows(catalogue([Path(each).expanduser() for each in folders]))


class RunRows(list[Row]):
    """Recorded runs: a plain list of dicts, which a notebook shows as a table. A slice of it is `RunRows` too.

    Each row has the run's ``folder``, which `Run` and `analyze` take, ``started`` as local ISO 8601 text, ``ended``,
    ``reason``, ``simulated``, the texts of its ``notes``, and the dotted keys in which the runs' configs differ.
    ``verdict``, ``pattern``, ``order``, ``delta_omega``, ``position`` and ``lifetime_s`` are those of its last report,
    or None. If a run cannot be opened, ``ended`` is ``"unreadable"``.

    Parameters
    ----------
    rows : iterable of dict, default ()
        The rows. `runs` makes them; give some of them here to show or plot only those.

    Examples
    --------
    >>> first, second = (th.run(preset, overrides={"loop.duration_s": 1}) for preset in ("vdp12", "vdp24"))
    >>> rows = th.runs(first, second)
    >>> rows.to_pandas()["ring.n"].tolist()
    [12, 24]
    >>> rows.plot().savefig("both.pdf")
    """

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        super().__init__(rows)

    def __getitem__(self, index: Any) -> Any:
        chosen = super().__getitem__(index)
        return RunRows(chosen) if isinstance(index, slice) else chosen

    def __repr__(self) -> str:
        return as_text(self).encode("ascii", "backslashreplace").decode()  # It has to print in any Windows pipe.

    def _repr_html_(self) -> str:
        return as_html(self)

    def plot(self) -> Figure:
        """Analyze up to 20 runs, and draw their frequency profiles and their order over time in one figure.

        A run that cannot be analyzed is left out, with a warning.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its ``savefig`` writes PDF, SVG or PNG.

        Raises
        ------
        TweezerError
            If there are more runs than that, or none.
        """
        from .comparison_figure import comparison_figure

        return comparison_figure(self)

    def to_pandas(self) -> pandas.DataFrame:
        """Make a table of the rows.

        Returns
        -------
        pandas.DataFrame
            A row for each run. ``started`` holds dates and times, on this computer's clock.

        Raises
        ------
        TweezerError
            If pandas is not installed.
        """
        rows = [row | {"started": _on_the_clock(row["started"])} for row in self]
        return optional("pandas").DataFrame(rows)


def _on_the_clock(started: str | None) -> datetime | None:
    """Without its offset, since pandas has no column for dates of both summer and winter time."""
    return datetime.fromisoformat(started).replace(tzinfo=None) if started else None
