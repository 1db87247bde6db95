"""A user's formulas: compiled, searched for their cycle, simulated, recorded and swept."""

import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, analysis_of, sets, tweezer
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from tweezer_hil.sim_backends.plant import SimulatedPlant

import tweezer_hil as th
from tweezer_hil.compiler import Program, aligned, per_node, traced, with_math_for_terms

SHORT = {"loop.duration_s": 0.3}


class Circle(th.NodeModel):
    omega: float = 1.0
    shift: float = 0.0

    def motion(self, x, y):
        x = x - self.shift
        growth = 1 - x * x - y * y
        return growth * x - self.omega * y, growth * y + self.omega * x


def awkward(x, y):
    if x > 0 and not y < -1:
        x = math.exp(-x) + np.sin(y) ** 3
    elif abs(y) > 2:
        x = max(x, y, -1.5) / (1 + y**2)
    return [x, np.clip(math.atan2(y, x), -1, 1) + np.where(x > y, 2.0**y, x % 1.5) - np.sign(y) * np.tanh(x)]


@pytest.fixture(scope="module")
def compiled():
    return Program(traced(lambda: with_math_for_terms(awkward)(per_node(0, 0), per_node(0, 11))), 11)


@pytest.mark.fast
@given(points=st.lists(st.tuples(*[st.integers(-40, 40).map(lambda k: k / 8 + 0.01)] * 2), min_size=11, max_size=11))
def test_compiled_formulas_give_what_python_gives(compiled, points):
    state, out = aligned(np.array(points).T), np.zeros((2, 11))
    compiled(state, state, state, out, 0, 0)
    assert pytest.approx(np.array([awkward(*point) for point in points])) == out.T


@pytest.mark.fast
@pytest.mark.parametrize(("omega", "shift"), [(2.5, 0), (-0.2, 0), (1, 7)])
def test_frequency_sense_and_centre_are_found(omega, shift):
    overrides = {"ring.model": Circle, "ring.params": {"omega": omega, "shift": shift}}
    cycle = th.load_config("vdp12", overrides).ring.cycle
    assert (cycle.omega * cycle.turning, *cycle.centre) == pytest.approx((omega, shift, 0), abs=1e-4)
    assert np.hypot(*cycle.points) == pytest.approx(1, abs=1e-4)


@pytest.mark.fast
@pytest.mark.parametrize("weights", [None, [1, 0.5, 0.5, -0.1]])
def test_three_variables_with_weights_and_a_parameter_for_each_node(weights):
    n, c = 11, np.linspace(2.3, 2.7, 11)
    shares = np.array(weights or [1] * 4) / sum(weights or [1] * 4)

    def rate(_, state):
        x, y, z = state.reshape(3, n)
        own = np.array([-y - z, x + 0.2 * y, 0.2 + z * (x - c)])
        for side, gain in ((1, 0.3), (-1, -0.1)):
            dx, dy = (sum(w * np.roll(v, side * j) for j, w in enumerate(shares, 1)) - v for v in (x, y))
            own[:2] += 0.1 / 2 * np.array([gain * dx + dy, gain * dy - dx])
        return own.ravel()

    ring = {"model": "rossler", "n": n, "r": 4, "a": 0.1, "f0_hz": 1, "weights": weights, "params": {"c": c}}
    with SimulatedPlant(th.load_config("vdp12", {"ring": ring, "safety.park": [0.3, -0.1]})) as plant:
        exact = solve_ivp(rate, (0, 4 * np.pi), plant.ring.state.ravel(), rtol=1e-10, atol=1e-10).y[: 2 * n, -1]
        assert plant.read(2).state.ravel() == pytest.approx(exact, abs=1e-4)


@pytest.mark.fast
def test_a_cycle_away_from_the_origin_is_simulated_from_its_centre():
    runs = [th.run("vdp12", model=Circle, overrides=SHORT | {"ring.params.shift": shift}) for shift in (0, 7)]
    assert np.hypot(runs[1].x, runs[1].y) == pytest.approx(1, abs=0.05)
    assert th.analyze(runs[1]).omega == pytest.approx(th.analyze(runs[0]).omega, abs=0.03)


@pytest.mark.parametrize(
    "overrides",
    [
        {"ring.r": 11, "ring.weights": np.exp(-np.arange(11) / 12)},
        {"ring.model": "schmitt_trigger", "control.ks": 1, "loop.duration_s": 30},
    ],
    ids=["exponential kernel", "Schmitt trigger"],
)
def test_it_pins(overrides):
    assert analysis_of("vdp24", overrides).verdict == "pinned"


@pytest.mark.parametrize("model", ["rossler", "schmitt_trigger", "wien_bridge"])
@pytest.mark.parametrize("rate_hz", [1000, 250])
def test_omega_is_that_of_a_separate_integration(model, rate_hz):
    overrides = {"ring.model": model, "ring.a": 1e-4, "loop.rate_hz": rate_hz, "loop.duration_s": 2}
    node = th.load_config("vdp12", overrides).ring.equations.model()
    start = np.ones(3 if model == "rossler" else 2)
    rises = solve_ivp(lambda _, v: node.motion(*v), (0, 400), start, "LSODA", events=lambda _, v: v[0], rtol=1e-8)
    omega = 20 * np.pi / (rises.t_events[0][-1] - rises.t_events[0][-21])
    assert analysis_of("vdp12", overrides).omega == pytest.approx(omega, rel=2e-3)


def test_a_run_opens_and_replays_without_its_models_file():
    shutil.copy(ROOT / "examples" / "own_model.py", "node.py")
    keys = SHORT | {"ring.model": "node.py:StuartLandau", "ring.params.growth": 0.3, "plant.sim.scan_time_s": 0.001}
    assert "node.py, which ring.model names" in tweezer("run", "vdp12", "--out", "run", *sets(keys)).stderr
    Path("node.py").write_text("open('ran', 'w')")
    run = pickle.loads(pickle.dumps(th.Run("run")))
    assert (run.meta["format"], run.config.ring.params, len(run.meta["sha256"]["ring.model"])) == (
        2,
        {"growth": 0.3},
        64,
    )
    assert th.replay(run).max_gain_difference == 0
    assert th.analyze(run).save_report().exists()
    assert not Path("ran").exists()


def test_a_sweep_runs_again_after_the_model_is_edited():
    text = (ROOT / "examples" / "own_model.py").read_text(encoding="utf-8")
    found = []
    for omega in ("1", "1.1"):
        Path("node.py").write_text(text.replace("omega = 1 ", f"omega = {omega} "))
        keys = SHORT | {"ring.model": "node.py:StuartLandau"}
        found += th.sweep("vdp12", {"ring.params.growth": [0.2]}, "out", overrides=keys, workers=1)
    assert [row["omega_min"] for row in found] == pytest.approx([1, 1.1], abs=0.02)


@pytest.mark.fast
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pass", "needs a method motion"),
        ("def motion(self, x): return x,", "2 to 8"),
        ("def motion(self, x, y): return y,", "should return 2 rates"),
        ("def motion(self, x, y): return y, -x * self.mu", "line 3: AttributeError"),
        ("def motion(self, x, y): return y, -float(x)", "a formula may use"),
        ("def motion(self, x, y): return y, -x - y", "comes to rest"),
        ("def motion(self, x, y): return y, y - x", "without bound"),
        ("def motion(self, x, y) return", "SyntaxError"),
        ("mu: float\n    def motion(self, x, y): return y, -x", "mu has no default"),
    ],
)
def test_a_faulty_model_is_named(body, message):
    Path("node.py").write_text(f"import tweezer_hil as th\nclass Node(th.NodeModel):\n    {body}\n")
    with pytest.raises(th.ConfigError, match=message):
        th.run("vdp12", overrides=SHORT | {"ring.model": "node.py:Node"})
    assert not Path("runs").exists()


@pytest.mark.fast
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"ring.model": "duffing"}, "should be one of van_der_pol"),
        ({"ring.model": "rossler", "ring.params.cc": 1}, "Did you mean c"),
        ({"ring.model": "rossler", "ring.params.c": [1, 2]}, "give 12"),
        ({"ring.model": "rossler", "bench.x_only": True}, "paper's four models only"),
        ({"ring.params.mu": 1}, "takes none"),
        ({"ring.weights": [1, 2]}, "give 4"),
        ({"ring.weights": [1, -1, 1, -1]}, "more than 0"),
    ],
)
def test_a_faulty_ring_is_named(overrides, message):
    with pytest.raises(th.ConfigError, match=message):
        th.load_config("vdp12", overrides)


@pytest.mark.fast
@pytest.mark.parametrize("command", [th.check, th.calibrate, th.tune])
@pytest.mark.parametrize("overrides", [{"ring.model": Circle}, {"ring.weights": [4, 3, 2, 1]}])
def test_commands_that_cannot_serve_a_ring_say_so(command, overrides):
    with pytest.raises(th.ConfigError, match="check, calibrate and tune serve"):
        command("vdp12", overrides=overrides)
