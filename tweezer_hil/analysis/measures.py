"""What is measured of a ring, from a run or from its digest."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .._support.progress import when_slow
from ..config.outputs import GAINS
from ..errors import TweezerError, named_nodes
from ..recording.demodulation import SILENT_PERIODS
from ..recording.phases import Rows, find_sense, only_usable
from ..recording.run import Run, RunSource, as_run, lost_an_input
from ..recording.totals import Adder, contradicts
from .digest import Digest, mean_position, positions
from .facts import LEAST_ORDER, LEAST_ROWS, NEAR_SYNCHRONY, Facts
from .interaction import fit_interaction
from .literature import LEAST_LOCKED, field_measures
from .network import judge_network, locked_groups
from .pattern import Pattern
from .phase_model import as_plain_values, beside_the_fit
from .stretches import Course, Settings, Stretch
from .timing import Timing
from .verdict import Decision, Verdict, judge, seconds

_LONGEST_TICK = 3  # coupling times
_UNNOTICED_PERIODS, _UNNOTICED_TICKS = 60, 100  # for which an input may be lost before the loop tells
_FINDING_PHASES = 10  # periods at the start, in which the filter and the trims are still finding the nodes
_NOTABLE_AGEING, _ARC, _LEAST_FOR_A_TREND = 0.1, 0.6, 20  # shares of the frequency and of the coupling; bins
_ROUGH_DATING, _UNLIKE_ORDER = 20, 0.15  # coupling times by which a fall may be dated too early; a difference in |Z|
_LEAST_TURNING = 0.05  # of the model's frequency


@dataclass(frozen=True)
class History:
    """The run over time, in at most 4,000 bins. NaN marks a gap, or a position where there is no domain."""

    time_s: Floats
    omega: Floats  # (bins, n), over a window of 50 time units
    local_order: Floats  # (bins, n)
    order: Floats
    position: Floats
    target: Floats
    gains: Floats  # (bins, outputs)
    phase: Floats  # (bins, n), at the end of each bin
    ageing: Floats  # the nodes' common frequency, as a share of its mean
    rescuing: NDArray[np.bool_]  # whether a rescue was under way

    @property
    def steady_omega(self) -> Floats:
        """For maps, in which ageing would drown the pattern."""
        return self.omega / self.ageing[:, None]


@dataclass(frozen=True)
class Measures:
    """Averages cover the time after settling; if the run ended before that, its second half."""

    verdict: Verdict
    reason: str
    pattern: Pattern | None
    heads: int | None
    drift: float | None  # nodes a second
    literature: dict[str, float] = field(repr=False)
    omega: Floats
    omega_error: Floats = field(repr=False)
    groups: list[list[int]] = field(repr=False)
    locked: list[dict[str, Any]] = field(repr=False)
    slipping: list[int] = field(repr=False)
    diffusing: list[int] = field(repr=False)
    dead: list[int] = field(repr=False)
    phase_model: dict[str, Any] | None = field(repr=False)
    delta_omega: float
    order: float
    position: float | None
    lifetime_s: float | None
    mean_gains: Floats
    rescues: int
    history: History = field(repr=False)
    snapshot: Floats = field(repr=False)  # the last sample
    outputs: tuple[str, ...] = field(repr=False)  # the names of `mean_gains`
    model_fits: bool = field(repr=False)  # False if the samples contradict the config's model

    def numbers(self) -> dict[str, Any]:
        """The part of a summary that runs and files share."""
        numbers = {"verdict": self.verdict, "reason": self.reason, "omega": self.omega.tolist()}
        for key in ("delta_omega", "order", "position", "lifetime_s", "pattern", "heads", "drift"):
            numbers[key] = getattr(self, key)
        numbers["omega_error"] = self.omega_error.tolist()
        numbers |= {key: getattr(self, key) for key in ("groups", "locked", "slipping", "diffusing", "dead")}
        numbers["phase_model"] = self.phase_model
        return dict(without_nan(numbers | self.literature))


@dataclass(frozen=True)
class RunMeasures(Measures):
    run: Run
    # For the report only. An Analysis is public, and these are not to be.
    _timing: Timing = field(repr=False)
    _averaged_from_s: float = field(repr=False)
    _stretch: Stretch = field(repr=False)
    _given_settle_s: float | None = field(repr=False)

    @property
    def start_s(self) -> float:
        return self._stretch.start_s

    @property
    def end_s(self) -> float:
        return self._stretch.end_s

    @property
    def settings(self) -> Settings:
        return dict(self._stretch.settings)


class Loss(NamedTuple):
    """Of a node or its input."""

    reason: str
    sound_until_s: float


def measure_run(run: RunSource, progress: bool = False) -> RunMeasures:
    return measure_with_steps(run, progress=progress)[0]


def measure_with_steps(
    run: RunSource, settle_s: float | None = None, progress: bool = False, start_s: float | None = None,
    end_s: float | None = None, most_steps: int = 0,
) -> tuple[RunMeasures, list[RunMeasures], int]:  # fmt: skip
    """The run or its stretch; its first steps, if it has several; and how many steps it has."""
    run = as_run(run)
    if run.meta.get("learning"):
        raise TweezerError(f"{run.folder} records how the nodes were learnt. Analyze the run folder that holds it.")
    with when_slow("analyzing", run.ticks, progress) as advance:
        course, timing = Course(run, settle_s), Timing(run.info.rate_hz)

        def timed_chunks() -> Iterator[Rows]:
            for chunk in run.chunks():
                if len((rows := only_usable(chunk))["time_s"]):
                    timing.add(rows)
                advance(len(chunk["time_s"]))
                yield chunk

        whole = course.between(start_s, end_s)
        steps = course.steps(whole.rows)
        first_steps = map(course.stretch, steps[:most_steps] if len(steps) > 1 else [])
        measured = list(measure_stretches(course, [whole, *first_steps], timed_chunks(), timing))
    (of_the_whole,) = (each for each in measured if each._stretch is whole)  # noqa: SLF001
    return of_the_whole, [each for each in measured if each is not of_the_whole], len(steps)


def measure_stretches(
    course: Course, stretches: list[Stretch], chunks: Iterable[Rows], timing: Timing
) -> Iterator[RunMeasures]:
    """In one pass over the run's `chunks`."""
    run = course.run
    for stretch, digest in course.digests(stretches, chunks):
        loss = _loss_that_ended(run, stretch, digest)
        measures = measure(digest, stretch.settled_s, run.info.rate_hz, loss)
        if digest.config and not (measures.phase_model or measures.dead or loss):
            model = fit_interaction(digest)  # No verdict needed it.
            measures = replace(measures, phase_model=as_plain_values(model, digest.ring.units_per_s) if model else None)
        if measures.phase_model and (strength := _ordered_strength(run, stretch, digest)):
            gain = float(measures.mean_gains[:2].mean())
            measures.phase_model["ordered"] = beside_the_fit(run.config, strength, gain, measures.phase_model)
        if digest.is_a_ring and stretch.is_uncoupled and measures.verdict in ("synchronized", "pinned"):
            reason = "The strength is 0, so nodes that keep together may only have equal frequencies."
            measures = replace(measures, verdict="undecided", reason=reason, pattern=None, lifetime_s=None)
        yield RunMeasures(
            **vars(measures), run=run, _timing=timing, _averaged_from_s=digest.settle_s, _stretch=stretch,
            _given_settle_s=course.settle_s,
        )  # fmt: skip


def _ordered_strength(run: Run, stretch: Stretch, digest: Digest) -> float:
    """That at which the fit gives H. It is 0 unless the host was ordered one H for all the time after settling.

    The target and ka only tilt the gains. A network's fit allows for changes of strength and for kicks.
    """
    config = run.config
    upsetting = {"law", "params"} | ({"ks"} if config.gains_act else set())
    upsetting |= set() if digest.config else {"strength", "kick"}
    changed = any(change.keys() & upsetting for change in stretch.changes if change["time_s"] > digest.settle_s)
    by_law = digest.driven_by_law[digest.first_settled :].any()
    if changed or by_law or not run.coupling.inputs() or config.coupling.through == "signal":
        return 0.0
    return digest.last_strength if digest.config else float(stretch.strengths[-1])


def _loss_that_ended(run: Run, stretch: Stretch, digest: Digest) -> Loss | None:
    """None also for a stretch that was over before the input can have been lost."""
    if not lost_an_input(run):
        return None
    # The interlocks judge whole windows, so a fault may be two of them old.
    periods = max(_UNNOTICED_PERIODS, 2 * run.config.safety.window_periods)
    unnoticed_s = max(periods * digest.period_s, _UNNOTICED_TICKS / run.info.rate_hz)
    sound_until_s = min(run.time_s[-1] if run.ticks else 0.0, *digest.stopped_s) - unnoticed_s
    return Loss(f"The run was ended because {run.reason}", sound_until_s) if stretch.end_s > sound_until_s else None


def _loss_in(digest: Digest) -> Loss | None:
    stopped = np.isfinite(digest.stopped_s)
    if digest.config and digest.is_a_ring:  # A node without links is not missed.
        stopped &= digest.receiving | digest.config.weights.any(axis=0)
    if not stopped.any():
        return None
    vanished_s = max(float(digest.stopped_s[stopped].min()) - SILENT_PERIODS * digest.period_s, 0.0)
    reason = (
        f"The oscillation of {named_nodes(stopped)} vanished for {SILENT_PERIODS} periods or more, first at about "
        f"{seconds(vanished_s)}. Check the wiring, and that the nodes run."
    )
    return Loss(reason, vanished_s - 2 * digest.width_s)  # A thinned run shows it up to two rows late.


def settle_sense(run: Run, adder: Adder) -> bool:
    """Have the adder follow the nodes the way that they turn. False while the run is too short to tell."""
    return find_sense(adder, run.coupling.ring, 1 / run.info.rate_hz, run.chunks())


def measure(
    digest: Digest, settle_s: float, rate_hz: float, loss: Loss | None = None, literature: bool = True
) -> Measures:
    """A sweep has no use for the measures of the `literature`."""
    after = slice(digest.first_settled, None)
    rows_after, span_after = digest.rows[after].sum() or math.nan, digest.span[after].sum() or math.nan
    omega = digest.advance[after].sum(axis=0) / span_after
    typical, order = float(np.median(omega)), float(digest.order[after].sum() / rows_after)
    contradicted = digest.steered and not digest.adder.from_x_alone and contradicts(digest.ring, typical)
    if loss := loss or _loss_in(digest):
        decision = conclude(digest, loss)
        reason = decision.reason
    elif contradicted and abs(typical) < _LEAST_TURNING * digest.ring.cycle.omega:
        reason = "x and y hardly go round their origin, so the nodes have no phase. Check ring.f0_hz and offsets."
        decision = Decision("undecided", reason)
    else:
        decision = _once_settled(digest, settle_s)
        reason = " ".join([decision.reason, *_doubts(digest, rate_hz, typical if contradicted else None)])
    position, lifetime_s = decision.position, decision.since_s
    if lifetime_s is not None:
        began_s = _beginning_of_the_life(digest, lifetime_s)
        lifetime_s = max(lifetime_s - began_s, 0.0)
        if began_s and decision.since_s != digest.start_s:
            reason += f" It took {seconds(lifetime_s)} from the change at {seconds(began_s)}."
    if decision.verdict == "undecided" and not position and digest.is_a_ring:
        position = mean_position(digest) if LEAST_ORDER < order < NEAR_SYNCHRONY else None
    facts, final, numbers = decision.facts, decision.final_facts or decision.facts, digest.numbers
    return Measures(
        verdict=decision.verdict,
        reason=reason,
        pattern=decision.pattern,
        heads=decision.heads,
        drift=decision.drift,
        literature=_of_the_literature(decision, digest) if literature else {},
        omega=omega,
        omega_error=facts.speed_error / digest.ring.units_per_s if facts else np.full(len(omega), math.nan),
        groups=[numbers[group].tolist() for group in final.groups] if final else [],
        locked=locked_groups(final, numbers) if final else [],
        slipping=numbers[final.slipping].tolist() if final else [],
        diffusing=numbers[final.diffusing].tolist() if final else [],
        dead=numbers[np.isfinite(digest.stopped_s)].tolist(),
        phase_model=as_plain_values(decision.model, digest.ring.units_per_s) if decision.model else None,
        delta_omega=float(omega.std()),
        order=order,
        position=position,
        lifetime_s=lifetime_s,
        mean_gains=_acting(digest, digest.gains[after].sum(axis=0) / rows_after),
        rescues=digest.rescues,
        history=_history(digest),
        snapshot=digest.last_state,
        outputs=digest.outputs,
        model_fits=not (digest.mirrored or contradicted),
    )


def _beginning_of_the_life(digest: Digest, end_s: float) -> float:
    """The time of the last change before the ring fell into its final state at `end_s`, or else 0.

    That fall is dated only roughly. So a change just after it still counts, if |Z| was not yet the final one.
    """
    if end_s == digest.start_s:  # It was in that state all along.
        return end_s
    latest_s = end_s + _ROUGH_DATING * digest.aged_ring.coupling_time_s + digest.width_s
    order, time_s = digest.mean(digest.order)[digest.rows > 0], digest.time_s[digest.rows > 0]
    unlike_the_end = np.abs(order - np.median(order[time_s >= min(end_s, time_s[-1])])) > _UNLIKE_ORDER
    alive_until_s = max(time_s[unlike_the_end & (time_s < latest_s)] + 2 * digest.width_s, default=end_s)
    return max((change_s for change_s in digest.changes_s if change_s <= max(end_s, alive_until_s)), default=0.0)


def _acting(digest: Digest, outputs: Floats) -> Floats:
    """With NaN for gains that act on nothing."""
    return np.where(np.isin(digest.outputs, GAINS) & digest.gains_are_idle, math.nan, outputs)


def _of_the_literature(decision: Decision, digest: Digest) -> dict[str, float]:
    x = digest.kept.snapshots().x
    return (
        field_measures(x[:, digest.receiving], _locked_share(decision, digest))
        if digest.is_a_ring
        else field_measures(x[:0])
    )


def _locked_share(decision: Decision, digest: Digest) -> float:
    if (facts := decision.facts) is None and len((snapshots := digest.kept.snapshots()).time_s) >= LEAST_ROWS:
        facts = Facts(snapshots)
    has_a_locked_part = decision.verdict in ("pinned", "drifting", "synchronized")  # even if not always the same nodes
    return max(float(facts.coherent.mean()) if facts else 0.0, LEAST_LOCKED * has_a_locked_part)


def _once_settled(digest: Digest, settle_s: float) -> Decision:
    if digest.settle_s == settle_s and digest.rows.any():
        return conclude(digest)
    within = f"it ended within the {seconds(settle_s - digest.start_s)} that are for settling"
    return Decision("undecided", f"The {digest.called} is too short to tell: {within}.")


def _doubts(digest: Digest, rate_hz: float, contradicting_omega: float | None) -> Iterator[str]:
    """Sentences on why omega may be wrong."""
    ring = digest.ring
    if digest.steered and 1 / rate_hz > _LONGEST_TICK * ring.coupling_time_s:
        yield "A node can slip a whole turn unseen between ticks this slow: raise loop.rate_hz to trust omega."
    if digest.mirrored:
        yield "The nodes turn the other way than ring.model says, so omega is counted as the samples turn."
    if contradicting_omega is not None:
        yield (
            f"The samples turn at {contradicting_omega * ring.f0_hz:.4g} Hz, and the config's model at "
            f"{ring.cycle.omega * ring.f0_hz:.4g} Hz: check ring.model and ring.f0_hz, since with few ticks a "
            "period omega may be an alias."
        )
    if digest.is_a_ring and (later := [each["time_s"] for each in digest.upsets if each["time_s"] > digest.settle_s]):
        yield f"This spans a kick or a change of strength at {seconds(later[-1])}; settle later to leave it out."
    if abs((ageing := _ageing(digest))[-1] / ageing[0] - 1) > _NOTABLE_AGEING:
        began, ended = ageing[[0, -1]] * digest.speed * ring.cycle.omega * ring.f0_hz
        yield f"The nodes' frequency went from {began:.3g} Hz to {ended:.3g} Hz, and omega is a mean over that."


def _ageing(digest: Digest) -> Floats:
    """For each bin, the trend in the common frequency of nodes that were learnt, as a share of its settled mean.

    It is 1 throughout unless it spans more than a chimera's own arc.
    """
    past_the_start = np.cumsum(digest.span) > _FINDING_PHASES * digest.ring.cycle.period
    seen, ring = np.flatnonzero((digest.span > 0) & past_the_start), digest.aged_ring
    if digest.adder.from_x_alone and len(seen) >= _LEAST_FOR_A_TREND:
        common = np.median(digest.advance[seen], axis=1) / digest.span[seen]
        fit = np.polynomial.Polynomial.fit(seen, common, 3, w=np.sqrt(digest.span[seen]))
        trend = fit(np.arange(len(digest.span)).clip(seen[0], seen[-1]))
        if np.ptp(trend) > _ARC * ring.coupling and trend.min() > 0:
            return np.asarray(trend / (digest.speed * ring.cycle.omega))
    return np.ones(len(digest.span))


def _history(digest: Digest) -> History:
    unknown = np.full(len(digest.rows), math.nan)
    return History(
        time_s=digest.time_s,
        omega=digest.windowed_omega(),
        local_order=digest.mean(digest.local_order) * (1 if digest.is_a_ring else math.nan),
        order=digest.mean(digest.order),
        position=positions(digest) if digest.is_a_ring else unknown,
        target=unknown if digest.steered and not digest.aimed else digest.target,
        gains=_acting(digest, digest.mean(digest.gains)),
        phase=np.where(digest.rows[:, None] > 0, digest.advance.cumsum(axis=0), math.nan),
        ageing=_ageing(digest),
        rescuing=digest.rescuing > 0,
    )


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def conclude(digest: Digest, loss: Loss | None = None) -> Decision:
    """A ring that has lost a node has no verdict and no pattern, whatever the others do."""
    if not (loss := loss or _loss_in(digest)):
        return judge(digest) if digest.is_a_ring else judge_network(digest)
    reason = loss.reason.removesuffix(".") + "."
    if digest.is_a_ring and (before := judge(digest, loss.sound_until_s)).verdict == "pinned":
        reason += f" Until {seconds(loss.sound_until_s)}, the chimera had been pinned at node {before.position:.1f}."
    return Decision("undecided", reason)
