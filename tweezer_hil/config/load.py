"""Where a config comes from: a preset, tables, or TOML as people really save and type it, with overrides on top."""

from __future__ import annotations  # so that help() shows the types by their short names

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib.resources import files
from pathlib import Path
from typing import Any

from .._support.files import DEEPEST, TOO_DEEP, decode, too_deep, write_new
from ..errors import ConfigError, TweezerError, without_passwords
from .check import check_config
from .config import Config
from .network import MOST_NODES
from .references import anchored, reference_to

ConfigSource = Config | str | os.PathLike[str] | Mapping[str, Any]
_LARGEST_FILE = 16 << 20
_FILE_KEYS = ("mqtt", "ca_file"), ("bench", "calibration"), ("coupling", "network"), ("coupling", "delay_s")


def presets() -> dict[str, str]:
    """List the configs that come with the package.

    Returns
    -------
    dict
        A line about each, by its name.

    Examples
    --------
    >>> "vdp24" in th.presets()
    True
    """
    return {name: text.decode().partition("\n")[0].lstrip("# ").strip() for name, text in _preset_files().items()}


def init(preset: str, file: str | os.PathLike[str]) -> Path:
    """Write a preset out as a commented file, to edit.

    Parameters
    ----------
    preset : str
        One of the names that `presets` gives.
    file : str or path
        A new TOML file.

    Returns
    -------
    Path
        That of the file.

    Raises
    ------
    TweezerError
        If there is no such preset, or the file exists.

    Examples
    --------
    >>> th.init("vdp24", "ring.toml").name
    'ring.toml'
    """
    text = _preset_files().get(preset)
    if text is None:
        raise TweezerError(f"there is no preset {preset!r}. {_preset_hint(preset)}")
    path = Path(file).expanduser()
    write_new(path, text)
    return path


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a config. It runs the Python file of a model or backend that the config names.

    Parameters
    ----------
    source : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.

    Returns
    -------
    Config
        The checked config.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.

    Examples
    --------
    >>> th.load_config("vdp24", {"control.ks": 1}).control.ks
    1.0
    """
    if isinstance(source, Config):
        data = source.as_dict()
    elif isinstance(source, Mapping):
        data = dict(source)
    else:
        data = _read(source)
    data = overridden(data, overrides or {})
    _anchor_paths(data, Path.cwd())
    return check_config(data)


def overridden(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = plain(data)
    for dotted, value in overrides.items():
        *tables, key = dotted.split(".")
        if len(tables) >= DEEPEST or too_deep(value, DEEPEST - len(tables) - 1):
            raise ConfigError(f"{dotted[:60]}: {TOO_DEEP}")
        table = result
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise ConfigError(f"{dotted}: {name} is not a table, so it has no keys; set {name} as a whole")
        table[key] = plain(value)
    return result


def plain(value: Any) -> Any:
    """A deep copy made of the types that TOML has: NumPy's arrays and numbers become Python's, a class its name."""
    if too_deep(value):
        raise ConfigError(TOO_DEEP)
    return _plain(value)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if callable(value):
        return reference_to(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "columns") and hasattr(value, "index"):  # a DataFrame
        if list(value.index) != list(value.columns) and set(value.index) == set(value.columns):
            raise ConfigError("a DataFrame has its rows and its columns in different orders. Give frame[frame.index]")
        value = value.to_numpy()
    if hasattr(value, "toarray"):  # a sparse matrix
        if max(value.shape) > MOST_NODES:
            raise ConfigError(f"a sparse matrix of shape {value.shape} is too large; the most is {MOST_NODES} nodes")
        value = value.toarray()
    return value.tolist() if hasattr(value, "tolist") else value


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    schedule = data.get("schedule")
    for name, key in _FILE_KEYS:
        if isinstance(table := data.get(name), dict) and isinstance(table.get(key), str) and table[key]:
            table[key] = str(folder.absolute() / table[key])
    laws = [(table, "law") for table in (data.get("control"), *(schedule if isinstance(schedule, list) else []))]
    for table, key in ((data.get("ring"), "model"), (data.get("plant"), "backend"), *laws):
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = anchored(table[key], folder)


def _read(source: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(source).expanduser()
    try:
        if not path.is_file() and (text := _preset_files().get(str(source))):
            return parse_toml(text, str(source))
        if path.is_dir():
            raise ConfigError(f"{path} is a folder. Name a TOML file or a preset.")
        with path.open("rb") as stream:
            raw = stream.read(_LARGEST_FILE + 1)
    except FileNotFoundError:
        notepad = f" There is a {path.name}.txt: rename it." if Path(f"{path}.txt").exists() else ""
        raise ConfigError(f"{path} is neither a file nor a preset.{notepad} {_preset_hint(str(source))}") from None
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _LARGEST_FILE:
        raise ConfigError(f"{path} is larger than {_LARGEST_FILE >> 20} MB, so it is no config. Name a TOML file.")
    data = parse_toml(raw, str(path))
    _anchor_paths(data, path.parent)
    return data


def _preset_files() -> dict[str, bytes]:
    found = sorted(files("tweezer_hil.configs").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_bytes() for file in found if file.name.endswith(".toml")}


def _preset_hint(name: str) -> str:
    names = list(_preset_files())
    close = get_close_matches(name.lower(), names, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"The presets are {', '.join(names)}."


_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\."""
_LONG_KEY = re.compile(rf"(?m)(?:^[ \t]*+\[{{0,2}}|[{{,])(?:{_KEY_PART}){{{DEEPEST}}}")
_HINTS = [
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point, not a comma."),
    (r"[\u201c\u201d\u201e\u2018\u2019]", "Use straight quotes."),
    (r"[\u2212\u2013]", "Use the keyboard's minus sign."),
    (r"\u00a0", "Replace the non-breaking space with a plain one."),
    (r'"[^"]*\\', "Put a Windows path in single quotes, or write it with forward slashes."),
    (r"=\s*-?\.\d|\d\.\s*$", "Write a digit on both sides of the decimal point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false)[A-Za-z/]", "Put text in quotes."),
    (r"=\s*[\d.]+\s*[A-Za-df-z%]", "Write the number without its unit."),
]


def parse_toml(raw: bytes, name: str) -> dict[str, Any]:
    text = decode(raw)
    try:
        data = _loads(text)
    except RecursionError:
        raise ConfigError(f"{name}: {TOO_DEEP}. Is it the right file?") from None
    except ValueError as error:
        raise ConfigError(f"{name} is not valid TOML: {error}.{_show_line(text, str(error))}") from None
    if "\ufffd" in repr(data):
        raise ConfigError(f"{name} has accented letters in an unknown code page. Save it as UTF-8.")
    return data


def _loads(text: str) -> dict[str, Any]:
    # A dotted key is looked for first, because tomllib's time and memory grow with the square of its length.
    if _LONG_KEY.search(text) or too_deep(data := tomllib.loads(text)):
        raise RecursionError
    return data


def _show_line(text: str, error: str) -> str:
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1 if number else -1]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line.partition("#")[0][:200])), "")
    shown = "".join(letter if letter.isprintable() else " " for letter in without_passwords(line[:10_000])[:100])
    return f" {hint}\n    {shown}"


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`dotted.key=value` from the command line: the value is read as TOML, or else is a string."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise ConfigError(f"{assignment}: write it as dotted.key=value, such as control.ka=0")
        try:
            (overrides[key],) = _loads(f"value = {text}").values()
        except RecursionError:
            raise ConfigError(f"{key[:60]}: {TOO_DEEP}") from None
        except ValueError:
            overrides[key] = text
    return overrides
