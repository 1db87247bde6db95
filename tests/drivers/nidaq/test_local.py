"""The path that a lab runs: the unpatched package, ctypes and our shim, against a stand-in library."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nidaqmx
import numpy as np
import pytest
from helpers import ROOT, sets, tweezer, wait_until
from ni_stand_in import build
from tweezer_hil.drivers.nidaq import private

import tweezer_hil as th

RIG = {"loop.duration_s": 0.5, "safety.park": [0.4, -0.8], "safety.max_missed": 10**5, "safety.max_age_s": 60}
PARKED = ["fresh write 1.000 -2.000", "clear, 0 open"]


def stand_in(folder):
    """The environment in which a new process finds it."""
    if sys.platform != "linux":
        pytest.skip("the stand-in for NI's library is found through LD_LIBRARY_PATH, which only Linux reads")
    if not shutil.which("gcc"):
        pytest.skip("needs the Debian package gcc")
    return os.environ | build(folder)


@pytest.fixture
def driver(tmp_path):
    return stand_in(tmp_path) | {"STAND_IN_LOG": "calls.log"}


def calls():
    return Path("calls.log").read_text().splitlines() if Path("calls.log").exists() else []


def run(env, overrides=None):
    """In a new process, which is when the loader reads its path."""
    script = f"import tweezer_hil as th; th.run('nidaq12', 'run', overrides={RIG | (overrides or {})})"
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, timeout=300)
    assert "Warning" not in done.stderr
    assert calls()[-2:] == PARKED
    summary = th.analyze("run").summary()
    assert done.returncode == (summary["ended"] == "fault"), done.stderr
    return summary


def test_single_point_is_set_up_as_ni_says(driver):
    summary = run(driver, {"loop.rate_hz": 300})
    assert calls()[:9] == [
        "clock Dev1/ai 12522 ''", "clock Dev1/ao 12522 '/Dev1/ai/SampleClock'", *["late as warning 1", "warm-up 0"] * 2,
        "start Dev1/ao", "write 1.000 -2.000", "start Dev1/ai",
    ]  # fmt: skip
    assert (summary["plant"]["mode"], summary["ticks"], summary["missed"]) == ("single_point", 150, 0)
    recording = th.Run("run")
    assert recording.info.rate_hz == 1e6 / 3333
    assert recording.info.skew_s.T.ravel() == pytest.approx(np.arange(24) / 90_000)
    written = [line.split()[1:] for line in calls() if line.startswith("write")][-150:]
    assert np.array(written, dtype=float) == pytest.approx(2.5 * recording.gains, abs=1e-3)


def test_continuous_input_acts_on_the_newest_sample(driver):
    summary = run(driver | {"STAND_IN_SIMULTANEOUS": "1"}, {"plant.nidaq.mode": "continuous", "loop.duration_s": 6})
    assert (summary["plant"]["mode"], summary["missed"]) == ("continuous", 2000)
    recording = th.Run("run")
    assert not recording.info.skew_s.any()
    assert 2000 * (recording.x[:, 0] - recording.x[:, 1]) == pytest.approx(recording["slot"])


@pytest.mark.parametrize(("call", "code"), [("WAIT", 209802), ("WAIT", -209803), ("READ", -209800), ("READ", -200843)])
def test_a_late_tick_is_counted_as_missed(driver, call, code):
    summary = run(driver | {f"STAND_IN_{call}": str(code)})
    assert (summary["ended"], summary["ticks"] + summary["missed"]) == ("completed", 200)
    assert summary["missed"] >= 1


def test_a_late_warning_is_not_printed(driver):
    assert run(driver | {"STAND_IN_READ": "209800"})["ended"] == "completed"


@pytest.mark.parametrize(
    ("call", "code", "says"), [("WAIT", -200284, "no sample came"), ("READ", -50405, "card is gone")]
)
def test_an_error_is_a_fault_that_keeps_its_code(driver, call, code, says):
    summary = run(driver | {f"STAND_IN_{call}": str(code)})
    assert re.search(f"{says}.*NI {code}", summary["ended_because"])
    assert summary["ticks"] >= 49


def test_when_one_of_two_cards_fails_the_other_is_parked_and_the_run_says_so(driver):
    rig = RIG | {"plant.nidaq.outputs": "Dev2/ao0, Dev1/ao0", "plant.nidaq.mode": "continuous"}
    command = [sys.executable, "-m", "tweezer_hil", "run", "nidaq12", "--out", "run", *sets(rig)]
    done = subprocess.run(
        command, env=driver | {"STAND_IN_BROKEN": "Dev2"}, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 3, done.stderr
    assert [line for line in calls() if "write" in line][-1] == "fresh write -2.000 to Dev1/ao0"
    assert (calls()[-1], th.Run("run").parked) == ("clear, 0 open", False)
    because = th.analyze("run").summary()["ended_because"]
    assert re.search("COULD NOT BE PARKED.*Dev2: the card is gone.*worked only for Dev1", because)


CONNECT = """
import json, os, sys
from tweezer_hil.drivers.nidaq.plant import NidaqPlant
import tweezer_hil as th
for name, value, overrides in json.loads(sys.argv[1]):
    os.environ[name], seen = value, {"warned": []}
    plant = NidaqPlant(th.load_config("nidaq12", overrides))
    plant.warn = seen["warned"].append
    try:
        with plant:
            plant.read(0)
            seen |= plant.info.details | {"lockstep": plant.info.lockstep}
    except th.PlantError as error:
        seen["error"] = str(error)
    del os.environ[name]
    print(json.dumps(seen | {"warned": "\\n".join(seen["warned"])}))
"""
CASES = {
    "plain": ("STAND_IN_NOTHING", "", {}),
    "timing refused": ("STAND_IN_REFUSE", "DAQmx_SampQuant_SampMode", {}),
    "timing insisted on": ("STAND_IN_REFUSE", "DAQmx_SampQuant_SampMode", {"plant.nidaq.mode": "single_point"}),
    "other refusal": ("STAND_IN_REFUSE", "DAQmx_AIConv_Rate", {}),
    "simulated": ("STAND_IN_SIMULATED", "1", {}),
    "hardware fault": ("STAND_IN_START", "-50152", {}),
    "driver warns": ("STAND_IN_START", "200011", {}),
    "simultaneous": ("STAND_IN_SIMULTANEOUS", "1", {"plant.nidaq.convert_rate_hz": 50_000}),
}


@pytest.fixture(scope="module")
def connected(tmp_path_factory):
    """What came of connecting in each of CASES, all in one process."""
    command = [sys.executable, "-c", CONNECT, json.dumps(list(CASES.values()))]
    printed = subprocess.check_output(command, env=stand_in(tmp_path_factory.mktemp("library")), timeout=300)
    return dict(zip(CASES, map(json.loads, printed.splitlines()), strict=True))


def test_a_real_card_is_warned_only_of_its_missing_watchdog(connected):
    seen = connected["plain"]
    assert re.fullmatch(r"no watchdog guards the outputs.*NI -200662.*Device: Dev1.*", seen["warned"])
    assert (seen["watchdog"], seen["lockstep"], "simulated" in seen) == ("none", False, False)
    assert "-200662" in seen["watchdog_refused"]


def test_refused_timing_falls_back_with_a_warning(connected):
    assert connected["timing refused"]["mode"] == "continuous"
    assert re.search("falls back to continuous.*DAQmx_SampQuant_SampMode", connected["timing refused"]["warned"])
    assert 'mode = "continuous"' in connected["timing insisted on"]["error"]


def test_another_refusal_is_no_reason_to_fall_back_and_is_told_whole(connected):
    error = connected["other refusal"]["error"]
    assert "Property: DAQmx_AIConv_Rate; Requested Value: 1; Possible Values: 2, 3; Task Name: task" in error
    assert "continuous" not in error


def test_a_device_simulated_in_ni_max_is_not_taken_for_real(connected):
    assert "Dev1 is a simulated device of NI MAX" in connected["simulated"]["warned"]
    assert (connected["simulated"]["simulated"], connected["simulated"]["lockstep"]) == ("Dev1", False)


def test_a_hardware_fault_points_to_the_iommu(connected):
    assert re.search("IOMMU.*NI -50152", connected["hardware fault"]["error"])


def test_the_drivers_warnings_and_an_ignored_setting_are_passed_on_once(connected):
    assert connected["driver warns"]["warned"].count("NI 200011") == 1
    assert connected["simultaneous"]["warned"].count("convert_rate_hz has no effect") == 1


def test_the_writer_process_parks_after_kill_9(driver, spawn):
    endless = RIG | {"loop.duration_s": "until_stopped", "control.law": "slow.py:law"}
    Path("slow.py").write_text("import time\ndef law(view):\n    time.sleep(0.002)\n    return 1, 1")
    loop = spawn("-m", "tweezer_hil", "run", "nidaq12", "--out", "run", *sets(endless), env=driver)
    wait_until(lambda: len(calls()) > 100)
    loop.kill()
    wait_until(lambda: th.Run("run").parked)
    assert (calls()[-2:], th.Run("run").ended) == (PARKED, "crashed")


def test_no_driver():
    assert "driver is not installed" in tweezer("run", "nidaq12", status=3).stderr


def test_no_package(spawn):
    process = spawn(
        "-c", "import sys; sys.modules['nidaqmx'] = None; from tweezer_hil.cli import main; main()", "run", "nidaq12"
    )
    assert "[nidaq]" in process.communicate(timeout=120)[1]
    assert process.returncode == 3


def test_private_names_exist_and_are_used_in_one_module():
    from nidaqmx._grpc_interpreter import GrpcStubInterpreter
    from nidaqmx._lib import DaqLibImporter
    from nidaqmx._library_interpreter import LibraryInterpreter

    assert all(
        f"self.{name} =" in inspect.getsource(nidaqmx.Task.__init__)
        for name in ("_handle", "_interpreter", "_grpc_options")
    )
    assert {"_invoke", "_client", "_check_for_error_from_response"} <= set(dir(GrpcStubInterpreter))
    assert hasattr(LibraryInterpreter, "check_for_error")
    assert "windll" in dir(DaqLibImporter)
    assert hasattr(private.grpc_stubs()[1].NiDAQmxServicer, "WaitForNextSampleClock")
    users = [
        file.name
        for file in ROOT.glob("drivers/**/*.py")
        if re.search(r"nidaqmx\._|\._handle|\._interpreter", file.read_text(encoding="utf-8"))
    ]
    assert users == ["private.py"]
