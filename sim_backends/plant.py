"""The backend `sim`: a ring of any model, seen through a lab's imperfect instruments."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tweezer_hil._support.arrays import Floats
from tweezer_hil.config.outputs import GAINS
from tweezer_hil.errors import ConfigError, PlantError
from tweezer_hil.plant import OscillatorPlant, PlantInfo, Sample

from .settings import SimSettings

if TYPE_CHECKING:
    from tweezer_hil.studies.point import CompiledRun

_OF_THE_RING = {"seed", "start", "epsilon_spread", "detuning", "trims", "jitter", "ageing"}
_NO_MISHAPS = np.ones((1, 2))


class SimulatedPlant(OscillatorPlant):
    settings_model = SimSettings
    pacings = ("simulated", "realtime", "device")

    def _open(self) -> PlantInfo:
        # Imported late: checking a config loads this module, and must not wait for compiled code.
        from .instruments import Instruments
        from .integrator import Integrator
        from .ring_motion import DRIVE, PACE, SPEED, RingMotion

        config, ring = self.config, self.config.ring
        self._settings: SimSettings = config.plant.settings
        settings = self._settings
        # A stream each, so that adding noise leaves the ring and its start as they were.
        streams = np.random.default_rng(settings.seed).spawn(9)
        start, epsilon, detuning, offset, gain, self._noise, drift, self._mishaps, jitter = streams
        trimmed = 1 + config.bench.trim_per_turn * np.asarray(settings.trims)
        speed = (1 + _drawn(settings.detuning, ring.n, detuning)) * trimmed
        if speed.min() <= 0:
            raise ConfigError("plant.sim.detuning: with the trims, it would run a node backwards; use less")

        parameters, drifting = self._parameters(epsilon), [SPEED] if settings.drift_per_s or settings.unsteady else []
        if config.host_coupled:  # The nodes then feel each other by stray paths only, to the nearest.
            stray = {"r": 1, "weights": None, ring.coupling_key: settings.stray or 0.0}
            driven = {DRIVE: 0.0, PACE: 1.0} if settings.unsteady else {DRIVE: 0.0}
            motion = RingMotion(ring.model_copy(update=stray), parameters | driven, speed, [*driven, *drifting])
        else:
            parked = zip(config.output_names, config.park, strict=True)
            driven = {name: value for name, value in parked if name in parameters and name not in GAINS}
            motion = RingMotion(ring, parameters | driven, speed, [*driven, *drifting])
        count = ring.n * (1 if config.host_coupled else 2)
        errors = [1 + _drawn(settings.gain_error, count, gain), _drawn(settings.offset, count, offset)]
        nodes = np.array([speed, _drawn(settings.drift_per_s or 0.0, ring.n, drift)])
        gains, offsets = (each.reshape(ring.n, -1).T for each in errors)
        self.instruments = Instruments(config, motion, gains, offsets, nodes, jitter)
        if isinstance(settings.start, list):
            phases = np.array(settings.start)
        else:
            phases = start.uniform(0, math.tau if settings.start == "random" else 0.001, ring.n)
        self.ring = Integrator.of_one(motion, ring.cycle.state_at(phases), self.instruments.start_s)
        if config.has_gains and not config.host_coupled:
            self.ring.gains[:2, 0] = config.park[:2]
        self._sample, self._draws = Sample(0.0, np.zeros((2, ring.n))), np.zeros((2, ring.n))
        return PlantInfo(
            rate_hz=config.loop.rate_hz,
            skew_s=self.instruments.skew_s if settings.scan_time_s else None,
            rails=np.multiply.outer(settings.adc_range, np.ones((2, ring.n))) if settings.adc_range else None,
            gain_range=settings.dac_range or (-math.inf, math.inf),
        )

    def _parameters(self, random: np.random.Generator) -> dict[str, Any]:
        ring, spread = self.config.ring, self._settings.epsilon_spread
        paper = ring.current_equations().paper
        parameters = ring.parameters
        if paper and paper.fixed_amplitude:  # Its phases do not depend on epsilon, which only sizes the circle.
            return parameters | {"epsilon": np.mean(parameters["epsilon"])}
        if not spread:
            return parameters
        if "epsilon" not in parameters:
            raise ConfigError("plant.sim.epsilon_spread: the model has no epsilon. Give lists under [ring.params].")
        epsilons: Floats = np.asarray(parameters["epsilon"]) + _drawn(spread, ring.n, random)
        if epsilons.min() < 0.001:
            raise ConfigError(
                f"plant.sim.epsilon_spread: gives node {epsilons.argmin() + 1} an epsilon of {epsilons.min():.3g}, "
                "where the least is 0.001; use a smaller spread or another seed"
            )
        return parameters | {"epsilon": epsilons}

    def draw_noise(self, out: Floats) -> None:
        """For one sample, or for several in a row, which gives the same numbers."""
        if self._settings.noise:
            self._noise.standard_normal(out=out)

    def draw_mishaps(self, drives: int) -> Floats:
        """For each of these drives, whether it is lost and whether it is late. One row serves if none can be."""
        has_mishaps = self._settings.lost_drives or self._settings.late_drives
        return self._mishaps.random((drives, 2)) if has_mishaps else _NO_MISHAPS

    def _read(self, due_s: float) -> Sample:
        self.draw_noise(self._draws)
        self._sample.time_s = self.instruments.read(self.ring, due_s, self._draws, self._sample.state)
        return self._sample

    def _write(self, *values: float) -> None:
        self.instruments.send(np.array(values, dtype=float))

    def _drive(self, values: Floats) -> None:
        draws = self.draw_mishaps(1)[0].tolist() if self.status == "armed" else ()  # Parking always arrives.
        self.instruments.send(np.ascontiguousarray(values), *draws)

    def is_ideal(self) -> bool:
        imperfect = self.config.plant.settings.model_dump(exclude=_OF_THE_RING, exclude_defaults=True)
        return not (imperfect or self.config.x_alone)

    @classmethod
    def runs_compiled(cls) -> bool:
        """A subclass may read and write in its own way, which only the loop would call."""
        return cls is SimulatedPlant

    @staticmethod
    def run_compiled(runs: Sequence["CompiledRun"]) -> Iterator[tuple["CompiledRun", dict[str, Floats] | PlantError]]:
        from .closed_loop import run_together

        return run_together(runs)

    def _close(self) -> None:
        pass


def _drawn(setting: float | list[float], count: int, random: np.random.Generator) -> Floats:
    """A list as it stands, or draws with this standard deviation."""
    return np.array(setting) if isinstance(setting, list) else setting * random.standard_normal(count)
