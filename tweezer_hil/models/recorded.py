"""What a run folder keeps of a model, so that it opens, is analyzed and replays without running the model's file."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from .cycle import LimitCycle
from .equations import Equations
from .node import NodeModel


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
