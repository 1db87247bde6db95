"""Files that their recorder still has open, and files that say that they were simulated."""

import struct
from pathlib import Path

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import wavfile

import tweezer_hil as th

WAVE = np.sin(np.arange(1000) / 5)
RECORDER = """
import sys, h5py, numpy as np
manner = sys.argv[1]
file = h5py.File("live.h5", "w", libver="latest" if manner in ("latest", "swmr") else None)
file.create_dataset("x", data=np.sin(np.arange(1000) / 5), maxshape=(None,))
if manner == "swmr":
    file.swmr_mode = True
if manner != "unsaved":
    file.flush()
print(flush=True)
sys.stdin.read()
"""
without_mandatory_locks = pytest.mark.skipif(
    "sys.platform == 'win32'", reason="there the recorder's lock keeps every other program from reading"
)


@without_mandatory_locks
@pytest.mark.parametrize("manner", ["plain", "latest", "swmr"])
def test_an_hdf5_file_that_is_being_recorded(spawn, manner):
    spawn("-c", RECORDER, manner, stdin=-1).stdout.readline()
    found = th.analyze("live.h5", interval_s=1)
    assert np.allclose(found.values[:, 0], WAVE)
    assert "a recorder may have it open" in " ".join(found.read_as)


@without_mandatory_locks
def test_one_of_which_nothing_is_saved_yet(spawn):
    spawn("-c", RECORDER, "unsaved", stdin=-1).stdout.readline()
    with pytest.raises(th.TweezerError, match=r"still being written.*close it there"):
        th.analyze("live.h5", interval_s=1)


@pytest.mark.parametrize("length", [0, 2**31])
def test_a_wav_file_whose_header_has_no_length_yet(length):
    wavfile.write("whole.wav", 1000, (20_000 * np.column_stack([WAVE, -WAVE])).astype(np.int16))
    content = bytearray(Path("whole.wav").read_bytes())
    content[4:8], content[40:44] = struct.pack("<I", length + 36), struct.pack("<I", length)
    Path("live.wav").write_bytes(content[:-1])
    found = th.analyze("live.wav")
    assert np.array_equal(found.values, th.analyze("whole.wav").values[:-1])
    assert "still being recorded" in " ".join(found.read_as)


def test_a_tdms_file_whose_index_lags():
    segment = [ChannelObject("ring", "x", WAVE, {"wf_increment": 0.001})]
    with TdmsWriter("live.tdms", index_file=True) as writer:
        writer.write_segment(segment)
    with TdmsWriter("live.tdms", "a") as writer:
        writer.write_segment(segment)
    assert len(th.analyze("live.tdms").time_s) == 2 * len(WAVE)
