"""The way to the device: a TCP connection or a serial port. No call waits for long."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

import serial

from tweezer_hil._support.system import readable
from tweezer_hil.errors import ConfigError, PlantError

from ..serial_board.link import FAILURES, Link, vet
from .settings import SOCKET, LinesSettings

_WAIT_S = 0.05  # for a byte, as on a serial port
_CONNECT_S, _RETRY_S = 2.0, 0.1  # A script may need a moment to listen again.
_WRITE_S = 1.0
_FAREWELL_S = 0.3
_MOST_BYTES = 1 << 20  # in one go, so that a device that never pauses cannot hold the loop


def open_port(settings: LinesSettings, warn: Callable[[str], None]) -> "TcpPort | SerialPort":
    def reworded(text: str) -> str:
        """The serial board's advice, for this table and without its emulator."""
        return text.replace("plant.serial.", "plant.lines.").replace(" or start `tweezer emulate serial`", "")

    try:
        if not settings.port.lower().startswith(SOCKET):
            return SerialPort(settings.port, settings.baud, lambda text: warn(reworded(text)))
        if notice := vet(settings.port):
            warn(reworded(notice))
    except (ConfigError, PlantError) as error:
        raise type(error)(reworded(str(error))) from None
    return TcpPort(settings.port)


def _deaf(name: str) -> PlantError:
    return PlantError(f"the device on {name} does not read the lines that it is sent. Have it read each as it comes.")


class TcpPort:
    """In place of pyserial's, which on opening throws away what has arrived, such as the first sample in lockstep."""

    may_reset = False

    def __init__(self, name: str) -> None:
        self.name, url, deadline = name, urlsplit(name), time.perf_counter() + _CONNECT_S
        while True:
            try:
                self._socket = socket.create_connection((url.hostname, url.port or 0), _CONNECT_S)
                break
            except (OSError, UnicodeError) as error:
                if time.perf_counter() > deadline or not isinstance(error, ConnectionRefusedError):
                    raise PlantError(
                        f"cannot connect to {name} ({error}). Start the device's program first, have it listen there, "
                        "and check plant.lines.port."
                    ) from None
            time.sleep(_RETRY_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Nagle's algorithm costs 40 ms a trip.
        self._socket.settimeout(_WRITE_S)

    def read(self, wait: bool = True) -> bytes:
        """All that has arrived, after a brief wait for the first byte."""
        data = b""
        try:
            while len(data) < _MOST_BYTES and readable(self._socket, _WAIT_S if wait and not data else 0):
                if not (more := self._socket.recv(1 << 16)):
                    raise ConnectionError("it closed the connection")
                data += more
        except OSError as error:
            if not data:  # Its last words count, and the next read fails again.
                raise self._lost(error) from None
        return data

    def write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except TimeoutError:
            raise _deaf(self.name) from None
        except OSError as error:
            raise self._lost(error) from None

    def unsent(self) -> int:
        return 0

    def close(self) -> None:
        """Closing on unread bytes resets the connection, which can cost the device the line that parks it."""
        deadline = time.perf_counter() + _FAREWELL_S
        with self._socket, suppress(OSError, PlantError):
            self._socket.shutdown(socket.SHUT_WR)
            while time.perf_counter() < deadline:
                self.read()

    def _lost(self, error: Exception) -> PlantError:
        return PlantError(f"the device on {self.name} is gone ({error}). Check that its program still runs.")


class SerialPort(Link):
    """Opened as the serial board's is, but it carries text."""

    @property
    def may_reset(self) -> bool:
        """Whether it has the control lines by which opening it resets an Arduino. A pty has none."""
        with suppress(*FAILURES):
            self._port.dtr = True
            return True
        return False

    def read(self, wait: bool = True) -> bytes:
        try:
            data = self._port.read(1) if wait else b""
            while len(data) < _MOST_BYTES and (waiting := self._waiting()):
                data += self._port.read(waiting)
        except FAILURES as error:
            raise self._lost(error) from None
        return data

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except serial.SerialTimeoutException:
            raise _deaf(self.name) from None
        except FAILURES as error:
            raise self._lost(error) from None

    def unsent(self) -> int:
        """The bytes that still wait for the wire."""
        with suppress(*FAILURES, AttributeError):
            return self._port.out_waiting
        return 0
