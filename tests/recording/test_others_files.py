"""What comes from others is data."""

import csv
import io
import json
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import SAMPLES, tweezer
from hypothesis import given
from hypothesis import strategies as st

import tweezer_hil as th
from tweezer_hil._support.files import as_text, parse_json

LAW = "import pathlib\npathlib.Path('ran').touch()\ndef law(view):\n    return 0.2, view.time_s"


def edit_meta(folder, change):
    meta = json.loads(Path(folder, "run.json").read_text())
    change(meta)
    Path(folder, "run.json").write_text(json.dumps(meta))


@pytest.fixture
def run():
    """Its second half is under a law that leaves the file `ran` when it is loaded."""
    Path("mine.py").write_text(LAW)
    made = th.run(
        "vdp12", "run", overrides={"loop.duration_s": 0.1, "schedule": [{"at_s": 0.05, "law": "mine.py:law"}]}
    )
    Path("ran").unlink()
    return made


def test_replay_says_which_file_it_runs_before_it_does(run, caplog):
    Path("mine.py").write_text("import logging\nlogging.getLogger('tweezer_hil').warning('running now')\n" + LAW)
    assert th.replay(run).max_gain_difference == 0
    assert [message.split()[-1] for message in caplog.messages] == ["law.", "differ.", "now"]
    assert str(Path("mine.py").absolute()) in caplog.messages[0]


def test_a_law_that_no_row_used_is_not_loaded():
    Path("mine.py").write_text(LAW)
    run = th.run("vdp12", overrides={"loop.duration_s": 0.1, "schedule": [{"at_s": 9, "law": "mine.py:law"}]})
    Path("ran").unlink()
    assert th.replay(run).max_gain_difference == 0
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "name", ["{folder}/theirs.py", "run/theirs.py", "{folder}/link.py", "theirs", "package.theirs"]
)
def test_no_law_is_run_from_inside_the_run_folder(run, monkeypatch, name):
    Path("run/package").mkdir()
    for file in ("theirs.py", "package/__init__.py", "package/theirs.py"):
        Path("run", file).write_text(LAW)
    if "link.py" in name:
        with suppress(OSError):
            Path("run/link.py").symlink_to(Path("mine.py").absolute())
        if not Path("run/link.py").is_symlink():
            pytest.skip("needs symbolic links, which Windows allows only with a privilege")
    monkeypatch.syspath_prepend(Path("run").absolute())
    edit_meta("run", lambda meta: meta["laws"][2].update(name=name.format(folder=Path("run").absolute()) + ":law"))
    with pytest.raises(th.ConfigError, match="--trust"):
        th.replay("run")
    assert not Path("ran").exists()


@pytest.mark.parametrize("marked", [True, False], ids=["marked", "as the first release left it"])
def test_a_loggers_copy_runs_only_the_file_that_the_user_names(run, marked):
    copy = shutil.copytree("run", "renamed" if marked else f"bench-{run.meta['id']}")
    if marked:
        Path(copy, "copy.txt").touch()
    assert "a logger's copy" in tweezer("replay", copy, status=2).stderr
    assert not Path("ran").exists()
    assert th.replay(copy, trust="mine.py").max_gain_difference == 0
    assert th.replay(copy, {"control.law": "mine.py:law"}).ticks == 100


def test_a_configs_law_and_library_are_announced():
    Path("mine.py").write_text(LAW)
    words = ["--set", "plant.spice.library=theirs.so", "--set", "control.law=mine.py:law"]
    said = tweezer("run", "spice12", *words, status=3).stderr
    assert f"Running {Path('mine.py').absolute()}" in said
    assert "loading theirs.so" in said


def test_names_and_units_stay_text_in_csv():
    shutil.copytree(SAMPLES / "run-1", "run")
    edit_meta("run", lambda meta: meta["columns"][3].update(name="=1+1", unit='@a,"b\n;-2'))
    names, units = list(csv.reader(th.export("run", "out.csv").read_text().splitlines()))[:2]
    assert (len(names), names[3], units[3]) == (len(units), "'=1+1", "'@a,\"b ;'-2")


@given(st.text("=+-@;,\t\r\n\"' a1", max_size=8), st.sampled_from(",;\t"))
def test_no_cell_is_a_formula_whichever_separator_is_assumed(text, separator):
    line = io.StringIO()
    csv.writer(line).writerow(["first", as_text(text)])
    cells = [
        cell.strip()
        for row in csv.reader(io.StringIO(line.getvalue(), newline=""), delimiter=separator)
        for cell in row
    ]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]


@pytest.mark.parametrize(
    "text", [".".join("a" * 600) + " = 1", "[" + ".".join("a" * 10**5) + "]", "a = " + "[" * 40 + "]" * 40,
             "a = " + "{b=" * 9999], ids=["key", "table", "lists", "inline tables"]
)  # fmt: skip
def test_a_config_nested_too_deeply_is_refused_with_the_limit(text):
    Path("deep.toml").write_text(text)
    with pytest.raises(th.ConfigError, match="more than 32 deep"):
        th.load_config("deep.toml")


def test_so_are_overrides_and_tables_that_hold_themselves():
    endless = {}
    endless |= {"a": endless, "b": endless}
    for source, overrides in (("vdp12", {".".join("a" * 600): 1}), ("vdp12", {"ring": endless}), (endless, None)):
        with pytest.raises(th.ConfigError, match="more than 32 deep"):
            th.load_config(source, overrides)


@pytest.mark.parametrize("depth", [600, 10**5])
def test_so_is_a_run_folder(depth):
    shutil.copytree(SAMPLES / "run-1", "run")
    for name in ("events.jsonl", "status.json"):
        Path("run", name).write_text("[" * depth + "]" * depth + "\n7\n")
    assert (th.Run("run").events, th.Run("run").ended) == ([], "crashed")
    Path("run/run.json").write_text(
        Path("run/run.json").read_text().replace("{", '{"x": ' + "[" * depth + "]" * depth + ",", 1)
    )
    with pytest.raises(th.TweezerError, match="more than 32 deep"):
        th.Run("run")


@given(
    st.recursive(st.none() | st.text(max_size=3), lambda inner: st.lists(inner) | st.dictionaries(st.just("k"), inner))
)
def test_ordinary_json_reads_as_ever(value):
    assert parse_json(json.dumps(value).encode()) == value


@pytest.mark.parametrize(
    "text",
    ["[mqtt]\nurl = mqtt://me:s3cret@host", '[mqtt]\nurl = "mqtt://me:s3cret' + "x" * 200 + "@host",
     "[mqtt]\npassword = s3cret",
     '[loop]\npacing = "mqtt://me:s3cret@host"', '[control]\nlimits = "mqtt://me:s3cret@host"'],
)  # fmt: skip
def test_no_fault_repeats_a_password(text):
    Path("rig.toml").write_text(text)
    with pytest.raises(th.ConfigError) as caught:
        th.load_config("rig.toml")
    assert "s3cret" not in str(caught.value)


def test_a_runs_text_cannot_steer_the_terminal():
    shutil.copytree(SAMPLES / "run-1", "run")
    Path("run/events.jsonl").write_text(json.dumps({"warning": "a\x1b[2Jb"}))
    assert "a?[2Jb" in tweezer("analyze", "run").stderr
