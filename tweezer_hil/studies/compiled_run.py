"""One simulated run on the compiled path, measured as it goes and not recorded."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from .._support.arrays import Floats
from ..analysis.digest import Digest, thinning
from ..analysis.measures import Measures, measure
from ..control.controller import Command
from ..control.interlocks import Interlocks, inspect
from ..coupling.host.calibration import Learnt, learnt_for
from ..coupling.host.drives import controller_for
from ..coupling.host.learning import learn
from ..coupling.host.probing import Finished, Prober
from ..errors import PlantError
from ..loop.pacing import slot_from
from ..loop.plan import Plan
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
        self, plant: OscillatorPlant, tolerance: float = 0.0, learnt: Learnt | None = None, stride: int | None = None
    ) -> None:
        assert isinstance(plant, CompiledPlant)
        config, info, plan = plant.config, plant.info, Plan(plant.config)
        plan.narrow(info.gain_range)
        self.plant, self.tolerance, self.start_s = plant, tolerance, 0.0
        if config.host_coupled:
            learnt = learnt or learnt_for(config) or self._learn()
        self.controller = controller_for(config, info, learnt, (), {})
        self.controller.change(Command(law=plan.first_law))
        self.interlocks = None if plant.is_ideal() else Interlocks(self.controller, info)

        ring, self._target = self.controller.ring, config.target
        # A phase from x alone needs every tick.
        stride = stride or (1 if config.host_coupled else thinning(ring, info.rate_hz))
        # Noise is drawn for every tick of a stretch beforehand, so that limits the stretch and the stride too.
        rows = max(1, _STRETCH_VALUES // (2 * ring.n))
        stride = min(stride, rows) if self.interlocks else stride
        self.ticks = round(float(config.loop.duration_s) * info.rate_hz)
        self._digest = Digest.of_run(
            ring, stride / info.rate_hz, info.skew_s, (self.ticks - 1) / info.rate_hz, config.settle_s
        )
        self.stretches = self._stretches(plan, stride, rows // stride if self.interlocks else rows)

    def add(self, rows: Mapping[str, Floats]) -> None:
        config, rows = self.plant.config, {**rows, "target": np.full(len(rows["time_s"]), self._target)}
        if config.host_coupled or not config.control.deskew:  # The analysis then has other phases than the law.
            del rows["mean_order"]
        self._digest.add(rows)

    def measures(self) -> Measures:
        return measure(self._digest, self.plant.config.settle_s, self.plant.info.rate_hz)

    def _learn(self) -> Learnt:
        """As a run does before its first tick."""
        plant, rate_hz = self.plant, self.plant.info.rate_hz
        prober = Prober(plant.config, plant.info, learn, None)
        interlocks, slots = Interlocks(prober, plant.info), itertools.count()
        plant.arm()
        try:
            while True:
                sample = plant.read(next(slots) / rate_hz)
                if fault := inspect(sample.state, interlocks.book):
                    raise interlocks.error(fault)
                plant._drive_as_limited(*prober.step(sample.state, sample.time_s))
        except Finished as finished:
            plant.park()
            self.start_s = next(slots) / rate_hz
            return finished.learnt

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
