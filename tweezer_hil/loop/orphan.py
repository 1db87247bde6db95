"""The writer process parks the outputs that a killed loop left behind."""

import json
import pickle
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from ..config import Config
from ..config.backends import backend_class
from ..config.imports import use_in_place_of_files
from ..config.references import given_in_python, reference_to, texts_that_ran
from ..errors import explain
from ..recording.folder import META, Ending, read_ending, recorded_config, write_ending


def parking_job(config: Config, warn: Callable[[str], None]) -> dict[str, Any] | None:
    """The further arguments of `park_orphan`. A user's backend is sent along: its class, or the text of its files."""
    backend = config.plant.backend
    if not given_in_python(backend):
        return {"texts": {str(file): text.hex() for file, text in texts_that_ran(backend).items()}}
    try:
        return {"plant_class": cloudpickle.dumps(backend_class(backend)).hex()}
    except Exception as error:
        warn(
            f"if this program is killed, nothing will park the outputs: the plant's class cannot be copied "
            f'({explain(error)}). Put it in a file of its own, and name it as plant.backend = "file.py:Name".'
        )
        return None


def park_orphan(folder: Path, plant_class: str = "", texts: Mapping[str, str] = {}) -> None:
    meta: dict[str, Any] = {}
    try:
        meta = json.loads((folder / META).read_bytes())
        use_in_place_of_files({Path(file): bytes.fromhex(text) for file, text in texts.items()})
        if plant_class:
            meta["config"]["plant"]["backend"] = reference_to(pickle.loads(bytes.fromhex(plant_class)))
        config = recorded_config(meta, with_backend=True)
        plant = backend_class(config.plant.backend)(config)
        try:
            plant._park_after_crash(meta["plant"]["details"])
        finally:
            plant._close()
        ending = Ending("crashed", "the loop was killed, and its writer process parked the outputs", parked=True)
    except Exception as error:
        reason = f"the loop was killed, and THE OUTPUTS COULD NOT BE PARKED. Switch the circuit off. ({explain(error)})"
        ending = Ending("crashed", reason, parked=False)
    for each in (folder, folder.parent) if meta.get("learning") else (folder,):
        with suppress(OSError):
            if read_ending(each).ended in ("crashed", "running"):
                write_ending(each, ending)
    with suppress(OSError):
        print(ending.reason, file=sys.stderr, flush=True)
