"""Sweeps that drive a device: the virtual board, a logging backend, and the simulator."""

import csv
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from console import interpreter, send
from helpers import ENDLESS, LOGGED, PARKED, SAMPLES, outputs, sets, tweezer, wait_until
from mega.virtual import starter

import tweezer_hil as th
from tweezer_hil._support import files
from tweezer_hil.loop.ticker import Inbox
from tweezer_hil.studies import rig
from tweezer_hil.studies.lessons import Lessons
from tweezer_hil.studies.point import outlived

BRIEF = LOGGED | {"loop.duration_s": 0.02}


@pytest.fixture(autouse=True)
def _without_slow_pictures(monkeypatch):
    """The test on the virtual board has them all, since it runs the command."""
    monkeypatch.setattr(th.Analysis, "save_report", lambda _: None)
    monkeypatch.setattr(rig.SweepFolder, "save_plot", lambda *_: None)


def table():
    with Path("out/results.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def sweep(over=None, seeds=1, preset="vdp12", keys=BRIEF, **options):
    return th.sweep(preset, over, "out", seeds=seeds, on_rig=True, overrides=keys, **options)


def names(rows):
    return [Path(row["folder"]).name for row in rows]


def files_of(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def test_ten_repeats_on_the_virtual_board_outlast_ctrl_c_and_kill_9(emulate, spawn):
    small = {"ring.n": 4, "ring.r": 1, "loop.duration_s": 0.5}
    board = starter(emulate)("--lockstep", preset="breadboard12", rig=small, host={"plant.serial.watchdog_s": 3})
    keys = board.overrides | {"control.law": "law.py:law"}
    command = ["sweep", "breadboard12", "--on-rig", "--seeds", 10, "--out", "out", *sets(keys)]
    # The law dawdles once the folder that it is told of exists, so that each interruption lands within that run.
    Path("law.py").write_text(
        "import os, time\n"
        "def law(view):\n"
        "    if view.time_s > 0.05 and os.path.exists(hold := os.environ.get('HOLD', '')):\n"
        "        open(hold + '.held', 'w').close()\n"
        "        time.sleep(0.5)\n"
        "    return 0.0, 0.0\n"
    )

    def held_in(folder):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HOLD", f"out/{folder}")
            process = spawn("-m", "tweezer_hil", *command)
        wait_until(lambda: Path(f"out/{folder}.held").exists() or process.poll() is not None, 200)
        assert process.poll() is None, process.stderr.read()
        return process

    def is_parked():
        return board.events[-1].startswith("parked") and board.events[-1].endswith("2.500, 2.500, 2.500, 2.500 V")

    first = held_in("run-002")
    with pytest.raises(th.TweezerError, match="another sweep is running"):
        sweep(preset="breadboard12", keys=keys)
    send(first, signal.SIGINT)
    said = first.communicate(timeout=60)[1]
    assert (first.returncode, "Traceback" in said, len(table())) == (130, False, 1)
    assert ("outputs are parked" in said, "1 of its 10 runs are finished" in said) == (True, True)
    wait_until(is_parked)

    second = held_in("run-004")
    interpreter(second).kill()
    second.communicate(timeout=60)
    wait_until(is_parked)  # by the board's watchdog
    broken_off = files_of("out/run-002") | files_of("out/run-004")
    assert len(table()) == 2

    assert len(sweep(seeds=9, preset="breadboard12", keys=keys)) == 9  # here, where it spares the time of pictures
    done = json.loads(tweezer(*command, "--json").stdout)
    assert (done["runs"], done["simulated"]) == (10, True)
    rows = table()
    assert [(row["seed"], row["ended"], row["simulated"]) for row in rows] == [
        (str(repeat), "completed", "true") for repeat in range(10)
    ]
    assert names(rows) == [f"run-{number:03}" for number in range(1, 13) if number not in (2, 4)]
    assert files_of("out/run-002") | files_of("out/run-004") == broken_off
    assert [th.Run(f"out/run-00{number}").ended for number in (2, 4)] == ["stopped", "crashed"]
    assert all(th.Run(f"out/{name}").parked for name in [*names(rows), "run-002"])
    assert all(Path("out", name, "report.html").exists() for name in ("run-001", "run-003", "run-012"))
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert [each.as_posix() for each in Path("out").rglob("learning")] == ["out/calibrations/nodes-001/learning"]
    wait_until(is_parked)
    assert board.events.count("driven") >= 13  # It says so only after being parked: for the lesson, and for each run.


def test_a_fault_stops_the_sweep_and_the_mended_rig_goes_on():
    Path("rig.py").write_text(
        "import os\nfrom logged_plant import LoggedPlant\n"
        "class Rig(LoggedPlant):\n"
        "    def _open(self):\n"
        "        assert not os.path.exists('unplugged'), 'no such device'\n"
        "        return super()._open()\n"
        "    def _write(self, minus, plus):\n"
        "        super()._write(minus, plus)\n"
        "        self.faulty = 'park' if self.config.control.ks == 2 else ''\n"
    )
    keys = {"plant.backend": "rig.py:Rig", "plant.params.log": "outputs.log", "loop.duration_s": 0.02}
    Path("unplugged").touch()
    with pytest.raises(th.PlantError, match="no such device"):
        sweep({"control.ks": [1, 2, 1]}, keys=keys)
    Path("unplugged").unlink()
    with pytest.raises(th.RunFault, match="COULD NOT BE PARKED") as fault:
        sweep({"control.ks": [1, 2, 1]}, keys=keys)
    assert (fault.value.folder.name, names(table()), Path("out/run-003").exists()) == ("run-002", ["run-001"], False)

    Path("rig.py").write_text("from logged_plant import LoggedPlant\nclass Rig(LoggedPlant): pass\n")
    rows = sweep({"control.ks": [1, 2, 1]}, keys=keys | {"safety.max_missed": 77})
    assert names(rows) == ["run-001", "run-003", "run-004"]
    assert [th.Run(row["folder"]).config.control.ks for row in rows] == [1, 2, 1]
    with pytest.raises(th.TweezerError, match="another config"):
        sweep(keys=keys | {"control.ka": 0})


def test_a_finished_run_is_counted_even_if_its_analysis_was_broken_off(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    keys = BRIEF | {"schedule": [{"at_s": 0.01, "stop": True}]}
    with monkeypatch.context() as patch:
        patch.setattr(rig, "analyze", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sweep(keys=keys)
    before = outputs()
    assert before[-2:] == PARKED
    assert (names(sweep(keys=keys)), outputs()) == (["run-001"], before)


def test_an_edited_law_is_another_experiment(caplog):
    for gain, folder in ((1, "run-001"), (1, "run-001"), (2, "run-002")):
        Path("law.py").write_text(f"def law(view):\n    return {gain}, 0\n")
        (row,) = sweep(keys=BRIEF | {"control.law": "law.py:law"})
        assert (names([row]), row["gain_minus"]) == ([folder], gain)
    assert caplog.text.count("1 finished run(s) are done again") == 1


def test_a_law_that_is_edited_in_the_night_stops_the_sweep(monkeypatch):
    Path("law.py").write_text("def law(view):\n    return 1, 0\n")
    monkeypatch.setattr(th.Analysis, "save_report", lambda _: Path("law.py").write_text("law = lambda view: (2, 0)"))
    with pytest.raises(th.TweezerError, match="was edited during the sweep"):
        sweep(seeds=2, keys=BRIEF | {"control.law": "law.py:law"})
    assert [folder.name for folder in Path("out").glob("run-*")] == ["run-001"]


def test_a_table_that_cannot_be_written_costs_no_run(monkeypatch):
    monkeypatch.setattr(files, "HELD_S", 0)
    monkeypatch.setattr(th.Analysis, "save_report", lambda _: Path("out/results.csv").mkdir(exist_ok=True))
    with pytest.raises(th.TweezerError, match=r"results\.csv"):
        sweep(seeds=2)
    Path("out/results.csv").rmdir()
    before = outputs()
    assert (names(sweep(seeds=2)), outputs()) == (["run-001", "run-002"], before)


def test_a_stop_command_stops_the_whole_sweep(monkeypatch):
    monkeypatch.setattr(Inbox, "take_from", lambda inbox, *_: inbox.stop("a stop command"))
    with pytest.raises(th.TweezerError, match="run-001 was stopped by a stop command"):
        sweep(seeds=2, keys=LOGGED | ENDLESS | {"loop.duration_s": 60})
    assert (outputs()[-2:], Path("out/run-002").exists(), Path("out/results.csv").exists()) == (PARKED, False, False)


def test_the_nodes_are_learnt_for_the_strongest_point_and_again_only_if_they_must():
    def learnt_for():
        configs = [th.Run(folder).config for folder in sorted(Path("out/calibrations").iterdir())]
        return [(config.coupling.strength, config.loop.rate_hz) for config in configs]

    keys = {"ring.n": 4, "ring.r": 1, "loop.duration_s": 0.5}
    sweep({"coupling.strength": [0.03, 0.1]}, preset="host12", keys=keys)
    rows = sweep({"coupling.strength,loop.rate_hz": [[0.05, 240], [0.05, 200]]}, preset="host12", keys=keys)
    assert learnt_for() == [(0.1, 240), (0.05, 200)]
    used = [Path(th.Run(row["folder"]).config.bench.calibration).parent.name for row in rows]
    assert (used, rows[0]["simulated"]) == (["nodes-001", "nodes-002"], True)
    assert len(th.runs("out")) == 4  # The lessons are no runs.


@pytest.mark.fast
@pytest.mark.parametrize(
    ("preset", "change", "serves"),
    [
        ("breadboard12", {"coupling.strength": 0.01, "ring.r": 3, "control.ks": 2, "plant.serial.port": "COM9"}, True),
        ("breadboard12", {"coupling.strength": 0.2}, False),
        ("breadboard12", {"schedule": [{"at_s": 1, "strength": 0.2}]}, False),
        ("breadboard12", {"coupling.detuning": [0.0] * 11 + [-0.1]}, False),
        ("breadboard12", {"ring.n": 10}, False),
        ("host12", {"plant.sim.seed": 1}, False),
    ],
)
def test_which_points_a_calibration_serves(preset, change, serves):
    lessons, config = Lessons(Path("none"), [], [False]), th.load_config(preset)
    lessons.add(Path("nodes"), config)
    assert bool(lessons.ready(th.load_config(preset, change))) == serves


@pytest.mark.parametrize(
    ("over", "options", "says"),
    [
        ({"ring.n": [12, 6]}, {}, "ring.r"),
        ({"loop.duration_s": [1, "until_stopped"]}, {}, "loop"),
        ({"control.law": ["tweezer", "missing.py:law"]}, {}, "missing.py"),
        ({"bench.calibration": ["", "missing.toml"]}, {}, "missing.toml"),
        ({"plant.sim.noise": [0, 0.1]}, {}, "changes nothing"),
        ("folder", {}, "should be a dict"),
        ({}, {"workers": 4}, "one run at a time"),
    ],
)
def test_a_bad_point_is_refused_before_the_device_is_opened(over, options, says):
    with pytest.raises(th.TweezerError, match=says):
        sweep(over, **options)
    assert (Path("out").exists(), outputs()) == (False, [])


def test_what_the_device_refuses_of_a_later_point_is_found_before_the_first():
    with pytest.raises(th.PlantError, match="no such device"):
        sweep({"plant.logged.fault": ["", "open"]})
    assert set(outputs()) == set(PARKED)


def test_the_default_pins_follow_a_swept_n():
    with pytest.raises(th.PlantError, match="no-such-port"):
        sweep({"ring.n": [12, 10]}, preset="breadboard12", keys={"plant.serial.port": "no-such-port"})


def test_format_2_resumes_in_a_later_release_and_no_kinds_are_mixed():
    shutil.copytree(SAMPLES / "sweep-2", "out")
    config = json.loads(Path("out/sweep.json").read_text())["config"]
    stored = Path("out/results.csv").read_text()
    rows = sweep(preset=config, keys={})
    assert (names(rows), Path("out/results.csv").read_text()) == (["run-001"], stored)
    assert th.Run(rows[0]["folder"]).ticks == rows[0]["ticks"]
    with pytest.raises(th.TweezerError, match="add --on-rig"):
        th.sweep(config, out="out")

    journal = Path("out/points.jsonl")
    journal.write_text(journal.read_text().replace('"simulated": true', '"simulated": false'))
    with pytest.raises(th.TweezerError, match="runs of a real rig, and this one is simulated"):
        sweep(preset=config, keys={}, seeds=2)
    measured = sweep(preset=config, keys={})
    assert (measured.plot().get_suptitle(), table()[0]["simulated"]) == ("Runs on the rig", "false")

    shutil.copytree(SAMPLES / "sweep-1", "simulated")
    with pytest.raises(th.TweezerError, match="holds a simulated sweep"):
        th.sweep(config, out="simulated", on_rig=True)


@pytest.mark.fast
def test_lifetimes_say_which_runs_outlived_their_recording():
    runs = [("synchronized", 30.0, 0), ("drifting", None, 0), ("incoherent", 10.0, 0), ("pinned", None, 0)]
    runs += [("pinned", None, 2), ("undecided", None, 0)]
    rows = [
        {"seed": seed, "verdict": verdict, "lifetime_s": lifetime_s, "rescues": rescues, "pattern": None}
        for seed, (verdict, lifetime_s, rescues) in enumerate(runs)
    ]
    rescuing = th.load_config("vdp12", {"control.rescue": True})
    assert outlived(rows[4], th.load_config(rescuing, {"schedule": [{"at_s": 20, "rescue": False}]}))
    rows = th.SweepRows(row | {"outlived": outlived(row, rescuing), "delta_omega": 0.1, "omega": [1]} for row in rows)
    assert [row["outlived"] for row in rows] == [False, True, False, True, None, None]
    survival = rows.plot().axes[2]
    assert np.array_equal(survival.lines[0].get_xydata(), [[0, 1], [10, 0.75], [30, 0.5]])
    assert survival.get_title() == "2 of 4 outlived their recording"
    assert rows.to_xarray()["omega"].shape == (6, 1)
