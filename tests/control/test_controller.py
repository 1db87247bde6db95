import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import tweezer_hil as th
from tweezer_hil.control.controller import Command
from tweezer_hil.control.phases import weigh_halves
from tweezer_hil.control.registers import BuiltIn
from tweezer_hil.coupling import coupling_of

pytestmark = pytest.mark.fast


def controller(preset="vdp12", overrides=None, **info):
    return coupling_of(th.load_config(preset, overrides)).controller(th.PlantInfo(rate_hz=1000, **info), guarded=False)


def gains(controller, state, time_s=0):
    controller.tick(state, time_s)
    return tuple(controller.outputs)


def on_circle(phases):
    return np.array([np.cos(phases), np.sin(phases)])


@pytest.mark.parametrize("n", [4, 5, 12, 13])
def test_the_laws_are_the_papers(n):
    state = np.random.default_rng(n).normal(size=(2, n))
    z = np.exp(1j * np.arctan2(state[1], state[0]))
    z1, z2 = z[: n // 2].mean(), z[-(n // 2) :].mean()
    even, odd = 0.7 * (1 - abs(z1 + z2) / 2), 1.3 * (abs(z1) - abs(z2))
    ring = {"ring.n": n, "ring.r": 1, "control.ks": 0.7, "control.ka": 1.3}
    assert gains(controller("vdp12", ring), state, 0) == pytest.approx((even - odd, even + odd))
    assert gains(controller("fhn12", ring), state, 0) == pytest.approx((np.pi / 2 - even + odd, np.pi / 2 - even - odd))


@given(st.integers(4, 40), st.floats(0, 1))
def test_halves_flank_any_target(n, share):
    weights, shifted = np.zeros((2, 2, n))
    weigh_halves(0.5 + share * n, weights)
    weigh_halves(1.5 + share * n, shifted)
    assert weights.sum(axis=1) == pytest.approx([1, 1])
    assert weights.sum(axis=0).max() <= 1 / (n // 2) + 1e-12
    assert shifted == pytest.approx(np.roll(weights, 1, axis=1), abs=1e-12)


@pytest.mark.parametrize("skew_s", [None, np.linspace(0, 0.002, 24).reshape(12, 2).T])
@given(state=arrays(np.float64, (2, 12)))
def test_no_sample_gives_an_output_beyond_the_limits(state, skew_s):
    written = gains(controller(overrides={"control.limits": [-0.5, 1]}, skew_s=skew_s), state, 0)
    assert all(-0.5 <= gain <= 1 for gain in written)


@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf])
def test_a_node_without_a_phase_counts_for_nothing(bad):
    state = np.ones((2, 12))
    state[:, 0] = bad
    assert gains(controller(), state, 0) == pytest.approx((0.5 / 12 + 2 / 6, 0.5 / 12 - 2 / 6))


@pytest.mark.parametrize("preset", ["vdp12", "relaxation12", "fhn12"])
def test_skew_of_half_a_period_is_undone(preset):
    ring = th.load_config(preset).ring
    cycle, lead = ring.cycle, np.linspace(0, np.pi, 24).reshape(12, 2).T
    corrected, plain = controller(preset, skew_s=lead / cycle.omega / ring.units_per_s), controller(preset)
    for phases in np.random.default_rng(0).uniform(0, 2 * np.pi, (20, 12)):
        scanned = np.array([cycle.at(phases + lead[axis])[axis] for axis in (0, 1)])
        assert gains(corrected, scanned, 0) == pytest.approx(gains(plain, cycle.at(phases), 0), abs=0.02)


def test_skew_within_a_node_that_cannot_be_undone_is_refused():
    with pytest.raises(th.ConfigError, match="Scan faster"):
        controller(skew_s=np.array([np.zeros(12), np.full(12, 0.0025)]))


def test_slew_is_limited_from_the_parked_gains_on():
    slow = controller(overrides={"control.slew_per_s": 10, "control.gains": [1, -1], "safety.park": 0.5})
    slow.change(Command(law=BuiltIn.CONSTANT))
    written = [gains(slow, np.ones((2, 12)), time_s) for time_s in (0, 0.001, 0.011, 1)]
    assert np.array(written) == pytest.approx(np.array([(0.51, 0.49), (0.52, 0.48), (0.62, 0.38), (1, -1)]))


def test_rescue_waits_then_pushes_then_hands_back():
    guard = controller(overrides={"control.rescue": True, "control.limits": [-0.3, 5]})
    together = [gains(guard, np.ones((2, 12)), tick / 100)[0] for tick in range(200)]
    assert together[:150] == pytest.approx([0] * 150)
    assert together[170:] == [-0.3] * 30
    assert gains(guard, on_circle(np.linspace(0, 1.5, 12)), 2.0) == (-0.3, -0.3)
    assert gains(guard, on_circle(np.linspace(0, 5, 12)), 2.01)[0] > 0.3
