"""A run as a program sees it: started, changed, stopped and waited for, from any thread or by a signal.

A program that has its own loop takes the plant alone.
"""

from __future__ import annotations  # so that help() shows the types by their short names

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from ..config import ConfigSource, load_config
from ..config.backends import backend_class
from ..config.check import check_table
from ..config.load import plain
from ..config.sections import Change
from ..control.law import Law
from ..control.law_settings import refuse_unsound
from ..errors import TweezerError
from ..models.node import NodeModel
from ..plant import OscillatorPlant
from ..recording.run import Run
from .session import Session, names_own_broker
from .supervisor import Supervisor


def with_own(overrides: Mapping[str, Any] | None, law: object, model: object, plant: object) -> dict[str, Any]:
    """The overrides, and the keys that these arguments stand for."""
    if law is not None and not isinstance(law, str):
        refuse_unsound(law)
    own = {"control.law": law, "ring.model": model, "plant.backend": plant}
    return {**(overrides or {}), **{key: value for key, value in own.items() if value is not None}}


class Experiment:
    """A run that can be changed and stopped while it goes on.

    Used in a ``with`` block, it runs in a background thread and stops when the block ends. It runs only once.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    out : str or path, optional
        A new or empty folder for the recording. By default a new one is made under ``runs/``.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    law : function or ControlLaw class, optional
        Your own law, in place of ``control.law``.
    model : NodeModel class, optional
        Your own node, in place of ``ring.model``.
    plant : OscillatorPlant class, optional
        Your own backend, in place of ``plant.backend``.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.
    watch : bool, default False
        Whether to serve the live page, whose address is then printed.

    Attributes
    ----------
    config : Config
        The checked config, with the overrides.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.
    TweezerError
        If `out` already holds something.

    Examples
    --------
    >>> live = {"loop.pacing": "realtime", "loop.duration_s": "until_stopped"}
    >>> with th.Experiment("vdp12", overrides=live) as experiment:
    ...     experiment.change(target=3)
    >>> experiment.wait().ended
    'stopped'
    """

    def __init__(
        self,
        config: ConfigSource,
        out: str | os.PathLike[str] | None = None,
        *,
        overrides: Mapping[str, Any] | None = None,
        law: Law | None = None,
        model: type[NodeModel] | None = None,
        plant: type[OscillatorPlant] | None = None,
        progress: bool = False,
        watch: bool = False,
    ) -> None:
        self.config = load_config(config, with_own(overrides, law, model, plant))
        label = re.sub(r"[^\w.-]", "_", Path(config).stem)[:40] if isinstance(config, str | os.PathLike) else "run"
        own_broker = names_own_broker(config, overrides)
        folder = None if out is None else Path(out).expanduser()
        self._session = Session(
            self.config, folder, label=label, progress=progress, watch=watch, own_broker=own_broker, for_a_verdict=True
        )
        self._supervisor = Supervisor(self._session)

    @property
    def folder(self) -> Path | None:
        """The run folder, or None until it has been made."""
        return self._session.folder

    @property
    def running(self) -> bool:
        """Whether the run has started and not yet ended."""
        return self._supervisor.running

    def run(self) -> Run:
        """Run to the end in this thread.

        Returns
        -------
        Run
            The recording.

        Raises
        ------
        RunFault
            If the run failed. The outputs are parked, and what it recorded is kept.
        KeyboardInterrupt
            On Ctrl-C, once the outputs are parked.
        """
        return self._supervisor.run()

    def start(self) -> Self:
        """Run in a background thread, and return as soon as the loop ticks.

        Returns
        -------
        Experiment
            This experiment.

        Raises
        ------
        PlantError
            If the device is missing.
        """
        self._supervisor.start()
        return self

    def change(
        self,
        *,
        ks: float | None = None,
        ka: float | None = None,
        target: float | None = None,
        law: str | Law | None = None,
        rescue: bool | None = None,
        params: Mapping[str, float] | None = None,
        strength: float | None = None,
        kick: Mapping[str, float] | None = None,
    ) -> None:
        """Apply new settings together, between the next two ticks. Any thread may call it.

        Parameters
        ----------
        ks, ka : float, optional
            The symmetric and the asymmetric feedback strength.
        target : float, optional
            The node on which the incoherent domain is to be centred, from 0.5 to n + 0.5.
        law : str, function or ControlLaw class, optional
            The law that takes over.
        rescue : bool, optional
            Whether synchrony is broken up from now on.
        params : dict, optional
            New values for settings of your own law.
        strength : float, optional
            Under host coupling, the new value of ``coupling.strength``.
        kick : dict, optional
            Under host coupling, a node and the part of a turn, from -1 to 1, by which its phase is to be moved on,
            such as ``{"node": 5, "turns": 0.25}``.

        Raises
        ------
        ConfigError
            If a value is not allowed, or the drives cannot reach it. Nothing is then changed.
        TweezerError
            If the run has ended.
        """
        if self._supervisor.over.is_set():
            raise TweezerError("the run has ended, so nothing was changed; wait() tells how it ended")
        values = plain({"ks": ks, "ka": ka, "target": target, "rescue": rescue, "params": params})
        values["law"] = law if isinstance(law, str) else None
        change = check_table("control", Change, values, self.config.ring.n)
        of_coupling = check_table("coupling", Change, plain({"strength": strength, "kick": kick}), self.config.ring.n)
        self._session.order(change.model_copy(update={"strength": of_coupling.strength, "kick": of_coupling.kick}), law)

    def stop(self) -> None:
        """Ask the loop to end after this tick. It returns at once; `wait` waits for the end."""
        self._session.inbox.stop("stop() was called")

    def wait(self) -> Run:
        """Wait for the end of the run.

        Returns
        -------
        Run
            The recording.

        Raises
        ------
        RunFault
            If the run failed. The outputs are parked, and what it recorded is kept.
        """
        return self._supervisor.wait()

    @contextmanager
    def _keeping_its_page(self) -> Iterator[None]:
        """The live page outlasts the run until the block ends, and so can link to a report that the block writes."""
        self._session.keeps_its_page = True
        try:
            yield
        finally:
            self._session.dismiss_the_writer()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self._supervisor.end("the with block ended")
        self.wait()


def run(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    law: Law | None = None,
    model: type[NodeModel] | None = None,
    plant: type[OscillatorPlant] | None = None,
    progress: bool = False,
    watch: bool = False,
) -> Run:
    """Run the control loop to its end, and record every tick.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    out : str or path, optional
        A new or empty folder for the recording. By default a new one is made under ``runs/``.
    overrides : dict, optional
        Values by dotted key, such as ``{"control.ks": 1}``, which replace the config's.
    law : function or ControlLaw class, optional
        Your own law, in place of ``control.law``.
    model : NodeModel class, optional
        Your own node, in place of ``ring.model``.
    plant : OscillatorPlant class, optional
        Your own backend, in place of ``plant.backend``.
    progress : bool, default False
        Whether to show a progress bar, in a terminal or a notebook.
    watch : bool, default False
        Whether to serve the live page, whose address is then printed.

    Returns
    -------
    Run
        The recording. Give it to `analyze` to learn what the ring did.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.
    PlantError
        If the device is missing.
    RunFault
        If the run began and then failed. What it recorded is kept.
    KeyboardInterrupt
        On Ctrl-C, once the outputs are parked.

    Examples
    --------
    >>> run = th.run("vdp12", overrides={"loop.duration_s": 2, "control.target": 3})
    >>> run.x.shape
    (2000, 12)
    """
    return Experiment(
        config, out, overrides=overrides, law=law, model=model, plant=plant, progress=progress, watch=watch
    ).run()


@contextmanager
def open_plant(
    config: ConfigSource,
    *,
    overrides: Mapping[str, Any] | None = None,
    model: type[NodeModel] | None = None,
    plant: type[OscillatorPlant] | None = None,
) -> Iterator[OscillatorPlant]:
    """Connect a config's plant for a ``with`` block, to read and write it in a loop or a test of your own.

    The outputs stay within their limits, and are parked when the block ends. Nothing else of a run applies: nothing
    is recorded, no interlock watches the samples, and no process parks the outputs if yours is killed.

    Parameters
    ----------
    config : str, path, dict or Config
        A preset's name, a TOML file, a dict of tables, or a checked config.
    overrides : dict, optional
        Values by dotted key, such as ``{"plant.sim.seed": 3}``, which replace the config's.
    model : NodeModel class, optional
        Your own node, in place of ``ring.model``.
    plant : OscillatorPlant class, optional
        Your own backend, in place of ``plant.backend``.

    Returns
    -------
    OscillatorPlant
        In the block, connected and armed. Its ``read`` may fill the same arrays again, so copy what you keep.

    Raises
    ------
    ConfigError
        If the config is wrong. It lists every fault.
    PlantError
        If the device is missing.

    Examples
    --------
    >>> with th.open_plant("vdp12") as plant:
    ...     for tick in range(100):
    ...         x, y = plant.read(tick / plant.info.rate_hz).state
    ...         plant.write(0.1, 0.1)
    >>> x.shape, plant.status
    ((12,), 'closed')
    """
    checked = load_config(config, with_own(overrides, None, model, plant))
    with backend_class(checked.plant.backend)(checked) as connected:
        connected.arm()
        yield connected
