"""Pin a chimera state in a ring of oscillators by feedback, in a simulation or on the bench.

`run` records an experiment, `analyze` tells what the ring did, and `sweep` simulates many. `check`, `calibrate` and
`tune` get a real ring ready. To add equations, a law or a device, subclass `NodeModel`, `ControlLaw` or
`OscillatorPlant`. Ask for `help` on any of them. Their examples assume this import:

>>> import tweezer_hil as th
>>> th.analyze(th.run("vdp24")).verdict
'pinned'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .bringup.procedures import calibrate, check, tune
    from .config import Config, Settings, init, load_config, presets
    from .control.law import ControlLaw, Observation
    from .errors import ConfigError, PlantError, RunFault, TweezerError
    from .loop.experiment import Experiment, open_plant, run
    from .loop.replay import Replay, replay
    from .models.node import NodeModel
    from .plant import OscillatorPlant, PlantInfo, Sample
    from .recording.export import export
    from .recording.run import Run
    from .reports.analyzing import analyze
    from .reports.file_results import FileAnalysis
    from .reports.listing import RunRows, runs
    from .reports.nodes import LearntNodes
    from .reports.results import Analysis
    from .studies.rows import SweepRows
    from .studies.sweeps import sweep

    __version__: str

__all__ = [
    "Analysis", "Config", "ConfigError", "ControlLaw", "Experiment", "FileAnalysis", "LearntNodes", "NodeModel",
    "Observation", "OscillatorPlant", "PlantError", "PlantInfo", "Replay", "Run", "RunFault", "RunRows", "Sample",
    "Settings", "SweepRows", "TweezerError", "analyze", "calibrate", "check", "export", "init", "load_config",
    "open_plant", "presets", "replay", "run", "runs", "sweep", "tune",
]  # fmt: skip

# Imported on first use, so that `tweezer --help` and the writer process start at once.
_HOMES = {
    "bringup.procedures": ("calibrate", "check", "tune"),
    "config": ("Config", "Settings", "init", "load_config", "presets"),
    "control.law": ("ControlLaw", "Observation"),
    "errors": ("ConfigError", "PlantError", "RunFault", "TweezerError"),
    "loop.experiment": ("Experiment", "open_plant", "run"),
    "loop.replay": ("Replay", "replay"),
    "models.node": ("NodeModel",),
    "plant": ("OscillatorPlant", "PlantInfo", "Sample"),
    "recording.export": ("export",),
    "recording.run": ("Run",),
    "reports.analyzing": ("analyze",),
    "reports.listing": ("RunRows", "runs"),
    "reports.nodes": ("LearntNodes",),
    "reports.results": ("Analysis",),
    "reports.file_results": ("FileAnalysis",),
    "studies.rows": ("SweepRows",),
    "studies.sweeps": ("sweep",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tweezer-hil")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
