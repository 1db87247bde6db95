"""The live page in headless Chromium."""

import http.client
import json
import re
from pathlib import Path

from helpers import ENDLESS, LOGGED, ROOT, SAMPLES, sets, tweezer, wait_until
from paho.mqtt.publish import single
from selenium import webdriver

import tweezer_hil as th
from tweezer_hil.telemetry.live import LiveView
from tweezer_hil.telemetry.page import Page

BRISK = ENDLESS | {"ring.f0_hz": 400, "analysis.settle_s": 2, "control.rescue": True}  # A stall may lose it.
MARKUP = "<img src=x onerror=alert(1)></span>"
BESIDE_STOP = "return document.getElementById('stop').parentElement.innerText"
COLOURS = """
const canvas = document.getElementById(arguments[0]);
const image = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
// Axes and their labels are grey, and are there even without data.
const isColoured = pixel => Math.abs((pixel & 255) - (pixel >> 16 & 255)) > 60 && pixel >>> 24 > 100;
return new Set(new Uint32Array(image.data.buffer).filter(isColoured)).size;
"""
# The page's clock then moves only when a test moves it, and the words of its last drawing are kept for each canvas.
INSTRUMENTS = """
window.now = Date.now();
Date.now = () => now;
window.words = {};
const { scale, fillText } = CanvasRenderingContext2D.prototype;
Object.assign(CanvasRenderingContext2D.prototype, {
  scale(...factors) { words[this.canvas.id] = []; scale.apply(this, factors); },
  fillText(text, ...place) { words[this.canvas.id].push(String(text)); fillText.call(this, text, ...place); },
});
"""


def address(stream):
    return next(found[0] for line in stream if (found := re.search(r"http://\S+", line)))


def is_green(browser):
    return browser.part("verdict").value_of_css_property("background-color") == "rgba(211, 242, 217, 1)"


def steer(browser, folder):
    """Move the chimera with a click on the ring's right, leave a note, and change a gain."""
    wait_until(lambda: browser.part("verdict").text == "pinned")
    pictures = ("ring", "profile", "map", "order", "outputs")
    wait_until(lambda: all(browser.execute_script(COLOURS, name) > 5 for name in pictures))
    webdriver.ActionChains(browser).move_to_element_with_offset(browser.part("ring"), 110, 0).click().perform()
    wait_until(lambda: th.Run(folder).changes)
    assert th.Run(folder).changes[0]["target"] == 6.5
    wait_until(lambda: abs(browser.execute_script("return frames.at(-1).position") - 6.5) < 0.5)

    browser.find_element("name", "note").send_keys(MARKUP + "\n")
    wait_until(lambda: MARKUP in browser.part("events").text)
    browser.find_element("name", "ka").send_keys("0\n")
    wait_until(lambda: "allows 0 to 10" in browser.part("answer").text)
    assert browser.find_elements("tag name", "img") == []
    wait_until(lambda: not browser.part("stale").is_displayed())


def test_a_local_run(browser, spawn):
    loop = spawn("-m", "tweezer_hil", "run", "vdp24", "--watch", "--out", "run", "--json", *sets(BRISK))
    browser.get(address(loop.stderr))
    steer(browser, "run")
    browser.part("stop").click()
    assert json.loads(loop.communicate(timeout=90)[0])["ended"] == "stopped"
    wait_until(lambda: "The run is over (stopped)" in browser.part("outcome").text)
    assert "&lt;img" in (th.Run("run").folder / "report.html").read_text(encoding="utf-8")

    assert (is_green(browser), str(Path("run").absolute()) in browser.part("outcome").text) == (False, True)
    browser.part("report").click()  # The command has ended, and the page's server with it.
    wait_until(lambda: len(browser.window_handles) == 2)
    browser.switch_to.window(browser.window_handles[1])
    wait_until(lambda: MARKUP in browser.execute_script("return document.body?.textContent ?? ''"))
    wait_until(lambda: browser.execute_script("return document.images[0].naturalWidth"))


def test_a_page_on_a_phone_through_an_outage_to_a_run_without_a_report(browser, monkeypatch):
    page, said, (numbers, view) = Page(dict), [], LiveView(th.Run(SAMPLES / "run-1")).look()
    monkeypatch.setattr(page, "since", answer := lambda count: Page.since(page, count) | {"age_s": 0})

    def show(time_s, **keys):
        frame = numbers | view | {"time_s": time_s, "verdict": "pinned", "unheld": ""} | keys
        page.show({"state": "running", "folder": "runs/<b>", "report": "awaited"}, frame)

    def words(canvas):
        return set(browser.execute_script("return words[arguments[0]] ?? []", canvas))

    def is_at_a_loss():
        shown = browser.find_element("tag name", "body").text
        return "cannot tell" in shown and "no contact" in shown and not re.search("is over|ended", shown)

    page.open(said.append)
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": INSTRUMENTS})
    browser.get(address(said))
    show(100)
    wait_until(lambda: is_green(browser) and {"time (s)", "100", "110", "node"} <= words("map"))
    assert "frequency (Hz)" in words("map-key") & words("profile")
    assert browser.execute_script("return document.documentElement.scrollWidth") == phone["width"]
    assert (browser.part("steps").is_displayed(), browser.part("health").is_displayed()) == (False, False)

    for keys in ({"ka": 0, "unheld": "Ka is 0."}, {"mode": 1}):
        show(100.1, **keys)
        wait_until(lambda: browser.part("verdict").text in ("not held", "rescuing") and not is_green(browser))
        show(100.1)
        wait_until(lambda: is_green(browser))
    wait_until(lambda: {"Ka", "time (s)"} <= words("step-0"))

    browser.execute_script("now += 60000")  # as after a sleep
    wait_until(lambda: is_at_a_loss() and not is_green(browser))
    show(160)
    wait_until(lambda: is_green(browser))
    monkeypatch.setattr(page, "since", lambda _: 1 / 0)  # Each connection is then dropped.
    wait_until(lambda: is_at_a_loss() and not is_green(browser))
    monkeypatch.setattr(page, "since", answer)
    wait_until(lambda: is_green(browser))

    page.show({"state": "completed", "parked": True})
    page.hand_over(None)
    wait_until(lambda: 'tweezer analyze "runs/<b>"' in browser.part("outcome").text)
    assert (is_green(browser), browser.part("report").is_displayed()) == (False, False)


def test_the_ending_of_another_run_is_not_taken_for_that_of_a_running_one(browser, spawn, broker):
    def say(leaf, content):
        message = {"payload": json.dumps(content), "qos": 1, "retain": leaf == "state"}
        single(f"tweezer/bench/{leaf}", hostname="127.0.0.1", port=broker.port, **message)

    ending = {"ended": "completed", "reason": "", "ticks_run": 1, "missed": 0, "parked": True}
    say("state", {"run": "20260101-000000-0123abcd", "state": "completed", "ending": ending})
    browser.get(address(spawn("-m", "tweezer_hil", "watch", broker.url, "--rig", "bench").stdout))
    wait_until(lambda: "is over" in browser.part("outcome").text)
    numbers, view = LiveView(th.Run(SAMPLES / "run-1")).look()
    say("view", numbers | view | {"run": "20260102-000000-0123abcd"})
    wait_until(lambda: browser.part("verdict").text)
    assert not re.search("is over|ended|parked", browser.find_element("tag name", "body").text)


def test_a_laws_own_settings(browser, spawn):
    law = {"control.law": f"{ROOT}/examples/own_law.py:SmoothedTweezer"}
    loop = spawn("-m", "tweezer_hil", "run", "vdp24", "--watch", "--out", "run", *sets(ENDLESS | law))
    browser.get(address(loop.stderr))
    wait_until(lambda: browser.find_elements("name", "param_memory_s"))
    browser.find_element("name", "param_memory_s").send_keys("5\n")
    wait_until(lambda: th.Run("run").changes)
    assert th.Run("run").changes[0]["params"] == {"memory_s": 0.015}


def test_a_remote_run(browser, spawn, broker):
    rig = BRISK | {"mqtt.url": broker.url, "mqtt.rig": MARKUP, "commands.allow": True}
    spawn("-m", "tweezer_hil", "run", "vdp24", "--out", "run", *sets(rig))
    browser.get(address(spawn("-m", "tweezer_hil", "watch", broker.url).stdout))
    steer(browser, "run")
    assert browser.part("rig").text == MARKUP
    broker.kill()
    wait_until(lambda: "silent" in browser.part("stale").text)
    assert (is_green(browser), browser.part("outcome").is_displayed()) == (False, False)


def test_the_page_and_send_tell_of_the_outputs(browser, spawn, broker):
    rig = ENDLESS | LOGGED | {"mqtt.url": broker.url, "mqtt.rig": "bench", "commands.allow": True}
    browser.get(address(spawn("-m", "tweezer_hil", "watch", broker.url, "--rig", "bench").stdout))

    def beside_stop():
        return browser.execute_script(BESIDE_STOP)

    def start(folder, keys):
        spawn("-m", "tweezer_hil", "run", "vdp12", "--out", folder, *sets(rig | keys))
        wait_until(lambda: browser.part("state").text == "running" and browser.part("verdict").text)

    start("sound", {})
    browser.find_element("name", "note").send_keys("probe moved\n")
    wait_until(lambda: "applied" in browser.part("answer").text)
    assert "applied" not in beside_stop()
    wait_until(lambda: "The outputs are live" in beside_stop())
    assert "simulated" in browser.find_element("tag name", "h1").text
    assert "The outputs were parked" in tweezer("send", broker.url, "stop").stdout
    wait_until(lambda: "parked its outputs" in beside_stop())
    assert f"on the rig's computer, at {Path('sound').absolute()}" in browser.part("outcome").text

    start("stuck", {"plant.logged.fault": "park", "plant.logged.at_s": 0})
    refusal = tweezer("send", broker.url, "stop", status=3)
    assert (refusal.stdout, "COULD NOT BE PARKED" in refusal.stderr) == ("", True)
    wait_until(lambda: "COULD NOT BE PARKED" in beside_stop())


def test_a_rig_that_lost_its_connection_is_not_called_stopped(browser, spawn, broker):
    will = json.dumps({"v": 1, "run": "20260101-000000-0123abcd", "state": "lost"})
    single("tweezer/bench/state", will, qos=1, retain=True, hostname="127.0.0.1", port=broker.port)
    browser.get(address(spawn("-m", "tweezer_hil", "watch", broker.url, "--rig", "bench").stdout))
    wait_until(lambda: browser.part("rig").text == "bench" and browser.part("stale").text)
    assert "is over" not in browser.find_element("tag name", "body").text
    browser.part("stop").click()
    wait_until(lambda: "'bench' lost the connection, and may still be driving" in browser.execute_script(BESIDE_STOP))
    assert "The outputs may be live" in browser.execute_script(BESIDE_STOP)


def test_only_the_page_itself_may_command_and_it_keeps_a_minute():
    obeyed, said = [], []
    page = Page(lambda values: obeyed.append(values) or {"ok": True})
    page.open(said.append)
    host = address(said).split("/")[2]

    def ask(method, path, **headers):
        connection = http.client.HTTPConnection(host)
        connection.request(method, path, '{"stop": true}' if method == "POST" else None, headers)
        return connection.getresponse()

    token = {"X-Token": page.token}
    assert host.startswith("127.0.0.1:")
    assert ask("POST", "/command").status == 403
    assert ask("POST", "/command", Origin="http://other.example", **token).status == 403
    assert ask("GET", "/frames?after=0", Host="other.example").status == 403
    assert "frame-ancestors 'none'" in ask("GET", "/").headers["Content-Security-Policy"]
    assert [ask("GET", path).status for path in ("/report", "/report.html", "/page.py", "/../run.json")] == 4 * [404]
    assert obeyed == []
    assert ask("POST", "/command", Origin=f"http://{host}", **token).status == 200
    assert obeyed == [{"stop": True}]
    for number in range(5000):
        page.show({}, {"number": number})
    assert [frame["number"] for frame in json.load(ask("GET", "/frames?after=0"))["frames"]] == list(range(4400, 5000))


def test_a_host_coupled_run_shows_its_trims_through_the_broker(browser, spawn, broker):
    th.calibrate("host12", "nodes.toml")
    keys = ENDLESS | {"bench.calibration": "nodes.toml", "plant.sim.drift_per_s": [0] * 11 + [0.02]}
    keys |= {"mqtt.url": broker.url, "mqtt.rig": "bench", "safety.dead_fraction": 0}
    page = spawn("-m", "tweezer_hil", "watch", broker.url)
    spawn("-m", "tweezer_hil", "run", "host12", "--out", "run", *sets(keys))
    browser.get(address(page.stdout))
    wait_until(lambda: browser.part("cramped").text == "Close to saturating: node 12")
    wait_until(lambda: all(browser.execute_script(COLOURS, name) > 12 for name in ("trims", "headroom")))
    wait_until(lambda: "close to saturating" in browser.part("events").text)
