"""Runs the commands of experiments.md and draws their figures: python docs/make_experiments.py [SEED ...]

With seeds it draws nothing, and says for each run where the claim holds. The tests use the same measures.
"""

import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import hilbert

import tweezer_hil as th
from tweezer_hil.config.load import parse_assignments

DOCS = Path(__file__).absolute().parent
CLUSTERS = [[1, 5, 6], [2, 4, 9], [3, 7, 8]]
COLORS = "#1f5fa8", "#d9730d", "#2e8b57"
LEAST_ARC_HZ, MOST_IN_STEP_HZ = 0.05, 0.02
ORDERED, LESS_ORDERED_BY = 0.8, 0.05  # of |Z|
EDGE = 100  # samples at the end, where the Hilbert transform is wrong


def phases_of_runs(name, seed=0):
    """For each of the page's commands, the times and the phases of the recorded x. The nodes are learnt only once."""
    page = (DOCS / "experiments.md").read_text(encoding="utf-8")
    nodes, found = {"plant.sim.seed": seed}, []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(DOCS.parent):
        for config, options in re.findall(rf"(?m)^tweezer run (\S+/{name}\.toml)(.*)", page):
            overrides = parse_assignments(re.findall(r"--set (\S+)", options))
            run = th.run(config, Path(folder, str(len(found))), overrides=overrides | nodes)
            nodes.setdefault("bench.calibration", run.folder / "calibration.toml")
            kept = slice(len(run.time_s) // 4, -EDGE)
            phases = np.unwrap(np.angle(hilbert(run.x - run.x.mean(axis=0), axis=0)), axis=0)
            found.append((np.array(run.time_s[kept]), phases[kept]))
    return found


def frequencies_hz(time_s, phases):
    return (phases[-1] - phases[0]) / (time_s[-1] - time_s[0]) / (2 * np.pi)


def arc(time_s, phases, pacemaker=None):
    """The node at the top of the cosine that fits a ring's frequencies, and its height. A pacemaker does not count."""
    n, profile_hz = phases.shape[1], frequencies_hz(time_s, phases)
    if pacemaker:
        profile_hz[pacemaker - 1] = (profile_hz[pacemaker - 2] + profile_hz[pacemaker % n]) / 2
    wave = np.mean(profile_hz * np.exp(2j * np.pi * np.arange(1, n + 1) / n))
    return np.angle(wave) / (2 * np.pi) * n % n, 4 * abs(wave)


def places_between(first, second, n):
    return np.abs((first - second + n / 2) % n - n / 2)


def orders(node, phases):
    """The mean |Z| of the third of the ring around this node, and of the third opposite it."""
    n = phases.shape[1]
    away = places_between(np.arange(1, n + 1), node, n)
    return [np.abs(np.exp(1j * phases[:, third]).mean(axis=1)).mean() for third in (away < n / 6, away > n / 3)]


def has_a_chimera_at(node, time_s, phases, pacemaker=None):
    """Whether an arc lies within an eighth of the ring of this node, with disorder there and order opposite."""
    n, (place, height_hz), (near, far) = phases.shape[1], arc(time_s, phases, pacemaker), orders(node, phases)
    has_arc = places_between(place, node, n) < n / 8 and height_hz > LEAST_ARC_HZ
    return has_arc and far > ORDERED and near < far - LESS_ORDERED_BY


def is_in_step(time_s, phases):
    return np.ptp(frequencies_hz(time_s, phases)) < MOST_IN_STEP_HZ


def each_ring(time_s, phases):
    return [(time_s, half) for half in np.hsplit(phases, 2)]


def misses_deg(phases):
    """How far each node is from its place in the design, as the root mean square. The clusters may be in any order."""
    places = np.array([next(k for k, nodes in enumerate(CLUSTERS) if node in nodes) for node in range(1, 10)])
    misses = []
    for way in (1, -1):
        points = np.exp(1j * (phases - way * places * 2 * np.pi / 3))
        misses.append(np.angle(points / points.mean(axis=1, keepdims=True), deg=True))
    return min((np.sqrt(np.mean(each**2, axis=0)) for each in misses), key=np.max)


def describe(case, node, run, pacemaker=None):
    (place, height_hz), (near, far) = arc(*run, pacemaker), orders(node, run[1])
    state = "held" if has_a_chimera_at(node, *run, pacemaker) else "in step" if is_in_step(*run) else "not held"
    print(f"  {case}: {state}; an arc of {height_hz:.3f} Hz at {place:.1f}; |Z| {near:.2f} near, {far:.2f} opposite")


def count(seed):
    print(f"seed {seed}")
    for pacemaker, run in zip((6, 15, None), phases_of_runs("pacemaker", seed), strict=True):
        describe(f"pacemaker {pacemaker}", pacemaker or 6, run, pacemaker)
    for case, run in zip(("linked", "apart", "no tweezer"), phases_of_runs("two-rings", seed), strict=True):
        for number, ring in enumerate(each_ring(*run), 1):
            describe(f"{case}, ring {number}", 6.5, ring)
    misses = [round(float(misses_deg(phases).max()), 1) for _, phases in phases_of_runs("clusters", seed)]
    print(f"  clusters: the worst node misses by {misses[0]}°, and by {misses[1]}° without links", flush=True)


def panels(titles, across, up):
    figure = Figure((8, 2.5), layout="constrained")
    row = figure.subplots(1, len(titles), sharey=True)
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel(across)
        axes.spines[["top", "right"]].set_visible(False)
    row[0].set_ylabel(up)
    return figure, row


def draw():
    pacemaker, row = panels(["pacemaker at node 6", "at node 15", "no pacemaker"], "node", "mean frequency (Hz)")
    for axes, node, run in zip(row, (6, 15, None), phases_of_runs("pacemaker"), strict=True):
        colors = [COLORS[k == node] for k in range(1, 25)]
        axes.scatter(range(1, 25), frequencies_hz(*run), s=16, c=colors)
        axes.set_xticks([1, 6, 15, 24])

    rings, row = panels(["linked", "apart", "linked, without the tweezer"], "node of its ring", "mean frequency (Hz)")
    for axes, run in zip(row, phases_of_runs("two-rings"), strict=True):
        first, second = frequencies_hz(*run).reshape(2, -1)
        axes.plot(range(1, 13), first, "o", color=COLORS[0], fillstyle="none", markersize=8, label="first ring")
        axes.plot(range(1, 13), second, ".", color=COLORS[1], label="second ring")
        axes.set_xticks([1, 4, 8, 12])
    row[-1].legend(frameon=False, loc="upper center")

    clusters, row = panels(["with the links", "without"], "time (s)", "phase against node 1 (°)")
    for axes, (time_s, phases) in zip(row, phases_of_runs("clusters"), strict=True):
        ahead = np.angle(np.exp(1j * (phases - phases[:, :1])), deg=True)
        for color, nodes in zip(COLORS, CLUSTERS, strict=True):
            lines = axes.plot(time_s[::20], ahead[::20, np.subtract(nodes, 1)], ".", color=color, markersize=1.5)
            lines[0].set_label(f"nodes {str(nodes)[1:-1]}")
        axes.set(ylim=(-180, 180), yticks=[-120, 0, 120])
    row[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), markerscale=6)

    for name, figure in {"pacemaker": pacemaker, "two-rings": rings, "clusters": clusters}.items():
        figure.savefig(DOCS / "figures" / f"experiment-{name}.png", dpi=100)


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        count(int(seed))
    if not sys.argv[1:]:
        draw()
