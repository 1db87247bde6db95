"""A device written from docs/lines.md alone, in a thread, behind a pty or a socket."""

import itertools
import math
import re
import threading
import time
from contextlib import suppress

import pytest
from tweezer_hil.drivers.serial_board.emulator import SocketPort, default_port

import tweezer_hil as th

# A busy test machine must not pass for a silent device.
PATIENT = {"plant.lines.timeout_s": 60, "safety.max_missed": 10**5, "safety.max_age_s": 60}


class Hangup(Exception):
    pass


class Device:
    """`program(device)` runs once for each connection. `answers` holds the numbers of every line that it has read."""

    def __init__(self, program, pty):
        self.port, self.answers, self.received = default_port() if pty else SocketPort(), [], b""
        self.done, self.connections_ended = threading.Event(), 0
        self.thread = threading.Thread(target=self._serve, args=(program,))
        self.thread.start()

    def _serve(self, program):
        while not self.done.is_set():
            if (data := self.port.receive(0.01)) is not None:
                self.received = data
                with suppress(Hangup):
                    program(self)
                    while True:
                        self.answer()
                self.connections_ended += 1

    def _listen(self, patience_s):
        if self.done.is_set() or (data := self.port.receive(patience_s)) is None:
            raise Hangup
        self.received += data

    def send(self, line):
        self.port.send(line if isinstance(line, bytes) else line.encode())

    def answer(self):
        while b"\n" not in self.received:
            self._listen(0.02)
        line, _, self.received = self.received.partition(b"\n")
        self.answers.append([float(word) for word in re.split(rb"[,\s]+", line.strip())])
        return self.answers[-1]

    def pause(self, seconds):
        """Take what answers have come, without waiting for one."""
        time.sleep(seconds)
        self._listen(0)
        while b"\n" in self.received:
            self.answer()

    @staticmethod
    def line(count, values=24, stamp=None):
        """Its first value is the count, and the others swing."""
        waves = [f"{2 * math.cos(1.3 * count + value):.5f}" for value in range(1, values)]
        return ",".join([*([] if stamp is None else [str(stamp)]), str(count), *waves]) + "\n"

    def count_in_lockstep(self, line=None, first=0):
        for count in itertools.count(first):
            self.send((line or self.line)(count))
            self.answer()

    def count_freely(self, line=None, interval_s=1 / 240):
        for count in itertools.count():
            self.send((line or self.line)(count))
            self.pause(interval_s)

    def config(self, keys=None, preset="serial12", **table):
        own = {"plant.backend": "lines", "plant.lines.port": self.port.name, "loop.pacing": "device"}
        table = {f"plant.lines.{key}": value for key, value in table.items()}
        return th.load_config(preset, PATIENT | own | table | (keys or {}))


@pytest.fixture
def device():
    started = []

    def start(program, pty=False):
        started.append(Device(program, pty))
        return started[-1]

    yield start
    for each in started:
        each.done.set()
        each.thread.join()
        with suppress(OSError):
            each.port.close()
