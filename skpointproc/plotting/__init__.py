"""Displays of fitted estimators. Drawing needs matplotlib, the ``plot`` extra."""

from ._cluster import NeymanScottDisplay, PalmDisplay
from ._connectivity import ConnectivityDisplay, CorrelogramDisplay
from ._estimates import EstimateDisplay
from ._hawkes import BaselineDisplay, KernelMatrixDisplay, ProductDensityDisplay
from ._leadlag import LeadLagDisplay, LeadLagNetworkDisplay, PairCorrelationDisplay
from ._marks import HillDisplay, MarkCurveDisplay
from ._residuals import ResidualDisplay, TransformedTimeDisplay
from ._seismicity import SeismicityDisplay

__all__ = [
    "BaselineDisplay",
    "ConnectivityDisplay",
    "CorrelogramDisplay",
    "EstimateDisplay",
    "HillDisplay",
    "KernelMatrixDisplay",
    "LeadLagDisplay",
    "LeadLagNetworkDisplay",
    "MarkCurveDisplay",
    "NeymanScottDisplay",
    "PairCorrelationDisplay",
    "PalmDisplay",
    "ProductDensityDisplay",
    "ResidualDisplay",
    "SeismicityDisplay",
    "TransformedTimeDisplay",
]
