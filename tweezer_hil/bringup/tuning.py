"""`tune`: the gains and the tick rate, from simulations of the calibrated ring."""

from __future__ import annotations  # so that help() shows the types by their short names

import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.ndimage import uniform_filter

from .._support.arrays import Floats
from .._support.files import free_name, refuse_if_taken, write_new
from ..config import Config, ConfigSource, load_config
from ..config.backends import is_simulated
from ..coupling import coupling_of
from ..coupling.host import HostCoupling
from ..coupling.host.calibration import DRIVE_TERMS, WAVE_TERMS, Learnt
from ..errors import ConfigError, PlantError
from ..frontend.calibration import Calibration, calibration_for
from ..models.node import NodeModel
from ..studies.point import scalars
from ..studies.workers import Pool, finished, pool
from . import calibrating, host_rig, probe

_KS, _KA = (0.3, 0.5, 0.75, 1.0, 1.5, 2.0), (1.0, 2.0, 3.0, 4.0)
_HOST_KS, _HOST_KA = (0.3, 0.5, 0.8), (1.0, 2.0, 3.0)
_NO_CALIBRATION = "bench.calibration: is missing. Run `tweezer calibrate`, and name its file there."
_RATES = (1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05)  # of the config's
_TRIMMED = (0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.06, 0.03, 0.01, 0.0)  # of the present detuning
_SEEDS, _FRESH_SEEDS, _FINALISTS, _RELIABLE = range(3), range(3, 11), 3, 7 / 8
_SETTLING, _JUDGED = 100, 700  # coupling times


def tune(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Simulate a calibrated ring, and write a config with the gains that pin it most reliably. It touches no hardware.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    out : str or path, optional
        A new TOML file. By default it is named after the config.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    workers : int, optional
        The number of processes, by default one for each core. The results do not depend on it.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    dict
        What ``tweezer tune --json`` prints: ``ks``, ``ka``, ``rate_hz``, the share of runs ``pinned``, and the
        ``file``. If no gains will do, ``file`` is None, and ``needed_spread`` says how far the detuning has to come
        down.

    Raises
    ------
    ConfigError
        If the config is wrong, or describes hardware and names no calibration.
    TweezerError
        If `out` exists.

    Examples
    --------
    >>> twin = {"plant.backend": "sim", "loop.pacing": "simulated"}
    >>> th.tune("serial12", "tuned.toml", overrides=twin)["file"]
    'tuned.toml'
    """
    rig = load_config(config, overrides)
    if not rig.host_coupled:
        probe.refuse_unservable(rig)
    file = _name_beside(config) if out is None else Path(out).expanduser()
    refuse_if_taken(file)
    probe.warn_if_simulated(rig)
    if rig.host_coupled:
        return _tune_host(rig, file, workers, progress)
    calibration = _calibration(rig, progress)
    spread = float(np.std(calibration.detuning))
    with pool(workers, None) as processes:
        twin = _Twin(rig, calibration, processes, progress)
        ks, ka, share = _best_gains(rig, _KS, _KA, twin.shares)
        summary: dict[str, Any] = {"ks": ks, "ka": ka, "pinned": share, "spread": spread}
        summary["calibrated"] = calibration.created
        if share < _RELIABLE:
            needed = twin.most_detuning(ks, ka)
            advice = {"needed_spread": needed and needed * spread, "turns": calibrating.turns(rig, calibration)}
            return summary | advice | {"rate_hz": rig.loop.rate_hz, "file": None}
        rate_hz = twin.lowest_rate_hz(ks, ka)
    _write(rig, {"control.ks": ks, "control.ka": ka, "loop.rate_hz": rate_hz}, file)
    return summary | {"needed_spread": None, "turns": [], "rate_hz": rate_hz, "file": str(file)}


def _tune_host(rig: Config, file: Path, workers: int | None, progress: bool) -> dict[str, Any]:
    """The rate stays, since what was learnt holds at that rate only."""
    if not (learnt := HostCoupling(rig).as_configured().calibration) and not is_simulated(rig.plant.backend):
        raise ConfigError(_NO_CALIBRATION)
    learnt = learnt or host_rig.learnt_from(rig, progress)
    twin, of_twin = twin_of_learnt(rig, learnt)
    with pool(workers, None) as processes:

        def shares(trials: Sequence[_Trial], seeds: range, label: str) -> Floats:
            keys = [{"control.ks": trial.ks, "control.ka": trial.ka} for trial in trials]
            return _shares_pinned(processes, twin, keys, seeds, label if progress else None, of_twin)

        ks, ka, share = _best_gains(rig, _HOST_KS, _HOST_KA, shares)
    if reliable := share >= _RELIABLE:
        _write(rig, {"control.ks": ks, "control.ka": ka}, file)
    summary = {"coupled_by": "host", "ks": ks, "ka": ka, "pinned": share, "calibrated": learnt.created}
    return summary | {"rate_hz": rig.loop.rate_hz, "file": str(file) if reliable else None}


def _write(rig: Config, chosen: Mapping[str, float], file: Path) -> None:
    tables = load_config(rig, chosen).as_dict()
    if rig.bench.calibration:
        with suppress(ValueError):  # On Windows, no path leads from one drive to another.
            tables["bench"]["calibration"] = os.path.relpath(rig.bench.calibration, file.absolute().parent)
    if not tables["schedule"]:
        del tables["schedule"]  # so that [[schedule]] can be added
    head = f"# Written by `tweezer tune`, which chose {', '.join(chosen)}.\n"
    write_new(file, (head + tomli_w.dumps(tables)).encode())


def _name_beside(config: ConfigSource) -> Path:
    path = Path(config).expanduser() if isinstance(config, str | os.PathLike) else Path("ring")
    return free_name(path.with_name(f"{path.stem}-tuned.toml"))


def _calibration(config: Config, progress: bool) -> Calibration:
    if calibration := calibration_for(config):
        return calibration
    if not is_simulated(config.plant.backend):
        raise ConfigError(_NO_CALIBRATION)
    calibration, summary = calibrating.measure_circuit(config, progress)
    if summary["poor"]:
        raise PlantError(f"the calibration's fit is poor: {summary['poor']}. Run `tweezer check`.")
    return calibration


@dataclass(frozen=True)
class _Trial:
    ks: float
    ka: float
    rate: float = 1.0  # of the config's
    detuning: float = 1.0  # of the calibration's


def _shares_pinned(
    workers: Pool, twin: Config, trials: Sequence[Mapping[str, Any]], seeds: range, label: str | None,
    learnt: Learnt | None = None,
) -> Floats:  # fmt: skip
    configs = [load_config(twin, {**keys, "plant.sim.seed": seed}) for keys in trials for seed in seeds]
    pinned = np.zeros(len(configs))
    for rows in finished(workers, partial(scalars, calibration=learnt), configs, "sampled", label):
        pinned[list(rows)] = [row["verdict"] == "pinned" for row in rows.values()]
    return np.asarray(pinned.reshape(len(trials), -1).mean(axis=1))


def _best_gains(
    rig: Config, some_ks: Sequence[float], some_ka: Sequence[float],
    shares_of: Callable[[Sequence[_Trial], range, str], Floats],
) -> tuple[float, float, float]:  # fmt: skip
    """Also the share of fresh runs that they pin. Of equals, those with the best neighbours are tried."""
    control = rig.control
    all_ks, all_ka = sorted({*some_ks, control.ks}), sorted({*some_ka, control.ka})
    trials = [_Trial(ks, ka) for ks in all_ks for ka in all_ka]
    shares = shares_of(trials, _SEEDS, "gains").reshape(len(all_ks), len(all_ka))
    ranks = np.argsort(-(shares + uniform_filter(shares, 3, mode="constant")).ravel(), kind="stable")
    if not shares.any():
        return control.ks, control.ka, 0.0
    finalists = [trials[rank] for rank in ranks[:_FINALISTS]]
    fresh = shares_of(finalists, _FRESH_SEEDS, "the best gains")
    return finalists[fresh.argmax()].ks, finalists[fresh.argmax()].ka, float(fresh.max())


class _Twin:
    def __init__(self, rig: Config, calibration: Calibration, workers: Pool, progress: bool) -> None:
        self._rig, self._calibration, self._workers, self._progress = rig, calibration, workers, progress
        coupling = {rig.ring.coupling_key: float(np.mean(calibration.coupling))}
        ring = rig.as_dict()["ring"] | {"epsilon": calibration.epsilon, "f0_hz": calibration.f0_hz} | coupling
        control = rig.as_dict()["control"] | {"law": "tweezer", "params": None}
        self._base = load_config(
            {"ring": ring, "control": control, "loop": {"rate_hz": rig.loop.rate_hz, "duration_s": 1e7}}
        )

    def lowest_rate_hz(self, ks: float, ka: float) -> float:
        """The lowest that pins, as do all above it and, as a margin, the next below it."""
        safe = self._rig.loop.rate_hz
        for rate, lower in itertools.pairwise(_RATES[1:]):
            rate_hz = float(f"{rate * self._rig.loop.rate_hz:.3g}")
            try:
                slower = load_config(self._rig, {"loop.rate_hz": rate_hz})
            except ConfigError:
                break
            if rate_hz * probe.LONGEST_TICK * slower.ring.coupling_time_s < 1:  # `check` has to work at it too.
                break
            untried = [_Trial(ks, ka, each) for each in ((rate, lower) if rate == _RATES[1] else (lower,))]
            if self.shares(untried, _FRESH_SEEDS, f"{rate_hz:g} Hz").min() < _RELIABLE:
                break
            safe = safe if probe.obstacle(slower) else rate_hz
        return safe

    def most_detuning(self, ks: float, ka: float) -> float | None:
        """The share of the present detuning at and below which these gains pin; None if they never do."""
        shares = self.shares([_Trial(ks, ka, detuning=share) for share in _TRIMMED], _FRESH_SEEDS, "trimming")
        good = np.flatnonzero((shares[:-1] >= _RELIABLE) & (shares[1:] >= _RELIABLE))
        return _TRIMMED[good[0]] if len(good) else None

    def shares(self, trials: Sequence[_Trial], seeds: range, label: str) -> Floats:
        keys = [self._keys(trial) for trial in trials]
        return _shares_pinned(self._workers, self._base, keys, seeds, label if self._progress else None)

    def _keys(self, trial: _Trial) -> dict[str, Any]:
        calibration, rate_hz = self._calibration, trial.rate * self._rig.loop.rate_hz
        unit_s, strength = self._base.ring.coupling_time_s, math.prod(np.abs(calibration.gain_scale)) ** 0.5
        delay_s = self._rig.plant.tables.get("sim", {}).get("delay_s", 0.0)
        return {
            "control.ks": trial.ks * strength,
            "control.ka": trial.ka * strength,
            "loop.rate_hz": rate_hz,
            "loop.duration_s": (_SETTLING + _JUDGED) * unit_s,
            "analysis.settle_s": _SETTLING * unit_s,
            "plant.sim.detuning": trial.detuning * np.array(calibration.detuning),
            "plant.sim.delay_s": delay_s if is_simulated(self._rig.plant.backend) else max(delay_s, 1 / rate_hz),
        }


_HOST_JUDGED = 650  # coupling times


class PhaseNode(NodeModel):
    """The phase goes round the unit circle, and x follows it along a wave of unit amplitude."""

    start, centre = (1.0, 0.0, 1.0), (0.0, 0.0)
    omega: float = 1.0
    resting_drive: float = 0.0
    # 1 and -1 in turns. The mean node, on whose cycle a ring starts, then has a plain sine for its wave.
    shaped: float = 1.0

    def motion(self, x: float, sin: float, cos: float) -> Sequence[float]:
        (wave, slope), growth = self._wave(cos, sin), 1 - cos * cos - sin * sin
        return self.omega * slope + (wave - x), growth * sin + self.omega * cos, growth * cos - self.omega * sin

    def driven(self, node: Sequence[float], drive: float) -> Sequence[float]:
        _, sin, cos = node
        terms = [getattr(self, f"response{at}") for at in range(DRIVE_TERMS)]
        push = (drive - self.resting_drive) * (terms[0] + 2 * _series(cos, sin, terms[1:])[0])
        return push * self._wave(cos, sin)[1], push * cos, -push * sin

    def _wave(self, cos: float, sin: float) -> tuple[float, float]:
        terms = [self.shaped**2 * getattr(self, f"wave{at}") for at in range(WAVE_TERMS)]
        return _series(cos, sin, [1.0, 0.0, *terms])


for _name in [f"wave{at}" for at in range(WAVE_TERMS)] + [f"response{at}" for at in range(DRIVE_TERMS)]:
    setattr(PhaseNode, _name, 0.0)


def _series(cos: float, sin: float, terms: Sequence[float]) -> tuple[float, float]:
    """The value and slope of a sum over harmonics from the first, each with a term for cos and one for sin."""
    value, slope, cos_m, sin_m = 0.0, 0.0, cos, sin
    for harmonic, (of_cos, of_sin) in enumerate(zip(terms[::2], terms[1::2], strict=True), 1):
        value, slope = value + of_cos * cos_m + of_sin * sin_m, slope + harmonic * (of_sin * cos_m - of_cos * sin_m)
        cos_m, sin_m = cos_m * cos - sin_m * sin, sin_m * cos + cos_m * sin
    return value, slope


def twin_of_learnt(rig: Config, learnt: Learnt) -> tuple[Config, Learnt]:
    """The config and calibration of phase oscillators with the nodes' waves and responses, and their typical noise.

    The responses were measured through the loop, so they hold its delay already.
    """
    pace, tables = learnt.ring_frequency_hz / rig.ring.f0_hz, rig.as_dict()
    responses = pace * _without_the_hold(_chords(learnt), math.pi * learnt.ring_frequency_hz / rig.loop.rate_hz)
    params: dict[str, Any] = {"omega": pace * (1 - learnt.of_nodes("trim")), "resting_drive": rig.coupling.centre}
    params |= {f"wave{at}": terms for at, terms in enumerate(learnt.of_nodes("waveform").T)}
    params |= {f"response{at}": terms for at, terms in enumerate(responses.T)}
    params["shaped"] = np.resize([1.0, -1.0], rig.ring.n)
    duration_s = rig.settle_s + _HOST_JUDGED * coupling_of(rig).calibrated(learnt).ring.coupling_time_s
    twin = {
        "ring": {key: tables["ring"][key] for key in ("n", "r", "f0_hz", "weights") if key in tables["ring"]}
        | {"model": PhaseNode, "params": params},
        "plant": {"sim": {"noise": np.sqrt(np.mean(learnt.of_nodes("noise") ** 2))}},
        "control": tables["control"] | {"law": "tweezer", "params": None},
        "loop": {"rate_hz": rig.loop.rate_hz, "duration_s": duration_s},
    }
    nodes = [node.model_copy(update={"offset": 0.0, "amplitude": 1.0}) for node in learnt.node]
    config = load_config(twin | {name: tables[name] for name in ("coupling", "analysis")})
    return config, learnt.model_copy(update={"node": nodes})


def _without_the_hold(responses: Floats, half_tick: float) -> Floats:
    """The twin holds each drive for a tick, as the rig did while its responses were measured."""
    turns = half_tick * np.arange(1, DRIVE_TERMS // 2 + 1)
    terms = (responses[:, 1::2] + 1j * responses[:, 2::2]) * np.exp(1j * turns) / np.sinc(turns / math.pi)
    return np.column_stack([responses[:, 0], np.stack([terms.real, terms.imag], axis=2).reshape(len(terms), -1)])


def _chords(learnt: Learnt) -> Floats:
    """Each response, scaled to what the node's curve gives at the level that trims it."""
    scales = []
    for node in learnt.node:
        around = np.clip(node.trim + np.array([-0.01, 0.01]), node.shifts[0], node.shifts[-1])
        levels = np.interp(around, node.shifts, node.levels)
        scales.append(np.ptp(around) / (np.ptp(levels) * np.dot(node.response, node.drive_shape) or math.inf))
    return np.asarray(learnt.of_nodes("response") * np.array(scales)[:, None])
