"""A whole, checked configuration, and the defaults that depend on other keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arrays import Floats
from ..errors import ConfigError
from ..models import equations
from ..models.cycle import RecordedModel
from .backends import table_of
from .coupling import RETRIMMING_PERIODS, CouplingTable
from .fields import Settings
from .network import is_a_ring, ring_weights
from .outputs import GAINS, GainTable, Output, OutputTable
from .references import Reference, given_in_python
from .ring import Ring
from .sections import (
    NO_GAINS_TO_RESCUE,
    AnalysisTable,
    Bench,
    Commands,
    Control,
    Loop,
    Mqtt,
    RecordTable,
    Safety,
    ScheduledChange,
    rescue_obstacle,
)

FORMAT = 1
_SETTLING_UNITS = 5000
_HOST_SETTLING = 100  # coupling times, after the trims have been found again
_MAX_AGE_S, _MAX_AGE_TICKS = 0.1, 2


@dataclass(frozen=True)
class Plant:
    backend: str
    tables: Mapping[str, Mapping[str, Any]]  # every [plant.<name>], as written
    settings: Any  # the chosen backend's table, as its settings model

    @property
    def table(self) -> str:
        """The name of the chosen backend's table."""
        return table_of(self.backend)


@dataclass(frozen=True)
class Config:
    """A whole, checked config, which cannot be changed. `load_config` makes it.

    Its attributes follow the file, as in ``config.ring.n``. docs/configuration.md explains each key.
    It also has `park`, `output_names` and `as_dict`. Its other members serve the package, and may change.

    Attributes
    ----------
    ring, coupling, control, loop, bench, safety, record, analysis, commands : Settings
        The tables of those names.
    mqtt : Settings or None
        That table, if the config has it.
    plant : object
        Its ``backend`` is the backend's name, and its ``settings`` that backend's table.
    schedule : tuple of Settings
        The changes during a run, in the order of their times.
    outputs : dict
        The table of each declared output. It is empty if none is declared.

    Examples
    --------
    >>> config = th.load_config("vdp12")
    >>> config.ring.n, config.plant.settings.seed, config.park
    (12, 0, (0.0, 0.0))
    """

    ring: Ring
    loop: Loop
    control: Control
    safety: Safety
    analysis: AnalysisTable
    commands: Commands
    mqtt: Mqtt | None
    plant: Plant
    schedule: tuple[ScheduledChange, ...]
    bench: Bench
    record: RecordTable
    outputs: Mapping[str, GainTable | OutputTable]  # empty if none is declared
    coupling: CouplingTable

    @property
    def host_coupled(self) -> bool:
        return self.coupling.by == "host"

    @property
    def weights(self) -> Floats:
        """(n, n): row k holds what node k receives."""
        given = self.coupling.network
        return np.array(given, dtype=float) if given else ring_weights(self.ring.n, self.ring.shares)

    @cached_property
    def is_a_ring(self) -> bool:
        """Whether places round a ring mean anything, as they also do on one that is rewired or has lost a node."""
        return not self.coupling.network or is_a_ring(self.weights)

    @cached_property
    def unlinked(self) -> list[int]:
        """The nodes that neither send nor receive, counted from 0."""
        links = self.weights != 0 if self.coupling.network else np.ones((1, 1), dtype=bool)
        return np.flatnonzero(~(links | links.T).any(axis=1)).tolist()

    @property
    def coupling_at_its_strongest(self) -> CouplingTable:
        """With the highest strength in the schedule, for which the nodes have to be learnt."""
        strongest = max(self.coupling.strength, max((change.strength or 0 for change in self.schedule), default=0))
        return self.coupling.model_copy(update={"strength": strongest})

    @property
    def gains_act(self) -> bool:
        return self.has_gains and not self.coupling.interaction

    @property
    def x_alone(self) -> bool:
        """Whether one value of each node is measured."""
        return self.bench.x_only or self.coupling.demands.inputs_per_node == 1

    @property
    def reconstructs_y(self) -> bool:
        return self.bench.x_only and self.coupling.demands.inputs_per_node == 2

    @property
    def gain(self) -> equations.Gain:
        return self.coupling.demands.gain or self.ring.equations.gain

    @property
    def channels(self) -> int:
        """How many inputs are measured."""
        return self.ring.n * (1 if self.x_alone else 2)

    @property
    def target(self) -> float:
        return self.control.target or (self.ring.n + 1) / 2

    @property
    def constant_gains(self) -> tuple[float, float]:
        return self.control.gains or (self.gain.typical,) * 2

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of what a law writes, in order: by default ``("minus", "plus")``."""
        return tuple(self.outputs) or GAINS

    @property
    def has_gains(self) -> bool:
        return self.output_names[:2] == GAINS

    @property
    def park(self) -> tuple[float, ...]:
        """The safe value of each output."""
        return tuple(output.park for output in self.declared_outputs())

    @property
    def plant_park(self) -> tuple[float, ...]:
        """The safe value of all that the plant is given in a tick: the law's outputs, or a drive for each node."""
        return (self.coupling.park,) * self.ring.n if self.host_coupled else self.park

    @property
    def max_missed(self) -> int:
        return max(10, math.ceil(self.loop.rate_hz)) if self.safety.max_missed is None else self.safety.max_missed

    @property
    def max_age_s(self) -> float:
        return self.safety.max_age_s or max(_MAX_AGE_S, _MAX_AGE_TICKS / self.loop.rate_hz)

    @property
    def settle_s(self) -> float:
        given, units = self.analysis.settle_s, float(_SETTLING_UNITS)
        if self.host_coupled:
            units = _HOST_SETTLING / self.coupling_at_its_strongest.pace + RETRIMMING_PERIODS * math.tau
            units += float(self.coupling.delays_s.max()) * self.ring.units_per_s
        return min(units / self.ring.units_per_s, 1e8) if given is None else given

    def declared_outputs(self, gain_range: tuple[float, float] = (-math.inf, math.inf)) -> list[Output]:
        """Each output, with the gains' limits narrowed to what a plant can express."""
        gain, limits = self.gain, self.limits_within(gain_range)
        parked = dict(zip(GAINS, self.safety.park or (gain.neutral,) * 2, strict=True))
        return [
            table.output(name, limits, parked[name], gain.unit)
            if isinstance(table, GainTable)
            else Output(name, *table.limits, table.park, table.unit)
            for name, table in (self.outputs or dict.fromkeys(GAINS, GainTable())).items()
        ]

    def outputs_within(self, gain_range: tuple[float, float]) -> list[Output]:
        """The same, but it raises unless a run can work with them."""
        outputs = self.declared_outputs(gain_range)
        if cramped := [output for output in outputs if output.low >= output.high]:
            key, (low, high) = f"outputs.{cramped[0].name}.limits", self.limits_within(gain_range)
            if low >= high:
                key, (low, high) = "control.limits", gain_range
            raise ConfigError(f"{key}: should overlap what the outputs span, {low:.3g} to {high:.3g}")
        if self.control.rescue and (obstacle := self.why_no_rescue(gain_range)):
            raise ConfigError(f"control.rescue: {obstacle}")
        return outputs

    def limits_within(self, gain_range: tuple[float, float]) -> tuple[float, float]:
        """`control.limits`, narrowed to what a plant's outputs can express."""
        return max(self.control.limits[0], gain_range[0]), min(self.control.limits[1], gain_range[1])

    def why_no_rescue(self, gain_range: tuple[float, float]) -> str | None:
        if not self.has_gains:
            return NO_GAINS_TO_RESCUE
        if not self.gains_act:
            return "works through the gains, which act on nothing beside a coupling.interaction. Do without it"
        minus, plus, *_ = self.declared_outputs(gain_range)
        return rescue_obstacle(self.gain, (max(minus.low, plus.low), min(minus.high, plus.high)))

    def as_dict(self, *, resolved: bool = False) -> dict[str, Any]:
        """Give the tables as a file would hold them.

        Parameters
        ----------
        resolved : bool, default False
            Whether to spell out the defaults that depend on other keys too.

        Returns
        -------
        dict
            The tables, which `load_config` takes.
        """
        plant: dict[str, Any] = {"backend": _name(self.plant.backend), **self.plant.tables}
        if self.plant.settings is not None:
            plant[self.plant.table] = _table(self.plant.settings)
        data: dict[str, Any] = {"format": FORMAT, "ring": _table(self.ring), "plant": plant}
        data |= {name: _table(getattr(self, name)) for name in ("control", "loop", "safety", "analysis", "commands")}
        for name in ("coupling", "bench", "record"):  # Left out while unused, for loggers that do not know them.
            if getattr(self, name).model_dump(exclude_defaults=True):
                data[name] = _table(getattr(self, name))
        if self.coupling.through == "phase":  # likewise
            data.get("coupling", {}).pop("through", None)
        data |= {"mqtt": _table(self.mqtt)} if self.mqtt else {}
        data |= {"outputs": {name: _table(table) for name, table in self.outputs.items()}} if self.outputs else {}
        data["ring"]["model"], data["control"]["law"] = _name(self.ring.model), _name(self.control.law)
        data["schedule"] = [
            change.model_dump(exclude_defaults=True) | ({"law": _name(change.law)} if change.law else {})
            for change in self.schedule
        ]
        if resolved:
            data["control"] |= {"target": self.target, "gains": list(self.constant_gains)}
            data["safety"] |= {"park": list(self.park[:2])} if self.has_gains else {}
            data["safety"] |= {"max_missed": self.max_missed}
            data["analysis"] |= {"settle_s": self.settle_s}
        return data


def _table(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude_none=True, warnings=False)


def _name(name: str) -> str:
    """What was handed over in Python stays with its name. All else is looked up anew, so that an edit counts."""
    if not (isinstance(name, Reference) and given_in_python(name)):
        return str(name)
    return str(name) if isinstance(name.target, type) and issubclass(name.target, RecordedModel) else name
