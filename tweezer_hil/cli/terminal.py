"""What all commands share: their common options and their output."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from ..errors import PlantError, TweezerError

BAD_INPUT, FAULT = 2, 3  # exit statuses

ConfigArgument = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, or a preset's name.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a config key, such as control.ka=0.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout, and nothing else there.")]
FigureOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write the plot as a new .pdf, .svg or .png.")
]


def writer_of_figure(file: Path | None) -> Callable[[Any], None]:
    """It takes a result that has a `plot`. The name is checked now, before the work."""
    if file is None:
        return lambda _: None
    from .._support.files import write_new
    from ..reports.figures import encoded, kind_of

    kind = kind_of(path := file.expanduser())

    def write(result: Any) -> None:
        write_new(path, encoded(result.plot(), kind))
        complain(f"Wrote {path}")

    return write


def overrides_from(assignments: list[str] | None) -> dict[str, Any]:
    from ..config.load import parse_assignments

    return parse_assignments(assignments or [])


def checked_early(config: str, assignments: list[str] | None) -> dict[str, Any]:
    """The overrides. The config's faults come before the wait for compiled code, and that wait is announced."""
    from ..config import load_config

    overrides = overrides_from(assignments)
    load_config(config, overrides)
    from ..compiler import cache_is_empty

    if cache_is_empty():
        complain("Compiling, once after each install (about half a minute)...")
    return overrides


def printable(text: str) -> str:
    """Without the control codes by which a file from elsewhere could rewrite the screen."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text.replace("\r\n", "\n"))


def say(text: str) -> None:
    _print(text, sys.stdout)


def complain(text: str) -> None:
    _print(text, sys.stderr)


def complain_of(error: TweezerError) -> int:
    """Returns the exit status."""
    complain(f"error: {error}")
    return FAULT if isinstance(error, PlantError) else BAD_INPUT


def say_json(content: Mapping[str, Any]) -> None:
    say(json.dumps(content, allow_nan=False))


def say_table(rows: Iterable[tuple[str, str]]) -> None:
    rows = list(rows)
    width = max(len(name) for name, _ in rows)
    say("\n".join(f"  {name:<{width}}  {text}" for name, text in rows))


def _print(text: str, stream: TextIO) -> None:
    try:
        print(printable(text), file=stream, flush=True)
    except OSError:  # The terminal or pipe is gone. The work still has to be finished, and the exit status kept.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


LockstepOption = Annotated[
    bool, typer.Option("--lockstep", help="Wait for the host at every tick, instead of keeping real time.")
]
FaultOption = Annotated[
    list[str] | None, typer.Option("--fault", metavar="NAME=VALUE", help="Inject a fault; the manual lists them.")
]


def rig_overrides(assignments: list[str] | None, backend: str, unused: Mapping[str, Any]) -> dict[str, Any]:
    """The config as `backend` would see it. `unused` fills in keys of its table that the command has no need of."""
    stand_ins = {f"plant.{backend}.{key}": value for key, value in unused.items()}
    return overrides_from(assignments) | {"plant.backend": backend, "loop.pacing": "device", **stand_ins}
