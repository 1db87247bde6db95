"""Eight floats that a kernel treats as one number, so that its loops are vector instructions on any processor.

numba's own vectoriser spends more on getting a loop started than a ring of 48 spends in it. The order of every sum is
fixed here, so results are the same on every processor that can fuse a multiplication with an addition.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .._support.arrays import Floats

WIDTH = 8
Lanes = Any  # exists in compiled code only

_INLINED = {"forceinline": True, "_nrt": False}
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(values: Floats) -> Floats:
    """A copy that starts on a cache line, from where lanes load twice as fast, and has room after it for `peek`."""
    room = np.zeros(values.size + 5 * WIDTH)
    copy = room[-room.ctypes.data // 8 % WIDTH :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


def spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT, WIDTH)(None))


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _place(context: Any, builder: Any, kind: Any, array: Any, start: Any, end: Any) -> tuple[Any, Any, Any]:
    """The address, whether all lanes lie before `end`, and which do."""
    address = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    left = builder.sub(end, start)
    mask = builder.icmp_signed("<", ir.VectorType(left.type, WIDTH)(list(range(WIDTH))), spread(builder, left))
    return builder.bitcast(address, _VECTOR.as_pointer()), builder.icmp_signed(">=", left, left.type(WIDTH)), mask


def _load(_: Any, array: Any, start: Any, end: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, whole, mask = _place(context, builder, array, *values)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(builder.load(address, align=8), result)
            with otherwise:
                some = _call(builder, "masked.load.v8f64.p0", _VECTOR, address, _INT(8), mask, _VECTOR(None))
                builder.store(some, result)
        return builder.load(result)

    return (_LANES(array, types.intp, types.intp), build) if array.layout == "C" else None


def _peek(_: Any, array: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_place(context, builder, array, values[0], values[1], values[1])[0], align=8)

    return (_LANES(array, types.intp), build) if array.layout == "C" else None


def _poke(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _place(context, builder, array, values[0], values[1], values[1])[0], align=8)

    return (types.void(array, types.intp, _LANES), build) if array.layout == "C" else None


def _store(_: Any, array: Any, start: Any, end: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (address, whole, _), left = _place(context, builder, array, *values[:3]), builder.sub(values[2], values[1])
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(values[3], address, align=8)
            with otherwise:  # One by one, because a masked store is very slow on AMD's processors before Zen 4.
                first = builder.bitcast(address, ir.DoubleType().as_pointer())
                for lane in map(_INT, range(WIDTH - 1)):
                    with builder.if_then(builder.icmp_signed("<", builder.sext(lane, left.type), left)):
                        builder.store(builder.extract_element(values[3], lane), builder.gep(first, [lane]))

    return (types.void(array, types.intp, types.intp, _LANES), build) if array.layout == "C" else None


def _elementwise(operands: int, instruction: Callable[..., Any]) -> Callable[..., Lanes]:
    """Of one to three operands, each lanes or a float."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return instruction(builder, *(spread(builder, value) for value in values))

    def typed(*kinds: Any) -> Any:
        return _LANES(*(kind if kind == _LANES else types.float64 for kind in kinds)), build

    forms = [lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c)]
    compiled: Callable[..., Lanes] = intrinsic(forms[operands - 1])
    return compiled


def _teach(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    apply = _elementwise(2, instruction)
    overload(function, jit_options=_INLINED)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


def _if_between(_: Any, lanes: Any, tested: Any, low: Any, high: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, tested, low, high = (spread(builder, value) for value in values)
        within = builder.and_(builder.fcmp_ordered(">", tested, low), builder.fcmp_ordered("<", tested, high))
        return builder.select(within, lanes, _VECTOR(None))

    return _LANES(_LANES, _LANES, types.float64, types.float64), build


def _where(builder: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, _VECTOR(None)), chosen, otherwise)


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", second, first), second, first)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", second, first), second, first)


def _shuffled(builder: Any, lanes: Any, order: Iterable[int]) -> Any:
    """A place of WIDTH or more gives 0."""
    return builder.shuffle_vector(lanes, _VECTOR(None), ir.VectorType(_INT, WIDTH)(list(order)))


def _folding(instruction: Callable[..., Any]) -> Callable[[Lanes], float]:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = values[0]
        for reach in (4, 2, 1):
            lanes = instruction(builder, lanes, _shuffled(builder, lanes, (k ^ reach for k in range(WIDTH))))
        return builder.extract_element(lanes, _INT(0))

    compiled: Callable[[Lanes], float] = intrinsic(lambda _, lanes: (types.float64(_LANES), build))
    return compiled


def _accumulated(builder: Any, lanes: Any) -> Any:
    for reach in (1, 2, 4):
        order = (k // reach * reach - 1 if k & reach else WIDTH for k in range(WIDTH))
        lanes = builder.fadd(lanes, _shuffled(builder, lanes, order))
    return lanes


def _inverse_root(builder: Any, lanes: Any) -> Any:
    narrow = ir.VectorType(ir.FloatType(), WIDTH)
    rough = builder.fdiv(narrow([1.0] * WIDTH), _call(builder, "sqrt.v8f32", narrow, builder.fptrunc(lanes, narrow)))
    return builder.fpext(rough, _VECTOR)


_teach(operator.add, ir.IRBuilder.fadd)
_teach(operator.sub, ir.IRBuilder.fsub)
_teach(operator.mul, ir.IRBuilder.fmul)
_teach(operator.truediv, ir.IRBuilder.fdiv)

load = intrinsic(_load)  # (array, start, end): array[start : start + WIDTH], with zeros from `end` on
peek = intrinsic(_peek)  # (array, start): unchecked, so only for `aligned` arrays and up to 4 * WIDTH past their end
poke = intrinsic(_poke)  # (array, start, lanes): unchecked too
store = intrinsic(_store)  # (array, start, end, lanes): leaves what lies from `end` on alone
if_between = intrinsic(_if_between)  # (lanes, tested, low, high): 0 where `tested` is not strictly between
larger, largest, total = _elementwise(2, _larger), _folding(_larger), _folding(ir.IRBuilder.fadd)
smaller, where = _elementwise(2, _smaller), _elementwise(3, _where)  # as NumPy's minimum and where
every = _elementwise(1, lambda _, lanes: lanes)  # a float in every lane
root = _elementwise(1, lambda builder, lanes: _call(builder, "sqrt.v8f64", _VECTOR, lanes))
rough_inverse_root = _elementwise(1, _inverse_root)  # in single precision, which takes a third of the time
size = _elementwise(1, lambda builder, lanes: _call(builder, "fabs.v8f64", _VECTOR, lanes))
accumulated = _elementwise(1, _accumulated)  # each lane plus those before it
fused = _elementwise(3, lambda builder, *lanes: _call(builder, "fmuladd.v8f64", _VECTOR, *lanes))  # a * b + c
last = _elementwise(1, lambda builder, lanes: _shuffled(builder, lanes, [WIDTH - 1] * WIDTH))  # in every lane

overload(math.sqrt, jit_options=_INLINED)(lambda x: (lambda x: root(x)) if x == _LANES else None)
