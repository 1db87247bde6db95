"""Sweeps over networks, with a strength and kicks in their schedule."""

import csv
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th
from tweezer_hil.studies import sweeps
from tweezer_hil.studies.grid import parse_over
from tweezer_hil.studies.point import CompiledRun, runs_compiled, scalars
from tweezer_hil.studies.workers import Pool

NETWORK = SAMPLES / "run-3" / "config.toml"  # four learnt nodes
ALL = (1 - np.eye(4)) / 3
PLAIN = {"schedule": [], "coupling.delay_s": 0, "coupling.network": ALL, "coupling.interaction": {"sin": [1]}}
PLAIN |= {"loop.duration_s": 20, "analysis.settle_s": 5}


@pytest.fixture(autouse=True)
def _in_this_process(monkeypatch):
    with ThreadPoolExecutor(1) as executor:
        monkeypatch.setattr(sweeps, "pool", lambda *_: nullcontext(Pool(executor, 1)))
        yield


def column(key):
    with Path("out/results.csv").open(newline="") as file:
        return [row[key] for row in csv.DictReader(file)]


def test_the_compiled_path_steers_as_the_loop_does():
    kicks = [{"at_s": at_s, "kick": {"node": node, "turns": 0.1}} for at_s, node in ((0, 1), (3, 2), (3, 3), (12, 2))]
    strengths = [{"at_s": at_s, "strength": value} for at_s, value in ((3, 0.04), (20, 0.04), (99, 0))]
    config = th.load_config(NETWORK, {"schedule": kicks + strengths, "loop.duration_s": 30, "analysis.settle_s": 5})
    assert runs_compiled(config, "sampled")
    run = th.run(config)
    with SimulatedPlant(config) as plant:
        drives = np.concatenate([rows["drives"] for _, rows in plant.run_compiled([CompiledRun(plant)])])
    assert np.array_equal(drives, run.drives)
    (row,), analysis = scalars([config.as_dict()], "sampled"), th.analyze(run)
    assert (row["verdict"], row["reason"], row["groups"]) == (analysis.verdict, analysis.reason, analysis.groups)
    assert row["verdict"] == "synchronized"
    assert row["omega"] == pytest.approx(analysis.omega, abs=1e-9)


def test_what_the_drives_cannot_reach_is_a_failed_row():
    over = parse_over(["coupling.strength=0.03,0.45", "coupling.interaction.sin=[1],[-1]"])
    rows = th.sweep(NETWORK, over, "out", overrides=PLAIN)
    attracting, repelling, *too_strong = rows
    assert attracting["order"] > 0.9 > 0.3 > repelling["order"]
    assert column("groups")[0] == "[[1, 2, 3, 4]]"
    assert [(row["verdict"], "cannot reach" in row["reason"]) for row in too_strong] == [("failed", True)] * 2
    assert rows.plot().axes[0].get_title() == "×: every run failed"
    assert rows.to_xarray()["order"].shape == (2, 2, 1)


def test_only_the_rows_of_an_edited_matrix_file_run_again(caplog):
    def sweep():
        rows = th.sweep(NETWORK, parse_over(["coupling.network=a.csv,b.csv"]), "out", overrides=PLAIN)
        return [row["order"] > 0.9 for row in rows], len(Path("out/points.jsonl").read_text().split("\n")) - 1

    np.savetxt("a.csv", ALL, delimiter=",")
    np.savetxt("b.csv", ALL, delimiter=",")
    assert sweep() == sweep() == ([True, True], 2)
    np.savetxt("b.csv", -ALL, delimiter=",")
    assert sweep() == ([True, False], 3)
    assert "1 finished run(s) are run again" in caplog.text
    assert column("coupling.network") == ["a.csv", "b.csv"]


def test_large_arrays_are_numbered_and_resume(monkeypatch):
    monkeypatch.setattr(sweeps.grid, "LONGEST_CELL", 100)
    for _ in range(2):
        rows = th.sweep(NETWORK, {"coupling.network": [ALL, -ALL]}, "out", overrides=PLAIN)
    assert [row["coupling.network"] for row in rows] == [ALL.tolist(), (-ALL).tolist()]
    axes = rows.plot().axes[0]
    assert column("coupling.network") == [text.get_text() for text in axes.get_xticklabels()] == ["value 1", "value 2"]
    assert axes.get_ylabel() == "order |Z|"
    assert Path("out/points.jsonl").read_text().count('"key"') == 2
