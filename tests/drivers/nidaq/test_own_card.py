"""For cards whose outputs are wired to their first inputs, in order: `--own-card CONFIG`, as docs/nidaq.md says.

Without that option they run on the virtual cards, wired so.
"""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import sets
from tweezer_hil.drivers.nidaq.plant import NidaqPlant

import tweezer_hil as th
from tweezer_hil.frontend.volts import FrontEnd
from tweezer_hil.testing import PlantContract

# The drives alternate between two cards, so that the order of the tasks is not that of the nodes.
VIRTUAL_RIGS = {"nidaq12": {}, "nidaq-host12": {"plant.nidaq.outputs": "Dev2/ao0:2, Dev3/ao0:4, Dev2/ao3:6"}}
TOLERANCE_V = 0.03


def pytest_generate_tests(metafunc):
    own = metafunc.config.getoption("--own-card")
    metafunc.parametrize("rig", [own] if own else list(VIRTUAL_RIGS), indirect=True, scope="module")


@pytest.fixture(scope="module")
def rig(request):
    name = request.param
    if request.config.getoption("--own-card"):
        file = Path(request.config.invocation_params.dir, name)
        yield th.load_config(file if file.exists() else name)
        return
    command = [sys.executable, "-m", "tweezer_hil", "emulate", "nidaq", name, "--lockstep", "--loopback"]
    with subprocess.Popen([*command, *sets(VIRTUAL_RIGS[name])], stdout=subprocess.PIPE, text=True) as process:
        address = process.stdout.readline().strip()
        threading.Thread(target=process.stdout.read, daemon=True).start()  # A pipe on Windows is soon full.
        yield th.load_config(name, VIRTUAL_RIGS[name] | {"plant.nidaq.grpc": address})
        process.kill()


@pytest.fixture(params=["auto", "continuous"])
def config(rig, request):
    return th.load_config(rig, {"plant.nidaq.mode": request.param})


def looped_volts(plant):
    """What each output holds. `read` would apply a calibration, which belongs to the ring and not to these wires."""
    front = FrontEnd(plant.config)
    volts = front.input_offset + front.input_scale * plant._read(0).state
    return (volts[0] if plant.config.x_alone else volts.T.ravel())[: len(plant.config.plant.settings.outputs)]


def two_levels(plant):
    """Values for all outputs, twice, within their limits."""
    config = plant.config
    if config.host_coupled:
        return [[config.coupling.centre + share * config.coupling.swing] * config.ring.n for share in (0.4, 0)]
    outputs = config.outputs_within(plant.info.gain_range)
    lower = [max(min(0.0, each.high - 0.5), each.low) for each in outputs]
    return [[min(value + 0.5, each.high) for value, each in zip(lower, outputs, strict=True)], lower]


def send(plant, values):
    if plant.config.host_coupled:
        plant.drive(np.array(values))
    else:
        plant.write(*values)


class TestContract(PlantContract):
    def held_gains(self, plant):
        return None if plant.status == "closed" else FrontEnd(plant.config).values(looped_volts(plant))

    def test_each_sample_is_new(self, plant):
        """With a drive for each node every input is wired to an output, so only the outputs can make it move."""
        rate_hz, times_s, volts = plant.connect().rate_hz, [], []
        plant.arm()
        for values in two_levels(plant):
            send(plant, values)
            times_s += [self._next(plant).time_s for _ in range(10)]
            volts.append(looped_volts(plant))
        assert (np.diff(times_s) * rate_hz > 0.5).all(), "each sample must be later than the last"
        assert (np.ptp(volts, axis=0) > TOLERANCE_V).all(), "each wired input must follow its output"


def test_a_step_comes_back_within_a_few_ticks(config):
    delays, settings = [], config.plant.settings
    with NidaqPlant(config) as plant:
        plant.arm()
        for values in two_levels(plant) * 10:
            wanted, written_s = FrontEnd(config).volts(*values), plant.read(0).time_s
            send(plant, values)
            for _ in range(20):
                if not (wrong := np.flatnonzero(~np.isclose(looped_volts(plant), wanted, atol=TOLERANCE_V))).size:
                    break
            wires = ", ".join(f"{settings.outputs[place]} to {settings.inputs[place]}" for place in wrong)
            assert not wires, f"the volts did not come back; check the wires from {wires}"
            delays.append(round((plant._sample.time_s - written_s) * plant.info.rate_hz))
        print(f"{plant.info.details}: delay in ticks {delays}")
    assert 1 <= np.median(delays) <= 2, "the presets allow for two ticks of delay; lower loop.rate_hz and f0_hz"
