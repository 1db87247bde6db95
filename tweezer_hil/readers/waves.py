"""One or several files as channels on one even time base."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .._support.files import is_denial, patiently
from ..errors import TweezerError, explain, listed
from . import binary
from .delimited import read_text, read_xlsx
from .table import LARGEST_BYTES, OVER_RANGE, Column, DataTable, refuse_too_many, seconds_in
from .timebase import Series, timed

_SIGNATURES: dict[bytes, Callable[[Path], DataTable]] = {
    b"\x93NUMPY": binary.read_npy, b"TDSm": binary.read_tdms, b"MATLAB 7.3": binary.read_hdf5,
    b"MATLAB 5.0 MAT": binary.read_mat, b"\x89HDF": binary.read_hdf5, b"RIFF": binary.read_wav,
    b"RIFX": binary.read_wav, b"RF64": binary.read_wav,
}  # fmt: skip
_PHASE_NAME = re.compile(r"(?i)(.*[ _/])?(theta|phi|psi|phase|angle|θ|φ|ϕ)s?[ _]?\d*")
_LEAST_RING, _LEAST_TURNS = 4, 2
_LEAST_SAMPLES, _MOST_LOOKED_AT = 8, 20_000  # of a column that may hold phases
_NEARLY_A_TURN, _OVER_A_TURN = 0.9, 1.01  # between which a wrapped phase's span lies
_JUMPS_ONE_WAY, _STEPS_ONE_WAY, _CLIMB = 0.9, 0.95, 0.8  # shares of a phase's jumps, steps and span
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


class _Channel(NamedTuple):
    name: str
    column: Column
    time_s: Floats


def read(
    paths: Sequence[Path], interval_s: float | None, columns: Sequence[str] | None, time_unit: str | None,
    decimal: str | None,
) -> Waves:  # fmt: skip
    _check_options(interval_s, time_unit, decimal)
    notes, paths = [], list(paths)
    if paths == sorted(paths) != (counted := sorted(paths, key=_by_its_numbers)):
        paths, notes = counted, ["the files are taken in the order of their numbers, with 10 after 9"]
    found: list[tuple[Path, Series, Floats]] = []
    simulated, metadata = False, []
    for path in paths:
        try:
            table = _table(path, decimal)
            series, base = timed(table, interval_s, seconds_in(time_unit or ""))
            found += [(path, each, base) for each in series]
            refuse_too_many(sum(len(each.column.values) for _, each, _ in found), len(found))
        except TweezerError as error:
            raise TweezerError(f"{path} {error}") from None
        simulated |= table.simulated
        metadata.append(table.metadata)
        notes += [f"{path.name}: {note}" if len(paths) > 1 else note for note in table.notes]
    if len(paths) > 1:
        notes.append("the files are taken as channels that were recorded together")

    channels = _channels(found, paths, columns, bool(interval_s), notes)
    take_phases([each.column for each in channels], notes)
    time_s, values, patched = _on_one_base(channels, notes)
    names, units = [each.name for each in channels], [each.column.unit for each in channels]
    return Waves(time_s, values, names, units, patched, notes, _phases_at(time_s, channels), simulated, tuple(metadata))


def _check_options(interval_s: float | None, time_unit: str | None, decimal: str | None) -> None:
    if interval_s is not None and not 1e-18 < interval_s < 1e12:
        raise TweezerError(f"--interval should be a number of seconds above 0, not {interval_s}")
    if time_unit is not None and not seconds_in(time_unit):
        raise TweezerError(f"--time-unit should be ps, ns, us, ms, s, min, h or d, not {time_unit!r}")
    if decimal not in (None, ".", ","):
        raise TweezerError(f"--decimal should be . or , and not {decimal!r}")


def _channels(
    found: list[tuple[Path, Series, Floats]], paths: list[Path], wanted: Sequence[str] | None, step_given: bool,
    notes: list[str],
) -> list[_Channel]:  # fmt: skip
    names, channels = _names(found, len(paths) > 1), []
    for at in dict.fromkeys(_chosen(wanted, names) if wanted else _by_default(names, notes)):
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


def _table(path: Path, decimal: str | None) -> DataTable:
    try:
        if path.stat().st_size > LARGEST_BYTES:
            raise TweezerError(
                f"is larger than {LARGEST_BYTES // 10**9} GB. Save a shorter stretch, or at a lower rate."
            )
        # Waiting helps only if the file's own permissions are not the obstacle.
        start = patiently(lambda: _start_of(path)) if os.access(path, os.R_OK) else _start_of(path)
    except OSError as error:
        held = is_denial(error) and os.access(path, os.R_OK)
        remedy = "If another program has it open, close it there" if held else "Name a file or a run folder"
        raise TweezerError(f"cannot be read: {error.strerror}. {remedy}.") from None
    by_suffix = {".mat": binary.read_mat, ".npz": binary.read_npy} if b"\0" in start else {}
    if start.startswith(b"PK\x03\x04"):
        by_suffix |= {".xlsx": read_xlsx, ".xlsm": read_xlsx}
    if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".ods"):
        raise TweezerError("is a spreadsheet of an old or another kind, or has a password. Save it as .xlsx or CSV.")
    reader = next(
        (each for mark, each in _SIGNATURES.items() if start.startswith(mark)), by_suffix.get(path.suffix.lower())
    )
    if reader is None and start.startswith(binary.RAW_MARKS) and binary.is_raw(path):
        reader = binary.read_raw
    if reader is None:
        return read_text(path, decimal)
    try:
        return reader(path)
    except TweezerError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise TweezerError(
            f"is damaged, is still being written, or holds more than plain numbers ({explain(error)}). If its "
            "recorder has it open, close it there. Otherwise save it again."
        ) from None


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


def _by_default(names: list[str], notes: list[str]) -> list[int]:
    """Everything; but beside a ring's x1, x2..., only its y1, y2..."""
    nodes = [at for at, name in enumerate(names) if re.fullmatch(r"[xy]\d+", name)]
    if len(nodes) < _LEAST_RING or len(names) - len(nodes) < 2:
        return list(range(len(names)))
    notes.append("only the columns x1, x2... and y1, y2... are taken (else: --columns)")
    return nodes


def _chosen(wanted: Sequence[str], names: list[str]) -> list[int]:
    chosen: list[int] = []
    for word in filter(None, map(str.strip, wanted)):
        places = [at for at, name in enumerate(names) if name == word]
        places = places or [at for at, name in enumerate(names) if fnmatchcase(name.lower(), word.lower())]
        if not places and (span := re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", word)):
            first, last = int(span[1]) - 1, int(span[2] or span[1]) - 1
            if min(first, last) >= 0 and max(first, last) < len(names):
                places = list(range(first, last + 1) if last >= first else range(first, last - 1, -1))
        if not places:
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


def _turn_of(column: Column) -> float | None:
    """A whole turn in the column's unit, if its values keep going round. It is negative if they are unwrapped."""
    values, named = column.values, bool(_PHASE_NAME.fullmatch(column.name) or re.match(r"(?i)rad|deg|°$", column.unit))
    start, in_degrees = values[:_MOST_LOOKED_AT], re.match(r"(?i)deg|°", column.unit)
    if not (named or column.unit == "") or len(values) < _LEAST_SAMPLES or not np.isfinite(span := np.ptp(start)):
        return None
    for turn in (360.0,) if in_degrees else (math.tau, 360.0):
        if _NEARLY_A_TURN * turn < span < _OVER_A_TURN * turn:  # Unlike a wave, a wrapped phase jumps back by a turn.
            steps = np.diff(start)
            jumps = np.sign(steps[np.abs(steps) > turn / 2])
            rest = steps[np.abs(steps) <= turn / 2]
            one_way = abs(jumps.sum()) >= max(_LEAST_TURNS, _JUMPS_ONE_WAY * len(jumps))
            if one_way and (named or np.mean(np.sign(rest) == -np.sign(jumps.sum())) > _STEPS_ONE_WAY):
                return turn
    climbs = abs(values[-1] - values[0]) > max(_CLIMB * np.ptp(values), _LEAST_TURNS * math.tau)
    return (-360.0 if in_degrees else -math.tau) if climbs else None


def take_phases(columns: list[Column], notes: list[str]) -> None:
    """Channels that hold phases, wrapped or not, become their cosines and keep their phases.

    A ring's phases may also stand still, in a frame that turns with them; so most of them decide for all.
    """
    named = all(_PHASE_NAME.fullmatch(column.name) for column in columns)
    if (len(columns) < _LEAST_RING and not named) or any(column.phase is not None for column in columns):
        return
    found = [turn for column in columns if (turn := _turn_of(column))]
    if not found or not (named or len(found) == len(columns)):
        return
    wrapped, turn = max(found) > 0, max(map(abs, found))
    for column in columns:
        angles = _bridged(column.values) * (math.tau / turn)
        column.phase = np.unwrap(angles) if wrapped else angles
        column.values, column.unit = np.cos(column.phase), ""
    kind = f"{'wrapped' if wrapped else 'unwrapped'} phases in {'degrees' if turn == 360 else 'radians'}"
    notes.append(f"{kind}: each channel is its phase's cosine")


def _bridged(values: Floats) -> Floats:
    """A missing phase stays at the last one."""
    known = np.isfinite(values)
    return np.nan_to_num(values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))])
