"""Folds that respect time, and one fit for each part of the data."""

from ._fit_by import fit_by
from ._split import EventSplit

__all__ = ["EventSplit", "fit_by"]
