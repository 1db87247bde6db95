"""What the host has learnt of its nodes, which is their calibration file. docs/host-coupling.md explains each key."""

from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ..._support.arrays import Floats
from ...config import Settings
from ...frontend.calibration import FORMAT_FOR_HOST, CalibrationFile

WAVE_TERMS = 12  # cos and sin of the harmonics 2 to 7
DRIVE_TERMS = 7  # a constant, then cos and sin of the harmonics 1 to 3
CURVE_POINTS = 13
MOST_IRREGULARITY = 0.08
# In strengths: how far the coupling takes a node of a pinned chimera above its trim, and below.
_COUPLING_ABOVE, _COUPLING_BELOW = 0.9, 0.6
_LEAST_REACH = 1e-4  # so that a drive that does nothing still has a headroom
LITTLE_HEADROOM, AMPLE_HEADROOM = 0.15, 0.3


def _numbers(count: int) -> Any:
    return Field(min_length=count, max_length=count)


class LearntNode(Settings):
    """Trims and shifts are changes of frequency, as shares of the ring's."""

    frequency_hz: float = Field(gt=0)
    trim: float = Field(gt=-1, lt=1)
    offset: float
    amplitude: float = Field(gt=0)
    waveform: Annotated[list[float], _numbers(WAVE_TERMS)]
    noise: float = Field(ge=0)
    irregularity: float = Field(ge=0)
    response: Annotated[list[float], _numbers(DRIVE_TERMS)]
    drive_shape: Annotated[list[float], _numbers(DRIVE_TERMS)]
    dither: float = Field(ge=0)
    levels: Annotated[list[float], _numbers(CURVE_POINTS)]
    shifts: Annotated[list[float], _numbers(CURVE_POINTS)]

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.shifts != sorted(self.shifts) or not self.shifts[0] <= 0 <= self.shifts[-1]:
            raise ValueError("its shifts should rise through 0")
        return self


class Learnt(CalibrationFile):
    format: int = FORMAT_FOR_HOST
    created: str
    ring_frequency_hz: float = Field(gt=0)
    delay_s: float = Field(ge=0)
    learning_periods: float
    rig: dict[str, Any]
    node: list[LearntNode]

    def of_nodes(self, key: str) -> Floats:
        return np.array([getattr(node, key) for node in self.node], dtype=float)

    @property
    def irregular(self) -> NDArray[np.bool_]:
        return self.of_nodes("irregularity") > MOST_IRREGULARITY

    def headroom(self, trims: Floats, strength: float) -> Floats:
        """The share of each drive's reach that these trims and the coupling leave unused; below 0 it saturates."""
        return headroom_of(self.of_nodes("shifts"), trims, strength)


def trims_that_leave(shifts: Floats, strength: float, headroom: float) -> Floats:
    """The lowest and the highest of each node."""
    reach = np.array([np.minimum(shifts[:, 0], -_LEAST_REACH), np.maximum(shifts[:, -1], _LEAST_REACH)])
    return np.asarray((1 - headroom) * reach + strength * np.array([[_COUPLING_BELOW], [-_COUPLING_ABOVE]]))


def headroom_of(shifts: Floats, trims: Floats, strength: float) -> Floats:
    none, whole = (trims_that_leave(shifts, strength, headroom) for headroom in (0, 1))
    below, above = ((trims - none[side]) / (whole[side] - none[side]) for side in range(2))
    return np.asarray(np.maximum(np.minimum(below, above), -1))
