"""The supplement's phase model, applied to real nodes: from their phases and the two gains to a drive for each.

A node's frequency is shifted by its trim, and by (a / 2) (σ sin(θj − θk) − cos(θj − θk)), averaged over each side.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._support.arrays import Floats
from ..._support.records import field_names
from ...compiler.kernels import kernel
from ...compiler.layouts import Bundle, unpacker, viewer
from ...config import Config
from ...control import laws
from ...control.controller import Controller
from ...control.law import Law
from ...control.laws import held_gains
from ...control.registers import Mode
from ...errors import TweezerError
from ...plant import PlantInfo
from .calibration import CURVE_POINTS, Learnt
from .drive_watch import DriveWatch
from .tracking import LOCKING, Clock, Tracker, clock_in, node_in, shaken, shape_at, tracker_in

_CENTRING = 0.5  # strengths, added to every node so that the drives stay small
# The nodes have drifted since they were learnt, so a run begins by finding the trims again, at first quickly.
_START, _QUICKEST, _SLOWING = 40 * math.tau, 2 * math.tau, 0.4
_DRIFT_SLOWER = 5  # A steady drift is learnt this much more slowly still, after which the trim no longer lags.
_MOST_EXCESS = 0.03  # More than this is a kick, and no drift.
_LEAST_TRACKING = 80 * math.tau  # so that tracking stays slow under strong coupling too


class _Settings:
    strength: float
    tracking: float  # its time constant; infinite for never
    mean_trim: float
    centre: float
    low: float
    high: float


_settings_in, coupler_in = viewer(_Settings), unpacker(0, 1, 2, 2, 1, 1, 3, 2)


@kernel()
def _track(clock: Clock, tracking: float, nodes: Floats) -> float:
    """What the samples keep correcting is put down to the natural frequencies. Returns their mean."""
    starting = clock.age < _START and tracking < math.inf
    steadying = 0.0 if clock.age < tracking + _START else 1 / (_DRIFT_SLOWER * tracking * tracking)
    total, step = 0.0, min(clock.step, math.pi)
    for k in range(len(nodes)):
        node = node_in(nodes[k])
        if clock.unsure == 0 and starting:
            node.natural += node.correction / max(_QUICKEST, _SLOWING * clock.age)
        elif clock.unsure == 0:
            node.excess += (node.correction - node.excess * step) / math.tau
            gained = min(max(node.excess, -_MOST_EXCESS), _MOST_EXCESS) * step
            node.drift += gained * steadying
            node.natural += gained / tracking + node.drift * clock.step
        total += node.natural
    return total / len(nodes)


@kernel()
def _add_pulls(phasors: Floats, shares: Floats, minus: float, plus: float, work: Floats) -> None:
    """Rows 2 and 3 of `work` become each node's sum of share (σ − i) exp(i θj). Rows 0 and 1 go twice round."""
    n = phasors.shape[1]
    for k in range(n):
        work[0, k] = work[0, n + k] = phasors[0, k]
        work[1, k] = work[1, n + k] = phasors[1, k]
        work[2, k] = work[3, k] = 0.0
    re, im = work[2], work[3]
    for at in range(len(shares)):
        for first, gain in ((n - at - 1, minus), (at + 1, plus)):
            cos, sin, share = work[0, first:], work[1, first:], shares[at]
            for k in range(n):
                re[k] += share * (gain * cos[k] + sin[k])
            for k in range(n):
                im[k] += share * (gain * sin[k] - cos[k])


@kernel()
def _level_for(shift: float, shifts: Floats, levels: Floats) -> float:
    above = 1
    while above < CURVE_POINTS - 1 and shifts[above] < shift:
        above += 1
    beyond = (shift - shifts[above - 1]) / (shifts[above] - shifts[above - 1] + 1e-300)
    return float(levels[above - 1] + beyond * (levels[above] - levels[above - 1]))


@kernel("void(i8)")
def couple(context: int) -> None:
    tracker, controller, phasors, out, own, shares, tables, work = coupler_in(context)
    memory, nodes, _, _ = tracker_in(tracker)
    clock, settings = clock_in(memory), _settings_in(own)
    minus, plus = held_gains(controller)
    # The ring follows what its nodes do together, so that a common drift needs no drive.
    common = _track(clock, settings.tracking, nodes) + settings.mean_trim
    _add_pulls(phasors, shares, minus, plus, work)
    for k in range(len(nodes)):
        node, shifts, levels, shape = node_in(nodes[k]), tables[k, 0], tables[k, 1], tables[k, 2]
        trim, pull = common - node.natural, work[3, k] * phasors[0, k] - work[2, k] * phasors[1, k]
        wanted = trim + settings.strength * (pull / 2 + _CENTRING) if clock.age >= LOCKING else 0.0
        node.commanded = min(max(wanted, shifts[0]), shifts[CURVE_POINTS - 1])
        drive = settings.centre + _level_for(node.commanded, shifts, levels) * shape_at(node, shape) + shaken(node)
        out[0, k], out[1, k] = min(max(drive, settings.low), settings.high), trim


def tracker_of(learnt: Learnt, rate_hz: float, units_per_s: float) -> Tracker:
    tracker = Tracker(len(learnt.node), learnt.ring_frequency_hz, rate_hz, units_per_s)
    tracker["natural"][:], tracker.waves[:] = 1 - learnt.of_nodes("trim"), learnt.of_nodes("waveform")
    for key in ("offset", "amplitude", "dither"):
        tracker[key][:] = learnt.of_nodes(key)
    tracker.clock.delay = learnt.delay_s * tracker.clock.radians_per_s
    return tracker


def coupler_of(
    config: Config, learnt: Learnt, tracker: Tracker, controller: Floats, phasors: Floats, out: Floats
) -> Bundle:
    """For `couple`, which uses the gains in the controller's memory. The rows of `out` become the drives and trims."""
    coupling, n = config.coupling, config.ring.n
    own = np.zeros(len(field_names(_Settings)))
    settings = _settings_in(own)
    settings.strength, settings.mean_trim = coupling.strength, float(learnt.of_nodes("trim").mean())
    settings.tracking = max(coupling.track / coupling.pace, _LEAST_TRACKING) if coupling.track else math.inf
    settings.centre, (settings.low, settings.high) = coupling.centre, coupling.limits
    tables = np.zeros((n, 3, CURVE_POINTS))
    for row, key in enumerate(("shifts", "levels", "drive_shape")):
        values = learnt.of_nodes(key)
        tables[:, row, : values.shape[1]] = values
    shares, work = np.array(config.ring.shares), np.zeros((4, 2 * n))
    return Bundle(tracker.context.address, controller, phasors, out, own, shares, tables, work)


class HostController(Controller):
    def __init__(
        self, config: Config, info: PlantInfo, learnt: Learnt, user_laws: Sequence[Law] = (),
        law_settings: Mapping[str, Any] = {}, warn: Callable[[str], None] = lambda _: None,
    ) -> None:  # fmt: skip
        self.learnt = learnt
        super().__init__(config, info, user_laws, law_settings)
        self._tracker = tracker = tracker_of(learnt, info.rate_hz, config.ring.units_per_s)
        self.coupler = coupler_of(config, learnt, tracker, self.memory, self._nodes[1], self._drives_and_trims)
        self._drives, self._trims = self._drives_and_trims
        self._watch = DriveWatch(config.coupling, learnt, tracker, self._trims, warn)
        self._drives[:] = config.coupling.park

    def step(self, state: Floats, time_s: float) -> Sequence[Any]:
        """The one argument of the plant's `drive`. The second row of `state` becomes dx/dt."""
        tracker = self._tracker
        tracker.follow(state, time_s)
        if self._user_law is None:
            laws.step(tracker.phasors, time_s, self.memory, self._nodes, self._table)
        else:
            gains, drives = self._gains_and_drives(self._ask(state, tracker.phasors, time_s))
            self._channels["wanted"][:] = self._in_order(gains)
            laws.restrain(time_s, self.memory)
            if drives is not None and self._registers.mode != Mode.RESCUING:
                np.clip(drives, *self.config.coupling.limits, out=self._drives)
                self._trims[:], tracker["commanded"][:], tracker.clock.slipping = 0, 0, True
                return (self._drives,)
        tracker.clock.slipping = False
        couple(self.coupler.address)
        if time_s >= self._watch.due_s:
            self._watch.look(time_s)
        return (self._drives,)

    def _gains_and_drives(self, answer: Any) -> tuple[Any, Floats | None]:
        n = self.config.ring.n
        if isinstance(answer, Mapping):
            if "drive" not in answer:
                return answer, None
            gains, given = {name: value for name, value in answer.items() if name != "drive"}, answer["drive"]
        elif hasattr(answer, "__len__") and np.ndim(answer) and len(answer) == 2:
            return answer, None
        else:
            gains, given = {}, answer
        try:
            if (drives := np.asarray(given)).shape == (n,) and np.isrealobj(drives) and np.isfinite(drives).all():
                return gains, drives
        except (TypeError, ValueError):
            pass
        raise TweezerError(
            f"your law returned {answer!r:.200}; it must return the two gains, (minus, plus), or {n} finite drives"
        )


def controller_for(
    config: Config, info: PlantInfo, learnt: Learnt | None, user_laws: Sequence[Law], law_settings: Mapping[str, Any],
    warn: Callable[[str], None] = lambda _: None,
) -> Controller:  # fmt: skip
    if learnt:
        return HostController(config, info, learnt, user_laws, law_settings, warn)
    return Controller(config, info, user_laws, law_settings)
