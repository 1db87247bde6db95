"""Another program holds a file for a while, as a sync client or a virus scanner does."""

import errno
import io
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import ENDLESS, SAMPLES, wait_until

import tweezer_hil as th
from tweezer_hil._support import files
from tweezer_hil.recording.events import EventFile
from tweezer_hil.recording.folder import Ending
from tweezer_hil.reports.results import write_report
from tweezer_hil.studies.sweeps import Sweep
from tweezer_hil.studies.workers import Pool
from tweezer_hil.telemetry.logger import Mirror

WHOLE_FILE = 2**31 - 1  # bytes


@contextmanager
def held(file):
    """The system itself denies writes: by a lock on Windows, and on Linux because the file is marked immutable."""
    if sys.platform == "win32":
        import msvcrt

        with Path(file).open("rb", buffering=0) as stream:
            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, WHOLE_FILE)
            try:
                Path(file).read_bytes()
            except PermissionError:
                pass
            else:
                pytest.skip("needs Windows' own locks, which Wine does not enforce")
            yield
        return
    if sys.platform != "linux" or subprocess.run(["chattr", "+i", file], capture_output=True).returncode:
        pytest.skip("needs Windows, or root on a Linux file system with immutable files")
    try:
        yield
    finally:
        subprocess.run(["chattr", "-i", file], check=True)


@contextmanager
def held_briefly(file):
    """It is let go after half a second, while the block waits."""
    hold = held(file)
    hold.__enter__()
    release = threading.Timer(0.5, hold.__exit__, (None, None, None))
    release.start()
    try:
        yield
    finally:
        release.join()


@pytest.mark.parametrize("name", ["rows.bin", "status.json"])
def test_a_run_outlasts_a_hold_in_its_middle_and_at_its_end(name):
    with th.Experiment("vdp12", "run", overrides=ENDLESS) as experiment:
        wait_until(lambda: th.Run("run").ticks)
        with held(f"run/{name}"):
            time.sleep(0.3)
        with held_briefly(f"run/{name}"):
            experiment.stop()
            run = experiment.wait()
    assert (run.ended, run.parked, run.dropped) == ("stopped", True, 0)
    assert run["tick"].tolist() == list(range(run.ticks_run))


def test_an_event_waits_for_its_file():
    events = EventFile(Path())
    events.record(0, "page", {"note": "first"})
    with held_briefly("events.jsonl"):
        events.record(1, "page", {"note": "second"})
    assert [(event["number"], event["note"]) for event in events.read()] == [(0, "first"), (1, "second")]


def test_a_report_waits_for_the_one_that_it_replaces():
    Path("report.html").write_text("old")
    analysis = th.analyze(SAMPLES / "run-1")
    summary = Path("summary.json")  # the first to be written
    summary.write_text("old")
    with held_briefly(summary):
        write_report(Path(), "new", b"", analysis.summary())
    assert (Path("report.html").read_text(), "verdict" in summary.read_text()) == ("new", True)
    assert not list(Path().glob("*.new"))


def test_a_logger_waits_for_its_copy():
    original = th.Run(SAMPLES / "run-1")
    mirror, rows = Mirror(Path("copy"), original.meta), (original.folder / "rows.bin").read_bytes()
    with held_briefly("copy/rows.bin"):
        mirror.add_rows(0, rows)
    with held_briefly("copy/status.json"):
        mirror.seal(Ending("completed"), original.ticks)
    assert (Path("copy/rows.bin").read_bytes(), th.Run("copy").ended) == (rows, "completed")


def test_a_sweep_waits_for_its_journal():
    keys = {"loop.duration_s": 0.1}
    th.sweep("vdp12", {"control.ks": [0.5]}, "sweep", overrides=keys, workers=1)
    plan = Sweep("vdp12", {"control.ks": [0.5, 1]}, Path("sweep"), 1, keys, "sampled")
    with ThreadPoolExecutor(1) as threads, held_briefly("sweep/points.jsonl"):
        assert len(plan.run(Pool(threads, 1), None)) == 2
    assert len(Path("sweep/points.jsonl").read_text().strip().splitlines()) == 2


def test_a_hold_that_lasts_is_not_blamed_on_a_full_disk(monkeypatch):
    monkeypatch.setattr(files, "HELD_S", 0.1, raising=False)
    experiment = th.Experiment("vdp12", "run", overrides=ENDLESS).start()
    with held("run/rows.bin"):
        experiment.stop()
        with pytest.raises(th.RunFault, match="a sync client") as fault:
            experiment.wait()
    assert "space" not in str(fault.value).replace(str(Path.cwd()), "")


@pytest.mark.parametrize(("number", "blamed"), [(errno.ENOSPC, True), (errno.EIO, False), (errno.EFBIG, False)])
def test_only_a_full_disk_is_called_full(number, blamed):
    assert ("Free some space" in files.why_unwritable(OSError(number, os.strerror(number)), "")) == blamed


def test_results_print_into_a_windows_pipe_whatever_their_folder_is_called():
    run = th.run("vdp12", "опыт", overrides={"loop.duration_s": 0.2})
    results = [
        run,
        th.analyze(run),
        th.analyze(th.export(run, "опыт.csv")),
        th.SweepRows([{"control.law": "опыт.py:law"}]),
    ]
    for result in results:
        with io.TextIOWrapper(io.BytesIO(), "cp1252") as pipe:
            print(result, [result], file=pipe, flush=True)
            assert rb"\u043e\u043f\u044b\u0442" in pipe.buffer.getvalue()
