"""The commands that do many runs."""

import sys
from collections import Counter
from contextlib import redirect_stdout
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import tweezer_hil as api

from .interruption import Interrupted
from .terminal import (
    ConfigArgument,
    FigureOption,
    JsonOption,
    SetOption,
    checked_early,
    complain,
    say,
    say_json,
    say_table,
    writer_of_figure,
)


class Format(StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


OutOption = Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or that of an earlier try to go on with.")]
WorkersOption = Annotated[int | None, typer.Option(metavar="N", help="Processes; default: one a core.")]
ClusterOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on instead.")]


def sweep(
    config: ConfigArgument,
    out: OutOption,
    over: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUES", help="v1,v2,... or first:last:count[:log]. Repeatable.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="K", help="Runs for each point; on a rig, the repeats.")] = 1,
    on_rig: Annotated[bool, typer.Option("--on-rig", help="Drive the config's device, one run after another.")] = False,
    continuous: Annotated[bool, typer.Option("--continuous", help="The paper's feedback, with no ticks.")] = False,
    figure: FigureOption = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    assignments: SetOption = None,
    json: JsonOption = False,
) -> None:
    """Repeat a config or vary its values, in simulation or on the rig."""
    from ..config.backends import is_simulated
    from ..studies.grid import parse_over

    grid, overrides, write_figure = parse_over(over or []), checked_early(config, assignments), writer_of_figure(figure)
    if not on_rig and not is_simulated(backend := api.load_config(config, overrides).plant.backend):
        complain(
            f"A sweep leaves the rig alone. It simulates the ring of [plant.sim] in place of the {backend} backend. To "
            "drive the rig, add --on-rig."
        )
    try:
        with redirect_stdout(sys.stderr if json else sys.stdout):  # A user's law may print.
            rows = api.sweep(
                config, grid, out, seeds=seeds, on_rig=on_rig, overrides=overrides, workers=workers, cluster=cluster,
                feedback="continuous" if continuous else "sampled", progress=True,
            )  # fmt: skip
    except Interrupted:
        if not on_rig:  # That says itself how far it got.
            complain("The finished points are kept. The same command goes on from there.")
        raise
    write_figure(rows)
    verdicts, simulated = Counter(row["verdict"] for row in rows), any(row["simulated"] for row in rows)
    files = {"results": str(out / "results.csv"), "plot": str(out / "sweep.png")}
    if json:
        say_json({"runs": len(rows), "simulated": simulated, "verdicts": verdicts, **files})
        return
    if simulated:
        say(f"Simulated {len(rows):,} run(s). No circuit was driven or measured.")
    else:
        say(f"Measured {len(rows):,} run(s) on the rig.")
    counts = [(verdict, str(count)) for verdict, count in verdicts.most_common()]
    say_table([*counts, *([] if grid else _lifetimes(rows)), *files.items()])


def _lifetimes(rows: "api.SweepRows") -> list[tuple[str, str]]:
    lines = []
    if times := [row["lifetime_s"] for row in rows if row["lifetime_s"] is not None]:
        name = "locked since" if "groups" in rows[0] and not any(row["outlived"] for row in rows) else "lifetimes"
        lines.append((name, f"{min(times):.4g} to {max(times):.4g} s, in {len(times):,} run(s)"))
    if survivors := sum(bool(row["outlived"]) for row in rows):
        lines.append(("outlived", f"{survivors:,} run(s) kept their chimera to the end of the recording"))
    if rescued := sum(bool(row["rescues"]) and row["outlived"] is None for row in rows):
        lines.append(("rescued", f"{rescued:,} run(s). To measure lifetimes, --set control.rescue=false"))
    return lines


def reproduce(
    out: OutOption,
    figures: Annotated[
        list[str] | None,
        typer.Option(
            "--figure",
            metavar="NAME",
            help="1, 2, 3, 4, 5a, 5b, amplitude-phase, phase, epsilon, size, realisations, inhomogeneous or fhn; "
            "default: all.",
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Average the curves over 20,000 time units only.")] = False,
    kind: Annotated[Format, typer.Option("--format", help="That of the figures.")] = Format.png,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    json: JsonOption = False,
) -> None:
    """Draw the paper's figures, and check what it says of them."""
    from ..studies import reproduction

    claims = reproduction.reproduce(out.expanduser(), figures or [], quick, kind, workers, cluster)
    if json:
        say_json({"claims": claims, "simulated": True, "folder": str(out)})
    else:
        say_table(
            (each["figure"], f"{'holds' if each['holds'] else 'FAILS'}  {each['claim']}: {each['found']}")
            for each in claims
        )
        rough = " With --quick, one near its limit may fall either way." if quick else ""
        holding = sum(each["holds"] for each in claims)
        say(f"{holding} of {len(claims)} claims hold in simulation.{rough} The figures are in {out}.")
