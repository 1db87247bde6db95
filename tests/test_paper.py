"""The closed loop against a separate RK4 integration of the paper's equations (ranges in docs/results.md)."""

import numpy as np
import pytest
from helpers import analysis_of, rests_on_its_draw

import tweezer_hil as th

REFERENCE = {  # delta_omega, order, position, slowest and fastest omega, mean gain
    "vdp48": ((0.0041, 0.0042), (0.72, 0.73), (24.3, 24.6), (1.0017, 1.0122), 0.138),
    "vdp24": ((0.0035, 0.0040), (0.72, 0.76), (12.4, 12.6), (1.0017, 1.0114), 0.13),
    "vdp12": ((0.0020, 0.0030), (0.75, 0.80), (6.2, 6.8), (1.0026, 1.0094), 0.115),
    "relaxation12": ((0.0142, 0.0147), (0.88, 0.89), (6.5, 6.5), (0.851, 0.884), 0.23),
    "fhn12": ((0.0142, 0.0147), (0.90, 0.91), (6.4, 6.6), (1.836, 1.871), 1.375),
}


@pytest.mark.parametrize("preset", REFERENCE)
def test_presets(preset):
    result = analysis_of(preset)
    spread, order, position, omega, gain = REFERENCE[preset]
    assert result.verdict == "pinned", result.reason
    assert 0.9 * spread[0] <= result.delta_omega <= 1.1 * spread[1]
    # The references are rounded, so these are too.
    assert order[0] <= round(result.order, 2) <= order[1]
    # One run's position scatters by about as much as that rounding.
    others = [row["position"] for row in th.sweep(preset, {"plant.sim.seed": [1, 2, 3, 4]}, "sweep", workers=1)]
    assert position[0] <= round(np.median([result.position, *filter(None, others)]), 1) <= position[1]
    assert (result.omega.min(), result.omega.max()) == pytest.approx(omega, abs=0.1 * (omega[1] - omega[0]))
    assert result.mean_gains.mean() == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize(
    ("model", "preset", "spread"), [("kuramoto", "vdp24", 0.0038), ("amplitude_phase", "vdp48", 0.004)]
)
def test_reductions(model, preset, spread):
    result = analysis_of(preset, {"ring.model": model})
    assert result.verdict == "pinned"
    assert result.delta_omega == pytest.approx(spread, rel=0.1)
    assert result.order == pytest.approx(0.74, abs=0.01)


@pytest.mark.parametrize(("preset", "seed"), [("vdp24", 0), ("vdp24", 1), ("vdp48", 0), ("vdp48", 2)])
def test_without_ka_it_drifts(preset, seed):
    assert analysis_of(preset, {"control.ka": 0, "plant.sim.seed": seed}).verdict == "drifting"


def test_with_frozen_gains_it_collapses():
    freeze = {"schedule": [{"at_s": 8, "law": "constant"}]}
    results = [analysis_of("vdp12", freeze | {"plant.sim.seed": seed}) for seed in range(7)]
    assert {result.verdict for result in results} == {"synchronized"}
    assert 500 < np.median([result.lifetime_s for result in results]) * 200 * np.pi < 8000


def test_the_law_never_leaves_synchrony():
    result = analysis_of("vdp24", {"plant.sim.start": "synchronized", "loop.duration_s": 20})
    assert (result.verdict, result.rescues, result.position) == ("synchronized", 0, None)


@pytest.mark.parametrize("lab", [{}, {"loop.rate_hz": 37}, {"plant.sim.scan_time_s": 0.005}])
def test_rescue_from_synchrony(lab):
    result = analysis_of("vdp24", {"plant.sim.start": "synchronized", "control.rescue": True, **lab})
    assert (result.verdict, result.rescues) == ("pinned", 1)
    assert (result.omega.min(), result.omega.max()) == pytest.approx((1.0017, 1.0114), abs=0.001)
    assert result.position == pytest.approx(12.5, abs=0.5)


def test_rescue_of_fitzhugh_nagumo():
    result = analysis_of("fhn12", {"plant.sim.start": "synchronized", "control.rescue": True, "loop.duration_s": 20})
    assert (result.verdict, result.rescues) == ("pinned", 1)


def test_uncorrected_skew_loses_the_chimera():
    assert analysis_of("vdp24", {"plant.sim.scan_time_s": 0.005, "control.deskew": False}).verdict == "synchronized"


@pytest.mark.parametrize(
    ("n", "target"), [(24, 1), (24, 7.3), (24, 24.5), (25, 20), pytest.param(13, 3.5, marks=rests_on_its_draw)]
)
def test_target(n, target):
    result = analysis_of("vdp24", {"ring.n": n, "ring.r": n // 3, "control.target": target})
    assert result.verdict == "pinned"
    arc_centre = np.angle(result.omega @ np.exp(2j * np.pi * np.arange(1, n + 1) / n)) * n / (2 * np.pi)
    for found in (result.position, arc_centre):
        assert abs((found - target + n / 2) % n - n / 2) < 0.5
