"""A row: `Head`, outputs, `Status`, the law's settings, the coupling's, the plant's extras, any totals, x, y."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .._support.records import field_names
from ..config import Config
from ..control.registers import Status
from ..coupling import coupling_class
from ..errors import ConfigError


class Head:
    tick: float
    slot: float
    time_s: float
    lateness_s: float
    read_s: float
    compute_s: float
    write_s: float


class Totals:
    """Sums over every tick so far of what the analysis averages. The outputs, phases and local orders follow them.

    A run that keeps only some rows stores these in each, so that nothing is lost to the analysis.
    """

    rows: float  # kept before this one
    ticks: float
    followed_s: float  # the time over which the phases could be followed
    mirrored: float  # ticks at which the nodes were taken to turn against their model
    order: float
    imbalance: float  # |plus - minus|
    rescuing: float  # ticks
    rescues: float


HEAD, TOTALS = field_names(Head), field_names(Totals)
SETTING = "param_"  # in front of each of the law's settings
_UNITS = {"target": "node", "kick_node": "node", "kick_turns": "turn"}
# Names that are no columns, but stand beside them: in `Run.chunks`, the analysis, the exports and xarray.
_BESIDE_COLUMNS = {
    **dict.fromkeys(("state", "outputs", "totals", "drives", "trims"), "a key of Run.chunks"),
    **dict.fromkeys(("x", "y", "units", "metadata"), "a variable of the exports"),
    **dict.fromkeys(("time", "node"), "a coordinate of Run.to_xarray"),
    "mean_order": "a value that the analysis reads",
}


def column_of_extra(config: Config, name: str, steerable: bool = True) -> str:
    """Backends were free to use the names of the coupling's own columns before there were any, and still are."""
    return f"device_{name}" if steerable and name in coupling_class(config).columns else name


def refuse_clashes(config: Config, settings: Sequence[str], extras: Iterable[object]) -> None:
    """Only a backend's extras can clash: the columns of outputs and of a law's settings have a prefix."""
    taken = _BESIDE_COLUMNS | {column["name"]: "a column of this run" for column in columns(config, settings, {})}
    taken |= dict.fromkeys(coupling_class(config).node_columns, "a variable of Run.to_xarray")
    faults = []
    for name in extras:
        if not (isinstance(name, str) and name):
            faults.append(f"plant.backend: its extra {name!r} becomes a column, so its name should be a text")
        elif column_of_extra(config, name) in taken:
            faults.append(
                f"plant.backend: its extra {name!r} has the name of {taken[name]}. Rename it in the backend's "
                f"PlantInfo, for example to 'device_{name}'."
            )
    if faults:
        raise ConfigError(*faults)


def columns(
    config: Config, settings: Sequence[str], extras: Mapping[str, str], steerable: bool = True
) -> list[dict[str, str]]:
    """The coupling was not `steerable` in the formats before 3, and had no columns of its own."""
    nodes, outputs = range(1, config.ring.n + 1), {output.column: output.unit for output in config.declared_outputs()}
    units = _units(HEAD) | outputs | _units(field_names(Status)) | {SETTING + key: "1" for key in settings}
    units |= _units(coupling_class(config).columns if steerable else ())
    units |= {f"{name}{node}": unit for name, unit in coupling_class(config).node_columns.items() for node in nodes}
    units |= {column_of_extra(config, name, steerable): unit for name, unit in extras.items()}
    if config.record.every > 1:
        totals = _units(TOTALS) | outputs
        totals |= {f"phase{node}": "rad" for node in nodes} | {f"local_order{node}": "1" for node in nodes}
        units |= {f"total_{name}": unit for name, unit in totals.items()}
    units |= {f"{axis}{node}": "model" for axis in "xy" for node in nodes}
    return [{"name": name, "unit": unit} for name, unit in units.items()]


def _units(names: Sequence[str]) -> dict[str, str]:
    return {name: "s" if name.endswith("_s") else _UNITS.get(name, "1") for name in names}


class ChangeFinder:
    """Feed it the rows in order. `laws` is the run's table of them, and `settings` theirs at the start."""

    def __init__(
        self, config: Config, laws: list[dict[str, str]], settings: Mapping[str, float], steerable: bool
    ) -> None:
        control, self._laws = config.control, laws
        self._held: dict[str, Any] = {"ks": control.ks, "ka": control.ka, "target": config.target}
        self._held |= {"rescue": control.rescue, "law": [law["name"] for law in laws].index(control.law)}
        self._held |= {SETTING + key: value for key, value in settings.items()}
        self._held |= {"strength": config.coupling.strength, "kicks": 0} if steerable else {}
        self._by_tick: dict[int, dict[str, Any]] = {}
        self.rows_seen = 0

    def add(self, rows: Mapping[str, Floats]) -> None:
        for key, before in self._held.items():
            for i in np.flatnonzero(np.diff(rows[key], prepend=before)):
                tick, value = int(rows["tick"][i]), float(rows[key][i])
                change = self._by_tick.setdefault(tick, {"tick": tick, "time_s": float(rows["time_s"][i])})
                if key.startswith(SETTING):
                    change["params"] = change.get("params", {}) | {key.removeprefix(SETTING): value}
                elif key == "kicks":
                    change["kick"] = {"node": int(rows["kick_node"][i]), "turns": float(rows["kick_turns"][i])}
                else:
                    change[key] = bool(value) if key == "rescue" else value
            self._held[key] = rows[key][-1]
        self.rows_seen += len(rows["tick"])

    def found(self) -> list[dict[str, Any]]:
        changes = [deepcopy(self._by_tick[tick]) for tick in sorted(self._by_tick)]
        for change in changes:
            if "law" in change:
                place = int(change["law"])  # A law may be newer than the run.json that was read.
                change["law"] = self._laws[place]["name"] if 0 <= place < len(self._laws) else f"law {place}"
        return changes
