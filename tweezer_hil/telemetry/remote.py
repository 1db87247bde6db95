"""Reaching a rig from elsewhere: a command, the live page, a finished run."""

import asyncio
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import aiomqtt

from .._support.files import parse_json
from ..config.sections import Broker, Mqtt
from ..errors import PlantError, TweezerError, listed
from ..recording.folder import read_ending
from ..recording.run import Run
from . import topics
from .broker import client, run_async, stay_connected, trouble
from .page import Page
from .publisher import Publisher
from .topics import Ack, EndingForm, Event, Message, Offer

_EXPIRES_S, _RETAINED_S, _PUBLISH_PATIENCE_S, _PARKING_S = 10, 0.5, 10, 30
_LARGEST_SHOWN, _EVENTS_KEPT = 64 << 10, 100


def send(broker: Broker, rig: str | None, values: Mapping[str, Any]) -> tuple[Ack, EndingForm | None]:
    """To the named rig, or to the only one that is running.

    Returns the answer, which may be a refusal; and after a stop the run's ending, if that was heard.
    """

    async def work() -> tuple[Ack, EndingForm | None]:
        try:
            async with client(broker) as connected:
                states = await _states(connected)
                name = _choose(rig, states, broker)
                await connected.subscribe(topics.topic(name, "ack"), qos=1)
                command = {
                    **values,
                    "run": states[name].run,
                    "id": uuid.uuid4().hex,
                    "expires_unix_s": time.time() + _EXPIRES_S,
                }
                await connected.publish(topics.topic(name, "cmd"), topics.encode(command), qos=1)
                ack, ending = await _answer(connected, command)
        except aiomqtt.MqttError as error:
            raise PlantError(f"{trouble(broker, error)}.") from None
        if not ack:
            raise PlantError(f"{name!r} did not answer in {_EXPIRES_S} s. Look at its telemetry before you send again.")
        return ack, ending

    return run_async(work())


async def _answer(connected: aiomqtt.Client, command: Mapping[str, Any]) -> tuple[Ack | None, EndingForm | None]:
    """The rig answers a stop before it parks, so only its ending tells of the outputs."""
    ack = ending = None
    with suppress(TimeoutError):
        async with asyncio.timeout(_EXPIRES_S + 1) as patience:
            async for message in connected.messages:
                if (answer := topics.parse(Ack, message.payload)) and answer.id == command["id"]:
                    ack = answer
                    patience.reschedule(asyncio.get_running_loop().time() + _PARKING_S)
                elif (state := topics.parse(Offer, message.payload)) and state.run == command["run"]:
                    ending = ending or state.ending
                if ack and (ending or not (ack.ok and command.get("stop"))):
                    break
    return ack, ending


async def _states(connected: aiomqtt.Client) -> dict[str, Offer]:
    states = {}
    await connected.subscribe("tweezer/+/state")
    with suppress(TimeoutError):
        async with asyncio.timeout(_RETAINED_S):
            async for message in connected.messages:
                if state := topics.parse(Offer, message.payload):
                    states[topics.split(message.topic.value)[0]] = state
    return states


def _choose(rig: str | None, states: Mapping[str, Offer], broker: Broker) -> str:
    running = [name for name, state in states.items() if state.state == "running"]
    names = ", ".join(map(repr, sorted(running))) or "none"
    if rig is None and len(running) > 1:
        raise TweezerError(f"several rigs are running ({names}); choose one with --rig")
    if (rig is not None and rig not in running) or not running:
        lost = [repr(name) for name, state in states.items() if state.state == "lost" and rig in (None, name)]
        unheard = f"{listed(lost)} lost the connection, and" if lost else "A rig that is not connected"
        raise PlantError(
            f"no such rig can be reached at {broker.url}. Connected and running: {names}. {unheard} may still be "
            "driving its outputs; look at the rig itself."
        )
    return rig or running[0]


def watch(broker: Broker, rig: str | None, port: int, report: Callable[[str], None]) -> None:
    """Until interrupted. Without `rig` it stays with the first one that it sees running."""
    watcher = _Watcher(broker, rig, port)
    watcher.page.open(report)
    run_async(stay_connected(broker, watcher.session, report))


class _Watcher:
    def __init__(self, broker: Broker, rig: str | None, port: int) -> None:
        self._broker, self._rig, self.page = broker, rig, Page(self._submit, port)
        self._events: dict[int, dict[str, Any]] = {}

    def _submit(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if self._rig is None:
            return {"ok": False, "reason": "no rig has been seen yet"}
        try:
            return send(self._broker, self._rig, values)[0].model_dump()
        except TweezerError as error:
            return {"ok": False, "reason": str(error)}

    async def session(self, connected: aiomqtt.Client) -> None:
        self._run: str | None = None
        try:
            await connected.subscribe([(f"tweezer/+/{leaf}", 0) for leaf in ("state", "view", "learning", "event")])
            async for message in connected.messages:
                self._hear(*topics.split(message.topic.value), message.payload)
        finally:  # Another run may start unheard, so even an ending no longer tells of the outputs.
            self.page.show({"state": "lost", "parked": None, "because": ""})

    def _hear(self, rig: str, leaf: str, payload: bytes) -> None:
        state, events = topics.parse(Offer, payload) if leaf == "state" else None, self._events
        if state and self._rig is None and state.state == "running":
            self._rig = rig
        if rig != self._rig or len(payload) > _LARGEST_SHOWN:
            return
        if state:
            self._take(rig, state)
        elif leaf in ("view", "learning") and (frame := topics.parse(Message, payload)):
            if frame.run != self._run:  # What was last heard is of another run, and this one is evidently going.
                self._take(rig, Offer(run=frame.run, state="running"))
            with suppress(ValueError):
                self.page.show({}, parse_json(payload, parse_constant=lambda _: None))
        elif (event := topics.parse(Event, payload)) and event.run == self._run:
            events[event.number] = event.model_dump(exclude={"v", "run"})
            if len(events) > _EVENTS_KEPT:
                del events[min(events)]
        self.page.list_events([events[number] for number in sorted(events)])

    def _take(self, rig: str, state: Offer) -> None:
        if state.run != self._run:
            self._run = state.run
            self._events.clear()
        parked, because = (state.ending.parked, state.ending.reason) if state.ending else (None, "")
        self.page.show({"rig": rig, "state": state.state, "parked": parked, "because": because, "folder": state.folder})


def publish(run: Run, mqtt: Mqtt, report: Callable[[str], None], own_broker: bool) -> int:
    """Send a finished run. Returns how many loggers now hold all of it."""
    if run.ended == "running":
        raise TweezerError(f"{run.folder} is still running, and sends itself if its config has [mqtt].")
    publisher = Publisher(run, mqtt, report, own_broker=own_broker)
    publisher.ending = read_ending(run.folder)
    run_async(publisher.serve(lambda: time.monotonic() < publisher.progressed_at + _PUBLISH_PATIENCE_S))
    if not publisher.complete:
        remedy = f"Start `tweezer log {mqtt.url} --out DIR`, then publish again."
        raise PlantError(f"no logger took the whole run.{publisher.doubt} {remedy}")
    return len(publisher.loggers)
