"""The files of a run folder, other than the rows."""

import json
import os
import platform
import time
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import numpy as np
import psutil
import tomli_w

from .._support.files import parse_json, patiently, replace, write_through
from ..config import Config
from ..config.check import check_config
from ..config.references import find_source, has_a_file
from ..control.law_settings import changeable
from ..coupling import Coupling, coupling_class, coupling_of
from ..errors import TweezerError
from ..models import BUILT_IN_MODELS
from ..models.cycle import record_of, recorded_model
from ..plant import PlantInfo, is_simulation, names_a_virtual_board
from .row import columns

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


def _format_for(config: Config, settings: Mapping[str, Any]) -> int:
    """The earliest that can hold the run, so that earlier releases and their loggers open all that they can."""
    if coupling_class(config).columns:
        return FIRST_STEERABLE
    ring, changes = config.ring, [change.params for change in config.schedule]
    as_in_the_paper = ring.equations.paper and ring.model in BUILT_IN_MODELS and ring.weights is None
    later = [config.record.every > 1, not as_in_the_paper, config.outputs, settings, config.control.params, *changes]
    return 2 if any(later) else 1


def describe(
    config: Config, info: PlantInfo, laws: list[dict[str, str]], settings: Mapping[str, Any] = {}
) -> dict[str, Any]:
    """The content of run.json. `settings` are the laws' at the start."""
    ring, own = config.ring, {"ring.model": config.ring.model, "plant.backend": config.plant.backend}
    files = {key: find_source(key, name).sha256 for key, name in own.items() if has_a_file(name)}
    further = {"law_settings": dict(settings), "sha256": files}
    if not (ring.equations.paper and ring.model in BUILT_IN_MODELS):
        further["node"] = record_of(ring.equations, ring.cycle)
    packages = {name: version(name) for name in ("tweezer-hil", "numpy", "scipy", "numba")}
    meta: dict[str, Any] = {
        "format": _format_for(config, settings),
        "id": f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:8]}",
        "started": datetime.now().astimezone().isoformat(timespec="milliseconds"),
        "seed": getattr(config.plant.settings, "seed", None),
        "versions": {**packages, "python": platform.python_version(), "system": platform.system()},
        "config": config.as_dict(resolved=True),
        "plant": {
            "rate_hz": info.rate_hz,
            "skew_s": None if info.skew_s is None else info.skew_s.tolist(),
            "rails": None if info.rails is None else np.clip(info.rails, -1e300, 1e300).tolist(),
            "gain_range": list(config.limits_within(info.gain_range)),
            "extras": dict(info.extras),
            "details": dict(info.details),
        },
        "laws": laws,
        "columns": columns(config, changeable(settings), info.extras),
    } | {key: value for key, value in further.items() if value}
    if is_simulation(config, info) and not is_of_a_simulation(meta):
        meta["plant"]["details"]["simulated"] = "yes"  # A reader may lack the backend, and must not run its file.
    return meta


def is_of_a_simulation(meta: Mapping[str, Any]) -> bool:
    """Whether a run.json, of any release, is that of a simulated ring or a virtual device."""
    config, details = meta["config"], meta["plant"]["details"]
    backend = config["plant"]["backend"]
    return (
        config["loop"]["pacing"] == "simulated"
        or backend in ("sim", "spice")
        or bool(details.get("simulated"))
        or (backend == "serial" and names_a_virtual_board(details))
    )


def recorded_config(
    meta: Mapping[str, Any], tables: Mapping[str, Any] | None = None, with_backend: bool = False
) -> Config:
    """A run's own, or other `tables` for the same ring. The model is the one that it recorded, so no file is run."""
    model = recorded_model(meta["node"]) if "node" in meta else None
    return check_config(tables or meta["config"], with_backend=with_backend, model=model)


def recorded_coupling(meta: Mapping[str, Any], config: Config) -> Coupling:
    return coupling_of(config).as_recorded(meta.get("calibration"))


def check_meta(meta: Mapping[str, Any]) -> bool:
    """Whether a run.json from elsewhere is one that this release would open."""
    try:
        config, plant = recorded_config(meta), meta["plant"]
        settings = meta.get("law_settings", {})
        tomli_w.dumps(meta["config"])
        recorded_coupling(meta, config)
        written_now, steerable = _format_for(config, settings), meta["format"] >= FIRST_STEERABLE
        return bool(
            meta["format"] == (written_now if steerable else min(written_now, FIRST_STEERABLE - 1))
            and meta["columns"] == columns(config, changeable(settings), plant["extras"], steerable)
            and {"id", "started", "seed", "versions"} <= meta.keys()
            and {"skew_s", "gain_range", "details"} <= plant.keys()
            and plant["rate_hz"] > 0
            and config.control.law in [law["name"] for law in meta["laws"]]
        )
    except (TweezerError, LookupError, TypeError, ValueError, AttributeError):
        return False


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
