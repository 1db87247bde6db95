"""The private compiler. The rest of the package imports from here only, and never touches numba or llvmlite.

CONTRIBUTING.md says why it exists and how to change it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .kernels import address_of, cache_is_empty, caller, kernel
    from .lanes import (
        WIDTH,
        Lanes,
        accumulated,
        aligned,
        every,
        fused,
        if_between,
        larger,
        largest,
        last,
        load,
        peek,
        poke,
        root,
        rough_inverse_root,
        size,
        smaller,
        store,
        total,
        where,
    )  # fmt: skip
    from .layouts import Bundle, Cube, Matrix, Vector, fence, unpacker, viewer
    from .programs import Program, room_for_scalars, run_program
    from .stand_ins import reach_of, with_math_for_terms
    from .tracing import Term, hoisted, per_node, scalar, spelled_out, traced

__all__ = [
    "WIDTH", "Bundle", "Cube", "Lanes", "Matrix", "Program", "Term", "Vector", "accumulated", "address_of", "aligned",
    "cache_is_empty", "caller", "every", "fence", "fused", "hoisted", "if_between", "kernel", "larger", "largest",
    "last", "load", "peek", "per_node", "poke", "reach_of", "room_for_scalars", "root", "rough_inverse_root",
    "run_program", "scalar", "size", "smaller", "spelled_out", "store", "total", "traced", "unpacker", "viewer",
    "where", "with_math_for_terms",
]  # fmt: skip

# Loaded in this order until a name is found. Checking a config needs the first two, and must not wait for numba.
_PARTS = ("tracing", "stand_ins", "kernels", "layouts", "lanes", "programs")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for part in _PARTS:
            if hasattr(module := import_module(f"{__name__}.{part}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
