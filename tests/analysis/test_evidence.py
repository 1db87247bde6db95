"""The facts, the fitted phase model and the name, on rings whose equations are known."""

import re

import numpy as np
import pytest
from phase_rings import ARC, DISTANCE, NODES, STEP, N, box, motion, snapshots_of, two_populations

import tweezer_hil as th
from tweezer_hil.analysis.facts import Facts
from tweezer_hil.analysis.phase_model import fit_phase_model

pytestmark = pytest.mark.fast
TIME = STEP * np.arange(900)[:, None]


def summary_of(phases):
    np.savez("ring.npz", theta=phases, dt=STEP)
    return th.analyze("ring.npz", settle_s=0).summary()


def lag(angle):
    return [np.exp(-1j * angle)]


def test_groups_are_found_in_any_order_and_under_jitter():
    random = np.random.default_rng(1)
    speeds = random.permutation([10.0] * 11 + [10.3] * 8 + [9.5, 10.1, 10.6, 11, 12])
    phases = speeds * TIME + random.uniform(0, 7, N) + random.normal(0, 0.4, (len(TIME), N))
    summary = summary_of(phases)
    assert summary["groups"] == [(np.flatnonzero(speeds == speed) + 1).tolist() for speed in (10, 10.3)]
    assert summary["slipping"] == (np.flatnonzero(speeds != 10) + 1).tolist()
    assert (summary["pattern"], summary["diffusing"]) == ("detuned", [])
    assert "span 1.51 to 1.91 Hz" in summary["reason"]


def test_the_error_of_a_frequency_is_that_of_its_diffusion():
    walks = np.cumsum(np.random.default_rng(2).normal(0, 0.3, (len(TIME), 400)), axis=0)
    facts = Facts(snapshots_of(10 * TIME + walks * (np.arange(400) >= 100)))
    assert np.sqrt(np.mean(facts.speed_error[100:] ** 2)) == pytest.approx(0.3 / 30 / STEP, rel=0.07)
    assert facts.diffusing[100:].mean() > 0.75
    assert not facts.differ


@pytest.mark.parametrize("gap", [False, True])
def test_the_fit_gives_back_the_equations(gap):
    natural, terms = np.random.default_rng(3).normal(0, 0.5, N), np.array([0.2 - 0.5j, 0.15, 0.1j])
    weights = np.exp(-DISTANCE / 3) * (DISTANCE > 0)
    weights /= weights[0].sum()
    ageing = 0.002 * TIME**2
    snapshots = snapshots_of(motion(weights, terms, natural) + ageing)
    if gap:  # The clock and the phases' advance stand still in it.
        snapshots.followed_s[400:] -= np.minimum(np.arange(500), 30) * STEP
        advance = np.vstack([snapshots.advance[:400], np.tile(snapshots.advance[400], (30, 1))])
        advance = np.vstack([advance, snapshots.advance[430:] - snapshots.advance[430] + advance[-1]])
        snapshots = type(snapshots)(**vars(snapshots) | {"advance": advance})
    model = fit_phase_model(snapshots, snapshots)
    assert model.interaction[0] + 1j * model.interaction[1] == pytest.approx(terms, abs=0.015)
    assert model.kernel.weights == pytest.approx(weights[0, 1:13], abs=0.003)
    assert model.natural - model.natural.mean() == pytest.approx(natural - natural.mean(), abs=0.01)
    assert model.explained > 0.99


def test_rows_too_far_apart_give_no_fit():
    snapshots = snapshots_of(two_populations()[::50], 50 * STEP)
    assert fit_phase_model(snapshots, snapshots) is None


@pytest.mark.parametrize("way", [1, -1], ids=["faster", "slower"])
def test_a_chimera_is_named_with_its_locked_nodes(way):
    summary = summary_of(10 * TIME + way * (two_populations() - 10 * TIME))
    assert (summary["verdict"], summary["pattern"]) == ("pinned", "chimera")
    assert list(range(1, 13)) in summary["groups"]
    assert "nodes 1-12 keep together; nodes 13-24 slip steadily" in summary["reason"]
    speed = 2 * np.pi * summary["f0_hz"]
    assert speed * summary["phase_model"]["interaction"]["cos"][0] == pytest.approx(-way, rel=0.25)


@pytest.mark.parametrize(
    ("ring", "pattern", "words"),
    [
        ({"natural": 0.4, "forcing": 0.8 * (1 - ARC)}, "detuned", "forced unequally"),
        ({"weights": box(1), "terms": lag(0.8), "natural": 1.5 * ARC}, "detuned", "the nodes differ"),
        ({"weights": box(8) * np.where(ARC > 0.6, 0.1, 1)[:, None], "terms": lag(1.1)}, "detuned", "strongly"),
        ({"weights": box(8), "terms": lag(1), "noise": 1.0 * (ARC > 0.6)}, None, "nodes are noisy"),
        ({"weights": box(8), "noise": 1.3 * (ARC > 0.6)}, None, "nodes are noisy"),
        ({"noise": 0.7}, "disorder", "within their errors"),
    ],
)
def test_what_only_looks_like_a_chimera_is_none(ring, pattern, words):
    summary = summary_of(motion(**{"weights": 0 * DISTANCE, "terms": lag(0)} | ring))
    assert (summary["verdict"], summary["pattern"]) == ("incoherent", pattern)
    assert words in summary["reason"]


def test_jitter_does_not_unlock_a_ring():
    summary = summary_of(motion(box(8), lag(0.3), noise=0.5))
    assert (summary["verdict"], summary["pattern"]) == ("synchronized", "in_phase")
    assert summary["groups"] == [(NODES + 1).tolist()]


@pytest.mark.parametrize(("rows", "verdict"), [(25, "undecided"), (300, "synchronized")])
def test_a_chimera_that_falls_into_step_at_the_end_is_none(rows, verdict):
    chimera = two_populations()
    in_step = chimera[-1] + (chimera[-1, 0] - chimera[-1] + np.pi) % (2 * np.pi) - np.pi
    summary = summary_of(np.vstack([chimera, in_step + 9.2 * TIME[1 : rows + 1]]))
    assert summary["verdict"] == verdict
    assert len(summary["groups"][0]) == (12 if verdict == "undecided" else 24)


def test_a_chimera_is_found_with_its_channels_out_of_order():
    start = 6 * np.random.default_rng(1).uniform(-0.5, 0.5, 64) * np.exp(-0.76 * np.linspace(-np.pi, np.pi, 64) ** 2)
    place = 2 * np.pi * np.arange(64) / 64
    phases = motion((1 + 0.995 * np.cos(place - place[:, None])) / 64, lag(1.43), start=start, rows=600)
    in_order = summary_of(phases)
    assert (in_order["verdict"], in_order["pattern"], in_order["heads"]) == ("pinned", "chimera", 1)
    order = np.random.default_rng(0).permutation(64)
    shuffled = summary_of(phases[:, order])
    assert (shuffled["pattern"], shuffled["heads"], shuffled["position"]) == ("chimera", None, None)
    assert sorted(order[np.array(shuffled["groups"][0]) - 1] + 1) == in_order["groups"][0]


def test_a_few_noisy_nodes_among_many_do_not_unlock_a_ring():
    summary = summary_of(motion(box(8), lag(0), noise=1.5 * np.isin(NODES, [4, 15])))
    assert (summary["verdict"], summary["pattern"]) == ("synchronized", "in_phase")
    assert summary["reason"].startswith("But for nodes 5, 16, all nodes are locked")


def test_slips_that_noise_sets_off_are_no_chimera():
    summary = summary_of(motion(box(8), lag(1.2), noise=0.2, rows=2400))
    assert np.ptp(summary["omega"]) * summary["f0_hz"] * 2400 * STEP > 1.5  # turns
    assert (summary["verdict"], summary["pattern"]) == ("synchronized", "in_phase")


def test_an_arc_that_a_slight_bump_keeps_up_is_no_chimera():
    summary = summary_of(motion(box(8), lag(1.25), natural=0.2 * ARC, rows=2000))
    assert summary["phase_model"]["detuning_share"] < 0.4
    assert (summary["verdict"], summary["pattern"]) == ("undecided", None)
    assert "lag of 1.25 rad" in summary["reason"]


@pytest.mark.parametrize(("locks", "verdict"), [(True, "synchronized"), (False, "undecided")])
def test_locking_that_begins_or_ends_late_is_noticed(locks, verdict):
    apart = (0.85 * TIME[-1] > TIME) == locks
    phases = 10 * TIME + np.cumsum(apart * np.linspace(-0.3, 0.3, N), axis=0) * STEP
    summary = summary_of(phases)
    assert summary["verdict"] == verdict
    assert float(re.search(r"(?:from|at) ([\d.]+) s", summary["reason"])[1]) == pytest.approx(191, abs=10)
