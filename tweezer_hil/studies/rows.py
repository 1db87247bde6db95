"""What a sweep returns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ..errors import optional
from ..reports.wording import in_ascii
from .grid import cells_of
from .point import Row

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


class SweepRows(list[Row]):
    """The runs of a sweep: a plain list of dicts, which a notebook shows with its plot.

    Each row has the swept keys, ``seed``, the columns of results.csv such as ``verdict`` and ``delta_omega``, and
    ``omega``, the list of the nodes' phase velocities. The ``folder`` of a run on the rig is its full path.

    Parameters
    ----------
    rows : iterable of dict, default ()
        The rows. `sweep` makes them; give some of them here to plot only those.
    over : list of str, default ()
        The keys that were swept.

    Examples
    --------
    >>> rows = th.sweep("vdp12", {"control.ks": [0.3, 0.5, 1]}, "ks", seeds=2)
    >>> len(rows), rows.to_xarray()["omega"].shape
    (6, (3, 2, 12))
    """

    def __init__(self, rows: Iterable[Row] = (), over: Sequence[str] = ()) -> None:
        super().__init__(rows)
        self._over = [[key.strip() for key in name.split(",")] for name in over]

    def __repr__(self) -> str:
        return in_ascii(super().__repr__())

    def plot(self) -> "Figure":
        """Draw the share of runs that were pinned, and delta_omega: as lines over one key, or as maps over two.

        For a network that holds no chimera, the order takes the place of that share. Of seeds alone, draw each run's
        verdict and delta_omega, and any lifetimes.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its ``savefig`` writes PDF, SVG or PNG.
        """
        from .plots import sweep_figure

        return sweep_figure(self, [keys[0] for keys in self._over])

    def to_pandas(self) -> "pandas.DataFrame":
        """Make a table of the rows.

        Returns
        -------
        pandas.DataFrame
            A row for each run.

        Raises
        ------
        TweezerError
            If pandas is not installed.
        """
        return optional("pandas").DataFrame(list(self))

    def to_xarray(self) -> "xarray.Dataset":
        """Make labelled arrays of the rows.

        Returns
        -------
        xarray.Dataset
            Each measure over the swept keys and ``seed``, and ``omega`` over ``node`` too. What did not run is NaN.

        Raises
        ------
        TweezerError
            If xarray is not installed.
        """
        optional("xarray")
        frame, keys = self.to_pandas(), [key for keys in self._over for key in keys]
        frame = frame.assign(**{key: cells_of(self, key) for key in (*keys, "groups") if key in frame})
        dimensions = [*(key for key in keys if not key.endswith(".seed")), "seed"]
        frame = frame.drop_duplicates(dimensions).set_index(dimensions)
        omega = frame.pop("omega").map(lambda values: values or [None]).explode().astype(float).to_frame()
        omega["node"] = omega.groupby(dimensions).cumcount() + 1
        return frame.to_xarray().merge(
            omega.set_index("node", append=True).to_xarray(), compat="override", join="outer"
        )

    def _repr_html_(self) -> str | None:
        from ..reports.pages import in_a_cell

        if not self:
            return None
        counts = Counter(row["verdict"] for row in self).most_common()
        caveat = ["They are simulations, not measurements."] if any(row.get("simulated", True) for row in self) else []
        return in_a_cell(f"{len(self):,} runs", caveat, self.plot(), counts)
