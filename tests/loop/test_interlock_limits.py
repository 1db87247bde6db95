"""Each interlock, just short of its limit and just beyond it. A window of vdp12 has 201 ticks."""

import numpy as np
import pytest

import tweezer_hil as th
from tweezer_hil.control.interlocks import Tripped
from tweezer_hil.coupling import coupling_of
from tweezer_hil.loop.pacing import Slots

pytestmark = pytest.mark.fast
CONFIG, WINDOW = th.load_config("vdp12"), 201


def healthy(ticks=WINDOW):
    return CONFIG.ring.cycle.at(np.add.outer(0.63 * np.arange(ticks), np.arange(12))).transpose(1, 0, 2).copy()


def finding(states):
    info = th.PlantInfo(rate_hz=1000, rails=np.multiply.outer([-2, 2], np.ones((2, 12))))
    interlocks = coupling_of(CONFIG).interlocks(info)
    try:
        for state in states:
            interlocks.check(state)
    except Tripped as fault:
        return str(fault)
    return ""


@pytest.mark.parametrize("rail", [-2, 2])
@pytest.mark.parametrize("axis", [0, 1])
def test_clipping_at_either_rail_for_a_twentieth_of_the_window(rail, axis):
    states = healthy()
    states[:10, axis, 11] = rail
    states[20:60, axis, 11] = 0.999 * rail
    assert not finding(states)
    assert not finding(np.concatenate([states, states]))
    states[10, axis, 11] = rail
    assert not finding(states[:-1])
    assert finding(states).startswith(f"channel {'xy'[axis]}12")
    assert "clipped" in finding(states)


@pytest.mark.parametrize(("share", "found"), [(0.052, ""), (0.048, "is dead"), (0, "is frozen")])
def test_a_swing_of_a_twentieth_in_a_later_window(share, found):
    states = healthy(2 * WINDOW)
    states[WINDOW:, 1, 4] = 0.3 + share * states[WINDOW:, 1, 4]
    assert f"y5 (dx/dt of node 5) {found}" in finding(states) if found else not finding(states)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_value_that_is_not_finite(bad):
    states = healthy(1)
    states[0, 1, 2] = bad
    assert "y3 (dx/dt of node 3) is not a finite" in finding(states)


def test_missed_slots_count_in_a_row_only():
    slots = Slots(th.load_config(CONFIG, {"safety.max_missed": 5}), 1000)
    for count, ticks in ((5, 1), (3, 2), (2, 2)):
        slots.miss(count, ticks)
    with pytest.raises(Tripped, match="6 slots in a row"):
        slots.miss(1, 2)
