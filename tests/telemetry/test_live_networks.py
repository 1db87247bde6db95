"""Steering a network through a broker and from the page, and copying a large one."""

import json
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ENDLESS, SAMPLES, tweezer, wait_until

import tweezer_hil as th
from tweezer_hil.recording.row import columns
from tweezer_hil.telemetry import topics
from tweezer_hil.telemetry.live import LiveView

NETWORK = SAMPLES / "run-3" / "config.toml"  # four learnt nodes that are no ring, with an interaction of their own
LIVE = ENDLESS | {"schedule": [], "commands.strength": [0.01, 0.45]}
KICK = {"node": 2, "turns": 0.1}


def steering_of(run):
    return [{key: change[key] for key in change.keys() - {"tick", "time_s"}} for change in run.changes]


@pytest.mark.fast
def test_the_telemetry_of_a_network_has_its_strength_and_no_position():
    run = th.Run(SAMPLES / "run-3")
    numbers, view = LiveView(run).look()
    assert (numbers["strength"], numbers["kicks"], "position" in numbers) == (0.04, 1, False)
    assert (view["is_a_ring"], view["gains_act"], view["phases"][0]) == (False, False, 0)
    assert view["headroom"] == pytest.approx(run.coupling.headroom(run.trims[-1], 0.04), abs=1e-5)


def test_the_live_verdict_waits_after_a_kick():
    def reason(schedule):
        keys = {"schedule": schedule, "loop.duration_s": 15, "analysis.settle_s": 5}
        return LiveView(th.run(NETWORK, overrides=keys)).look()[1]["reason"]

    assert "All nodes are locked" in reason([])
    assert "after the kick" in reason([{"at_s": 14, "kick": KICK}])


def test_a_command_that_comes_twice_kicks_once(broker, peer):
    keys = LIVE | {"mqtt.url": broker.url, "mqtt.linger_s": 0, "commands.allow": True}
    with th.Experiment(NETWORK, "run", overrides=keys) as experiment:
        wait_until(lambda: peer.heard("telemetry"))
        envelope = {"run": th.Run("run").meta["id"], "expires_unix_s": time.time() + 100}
        asked = [("a", {"kick": KICK}), ("a", {"kick": KICK}), ("b", {"strength": 0}), ("c", {"strength": 0.45})]
        for name, values in asked:
            peer.publish("tweezer/bench/cmd", topics.encode(envelope | {"id": name} | values), qos=1)
        tweezer("send", broker.url, "strength=0.02", "kick.node=2", "kick.turns=0.1")
        wait_until(lambda: peer.heard("telemetry")[-1]["strength"] == 0.02)
    run, (_, too_weak, too_strong, sent) = experiment.wait(), peer.heard("ack")
    assert "commands.strength allows 0.01 to 0.45" in too_weak["reason"]
    assert "cannot reach" in too_strong["reason"]
    assert steering_of(run) == [{"kick": KICK}, {"strength": 0.02, "kick": KICK}]
    assert [event["kick"] for event in run.events if event["source"] == "mqtt"] == [KICK, KICK]
    assert (run.changes[1]["tick"], th.replay(run).max_gain_difference) == (sent["tick"], 0)


def test_a_logger_gets_the_largest_network_and_an_earlier_host_run(broker, logger):
    meta, random = json.loads((SAMPLES / "run-3" / "run.json").read_text()), np.random.default_rng(0)
    links = {key: (random.random((256, 256)) / 256).tolist() for key in ("network", "delay_s")}
    meta["config"]["ring"]["n"], meta["calibration"]["node"] = 256, 64 * meta["calibration"]["node"]
    meta["config"]["coupling"] |= links
    meta["columns"] = columns(th.load_config(meta["config"]), [], {})
    shutil.copytree(SAMPLES / "run-3", "large")
    Path("large/run.json").write_text(json.dumps(meta))
    np.ones((50, len(meta["columns"]))).tofile("large/rows.bin")

    logger()
    for folder in (Path("large"), SAMPLES / "run-2-host"):
        tweezer("publish", folder, "--url", broker.url)
        original = json.loads((folder / "run.json").read_text())
        copy = Path(f"logged/bench-{original['id']}")
        assert json.loads((copy / "run.json").read_text()) == original
        assert (copy / "rows.bin").read_bytes() == (folder / "rows.bin").read_bytes()


def test_the_page_of_a_network_assumes_no_ring_and_kicks(browser, capfd):
    said = []
    with th.Experiment(NETWORK, "run", overrides=LIVE | {"analysis.settle_s": 0}, watch=True) as experiment:
        wait_until(lambda: said.append(capfd.readouterr().err) or "http://" in "".join(said))
        browser.get(re.search(r"http://\S+", "".join(said))[0])
        wait_until(lambda: browser.part("kicks").is_displayed())
        shown = browser.find_element("tag name", "body").text
        assert not re.search(r"(?i)\b(ring|chimera|target|arc|half|halves|ks|ka|rescue|gains?)\b|σ", shown)
        browser.part("ring").click()
        browser.find_element("name", "strength").send_keys("5\n")
        wait_until(lambda: "Strength: applied" in browser.part("answer").text)
        browser.find_element("name", "turns").send_keys("\n")
        wait_until(lambda: "kick node 1 by 0.25 turns" in browser.part("events").text)
        wait_until(lambda: len(th.Run("run").changes) == 2)
    assert steering_of(experiment.wait()) == [{"strength": 0.035}, {"kick": {"node": 1, "turns": 0.25}}]
