"""The host's end: a board's samples in, and gains or drives out."""

import math
import time
from contextlib import suppress

import numpy as np

from tweezer_hil._support.arrays import Floats
from tweezer_hil.config import Config
from tweezer_hil.errors import PlantError
from tweezer_hil.frontend.volts import FrontEnd, by_axis
from tweezer_hil.plant import OscillatorPlant, PlantInfo, Sample

from . import handshake, protocol
from .link import Link
from .protocol import ACK, DRIVES, GAINS, HEAD, HELLO, PARK, PAYLOADS, POLL, SAMPLE, START, DriveSchedule
from .settings import SerialSettings

_CLOCK_DRIFT = 0.01  # a board's ceramic resonator may be this far from the host's clock
_PROMPT_S, _STARTS = 0.1, 3  # a first sample that takes longer is of unknown age, so the board is started again
_MANY_BUNCHES, _MANY_STALE = 10, 100
_LEAST_GAP_PERIODS = 10  # at a restart
_COUNTERS = ("lost_samples", "stale_samples", "lost_gains", "watchdog_trips", "reboots")
_EXTRAS = {"acked_tick": "1", "acked_ago_s": "s"} | dict.fromkeys(_COUNTERS, "1")
_ACKED_TICK, _ACKED_AGO, _LOST, _STALE, _LOST_GAINS, _TRIPS, _REBOOTS, _LATE = range(8)
_pack_gains, _unpack_sample = PAYLOADS[GAINS].pack, PAYLOADS[SAMPLE].unpack_from


class SerialPlant(OscillatorPlant):
    settings_model = SerialSettings
    pacings = ("device",)
    _link: Link

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        # These go on when the same plant connects again.
        self._extras = _EXTRAS | ({"late_drives": "1"} if config.host_coupled else {})
        self._sample = Sample(0.0, np.zeros((2, config.ring.n)), np.zeros(len(self._extras)))
        self._counts = np.asarray(self._sample.extras).data
        self._ticks = self._samples = self._bunches = self._time_us = self._trips_told = 0
        self._said: set[str] = set()

    def _open(self) -> PlantInfo:
        from .convert import to_state  # Late, so that checking a config compiles nothing.

        self._settings: SerialSettings = self.config.plant.settings
        settings, n = self._settings, self.config.ring.n
        self._front, self._to_state = FrontEnd(self.config), to_state
        channels = by_axis(settings.input_channels(self.config.channels), n)
        self._scanned = int(channels.max()) + 1
        self._frame_bytes = protocol.sample_bytes(self._scanned)
        self._period_us = round(1e6 / self.config.loop.rate_hz)
        self._sampling = self._prompted = self._restarted = self._silent = False
        self._unanswered = 0
        self._schedule = DriveSchedule(settings.lead_ticks, self._period_us) if settings.lead_ticks else None
        self._last: tuple[int, int, int, int] | None = None
        self._taken_at = math.inf  # when the last sample was measured, by the host's clock

        self._link = Link(settings.port, settings.baud, self._warn_once)
        self._meet_the_board()
        return self._describe(channels)

    def _meet_the_board(self) -> None:
        """Refuse one that cannot serve the config, and work out its parking codes."""
        settings = self._settings
        handshake.await_sketch(self._link, handshake.BOOT_S)
        self._board = board = handshake.greet(self._link, self._scanned, self._note_revival)
        if board.simulated:
            self._warn_once(f"the board on {settings.port} is a simulated device ({board.name}), not a real circuit.")
        handshake.refuse_the_other_kind(board, self.config.host_coupled)
        handshake.refuse_what_cannot_work(board, settings, self._scanned, self._period_us)
        self._park_codes = settings.dac_codes(self._front.park_v, board.dac_bits, board.codes_at_boot)
        if tuple(self._park_codes) != board.codes_at_boot:
            self._warn_once(
                "after a reset this board's outputs go to other volts than this config parks at. Flash the sketch that "
                "`tweezer firmware DIR --config CONFIG` writes."
            )

    def _describe(self, channels: Floats) -> PlantInfo:
        """Also how a sample's codes become model units."""
        settings, board, n = self._settings, self._board, self.config.ring.n
        low, high = settings.input_range_v
        step_v = (high - low) / (1 << board.adc_bits)
        self._places = (protocol.SAMPLE_CODES_AT + 2 * channels).astype(np.int64)
        self._line = np.array([low - self._front.input_offset, np.full((2, n), step_v)]) / self._front.input_scale
        return PlantInfo(
            rate_hz=1e6 / self._period_us,
            skew_s=channels * board.scan_us / 1e6 / self._scanned,
            rails=self._front.rails(low + step_v / 2, high - 1.5 * step_v),
            gain_range=self._front.gain_range,
            extras=self._extras,
            lockstep=board.lockstep,
            details={
                "board": board.name,
                "port": settings.port,
                "protocol": board.version,
                "adc_bits": board.adc_bits,
                "dac_bits": board.dac_bits,
                "scan_time_s": board.scan_us / 1e6,
                "highest_rate_hz": 1_000_000 // board.least_period_us,
            },
        )

    def _warn_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.warn(text)

    def _note_revival(self) -> None:
        self.warn(
            f"the board on {self._link.name} gave no answer until it had restarted. It was probably in its bootloader."
        )

    def _start(self) -> None:
        # A board that restarted unseen has forgotten what to scan and where to park.
        handshake.greet(self._link, self._scanned, self._note_revival)
        self._park()
        request = PAYLOADS[START].pack(self._period_us, round(1000 * self._settings.watchdog_s))
        self._started_at = time.perf_counter()
        if handshake.ask(self._link, START, request, ACK) != b"\0":
            raise PlantError(f"the board on {self._link.name} did not start sampling. Reset it and try again.")
        self._sampling, self._prompted, self._last = True, False, None

    def _read(self, due_s: float) -> Sample:
        since, starts, behind = time.perf_counter(), 0, False
        while True:
            if not self._sampling:  # Started only now, so that no backlog builds up while the run is prepared.
                self._start()
                since, starts = time.perf_counter(), starts + 1
            if (
                self._board.lockstep and not self._prompted
            ):  # A real board needs none, and its bootloader would stay for it.
                self._link.send(POLL)
                self._prompted = True
            overdue = time.perf_counter() - since > self._settings.timeout_s  # Judged first, in case the host stalls.
            messages = self._link.receive(self._frame_bytes)
            now = time.perf_counter()
            samples = [m for m in messages if m[0] == SAMPLE and len(m) == self._frame_bytes - 6]
            if len(samples) < len(messages) and any(m.startswith(handshake.BEACON) for m in messages):
                self._note_restart()
            elif samples and not self._last and starts < _STARTS and self._began_late(now):
                self._sampling = False
            elif samples:
                self._prompted = False
                self._take(samples[-1], len(samples), now)
                if not self._outlived(now):
                    return self._sample
                self._counts[_STALE] += 1  # A backlog may come in pieces, and this was not the last.
                if not behind:
                    since, behind = now, True
                elif overdue:
                    raise PlantError(
                        f"for {self._settings.timeout_s:g} s every sample from {self._link.name} was older than "
                        "plant.serial.watchdog_s. Close other programs, or lower loop.rate_hz."
                    )
            elif overdue:
                self._await_restart(since)

    def _began_late(self, now: float) -> bool:
        return not self._board.lockstep and now - self._started_at > _PROMPT_S + 2 * self._period_us / 1e6

    def _outlived(self, now: float) -> bool:
        """Whether the watchdog has had time to park since the last sample, whose gains must not undo that."""
        return now - self._taken_at > self._settings.watchdog_s and not self._board.lockstep

    def _take(self, message: bytes, arrived: int, now: float) -> None:
        sequence, counts = message[1] | message[2] << 8, self._counts
        clock_us, tick, applied_us, parked, trips, lost_gains = _unpack_sample(message, HEAD.size)
        none_unseen = bool(self._last and (sequence - self._last[0]) & 0xFFFF == 1)
        if self._last:  # Each of the board's counters wraps, so only their steps count.
            last_sequence, last_clock_us, last_trips, last_lost_gains = self._last
            step_us = (clock_us - last_clock_us) & 0xFFFFFFFF
            self._time_us += step_us
            self._taken_at = min(now, self._taken_at + step_us * (1 + _CLOCK_DRIFT) / 1e6)
            counts[_LOST] += (sequence - last_sequence - arrived) & 0xFFFF
            counts[_LOST_GAINS] += (lost_gains - last_lost_gains) & 0xFFFF
            if arrived > 1:
                self._note_bunch(arrived)
            if trips != last_trips:
                counts[_TRIPS] += (trips - last_trips) & 0xFF
                if counts[_TRIPS] >= 2 * self._trips_told:  # Ever more rarely, so as not to flood the terminal.
                    self._tell_trips()
        else:
            if self._restarted:
                self._bridge_restart(now)
            self._taken_at = now
        self._last = sequence, clock_us, trips, lost_gains
        self._samples += 1

        acked = -1 if parked else self._ticks - ((self._ticks - tick) & 0xFFFF)
        if acked > counts[_ACKED_TICK] or self.status != "armed":
            self._unanswered = 0
        elif self._unanswered * self._period_us > 1e6 * self._settings.timeout_s:
            raise PlantError(f"the board on {self._link.name} sends samples but takes no gains. Check the line to it.")
        if self._schedule:
            counts[_LATE] += self._schedule.count_late(int(counts[_ACKED_TICK]), acked, applied_us, none_unseen)
            if self._schedule.often_late:
                self._warn_once("many drives reach the board too late. Close other programs, or raise lead_ticks.")
        counts[_ACKED_TICK] = acked
        counts[_ACKED_AGO] = ((clock_us - applied_us) & 0xFFFFFFFF) / 1e6
        self._sample.time_s = self._time_us / 1e6
        self._to_state(message, self._places, self._line, self._sample.state)

    def _note_bunch(self, arrived: int) -> None:
        self._counts[_STALE] += arrived - 1
        self._bunches += 1
        if self._bunches > max(_MANY_BUNCHES, self._samples / 2) and self._counts[_STALE] > _MANY_STALE:
            self._warn_once(
                "most samples arrive in bunches, and only the newest of each is used. Lower the adapter's latency "
                "timer to 1 ms, or lower loop.rate_hz."
            )

    def _tell_trips(self) -> None:
        self._trips_told = trips = int(self._counts[_TRIPS])
        self.warn(f"the board's watchdog has parked the outputs {trips} time(s), because the host fell silent.")

    def _await_restart(self, since: float) -> None:
        """A board in its bootloader is silent too. Only if it is left alone does it come out and say so."""
        message = self._link.await_message(bool, since + handshake.HELD_S - time.perf_counter())
        if not (message and message.startswith(handshake.BEACON)):
            self._silent = True
            raise PlantError(
                f"no sample came from {self._link.name} for {self._settings.timeout_s:g} s. Check the cable and "
                "the board's power."
            )
        self._note_restart()

    def _note_restart(self) -> None:
        self._sampling, self._restarted = False, self._taken_at < math.inf
        self._counts[_REBOOTS] += 1
        self.warn(
            f"the board on {self._link.name} restarted, and until it was back no watchdog guarded its outputs. "
            "Check its power supply."
        )
        handshake.await_sketch(self._link, handshake.HELD_S)  # That beacon may be old, and the board down again.

    def _bridge_restart(self, now: float) -> None:
        """The board's clock starts anew, so the gap is the host's estimate: long enough to carry no phase over."""
        self._restarted = False
        gap_s = max(now - self._taken_at, _LEAST_GAP_PERIODS / self.config.ring.f0_hz)
        slots = math.ceil(gap_s * 1e6 / self._period_us) + 1
        self._time_us += slots * self._period_us
        if slots - 1 > self.config.max_missed:
            raise PlantError(
                f"the board on {self._link.name} restarted and was away for {gap_s:.2g} s. Check its power supply. "
                f"To ride through restarts, set safety.rejoin_s, or raise safety.max_missed to {2 * slots}."
            )

    def _write(self, *values: float) -> None:
        codes = self._settings.dac_codes(self._front.volts(*values), self._board.dac_bits, self._park_codes)
        self._send(GAINS, _pack_gains(self._ticks & 0xFFFF, *codes))

    def _drive(self, values: Floats) -> None:
        assert self._schedule
        if self._last:  # Before the first sample, there is no slot to name.
            codes = self._settings.dac_codes(
                self._front.volts(*values.tolist()), self._board.dac_bits, self._park_codes
            )
            self._send(DRIVES, self._schedule.payload(self._ticks, self._last[1], codes))

    def _send(self, kind: int, payload: bytes) -> None:
        self._ticks += 1
        if self._outlived(time.perf_counter()):  # The host stalled between the read and now.
            self._warn_once("gains were withheld, because their sample had grown older than plant.serial.watchdog_s.")
            return
        self._link.send(kind, payload)
        self._unanswered += 1
        self._prompted = True

    def _park(self) -> None:
        self._prompted, link, payload = False, self._link, protocol.packed(self._park_codes)
        try:
            if handshake.ask(link, PARK, payload, ACK) is None:
                # A board that has already outwaited its bootloader can only be helped by the reset.
                revived = handshake.revive(link, handshake.BOOT_S if self._silent else handshake.HELD_S)
                if not revived or handshake.ask(link, PARK, payload, ACK) is None:
                    raise PlantError(f"the board on {link.name} does not answer.")
                self._note_revival()
        except PlantError as error:
            raise PlantError(
                f"{error} If the board still runs, its watchdog parked them after {self._settings.watchdog_s:g} s."
            ) from None

    def _close(self) -> None:
        if not hasattr(self, "_link"):
            return
        with suppress(PlantError):
            if self._sampling:
                self._link.send(HELLO, PAYLOADS[HELLO].pack(self._board.version, self._scanned))
        self._link.close()
        del self._link
        if self._counts[_TRIPS] > self._trips_told:
            self._tell_trips()
