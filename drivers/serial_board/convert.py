"""From a sample's bytes to model units, in one compiled call."""

import numpy as np
from numpy.typing import NDArray

from tweezer_hil._support.arrays import Floats
from tweezer_hil.compiler import kernel


@kernel("void(Bytes(uint8, 1, 'C', True), i8[:, ::1], f8[:, :, ::1], f8[:, ::1])")
def to_state(message: bytes, places: NDArray[np.int64], line: Floats, state: Floats) -> None:
    """`places` says where each channel's code lies in the message; `line` holds its value at code 0, then its slope."""
    for axis in range(2):
        for k in range(state.shape[1]):
            at = places[axis, k]
            state[axis, k] = line[0, axis, k] + line[1, axis, k] * (message[at] + 256 * message[at + 1])
