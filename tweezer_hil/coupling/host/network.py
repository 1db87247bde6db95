"""What each node receives over its links: Σj W[k, j] H(θj(t − delay) − θk(t)), or the same sum of signals.

A node sends a point in the complex plane: exp(iθ), or x − i dx/dθ. The matrix is stored by its diagonals, so a ring
costs only as much as it has links, and eight nodes are summed at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Floats
from ..._support.records import new_record
from ...compiler import WIDTH, Bundle, Matrix, Vector, aligned, every, kernel, load, peek, store, unpacker
from ...config import Config
from ...config.network import places_on

_TWEEZERS_TERMS = [[1.0, -1.0]]  # σ sin − cos
_SPARE_SLOTS = 4  # for the next tick, and for the neighbours of the longest delay


class _Settings:
    by_gains: float  # 1 if σ± multiply the sine
    rate_hz: float
    slots: float  # in the history of a node, one for each tick
    newest: float  # the last slot that the history holds for good
    stride: float  # by which `arriving` goes on from one group of nodes to the next


class Links(NamedTuple):
    settings: _Settings
    terms: Matrix  # of H: a sine's and a cosine's for each harmonic
    weights: Vector  # by group of eight receivers, by diagonal, and by receiver
    plus_shares: Vector  # of each diagonal: 1 on the plus side, 0 on the minus side, and a half on neither
    firsts: Vector  # where each diagonal begins in `arriving`
    sources: Vector  # where each entry of `arriving` lies in the history, from the present; empty without delays
    history: Matrix  # the points that were sent: for each node a ring buffer, which stands twice so that none wraps
    arriving: Matrix
    raised: Matrix  # the same, to the power of a harmonic
    own_raised: Matrix  # the receivers' phasors, likewise
    sums: Matrix
    side_weights: Matrix  # each node's sum on its minus side, and on its plus side


links_in = unpacker(Links)


@kernel()
def _remember(links: Links, sent: Floats, now: float, tick_angle: float) -> None:
    """`now` is in ticks. A point is turned to the time of each slot that has passed, missed ones too, and the next."""
    history, slots, nearest = links.history, int(links.settings.slots), round(now)
    for slot in range(max(min(int(links.settings.newest) + 1, nearest), nearest + 2 - slots), nearest + 2):
        cos, sin = math.cos((slot - now) * tick_angle), math.sin((slot - now) * tick_angle)
        for k in range(sent.shape[1]):
            at = 2 * slots * k + slot % slots
            history[at, 0] = history[at + slots, 0] = sent[0, k] * cos - sent[1, k] * sin
            history[at, 1] = history[at + slots, 1] = sent[1, k] * cos + sent[0, k] * sin
    links.settings.newest = nearest


@kernel()
def _recall(links: Links, now: float, tick_angle: float) -> None:
    """Between two slots a point moves along a circle, which lies outside the straight line by a known share."""
    history, slots, bulge = links.history, links.settings.slots, tick_angle * tick_angle / 2
    present, re, im = slots - 1 + (now + 1) % slots, links.arriving[0], links.arriving[1]
    for link in range(len(links.sources)):
        place = present + links.sources[link]
        before, along = np.uint64(int(place)), place - int(place)  # An index without a sign needs no check.
        after, outward = before + np.uint64(1), 1 + along * (1 - along) * bulge
        re[link] = outward * (history[before, 0] + along * (history[after, 0] - history[before, 0]))
        im[link] = outward * (history[before, 1] + along * (history[after, 1] - history[before, 1]))


@kernel()
def _send(links: Links, sent: Floats, time_s: float, tick_angle: float) -> None:
    if len(links.sources):
        _remember(links, sent, time_s * links.settings.rate_hz, tick_angle)
        _recall(links, time_s * links.settings.rate_hz, tick_angle)
        return
    n = sent.shape[1]
    for k in range(n):
        links.arriving[0, k] = links.arriving[0, n + k] = sent[0, k]
        links.arriving[1, k] = links.arriving[1, n + k] = sent[1, k]


@kernel()
def _add_up(links: Links, points: Floats, harmonic: int, minus: float, plus: float) -> None:
    """Each node's sum becomes Σj W[k, j] (a + ib) point, for the term a sin + b cos of H."""
    n, re, im, link = links.sums.shape[1], points[0], points[1], 0
    of_sin, of_cos = links.terms[harmonic, 0], links.terms[harmonic, 1]
    for k in range(0, n, WIDTH):
        sum_re, sum_im, start = every(0.0), every(0.0), k // WIDTH * int(links.settings.stride)
        for diagonal in range(len(links.firsts)):
            share, at = links.plus_shares[diagonal], start + int(links.firsts[diagonal])
            gain = (1 - share) * minus + share * plus if links.settings.by_gains else of_sin
            weight, cos, sin = peek(links.weights, link), peek(re, at), peek(im, at)
            sum_re, sum_im = (
                sum_re + weight * (gain * cos - of_cos * sin),
                sum_im + weight * (gain * sin + of_cos * cos),
            )
            link += WIDTH
        store(links.sums[0], k, n, sum_re)
        store(links.sums[1], k, n, sum_im)


@kernel()
def _multiply(first: Floats, second: Floats, product: Floats) -> None:
    count = first.shape[1]
    for at in range(0, count, WIDTH):
        re_1, im_1 = load(first[0], at, count), load(first[1], at, count)
        re_2, im_2 = load(second[0], at, count), load(second[1], at, count)
        store(product[0], at, count, re_1 * re_2 - im_1 * im_2)
        store(product[1], at, count, re_1 * im_2 + im_1 * re_2)


@kernel("void(i8, f8[:, ::1], f8, f8, f8, f8, f8[::1])")
def pull_by_phases(
    address: int, phasors: Floats, time_s: float, tick_angle: float, minus: float, plus: float, pulls: Floats
) -> None:
    """`tick_angle` is the phase that the nodes gain in a tick."""
    links = links_in(address)
    _send(links, phasors, time_s, tick_angle)
    theirs, own = links.arriving, phasors
    for k in range(len(pulls)):
        pulls[k] = 0.0
    for harmonic in range(len(links.terms)):
        if harmonic:
            _multiply(theirs, links.arriving, links.raised)
            _multiply(own, phasors, links.own_raised)
            theirs, own = links.raised, links.own_raised
        _add_up(links, theirs, harmonic, minus, plus)
        for k in range(len(pulls)):
            pulls[k] += links.sums[1, k] * own[0, k] - links.sums[0, k] * own[1, k]


@kernel("void(i8, f8[:, ::1], f8, f8, f8, f8, f8[::1])")
def pull_by_signals(
    address: int, signals: Floats, time_s: float, tick_angle: float, minus: float, plus: float, pulls: Floats
) -> None:
    """Σj W[k, j] ((xj − xk) + σ± (dxj/dθ − dxk/dθ)). It is 0 until every link has an xj to bring."""
    links = links_in(address)
    _send(links, signals, time_s, tick_angle)
    _add_up(links, links.arriving, 0, minus, plus)
    arrived = time_s * links.settings.rate_hz >= links.settings.slots - _SPARE_SLOTS
    for k in range(len(pulls)):
        x, rate, of_minus, of_plus = signals[0, k], -signals[1, k], links.side_weights[0, k], links.side_weights[1, k]
        own = of_minus * (x + minus * rate) + of_plus * (x + plus * rate)
        pulls[k] = -links.sums[1, k] - own if arrived else 0.0


def links_of(config: Config, rate_hz: float) -> Bundle:
    n, weights, lags = config.ring.n, config.weights, config.coupling.delays_s * rate_hz
    places, nodes, slots = places_on(n), np.arange(n), math.ceil(lags.max()) + _SPARE_SLOTS
    plus_shares = np.where(2 * np.abs(places) == n, 0.5, (np.sign(places) + 1) / 2)
    # The order of a sum sets its last bit, and stored runs replay with this one: the nearest first, minus before plus.
    ahead = sorted(set((np.diff(np.argwhere(weights)) % n).ravel()), key=lambda j: (abs(places[0, j]), places[0, j]))
    diagonals = np.array(ahead, dtype=int)

    receivers = np.arange(math.ceil(n / WIDTH) * WIDTH).reshape(-1, 1, WIDTH)
    each_link = receivers % n, (receivers + diagonals[:, None]) % n
    if lags.ndim:  # Every link has a point of its own.
        sources = (2 * slots * nodes - lags)[each_link].ravel()
        firsts, stride = WIDTH * np.arange(len(diagonals)), WIDTH * len(diagonals)
    else:  # The links share the nodes' points, which stand twice round.
        sources = np.tile(2 * slots * nodes - lags, 2 if lags else 0)
        firsts, stride = diagonals, WIDTH
    interaction, room = config.coupling.interaction, np.zeros((2, max(len(sources), 2 * n)))
    return Bundle(
        Links(
            settings=new_record(
                _Settings, by_gains=not interaction, rate_hz=rate_hz, slots=slots, newest=-1, stride=stride
            ),
            terms=interaction.terms if interaction else np.array(_TWEEZERS_TERMS),
            weights=aligned(weights[each_link].ravel()),
            plus_shares=plus_shares[0, diagonals],
            firsts=firsts.astype(float),
            sources=sources,
            history=np.full((2 * slots * n + 1, 2), 0.0),  # Every page is touched now, so that no tick pays for it.
            arriving=aligned(room),
            raised=aligned(room),
            own_raised=np.zeros((2, n)),
            sums=np.zeros((2, n)),
            side_weights=np.array([(weights * share).sum(axis=1) for share in (1 - plus_shares, plus_shares)]),
        )
    )
