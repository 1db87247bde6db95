"""The controller that the loop, the replay and the sweeps share."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats, field
from .._support.records import overlay
from ..compiler import Bundle, address_of, aligned
from ..config import Config
from ..config.outputs import GAINS
from ..config.ring import Ring
from ..config.sections import Kick
from ..errors import ConfigError, TweezerError
from ..models.equations import RESCUE_PUSH
from ..plant import PlantInfo
from .interlocks import Interlocks, Tripped
from .law import Answer, Observation
from .law_settings import UserLaws, guarded
from .phases import deskew_table, weigh_halves
from .registers import CHANNEL, REGISTERS, BuiltIn, Channel, Registers
from .tick import COUPLING_FAULT, FIND_PHASORS, NEWS, SET_OUTPUTS, CouplingSteps, Ticking, act, sense, tick

MOST_PAIR_SKEW = 60  # degrees of the cycle, between a node's x and y
_RESCUE_AFTER = 20  # coupling times of synchrony


class Command(NamedTuple):
    """A checked change, ready to apply between two ticks. None leaves a setting as it is."""

    ks: float | None = None
    ka: float | None = None
    target: float | None = None
    law: int | None = None  # its place in the run's table of laws
    rescue: float | None = None
    params: Mapping[str, Any] | None = None
    strength: float | None = None
    kick: Kick | None = None


class Memory:
    """The one flat `array` that registers.py lays out, and from which a row is made. It ends with the coupling's."""

    def __init__(self, config: Config, info: PlantInfo, settings: int, of_coupling: int, of_each_node: int) -> None:
        control, self.outputs = config.control, config.outputs_within(info.gain_range)
        sizes = REGISTERS, CHANNEL * len(self.outputs), settings, of_coupling, of_each_node * config.ring.n
        self.array = np.zeros(sum(sizes))
        _, channels, self.settings, self.of_coupling, of_nodes = np.split(self.array, np.cumsum(sizes[:-1]))
        self.of_nodes, channels = of_nodes.reshape(of_each_node, config.ring.n), channels.reshape(-1, CHANNEL)
        self.wanted, self.values, self.parked = (field(Channel, channels, name) for name in ("wanted", "value", "park"))
        for row, output in zip(channels, self.outputs, strict=True):
            channel = overlay(Channel, row)
            channel.value = channel.park = output.park
            channel.low, channel.high = output.low, output.high
            channel.slew_per_s = (output.name in GAINS and control.slew_per_s) or math.inf
        self.registers = registers = overlay(Registers, self.array)
        registers.outputs, registers.target, registers.rescue = len(self.outputs), config.target, control.rescue
        registers.ks, registers.ka, registers.law = control.ks, control.ka, BuiltIn.TWEEZER


class Controller:
    """A coupling makes it. It begins under the tweezer, and after each `tick` its `outputs` are the plant's."""

    def __init__(
        self, config: Config, ring: Ring, info: PlantInfo, memory: Memory, steps: CouplingSteps, laws: UserLaws,
        interlocks: Interlocks | None,
    ) -> None:  # fmt: skip
        self.config, self.ring, self.memory, self.laws, self.interlocks = config, ring, memory, laws, interlocks
        self._steps, self.outputs = steps, steps.outputs
        self._user_law: Callable[[Observation], Answer] | None = None

        control, gain, registers = config.control, config.gain, memory.registers
        registers.neutral, registers.sign, registers.last_time_s = gain.neutral, gain.sign, -1 / info.rate_hz
        registers.constant_minus, registers.constant_plus = config.constant_gains
        registers.rescue_order, registers.rescue_gain = control.rescue_order, gain.neutral - gain.sign * RESCUE_PUSH
        registers.rescue_after_s = _RESCUE_AFTER * ring.coupling_time_s

        self.weights, self._phasors = aligned(np.zeros((2, 2, ring.n)))
        ticking = Ticking(
            interlocks=interlocks.context.address if interlocks else 0,
            find_phasors=address_of(type(steps).find_phasors, FIND_PHASORS),
            set_outputs=address_of(type(steps).set_outputs, SET_OUTPUTS),
            coupling=steps.address,
            memory=memory.array,
            weights=self.weights,
            deskew_table=_table_for(ring, info.skew_s if control.deskew else None),
            phasors=self._phasors,
            outputs=steps.outputs,
        )
        self.context = Bundle(ticking)
        self._address = self.context.address
        self.change(Command(target=config.target, law=BuiltIn.TWEEZER))

    def change(self, command: Command) -> None:
        memory, registers = self.memory, self.memory.registers
        registers.changes += 1
        if command.target not in (None, registers.target):
            registers.circled = 0  # A chimera that is dragged round the ring is in no trap.
        for name in ("ks", "ka", "target", "law", "rescue"):
            if (value := getattr(command, name)) is not None:
                setattr(registers, name, value)
        if command.target is not None:
            weigh_halves(command.target, self.weights)
            if self.config.unlinked:  # They are no part of the ring.
                self.weights[:, self.config.unlinked] = 0
                self.weights /= np.maximum(self.weights.sum(axis=1, keepdims=True), 1e-9)
        self._steps.change(command.strength, command.kick, new_law=command.law is not None)
        if command.params or command.law is not None:
            memory.wanted[:] = memory.parked  # A built-in law sets the gains only.
            self._user_law = self.laws.take_up(int(registers.law), command.params or {})
            memory.settings[:] = list(self.laws.recorded.values())

    def tick(self, state: Floats, time_s: float) -> bool:
        """The outputs become finite and within the limits, or else it raises. A controller never finishes: False."""
        if self._user_law is None:
            outcome = tick(state, time_s, self._address)
        elif not (outcome := sense(state, time_s, self._address)):
            answer = guarded(self._user_law, self._observation(state, time_s))
            self.memory.wanted[:] = self._in_order(self._steps.take_own_part(answer))
            outcome = act(time_s, self._address)
        if outcome == NEWS:
            self._steps.tell_news()
        elif outcome and self.interlocks:
            raise self.error(outcome)
        return False

    def error(self, fault: int) -> Tripped:
        return self.interlocks.error(fault) if self.interlocks and fault != COUPLING_FAULT else self._steps.error()

    def _observation(self, state: Floats, time_s: float) -> Observation:
        (x, y), now = state.copy(), self.memory.registers
        phases = np.arctan2(self._phasors[1], self._phasors[0])
        z1, z2 = complex(now.z1_re, now.z1_im), complex(now.z2_re, now.z2_im)
        return Observation(time_s, x, y, phases, z1, z2, now.ks, now.ka, now.target)

    def _in_order(self, answer: Any) -> list[float]:
        outputs = self.memory.outputs
        try:
            if not isinstance(answer, Mapping):
                values = list(answer)
            else:
                known = answer.keys() <= set(self.config.output_names)
                values = [answer.get(output.name, output.park) for output in outputs] if known else []
            if len(values) == len(outputs) and all(map(math.isfinite, values)):
                return values
        except (TypeError, ValueError, OverflowError):
            pass
        count, names = "two" if len(outputs) == 2 else len(outputs), ", ".join(self.config.output_names)
        raise TweezerError(
            f"your law returned {answer!r:.200}; it must return {count} finite numbers, ({names}), or a dict of them"
        )


def _table_for(ring: Ring, skew_s: Floats | None) -> Floats:
    if skew_s is None or not skew_s.any():
        return np.zeros((0, 0, 2))
    cycle = ring.cycle
    lead = skew_s * ring.units_per_s * cycle.omega
    apart = math.degrees(np.abs(lead[1] - lead[0]).max())
    if apart > MOST_PAIR_SKEW:
        raise ConfigError(
            f"control.deskew: a node's two channels are measured {apart:.0f} degrees of its cycle apart, and at most "
            f"{MOST_PAIR_SKEW} can be corrected. Scan faster, or slow the ring."
        )
    return deskew_table(cycle, lead)
