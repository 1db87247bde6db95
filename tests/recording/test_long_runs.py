"""What a week's run needs: fewer rows, word of the disk, progress, and no reading of everything again."""

import json
import pickle
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import SAMPLES, sets, tweezer, wait_until

import tweezer_hil as th
from tweezer_hil.recording.events import EventFile
from tweezer_hil.telemetry.live import LiveView


@pytest.mark.parametrize(
    ("preset", "every", "overrides"),
    [
        ("vdp24", 100, {"loop.duration_s": 30.001}),
        ("fhn12", 1000, {"loop.duration_s": 12.00025, "analysis.settle_s": 2, "plant.sim.scan_time_s": 0.0005}),
        ("vdp12", 500, {"loop.duration_s": 40.001, "plant.sim.start": "synchronized", "control.rescue": True}),
    ],
)
def test_the_analysis_is_that_of_the_full_recording(preset, every, overrides):
    full, thin = (th.analyze(th.run(preset, overrides=overrides | {"record.every": k})) for k in (1, every))
    # Each run ends on a kept row, since the ticks after the last one are in no total.
    assert thin.run["tick"].tolist() == list(range(0, full.run.ticks, every))
    assert np.array_equal(thin.run.x, full.run.x[::every])
    assert (thin.verdict, thin.rescues) == (full.verdict, full.rescues)
    assert thin.delta_omega == pytest.approx(full.delta_omega, rel=0.02)
    assert thin.omega == pytest.approx(full.omega, abs=1e-4)
    assert [thin.order, *thin.mean_gains] == pytest.approx([full.order, *full.mean_gains], abs=0.005)
    same = ("ticks_run", "missed", "dropped", "achieved_rate_hz")
    assert [thin.summary()[key] for key in same] == [full.summary()[key] for key in same]
    assert th.replay(thin.run).max_gain_difference == 0
    assert LiveView(thin.run).look()[1]["profile"] == pytest.approx(full.omega, abs=0.01)


def test_changes_and_a_faults_sample_are_kept_too():
    def law(view):
        return (0.1, 0.1) if view.time_s < 0.555 else None

    with pytest.raises(th.RunFault):
        th.run("vdp12", "run", overrides={"record.every": 200, "schedule": [{"at_s": 0.25, "ka": 1}]}, law=law)
    run = th.Run("run")
    assert (run["tick"].tolist(), run.dropped, run.ticks_run) == ([0, 200, 250, 400, 555], 0, 556)
    assert run.changes == [{"tick": 250, "time_s": 0.25, "ka": 1}]
    table = np.genfromtxt(th.export(run, "out.csv"), delimiter=",", names=True)
    with h5py.File(th.export(run, "out.h5")) as file:
        assert all(np.array_equal(table[name], run[name]) for name in run.units)
        assert np.array_equal(file["total_phase12"], run["total_phase12"])


def test_rows_that_a_thinned_run_lost_are_counted():
    run = th.run("vdp12", overrides={"record.every": 100, "loop.duration_s": 1})
    rows = np.fromfile(run.folder / "rows.bin").reshape(10, -1)
    rows[[0, 1, 4, 5, 6, 7, 8]].tofile(run.folder / "rows.bin")
    assert th.Run(run.folder).dropped == 3


@pytest.mark.fast
def test_a_change_is_found_once_however_the_rows_are_read(monkeypatch):
    monkeypatch.setattr("tweezer_hil.recording.run._CHUNK_VALUES", 400)
    run = th.run(
        "vdp12", overrides={"loop.duration_s": 0.1, "schedule": [{"at_s": 0, "ka": 1}, {"at_s": 0.03, "ks": 1}]}
    )
    assert [change["tick"] for change in run.changes] == [0, 30]


def test_format_2_opens_whole():
    run = th.Run(SAMPLES / "run-2")
    assert (run.meta["format"], run.ticks, run.ticks_run, run.dropped) == (2, 11, 1000, 0)
    assert th.replay(run).max_gain_difference < 1e-6
    assert th.analyze(run).omega == pytest.approx(np.ones(5), abs=0.05)


def test_an_open_ended_run_says_how_long_the_disk_will_last():
    endless = {"loop.duration_s": "until_stopped", "schedule": [], "record.every": 1000}
    done = tweezer("run", "vdp12", *sets(endless), "--set", "schedule=[{at_s = 0.1, stop = true}]")
    assert re.search(r"records 2\.2 MB an hour, so the disk will last [\d,.]+ (days|hours)", done.stderr)


def test_a_long_analysis_shows_progress_and_a_short_one_none(monkeypatch, capfd):
    run = th.run("vdp12", overrides={"loop.duration_s": 20})
    monkeypatch.setattr("tweezer_hil._support.progress.PATIENCE_S", 600)
    th.analyze(run, progress=True)
    assert not capfd.readouterr().err
    monkeypatch.setattr("tweezer_hil._support.progress.PATIENCE_S", 0)
    th.analyze(run, progress=True)
    shown = []  # The bar's thread may still be loading its library.
    wait_until(lambda: shown.append(capfd.readouterr().err) or "100% analyzing" in "".join(shown), 30)


def test_events_are_read_once_and_whole():
    events = EventFile(Path())
    events.record(5, "page", {"note": "first"})
    assert len(events.read()) == 1
    with Path("events.jsonl").open("r+b") as stream:
        stream.write(b"x" * 20)  # If this part were read again, the event would be lost.
        stream.seek(0, 2)
        stream.write(b'\n{"number": 1, "no')
        stream.flush()
        assert len(events.read()) == 1
        stream.write(b'te": "second"}\n{"cut": ')
    events.record(6, "page", {"note": "third"})
    assert [(event["number"], event["note"]) for event in events.read()] == [(0, "first"), (1, "second"), (2, "third")]


def test_a_report_reads_the_rows_once(monkeypatch):
    run = th.run("vdp12", overrides={"loop.duration_s": 1, "schedule": [{"at_s": 0.5, "ka": 1}]})
    analysis = th.analyze(run)
    with monkeypatch.context() as patch:
        patch.setattr(np, "fromfile", None)
        assert "ka = 1" in analysis.save_report().read_text()
    assert json.loads((run.folder / "summary.json").read_text())["every"] == 1
    assert pickle.loads(pickle.dumps(run)).changes == run.changes
