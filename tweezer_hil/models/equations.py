"""A model's class as the rest of the package uses it: checked, described, and turned into terms."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from ..compiler import per_node, spelled_out, traced, with_math_for_terms
from ..errors import explain, line_in
from .node import NodeModel
from .paper import PaperModel

FEWEST_VARIABLES, MOST_VARIABLES = 2, 8


@dataclass(frozen=True)
class Gain:
    """How a model's two gains act. The law is `neutral + sign * (ks (1 - |Z|) ± ka (|Z1| - |Z2|))`."""

    name: str
    symbol: str
    unit: str
    neutral: float
    sign: float
    typical: float  # the mean gain of the paper's pinned chimera


GAINS = {
    "sigma": Gain("sigma", "σ", "1", neutral=0.0, sign=1.0, typical=0.13),
    "psi": Gain("psi", "ψ", "rad", neutral=math.pi / 2, sign=-1.0, typical=1.375),
}
# How far to the repulsive side of neutral the rescue drives both gains, and the least that still breaks synchrony.
RESCUE_PUSH = 0.5
LEAST_RESCUE_PUSH = 0.1
_RESERVED = {*dir(PaperModel), *inspect.get_annotations(NodeModel)}


class Side(NamedTuple):
    """A node's lower neighbours, or its higher ones."""

    pull: Sequence[Any]
    gain: Any
    strength: Any


class Equations:
    """Raises ValueError, with what to mend, for a class that is no sound model.

    Two are equal if their class gave the same formulas, with the same constants in them. So whatever is cached by
    them, such as a limit cycle or machine code, is not used once a global or a helper function has changed.
    """

    def __init__(self, model: type[NodeModel]) -> None:
        name, self.model = model.__name__, model
        if not inspect.isfunction(getattr(model, "motion", None)):
            raise ValueError(f"{name} needs a method motion(self, x, y), which returns the rates of x and y")
        self.variables = tuple(inspect.signature(model.motion).parameters)[1:]
        if not FEWEST_VARIABLES <= len(self.variables) <= MOST_VARIABLES:
            raise ValueError(
                f"{name}.motion takes {len(self.variables)} variable(s) after self; a node has {FEWEST_VARIABLES} to "
                f"{MOST_VARIABLES}, each an argument of its own"
            )
        if model.gains not in GAINS:
            raise ValueError(f'{name}.gains should be "sigma" or "psi", not {model.gains!r}')
        for attribute, count in (("start", len(self.variables)), ("centre", 2), ("labels", 2)):
            given = getattr(model, attribute)
            if given is not None and not (isinstance(given, tuple | list) and len(given) == count):
                raise ValueError(f"{name}.{attribute} should be a tuple of {count}, not {given!r}")
        self.gain, self.labels = GAINS[model.gains], tuple(map(str, model.labels or self.variables[:2]))
        self.paper = model if issubclass(model, PaperModel) else None
        self.defaults = _parameters(model)  # None where there is no default

        self._for_terms = with_math_for_terms(model)
        state, pull = ([per_node(array, row) for row in range(len(self.variables))] for array in range(2))
        given = per_node(2, 0)
        trial = self.node({name: per_node(3, row) for row, name in enumerate(self.defaults)}, turning=1.0)
        rates = self.motion(trial, state)
        for sense in (1.0, -1.0):
            vars(trial)["turning"] = sense
            rates += [*self.coupling(trial, state, pull, given), *self.driven(trial, state, given)]
        shape = self.variables, self.gain.name, self.labels, self.defaults, model.start, model.centre
        self._identity = model, repr(shape), spelled_out(rates)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def node(self, parameters: Mapping[str, Any], turning: float = math.nan) -> NodeModel:
        """An instance, with numbers or terms for its parameters."""
        node = object.__new__(self.model)
        vars(node).update(parameters, turning=turning)
        return node

    def motion(self, node: NodeModel, state: Sequence[Any]) -> list[Any]:
        return self._terms("motion", node, *state)

    def coupling(self, node: NodeModel, state: Sequence[Any], pull: Sequence[Any], gain: Any) -> list[Any]:
        return self._terms("coupling", node, tuple(state), tuple(pull), gain)

    def driven(self, node: NodeModel, state: Sequence[Any], drive: Any) -> list[Any]:
        return self._terms("driven", node, tuple(state), drive)

    def coupled(self, node: NodeModel, state: Sequence[Any], speed: Any, sides: Sequence[Side]) -> list[Any]:
        """The rates of a node in a ring. `speed` detunes its own motion."""
        pushes = [[side.strength * push for push in self.coupling(node, state, side.pull, side.gain)] for side in sides]
        return [sum(of_sides) + speed * own for own, *of_sides in zip(self.motion(node, state), *pushes, strict=True)]

    def _terms(self, method: str, node: NodeModel, *arguments: Any) -> list[Any]:
        twin = object.__new__(self._for_terms)
        vars(twin).update(vars(node))

        def checked() -> Sequence[Any]:
            rates: Sequence[Any] = getattr(twin, method)(*arguments)
            if not hasattr(rates, "__len__") or len(rates) != len(self.variables):
                raise TypeError(f"it should return {len(self.variables)} rates, for {', '.join(self.variables)}")
            return rates

        try:
            return traced(checked)
        except Exception as error:
            where = line_in(error, getattr(self.model, method))
            raise ValueError(f"{self.model.__name__}.{method} failed{where}: {explain(error)}") from error


def _parameters(model: type[NodeModel]) -> dict[str, float | None]:
    declared = [name for kind in reversed(model.__mro__) for name in (*inspect.get_annotations(kind), *vars(kind))]
    values = {name: getattr(model, name, None) for name in declared if name[0] != "_" and name not in _RESERVED}
    return {
        name: None if value is None else float(value)
        for name, value in values.items()
        if not hasattr(model, name) or (isinstance(value, int | float) and not isinstance(value, bool))
    }


@lru_cache(maxsize=64)
def equations_of(model: Any) -> Equations:
    """As they were last traced, which is quick enough for every tick."""
    return Equations(model)


def traced_anew(model: Any) -> Equations:
    """As they are now. From here on `equations_of` gives the same."""
    if Equations(model) != equations_of(model):
        equations_of.cache_clear()
    return equations_of(model)
