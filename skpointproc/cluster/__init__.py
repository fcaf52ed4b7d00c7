"""Cluster processes, fitted by composite likelihoods of pairs of events."""

from ._nbnsp import NBNSPGammaQMLE

__all__ = ["NBNSPGammaQMLE"]
