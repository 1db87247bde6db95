"""A recorded run's laws, loaded again for a replay. Loading one runs its file, so that is done with care."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from ..config.imports import is_python
from ..config.references import find_source, given_in_python, top_level_places
from ..config.sections import BUILT_IN_LAWS
from ..control.law import Law
from ..errors import ConfigError, TweezerError, listed
from ..recording.run import Run
from ..recording.trust import why_distrusted, why_misplaced
from .law_table import KEY, LawTable

log = logging.getLogger("tweezer_hil")


class RecordedLaws:
    """`given` stands in for the run's Python functions, and each of `trusted` for the recorded file of its name."""

    def __init__(self, run: Run, table: LawTable, given: Sequence[Law], trusted: Sequence[Path]) -> None:
        self._run, self._table, self._trusted = run, table, trusted
        self._entries: list[dict[str, str]] = run.meta["laws"]
        self._in_python = [at for at, entry in enumerate(self._entries) if given_in_python(entry["name"])]
        if given and len(given) != len(self._in_python):
            raise self._missing_functions()
        self._places = {at: table.place(law) for at, law in zip(self._in_python, given, strict=False)}

    def place(self, recorded: float) -> int:
        """Where the law that a row names stands in the table. It is loaded when a row first names it."""
        if recorded not in range(len(self._entries)):
            raise TweezerError(f"{self._run.folder} is damaged: a row names law {recorded:g}. Restore it from a copy.")
        at = int(recorded)
        if at not in self._places:
            if at in self._in_python:
                raise self._missing_functions()
            self._places[at] = self._load(self._entries[at])
        return self._places[at]

    def _missing_functions(self) -> ConfigError:
        wanted = [self._entries[at]["name"].rpartition(":")[2] for at in self._in_python]
        again = wanted[0] if len(wanted) == 1 else f"[{', '.join(wanted)}]"
        return ConfigError(f"control.law: the run was given its law in Python; call replay there, with law={again}")

    def _load(self, entry: dict[str, str]) -> int:
        if entry["name"] in BUILT_IN_LAWS:
            return self._table.place(entry["name"])
        source, _, name = entry["name"].rpartition(":")
        file_name = PureWindowsPath(source).name if is_python(source) else f"{source.rpartition('.')[2]}.py"
        if named := [file for file in self._trusted if os.path.normcase(file.name) == os.path.normcase(file_name)]:
            source = str(named[0].absolute())
        else:
            for place in top_level_places(KEY, source):
                if reason := why_distrusted(self._run, place):
                    raise ConfigError(
                        f"control.law: the run used {source}, which is not run unasked because {reason}. Read your "
                        f"copy of that file, and if you trust it, name it: --trust {file_name}"
                    )
        found = find_source(KEY, f"{source}:{name}")
        self._refuse_distrusted(source, found.imports.files)
        imported = f" It imports {listed(map(str, found.imports.files))}." if found.imports.files else ""
        log.warning(f"replay runs {found.spec.origin}, for the law {name}.{imported}")
        if not found.is_as_recorded(entry.get("sha256")):
            what = f"{source}:{name}, or a file that it imports," if imported else f"{source}:{name}"
            log.warning(f"{what} has been edited since it ran, so its gains may differ.")
        return self._table.place(f"{source}:{name}")

    def _refuse_distrusted(self, source: str, imported: Sequence[Path]) -> None:
        named = [file.resolve() for file in self._trusted]
        for file in imported:
            if (reason := why_misplaced(self._run, file)) and file.resolve() not in named:
                raise ConfigError(
                    f"control.law: {source} imports {file}, which is not run unasked because {reason}. Read that file, "
                    f"and if you trust it, name it too: --trust {file}"
                )
