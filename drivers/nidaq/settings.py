"""[plant.nidaq]. Checking it needs no nidaqmx package."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from tweezer_hil.config.fields import known
from tweezer_hil.frontend.volts import WiredSettings

# How the product type of a virtual card starts, and how it ends if its ring waits for the host.
VIRTUAL, IN_LOCKSTEP = "virtual ", ", lockstep"


def expand(names: Any, kind: str) -> list[str]:
    """NI's "Dev1/ai0:3, Dev2/ai7", or a list of such, as single channels."""
    parts = names if isinstance(names, list) else [names]
    if not all(isinstance(part, str) for part in parts):
        raise ValueError(f'should name channels as NI does, such as "Dev1/{kind}0:1"; not {names!r}')
    channels = []
    for part in ",".join(parts).split(","):
        found = re.fullmatch(rf"/?([\w.-]+)/{kind}([0-9]{{1,4}})(?::([0-9]{{1,4}}))?", part.strip(), re.IGNORECASE)
        if not found:
            raise ValueError(f'{part.strip()!r} is no channel or range of channels such as "Dev1/{kind}0:1"')
        first, last = int(found[2]), int(found[3] or found[2])
        step = 1 if last >= first else -1
        channels += [f"{found[1]}/{kind}{number}" for number in range(first, last + step, step)]
    return channels


def device_of(channel: str) -> str:
    return channel.partition("/")[0]


def by_device(channels: list[str]) -> dict[str, list[str]]:
    """In the order of the scan. NI ignores case in names, so a device goes by its first spelling."""
    devices: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for channel in channels:
        name = device_of(channel)
        devices.setdefault(spellings.setdefault(name.lower(), name), []).append(channel)
    return devices


class NidaqSettings(WiredSettings):
    """An NI card. `loop.pacing` has to be `"device"`."""

    inputs: Annotated[list[str], BeforeValidator(lambda names: expand(names, "ai"))] = Field()
    """The analog inputs, named as NI does, such as `"Dev1/ai0:15, Dev2/ai0:7"`."""
    outputs: Annotated[list[str], BeforeValidator(lambda names: expand(names, "ao"))]
    """The analog outputs, such as `"Dev1/ao0:1"`."""
    terminals: Literal["rse", "nrse", "diff", "pseudo_diff"]
    """How the inputs are wired, in NI's terms."""
    mode: Literal["auto", "single_point", "continuous"] = "auto"
    """Whether the card's clock times the outputs too (`"single_point"`) or only the inputs (`"continuous"`). `"auto"`
    takes the first where the card has it."""
    convert_rate_hz: float | None = Field(None, ge=1, le=1e9)
    """How fast a multiplexed card steps from one input to the next. By default each step takes 10 µs more than the
    fastest, unless the scan would then last over half a tick."""
    grpc: str | None = None
    """The `"host:port"` of NI's gRPC device server, without TLS. By default the local driver is used. As installed,
    the server listens only on `"[::1]:31763"`."""
    guard_line: str | None = Field(None, pattern=r"^[\w.-]+/port[0-9]+/line[0-9]+$")
    """A digital line, such as `"Dev1/port0/line0"`, that is to be high only while the loop runs."""
    watchdog_s: float = Field(1.0, ge=0.01, le=600)
    """How long the loop may stall before the card's watchdog expires."""
    timeout_s: float = Field(1.0, ge=0.01, le=600)
    """The run ends as a fault when no sample comes for this long."""

    @property
    def driven(self) -> list[str]:
        """The outputs, and any guard line."""
        return [*self.outputs, self.guard_line] if self.guard_line else self.outputs

    @field_validator("grpc")
    @classmethod
    def _host_and_port(cls, address: str | None) -> str | None:
        if address is not None and not re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):[0-9]{1,5}", address):
            raise ValueError(f'should be host:port, such as "[::1]:31763"; not {address!r}')
        return address

    @field_validator("convert_rate_hz")
    @classmethod
    def _fits_a_tick(cls, convert_rate_hz: float | None, info: ValidationInfo) -> float | None:
        rate_hz, inputs = known(info, "loop.rate_hz"), info.data.get("inputs")
        if convert_rate_hz and rate_hz and inputs:
            least = rate_hz * max(map(len, by_device(inputs).values()))
            if convert_rate_hz < least:
                raise ValueError(f"is too slow to scan the inputs within a tick; use more than {least:g}")
        return convert_rate_hz
