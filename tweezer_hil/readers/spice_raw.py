"""SPICE's raw files, as text or binary, from ngspice and LTspice. The libraries that read them are under the GPL."""

import re
from pathlib import Path

import numpy as np

from .._support.arrays import Floats
from ..errors import TweezerError
from .table import SPECTRUM, Column, Table, refuse_too_many

MARKS = b"Title:", "Title:".encode("utf-16-le"), "\ufeffTitle:".encode("utf-16-le")
_UNITS = {"time": "s", "voltage": "V", "current": "A", "device_current": "A", "subckt_current": "A"}


def is_raw(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(1 << 16)
    return start.startswith(MARKS) and b"Plotname:" in start.replace(b"\0", b"")


def read_raw(path: Path) -> Table:
    """Its first transient analysis."""
    content, at, spectra = path.read_bytes(), 0, False
    encoding = "latin-1" if content.startswith(MARKS[0]) else "utf-16-le"
    ends = re.compile(
        b"|".join(
            re.escape(f"{word}:{end}".encode(encoding)) for word in ("Binary", "Values") for end in ("\n", "\r\n")
        )
    )
    while found := ends.search(content, at):
        head = content[at : found.start()].decode(encoding, "replace")
        following = content.find("Title:".encode(encoding), found.end())
        at = following if following > 0 else len(content)
        variables = re.findall(r"(?m)^\s+\d+\s+(\S+)\s+(\S+)", head.rpartition("Variables:")[2])
        spectra |= bool(variables and variables[0][1] == "frequency")
        if variables and variables[0][1] == "time":
            body = content[found.end() : at]
            refuse_too_many(len(body) // 8, len(variables))
            binary = found[0].startswith("B".encode(encoding))
            rows = _binary(body, len(variables), head) if binary else _text(body.decode(encoding), len(variables))
            columns = [
                Column(values.copy(), name, _UNITS.get(kind, ""))
                for values, (name, kind) in zip(rows, variables, strict=True)
            ]
            columns[0].values = np.abs(columns[0].values)  # LTspice marks some times with a sign.
            return Table(columns, ["a SPICE raw file"], simulated=True)
    raise TweezerError(SPECTRUM if spectra else "is a SPICE raw file with no transient analysis. Run one with .tran.")


def _text(body: str, count: int) -> Floats:
    numbers = np.array(body.split(), dtype=float)
    return numbers[: len(numbers) - len(numbers) % (count + 1)].reshape(-1, count + 1)[:, 1:].T


def _binary(body: bytes, count: int, head: str) -> list[Floats]:
    """LTspice keeps only the time as a double, unless its flags say otherwise."""
    flags = (re.search(r"(?m)^Flags:(.*)", head) or ["", ""])[1].lower()
    kinds = ["<f8"] + ["<f4" if "forward" in flags and "double" not in flags else "<f8"] * (count - 1)
    row = np.dtype([(str(at), kind) for at, kind in enumerate(kinds)])
    points = len(body) // row.itemsize
    if "fastaccess" in flags:  # One trace after another.
        starts = [points * row.fields[str(at)][1] for at in range(count)]  # type: ignore[index]
        return [
            np.frombuffer(body, kind, points, start).astype(float) for kind, start in zip(kinds, starts, strict=True)
        ]
    rows = np.frombuffer(body, row, points)
    return [rows[str(at)].astype(float) for at in range(count)]
