"""The one way functions are compiled, with a cache that cannot go stale and whose loss costs only time."""

import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, cgutils, serialize, sigutils
from numba.extending import intrinsic
from numba.misc.appdirs import user_cache_dir

Function = TypeVar("Function", bound=Callable[..., object])

_PLACES = [Path(numba.config.CACHE_DIR or Path(__file__).parents[1] / "__pycache__").absolute() / "kernels"]
if (_USERS_CACHE := Path(user_cache_dir("tweezer-hil", appauthor=False))).is_absolute():  # There may be no home.
    _PLACES.append(_USERS_CACHE / "kernels")
_IMPORT = re.compile(r"^from ((?:\.|tweezer_hil)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# No kernel allocates, so numba's reference counting, which costs more than a small ring's arithmetic, is left out.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

log = logging.getLogger("tweezer_hil")


@cache
def _source(module: str) -> str:
    return Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")


@cache
def _compilers_source() -> str:
    return "".join(file.read_text(encoding="utf-8") for file in sorted(Path(__file__).parent.glob("*.py")))


@cache
def _imported_by(module: str) -> list[str]:
    """The package's modules that it imports at its top, which are all that its kernels can see."""
    found = []
    for place, names in _IMPORT.findall(_source(module)):
        origin = resolve_name(place, sys.modules[module].__package__)
        found += [origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))]
    return [name for name in found if name in sys.modules]


@cache
def _fingerprint(module: str) -> str:
    """numba notices a change in a function's own file only, yet freezes the constants and functions of others in it.

    So this stands for the text of the module, of all that it imports, however indirectly, and of the compiler.
    """
    reached = [module]
    for each in reached:
        reached += [name for name in dict.fromkeys(_imported_by(each)) if name not in reached]
    texts = [module, _compilers_source(), *map(_source, sorted(reached))]
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:12]


@cache
def _cache_folder(module: str) -> Path | None:
    """The first that takes a file. It is tried, because on Windows `os.access` does not know the permissions."""
    for place in _PLACES:
        folder = place / _fingerprint(module)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (probe := folder / uuid.uuid4().hex[:8]).touch()
            probe.unlink()
            return folder
    _warn_of_no_cache()
    return None


@cache
def _warn_of_no_cache() -> None:
    log.warning(
        f"compiled code cannot be saved in {' or '.join(map(str, _PLACES))}, so each start takes about half a minute. "
        "Set the environment variable NUMBA_CACHE_DIR to a folder that you can write to."
    )


class _Locator:
    """Tells numba where a function's files are. Its own locators fall back to folders that have no fingerprint."""

    def __init__(self, function: Any) -> None:
        self._module, self._line = function.__module__, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Any, _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(_cache_folder(self._module))

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return _fingerprint(self._module)

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """A power cut can leave zeros in the middle of a file, which numba would run as machine code."""

    _locator_classes = (_Locator,)

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("damaged")
        return super().rebuild(context, pickle.loads(content))


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling damage can raise anything. An empty index has the function compiled anew.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # The disk is full, or a damaged index could not be replaced.
            super().save_overload(signature, compiled)


def kernel(signature: str | None = None, *, cached: bool = True) -> Callable[[Function], Function]:
    """Compile with numba.

    With a signature the function is compiled on import, so never in the middle of a run. There is no fast math:
    the last bit would depend on the compiler and the cache, and chaos makes another run of that.
    """

    def decorate(function: Function) -> Function:
        compiled = numba.njit(forceinline=signature is None, **_OPTIONS)(function)
        if cached and _cache_folder(function.__module__):
            compiled._cache = _ForgivingCache(function)
        if signature is not None:
            compiled.compile(signature)
            compiled.disable_compile()
        return cast(Function, compiled)

    return decorate


def address_of(compiled: Any, signature: str) -> int:
    """Of a kernel's machine code, for the `caller` of the same signature."""
    arguments, returns = sigutils.normalize_signature(signature)
    result = compiled.overloads.get(arguments)
    if result is None or result.signature.return_type != returns:
        raise TypeError(f"{compiled.__name__} is not compiled for {signature}")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def caller(signature: str) -> Callable[[int, tuple[Any, ...]], Any]:
    """For a kernel to call another that is chosen later: by its address, with a tuple of arguments."""
    arguments, returns = sigutils.normalize_signature(signature)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(returns, arguments).as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, function, returns, arguments, given)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    typed = returns(numba.int64, numba.types.Tuple(arguments))
    compiled: Callable[[int, tuple[Any, ...]], Any] = intrinsic(lambda _, address, given: (typed, build))
    return compiled


def cache_is_empty() -> bool:
    return not any(os.path.exists(place) for place in _PLACES)  # noqa: PTH110 (Path's raises if a parent is forbidden)
