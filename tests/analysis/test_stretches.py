"""Stretches of runs and files, the steps of a schedule, and lifetimes."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import ENDLESS, wait_until

import tweezer_hil as th
from tweezer_hil.analysis import measures
from tweezer_hil.cli import runs as commands

LET_GO = {"schedule": [{"at_s": 20, "ks": 0, "ka": 0}], "loop.duration_s": 32, "loop.rate_hz": 470}
PAIR = {
    "ring": {"model": "van_der_pol", "n": 2, "f0_hz": 20},
    "coupling": {"by": "host", "network": [[0, 1], [1, 0]], "interaction": {"sin": [1]}, "detuning": [-0.01, 0.01]},
    "loop": {"rate_hz": 200, "duration_s": 200},
}


def stepped(key, values, each_s):
    schedule = [{"at_s": each_s * step, key: value} for step, value in enumerate(values)]
    return {"schedule": schedule, "loop.duration_s": each_s * len(values)}


@pytest.fixture(scope="module")
def let_go(tmp_path_factory):
    return th.run("vdp24", tmp_path_factory.mktemp("runs") / "let-go", overrides=LET_GO)


def test_a_stretch_is_judged_alone_and_on_the_runs_clock(let_go):
    stretch = th.analyze(let_go, start_s=10, end_s=19)
    assert (stretch.pattern, stretch.lifetime_s, th.analyze(let_go).verdict) == ("chimera", None, "incoherent")
    assert (stretch.start_s, stretch.end_s) == pytest.approx((10, 19))
    assert stretch.history.time_s[[0, -1]] == pytest.approx([10, 19], abs=0.1)
    first, last = 4700, 19 * 470 - 1
    turned = (let_go.phases[last] - let_go.phases[first]) / (let_go.time_s[last] - let_go.time_s[first])
    assert stretch.omega == pytest.approx(turned / (math.tau * 100), abs=1e-6)
    assert th.analyze(let_go, start_s=0, end_s=99).summary() == th.analyze(let_go).summary()


def test_a_lifetime_counts_from_the_change_also_within_its_settling(let_go):
    whole = th.analyze(let_go)
    order = np.abs(np.exp(1j * let_go.phases).mean(axis=1))
    fell_s = let_go.time_s[(let_go.time_s > 20) & (order < 0.4)][0]
    assert fell_s < 20 + let_go.config.settle_s
    assert "from the change at 20 s" in whole.reason
    (swept,) = th.sweep("vdp24", {"plant.sim.seed": [0]}, "sweep", overrides=LET_GO, workers=1)
    assert swept["lifetime_s"] < 12
    for result in (whole, whole.steps[1], th.analyze(let_go, start_s=20)):
        assert result.lifetime_s == pytest.approx(fell_s - 20, abs=1.5)
    assert whole.steps[0].lifetime_s is None


def test_the_commands_show_the_steps_and_keep_the_whole_runs_report(let_go, capsys):
    commands.analyze([let_go.folder])
    printed = capsys.readouterr().out
    assert [line.split()[:5] for line in printed.splitlines() if line.startswith(("  0 ", "  1 "))] == [
        ["0", "0", "20", "0.5", "2"],
        ["1", "20", "32", "0", "0"],
    ]
    page, summary = ((let_go.folder / name).read_text(encoding="utf-8") for name in ("report.html", "summary.json"))
    assert "<h2>Steps</h2>" in page
    assert [step["ks"] for step in json.loads(summary)["steps"]] == [0.5, 0]
    commands.analyze([let_go.folder], start=10, end=19, json=True)
    stretch = json.loads(capsys.readouterr().out)
    assert stretch["stretch_s"] == pytest.approx([10, 19])
    assert (let_go.folder / "stretch-10-19s" / "report.html").exists()
    assert (let_go.folder / "summary.json").read_text(encoding="utf-8") == summary


@pytest.mark.parametrize("ends", [(5, 5), (9, 3), (-1, 5), (40, None), (None, 0), (math.nan, 5), (1.0001, 1.0002)])
def test_a_stretch_without_rows_is_refused(let_go, ends):
    with pytest.raises(th.TweezerError, match="stretch"):
        th.analyze(let_go, start_s=ends[0], end_s=ends[1])


@pytest.mark.parametrize("every", [1, 10])
def test_each_step_is_judged_under_its_own_target_unless_it_is_too_short(every):
    moves = [{"at_s": 1, "target": 24}, {"at_s": 31, "target": 6}, {"at_s": 34, "target": 8}]
    overrides = {"schedule": moves, "loop.duration_s": 64, "loop.rate_hz": 470, "record.every": every}
    run = th.run("vdp24", overrides=overrides)
    steps = th.analyze(run).steps
    assert [step.verdict for step in steps] == ["undecided", "pinned", "undecided", "pinned"]
    assert [step.settings["target"] for step in steps] == [12.5, 24, 6, 8]
    assert steps[3].position == pytest.approx(8, abs=1)
    assert steps[1].summary() == th.analyze(run, start_s=1, end_s=31).summary()
    assert ("too short" in repr(steps), "verdicts differ" in repr(steps)) == (True, False)


def test_the_way_up_and_the_way_down_of_a_strength():
    """Two nodes lock above a strength of 0.01, at a lag whose sine is 0.01 / strength."""
    steps = th.analyze(th.run(PAIR, overrides=stepped("strength", [0.002, 0.02, 0.04, 0.02, 0], 40))).steps
    assert [step.verdict for step in steps] == ["incoherent", *["synchronized"] * 3, "incoherent"]
    lags = [abs(step.locked[0]["lag"][1]) for step in steps[1:4]]
    assert lags == pytest.approx(np.arcsin([0.5, 0.25, 0.5]), abs=0.08)
    order = steps.plot().axes[0]
    drawn = {line.get_label(): list(line.get_xdata()) for line in order.lines}
    assert (order.get_xlabel(), drawn["way up"], drawn["way down"]) == ("strength", [0.002, 0.02, 0.04], [0.02, 0])
    assert all(text in steps._repr_html_() for text in ("<table", "verdicts differ"))
    with pytest.raises(th.TweezerError, match="no number 'kz'"):
        steps.plot("kz")


def test_a_weaker_strength_is_given_longer_and_none_gives_no_synchrony():
    ring = PAIR | {"ring": PAIR["ring"] | {"n": 6, "r": 2}, "coupling": {"by": "host", "strength": 0.05}}
    strong, weak, off = th.analyze(th.run(ring, overrides=stepped("strength", [0.05, 0.005, 0], 30))).steps
    assert ("for settling" in strong.reason, "for settling" in weak.reason) == (False, True)
    assert (off.verdict, off.reason[:17]) == ("undecided", "The strength is 0")


def test_a_commanded_change_begins_a_step_too():
    with th.Experiment("vdp12", "run", overrides=ENDLESS) as experiment:
        wait_until(lambda: (rows := Path("run/rows.bin")).exists() and rows.stat().st_size)
        experiment.change(ka=3)
        wait_until(lambda: th.Run("run").changes)
    assert [step.settings["ka"] for step in th.analyze("run").steps] == [2, 3]


def test_of_thousands_of_steps_a_report_analyzes_a_hundred(monkeypatch):
    run = th.run("vdp12", overrides=stepped("ks", np.linspace(0.4, 0.6, 2000).tolist(), 0.002))
    measure, calls = measures.measure, []
    monkeypatch.setattr(measures, "measure", lambda *given: calls.append(1) or measure(*given))
    assert "1,900 more steps" in th.analyze(run).save_report().read_text(encoding="utf-8")
    assert len(calls) == 1 + 100
    assert [step.start_s for step in th.analyze(run, end_s=0.21).steps] == pytest.approx(0.002 * np.arange(105))


@pytest.mark.fast
def test_a_run_without_changes_has_one_step():
    analysis = th.analyze(th.run("vdp12", overrides={"loop.duration_s": 0.5}))
    (step,) = analysis.steps
    assert step.summary() == analysis.summary()


@pytest.mark.fast
def test_a_stretch_of_samples_goes_by_their_own_times():
    time_s = np.arange(-2000, 2000) / 1000
    table = np.column_stack([time_s, np.cos(math.tau * (50 * time_s[:, None] + np.outer(time_s > 0, range(8)) / 8))])
    np.savetxt("scope.csv", table, delimiter=",")
    for source in (table, "scope.csv"):
        before, after = th.analyze(source, end_s=0), th.analyze(source, start_s=0.5)
        assert (before.pattern, len(before.time_s)) == ("in_phase", 2000)
        assert (after.pattern, after.time_s[0]) == ("wave", pytest.approx(0.5))
        with pytest.raises(th.TweezerError, match=r"from -2 to 1\.999 s"):
            th.analyze(source, start_s=3)
