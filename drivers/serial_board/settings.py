"""[plant.serial], and the converters' codes that follow from it."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field, ValidationInfo, field_validator, model_validator

from tweezer_hil.config.coupling import known_host_coupled
from tweezer_hil.config.fields import known, known_channels
from tweezer_hil.frontend.volts import WiredSettings

from .protocol import MOST_DRIVES, MOST_INPUTS, MOST_OUTPUTS, MOST_WAITING, sample_bytes, wire_s

_COMMON_BAUDS = (115_200, 250_000, 500_000, 1_000_000, 2_000_000)
_SPARE = 1.1  # of the wire's time, so that samples never queue


def baud_needed(seconds: float, scanned: int) -> str:
    """Advice: the lowest usual baud rate that carries a sample in this time, if any does."""
    enough = [baud for baud in _COMMON_BAUDS if wire_s(sample_bytes(scanned), baud) <= seconds]
    return f", or baud = {enough[0]} here and in the firmware" if enough else ""


class SerialSettings(WiredSettings):
    """A serial board, for up to 56 nodes. `loop.pacing` has to be `"device"`."""

    inputs: list[Annotated[int, Field(ge=0, lt=MOST_INPUTS)]] | None = None
    """The board's inputs, by number. By default they are used in order from 0."""
    outputs: list[Annotated[int, Field(ge=0, lt=MOST_DRIVES)]] = Field(default=[0, 1])
    """The board's outputs, by number. Under host coupling the default is one for each node, from 0."""
    port: str = Field(min_length=1)
    """The port, such as `"COM3"`, `"/dev/ttyACM0"` or `"socket://host:port"`."""
    baud: int = Field(1_000_000, ge=300, le=1_000_000_000)
    """The baud rate, which has to be the sketch's."""
    watchdog_s: float = Field(0.25, ge=0.01, le=60)
    """The board parks its outputs when none come from the computer for this long."""
    timeout_s: float = Field(2.0, ge=0.05, le=600)
    """The run ends as a fault when no sample comes, or no output is acknowledged, for this long."""
    # None, so that configs that do without it stay as earlier releases read them.
    lead_ticks: int | None = Field(None, ge=1, lt=MOST_WAITING)
    """Under host coupling, the board applies each drive this many ticks after its sample. The default is 3."""

    @model_validator(mode="before")
    @classmethod
    def _has_a_drive_for_each_node(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if not known_host_coupled(info):
            return table
        ends = {"input_range_v": [0, 5], "output_range_v": [0, 5], "input_offset_v": 2.5, "output_offset_v": 2.5}
        return {"outputs": list(range(min(known(info, "ring.n") or 0, MOST_DRIVES))), "lead_ticks": 3, **ends} | table

    @field_validator("outputs")
    @classmethod
    def _are_on_a_board(cls, outputs: list[int], info: ValidationInfo) -> list[int]:
        if not known_host_coupled(info) and max(outputs, default=0) >= MOST_OUTPUTS:
            raise ValueError(f"a board has the outputs 0 to {MOST_OUTPUTS - 1}, not {max(outputs)}")
        return outputs

    @field_validator("lead_ticks")
    @classmethod
    def _has_drives(cls, ticks: int | None, info: ValidationInfo) -> int | None:
        if ticks and not known_host_coupled(info):
            raise ValueError('applies only with coupling.by = "host"; gains are applied as they arrive')
        return ticks

    @field_validator("inputs")
    @classmethod
    def _fit_a_frame(cls, inputs: list[int] | None, info: ValidationInfo) -> list[int] | None:
        if known_host_coupled(info) and known_channels(info) > MOST_DRIVES:
            raise ValueError(f"a board has at most {MOST_DRIVES} drives, and a bare Mega 12; lower ring.n")
        if known_channels(info) > MOST_INPUTS:
            most = f"{MOST_INPUTS // 2} at most, or {MOST_INPUTS} with bench.x_only"
            raise ValueError(f"a board has at most {MOST_INPUTS}, so ring.n can be {most}")
        return inputs

    @field_validator("baud")
    @classmethod
    def _carries_the_rate(cls, baud: int, info: ValidationInfo) -> int:
        channels, rate_hz = known_channels(info), known(info, "loop.rate_hz")
        if channels and rate_hz and "inputs" in info.data:
            scanned = max(info.data["inputs"] or [channels - 1]) + 1
            highest = 1 / (_SPARE * wire_s(sample_bytes(scanned), baud))
            if rate_hz > highest:
                raise ValueError(
                    f"{baud} carries at most {math.floor(highest)} samples of {scanned} inputs a second, and the scan "
                    f"takes more off that. Use a loop.rate_hz well below it{baud_needed(0.6 / rate_hz, scanned)}."
                )
        return baud

    def input_channels(self, count: int) -> list[int]:
        return self.inputs or list(range(count))

    def dac_codes(self, volts: Sequence[float], bits: int, unused: Sequence[int]) -> list[int]:
        """A code for each of the board's outputs. Code c gives `lowest + c / 2^bits` of the range."""
        (low, high), steps, codes = self.output_range_v, 1 << bits, list(unused)
        for output, volt in zip(self.outputs, volts, strict=True):
            code = round((volt - low) / (high - low) * steps)
            codes[output] = 0 if code < 0 else code if code < steps else steps - 1
        return codes
