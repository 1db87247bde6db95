"""Asks the devices what they can do, and refuses what cannot work, with what would."""

import math
from dataclasses import dataclass

from nidaqmx.constants import AcquisitionType, BusType, TerminalConfiguration
from nidaqmx.system import Device

from tweezer_hil.errors import ConfigError, PlantError

from .settings import IN_LOCKSTEP, VIRTUAL, NidaqSettings, by_device
from .station import Station

_ON_FIRST_CONNECTOR = 16  # inputs


@dataclass
class Survey:
    products: str
    single_point: bool
    multiplexed: list[str]  # the input devices that convert one channel after another
    input_range_v: tuple[float, float]  # what every input reaches, once the cards have chosen their ranges
    simulated: list[str]
    lockstep: bool
    cautions: list[str]  # what the user should know, though the run can go ahead


def survey(station: Station, settings: NidaqSettings, rate_hz: float) -> Survey:
    inputs, outputs = by_device(settings.inputs), by_device(settings.outputs)
    present = station.device_names()
    for name in (*inputs, *outputs):
        if name.lower() not in map(str.lower, present):
            raise PlantError(
                f"there is no NI device {name!r} (NI -200220). Correct plant.nidaq.inputs and outputs, or plug it in. "
                f"Devices present: {', '.join(present) or 'none'}."
            )
    faults: list[str] = []
    multiplexed, spans, modes = [], [], []
    for name, channels in inputs.items():
        device = station.device(name)
        if _all_exist("inputs", device, channels, device.ai_physical_chans.channel_names, faults):
            _check_terminals(station, name, channels, settings.terminals, faults)
            spans.append(_range_for("input", name, settings.input_range_v, device.ai_voltage_rngs, faults))
            modes.append(device.ai_samp_modes)
            highest = device.ai_max_multi_chan_rate
            if not device.ai_simultaneous_sampling_supported:
                multiplexed.append(name)
                highest /= len(channels)
            if rate_hz > highest:
                faults.append(
                    f"loop.rate_hz: {name} scans {len(channels)} inputs at most {math.floor(highest)} times a second. "
                    f"Use {math.floor(highest / 2)} or less to leave time to answer, or {_more_room('inputs', device)}."
                )
    for name, channels in outputs.items():
        device = station.device(name)
        if _all_exist("outputs", device, channels, device.ao_physical_chans.channel_names, faults):
            _range_for("output", name, settings.output_range_v, device.ao_voltage_rngs, faults)
            modes.append(device.ao_samp_modes)
    single_point = all(AcquisitionType.HW_TIMED_SINGLE_POINT in offered for offered in modes)
    if settings.mode == "single_point" and not single_point:
        faults.append('plant.nidaq.mode: the card has no hardware-timed single point; use "auto" or "continuous"')
    if faults:
        raise ConfigError(*faults)
    products = {name: station.device(name).product_type for name in inputs | outputs}
    simulated = [name for name in products if station.device(name).is_simulated]
    cautions = [_simulation_caution(name, products[name]) for name in simulated]
    if settings.mode == "auto" and not single_point:
        cautions.append(
            "the card offers no hardware-timed single point, so the run uses continuous mode, in which the outputs' "
            'delay varies with the computer\'s. Set plant.nidaq.mode = "continuous" to accept that.'
        )
    highest_input = max(int(name.rpartition("/ai")[2]) for name in settings.inputs)
    if settings.terminals == "nrse" and highest_input >= _ON_FIRST_CONNECTOR and multiplexed:
        cautions.append(
            'with terminals = "nrse", X Series cards measure ai16 and up against AI SENSE 2 (from ai80, AI SENSE 3; '
            "from ai144, AI SENSE 4). Check that the ring's ground is wired there too, and not only to AI SENSE."
        )
    return Survey(
        products=", ".join(f"{name} ({product})" for name, product in products.items()),
        single_point=single_point,
        multiplexed=multiplexed,
        input_range_v=(max(span[0] for span in spans), min(span[1] for span in spans)),
        simulated=simulated,
        lockstep=all(name in simulated and product.endswith(IN_LOCKSTEP) for name, product in products.items()),
        cautions=cautions,
    )


def _simulation_caution(name: str, product: str) -> str:
    if product.startswith(VIRTUAL):
        return f"{name} is a simulated device, the virtual card of `tweezer emulate nidaq`. No circuit is measured."
    return (
        f"{name} is a simulated device of NI MAX: its inputs are a test signal, and its outputs drive nothing. "
        "Name a real device in plant.nidaq."
    )


def _more_room(key: str, device: Device) -> str:
    if device.bus_type == BusType.COMPACT_DAQ:
        return "put some on a second module in the same chassis"
    if key == "outputs":  # Unlike the inputs, they need not share a task.
        return "put some on a second card"
    if device.bus_type == BusType.USB:
        return "use a larger or faster card, since two USB cards cannot share a task"
    return "put some on a second card of the same bus type"


def _all_exist(key: str, device: Device, wanted: list[str], present: list[str], faults: list[str]) -> bool:
    known = {name.lower() for name in present}
    if missing := [name for name in wanted if name.lower() not in known]:
        span = f" ({present[0]} to {present[-1]})" if present else ""
        faults.append(
            f"plant.nidaq.{key}: there is no {missing[0]}, as {device.name} has {len(present)} {key}{span}. "
            f"Use fewer, or {_more_room(key, device)}."
        )
    return not missing


def _check_terminals(station: Station, device: str, wanted: list[str], terminals: str, faults: list[str]) -> None:
    configuration = TerminalConfiguration[terminals.upper()]
    offered = {channel.name: channel.ai_term_cfgs for channel in station.device(device).ai_physical_chans}
    able = [name.partition("/")[2] for name, configurations in offered.items() if configuration in configurations]
    if unable := [name for name in wanted if name.partition("/")[2] not in able]:
        others = " or ".join(sorted({f'"{other.name.lower()}"' for each in offered.values() for other in each}))
        choice = f"The {len(able)} inputs that can are {', '.join(able)}" if able else "No input of this card can"
        faults.append(f'plant.nidaq.terminals: {unable[0]} cannot be "{terminals}". {choice}; it offers {others}.')


def _range_for(
    side: str, device: str, wanted: tuple[float, float], limits: list[float], faults: list[str]
) -> tuple[float, float]:
    """The narrowest of the device's ranges that holds the wanted one, which is the one that the driver picks."""
    ranges = list(zip(limits[::2], limits[1::2], strict=True))
    if not (holding := [(low, high) for low, high in ranges if low <= wanted[0] and wanted[1] <= high]):
        offered = ", ".join(f"[{low:g}, {high:g}]" for low, high in ranges)
        faults.append(f"plant.nidaq.{side}_range_v: {device} does not reach that far; its ranges are {offered}")
    return min(holding, key=lambda span: span[1] - span[0], default=wanted)
