"""A ring's rates of change, compiled from its model's formulas."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from tweezer_hil._support.arrays import Floats
from tweezer_hil._support.terms import load, scalar
from tweezer_hil._support.vector_code import Program
from tweezer_hil.config.ring import Ring
from tweezer_hil.models.equations import Equations, Side

from .neighbours import first_node, pulls, row_of_sums

_STATE, _SUMS, _CONSTANTS = range(3)  # the program's arrays; its scalars are the gains
# Constants beside the model's own, under names that no parameter can have.
SPEED, DRIVE = "own speed", "host's drive"
_STRENGTH, _CENTRE = "coupling strength", ("centre x", "centre y")


class RingMotion:
    """Each of `parameters` is one number, or one for each node. Those in `driven` can be set while it runs.

    With `DRIVE` among them, each node has an input.
    """

    def __init__(self, ring: Ring, parameters: Mapping[str, Any], speed: Floats, driven: Collection[str]) -> None:
        equations, cycle = ring.current_equations(), ring.cycle
        # What is at its default is compiled in. The rest is loaded, so that one program serves a whole sweep.
        defaults = equations.defaults | dict.fromkeys(_CENTRE, 0.0) | {SPEED: 1.0}
        given = {**parameters, **dict(zip(_CENTRE, cycle.centre, strict=True)), SPEED: speed, _STRENGTH: ring.coupling}
        loaded = {name: value for name, value in given.items() if name in driven or np.any(value != defaults.get(name))}
        self.ring = ring
        self.constants = np.array([np.broadcast_to(value, ring.n) for value in loaded.values()], dtype=float)
        self.rows = {name: row for row, name in enumerate(loaded)}
        self.kind = equations, ring.n, ring.shares, cycle.turning, tuple(loaded)  # Rings of a kind share a program.

    def program(self, rings: int) -> Program:
        return _program(*self.kind, rings)


@lru_cache(maxsize=64)
def _program(
    equations: Equations, n: int, shares: tuple[float, ...], turning: float, loaded: tuple[str, ...], rings: int
) -> Program:
    r, constants = len(shares), {name: load(_CONSTANTS, row * n) for row, name in enumerate(loaded)}
    node = equations.node({name: constants.get(name, value) for name, value in equations.defaults.items()}, turning)
    state, lower, upper = [], [], []
    for row in range(len(equations.variables)):
        own, here = load(_STATE, row * n), row * row_of_sums(n, r) + first_node(r)
        below, above = pulls(own, [load(_SUMS, here + away) for away in (*range(r + 1), *range(-r - 1, 0))], shares)
        # x and y are integrated as they are measured: from the centre of the cycle.
        state.append(own + constants.get(_CENTRE[row], 0.0) if row < len(_CENTRE) else own)
        lower.append(below)
        upper.append(above)
    sides = [Side(pull, scalar(side), constants[_STRENGTH]) for side, pull in enumerate((lower, upper))]
    rates = equations.coupled(node, state, constants.get(SPEED, 1.0), sides)
    if DRIVE in constants:
        rates = [rate + push for rate, push in zip(rates, equations.driven(node, state, constants[DRIVE]), strict=True)]
    return Program(rates, n, rings)
