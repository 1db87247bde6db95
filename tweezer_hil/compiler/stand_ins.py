"""`math` takes nothing but floats. So formulas are traced in a copy of their code, which sees a stand-in for it.

The user's own modules and classes are only read.
"""

import inspect
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

from .._support.files import is_installed
from .tracing import C_FUNCTIONS, Term, combine

Code = TypeVar("Code")


def _for_terms_too(name: str) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if not any(isinstance(each, Term) for each in operands):
            return getattr(math, name)(*operands)
        if len(operands) != (2 if name in ("atan2", "pow", "hypot", "copysign") else 1):
            raise TypeError(f"a formula cannot give math.{name} {len(operands)} arguments")
        return combine(name, *operands)

    return function


_MATH = type("math", (), vars(math) | {name: staticmethod(_for_terms_too(name)) for name in C_FUNCTIONS})
_STAND_INS = {id(math): _MATH} | {id(getattr(math, name)): getattr(_MATH, name) for name in C_FUNCTIONS}


def with_math_for_terms(target: Code) -> Code:
    """A function or class that does the same on floats, and can also be given terms."""
    copy: Code = _Copier(target).copy(target)
    return copy


class _Copier:
    """Copies whatever leads to `math`, and shares all else with the original."""

    def __init__(self, target: object) -> None:
        self._packages, self._names = _packages_of(target), reach_of(target)[1]
        self._copies: dict[int, Any] = dict(_STAND_INS)
        self._originals: list[object] = []  # kept, so that no id comes twice

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, ModuleType):
            return self._module(value) if _is_followed(vars(value), self._packages) else value
        if not any(id(each) in _STAND_INS for each in _Reach(value, self._packages, self._names).values):
            return value
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return self._holder(value)

    def _remember(self, value: object, copy: Any) -> Any:
        """Before its parts are copied, since they may lead back to it."""
        self._originals.append(value)
        return self._copies.setdefault(id(value), copy)

    def _used_in(self, namespace: dict[str, Any]) -> dict[str, Any]:
        return {name: self.copy(namespace[name]) for name in self._names if name in namespace}

    def _module(self, module: ModuleType) -> Any:
        copy = self._remember(module, ModuleType(module.__name__))
        vars(copy).update(vars(module) | self._used_in(vars(module)))
        return copy

    def _function(self, function: FunctionType) -> Any:
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = self._remember(function, FunctionType(function.__code__, dict(function.__globals__), closure=cells))
        copy.__globals__.update(self._used_in(function.__globals__))
        copy.__defaults__, copy.__kwdefaults__ = self.copy(function.__defaults__), self.copy(function.__kwdefaults__)
        vars(copy).update(vars(function))
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # It is still empty.
                cell.cell_contents = self.copy(original.cell_contents)
        return copy

    def _class(self, kind: type) -> Any:
        bases, members = self.copy(kind.__bases__), dict(vars(kind))
        for made_by_python in ("__dict__", "__weakref__", *members.get("__slots__", ())):
            members.pop(made_by_python, None)
        copy = self._remember(kind, type(kind)(kind.__name__, bases, members))
        for name, member in members.items():
            if (copied := self.copy(member)) is not member:
                setattr(copy, name, copied)
        return copy

    def _holder(self, value: Any) -> Any:
        """Of functions: one of Python's wrappers, a container, or an instance of a user's class."""
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self.copy(value.__func__))
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if isinstance(value, property):
            return value.getter(self.copy(value.fget))
        if isinstance(value, partial):
            return partial(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if type(value) in (list, tuple):
            return type(value)(map(self.copy, value))
        if isinstance(value, dict):
            return {key: self.copy(each) for key, each in value.items()}
        if wrapped := _wrapped_by(value):
            return self.copy(wrapped)
        if not hasattr(value, "__dict__"):
            return value
        copy = self._remember(value, object.__new__(self.copy(type(value))))
        vars(copy).update(self.copy(vars(value)))
        return copy


def reach_of(target: object) -> tuple[list[dict[str, Any]], set[str]]:
    """The globals of the modules that a function or class uses, however indirectly, and the names in their code.

    Libraries are left out, unless the target itself comes from one.
    """
    reach = _Reach(target, _packages_of(target), set())
    return list(reach.namespaces.values()), reach.names


class _Reach:
    """All the `values` to which a target leads. Of a module, those with the names in `attributes` count too."""

    def __init__(self, target: object, packages: set[str], attributes: set[str]) -> None:
        self.namespaces: dict[int, dict[str, Any]] = {}
        self.names: set[str] = set()
        seen: dict[int, object] = {}
        waiting = [target]
        while waiting:
            each = waiting.pop()
            namespace = _namespace_of(each)
            if id(each) not in seen and (namespace is None or _is_followed(namespace, packages)):
                waiting += _parts_of(each, packages)
                if namespace:
                    self.namespaces[id(namespace)] = namespace
                if inspect.isfunction(each):
                    self.names |= _names_in(each.__code__)
                elif inspect.ismodule(each):
                    self.names |= attributes
            seen[id(each)] = each
            if not waiting:  # Whose attribute a name is does not show in the code, so it is looked for everywhere.
                found = [each[name] for each in self.namespaces.values() for name in self.names if name in each]
                waiting = [value for value in found if id(value) not in seen]
        self.values = list(seen.values())


def _packages_of(target: object) -> set[str]:
    kinds = target.__mro__ if isinstance(target, type) else [target]
    return {str(getattr(kind, "__module__", "")).partition(".")[0] for kind in kinds}


def _wrapped_by(value: object) -> object:
    """The function behind such a decorator as `functools.cache`."""
    return inspect.getattr_static(value, "__wrapped__", None) if callable(value) else None


def _namespace_of(value: object) -> dict[str, Any] | None:
    if inspect.isfunction(value):
        return value.__globals__
    home = inspect.getmodule(value) if isinstance(value, type) or inspect.ismodule(value) else None
    return vars(home) if home else None


def _is_followed(namespace: dict[str, Any], packages: set[str]) -> bool:
    module = str(namespace.get("__name__"))
    package = module.partition(".")[0]
    if package == "tweezer_hil" or package in sys.stdlib_module_names:
        return module.startswith("tweezer_hil.models.")
    return package in packages or not is_installed(Path(str(namespace.get("__file__"))))


def _parts_of(value: object, packages: set[str]) -> list[object]:
    if inspect.isfunction(value):
        parts = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # It is still empty.
                parts.append(cell.cell_contents)
        return parts
    if isinstance(value, type):
        members = [member for name, member in vars(value).items() if not name.startswith("__") or callable(member)]
        return [*value.__bases__, *members]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return [each for each in items if callable(each) or hasattr(each, "__dict__")]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismodule(value):
        return []
    is_a_users = _is_followed(_namespace_of(type(value)) or {}, packages)
    return [type(value), _wrapped_by(value), getattr(value, "__dict__", None) if is_a_users else None]


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(each) for each in code.co_consts if isinstance(each, CodeType)))
