"""The compiled sum over a network's links, against its formula; and the configs that are refused."""

import math

import numpy as np
import pytest
from true_networks import PAIR, all_to_all, rewired, without

import tweezer_hil as th
from tweezer_hil.config.network import ring_weights
from tweezer_hil.coupling.host.network import links_of, pull_by_phases, pull_by_signals

pytestmark = pytest.mark.fast
RATE_HZ, OMEGA, MINUS, PLUS = 240, math.tau * 20, 0.2, 0.5
RING = th.load_config("host12", {"ring.n": 24, "ring.r": 8}).weights


def config_of(n, **coupling):
    return th.load_config("host12", {"ring.n": n} | {f"coupling.{key}": value for key, value in coupling.items()})


def gains_by_side(n):
    def gain(k, j):
        up, down = (j - k) % n, (k - j) % n
        return PLUS if up < down else MINUS if down < up else (MINUS + PLUS) / 2

    return np.array([[gain(k, j) for j in range(n)] for k in range(n)])


def times_s(random, regular):
    """Else on the host's clock, and with missed ticks."""
    ticks = np.arange(150.0)
    return (ticks if regular else (ticks + random.uniform(0, 0.9, 150))[random.random(150) < 0.8]) / RATE_HZ


def pulls_at(times, config, kernel, sent):
    links, pulls = links_of(config, RATE_HZ), np.zeros((len(times), config.ring.n))
    for time_s, row in zip(times, pulls, strict=True):
        kernel(
            links.address, np.array([sent(time_s).real, sent(time_s).imag]), time_s, OMEGA / RATE_HZ, MINUS, PLUS, row
        )
    return pulls


@pytest.mark.parametrize("n", [2, 7, 8, 19])
@pytest.mark.parametrize("delays", ["none", "one", "each", "each, with irregular ticks"])
@pytest.mark.parametrize("acting", ["the tweezer's", "own", "signal"])
def test_each_node_receives_what_the_formula_says(n, delays, acting):
    random = np.random.default_rng(n)
    weights = random.normal(0, 1, (n, n)) * (random.random((n, n)) < 0.8)
    weights /= np.abs(weights).sum(axis=1).max()
    delay_s = {"none": 0.0, "one": 0.0371}.get(delays, random.uniform(0, 0.1, (n, n)) * (random.random((n, n)) < 0.9))
    own = {"own": {"interaction": {"sin": [1, 0.3], "cos": [-0.2, 0, 0.1]}}, "signal": {"through": "signal"}}
    config = config_of(n, network=weights, delay_s=delay_s, **own.get(acting, {}))
    speeds, starts = OMEGA * random.uniform(0.98, 1.02, n), random.uniform(0, math.tau, n)
    sizes, times = random.uniform(0.8, 1.2, n) if acting == "signal" else 1, times_s(random, "irregular" not in delays)

    def formula(time_s):
        theirs, its, gains = starts + speeds * (time_s - delay_s), (starts + speeds * time_s)[:, None], gains_by_side(n)
        if acting == "signal":
            received = sizes * (np.cos(theirs) - gains * np.sin(theirs))
            return (weights * (received - sizes[:, None] * (np.cos(its) - gains * np.sin(its)))).sum(axis=1)
        d = theirs - its
        h = np.sin(d) + 0.3 * np.sin(2 * d) - 0.2 * np.cos(d) + 0.1 * np.cos(3 * d)
        return (weights * (h if acting == "own" else gains * np.sin(d) - np.cos(d))).sum(axis=1)

    kernel = pull_by_signals if acting == "signal" else pull_by_phases
    pulls = pulls_at(times, config, kernel, lambda time_s: sizes * np.exp(1j * (starts + speeds * time_s)))
    off = np.abs(pulls - [formula(time_s) for time_s in times])[times > 0.11].max()
    assert off < (1e-12 if delays == "none" else 0.04 if "irregular" in delays else 0.008)


def test_a_link_brings_nothing_before_its_delay_is_over_and_then_what_was_sent_that_long_ago():
    def sent(time_s):
        return np.exp(1j * (OMEGA * time_s + np.array([math.pi / 2 * (time_s < 50.5 / RATE_HZ), 0])))

    config = config_of(2, network=[[0, 0], [1, 0]], interaction={"sin": [1]}, delay_s=36 / RATE_HZ)
    first, second = pulls_at(np.arange(120) / RATE_HZ, config, pull_by_phases, sent).T
    assert not first.any()
    assert second == pytest.approx(np.repeat([0, 1, 0], [36, 51, 33]), abs=1e-9)


def test_signals_begin_once_the_longest_delay_is_over():
    config = config_of(2, network=PAIR, through="signal", delay_s=[[0, 0.02], [0.05, 0]])
    pulls = pulls_at(np.arange(24) / RATE_HZ, config, pull_by_signals, lambda time_s: np.array([1 + 0j, 2]))
    assert pulls.all(axis=1).tolist() == pulls.any(axis=1).tolist() == [False] * 12 + [True] * 12
    assert config_of(2, network=PAIR, delay_s=25).settle_s == pytest.approx(config.settle_s + 24.95)


def test_the_ring_is_the_default_case_of_a_network():
    keys = {"ring.n": 7, "ring.r": 2, "loop.duration_s": 2}
    keys["bench.calibration"] = th.calibrate("host12", "nodes.toml", overrides=keys)["file"]
    weights = sum(share * np.roll(np.eye(7), step, axis=1) for step, share in {-2: 1, -1: 3, 1: 3, 2: 1}.items()) / 8
    ring = th.run("host12", overrides=keys | {"ring.weights": [3, 1]})
    assert np.array_equal(th.run("host12", overrides=keys | {"coupling.network": weights}).drives, ring.drives)


BLOCKS = np.kron([[0.6, 0.4], [0.4, 0.6]], np.ones((12, 12)))
CHAIN = np.eye(24, k=1) + np.eye(24, k=-1)


@pytest.mark.parametrize(
    ("weights", "is_a_ring"),
    [
        (RING, True),
        (rewired(RING, 0), True),
        (without(RING, 3), True),
        (RING * (np.arange(24) != 5)[:, None], True),
        (np.roll(np.eye(24), 1, axis=1), True),
        *[(ring_weights(2 * r + 2, (1 / r,) * r), True) for r in (1, 2, 4)],
        (1.0 * np.logical_xor.outer(np.arange(9) == 4, np.arange(9) == 4), False),
        (CHAIN, False),
        (np.eye(24, k=-1), False),
        (all_to_all(24), False),
        (all_to_all(4), False),
        (BLOCKS, False),
        (np.kron(np.eye(4), np.ones((16, 16))) / 16 - 0.05 * (np.random.default_rng(0).random((64, 64)) < 0.05), False),
        (np.kron(np.eye(2), th.load_config("host12").weights), False),
        (RING[np.ix_(*[np.random.default_rng(0).permutation(24)] * 2)], False),
        (np.zeros((24, 24)), False),
        (np.array(PAIR), False),
    ],
)
def test_a_network_is_a_ring_if_its_nodes_lie_round_one_in_their_order(weights, is_a_ring):
    config = config_of(len(weights), network=weights, strength=0.01)
    assert (config.is_a_ring, config.control.rescue) == (is_a_ring, is_a_ring)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coupling.network": [[0, 1], [1]]}, "coupling.network: has 2 rows, but row 2 has 1"),
        ({"coupling.network": [0, 1]}, "coupling.network: should be rows"),
        ({"coupling.network": [[0, "a"], [1, 0]]}, "row 1, column 2 should be a weight"),
        ({"coupling.network": [[0, math.nan], [1, 0]]}, "row 1, column 2 should be a weight"),
        ({"coupling.network": np.zeros((257, 257)), "ring.n": 257}, "from 2 to 256"),
        ({"ring.n": 3}, "coupling.network: is for 2 nodes, but ring.n is 3"),
        ({"coupling.network": None}, "ring.n: should be at least 4, not 2. For fewer, give a coupling.network"),
        ({"ring.weights": [1, 1, 1, 1]}, "ring.weights: has no effect beside coupling.network"),
        ({"coupling.network": [[0, 100], [1, 0]]}, "coupling.strength: .* which no drive can reach"),
        ({"coupling.delay_s": -0.1}, "coupling.delay_s: should be 0 or more"),
        ({"coupling.delay_s": [[0, -1], [0, 0]]}, "row 1, column 2 should be a delay"),
        ({"coupling.delay_s": np.zeros((3, 3))}, "coupling.delay_s: is for 3 nodes"),
        ({"coupling.delay_s": 1000}, "coupling.delay_s: 1000 s is too long to hold.* 416.7 s"),
        ({"coupling.detuning": [0.01]}, "coupling.detuning: is for 1 nodes"),
        ({"coupling.detuning": [0, 1]}, r"coupling.detuning\[2\]"),
        ({"coupling.interaction": {}}, "needs a term that is not 0"),
        ({"coupling.interaction": {"sine": [1]}}, "did you mean sin"),
        ({"coupling.interaction": {"sin": [1]}, "coupling.through": "signal"}, "Remove coupling.interaction"),
        ({"coupling.by": "circuit"}, 'coupling.network: applies only with coupling.by = "host"'),
        ({"schedule": [{"at_s": 1, "kick": {"node": 3, "turns": 0.1}}]}, "kick.node: should be from 1 to 2"),
    ],
)
def test_a_wrong_network_is_refused_with_its_cause(keys, message):
    with pytest.raises(th.ConfigError, match=message):
        th.load_config("host12", {"ring.n": 2, "coupling.network": PAIR} | keys)


def test_a_network_needs_no_r_and_an_interaction_leaves_the_rescue_off():
    coupling = {"by": "host", "network": PAIR, "interaction": {"sin": [1]}}
    config = th.load_config(
        {"ring": {"n": 2, "f0_hz": 1}, "coupling": coupling, "loop": {"rate_hz": 12, "duration_s": 1}}
    )
    assert not config.control.rescue
    assert th.load_config(config.as_dict()).as_dict() == config.as_dict()
