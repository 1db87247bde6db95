"""A serial port that carries frames, with pyserial's many failures turned into PlantError."""

import errno
import re
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import parse_qs, urlsplit

import serial
from serial.tools.list_ports import comports

from tweezer_hil.errors import ConfigError, PlantError

from .protocol import Deframer, frame

if sys.platform == "win32":
    FAILURES: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    FAILURES = (OSError, termios.error)  # SerialException is an OSError, but termios.error is not.

_REFUSALS: tuple[type[Exception], ...] = (*FAILURES, ValueError, NotImplementedError)
_UNSUPPORTED: tuple[type[Exception], ...] = (*_REFUSALS, AttributeError)
_READ_TIMEOUT_S = 0.05
_MOST_READS = 64  # in one go, so that a device that never pauses cannot hold the loop
_RESET_S = 0.1  # for the capacitor between DTR and the reset pin to recharge
_FTDI = 0x0403


class Link:
    def __init__(self, name: str, baud: int, warn: Callable[[str], None]) -> None:
        self.name, self.baud = name, baud
        if notice := vet(name):
            warn(notice)
        try:
            self._port = serial.serial_for_url(name, baud, timeout=_READ_TIMEOUT_S, write_timeout=1, exclusive=True)
        except _REFUSALS as error:
            raise PlantError(f"cannot open {name}: {_why_not(name, error)} {_ports_present()}") from None
        self.deframer, self.sequence = Deframer(), 0
        self._waiting: Callable[[], int] = lambda: self._port.in_waiting
        if isinstance(connection := getattr(self._port, "_socket", None), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Nagle's algorithm costs 40 ms a trip.
            # A socket's in_waiting is 0 or 1, not a count.
            self._waiting = lambda: self._port.in_waiting and max(1, len(connection.recv(1 << 16, socket.MSG_PEEK)))
        else:
            self._hasten(warn)

    def _hasten(self, warn: Callable[[str], None]) -> None:
        if sys.platform == "win32":
            self._port.set_buffer_size(rx_size=1 << 16)
        try:
            self._port.set_low_latency_mode(True)  # type: ignore[attr-defined, unused-ignore]
        except _UNSUPPORTED:
            if any(port.vid == _FTDI and port.device.lower() == self.name.lower() for port in comports()):
                warn(
                    f"{self.name} is an FTDI adapter, which by default holds samples back for 16 ms. Set its latency "
                    "timer to 1 ms (Windows: Device Manager, Port Settings, Advanced)."
                )

    def send(self, kind: int, payload: bytes = b"", lead: bytes = b"") -> None:
        self.sequence = (self.sequence + 1) & 0xFFFF
        try:
            self._port.write(lead + frame(kind, self.sequence, payload))
        except FAILURES as error:
            raise self._lost(error) from None

    def receive(self, frame_bytes: int = 1) -> list[bytes]:
        """Wait briefly for a frame of this size, then take everything that has arrived."""
        try:
            data = self._port.read(max(1, frame_bytes - len(self.deframer.partial)))
            reads = 1
            while reads < _MOST_READS and (waiting := self._waiting()):
                data += self._port.read(waiting)
                reads += 1
        except FAILURES as error:
            raise self._lost(error) from None
        return self.deframer.feed(data)

    def await_message(self, wanted: Callable[[bytes], object], patience_s: float) -> bytes | None:
        deadline = time.perf_counter() + patience_s
        while time.perf_counter() < deadline:
            if found := next(filter(wanted, self.receive()), None):
                return found
        return None

    def reset_board(self) -> None:
        """As the Arduino IDE does before an upload. A pty or a socket has no such line."""
        with suppress(*FAILURES):
            self._port.dtr = False
            time.sleep(_RESET_S)
            self._port.dtr = True

    def close(self) -> None:
        connection = getattr(self._port, "_socket", None)
        with suppress(*FAILURES):
            self._port.close()
        if connection:  # pyserial leaves it open if the other end has gone.
            connection.close()

    def _lost(self, error: Exception) -> PlantError:
        return PlantError(
            f"{self.name} is gone ({error}). Check the cable and the board's power. With safety.rejoin_s, a run waits "
            "for the board to come back."
        )


def _why_not(name: str, error: Exception) -> str:
    # On Windows pyserial gives only text, in which a port in use is "access denied".
    number, text = getattr(error, "errno", None), str(error)
    if number in (errno.EBUSY, errno.EAGAIN) or (sys.platform == "win32" and "PermissionError" in text):
        return "it is in use. Close the other program, such as the Arduino serial monitor or another run."
    if number in (errno.EACCES, errno.EPERM):
        return "permission denied. Join the port's group (`sudo usermod -aG dialout $USER`), then log in again."
    if number == errno.ENOENT or "FileNotFoundError" in text or name.startswith("socket://"):
        return "there is no such port. Plug the board in or start `tweezer emulate serial`, and set plant.serial.port."
    return f"{text}. Check plant.serial.port and plant.serial.baud."


def _ports_present() -> str:
    ports = [port.device + (f" ({port.description})" if port.description != "n/a" else "") for port in comports()]
    return f"Ports present: {', '.join(sorted(ports)) or 'none'}."


_NETWORK_PATH = re.compile(r"[\\/]{2}(?![.?][\\/][^\\/]+$)|[\\/]\?\?[\\/]")  # but \\.\COM10 is a local device
_HERE = ("127.0.0.1", "::1", "localhost")


def vet(name: str) -> str | None:
    """Refuse a name that would do harm. Returns what the user should be told of any other, if anything.

    The config that holds the name may be someone else's.
    """
    remedy = 'Name the board\'s port, such as "COM3" or "/dev/ttyACM0".'
    if _NETWORK_PATH.match(name):  # Windows would log in there, as the user.
        raise ConfigError(f"plant.serial.port: {name} is a path on another computer. {remedy}")
    if "://" not in name:
        return None
    try:
        url = urlsplit(name)
    except ValueError as error:
        raise ConfigError(f"plant.serial.port: this is no sound URL ({error}). {remedy}") from None
    if "file" in parse_qs(url.query, keep_blank_values=True):
        raise ConfigError(f"plant.serial.port: with `file=`, pyserial would overwrite that file. {remedy}")
    if url.scheme in ("socket", "rfc2217") and url.hostname not in _HERE:
        return f"plant.serial.port leads over the network, to {url.hostname}."
    return None
