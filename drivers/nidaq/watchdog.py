"""The watchdogs, which make the outputs safe when the loop stops feeding them; and parking, which they can block.

Each card or chassis has its own watchdog, and each device is parked by itself, so that none depends on another.
"""

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from nidaqmx import errors
from nidaqmx.constants import BusType, Level, WatchdogAOExpirState
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import AOExpirationState, DOExpirationState

from tweezer_hil.errors import PlantError

from . import failures
from .settings import NidaqSettings, by_device, device_of
from .station import Station

_LONGEST_ON_CARD_S, _LONGEST_ON_CHASSIS_S = 34.0, 107.0  # from the X Series and cDAQ-9185 manuals
_NONE, _OUTPUTS, _SOME_OUTPUTS, _LINE = "none", "outputs", "some outputs", "guard line"
_RETRY_S = 0.05


@dataclass
class _Timer:
    task: WatchdogTask
    channels: list[str]
    timeout_s: float


class Watchdog:
    def __init__(
        self, station: Station, settings: NidaqSettings, park_v: list[float], warn: Callable[[str], None]
    ) -> None:
        self._station, self._settings, self._warn = station, settings, warn
        self._park_v = dict(zip(settings.outputs, park_v, strict=True))
        self.timeout_s = settings.watchdog_s  # the shortest
        self._timers: list[_Timer] = []
        self._guarded: set[str] = set()  # outputs and the guard line
        self._refusal = ""

    def details(self) -> dict[str, str | float]:
        if not self._guarded:
            return {"watchdog": _NONE, "watchdog_refused": self._refusal}
        guards = [_LINE] if self._settings.guard_line else []
        details: dict[str, str | float] = {"watchdog_s": max(timer.timeout_s for timer in self._timers)}
        if not (unguarded := self._unguarded_devices()):
            guards.append(_OUTPUTS)
        elif self._guarded.intersection(self._settings.outputs):
            guards.append(_SOME_OUTPUTS)
            details["unguarded"] = ", ".join(unguarded)
        return {"watchdog": " and ".join(guards), **details}

    def _unguarded_devices(self) -> list[str]:
        return [name for name, outputs in by_device(self._settings.outputs).items() if outputs[0] not in self._guarded]

    def take_over(self, details: Mapping[str, str | float]) -> None:
        """From a killed process, whose `details` say what its watchdogs guarded."""
        guards, unguarded = str(details.get("watchdog", _NONE)), str(details.get("unguarded", "")).split(", ")
        for name, outputs in by_device(self._settings.outputs).items():
            if guards.endswith(_OUTPUTS) and name not in unguarded:
                self._guarded.update(outputs)
        if self._settings.guard_line and guards.startswith(_LINE):
            self._guarded.add(self._settings.guard_line)

    def start(self) -> None:
        """Call while the station has no task. Only a guard line, which is useless without one, makes one a must."""
        self._timers, line, refusal = [], self._settings.guard_line, ""
        for chassis, channels in self._station.by_chassis(self._settings.driven).items():
            try:
                self._timers.append(self._start_the_best(chassis, channels))
            except errors.Error as error:
                unusable = failures.code_of(error) in (*failures.GONE, failures.CHASSIS_BLOCKED)
                if line in channels or unusable or isinstance(error, errors.RpcError):
                    raise
                refusal = refusal or failures.diagnosis(error)
        self._guarded = {channel for timer in self._timers for channel in timer.channels}
        self.timeout_s = min((timer.timeout_s for timer in self._timers), default=self._settings.watchdog_s)
        if refusal and not line and not self._refusal:
            self._warn(
                f"no watchdog guards the outputs of {', '.join(self._unguarded_devices())}: if this computer hangs, "
                "they hold their last value. Most cards can guard only a digital line, for which see "
                f"plant.nidaq.guard_line in docs/nidaq.md. ({refusal})"
            )
        self._refusal = refusal

    def _start_the_best(self, chassis: str, channels: list[str]) -> _Timer:
        line, wanted_s = self._settings.guard_line, self._settings.watchdog_s
        is_chassis = self._station.device(device_of(channels[0])).bus_type == BusType.COMPACT_DAQ
        longest_s = _LONGEST_ON_CHASSIS_S if is_chassis else _LONGEST_ON_CARD_S
        choices = [channels]
        if line and line in channels and len(channels) > 1:
            # Once it has expired, nothing else can park the outputs of a chassis.
            choices = [channels, [line]] if is_chassis else [[line]]
        refusals: list[errors.DaqError] = []
        for guarded, timeout_s in itertools.product(choices, dict.fromkeys([wanted_s, min(wanted_s, longest_s)])):
            try:
                timer = self._start_one(chassis, guarded, timeout_s)
            except errors.DaqError as error:
                refusals.append(error)
                continue
            if timeout_s != wanted_s:
                self._warn(
                    f"the watchdog runs with {timeout_s:g} s, because {chassis} refused "
                    f"plant.nidaq.watchdog_s = {wanted_s:g}. ({failures.diagnosis(refusals[-1])})"
                )
            return timer
        raise refusals[-1]

    def _start_one(self, chassis: str, channels: list[str], timeout_s: float, *, all_lines: bool = False) -> _Timer:
        try:
            with self._station.attempt():
                task = self._station.watchdog_task(chassis, channels, timeout_s)
                self._set_expiry_states(task, channels, all_lines)
                failures.quietly(task.clear_expiration)  # of an earlier run
                task.start()
        except errors.DaqError as error:
            if all_lines or error.error_code not in failures.WANTS_ALL_LINES:
                raise
            return self._start_one(chassis, channels, timeout_s, all_lines=True)
        self._station.before_closing(partial(failures.quietly, task.clear_expiration))
        return _Timer(task, channels, timeout_s)

    def _set_expiry_states(self, task: WatchdogTask, channels: list[str], all_lines: bool) -> None:
        """Lines that the config does not name may be wired to anything, so they only ever get "no change"."""
        if (line := self._settings.guard_line) and line in channels:
            present = self._station.device(device_of(line)).do_lines.channel_names if all_lines else []
            others = [DOExpirationState(name, Level.NO_CHANGE) for name in _except(present, [line])]
            task.cfg_watchdog_do_expir_states([DOExpirationState(line, Level.LOW), *others])
        states = []
        for device, outputs in by_device([name for name in channels if name != line]).items():
            present = self._station.device(device).ao_physical_chans.channel_names if all_lines else []
            states += [AOExpirationState(name, self._park_v[name], WatchdogAOExpirState.VOLTAGE) for name in outputs]
            states += [AOExpirationState(name, 0, WatchdogAOExpirState.NO_CHANGE) for name in _except(present, outputs)]
        if states:
            task.cfg_watchdog_ao_expir_states(states)

    def feed(self) -> None:
        """Raises if one has expired, so that what it parked is not driven again."""
        for timer in self._timers:
            timer.task.reset_timer()

    def park(self, wait_for_release_s: float = 0) -> None:
        """End every task, park all that can be parked, and raise unless that is everything."""
        self._timers, deadline = [], time.monotonic() + wait_for_release_s
        line = self._settings.guard_line  # It comes first, since it makes all outputs safe at once.
        parts = ({line: [line]} if line else {}) | by_device(self._settings.outputs)
        failed = self._park_each(parts)
        while any(failures.code_of(error) in failures.RESERVED for error in failed.values()):
            if time.monotonic() >= deadline:
                break
            time.sleep(_RETRY_S)
            failed = self._park_each({name: parts[name] for name in failed})

        held_by_watchdog = [
            name
            for name, error in failed.items()
            if failures.code_of(error) == failures.CHASSIS_BLOCKED and self._guarded.issuperset(parts[name])
        ]
        if unparked := [name for name in failed if name not in held_by_watchdog]:
            said = [f"{name}: {failures.plain(failed[name], self._settings.grpc)}" for name in unparked]
            if parked := [name for name in parts if name not in unparked]:
                said.append(f"Parking worked only for {', '.join(parked)}.")
            raise PlantError(" ".join(said)) from failed[unparked[0]]
        if held_by_watchdog:
            # No reset from here: it would swap the parking volts for the power-up state, on every module.
            self._warn(f"the watchdog has expired, and holds the outputs parked. {failures.RESET_CHASSIS}.")

    def _park_each(self, parts: dict[str, list[str]]) -> dict[str, errors.Error]:
        """Returns the failures. A part is the outputs of one device, or the guard line."""
        failed = {}
        failures.quietly(self._station.clear_tasks)  # If that leaves a part reserved, parking it says so.
        try:
            for name, channels in parts.items():
                try:
                    self._park_part(channels)
                except errors.Error as error:
                    failed[name] = error
        finally:
            self._station.close_tasks()
        return failed

    def _park_part(self, channels: list[str]) -> None:
        try:
            self._hold(channels)
        except errors.DaqError as error:
            if error.error_code not in failures.WATCHDOG_EXPIRED:
                raise
            self._station.clear_tasks()
            on_device = next(names for names in by_device(self._settings.driven).values() if channels[0] in names)
            [chassis] = self._station.by_chassis(on_device)
            self._start_the_best(chassis, on_device)  # which clears that on a card, and finds a chassis blocked
            self._hold(channels)

    def _hold(self, channels: list[str]) -> None:
        if channels == [self._settings.guard_line]:
            self._station.set_guard(False)
        else:
            self._station.hold({name: self._park_v[name] for name in channels})


def _except(present: list[str], named: list[str]) -> list[str]:
    lowered = {name.lower() for name in named}
    return [name for name in present if name.lower() not in lowered]
