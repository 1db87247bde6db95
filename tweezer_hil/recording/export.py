"""A run as CSV, HDF5 or a MATLAB file."""

from __future__ import annotations  # so that help() shows the types by their short names

import csv
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .._support.files import as_text, patiently, why_unwritable
from .._support.progress import when_slow
from ..errors import TweezerError
from .run import Run, RunSource, as_run

_LARGEST_MAT_VARIABLE = 2**31 - 4096
Pieces = Iterator[dict[str, Floats]]
_ESCAPED = str.maketrans({",": r"\u002c", ";": r"\u003b"})


def export(run: RunSource, file: str | os.PathLike[str], *, progress: bool = False) -> Path:
    """Write a run to a new file with its units and metadata, losing no digit.

    Parameters
    ----------
    run : Run, str or path
        The run, or its folder.
    file : str or path
        Its ending chooses the format: .csv, .h5 or .mat.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.

    Returns
    -------
    Path
        That of the file.

    Raises
    ------
    TweezerError
        If the file exists, or cannot be written.

    Examples
    --------
    >>> run = th.run("vdp12", overrides={"loop.duration_s": 2})
    >>> th.export(run, "first.h5").name
    'first.h5'
    """
    path, run = Path(file).expanduser(), as_run(run)
    write = {".csv": _to_csv, ".h5": _to_hdf5, ".hdf5": _to_hdf5, ".mat": _to_mat}.get(path.suffix.lower())
    if write is None:
        raise TweezerError(f"cannot tell a format from the name {path.name}. End it in .csv, .h5 or .mat.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)
        try:
            with when_slow("exporting", run.ticks, progress) as advance:
                patiently(lambda: write(run, path, _pieces(run, advance)))
        except BaseException:
            patiently(path.unlink)  # Half an export would pass for a short run.
            raise
    except FileExistsError as error:
        raise TweezerError(f"{error.filename} already exists and is never overwritten. Choose another name.") from None
    except (OSError, RuntimeError, ValueError) as error:  # h5py cannot close a file; a name does not suit the format.
        number = getattr(error, "errno", None)  # h5py's own words for it fill many lines.
        cause = OSError(number, os.strerror(number)) if number else OSError(str(error))
        raise TweezerError(f"cannot write {path}: {why_unwritable(cause, 'Choose another place.')}") from None
    return path


def _metadata(run: Run) -> str:
    meta = {key: value for key, value in run.meta.items() if key != "columns"}
    ending = {key: getattr(run, key) for key in ("ended", "reason", "ticks", "missed", "dropped", "events", "notes")}
    return json.dumps(meta | ending | ({"changes": run.changes} if run.steerable else {}))


def _variables(run: Run) -> dict[str, str]:
    """Name and unit of what the binary formats hold: the scalar columns, then x and y as matrices."""
    return dict(list(run.units.items())[: -2 * run.config.ring.n]) | {"x": "model", "y": "model"}


def _pieces(run: Run, advance: Callable[[float], None]) -> Pieces:
    scalars = list(_variables(run))[:-2]
    for rows in run.chunks():
        state, totals = rows.pop("state"), rows.pop("totals", np.zeros((0, 0)))
        rows = {name: values for name, values in rows.items() if name in run.units}
        yield dict(zip(scalars, [*rows.values(), *totals.T], strict=True)) | {"x": state[:, 0], "y": state[:, 1]}
        advance(len(state))


def _to_csv(run: Run, path: Path, pieces: Pieces) -> None:
    names = ["time_s", *(name for name in run.units if name != "time_s")]
    # With the separators inside its strings escaped, no spreadsheet can split a formula out of a user's text.
    metadata = re.sub(r'"(?:[^"\\]|\\.)*"', lambda text: text[0].translate(_ESCAPED), _metadata(run))
    with path.open("w", encoding="utf-8", newline="") as stream:
        heading = csv.writer(stream, lineterminator="\n")
        heading.writerow(_one_line(name) for name in names)
        heading.writerow(["# units: s", *(_one_line(run.units[name]) for name in names[1:])])
        stream.write(f"# metadata: {metadata}\n")
        for piece in pieces:
            table = np.column_stack([piece.pop("time_s"), *piece.values()])
            stream.writelines(",".join(map(repr, row)) + "\n" for row in table.tolist())


def _one_line(text: object) -> str:
    return as_text(" ".join(str(text).splitlines()))


def _to_hdf5(run: Run, path: Path, pieces: Pieces) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs["metadata"] = _metadata(run)
        for name, unit in _variables(run).items():
            shape = (run.ticks, run.config.ring.n) if name in ("x", "y") else (run.ticks,)
            file.create_dataset(name, shape, "f8").attrs["unit"] = unit
        start = 0
        for piece in pieces:
            end = start + len(piece["tick"])
            for name, values in piece.items():
                file[name][start:end] = values
            start = end


def _to_mat(run: Run, path: Path, _: Pieces) -> None:
    from scipy.io import savemat

    if 8 * run.ticks * run.config.ring.n > _LARGEST_MAT_VARIABLE:
        raise TweezerError("a .mat variable holds at most 2 GB. Export to .h5, which MATLAB opens with h5read.")
    units = _variables(run)
    content: dict[str, Any] = {name: run[name] for name in units if name in run.units}
    content |= {"x": run.x, "y": run.y, "units": units, "metadata": _metadata(run)}
    savemat(path, content, appendmat=False, oned_as="column", long_field_names=True)
