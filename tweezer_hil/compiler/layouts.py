"""Named fields at the start of a flat array, in Python and in kernels alike.

Handing a kernel a record or a class costs several microseconds a call. A flat array costs a tenth of that.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from .._support.arrays import Floats
from .._support.records import field_names, overlay

Fields = TypeVar("Fields")


def viewer(fields: type[Fields]) -> Callable[[Floats], Fields]:
    """A function that shows an array's first entries as the floats that `fields` declares. It checks no length."""
    record = numba.from_dtype(np.dtype([(name, "f8") for name in field_names(fields)], align=True))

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


_ENTRY = 4  # an address and up to three lengths


class Bundle:
    """Of integers and C-ordered arrays of floats. Its `address` is good for as long as it lives."""

    def __init__(self, *items: int | Floats) -> None:
        self._items, self._table = items, np.zeros((len(items), _ENTRY), dtype=np.int64)
        for entry, item in zip(self._table, items, strict=True):
            if isinstance(item, int):
                entry[0] = item
            else:
                assert item.dtype == float
                assert item.flags.c_contiguous
                entry[: 1 + item.ndim] = item.ctypes.data, *item.shape
        self.address: int = self._table.ctypes.data


def unpacker(*dimensions: int) -> Callable[[int], Any]:
    """For kernels: from a bundle's address to the tuple of its items, which have these dimensions (0: an integer)."""
    kinds = [types.Array(types.float64, count, "C") if count else types.int64 for count in dimensions]

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, items = ir.IntType(64), []
        table = builder.inttoptr(values[0], whole.as_pointer())
        for at, (kind, count) in enumerate(zip(kinds, dimensions, strict=True)):
            first, *shape = (builder.load(builder.gep(table, [whole(_ENTRY * at + i)])) for i in range(1 + count))
            if count:
                strides, array = [whole(8)], context.make_array(kind)(context, builder)
                for length in reversed(shape[1:]):
                    strides.insert(0, builder.mul(strides[0], length))
                data = builder.inttoptr(first, ir.DoubleType().as_pointer())
                context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
            items.append(array._getvalue() if count else first)
        return context.make_tuple(builder, signature.return_type, items)

    compiled: Callable[[int], Any] = intrinsic(lambda _, address: (types.Tuple(kinds)(types.int64), build))
    return compiled
