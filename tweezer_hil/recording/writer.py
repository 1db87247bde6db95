"""Saves rows until the loop says "end" on standard input, or dies.

Before that, each line is a warning to record. A line after it says that the ending is recorded, and one more that
any report has been written.
"""

import errno
import json
import os
import sys
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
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
        self._from_loop, self._jobs, self._parent = from_loop, jobs, os.getppid()
        self._buffers = {Path(rows): RowBuffer(*mapped) for rows, mapped in jobs["buffers"].items()}
        rows, self._buffer = list(self._buffers.items())[-1]  # The run's own comes after any lesson's.
        self._folder, self._events = rows.parent, EventFile(rows.parent)
        self._loop_ended, self._in_order, self._saved, self._over = (threading.Event() for _ in range(4))
        self._pipe_is_done, self._dismissed = threading.Event(), threading.Event()

    def run(self) -> None:
        _in_thread(self._listen)
        watcher = _in_thread(self._watch_the_loop)
        # Each in a thread, because a terminal can block (Ctrl-S, a selection in a Windows console) and so can a broker.
        progress = _in_thread(self._show_progress if self._jobs.get("progress") else lambda: None)
        telemetry = _in_thread(self._publish if self._jobs.get("telemetry") else lambda: None)
        _in_thread(self._keep_awake if self._jobs.get("awake") else lambda: None)
        with on_windows_ending(self._see_the_loop_out), ExitStack() as opened:
            files: dict[RowBuffer, BinaryIO] = {
                buffer: opened.enter_context(patiently(partial(_open_rows, rows)))
                for rows, buffer in self._buffers.items()
            }
            _in_thread(partial(self._sync, [file.fileno() for file in files.values()]))
            print(os.getpid(), flush=True)
            self._save(files)
            self._saved.set()
        watcher.join(60)
        self._events.catch_up()
        self._over.set()
        progress.join(1)
        if self._in_order.is_set():
            self._wait_while_the_loop_lives(self._dismissed)
        self._dismissed.set()
        telemetry.join(self._jobs.get("linger_s", 0))

    def _save(self, files: Mapping[RowBuffer, BinaryIO]) -> None:
        """Until the loop has ended."""
        last = False
        while not last:
            last = self._loop_ended.wait(_SAVE_EVERY_S)
            for buffer, file in files.items():
                try:
                    patiently(partial(buffer.save, file))  # Meanwhile the rows wait in the buffer.
                except OSError as error:
                    buffer.writer.errno = error.errno or errno.EIO
                    self._loop_ended.wait()
                    return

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
        self._from_loop.readline()
        self._dismissed.set()

    def _see_the_loop_out(self, _: str) -> None:
        """A closing console tells this process first, and tells the loop only when this one has gone."""
        self._buffer.writer.closing = 1
        self._over.wait(_CLOSING_S)

    def _wait_while_the_loop_lives(self, heard: threading.Event) -> None:
        if sys.platform == "win32":  # It has no fork, and a parent's id stays the same after its death.
            heard.wait()
        else:  # The pipe alone would not do: a child that the loop's program forked keeps it open.
            while not heard.wait(0.02) and os.getppid() == self._parent:
                pass

    def _watch_the_loop(self) -> None:
        self._wait_while_the_loop_lives(self._pipe_is_done)
        self._loop_ended.set()
        if self._jobs.get("park") and not self._in_order.is_set():
            self._park(self._folder, **self._jobs["park"])

    def _sync(self, descriptors: Iterable[int]) -> None:
        """Against a power cut. It can take long, so it does not hold up the saving."""
        while not self._loop_ended.wait(_SYNC_EVERY_S):
            for descriptor in descriptors:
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
        show_progress(list(self._buffers.values()), self._saved, **self._jobs["progress"])

    def _publish(self) -> None:
        try:
            options = self._jobs["telemetry"]
            self._telemetry(self._folder, self._buffer, self._events, self._over, self._dismissed, **options)
        except Exception as error:
            print(f"WARNING: MQTT and the live page have stopped; the run goes on. ({error!r})", file=sys.stderr)


def _in_thread(job: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=job, daemon=True)
    thread.start()
    return thread


def _open_rows(rows: Path) -> BinaryIO:
    return rows.open("r+b", buffering=0)


def show_progress(
    buffers: Sequence[RowBuffer], done: threading.Event, slots: int | None, every: int, columns: dict[str, int],
    steps: Sequence[str],
) -> None:  # fmt: skip
    """A bar for each of the `buffers`, of which the last is the run's. `steps` are the names of a lesson's."""
    run = buffers[-1]
    with suppress(OSError):  # The terminal may be gone.
        for buffer in buffers:
            with bar(slots if buffer is run else 1) as draw:
                last = False
                while not last:
                    last = done.wait(0.2) or (buffer is not run and run.loop.pushed > 0)
                    row = {name: buffer.newest(column) for name, column in columns.items()}
                    if buffer is run:
                        doing, completed = f"|Z| {row['order']:.2f}", row["slot"] + every * bool(run.loop.pushed)
                    else:
                        doing, completed = f"learning the nodes: {steps[int(row['step'])]}", row["progress"]
                    draw(completed, f"{row['time_s']:.1f} s  {doing}  missed {row['slot'] - row['tick']:.0f}")
            if not run.loop.pushed:
                return
