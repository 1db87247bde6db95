"""The tweezer and constant laws, the rescue and the output limits. `memory` is laid out in registers.py."""

import math

from .._support.arrays import Floats
from ..compiler import kernel, viewer
from .registers import CHANNEL, REGISTERS, BuiltIn, Channel, Mode, Registers

RELEASE_ORDER = 0.7  # the rescue hands back below this |Z|
_DISORDER_WEIGHT = 4.0
_LOOKS = 40  # at the chimera's place, in the 20 coupling times that synchrony may last
_SMOOTHING, _FORGETTING = 0.15, 1e-3  # of that place and of its laps, at each look
_MOST_LAPS = 2.5
_SCRAMBLED = 0.3  # the |Z| at which the rescue of a travelling chimera ends
_MINUS, _PLUS = 0, 1  # their places among the outputs, in a run that has them

registers_in, _channel_in = viewer(Registers), viewer(Channel)


@kernel()
def channel(memory: Floats, output: int) -> Channel:
    return _channel_in(memory[REGISTERS + CHANNEL * output :])


@kernel()
def tweezer(order: float, imbalance: float, ks: float, ka: float, neutral: float, sign: float) -> tuple[float, float]:
    """sigma- and sigma+, or psi- and psi+, from |Z| and |Z1| - |Z2|."""
    symmetric, asymmetric = ks * (1.0 - order), ka * imbalance
    return neutral + sign * (symmetric - asymmetric), neutral + sign * (symmetric + asymmetric)


@kernel()
def order_sizes(re1: float, im1: float, re2: float, im2: float) -> tuple[float, float, float]:
    """|Z|, |Z1| and |Z2|."""
    order = 0.5 * math.sqrt((re1 + re2) * (re1 + re2) + (im1 + im2) * (im1 + im2))
    return order, math.sqrt(re1 * re1 + im1 * im1), math.sqrt(re2 * re2 + im2 * im2)


@kernel()
def _built_in_law(memory: Floats) -> tuple[float, float]:
    registers = registers_in(memory)
    if registers.law == BuiltIn.CONSTANT.value:
        return registers.constant_minus, registers.constant_plus
    imbalance = registers.order_1 - registers.order_2
    return tweezer(registers.order, imbalance, registers.ks, registers.ka, registers.neutral, registers.sign)


@kernel()
def _limited(wanted: float, output: Channel) -> float:
    return min(max(wanted, output.low), output.high)


@kernel()
def as_a_tweezer(memory: Floats) -> tuple[float, float, float, float]:
    """ks, ka and each side's neutral gain, with which `tweezer` gives what the built-in law or the rescue wants."""
    registers = registers_in(memory)
    if registers.mode == Mode.RESCUING.value:
        return 0.0, 0.0, registers.rescue_gain, registers.rescue_gain
    if registers.law == BuiltIn.CONSTANT.value:
        return 0.0, 0.0, registers.constant_minus, registers.constant_plus
    return registers.ks, registers.ka, registers.neutral, registers.neutral


@kernel()
def held_gains(memory: Floats) -> tuple[float, float]:
    return channel(memory, _MINUS).value, channel(memory, _PLUS).value


@kernel()
def _watch_for_synchrony(elapsed_s: float, registers: Registers) -> None:
    if registers.mode == Mode.RESCUING.value or not registers.rescue:
        if registers.order < registers.release_order or not registers.rescue:
            registers.mode, registers.synchrony_s = Mode.FOLLOWING_LAW.value, 0.0
        return
    # Time below the threshold counts several times over: noise delays a rescue, but a chimera never adds up to one.
    gained_s = elapsed_s if registers.order > registers.rescue_order else -_DISORDER_WEIGHT * elapsed_s
    registers.synchrony_s = max(0.0, registers.synchrony_s + gained_s)
    if registers.synchrony_s > registers.rescue_after_s:
        registers.mode, registers.release_order = Mode.RESCUING.value, RELEASE_ORDER


@kernel()
def _watch_for_circling(time_s: float, phasors: Floats, registers: Registers) -> None:
    """A chimera that travels round the ring is the tweezer's second trap. Only a thorough scrambling frees it."""
    registers.next_look_s, n = time_s + registers.rescue_after_s / _LOOKS, phasors.shape[1]
    mean, place, direction, turn = 0j, 0j, 1 + 0j, complex(math.cos(math.tau / n), math.sin(math.tau / n))
    for k in range(n):
        mean += complex(phasors[0, k], phasors[1, k]) / n
    for k in range(n):
        place -= direction * (phasors[0, k] * mean.real + phasors[1, k] * mean.imag)
        direction *= turn
    before = complex(registers.place_re, registers.place_im)
    place = before + _SMOOTHING * (place - before)
    moved, registers.place_re, registers.place_im = place * before.conjugate(), place.real, place.imag
    registers.circled += math.atan2(moved.imag, moved.real) - _FORGETTING * registers.circled
    if registers.mode == Mode.RESCUING.value:
        registers.circled = 0.0
    elif abs(registers.circled) > _MOST_LAPS * math.tau:
        registers.mode, registers.release_order = Mode.RESCUING.value, _SCRAMBLED


@kernel()
def restrain(time_s: float, memory: Floats) -> None:
    """From what the law wants to what is written: the rescue overrides it, then the slew and output limits."""
    registers = registers_in(memory)
    elapsed_s, registers.last_time_s = time_s - registers.last_time_s, time_s
    _watch_for_synchrony(elapsed_s, registers)
    for place in range(int(registers.outputs)):
        output = channel(memory, place)
        wanted = registers.rescue_gain if registers.mode == Mode.RESCUING.value and place <= _PLUS else output.wanted
        if output.slew_per_s < math.inf:
            reach = output.slew_per_s * elapsed_s
            wanted = min(max(wanted, output.value - reach), output.value + reach)
        output.value = _limited(wanted, output)


@kernel()
def follow_built_in_law(time_s: float, memory: Floats, phasors: Floats) -> None:
    """Set the gains that are wanted."""
    channel(memory, _MINUS).wanted, channel(memory, _PLUS).wanted = _built_in_law(memory)
    registers = registers_in(memory)
    if registers.rescue and time_s >= registers.next_look_s and registers.ka and registers.law == BuiltIn.TWEEZER.value:
        _watch_for_circling(time_s, phasors, registers)
