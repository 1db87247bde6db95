"""Keeping time. Ticks fill the slots of a fixed grid, and a slot without one is missed."""

import gc
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from time import perf_counter_ns

import psutil

from ..config import Config
from ..config.sections import Loop
from ..control.interlocks import Tripped

_LONGEST_SLEEP_NS = 50_000_000  # so that a request to stop is soon seen
_LEAST_SPIN_NS, _MOST_SPIN_NS = 2_000_000, 20_000_000
_CLOCK_DRIFT = 0.01  # a board's ceramic resonator may be this far from the host's clock


class WallClock:
    """Deadlines on an absolute grid, which starts at the first `wait`.

    A tick may start up to half a period late. Past that its slot is skipped, so two ticks are never closer than half
    a period and a stall is never made up for.
    """

    def __init__(self, rate_hz: float, spin_s: float | None, stopping: Callable[[], object]) -> None:
        self._period_ns = 1e9 / rate_hz
        self._stopping = stopping
        self._origin_ns = 0
        self._learning = spin_s is None
        self._spin_ns = _LEAST_SPIN_NS if spin_s is None else spin_s * 1e9
        if self._learning and self._period_ns > self._spin_ns:
            for _ in range(20):
                self._sleep(1_000_000)

    def wait(self, slot: int) -> tuple[int, int]:
        """Wait for this slot, or the first later one that can still be kept. Returns it and its lateness in ns."""
        now, period = perf_counter_ns(), self._period_ns
        if slot == 0:
            self._origin_ns = now
        deadline = self._origin_ns + int(slot * period)
        while deadline - now > self._spin_ns:
            if self._stopping():
                return slot, 0
            self._sleep(min(deadline - now - self._spin_ns, _LONGEST_SLEEP_NS))
            now = perf_counter_ns()
        while True:
            while now < deadline:
                if deadline - now > _MOST_SPIN_NS and self._stopping():
                    return slot, 0
                now = perf_counter_ns()
            if 2 * (now - deadline) <= period:
                return slot, now - deadline
            slot = max(slot + 1, int((now - self._origin_ns) / period + 0.5))
            deadline = self._origin_ns + int(slot * period)

    def _sleep(self, span_ns: float) -> None:
        before = perf_counter_ns()
        time.sleep(span_ns / 1e9)
        if self._learning:
            overslept = perf_counter_ns() - before - span_ns
            self._spin_ns = min(max(self._spin_ns, 2 * overslept), _MOST_SPIN_NS)


class Lag:
    """How old each sample is on arriving, from how far the plant's clock has fallen behind the host's.

    The promptest recent sample counts as new. `read_waits` says whether a read waits for the device's clock.
    """

    def __init__(self, rate_hz: float, read_waits: bool) -> None:
        self._period_ns, self._read_waits = 1e9 / rate_hz, read_waits
        self._last: tuple[float, int] | None = None
        self._lag_ns = 0.0

    def of(self, time_s: float, asked_ns: int, arrived_ns: int) -> float:
        """In nanoseconds."""
        read_ns = arrived_ns - asked_ns
        if self._last:
            device_ns, host_ns = (time_s - self._last[0]) * 1e9, arrived_ns - self._last[1]
            drift_ns = _CLOCK_DRIFT * device_ns
            # If the very next sample lay ready, the host is the slow one, and not the device's clock.
            if self._read_waits and read_ns < drift_ns and device_ns < 1.5 * self._period_ns:
                drift_ns = read_ns
            self._lag_ns = max(0.0, self._lag_ns + host_ns - device_ns - drift_ns)
        self._last = time_s, arrived_ns
        # A read on demand may have measured at its very start.
        return self._lag_ns if self._read_waits else max(self._lag_ns, read_ns)


LONGEST_BEHIND = 20  # times safety.max_age_s
NOT_DUE = -(2**62)  # in place of a slot
_MOST_EARLY = 0.75  # of a tick. It is above a half, so that jitter at a slot's edge costs no samples.


def slot_from(time_s: float, rate_hz: float) -> int:
    """The first slot at or after this time, but for rounding."""
    return math.ceil(time_s * rate_hz - 1e-6)


class Slots:
    """Its methods are given the count of ticks so far, by which they tell whether one has come in between."""

    def __init__(self, config: Config, rate_hz: float) -> None:
        duration_s = config.loop.duration_s
        self.count = None if isinstance(duration_s, str) else max(1, round(duration_s * rate_hz))
        self.max_age_s = config.max_age_s
        self.missed = self.too_old = 0
        self._rate_hz, self._max_missed = rate_hz, config.max_missed
        self._missed_at_tick = self._behind_at_tick = -1
        self._in_a_row, self._behind_s, self._last_old_s = 0, 0.0, -math.inf
        self._last_time_s = -math.inf

    def of(self, time_s: float, expected: int) -> int:
        """A sample's slot, by the device's clock. If that gains on the ticks, now and then a sample is NOT_DUE."""
        place, last_time_s, self._last_time_s = time_s * self._rate_hz, self._last_time_s, time_s
        slot = round(place)
        if slot == expected - 1 and (time_s - last_time_s) * self._rate_hz > 0.5:
            return expected if expected - place <= _MOST_EARLY else NOT_DUE
        return slot

    def miss(self, count: int, ticks: int) -> None:
        if count < 0:
            raise Tripped("the plant's clock stood still or ran backwards. Was the device restarted?")
        self.missed += count
        self._in_a_row = count + (self._in_a_row if ticks == self._missed_at_tick else 0)
        self._missed_at_tick = ticks
        if self._in_a_row > self._max_missed:
            why = ", as the samples were older than safety.max_age_s" if ticks == self._behind_at_tick else ""
            raise Tripped(
                f"{self._in_a_row} slots in a row were missed ({self._in_a_row / self._rate_hz:.3g} s){why}, and "
                f"safety.max_missed is {self._max_missed}. Close other programs, keep the computer awake, or lower "
                "loop.rate_hz."
            )

    def pass_over(self, age_s: float, now_s: float, ticks: int) -> None:
        """A sample that came too old."""
        try:
            self._fall_behind(age_s, now_s, ticks, ticks)
        finally:
            self.miss(1, ticks)

    def withhold(self, age_s: float, now_s: float, ticks: int) -> None:
        """A tick, already counted, whose sample grew too old while the law ran."""
        self._fall_behind(age_s, now_s, ticks - 1, ticks)

    def _fall_behind(self, age_s: float, now_s: float, ticks_before: int, ticks: int) -> None:
        self.too_old += 1
        # One long stall counts as a short one: the loop is behind only if it runs and still does not catch up.
        passed_s = min(now_s - self._last_old_s, self.max_age_s)
        self._behind_s = self._behind_s + passed_s if ticks_before == self._behind_at_tick else 0.0
        self._behind_at_tick, self._last_old_s = ticks, now_s
        if self._behind_s >= LONGEST_BEHIND * self.max_age_s:
            raise Tripped(
                f"the loop stays behind the ring: its samples are {age_s:.3g} s old, and safety.max_age_s is "
                f"{self.max_age_s:g}. Lower loop.rate_hz, make the law faster, or raise that limit if your ring can "
                "take the delay."
            )


_REFUSALS = (OSError, ValueError, AttributeError, psutil.Error)


@contextmanager
def favoured(loop: Loop, writer_pid: int, warn: Callable[[str], None]) -> Iterator[None]:
    """Pin and raise the calling thread (on Windows, its process) as the config asks, and undo it afterwards."""
    with ExitStack() as undo:
        if loop.cpu is not None:
            try:
                _pin(loop.cpu, writer_pid, undo)
            except _REFUSALS as error:
                warn(f"loop.cpu: the system refused CPU {loop.cpu} ({error}); running unpinned.")
        if loop.priority != "normal":
            try:
                _raise_priority(loop.priority, undo)
            except _REFUSALS as error:
                warn(f"loop.priority: the system refused {loop.priority!r} ({error}); running as usual.")
        if loop.pacing != "simulated":
            gc.freeze()  # A collection then looks only at what the run itself made.
            undo.callback(gc.unfreeze)
        yield


def _pin(cpu: int, writer_pid: int, undo: ExitStack) -> None:
    if sys.platform == "linux":
        before = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {cpu})
        undo.callback(os.sched_setaffinity, 0, before)
    elif sys.platform == "darwin":
        raise OSError("macOS cannot pin a process")
    else:
        process = psutil.Process()
        before = process.cpu_affinity()
        process.cpu_affinity([cpu])
        undo.callback(process.cpu_affinity, before)
    if sys.platform != "darwin":
        with suppress(psutil.Error):
            psutil.Process(writer_pid).cpu_affinity([other for other in before if other != cpu] or [cpu])


def _raise_priority(priority: str, undo: ExitStack) -> None:
    if sys.platform == "win32":
        process = psutil.Process()
        before = process.nice()
        wanted = psutil.HIGH_PRIORITY_CLASS if priority == "high" else psutil.REALTIME_PRIORITY_CLASS
        process.nice(wanted)
        undo.callback(process.nice, before)
        if process.nice() != wanted:
            raise OSError("it needs an administrator")
    elif priority == "high":
        before = os.getpriority(os.PRIO_PROCESS, 0)
        os.setpriority(os.PRIO_PROCESS, 0, -10)
        undo.callback(os.setpriority, os.PRIO_PROCESS, 0, before)
    elif sys.platform == "darwin":
        raise OSError("macOS has no such priority")
    else:
        policy, parameters = os.sched_getscheduler(0), os.sched_getparam(0)
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))
        undo.callback(os.sched_setscheduler, 0, policy, parameters)
