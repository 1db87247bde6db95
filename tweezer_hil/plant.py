"""The interface to a ring of oscillators: the one file that a backend's author reads."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import numpy as np

from ._support.arrays import Floats
from .config import Config, Settings
from .config.backends import is_simulated
from .config.references import is_reference
from .errors import PlantError, TweezerError, explain, line_in
from .frontend.calibration import Conditioner, OneChannel, conditioner_for


@dataclass(slots=True)
class Sample:
    """One reading of the ring. A backend may use it and its arrays again for the next.

    Parameters
    ----------
    time_s : float
        When it was taken, in seconds on the device's clock, from any origin.
    state : ndarray of float64, shape (2, n)
        Every x, then every y, in model units. With ``bench.x_only`` or host coupling, the second row may hold
        anything.
    extras : ndarray of float64, optional
        A value for each of the `PlantInfo`'s extras.

    Examples
    --------
    >>> import numpy as np
    >>> th.Sample(0.0, np.zeros((2, 12))).state.shape
    (2, 12)
    """

    time_s: float
    state: Floats
    extras: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class PlantInfo:
    """What a backend learns by connecting to its device. It is recorded with the run.

    Parameters
    ----------
    rate_hz : float
        The true tick rate, which the device may have rounded.
    skew_s : ndarray, shape (2, n), optional
        When each channel is measured, in seconds from the sample's time. By default all are measured at that time.
    rails : ndarray, shape (2, 2, n), optional
        The lowest, then the highest value that each channel can read, in model units.
    gain_range : tuple of two float, default (-inf, inf)
        The lowest and the highest gain that the outputs can express.
    extras : dict, optional
        The unit of each further value in a sample, by its name. They become columns of the run.
    details : dict, optional
        Texts and numbers for the report, such as the device's name.
    lockstep : bool, default False
        True for a virtual device whose ring waits for the computer, so that no sample grows old.

    Examples
    --------
    >>> th.PlantInfo(rate_hz=1000, extras={"temperature": "K"}).gain_range
    (-inf, inf)
    """

    rate_hz: float
    skew_s: Floats | None = None
    rails: Floats | None = None
    gain_range: tuple[float, float] = (-math.inf, math.inf)
    extras: Mapping[str, str] = field(default_factory=dict)
    details: Mapping[str, str | float] = field(default_factory=dict)
    lockstep: bool = False


class OscillatorPlant(ABC):
    """The base of a backend: a ring together with the device that reads and drives it.

    A plant is closed, connected (it can be read, and its outputs are parked) or armed (its outputs may be written).
    A backend fills in ``_open``, ``_read``, ``_close``, and ``_write`` or ``_drive``. It raises `PlantError` with
    the cause and the remedy. The public methods enforce the order and the limits for it, and ``with`` connects and
    closes it.

    Parameters
    ----------
    config : Config
        The run's config, which is kept as an attribute. The backend's own table is ``config.plant.settings``.

    Attributes
    ----------
    settings_model : Settings class
        The keys of the backend's table. By default there are none.
    pacings : tuple of str, default ("realtime",)
        The values of ``loop.pacing`` that it takes. It is ``("device",)`` if ``_read`` waits for the device's own
        clock.
    holds_outputs : bool, default False
        If True, another process calls ``_park_after_crash`` when the loop is killed.
    status : str
        ``"closed"``, ``"connected"`` or ``"armed"``.
    info : PlantInfo
        What ``_open`` returned.

    Examples
    --------
    >>> import numpy as np
    >>> class Talker(th.OscillatorPlant):
    ...     pacings = ("simulated",)
    ...     def _open(self):
    ...         return th.PlantInfo(rate_hz=self.config.loop.rate_hz)
    ...     def _read(self, due_s):
    ...         return th.Sample(due_s, np.ones((2, self.config.ring.n)))
    ...     def _write(self, minus, plus):
    ...         print(minus, plus)
    ...     def _close(self):
    ...         pass
    >>> with Talker(th.load_config("vdp12")) as plant:
    ...     plant.arm()
    ...     plant.write(0.5, 99)
    0.0 0.0
    0.5 10.0
    0.0 0.0
    """

    settings_model: ClassVar[type[Settings]] = Settings
    pacings: ClassVar[tuple[str, ...]] = ("realtime",)
    holds_outputs: ClassVar[bool] = False

    __conditioner: Conditioner | OneChannel | None = None  # named so that no backend's own can clash with it
    _warnings_go_to: Callable[[str], None] = staticmethod(logging.getLogger("tweezer_hil").warning)

    @abstractmethod
    def _open(self) -> PlantInfo:
        """Reach the device and start measuring."""

    @abstractmethod
    def _read(self, due_s: float) -> Sample:
        """The newest sample, never the same twice; time out rather than hang. A simulation advances to `due_s`."""

    def _write(self, *values: float) -> None:
        """Hold a value for each output until the next write. They are finite and within the limits.

        By default they are the two gains, so a backend may define `_write(self, minus, plus)`.
        """
        raise NotImplementedError

    def _drive(self, values: Floats) -> None:
        """Under host coupling, in place of `_write`: hold each node's input until the next call.

        `values` is float64, of shape (n,), within `coupling.limits`, and the backend's to keep.
        """
        raise NotImplementedError

    @abstractmethod
    def _close(self) -> None:
        """Let go of the device. Also called after an `_open` that failed half-way."""

    def _park(self) -> None:
        """Make the outputs safe, and raise unless they are."""
        parked = self.config.plant_park
        if self.config.host_coupled:
            self._drive(np.array(parked))
        else:
            self._write(*parked)

    def _park_after_crash(self, details: Mapping[str, str | float]) -> None:
        """Called on a new, closed plant, with the `details` of the killed one."""
        self.connect()

    def __init__(self, config: Config) -> None:
        self.config = config
        self.status: Literal["closed", "connected", "armed"] = "closed"

    def warn(self, text: str) -> None:
        """Tell the user of lost protection or a changed setting. A run records it too, and it never holds up a tick.

        Parameters
        ----------
        text : str
            What happened, and what to do about it.
        """
        self._warnings_go_to(text)

    def connect(self) -> PlantInfo:
        """Open the device, and park its outputs.

        Returns
        -------
        PlantInfo
            What the backend learnt of the device.

        Raises
        ------
        PlantError
            If the plant is not closed, or the device fails.
        """
        self._expect("closed", "connect")
        self.__conditioner = conditioner = conditioner_for(self.config)
        try:
            info = self._open()
            self.info = replace(info, **conditioner.adjusted(info.rails, info.skew_s)) if conditioner else info
            self.__outputs = self.config.outputs_within(self.info.gain_range)
            self._park_or_warn()
        except BaseException:
            with suppress(Exception):  # The first failure is the one to report.
                self._close()
            raise
        self.status = "connected"
        return self.info

    def arm(self) -> None:
        """Allow the outputs of a connected plant to be written."""
        if self.status != "armed":
            self._expect("connected", "arm")
        self.status = "armed"

    def read(self, due_s: float) -> Sample:
        """Take a sample, with any calibration applied.

        Parameters
        ----------
        due_s : float
            When this tick is due, in seconds after the first. A simulation advances to that time.

        Returns
        -------
        Sample
            The newest one.

        Raises
        ------
        PlantError
            If the plant is closed, or the device fails.
        """
        if self.status == "closed":
            self._expect("connected", "read")
        if self.__conditioner is None:
            return self._read(due_s)
        raw = self._read(due_s)
        return Sample(raw.time_s, self.__conditioner.state(raw.state, raw.time_s), raw.extras)

    def write(self, *values: float, **by_name: float) -> None:
        """Set the outputs, each kept within its limits.

        Parameters
        ----------
        *values : float
            A value for each output in order, which by default are the gains minus and plus.
        **by_name : float
            The remaining ones by name.

        Raises
        ------
        PlantError
            If the plant is not armed, or the values are not finite or not the right number.
        """
        self._expect("armed", "write")
        if self.config.host_coupled:
            raise PlantError("under host coupling the plant takes drive, with a value for each node, and not write")
        names = self.config.output_names
        if len(values) > len(names) or by_name.keys() != set(names[len(values) :]):
            raise PlantError(f"write takes one value for each output: {', '.join(names)}")
        values += tuple(by_name[name] for name in names[len(values) :])
        if not all(map(math.isfinite, values)):
            raise PlantError(f"outputs must be finite numbers, not {' and '.join(map(str, values))}")
        self._write(*(min(max(value, each.low), each.high) for value, each in zip(values, self.__outputs, strict=True)))

    def drive(self, values: Floats) -> None:
        """Under host coupling, set each node's input, kept within ``coupling.limits``.

        Parameters
        ----------
        values : ndarray, shape (n,)
            The drives.

        Raises
        ------
        PlantError
            If the plant is not armed, or the values are not finite or not the right number.
        """
        self._expect("armed", "drive")
        config, values = self.config, np.asarray(values, dtype=float)
        if not config.host_coupled:
            raise PlantError('drive needs coupling.by = "host"; a circuit that couples its nodes takes write')
        if values.shape != (config.ring.n,) or not math.isfinite(values.dot(values)):
            raise PlantError(f"drive takes {config.ring.n} finite numbers, one for each node")
        low, high = config.coupling.limits
        self._drive(np.minimum(np.maximum(values, low), high))

    def park(self) -> None:
        """Disarm, and make the outputs safe."""
        if self.status != "closed":
            self.status = "connected"
            self._park_or_warn()

    def close(self) -> None:
        """Park if armed, then let go of the device even if that failed."""
        if self.status != "closed":
            try:
                if self.status == "armed":
                    self.park()
            finally:
                self.status = "closed"
                self._close()

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _park_or_warn(self) -> None:
        try:
            self._park()
        except Exception as error:
            raise PlantError(
                f"THE OUTPUTS COULD NOT BE PARKED and may still drive the circuit. Switch it off. ({explain(error)})"
            ) from error

    def _expect(self, status: str, action: str) -> None:
        if self.status != status:
            raise PlantError(f"cannot {action}: the plant is {self.status}, not {status}")


# The package's own ways in. They are no methods, since a backend may have any name for one of its own.


def sender_for(plant: OscillatorPlant, *, limited: bool = False) -> Callable[[Floats], None]:
    """It takes the law's outputs, or a drive for each node. Values that are `limited` already are not checked again."""
    drives = plant.config.host_coupled

    def send_unchecked(values: Floats) -> None:
        if plant.status != "armed":
            plant._expect("armed", "drive" if drives else "write")
        return plant._drive(values.copy()) if drives else plant._write(*values.tolist())

    has_its_own_write = getattr(plant.write, "__func__", None) is not OscillatorPlant.write
    if limited and (drives or not has_its_own_write):
        return send_unchecked
    return plant.drive if drives else lambda values: plant.write(*values.tolist())


def connect_for_a_run(plant: OscillatorPlant, warn: Callable[[str], None]) -> None:
    """Its warnings go to `warn` from now on, and whatever goes wrong is a TweezerError."""
    plant._warnings_go_to, backend = warn, plant.config.plant.backend
    try:
        plant.connect()
    except TweezerError:
        raise
    except Exception as error:
        where = f" (it failed{line_in(error, type(plant)._open)})" if is_reference(backend) else ""
        raise PlantError(f"the {backend} backend did not connect{where}: {explain(error)}") from error


def park_after_crash(plant: OscillatorPlant, details: Mapping[str, str | float]) -> None:
    try:
        plant._park_after_crash(details)
    finally:
        plant._close()


def names_a_virtual_board(details: Mapping[str, str | float]) -> bool:
    board = str(details.get("board"))
    return board == "virtual" or board.endswith("lockstep")


def is_simulation(config: Config, info: PlantInfo) -> bool:
    """Whether a connected plant is a simulated ring or a virtual device."""
    virtual = info.details.get("simulated") or names_a_virtual_board(info.details)
    return bool(virtual or info.lockstep or is_simulated(config.plant.backend))
