import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, tweezer

import tweezer_hil as th


def test_from_a_preset_to_a_report_and_an_export():
    assert "vdp24" in tweezer("presets").stdout
    tweezer("init", "vdp24", "my ring.toml")
    done = tweezer("run", "my ring.toml", "--set", "loop.duration_s=30", "--set", "plant.sim.start=random", "--json")
    summary = json.loads(done.stdout)
    assert "100%" in done.stderr
    assert [summary[key] for key in ("verdict", "ticks", "missed", "rescues", "ended")] == [
        "pinned",
        30_000,
        0,
        0,
        "completed",
    ]
    folder = Path(summary["folder"])
    assert folder.parent == Path("runs")
    assert json.loads((folder / "summary.json").read_text()) == summary
    assert json.loads(tweezer("analyze", folder, "--json").stdout) == summary
    assert tweezer("analyze", folder, "--settle", 29, "--report", "other").stdout.startswith("undecided: ")
    assert Path("other/report.html").exists()
    assert json.loads(tweezer("replay", folder, "--json").stdout)["max_gain_difference"] == 0
    assert "at tick" in tweezer("replay", folder, "--set", "control.ks=1").stdout
    tweezer("export", folder, "out.h5")
    assert Path("out.h5").stat().st_size > 30_000 * 48 * 8


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["run", "vdp42"], "Did you mean"),
        (["run", "vdp24", "--set", "ring.r=99", "--set", "control.kss=1"], "2 faults"),
        (["run", "vdp24", "--set", "ks"], "dotted.key=value"),
        (["run", "vdp24", "--out", "used"], "already exists"),
        (["run", "vdp24", "--out", "used/data/below"], "Choose another folder"),
        (["run", "used"], "is a folder"),
        (["init", "vdp24", "used/data"], "exists"),
        (["analyze", "used"], "not a run folder"),
        (["replay", "nowhere"], "no such folder"),
        (["export", SAMPLES / "run-1", "out.xlsx"], ".csv, .h5 or .mat"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(words, says):
    Path("used").mkdir()
    Path("used/data").write_text("precious")
    done = tweezer(*words, status=2)
    assert says in done.stderr
    assert done.stdout == ""
    assert sorted(Path().rglob("*")) == [Path("used"), Path("used/data")]
    assert Path("used/data").read_text() == "precious"


@pytest.mark.parametrize("words", [["--help"], ["presets"], ["run", "vdp24", "--set", "ring.n=1"]])
def test_help_and_config_faults_import_no_compiled_code(words):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tweezer_hil", *words], capture_output=True, text=True
    )
    assert "typer" in imports.stderr
    assert not [name for name in ("numba", "scipy", "matplotlib") if name in imports.stderr]


def test_compiled_code_is_cached(monkeypatch):
    th.run("vdp12", overrides={"loop.duration_s": 0.01})
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    log = tweezer("run", "vdp12", "--set", "loop.duration_s=0.01").stdout
    assert "data loaded" in log
    assert "data saved" not in log


def test_every_public_name_exists():
    assert all(getattr(th, name).__name__ == name for name in th.__all__)


def test_a_missing_argument_is_named():
    assert "Missing argument 'CONFIG'" in tweezer("run", status=2).stderr


def test_only_paths_are_expanded():
    """Windows' shells expand nothing, so the command has to. Elsewhere it is made to believe that it runs there."""
    program = "from tweezer_hil._support import system; from tweezer_hil import cli; system.WINDOWS = True; cli.main()"
    start = ["-m", "tweezer_hil"] if sys.platform == "win32" else ["-c", program]

    def command(*words):
        return subprocess.run([sys.executable, *start, *words], capture_output=True, text=True)

    times_s = np.arange(400) / 100
    for name in ("1", "2"):
        columns = np.column_stack([times_s, np.sin(20 * times_s), np.cos(30 * times_s)])
        np.savetxt(f"x[{name}].csv", columns, delimiter=",", header=f"time,x{name},other{name}", comments="")
    done = command("analyze", "x[?].csv", "--columns", "x*", "--json")
    assert done.returncode == 0, done.stderr
    assert [channel["name"] for channel in json.loads(done.stdout)["channels"]] == ["x1", "x2"]
    assert "x*.csv matches x[1].csv, x[2].csv. Name one" in command("run", "x*.csv").stderr
