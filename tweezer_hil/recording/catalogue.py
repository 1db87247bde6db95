"""The runs below a folder, each as a plain row. It reads only their small files, and checks no config."""

import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..errors import TweezerError
from .events import EVENTS, EventFile
from .folder import FORMAT, LEARNING, META, ROWS, is_of_a_simulation, read_ending
from .notes import NOTES, sent_notes, written_notes

Row = dict[str, Any]
UNREADABLE = "unreadable"  # in place of how a run ended
_SUMMARY = "summary.json"
_MEASURES = ("verdict", "pattern", "order", "delta_omega", "position", "lifetime_s")
_COLUMNS = ("folder", "started", "ended", "reason", "simulated", *_MEASURES, "notes")
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)

log = logging.getLogger("tweezer_hil")


def catalogue(folders: Sequence[Path]) -> list[Row]:
    """The oldest first. Each row has the columns above, and the dotted keys in which the configs differ."""
    rows, seen = [], set[str]()
    for folder in folders:
        try:
            found = list(_run_folders(str(folder), os.path.realpath(folder), seen))
        except FileNotFoundError:
            raise TweezerError(f"there is no folder {folder}. Name the one that holds your runs.") from None
        except OSError as error:
            raise TweezerError(f"cannot list {folder}: {error.strerror}. Name a folder that holds runs.") from None
        rows += [row for each, names in found if (row := _row(Path(each), names))]
    rows.sort(key=_age)
    kept = (*_COLUMNS, *differing_keys(rows))
    return [{key: row.get(key) for key in kept} for row in rows]


def _run_folders(folder: str, real_path: str, seen: set[str]) -> Iterator[tuple[str, set[str]]]:
    """Each with the names of its files. A folder counts once, however many links lead to it."""
    if real_path in seen:
        return
    seen.add(real_path)
    with os.scandir(folder) as scan:
        entries = list(scan)
    names = {entry.name for entry in entries}
    if is_a_run := META in names or ROWS in names:
        yield folder, names
    for entry in entries:
        if entry.name.startswith(".") or (is_a_run and entry.name == LEARNING):  # The first may be a logger's draft.
            continue
        try:
            if entry.is_dir():
                below = os.path.realpath(entry) if entry.is_symlink() else f"{real_path}{os.sep}{entry.name}"
                yield from _run_folders(entry.path, below, seen)
        except OSError as error:
            log.warning(f"cannot look into {entry.path}: {error.strerror}. Any runs in it are left out.")


def _row(folder: Path, names: set[str]) -> Row | None:
    """With every key of the config. The ticks in which nodes were learnt are no run."""
    row: Row = dict.fromkeys(_COLUMNS)
    row |= {"folder": str(folder), "ended": UNREADABLE, "notes": _texts_of_notes(folder, names)}
    try:
        meta = _json_of(folder, META)
        if meta.get("learning"):
            return None
        with suppress(*_DAMAGE, OSError):
            row["started"] = datetime.fromisoformat(meta["started"]).astimezone().isoformat()
        if meta["format"] > FORMAT:
            return row | {"reason": f"it has format {meta['format']}, from a later release. Upgrade to open it."}
        row["simulated"], settings = is_of_a_simulation(meta), _dotted(meta["config"])
    except OSError as error:
        return row | {"reason": f"cannot read {META}: {error.strerror}" if META in names else f"it has no {META}"}
    except _DAMAGE:
        return row | {"reason": f"{META} is damaged. Restore it from a copy."}
    if ROWS not in names:
        return row | {"reason": f"it has no {ROWS}"}
    ending = read_ending(folder)
    if LEARNING in names and (ending.ended, ending.ticks_run) == ("completed", 0):  # It was only to learn the nodes.
        return None
    row |= {"ended": str(ending.ended), "reason": str(ending.reason)}
    if _SUMMARY in names:
        row |= _measures(folder, ending.ended)
    return settings | row


def _json_of(folder: Path, name: str) -> Any:
    with open(f"{folder}{os.sep}{name}", "rb", buffering=0) as file:  # noqa: PTH123 (a Path costs as much as the read)
        return json.loads(file.read(), parse_constant=str)  # Infinity is no JSON, and could not be printed as such.


def _dotted(tables: Mapping[str, Any], prefix: str = "") -> Row:
    settings = {}
    for name, value in tables.items():
        if isinstance(value, dict):
            settings.update(_dotted(value, f"{prefix}{name}."))
        else:
            settings[prefix + name] = value
    return settings


def _measures(folder: Path, ended: str) -> Row:
    """None from a summary that is damaged, or that was made before the run had ended."""
    with suppress(*_DAMAGE, OSError):
        summary = _json_of(folder, _SUMMARY)
        if summary["ended"] == ended != "running" and isinstance(summary["verdict"], str):
            return {key: summary.get(key) for key in _MEASURES}
    return {}


def _texts_of_notes(folder: Path, names: set[str]) -> list[str]:
    notes = []
    if EVENTS in names:
        try:
            notes += sent_notes(EventFile(folder).read())
        except OSError as error:
            log.warning(f"cannot read {folder / EVENTS}: {error.strerror}. Its notes are left out.")
    if NOTES in names:
        notes += written_notes(folder)
    return [note["text"] for note in notes]


def _age(row: Row) -> tuple[datetime, str]:
    return datetime.fromisoformat(row["started"]) if row["started"] else datetime.min.replace(tzinfo=UTC), row["folder"]


def differing_keys(rows: Sequence[Row]) -> dict[str, list[bool]]:
    """The keys in which these runs differ, each with the rows that it applies to.

    A backend's own keys apply only to the runs of that backend, since `plant.backend` says all the rest.
    """
    readable, differing = [row["ended"] != UNREADABLE for row in rows], {}
    for key in dict.fromkeys(key for names in dict.fromkeys(map(tuple, rows)) for key in names):
        if "." not in key and key != "schedule":
            continue
        values, applies = [row.get(key) for row in rows], readable
        if values.count(values[0]) == len(values):
            continue
        if key.startswith("plant.") and key.count(".") > 1:
            backends = {str(row.get("plant.backend")) for row in rows if row.get(key) is not None}
            applies = [row["ended"] != UNREADABLE and str(row.get("plant.backend")) in backends for row in rows]
        compared = [value for value, counts in zip(values, applies, strict=True) if counts]
        if any(value != compared[0] for value in compared):
            differing[key] = applies
    return differing
