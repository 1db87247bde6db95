"""The controller that the loop, the replay and the sweeps share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.records import field_names, overlay
from ..compiler.lanes import aligned
from ..config import Config
from ..config.outputs import GAINS
from ..config.ring import Ring
from ..coupling.host.calibration import Learnt, ring_of
from ..errors import ConfigError, TweezerError, explain, line_in
from ..models.equations import RESCUE_PUSH
from ..plant import PlantInfo
from . import laws
from .law import Answer, ControlLaw, Law, Observation
from .law_settings import as_setting, changeable, checked_settings, has_settings, settings_for
from .phases import deskew_table, weigh_halves
from .registers import CHANNEL, REGISTERS, BuiltIn, Channel, Registers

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


class Controller:
    """`user_laws` are numbered after the built-in ones, and the caller may append to them.

    `law_settings` are those of the laws at the start, of which the changeable ones are kept in `memory`.
    """

    learnt: Learnt | None = None  # of nodes that the host couples

    def __init__(
        self, config: Config, info: PlantInfo, user_laws: Sequence[Law] = (), law_settings: Mapping[str, Any] = {}
    ) -> None:
        control, gain, self.ring = config.control, config.gain, ring_of(config, self.learnt)
        self.config, self._user_laws, self.params = config, user_laws, dict(control.params or {})
        self._first_settings, self.changeable = law_settings, changeable(law_settings)
        self._instances: dict[int, ControlLaw] = {}
        self._user_law: Callable[[Observation], Answer] | None = None
        self._nodes = aligned(np.zeros((2, 2, config.ring.n)))
        self._table = _table_for(self.ring, info.skew_s if control.deskew else None)

        self._outputs = outputs = config.outputs_within(info.gain_range)
        self._gains_only = config.output_names == GAINS
        sizes = REGISTERS, CHANNEL * len(outputs), len(self.changeable), 2 * config.ring.n * config.host_coupled
        self.memory = np.zeros(sum(sizes))
        _, channels, self._settings, of_nodes = np.split(self.memory, np.cumsum(sizes[:-1]))
        self._drives_and_trims = of_nodes.reshape(2, -1)
        self._channels = dict(zip(field_names(Channel), channels.reshape(-1, CHANNEL).T, strict=True))
        for at, output in enumerate(outputs):
            channel = overlay(Channel, channels[CHANNEL * at :])
            channel.value = channel.park = output.park
            channel.low, channel.high = output.low, output.high
            channel.slew_per_s = (output.name in GAINS and control.slew_per_s) or math.inf
        self._settings[:] = [law_settings[key] for key in self.changeable]

        self._registers = registers = overlay(Registers, self.memory)
        registers.outputs, registers.neutral, registers.sign = len(outputs), gain.neutral, gain.sign
        registers.constant_minus, registers.constant_plus = config.constant_gains
        registers.last_time_s = -1 / info.rate_hz
        registers.rescue_order, registers.rescue_gain = control.rescue_order, gain.neutral - gain.sign * RESCUE_PUSH
        registers.rescue_after_s = _RESCUE_AFTER * self.ring.coupling_time_s
        self.change(Command(control.ks, control.ka, config.target, BuiltIn.TWEEZER, control.rescue))

    def change(self, command: Command) -> None:
        registers = self._registers
        registers.changes += 1
        for name in ("ks", "ka", "target", "law", "rescue"):
            if (value := getattr(command, name)) is not None:
                setattr(registers, name, value)
        if command.target is not None:
            weigh_halves(command.target, self._nodes[0])
            registers.circled = 0  # A chimera that is dragged round the ring is in no trap.
        if command.params or command.law is not None:
            self.params |= self._typed(command.params or {})
            self._channels["wanted"][:] = self._channels["park"]  # A built-in law sets the gains only.
            self._take_up(int(registers.law))

    def accepts(self, params: Mapping[str, float]) -> bool:
        try:
            checked_settings(self._user_laws, self.params | self._typed(params))
        except ConfigError:
            return False
        return True

    def _typed(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {key: as_setting(value, self._first_settings.get(key)) for key, value in params.items()}

    def _take_up(self, place: int) -> None:
        law: Any = self._user_laws[place - len(BuiltIn)] if place >= len(BuiltIn) else None
        if has_settings(law):
            settings = settings_for(law, self.params)
            if place not in self._instances:
                self._instances[place] = _guarded(law, settings, self.config, where=law.start)
            self._instances[place].settings = settings
            for at, key in enumerate(self.changeable):
                if isinstance(value := getattr(settings, key, None), int | float):
                    self._settings[at] = value
            self._user_law = self._instances[place].step
        else:
            self._user_law = law

    @property
    def context(self) -> tuple[Floats, Floats, Floats]:
        """The arrays that `laws.step` takes, for a compiled loop."""
        return self.memory, self._nodes, self._table

    @property
    def outputs(self) -> Floats:
        """As the last step left them."""
        return self._channels["value"]

    def step(self, state: Floats, time_s: float) -> Sequence[Any]:
        """The outputs for a sample: finite and within the limits, whatever the sample holds."""
        if self._user_law is None:
            gains = laws.step(state, time_s, self.memory, self._nodes, self._table)
            if self._gains_only:
                return gains
        else:
            self._channels["wanted"][:] = self._in_order(self._ask(state, state, time_s))
            laws.restrain(time_s, self.memory)
        values: list[float] = self._channels["value"].tolist()
        return values

    def _ask(self, state: Floats, points: Floats, time_s: float) -> Any:
        """What the user's law answers. The phases are the directions of `points`."""
        assert self._user_law
        re1, im1, re2, im2 = laws.observe(points, self.memory, self._nodes, self._table)
        (x, y), now = state.copy(), self._registers
        phases = np.arctan2(self._nodes[1, 1], self._nodes[1, 0])
        view = Observation(time_s, x, y, phases, complex(re1, im1), complex(re2, im2), now.ks, now.ka, now.target)
        return _guarded(self._user_law, view)

    def _in_order(self, answer: Any) -> list[float]:
        outputs = self._outputs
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


def _guarded(call: Callable[..., Any], *arguments: Any, where: Any = None) -> Any:
    try:
        return call(*arguments)
    except (Exception, SystemExit) as error:
        raise TweezerError(f"your law failed{line_in(error, where or call)}: {explain(error)}") from error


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
