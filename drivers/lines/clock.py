"""When each sample was taken: the checks on a device's time column, and the rate at which its lines really come."""

from collections import deque
from collections.abc import Callable

from tweezer_hil.errors import PlantError

_USUAL_STEP, _LONGEST_STEP = 3, 50  # A longer step than so many of the usual is doubted; than so many ticks, refused.
_JUDGED, _MOST_DOUBTED = 20, 6  # lines
_TIMED = 100  # lines over which the rate is measured
_RATE_TOLERANCE = 0.1
_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_UNIT_TOLERANCE = 10  # the factor by which a step may differ from a tick in one of those


class LineClock:
    def __init__(self, rate_hz: float, warn: Callable[[str], None]) -> None:
        self._period_s, self._warn = 1 / rate_hz, warn
        self._times: deque[float] = deque(maxlen=_TIMED)
        self._doubted: deque[bool] = deque(maxlen=_JUDGED)
        self._believed: float | None = None  # the last stamp that was
        self._previous = self._believed_at_s = self._offset_s = 0.0
        self._rate_judged = False

    @property
    def interval_s(self) -> float:
        """From line to line, lately."""
        times = self._times
        return (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else self._period_s

    def note_gap(self) -> None:
        """Lines were dropped unseen, so the jump that follows is no fault."""
        self._times.clear()
        self._doubted.clear()

    def count(self, time_s: float) -> None:
        """Each line's time, also of those that make no tick."""
        self._times.append(time_s)
        if len(self._times) == _TIMED and not self._rate_judged and (interval_s := self.interval_s):
            self._rate_judged = True
            if abs(self._period_s / interval_s - 1) > _RATE_TOLERANCE:
                outcome = "ticks are missed" if interval_s > self._period_s else "some are left out"
                self._warn(
                    f"the device sends about {1 / interval_s:.3g} samples a second, and loop.rate_hz is "
                    f"{1 / self._period_s:g}, so {outcome}. Set loop.rate_hz to the device's rate."
                )

    def time_of(self, stamp: float, now_s: float) -> float | None:
        """From a line's time column. None for one that jumps, which may be garbled, until the next line bears it out.

        `now_s` is on a clock that can tell how long a jump back really took.
        """
        step, since = stamp - self._previous, stamp - (stamp if self._believed is None else self._believed)
        self._previous, usual_s = stamp, max(self.interval_s, self._period_s)
        follows = self._believed is None or 0 < since <= _USUAL_STEP * usual_s
        doubted = not (follows or (since and 0 < step <= _LONGEST_STEP * self._period_s))
        self._doubted.append(doubted)
        if doubted:
            if sum(self._doubted) > _MOST_DOUBTED:
                raise PlantError(f"the device's time went from {stamp - step:.12g} to {stamp:.12g}{self._fault(step)}")
            return None
        if since < 0:
            self._offset_s += max(now_s - self._believed_at_s, 2 * step) - since
            self._warn(
                f"the device's time went back from {self._believed:.12g} to {stamp:.12g} s, as when its counter wraps "
                "or it restarts. The computer's clock bridges the gap."
            )
        self._believed, self._believed_at_s = stamp, now_s
        return stamp + self._offset_s

    def _fault(self, step: float) -> str:
        if step == 0:
            return (
                ", so it stands still or has too few digits. Send it in seconds, to a tenth of a tick, or leave it "
                "out and set plant.lines.time_column = false."
            )
        if step < 0:
            return ", and keeps going backwards. With plant.lines.time_column, a line has to begin with the time."
        ticks = step / self._period_s
        units = [name for name, factor in _UNITS.items() if 1 / _UNIT_TOLERANCE < ticks / factor < _UNIT_TOLERANCE]
        return (
            f", where a tick is {self._period_s:.3g} s.{f' That looks like {units[0]}.' if units else ''} Send the "
            "time in seconds, and set loop.rate_hz to the device's rate."
        )
