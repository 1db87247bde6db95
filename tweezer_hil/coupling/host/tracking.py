"""Each node's phase from its one measured value: a phase-locked loop that keeps learning the node's waveform.

Time is in radians of the ring's frequency, and a frequency is a share of that. The phase is the fundamental's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support.arrays import Floats, field, records_of
from ..._support.records import new_record
from ...compiler import Bundle, Matrix, Vector, kernel, unpacker, viewer
from ...control.phases import DriveCounts, row_for_new_drives, row_in_force
from .calibration import DRIVE_TERMS

# The share of its error that each estimate loses in a radian, for a node with a clean wave.
PHASE_GAIN, _OFFSET_GAIN, _AMPLITUDE_GAIN, _WAVE_GAIN, _SLIP_GAIN = 0.3, 0.05, 0.1, 0.02, 0.03
_LONGEST_STEP = 0.8  # A sample after a longer time weighs no more, which keeps those gains stable.
_USUAL_SWING, _LARGEST_SLIP, _MOST_HELD = 2.0, 0.3, 0.5
_SMALL_ANGLE = 0.5
PHASE_DOUBT = 0.002  # radians squared for each radian: what drives and jitter do to a phase unforeseen
_TABLE = 256  # phases at which a sharp wave is tabulated
_TRIED, _TRIED_APART, _MOST_DOUBT = 16, 0.3, 0.3  # phases to each side; in standard deviations; of which the most
_LOCK_GAIN, _LEAST_LOCK, _MOST_OFF = 0.06, 0.5, 1.0  # for the fundamental: per radian, in amplitudes, and in radians
_SHIFT_DOUBT = 0.35  # of a commanded shift, in one period
_GLITCH = 0.01  # the likelihood of a sample that fits no phase, as when a pulse is missing
_LEAST_BLUR = 0.12  # of its rms, by which a drive may bend a sharp wave
_GOLDEN = 0.6180339887
_BELOW_NYQUIST = 0.45  # of the tick rate: the highest harmonic that is followed
LONGEST_DRIVEN = math.pi / 2  # A drive that is held for longer no longer fits its node's phase.
LOCKING = 5 * math.tau  # for the phases to be found, at the start and after a long gap


class TrackerClock:
    radians_per_s: float
    units_per_s: float  # of model time
    harmonics: float  # the highest of any wave
    visible: float  # the highest of those that the tick rate can show, and that is followed
    delay: float  # from a command to its effect
    lead: float  # the same, to the middle of the tick for which it is held
    shown_after_s: float  # from a command until the samples show it
    last_time_s: float
    unsure: float  # the time left until the phases are trusted; till then nothing else adapts
    age: float
    step: float  # since the last sample
    slipping: float  # 1 to follow frequencies that were not commanded


class TrackedNode:
    phase: float
    turned: float  # the whole turns that were taken off `phase`
    cos: float
    sin: float
    natural: float  # its frequency with no drive
    excess: float  # of its frequency over the foreseen one, in the last period
    drift: float  # of `natural`, for each radian
    commanded: float  # the shift of frequency that its drive is meant to cause
    arrived: float  # the same, after the delay
    slip: float
    all_commanded: float  # the sum of `arrived` over time
    correction: float  # of the phase, by the last sample
    misfit: float  # of the last sample, in amplitudes
    largest_misfit: float
    sharp: float  # for a wave with edges, how far a sample may be off it; otherwise 0
    doubt: float  # the variance of its phase
    fundamental_re: float  # of its samples, against the tracked phase
    fundamental_im: float
    least_amplitude: float  # A sharp wave that had shrunk further, with its phase lost, would never find it again.
    snap: float  # the part of `correction` that came from those edges
    offset: float
    amplitude: float
    alertness: float  # the share of the usual gains that its noise allows
    feedthrough: float
    measured: float  # the last sample
    own: float  # the same, without the feedthrough
    learnt_lead: float  # the phase that it gained in the clock's `lead` when it was learnt
    held_amplitude: float  # at which its drive holds it; 0 for none
    level: float  # of its drive, in a lesson
    drive: float  # the last one, from its rest
    jolt: float  # the part of that which was random from tick to tick
    dither: float  # how far its drive is moved up and down, to smooth a coarse converter's steps
    dither_share: float  # of that, in this tick


class Tracking(NamedTuple):
    clock: TrackerClock
    nodes: Matrix  # a TrackedNode each
    waves: Matrix
    phasors: Matrix
    commands: Matrix  # the last drives, from their rest, in a ring buffer
    commanded_s: Vector
    counts: DriveCounts
    tables: Matrix  # of the sharp waves


node_in, tracking_in = viewer(TrackedNode), unpacker(Tracking)


@kernel()
def _wave(cos: float, sin: float, terms: Floats, harmonics: int) -> tuple[float, float]:
    """The waveform at a phase, and its slope."""
    value, slope, cos_m, sin_m = cos, -sin, cos, sin
    for at in range(harmonics - 1):
        cos_m, sin_m = cos_m * cos - sin_m * sin, sin_m * cos + cos_m * sin
        value += terms[2 * at] * cos_m + terms[2 * at + 1] * sin_m
        slope += (at + 2) * (terms[2 * at + 1] * cos_m - terms[2 * at] * sin_m)
    return value, slope


@kernel()
def _adapt(node: TrackedNode, terms: Floats, harmonics: int, error: float) -> None:
    node.offset += _OFFSET_GAIN * error * node.amplitude
    node.amplitude = max(node.amplitude * (1 + 2 * _AMPLITUDE_GAIN * error * node.cos), 1e-100)
    if node.sharp:  # Its phase snaps to whatever the wave shows, so a wave that went on learning would confirm itself.
        node.amplitude = max(node.amplitude, node.least_amplitude)
        return
    cos_m, sin_m = node.cos, node.sin
    for at in range(harmonics - 1):
        cos_m, sin_m = cos_m * node.cos - sin_m * node.sin, sin_m * node.cos + cos_m * node.sin
        terms[2 * at] += 2 * _WAVE_GAIN * error * cos_m
        terms[2 * at + 1] += 2 * _WAVE_GAIN * error * sin_m


@kernel()
def _turned(cos: float, sin: float, angle: float) -> tuple[float, float]:
    """For a small angle, this rotation is as good as a sine and a cosine, and much quicker."""
    half = angle / 2
    scale = 1 / (1 + half * half)
    by_cos, by_sin = (1 - half * half) * scale, 2 * half * scale
    return cos * by_cos - sin * by_sin, sin * by_cos + cos * by_sin


@kernel()
def _snap_to_edges(node: TrackedNode, table: Floats, step: float) -> float:
    """By Bayes' rule over the phases near the foreseen one, since a slope says nothing of an edge that lies ahead.

    Both the prior and the likelihood have heavy tails, so that neither a kick nor a glitch is ruled out.
    """
    value = (node.own - node.offset) / node.amplitude
    unforeseen = PHASE_DOUBT + math.tau * (_SHIFT_DOUBT * node.arrived) ** 2
    spread = min(math.sqrt(node.doubt + unforeseen * step), _MOST_DOUBT)
    total = first = second = 0.0
    for at in range(-_TRIED, _TRIED + 1):
        score = at * _TRIED_APART
        place = (node.phase + spread * score) % math.tau * (_TABLE / math.tau)
        below, above = table[int(place) % _TABLE], table[(int(place) + 1) % _TABLE]
        off = (value - below - place % 1 * (above - below)) / node.sharp
        weight = (1 / (1 + off * off / 3) ** 2 + _GLITCH) / (1 + score * score / 5) ** 4
        total, first, second = total + weight, first + weight * score, second + weight * score * score
    if not total > 0:
        return 0.0
    node.doubt = spread * spread * (second / total - (first / total) ** 2)
    return spread * first / total


@kernel()
def _regain_lock(node: TrackedNode, value: float, weight: float) -> None:
    """An edge can be taken for another, or be too far off to be tried. The fundamental cannot."""
    node.fundamental_re += _LOCK_GAIN * weight * (2 * value * node.cos - node.fundamental_re)
    node.fundamental_im -= _LOCK_GAIN * weight * (2 * value * node.sin + node.fundamental_im)
    size, off = (
        math.hypot(node.fundamental_re, node.fundamental_im),
        math.atan2(node.fundamental_im, node.fundamental_re),
    )
    if size > _LEAST_LOCK and abs(off) > _MOST_OFF:
        node.phase, node.doubt = node.phase + off, _MOST_DOUBT**2
        node.fundamental_re, node.fundamental_im = size, 0.0


@kernel()
def note_drives(tracking: Tracking) -> None:
    """Call it once the `drive` of every node is set."""
    at = row_for_new_drives(tracking.clock.last_time_s, tracking.commanded_s, tracking.counts)
    for k in range(len(tracking.nodes)):
        tracking.commands[at, k] = node_in(tracking.nodes[k]).drive


@kernel()
def _advance(time_s: float, clock: TrackerClock) -> None:
    clock.step = 0.0 if math.isnan(clock.last_time_s) else (time_s - clock.last_time_s) * clock.radians_per_s
    clock.last_time_s = time_s
    clock.age += clock.step
    clock.unsure = max(clock.unsure - min(clock.step, math.pi), 0.0)
    if clock.step > math.tau:
        clock.unsure = max(clock.unsure, min(2 * clock.step, LOCKING))


@kernel("void(f8[:, ::1], f8, i8)")
def follow(state: Floats, time_s: float, context: int) -> None:
    """Take in the first row of `state`. Its second becomes dx/dt in model time, and the phasors cos and sin."""
    tracking = tracking_in(context)
    clock, nodes, waves, phasors = tracking.clock, tracking.nodes, tracking.waves, tracking.phasors
    _advance(time_s, clock)
    weight, harmonics = min(clock.step, _LONGEST_STEP), int(clock.harmonics)
    arriving, driven = weight / (weight + clock.delay + 1e-12), min(clock.step, LONGEST_DRIVEN)
    in_force = tracking.commands[row_in_force(time_s - clock.shown_after_s, tracking.commanded_s, tracking.counts)]
    for k in range(len(nodes)):
        node = node_in(nodes[k])
        node.arrived += arriving * (node.commanded - node.arrived)
        node.all_commanded += node.arrived * driven
        node.phase += (node.natural + node.slip) * clock.step + node.arrived * driven
        node.measured, node.own = state[0, k], state[0, k] - node.feedthrough * in_force[k]
        if node.sharp:
            node.snap = _snap_to_edges(node, tracking.tables[k], clock.step)
        node.cos, node.sin = math.cos(node.phase + node.snap), math.sin(node.phase + node.snap)
        value, slope = _wave(node.cos, node.sin, waves[k], harmonics)
        misfit = (node.own - node.offset) / node.amplitude - value
        node.misfit = 0.0 if math.isnan(misfit) else min(max(misfit, -node.largest_misfit), node.largest_misfit)
        heeded = weight * node.alertness
        node.correction = node.snap - 2 * PHASE_GAIN * heeded * node.misfit * node.sin
        if clock.unsure == 0:
            _adapt(node, waves[k], int(clock.visible), heeded * node.misfit)
            slip = clock.slipping * (node.slip + _SLIP_GAIN * node.alertness * node.correction)
            node.slip = min(max(slip, -_LARGEST_SLIP * node.alertness), _LARGEST_SLIP * node.alertness)
        if node.sharp:
            _regain_lock(node, node.misfit + node.cos, weight)
        turns = math.tau * math.floor(node.phase / math.tau)
        node.phase, node.turned = node.phase + node.correction - turns, node.turned + turns
        node.cos, node.sin = _turned(node.cos, node.sin, node.correction - node.snap)
        phasors[0, k], phasors[1, k] = node.cos, node.sin
        speed = (node.natural + node.slip + node.arrived) * clock.radians_per_s / clock.units_per_s
        state[1, k] = node.amplitude * slope * speed


@kernel()
def _shape(cos: float, sin: float, terms: Floats) -> float:
    value, cos_m, sin_m = terms[0], 1.0, 0.0
    for at in range(1, DRIVE_TERMS, 2):
        cos_m, sin_m = cos_m * cos - sin_m * sin, sin_m * cos + cos_m * sin
        value += terms[at] * cos_m + terms[at + 1] * sin_m
    return float(value)


@kernel()
def _shapes_phase(node: TrackedNode, clock: TrackerClock) -> tuple[float, float]:
    """Its cosine and sine. A node that runs faster than when it was learnt will be further on when a drive arrives."""
    ahead = clock.lead * (node.natural + node.commanded) - node.learnt_lead
    if abs(ahead) < _SMALL_ANGLE:
        return _turned(node.cos, node.sin, ahead)
    return math.cos(node.phase + ahead), math.sin(node.phase + ahead)


@kernel()
def shaped_drive(node: TrackedNode, clock: TrackerClock, level: float, shape: Floats, holding: Floats) -> float:
    """From its rest."""
    cos, sin = _shapes_phase(node, clock)
    drive = level * _shape(cos, sin, shape)
    if node.held_amplitude:
        drive += max(1 - node.amplitude / node.held_amplitude, -_MOST_HELD) * _shape(cos, sin, holding)
    return drive


@kernel()
def shift_by(drive: float, node: TrackedNode, clock: TrackerClock, response: Floats) -> float:
    """Of the node's frequency, by a drive that is given now. A term of the `response` is a mean over a period."""
    cos, sin = _shapes_phase(node, clock)
    return float(drive * (2 * _shape(cos, sin, response) - response[0]))


@kernel()
def signal_on_arrival(node: TrackedNode, clock: TrackerClock, wave: Floats) -> tuple[float, float]:
    """The measured value less its offset, and its slope by the phase, as they will be while this tick's drive acts."""
    phase = node.phase + clock.shown_after_s * clock.radians_per_s * (node.natural + node.arrived)
    now, _ = _wave(node.cos, node.sin, wave, int(clock.harmonics))
    then, slope = _wave(math.cos(phase), math.sin(phase), wave, int(clock.harmonics))
    value = node.own - node.offset + node.amplitude * (then - now)
    return value if math.isfinite(value) else node.amplitude * then, node.amplitude * slope


@kernel()
def next_dither(node: TrackedNode) -> float:
    """Up, then down by as much, so that nothing adds up. The golden ratio spreads the sizes evenly."""
    node.dither_share = -node.dither_share if node.dither_share > 0 else (_GOLDEN - node.dither_share) % 1
    return node.dither * node.dither_share


def waves_at(angles: Floats, harmonics: int) -> Floats:
    """1, cos, sin, cos 2θ and so on, along a further, last axis."""
    turns = np.exp(1j * angles[..., None] * np.arange(1, harmonics + 1))
    return np.concatenate([np.ones((*angles.shape, 1)), turns.view(float)], axis=-1)


def visible_harmonics(ticks_a_period: float) -> int:
    return max(math.floor(_BELOW_NYQUIST * ticks_a_period), 1)


class Tracker:
    """`tracker["amplitude"]` is that field of every node, to read or to set.

    `waves` are the nodes' waveforms. The feedthrough of drives can be removed for delays up to `longest_delay_s`.
    """

    def __init__(
        self, waves: Floats, frequency_hz: float, rate_hz: float, units_per_s: float, longest_delay_s: float
    ) -> None:
        n, kept, self._rate_hz = len(waves), math.ceil(longest_delay_s * rate_hz) + 2, rate_hz
        self.clock = clock = new_record(TrackerClock, units_per_s=units_per_s, last_time_s=math.nan, unsure=LOCKING)
        clock.radians_per_s, clock.harmonics = math.tau * frequency_hz, 1 + waves.shape[1] // 2
        clock.visible = min(visible_harmonics(rate_hz / frequency_hz), clock.harmonics)
        self.nodes, self.waves, self.phasors = records_of(TrackedNode, n), waves.copy(), np.zeros((2, n))
        self._tables, commands = np.zeros((n, _TABLE)), (np.zeros((kept, n)), np.zeros(kept), new_record(DriveCounts))
        self.context = Bundle(Tracking(clock, self.nodes, self.waves, self.phasors, *commands, self._tables))
        self["alertness"][:], self["largest_misfit"][:] = 1, _USUAL_SWING

    def __getitem__(self, name: str) -> Floats:
        return field(TrackedNode, self.nodes, name)

    def follow(self, state: Floats, time_s: float) -> None:
        follow(state, time_s, self.context.address)

    def set_delay(self, delay_s: float) -> None:
        self.clock.delay, self.clock.shown_after_s = delay_s * self.clock.radians_per_s, delay_s + 0.5 / self._rate_hz

    def keep_shapes_in_step(self) -> None:
        """From now on, and as they are at the present `natural` frequencies."""
        self.clock.lead = self.clock.shown_after_s * self.clock.radians_per_s
        self["learnt_lead"][:] = self.clock.lead * self["natural"]

    def allow_for_spikes(self, sharp: NDArray[np.bool_], noise: Floats) -> None:
        """A sample may be off by the whole swing of its node's wave. The `sharp` waves have edges."""
        circle = waves_at(np.linspace(0, math.tau, _TABLE, endpoint=False), int(self.clock.harmonics))
        self._tables[:] = circle[:, 1] + self.waves @ circle[:, 3:].T
        self["largest_misfit"][:] = np.maximum(np.ptp(self._tables, axis=1), _USUAL_SWING)
        self["least_amplitude"][:] = self["amplitude"] / 2
        self["sharp"][:], self["doubt"][:] = (
            sharp * np.hypot(noise, _LEAST_BLUR * self._tables.std(axis=1)),
            _MOST_DOUBT**2,
        )

    def leave_out_aliased_harmonics(self) -> None:
        self.clock.harmonics = self.clock.visible
