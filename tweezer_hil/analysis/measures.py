"""What is measured of a ring, from a run or from its digest."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .._support.progress import when_slow
from ..errors import TweezerError
from ..recording.run import Run, RunSource, as_run
from ..recording.totals import Adder, Sense, contradicts
from .digest import Digest, usable_rows
from .domain import mean_position, positions
from .pattern import Pattern, Seen, name_pattern
from .timing import Timing
from .verdict import LEAST_ORDER, NEAR_SYNCHRONY, Finding, Record, Verdict, judge

_LONGEST_TICK = 3  # coupling times
_SENSE_ROWS = 256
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
        keys = (
            "verdict",
            "reason",
            "omega",
            "delta_omega",
            "order",
            "position",
            "lifetime_s",
            "pattern",
            "heads",
            "drift",
        )
        found = {key: self.omega.tolist() if key == "omega" else getattr(self, key) for key in keys}
        return dict(without_nan(found | self.literature))


@dataclass(frozen=True)
class RunMeasures(Measures):
    run: Run
    timing: Timing = field(repr=False)
    averaged_from_s: float = field(repr=False)


def measure_run(run: RunSource, settle_s: float | None = None, progress: bool = False) -> RunMeasures:
    run = as_run(run)
    if run.meta.get("learning"):
        raise TweezerError(f"{run.folder} records how the nodes were learnt. Analyze the run folder that holds it.")
    settle_s = run.config.settle_s if settle_s is None else settle_s
    end_s = float(run.time_s[-1]) if run.ticks else 0.0
    row_s = run.config.record.every / run.info.rate_hz
    digest = Digest.of_run(run.coupling.ring, row_s, run.info.skew_s, end_s, settle_s, run.config.output_names)
    timing = Timing(run.info.rate_hz)
    settle_sense(run, digest.adder)
    with when_slow("analyzing", run.ticks, progress) as advance:
        for rows in run.chunks():
            usable = usable_rows(rows)
            if usable.any():
                rows = rows if usable.all() else {name: values[usable] for name, values in rows.items()}
                digest.add(rows)
                timing.add(rows)
            advance(len(usable))
    return RunMeasures(
        **vars(measure(digest, settle_s, run.info.rate_hz)), run=run, timing=timing, averaged_from_s=digest.settle_s
    )


def settle_sense(run: Run, adder: Adder) -> bool:
    """Have the adder follow the nodes the way that they turn. False while the run is too short to tell."""
    if run.config.record.every > 1 or adder.demodulate:  # Then the loop has done so, or there is no need.
        return True
    sense = Sense(run.coupling.ring, adder, 1 / run.info.rate_hz)
    for rows in run.chunks():
        usable = np.flatnonzero(usable_rows(rows))
        for start in range(0, len(usable), _SENSE_ROWS):
            some = usable[start : start + _SENSE_ROWS]
            sense.watch(rows["time_s"][some], rows["state"][some])
            if sense.settled:
                return True
    return False


def measure(digest: Digest, settle_s: float, rate_hz: float) -> Measures:
    too_short = f"The run is too short to tell: it ended within the {settle_s:.3g} s that are for settling."
    finding, seen = Finding("undecided", too_short), Seen(None, too_short)
    if digest.settle_s == settle_s and digest.rows.any():
        finding, seen = conclude(digest)
    reason = finding.reason
    if digest.steered and 1 / rate_hz > _LONGEST_TICK * digest.ring.coupling_time_s:
        reason += " A node can slip a whole turn unseen between ticks this slow: raise loop.rate_hz to trust omega."

    after = slice(digest.first_settled, None)
    rows_after, span_after = digest.rows[after].sum() or math.nan, digest.span[after].sum() or math.nan
    omega = digest.advance[after].sum(axis=0) / span_after
    ring, typical = digest.ring, float(np.median(omega))
    if digest.mirrored:
        reason += " The nodes turn the other way than ring.model says, so omega is counted as the samples turn."
    if contradicted := digest.steered and contradicts(ring, typical):
        if abs(typical) < _LEAST_TURNING * ring.cycle.omega:
            finding, seen = Finding("undecided", ""), Seen(None, "")
            reason = "x and y hardly go round their origin, so the nodes have no phase. Check ring.f0_hz and offsets."
        else:
            reason += (
                f" The samples turn at {typical * ring.f0_hz:.4g} Hz, and the config's model at "
                f"{ring.cycle.omega * ring.f0_hz:.4g} Hz: check ring.model and ring.f0_hz, since with few ticks a "
                "period omega may be an alias."
            )
    return Measures(
        verdict=finding.verdict,
        reason=reason,
        pattern=seen.pattern,
        heads=seen.heads,
        drift=seen.drift,
        literature=field_measures(digest.kept.snapshots().x),
        omega=omega,
        delta_omega=float(omega.std()),
        order=float(digest.order[after].sum() / rows_after),
        position=finding.position if finding.verdict != "undecided" else finding.position or _rough_position(digest),
        lifetime_s=finding.lifetime_s,
        mean_gains=digest.gains[after].sum(axis=0) / rows_after,
        rescues=digest.rescues,
        history=_history(digest),
        snapshot=digest.last_state,
        outputs=digest.outputs,
        model_fits=not (digest.mirrored or contradicted),
    )


def _rough_position(digest: Digest) -> float | None:
    after = slice(digest.first_settled, None)
    if not LEAST_ORDER < digest.order[after].sum() / max(digest.rows[after].sum(), 1) < NEAR_SYNCHRONY:
        return None
    return mean_position(digest)


def _history(digest: Digest) -> History:
    return History(
        time_s=digest.time_s,
        omega=digest.windowed_omega(),
        local_order=digest.mean(digest.local_order),
        order=digest.mean(digest.order),
        position=positions(digest),
        target=digest.target,
        gains=digest.mean(digest.gains),
    )


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


_LONG_LOCKED = 150  # coupling times, for a run, whose weak chimera may go that long without a slip


def conclude(digest: Digest) -> tuple[Finding, Seen]:
    finding, seen = judge(digest), name_pattern(digest.kept.snapshots())
    if finding.verdict == "synchronized" and not (seen.locked and seen.pattern):
        return finding, Seen("in_phase", finding.reason, locked=True)
    if finding.verdict == "synchronized":
        return finding, seen
    return (_of_a_run if digest.steered else _of_a_file)(digest, finding, seen)


def _of_a_run(digest: Digest, finding: Finding, seen: Seen) -> tuple[Finding, Seen]:
    """Its verdict knows the target, the rescues and the coupling, and so is overruled only by plain evidence."""
    record = Record(digest)
    if seen.locked and record.length(record.settled) >= _LONG_LOCKED:
        return Finding("synchronized", seen.reason), seen
    if seen.unpulled:
        return Finding("incoherent", seen.reason), seen
    if seen.drift is not None and len(set(digest.target[record.settled])) == 1:
        return Finding("drifting", seen.reason, finding.position), seen
    if finding.verdict in ("pinned", "drifting"):
        return finding, Seen("chimera", finding.reason, heads=1)
    if finding.verdict == "incoherent" and seen.pattern == "chimera" and (seen.heads or 1) > 1:
        return Finding("drifting", f"{seen.reason} The tweezer holds one domain only."), seen
    named = finding.verdict == "incoherent" and seen.pattern in ("solitary", "detuned", "disorder")
    return finding, seen if named else Seen(None, finding.reason)


def _of_a_file(digest: Digest, finding: Finding, seen: Seen) -> tuple[Finding, Seen]:
    if seen.locked:
        return Finding("synchronized", seen.reason), seen
    if seen.pattern is None:
        return Finding("undecided", seen.reason, finding.position), seen
    if seen.pattern != "chimera":
        return Finding("incoherent", seen.reason, None, finding.lifetime_s), seen
    position = (finding.position or mean_position(digest)) if seen.heads == 1 and seen.drift is None else None
    # One domain's place is followed more closely by the verdict's own rules.
    followed = position and finding.verdict in ("pinned", "drifting")
    if followed and (finding.verdict == "drifting" or seen.stays):
        return replace(finding, position=position), seen
    return Finding("pinned" if seen.stays else "drifting", seen.reason, position), seen


_MOST_ROWS, _MOST_NODES, _BINS = 400, 200, 20


def field_measures(x: Floats) -> dict[str, float]:
    """The measures of the literature, which docs/analysis.md cites, from each node's x of shape (rows, n)."""
    x = x[:: max(1, len(x) // _MOST_ROWS)]
    if len(x) < 2 or not np.ptp(x):
        return dict.fromkeys(("g0", "h0", "strength_of_incoherence"), np.nan)
    steps = np.roll(x, -1, axis=1) - x
    curvature = np.abs(steps - np.roll(steps, 1, axis=1))
    # Against the largest that this swing allows, where a coherent ring has none of its own to compare with.
    largest = max(curvature.max(), np.ptp(x))

    some = x[:, :: -(-x.shape[1] // _MOST_NODES)]
    some = (some - some.mean(axis=0)) / (some.std(axis=0) + 1e-300)
    correlations = np.abs(some.T @ some / len(some))[np.triu_indices(some.shape[1], 1)]

    bins = np.array_split(steps, max(min(_BINS, x.shape[1] // 2), 1), axis=1)
    deviations = np.array([np.sqrt((each**2).mean(axis=1)).mean() for each in bins])
    return {
        "g0": float((curvature < 0.01 * largest).mean()),
        "h0": float(np.sqrt((correlations > 0.99).mean())),
        "strength_of_incoherence": float((deviations >= 0.05 * np.ptp(x)).mean()),
    }
