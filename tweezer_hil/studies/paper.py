"""What each figure of the paper needs computed, with the paper's continuous feedback."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from ..analysis.measures import Measures
from ..config import load_config
from .point import Feedback, Row, simulate
from .sweeps import Sweep
from .workers import Pool, finished

UNITS_PER_S = 200 * np.pi  # of the paper's presets
SETTLE_S = 8
SEEDS = 8
LIFETIME_SEEDS = 24  # Lifetimes scatter as widely as their mean.
KS = [0.1, 0.3, 0.5, 0.7, 1.0, 1.25, 1.5, 2.0, 3.0, 4.0]
KA = [0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0]
EPSILONS = [0.1, 0.2, 0.4, 0.7, 1.0, 1.25, 1.5, 2.0, 4.0, 6.0]
SIZES = [12, 18, 24, 36, 48, 72, 96]
SPREADS = [0.0001, 0.001, 0.01, 0.05]

Curve = dict[float, list[Row]]  # each seed's run, at each step


class RingRuns(NamedTuple):
    """Each seed of one size: under the tweezer, with Ka = 0, and with the gains frozen once a chimera has formed."""

    held: list[Measures]
    loose: list[Measures]
    frozen: list[Measures]


def _measures(tables: Sequence[dict[str, Any]], feedback: Feedback) -> list[Measures]:
    outcomes = simulate([load_config(each) for each in tables], feedback)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return [outcome[0] for outcome in outcomes if isinstance(outcome, tuple)]


def epsilons_of(spread: float, seed: int) -> Floats:
    """One realisation of the supplement's 24 unequal nodes."""
    return np.maximum(np.random.default_rng([SPREADS.index(spread), seed]).normal(0.2, spread, 24), 0.001)


class Study:
    """`quick` averages the curves over 20,000 time units, where the paper takes 100,000 or more."""

    def __init__(self, workers: Pool, folder: Path, quick: bool) -> None:
        self._workers, self._folder, self._quick = workers, folder, quick
        self._rings: dict[int, RingRuns] = {}

    def runs(
        self, label: str, preset: str, cases: Sequence[dict[str, Any]], seeds: int = SEEDS
    ) -> list[list[Measures]]:
        """Of each case, a run for each seed. A function in place of a value is given the seed."""
        configs = [
            load_config(
                preset, {"plant.sim.seed": seed} | {key: v(seed) if callable(v) else v for key, v in case.items()}
            )
            for case in cases
            for seed in range(seeds)
        ]
        results: dict[int, Measures] = {}
        for batch in finished(self._workers, _measures, configs, "continuous", label):
            results |= batch
        return [[results[first + seed] for seed in range(seeds)] for first in range(0, len(configs), seeds)]

    def curves(self, name: str, over: dict[str, Any], units: float, rescue: bool = False) -> dict[float, Curve]:
        """A curve along the second key of `over`, for each value of the first."""
        units = 20_000 if self._quick else units
        overrides = {"loop.duration_s": round(SETTLE_S + units / UNITS_PER_S, 1), "control.rescue": rescue}
        plan = Sweep("vdp24", over, self._folder / f"{name}-{units:.0f}", SEEDS, overrides, "continuous")
        (family, along), curves = (key.split(",")[0] for key in over), dict[float, Curve]()
        for row in plan.run(self._workers, name):
            curves.setdefault(row[family], {}).setdefault(row[along], []).append(row)
        return curves

    def ring(self, n: int) -> RingRuns:
        if n not in self._rings:
            held, loose = self.runs(f"N = {n}", f"vdp{n}", [{}, {"control.ka": 0}])
            freeze = {
                "control.gains": typical(held).mean_gains.mean(),
                "loop.duration_s": {48: 800, 24: 160, 12: 48}[n],
            }
            freeze["schedule"] = [{"at_s": SETTLE_S, "law": "constant"}]
            self._rings[n] = RingRuns(held, loose, *self.runs(f"N = {n}, frozen", f"vdp{n}", [freeze], LIFETIME_SEEDS))
        return self._rings[n]


def pinned(runs: Sequence[Measures]) -> list[Measures]:
    return [run for run in runs if run.verdict == "pinned"]


def typical(runs: Sequence[Measures]) -> Measures:
    """The one to draw: that with the median delta_omega, among the pinned ones if most are."""
    runs = pinned(runs) if 2 * len(pinned(runs)) > len(runs) else runs
    return sorted(runs, key=lambda run: run.delta_omega)[len(runs) // 2]


def lifetime(frozen: Measures) -> float:
    """In time units since the gains were frozen."""
    return np.inf if frozen.lifetime_s is None else frozen.lifetime_s * UNITS_PER_S
