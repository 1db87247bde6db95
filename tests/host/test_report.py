"""The report of a host-coupled run: with feedthrough, and beside what was ordered."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from lab_rigs import Easy, config_of, run_on

import tweezer_hil as th
from tweezer_hil.reports import wording
from tweezer_hil.reports.fit_figure import fit_figure
from tweezer_hil.studies.point import simulate
from tweezer_hil.telemetry.live import LiveView

DYING = {"feedthrough": 8.0, "dead": [6], "fault_at": 650, "coupling.strength": 0.12}
WEIGHTED = {"spread": 0.005, "ring.weights": [4, 3, 3, 2]}


@pytest.mark.parametrize("every", [1, 20])
def test_a_dead_node_is_found_with_the_interlocks_off(every):
    run = run_on(Easy, "run", periods=600, keys=DYING | {"safety.dead_fraction": 0, "record.every": every})
    assert run.ended == "completed"
    assert run.x[run.time_s > 27.5, 5].std() > 0.3
    analysis, (flat, view) = th.analyze(run), LiveView(run).look()
    assert analysis.verdict == flat["verdict"] == "undecided"
    assert all(reason.startswith("The oscillation of node 6 vanished") for reason in (analysis.reason, view["reason"]))
    assert "had been pinned" in analysis.reason


@pytest.mark.parametrize("fault", [{}, {"dead": [], "open_inputs": [6]}])
def test_a_run_that_the_watch_on_the_inputs_ended_is_undecided(fault):
    with pytest.raises(th.RunFault, match="node 6"):
        run_on(Easy, "run", periods=600, keys=DYING | fault)
    analysis, (flat, _) = th.analyze("run"), LiveView(th.Run("run")).look()
    assert analysis.verdict == flat["verdict"] == "undecided"
    assert th.Run("run").reason in analysis.reason
    assert "had been pinned" in analysis.reason


def test_a_sweep_takes_the_feedthrough_out_as_a_run_does():
    keys = {"ring.model": "van_der_pol", "plant.sim.feedthrough": 1, "loop.duration_s": 20}
    ((swept, _),), recorded = simulate([th.load_config("host12", keys)]), th.analyze(th.run("host12", overrides=keys))
    assert np.abs(recorded.run.coupling.inputs().feedthrough - 1).max() < 0.2
    assert swept.omega == pytest.approx(recorded.omega, abs=1e-9)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return th.analyze(run_on(Easy, tmp_path_factory.mktemp("sound") / "run", periods=700, keys=WEIGHTED))


def fit_with(calibration, keys=None):
    config = config_of(Easy, periods=700, keys=WEIGHTED | {"bench.calibration": str(calibration)})
    return th.analyze(th.run(config, overrides=keys)).phase_model


def test_the_fit_finds_what_was_ordered(sound):
    ordered = sound.summary()["phase_model"]["ordered"]
    assert ordered["kernel"]["weight"] == pytest.approx(np.array([4, 3, 3, 2, 0, 0]) / 24)
    assert ordered["interaction"]["cos"] == pytest.approx([-0.05, 0, 0], rel=0.03)
    assert ordered["interaction"]["sin"] == pytest.approx([0.05 * sound.mean_gains.mean(), 0, 0], rel=0.03)
    assert max(ordered["interaction_difference"], ordered["kernel_difference"]) < 0.15
    line = dict(wording.of_the_run(sound.summary()))["fit to order"]
    assert f"H differs by {ordered['interaction_difference']:.1%}" in line
    assert line in wording.about_the_fit(sound.summary())[1]
    for axes in fit_figure(sound.summary(), 20).axes[1:]:
        assert axes.get_legend_handles_labels()[1] == ["fitted", "ordered"]


def test_a_rig_with_half_the_gain_that_its_calibration_claims_is_found_out(sound):
    calibration = tomllib.loads((sound.run.folder / "calibration.toml").read_text(encoding="utf-8"))
    for node in calibration["node"]:
        node["levels"] = [level / 2 for level in node["levels"]]
    Path("boastful.toml").write_text(tomli_w.dumps(calibration), encoding="utf-8")
    assert 0.35 < fit_with("boastful.toml")["ordered"]["interaction_difference"] < 0.65


def own_drives(view):
    return np.zeros(12)


@pytest.mark.parametrize(
    ("keys", "held"),
    [
        ({"schedule": [{"at_s": 30, "target": 3}]}, True),
        ({"schedule": [{"at_s": 30, "ks": 0.3}]}, False),
        ({"schedule": [{"at_s": 30, "strength": 0.04}]}, False),
        ({"control.law": own_drives}, False),
    ],
)
def test_what_was_ordered_is_given_only_if_it_held_throughout(sound, keys, held):
    assert ("ordered" in fit_with(sound.run.folder / "calibration.toml", keys)) == held
