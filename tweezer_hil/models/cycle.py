"""The limit cycle of one uncoupled node. A run folder keeps it, and so opens without the model's file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from .._support.arrays import Floats
from .equations import Equations
from .node import NodeModel


@dataclass(frozen=True)
class LimitCycle:
    period: float  # model time
    states: Floats  # shape (variables, m), evenly spaced in time; x and y are taken from the centre
    turning: float  # +1 where arg(x + iy) grows with time, -1 where it falls
    centre: tuple[float, float]

    @property
    def points(self) -> Floats:
        """x and y."""
        return self.states[:2]

    @property
    def omega(self) -> float:
        return math.tau / self.period

    @property
    def amplitudes(self) -> Floats:
        """Half the swing of x and of y."""
        return cast(Floats, np.ptp(self.points, axis=1) / 2)

    @property
    def phases(self) -> Floats:
        """The phase of each of `points`. Unlike the geometric phase, it grows evenly with time."""
        return np.linspace(0, math.tau, self.points.shape[1], endpoint=False)

    @property
    def quickness(self) -> float:
        """The most amplitudes that x or y would cross in a unit of model time. Steps must be short against it."""
        return float(np.abs(np.diff(self.points) / self.amplitudes[:, None]).max() / self.phases[1] * self.omega)

    def at(self, phase: Floats) -> Floats:
        """x and y at these phases."""
        return self.state_at(phase)[:2]

    def state_at(self, phase: Floats) -> Floats:
        return np.array([np.interp(phase, self.phases, values, period=math.tau) for values in self.states])

    def phase_at(self, angle: Floats, y_lead: float = 0.0) -> Floats:
        """The phase at which arg(x + iy) is `angle`, for a y that is measured `y_lead` of phase after x."""
        x, y = self.points[0], self.at(self.phases + y_lead)[1]
        turned = np.maximum.accumulate(np.unwrap(self.turning * np.arctan2(y, x)))
        turned = np.append(np.minimum(turned - turned[0], math.tau), math.tau)
        wanted = (self.turning * (angle - math.atan2(y[0], x[0]))) % math.tau
        return np.asarray(np.interp(wanted, turned, np.append(self.phases, math.tau)))


class RecordedModel(NodeModel):
    """It has a cycle, but no equations."""

    cycle: ClassVar[LimitCycle]
    from_x_alone: ClassVar[bool]  # whether its phases are those of a filter on x, and not the directions of (x, y)

    def motion(self, x: float, y: float) -> Sequence[float]:
        return 0.0, 0.0


def record_of(equations: Equations, cycle: LimitCycle) -> dict[str, Any]:
    shape = {"period": cycle.period, "turning": cycle.turning, "centre": list(cycle.centre)}
    return {
        "variables": list(equations.variables),
        "labels": list(equations.labels),
        "gains": equations.gain.name,
        "cycle": shape | {"points": cycle.points.tolist()},
    }


def recorded_model(record: Mapping[str, Any], from_x_alone: bool = False) -> type[RecordedModel]:
    """Raises ValueError, LookupError or TypeError for a damaged record."""
    shape = record["cycle"]
    (x, y), points = shape["centre"], np.array(shape["points"], dtype=float)
    cycle = LimitCycle(float(shape["period"]), points, float(shape["turning"]), (float(x), float(y)))
    if points.ndim != 2 or len(points) != 2 or not (np.ptp(points, axis=1) > 0).all() or not cycle.period > 0:
        raise ValueError("the node's cycle is none")
    members = {"cycle": cycle, "gains": record["gains"], "labels": record["labels"], "from_x_alone": from_x_alone}
    return type("Recorded", (RecordedModel,), members)
