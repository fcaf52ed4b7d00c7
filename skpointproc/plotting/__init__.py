"""Displays of fitted estimators. Drawing needs matplotlib, the ``plot`` extra."""

from ._leadlag import LeadLagDisplay

__all__ = ["LeadLagDisplay"]
