"""How far the drives can shift their nodes, beside how far the trims, the links and a kick need them to."""

import numpy as np
from numpy.typing import NDArray

from ..._support.arrays import Floats
from ...config.coupling import CouplingTable
from ...config.sections import Kick
from ...errors import named_nodes
from .calibration import Learnt

LITTLE_HEADROOM, AMPLE_HEADROOM = 0.15, 0.3
KICKING_REACH = 0.7  # of what is left of a curve, whose ends are least certain
_LEAST_REACH = 1e-4  # so that a drive that does nothing still has a headroom
_LEAST_REACHED = 0.5  # of the most that the links can ask for, which they seldom do. With more, a run only warns.
_LONGEST_KICK = 30  # periods


def of_some_nodes(coupling: CouplingTable, nodes: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """The shifts that the links need of these nodes, which count from 0, and their detunings."""
    needs, detunings = coupling.strength * coupling.needs, coupling.detunings
    return needs[:, nodes % needs.shape[1]], detunings[nodes % len(detunings)]


def trims_that_leave(shifts: Floats, needs: Floats, headroom: float) -> Floats:
    """The lowest and the highest of each node. The coupling `needs` these shifts below a node's trim, and above."""
    reach = np.array([np.minimum(shifts[:, 0], -_LEAST_REACH), np.maximum(shifts[:, -1], _LEAST_REACH)])
    return np.asarray((1 - headroom) * reach + needs * [[1], [-1]])


def headroom_of(shifts: Floats, trims: Floats, needs: Floats) -> Floats:
    none, whole = (trims_that_leave(shifts, needs, headroom) for headroom in (0, 1))
    below, above = ((trims - none[side]) / (whole[side] - none[side]) for side in range(2))
    return np.asarray(np.maximum(np.minimum(below, above), -1))


def headroom_under(learnt: Learnt, coupling: CouplingTable) -> Floats:
    """With the trims as they were learnt, and the nodes detuned as the table says."""
    needs, detunings = of_some_nodes(coupling, np.array(learnt.numbers) - 1)
    return headroom_of(learnt.of_nodes("shifts"), learnt.of_nodes("trim") + detunings, needs)


def why_out_of_reach(learnt: Learnt, coupling: CouplingTable, strength: float) -> str | None:
    trims, ends = learnt.of_nodes("trim") + coupling.detunings, learnt.of_nodes("shifts")[:, [0, -1]].T
    needs, (low, high) = strength * coupling.needs * np.ones_like(ends), coupling.limits
    if coupling.through == "signal":
        swings = np.abs(learnt.signal_gains) * needs.sum(axis=0) / 2
        if (short := swings > (high - low) / 2).any():
            return (
                f"the drive of {named_nodes(short)} cannot reach what is ordered: the signals would swing it by about "
                f"±{swings.max():.2g}. Lower the strength or the weights, or widen coupling.limits."
            )
        needs[:] = 0  # Only the trims go by the curves.
    missing = (_LEAST_REACHED * needs - (ends - trims) * [[-1], [1]]).max(axis=0)
    if not (short := missing > 0).any():
        return None
    worst = int(missing.argmax())
    return (
        f"the drive of {named_nodes(short)} cannot reach what is ordered: with its trim and detuning, node {worst + 1} "
        f"needs {trims[worst] - needs[0, worst]:+.1%} to {trims[worst] + needs[1, worst]:+.1%} of the frequency, and "
        f"was seen to give {ends[0, worst]:+.1%} to {ends[1, worst]:+.1%}. Lower the strength, the weights or the "
        "detuning, or widen coupling.limits. Nodes that were learnt for less may give more if they are learnt again."
    )


def why_no_kick(learnt: Learnt, coupling: CouplingTable, kick: Kick) -> str | None:
    node, trims = learnt.node[kick.node - 1], learnt.of_nodes("trim") + coupling.detunings
    room = (node.shifts[-1 if kick.turns > 0 else 0] - trims[kick.node - 1]) * np.sign(kick.turns)
    if abs(kick.turns) <= _LONGEST_KICK * KICKING_REACH * room:
        return None
    way = "faster" if kick.turns > 0 else "slower"
    return (
        f"the drive of node {kick.node} can make it only {max(room, 0):.1%} {way}, so {kick.turns:g} turns would take "
        f"over {_LONGEST_KICK} periods. Kick it by less, or the other way round."
    )
