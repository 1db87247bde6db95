"""What every table of a config is made of."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, PlainValidator, ValidationInfo


class Settings(BaseModel):
    """The base of a table of settings for your own law or backend. It is a pydantic model.

    The table cannot be changed, is strictly typed, and takes neither unknown keys nor numbers that are not finite.
    Give a key bounds with ``pydantic.Field``.

    Examples
    --------
    >>> class Smoothing(th.Settings):
    ...     memory_s: float = 0.01
    >>> Smoothing(memory_s=0.1).memory_s
    0.1
    """

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, validate_default=True)


class Table(Settings):
    """One of ours. The text under each key is its description, in the manual and in the schema for editors."""

    model_config = ConfigDict(use_attribute_docstrings=True)


def known(info: ValidationInfo, key: str) -> Any:
    """The value of a dotted key in an earlier table, or None if it is itself at fault.

    Checks across tables are field validators that use this, so that one fault hides no other.
    """
    return (info.context or {}).get(key)


def known_x_alone(info: ValidationInfo) -> bool:
    return bool(known(info, "bench.x_only") or known(info, "inputs per node") == 1)


def known_reconstructs_y(info: ValidationInfo, x_only: object) -> bool:
    """Whether the coupling needs a y that is not measured."""
    return bool(x_only and known(info, "inputs per node") != 1)


def known_channels(info: ValidationInfo) -> int:
    """How many inputs are measured; 0 if ring.n is at fault."""
    return int(known(info, "ring.n") or 0) * (1 if known_x_alone(info) else 2)


def is_number(value: object) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300 and not math.isnan(value)
    )


def number_or_list(
    low: float, high: float, *, each: Literal["node", "channel", "input"] = "node", spread: bool = False
) -> Callable[[Any, ValidationInfo], float | list[float]]:
    """A validator of one number, or a list with one for `each`. With `spread` the one is a deviation."""

    def check(value: Any, info: ValidationInfo) -> float | list[float]:
        is_list = isinstance(value, list)
        least = 0 if spread and not is_list else low
        for place, item in enumerate(value if is_list else [value], 1):
            if not is_number(item) or not least <= item <= high:
                if is_list:
                    raise ValueError(f"entry {place} should be a number from {least:g} to {high:g}, not {item!r}")
                raise ValueError(
                    f"should be a number from {least:g} to {high:g} or a list, one per {each}; not {item!r}"
                )
        if not is_list:
            return float(value)
        n = known(info, "ring.n") or info.data.get("n", 0)
        count = {"node": n, "channel": n * (known(info, "inputs per node") or 2), "input": known_channels(info)}[each]
        if count and len(value) != count:
            raise ValueError(f"has {len(value)} entries; give {count}, one per {each}, or a single number")
        return [float(item) for item in value]

    return check


def _pair(value: Any) -> tuple[float, float]:
    pair = value if isinstance(value, list | tuple) else [value, value]
    if len(pair) != 2 or not all(map(is_number, pair)):
        raise ValueError(f"should be two finite numbers in brackets, not {value!r}")
    return float(pair[0]), float(pair[1])


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("should be [lowest, highest], the first below the second")
    return pair


Pair = Annotated[tuple[float, float], PlainValidator(_pair)]  # a single number stands for both
Range = Annotated[Pair, AfterValidator(_rising)]
