"""The laws of a run. A row records its law as a place in this table."""

from pathlib import Path

from ..config.references import Reference, anchored, find_source, member_of, reference_to, run_source
from ..config.sections import BUILT_IN_LAWS
from ..control.law import Law
from ..control.law_settings import refuse_unsound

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
