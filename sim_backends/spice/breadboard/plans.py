"""What a student builds the breadboards from: the lists, and as SVG a node's schematic and its place on the board."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby

from tweezer_hil.config.ring import Ring
from tweezer_hil.errors import ConfigError

from ..plans import as_csv, written
from ..settings import EXACT
from . import node
from .netlist import netlist
from .node import DIODE, GROUND, RESISTOR, SUPPLY, Kind, Part, Point

_SECONDS = 2.0  # that the netlist runs for by itself
_RAILS = {"+": "near + rail", "-": "near - rail", "P": "far + rail", "M": "far - rail"}


def refuse_other_rings(ring: Ring) -> None:
    if not 0.8 < node.FREQUENCY_HZ / ring.f0_hz < 1.25:
        raise ConfigError(f"ring.f0_hz: the breadboard's nodes run at about {node.FREQUENCY_HZ:g} Hz, so give that")


def files_for(ring: Ring) -> dict[str, str]:
    refuse_other_rings(ring)
    if ring.n > node.MOST_NODES:
        raise ConfigError(f"ring.n: a Mega has timer pins for {node.MOST_NODES} nodes, not {ring.n}")
    return {
        "schematic.svg": schematic(),
        "breadboard.svg": breadboard(),
        "parts.csv": as_csv(_parts(ring.n)),
        "wiring.csv": as_csv([("node", "part", "value", "leg", "breadboard", "hole", "net"), *_wiring(ring.n)]),
        "ring.cir": "\n".join([*netlist(ring.n, EXACT, [f"{node.SUPPLY_V / 2:g}"] * ring.n, _SECONDS), ""]),
    }


def _value(part: Part, ohm: str = "ohm") -> str:
    return str(part.value) if part.kind == DIODE else written(float(part.value), ohm if part.kind == RESISTOR else "F")


def _parts(n: int) -> list[tuple[object, ...]]:
    chips, boards = math.ceil(n / 2), node.breadboards_for(n)
    bought: list[tuple[str, int, str, Kind]] = [("U1", chips, node.CHIP_NAME, node.CHIP)]
    ordered = sorted((*node.PARTS, node.BYPASS), key=lambda part: (part.kind, part.value))
    for (kind, value), group in groupby(ordered, lambda part: (part.kind, _value(part))):
        alike = list(group)
        count = sum(chips if part == node.BYPASS else n for part in alike)
        bought.append((" ".join(part.name for part in alike), count, value, kind))
    short = len(node.JUMPERS) * n + len(node.CHIP_JUMPERS) * chips + 4 * boards - 2
    bought += [
        ("", boards, "", Kind("solderless breadboard", "830 holes", 3.5)),
        ("", short, "", Kind("jumper wire", "solid, up to 5 cm", 0.04)),
        ("", 2 * n + 2, "", Kind("jumper wire to the Mega", "male to male, 20 cm", 0.10)),
    ]
    rows = [(name, count, value, *kind[:2], f"{count * kind.dollars:.2f}") for name, count, value, kind in bought]
    total = f"{sum(count * kind.dollars for _, count, _, kind in bought):.2f}"
    head = ("name", "count", "value", "part", "package", "estimated US dollars")
    return [head, *rows, ("", "", "", "all, without the Arduino Mega 2560", "", total)]


def _wiring(n: int) -> Iterator[tuple[object, ...]]:
    for k in range(1, n + 1):
        for name, value, leg, hole, net, of_the_chip in _legs(k):
            board, row, column = node.place(hole, k, of_the_chip)
            named = {SUPPLY: "5 V", GROUND: "GND"}.get(net, f"{net}{k + (leg in ('pin 5', 'pin 6', 'pin 7'))}")
            yield k, name, value, leg, board, _RAILS.get(row, f"{row}{column}"), named
    for board in range(1, node.breadboards_for(n) + 1):
        for net, near, far in (("5 V", "+", "P"), ("GND", "-", "M")):
            source = f"from the Mega's {net}" if board == 1 else f"from breadboard {board - 1}'s {_RAILS[near]}"
            yield "", "wire", "", source, board, _RAILS[near], net
            yield "", "wire", "", f"from the {_RAILS[near]}", board, _RAILS[far], net


def _legs(k: int) -> Iterator[tuple[str, str, str, str, str, bool]]:
    """The name, value, leg, hole and net of all that a node adds; and whether it is the whole chip's."""
    first = k % 2 == 1
    if first:
        nets = {pin: net for net, pins in node.AMPLIFIER_PINS.items() for pin in pins}
        nets |= {pin: net for net, pin in node.SUPPLY_PINS.items()}
        yield from (("U1", node.CHIP_NAME, f"pin {pin}", hole, nets[pin], True) for pin, hole in node.PIN_HOLES.items())
    for part in (*node.PARTS, node.BYPASS) if first else node.PARTS:
        legs = ("anode", "cathode (ring)") if part.kind == DIODE else ("one end", "other end")
        for leg, hole, net in zip(legs, part.holes, part.nets, strict=True):
            yield part.name, _value(part), leg, hole, net, False
    for net, holes in (node.JUMPERS | (node.CHIP_JUMPERS if first else {})).items():
        for leg, hole in zip(("one end", "other end"), holes, strict=True):
            yield "wire", "", leg, hole, net, False
    for net, hole in node.TO_THE_MEGA.items():
        yield "wire", "", f"from the Mega's {node.mega_pin(net, k)}", hole, net, False


_GRID, _PITCH = 48, 32  # pixels
_STYLE = """<style>
path, rect, circle { fill: none; stroke: #111; stroke-width: 1.5; stroke-linecap: round }
text { font: 14px sans-serif; text-anchor: middle }
.head { font-weight: bold; text-anchor: start }
.note { fill: #444; font-size: 13px; text-anchor: start }
.net { fill: #1f5fa8; font-weight: bold }
.small { font-size: 11px }
</style>"""
_ROWS = {"P": 0, "M": 1} | {row: 3 + at + (at > 4) * 2 for at, row in enumerate("jihgfedcba")} | {"+": 17.5, "-": 16.5}
_RED, _BLACK, _GREEN, _BLUE = "#c62828", "#222", "#2e8b57", "#1f5fa8"


def _svg(title: str, width: int, height: int, parts: Iterable[str]) -> str:
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}">'
    paper = f'<rect width="{width}" height="{height}" style="fill: white; stroke: none"/>'
    return "\n".join(
        [head, f"<title>{title}</title>", _STYLE, paper, _text((20, 26), title, "head"), *parts, "</svg>\n"]
    )


def _text(at: Point, words: str, kind: str = "") -> str:
    return f'<text x="{at[0]:g}" y="{at[1]:g}" class="{kind}">{words}</text>'


def _line(points: Iterable[Point], style: str = "") -> str:
    return f'<path d="M{" L".join(f"{x:g} {y:g}" for x, y in points)}" style="{style}"/>'


def _dot(at: Point, radius: float, colour: str) -> str:
    return f'<circle cx="{at[0]:g}" cy="{at[1]:g}" r="{radius}" style="fill: {colour}; stroke: none"/>'


def _between(start: Point, end: Point, body: str) -> str:
    """`body` is drawn about the origin, along x."""
    angle = math.degrees(math.atan2(end[1] - start[1], end[0] - start[0]))
    middle = f"{(start[0] + end[0]) / 2:g} {(start[1] + end[1]) / 2:g}"
    return f'{_line([start, end])}<g transform="translate({middle}) rotate({angle:.1f})">{body}</g>'


def _box(length: float, width: float, style: str) -> str:
    return f'<rect x="{-length / 2}" y="{-width / 2}" width="{length}" height="{width}" style="{style}"/>'


def _symbol(part: Part) -> str:
    if part.kind == RESISTOR:
        return _box(44, 14, "fill: white")
    if part.kind == DIODE:
        return '<path d="M-8 -9 L8 0 L-8 9 Z M8 -9 L8 9" style="fill: white"/>'
    return _box(8, 6, "fill: white; stroke: none") + '<path d="M-4 -12 L-4 12 M4 -12 L4 12"/>'


def schematic() -> str:
    def at(point: Point, right: float = 0, down: float = 0) -> Point:
        return 80 + _GRID * point[0] + right, 44 + _GRID * point[1] + down

    drawn = [_line(map(at, wire)) for wires in node.WIRES.values() for wire in wires]
    legs = Counter(leg for part in node.PARTS for leg in zip(part.points, part.nets, strict=True))
    for part in (*node.PARTS, node.BYPASS):
        start, end = map(at, part.points)
        x, y = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
        drawn.append(_between(start, end, _symbol(part)))
        name, value = ((x + 40, y - 3), (x + 40, y + 14)) if start[0] == end[0] else ((x, y - 15), (x, y + 26))
        drawn += [_text(name, part.name), _text(value, _value(part, "Ω"))]
        for net, point in zip(part.nets, part.points, strict=True):
            if net == GROUND:
                drawn += [_line([at(point, -w, d), at(point, w, d)]) for w, d in ((10, 0), (6, 4), (2, 8))]
            elif net == SUPPLY:
                drawn.append(_text(at(point, 0, -8), "5 V", "net"))
            elif net in node.TO_THE_MEGA:
                pin = "analog pin" if net == "x" else "PWM pin"
                drawn.append(_text(at(point, 42 if net == "x" else -38, 5), pin, "net"))
    corners = [(point, net) for net, wires in node.WIRES.items() for wire in wires for point in wire]
    junctions = [place for place in dict.fromkeys([*legs, *corners]) if legs[place] + node.wires_at(*place) > 2]
    drawn += [_dot(at(point), 3.5, _BLACK) for point, _ in junctions]
    plus, minus, out = (node.AMPLIFIER_POINTS[net] for net in ("plus", "minus", "out"))
    triangle = [at(plus, 0, -28), at(minus, 0, 28), at(out)]
    drawn += [_line([*triangle, triangle[0]]), _text(at(plus, 12, 5), "+"), _text(at(minus, 12, 5), "−")]
    drawn.append(_text(at(plus, 44, 29), "U1"))
    for net, point in node.AMPLIFIER_POINTS.items():
        drawn.append(
            _text(at(point, 22 if net == "out" else -22, -6), "{} ({})".format(*node.AMPLIFIER_PINS[net]), "net")
        )
    pins = node.SUPPLY_PINS
    notes = (
        f"U1 is half an {node.CHIP_NAME} in DIP-8. Its pins are those of a chip's first node, (and of its second).",
        f"Pin {pins[SUPPLY]} goes to the Mega's 5 V, and pin {pins[GROUND]} to its GND. There is one C4 for each chip.",
    )
    drawn += [_text((20, 524 + 20 * line), note, "note") for line, note in enumerate(notes)]
    return _svg("One node", 940, 560, drawn)


def breadboard() -> str:
    drawn = _bare_board() + _chip_and_wires()
    for part in (*node.PARTS, node.BYPASS):
        drawn += _placed(part)
    legend = [f"{part.name} {_value(part, 'Ω')}" for part in (*node.PARTS, node.BYPASS)]
    notes = [
        ", ".join(legend[:8]),
        ", ".join(legend[8:]),
        "A diode's black ring is its cathode. Any hole of a rail will do.",
    ]
    drawn += [_text((50, 704 + 20 * line), note, "note") for line, note in enumerate(notes)]
    return _svg(
        "Node 1 on the breadboard. Node 2 mirrors it in the rows f to j, one column to the right.", 1030, 760, drawn
    )


def _at_hole(hole: str, right: float = 0, down: float = 0) -> Point:
    return 70 + _PITCH * int(hole[1:]) + right, 84 + _PITCH * _ROWS[hole[0]] + down


def _bare_board() -> list[str]:
    columns = range(1, 29)
    drawn = ['<rect x="50" y="56" width="960" height="622" rx="8" style="fill: #f3f1ea; stroke: #bbb"/>']
    drawn.append(
        _line(
            [_at_hole("f0", -18, 48), _at_hole("f29", 10, 48)],
            "stroke: #ddd8ca; stroke-width: 22; stroke-linecap: butt",
        )
    )
    for row in _ROWS:
        if rail := {"P": "+", "+": "+", "M": "−", "-": "−"}.get(row):
            colour = _RED if rail == "+" else _BLUE
            drawn.append(_line([_at_hole(f"{row}1"), _at_hole(f"{row}28")], f"stroke: {colour}; opacity: .35"))
        drawn += [
            _text(_at_hole(f"{row}0", 0, 5), rail or row),
            *(_dot(_at_hole(f"{row}{c}"), 3, "#aaa") for c in columns),
        ]
    return drawn + [_text(_at_hole(f"j{column}", 0, -16), str(column), "small") for column in columns]


def _chip_and_wires() -> list[str]:
    (left, top), (right, bottom) = _at_hole(node.PIN_HOLES[8], -14, 12), _at_hole(node.PIN_HOLES[4], 14, -12)
    drawn = [f'<rect x="{left}" y="{top}" width="{right - left}" height="{bottom - top}" style="fill: #333"/>']
    drawn.append(_dot((left, (top + bottom) / 2), 9, "#ddd8ca"))
    white = '<text x="{:g}" y="{:g}" style="fill: white">{}</text>'
    drawn.append(white.format((left + right) / 2 + 4, (top + bottom) / 2 + 5, node.CHIP_NAME))
    for pin, hole in node.PIN_HOLES.items():
        drawn += [_dot(_at_hole(hole), 5, "#777"), white.format(*_at_hole(hole, 0, -17 if pin < 5 else 28), pin)]
    for net, holes in (*node.JUMPERS.items(), *node.CHIP_JUMPERS.items()):
        colour = {SUPPLY: _RED, GROUND: _BLACK}.get(net, _GREEN)
        drawn.append(_line(map(_at_hole, holes), f"stroke: {colour}; stroke-width: 5"))
    for net, hole in node.TO_THE_MEGA.items():
        drawn.append(_line([_at_hole(hole), _at_hole(hole, 0, -36)], f"stroke: {_BLUE}; stroke-width: 5"))
        drawn.append(_text(_at_hole(hole, 14, -44), f"to {node.mega_pin(net, 1)}", "net"))
    return drawn


def _placed(part: Part) -> list[str]:
    start, end = map(_at_hole, part.holes)
    colour = {RESISTOR: "#a9d2f0", DIODE: "#f6b97d"}.get(part.kind, "#f3dd6d")
    length = min(60, math.dist(start, end) - 12)
    body = _box(length, 18, f"fill: {colour}")
    if part.kind == DIODE:  # the cathode's ring
        body += f'<path d="M{length / 2 - 7} -9 l0 18" style="stroke-width: 6; stroke-linecap: butt"/>'
    name = _text(((start[0] + end[0]) / 2, (start[1] + end[1]) / 2 + 4), part.name, "small")
    return [_between(start, end, body), _dot(start, 4, _BLACK), _dot(end, 4, _BLACK), name]
