"""The simulator's jitter, ageing and feedthrough, against the nodes' true cycles."""

import numpy as np
import pytest
from odd_nodes import Tuned
from tweezer_hil.drivers.virtual_ring import VirtualRing
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th
from tweezer_hil.frontend.volts import FrontEnd

CLEAN = {"detuning": 0, "drift_per_s": 0, "noise": 0, "delay_s": 0}
EACH = np.linspace(0, 1, 12)


def config_with(keys=None, **habits):
    return th.load_config(
        "host12", {f"plant.sim.{key}": value for key, value in (CLEAN | habits).items()} | (keys or {})
    )


def inputs(config, ticks, drives=None):
    with SimulatedPlant(config) as plant:
        plant.arm()
        rows = []
        for tick in range(ticks):
            rows.append(plant.read(tick / config.loop.rate_hz).state[0].copy())
            if drives is not None:
                plant.drive(drives[tick])
    return np.array(rows)


def rises(config, periods, drive=0.0):
    """For each node, the times at which x rose through 0, in periods of the model."""
    ticks_a_period = config.loop.rate_hz / (config.ring.f0_hz * config.ring.cycle.omega)
    ticks = round(periods * ticks_a_period)
    for x in inputs(config, ticks, np.full((ticks, 12), drive)).T:
        before = np.flatnonzero((x[:-1] < 0) & (x[1:] >= 0))
        yield (before + x[before] / (x[before] - x[before + 1])) / ticks_a_period


@pytest.mark.parametrize(("model", "detuning"), [("wien_bridge", 0), ("van_der_pol", [-0.4] * 12)])
def test_jitter_is_the_scatter_of_single_periods(model, detuning):
    jitter = np.repeat([0, 0.005, 0.03], 4)
    config = config_with({"ring.model": model, "loop.rate_hz": 1000}, jitter=jitter, detuning=detuning)
    lengths = np.array([np.diff(each)[5:405] for each in rises(config, 700)])
    errors = lengths / lengths[:4].mean() - 1
    assert errors.reshape(3, -1).std(axis=1) == pytest.approx([0, 0.005, 0.03], rel=0.06, abs=2e-4)
    assert abs(errors[8:].mean()) < 0.003
    # Each period and each node has its own.
    assert abs(np.corrcoef(errors[8:, 1:].ravel(), errors[8:, :-1].ravel())[0, 1]) < 0.1
    assert np.abs(np.corrcoef(errors[4:]) - np.eye(8)).max() < 0.2


@pytest.mark.fast
def test_a_seed_gives_the_same_jitter_at_any_tick_rate():
    def each_second(rate_hz, seed):
        config = config_with({"loop.rate_hz": rate_hz}, jitter=0.02, ageing=0.3, seed=seed, start="synchronized")
        return inputs(config, 2 * rate_hz + 1)[::rate_hz]

    assert each_second(170, seed=1) == pytest.approx(each_second(1000, seed=1), abs=1e-3)
    assert np.abs(each_second(170, seed=1) - each_second(170, seed=2)).max() > 0.1


def test_each_node_starts_at_the_phase_that_it_is_given():
    start = np.linspace(-3, 8, 12)
    config = config_with({"ring.model": "van_der_pol", "ring.epsilon": 0.01}, start=start)
    waves = inputs(config, 12).T @ np.exp(-2j * np.pi * np.arange(12) / 12)  # one period
    assert np.angle(waves / waves[0] / np.exp(1j * (start - start[0]))) == pytest.approx(0, abs=0.01)
    for wrong, cause in (([0, 1], "a phase for each node"), ("late", '"random"'), ([*start[1:], "pi"], "entry 12")):
        with pytest.raises(th.ConfigError, match=f"plant.sim.start: .*{cause}"):
            config_with(start=wrong)


def test_ageing_compounds():
    ageing = np.array([-0.2, 0, 0.1, 0.5] * 3)
    for share, times in zip(ageing, rises(config_with(ageing=ageing), 2020), strict=True):
        cycles = np.interp([990, 1010, 1990, 2010], times, np.arange(len(times)))
        assert np.diff(cycles)[::2] / 20 == pytest.approx([1 - share, (1 - share) ** 2], rel=2e-3)


def test_a_drive_shifts_an_aged_node_by_the_same_share():
    config = config_with({"ring.model": Tuned}, ageing=0.9)
    for times in rises(config, 320, drive=0.2):
        assert np.ptp(np.interp([290, 310], times, np.arange(len(times)))) / 20 == pytest.approx(1.2 * 0.1**0.3, 2e-3)


@pytest.mark.fast
@pytest.mark.parametrize(("delay_ticks", "shown_after"), [(0, 1), (0.9, 1), (1, 2), (2.5, 3), (3, 4)])
def test_feedthrough_is_of_the_drive_in_force(delay_ticks, shown_after):
    keys, drives = {"coupling.park": 0.1, "coupling.rest": 0.3}, np.random.default_rng(0).uniform(-1, 1, (500, 12))
    habits = {"delay_s": delay_ticks / 240, "drive_gain": 0.2}
    added = inputs(config_with(keys, feedthrough=EACH, **habits), 500, drives)
    added -= inputs(config_with(keys, **habits), 500, drives)
    in_force = np.vstack([np.full((shown_after, 12), 0.1), drives[:-shown_after]])
    assert added == pytest.approx(EACH * (in_force - 0.3), abs=1e-12)


def test_a_scan_meets_the_drive_of_each_inputs_own_moment():
    drives, scan = np.random.default_rng(0).uniform(-1, 1, (50, 12)), {"scan_time_s": 11.5 / 240, "drive_gain": 0}
    added = inputs(config_with(feedthrough=1, **scan), 50, drives) - inputs(config_with(**scan), 50, drives)
    assert added[-1] == pytest.approx(drives[-13:-1].diagonal())  # Node 1 is measured 11.5 ticks early, and 12 by 0.5.


def test_a_virtual_device_has_the_same_habits():
    keys = {"coupling.limits": [0, 1], "coupling.park": 0}  # so that the drives rest at 0.5
    card = th.load_config("nidaq-host12", keys | {"plant.sim": CLEAN | {"jitter": 0.01, "ageing": 0.2}})
    card = th.load_config(card, {"plant.sim.feedthrough": EACH})
    drives, ring = np.random.default_rng(0).uniform(0, 0.1, (100, 12)), VirtualRing(card)
    for tick, expected in enumerate(inputs(th.load_config(card, {"plant.backend": "sim"}), 100, drives)):
        volts = [ring.volts(node, tick / 100) for node in range(12)]
        assert volts == pytest.approx(FrontEnd(card).input_scale[0] * expected, abs=1e-9)
        ring.drive(card.plant.settings.output_v_per_unit * drives[tick], tick / 100)


@pytest.mark.fast
def test_habits_of_0_change_no_bit():
    zeros = {"plant.sim.jitter": 0, "plant.sim.ageing": [0] * 12, "plant.sim.feedthrough": 0}
    without, with_zeros = (inputs(th.load_config("host12", keys), 200) for keys in ({}, zeros))
    assert np.array_equal(without, with_zeros)
    assert without[-1, :2] == pytest.approx([-0.23311205761833084, -0.2426000261161136], abs=1e-9)  # as in stored runs


@pytest.mark.fast
def test_feedthrough_needs_drives():
    with pytest.raises(th.ConfigError, match=r"plant.sim.feedthrough: applies only with coupling.by"):
        th.load_config("vdp12", {"plant.sim.feedthrough": 0.1})
