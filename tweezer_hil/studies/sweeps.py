"""A sweep and its folder. Each finished point goes into a journal at once, so an interrupted sweep resumes."""

from __future__ import annotations  # so that help() shows the types by their short names

import csv
import hashlib
import io
import json
import logging
import os
import sys
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

from .._support.files import as_text, free_name, parse_json, patiently, replace, why_unwritable, write_through
from ..config import Config, ConfigSource, load_config
from ..config.backends import backend_class, imports_of_installed
from ..config.imports import Imports
from ..config.references import find_source, given_in_python, has_a_file, is_reference
from ..control.law import Law
from ..control.law_settings import changeable
from ..errors import ConfigError, TweezerError, listed
from ..loop.experiment import with_own
from ..loop.plan import LawTable, Plan
from ..models.node import NodeModel
from ..plant import OscillatorPlant
from ..recording.folder import refuse_if_used
from ..recording.row import refuse_clashes
from . import grid
from .point import SCALARS, Feedback, Row, names_of_code, runs_compiled, scalars, twin_of
from .rows import SweepRows
from .workers import Pool, finished, pool

FORMAT = 1
_PLAN, _JOURNAL, _TABLE, _PLOT = "sweep.json", "points.jsonl", "results.csv", "sweep.png"
_MARK = {"simulated": True}  # the last column
_LACKED_EARLIER = (("pattern", "heads", "drift", *_MARK), (*_MARK,))  # the columns that each earlier release lacked
_NUMERICS = ("numpy", "scipy", "numba")

log = logging.getLogger("tweezer_hil")


def sweep(
    config: ConfigSource,
    over: Mapping[str, Iterable[Any]],
    out: str | os.PathLike[str],
    *,
    seeds: int = 1,
    overrides: Mapping[str, Any] | None = None,
    law: Law | None = None,
    model: type[NodeModel] | None = None,
    plant: type[OscillatorPlant] | None = None,
    feedback: Feedback = "sampled",
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = False,
) -> SweepRows:
    """Simulate a config for every combination of some values, on all cores.

    It never touches hardware: a rig's config sweeps its simulated twin. After an interruption the same call goes
    on.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    over : dict
        A list of values for each dotted key. Keys that are joined by commas change together, and take a list of
        lists.
    out : str or path
        A new folder for results.csv and sweep.png, or that of an earlier call with the same config.
    seeds : int, default 1
        The runs for each combination, from the config's seed on. A sweep has at most 100,000 runs.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    law : function or ControlLaw class, optional
        Your own law, in place of ``control.law``.
    model : NodeModel class, optional
        Your own node, in place of ``ring.model``.
    plant : OscillatorPlant class, optional
        Your own backend, in place of ``plant.backend``.
    feedback : {"sampled", "continuous"}, default "sampled"
        Whether the gains are held from tick to tick as on a bench, or follow the state at all times as in the
        paper.
    workers : int, optional
        The number of processes, by default one for each core. The results do not depend on it.
    cluster : str, optional
        The address of a Dask scheduler to run on instead.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    SweepRows
        A list with a dict for each run. A run that blows up or trips an interlock is a row too.

    Raises
    ------
    ConfigError
        If any combination is a wrong config. Nothing has then run.
    TweezerError
        If `out` holds something else.

    Examples
    --------
    >>> rows = th.sweep("vdp24", {"control.ka": [0, 2]}, "ka")
    >>> [row["verdict"] for row in rows]
    ['drifting', 'pinned']
    """
    from ..reports.figures import png

    plan = Sweep(config, over, Path(out).expanduser(), seeds, with_own(overrides, law, model, plant), feedback)
    with pool(workers, cluster) as processes:
        rows = SweepRows(plan.run(processes, "sweep" if progress else None), list(over))
    plan.save(_PLOT, png(rows.plot()))
    return rows


class Sweep:
    """Every point is checked before the first runs."""

    def __init__(
        self, config: ConfigSource, over: Mapping[str, Iterable[Any]], folder: Path, seeds: int,
        overrides: Mapping[str, Any] | None, feedback: Feedback,
    ) -> None:  # fmt: skip
        if feedback not in ("sampled", "continuous"):
            raise ConfigError(f'feedback: should be "sampled" or "continuous", not {feedback!r}')
        base, self._folder, self._feedback = twin_of(config, overrides), folder, feedback
        self._points: list[tuple[Row, Config]] = []
        laws, self._columns = LawTable(), dict.fromkeys(SCALARS)
        tried: set[str] = set()
        for point in grid.points(over, seeds):
            checked = load_config(base, point)
            if checked.loop.pacing != "simulated" or checked.mqtt:
                raise ConfigError(f"{', '.join(point)}: a sweep runs on simulated time only, with no broker")
            runs_compiled(checked, feedback)
            settings, name = Plan(checked, laws).settings, checked.plant.backend
            if name not in tried and (is_reference(name) or imports_of_installed(name)):
                _refuse_clashing_extras(checked, settings)
            tried.add(name)
            self._columns |= dict.fromkeys(output.column for output in checked.declared_outputs())
            self._columns |= {} if checked.coupling.is_the_plain_ring else {"groups": None}
            first_seed, backend = getattr(checked.plant.settings, "seed", 0), checked.plant.table
            for seed in range(first_seed, first_seed + seeds):
                seeded = load_config(checked, {f"plant.{backend}.seed": seed}) if seed != first_seed else checked
                self._points.append(({**point, "seed": seed}, seeded))

        self._plan = {"format": FORMAT, "feedback": feedback, "config": base.as_dict()}
        try:
            earlier = parse_json((folder / _PLAN).read_bytes())
        except (OSError, ValueError):
            refuse_if_used(folder)
        else:
            same = isinstance(earlier, dict) and (earlier.get("format"), earlier.get("feedback")) == (FORMAT, feedback)
            if not (same and _is_the_same(earlier.get("config"), base.as_dict())):
                raise TweezerError(f"{folder} holds a sweep of another config or feedback. Choose a new folder.")

    def run(self, workers: Pool, label: str | None) -> list[Row]:
        self.save(_PLAN, json.dumps(self._plan, indent=1).encode())
        fingerprints = {files: files.fingerprint() for files in {_Files.of(config) for _, config in self._points}}
        if changed := {name for files in fingerprints for each in files.imports() for name in each.changed_in_memory()}:
            log.warning(
                f"this program has changed {listed(sorted(changed))}, but the sweep uses the value in the file. Edit "
                "the file, or hand over the function or class itself in place of its file's name."
            )
        done = self._journal()
        keys = self._keys(fingerprints, done)
        todo = {key: config for key, (_, config) in zip(keys, self._points, strict=True) if key not in done}
        waiting = list(todo)
        try:
            write_through(self._folder / _JOURNAL, "ab", b"")  # so that it fails before the work, if it must
            for results in finished(workers, scalars, list(todo.values()), self._feedback, label):
                for files in {_Files.of(todo[waiting[place]]) for place in results}:
                    if files.fingerprint() != fingerprints[files]:
                        raise TweezerError(
                            "a file of your law, model, backend or calibration was edited during the sweep, whose "
                            "rows would mix both versions. Run it again, and edit a copy while it runs."
                        )
                new = {waiting[place]: result for place, result in results.items()}
                done |= new
                # Each starts a line, so that one that is written twice or cut short harms no other.
                lines = "".join("\n" + json.dumps({"key": key, "result": new[key]}) for key in new)
                write_through(self._folder / _JOURNAL, "ab", lines.encode())
        except OSError as error:
            raise TweezerError(f"cannot write to {self._folder}: {why_unwritable(error, 'Run it again.')}") from None
        finally:
            points = zip(keys, self._points, strict=True)
            rows = [point | done[key] | _MARK for key, (point, _) in points if key in done]
            self._save_table(rows)
        return rows

    def _save_table(self, rows: list[Row]) -> None:
        columns = [*self._points[0][0], *self._columns, *_MARK]
        table = _csv(rows, columns)
        as_earlier = (_csv(rows, [name for name in columns if name not in lacked]) for lacked in _LACKED_EARLIER)
        self._set_aside_unless_within(table + b"".join(as_earlier))
        self.save(_TABLE, table)

    def _keys(self, fingerprints: Mapping[_Files, str], done: Mapping[str, Row]) -> list[str]:
        """Each point's. Nothing tells whether what was handed over in Python has changed, so its keys are new."""
        package, this_call = _package_fingerprint(), uuid.uuid4().hex
        ran_before = {key[: key.rfind("}") + 1] for key in map(str, done)}
        keys, outdated, unversioned = [], 0, 0
        for point, config in self._points:
            files, start = _Files.of(config), _key(point)
            code = this_call if files.given_in_python() else package + fingerprints[files] + _matrices(point, config)
            key = start + hashlib.sha256(code.encode()).hexdigest()
            if key not in done and not files.given_in_python():
                if start in done and not fingerprints[files]:  # Earlier releases gave built-in code no hash.
                    key, unversioned = start, unversioned + 1
                else:
                    outdated += start in ran_before
            keys.append(key)
        if outdated:
            log.warning(f"{outdated:,} finished run(s) are run again, as your files or the software have changed.")
        if unversioned:
            log.warning(
                f"{unversioned:,} run(s) in {self._folder} are from an earlier release, and are kept as it computed "
                "them. To have this release compute them, choose a new folder."
            )
        return keys

    def _set_aside_unless_within(self, table: bytes) -> None:
        """The folder's table may be that of other points, or one that its user has edited."""
        earlier = self._folder / _TABLE
        try:
            lines = earlier.read_bytes().splitlines()
            if len(lines) > 1 and not set(lines) <= set(table.splitlines()):
                kept = patiently(lambda: earlier.replace(free_name(earlier.with_stem("earlier"))))
                log.warning(f"{earlier} held other points or was edited, so it is kept as {kept.name}.")
                if not kept.with_suffix(".png").exists():
                    patiently(lambda: (self._folder / _PLOT).replace(kept.with_suffix(".png")))
        except FileNotFoundError:
            pass
        except OSError as error:
            raise _unwritable(earlier, error) from None

    def _journal(self) -> dict[str, Row]:
        done = {}
        with suppress(FileNotFoundError):
            for line in (self._folder / _JOURNAL).read_bytes().splitlines():
                with suppress(ValueError, LookupError, TypeError):  # A line that was cut short is a point to run again.
                    entry = parse_json(line)
                    done[entry["key"]] = dict.fromkeys(SCALARS) | entry["result"]  # An earlier release had fewer.
        return done

    def save(self, name: str, content: bytes) -> None:
        save(self._folder / name, content)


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


def _key(point: Row) -> str:
    """The start of a point's key in the journal. The rest is the hash of all that its result depends on."""
    numbers = {key: float(value) if type(value) is int and key != "seed" else value for key, value in point.items()}
    for key in grid.NETWORK_KEYS:
        if len(text := json.dumps(point.get(key))) > grid.LONGEST_CELL:
            numbers[key] = hashlib.sha256(text.encode()).hexdigest()
    return json.dumps(numbers, sort_keys=True)


def _matrices(point: Row, config: Config) -> str:
    """What the files that a point may name held when it was checked. It runs with these numbers."""
    swept = any(key == "coupling" or key in grid.NETWORK_KEYS for key in point)
    return json.dumps([config.coupling.network, config.coupling.delay_s]) if swept else ""


class _Files(NamedTuple):
    """What a point depends on besides its config and this package."""

    names: tuple[tuple[str, str], ...]  # of laws, model and backend, each with its key
    calibration: str

    @classmethod
    def of(cls, config: Config) -> _Files:
        return cls(tuple((key, str(name)) for key, name in names_of_code(config)), config.bench.calibration)

    def given_in_python(self) -> bool:
        return any(given_in_python(name) for _, name in self.names)

    def imports(self) -> list[Imports]:
        found = [find_source(key, name).imports for key, name in self.names if has_a_file(name)]
        backend = dict(self.names)["plant.backend"]
        if not is_reference(backend) and (of_the_backend := imports_of_installed(backend)):
            found.append(of_the_backend)
        return found

    def fingerprint(self) -> str:
        """It changes with the user's files and the versions of what they import. Without any it is empty."""
        parts = [f"{each.sha256} {_versions_of(frozenset(each.libraries))}" for each in self.imports()]
        if self.calibration:
            with suppress(OSError):  # Such a point fails, and is run again once the file is there.
                parts.append(hashlib.sha256(Path(self.calibration).read_bytes()).hexdigest())
        return " ".join(parts)


@cache
def _versions_of(libraries: frozenset[str]) -> list[str]:
    """Of those that `_package_fingerprint` leaves out."""
    if not (others := libraries - sys.stdlib_module_names - {"tweezer_hil", *_NUMERICS}):
        return []
    distributions = metadata.packages_distributions()
    return sorted(f"{name} {metadata.version(name)}" for each in others for name in distributions.get(each, ()))


def _package_fingerprint() -> str:
    """Its text counts too, since a clone that is updated or edited keeps its version."""
    digest = hashlib.sha256(" ".join(map(metadata.version, ("tweezer-hil", *_NUMERICS))).encode())
    for package in ("tweezer_hil", "tweezer_hil.sim_backends"):
        for file in sorted(Path(str(import_module(package).__file__)).parent.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def _refuse_clashing_extras(config: Config, settings: Mapping[str, Any]) -> None:
    """A backend names its extras only once it is connected. Any other fault of that is its points' to report."""
    try:
        with backend_class(config.plant.backend)(config) as plant:
            extras = list(plant.info.extras)
    except Exception:
        return
    refuse_clashes(config, changeable(settings), extras)


def _csv(rows: list[Row], columns: list[str]) -> bytes:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return as_text(value)
        return json.dumps(value) if isinstance(value, bool) else value

    text = io.StringIO()
    lines = [columns, *zip(*(grid.cells_of(rows, name) for name in columns), strict=True)]
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in line] for line in lines)
    return text.getvalue().encode()
