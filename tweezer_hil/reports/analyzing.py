"""`analyze`, of a run or of an instrument's files."""

from __future__ import annotations  # so that help() shows the types by their short names

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import overload

from .._support.files import parse_json
from .._support.progress import when_slow
from ..analysis.channels import measure_channels
from ..analysis.measures import measure_run
from ..config import ConfigSource, load_config
from ..errors import TweezerError
from ..readers.waves import read
from ..recording.folder import is_of_a_simulation
from ..recording.run import Run
from .results import Analysis, FileAnalysis, PathLike


@overload
def analyze(run: Run, *, settle_s: float | None = None, progress: bool = False) -> Analysis: ...
@overload
def analyze(
    run: Run | PathLike | Sequence[PathLike], *, settle_s: float | None = None, interval_s: float | None = None,
    columns: str | Sequence[str | int] | None = None, time_unit: str | None = None, decimal: str | None = None,
    pairs: bool | None = None, config: ConfigSource | None = None, progress: bool = False,
) -> Analysis | FileAnalysis: ...  # fmt: skip
def analyze(
    run: Run | PathLike | Sequence[PathLike],
    *,
    settle_s: float | None = None,
    interval_s: float | None = None,
    columns: str | Sequence[str | int] | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    pairs: bool | None = None,
    config: ConfigSource | None = None,
    progress: bool = False,
) -> Analysis | FileAnalysis:
    """Tell what a ring did, from a run or from the files that an instrument saved.

    Parameters
    ----------
    run : Run, str, path, or list of paths
        A run or its folder; or a file; or several files whose channels were recorded together.
    settle_s : float, optional
        The seconds at the start that are left out. The default is a run's ``analysis.settle_s``, and a tenth of a
        file.
    interval_s : float, optional
        For files: the seconds between samples, in place of what the file says.
    columns : str or list, optional
        For files: the channels in the ring's order, as names, patterns such as ``"x*"``, or numbers that count from
        1. By default all are taken.
    time_unit : str, optional
        For files: the unit of the times, such as ``"ms"``, if the file does not name it.
    decimal : {".", ","}, optional
        For files: the decimal mark, if the file leaves it in doubt.
    pairs : bool, optional
        For files: whether each node has both x and y. By default that is assumed if they lie a quarter turn apart.
    config : str, path, dict or Config, optional
        For files: the ring that was recorded. By default its frequency and coupling are estimated.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    Analysis or FileAnalysis
        The first for a run, and the second for files.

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
    if isinstance(run, Run) or (isinstance(run, str | os.PathLike) and Path(run).expanduser().is_dir()):
        if any(option is not None for option in (interval_s, columns, time_unit, decimal, pairs, config)):
            raise TweezerError("a run folder describes itself, so of the options only the settling time applies to it")
        return Analysis(**vars(measure_run(run, settle_s, progress)))
    files = [Path(file).expanduser() for file in ([run] if isinstance(run, str | os.PathLike) else run)]
    if not files or any(file.is_dir() for file in files):
        raise TweezerError("name either run folders, or the files of one recording")
    checked = None if config is None else load_config(config)
    wanted = columns.split(",") if isinstance(columns, str) else [str(column) for column in columns or []]
    with when_slow("analyzing", None, progress):
        waves = read(files, interval_s, wanted, time_unit, decimal)
        if any(map(_exported_from_a_simulation, waves.metadata)):
            waves = replace(waves, simulated=True)
        channels, notes, found = measure_channels(waves, checked, pairs, settle_s)
    return FileAnalysis(files, channels, notes, waves, found)


def _exported_from_a_simulation(metadata: str) -> bool:
    try:
        return is_of_a_simulation(parse_json(metadata.encode()))
    except (ValueError, LookupError, TypeError, AttributeError):  # It is another program's.
        return False
