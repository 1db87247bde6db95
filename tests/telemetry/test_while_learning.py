"""The page, the broker and the terminal while the host learns its nodes."""

import re
import threading
import time
import tomllib
from pathlib import Path

import pytest
from counted_ring import CountedRing, keys_for
from helpers import ENDLESS, SAMPLES, tweezer, wait_until

import tweezer_hil as th
from tweezer_hil.coupling import coupling_of
from tweezer_hil.coupling.host import HostCoupling
from tweezer_hil.coupling.host.calibration import Learnt
from tweezer_hil.errors import NotLearnt
from tweezer_hil.loop.plan import forecast

KEYS = keys_for("wien_bridge", 4, n=4) | {"loop.duration_s": "until_stopped"}
WARNING = "node 3 is <b>dead</b>."
WATCH_THE_STATE = """
window.said = new Set();
setInterval(() => said.add(document.getElementById("state").textContent), 10);
"""


def meddle_with_the_lesson(monkeypatch, after_each_tick):
    usual = HostCoupling.lesson

    def lesson(coupling, info, warn):
        made = usual(coupling, info, warn)
        tick = made.tick
        made.tick = lambda state, time_s: tick(state, time_s) or bool(after_each_tick(made, time_s, warn))
        return made

    monkeypatch.setattr(HostCoupling, "lesson", lesson)


@pytest.fixture
def go_on(monkeypatch):
    """The lesson warns, and then crawls through its second step until this is set. The run keeps a gentle pace."""
    event = threading.Event()

    def crawl(lesson, time_s, warn):
        if time_s == 0:
            warn(WARNING)
        if time_s > 0.4 and not event.wait(0.1):
            lesson.memory.settings[:] = 0.25, 1

    meddle_with_the_lesson(monkeypatch, crawl)
    monkeypatch.setattr(CountedRing, "meddle", lambda *_: Path("run/calibration.toml").exists() and time.sleep(0.004))
    return event


def on(broker):
    return KEYS | {"mqtt.url": broker.url, "mqtt.linger_s": 40, "commands.allow": True}


def test_one_page_shows_the_learning_and_then_the_run(browser, go_on, capfd, caplog):
    said = []
    with th.Experiment("host12", "run", overrides=KEYS, watch=True, progress=True) as experiment:
        wait_until(lambda: said.append(capfd.readouterr().err) or "http://" in "".join(said))
        browser.get(re.search(r"http://\S+", "".join(said))[0])
        wait_until(lambda: "probing, 25 %" in browser.part("reason").text and browser.part("state").text == "learning")
        browser.execute_script(WATCH_THE_STATE)
        shown = browser.find_element("tag name", "body").text
        assert (WARNING in shown, WARNING in caplog.text) == (True, True)
        assert not re.search(r"\|Z\||undecided|pinned", shown)
        assert (browser.part("signals").is_displayed(), browser.part("ring").is_displayed()) == (True, False)
        browser.find_element("name", "ks").send_keys("5\n")
        wait_until(lambda: "holds from the run's first tick" in browser.part("answer").text)

        go_on.set()
        wait_until(lambda: browser.part("verdict").text and browser.part("state").text == "running")
        assert (browser.part("signals").is_displayed(), browser.part("ring").is_displayed()) == (False, True)
        assert set(browser.execute_script("return [...said]")) <= {"learning", "running", "no contact"}
        browser.part("stop").click()
        run = experiment.wait()
    assert (run.reason, run.warnings[0], set(run["ks"])) == ("a stop command", WARNING, {0.55})
    said = "".join(said) + capfd.readouterr().err
    assert (said.count("http://"), "learning the nodes: " in said, "|Z|" in said) == (1, True, True)


def test_a_broker_hears_of_the_learning_but_never_takes_it_for_the_run(broker, logger, peer, go_on):
    logger()
    with th.Experiment("host12", "run", overrides=on(broker)) as experiment:
        wait_until(lambda: {"step": "probing", "progress": 0.25} in [each["learning"] for each in peer.heard("state")])
        sent = tweezer("send", broker.url, "target=2", "strength=0.5", "kick.node=1", "kick.turns=0.1")
        assert "holds from the run's first tick" in sent.stdout
        frame, lesson = peer.heard("learning")[-1], th.Run("run/learning")
        newest = lesson.x[lesson.time_s == frame["time_s"]][0]
        assert [signal[-1] for signal in frame["x"]] == pytest.approx(newest, abs=0.02)
        assert peer.heard("event")[0]["warning"] == WARNING
        assert {(state["state"], state["rows"]) for state in peer.heard("state")} == {("running", 0)}
        assert peer.heard("telemetry") == peer.heard("view") == peer.heard("offer") == []

        go_on.set()
        wait_until(lambda: peer.heard("telemetry") and "learning" not in peer.heard("state")[-1])
    run, (copy,) = experiment.wait(), Path("logged").iterdir()
    assert (set(run["target"]), th.replay(run).max_gain_difference) == ({2}, 0)
    assert (set(run["strength"]), set(run["kicks"])) == ({0.03}, {1})
    assert any("is left out. Its strength" in warning for warning in run.warnings)
    assert {state["run"] for state in peer.heard("state")} == {run.meta["id"]}
    assert peer.heard("meta")[-1]["meta"] == run.meta == th.Run(copy).meta
    assert (copy / "rows.bin").read_bytes() == Path("run/rows.bin").read_bytes()
    assert th.Run(copy).events == run.events


def test_a_remote_page_shows_the_learning_and_send_stops_it(browser, broker, spawn, go_on):
    page = spawn("-m", "tweezer_hil", "watch", broker.url)
    with th.Experiment("host12", "run", overrides=on(broker) | {"mqtt.linger_s": 1}):
        browser.get(re.search(r"http://\S+", page.stdout.readline())[0])
        wait_until(lambda: "probing" in browser.part("reason").text and browser.part("state").text == "learning")
        told = tweezer("send", broker.url, "stop").stdout
        assert told.startswith("Stopped while learning the nodes. The outputs were parked")
        wait_until(lambda: "parked its outputs" in browser.part("parking").text)
    for run in map(th.Run, ["run", "run/learning"]):
        assert (run.ended, run.reason, run.parked) == ("stopped", "a stop command", True)
    assert th.Run("run").ticks == 0


def test_a_refusal_keeps_what_was_learnt_of_the_sound_nodes(monkeypatch):
    tables = tomllib.loads((SAMPLES / "calibration-3.toml").read_text("utf-8"))
    sound = Learnt.model_validate(tables | {"faults": {"3": "it is dead"}})

    def refuse(*_):
        refusal = NotLearnt("drives", "node 3 is dead", "Mend it.")
        refusal.kept = sound
        raise refusal

    meddle_with_the_lesson(monkeypatch, refuse)
    with pytest.raises(th.RunFault) as fault:
        th.run("host12", "run", overrides=KEYS)
    file, run = Path("run/calibration.toml"), th.Run("run")
    assert (
        str(fault.value) == run.reason == f"node 3 is dead. Mend it. What was learnt of the other nodes is in {file}."
    )
    assert (file.read_bytes(), "calibration" in run.meta, run.parked) == (sound.as_toml(), False, True)


def forecast_for(**keys):
    return forecast(coupling_of(th.load_config("host12", keys)))


@pytest.mark.fast
def test_times_are_foretold_in_human_units():
    slow = {"ring.f0_hz": 0.025, "loop.rate_hz": 0.5, "coupling.learn_periods": 80, "analysis.settle_s": 0}
    text, warning = forecast_for(**slow, **{"loop.duration_s": 3600})
    assert re.fullmatch(
        r"Learning the nodes takes at most 53 min\. The run then needs about [\d.]+ h for a verdict\.", text
    )
    enough = int(re.fullmatch(r"loop.duration_s is 3600 s, .* set it to (\d+) or more\.", warning)[1])
    assert forecast_for(**slow, **{"loop.duration_s": enough})[1] == ""
    assert forecast_for(**slow, **{"loop.duration_s": enough - 2})[1]
    assert re.search(
        r"about [\d.]+ s if they are clean, and at most 50 s", forecast_for(**{"coupling.learn_periods": 1000})[0]
    )


@pytest.mark.fast
def test_a_rest_that_nobody_chose_is_named():
    light = {"coupling.limits": [0, 1]}
    assert re.search(r"rest at 0\.5, .* set coupling\.rest", forecast_for(**light)[0])
    assert "rest" not in forecast_for(**light, **{"coupling.rest": 0.5})[0] + forecast_for()[0]


def test_only_a_run_in_real_time_foretells_and_before_it_drives(caplog, monkeypatch):
    caplog.set_level("INFO", "tweezer_hil")
    th.run("vdp12", overrides={"loop.duration_s": 0.01})
    assert "verdict" not in caplog.text
    th.run("vdp12", overrides=ENDLESS | {"loop.duration_s": 0.01})
    assert re.search(r"The run needs about \d+ s for a verdict.*too short", caplog.text, re.DOTALL)

    before_the_first_tick = []
    monkeypatch.setattr(CountedRing, "meddle", lambda *_: before_the_first_tick.append(caplog.text))
    with th.Experiment("host12", overrides=KEYS | ENDLESS):
        wait_until(lambda: before_the_first_tick)
    assert "Learning the nodes takes" in before_the_first_tick[0]
