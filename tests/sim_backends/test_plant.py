import numpy as np
import pytest
from helpers import analysis_of
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th
from tweezer_hil.testing import PlantContract

EVERYTHING = {
    "detuning": 0.001, "noise": 0.01, "offset": 0.01, "gain_error": 0.01, "adc_range": [-3, 3], "adc_bits": 12,
    "dac_range": [-3, 3], "dac_bits": 12, "delay_s": 0.0004, "scan_time_s": 0.002,
}  # fmt: skip


def last_sent(plant):
    return tuple(plant.instruments.last_sent)


class TestContract(PlantContract):
    @pytest.fixture(params=[("vdp12", {}), ("fhn12", EVERYTHING)], ids=["ideal", "imperfect"])
    def config(self, request):
        return th.load_config(request.param[0], {"plant.sim": request.param[1]})

    def held_gains(self, plant):
        return last_sent(plant)


class TestDrives(PlantContract):
    @pytest.fixture
    def config(self):
        return th.load_config("host12", {"coupling.park": 0.1, "plant.sim": {"dac_range": [-1, 1], "dac_bits": 8}})

    def held_gains(self, plant):
        return last_sent(plant)


def readings(times, preset="vdp12", gains=None, write_at=0, **settings):
    with SimulatedPlant(th.load_config(preset, {"plant.sim": settings})) as plant:
        plant.arm()
        states = []
        for tick, time_s in enumerate(times):
            states.append(plant.read(time_s).state.copy())
            if gains and tick == write_at:
                plant.write(*gains)
    return np.array(states)


TIMES = np.arange(500) / 1000


@pytest.mark.parametrize("preset", ["vdp12", "fhn12"])
def test_detuning_is_the_relative_error_of_frequency(preset):
    detuning = np.linspace(-0.02, 0.02, 12)
    uncoupled = {"ring.b" if preset == "fhn12" else "ring.a": 0, "loop.duration_s": 2, "analysis.settle_s": 0}
    omega = analysis_of(preset, uncoupled | {"plant.sim.detuning": detuning}).omega
    assert omega / analysis_of(preset, uncoupled).omega - 1 == pytest.approx(detuning, abs=1e-5)


def test_noise_is_in_the_measurement_only():
    error = readings(TIMES, noise=0.05) - readings(TIMES)
    assert error.std() == pytest.approx(0.05, rel=0.03)
    assert abs(np.corrcoef(error[1:].ravel(), error[:-1].ravel())[0, 1]) < 0.03


def test_offsets_and_gain_errors_are_listed_x1_y1_x2():
    expected = readings(TIMES)
    expected[:, 1, 0] += 0.2
    expected[:, 0, 1] *= 1.1
    assert readings(TIMES, offset=[0, 0.2] + [0] * 22, gain_error=[0, 0, 0.1] + [0] * 21) == pytest.approx(expected)


def test_adc_rounds_and_clips():
    measured = readings(TIMES, adc_range=[-0.7, 0.7], adc_bits=3)
    assert np.unique(measured) == pytest.approx(np.linspace(-0.7, 0.7, 8))
    assert np.abs(measured - readings(TIMES).clip(-0.7, 0.7)).max() <= 0.1


def test_dac_rounds():
    coarse = readings(TIMES, gains=(0.9, 2.2), dac_range=[-1, 2], dac_bits=2)
    assert coarse == pytest.approx(readings(TIMES, gains=(1.0, 2.0)))


def test_delay_need_not_be_whole_ticks():
    late = readings(TIMES, gains=(1, -1), delay_s=0.0025)
    exact = readings(np.insert(TIMES, 3, 0.0025), gains=(1, -1), write_at=3)
    assert late == pytest.approx(np.delete(exact, 3, axis=0), abs=1e-9)
    assert np.abs(late - readings(TIMES, gains=(1, -1))).max() > 1e-3


@pytest.mark.parametrize(("preset", "scan_time_s"), [("vdp12", 0.005), ("fhn12", 0.0001)])
def test_a_scan_measures_each_channel_at_its_own_moment(preset, scan_time_s):
    config = th.load_config(preset, {"plant.sim.scan_time_s": scan_time_s})
    with SimulatedPlant(config) as scanned, SimulatedPlant(config) as truth:
        state = [scanned.read(time_s).state.copy() for time_s in TIMES[:21]][-1]
        truth.read(0)
        for channel, moment in enumerate(np.linspace(0.02 - scan_time_s, 0.02, 24)):
            truth.read(moment)
            assert state[channel % 2, channel // 2] == pytest.approx(
                truth.ring.state[channel % 2, channel // 2], abs=1e-3
            )


def test_epsilon_spread_varies_the_amplitudes():
    uncoupled = {"ring.a": 0, "ring.n": 200, "plant.sim.epsilon_spread": 0.02, "loop.duration_s": 0.6}
    epsilons = (th.run("vdp12", overrides=uncoupled).x[300:].max(axis=0) / 2) ** 2
    assert epsilons.std() == pytest.approx(0.02, rel=0.15)
