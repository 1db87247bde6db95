"""Networks against the phase model, on mismatched and jittering nodes and by their true cycles.

Give the first seed and how many, and any of the experiments' names. Example: networks.py 1000 10 delays signals
"""

import logging
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import tweezer_hil as th

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import true_networks as networks

SEEDS = range(int(sys.argv[1]), int(sys.argv[1]) + int(sys.argv[2]))
DELAYS = (0.15, 0.4, 0.62, 0.85, 2.1)  # in periods
SHARES = (1.1, 1.05, 0.95, 0.9)  # of the strength that locks
ANGLE, TURNS, TARGET = 0.6, (0.25, -0.25), 9


def on_each_seed(experiment):
    """A run that is refused or fails is told of, and left out."""
    outcomes = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as parent:
            folder = Path(parent, "run")
            try:
                outcomes.append(experiment(folder, seed))
            except th.TweezerError as error:
                print(f"  seed {seed}: {error}")
            else:
                for warning in th.Run(folder).warnings:
                    print(f"  seed {seed} warned: {warning[:70]}")
    return np.array(outcomes)


def on_a_rig(experiment, kind, *arguments):
    return on_each_seed(lambda folder, seed: experiment(kind, folder, seed, *arguments))


def delays(kind):
    measured, theory = np.concatenate([on_a_rig(networks.delayed_pair, kind, delay) for delay in DELAYS]).swapaxes(0, 1)
    lags, shifts = np.abs(measured - theory).T
    return (
        f"in {len(lags)} runs the lag is within {lags.max():.2f} rad, and the frequency within {shifts.max():.2%}, for "
        f"shifts of {np.abs(theory[:, 1]).min():.1%} to {np.abs(theory[:, 1]).max():.1%}"
    )


def clusters(kind):
    first, second = on_a_rig(networks.two_clusters, kind).T
    return (
        f"in {len(first)} runs the first order is at most {first.max():.2f}, and the second at least {second.min():.3f}"
    )


def chain(kind):
    lags = on_a_rig(networks.chain_lags, kind, ANGLE)
    return f"in {len(lags)} runs the lags are {lags.min():.2f} to {lags.max():.2f} rad, for {ANGLE}"


def locking(kind):
    locked = on_a_rig(networks.slips, kind, SHARES) < 0.5
    return f"of {len(locked)} runs, so many are locked: {dict(zip(SHARES, locked.sum(axis=0).tolist(), strict=True))}"


def kicks(kind):
    shares = np.concatenate([on_a_rig(networks.kicked_by, kind, turns) / turns for turns in TURNS])
    return f"in {len(shares)} runs they move the node by {shares.min():.0%} to {shares.max():.0%} of the order"


def damaged(kind):
    def arc(folder, seed):
        return networks.arc_on(kind, folder, seed, networks.damaged_ring(seed), TARGET)

    return f"the arc is centred on {np.sort(on_each_seed(arc)).round(1)}, for {TARGET}"


def signals():
    for late, stated in ((1, False), (0.25, False), (0.5, False), (0.5, True)):
        pinned, spread = on_each_seed(partial(networks.by_signals, late=late, stated=stated)).T
        shares = spread / networks.VDP24_DELTA_OMEGA
        print(
            f"signals, {late} tick late{', as stated' if stated else ''}: {pinned.sum():.0f} of {len(pinned)} pinned, "
            f"with {shares.min():.2f} to {shares.max():.2f} times the delta_omega of vdp24",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    chosen = sys.argv[3:]
    for experiment in (delays, clusters, chain, locking, kicks, damaged):
        for kind in networks.HABITS if not chosen or experiment.__name__ in chosen else ():
            print(f"{experiment.__name__}, {kind.__name__}: {experiment(kind)}", flush=True)
    if not chosen or "signals" in chosen:
        signals()
