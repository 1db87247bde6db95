"""A square matrix from a file, as people save one. What could be read in two ways is refused."""

import csv
import io
import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import decode
from ..errors import explain

Cells = list[list[str]]

_LARGEST_BYTES = 16 << 20  # also when unpacked
_MOST_LINES = 1000  # rows or columns; room for titles, labels and blank cells
_COUNTING_BY_CHANCE = 3  # So many entries of a matrix may well be 1, 2, 3.
_WORDS = {"": 0.0, "true": 1.0, "false": 0.0, "na": np.nan}
_ENDS_OF_LINKS = {"source", "target"}, {"from", "to"}
_COMMENT = re.compile(r"(?m)^[ \t]*(?:[#%]|//|```).*|(?<=\s)(?:# |% +[^\W\d]).*")  # but not Excel's #N/A, or 50 %
_BRACKETS = re.compile(
    r"(?s)(?:\w++\s*+=\s*+)?(?:(?:np\.|numpy\.)?(?:array|matrix)\(\s*+)?\[(.*)\](?:,\s*+dtype=[\w.]++)?\s*+\)?;?"
)
_AS_CSV = "Save the matrix alone, as CSV"
_LINKS = (
    "looks like a list of links. Give n rows of n numbers, where row k holds what node k receives from each node. If "
    "it is such a matrix, label its rows and columns"
)


class _Refused(ValueError):
    """Its text goes on from the file's name."""


def read_matrix(path: Path) -> list[list[Any]]:
    """Raises ValueError. The entries are not yet known to be finite, or the size to be right."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of a workbook's styles and MATLAB's objects
            return _matrix_in(_content(path))
    except _Refused as refusal:
        raise ValueError(f"{path} {refusal}") from None
    except Exception as error:  # Each library has its own for a damaged file.
        raise ValueError(f"{path} cannot be read ({explain(error)}). {_AS_CSV}") from None


def _content(path: Path) -> bytes:
    if not path.is_file():
        fault = "is no file" if path.exists() else "does not exist"
        notepad = f" There is a {path.name}.txt: rename it." if Path(f"{path}.txt").exists() else ""
        raise _Refused(f"{fault}.{notepad} Name a matrix's file, relative to the config, or give the numbers")
    _refuse_size(path.stat().st_size)
    try:
        return path.read_bytes()
    except OSError as error:
        raise _Refused(f"cannot be opened: {error.strerror}. Close it in other programs, or use a copy") from None


def _refuse_size(size: int, most: int = _LARGEST_BYTES) -> None:
    if size > most:
        raise _Refused("is far too large for a matrix with one row and one column for each node. Is it the right file?")


def _matrix_in(raw: bytes) -> list[list[Any]]:
    if raw.startswith(b"\x93NUMPY"):
        if b"'|O'" in raw.partition(b"\n")[0]:
            raise _Refused("holds pickled objects, which could run code. Save an array of numbers with numpy.save")
        return _rows_of(np.load(io.BytesIO(raw), allow_pickle=False))
    if raw.startswith(b"MATLAB 5"):
        return _rows_of(_matlabs(raw))
    if raw.startswith(b"MATLAB 7"):
        raise _Refused("is in MATLAB's format 7.3. Save it with the option -v7, or with writematrix")
    if raw.startswith(b"\x80"):
        raise _Refused("is a pickle, which could run code and is never opened. Save it with numpy.save, or as CSV")
    if not raw.startswith(b"PK\x03\x04"):
        return _numbers(_cells_of_text(decode(raw)))
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _refuse_size(sum(part.file_size for part in archive.infolist()))
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return _numbers(_cells_of_workbook(raw))
        if len(names) == 1 and names[0].endswith(".npy"):
            return _matrix_in(archive.read(names[0]))
    raise _Refused(f"is neither an Excel workbook nor a single NumPy array. {_AS_CSV}")


def _rows_of(array: Any) -> list[list[Any]]:
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise _Refused(f"holds {array.dtype.name} of shape {array.shape}. Save n by n real numbers")
    _refuse_size(max(array.shape), _MOST_LINES)
    if array.shape[0] != array.shape[1]:
        raise _not_square([list(map(str, row)) for row in array.tolist()])
    return list(array.astype(float).tolist())


def _matlabs(raw: bytes) -> Any:
    from scipy.io import loadmat, whosmat

    stream: Any = io.BytesIO(raw)  # SciPy's stubs know only paths.
    sizes = {name: max(shape) for name, shape, _ in whosmat(stream) if len(shape) == 2 and min(shape) > 1}
    if len(sizes) != 1:
        raise _Refused(f"holds {len(sizes)} matrices. Save one alone, as with save('links.mat', 'W')")
    ((name, size),) = sizes.items()
    _refuse_size(size, _MOST_LINES)
    matrix = loadmat(stream, variable_names=[name])[name]
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _cells_of_workbook(raw: bytes) -> Cells:
    from openpyxl import load_workbook

    def sheets(values: bool) -> list[Cells]:
        found = []
        for sheet in load_workbook(io.BytesIO(raw), read_only=True, data_only=values, keep_links=False).worksheets:
            sheet.reset_dimensions()  # The size that it states includes cells that only have a format.
            rows = islice(sheet.iter_rows(values_only=True), _MOST_LINES + 1)
            found.append([_trimmed(["" if cell is None else str(cell).strip() for cell in row]) for row in rows])
        return found

    filled = [(shown, typed) for shown, typed in zip(sheets(True), sheets(False), strict=True) if any(typed)]
    if len(filled) != 1:
        raise _Refused(f"has {len(filled)} sheets with something on them. {_AS_CSV}")
    ((shown, typed),) = filled
    if not any(shown) or _count_of_cells(shown) < _count_of_cells(typed):
        raise _Refused(f"has formulas without a value. {_AS_CSV}")
    width = max(map(len, shown))
    _refuse_size(width, _MOST_LINES)
    return [row + [""] * (width - len(row)) for row in shown]


def _count_of_cells(rows: Cells) -> int:
    return sum(len(row) - row.count("") for row in rows)


def _cells_of_text(text: str) -> Cells:
    if "\0" in text:
        raise _Refused("is not text, .xlsx, .npy or .mat. Save it as one of those")
    text = _COMMENT.sub("", text.translate({0x2212: "-", 0x2013: "-", 0xA0: " "}))
    if inside := _BRACKETS.fullmatch(text.strip()):
        body = inside[1]
        texts = body.split("]") if "[" in body else re.split(r"[;\n]", re.sub(r"\.\.\. *\n", " ", body))
        _refuse_size(len(texts), _MOST_LINES)
        return [cells for row in texts if (cells := re.findall(r"[^\s,\[]+", row))]
    lines = [line for line in text.split("\n") if line.strip(" ")]
    _refuse_size(len(lines), _MOST_LINES)
    if not lines:
        return []
    if len(lines) == 2 and all(re.fullmatch(r"-?\d+,\d+;", line) for line in lines):
        raise _Refused("may have decimal commas and a blank last column. Fill that, or remove the semicolons")
    if stated := re.match(r'(?i)"?sep=(.)', lines[0]):
        separator, lines = stated[1], lines[1:]
    else:
        if not any(";" in line.rstrip()[:-1] for line in lines):  # As in MATLAB, they then end the rows.
            lines = [line.rstrip(" ;") for line in lines]
        separator = _separator(lines)
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    if separator != "," and _lacks_its_corner(rows):  # Among commas, one more cell may be a decimal part.
        rows[0].insert(0, "")
    return rows


def _lacks_its_corner(rows: Cells) -> bool:
    """R and text parted by spaces leave out the blank cell where the labels of the rows and the columns meet."""
    if not rows or len(rows[0]) != len(rows) - 1 or any(len(row) != len(rows) for row in rows[1:]):
        return False
    return all(_are_names(edge) or _count_nodes(edge) for edge in (rows[0], [row[0] for row in rows[1:]]))


def _separator(lines: list[str]) -> str:
    """By the last line that holds anything, which is no title. Beside any other separator a comma is a decimal one."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    if ";" in last:
        return ";"
    if "\t" in last and ",\t" not in last:
        return "\t"
    return "," if "," in last and not re.search(r"\d +[-+]?\d", last) else " "


def _number(cell: str) -> float | None:
    try:
        return _WORDS[cell.lower()] if cell.lower() in _WORDS else float(cell.replace(",", ".").replace("_", "?"))
    except ValueError:
        return None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((count for count, cell in enumerate(cells, 1) if cell), default=0)]


def _are_names(cells: list[str]) -> bool:
    return bool(cells) and all(_number(cell) is None for cell in cells)


def _count_nodes(cells: list[str], *, in_order: bool = True) -> bool:
    """Whether they are the numbers of the nodes, from 0 or from 1."""
    numbers = [number for cell in cells if cell and (number := _number(cell)) is not None]
    counts = [list(range(first, first + len(cells))) for first in (0, 1)]
    return len(cells) > 1 and (numbers if in_order else sorted(numbers)) in counts


def _numbers(rows: Cells) -> list[list[Any]]:
    widest = max(map(len, rows), default=0)
    _refuse_size(max(len(rows), widest), _MOST_LINES)
    while rows and _is_a_title(rows[0], widest):
        rows = rows[1:]
    if len(rows) < 2 or not any(map(any, rows)):
        raise _Refused("holds no matrix. Give a line of numbers for each node")
    header, body = _header_and_body(rows)
    names_the_ends = any(ends <= {name.lower() for name in header} for ends in _ENDS_OF_LINKS)
    if names_the_ends or (_nodes_linked(body) and _are_names(body[0][:2])):
        raise _Refused(_LINKS)
    labels = _row_labels(header, body)
    cells = _squared([row[1:] for row in body] if labels else body)
    for k, row in enumerate(cells, 1):
        for j, cell in enumerate(row, 1):
            if _number(cell) is None:
                raise _Refused(f"has {cell!r:.40} in row {k}, column {j}. Write a plain number, and 0 for no link")
    if all(any(mark in cell for row in cells for cell in row) for mark in ",."):
        raise _Refused("has numbers with commas and numbers with points. Use one decimal mark, and none for thousands")
    matrix = [[_number(cell) for cell in row] for row in cells]
    if header and labels:
        _refuse_disorder(header[-len(labels) :], labels)
    elif len(_nodes_linked(body)) == len(matrix) and any(row[k] for k, row in enumerate(matrix)):
        raise _Refused(_LINKS)
    return matrix


def _is_a_title(row: list[str], widest: int) -> bool:
    words = _trimmed(row)
    return _are_names(words) and (len(words) == 1 or len(row) < widest - 1)


def _header_and_body(rows: Cells) -> tuple[list[str], Cells]:
    """A header is names, or else the nodes' numbers above as many rows."""
    filled = [row for row in rows if any(row)]
    top, body = _trimmed(filled[0]), rows[rows.index(filled[0]) + 1 :]
    if _are_names(top if top[0] else top[1:]):
        return top, body
    for below in (body, filled[1:]):
        fits = len(top) == len(below) and all(len(_trimmed(row)) <= len(top) + 1 for row in below)
        # Blanks at the end of the first row are entries, if other rows have blanks for no link.
        is_whole = len(filled[0]) <= len(below) or all(all(row[: len(top)]) for row in below)
        if fits and is_whole and _count_nodes(top):
            return top, below
        left = [row[0] for row in below if row]
        if _are_names(left) and len(top) == len(left) + 1 and _count_nodes(top[1:]):
            return top, below
        in_order = len(left) < _COUNTING_BY_CHANCE
        if len(top) == len(left) + 1 and all(_count_nodes(edge, in_order=in_order) for edge in (top[1:], left)):
            if not top[0] or _are_names(top[:1]):
                return top, below
            if len(left) > _COUNTING_BY_CHANCE:
                raise _Refused(
                    "has the nodes' numbers in its first row and column. If they are labels, empty the first cell. If "
                    "they are entries, add labels"
                )
    return [], rows


def _row_labels(header: list[str], body: Cells) -> list[str]:
    rows = [row for row in body if any(row)]
    left = [row[0] for row in rows]
    if _are_names(left) or (header and not header[0] and all(left)):
        return left
    longest = max(map(len, [header, *map(_trimmed, rows)]))
    has_zeros = any(cell and _number(cell) == 0 for row in rows for cell in row[1:])
    if longest <= len(left) < min(map(len, rows), default=0) and _count_nodes(left) and not has_zeros:
        raise _Refused("may have labels in its first column and a blank last one. Write 0 for no link")
    if longest != len(left) + 1 or not _count_nodes(left, in_order=not header):
        return []
    # With no label above them, two rows that begin with 0 and 1 more likely lack a third, or have decimal commas.
    return left if len(header) > len(left) or (not header and len(left) > 2) else []


def _refuse_disorder(above: list[str], beside: list[str]) -> None:
    shuffled = any(_count_nodes(each, in_order=False) and not _count_nodes(each) for each in (above, beside))
    if shuffled or (above != beside and sorted(above) == sorted(beside)):
        raise _Refused("has its labels out of order. Sort both the rows and the columns by the nodes")


def _squared(rows: Cells) -> Cells:
    """Without the blank cells that lie outside the matrix. Those inside it are no link."""
    filled = [row for row in rows if any(row)]
    height, width = len(_trimmed(["".join(row) for row in rows])), max(map(len, map(_trimmed, rows)), default=0)
    for candidate in (rows, filled, rows[: max(height, width)]):
        if len(candidate) >= max(width, 1) and all(len(row) >= len(candidate) for row in candidate):
            return [row[: len(candidate)] for row in candidate]
    raise _not_square(filled)


def _nodes_linked(rows: Cells) -> set[str]:
    """If the rows could be a list of links, each with perhaps a weight and a delay: the nodes that they name."""
    links = [tuple(cell.removesuffix(".0") for cell in row[:2]) for row in rows if 2 <= len(_trimmed(row)) <= 4]
    nodes = {node for link in links for node in link}
    if len(set(links)) < len(rows) or any(sender == receiver for sender, receiver in links):
        return set()
    return nodes if _count_nodes(list(nodes), in_order=False) or _are_names(list(nodes)) else set()


def _not_square(rows: Cells) -> _Refused:
    if _nodes_linked(rows):
        return _Refused(_LINKS)
    k, odd = next(((k, row) for k, row in enumerate(rows, 1) if len(row) != len(rows)), (1, []))
    if len(odd) < len(rows):
        remedy = "Write 0 for no link, and remove any row that is no node's"
    elif all(re.fullmatch(r"-?\d*", cell) for cell in odd):
        remedy = "If its numbers have decimal commas, part them by semicolons"
    else:
        remedy = "Remove whatever is not part of it"
    return _Refused(f"has {len(rows)} rows, but row {k} has {len(odd)} entries. It should be n by n. {remedy}")
