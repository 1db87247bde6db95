"""Starts, watches and ends the writer process that records a run."""

import json
import logging
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._support.files import HELD_S, patiently, why_unwritable
from .._support.progress import in_notebook
from ..errors import DiskFailed, TweezerError
from .buffer import FromWriter, RowBuffer, largest_buffer
from .folder import LEARNING, ROWS
from .writer import show_progress

_BUFFERED_S, _LEAST_BYTES = 5, 16 << 20
_PATIENCE_S = HELD_S + 2  # for a writer that lives but saves nothing
WHILE_LEARNING = -1  # in place of the tick at which a command was answered
_HOUR_S, _DAY_S = 3600, 86_400

log = logging.getLogger("tweezer_hil")


class Recorder:
    """`jobs` tells the writer process what else to do; see writer.py.

    With a `lesson`, which is the width and the rate of its rows, those go to the folder learning/ until `begin_run`.
    One process serves both, so that the run begins at once, and keeps its page and its connection to the broker.
    """

    def __init__(
        self, folder: Path, width: int, rate_hz: float, jobs: dict[str, Any], lesson: tuple[int, float] | None = None
    ) -> None:
        self._buffers = {folder.absolute() / LEARNING / ROWS: _buffer_for(*lesson)} if lesson else {}
        buffer = self._buffer = self._buffers[folder.absolute() / ROWS] = _buffer_for(width, rate_hz)
        self._loop_side, self._writer_side = buffer.loop, buffer.writer  # Commands always go by the run's own.
        buffers = list(self._buffers.values())
        self._fill(buffers[0])
        # Apart from the terminal's signals: it has to outlive Ctrl-C. A fresh interpreter needs no __main__ guard.
        apart: dict[str, Any] = {"start_new_session": True, "pass_fds": [each.handle for each in buffers]}
        if sys.platform == "win32":
            hidden = subprocess.CREATE_NO_WINDOW if sys.stderr is None else 0  # under pythonw
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | hidden}
        try:
            self._writer = subprocess.Popen(
                [sys.executable, "-P", "-m", "tweezer_hil.cli.writer_process"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                **apart,
            )
        finally:
            for each in buffers:
                each.close_handle()
        assert self._writer.stdin
        assert self._writer.stdout
        self._to_writer, self._answers = self._writer.stdin, self._writer.stdout
        self._finished, self._bar = threading.Event(), None
        if jobs.get("progress") and in_notebook():  # The writer process cannot reach a notebook's cell.
            drawn = partial(show_progress, buffers, self._finished, **jobs["progress"])
            jobs, self._bar = jobs | {"progress": False}, threading.Thread(target=drawn, daemon=True)
            self._bar.start()
        mapped = {str(rows): [each.capacity, each.width, each.handle] for rows, each in self._buffers.items()}
        self._linger_s: float = jobs.get("linger_s", 0)
        self._say(json.dumps({"buffers": mapped, **jobs}).encode())
        # Its own word for its id, because in a Windows venv the process that was started is only a launcher.
        self.pid = int(self._answers.readline() or 0)
        if not self.pid:
            self._writer.wait()
            raise TweezerError("the recording process did not start. Reinstall tweezer-hil.")

    def begin_run(self) -> None:
        self._fill(self._buffer)

    def _fill(self, buffer: RowBuffer) -> None:
        self._filling, self.memory, self._progress = buffer, np.asarray(buffer.values), (0.0, time.monotonic())

    def check(self) -> None:
        """Raise if rows no longer reach the disk. It never waits."""
        for rows, buffer in self._buffers.items():
            if buffer.writer.errno:
                raise _disk_error(rows, int(buffer.writer.errno))
        if self._writer.poll() is not None:
            raise TweezerError(f"the recording process died (status {self._writer.returncode})")
        saved, pushed, now = self._filling.writer.saved, self._filling.loop.pushed, time.monotonic()
        if saved != self._progress[0] or saved == pushed:
            self._progress = (saved, now)
        elif now - self._progress[1] > _PATIENCE_S and pushed - saved >= self._filling.capacity:
            raise TweezerError(f"the recording saved nothing for {_PATIENCE_S:g} s. Record to a faster, local disk.")

    @property
    def console_is_closing(self) -> bool:
        """Windows tells the writer process first, and waits for it before it tells this one."""
        return bool(self._writer_side.closing)

    def record_warning(self, tick: int, text: str) -> None:
        self._say(json.dumps({"tick": tick, "warning": text}).encode())

    def waiting_command(self) -> tuple[FromWriter, list[float]] | None:
        """One that the writer process has checked, with its settings for the law. It waits until it is answered."""
        if self._writer_side.asked == self._loop_side.answered:
            return None
        return self._writer_side, cast(list[float], self._buffer.asked_settings.tolist())

    def answer(self, tick: int, refused: bool) -> None:
        self._loop_side.answered_at_tick = tick if self._filling is self._buffer else WHILE_LEARNING
        self._loop_side.refused = refused
        self._loop_side.answered += 1

    def finish(self) -> None:
        """Raises unless every row that was pushed is on the disk."""
        self._say(b"end")
        self._finished.set()
        if self._bar:
            self._bar.join(1)
        buffers, saved, deadline = self._buffers.values(), -1.0, 0.0
        while (
            any(buffer.writer.saved < buffer.loop.pushed for buffer in buffers)
            and not any(buffer.writer.errno for buffer in buffers)
            and self._writer.poll() is None
        ):
            if saved != (so_far := sum(buffer.writer.saved for buffer in buffers)):
                saved, deadline = so_far, time.monotonic() + _PATIENCE_S
            elif time.monotonic() > deadline:
                self._writer.kill()
            time.sleep(0.002)
        for rows, buffer in self._buffers.items():
            if buffer is not self._filling and buffer.writer.saved == buffer.loop.pushed:
                continue  # The lesson's folder may have been moved away during a long run.
            try:  # The loop is over, so this process may save what a dead writer left.
                patiently(partial(_save_the_rest, rows, buffer))
            except OSError as error:
                raise _disk_error(rows, error.errno or 0) from None

    def confirm_ending(self) -> None:
        """Once it is recorded. The writer process tells of it at once, and keeps its page until it is dismissed."""
        self._say(b"done")

    def dismiss(self) -> None:
        """Once the ending is recorded: let the writer process finish its telemetry, and see it go."""
        self.confirm_ending()
        self._say(b"go")
        try:
            with suppress(subprocess.TimeoutExpired):
                self._writer.wait(self._linger_s + _PATIENCE_S)
        finally:
            self._writer.kill()
            self._writer.wait()
            for pipe in (self._to_writer, self._answers):
                with suppress(OSError):
                    pipe.close()

    def _say(self, line: bytes) -> None:
        with suppress(OSError):  # It may be dead.
            self._to_writer.write(line + b"\n")
            self._to_writer.flush()


def _buffer_for(width: int, rate_hz: float) -> RowBuffer:
    size = min(max(_BUFFERED_S * rate_hz * 8 * width, _LEAST_BYTES), largest_buffer())
    buffer = RowBuffer(max(1, int(size // (8 * width))), width)
    np.asarray(buffer.values)[::512] += 0  # Touch every page now, so that no tick pays for it.
    return buffer


def _save_the_rest(rows: Path, buffer: RowBuffer) -> None:
    with rows.open("r+b", buffering=0) as file:
        buffer.save(file)
        os.fsync(file.fileno())


def _disk_error(rows: Path, number: int) -> DiskFailed:
    why = why_unwritable(OSError(number, os.strerror(number)), "Record to another folder or disk.")
    return DiskFailed(f"cannot write {rows}: {why}")


def tell_of_room(folder: Path, bytes_per_s: float, duration_s: float | str, warn: Callable[[str], None]) -> None:
    """Warn of a run that will not fit, and say how long one without an end can last."""
    free = shutil.disk_usage(folder).free
    lasts_s, remedy = free / bytes_per_s, "Free some space, or keep fewer rows with record.every."
    if isinstance(duration_s, str):
        lasts = f"{lasts_s / _DAY_S:,.1f} days" if lasts_s > 2 * _DAY_S else f"{lasts_s / _HOUR_S:.2g} hours"
        text = f"this run records {bytes_per_s * _HOUR_S / 1e6:,.1f} MB an hour, so the disk will last {lasts}."
        if lasts_s < _DAY_S:
            warn(f"{text} The run then ends as a fault. {remedy}")
        else:
            log.info(text)
    elif duration_s > lasts_s:
        warn(
            f"the run needs {duration_s * bytes_per_s / 1e6:,.1f} MB but the disk has {free / 1e6:,.1f} MB free: it "
            f"will end as a fault after about {lasts_s:,.0f} s. {remedy}"
        )
