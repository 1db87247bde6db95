"""From plain tables to a Config, or to a list of everything that is wrong with them."""

import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..errors import ConfigError, PlantError, without_passwords
from ..models.node import NodeModel
from .backends import OWN_TABLE, backend_class, has_its_own, installed, table_of, why_it_cannot_write
from .config import FORMAT, Config, Plant
from .coupling import CouplingTable, demands_in
from .fields import Settings
from .outputs import GAINS, GainTable, OutputTable, fault_of_names
from .references import is_reference
from .ring import Ring
from .sections import AnalysisTable, Bench, Commands, Control, Loop, Mqtt, RecordTable, Safety, ScheduledChange

Checked = TypeVar("Checked", bound=Settings)
SECTIONS: dict[str, type[Settings]] = {
    "coupling": CouplingTable, "ring": Ring, "bench": Bench, "loop": Loop, "control": Control, "safety": Safety,
    "analysis": AnalysisTable, "commands": Commands, "record": RecordTable,
}  # fmt: skip
_CORE_KEYS = [f"{name}.{key}" for name, model in SECTIONS.items() for key in model.model_fields] + ["plant.backend"]
_MOST_CHANGES = 100_000
_PATH_KEYS = (
    "ring.model", "control.law", "plant.backend", "bench.calibration", "mqtt.ca_file", "plant.spice.library",
    "coupling.network", "coupling.delay_s",
)  # fmt: skip
# What TOML makes of a backslash and a letter between double quotes.
_ESCAPES = {
    "\t": r"\t as a tab", "\n": r"\n as a new line", "\r": r"\r as a carriage return", "\b": r"\b as a backspace",
    "\f": r"\f as a form feed",
}  # fmt: skip


def check_config(data: Mapping[str, Any], *, with_backend: bool = True, model: type[NodeModel] | None = None) -> Config:
    """Without `with_backend` the plant's tables are taken on trust, and no file is run: so a recording opens anywhere.

    `model` then stands in for the one that the config names.
    """
    checker = _Checker()
    checker.sound |= {"run no code": not with_backend, "recorded model": model}
    if isinstance(version := data.get("format", FORMAT), int) and version > FORMAT:
        raise ConfigError(f"format: this release reads format {FORMAT}, not {version}. Upgrade tweezer-hil.")
    if version != FORMAT:
        checker.faults.append(f"format: should be the number {FORMAT}, not {version!r}")
    for name in data:
        if name not in (top_level := [*SECTIONS, "mqtt", "outputs", "plant", "schedule", "format"]):
            checker.faults.append(f"{name}: {unknown_key(name, top_level)}")
    outputs = checker.outputs(data["outputs"]) if "outputs" in data else {}
    sections: dict[str, Any] = {}
    for name, kind in SECTIONS.items():
        sections[name] = checker.table(name, kind, data.get(name, {}))
        checker.sound["inputs per node"] = demands_in(checker.sound).inputs_per_node
    if sections["coupling"] and sections["ring"]:
        checker.faults += sections["coupling"].faults_for(sections["ring"].n, checker.sound.get("loop.rate_hz"))
    if (why := demands_in(checker.sound).no_other_outputs) and tuple(outputs) not in ((), GAINS):
        checker.faults.append(f"outputs: {why}; declare no others")
    sections["mqtt"] = checker.table("mqtt", Mqtt, data["mqtt"]) if "mqtt" in data else None
    plant = checker.plant(data.get("plant", {}), with_backend)
    schedule = checker.schedule(data.get("schedule", []))
    for key, fault in _mangled_paths(data).items() if with_backend else ():
        # In place of "cannot load", which is true but no help.
        checker.faults = [each for each in checker.faults if not each.startswith(f"{key}:")] + [f"{key}: {fault}"]
    if checker.faults or plant is None:
        raise ConfigError(*checker.faults)
    return Config(**sections, plant=plant, schedule=schedule, outputs=outputs)


def _mangled_paths(data: Mapping[str, Any]) -> dict[str, str]:
    """What is wrong, by key, with each Windows path in which TOML took a backslash for an escape."""
    values: dict[str, Any] = {}
    for key in _PATH_KEYS:
        value: Any = data
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        values[key] = value
    changes = enumerate(data["schedule"] if isinstance(data.get("schedule"), list) else [], 1)
    values |= {f"schedule[{place}].law": change.get("law") for place, change in changes if isinstance(change, dict)}
    faults = {}
    for key, path in values.items():
        found = [reading for letter, reading in _ESCAPES.items() if isinstance(path, str) and letter in path]
        if found and not any(map(os.path.exists, (path, path.rpartition(":")[0]))):
            faults[key] = (
                f"between double quotes, TOML reads {found[0]}. Put a Windows path in single quotes, or write it with "
                "forward slashes."
            )
    return faults


def check_table(name: str, model: type[Checked], values: Mapping[str, Any], n: int | None = None) -> Checked:
    """A table outside a config, for a ring of `n`."""
    checker = _Checker()
    checker.sound["ring.n"] = n
    table = checker.table(name, model, dict(values))
    if table is None:
        raise ConfigError(*checker.faults)
    return table


class _Checker:
    def __init__(self) -> None:
        self.faults: list[str] = []
        self.sound: dict[str, Any] = {}  # by dotted key: the values that later checks may rely on

    def table(self, name: str, model: type[Checked], raw: object, *, keys_only: bool = False) -> Checked | None:
        if not isinstance(raw, dict):
            self.faults.append(f"{name}: should be a table, written [{name}] with its keys below")
            return None
        try:
            table = model.model_validate(raw, context=self.sound)
        except ValidationError as failure:
            errors = [error for error in failure.errors() if not keys_only or error["type"] == "extra_forbidden"]
            self.faults += [_describe(name, model, error) for error in errors]
            faulty = {error["loc"][0] for error in failure.errors() if error["loc"]}
            for key, field in model.model_fields.items():
                if key not in faulty:
                    self.sound[f"{name}.{key}"] = raw.get(key, field.default)
            return None
        self.sound |= {f"{name}.{key}": value for key, value in table}
        return table

    def outputs(self, raw: object) -> dict[str, Any]:
        names = list(raw) if isinstance(raw, dict) else []
        if (fault := fault_of_names(names)) or not isinstance(raw, dict):
            self.faults.append(f"outputs: {fault}")
            return {}
        self.sound |= {"outputs": tuple(names), "no gains": GAINS[0] not in names}
        return {
            name: self.table(f"outputs.{name}", GainTable if name in GAINS else OutputTable, raw[name]) for name in raw
        }

    def plant(self, raw: object, with_backend: bool) -> Plant | None:
        if not isinstance(raw, dict):
            self.faults.append('plant: should be a table, written [plant] with backend = "sim" below')
            return None
        backend = raw.get("backend", "sim")
        tables = {name: table for name, table in raw.items() if name != "backend"}
        if not with_backend:
            return Plant(backend, tables, None)
        names = sorted(installed())
        for name, table in tables.items():
            if name not in (*names, OWN_TABLE):
                hint = unknown_key(name, ["backend", *names, OWN_TABLE], self._keys_of(backend))
                self.faults.append(f"plant.{name}: {hint}")
            elif name not in (backend, OWN_TABLE):
                self._idle_backend(name, table)
        if backend not in names and not is_reference(backend):
            choices = f'{", ".join(names)}, or give your own as "file.py:Name"'
            self.faults.append(f"plant.backend: {backend!r} is not installed; choose from {choices}")
            return None
        try:
            plant_class = backend_class(backend)
        except ConfigError as error:
            self.faults += error.faults
            return None
        outputs, demands = self.sound.get("outputs", GAINS), demands_in(self.sound)
        if not has_its_own(plant_class, demands.backend_method):
            self.faults.append(f"coupling.by: {plant_class.__name__} {demands.backend_remedy}")
            return None
        if outputs != GAINS and not demands.no_other_outputs and (why := why_it_cannot_write(plant_class, outputs)):
            self.faults.append(f"outputs: {why}")
        name = table_of(backend)
        settings = self.table(f"plant.{name}", plant_class.settings_model, raw.get(name, {}))
        pacings = (*plant_class.pacings, *getattr(settings, "further_pacings", ()))
        if (pacing := self.sound.get("loop.pacing")) and pacing not in pacings:
            options = " or ".join(f'"{option}"' for option in pacings)
            self.faults.append(f'loop.pacing: the {backend} backend needs {options}, not "{pacing}"')
        return Plant(backend, tables, settings)

    def _idle_backend(self, name: str, table: object) -> None:
        # Only for misspelt keys: a rig's wiring must not stop its simulated twin from running at another size.
        try:
            model = backend_class(name).settings_model
        except PlantError:
            return
        self.table(f"plant.{name}", model, table, keys_only=True)

    @staticmethod
    def _keys_of(backend: object) -> list[str]:
        if not isinstance(backend, str) or backend not in installed():
            return []
        return [f"plant.{backend}.{key}" for key in backend_class(backend).settings_model.model_fields]

    def schedule(self, raw: object) -> tuple[ScheduledChange, ...]:
        if not isinstance(raw, list) or len(raw) > _MOST_CHANGES:
            self.faults.append(f"schedule: should be up to {_MOST_CHANGES:,} tables, each written [[schedule]]")
            return ()
        changes = [self.table(f"schedule[{place}]", ScheduledChange, entry) for place, entry in enumerate(raw, 1)]
        return tuple(sorted((change for change in changes if change), key=lambda change: change.at_s))


def unknown_key(key: str, siblings: Iterable[str], elsewhere: Iterable[str] = ()) -> str:
    siblings = list(siblings)
    moved = [dotted for dotted in (*_CORE_KEYS, *elsewhere) if dotted.rpartition(".")[2] == key]
    with_unit = [name for name in siblings if name.startswith(f"{key.lower()}_")]
    close = moved or with_unit or get_close_matches(key.lower(), siblings, n=1, cutoff=0.5)
    return (
        f"unknown key; did you mean {close[0]}?" if close else f"unknown key; the keys here are {', '.join(siblings)}"
    )


def _describe(table: str, model: type[BaseModel], error: ErrorDetails) -> str:
    key = table + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])
    given = error["input"]
    if error["type"] == "extra_forbidden":
        for part in error["loc"][:-1]:
            annotation = model.model_fields[part].annotation if isinstance(part, str) else model
            inner = (kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type))
            model = next((kind for kind in inner if issubclass(kind, BaseModel)), model)
        return f"{key}: {unknown_key(str(error['loc'][-1]), model.model_fields)}"
    if error["type"] == "missing":
        return f"{key}: is missing; add it"
    if error["type"] == "value_error":
        message = error["msg"].removeprefix("Value error, ")
    else:
        message = f"{error['msg'].removeprefix('Input ')}, not {without_passwords(repr(given)[:10_000])[:60]}"
    if isinstance(given, str) and given.replace(",", "", 1).replace(".", "", 1).lstrip("-").isdigit():
        message += " (write numbers without quotes, with a decimal point)"
    return f"{key}: {message}"
