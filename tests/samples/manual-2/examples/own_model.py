"""A ring of Stuart-Landau oscillators, pinned by the tweezer. Run it with: python examples/own_model.py

A config names the same class as model = "own_model.py:StuartLandau".
"""

import tweezer_hil as th


class StuartLandau(th.NodeModel):
    growth: float = 0.1  # the cycle's radius is its square root
    shear: float = 0.0  # how the frequency depends on the amplitude

    def motion(self, x, y):
        excess = self.growth - (x * x + y * y)
        omega = 1 + self.shear * excess
        return excess * x - omega * y, excess * y + omega * x


CONFIG = {
    "ring": {"n": 24, "r": 8, "a": 0.02, "f0_hz": 100, "params": {"growth": 0.15}},
    "control": {"ks": 0.5, "ka": 2.0},
    "loop": {"rate_hz": 1000, "duration_s": 60},
}

if __name__ == "__main__":
    analysis = th.analyze(th.run(CONFIG, model=StuartLandau))
    print(f"{analysis.verdict}: {analysis.reason}")
    print(f"The report is {analysis.save_report()}")
