"""Counting a card's samples and clocks by the host's clock, and the scan's order."""

import numpy as np
import pytest
from tweezer_hil.drivers.nidaq.acquisition import Backlog, ClockCount, to_state

pytestmark = pytest.mark.fast


def test_a_backlog_is_never_overestimated():
    backlog = Backlog(1000, started_at=0.0)
    assert backlog.after_one(0.001) == 0
    assert backlog.after_one(0.011) == 8  # Nine, unless the card's quartz is slow.
    backlog.take(8)
    assert backlog.after_one(0.012) == 0


def test_missed_clocks_are_counted_only_where_the_driver_reports_some():
    clocks = ClockCount(1000)
    ticks = [(5.0, False), (5.0014, False), (5.006, True), (5.007, False), (5.0081, True)]
    assert [clocks.passed(now, late) for now, late in ticks] == [1, 1, 5, 1, 2]


def test_a_scan_goes_x1_y1_x2_y2_and_loses_its_offset_before_its_scale():
    state = np.zeros((2, 2))
    to_state(np.array([3.0, 5.0, 7.0, 9.0]), np.ones((2, 2)), np.full((2, 2), 2.0), state)
    assert state.tolist() == [[1, 3], [2, 4]]
