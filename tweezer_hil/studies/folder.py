"""A sweep's folder. Each finished run goes into a journal at once, so an interrupted sweep resumes."""

import csv
import hashlib
import io
import json
import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from .._support.files import (
    as_text,
    free_name,
    is_denial,
    parse_json,
    patiently,
    replace,
    why_unwritable,
    write_through,
)
from ..config import Config, load_config
from ..errors import ConfigError, TweezerError
from ..recording.folder import refuse_if_used
from . import grid
from .point import SCALARS, Feedback, Row
from .rows import SweepRows

_SIMULATED, _ON_RIG = 1, 2  # the formats. Earlier releases know only the first, and so leave a rig's folder alone.
_PLAN, _JOURNAL, _TABLE, _PLOT, _LOCK = "sweep.json", "points.jsonl", "results.csv", "sweep.png", "sweep.lock"
_LACKED_EARLIER = (  # the columns that a table may lack without having been edited
    ("outlived", "simulated", "pattern", "heads", "drift"), ("outlived", "simulated"), ("outlived",), ("simulated",),
)  # fmt: skip

log = logging.getLogger("tweezer_hil")


class SweepFolder:
    """A new one, or that of an earlier sweep of the same kind and config.

    `free` has the config's values, by dotted key, in which the earlier one may differ.
    """

    def __init__(
        self, path: Path, config: Config, feedback: Feedback, *, on_rig: bool = False, free: Mapping[str, Any] = {}
    ) -> None:
        self.path, self._free = path, free
        tables = {name: table for name, table in config.as_dict().items() if name != "mqtt"}
        self._plan: dict[str, Any] = {"format": _ON_RIG if on_rig else _SIMULATED, "feedback": feedback}
        self._plan |= {"config": tables}
        self._refuse_anothers()

    def _refuse_anothers(self) -> None:
        path, plan = self.path, self._plan
        try:
            earlier = parse_json((path / _PLAN).read_bytes())
        except (OSError, ValueError):
            if list(path.glob("*")) != [path / _LOCK]:  # which is all that a sweep leaves if it could not begin
                refuse_if_used(path)
            return
        earlier = earlier if isinstance(earlier, dict) else {}
        formats = earlier.get("format"), plan["format"]
        if formats == (_SIMULATED, _ON_RIG):
            raise TweezerError(f"{path} holds a simulated sweep, which cannot go on on the rig. Choose a new folder.")
        if formats == (_ON_RIG, _SIMULATED):
            raise TweezerError(
                f"{path} holds a sweep on the rig. To go on with it, add --on-rig (in Python, on_rig=True). To "
                "simulate, choose a new folder."
            )
        if isinstance(formats[0], int) and formats[0] > _ON_RIG:
            raise TweezerError(f"{path} has format {formats[0]}, from a later release. Upgrade to go on with it.")
        same = all(earlier.get(key) == plan[key] for key in ("format", "feedback"))
        if not (same and _is_the_same(earlier.get("config"), plan["config"], self._free)):
            raise TweezerError(f"{path} holds a sweep of another config or feedback. Choose a new folder.")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Against a second sweep. The system lets go of it when this process ends, even if it is killed."""
        with ExitStack() as opened:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                lock = opened.enter_context(patiently(lambda: (self.path / _LOCK).open("ab")))
            except OSError as error:
                why = why_unwritable(error, "Choose another folder.")
                raise TweezerError(f"cannot write to {self.path}: {why}") from None
            if not _take(lock):
                raise TweezerError(f"another sweep is running in {self.path}. Wait for it, or choose a new folder.")
            self._refuse_anothers()  # One may have come and gone meanwhile.
            yield

    def begin(self) -> None:
        save(self.path / _PLAN, json.dumps(self._plan, indent=1).encode())
        self.add_to_journal({})  # so that it fails before the work, if it must

    def journal(self) -> dict[str, Row]:
        done = {}
        with suppress(FileNotFoundError):
            for line in (self.path / _JOURNAL).read_bytes().splitlines():
                with suppress(ValueError, LookupError, TypeError):  # A line that was cut short is a point to run again.
                    entry = parse_json(line)
                    done[entry["key"]] = dict.fromkeys(SCALARS) | entry["result"]  # An earlier release had fewer.
        return done

    def add_to_journal(self, results: Mapping[str, Row]) -> None:
        # Each starts a line, so that one that is written twice or cut short harms no other.
        lines = "".join("\n" + json.dumps({"key": key, "result": result}) for key, result in results.items())
        try:
            write_through(self.path / _JOURNAL, "ab", lines.encode())
        except OSError as error:
            raise TweezerError(f"cannot write to {self.path}: {why_unwritable(error, 'Run it again.')}") from None

    def save_table(self, rows: list[Row], columns: list[str]) -> None:
        table = _csv(rows, columns)
        as_earlier = (_csv(rows, [name for name in columns if name not in lacked]) for lacked in _LACKED_EARLIER)
        self._set_aside_unless_within(table + b"".join(as_earlier))
        save(self.path / _TABLE, table)

    def save_plot(self, rows: SweepRows) -> None:
        from ..reports.figures import png  # Late, because Matplotlib is slow to load.

        save(self.path / _PLOT, png(rows.plot()))

    def _set_aside_unless_within(self, table: bytes) -> None:
        """The folder's table may be that of other points, or one that its user has edited."""
        earlier = self.path / _TABLE
        try:
            lines = earlier.read_bytes().splitlines()
            if len(lines) > 1 and not set(lines) <= set(table.splitlines()):
                kept = patiently(lambda: earlier.replace(free_name(earlier.with_stem("earlier"))))
                log.warning(f"{earlier} held other points or was edited, so it is kept as {kept.name}.")
                if not kept.with_suffix(".png").exists():
                    patiently(lambda: (self.path / _PLOT).replace(kept.with_suffix(".png")))
        except FileNotFoundError:
            pass
        except OSError as error:
            raise _unwritable(earlier, error) from None


def columns_for(runs: Sequence[tuple[Row, Config]]) -> list[str]:
    """Those of a table of these points, up to the ones that say where a row is from."""
    columns = dict.fromkeys([*runs[0][0], *SCALARS])
    for _, config in runs:
        columns |= dict.fromkeys(output.column for output in config.declared_outputs())
        columns |= {} if config.coupling.is_the_plain_ring else {"groups": None}
    return [*columns, "outlived"]


def _take(lock: BinaryIO) -> bool:
    """False if another holds it. A disk that has no locks, as some on a network, is used without."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not is_denial(error)
    return True


def save(file: Path, content: bytes) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        replace(file, content)
    except OSError as error:
        raise _unwritable(file, error) from None


def _unwritable(file: Path, error: OSError) -> TweezerError:
    return TweezerError(
        f"cannot write {file}: {error.strerror}. Close it if it is open elsewhere, and run the command again."
    )


def _is_the_same(earlier: Any, tables: dict[str, Any], free: Mapping[str, Any]) -> bool:
    """It is loaded again, so that defaults which a later release adds make no difference; but never its own files."""
    own = {"ring.model": tables["ring"]["model"], "plant.backend": tables["plant"]["backend"]}
    try:
        if [earlier["ring"]["model"], earlier["plant"]["backend"]] != list(own.values()):
            return False
        return load_config(earlier, {**own, **free}).as_dict() == tables
    except (ConfigError, LookupError, TypeError):
        return False


def key_of(point: Row) -> str:
    """The start of a point's key in the journal. The rest is the hash of all that its result depends on."""
    numbers = {key: float(value) if type(value) is int and key != "seed" else value for key, value in point.items()}
    for key in grid.NETWORK_KEYS:
        if len(text := json.dumps(point.get(key))) > grid.LONGEST_CELL:
            numbers[key] = hashlib.sha256(text.encode()).hexdigest()
    return json.dumps(numbers, sort_keys=True)


def matrices_of(point: Row, config: Config) -> str:
    """What the files that a point may name held when it was checked. It runs with these numbers."""
    swept = any(key == "coupling" or key in grid.NETWORK_KEYS for key in point)
    return json.dumps([config.coupling.network, config.coupling.delay_s]) if swept else ""


def _csv(rows: list[Row], columns: list[str]) -> bytes:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return as_text(value)
        return json.dumps(value) if isinstance(value, bool) else value

    text = io.StringIO()
    lines = [columns, *zip(*(grid.cells_of(rows, name) for name in columns), strict=True)]
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in line] for line in lines)
    return text.getvalue().encode()
