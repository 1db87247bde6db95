"""The paper's continuous feedback: the gains follow the state within a step, with no ticks and no slew limit.

Its array has a row for each term of the law, with a column for each ring, and then room for partial sums.
"""

import numpy as np

from tweezer_hil._support.arrays import Floats
from tweezer_hil.compiler import (
    WIDTH,
    Lanes,
    aligned,
    every,
    fused,
    kernel,
    larger,
    peek,
    poke,
    rough_inverse_root,
    smaller,
    total,
)
from tweezer_hil.control import laws

_KS, _KA, _SIGN, _NEUTRAL, _LOW, _HIGH, _PARTS = 0, 1, 2, 3, 5, 7, 9  # Three of them have a row for each side.


def room_for_feedback(n: int, rings: int) -> tuple[Floats, Floats]:
    """The terms; and each node's weight in Z1 and in Z2, with zeros after the last, and room for its 1 / amplitude."""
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
