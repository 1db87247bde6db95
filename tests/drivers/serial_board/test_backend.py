"""The backend over real pyserial, with `tweezer emulate serial` at the other end."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import serial
from helpers import linux_only, posix_only, sets, tweezer, wait_until
from mega.virtual import PATIENT, QUICK_BOOT, starter
from tweezer_hil.drivers.serial_board import handshake, protocol
from tweezer_hil.drivers.serial_board.emulator import default_port
from tweezer_hil.drivers.serial_board.plant import SerialPlant

import tweezer_hil as th
from tweezer_hil.testing import PlantContract

board = pytest.fixture(starter, name="board")


def fault_of(config):
    with pytest.raises(th.RunFault) as caught:
        th.run(config, "run")
    run = th.Run("run")
    assert run["tick"].tolist() == list(range(run.ticks))
    assert (run.ended, run.dropped, th.replay(run).max_gain_difference) == ("fault", 0, 0)
    return run, str(caught.value)


@pytest.fixture(scope="module", params=["--lockstep", "--socket"], ids=["pty in lockstep", "socket in real time"])
def config(request):
    command = [sys.executable, "-m", "tweezer_hil", "emulate", "serial", "serial12", request.param, *QUICK_BOOT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield th.load_config("serial12", PATIENT | {"plant.serial.port": process.stdout.readline().strip()})
        process.kill()


class TestContract(PlantContract):
    pass


def test_serial12_ends_pinned(board):
    virtual = board("--lockstep")
    summary = json.loads(tweezer("run", "serial12", "--json", "--out", "run", *sets(virtual.overrides)).stdout)
    assert [summary[key] for key in ("verdict", "ticks", "missed", "parked")] == ["pinned", 14_399, 0, True]
    assert virtual.events == ["driven", "parked (host) at 0.000, 0.000 V"]
    run = th.Run("run")  # Both of the board's counters wrapped in it.
    assert np.diff(run.time_s) == pytest.approx(0.004167)
    assert run["acked_tick"].tolist() == list(range(-1, 14_398))
    assert 0 < run["acked_ago_s"][1:].min() <= run["acked_ago_s"][1:].max() < 0.004167


def test_its_twin_ends_pinned_too():
    assert th.analyze(th.run("serial12", overrides={"plant.backend": "sim"})).verdict == "pinned"


def test_with_frames_corrupted_and_lost(board):
    virtual = board("--lockstep", "--fault", "corrupt=0.01", "--fault", "drop=0.01", host={"loop.duration_s": 50})
    run = th.run(virtual.config)
    assert th.analyze(run).verdict == "pinned"
    assert run.missed == pytest.approx(run["lost_samples"][-1], abs=2)
    assert 180 < run["lost_samples"][-1] < 320
    assert 180 < run["lost_gains"][-1] < 320


def test_no_bad_sample_gets_through(board):
    # With the gains held at their parking value, the ring does the same whichever frames are lost.
    held = {
        "control.law": "constant",
        "control.gains": 0,
        "control.rescue": False,
        "loop.duration_s": 3,
        "loop.rate_hz": 400,
        "plant.sim.noise": 0,
    }
    clean = th.run(board("--lockstep", rig=held).config)
    noisy = th.run(board("--lockstep", "--fault", "corrupt=0.2", "--fault", "split=true", rig=held).config)
    assert noisy.missed > 150
    first = int(np.abs(clean.x[:20] - noisy.x[0]).sum(axis=1).argmin())
    slots = noisy["slot"][:-20].astype(int) + first
    for axis in "xy":
        assert np.abs(getattr(noisy, axis)[:-20] - getattr(clean, axis)[slots]).max() < 0.02


def test_channel_map_scales_and_four_outputs(board):
    wiring = {
        "port": "x", "inputs": list(range(31, 7, -1)), "input_range_v": [0, 5], "input_offset_v": 2.5,
        "input_v_per_unit": [0.9, -0.9] * 12, "outputs": [2, 3, 0, 1], "output_range_v": [0, 5], "output_offset_v": 2.5,
        "output_v_per_unit": 2,
    }  # fmt: skip
    rig = {f"plant.serial.{key}": value for key, value in wiring.items()}
    rig |= {
        "plant.backend": "serial",
        "loop.pacing": "device",
        "loop.rate_hz": 400,
        "ring.f0_hz": 10,
        "loop.duration_s": 50,
    }
    virtual = board("--lockstep", preset="fhn12", rig=rig)
    result = th.analyze(th.run(virtual.config), settle_s=10)
    assert result.verdict == "pinned"
    assert result.omega.min() == pytest.approx(1.836, abs=0.02)
    assert np.argsort(result.run.info.skew_s.T.ravel()).tolist() == list(range(23, -1, -1))
    wait_until(lambda: virtual.events[-1] == "parked (host) at 2.500, 2.500, 2.500, 2.500 V")


def test_after_a_stall_it_acts_on_the_newest_sample(board):
    with SerialPlant(board().config) as plant:
        before_s = plant.read(0).time_s
        wait_until(lambda: plant._link._waiting() > 30 * protocol.sample_bytes(24))
        sample = plant.read(0)
        assert sample.time_s - before_s >= 30 * 0.004166
        assert dict(zip(plant.info.extras, sample.extras, strict=True))["stale_samples"] >= 29


def test_an_ftdi_latency_timer_is_survived_and_named(board, caplog):
    run = th.run(board("--fault", "latency_s=0.016", host={"loop.duration_s": 2, "loop.rate_hz": 400}).config)
    assert (run.ended, run.ticks + run.missed) == ("completed", 800)
    assert run.missed > 400
    assert "latency timer" in caplog.text


def test_a_reboot_is_ridden_through_if_the_misses_are_allowed(board):
    run = th.run(board("--lockstep", "--fault", "reboot_s=1", host={"loop.duration_s": 12}).config)
    assert (run.ended, run["reboots"][-1], run.ticks + run.missed) == ("completed", 1, 2880)
    assert run["acked_tick"][-1] == run.ticks - 2


def test_otherwise_a_reboot_is_a_fault_with_the_outputs_parked(board):
    run, reason = fault_of(board("--lockstep", "--fault", "reboot_s=1", host={"safety.max_missed": 10}).config)
    assert "restarted" in reason
    assert run.parked


@pytest.mark.parametrize(
    ("flags", "says"),
    [(["unplug_s=1"], "is gone"), (["unplug_s=1", "--socket"], "is gone"), (["mute_s=1"], "no sample came"),
     (["deaf_s=1"], "takes no gains")],
)  # fmt: skip
def test_a_lost_board_is_a_fault_with_the_data_whole(board, monkeypatch, flags, says):
    monkeypatch.setattr(handshake, "HELD_S", 1)
    run, reason = fault_of(board("--lockstep", "--fault", *flags, host={"plant.serial.timeout_s": 3}).config)
    assert says in reason
    assert "COULD NOT BE PARKED" in reason
    assert run.ticks >= 235
    assert run.parked is False


@pytest.mark.parametrize("flags", [[], ["--lockstep"]])
def test_after_kill_9_the_watchdog_parks(board, spawn, flags):
    virtual = board(
        *flags, host={"plant.serial.watchdog_s": 0.25, "safety.park": [1, -1], "loop.duration_s": "until_stopped"}
    )
    host = spawn("-m", "tweezer_hil", "run", "serial12", *sets(virtual.overrides))
    wait_until(lambda: virtual.events[-1:] == ["driven"])
    host.kill()
    wait_until(lambda: virtual.events[-1] == "parked (watchdog) at 2.500, -2.500 V", 10)


@pytest.mark.parametrize(
    ("host", "says"),
    [
        ({"loop.rate_hz": 600}, r"Use 529 or less, or baud = 2000000"),
        ({"ring.n": 13}, "needs 26 inputs, and the board has 24"),
    ],
)
def test_what_the_board_cannot_do_is_refused(board, host, says):
    with pytest.raises(th.ConfigError, match=says):
        th.run(board(host=host).config)
    assert not Path("runs").exists()


def test_a_missing_port():
    message = tweezer("run", "serial12", "--set", "plant.serial.port=COM77", status=3).stderr
    assert "no such port" in message
    assert "Ports present:" in message


@posix_only
def test_a_busy_port():
    port = default_port()
    with serial.Serial(port.name, exclusive=True), pytest.raises(th.PlantError, match=r"in use.*Ports present"):
        th.run("serial12", overrides={"plant.serial.port": port.name})


@linux_only
def test_a_forbidden_port():
    Path("port").touch(mode=0)
    powerless = ["unshare", "--user"] if os.geteuid() == 0 else []
    command = [*powerless, sys.executable, "-m", "tweezer_hil", "run", "serial12", "--set", "plant.serial.port=port"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 3
    assert "dialout" in done.stderr


def test_a_port_with_no_board(monkeypatch):
    monkeypatch.setattr(handshake, "HELD_S", 1)
    port = default_port()
    with pytest.raises(th.PlantError, match="no board answered"):
        th.run("serial12", overrides={"plant.serial.port": port.name})
    port.close()


def test_a_board_of_another_protocol_version(board, monkeypatch):
    monkeypatch.setattr(protocol, "FOR_GAINS", 3)
    with pytest.raises(th.PlantError, match="speaks protocol 1"):
        th.run(board().config)
