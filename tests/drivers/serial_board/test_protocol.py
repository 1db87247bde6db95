"""The Python codec alone, and against the C core under ASan and UBSan."""

import shutil
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from tweezer_hil.drivers.serial_board.protocol import (
    ACK,
    DRIVES,
    GAINS,
    HEAD,
    HELLO,
    INFO,
    PARK,
    PAYLOADS,
    SAMPLE,
    SAMPLE_CODES_AT,
    START,
    Deframer,
    Info,
    frame,
    packed,
    sample_bytes,
)  # fmt: skip

U16 = st.integers(0, 65535)
CODES = st.tuples(*[st.integers(0, 4095)] * 4)
MESSAGES = st.tuples(st.integers(0, 255), U16, st.binary(max_size=240))
GARBAGE = st.binary(max_size=600) | st.lists(st.sampled_from([0, 1, 2, 8, 31, 32, 33, 255]), max_size=80).map(bytes)


@pytest.mark.fast
def test_the_documented_frame():
    documented = (ROOT / "docs" / "serial-protocol.md").read_text(encoding="utf-8").split("```")[1]
    assert frame(HELLO, 1, bytes([1, 24])) == bytes.fromhex(documented)


@given(st.lists(st.tuples(GARBAGE, MESSAGES), max_size=5), st.integers(1, 300))
def test_messages_come_through_garbage_in_any_pieces(parts, piece):
    stream, deframer = b"".join(garbage + b"\0" + frame(*message) for garbage, message in parts), Deframer()
    found = [message for at in range(0, len(stream), piece) for message in deframer.feed(stream[at : at + piece])]
    assert found == [HEAD.pack(kind, sequence) + payload for _, (kind, sequence, payload) in parts]


@given(MESSAGES, st.integers(0, 999), st.integers(1, 255))
def test_a_damaged_frame_is_rejected(message, place, flip):
    damaged = bytearray(frame(*message))
    damaged[place % len(damaged)] ^= flip
    assert Deframer().feed(bytes(damaged) + b"\0") == []


@pytest.mark.fast
def test_endless_noise_takes_no_memory():
    deframer = Deframer()
    deframer.feed(b"x" * 100_000)
    assert len(deframer.partial) < 300


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    return compiled(tmp_path_factory, 4)


@pytest.fixture(scope="module")
def core_with_drives(tmp_path_factory):
    return compiled(tmp_path_factory, 12)


def compiled(tmp_path_factory, outputs_count):
    if sys.platform != "linux":
        pytest.skip("needs Linux, for gcc's sanitizers")
    if not shutil.which("gcc"):
        pytest.skip("needs the Debian package gcc")
    program, firmware = tmp_path_factory.mktemp("core") / "core", ROOT / "drivers" / "serial_board" / "firmware"
    flags = "-std=c99 -g -Wall -Wextra -Wconversion -pedantic -Werror"
    flags += f" -DOUTPUTS={outputs_count}"
    flags += " -fsanitize=address,undefined -fno-sanitize-recover=all"
    sources = [Path(__file__).with_name("core_port.c"), firmware / "tweezer_core.c"]
    subprocess.run(["gcc", *flags.split(), f"-I{firmware}", *sources, "-o", program], check=True)

    @contextmanager
    def booted():
        with subprocess.Popen([program], stdin=-1, stdout=-1, env={"ASAN_OPTIONS": "detect_leaks=0"}) as process:

            def step(data=b"", wait_us=0):
                """The outputs afterwards, and the messages sent meanwhile."""
                process.stdin.write(struct.pack("<IH", wait_us, len(data)) + data)
                process.stdin.flush()
                *outputs, count = struct.unpack(f"<{outputs_count + 1}H", process.stdout.read(2 * outputs_count + 2))
                sent, deframer = process.stdout.read(count), Deframer()
                messages = deframer.feed(sent)
                encoded = [frame(*HEAD.unpack_from(message), message[HEAD.size :]) for message in messages]
                assert [part + b"\0" for part in sent.split(b"\0") if part] == encoded
                return tuple(outputs), messages

            yield step
        assert process.returncode == 0

    return booted


def start(step, period_us=5000, watchdog_ms=50):
    return step(frame(START, 2, PAYLOADS[START].pack(period_us, watchdog_ms)))[1][-1]


def test_the_core_boots_parked_announces_itself_and_takes_no_gains_yet(core):
    with core() as step:
        outputs, messages = step(frame(GAINS, 1, PAYLOADS[GAINS].pack(0, 1, 2, 3, 4)), 250_000)
    assert outputs == (11, 22, 33, 44)
    assert [message[: HEAD.size] for message in messages] == [HEAD.pack(INFO, 0)] * 3


@given(scanned=st.integers(1, 112), sequence=U16, tick=U16, codes=CODES, parking=CODES, garbage=GARBAGE)
def test_the_core_and_the_codec_agree(core, scanned, sequence, tick, codes, parking, garbage):
    with core() as step:
        answer = step(garbage + b"\0" + frame(HELLO, sequence, bytes([1, scanned])))[1][-1]
        info = Info.unpack(answer[HEAD.size :])
        assert answer == HEAD.pack(INFO, sequence) + info.pack()
        assert info._replace(least_period_us=0) == Info(
            1, 112, 4, 12, 12, scanned, 10 * scanned, 0, 10**6, (11, 22, 33, 44), "test"
        )
        assert info.least_period_us > 10 * scanned + 10 * sample_bytes(scanned)
        assert start(step, info.least_period_us - 1) == HEAD.pack(ACK, 2) + b"\1"
        assert step(frame(PARK, 3, PAYLOADS[PARK].pack(*parking))) == (parking, [HEAD.pack(ACK, 3) + b"\0"])
        assert start(step) == HEAD.pack(ACK, 2) + b"\0"

        outputs, samples = step(frame(GAINS, 3, PAYLOADS[GAINS].pack(tick, *codes)) + garbage + b"\0", 45_000)
        assert outputs == codes
        outputs, later = step(wait_us=60_000)
        assert outputs == parking

    fields = [PAYLOADS[SAMPLE].unpack_from(sample, HEAD.size) for sample in samples + later]
    assert [HEAD.unpack_from(sample) for sample in samples + later] == [(SAMPLE, count) for count in range(len(fields))]
    assert all(abs((row[0] - fields[0][0]) % 2**32 - 5000 * count) <= 20 for count, row in enumerate(fields))
    assert fields[-1][0] < fields[0][0], "the clock should have wrapped"
    assert (fields[0][1], *fields[0][3:5]) == (tick, 0, 0)
    assert fields[-1][3:5] == (1, 1)
    assert [code // 2 for code in struct.unpack(f"<{scanned}H", samples[0][SAMPLE_CODES_AT:])] == [
        pin * 128 % 2048 for pin in range(scanned)
    ]
    assert len(samples[0]) + 6 == sample_bytes(scanned)


@given(
    st.lists(GARBAGE | st.tuples(st.integers(0, 6), U16, st.binary(max_size=30)).map(lambda m: frame(*m)), max_size=20)
)
def test_the_core_survives_anything(core, pieces):
    with core() as step:
        for piece in pieces:
            assert max(step(piece, 300)[0]) < 4096
        assert step(b"\0" + frame(HELLO, 7, b"\1\1"))[1][-1][: HEAD.size] == HEAD.pack(INFO, 7)


@given(st.integers(0, 17), st.integers(1, 255))
def test_the_core_ignores_and_counts_damaged_gains(core, place, flip):
    damaged = bytearray(frame(GAINS, 3, PAYLOADS[GAINS].pack(0, 1, 2, 3, 4)))
    damaged[place] ^= flip
    with core() as step:
        start(step)
        assert step(bytes(damaged) + b"\0")[0] == (11, 22, 33, 44)
        sample = step(frame(GAINS, 4, PAYLOADS[GAINS].pack(1, 1, 2, 3, 4)), 6000)[1][-1]
    assert PAYLOADS[SAMPLE].unpack_from(sample, HEAD.size)[5] == 1


def drives(tick, at_us, code):
    return frame(DRIVES, 3 + tick, PAYLOADS[DRIVES].pack(tick, at_us % 2**32) + packed([code + k for k in range(12)]))


def fields_of(sample):
    return PAYLOADS[SAMPLE].unpack_from(sample, HEAD.size)


@given(lead=st.integers(2, 7), early_us=st.integers(0, 4000), garbage=GARBAGE, waited=st.integers(1, 14))
def test_drives_are_applied_at_the_slot_they_name(core_with_drives, lead, early_us, garbage, waited):
    with core_with_drives() as step:
        assert step()[0] == (11,) * 12
        start(step, watchdog_ms=100)
        sampled_us = fields_of(step(wait_us=5000 * waited)[1][-1])[0]  # The clock wraps among these.
        _, samples = step(wait_us=early_us // 10)
        frames = [drives(tick, sampled_us + 5000 * (lead + tick), 100 * (tick + 1)) for tick in (0, 1)]
        outputs, later = step(garbage + b"\0" + b"".join(frames), 5000 * (lead + 2))
        assert outputs == tuple(range(200, 212))
        for clock_us, tick, applied_us, parked, *_ in map(fields_of, samples + later):
            slots = round((clock_us - sampled_us) % 2**32 / 5000)
            assert (parked, tick) == (slots < lead, int(slots > lead))
            assert parked or abs((applied_us - sampled_us) % 2**32 - 5000 * (lead + tick)) <= 20
        assert step(wait_us=110_000)[0] == (11,) * 12


def test_late_drives_take_the_next_slot_and_no_drive_outlives_a_parking(core_with_drives):
    with core_with_drives() as step:
        start(step)
        now_us = fields_of(step(wait_us=70_000)[1][-1])[0]
        assert step(drives(0, now_us - 60_000, 100) + drives(1, now_us + 10**6, 100), 6000)[0] == (11,) * 12
        assert step(drives(2, now_us - 5000, 200), 5000)[0][0] == 200
        parking = frame(PARK, 9, packed(range(12)))
        assert step(drives(3, now_us + 30_000, 300) + parking, 40_000)[0] == tuple(range(12))
        assert step(frame(GAINS, 10, PAYLOADS[GAINS].pack(0, 5, 5, 5, 5)), 6000)[0] == tuple(range(12))


@given(st.lists(st.tuples(st.sampled_from([DRIVES, PARK, START]), st.binary(min_size=6, max_size=40)), max_size=30))
def test_the_core_with_drives_survives_anything(core_with_drives, commands):
    with core_with_drives() as step:
        start(step)
        for kind, payload in commands:
            assert max(step(frame(kind, 1, (payload * 5)[:30] if kind == DRIVES else payload), 900)[0]) < 4096
        assert Info.unpack(step(b"\0" + frame(HELLO, 7, b"\2\1"))[1][-1][HEAD.size :]).version == 2
