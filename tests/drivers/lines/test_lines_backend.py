"""The backend against devices that keep to the page, and against some that do not."""

import itertools
import socket
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import posix_only, wait_until
from tweezer_hil.drivers.lines.plant import LinesPlant
from tweezer_hil.drivers.lines.port import SerialPort
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th
from tweezer_hil.testing import PlantContract

PARK = [-0.25, 0.75]
PARKS = {"safety.park": PARK}
PTY = pytest.param(True, id="pty", marks=posix_only)
TCP = pytest.param(False, id="tcp")


def in_lockstep(device):
    device.count_in_lockstep()


def freely(device):
    device.count_freely()


def hung_up(device, count=1):
    wait_until(lambda: device.connections_ended >= count)
    return device.answers


class TestGainsInLockstep(PlantContract):
    @pytest.fixture
    def config(self, device):
        self.device = device(in_lockstep)
        return self.device.config(PARKS, lockstep=True)

    def held_gains(self, plant):
        return (hung_up(self.device) if plant.status == "closed" else self.device.answers)[-1]


class TestDrivesByTheHostsTime(PlantContract):
    @staticmethod
    def twelve_values(device):
        device.answers.clear()
        device.count_freely(lambda count: device.line(count, 12))

    @pytest.fixture
    def config(self, device):
        self.device = device(self.twelve_values)
        return self.device.config({"coupling.park": 0.125}, "host12")

    def held_gains(self, plant):
        if plant.status == "closed":
            hung_up(self.device)
        wait_until(lambda: self.device.answers and len(self.device.answers) >= plant._lines_sent)
        return self.device.answers[-1]


def twin_of(config):
    """A simulator behind the port, whose ring goes on from one connection to the next."""
    ring = SimulatedPlant(th.load_config(config, {"plant.backend": "sim", "loop.pacing": "simulated"}))
    ring.connect()
    ring.arm()
    counts = itertools.count()

    def program(device):
        for count in counts:
            device.send("\t".join(f"{value:.6f}" for value in ring.read(count / 240).state.T.flat) + "\r\n")
            ring.write(*device.answer())

    return program


@posix_only
def test_gains_pin_a_ring_over_a_pty(device):
    simulator = device(twin_of("serial12"), pty=True)
    result = th.analyze(th.run(simulator.config({"loop.duration_s": 20}, lockstep=True)))
    assert (result.verdict, result.run.ticks, result.run.missed) == ("pinned", 4800, 0)
    assert result.position == pytest.approx(6.5, abs=0.5)
    assert result.summary()["simulated"]
    assert np.allclose(hung_up(simulator)[-4801:], [*result.run.gains, (0, 0)], rtol=1e-6, atol=0)


def test_check_passes_a_sound_ring(device):
    findings = th.check(device(twin_of("serial12")).config(lockstep=True))
    assert [finding for finding in findings if not finding["passed"]] == []


def echo(plant, ticks):
    """Answer each sample with its own count, in hundredths. Returns each count and time."""
    seen = []
    plant.arm()
    for tick in range(ticks):
        sample = plant.read(tick / 240)
        seen.append((round(sample.state[0, 0]), sample.time_s))
        plant.write(sample.state[0, 0] / 100, 0)
    plant.park()
    return seen


@pytest.mark.parametrize(
    ("before", "instead", "pty"),
    [
        pytest.param(
            {0: b"\xef\xbb\xbfRig 2, 10 \xc2\xb5s\r\n", 4: b"T = 21 C\n", 6: b"1,2,3\n"}, {}, False, id="chatter"
        ),
        pytest.param({}, {3: b"\xff\x00\n", 4: b"nan," * 24 + b"\n", 9: b"1,2"}, False, id="garbled"),
        pytest.param({0: "wait"}, {}, False, id="it waits for the first line"),
        pytest.param({0: 0.8}, {}, False, id="slow to start"),
        pytest.param({4: b"1,2,3\n", 4.5: 0.3}, {}, False, id="slow after what looks garbled"),
        pytest.param({}, {0: b""}, True, id="the first line is lost", marks=posix_only),
    ],
)
def test_in_lockstep_no_answer_is_a_step_off(device, before, instead, pty):
    got = {}

    def program(device):
        for count in itertools.count():
            for event in filter(None, (before.get(count), before.get(count + 0.5))):
                {bytes: device.send, float: time.sleep, str: lambda _: device.answer()}[type(event)](event)
            device.send(instead.get(count, device.line(count)))
            got[count] = device.answer()

    simulator = device(program, pty)
    with LinesPlant(simulator.config(PARKS, lockstep=True)) as plant:
        seen = echo(plant, 6) + echo(plant, 6)  # as from the learning to the run
    hung_up(simulator)
    assert [got[count] for count, _ in seen] == [[count / 100, 0] for count, _ in seen]
    assert got[0] == got[max(got)] == got[seen[5][0] + 1] == PARK
    assert np.diff([time_s for _, time_s in seen]) * 240 == pytest.approx(np.diff([count for count, _ in seen]))
    assert simulator.received == b""


@pytest.mark.parametrize(("pacing", "faster"), [("device", 3), ("device", 1.3), ("simulated", 3), ("realtime", 1)])
def test_a_faster_simulator_is_thinned_out_under_any_pacing(device, pacing, faster):
    def line(count):
        return simulator.line(count, stamp=1e9 + count / 240 / faster)

    simulator = device(lambda device: device.count_in_lockstep(line))
    keys = {"loop.pacing": pacing, "loop.duration_s": 0.3}
    run = th.run(simulator.config(keys, lockstep=True, time_column=True))
    assert (run.ended, run.ticks + run.missed) == ("completed", 72)
    assert run.missed == 0 or pacing == "realtime"
    assert run.time_s * 240 == pytest.approx(run["slot"], abs=0.76)
    assert run.time_s * 240 * faster == pytest.approx(run.x[:, 0] - run.x[0, 0], abs=0.01)


@pytest.mark.parametrize("pacing", ["device", "realtime"])
def test_a_port_alone_is_enough_and_the_run_is_a_measurement(device, pacing):
    rig = device(freely)
    run = th.run(rig.config(PARKS | {"loop.pacing": pacing, "loop.duration_s": 0.25}))
    assert (run.ended, run.parked, run.info.details.get("simulated")) == ("completed", True, None)
    assert run.y[:, 0] == pytest.approx(2 * np.cos(1.3 * run.x[:, 0] + 1), abs=1e-5)
    assert run.x[:, 1] == pytest.approx(2 * np.cos(1.3 * run.x[:, 0] + 2), abs=1e-5)
    assert np.allclose(hung_up(rig)[-run.ticks - 2 :], [PARK, *run.gains, PARK], rtol=1e-6, atol=0)


@pytest.mark.fast
def test_x_alone_and_declared_outputs(device):
    rig = device(lambda device: device.count_in_lockstep(lambda count: device.line(count, 12)))
    outputs = {"minus": {}, "plus": {}, "heater": {"limits": [0, 5], "park": 1}}
    keys = {"bench.x_only": True, "loop.rate_hz": 2000, "outputs": outputs}
    with LinesPlant(rig.config(keys, lockstep=True, simulated=False)) as plant:
        sample = plant.read(0)
        assert sample.state[0, 1:] == pytest.approx(2 * np.cos(1.3 * sample.state[0, 0] + np.arange(1, 12)), abs=1e-5)
        assert not plant.info.lockstep
        plant.arm()
        plant.write(1e-5, 2, heater=9)
    assert hung_up(rig)[-2:] == [[1e-5, 2, 5], [0, 0, 1]]


@pytest.mark.parametrize("pty", [TCP, PTY])
def test_a_cut_line_and_a_backlog_are_never_acted_on(device, pty):
    sent = []

    def line(count):
        sent.append(count)
        return rig.line(count) if count else rig.line(-999)  # What is left of a line can have the right count.

    rig = device(lambda device: device.count_freely(line), pty)
    with LinesPlant(rig.config()) as plant:
        assert plant.read(0).state[0, 0] > 0
        enough = len(sent) + 60  # more than a pty holds
        wait_until(lambda: len(sent) > enough)
        assert plant.read(0).state[0, 0] >= enough


@pytest.mark.parametrize("lockstep", [True, False])
def test_wrong_columns_are_refused_before_the_run(device, lockstep):
    rig = device(lambda device: device.send(device.line(0, 12) * 300))
    with pytest.raises(th.PlantError, match=r"line '0,1.08060,.* has 12 numbers, and this config needs 24: x1, y1"):
        th.run(rig.config(PARKS, lockstep=lockstep))
    assert (hung_up(rig)[-1], Path("runs").exists()) == (PARK, False)


@pytest.mark.parametrize("lockstep", [True, False])
def test_silence_is_a_fault_and_parks(device, lockstep):
    rig = device(lambda device: device.count_in_lockstep(lambda count: device.line(count) if count < 9 else ""))
    with LinesPlant(rig.config(PARKS, lockstep=lockstep)) as plant:
        plant._timeout_s = 0.2
        with pytest.raises(th.PlantError, match=f"no sample came.*{'flush' if lockstep else 'lockstep = true'}"):
            echo(plant, 20)
    assert hung_up(rig)[-1] == PARK


def test_a_time_that_creeps_is_a_fault(device):
    rig = device(lambda device: device.count_in_lockstep(lambda count: device.line(count, stamp=count * 1e-12)))
    with LinesPlant(rig.config(lockstep=True, time_column=True)) as plant:
        plant.read(0)
        plant._timeout_s = 0.3
        with pytest.raises(th.PlantError, match=r"a tick later than the last|no sample came"):  # the latter in a stall
            plant.read(0)


def leaving(device):
    for count in range(20):
        device.send(device.line(count))
        device.answer()
    device.port._host.close()
    device.port._host = None


def test_a_device_that_hangs_up_cannot_be_parked(device):
    with pytest.raises(th.RunFault, match=r"is gone.*COULD NOT BE PARKED.*Only the device") as caught:
        th.run(device(leaving).config(lockstep=True))
    run = th.Run(caught.value.folder)
    assert (run.parked, run.ticks >= 17) == (False, True)


def test_it_may_rejoin(device):
    rig = device(lambda device: in_lockstep(device) if device.connections_ended else leaving(device))
    schedule = {"safety.rejoin_s": 60, "loop.duration_s": "until_stopped", "safety.window_periods": 1e6}
    with th.Experiment(rig.config(PARKS | schedule, lockstep=True)) as experiment:
        wait_until(lambda: len(rig.answers) > 40)
    assert (experiment.wait().ended, experiment.wait().parked, hung_up(rig, 2)[-1]) == ("stopped", True, PARK)


@posix_only
def test_a_device_that_does_not_read_blocks_nothing(device):
    rig = device(lambda device: [device.send(device.line(0)) for _ in iter(lambda: device.done.wait(0.02), True)], True)
    plant = LinesPlant(rig.config())
    plant.connect()
    plant.arm()
    plant._port._port.write_timeout = 0.1
    with pytest.raises(th.PlantError, match="does not read"):
        [plant.write(1 / 3, 2 / 3) for _ in range(10**6)]
    plant._close()


@posix_only
def test_outputs_do_not_queue_for_a_slow_wire(device, monkeypatch, caplog):
    rig = device(freely, pty=True)
    with LinesPlant(rig.config(PARKS)) as plant:
        plant.arm()
        plant.write(1, 1)
        monkeypatch.setattr(SerialPort, "unsent", lambda _: 100)  # A pty has no baud rate.
        plant.write(2, 2)
    assert hung_up(rig)[-2:] == [[1, 1], PARK]
    assert "Raise the baud rate" in caplog.text


def test_a_killed_loop_is_parked(device, spawn):
    rig = device(freely)
    keys = {"plant.backend": "lines", "plant.lines.port": rig.port.name, "plant.lines.timeout_s": 60} | PARKS
    keys |= {"safety.max_missed": 10**5, "safety.window_periods": 1e6}
    code = f"import os, tweezer_hil as th; print(os.getpid(), flush=True); th.run('serial12', 'run', overrides={keys})"
    loop = psutil.Process(int(spawn("-c", code).stdout.readline()))
    wait_until(lambda: len(rig.answers) > 10)
    loop.kill()
    wait_until(lambda: "parked the outputs" in th.Run("run").reason)
    assert hung_up(rig, 2)[-1] == PARK


@pytest.mark.fast
def test_a_wrong_port_is_named(monkeypatch):
    def run(port, pacing="device"):
        th.run("serial12", overrides={"plant.backend": "lines", "plant.lines.port": port, "loop.pacing": pacing})

    monkeypatch.setattr("tweezer_hil.drivers.lines.port._CONNECT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(th.PlantError, match="Start the device's program first"):
            run(f"socket://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(
        th.PlantError, match=r"no such port. Plug the board in, and set plant.lines.port. Ports present"
    ):
        run("COM77")
    for port in ("127.0.0.1:5000", "tcp://127.0.0.1:5000", "socket://127.0.0.1", "socket://127.0.0.1:port"):
        with pytest.raises(th.ConfigError, match="an address like"):
            run(port)
    with pytest.raises(th.ConfigError, match='needs "device" or "realtime"'):
        run("COM77", "simulated")
