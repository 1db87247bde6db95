"""What every kind of file is first read into."""

from dataclasses import dataclass, field

from .._support.arrays import Floats
from ..errors import TweezerError

LARGEST_BYTES = 2_000_000_000
MOST_VALUES = 250_000_000
MOST_COLUMNS = 4096
OVER_RANGE = 9e37  # SCPI instruments write 9.9E37 for infinity
SPECTRUM = "holds a spectrum, against frequency. Save the waveforms instead."


@dataclass
class Column:
    values: Floats  # NaN where missing, and infinite where over range
    name: str = ""
    unit: str = ""
    is_clock: bool = False  # It held times of day, which are now seconds whatever the user says.
    phase: Floats | None = None  # unwrapped, if the file gave phases or complex amplitudes
    start_s: float = 0.0  # how much later than the table's first channel it began


@dataclass
class Table:
    """Columns of one length. The steps and the start are what a header says of time."""

    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    steps_s: set[float] = field(default_factory=set)
    start_s: float = 0.0
    simulated: bool = False  # by the file's own word
    metadata: str = ""  # as `export` writes it


def refuse_too_many(values: int, columns: int) -> None:
    if values > MOST_VALUES or columns > MOST_COLUMNS:
        raise TweezerError(
            f"holds more than {MOST_VALUES:,} values or {MOST_COLUMNS:,} channels. Save a shorter stretch, or fewer."
        )
