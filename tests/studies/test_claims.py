"""Each check of the paper's claims passes on a right result, and fails on one that a weaker check would let through."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import tweezer

import tweezer_hil as th
from tweezer_hil.studies import claims
from tweezer_hil.studies.paper import EPSILONS, KA, KS, SEEDS, SIZES, RingRuns
from tweezer_hil.studies.point import simulate
from tweezer_hil.studies.reproduction import ring_figure


def holds(found, words):
    (claim,) = [claim for claim in found if words in claim.text]
    return claim.holds


def curve(steps, spread, order=lambda _: 0.95, pinned=lambda step, seed: True):
    random = np.random.default_rng(len(steps))
    return {
        step: [
            {"delta_omega": spread(step) * (1 + 0.01 * random.normal()), "order": order(step) + 1e-4 * seed}
            | {"verdict": "pinned" if pinned(step, seed) else "drifting"}
            for seed in range(SEEDS)
        ]
        for step in steps
    }


def hump(at, height=1.0):
    return lambda step: height * np.exp(-(np.log(step / at) ** 2))


@pytest.fixture(scope="module")
def ring():
    def runs(keys):
        configs = [th.load_config("vdp24", keys | {"plant.sim.seed": seed}) for seed in range(SEEDS)]
        return [measures for measures, _ in simulate(configs, "continuous")]

    return RingRuns(runs({}), runs({"control.ka": 0}), runs({"schedule": [{"at_s": 8, "law": "constant"}]}))


def test_a_chimera_that_sits_still_off_its_target_does_not_drift(ring):
    off_target = [
        replace(run, verdict="drifting", history=replace(run.history, position=run.history.position - 6))
        for run in ring.held
    ]
    assert all(claim.holds for claim in claims.of_one_ring(ring))
    assert not any(claim.holds for claim in claims.of_one_ring(RingRuns(ring.loose, off_target, ring.held)))


@pytest.mark.parametrize("shape", [lambda away: np.cos(np.pi * away), lambda away: -away], ids=["cosine", "triangle"])
def test_a_profile_without_a_plateau_has_another_shape(ring, shape):
    omega = 1.006 + 0.005 * shape(np.abs(np.arange(24) - 11.5) / 12)
    assert np.corrcoef(omega, claims.profile(ring.held))[0, 1] > 0.95
    wrong = [
        replace(run, omega=omega, history=replace(run.history, omega=0 * run.history.omega + omega))
        for run in ring.held
    ]
    assert holds(claims.against_a_larger_ring(ring, ring), "shape")
    assert not any(claim.holds for claim in claims.against_a_larger_ring(ring._replace(held=wrong), ring))
    assert claims.shape_is_kept(ring._replace(frozen=ring.held[:4])).holds
    assert not claims.shape_is_kept(ring._replace(frozen=wrong)).holds  # though |Z| is the same
    assert [claim.holds for claim in claims.of_a_reduction("model", wrong, ring.held)] == [True, False]


def test_panels_share_a_colour_scale_and_count_whole_nodes(ring):
    figure, _ = ring_figure(24, SimpleNamespace(ring=lambda _: ring))
    maps = [axes for axes in figure.axes if axes.images]
    assert (len(maps), len({axes.images[0].get_clim() for axes in maps})) == (3, 1)
    assert not any((axes.get_xticks() % 1).any() for axes in figure.axes if axes.get_xlabel() == "node")


@pytest.mark.fast
def test_a_flat_profile_is_no_synchrony_and_a_tie_is_no_shift():
    def found(order, second_peak):
        curves = {0.2: curve(KS, hump(0.5)), 1.0: curve(KS, second_peak, lambda ks: 0.9 + ks / 50)}
        return claims.against_ks(curves | {5.0: curve(KS, hump(0.5, 0.3), lambda _: order)})

    assert all(claim.holds for claim in found(0.97, hump(1.25)))
    assert not holds(found(0.82, hump(1.25)), "epsilon 5 nears synchrony")
    assert not holds(found(0.97, lambda ks: 1.0 + 1e-4 * ks if 0.5 <= ks <= 0.7 else 0.1), "peak moves")


@pytest.mark.fast
def test_one_stray_seed_decides_nothing_but_a_slope_does():
    right = curve(KA, lambda ka: 1 - np.exp(-4 * ka))
    right[0.5][0]["delta_omega"] = 0.0
    assert all(claim.holds for claim in claims.against_ka({12: right}))
    assert not any(claim.holds for claim in claims.against_ka({12: curve(KA, lambda ka: 1 + ka)}))


@pytest.mark.fast
def test_runs_that_are_not_pinned_do_not_count_as_an_arc():
    def found(pinned, last_peak):
        weak = curve(EPSILONS, lambda epsilon: hump(0.2)(epsilon) + 0.3 * (epsilon == 6), pinned=pinned)
        return claims.against_epsilon(
            {0.5: weak, 1.0: curve(EPSILONS, hump(0.7)), 1.5: curve(EPSILONS, hump(last_peak))}
        )

    assert all(claim.holds for claim in found(lambda _, seed: seed < 5, 1.25))
    assert not holds(found(lambda epsilon, _: epsilon < 6, 1.25), "grows again")
    assert not holds(found(lambda *_: True, 0.7), "From Ks 1 to 1.5")


@pytest.mark.fast
def test_each_curve_has_to_grow_with_n_and_a_tie_beats_nothing():
    def rising(n):
        return 1 - np.exp(-n / 12)

    def found(at_1, at_3):
        return claims.against_n({0.5: curve(SIZES, rising), 1.0: curve(SIZES, at_1), 3.0: curve(SIZES, at_3)})

    assert all(claim.holds for claim in found(lambda n: max(0.8 * rising(n), rising(12)), lambda n: 0.1 * rising(n)))
    assert not holds(found(rising, lambda n: 1 / n), "At Ks 3")
    assert not holds(found(rising, lambda n: 1 / n), "optimum")
    assert not holds(found(lambda n: 0.8, lambda n: 0.1), "optimum")


def test_reproduce_some_figures():
    words = [word for name in ("size", "realisations") for word in ("--figure", name)]
    found = json.loads(tweezer("reproduce", "--out", "out", "--quick", *words, "--json").stdout)["claims"]
    assert {claim["claim"]: claim["holds"] for claim in found if "grows" in claim["claim"]} == {
        f"At Ks {ks} delta_omega grows with N": ks != 3 for ks in (0.5, 1, 3)
    }
    assert len(Path("out/sweeps/size-20000/results.csv").read_text().splitlines()) == 1 + 3 * len(SIZES) * 8
    assert Path("out/fig-realisations-quick.png").exists()
    assert "choose from" in tweezer("reproduce", "--out", "out", "--figure", "9", status=2).stderr
