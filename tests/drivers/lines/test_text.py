"""Bytes to numbers and back, and the time column."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tweezer_hil.drivers.lines.clock import LineClock
from tweezer_hil.drivers.lines.text import LONGEST_LINE, LineCodec

import tweezer_hil as th

pytestmark = pytest.mark.fast

numbers = st.floats(allow_nan=False, allow_infinity=False)
rows = st.lists(numbers, min_size=3, max_size=3)
noise = st.binary(max_size=20).map(lambda junk: b"\xff" + junk.replace(b"\r", b"").replace(b"\n", b""))
no_samples = noise | st.sampled_from([b"", b"rig 1 2 3", b"1 2", b"1 2 3 4", b"1 nan 3", b"1 2 1e999", b"1_0 2 3"])


@given(
    st.lists(rows | no_samples, max_size=8),
    st.sampled_from([",", " ", "\t", ", ", ";"]),
    st.sampled_from(["{}", " {} ", "{},", "[{}]", "\ufeff{}"]),
    st.sampled_from([b"\n", b"\r", b"\r\n"]),
    st.integers(1, 200),
)
def test_the_samples_come_out_however_they_are_written_and_split(lines, separator, form, ending, piece):
    written = [
        each if isinstance(each, bytes) else form.format(separator.join(map(str, each))).encode() for each in lines
    ]
    data, codec = b"".join(line + ending for line in written), LineCodec(3, "x1 to x3")
    found = [row for at in range(0, len(data), piece) for row in codec.feed(data[at : at + piece])]
    assert found == [each for each in lines if isinstance(each, list)]


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=4))
def test_outputs_have_seven_digits_and_no_exponent(values):
    line = LineCodec(3, "").line_of(values)
    assert set(line[:-1]) <= set(b"-0123456789.,")
    assert [float(word) for word in line.split(b",")] == pytest.approx(values, rel=5.1e-7, abs=1e-18)


@pytest.mark.parametrize(
    ("sample", "answer"), [(b"1, 2, 3\n", b"1,2\n"), (b"1\t2\t3\r\n", b"1\t2\r\n"), (b"1 2 3\r", b"1 2\r\n")]
)
def test_answers_are_in_the_devices_own_style(sample, answer):
    codec = LineCodec(3, "")
    codec.feed(sample)
    assert codec.line_of([1.0, 2.0]) == answer


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (b"1 2 3 4 5\nready\n", "'1 2 3 4 5' has 5 numbers, and this config needs 3: x1 to x3."),
        (b"0.1 1 2 3\n", "time_column"),
        (b"0,5\t1,25\t-2\n", "has decimal commas"),
        (b"0,5,1,25,2,0\n", "If it has decimal commas"),
        (b"1,NaN,3\n", "'NaN' is no finite number"),
        (b"x=1 y=2 z=3\n", "3 numbers alone"),
        (b"\xf8\x80\x00x\n", "plant.lines.baud"),
        (b"\xf8\x80\x00x", "plant.lines.baud"),
        (b"1 2 3 1 2 3", "no end of line"),
    ],
)
def test_what_is_no_sample_is_explained(data, says):
    codec = LineCodec(3, "x1 to x3")
    assert codec.feed(data) == []
    assert says in codec.complaint()


def test_a_line_without_an_end_is_not_kept_and_its_tail_is_no_sample():
    codec = LineCodec(3, "")
    for _ in range(3):
        assert codec.feed(b"1.5 " * LONGEST_LINE) == []
        assert len(codec._partial) <= LONGEST_LINE
    assert codec.feed(b"1 2 3\n4 5 6\n") == [[4, 5, 6]]


def times_of(stamps, warnings):
    clock, times = LineClock(100, warnings.append), []
    for count, stamp in enumerate(stamps):
        times.append(clock.time_of(stamp, count / 100))
        if times[-1] is not None:
            clock.count(times[-1])
    return times


@pytest.mark.parametrize(
    ("stamps", "times", "warned"),
    [
        ([1, 1.01, 71.02, 1.03, 0.04, 1.05], [1, 1.01, None, 1.03, None, 1.05], 0),
        ([1, 1.01, 3, 3.01], [1, 1.01, None, 3.01], 0),
        ([4294.95, 4294.96, 0.003, 0.013, 0.023], [4294.95, 4294.96, None, 4294.98, 4294.99], 1),
    ],
    ids=["garbled", "a pause", "micros() wraps"],
)
def test_a_jump_of_the_time_counts_once_the_next_line_bears_it_out(stamps, times, warned):
    warnings = []
    assert times_of(stamps, warnings) == pytest.approx(times, abs=1e-9)
    assert len(warnings) == warned


@pytest.mark.parametrize(
    ("stamp", "says"),
    [
        (lambda count: 10 * count, "looks like milliseconds"),
        (lambda count: 10_000 * count, "looks like microseconds"),
        (lambda count: 7, "stands still"),
        (lambda count: round(count / 100, 1), "too few digits"),
        (lambda count: -count / 100, "backwards"),
    ],
)
def test_a_time_that_cannot_be_seconds_is_named(stamp, says):
    with pytest.raises(th.PlantError, match=says):
        times_of(map(stamp, range(20)), [])


@pytest.mark.parametrize(("rate_hz", "says"), [(10, "ticks are missed"), (400, "some are left out"), (101, "")])
def test_another_rate_than_the_configs_is_told_once(rate_hz, says):
    warnings = []
    times_of([count / rate_hz for count in range(300)], warnings)
    assert [f"about {rate_hz} samples" in text and says in text for text in warnings] == ([True] if says else [])
