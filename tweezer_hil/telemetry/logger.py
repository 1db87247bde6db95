"""`tweezer log`: a run folder for every run that a broker shows."""

import asyncio
import hashlib
import math
import re
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiomqtt

from .._support.files import HELD_S, is_denial, why_unwritable
from ..config.sections import Broker
from ..errors import TweezerError, explain
from ..recording.folder import Ending, check_meta, mark_running, read_ending
from ..reports.wording import of_parking
from . import topics
from .broker import first_of, run_async, stay_connected
from .mirror import Mirror
from .topics import Event, Offer

_MOST_OPEN, _LARGEST_EVENT = 32, 32 << 10
_RETRY_S, _MOST_FAILURES_KEPT = 2.0, 1000
_RETRY_DENIED_S = 3 * HELD_S  # Each try at a file that stays denied holds the other runs up.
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
        meta = offer.meta if offer.meta and check_meta(offer.meta) and offer.meta["id"] == offer.run else None
        if offer.run not in self._runs:
            if leaf == "state" and not (offer.ending and folder.exists()):
                return
            if not folder.exists() and not meta:
                return await self._tell(rig, offer.run, {"rows": 0, "until": 0, "events": 0, "laws": 0, "ended": False})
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
        # Ask on as soon as the last answer has stopped coming, and in any case now and then.
        elif now > max(followed.asked_at, followed.filling * followed.filled_at) + _ASK_EVERY_S or (
            followed.filling and followed.asked_at < followed.filled_at < now - _QUIET_S
        ):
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
