"""A summary in words, shared by the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..analysis import EXPLAINED, ONLY_NOISE, SIGNIFICANT, UNLIKE
from ..config.outputs import GAINS
from ..errors import listed

_MOST_WARNINGS_SHOWN = 20
_NOTABLE_WANDER, _MANY_MISSED = 0.02, 0.1  # shares of a period, and of the ticks
_MOST_DECIMALS = 6
_MOST_GROUPS_NAMED, _MOST_LAGS_LISTED = 3, 8
SIMULATED = "a simulation, not a measurement"
_IMPOSED = (
    "The host coupled these nodes, so a chimera here belongs to the phase model that the host imposed (or to your law, "
    "if that gave the drives), and |Z| is that of the measured phases, so inverted inputs change it."
)
_IMPOSED_ON_A_NETWORK = (
    "The host coupled these nodes, so what they did belongs to the coupling that it imposed (or to your law, if that "
    "gave the drives). Lags and |Z| are those of the measured signals, so an inverted input adds half a turn."
)
LAGS = (
    "A node's lag is how far its phase is behind that of the first node of its group; π is antiphase. Errors are one "
    "standard error, from eight parts of the record."
)
_NOT_DETERMINED = (
    "since the recording does not determine the interaction function H to within a tenth. That takes nodes that pass "
    "through all phase differences many times, in rows that are close enough to follow them; locked nodes show H at "
    "one difference only. Give the nodes a coupling.detuning at which they slip"
)
_HABITS = (
    "Jitter is the standard deviation of single periods, ageing a loss of frequency, and feedthrough what a drive adds "
    'to its own input. Relaxation is the time in which the amplitude recovers; "quick" is too short to measure. '
)


class Estimate(NamedTuple):
    """A number that is learnt of each node, with an error."""

    key: str
    name: str
    unit: str
    scale: float  # from the key's value to that unit


ESTIMATES = (
    Estimate("frequency_hz", "frequency", "Hz", 1),
    Estimate("jitter", "jitter", "% of a period", 100),
    Estimate("ageing", "ageing", "%/1000 periods", 100),
    Estimate("feedthrough", "feedthrough", "input/drive", 1),
)


def of_parking(parked: bool | None) -> str:
    if parked is None:
        return "Nothing confirms that the outputs are parked; look at the rig itself."
    return "The outputs were parked." if parked else "THE OUTPUTS COULD NOT BE PARKED. Switch the circuit off."


def in_ascii(text: str) -> str:
    """For a repr, which has to print anywhere. A Windows pipe may lack the letters of a user's path."""
    return text.encode("ascii", "backslashreplace").decode()


def caveat(summary: Mapping[str, Any]) -> list[str]:
    return [f"This is {SIMULATED}."] if summary["simulated"] else []


def imposed(summary: Mapping[str, Any]) -> list[str]:
    text = _IMPOSED_ON_A_NETWORK if _is_a_network(summary) else _IMPOSED
    return [text] if summary["coupled_by"] == "host" and summary["ticks"] else []


def _is_a_network(summary: Mapping[str, Any]) -> bool:
    return summary.get("links") == "network"


def _source(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [("source", SIMULATED)] if summary["simulated"] else []


def measures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    omega = [value for value in summary["omega"] if value is not None]
    heads, drift = summary["heads"] or 0, summary["drift"]
    pattern = (summary["pattern"] or "-") + (f", {heads} heads" if heads > 1 else "")
    lines = [
        *_source(summary),
        *([("stretch", "{:.6g} to {:.6g} s".format(*summary["stretch_s"]))] if summary.get("stretch_s") else []),
        ("pattern", pattern + (f", travelling at {drift:+.3g} nodes a second" if drift else "")),
        ("locked", _groups(summary)),
        ("delta_omega", _number(summary["delta_omega"], ".5f")),
        ("omega", f"{min(omega):.4f} to {max(omega):.4f}" if omega else "-"),
        ("order |Z|", _number(summary["order"], ".3f")),
    ]
    if _is_a_network(summary):
        groups = enumerate(summary["locked"][:_MOST_GROUPS_NAMED], 1)
        lines += [(f"group {number}", _of_a_group(group)) for number, group in groups]
    else:
        literature = ", ".join(_number(summary[key], ".2f") for key in ("g0", "h0", "strength_of_incoherence"))
        lines += [("position", _number(summary["position"], ".2f")), ("g0, h0, S", literature)]
    if summary["lifetime_s"] is not None:
        lines.append(("locked after" if _is_a_network(summary) else "lifetime", f"{summary['lifetime_s']:.4g} s"))
    return lines


def _of_a_group(group: Mapping[str, Any]) -> str:
    each = ", ".join(f"{lag:z.2f}" for lag in group["lag"])
    span = f"from {min(group['lag']):z.2f} to {max(group['lag']):z.2f}"
    text = f"{_frequency(group)} Hz; lags {each if len(group['lag']) <= _MOST_LAGS_LISTED else span} rad"
    return f"{text}, with errors up to {max(group['lag_error']):.1g}".replace("±", "+-")  # for any code page


def _frequency(group: Mapping[str, Any]) -> str:
    return with_error(group["frequency_hz"], group["frequency_error_hz"] or 0)


def lags(summary: Mapping[str, Any]) -> list[tuple[object, ...]]:
    """A table: a row of names, and one for each node that is locked."""
    rows: list[tuple[object, ...]] = [("group", "frequency (Hz)", "node", "lag (rad)", "lag (turns)")]
    for number, group in enumerate(summary["locked"], 1):
        first, *others = zip(group["nodes"], group["lag"], group["lag_error"], strict=True)
        rows.append((number, _frequency(group), first[0], "0", "0"))
        rows += [
            ("", "", node, *(with_error(lag / unit, error / unit) for unit in (1, math.tau)))
            for node, lag, error in others
        ]
    return rows


def of_a_change(change: Mapping[str, Any]) -> str:
    kick = "node {node} is kicked by {turns:g} turns"
    return ", ".join(kick.format_map(value) if key == "kick" else f"{key} = {value}" for key, value in change.items())


def _groups(summary: Mapping[str, Any]) -> str:
    from ..analysis.pattern import named  # Late, because the logger needs none of the analysis.

    if not (groups := summary["groups"]):
        return "no group stays so throughout" if _has_facts(summary) else "-"
    if len(groups[0]) == len(summary["omega"]):
        return "all nodes"
    names = [named(np.array(group)) for group in groups[:_MOST_GROUPS_NAMED]]
    return "; ".join(names) + (f"; {len(groups)} groups in all" if len(groups) > len(names) else "")


def _has_facts(summary: Mapping[str, Any]) -> bool:
    return any(error is not None for error in summary["omega_error"])


def why_no_kernel(fit: Mapping[str, Any]) -> str:
    """Empty if the fit's kernel and interaction function are more than noise."""
    if not (fit["explained"] or 0) >= ONLY_NOISE:
        return "That is little, as with noisy or uncoupled nodes"
    terms = {key: np.array(values, dtype=float) for key, values in fit["interaction"].items()}
    size, error = (np.linalg.norm([terms[f"sin{part}"], terms[f"cos{part}"]]) for part in ("", "_error"))
    return "" if size > SIGNIFICANT * error else "But H is within its errors of zero"


def about_the_fit(summary: Mapping[str, Any]) -> list[str]:
    """The paragraphs under its figure, or in place of that."""
    if not (fit := summary["phase_model"]):
        return [f"No phase model was fitted, {_why_no_fit(summary)}."]
    model, parts = "G(distance) H(θⱼ − θₖ) was fitted to the recorded phases", "G and H are"
    if not fit["kernel"]:
        model, parts = (
            "Wₖⱼ H(θⱼ(t − delay) − θₖ) was fitted to the recorded phases, with W and the delays as ordered",
            "H is",
        )
    text = (
        f"The model dθₖ/dt = ωₖ + Σⱼ {model}. It explains "
        f"{max(fit['explained'] or 0, 0):.0%} of the changes in the nodes' speeds, beyond the noise that all have. "
    )
    if why := why_no_kernel(fit):
        text += f"{why}, so {parts} not drawn, and the natural frequencies may be no better than the mean ones. "
    elif fit["explained"] < EXPLAINED or fit["unequal_pull"] > UNLIKE:
        text += f"It suits some nodes or times poorly, so {parts} rough, and may stand for a common forcing. "
    if fit["kernel"]:
        text += (
            "The fit cannot tell a constant in H from a shift of all natural frequencies, so those are drawn with the "
            "same average as the mean ones. "
        )
    else:
        text += "H includes the strength: the last one other than 0, if that changed. "
    text += "Bars and bands are one standard error, and cover chance only."
    if "ordered" not in fit:
        return [text]
    told = "the config and the nodes' frequency. The fit is not told H"
    if fit["kernel"]:
        told = "the config, the mean gains and the nodes' frequency. The fit is told neither the ordered G nor H"
    ordered = f"What was ordered follows from {told}, so it tests the rig: {_against_the_order(fit)}."
    return [text, f"{ordered} The natural frequencies include the host's trims."]


def _why_no_fit(summary: Mapping[str, Any]) -> str:
    nodes = sum(omega is not None for omega in summary["omega"])
    if summary.get("links", "ring") != "ring" and not summary["dead"] and summary["ended"] != "fault":
        return _NOT_DETERMINED
    if summary["lifetime_s"]:
        return "since the ring changed its state during the record"
    if summary["lifetime_s"] == 0 or nodes in map(len, summary["groups"]):
        return "since all nodes are locked, and only nodes that slip show their coupling"
    if _has_facts(summary) and not summary["dead"]:
        return "since the rows are too few or too far apart to follow a slip"
    return "for the reason at the top of this page"


def _against_the_order(fit: Mapping[str, Any]) -> str:
    if why_no_kernel(fit):
        return "the fit finds no clear coupling to compare"
    interaction, kernel = (fit["ordered"][f"{part}_difference"] for part in ("interaction", "kernel"))
    of_kernel = "" if kernel is None else f", and the kernel G by {kernel:.1%}"
    return f"the fitted interaction function H differs by {interaction:.1%}{of_kernel} (rms)"


def of_the_run(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    gains = ", ".join(_number(gain, ".3f") for gain in summary["mean_gains"])
    counts = f"{summary['ticks_run']:,} at {summary['achieved_rate_hz']:,.6g} Hz, {summary['missed']:,} missed"
    if summary["every"] > 1:
        counts += f"; one row in {summary['every']:,} is kept"
    ending = summary["ended"] + (" (see above)" if summary["ended"] in ("fault", "crashed") else "")
    if summary["ended"] == "stopped":
        ending += f" ({summary['ended_because']})"
    means, rescues = [("mean gains", gains)], [("rescues", str(summary["rescues"]))]
    pairs = list(zip(summary["outputs"], summary["mean_gains"], strict=True))
    if summary.get("links", "ring") != "ring" and pairs[0] == (GAINS[0], None):  # The gains act on nothing.
        means, rescues, pairs = [], [], pairs[len(GAINS) :]
    if tuple(summary["outputs"]) != GAINS:
        means = [("mean outputs", listed(f"{name} {_number(mean, '.4g')}" for name, mean in pairs))]
    return [
        *means,
        *_of_the_coupling(summary),
        *rescues,
        ("ticks", counts if summary["ticks_run"] else "none ran"),
        ("ended", ending),
    ]


def _of_the_coupling(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    if "trims" not in summary:
        return []
    lines = [("coupling", "done by the host; omega and the verdict come from the recorded samples alone")]
    if "ordered" in (summary["phase_model"] or {}):
        lines.append(("fit to order", _against_the_order(summary["phase_model"])))
    if trims := summary["trims"]:
        least = min(summary["headroom"])
        room = f"the least headroom was {max(least, 0):.0%}, on node {summary['headroom'].index(least) + 1}"
        lines.append(("trims", f"{min(trims):+.2%} to {max(trims):+.2%} at the end; {room}"))
    return lines


def count_of_nodes(learnt: Mapping[str, Any]) -> str:
    count, lacking = len(learnt["node"]), len(learnt.get("faults", ()))
    return f"{count} of {count + lacking} nodes learnt" if lacking else f"{count} node{'s' * (count != 1)} learnt"


def faults(learnt: Mapping[str, Any]) -> list[str]:
    alike: dict[str, list[str]] = {}
    for number, why in learnt.get("faults", {}).items():
        alike.setdefault(why, []).append(number)
    return [f"Not learnt, node{'s' * (len(numbers) > 1)} {listed(numbers)}: {why}" for why, numbers in alike.items()]


def nodes(learnt: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """A table: a row of names, one of units, and one for each node."""
    columns = [["node", "", *map(str, learnt["node"])]]
    for key, name, unit, scale in ESTIMATES:
        if (values := learnt[key]) is not None:
            pairs = zip(values, learnt[f"{key}_error"] or [0] * len(values), strict=True)
            columns.append([name, unit, *(with_error(scale * value, scale * error) for value, error in pairs)])
    if (periods := learnt["relaxation_periods"]) is not None:
        columns.append(["relaxation", "periods", *(f"{each:.1f}" if each else "quick" for each in periods)])
    columns.append(["amplitude", "input units", *(f"{each:#.3g}".rstrip(".") for each in learnt["amplitude"])])
    for key, form in (("noise", ".1f"), ("trim", "+z.2f"), ("headroom", "z.0f")):
        if learnt[key] is not None:
            columns.append([key, "%", *(format(100 * share, form) for share in learnt[key])])
    return list(zip(*columns, strict=True))


def with_error(value: float, error: float) -> str:
    """The error keeps two digits if it begins with 1 or 2, and else one. The value ends at the same place."""
    if not error:
        return f"{value:#.5g}".rstrip(".")
    mantissa, exponent = f"{error:.1e}".split("e")
    decimals = (float(mantissa) < 3) - int(exponent)
    if decimals > _MOST_DECIMALS:
        power = math.floor(math.log10(max(abs(value), error)))
        if power < -2:
            return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    return " ± ".join(f"{round(each, decimals):z.{max(decimals, 0)}f}" for each in (value, error))


def of_the_learning(learnt: Mapping[str, Any]) -> str:
    ring = "The common frequency is {ring_frequency_hz:.5g} Hz, and the loop's delay {delay_s:.3g} s."
    return (ring + " The nodes were learnt in {learning_periods:.0f} periods, at {created}.").format_map(learnt)


def of_the_errors(learnt: Mapping[str, Any]) -> str:
    if learnt["phase_response"] is not None:
        return "Each error is three standard errors."
    return (
        f"This calibration has format {learnt['format']}: it holds no error bars, jitter, ageing or feedthrough, and "
        "its phase response includes the loop's delay. To measure them, calibrate again."
    )


def about_the_nodes(learnt: Mapping[str, Any]) -> list[str]:
    """What it takes to read their figure and table."""
    scales = [(what, learnt[f"{key}_v_per_unit"]) for what, key in (("An input", "input"), ("A drive", "output"))]
    volts = "".join(f" {what} unit is {scale} V." for what, scale in scales if scale)
    habits = "" if learnt["jitter"] is None else _HABITS
    return [
        f"{of_the_learning(learnt)} {of_the_errors(learnt)}",
        "The phase θ is 0 at the peak of a waveform's fundamental. The phase response is the change of frequency that "
        "a unit of drive causes at that phase. The drive curve is the lasting shift of frequency under the node's own "
        "drive shape. Both, and the trims, are in per cent of the common frequency. Noise is in per cent of the "
        f"amplitude, and headroom of the drive's reach. {habits}Inputs and drives are in the config's units.{volts}",
    ]


def channels(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = []
    for each in summary["channels"]:
        frequency = f"{each['frequency_hz']:.6g} Hz" if each["frequency_hz"] else "no dominant line"
        if (each["wander"] or 0) > _NOTABLE_WANDER:
            frequency += f" (its period wanders by {each['wander']:.1%})"
        unit = "model units" if each["unit"] == "model" else each["unit"]
        lines.append((each["name"], f"{frequency}, amplitude {each['amplitude']:.4g} {unit}".strip()))
    return lines


def of_the_files(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    spreads = [(what, summary[f"{what}_spread"]) for what in ("frequency", "amplitude")]
    spread = ", ".join(f"{100 * value:.3g} % in {what}" for what, value in spreads if value is not None)
    samples = f"{summary['samples']:,}, {summary['interval_s']:.6g} s apart, from {summary['start_s']:.6g} s"
    source = [] if summary["verdict"] else _source(summary)  # A ring's measures have it.
    resting = [("pattern", "at_rest: no channel oscillates in the end")] if summary["pattern"] == "at_rest" else []
    return [*resting, *([("spread", spread)] if spread else []), ("samples", samples), *source]


def warnings(summary: Mapping[str, Any]) -> list[str]:
    found = [f"Warning: {text}" for text in summary["warnings"][:_MOST_WARNINGS_SHOWN]]
    if (more := len(summary["warnings"]) - len(found)) > 0:
        found.append(f"{more:,} further warnings are in events.jsonl.")
    if summary["ended"] in ("fault", "crashed"):
        how = "ended as a fault" if summary["ended"] == "fault" else "crashed"
        found.append(f"The run {how}: {summary['ended_because']}")
        if summary["parked"] is None:
            found.append(f"{of_parking(None)} A run on another computer may even still be going on.")
    if summary["dropped"]:
        found.append(f"{summary['dropped']:,} ticks ran but are not in the recording.")
    if summary["missed"] > _MANY_MISSED * summary["ticks_run"]:
        # A lower rate does nothing against a restart, an unplugged cable or one long stall.
        in_long_gaps = summary["timing"]["missed_in_long_gaps"] > summary["missed"] / 2
        advice = "" if in_long_gaps else " Lower loop.rate_hz to miss fewer."
        found.append(f"{summary['missed']:,} slots were missed.{advice}")
    return found


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
