"""scikit-learn estimators for event times, on a numba core."""

from . import datasets, metrics, model_selection, plotting, preprocessing, simulate
from .cluster import NBNSPGammaQMLE, PalmLikelihood
from .events import Events, read_events
from .hawkes import CumulantHawkes, ParametricHawkes
from .leadlag import DSEstimator, KernelLeadLag, LeadLagNetwork, LepskiCV
from .marks import ACD, UHFGARCH, MarkMoments, MarkTailIndex
from .preprocessing import EventFeatures

__version__ = "0.1.0"

__all__ = [
    "ACD",
    "UHFGARCH",
    "CumulantHawkes",
    "DSEstimator",
    "EventFeatures",
    "Events",
    "KernelLeadLag",
    "LeadLagNetwork",
    "LepskiCV",
    "MarkMoments",
    "MarkTailIndex",
    "NBNSPGammaQMLE",
    "PalmLikelihood",
    "ParametricHawkes",
    "datasets",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
    "read_events",
    "simulate",
]
