"""Further built-in nodes, of the kinds that a lab would build."""

from collections.abc import Sequence
from math import tanh

from .node import NodeModel


class WienBridge(NodeModel):
    """A Wien-bridge oscillator with equal R and C, whose amplifier's gain is lowered by diodes. Time is in units of RC.

    x is the voltage on the grounded capacitor, and y that less the voltage on the series capacitor.
    """

    small_signal_gain: float = 3.2  # It oscillates above 3.
    large_signal_gain: float = 2.5
    knee: float = 1.0  # the x at which the diodes begin to conduct

    def motion(self, x: float, y: float) -> Sequence[float]:
        limited = (self.small_signal_gain - self.large_signal_gain) * self.knee * tanh(x / self.knee)
        output = self.large_signal_gain * x + limited
        return output - 3 * x + y, -x


class SchmittTrigger(NodeModel):
    """An op-amp relaxation oscillator: a Schmitt trigger's output y charges a capacitor x. Both are shares of the
    rail.
    """

    rc: float = 2.7  # the charging time; with the other defaults, omega is about 1
    feedback: float = 0.5  # the share of the output that sets the two thresholds
    open_loop_gain: float = 50.0
    switching_time: float = 0.05

    def motion(self, x: float, y: float) -> Sequence[float]:
        wanted = tanh(self.open_loop_gain * (self.feedback * y - x))
        return (y - x) / self.rc, (wanted - y) / self.switching_time


class Rossler(NodeModel):
    """Rössler's system. The defaults give a simple cycle; with c = 5.7 it is chaotic, yet keeps a phase."""

    a: float = 0.2
    b: float = 0.2
    c: float = 2.5

    def motion(self, x: float, y: float, z: float) -> Sequence[float]:
        return -y - z, x + self.a * y, self.b + z * (x - self.c)
