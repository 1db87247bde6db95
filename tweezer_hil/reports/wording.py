"""A summary in words, shared by the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from ..config.outputs import GAINS
from ..errors import listed

_MOST_WARNINGS_SHOWN = 20
_NOTABLE_WANDER, _MANY_MISSED = 0.02, 0.1  # shares of a period, and of the ticks
SIMULATED = "a simulation, not a measurement"


def of_parking(parked: bool | None) -> str:
    if parked is None:
        return "Nothing confirms that the outputs are parked; look at the rig itself."
    return "The outputs were parked." if parked else "THE OUTPUTS COULD NOT BE PARKED. Switch the circuit off."


def in_ascii(text: str) -> str:
    """For a repr, which has to print anywhere. A Windows pipe may lack the letters of a user's path."""
    return text.encode("ascii", "backslashreplace").decode()


def caveat(summary: Mapping[str, Any]) -> list[str]:
    return [f"This is {SIMULATED}."] if summary["simulated"] else []


def _source(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [("source", SIMULATED)] if summary["simulated"] else []


def measures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    omega = [value for value in summary["omega"] if value is not None]
    heads, drift = summary["heads"] or 0, summary["drift"]
    pattern = (summary["pattern"] or "-") + (f", {heads} heads" if heads > 1 else "")
    lines = [
        *_source(summary),
        ("pattern", pattern + (f", travelling at {drift:+.3g} nodes a second" if drift else "")),
        ("delta_omega", _number(summary["delta_omega"], ".5f")),
        ("omega", f"{min(omega):.4f} to {max(omega):.4f}" if omega else "-"),
        ("order |Z|", _number(summary["order"], ".3f")),
        ("position", _number(summary["position"], ".2f")),
        ("g0, h0, S", ", ".join(_number(summary[key], ".2f") for key in ("g0", "h0", "strength_of_incoherence"))),
    ]
    if summary["lifetime_s"] is not None:
        lines.append(("lifetime", f"{summary['lifetime_s']:.4g} s"))
    return lines


def of_the_run(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    gains = ", ".join(_number(gain, ".3f") for gain in summary["mean_gains"])
    counts = f"{summary['ticks_run']:,} at {summary['achieved_rate_hz']:,.6g} Hz, {summary['missed']:,} missed"
    if summary["every"] > 1:
        counts += f"; one row in {summary['every']:,} is kept"
    ending = summary["ended"] + (" (see above)" if summary["ended"] in ("fault", "crashed") else "")
    if summary["ended"] == "stopped":
        ending += f" ({summary['ended_because']})"
    means = [("mean gains", gains)]
    if tuple(summary["outputs"]) != GAINS:
        named = zip(summary["outputs"], summary["mean_gains"], strict=True)
        means = [("mean outputs", listed(f"{name} {_number(mean, '.4g')}" for name, mean in named))]
    return [
        *means,
        *_of_the_coupling(summary),
        ("rescues", str(summary["rescues"])),
        ("ticks", counts),
        ("ended", ending),
    ]


def _of_the_coupling(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    if "trims" not in summary:
        return []
    lines = [("coupling", "done by the host; omega and the verdict come from the recorded samples alone")]
    if trims := summary["trims"]:
        least = min(summary["headroom"])
        room = f"the least headroom was {max(least, 0):.0%}, on node {summary['headroom'].index(least) + 1}"
        lines.append(("trims", f"{min(trims):+.2%} to {max(trims):+.2%} at the end; {room}"))
    return lines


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
