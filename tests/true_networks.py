"""Networks whose outcome the phase model foretells, on the rigs of lab_rigs.py and judged by their true cycles.

Each experiment takes a kind of rig, a new folder and a seed. Times are in periods from the end of the learning.
"""

import math
import re
from pathlib import Path

import numpy as np
from counted_ring import CountedRing, truth_of
from lab_rigs import Easy, Nickel, Rig, config_of
from scipy.optimize import brentq, minimize_scalar

import tweezer_hil as th

HABITS = {Easy: {"jitter": 0.005}, Nickel: {}}
VDP24_DELTA_OMEGA = 0.0038
SINE, PAIR, STRENGTH = {"sin": [1.0]}, [[0, 1], [1, 0]], 0.05


class Motion:
    """A run on a rig, and how many cycles its nodes truly made. `changes` are those of the schedule, by period."""

    def __init__(self, kind, folder, seed, periods, coupling, changes=None, keys=None):
        self.period_s = 1 / kind.keys["ring.f0_hz"]
        schedule = [{"at_s": at * self.period_s, **change} for at, change in (changes or {}).items()]
        keys = HABITS.get(kind, {}) | {f"coupling.{key}": value for key, value in coupling.items()} | (keys or {})
        config = config_of(kind, seed, periods + 3, keys | {"ring.n": len(coupling["network"])})
        self.run = th.run(config, folder, overrides={"schedule": schedule})
        self._rig = Rig.last

    def cycles(self, periods):
        return self._rig.cycles(self._rig.time_s - self.run.time_s[-1] + np.asarray(periods) * self.period_s)

    def frequencies(self, start, end):
        """In cycles for each period."""
        return np.diff(self.cycles([start, end]), axis=0)[0] / (end - start)

    def phasors(self, start, end):
        return np.exp(1j * math.tau * self.cycles(np.arange(start, end)))

    def lags(self, start, end):
        """Of each node behind the one before it, in radians."""
        phasors = self.phasors(start, end)
        return np.angle((phasors[:, :-1] / phasors[:, 1:]).mean(axis=0))


def all_to_all(n):
    return (1 - np.eye(n)) / n


def delayed_pair(kind, folder, seed, delay):
    """Their lag and the shift of their frequency, each as measured and by theory. The `delay` is in periods."""
    coupling = {"network": PAIR, "interaction": SINE, "delay_s": delay / kind.keys["ring.f0_hz"], "strength": 0}
    motion = Motion(kind, folder, seed, 260, coupling, {100: {"strength": STRENGTH}, 200: {"strength": 0}})
    # The nodes age, so their own frequency is taken before and after.
    free = np.interp(170, [70, 235], [motion.frequencies(40, 100).mean(), motion.frequencies(210, 260).mean()])
    sign = math.copysign(1, math.cos(math.tau * free * delay))
    shift = brentq(lambda shift: shift + sign * STRENGTH * math.sin(math.tau * free * (1 + shift) * delay), -1, 1)
    measured = abs(motion.lags(140, 200)[0]), motion.frequencies(140, 200).mean() / free - 1
    return measured, (0 if sign > 0 else math.pi, shift)


def two_clusters(kind, folder, seed):
    """The order parameters of the first harmonic and of the second."""
    motion = Motion(kind, folder, seed, 150, {"network": all_to_all(8), "interaction": {"sin": [-0.3, 1]}})
    return [np.abs((motion.phasors(100, 150) ** harmonic).mean(axis=1)).mean() for harmonic in (1, 2)]


def chain_lags(kind, folder, seed, angle):
    """Each node receives sin(Δ − angle) from the one before it."""
    interaction = {"sin": [math.cos(angle)], "cos": [-math.sin(angle)]}
    return Motion(kind, folder, seed, 200, {"network": np.eye(5, k=-1), "interaction": interaction}).lags(100, 200)


def locking_strength(detuning):
    """The least at which all lock: with u the strength times the order, that order is the mean of √(1 − (ω / u)²)."""

    def strength(u):
        return u / np.sqrt(1 - (detuning / u) ** 2).mean()

    widest = np.abs(detuning).max()
    return minimize_scalar(strength, bounds=(widest, 2 * widest), method="bounded", options={"xatol": 1e-7}).fun


def slips(kind, folder, seed, shares, periods=200):
    """The turns by which detuned nodes part, at each of these falling shares of the strength that locks them."""
    detuning = np.linspace(-0.03, 0.03, 6)
    least, starts = locking_strength(detuning), 80 + periods * np.arange(len(shares) + 1)
    coupling = {"network": all_to_all(6), "interaction": SINE, "detuning": detuning, "strength": 1.5 * least}
    changes = {start: {"strength": share * least} for start, share in zip(starts, shares, strict=False)}
    return np.ptp(np.diff(Motion(kind, folder, seed, starts[-1], coupling, changes).cycles(starts), axis=0), axis=1)


def kicked_by(kind, folder, seed, turns, kicks=6):
    """The mean of what some kicks do to the second of two nodes that are not coupled, in turns."""
    coupling, times = {"network": PAIR, "interaction": SINE, "strength": 0}, 60 + 20 * np.arange(kicks)
    changes = {at: {"kick": {"node": 2, "turns": turns}} for at in times}
    motion = Motion(kind, folder, seed, times[-1] + 20, coupling, changes)
    ahead = [np.diff(motion.cycles(times + later), axis=1).mean() for later in (-1, 9, 19)]
    return (ahead[1] - ahead[0]) - (ahead[2] - ahead[1])  # What is left of their mismatch is the same in both.


def rewired(weights, seed, share=0.1):
    """That share of each node's links comes from another node instead."""
    random, weights = np.random.default_rng(seed), weights.copy()
    for k, row in enumerate(weights):
        for j in np.flatnonzero((row > 0) & (random.random(len(row)) < share)):
            free = random.choice([i for i in np.flatnonzero(row == 0) if i != k])
            row[free], row[j] = row[j], 0
    return weights


def without(weights, node):
    kept = np.arange(1, len(weights) + 1) != node
    return weights * np.outer(kept, kept)


def damaged_ring(seed):
    """That of `vdp24` with a twentieth of its links rewired, without node 24, and with rows that add up to 1 again."""
    weights = without(rewired(th.load_config("vdp24").weights, seed, 0.05), 24)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)


def arc_on(kind, folder, seed, weights, target):
    """The place round the ring on which the fast nodes are centred. One that has no links does not count."""
    motion = Motion(kind, folder, seed, 900, {"network": weights}, keys={"control.target": target})
    linked = np.flatnonzero(weights.any(axis=1))
    speeds, n = motion.frequencies(300, 900)[linked], len(weights)
    return np.angle((speeds - speeds.min()) @ np.exp(1j * math.tau * (linked + 1) / n)) % math.tau * n / math.tau


def by_signals(folder, seed, late=1.0, *, stated=False, keys=None):
    """The nodes of `vdp24`, 1 % apart and jittering: whether they are truly pinned, and their true `delta_omega`.

    Their drives act so many ticks `late`. If that is `stated`, it is entered in the calibration.
    """
    lab = {"seed": seed, "detuning": 0.01, "jitter": 0.001, "noise": 0.005, "delay_s": late / 240}
    config = {
        "ring": {"model": "van_der_pol", "epsilon": 0.2, "n": 24, "r": 8, "f0_hz": 20},
        "coupling": {"by": "host", "through": "signal", "strength": 0.02},
        "plant": {"backend": CountedRing, "params": lab},
        "loop": {"rate_hz": 240, "duration_s": 300},
    }
    if stated:
        file = Path(th.calibrate(config, f"{folder}.toml", overrides=keys)["file"])
        file.write_text(re.sub(r"(?m)^delay_s = .*", f"delay_s = {late / 240}", file.read_text()))
        config["bench"] = {"calibration": str(file)}
    run = th.run(config, folder, overrides=keys)
    truth = truth_of(run)
    return truth.pinned, truth.delta_omega * 0.02
