"""Sums that grow batch by batch in bounded memory: blocks that merge, and tables that thin out."""

import math
from collections.abc import Iterable

import numpy as np

from .lags import LagTable


def regroup(sizes: np.ndarray, most: int) -> np.ndarray:
    """The first of each of at most ``most`` runs of blocks; the smallest neighbours join first."""
    starts, totals = list(range(sizes.size)), sizes.astype(float)
    while totals.size > most:
        k = int((totals[:-1] + totals[1:]).argmin())
        totals[k + 1] += totals[k]
        totals = np.delete(totals, k)
        del starts[k + 1]
    return np.array(starts, np.intp)


def merged(tables: Iterable[LagTable]) -> LagTable:
    """One entry for each distinct lag."""
    lags, weights = (np.concatenate(parts) for parts in zip(*tables, strict=True))
    order = lags.argsort(kind="stable")
    lags = lags[order]
    firsts = np.flatnonzero(np.diff(lags, prepend=-np.inf))
    return LagTable(lags[firsts], np.add.reduceat(weights[order], firsts))


def cell_width(reach: float, budget: int) -> float:
    """The power of two at which the lags within ``reach`` fill at most ``budget`` cells."""
    return 2.0 ** max(math.ceil(math.log2((2 * reach + 1) / max(budget - 2, 1))), 0)


def thinned(table: LagTable, reach: float, budget: int, rng: np.random.Generator) -> LagTable:
    """Within the budget: one pair of each cell, drawn at random, stands for them all.

    Rounding to the cells would put a comb in the curve. This leaves every sum unbiased, and looks
    only like pairs that come in clumps.
    """
    if table.lags.size <= budget:
        return table
    cells = np.floor(table.lags / cell_width(reach, budget))
    firsts = np.flatnonzero(np.diff(cells, prepend=-np.inf))
    running, weights = np.cumsum(table.weights), np.add.reduceat(table.weights, firsts)
    drawn = np.cumsum(weights) - np.floor(rng.random(weights.size) * weights)
    return LagTable(table.lags[running.searchsorted(drawn)], weights)
