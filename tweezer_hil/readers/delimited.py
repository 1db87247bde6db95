"""Delimited text, a megabyte at a time. NumPy parses a stretch of plain numbers; any other goes line by line."""

import datetime
import io
import math
import re
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from .._support.arrays import Floats
from .._support.files import encoding_of
from ..errors import TweezerError
from .layout import Dialect, Rows, as_columns, column_labels, is_setting, learn, says_spectrum, step_and_start
from .table import SPECTRUM, TIME, Column, DataTable, name_and_unit, refuse_too_many

Words = tuple[str, ...]

_STRETCH = 1 << 20
_METADATA = "# metadata: "  # as `export` writes it
_HEADER_LINES = 200  # that are kept from each end of the text above the data, and looked at beside it
_SHEET_ROWS = 20_000  # at a time
_DAY_S = 86400


def read_text(path: Path, decimal: str | None) -> DataTable:
    with path.open("rb") as stream:
        start = stream.read(_STRETCH)
    encoding = encoding_of(start)
    if encoding == "utf-8" and "\ufffd" in start.decode(errors="replace")[:-1]:
        encoding = "cp1252"
    stretches = as_columns(_stretches(path, encoding))
    first = next(stretches, [])
    if sum(line.count("\0") for line in first[:100]) > 10:
        raise TweezerError("is neither text nor a .tdms, .npy, .mat, .h5, .wav, .raw or .xlsx file. Export it as CSV.")
    try:
        return table_of_lines(chain([first], stretches), decimal, encoding)
    except OtherChannels as refusal:
        with suppress(TweezerError):
            texts = tables_in(_stretches(path, encoding), refusal.lead) if refusal.lead else []
            tables = [table_of_lines(_regrouped(text), decimal, encoding) for text in texts]
            if tables and (whole := side_by_side(tables)):
                return whole
        raise


def _regrouped(texts: list[str]) -> Iterator[list[str]]:
    """Pages are too short to learn a dialect from."""
    stream = io.StringIO("\n".join(texts))
    while lines := stream.readlines(_STRETCH):
        yield [line.removesuffix("\n") for line in lines]


def table_of_lines(stretches: Iterator[list[str]], decimal: str | None, encoding: str) -> DataTable:
    first = next(stretches, [])
    reader = _Reader(learn(first, decimal))
    blocks, values = [], 0
    for lines in chain([first], stretches):
        blocks.append(reader.take(lines))
        refuse_too_many(values := values + blocks[-1].size, 0)
    return reader.table(blocks, "Windows-1252" if encoding == "cp1252" else encoding.upper())


def _stretches(path: Path, encoding: str) -> Iterator[list[str]]:
    with path.open(encoding=encoding, errors="replace") as stream:
        while text := stream.read(_STRETCH):
            text += stream.readline()
            if " -> " in text[:1000]:  # A serial monitor puts its clock so before whatever the board sends.
                text = text.replace(" -> ", next((mark for mark in "\t;," if mark in text[-200:]), " "))
            yield text.replace("\ufeff", "").rstrip("\x1a\0").removesuffix("\n").split("\n")


class _Reader:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._above: Rows = []
        self._beside: Rows = []
        self._within: Rows = []
        self._headings: deque[tuple[Words, Words]] = deque(maxlen=3)  # of the lines above the data
        self._metadata = ""
        self._line = self._first_line = self._skipped = self._first_skipped = self._words = 0

    def take(self, lines: list[str]) -> Floats:
        careful = 0
        rows: list[list[float]] = []
        while careful < len(lines) and len(self._beside) < _HEADER_LINES:
            rows += self._row(lines[careful])
            careful += 1
        rest = self._plain(lines[careful:])
        if rest is None:
            rows += [row for line in lines[careful:] for row in self._row(line)]
        block = np.array(rows, dtype=float).reshape(-1, len(self._dialect.places))
        return block if rest is None else np.concatenate([block, rest])

    def _plain(self, lines: list[str]) -> Floats | None:
        dialect = self._dialect
        if dialect.clocks or dialect.delimiter == dialect.decimal:
            return None
        if dialect.keyed and not all(line.startswith(dialect.delimiter) for line in lines):
            return None
        text = "\n".join(lines).replace("∞", "inf")
        if dialect.decimal == ",":
            text = text.replace(".", "?").replace(",", ".")
        try:
            with warnings.catch_warnings(action="ignore"):  # of a stretch without data
                delimiter = None if dialect.delimiter == " " else dialect.delimiter
                block = np.loadtxt(
                    text.split("\n"), float, None, delimiter, usecols=dialect.places, ndmin=2, quotechar='"'
                )
        except ValueError:
            return None
        self._line += len(lines)
        return block

    def _row(self, line: str) -> list[list[float]]:
        """The line's values, if it is one of data."""
        dialect, cells = self._dialect, self._dialect.split(line)
        self._line += 1
        if not any(cells):
            return []
        if len(cells) > dialect.places[-1] and not (dialect.keyed and cells[0]):
            values = dialect.values(cells)
            words = sum(value is None and bool(cells[at]) for at, value in zip(dialect.places, values, strict=True))
            # Among the data, a word after a number stands for a value that is missing.
            among = self._first_line and values[0] is not None and math.isfinite(values[0])
            has_number = any(value is not None and math.isfinite(value) for value in values)
            if (among or not words) and (self._first_line or (has_number and not self._is_numbering(cells))):
                self._first_line, self._words = self._first_line or self._line, self._words + words
                if len(self._beside) < _HEADER_LINES:
                    self._beside.append(["" if at in dialect.places else cell for at, cell in enumerate(cells)])
                return [[math.nan if value is None else value for value in values]]
        self._text(line, cells)
        return []

    def _is_numbering(self, cells: list[str]) -> bool:
        """Such as the 0,1,2 with which a program heads columns that have no names."""
        counting = [[str(count) for count in range(first, first + len(cells))] for first in (0, 1)]
        return self._line == 1 and len(cells) > 2 and (cells in counting or cells == ["", *counting[0][:-1]])

    def _text(self, line: str, cells: list[str]) -> None:
        if line.startswith(_METADATA):
            self._metadata = line.removeprefix(_METADATA)
        lead, names = heading(line)
        if not self._first_line:
            self._headings.append((lead, names))
        elif lead and (lead, names) not in self._headings and any(lead == each for each, _ in self._headings):
            raise OtherChannels(names, self._line - 1, lead)
        if self._dialect.delimiter == " " or len(cells) == 1 < self._dialect.width:
            # A space may also stand within a label, or a header use another delimiter than the data.
            line = re.sub(r"\s+(?=[(\[])", "", line.strip().lstrip("#%").replace('"', "")).strip()
            splits = [re.split(pattern, line) for pattern in (r"\s+", r"\s{2,}|\t", r"\s*[,;]\s*")]
            fitting = (split for split in splits if len(split) == self._dialect.places[-1] + 1)
            cells = [line] if is_setting(line) else next(fitting, splits[-1])
        if not self._first_line:
            self._above.append(cells)
            del self._above[_HEADER_LINES:-_HEADER_LINES]
            return
        self._skipped, self._first_skipped = self._skipped + 1, self._first_skipped or self._line
        if len(self._within) < _HEADER_LINES and cells not in self._within:
            self._within.append(cells)

    def _left_out(self, last_name: str) -> Iterator[str]:
        if self._skipped:
            yield f"{self._skipped:,} line(s) without a row of numbers skipped, first line {self._first_skipped:,}"
        if self._words:
            yield f"{self._words:,} cell(s) of text among the numbers taken as missing"
        named = (row for row in reversed(self._above) if last_name and any(cell.startswith(last_name) for cell in row))
        names, dialect, idle = dict(enumerate(next(named, []))), self._dialect, []
        for at in sorted(set(range(dialect.keyed, dialect.width)) - set(dialect.places)):
            cells = [row[at] for row in self._beside if at < len(row) and row[at]]
            if names.get(at) not in (None, "", last_name) and not is_setting(names[at]):
                idle.append(names[at])
            elif len(cells) > 0.8 * len(self._beside):
                idle.append(f"the column with {cells[0][:30]!r}")
        if idle:
            yield f"left out for holding few numbers or none: {', '.join(idle)}"

    @np.errstate(invalid="ignore")  # Either may hold marks of over-range.
    def _takes_turns(self, times: Floats, values: Floats) -> bool:
        """Whether each time comes twice or more, beside a label that changes or values that zigzag."""
        steps, rows = np.diff(times[:_HEADER_LINES]), self._beside[:6]
        relabelled = len(rows) == 6 and all(map(any, rows)) and rows[0] != rows[1] and rows[0] in rows[2:]
        if len(steps) < 6 or not (steps >= 0).all() or np.mean(steps == 0) <= 0.4:
            return False
        turn, *others = np.unique(np.diff(np.flatnonzero(steps), prepend=-1)).tolist() or [0]
        regular = 1 < turn <= len(steps) // 4 and not others
        return relabelled or (regular and _roughness(values, turn) < 0.5 * _roughness(values, 1))

    def table(self, blocks: list[Floats], encoding: str) -> DataTable:
        dialect = self._dialect
        if not self._first_line:
            raise TweezerError("holds no table of numbers. Export it as CSV.")
        labels = column_labels(self._above, self._beside, dialect)
        names = [name for name, _ in labels]
        again = [name for name, _ in column_labels(self._within, [], dialect)]
        if len(names) > 1 and all(names) and again[0] == names[0] and again != names:
            raise OtherChannels(again[1:], self._first_skipped)
        notes = [f"{encoding} text, {dialect}, data from line {self._first_line}", *self._left_out(names[-1])]
        rows = sum(map(len, blocks))
        if len(labels) > max(50, 2 * rows):
            whole = np.concatenate(blocks)
            named = [row[0] if dialect.places[0] else "" for row in self._beside] + [""] * rows
            columns = [Column(values, *name_and_unit(name)) for values, name in zip(whole, named, strict=False)]
            notes.append("each line is a channel, since the lines are far longer than they are many")
        else:
            columns = [
                Column(np.concatenate([block[:, at] for block in blocks]), *each) for at, each in enumerate(labels)
            ]
            for at in dialect.clocks:
                _as_seconds(columns[dialect.places.index(at)])
        if says_spectrum([*self._above, *self._beside]):
            raise TweezerError(SPECTRUM)
        if _holds_envelopes(columns):
            columns = [replace(c, values=(c.values[: rows - rows % 2 : 2] + c.values[1::2]) / 2) for c in columns]
            notes.append("each time has a row of minima and one of maxima, as from peak detection; their mean is taken")
        elif self._takes_turns(columns[0].values, columns[-1].values):
            raise TweezerError("seems to give its channels a row each. Save them side by side, as columns.")
        steps, start_s = step_and_start([*self._above, *self._beside, *self._within])
        return DataTable(columns, notes, steps, start_s, metadata=self._metadata)


@np.errstate(invalid="ignore")
def _holds_envelopes(columns: list[Column]) -> bool:
    """Whether each time comes twice, with every channel's values in one order, and both rows showing one wave."""
    pairs = len(columns[0].values) // 2
    (times, again), *channels = (each.values[: 2 * pairs].reshape(-1, 2).T for each in columns)
    if pairs < 4 or not channels or not (np.array_equal(times, again) and (np.diff(times) > 0).all()):
        return False
    ordered = all((first <= second).all() for first, second in channels) or all((b <= a).all() for a, b in channels)
    # Two channels that take turns may also keep their order, but then lie further apart than either swings.
    return ordered and all(np.median(np.abs(second - first)) <= np.ptp(first) for first, second in channels)


def _roughness(values: Floats, lag: int) -> float:
    return float(np.median(np.abs(values[lag:] - values[:-lag])))


def _as_seconds(clock: Column) -> None:
    midnights = np.cumsum(np.diff(clock.values, prepend=clock.values[0]) < -_DAY_S / 2)
    clock.values, clock.name, clock.unit = clock.values + _DAY_S * midnights, clock.name or "clock", "s"
    clock.values -= np.fmin.reduce(clock.values)
    clock.is_clock = True


def read_xlsx(path: Path) -> DataTable:
    """An Excel workbook: its largest sheet, read as the text that it would be saved as."""
    from openpyxl import load_workbook

    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):  # of styles that it does not know
        sheets = load_workbook(stream, read_only=True, data_only=True).worksheets
        sheet = max(sheets, key=lambda each: (each.max_row or 1) * (each.max_column or 1))
        lines = ("\t".join(map(_written, row)) for row in sheet.iter_rows(values_only=True))
        table = table_of_lines(iter(lambda: list(islice(lines, _SHEET_ROWS)), []), ".", "")
    which = ", which is its largest" if len(sheets) > 1 else ""
    table.notes[0] = f"the sheet {sheet.title!r} of a workbook{which}"
    return table


def _written(cell: object) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds").replace("T", " ")
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()!r}"
    return "" if cell is None else " ".join(str(cell).split())


class OtherChannels(TweezerError):
    """Tables of other channels lie below, as SPICE prints what does not fit a page. `lead` begins each heading."""

    def __init__(self, names: Iterable[str], line: int, lead: Words = ()) -> None:
        super().__init__(
            f"goes on with other channels ({', '.join(names)}) after line {line:,}. Save all channels side by side, "
            "or each in a file of its own."
        )
        self.lead = lead


def heading(line: str) -> tuple[Words, Words]:
    """Of a line of names: its words up to the time's, and the rest. Both are empty for any other line."""
    words = tuple(re.findall(r'[^\s,;|"]+', line[:10_000].lstrip("*#%")))
    end = next((count for count, word in enumerate(words[:2], 1) if TIME.fullmatch(word)), 0)
    is_names = 0 < end < len(words) and not any(re.match(r"[-+.]?\d", word) for word in words)
    return (words[:end], words[end:]) if is_names else ((), ())


def tables_in(stretches: Iterable[list[str]], lead: Words) -> list[list[str]]:
    """For each heading, all the text below it, in stretches. The first also has what stands above it."""
    texts: dict[Words, list[str]] = {}
    current: list[str] = []
    for lines in stretches:
        start = 0
        for at, line in enumerate(lines):
            if lead[-1] in line and (words := heading(line))[0] == lead:
                current.append("\n".join(lines[start:at]))
                current, start = texts.setdefault(words[1], [] if texts else current), at
        current.append("\n".join(lines[start:]))
    return list(texts.values())


def side_by_side(tables: list[DataTable]) -> DataTable | None:
    """None unless all have the same rows, which their first columns then show."""
    first, columns = tables[0], list(tables[0].columns)
    for table in tables[1:]:
        repeated = [
            ours.name == theirs.name and np.array_equal(ours.values, theirs.values)
            for ours, theirs in zip(first.columns[:2], table.columns, strict=False)
        ]
        times = [at for at, column in enumerate(table.columns[:2]) if TIME.fullmatch(column.name)]
        if not times or not all(repeated[: times[-1] + 1]):
            return None
        columns += table.columns[times[-1] + 1 :]
    notes = [first.notes[0], f"{len(tables)} tables of the same times, one below another, are put side by side"]
    return DataTable(columns, notes, first.steps_s, first.start_s)
