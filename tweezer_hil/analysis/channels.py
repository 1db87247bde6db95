"""What is measured of each channel in an instrument's files, and of the ring that the channels make."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support.arrays import Floats
from ..config import Config
from ..config.check import check_table
from ..config.ring import Ring
from ..errors import TweezerError, listed
from ..readers.waves import Waves
from .digest import Digest, mean_position, on_ring
from .measures import Measures, measure, without_nan
from .spectrum import (
    Phased,
    Phasors,
    Rhythm,
    amplitude,
    baseline_moves,
    counted,
    frequency,
    phases_of,
    rate_error,
    wander,
)

_LEAST_NODES, _MOST_FOR_WANDER = 4, 8000
_LEAST_LIVING, _MOST_DEAD = 15, 0.2  # a count and a share of the nodes, for a verdict without the dead ones
_PULL_PER_COUPLING, _COUPLINGS = 1.5, (0.02, 0.5)
_CHUNK_VALUES, _LEAST_CHUNK_ROWS, _PERIODS_TO_COUNT = 1 << 18, 512, 30
_SLOWEST, _FASTEST = 0.75, 1.5  # against the config's frequency
_IN_QUADRATURE = 0.9  # the sine of the angle between x and y
_LEAST_FOR_REST, _MOST_RESTING = 64, 0.9  # samples; a share of the channels
_DIED_AWAY, _LIKE_NOISE, _CALMER = 0.02, 1.3, 1.5  # ratios of a channel's spreads


@dataclass(frozen=True)
class FoundRing:
    ring: Ring
    measures: Measures
    settle_s: float
    xs: list[int]  # places among the channels
    ys: list[int]
    from_config: bool
    rhythms: dict[int, Rhythm]  # of each living node's channels, from its turns after settling


def find_ring(
    waves: Waves, lines: list[float | None], config: Config | None, pairs: bool | None, settle_s: float | None,
    notes: list[str],
) -> FoundRing | None:  # fmt: skip
    """None if the channels are no ring; `notes` gets the reason, or else what was assumed.

    `lines` are the channels' frequencies, in periods a sample.
    """
    phased = phases_of(waves, lines) if len(waves.names) >= _LEAST_NODES else None
    if phased is None or len(waves.names) - len(phased.dead) < _LEAST_NODES:
        cause = f"it takes {_LEAST_NODES} or more channels of about one frequency"
        if config or pairs:
            raise TweezerError(f"the channels are no ring: {cause}. Choose them with --columns.")
        if len(waves.names) >= _LEAST_NODES:
            notes.append(f"not judged as a ring: {cause} (choose them with --columns)")
        return None
    centre_hz = phased.centre / waves.interval_s
    if config and not _SLOWEST < (ratio := centre_hz / (config.ring.f0_hz * config.ring.cycle.omega)) < _FASTEST:
        raise TweezerError(
            f"the ring runs at {centre_hz:.4g} Hz, which is {ratio:.3g} times the config's frequency. Check how the "
            f"time was read, or --set ring.f0_hz={ratio * config.ring.f0_hz:.3g}."
        )
    notes += phased.notes
    xs, ys = _roles(waves.names, phased.phasors, False if waves.phases and not pairs else pairs, notes)
    if len(xs) < _LEAST_NODES or (config and config.ring.n != len(xs)):
        wanted = f"the config's ring has {config.ring.n}" if config else f"a ring has {_LEAST_NODES} or more"
        if config or pairs:
            raise TweezerError(f"the channels make {len(xs)} nodes, and {wanted}. Check --columns and --pairs.")
        notes.append(f"not judged as a ring: {wanted} nodes")
        return None
    living = [node for node, x in enumerate(xs) if x not in phased.dead and not (ys and ys[node] in phased.dead)]
    if len(living) < _LEAST_NODES:
        notes.append(f"not judged as a ring: too few nodes are left without {_the_dead(waves, phased)}")
        return None
    return _measure_ring(waves, phased, (xs, ys), living, config, settle_s, notes)


def _measure_ring(
    waves: Waves, phased: Phased, roles: tuple[list[int], list[int]], living: list[int], config: Config | None,
    settle_s: float | None, notes: list[str],
) -> FoundRing:  # fmt: skip
    """The `living` nodes are measured as a ring of their own."""
    n, (xs, ys) = len(roles[0]), ([axis[node] for node in living if axis] for axis in roles)
    phasors, stride, kept, centre_hz = phased.phasors, phased.stride, phased.kept, phased.centre / waves.interval_s
    time_s, step_s = (waves.time_s[::stride] - waves.time_s[0])[kept], stride * waves.interval_s
    ring = config.ring if config else _estimated([phasors[at] for at in xs], step_s, centre_hz, notes)
    ring = ring.model_copy(update={"n": len(living)})
    if settle_s is None:
        settle_s = config.settle_s if config and config.settle_s < time_s[-1] / 2 else float(time_s[-1]) / 10
        notes.append(f"the first {settle_s:.3g} s are left out for settling (else: --settle)")
    centred = ys and not any(baseline_moves(waves.values[at], phased.centre) for at in xs + ys)
    if centred and (config or not phased.notes):
        measured = [[waves.values[at][::stride][kept] for at in axis] for axis in (xs, ys)]
        state_at = _measured(ring, measured, float(np.vdot(phasors[xs[0]], phasors[ys[0]]).imag))
    else:
        state_at = _reconstructed(ring, [phasors[at] for at in xs], bool(config))

    digest = _digest_of(ring, state_at, time_s, step_s, settle_s)
    digest.numbers = np.array(living) + 1
    measures = measure(digest, settle_s, 1 / step_s)
    of_nodes = _rhythms(digest, measures, [phasors[at] for at in xs], ring.f0_hz * waves.interval_s)
    if len(living) < n:
        measures = _with_the_dead(measures, living, n, _the_dead(waves, phased))
    rhythms = {at: each for axis in (xs, ys) for at, each in zip(axis, of_nodes, strict=False)}
    return FoundRing(ring.model_copy(update={"n": n}), measures, digest.settle_s, *roles, bool(config), rhythms)


def _digest_of(
    ring: Ring, state_at: Callable[[slice], Floats], time_s: Floats, step_s: float, settle_s: float
) -> Digest:
    """As of a run that nothing steered, and whose target is the domain's mean place."""
    digest = Digest.of_run(ring, step_s, None, float(time_s[-1]), settle_s)
    digest.steered, size = False, max(_LEAST_CHUNK_ROWS, _CHUNK_VALUES // ring.n)
    for start in range(0, len(time_s), size):
        part = slice(start, start + size)
        blank = dict.fromkeys(("mode", "target"), np.full(len(time_s[part]), math.nan))
        digest.add(blank | {"time_s": time_s[part], "state": state_at(part)})
    digest.target[:] = mean_position(digest)
    return digest


def _rhythms(digest: Digest, measures: Measures, phasors: list[Phasors], f0: float) -> list[Rhythm]:
    """`f0` is in periods a sample."""
    bins = digest.first_settled + np.flatnonzero(digest.span[digest.first_settled :])
    errors = rate_error(digest.span[bins].cumsum(), digest.advance[bins].cumsum(axis=0))
    wanders = [wander(np.unwrap(np.angle(node[-_MOST_FOR_WANDER:]))) for node in phasors]
    return list(map(Rhythm, (f0 * measures.omega).tolist(), (f0 * errors).tolist(), wanders))


def _the_dead(waves: Waves, phased: Phased) -> str:
    return listed(f"{waves.names[at]} ({measured})" for at, measured in sorted(phased.dead.items()))


def _with_the_dead(measures: Measures, living: list[int], n: int, names: str) -> Measures:
    """From the ring of the living nodes to all n, with NaN in the place of a dead one."""

    def spread(values: Floats | list[float]) -> Floats:
        whole = np.full((*np.shape(values)[:-1], n), math.nan)
        whole[..., living] = values
        return whole

    def renumbered(position: Floats | float) -> Floats:
        numbers = np.array([living[-1] - n, *living, living[0] + n]) + 1
        return on_ring(np.interp(position, np.arange(len(numbers)), numbers), n)

    changes: dict[str, Any] = {key: spread(getattr(measures, key)) for key in ("omega", "omega_error", "snapshot")}
    past = measures.history
    past = replace(past, omega=spread(past.omega), local_order=spread(past.local_order), phase=spread(past.phase))
    changes["history"] = replace(past, position=renumbered(past.position), target=renumbered(past.target))
    changes["dead"] = sorted(set(range(1, n + 1)) - {node + 1 for node in living})
    if len(living) < _LEAST_LIVING or len(changes["dead"]) > _MOST_DEAD * n:
        changes |= dict.fromkeys(("position", "lifetime_s", "pattern", "heads", "drift", "phase_model"))
        reason = (
            f"Only {len(living)} of {n} nodes are left without {names}, which is too few to judge the ring: that "
            f"takes {_LEAST_LIVING} nodes, and {1 - _MOST_DEAD:.0%} of all. Check those channels. If the others make a "
            "ring of their own, choose them with --columns, which numbers them anew."
        )
        return replace(measures, verdict="undecided", reason=reason, **changes)
    if model := measures.phase_model:
        natural = {key: spread(model[key]).tolist() for key in ("natural_omega", "natural_omega_error")}
        changes["phase_model"] = model | natural
    reason = f"Left out as dead: {names}. The other {len(living)} nodes are judged. {measures.reason}"
    position = measures.position and float(renumbered(measures.position))
    return replace(measures, reason=reason, position=position, **changes)


def _roles(
    names: list[str], phasors: list[Phasors], pairs: bool | None, notes: list[str]
) -> tuple[list[int], list[int]]:
    """The places of the x channels, and of the y channels if there are any."""
    count, half = len(names), len(names) // 2
    orders = {
        "x1, y1, x2, y2...": (list(range(0, count - 1, 2)), list(range(1, count, 2))),
        "every x, then every y": (list(range(half)), list(range(half, 2 * half))),
    }

    def in_quadrature(xs: list[int], ys: list[int]) -> float:
        turns = [
            np.vdot(phasors[x], phasors[y]) / (np.linalg.norm(phasors[x]) * np.linalg.norm(phasors[y]) + 1e-30)
            for x, y in zip(xs, ys, strict=True)
        ]
        return float(abs(np.median(np.imag(turns))))

    order = max(orders, key=lambda each: in_quadrature(*orders[each]))
    named = all(re.fullmatch(r"(?i)x\d+", name) for name in names)
    if pairs and count % 2:
        raise TweezerError(f"--pairs needs an even number of channels, not {count}. Choose them with --columns.")
    if pairs or (pairs is None and not named and count % 2 == 0 and in_quadrature(*orders[order]) > _IN_QUADRATURE):
        hint = "" if pairs else " (else: --no-pairs)"
        notes.append(f"a ring of {half} in the columns' order, as {order}{hint}")
        return orders[order]
    hint = " (else: --pairs)" if pairs is None and not named else ""
    notes.append(f"a ring of {count} in the columns' order, from x alone{hint}")
    return list(range(count)), []


def _estimated(phasors: list[Phasors], step_s: float, centre_hz: float, notes: list[str]) -> Ring:
    """A ring of round cycles, as strongly coupled as its nodes are seen to be pulled ahead of each other."""
    lag = max(1, min(round(1 / centre_hz / step_s), len(phasors[0]) // 4))
    turn = math.tau * centre_hz * step_s * lag
    ahead = [np.angle(node[lag::lag] * node[:-lag:lag].conj() * np.exp(-1j * turn)) for node in phasors]
    beside = np.array(ahead) / turn
    pull = float(np.percentile(np.abs(beside - np.median(beside, axis=0)), 99))
    coupling = float(f"{np.clip(pull / _PULL_PER_COUPLING, *_COUPLINGS):.2g}")
    f0_hz = centre_hz * (1 + float(beside[:, beside.shape[1] // 10 :].mean(axis=1).min()))
    notes.append(
        f"f0 is put at the slowest node's {f0_hz:.6g} Hz, and the coupling at {coupling:g}; --config sets both"
    )
    tables = {"model": "amplitude_phase", "n": len(phasors), "r": 1, "epsilon": 0.25, "a": coupling, "f0_hz": 1.0}
    return check_table("ring", Ring, tables).model_copy(update={"f0_hz": f0_hz})  # A config's f0_hz has bounds.


def _measured(ring: Ring, axes: list[list[Floats]], y_lead: float) -> Callable[[slice], Floats]:
    """Each channel scaled to the limit cycle, and y turned over if it leads x where the model's lags."""
    cycle = ring.cycle
    means, sizes = (np.array([[each(values) for values in axis] for axis in axes]) for each in (np.mean, np.std))
    scales = cycle.points.std(axis=1, keepdims=True) / np.where(sizes > 0, sizes, 1)
    scales[1] *= -1 if y_lead * cycle.turning > 0 else 1

    def state_at(part: slice) -> Floats:
        state = np.array([[values[part] for values in axis] for axis in axes]).transpose(2, 0, 1)
        return np.asarray((state - means) * scales + cycle.points.mean(axis=1, keepdims=True))

    return state_at


def _reconstructed(ring: Ring, phasors: list[Phasors], on_the_cycle: bool) -> Callable[[slice], Floats]:
    cycle, sizes = ring.cycle, np.array([np.abs(node).mean() or 1 for node in phasors])
    offset = np.angle(np.fft.rfft(cycle.points[0])[1])

    def state_at(part: slice) -> Floats:
        nodes = np.column_stack([node[part] for node in phasors])
        if on_the_cycle:
            return np.moveaxis(cycle.at(np.angle(nodes) - offset), 0, 1)
        # Without a model the cycle is a circle, and the measured amplitude is all that the picture has to show.
        nodes = nodes * (cycle.amplitudes[0] / sizes)
        return np.stack([nodes.real, cycle.turning * nodes.imag], axis=1)

    return state_at


def measure_channels(
    waves: Waves, config: Config | None, pairs: bool | None, settle_s: float | None
) -> tuple[list[dict[str, Any]], list[str], FoundRing | None]:
    """Also the notes on how they were read, and the ring that they make, if any."""
    notes = list(waves.notes)
    given = [Rhythm.of_phase(phase) for phase in waves.phases or []]
    lines = [each.frequency for each in given] or [frequency(values) for values in waves.values]
    found = None if at_rest(waves) else find_ring(waves, lines, config, pairs, settle_s, notes)
    of_nodes = found.rhythms if found else {}
    if found and (waves.time_s[-1] - waves.time_s[0] - found.settle_s) * found.ring.f0_hz <= _PERIODS_TO_COUNT:
        of_nodes = {at: each for at, each in of_nodes.items() if not each.agrees_with(lines[at], len(waves.time_s))}
    if of_nodes:  # A chimera's nodes all share the locked ones' line, and differ in how many turns they make.
        notes.append("each frequency is its node's mean under the coupling; `tweezer calibrate` finds the natural ones")

    channels: list[dict[str, Any]] = []
    for at, (values, line) in enumerate(zip(waves.values, lines, strict=True)):
        if given:
            rhythm = given[at] if not found or at in found.rhythms else Rhythm(None)
        else:
            rhythm = of_nodes.get(at) or counted(values, line)
        frequency_hz, error_hz = (each and each / waves.interval_s for each in (rhythm.frequency, rhythm.error))
        channel = {"name": waves.names[at], "unit": waves.units[at], "frequency_hz": frequency_hz}
        channel |= {"frequency_error_hz": error_hz, "wander": rhythm.wander, "amplitude": amplitude(values)}
        channel |= {"mean": float(values.mean()), "first": float(values[0]), "patched": waves.patched[at]}
        channels.append(without_nan(channel))
    return channels, notes, found


def at_rest(waves: Waves) -> bool:
    """Whether a ring's worth of channels all stand still in the end, or show no more than their noise of before."""
    if len(waves.values) < _LEAST_NODES or len(waves.time_s) < _LEAST_FOR_REST:
        return False
    resting = 0
    for values in waves.values:
        first, last = values[: len(values) // 10], values[-len(values) // 3 :]
        noise = float(np.diff(last).std()) / math.sqrt(2)
        only_noise = last.std() < _LIKE_NOISE * noise and first.std() > _CALMER * last.std()
        resting += last.std() <= _DIED_AWAY * first.std() or only_noise
    return resting >= _MOST_RESTING * len(waves.values)
