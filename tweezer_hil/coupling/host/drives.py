"""From the nodes' phases, the two gains and any kicks to a drive for each node.

A node's frequency is shifted by its trim, and by what it receives over its links. Signals add to the drive instead.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Floats, field, records_of
from ..._support.records import new_record, overlay
from ...compiler import Bundle, Matrix, Vector, kernel, unpacker, viewer
from ...config import Config
from ...config.coupling import RETRIMMING_PERIODS
from ...config.sections import Kick
from ...control.interlocks import Tripped
from ...control.laws import held_gains, registers_in
from ...control.phases import to_unit_circle
from ...control.registers import CouplingStatus, Mode
from ...control.tick import COUPLING_FAULT, FIND_PHASORS, NEWS, SET_OUTPUTS, CouplingSteps
from ...errors import TweezerError
from .calibration import CURVE_POINTS, DRIVE_TERMS, Learnt
from .drive_watch import DriveWatch, watch
from .input_watch import InputWatch, watch_inputs
from .network import links_of, pull_by_phases, pull_by_signals
from .reach import KICKING_REACH
from .tracking import (
    LOCKING,
    LONGEST_DRIVEN,
    PHASE_GAIN,
    Tracker,
    TrackerClock,
    follow,
    next_dither,
    node_in,
    note_drives,
    shaped_drive,
    shift_by,
    signal_on_arrival,
    tracking_in,
)

# The nodes have drifted since they were learnt, so a run begins by finding the trims again, at first quickly.
_START, _QUICKEST, _SLOWING = RETRIMMING_PERIODS * math.tau, 2 * math.tau, 0.4
_DRIFT_SLOWER = 5  # A steady drift is learnt this much more slowly still, after which the trim no longer lags.
_MOST_EXCESS = 0.03  # More than this is a kick, and no drift.
_FOLLOWING = 15 * math.tau  # over which the clock follows the frequency that the nodes share, as they age
_LEAST_TRACKING = 80 * math.tau  # so that tracking stays slow under strong coupling too
_KICK_ENOUGH = 1e-3  # radians


class _Settings:
    strength: float
    centring: float
    tick_s: float
    by_signals: float
    exact: float  # 1 unless it is the plain ring, whose headroom tells enough, and which bears some saturation
    tracking: float  # its time constant; infinite for never
    ageing: float  # 1 if the clock follows the nodes
    mean_trim: float
    centre: float
    low: float
    high: float
    law_gave_drives: float  # in this tick


class _Kick:
    left: float  # radians
    held: float  # the shift that the node had when it began
    shift: float  # beyond that, in the last tick


class _Driving(NamedTuple):
    settings: _Settings
    tracker: int
    links: int
    drive_watch: int
    input_watch: int
    trims: Vector
    detunings: Vector
    of_law: Vector  # the drives that it gave
    shifts_of_law: Vector
    kicks: Matrix  # a _Kick for each node
    shifts: Matrix  # each node's curve: the shift of frequency at each of the levels
    levels: Matrix
    shapes: Matrix
    holding_shapes: Matrix
    responses: Matrix
    amplitudes: Vector  # as they were learnt
    signal_gains: Vector
    signals: Matrix
    pulls: Vector
    cut_short: Vector  # the drive watch's


_driving, _kick = unpacker(_Driving), viewer(_Kick)


@kernel()
def _follow_the_ring(clock: TrackerClock, nodes: Floats) -> float:
    """What the samples correct in all nodes alike speeds the clock. Returns that correction."""
    shared = 0.0
    for k in range(len(nodes)):
        shared += node_in(nodes[k]).correction / len(nodes)
    if clock.unsure == 0:
        faster = 1 + shared / min(max(_QUICKEST, _SLOWING * clock.age), _FOLLOWING)
        clock.radians_per_s *= faster
        clock.delay, clock.lead = clock.delay * faster, clock.lead * faster
    return shared


@kernel()
def _track(clock: TrackerClock, tracking: float, nodes: Floats, shared: float) -> float:
    """What else they keep correcting is put down to the natural frequencies. Returns their mean."""
    starting = clock.age < _START and tracking < math.inf
    steadying = 0.0 if clock.age < tracking + _START else 1 / (_DRIFT_SLOWER * tracking * tracking)
    total, step = 0.0, min(clock.step, math.pi)
    for k in range(len(nodes)):
        node = node_in(nodes[k])
        if clock.unsure == 0 and starting:
            node.natural += (node.correction - shared) / max(_QUICKEST, _SLOWING * clock.age)
        elif clock.unsure == 0:
            node.excess += (node.correction - shared - node.excess * step) / math.tau
            gained = min(max(node.excess, -_MOST_EXCESS), _MOST_EXCESS) * step
            node.drift += gained * steadying
            node.natural += gained / tracking + node.drift * clock.step
        total += node.natural
    return total / len(nodes)


@kernel()
def _find_pulls(time_s: float, minus: float, plus: float, phasors: Floats, driving: _Driving) -> None:
    tracking = tracking_in(driving.tracker)
    tick_angle = tracking.clock.radians_per_s * driving.settings.tick_s
    if not driving.settings.by_signals:
        pull_by_phases(driving.links, phasors, time_s, tick_angle, minus, plus, driving.pulls)
        return
    for k in range(len(tracking.nodes)):
        value, slope = signal_on_arrival(node_in(tracking.nodes[k]), tracking.clock, tracking.waves[k])
        driving.signals[0, k], driving.signals[1, k] = value / driving.amplitudes[k], -slope / driving.amplitudes[k]
    pull_by_signals(driving.links, driving.signals, time_s, tick_angle, minus, plus, driving.pulls)


@kernel()
def _kicked(kick: _Kick, wanted: float, shifts: Floats, clock: TrackerClock, tick_s: float) -> float:
    """The shift of a node that is being kicked. It does not heed its links meanwhile, which would undo a part of it."""
    lowest, highest = shifts[0], shifts[CURVE_POINTS - 1]
    if not kick.shift:
        kick.held = min(max(wanted, lowest), highest)
    kick.left -= kick.shift * min(clock.step, LONGEST_DRIVEN)
    if abs(kick.left) < _KICK_ENOUGH:
        kick.left = kick.shift = 0.0
        return wanted
    at_once = kick.left / (clock.radians_per_s * tick_s)
    kick.shift = min(max(at_once, KICKING_REACH * (lowest - kick.held)), KICKING_REACH * (highest - kick.held))
    return kick.held + kick.shift


@kernel()
def _level_for(shift: float, shifts: Floats, levels: Floats) -> float:
    above = 1
    while above < CURVE_POINTS - 1 and shifts[above] < shift:
        above += 1
    beyond = (shift - shifts[above - 1]) / (shifts[above] - shifts[above - 1] + 1e-300)
    return float(levels[above - 1] + beyond * (levels[above] - levels[above - 1]))


@kernel()
def _couple(time_s: float, minus: float, plus: float, phasors: Floats, driving: _Driving, drives: Floats) -> None:
    settings, tracking = driving.settings, tracking_in(driving.tracker)
    clock, locked = tracking.clock, tracking.clock.age >= LOCKING
    # The ring follows what its nodes do together, so that a common drift needs no drive.
    shared = _follow_the_ring(clock, tracking.nodes) if settings.ageing else 0.0
    common = _track(clock, settings.tracking, tracking.nodes, shared) + settings.mean_trim
    _find_pulls(time_s, minus, plus, phasors, driving)
    for k in range(len(drives)):
        node, shifts, kick = node_in(tracking.nodes[k]), driving.shifts[k], _kick(driving.kicks[k])
        trim, pull = common - node.natural + driving.detunings[k], driving.pulls[k]
        by_links = 0.0 if settings.by_signals else settings.strength * (pull + settings.centring)
        wanted = trim + by_links + driving.shifts_of_law[k] if locked else 0.0
        if kick.left and locked:
            wanted = _kicked(kick, wanted, shifts, clock, settings.tick_s)
        node.commanded = min(max(wanted, shifts[0]), shifts[CURVE_POINTS - 1])
        level, cut = _level_for(node.commanded, shifts, driving.levels[k]), node.commanded != wanted
        shaped = shaped_drive(node, clock, level, driving.shapes[k], driving.holding_shapes[k])
        drive = min(max(settings.centre + shaped + next_dither(node), settings.low), settings.high)
        if settings.by_signals and locked:
            ordered = drive + settings.strength * driving.signal_gains[k] * pull
            both = min(max(ordered, settings.low), settings.high)
            node.commanded += shift_by(both - drive, node, clock, driving.responses[k])  # so that it is no drift
            drive, cut = both, cut or both != ordered
        if cut and (settings.exact or driving.shifts_of_law[k]):
            driving.cut_short[k] += clock.step
        drives[k], driving.trims[k] = drive, trim


@kernel(FIND_PHASORS)
def _track_phases(address: int, state: Floats, time_s: float, phasors: Floats) -> None:
    """The second row of `state` becomes dx/dt."""
    tracker = _driving(address).tracker
    follow(state, time_s, tracker)
    to_unit_circle(tracking_in(tracker).phasors, phasors)


@kernel(SET_OUTPUTS)
def _set_drives(address: int, time_s: float, memory: Floats, phasors: Floats, drives: Floats) -> int:
    driving = _driving(address)
    settings, tracking = driving.settings, tracking_in(driving.tracker)
    by_law = settings.law_gave_drives != 0 and registers_in(memory).mode != Mode.RESCUING.value
    tracking.clock.slipping, settings.law_gave_drives = by_law, False
    if by_law:
        for k in range(len(drives)):
            drives[k] = min(max(driving.of_law[k], settings.low), settings.high)
            driving.trims[k] = node_in(tracking.nodes[k]).commanded = 0.0
    else:
        minus, plus = held_gains(memory)
        _couple(time_s, minus, plus, phasors, driving, drives)
    for k in range(len(drives)):
        node_in(tracking.nodes[k]).drive = drives[k] - settings.centre
    note_drives(tracking)
    if watch_inputs(driving.input_watch):
        return COUPLING_FAULT
    return NEWS if not by_law and watch(driving.drive_watch, time_s) else 0


class HostSteps(CouplingSteps):
    find_phasors, set_outputs = _track_phases, _set_drives

    def __init__(
        self, config: Config, learnt: Learnt, rate_hz: float, status: Floats, drives: Floats, trims: Floats,
        warn: Callable[[str], None],
    ) -> None:  # fmt: skip
        coupling, n = config.coupling, config.ring.n
        self._status = overlay(CouplingStatus, status)
        self._status.strength = coupling.strength
        self._tracker = _tracker_of(learnt, rate_hz, config.ring.units_per_s)
        self._watch = DriveWatch(coupling, learnt, self._tracker, trims, warn)
        self._inputs = InputWatch(self._tracker, learnt.of_nodes("noise"), config.safety.dead_fraction)
        holding = learnt.of_nodes("handling.holding_shape") if learnt.knows_habits else np.zeros((n, DRIVE_TERMS))
        self._tracker["held_amplitude"][:] = learnt.of_nodes("amplitude") * holding.any(axis=1)
        settings = new_record(_Settings, strength=coupling.strength, mean_trim=learnt.of_nodes("trim").mean())
        settings.centring, settings.by_signals = coupling.centring, coupling.through == "signal"
        settings.tick_s, self._needs, self._links = 1 / rate_hz, coupling.needs, links_of(config, rate_hz)
        settings.exact = not coupling.is_the_plain_ring
        settings.ageing = learnt.knows_habits
        settings.tracking = max(coupling.track / coupling.pace, _LEAST_TRACKING) if coupling.track else math.inf
        settings.centre, (settings.low, settings.high) = coupling.centre, coupling.limits
        self._driving = _Driving(
            settings=settings,
            tracker=self._tracker.context.address,
            links=self._links.address,
            drive_watch=self._watch.context.address,
            input_watch=self._inputs.context.address,
            trims=trims,
            detunings=np.zeros(n) + coupling.detunings,
            of_law=np.zeros(n),
            shifts_of_law=np.zeros(n),
            kicks=records_of(_Kick, n),
            shifts=learnt.of_nodes("shifts"),
            levels=learnt.of_nodes("levels"),
            shapes=learnt.of_nodes("drive_shape"),
            holding_shapes=holding,
            responses=learnt.of_nodes("response"),
            amplitudes=learnt.of_nodes("amplitude"),
            signal_gains=learnt.signal_gains,
            signals=np.zeros((2, n)),
            pulls=np.zeros(n),
            cut_short=self._watch.cut_short,
        )
        self._context, drives[:] = Bundle(self._driving), coupling.park
        super().__init__(drives, self._context.address)

    def change(self, strength: float | None, kick: Kick | None, new_law: bool) -> None:
        if strength is not None:
            self._driving.settings.strength = self._status.strength = strength
            self._watch.expect(strength * self._needs)
        if kick:
            field(_Kick, self._driving.kicks, "left")[kick.node - 1] += math.tau * kick.turns
            self._status.kicks += 1
            self._status.kick_node, self._status.kick_turns = kick.node, kick.turns
        if new_law:
            self._driving.shifts_of_law[:] = 0

    def take_own_part(self, answer: Any) -> Any:
        """A law may give the drives itself, in place of the gains or beside them, or else further shifts."""
        driving = self._driving
        driving.shifts_of_law[:] = 0
        if not isinstance(answer, Mapping):
            if hasattr(answer, "__len__") and np.ndim(answer) and len(answer) == 2:
                return answer
            answer = {"drive": answer}
        if "drive" in answer and "shift" in answer:
            raise TweezerError('your law returned both "drive" and "shift"; drives replace all shifts, so return one')
        if "drive" in answer:
            driving.of_law[:], driving.settings.law_gave_drives = self._for_each_node(answer["drive"], "drives"), True
        elif "shift" in answer:
            driving.shifts_of_law[:] = self._for_each_node(answer["shift"], "shifts")
        return {name: value for name, value in answer.items() if name not in ("drive", "shift")}

    def _for_each_node(self, given: Any, what: str) -> Floats:
        n = len(self.outputs)
        with suppress(TypeError, ValueError):
            if (values := np.asarray(given)).shape == (n,) and np.isrealobj(values) and np.isfinite(values).all():
                return values
        raise TweezerError(
            f"your law returned {given!r:.200}; it must return the two gains, (minus, plus), or {n} finite {what}"
        )

    def tell_news(self) -> None:
        self._watch.tell()

    def error(self) -> Tripped:
        return Tripped(" Also, ".join(str(fault) for _, fault in self._inputs.faults()))


def _tracker_of(learnt: Learnt, rate_hz: float, units_per_s: float) -> Tracker:
    """A calibration of format 2 gets the tracker that it was made for, so that its runs replay."""
    tracker = Tracker(learnt.of_nodes("waveform"), learnt.ring_frequency_hz, rate_hz, units_per_s, learnt.delay_s)
    tracker["natural"][:], tracker["feedthrough"][:] = 1 - learnt.of_nodes("trim"), learnt.habit("feedthrough")
    for key in ("offset", "amplitude", "dither"):
        tracker[key][:] = learnt.of_nodes(key)
    tracker.set_delay(learnt.delay_s)
    if learnt.knows_habits:
        tracker["alertness"][:] = learnt.of_nodes("handling.phase_gain") / PHASE_GAIN
        tracker.keep_shapes_in_step()
        tracker.allow_for_spikes(learnt.of_nodes("handling.sharp") > 0, learnt.of_nodes("noise"))
    else:
        tracker.leave_out_aliased_harmonics()
    return tracker
