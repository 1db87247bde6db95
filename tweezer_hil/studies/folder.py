"""A sweep's folder. Each finished run goes into a journal at once, so an interrupted sweep resumes."""

import csv
import hashlib
import io
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._support.files import as_text, free_name, parse_json, patiently, replace, why_unwritable, write_through
from ..config import Config, load_config
from ..errors import ConfigError, TweezerError
from ..recording.folder import refuse_if_used
from . import grid
from .point import SCALARS, Row
from .rows import SweepRows

FORMAT = 1
_PLAN, _JOURNAL, _TABLE, _PLOT = "sweep.json", "points.jsonl", "results.csv", "sweep.png"
_LACKED_EARLIER = (("pattern", "heads", "drift", "simulated"), ("simulated",))  # by each earlier release's table

log = logging.getLogger("tweezer_hil")


class SweepFolder:
    """A new one, or that of an earlier sweep with the same `plan`, which is the content of sweep.json."""

    def __init__(self, path: Path, plan: dict[str, Any]) -> None:
        self.path, self._plan = path, plan
        try:
            earlier = parse_json((path / _PLAN).read_bytes())
        except (OSError, ValueError):
            refuse_if_used(path)
        else:
            same = isinstance(earlier, dict) and all(earlier.get(key) == plan[key] for key in ("format", "feedback"))
            if not (same and _is_the_same(earlier.get("config"), plan["config"])):
                raise TweezerError(f"{path} holds a sweep of another config or feedback. Choose a new folder.")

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


def _is_the_same(earlier: Any, tables: dict[str, Any]) -> bool:
    """It is loaded again, so that defaults which a later release adds make no difference; but never its own files."""
    own = {"ring.model": tables["ring"]["model"], "plant.backend": tables["plant"]["backend"]}
    try:
        if [earlier["ring"]["model"], earlier["plant"]["backend"]] != list(own.values()):
            return False
        return load_config(earlier, own).as_dict() == tables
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
