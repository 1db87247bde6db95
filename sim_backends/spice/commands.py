"""`tweezer circuit`."""

from pathlib import Path
from typing import Annotated

import typer

import tweezer_hil as api
from tweezer_hil.cli.terminal import ConfigArgument, SetOption, overrides_from, say, say_table


def circuit(
    config: ConfigArgument,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A new folder; default: plans.")] = None,
    assignments: SetOption = None,
) -> None:
    """Write a ring's schematic, parts list and netlist; for the breadboards, the wiring too."""
    checked = api.load_config(config, overrides_from(assignments))
    from tweezer_hil._support.files import free_name, write_new
    from tweezer_hil.recording.folder import refuse_if_used

    from . import plans
    from .breadboard import plans as breadboard_plans

    contents, keys = (
        (breadboard_plans.files_for(checked.ring), {}) if checked.host_coupled else plans.files_for(checked)
    )
    folder = out.expanduser() if out else free_name(Path("plans"))
    refuse_if_used(folder)
    for name, text in contents.items():
        write_new(folder / name, text.encode())
    wrote = f"Wrote {', '.join(contents)} to {folder}."
    say(f"{wrote} The config for that circuit needs:" if keys else wrote)
    if keys:
        say_table(keys.items())
