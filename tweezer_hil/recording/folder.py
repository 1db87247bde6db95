"""The files of a run folder, other than the rows. It imports no NumPy and no config, so that a list starts at once."""

import json
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import psutil
import tomli_w

from .._support.files import parse_json, patiently, replace, write_through
from ..errors import TweezerError

FORMAT = 3
FIRST_STEERABLE = 3  # the format from which rows hold the coupling's strength and kicks
META, ROWS, STATUS, CONFIG = "run.json", "rows.bin", "status.json", "config.toml"
CALIBRATION, LEARNING = "calibration.toml", "learning"  # under host coupling; the second is a run folder itself
COPY = "copy.txt"  # marks a logger's copy
_LONGEST_INDENTED = 256 << 10  # characters of a run.json
_STATUS_BYTES = 4096  # reserved at the start, so that the ending can be written to a full disk


@dataclass
class Ending:
    ended: Literal["completed", "stopped", "fault", "crashed", "running"]
    reason: str = ""
    ticks_run: int | None = None
    missed: int | None = None
    parked: bool | None = None
    too_old: int | None = None


def is_of_a_simulation(meta: Mapping[str, Any]) -> bool:
    """Whether a run.json, of any release, is that of a simulated ring or a virtual device."""
    config, details = meta["config"], meta["plant"]["details"]
    backend, board = config["plant"]["backend"], str(details.get("board"))
    return (
        config["loop"]["pacing"] == "simulated"
        or backend in ("sim", "spice")
        or bool(details.get("simulated"))
        or (backend == "serial" and (board == "virtual" or board.endswith("lockstep")))
    )


def refuse_if_used(folder: Path) -> None:
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise TweezerError(f"{folder} already exists, and is never overwritten. Choose a new folder.")
    except OSError as error:
        raise TweezerError(f"cannot use {folder}: {error.strerror}. Choose another folder.") from None


def new_folder(parent: Path, label: str) -> Path:
    """A folder that nobody else has, named by the time."""
    parent.mkdir(parents=True, exist_ok=True)
    stem, attempt = f"{time.strftime('%Y%m%d-%H%M%S')}-{label}", 1
    while True:
        folder = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            attempt += 1
        else:
            return folder


def create(folder: Path, meta: Mapping[str, Any]) -> None:
    """Lay out a run with no rows yet. Until `write_ending` it reads as running while this process lives."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / ROWS).touch(exist_ok=False)  # Of two runs that race for one folder, only one gets past this.
    try:
        mark_running(folder, "wb")
        write_through(folder / CONFIG, "wb", tomli_w.dumps(meta["config"]).encode())
        write_meta(folder, meta)
    except OSError:
        for name in (ROWS, STATUS, CONFIG):
            (folder / name).unlink(missing_ok=True)
        raise


def mark_running(folder: Path, mode: str = "r+b") -> None:
    owner = {"pid": os.getpid(), "pid_started": _start_since_boot(psutil.Process())}
    write_through(folder / STATUS, mode, _padded({"ended": "crashed", **owner}))


def write_meta(folder: Path, meta: Mapping[str, Any]) -> None:
    text = json.dumps(meta)  # Indenting is slow, and the nodes wait for this between their learning and the run.
    replace(folder / META, (json.dumps(meta, indent=1) if len(text) <= _LONGEST_INDENTED else text).encode())


def write_ending(folder: Path, ending: Ending) -> None:
    status = asdict(ending)
    while len(json.dumps(status)) >= _STATUS_BYTES:
        status["reason"] = status["reason"][:-200]
    write_through(folder / STATUS, "r+b", _padded(status))


def read_ending(folder: Path) -> Ending:
    try:
        status = parse_json(patiently((folder / STATUS).read_bytes))
        if "pid" not in status:
            return Ending(**{key: value for key, value in status.items() if key in Ending.__annotations__})
        owner = psutil.Process(status["pid"])
        if owner.status() != psutil.STATUS_ZOMBIE and abs(_start_since_boot(owner) - status["pid_started"]) < 2:
            return Ending("running", "the run has not ended yet")
    except (OSError, ValueError, TypeError, KeyError, AttributeError, psutil.Error):
        pass
    return Ending("crashed", "the run was killed or lost power, so the loop did not park the outputs")


def _start_since_boot(process: psutil.Process) -> float:
    # Tells a process from a later one with the same id, even after the wall clock has been set.
    return process.create_time() - psutil.boot_time()


def _padded(status: Mapping[str, Any]) -> bytes:
    return json.dumps(status).encode().ljust(_STATUS_BYTES - 1) + b"\n"
