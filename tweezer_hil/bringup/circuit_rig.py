"""`check`, `calibrate` and `tune` for a ring that its own circuit couples, and that is measured while it does."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from ..config import Config, load_config
from ..config.outputs import GAINS
from ..control.interlocks import Clipped
from ..errors import ConfigError, PlantError
from ..frontend.calibration import Calibration, calibration_for, rig_of
from ..studies.workers import pool
from . import findings, probe, signals, tuning
from .findings import Finding
from .fit import Fit, PoorFit, fit

CHECKS: tuple[str, ...] = (
    "rate", "dead", "clipped", "noisy", "f0_hz", "x and y", "order", "outputs", "skew", "ring", "scales", "detuning",
)  # fmt: skip
CHECKS_OF_ONE_NODE: tuple[str, ...] = ()
_MOST_NODES = 128
# No simple fractions, so that no alias falls on the same place at all. Faster ones are tried if the device needs that.
_OTHER_RATES = (0.854, 0.731), (1.171,)
_POOR_RESIDUAL = 0.05  # of the amplitude
_KS, _KA = (0.3, 0.5, 0.75, 1.0, 1.5, 2.0), (1.0, 2.0, 3.0, 4.0)


def refuse_unservable(config: Config) -> None:
    probe.paper_model(config)
    if not config.ring.evenly_weighted:
        raise ConfigError("ring.weights: check, calibrate and tune serve equal weights only. Use `tweezer sweep`.")
    if config.output_names != GAINS:
        raise ConfigError("outputs: check, calibrate and tune drive the two gains only. Leave the others out for them.")
    if config.ring.n > _MOST_NODES:
        raise ConfigError(f"ring.n: a ring of up to {_MOST_NODES} nodes can be checked and calibrated")


def stages(config: Config, parked: probe.Trace, node: int | None, progress: bool) -> Iterator[list[Finding]]:
    yield [findings.dead(config, parked), findings.clipped(config, parked)]
    # A device with a rate of its own shows the same aliases whatever the config asks for.
    if not (again := [parked] if parked.info.details.get("fixed_rate") else _at_other_rates(config)):
        found = "the device takes no tick rate near this one, so an alias cannot be ruled out"
        yield [findings.fails("f0_hz", found, "Choose a loop.rate_hz that leaves a sixth of room to one side.")]
        return
    frequency_hz = signals.frequency_hz(config, parked, again)
    yield [findings.frequency(config, frequency_hz, parked.info.rate_hz)]
    if not (skew := findings.skew(config, parked))["passed"]:
        yield [skew]
    if obstacle := probe.obstacle(config):
        yield [findings.fails("rate", "the ring cannot be followed from tick to tick", f"loop.rate_hz {obstacle}.")]
    waves = signals.waveforms(config, parked, frequency_hz / config.ring.f0_hz)
    yield [findings.noisy(config, waves.unexplained, fitted=False)]
    yield [findings.pairs(config, waves)]
    yield from _driven_stages(config, frequency_hz, progress)


def _driven_stages(config: Config, frequency_hz: float, progress: bool) -> Iterator[list[Finding]]:
    try:
        driven = probe.excite(config, progress)
    except Clipped as error:
        found, _, remedy = str(error).partition(". ")
        yield [findings.fails("clipped", f"once the outputs are driven, {found}", remedy)]
        return
    yield findings.wiring(config, driven, signals.infer_wiring(config, driven))
    try:
        fitted = fit(config, driven)
    except PoorFit as error:
        yield [findings.no_fit(str(error))]
        return
    if not fitted.settled or not findings.explains(config, fitted.speed, frequency_hz):
        yield [findings.no_fit("no ring like the config's fits the samples")]
    yield [findings.noisy(config, fitted.residual, fitted=True), findings.time_scale(config, fitted)]
    yield [findings.model(config, fitted), findings.scales(config, fitted), findings.detuning(config, fitted)]


def _at_other_rates(config: Config) -> list[probe.Trace]:
    traces = []
    for factors in _OTHER_RATES:
        for factor in factors:
            with suppress(ConfigError):
                traces.append(probe.listen(config, factor * config.loop.rate_hz))
        if traces:
            break
    return traces


def measure(config: Config, progress: bool) -> tuple[Calibration, dict[str, Any]]:
    config = load_config(config, {"bench.calibration": ""})  # The new one takes the old one's place.
    refuse_unservable(config)
    if obstacle := probe.obstacle(config):
        raise ConfigError(f"loop.rate_hz: {obstacle}")
    trace = probe.excite(config, progress)
    try:
        fitted = fit(config, trace)
    except PoorFit as error:
        raise PoorFit(f"the fit is poor: {error}. Run `tweezer check`.") from None
    poor, calibration = _why_poor(config, trace, fitted), _calibration_from(config, fitted)
    advice: dict[str, Any] = {
        "spread": float(np.std(calibration.detuning)),
        "tolerated": findings.tolerated_spread(config),
        "simulated": trace.simulated,
        "poor": "; ".join(poor),
        "turns": [] if poor else turns(config, calibration),
    }
    if not poor and (trims := _trims_in(config)) is not None:
        advice["trims"] = np.add(trims, advice["turns"]).tolist()
    return calibration, calibration.model_dump(exclude={"format", "rig", "created"}) | advice


def _why_poor(config: Config, trace: probe.Trace, fitted: Fit) -> list[str]:
    corrected = load_config(config, {"control.deskew": True})  # as the fit is
    wiring = findings.wiring(corrected, trace, signals.infer_wiring(config, trace))
    poor = [finding["found"] for finding in wiring if not finding["passed"]]
    if fitted.residual.max() > _POOR_RESIDUAL:
        poor.append(f"the equations miss the samples by up to {fitted.residual.max():.0%} of the amplitude")
    if not fitted.settled:
        poor.append("the fit did not settle")
    if poor and not (rate := findings.rate(config, trace))["passed"]:
        return [rate["found"]]  # which would explain the rest
    return poor


def _calibration_from(config: Config, fitted: Fit) -> Calibration:
    ring, mean = config.ring, fitted.omega.mean()
    return Calibration(
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        f0_hz=ring.f0_hz * fitted.speed,
        epsilon=fitted.epsilon,
        coupling=(ring.coupling * fitted.coupling / fitted.speed).tolist(),
        gain_scale=fitted.gain_scale.tolist(),
        gain_offset=fitted.gain_offset.tolist(),
        residual=float(fitted.residual.max()),
        frequency_hz=(ring.f0_hz * fitted.omega).tolist(),
        detuning=np.clip(fitted.omega / mean - 1, -0.5, 0.5).tolist(),
        uncertainty=(fitted.uncertainty / mean).tolist(),
        offset=fitted.offset.T.ravel().tolist(),
        scale=fitted.scale.T.ravel().tolist(),
        rig=rig_of(config),
    )


def _trims_in(config: Config) -> Any:
    """A simulated board's trimmers are a key of its table, and a virtual device's one of [plant.sim]."""
    if hasattr(config.plant.settings, "trims"):
        return config.plant.settings.trims
    with suppress(ConfigError):
        if "trims" in config.plant.tables.get("sim", {}):
            return load_config(config, {"plant.backend": "sim"}).plant.settings.trims
    return None


def turns(config: Config, calibration: Calibration) -> list[float]:
    """For each trimmer, clockwise, in whole steps. An error within its own uncertainty is left alone."""
    detuning, step = np.array(calibration.detuning), config.bench.trim_step
    wanted = (1 / (1 + detuning) - 1) / config.bench.trim_per_turn
    steps = np.where(np.abs(detuning) > calibration.uncertainty, np.round(wanted / step), 0)
    return [round(step * count, 9) + 0.0 for count in steps.tolist()]


def tune(config: Config, workers: int | None, progress: bool) -> tuning.Tuning:
    if not (calibration := calibration_for(config)):
        tuning.refuse_uncalibrated_hardware(config)
        calibration, measured = measure(config, progress)
        if measured["poor"]:
            raise PlantError(f"the calibration's fit is poor: {measured['poor']}. Run `tweezer check`.")
    spread = float(np.std(calibration.detuning))
    with pool(workers, None) as processes:
        twin = tuning.CircuitTwin(config, calibration, processes, progress)
        ks, ka, share = twin.best_gains(_KS, _KA)
        summary: dict[str, Any] = {
            "ks": ks,
            "ka": ka,
            "pinned": share,
            "spread": spread,
            "calibrated": calibration.created,
        }
        if share < tuning.RELIABLE:
            needed = twin.most_detuning(ks, ka)
            advice = {"needed_spread": needed and needed * spread, "turns": turns(config, calibration)}
            return tuning.Tuning({}, summary | advice | {"rate_hz": config.loop.rate_hz})
        rate_hz = twin.lowest_rate_hz(ks, ka)
    chosen = {"control.ks": ks, "control.ka": ka, "loop.rate_hz": rate_hz}
    return tuning.Tuning(chosen, summary | {"needed_spread": None, "turns": [], "rate_hz": rate_hz})
