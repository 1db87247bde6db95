"""The wire protocol of docs/serial-protocol.md. firmware/tweezer_core.c is its other end."""

import struct
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

from cobs import cobs

FOR_GAINS, FOR_DRIVES = 1, 2  # the protocol's versions
HELLO, START, GAINS, PARK, POLL, DRIVES = 0x01, 0x02, 0x03, 0x04, 0x05, 0x06  # from the host
INFO, SAMPLE, ACK = 0x81, 0x82, 0x83  # from the board
MOST_INPUTS, MOST_OUTPUTS, MOST_DRIVES, MOST_WAITING = 112, 4, 16, 8
LONGEST_FRAME = 255  # on the wire, without its delimiter

HEAD = struct.Struct("<BH")  # kind, sequence number
PAYLOADS = {
    HELLO: struct.Struct("<BB"),  # version, inputs to scan
    START: struct.Struct("<IH"),  # period in us, watchdog in ms
    GAINS: struct.Struct("<H4H"),  # tick, a code for each output
    PARK: struct.Struct("<4H"),  # a code for each output; in version 2, for each drive
    DRIVES: struct.Struct("<HI"),  # tick, the board's time in us at which to apply them; then a code for each drive
    POLL: struct.Struct(""),
    INFO: struct.Struct("<BBBBBBIII4H16s"),
    SAMPLE: struct.Struct("<IHIBBH"),  # time in us, tick in force, since when, parked, watchdog trips, lost commands
    ACK: struct.Struct("<B"),  # 0 if accepted
}
SAMPLE_CODES_AT = HEAD.size + PAYLOADS[SAMPLE].size
_CRC_OF_SOUND_FRAME = 0x2144DF1C  # of any message followed by its own CRC-32


class Info(NamedTuple):
    version: int
    inputs: int
    outputs: int
    adc_bits: int
    dac_bits: int
    scanned: int
    scan_us: int  # of the scanned inputs, from the start of the first to the end of the last
    least_period_us: int
    baud: int
    boot_codes: tuple[int, ...]
    name: str

    @property
    def lockstep(self) -> bool:
        return self.name.endswith("lockstep")

    @property
    def simulated(self) -> bool:
        return self.lockstep or self.name == "virtual"

    @property
    def codes_at_boot(self) -> tuple[int, ...]:
        """As many as PARK holds."""
        return self.boot_codes[:1] * self.outputs if self.version == FOR_DRIVES else self.boot_codes

    def pack(self) -> bytes:
        return PAYLOADS[INFO].pack(*self[:9], *self.boot_codes, self.name.encode())

    @classmethod
    def unpack(cls, payload: bytes) -> "Info":
        *numbers, name = PAYLOADS[INFO].unpack(payload)
        text = "".join(letter for letter in name.decode("ascii", "ignore") if letter.isprintable())
        return cls._make([*numbers[:9], tuple(numbers[9:]), text])


def packed(codes: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(codes)}H", *codes)


def sample_bytes(scanned: int) -> int:
    """On the wire: the message, its CRC, one byte of COBS and the delimiter."""
    return SAMPLE_CODES_AT + 2 * scanned + 4 + 2


def wire_s(count: int, baud: int) -> float:
    return 10 * count / baud


def frame(kind: int, sequence: int, payload: bytes = b"") -> bytes:
    message = HEAD.pack(kind, sequence & 0xFFFF) + payload
    encoded: bytes = cobs.encode(message + crc32(message).to_bytes(4, "little"))
    return encoded + b"\0"


class Deframer:
    """Cuts a byte stream into messages (head and payload), however it arrives and whatever else is in it."""

    def __init__(self) -> None:
        self.partial = b""
        self.rejected = 0

    def feed(self, data: bytes) -> list[bytes]:
        *frames, partial = (self.partial + data).split(b"\0")
        self.partial = partial[: LONGEST_FRAME + 1]  # Enough to know that it is too long.
        messages = []
        for encoded in frames:
            try:
                checked: bytes = cobs.decode(encoded) if len(encoded) <= LONGEST_FRAME else b""
            except cobs.DecodeError:
                checked = b""
            if len(checked) >= HEAD.size + 4 and crc32(checked) == _CRC_OF_SOUND_FRAME:
                messages.append(checked[:-4])
            elif encoded:
                self.rejected += 1
        return messages


_REMEMBERED = 64  # ticks
_MANY_LATE, _LEAST_TICKS = 0.1, 500


class DriveSchedule:
    """The host's end of protocol 2: each drive is sent ahead, for the board to apply on its own clock."""

    def __init__(self, lead_ticks: int, period_us: int) -> None:
        self._lead_us, self._period_us = lead_ticks * period_us, period_us
        self._named_us, self._sent, self._late = [0] * _REMEMBERED, 0, 0

    def payload(self, tick: int, sampled_us: int, codes: Sequence[int]) -> bytes:
        at_us = self._named_us[tick % _REMEMBERED] = (sampled_us + self._lead_us) & 0xFFFFFFFF
        self._sent += 1
        return PAYLOADS[DRIVES].pack(tick & 0xFFFF, at_us) + packed(codes)

    def count_late(self, acked_before: int, acked: int, applied_us: int, none_unseen: bool) -> int:
        """Of the drives since the last acknowledged: those that were never applied, or after the slot they named.

        Unless `none_unseen`, samples were lost that may have acknowledged those in between.
        """
        if acked <= acked_before:
            return 0
        after_us = (applied_us - self._named_us[acked % _REMEMBERED] + self._period_us // 2) & 0xFFFFFFFF
        skipped = acked - acked_before - 1 if acked_before >= 0 and none_unseen else 0
        late = skipped + int(after_us > self._period_us)
        self._late += late
        return late

    @property
    def often_late(self) -> bool:
        return self._late > _MANY_LATE * max(self._sent, _LEAST_TICKS)
