"""The count of the drives that a board applied late or never."""

import pytest
from tweezer_hil.drivers.serial_board.protocol import DriveSchedule

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("start_us", [0, 2**32 - 4500], ids=["plain", "wrapping"])
@pytest.mark.parametrize(
    ("acked_before", "after_us", "none_unseen", "late"),
    [(2, 0, True, 0), (2, 1000, True, 1), (0, 0, True, 2), (0, 0, False, 0), (-1, 0, True, 0), (3, 1000, True, 0)],
)
def test_late_drives(start_us, acked_before, after_us, none_unseen, late):
    schedule = DriveSchedule(lead_ticks=2, period_us=1000)
    for tick in range(4):
        schedule.payload(tick, (start_us + 1000 * tick) % 2**32, [512])
    assert schedule.count_late(acked_before, 3, (start_us + 5000 + after_us) % 2**32, none_unseen) == late
