"""How well the loop kept time, from histograms, so that memory does not grow with the run."""

from collections.abc import Mapping

import numpy as np

from .._support.arrays import Floats

COLUMNS = ("lateness_s", "read_s", "compute_s", "write_s")
_PER_DECADE, _LEAST_POWER, _DECADES = 100, -9, 13
EDGES_S = 10 ** (_LEAST_POWER + np.arange(_DECADES * _PER_DECADE + 1) / _PER_DECADE)
_LONG_GAP_S, _LONG_GAP_SLOTS = 0.25, 10
_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999}


class Timing:
    def __init__(self, rate_hz: float) -> None:
        self.counts = {name: np.zeros(len(EDGES_S) - 1, dtype=np.int64) for name in COLUMNS}
        self._largest = dict.fromkeys(COLUMNS, 0.0)
        self.missed_in_long_gaps, self._missed, self._long_gap = 0, 0.0, _LONG_GAP_S * rate_hz

    def add(self, rows: Mapping[str, Floats]) -> None:
        missed = rows["slot"] - rows["tick"]
        gaps, self._missed = np.diff(missed, prepend=self._missed), missed[-1]
        self.missed_in_long_gaps += int(gaps[gaps > max(self._long_gap, _LONG_GAP_SLOTS)].sum())
        for name, counts in self.counts.items():
            places = np.clip(np.searchsorted(EDGES_S, rows[name], "right") - 1, 0, len(counts) - 1)
            counts += np.bincount(places, minlength=len(counts))
            self._largest[name] = max(self._largest[name], float(rows[name].max()))

    def percentiles(self, name: str) -> dict[str, float]:
        """In seconds, rounded up by at most 2.3 %."""
        below, largest, found = np.cumsum(self.counts[name]), self._largest[name], {}
        for key, share in _PERCENTILES.items():
            edge = EDGES_S[1 + np.searchsorted(below, share * below[-1])]
            found[key] = min(float(f"{edge:.4g}"), largest)
        return found | {"max": largest}

    def histogram(self, name: str) -> dict[str, list[float]]:
        """Counts by decade; the first bin also holds all that is smaller."""
        counts = self.counts[name].reshape(_DECADES, -1).sum(axis=1)
        used = np.flatnonzero(counts)
        first, last = (used[0], used[-1]) if len(used) else (0, 0)
        edges = [float(f"1e{_LEAST_POWER + decade}") for decade in range(first, last + 2)]
        return {"edges_s": [0.0, *edges[1:]] if first == 0 else edges, "counts": counts[first : last + 1].tolist()}
