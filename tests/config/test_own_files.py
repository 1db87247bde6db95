"""A result belongs to the user's code as it is now, and their files can import one another."""

import importlib
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
import tomli_w
from helpers import ENDLESS, SAMPLES, is_gone, wait_until

import tweezer_hil as th
from tweezer_hil.frontend.calibration import rig_of
from tweezer_hil.studies.sweeps import Sweep
from tweezer_hil.studies.workers import pool

BRIEF = {"loop.duration_s": 0.01}
GAIN_OF_HELPER = "import helper\ndef law(view):\n    return helper.GAIN, helper.GAIN\n"
NODE = """
import tweezer_hil as th
import helper

class Node(th.NodeModel):
    def motion(self, x, y):
        return helper.SPEED * y, helper.SPEED * (0.2 * (1 - x * x) * y - x)
"""
BACKEND = """
from pathlib import Path
import numpy as np
import tweezer_hil as th
import helper

class Plant(th.OscillatorPlant):
    pacings, holds_outputs = ("simulated", "realtime"), True
    def _open(self):
        return th.PlantInfo(rate_hz=self.config.loop.rate_hz, extras={helper.EXTRA: "1"})
    def _read(self, due_s):
        phases = 600 * due_s + np.arange(self.config.ring.n)
        return th.Sample(due_s, 2 * np.array([np.sin(phases), np.cos(phases)]), np.ones(1))
    def _write(self, minus, plus):
        if self.status == "armed":
            Path("driven").touch()
    def _park_after_crash(self, details):
        import wires
        Path("parked").write_text(wires.NAME)
    def _close(self):
        pass
"""
SPEED = 1.0


@pytest.fixture(autouse=True)
def _with_no_module_of_another_test(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [place for place in sys.path if place])
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name in ("helper", "deeper", "node", "mine"):
        sys.modules.pop(name, None)


def write(folder=".", **files):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        Path(folder, f"{name}.py").write_text(text)


def gain_under(law):
    return th.run("vdp12", overrides=BRIEF, law=law).gains[-1, 0]


def omega_of(model):
    """That of the limit cycle, and that at which the simulated nodes turn."""
    run = th.run("vdp12", overrides={"loop.duration_s": 0.2, "ring.a": 0}, model=model)
    turned = np.ptp(np.unwrap(np.arctan2(run.y[:, 0], run.x[:, 0])))
    return run.config.ring.cycle.omega, turned / (run.time_s[-1] * run.config.ring.units_per_s)


def speed_of_the_module():
    return SPEED


@pytest.mark.parametrize("kind", ["global", "helper function", "closure", "parameter", "private attribute", "array"])
def test_a_model_follows_a_constant_that_changes_between_runs(kind, monkeypatch):
    in_a_cell, table = 1.0, np.ones(1)

    class Node(th.NodeModel):
        speed = _speed = 1.0

        def motion(self, x, y):
            speeds = {"global": SPEED, "helper function": speed_of_the_module(), "closure": in_a_cell}
            speed = (speeds | {"parameter": self.speed, "private attribute": self._speed, "array": table[0]})[kind]
            return speed * y, speed * (0.2 * (1 - x * x) * y - x)

    assert omega_of(Node) == pytest.approx((1, 1), abs=0.03)
    if kind == "parameter":
        Node.speed = 1.5
    else:
        Node._speed = in_a_cell = table[0] = 1.5
        monkeypatch.setitem(globals(), "SPEED", 1.5)
    assert omega_of(Node) == pytest.approx((1.5, 1.5), abs=0.03)


def test_a_coupling_follows_a_constant_that_changes_after_the_config_was_checked():
    strength = 1.0

    class Node(th.NodeModel):
        def motion(self, x, y):
            return y, 0.2 * (1 - x * x) * y - x

        def coupling(self, node, pull, gain):
            return 0, strength * pull[0]

    first, waiting = (th.Experiment("vdp12", overrides=BRIEF, model=Node) for _ in range(2))
    before, strength = first.run().x, 0.0
    uncoupled = waiting.run().x
    assert not np.allclose(before, uncoupled)
    assert np.allclose(uncoupled, th.run("vdp12", overrides=BRIEF | {"ring.a": 0}, model=Node).x)


@pytest.mark.parametrize("on_the_path", [False, True], ids=["elsewhere", "in the notebook's folder"])
def test_an_edit_of_a_module_that_is_imported_indirectly_counts(on_the_path):
    sys.path[:0] = [str(Path("lab").absolute())] * on_the_path
    write("lab", law=GAIN_OF_HELPER, node=NODE, helper="from deeper import GAIN, SPEED")
    for value in (1.0, 1.5, 1.0):  # The file keeps its size, and most likely its second.
        write("lab", deeper=f"GAIN = SPEED = {value}")
        assert gain_under("lab/law.py:law") == value
        assert omega_of("lab/node.py:Node") == pytest.approx((value, value), abs=0.03)


def test_two_folders_each_have_their_own_helper():
    sys.path.insert(0, str(Path("one").absolute()))
    for folder, gain in (("one", 1), ("two", 2), ("three", 3)):
        write(folder, law="def law(view):\n    from helper import GAIN\n    return GAIN, GAIN", helper=f"GAIN = {gain}")
    schedule = [{"at_s": 0.003, "law": "two/law.py:law"}, {"at_s": 0.006, "law": "three/law.py:law"}]
    run = th.run("vdp12", overrides=BRIEF | {"control.law": "one/law.py:law", "schedule": schedule})
    assert run.gains[[0, 4, 9], 0].tolist() == [1, 2, 3]
    assert th.replay(run).max_gain_difference == 0


def test_a_package_beside_a_file_and_math_in_a_models_helper():
    write("lab/parts", __init__="from .curves import soft", curves="import math\ndef soft(x):\n    return math.tanh(x)")
    node = NODE.replace("import helper", "import parts.curves").replace("helper.SPEED * ", "")
    write("lab", node=node.replace("0.2 * (1 - x * x) * y", "0.2 * (2 * parts.soft(y) - y)"))
    assert omega_of("lab/node.py:Node") == pytest.approx((1, 1), abs=0.03)


def test_a_helpers_memory_starts_afresh_with_each_run():
    write(
        "lab",
        law="from helper import law",
        helper="seen = []\ndef law(view):\n    seen.append(1)\n    return 0, len(seen)",
    )
    assert th.replay(th.run("vdp12", overrides=BRIEF, law="lab/law.py:law")).max_gain_difference == 0


def test_a_module_that_the_program_imported_is_shared_until_it_is_edited():
    sys.path.insert(0, str(Path.cwd()))
    write(law=GAIN_OF_HELPER, helper="GAIN = 1")
    helper = importlib.import_module("helper")
    helper.GAIN = 2
    assert gain_under("law.py:law") == 2
    write(helper="GAIN = 3")
    assert (gain_under("law.py:law"), helper.GAIN) == (3, 3)


def test_a_function_from_a_file_that_was_edited_since_its_import_is_warned_of(caplog):
    sys.path.insert(0, str(Path.cwd()))
    write(mine=GAIN_OF_HELPER, helper="GAIN = 1")
    law = importlib.import_module("mine").law
    assert (gain_under(law), caplog.text) == (1, "")
    write(helper="GAIN = 2")
    gain_under(law)
    assert "helper.py has been edited since this program imported it" in caplog.text


def test_a_library_is_not_hidden_by_a_file_of_its_name(caplog):
    write("lab", law="import random\ndef law(view):\n    return random.Random(0).random(), 0", random="1 / 0")
    assert gain_under("lab/law.py:law") == pytest.approx(0.8444, abs=1e-4)
    assert "random.py is not imported" in caplog.text


def test_a_fault_in_an_imported_file_is_placed():
    write("lab", law=GAIN_OF_HELPER, helper="\nGAIN = 1 / 0")
    with pytest.raises(th.ConfigError, match=r"law.py in line 1 \(.*helper.py in line 2: ZeroDivisionError"):
        gain_under("lab/law.py:law")


def test_replay_runs_no_imported_file_from_the_run_folder_unasked(caplog):
    write("lab", law="def law(view):\n    import helper\n    return helper.GAIN, 0", helper="GAIN = 1")
    th.run("vdp12", "run", overrides=BRIEF, law="lab/law.py:law")
    write("run", law=Path("lab/law.py").read_text(), helper="open('ran', 'w').close()\nGAIN = 2")
    with pytest.raises(th.ConfigError, match=r"inside the run folder.*--trust .*helper\.py"):
        th.replay("run", trust="run/law.py")
    assert not Path("ran").exists()
    assert th.replay("run", trust=["run/law.py", "run/helper.py"]).max_gain_difference == 1
    assert "or a file that it imports, has been edited" in caplog.text


def test_the_writer_parks_with_the_files_as_they_were_when_the_run_began(spawn):
    write("lab", plant=BACKEND, helper="EXTRA = 'level'", wires="NAME = 'as it ran'")
    keys = ENDLESS | {"plant.backend": "lab/plant.py:Plant"}
    program = f"import os, tweezer_hil as th; print(os.getpid(), flush=True); th.run('vdp12', 'run', overrides={keys})"
    process = spawn("-c", program)
    loop = int(process.stdout.readline())  # In a Windows venv, the process that was started is only a launcher.
    wait_until(lambda: Path("driven").exists() or is_gone(process))
    write("lab", plant="class Plant(", wires="NAME = 'edited'")
    Path("lab/helper.py").unlink()
    psutil.Process(loop).kill()
    wait_until(lambda: th.Run("run").parked is not None)
    assert (th.Run("run").parked, Path("parked").read_text()) == (True, "as it ran")


@pytest.fixture(scope="module")
def worker():
    """One for all sweeps, as on a cluster. If it ended, the next would start in a folder that is soon gone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tweezer_hil.studies.workers._IDLE_S", None)
        with pool(1, None) as processes:
            yield processes


def swept(worker, overrides, key="gain_minus", values=(1,)):
    keys = {"loop.duration_s": 0.3, "analysis.settle_s": 0} | overrides
    rows = Sweep("vdp12", {"control.ks": values}, Path("out"), 1, keys, "sampled").run(worker, None)
    return rows[0][key]


def runs_in_journal():
    return len(Path("out/points.jsonl").read_text().split("\n")) - 1


def test_a_sweep_resumes_only_while_no_imported_file_has_been_edited(worker):
    write("lab", law="def law(view):\n    import helper\n    return helper.GAIN, 0", helper="from deeper import GAIN")
    for gain, runs in ((1, 1), (1, 1), (2, 2)):
        write("lab", deeper=f"GAIN = {gain}", unrelated=f"A = {runs}")
        assert (swept(worker, {"control.law": "lab/law.py:law"}), runs_in_journal()) == (pytest.approx(gain), runs)


def test_a_sweep_runs_again_after_a_module_on_the_search_path_was_edited(worker):
    search = f"import sys\nsys.path.insert(0, {str(Path('library').absolute())!r})\n"
    write("lab", node=search + NODE)
    for speed in (1.0, 1.5):
        write("library", helper=f"SPEED = {speed}")
        assert swept(worker, {"ring.model": "lab/node.py:Node"}, "omega_max") == pytest.approx(speed, abs=0.05)


def test_workers_have_the_constants_that_the_program_has_set():
    sys.path.insert(0, str(Path.cwd()))
    write(node=NODE.replace("helper.SPEED", "helper.SPEED * self.more").replace("    def", "    more = 1\n    def"))
    write(helper="SPEED = 1")
    node = importlib.import_module("node")
    node.helper.SPEED, node.Node.more = 1.25, 1.2
    with pool(1, None) as own_worker:
        assert swept(own_worker, {"ring.model": node.Node}, "omega_max") == pytest.approx(1.5, abs=0.05)


def test_a_sweep_of_a_file_tells_of_a_constant_that_its_workers_do_not_have(worker, caplog):
    sys.path.insert(0, str(Path.cwd()))
    write(law=GAIN_OF_HELPER, helper="GAIN = 1")
    importlib.import_module("helper").GAIN = 2
    assert swept(worker, {"control.law": "law.py:law"}) == pytest.approx(1)
    assert "has changed helper.GAIN, but the sweep uses the value in the file" in caplog.text


def test_a_sweep_runs_again_after_its_calibration_was_edited(worker):
    tables = tomllib.loads((SAMPLES / "calibration-1.toml").read_text(encoding="utf-8"))
    tables |= {"rig": rig_of(th.load_config("vdp12")), "scale": [1.0] * 24, "detuning": [0.0] * 12}
    orders = []
    for offset in (0.0, 0.0, 0.5):
        Path("cal.toml").write_text(tomli_w.dumps(tables | {"offset": [offset] * 24}))
        orders.append(swept(worker, {"bench.calibration": "cal.toml"}, "order"))
    assert (orders[0] == orders[1], runs_in_journal()) == (True, 2)
    assert abs(orders[2] - orders[0]) > 0.01


def test_a_sweep_runs_again_under_another_version(worker, caplog):
    swept(worker, {})
    Path("newer/tweezer_hil-99.dist-info").mkdir(parents=True)
    Path("newer/tweezer_hil-99.dist-info/METADATA").write_text("Name: tweezer-hil\nVersion: 99\n")
    sys.path.insert(0, str(Path("newer").absolute()))
    swept(worker, {})
    assert runs_in_journal() == 2
    assert "1 finished run(s) are run again" in caplog.text


def test_a_sweep_keeps_no_row_of_a_file_that_was_edited_while_it_ran(worker):
    edit = f"open({str(Path('lab/helper.py').absolute())!r}, 'w').write('GAIN = 2')"
    write("lab", law=GAIN_OF_HELPER.replace("    return", f"    {edit}\n    return"), helper="GAIN = 1")
    with pytest.raises(th.TweezerError, match="edited during the sweep"):
        swept(worker, {"control.law": "lab/law.py:law"})
    assert runs_in_journal() == 0


@pytest.mark.parametrize(
    "name",
    ["mean_order", "mode", "state", "outputs", "totals", "trims", "x", "x3", "units", "node", "gain_plus", "time_s", 7],
)
def test_an_extra_that_clashes_is_refused_before_the_run(name):
    write(plant=BACKEND.replace("import helper", "").replace("helper.EXTRA", repr(name)))
    with pytest.raises(th.ConfigError, match=f"its extra {name!r}"):
        th.run("vdp12", "run", overrides=BRIEF, plant="plant.py:Plant")
    with pytest.raises(th.ConfigError, match=f"its extra {name!r}"):
        th.sweep("vdp12", {"control.ks": [1]}, "run", overrides=BRIEF, plant="plant.py:Plant")
    assert not Path("run").exists()
    assert not Path("driven").exists()


@pytest.mark.parametrize(
    ("name", "keys"),
    [("total_order", {"record.every": 2}), ("param_level", {"control.law": "law.py:Law"}), ("x13", {"ring.n": 13})],
)
def test_an_extra_is_refused_only_where_it_clashes(name, keys):
    law = "import tweezer_hil as th\nclass S(th.Settings):\n    level: float = 1\n"
    write(law=law + "class Law(th.ControlLaw):\n    settings_model = S\n    def step(self, view):\n        return 0, 0")
    write(plant=BACKEND.replace("import helper", "").replace("helper.EXTRA", repr(name)))
    assert th.run("vdp12", overrides=BRIEF, plant="plant.py:Plant")[name].tolist() == [1] * 10
    with pytest.raises(th.ConfigError, match="a column of this run"):
        th.run("vdp12", overrides=BRIEF | keys, plant="plant.py:Plant")


def test_a_key_is_swept_only_once():
    with pytest.raises(th.ConfigError, match=r"control\.ks: is swept twice"):
        th.sweep("vdp12", {"control.ks": [1], "control.ks,control.ka": [[2, 2]]}, "out", overrides=BRIEF)


@pytest.mark.parametrize(
    ("key", "line"),
    [
        ("control.law", r'control.law = "laws\tuned.py:law"'),
        ("ring.model", r'ring.model = "models\new.py:Node"'),
        ("plant.backend", r'plant.backend = "lab\rig.py:Rig"'),
        ("bench.calibration", r'bench.calibration = "lab\fit.toml"'),
        ("mqtt.ca_file", r'mqtt = {url = "mqtts://127.0.0.1", ca_file = "keys\broker.pem"}'),
        ("plant.spice.library", r'plant.spice.library = "C:\bin\ngspice.dll"'),
        ("schedule[1].law", r'schedule = [{at_s = 0, law = "laws\tuned.py:law"}]'),
    ],
)
def test_a_windows_path_between_double_quotes_gets_a_hint(key, line):
    ring = "ring.n = 12\nring.r = 4\nring.a = 0.02\nring.epsilon = 0.2\nring.f0_hz = 100\n"
    Path("ring.toml").write_text(f"{ring}loop = {{rate_hz = 1000, duration_s = 1}}\n{line}")
    with pytest.raises(th.ConfigError) as refusal:
        th.load_config("ring.toml")
    (fault,) = refusal.value.faults
    assert re.match(rf"{re.escape(key)}: between double quotes, TOML reads \\\w as .* single quotes", fault)


def test_a_files_ending_may_be_in_capitals():
    Path("NEU.PY").write_text("def law(view):\n    return 1, 1")
    run = th.run("vdp12", overrides=BRIEF, law="NEU.PY:law")
    assert (run.gains[0, 0], th.replay(run).max_gain_difference) == (1, 0)
    Path("NEU.PY").rename(moved := run.folder / "NEU.PY")
    assert th.replay(run, trust=moved).max_gain_difference == 0
