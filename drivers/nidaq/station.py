"""The NI system, local or behind a gRPC server: it makes tasks, and closes every one of them."""

import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import nidaqmx
import numpy as np
from nidaqmx import errors
from nidaqmx.constants import BusType
from nidaqmx.stream_writers import AnalogMultiChannelWriter, DigitalSingleChannelWriter
from nidaqmx.system import Device, System
from nidaqmx.system.watchdog import WatchdogTask

from .settings import NidaqSettings, by_device, device_of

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
