"""A user's model, law or plant: named as `file.py:Name` or `module:Name`, or handed over in Python."""

import hashlib
import importlib.util
import logging
import re
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ..errors import ConfigError, explain, line_in, listed
from .imports import Imports, Texts, is_python, text_of, warn_of_edits

_IN_PYTHON = "<python>"
_modules: dict[str, tuple["Source", ModuleType]] = {}  # by file: what last ran, and its module

log = logging.getLogger("tweezer_hil")


class Reference(str):
    """A name in a config, together with the class or function that it stands for."""

    target: Any

    def __new__(cls, name: str, target: Any) -> "Reference":
        reference = super().__new__(cls, name)
        reference.target = target
        return reference

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process finds what has a file by itself.
        return (Reference, (str(self), self.target)) if given_in_python(self) else (str, (str(self),))

    def __deepcopy__(self, _: object) -> "Reference":
        return self


class Source(NamedTuple):
    spec: ModuleSpec
    text: bytes
    imports: Imports

    @property
    def sha256(self) -> str:
        """Of the file, together with the user's files that it imports."""
        return self.imports.sha256

    def is_as_recorded(self, sha256: str | None) -> bool:
        """Earlier releases recorded the hash of the file alone."""
        return sha256 in (self.sha256, hashlib.sha256(self.text).hexdigest())


def reference_to(target: Any) -> Reference:
    warn_of_edits(target)
    name = re.sub(r"[^\w<>]", "_", getattr(target, "__name__", type(target).__name__))
    return Reference(f"{_IN_PYTHON}:{name}", target)


def is_reference(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r".+:[\w.<>]+", name))


def given_in_python(name: object) -> bool:
    return isinstance(name, str) and name.startswith(_IN_PYTHON)


def has_a_file(name: object) -> bool:
    return is_reference(name) and not given_in_python(name)


def anchored(name: str, folder: Path) -> str:
    """`file.py:Name` with the file's full path, so that it is found from anywhere."""
    file, _, member = name.rpartition(":")
    return f"{folder.absolute() / file}:{member}" if is_python(file) else name


def resolve(key: str, name: str) -> Any:
    """What the config's `key` names. A file runs once, and again only after it or one that it imports is edited."""
    if isinstance(name, Reference):
        return name.target
    source = find_source(key, name)
    file = str(source.spec.origin)
    if file in _modules and _modules[file][0].sha256 == source.sha256:
        update_imports(key, source.imports)
    else:
        _modules[file] = source, run_source(key, source)
    return member_of(key, _modules[file][1], name)


def texts_that_ran(name: str) -> Texts:
    """Those of a `file.py:Name` that `resolve` has loaded, and of the user's files that it imports."""
    file = str(Path(name.rpartition(":")[0]))
    return _modules[file][0].imports.texts if file in _modules else {}


def find_source(key: str, name: str) -> Source:
    place, _, member = name.rpartition(":")
    if given_in_python(place):
        raise ConfigError(f"{key}: {member} was handed over in Python; pass it again as {_argument(key)}={member}")
    try:
        if is_python(place):
            module = f"tweezer_{_argument(key)}_{Path(place).stem}"
            spec = importlib.util.spec_from_file_location(module, place, loader=SourceFileLoader(module, place))
        else:
            spec = importlib.util.find_spec(place)
        if spec and spec.origin:
            if Path(spec.origin).exists() and not Path(spec.origin).is_file():  # A pipe would never end.
                raise OSError("it is no plain file")
            file = Path(spec.origin).absolute()
            text = text_of(file)
            return Source(spec, text, Imports(file, text, "" if is_python(place) else place))
    except Exception as error:
        raise ConfigError(f"{key}: cannot load {place} ({explain(error)})") from error
    raise ConfigError(f"{key}: cannot load {place}, as there is no such module. For a file, write {place}.py")


def run_source(key: str, source: Source, announced: bool = True) -> ModuleType:
    file = str(source.spec.origin)
    if announced:
        imported = f" It imports {listed(map(str, source.imports.files))}." if source.imports.files else ""
        log.info(f"running {file}, which {key} names.{imported}")
    if source.text.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise ConfigError(f"{key}: {file} is in UTF-16, which Python cannot run. Save it as UTF-8.")
    importlib.invalidate_caches()  # A file that it imports may be new.
    update_imports(key, source.imports)
    name, module = source.spec.name, importlib.util.module_from_spec(source.spec)
    source.imports.prepare(module)
    # pydantic looks a class's annotations up there. A module that the program has imported itself stays its own.
    if name not in sys.modules or name.startswith(f"tweezer_{_argument(key)}_"):
        sys.modules[name] = module
    search_path = list(sys.path)
    try:
        exec(compile(source.text, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        cause = _cause(error, source.imports)
        raise ConfigError(f"{key}: cannot load {file}{line_in(error, file)} ({cause})") from error
    if set(sys.path) != set(search_path):  # Only now can all that it imported be found, and noted.
        update_imports(key, source.imports.found_again())
    return module


def update_imports(key: str, imports: Imports, *, itself: bool = False) -> None:
    try:
        imports.bring_up_to_date(itself=itself)
    except (Exception, SystemExit) as error:
        raise ConfigError(f"{key}: cannot load an edited file ({_cause(error, imports)})") from error


def _cause(error: BaseException, imports: Imports) -> str:
    places = [f"{file}{line}: " for file in imports.files if (line := line_in(error, str(file)))]
    return "".join(places[:1]) + explain(error)


def member_of(key: str, module: ModuleType, name: str) -> Any:
    member = name.rpartition(":")[2]
    if not callable(found := getattr(module, member, None)):
        own = [each for each, value in vars(module).items() if getattr(value, "__module__", 0) == module.__name__]
        raise ConfigError(
            f"{key}: {module.__file__} has no function or class {member}; it has {', '.join(own) or 'none'}"
        )
    return found


def top_level_places(key: str, place: str) -> list[Path]:
    """Where a file is, or the outermost package of a module. Finding that out runs no code."""
    if is_python(place):
        return [Path(place)]
    try:
        spec = importlib.util.find_spec(place.partition(".")[0])
    except (ImportError, ValueError):
        spec = None
    if not spec:
        raise ConfigError(f"{key}: there is no module {place}. Install it, or name its file with --trust.")
    return [Path(each).absolute() for each in spec.submodule_search_locations or [str(spec.origin)]]


def _argument(key: str) -> str:
    return {"control.law": "law", "ring.model": "model", "plant.backend": "plant"}[key]
