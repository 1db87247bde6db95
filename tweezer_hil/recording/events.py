"""events.jsonl: the commands, notes and warnings of a run, one JSON object a line."""

import json
import os
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._support.files import parse_json, patiently

EVENTS = "events.jsonl"
_LOCK = threading.RLock()


class EventFile:
    """It reads only what has been added since it last looked. One process at a time may add to it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / EVENTS
        self._events: list[dict[str, Any]] = []
        self._read_to = 0
        self._background = ThreadPoolExecutor(1)  # Its thread starts with its first job.

    def read(self) -> list[dict[str, Any]]:
        """All of them so far. The list is not the caller's to change."""
        return patiently(self._read)

    def _read(self) -> list[dict[str, Any]]:
        with _LOCK, suppress(FileNotFoundError), self._path.open("rb") as stream:
            stream.seek(self._read_to)
            for line in stream:
                try:
                    event = parse_json(line)
                except ValueError:
                    if not line.endswith(b"\n"):  # It may still be being written.
                        break
                else:
                    self._events += [event] if isinstance(event, dict) else []
                self._read_to += len(line)
        return self._events

    def append(self, event: Mapping[str, Any]) -> None:
        patiently(lambda: self._append(event))

    def _append(self, event: Mapping[str, Any]) -> None:
        with self._path.open("ab") as stream:
            stream.write(b"\n" + json.dumps(event).encode())  # A line that was cut short stays on its own.
            stream.flush()
            os.fsync(stream.fileno())

    def record(self, tick: int, source: str, content: Mapping[str, Any]) -> None:
        """Append a new event, with the next number and the time."""
        self._number_and_append({"unix_s": time.time(), "tick": tick, "source": source, **content})

    def record_soon(self, tick: int, source: str, content: Mapping[str, Any]) -> Future[None]:
        """The same in the background and in order, so that a held file delays neither a stop nor the parking."""
        event = {"unix_s": time.time(), "tick": tick, "source": source, **content}
        return self._background.submit(self._number_and_append, event)

    def catch_up(self) -> None:
        """Wait for what `record_soon` was given."""
        self._background.submit(lambda: None).result()

    def _number_and_append(self, event: Mapping[str, Any]) -> None:
        def attempt() -> None:
            with _LOCK:
                self._append({"number": len(self._read()), **event})

        patiently(attempt)
