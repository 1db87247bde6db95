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
from ..recording.run import Run
from . import figures, wording
from .fit_figure import fit_figure
from .network_figure import links_figure
from .panels import figure_of_files, figure_of_run, panels_of_run

_MOST_CHANGES_LISTED, _MOST_ROWS_PRINTED = 200, 12
_OF_A_NETWORK = "The links, each node's frequency and lag, and the course over time"
_OF_THE_FIT = "The fitted natural frequencies and coupling"
_OF_THE_NODES = "Each node's waveform, phase response, drive curve, frequency and habits"
_OVERVIEW = "Space-time plot, mean profile, snapshot, phase plane, and the course over time"


def in_a_cell(
    head: str, lines: Iterable[str], figure: Figure, rows: Iterable[Sequence[object]], below: str = ""
) -> str:
    """For a notebook. Its classes keep a dollar sign in a user's text from starting a formula. `below` is HTML."""
    text = f"<p><b>{escape(head)}</b></p>" + "".join(f"<p>{escape(line)}</p>" for line in lines)
    table = _table(rows).replace("<td>", '<td style="text-align: left; padding-right: 1em">')
    picture = _image(figures.png(figure), "The plot")
    return f'<div class="tex2jax_ignore mathjax_ignore">{text}{picture}{table}{below}</div>'


def fit_in_a_cell(summary: dict[str, Any], f0_hz: float) -> str:
    if not summary["phase_model"]:
        return ""
    return _image(figures.png(fit_figure(summary, f0_hz)), _OF_THE_FIT) + _paragraphs(wording.about_the_fit(summary))


def render(analysis: RunMeasures, summary: dict[str, Any], of_the_nodes: str, of_the_steps: str) -> tuple[str, bytes]:
    """The page, and its main figure as a PNG. The last two arguments are HTML."""
    run, figure = analysis.run, figure_of_run(analysis)
    picture = figures.png(figure)
    setup = {"started": run.meta["started"], "seed": run.meta["seed"], **summary["plant"], **run.meta["versions"]}
    sections = [
        *map(warning, wording.warnings(summary)),
        _paragraphs(wording.imposed(summary)),
        _columns(figure, _OVERVIEW if run.config.is_a_ring else _OF_A_NETWORK, picture) if run.ticks else "",
        "<h2>Measures</h2>" + _table(wording.measures(summary) + wording.of_the_run(summary)),
        of_the_steps,
        _groups(analysis, summary),
        _phase_model(summary, run.config.ring.f0_hz) if run.ticks else "",
        _trims(analysis, summary),
        of_the_nodes,
        _changes(analysis) + _notes(analysis),
        _timing(analysis, summary) if run.ticks else "",
        _folded("Set-up", _table((key, value) for key, value in setup.items() if value is not None)),
        _folded("Config", f"<pre>{escape(_config_as_text(run))}</pre>"),
    ]
    return _page(run.folder.resolve().name, summary, sections), picture


def _timing(analysis: RunMeasures, summary: dict[str, Any]) -> str:
    times = [["µs", *summary["timing"][COLUMNS[0]]]]
    times += [[name[:-2], *(f"{value * 1e6:,.1f}" for value in summary["timing"][name].values())] for name in COLUMNS]
    figure = figures.timing_histograms(analysis._timing)  # noqa: SLF001
    return _folded("Timing", _table(times) + _columns(figure, "Histograms of lateness, read, compute and write times"))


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
    first, sections = Path(summary["files"][0]).name if summary["files"] else "An array", []
    name = f"{first} and others" if len(summary["files"]) > 1 else first
    figure = figure_of_files(summary["channels"], waves, None)
    picture = figures.png(figure)
    of_channels = [
        "<h2>Channels</h2>" + _columns(figure, "Waves, spectra and frequencies", picture),
        _table(wording.channels(summary)) + _table(wording.of_the_files(summary)),
        "<h2>How it was read</h2><ul>" + "".join(f"<li>{escape(note)}</li>" for note in summary["read_as"]) + "</ul>",
    ]
    if found:
        figure = figure_of_files(summary["channels"], waves, found)
        picture = figures.png(figure)
        sections = [_columns(figure, _OVERVIEW, picture), "<h2>Measures</h2>" + _table(wording.measures(summary))]
        sections.append(_phase_model(summary, found.ring.f0_hz))
    return _page(name, summary, sections + of_channels), picture


def about_steps(rows: Iterable[Sequence[object]], remarks: Iterable[str], figure: Figure) -> str:
    picture = _columns(figure, "Each step's order, spread of speeds and verdict against the stepped setting")
    return f'<h2>Steps</h2>{picture}<div class="numbers">{_table(rows)}</div>{_paragraphs(remarks)}'


def about_nodes(learnt: Mapping[str, Any], figure: Figure) -> str:
    parts = [
        "<h2>What was learnt of the nodes</h2>",
        *map(warning, wording.faults(learnt)),
        _paragraphs(wording.caveat(learnt) + wording.about_the_nodes(learnt)),
        f'<div class="wide">{_image(figures.png(figure), _OF_THE_NODES)}</div>',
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


def _columns(figure: Figure, description: str, picture: bytes | None = None) -> str:
    """A figure that is `in_columns`, which a phone shows one below the other. `picture` is its PNG, if that is made."""
    parts = figures.cut_into_columns(figure, picture or figures.png(figure))
    images = (_image(part, f"{description}, part {number}") for number, part in enumerate(parts, 1))
    caption = f"<figcaption>{escape(title)}</figcaption>" if (title := figure.get_suptitle()) else ""
    return f'<figure>{caption}<div class="columns">{"".join(images)}</div></figure>'


def _folded(heading: str, html: str) -> str:
    return f"<details><summary>{heading}</summary>{html}</details>"


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _groups(analysis: RunMeasures, summary: dict[str, Any]) -> str:
    config = analysis.run.config
    if config.coupling.is_the_plain_ring:
        return ""
    parts = (
        [_columns(links_figure(panels_of_run(analysis)), "The links, and each node's lag")] if config.is_a_ring else []
    )
    if summary["locked"]:
        parts += [_paragraphs([wording.LAGS]), f'<div class="numbers">{_table(wording.lags(summary))}</div>']
    return (
        f"<h2>{'Links and locked groups' if config.is_a_ring else 'Locked groups'}</h2>" + "".join(parts)
        if parts
        else ""
    )


def _phase_model(summary: dict[str, Any], f0_hz: float) -> str:
    picture = _columns(fit_figure(summary, f0_hz), _OF_THE_FIT) if summary["phase_model"] else ""
    return "<h2>The phase model that fits</h2>" + picture + _paragraphs(wording.about_the_fit(summary))


def _trims(analysis: RunMeasures, summary: dict[str, Any]) -> str:
    if not summary.get("trims"):
        return ""
    panels = panels_of_run(analysis)
    figure = figures.in_columns([[panels["trims"]], [panels["headroom"]]], height=3.4, width=4.5)
    picture = _columns(figure, "Each node's trim and headroom over time")
    columns = enumerate(zip(summary["trims"], summary["headroom"], strict=True), 1)
    rows = [(k, f"{trim:+.2%}", f"{room:.0%}") for k, (trim, room) in columns]
    return "<h2>Trims</h2>" + picture + _table([("node", "last trim", "least headroom"), *rows])


def _changes(analysis: RunMeasures) -> str:
    changes, rows = analysis.run.changes, []
    for change in changes[:_MOST_CHANGES_LISTED]:
        tick, time_s = change.pop("tick"), change.pop("time_s")
        rows.append((f"{time_s:.6g} s", f"tick {tick:,}", wording.of_a_change(change)))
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
