"""The interface to a control law: the one file that a law's author reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from .._support.arrays import Floats
from ..config import Config, Settings


@dataclass(frozen=True, slots=True)
class Observation:
    """One tick, as a law sees it. The arrays are the law's to keep.

    Attributes
    ----------
    time_s : float
        The sample's time, in seconds from the first.
    x, y : ndarray, shape (n,)
        Each node's two measured variables, in model units. In a Van der Pol ring, y is dx/dt.
    phases : ndarray, shape (n,)
        Each node's phase, the angle of x + iy in radians, corrected for when it was measured.
    z1, z2 : complex
        The order parameters of the half of the ring below the target, and of the half above it.
    ks, ka, target : float
        The settings that now hold.

    Examples
    --------
    >>> def only_alive(view):
    ...     gain = view.ks * (1 - abs(view.z1 + view.z2) / 2)
    ...     return gain, gain
    >>> th.run("vdp12", law=only_alive, overrides={"loop.duration_s": 1}).ended
    'completed'
    """

    time_s: float
    x: Floats
    y: Floats
    phases: Floats
    z1: complex
    z2: complex
    ks: float
    ka: float
    target: float


Answer = Sequence[float] | Floats | Mapping[str, Any]


class ControlLaw(ABC):
    """The base of a law with settings and a memory. Pass the class; each run makes an instance of its own.

    Parameters
    ----------
    settings : Settings
        The checked ``[control.params]``. It is kept as an attribute, and replaced between two ticks when a setting
        changes.
    config : Config
        The run's config, which is kept as an attribute.

    Attributes
    ----------
    settings_model : Settings class
        The keys that ``[control.params]`` may have. By default there are none.

    Examples
    --------
    >>> class Ramp(th.ControlLaw):
    ...     def start(self):
    ...         self.gain = 0.0
    ...     def step(self, view):
    ...         self.gain += 0.25
    ...         return self.gain, self.gain
    >>> th.run("vdp12", law=Ramp, overrides={"loop.duration_s": 0.003}).gains[:, 0].tolist()
    [0.25, 0.5, 0.75]
    """

    settings_model: ClassVar[type[Settings]] = Settings

    def __init__(self, settings: Settings, config: Config) -> None:
        self.settings: Any = settings
        self.config = config
        self.start()

    def start(self) -> None:  # noqa: B027
        """Set up the law's memory, as attributes. It is called once, before the first `step`."""

    @abstractmethod
    def step(self, view: Observation) -> Answer:
        """Compute the outputs for one tick. The rescue and the limits are applied afterwards.

        If it raises, or returns anything but finite numbers, the run ends as a fault with the outputs parked.

        Parameters
        ----------
        view : Observation
            The sample, and the settings that now hold.

        Returns
        -------
        sequence or dict
            A value for each output in order, which by default is (minus, plus). A dict names some, and the others
            are parked. Under host coupling it may be n drives instead, or a dict with those as ``"drive"``. The
            dict may also hold n further shifts of frequency as ``"shift"``, in shares of the common one.
        """


Law = Callable[[Observation], Answer] | type[ControlLaw]
