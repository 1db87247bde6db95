"""Measurements put into words: each line of `check`, with its remedy."""

import math
from typing import TypedDict

import numpy as np

from .._support.arrays import Floats
from ..config import Config
from ..config.sections import least_x_only_rate_hz
from ..control.controller import MOST_PAIR_SKEW
from ..errors import ConfigError, listed
from . import signals
from .fit import Fit
from .probe import Trace, listen, paper_model
from .signals import Inference, Mask, Waveforms

_MOST_MISSED, _MOST_NOISE, _MOST_MISFIT, _MOST_F0_ERROR = 0.05, 0.1, 0.25, 0.05
_MOST_UNEXPLAINED = 0.3
_MOST_RING_ERROR, _MOST_SCALE_ERROR = 0.25, 0.25  # shares of the config's numbers, and of a channel's amplitude
_NO_EFFECT, _WEAKEST, _STRONGEST = 0.25, 0.5, 2  # an output's effect against the config's
_MOST_SKEW, _MOST_CORRECTED_SKEW = 40, 100  # degrees
_SECOND_CHANCE_S = 8.0


class Finding(TypedDict):
    name: str
    passed: bool | None  # None: not tested
    found: str
    remedy: str


def passes(name: str, found: str) -> Finding:
    return Finding(name=name, passed=True, found=found, remedy="")


def fails(name: str, found: str, remedy: str) -> Finding:
    return Finding(name=name, passed=False, found=found, remedy=remedy)


def tolerated_spread(config: Config) -> float:
    """Of the natural frequencies, relative. A rule of thumb from docs/maps.md; `tune` simulates the ring instead."""
    return min(0.025 * abs(config.ring.coupling) / config.ring.cycle.omega, 0.003)


def rate(config: Config, trace: Trace) -> Finding:
    if config.loop.pacing == "simulated":
        return passes("rate", "time is simulated")
    found = f"{trace.missed:.1%} of the slots were missed at {trace.info.rate_hz:,.6g} Hz"
    if trace.missed <= _MOST_MISSED:
        return passes("rate", found)
    if trace.missed_in_long_gaps > trace.missed / 2:
        return fails("rate", f"{found}, most in long gaps", "Look for a restart of the device, or a stalled computer.")
    ring, safe_hz = config.ring, 0.8 * trace.info.rate_hz * (1 - trace.missed)
    if config.reconstructs_y and safe_hz < (
        least := least_x_only_rate_hz(paper_model(config), ring.parameters["epsilon"], ring.f0_hz)
    ):
        return fails("rate", found, f"From x alone it takes {least:g} Hz: close other programs, or slow the ring.")
    return fails("rate", found, f"Lower loop.rate_hz to {safe_hz:.3g} or less, or close other programs.")


def listen_patiently(config: Config) -> tuple[Trace | None, Finding]:
    """The parked ring, unless the device refuses the rate; and the finding on the rate."""
    try:
        parked = listen(config, config.loop.rate_hz)
    except ConfigError as error:
        if error.keys != ["loop.rate_hz"]:
            raise
        found, _, remedy = str(error).removeprefix("loop.rate_hz: ").partition(". ")
        return None, fails("rate", found, remedy)
    if not rate(config, parked)["passed"]:  # One stall is much of a second.
        parked = listen(config, config.loop.rate_hz, _SECOND_CHANCE_S)
    return parked, rate(config, parked)


def dead(config: Config, trace: Trace) -> Finding:
    if names := _channels(config, signals.dead(config, trace)):
        return fails("dead", f"no signal on {names}", "Check the wire, the node's power, and input_v_per_unit.")
    return passes("dead", "every channel swings")


def clipped(config: Config, trace: Trace) -> Finding:
    if names := _channels(config, signals.clipped(trace) & ~signals.dead(config, trace)):
        return fails("clipped", f"the peaks are cut off on {names}", "Lower the signal, or widen the input's range.")
    return passes("clipped", "no peak is cut off")


def noisy(config: Config, noise: Floats, fitted: bool) -> Finding:
    """Unless `fitted`, the figure also holds what the coupling does to the waves."""
    noise = noise[: config.channels // config.ring.n]
    if names := _channels(config, noise > (_MOST_NOISE if fitted else _MOST_MISFIT)):
        found = f"noise of up to {noise.max():.0%} of the amplitude on {names}"
        return fails("noisy", found, "Check the ground and shield. If a scope shows clean waves, check [ring].")
    return passes("noisy", f"noise is at most {noise.max():.1%} of the amplitude")


def explains(config: Config, speed: float, frequency_hz: float) -> bool:
    """Whether nodes this much faster than the config's can make a parked ring run so; disorder hurries it."""
    ring = config.ring
    return 0.85 < frequency_hz / (speed * ring.f0_hz * ring.cycle.omega) < 1.1 + 1.5 * abs(ring.coupling)


def frequency(config: Config, frequency_hz: float, rate_hz: float) -> Finding:
    ring = config.ring
    ratio, pull = frequency_hz / (ring.f0_hz * ring.cycle.omega), abs(ring.coupling)
    found = f"the parked ring runs at {frequency_hz:.4g} Hz"
    if explains(config, 1, frequency_hz):
        return passes("f0_hz", found)
    remedy = f"Set ring.f0_hz to about {ring.f0_hz * ratio / (1 + pull / 2):.3g}, or raise a coupling set too low."
    if frequency_hz > rate_hz / 2:
        found += ", which one tick rate alone shows as an alias"
        remedy += " Raise loop.rate_hz with it."
    return fails("f0_hz", found, remedy)


def time_scale(config: Config, fit: Fit) -> Finding:
    f0_hz = config.ring.f0_hz * fit.speed
    if abs(fit.speed - 1) > _MOST_F0_ERROR:
        return fails("f0_hz", f"the nodes have an f0 of {f0_hz:.4g} Hz", f"Set ring.f0_hz = {f0_hz:.4g}.")
    return passes("f0_hz", f"the nodes have an f0 of {f0_hz:.4g} Hz")


def model(config: Config, fit: Fit) -> Finding:
    ring = config.ring
    coupling = ring.coupling * fit.coupling / fit.speed
    found = f"epsilon is {fit.epsilon:.3g}, and the coupling {coupling[0]:.3g} and {coupling[1]:.3g}"
    against_config = np.append(fit.coupling / fit.speed, fit.epsilon / np.mean(ring.parameters["epsilon"]))
    if np.abs(against_config - 1).max() > _MOST_RING_ERROR:
        return fails("ring", found, f"Mend the circuit, or set ring.epsilon and ring.{ring.coupling_key} to that.")
    return passes("ring", found)


def pairs(config: Config, waves: Waveforms) -> Finding:
    if config.bench.x_only:
        return passes("x and y", "x alone is measured")
    strangers, swapped, inverted = signals.turned_round(config, waves)
    if strangers.any():
        found = f"x and y are not one node's pair at {_nodes(strangers)}"
        return fails("x and y", found, "The inputs go x1, y1, x2, y2... Rewire them, or reorder `inputs`.")
    if swapped.any():
        found = f"x and y are swapped at {_nodes(swapped)}"
        return fails("x and y", found, "Exchange the two wires, or their places in `inputs`.")
    if inverted.any():
        either = ", or they are swapped" if paper_model(config).round_cycle else ""
        found = f"x or y is inverted at {_nodes(inverted)}{either}"
        return fails("x and y", found, "Negate that node's input_v_per_unit of y, and check again.")
    return passes("x and y", "every node turns the right way")


def wiring(config: Config, trace: Trace, inference: Inference) -> list[Finding]:
    places, signs = inference.wiring.places, inference.wiring.signs
    if inference.unexplained > _MOST_UNEXPLAINED:
        found = f"the neighbours explain only {1 - inference.unexplained:.0%} of how the phases move"
        causes = "many nodes are out of order, the coupling is absent or not that of ring.r, or the outputs lag"
        return [fails("order", found, f"Check whether {causes}.")]
    if len(moved := np.flatnonzero(places != np.arange(len(places)))):
        found = "nodes are out of order: " + listed(f"{k + 1} is really {places[k] + 1}" for k in moved)
        return [fails("order", found, "Rewire them, or reorder `inputs`; then check again.")]
    findings = [passes("order", "every node answers to its neighbours"), _outputs(inference.response)]
    if (signs < 0).any():
        which = "x is" if config.bench.x_only else "x and y are both"
        found = f"{which} inverted at {_nodes(signs < 0)}"
        findings.append(fails("x and y", found, "Negate that node's input_v_per_unit."))
    return [*findings, skew(config, trace, math.degrees(inference.wiring.skew))]


def _outputs(response: Floats) -> Finding:
    own, crossed = np.diag(response), np.diag(response[::-1])
    if (np.abs(crossed) > np.maximum(np.abs(own), _NO_EFFECT)).all():
        found = "the outputs are swapped, or the nodes are numbered the other way round"
        return fails("outputs", found, "Exchange the two wires, or their places in `outputs`.")
    if (dead := np.abs(own) < _NO_EFFECT).any():
        remedy = "Check its wire, its multipliers and the output's scale."
        return fails("outputs", f"{_sides(dead)} is disconnected: it has no effect", remedy)
    if (inverted := own < 0).any():
        return fails("outputs", f"{_sides(inverted)} is inverted", "Negate its output_v_per_unit.")
    if (off := (own < _WEAKEST) | (own > _STRONGEST)).any():
        found = f"{_sides(off)} is off by a factor of {own[np.abs(own - 1).argmax()]:.1f}"
        return fails("outputs", found, "Divide its output_v_per_unit by that.")
    return passes("outputs", "each drives its own side")


def skew(config: Config, trace: Trace, unreported: float = 0.0) -> Finding:
    """In degrees of the ring's cycle."""
    if abs(unreported) > _MOST_SKEW:
        found = f"the last node is read {unreported:.0f} degrees after the first, which the backend does not report"
        return fails("skew", found, "Scan faster, or have the backend give skew_s.")
    if trace.info.skew_s is None:
        return passes("skew", "none shows")
    degrees = trace.info.skew_s * 360 * config.ring.f0_hz * config.ring.cycle.omega
    found = f"a scan takes {np.ptp(degrees):.0f} degrees of the cycle"
    if np.ptp(degrees) > _MOST_CORRECTED_SKEW or np.abs(degrees[1] - degrees[0]).max() > MOST_PAIR_SKEW:
        return fails("skew", f"{found}, too much to trust the correction", "Scan faster, or slow the ring.")
    if np.ptp(degrees) > _MOST_SKEW and not config.control.deskew:
        return fails("skew", found, "Set control.deskew = true.")
    return passes("skew", f"{found}, which is corrected" if config.control.deskew else found)


def scales(config: Config, fit: Fit) -> Finding:
    sizes = config.ring.cycle.amplitudes[: len(fit.scale), None]
    off = np.maximum(np.abs(np.log(fit.scale)), np.abs(fit.offset) / sizes / fit.scale)
    if names := _channels(config, off > _MOST_SCALE_ERROR):
        return fails(
            "scales", f"the scale or offset is far off on {names}", "Run `tweezer calibrate`, and use its file."
        )
    return passes("scales", f"scales and offsets are within {off.max():.1%}")


def no_fit(cause: str) -> Finding:
    return fails("ring", cause, "Check the model, r, epsilon and the coupling of [ring] against the circuit.")


def detuning(config: Config, fit: Fit) -> Finding:
    spread, doubt = float(fit.omega.std() / fit.omega.mean()), float(np.mean(fit.uncertainty / fit.omega))
    found = f"the frequencies spread by {spread:.3%}, and about {tolerated_spread(config):.2%} is tolerated"
    if spread**2 - 2 * doubt**2 > tolerated_spread(config) ** 2:
        return fails("detuning", found, "Run `tweezer calibrate`, and turn the trimmers.")
    return passes("detuning", f"{found}; noise alone accounts for {doubt:.3%}" if 2 * doubt > spread else found)


def _channels(config: Config, faulty: Mask) -> str:
    return listed(f"{'xy'[axis]}{k + 1}" for k, axis in np.argwhere(faulty[: config.channels // config.ring.n].T))


def _sides(faulty: Mask) -> str:
    return "each of minus and plus" if faulty.all() else "minus" if faulty[0] else "plus"


def _nodes(faulty: Mask) -> str:
    return "every node" if faulty.all() else "node " + listed(str(k + 1) for k in np.flatnonzero(faulty))
