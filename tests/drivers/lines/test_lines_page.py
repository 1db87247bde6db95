"""The config, the script and the sketch of docs/lines.md, as they stand there."""

import itertools
import re
import socket
from pathlib import Path

import mega
import numpy as np
import pytest
from helpers import ROOT, wait_until
from mega.chain import BareMega
from tweezer_hil.drivers.lines.plant import LinesPlant

import tweezer_hil as th

BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/lines.md").read_text(encoding="utf-8"), re.DOTALL))


@pytest.fixture(autouse=True)
def _files(_in_a_scratch_folder):
    Path("lines.toml").write_text(BLOCKS["toml"])
    Path("device.py").write_text(BLOCKS["python"])


def test_the_script_ends_pinned_over_tcp(spawn):
    port = spawn("device.py", 0, "--lockstep").stdout.readline().split()[-1]
    result = th.analyze(th.run("lines.toml", overrides={"plant.lines.port": f"socket://127.0.0.1:{port}"}))
    assert (result.verdict, result.run.missed, result.run.parked) == ("pinned", 0, True)


def test_the_scripts_watchdog_parks_in_real_time(spawn):
    port = int(spawn("device.py", 0).stdout.readline().split()[-1])
    with socket.create_connection(("127.0.0.1", port), 60) as host, host.makefile() as lines:
        highest = (max(map(float, line.split()[1:])) for line in lines)
        while next(highest) < 10:  # Undriven, the nodes reach 1.
            host.sendall(b"50 " * 12 + b"\n")
        assert any(value < 1.01 for value in itertools.islice(highest, 3000))


@pytest.fixture
def board(monkeypatch):
    def write_sketch(folder, _):
        folder.mkdir()
        (folder / "ring.ino").write_text(BLOCKS["cpp"])
        return folder / "ring.ino"

    monkeypatch.setattr(mega, "write_sketch", write_sketch)
    return BareMega(None, ".", lambda pin, time_s: 0.5 * pin + 0.001)


@mega.needs_simavr
def test_the_sketch_serves_the_backend_and_its_watchdog_parks(board, device):
    def run(seconds):
        """The mean of each of the six pins over that time."""
        board.duties()
        board.run_to(board.time_s + seconds)
        return board.duties()[:6]

    def bridge(device):
        """The processor runs only while the host waits for it."""
        while True:
            data = b""
            while not data.endswith(b"\n"):
                data += board.run_to(board.time_s + 0.001)[0]
            device.send(data)
            while b"\n" not in device.received:
                device._listen(0.02)
            board.feed(device.received)
            device.answer()

    board.run_to(0.002)
    assert run(0.002) == [0] * 6
    drives, rig = np.array([1, 0, 0.25, 0.5, 0.75, 1e-5]), device(bridge)
    keys = {"plant.lines.port": rig.port.name, "ring.n": 6, "ring.r": 2, "coupling.limits": [0, 1]}
    with LinesPlant(th.load_config("lines.toml", keys)) as plant:
        plant.arm()
        times = []
        for _ in range(15):
            times.append((sample := plant.read(0)).time_s)
            assert sample.state[0].tolist() == [0, 102, 205, 307, 409, 512]
            plant.drive(drives)
        plant.read(0)
        # simavr makes no pulses in analogWrite's mode, so the timers' compare values for pins 5, 6 and 7 stand in.
        assert [board._mega.mega_register(address) for address in (0x98, 0xA8, 0xAA)] == [64, 128, 191]
    wait_until(lambda: rig.connections_ended)
    assert np.diff(times) == pytest.approx(0.01)
    run(0.01)
    assert run(0.01) == [0] * 6

    board.feed(b"1,1,1,1,1,1\n")
    run(0.01)
    for no_drives in (b"0,0,0,0,0\n", b"0,0,0,0,0,0,0\n", b"0,0,x,0,0,0\n", b"\n"):  # nor do they feed the watchdog
        board.feed(no_drives)
        assert run(0.058) == [1] * 6
    run(0.015)
    assert run(0.01) == [0] * 6
