"""Which points a sweep has."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..config import Config
from ..config.load import load_config, parse_assignments, plain
from ..errors import ConfigError

MOST_POINTS = 100_000
LONGEST_CELL = 1000  # characters of a network's value that a table spells out
NETWORK_KEYS = ("coupling.network", "coupling.delay_s", "coupling.detuning")  # whose values may be longer
_NUMBER = r"\s*([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)\s*"


def parse_over(options: Iterable[str]) -> dict[str, list[Any]]:
    """`key=v1,v2`, `key=first:last:count`, `key=first:last:count:log`, or `key1,key2=[v1,w1],[v2,w2]`."""
    over: dict[str, list[Any]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        if not key or not text or key in over:
            raise ConfigError(f"{option}: write each key once, as key=v1,v2 or key=first:last:count")
        if span := re.fullmatch(rf"{_NUMBER}:{_NUMBER}:{_NUMBER}(:log)?", text):
            over[key] = _range(key, *span.groups())
        elif isinstance(values := parse_assignments([f"v=[{text}]"])["v"], list):
            over[key] = values
        else:
            over[key] = [parse_assignments([f"v={value}"])["v"] for value in text.split(",")]
    return over


def _range(key: str, first: str, last: str, count: str, log: str | None) -> list[Any]:
    try:
        ends = float(first), float(last)
        if not 2 <= int(count) <= MOST_POINTS or (log and min(ends) <= 0) or max(map(abs, ends)) > 1e100:
            raise ValueError
    except ValueError:
        raise ConfigError(
            f"{key}: a range is first:last:count, with a whole count of 2 or more; with :log, both ends above 0"
        ) from None
    values = [float(f"{value:.12g}") for value in (np.geomspace if log else np.linspace)(*ends, int(count))]
    return [int(value) for value in values] if all(value.is_integer() for value in values) else values


def numbered_if_long(texts: Sequence[str], longest: int) -> list[str]:
    """Each that is longer becomes "value 1", "value 2" and so on, by its place among the different ones."""
    places = {text: place for place, text in enumerate(dict.fromkeys(texts), 1)}
    return [text if len(text) <= longest else f"value {places[text]}" for text in texts]


def cells_of(rows: Sequence[Mapping[str, Any]], key: str) -> list[Any]:
    """A column of a table, in which lists and tables are JSON."""
    values = [row.get(key) for row in rows]
    cells = [json.dumps(value) if isinstance(value, list | dict) else value for value in values]
    if key not in NETWORK_KEYS:
        return cells
    names = numbered_if_long(list(map(str, cells)), LONGEST_CELL)
    return [name if isinstance(value, list) else value for name, value in zip(names, values, strict=True)]


def points(over: Mapping[str, Iterable[Any]], seeds: int) -> list[dict[str, Any]]:
    """Every combination, the last key changing fastest; of no keys, one. Keys joined by commas change together."""
    if not isinstance(over, Mapping):
        raise ConfigError('over: should be a dict, such as {"control.ks": [0.2, 1]}. Without one, write out="folder"')
    axes = []
    swept = [key.strip() for name in over for key in name.split(",")]
    if twice := [key for key in swept if swept.count(key) > 1]:
        raise ConfigError(f"{twice[0]}: is swept twice, but can have only one column and one value; name it once")
    for name, given in over.items():
        keys = [key.strip() for key in name.split(",")]
        values = plain(list(given)) if isinstance(given, Iterable) and not isinstance(given, str) else []
        groups = values if len(keys) > 1 else [[value] for value in values]
        if not groups or not all(isinstance(group, list) and len(group) == len(keys) for group in groups):
            each = f", each a list of {len(keys)}" if len(keys) > 1 else ""
            raise ConfigError(f"{name}: give a list of one or more values{each}")
        axes.append([dict(zip(keys, group, strict=True)) for group in groups])
    if seeds < 1:
        raise ConfigError(f"seeds: should be 1 or more, not {seeds}")
    if (count := seeds * math.prod(map(len, axes))) > MOST_POINTS:
        raise ConfigError(f"over: makes {count:,} runs with {seeds} seed(s); a sweep has at most {MOST_POINTS:,}")
    return [{key: value for part in parts for key, value in part.items()} for parts in itertools.product(*axes)]


def repeats(point: Mapping[str, Any], config: Config, seeds: int) -> list[tuple[dict[str, Any], Config]]:
    """A point's runs, each with its `seed` and its config. Where the backend takes no seed, that only counts them."""
    first = getattr(config.plant.settings, "seed", None)
    if not isinstance(first, int):
        return [({**point, "seed": count}, config) for count in range(seeds)]
    key, later = f"plant.{config.plant.table}.seed", range(first + 1, first + seeds)
    configs = [config, *(load_config(config, {key: seed}) for seed in later)]
    return [({**point, "seed": seed}, each) for seed, each in enumerate(configs, first)]
