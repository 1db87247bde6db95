"""The calibrations of a sweep on the rig: which points each can serve, and what to learn when none does."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from ..config import Config, load_config
from ..config.coupling import USUAL_STRENGTH, CouplingTable
from ..coupling import coupling_of
from ..errors import TweezerError
from ..frontend.calibration import rig_of
from ..recording.folder import CALIBRATION, is_of_a_simulation
from ..recording.run import Run

_ALWAYS_REACHED = 1.5  # paces: a drive's curve is measured amply for this shift, however little its links need
ADDRESSES = ("port", "grpc")  # the keys by which a backend finds its device


class _Learnt(NamedTuple):
    file: Path
    nodes: Mapping[str, Any]
    reach: Floats


class Lessons:
    """Each is a run folder in `folder` that ends with its learning. `swept` are the sweep's keys."""

    def __init__(self, folder: Path, swept: Collection[str], simulated: Collection[bool]) -> None:
        """`simulated` says whether the connected rig is, since a rehearsal's nodes are not the real ones."""
        self.folder, self._swept = folder, swept
        self._learnt: list[_Learnt] = []
        for file in sorted(folder.glob(f"*/{CALIBRATION}")):
            with suppress(TweezerError):  # A damaged one is learnt again.
                lesson = Run(file.parent)
                if lesson.ended == "completed" and is_of_a_simulation(lesson.meta) in simulated:
                    self.add(lesson.folder, lesson.config)

    def add(self, lesson: Path, config: Config) -> None:
        file = lesson.absolute() / CALIBRATION
        self._learnt.append(_Learnt(file, self._nodes_of(config), _reach_of(config.coupling_at_its_strongest)))

    def ready(self, config: Config) -> Config | None:
        """The config with the first calibration that serves it, if it needs one. None if none does."""
        if coupling_of(config).as_configured().is_ready:
            return config
        nodes, needs = self._nodes_of(config), _needs_of(config.coupling_at_its_strongest)
        for learnt in self._learnt:
            if learnt.nodes == nodes and (needs <= learnt.reach).all():
                return load_config(config, {"bench.calibration": str(learnt.file)})
        return None

    def strongest(self, config: Config, among: Sequence[Config]) -> Config:
        """The one to learn for: of those whose calibration will serve `config` too, that which needs the most."""
        nodes, needs = self._nodes_of(config), _needs_of(config.coupling_at_its_strongest)
        serving = [
            other
            for other in among
            if self._nodes_of(other) == nodes and (needs <= _reach_of(other.coupling_at_its_strongest)).all()
        ]
        return max([config, *serving], key=lambda each: _needs_of(each.coupling_at_its_strongest).max())

    def _nodes_of(self, config: Config) -> dict[str, Any]:
        """All in which two configs have to agree to share a calibration."""
        tables, name = config.as_dict(), config.plant.table
        plant = tables["plant"].get(name, {})
        nodes = rig_of(config) | {"learn_periods": config.coupling.learn_periods, "track": bool(config.coupling.track)}
        nodes |= {key: plant.get(key) for key in ADDRESSES if f"plant.{name}.{key}" in self._swept}
        if "seed" in plant:  # A simulation draws its nodes from that, and from its other settings.
            nodes["plant"] = {key: value for key, value in plant.items() if key != "start"}
            nodes["ring"] = {key: value for key, value in tables["ring"].items() if key not in ("r", "weights")}
        return nodes


def _needs_of(coupling: CouplingTable, least: float = 0.0) -> Floats:
    """How far each node has to be shifted below its trim, and above."""
    detunings = np.maximum([-coupling.detunings, coupling.detunings], 0)
    return np.asarray(detunings + np.maximum(coupling.strength * coupling.needs, least))


def _reach_of(coupling: CouplingTable) -> Floats:
    """The needs that a lesson for this coupling provides for."""
    return _needs_of(coupling, least=_ALWAYS_REACHED * max(coupling.pace, USUAL_STRENGTH))
