"""[coupling]: who couples the nodes, their circuit or the host."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, field_validator

from .._support.arrays import Floats
from ..models.equations import GAINS, Gain
from .fields import Range, Table, is_number, known
from .network import MOST_NODES, Interaction, Rows, delays_in, is_a_ring, weights_in

USUAL_STRENGTH, MOST_STRENGTH = 0.05, 0.5
RETRIMMING_PERIODS = 40  # at the start of a run, in which the trims are found again
FEWEST_LEARNING_PERIODS = 80
ONLY_FOR_THE_HOST = 'applies only with coupling.by = "host"'
_FASTEST_TRACKING, _SLOWEST_TRACKING = 20, 1e6  # coupling times
_CENTRING = 0.5
_TWEEZERS_LOWEST, _TWEEZERS_HIGHEST = -1.1, 0.4  # of H, as a node of a pinned chimera feels it over all its links
_MOST_DETUNING = 0.4
_LONGEST_DELAY_TICKS, _MOST_DELAYED_VALUES = 100_000, 2_560_000  # the second of all nodes together
_OF_A_NETWORK = ("network", "interaction", "delay_s", "detuning", "through")


class Demands(NamedTuple):
    """What a coupling means for the other tables of a config."""

    inputs_per_node: int
    backend_method: str  # by which its outputs are written
    backend_remedy: str  # for a backend without that
    most_nodes: tuple[int, str] | None = None  # and why
    gain: Gain | None = None  # in place of the model's
    no_other_outputs: str = ""  # why the law may have none but the gains
    control_defaults: Mapping[str, Any] = {}
    ring_defaults: Mapping[str | None, Mapping[str, float]] = {None: {}}  # by the model's name; None for any other


_DEMANDS = {
    "circuit": Demands(2, "_write", 'lacks _write, so it cannot write the gains. Use "host", or see docs/backends.md'),
    "host": Demands(
        inputs_per_node=1,
        backend_method="_drive",
        backend_remedy='has no _drive, so it cannot give each node a value. Use "circuit", or add one',
        most_nodes=(MOST_NODES, "when the host couples the nodes"),
        gain=GAINS["sigma"],
        no_other_outputs="under host coupling the outputs are the nodes' drives",
        control_defaults={"rescue": True},
        # The model then only tells a simulation what to integrate.
        ring_defaults={
            None: {"a": 0.0},
            "fitzhugh_nagumo": {"a": 0.5, "b": 0.0, "epsilon": 0.15},
            **{model: {"a": 0.0, "epsilon": 1.0} for model in ("van_der_pol", "amplitude_phase", "kuramoto")},
        },
    ),
}


def demands_in(sound: Mapping[str, Any] | None) -> Demands:
    """Of the coupling among a config's sound keys, which are a validator's context."""
    return _DEMANDS[(sound or {}).get("coupling.by") or "circuit"]


def known_host_coupled(info: ValidationInfo) -> bool:
    """For backends, whose wiring differs."""
    return bool(known(info, "coupling.by") == "host")


def known_gains_are_idle(info: ValidationInfo) -> bool:
    return known(info, "coupling.interaction") is not None


def known_to_be_no_ring(info: ValidationInfo) -> bool:
    rows = known(info, "coupling.network")
    return isinstance(rows, list) and not is_a_ring(np.array(rows, dtype=float))


def _tracking(value: Any) -> Any:
    if value is not False and not (is_number(value) and _FASTEST_TRACKING <= value <= _SLOWEST_TRACKING):
        raise ValueError(
            f"should be {_FASTEST_TRACKING} coupling times or more, or false; not {value!r}. Faster tracking would "
            "force each node to follow the computer, which is no longer an experiment"
        )
    return value and float(value)


class CouplingTable(Table):
    """Who couples the nodes: their own circuit, or this computer, which is called the host. The keys after `by` apply
    to host coupling only.
    """

    by: Literal["circuit", "host"] = "circuit"
    """With `"circuit"`, the two gains go to a circuit that couples the nodes. With `"host"`, the computer gives each
    node its own input signal, its drive."""
    strength: float = Field(USUAL_STRENGTH, ge=0, le=MOST_STRENGTH)
    """The strength of the coupling, as a share of the nodes' common frequency."""
    limits: Range = (-1.0, 1.0)
    """The lowest and the highest drive that a node may get."""
    track: Annotated[float | Literal[False], PlainValidator(_tracking)] = 30.0
    """The number of coupling times over which a node's drift in frequency is followed. Give 20 or more, or `false` to
    follow none."""
    park: float = 0.0
    """The drive that is safe for a node, and that it gets whenever the loop is not running."""
    rest: float | None = None
    """The drive about which drives swing. It may lie at an end of `limits`, as for a light that is mostly off. By
    default it is `park`, or the middle of `limits` if `park` lies in their outer quarters."""
    learn_periods: float | None = Field(None, ge=FEWEST_LEARNING_PERIODS, le=100_000)
    """The most periods that learning the nodes may take. By default it goes on until it knows enough."""
    network: Annotated[Rows | str, PlainValidator(weights_in)] | None = None
    """The weights of the links, as n rows of n numbers, or as the name of a file that holds them, relative to the
    config. Row k holds what node k receives from each node. The default is the ring."""
    interaction: Interaction | None = None
    """The function H of a link's phase difference, by up to 16 harmonics from the first, such as `{ sin = [1, 0.3], cos
    = [-0.2] }`. The default is the tweezer's σ± sin − cos. With any other, the gains act on nothing and the rescue is
    off."""
    delay_s: Annotated[float | Rows | str, PlainValidator(delays_in)] | None = None
    """The delay of the links: one number, or n rows of n, given as for `network`. By default there is none."""
    detuning: list[Annotated[float, Field(ge=-_MOST_DETUNING, le=_MOST_DETUNING)]] | None = None
    """For each node, how far above the common frequency it is to be trimmed, as a share of that, from -0.4 to 0.4. By
    default all are trimmed alike."""
    through: Literal["phase", "signal"] = "phase"
    """With `"phase"`, the links shift the nodes' frequencies. With `"signal"`, they carry the differences of the
    measured values and of their rates, as in the paper's Eq. (1)."""

    @field_validator(*_OF_A_NETWORK)
    @classmethod
    def _is_the_hosts(cls, value: Any, info: ValidationInfo) -> Any:
        if value not in (None, "phase") and info.data.get("by") == "circuit":
            raise ValueError(ONLY_FOR_THE_HOST)
        if value == "signal" and info.data.get("interaction"):
            raise ValueError('"signal" uses no function of the phases. Remove coupling.interaction, or use "phase"')
        return value

    @field_validator("park", "rest")
    @classmethod
    def _can_be_held(cls, drive: float | None, info: ValidationInfo) -> float | None:
        if drive is not None and (limits := info.data.get("limits")) and not limits[0] <= drive <= limits[1]:
            purpose = "leaves a node safe" if info.field_name == "park" else "a node is to run at"
            raise ValueError(f"is {drive:g}, outside coupling.limits; set it to the drive that {purpose}")
        return drive

    @property
    def demands(self) -> Demands:
        return _DEMANDS[self.by]

    def faults_for(self, n: int, rate_hz: float | None) -> list[str]:
        """What does not suit so many nodes, or this rate."""
        faults = [
            f"coupling.{key}: is for {len(value)} nodes, but ring.n is {n}. Change one of the two"
            for key in _OF_A_NETWORK
            if isinstance(value := getattr(self, key), list) and len(value) != n
        ]
        ticks = min(_LONGEST_DELAY_TICKS, _MOST_DELAYED_VALUES // n)
        if rate_hz and (longest_s := float(self.delays_s.max())) * rate_hz > ticks:
            faults.append(
                f"coupling.delay_s: {longest_s:g} s is too long to hold. For {n} nodes the most is {ticks:,} ticks, "
                f"which is {ticks / rate_hz:.4g} s. Shorten it, or lower loop.rate_hz"
            )
        if obstacle := self.why_too_strong(self.strength):
            faults.append(f"coupling.strength: {obstacle}")
        return faults

    def why_too_strong(self, strength: float) -> str | None:
        if (most := strength * self.needs.max()) < 1:
            return None
        return (
            f"with these links, {strength:g} would shift a frequency by up to {most:.0%}, which no drive can reach. "
            "The weights and H count as they are given, so scale them down, or lower the strength"
        )

    @property
    def is_the_plain_ring(self) -> bool:
        return not self.model_dump(include=set(_OF_A_NETWORK), exclude_defaults=True)

    @property
    def delays_s(self) -> Floats:
        """One for all links, or (n, n)."""
        return np.asarray(self.delay_s or 0.0, dtype=float)

    @property
    def detunings(self) -> Floats:
        """One for all nodes, or one for each."""
        return np.asarray(self.detuning or [0.0], dtype=float)

    @property
    def centring(self) -> float:
        """In strengths: a shift for all nodes alike, which keeps the drives small under the tweezer's H.

        It moves no phase difference unless the links are delayed, and then there is none.
        """
        if self.interaction or self.delays_s.any():
            return 0.0
        return _CENTRING * max(float(self._weights().sum(axis=1).min()), 0)

    @property
    def needs(self) -> Floats:
        """In strengths: how far the links take each node below its trim, and above. On a ring one column serves all."""
        highest = -_TWEEZERS_LOWEST if self.delays_s.any() else _TWEEZERS_HIGHEST
        lowest, highest = self.interaction.extremes if self.interaction else (_TWEEZERS_LOWEST, highest)
        weights = self._weights()
        positive, negative = np.maximum(weights, 0).sum(axis=1), np.minimum(weights, 0).sum(axis=1)
        below, above = -(positive * lowest + negative * highest), positive * highest + negative * lowest
        return np.array([below - self.centring, above + self.centring])

    @property
    def pull(self) -> float:
        """In strengths: how hard its links pull a typical node that has any. It is 1 for the tweezer on a ring."""
        received = np.abs(self._weights()).sum(axis=1)
        size = max(map(abs, self.interaction.extremes)) if self.interaction else 1.0
        return size * float(np.median(received[received > 0])) if received.any() else 0.0

    @property
    def pace(self) -> float:
        """The strength that times are measured by. Nodes with the coupling off keep the usual pace."""
        return self.strength * self.pull or USUAL_STRENGTH

    def _weights(self) -> Floats:
        """As far as their sums matter, a ring is one node with one link."""
        return np.asarray(self.network or [[1.0]], dtype=float)

    @property
    def usual_rest(self) -> float:
        low, high = self.limits
        middle = (low + high) / 2
        return self.park if abs(self.park - middle) <= (high - low) / 4 else middle

    @property
    def centre(self) -> float:
        """`rest`, as given or by default."""
        return self.usual_rest if self.rest is None else self.rest

    @property
    def swing(self) -> float:
        """How far a drive can go to both sides of its `usual_rest`."""
        return min(self.limits[1] - self.usual_rest, self.usual_rest - self.limits[0])
