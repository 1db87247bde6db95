"""What earlier releases stored still opens, and the examples of their manuals, copied unchanged, still run."""

import re
import runpy
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from helpers import SAMPLES, run_commands

import tweezer_hil as th


@pytest.fixture
def manual():
    shutil.copytree(SAMPLES / "manual-1", ".", dirs_exist_ok=True)
    return lambda name: run_commands(Path(name).read_text(encoding="utf-8"))


@pytest.mark.fast
@pytest.mark.parametrize("folder", sorted(SAMPLES.glob("run-*")), ids=lambda folder: folder.name)
def test_each_stored_run_opens_replays_exports_and_runs_again(folder):
    run = th.Run(folder)
    assert th.replay(run).max_gain_difference < 1e-6
    assert th.analyze(run).save_report("report").exists()
    assert th.export(run, "run.h5").exists()
    added = {"strength": "1", "kicks": "1", "kick_node": "node", "kick_turns": "turn"}  # by format 3
    assert th.run(folder / "config.toml").units == run.units | (added if run.config.host_coupled else {})


def test_the_readme_and_what_builds_on_it(manual, capsys):
    assert re.findall(r"(?m)^(pinned|drifting):", manual("readme.sh")) == ["pinned", "drifting"]
    shutil.rmtree("ks")
    for name in ("readme.py", "run_folder.py", "running.py"):
        runpy.run_path(name)
    assert re.fullmatch(r"pinned .*\n0\.7\d+\n.*'target': 18.*", capsys.readouterr().out, re.DOTALL)
    assert len(runpy.run_path("sweeps.py")["rows"]) == 6


def test_a_file_and_a_law(manual):
    assert re.findall(r"(?m)^\w+(?=: )", manual("files.sh")) == ["pinned", "pinned"]
    assert manual("law.sh").startswith("pinned")


def test_an_installed_backend(manual):
    left = Path("my_ring-1.0.dist-info")  # what pip would leave
    left.mkdir()
    (left / "METADATA").write_text("Name: my-ring\n")
    (left / "entry_points.txt").write_text("[tweezer_hil.plants]\nmine = my_ring:MyPlant\n")
    assert subprocess.run([sys.executable, "-m", "pytest", "-q", "contract.py"]).returncode == 0
    assert manual("backend.sh").startswith("pinned")


@pytest.fixture
def second_manual():
    shutil.copytree(SAMPLES / "manual-2", ".", dirs_exist_ok=True)


def shortened(function, duration_s):
    def call(*arguments, overrides=None, **options):
        return function(*arguments, overrides=(overrides or {}) | {"loop.duration_s": duration_s}, **options)

    return call


@pytest.mark.parametrize(
    ("name", "duration_s", "expected"),
    [
        ("own_backend", 0.5, r"undecided: .*"),
        ("own_drives", 40, r"delta_omega is 0\.0\d+\.\n\w+: .*"),
        ("own_law", 8, r"(memory_s [\d.]+: \w+, delta_omega 0\.0\d+\n){3}A replay differs by 0\.0\.\n\w+: .*"),
        ("own_model", 25, r"pinned: .*\nThe report is .*"),
    ],
    ids=["backend", "drives", "law", "model"],
)
def test_an_example_of_the_second_release(second_manual, monkeypatch, capsys, name, duration_s, expected):
    monkeypatch.setattr(th, "run", shortened(th.run, duration_s))
    monkeypatch.setattr(th, "sweep", shortened(partial(th.sweep, workers=1), duration_s))
    runpy.run_path(f"examples/{name}.py", run_name="__main__")
    assert re.fullmatch(expected, capsys.readouterr().out.strip())


def test_a_backend_named_by_its_file(second_manual):
    command = Path("backend.sh").read_text(encoding="utf-8").strip()
    assert run_commands(f"{command} --set loop.duration_s=0.5").startswith("undecided")
    assert subprocess.run([sys.executable, "-m", "pytest", "-q", "contract.py"]).returncode == 0
