"""Saves rows until the loop says "end" on standard input, or dies.

Before that, each line is a warning to record. A line after it says that the ending is recorded.
"""

import errno
import json
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from .._support.files import patiently
from .._support.progress import bar
from .._support.system import kept_awake, on_windows_ending
from .buffer import RowBuffer
from .events import EventFile

_SAVE_EVERY_S, _SYNC_EVERY_S = 0.02, 1.0
_CLOSING_S = 4.5  # of the 5 s that Windows allows


class Writer:
    """It runs in a process of its own. `telemetry` and `park` are the further jobs that the loop may ask of it."""

    def __init__(self, from_loop: BinaryIO, telemetry: Callable[..., None], park: Callable[..., None]) -> None:
        self._telemetry, self._park = telemetry, park
        jobs: dict[str, Any] = json.loads(from_loop.readline())
        self._from_loop, self._jobs, self._rows = from_loop, jobs, Path(jobs["rows"])
        self._events = EventFile(self._rows.parent)
        self._buffer, self._parent = RowBuffer(*jobs["buffer"]), os.getppid()
        self._loop_ended, self._in_order, self._saved, self._over = (threading.Event() for _ in range(4))
        self._pipe_is_done = threading.Event()

    def run(self) -> None:
        _in_thread(self._listen)
        watcher = _in_thread(self._watch_the_loop)
        # Each in a thread, because a terminal can block (Ctrl-S, a selection in a Windows console) and so can a broker.
        progress = _in_thread(self._show_progress if self._jobs.get("progress") else lambda: None)
        telemetry = _in_thread(self._publish if self._jobs.get("telemetry") else lambda: None)
        _in_thread(self._keep_awake if self._jobs.get("awake") else lambda: None)
        with on_windows_ending(self._see_the_loop_out), patiently(lambda: self._rows.open("r+b", buffering=0)) as file:
            _in_thread(lambda: self._sync(file.fileno()))
            print(os.getpid(), flush=True)
            try:
                while not self._loop_ended.wait(_SAVE_EVERY_S):
                    patiently(lambda: self._buffer.save(file))  # Meanwhile the rows wait in the buffer.
                patiently(lambda: self._buffer.save(file))
            except OSError as error:
                self._buffer.writer.errno = error.errno or errno.EIO
                self._loop_ended.wait()
            self._saved.set()
        watcher.join(60)
        self._events.catch_up()
        self._over.set()
        progress.join(1)
        telemetry.join(self._jobs.get("linger_s", 0))

    def _listen(self) -> None:
        while (line := self._from_loop.readline()).startswith(b"{"):
            with suppress(ValueError):  # A loop killed in the middle of the line.
                warning = json.loads(line)
                self._events.record_soon(warning.pop("tick"), "run", warning)
        if line:
            self._loop_ended.set()
            if self._from_loop.readline():
                self._in_order.set()
        self._pipe_is_done.set()

    def _see_the_loop_out(self, _: str) -> None:
        """A closing console tells this process first, and tells the loop only when this one has gone."""
        self._buffer.writer.closing = 1
        self._over.wait(_CLOSING_S)

    def _watch_the_loop(self) -> None:
        if sys.platform == "win32":  # It has no fork, and a parent's id stays the same after its death.
            self._pipe_is_done.wait()
        else:  # The pipe alone would not do: a child that the loop's program forked keeps it open.
            while not self._pipe_is_done.wait(0.02) and os.getppid() == self._parent:
                pass
        self._loop_ended.set()
        if self._jobs.get("park") and not self._in_order.is_set():
            self._park(self._rows.parent, **self._jobs["park"])

    def _sync(self, descriptor: int) -> None:
        """Against a power cut. It can take long, so it does not hold up the saving."""
        while not self._loop_ended.wait(_SYNC_EVERY_S):
            with suppress(OSError):
                os.fsync(descriptor)

    def _keep_awake(self) -> None:
        def warn(text: str) -> None:
            self._events.record_soon(0, "run", {"warning": text})
            with suppress(OSError):
                print(f"WARNING: {text}", file=sys.stderr, flush=True)

        with kept_awake(warn):
            self._over.wait()

    def _show_progress(self) -> None:
        show_progress(self._buffer, self._saved, **self._jobs["progress"])

    def _publish(self) -> None:
        try:
            self._telemetry(self._rows.parent, self._buffer, self._events, self._over, **self._jobs["telemetry"])
        except Exception as error:
            print(f"WARNING: MQTT and the live page have stopped; the run goes on. ({error!r})", file=sys.stderr)


def _in_thread(job: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=job, daemon=True)
    thread.start()
    return thread


def show_progress(
    buffer: RowBuffer, done: threading.Event, slots: int | None, every: int, columns: dict[str, int]
) -> None:
    with suppress(OSError), bar(1 if "progress" in columns else slots) as draw:  # The terminal may be gone.
        last = False
        while not last:
            last = done.wait(0.2)
            row = {name: buffer.newest(column) for name, column in columns.items()}
            if "progress" in row:
                doing, completed = "learning the nodes", row["progress"]
            else:
                doing, completed = f"|Z| {row['order']:.2f}", row["slot"] + every * bool(buffer.loop.pushed)
            text = f"{row['time_s']:.1f} s  {doing}  missed {row['slot'] - row['tick']:.0f}"
            draw(completed, text)
