"""The host couples nodes that are apart: it learns them, follows each one's phase from x, and gives each a drive."""

import math
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._support.arrays import Floats
from ..._support.records import field_names
from ...config import Config
from ...config.coupling import RETRIMMING_PERIODS
from ...config.references import Reference
from ...config.ring import Ring
from ...config.sections import Steering
from ...control.registers import CouplingStatus
from ...errors import ConfigError, named_nodes
from ...frontend.calibration import REMEDY, read_calibration
from ...models.cycle import recorded_model
from ...plant import PlantInfo, is_simulation
from ..interface import Coupling, Inputs, Lesson, Warn
from .calibration import MOST_PERIODS, USUAL_PERIODS, Learnt
from .reach import headroom_of, why_no_kick, why_out_of_reach

if TYPE_CHECKING:
    from ...control.controller import Memory
    from ...control.tick import CouplingSteps

_CYCLE_POINTS = 256


class HostCoupling(Coupling):
    columns = tuple(field_names(CouplingStatus))
    node_columns = MappingProxyType({"drive": "model", "trim": "1"})
    written, tracks_phases, labels = "drives", True, ("x",)
    calibration: Learnt | None

    def __init__(self, config: Config, calibration: Learnt | None = None, partly: Learnt | None = None) -> None:
        """`partly` is a calibration that lacks some nodes, which the lesson then adds."""
        super().__init__(config, calibration)
        self._partly = partly
        self.ring = _ring_of_phases(config, calibration.ring_frequency_hz if calibration else config.ring.f0_hz)

    def as_configured(self) -> Self:
        if not (file := self.config.bench.calibration):
            return self
        learnt = read_calibration(self.config, Learnt)
        if len(learnt.node) + len(learnt.faults or {}) != self.ring.n or len(learnt.numbers) != len(learnt.node):
            raise ConfigError(f"bench.calibration: {file} has lost or gained a node. {REMEDY}")
        return type(self)(self.config, partly=learnt) if learnt.faults else self.calibrated(learnt)

    def as_recorded(self, calibration: Any) -> Self:
        if calibration is None:
            return self
        if (learnt := Learnt.model_validate(calibration)).faults:  # Only some nodes were learnt, so none was coupled.
            return self
        if len(learnt.node) != self.ring.n:
            raise ValueError("its calibration is of another ring")
        return self.calibrated(learnt)

    @property
    def is_ready(self) -> bool:
        return self.calibration is not None

    def lesson(self, info: PlantInfo, warn: Warn = lambda _: None) -> Lesson:
        from . import drives  # noqa: F401  Its kernels are compiled now, and not while the nodes wait for the run.
        from .learning import learn
        from .probing import HostLesson

        self.check_orders()
        return HostLesson(self, info, partial(learn, known=self._partly), warn=warn)

    def check_calibration(self, info: PlantInfo) -> None:
        learnt = self.calibration or self._partly
        if learnt and learnt.simulated and not is_simulation(self.config, info):
            file = self.config.bench.calibration
            raise ConfigError(f"bench.calibration: {file} is of simulated nodes, and these are real. {REMEDY}")

    def obstacle_to(self, change: Steering) -> str | None:
        table, learnt, strength = self.config.coupling, self.calibration, change.strength
        if strength and (
            why := table.why_too_strong(strength) or (learnt and why_out_of_reach(learnt, table, strength))
        ):
            return f"strength: {why}"
        if change.kick and learnt and (why := why_no_kick(learnt, table, change.kick)):
            return f"kick: {why}"
        return None

    def check_orders(self) -> None:
        """The plain ring only warns of saturating drives, since a chimera may be pinned all the same."""
        table, learnt = self.config.coupling, self.calibration
        if learnt and not table.is_the_plain_ring and (why := why_out_of_reach(learnt, table, table.strength)):
            raise ConfigError(f"coupling: {why}")
        super().check_orders()

    def usual_lesson_s(self) -> tuple[float, float]:
        most = self.config.coupling.learn_periods or MOST_PERIODS
        return min(USUAL_PERIODS, most) / self.config.ring.f0_hz, most / self.config.ring.f0_hz

    def doubts(self) -> list[str]:
        if self.calibration and (irregular := self.calibration.irregular).any():
            return [f"{named_nodes(irregular)} may be chaotic, and hard to couple. Run `tweezer check`."]
        return []

    def inputs(self) -> Inputs | None:
        if not (learnt := self.calibration):
            return None
        table, tick_s = self.config.coupling, 1 / self.config.loop.rate_hz
        amplitude, feedthrough = learnt.of_nodes("amplitude"), learnt.habit("feedthrough")
        config = None if table.is_the_plain_ring else self.config
        return Inputs(amplitude, feedthrough, table.centre, table.park, learnt.delay_s, tick_s, config)

    def why_no_replay(self) -> str | None:
        if self.calibration and self.config.record.every == 1:
            return None
        why = "it kept only some rows" if self.calibration else "it holds only the learning of the nodes"
        return f"{why}. The host's coupling needs every tick of a run."

    @cached_property
    def _needs(self) -> Floats:
        return self.config.coupling.needs

    def headroom(self, trims: Floats, strength: float) -> Floats:
        if not self.calibration:
            return np.full(trims.shape, math.nan)
        return headroom_of(self.calibration.of_nodes("shifts"), trims, strength * self._needs)

    def summary(self, time_s: Floats, trims: Floats, strengths: Floats) -> dict[str, Any]:
        if not (learnt := self.calibration):
            return {"trims": [], "headroom": []}
        history = self.trim_history(time_s, trims, strengths)
        counted = ~np.isnan(history.trims[:, 0]) & (history.time_s * learnt.ring_frequency_hz > RETRIMMING_PERIODS)
        return {
            "ring_frequency_hz": learnt.ring_frequency_hz,
            "learning_periods": learnt.learning_periods,
            "trims": history.trims[counted][-1].tolist() if counted.any() else [],
            "headroom": np.min(history.headroom[counted], axis=0).tolist() if counted.any() else [],
        }

    def _steps(self, memory: "Memory", info: PlantInfo, warn: Warn) -> "CouplingSteps":
        from .drives import HostSteps

        assert self.calibration
        drives, trims = memory.of_nodes
        return HostSteps(self.config, self.calibration, info.rate_hz, memory.of_coupling, drives, trims, warn)

    def _usual_swing(self) -> Floats:
        """Nothing is known of the amplitudes until they are learnt."""
        return 2 * self.calibration.of_nodes("amplitude")[None] if self.calibration else np.zeros((1, self.ring.n))


def _ring_of_phases(config: Config, frequency_hz: float) -> Ring:
    """Whatever the nodes are, the law and the analysis see points on the unit circle."""
    omega, angles = frequency_hz / config.ring.f0_hz, np.linspace(0, math.tau, _CYCLE_POINTS, endpoint=False)
    cycle = {"period": math.tau / omega, "turning": 1, "centre": (0, 0), "points": [np.cos(angles), np.sin(angles)]}
    model = recorded_model({"cycle": cycle, "gains": "sigma", "labels": ("cos θ", "sin θ")}, from_x_alone=True)
    own = {"model": Reference("coupled by the host", model), "a": config.coupling_at_its_strongest.pace * omega}
    return config.ring.model_copy(update=own | dict.fromkeys(("b", "epsilon", "params")))
