"""Runs as a table to read: in a terminal, in a pipe and in a notebook. This file loads nothing that is slow."""

import json
import os
import re
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from html import escape
from typing import Any

from rich.cells import cell_len

from ..recording.catalogue import UNREADABLE, Row, differing_keys

Columns = dict[str, list[str]]  # the cells under each heading
UNSET = "unset"
_LONGEST_VALUE, _LEAD_IN = 32, 8  # characters; the second are kept on each side of the place where long values differ
_MOST_KEY_COLUMNS = 8
_GAP, _INDENT = "  ", "    "
_compact_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def settings_of(rows: Sequence[Row]) -> Columns:
    """The keys in which the runs differ, with values that are short and still differ. One that does not apply is ""."""
    columns = {}
    for key, applies in differing_keys(rows).items():
        texts = [_in_full(row.get(key)) if counts else "" for row, counts in zip(rows, applies, strict=True)]
        short = _shortened(list(dict.fromkeys(texts)))
        columns[_one_line(key)] = [short[text] for text in texts]
    return columns


def _in_full(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return UNSET if value is None else _one_line(value if isinstance(value, str) and value else _compact_json(value))


def _shortened(texts: Sequence[str]) -> dict[str, str]:
    """Numbers are rounded, and long values cut to where they begin to differ. Those that then look alike get a #."""
    rounded = {text: re.sub(r"\d+\.\d{7,}(?:e[-+]\d+)?", lambda n: f"{float(n[0]):.6g}", text) for text in texts}
    short = rounded if len(set(rounded.values())) == len(texts) else {text: text for text in texts}
    long = {text: shown for text, shown in short.items() if len(shown) > _LONGEST_VALUE}
    shared = os.path.commonprefix(list(long.values())) if len(long) > 1 else ""  # noqa: RUF071 (these are no paths)
    # A name or a number is not cut at its start, where it would read as another.
    start = max((mark.end() for mark in re.finditer(r"[,:\[{/\\ ]", shared[:-_LEAD_IN])), default=0)
    end = max(start + _LONGEST_VALUE, len(shared) + _LEAD_IN)
    for text, shown in long.items():
        short[text] = ("..." if start else "") + shown[start:end] + ("..." if end < len(shown) else "")
    alike = Counter(short.values())
    return {
        text: f"{shown}#{number}" if alike[shown] > 1 else shown
        for number, (text, shown) in enumerate(short.items(), 1)
    }


def _one_line(text: str) -> str:
    return text if text.isprintable() else " ".join(text.split())


def _heads(rows: Sequence[Row]) -> Columns:
    return {
        "started": [
            f"{datetime.fromisoformat(row['started']):%a %Y-%m-%d %H:%M}" if row["started"] else "unknown"
            for row in rows
        ],
        "run": [row["folder"] for row in rows],
        "verdict": [_outcome(row) for row in rows],
    }


def _outcome(row: Row) -> str:
    words = [] if row["ended"] == "completed" else [row["ended"]]
    if row["ended"] not in ("running", UNREADABLE):
        words.insert(0, row["verdict"] or "not analyzed")
    return _one_line(", ".join([*words, "simulated"] if row["simulated"] else words))


def _remarks(row: Row) -> list[str]:
    """Why it went wrong, if it did, and then its notes."""
    went_wrong = row["ended"] not in ("completed", "stopped", "running")
    return [f"({row['reason']})", *row["notes"]] if went_wrong else row["notes"]


def _apart_from_the_usual(settings: Columns, count: int) -> tuple[list[str], list[list[str]]]:
    """As KEY=VALUE: what most of the runs share, and for each run the rest."""
    usual: list[str] = []
    own: list[list[str]] = [[] for _ in range(count)]
    for key, cells in settings.items():
        counts = Counter(filter(None, cells))
        ((commonest, often),) = counts.most_common(1)
        implied = commonest if 2 * often > counts.total() else UNSET
        if implied != UNSET:
            usual.append(f"{key}={implied}")
        for pairs, cell in zip(own, cells, strict=True):
            if cell not in ("", implied):
                pairs.append(f"{key}={cell}")
    return usual, own


def _saying(usual: Sequence[str]) -> str:
    return f"Unless a run says otherwise: {' '.join(usual)}" if usual else ""


def _columns(rows: Sequence[Row], settings: Columns) -> tuple[Columns, str]:
    """All but the notes, and what has to be said below them. Many keys share one column."""
    if len(settings) <= _MOST_KEY_COLUMNS:
        return _heads(rows) | settings, ""
    usual, own = _apart_from_the_usual(settings, len(rows))
    return _heads(rows) | {"settings": [" ".join(pairs) for pairs in own]}, _saying(usual)


def as_text(rows: Sequence[Row], width: int | None = None) -> str:
    """With no `width`, each run has one line, for a search. Otherwise what does not fit goes below that line."""
    settings, remarks = settings_of(rows), [_remarks(row) for row in rows]
    columns, footnote = _columns(rows, settings)
    notes = [" | ".join(" ".join(text.split()) for text in texts) for texts in remarks]
    lines = _aligned(columns | {"notes": notes})
    if width is None:
        return "\n".join([*lines, footnote]).rstrip()
    if not _fit(lines, width) or any("\n" in text for texts in remarks for text in texts):
        below = [[f"note: {text}" if text in row["notes"] else text for text in texts]
                 for row, texts in zip(rows, remarks, strict=True)]  # fmt: skip
        heading, *lines = _aligned(columns)
        if not _fit([heading, *lines], width):
            usual, own = _apart_from_the_usual(settings, len(rows))
            below = [[" ".join(pairs), *texts] for pairs, texts in zip(own, below, strict=True)]
            heads, footnote = _heads(rows), _saying(usual)
            heading, *lines = _aligned(heads)
            if not _fit(lines, width):
                heading, *lines = _stacked(heads, width)
        lines = [heading, *(line + _below(texts, width) for line, texts in zip(lines, below, strict=True))]
    return "\n".join([*lines, *_wrapped(footnote, width, "")])


def _aligned(columns: Mapping[str, list[str]]) -> list[str]:
    padded = []
    for heading, cells in columns.items():
        widths = {cell: cell_len(cell) for cell in {heading, *cells}}
        widest = max(widths.values())
        padded.append([cell + " " * (widest - widths[cell]) for cell in (heading, *cells)])
    return [_GAP.join(cells).rstrip() for cells in zip(*padded, strict=True)]


def _stacked(heads: Columns, width: int) -> list[str]:
    """The verdict, or else the folder, goes below the date. A folder is never cut, so that it can be copied."""
    beside, beneath = "run", "verdict"
    if not _fit(_aligned({name: heads[name] for name in ("started", beside)}), width):
        beside, beneath = beneath, beside
    heading, *lines = _aligned({name: heads[name] for name in ("started", beside)})
    return [heading, *(f"{line}\n{_INDENT}{cell}" for line, cell in zip(lines, heads[beneath], strict=True))]


def _fit(lines: Sequence[str], width: int) -> bool:
    return all(cell_len(line) < width for line in lines)  # Windows breaks a line that fills the last column.


def _below(texts: Sequence[str], width: int) -> str:
    return "".join(f"\n{line}" for text in texts for line in _wrapped(text, width, _INDENT))


def _wrapped(text: str, width: int, indent: str) -> list[str]:
    wrapper = textwrap.TextWrapper(width - 1, indent, indent + _GAP, break_long_words=False, break_on_hyphens=False)
    first, *further = text.split("\n")
    return [line for paragraph in (first, *(_GAP + each for each in further)) for line in wrapper.wrap(paragraph)]


def as_html(rows: Sequence[Row]) -> str:
    """For a notebook. Its classes keep a dollar sign in a user's text from starting a formula."""
    columns, footnote = _columns(rows, settings_of(rows))
    columns["notes"] = ["\n".join(_remarks(row)) for row in rows]
    styles = [
        f"text-align: left; vertical-align: top; white-space: {'pre-wrap' if name in ('settings', 'notes') else 'pre'}"
        for name in columns
    ]

    def line(tag: str, cells: Sequence[str]) -> str:
        tagged = (f'<{tag} style="{style}">{escape(cell)}</{tag}>' for style, cell in zip(styles, cells, strict=True))
        return f"<tr>{''.join(tagged)}</tr>"

    body = "\n".join(line("td", cells) for cells in zip(*columns.values(), strict=True))
    table = f"<table><thead>{line('th', list(columns))}</thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{escape(footnote)}</p></div>'
