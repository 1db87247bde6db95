"""When one end is lost: a device that fails may rejoin, and the writer process parks for a killed loop."""

import json
import pickle
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ..config import Config
from ..config.backends import backend_class
from ..config.imports import use_in_place_of_files
from ..config.references import given_in_python, reference_to, texts_that_ran
from ..errors import PlantError, explain
from ..plant import OscillatorPlant, PlantInfo, park_after_crash
from ..recording.folder import LEARNING, META, Ending, read_ending, write_ending
from ..recording.meta import recorded_config

_RETRY_S = 0.25


class Rejoiner:
    def __init__(self, plant: OscillatorPlant, warn: Callable[[str], None], stopping: Callable[[], object]) -> None:
        self._plant, self._warn, self._stopping, self._info = plant, warn, stopping, plant.info
        self._patience_s = plant.config.safety.rejoin_s or 0.0
        self._lost_at_tick, self._lost_at_s = -2, 0.0
        self.unparked: Exception | None = None  # why the outputs are not known to be safe, while the device is away

    def rejoin(self, failure: Exception, ticks: int) -> None:
        """Returns with the plant armed again, or raises."""
        plant = self._plant
        # A device that comes back only to fail at once gets no more time.
        if not self._lost_at_tick <= ticks <= self._lost_at_tick + 1:
            self._lost_at_s = time.monotonic()
        self._lost_at_tick = ticks
        self._warn(f"the device failed: {explain(failure)} Waiting up to {self._patience_s:g} s for it to come back.")
        self.unparked = PlantError("THE OUTPUTS COULD NOT BE PARKED and may still drive the circuit. Switch it off.")
        with suppress(Exception):
            plant.park()
            self.unparked = None
        with suppress(Exception):
            plant.close()
        while not self._stopping() and time.monotonic() < self._lost_at_s + self._patience_s:
            time.sleep(_RETRY_S)
            with suppress(Exception):
                plant.connect()
            if plant.status == "connected":
                self.unparked = None
                if not _alike(plant.info, self._info):
                    raise PlantError(f"{explain(failure)} It came back with other settings, so start a new run.")
                self._warn(f"the device is back after {time.monotonic() - self._lost_at_s:.1f} s, and the run goes on.")
                return plant.arm()
        waited = "before the run was stopped" if self._stopping() else f"within safety.rejoin_s, {self._patience_s:g} s"
        raise PlantError(f"{explain(failure)} It did not come back {waited}.") from failure


def _alike(info: PlantInfo, before: PlantInfo) -> bool:
    """In all that the rows and the controller rest on. A board times its scan anew, and a few per cent differently."""
    skews = [np.zeros(1) if each.skew_s is None else each.skew_s for each in (info, before)]
    same = (info.rate_hz, info.gain_range, info.extras) == (before.rate_hz, before.gain_range, before.extras)
    return same and bool(np.allclose(skews[0], skews[1], rtol=0.1, atol=0))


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
    try:
        meta = json.loads((folder / META).read_bytes())
        use_in_place_of_files({Path(file): bytes.fromhex(text) for file, text in texts.items()})
        if plant_class:
            meta["config"]["plant"]["backend"] = reference_to(pickle.loads(bytes.fromhex(plant_class)))
        config = recorded_config(meta, with_backend=True)
        park_after_crash(backend_class(config.plant.backend)(config), meta["plant"]["details"])
        ending = Ending("crashed", "the loop was killed, and its writer process parked the outputs", parked=True)
    except Exception as error:
        reason = f"the loop was killed, and THE OUTPUTS COULD NOT BE PARKED. Switch the circuit off. ({explain(error)})"
        ending = Ending("crashed", reason, parked=False)
    for each in (folder / LEARNING, folder):
        with suppress(OSError):
            if read_ending(each).ended in ("crashed", "running"):
                write_ending(each, ending)
    with suppress(OSError):
        print(ending.reason, file=sys.stderr, flush=True)
