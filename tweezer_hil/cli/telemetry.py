"""The commands that speak MQTT."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import tweezer_hil as api

from ..errors import PlantError, TweezerError
from .runs import RunArgument
from .terminal import JsonOption, complain, overrides_from, say, say_json

if TYPE_CHECKING:
    from ..config.sections import Broker

UrlArgument = Annotated[str, typer.Argument(metavar="URL", help="The broker: mqtt://host:port or mqtts://host:port.")]
RigOption = Annotated[str | None, typer.Option(metavar="NAME", help="The rig, if several are running.")]
CaOption = Annotated[str | None, typer.Option(metavar="FILE", help="The certificate that signed the broker's.")]


def _broker(url: str, ca_file: str | None) -> "Broker":
    from ..config.check import check_table
    from ..config.sections import Broker

    return check_table("mqtt", Broker, {"url": url, "ca_file": ca_file})


def log(
    url: UrlArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the run folders go.")],
    ca_file: CaOption = None,
) -> None:
    """Record every run that a broker shows, until stopped."""
    from ..telemetry.logger import Logger

    Logger(out.expanduser(), say).run(_broker(url, ca_file))


def publish(
    run: RunArgument,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="The broker. Only this one gets your password.")
    ] = None,
    rig: Annotated[str | None, typer.Option(metavar="NAME", help="The rig's name; default: the run's.")] = None,
    ca_file: CaOption = None,
) -> None:
    """Send a finished run to the loggers."""
    from ..config.check import check_table
    from ..config.sections import Mqtt
    from ..recording.run import why_distrusted
    from ..telemetry import remote

    recording = api.Run(run)
    settings = dict(recording.meta["config"].get("mqtt", {}))
    # A certificate from someone else must not vouch for a broker that gets the user's password.
    if url and (url != settings.get("url") or why_distrusted(recording, Path(settings.get("ca_file", "")))):
        settings.pop("ca_file", None)
    settings |= {key: value for key, value in {"url": url, "rig": rig, "ca_file": ca_file}.items() if value}
    if "url" not in settings:
        raise TweezerError(f"{run} was run without [mqtt]; name the broker with --url")
    mqtt = check_table("mqtt", Mqtt, settings)
    if not url:
        complain(f"Sending to {mqtt.url}, which the run names, and so without your user name and password.")
    say(f"{remote.publish(recording, mqtt, complain, own_broker=bool(url))} logger(s) now hold all of {run}.")


def watch(
    url: UrlArgument,
    rig: RigOption = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="Of the page; default: any free one.")] = 0,
    ca_file: CaOption = None,
) -> None:
    """Serve the live page of a rig that runs elsewhere."""
    from ..telemetry import remote

    remote.watch(_broker(url, ca_file), rig, port, say)


def send(
    url: UrlArgument,
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="COMMAND...",
            help="ks=1 ka=2 target=6 rescue=true params.NAME=1 strength=0.05 kick.node=5 kick.turns=0.25 note=TEXT "
            "stop",
        ),
    ],
    rig: RigOption = None,
    ca_file: CaOption = None,
    json: JsonOption = False,
) -> None:
    """Send a command to a running rig."""
    from ..config.check import check_table
    from ..config.load import overridden
    from ..reports.wording import of_parking
    from ..telemetry import remote
    from ..telemetry.publisher import OperatorCommand

    values = overrides_from([f"{word}=true" if word in ("stop", "rescue") else word for word in words])
    if notes := [word.removeprefix("note=") for word in words if word.startswith("note=")]:
        values["note"] = " ".join(notes)  # Text, even where it looks like a number.
    values = overridden({}, values)
    check_table("command", OperatorCommand, values)
    answer, ending = remote.send(_broker(url, ca_file), rig, values)
    if not answer.ok:
        raise TweezerError(f"the rig refused: {answer.reason}")
    stopping, parked = values.get("stop"), ending.parked if ending else None
    when = "while learning the nodes" if answer.learning else f"at tick {answer.tick}"
    if json:
        told = answer.model_dump(include={"run", "tick"}) | ({"learning": True} if answer.learning else {})
        say_json(told | ({"parked": parked} if stopping else {}))
    elif not stopping:
        say(f"Accepted: {answer.reason}." if answer.learning else f"Applied {when}.")
    elif parked:
        say(f"Stopped {when}. {of_parking(parked)}")
    if stopping and not parked:
        raise PlantError(f"the rig heard the stop {when}. {of_parking(parked)}")
