"""A logger's copy of one run: an ordinary run folder, built from batches that may come late, twice or never.

rows.bin grows without a gap. Rows beyond a gap wait in `ahead/`, in files named by their first row. Sealing appends
them and lists the gaps in gaps.json; it is undone if the missing rows can be had after all.
"""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from .._support.files import patiently, replace, write_through
from .._support.nesting import parse_json
from ..recording import folder as run_folder
from ..recording.events import EventFile
from ..recording.folder import COPY, META, ROWS, Ending

_GAPS, _AHEAD, _MOST_PIECES = "gaps.json", "ahead", 1000


class Mirror:
    """With `meta` it makes the folder; without, it takes up an existing one."""

    def __init__(self, folder: Path, meta: dict[str, Any] | None = None) -> None:
        if meta:
            draft = folder.with_name(f".{folder.name}")  # So that no half-made folder is ever taken for a run.
            shutil.rmtree(draft, ignore_errors=True)
            run_folder.create(draft, meta)
            write_through(draft / COPY, "wb", b"`tweezer log` wrote this folder from what came over MQTT.\n")
            patiently(lambda: draft.replace(folder))
        self.folder, self._rows = folder, folder / ROWS
        self.meta: dict[str, Any] = parse_json(patiently((folder / META).read_bytes))
        self.width = len(self.meta["columns"])
        self._row_bytes = 8 * self.width
        self._event_file = EventFile(folder)
        self.events = len(self._event_file.read())
        self.sealed = (folder / _GAPS).exists()
        self.rows: int = (
            parse_json((folder / _GAPS).read_bytes())["whole_rows"] if self.sealed else self._count(self._rows)
        )
        self._ahead = {int(piece.stem): self._count(piece) for piece in (folder / _AHEAD).glob("*.bin")}

    def _count(self, file: Path) -> int:
        return file.stat().st_size // self._row_bytes

    def _piece(self, first: int) -> Path:
        return self.folder / _AHEAD / f"{first}.bin"

    def gap_ends_at(self, total: int) -> int:
        return min([*self._ahead, max(total, self.rows)])

    def update_meta(self, meta: dict[str, Any]) -> None:
        self.meta["laws"] = meta["laws"]
        run_folder.write_meta(self.folder, self.meta)

    def add_event(self, event: dict[str, Any]) -> None:
        if event["number"] == self.events:
            self._event_file.append(event)
            self.events += 1

    def add_rows(self, first: int, data: bytes) -> None:
        self.unseal()
        if first <= self.rows:
            self.rows = self._extend(self._rows, 0, self.rows, first, data)
        else:
            start = next((start for start, count in self._ahead.items() if start <= first <= start + count), first)
            if start in self._ahead or len(self._ahead) < _MOST_PIECES:
                self._piece(start).parent.mkdir(exist_ok=True)
                patiently(self._piece(start).touch)
                self._ahead[start] = self._extend(self._piece(start), start, self._ahead.get(start, 0), first, data)
        while self._ahead and (start := min(self._ahead)) <= self.rows:
            self.rows += self._append_piece(start, self.rows - start, self.rows)
            del self._ahead[start]
            patiently(self._piece(start).unlink)
            if not self._ahead:
                shutil.rmtree(self.folder / _AHEAD, ignore_errors=True)

    def _extend(self, file: Path, start: int, count: int, first: int, data: bytes) -> int:
        """Add what is new of `data` to a file that holds `count` rows from `start`. Returns how many it then holds."""
        new = data[(start + count - first) * self._row_bytes :]

        def write() -> None:
            with file.open("r+b") as stream:
                stream.seek(count * self._row_bytes)
                stream.write(new)

        patiently(write)
        return count + len(new) // self._row_bytes

    def _append_piece(self, start: int, skip: int, at_row: int) -> int:
        added = max(0, self._ahead[start] - skip)

        def copy() -> None:
            with self._piece(start).open("rb") as source, self._rows.open("r+b") as target:
                source.seek(skip * self._row_bytes)
                target.seek(at_row * self._row_bytes)
                shutil.copyfileobj(source, target)

        if added:
            patiently(copy)
        return added

    def seal(self, ending: Ending, total: int) -> list[list[int]]:
        """Record how it ended. Returns the ranges of rows that are missing."""
        self.unseal()
        gaps, reached, skips = [], self.rows, {}
        for start, count in sorted(self._ahead.items()):
            gaps += [[reached, start]] * (start > reached)
            skips[start], reached = max(0, reached - start), max(reached, start + count)
        gaps += [[reached, total]] * (total > reached)
        if gaps:
            replace(self.folder / _GAPS, json.dumps({"whole_rows": self.rows, "missing_rows": gaps}).encode())
            self.sealed, held = True, self.rows
            for start, skip in skips.items():
                held += self._append_piece(start, skip, held)
            ending.ticks_run = ending.ticks_run or max(total, reached)
        run_folder.write_ending(self.folder, ending)
        return gaps

    def unseal(self) -> None:
        if self.sealed:
            patiently(lambda: os.truncate(self._rows, self.rows * self._row_bytes))
            patiently((self.folder / _GAPS).unlink)
            self.sealed = False
