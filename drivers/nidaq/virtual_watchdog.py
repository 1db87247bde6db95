"""The calls of NI's gRPC device server that concern a watchdog, after the X Series and cDAQ-9185 manuals."""

import time
from typing import Any

from nidaqmx.constants import Level, WatchdogAOExpirState, WDTTaskAction
from nidaqmx.utils import unflatten_channel_string

from .virtual_card import Rack, Task
from .virtual_errors import Refusal


class WatchdogCalls:
    def __init__(self, rack: Rack) -> None:
        self._rack = rack

    def CreateWatchdogTimerTaskEx(self, request: Any) -> dict[str, Any]:
        model = self._rack.model
        if not self._rack.modules_of(request.device_name):
            raise Refusal(-200662, "Device does not support a watchdog timer.", f"Device: {request.device_name}")
        if request.timeout > model.longest_watchdog_s:
            raise Refusal(
                -200668,
                "Requested value is not a supported value for Watchdog Timer Timeout.",
                "Property: DAQmx_Watchdog_Timeout",
                f"Requested Value: {request.timeout}",
                f"Maximum Value: {model.longest_watchdog_s:.6f}",
            )
        self._rack.tasks[request.session_name] = Task(
            "watchdog", [f"{request.device_name}/watchdog"], chassis=request.device_name, timeout_s=request.timeout
        )
        return {"task": {"name": request.session_name}, "new_session_initialized": True}

    def CfgWatchdogAOExpirStates(self, request: Any) -> None:
        if not self._rack.model.in_chassis:
            text = "Device does not support a watchdog timer on analog outputs."
            raise Refusal(-200662, text, f"Physical Channel Name: {request.channel_names}")
        states = zip(request.expir_state_array, request.output_type_array, strict=True)
        no_change = WatchdogAOExpirState.NO_CHANGE.value
        self._expire_to(request, "ao", [None if kind == no_change else volts for volts, kind in states])

    def CfgWatchdogDOExpirStates(self, request: Any) -> None:
        levels = {Level.HIGH.value: 1.0, Level.NO_CHANGE.value: None}
        self._expire_to(request, "do", [levels.get(state, 0.0) for state in request.expir_state_array])

    def _expire_to(self, request: Any, kind: str, levels: list[float | None]) -> None:
        rack, names = self._rack, unflatten_channel_string(request.channel_names)
        task = rack.task(request.task.name, idle=True)
        within_reach = [name for device in rack.modules_of(task.chassis) for name in rack.channels_of(device, kind)]
        for name in names:
            if name not in within_reach:  # NI does not say which code it uses for this.
                raise Refusal(-200170, "Physical channel does not exist on this device.", f"Channel Name: {name}")
        task.expiry |= dict(zip(names, levels, strict=True))

    def ControlWatchdogTask(self, request: Any) -> None:
        task = self._rack.task(request.task.name)
        if request.action_raw == WDTTaskAction.CLEAR_EXPIRATION.value:
            self._rack.need_unblocked(task)
            self._rack.expired.discard(task.chassis)
        elif task.chassis in self._rack.expired:
            raise Refusal(-200644, "Attempt to reset watchdog timer failed, because the timer had already expired.")
        task.fed_at = time.perf_counter()

    def ResetDevice(self, request: Any) -> None:
        """Resetting a module does not free its chassis."""
        if not (modules := self._rack.modules_of(request.device_name)):
            self._rack.need_device(request.device_name)
            return
        for task in self._rack.tasks.values():
            if request.device_name in self._rack.chassis_used_by(task):
                task.running = False
        self._rack.power_up(modules)
