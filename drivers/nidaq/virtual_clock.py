"""The sample clock of the virtual cards, in real time or in lockstep with the host."""

import math
import random
import time
from collections import deque

from .virtual_card import CONTINUOUS, Rack, Task
from .virtual_errors import Refusal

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
            delay_s = min(_USB_DELAY_S, 1 / self._task.rate_hz) * self._lockstep
            self._rack.set_levels(levels, self._first_s + self._now_s() + delay_s)
        else:
            self._rack.set_levels(levels, self._rack.ring.time_s)
