"""The NI system, local or behind a gRPC server: its tasks, all of which it closes, and what its devices can do."""

import math
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx import errors
from nidaqmx.constants import AcquisitionType, BusType, TerminalConfiguration
from nidaqmx.stream_writers import AnalogMultiChannelWriter, DigitalSingleChannelWriter
from nidaqmx.system import Device, System
from nidaqmx.system.watchdog import WatchdogTask

from tweezer_hil.errors import ConfigError, PlantError

from .settings import IN_LOCKSTEP, VIRTUAL, NidaqSettings, by_device, device_of

_ROLES, _ROLES_ON_EACH_DEVICE = ("inputs", "guard"), ("outputs", "watchdog", "park")
_CALL_S = 3.0  # for a call to a server, beyond the call's own timeout


class Station:
    """Its tasks are named `label` and their role, so that another process can clear them from a server."""

    def __init__(self, settings: NidaqSettings, label: str | None = None) -> None:
        self.label = label or f"tweezer {uuid.uuid4().hex[:8]}"
        self._settings, self._tasks = settings, ExitStack()
        self._may_have_leftovers = label is not None
        # Locally nothing can reach a task that failed to close, so its name must not be needed again.
        self._prefix = self.label if settings.grpc else f"{self.label} {uuid.uuid4().hex[:4]}"
        self._channel = _Channel(settings.grpc, settings.timeout_s + _CALL_S) if settings.grpc else None
        self._options = nidaqmx.GrpcSessionOptions(self._channel, "") if self._channel else None
        # The wait for the clock reports every late tick; printing them too would make the next one late.
        warnings.filterwarnings("ignore", r"\s*Warning 20980[012]", errors.DaqWarning)
        # The tasks of a card that is gone cannot be closed, and the fault says so better.
        warnings.filterwarnings("ignore", 'Task of name "tweezer ', errors.DaqResourceWarning)

    def device_names(self) -> list[str]:
        return list(System(self._options).devices.device_names)

    def device(self, name: str) -> Device:
        return Device(name, grpc_options=self._options)

    def by_chassis(self, channels: list[str]) -> dict[str, list[str]]:
        """By chassis, or by card where there is none: as far as an on-demand task or a watchdog reaches."""
        groups: dict[str, list[str]] = {}
        for name, on_device in by_device(channels).items():
            device = self.device(name)
            in_chassis = device.bus_type == BusType.COMPACT_DAQ
            groups.setdefault(device.compact_daq_chassis_device.name if in_chassis else name, []).extend(on_device)
        return groups

    def task(self, role: str) -> nidaqmx.Task:
        task = nidaqmx.Task(f"{self._prefix} {role}", grpc_options=self._options)
        self._tasks.callback(task.close)
        return task

    def output_task(self, role: str, channels: list[str]) -> nidaqmx.Task:
        task, (low, high) = self.task(_on_device(role, device_of(channels[0]))), self._settings.output_range_v
        task.ao_channels.add_ao_voltage_chan(",".join(channels), min_val=low, max_val=high)
        return task

    def set_guard(self, level: bool) -> None:
        if line := self._settings.guard_line:
            task = self.task("guard")
            task.do_channels.add_do_chan(line)
            DigitalSingleChannelWriter(task.out_stream, auto_start=True).write_one_sample_one_line(level, 1)

    def watchdog_task(self, chassis: str, channels: list[str], timeout_s: float) -> WatchdogTask:
        role = _on_device("watchdog", device_of(channels[0]))
        task = WatchdogTask(chassis, f"{self._prefix} {role}", timeout_s, self._options)
        self._tasks.callback(task.close)
        return task

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If it fails, the tasks made within it are closed, and the earlier ones run on."""
        earlier, self._tasks = self._tasks, ExitStack()
        try:
            yield
        except BaseException:
            self.close_tasks()
            raise
        finally:
            earlier.push(self._tasks)
            self._tasks = earlier

    def before_closing(self, call: Callable[[], None]) -> None:
        """Have it called before the tasks made so far are closed."""
        self._tasks.callback(call)

    def close_tasks(self) -> None:
        """All of them, even if some fail: a card that is gone says so at the next call."""
        try:
            self._tasks.close()
        except errors.Error:
            self._may_have_leftovers = True

    def clear_tasks(self) -> None:
        """Also those that a server kept when its client died or was cut off, and that keep the card reserved."""
        self.close_tasks()
        if self._may_have_leftovers and self._options:
            devices, all_reached = by_device(self._settings.driven), True
            for role in (*_ROLES, *(_on_device(role, name) for name in devices for role in _ROLES_ON_EACH_DEVICE)):
                try:
                    self.task(role)
                except errors.DaqError:  # A card that is gone must not keep the others reserved.
                    all_reached = False
            self._may_have_leftovers = not all_reached
            self.close_tasks()

    def hold(self, volts: dict[str, float]) -> None:
        """Set outputs of one device, with a fresh on-demand task: a timed one would need one more clock."""
        writer = AnalogMultiChannelWriter(self.output_task("park", list(volts)).out_stream, auto_start=True)
        writer.write_one_sample(np.array(list(volts.values())), self._settings.timeout_s)

    def close(self) -> None:
        self.close_tasks()
        if self._channel:
            self._channel.close()


def _on_device(role: str, device: str) -> str:
    """Never named for a chassis, so that the config alone gives the names, even when a device is gone."""
    return f"{role} {device.lower()}"


class _Channel:
    """A gRPC channel whose calls have a deadline. The package sets none, so a hung server would hang the loop."""

    def __init__(self, address: str, deadline_s: float) -> None:
        import grpc

        self._channel, self._deadline_s = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]), deadline_s

    def unary_unary(self, *arguments: Any, **options: Any) -> Any:
        return partial(self._channel.unary_unary(*arguments, **options), timeout=self._deadline_s)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._channel, name)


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
    _refuse_absent(station, [*inputs, *outputs])
    faults: list[str] = []
    multiplexed, spans, modes = [], [], []
    for name, channels in inputs.items():
        device = station.device(name)
        if _all_exist("inputs", device, channels, device.ai_physical_chans.channel_names, faults):
            _check_terminals(station, name, channels, settings.terminals, faults)
            spans.append(_range_for("input", name, settings.input_range_v, device.ai_voltage_rngs, faults))
            modes.append(device.ai_samp_modes)
            _check_rate(device, name, len(channels), rate_hz, faults)
            if not device.ai_simultaneous_sampling_supported:
                multiplexed.append(name)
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
    return Survey(
        products=", ".join(f"{name} ({product})" for name, product in products.items()),
        single_point=single_point,
        multiplexed=multiplexed,
        input_range_v=(max(span[0] for span in spans), min(span[1] for span in spans)),
        simulated=simulated,
        lockstep=all(name in simulated and product.endswith(IN_LOCKSTEP) for name, product in products.items()),
        cautions=cautions + _cautions(settings, single_point, multiplexed),
    )


def _refuse_absent(station: Station, names: list[str]) -> None:
    present = station.device_names()
    for name in names:
        if name.lower() not in map(str.lower, present):
            raise PlantError(
                f"there is no NI device {name!r} (NI -200220). Correct plant.nidaq.inputs and outputs, or plug it in. "
                f"Devices present: {', '.join(present) or 'none'}."
            )


def _check_rate(device: Device, name: str, count: int, rate_hz: float, faults: list[str]) -> None:
    highest = device.ai_max_multi_chan_rate / (1 if device.ai_simultaneous_sampling_supported else count)
    if rate_hz > highest:
        faults.append(
            f"loop.rate_hz: {name} scans {count} inputs at most {math.floor(highest)} times a second. "
            f"Use {math.floor(highest / 2)} or less to leave time to answer, or {_more_room('inputs', device)}."
        )


def _cautions(settings: NidaqSettings, single_point: bool, multiplexed: list[str]) -> list[str]:
    cautions = []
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
    return cautions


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
