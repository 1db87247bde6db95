"""A run folder may be anyone's, so what its run.json names is data until the user says otherwise."""

from pathlib import Path

from .folder import COPY
from .run import Run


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
