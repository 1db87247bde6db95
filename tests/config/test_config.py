import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
import tomli_w
from helpers import SAMPLES
from hypothesis import example, given
from hypothesis import strategies as st

import tweezer_hil as th
from tweezer_hil.config.load import parse_assignments, parse_toml

pytestmark = pytest.mark.fast

VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2),
    max_leaves=4,
)
TABLES = th.load_config("vdp12").as_dict(resolved=True)
KEYS = [*TABLES, *(f"{name}.{key}" for name, table in TABLES.items() if isinstance(table, dict) for key in table)]
KEYS += [f"plant.sim.{key}" for key in TABLES["plant"]["sim"]]


def faults(overrides, source="vdp24"):
    with pytest.raises(th.ConfigError) as caught:
        th.load_config(source, overrides)
    return dict(fault.split(": ", 1) for fault in caught.value.faults)


def test_all_faults_are_listed_at_once():
    found = faults({
        "ring.r": 12, "ring.a": float("nan"), "ring.epsilon": [0.2] * 5, "ring.epsilom": 1, "control.target": 30,
        "control.kz": 1, "plant.sim.detuning": [0.0] * 23, "loop.duration_s": 1e300, "loop.pacing": "fast",
        "contrl.ks": 1, "loop.ks": 1, "loop.rate": 5, "plant.noise": 0.1, "schedule": [{"at_s": 1, "target": -1}],
    })  # fmt: skip
    assert len(found) == 14
    assert "11 or fewer" in found["ring.r"]
    assert "finite" in found["ring.a"]
    assert "give 24" in found["ring.epsilon"]
    assert "give 24" in found["plant.sim.detuning"]
    assert "24.5" in found["schedule[1].target"]
    for key, meant in [("ring.epsilom", "epsilon"), ("contrl", "control"), ("loop.ks", "control.ks"),
                       ("loop.rate", "rate_hz"), ("plant.noise", "plant.sim.noise")]:  # fmt: skip
        assert f"did you mean {meant}?" in found[key]


@pytest.mark.parametrize(
    ("key", "value", "says"),
    [
        ("ring.n", 3, "4"), ("ring.n", 10**9, "20000"), ("ring.n", True, "integer"), ("ring.b", 0.1, "ring.a"),
        ("ring.a", "0,02", "decimal point"), ("loop.rate_hz", 0.01, "too slow"), ("loop.duration_s", 1e-9, "ticks"),
        ("loop.duration_s", float("inf"), "until_stopped"), ("control.law", "tweezers", "file.py:Name"),
        ("control.limits", [2, 1], "lowest"), ("plant.backend", "sin", "sim"), ("plant.sim.adc_bits", 8, "adc_range"),
        ("plant.sim.detuning", -0.1, "from 0"), ("plant.sim.scan_time_s", 5, "10 periods"), ("format", 2, "Upgrade"),
    ],
)  # fmt: skip
def test_a_fault_names_its_key_and_remedy(key, value, says):
    assert says in faults({key: value})[key]


@pytest.mark.parametrize(("preset", "limits"), [("vdp24", [0, 5]), ("fhn12", [0, 1.6])])
def test_limits_that_forbid_a_rescue_are_refused(preset, limits):
    assert "Widen" in faults({"control.rescue": True, "control.limits": limits}, preset)["control.rescue"]


def test_outputs_that_forbid_a_rescue_are_refused():
    with pytest.raises(th.ConfigError, match=r"control\.rescue"):
        th.run("vdp24", overrides={"control.rescue": True, "plant.sim.dac_range": [0, 5]})
    assert not Path("runs").exists()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_files_as_notepad_saves_them(encoding, newline):
    text = "# Messung f\u00fcr 5 \u00b5s\n" + th.init("vdp24", "plain.toml").read_text()
    Path("saved.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert th.load_config("saved.toml").as_dict() == th.load_config("vdp24").as_dict()


@pytest.mark.parametrize(
    ("line", "hint"),
    [("a = 0,02", "decimal point"), ("a = \u201cx\u201d", "straight"), ('a = "C:\\Users"', "single quotes"),
     ("a = True", "lower case"), ("a = sim", "in quotes"), ("a = 100 Hz", "unit")],
)  # fmt: skip
def test_typing_slips_are_explained(line, hint):
    with pytest.raises(th.ConfigError, match=f"line 2.*{hint}"):
        parse_toml(f"[ring]\n{line}\n".encode(), "rig.toml")


def test_text_in_an_unknown_code_page_is_not_guessed():
    with pytest.raises(th.ConfigError, match="UTF-8"):
        parse_toml('law = "gr\u00fcn.py:law"'.encode("cp1252"), "rig.toml")


@given(st.binary(max_size=80) | st.text("[]=\"'.,\n#a1 ", max_size=30).map(str.encode))
def test_any_bytes_parse_or_are_refused(raw):
    with suppress(th.ConfigError):
        assert isinstance(parse_toml(raw, "file"), dict)


@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=3))
@example({"ring.epsilon": 10**400})
def test_any_values_load_and_round_trip_or_are_refused(overrides):
    try:
        tables = th.load_config("vdp12", overrides).as_dict(resolved=True)
    except th.ConfigError:
        return
    assert th.load_config(tomllib.loads(tomli_w.dumps(tables))).as_dict() == tables


@given(st.integers() | st.floats(allow_nan=False) | st.booleans() | st.lists(st.integers(), max_size=3))
def test_set_reads_toml(value):
    assert parse_assignments([tomli_w.dumps({"v": value})]) == {"v": value}


def test_set_falls_back_to_text():
    assert parse_assignments(["a.b=COM3", "c = x=y"]) == {"a.b": "COM3", "c": "x=y"}


def test_a_law_is_found_beside_its_config(tmp_path):
    path = th.init("vdp12", "rig/ring.toml")
    path.write_text(path.read_text().replace('law = "tweezer"', 'law = "mine.py:law"'))
    assert th.load_config(path).control.law == f"{tmp_path / 'rig' / 'mine.py'}:law"


def test_format_1_still_loads():
    config = th.load_config(SAMPLES / "run-1" / "config.toml")
    assert (config.ring.n, config.schedule[0].target) == (5, 2)
