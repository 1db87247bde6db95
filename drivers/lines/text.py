"""From a device's bytes to rows of numbers, and from outputs to a line in the device's own style."""

import math
import re
from collections.abc import Iterable

import numpy as np

LONGEST_LINE = 1 << 16  # bytes; 512 numbers at full precision take a fifth of it
_DIGITS, _MOST_DECIMALS = 7, 18  # that an output is sent with
_SHOWN = 60  # bytes of a line, in a message
_BOM = b"\xef\xbb\xbf"
_AS_SPACES = bytes.maketrans(b",;[]()", b"      ")  # Python and Julia print a list in brackets.
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


class LineCodec:
    """A line is a sample of `wanted` finite numbers; or chatter, which is mostly words; or else damaged.

    `layout` tells the user what those numbers are.
    """

    def __init__(self, wanted: int, layout: str) -> None:
        self._wanted, self._layout = wanted, layout
        self._partial, self._spoilt = b"", False
        self._separator, self._ending = ",", "\n"
        self._chatter = self._damage = ""  # what was wrong with the last such line since a sample
        self.damaged = self.damaged_in_a_row = 0
        self.last_damage = ""

    def feed(self, data: bytes) -> list[list[float]]:
        """The samples that these bytes complete."""
        if b"\r" in data:  # LabVIEW can wait for both, and so can whatever waits for either.
            self._ending = "\r\n"
        *lines, self._partial = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        if lines and self._spoilt:
            lines, self._spoilt = lines[1:], False
        rows = [row for line in lines if (row := self._row(line))]
        if len(self._partial) > LONGEST_LINE:
            self._note_damage(self._unended())
            self._partial, self._spoilt = b"", True
        return rows

    def drop_the_line_begun(self) -> None:
        """After a buffer may have overflowed, its end could be that of another line."""
        self._spoilt |= bool(self._partial)

    def complaint(self) -> str:
        """What is wrong with all that came since the last sample; nothing if nothing came."""
        return self._damage or (self._unended() if self._partial.strip() else self._chatter)

    def line_of(self, values: Iterable[float]) -> bytes:
        return (self._separator.join(map(_without_exponent, values)) + self._ending).encode()

    def _row(self, line: bytes) -> list[float] | None:
        fields = line.removeprefix(_BOM).translate(_AS_SPACES).split()
        if len(fields) == self._wanted and b"_" not in line:  # Python would read 1_0 as ten.
            try:
                row = list(map(float, fields))
            except ValueError:
                row = [math.nan]
            if all(map(math.isfinite, row)):
                self._separator = "," if b"," in line else ";" if b";" in line else "\t" if b"\t" in line else " "
                self._chatter, self._damage, self.damaged_in_a_row = "", "", 0
                return row
        if fields:
            self._refuse(line.removeprefix(_BOM), fields)
        return None

    def _refuse(self, line: bytes, fields: list[bytes]) -> None:
        odd = [field for field in fields if not (_NUMBER.fullmatch(field) and math.isfinite(float(field)))]
        numbers, shown = sum(bool(_NUMBER.fullmatch(field)) for field in fields), _shown(line)
        by_blanks = line.replace(b";", b" ").split()
        if _is_noise(line):
            self._note_damage(_noise(line))
        elif 2 * numbers <= len(fields):
            self._chatter = f"its last line is {shown}, and a sample is {self._wanted} numbers alone: {self._layout}."
        elif odd:
            self._note_damage(f"{_shown(odd[0])} is no finite number, in the line {shown}. Mend what the device sends.")
        elif b"." not in line and len(by_blanks) == self._wanted:
            self._note_damage(f"the line {shown} has decimal commas. Have the device write and read decimal points.")
        else:
            hint = ""
            if abs(numbers - self._wanted) == 1:
                hint = " Is plant.lines.time_column right?"
            elif b"." not in line and b"," in line and numbers > self._wanted:
                hint = " If it has decimal commas, have the device write and read decimal points."
            self._note_damage(
                f"the line {shown} has {numbers} numbers, and this config needs {self._wanted}: {self._layout}.{hint}"
            )

    def _note_damage(self, what: str) -> None:
        self._damage = self.last_damage = what
        self.damaged += 1
        self.damaged_in_a_row += 1

    def _unended(self) -> str:
        if _is_noise(self._partial):
            return _noise(self._partial)
        return f"the text {_shown(self._partial)} has no end of line. Have the device end each sample with a newline."


def _is_noise(line: bytes) -> bool:
    """Unlike a banner with a µ in it."""
    try:
        return not line.decode().replace("\t", "").isprintable()
    except UnicodeDecodeError:
        return True


def _noise(line: bytes) -> str:
    return (
        f"the bytes {_shown(line)} are no text. On a serial port, check the cable, and that plant.lines.baud is the "
        "device's baud rate."
    )


def _shown(text: bytes) -> str:
    return repr(text[:_SHOWN]).removeprefix("b") + ("..." if len(text) > _SHOWN else "")


def _without_exponent(value: float) -> str:
    """An Arduino's parseFloat would read 1e-05 as 1."""
    text = f"{value:.{_DIGITS}g}"
    return np.format_float_positional(round(float(text), _MOST_DECIMALS), trim="-") if "e" in text else text
