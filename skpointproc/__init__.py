"""scikit-learn estimators for event times, on a numba core."""

from . import datasets, metrics, plotting, simulate
from .cluster import NBNSPGammaQMLE, PalmLikelihood
from .events import Events, read_events
from .hawkes import CumulantHawkes, ParametricHawkes
from .leadlag import DSEstimator, KernelLeadLag, LepskiCV

__version__ = "0.1.0"

__all__ = [
    "CumulantHawkes",
    "DSEstimator",
    "Events",
    "KernelLeadLag",
    "LepskiCV",
    "NBNSPGammaQMLE",
    "PalmLikelihood",
    "ParametricHawkes",
    "datasets",
    "metrics",
    "plotting",
    "read_events",
    "simulate",
]
