"""Networks on nodes that are mismatched and jitter, judged by their true cycles. benchmarks/networks.py has more."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import true_networks as networks
from counted_ring import CountedRing
from lab_rigs import Easy, Nickel, Rig, config_of
from true_networks import PAIR, SINE, Motion

import tweezer_hil as th

both_kinds = pytest.mark.parametrize("kind", [Easy, Nickel])


@both_kinds
@pytest.mark.parametrize("delay", [0.4, 1.15])
def test_two_nodes_lock_in_phase_or_in_antiphase_as_the_delay_says(kind, delay):
    (lag, shift), (true_lag, true_shift) = networks.delayed_pair(kind, "run", 0, delay)
    assert true_lag == (math.pi if delay == 0.4 else 0)
    assert lag == pytest.approx(true_lag, abs=0.15)
    assert shift == pytest.approx(true_shift, rel=0.2)


@both_kinds
def test_a_second_harmonic_gives_two_clusters_and_no_drive_is_blamed_for_their_jitter(kind):
    first, second = networks.two_clusters(kind, "run", 0)
    assert first < 0.6
    assert second > 0.98
    assert not th.Run("run").warnings


@both_kinds
def test_a_directed_chain_lags_by_the_ordered_angle(kind):
    assert networks.chain_lags(kind, "run", 0, 0.6) == pytest.approx(0.6, abs=0.1)


@both_kinds
def test_detuned_nodes_lock_within_a_tenth_of_the_strength_that_theory_gives(kind):
    above, below = networks.slips(kind, "run", 0, [1.1, 0.9])
    assert above < 0.5
    assert below > 2


@pytest.mark.parametrize("turns", [0.25, -0.4])
def test_a_kick_moves_its_node_by_the_ordered_part_of_a_turn(turns):
    assert networks.kicked_by(Easy, "run", 0, turns) == pytest.approx(turns, rel=0.2)


def test_a_locked_node_gets_its_whole_kick_and_then_comes_back():
    coupling = {"network": [[0, 0], [1, 0]], "interaction": SINE}
    motion = Motion(Easy, "run", 0, 120, coupling, {80: {"kick": {"node": 2, "turns": 0.3}}})
    ahead = np.diff(motion.cycles(np.arange(79, 120, 0.25)), axis=1)[:, 0]
    assert ahead.max() - ahead[0] == pytest.approx(0.3, abs=0.08)
    assert ahead[-1] == pytest.approx(ahead[0], abs=0.05)


def test_signals_pin_van_der_pol_nodes_as_in_the_paper_even_with_some_drives_inverted():
    keys = {"plant.params.drive_gain": [-2, 1, 1, 0.5] * 6}
    pinned, delta_omega = networks.by_signals("run", 0, keys=keys)
    assert pinned
    assert delta_omega == pytest.approx(networks.VDP24_DELTA_OMEGA, rel=0.15)


def test_the_tweezer_puts_the_chimera_of_a_rewired_ring_that_has_lost_a_node_where_it_is_told():
    assert networks.arc_on(Easy, "run", 0, networks.damaged_ring(0), target=7) == pytest.approx(7, abs=2.5)


def test_the_shifts_of_a_law_go_through_the_responses_and_keep_the_trims():
    def law(view):
        return {"shift": [0.0, 0.02, -0.03]}

    keys = {"ring.n": 3, "coupling.network": np.zeros((3, 3)), "jitter": 0.005}
    run = th.run(config_of(Easy, 0, 200, keys), law=law)
    made = np.diff(Rig.last.cycles(Rig.last.time_s - np.array([7.5, 0.2])), axis=0)[0]
    assert made / made[0] - 1 == pytest.approx([0, 0.02, -0.03], abs=0.003)
    assert th.replay(run, law=law).max_gain_difference == 0


@pytest.fixture(scope="module")
def learnt_pair(tmp_path_factory):
    keys = {"ring.n": 2, "coupling.network": PAIR, "plant.backend": CountedRing, "loop.duration_s": 1}
    file = tmp_path_factory.mktemp("pair") / "nodes.toml"
    return keys | {"bench.calibration": th.calibrate("host12", file, overrides=keys)["file"]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coupling.detuning": [0, 0.35]}, "the drive of node 2 cannot reach what is ordered.* was seen to give"),
        ({"coupling.network": [[0, 25], [1, 0]]}, "the drive of node 1 cannot reach what is ordered"),
        ({"coupling.network": [[0, 25], [1, 0]], "coupling.through": "signal"}, "the signals would swing it"),
        ({"schedule": [{"at_s": 0.5, "strength": 0.5}]}, "schedule: strength: the drive of nodes 1, 2 cannot reach"),
    ],
)
def test_orders_beyond_the_drives_are_refused_before_anything_is_driven(learnt_pair, keys, message):
    with pytest.raises(th.ConfigError, match=message):
        th.run("host12", "run", overrides=learnt_pair | keys)
    assert not np.any(CountedRing.last.drives)
    assert not Path("run").exists()


def test_nodes_are_learnt_as_far_as_the_schedule_will_need(learnt_pair):
    keys = {"bench.calibration": "", "coupling.detuning": [0, 0.1], "schedule": [{"at_s": 0.5, "strength": 0.15}]}
    assert th.run("host12", overrides=learnt_pair | keys).ended == "completed"


@pytest.mark.parametrize("answer", [{"shift": [0, math.nan]}, {"shift": [0, 0, 0]}, {"shift": [0, 0], "drive": [0, 0]}])
def test_unsound_shifts_end_the_run_parked(learnt_pair, answer):
    with pytest.raises(th.RunFault, match=r"your law returned.*shifts"):
        th.run("host12", "run", overrides=learnt_pair, law=lambda view: answer)
    assert th.Run("run").parked


def test_a_drive_that_gives_less_than_is_ordered_is_named(learnt_pair):
    run = th.run("host12", overrides=learnt_pair | {"loop.duration_s": 4}, law=lambda view: {"shift": [0, 0.5]})
    assert [text.partition(",")[0] for text in run.warnings] == ["the drive of node 2 gives less than is ordered"]


def test_nodes_that_nothing_couples_are_not_called_synchronized(learnt_pair):
    found = th.analyze(th.run("host12", overrides=learnt_pair | {"coupling.strength": 0, "loop.duration_s": 25}))
    assert found.verdict == "undecided"
    assert found.reason.startswith("No link acts")


def test_the_start_of_a_short_run_is_not_taken_for_ageing(learnt_pair):
    keys = {"coupling.interaction": SINE, "coupling.delay_s": 0.025, "loop.duration_s": 2}
    assert "went from" not in th.analyze(th.run("host12", overrides=learnt_pair | keys)).reason


def test_tune_refuses_a_network_that_is_no_ring(learnt_pair):
    with pytest.raises(th.TweezerError, match=r"coupling\.network is no ring"):
        th.tune("host12", overrides=learnt_pair)


def test_a_backend_may_have_an_extra_that_is_named_like_a_column_of_the_coupling(learnt_pair):
    class Lamp(CountedRing):
        def _open(self):
            return replace(super()._open(), extras={"strength": "W"})

        def _read(self, due_s):
            return replace(super()._read(due_s), extras=np.array([7.0]))

    run = th.run("host12", overrides=learnt_pair, plant=Lamp)
    assert (run["strength"][-1], run["device_strength"][-1], run.units["device_strength"]) == (0.03, 7, "W")
    assert th.analyze(run).summary()["plant"]["strength"] == 7
