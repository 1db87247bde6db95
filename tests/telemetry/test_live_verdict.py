"""What is said of a run while it goes on, from a finished run's rows that are given out bit by bit."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES

import tweezer_hil as th
from tweezer_hil.analysis.verdict import Decision
from tweezer_hil.telemetry import live


@pytest.fixture
def watch(monkeypatch):
    """Runs a config, and gives the function from a time to the page's frame at that time."""
    monkeypatch.setattr(live, "_JUDGE_EVERY_S", -1)

    def start(config, keys):
        run = th.run(config, "whole", overrides=keys)
        rows = np.fromfile("whole/rows.bin").reshape(run.ticks, -1)
        shutil.copytree("whole", "so far")
        view = live.LiveView(th.Run("so far"))

        def frame_at(time_s):
            rows[run.time_s <= time_s].tofile("so far/rows.bin")
            numbers, arrays = view.look()
            return numbers | arrays

        return frame_at

    return start


def test_a_chimera_that_is_let_go_is_not_held_and_has_to_earn_its_verdict_again(watch, monkeypatch):
    monkeypatch.setattr(live, "conclude", lambda digest: Decision("pinned", f"{digest.settle_s:.1f}"))
    steps = [{"ka": 0}, {"ka": 2, "ks": 0}, {"ks": 0.5, "law": "constant"}, {"law": "tweezer"}]
    schedule = [{"at_s": at_s} | step for at_s, step in enumerate(steps, 1)]
    frame_at = watch("vdp12", {"schedule": schedule, "loop.duration_s": 6, "analysis.settle_s": 0})
    frame_at(0.5)
    frames = [frame_at(at_s + 0.5) for at_s in (1, 2, 3, 4)]
    assert [frame["unheld"].partition(",")[0] for frame in frames[:3]] == ["Ka is 0", "Ks is 0", "The law is constant"]
    assert "nothing" not in frames[3]["unheld"]
    assert [frame["reason"] for frame in frames] == ["1.0", "2.0", "3.0", "4.0"]  # from when the rows were judged


def test_a_collapse_and_a_change_do_not_wait_for_the_next_verdict(watch, monkeypatch):
    monkeypatch.setattr(live, "conclude", lambda _: Decision("pinned", ""))
    keys = {"plant.sim.start": "synchronized", "loop.duration_s": 3, "analysis.settle_s": 0}
    frame_at = watch("vdp12", keys | {"schedule": [{"at_s": 2, "ka": 0.01}]})
    assert "may have collapsed" in frame_at(1.9)["unheld"]
    monkeypatch.setattr(live, "_JUDGE_EVERY_S", np.inf)
    assert frame_at(2.1)["verdict"] == "undecided"


def test_nodes_without_strength_are_not_held(watch):
    keys = {"schedule": [{"at_s": 1, "strength": 0}], "loop.duration_s": 2}
    frame_at = watch(SAMPLES / "run-3" / "config.toml", keys)
    assert (frame_at(0.9)["unheld"], frame_at(1.1)["unheld"][:17]) == ("", "The strength is 0")


def test_no_reason_speaks_of_an_end(watch):
    schedule = [{"at_s": 20, "target": 1}]
    frame_at = watch("vdp24", {"schedule": schedule, "loop.duration_s": 21, "analysis.settle_s": 2})
    reasons = [frame_at(time_s)["reason"] for time_s in (2.05, 4, 12, 20.5)]
    assert reasons[1].startswith("It is too soon to tell")
    assert not re.search(r"\bend(ed)?\b|too short|[Rr](un|ecord) longer", " ".join(reasons))


def test_moments_are_of_the_run_and_not_of_the_rows_that_are_kept(watch, monkeypatch):
    monkeypatch.setattr(live, "_KEPT", 300)
    frame = watch("vdp12", {"plant.sim.start": "synchronized", "loop.duration_s": 30, "analysis.settle_s": 0})(30)
    assert 20 < float(re.match(r"All nodes turn together from ([\d.]+) s on", frame["reason"])[1]) < 30


@pytest.mark.fast
def test_a_report_from_before_the_ending_is_not_offered():
    folder = Path(shutil.copytree(SAMPLES / "run-1", "run"))
    (folder / "report.html").write_bytes(b"report")
    os.utime(folder / "status.json", (1e9, 1e9))
    assert live._report_in(folder) == b"report"
    os.utime(folder / "report.html", (1e9 - 60, 1e9 - 60))
    assert live._report_in(folder) is None
