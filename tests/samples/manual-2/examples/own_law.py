"""A tweezer that smooths what it measures, and a sweep of how much. Run it with: python examples/own_law.py

A config names the same class as law = "own_law.py:SmoothedTweezer", and sets it under [control.params].
"""

import math

from pydantic import Field

import tweezer_hil as th


class Smoothing(th.Settings):
    memory_s: float = Field(0.01, gt=0)  # the time constant of the low-pass filter


class SmoothedTweezer(th.ControlLaw):
    settings_model = Smoothing

    def start(self):
        self.time_s, self.disorder, self.imbalance = 0.0, 0.0, 0.0

    def step(self, view):
        share = 1 - math.exp((self.time_s - view.time_s) / self.settings.memory_s)
        self.time_s = view.time_s
        self.disorder += share * (1 - abs(view.z1 + view.z2) / 2 - self.disorder)
        self.imbalance += share * (abs(view.z1) - abs(view.z2) - self.imbalance)
        both, apart = view.ks * self.disorder, view.ka * self.imbalance
        return both - apart, both + apart


if __name__ == "__main__":
    shorter = {"loop.duration_s": 50}
    over = {"control.params.memory_s": [0.003, 0.01, 0.03]}
    for row in th.sweep("vdp24", over, "smoothing", law=SmoothedTweezer, overrides=shorter):
        print(f"memory_s {row['control.params.memory_s']}: {row['verdict']}, delta_omega {row['delta_omega']:.4f}")

    recording = th.run("vdp24", law=SmoothedTweezer, overrides=shorter)
    print(f"A replay differs by {th.replay(recording, law=SmoothedTweezer).max_gain_difference}.")
    analysis = th.analyze(recording)
    print(f"{analysis.verdict}: {analysis.reason}")
