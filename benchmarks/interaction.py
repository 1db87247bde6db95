"""The interaction function that `analyze` fits to known phase rings, beside the true one and that of `damoco`.

Usage: interaction.py FIRST_SEED COUNT. Each ring follows dθk/dt = ωk + Σj G(|j − k|) H(θj − θk) with jitter, and is
measured through a waveform with harmonics and noise. The table has the median and the worst rms error of H, as a share
of its rms; a constant in H cannot be told from ω, and is left out.

`damoco` is installed into its own environment. It fits two or three nodes, not a ring. So it is given up to four nodes
that slip against both neighbours, each with those two, and the median of its eight functions is divided by the true
G(1), which `analyze` has to find for itself. For nearest neighbours such a triplet holds all that acts on its middle
node. With a wider kernel it does not, and the other nodes' pull counts against the peer.

With `--rigs` before the seeds, the host couples networks of tests/lab_rigs.py instead, and the table has the difference
between the fitted H and the ordered one. That is the error of the rig's coupling and of the fit together. The networks
that lock show little of H, so the fit has to be right or else decline.
"""

import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))
HARMONICS = np.arange(1, 4)
STEP = 0.1
TRIPLETS = 4


def lagging(*terms):
    """The sines and cosines of the sum of size × sin(harmonic × difference − lag)."""
    sizes, lags = np.array([*terms, *[(0, 0)] * (len(HARMONICS) - len(terms))]).T
    return np.array([sizes * np.cos(lags), -sizes * np.sin(lags)])


KERNELS = {
    "nearest": lambda distance, n: distance == 1,
    "box": lambda distance, n: distance <= n // 3,
    "exponential": lambda distance, n: np.exp(-4 * distance / n),
    "cosine": lambda distance, n: 1 + 0.995 * np.cos(math.tau * distance / n),
}
RINGS = [  # state, nodes, kernel, H, and the scatter of the natural frequencies
    ("chimera", 100, "exponential", lagging((1, 1.457)), 0),
    ("chimera", 80, "cosine", lagging((1, 1.42)), 0),
    ("chimera", 64, "box", lagging((1, 1.46)), 0),
    ("chimera", 80, "exponential", lagging((1, 1.457), (0.15, 1.5)), 0),
    ("detuned", 12, "nearest", lagging((1, 0)), 1.5),
    ("detuned", 12, "nearest", lagging((1, 0.5), (0.4, -1), (0.2, 1)), 1.5),
    ("detuned", 24, "nearest", lagging((1, 0.8), (0.5, 0)), 1.5),
    ("detuned", 12, "box", lagging((1, 1), (0.4, 2)), 0.8),
    ("detuned", 24, "exponential", lagging((1, 0.3), (0.4, 1), (0.25, -0.5)), 0.8),
    ("detuned", 48, "box", lagging((1, 0.9), (0.3, -1), (0.3, 0)), 0.6),
]


def recorded(state, n, kernel, interaction, scatter, random):
    """The ring as measured, its H in radians a second, its G(1), and the nodes that slip against both neighbours."""
    import textbook_rings as rings

    distance = np.minimum(np.arange(n), n - np.arange(n))
    weights = KERNELS[kernel](distance, n) * (distance > 0)
    field, (sines, cosines) = rings.through(weights / weights.sum()), interaction
    natural = scatter * 3**0.5 * random.permutation(np.linspace(-1, 1, n))

    def rates(theta):
        z = np.exp(1j * np.outer(HARMONICS, theta))
        pull = field(z) * z.conj()
        return natural + sines @ pull.imag + cosines @ pull.real

    for _ in range(50):
        start = 6 * random.uniform(-0.5, 0.5, n) * np.exp(-30 * (np.arange(n) / n - 0.5) ** 2)
        theta = rings.integrated(rates, start, STEP, 3000, 600, rings.white(random, rings.JITTER))
        if rings.is_chimera(theta) if state == "chimera" else rings.slips(theta) >= 5:
            break
    else:
        raise RuntimeError(f"No {state} formed with the {kernel} kernel.")
    least_carrier = 10 * max(np.ptp(natural), 0.5)
    ring = rings.on_a_carrier(theta, STEP, random, (least_carrier, 2 * least_carrier), pattern=state)
    model_interval = ring.interval_s
    ring = rings.as_measured(ring, random)
    apart = np.ptp(theta - np.roll(theta, 1, axis=1), axis=0)
    against_both = np.minimum(apart, np.roll(apart, -1))
    slipping = [node for node in np.argsort(-against_both)[:TRIPLETS] if against_both[node] > math.tau]
    return ring, interaction * model_interval / ring.interval_s, weights[1] / weights.sum(), slipping


def fitted_by_us(file):
    import tweezer_hil as th

    summary = th.analyze(file).summary()
    if not (model := summary.get("phase_model")):
        return None
    return math.tau * summary["f0_hz"] * np.array([model["interaction"]["sin"], model["interaction"]["cos"]])


def fitted_by_damoco(file, nodes):
    """G(1) H, by the toolbox's own steps: protophase, phase, its derivative, and a Fourier fit to each triplet."""
    import damoco

    with np.load(file) as saved:
        x, rate = saved["x"].astype(float), 1 / saved["t"][1]
    order, functions = len(HARMONICS), []

    def speed_and_phase(node):
        protophase, _ = damoco.co_hilbproto(x[:, node % x.shape[1]], ntail=100)
        return damoco.co_phidot1(damoco.co_fbtrT(protophase)[0], rate)

    for node in nodes:
        speeds, phases = zip(*map(speed_and_phase, (node, node - 1, node + 1)), strict=True)
        terms = damoco.co_fcpltri(*phases, *speeds, order)[0]
        own, other = order - HARMONICS, order + HARMONICS
        functions += [[-2 * each.imag, 2 * each.real] for each in (terms[own, other, order], terms[own, order, other])]
    return np.median(functions, axis=0)


def errors(ring, seed, peer):
    """Ours and the peer's, infinite where nothing was fitted."""
    drawn, true, nearest_weight, slipping = recorded(*RINGS[ring], np.random.default_rng([seed, ring]))
    with tempfile.TemporaryDirectory() as folder:
        file = drawn.saved(Path(folder, "ring.npz"))
        ours, theirs = fitted_by_us(file), None
        if slipping:
            printed = subprocess.check_output([peer, __file__, "--peer", file, *map(str, slipping)])
            theirs = np.array(json.loads(printed)) / nearest_weight
    return [math.inf if fit is None else np.linalg.norm(fit - true) / np.linalg.norm(true) for fit in (ours, theirs)]


SECOND_HARMONIC = {"sin": [0.8, 0.3], "cos": [-0.3, 0.2]}


def signed_links(n, random):
    """Directed: half of the pairs, a third of them negative, and a link from each node to the next."""
    weights = random.choice([-1, 1, 1], (n, n)) * random.uniform(0.5, 1, (n, n)) * (random.random((n, n)) < 0.5)
    np.fill_diagonal(weights, 0)
    weights[np.arange(n), np.arange(n) - 1] = 0.8
    return weights / np.abs(weights).sum(axis=1, keepdims=True)


NETWORKS = {  # the weights, the spread of the detunings to each side, and the count of kicks
    "6 nodes, directed and signed, detuned": (lambda random: signed_links(6, random), 0.04, 0),
    "2 nodes that slip": (lambda _: 1 - np.eye(2), 0.04, 0),
    "a chain of 48 that locks": (lambda _: np.eye(48, k=-1), 0, 0),
    "2 nodes that lock, kicked 16 times": (lambda _: 1 - np.eye(2), 0, 16),
    "2 nodes that lock": (lambda _: 1 - np.eye(2), 0, 0),
}


def difference_on_a_rig(kind, network, seed):
    """Of the fitted H from the ordered one. NaN if the recording does not determine H."""
    import lab_rigs

    import tweezer_hil as th

    (links, spread, kicks), random = NETWORKS[network], np.random.default_rng(seed)
    weights, period_s = links(random), 1 / kind.keys["ring.f0_hz"]
    coupling = {"network": weights.tolist(), "interaction": SECOND_HARMONIC, "delay_s": 0.1 * period_s}
    coupling |= {"strength": 0.03, "detuning": np.linspace(-spread, spread, len(weights)).tolist()}
    keys = {f"coupling.{key}": value for key, value in coupling.items()} | {"ring.n": len(weights), "jitter": 0.005}
    schedule = [
        {"at_s": 45 * (1 + count) * period_s, "kick": {"node": 1, "turns": random.choice([-0.5, 0.5])}}
        for count in range(kicks)
    ]
    with tempfile.TemporaryDirectory() as folder:
        run = th.run(lab_rigs.config_of(kind, seed, 800, keys), Path(folder, "run"), overrides={"schedule": schedule})
        model = th.analyze(run).phase_model
    return model["ordered"]["interaction_difference"] if model else math.nan


def on_rigs(first, count):
    import lab_rigs

    print("| network | rig | H determined | difference, median | worst |\n" + "|---" * 5 + "|")
    for network, kind in itertools.product(NETWORKS, (lab_rigs.Easy, lab_rigs.Nickel)):
        found = np.array([difference_on_a_rig(kind, network, seed) for seed in range(first, first + count)])
        found = found[np.isfinite(found)]
        cells = [f"{100 * each(found):.1f} %" if len(found) else "-" for each in (np.median, np.max)]
        print(f"| {network} | {kind.__name__} | {len(found)} of {count} | " + " | ".join(cells) + " |", flush=True)


def main(first, count):
    from environments import python_with

    peer = python_with("damoco", "damoco==0.1.5")
    print(
        "| state | nodes | kernel | harmonics | ours, median | worst | `damoco`, median | worst |\n" + "|---" * 8 + "|"
    )
    for ring, (state, n, kernel, interaction, _) in enumerate(RINGS):
        both = np.array([errors(ring, seed, peer) for seed in range(first, first + count)]).T
        shares = [share for each in both for share in (np.median(each), each.max())]
        cells = [f"{100 * share:.1f} %" if math.isfinite(share) else "no fit" for share in shares]
        harmonics = np.count_nonzero(np.hypot(*interaction))
        print(f"| {state} | {n} | {kernel} | {harmonics} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peer"]:
        print(json.dumps(fitted_by_damoco(sys.argv[2], map(int, sys.argv[3:])).tolist()))
    elif sys.argv[1:2] == ["--rigs"]:
        on_rigs(*map(int, sys.argv[2:]))
    else:
        main(*map(int, sys.argv[1:]))
