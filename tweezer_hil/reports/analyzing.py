"""`analyze`, of a run, of an instrument's files, or of samples in memory."""

from __future__ import annotations  # so that help() shows the types by their short names

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

from numpy.typing import ArrayLike

from .._support.files import parse_json
from .._support.progress import when_slow
from ..analysis.channels import measure_channels
from ..analysis.measures import measure_with_steps
from ..config import ConfigSource, load_config
from ..errors import TweezerError
from ..readers.memory import is_a_frame
from ..readers.waves import read
from ..recording.folder import is_of_a_simulation
from ..recording.run import Run
from .file_results import FileAnalysis
from .results import Analysis, PathLike
from .steps import MOST_SHOWN, Steps

_KEYWORDS = {
    "--interval": "interval_s", "--columns": "columns", "--time-unit": "time_unit", "--decimal": "decimal",
    "--time-column": "time_column", "--phases": "phases", "--channels-in": "channels_in",
    "--pairs": "pairs", "--config": "config", "--settle": "settle_s",
}  # fmt: skip


@overload
def analyze(
    run: Run,
    *,
    settle_s: float | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    progress: bool = False,
) -> Analysis: ...
@overload
def analyze(
    run: Run | PathLike | Sequence[PathLike] | ArrayLike, *, settle_s: float | None = None,
    start_s: float | None = None, end_s: float | None = None, interval_s: float | None = None,
    columns: str | Sequence[str | int] | None = None, time_unit: str | None = None, decimal: str | None = None,
    time_column: str | int | None = None, phases: str | None = None, channels_in: str | None = None,
    pairs: bool | None = None, config: ConfigSource | None = None, progress: bool = False,
) -> Analysis | FileAnalysis: ...  # fmt: skip
def analyze(
    run: Run | PathLike | Sequence[PathLike] | ArrayLike,
    *,
    settle_s: float | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    interval_s: float | None = None,
    columns: str | Sequence[str | int] | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    time_column: str | int | None = None,
    phases: str | None = None,
    channels_in: str | None = None,
    pairs: bool | None = None,
    config: ConfigSource | None = None,
    progress: bool = False,
) -> Analysis | FileAnalysis:
    """Tell what a ring did, from a run, from the files that an instrument saved, or from an array.

    Parameters
    ----------
    run : Run, str, path, list of paths, array or DataFrame
        A run or its folder; or a file; or several files whose channels were recorded together; or samples of shape
        (samples, channels). Samples are judged as a file of them would be, and take the options for files.
    settle_s : float, optional
        The seconds at the start that are left out, also of a stretch and of each step. The default is a run's
        ``analysis.settle_s``, counted from the last change before the stretch, and a tenth of a file.
    start_s, end_s : float, optional
        The stretch to analyze, in seconds on the clock of the run or the file. By default it is all of it.
    interval_s : float, optional
        For files: the seconds between samples, in place of what the file says.
    columns : str or list, optional
        For files: the channels in the ring's order, as names, patterns such as ``"x*"``, or numbers that count from
        1. By default all are taken.
    time_unit : str, optional
        For files: the unit of the times, such as ``"ms"``, if the file does not name it.
    decimal : {".", ","}, optional
        For files: the decimal mark, if the file leaves it in doubt.
    time_column : str or int, optional
        For files: the column of times, by its name or its number from 1, or ``"none"`` if there is none.
    phases : {"rad", "deg", "turns", "none"}, optional
        For files: the unit of the channels if they hold phases, or ``"none"`` if they do not.
    channels_in : {"rows", "columns"}, optional
        For files: whether each row or each column of a table or matrix is a channel.
    pairs : bool, optional
        For files: whether each node has both x and y. By default that is assumed if they lie a quarter turn apart.
    config : str, path, dict or Config, optional
        For files: the ring that was recorded. By default its frequency and coupling are estimated.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    Analysis or FileAnalysis
        The first for a run, and the second for files and samples.

    Raises
    ------
    TweezerError
        If the source cannot be read. The message names the option that would help.

    Examples
    --------
    >>> result = th.analyze(th.run("vdp24", overrides={"control.target": 6}))
    >>> result.verdict, round(result.position)
    ('pinned', 6)
    """
    if settle_s is not None and not settle_s >= 0:
        raise TweezerError(f"the settling time should be 0 s or more, not {settle_s}")
    if not (-math.inf if start_s is None else start_s) < (math.inf if end_s is None else end_s):
        raise TweezerError(f"a stretch should start before it ends, and not go from {start_s} to {end_s} s")
    if isinstance(run, Run) or (isinstance(run, str | os.PathLike) and Path(run).expanduser().is_dir()):
        of_files = (interval_s, columns, time_unit, decimal, time_column, phases, channels_in, pairs, config)
        if any(option is not None for option in of_files):
            raise TweezerError("a run folder describes itself, so only the settling time and a stretch apply to it")
        whole, steps, count = measure_with_steps(run, settle_s, progress, start_s, end_s, MOST_SHOWN)
        shown = Steps((Analysis(**vars(step)) for step in steps), left_out=count - len(steps))
        return Analysis(**vars(whole), _steps_shown=shown)
    files, samples = _files_or_samples(run)
    if samples is not None and decimal:
        raise TweezerError("decimal= is for files of text, and these samples are numbers already. Leave it out.")
    named = files or [Path("the DataFrame" if is_a_frame(samples) else "the array")]
    checked = None if config is None else load_config(config)
    wanted = columns.split(",") if isinstance(columns, str) else [] if columns is None else list(map(str, columns))
    time = None if time_column is None else str(time_column)
    with when_slow("analyzing", None, progress), _explained(named[0], in_memory=not files):
        waves = read(
            named, interval_s, wanted, time_unit, decimal, time_column=time, phases=phases, channels_in=channels_in,
            samples=samples,
        )  # fmt: skip
        if (start_s, end_s) != (None, None):
            waves = waves.between(start_s, end_s)
        if any(map(_exported_from_a_simulation, waves.metadata)):
            waves = replace(waves, simulated=True)
        channels, notes, found = measure_channels(waves, checked, pairs, settle_s)
    return FileAnalysis(files, channels, notes if files else list(map(_with_keywords, notes)), waves, found)


def _files_or_samples(source: Any) -> tuple[list[Path], object]:
    """One of the two is empty or None."""
    if isinstance(source, str | os.PathLike):
        return [Path(source).expanduser()], None
    if isinstance(source, Mapping | bytes) or not isinstance(source, Iterable):
        raise TweezerError(
            f"cannot analyze a value of the type {type(source).__name__}. Give a run, its folder, an instrument's "
            "files, or an array or DataFrame of shape (samples, channels)."
        )
    if getattr(source, "ndim", 1) != 1:
        return [], source
    items = list(source)
    if items and not any(isinstance(item, str | os.PathLike | Run) for item in items):
        return [], source if hasattr(source, "ndim") else items
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise TweezerError("give one run, the files of one recording, or samples of shape (samples, channels)")
    files = [Path(file).expanduser() for file in items]
    if any(file.is_dir() for file in files):
        raise TweezerError("name either run folders, or the files of one recording")
    return files, None


def _with_keywords(text: str) -> str:
    """For samples in memory, which no command can be given."""

    def keyword(found: re.Match[str]) -> str:
        flag, word, number = found.groups()
        return f"{_KEYWORDS[flag]}={word!r}" if word else f"{_KEYWORDS[flag]}={number or ''}"

    flags = rf"({'|'.join(_KEYWORDS)})(?: (rows|columns|none|rad)\b| (SECONDS|\d+))?"
    return re.sub(flags, keyword, text).replace("--no-pairs", "pairs=False")


@contextmanager
def _explained(file: Path, in_memory: bool) -> Iterator[None]:
    """Messages name the command's options. A note, which only a traceback shows, gives their names in Python."""
    try:
        yield
    except MemoryError:
        raise TweezerError(
            f"{file} needs more memory than is free, at about 30 bytes a value, or declares more than it holds. Save "
            "a shorter stretch, or fewer channels."
        ) from None
    except TweezerError as error:
        if in_memory:
            raise TweezerError(_with_keywords(str(error))) from None
        if named := [f"{flag} is {keyword}=" for flag, keyword in _KEYWORDS.items() if flag in str(error)]:
            error.add_note(f"In Python, {', '.join(named)}")
        raise


def _exported_from_a_simulation(metadata: str) -> bool:
    try:
        return is_of_a_simulation(parse_json(metadata.encode()))
    except (ValueError, LookupError, TypeError, AttributeError):  # It is another program's.
        return False
