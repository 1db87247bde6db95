"""A ring buffer of rows, shared by the loop and its writer process.

The memory has no name in any file system, so it is gone with the last process that maps it, however that ends.
"""

import mmap
import os
import sys
import tempfile
import uuid
from typing import BinaryIO

from .._support.records import overlay
from ..control.registers import MOST_CHANGEABLE


class FromLoop:
    capacity: float  # in rows
    width: float
    pushed: float
    answered: float  # commands
    answered_at_tick: float
    refused: float  # whether the last one was


class FromWriter:
    saved: float
    errno: float
    closing: float
    # A command waits while this differs from `answered`. What it leaves out is NaN.
    asked: float
    ks: float
    ka: float
    target: float
    rescue: float
    stop: float
    strength: float
    kick_node: float
    kick_turns: float


# These lie in front of the rows, on cache lines of their own. A command's settings for the law follow them.
FROM_WRITER, _ASKED_SETTINGS = 8, 24
HEADER = _ASKED_SETTINGS + MOST_CHANGEABLE


class RowBuffer:
    """Without a `handle` it makes new memory; with one it maps what another process made."""

    def __init__(self, capacity: int, width: int, handle: int | str | None = None) -> None:
        size = 8 * (HEADER + capacity * width)
        self.capacity, self.width = capacity, width
        if sys.platform == "win32":
            self.handle: int | str = handle or f"tweezer-{uuid.uuid4().hex}"
            self._map = mmap.mmap(-1, size, tagname=str(self.handle))
        else:
            self.handle = _nameless_file(size) if handle is None else handle
            self._map = mmap.mmap(int(self.handle), size)
        self.values = memoryview(self._map).cast("d")
        self.loop, self.writer = overlay(FromLoop, self.values), overlay(FromWriter, self.values[FROM_WRITER:])
        self.asked_settings = self.values[_ASKED_SETTINGS:HEADER]
        if handle is None:
            self.loop.capacity, self.loop.width = capacity, width

    def save(self, file: BinaryIO) -> None:
        """Append the waiting rows to an unbuffered file. If that fails, the file ends on a whole row."""
        row_bytes, pushed = 8 * self.width, int(self.loop.pushed)
        while (saved := int(self.writer.saved)) < pushed:
            first = saved % self.capacity
            count = min(pushed - saved, self.capacity - first)
            start = HEADER + first * self.width
            data = self.values[start : start + count * self.width].cast("B")
            file.seek(saved * row_bytes)
            done = 0
            try:
                while done < len(data):
                    done += file.write(data[done:])
            except OSError:
                file.truncate((saved + done // row_bytes) * row_bytes)
                raise
            finally:
                self.writer.saved = saved + done // row_bytes

    def newest(self, column: int) -> float:
        """A column of the last row pushed; 0 before the first."""
        return self.values[HEADER + (int(self.loop.pushed) - 1) % self.capacity * self.width + column]

    def close_handle(self) -> None:
        if isinstance(self.handle, int):
            os.close(self.handle)


def largest_buffer() -> int:
    """In bytes. A limit on file size also binds shared memory."""
    largest = 256 << 20
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
            largest = min(largest, limit)
    return largest - 8 * HEADER


def _nameless_file(size: int) -> int:
    descriptor: int
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("tweezer-rows")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, size)
    return descriptor
