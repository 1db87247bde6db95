"""What a run is going to do: its laws and changes, each loaded, checked and made into a command, and its times."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..analysis import time_for_a_verdict_s
from ..config import Config
from ..config.references import Reference, anchored, find_source, member_of, reference_to, run_source
from ..config.sections import BUILT_IN_LAWS, Change
from ..control.controller import Command
from ..control.law import Law
from ..control.law_settings import changeable, checked_settings, refuse_unsound
from ..coupling import Coupling
from ..errors import ConfigError, listed

KEY = "control.law"
_MINUTE_S, _HOUR_S = 60, 3600


class LawTable:
    """Each of `entries` has the law's `name`, and the `sha256` of its file and imports if it has a file."""

    def __init__(self, announced: bool = True) -> None:
        self._announced = announced
        self.entries: list[dict[str, str]] = [{"name": name} for name in BUILT_IN_LAWS]
        self.user_laws: list[Law] = []

    def place(self, law: str | Law) -> int:
        """Where the law stands, after loading and adding it if it is new or one of its files has been edited."""
        if isinstance(law, Reference):
            return self.place(law.target)
        if isinstance(law, str):
            entry = {"name": anchored(law, Path.cwd())}
            if entry in self.entries:
                return self.entries.index(entry)
            source = find_source(KEY, entry["name"])
            entry["sha256"] = source.sha256
            if entry in self.entries:
                return self.entries.index(entry)
            # Run afresh each time, so that a function with a memory starts a replay as it started the run.
            found: Law = member_of(KEY, run_source(KEY, source, self._announced), law)
        elif law in self.user_laws:
            return len(BUILT_IN_LAWS) + self.user_laws.index(law)
        else:
            found, entry = law, {"name": str(reference_to(law))}
        refuse_unsound(found)
        self.user_laws.append(found)
        self.entries.append(entry)
        return len(self.entries) - 1


class Plan:
    """A config's laws, loaded; their `settings` at the start; and its `schedule`, in which None stops the run."""

    def __init__(self, config: Config, laws: LawTable | None = None) -> None:
        self._config, self.laws = config, laws or LawTable()
        self.gain_range = config.control.limits  # narrowed once the plant is known
        self.first_law = self.laws.place(config.control.law)
        later = [self.laws.place(change.law) for change in config.schedule if change.law and not change.stop]
        params, places = dict(config.control.params or {}), dict.fromkeys([self.first_law, *later])
        self._used = [
            self.laws.user_laws[place - len(BUILT_IN_LAWS)] for place in places if place >= len(BUILT_IN_LAWS)
        ]
        self.settings = checked_settings(self._used, params)
        self.schedule: list[tuple[float, Command | None]] = []
        for change in config.schedule:
            self.schedule.append((change.at_s, None if change.stop else self.command(change, change.law, params)))
            params |= change.params or {}

    def narrow(self, gain_range: tuple[float, float]) -> None:
        self.gain_range = gain_range
        if any(change.rescue for change in self._config.schedule):
            self._refuse_useless_rescue()

    def command(self, change: Change, law: str | Law | None, params: Mapping[str, Any]) -> Command:
        """`params` are those that hold before it."""
        if change.rescue:
            self._refuse_useless_rescue()
        if law in BUILT_IN_LAWS and not self._config.has_gains:
            raise ConfigError(f'control.law: "{law}" writes the gains, which this run\'s [outputs] leave out')
        place = None if law is None else self.laws.place(law)
        incoming = (
            [] if place is None or place < len(BUILT_IN_LAWS) else [self.laws.user_laws[place - len(BUILT_IN_LAWS)]]
        )
        if change.params or incoming:
            checked_settings([*self._used, *incoming], {**params, **(change.params or {})})
        if fixed := [key for key in change.params or {} if key not in changeable(self.settings)]:
            raise ConfigError(
                f"control.params.{fixed[0]}: cannot change during this run. Only numbers, true and false can, of the "
                f"laws that it began with: {listed(changeable(self.settings)) or 'none'}"
            )
        return Command(
            change.ks, change.ka, change.target, place, change.rescue, change.params, change.strength, change.kick
        )

    def _refuse_useless_rescue(self) -> None:
        if obstacle := self._config.why_no_rescue(self.gain_range):
            raise ConfigError(f"control.rescue: {obstacle}")


def forecast(coupling: Coupling) -> tuple[str, str]:
    """What the user of a rig is told before anything is driven; and a warning, if the run is too short."""
    config, table, needed_s = coupling.config, coupling.config.coupling, time_for_a_verdict_s(coupling.config)
    text, warning = f"The run needs about {_spoken(needed_s)} for a verdict.", ""
    if not coupling.is_ready:
        usual, most = map(_spoken, coupling.usual_lesson_s())
        lasts = f"at most {most}" if usual == most else f"about {usual} if they are clean, and at most {most}"
        text = f"Learning the nodes takes {lasts}. The run then needs about {_spoken(needed_s)} for a verdict."
    if coupling.node_columns and table.rest is None and table.centre != table.park:
        text += (
            f" The drives will rest at {table.centre:g}, the middle of coupling.limits, and not at coupling.park, "
            f"{table.park:g}. To choose where they rest, set coupling.rest."
        )
    if not isinstance(duration_s := config.loop.duration_s, str) and duration_s < needed_s:
        warning = (
            f"loop.duration_s is {duration_s:g} s, which may be too short for a verdict. For one, set it to "
            f"{math.ceil(needed_s)} or more."
        )
    return text, warning


def _spoken(seconds: float) -> str:
    """To two digits, in the largest unit of which there are two or more."""
    unit, unit_s = next((each for each in (("h", _HOUR_S), ("min", _MINUTE_S)) if seconds >= 2 * each[1]), ("s", 1))
    return f"{float(f'{seconds / unit_s:.2g}'):g} {unit}"
