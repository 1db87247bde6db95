"""What a report shows and says of the facts and of the fitted phase model."""

import math

import numpy as np
import pytest
from phase_rings import STEP, N, box, motion

import tweezer_hil as th
from tweezer_hil.analysis.phase_model import beside_the_fit
from tweezer_hil.reports import figures, wording
from tweezer_hil.reports.fit_figure import fit_figure

fast = pytest.mark.fast
INTERACTION = {"sin": [0.1, 0.0], "cos": [-1.0, 0.2], "sin_error": [0.01, 0.0], "cos_error": [0.02, 0.0]}
FIT = {
    "natural_omega": [1.0, 1.0, None, 1.0, 1.0, 1.0],
    "natural_omega_error": [0.01, 0.01, None, 0.01, 0.01, 0.01],
    "kernel": {"distance": [[1, 1], [2, 3]], "weight": [0.5, 0.0], "weight_error": [0.01, None]},
    "interaction": INTERACTION,
    "explained": 0.9,
    "unequal_pull": 0.1,
}
RING = {
    "omega": [1.1, 1.2, None, 1.3, 1.2, 1.2],
    "omega_error": [0.01, 0.01, None, 0.01, 0.01, 0.01],
    "groups": [],
    "dead": [],
    "lifetime_s": None,
    "simulated": True,
    "phase_model": FIT,
}


def drawn(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines if not line.get_label().startswith("_")}


@fast
def test_the_figure_is_in_hertz_and_passes_over_a_dead_node():
    figure = fit_figure(RING, f0_hz=50)
    frequencies, kernel, interaction = map(drawn, figure.axes)
    assert frequencies["natural, fitted"][:, 1] == pytest.approx([60, 60, math.nan, 60, 60, 60], nan_ok=True)
    assert kernel["fitted"].tolist() == [[1, 0.5], [2.5, 0]]
    angle, curve = interaction["fitted"].T
    assert curve == pytest.approx(50 * (0.1 * np.sin(angle) - np.cos(angle) + 0.2 * np.cos(2 * angle)))
    assert figure.get_suptitle().endswith("simulated")
    assert figures.png(figure)


@fast
@pytest.mark.parametrize(
    ("change", "said", "is_drawn"),
    [
        ({"explained": 0.1}, "That is little", False),
        ({"interaction": INTERACTION | {"cos_error": [0.5, 0.0]}}, "within its errors of zero", False),
        ({"explained": 0.5}, "G and H are rough", True),
        ({"unequal_pull": 0.5}, "G and H are rough", True),
    ],
)
def test_noise_is_not_presented_as_a_kernel(change, said, is_drawn):
    summary = RING | {"phase_model": FIT | change}
    assert said in wording.about_the_fit(summary)[0]
    assert said not in wording.about_the_fit(RING)[0]
    assert [axes.has_data() for axes in fit_figure(summary, 1).axes] == [True, is_drawn, is_drawn]


@fast
@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({}, "too few or too far apart"),
        ({"groups": [[1, 2, 4, 5, 6]]}, "all nodes are locked"),
        ({"lifetime_s": 3.0}, "changed its state"),
        ({"omega_error": [None] * 6}, "the reason at the top"),
    ],
)
def test_why_there_is_no_fit(change, why):
    (sentence,) = wording.about_the_fit(RING | {"phase_model": None} | change)
    assert why in sentence


@fast
@pytest.mark.parametrize(
    ("groups", "line"),
    [
        ([], "no group stays so throughout"),
        ([range(1, 1501)], "all nodes"),
        ([[1, 2, 3, 4, 7], [8, 9]], "nodes 1-4, 7; nodes 8, 9"),
        (
            [range(k, 1501, 5) for k in range(1, 6)],
            "300 nodes; 300 nodes; 300 nodes; 5 groups in all",
        ),
    ],
)
def test_the_locked_groups_take_one_short_line(groups, line):
    assert wording._groups({"groups": groups, "omega": [1] * 1500, "omega_error": [0] * 1500}) == line


def test_what_was_ordered_is_averaged_over_the_fits_bands():
    config = th.load_config("host12", {"ring.n": 10, "ring.r": 2, "coupling.strength": 0.1})
    kernel = {"distance": [[1, 1], [2, 3], [4, 5]], "weight": [0.25, 0.125, 0]}
    fit = {"natural_omega": [0.5] * 10, "kernel": kernel, "interaction": {"sin": [0.005], "cos": [-0.025]}}
    beside = beside_the_fit(config, 0.1, 0.2, fit)
    assert beside["kernel"]["weight"] == kernel["weight"]
    assert beside["interaction"] == {"sin": [pytest.approx(0.01)], "cos": [pytest.approx(-0.05)]}
    assert (beside["kernel_difference"], beside["interaction_difference"]) == pytest.approx((0, 0.5))


def test_the_report_of_a_file_shows_the_fit_and_the_errors_of_its_profile():
    phases = motion(box(3), [0.05], natural=np.random.default_rng(1).normal(0, 0.3, N), noise=0.1, rows=300)
    time_s = STEP * np.linspace(0, len(phases) - 1, 6 * len(phases))
    x = np.cos([np.interp(time_s, STEP * np.arange(len(phases)), each) for each in phases.T])
    np.savez("ring.npz", time=time_s, x=x.T)
    found = th.analyze("ring.npz")
    page = found.save_report("report").read_text(encoding="utf-8")
    assert 'alt="The fitted natural frequencies' in page
    assert f"It explains {max(found.ring.phase_model['explained'], 0):.0%}" in page
    assert "What was ordered" not in page
    (profile,) = (axes for axes in found.plot().axes if axes.get_title() == "Mean phase velocity")
    lengths = [np.ptp(bar[:, 1]) for bar in profile.collections[0].get_segments()]
    assert lengths == pytest.approx(2 * found.ring.omega_error)
