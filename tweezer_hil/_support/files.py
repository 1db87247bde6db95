"""Small files: their encoding, the limit on nesting in them, writing only what is new or whole, and waiting for one."""

import codecs
import errno
import itertools
import json
import os
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..errors import TweezerError

HELD_S = 8.0  # how long a sync client or a virus scanner may hold a file
_RETRY_S = 0.05
_DENIALS = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EAGAIN)  # Windows' sharing and lock violations are EACCES.
_MAPPED_ELSEWHERE = 1224  # Windows' ERROR_USER_MAPPED_FILE

Result = TypeVar("Result")


def is_denial(error: BaseException) -> bool:
    """Whether another program's hold on a file could be the cause."""
    return isinstance(error, OSError) and (
        error.errno in _DENIALS or getattr(error, "winerror", None) == _MAPPED_ELSEWHERE
    )


def patiently(action: Callable[[], Result]) -> Result:
    """Repeat an action on a file while it is denied, for up to HELD_S. It must be one that can be begun again."""
    deadline = time.monotonic() + HELD_S
    while True:
        try:
            return action()
        except OSError as error:
            if not is_denial(error) or time.monotonic() > deadline:
                raise
        time.sleep(_RETRY_S)


def why_unwritable(error: OSError, otherwise: str) -> str:
    """The cause and its remedy, which is `otherwise` unless the disk is full or the write was denied."""
    cause = error.strerror or str(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"{cause}. Free some space, or use another disk."
    if is_denial(error):
        return f"{cause}. If a sync client, a virus scanner or another program holds it, pause that. {otherwise}"
    return f"{cause}. {otherwise}"


def encoding_of(start: bytes) -> str:
    """UTF-8, -16 or -32, by the byte-order mark or else by where the zeros are."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[:64:2].count(0), start[1:64:2].count(0)
    return "utf-8" if not even + odd else "utf-16-le" if odd > even else "utf-16-be"


def decode(raw: bytes) -> str:
    """Text from UTF-8, -16 or -32. Bytes of any other code page become U+FFFD, which is harmless in a comment."""
    return re.sub(r"\r+\n|\r", "\n", raw.decode(encoding_of(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a"))


def free_name(file: Path) -> Path:
    """The name itself, or else with -2, -3... before its suffix."""
    names = (file.with_stem(f"{file.stem}-{count}") for count in itertools.count(2))
    return next(name for name in itertools.chain([file], names) if not os.path.lexists(name))


def refuse_if_taken(file: Path) -> None:
    if os.path.lexists(file):
        raise TweezerError(f"{file} already exists and is never overwritten. Choose another name.")
    folder = next(parent for parent in file.absolute().parents if os.path.lexists(parent) or parent == parent.parent)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise TweezerError(f"cannot write {file}: {folder} is no folder that can be written to. Choose another name.")


def write_new(file: Path, content: bytes) -> None:
    refuse_if_taken(file)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        patiently(lambda: file.touch(exist_ok=False))
        try:
            write_through(file, "r+b", content)
        except OSError:
            with suppress(OSError):
                file.unlink()  # Half a file would pass for a whole one, and take its name.
            raise
    except OSError as error:
        raise TweezerError(f"cannot write {file}: {why_unwritable(error, 'Choose another name.')}") from None


def write_through(file: Path, mode: str, content: bytes) -> None:
    """Write, and on to the disk. Raises OSError."""

    def write() -> None:
        with file.open(mode) as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())

    patiently(write)


def replace(file: Path, content: bytes) -> None:
    """A reader finds the old content or the new, even after a power cut. Raises OSError."""
    draft = file.with_name(f"{file.name}.new")
    try:
        write_through(draft, "wb", content)
        patiently(lambda: draft.replace(file))
    finally:
        with suppress(OSError):
            draft.unlink()


def as_text(cell: str) -> str:
    """With an apostrophe wherever a formula could begin, whichever separator the spreadsheet assumes."""
    return re.sub(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+@-])""", "'", cell)


def is_installed(file: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(file.parts))


DEEPEST = 32
TOO_DEEP = f"tables and lists are nested more than {DEEPEST} deep"


def too_deep(value: object, deepest: int = DEEPEST) -> bool:
    level = [value]
    for _ in range(deepest + 1):
        # By identity, because Python's own tables can hold themselves.
        holders = {id(each): each for each in level if isinstance(each, Mapping | list | tuple)}.values()
        if not holders:
            return False
        level = [item for each in holders for item in (each.values() if isinstance(each, Mapping) else each)]
    return True


def parse_json(raw: bytes, **options: Any) -> Any:
    """Raises ValueError, also for what is nested too deeply."""
    try:
        value = json.loads(raw, **options)
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    if too_deep(value, DEEPEST + 2):  # A run's files and messages hold a whole config inside them.
        raise ValueError(TOO_DEEP)
    return value
