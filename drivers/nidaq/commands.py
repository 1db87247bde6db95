"""The command that this backend adds to `tweezer emulate`."""

from enum import StrEnum
from typing import Annotated

import typer

import tweezer_hil as api
from tweezer_hil.cli.terminal import (
    ConfigArgument,
    FaultOption,
    LockstepOption,
    SetOption,
    overrides_from,
    rig_overrides,
    say,
)


class Card(StrEnum):
    pcie = "pcie"
    usb = "usb"
    cdaq = "cdaq"


def emulate(
    config: ConfigArgument,
    lockstep: LockstepOption = False,
    card: Annotated[Card, typer.Option(help="Only pcie has hardware-timed single point.")] = Card.pcie,
    loopback: Annotated[bool, typer.Option("--loopback", help="Wire the outputs to the first inputs.")] = False,
    faults: FaultOption = None,
    assignments: SetOption = None,
) -> None:
    """A virtual NI card in front of the config's simulated ring. Its first line is the gRPC address."""
    from tweezer_hil.config.check import check_table

    from .plant import require_package

    rig = api.load_config(config, rig_overrides(assignments, "nidaq", {}))
    require_package(grpc=True)
    from .virtual_card import MODELS, CardFaults, Rack
    from .virtual_server import serve

    serve(
        Rack(rig, MODELS[card], check_table("fault", CardFaults, overrides_from(faults)), loopback, say), lockstep, say
    )
