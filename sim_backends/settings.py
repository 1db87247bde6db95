"""[plant.sim]: how a simulated ring starts, and what a lab adds to it."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationInfo, field_validator

from tweezer_hil.config.coupling import known_host_coupled
from tweezer_hil.config.fields import Range, Table, known, number_or_list

_LONGEST_SCAN_PERIODS = 10
_LARGEST_PHASE = 1e6


def _start(value: Any, info: ValidationInfo) -> Any:
    if value in ("random", "synchronized"):
        return value
    if not isinstance(value, list) or len(value) != (known(info, "ring.n") or len(value)):
        raise ValueError(f'should be "random", "synchronized" or a list with a phase for each node; not {value!r:.60}')
    return number_or_list(-_LARGEST_PHASE, _LARGEST_PHASE)(value, info)


class SimSettings(Table):
    """The simulated ring, and the faults of a real one that it is to have. A spread is a standard deviation, from
    which the values are drawn once, or a list of exact values.
    """

    seed: int = Field(0, ge=0, lt=2**63)
    """The seed of all random numbers. On simulated time, the same config and seed give the same run."""
    start: Annotated[Literal["random", "synchronized"] | list[float], PlainValidator(_start)] = "random"
    """With `"random"` the nodes start at random phases, and with `"synchronized"` within 0.001 rad of each other. A
    list gives each node's phase along its cycle, in radians. Under host coupling, the learning scrambles them."""
    epsilon_spread: float = Field(0.0, ge=0, le=10)
    """The standard deviation that is added to `ring.epsilon`."""
    detuning: Annotated[float | list[float], PlainValidator(number_or_list(-0.5, 0.5, spread=True))] = 0.0
    """The spread of the nodes' relative errors in frequency, up to 0.5. A positive one makes its node fast."""
    trims: Annotated[float | list[float], PlainValidator(number_or_list(-1000, 1000))] = 0.0
    """Each node's trimmer, in turns clockwise. A turn changes the frequency by `bench.trim_per_turn`."""
    noise: float = Field(0.0, ge=0, le=100)
    """The standard deviation of the measurement noise."""
    offset: Annotated[float | list[float], PlainValidator(number_or_list(-100, 100, each="channel", spread=True))] = 0.0
    """The spread of the channels' offsets. A list runs x1, y1, x2, y2 and so on."""
    gain_error: Annotated[float | list[float], PlainValidator(number_or_list(-2, 2, each="channel", spread=True))] = 0.0
    """The spread of the channels' relative errors of scale. A channel reads true value × (1 + gain error) + offset."""
    adc_range: Range | None = None
    """The lowest and the highest value that an input can read. By default there is no limit."""
    adc_bits: int | None = Field(None, ge=2, le=32)
    """The resolution of the inputs within that range."""
    dac_range: Range | None = None
    """The lowest and the highest gain or drive that can be put out. By default there is no limit."""
    dac_bits: int | None = Field(None, ge=2, le=32)
    """The resolution of the outputs within that range."""
    delay_s: float = Field(0.0, ge=0)
    """The time from a sample until its outputs take effect, up to 100,000 ticks."""
    scan_time_s: float = Field(0.0, ge=0)
    """The time from measuring x1 to measuring the last y, up to 10 periods. It may be longer than a tick."""
    # None, so that configs that do without them stay as earlier releases read them.
    drift_per_s: Annotated[float | list[float], PlainValidator(number_or_list(-1, 1, spread=True))] | None = None
    """The spread of the nodes' relative changes of frequency in a second. By default nothing drifts."""
    jitter: Annotated[float | list[float], PlainValidator(number_or_list(0, 0.1))] | None = None
    """The standard deviation of a node's single periods, as a share of one, up to 0.1: one number, or one for each
    node. By default there is none."""
    ageing: Annotated[float | list[float], PlainValidator(number_or_list(-1, 0.99))] | None = None
    """The share of its frequency that a node loses in every 1,000 periods: one number, or one for each node. A
    negative one makes it faster. By default nothing ages."""
    feedthrough: Annotated[float | list[float], PlainValidator(number_or_list(-1e6, 1e6))] | None = None
    """Under host coupling, what a unit of drive, counted from `coupling.rest`, adds at once to its own node's input:
    one number, or one for each node. By default it adds nothing."""
    drive_gain: Annotated[float | list[float], PlainValidator(number_or_list(-1e6, 1e6))] | None = None
    """Under host coupling, the factor on each drive: one number, or one for each node. The default is 1."""
    late_drives: float | None = Field(None, ge=0, le=1)
    """Under host coupling, the share of ticks whose drives come a tick late."""
    lost_drives: float | None = Field(None, ge=0, le=1)
    """Under host coupling, the share of ticks whose drives never come."""
    stray: float | None = Field(None, ge=-100, le=100)
    """Under host coupling, the strength of an unwanted coupling between nearest neighbours."""

    @property
    def unsteady(self) -> bool:
        """Whether any node jitters or ages."""
        return any(any(each) if isinstance(each, list) else each for each in (self.jitter, self.ageing))

    @field_validator("feedthrough", "drive_gain", "late_drives", "lost_drives", "stray")
    @classmethod
    def _has_drives(cls, value: object, info: ValidationInfo) -> object:
        if value is not None and not known_host_coupled(info):
            raise ValueError('applies only with coupling.by = "host"')
        return value

    @field_validator("adc_bits", "dac_bits")
    @classmethod
    def _has_a_range(cls, bits: int | None, info: ValidationInfo) -> int | None:
        key = str(info.field_name).replace("bits", "range")
        if bits is not None and key in info.data and info.data[key] is None:
            raise ValueError(f"needs plant.sim.{key} = [lowest, highest] to divide into steps")
        return bits

    @field_validator("delay_s")
    @classmethod
    def _fits_the_queue(cls, delay_s: float, info: ValidationInfo) -> float:
        if (rate_hz := known(info, "loop.rate_hz")) and delay_s * rate_hz > 1e5:
            raise ValueError(f"should be at most 100,000 ticks, which is {1e5 / rate_hz:g} s")
        return delay_s

    @field_validator("scan_time_s")
    @classmethod
    def _fits_the_history(cls, scan_time_s: float, info: ValidationInfo) -> float:
        if (f0_hz := known(info, "ring.f0_hz")) and scan_time_s * f0_hz > _LONGEST_SCAN_PERIODS:
            longest = _LONGEST_SCAN_PERIODS / f0_hz
            raise ValueError(f"should be at most {_LONGEST_SCAN_PERIODS} periods of the ring, which is {longest:g} s")
        return scan_time_s
