"""The one description of a node. The netlist, the schematic, the breadboard's picture and both lists follow from it.

Each part has two legs, and for each a net, a point of the schematic, and a hole of the breadboard. A hole is a row and
a column; the rows "+" and "-" are the supply rails. These are the holes of a chip's first node.
"""

import math
from itertools import pairwise
from typing import NamedTuple

FREQUENCY_HZ, SUPPLY_V = 19.0, 5.0
SUPPLY, GROUND = "vdd", "vss"
# The Mega's pins, node by node.
DRIVE_PINS, MOST_NODES = (2, 3, 5, 6, 7, 8, 11, 12, 13, 44, 45, 46), 12

Point = tuple[float, float]


class Kind(NamedTuple):
    part: str
    package: str
    dollars: float  # an estimate


RESISTOR = Kind("resistor, 1 % metal film, 0.25 W", "axial", 0.03)
FILM = Kind("capacitor, 5 % polyester film", "radial, 5 mm", 0.15)
CERAMIC = Kind("capacitor, ceramic X7R", "radial, 5 mm", 0.08)
DIODE = Kind("diode", "DO-35", 0.04)
CHIP = Kind("dual op-amp, rail to rail", "DIP-8", 0.50)


class Part(NamedTuple):
    name: str
    kind: Kind
    value: float | str  # ohms, farads or a type
    nets: tuple[str, str]  # of a diode: the anode, then the cathode with its ring
    points: tuple[Point, Point]
    holes: tuple[str, str]
    job: str


PARTS = (
    Part("R1", RESISTOR, 82e3, ("series", "out"), ((10, 1), (13, 1)), ("d15", "d10"), "frequency"),
    Part("C1", FILM, 100e-9, ("plus", "series"), ((8, 1), (10, 1)), ("e18", "e15"), "frequency"),
    Part("C2", FILM, 100e-9, ("plus", GROUND), ((6.5, 3), (6.5, 5)), ("a18", "-18"), "frequency"),
    Part("R2", RESISTOR, 180e3, (SUPPLY, "plus"), ((4.5, 1), (4.5, 3)), ("+20", "b18"), "frequency and bias"),
    Part("R3", RESISTOR, 180e3, ("plus", GROUND), ((4.5, 3), (4.5, 5)), ("a12", "-12"), "frequency and bias"),
    Part("R4", RESISTOR, 20e3, (SUPPLY, "minus"), ((5.5, 7), (8, 7)), ("+9", "b11"), "gain and bias"),
    Part("R5", RESISTOR, 20e3, ("minus", GROUND), ((8, 7), (8, 9)), ("a11", "-11"), "gain and bias"),
    Part("R6", RESISTOR, 10e3, ("minus", "limit"), ((8, 7), (10.5, 7)), ("c11", "c7"), "gain"),
    Part("R7", RESISTOR, 15e3, ("limit", "out"), ((10.5, 7), (13, 7)), ("e7", "e4"), "gain"),
    Part("D1", DIODE, "1N4148", ("limit", "out"), ((10.5, 5.8), (13, 5.8)), ("d7", "d4"), "amplitude"),
    Part("D2", DIODE, "1N4148", ("out", "limit"), ((13, 8.2), (10.5, 8.2)), ("a4", "a7"), "amplitude"),
    Part("R8", RESISTOR, 10e3, ("pwm", "drive"), ((0, 3), (2, 3)), ("c26", "c22"), "PWM filter"),
    Part("C3", CERAMIC, 100e-9, ("drive", GROUND), ((2, 3), (2, 5)), ("a22", "-22"), "PWM filter"),
    Part("R9", RESISTOR, 1e6, ("drive", "plus"), ((2, 3), (4, 3)), ("d22", "d18"), "strength of the drive"),
    Part("R10", RESISTOR, 1e3, ("out", "x"), ((13, 3.5), (15.5, 3.5)), ("c4", "c1"), "guards the analog pin"),
)
CHIP_NAME = "MCP6002"
# For a chip's first node, and for its second.
AMPLIFIER_PINS = {"out": (1, 7), "minus": (2, 6), "plus": (3, 5)}
SUPPLY_PINS = {GROUND: 4, SUPPLY: 8}
PIN_HOLES = dict(enumerate(("e10", "e11", "e12", "e13", "f13", "f12", "f11", "f10"), 1))
JUMPERS = {"out": ("b10", "b4"), "plus": ("c12", "c18")}
TO_THE_MEGA = {"x": "e1", "pwm": "e26"}
# Once for each chip. Rails in capitals are those on the far side.
CHIP_JUMPERS = {GROUND: ("a13", "-13"), SUPPLY: ("j10", "P9")}
BYPASS = Part("C4", CERAMIC, 100e-9, (SUPPLY, GROUND), ((16, 6.5), (16, 8.5)), ("+15", "-15"), "one at each chip")

AMPLIFIER_POINTS = {"plus": (9, 3), "minus": (9, 4), "out": (11.5, 3.5)}
WIRES: dict[str, list[list[Point]]] = {
    "plus": [[(4, 3), (9, 3)], [(8, 3), (8, 1)]],
    "minus": [[(9, 4), (8, 4), (8, 7)]],
    "limit": [[(10.5, 5.8), (10.5, 8.2)]],
    "out": [[(13, 1), (13, 8.2)], [(11.5, 3.5), (13, 3.5)]],
}

_CHIPS_A_BOARD, _COLUMNS_A_CHIP = 2, 31
_MIRROR = dict(zip("abcde+-", "jihgfPM", strict=True))


def breadboards_for(n: int) -> int:
    return math.ceil(n / (2 * _CHIPS_A_BOARD))


def place(hole: str, node: int, of_the_chip: bool = False) -> tuple[int, str, int]:
    """The breadboard, row and column of a node's hole. A chip's second node mirrors its first, one column on."""
    (board, station), second = divmod((node - 1) // 2, _CHIPS_A_BOARD), node % 2 == 0 and not of_the_chip
    return board + 1, _MIRROR[hole[0]] if second else hole[0], int(hole[1:]) + second + station * _COLUMNS_A_CHIP


def wires_at(point: Point, net: str) -> int:
    """How many stretches of a net's wire leave this point of the schematic."""
    stretches = [pair for wire in WIRES.get(net, []) for pair in pairwise(wire)]
    on = [(a, b) for a, b in stretches if math.isclose(math.dist(a, point) + math.dist(point, b), math.dist(a, b))]
    return sum(1 if point in stretch else 2 for stretch in on)


def mega_pin(net: str, node: int) -> str:
    return f"A{node - 1}" if net == "x" else f"pin {DRIVE_PINS[node - 1]}"
