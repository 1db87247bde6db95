"""An array or a DataFrame as the table that a file of the same numbers would give."""

import math
import sys
from typing import Any

import numpy as np

from ..errors import TweezerError, listed
from .arrays import column_of, of_arrays
from .table import MOST_COLUMNS, Column, DataTable, refuse_shapes

_WANTED = "Give numbers of shape (samples, channels)."


def is_a_frame(samples: object) -> bool:
    pandas = sys.modules.get("pandas")  # Whoever has one has loaded it.
    return pandas is not None and isinstance(samples, pandas.DataFrame | pandas.Series)


def of_samples(samples: Any, channels_in: str | None) -> DataTable:
    """The columns are copies."""
    if is_a_frame(samples):
        frame = samples.to_frame(samples.name or "") if samples.ndim == 1 else samples
        return _of_a_frame(frame.T if channels_in == "rows" else frame)
    try:
        array = np.asanyarray(samples)
    except (ValueError, TypeError):
        raise TweezerError(f"has rows of different lengths or kinds. {_WANTED}") from None
    if array.dtype.kind not in "iufc" and not array.dtype.names:
        raise TweezerError(f"holds values of the type {array.dtype}. {_WANTED}")
    if not 1 <= array.squeeze().ndim <= 3 or not array.size:
        raise TweezerError(f"has the shape {array.shape}. {_WANTED}")
    refuse_shapes([array.shape])
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names:
        array = np.where(np.ma.getmaskarray(array), math.nan, array.data)
    return of_arrays({"": np.asarray(array)}, "an array", channels_in)


def _of_a_frame(frame: Any) -> DataTable:
    if len(frame) < 2 or frame.shape[1] > MOST_COLUMNS:
        raise TweezerError(f"has the shape {frame.shape}. {_WANTED} If each row is a channel, give --channels-in rows.")
    table, units, others = DataTable([], ["a DataFrame"]), frame.attrs.get("units"), []
    for label, series in frame.items():
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        if column := _column(series.infer_objects(), name, units.get(label, "") if isinstance(units, dict) else ""):
            table.columns.append(column)
        else:
            others.append(name)
    if not table.columns:
        raise TweezerError(f"has no column of numbers. {_WANTED}")
    if others:
        table.notes.append(f"left out, since they hold no numbers: {listed(others)}")
    # Whole numbers without a name only label the rows.
    index = frame.index
    if (index.name or index.dtype.kind in "fmM") and (time := _column(index.to_series(), str(index.name or "time"))):
        table.columns.insert(0, time)
        table.notes.append("its index counts as column 1")
    return table


def _column(series: Any, name: str, unit: str = "") -> Column | None:
    kind = series.dtype.kind
    if kind in "mM":
        since = series - series.min() if kind == "M" else series
        return Column(np.array(since.dt.total_seconds(), dtype=float), name, "s", is_clock=True)
    if kind not in "iufc":
        return None
    return column_of(series.to_numpy(complex if kind == "c" else float, na_value=math.nan), name, unit)
