"""How kernels get at memory that Python made: as records of named floats, and as bundles of named arrays.

Handing a kernel a record or a class costs several microseconds a call. An address costs a fiftieth of that.
"""

import ctypes
import zlib
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from .._support.arrays import Floats
from .._support.records import field_names, is_record_of, overlay

Fields = TypeVar("Fields")
Layout = TypeVar("Layout", bound=tuple[Any, ...])
# A layout is a NamedTuple whose fields are these C-ordered arrays, integers, or classes that declare floats.
Vector = Annotated[Floats, 1]
Matrix = Annotated[Floats, 2]
Cube = Annotated[Floats, 3]

_ENTRY = 4  # an address and up to three lengths. The first entry is the layout's mark.
_WHOLE = ir.IntType(64)


def _record_type(fields: type) -> Any:
    return numba.from_dtype(np.dtype([(name, "f8") for name in field_names(fields)], align=True))


def viewer(fields: type[Fields]) -> Callable[[Floats], Fields]:
    """A function that shows an array's first entries as the floats that `fields` declares. It checks no length."""
    record = _record_type(fields)

    def typed(_: Any, array: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = context.make_array(array)(context, builder, values[0]).data
            return builder.bitcast(start, context.get_value_type(record))

        return (record(array), build) if array.layout == "C" else None

    def view(array: Floats) -> Fields:
        return overlay(fields, array)

    compiled = intrinsic(typed)
    # Not inline="always": numba then removes stores that it takes for dead, as into the arrays of a named tuple.
    overload(view, jit_options={"forceinline": True, "_nrt": False})(lambda array: lambda array: compiled(array))
    return view


@cache
def _declared(layout: type) -> dict[str, Any]:
    return get_type_hints(layout, include_extras=True)


def _dimensions(declared: Any) -> int:
    """0 for what is no array."""
    return int(declared.__metadata__[0]) if get_origin(declared) is Annotated else 0


def _mark(layout: type) -> int:
    return zlib.crc32(f"{layout.__module__}.{layout.__qualname__}".encode())


class Bundle:
    """The items of a layout behind one integer. That `address` is good for as long as the bundle lives."""

    def __init__(self, items: tuple[Any, ...]) -> None:
        layout = type(items)
        self._items, self._table = items, np.zeros((1 + len(items), _ENTRY), dtype=np.int64)
        self._table[0, 0] = _mark(layout)
        for entry, (name, declared), item in zip(self._table[1:], _declared(layout).items(), items, strict=True):
            if (numbers := _entry_for(declared, item)) is None:
                raise TypeError(f"{layout.__name__}.{name} is not as it is declared: {item!r}")
            entry[: len(numbers)] = numbers
        self.address: int = self._table.ctypes.data


def _entry_for(declared: Any, item: Any) -> tuple[int, ...] | None:
    if dimensions := _dimensions(declared):
        fits = isinstance(item, np.ndarray) and item.dtype == float and item.flags.c_contiguous
        return (item.ctypes.data, *item.shape) if fits and item.ndim == dimensions else None
    if declared is int:
        return (item,) if isinstance(item, int) else None
    return (ctypes.addressof(item),) if is_record_of(declared, item) else None


def unpacker(layout: type[Layout]) -> Callable[[int], Layout]:
    """For kernels: from a bundle's address to its items. The bundle of another layout raises a TypeError."""
    kinds = [_numba_type(declared) for declared in _declared(layout).values()]
    unpacked = types.BaseTuple.from_types(kinds, layout)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = builder.inttoptr(values[0], _WHOLE.as_pointer())

        def entry(at: int) -> list[Any]:
            return [builder.load(builder.gep(table, [_WHOLE(_ENTRY * at + i)])) for i in range(_ENTRY)]

        with builder.if_then(builder.icmp_signed("!=", entry(0)[0], _WHOLE(_mark(layout))), likely=False):
            context.call_conv.return_user_exc(builder, TypeError, (f"the bundle is no {layout.__name__}",))
        items = [_item(context, builder, kind, *entry(at)) for at, kind in enumerate(kinds, 1)]
        return context.make_tuple(builder, unpacked, items)

    compiled: Callable[[int], Layout] = intrinsic(lambda _, address: (unpacked(types.int64), build))
    return compiled


def _numba_type(declared: Any) -> Any:
    if dimensions := _dimensions(declared):
        return types.Array(types.float64, dimensions, "C")
    return types.int64 if declared is int else _record_type(declared)


def _item(context: Any, builder: Any, kind: Any, first: Any, *lengths: Any) -> Any:
    if kind == types.int64:
        return first
    if isinstance(kind, types.Record):
        return builder.inttoptr(first, context.get_value_type(kind))
    shape, strides = lengths[: kind.ndim], [_WHOLE(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array, data = context.make_array(kind)(context, builder), builder.inttoptr(first, ir.DoubleType().as_pointer())
    context.populate_array(array, data=data, shape=list(shape), strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


@intrinsic  # type: ignore[untyped-decorator]
def fence(_: Any = None) -> Any:
    """What was stored before it is visible to other processes before what is stored after it, on ARM too."""

    def build(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("release")
        return context.get_dummy_value()

    return types.void(), build
