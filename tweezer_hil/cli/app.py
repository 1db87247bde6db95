"""The commands, gathered. Heavy imports wait until a command needs them."""

import glob
import logging
import os
import sys
from collections.abc import Callable
from functools import wraps
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from .._support import system
from ..errors import TweezerError, explain, listed
from . import bringup, listing, runs, studies, telemetry
from .terminal import complain, complain_of, printable, say

_TASKS = {
    "Run a ring": ("presets", "init", "run", "schema"),
    "Look at a recording": ("list", "note", "analyze", "export", "replay"),
    "Do many runs": ("sweep", "reproduce"),
    "Build a rig, or rehearse with a virtual one": ("circuit", "firmware", "emulate"),
    "Get a real ring ready": ("check", "calibrate", "tune"),
    "Follow a run from elsewhere, over MQTT": ("log", "watch", "send", "publish"),
}


class _ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        others = [name for name in self.commands if not any(name in names for names in _TASKS.values())]
        for task, names in {**_TASKS, "From other packages": others}.items():
            if present := [name for name in names if name in self.commands]:
                with formatter.section(task):
                    formatter.write_dl([(f"{name:9}", self.commands[name].get_short_help_str(100)) for name in present])


def _with_paths_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Windows' shells leave ~, * and ? to the program, which cannot tell what was quoted. It expands only paths."""

    def expanded(name: str, given: Any) -> Any:
        if isinstance(given, Path) or (name == "config" and isinstance(given, str)):
            return type(given)(_only_match(str(given)))
        if isinstance(given, list) and all(isinstance(each, Path) for each in given):
            return [Path(match) for each in given for match in _matches(str(each))]
        return given

    @wraps(command)
    def expanding(**arguments: Any) -> None:
        command(**{name: expanded(name, given) for name, given in arguments.items()})

    return expanding if system.WINDOWS else command


def _matches(pattern: str) -> list[str]:
    """A pattern that matches nothing stays, to be named as missing. Brackets are part of many a file's name."""
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (Path's raises for a file such as ~lock)
    if "*" not in pattern and "?" not in pattern:
        return [pattern]
    return sorted(glob.glob(pattern.replace("[", "[[]"), recursive=True)) or [pattern]  # noqa: PTH207


def _only_match(pattern: str) -> str:
    first, *others = _matches(pattern)
    if others:
        raise TweezerError(f"{pattern} matches {listed([first, *others])}. Name one of them.")
    return first


app = typer.Typer(
    cls=_ByTask, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
_COMMANDS: tuple[Callable[..., None], ...] = (
    runs.presets, runs.init, runs.schema, runs.run, runs.analyze, runs.export, runs.replay,
    bringup.check, bringup.calibrate, bringup.tune,
    telemetry.log, telemetry.publish, telemetry.watch, telemetry.send,
    studies.sweep, studies.reproduce,
)  # fmt: skip
for command in _COMMANDS:
    app.command()(_with_paths_expanded(command))
app.command("list")(_with_paths_expanded(listing.list_runs))
# A note may begin with a dash, as "-5 V rail" does.
app.command(context_settings={"ignore_unknown_options": True})(_with_paths_expanded(listing.note))
emulate = typer.Typer(no_args_is_help=True, help="Serve a virtual device in front of a simulated ring.")
app.add_typer(emulate, name="emulate")


def add_backends_commands() -> None:
    for group, parent in (("tweezer_hil.commands", app), ("tweezer_hil.emulators", emulate)):
        for entry in entry_points(group=group):
            try:
                parent.command(entry.name)(_with_paths_expanded(entry.load()))
            except Exception as error:  # One broken package must not take the other commands with it.
                complain(f"the command {entry.name} could not be loaded: {explain(error)}")


def _show_version(wanted: bool) -> None:
    if wanted:
        say(version("tweezer-hil"))
        raise typer.Exit


@app.callback()
def _tweezer(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Pin a chimera state in a ring of oscillators. Start with: tweezer run vdp24"""


class _Terminal(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = printable(record.getMessage())
        return f"{record.levelname}: {text}" if record.levelno > logging.INFO else text[:1].upper() + text[1:]


def obey() -> None:
    """Carry out the command line."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # A Windows pipe may lack the letters of a user's path.
    handler = logging.StreamHandler()
    handler.setFormatter(_Terminal())
    logging.basicConfig(handlers=[handler], level=logging.ERROR)
    logging.getLogger("tweezer_hil").setLevel(logging.INFO)
    try:
        add_backends_commands()
        app(prog_name="tweezer", windows_expand_args=False)
    except TweezerError as error:
        sys.exit(complain_of(error))
