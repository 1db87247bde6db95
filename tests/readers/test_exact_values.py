"""Files of a few samples, whose every time and value must come back."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

from tweezer_hil import TweezerError
from tweezer_hil.readers.waves import read

pytestmark = pytest.mark.fast


def waves_of(name, text=None, columns=None, interval_s=None):
    if text:
        Path(name).write_text(text, encoding="utf-8")
    return read([Path(name)], interval_s, columns, None, None)


@pytest.mark.parametrize(("kind", "samples"), [("u1", [0, 128, 192]), ("i2", [-32768, 0, 16384]), ("f4", [-1, 0, 0.5])])
def test_a_wav_is_in_shares_of_its_full_scale_about_silence(kind, samples):
    wavfile.write("s.wav", 8, np.array(samples, dtype=kind))
    waves = waves_of("s.wav")
    assert (waves.values[0].tolist(), waves.interval_s) == ([-1, 0, 0.5], 0.125)


@pytest.mark.parametrize("step", [{"dt": 0.25}, {"fs": 4}])
def test_single_numbers_beside_an_array_give_its_times(step):
    np.savez("s.npz", volts=[1.0, -1, 2, -2], t0=-0.5, **step)
    assert waves_of("s.npz").time_s.tolist() == [-0.5, -0.25, 0, 0.25]


def test_a_clock_goes_on_past_midnight():
    times = ["23:59:58.0", "23:59:59.0", "00:00:00.0", "00:00:01.0"]
    waves = waves_of("s.csv", "clock,A\n" + "".join(f"{time},{(-1) ** k}\n" for k, time in enumerate(times)))
    assert waves.time_s.tolist() == [0, 1, 2, 3]
    assert not any("goes back" in note for note in waves.notes)


@pytest.mark.parametrize(("columns", "names"), [(["2-4"], "ABC"), (["4-2"], "CBA"), (["c", "2"], "CA"), (None, "ABC")])
def test_columns_are_chosen_in_order_and_counted_from_one(columns, names):
    text = "t (s),A,B,C\n0,1,2,3\n0.5,-1,-2,-3\n1,1,2,3\n"
    assert waves_of("s.csv", text, columns).names == list(names)


def test_a_missing_value_is_bridged_and_one_over_range_is_the_extreme():
    waves = waves_of("s.csv", "t (ms),A\n0,1\n1,nan\n2,3\n3,-9.9E37\n4,-2\n")
    assert (waves.values[0].tolist(), waves.patched, waves.interval_s) == ([1, 2, 3, -2, -2], [2], 0.001)


def test_wrapped_degrees_become_unwrapped_radians():
    degrees = 25.0 * np.arange(60)
    waves = waves_of("s.csv", "t (s),phase (deg)\n" + "".join(f"{k},{d % 360}\n" for k, d in enumerate(degrees)))
    assert waves.phases[0] == pytest.approx(np.radians(degrees), abs=1e-12)


def test_a_file_without_a_step_asks_for_one():
    with pytest.raises(TweezerError, match=r"s\.csv gives no time step.*--interval"):
        waves_of("s.csv", "A,B\n1.5,2.5\n-1.5,0.5\n1.5,2.5\n")
    assert waves_of("s.csv", interval_s=2).time_s.tolist() == [0, 2, 4]
