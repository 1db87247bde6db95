"""Finds a backend: an installed one through its entry point, as ours are, or a user's own class.

The config knows no plant. It asks a backend only for its `settings_model`, its `pacings` and what it can write.
"""

import inspect
from collections.abc import Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from ..errors import ConfigError, PlantError, explain
from .imports import Imports, imports_of
from .references import is_reference, resolve, update_imports

OWN_TABLE = "params"  # [plant.params] holds the settings of a backend that is not installed


@cache
def installed() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="tweezer_hil.plants")}


def table_of(backend: str) -> str:
    return OWN_TABLE if is_reference(backend) else backend


def backend_class(name: str) -> Any:
    if is_reference(name):
        own = resolve("plant.backend", name)
        if not (isinstance(own, type) and hasattr(own, "settings_model") and hasattr(own, "pacings")):
            raise ConfigError(f"plant.backend: {name} should be a subclass of tweezer_hil.OscillatorPlant")
        if missing := sorted(getattr(own, "__abstractmethods__", ())):
            raise ConfigError(f"plant.backend: {own.__name__} lacks {', '.join(missing)}; docs/backends.md lists them")
        return own
    try:
        if imports := imports_of_installed(name):
            update_imports("plant.backend", imports, itself=True)
        return installed()[name].load()
    except Exception as error:
        raise PlantError(
            f"the backend {name!r} could not be imported ({explain(error)}). Reinstall the package that provides it."
        ) from error


def imports_of_installed(name: str) -> Imports | None:
    """Those of an installed backend that is not one of ours."""
    module = installed()[name].module
    return None if module.startswith("tweezer_hil.") else imports_of(module)


def is_simulated(name: str) -> bool:
    return "simulated" in backend_class(name).pacings


def why_it_cannot_write(backend: Any, outputs: Sequence[str]) -> str | None:
    """Values are handed over in order, so a `_write` that names its arguments must name these."""
    arguments = list(inspect.signature(backend._write).parameters.values())[1:]  # noqa: SLF001
    named = [argument.name for argument in arguments if argument.kind != argument.VAR_POSITIONAL]
    if named == list(outputs if len(named) == len(arguments) else outputs[: len(named)]):
        return None
    return f"{backend.__name__}._write takes ({', '.join(named)}); declare those outputs, in that order"


def has_its_own(backend: Any, method: str) -> bool:
    """Beside that of OscillatorPlant."""
    return sum(method in vars(kind) for kind in backend.__mro__) > 1
