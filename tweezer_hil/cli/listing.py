"""The commands that find runs again and take notes on them. They load nothing that is slow, except for a figure."""

import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

import tweezer_hil as api

from .runs import RunArgument
from .terminal import JsonOption, complain, say, say_json, writer_of_figure


def list_runs(
    folders: Annotated[
        list[Path] | None, typer.Argument(metavar="FOLDER", help="Runs, or folders of them; default: runs/.")
    ] = None,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the runs together, as a new .pdf, .svg or .png.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """List and compare runs: when, verdict, notes, and the keys that differ."""
    from ..recording.catalogue import UNREADABLE
    from ..reports.run_table import as_text

    folders, write_figure = folders or [Path("runs")], writer_of_figure(figure)
    rows = api.runs(*folders)
    if json:
        say_json({"runs": rows})
    elif rows:
        in_a_terminal = sys.stdout and sys.stdout.isatty()
        say(as_text(rows, shutil.get_terminal_size().columns if in_a_terminal else None))
        if any(row["verdict"] is None and row["ended"] not in ("running", UNREADABLE) for row in rows):
            complain("A run that is not analyzed gets its verdict from: tweezer analyze RUN")
    else:
        complain(f"There are no runs in {', '.join(map(str, folders))}.")
    write_figure(rows)


def note(run: RunArgument, text: Annotated[str, typer.Argument(metavar="TEXT", help="The note, in quotes.")]) -> None:
    """Add a dated note to a run."""
    from ..recording.notes import NOTES, add_note

    add_note(run.expanduser(), text)
    say(f"Added the note to {run / NOTES}")
