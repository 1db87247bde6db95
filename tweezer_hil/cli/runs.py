"""The commands that make and read runs, and that analyze them or an instrument's files."""

import sys
from contextlib import nullcontext, redirect_stdout
from json import dumps
from pathlib import Path
from textwrap import indent
from typing import Annotated, Any

import typer

import tweezer_hil as api

from ..errors import RunFault, TweezerError, listed
from .interruption import Interrupted
from .terminal import (
    FAULT,
    ConfigArgument,
    FigureOption,
    JsonOption,
    SetOption,
    checked_early,
    complain,
    overrides_from,
    say,
    say_json,
    say_table,
    writer_of_figure,
)

RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]


def presets(json: JsonOption = False) -> None:
    """List the presets."""
    if json:
        say_json(api.presets())
    else:
        say_table(api.presets().items())


def init(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help="A preset's name.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The TOML file to create.")],
) -> None:
    """Write a preset out to edit."""
    say(f"Wrote {api.init(preset, file)}. Edit it, then give it to `tweezer run`.")


def schema(file: Annotated[Path, typer.Argument(metavar="FILE", help="The JSON file to create.")]) -> None:
    """Write a JSON Schema of the config, for your editor."""
    from .._support.files import write_new
    from ..config.schema import config_schema

    write_new(file.expanduser(), dumps(config_schema(), indent=1).encode())
    say(f"Wrote {file}. To use it, begin a config with the line: #:schema {file.as_posix()}")


def run(
    config: ConfigArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder; default: a new one in runs/.")
    ] = None,
    assignments: SetOption = None,
    json: JsonOption = False,
    watch: Annotated[bool, typer.Option("--watch", help="Serve a live page, with controls.")] = False,
) -> None:
    """Run the loop, record it, and write a report."""
    overrides = checked_early(config, assignments)
    with redirect_stdout(sys.stderr if json else sys.stdout):  # A user's law may print.
        experiment = api.Experiment(config, out, overrides=overrides, progress=True, watch=watch)
    with experiment._keeping_its_page() if watch else nullcontext():  # noqa: SLF001
        _run_and_report(experiment, json)


def _run_and_report(experiment: "api.Experiment", json: bool) -> None:
    status = 0
    with redirect_stdout(sys.stderr if json else sys.stdout):
        try:
            experiment.run()
        except RunFault:
            status = FAULT
        except Interrupted as interruption:
            if experiment.folder is None:
                raise
            status = interruption.status
    assert experiment.folder
    recording = api.Run(experiment.folder)
    if recording.ended == "fault":
        status = FAULT
    if status and recording.parked:
        complain(f"The outputs are parked. The data is in {recording.folder}.")
    try:
        summary = _report_run(api.analyze(recording, progress=True), None, json)
    except Interrupted:
        complain(f"The run is recorded. For its report: tweezer analyze {recording.folder}")
        raise
    if json:
        say_json(summary)
    raise typer.Exit(status)


def export(
    run: RunArgument, file: Annotated[Path, typer.Argument(metavar="FILE", help="A new .csv, .h5 or .mat file.")]
) -> None:
    """Write a run as CSV, HDF5 or a MATLAB file."""
    say(f"Wrote {api.export(run, file, progress=True)}")


def replay(
    run: RunArgument,
    trust: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Run this in place of the recorded law file of its name.")
    ] = None,
    assignments: SetOption = None,
    json: JsonOption = False,
) -> None:
    """Feed a run's samples through the controller again."""
    with redirect_stdout(sys.stderr if json else sys.stdout):
        result = api.replay(run, overrides_from(assignments), keep_gains=False, trust=trust or (), progress=True)
    if json:
        scalars = {key: getattr(result, key) for key in ("max_gain_difference", "at_tick", "ticks")}
        say_json(scalars | {"mean_gains": result.mean_gains.tolist(), "gain_range": result.gain_range.tolist()})
        return
    where = "" if result.at_tick is None else f", at tick {result.at_tick:,}"
    say(f"Largest difference from the {result.ticks:,} recorded ticks: {result.max_gain_difference:.6g}{where}")
    say_table(
        [
            ("mean gains", listed(f"{mean:.4f}" for mean in result.mean_gains)),
            ("range", "{:.4f} to {:.4f}".format(*result.gain_range)),
        ]
    )


def analyze(
    sources: Annotated[
        list[Path], typer.Argument(metavar="RUN_OR_FILE...", help="Run folders, or the files of one recording.")
    ],
    settle: Annotated[float | None, typer.Option(metavar="SECONDS", help="How much to leave out at the start.")] = None,
    start: Annotated[float | None, typer.Option(metavar="SECONDS", help="Analyze only from this time on.")] = None,
    end: Annotated[float | None, typer.Option(metavar="SECONDS", help="Analyze only up to this time.")] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder for the report; default: the run's, or in reports/."),
    ] = None,
    figure: FigureOption = None,
    animation: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a run as a new .gif.")] = None,
    interval: Annotated[float | None, typer.Option(metavar="SECONDS", help="Files: the step between samples.")] = None,
    columns: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Files: the channels in ring order, such as CH1,CH3 or 2-13 or x*."),
    ] = None,
    time_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="Files: that of the times, such as ms.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="Files: the decimal point or comma.")] = None,
    time_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Files: the name or number of the time's column, or none.")
    ] = None,
    phases: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Files: rad, deg or turns if the channels are phases, or none.")
    ] = None,
    channels_in: Annotated[
        str | None, typer.Option(metavar="WHAT", help="Files: whether the channels are in rows or columns.")
    ] = None,
    pairs: Annotated[
        bool | None, typer.Option(help="Files: whether each node has both x and y.", show_default=False)
    ] = None,
    config: Annotated[
        str | None,
        typer.Option("--config", metavar="CONFIG", help="Files: the ring that was recorded; --set changes it."),
    ] = None,
    assignments: SetOption = None,
    json: JsonOption = False,
) -> None:
    """Summarize a run or an instrument's files, and write a report."""
    from ..recording.folder import refuse_if_used

    if report:
        refuse_if_used(report)
    if assignments and not config:
        raise TweezerError("--set changes the config that --config names; give that too")
    options: dict[str, Any] = {
        "settle_s": settle, "interval_s": interval, "columns": columns, "time_unit": time_unit, "decimal": decimal,
        "pairs": pairs, "config": api.load_config(config, overrides_from(assignments)) if config else None,
        "time_column": time_column, "phases": phases, "channels_in": channels_in, "progress": True,
        "start_s": start, "end_s": end,
    }  # fmt: skip
    summaries = _report_each(sources, options, report, figure, animation, quiet=json)
    if json:
        say_json(summaries[0] if len(summaries) == 1 else {"runs": summaries})


def _report_each(
    sources: list[Path], options: dict[str, Any], report: Path | None, figure: Path | None, animation: Path | None,
    quiet: bool,
) -> list[dict[str, Any]]:  # fmt: skip
    """A summary for each run, or one for all the files of a recording."""
    of_runs, write_figure = all(source.is_dir() for source in sources), writer_of_figure(figure)
    if of_runs and len(sources) > 1 and (report or figure or animation):
        raise TweezerError("--report, --figure and --animation take one run; analyze the runs one at a time")
    if animation and not of_runs:
        raise TweezerError("--animation takes a run folder. For an instrument's files there is --figure.")
    summaries = []
    for source in [api.Run(folder) for folder in sources] if of_runs else [sources]:
        analysis = api.analyze(source, **options)
        if isinstance(analysis, api.FileAnalysis):
            summaries.append(_report_files(analysis, report, quiet))
        else:
            if animation:
                complain(f"Wrote {analysis.save_animation(animation)}")
            summaries.append(_report_run(analysis, report, quiet))
        write_figure(analysis)
    return summaries


def _report_run(analysis: "api.Analysis", folder: Path | None, quiet: bool) -> dict[str, Any]:
    from ..reports import wording
    from ..reports.results import steps_shown, summary_with_steps

    summary = summary_with_steps(analysis)
    for warning in wording.warnings(summary):
        complain(warning)
    lines = wording.measures(summary) + wording.of_the_run(summary)
    if analysis.run.config.loop.pacing != "simulated":
        late = summary["timing"]["lateness_s"]
        lines.append(("lateness", ", ".join(f"{name} {value * 1e6:,.1f} us" for name, value in late.items())))
    lines += [("folder", summary["folder"]), *_saved(analysis, folder)]
    if not quiet:
        say(f"{analysis.verdict}: {analysis.reason}")
        say_table(lines)
        if steps := steps_shown(analysis):
            say("Steps:\n" + indent(repr(steps), "  "))
    return summary


def _report_files(analysis: "api.FileAnalysis", folder: Path | None, quiet: bool) -> dict[str, Any]:
    from ..reports import wording

    summary, saved = analysis.summary(), _saved(analysis, folder)
    if not quiet:
        say("\n  ".join(["Read as:", *analysis.read_as]) + "\nChannels:")
        say_table(wording.channels(summary) + wording.of_the_files(summary) + ([] if analysis.ring else saved))
        if analysis.ring:
            say(f"{analysis.ring.verdict}: {analysis.ring.reason}")
            say_table(wording.measures(summary) + saved)
    return summary | dict(saved)


def _saved(analysis: "api.Analysis | api.FileAnalysis", folder: Path | None) -> list[tuple[str, str]]:
    """A report that nobody asked for by name may fail, as on a disk that cannot be written to."""
    try:
        return [("report", str(analysis.save_report(folder)))]
    except TweezerError as error:
        if folder:
            raise
        complain(str(error))
        return []
