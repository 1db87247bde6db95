"""One simulated run on the compiled path, measured as it goes and not recorded."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from .._support.arrays import Floats
from ..analysis.digest import Digest, thinning
from ..analysis.measures import Measures, measure
from ..control.controller import Command
from ..coupling import coupling_of
from ..errors import PlantError
from ..frontend.calibration import CalibrationFile
from ..loop.pacing import slot_from
from ..loop.plan import Plan
from ..loop.ticker import Inbox, Ticker
from ..plant import OscillatorPlant

MOST_NODES_ABREAST = 100  # Larger rings are quicker one after another.
_STRETCH_VALUES = 1 << 17


@runtime_checkable
class CompiledPlant(Protocol):
    """A simulation that can run several rings, each under a built-in law, in one compiled call."""

    def runs_compiled(self) -> bool: ...

    def is_ideal(self) -> bool:
        """Whether the law sees the ring as it is, and acts on it at once."""

    def run_compiled(
        self, runs: Sequence["CompiledRun"]
    ) -> Iterator[tuple["CompiledRun", dict[str, Floats] | PlantError]]:
        """Each run's rows for each of its `stretches`, or the fault that ends it."""


class CompiledRun:
    """Of a connected plant. With a `tolerance` the gains follow the state continuously; with 0, tick by tick.

    Each of the `stretches` is the slots at which a row is wanted. The schedule's changes are made between them.
    """

    def __init__(
        self, plant: OscillatorPlant, tolerance: float = 0.0, calibration: CalibrationFile | None = None,
        stride: int | None = None,
    ) -> None:  # fmt: skip
        assert isinstance(plant, CompiledPlant)
        config, info, plan = plant.config, plant.info, Plan(plant.config)
        plan.narrow(info.gain_range)
        self.plant, self.tolerance, self.start_s, self._target = plant, tolerance, 0.0, config.target
        coupling = coupling_of(config).calibrated(calibration) if calibration else coupling_of(config).as_configured()
        if not coupling.is_ready:
            lesson = coupling.lesson(info)
            ticker = Ticker(plant, lesson, Inbox())
            plant.arm()
            with lesson.underway():
                ticker.run(None)
            plant.park()
            coupling, self.start_s = coupling.calibrated(lesson.calibration), ticker.end_s
        # The interlocks judge ticks, of which continuous feedback has none.
        self.controller = coupling.controller(info, guarded=not tolerance)
        self.controller.change(Command(law=plan.first_law))
        self._has_the_laws_phases = config.control.deskew and not coupling.tracks_phases

        stride = stride or (1 if coupling.tracks_phases else thinning(coupling.ring, info.rate_hz))
        rows = max(1, _STRETCH_VALUES // (2 * config.ring.n))
        if not plant.is_ideal():  # Noise is drawn for every tick of a stretch beforehand, so that many ticks must do.
            stride = min(stride, rows)
            rows //= stride
        self.ticks = round(float(config.loop.duration_s) * info.rate_hz)
        self._digest = Digest.of_run(
            coupling.ring, stride / info.rate_hz, info.skew_s, (self.ticks - 1) / info.rate_hz, config.settle_s
        )
        self.stretches = self._stretches(plan, stride, rows)

    def add(self, rows: Mapping[str, Floats]) -> None:
        rows = {**rows, "target": np.full(len(rows["time_s"]), self._target)}
        if not self._has_the_laws_phases:
            del rows["mean_order"]
        self._digest.add(rows)

    def measures(self) -> Measures:
        return measure(self._digest, self.plant.config.settle_s, self.plant.info.rate_hz)

    def _stretches(self, plan: Plan, stride: int, rows: int) -> Iterator[Floats]:
        rate_hz, start = self.plant.info.rate_hz, 0
        changes = [(min(slot_from(at_s, rate_hz), self.ticks), command) for at_s, command in plan.schedule]
        for end, command in [*changes, (self.ticks, None)]:
            while start < end:
                stop = min(end, start - start % stride + stride * rows + 1)
                yield np.unique(np.append(np.arange(start + -start % stride, stop, stride), stop - 1)).astype(float)
                start = stop
            if command:
                self.controller.change(command)
                self._target = command.target or self._target
