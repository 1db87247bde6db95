"""Each node's phase in a run's rows: which rows have one, which way it turns, and how far it has gone."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from ..config.ring import Ring
from ..control.registers import Mode
from .totals import Adder, Sense, wrapped

Rows = Mapping[str, Floats]  # as in `Run.chunks`
_SENSE_ROWS = 256


def usable_rows(rows: Rows) -> NDArray[np.bool_]:
    return np.asarray((rows["mode"] != Mode.UNWRITTEN) & np.isfinite(rows["state"]).all(axis=(1, 2)))


def only_usable(rows: Rows) -> Rows:
    usable = usable_rows(rows)
    return rows if usable.all() else {name: values[usable] for name, values in rows.items()}


def find_sense(adder: Adder, ring: Ring, tick_s: float, chunks: Iterable[Rows]) -> bool:
    """Have the adder follow the nodes the way that they turn. False while the rows are too few to tell."""
    sense = Sense(ring, adder, tick_s)
    if sense.settled:
        return True
    for rows in map(only_usable, chunks):
        if "totals" in rows:  # Then the loop has done so.
            return True
        for start in range(0, len(rows["time_s"]), _SENSE_ROWS):
            some = slice(start, start + _SENSE_ROWS)
            sense.watch(rows["time_s"][some], rows["state"][some])
            if sense.settled:
                return True
    return False


def unwrapped_phases(adder: Adder, ring: Ring, chunks: Iterable[Rows], time_s: Floats) -> Floats:
    """At each of the run's times. Where the adder counts no turns, each node is taken to keep its mean speed."""
    parts = []
    for rows in map(only_usable, chunks):
        if len(rows["time_s"]):
            totals = adder.by_name(adder.totals(rows))
            of_rows = totals["followed_s"].copy(), totals["mirrored"] > 0, totals["phase"].copy()
            parts.append((rows["time_s"].copy(), rows["state"].copy(), *of_rows))
    if not parts:
        return np.full((len(time_s), ring.n), math.nan)
    known_s, states, followed_s, mirrored, advance = (np.concatenate(each) for each in zip(*parts, strict=True))
    steps, spans_s = np.diff(advance, axis=0), np.diff(followed_s)
    if mirrored[-1]:  # The loop's totals begin again once it has found that the nodes turn against their model.
        adder.mirror()
        steps[~mirrored[:-1]] = spans_s[~mirrored[:-1]] = 0
    speed = steps.sum(axis=0) / spans_s.sum() if spans_s.any() else ring.cycle.omega * ring.units_per_s
    steps += (np.diff(known_s) - spans_s)[:, None] * speed

    # The steps only count the turns. Within its turn, each phase is the measured one.
    angle = advance if adder.from_x_alone else adder.phases(states)
    steps += wrapped(np.diff(angle, axis=0) - steps)
    phases = np.vstack([wrapped(angle[:1]), steps]).cumsum(axis=0)
    if len(known_s) == len(time_s):
        return phases
    ahead = phases - known_s[:, None] * speed
    return np.asarray(np.column_stack([np.interp(time_s, known_s, node) for node in ahead.T]) + time_s[:, None] * speed)
