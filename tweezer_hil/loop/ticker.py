"""The loop itself. It does no I/O but the plant's, prints nothing, and waits for no reader unless time is simulated."""

import math
import time
from collections import deque
from time import perf_counter_ns
from typing import Any, cast

import numpy as np

from .._support.arrays import Floats
from ..control.controller import Command, Controller
from ..control.interlocks import Interlocks, inspect
from ..control.laws import registers_in
from ..control.registers import Mode
from ..plant import OscillatorPlant
from ..recording.push import Thinner, push
from ..recording.recorder import Recorder
from .pacing import Lag, Slots, WallClock, slot_from

_CHECK_RECORDER_NS = 50_000_000
_NO_EXTRAS = np.zeros(0)
_NEVER = 2**62


class Inbox:
    """What other threads and signal handlers ask of the loop. Neither side takes a lock."""

    def __init__(self) -> None:
        self.commands: deque[Command] = deque()
        self.stop_reason = ""

    def stop(self, reason: str) -> None:
        self.stop_reason = self.stop_reason or reason


class Ticker:
    """`schedule` holds each command's time; None for a command stops the run.

    `start_s` is where the first slot lies on the clock of a plant that has already been read.
    """

    def __init__(
        self, plant: OscillatorPlant, controller: Controller, inbox: Inbox,
        schedule: list[tuple[float, Command | None]], start_s: float = 0.0,
    ) -> None:  # fmt: skip
        config, info, self._start_s = controller.config, plant.info, start_s
        self._plant, self._controller, self._inbox = plant, controller, inbox
        self._interlocks, self.slots = Interlocks(controller, info), Slots(config, info.rate_hz)
        self._push = Thinner(controller, info).push if config.record.every > 1 else push
        self._schedule = deque((slot_from(at_s, info.rate_hz), command) for at_s, command in schedule)
        realtime = config.loop.pacing == "realtime"
        self._wall = WallClock(info.rate_hz, config.loop.spin_s, lambda: inbox.stop_reason) if realtime else None
        self._simulated = not realtime and "simulated" in plant.pacings
        self.in_real_time = realtime or not (self._simulated or info.lockstep)
        self.ticks = 0
        self._last_arrival_ns = 0

    def run(self, recorder: Recorder) -> bool:
        """Tick until the last slot (True) or until stopped (False). A fault raises; after a rejoin, call it again."""
        plant, inbox, slots, wall = self._plant, self._inbox, self.slots, self._wall
        rate_hz, on_device = plant.info.rate_hz, plant.config.loop.pacing == "device"
        max_age_ns, lag = slots.max_age_s * 1e9, Lag(rate_hz, on_device) if self.in_real_time else None
        # Local names, because every look-up counts at 20 kHz.
        read, write, step, commands, push = plant.read, plant.write, self._controller.step, inbox.commands, self._push
        if plant.config.host_coupled:
            write = cast(Any, plant._drive_as_limited)
        book, registers, memory = self._interlocks.book, self._controller.memory, recorder.memory
        end, expected, origin_s = slots.count or _NEVER, self.ticks + slots.missed, None
        late = next_command = next_check = arrived = 0
        start_s = self._start_s

        try:
            while expected < end:
                slot = expected
                if wall:
                    slot, late = wall.wait(slot)
                if inbox.stop_reason:
                    return False
                started = perf_counter_ns()
                sample = read(start_s + slot / rate_hz)
                arrived = perf_counter_ns()
                if origin_s is None:
                    slot, expected = self._first_slot(slot, expected, arrived, end)
                    origin_s = sample.time_s - slot / rate_hz
                time_s, state = sample.time_s - origin_s, sample.state
                age = lag.of(time_s, started, arrived) if lag else (slot / rate_hz - time_s) * 1e9
                if on_device:
                    slot, late = round(time_s * rate_hz), int(age) if lag else 0
                if slot != expected or slot >= end:
                    slots.miss(min(slot, end) - expected, self.ticks)
                    if slot >= end:
                        break
                expected = slot + 1
                if age > max_age_ns:
                    slots.pass_over(age / 1e9, arrived / 1e9 if lag else slot / rate_hz, self.ticks)
                    continue
                if commands or slot >= next_command:
                    next_command = self._obey(slot)
                    if inbox.stop_reason:
                        return False

                extras = _NO_EXTRAS if sample.extras is None else sample.extras
                try:
                    if fault := inspect(state, book):
                        raise self._interlocks.error(fault)
                    outputs = step(state, time_s)
                    computed = perf_counter_ns()
                    in_time = not lag or age + computed - arrived <= max_age_ns
                    if in_time:
                        write(*outputs)
                except Exception:
                    # The sample that ended the run is the one that its owner wants to see.
                    if state.shape == book.shape[1:]:
                        self._push_unwritten(memory, extras, state, slot, time_s, late, arrived - started, 0)
                    raise
                written = perf_counter_ns()

                if in_time:
                    tick = self.ticks
                    self.ticks = tick + 1
                    while not push(
                        memory, registers, extras, state, tick, slot, time_s,
                        late, arrived - started, computed - arrived, written - computed,
                    ) and self._simulated:  # fmt: skip
                        recorder.check()
                        time.sleep(0.002)
                else:
                    times = late, arrived - started, computed - arrived
                    self._push_unwritten(memory, extras, state, slot, time_s, *times)
                    slots.withhold((age + computed - arrived) / 1e9, computed / 1e9, self.ticks)
                if written > next_check:
                    self._heed(recorder)
                    next_check = written + _CHECK_RECORDER_NS
            return True
        finally:
            self._last_arrival_ns = arrived or self._last_arrival_ns

    def _first_slot(self, slot: int, expected: int, arrived_ns: int, end: int) -> tuple[int, int]:
        """That of a connection's first sample, and the one now expected. After a rejoin the host's clock tells it."""
        if not self._last_arrival_ns:
            return slot, expected
        if not self._wall:
            slot += max(0, round((arrived_ns - self._last_arrival_ns) / 1e9 * self._plant.info.rate_hz) - 1)
        self.slots.missed += min(slot, end) - expected
        return slot, min(slot, end)

    def _push_unwritten(
        self, memory: Floats, extras: Floats, state: Floats, slot: int, time_s: float, late_ns: int, read_ns: int,
        compute_ns: int,
    ) -> None:  # fmt: skip
        registers = self._controller.memory.copy()
        registers_in(registers).mode = Mode.UNWRITTEN
        self._push(memory, registers, extras, state, self.ticks, slot, time_s, late_ns, read_ns, compute_ns, 0)
        self.ticks += 1

    def _heed(self, recorder: Recorder) -> None:
        recorder.check()
        if recorder.console_is_closing:
            self._inbox.stop("the console was closed")
        if waiting := recorder.waiting_command():
            asked, settings = waiting
            given = zip(self._controller.changeable, settings, strict=False)
            params = {key: value for key, value in given if not math.isnan(value)}
            if accepted := not params or self._controller.accepts(params):
                values = asked.ks, asked.ka, asked.target, asked.rescue
                ks, ka, target, rescue = (None if math.isnan(value) else value for value in values)
                self._inbox.commands.append(Command(ks, ka, target, None, rescue, params))
                if asked.stop:
                    self._inbox.stop("a stop command")
            recorder.answer(self.ticks, refused=not accepted)

    def _obey(self, slot: int) -> int:
        """Returns the slot of the next scheduled one."""
        while self._schedule and self._schedule[0][0] <= slot:
            if (command := self._schedule.popleft()[1]) is None:
                self._inbox.stop("the schedule said stop")
            else:
                self._controller.change(command)
        while self._inbox.commands:
            self._controller.change(self._inbox.commands.popleft())
        return self._schedule[0][0] if self._schedule else _NEVER
