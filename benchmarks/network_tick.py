"""A whole tick of 256 nodes, each linked to all with a delay of its own, beside the same sum alone in NumPy."""

import logging
import math
import tempfile
import time
from statistics import median

import numpy as np
from host_experiment import calibrated

import tweezer_hil as th
from tweezer_hil.coupling import coupling_of

N, RATE_HZ, TICKS_A_PERIOD, TICKS, ROUNDS = 256, 240, 12, 120, 9
RANDOM = np.random.default_rng(0)
WEIGHTS, DELAYS_S = RANDOM.normal(0, 1 / N, (N, N)), RANDOM.uniform(0, 0.1, (N, N))
KEPT = 32  # ticks of history
PHASES = RANDOM.uniform(0, math.tau, N) + math.tau / TICKS_A_PERIOD * np.arange(TICKS * (ROUNDS + 1))[:, None]

# NumPy too may prepare all that does not change. Its history stands twice round, so that no index has to wrap.
WHOLE, PART = np.divmod(DELAYS_S * RATE_HZ, 1)
LATER = (KEPT - WHOLE.astype(int)) * N + np.arange(N)
EARLIER = LATER - N
OF_LATER, OF_EARLIER = WEIGHTS * (1 - PART) + 0j, WEIGHTS * PART + 0j


def as_the_formula(history, tick, phases):
    history[tick % KEPT] = history[tick % KEPT + KEPT] = phases
    past = history.ravel()[tick % KEPT * N :]
    later = past.take(LATER)
    return (WEIGHTS * np.sin(later + PART * (past.take(EARLIER) - later) - phases[:, None])).sum(axis=1)


def by_phasors(history, tick, phases):
    """The quickest way that was found in NumPy. It takes only n sines and cosines."""
    history[tick % KEPT] = history[tick % KEPT + KEPT] = own = np.exp(1j * phases)
    past = history.ravel()[tick % KEPT * N :]
    return ((np.vecdot(OF_LATER, past.take(LATER)) + np.vecdot(OF_EARLIER, past.take(EARLIER))) / own).imag


def seconds_a_tick(step, first):
    started = time.perf_counter()
    for tick in range(first, first + TICKS):
        step(tick)
    return (time.perf_counter() - started) / TICKS


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    keys = {"ring.n": N, "plant.sim.detuning": 0, "coupling.network": WEIGHTS, "coupling.interaction": {"sin": [1]}}
    with tempfile.TemporaryDirectory() as folder:
        config = th.load_config("host12", calibrated(keys, folder) | {"coupling.delay_s": DELAYS_S})
        coupling = coupling_of(config).as_configured()
    controller, amplitudes = coupling.controller(th.PlantInfo(rate_hz=RATE_HZ)), coupling.inputs().amplitude
    states = np.stack([amplitudes * np.cos(PHASES)] * 2, axis=1)
    real, complex_ = np.zeros((2 * KEPT, N)), np.zeros((2 * KEPT, N), dtype=complex)
    steps = {
        "the whole tick": lambda tick: controller.tick(states[tick], tick / RATE_HZ),
        "NumPy, as the formula reads": lambda tick: as_the_formula(real, tick, PHASES[tick]),
        "NumPy, by phasors": lambda tick: by_phasors(complex_, tick, PHASES[tick]),
    }
    rounds = np.array([[seconds_a_tick(step, TICKS * at) for step in steps.values()] for at in range(ROUNDS + 1)])[1:]
    for name, times in zip(steps, rounds.T, strict=True):
        print(f"{name}: {median(times) * 1e6:.0f} us; the tick takes {median(rounds[:, 0] / times):.2f} of that")
