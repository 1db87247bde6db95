"""The reference circuit: its parts' values for a config's ring, its SPICE netlist, and its interface to a board.

schematic.svg and interface.svg show where each part goes.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tweezer_hil.config.ring import Ring
from tweezer_hil.errors import ConfigError

from .settings import SpiceSettings

MULTIPLIER_V = 10.0  # an AD633 gives (X1 - X2) (Y1 - Y2) / 10 V
REFERENCE_V = 10.0
TRIMMER_TURNS = 25
_SWING_V = 5.4  # of the uncoupled cycle; in disorder, under negative gains, it grows by more than half
_SQUARE_V = 5.5
_MIDDLING_OHMS = 32e3
_F0_RANGE_HZ = (1, 5000)


def _preferred(value: float, mantissas: list[float]) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    nearest = min([*mantissas, 10.0], key=lambda mantissa: abs(math.log(mantissa * decade / value)))
    return float(f"{nearest * decade:.3g}")


def _e96(ohms: float) -> float:
    return _preferred(ohms, [round(10 ** (step / 96), 2) for step in range(96)])


@dataclass(frozen=True)
class Design:
    v_per_unit: float  # of x and dx/dt
    values: dict[str, float]  # in ohms and farads, by name in the schematic
    trim_per_turn: float


def volts_per_unit(ring: Ring) -> float:
    """As many as leave the cycle well within the multipliers' 10 V."""
    return float(f"{_SWING_V / ring.cycle.amplitudes.max():.2g}")


def design(ring: Ring, gain_v_per_unit: float) -> Design:
    faults = []
    if ring.model != "van_der_pol":
        faults.append(f'ring.model: the reference circuit is a "van_der_pol" ring, not {ring.model}')
    if not ring.evenly_weighted:
        faults.append("ring.weights: the reference circuit weighs all neighbours alike; leave them out")
    if not isinstance(ring.epsilon, float) or not 0.05 <= ring.epsilon <= 5:
        faults.append("ring.epsilon: the reference circuit takes one number for all nodes, from 0.05 to 5")
    if not 0.005 <= ring.a <= 1:
        faults.append("ring.a: the reference circuit takes 0.005 to 1")
    if not _F0_RANGE_HZ[0] <= ring.f0_hz <= _F0_RANGE_HZ[1]:
        faults.append("ring.f0_hz: the reference circuit takes {:,} to {:,}".format(*_F0_RANGE_HZ))
    if faults:
        raise ConfigError(*faults)

    scale, epsilon = volts_per_unit(ring), float(np.mean(ring.parameters["epsilon"]))
    farads = _preferred(1 / (ring.units_per_s * _MIDDLING_OHMS), [1.0, 1.5, 2.2, 3.3, 4.7, 6.8])
    ohms = 1 / (ring.units_per_s * farads)
    trimmer = _preferred(0.4 * ohms, [1.0, 2.0, 5.0])
    # x squared is amplified before it is multiplied, or the damping would drown in the multiplier's offset.
    boost = _SQUARE_V * MULTIPLIER_V / (scale * float(ring.cycle.amplitudes[0])) ** 2
    epsilon_share = boost * epsilon * scale**2 / MULTIPLIER_V / REFERENCE_V
    resistors = {
        "R1": ohms - trimmer / 2,
        "R2": ohms / (1 + 2 * ring.a),  # the restoring force, and the node's own share of both couplings
        "R3": ohms * boost * (scale / MULTIPLIER_V) ** 2,
        "R4": ohms * gain_v_per_unit / (MULTIPLIER_V * ring.a),
        "R5": 10e3,
        "R6": ohms * ring.r / ring.a,
        "R7": 10e3 * ring.r,
        "R8": 10e3 * (1 - epsilon_share),
        "R9": 10e3 * epsilon_share,
        "R10": 10e3 * (boost - 1),
        "R11": 10e3,
    }
    values = {name: _e96(value) for name, value in resistors.items()} | {"P1": trimmer, "C": farads}
    # Only one of the two integrators is trimmed. That also changes epsilon against the frequency, which adds a little.
    omega, stiffer = (ring.model_copy(update={"epsilon": epsilon * step}).cycle.omega for step in (1, 1.01))
    return Design(scale, values, trimmer / TRIMMER_TURNS / ohms / 2 * (1 + math.log(omega / stiffer) / 0.01))


STEPS_A_PERIOD = 60
_TRIMMER_ROUGHNESS = 10  # its tolerance against a resistor's
_OPEN_LOOP_GAIN = 2e5
_MULTIPLIER_BANDWIDTH = 1 / 3  # of the op-amps': an AD633 against a TL074

_MODELS = """\
* One pole, an offset and rails that keep the pole from winding up.
.subckt opamp inp inn out vos=0
G1 0 pole inp inn 1
I1 0 pole {{vos}}
R1 pole 0 {gain:g}
C1 pole 0 {pole_f:g}
B1 pole 0 I=1000*(v(pole)-max(min(v(pole),{rail:g}),-{rail:g}))
E1 out 0 pole 0 1
.ends
* (x1 - x2) y / 10 V, with an error of scale, offsets, rails and one pole.
.subckt multiplier x1 x2 y out scale=1 vx=0 vy=0 vz=0
B1 0 out I=max(min({{scale}}*(v(x1,x2)+{{vx}})*(v(y)+{{vy}})/{divisor:g}+{{vz}},{rail:g}),-{rail:g})*1000
R1 out 0 1m
C1 out 0 {multiplier_f:g}
.ends"""


def netlist(ring: Ring, parts: Design, settings: SpiceSettings, drive: Iterable[str], end_s: float) -> list[str]:
    """`drive` holds the lines of what makes the two control voltages, `minus` and `plus`."""
    start, board = np.random.default_rng(settings.seed).spawn(2)

    def within(tolerance: float) -> float:
        return tolerance * float(board.uniform(-1, 1))

    def resistor(name: str) -> str:
        return f"{parts.values[name] * (1 + within(settings.resistor_tolerance)):.7g}"

    pole_f = 1 / (math.tau * settings.bandwidth_hz)
    models = _MODELS.format(
        gain=_OPEN_LOOP_GAIN, pole_f=pole_f, rail=settings.rail_v, divisor=MULTIPLIER_V,
        multiplier_f=1000 * pole_f / _MULTIPLIER_BANDWIDTH,
    )  # fmt: skip
    lines = [
        f"Van der Pol ring: N {ring.n}, R {ring.r}, epsilon {ring.epsilon}, a {ring.a}, {ring.f0_hz:g} Hz",
        *models.splitlines(),
        *drive,
        f"Vref ref 0 {REFERENCE_V:g}",
        f"R8 ref eps {resistor('R8')}",
        f"R9 eps 0 {resistor('R9')}",
    ]
    amplitude_v = 2 * math.sqrt(float(np.mean(ring.parameters["epsilon"]))) * parts.v_per_unit
    for k, (phase, turns) in enumerate(np.broadcast(start.uniform(0, math.tau, ring.n), settings.trims), 1):
        trimmer = parts.values["P1"] * min(max(0.5 - turns / TRIMMER_TURNS, 1e-3), 1)
        trimmer *= 1 + within(min(_TRIMMER_ROUGHNESS * settings.resistor_tolerance, 0.2))
        first, second = (parts.values["C"] * (1 + within(settings.capacitor_tolerance)) for _ in range(2))
        lines += [
            f"* node {k}",
            f"RP1_{k} w{k} a{k} {trimmer:.7g}",
            f"C1_{k} n{k} a{k} {first:.7g} ic={-amplitude_v * math.cos(phase):.4f}",
            f"C2_{k} y{k} b{k} {second:.7g} ic={-amplitude_v * math.sin(phase):.4f}",
            *_resistors(ring, k, resistor),
            *_chips(k, settings, within),
        ]
    step_s = 1 / (STEPS_A_PERIOD * max(1.0, float(np.mean(ring.parameters["epsilon"])) / 2) * ring.f0_hz)
    return [*lines, f".tran {step_s:.7g} {end_s:g} 0 {step_s:.7g} uic", ".end"]


def _resistors(ring: Ring, k: int, value: Callable[[str], str]) -> Iterator[str]:
    yield f"R1_{k} y{k} w{k} {value('R1')}"
    yield f"R2_{k} x{k} b{k} {value('R2')}"
    yield f"R3_{k} damping{k} b{k} {value('R3')}"
    yield f"R5a_{k} n{k} c{k} {value('R5')}"
    yield f"R5b_{k} x{k} c{k} {value('R5')}"
    yield f"R10_{k} boosted{k} d{k} {value('R10')}"
    yield f"R11_{k} d{k} 0 {value('R11')}"
    for side, direction in (("minus", -1), ("plus", 1)):
        yield f"R4{side}_{k} pull{side}{k} b{k} {value('R4')}"
        for away in range(1, ring.r + 1):
            neighbour = (k - 1 + direction * away) % ring.n + 1
            yield f"R6_{k}_{neighbour} n{neighbour} b{k} {value('R6')}"
            yield f"R7_{k}_{neighbour} y{neighbour} mean{side}{k} {value('R7')}"


def _chips(k: int, settings: SpiceSettings, within: Callable[[float], float]) -> Iterator[str]:
    amplifiers = [f"0 a{k} n{k}", f"0 b{k} y{k}", f"0 c{k} x{k}", f"square{k} d{k} boosted{k}"]
    for number, pins in enumerate(amplifiers, 1):
        yield f"XU{number}_{k} {pins} opamp vos={within(settings.offset_v):.4g}"
    multipliers = [f"x{k} 0 x{k} square{k}", f"boosted{k} eps y{k} damping{k}"]
    multipliers += [f"y{k} mean{side}{k} {side} pull{side}{k}" for side in ("minus", "plus")]
    for number, pins in enumerate(multipliers, 1):
        offsets = " ".join(f"v{pin}={within(settings.offset_v):.4g}" for pin in "xyz")
        yield f"XM{number}_{k} {pins} multiplier scale={1 + within(settings.multiplier_tolerance):.6f} {offsets}"


BOARD_V = 5.0
# In: 2.5 V + a quarter of the ring's volts. Out: four times the DAC's volts, less twice the board's supply.
INTERFACE_OHMS = {
    "R12": 40.2e3, "R13": 20e3, "R14": 40.2e3, "R15": 10e3, "R16": 10e3, "R17": 10e3, "R18": 20e3, "R19": 10e3,
    "R20": 20e3,
}  # fmt: skip
_STRAP_OHMS = 0.05

_INTERFACE_MODELS = """\
.model BAT85 D(IS=200n N=1.05 RS=2.5 CJO=10p)
* A quarter of an MCP6004 as a follower. It cannot leave its own supply.
.subckt follower in vdd vss out
B1 out 0 V=max(min(v(in),v(vdd)-0.005*v(vdd,vss)),v(vss)+0.005*v(vdd,vss))
.ends"""


def interface(n: int, board: str, dac: str) -> Iterator[str]:
    """`board` and `dac` are the SPICE values of the board's supply and its two DACs. "" leaves one unpowered."""
    yield from _INTERFACE_MODELS.splitlines()
    yield "* between ring and board"
    yield f"Rstrap gnd5 0 {_STRAP_OHMS}"
    yield f"Vboard vdd5 gnd5 {board}" if board else "Rboard vdd5 gnd5 1meg"
    ohms = {name: f"{value:g}" for name, value in INTERFACE_OHMS.items()}
    for net in (f"{axis}{k}" for k in range(1, n + 1) for axis in "xy"):
        yield f"R12_{net} {net} shifted{net} {ohms['R12']}"
        yield f"R13_{net} vdd5 shifted{net} {ohms['R13']}"
        yield f"R14_{net} shifted{net} gnd5 {ohms['R14']}"
        yield f"D1_{net} shifted{net} vdd5 BAT85"
        yield f"D2_{net} gnd5 shifted{net} BAT85"
        yield f"XU5_{net} shifted{net} vdd5 gnd5 adc{net} follower"
    for side in ("minus", "plus"):
        if dac:
            yield f"Vdac{side} dac{side} gnd5 {dac}"
        yield f"R15_{side} vdd5 dac{side} {ohms['R15']}"
        yield f"R16_{side} dac{side} gnd5 {ohms['R16']}"
        yield f"R17_{side} dac{side} in{side} {ohms['R17']}"
        yield f"R18_{side} {side} back{side} {ohms['R18']}"
        yield f"R19_{side} vdd5 back{side} {ohms['R19']}"
        yield f"R20_{side} back{side} gnd5 {ohms['R20']}"
        yield f"XU6_{side} in{side} back{side} {side} opamp"
