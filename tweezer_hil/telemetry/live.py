"""A running rig's telemetry, in its writer process: what the ring is doing now, told to the page and the broker."""

import asyncio
import math
import re
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._support.arrays import Floats
from .._support.files import patiently
from ..analysis.digest import WINDOW, Digest, centre_of, thinning
from ..analysis.facts import LEAST_ORDER, NEAR_SYNCHRONY
from ..analysis.measures import conclude, settle_sense
from ..analysis.verdict import Decision, seconds
from ..config import Config
from ..control.registers import BuiltIn
from ..coupling.interface import LESSON_STEPS
from ..recording.buffer import RowBuffer
from ..recording.events import EventFile
from ..recording.folder import LEARNING, STATUS, Ending, is_of_a_simulation, read_ending
from ..recording.phases import usable_rows
from ..recording.row import SETTING
from ..recording.run import Run, lost_an_input
from ..recording.totals import Adder, wrapped
from .broker import run_async
from .page import Page
from .publisher import CommandReceiver, Publisher

_KEPT, _MOST_CELLS = 4000, 500_000  # rows kept, and that times n
_JUDGE_EVERY_S, _MOST_NODES_DRAWN = 2.0, 256
_RECENT = 10  # coupling times, over which the position is taken
_COPIED = ("time_s", "order", "ks", "ka", "target", "rescue", "mode")
_MOST_SIGNALS, _SIGNAL_POINTS, _POINTS_A_PERIOD = 24, 96, 24  # that are shown of the learning
# The analysis speaks of a finished record. These turn its words into ones for a run that is still going.
_WHILE_RUNNING = {
    r"The run ended too soon": "It is too soon",
    r"The run is too short to tell: (.+?) remain": r"It is too soon to tell: there are \1",
    r"The record is too short to tell.*": "It is too soon to tell.",
    r" to the end": " on",
    r" near the end,": "",
    r"; (run|record) longer(?=\.)| Record longer[^.]*\.": "",
}
_MOMENT = re.compile(r"\b(at|about|[Ff]rom|since|Until) (?:([\d,.]+) s\b|the start)")

Seen = TypeVar("Seen")


class LiveView:
    """It thins the rows, so its cost does not grow with the tick rate or with time."""

    def __init__(self, run: Run) -> None:
        self._run, self._ring = run, run.coupling.ring
        ring, self._copied = self._ring, (*_COPIED, *(("strength", "kicks") if run.steerable else ()))
        self._params = [SETTING + key for key in run.changeable_settings]
        self._settings = ["law", "ks", "ka", *self._params, *(["strength"] if run.steerable else [])]
        self._stride = max(thinning(ring, run.info.rate_hz), run.config.record.every)
        self._step_s = self._stride / run.info.rate_hz
        self._adder = Adder(ring, self._step_s, run.info.skew_s, len(run.config.output_names), run.coupling.inputs())
        self._outputs, self._sense_is_settled = [output.column for output in run.config.declared_outputs()], False
        self._most, self._drawn = (
            min(_KEPT, _MOST_CELLS // ring.n),
            slice(None, None, math.ceil(ring.n / _MOST_NODES_DRAWN)),
        )
        self._kept: dict[str, Floats] = {}
        self._latest: dict[str, Any] = {}
        self._seen, self._last_step, self._judged_at = 0, -1.0, -math.inf
        self._judged_from_s = run.config.settle_s
        self._finding, self._profile = Decision("undecided", "The nodes are settling."), np.zeros(0)

    def look(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Flat numbers for `telemetry`, and arrays for `view`. None if there are no new rows."""
        run, latest, worst = self._run, None, dict.fromkeys(("lateness_s", "read_s", "compute_s", "write_s"), 0.0)
        run.refresh()
        if not self._sense_is_settled and settle_sense(run, self._adder):
            self._sense_is_settled = True
            self._kept = {} if self._adder.mirrored else self._kept
        for rows in run.chunks(max(self._seen, run.ticks - self._stride * self._most // run.config.record.every)):
            usable = np.flatnonzero(usable_rows(rows))
            if len(usable):
                latest = {name: values[usable[-1]] for name, values in rows.items()}
                worst = {name: max(value, float(rows[name].max())) for name, value in worst.items()}
                self._keep(rows, usable)
        self._seen = run.ticks
        if not (self._kept and (latest or lost_an_input(run))):
            return None
        self._latest = latest = latest or self._latest
        self._notice_changes()
        if lost_an_input(run):
            self._finding = Decision("undecided", f"The run was ended because {run.reason}")
        elif time.monotonic() > self._judged_at + _JUDGE_EVERY_S:
            self._judge()
        flat, arrays = self._numbers(latest, worst), self._arrays(latest)
        if "headroom" in arrays:
            flat["least_headroom"] = round(float(arrays["headroom"].min()), 3)
        view: dict[str, Any] = {name: values[self._drawn].round(5).tolist() for name, values in arrays.items()}
        view |= _what_to_offer(run.config) | {"position": self._position()}  # An earlier release's page needs one.
        return flat, view | {
            "f0_hz": self._ring.f0_hz,
            "row_s": run.config.record.every / run.info.rate_hz,
            "reason": self._finding.reason,
            "unheld": self._why_unheld(latest),
            "gain": self._ring.equations.gain.symbol,
        }

    def _notice_changes(self) -> None:
        """What the nodes did under other settings says nothing of these, so the verdict begins anew."""
        kept = self._kept
        before = np.flatnonzero(np.any([kept[name] != kept[name][-1] for name in self._settings], axis=0))
        if len(before) and (changed_s := float(kept["time_s"][before[-1] + 1])) > self._judged_from_s:
            self._judged_from_s, self._finding = changed_s, Decision("undecided", "The settings have just changed.")

    def _why_unheld(self, latest: dict[str, Any]) -> str:
        """A sentence, if no chimera is being held at this moment, whatever the verdict says of the time before."""
        config = self._run.config
        if self._run.steerable and latest["strength"] == 0:
            return "The strength is 0, so nothing couples the nodes."
        if not (config.is_a_ring and config.gains_act):
            return ""
        if latest["law"] == BuiltIn.CONSTANT:
            return "The law is constant, so nothing holds a chimera."
        if latest["law"] == BuiltIn.TWEEZER and latest["ks"] == 0:
            return "Ks is 0, so nothing keeps a chimera alive."
        if latest["law"] == BuiltIn.TWEEZER and latest["ka"] == 0:
            return "Ka is 0, so nothing holds a chimera in place."
        order = float(self._kept["order"][-self._recent_rows :].mean())
        if self._finding.verdict == "pinned" and not LEAST_ORDER < order < NEAR_SYNCHRONY:
            return f"|Z| is now {order:.2f}, so the chimera may have collapsed."
        return ""

    @property
    def _recent_rows(self) -> int:
        return math.ceil(_RECENT * self._ring.coupling_time_s / self._step_s)

    def _numbers(self, latest: dict[str, Any], worst: dict[str, float]) -> dict[str, Any]:
        run = self._run
        flat: dict[str, Any] = {"unix_us": time.time_ns() // 1000, "tick": int(latest["tick"])}
        flat |= {name: float(latest[name]) for name in (*self._copied, *self._outputs, *self._params)}
        flat |= {f"{name.removesuffix('_s')}_us": round(value * 1e6, 1) for name, value in worst.items()}
        flat |= {"missed": int(latest["slot"] - latest["tick"]), "dropped": run.dropped}
        flat["simulated"] = int(is_of_a_simulation(run.meta))
        flat |= ({"position": self._position()} if run.config.is_a_ring else {}) | {"verdict": self._finding.verdict}
        return flat | {key: value for key in ("pattern", "heads", "drift") if (value := getattr(self._finding, key))}

    def _position(self) -> float:
        recent = self._since(-1 - self._recent_rows)
        return round(centre_of(recent["local_order"][None]), 2)

    def _arrays(self, latest: dict[str, Any]) -> dict[str, Floats]:
        totals = latest.get("totals", self._adder.sums)
        phases = self._adder.phases(self._adder.points(latest["state"], totals)[None])[0]
        omega = self._omega_since(-1 - math.ceil(WINDOW / self._ring.units_per_s / self._step_s))
        # Clusters and waves, which other networks are built for, have no mean field to go by.
        reference = np.angle(np.exp(1j * phases).sum()) if self._run.config.is_a_ring else phases[0]
        arrays = {"phases": wrapped(phases - reference), "omega": omega, "profile": self._profile}
        if "trims" in latest:
            arrays |= {
                "trims": latest["trims"],
                "headroom": self._run.coupling.headroom(latest["trims"], latest["strength"]),
            }
        return arrays

    def _keep(self, rows: dict[str, Floats], usable: Any) -> None:
        steps = rows["slot"][usable] // self._stride
        picked, self._last_step = usable[np.diff(steps, prepend=self._last_step) > 0], steps[-1]
        # Phases from x alone need every row.
        added = usable if self._adder.from_x_alone else picked
        totals = self._adder.totals({name: values[added] for name, values in rows.items()})
        if len(picked):
            new = {
                name: rows[name][picked] for name in (*self._copied, *self._settings, "state", "trims") if name in rows
            }
            new["totals"] = totals[np.isin(added, picked)]
            before = self._kept or {name: values[:0] for name, values in new.items()}
            self._kept = {name: np.concatenate([before[name], values])[-self._most :] for name, values in new.items()}

    def _judge(self) -> None:
        self._judged_at, kept = time.monotonic(), self._kept
        start_s, end_s = kept["time_s"][[0, -1]]
        settle_s = max(self._judged_from_s - start_s, 0.0)
        first = 0
        if settle_s < end_s - start_s:
            digest = Digest(
                self._ring,
                self._step_s,
                self._run.info.skew_s,
                end_s - start_s,
                settle_s,
                self._run.config.output_names,
                self._run.coupling.inputs(),
            )
            digest.add(kept | {"time_s": kept["time_s"] - start_s})
            changes = self._run.changes if self._run.steerable else []
            digest.note_changes([change | {"time_s": change["time_s"] - start_s} for change in changes])
            finding = conclude(digest)
            self._finding = replace(finding, reason=_as_of_now(finding.reason, start_s))
            # The profile is of the time since the target last moved, or the coupling was steered.
            before = [kept[name] != kept[name][-1] for name in ("target", "strength", "kicks") if name in kept]
            moved = np.flatnonzero(np.any(before, axis=0) | (kept["time_s"] < start_s + settle_s))
            first = int(moved[-1]) if len(moved) else 0
        self._profile = self._omega_since(first - 1 if first else 0)

    def _since(self, row: int) -> dict[str, Floats]:
        totals = self._kept["totals"]
        return self._adder.by_name(totals[-1] - totals[max(row, -len(totals))])

    def _omega_since(self, row: int) -> Floats:
        added = self._since(row)
        return added["phase"] / (float(added["followed_s"]) * self._ring.units_per_s or math.inf)


def _as_of_now(reason: str, start_s: float) -> str:
    """The analysis saw only the rows from `start_s` on, and counted its moments from there."""
    for words, live_words in _WHILE_RUNNING.items():
        reason = re.sub(words, live_words, reason)
    return _MOMENT.sub(lambda said: f"{said[1]} {seconds(start_s + float((said[2] or '0').replace(',', '')))}", reason)


class LessonView:
    """The learning of the nodes: its step, and the last periods of each node's signal and drive. It judges nothing."""

    def __init__(self, run: Run) -> None:
        self._run, self._lesson, self._seen = run, Run(run.folder / LEARNING), 0
        self._stride = max(1, round(run.info.rate_hz / run.config.ring.f0_hz / _POINTS_A_PERIOD))
        self._drawn = slice(None, None, math.ceil(run.config.ring.n / _MOST_SIGNALS))

    def look(self) -> dict[str, Any] | None:
        """For the topic `learning`. None if there are no new rows."""
        lesson = self._lesson
        lesson.refresh()
        if lesson.ticks == self._seen:
            return None
        self._seen, newest = lesson.ticks, (lesson.ticks - 1) // self._stride
        rows = self._stride * np.arange(max(0, newest + 1 - _SIGNAL_POINTS), newest + 1)
        rows = rows[np.isfinite(lesson.x[rows] + lesson.drives[rows]).all(axis=1)]
        if not len(rows):
            return None
        frame = self._first_settings() | _what_to_offer(self._run.config)
        return frame | {
            "unix_us": time.time_ns() // 1000,
            "step": LESSON_STEPS[int(lesson[SETTING + "step"][-1])],
            "progress": float(lesson[SETTING + "progress"][-1]),
            "time_s": float(lesson.time_s[-1]),
            "missed": lesson.missed,
            "simulated": int(is_of_a_simulation(lesson.meta)),
            "row_s": 1 / lesson.info.rate_hz,
            "nodes": list(range(1, lesson.config.ring.n + 1))[self._drawn],
            "span_s": float(np.ptp(lesson.time_s[rows])),
            "x": [_as_drawn(signal) for signal in lesson.x[rows, self._drawn].T],
            "drives": [_as_drawn(signal) for signal in lesson.drives[rows, self._drawn].T],
        }

    def _first_settings(self) -> dict[str, Any]:
        """Those of the page's controls that the run will begin with, after the commands so far."""
        control, strength = self._run.config.control, self._run.config.coupling.strength
        settings = {"ks": control.ks, "ka": control.ka, "rescue": control.rescue, "strength": strength}
        settings |= {key: event[key] for event in self._run.events for key in settings if key in event}
        return {key: float(value) for key, value in settings.items()}


def _what_to_offer(config: Config) -> dict[str, Any]:
    """What the page chooses its pictures and controls by."""
    return {"n": config.ring.n, "is_a_ring": config.is_a_ring, "gains_act": config.gains_act}


def _as_drawn(signal: Floats) -> list[float]:
    """To a hundredth of its swing or better, whatever its unit, which keeps the message small."""
    digits = 2 - math.floor(math.log10(np.ptp(signal) or np.abs(signal).max() or 1))
    return [round(value, digits) for value in signal.tolist()]


_FRAME_S = 0.1


def tell(
    folder: Path, buffer: RowBuffer, events: EventFile, over: threading.Event, dismissed: threading.Event, watch: bool,
    own_broker: bool,
) -> None:  # fmt: skip
    """Until the run is `over`, and then for as long as its loggers need and the config allows.

    A page stays until this process is `dismissed`, by when any report has been written.
    """
    run = Run(folder)
    mqtt, receiver = run.config.mqtt, CommandReceiver(run, buffer, events, over)
    page = Page(lambda values: receiver.submit(values, "page")) if watch else None
    publisher = Publisher(run, mqtt, _warn, receiver, own_broker=own_broker) if mqtt else None
    teller, give_up_at = _Teller(run, events, page, publisher), math.inf
    if page:
        page.show({"folder": str(folder), "report": "awaited"})
        page.open(_say)

    async def look() -> None:
        nonlocal give_up_at
        ending = await teller.until_over(over, lambda: buffer.loop.pushed > 0)
        if publisher and mqtt:
            publisher.learning, publisher.ending, give_up_at = None, ending, time.monotonic() + mqtt.linger_s
        if page:
            await asyncio.to_thread(dismissed.wait)
            await asyncio.to_thread(lambda: page.hand_over(_report_in(folder)))

    async def work() -> None:
        await asyncio.gather(look(), *([publisher.serve(lambda: time.monotonic() < give_up_at)] if publisher else []))

    run_async(work())
    if mqtt and publisher and publisher.loggers and not publisher.complete:
        command = f"tweezer publish {folder} --url {mqtt.url}"
        _warn(f"a logger lacks part of this run.{publisher.doubt} Send it later with: {command}")


def _report_in(folder: Path) -> bytes | None:
    """Not one that somebody made of the run's first part, before its ending was recorded."""
    report = folder / "report.html"
    with suppress(OSError):
        if report.stat().st_mtime_ns >= (folder / STATUS).stat().st_mtime_ns:
            return patiently(report.read_bytes)
    return None


class _Teller:
    """Tells a page and a broker of any learning, then of the run, and then of its ending."""

    def __init__(self, run: Run, events: EventFile, page: Page | None, publisher: Publisher | None) -> None:
        self._folder, self._events, self._page, self._publisher = run.folder, events, page, publisher
        self._status = {"rig": run.config.mqtt.rig if run.config.mqtt else run.folder.name, "state": "running"}
        self._lesson = LessonView(run) if (run.folder / LEARNING).exists() else None
        if self._lesson and publisher:
            publisher.learning = {"step": LESSON_STEPS[0], "progress": 0.0}

    async def until_over(self, over: threading.Event, has_begun: Callable[[], bool]) -> Ending:
        if self._lesson:
            await self._follow(self._lesson.look, self._show_lesson, lambda: over.is_set() or has_begun())
        if not self._lesson or has_begun():
            if self._publisher:
                self._publisher.learning = None
            live = await asyncio.to_thread(lambda: LiveView(Run(self._folder)))  # Opened anew, for the calibration.
            await self._follow(live.look, self._show_run, over.is_set)
        ending = read_ending(self._folder)
        if ending.ended == "running":  # The loop's process is still dying.
            ending = Ending("crashed", "the run was killed")
        if self._page:
            self._page.show({"state": ending.ended, "parked": ending.parked, "because": ending.reason})
        return ending

    async def _follow(
        self, look: Callable[[], Seen | None], show: Callable[[Seen], None], is_over: Callable[[], bool]
    ) -> None:
        last, next_s = False, time.monotonic()
        while not last:
            last = is_over()
            if seen := await asyncio.to_thread(patiently, look):
                show(seen)
            if self._page:
                self._page.list_events(self._events.read())
            if not last:
                next_s = max(next_s + _FRAME_S, time.monotonic())
                await asyncio.sleep(next_s - time.monotonic())

    def _show_lesson(self, frame: dict[str, Any]) -> None:
        if self._publisher:
            self._publisher.learning = {key: frame[key] for key in ("step", "progress")}
            self._publisher.outbox.append(("learning", frame))
        if self._page:
            self._page.show(self._status, frame)

    def _show_run(self, seen: tuple[dict[str, Any], dict[str, Any]]) -> None:
        flat, view = seen
        if self._publisher:
            self._publisher.outbox.extend([("telemetry", flat), ("view", flat | view)])
        if self._page:
            self._page.show(self._status, flat | view)


def _say(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _warn(text: str) -> None:
    _say(f"MQTT: {text}")
