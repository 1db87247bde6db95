"""Requests and their answers, with a board that may be in its bootloader.

Opening the port resets a Mega. Its bootloader then waits a second, and several more after every byte that it hears.
"""

import time
from collections.abc import Callable

from tweezer_hil.errors import ConfigError, PlantError

from . import protocol
from .link import Link
from .protocol import HEAD, HELLO, INFO, PAYLOADS, Info
from .settings import SerialSettings, baud_needed

BOOT_S = 3.0  # the bootloader's wait, with room to spare
HELD_S = 8.0  # the same after it has heard a byte
_OLD_BYTES_S = 0.1  # for a USB bridge to hand over what it still held
_APART_S = 0.05  # half the time between a sketch's beacons
_ANSWER_S, _ATTEMPTS = 0.25, 8
BEACON = HEAD.pack(INFO, 0)


def await_sketch(link: Link, patience_s: float) -> bool:
    """Listen without a word until the sketch is running. Old frames come at once; only a live board keeps sending."""
    deadline = time.perf_counter() + patience_s
    link.await_message(lambda _: False, _OLD_BYTES_S)
    link.deframer.rejected = 0  # Old bytes begin anywhere in a frame, and say nothing about the baud rate.
    if not link.await_message(bool, deadline - time.perf_counter()):
        return False
    link.await_message(lambda _: False, _APART_S)
    return link.await_message(bool, max(deadline - time.perf_counter(), _ANSWER_S)) is not None


def ask(link: Link, kind: int, payload: bytes, answer: int) -> bytes | None:
    """The answer's payload. Every request is safe to repeat."""
    asked: set[bytes] = set()
    for _ in range(_ATTEMPTS):
        link.send(kind, payload, lead=b"\0")  # The zero ends whatever half frame the board holds.
        asked.add(HEAD.pack(answer, link.sequence))
        if message := link.await_message(lambda message: message[: HEAD.size] in asked, _ANSWER_S):
            return message[HEAD.size :]
    return None


def revive(link: Link, patience_s: float = HELD_S) -> bool:
    """Get a board out of its bootloader: by a reset where the port can give one, and otherwise by silence."""
    link.reset_board()
    return await_sketch(link, patience_s)


def greet(link: Link, scanned: int, revived: Callable[[], None]) -> Info:
    """Stop and park the board, and learn what it is."""
    hello = PAYLOADS[HELLO].pack(protocol.FOR_DRIVES, scanned)
    payload = ask(link, HELLO, hello, INFO)
    if payload is None and revive(link):
        revived()
        payload = ask(link, HELLO, hello, INFO)
    if payload is None:
        heard = "only noise came from" if link.deframer.rejected else "no board answered on"
        raise PlantError(
            f"{heard} {link.name}. Check that it is the right port, that the sketch from `tweezer firmware` "
            f"is on the board, and that it was built for {link.baud} baud."
        )
    if (
        payload[:1] not in (bytes([protocol.FOR_GAINS]), bytes([protocol.FOR_DRIVES]))
        or len(payload) != PAYLOADS[INFO].size
    ):
        raise PlantError(
            f"the board speaks protocol {payload[0] if payload else '?'}, and this release 1 and 2. "
            "Flash the sketch that `tweezer firmware` writes."
        )
    return Info.unpack(payload)


def refuse_the_other_kind(board: Info, host_coupled: bool) -> None:
    if (board.version == protocol.FOR_DRIVES) != host_coupled:
        gains, drives = "two gains", "a drive for each node"
        has, needs = (gains, drives) if host_coupled else (drives, gains)
        raise ConfigError(
            f"coupling.by: this config needs {needs}, and the board's sketch writes {has} (protocol {board.version}). "
            "Flash the sketch that `tweezer firmware DIR --config CONFIG` writes."
        )


def refuse_what_cannot_work(board: Info, settings: SerialSettings, scanned: int, period_us: int) -> None:
    faults = [
        f"plant.serial.{key}: needs {needed} {key}, and the board has {present}. Add converters and flash the "
        "sketch that `tweezer firmware DIR --config CONFIG` writes, or use fewer."
        for key, needed, present in (
            ("inputs", scanned, board.inputs),
            ("outputs", max(settings.outputs) + 1, board.outputs),
        )
        if needed > present
    ]
    if not faults and period_us < board.least_period_us:
        busy_s = board.least_period_us / 1e6 - protocol.wire_s(protocol.sample_bytes(scanned), board.baud)
        faults.append(
            f"loop.rate_hz: the board needs {board.least_period_us} us to scan and send {scanned} inputs. "
            f"Use {1_000_000 // board.least_period_us} or less"
            f"{baud_needed(period_us / 1e6 - busy_s, scanned)}."
        )
    if faults:
        raise ConfigError(*faults)
