"""The sketch, compiled for a Mega 2560 and run in simavr, in front of a simulated ring."""

import ctypes
import shutil
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from tweezer_hil.drivers.serial_board import protocol
from tweezer_hil.drivers.serial_board.emulator import default_port
from tweezer_hil.drivers.serial_board.sketch import write_sketch
from tweezer_hil.drivers.serial_board.virtual_board import Converters

NEEDS = {
    "gcc": shutil.which("gcc"),
    "arduino-builder": shutil.which("arduino-builder"),
    "arduino-core-avr": Path("/usr/share/arduino/hardware/arduino/avr").exists(),
    "gcc-avr": shutil.which("avr-gcc"),
    "avr-libc": Path("/usr/lib/avr/include/avr/io.h").exists(),
    "libsimavr-dev": Path("/usr/include/simavr").exists(),
    "libelf-dev": Path("/usr/include/libelf.h").exists(),
}
MISSING = [package for package, found in NEEDS.items() if not found]
needs_simavr = pytest.mark.skipif(bool(MISSING), reason=f"needs the Debian packages {' '.join(MISSING)}")

MEASURE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_double)
DRIVE = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_int), ctypes.c_double)


def build(config, folder, harness="mega.c", defines=""):
    sketch, output = write_sketch(folder / "ring", config), folder / "build"
    output.mkdir()
    compile_sketch = [
        "arduino-builder", "-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder",
        "-tools", "/usr/bin", "-fqbn", "arduino:avr:mega:cpu=atmega2560", "-build-path", output,
        "-prefs", f"compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__ {defines}", sketch,
    ]  # fmt: skip
    subprocess.run(compile_sketch, check=True, stdout=subprocess.PIPE)
    source, library = Path(__file__).with_name(harness), folder / "mega.so"
    flags = ["-O2", "-shared", "-fPIC", "-I/usr/include/simavr"]
    subprocess.run(["gcc", *flags, source, "-o", library, "-lsimavr", "-lelf"], check=True)
    return output / "ring.ino.elf", library


def in_lockstep(frame):
    """With the board's name changed, so that the host knows that the processor waits for it."""
    for message in protocol.Deframer().feed(frame):
        kind, sequence = protocol.HEAD.unpack_from(message)
        if kind == protocol.INFO:
            info = protocol.Info.unpack(message[protocol.HEAD.size :])
            return b"\0" + protocol.frame(kind, sequence, info._replace(name="simavr lockstep").pack())
    return frame


@contextmanager
def served(serve):
    """Gives the name of a pty, which a thread serves meanwhile."""
    port, done = default_port(), threading.Event()
    thread = threading.Thread(target=serve, args=(port, done))
    thread.start()
    try:
        yield port.name
    finally:
        done.set()
        thread.join()
        port.close()


class Mega:
    """`converters` stands behind the chips. `driven` lists each time and codes that the DACs latched."""

    def __init__(self, config, folder, converters=None):
        elf, library = build(config, Path(folder).absolute())
        self.converters, self.driven = converters or Converters(config), []
        self._callbacks = MEASURE(self.converters.measure), DRIVE(self._drive)
        self._mega, self._sent = ctypes.CDLL(str(library)), ctypes.create_string_buffer(4096)
        self._mega.mega_time.restype = ctypes.c_double
        assert self._mega.mega_start(bytes(elf), *self._callbacks) == 0

    def _drive(self, codes, time_s):
        self.driven.append((time_s, codes[:4]))
        self.converters.drive(codes[:4], time_s)

    @property
    def time_s(self):
        return self._mega.mega_time()

    def feed(self, data):
        self._mega.mega_feed(data, len(data))

    def next_frame(self, within_s=0.2):
        count = self._mega.mega_run(ctypes.c_double(within_s), self._sent)
        assert count >= 0, "the firmware crashed"
        assert ctypes.c_char_p.in_dll(self._mega, "violation").value is None
        return self._sent.raw[:count]

    def on_a_pty(self):
        """In lockstep: the processor runs only while the host waits for it."""
        return served(self._serve)

    def _serve(self, port, done):
        commands, spoken_to = protocol.Deframer(), False
        answers = {protocol.HELLO: protocol.INFO, protocol.START: protocol.ACK, protocol.PARK: protocol.ACK}
        while not done.is_set():
            data = port.receive(0.02)
            if data == b"" and not spoken_to:
                port.send(in_lockstep(self.next_frame()))
            self.feed(data or b"")
            for command in commands.feed(data or b""):
                spoken_to, awaited = True, answers.get(command[0], protocol.SAMPLE)
                for _ in range(10):
                    port.send(frame := in_lockstep(self.next_frame()))
                    if [message[0] for message in protocol.Deframer().feed(frame)] == [awaited]:
                        break
