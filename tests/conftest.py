import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from console import OWN_CONSOLE
from hypothesis import settings
from mosquitto import MOSQUITTO, Mosquitto

THIRD_PARTY = str(Path(__file__).parent / "third_party")
sys.path.append(THIRD_PARTY)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), THIRD_PARTY]))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, beside workers that need the cores.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption("--own-card", metavar="CONFIG", help="run test_own_card.py on this rig; see docs/nidaq.md")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("fast"):
            item.add_marker(pytest.mark.timeout(120))  # The first may have to compile.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def spawn():
    """Start Python with these arguments. Whatever is still running after the test is killed."""
    started = []

    def start(*arguments, **options):
        options = {"stdout": -1, "stderr": -1, "encoding": "utf-8", **OWN_CONSOLE, **options}
        started.append(psutil.Popen([sys.executable, *map(str, arguments)], **options))
        return started[-1]

    yield start
    for process in started:
        with suppress(psutil.Error):
            for member in [*process.children(recursive=True), process]:
                member.kill()
        process.wait()


@pytest.fixture
def broker(tmp_path):
    """A Mosquitto of its own, running."""
    if not MOSQUITTO:
        pytest.skip("needs the Debian package mosquitto")
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def emulate(spawn):
    """Start `tweezer emulate ...`. The process gets its `address`, and `events`, which fills as it prints."""

    def start(*words):
        process = spawn("-m", "tweezer_hil", "emulate", *words)
        process.address, process.events = process.stdout.readline().strip(), []
        assert process.address, process.stderr.read()
        threading.Thread(target=lambda: process.events.extend(map(str.strip, process.stdout)), daemon=True).start()
        return process

    return start
