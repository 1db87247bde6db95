"""What the host has learnt of its nodes, as a result: plain numbers, curves, a figure and a page."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arrays import Floats
from .._support.files import patiently
from ..config.check import check_table
from ..config.coupling import CouplingTable
from ..config.load import parse_toml
from ..coupling.host.calibration import CURVE_POINTS, DRIVE_TERMS, Learnt
from ..coupling.host.reach import headroom_under
from ..errors import ConfigError, TweezerError
from ..frontend.calibration import FORMAT, FORMAT_FOR_HOST
from ..recording.folder import CALIBRATION, is_of_a_simulation
from ..recording.run import Run
from . import wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_THE_RING = {"format", "created", "ring_frequency_hz", "delay_s", "learning_periods", "faults"}
_OF_EACH_NODE = (
    "frequency_hz", "trim", "offset", "amplitude", "noise", "waveform", "response", "drive_shape", "levels", "shifts",
)  # fmt: skip
_HABITS = ("jitter", "ageing", "feedthrough", "relaxation_periods", "phase_response")
_WITH_AN_ERROR = ("frequency_hz", "waveform", "jitter", "ageing", "feedthrough", "phase_response", "shifts")
_SCALES = ("input_v_per_unit", "output_v_per_unit")
_PHASES, _LARGEST_FILE = 361, 16 << 20


class LearntNodes(dict[str, Any]):
    """What the host has learnt of each node: a plain dict, which a notebook shows as a figure and a table.

    Under host coupling `calibrate` returns one. Its keys, such as ``frequency_hz``, ``jitter`` and ``jitter_error``,
    are explained in docs/figures.md. Every error is three standard errors.

    Parameters
    ----------
    source : Run, str or path
        A calibration file, or a host-coupled run or its folder.

    Raises
    ------
    TweezerError
        If the source holds no learnt nodes.

    Examples
    --------
    >>> nodes = th.calibrate("host12", "nodes.toml", overrides={"ring.n": 4, "ring.r": 1})
    >>> again = th.LearntNodes("nodes.toml")
    >>> again["node"], again.curves()["response"].shape
    ([1, 2, 3, 4], (4, 361))
    >>> again.plot().savefig("nodes.pdf")
    """

    def __init__(self, source: Run | str | os.PathLike[str]) -> None:
        if isinstance(source, Run):
            super().__init__(_of_run(source))
        elif (path := Path(source).expanduser()).is_dir():
            super().__init__(_of_run(Run(path)))
        else:
            super().__init__(summary_of(_read(path)))

    def __repr__(self) -> str:
        return wording.in_ascii(super().__repr__())

    def curves(self) -> dict[str, Floats]:
        """Compute the curves that `plot` draws.

        Returns
        -------
        dict of ndarray
            ``theta`` is 361 phases from 0 to 2 pi. Over these, with a row for each node, ``x`` is the waveform and
            ``response`` the phase response. ``drive`` and ``shift`` are the points of each node's drive curve.
            ``x_error``, ``response_error`` and ``shift_error`` are NaN if the errors were not measured.
        """
        theta, n = np.linspace(0, math.tau, _PHASES), len(self["node"])

        def rows(key: str, width: int = 1) -> Floats:
            return np.full((n, width), np.nan) if self[key] is None else np.reshape(self[key], (n, width))

        wave_terms = len(self["waveform"][0]) if n else 0
        wave = np.cos(theta) + rows("waveform", wave_terms) @ _harmonics(theta, 2, wave_terms)
        # A term is the mean shift under a drive of its own cosine or sine, whose square has a mean of a half.
        basis = np.vstack([np.ones_like(theta), 2 * _harmonics(theta, 1, DRIVE_TERMS - 1)])
        return {
            "theta": theta,
            "x": rows("offset") + rows("amplitude") * wave,
            "x_error": rows("amplitude") * rows("waveform_error") * np.ones_like(theta),
            "response": rows("response" if self["phase_response"] is None else "phase_response", DRIVE_TERMS) @ basis,
            "response_error": np.sqrt(rows("phase_response_error", DRIVE_TERMS) ** 2 @ basis**2),
            "drive": rows("levels", CURVE_POINTS),
            "shift": rows("shifts", CURVE_POINTS),
            "shift_error": rows("shifts_error", CURVE_POINTS),
        }

    def plot(self) -> "Figure":
        """Draw each node's waveform, phase response and drive curve, and its frequency and habits, with their errors.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its ``savefig`` writes PDF, SVG or PNG.
        """
        from .node_figure import node_figure  # Late, because Matplotlib is slow to load.

        return node_figure(self, self.curves())

    def _repr_html_(self) -> str:
        from .pages import in_a_cell

        lines = [*wording.caveat(self), *wording.faults(self), *wording.about_the_nodes(self)]
        return in_a_cell(wording.count_of_nodes(self), lines, self.plot(), wording.nodes(self))


def _harmonics(theta: Floats, first: int, terms: int) -> Floats:
    """A row for each term: the cosine and the sine of the first harmonic, then of the next."""
    angles = np.outer(first + np.arange(terms // 2), theta)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(terms, len(theta))


def summary_of(learnt: Learnt, coupling: CouplingTable | None = None) -> dict[str, Any]:
    """Flat, so that it makes a table. What the calibration does not know is None."""

    def measured(key: str) -> Any:
        return learnt.of_nodes(key).tolist() if learnt.knows_habits else None

    summary = learnt.model_dump(include=_OF_THE_RING, exclude_none=True) | {"node": learnt.numbers}
    summary["simulated"] = True if learnt.rig.get("plant.backend") in ("sim", "spice") else learnt.simulated
    summary |= {key: learnt.of_nodes(key).tolist() for key in _OF_EACH_NODE}
    summary |= {key: measured(f"habits.{key}") for key in _HABITS}
    summary |= {f"{key}_error": measured(f"error.{key}") for key in _WITH_AN_ERROR}
    wiring = {key.rpartition(".")[2]: value for key, value in learnt.rig.items()}
    summary |= {key: wiring.get(key) for key in _SCALES} | {"headroom": None}
    if coupling and learnt.node:
        summary["headroom"] = headroom_under(learnt, coupling).tolist()
    return summary


def has_learnt_nodes(run: Run) -> bool:
    """A run that failed in learning may have left a file with some of them."""
    return run.config.host_coupled and bool(run.coupling.calibration or (run.folder / CALIBRATION).exists())


def _of_run(run: Run) -> Mapping[str, Any]:
    if not has_learnt_nodes(run):
        why = "it ended before any was learnt" if run.config.host_coupled else 'its coupling.by is not "host"'
        raise TweezerError(f"{run.folder} holds no learnt nodes: {why}. Name another run, or a calibration file.")
    learnt = run.coupling.calibration
    summary = summary_of(learnt if isinstance(learnt, Learnt) else _read(run.folder / CALIBRATION), run.config.coupling)
    if summary["simulated"] is None:
        summary["simulated"] = is_of_a_simulation(run.meta)
    return summary


def _read(file: Path) -> Learnt:
    remedy = 'Name a file that `tweezer calibrate` wrote under coupling.by = "host", or such a run\'s folder.'
    try:
        with patiently(lambda: file.open("rb")) as stream:
            tables = parse_toml(stream.read(_LARGEST_FILE), str(file))
    except OSError as error:
        raise TweezerError(f"cannot read {file}: {error.strerror}. {remedy}") from None
    if isinstance(version := tables.get("format"), int) and version > FORMAT_FOR_HOST:
        raise TweezerError(f"{file} has format {version}, from a later release. Upgrade to open it.")
    if version == FORMAT:
        raise TweezerError(f"{file} is a config or a circuit's calibration, and holds no learnt nodes. {remedy}")
    try:
        learnt = check_table("calibration", Learnt, tables)
    except ConfigError as error:
        raise TweezerError(f"{file} is no sound calibration ({error.faults[0].partition(';')[0]}). {remedy}") from None
    if len(learnt.numbers) != len(learnt.node):
        raise TweezerError(f"{file} has lost or gained a node. Restore it from a copy.")
    return learnt
