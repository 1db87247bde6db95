"""notes.txt: what people wrote about a run. A note begins with its date, and its further lines are indented."""

import codecs
import io
import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from .._support.files import decode, encoding_of, patiently, why_unwritable
from ..errors import TweezerError
from .folder import META, ROWS

NOTES = "notes.txt"
Note = dict[str, Any]  # its `text`, its `time` or None, and its `tick` if it came as a command
_DATED = re.compile(r"(\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?(?:[+-]\d\d:\d\d)?)(?:[ \t]+|$)(.*)")
_LOCKED_BYTE = 1 << 30  # far beyond the text, because Windows keeps readers from what is locked

log = logging.getLogger("tweezer_hil")


def add_note(folder: Path, text: str) -> None:
    """It only ever appends, and to no file but notes.txt."""
    file = folder / NOTES
    if not isinstance(text, str) or not text.strip():
        raise TweezerError('a note should be some text, such as "moved the probe"')
    # A zero would make the file pass for UTF-16.
    first, *further = re.split(r"\r\n|\r|\n", text.strip().replace("\0", "\ufffd"))
    lines = [f"{datetime.now().astimezone().isoformat(' ', 'seconds')}  {first}", *(f"\t{line}" for line in further)]
    try:
        if not ((folder / META).exists() or (folder / ROWS).exists()):
            lacks = f"it has no {META}" if folder.is_dir() else "there is no such folder"
            raise TweezerError(f"{folder} is not a run folder: {lacks}. Name one as `tweezer list` shows it.")
        if file.is_symlink():
            raise TweezerError(f"{file} is a link, and the note would change another file. Put a copy in its place.")
        if not os.access(file if file.exists() else folder, os.W_OK):  # No waiting would mend that.
            raise OSError("it is read-only")
        patiently(lambda: _append(file, lines))
    except OSError as error:
        raise TweezerError(f"cannot write {file}: {why_unwritable(error, 'Allow writing, and try again.')}") from None


def _append(file: Path, lines: list[str]) -> None:
    """In the encoding that an editor left the file in, and on a line of its own."""
    with file.open("a+b", buffering=0) as stream, _alone_at(stream):
        stream.seek(0)
        before = stream.readall()
        encoding = encoding_of(before)
        if encoding in ("utf-16", "utf-32"):  # These would write a second byte-order mark.
            encoding += "-le" if before.startswith(codecs.BOM_LE) else "-be"
        gap = [""] if before and not before.endswith("\n".encode(encoding)) else []
        unwritten = os.linesep.join([*gap, *lines, ""]).encode(encoding, errors="replace")
        while unwritten:  # Only a full disk takes a part, and then refuses the rest.
            unwritten = unwritten[stream.write(unwritten) :]
        os.fsync(stream.fileno())


@contextmanager
def _alone_at(stream: io.FileIO) -> Iterator[None]:
    """Windows appends by seeking and then writing, so two processes could overwrite each other. Others cannot."""
    if sys.platform == "win32":
        import msvcrt

        stream.seek(_LOCKED_BYTE)
        msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)  # A refusal is a denial, for `patiently`.
        try:
            yield
        finally:
            stream.seek(_LOCKED_BYTE)
            msvcrt.locking(stream.fileno(), msvcrt.LK_UNLCK, 1)
    else:
        yield


def sent_notes(events: Iterable[Mapping[str, Any]]) -> list[Note]:
    """Those that came as commands while the run went on."""
    return [
        {"time": _time_of(event), "text": str(event["note"]), "tick": event.get("tick")}
        for event in events
        if "note" in event
    ]


def _time_of(event: Mapping[str, Any]) -> str | None:
    with suppress(LookupError, TypeError, ValueError, OverflowError, OSError):
        return datetime.fromtimestamp(event["unix_s"]).astimezone().isoformat(timespec="seconds")
    return None


def written_notes(folder: Path) -> list[Note]:
    """A line that somebody typed without a date is a note too."""
    try:
        content = decode(patiently((folder / NOTES).read_bytes))
    except FileNotFoundError:
        return []
    except OSError as error:
        log.warning(f"cannot read {folder / NOTES}: {error.strerror}. Its notes are left out.")
        return []
    notes: list[tuple[str | None, list[str]]] = []
    for line in content.split("\n"):
        if notes and line[:1] in ("", " ", "\t"):
            notes[-1][1].append(line[1:] if line.startswith("\t") else line.lstrip(" "))
        elif dated := _DATED.fullmatch(line):
            notes.append((dated[1].replace(" ", "T"), [dated[2]]))
        else:
            notes.append((None, [line]))
    return [{"time": time, "text": text} for time, lines in notes if (text := "\n".join(lines).strip())]
