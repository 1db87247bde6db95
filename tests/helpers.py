import json
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from ctypes.util import find_library
from pathlib import Path

import psutil
import pytest

import tweezer_hil as th

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
needs_ngspice = pytest.mark.skipif(not find_library("ngspice"), reason="needs the Debian package libngspice0")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
rests_on_its_draw = pytest.mark.xfail(
    sys.platform != "linux", reason="on another system a seed gives another ring, and a few get another verdict"
)

LOGGED = {"plant.backend": "logged", "plant.logged.log": "outputs.log", "safety.park": [-0.25, 0.75]}
# A busy test machine may stall for longer than the default allows.
ENDLESS = {"loop.pacing": "realtime", "loop.duration_s": "until_stopped", "loop.spin_s": 0}
ENDLESS |= {"safety.max_missed": 10**6, "safety.max_age_s": 60}
PARKED = ["park -0.25 0.75", "close"]


def outputs():
    """What the logged backend was told so far."""
    log = Path("outputs.log")
    return log.read_text().splitlines() if log.exists() else []


def analysis_of(preset, overrides=None, **options):
    """Run and analyze, then free the disk."""
    folder = tempfile.mkdtemp(dir=".")
    analysis = th.analyze(th.run(preset, folder, overrides=overrides, **options))
    shutil.rmtree(folder, ignore_errors=True)
    return analysis


def sets(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={json.dumps(value)}")]


def tweezer(*words, status=0, **options):
    command = [sys.executable, "-m", "tweezer_hil", *map(str, words)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", timeout=300, **options)
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stderr
    return done


def run_commands(block):
    return "".join(tweezer(*shlex.split(line, comments=True)[1:]).stdout for line in block.splitlines())


def wait_until(condition, patience_s=90):
    deadline = time.monotonic() + patience_s
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
