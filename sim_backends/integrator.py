"""Dormand and Prince's adaptive method of order 8, for one ring or for eight abreast.

A single ring has its nodes in the vector lanes. Rings abreast have a lane each, and each its own clock and step. The
arithmetic is the same in both, so a ring's trajectory is too, to the last bit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from tweezer_hil._support.arrays import Floats, records_of
from tweezer_hil.compiler import (
    WIDTH,
    Bundle,
    Cube,
    Lanes,
    Matrix,
    aligned,
    every,
    fused,
    kernel,
    larger,
    largest,
    load,
    peek,
    poke,
    room_for_scalars,
    rough_inverse_root,
    run_program,
    size,
    smaller,
    total,
    unpacker,
    viewer,
    where,
)
from tweezer_hil.control import laws
from tweezer_hil.errors import Diverged

from .ring_motion import RingMotion, row_of_sums, running_sums, running_sums_abreast

_KS, _KA, _SIGN, _NEUTRAL, _LOW, _HIGH, _PARTS = 0, 1, 2, 3, 5, 7, 9  # Three of them have a row for each side.


def room_for_feedback(n: int, rings: int) -> tuple[Floats, Floats]:
    """For the paper's continuous feedback, whose gains follow the state within a step, with no ticks and no slew limit.

    The terms of the law, a row each with a column for each ring, then room for partial sums; and each node's
    weight in Z1 and in Z2, with zeros after the last, and room for its 1 / amplitude.
    """
    return aligned(np.zeros((_PARTS + 4 * WIDTH, WIDTH))), aligned(np.zeros((3, n * rings + WIDTH)))


@kernel()
def take_up_law(controller: Floats, terms: Floats, ring: int) -> None:
    terms[_KS, ring], terms[_KA, ring], terms[_NEUTRAL, ring], terms[_NEUTRAL + 1, ring] = laws.as_a_tweezer(controller)
    terms[_SIGN, ring] = laws.registers_in(controller).sign
    for side in range(2):
        output = laws.channel(controller, side)
        terms[_LOW + side, ring], terms[_HIGH + side, ring] = output.low, output.high


@kernel()
def _whole(parts: Floats, rings: int) -> Lanes:
    """Added in the order of `total`, so that no bit depends on a ring's companions."""
    if rings == 1:
        return every(total(peek(parts[0], 0)))
    even = (peek(parts[0], 0) + peek(parts[4], 0)) + (peek(parts[2], 0) + peek(parts[6], 0))
    return even + ((peek(parts[1], 0) + peek(parts[5], 0)) + (peek(parts[3], 0) + peek(parts[7], 0)))


@kernel()
def feed_back(state: Floats, weights: Floats, terms: Floats, gains: Floats, rings: int) -> None:
    """The phases are good to 1e-7, which is well within the integrator's tolerance."""
    size, parts = state.shape[1], terms[_PARTS:]
    for k in range(0, size, WIDTH):  # Apart, because a processor overlaps the turns of short loops only.
        x, y = peek(state[0], k), peek(state[1], k)
        poke(weights[2], k, rough_inverse_root(fused(x, x, fused(y, y, 1e-30))))
    for part in range(rings):
        re1 = im1 = re2 = im2 = every(0.0)
        for k in range(part * WIDTH, size, rings * WIDTH):
            first, second, scale = peek(weights[0], k), peek(weights[1], k), peek(weights[2], k)
            x, y = peek(state[0], k) * scale, peek(state[1], k) * scale
            re1, im1, re2, im2 = (
                fused(first, x, re1),
                fused(first, y, im1),
                fused(second, x, re2),
                fused(second, y, im2),
            )
        poke(parts[part], 0, re1)
        poke(parts[WIDTH + part], 0, im1)
        poke(parts[2 * WIDTH + part], 0, re2)
        poke(parts[3 * WIDTH + part], 0, im2)
    re1, im1 = _whole(parts, rings), _whole(parts[WIDTH:], rings)
    re2, im2 = _whole(parts[2 * WIDTH :], rings), _whole(parts[3 * WIDTH :], rings)
    order, order_1, order_2 = laws.order_sizes(re1, im1, re2, im2)
    ks, ka, sign = peek(terms[_KS], 0), peek(terms[_KA], 0), peek(terms[_SIGN], 0)
    for side, push in enumerate(laws.tweezer(order, order_1 - order_2, ks, ka, 0.0, sign)):
        wanted = peek(terms[_NEUTRAL + side], 0) + push
        poke(gains[side], 0, smaller(larger(wanted, peek(terms[_LOW + side], 0)), peek(terms[_HIGH + side], 0)))


TOLERANCE = 1e-7  # of one step: absolute, and relative to the value
STAGES = 12
_SMALLEST_STEP = 1e-7
_ONES, _TRIAL = STAGES, STAGES + 1  # the work array's rows after the slopes. The last may be overrun.

# Each sum of slopes, without its zeros: the stages, then the step itself.
_WEIGHTS = np.vstack([DOP853.A, DOP853.B])
_TERMS = np.count_nonzero(_WEIGHTS, axis=1)
_WHICH = np.argsort(_WEIGHTS == 0, axis=1, kind="stable").astype(np.uintp)
_WEIGHTS = np.take_along_axis(_WEIGHTS, _WHICH.astype(np.intp), axis=1)
_ESTIMATING = np.flatnonzero(DOP853.E5)  # the slopes of the two error estimates
_FINE, _ROUGH = DOP853.E5[_ESTIMATING], DOP853.E3[_ESTIMATING]

_LENGTH, _FINE_ERROR, _ROUGH_ERROR, _ALL_ERRORS, _ACCEPTED = range(5)  # of a step, with a column for each ring


class RingClock:
    time_s: float  # at which the ring will be once `span` is 0
    span: float  # in model time, like the step
    step: float  # to try next; 0 if the ring blew up
    units_per_s: float
    tolerance: float
    steps_tried: float


class Rings(NamedTuple):
    clocks: Matrix  # a RingClock for each ring
    state: Matrix  # (variables, n * rings)
    constants: Matrix  # (rows, n * rings)
    gains: Matrix
    # The rest is the integrator's own.
    terms: Matrix  # of continuous feedback, or empty
    weights: Matrix
    motion: int  # a Program's address
    r: int
    work: Cube
    sums: Matrix
    step: Matrix


clock_in, rings_in = viewer(RingClock), unpacker(Rings)


@kernel()
def _add_slopes(base: Floats, h: Lanes, line: int, rows: Floats, out: Floats) -> None:
    for i in range(0, len(out), 4 * WIDTH):  # Four sums at once, so that none waits for its own last term.
        j, k, m = i + WIDTH, i + 2 * WIDTH, i + 3 * WIDTH
        a, b, c, d = peek(base, i), peek(base, j), peek(base, k), peek(base, m)
        for term in range(_TERMS[line]):
            weight, slope = h * _WEIGHTS[line, term], rows[_WHICH[line, term]]
            a, b = fused(weight, peek(slope, i), a), fused(weight, peek(slope, j), b)
            c, d = fused(weight, peek(slope, k), c), fused(weight, peek(slope, m), d)
        poke(out, i, a)
        poke(out, j, b)
        poke(out, k, c)
        poke(out, m, d)


@kernel()
def _estimate_errors(state: Floats, rows: Floats, rings: int, step: Floats) -> None:
    """For the worst variable, relative to 1 + its size."""
    n = len(state)
    fine = rough = all_errors = every(0.0)
    for i in range(0, n, WIDTH):
        first = second = every(0.0)
        for term in range(len(_ESTIMATING)):
            slope = peek(rows[_ESTIMATING[term]], i)
            first, second = fused(_FINE[term], slope, first), fused(_ROUGH[term], slope, second)
        scale = load(rows[_ONES], i, n) / (1.0 + size(peek(state, i)))  # 0 past the end
        fine, rough = larger(fine, size(first) * scale), larger(rough, size(second) * scale)
        all_errors = all_errors + size(first) * scale
    if rings == 1:
        fine, rough, all_errors = every(largest(fine)), every(largest(rough)), every(total(all_errors))
    poke(step[_FINE_ERROR], 0, fine)
    poke(step[_ROUGH_ERROR], 0, rough)
    poke(step[_ALL_ERRORS], 0, all_errors)


@kernel()
def _judge(clock: RingClock, step: Floats) -> bool:
    """Whether a step was good enough. It sets the one to try next."""
    h, fine, rough, error = step[_LENGTH], step[_FINE_ERROR], step[_ROUGH_ERROR], math.inf
    if step[_ALL_ERRORS] < math.inf:
        error = h * fine**2 / math.sqrt(fine**2 + 0.01 * rough**2 + 1e-300) / clock.tolerance
    proposal = h * min(max(0.9 / math.sqrt(math.sqrt(math.sqrt(error + 1e-30))), 0.2), 5.0)
    clock.steps_tried += 1
    if error <= 1.0:
        # A step cut short by the tick says little about how long one could be.
        clock.span, clock.step = clock.span - h, proposal if h > 0.2 * clock.step else clock.step
    elif proposal < _SMALLEST_STEP:
        clock.span = clock.step = 0.0
    else:
        clock.step = proposal
    return error <= 1.0


@kernel("void(i8)")
def try_step(context: int) -> None:
    """One step, or one failed try, for each ring that has a span to go."""
    held = rings_in(context)
    clocks, state, work, step = held.clocks, held.state, held.work, held.step
    rings, flat, rows = len(clocks), state.reshape(-1), work.reshape(len(work), -1)
    for ring in range(rings):
        clock = clock_in(clocks[ring])
        step[_LENGTH, ring] = clock.span / np.ceil(clock.span / clock.step) if clock.span else 0.0
    h = every(step[_LENGTH, 0]) if rings == 1 else peek(step[_LENGTH], 0)
    for stage in range(STAGES):
        point = work[_TRIAL] if stage else state
        if len(held.terms):
            feed_back(point, held.weights, held.terms, held.gains, rings)
        if rings == 1:
            running_sums(held.r, point, held.sums)
        else:
            running_sums_abreast(held.r, point, held.sums)
        run_program(held.motion, point, held.sums, held.constants, held.gains, work[stage])
        _add_slopes(flat, h, stage + 1, rows, rows[_TRIAL])
    _estimate_errors(flat, rows, rings, step)
    for ring in range(rings):
        clock, step[_ACCEPTED, ring] = clock_in(clocks[ring]), 0.0
        if clock.span:
            step[_ACCEPTED, ring] = _judge(clock, step[:, ring])
    accepted = every(step[_ACCEPTED, 0]) if rings == 1 else peek(step[_ACCEPTED], 0)
    for i in range(0, len(flat), WIDTH):
        poke(flat, i, where(accepted, peek(rows[_TRIAL], i), peek(flat, i)))


class Integrator:
    """The true state of one ring, or of WIDTH. The last axis of `state` and `constants` runs over nodes, then rings."""

    def __init__(
        self, motion: RingMotion, clocks: Floats, state: Floats, constants: Floats, gains: Floats, continuous: bool
    ) -> None:
        n, r, rings = motion.ring.n, motion.ring.r, len(clocks)
        self.motion, self.clocks, self.state, self.constants = motion, clocks, aligned(state), aligned(constants)
        self.gains, self._program = room_for_scalars(), motion.program(rings)
        self.gains[: len(gains)] = gains
        self.terms, self.weights = room_for_feedback(n, rings) if continuous else np.zeros((2, 0, 0))
        work, step = aligned(np.ones((_TRIAL + 1, *state.shape))), aligned(np.zeros((_ACCEPTED + 1, WIDTH)))
        sums = aligned(np.zeros((len(state), row_of_sums(n, r) * rings)))
        held = Rings(
            clocks=clocks, state=self.state, constants=self.constants, gains=self.gains, terms=self.terms,
            weights=self.weights, motion=self._program.address, r=r, work=work, sums=sums, step=step,
        )  # fmt: skip
        self.context = Bundle(held)

    @classmethod
    def of_one(cls, motion: RingMotion, state: Floats, time_s: float) -> "Integrator":
        clocks, neutral = records_of(RingClock, 1), np.full((2, 1), motion.ring.equations.gain.neutral)
        clock = clock_in(clocks[0])
        clock.time_s, clock.step, clock.units_per_s, clock.tolerance = time_s, 0.01, motion.ring.units_per_s, TOLERANCE
        return cls(motion, clocks, state, motion.constants, neutral, continuous=False)

    @classmethod
    def abreast(cls, rings: Sequence["Integrator"], continuous: bool) -> "Integrator":
        """Goes on from where these single rings of one kind are. Lanes that are left over stand still."""
        filled = rings if len(rings) == 1 else [*rings, *[rings[0]] * (WIDTH - len(rings))]

        def side_by_side(arrays: list[Floats]) -> Floats:
            return np.stack(arrays, axis=-1).reshape(len(arrays[0]), -1)

        clocks, gains = (
            np.vstack([ring.clocks for ring in filled]),
            side_by_side([ring.gains[:2, 0] for ring in filled]),
        )
        state, constants = (
            side_by_side([ring.state for ring in filled]),
            side_by_side([ring.constants for ring in filled]),
        )
        return cls(rings[0].motion, clocks, state, constants, gains, continuous)

    def divergence(self, ring: int) -> Diverged:
        time_s = clock_in(self.clocks[ring]).time_s
        return Diverged(f"the simulated ring diverged by {time_s:.6g} s. Lower the coupling or narrow control.limits.")
