"""A stretch of a run, such as a step of its schedule: its rows, the settings that held in it, and its settling."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ..config import Config
from ..config.sections import BUILT_IN_LAWS
from ..errors import TweezerError
from ..recording.phases import Rows, find_sense, only_usable, usable_rows
from ..recording.run import Run
from ..recording.totals import Adder
from .digest import Digest

Settings = dict[str, Any]
_ROUNDING = 1e-3  # of a tick, by which a row's time may miss a time that the user gives


@dataclass(frozen=True)
class Stretch:
    """All times are on the run's clock."""

    rows: range
    start_s: float
    end_s: float  # when the next row came, or was due
    settled_s: float
    settings: Settings  # at its start
    changes: list[dict[str, Any]]  # the last that came at or before its start, and those within it
    config: Config  # with the strength and the law that it is to be judged under
    target_before: float  # the one that was left at its start, or NaN
    is_whole: bool

    @property
    def strengths(self) -> list[float]:
        held = (self.settings, *self.changes)
        return [each["strength"] for each in held if "strength" in each]

    @property
    def is_uncoupled(self) -> bool:
        """Whether the host's coupling was off throughout a part of a run, with no law that could stand in."""
        return not self.is_whole and set(self.strengths) == {0} and self.config.control.law in BUILT_IN_LAWS


class Course:
    """The settings of a run over time. `settle_s` is the user's, and then counts from each stretch's start."""

    def __init__(self, run: Run, settle_s: float | None = None) -> None:
        self.run, self.settle_s, self._time_s, self._changes = run, settle_s, run.time_s, run.changes
        self._inputs, self._strongest = run.coupling.inputs(), run.config.coupling_at_its_strongest
        self._config = _with_open_settling(run.config)
        self._changes_s = [change["time_s"] for change in self._changes]
        self._row_s, control = run.config.record.every / run.info.rate_hz, run.config.control
        first = {"ks": control.ks, "ka": control.ka, "target": run.config.target}
        first |= {"strength": run.config.coupling.strength} if self._inputs else {}
        self._settings: list[Settings] = [
            first | {"law": str(control.law), "rescue": control.rescue} | _flat({"params": run.changeable_settings})
        ]
        for change in self._changes:
            self._settings.append(self._settings[-1] | _flat(change))

    def between(self, start_s: float | None, end_s: float | None) -> Stretch:
        """From the first row at or after `start_s`, to the last before `end_s`."""
        time_s, rounding_s = self._time_s, _ROUNDING / self.run.info.rate_hz
        first = 0 if start_s is None else bisect_left(time_s, start_s - rounding_s)
        stop = len(time_s) if end_s is None else bisect_left(time_s, end_s - rounding_s)
        if (start_s, end_s) != (None, None) and (first >= stop or (start_s or 0) < 0):
            last_s = time_s[-1] if len(time_s) else 0
            raise TweezerError(
                f"{self.run.folder} was recorded from 0 to {last_s:g} s. Give a stretch that starts within that, and "
                "holds some of its rows."
            )
        return self.stretch(range(first, stop))

    def steps(self, rows: range) -> list[range]:
        """These rows, parted at every change."""
        firsts = np.searchsorted(self._time_s, self._changes_s).tolist()
        edges = sorted({rows.start, rows.stop, *(first for first in firsts if first in rows)})
        return [range(*ends) for ends in pairwise(edges)]

    def stretch(self, rows: range) -> Stretch:
        time_s, is_whole = self._time_s, len(rows) == len(self._time_s)
        start_s = float(time_s[rows.start]) if rows.start else 0.0
        last_s = float(time_s[rows[-1]]) if rows else 0.0
        end_s = float(time_s[rows.stop]) if rows.stop < len(time_s) else last_s + self._row_s
        before, until = (bisect_right(self._changes_s, each) for each in (start_s, last_s))
        changed_s = self._changes_s[before - 1] if before else 0.0
        config = self.run.config if is_whole else self._config_under(self._settings[before : until + 1])
        settled_s = max(changed_s + config.settle_s, start_s) if self.settle_s is None else start_s + self.settle_s
        target_before = self._settings[before - 1]["target"] if rows.start and changed_s == start_s else math.nan
        changes = self._changes[max(before - 1, 0) : until]
        return Stretch(
            rows, start_s, end_s, settled_s, self._settings[before], changes, config, target_before, is_whole
        )

    def _config_under(self, held: list[Settings]) -> Config:
        """A weaker coupling takes longer to show what it does, unless the nodes' detunings set the pace."""
        config, table = self._config, self._strongest
        strength = max(settings.get("strength", 0) for settings in held)
        if strength and table.pull:
            with_detuning = strength + float(np.ptp(table.detunings)) / table.pull
            table = table.model_copy(update={"strength": min(with_detuning, max(strength, table.strength))})
        laws = [settings["law"] for settings in held]
        own_laws = [law for law in laws if law not in BUILT_IN_LAWS]
        control = config.control.model_copy(update={"law": (own_laws or laws)[0]})
        return replace(config, coupling=table, control=control, schedule=())

    def digests(self, stretches: list[Stretch], chunks: Iterable[Rows]) -> Iterator[tuple[Stretch, Digest]]:
        """Each as soon as it is complete. The stretches come in the order of their starts, and may overlap."""
        run, ring = self.run, self.run.coupling.ring
        adder = Adder(ring, self._row_s, run.info.skew_s, len(run.config.output_names), self._inputs)
        find_sense(adder, ring, self._row_s, run.chunks())
        read, waiting, filling = 0, deque(stretches), list[tuple[Stretch, Digest]]()

        def begun() -> Iterator[tuple[Stretch, Digest]]:
            while waiting and waiting[0].rows.start <= read:
                stretch = waiting.popleft()
                yield stretch, self._empty_digest(stretch, adder)

        for chunk in chunks:
            if not (waiting or filling):
                continue
            rows, places = only_usable(chunk), read + np.flatnonzero(usable_rows(chunk))
            read, totals = read + len(chunk["time_s"]), adder.totals(rows) if len(places) else np.zeros(0)
            earlier, filling = filling, []
            for stretch, digest in chain(earlier, begun()):
                inside = slice(*np.searchsorted(places, [stretch.rows.start, stretch.rows.stop]))
                if inside.stop > inside.start:
                    digest.add({name: values[inside] for name, values in rows.items()}, totals[inside])
                if stretch.rows.stop <= read:
                    yield stretch, digest
                else:
                    filling.append((stretch, digest))
        yield from begun()  # A run without rows has no chunks.

    def _empty_digest(self, stretch: Stretch, adder: Adder) -> Digest:
        run, ring, inputs = self.run, self.run.coupling.ring, self._inputs
        if inputs and not stretch.is_whole:
            ring = ring.model_copy(update={"a": ring.a * stretch.config.coupling.pace / self._strongest.pace})
            inputs = inputs._replace(config=inputs.config and stretch.config)
        last_s = float(self._time_s[stretch.rows[-1]]) if stretch.rows else 0.0
        digest = Digest.of_run(
            ring, self._row_s, run.info.skew_s, last_s, stretch.settled_s,
            run.config.output_names, inputs, start_s=stretch.start_s, adder=adder,
        )  # fmt: skip
        digest.note_changes(stretch.changes)
        digest.target_before = stretch.target_before
        if not stretch.is_whole:
            digest.called = "stretch"
            digest.upsets[:0] = [{"time_s": -math.inf, "strength": strength} for strength in stretch.strengths[:1]]
        return digest


def _with_open_settling(config: Config) -> Config:
    """A run stores its default settling time as a number. On a ring it is to follow each stretch's own strength.

    That is the time in which a chimera forms. Other networks lock within a few coupling times, if they do.
    """
    by_default = replace(config, analysis=config.analysis.model_copy(update={"settle_s": None}))
    return by_default if config.is_a_ring and math.isclose(by_default.settle_s, config.settle_s) else config


def _flat(change: dict[str, Any]) -> Settings:
    """What lasts of a change, with each of a law's settings as a key of its own."""
    lasting = {key: value for key, value in change.items() if key not in ("tick", "time_s", "kick", "params")}
    return lasting | {f"params.{key}": value for key, value in change.get("params", {}).items()}
