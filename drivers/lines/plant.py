"""The host's end: a line of numbers in for each sample, and a line of gains or drives out.

In lockstep each sample gets exactly one line, so outputs are repeated for a sample that makes no tick. Where it is
not clear whether the device waits, as after a garbled line, it is *prompted* with a line. Should that be one too many,
the device sends a sample unasked, and leaving one sample unanswered puts both in step again.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from time import perf_counter, sleep

import numpy as np

from tweezer_hil._support.arrays import Floats
from tweezer_hil.errors import PlantError
from tweezer_hil.plant import OscillatorPlant, PlantInfo, Sample

from .clock import LineClock
from .port import SerialPort, TcpPort, open_port
from .settings import LinesSettings
from .text import LineCodec

_TIMEOUT_S, _LOCKSTEP_TIMEOUT_S, _TIMEOUT_TICKS = 2.0, 10.0, 5
_FIRST_SAMPLE_S = 5.0  # the least that a device gets to start
_BOOT_S = 3.0  # An Arduino that hears a byte this soon after its reset may stay in its bootloader.
# The silence after which a device is taken to wait: once it has sent a damaged line, or anything else, or nothing yet.
_AFTER_DAMAGE_S, _AFTER_TEXT_S = 0.05, 0.5
_SLOWEST_STEPS, _STEPS_TIMED = 4, 16  # That silence is also so many times the slowest of its last steps.
_CHECKED_AFTER = (0, 1, 20)  # how many answers after a prompt the host waits for a sample that comes unasked
_MOST_DAMAGED_IN_LOCKSTEP, _MOST_DAMAGED_AT_FIRST = 30, 200  # lines in a row, after which waiting on is of no use
_LEAST_TRIES = 5  # for a usable sample, so that a stall of the host does not pass for a fault of the device
_STALL_S, _STALL_TICKS = 0.1, 2  # What has lain unread for longer than both together is of unknown age.
_BACKLOG_S, _BACKLOG_ROUNDS = 0.02, 10  # A backlog may come in pieces.
_LEAST_GAP = 0.51  # ticks, between two samples
_UNSENT_LINES = 2
_ONLY_THE_DEVICE = "Only the device can make its outputs safe now, by a watchdog of its own."


class LinesPlant(OscillatorPlant):
    settings_model = LinesSettings
    pacings = ("device", "realtime")
    holds_outputs = True
    _port: TcpPort | SerialPort | None = None

    def _open(self) -> PlantInfo:
        config = self.config
        self._settings: LinesSettings = config.plant.settings
        settings, n = self._settings, config.ring.n
        self._period_s = 1 / config.loop.rate_hz
        usual_s = _LOCKSTEP_TIMEOUT_S if settings.lockstep else _TIMEOUT_S
        self._timeout_s = settings.timeout_s or max(usual_s, _TIMEOUT_TICKS * self._period_s)
        layout = f"x1 to x{n}" if config.x_alone else f"x1, y1, x2, y2 and so on to y{n}"
        layout = f"the time, then {layout}" if settings.time_column else layout
        self._codec = LineCodec(config.channels + settings.time_column, layout)
        self._clock = LineClock(config.loop.rate_hz, self.warn)
        self._sample = Sample(-math.inf, np.zeros((2, n)))
        self._safe = config.plant_park
        self._held: Sequence[float] = self._safe
        self._steps_s: deque[float] = deque([0.0], maxlen=_STEPS_TIMED)  # from each answer to the next sample
        self._lines_sent, self._line_bytes, self._prompted_at = 0, 0, -math.inf
        self._owes_answer = self._parked = self._torn = self._silent = self._told_of_queue = False
        self._time_at_zero_s: float | None = None
        self._looked_at = self._sent_at = perf_counter()
        self._stalled = not settings.lockstep  # The first lines may be of any age.

        self._port = open_port(settings, self.warn)
        try:
            self._await_the_first_sample()
        except PlantError:
            with suppress(PlantError):  # An earlier program may have left it driving.
                self._send(self._safe)
            raise
        self._codec.damaged, self._damage_told = 0, 0
        details = {"port": settings.port, "fixed_rate": "yes"} | ({"simulated": "yes"} if settings.simulated else {})
        return PlantInfo(rate_hz=config.loop.rate_hz, details=details, lockstep=settings.ring_waits)

    @property
    def _device(self) -> TcpPort | SerialPort:
        assert self._port
        return self._port

    def _await_the_first_sample(self) -> None:
        """It is not used, since the port may have been opened in the middle of its line."""
        boot_s = _BOOT_S if self._device.may_reset else 0.0
        self._booted_at = perf_counter() + boot_s
        patience_s = self._settings.timeout_s or max(self._timeout_s, _FIRST_SAMPLE_S)
        # The device may begin by waiting for a line, or its first was lost when the port was opened.
        self._await_rows(boot_s + patience_s, prompt_at=self._booted_at + min(_AFTER_TEXT_S, patience_s / 2))

    def _await_rows(self, patience_s: float, prompt_at: float | None = None) -> list[list[float]]:
        """One sample or more. `prompt_at` is given for a connection's first."""
        codec, lockstep, is_first = self._codec, self._settings.lockstep, prompt_at is not None
        most_damaged = _MOST_DAMAGED_IN_LOCKSTEP if lockstep else _MOST_DAMAGED_AT_FIRST if is_first else math.inf
        began_at, damaged = perf_counter(), codec.damaged
        while True:
            asked_at = perf_counter()  # The silence is judged by this, in case the host stalls.
            data = self._receive()
            if rows := codec.feed(data):
                self._silent = False
                return self._with_those_unasked(rows, max(began_at, self._sent_at)) if lockstep else rows
            if asked_at > began_at + patience_s or codec.damaged_in_a_row > most_damaged:
                self._silent = True
                raise PlantError(self._why_no_sample(patience_s, is_first))
            if data and lockstep:
                quiet_s = _AFTER_DAMAGE_S if codec.damaged > damaged else _AFTER_TEXT_S
                prompt_at = max(perf_counter() + self._at_its_pace(quiet_s), self._booted_at)
            elif prompt_at and asked_at > prompt_at:
                self._send(self._held)
                self._prompted_at, prompt_at, damaged = self._lines_sent, None, codec.damaged

    def _receive(self) -> bytes:
        data, before, self._looked_at = self._device.read(), self._looked_at, perf_counter()
        if self._looked_at - before > _STALL_S + _STALL_TICKS * self._period_s and not self._settings.ring_waits:
            self._stalled = True
        return data

    def _with_those_unasked(self, rows: list[list[float]], awaited_since: float) -> list[list[float]]:
        """In lockstep: these rows, and soon after a prompt any that follow unasked. Only the last is to be answered."""
        self._steps_s.append(perf_counter() - awaited_since)
        if self._lines_sent - self._prompted_at in _CHECKED_AFTER:
            deadline = perf_counter() + min(self._at_its_pace(_AFTER_DAMAGE_S), self._timeout_s)
            while perf_counter() < deadline:
                rows += self._codec.feed(self._receive())
        self._owes_answer = True
        return rows

    def _at_its_pace(self, least_s: float) -> float:
        return max(least_s, min(_SLOWEST_STEPS * max(self._steps_s), self._timeout_s / _SLOWEST_STEPS))

    def _why_no_sample(self, patience_s: float, is_first: bool) -> str:
        name = self._device.name
        if complaint := self._codec.complaint():
            return f"no sample comes from {name}: {complaint}"
        remedy = "Check that the device runs, or raise plant.lines.timeout_s."
        if self._settings.lockstep:
            remedy += " Its program has to flush each line."
        elif not is_first and self._lines_sent <= _TIMEOUT_TICKS:
            remedy += " If it waits for an answer to each sample, set plant.lines.lockstep = true."
        outcome = "" if is_first else f" If it no longer reads, the line that parks it is lost. {_ONLY_THE_DEVICE}"
        return f"no sample came from {name} for {patience_s:g} s. {remedy}{outcome}"

    def _read(self, due_s: float) -> Sample:
        time_s, row = self._next_from(self._earliest_s(due_s))
        if self._time_at_zero_s is None:
            self._time_at_zero_s = time_s - due_s
        if self._codec.damaged > 10 * self._damage_told:  # Ever more rarely, so as not to flood the terminal.
            self._damage_told = self._codec.damaged
            self.warn(f"{self._damage_told:,} line(s) of the device were left out. Last, {self._codec.last_damage}")
        sample, values = self._sample, row[self._settings.time_column :]
        sample.time_s = time_s
        if self.config.x_alone:
            sample.state[0] = values
        else:
            sample.state[0], sample.state[1] = values[::2], values[1::2]
        return sample

    def _next_from(self, earliest_s: float) -> tuple[float, list[float]]:
        """The time and the row of a fresh sample."""
        deadline, tries = perf_counter() + self._timeout_s, 0
        while tries < _LEAST_TRIES or perf_counter() < deadline:
            tries += 1
            if self._owes_answer:
                self._send(self._held)
            damaged, rows = self._codec.damaged, self._await_rows(self._timeout_s)
            if self._stalled:
                self._drop_the_backlog()
                self._codec.damaged = damaged  # A line that a full buffer cut is no fault of the device.
            elif (newest := self._newest(rows))[0] >= earliest_s:
                return newest
        raise PlantError(
            f"{self._device.name} sends samples, but for {self._timeout_s:g} s none was both fresh and a tick later "
            "than the last. Check that it sends at loop.rate_hz, and that any time column is in seconds."
        )

    def _earliest_s(self, due_s: float) -> float:
        """Of the next tick's sample. A faster device is thinned out, and a simulator advanced to `due_s`."""
        half_a_line_s, earliest_s = self._clock.interval_s / 2, self._sample.time_s + _LEAST_GAP * self._period_s
        if self.config.loop.pacing == "device":
            return max(earliest_s, self._sample.time_s + self._period_s - half_a_line_s)
        if self._settings.ring_waits and self._time_at_zero_s is not None:
            return max(earliest_s, self._time_at_zero_s + due_s - min(half_a_line_s, self._period_s / 2))
        return earliest_s

    def _newest(self, rows: list[list[float]]) -> tuple[float, list[float]]:
        """The time and the row of the last whose time can be believed. If there is none, the time is -inf."""
        # A simulator takes one step for each line that it gets.
        now_s = self._lines_sent * self._period_s if self._settings.ring_waits else perf_counter()
        newest = -math.inf, rows[-1]
        for row in rows:
            if (time_s := self._clock.time_of(row[0], now_s) if self._settings.time_column else now_s) is not None:
                self._clock.count(time_s)
                newest = time_s, row
        return newest

    def _drop_the_backlog(self) -> None:
        """Until lines come no faster than they are made. Full buffers hold the oldest samples, and not the newest."""
        self._clock.note_gap()
        if self._settings.lockstep:
            self._held = self._safe  # Old outputs must not undo what the device's watchdog did.
        else:
            for _ in range(_BACKLOG_ROUNDS):
                sleep(_BACKLOG_S)
                if len(self._codec.feed(self._device.read(wait=False))) <= 2 * (_BACKLOG_S / self._period_s + 1):
                    break
            self._codec.drop_the_line_begun()
        self._looked_at, self._stalled = perf_counter(), False

    def _write(self, *values: float) -> None:
        self._hold(values)

    def _drive(self, values: Floats) -> None:
        self._hold(values.tolist())

    def _hold(self, values: Sequence[float]) -> None:
        self._held = values
        if self._settings.lockstep:
            if self._owes_answer:  # Otherwise they answer the next sample.
                self._send(values)
        elif self._device.unsent() <= _UNSENT_LINES * self._line_bytes:
            self._send(values)
        elif not self._told_of_queue:
            self._told_of_queue = True
            self.warn("the port is too slow for the outputs, so some are left out. Raise the baud rate at both ends.")

    def _send(self, values: Sequence[float]) -> None:
        line = self._codec.line_of(values)
        lead, self._torn = b"\n" if self._torn else b"", True  # A write that failed may have left half a line.
        self._device.write(lead + line)
        self._torn = self._owes_answer = False
        self._parked, self._line_bytes = values is self._safe, len(line)
        self._lines_sent, self._sent_at = self._lines_sent + 1, perf_counter()

    def _park(self) -> None:
        self._held, self._time_at_zero_s = self._safe, None
        try:
            if self._settings.lockstep and not self._owes_answer:
                if self._parked:
                    return
                if not self._silent:  # A device that is late finds the line waiting.
                    with suppress(PlantError):
                        self._await_rows(min(self._timeout_s, _TIMEOUT_S))
            try:  # Writing to a closed connection succeeds once, but reading does not.
                self._codec.feed(self._device.read(wait=False))
            finally:
                if not self._owes_answer:  # In lockstep the sample that this answers is then still to come.
                    self._prompted_at = self._lines_sent + 1
                self._send(self._held)
        except PlantError as error:
            raise PlantError(f"{error} {_ONLY_THE_DEVICE}") from None

    def _park_after_crash(self, details: Mapping[str, str | float]) -> None:
        try:
            self.connect()
        except PlantError as error:
            raise PlantError(f"{error} {_ONLY_THE_DEVICE}") from None

    def _close(self) -> None:
        if port := self._port:
            self._port = None
            port.close()
