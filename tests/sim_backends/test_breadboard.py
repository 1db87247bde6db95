"""The breadboards: what `tweezer circuit` writes for them, and their circuit in ngspice."""

import csv
import re
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT, analysis_of, needs_ngspice, tweezer
from tweezer_hil.sim_backends.spice.breadboard import node
from tweezer_hil.sim_backends.spice.breadboard.netlist import netlist
from tweezer_hil.sim_backends.spice.plant import Simulation
from tweezer_hil.sim_backends.spice.settings import EXACT, SpiceSettings

import tweezer_hil as th
from tweezer_hil.testing import PlantContract

SPICE = {"plant.backend": "spice"}


def table(name):
    with Path("plans", name).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def volts(lines, nets, times_s):
    simulation = Simulation(lines, nets)
    try:
        return np.array([simulation.volts_at(time_s) for time_s in times_s])
    finally:
        simulation.close()


def frequency_hz(x, rate_hz):
    x = x - x.mean()
    rises = np.flatnonzero((x[:-1] < 0) & (x[1:] >= 0))
    return rate_hz / np.diff(rises - x[rises] / (x[rises + 1] - x[rises])).mean()


def test_plugged_in_as_the_table_says_it_is_the_netlist():
    tweezer("circuit", "breadboard12")
    rows, joined = table("wiring.csv"), {}

    def strip(row):
        """Five holes of a column are one, and so is a rail."""
        hole = re.fullmatch(r"([a-j])(\d+)", row["hole"])
        place = (row["breadboard"], (hole[1] > "e", hole[2]) if hole else row["hole"])
        while place in joined:
            place = joined[place]
        return place

    holes = Counter((row["breadboard"], row["hole"]) for row in rows if "rail" not in row["hole"])
    assert max(holes.values()) == 1
    assert max(int(hole[1:]) for _, hole in holes) <= 63
    for before, row in pairwise(rows):
        if row["part"] == "wire" and row["leg"] == "other end":
            joined[strip(row)] = strip(before)
        elif source := re.fullmatch(r"from (?:the|breadboard (\d)'s) (near . rail)", row["leg"]):
            joined[strip(row)] = strip({"breadboard": source[1] or row["breadboard"], "hole": source[2]})
    built, drawn = defaultdict(set), defaultdict(set)
    for row in rows:
        k, second = row["node"], row["leg"] in ("other end", "cathode (ring)")
        if row["part"] == "U1":  # The datasheet's pins.
            pin = int(row["leg"][-1])
            legs = {1: [(0, 4)], 2: [(0, 1)], 3: [(0, 0)], 5: [(1, 0)], 6: [(1, 1)], 7: [(1, 4)]}
            legs |= {4: [(0, 3), (1, 3)], 8: [(0, 2), (1, 2)]}
            built[strip(row)] |= {(f"XU_{int(k) + half}", leg) for half, leg in legs[pin]}
        elif row["part"] not in ("wire", "C4"):
            built[strip(row)].add((f"{row['part']}_{k}", int(second)))
    for line in Path("plans/ring.cir").read_text().partition(".ends")[2].splitlines():
        name, *nets = line.split() or [""]
        if re.fullmatch(r"([RCD]\d+|XU)_\d+", name):
            for leg, net in enumerate(nets[: 5 if name[0] == "X" else 2]):
                drawn[net].add((name, leg))
    assert sorted(map(sorted, built.values())) == sorted(map(sorted, drawn.values()))

    wires = {row["leg"].removeprefix("from the Mega's "): built[strip(row)] for row in rows if "Mega" in row["leg"]}
    pins = re.search(r"PINS\[DRIVES] = {(.*?)}", (ROOT / "drivers/serial_board/firmware/bare_mega.ino").read_text())[1]
    for k, pin in enumerate(pins.split(", "), 1):
        assert (wires[f"A{k - 1}"], wires[f"pin {pin}"]) == ({(f"R10_{k}", 1)}, {(f"R8_{k}", 0)})


def test_the_list_holds_every_part_and_the_pictures_are_the_manuals():
    tweezer("circuit", "breadboard12")
    *bought, total = table("parts.csv")
    used = Counter(row["part"] for row in table("wiring.csv") if row["leg"] in ("one end", "anode", "pin 1"))
    for row in filter(lambda row: row["name"], bought):
        assert sum(used.pop(name) for name in row["name"].split()) == int(row["count"])
    assert list(used) == ["wire"]
    assert 20 < float(total["estimated US dollars"]) < 33
    for name in ("schematic", "breadboard"):
        picture = Path(f"plans/{name}.svg").read_text(encoding="utf-8")
        assert {part.name for part in node.PARTS} <= set(ElementTree.fromstring(picture).itertext())
        assert picture == (ROOT / "docs" / "figures" / f"node-{name}.svg").read_text(encoding="utf-8")
    assert "timer pins for 12" in tweezer("circuit", "host12", "--set", "ring.n=14", status=2).stderr


def test_the_schematic_joins_what_the_netlist_joins():
    legs = [leg for part in node.PARTS for leg in zip(part.points, part.nets, strict=True)]
    legs += [(point, net) for net, point in node.AMPLIFIER_POINTS.items()]
    for point, net in legs:
        assert [other for other in node.WIRES if other != net and node.wires_at(point, other)] == []
        assert {other for at, other in legs if at == point} == {net}
        labelled = net in (node.SUPPLY, node.GROUND, *node.TO_THE_MEGA)
        assert labelled or node.wires_at(point, net) or {at for at, other in legs if other == net} == {point}


@needs_ngspice
class TestContract(PlantContract):
    @pytest.fixture
    def config(self):
        return th.load_config("breadboard12", SPICE)

    def held_gains(self, plant):
        return tuple(((plant._on_the_way or [plant._held])[-1] - 2.5) / 2.5)


@needs_ngspice
def test_no_pin_leaves_the_supply_from_power_up_to_power_down():
    drives = ["", "2.5", "0", "5", "PULSE(0 5 0.3 1u 1u 26m 52.5m)", "PULSE(0 5 0.3 1u 1u 0.1 0.2)"] * 2
    nets = [f"{net}{k}" for net in ("plus", "minus", "out", "x", "pwm") for k in range(1, 13)]
    for seed in (0, 1):
        lines = netlist(12, SpiceSettings(seed=seed), drives, 10, power_up="PWL(0 0 0.1m 5 1.2 5 1.2001 0)")
        lines.insert(1, ".options method=gear")  # The default method rings after so sudden a step.
        seen = volts(lines, nets, np.arange(1, 1500) / 1000)
        assert -0.001 < seen.min() <= seen.max() < 5.001
        assert np.ptp(seen[1000:1200, nets.index("out1")]) > 2  # An undriven node starts by itself.


@needs_ngspice
def test_real_pulses_do_what_their_mean_does():
    times_s, found = 0.1 + np.arange(340) / 2000, []
    for drive in ("3.125", "PULSE(0 5 0 2u 2u 38u 64u)"):
        x = volts([*netlist(1, EXACT, [drive], 1)[:-2], ".tran 2u 1 0 2u uic", ".end"], ["x1"], times_s)[:, 0]
        found.append([frequency_hz(x, 2000), x.min(), x.max()])
    assert found[1] == pytest.approx(found[0], rel=0.005)


@needs_ngspice
def test_warming_slows_one_side_and_the_twin_is_like_the_circuit():
    times_s = 0.5 + np.arange(480) / 240
    cold = volts(netlist(4, EXACT, ["2.5"] * 4, 9), ["x1", "x4"], times_s)
    lines = netlist(4, EXACT.model_copy(update={"warming_k": 10}), ["2.5"] * 4, 9)
    warm = volts([re.sub(r"PWL.*", "10", line) for line in lines], ["x1", "x4"], times_s)
    changes = [
        frequency_hz(after, 240) / frequency_hz(before, 240) - 1 for before, after in zip(cold.T, warm.T, strict=True)
    ]
    assert changes == [pytest.approx(-0.004, abs=0.001), pytest.approx(0, abs=1e-4)]
    assert np.ptp(warm[:, 0]) / np.ptp(cold[:, 0]) == pytest.approx(0.955, abs=0.015)

    twin = th.load_config("breadboard12")
    assert twin.ring.f0_hz * twin.ring.cycle.omega == pytest.approx(frequency_hz(cold[:, 0], 240), rel=0.03)
    assert 3 * twin.ring.cycle.amplitudes[0] == pytest.approx(np.ptp(cold[:, 0]) / 2, rel=0.1)


@needs_ngspice
def test_a_build_of_random_parts_ends_pinned():
    """The short case; benchmarks/breadboard.py has ten builds that warm."""
    assert analysis_of("breadboard12", SPICE | {"plant.spice.seed": 2}).verdict == "pinned"
