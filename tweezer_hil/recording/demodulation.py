"""Each node's phase from its recorded x alone, by a linear filter that knows nothing of the controller's phases.

The filter is tuned to the frequency that the nodes have in common, and follows that as they age.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats, field, records_of
from .._support.records import new_record
from ..compiler import Bundle, Matrix, Vector, kernel, unpacker, viewer
from ..config.ring import Ring
from ..control.phases import DriveCounts, row_for_new_drives, row_in_force
from ..coupling.interface import Inputs

_GAIN, _OFFSET_GAIN, _SMOOTHING, _TUNING_GAIN, _FADING_GAIN = 0.5, 0.05, 0.35, 0.01, 0.001  # for each radian
_LONGEST_STEP = 1.0  # A sample after a longer time weighs no more, which keeps the filter stable.
LOWEST_TUNING, _HIGHEST_TUNING = 0.1, 3.0  # of the frequency that was learnt
_FAINT, _MOST_FADED = 0.25, 0.2  # of a node's usual amplitude; and that of its learnt one
_RECOVERY = 3  # Time at a sound amplitude counts so many times against time at a faint one.
SILENT_PERIODS = 20  # A node that is faint for longer has stopped, and so does its phase.
_SILENT = SILENT_PERIODS * math.tau
_MOST_DRIVES_KEPT = 20_000  # ticks


class _Clock:
    learnt_radians_per_s: float
    tuning: float  # as a share of that
    longest_bridge_s: float
    last_time_s: float
    lag_s: float  # from a drive's own sample to the first that shows it
    centre: float


class _Node:
    feedthrough: float
    usual_size: float
    least_usual_size: float
    faint_for: float  # radians
    offset: float
    re: float  # of the fundamental
    im: float
    smooth_re: float
    smooth_im: float


class _Filter(NamedTuple):
    clock: _Clock
    nodes: Matrix
    written_s: Vector  # the times of the last drives, in a ring buffer
    drives: Matrix
    counts: DriveCounts
    points: Matrix


_node, filter_in = viewer(_Node), unpacker(_Filter)


@kernel()
def _take_in(x: float, turn: complex, weight: float, node: _Node) -> complex:
    wave, smooth = complex(node.re, node.im) * turn, complex(node.smooth_re, node.smooth_im) * turn
    error = weight * (x - node.offset - wave.real)
    wave += _GAIN * error
    smooth += _SMOOTHING * weight * (wave - smooth)
    node.offset += _OFFSET_GAIN * error
    node.re, node.im, node.smooth_re, node.smooth_im = wave.real, wave.imag, smooth.real, smooth.imag
    return smooth


@kernel()
def _is_heard(size: float, weight: float, node: _Node) -> bool:
    if not size > _FAINT * node.usual_size:
        node.faint_for = min(node.faint_for + weight, 2 * _SILENT)
        return False
    node.faint_for = max(node.faint_for - _RECOVERY * weight, 0.0)
    node.usual_size = max(node.usual_size + _FADING_GAIN * weight * (size - node.usual_size), node.least_usual_size)
    return True


@kernel()
def demodulate(state: Floats, drives: Floats, time_s: float, filter_: _Filter) -> None:
    """Give it every tick in order. The filter's `points` become the nodes' places on the unit circle."""
    clock, points, n = filter_.clock, filter_.points, len(filter_.nodes)
    newest = row_for_new_drives(time_s, filter_.written_s, filter_.counts)
    for k in range(len(drives)):
        filter_.drives[newest, k] = drives[k]
    shown = filter_.drives[row_in_force(time_s - clock.lag_s, filter_.written_s, filter_.counts)]
    span_s, clock.last_time_s = time_s - clock.last_time_s, time_s
    # Over a gap in which no turns are counted, the phases stand still too.
    step = span_s * clock.tuning * clock.learnt_radians_per_s if span_s <= clock.longest_bridge_s else 0.0
    turn, weight, ahead = complex(math.cos(step), math.sin(step)), min(step, _LONGEST_STEP), 0.0
    for k in range(n):
        node = _node(filter_.nodes[k])
        x = state[0, k] - node.feedthrough * (shown[k] - clock.centre)
        if span_s == math.inf:
            node.offset = x
        smooth = _take_in(x, turn, weight, node)
        size = math.sqrt(smooth.real * smooth.real + smooth.imag * smooth.imag)
        # While it is faint, as when a narrow pulse falls between the ticks, a node is taken to turn with the others.
        point = foreseen = complex(points[0, k], points[1, k]) * turn
        if _is_heard(size, weight, node):
            point = smooth * (1 / size)
        if node.faint_for < _SILENT:
            points[0, k], points[1, k] = point.real, point.imag
            ahead += (point * foreseen.conjugate()).imag / n
    clock.tuning = min(max(clock.tuning * (1 + _TUNING_GAIN * ahead), LOWEST_TUNING), _HIGHEST_TUNING)


def demodulator(ring: Ring, longest_bridge_s: float, inputs: Inputs | None) -> Bundle:
    """For `filter_in`. Without `inputs`, no drive shows in them, and only a flat one is faint."""
    clock = new_record(_Clock, tuning=1, longest_bridge_s=longest_bridge_s, last_time_s=-math.inf, lag_s=math.inf)
    clock.learnt_radians_per_s, nodes = ring.cycle.omega * ring.units_per_s, records_of(_Node, ring.n)
    drives = np.zeros((2, ring.n))
    if inputs:
        clock.lag_s, clock.centre = inputs.delay_s + inputs.tick_s / 2, inputs.centre
        field(_Node, nodes, "feedthrough")[:] = inputs.feedthrough
        field(_Node, nodes, "usual_size")[:] = inputs.amplitude
        field(_Node, nodes, "least_usual_size")[:] = _MOST_FADED * inputs.amplitude
        room = math.ceil(min(2 * clock.lag_s / inputs.tick_s + 2, _MOST_DRIVES_KEPT))
        drives = np.full((room, ring.n), float(inputs.park))
    points = np.array([np.ones(ring.n), np.zeros(ring.n)])
    return Bundle(_Filter(clock, nodes, np.zeros(len(drives)), drives, new_record(DriveCounts), points))


def without_the_filters_lag(phases: Floats, row_angle: float, tick_angle: float) -> Floats:
    """Of even rows. The angles are what the nodes gain from row to row, and in a tick.

    Each of the filter's two stages holds a node back by an angle that grows with its speed against the tuning.
    """
    from scipy.signal import lfilter  # Late, because the loop does not need it.

    common = np.gradient(phases.mean(axis=1)) / row_angle
    kept = math.exp(-_TUNING_GAIN * row_angle)
    tuning = common.mean() + lfilter([1 - kept], [1, -kept], common - common.mean())
    for gain in (_SMOOTHING, _GAIN / 2):  # A real sample corrects the fundamental by half of its gain.
        lag = tick_angle / (gain * min(tick_angle, _LONGEST_STEP)) - tick_angle
        phases = phases + np.arctan(lag * (np.gradient(phases, axis=0) / row_angle - tuning[:, None]))
    return phases
