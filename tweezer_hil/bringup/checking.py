"""`check`: the ring is listened to first, and driven only if that shows nothing wrong."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ..config import Config, ConfigSource, load_config
from ..control.interlocks import Clipped
from ..errors import ConfigError, TweezerError
from . import findings, host_rig, probe, signals
from .findings import Finding
from .fit import PoorFit, fit

_ORDER = (
    "rate", "dead", "clipped", "noisy", "f0_hz", "x and y", "order", "outputs", "skew", "ring", "scales", "detuning",
)  # fmt: skip
# No simple fractions, so that no alias falls on the same place at all. Faster ones are tried if the device needs that.
_OTHER_RATES = (0.854, 0.731), (1.171,)


def check(
    config: ConfigSource, *, overrides: Mapping[str, Any] | None = None, node: int | None = None, progress: bool = False
) -> list[Finding]:
    """Test a ring's wiring and parts. It drives the outputs, and stops at the first fault.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    node : int, optional
        Under host coupling, the one node to examine, so that the others need not be built yet. By default all are.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    list of dict
        A finding for each test, with its ``name``, whether it ``passed`` (None if it was not reached), what was
        ``found``, and the ``remedy``.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.
    PlantError
        If the device is missing or fails.

    Examples
    --------
    >>> twin = {"plant.backend": "sim", "loop.pacing": "simulated"}
    >>> findings = th.check("serial12", overrides=twin | {"plant.sim.detuning": 0.02})
    >>> [finding["name"] for finding in findings if not finding["passed"]]
    ['detuning']
    """
    checked = load_config(config, overrides)
    if node is not None and not (checked.host_coupled and 1 <= node <= checked.ring.n):
        raise TweezerError(f'one node can be checked alone under coupling.by = "host", from 1 to {checked.ring.n}')
    probe.warn_if_simulated(checked)
    order: tuple[str, ...]
    if checked.host_coupled:
        order, stages = host_rig.ORDER[: -1 if node else None], host_rig.stages(checked, progress, node)
    else:
        probe.refuse_unservable(checked)
        order, stages = _ORDER, _stages(checked, progress)
    table = {name: Finding(name=name, passed=None, found="not tested; mend what failed", remedy="") for name in order}
    for stage in stages:
        table |= {finding["name"]: finding for finding in stage}
        if any(finding["passed"] is False for finding in stage):
            break
    return list(table.values())


def _stages(config: Config, progress: bool) -> Iterator[list[Finding]]:
    """Each relies on those before it: after a failure, no more are asked for."""
    try:
        parked = findings.listen_patiently(config)
    except findings.RateRefused as refusal:
        yield [refusal.finding]
        return
    yield [findings.rate(config, parked)]
    yield [findings.dead(config, parked), findings.clipped(config, parked)]

    if not (again := _at_other_rates(config)):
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
