"""While the host couples a ring, it warns of a drive that is about to saturate, or that no longer acts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Floats, field, records_of
from ..._support.records import new_record
from ...compiler import Bundle, Cube, Matrix, Vector, kernel, unpacker, viewer
from ...config.coupling import CouplingTable
from ...errors import named_nodes
from .calibration import Learnt
from .reach import AMPLE_HEADROOM, LITTLE_HEADROOM, headroom_of, trims_that_leave
from .tracking import Tracker, node_in, tracking_in

_FIRST_LOOK = 20 * math.tau  # radians, by when the trims have been found again
_LEAST_BLOCK = 2 * math.tau
_BLOCKS, _BLOCKS_A_LOOK = 20, 4
_LEAST_VARIATION = 0.01  # strengths, of a command that can tell
# The same in the node's own scatter. Locked nodes' commands only undo their jitter, so they seem to move nothing.
_BEYOND_JITTER = 2
_DEAF, _HEARING = 0.5, 0.7  # the share of a command that a node follows
_MOST_CUT_SHORT = 0.25  # of the time
_DOUBT = 4  # standard errors


class _Timer:
    due_s: float
    block_s: float
    blocks: float  # so far
    unbroken: float  # of those, in a row


class _Drive:
    least_variation: float  # of its commands from block to block, that can tell whether it follows them
    little_low: float  # the trims between which it has little headroom or more, and ample
    little_high: float
    ample_low: float
    ample_high: float
    cramped: float  # 1 or 0, like the rest
    deaf: float
    newly_cramped: float
    newly_deaf: float
    saturated: float
    newly_saturated: float


class _Mark:
    """A node's totals at the end of a block."""

    age: float
    turned: float
    commanded: float


class _Watching(NamedTuple):
    timer: _Timer
    tracker: int
    trims: Vector
    cut_short: Vector  # for how many radians since the last look each drive has given less than was ordered
    drives: Matrix  # a _Drive for each node
    marks: Cube  # a _Mark for each of the last blocks and each node


_drive, _mark, _watching = viewer(_Drive), viewer(_Mark), unpacker(_Watching)


@kernel()
def _response(marks: Floats, k: int, newest: int) -> tuple[float, float, float]:
    """By regression of a node's frequency on its commands: the slope, its doubt, and their variation."""
    wanted = measured = wanted_2 = measured_2 = product = 0.0
    for back in range(_BLOCKS):
        late, early = _mark(marks[newest - back, k]), _mark(marks[newest - back - 1, k])
        span = late.age - early.age
        command, rate = (late.commanded - early.commanded) / span, (late.turned - early.turned) / span
        wanted, measured, product = wanted + command, measured + rate, product + command * rate
        wanted_2, measured_2 = wanted_2 + command * command, measured_2 + rate * rate
    variation = max(wanted_2 - wanted * wanted / _BLOCKS, 1e-300)
    followed = (product - wanted * measured / _BLOCKS) / variation
    unexplained = max(measured_2 - measured * measured / _BLOCKS - followed * followed * variation, 0.0)
    return followed, _DOUBT * math.sqrt(unexplained / _BLOCKS / variation), variation


@kernel()
def _judge_headroom(drive: _Drive, trim: float) -> None:
    if drive.ample_low <= trim <= drive.ample_high:
        drive.cramped = 0.0
    elif not (drive.little_low <= trim <= drive.little_high or drive.cramped or drive.deaf):
        drive.cramped = drive.newly_cramped = 1.0


@kernel()
def _judge_hearing(drive: _Drive, followed: float, doubt: float) -> None:
    if followed - doubt > _HEARING:
        drive.deaf = 0.0
    elif abs(followed) + doubt < _DEAF and not drive.deaf:
        drive.deaf = drive.newly_deaf = 1.0


@kernel("b1(i8, f8)")
def watch(address: int, time_s: float) -> bool:
    """Call it in each tick. True if there is news for `DriveWatch.tell`."""
    watching = _watching(address)
    timer, tracking = watching.timer, tracking_in(watching.tracker)
    if time_s < timer.due_s:
        return False
    after_a_gap = tracking.clock.unsure != 0 or time_s > timer.due_s + timer.block_s  # Turns may be miscounted then.
    timer.unbroken = 1 if after_a_gap else timer.unbroken + 1
    timer.due_s, timer.blocks = time_s + timer.block_s, timer.blocks + 1
    newest, turn, news = int(timer.blocks) % len(watching.marks), int(timer.blocks) % _BLOCKS_A_LOOK, 0.0
    for k in range(len(watching.trims)):
        node, drive, mark = node_in(tracking.nodes[k]), _drive(watching.drives[k]), _mark(watching.marks[newest, k])
        mark.age, mark.turned, mark.commanded = tracking.clock.age, node.phase + node.turned, node.all_commanded
        drive.newly_cramped = drive.newly_deaf = drive.newly_saturated = 0.0
        if turn == 1:
            _judge_headroom(drive, watching.trims[k])
        elif turn == 2:
            look = _BLOCKS_A_LOOK * timer.block_s * tracking.clock.radians_per_s
            if watching.cut_short[k] > _MOST_CUT_SHORT * look and not drive.saturated:
                drive.saturated = drive.newly_saturated = 1.0
            watching.cut_short[k] = 0.0
        elif turn == 0 and timer.unbroken > _BLOCKS:
            followed, doubt, variation = _response(watching.marks, k, newest)
            if variation > _BLOCKS * drive.least_variation**2:
                _judge_hearing(drive, followed, doubt)
        news += drive.newly_cramped + drive.newly_deaf + drive.newly_saturated
    return news > 0


class DriveWatch:
    """`trims` is the controller's own array."""

    def __init__(
        self, coupling: CouplingTable, learnt: Learnt, tracker: Tracker, trims: Floats, warn: Callable[[str], None]
    ) -> None:
        self._shifts, self._trims, self._warn = learnt.of_nodes("shifts"), trims, warn
        self._drives = records_of(_Drive, len(trims))
        self.expect(coupling.strength * coupling.needs)
        timer = new_record(_Timer, due_s=_FIRST_LOOK / tracker.clock.radians_per_s)
        timer.block_s = max(1 / coupling.pace, _LEAST_BLOCK) / tracker.clock.radians_per_s
        jitter = learnt.of_nodes("habits.jitter") + learnt.of_nodes("error.jitter") if learnt.knows_habits else 0.0
        scatter = jitter / math.sqrt(timer.block_s * learnt.ring_frequency_hz)
        least = np.maximum(_LEAST_VARIATION * coupling.pace, _BEYOND_JITTER * scatter)
        field(_Drive, self._drives, "least_variation")[:] = least
        marks = records_of(_Mark, _BLOCKS + 1, len(trims))
        self.cut_short = np.zeros(len(trims))
        self.context = Bundle(_Watching(timer, tracker.context.address, trims, self.cut_short, self._drives, marks))

    def expect(self, needs: Floats) -> None:
        """The shifts that the links take each node below its trim, and above."""
        self._needs = needs
        for name, headroom in (("little", LITTLE_HEADROOM), ("ample", AMPLE_HEADROOM)):
            low, high = trims_that_leave(self._shifts, needs, headroom)
            field(_Drive, self._drives, f"{name}_low")[:], field(_Drive, self._drives, f"{name}_high")[:] = low, high

    def tell(self) -> None:
        cramped, deaf = (field(_Drive, self._drives, name) > 0 for name in ("newly_cramped", "newly_deaf"))
        if cramped.any():
            left = max(headroom_of(self._shifts, self._trims, self._needs)[cramped].min(), 0)
            self._warn(
                f"the drive of {named_nodes(cramped)} is close to saturating: {left:.0%} of its reach is left. Bring "
                "the node's own frequency nearer to the others', lower coupling.strength, or widen coupling.limits and "
                "calibrate again."
            )
        if (saturated := field(_Drive, self._drives, "newly_saturated") > 0).any():
            self._warn(
                f"the drive of {named_nodes(saturated)} gives less than is ordered, for over {_MOST_CUT_SHORT:.0%} of "
                "the time. Lower the strength, the gains or the law's shifts, or widen coupling.limits and calibrate "
                "again."
            )
        if deaf.any():
            self._warn(f"{named_nodes(deaf)} no longer follows its drive. Check the wire from the output to the node.")
