"""Named arrays of any shape as a table: which axis is the time, and which numbers give its step."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import TweezerError
from .table import TIME, Column, DataTable, name_and_unit, refuse_too_many

_STEP = re.compile(r"(?i)dt|ts|tinterval|interval(_s)?|xinc(rement)?|sample_?(interval|period|time)")
_RATE = re.compile(r"(?i)fs|sr|(.*sampl(e|ing)_?)?rate(_hz)?")
_START = re.compile(r"(?i)t0|tstart|xorg")
_MOST_VARIABLES, _LEAST_SAMPLES = 8, 16  # of a node; along an axis that may be the time
_MOST_NODES, _PERIODIC, _APERIODIC = 4096, 0.85, 0.4  # for the shorter axis to be the time


def column_of(values: Any, name: str, unit: str = "") -> Column:
    if values.dtype.kind == "M":
        return Column((values - values[0]) / np.timedelta64(1, "s"), name, "s", is_clock=True)
    name, named_unit = name_and_unit(name) if not re.fullmatch(r".+/\w", name) else (name, "")
    phase = np.unwrap(np.angle(np.nan_to_num(values)).astype(float)) if np.iscomplexobj(values) else None
    return Column(np.array(values.real, dtype=float), name, str(unit) or named_unit, phase=phase)


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names in (("real", "imag"), ("r", "i")):  # as in HDF5
            value = value[value.dtype.names[0]] + 1j * value[value.dtype.names[1]]
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, list):  # of structs
            value = {str(count): item for count, item in enumerate(value, 1) if isinstance(item, Mapping)}
        if isinstance(value, Mapping):
            found |= _flattened(value, f"{prefix}{name}/" if name else prefix)
        elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "iufcM":
            found[prefix + name] = np.squeeze(value)
    return found


def _periodicity(rows: Any) -> float:
    """The usual share of a row's power that lies in one line of two periods or more."""
    rows = np.nan_to_num(np.real(rows[:: math.ceil(len(rows) / 16)]).astype(float))
    power = np.abs(np.fft.rfft((rows - rows.mean(axis=1, keepdims=True)) * np.hanning(rows.shape[1]))) ** 2
    return float(np.median((power[:, 2:-2] + power[:, 3:-1] + power[:, 4:]).max(axis=1) / (power.sum(axis=1) + 1e-300)))


def _time_axis(series: Mapping[str, Any]) -> tuple[int, str]:
    """Its length, and how that was found."""
    largest = max(series.values(), key=lambda array: array.size)
    for name, array in series.items():
        is_a_time = array.ndim == 1 and TIME.fullmatch(name) and not re.search(r"(?i)(^|[ _/])x$", name)
        if is_a_time and largest.ndim > 1 and len(array) in largest.shape:
            return len(array), f", as long as {name}"
    if largest.ndim == 2 and max(largest.shape) > min(largest.shape) >= _LEAST_SAMPLES:
        long = largest if largest.shape[1] > largest.shape[0] else largest.T
        if max(largest.shape) <= _MOST_NODES and _periodicity(long.T) > _PERIODIC and _periodicity(long) < _APERIODIC:
            return min(largest.shape), ", along which the values oscillate"
    return max(max(array.shape) for array in series.values()), ""


def _columns_of(name: str, array: Any, length: int) -> Iterator[Column]:
    rows = np.moveaxis(array, array.shape.index(length), -1)
    if rows.ndim == 1:
        yield column_of(rows, name)
    elif rows.ndim == 2:
        yield from (column_of(values, name and f"{name}{count}") for count, values in enumerate(rows, 1))
    else:
        rows = rows if rows.shape[1] <= rows.shape[0] else rows.transpose(1, 0, 2)
        if rows.shape[1] > _MOST_VARIABLES:
            raise TweezerError(
                f"holds {name or 'an array'} of shape {array.shape}, which looks like a lattice or several runs. Save "
                "one ring as (samples, nodes), or as (samples, nodes, variables)."
            )
        for count, node in enumerate(rows, 1):
            letters = ("x", "y", "z", *(f"v{more}_" for more in range(4, _MOST_VARIABLES + 1)))
            yield from (column_of(values, f"{letter}{count}") for letter, values in zip(letters, node, strict=False))


def of_arrays(variables: Mapping[str, Any], kind: str, objects: Mapping[str, str] = {}) -> DataTable:
    """Single numbers may give the step. `objects` names what only MATLAB can unpack, each with its class."""
    arrays = _flattened(variables)
    series = {name: array for name, array in arrays.items() if 1 <= array.ndim <= 3 and array.size}
    unpacked = ", ".join(f"{name} (a {what})" for name, what in objects.items())
    if objects and not series:
        raise TweezerError(
            f"holds only {unpacked}, which only MATLAB can unpack. Save its times and values as plain arrays, or "
            "export it with writetable or writetimetable."
        )
    if not series:
        raise TweezerError("holds no vector or matrix of numbers. Save the samples as (samples, channels).")
    length, why = _time_axis(series)
    refuse_too_many(sum(array.size for array in series.values()), max(a.size // length for a in series.values()))
    table = DataTable([], [f"{kind}, with time along the axis of {length:,}{why}"])
    for name, array in series.items():
        table.columns += _columns_of(name, array, length) if length in array.shape else []
        if array.ndim == 3:
            table.notes.append(f"{name or 'it'} is taken as time, node and variable")
    fitting = {name for name, array in series.items() if length in array.shape}
    if others := [name for name, array in arrays.items() if array.ndim and name not in fitting]:
        table.notes.append(f"left out for another shape: {', '.join(others)}")
    if objects:
        table.notes.append(f"left out, as only MATLAB can unpack it: {unpacked}")
    if any(column.phase is not None for column in table.columns):
        table.notes.append("complex amplitudes: each channel is the real part, and its phase the argument")
    _take_step_and_start(table, arrays)
    return table


def _take_step_and_start(table: DataTable, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        key = name.rpartition("/")[2]
        if array.ndim == 0 and array.dtype.kind not in "Mc" and math.isfinite(value := float(array)):
            if value > 0 and (_STEP.fullmatch(key) or _RATE.fullmatch(key)):
                table.steps_s.add(value if _STEP.fullmatch(key) else 1 / value)
            table.start_s = value if _START.fullmatch(key) else table.start_s
