"""What a lab builds the reference circuit from."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from importlib.resources import files

import numpy as np

from tweezer_hil.config import Config
from tweezer_hil.config.ring import Ring

from .circuit import BOARD_V, INTERFACE_OHMS, REFERENCE_V, TRIMMER_TURNS, Design, design, interface, netlist
from .settings import EXACT

_PERIODS = 100  # that the netlist runs for by itself
_MOST_AMPS_A_NODE, _MOST_OTHER_AMPS, _MARGIN = 0.04, 0.02, 1.8  # a TL074 takes up to 10 mA, and an AD633 6 mA
_PREFIXES = {-4: "p", -3: "n", -2: "u", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}  # by the power of 1,000
_QUAD = "DIP-14", "out, -, +: 1 2 3, 7 6 5, 8 9 10, 14 13 12; supply + 4, - 11"


def files_for(config: Config) -> tuple[dict[str, str], dict[str, str]]:
    """Also the config keys that follow from the circuit."""
    ring = config.ring
    gain_v = float(np.abs(getattr(config.plant.settings, "output_v_per_unit", 2.5)).mean())
    parts, to_the_board = design(ring, gain_v), interface(ring.n, f"{BOARD_V:g}", f"{BOARD_V / 2:g}")
    contents = {name: (files(__package__) / name).read_text("utf-8") for name in ("schematic.svg", "interface.svg")}
    contents["parts.csv"] = _parts_list(ring, parts)
    contents["ring.cir"] = "\n".join([*netlist(ring, parts, EXACT, to_the_board, _PERIODS / ring.f0_hz), ""])
    return contents, {
        "input_v_per_unit": f"{parts.v_per_unit:g}",
        "output_v_per_unit": f"{gain_v:g}",
        "bench.trim_per_turn": f"{parts.trim_per_turn:.2g}",
    }


def _parts_list(ring: Ring, parts: Design) -> str:
    n, links, values = ring.n, 2 * ring.r * ring.n, parts.values | INTERFACE_OHMS
    followers, amps = math.ceil(n / 2), _MARGIN * (_MOST_AMPS_A_NODE * n + _MOST_OTHER_AMPS)
    rows = [
        ("U1 U2 U3 U4", n, "TL074", "quad op-amp", "two integrators, an inverter and an amplifier", *_QUAD),
        ("M1 M2 M3 M4", 4 * n, "AD633", "four-quadrant multiplier", "x squared, damping, and each side's gain",
         "DIP-8 (JN); the SOIC has other pins", "X1 1, X2 2, Y1 3, Y2 4 (to 0 V), Z 6 (to 0 V), W 7; supply + 8, - 5"),
        ("U5", followers, "MCP6004", "quad op-amp, on the board's 5 V", "followers before the ADCs", *_QUAD),
        ("U6", 1, "TL072", "dual op-amp", "from the DACs to the ring", "DIP-8",
         "out, -, +: 1 2 3, 7 6 5; supply + 8, - 4"),
        ("D1 D2", 4 * n, "BAT85", "Schottky diode", "clamps", "DO-34", "the ring is the cathode"),
        ("C1 C2", 2 * n, written(values["C"], "F"), "capacitor, 5 % C0G (NP0), 50 V; not polyester or X7R",
         "integrators", "radial", ""),
        ("P1", n, written(values["P1"], "ohm"), f"trimmer, {TRIMMER_TURNS} turns, cermet", "frequency", "3296W",
         "wiper 2, clockwise end 3"),
    ]  # fmt: skip
    for name, count, job in (
        ("R1", n, "first integrator"), ("R2", n, "restoring force"), ("R3", n, "damping"),
        ("R4", 2 * n, "velocity coupling"), ("R5", 2 * n, "inverter"), ("R6", links, "position coupling"),
        ("R7", links, "mean velocity of a side"), ("R8", 1, "epsilon"), ("R9", 1, "epsilon"),
        ("R10", n, "gain of x squared"), ("R11", n, "gain of x squared"),
        *((f"R{number}", 2 * n, "level shifter to an ADC") for number in (12, 13, 14)),
        *((f"R{number}", 2, "holds an undriven DAC at the middle") for number in (15, 16)),
        *((f"R{number}", 2, "level shifter from a DAC") for number in (17, 18, 19, 20)),
    ):  # fmt: skip
        rows.append((name, count, written(values[name], "ohm"), "resistor, 1 % metal film", job, "axial", ""))
    rows += [
        ("Vref", 1, f"{REFERENCE_V:g} V", "voltage reference REF102", "epsilon", "DIP-8", "+15 V 2, 0 V 4, out 6"),
        ("", 10 * n + followers + 3, "100 nF", "capacitor, ceramic X7R, 50 V", "one at each supply pin", "radial", ""),
        ("", 1, "15 V", f"dual tracking supply, {amps:.1f} A or more a rail", "", "", ""),
        ("", 1, "", "ground strap, 1 square mm, under 0.5 m", "the only join of ring and board", "", ""),
    ]
    return as_csv([("name", "count", "value", "part", "job", "package", "pins"), *rows])


def written(value: float, unit: str) -> str:
    power = math.floor(math.log10(value * 1.0001) / 3)
    return f"{value / 1000.0**power:.3g} {_PREFIXES[power]}{unit}"


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
