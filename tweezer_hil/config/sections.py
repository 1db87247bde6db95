"""The tables of a config, in the order in which they are checked."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, field_validator, model_validator

from ..models.equations import LEAST_RESCUE_PUSH, Gain
from ..models.paper import PaperModel
from .coupling import MOST_STRENGTH, ONLY_FOR_THE_HOST, demands_in, known_gains_are_idle, known_to_be_no_ring
from .fields import Pair, Range, Table, is_number, known, known_reconstructs_y
from .references import is_reference
from .ring import known_equations

MOST_TICKS = 10**11
MOST_PERIODS_PER_TICK = 1000
LONGEST_RUN_S = 1e8
BUILT_IN_LAWS = ("tweezer", "constant")
NO_GAINS_TO_RESCUE = "works through the gains. Declare [outputs.minus] and [outputs.plus], or do without it"


class Bench(Table):
    """What `check`, `calibrate` and `tune` need to know about a real ring."""

    x_only: bool = False
    """Whether only x of each node is measured. The second variable is then reconstructed from it."""
    calibration: str = ""
    """The file that `tweezer calibrate` wrote, relative to the config. An empty text means none."""
    trim_per_turn: float = Field(0.007, ge=-0.5, le=0.5)
    """The relative change of a node's frequency for one clockwise turn of its trimmer. It is negative if that slows
    the node."""
    trim_step: float = Field(0.125, ge=1e-6, le=100)
    """The smallest part of a turn that you can make."""

    @field_validator("x_only")
    @classmethod
    def _can_be_reconstructed(cls, x_only: bool, info: ValidationInfo) -> bool:
        if known_reconstructs_y(info, x_only) and (equations := known_equations(info)) and not equations.paper:
            raise ValueError("reconstructs y for the paper's four models only; measure both variables of this one")
        return x_only

    @field_validator("trim_per_turn")
    @classmethod
    def _trims(cls, per_turn: float) -> float:
        if abs(per_turn) < 1e-6:
            raise ValueError("cannot be 0; it is negative if a clockwise turn slows a node")
        return per_turn


def least_x_only_rate_hz(model: type[PaperModel], epsilon: float | list[float], f0_hz: float) -> float:
    """The rate at which the reconstruction is good to a few per cent of the amplitude."""
    return f0_hz * math.ceil(model.ticks_for_x_only(epsilon if isinstance(epsilon, list) else [epsilon]))


def _duration(value: Any) -> Any:
    if value != "until_stopped" and not (is_number(value) and 0 < value <= LONGEST_RUN_S):
        raise ValueError(f'should be seconds, above 0 and at most {LONGEST_RUN_S:g}, or "until_stopped"; not {value!r}')
    return value


class Loop(Table):
    """When the loop reads the ring and writes the outputs. One such pass is a tick."""

    rate_hz: float = Field(ge=1e-6, le=1e6)
    """The number of ticks a second. There has to be at least one in 1,000 periods."""
    duration_s: Annotated[float | Literal["until_stopped"], PlainValidator(_duration)]
    """The length of the run, up to 10⁸ s and 10¹¹ ticks, or `"until_stopped"`."""
    pacing: Literal["simulated", "realtime", "device"] = "simulated"
    """What starts a tick: `"simulated"` runs as fast as it computes, `"realtime"` follows the computer's clock, and
    `"device"` follows the device's."""
    spin_s: float | None = Field(None, ge=0)
    """How long before a tick the loop stops sleeping and watches the clock. By default this is measured."""
    cpu: int | None = Field(None, ge=0, le=65535)
    """The processor core, counted from 0, on which the loop is to stay. By default the system chooses."""
    priority: Literal["normal", "high", "realtime"] = "normal"
    """The priority of the loop's process while it runs."""

    @field_validator("rate_hz")
    @classmethod
    def _keeps_up_with_ring(cls, rate_hz: float, info: ValidationInfo) -> float:
        if (f0_hz := known(info, "ring.f0_hz")) and f0_hz / rate_hz > MOST_PERIODS_PER_TICK:
            raise ValueError(f"is too slow for ring.f0_hz = {f0_hz:g}; use {f0_hz / MOST_PERIODS_PER_TICK:g} or more")
        ring: Any = getattr(known_equations(info), "paper", None), known(info, "ring.epsilon"), f0_hz
        reconstructed = known_reconstructs_y(info, known(info, "bench.x_only"))
        if reconstructed and all(ring) and rate_hz < (least := least_x_only_rate_hz(*ring)):
            raise ValueError(f"is too slow to reconstruct y with bench.x_only; use {least:g} or more, or wire y too")
        return rate_hz

    @field_validator("duration_s")
    @classmethod
    def _has_ticks(cls, duration_s: float | str, info: ValidationInfo) -> float | str:
        rate_hz = info.data.get("rate_hz")
        if rate_hz and not isinstance(duration_s, str) and not 1 <= round(duration_s * rate_hz) <= MOST_TICKS:
            raise ValueError(f"makes {duration_s * rate_hz:.3g} ticks at this rate; a run has 1 to {MOST_TICKS:.0e}")
        return duration_s


def _law(name: Any, info: ValidationInfo) -> Any:
    if name not in BUILT_IN_LAWS and not is_reference(name):
        raise ValueError(f'should be "tweezer", "constant", or your own as "file.py:Name"; not {name!r}')
    if name in BUILT_IN_LAWS and known(info, "no gains"):
        raise ValueError(f'"{name}" writes the gains. Declare [outputs.minus] and [outputs.plus], or use your own law')
    return name


def _on_the_ring(target: float, info: ValidationInfo) -> float:
    if (n := known(info, "ring.n")) and not 0.5 <= target <= n + 0.5:
        raise ValueError(f"should be from 0.5 to {n + 0.5}, as nodes count from 1 to {n}; not {target:g}")
    return target


LawName = Annotated[str, PlainValidator(_law)]
Target = Annotated[float, AfterValidator(_on_the_ring)]
Strength = Annotated[float, Field(ge=-1000, le=1000)]


def rescue_obstacle(gain: Gain, limits: tuple[float, float]) -> str | None:
    """Why these limits cannot break up synchrony, if they cannot."""
    needed = gain.neutral - gain.sign * LEAST_RESCUE_PUSH
    if (limits[0] > needed) if gain.sign > 0 else (limits[1] < needed):
        return (
            f"synchrony breaks up only if {gain.name} can reach {needed:.3g}, but the outputs span {limits[0]:.3g} to "
            f"{limits[1]:.3g}. Widen them, or set control.rescue = false"
        )
    return None


class Control(Table):
    """The control law, which computes the outputs from each sample."""

    law: LawName = "tweezer"
    """`"tweezer"`, `"constant"`, or your own function or class as `"file.py:Name"`."""
    ks: Strength = 0.5
    """The symmetric feedback strength, which keeps the chimera alive."""
    ka: Strength = 2.0
    """The asymmetric feedback strength, which keeps the chimera in its place."""
    target: Target | None = None
    """The node on which the incoherent domain is to be centred, from 0.5 to n + 0.5. The default is the middle, (n +
    1) / 2."""
    limits: Range = (-10.0, 10.0)
    """The lowest and the highest value of both gains. They are narrowed to what the device can put out."""
    gains: Pair | None = None
    """The pair that the constant law writes. The default is 0.13 for σ and 1.375 for ψ."""
    slew_per_s: float | None = Field(None, gt=0)
    """The most by which a gain may change in a second. By default there is no limit."""
    rescue: bool = False
    """Whether to break up synchrony, which the tweezer itself never leaves. For a ring under
    host coupling the default is `true`."""
    rescue_order: float = Field(0.97, ge=0.9, lt=1)
    """The order |Z| above which the rescue takes the ring as synchronized."""
    deskew: bool = True
    """Whether to correct for the channels being measured one after another."""
    params: dict[str, Any] | None = None
    """A table of the settings of your own law."""

    @model_validator(mode="before")
    @classmethod
    def _takes_the_couplings_defaults(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        idle = {"rescue": False} if known_gains_are_idle(info) else {}
        defaults = {} if known_to_be_no_ring(info) else demands_in(info.context).control_defaults
        return {**defaults, **table, **idle}

    @field_validator("rescue")
    @classmethod
    def _can_rescue(cls, rescue: bool, info: ValidationInfo) -> bool:
        equations, limits = known_equations(info), info.data.get("limits")
        if rescue and known(info, "no gains"):
            raise ValueError(NO_GAINS_TO_RESCUE)
        gain = demands_in(info.context).gain or (equations and equations.gain)
        if rescue and gain and limits and (obstacle := rescue_obstacle(gain, limits)):
            raise ValueError(f"cannot work within control.limits: {obstacle}")
        return rescue


class Safety(Table):
    """The safe outputs, and the interlocks, which end a run whose inputs cannot be trusted."""

    park: Pair | None = None
    """The pair of gains that is safe for your circuit. The default is 0 for σ and π/2 for ψ."""
    window_periods: float = Field(20, ge=2, le=1e6)
    """The number of periods that the interlocks judge at a time. Such a window has at least 50 ticks."""
    clipped_fraction: float = Field(0.05, ge=0, le=1)
    """The share of a window that a channel may spend at an end of its range. With 1, that interlock is off."""
    dead_fraction: float = Field(0.05, ge=0, lt=1)
    """The share of its usual swing that a channel has to show in a window. With 0, that interlock is off."""
    frozen: bool = True
    """Whether a channel has to change within a window."""
    max_missed: int | None = Field(None, ge=0, le=MOST_TICKS)
    """How many ticks in a row may be missed. The default is those of one second, and at least 10."""
    max_age_s: float | None = Field(None, ge=1e-6, le=LONGEST_RUN_S)
    """No output is written for a sample that is older than this. The default is 0.1 s, and at least two ticks."""
    rejoin_s: float | None = Field(None, ge=0, le=LONGEST_RUN_S)
    """How long to wait for a device that has failed to come back. By default the run ends at once."""


class RecordTable(Table):
    """What is kept of a run."""

    every: int = Field(1, ge=1, le=1_000_000)
    """With K, only every K-th tick is recorded, which makes long runs fit on the disk."""


class AnalysisTable(Table):
    """How a run is judged."""

    settle_s: float | None = Field(None, ge=0, le=LONGEST_RUN_S)
    """The time at the start that is left out of the averages and the verdict. The default is 5,000 units of model
    time; under host coupling it is 40 periods, 100 coupling times and the links' longest delay."""


class Broker(Table):
    url: str
    """The broker's address, such as `"mqtt://host:1883"`, or `"mqtts://host:8883"` for TLS."""
    ca_file: str | None = None
    """The certificate that signed the broker's, relative to the config. By default the system's
    certificates are used."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str) -> str:
        # The value is never quoted, since it may hold a password.
        if "@" in url:
            raise ValueError("must hold no credentials; set TWEEZER_MQTT_USERNAME and TWEEZER_MQTT_PASSWORD instead")
        found = re.fullmatch(
            r"mqtts?://(?:[\w-]{1,63}(?:\.[\w-]{1,63})*|\[[0-9a-fA-F:]+\])(?::([0-9]{1,5}))?/?", url[:300], re.ASCII
        )
        if not found or not 0 < int(found[1] or 1) < 65536:
            raise ValueError('should be like "mqtt://host:1883", or "mqtts://host:8883" for TLS')
        return url

    @field_validator("ca_file")
    @classmethod
    def _needs_tls(cls, ca_file: str | None, info: ValidationInfo) -> str | None:
        if ca_file and not info.data.get("url", "mqtts").startswith("mqtts"):
            raise ValueError("is for TLS, but the URL does not begin with mqtts://")
        return ca_file


class Mqtt(Broker):
    """The MQTT broker to which a run is sent. Without this table a run needs none."""

    rig: str = Field("bench", min_length=1, max_length=100)
    """The name of this rig, of up to 100 characters. Give each rig on a broker its own."""
    linger_s: float = Field(10, ge=0, le=3600)
    """The longest time for which a run that has ended waits for its loggers."""


class Commands(Table):
    """What others may change while a run goes on."""

    allow: bool = False
    """Whether to take commands over MQTT."""
    ks: Range = (0.0, 5.0)
    """The lowest and the highest `ks` that a command or the live page may set."""
    ka: Range = (0.0, 10.0)
    """The same for `ka`."""
    strength: Range | None = None
    """The same for `coupling.strength`, under host coupling. By default it may be any that the drives can reach."""


def _numbers(params: dict[str, Any]) -> dict[str, Any]:
    if odd := [key for key, value in params.items() if not (is_number(value) or isinstance(value, bool))]:
        raise ValueError(f"{odd[0]} should be a number, true or false; no other setting can change during a run")
    return params


class Kick(Table):
    """One node's phase is moved on by a part of a turn, or back if that is negative."""

    node: int = Field(ge=1)
    turns: float = Field(ge=-1, le=1)

    @field_validator("node")
    @classmethod
    def _is_there(cls, node: int, info: ValidationInfo) -> int:
        if (n := known(info, "ring.n")) and node > n:
            raise ValueError(f"should be from 1 to {n}, not {node}")
        return node


class Steering(Table):
    """New settings for a running loop; None leaves one as it is."""

    ks: Strength | None = None
    """The new value of `control.ks`."""
    ka: Strength | None = None
    """The new value of `control.ka`."""
    target: Target | None = None
    """The new target."""
    rescue: bool | None = None
    """Whether the rescue is on from now."""
    params: Annotated[dict[str, Any], AfterValidator(_numbers)] | None = None
    """A table of new settings for your own law. Only numbers, `true` and `false` can change."""
    strength: float | None = Field(None, ge=0, le=MOST_STRENGTH)
    """Under host coupling, the new value of `coupling.strength`."""
    kick: Kick | None = None
    """Under host coupling, a node and the part of a turn, from -1 to 1, by which its drive is to move its phase on,
    such as `{ node = 5, turns = 0.25 }`."""
    stop: bool = False
    """With `true`, the run ends."""

    @field_validator("strength", "kick")
    @classmethod
    def _is_the_hosts(cls, value: object, info: ValidationInfo) -> object:
        if value is not None and known(info, "coupling.by") == "circuit":
            raise ValueError(ONLY_FOR_THE_HOST)
        return value


class Change(Steering):
    law: LawName | None = None
    """The law that takes over."""


class ScheduledChange(Change):
    """Changes during a run. Write `[[schedule]]` above each, up to 100,000 in any order. What an entry leaves out
    stays as it is.
    """

    at_s: float = Field(ge=0, le=LONGEST_RUN_S)
    """The time of the change, from the first tick."""

    @model_validator(mode="after")
    def _changes_something(self) -> "ScheduledChange":
        if not self.model_dump(exclude={"at_s"}, exclude_defaults=True):
            raise ValueError("changes nothing; add ks, ka, target, law, rescue, params, strength, kick or stop = true")
        return self
