"""The report: one HTML page that needs no other file and no network."""

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import tomli_w
from matplotlib.figure import Figure

from ..analysis.channels import FoundRing
from ..analysis.measures import RunMeasures
from ..analysis.timing import COLUMNS
from ..config.sections import BUILT_IN_LAWS
from ..readers.waves import Waves
from ..recording.folder import is_of_a_simulation
from ..recording.run import Run
from . import figures, wording
from .fit_figure import fit_figure
from .network_figure import links_figure, network_overview

_MOST_CHANGES_LISTED, _MOST_ROWS_PRINTED = 200, 12
_OF_A_NETWORK = "The links, each node's frequency and lag, and the course over time"
_OVERVIEW = "Space-time plot, mean profile, snapshot, phase plane, and the course over time"


def figure_of_run(analysis: RunMeasures) -> figures.Figure:
    run, settle_s = analysis.run, analysis._averaged_from_s  # noqa: SLF001
    ring = run.coupling.ring
    title = f"{ring.model.rpartition(':')[2]}, N = {ring.n}"
    if not run.config.coupling.network:
        title += f", R = {ring.r}"
    if is_of_a_simulation(run.meta):
        title += ", simulated"
    if not run.config.is_a_ring:
        return network_overview(analysis, settle_s, title)
    return figures.overview(analysis, ring, settle_s, title, analysis.model_fits, run.changes)


def figure_of_files(channels: list[dict[str, Any]], waves: Waves, found: FoundRing | None) -> figures.Figure:
    if found:
        title = f"N = {found.ring.n}, simulated" if waves.simulated else f"N = {found.ring.n}"
        return figures.overview(found.measures, found.ring, found.settle_s, title, found.from_config)
    figure = figures.channels(waves, [each["frequency_hz"] for each in channels])
    if waves.simulated:
        figure.suptitle("Simulated channels", fontweight="bold")
    return figure


def in_a_cell(head: str, lines: Iterable[str], figure: Figure, rows: Iterable[Sequence[object]]) -> str:
    """For a notebook. Its classes keep a dollar sign in a user's text from starting a formula."""
    text = f"<p><b>{escape(head)}</b></p>" + "".join(f"<p>{escape(line)}</p>" for line in lines)
    table = _table(rows).replace("<td>", '<td style="text-align: left; padding-right: 1em">')
    return f'<div class="tex2jax_ignore mathjax_ignore">{text}{_image(figures.png(figure), "The plot")}{table}</div>'


def render(analysis: RunMeasures, summary: dict[str, Any], of_the_nodes: str) -> tuple[str, bytes]:
    """The page, and its main figure as a PNG. `of_the_nodes` is HTML."""
    run, timing, picture = analysis.run, analysis._timing, figures.png(figure_of_run(analysis))  # noqa: SLF001
    times = [["µs", *summary["timing"][COLUMNS[0]]]]
    times += [[name[:-2], *(f"{value * 1e6:,.1f}" for value in summary["timing"][name].values())] for name in COLUMNS]
    setup = {"started": run.meta["started"], "seed": run.meta["seed"], **summary["plant"], **run.meta["versions"]}
    sections = [
        *map(warning, wording.warnings(summary)),
        *(f"<p>{escape(text)}</p>" for text in wording.imposed(summary)),
        _image(picture, _OVERVIEW if run.config.is_a_ring else _OF_A_NETWORK),
        "<h2>Measures</h2>" + _table(wording.measures(summary) + wording.of_the_run(summary)),
        _groups(analysis, summary),
        _phase_model(summary, run.config.ring.f0_hz),
        _trims(analysis, summary),
        of_the_nodes,
        _changes(analysis) + _notes(analysis),
        "<h2>Timing</h2>" + _table(times),
        _image(figures.png(figures.timing_histograms(timing)), "Histograms of lateness, read, compute and write times"),
        "<h2>Set-up</h2>" + _table((key, value) for key, value in setup.items() if value is not None),
        f"<pre>{escape(_config_as_text(run))}</pre>",
    ]
    return _page(run.folder.resolve().name, summary, sections), picture


def _config_as_text(run: Run) -> str:
    """Without the keys that a network leaves unused, and with a large matrix only named."""
    tables = deepcopy(run.meta["config"])
    if run.config.coupling.network:
        del tables["ring"]["r"]
    if not (run.config.is_a_ring or run.config.gains_act) and run.config.control.law in BUILT_IN_LAWS:
        del tables["control"]
    for key in ("network", "delay_s"):
        if isinstance(rows := tables.get("coupling", {}).get(key), list):
            inline = len(rows) <= _MOST_ROWS_PRINTED
            tables["coupling"][key] = rows if inline else f"{len(rows)} rows, which are in run.json"
    # TOML allows a row of numbers on one line, but its writer gives each number its own.
    return re.sub(
        r"\[\n((?: {8}[^\[\]\n]+\n)+) {4}\]", lambda row: f"[{' '.join(row[1].split())[:-1]}]", tomli_w.dumps(tables)
    )


def render_files(summary: dict[str, Any], waves: Waves, found: FoundRing | None) -> tuple[str, bytes]:
    first, sections = Path(summary["files"][0]).name, []
    name = f"{first} and others" if len(summary["files"]) > 1 else first
    picture = figures.png(figure_of_files(summary["channels"], waves, None))
    of_channels = [
        "<h2>Channels</h2>" + _image(picture, "Waves, spectra and frequencies"),
        _table(wording.channels(summary)) + _table(wording.of_the_files(summary)),
        "<h2>How it was read</h2><ul>" + "".join(f"<li>{escape(note)}</li>" for note in summary["read_as"]) + "</ul>",
    ]
    if found:
        picture = figures.png(figure_of_files(summary["channels"], waves, found))
        sections = [_image(picture, _OVERVIEW), "<h2>Measures</h2>" + _table(wording.measures(summary))]
        sections.append(_phase_model(summary, found.ring.f0_hz))
    return _page(name, summary, sections + of_channels), picture


def about_nodes(learnt: Mapping[str, Any], figure: Figure) -> str:
    parts = [
        "<h2>What was learnt of the nodes</h2>",
        *map(warning, wording.faults(learnt)),
        *(f"<p>{escape(text)}</p>" for text in wording.caveat(learnt) + wording.about_the_nodes(learnt)),
        _image(figures.png(figure), "Each node's waveform, phase response, drive curve, frequency and habits"),
        f'<div class="numbers">{_table(wording.nodes(learnt))}</div>',
    ]
    return "\n".join(parts)


def render_nodes(name: str, learnt: Mapping[str, Any], figure: Figure) -> str:
    head = {"verdict": wording.count_of_nodes(learnt), "simulated": learnt["simulated"]}
    return _page(name, head, [about_nodes(learnt, figure)])


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _page(name: str, summary: dict[str, Any], sections: list[str]) -> str:
    template = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    return template.substitute(
        name=escape(name),
        verdict=summary["verdict"] or "no ring",
        source=" (simulated)" if summary["simulated"] else "",
        reason=escape(summary.get("reason", "")),
        sections="\n".join(sections),
    )


def _image(picture: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'


def _groups(analysis: RunMeasures, summary: dict[str, Any]) -> str:
    config = analysis.run.config
    if config.coupling.is_the_plain_ring:
        return ""
    parts = [_image(figures.png(links_figure(analysis)), "The links, and each node's lag")] if config.is_a_ring else []
    if summary["locked"]:
        parts += [f"<p>{escape(wording.LAGS)}</p>", _table(wording.lags(summary))]
    return (
        f"<h2>{'Links and locked groups' if config.is_a_ring else 'Locked groups'}</h2>" + "".join(parts)
        if parts
        else ""
    )


def _phase_model(summary: dict[str, Any], f0_hz: float) -> str:
    parts = [f"<p>{escape(text)}</p>" for text in wording.about_the_fit(summary)]
    if summary["phase_model"]:
        picture = figures.png(fit_figure(summary, f0_hz))
        parts.insert(0, _image(picture, "The fitted natural frequencies and coupling"))
    return "<h2>The phase model that fits</h2>" + "".join(parts)


def _trims(analysis: RunMeasures, summary: dict[str, Any]) -> str:
    if not summary.get("trims"):
        return ""
    run = analysis.run
    figure = figures.trims(run.coupling.trim_history(run.time_s, run.trims, run.strengths), run.changes)
    picture = _image(figures.png(figure), "Each node's trim and headroom over time")
    columns = enumerate(zip(summary["trims"], summary["headroom"], strict=True), 1)
    rows = [(k, f"{trim:+.2%}", f"{room:.0%}") for k, (trim, room) in columns]
    return "<h2>Trims</h2>" + picture + _table([("node", "last trim", "least headroom"), *rows])


def _changes(analysis: RunMeasures) -> str:
    changes, rows = analysis.run.changes, []
    for change in changes[:_MOST_CHANGES_LISTED]:
        tick, time_s = change.pop("tick"), change.pop("time_s")
        rows.append((f"tick {tick:,}", f"{time_s:.6g} s", wording.of_a_change(change)))
    if len(changes) > len(rows):
        rows.append(("", "", f"and {len(changes) - len(rows):,} more"))
    return "<h2>Changes</h2>" + _table(rows) if rows else ""


def _notes(analysis: RunMeasures) -> str:
    rows = [
        (f"tick {note['tick']}" if "tick" in note else (note["time"] or "").replace("T", " "), note["text"])
        for note in analysis.run.notes
    ]
    return f'<h2>Notes</h2><div style="white-space: pre-wrap">{_table(rows)}</div>' if rows else ""


def _table(rows: Iterable[Sequence[object]]) -> str:
    lines = ("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return "<table>\n" + "\n".join(lines) + "\n</table>"
