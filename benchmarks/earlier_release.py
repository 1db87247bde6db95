"""The tick and a sweep's runs, in turns with those of the first release; then a user's copy of a built-in node.

The first release is taken from the git history and installed into an environment of its own under build/.
"""

import io
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from environments import python_with

import tweezer_hil as th
from tweezer_hil.studies.point import simulate

RELEASE, ROUNDS, HERE = "8c188aa", 9, Path(__file__).resolve().parent
# Each line that it reads is an expression, and it prints the seconds that this stands for.
SERVER = """
import inspect, sys, tempfile, time
from tick import TICKS, load_config, plant_alone, wall_s
from tweezer_hil import sweep
from tweezer_hil.studies.point import simulate

LAB = {"plant.sim.noise": 0.01, "plant.sim.delay_s": 0.002}

def tick():
    config = load_config("vdp48", {"loop.duration_s": TICKS / 1000})
    return (wall_s(config) - plant_alone(config)) / TICKS

def runs(preset, seeds, keys={}):
    "What a worker does: each run from its config to its verdict."
    configs, started = [load_config(preset, keys | {"plant.sim.seed": seed}) for seed in seeds], time.perf_counter()
    for each in [configs] if "configs" in inspect.signature(simulate).parameters else configs:
        simulate(each)
    return time.perf_counter() - started

def whole_sweep(keys={}):
    "With the start of a worker, the journal, the table and the plot."
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        sweep("vdp12", {"control.ks": [0.5]}, folder, seeds=32, overrides=keys, workers=1)
        return time.perf_counter() - started

for line in sys.stdin:
    print(eval(line), flush=True)
"""
# Each job is made of parts, which take turns with the other release's, and has the speed-up that is aimed at.
EIGHTS = [f"range({first}, {first + 8})" for first in range(0, 32, 8)]
JOBS = {
    "tick": (["tick()"], 9, 0.9),
    "32 seeds": ([f"runs('vdp12', {seeds})" for seeds in EIGHTS], 3, 3),
    "32 seeds with noise and delay": ([f"runs('vdp12', {seeds}, LAB)" for seeds in EIGHTS], 1, 8),
    "one run of vdp48": (["runs('vdp48', [0])"], 5, 0.9),
    "whole sweep": (["whole_sweep()"], 1, None),
    "whole sweep with noise and delay": (["whole_sweep(LAB)"], 1, None),
}


class MyVanDerPol(th.NodeModel):
    epsilon: float = 0.2

    def motion(self, x, y):
        return y, (self.epsilon - x**2) * y - x

    def coupling(self, node, pull, gain):
        return 0, pull[0] + gain * pull[1]


def first_release():
    """Its interpreter and its benchmarks."""
    source = HERE.parent / "build" / RELEASE
    if not source.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source, filter="data")
    return python_with("first-release", source), source / "benchmarks"


def against_the_first_release():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    releases = first_release(), (sys.executable, HERE)
    servers = [subprocess.Popen([python, "-c", SERVER], cwd=folder, **pipes) for python, folder in releases]

    def seconds(server, job):
        print(job, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    for server in servers:  # Each loads or compiles its kernels.
        seconds(server, "runs('vdp12', range(8), {'loop.duration_s': 1}) + runs('vdp12', [0], LAB)")
    for name, (parts, rounds, target) in JOBS.items():
        if name in sys.argv or len(sys.argv) == 1:
            times = np.array([[[seconds(server, part) for server in servers] for part in parts] for _ in range(rounds)])
            then, now = times.sum(axis=1).T
            aim = f" (target {target})" if target else ""
            print(f"{name}: {median(now):.3g} s, {median(then / now):.2f} times as fast as the first release{aim}")
    for server in servers:
        server.communicate()


def against_the_built_in_node():
    def seconds(model):
        config, started = th.load_config("vdp48", {"loop.duration_s": 60, "ring.model": model}), time.perf_counter()
        simulate([config])
        return time.perf_counter() - started

    ratio = median(seconds(MyVanDerPol) / seconds("van_der_pol") for _ in range(ROUNDS))
    print(f"a user's Van der Pol node takes {ratio:.2f} of the built-in one's time (target 2)")


if __name__ == "__main__":
    against_the_first_release()
    if len(sys.argv) == 1:
        against_the_built_in_node()
