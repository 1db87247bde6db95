"""The messages and the logger's folder, without a broker."""

import json
import tempfile
from pathlib import Path

import pytest
from helpers import SAMPLES
from hypothesis import given
from hypothesis import strategies as st

import tweezer_hil as th
from tweezer_hil.recording.folder import Ending
from tweezer_hil.recording.meta import check_meta
from tweezer_hil.telemetry import topics
from tweezer_hil.telemetry.logger import Mirror

RUN = th.Run(SAMPLES / "run-1")
ROWS, ROW = (RUN.folder / "rows.bin").read_bytes(), 8 * len(RUN.units)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


@given(st.text(min_size=1))
def test_any_rig_name_is_one_topic_level(rig):
    name = topics.topic(rig, "rows", "x")
    assert topics.split(name) == (rig, "rows/x")
    assert name.count("/") == 3
    assert not set(name) & set("+#\0")


@given(st.integers(0, 2**53 - 1), st.integers(1, 5), st.integers(1, 3), st.binary(max_size=60))
def test_batches(first, width, count, garbage):
    rows = bytes(range(8 * width * count))
    assert topics.unpack_batch(topics.pack_batch(first, width, rows), width) == (first, rows)
    assert topics.unpack_batch(topics.pack_batch(first, width, rows)[:-1], width) is None
    assert topics.unpack_batch(garbage, width) is None


@pytest.mark.parametrize("form", [topics.Offer, topics.Have, topics.Event, topics.Envelope, topics.Ack])
@given(garbage=st.binary(max_size=40), run=st.text(max_size=30))
def test_a_message_needs_a_well_formed_run_id(form, garbage, run):
    assert topics.parse(form, garbage) is None
    assert topics.parse(form, topics.encode({"run": run, "state": "x", "number": 0, "id": "a", "ok": True})) is None


@given(st.sampled_from(sorted(RUN.meta)), JSON)
def test_metadata_from_elsewhere_opens_or_is_refused(key, value):
    assert check_meta(RUN.meta)
    if check_meta(meta := RUN.meta | {key: value}):
        with tempfile.TemporaryDirectory() as parent:
            assert th.Run(Mirror(Path(parent, "run"), meta).folder).ticks == 0


@given(st.lists(st.tuples(st.integers(0, 39), st.integers(1, 8)) | st.sampled_from(["seal", "restart"]), max_size=25))
def test_batches_in_any_order_give_each_row_once_and_name_the_gaps(steps):
    with tempfile.TemporaryDirectory() as parent:
        folder, arrived = Path(parent, "run"), set()
        mirror = Mirror(folder, RUN.meta)
        for step in steps:
            if step == "seal":
                mirror.seal(Ending("crashed"), 40)
            elif step == "restart":
                mirror = Mirror(folder)
            else:
                mirror.add_rows(step[0], ROWS[step[0] * ROW : sum(step) * ROW])
                arrived |= set(range(step[0], min(sum(step), 40)))
        gaps = mirror.seal(Ending("completed"), 40)
        assert (th.Run(folder)["tick"].tolist(), th.Run(folder).dropped) == (sorted(arrived), 40 - len(arrived))
        assert [row for gap in gaps for row in range(*gap)] == sorted(set(range(40)) - arrived)
        assert not gaps or json.loads((folder / "gaps.json").read_text())["missing_rows"] == gaps

        mirror.add_rows(0, ROWS)
        assert mirror.seal(Ending("completed"), 40) == []
        assert (folder / "rows.bin").read_bytes() == ROWS
        assert not {"ahead", "gaps.json"} & {file.name for file in folder.iterdir()}
