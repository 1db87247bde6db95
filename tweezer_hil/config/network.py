"""The links that the host couples its nodes by: their weights and delays, and the function H that acts along each."""

import math
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from .._support.arrays import Floats
from .fields import Table, is_number, known
from .matrix_file import read_matrix

FEWEST_ON_A_RING, MOST_NODES, MOST_HARMONICS = 4, 256, 16
_LARGEST = 1e6  # of a weight or a term
_PHASES = 512  # at which H is searched for its extremes
# On a ring, nearly every node's links are centred alike, and no gap between two nodes is left nearly unbridged.
_CENTRED_SHARE, _LEAST_BRIDGING = 0.75, 0.25
_OFF_CENTRE = 0.7  # of the links' mean length

Rows = list[list[float]]


class Interaction(Table):
    """H(Δ) = Σm (sin[m] sin mΔ + cos[m] cos mΔ), from m = 1."""

    sin: list[float] = Field([], max_length=MOST_HARMONICS)
    cos: list[float] = Field([], max_length=MOST_HARMONICS)

    @model_validator(mode="after")
    def _acts(self) -> Self:
        if not 0 < np.abs(self.terms).max(initial=0) <= _LARGEST:
            raise ValueError(f"needs a term that is not 0, and none above {_LARGEST:g}, such as {{ sin = [1] }}")
        return self

    @property
    def terms(self) -> Floats:
        """A row for each harmonic: its sine's term and its cosine's."""
        terms = np.zeros((max(len(self.sin), len(self.cos)), 2))
        terms[: len(self.sin), 0], terms[: len(self.cos), 1] = self.sin, self.cos
        return terms

    @property
    def extremes(self) -> tuple[float, float]:
        sin, cos = self.terms.T
        angles = np.outer(np.linspace(0, math.tau, _PHASES, endpoint=False), np.arange(1, len(sin) + 1))
        values = np.sin(angles) @ sin + np.cos(angles) @ cos
        return float(values.min()), float(values.max())


def weights_in(given: Any, info: ValidationInfo) -> Rows:
    return _square(given, info, -_LARGEST, "a weight")


def delays_in(given: Any, info: ValidationInfo) -> float | Rows:
    if isinstance(given, list) and all(map(is_number, given)):
        raise ValueError("should be one number for all links, or n rows of n with one for each link")
    if not is_number(given):
        return _square(given, info, 0, "a delay in seconds")
    if given < 0:
        raise ValueError(f"should be 0 or more, not {given:g}: a link cannot bring what has not yet happened")
    return float(given)


def _square(given: Any, info: ValidationInfo, lowest: float, entry: str) -> Rows:
    """A file is read here, so that the config, and with it a run's folder, holds the numbers themselves."""
    if isinstance(given, str) and given:
        if known(info, "run no code"):
            raise ValueError("names a file, where a recorded config holds the rows")
        given = read_matrix(Path(given))
    if not isinstance(given, list) or not given or not all(isinstance(row, list) for row in given):
        raise ValueError(f"should be rows of numbers, such as [[0, 1], [1, 0]], or a file's name; not {given!r:.60}")
    if not 2 <= len(given) <= MOST_NODES:
        raise ValueError(f"has {len(given)} row(s); give one for each node, from 2 to {MOST_NODES}")
    for k, row in enumerate(given, 1):
        if len(row) != len(given):
            raise ValueError(
                f"has {len(given)} rows, but row {k} has {len(row)} entries. It should be n by n, where row k holds "
                "what node k receives from each node"
            )
        for j, value in enumerate(row, 1):
            if not (isinstance(value, int | float) and lowest <= value <= _LARGEST):
                raise ValueError(
                    f"row {k}, column {j} should be {entry} from {lowest:g} to {_LARGEST:g}, not {value!r:.60}"
                )
    return [list(map(float, row)) for row in given]


def places_on(n: int) -> Floats:
    """(n, n): how many places node j lies above node k, by the shorter way round. Opposite nodes are n / 2 apart."""
    ahead = (np.arange(n) - np.arange(n)[:, None]) % n
    return np.where(2 * ahead > n, ahead - n, ahead).astype(float)


def ring_weights(n: int, shares: tuple[float, ...]) -> Floats:
    """Each side has half of a node's links, by these `shares` of it."""
    by_distance = np.pad(shares, (1, n)) / 2
    return np.asarray(by_distance[np.abs(places_on(n)).astype(int)])


def is_a_ring(weights: Floats) -> bool:
    """Whether the nodes' numbers give their places on a ring, although it may be rewired or have lost a node."""
    n, places = len(weights), places_on(len(weights))
    sizes = np.abs(weights) * (places != 0)
    own = sizes.sum(axis=1) / np.maximum((sizes > 0).sum(axis=1), 1)  # With it, links to all have no centre.
    centres = own + (sizes * np.exp(1j * math.tau * places / n)).sum(axis=1)
    off_centre = np.abs(np.angle(centres * centres.sum().conjugate())) * n / math.tau
    mean_length = (sizes * np.abs(places)).sum() / (sizes.sum() or 1)
    centred = (centres.real > 1e-9 * sizes.sum(axis=1)) & (off_centre < _OFF_CENTRE * mean_length)
    # A link bridges the gaps from its lower end on, as many as it is long.
    lower_end, length = (np.arange(n)[:, None] + np.minimum(places, 0)) % n, np.abs(places)
    bridging = np.array([sizes[(gap - lower_end) % n < length].sum() for gap in range(n)])
    return n >= FEWEST_ON_A_RING and bool(
        centred.mean() >= _CENTRED_SHARE and bridging.min() > _LEAST_BRIDGING * np.median(bridging)
    )
