"""Samples in memory, and a run's phases."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLES
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th

TIME_S = np.arange(3000) / 1000
WAVE = np.cos(math.tau * (50 * TIME_S[:, None] + np.arange(8) / 8))
NAMES = [f"CH{k}" for k in range(1, 9)]
FRAME = pd.DataFrame(WAVE, columns=NAMES)


def test_an_array_is_judged_as_its_file_is():
    x = th.run("vdp12", overrides={"loop.duration_s": 20}).x
    np.save("x.npy", x)
    in_memory, of_file = (th.analyze(source, interval_s=0.001) for source in (x, "x.npy"))
    assert in_memory.pattern == of_file.pattern == "chimera"
    assert in_memory.verdict == in_memory.ring.verdict
    assert in_memory.summary() | {"files": 0, "read_as": 0} == of_file.summary() | {"files": 0, "read_as": 0}
    assert "time units" not in in_memory.ring.reason
    assert in_memory.save_report().parent.parent.name == "reports"


@pytest.mark.fast
@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (WAVE.T, {"interval_s": 0.001}),
        (WAVE.tolist(), {"interval_s": 0.001}),
        (np.column_stack([TIME_S, WAVE]), {}),
        (np.ma.masked_greater(np.where(TIME_S[:, None] == 1, 99, WAVE), 2), {"interval_s": 0.001}),
        (pd.DataFrame(WAVE), {"interval_s": 0.001}),
        (FRAME.T, {"interval_s": 0.001, "channels_in": "rows"}),
        (FRAME.assign(time_ms=1000 * TIME_S, remark="fine"), {}),
        (FRAME.assign(t=TIME_S, heater=1.0).astype("Float64"), {"columns": FRAME.columns}),
        (FRAME.set_index(TIME_S), {}),
        (FRAME.set_index(pd.to_timedelta(TIME_S, "s")), {}),
        (FRAME.set_index(pd.date_range("2026-01-01", periods=3000, freq="ms", tz="UTC")), {}),
    ],
)
def test_samples_come_in_many_forms(samples, options):
    found = th.analyze(samples, **options)
    assert (found.verdict, found.pattern, found.files) == ("synchronized", "wave", [])
    assert [each["frequency_hz"] for each in found.channels] == pytest.approx([50] * 8, rel=1e-3)
    assert found.values.max() <= 1


@pytest.mark.fast
def test_channels_that_are_no_ring_have_no_verdict():
    found = th.analyze(FRAME.set_index(TIME_S)["CH2"])
    assert (found.verdict, found.pattern, found.channels[0]["name"]) == (None, None, "CH2")


@pytest.mark.fast
@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (WAVE, "the array gives no time step.* interval_s=SECONDS"),
        (FRAME, "the DataFrame gives no time step"),
        (FRAME[:0], r"shape \(0, 8\)"),
        (FRAME.astype(str), "no column of numbers"),
        (np.zeros((0, 8)), r"shape \(0, 8\)"),
        (np.zeros((3, 3, 3, 3)), "shape"),
        (WAVE > 0, "type bool"),
        ([[1, 2], [3]], "different lengths"),
        ([], "give one run"),
        (None, "type NoneType"),
        ({"x": WAVE}, "type dict"),
    ],
)
def test_what_cannot_be_meant_is_refused(samples, message):
    with pytest.raises(th.TweezerError, match=message):
        th.analyze(samples)


class Clockwise(SimulatedPlant):
    def _read(self, due_s):
        sample = super()._read(due_s)
        sample.state[1] *= -1
        return sample


def omega_of(run, since_s):
    first = np.searchsorted(run.time_s, since_s)
    return (run.phases[-1] - run.phases[first]) / (run.time_s[-1] - run.time_s[first]) / run.config.ring.units_per_s


@pytest.mark.parametrize(
    ("overrides", "options"),
    [
        ({}, {}),
        ({"record.every": 37}, {}),
        ({"bench.x_only": True, "loop.rate_hz": 2000}, {}),
        ({"control.law": "constant"}, {"plant": Clockwise}),
        ({"control.law": "constant", "record.every": 13}, {"plant": Clockwise}),
    ],
)
def test_phases_rise_as_the_analysis_says(overrides, options):
    run = th.run("vdp12", overrides={"loop.duration_s": 3} | overrides, **options)
    assert run.phases.shape == run.x.shape
    speeds = np.diff(run.phases, axis=0) / np.diff(run.time_s)[:, None] / run.config.ring.units_per_s
    assert np.abs(speeds[run.time_s[1:] > 0.05] - 1).max() < 0.5
    assert omega_of(run, 1) == pytest.approx(th.analyze(run, settle_s=1).omega, abs=5e-4)


def test_phases_keep_their_turns_across_missed_and_unusable_ticks():
    run = th.run("vdp12", overrides={"loop.duration_s": 3})
    whole, rows = run.phases, np.fromfile(run.folder / "rows.bin").reshape(run.ticks, -1)
    kept = (np.abs(run.time_s - 2) > 0.04) & (np.random.default_rng(0).random(run.ticks) > 0.3)
    rows[1000:1003, -1], kept[0] = np.nan, True
    shutil.copytree(run.folder, "gappy")
    rows[kept].tofile("gappy/rows.bin")
    assert th.Run("gappy").phases == pytest.approx(whole[kept], abs=0.1)


@pytest.mark.fast
@pytest.mark.parametrize("name", ["run-1", "run-2-host", "run-3"])
def test_stored_runs_have_phases(name):
    run = th.Run(SAMPLES / name)
    assert run.phases.shape == run.x.shape
    assert (run.phases[-1] > run.phases[0]).all()
