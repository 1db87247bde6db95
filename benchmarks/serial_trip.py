"""A round trip through the serial backend, beside a bare pyserial exchange of the same bytes with the same pty peer."""

import multiprocessing
import time
from statistics import median

import serial
from tweezer_hil.drivers.serial_board import protocol
from tweezer_hil.drivers.serial_board.emulator import PtyPort
from tweezer_hil.drivers.serial_board.plant import SerialPlant
from tweezer_hil.drivers.serial_board.virtual_board import VirtualBoard

from tweezer_hil import load_config

TRIPS, ROUNDS = 1000, 31
GAINS = protocol.frame(protocol.GAINS, 1, bytes(range(1, 11)))


def answer(port):
    """Answers gains at once with a prepared sample, and leaves the handshake to a virtual board."""
    board, commands = VirtualBoard(load_config("serial12"), lambda _: None), protocol.Deframer()
    fields = protocol.PAYLOADS[protocol.SAMPLE]
    samples = (
        protocol.frame(protocol.SAMPLE, tick, fields.pack(2500 * tick, tick // 2, 0, 0, 0, 0) + bytes(range(1, 49)))
        for tick in range(2 * TRIPS * ROUNDS)
    )
    samples = iter(list(samples))
    while True:
        data = port.receive(0.1)
        if data and len(data) == len(GAINS):
            port.send(next(samples))
        elif data:
            for command in commands.feed(data):
                port.send(board.obey(command))
        elif not board.sampling:
            port.send(board.info())


def median_trip(trip):
    times = []
    for _ in range(TRIPS):
        started = time.perf_counter()
        trip()
        times.append(time.perf_counter() - started)
    return median(times)


if __name__ == "__main__":
    port = PtyPort()
    peer = multiprocessing.get_context("fork").Process(target=answer, args=(port,), daemon=True)
    peer.start()
    config = load_config("serial12", {"plant.serial.port": port.name, "plant.serial.timeout_s": 600})
    with SerialPlant(config) as plant, serial.Serial(port.name, timeout=1, write_timeout=1) as bare:
        plant.arm()
        plant._start()
        size = protocol.sample_bytes(24)
        rounds = [
            (
                median_trip(lambda: (plant.write(0.1, 0.2), plant.read(0))),
                median_trip(lambda: (bare.write(GAINS), bare.read(size))),
            )
            for _ in range(ROUNDS)
        ]
    ours, theirs = (median(times) * 1e6 for times in zip(*rounds, strict=True))
    print(f"backend {ours:.1f} us, bare {theirs:.1f} us, ratio {median(a / b for a, b in rounds):.2f} (target 1.5)")
