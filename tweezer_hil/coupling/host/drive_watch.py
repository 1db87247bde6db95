"""While the host couples a ring, it warns of a drive that is about to saturate, or that no longer acts."""

import math
from collections.abc import Callable

import numpy as np

from ..._support.arrays import Floats
from ...compiler.kernels import kernel
from ...compiler.layouts import Bundle, unpacker
from ...config.coupling import Coupling
from ...errors import named_nodes
from .calibration import Learnt, headroom_of, trims_that_leave
from .tracking import Tracker, clock_in, node_in, tracker_in

LITTLE_HEADROOM, _AMPLE_HEADROOM = 0.15, 0.3
_FIRST_LOOK = 20 * math.tau  # radians, by when the trims have been found again
_LEAST_BLOCK = 2 * math.tau
_BLOCKS, _BLOCKS_A_LOOK = 20, 4
_LEAST_VARIATION = 0.01  # strengths, of a command that can tell
_DEAF, _HEARING = 0.5, 0.7  # the share of a command that a node follows
_CRAMPED, _NOT_HEARING, _NEWLY_CRAMPED, _NEWLY_DEAF = range(4)  # 1 or 0 for each node
_AGE, _TURNED, _COMMANDED = range(3)  # totals of each node, at the end of each of the last blocks

_watch_in = unpacker(0, 1, 3, 3, 2)


@kernel()
def _response(marks: Floats, k: int, newest: int) -> tuple[float, float, float]:
    """By regression of a node's frequency on its commands: the slope, its doubt, and their variation."""
    wanted = measured = wanted_2 = measured_2 = product = 0.0
    for back in range(_BLOCKS):
        late, early = marks[newest - back], marks[newest - back - 1]
        span = late[_AGE, k] - early[_AGE, k]
        command, rate = (
            (late[_COMMANDED, k] - early[_COMMANDED, k]) / span,
            (late[_TURNED, k] - early[_TURNED, k]) / span,
        )
        wanted, measured, product = wanted + command, measured + rate, product + command * rate
        wanted_2, measured_2 = wanted_2 + command * command, measured_2 + rate * rate
    variation = max(wanted_2 - wanted * wanted / _BLOCKS, 1e-300)
    followed = (product - wanted * measured / _BLOCKS) / variation
    unexplained = max(measured_2 - measured * measured / _BLOCKS - followed * followed * variation, 0.0)
    return followed, 4 * math.sqrt(unexplained / _BLOCKS / variation), variation


@kernel("b1(i8, i8, i8, f8)")
def _look(context: int, looks: int, unbroken: int, pace: float) -> bool:
    """Whether there is news. It is compiled because it runs within a tick."""
    tracker, trims, bounds, marks, flags = _watch_in(context)
    memory, nodes, _, _ = tracker_in(tracker)
    newest, news = looks % len(marks), 0.0
    for k in range(len(nodes)):
        node, flag, mark = node_in(nodes[k]), flags[:, k], marks[newest, :, k]
        mark[_AGE], mark[_TURNED], mark[_COMMANDED] = clock_in(memory).age, node.phase + node.turned, node.all_commanded
        flag[_NEWLY_CRAMPED] = flag[_NEWLY_DEAF] = 0.0
        if looks % _BLOCKS_A_LOOK == 1:
            if bounds[1, 0, k] <= trims[k] <= bounds[1, 1, k]:
                flag[_CRAMPED] = 0.0
            elif not (bounds[0, 0, k] <= trims[k] <= bounds[0, 1, k] or flag[_CRAMPED] or flag[_NOT_HEARING]):
                flag[_CRAMPED] = flag[_NEWLY_CRAMPED] = 1.0
        elif looks % _BLOCKS_A_LOOK == 0 and unbroken > _BLOCKS:
            followed, doubt, variation = _response(marks, k, newest)
            if variation > _BLOCKS * (_LEAST_VARIATION * pace) ** 2:
                if followed - doubt > _HEARING:
                    flag[_NOT_HEARING] = 0.0
                elif abs(followed) + doubt < _DEAF and not flag[_NOT_HEARING]:
                    flag[_NOT_HEARING] = flag[_NEWLY_DEAF] = 1.0
        news += flag[_NEWLY_CRAMPED] + flag[_NEWLY_DEAF]
    return news > 0


class DriveWatch:
    """Call `look` once the run's time has reached `due_s`. `trims` is the controller's own array."""

    def __init__(
        self, coupling: Coupling, learnt: Learnt, tracker: Tracker, trims: Floats, warn: Callable[[str], None]
    ) -> None:
        self._strength, self._pace, self._shifts = coupling.strength, coupling.pace, learnt.of_nodes("shifts")
        self._clock, self._trims, self._warn, self._flags = tracker.clock, trims, warn, np.zeros((4, len(trims)))
        self._block_s = max(1 / coupling.pace, _LEAST_BLOCK) / tracker.clock.radians_per_s
        self.due_s, self._looks, self._unbroken = _FIRST_LOOK / tracker.clock.radians_per_s, 0, 0
        bounds = [trims_that_leave(self._shifts, self._strength, room) for room in (LITTLE_HEADROOM, _AMPLE_HEADROOM)]
        marks = np.zeros((_BLOCKS + 1, 3, len(trims)))
        self._context = Bundle(tracker.context.address, trims, np.array(bounds), marks, self._flags)

    def look(self, time_s: float) -> None:
        broken = self._clock.unsure or time_s > self.due_s + self._block_s  # Across a gap, turns may be miscounted.
        self._unbroken = 1 if broken else self._unbroken + 1
        self.due_s, self._looks = time_s + self._block_s, self._looks + 1
        if not _look(self._context.address, self._looks, self._unbroken, self._pace):
            return
        cramped, deaf = self._flags[[_NEWLY_CRAMPED, _NEWLY_DEAF]] > 0
        if cramped.any():
            left = max(headroom_of(self._shifts, self._trims, self._strength)[cramped].min(), 0)
            self._warn(
                f"the drive of {named_nodes(cramped)} is close to saturating: {left:.0%} of its reach is left. Bring "
                "the node's own frequency nearer to the ring's, lower coupling.strength, or widen coupling.limits and "
                "calibrate again."
            )
        if deaf.any():
            self._warn(f"{named_nodes(deaf)} no longer follows its drive. Check the wire from the output to the node.")
