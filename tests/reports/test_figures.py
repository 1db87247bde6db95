"""The panels of an analysis, alone and in the report, judged by what is drawn."""

import io
import math
import re
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from helpers import ROOT
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import tweezer_hil as th
from tweezer_hil.reports import figures, wording

STEPS = [{"at_s": 5, "target": 3, "ks": 0.8}, {"at_s": 7, "ks": 0.4}]
RESCUED = {"plant.sim.start": "synchronized", "control.rescue": True, "analysis.settle_s": 1}
PAIR = {"ring.n": 2, "coupling.network": [[0, 1], [1, 0]], "coupling.interaction": {"sin": [1]}, "loop.duration_s": 30}
FIT = {
    "natural_omega": [1.0] * 12,
    "natural_omega_error": [0.01] * 12,
    "kernel": {"distance": [[1, 4], [5, 6]], "weight": [0.125, 0.0], "weight_error": [0.01, 0.01]},
    "interaction": {"sin": [0.1], "cos": [-1.0], "sin_error": [0.01], "cos_error": [0.02]},
    "explained": 0.9,
    "unequal_pull": 0.1,
}
KICK = {"at_s": 2, "strength": 0.05, "kick": {"node": 2, "turns": 0.25}}


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    overrides = RESCUED | {"loop.duration_s": 9, "schedule": STEPS}
    return th.analyze(th.run("vdp12", tmp_path_factory.mktemp("ring"), overrides=overrides))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return th.analyze(th.run("host12", tmp_path_factory.mktemp("pair"), overrides=PAIR | {"schedule": [KICK]}))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Twenty channels at about 20 Hz, of which the third is flat."""
    time_s, file = np.arange(3000) / 200, tmp_path_factory.mktemp("file") / "ring.npz"
    x = np.cos(math.tau * np.outer(time_s, np.linspace(19.5, 20.5, 20)))
    x[:, 2] = 0
    np.savez(file, time=time_s, x=x)
    return th.analyze(file)


def names_of(analysis):
    with pytest.raises(th.TweezerError, match="no panel 'nonsense'") as error:
        analysis.plot("nonsense")
    return re.search("panels are (.*);", str(error.value))[1].split(", ")


def alone(analysis, name):
    axes = Figure().subplots()
    analysis.plot(name, ax=axes)
    return axes


def labelled(axes, label):
    (artist,) = (each for each in axes.get_children() if each.get_label() == label)
    return artist


def flaws(figure):
    """What is unlabelled, covered, or cut off."""
    FigureCanvasAgg(figure)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    found, bars = [], [image.colorbar for axes in figure.axes for image in axes.images]
    found += ["a colour has no bar"] * bars.count(None)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axes.axison and len(axis.get_majorticklocs()) and not axis.get_label_text():
                found.append(f"an axis of {axes.get_title()!r} has no label")
            if "time" in axis.get_label_text() and axis.get_label_text() != "time (s)":
                found.append(f"time is not in seconds in {axes.get_title()!r}")
        if legend := axes.get_legend():
            box, column = legend.get_window_extent(), axes.figure.bbox
            if any(box.overlaps(each.get_window_extent()) for each in (*figure.axes, axes.title)):
                found.append(f"the legend of {axes.get_title()!r} covers something")
            if box.x0 < column.x0 or box.x1 > column.x1:
                found.append(f"the legend of {axes.get_title()!r} is cut off")
        elif axes.get_legend_handles_labels()[1]:
            found.append(f"{axes.get_title()!r} has no legend")
    return found


@pytest.mark.fast
def test_flaws_are_found():
    axes = Figure().subplots()
    axes.imshow(np.eye(2))
    axes.plot([0, 1], label="a line")
    axes.set(title="A", xlabel="model time")
    axes.legend()
    assert flaws(axes.figure) == [
        "a colour has no bar",
        "time is not in seconds in 'A'",
        "an axis of 'A' has no label",
        "the legend of 'A' covers something",
    ]


@pytest.mark.parametrize("source", ["ring", "pair", "recording"])
def test_every_axis_is_labelled_and_no_legend_covers_data(source, request):
    analysis = request.getfixturevalue(source)
    analysis = replace(analysis, phase_model=FIT) if source == "ring" else analysis
    overview = analysis.plot()
    assert flaws(overview) == []
    titles = {axes.get_title() for axes in overview.axes}
    others = [name for name in names_of(analysis) if alone(analysis, name).get_title() not in titles]
    columns = [[lambda axes, name=name: analysis.plot(name, ax=axes)] for name in others]
    assert not others or flaws(figures.in_columns(columns, height=3.5)) == []


def test_so_it_is_with_a_large_network_of_many_groups(pair):
    n, config = 20, pair.run.config
    weights = np.random.default_rng(0).normal(size=(n, n))
    keys = {"ring.n": n, "coupling.network": weights, "coupling.delay_s": np.abs(weights) / 100, "schedule": []}
    run = th.Run(pair.run.folder)
    run.config = th.load_config(config, keys)
    groups = [[node, node + 1] for node in range(1, n - 1, 2)]
    locked = [pair.locked[0] | {"nodes": group} for group in groups]
    history = replace(pair.history, phase=np.tile(pair.history.phase, n // 2))
    many = replace(
        pair, run=run, omega=np.ones(n), omega_error=np.zeros(n), groups=groups, locked=locked, history=history
    )
    figure = many.plot()
    assert flaws(figure) == []
    assert sum(bool(axes.images) for axes in figure.axes) == 3


def test_a_panel_leaves_the_rest_of_a_users_figure_alone(ring):
    figure, settings = Figure(), dict(mpl.rcParams)
    mine, other = figure.subplots(1, 2)
    before = other.get_position().bounds, other.get_children(), other.get_xlim(), other.get_ylim()
    assert ring.plot("space_time", ax=mine) is figure
    assert (other.get_position().bounds, other.get_children(), other.get_xlim(), other.get_ylim()) == before
    assert (figure.gca(), figure.get_suptitle(), figure.get_layout_engine()) == (other, "", None)
    assert dict(mpl.rcParams) == settings
    assert mine.images[0].get_extent() == pytest.approx([0.5, 12.5, 0, 9], abs=0.1)


def test_two_profiles_share_one_axes(ring):
    axes = alone(ring, "profile")
    replace(ring, omega=ring.omega + 1).plot("profile", ax=axes)
    first, second = axes.lines
    assert first.get_ydata() == pytest.approx(ring.omega)
    assert first.get_color() != second.get_color()
    assert axes.get_ylim()[0] < ring.omega.min() < ring.omega.max() + 1 < axes.get_ylim()[1]


def test_without_axes_a_panel_gets_a_figure_that_says_that_it_is_simulated(ring):
    figure = ring.plot("order")
    assert ([axes.get_title() for axes in figure.axes], figure.get_suptitle()) == (["Global order"], "Simulated")


def test_a_wrong_call_says_what_is_right(ring):
    assert names_of(ring)[:2] == ["space_time", "profile"]
    with pytest.raises(th.TweezerError, match=r"name a panel first.*profile"):
        ring.plot(ax=Figure().subplots())
    with pytest.raises(th.TweezerError, match="one Matplotlib Axes"):
        ring.plot("profile", ax=Figure().subplots(2))


def test_the_manual_names_every_panel(ring, pair, recording):
    manual = (ROOT / "docs/figures.md").read_text(encoding="utf-8")
    assert [name for each in (ring, pair, recording) for name in names_of(each) if f"`{name}`" not in manual] == []


def test_the_target_the_steps_and_the_rescue_are_where_the_run_had_them(ring):
    nodes, times_s = labelled(alone(ring, "space_time"), "target").get_data()
    assert (set(nodes[times_s < 4.9]), set(nodes[times_s > 5.1])) == ({6.5}, {3})
    assert alone(ring, "ks").lines[0].get_xydata()[:3].tolist() == [[0, 0.5], [5, 0.8], [7, 0.4]]
    assert "ka" not in names_of(ring)
    rescuing_s = ring.run.time_s[ring.run["mode"] == 1]
    shades = np.concatenate([path.vertices[:, 0] for path in labelled(alone(ring, "order"), "rescue").get_paths()])
    assert (shades.min(), shades.max()) == pytest.approx(rescuing_s[[0, -1]], abs=0.1)
    assert labelled(alone(ring, "space_time"), "rescue").get_ydata()[0] == pytest.approx(rescuing_s[0], abs=0.1)


def test_a_circle_is_round(ring):
    axes = alone(ring, "phase_plane")
    axes.apply_aspect()
    width, height = np.ptp(axes.transData.transform([(0, 0), (1, 1)]), axis=0)
    assert width == pytest.approx(height)


def test_a_dead_channel_is_named(recording):
    (stripe,) = labelled(alone(recording, "space_time"), "dead node").get_paths()
    assert set(stripe.vertices[:, 0]) == {2.5, 3.5}


@pytest.mark.parametrize("lag", [-1.7, -3.14, 3.14])
def test_a_lag_is_drawn_as_the_table_gives_it(pair, lag):
    history = replace(pair.history, phase=pair.history.phase[:, :1] - [0, lag + math.tau])
    lagging = replace(pair, locked=[pair.locked[0] | {"lag": [0.0, lag]}], history=history)
    assert alone(lagging, "lags").collections[-1].get_offsets().tolist() == [[1, 0], [2, lag]]
    assert alone(lagging, "phases").lines[0].get_ydata() == pytest.approx(lag)


@pytest.mark.fast
def test_a_figure_is_cut_into_columns_for_a_phone_and_loses_only_its_title():
    def ink(picture):
        return (np.asarray(Image.open(io.BytesIO(picture)).convert("RGB")) < 255).any(axis=2)

    columns = [[lambda axes: axes.set_ylabel("left")], [lambda axes: axes.set_title("right")]]
    figure = figures.in_columns(columns, height=2, title="Title")
    picture = figures.png(figure)
    whole, parts = ink(picture), list(map(ink, figures.cut_into_columns(figure, picture)))
    below_the_title = np.flatnonzero(np.diff(whole.any(axis=1).astype(int)) < 0)[0] + 1
    assert [part.shape[1] for part in parts] == [400, 400]
    assert sum(part.sum() for part in parts) == whole[below_the_title:].sum()


def test_a_notebook_shows_the_fit(ring):
    fitted = replace(ring, phase_model=FIT)
    assert 'alt="The fitted natural frequencies' in fitted._repr_html_()


def test_a_run_without_a_tick_has_no_rate(ring):
    assert dict(wording.of_the_run(ring.summary() | {"ticks_run": 0, "achieved_rate_hz": 0}))["ticks"] == "none ran"
