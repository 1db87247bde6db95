"""Simulated runs that are measured and not kept: on the compiled path, or else in the ordinary loop."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, Protocol, cast, runtime_checkable

import numpy as np

from .._support.arrays import Floats
from .._support.records import field_names
from ..analysis.digest import Digest, thinning
from ..analysis.measures import Measures, measure, measure_run, without_nan
from ..config import Config, ConfigSource, load_config
from ..config.backends import backend_class, is_simulated
from ..config.outputs import GAINS
from ..config.sections import BUILT_IN_LAWS
from ..control.controller import Command
from ..control.registers import Status
from ..coupling import coupling_of
from ..errors import ConfigError, DiskFailed, Diverged, PlantError, TweezerError
from ..frontend.calibration import CalibrationFile, calibration_for
from ..loop.plan import Plan
from ..loop.session import Session
from ..loop.supervisor import Supervisor
from ..loop.ticker import Inbox, Orders, Ticker
from ..plant import OscillatorPlant
from ..recording.row import ChangeFinder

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
    """One on the compiled path, of a connected plant.

    With a `tolerance` the gains follow the state continuously; with 0, tick by tick.

    Each of the `stretches` is the slots at which a row is wanted. The schedule's changes are made between them.
    """

    def __init__(
        self, plant: OscillatorPlant, tolerance: float = 0.0, calibration: CalibrationFile | None = None,
        stride: int | None = None,
    ) -> None:  # fmt: skip
        assert isinstance(plant, CompiledPlant)
        config, info, plan = plant.config, plant.info, Plan(plant.config)
        plan.narrow(info.gain_range)
        self.plant, self.tolerance, self.start_s = plant, tolerance, 0.0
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
        row_s, end_s, inputs = stride / info.rate_hz, (self.ticks - 1) / info.rate_hz, coupling.inputs()
        self._digest = Digest.of_run(coupling.ring, row_s, info.skew_s, end_s, config.settle_s, inputs=inputs)
        self._columns = coupling.columns
        self._changes = ChangeFinder(config, plan.laws.entries, {}, steerable=bool(coupling.columns))
        self.stretches = self._stretches(plan, stride, rows)

    def add(self, rows: Mapping[str, Floats]) -> None:
        rows = {**rows, "target": np.full(len(rows["time_s"]), self.controller.memory.registers.target)}
        if not self._has_the_laws_phases:
            del rows["mean_order"]
        self._digest.add(rows)

    def measures(self) -> Measures:
        self._digest.note_changes(self._changes.found())
        return measure(self._digest, self.plant.config.settle_s, self.plant.info.rate_hz, literature=False)

    def _stretches(self, plan: Plan, stride: int, rows: int) -> Iterator[Floats]:
        orders, start = Orders(self.controller, Inbox(), plan.schedule, self.plant.info.rate_hz), 0
        while start < self.ticks:
            end = min(orders.obey(start), self.ticks)
            self._note_changes(start)
            while start < end:
                stop = min(end, start - start % stride + stride * rows + 1)
                yield np.unique(np.append(np.arange(start + -start % stride, stop, stride), stop - 1)).astype(float)
                start = stop

    def _note_changes(self, tick: int) -> None:
        """As the loop's row of that tick would show them."""
        memory, row = self.controller.memory, {"tick": tick, "time_s": tick / self.plant.info.rate_hz}
        row |= dict(zip(field_names(Status), memory.array, strict=False))
        row |= dict(zip(self._columns, memory.of_coupling, strict=True))
        self._changes.add({name: np.array([value]) for name, value in row.items()})


Feedback = Literal["sampled", "continuous"]
Row = dict[str, Any]
CONTINUOUS_TOLERANCE = 3.5e-6
SCALARS = (
    "verdict", "delta_omega", "order", "position", "lifetime_s", "omega_min", "omega_max", "gain_minus", "gain_plus",
    "ticks", "missed", "rescues", "ended", "reason", "pattern", "heads", "drift",
)  # fmt: skip
Outcome = tuple[Measures, int] | PlantError | ConfigError  # the measures and the count of ticks, or what went wrong


def twin_of(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """The config on simulated time, and with its simulated twin in place of any hardware."""
    config = load_config(source, overrides)
    tables = {name: table for name, table in config.as_dict().items() if name not in ("mqtt", "record")}
    twin = {"plant.backend": "sim", "bench.calibration": ""}  # A calibration corrects the rig's inputs.
    return load_config(tables, {"loop.pacing": "simulated"} | ({} if is_simulated(config.plant.backend) else twin))


def names_of_code(config: Config) -> list[tuple[str, str]]:
    """The config's laws, model and backend, each with its key."""
    laws = [("control.law", law) for law in (config.control.law, *(change.law for change in config.schedule)) if law]
    return [*laws, ("ring.model", config.ring.model), ("plant.backend", config.plant.backend)]


def refuse_endless(config: Config) -> None:
    if isinstance(config.loop.duration_s, str):
        raise ConfigError("loop.duration_s: a sweep's runs must end; give seconds")


def runs_compiled(config: Config, feedback: Feedback) -> bool:
    """Whether the compiled path can take it. Raises if no path can."""
    refuse_endless(config)
    plain_laws = all(law in (None, *BUILT_IN_LAWS) for law in [config.control.law, *(c.law for c in config.schedule)])
    plain = plain_laws and config.output_names == GAINS and not any(change.stop for change in config.schedule)
    plant = backend_class(config.plant.backend)(config)
    compiled = plain and isinstance(plant, CompiledPlant) and plant.runs_compiled()
    compiled = compiled and not calibration_for(config)  # Only a plant's `read` corrects offsets and scales.
    if feedback == "continuous" and not (
        compiled and cast(CompiledPlant, plant).is_ideal() and not config.control.slew_per_s
    ):
        raise ConfigError(
            "feedback: continuous feedback has no ticks, so it takes no noise, offsets, converters, delay, skew, slew "
            "limit, host coupling, [bench], [outputs], scheduled stop or law of your own. Remove those, or use "
            "sampled feedback."
        )
    return compiled


def simulate(
    configs: Sequence[Config], feedback: Feedback = "sampled", calibration: CalibrationFile | None = None
) -> list[Outcome]:
    """Rings of one kind run abreast. A `calibration` stands in for that of each config."""
    outcomes: dict[int, Outcome] = {}
    places: dict[CompiledRun, int] = {}
    with ExitStack() as plants:
        for place, config in enumerate(configs):
            try:
                if runs_compiled(config, feedback):
                    plant = plants.enter_context(backend_class(config.plant.backend)(config))
                    tolerance = CONTINUOUS_TOLERANCE if feedback == "continuous" else 0.0
                    places[CompiledRun(plant, tolerance, calibration)] = place
                else:
                    outcomes[place] = _in_the_loop(config)
            except (PlantError, ConfigError) as error:
                if isinstance(error.__cause__, DiskFailed):
                    raise TweezerError(f"{error} (A sweep's points use the temporary folder.)") from None
                outcomes[place] = error
        for run, rows in cast(CompiledPlant, plant).run_compiled(list(places)) if places else ():
            if isinstance(rows, PlantError):
                outcomes[places.pop(run)] = rows
            else:
                run.add(rows)
    outcomes |= {place: (run.measures(), run.ticks) for run, place in places.items()}
    return [outcomes[place] for place in range(len(configs))]


def _in_the_loop(config: Config) -> tuple[Measures, int]:
    with tempfile.TemporaryDirectory(prefix="tweezer-", ignore_cleanup_errors=True) as folder:
        supervisor = Supervisor(Session(config, Path(folder)))
        recording = supervisor.run()
        if supervisor.signalled:
            raise KeyboardInterrupt
        return measure_run(recording), recording.ticks_run


def scalars(
    tables: Sequence[Mapping[str, Any]], feedback: Feedback, calibration: CalibrationFile | None = None
) -> list[Row]:
    """A sweep's row for each config, and `omega` beside it. What goes wrong with a ring is a row too."""
    configs = [load_config(each) for each in tables]
    return [row_of(*each) for each in zip(configs, simulate(configs, feedback, calibration), strict=True)]


def row_of(config: Config, outcome: Outcome) -> Row:
    if isinstance(outcome, Exception):
        verdict = "diverged" if Diverged in (type(outcome), type(outcome.__cause__)) else "failed"
        empty = dict.fromkeys(SCALARS if config.coupling.is_the_plain_ring else (*SCALARS, "groups"))
        return empty | {"verdict": verdict, "ended": "fault", "reason": str(outcome), "omega": []}
    result, ticks = outcome
    outputs = [output.column for output in config.declared_outputs()]
    means = dict(zip(outputs, without_nan(result.mean_gains.tolist()), strict=True))
    gains = means.get("gain_minus"), means.get("gain_plus")
    values = (
        result.verdict, result.delta_omega, result.order, result.position, result.lifetime_s, float(result.omega.min()),
        float(result.omega.max()), *gains, ticks, 0, result.rescues, "completed", result.reason,
        result.pattern, result.heads, result.drift,
    )  # fmt: skip
    groups = {} if config.coupling.is_the_plain_ring else {"groups": result.groups}
    return dict(zip(SCALARS, values, strict=True)) | means | groups | {"omega": result.omega.tolist()}


def outlived(result: Row, config: Config) -> bool | None:
    """Whether its chimera lasted to the end of the recording. None if it had none, or a rescue may have renewed it."""
    if result["lifetime_s"] is not None:
        return False
    is_a_chimera = result["pattern"] == "chimera" or result["verdict"] in ("pinned", "drifting")
    end_s = float(config.loop.duration_s)
    changes = [change for change in config.schedule if change.rescue is not None and change.at_s < end_s]
    rescue_stayed_on = changes[-1].rescue if changes else config.control.rescue
    return True if is_a_chimera and not (result["rescues"] and rescue_stayed_on) else None
