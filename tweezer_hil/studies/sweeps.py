"""A sweep, and which of its simulated runs are still to be done."""

from __future__ import annotations  # so that help() shows the types by their short names

import hashlib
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
from ..recording.row import refuse_clashes
from . import grid
from .folder import SweepFolder, columns_for, key_of, matrices_of
from .point import Feedback, Row, names_of_code, outlived, runs_compiled, scalars, twin_of
from .rows import SweepRows
from .workers import Pool, finished, pool

_NUMERICS = ("numpy", "scipy", "numba")

log = logging.getLogger("tweezer_hil")


def sweep(
    config: ConfigSource,
    over: Mapping[str, Iterable[Any]] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    seeds: int = 1,
    on_rig: bool = False,
    overrides: Mapping[str, Any] | None = None,
    law: Law | None = None,
    model: type[NodeModel] | None = None,
    plant: type[OscillatorPlant] | None = None,
    feedback: Feedback = "sampled",
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = False,
) -> SweepRows:
    """Run a config for every combination of some values: simulated on all cores, or in turn on the rig.

    Without `on_rig` it never touches hardware: a rig's config sweeps its simulated twin. After an interruption the
    same call goes on.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    over : dict, optional
        A list of values for each dotted key. Keys that are joined by commas change together, and take a list of
        lists. Without it, the config is only repeated.
    out : str or path, no default
        A new folder for results.csv and sweep.png, or that of an earlier call with the same config.
    seeds : int, default 1
        The runs for each combination, from the config's seed on. On a rig that has no seed, they are plain repeats. A
        sweep has at most 100,000 runs.
    on_rig : bool, default False
        Whether to drive the config's own device. Each run then gets a run folder, which its row names as ``folder``.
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
        A list with a dict for each run. A simulation that blows up or trips an interlock is a row too.

    Raises
    ------
    ConfigError
        If any combination is a wrong config. Nothing has then run.
    TweezerError
        If `out` holds something else, or another sweep is running in it.
    PlantError
        If the rig is missing or a run on it fails. The finished runs are kept.

    Examples
    --------
    >>> rows = th.sweep("vdp24", {"control.ka": [0, 2]}, "ka")
    >>> [row["verdict"] for row in rows]
    ['drifting', 'pinned']
    """
    if out is None:
        raise TweezerError('name a folder for the sweep, as in sweep(config, out="folder", seeds=10)')
    over, overrides = {} if over is None else over, with_own(overrides, law, model, plant)
    if on_rig:
        if feedback != "sampled" or cluster or workers not in (None, 1):
            raise TweezerError("a rig does one run at a time, tick by tick. Leave out workers, cluster and continuous.")
        from .rig import RigSweep  # Late, because a simulated sweep needs no reports.

        return RigSweep(config, over, Path(out).expanduser(), seeds, overrides, progress).run()
    plan = Sweep(config, over, Path(out).expanduser(), seeds, overrides, feedback)
    with pool(workers, cluster) as processes:
        rows = SweepRows(plan.run(processes, "sweep" if progress else None), list(over))
    plan.folder.save_plot(rows)
    return rows


class Sweep:
    """Every point is checked before the first runs."""

    def __init__(
        self, config: ConfigSource, over: Mapping[str, Iterable[Any]], folder: Path, seeds: int,
        overrides: Mapping[str, Any] | None, feedback: Feedback,
    ) -> None:  # fmt: skip
        if feedback not in ("sampled", "continuous"):
            raise ConfigError(f'feedback: should be "sampled" or "continuous", not {feedback!r}')
        base, self._feedback = twin_of(config, overrides), feedback
        self._points: list[tuple[Row, Config]] = []
        laws = LawTable()
        tried: set[str] = set()
        for point in grid.points(over, seeds):
            checked = load_config(base, point)
            if checked.loop.pacing != "simulated" or checked.mqtt:
                raise ConfigError(f"{', '.join(point)}: a sweep runs on simulated time only, with no broker")
            runs_compiled(checked, feedback)
            if seeds > 1 and not hasattr(checked.plant.settings, "seed"):
                raise ConfigError(f"seeds: the {checked.plant.backend} backend has no seed. To repeat, add --on-rig")
            settings, name = Plan(checked, laws).settings, checked.plant.backend
            if name not in tried and (is_reference(name) or imports_of_installed(name)):
                _refuse_clashing_extras(checked, settings)
            tried.add(name)
            self._points += grid.repeats(point, checked, seeds)
        self.folder = SweepFolder(folder, base, feedback)

    def run(self, workers: Pool, label: str | None) -> list[Row]:
        with self.folder.held():
            self.folder.begin()
            return self._run(workers, label)

    def _run(self, workers: Pool, label: str | None) -> list[Row]:
        fingerprints = {files: files.fingerprint() for files in {_Files.of(config) for _, config in self._points}}
        if changed := {name for files in fingerprints for each in files.imports() for name in each.changed_in_memory()}:
            log.warning(
                f"this program has changed {listed(sorted(changed))}, but the sweep uses the value in the file. Edit "
                "the file, or hand over the function or class itself in place of its file's name."
            )
        done = self.folder.journal()
        keys = self._keys(fingerprints, done)
        todo = {key: config for key, (_, config) in zip(keys, self._points, strict=True) if key not in done}
        waiting = list(todo)
        try:
            for results in finished(workers, scalars, list(todo.values()), self._feedback, label):
                for files in {_Files.of(todo[waiting[place]]) for place in results}:
                    if files.fingerprint() != fingerprints[files]:
                        raise TweezerError(
                            "a file of your law, model, backend or calibration was edited during the sweep, whose "
                            "rows would mix both versions. Run it again, and edit a copy while it runs."
                        )
                new = {waiting[place]: result for place, result in results.items()}
                done |= new
                self.folder.add_to_journal(new)
        finally:
            rows = [
                point | done[key] | {"outlived": outlived(done[key], config), "simulated": True}
                for key, (point, config) in zip(keys, self._points, strict=True)
                if key in done
            ]
            self.folder.save_table(rows, [*columns_for(self._points), "simulated"])
        return rows

    def _keys(self, fingerprints: Mapping[_Files, str], done: Mapping[str, Row]) -> list[str]:
        """Each point's. Nothing tells whether what was handed over in Python has changed, so its keys are new."""
        package, this_call = _package_fingerprint(), uuid.uuid4().hex
        ran_before = {key[: key.rfind("}") + 1] for key in map(str, done)}
        keys, outdated, unversioned = [], 0, 0
        for point, config in self._points:
            files, start = _Files.of(config), key_of(point)
            code = this_call if files.given_in_python() else package + fingerprints[files] + matrices_of(point, config)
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
                f"{unversioned:,} run(s) in {self.folder.path} are from an earlier release, and are kept as it "
                "computed them. To have this release compute them, choose a new folder."
            )
        return keys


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
