"""Which of two streams leads, and by how much."""

from ._ds import DSEstimator
from ._kernel import KernelLeadLag
from ._lepski import LepskiCV
from ._network import LeadLagNetwork
from ._prices import PriceLeadLag

__all__ = ["DSEstimator", "KernelLeadLag", "LeadLagNetwork", "LepskiCV", "PriceLeadLag"]
