"""Measures and verdict: numbers only. This file loads nothing that is slow to import."""

from ..config import Config
from ..coupling import coupling_of

_USUALLY_ENOUGH = 200  # coupling times after settling
# Shares of the changes in speed that a phase model explains, and the unequal pull of nodes that are not alike
ONLY_NOISE, EXPLAINED, UNLIKE = 0.3, 0.6, 0.3
SIGNIFICANT = 3  # standard errors


def time_for_a_verdict_s(config: Config) -> float:
    """How long a run has to last, settling included, for a sound ring to be called pinned."""
    return config.settle_s + _USUALLY_ENOUGH * coupling_of(config).ring.coupling_time_s
