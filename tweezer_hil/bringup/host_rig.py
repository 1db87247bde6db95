"""`check`, `calibrate` and `tune` for nodes that the host couples. All rest on the learning that a run begins with."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.arrays import Floats
from ..config import Config, load_config
from ..coupling.host import HostCoupling
from ..coupling.host.calibration import Learnt
from ..coupling.host.learning import SEEKING_STRAYS, learn
from ..coupling.host.listening import ADVISED_TICKS_A_PERIOD, FreeRunning, listen, more_ticks
from ..coupling.host.probing import Mask, Method, Prober, Ticks
from ..coupling.host.reach import LITTLE_HEADROOM, headroom_under
from ..coupling.host.wiring import periods_for, stray_pulls
from ..errors import NotLearnt, PlantError, RunFault, TweezerError, named_nodes
from ..recording.run import Run
from ..reports.nodes import summary_of
from ..studies.workers import pool
from . import probe, tuning
from .findings import Finding, fails, passes
from .signals import at_rails, saturated, stuck_at_rails

CHECKS_OF_ONE_NODE: tuple[str, ...] = ("rate", "clipped", "oscillating", "ticks", "regular", "drives", "trims")
CHECKS: tuple[str, ...] = (*CHECKS_OF_ONE_NODE, "stray")
_KS, _KA = (0.3, 0.5, 0.8), (1.0, 2.0, 3.0)
_NO_INTERLOCKS = {"safety.frozen": False, "safety.clipped_fraction": 1}  # Their faults have lines of their own.
_MOST_STRAY = 0.04  # strengths; one neighbour's pull through the host is about three times this


def refuse_unservable(config: Config) -> None:
    """Any nodes can be learnt."""


def learnt_from(config: Config, progress: bool, method: Method = learn) -> Learnt:
    """Raises NotLearnt for a fault of the rig that it can name."""
    strongest = {"coupling.strength": config.coupling_at_its_strongest.strength}
    plain = probe.undisturbed(config, {"control.law": "tweezer", "bench.calibration": ""} | strongest)
    with tempfile.TemporaryDirectory(prefix="tweezer-", ignore_cleanup_errors=True) as folder:
        try:
            learnt = probe.learning_only(plain, folder, method, progress).coupling.calibration
        except RunFault as fault:  # Its folder is about to go.
            if isinstance(fault.__cause__, NotLearnt) and Run(fault.folder).parked:
                raise fault.__cause__ from None
            raise PlantError(str(fault)) from None
        if not isinstance(learnt, Learnt):
            raise TweezerError(f"the measurement was stopped ({Run(folder).reason}). Start it again.")
        return learnt


def measure(config: Config, progress: bool) -> tuple[Learnt, dict[str, Any]]:
    learnt = learnt_from(config, progress)
    return learnt, summary_of(learnt, config.coupling) | {"poor": ""}


def tune(config: Config, workers: int | None, progress: bool) -> tuning.Tuning:
    """The rate stays, since what was learnt holds at that rate only."""
    if not (config.is_a_ring and config.gains_act):
        why = "coupling.interaction leaves them idle" if config.is_a_ring else "coupling.network is no ring"
        raise TweezerError(f"tune chooses the gains that pin a chimera on a ring, but {why}. Run without tuning.")
    if not (learnt := HostCoupling(config).as_configured().calibration):
        tuning.refuse_uncalibrated_hardware(config)
        learnt = learnt_from(config, progress)
    with pool(workers, None) as processes:
        ks, ka, share = tuning.HostTwin(config, learnt, processes, progress).best_gains(_KS, _KA)
    summary = {"ks": ks, "ka": ka, "pinned": share, "calibrated": learnt.created, "rate_hz": config.loop.rate_hz}
    return tuning.Tuning({"control.ks": ks, "control.ka": ka} if share >= tuning.RELIABLE else {}, summary)


@dataclass
class _Examination:
    """A lesson that keeps what it has seen, should it end early."""

    node: int | None  # the only one to examine
    free: FreeRunning | None = None
    examined: Mask | None = None
    stray: Floats | None = None

    def __call__(self, prober: Prober) -> Ticks[Learnt]:
        if self.node:
            prober.sound[:] = np.arange(1, prober.n + 1) == self.node
        self.examined = prober.sound.copy()
        prober.expected_periods += 0 if self.node else periods_for(prober.n)
        self.free = free = yield from listen(prober)
        if free.irregular.any():
            raise NotLearnt(
                "regular",
                f"{named_nodes(free.irregular)} may be chaotic: the wave changes from period to period by up to "
                f"{free.irregularity.max():.0%} of its amplitude",
                "Set the node to a simple cycle, or remove the hum on its input.",
            )
        learnt = yield from learn(prober, free)
        if not (self.node or prober.faults):
            prober.step = SEEKING_STRAYS
            self.stray = yield from stray_pulls(prober, learnt)
        return learnt


def stages(config: Config, parked: probe.Trace, node: int | None, progress: bool) -> Iterator[list[Finding]]:
    yield [_clipped(parked, slice(node - 1, node) if node else slice(None))]

    examination = _Examination(node)
    try:
        learnt = learnt_from(load_config(config, _NO_INTERLOCKS), progress, examination)
    except NotLearnt as fault:
        passed = _running_free(config, examination)
        if fault.topic == "trims":
            passed.append(passes("drives", "each reaches its own node"))
        yield [*passed, fails(fault.topic, fault.found, fault.remedy)]
        return
    drives = passes("drives", f"each reaches its own node, about {learnt.delay_s * 1e3:.2g} ms late")
    stray = [] if examination.stray is None else [_stray(config, examination.stray)]
    yield [*_running_free(config, examination), drives, _trims(config, learnt), *stray]


def _clipped(parked: probe.Trace, examined: slice) -> Finding:
    """At or near the ends of the converter's range only, since a flat top may be the node's own wave."""
    if (nodes := stuck_at_rails(parked)[0, examined]).any():
        found = f"the input of {named_nodes(nodes)} stays at the end of its range"
        return fails("clipped", found, "Check its power and the wire to its input, or widen the input's range.")
    if (nodes := at_rails(parked)[0, examined]).any():
        found = f"the peaks of {named_nodes(nodes)} are cut off"
        return fails("clipped", found, "Lower the signal, or widen the input's range.")
    if (nodes := saturated(parked)[0, examined]).any():
        found = f"the peaks of {named_nodes(nodes)} are cut off, just short of the end of the input's range"
        return fails("clipped", found, "An amplifier may be at its limit. Look at what holds the node's amplitude.")
    return passes("clipped", "no peak is cut off")


def _running_free(config: Config, examination: _Examination) -> list[Finding]:
    if not (free := examination.free):
        return []
    each_hz, amplitudes = free.frequency_hz[examination.examined], free.amplitude[examination.examined]
    usual_hz = float(np.median(each_hz))
    ticks = config.loop.rate_hz / usual_hz
    enough = passes("ticks", f"{ticks:.1f} ticks a period")
    if ticks < ADVISED_TICKS_A_PERIOD - 1:
        enough = fails("ticks", f"there are too few ticks a period: {ticks:.1f}", more_ticks(usual_hz))
    return [
        passes("oscillating", f"at {_span(each_hz, 4)} Hz, with an amplitude of {_span(amplitudes, 2)}"),
        enough,
        passes("regular", f"each node repeats one wave, under noise of at most {free.noise.max():.1%}"),
    ]


def _span(values: Floats, digits: int) -> str:
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in (values.min(), values.max())))


def _trims(config: Config, learnt: Learnt) -> Finding:
    trims = learnt.of_nodes("trim")
    headroom = headroom_under(learnt, config.coupling)
    if (headroom < LITTLE_HEADROOM).any():
        # One node that is far off can draw the ring's frequency away from all the others.
        away = np.abs(trims - np.median(trims)) * (headroom < LITTLE_HEADROOM)
        cramped = np.isin(np.arange(1, config.ring.n + 1), np.array(learnt.numbers)[away >= away.max() / 2])
        found = f"{named_nodes(cramped)} is too far off to trim and couple: {max(headroom.min(), 0):.0%} of the "
        remedy = "Bring its own frequency nearer to that of the others, lower coupling.strength or widen the limits."
        return fails("trims", found + "drive's reach would be left", remedy)
    return passes("trims", f"{trims.min():+.1%} to {trims.max():+.1%}, with {headroom.min():.0%} of headroom or more")


def _stray(config: Config, pulls: Floats) -> Finding:
    shares = pulls / config.coupling.pace
    if (pulled := shares > _MOST_STRAY).any():
        found = f"stray coupling reaches {named_nodes(pulled)}, with up to {shares.max():.0%} of coupling.strength"
        return fails("stray", found, "Decouple the nodes' supplies and part their wires, or raise coupling.strength.")
    return passes("stray", f"the nodes feel each other by at most {np.max(shares):.1%} of coupling.strength")
