"""No output comes from an old sample, and a device that fails may rejoin. The ages are those that the device saw."""

import json
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from console import TERMINATE, interpreter, send
from helpers import LOGGED, outputs, sets, tweezer, wait_until

import tweezer_hil as th
from tweezer_hil.control.interlocks import Tripped
from tweezer_hil.loop.pacing import Lag, Slots

QUEUED = {"plant.backend": "queued", "loop.pacing": "device", "loop.rate_hz": 100, "ring.f0_hz": 7}
QUEUED |= {"safety.max_missed": 10**6}


def ages():
    return np.array(Path("writes.log").read_text().split(), dtype=float) if Path("writes.log").exists() else []


def slow_law(seconds, only_at_s=None):
    def law(view):
        time.sleep(seconds if only_at_s in (None, round(view.time_s, 2)) else 0)
        return view.time_s / 100, 0.1

    return law


def test_the_default_limit_is_a_tenth_of_a_second_or_two_ticks():
    assert th.load_config("vdp12").max_age_s == 0.1
    assert th.load_config("vdp12", {"loop.rate_hz": 4}).max_age_s == 0.5


@pytest.mark.parametrize("pacing", ["device", "realtime"])
def test_a_slow_law_never_writes_for_a_backlog(pacing):
    overrides = QUEUED | {"loop.duration_s": 1.5, "loop.pacing": pacing, "safety.max_age_s": 0.2}
    try:
        run = th.run("vdp12", "run", overrides=overrides, law=slow_law(0.025))
    except th.RunFault:  # On the host's grid nothing ever empties that queue.
        assert pacing == "realtime"
        run = th.Run("run")
    assert np.percentile(ages(), 95) < 0.23
    assert run.too_old > 10
    assert len(ages()) == (run["mode"] != 2).sum()
    assert "older than safety.max_age_s" in run.warnings[-1]


def test_a_sample_that_grows_old_inside_the_law_is_not_written_and_replays():
    run = th.run(
        "vdp12", overrides=QUEUED | {"loop.duration_s": 1, "control.slew_per_s": 0.005}, law=slow_law(0.4, 0.2)
    )
    assert run["mode"][run["slot"] == 20].tolist() == [2]
    assert (run.ended, run.ticks + run.missed, len(ages())) == ("completed", 100, (run["mode"] != 2).sum())
    assert run.too_old >= 25
    result = th.replay(run, law=slow_law(0))
    assert (result.max_gain_difference, result.ticks) == (0, len(ages()))


@pytest.mark.parametrize(
    ("overrides", "law_s"),
    [({"plant.queued.stuck_at_s": 0.2, "loop.pacing": "realtime"}, 0), ({"plant.queued.newest": True}, 0.06)],
    ids=["a frozen sample", "a law slower than the limit"],
)
def test_a_loop_that_stays_behind_is_a_fault(overrides, law_s):
    with pytest.raises(th.RunFault, match=r"stays behind.*safety\.max_age_s is 0\.05"):
        th.run("vdp12", "run", overrides=QUEUED | overrides | {"safety.max_age_s": 0.05}, law=slow_law(law_s))
    assert th.Run("run").parked
    assert len(ages()) <= (0 if law_s else 27)


def test_on_simulated_time_too():
    with pytest.raises(th.RunFault, match=r"older than safety\.max_age_s"):
        th.run("vdp12", "run", overrides=LOGGED | {"plant.logged.fault": "reboot", "plant.logged.at_s": 0.2})
    assert sum(line.startswith("write") for line in outputs()) == 200


def test_a_simulation_waits_however_slow_the_law_is():
    run = th.run("vdp12", overrides={"loop.pacing": "device", "loop.duration_s": 0.05}, law=slow_law(0.3, 0.02))
    assert (run.ticks, run.too_old, run["lateness_s"].max()) == (50, 0, 0)


@pytest.mark.parametrize(("read_ms", "late_ms"), [(5, 0), (0.001, 499)], ids=["a slow crystal", "a slow host"])
def test_half_a_per_cent_is_drift_only_if_the_reads_wait(read_ms, late_ms):
    lag = Lag(100, read_waits=True)
    for tick in range(10_001):
        arrived_ns = round(tick * 10.05e6)
        age_ns = lag.of(tick / 100, arrived_ns - read_ms * 1e6, arrived_ns)
    assert age_ns / 1e6 == pytest.approx(late_ms, abs=10)


def test_the_limits_of_falling_behind_and_of_missing():
    config = th.load_config("vdp12", {"safety.max_missed": 30})
    slots = Slots(config, 1000)
    for stall in range(20):  # However long each stall is, it counts as the age limit.
        slots.pass_over(3, 3.0 * stall, 0)
    with pytest.raises(Tripped, match="stays behind"):
        slots.pass_over(3, 100, 0)
    slots = Slots(config, 1000)
    slots.miss(30, 0)
    slots.miss(30, 1)
    with pytest.raises(Tripped, match="31 slots in a row"):
        slots.miss(1, 1)


def test_after_kill_stop_no_written_row_is_late(spawn):
    endless = QUEUED | {"loop.duration_s": "until_stopped"}
    loop = spawn("-m", "tweezer_hil", "run", "vdp12", "--out", "run", "--json", *sets(endless))
    for _ in range(3):
        before = len(ages())
        wait_until(lambda: len(ages()) > before + 20)  # noqa: B023
        interpreter(loop).suspend()
        time.sleep(0.6)
        interpreter(loop).resume()
    wait_until(lambda: len(ages()) > before + 45)
    send(loop, TERMINATE)
    summary, run = json.loads(loop.communicate(timeout=120)[0]), th.Run("run")
    assert summary["too_old"] > 130
    assert (run["lateness_s"] + run["compute_s"])[run["mode"] != 2].max() <= summary["max_age_s"] == 0.1
    assert (ages() > 0.15).sum() <= 1  # A stop can land inside a write.


def test_warnings_reach_the_terminal_the_summary_and_the_report():
    overrides = QUEUED | {"loop.duration_s": 0.2, "plant.queued.rate_factor": 1.5, "plant.queued.says": "no <b>guard"}
    done = tweezer("run", "vdp12", "--out", "run", "--json", *sets(overrides))
    changed = "the device runs at 150 Hz, not at the 100 Hz of loop.rate_hz."
    assert json.loads(done.stdout)["warnings"][:2] == ["no <b>guard", changed]
    assert f"WARNING: no <b>guard\nWARNING: {changed}" in done.stderr
    assert all(text in Path("run/report.html").read_text() for text in ("no &lt;b&gt;guard", changed))


def unplugging(for_s):
    def law(view):
        if view.time_s > 0.3 and not Path("done").exists():
            Path("done").touch()
            Path("unplugged").touch()
            if for_s:
                threading.Timer(for_s, Path("unplugged").absolute().unlink).start()
        return view.time_s / 100, 0.1

    return law


@pytest.mark.parametrize("pacing", ["device", "realtime"])
def test_an_unplugged_device_rejoins_with_the_gap_recorded(pacing):
    overrides = QUEUED | {"loop.duration_s": 3, "safety.rejoin_s": 30, "safety.max_missed": 70, "loop.pacing": pacing}
    run = th.run("vdp12", overrides=overrides | {"plant.queued.newest": True}, law=unplugging(0.8))
    assert (run.ended, run.parked, run.ticks + run.missed) == ("completed", True, 300)
    assert 0.8 < np.diff(run.time_s).max() < 2.5
    assert np.diff(run["slot"]).max() > 80
    assert "the cable is out" in run.warnings[0]
    assert "is back after" in run.warnings[1]
    assert th.replay(run, law=unplugging(0)).max_gain_difference == 0
    assert "lower loop.rate_hz" not in th.analyze(run).save_report().read_text()


@pytest.mark.parametrize(("rejoin_s", "says"), [(0, "the cable is out"), (0.6, "did not come back within")])
def test_one_that_stays_away_is_a_fault_that_is_not_called_parked(rejoin_s, says):
    with pytest.raises(th.RunFault, match=f"{says}.*COULD NOT BE PARKED"):
        th.run("vdp12", "run", overrides=QUEUED | {"safety.rejoin_s": rejoin_s}, law=unplugging(0))
    assert th.Run("run").parked is False


def test_a_tripped_interlock_is_never_rejoined():
    overrides = QUEUED | {"safety.rejoin_s": 30, "safety.dead_fraction": 0.99, "ring.epsilon": 2, "ring.f0_hz": 30}
    with pytest.raises(th.RunFault, match="is dead"):
        th.run("vdp12", "run", overrides=overrides)
    assert not [text for text in th.Run("run").warnings if "come back" in text]
