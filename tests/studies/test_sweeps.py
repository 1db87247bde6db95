import csv
import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from console import WINDOWS, WINE, running, send
from helpers import SAMPLES, is_gone, tweezer, wait_until
from hypothesis import given
from hypothesis import strategies as st

import tweezer_hil as th
from tweezer_hil.studies.grid import parse_over
from tweezer_hil.studies.plots import sweep_figure

SWEEP = ["sweep", "vdp24", "--over", "control.ks=0.3,0.5,3", "--over", "control.ka=0,2", "--seeds", "6"]


def table(folder):
    with Path(folder, "results.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def journal(folder):
    path = Path(folder, "points.jsonl")
    return [line for line in path.read_text().splitlines() if line] if path.exists() else []


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    th.sweep("vdp24", {"control.ks": [0.3, 0.5, 3], "control.ka": [0, 2]}, out, seeds=6, workers=1)
    return table(out)


def test_the_table(reference):
    assert list(reference[0])[:5] == ["control.ks", "control.ka", "seed", "verdict", "delta_omega"]
    assert [row["verdict"] for row in reference[12:24]] == ["drifting"] * 6 + ["pinned"] * 6
    assert reference[18]["delta_omega"] != reference[19]["delta_omega"]


def test_interrupted_it_resumes_and_gives_the_same_table_on_two_workers(spawn, reference):
    first = spawn("-m", "tweezer_hil", *SWEEP, "--out", "out", "--workers", "2")
    wait_until(lambda: len(journal("out")) >= 2)
    workers = first.children(recursive=True)
    send(first, signal.SIGINT)
    assert "Traceback" not in first.communicate(timeout=60)[1]
    wait_until(lambda: all(map(is_gone, workers)), 20)
    kept = journal("out")
    assert (first.returncode, len(table("out"))) == (130, len(kept))
    assert len(kept) < 36
    assert json.loads(tweezer(*SWEEP, "--out", "out", "--json").stdout)["runs"] == 36
    assert (journal("out")[: len(kept)], len(journal("out"))) == (kept, 36)
    assert table("out") == reference
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "another config" in tweezer(*SWEEP, "--out", "out", "--set", "ring.a=0.03", status=2).stderr


@pytest.mark.skipif(WINE, reason="Dask's own scheduler does not start under Wine")
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_table(spawn, reference):
    quiet = {"stderr": subprocess.DEVNULL}
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "at.json",
    ]
    spawn("-m", "distributed.cli.dask_scheduler", "--port", "0", *local, **quiet)
    workers = [
        spawn("-m", "distributed.cli.dask_worker", "--nthreads", "1", "--no-nanny", *local, **quiet) for _ in "ab"
    ]
    wait_until(lambda: Path("at.json").exists() and "address" in Path("at.json").read_text())
    address = re.search(r"tcp://[\d.:]+", Path("at.json").read_text())[0]
    sweep = spawn("-m", "tweezer_hil", *SWEEP, "--out", "out", "--cluster", address)
    wait_until(lambda: journal("out"))
    workers[0].kill()
    assert len(journal("out")) < 30
    assert sweep.wait(120) == 0
    assert table("out") == reference


def test_a_point_that_diverges_is_a_row():
    wild = {
        "ring.model": "kuramoto",
        "control.law": "constant",
        "control.limits": [-1e12, 1e12],
        "loop.duration_s": 0.5,
    }
    rows = th.sweep(
        "vdp12", {"control.gains": [0.1, 1e11], "plant.sim.delay_s": [0, 0.002]}, "out", overrides=wild, workers=1
    )
    assert [row["ended"] for row in rows] == ["completed", "completed", "fault", "fault"]
    assert [row["verdict"] for row in table("out")[2:]] == ["diverged", "diverged"]


def test_a_table_with_other_rows_or_with_edits_is_kept():
    def sweep(*values):
        th.sweep("vdp12", {"control.ks": values}, "out", overrides={"loop.duration_s": 0.1}, workers=1)
        return Path("out/results.csv").read_text()

    sweep(1)
    both = sweep(1, 2)
    assert not Path("out/earlier.csv").exists()
    Path("out/results.csv").write_text(edited := sweep(2) + "my note")
    sweep(2)
    assert [Path("out", name).read_text() for name in ("earlier.csv", "earlier-2.csv")] == [both, edited]
    assert Path("out/earlier.png").exists()


def test_seeds_alone_and_a_table_from_before_the_column_outlived():
    def sweep():
        th.sweep("vdp12", out="out", seeds=2, overrides={"loop.duration_s": 0.1, "plant.sim.seed": 5}, workers=1)
        return Path("out/results.csv").read_text()

    written = sweep()
    assert [(row["seed"], row["outlived"]) for row in table("out")] == [("5", ""), ("6", "")]
    Path("out/results.csv").write_text(written.replace("outlived,", "").replace(",,true", ",true"))
    assert (sweep(), Path("out/earlier.csv").exists()) == (written, False)


def test_ctrl_c_as_the_workers_start_is_quiet(spawn):
    sweep = spawn("-m", "tweezer_hil", *SWEEP, "--out", "out", start_new_session=True)

    def is_importing(child):
        with suppress(psutil.Error):
            return child.cpu_times().user > 0.05

    wait_until(lambda: any(map(is_importing, running(sweep, "popen_loky"))))
    send(sweep, signal.SIGINT) if WINDOWS else os.killpg(sweep.pid, signal.SIGINT)
    assert "Traceback" not in sweep.communicate(timeout=60)[1]
    assert sweep.returncode == 130


def test_format_1_resumes_and_a_rigs_config_sweeps_its_twin():
    Path("out").mkdir()
    for name in ("sweep.json", "points.jsonl"):
        Path("out", name).write_bytes((SAMPLES / "sweep-1" / name).read_bytes())
    config = json.loads(Path("out/sweep.json").read_text())["config"]
    config["plant"]["backend"], config["loop"]["pacing"] = "serial", "device"
    rows = th.sweep(config, {"ring.n,ring.r": [[6, 2], [9, 3]]}, "out", workers=1)
    assert ([len(row["omega"]) for row in rows], len(journal("out"))) == ([6, 9], 2)


@pytest.mark.parametrize(
    ("over", "options", "says"),
    [
        ({"control.kz": [1]}, {}, "did you mean"),
        ({"ring.n": [24, 6]}, {}, "ring.r"), ({"control.ks": []}, {}, "one or more"),
        ({"control.ks": range(1000)}, {"seeds": 1000}, "100,000"),
        ({"loop.pacing": ["realtime"]}, {}, "simulated time"),
        ({"plant.sim.noise": [0.1]}, {"feedback": "continuous"}, "no ticks"),
    ],
)  # fmt: skip
def test_a_bad_sweep_is_refused_before_any_point_runs(over, options, says):
    with pytest.raises(th.ConfigError, match=says):
        th.sweep("vdp24", over, "out", **options)
    assert not Path("out").exists()


def test_ranges_and_lists():
    given = ["a=0:1:3", "b=1:100:3:log", "c=random,synchronized", "d,e=[1,2],[3,4]"]
    assert parse_over(given) == {
        "a": [0, 0.5, 1],
        "b": [1, 10, 100],
        "c": ["random", "synchronized"],
        "d,e": [[1, 2], [3, 4]],
    }


@given(
    st.lists(st.integers() | st.floats(allow_nan=False), min_size=1, max_size=4), st.text("k=1.,:-e[]log", max_size=12)
)
def test_any_option_parses_or_is_refused(values, text):
    assert parse_over([f"key={','.join(map(repr, values))}"]) == {"key": values}
    try:
        parsed = parse_over([text])
    except th.ConfigError:
        return
    assert [type(each) for each in parsed.values()] == [list]


@pytest.mark.fast
def test_the_plot_shows_each_seed_and_marks_those_that_were_not_pinned():
    verdicts = {(1, 0): "pinned", (1, 1): "pinned", (2, 0): "pinned", (2, 1): "drifting"}
    rows = [{"a": a, "b": 0, "verdict": v, "delta_omega": a + seed / 2} for (a, seed), v in verdicts.items()]
    median, dots, crosses, *_ = sweep_figure(rows, ["a"]).axes[1].lines
    assert (median.get_ydata().tolist(), dots.get_ydata().tolist()) == ([1.25, 2.25], [1, 1.5, 2])
    assert (crosses.get_marker(), crosses.get_xydata().tolist()) == ("x", [[2, 2.5]])
    _, _, scatter, *_ = sweep_figure(rows + [row | {"b": 1, "verdict": "pinned"} for row in rows], ["a", "b"]).axes
    assert (scatter.images[0].get_array() == 0.25).all()
    assert scatter.lines[0].get_xydata().tolist() == [[1, 0]]
