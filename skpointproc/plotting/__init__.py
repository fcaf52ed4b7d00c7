"""Displays of fitted estimators. Drawing needs matplotlib, the ``plot`` extra."""

from ._estimates import EstimateDisplay
from ._hawkes import KernelMatrixDisplay, ProductDensityDisplay
from ._leadlag import LeadLagDisplay
from ._marks import HillDisplay, MarkCurveDisplay
from ._network import LeadLagNetworkDisplay
from ._neyman_scott import NeymanScottDisplay
from ._palm import PalmDisplay
from ._residuals import ResidualDisplay

__all__ = [
    "EstimateDisplay",
    "HillDisplay",
    "KernelMatrixDisplay",
    "LeadLagDisplay",
    "LeadLagNetworkDisplay",
    "MarkCurveDisplay",
    "NeymanScottDisplay",
    "PalmDisplay",
    "ProductDensityDisplay",
    "ResidualDisplay",
]
