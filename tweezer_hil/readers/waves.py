"""One or several files as channels on one even time base."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .._support.files import is_denial, patiently
from ..errors import TweezerError, explain, listed
from . import binary
from .delimited import read_text
from .memory import of_samples
from .phases import PHASE_NAME, TURNS, goes_round, take_phases
from .table import LARGEST_BYTES, LEAST_RING, OVER_RANGE, Column, DataTable, places_of, refuse_too_many, seconds_in
from .timebase import Series, timed
from .workbook import read_xlsx

_OF_ARRAYS = {
    b"\x93NUMPY": binary.read_npy, b"MATLAB 7.3": binary.read_hdf5, b"MATLAB 5.0 MAT": binary.read_mat,
    b"\x89HDF": binary.read_hdf5,
}  # fmt: skip
_OF_CHANNELS = {b"TDSm": binary.read_tdms, b"RIFF": binary.read_wav, b"RIFX": binary.read_wav, b"RF64": binary.read_wav}
_AS_FINE, _EVEN, _SAME_TIMES = 1.01, 0.05, 0.1  # a ratio of steps; a share of a step; of half a step


@dataclass(frozen=True)
class Waves:
    time_s: Floats  # evenly spaced
    values: list[Floats]  # for each channel, finite
    names: list[str]
    units: list[str]
    patched: list[int]  # how many samples of each were missing or over range
    notes: list[str]  # how the files were read
    phases: list[Floats] | None = None  # for each channel, unwrapped, if the file gave them
    simulated: bool = False  # by the word of any of the files
    metadata: tuple[str, ...] = ()  # of each file, as `export` writes it

    @property
    def interval_s(self) -> float:
        return float(self.time_s[-1] - self.time_s[0]) / (len(self.time_s) - 1)

    def between(self, start_s: float | None, end_s: float | None) -> "Waves":
        """From the first sample at or after `start_s`, to the last before `end_s`."""
        ends_s = np.array([-np.inf if start_s is None else start_s, np.inf if end_s is None else end_s])
        kept = slice(*np.searchsorted(self.time_s, ends_s - _EVEN * self.interval_s))
        if len(time_s := self.time_s[kept]) < 2:
            raise TweezerError(
                f"the samples were taken from {self.time_s[0]:.10g} to {self.time_s[-1]:.10g} s, and fewer than two "
                "lie in that stretch. Give one within those times."
            )
        note = f"only the stretch from {time_s[0]:.10g} to {time_s[-1]:.10g} s is taken, and times count from its start"
        values, phases = [each[kept] for each in self.values], self.phases and [each[kept] for each in self.phases]
        return replace(self, time_s=time_s, values=values, phases=phases, notes=[*self.notes, note])


class _Channel(NamedTuple):
    name: str
    column: Column
    time_s: Floats


def read(
    paths: Sequence[Path], interval_s: float | None, columns: Sequence[str] | None, time_unit: str | None,
    decimal: str | None, *, time_column: str | None = None, phases: str | None = None, channels_in: str | None = None,
    samples: object = None,
) -> Waves:  # fmt: skip
    """With `samples` that are in memory, the one path is only what messages call them."""
    _check_options(interval_s, time_unit, decimal, phases, channels_in)
    notes, paths = [], list(paths)
    if paths == sorted(paths) != (counted := sorted(paths, key=_by_its_numbers)):
        paths, notes = counted, ["the files are taken in the order of their numbers, with 10 after 9"]
    found: list[tuple[Path, Series, Floats]] = []
    simulated, metadata, value_count, channel_count = False, [], 0, 0
    for path in paths:
        try:
            table = _table(path, decimal, channels_in) if samples is None else of_samples(samples, channels_in)
            series, base = timed(table, interval_s, seconds_in(time_unit or ""), time_column)
            found += [(path, each, base) for each in series]
            value_count += len(series) * len(base)
            channel_count += sum(each.time_s is not None for each in series)
            refuse_too_many(value_count, channel_count)
        except TweezerError as error:
            raise TweezerError(f"{path} {error}") from None
        simulated |= table.simulated
        metadata.append(table.metadata)
        notes += [f"{path.name}: {note}" if len(paths) > 1 else note for note in table.notes]
    if len(paths) > 1:
        notes.append("the files are taken as channels that were recorded together")

    channels = _channels(found, paths, columns, bool(interval_s), notes)
    try:
        take_phases([each.column for each in channels], phases, notes)
    except TweezerError as error:
        raise TweezerError(f"{paths[0]} {error} Its channels are {listed(each.name for each in channels)}.") from None
    time_s, values, patched = _on_one_base(channels, notes)
    names, units = [each.name for each in channels], [each.column.unit for each in channels]
    unwrapped = None if phases == "none" else _phases_at(time_s, channels)
    return Waves(time_s, values, names, units, patched, notes, unwrapped, simulated, tuple(metadata))


def _check_options(
    interval_s: float | None, time_unit: str | None, decimal: str | None, phases: str | None, channels_in: str | None
) -> None:
    if interval_s is not None and not 1e-18 < interval_s < 1e12:
        raise TweezerError(f"--interval should be a number of seconds above 0, not {interval_s}")
    if time_unit is not None and not seconds_in(time_unit):
        raise TweezerError(f"--time-unit should be ps, ns, us, ms, s, min, h or d, not {time_unit!r}")
    if decimal not in (None, ".", ","):
        raise TweezerError(f"--decimal should be . or , and not {decimal!r}")
    if phases not in (None, "none", *TURNS):
        raise TweezerError(f"--phases should be rad, deg, turns or none, not {phases!r}")
    if channels_in not in (None, "rows", "columns"):
        raise TweezerError(f"--channels-in should be rows or columns, not {channels_in!r}")


def _channels(
    found: list[tuple[Path, Series, Floats]], paths: list[Path], wanted: Sequence[str] | None, step_given: bool,
    notes: list[str],
) -> list[_Channel]:  # fmt: skip
    names, channels = _names(found, len(paths) > 1), []
    for at in dict.fromkeys(
        _chosen(wanted, names) if wanted else _by_default(names, [each for _, each, _ in found], notes)
    ):
        _, series, base = found[at]
        # A column that only rises is a channel after all, if it is asked for and the step is given.
        time_s = base if series.guessed and step_given and wanted else series.time_s
        if time_s is not None:
            channels.append(_Channel(names[at], series.column, time_s))
    if not channels:
        raise TweezerError(f"{paths[0]} has a time, but no channel beside it. Its columns are {listed(names)}.")
    return channels


def _phases_at(time_s: Floats, channels: list[_Channel]) -> list[Floats] | None:
    """None unless the files gave every channel's."""
    phases = []
    for _, column, own_s in channels:
        if column.phase is None:
            return None
        known = np.isfinite(own_s)
        phases.append(np.interp(time_s, own_s[known], column.phase[known]))
    return phases


def _table(path: Path, decimal: str | None, channels_in: str | None) -> DataTable:
    try:
        if path.stat().st_size > LARGEST_BYTES:
            raise TweezerError(
                f"is larger than {LARGEST_BYTES // 10**9} GB, which is the limit. Save a shorter stretch, or at a "
                "lower rate."
            )
        # Waiting helps only if the file's own permissions are not the obstacle.
        start = patiently(lambda: _start_of(path)) if os.access(path, os.R_OK) else _start_of(path)
    except OSError as error:
        held = is_denial(error) and os.access(path, os.R_OK)
        remedy = "If another program has it open, close it there" if held else "Name a file or a run folder"
        raise TweezerError(f"cannot be read: {error.strerror}. {remedy}.") from None
    if (reader := _reader_of(path, start, channels_in)) is None:
        return read_text(path, decimal, channels_in)
    try:
        return reader(path)
    except (TweezerError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own.
        raise TweezerError(
            f"is damaged, is still being written, or holds more than plain numbers ({explain(error)}). If its "
            "recorder has it open, close it there. Otherwise save it again."
        ) from None


def _reader_of(path: Path, start: bytes, channels_in: str | None) -> Callable[[Path], DataTable] | None:
    """None for text."""
    suffix, is_zip = path.suffix.lower(), start.startswith(b"PK\x03\x04")
    if start.startswith(b"\xd0\xcf\x11\xe0") or (is_zip and suffix == ".ods"):
        raise TweezerError("is a spreadsheet of an old or another kind, or has a password. Save it as .xlsx or CSV.")
    if of_channels := _OF_CHANNELS.get(start[:4]):
        return of_channels
    by_suffix = {".mat": binary.read_mat, ".npz": binary.read_npy} if b"\0" in start else {}
    by_suffix |= {".xlsx": read_xlsx, ".xlsm": read_xlsx} if is_zip else {}
    if reader := next((each for mark, each in _OF_ARRAYS.items() if start.startswith(mark)), by_suffix.get(suffix)):
        return partial(reader, channels_in=channels_in)
    return binary.read_raw if start.startswith(binary.RAW_MARKS) and binary.is_raw(path) else None


def _start_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(16)


def _by_its_numbers(path: Path) -> list[tuple[int, str]]:
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(path))]


def _names(found: list[tuple[Path, Series, Floats]], several: bool) -> list[str]:
    names = ["".join(filter(str.isprintable, each.column.name))[:100] for _, each, _ in found]
    alike = Counter(names)
    for at, (path, _, _) in enumerate(found):
        if several and (alike[names[at]] > 1 or not names[at]):
            names[at] = f"{path.stem} {names[at]}".strip()
    alike = Counter(names)
    return [name if name and alike[name] == 1 else f"{name or 'column'} {at}" for at, name in enumerate(names, 1)]


def _by_default(names: list[str], series: list[Series], notes: list[str]) -> list[int]:
    """Everything; but beside a ring's x1, x2..., only its y1, y2...; and beside its phases, nothing."""
    nodes = [at for at, name in enumerate(names) if re.fullmatch(r"[xy]\d+", name)]
    if len(nodes) >= LEAST_RING and len(names) - len(nodes) > 1:
        notes.append("only the columns x1, x2... and y1, y2... are taken (else: --columns)")
        return nodes
    channels = [at for at, each in enumerate(series) if each.time_s is not None]
    nodes = [at for at in channels if PHASE_NAME.fullmatch(series[at].column.name)]
    numbered = [at for at in nodes if re.search(r"\d\W?$", series[at].column.name)]  # unlike the mean phase, psi
    nodes = numbered if len(numbered) > 1 else nodes
    enough = len(nodes) >= LEAST_RING or 2 * len(nodes) > len(channels)
    if enough and len(nodes) < len(channels) and any(goes_round(series[at].column) for at in nodes):
        others = listed(names[at] for at in sorted(set(channels) - set(nodes)))
        notes.append(f"only the phases are taken, and not {others} (else: --columns)")
        return nodes
    return list(range(len(names)))


def _chosen(wanted: Sequence[str], names: list[str]) -> list[int]:
    chosen: list[int] = []
    # So that a long list does not search all the names for each of its words.
    known = {str(at + 1): at for at in range(len(names))} | {name: at for at, name in enumerate(names)}
    for word in filter(None, map(str.strip, wanted)):
        if not (places := [known[word]] if word in known else places_of(word, names)):
            raise TweezerError(f"--columns: there is no {word!r}. Counted from 1, the columns are {listed(names)}.")
        chosen += places
    return chosen


def _common_base(channels: list[_Channel]) -> tuple[str, Floats, NDArray[np.bool_], float]:
    """The finest channel's name and times; those of them that all channels cover; and half its step."""
    spans = []
    for _, column, time_s in channels:
        if (held := np.isfinite(time_s) & ~np.isnan(column.values)).any():
            spans.append(time_s[held][[0, -1]])
    steps = np.array([np.ptp(time_s[np.isfinite(time_s)]) / max(len(time_s) - 1, 1) for _, _, time_s in channels])
    finest, _, base = channels[(steps < _AS_FINE * steps.min()).argmax()]
    base = base[np.isfinite(base)]
    slack = 0.5 * float(base[-1] - base[0]) / max(len(base) - 1, 1) if len(base) else 0
    first_s, last_s = max((span[0] for span in spans), default=0), min((span[1] for span in spans), default=0)
    inside = (base >= first_s - slack) & (base <= last_s + slack)
    if inside.sum() < 2 or last_s <= first_s:
        raise TweezerError("the channels have fewer than two samples in common. Name those of one recording.")
    return finest, base, inside, slack


def _on_one_base(channels: list[_Channel], notes: list[str]) -> tuple[Floats, list[Floats], list[int]]:
    """Even times, each channel's values at them, and how many of its samples had to be patched."""
    finest, base, inside, slack = _common_base(channels)
    if not inside.all():
        notes.append(f"{len(base) - inside.sum():,} row(s) at the ends left out, where not every channel has a value")
    base = base[inside]
    even = np.linspace(base[0], base[-1], len(base))
    steps = np.diff(base)
    is_even = np.abs(base - even).max() < _EVEN * (even[1] - even[0])
    if not is_even:
        notes.append(f"steps from {steps.min():.3g} to {steps.max():.3g} s, so resampled at their mean")

    resampled, patched, shifted = [], [], []
    for name, column, time_s in channels:
        known = np.isfinite(time_s)
        values, time_s = column.values[known], time_s[known]
        np.multiply(values, np.inf, out=values, where=np.abs(values) > OVER_RANGE)
        patched.append(int(np.count_nonzero(~np.isfinite(values[(time_s >= base[0]) & (time_s <= base[-1])]))))
        values = _patched(values, time_s)
        same_base = len(time_s) == len(inside) and np.abs(time_s[inside] - base).max() <= _SAME_TIMES * slack
        if not same_base:
            shifted.append(name)
        resampled.append(values[inside] if same_base and is_even else np.interp(even, time_s, values))
    if shifted:
        notes.append(f"resampled at the times of {finest}: {listed(shifted)}")
    if any(patched):
        counts = listed([f"{count:,} in {each.name}" for count, each in zip(patched, channels, strict=True) if count])
        notes.append(f"samples over range (set to the extreme) or missing (bridged): {counts}")
    return even, resampled, patched


def _patched(values: Floats, time_s: Floats) -> Floats:
    """What is over range is set to the extreme, and what is missing is bridged."""
    finite = values[np.isfinite(values)]
    values = np.clip(values, finite.min(), finite.max()) if len(finite) else np.zeros(len(values))
    if (missing := np.isnan(values)).any():
        values[missing] = np.interp(time_s[missing], time_s[~missing], values[~missing])
    return values
