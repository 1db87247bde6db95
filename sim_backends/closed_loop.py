"""Rings, instruments and built-in laws in one compiled call, for sweeps. Each is the definition that the loop uses."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tweezer_hil._support.arrays import Floats
from tweezer_hil._support.records import field_names
from tweezer_hil.compiler.kernels import kernel
from tweezer_hil.compiler.lanes import WIDTH
from tweezer_hil.compiler.layouts import Bundle, unpacker, viewer
from tweezer_hil.control import laws
from tweezer_hil.control.interlocks import inspect
from tweezer_hil.control.registers import CHANNEL, REGISTERS
from tweezer_hil.coupling.host.drives import HostController, couple, coupler_in
from tweezer_hil.coupling.host.tracking import follow, tracker_in
from tweezer_hil.errors import PlantError
from tweezer_hil.frontend.observer import Observer, fill_in_y
from tweezer_hil.studies.compiled_run import MOST_NODES_ABREAST, CompiledRun

from .feedback import take_up_law
from .instruments import head_for, measure, send
from .integrator import Integrator, clock_in, try_step

_FEWEST_ABREAST = 4  # Fewer rings are quicker one after another.


class _Progress:
    rate_hz: float
    start_s: float  # of the first slot, on the ring's clock
    slot: float  # of the next tick
    tick: float  # of this stretch
    row: float
    ticks_of_row: float
    fault: float  # of the interlocks


class _Row:
    """The means are of the ticks since the row before."""

    slot: float
    time_s: float
    minus: float
    plus: float
    order: float
    mode: float  # the highest


_progress, _row = viewer(_Progress), viewer(_Row)
_stretch_in = unpacker(1, 0, 0, 0, 1, 3, 3, 3, 2, 3, 2, 3)


@kernel("b1(i8, i8, i8)")
def _tick(integrator: int, ring: int, stretch: int) -> bool:
    """As the loop does it. False if an interlock trips."""
    own, instruments, observer, coupler, memory, nodes, table, book, rows, states, luck, draws = _stretch_in(stretch)
    progress = _progress(own)
    row, state, tick = _row(rows[int(progress.row)]), states[int(progress.row)], int(progress.tick)
    time_s = measure(integrator, ring, instruments, draws[min(tick, len(draws) - 1)], state)
    row.time_s = time_s - progress.start_s
    if observer:
        fill_in_y(state, time_s, observer)
    for k in range(state.shape[1] if coupler else 0):
        state[1, k] = state[0, k]
    if len(book):
        progress.fault = inspect(state, book)
        if progress.fault:
            return False
    if coupler:
        tracker, _, _, drives, _, _, _, _ = coupler_in(coupler)
        follow(state, row.time_s, tracker)
        minus, plus = laws.step(tracker_in(tracker)[3], row.time_s, memory, nodes, table)
        couple(coupler)
        send(instruments, drives[0], luck[tick, 0], luck[tick, 1])
    else:
        minus, plus = laws.step(state, row.time_s, memory, nodes, table)
        send(instruments, memory[REGISTERS : REGISTERS + 2 * CHANNEL : CHANNEL], 1.0, 1.0)
    re = im = 0.0
    for k in range(state.shape[1]):
        re, im = re + nodes[1, 0, k], im + nodes[1, 1, k]
    row.minus, row.plus, row.order = row.minus + minus, row.plus + plus, row.order + math.sqrt(re * re + im * im)
    row.mode = max(row.mode, laws.registers_in(memory).mode)
    progress.tick, progress.ticks_of_row = progress.tick + 1, progress.ticks_of_row + 1
    if progress.slot == row.slot:
        ticks, progress.ticks_of_row, progress.row = progress.ticks_of_row, 0.0, progress.row + 1
        row.minus, row.plus, row.order = row.minus / ticks, row.plus / ticks, row.order / (ticks * state.shape[1])
    progress.slot += 1
    return True


@kernel("i8(i8, f8[:, ::1], f8[:, ::1], i8[::1])")
def _run(integrator: int, clocks: Floats, terms: Floats, stretches: NDArray[np.int64]) -> int:
    """Until a ring has finished its stretch, or has failed. Returns which. A ring with no stretch stands still."""
    while True:
        for ring in range(len(stretches)):
            clock = clock_in(clocks[ring])
            while stretches[ring] and not clock.span:
                own, instruments, _, _, memory, _, _, _, rows, _, _, _ = _stretch_in(stretches[ring])
                progress = _progress(own)
                if progress.row == len(rows) or not clock.step:
                    return ring
                if len(terms):  # Under continuous feedback a tick only records, and watches for synchrony.
                    progress.slot = _row(rows[int(progress.row)]).slot
                    take_up_law(memory, terms, ring)
                due_s = progress.start_s + progress.slot / progress.rate_hz
                if not head_for(integrator, ring, instruments, due_s) and not _tick(integrator, ring, stretches[ring]):
                    return ring
        try_step(integrator)


class _Lane:
    """One run's way through its stretches, each of which is a few megabytes of rows."""

    def __init__(self, run: CompiledRun) -> None:
        self.run, self._own = run, np.zeros(len(field_names(_Progress)))
        self.progress = _progress(self._own)
        self.progress.rate_hz, self.progress.start_s = run.plant.info.rate_hz, run.start_s
        config = run.plant.config
        self._observer = Observer(config.ring) if config.bench.x_only and not config.host_coupled else None

    def next_stretch(self) -> int:
        """Its address, or 0 if there is none."""
        if (slots := next(self.run.stretches, None)) is None:
            return 0
        plant: Any = self.run.plant
        controller, shape, ticks = (
            self.run.controller,
            (2, plant.config.ring.n),
            int(slots[-1] + 1 - self.progress.slot),
        )
        self._rows, self._states = np.zeros((len(slots), len(field_names(_Row)))), np.empty((len(slots), *shape))
        self._rows[:, 0], self.progress.tick, self.progress.row = slots, 0, 0
        draws = np.empty((ticks if plant.config.plant.settings.noise else 1, *shape))
        plant.draw_noise(draws)
        self._stretch = Bundle(
            self._own,
            plant.instruments.context.address,
            self._observer.context.address if self._observer else 0,
            controller.coupler.address if isinstance(controller, HostController) else 0,
            *controller.context,
            self.run.interlocks.book if self.run.interlocks else np.zeros((0, 0, 0)),
            self._rows,
            self._states,
            plant.draw_luck(ticks * plant.config.host_coupled),
            draws,
        )
        return self._stretch.address

    def rows(self) -> dict[str, Floats]:
        column = dict(zip(field_names(_Row), self._rows.T, strict=True))
        gains = np.column_stack([column["minus"], column["plus"]])
        named = {"time_s": column["time_s"], "mean_order": column["order"], "mode": column["mode"]}
        return named | {"state": self._states, "outputs": gains}


def run_together(runs: Sequence[CompiledRun]) -> Iterator[tuple[CompiledRun, dict[str, Floats] | PlantError]]:
    """Each run's rows, stretch by stretch, or the fault that ends it."""
    kinds: dict[Hashable, list[CompiledRun]] = {}
    for run in runs:
        plant: Any = run.plant
        kinds.setdefault((plant.ring.motion.kind, bool(run.tolerance)), []).append(run)
    for alike in kinds.values():
        while alike:
            abreast = len(alike) >= _FEWEST_ABREAST and alike[0].plant.config.ring.n <= MOST_NODES_ABREAST
            count = WIDTH if abreast else 1
            yield from _run_abreast(alike[:count])
            del alike[:count]


def _run_abreast(runs: Sequence[CompiledRun]) -> Iterator[tuple[CompiledRun, dict[str, Floats] | PlantError]]:
    plants: list[Any] = [run.plant for run in runs]
    rings = Integrator.abreast([plant.ring for plant in plants], continuous=bool(runs[0].tolerance))
    lanes, stretches = [_Lane(run) for run in runs], np.zeros(len(runs), dtype=np.int64)

    def go_on(ring: int) -> None:
        stretches[ring] = lanes[ring].next_stretch()
        if tolerance := runs[ring].tolerance:
            clock_in(rings.clocks[ring]).tolerance = tolerance
            rings.weights[:2, ring : -WIDTH : len(rings.clocks)] = runs[ring].controller.context[1][0]

    for ring in range(len(runs)):
        go_on(ring)
    while stretches.any():
        ring = _run(rings.context.address, rings.clocks, rings.terms, stretches)
        run, fault = runs[ring], int(lanes[ring].progress.fault)
        plants[ring].ring.clocks[0] = rings.clocks[ring]  # A benchmark reads its count of steps there.
        if run.interlocks and fault:
            stretches[ring] = 0
            yield run, run.interlocks.error(fault)
        elif not clock_in(rings.clocks[ring]).step:
            stretches[ring] = 0
            yield run, rings.divergence(ring)
        else:
            yield run, lanes[ring].rows()
            go_on(ring)
