"""A run folder, opened for reading."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import Floats
from .._support.files import parse_json, patiently
from ..control.law_settings import changeable
from ..errors import TweezerError, optional
from ..plant import PlantInfo
from .events import EventFile
from .folder import COPY, FIRST_STEERABLE, FORMAT, META, ROWS, read_ending
from .meta import recorded_config, recorded_coupling
from .notes import add_note, sent_notes, written_notes
from .row import HEAD, ChangeFinder

if TYPE_CHECKING:
    import pandas
    import xarray

_CHUNK_VALUES = 1 << 18


class Run:
    """A recorded run. Its arrays are read-only, have a row for each recorded tick, and stay on the disk until used.

    ``run["order"]`` is one column, ``"order" in run`` asks for one, and ``list(run)`` names them all. Members
    that are not documented serve the package, and may change.

    Parameters
    ----------
    folder : str or path
        A run folder, from this release or an earlier one. The run may still be going on.

    Attributes
    ----------
    folder : Path
        The run folder.
    config : Config
        The config that it ran under.
    info : PlantInfo
        What the backend said of its device.
    meta : dict
        The contents of run.json.
    units : dict
        The unit of each column, by its name.
    ticks, ticks_run : int
        How many ticks were recorded, and how many ran.
    missed, too_old, dropped : int
        How many ticks were skipped, had too old a sample to write for, or ran but are missing from the recording.
    ended, reason : str
        ``"completed"``, ``"stopped"``, ``"fault"``, ``"crashed"`` or ``"running"``, and why.
    parked : bool or None
        Whether the outputs were made safe at the end. It is None if nobody saw to that.

    Raises
    ------
    TweezerError
        If the folder holds no run, a damaged one, or one from a later release.

    Examples
    --------
    >>> run = th.run("vdp12", overrides={"loop.duration_s": 2})
    >>> again = th.Run(run.folder)
    >>> "order" in again, again["order"].shape, again.gains.shape
    (True, (2000,), (2000, 2))
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self._rows = self.folder.absolute() / ROWS
        try:
            self.meta: dict[str, Any] = parse_json(patiently((self.folder / META).read_bytes))
            if self.meta["format"] > FORMAT:
                raise TweezerError(
                    f"{folder} has format {self.meta['format']}, from a later release. Upgrade to open it."
                )
            self._take_in(self.meta)
            self.refresh()
        except (FileNotFoundError, NotADirectoryError) as error:
            lacks = f"it has no {Path(error.filename).name}" if self.folder.is_dir() else "there is no such folder"
            raise TweezerError(f"{folder} is not a run folder: {lacks}. Name one that `tweezer run` made.") from None
        except OSError as error:
            raise TweezerError(f"cannot read {error.filename}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise TweezerError(f"{self.folder / META} is damaged ({error}). Restore it from a copy.") from None

    def _take_in(self, meta: dict[str, Any]) -> None:
        self.config = recorded_config(meta)
        self.coupling = recorded_coupling(meta, self.config)
        self.units: dict[str, str] = {column["name"]: column["unit"] for column in meta["columns"]}
        if not all(isinstance(name, str) for name in (*self.units, *(law["name"] for law in meta["laws"]))):
            raise TypeError("a name is no text")
        self._places, plant = {name: place for place, name in enumerate(self.units)}, meta["plant"]
        self.info = PlantInfo(
            rate_hz=plant["rate_hz"],
            skew_s=None if plant["skew_s"] is None else np.array(plant["skew_s"]),
            rails=None if plant.get("rails") is None else np.array(plant["rails"]),
            gain_range=(plant["gain_range"][0], plant["gain_range"][1]),
            extras=plant["extras"],
            details=plant["details"],
        )
        thinned, settings = self.config.record.every > 1, meta.get("law_settings", {})
        self._totals = slice(self._places["total_rows"], self._places["x1"]) if thinned else slice(0)
        self._outputs = slice(len(HEAD), len(HEAD) + len(self.config.output_names))
        self.changeable_settings = {key: settings[key] for key in changeable(settings)}
        self.steerable: bool = meta["format"] >= FIRST_STEERABLE and bool(self.coupling.columns)
        self._changes = ChangeFinder(self.config, meta["laws"], self.changeable_settings, self.steerable)
        self._events = EventFile(self._rows.parent)
        self._phases: Floats = np.zeros((0, self.config.ring.n))

    def refresh(self) -> None:
        """Take in what a run that is still going has added."""
        ending = read_ending(self._rows.parent)
        self.ended, self.reason, self.parked = ending.ended, ending.reason, ending.parked
        self.ticks = self._count_rows()
        last = dict(zip(self.units, self._read(self.ticks - 1, 1)[0], strict=True)) if self.ticks else {}
        tick, every = int(last.get("tick", -1)), self.config.record.every
        self.missed = int(last.get("slot", -1) - tick) if ending.missed is None else ending.missed
        self.too_old = ending.too_old or 0
        self.ticks_run = max(ending.ticks_run or 0, tick + 1)
        due_since = (self.ticks_run - 1) // every - tick // every
        self.dropped = max(0, int(last.get("total_rows", tick)) + 1 + due_since - self.ticks)

    def __repr__(self) -> str:
        return f"<Run {str(self.folder)!a}: {self.ticks} ticks, {self.ended}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._rows.parent,)

    def __getitem__(self, column: str) -> Floats:
        """One column, by its name in `units`."""
        return self._table()[:, self._places[column]]

    def __contains__(self, column: object) -> bool:
        return column in self.units

    def __iter__(self) -> Iterator[str]:
        return iter(self.units)

    def to_pandas(self) -> "pandas.DataFrame":
        """Load the run into a table.

        Returns
        -------
        pandas.DataFrame
            A row for each tick, and all the columns. Their units are in ``attrs["units"]``.

        Raises
        ------
        TweezerError
            If pandas is not installed.
        """
        frame = optional("pandas").DataFrame(np.array(self._table()), columns=list(self.units))
        frame.attrs["units"] = dict(self.units)
        return frame

    def to_xarray(self) -> "xarray.Dataset":
        """Load the run into labelled arrays.

        Returns
        -------
        xarray.Dataset
            ``x``, ``y`` and any ``drive`` and ``trim`` over ``time`` (in seconds) and ``node`` (from 1), and each
            other column over ``time``.

        Raises
        ------
        TweezerError
            If xarray is not installed.
        """
        xarray, nodes = optional("xarray"), np.arange(1, self.config.ring.n + 1)
        of_nodes = {"x": self.x, "y": self.y}
        of_nodes |= {name: self._table()[:, self._of_nodes(name)] for name in self.coupling.node_columns}
        numbered = {f"{name}{node}" for name in of_nodes for node in nodes}
        variables: dict[str, Any] = {
            name: ("time", np.array(self[name]), {"units": unit})
            for name, unit in self.units.items()
            if name not in numbered
        }
        for name, values in of_nodes.items():
            variables[name] = ("time", "node"), np.array(values), {"units": self.units[f"{name}1"]}
        coordinates = {"time": variables.pop("time_s"), "node": nodes}
        return xarray.Dataset(variables, coordinates, {"metadata": json.dumps(self.meta)})

    @property
    def time_s(self) -> Floats:
        """Each sample's time in seconds from the first, of shape (ticks,)."""
        return self["time_s"]

    @property
    def x(self) -> Floats:
        """Each node's first variable in model units, of shape (ticks, n)."""
        return self._table()[:, self._places["x1"] : self._places["y1"]]

    @property
    def y(self) -> Floats:
        """Each node's second variable, which is dx/dt in a Van der Pol ring, of shape (ticks, n)."""
        return self._table()[:, self._places["y1"] :]

    @property
    def phases(self) -> Floats:
        """Each node's phase in radians, unwrapped and rising, of shape (ticks, n). It is loaded into the memory.

        These are the phases that the analysis follows. Across a long gap in the recording, the whole turns are
        estimated from each node's mean speed.
        """
        from .phases import find_sense, unwrapped_phases  # Late, because compiled code is slow to load.
        from .totals import Adder

        if len(self._phases) != self.ticks:
            ring, row_s = self.coupling.ring, self.config.record.every / self.info.rate_hz
            adder = Adder(ring, row_s, self.info.skew_s, len(self.config.output_names), self.coupling.inputs())
            find_sense(adder, ring, row_s, self.chunks())
            self._phases = unwrapped_phases(adder, ring, self.chunks(), self.time_s)
            self._phases.flags.writeable = False
        return self._phases

    @property
    def gains(self) -> Floats:
        """The gains minus and plus, of shape (ticks, 2). If the run declares outputs, it has a column for each."""
        return self._table()[:, self._outputs]

    @property
    def outputs(self) -> dict[str, Floats]:
        """The columns of `gains` by name, each of shape (ticks,)."""
        return dict(zip(self.config.output_names, self.gains.T, strict=True))

    @property
    def drives(self) -> Floats:
        """Under host coupling each node's drive, of shape (ticks, n). Otherwise it has no columns."""
        return self._table()[:, self._of_nodes("drive")]

    @property
    def trims(self) -> Floats:
        """Under host coupling each node's trim, as a share of the ring's frequency, of shape (ticks, n)."""
        return self._table()[:, self._of_nodes("trim")]

    @property
    def strengths(self) -> Floats:
        """The `coupling.strength` that held at each tick, of shape (ticks,). It matters only under host coupling."""
        return self["strength"] if self.steerable else np.broadcast_to(self.config.coupling.strength, self.ticks)

    def _of_nodes(self, name: str) -> slice:
        if name not in self.coupling.node_columns:
            return slice(0)
        return slice(self._places[f"{name}1"], self._places[f"{name}1"] + self.config.ring.n)

    @property
    def events(self) -> list[dict[str, Any]]:
        """The run's commands, notes and warnings, each with its `tick`."""
        return [dict(event) for event in self._events.read()]

    @property
    def notes(self) -> list[dict[str, Any]]:
        """Each note's `text`, and its `time` as ISO 8601 text or None. Those sent as commands lead, with a `tick`."""
        return sent_notes(self._events.read()) + written_notes(self._rows.parent)

    def add_note(self, text: str) -> None:
        """Add a dated note to the folder's notes.txt, during the run or after it. The recording stays as it is.

        Parameters
        ----------
        text : str
            Any text, also of several lines.

        Raises
        ------
        TweezerError
            If the text is empty, or the file cannot be written.
        """
        add_note(self._rows.parent, text)

    @property
    def warnings(self) -> list[str]:
        """What the run said of lost protection and changed settings."""
        return [str(event["warning"]) for event in self._events.read() if "warning" in event]

    @property
    def changes(self) -> list[dict[str, Any]]:
        """Each change of ks, ka, target, law, rescue, params or strength, and each kick, with `tick` and `time_s`."""
        for _ in self.chunks(self._changes.rows_seen):
            pass
        return self._changes.found()

    def chunks(self, first: int = 0) -> Iterator[dict[str, Floats]]:
        """Read the rows a few megabytes at a time, for a run that is too long for the memory.

        Parameters
        ----------
        first : int, default 0
            The row to start from.

        Returns
        -------
        iterator of dict
            The columns by name, ``outputs``, and x and y as ``state`` of shape (rows, 2, n). A run with
            ``record.every`` also has ``totals``, and a host-coupled one ``drives`` and ``trims``.
        """
        size, first_channel = max(1, _CHUNK_VALUES // len(self.units)), self._places["x1"]
        for start in range(first, self.ticks, size):
            rows = self._read(start, min(size, self.ticks - start))
            columns = dict(zip(self.units, rows.T[: self._totals.start or first_channel], strict=False))
            if start == self._changes.rows_seen:  # Noted on the way, so that a report needs no second pass.
                self._changes.add(columns)
            columns |= {"totals": rows[:, self._totals]} if self._totals.stop else {}
            columns |= {f"{name}s": rows[:, self._of_nodes(name)] for name in self.coupling.node_columns}
            yield columns | {
                "outputs": rows[:, self._outputs],
                "state": rows[:, first_channel:].reshape(len(rows), 2, -1),
            }

    def _table(self) -> Floats:
        shape = (self.ticks, len(self.units))
        return np.asarray(np.memmap(self._rows, "<f8", "r", shape=shape)) if self.ticks else np.zeros(shape)

    def _read(self, start: int, count: int) -> Floats:
        width = len(self.units)
        values = patiently(lambda: np.fromfile(self._rows, "<f8", count * width, offset=8 * width * start))
        return values.reshape(count, width)

    def _count_rows(self) -> int:
        """Whole rows only. After a power cut a file can also end in zeros, and no real row has a target of 0."""
        width = len(self.units)
        stored = count = self._rows.stat().st_size // (8 * width)
        while count:
            start = max(0, count - (1 if count == stored else max(1, _CHUNK_VALUES // width)))
            real = np.flatnonzero(self._read(start, count - start)[:, self._places["target"]])
            if len(real):
                count = start + int(real[-1]) + 1
                return count - (count < stored)  # The zeros may have begun inside the last row.
            count = start
        return 0


RunSource = Run | str | os.PathLike[str]


def as_run(source: RunSource) -> Run:
    return source if isinstance(source, Run) else Run(source)


def lost_an_input(run: Run) -> bool:
    """Whether it ended because a node or its input could not be trusted. An interlock's reason names the node."""
    return (
        run.ended == "fault"
        and bool(re.search(r"\b(node|input)s? \d", run.reason))
        and not run.reason.startswith("your law")
    )


def is_a_copy(run: Run) -> bool:
    """Whether a logger wrote it, from what came over the network. Release 0.1's copies are known by their name."""
    return (run.folder / COPY).exists() or run.folder.resolve().name.endswith(f"-{run.meta.get('id')}")


def why_distrusted(run: Run, path: Path) -> str | None:
    """Why a file that the run names must not be used unasked, if there is a reason."""
    if is_a_copy(run):
        return "this is a logger's copy"
    return why_misplaced(run, path)


def why_misplaced(run: Run, path: Path) -> str | None:
    """The same for a file that a trusted one imports. The run has no say in which that is, but may have supplied it."""
    if not path.is_absolute():
        return "that is no full path on this computer"
    if path.drive.startswith("\\\\") and path.drive not in (Path.cwd().drive, run.folder.absolute().drive):
        return "it is on another computer"
    # Before and after following links, since a link in the folder can point anywhere.
    if any(place.resolve().is_relative_to(run.folder.resolve()) for place in (path, *path.parents)):
        return "it lies inside the run folder"
    return None
