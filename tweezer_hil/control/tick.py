"""The order of a tick, from a sample to the plant's outputs. Runs, replays and sweeps all go through it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from .._support.arrays import Floats
from ..compiler import Cube, Matrix, Vector, caller, kernel, unpacker
from ..config.sections import Kick
from .interlocks import Tripped, inspect
from .laws import channel, follow_built_in_law, order_sizes, registers_in, restrain
from .phases import deskew, half_orders, to_unit_circle

NEWS, COUPLING_FAULT = -1, 100  # A tick gives 0, one of these, or a fault of the interlocks.
FIND_PHASORS = "void(i8, f8[:, ::1], f8, f8[:, ::1])"
SET_OUTPUTS = "i8(i8, f8, f8[::1], f8[:, ::1], f8[::1])"


@kernel(FIND_PHASORS)
def _directions(_: int, state: Floats, time_s: float, phasors: Floats) -> None:
    to_unit_circle(state, phasors)


@kernel(SET_OUTPUTS)
def _as_they_are(_: int, time_s: float, memory: Floats, phasors: Floats, outputs: Floats) -> int:
    for output in range(len(outputs)):
        outputs[output] = channel(memory, output).value
    return 0


class CouplingSteps:
    """What a coupling does in a tick: two kernels, which are given `address` first.

    `find_phasors(address, state, time_s, phasors)` puts each node on the unit circle.
    `set_outputs(address, time_s, memory, phasors, outputs)` makes the plant's `outputs` of the law's limited ones. It
    returns 0, NEWS to tell, or a COUPLING_FAULT. Unless a subclass has its own, a phase is the direction of (x, y),
    and the law's outputs are the plant's.
    """

    find_phasors: ClassVar[Callable[..., None]] = _directions
    set_outputs: ClassVar[Callable[..., int]] = _as_they_are

    def __init__(self, outputs: Floats, address: int = 0) -> None:
        self.outputs, self.address = outputs, address

    def change(self, strength: float | None, kick: Kick | None, new_law: bool) -> None:
        """Between two ticks."""

    def take_own_part(self, answer: Any) -> Any:
        """Of what a user's law has answered. Returns the rest, which is the law's outputs."""
        return answer

    def tell_news(self) -> None:
        pass

    def error(self) -> Tripped:
        raise NotImplementedError


class Ticking(NamedTuple):
    interlocks: int  # 0 for none
    find_phasors: int
    set_outputs: int
    coupling: int
    memory: Vector
    weights: Matrix  # of the nodes in Z1 and in Z2
    deskew_table: Cube  # empty if there is no skew to correct
    phasors: Matrix
    outputs: Vector


ticking_in, _find_phasors, _set_outputs = unpacker(Ticking), caller(FIND_PHASORS), caller(SET_OUTPUTS)


@kernel()
def _sense(state: Floats, time_s: float, ticking: Ticking) -> int:
    fault = inspect(state, ticking.interlocks) if ticking.interlocks else 0
    if fault:
        return fault
    _find_phasors(ticking.find_phasors, (ticking.coupling, state, time_s, ticking.phasors))
    if len(ticking.deskew_table):
        deskew(ticking.phasors, ticking.deskew_table)
    registers, halves = registers_in(ticking.memory), half_orders(ticking.phasors, ticking.weights)
    registers.z1_re, registers.z1_im, registers.z2_re, registers.z2_im = halves
    registers.order, registers.order_1, registers.order_2 = order_sizes(*halves)
    return 0


@kernel()
def _act(time_s: float, ticking: Ticking) -> int:
    restrain(time_s, ticking.memory)
    given = ticking.coupling, time_s, ticking.memory, ticking.phasors, ticking.outputs
    outcome: int = _set_outputs(ticking.set_outputs, given)
    return outcome


@kernel("i8(f8[:, ::1], f8, i8)")
def tick(state: Floats, time_s: float, controller: int) -> int:
    """Under a built-in law. A user's takes its place between `sense` and `act`."""
    ticking = ticking_in(controller)
    fault = _sense(state, time_s, ticking)
    if fault:
        return fault
    follow_built_in_law(time_s, ticking.memory, ticking.phasors)
    return _act(time_s, ticking)


@kernel("i8(f8[:, ::1], f8, i8)")
def sense(state: Floats, time_s: float, controller: int) -> int:
    """The interlocks, the phases, and Z1 and Z2."""
    return _sense(state, time_s, ticking_in(controller))


@kernel("i8(f8, i8)")
def act(time_s: float, controller: int) -> int:
    """From what the law wants: the rescue, the limits, and the coupling's outputs."""
    return _act(time_s, ticking_in(controller))
