"""The rig's end: it takes commands, and sends a run folder over MQTT, and again whatever a logger lacks."""

import asyncio
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any

import aiomqtt
from pydantic import Field

from .._support.files import parse_json, patiently
from ..config.check import check_table
from ..config.sections import Mqtt, Steering
from ..errors import ConfigError, TweezerError, listed
from ..recording.buffer import RowBuffer
from ..recording.events import EventFile
from ..recording.folder import META, ROWS, Ending
from ..recording.recorder import WHILE_LEARNING
from ..recording.run import Run
from . import topics
from .broker import TIMEOUT_S, first_of, stay_connected
from .topics import Envelope, Have

_RECORDED_WITHIN_S = 1.0  # unless another program holds the file
_STOPPING = "the loop is stopping; the ending on the topic `state` will tell whether the outputs are parked"

_LEARNING = "the rig is still learning its nodes, so this holds from the run's first tick"


class OperatorCommand(Steering):
    note: str | None = Field(None, min_length=1, max_length=2000)


class CommandReceiver:
    """Checks each command, hands it to the loop, and records it."""

    def __init__(self, run: Run, buffer: RowBuffer, events: EventFile, over: threading.Event) -> None:
        self._run, self._buffer, self._over = run, buffer, over
        self._lock, self._events = threading.Lock(), events

    def submit(self, values: Mapping[str, Any], source: str) -> dict[str, Any]:
        """The answer: `ok` with the `tick` from which it holds, or else the `reason`."""
        try:
            command = self._checked(values)
            with self._lock:
                answered_at = self._hand_over(command)
                tick = max(answered_at, 0)
                recorded = self._events.record_soon(tick, source, command.model_dump(exclude_defaults=True))
            with suppress(TimeoutError):
                recorded.result(_RECORDED_WITHIN_S)
        except TweezerError as error:
            return {"ok": False, "reason": str(error)}
        except OSError as error:
            return {"ok": False, "reason": f"it was applied, but could not be recorded: {error.strerror}"}
        learning = {"learning": True, "reason": _LEARNING} if answered_at == WHILE_LEARNING else {}
        return {"ok": True, "tick": tick} | learning | ({"reason": _STOPPING} if command.stop else {})

    def _checked(self, values: Mapping[str, Any]) -> OperatorCommand:
        config = self._run.config
        command = check_table("command", OperatorCommand, values, config.ring.n)
        if not command.model_dump(exclude_defaults=True):
            raise TweezerError(
                "the command is empty; give ks, ka, target, rescue, params, strength, kick, stop or note"
            )
        if obstacle := self._obstacle_to(command):
            raise ConfigError(f"command.{obstacle}")
        for key in ("ks", "ka", "strength"):
            (low, high), value = getattr(config.commands, key) or (0, math.inf), getattr(command, key)
            if value is not None and not low <= value <= high:
                raise ConfigError(f"command.{key}: the rig's commands.{key} allows {low:g} to {high:g}, not {value:g}")
        if command.rescue and (obstacle := config.why_no_rescue(self._run.info.gain_range)):
            raise ConfigError(f"command.rescue: {obstacle}")
        if strange := [key for key in command.params or {} if key not in self._run.changeable_settings]:
            known = listed(self._run.changeable_settings) or "none"
            raise ConfigError(
                f"command.params.{strange[0]}: the settings of this run's law that can change are: {known}"
            )
        return command

    def _obstacle_to(self, command: OperatorCommand) -> str | None:
        if (command.strength or command.kick) and not self._run.coupling.is_ready:
            self._run = Run(self._run.folder)  # The nodes may have been learnt since.
        return self._run.coupling.obstacle_to(command)

    def _hand_over(self, command: OperatorCommand) -> int:
        loop, asked = self._buffer.loop, self._buffer.writer
        for key in ("ks", "ka", "target", "rescue", "stop", "strength"):
            setattr(asked, key, math.nan if (value := getattr(command, key)) is None else value)
        asked.kick_node, asked.kick_turns = (command.kick.node, command.kick.turns) if command.kick else (math.nan, 0)
        for place, key in enumerate(self._run.changeable_settings):
            self._buffer.asked_settings[place] = float((command.params or {}).get(key, math.nan))
        asked.asked += 1
        while loop.answered != asked.asked:
            if self._over.wait(0.005) and loop.answered != asked.asked:
                raise TweezerError("the run has ended")
        if loop.refused:
            raise ConfigError("command.params: the law's settings_model does not allow that; see its types and bounds")
        return int(loop.answered_at_tick)


_BATCH_BYTES, _BATCHES_AT_ONCE, _MOST_LOGGERS, _MOST_COMMANDS = 256 << 10, 16, 32, 10_000
_EVENTS_AT_ONCE = 200
_SLOW_LINK = 500e3  # bytes a second. With a large network, a run.json has megabytes.
_OFFER_EVERY_S, _WAIT_FOR_A_LOGGER_S, _LONGEST_EXPIRY_S = 1.0, 2.0, 600


class Publisher:
    """With a `receiver` the run is live: it then owns the rig's retained topics, and takes commands if it may.

    While the rig is `learning`, the run is not offered: a logger keeps the run.json that it is first given, and that
    lacks the calibration until then.

    Only an `own_broker`, which the user has named, gets their user name and password.
    """

    def __init__(
        self,
        run: Run,
        mqtt: Mqtt,
        report: Callable[[str], None],
        receiver: CommandReceiver | None = None,
        *,
        own_broker: bool,
    ) -> None:
        self._own_broker, self._events, self._meta_stamp = own_broker, EventFile(run.folder), (0, 0)
        self._run, self._mqtt, self._report, self._receiver = run, mqtt, report, receiver
        self._id, self._meta, self._width = run.meta["id"], run.meta, len(run.units)
        self._batch_rows = max(1, _BATCH_BYTES // (8 * self._width))
        self.ending: Ending | None = None
        self.learning: dict[str, Any] | None = None  # its step and progress
        self.outbox: deque[tuple[str, dict[str, Any]]] = deque(maxlen=4)  # what is stale is not worth sending
        self.loggers: dict[str, Have] = {}
        self.complete = False
        self.progressed_at = time.monotonic()
        self._wanted: dict[str, Have] = {}
        self._obeyed: dict[str, float] = {}
        self._sent_rows = self._sent_events = 0
        self._meta_again_at = 0.0

    async def serve(self, patient: Callable[[], bool]) -> None:
        """Until the run has ended and every logger has all of it, or else until `patient()` is false."""
        self._patient = patient
        lost = topics.encode({"run": self._id, "state": "lost"})
        will = aiomqtt.Will(self._topic("state"), lost, qos=1, retain=True) if self._receiver else None

        async def give_up() -> None:
            while patient():
                await asyncio.sleep(0.1)
            await asyncio.sleep(0.5)  # for the last words, if there is a connection

        connection = stay_connected(self._mqtt, self._session, self._report, self._own_broker, will=will)
        await first_of(connection, give_up())

    @property
    def doubt(self) -> str:
        """A sentence, if a logger has answered but never taken the run.json."""
        took_it = all(have.laws for have in self.loggers.values())
        return "" if took_it else " One did not begin a copy; upgrade it if it is older than this release."

    def _topic(self, *leaves: str) -> str:
        return topics.topic(self._mqtt.rig, *leaves)

    async def _say(self, leaf: str, content: dict[str, Any], **options: Any) -> None:
        payload = topics.encode({"run": self._id, **content})
        await self._client.publish(self._topic(leaf), payload, timeout=TIMEOUT_S + len(payload) / _SLOW_LINK, **options)

    async def _session(self, client: aiomqtt.Client) -> None:
        self._client = client
        leaves = ("have", "cmd") if self._receiver else ("have",)
        await client.subscribe([(self._topic(leaf), 1) for leaf in leaves])
        await first_of(self._listen(), self._speak())

    async def _speak(self) -> None:
        offer_at, announced, ended_at, was_learning = 0.0, None, None, False
        self._sent_rows = max(self._sent_rows, self._rows() - _BATCHES_AT_ONCE * self._batch_rows)
        while True:
            ending, now = self.ending, time.monotonic()  # Taken first, so that the counts below are final with it.
            learning = self.learning
            rows, events = 0 if learning else self._rows(), self._events.read()
            has_learnt, was_learning = was_learning and not learning, bool(learning)
            if now > offer_at or (ending and not ended_at) or has_learnt:
                offer_at, ended_at = now + _OFFER_EVERY_S, ended_at or (now if ending else None)
                self._refresh_meta()
                is_news = announced != len(self._meta["laws"]) or has_learnt
                announced = len(self._meta["laws"])
                if is_news and self._receiver:
                    await self._say("meta", {"meta": self._meta}, qos=1, retain=True)
                await self._offer(ending, rows, len(events), with_meta=is_news, learning=learning)
            while self.outbox:
                await self._say(*self.outbox.popleft())
            if self._receiver:
                self._sent_rows = await self._send_rows(self._sent_rows, rows)
                new_events = events[self._sent_events :]
                await self._send_events(new_events)
                self._sent_events += len(new_events)
            while self._wanted and not learning:
                _, have = self._wanted.popitem()
                # A logger that is too old for the run's format answers each offer by asking again.
                if have.laws < len(self._meta["laws"]) and now > self._meta_again_at:
                    self._meta_again_at = now + self._meta_stamp[0] / _SLOW_LINK
                    await self._offer(ending, rows, len(events), with_meta=True)
                await self._send_events(events[have.events : have.events + _EVENTS_AT_ONCE])
                await self._send_rows(have.rows, min(have.until, rows))

            whole = [have.ended and have.rows >= rows and have.events >= len(events) for have in self.loggers.values()]
            self.complete = bool(whole) and all(whole)
            unheard = self._receiver and not whole and ended_at and now > ended_at + _WAIT_FOR_A_LOGGER_S
            if ending and (self.complete or unheard or not self._patient()):
                return await self._offer(ending, rows, len(events), last=True)
            await asyncio.sleep(0.002 if self._receiver and self._sent_rows < rows else 0.05)

    def _refresh_meta(self) -> None:
        file = self._run.folder / META
        with suppress(OSError):
            found = patiently(file.stat)  # Windows refuses while the loop replaces it.
            if (stamp := (found.st_size, found.st_mtime_ns)) != self._meta_stamp:
                self._meta, self._meta_stamp = parse_json(patiently(file.read_bytes)), stamp

    def _rows(self) -> int:
        return (self._run.folder / ROWS).stat().st_size // (8 * self._width) if self._receiver else self._run.ticks

    async def _offer(
        self, ending: Ending | None, rows: int, events: int, with_meta: bool = False, last: bool = False,
        learning: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        offer: dict[str, Any] = {
            "state": ending.ended if ending else "running",
            "rows": rows,
            "events": events,
            "last": last,
        }
        offer |= {"laws": len(self._meta["laws"]), "ending": asdict(ending) if ending else None}
        if learning:
            offer["learning"] = learning
        else:
            await self._say("offer", offer | ({"meta": self._meta} if with_meta else {}), qos=1)
        if self._receiver:  # Every time: the will of an earlier connection may have replaced it.
            folder = str(self._run.folder).encode(errors="replace").decode()  # A name need not be Unicode.
            await self._say("state", offer | {"folder": folder}, qos=1, retain=True)

    async def _send_rows(self, first: int, end: int) -> int:
        """A few batches. Returns the row after them."""
        end = min(end, first + _BATCHES_AT_ONCE * self._batch_rows)
        for start in range(first, end, self._batch_rows):
            rows = patiently(partial(self._read_rows, start, min(self._batch_rows, end - start)))
            await self._client.publish(self._topic("rows", self._id), topics.pack_batch(start, self._width, rows))
        return max(first, end)

    def _read_rows(self, first: int, count: int) -> bytes:
        with (self._run.folder / ROWS).open("rb") as file:
            file.seek(8 * self._width * first)
            return file.read(8 * self._width * count)

    async def _send_events(self, events: list[dict[str, Any]]) -> None:
        for event in events:
            await self._say("event", event)

    async def _listen(self) -> None:
        async for message in self._client.messages:
            if message.retain:
                continue
            if message.topic.value.endswith("/have"):
                self._note(topics.parse(Have, message.payload))
            elif (command := topics.parse(Envelope, message.payload)) and (answer := await self._obey(command)):
                await self._say("ack", {"id": command.id, **answer}, qos=1)

    def _note(self, have: Have | None) -> None:
        if have and have.run == self._id and (have.logger in self.loggers or len(self.loggers) < _MOST_LOGGERS):
            if have.logger not in self.loggers or have.rows > self.loggers[have.logger].rows:
                self.progressed_at = time.monotonic()
            self.loggers[have.logger] = self._wanted[have.logger] = have

    async def _obey(self, command: Envelope) -> dict[str, Any] | None:
        now = time.time()
        self._obeyed = {name: expiry for name, expiry in self._obeyed.items() if expiry >= now}
        if not self._receiver or command.run != self._id or command.id in self._obeyed:
            return None
        if not self._run.config.commands.allow:
            return {"ok": False, "reason": "this run takes no commands; start it with commands.allow = true"}
        if not now <= command.expires_unix_s <= now + _LONGEST_EXPIRY_S or len(self._obeyed) >= _MOST_COMMANDS:
            return {"ok": False, "reason": "the command has expired, or would last too long; compare the two clocks"}
        self._obeyed[command.id] = command.expires_unix_s
        return await asyncio.to_thread(self._receiver.submit, command.model_extra or {}, "mqtt")
