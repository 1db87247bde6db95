"""A backend that integrates a ring where yours would talk to its device. Run it with: python examples/own_backend.py

A config names the same class as backend = "own_backend.py:MyPlant", and sets it under [plant.params].
"""

import numpy as np
from scipy.integrate import solve_ivp

import tweezer_hil as th


class MySettings(th.Settings):
    seed: int = 0


class MyPlant(th.OscillatorPlant):
    settings_model = MySettings
    pacings = ("simulated", "realtime")

    def _open(self):
        n, r = self.config.ring.n, self.config.ring.r
        self.lower = sum(np.roll(np.eye(n), -away, axis=1) for away in range(1, r + 1)) / r - np.eye(n)
        self.time_s, self.state = 0.0, np.random.default_rng(self.config.plant.settings.seed).normal(size=2 * n)
        return th.PlantInfo(rate_hz=self.config.loop.rate_hz)

    def _read(self, due_s):
        span = 2 * np.pi * self.config.ring.f0_hz * (due_s - self.time_s)
        self.time_s, self.state = due_s, solve_ivp(self.rates, (0, span), self.state).y[:, -1].copy()
        return th.Sample(due_s, self.state.reshape(2, -1))

    def _write(self, minus, plus):
        self.minus, self.plus = minus, plus

    def _close(self):
        pass

    def rates(self, _, state):
        ring, (x, y) = self.config.ring, state.reshape(2, -1)
        pull = self.lower @ (x + self.minus * y) + self.lower.T @ (x + self.plus * y)
        return np.concatenate([y, (ring.epsilon - x**2) * y - x + ring.a * pull])


if __name__ == "__main__":
    overrides = {"loop.pacing": "simulated", "loop.duration_s": 20}
    analysis = th.analyze(th.run("serial12", plant=MyPlant, overrides=overrides))
    print(f"{analysis.verdict}: {analysis.reason}")
