"""Laws with settings and a memory, and outputs of one's own."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from console import interpreter, writer_of
from helpers import ENDLESS, is_gone, sets, tweezer, wait_until
from pydantic import Field

import tweezer_hil as th

SHORT = {"loop.duration_s": 0.1}
HEATER = {"outputs.minus": {}, "outputs.plus": {"limits": [0, 1]}, "outputs.heater": {"limits": [0, 5], "park": 0.5}}
COUNTER = """
import tweezer_hil as th
from pydantic import Field

class Steps(th.Settings):
    size: float = Field(0.001, le=1)

class Counter(th.ControlLaw):
    settings_model = Steps

    def start(self):
        self.total = 0

    def step(self, view):
        self.total = (self.total + self.settings.size) % 0.3
        return self.total, 0
"""


class Steps(th.Settings):
    size: float = Field(0.001, le=1)
    times: int = 1
    label: str = "ramp"


class Ramp(th.ControlLaw):
    settings_model = Steps

    def start(self):
        self.total = self.settings.size

    def step(self, view):
        self.total += sum(self.settings.size for _ in range(self.settings.times))
        return self.total, 0


class Noting(th.OscillatorPlant):
    pacings, written = ("simulated",), None

    def _open(self):
        Noting.written = []
        return th.PlantInfo(rate_hz=1000)

    def _read(self, due_s):
        return th.Sample(due_s, np.array([np.sin(600 * due_s + np.arange(12)), np.cos(600 * due_s + np.arange(12))]))

    def _write(self, minus, plus, heater):
        self.written.append((minus, plus, heater))

    def _close(self):
        pass


@pytest.mark.fast
@pytest.mark.parametrize("at_s", [0, 0.05])
def test_settings_are_recorded_changed_and_replayed_by_a_fresh_instance(at_s):
    overrides = SHORT | {
        "control.params.size": 0.002,
        "schedule": [{"at_s": at_s, "params": {"size": 0.003, "times": 2}}],
    }
    first, second = (th.run("vdp12", law=Ramp, overrides=overrides) for _ in range(2))
    assert first.gains[-1, 0] == second.gains[-1, 0] == pytest.approx(0.602 - 4 * at_s)
    assert first.meta["law_settings"] == {"size": 0.002, "times": 1, "label": "ramp"}
    assert first.changes == [{"tick": 1000 * at_s, "time_s": at_s, "params": {"size": 0.003, "times": 2}}]
    assert th.replay(first, law=Ramp).max_gain_difference == 0
    assert th.replay(first, {"control.params.size": 0}, law=Ramp).gain_range.tolist() == [0, 0]
    with pytest.raises(th.ConfigError, match="did you mean size"):
        th.replay(first, {"control.params.sise": 0}, law=Ramp)


@pytest.mark.fast
@pytest.mark.parametrize(
    ("law", "overrides", "message"),
    [
        (Ramp, {"control.params.sise": 1}, "control.params.sise: unknown key; did you mean size"),
        (Ramp, {"control.params.size": 2}, "control.params.size: should be less"),
        (Ramp, {"schedule": [{"at_s": 0, "params": {"size": 2}}]}, "control.params.size: should be less"),
        (Ramp, {"schedule": [{"at_s": 0, "params": {"label": "x"}}]}, "should be a number"),
        (th.ControlLaw, {}, "needs a method step"),
        (None, {"control.params.size": 1}, "no law of this run has settings"),
        (None, {"outputs.heater": {"limits": [0, 1], "park": 0}}, "writes the gains"),
        (Ramp, {"outputs.heater": {"limits": [0, 1], "park": 2}}, "within the limits"),
        (Ramp, {"outputs.heater": {"limits": [0, 1], "park": 0}, "control.rescue": True}, "through the gains"),
        (Ramp, {"outputs.my heater": {"limits": [0, 1], "park": 0}}, "no name for a column"),
        (Ramp, {"outputs.plus": {}}, "first and in that order"),
        (Ramp, {"plant.backend": Noting, "outputs.lamp": {"limits": [0, 1], "park": 0}}, "minus, plus, heater"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(law, overrides, message):
    with pytest.raises(th.ConfigError, match=message):
        th.run("vdp12", law=law, overrides=SHORT | overrides)
    assert not Path("runs").exists()


def test_a_setting_changes_while_it_runs():
    with th.Experiment("vdp12", law=Ramp, overrides=ENDLESS | {"control.params.size": 0}) as experiment:
        with pytest.raises(th.ConfigError, match="should be less"):
            experiment.change(params={"size": 3})
        experiment.change(params={"size": 1e-6})
        wait_until(lambda: th.Run(experiment.folder).changes)
    run = experiment.wait()
    assert run["param_size"][-1] == 1e-6
    assert th.replay(run, law=Ramp).max_gain_difference == 0


def test_a_setting_changes_over_mqtt_and_the_loggers_copy_holds_it(broker, spawn):
    Path("law.py").write_text(COUNTER)
    logger = spawn("-m", "tweezer_hil", "log", broker.url, "--out", "copies")
    rig = ENDLESS | {"mqtt.url": broker.url, "commands.allow": True, "control.law": "law.py:Counter"}
    loop = spawn("-m", "tweezer_hil", "run", "vdp12", "--out", "run", *sets(rig | {"ring.model": "wien_bridge"}))
    wait_until(lambda: list(Path("copies").rglob("run.json")))
    assert "does not allow" in tweezer("send", broker.url, "params.size=2", status=2).stderr
    assert "are: size" in tweezer("send", broker.url, "params.other=2", status=2).stderr
    tweezer("send", broker.url, "params.size=0.002")
    wait_until(lambda: th.Run("run").changes)
    tweezer("send", broker.url, "stop")
    assert (loop.wait(90), logger.poll()) == (0, None)
    copy = th.Run(next(Path("copies").rglob("run.json")).parent)
    assert [change["params"] for change in copy.changes] == [{"size": 0.002}]
    assert th.replay(copy, trust="law.py").max_gain_difference == 0


def test_a_setting_is_swept_and_each_point_starts_afresh():
    Path("law.py").write_text(COUNTER)
    words = "sweep", "vdp12", *sets(SHORT | {"control.law": "law.py:Counter"}), "--workers", 1
    assert "should be less" in tweezer(*words, "--over", "control.params.size=0,2", "--out", "no", status=2).stderr
    tweezer(*words, "--over", "control.params.size=0.001,0.002", "--out", "out")
    points = [json.loads(line) for line in Path("out/points.jsonl").read_text().split("\n")[1:]]
    assert sorted(point["result"]["gain_minus"] for point in points) == pytest.approx([0.0755, 0.151], abs=0.001)


@pytest.mark.fast
@pytest.mark.parametrize("every", [1, 7])
def test_named_outputs_are_limited_parked_recorded_and_replayed(every):
    def law(view):
        return {"plus": -3, "heater": 100 * view.time_s} if view.time_s < 0.09 else {"minus": 20}

    run = th.run("vdp12", law=law, plant=Noting, overrides=SHORT | HEATER | {"record.every": every})
    assert Noting.written[0] == Noting.written[-1] == (0, 0, 0.5)
    assert np.array_equal(run.gains, Noting.written[1:-1:every])
    assert (run.outputs["heater"].max(), run["gain_plus"].min(), run.gains[-1].tolist()) == (5, 0, [10, 0, 0.5])
    assert th.replay(run, law=law).max_gain_difference == 0
    analysis = th.analyze(run, settle_s=0)
    assert analysis.mean_gains == pytest.approx(np.mean(Noting.written[1:-1], axis=0), abs=0.1)
    assert "heater 3." in analysis.save_report().read_text(encoding="utf-8")
    assert "output_heater" in th.export(run, "run.csv").read_text().partition("\n")[0]


@pytest.mark.fast
@pytest.mark.parametrize("answer", [(0, 0), {"heatr": 1}, (0, 0, np.nan), None])
def test_a_wrong_answer_is_a_fault_and_parks_every_output(answer):
    with pytest.raises(th.RunFault, match="minus, plus, heater"):
        th.run("vdp12", law=lambda view: answer if view.time_s else (1, 1, 1), plant=Noting, overrides=SHORT | HEATER)
    assert Noting.written[1:] == [(1, 1, 1), (0, 0, 0.5)]


@pytest.mark.fast
def test_the_plant_keeps_each_output_within_its_own_limits():
    with Noting(th.load_config("vdp12", HEATER | {"plant.backend": Noting})) as plant:
        plant.arm()
        plant.write(-20, -20, heater=-20)
        plant.write(3, 3, 3)
        with pytest.raises(th.PlantError, match="one value for each"):
            plant.write(0, 0)
    assert Noting.written[1:3] == [(-10, 0, 0), (3, 1, 3)]


@pytest.mark.fast
def test_a_simulated_ring_obeys_an_output_that_is_named_like_a_parameter():
    overrides = {"outputs.epsilon": {"limits": [0.1, 1], "park": 0.2}, "loop.duration_s": 0.3, "ring.a": 0}
    run = th.run("vdp12", law=lambda view: [0.8], overrides=overrides)
    assert np.abs(run.x[100:]).max() == pytest.approx(2 * np.sqrt(0.8), rel=0.02)


def test_a_third_output_reaches_a_boards_converter(emulate):
    rig = HEATER | {"outputs.heater": {"limits": [0, 4], "park": 0.4}, "plant.serial.outputs": [0, 1, 2]}
    rig |= {"control.rescue": False}  # HEATER keeps the gains from turning negative.
    Path("rig.toml").write_text(tomli_w.dumps(th.load_config("serial12", rig).as_dict()))
    board = emulate("serial", "rig.toml", "--lockstep")
    run = th.run("serial12", overrides=rig | SHORT | {"plant.serial.port": board.address})
    assert set(run.outputs["heater"]) == {0.4}
    with pytest.raises(th.ConfigError, match="spans only -4 to 4"):
        th.run("serial12", overrides=rig | HEATER | {"plant.serial.port": board.address})


def test_a_plant_that_a_script_defines_is_parked_after_a_kill(spawn):
    Path("script.py").write_text(f"""
import numpy as np, tweezer_hil as th
class Held(th.OscillatorPlant):
    holds_outputs = True
    def _open(self): return th.PlantInfo(rate_hz=1000)
    def _read(self, t): return th.Sample(t, np.array([[np.sin(600 * t)] * 12, [np.cos(600 * t)] * 12]))
    def _write(self, *values): print(*values, file=open("held", "a"))
    def _close(self): pass
th.run("vdp12", "run", plant=Held, law=lambda view: (1, 1, 1), overrides={ENDLESS | HEATER})
""")
    loop = spawn("script.py")
    wait_until(lambda: Path("held").exists() and "1.0 1.0 1.0" in Path("held").read_text())
    writer = writer_of(loop)
    interpreter(loop).kill()
    wait_until(lambda: is_gone(writer))
    assert (Path("held").read_text().splitlines()[-1], th.Run("run").parked) == ("0.0 0.0 0.5", True)
