"""The nodes are coupled by their own circuit. Each gives x and y, and the law's outputs go to the plant as they are."""

from typing import TYPE_CHECKING, Self

import numpy as np

from .._support.arrays import Floats
from ..config import Config
from ..frontend.calibration import CalibrationFile, calibration_for
from ..plant import PlantInfo
from .interface import Coupling, Warn

if TYPE_CHECKING:
    from ..control.controller import Memory
    from ..control.tick import CouplingSteps


class CircuitCoupling(Coupling):
    def __init__(self, config: Config, calibration: CalibrationFile | None = None) -> None:
        super().__init__(config, calibration)
        self.ring, self.labels = config.ring, config.ring.equations.labels

    def as_configured(self) -> Self:
        return self.calibrated(calibration_for(self.config))

    def _steps(self, memory: "Memory", info: PlantInfo, warn: Warn) -> "CouplingSteps":
        from ..control.tick import CouplingSteps

        return CouplingSteps(np.array(memory.parked))

    def _usual_swing(self) -> Floats:
        ring = self.ring
        epsilon = np.asarray(ring.parameters["epsilon"] if ring.equations.paper else 1.0)
        size = np.sqrt(np.minimum(epsilon / epsilon.mean(), 1))
        return np.asarray(2 * ring.cycle.amplitudes[:, None] * size)
