"""A logger's copy of a stored run, and what the live view makes of one."""

from pathlib import Path

import pytest
from helpers import SAMPLES

import tweezer_hil as th
from tweezer_hil.recording.folder import Ending
from tweezer_hil.telemetry import topics
from tweezer_hil.telemetry.live import LiveView
from tweezer_hil.telemetry.logger import Mirror

pytestmark = pytest.mark.fast


def test_gaps_are_named_and_can_be_filled_later():
    run = th.Run(SAMPLES / "run-1")
    rows, size, mirror = (run.folder / "rows.bin").read_bytes(), 8 * len(run.units), Mirror(Path("copy"), run.meta)
    for first, end in ((5, 7), (0, 2), (1, 3)):
        mirror.add_rows(first, rows[first * size : end * size])
    assert mirror.seal(Ending("completed", ""), 8) == [[3, 5], [7, 8]]
    mirror.add_rows(3, rows[3 * size : 5 * size])
    assert mirror.seal(Ending("completed", ""), 7) == []
    assert Path("copy/rows.bin").read_bytes() == rows[: 7 * size]


def test_a_rigs_name_is_one_level_and_no_wildcard():
    assert topics.topic("a/b+#", "state") == "tweezer/a%2Fb%2B%23/state"
    assert topics.split("tweezer/a%2Fb%2B%23/rows/x") == ("a/b+#", "rows/x")


def test_the_live_view_shows_the_last_row_once():
    run = th.Run(SAMPLES / "run-1")
    live = LiveView(run)
    numbers, view = live.look()
    assert (numbers["tick"], numbers["time_s"]) == (run.ticks - 1, run.time_s[-1])
    assert len(view["phases"]) == len(view["omega"]) == view["n"] == run.config.ring.n
    assert live.look() is None
