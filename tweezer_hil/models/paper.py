"""The four nodes of Omelchenko et al., Phys. Rev. Lett. 116, 114101 (2016) and its supplement."""

import math
from collections.abc import Sequence
from math import cos, sin
from typing import ClassVar

from .node import NodeModel


class PaperModel(NodeModel):
    """These also say what `check`, `calibrate` and `bench.x_only` need to know, which serve no other model."""

    labels = ("x", "dx/dt")
    centre = (0.0, 0.0)
    epsilon: float

    round_cycle: ClassVar[bool] = False  # Swapping x and y then looks like inverting one.
    fixed_amplitude: ClassVar[bool] = False  # Epsilon then only sizes the circle.
    couples_through_y: ClassVar[bool] = False

    def rising_point(self) -> tuple[float, float]:
        """A point near the cycle at which x rises. Stored runs replay exactly only with the cycle found from it."""
        return 0.0, 2 * math.sqrt(self.epsilon)

    @staticmethod
    def ticks_for_x_only(epsilons: list[float]) -> float:
        """For each period of `ring.f0_hz`, so that y can be reconstructed to a few per cent of its amplitude."""
        return 6


class VanDerPol(PaperModel):
    """The paper's Van der Pol node, with y = dx/dt."""

    threshold: float = 0.0  # x rests at -threshold. The paper's node has none, but a circuit's offsets give it one.
    couples_through_y = True

    def motion(self, x: float, y: float) -> Sequence[float]:
        return y, (self.epsilon - x * x) * y - (x + self.threshold)

    def coupling(self, node: Sequence[float], pull: Sequence[float], gain: float) -> Sequence[float]:
        dx, dy = pull
        return 0.0, dx + gain * dy

    def driven(self, node: Sequence[float], drive: float) -> Sequence[float]:
        return 0.0, drive

    def rising_point(self) -> tuple[float, float]:
        return -self.threshold, 2 * math.sqrt(self.epsilon)

    @staticmethod
    def ticks_for_x_only(epsilons: list[float]) -> float:
        return 6 + 6 * min(max(epsilons), 2)


class AmplitudePhase(PaperModel):
    """The supplement's reduction of the Van der Pol node to an amplitude r and a phase theta.

    It is written for `y + ix = sqrt(epsilon) r exp(i (t + theta))`, so that it is measured like the node it stands for.
    """

    round_cycle = True

    def motion(self, x: float, y: float) -> Sequence[float]:
        growth = 0.5 * self.epsilon - 0.125 * (x * x + y * y)
        return growth * x + y, growth * y - x


class Kuramoto(AmplitudePhase):
    """The supplement's phase model: the amplitude-phase node, held on its circle."""

    fixed_amplitude = True

    def coupling(self, node: Sequence[float], pull: Sequence[float], gain: float) -> Sequence[float]:
        (x, y), (dx, dy) = node, super().coupling(node, pull, gain)
        along_the_circle = (y * dx - x * dy) / (x * x + y * y)
        return along_the_circle * y, -along_the_circle * x


class FitzHughNagumo(PaperModel):
    """The supplement's FitzHugh-Nagumo node. Its gains are the angles by which the coupling is turned."""

    gains = "psi"
    labels = ("u", "v")
    threshold: float  # the paper's a

    def motion(self, u: float, v: float) -> Sequence[float]:
        return (u - u * u * u * (1 / 3) - v) / self.epsilon, u + self.threshold

    def coupling(self, node: Sequence[float], pull: Sequence[float], gain: float) -> Sequence[float]:
        du, dv = pull
        return cos(gain) * du + sin(gain) * dv, cos(gain) * dv - sin(gain) * du

    def rising_point(self) -> tuple[float, float]:
        return -self.threshold, -1.5

    @staticmethod
    def ticks_for_x_only(epsilons: list[float]) -> float:
        return max(24, 4 / min(epsilons))
