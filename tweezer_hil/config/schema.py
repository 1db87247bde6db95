"""A JSON Schema of the config, with which an editor completes and explains keys. `load_config` checks much more."""

from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from .backends import OWN_TABLE, backend_class, installed
from .check import SECTIONS
from .config import FORMAT
from .fields import Settings
from .network import FEWEST_ON_A_RING
from .outputs import GAINS, GainTable, OutputTable
from .sections import Mqtt, ScheduledChange

Schema = dict[str, Any]
_KINDS = {bool: "boolean", int: "integer", float: "number", str: "string", dict: "object"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
BACKEND = 'Which table below is used: an installed backend, or your own class as `"file.py:Name"`.'


def config_schema() -> Schema:
    tables = {name: _table(model) for name, model in SECTIONS.items()}
    tables["ring"]["required"], tables["loop"]["required"] = ["n", "f0_hz"], ["rate_hz", "duration_s"]
    plant = {"backend": {"type": "string", "default": "sim", "description": BACKEND}, OWN_TABLE: {"type": "object"}}
    plant |= {name: _table(backend_class(name).settings_model) for name in sorted(installed())}
    gains = dict.fromkeys(GAINS, _table(GainTable))
    tables |= {
        "format": {"enum": [FORMAT], "description": "The version of the config's format."},
        "plant": {"type": "object", "properties": plant, "additionalProperties": {"type": "object"}},
        "mqtt": _table(Mqtt) | {"required": ["url"]},
        "outputs": {"type": "object", "properties": gains, "additionalProperties": _table(OutputTable)},
        "schedule": {"type": "array", "items": _table(ScheduledChange) | {"required": ["at_s"]}},
    }
    head: Schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A config of tweezer-hil",
        "type": "object",
    }
    on_a_ring = {"properties": {"ring": {"required": ["r"], "properties": {"n": {"minimum": FEWEST_ON_A_RING}}}}}
    head |= {"if": {"required": ["coupling"], "properties": {"coupling": {"required": ["network"]}}}, "else": on_a_ring}
    return head | {"properties": tables, "required": ["ring", "loop"], "additionalProperties": False}


def key_schema(field: FieldInfo) -> Schema:
    schema = _of_type(field.annotation) | _bounds(field.metadata)
    if isinstance(field.default, bool | int | float | str | list | tuple):
        schema["default"] = list(field.default) if isinstance(field.default, tuple) else field.default
    return schema | ({"description": " ".join(field.description.split())} if field.description else {})


def _table(model: type[Settings]) -> Schema:
    keys = {key: key_schema(field) for key, field in model.model_fields.items()}
    about = " ".join((model.__doc__ or "").split())
    return {"type": "object", "description": about, "properties": keys, "additionalProperties": False}


def _of_type(kind: Any) -> Schema:
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is Annotated:
        return _of_type(inner[0]) | _bounds([bound for each in inner[1:] for bound in getattr(each, "metadata", [])])
    if origin in (Union, UnionType):
        choices = [_of_type(each) for each in inner if each is not NoneType]
        return choices[0] if len(choices) == 1 else {"anyOf": choices}
    if origin is Literal:
        return {"enum": list(inner)}
    if origin is tuple:  # A pair, for which one number may stand.
        return {"type": ["array", "number"], "items": {"type": "number"}, "minItems": 2, "maxItems": 2}
    if origin is list and inner:  # Names of channels may be one text.
        return {"type": ["array", "string"] if inner[0] is str else "array", "items": _of_type(inner[0])}
    if isinstance(origin, type) and issubclass(origin, Settings):
        return _table(origin)
    return {"type": _KINDS[origin]} if origin in _KINDS else {}


def _bounds(metadata: list[Any]) -> Schema:
    return {name: getattr(each, key) for each in metadata for key, name in _BOUNDS.items() if hasattr(each, key)}
