"""The commands that this backend adds to `tweezer`."""

import time
from pathlib import Path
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


def emulate(
    config: ConfigArgument,
    lockstep: LockstepOption = False,
    socket: Annotated[bool, typer.Option("--socket", help="Serve on a loopback socket even where ptys exist.")] = False,
    faults: FaultOption = None,
    assignments: SetOption = None,
) -> None:
    """A virtual board in front of the config's simulated ring. Its first line is the port."""
    from tweezer_hil.config.check import check_table

    from .emulator import BoardFaults, Emulator, SocketPort, default_port

    rig = api.load_config(config, rig_overrides(assignments, "serial", {"port": "unused"}))
    injected = check_table("fault", BoardFaults, overrides_from(faults))
    emulator = Emulator(rig, injected, lockstep, say)
    # A pty cannot come back under its old name.
    port = SocketPort() if socket or injected.replug_s is not None else default_port()
    try:
        say(port.name)
        emulator.serve(port)
        if injected.replug_s is not None and isinstance(port, SocketPort):
            port.close()
            time.sleep(injected.replug_s)
            port.reopen()
            say("plugged in")
            emulator.serve(port)
    finally:
        port.close()


def firmware(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder; it names the sketch.")],
    config: Annotated[
        str, typer.Option(metavar="CONFIG", help="The rig: its channels, baud and parking.")
    ] = "serial12",
    assignments: SetOption = None,
) -> None:
    """Write out the Arduino sketch for a serial board."""
    from .sketch import write_sketch

    sketch = write_sketch(folder, api.load_config(config, rig_overrides(assignments, "serial", {"port": "unused"})))
    say(f"Wrote {sketch}. Open it in the Arduino IDE, choose the Mega 2560 and upload.")
