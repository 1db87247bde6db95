import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import analysis_of, needs_ngspice, tweezer
from tweezer_hil.sim_backends.spice.circuit import design, interface, netlist
from tweezer_hil.sim_backends.spice.plant import Simulation
from tweezer_hil.sim_backends.spice.settings import EXACT

import tweezer_hil as th
from tweezer_hil.testing import PlantContract

SHORT = {"loop.duration_s": 0.2, "control.law": "constant"}


@needs_ngspice
class TestContract(PlantContract):
    @pytest.fixture
    def config(self):
        return th.load_config("spice12")


@needs_ngspice
def test_a_board_as_soldered_is_trimmed_and_ends_pinned():
    """The short case; benchmarks/bring_up.py has three boards in full."""
    keys, spreads = {"plant.spice.trims": 0}, []
    for _ in range(2):
        found = th.calibrate("spice12", overrides=keys)
        keys["plant.spice.trims"] = found["trims"]
        spreads.append(found["spread"])
    assert spreads[0] > 0.01 > 0.003 > spreads[1]
    assert found["trims"] == pytest.approx(th.load_config("spice12").plant.settings.trims, abs=0.3)
    # The circuit is the ring that the config describes.
    measured = [found["f0_hz"], found["epsilon"], *found["coupling"], *found["gain_scale"]]
    assert measured == pytest.approx([50, 1, 0.15, 0.15, 1, 1], rel=0.04)
    keys |= {"bench.calibration": found["file"], "loop.duration_s": 12, "analysis.settle_s": 1}
    assert analysis_of("spice12", keys).verdict == "pinned"


@needs_ngspice
def test_a_seed_is_a_board_and_rails_clip_it():
    changes = [{}, {}, {"plant.spice.seed": 1}, {"plant.spice.rail_v": 3, "safety.dead_fraction": 0}]
    first, again, other, starved = (th.run("spice12", overrides=SHORT | change) for change in changes)
    assert np.array_equal(first.x, again.x)
    assert not np.allclose(first.x, other.x, atol=0.1)
    assert np.abs(starved.x).max() < 1.52 < 1.9 < np.abs(first.x).max()
    assert not [child for child in psutil.Process().children() if "ngspice" in " ".join(child.cmdline())]


def test_a_missing_library_is_named():
    done = tweezer("run", "spice12", "--set", "plant.spice.library=none.dll", status=3)
    assert "libngspice0" in done.stderr
    assert not Path("runs").exists()


def test_the_parts_list_the_netlist_and_the_schematic_agree():
    assert re.search(r"input_v_per_unit +2\n", tweezer("circuit", "serial12", "--out", "plans").stdout)
    lines = re.sub(r"(?s)\.subckt.*?\.ends", "", Path("plans/ring.cir").read_text())
    used = Counter(re.findall(r"(?m)^(?:X|R(?=P))?([RCPUMD]\d+)", lines))
    with Path("plans/parts.csv").open() as stream:
        parts = [row for row in csv.DictReader(stream) if re.match(r"[RCPUMD]\d", row["name"])]
    drawings = "".join(file.read_text("utf-8") for file in Path("plans").glob("*.svg"))
    for row in parts:
        each = {"TL074": 4, "MCP6004": 4, "TL072": 2}.get(row["value"], 1)
        assert sum(used.pop(name) for name in row["name"].split()) == each * int(row["count"])
        assert all(f">{name}" in drawings for name in row["name"].split())
        assert row["package"]
    assert not used
    assert "van_der_pol" in tweezer("circuit", "fhn12", "--out", "other", status=2).stderr


@needs_ngspice
@pytest.mark.parametrize(
    ("board", "dac", "control_v"), [("5", "2.5", 0), ("5", "3.125", 2.5), ("5", "0", -10), ("5", "", 0), ("", "", 0)],
    ids=["parked", "driven", "lowest", "undriven DAC", "board off"],
)  # fmt: skip
def test_between_ring_and_board_every_state_is_safe(board, dac, control_v):
    ring = th.load_config("spice12", {"ring.n": 4, "ring.r": 1, "plant.spice.trims": 0}).ring
    parts = EXACT.model_copy(update={"rail_v": 13.5})
    lines = netlist(ring, design(ring, 2.5), parts, interface(4, board, dac), 1)
    simulation = Simulation(lines, ["minus", "y1", "adcy1", "shiftedy1", "vdd5"])
    minus, y, adc, shifted, supply = np.array([simulation.volts_at(ms / 1000) for ms in range(2, 400)]).T
    simulation.close()
    assert minus == pytest.approx(control_v, abs=0.15)
    assert max(-shifted.min(), (shifted - supply).max()) < 0.3
    assert max(-adc.min(), (adc - supply).max()) < 0.01
    if board and control_v >= 0:
        assert adc == pytest.approx(2.5 + y / 4, abs=0.03)
    elif board:
        assert np.abs(y).max() > 10.5, "the clamps should have had work"
