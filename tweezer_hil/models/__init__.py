"""The nodes that come with the package, one file each. Importing this compiles nothing."""

from .node import NodeModel
from .oscillators import Rossler, SchmittTrigger, WienBridge
from .paper import AmplitudePhase, FitzHughNagumo, Kuramoto, VanDerPol

BUILT_IN_MODELS: dict[str, type[NodeModel]] = {
    "van_der_pol": VanDerPol,
    "fitzhugh_nagumo": FitzHughNagumo,
    "amplitude_phase": AmplitudePhase,
    "kuramoto": Kuramoto,
    "wien_bridge": WienBridge,
    "schmitt_trigger": SchmittTrigger,
    "rossler": Rossler,
}
