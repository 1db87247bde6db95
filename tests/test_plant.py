import pytest
from helpers import LOGGED, PARKED, outputs
from logged_plant import LoggedPlant
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th
from tweezer_hil.testing import PlantContract

pytestmark = pytest.mark.fast


class TestThirdPartyBackend(PlantContract):
    @pytest.fixture
    def config(self):
        return th.load_config("vdp12", LOGGED)

    def held_gains(self, plant):
        return tuple(map(float, next(line for line in reversed(outputs()) if line != "close").split()[1:]))


def test_the_contract_catches_a_backend_that_does_not_park():
    class Careless(LoggedPlant):
        def _park(self):
            pass

    contract = TestThirdPartyBackend()
    contract._ticks = 0
    with pytest.raises(AssertionError, match="the outputs hold"):
        contract.test_parking_disarms_and_makes_the_outputs_safe(Careless(th.load_config("vdp12", LOGGED)))


def test_the_core_enforces_the_limits():
    with LoggedPlant(th.load_config("vdp12", LOGGED | {"control.limits": [-1, 2]})) as plant:
        plant.arm()
        plant.write(-7, 7)
    assert outputs() == [PARKED[0], "write -1.0 2.0", *PARKED]


def test_a_run_goes_through_a_write_of_the_backends_own():
    class Halving(LoggedPlant):
        def write(self, minus, plus):
            super().write(minus / 2, plus / 2)

    keys = {"plant.params.log": LOGGED["plant.logged.log"], "control.law": "constant", "control.gains": [0.5, 1.5]}
    run = th.run("vdp12", plant=Halving, overrides=keys | {"loop.duration_s": 0.01, "safety.park": [-0.25, 0.75]})
    assert outputs() == [PARKED[0], *["write 0.25 0.75"] * run.ticks, *PARKED]


def test_a_half_opened_device_is_closed_and_leaves_no_folder(tmp_path):
    with pytest.raises(th.PlantError, match="no such device"):
        th.run("vdp12", "run", overrides=LOGGED | {"plant.logged.fault": "open"})
    assert outputs() == ["close"]
    assert not (tmp_path / "run").exists()


def test_open_plant_gives_an_armed_plant_and_parks_it_however_the_block_ends():
    written = []

    class Noting(SimulatedPlant):
        def _write(self, minus, plus):
            written.append((minus, plus))

    def fail_midway():
        with th.open_plant("vdp12", overrides={"control.limits": [-1, 2]}, plant=Noting) as plant:
            plant.write(0.5, 9)
            plant.arm()  # as a program does that was written for a plant of its own making
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail_midway()
    assert written == [(0, 0), (0.5, 2), (0, 0)]
