"""What a report says of a summary."""

import pytest

from tweezer_hil import TweezerError
from tweezer_hil.reports import figures, pages, wording

pytestmark = pytest.mark.fast
SOUND_RUN = {"warnings": [], "ended": "completed", "parked": True, "dropped": 0, "missed": 0, "ticks_run": 1000}


@pytest.mark.parametrize(
    ("missed", "in_long_gaps", "warnings"),
    [
        (100, 0, []),
        (101, 50, ["101 slots were missed. Lower loop.rate_hz to miss fewer."]),
        (101, 51, ["101 slots were missed."]),
    ],
)
def test_a_lower_rate_is_advised_only_where_it_would_help(missed, in_long_gaps, warnings):
    summary = SOUND_RUN | {"missed": missed, "timing": {"missed_in_long_gaps": in_long_gaps}}
    assert wording.warnings(summary) == warnings


def test_a_crash_does_not_claim_that_the_outputs_are_parked():
    crash, parking = wording.warnings(SOUND_RUN | {"ended": "crashed", "ended_because": "no news", "parked": None})
    assert crash == "The run crashed: no news"
    assert parking.startswith("Nothing confirms that the outputs are parked")
    assert "COULD NOT BE PARKED" in wording.of_parking(False)


@pytest.mark.parametrize(("wander", "remark"), [(None, ""), (0.019, ""), (0.021, " (its period wanders by 2.1%)")])
def test_a_channels_line(wander, remark):
    channel = {"name": "A", "unit": "V", "frequency_hz": 50.0, "wander": wander, "amplitude": 1.5}
    assert wording.channels({"channels": [channel]}) == [("A", f"50 Hz{remark}, amplitude 1.5 V")]


def test_a_users_text_stays_text_in_a_notebook():
    html = pages.in_a_cell("<head>", ["<line>"], figures.Figure(figsize=(0.1, 0.1)), [("<cell>", 1)])
    assert all(f"&lt;{word}&gt;" in html for word in ("head", "line", "cell"))


def test_a_picture_never_replaces_a_file(tmp_path):
    assert figures.kind_of(tmp_path / "ring.PDF") == "pdf"
    (tmp_path / "ring.pdf").touch()
    with pytest.raises(TweezerError, match=r"ring\.pdf"):
        figures.kind_of(tmp_path / "ring.pdf")
