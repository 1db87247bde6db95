"""[ring]: the nodes, their model and parameters, and how they are coupled."""

import math
from difflib import get_close_matches
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from ..errors import ConfigError, listed
from ..models import BUILT_IN_MODELS
from ..models.cycle import LimitCycle, RecordedModel
from ..models.equations import Equations, equations_of, traced_anew
from ..models.node import NodeModel
from .coupling import demands_in
from .fields import Table, is_number, known, number_or_list
from .network import FEWEST_ON_A_RING
from .references import Reference, is_reference, resolve

MOST_NODES, MOST_WEIGHTS = 20_000, 1000
_LARGEST_PARAMETER = 1e12


def _model(name: Any, info: ValidationInfo) -> Reference:
    if recorded := known(info, "recorded model"):
        model = recorded
    elif isinstance(name, str) and name in BUILT_IN_MODELS:
        model = BUILT_IN_MODELS[name]
    elif not is_reference(name):
        raise ValueError(f'should be one of {", ".join(BUILT_IN_MODELS)}, or your own as "file.py:Name"; not {name!r}')
    elif known(info, "run no code"):
        raise ValueError("is a user's, of which the run keeps no record")
    else:
        try:
            model = resolve("ring.model", name)
        except ConfigError as error:
            raise ValueError(str(error).removeprefix("ring.model: ")) from None
        if not (isinstance(model, type) and issubclass(model, NodeModel)):
            raise ValueError(f"{name} should be a subclass of tweezer_hil.NodeModel: the class itself, not an instance")
    equations = _current_equations(model)
    if info.context is not None:
        info.context["equations"] = equations  # for later tables, even if this one has other faults
    return Reference(name, model)


def _current_equations(model: Any) -> Equations:
    cannot_change = model in BUILT_IN_MODELS.values() or issubclass(model, RecordedModel)
    return equations_of(model) if cannot_change else traced_anew(model)


def known_equations(info: ValidationInfo) -> Equations | None:
    equations: Equations | None = known(info, "equations")
    return equations


def _has_a_network(info: ValidationInfo) -> bool:
    is_at_fault = known(info, "coupling.by") and "coupling.network" not in (info.context or {})
    return bool(is_at_fault) or known(info, "coupling.network") is not None


class Ring(Table):
    """The oscillators, which are called nodes, and how they are coupled."""

    model: Annotated[str, PlainValidator(_model)] = "van_der_pol"
    """The equations of one node: the name of a built-in model, or your own class as `"file.py:Name"`."""
    n: int = Field(ge=2, le=MOST_NODES)
    """The number of nodes. A ring has 4 or more."""
    r: int = Field(ge=1)
    """The number of neighbours to which a node is coupled on each side. It has to be less than n / 2. With
    `coupling.network` it is not needed, and has no effect."""
    epsilon: Annotated[float | list[float], PlainValidator(number_or_list(0.001, 100))] | None = None
    """The nonlinearity ε, from 0.001 to 100, which the paper's four models require. Give one number, or a list with
    one for each node."""
    a: float = Field(ge=-100, le=100)
    """The strength of the coupling. For `fitzhugh_nagumo` it is the threshold instead, between -1 and 1. Host coupling
    does not need it."""
    b: float | None = Field(None, ge=0, le=100)
    """The strength of the coupling for `fitzhugh_nagumo`, which requires it."""
    f0_hz: float = Field(ge=1e-6, le=1e8)
    """The time scale: model time is 2π × `f0_hz` × seconds. The ring's frequency is its phase velocity `omega` times
    `f0_hz`."""
    weights: list[Annotated[float, Field(ge=-1e12, le=1e12)]] | None = Field(None, max_length=MOST_WEIGHTS)
    """The neighbours' weights by distance, from 1 to r, with r up to 1,000. Only their ratios count. By default they
    are equal."""
    params: dict[str, Any] | None = None
    """A table of the model's parameters. Each is one number, or a list with one for each node."""

    @model_validator(mode="before")
    @classmethod
    def _takes_the_couplings_defaults(cls, table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        model, defaults = table.get("model", "van_der_pol"), demands_in(info.context).ring_defaults
        unused = {"r": 1} if _has_a_network(info) else {}
        return {**defaults[model if isinstance(model, str) and model in defaults else None], **unused, **table}

    @field_validator("n")
    @classmethod
    def _can_be_coupled(cls, n: int, info: ValidationInfo) -> int:
        most, why = demands_in(info.context).most_nodes or (MOST_NODES, "")
        if n > most:
            raise ValueError(f"should be at most {most} {why}, not {n}")
        if n < FEWEST_ON_A_RING and not _has_a_network(info):
            raise ValueError(f"should be at least {FEWEST_ON_A_RING}, not {n}. For fewer, give a coupling.network")
        return n

    @field_validator("r")
    @classmethod
    def _sides_do_not_overlap(cls, r: int, info: ValidationInfo) -> int:
        if (n := info.data.get("n")) and 2 * r >= n and not _has_a_network(info):
            raise ValueError(f"{r} neighbours a side do not fit on a ring of {n}; use {(n - 1) // 2} or fewer")
        return r

    @field_validator("epsilon")
    @classmethod
    def _is_there(cls, epsilon: Any, info: ValidationInfo) -> Any:
        if epsilon is None and (equations := known_equations(info)) and equations.paper:
            raise ValueError("is missing; add it")
        return epsilon

    @field_validator("a")
    @classmethod
    def _oscillates(cls, a: float, info: ValidationInfo) -> float:
        if info.data.get("model") == "fitzhugh_nagumo" and abs(a) >= 1:
            raise ValueError("is the threshold of a FitzHugh-Nagumo node, which oscillates only between -1 and 1")
        return a

    @field_validator("b")
    @classmethod
    def _belongs_to_model(cls, b: float | None, info: ValidationInfo) -> float | None:
        model = info.data.get("model")
        if model == "fitzhugh_nagumo" and b is None:
            raise ValueError("is missing; it is the coupling of a FitzHugh-Nagumo ring (0.15 in the paper)")
        if model not in (None, "fitzhugh_nagumo") and b is not None:
            raise ValueError(f"belongs to fitzhugh_nagumo only; the coupling of {model} is ring.a")
        return b

    @field_validator("weights")
    @classmethod
    def _one_for_each_distance(cls, weights: list[float] | None, info: ValidationInfo) -> list[float] | None:
        if weights is not None:
            if _has_a_network(info):
                raise ValueError("has no effect beside coupling.network, which holds all weights. Remove one of them")
            if (r := info.data.get("r")) and len(weights) != r:
                raise ValueError(f"has {len(weights)} entries; give {r}, for the distances 1 to ring.r")
            if sum(weights) <= 1e-6 * sum(map(abs, weights)):
                raise ValueError("should add up to more than 0, as they are divided by their sum")
        return weights

    @field_validator("params")
    @classmethod
    def _are_the_models(cls, params: dict[str, Any] | None, info: ValidationInfo) -> dict[str, Any] | None:
        equations, given = known_equations(info), params or {}
        if not equations or issubclass(equations.model, RecordedModel):
            return params
        if equations.paper and given:
            raise ValueError(f"{info.data['model']} takes none; its parameters are ring.epsilon and ring.a")
        faults, check = [], number_or_list(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)
        for name, value in given.items():
            try:
                if name not in equations.defaults:
                    close = "".join(f" Did you mean {each}?" for each in get_close_matches(name, equations.defaults, 1))
                    raise ValueError(f"is no parameter of the model, which has {listed(equations.defaults)}.{close}")
                check(value, info)
            except ValueError as error:
                faults.append(f"{name} {error}")
        named = {*given, "epsilon"} if info.data.get("epsilon") else set(given)
        unset = [name for name, default in equations.defaults.items() if not is_number(default) and name not in named]
        faults += [] if equations.paper else [f"{name} has no default in the model; add it" for name in unset]
        if faults:
            raise ValueError("; ".join(faults))
        return params or None

    @property
    def equations(self) -> Equations:
        is_built_in = self.model in BUILT_IN_MODELS and not isinstance(self.model, Reference)
        model: Any = BUILT_IN_MODELS[self.model] if is_built_in else resolve("ring.model", self.model)
        return equations_of(model)

    def current_equations(self) -> Equations:
        """For whatever runs a model's formulas: a constant in them may have changed since the config was checked."""
        try:
            return _current_equations(self.equations.model)
        except ValueError as error:
            raise ConfigError(f"ring.model: {error}") from error

    @property
    def parameters(self) -> dict[str, Any]:
        """Each of the model's parameters: one number, or a list with one for each node."""
        of_the_table = {"epsilon": self.epsilon, "threshold": None if self.b is None else self.a}
        given = {name: value for name, value in of_the_table.items() if value is not None} | (self.params or {})
        return {name: given.get(name, default) for name, default in self.equations.defaults.items()}

    @property
    def cycle(self) -> LimitCycle:
        """That of one uncoupled node with the ring's mean parameters."""
        if issubclass(model := self.equations.model, RecordedModel):
            return model.cycle
        from ..models.cycle_search import cycle_of  # Late, because SciPy is slow to load.

        equations = self.current_equations()
        return cycle_of(equations, **{name: float(np.mean(value)) for name, value in self.parameters.items()})

    @property
    def shares(self) -> tuple[float, ...]:
        """Of a side's pull, by distance from 1 to r. They add up to 1."""
        weights = self.weights or [1.0] * self.r
        whole = sum(weights)
        return tuple(weight / whole for weight in weights)

    @property
    def evenly_weighted(self) -> bool:
        return len(set(self.weights or [1])) == 1

    @property
    def coupling(self) -> float:
        return self.a if self.b is None else self.b

    @property
    def coupling_key(self) -> str:
        return "a" if self.b is None else "b"

    @property
    def units_per_s(self) -> float:
        """Model time per second."""
        return math.tau * self.f0_hz

    @property
    def coupling_time_s(self) -> float:
        """The time over which the coupling acts, which sets the pace of everything that a chimera does."""
        return 1 / (max(abs(self.coupling), 1e-4) * self.units_per_s)
