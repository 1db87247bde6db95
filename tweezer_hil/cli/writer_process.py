"""Starts the process beside the loop. Its further jobs load only if they are asked for, so that it starts at once."""

import os
import signal
from typing import Any

from .._support.system import ENDING_SIGNALS, private_stdin
from ..recording.writer import Writer


def _telemetry(*arguments: Any, **options: Any) -> None:
    from ..telemetry.live import tell

    tell(*arguments, **options)


def _park(*arguments: Any, **options: Any) -> None:
    from ..loop.recovery import park_orphan

    park_orphan(*arguments, **options)


if __name__ == "__main__":
    # A service manager signals every process of a job, but the loop's last rows are still to come.
    for number in ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    Writer(private_stdin(), _telemetry, _park).run()
    os._exit(0)  # A thread may still be stuck on the terminal or the network.
