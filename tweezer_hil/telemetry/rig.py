"""A running rig's telemetry, in its writer process."""

import asyncio
import math
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from .._support.files import patiently
from ..recording.buffer import RowBuffer
from ..recording.events import EventFile
from ..recording.folder import Ending, read_ending
from ..recording.run import Run
from .broker import run_async
from .commands import CommandReceiver
from .live import LiveView
from .page import Page
from .publisher import Publisher

_FRAME_S = 0.1


def tell(
    folder: Path, buffer: RowBuffer, events: EventFile, over: threading.Event, watch: bool, own_broker: bool
) -> None:
    """Until the run is `over`, and then for as long as its loggers need and the config allows."""
    run = Run(folder)
    mqtt, receiver = run.config.mqtt, CommandReceiver(run, buffer, events, over)
    page = Page(lambda values: receiver.submit(values, "page")) if watch else None
    publisher = Publisher(run, mqtt, _warn, receiver, own_broker=own_broker) if mqtt else None
    name, give_up_at = mqtt.rig if mqtt else folder.name, math.inf
    if page:
        page.open(_say)

    async def look() -> None:
        nonlocal give_up_at
        live, last, next_s = LiveView(Run(folder)), False, time.monotonic()
        while not last:
            last = over.is_set()
            if seen := await asyncio.to_thread(patiently, live.look):
                flat, view = seen
                if publisher:
                    publisher.outbox.extend([("telemetry", flat), ("view", flat | view)])
                if page:
                    page.show({"rig": name, "state": "running"}, flat | view)
            if page:
                page.list_events(events.read())
            next_s = max(next_s + _FRAME_S, time.monotonic())
            await asyncio.sleep(next_s - time.monotonic())
        ending = read_ending(folder)
        if ending.ended == "running":  # The loop's process is still dying.
            ending = Ending("crashed", "the run was killed")
        if page:
            page.show({"state": ending.ended, "parked": ending.parked, "because": ending.reason})
            await asyncio.sleep(3 * _FRAME_S)  # for the browser to fetch that
        if publisher and mqtt:
            publisher.ending, give_up_at = ending, time.monotonic() + mqtt.linger_s

    async def work() -> None:
        await asyncio.gather(look(), *([publisher.serve(lambda: time.monotonic() < give_up_at)] if publisher else []))

    run_async(work())
    if mqtt and publisher and publisher.loggers and not publisher.complete:
        _warn(f"a logger lacks part of this run. Send it later with: tweezer publish {folder} --url {mqtt.url}")


def _say(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _warn(text: str) -> None:
    _say(f"MQTT: {text}")
