"""N = 48 under continuous feedback beside heyoka; then the cost against N, and that of two workers.

heyoka is installed into an environment of its own under build/.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from environments import python_with
from scipy.integrate import solve_ivp
from tweezer_hil.sim_backends.integrator import STAGES, clock_in
from tweezer_hil.sim_backends.plant import SimulatedPlant

from tweezer_hil import load_config, sweep
from tweezer_hil.studies.point import CONTINUOUS_TOLERANCE, CompiledRun

N, R, RINGS, ROUNDS = 48, 16, 8, 21
ERROR_AT, TIMED_SPAN = 200, 2000  # Errors are compared before chaos has blown them up.
HEYOKA_TOLERANCE = 1e-4
LOWER = sum(np.roll(np.eye(N), -j, axis=1) for j in range(1, R + 1)) / R - np.eye(N)
HERE = Path(__file__).parent


def ours(span, n=N, rings=RINGS):
    """The starts, the ends, the seconds taken and the evaluations made."""
    ring, runs = {"ring.n": n, "ring.r": n // 3, "ring.f0_hz": 1 / (2 * np.pi), "loop.rate_hz": 1}, []
    for seed in range(rings):
        plant = SimulatedPlant(load_config("vdp48", ring | {"plant.sim.seed": seed}))
        plant.connect()
        runs.append(CompiledRun(plant, CONTINUOUS_TOLERANCE))
        runs[-1].stretches = iter([np.array([float(span)])])
    starts, started = np.array([run.plant.ring.state.ravel() for run in runs]), time.perf_counter()
    rows = dict(SimulatedPlant.run_compiled(runs))
    seconds, steps = time.perf_counter() - started, sum(clock_in(run.plant.ring.clocks[0]).steps_tried for run in runs)
    return starts, np.array([rows[run]["state"].ravel() for run in runs]), seconds, STAGES * steps


def exactly(start):
    def rate(_, state):
        x, y = state[:N], state[N:]
        z = (x + 1j * y) / np.hypot(x, y)
        z1, z2 = z[: N // 2].mean(), z[N // 2 :].mean()
        even, odd = 0.5 * (1 - abs(z1 + z2) / 2), 2 * (abs(z1) - abs(z2))
        coupling = LOWER @ (x + (even - odd) * y) + LOWER.T @ (x + (even + odd) * y)
        return np.concatenate([y, (0.2 - x * x) * y - x + 0.02 * coupling])

    return solve_ivp(rate, (0, ERROR_AT), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def against_heyoka():
    starts, ends, _, _ = ours(ERROR_AT)
    exact = np.array([exactly(start) for start in starts])

    def error(ends):
        return np.abs(ends - exact).max(axis=1).mean()

    command = [python_with("heyoka", "--only-binary", ":all:", "heyoka"), HERE / "heyoka_peer.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

        def theirs(batch, span):
            print(json.dumps([HEYOKA_TOLERANCE, batch, span, starts.tolist()]), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        for batch in (4, 8):
            their_error = error(theirs(batch, ERROR_AT)[0])
            rounds = [(theirs(batch, TIMED_SPAN)[1], ours(TIMED_SPAN)[2]) for _ in range(ROUNDS)]
            speeds = RINGS * TIMED_SPAN / np.median(rounds, axis=0)
            print(
                f"heyoka in batches of {batch}: {speeds[0]:,.0f} time units a second, error {their_error:.1e}; ours: "
                f"{speeds[1]:,.0f}, error {error(ends):.1e}; {median(a / b for a, b in rounds):.2f} times"
            )
        peer.stdin.close()


def against_n():
    for n in (12, 48, 96, 1000, 10_000):
        for rings in (1, RINGS) if n < 100 else (1,):
            runs = [ours(100_000 // n, n, rings) for _ in range(5)]
            cost = median(seconds / count for *_, seconds, count in runs) / n
            print(f"N {n}, {rings} ring(s): {cost * 1e9:.2f} ns a node and evaluation")


def two_workers():
    job = "import sys, simulation; simulation.part(sys.argv[1], 1, range(int(sys.argv[2]), 32, 2))"
    ratios = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            times = [time.perf_counter()]
            together = "import sys, simulation; simulation.part(sys.argv[1], 2, range(32))"
            for commands in ([[together, f"{folder}/both"]], [[job, f"{folder}/{half}", half] for half in "01"]):
                running = [subprocess.Popen([sys.executable, "-c", *each], cwd=HERE) for each in commands]
                assert not any(process.wait() for process in running)
                times.append(time.perf_counter())
        ratios.append((times[1] - times[0]) / (times[2] - times[1]))
    print(f"two workers take {median(ratios):.2f} times as long as two independent processes (target 1.1)")


def part(folder, workers, seeds):
    overrides = {"loop.duration_s": 200}
    sweep("vdp24", {"plant.sim.seed": seeds}, folder, overrides=overrides, feedback="continuous", workers=workers)


if __name__ == "__main__":
    for measure in (against_heyoka, against_n, two_workers):
        if measure.__name__ in sys.argv or len(sys.argv) == 1:
            measure()
