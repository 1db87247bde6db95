"""The backend through the unpatched package and gRPC, with `tweezer emulate nidaq` at the other end."""

import re
import socket
import time
from pathlib import Path

import grpc
import nidaqmx
import numpy as np
import pytest
from console import interpreter, writer_of
from helpers import sets, tweezer, wait_until
from hypothesis import given
from hypothesis import strategies as st
from nidaqmx.constants import AcquisitionType, TerminalConfiguration
from nidaqmx.system import Device
from nidaqmx.utils import flatten_channel_string
from tweezer_hil.drivers.nidaq.plant import NidaqPlant
from tweezer_hil.drivers.nidaq.settings import expand

import tweezer_hil as th

PATIENT = {"plant.nidaq.watchdog_s": 60, "plant.nidaq.timeout_s": 30, "safety.max_missed": 10**5}
PATIENT |= {"safety.max_age_s": 60}
PARK, IDLE = {"safety.park": [0.4, -0.8]}, "idle, outputs at 1.000, -2.000 V"


@pytest.fixture
def card(emulate):
    def start(*flags, preset="nidaq12", rig=None, host=None):
        process = emulate("nidaq", preset, *flags, *sets(rig or {}))
        process.overrides = (rig or {}) | PATIENT | {"plant.nidaq.grpc": process.address} | (host or {})
        process.config = th.load_config(preset, process.overrides)
        return process

    return start


def comes_to(virtual, event):
    wait_until(lambda: virtual.events[-1:] == [event], 20)


@pytest.mark.parametrize(("model", "mode"), [("pcie", "single_point"), ("usb", "continuous")])
def test_nidaq12_ends_pinned(card, model, mode):
    virtual = card("--lockstep", "--card", model, host={"loop.duration_s": 15, "analysis.settle_s": 2})
    summary = th.analyze(th.run(virtual.config)).summary()
    assert (summary["verdict"], summary["plant"]["mode"], summary["missed"]) == ("pinned", mode, 0)
    assert summary["position"] == pytest.approx(6.5, abs=0.5)
    comes_to(virtual, "idle, outputs at 0.000, 0.000 V")


def test_fitzhugh_nagumo_ends_pinned_with_four_outputs_and_two_cards(card):
    wiring = {"inputs": "Dev1/ai0:15, Dev2/ai0:7", "outputs": "Dev1/ao0:3", "terminals": "rse"}
    rig = {f"plant.nidaq.{key}": value for key, value in wiring.items()} | {
        "plant.backend": "nidaq",
        "loop.pacing": "device",
    }
    rig |= {"ring.f0_hz": 10, "loop.rate_hz": 300, "loop.duration_s": 18, "analysis.settle_s": 3}
    virtual = card("--lockstep", preset="fhn12", rig=rig)
    run = th.run(virtual.config)
    assert th.analyze(run).verdict == "pinned"
    assert run.info.rate_hz == 1e8 / 333_333
    assert run.info.skew_s.T.ravel() == pytest.approx(11e-6 * np.r_[0:16, 0:8])
    comes_to(virtual, "idle, outputs at 0.000, 0.000, 0.000, 0.000 V")


@pytest.mark.parametrize("flags", [["--lockstep", "--fault", "late=0.1"], []], ids=["lockstep", "real time"])
@pytest.mark.parametrize("model", ["pcie", "usb"])
def test_late_ticks_are_missed_slots(card, model, flags):
    stalls = [0.1]

    def law(view):
        time.sleep(stalls.pop() if stalls and view.time_s > 0.2 and not flags else 0)
        return 0.1, 0.1

    run = th.run(card("--card", model, *flags, host={"loop.duration_s": 1}).config, law=law)
    assert (run.ended, run.ticks + run.missed) == ("completed", 400)
    assert run.missed >= 30


def test_without_a_shared_clock_it_falls_back_unless_told_not_to(card, caplog):
    virtual = card("--lockstep", "--fault", "no_shared_clock=true")
    with NidaqPlant(virtual.config) as plant:
        assert plant.info.details["mode"] == "continuous"
    assert len(re.findall(r"falls back to continuous.*-89136.*Property: DAQmx_SampClk_Src", caplog.text)) == 1
    with pytest.raises(th.ConfigError, match=r"Dev1 has 32 inputs.*second card"):
        th.run(virtual.config, overrides={"ring.n": 24, "plant.nidaq.inputs": "Dev1/ai0:47"})
    with pytest.raises(th.PlantError, match=r"RTSI.*-89136"):
        th.run(virtual.config, overrides={"plant.nidaq.mode": "single_point"})


def test_what_the_card_cannot_do_is_refused_with_what_would(card):
    virtual = card("--card", "usb")
    for overrides, says in [
        ({"ring.n": 24, "plant.nidaq.inputs": "Dev1/ai0:47"}, "Dev1 has 32 inputs.*two USB cards cannot share"),
        ({"plant.nidaq.outputs": "Dev1/ao3:4"}, "Dev1 has 4 outputs"),
        ({"loop.rate_hz": 25_000}, "at most 20833 times a second. Use 10416.*two USB cards cannot share"),
        ({"plant.nidaq.input_range_v": [-12, 12]}, r"its ranges are \[-1, 1\]"),
        ({"plant.nidaq.terminals": "diff"}, "Dev1/ai8 cannot be.*16 inputs that can"),
        ({"plant.nidaq.mode": "single_point"}, 'use "auto"'),
    ]:
        with pytest.raises(th.ConfigError, match=says):
            th.run(virtual.config, overrides=overrides)
    message = tweezer(
        "run", "nidaq12", *sets(virtual.overrides | {"plant.nidaq.outputs": "Dev7/ao0:1"}), status=3
    ).stderr
    assert "Devices present: Dev1" in message
    assert not Path("runs").exists()
    assert virtual.events == []


def test_a_reserved_card_leaves_no_task_open_and_the_outputs_safe(card):
    virtual = card("--card", "usb", "--fault", "reserved=true", rig=PARK)
    with pytest.raises(th.PlantError, match=r"reserved by another program.*-50103"):
        th.run(virtual.config)
    comes_to(virtual, IDLE)


@pytest.mark.parametrize(
    ("flags", "says", "parked"),
    [
        (["--card", "usb", "--fault", "overrun_s=0.3"], "overran.*-200279", True),
        (["--card", "usb", "--fault", "unplug_s=0.3"], "card is gone.*-50405.*COULD NOT BE PARKED", False),
        (["--fault", "hang_s=0.3"], "does not answer.*COULD NOT BE PARKED", False),
    ],
)
def test_a_fault_parks_or_says_so_with_the_data_whole(card, flags, says, parked):
    virtual = card("--lockstep", *flags, rig=PARK, host={"plant.nidaq.timeout_s": 0.1} if "hang_s=0.3" in flags else {})
    with pytest.raises(th.RunFault, match=says):
        th.run(virtual.config, "run")
    run = th.Run("run")
    assert (run.parked, run.dropped, th.replay(run).max_gain_difference) == (parked, 0, 0)
    assert run.ticks > 110
    if parked:
        comes_to(virtual, IDLE)


def test_no_server():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(th.PlantError, match=r"does not answer.*\[::1\]:31763"):
            th.run("nidaq12", overrides={"plant.nidaq.grpc": f"127.0.0.1:{unused.getsockname()[1]}"})


def killed(spawn, virtual, everything):
    endless = virtual.overrides | {"loop.duration_s": "until_stopped"}
    loop = spawn("-m", "tweezer_hil", "run", "nidaq12", "--out", "run", *sets(endless))
    wait_until(lambda: Path("run/run.json").exists() and th.Run("run").ticks > 20)
    for process in [writer_of(loop)] * everything + [interpreter(loop)]:
        process.kill()
    loop.wait()


@pytest.mark.parametrize("model", ["pcie", "cdaq"])
def test_after_kill_9_the_writer_process_frees_the_card_and_parks(card, spawn, model):
    virtual = card("--lockstep", "--card", model, rig=PARK, host={"plant.nidaq.watchdog_s": 1})
    killed(spawn, virtual, everything=False)
    wait_until(lambda: th.Run("run").parked is not None)
    assert (th.Run("run").ended, th.Run("run").parked) == ("crashed", True)
    comes_to(virtual, IDLE)
    if any(event.startswith("watchdog expired") for event in virtual.events):  # It was faster than the writer process.
        with pytest.raises(th.PlantError, match="until it is reset"):
            th.run(virtual.config)
        with grpc.insecure_channel(virtual.address) as channel:
            Device("cDAQ1", grpc_options=nidaqmx.GrpcSessionOptions(channel, "")).reset_device()
    assert th.run(virtual.config, overrides=PATIENT | {"loop.duration_s": 0.1}).ended == "completed"


def test_with_every_process_killed_a_cdaq_watchdog_parks(card, spawn):
    modules = {"plant.nidaq.inputs": "Mod1/ai0:15, Mod2/ai0:7", "plant.nidaq.outputs": "Mod3/ao0:1"}
    virtual = card("--lockstep", "--card", "cdaq", rig=PARK | modules, host={"plant.nidaq.watchdog_s": 1})
    killed(spawn, virtual, everything=True)
    comes_to(virtual, "watchdog expired, outputs at 1.000, -2.000 V")
    assert th.Run("run").info.details["watchdog"] == "outputs"


def test_a_stall_lets_the_watchdog_drop_the_guard_line(card):
    virtual = card(
        "--lockstep", rig=PARK | {"plant.nidaq.guard_line": "Dev1/port0/line0"}, host={"plant.nidaq.watchdog_s": 1}
    )
    with NidaqPlant(virtual.config) as plant:
        plant.arm()
        plant.read(0)
        plant.write(1, 1)
        plant.read(0)
        comes_to(virtual, "watchdog expired, outputs at 2.500, 2.500 V, guard line 0")
        with pytest.raises(th.PlantError, match=r"watchdog expired.*up to 34 s.*-200644"):
            plant.read(0)
    comes_to(virtual, f"{IDLE}, guard line 0")


@pytest.mark.filterwarnings("ignore::nidaqmx.errors.DaqWarning")
def test_the_virtual_card_is_strict(card):
    virtual = card("--lockstep")
    options = nidaqmx.GrpcSessionOptions(grpc.insecure_channel(virtual.address), "")
    timed, rse = AcquisitionType.HW_TIMED_SINGLE_POINT, TerminalConfiguration.RSE

    def refused(call, *arguments, **keywords):
        with pytest.raises(nidaqmx.DaqError) as caught:
            call(*arguments, **keywords)
        return caught.value.error_code

    with nidaqmx.Task(grpc_options=options) as inputs, nidaqmx.Task(grpc_options=options) as outputs:
        add = inputs.ai_channels.add_ai_voltage_chan
        assert refused(add, "Dev9/ai0", terminal_config=rse) == -200220
        assert refused(add, "Dev1/ai32", terminal_config=rse) == -200170
        assert refused(add, "Dev1/ai8", terminal_config=TerminalConfiguration.DIFF) == -200077
        add("Dev1/ai0:23", terminal_config=rse)
        inputs.timing.cfg_samp_clk_timing(50_000, sample_mode=timed)
        assert refused(inputs.start) == -200081
        outputs.ao_channels.add_ao_voltage_chan("Dev1/ao0:1")
        assert refused(outputs.write, [11.0, 0.0]) == -200561
        outputs.write([3.0, 4.0])
        outputs.timing.cfg_samp_clk_timing(400, "/Dev1/ai/SampleClock", sample_mode=timed)
        outputs.start()
        outputs.write([0.0, 0.0])  # No clock follows, so this never appears.
        with pytest.raises(th.PlantError, match="-50103"):
            NidaqPlant(virtual.config).connect()
    comes_to(virtual, "idle, outputs at 3.000, 4.000 V")


@given(st.lists(st.tuples(st.sampled_from(["Dev1", "cDAQ1Mod2"]), st.integers(0, 12)), min_size=1, max_size=30))
def test_channel_ranges_read_as_the_package_writes_them(pairs):
    names = [f"{device}/ai{number}" for device, number in pairs]
    assert expand(flatten_channel_string(names), "ai") == expand(names, "ai") == names


@given(st.text("Dev1/aio:, 09", max_size=14) | st.integers() | st.lists(st.integers(), max_size=2))
def test_other_channel_names_are_refused(names):
    with pytest.raises(th.ConfigError, match=r"plant\.nidaq\.inputs"):
        th.load_config("nidaq12", {"plant.nidaq.inputs": names, "ring.n": 19_999})


def test_terminals_are_required():
    tables = th.load_config("nidaq12").as_dict()
    del tables["plant"]["nidaq"]["terminals"]
    with pytest.raises(th.ConfigError, match="terminals: is missing"):
        th.load_config(tables)
