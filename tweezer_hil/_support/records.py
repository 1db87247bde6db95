"""Named floats laid over a flat array or shared memory. A class that only declares floats says which."""

import ctypes
import inspect
from functools import cache
from typing import Any, TypeVar, cast

Fields = TypeVar("Fields")


def field_names(fields: type) -> list[str]:
    """In their order in the array; those of its bases come first."""
    return [name for kind in reversed(fields.__mro__) for name in inspect.get_annotations(kind)]


def overlay(fields: type[Fields], memory: Any) -> Fields:
    """The first entries of `memory`, by name."""
    seen: Fields = _structure(cast(type, fields)).from_buffer(memory)
    return seen


def new_record(fields: type[Fields], **values: float) -> Fields:
    """With memory of its own. What is not given is 0."""
    record: Fields = _structure(cast(type, fields))()
    for name, value in values.items():
        setattr(record, name, value)
    return record


def is_record_of(fields: type, record: object) -> bool:
    return isinstance(record, _structure(fields))


@cache
def _structure(fields: type) -> Any:
    members = [(name, ctypes.c_double) for name in field_names(fields)]
    return type(fields.__name__, (ctypes.Structure,), {"_fields_": members, "__slots__": ()})
