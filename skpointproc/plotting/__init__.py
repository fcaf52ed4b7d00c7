"""Displays of fitted estimators. Drawing needs matplotlib, the ``plot`` extra."""

from ._hawkes import KernelMatrixDisplay, ProductDensityDisplay
from ._leadlag import LeadLagDisplay
from ._neyman_scott import NeymanScottDisplay
from ._palm import PalmDisplay
from ._residuals import ResidualDisplay

__all__ = [
    "KernelMatrixDisplay",
    "LeadLagDisplay",
    "NeymanScottDisplay",
    "PalmDisplay",
    "ProductDensityDisplay",
    "ResidualDisplay",
]
