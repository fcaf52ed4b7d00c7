"""The Poisson likelihood of the lags between two streams, under any fitted curve.

The curve is approximated as piecewise constant on cells of lag. That likelihood is exact, so no
estimator gains from a singularity or from quadrature error.
"""

import math
from typing import Any

import numpy as np

from .._correlogram.table import search_edge
from ..events._views import StreamPair, overlap

EVEN_CELLS = 2**12
# Towards a peak, each cell is this much narrower than the last.
GROWTH = 1.02
# A kernel estimate is 0 where it saw no pair, and one held-out pair must not outweigh all others.
FLOOR = 1e-3


def pair_gain(model: Any, pair: StreamPair, max_lag: float) -> float:
    timescale = pair.timescale
    reach = int(search_edge(max_lag, timescale))
    if not (pair.n_events and pair.lengths.sum()):
        return 0.0
    peaks = [timescale.to_ticks(getattr(model, name, 0.0)) for name in ("lag_", "shift_")]
    edges = _edges(reach, np.rint([peak for peak in peaks if abs(peak) <= reach]))
    middles, counts = (edges[1:] + edges[:-1]) / 2, np.zeros(edges.size - 1)
    for table in pair.lags(reach).tables(-reach, reach):
        counts += np.diff(table.cumulative(edges, spread=False))
    expected = pair.rate_product() * overlap(pair.lengths, middles) * np.diff(edges)
    if hasattr(model, "_curve_on_cells"):
        curve = model._curve_on_cells(edges, timescale)
    else:
        curve = model.pair_correlation(timescale.from_ticks(middles))
    curve = np.maximum(np.where(np.isfinite(curve), curve, 1), FLOOR)
    return float((counts @ np.log(curve) - expected @ (curve - 1)) / max(counts.sum(), 1))


def _edges(reach: int, peaks: np.ndarray) -> np.ndarray:
    """Cell edges at half-integer lags: a uniform grid, refined to single ticks at the peaks."""
    distances = np.floor(GROWTH ** np.arange(math.log(2 * reach + 2, GROWTH) + 1)) - 0.5
    even = np.rint(np.linspace(0, reach, EVEN_CELLS // 2 + 1)) + 0.5
    around = np.add.outer(peaks, np.append(-distances, distances))
    return np.unique(np.concatenate((-even, even, around), axis=None).clip(-even[-1], even[-1]))
