"""scikit-learn estimators for event times, on a numba core."""

import importlib
import typing

from . import datasets, exceptions, metrics, plotting, preprocessing, simulate
from ._stats.results import LeadLagTestResult
from ._storage import _moved
from .cluster import NBNSPGammaQMLE, PalmLikelihood
from .connectivity import Connectivity
from .events import Events
from .hawkes import ETAS, CumulantHawkes, ParametricHawkes, SpaceTimeETAS
from .io import read_events
from .leadlag import DSEstimator, KernelLeadLag, LeadLagNetwork, LepskiCV, PriceLeadLag
from .marks import ACD, UHFGARCH, ExtremalIncrements, MarkMoments, MarkTailIndex
from .preprocessing import EventFeatures

if typing.TYPE_CHECKING:
    from . import model_selection

__version__ = "0.3.0"

__all__ = [
    "ACD",
    "ETAS",
    "UHFGARCH",
    "Connectivity",
    "CumulantHawkes",
    "DSEstimator",
    "EventFeatures",
    "Events",
    "ExtremalIncrements",
    "KernelLeadLag",
    "LeadLagNetwork",
    "LeadLagTestResult",
    "LepskiCV",
    "MarkMoments",
    "MarkTailIndex",
    "NBNSPGammaQMLE",
    "PalmLikelihood",
    "ParametricHawkes",
    "PriceLeadLag",
    "SpaceTimeETAS",
    "datasets",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
    "read_events",
    "simulate",
]

_moved.publish(__name__)
_moved.restore_private_classes()


def __getattr__(name: str) -> typing.Any:
    # It needs scikit-learn's own model_selection, which is slow to import.
    if name == "model_selection":
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
