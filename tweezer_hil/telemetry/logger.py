"""`tweezer log`: a run folder for every run that a broker shows."""

import asyncio
import hashlib
import json
import math
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiomqtt

from .._support.files import HELD_S, is_denial, parse_json, patiently, replace, why_unwritable, write_through
from ..config.sections import Broker
from ..errors import TweezerError, explain
from ..recording.events import EventFile
from ..recording.folder import (
    COPY,
    META,
    ROWS,
    Ending,
    create,
    mark_running,
    read_ending,
    write_ending,
    write_meta,
)
from ..recording.meta import check_meta
from ..reports.wording import of_parking
from . import topics
from .broker import first_of, run_async, stay_connected
from .topics import Event, Offer

_GAPS, _AHEAD, _MOST_PIECES = "gaps.json", "ahead", 1000


class Mirror:
    """A copy of one run: an ordinary run folder, built from batches that may come late, twice or never.

    rows.bin grows without a gap. Rows beyond a gap wait in `ahead/`, in files named by their first row. Sealing appends
    them and lists the gaps in gaps.json; it is undone if the missing rows can be had after all.

    With `meta` it makes the folder; without, it takes up an existing one.
    """

    def __init__(self, folder: Path, meta: dict[str, Any] | None = None) -> None:
        if meta:
            draft = folder.with_name(f".{folder.name}")  # So that no half-made folder is ever taken for a run.
            shutil.rmtree(draft, ignore_errors=True)
            create(draft, meta)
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
        write_meta(self.folder, self.meta)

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
            if start > reached:
                gaps.append([reached, start])
            skips[start], reached = max(0, reached - start), max(reached, start + count)
        if total > reached:
            gaps.append([reached, total])
        if gaps:
            replace(self.folder / _GAPS, json.dumps({"whole_rows": self.rows, "missing_rows": gaps}).encode())
            self.sealed, held = True, self.rows
            for start, skip in skips.items():
                held += self._append_piece(start, skip, held)
            ending.ticks_run = ending.ticks_run or max(total, reached)
        write_ending(self.folder, ending)
        return gaps

    def unseal(self) -> None:
        if self.sealed:
            patiently(lambda: os.truncate(self._rows, self.rows * self._row_bytes))
            patiently((self.folder / _GAPS).unlink)
            self.sealed = False


_MOST_OPEN, _LARGEST_EVENT = 32, 32 << 10
_RETRY_S, _MOST_FAILURES_KEPT = 2.0, 1000
_RETRY_DENIED_S = 3 * HELD_S  # Each try at a file that stays denied holds the other runs up.
_NOTHING = {"rows": 0, "until": 0, "events": 0, "laws": 0, "ended": False}  # is held of a run
_ASK_EVERY_S, _QUIET_S, _ABANDON_S = 1.0, 0.05, 30.0


@dataclass
class _Followed:
    rig: str
    mirror: Mirror
    offer: Offer
    heard_at: float = 0.0
    asked_at: float = 0.0
    filled_at: float = 0.0  # when rows last came that had been asked for
    filling: bool = False

    @property
    def whole(self) -> bool:
        offer, mirror = self.offer, self.mirror
        return offer.ending is not None and mirror.rows >= offer.rows and mirror.events >= offer.events

    def is_time_to_ask(self, now: float) -> bool:
        """As soon as the last answer has stopped coming, and in any case now and then."""
        if self.filling and self.asked_at < self.filled_at:
            return now > self.filled_at + _QUIET_S
        return now > self.asked_at + _ASK_EVERY_S


class Logger:
    def __init__(self, out: Path, report: Callable[[str], None]) -> None:
        self._out, self._report = out, report
        self._runs: dict[str, _Followed] = {}
        self._retry_at: dict[str, float] = {}
        # The same after a restart, so that a rig does not wait for the logger that was.
        self._name = hashlib.sha256(f"{socket.gethostname()} {out.resolve()}".encode(errors="replace")).hexdigest()[:16]

    def run(self, broker: Broker) -> None:
        """Until interrupted."""
        try:
            self._out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._out).close()
            try:
                run_async(stay_connected(broker, self._session, self._report))
            finally:
                for run in list(self._runs):
                    with self._apart(run):
                        self._close(run, "the logger stopped before the run did")
        except OSError as error:
            why = why_unwritable(error, "Choose another folder.")
            raise TweezerError(f"cannot write to {self._out}: {why}") from None

    @contextmanager
    def _apart(self, run: str) -> Iterator[None]:
        """Whatever goes wrong with one run costs only that run, and for a while only."""
        try:
            yield
        except aiomqtt.MqttError:
            raise
        except Exception as error:
            self._runs.pop(run, None)
            if run not in self._retry_at:
                remedy = "Was its folder moved or changed? `tweezer publish` sends it anew."
                why = why_unwritable(error, remedy) if isinstance(error, OSError) else f"{explain(error)}. {remedy}"
                self._report(f"cannot log run {run}: {why} The other runs go on.")
            self._retry_at[run] = time.monotonic() + (_RETRY_DENIED_S if is_denial(error) else _RETRY_S)
            if len(self._retry_at) > _MOST_FAILURES_KEPT:
                del self._retry_at[next(iter(self._retry_at))]

    async def _session(self, client: aiomqtt.Client) -> None:
        self._client = client
        await client.subscribe([(f"tweezer/+/{leaf}", 0) for leaf in ("offer", "state", "event", "rows/+")])
        self._report(f"logging to {self._out}")
        await first_of(self._listen(), self._chase())

    async def _listen(self) -> None:
        async for message in self._client.messages:
            rig, leaf = topics.split(message.topic.value)
            if leaf in ("offer", "state"):
                offer = topics.parse(Offer, message.payload)
                if offer and time.monotonic() > self._retry_at.get(offer.run, -math.inf):
                    with self._apart(offer.run):
                        await self._offered(rig, offer, leaf)
            elif leaf == "event":
                event = topics.parse(Event, message.payload) if len(message.payload) < _LARGEST_EVENT else None
                if event and (followed := self._runs.get(event.run)):
                    with self._apart(event.run):
                        followed.mirror.add_event(event.model_dump(exclude={"v", "run"}))
            elif followed := self._runs.get(leaf.removeprefix("rows/")):
                with self._apart(followed.offer.run):
                    self._take_rows(followed, message.payload)

    def _take_rows(self, followed: _Followed, payload: bytes) -> None:
        mirror, before = followed.mirror, followed.mirror.rows
        if batch := topics.unpack_batch(payload, mirror.width):
            mirror.add_rows(*batch)
            followed.heard_at = time.monotonic()
            if mirror.rows > before:
                followed.filled_at = followed.heard_at

    async def _offered(self, rig: str, offer: Offer, leaf: str) -> None:
        folder = self._out / f"{re.sub(r'[^A-Za-z0-9_-]', '_', rig)[:40]}-{offer.run}"
        if offer.meta and offer.run not in self._runs and not folder.exists():
            # First, since a large network takes a while to check, and a rig waits only for the loggers that it knows.
            await self._tell(rig, offer.run, _NOTHING | {"laws": offer.laws})
        meta = offer.meta if offer.meta and check_meta(offer.meta) and offer.meta["id"] == offer.run else None
        if offer.run not in self._runs:
            if leaf == "state" and not (offer.ending and folder.exists()):
                return
            if not folder.exists() and not meta:
                return await self._tell(rig, offer.run, _NOTHING)
            held = _Followed(rig, Mirror(folder, None if folder.exists() else meta), offer)
            if held.whole and offer.ending and read_ending(folder) == Ending(**offer.ending.model_dump()):
                return await self._ask(held)
            if len(self._runs) >= _MOST_OPEN:
                quietest = min(self._runs, key=lambda run: self._runs[run].heard_at)
                with self._apart(quietest):
                    self._close(quietest, "the rig went silent")
            mark_running(folder)
            self._runs[offer.run] = held
            self._report(f"following {folder}")

        followed = self._runs[offer.run]
        if offer.state == "lost":
            return self._close(offer.run, "the rig was killed or lost its connection")
        if meta and len(meta["laws"]) > len(followed.mirror.meta["laws"]):
            followed.mirror.update_meta(meta)
        followed.offer, followed.heard_at = offer.model_copy(update={"meta": None}), time.monotonic()
        if offer.last:
            self._close(offer.run, "")

    async def _chase(self) -> None:
        while True:
            await asyncio.sleep(0.02)
            for run, followed in list(self._runs.items()):
                if self._runs.get(run) is followed:
                    with self._apart(run):
                        await self._tend(run, followed)

    async def _tend(self, run: str, followed: _Followed) -> None:
        now = time.monotonic()
        if now > followed.heard_at + _ABANDON_S:
            self._close(run, "the rig went silent")
        elif followed.whole:
            self._close(run, "")
            await self._ask(followed)
        elif followed.is_time_to_ask(now):
            await self._ask(followed)

    async def _ask(self, followed: _Followed) -> None:
        mirror, offer = followed.mirror, followed.offer
        until = mirror.gap_ends_at(offer.rows)
        followed.asked_at, followed.filling = time.monotonic(), until > mirror.rows
        have = {"rows": mirror.rows, "until": until, "events": mirror.events, "laws": len(mirror.meta["laws"])}
        await self._tell(followed.rig, offer.run, have | {"ended": offer.ending is not None})

    async def _tell(self, rig: str, run: str, have: dict[str, Any]) -> None:
        await self._client.publish(topics.topic(rig, "have"), topics.encode({"run": run, "logger": self._name, **have}))

    def _close(self, run: str, otherwise: str) -> None:
        followed = self._runs.pop(run)
        told = followed.offer.ending
        ending = Ending(**told.model_dump()) if told else Ending("crashed", otherwise)
        missing = sum(end - start for start, end in followed.mirror.seal(ending, followed.offer.rows))
        lack = f"; {missing:,} rows are missing, which `tweezer publish` on the rig would send" if missing else ""
        how = ending.ended if told else otherwise
        self._report(f"closed {followed.mirror.folder}: {how}{lack}. {of_parking(ending.parked)}")
