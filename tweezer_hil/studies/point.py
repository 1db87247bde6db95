"""Simulated runs that are measured and not kept: on the compiled path, or else in the ordinary loop."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, cast

from ..analysis.measures import Measures, measure_run
from ..config import Config, ConfigSource, load_config
from ..config.backends import backend_class, is_simulated
from ..config.outputs import GAINS
from ..config.sections import BUILT_IN_LAWS
from ..errors import ConfigError, DiskFailed, Diverged, PlantError, TweezerError
from ..frontend.calibration import CalibrationFile, calibration_for
from ..loop.session import Session
from ..loop.supervisor import Supervisor
from .compiled_run import CompiledPlant, CompiledRun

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


def runs_compiled(config: Config, feedback: Feedback) -> bool:
    """Whether the compiled path can take it. Raises if no path can."""
    if isinstance(config.loop.duration_s, str):
        raise ConfigError("loop.duration_s: a sweep's runs must end; give seconds")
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
                    places[CompiledRun(plant, CONTINUOUS_TOLERANCE * (feedback == "continuous"), calibration)] = place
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
    return [_row(*each) for each in zip(configs, simulate(configs, feedback, calibration), strict=True)]


def _row(config: Config, outcome: Outcome) -> Row:
    if isinstance(outcome, Exception):
        verdict = "diverged" if Diverged in (type(outcome), type(outcome.__cause__)) else "failed"
        return dict.fromkeys(SCALARS) | {"verdict": verdict, "ended": "fault", "reason": str(outcome), "omega": []}
    result, ticks = outcome
    means = dict(zip((output.column for output in config.declared_outputs()), result.mean_gains.tolist(), strict=True))
    gains = means.get("gain_minus"), means.get("gain_plus")
    values = (
        result.verdict, result.delta_omega, result.order, result.position, result.lifetime_s, float(result.omega.min()),
        float(result.omega.max()), *gains, ticks, 0, result.rescues, "completed", result.reason,
        result.pattern, result.heads, result.drift,
    )  # fmt: skip
    return dict(zip(SCALARS, values, strict=True)) | means | {"omega": result.omega.tolist()}
