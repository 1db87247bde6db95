"""What the host has learnt of its nodes, which is their calibration file. docs/host-coupling.md explains each key."""

from operator import attrgetter
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ..._support.arrays import Floats
from ...config import Settings
from ...frontend.calibration import FIRST_FORMAT_FOR_HOST, CalibrationFile

LEAST_WAVE_TERMS, MOST_WAVE_TERMS = 12, 62  # cos and sin of the harmonics from 2 to 7, or to 32
DRIVE_TERMS = 7  # a constant, then cos and sin of the harmonics 1 to 3
STANDARD_ERRORS = 3  # in a stated error
CURVE_POINTS = 13
MOST_IRREGULARITY = 0.08
USUAL_PERIODS, MOST_PERIODS = 130, 600  # of learning: for clean nodes, and by default at most
_LONGEST_DELAY = 100  # periods, far beyond any that is learnt


_Wave = Annotated[list[float], Field(min_length=LEAST_WAVE_TERMS, max_length=MOST_WAVE_TERMS)]
_Terms = Annotated[list[float], Field(min_length=DRIVE_TERMS, max_length=DRIVE_TERMS)]
_Curve = Annotated[list[float], Field(min_length=CURVE_POINTS, max_length=CURVE_POINTS)]


class Habits(Settings):
    """What format 3 adds to a node's estimates."""

    jitter: float = Field(ge=0)  # the standard deviation of single periods, as a share of one
    ageing: float  # the share of its frequency that it loses in 1,000 periods
    feedthrough: float  # what a unit of drive adds to its own input at once
    relaxation_periods: float = Field(ge=0)  # in which a change of its amplitude falls to 1 / e
    phase_response: _Terms  # its own: `response` without the loop's delay


class Errors(Settings):
    """How far each estimate of the same name may be off, in its own unit."""

    frequency_hz: float = Field(ge=0)
    waveform: float = Field(ge=0)  # of the wave's value at any phase, in amplitudes
    jitter: float = Field(ge=0)
    ageing: float = Field(ge=0)
    feedthrough: float = Field(ge=0)
    phase_response: _Terms
    shifts: _Curve


class Handling(Settings):
    """How a run treats the node, in format 3."""

    phase_gain: float = Field(gt=0, le=1)  # the share of its error that the tracked phase loses in a radian
    sharp: bool = False  # whether its phase is also read from the edges of its wave
    holding_shape: _Terms  # is added to the drive for each share by which the amplitude has fallen


class LearntNode(Settings):
    """Trims and shifts are changes of frequency, as shares of the ring's. Format 2 has none of the three tables."""

    frequency_hz: float = Field(gt=0)
    trim: float = Field(gt=-1, lt=1)
    offset: float
    amplitude: float = Field(gt=0)
    waveform: _Wave
    noise: float = Field(ge=0)
    irregularity: float = Field(ge=0)
    response: _Terms
    drive_shape: _Terms
    dither: float = Field(ge=0)
    levels: _Curve
    shifts: _Curve
    habits: Habits | None = None
    error: Errors | None = None
    handling: Handling | None = None

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.shifts != sorted(self.shifts) or not self.shifts[0] <= 0 <= self.shifts[-1]:
            raise ValueError("its shifts should rise through 0")
        return self


class Learnt(CalibrationFile):
    format: int = FIRST_FORMAT_FOR_HOST
    created: str
    simulated: bool | None = None  # whether the nodes were; format 2 does not say
    ring_frequency_hz: float = Field(gt=0)
    delay_s: float = Field(ge=0)
    learning_periods: float
    rig: dict[str, Any]
    faults: dict[str, str] | None = None  # by its number, why each node that `node` lacks was not learnt
    node: list[LearntNode] = Field(min_length=1)

    @model_validator(mode="after")
    def _nodes_agree(self) -> Self:
        if len({len(node.waveform) for node in self.node}) > 1 or any(len(node.waveform) % 2 for node in self.node):
            raise ValueError("its waveforms should all have the same even number of terms")
        if self.delay_s * self.ring_frequency_hz > _LONGEST_DELAY:
            raise ValueError(f"its delay_s should be under {_LONGEST_DELAY} periods")
        if self.faults and not self.knows_habits:
            raise ValueError("only a calibration from format 3 on may lack nodes")
        tables = [table for node in self.node for table in (node.habits, node.error, node.handling)]
        if any((table is not None) != self.knows_habits for table in tables):
            raise ValueError("each node should have the tables habits, error and handling from format 3 on")
        return self

    @property
    def knows_habits(self) -> bool:
        return self.format > FIRST_FORMAT_FOR_HOST

    @property
    def numbers(self) -> list[int]:
        """Of the nodes in `node`, counted from 1."""
        faults = self.faults or {}
        return [k for k in range(1, len(self.node) + len(faults) + 1) if str(k) not in faults]

    def of_nodes(self, key: str) -> Floats:
        """`key` may lead into a node's table, as "habits.jitter" does."""
        return np.array([attrgetter(key)(node) for node in self.node], dtype=float)

    def habit(self, key: str) -> Floats:
        """A number for each node, which is 0 where format 2 did not measure it."""
        return self.of_nodes(f"habits.{key}") if self.knows_habits else np.zeros(len(self.node))

    @property
    def irregular(self) -> NDArray[np.bool_]:
        return self.of_nodes("irregularity") > MOST_IRREGULARITY

    @property
    def signal_gains(self) -> Floats:
        """The factor with which a sine as a drive shifts each node by at most 1.

        Its sign is that of the wiring, but a node that answers the other way than most is turned round.
        """
        first = self.of_nodes("response")[:, 1:3]
        signs = np.where(first @ first[0] < 0, -1, 1)
        return np.asarray(signs * (-1 if signs.sum() < 0 else 1) / np.maximum(np.hypot(*first.T), 1e-12))
