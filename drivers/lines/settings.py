"""[plant.lines]."""

import re
from urllib.parse import urlsplit

from pydantic import Field, ValidationInfo, field_validator

from tweezer_hil.config.fields import Table, known

SOCKET = "socket://"


class LinesSettings(Table):
    """A device that sends a line of numbers for each sample, and gets a line with a number for each output. Set
    `loop.rate_hz` to its rate, and `loop.pacing` to `"device"`.
    """

    port: str = Field(min_length=1)
    """A serial port, such as `"COM3"` or `"/dev/ttyACM0"`, or where the device listens: `"socket://127.0.0.1:5000"`."""
    baud: int = Field(115_200, ge=300, le=1_000_000_000)
    """The baud rate of a serial port, which has to be the device's."""
    time_column: bool = False
    """Whether each line begins with the device's time in seconds."""
    lockstep: bool = False
    """Whether the device waits for the answer to each sample, as a simulator in another language does."""
    simulated: bool | None = None
    """Whether runs are marked as simulations. By default they are in lockstep, since real oscillators do not wait."""
    timeout_s: float | None = Field(None, ge=0.05, le=86_400)
    """The run ends as a fault when no sample comes for this long. The default is 2 s, or 10 s in lockstep, and at
    least five ticks."""

    @field_validator("port")
    @classmethod
    def _is_a_port_or_an_address(cls, port: str) -> str:
        if port.lower().startswith(SOCKET):
            try:
                if (url := urlsplit(port)).hostname and url.port and not url.username:
                    return port
            except ValueError:
                pass
        elif not re.fullmatch(r"(?i)tcp://.*|([\w.-]*:)?\d+", port):
            return port
        raise ValueError('should be a serial port, such as "COM3", or an address like "socket://127.0.0.1:5000"')

    @field_validator("timeout_s")
    @classmethod
    def _outlasts_ticks(cls, seconds: float | None, info: ValidationInfo) -> float | None:
        rate_hz = known(info, "loop.rate_hz")
        if seconds and rate_hz and not info.data.get("lockstep") and seconds * rate_hz < 3:
            raise ValueError(f"should last 3 ticks or more, which is {3 / rate_hz:.3g} s at this loop.rate_hz")
        return seconds

    @property
    def ring_waits(self) -> bool:
        """Whether the nodes' own time stands still until a sample is answered."""
        return self.lockstep and self.simulated is not False

    @property
    def further_pacings(self) -> tuple[str, ...]:
        return ("simulated",) if self.ring_waits else ()
