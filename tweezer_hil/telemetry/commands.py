"""Where a running rig takes commands: it checks each, hands it to the loop, and records it."""

import math
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import Field

from ..config.check import check_table
from ..config.sections import Steering
from ..errors import ConfigError, TweezerError, listed
from ..recording.buffer import RowBuffer
from ..recording.events import EventFile
from ..recording.run import Run

_RECORDED_WITHIN_S = 1.0  # unless another program holds the file
_STOPPING = "the loop is stopping; the ending on the topic `state` will tell whether the outputs are parked"


class Command(Steering):
    note: str | None = Field(None, min_length=1, max_length=2000)


class CommandReceiver:
    def __init__(self, run: Run, buffer: RowBuffer, events: EventFile, over: threading.Event) -> None:
        self._run, self._buffer, self._over = run, buffer, over
        self._lock, self._events = threading.Lock(), events

    def submit(self, values: Mapping[str, Any], source: str) -> dict[str, Any]:
        """The answer: `ok` with the `tick` from which it holds, or else the `reason`."""
        try:
            command = self._checked(values)
            with self._lock:
                tick = self._hand_over(command)
                recorded = self._events.record_soon(tick, source, command.model_dump(exclude_defaults=True))
            with suppress(TimeoutError):
                recorded.result(_RECORDED_WITHIN_S)
        except TweezerError as error:
            return {"ok": False, "reason": str(error)}
        except OSError as error:
            return {"ok": False, "reason": f"it was applied, but could not be recorded: {error.strerror}"}
        return {"ok": True, "tick": tick} | ({"reason": _STOPPING} if command.stop else {})

    def _checked(self, values: Mapping[str, Any]) -> Command:
        config = self._run.config
        command = check_table("command", Command, values, config.ring.n)
        if not command.model_dump(exclude_defaults=True):
            raise TweezerError("the command is empty; give ks, ka, target, rescue, params, stop or note")
        for key in ("ks", "ka"):
            (low, high), value = getattr(config.commands, key), getattr(command, key)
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

    def _hand_over(self, command: Command) -> int:
        loop, asked = self._buffer.loop, self._buffer.writer
        for key in ("ks", "ka", "target", "rescue", "stop"):
            setattr(asked, key, math.nan if (value := getattr(command, key)) is None else value)
        for place, key in enumerate(self._run.changeable_settings):
            self._buffer.asked_settings[place] = float((command.params or {}).get(key, math.nan))
        asked.asked += 1
        while loop.answered != asked.asked:
            if self._over.wait(0.005) and loop.answered != asked.asked:
                raise TweezerError("the run has ended")
        if loop.refused:
            raise ConfigError("command.params: the law's settings_model does not allow that; see its types and bounds")
        return int(loop.answered_at_tick)
