"""The analysis and the report of networks: first of known motion, then of rigs."""

import math
import re

import numpy as np
import pytest
from lab_rigs import Easy, Nickel, config_of
from PIL import Image

import tweezer_hil as th
from tweezer_hil.analysis.digest import Digest
from tweezer_hil.analysis.interaction import fit_interaction
from tweezer_hil.analysis.measures import measure
from tweezer_hil.config.network import ring_weights
from tweezer_hil.coupling import coupling_of
from tweezer_hil.coupling.interface import Inputs

fast = pytest.mark.fast
TICK, SETTLE = 0.5, 500  # The nodes turn by a radian a second.
SINE, TWO_HARMONICS = {"sin": [1]}, {"sin": [0.8, 0.3], "cos": [-0.3, 0.2]}
PAIR = 1 - np.eye(2)
SIGNED = np.array([[0, 0, -0.4, 0.6], [0.7, 0, 0, 0.3], [-0.3, 0.7, 0, 0], [0.2, 0, 0.8, 0]])
OF_A_RING = r"(?i)\b(ring|arc|chimera|heads|domain|target|position|halves|tweezer(?!-hil)|g0|gains|rescues)\b|\bR = "


def digest_of(weights, phases, upsets=(), every=1, **coupling):
    """`phases` has a row for each tick, and the nodes are seen through a waveform with noise."""
    n, time_s = len(weights), TICK * np.arange(len(phases))
    table = {"by": "host", "network": weights.tolist(), "interaction": SINE} | coupling
    table = {key: value for key, value in table.items() if value is not None}
    loop = {"rate_hz": 1 / TICK, "duration_s": time_s[-1]}
    config = th.load_config({"ring": {"n": n, "f0_hz": 1 / math.tau}, "coupling": table, "loop": loop})
    inputs = Inputs(np.ones(n), np.zeros(n), 0, 0, 0, TICK, config)
    x = np.cos(phases) + 0.2 * np.cos(2 * phases) + np.random.default_rng(0).normal(0, 0.01, phases.shape)
    rows = {"time_s": time_s, "state": np.stack([x, x], axis=1), "target": np.ones(len(x))}
    rows["outputs"] = np.tile([0.1, 0.3], (len(x), 1))
    ring = coupling_of(config).ring
    digest = Digest(ring, every * TICK, None, time_s[-1], SETTLE, inputs=inputs)
    if every > 1:
        rows["totals"] = Digest(ring, TICK, None, time_s[-1], SETTLE, inputs=inputs).adder.totals(rows)
    digest.add({name: values[::every] for name, values in rows.items()})
    digest.upsets = list(upsets)
    return digest


def steady(speeds, lags, ticks=6000):
    return np.outer(TICK * np.arange(ticks), speeds * np.ones(len(lags))) - lags


def measured(phases, weights=None, **keys):
    weights = np.eye(phases.shape[1], k=-1) if weights is None else weights
    return measure(digest_of(weights, phases, **keys), SETTLE, 1 / TICK)


@fast
@pytest.mark.parametrize(
    ("lags", "pattern", "said"),
    [
        ([0, 0.05], "in_phase", "in phase: node 2 is 0.05"),
        ([0, 3.1], "clusters", "in antiphase"),
        ([0, -1.0055], None, "rad ahead of node 1"),
        ([0, 0.5, 1, 1.5, 2], "wave", "0.50 rad behind the one before"),
        ([0, 3, 0, 0, 3], "clusters", "3.00 rad apart: nodes 1, 3, 4; nodes 2, 5"),
        ([0, 0.1, -0.1, 0.05], "in_phase", "in phase"),
        ([0, 0.4, 2, 0.8], None, "no simple order"),
    ],
)
def test_locked_nodes_get_their_frequency_and_lags(lags, pattern, said):
    found = measured(steady(1.02, np.array(lags)))
    assert (found.verdict, found.pattern) == ("synchronized", pattern)
    assert said in found.reason
    (group,) = found.locked
    assert group["frequency_hz"] == pytest.approx(1.02 / math.tau, rel=1e-4)
    assert group["lag"] == pytest.approx(lags, abs=0.005)
    assert 0 < max(group["lag_error"]) < 0.005
    assert [found.numbers()[key] for key in ("position", "heads", "g0", "h0", "strength_of_incoherence")] == [None] * 5


@fast
@pytest.mark.parametrize(
    ("speeds", "verdict", "groups"),
    [
        ([1, 1.03, 1, 1.03, 1.03, 0.97], "grouped", [[2, 4, 5], [1, 3]]),
        ([1, 1.02], "incoherent", []),
        ([1, 1.002], "undecided", []),
    ],
)
def test_nodes_that_do_not_all_lock(speeds, verdict, groups):
    found = measured(steady(np.array(speeds), np.zeros(len(speeds))))
    assert (found.verdict, found.groups) == (verdict, groups)
    assert [math.tau * group["frequency_hz"] for group in found.locked] == pytest.approx([1.03, 1][: len(groups)], 1e-3)
    assert not re.search(OF_A_RING, found.reason)


@fast
def test_equal_frequencies_without_a_link_are_not_put_down_to_coupling():
    assert "No link acts" in measured(steady(1, np.zeros(3)), np.diag([1.0, 0], k=-1)).reason
    assert "No link acts" not in measured(steady(1, np.zeros(3))).reason


@fast
def test_the_state_after_the_last_change_is_the_one_that_is_judged():
    phases = steady(1, np.zeros(2), 8000)
    phases[:, 1] += 0.02 * TICK * np.minimum(np.arange(8000), 5000)
    after = measured(phases, upsets=[{"time_s": 2500, "strength": 0.1}])
    assert after.verdict == "synchronized"
    assert after.locked[0]["lag"][1] == pytest.approx(16 * math.pi - 50, abs=0.01)
    assert measured(phases, upsets=[{"time_s": 3900, "kick": {"node": 1, "turns": 0.1}}]).verdict == "undecided"


@fast
@pytest.mark.parametrize(("interaction", "gains_act"), [(SINE, False), (None, True)])
def test_a_ring_shows_its_gains_and_target_only_if_they_act(interaction, gains_act):
    found = measured(steady(1, np.zeros(8), 2000), ring_weights(8, (1,)), interaction=interaction)
    shown = found.mean_gains, found.history.gains, found.history.target
    assert [np.isfinite(each).any() for each in shown] == [gains_act] * 3
    assert found.numbers()["g0"] is not None


def integrated(weights, natural, strengths, delays_s, jitter=0.002):
    lags, random = np.rint(delays_s / TICK + 0 * weights).astype(int), np.random.default_rng(1)
    phases, nodes = steady(natural, random.uniform(0, math.tau, len(weights)), len(strengths)), np.arange(len(weights))
    for tick in range(lags.max() + 1, len(phases) - 1):
        middle = 1.5 * phases[tick - lags, nodes] - 0.5 * phases[tick - lags - 1, nodes]
        apart = middle - (1.5 * phases[tick] - 0.5 * phases[tick - 1])[:, None]
        pulls = 0.8 * np.sin(apart) + 0.3 * np.sin(2 * apart) - 0.3 * np.cos(apart) + 0.2 * np.cos(2 * apart)
        speeds = natural + strengths[tick] * (weights * pulls).sum(axis=1)
        phases[tick + 1] = phases[tick] + TICK * speeds + random.normal(0, jitter, len(weights))
    return phases


@pytest.mark.parametrize(
    ("delays_s", "every", "later"), [(2.0, 1, 0.03), (np.arange(16.0).reshape(4, 4) / 2, 1, 0.03), (2.0, 12, 0.015)]
)
def test_the_fit_gives_back_h_and_the_natural_frequencies(delays_s, every, later):
    natural, upsets = np.array([0.95, 1.05, 0.98, 1.02]), [{"time_s": 1500, "strength": later}]
    phases = integrated(SIGNED, natural, np.repeat([0.03, later], 3000), delays_s)
    keys = {"interaction": TWO_HARMONICS, "strength": 0.03, "delay_s": np.asarray(delays_s).tolist()}
    model = fit_interaction(digest_of(SIGNED, phases, upsets, every, **keys))
    assert model.interaction / later == pytest.approx(np.array([[0.8, 0.3, 0], [-0.3, 0.2, 0]]), abs=0.04)
    assert model.natural == pytest.approx(natural, abs=0.001)


@pytest.mark.parametrize("jitter", [0.002, 0.03])
def test_locked_nodes_do_not_determine_h(jitter):
    weights = np.eye(8, k=-1)
    phases = integrated(weights, np.ones(8), np.full(6000, 0.05), 0.0, jitter)
    assert fit_interaction(digest_of(weights, phases, interaction=TWO_HARMONICS)) is None


def analysis_of(kind, weights, periods, seed=0, schedule=(), **keys):
    keys = {f"coupling.{key}": value for key, value in keys.items()} | {"jitter": 0.005}
    keys |= {} if weights is None else {"ring.n": len(weights), "coupling.network": weights.tolist()}
    return th.analyze(th.run(config_of(kind, seed, periods, keys), overrides={"schedule": list(schedule)}))


def text_of(analysis):
    return re.sub(r'base64,[^"]*|\[ring\]', "", analysis.save_report().read_text(encoding="utf-8"))


@pytest.mark.parametrize("kind", [Easy, Nickel])
def test_the_fitted_h_is_within_a_tenth_of_the_ordered_one(kind):
    keys = {"strength": 0.03, "delay_s": 0.3 / kind.keys["ring.f0_hz"], "detuning": [-0.04, 0.04, -0.015, 0.015]}
    analysis = analysis_of(kind, SIGNED, 600, interaction=TWO_HARMONICS, **keys)
    ordered, common = analysis.phase_model["ordered"], np.mean(analysis.phase_model["natural_omega"])
    assert ordered["interaction"]["cos"] == pytest.approx(0.03 * common * np.array([-0.3, 0.2, 0]))
    assert ordered["interaction_difference"] < 0.1


def test_the_report_of_two_nodes_says_nothing_of_a_ring():
    kick = {"at_s": 5, "kick": {"node": 2, "turns": 0.25}}
    analysis = analysis_of(Easy, PAIR, 500, schedule=[kick], interaction=SINE, delay_s=0.025)
    text, figure = text_of(analysis), analysis.plot()
    labels = [each.get_text() for each in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
    assert not re.findall(OF_A_RING, "\n".join([text, *labels]))
    assert "kick" in labels
    assert re.findall("<details><summary>(.*?)</summary>", text) == ["Timing", "Set-up", "Config"]
    for said in ("in antiphase", "does not determine", "node 2 is kicked by 0.25 turns", "[0.0, 1.0],"):
        assert said in text
    assert analysis.summary()["mean_gains"] == [None, None]
    with Image.open(analysis.save_animation("pair.gif", duration_s=0.3)) as film:
        assert film.n_frames == 3


def test_a_ring_is_judged_without_a_node_that_it_has_lost():
    weights = ring_weights(12, (0.25,) * 4)
    weights[3] = weights[:, 3] = 0
    analysis = analysis_of(Easy, weights, 1000)
    assert analysis.verdict == "pinned"
    assert "node 4 receives nothing" in analysis.reason
    assert analysis.omega.argmax() == 3
    assert "R =" not in analysis.plot().get_suptitle()
