"""What the loop, the recording, replay, sweeps and reports ask of a coupling.

Compiled code is imported late here and in the couplings, so that a run opens, and is parked after a crash, at once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from ..config import Config
from ..config.coupling import ONLY_FOR_THE_HOST
from ..config.ring import Ring
from ..config.sections import Steering
from ..control.law_settings import UserLaws
from ..errors import ConfigError
from ..frontend.calibration import CalibrationFile
from ..plant import PlantInfo

if TYPE_CHECKING:
    from ..control.controller import Controller, Memory
    from ..control.interlocks import Interlocks
    from ..control.tick import CouplingSteps

Warn = Callable[[str], None]
LESSON_SETTINGS = {"progress": 0.0, "step": 0.0}  # recorded as a law's settings would be
LESSON_STEPS = ("listening", "probing", "measuring the curve", "looking for stray coupling")  # by "step"
_MOST_POINTS = 1000


class Lesson(Protocol):
    """Measures the nodes before a run, through the same loop. `config` is the run's, as it holds meanwhile."""

    config: Config
    ring: Ring
    memory: "Memory"
    outputs: Floats
    calibration: CalibrationFile | None

    def underway(self) -> AbstractContextManager[object]:
        """Its ticks belong inside this."""

    def tick(self, state: Floats, time_s: float) -> bool:
        """Set the `outputs` for a sample. True in place of that, once the `calibration` is there."""


class TrimHistory(NamedTuple):
    """At up to 1,000 times. It is NaN while a law gives the drives itself, since nothing is trimmed then."""

    time_s: Floats
    trims: Floats
    headroom: Floats


class Inputs(NamedTuple):
    """What was learnt of each node's x, as far as it is needed to find phases in a recording."""

    amplitude: Floats
    feedthrough: Floats  # what each unit of drive beyond `centre` adds to it
    centre: float
    park: float  # the drive before the first tick
    delay_s: float
    tick_s: float
    config: Config | None = None  # for the links, unless they are the plain ring's

    @property
    def receiving(self) -> NDArray[np.bool_]:
        """Which nodes have a link from another. A pacemaker has none, and neither has a node that is left out."""
        if not self.config:
            return np.ones(len(self.amplitude), dtype=bool)
        return np.asarray((self.config.weights * (1 - np.eye(len(self.amplitude)))).any(axis=1))


class Coupling(ABC):
    columns: ClassVar[tuple[str, ...]] = ()  # what a row holds of the coupling itself
    node_columns: ClassVar[Mapping[str, str]] = {}  # the unit of each thing that a row holds for every node
    written: ClassVar[str] = "outputs"  # the key of `Run.chunks` for what the plant was given
    tracks_phases: ClassVar[bool] = False  # whether a phase rests on all samples so far, and so needs every tick
    labels: tuple[str, ...]  # of the measured variables
    ring: Ring  # as the law and the analysis know it

    def __init__(self, config: Config, calibration: CalibrationFile | None = None) -> None:
        self.config, self.calibration = config, calibration

    def calibrated(self, calibration: CalibrationFile | None) -> Self:
        return type(self)(self.config, calibration)

    @abstractmethod
    def as_configured(self) -> Self:
        """With the calibration that the config names, if it names one."""

    def as_recorded(self, calibration: Any) -> Self:
        """With the one in a run.json, or None, as far as it is needed to read the run. Raises ValueError."""
        return self

    @property
    def is_ready(self) -> bool:
        """Whether a run can begin without a `lesson`."""
        return True

    def lesson(self, info: PlantInfo, warn: Warn = lambda _: None) -> Lesson:
        """It may `warn` from inside a tick. A NotLearnt that it raises may have `kept` the sound nodes."""
        raise NotImplementedError

    def check_calibration(self, info: PlantInfo) -> None:  # noqa: B027
        """Raises ConfigError if it cannot be that of the plant which has been connected."""

    def obstacle_to(self, change: Steering) -> str | None:
        """Why it cannot take this change's strength or kick, as far as is known yet. It begins with the key."""
        asked = [key for key in ("strength", "kick") if getattr(change, key) is not None]
        return f"{asked[0]}: {ONLY_FOR_THE_HOST}" if asked else None

    def check_orders(self) -> None:
        """Raises ConfigError if it cannot do what the config orders, as far as is known yet."""
        changes = [change for change in self.config.schedule if change.strength or change.kick]
        if obstacle := next(filter(None, map(self.obstacle_to, changes)), None):
            raise ConfigError(f"schedule: {obstacle}")

    def usual_lesson_s(self) -> tuple[float, float]:
        """How long a lesson takes for clean nodes, and at most, as far as the config tells."""
        return 0.0, 0.0

    def doubts(self) -> list[str]:
        """What the user should know of a calibration that a lesson has just given."""
        return []

    def inputs(self) -> Inputs | None:
        return None

    def why_no_replay(self) -> str | None:
        return None

    def controller(
        self, info: PlantInfo, laws: UserLaws | None = None, warn: Warn = lambda _: None, *, guarded: bool = True
    ) -> "Controller":
        """`guarded` says whether the interlocks watch its samples."""
        from ..control.controller import Controller, Memory

        self.check_orders()
        config, laws = self.config, laws or UserLaws(self.config)
        memory = Memory(config, info, len(laws.recorded), len(self.columns), len(self.node_columns))
        interlocks = self.interlocks(info) if guarded else None
        return Controller(config, self.ring, info, memory, self._steps(memory, info, warn), laws, interlocks)

    def interlocks(self, info: PlantInfo) -> "Interlocks":
        from ..control.interlocks import Interlocks

        return Interlocks(self.config.safety, self.ring, info, self.labels, self._usual_swing())

    def headroom(self, trims: Floats, strength: float) -> Floats:
        """The share of each drive's reach that is left at these trims. Without drives, there are none of either."""
        return trims.copy()

    def trim_history(self, time_s: Floats, trims: Floats, strengths: Floats) -> TrimHistory:
        kept = slice(None, None, max(1, math.ceil(len(time_s) / _MOST_POINTS)))
        history = TrimHistory(time_s[kept].copy(), trims[kept].copy(), trims[kept].copy())
        for strength in set(strengths[kept].tolist()):
            held = strengths[kept] == strength
            history.headroom[held] = self.headroom(history.trims[held], strength)
        by_law = ~history.trims.any(axis=1)
        history.trims[by_law] = history.headroom[by_law] = math.nan
        return history

    def summary(self, time_s: Floats, trims: Floats, strengths: Floats) -> dict[str, Any]:
        """What its columns add to a run's summary."""
        return {}

    @abstractmethod
    def _steps(self, memory: "Memory", info: PlantInfo, warn: Warn) -> "CouplingSteps": ...

    @abstractmethod
    def _usual_swing(self) -> Floats:
        """Of a healthy node, with a row for each of the `labels`."""
