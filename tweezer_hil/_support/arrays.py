"""The array type used throughout, and arrays whose rows are records of named floats."""

import numpy as np
from numpy.typing import NDArray

from .records import field_names

Floats = NDArray[np.float64]


def records_of(fields: type, *shape: int) -> Floats:
    """Zeros, with one more axis, the last, for the fields."""
    return np.zeros((*shape, len(field_names(fields))))


def field(fields: type, records: Floats, name: str) -> Floats:
    return records[..., field_names(fields).index(name)]
