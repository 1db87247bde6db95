"""The loop itself. It does no I/O but the plant's, prints nothing, and waits for no reader unless time is simulated."""

import math
import time
from collections import deque
from collections.abc import Sequence
from time import perf_counter_ns

import numpy as np

from .._support.arrays import Floats
from ..config.sections import Kick
from ..control.controller import Command, Controller
from ..control.law_settings import UserLaws
from ..control.laws import registers_in
from ..control.registers import Mode
from ..coupling import Lesson
from ..coupling.interface import Inputs
from ..plant import OscillatorPlant, Sample, sender_for
from ..recording.push import Thinner, push
from ..recording.recorder import Recorder
from .pacing import NOT_DUE, Lag, Slots, WallClock, slot_from

SCHEDULED_STOP = "the schedule said stop"
_CHECK_RECORDER_NS = 50_000_000
_FULL_BUFFER_S = 0.002  # that simulated time then waits
_NO_EXTRAS = np.zeros(0)
_NEVER = 2**62


class Inbox:
    """What other threads and signal handlers ask of the loop. Neither side takes a lock."""

    def __init__(self) -> None:
        self.commands: deque[Command] = deque()
        self.stop_reason = ""

    def stop(self, reason: str) -> None:
        self.stop_reason = self.stop_reason or reason

    def take_from(self, recorder: Recorder, laws: UserLaws, tick: int) -> None:
        """A command that came to the writer process, over MQTT or from the page."""
        if not (waiting := recorder.waiting_command()):
            return
        asked, settings = waiting
        params = {key: value for key, value in zip(laws.recorded, settings, strict=False) if not math.isnan(value)}
        if accepted := not params or laws.accepts(params):
            values = asked.ks, asked.ka, asked.target, asked.rescue, asked.strength
            ks, ka, target, rescue, strength = (None if math.isnan(value) else value for value in values)
            kick = None if math.isnan(asked.kick_node) else Kick(node=int(asked.kick_node), turns=asked.kick_turns)
            self.commands.append(Command(ks, ka, target, None, rescue, params, strength, kick))
            if asked.stop:
                self.stop("a stop command")
        recorder.answer(tick, refused=not accepted)


class Orders:
    """The changes that a controller is given between ticks. In the `schedule`, None for a command stops the run.

    A row has room for one kick, so kicks that come together begin in ticks that follow each other.
    """

    def __init__(
        self, controller: Controller, inbox: Inbox, schedule: Sequence[tuple[float, Command | None]], rate_hz: float
    ) -> None:
        self._controller, self._inbox = controller, inbox
        self._schedule = deque((slot_from(at_s, rate_hz), command) for at_s, command in schedule)
        self._kicks: deque[Kick] = deque()

    def obey(self, slot: int) -> int:
        """Those that are due or waiting. Returns the slot at which the next is due."""
        while self._schedule and self._schedule[0][0] <= slot:
            if (command := self._schedule.popleft()[1]) is None:
                self._inbox.stop(SCHEDULED_STOP)
            else:
                self._give(command)
        while self._inbox.commands:
            self._give(self._inbox.commands.popleft())
        if self._kicks:
            self._controller.change(Command(kick=self._kicks.popleft()))
        if self._kicks:
            return slot + 1
        return self._schedule[0][0] if self._schedule else _NEVER

    def _give(self, command: Command) -> None:
        if command.kick:
            self._kicks.append(command.kick)
        self._controller.change(command._replace(kick=None))


class Ticker:
    """Gives a plant's samples to a controller or a lesson, and its outputs to the plant.

    Without `orders`, commands stay in the inbox. `start_s` is where the first slot lies on the clock of a plant that
    has already been read. The writer process's commands are checked against the run's `laws`, and not taken without.
    `inputs` are the coupling's, for a run that keeps only some rows.
    """

    def __init__(
        self, plant: OscillatorPlant, source: Controller | Lesson, inbox: Inbox, orders: Orders | None = None,
        start_s: float = 0.0, laws: UserLaws | None = None, inputs: Inputs | None = None,
    ) -> None:  # fmt: skip
        config, info = source.config, plant.info
        self._plant, self._inbox, self._orders, self._start_s = plant, inbox, orders, start_s
        self._laws = laws
        self._tick, self._outputs, self._memory = source.tick, source.outputs, source.memory.array
        self._send, self._shape = sender_for(plant, limited=True), (2, config.ring.n)
        thinned = config.record.every > 1
        self._push = Thinner(source, info, inputs).push if thinned else push
        realtime = config.loop.pacing == "realtime"
        self._wall = WallClock(info.rate_hz, config.loop.spin_s, lambda: inbox.stop_reason) if realtime else None
        self._simulated = not realtime and "simulated" in plant.pacings
        self.in_real_time = realtime or not (self._simulated or info.lockstep)
        self.slots, self.ticks = Slots(config, info.rate_hz), 0
        self._last_arrival_ns = self._next_check_ns = 0

    @property
    def end_s(self) -> float:
        """After a lesson, where the plant's next slot lies: its last sample was read, but made no tick."""
        return (self.ticks + self.slots.missed + 1) / self._plant.info.rate_hz

    def run(self, recorder: Recorder | None) -> bool:
        """Tick until the end (True) or until stopped (False). A fault raises; after a rejoin, call it again."""
        inbox, orders, slots, wall, start_s = self._inbox, self._orders, self.slots, self._wall, self._start_s
        rate_hz, on_device = self._plant.info.rate_hz, self._plant.config.loop.pacing == "device"
        max_age_ns, lag = slots.max_age_s * 1e9, Lag(rate_hz, on_device) if self.in_real_time else None
        read, serve, commands = self._plant.read, self._serve, inbox.commands  # Every look-up counts at 20 kHz.
        end, expected, origin_s = slots.count or _NEVER, self.ticks + slots.missed, None
        late = next_order = 0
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
            time_s, self._last_arrival_ns = sample.time_s - origin_s, arrived
            age = lag.of(time_s, started, arrived) if lag else (slot / rate_hz - time_s) * 1e9
            if on_device:
                slot, late = slots.of(time_s, expected), int(age) if lag else 0
                if slot == NOT_DUE:
                    continue
            if slot != expected or slot >= end:
                slots.miss(min(slot, end) - expected, self.ticks)
                if slot >= end:
                    break
            expected = slot + 1
            if age > max_age_ns:
                slots.pass_over(age / 1e9, arrived / 1e9 if lag else slot / rate_hz, self.ticks)
                continue
            if (commands or slot >= next_order) and orders:
                next_order = orders.obey(slot)
                if inbox.stop_reason:
                    return False
            if serve(recorder, sample, slot, time_s, late, started, arrived, max_age_ns - age if lag else math.inf):
                break
        return True

    def _serve(
        self, recorder: Recorder | None, sample: Sample, slot: int, time_s: float, late_ns: int, started: int,
        arrived: int, fresh_for_ns: float,
    ) -> bool:  # fmt: skip
        """Compute, write and record one tick. True in place of that, if a lesson has finished."""
        state, extras, read_ns = sample.state, _NO_EXTRAS if sample.extras is None else sample.extras, arrived - started
        try:
            if self._tick(state, time_s):
                return True
            computed = perf_counter_ns()
            if in_time := computed - arrived <= fresh_for_ns:
                self._send(self._outputs)
        except Exception:
            if state.shape == self._shape:  # The sample that ended the run is the one that its owner wants to see.
                self._record_unwritten(recorder, extras, state, slot, time_s, late_ns, read_ns, 0)
            raise
        written, tick, compute_ns = perf_counter_ns(), self.ticks, computed - arrived
        if in_time:
            self.ticks = tick + 1
            while recorder and not self._push(
                recorder.memory, self._memory, extras, state, tick, slot, time_s,
                late_ns, read_ns, compute_ns, written - computed,
            ) and not self.in_real_time:  # fmt: skip
                recorder.check()
                time.sleep(_FULL_BUFFER_S)
        else:
            self._record_unwritten(recorder, extras, state, slot, time_s, late_ns, read_ns, compute_ns)
            self.slots.withhold(self.slots.max_age_s + (compute_ns - fresh_for_ns) / 1e9, computed / 1e9, self.ticks)
        if written > self._next_check_ns and recorder:
            self._heed(recorder)
            self._next_check_ns = written + _CHECK_RECORDER_NS
        return False

    def _first_slot(self, slot: int, expected: int, arrived_ns: int, end: int) -> tuple[int, int]:
        """That of a connection's first sample, and the one now expected. After a rejoin the host's clock tells it."""
        if not self._last_arrival_ns:
            return slot, expected
        if not self._wall:
            slot += max(0, round((arrived_ns - self._last_arrival_ns) / 1e9 * self._plant.info.rate_hz) - 1)
        self.slots.missed += min(slot, end) - expected
        return slot, min(slot, end)

    def _record_unwritten(
        self, recorder: Recorder | None, extras: Floats, state: Floats, slot: int, time_s: float, late_ns: int,
        read_ns: int, compute_ns: int,
    ) -> None:  # fmt: skip
        if recorder:
            memory = self._memory.copy()
            registers_in(memory).mode = Mode.UNWRITTEN
            self._push(
                recorder.memory, memory, extras, state, self.ticks, slot, time_s, late_ns, read_ns, compute_ns, 0
            )
        self.ticks += 1

    def _heed(self, recorder: Recorder) -> None:
        if recorder.console_is_closing:  # Windows may have ended the writer process since, which is then no fault.
            self._inbox.stop("the console was closed")
            return
        recorder.check()
        if self._laws:
            self._inbox.take_from(recorder, self._laws, self.ticks)
