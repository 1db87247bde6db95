"""A strict model of NI cards in front of a simulated ring: what NI documents as refused, it refuses with NI's code."""

import math
import random
import re
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from nidaqmx.constants import AcquisitionType, BusType, TerminalConfiguration
from nidaqmx.utils import unflatten_channel_string
from pydantic import Field

from tweezer_hil.config import Config, Settings
from tweezer_hil.errors import ConfigError

from ..virtual_ring import VirtualRing
from .settings import VIRTUAL, NidaqSettings, by_device, device_of


class Refusal(Exception):
    """Laid out as NI's driver lays out its own: the particulars follow the first line."""

    def __init__(self, code: int, text: str, *particulars: str) -> None:
        super().__init__("\n".join([text, *particulars]))
        self.code = code

    def in_full(self, task_name: str) -> str:
        task = f"\n\nTask Name: {task_name}" if task_name else ""
        return f"{self}{task}\n\nStatus Code: {self.code}"


def bad_value(name: str, requested: object, *particulars: str) -> Refusal:
    """One code and one first line serve for every property."""
    text = "Requested value is not a supported value for this property."
    return Refusal(-200077, text, f"Property: DAQmx_{name}", f"Requested Value: {requested}", *particulars)


SINGLE_POINT, CONTINUOUS = AcquisitionType.HW_TIMED_SINGLE_POINT.value, AcquisitionType.CONTINUOUS.value
INPUTS, LINES = 32, 8
INPUT_RANGES, OUTPUT_RANGES = (1.0, 2.0, 5.0, 10.0), (5.0, 10.0)
_TIMEBASE_HZ, _BITS = 100e6, 16
_TERMINALS = {10083: "DAQmx_Val_RSE", 10078: "DAQmx_Val_NRSE", 10106: "DAQmx_Val_Diff", 12529: "DAQmx_Val_PseudoDiff"}


@dataclass(frozen=True)
class Model:
    product: str
    bus: int
    aggregate_hz: float
    modes: tuple[int, ...]
    longest_watchdog_s: float = (2**32 - 1) * 8e-9

    @property
    def in_chassis(self) -> bool:
        """Its watchdog is the chassis's, which also guards analog outputs."""
        return bool(self.bus == BusType.COMPACT_DAQ.value)


MODELS = {
    "pcie": Model(f"{VIRTUAL}PCIe", BusType.PCIE.value, 1e6, (CONTINUOUS, SINGLE_POINT)),
    "usb": Model(f"{VIRTUAL}USB", BusType.USB.value, 5e5, (CONTINUOUS,)),
    "cdaq": Model(f"{VIRTUAL}cDAQ", BusType.COMPACT_DAQ.value, 2.5e5, (CONTINUOUS,), (2**32 - 1) * 25e-9),
}


class CardFaults(Settings):
    late: float = Field(0, ge=0, le=0.5)  # share of ticks that miss one to three clocks (lockstep only)
    reserved: bool = False  # another program holds the inputs
    no_shared_clock: bool = False  # the outputs cannot take the inputs' clock
    no_convert_rate: bool = False  # the device has no such property
    stuck_count: bool = False  # the count of waiting samples always reads 0
    all_expiry_states: bool = False  # a watchdog wants a state for every line of a device that it guards
    unplug_only: str | None = None  # the one device that vanishes; by default all do
    replug_s: float | None = Field(None, ge=0)  # wall seconds after the unplug
    # When, in seconds of sampling:
    unplug_s: float | None = Field(None, ge=0)
    overrun_s: float | None = Field(None, ge=0)
    hang_s: float | None = Field(None, ge=0)  # the server stops answering


@dataclass(eq=False)
class Task:
    kind: str = ""  # "ai", "ao", "do" or "watchdog"
    channels: list[str] = field(default_factory=list)
    span: tuple[float, float] = (0, 0)
    mode: int | None = None  # None: on demand
    rate_hz: float = 0
    source: str = ""
    buffer: int = 0
    convert_rates_hz: dict[str, float] = field(default_factory=dict)
    late_as_warning: bool = False
    warm_up: int = 100
    running: bool = False
    lost: bool = False  # it was running when its card was unplugged
    # A watchdog's:
    chassis: str = ""  # or card
    timeout_s: float = 0
    fed_at: float = 0
    expiry: dict[str, float | None] = field(default_factory=dict)  # None: no change

    @property
    def resources(self) -> set[str]:
        """A card has one input engine and one output clock, but on demand its outputs are reserved one by one."""
        engines = {f"{device}/{self.kind}" for device in by_device(self.channels)}
        return set(self.channels) | (engines if self.kind == "ai" or self.mode else set())


def on_timebase(rate_hz: float) -> float:
    return _TIMEBASE_HZ / max(1, math.floor(_TIMEBASE_HZ / rate_hz))


class Rack:
    """The devices that a config names, their tasks, and what their outputs hold."""

    def __init__(
        self, config: Config, model: Model, faults: CardFaults, loopback: bool, report: Callable[[str], None]
    ) -> None:
        self.settings: NidaqSettings = config.plant.settings
        self.model, self.faults, self.report = model, faults, report
        self.devices = list(by_device(self.settings.inputs + self.settings.driven))
        if faults.unplug_only not in (None, *self.devices):
            raise ConfigError(f"fault.unplug_only: name one of the config's devices, {', '.join(self.devices)}")
        self._removable = [faults.unplug_only] if faults.unplug_only else self.devices
        # Of each device: as on an X Series card; or for drives, as on a PCIe-6738 or an NI 9264.
        self.outputs = 4 if not config.host_coupled else 16 if model.in_chassis else 32
        self.tasks: dict[str, Task] = {}
        self.levels: dict[str, float] = {}
        self.expired: set[str] = set()  # chassis or cards
        self._unplugged_at: float | None = None
        self.ring = VirtualRing(config)
        self._wiring = {name: channel for channel, name in enumerate(self.settings.inputs)}
        self._looped = dict(zip(self.settings.inputs, self.settings.outputs, strict=False)) if loopback else {}

    def past(self, seconds: float | None) -> bool:
        return seconds is not None and self.ring.time_s > seconds

    def chassis_of(self, name: str) -> str:
        """Of a device or channel. A card is its own. Modules are in cDAQ1, unless named as NI would: cDAQ2Mod1."""
        if not self.model.in_chassis:
            return device_of(name)
        return found[0] if (found := re.match(r"cDAQ[0-9]+", name)) else "cDAQ1"

    def chassis_used_by(self, task: Task) -> set[str]:
        return {task.chassis} if task.kind == "watchdog" else set(map(self.chassis_of, task.channels))

    def modules_of(self, chassis: str) -> list[str]:
        return [name for name in self.devices if self.chassis_of(name) == chassis]

    def _devices_used_by(self, task: Task) -> set[str]:
        return set(self.modules_of(task.chassis) if task.kind == "watchdog" else by_device(task.channels))

    def unplugged(self) -> list[str]:
        if self._unplugged_at is None:
            if not self.past(self.faults.unplug_s):
                return []
            self._unplugged_at = time.perf_counter()
            for task in self.tasks.values():
                task.lost = task.running and not self._devices_used_by(task).isdisjoint(self._removable)
            self.power_up(self._removable)
        is_back = self.faults.replug_s is not None and time.perf_counter() >= self._unplugged_at + self.faults.replug_s
        return [] if is_back else self._removable

    def power_up(self, devices: list[str]) -> None:
        self.expired -= set(map(self.chassis_of, devices))
        self.set_levels({name: 0.0 for name in self.levels if device_of(name) in devices}, self.ring.time_s)

    def need_link(self, task: Task) -> None:
        gone = self.unplugged()
        if gone == self.devices or (gone and self._devices_used_by(task).intersection(gone)):
            raise Refusal(-50405, "No transfer is in progress because the transfer was aborted by the client.")

    def expired_under(self, task: Task) -> set[str]:
        return self.expired & self.chassis_used_by(task)

    def need_unblocked(self, task: Task) -> None:
        if self.model.in_chassis and (blocked := self.expired_under(task)):
            text = "Watchdog timer task has expired. Reset the chassis to resume normal operation."
            raise Refusal(-201478, text, f"Device: {min(blocked)}")

    def channels_of(self, device: str, kind: str) -> list[str]:
        stem, count = {"ai": ("ai", INPUTS), "ao": ("ao", self.outputs), "do": ("port0/line", LINES)}[kind]
        return [f"{device}/{stem}{number}" for number in range(count)]

    def need_device(self, name: str) -> None:
        if name in self.unplugged():
            raise Refusal(-201003, "Device cannot be accessed.", f"Device Specified: {name}")
        if name not in self.devices:
            suggested = f"Suggested Device(s): {', '.join(self.devices)}"
            raise Refusal(-200220, "Device identifier is invalid.", f"Device Specified: {name}", suggested)

    def task(self, name: str, *, idle: bool = False) -> Task:
        self.need_link(self.tasks.get(name) or Task())
        if name not in self.tasks:
            raise Refusal(-200088, "Task specified is invalid or does not exist.")
        if self.tasks[name].lost:
            raise Refusal(-88709, "The task was aborted, or its device was removed from the system.")
        if idle and self.tasks[name].running:
            raise Refusal(-200557, "Specified property cannot be set while the task is running.")
        return self.tasks[name]

    def add_channels(self, task: Task, kind: str, names: str, span: tuple[float, float], terminals: int = 0) -> None:
        if task.kind not in ("", kind):
            raise Refusal(-200559, "Task cannot contain channels of different types.")
        ranges = {"ai": INPUT_RANGES, "ao": OUTPUT_RANGES, "do": (1.0,)}[kind]
        for name in unflatten_channel_string(names):
            self.need_device(device := device_of(name))
            if name not in self.channels_of(device, kind):
                raise Refusal(-200170, "Physical channel does not exist on this device.", f"Channel Name: {name}")
            if name in task.channels:
                raise Refusal(-200489, "Channel is already in the task.", f"Channel Name: {name}")
            if (reach := max(map(abs, span))) > ranges[-1]:
                raise bad_value(f"{kind.upper()}_Max", reach, f"Maximum Value: {ranges[-1]}", f"Channel Name: {name}")
            if kind == "ai" and terminals not in terminals_of(name):
                possible = f"Possible Values: {', '.join(_TERMINALS[each] for each in terminals_of(name))}"
                raise bad_value("AI_TermCfg", _TERMINALS.get(terminals, terminals), possible, f"Channel Name: {name}")
            if self.model.bus == BusType.USB.value and by_device(task.channels).keys() - {device}:
                raise Refusal(-201426, "One or more devices do not support multidevice tasks.", f"Device: {device}")
            task.channels.append(name)
        task.kind, task.span = kind, span

    def convert_rate_hz(self, task: Task, device: str) -> float:
        """By default a scan is spread over half a tick."""
        default = 2 * task.rate_hz * len(by_device(task.channels)[device]) or 1e5
        return task.convert_rates_hz.get(device, min(default, self.model.aggregate_hz))

    def reserve(self, task: Task) -> None:
        if task.running:
            raise Refusal(-200479, "Specified operation cannot be performed while the task is running.")
        if not task.channels:
            raise Refusal(-200478, "Specified operation cannot be performed when there are no channels in the task.")
        self.need_unblocked(task)
        used = self.chassis_used_by(task)
        if task.mode is None and len(used) > 1:
            raise Refusal(-201444, "Multidevice tasks cannot use the on-demand sample timing type.")
        if task.kind == "watchdog" and self.faults.all_expiry_states:
            self._need_all_expiry_states(task)
        others = [other for other in self.tasks.values() if other.running and used & self.chassis_used_by(other)]
        if task.kind == "watchdog" and self.model.in_chassis and others:
            raise Refusal(-201477, "Reservation of watchdog timer task failed because another task is running.")
        if (self.faults.reserved and task.kind == "ai") or any(task.resources & other.resources for other in others):
            raise Refusal(-50103, "The specified resource is reserved.")
        if task.mode not in (None, *self.model.modes):
            possible = "Possible Values: DAQmx_Val_FiniteSamps, DAQmx_Val_ContSamps"
            raise bad_value("SampQuant_SampMode", "DAQmx_Val_HWTimedSinglePoint", possible)
        if task.kind == "ao" and task.mode:
            clocks = [f"/{device}/ai/SampleClock" for device in self.devices]
            if task.source not in clocks or self.faults.no_shared_clock:
                text = "Specified route cannot be satisfied, because the hardware does not support it."
                raise Refusal(-89136, text, "Property: DAQmx_SampClk_Src", f"Requested Value: {task.source}")
        for device, channels in by_device(task.channels).items() if task.kind == "ai" else ():
            if task.rate_hz * len(channels) > self.convert_rate_hz(task, device):
                raise Refusal(-200081, "Sample rate exceeds the maximum sample rate for the number of channels.")
        task.running, task.fed_at = True, time.perf_counter()

    def _need_all_expiry_states(self, task: Task) -> None:
        for name in task.expiry:
            if set(self.channels_of(device_of(name), "do" if "/port" in name else "ao")) - task.expiry.keys():
                text = "To create watchdog task on this device, you must specify expiration states for all lines."
                raise Refusal(-209813, text, f"Device: {device_of(name)}")

    def clear(self, name: str) -> None:
        """The outputs keep their values."""
        if self.tasks.pop(name, None) and not self.tasks:
            self.report(f"idle, {self._holding()}")

    def scan(self, task: Task, clock_s: float) -> list[float]:
        reach = next(limit for limit in INPUT_RANGES if limit >= max(map(abs, task.span)))
        step, volts = 2 * reach / 2**_BITS, {}
        moments = [
            (clock_s + place / self.convert_rate_hz(task, device), name)
            for device, names in by_device(task.channels).items()
            for place, name in enumerate(names)
        ]
        for moment, name in sorted(moments):
            true = self.ring.volts(self._wiring[name], moment) if name in self._wiring else 0.0
            true = self.levels.get(self._looped[name], 0.0) if name in self._looped else true
            volts[name] = min(max(round(true / step) * step, -reach), reach - step)
        return [volts[name] for name in task.channels]

    def set_levels(self, levels: dict[str, float], time_s: float) -> None:
        self.levels |= levels
        self.ring.drive([self.levels.get(name, 0.0) for name in self.settings.outputs], time_s)

    def watch(self) -> None:
        for task in self.tasks.values():
            starved = task.kind == "watchdog" and task.running and time.perf_counter() > task.fed_at + task.timeout_s
            if starved and task.chassis not in self.expired and not task.lost:
                self.expired.add(task.chassis)
                changes = {name: level for name, level in task.expiry.items() if level is not None}
                self.set_levels(changes, self.ring.time_s)
                self.report(f"watchdog expired, {self._holding()}")

    def _holding(self) -> str:
        volts = ", ".join(f"{self.levels.get(name, 0.0):.3f}" for name in self.settings.outputs)
        guard = f", guard line {self.levels.get(line, 0):.0f}" if (line := self.settings.guard_line) else ""
        return f"outputs at {volts} V{guard}"


def terminals_of(channel: str) -> list[int]:
    """A differential input takes a second pin, eight higher."""
    single_ended = [TerminalConfiguration.RSE.value, TerminalConfiguration.NRSE.value]
    has_second_pin = int(channel.rpartition("ai")[2]) % 16 < 8
    return [*single_ended, TerminalConfiguration.DIFF.value] if has_second_pin else single_ended


_USB_DELAY_S = 1e-3


class SampleClock:
    """The clock of the running input task. The ring's time passes only while there is one."""

    def __init__(self, rack: Rack, lockstep: bool) -> None:
        self._rack, self._lockstep, self._random = rack, lockstep, random.Random(0)
        self._task = Task()
        self._pending: tuple[int, dict[str, float]] | None = None

    def start(self, task: Task) -> None:
        self._task, self._first_s, self._started = task, self._rack.ring.time_s + 1e-3, time.perf_counter()
        self._clock = self._waited = self._scanned = self._waits = 0  # Clock 0 comes with the start.
        self._buffer: deque[list[float]] = deque()
        self._pending = (0, self._pending[1]) if self._pending else None

    def forget_pending(self, task: Task) -> None:
        if self._pending:
            clock, levels = self._pending
            self._pending = clock, {name: volts for name, volts in levels.items() if name not in task.channels}

    def _now_s(self) -> float:
        """Since clock 0."""
        return self._clock / self._task.rate_hz if self._lockstep else time.perf_counter() - self._started

    def _catch_up(self, at_least: int = 0, timeout_s: float = math.inf) -> None:
        task, rack = self._task, self._rack
        if not self._lockstep and (ahead_s := at_least / task.rate_hz - self._now_s()) > 0:
            time.sleep(min(ahead_s, timeout_s))
            if ahead_s > timeout_s:
                raise Refusal(-200284, "Some or all of the samples requested have not yet been acquired.")
        self._clock = max(self._clock, at_least, math.floor(self._now_s() * task.rate_hz))
        if self._pending and self._pending[0] <= self._clock:
            rack.set_levels(self._pending[1], self._first_s + self._pending[0] / task.rate_hz)
            self._pending = None
        if task.mode == CONTINUOUS:
            if len(self._buffer) + self._clock - self._scanned >= task.buffer or rack.past(rack.faults.overrun_s):
                raise Refusal(-200279, "The application is not able to keep up with the hardware acquisition.")
            for clock in range(self._scanned, self._clock + 1):
                self._buffer.append(rack.scan(task, self._first_s + clock / task.rate_hz))
            self._scanned = self._clock + 1

    def _stall(self) -> int:
        return self._random.randint(1, 3) if self._lockstep and self._random.random() < self._rack.faults.late else 0

    def available(self) -> int:
        self._catch_up(self._clock + self._stall())
        return len(self._buffer)

    def read(self, count: int, timeout_s: float) -> list[list[float]]:
        if self._task.mode == CONTINUOUS:
            self._catch_up(self._scanned - len(self._buffer) + count - 1, timeout_s)
            return [self._buffer.popleft() for _ in range(count)]
        self._catch_up(self._scanned, timeout_s)
        if self._waits > self._task.warm_up and self._clock - self._waited >= 3:
            raise Refusal(-200843, "DAQmx Read did not complete before the arrival of three sample clocks.")
        self._scanned = self._clock + 1
        return [self._rack.scan(self._task, self._first_s + self._clock / self._task.rate_hz)]

    def wait(self, timeout_s: float) -> bool:
        """For the next clock. Whether one came since the last wait."""
        self._catch_up(self._clock + self._stall())
        missed, self._waits = self._clock - self._waited, self._waits + 1
        self._waited = self._clock + 1
        self._catch_up(self._waited, timeout_s)
        if not missed or self._waits <= self._task.warm_up:
            return False
        if missed >= 3 or not self._task.late_as_warning:
            raise Refusal(
                -209803 if missed >= 3 else -209802, "DAQmx Wait for Next Sample Clock detected missed clocks."
            )
        return True

    def write(self, task: Task, levels: dict[str, float]) -> None:
        if self._task.running:
            self._catch_up()
        if task.mode:  # A timed output changes at the next clock, and not at all without one.
            of_other_tasks = self._pending[1] if self._pending else {}
            self._pending = (self._clock + 1 if self._task.running else 0, of_other_tasks | levels)
        elif self._task.running:
            delay_s = min(_USB_DELAY_S, 1 / self._task.rate_hz) if self._lockstep else 0.0
            self._rack.set_levels(levels, self._first_s + self._now_s() + delay_s)
        else:
            self._rack.set_levels(levels, self._rack.ring.time_s)
