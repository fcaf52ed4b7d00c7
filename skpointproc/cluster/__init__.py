"""Cluster processes, fitted by composite likelihoods of pairs."""

from ._nbnsp import NBNSPGammaQMLE
from ._palm import PalmLikelihood

__all__ = ["NBNSPGammaQMLE", "PalmLikelihood"]
