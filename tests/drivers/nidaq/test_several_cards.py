"""Outputs on several cards or chassis. test_own_card.py runs the plant contract on such a rig, in both modes."""

from contextlib import contextmanager

import grpc
import nidaqmx
import numpy as np
import pytest
from helpers import sets, wait_until
from nidaqmx.constants import AcquisitionType, TerminalConfiguration
from nidaqmx.system import Device
from tweezer_hil.drivers.nidaq.plant import NidaqPlant
from tweezer_hil.drivers.nidaq.settings import by_device

import tweezer_hil as th

RIG = {"safety.park": [0.4, -0.8], "plant.nidaq.timeout_s": 30, "plant.nidaq.watchdog_s": 30}
TWO_CARDS = {"plant.nidaq.outputs": "Dev2/ao0, Dev3/ao0"}
TWO_CHASSIS = {"plant.nidaq.inputs": "cDAQ1Mod1/ai0:23", "plant.nidaq.outputs": "cDAQ1Mod2/ao0, cDAQ2Mod1/ao0"}
PARKED = "outputs at 1.000, -2.000 V"


@pytest.fixture
def cards(emulate):
    def start(rig, *flags):
        virtual = emulate("nidaq", "nidaq12", "--lockstep", "--loopback", *flags, *sets(rig))
        virtual.config = th.load_config("nidaq12", RIG | rig | {"plant.nidaq.grpc": virtual.address})
        return virtual

    return start


def plant_on(virtual, overrides=None):
    return NidaqPlant(th.load_config(virtual.config, overrides or {}))


def driving(plant):
    """Connected, with both outputs at 2.5 V."""
    plant.connect()
    plant.arm()
    plant.read(0)
    plant.write(1, 1)
    assert [plant.read(0).state[:, 0].copy() for _ in range(3)][-1] == pytest.approx([1.25, 1.25], abs=1e-3)
    return plant


def comes_to(virtual, event):
    wait_until(lambda: virtual.events[-1:] == [event], 20)


@contextmanager
def other_program(virtual):
    with grpc.insecure_channel(virtual.address) as channel:
        yield nidaqmx.GrpcSessionOptions(channel, "")


def measured(virtual):
    """The volts of the two outputs, through the loopback."""
    with other_program(virtual) as options, nidaqmx.Task(grpc_options=options) as task:
        task.ai_channels.add_ai_voltage_chan("Dev1/ai0:1", "", TerminalConfiguration.RSE, -10, 10)
        return np.round(task.read(), 2).tolist()


def test_virtual_pcie_cards_share_a_task_only_if_it_is_timed(cards):
    with other_program(cards(TWO_CARDS)) as options, nidaqmx.Task(grpc_options=options) as task:
        task.ao_channels.add_ao_voltage_chan("Dev2/ao0, Dev3/ao0")
        for use in (task.start, lambda: task.write([0.0, 0.0])):
            with pytest.raises(nidaqmx.DaqError, match="-201444"):
                use()
        task.timing.cfg_samp_clk_timing(400, "/Dev1/ai/SampleClock", sample_mode=AcquisitionType.HW_TIMED_SINGLE_POINT)
        task.start()


def test_two_usb_cards_can_share_the_outputs(cards):
    virtual = cards(TWO_CARDS, "--card", "usb")
    driving(plant_on(virtual)).close()
    comes_to(virtual, f"idle, {PARKED}")
    with pytest.raises(th.ConfigError, match=r"Dev2 has 4 outputs.*put some on a second card"):
        plant_on(virtual, {"plant.nidaq.outputs": "Dev2/ao3:4"}).connect()


def test_a_card_that_vanishes_is_named_and_the_other_is_parked(cards):
    virtual = cards(TWO_CARDS, "--fault", "unplug_s=0.1", "--fault", "unplug_only=Dev2")
    plant = driving(plant_on(virtual))
    with pytest.raises(th.PlantError, match="card is gone"):
        [(plant.read(0), plant.write(1, 1)) for _ in range(100)]
    assert measured_after_failing(plant.close, virtual, "COULD NOT BE PARKED.*Dev2: the card is gone") == [0, -2]

    with other_program(virtual) as options, nidaqmx.Task(grpc_options=options) as task:
        task.ao_channels.add_ao_voltage_chan("Dev3/ao0")
        task.write(5.0)
    side = plant_on(virtual)  # as in the writer process
    assert measured_after_failing(lambda: side._park_after_crash(plant.info.details), virtual, "^Dev2: ") == [0, -2]
    side._close()


def measured_after_failing(park, virtual, says):
    with pytest.raises(th.PlantError, match=f"{says}.*Parking worked only for Dev3"):
        park()
    return measured(virtual)


def test_after_a_crash_the_tasks_on_every_card_are_cleared_and_all_is_parked(cards):
    virtual = cards(TWO_CARDS | {"plant.nidaq.guard_line": "Dev4/port0/line0"})
    for mode in ("single_point", "continuous"):
        killed, side = driving(plant_on(virtual, {"plant.nidaq.mode": mode})), plant_on(virtual)
        virtual.events.clear()
        side._park_after_crash(killed.info.details)
        comes_to(virtual, f"idle, {PARKED}, guard line 0")  # which it says only when no task is left
        side._close()
        killed._close()


def test_each_chassis_has_a_watchdog_and_counts_as_parked_only_if_it_had_one(cards, caplog):
    virtual = cards(TWO_CHASSIS, "--card", "cdaq")
    plant = driving(plant_on(virtual, {"plant.nidaq.watchdog_s": 2}))
    assert plant.info.details["watchdog"] == "outputs"
    wait_until(lambda: sum(event.startswith("watchdog expired") for event in virtual.events) == 2, 20)
    assert virtual.events[-1] == f"watchdog expired, {PARKED}"
    plant.close()
    assert "holds the outputs parked" in caplog.text

    with other_program(virtual) as options, nidaqmx.Task(grpc_options=options) as task:
        Device("cDAQ1", grpc_options=options).reset_device()
        side = plant_on(virtual)
        with pytest.raises(th.PlantError, match=r"^cDAQ2Mod1: .*-201478.*worked only for cDAQ1Mod2"):
            side._park_after_crash({**plant.info.details, "watchdog": "some outputs", "unguarded": "cDAQ2Mod1"})
        side._close()
        Device("cDAQ2", grpc_options=options).reset_device()
        task.ao_channels.add_ao_voltage_chan("cDAQ2Mod1/ao3")
        task.start()  # which keeps that chassis from starting its watchdog
        with plant_on(virtual) as plant:
            assert (plant.info.details["watchdog"], plant.info.details["unguarded"]) == ("some outputs", "cDAQ2Mod1")
    assert "no watchdog guards the outputs of cDAQ2Mod1:" in caplog.text


def test_a_watchdog_that_wants_all_lines_gets_them_and_changes_only_ours(cards):
    rig = {"plant.nidaq.outputs": "Mod2/ao0:1", "plant.nidaq.guard_line": "Mod3/port0/line2"}
    virtual = cards(
        rig | {"plant.nidaq.outputs": "Mod2/ao0, Mod2/ao3"}, "--card", "cdaq", "--fault", "all_expiry_states=true"
    )
    with other_program(virtual) as options, nidaqmx.Task(grpc_options=options) as task:
        task.ao_channels.add_ao_voltage_chan("Mod2/ao3")  # The card reports on this one, and our plant has not got it.
        task.write(7.0)
    plant = plant_on(virtual, rig | {"plant.nidaq.watchdog_s": 2})
    assert plant.connect().details["watchdog"] == "guard line and outputs"
    plant.arm()
    plant.write(1, 1)
    comes_to(virtual, "watchdog expired, outputs at 1.000, 7.000 V, guard line 0")
    plant.close()


def test_a_device_spelt_in_two_ways_is_one_device():
    assert by_device(["Dev1/ao0", "Dev2/ao0", "dev1/ao1"]) == {"Dev1": ["Dev1/ao0", "dev1/ao1"], "Dev2": ["Dev2/ao0"]}
