"""A run's laws and its changes: each is loaded, checked against the run, and made into a command for the controller."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..config import Config
from ..config.references import Reference, anchored, find_source, member_of, reference_to, run_source
from ..config.sections import BUILT_IN_LAWS, Change
from ..control.controller import Command
from ..control.law import Law
from ..control.law_settings import changeable, checked_settings, refuse_unsound
from ..errors import ConfigError, listed

KEY = "control.law"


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
        return Command(change.ks, change.ka, change.target, place, change.rescue, change.params)

    def _refuse_useless_rescue(self) -> None:
        if obstacle := self._config.why_no_rescue(self.gain_range):
            raise ConfigError(f"control.rescue: {obstacle}")
