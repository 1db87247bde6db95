"""`runs` and `tweezer list`: the rows, the table and the figure."""

import json
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, posix_only, tweezer
from matplotlib.backends.backend_agg import FigureCanvasAgg

import tweezer_hil as th
from tweezer_hil.cli.listing import list_runs
from tweezer_hil.recording.folder import Ending, mark_running, write_ending
from tweezer_hil.reports.run_table import as_text, settings_of

pytestmark = pytest.mark.fast


def stored(folder, keys=None, sample="run-1", **meta):
    """A copy of a sample, with other keys in its config and its run.json."""
    file = Path(shutil.copytree(SAMPLES / sample, folder), "run.json")
    content = json.loads(file.read_bytes()) | meta
    for key, value in (keys or {}).items():
        *tables, name = key.split(".")
        table = content["config"]
        for each in tables:
            table = table.setdefault(each, {})
        table[name] = value
    file.write_text(json.dumps(content))
    return file.parent


def names(rows):
    return [Path(row["folder"]).name for row in rows]


def test_runs_come_in_the_order_of_time_from_all_folders_below():
    stored("runs/a", {"control.ks": 1.0}, started="2026-12-22T12:30:00+00:00")
    stored("runs/sweep/b", started="2026-12-22T14:00:00+02:00")
    stored("runs/a/learning", learning=True)
    stored("runs/sweep/lesson", learning=True)
    stored("runs/sweep/nodes/learning", learning=True)
    shutil.copytree(SAMPLES / "run-1", "runs/sweep/nodes", dirs_exist_ok=True)
    write_ending(Path("runs/sweep/nodes"), Ending("completed", ticks_run=0))
    stored("runs/.draft")
    rows = th.runs()
    assert (names(rows), [row["control.ks"] for row in rows]) == (["b", "a"], [0.5, 1.0])
    assert [key for key in rows[0] if "." in key] == ["control.ks"]
    assert th.Run(rows[1]["folder"]).config.control.ks == 1
    assert json.loads(json.dumps(rows)) == rows == th.runs("runs", th.Run("runs/a"))
    local = datetime(2026, 12, 22, 12, tzinfo=UTC).astimezone()
    assert repr(rows).splitlines()[1].startswith(f"{local:%a %Y-%m-%d %H:%M}")
    assert rows[:1].to_pandas()["started"].dt.hour.tolist() == [local.hour]


@posix_only
def test_a_link_is_followed_once():
    stored("elsewhere/a")
    Path("runs").mkdir()
    Path("runs/linked").symlink_to("../elsewhere")
    Path("runs/circle").symlink_to(".")
    assert names(th.runs()) == ["a"]


def test_every_kind_of_run_gets_an_honest_row():
    summary = json.dumps({"verdict": "pinned", "ended": "completed", "order": 0.7})
    for name in ("analyzed", "crashed", "running"):
        (stored(f"runs/{name}") / "summary.json").write_text(summary)
    Path("runs/crashed/status.json").write_text("")
    mark_running(Path("runs/running"))
    (stored("runs/cut-summary") / "summary.json").write_text(summary[:20])
    (stored("runs/cut") / "run.json").write_text('{"format": 1, "con')
    (stored("runs/no-meta") / "run.json").unlink()
    (stored("runs/no-rows") / "rows.bin").unlink()
    stored("runs/later", format=99, config=None)
    stored("runs/rig", {"plant.backend": "nidaq", "loop.pacing": "device"})
    rows = th.runs()
    lines = dict(zip(names(rows), repr(rows).splitlines()[1:], strict=True))
    expected = {
        "analyzed": "  pinned, simulated", "crashed": "not analyzed, crashed, simulated",
        "running": "  running, simulated", "cut-summary": "not analyzed, simulated", "cut": "run.json is damaged",
        "no-meta": "it has no run.json", "no-rows": "it has no rows.bin", "later": "from a later release",
        "rig": "not analyzed  ",
    }  # fmt: skip
    assert {name: line for name, line in lines.items() if expected.pop(name) not in line} == expected == {}
    assert [row["order"] for row in rows if row["verdict"]] == [0.7]
    assert list(settings_of(rows)) == ["plant.backend", "loop.pacing"]


def test_the_runs_of_all_releases_list_and_a_backends_keys_count_only_among_its_runs():
    assert [row["ended"] for row in th.runs(SAMPLES)] == ["completed"] * len(list(SAMPLES.rglob("run.json")))
    stored("runs/a")
    stored("runs/b", {"plant.sim.seed": 1})
    stored("runs/c", {"plant": {"backend": "serial", "serial": {"port": "COM3"}}})
    assert settings_of(th.runs()) == {"plant.backend": ["sim", "sim", "serial"], "plant.sim.seed": ["0", "1", ""]}


def test_long_values_are_short_and_still_differ():
    for name, (first, last) in zip("abc", [(0.25, 0), (0.75, 0), (0.75, 1)], strict=True):
        matrix = np.ones((12, 12))
        matrix[5, 5], matrix[-1, -1] = first, last
        stored(
            f"runs/{name}", {"coupling.network": matrix.tolist(), "control.ks": 1 + 1e-9 * last, "ring.a": first / 7}
        )
    settings = settings_of(th.runs())
    cells = settings["coupling.network"]
    assert (len(set(cells)), max(map(len, cells)) <= 40, ",0.25," in cells[0]) == (3, True, True)
    assert (settings["control.ks"], settings["ring.a"][0]) == (["1", "1", "1.000000001"], "0.0357143")


@pytest.mark.parametrize("width", [None, 200, 80, 60, 36])
def test_the_table_fits_its_terminal_and_leaves_nothing_out(width):
    for k in range(3):
        stored(f"runs/try-{k}", {"control.ks": 0.25 * k, "plant.sim.seed": k // 2})
    th.Run("runs/try-1").add_note("the probe slipped " * 6 + "\nsecond line")
    text = as_text(th.runs(), width)
    assert len(text.splitlines()) == 4 if width is None else max(map(len, text.splitlines())) < width
    assert (text.count("slipped"), text.count("not analyzed, simulated"), text.count("runs")) == (6, 3, 3)
    assert all(part in text for part in ("control.ks", "0.25", "plant.sim.seed", "second line"))


def test_a_note_stays_text_in_a_notebook_and_a_terminal():
    th.Run(stored("runs/a")).add_note("<script>$x$ [red]µ\x1b[2J")
    html = th.runs()._repr_html_()
    assert ("&lt;script&gt;$x$" in html, "<script" in html, "mathjax_ignore" in html) == (True, False, True)
    printed = tweezer("list").stdout
    assert ("<script>$x$ [red]" in printed, "\x1b" in printed) == (True, False)


def test_the_command_opens_no_rows_and_loads_nothing_slow():
    stored("runs/a")
    stored("runs/b", sample="run-3")
    job = (
        "import atexit, sys; from tweezer_hil.cli import main; opened = []\n"
        "sys.addaudithook(lambda event, given: event == 'open' and opened.append(str(given[0])))\n"
        "slow = {'numpy', 'numba', 'scipy', 'matplotlib', 'tweezer_hil.config'}\n"
        "count = lambda name: sum(file.endswith(name) for file in opened)\n"
        "atexit.register(lambda: print(count('run.json'), count('rows.bin'), slow & set(sys.modules))); main()"
    )
    printed = subprocess.run([sys.executable, "-c", job, "list", "--json"], capture_output=True, text=True).stdout
    listed, loaded = printed.splitlines()
    assert (json.loads(listed), loaded) == ({"runs": th.runs()}, "2 0 set()")


def test_a_missing_folder_is_named_and_an_empty_one_has_no_rows():
    with pytest.raises(th.TweezerError, match="there is no folder runs"):
        th.runs()
    assert th.runs(".") == []
    assert "<table>" in th.runs(".")._repr_html_()
    with pytest.raises(th.TweezerError, match="no run to draw"):
        th.runs(".").plot()


def test_runs_of_different_sizes_share_a_figure(caplog):
    overrides = {"loop.duration_s": 0.5, "analysis.settle_s": 0.1}
    made = [th.run(preset, f"runs/_{preset}$^$", overrides=overrides) for preset in ("vdp12", "vdp24")]
    stored("runs/later", format=99)
    figure = th.runs().plot()
    FigureCanvasAgg(figure).draw()
    (profiles, orders), (legend,) = figure.axes, figure.legends
    assert "later is left out" in caplog.text
    for run, profile, order, label in zip(made, profiles.lines, orders.lines, legend.get_texts(), strict=True):
        analysis = th.analyze(run)
        assert profile.get_ydata() == pytest.approx(analysis.omega * run.config.ring.f0_hz)
        assert order.get_xdata()[-1] == pytest.approx(0.5, abs=0.01)
        assert order.get_ydata() == pytest.approx(analysis.history.order, nan_ok=True)
        assert f"ring.n={run.config.ring.n}," in label.get_text()
        assert "simulated" in label.get_text()
    assert not any(legend.get_window_extent().overlaps(axes.get_tightbbox()) for axes in figure.axes)
    with pytest.raises(th.TweezerError, match="up to 20 runs"):
        th.RunRows(th.runs() * 7).plot()


def test_runs_of_far_apart_frequencies_are_drawn_against_their_medians():
    profiles = th.runs(SAMPLES / "run-2", SAMPLES / "run-3").plot().axes[0]
    assert "%" in profiles.get_ylabel()
    assert [np.median(line.get_ydata()) for line in profiles.lines] == pytest.approx([0, 0], abs=1e-9)


def test_the_command_writes_the_figure_but_over_no_file():
    folders = [stored("a"), stored("b", sample="run-3")]
    list_runs(folders, Path("both.svg"))
    drawn = Path("both.svg").read_bytes()
    with pytest.raises(th.TweezerError, match="never overwritten"):
        list_runs(folders[:1], Path("both.svg"))
    assert b"<svg" in drawn == Path("both.svg").read_bytes()
