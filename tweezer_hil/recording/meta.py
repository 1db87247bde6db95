"""The content of run.json: making it from a config, and the config from it."""

import platform
import time
import uuid
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import tomli_w

from ..config import Config
from ..config.check import check_config
from ..config.references import find_source, has_a_file
from ..control.law_settings import changeable
from ..coupling import Coupling, coupling_class, coupling_of
from ..errors import TweezerError
from ..models import BUILT_IN_MODELS
from ..models.cycle import record_of, recorded_model
from ..plant import PlantInfo, is_simulation
from .folder import FIRST_STEERABLE, is_of_a_simulation
from .row import columns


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
