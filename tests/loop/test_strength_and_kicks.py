"""Changes of the strength and kicks, from a schedule and from Python: their record, its replay and its export."""

import json
import shutil
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import SAMPLES, wait_until

import tweezer_hil as th
from tweezer_hil.coupling.host import HostCoupling
from tweezer_hil.recording.meta import check_meta

NETWORK = SAMPLES / "run-3" / "config.toml"  # four learnt nodes with weights and delays, at 160 ticks a second
RING = SAMPLES / "run-2-calibration-3" / "config.toml"
KICK, BACK = {"node": 2, "turns": 0.1}, {"node": 4, "turns": -0.05}
SCHEDULE = [
    {"at_s": 0, "kick": KICK},
    {"at_s": 1, "kick": KICK, "strength": 0.02},
    {"at_s": 1, "kick": BACK},
    {"at_s": 1.5, "kick": BACK},
    {"at_s": 2, "strength": 0},
]
CHANGES = [
    {"tick": 0, "time_s": 0, "kick": KICK},
    {"tick": 160, "time_s": 1, "strength": 0.02, "kick": KICK},
    {"tick": 161, "time_s": 161 / 160, "kick": BACK},
    {"tick": 240, "time_s": 1.5, "kick": BACK},
    {"tick": 320, "time_s": 2, "strength": 0},
]
STEERED = {"schedule": SCHEDULE, "loop.duration_s": 2.5}


def shifting(view):
    return {"shift": 0.01 * np.sin(view.phases - view.phases[0]), "minus": 0.3, "plus": 0.4}


@pytest.mark.fast
@pytest.mark.parametrize(("config", "law"), [(NETWORK, None), (NETWORK, shifting), (RING, None)])
def test_every_kick_is_recorded_and_replays_exactly(config, law):
    run = th.run(config, overrides=STEERED, law=law)
    assert (run.meta["format"], run.changes) == (3, CHANGES)
    assert run["strength"][[159, 160, 320]].tolist() == [run.config.coupling.strength, 0.02, 0]
    assert th.replay(run, law=law).max_gain_difference == 0


def test_a_run_that_keeps_few_rows_keeps_those_of_its_kicks():
    run = th.run(NETWORK, overrides=STEERED | {"record.every": 70})
    assert (run.changes, run.ticks) == (CHANGES, 10)


def test_an_export_lists_them():
    with h5py.File(th.export(run := th.run(NETWORK, overrides=STEERED), "out.h5")) as file:
        assert json.loads(file.attrs["metadata"])["changes"] == CHANGES
        assert np.array_equal(file["strength"], run["strength"])
        assert np.array_equal(file["drive1"], run.drives[:, 0])


def test_the_headroom_follows_the_strength():
    def headroom(strength, schedule):
        run = th.run(RING, overrides={"loop.duration_s": 4, "coupling.strength": strength, "schedule": schedule})
        history = run.coupling.trim_history(run.time_s, run.trims, run.strengths)
        return history.headroom.min(axis=1), min(th.analyze(run).summary()["headroom"])

    (weak, least_of_weak), (raised, least) = headroom(0.005, []), headroom(0.005, [{"at_s": 3, "strength": 0.05}])
    assert np.array_equal(weak[:480], raised[:480])
    assert (raised[480:] < weak[480:] - 0.1).all()
    assert least == raised[480:].min() < least_of_weak


@pytest.mark.fast
def test_format_3_opens_whole():
    run = th.Run(shutil.copytree(SAMPLES / "run-3", "run"))
    assert run.changes == [{"tick": 80, "time_s": 0.5, "strength": 0.04}, {"tick": 96, "time_s": 0.6, "kick": KICK}]
    assert (run.config.weights[0].tolist(), run.config.coupling.delay_s[0][1]) == ([0, 0.5, 0.5, 0], 0.01)
    assert th.replay(run).max_gain_difference < 1e-9


@pytest.mark.fast
def test_a_logger_takes_every_format_but_only_with_its_own_columns():
    for sample in ("run-1", "run-2", "run-2-host", "run-3"):
        meta = th.Run(SAMPLES / sample).meta
        assert [check_meta(meta | {"format": each}) for each in range(5)] == [k == meta["format"] for k in range(5)]


def test_python_steers_within_the_drives_reach():
    with th.Experiment(NETWORK, overrides={"loop.duration_s": "until_stopped", "schedule": []}) as experiment:
        with pytest.raises(th.ConfigError, match=r"coupling\.strength: the drive of .* cannot reach"):
            experiment.change(strength=0.45, ks=1)
        with pytest.raises(th.ConfigError, match=r"coupling\.kick\.node: should be from 1 to 4"):
            experiment.change(kick={"node": 5, "turns": 0.1})
        experiment.change(strength=0.01, kick=KICK)
        experiment.change(kick={"node": np.int64(2), "turns": 0.1})
        wait_until(lambda: len(th.Run(experiment.folder).changes) == 2)
    run = experiment.wait()
    told = [(change.get("strength"), change["kick"], "ks" in change) for change in run.changes]
    assert told == [(0.01, KICK, False), (None, KICK, False)]


@pytest.mark.fast
@pytest.mark.parametrize("change", [{"strength": 0}, {"kick": KICK}])
def test_a_circuit_takes_neither(change):
    with pytest.raises(th.ConfigError, match=r'applies only with coupling\.by = "host"'):
        th.Experiment("vdp12").change(**change)


def test_what_comes_during_the_learning_waits_for_it_and_is_checked_then(monkeypatch):
    usual, go_on = HostCoupling.lesson, threading.Event()

    def lesson(*arguments, **options):
        made = usual(*arguments, **options)
        tick = made.tick
        made.tick = lambda *sample: go_on.wait(60) and tick(*sample)
        return made

    monkeypatch.setattr(HostCoupling, "lesson", lesson)
    keys = {"ring.n": 4, "ring.r": 1, "loop.duration_s": 0.1}
    experiment = th.Experiment("host12", "run", overrides=keys).start()
    experiment.change(strength=0.02)
    experiment.change(strength=0.5, kick=KICK)
    go_on.set()
    run = experiment.wait()
    assert run.changes == [{"tick": 0, "time_s": 0, "strength": 0.02, "kick": KICK}]
    assert "is left out. Its strength: the drive of" in run.warnings[0]
    assert set(th.Run(Path("run/learning"))["strength"]) == {0}
