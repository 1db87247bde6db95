"""Follows each node's phase through every turn, and adds up what the analysis averages.

The analysis does this with recorded rows. The loop does it with its ticks, when it keeps only some of them.
"""

import math
from collections.abc import Mapping

import numpy as np

from .._support.arrays import Floats, field, records_of
from ..compiler import kernel, viewer
from ..config.ring import Ring
from ..control.registers import Mode
from ..coupling.interface import Inputs
from ..models.cycle import RecordedModel
from .demodulation import demodulate, demodulator, filter_in
from .row import TOTALS, Totals

_TABLE = 4096
_PHASE_OF_DIRECTION, _X_AT_PHASE, _Y_AT_PHASE = range(3)  # its lines
_LONGEST_BRIDGE_TURNS, _MOST_TURNS_FOR_OMEGA = 4, 2
_OMEGA_GAIN = 0.002  # the share of its error that is lost in a unit of model time
_HEAD = len(TOTALS)


class _Follower:
    units_per_s: float
    omega: float  # of the ring as a whole; at first the model's
    longest_for_omega: float  # Over a longer step, whole turns are too unsure to correct it by.
    coupling: float
    longest_bridge: float  # in model time; across a longer gap no turns are counted
    skewed: float
    sense: float  # -1 where y is turned over
    last_time_s: float
    was_rescuing: float


class _Node:
    lead: float  # how late it is measured, in phase
    phase: float
    step: float
    re: float
    im: float
    share: float  # in the local orders: 0 for a node that receives nothing, and else 1


_totals, _follower, _node = viewer(Totals), viewer(_Follower), viewer(_Node)


def wrapped(angle: Floats) -> Floats:
    return angle - math.tau * np.round(angle / math.tau)


def lead_of(ring: Ring, skew_s: Floats | None) -> Floats:
    """(2, n): when each channel is measured, in model time from the sample's."""
    return np.zeros((2, ring.n)) if skew_s is None else skew_s * ring.units_per_s


@kernel()
def _nearest_turn(angle: float, likely: float) -> float:
    return float(angle - math.tau * np.rint((angle - likely) / math.tau))


@kernel()
def _look_up(angle: float, values: Floats) -> float:
    """In a table that goes once round."""
    place = angle % math.tau * (_TABLE / math.tau)
    below = min(int(place), _TABLE - 1)
    return float(values[below] + (place - below) * (values[below + 1] - values[below]))


@kernel()
def _phase(x: float, y: float, lead: float, table: Floats) -> float:
    """Where a node is on the limit cycle at the sample's time. Unlike arg(x + iy), this phase grows evenly."""
    return _look_up(math.atan2(y, x), table[_PHASE_OF_DIRECTION]) - lead


@kernel()
def _locate(state: Floats, follower: _Follower, nodes: Floats, table: Floats) -> None:
    for k in range(len(nodes)):
        node, x, y = _node(nodes[k]), state[0, k], follower.sense * state[1, k]
        phase = _phase(x, y, node.lead, table)
        node.phase, node.step = phase, phase - node.phase
        if follower.skewed:
            x, y = _look_up(phase, table[_X_AT_PHASE]), _look_up(phase, table[_Y_AT_PHASE])
        size = max(math.sqrt(x * x + y * y), 1e-300)
        node.re, node.im = x / size, y / size


@kernel()
def _count_turns(span: float, follower: _Follower, nodes: Floats, phases: Floats) -> None:
    # Whole turns come from its frequency for the ring as a whole, and from the ring for each node:
    # a wrong count then shifts all nodes alike, and leaves the profile's shape alone.
    re = im = 0.0
    for k in range(len(nodes)):
        re, im = re + math.cos(_node(nodes[k]).step), im + math.sin(_node(nodes[k]).step)
    common = _nearest_turn(math.atan2(im, re), follower.omega * span)
    if span <= follower.longest_for_omega:  # The nodes may age.
        follower.omega += _OMEGA_GAIN * (common - follower.omega * span)
    # A chimera's nodes slip forwards, and quickly. The longer the step, the more of a turn is read that way.
    likely = common + math.pi * min(max(0.25 * follower.coupling * span, -0.65), 0.65)
    for k in range(len(nodes)):
        phases[k] += _nearest_turn(_node(nodes[k]).step, likely)


@kernel()
def _add_orders(nodes: Floats, local_orders: Floats) -> float:
    """Local order is that of a node and its neighbours, a twenty-fourth of the ring to each side. Returns |Z|."""
    n = len(nodes)
    reach = max(1, round(n / 24))
    re = im = count = all_re = all_im = 0.0
    for k in range(-reach - 1, reach):
        node = _node(nodes[k])
        re, im, count = re + node.share * node.re, im + node.share * node.im, count + node.share
    for k in range(n):
        entering, leaving = _node(nodes[k + reach - n]), _node(nodes[k - reach - 1])
        re = re + entering.share * entering.re - leaving.share * leaving.re
        im = im + entering.share * entering.im - leaving.share * leaving.im
        count += entering.share - leaving.share
        all_re, all_im = all_re + entering.re, all_im + entering.im
        local_orders[k] += math.sqrt(re * re + im * im) / count if count else 1.0
    return math.sqrt(all_re * all_re + all_im * all_im) / n


@kernel()
def add_tick(
    state: Floats, drives: Floats, time_s: float, outputs: Floats, mode: float, mean_order: float, filter_: int,
    memory: Floats, nodes: Floats, table: Floats, sums: Floats,
) -> None:  # fmt: skip
    """`mean_order` stands in for the sample's own |Z|, unless it is NaN. `filter_` is 0 if y is measured."""
    follower, totals, n = _follower(memory), _totals(sums), len(nodes)
    if filter_:
        unpacked = filter_in(filter_)
        demodulate(state, drives, time_s, unpacked)
        _locate(unpacked.points, follower, nodes, table)
    else:
        _locate(state, follower, nodes, table)
    of_outputs, of_nodes = sums[_HEAD:], sums[_HEAD + len(outputs) :]
    span_s, follower.last_time_s = time_s - follower.last_time_s, time_s
    if span_s * follower.units_per_s <= follower.longest_bridge:
        _count_turns(span_s * follower.units_per_s, follower, nodes, of_nodes)
        totals.followed_s += span_s
    order = _add_orders(nodes, of_nodes[n:])
    rescuing = mode == Mode.RESCUING.value
    totals.ticks += 1
    totals.order += order if math.isnan(mean_order) else mean_order
    totals.mirrored += follower.sense < 0
    for output in range(len(outputs)):
        of_outputs[output] += outputs[output]
    if len(outputs) > 1:
        totals.imbalance += abs(outputs[1] - outputs[0])
    totals.rescuing += rescuing
    totals.rescues += rescuing and not follower.was_rescuing
    follower.was_rescuing = rescuing


@kernel("void(f8[:, :, :], f8[:, :], f8[:, ::1], i8, f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1])")
def _add_rows(
    states: Floats, drives: Floats, columns: Floats, filter_: int, memory: Floats, nodes: Floats, table: Floats,
    sums: Floats, out: Floats,
) -> None:  # fmt: skip
    for row in range(len(states)):
        time_s, mode, mean_order = columns[row, :3]
        outputs = columns[row, 3:]
        add_tick(states[row], drives[row], time_s, outputs, mode, mean_order, filter_, memory, nodes, table, sums)
        for column in range(len(sums)):
            out[row, column] = sums[column]


@kernel("void(f8[:, :, :], f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def _phases(states: Floats, nodes: Floats, table: Floats, out: Floats) -> None:
    for row in range(len(states)):
        for k in range(len(nodes)):
            out[row, k] = _phase(states[row, 0, k], states[row, 1, k], _node(nodes[k]).lead, table)


class Adder:
    """Feed it a run's rows in order. `tick_s` is the usual time between them."""

    def __init__(
        self, ring: Ring, tick_s: float, skew_s: Floats | None, outputs: int = 2, inputs: Inputs | None = None
    ) -> None:
        cycle, lead = ring.cycle, lead_of(ring, skew_s)
        angles = np.linspace(0, math.tau, _TABLE + 1)
        y_lead = float(np.median(lead[1] - lead[0])) * cycle.omega
        table = np.array([np.unwrap(cycle.phase_at(angles, y_lead)), *cycle.at(angles)])
        memory, nodes = records_of(_Follower), records_of(_Node, ring.n)
        field(_Node, nodes, "lead")[:] = lead[0] * cycle.omega
        field(_Node, nodes, "share")[:] = inputs.receiving if inputs else 1
        self._follower = follower = _follower(memory)
        follower.units_per_s, follower.omega, follower.coupling = ring.units_per_s, cycle.omega, ring.coupling
        follower.longest_bridge = max(1.5 * tick_s * ring.units_per_s, _LONGEST_BRIDGE_TURNS * cycle.period)
        follower.longest_for_omega, self._model_omega = _MOST_TURNS_FOR_OMEGA * cycle.period, cycle.omega
        follower.skewed, follower.sense, follower.last_time_s = bool(lead.any()), 1, -math.inf
        self.sums, self._outputs = np.zeros(_HEAD + outputs + 2 * ring.n), outputs
        bridge_s = follower.longest_bridge / ring.units_per_s
        self.from_x_alone = issubclass(model := ring.equations.model, RecordedModel) and model.from_x_alone
        self._filter = demodulator(ring, bridge_s, inputs) if self.from_x_alone else None
        self._nodes, self._table = nodes, table
        self.context = self._filter.address if self._filter else 0, memory, nodes, table, self.sums

    @property
    def mirrored(self) -> bool:
        return self._follower.sense < 0

    def mirror(self) -> None:
        """Follow the nodes as turning against their model, and forget the turns that were counted so far."""
        self._follower.sense, self._follower.last_time_s, _totals(self.sums).followed_s = -1, -math.inf, 0
        self._follower.omega, self.by_name(self.sums)["phase"][:] = self._model_omega, 0

    def totals(self, rows: Mapping[str, Floats]) -> Floats:
        """The totals up to and with each of these rows; their own, if they hold them."""
        if "totals" in rows:
            return rows["totals"]
        unknown = np.full(len(rows["time_s"]), math.nan)
        columns = [rows.get(name, unknown) for name in ("time_s", "mode", "mean_order")]
        columns.append(rows.get("outputs", np.full((len(unknown), self._outputs), math.nan)))
        out = np.empty((len(unknown), len(self.sums)))
        drives = rows.get("drives", np.zeros((len(unknown), 0)))
        states, drives = (np.require(each, float, "W") for each in (rows["state"], drives))
        _add_rows(states, drives, np.column_stack(columns), *self.context, out)
        return out

    def points(self, state: Floats, totals: Floats) -> Floats:
        """Where a row's nodes are in the plane of the ring's cycle. From x alone, that is on the unit circle."""
        phase = self.by_name(totals)["phase"]
        return np.array([np.cos(phase), np.sin(phase)]) if self.from_x_alone else state.copy()

    def phases(self, states: Floats) -> Floats:
        """(rows, n): where each node is on the limit cycle."""
        out = np.empty((len(states), states.shape[2]))
        _phases(np.multiply(states, [[1.0], [self._follower.sense]]), self._nodes, self._table, out)
        return out

    def by_name(self, totals: Floats) -> dict[str, Floats]:
        """The fields of `Totals`, the `outputs`, and each node's `phase` and `local_order`, from the last axis."""
        head, outputs, of_nodes = np.split(totals, [_HEAD, _HEAD + self._outputs], axis=-1)
        phase, local_order = np.split(of_nodes, 2, axis=-1)
        fields = {name: head[..., at] for at, name in enumerate(TOTALS)}
        return fields | {"outputs": outputs, "phase": phase, "local_order": local_order}


_LEAST_STEPS, _LEAST_PERIODS = 64, 3
# Shares of the model's frequency. Beyond the first, and what the coupling can add, the samples contradict the model.
_CONTRADICTS, _AGREES = 0.25, 0.12


def contradicts(ring: Ring, omega: float) -> bool:
    return abs(omega - ring.cycle.omega) > _CONTRADICTS * ring.cycle.omega + 1.5 * abs(ring.coupling)


class Sense:
    """Show it a run's first ticks in order, until it is `settled`."""

    def __init__(self, ring: Ring, adder: Adder, tick_s: float) -> None:
        self._ring, self._adder, self._tick, self._omega = ring, adder, tick_s * ring.units_per_s, ring.cycle.omega
        self._steps_left = max(_LEAST_STEPS, math.ceil(_LEAST_PERIODS * ring.cycle.period / self._tick))
        self._ahead = np.zeros(2, dtype=complex)  # of the model's frequency: as measured, and with y turned over
        self._last = np.zeros((0, 2, ring.n), dtype=complex)
        self.settled = adder.from_x_alone  # A phase from x alone has no sense to find.

    def watch(self, time_s: Floats, states: Floats) -> None:
        """Once it has seen enough, it has the adder mirror the samples if they call for that."""
        phases = np.stack([self._adder.phases(states * [[1], [sign]]) for sign in (1, -1)], axis=1)
        ahead = np.exp(1j * (phases - self._omega * self._ring.units_per_s * time_s[:, None, None]))
        ahead = np.concatenate([self._last, ahead])
        self._ahead += (ahead[1:] * ahead[:-1].conj()).sum(axis=(0, 2))
        self._last, self._steps_left = ahead[-1:], self._steps_left - len(time_s)
        if self._steps_left < 0:
            self.settled = True
            named, mirrored = (self._omega + np.angle(self._ahead) / self._tick).tolist()
            # With few ticks a period, a ring that turns the other way looks like a faster one.
            looks_faster = contradicts(self._ring, named) and abs(mirrored / self._omega - 1) < _AGREES
            if named < 0 < mirrored or looks_faster:
                self._adder.mirror()
