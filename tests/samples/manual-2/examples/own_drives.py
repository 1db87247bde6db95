"""The paper's own linear coupling, as a law that returns each node's drive. Run it with: python examples/own_drives.py

It suits nodes that are known to be alike and of Van der Pol's kind, since it replaces the trims too.
"""

import numpy as np

import tweezer_hil as th


class LinearSettings(th.Settings):
    a: float = 0.02  # the paper's coupling
    ahead_ticks: float = 1.5  # the loop's delay, and half a tick for the time that a drive is held


class LinearCoupling(th.ControlLaw):
    settings_model = LinearSettings

    def start(self):
        ring = self.config.ring
        self.turn_a_tick = 2 * np.pi * ring.f0_hz / self.config.loop.rate_hz
        # Times a value of every node, each matrix gives the mean on one side less the node's own.
        shifts = [np.roll(np.eye(ring.n), step, axis=1) for step in range(1, ring.r + 1)]
        self.right = np.mean(shifts, axis=0) - np.eye(ring.n)
        self.left = self.right.T

    def step(self, view):
        ahead = (view.x - 1j * view.y) * np.exp(1j * self.turn_a_tick * self.settings.ahead_ticks)
        x, y = ahead.real, -ahead.imag
        both, apart = view.ks * (1 - abs(view.z1 + view.z2) / 2), view.ka * (abs(view.z1) - abs(view.z2))
        minus, plus = both - apart, both + apart
        drive = self.settings.a * (self.left @ (x + minus * y) + self.right @ (x + plus * y))
        return {"drive": drive, "minus": minus, "plus": plus}  # The gains are only recorded.


CONFIG = {
    "ring": {"model": "van_der_pol", "epsilon": 0.2, "n": 24, "r": 8, "f0_hz": 20},
    "coupling": {"by": "host", "strength": 0.02},
    "plant": {"backend": "sim", "sim": {"delay_s": 1 / 200}},
    "loop": {"rate_hz": 200, "duration_s": 300},
}

if __name__ == "__main__":
    analysis = th.analyze(th.run(CONFIG, law=LinearCoupling))
    print(f"delta_omega is {analysis.delta_omega:.4f}.")
    print(f"{analysis.verdict}: {analysis.reason}")
