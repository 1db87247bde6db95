"""What simulators and labs save besides tables of text, each written here by its own library or layout."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter
from openpyxl import Workbook
from scipy.io import savemat, wavfile

import tweezer_hil as th
from tweezer_hil.readers.binary import read_raw
from tweezer_hil.readers.layout import as_columns

TIME = np.arange(400) / 1000
A, B = np.sin(2 * np.pi * 20 * TIME), np.cos(2 * np.pi * 35 * TIME)


def assert_reads(file, frequencies_hz=(20, 35), samples=400, **options):
    summary = th.analyze(file, **options).summary()
    assert [each["frequency_hz"] for each in summary["channels"]] == pytest.approx(frequencies_hz, rel=0.01)
    assert (summary["samples"], summary["interval_s"]) == (samples, pytest.approx(0.001, rel=0.01))
    return summary


@pytest.mark.parametrize(("kind", "scale", "zero"), [("i2", 2**15, 0), ("u1", 128, 128), ("f4", 1, 0)])
def test_wav(kind, scale, zero):
    wavfile.write("s.wav", 1000, (np.column_stack([A, B]) * scale / 2 + zero).astype(kind))
    assert assert_reads("s.wav")["channels"][0]["amplitude"] == pytest.approx(0.5, abs=0.01)


def test_xlsx_with_a_title_and_a_sheet_of_notes():
    book = Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("data")
    for row in [["Bench 3"], ["time (ms)", "A (V)", "B (V)"], *np.column_stack([1000 * TIME, A, B]).tolist()]:
        sheet.append(row)
    book.save("s.xlsx")
    assert [each["unit"] for each in assert_reads("s.xlsx")["channels"]] == ["V", "V"]


def raw(form, rows, plot="time\ttime"):
    flags = "real forward" if form == "ltspice" else "real"
    head = f"Title: t\nPlotname: Transient Analysis\nFlags: {flags}\nNo. Variables: 3\nNo. Points: {len(rows)}\n"
    head += f"Variables:\n\t0\t{plot}\n\t1\tv(a)\tvoltage\n\t2\tv(b)\tvoltage\n"
    if form == "text":
        return (
            head + "Values:\n" + "".join(f" {k}\t{t!r}\n\t{a!r}\n\t{b!r}\n\n" for k, (t, a, b) in enumerate(rows))
        ).encode()
    body = b"".join(struct.pack("<dff" if form == "ltspice" else "<ddd", *row) for row in rows)
    return (head + "Binary:\n").encode("utf-16-le" if form == "ltspice" else "ascii") + body


@pytest.mark.parametrize("form", ["text", "ngspice", "ltspice"])
def test_spice_raw(form):
    rows = np.column_stack([TIME, A, B]).tolist()
    Path("s.raw").write_bytes(raw(form, rows))
    assert_reads("s.raw")
    Path("s.raw").write_bytes(raw(form, rows, "frequency\tfrequency"))
    with pytest.raises(th.TweezerError, match="holds a spectrum"):
        th.analyze("s.raw")


@given(
    st.sampled_from(["text", "ngspice", "ltspice"]), st.lists(st.tuples(*[st.floats(0, 1e6, width=32)] * 3), min_size=1)
)
def test_any_values_come_back_from_a_raw_file(tmp_path_factory, form, rows):
    file = tmp_path_factory.getbasetemp() / "any.raw"
    file.write_bytes(raw(form, rows))
    assert list(zip(*(column.values for column in read_raw(file).columns), strict=True)) == rows


@given(
    st.lists(st.tuples(st.integers(-999, 999), st.integers(0, 1023)), min_size=2),
    st.sampled_from([",", " ", "\t", ", "]),
)
def test_any_labelled_log_becomes_its_columns(rows, between):
    (lines,) = as_columns(iter([[f"left:{a}{between}A1:{b}" for a, b in rows]]))
    assert lines == ["left\tA1", *(f"{a}\t{b}" for a, b in rows)]


def test_a_serial_monitors_log_with_a_broken_first_line():
    lines = [
        f"14:03:{10 + t:06.3f} -> A0:{512 + 300 * a:.0f},A1:{512 + 300 * b:.0f}"
        for t, a, b in zip(TIME, A, B, strict=True)
    ]
    Path("log.txt").write_text("\n".join(["14:03:09.999 -> 1:77", *lines]))
    assert [each["name"] for each in assert_reads("log.txt")["channels"]] == ["A0", "A1"]


def test_rows_of_minima_and_maxima():
    rows = [f"{t},{a + edge},{b + edge}" for t, a, b in zip(TIME, A, B, strict=True) for edge in (-0.4, 0.4)]
    Path("peak.csv").write_text("\n".join(["in s,C1 in V,C2 in V", *rows]))
    assert assert_reads("peak.csv")["channels"][0]["mean"] == pytest.approx(0, abs=0.01)


def test_three_rows_from_labview():
    head = "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\nChannels\t2\t\t\t\nSamples\t3\t\t3\t\n"
    head += "X0\t0\t\t0\t\nDelta_X\t0.001\t\t0.001\t\n***End_of_Header***\t\t\t\t\nX_Value\tL\tX_Value\tR\tComment\n"
    Path("s.lvm").write_text(
        head + "".join(f"{t:.6f}\t{a:.6f}\t{t:.6f}\t{b:.6f}\n" for t, a, b in zip(TIME[:3], A, B, strict=False))
    )
    assert th.analyze("s.lvm").values == pytest.approx(np.column_stack([A, B])[:3], abs=1e-6)


def test_each_tdms_channel_has_its_own_start():
    with TdmsWriter("s.tdms") as file:
        for k, late_ms in enumerate([0, 0, 25, 25]):
            timing = {"wf_increment": 0.001, "wf_start_time": np.datetime64("2024-01-01", "us") + 1000 * late_ms}
            file.write_segment([ChannelObject("g", f"a{k}", np.sin(2 * np.pi * 20 * (TIME + late_ms / 1000)), timing)])
    assert assert_reads("s.tdms", [20] * 4, 375)["pattern"] == "in_phase"


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_time_by_node_by_variable_in_any_order(order):
    phase = 2 * np.pi * 20 * TIME[:, None] + np.zeros(6)
    np.savez("s.npz", t=TIME, y=np.stack([np.cos(phase), np.sin(phase)], axis=2).transpose(order))
    assert len(assert_reads("s.npz", [20] * 12)["omega"]) == 6


@pytest.mark.parametrize("time", [{"t": TIME[:200]}, {"dt": 0.001}])
def test_more_nodes_than_samples(time):
    savemat("s.mat", {"x": A[:200, None] + np.random.default_rng(0).normal(0, 0.05, (200, 300)), "note": "x", **time})
    assert_reads("s.mat", [20] * 300, 200)


def test_what_only_matlab_can_unpack_is_named_and_never_read_as_samples():
    with h5py.File("s.mat", "w") as file:
        file["tt"] = np.arange(6, dtype="u4")[None]
        file["tt"].attrs.update(MATLAB_class=np.bytes_("timetable"), MATLAB_object_decode=3)
    with pytest.raises(th.TweezerError, match=r"tt \(a timetable\).*writetimetable"):
        th.analyze("s.mat", interval_s=0.001)
    with h5py.File("s.mat", "a") as file:
        file["t"], file["x"] = TIME, A
    assert "tt (a timetable)" in assert_reads("s.mat", [20])["read_as"][1]


def test_a_lattice_is_refused():
    np.save("s.npy", np.zeros((400, 20, 20)))
    with pytest.raises(th.TweezerError, match="looks like a lattice"):
        th.analyze("s.npy", interval_s=1)
