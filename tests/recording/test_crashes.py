import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from console import interpreter, writer_of
from helpers import (
    ENDLESS,
    LOGGED,
    PARKED,
    SAMPLES,
    is_gone,
    linux_only,
    outputs,
    posix_only,
    sets,
    tweezer,
    wait_until,
)
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tweezer_hil as th


def writes():
    return sum(line.startswith("write") for line in outputs())


def writer_process():
    return writer_of(psutil.Process())


@pytest.mark.parametrize("everything", [False, True], ids=["the loop", "all processes"])
def test_kill_9(spawn, everything):
    process = spawn("-m", "tweezer_hil", "run", "vdp12", "--out", "run", *sets(LOGGED | ENDLESS))
    wait_until(lambda: writes() > 1500)
    side = writer_of(process)
    if sys.platform == "linux":
        maps = [mapped.path for member in (process, side) for mapped in member.memory_maps()]
        assert [path.startswith("/memfd:") for path in set(maps) if "tweezer-rows" in path] == [True]
    for member in [side] * everything + [interpreter(process)]:
        member.kill()
    wait_until(lambda: is_gone(side) and is_gone(process), 20)
    summary = json.loads(tweezer("analyze", "run", "--json").stdout)
    assert summary["ended"] == "crashed"
    assert summary["ticks"] >= writes() - (1000 if everything else 1)
    assert th.replay("run").max_gain_difference == 0


def test_a_dead_writer_ends_the_run_in_order_and_loses_nothing():
    experiment = th.Experiment("vdp12", "run", overrides=LOGGED | ENDLESS).start()
    wait_until(lambda: writes() > 100)
    writer_process().kill()
    with pytest.raises(th.RunFault, match="recording process died"):
        experiment.wait()
    assert outputs()[-2:] == PARKED
    assert th.Run("run")["tick"].tolist() == list(range(writes()))


def test_a_frozen_writer_does_not_block_the_loop_and_drops_are_counted(monkeypatch):
    monkeypatch.setattr("tweezer_hil.recording.recorder.largest_buffer", lambda: 100_000)
    with th.Experiment("vdp12", "run", overrides=LOGGED | ENDLESS) as experiment:
        side = writer_process()
        side.suspend()
        before = writes()
        wait_until(lambda: writes() > before + 600)
        side.resume()
        time.sleep(0.3)
    run = experiment.wait()
    assert run.dropped > 200
    assert run.ticks + run.dropped == writes()
    assert "are not in the recording" in tweezer("analyze", "run").stderr


def test_simulated_time_waits_for_the_writer_instead(monkeypatch):
    monkeypatch.setattr("tweezer_hil.recording.recorder.largest_buffer", lambda: 100_000)
    assert th.run("vdp12", overrides={"loop.duration_s": 5})["tick"].tolist() == list(range(5000))


def assert_ended_by_the_disk(summary, cause):
    assert (summary["ended"], summary["parked"]) == ("fault", True)
    assert cause in summary["ended_because"]
    assert summary["ticks"] > 1000
    assert summary["ticks"] + summary["dropped"] == writes()
    assert outputs()[-2:] == PARKED


@posix_only
def test_a_file_size_limit():
    import resource

    done = tweezer(
        "run", "vdp12", "--out", "run", "--json", *sets(LOGGED), status=3,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000)),
    )  # fmt: skip
    assert_ended_by_the_disk(json.loads(done.stdout), "File too large")


@linux_only
def test_a_full_disk():
    def with_small_disk(command):
        mount = ["sh", "-c", f"mount -t tmpfs -o size=1m tmpfs disk && {command}"]
        return subprocess.run(["unshare", "--map-root-user", "--mount", *mount], capture_output=True, text=True)

    Path("disk").mkdir()
    if not shutil.which("unshare") or with_small_disk("true").returncode:
        pytest.skip("needs unshare (Debian: util-linux) and user namespaces")
    command = shlex.join(
        [sys.executable, "-m", "tweezer_hil", "run", "vdp12", "--out", "disk/run", "--json", *sets(LOGGED)]
    )
    done = with_small_disk(f"{command}; status=$?; cp -r disk/run run; exit $status")
    assert done.returncode == 3
    assert "Traceback" not in done.stderr
    assert "the run needs 29.6 MB" in done.stderr
    assert_ended_by_the_disk(json.loads(done.stdout), "No space left")
    assert th.Run("run").ended == "fault"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(share=st.floats(0, 1), zeros=st.sampled_from([0, 0, 4096]))
def test_a_recording_cut_at_any_byte_opens(share, zeros):
    whole = th.Run(SAMPLES / "run-1")
    shutil.copytree(whole.folder, "cut", dirs_exist_ok=True)
    row_bytes = 8 * len(whole.units)
    kept = int(share * whole.ticks * row_bytes)
    os.truncate("cut/rows.bin", kept)
    os.truncate("cut/rows.bin", kept + zeros)
    os.truncate("cut/status.json", int(share * 50))
    run = th.Run("cut")
    assert kept // row_bytes - bool(zeros) <= run.ticks <= kept // row_bytes
    assert np.array_equal(run.y, whole.y[: run.ticks])
    assert th.analyze(run).summary()["ended"] == "crashed"
    assert th.replay(run).ticks == run.ticks
