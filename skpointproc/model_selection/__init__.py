"""Folds that respect time, and one fit for each part of the data."""

from .._storage import _moved
from ._fit_by import fit_by
from ._split import EventSplit

__all__ = ["EventSplit", "fit_by"]

_moved.publish(__name__)  # the package imports this module only on demand
