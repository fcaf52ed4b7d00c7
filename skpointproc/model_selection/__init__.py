"""Folds that respect time, one fit for each part of the data, and a placebo."""

from .._storage import _moved
from ._fit_by import fit_by
from ._placebo import placebo
from ._split import EventSplit

__all__ = ["EventSplit", "fit_by", "placebo"]

_moved.publish(__name__)  # the package imports this module only on demand
