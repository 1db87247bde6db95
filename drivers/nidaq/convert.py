"""From a scan's volts to model units, in one compiled call."""

from tweezer_hil._support.arrays import Floats
from tweezer_hil.compiler import kernel


@kernel("void(f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def to_state(volts: Floats, offset: Floats, scale: Floats, state: Floats) -> None:
    each = len(volts) // state.shape[1]  # With one input a node, y gets x too.
    for axis in range(2):
        for k in range(state.shape[1]):
            state[axis, k] = (volts[each * k + axis % each] - offset[axis, k]) / scale[axis, k]
