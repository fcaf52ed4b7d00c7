"""Sharp peaks beyond the range of lags. A smooth baseline that bends to one misses the range."""

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter, median_filter

from .._stats.scan import poisson_log_ratio
from ._bins import LagBins
from ._near_zero import CLEAR

# A peak may straddle two pools, and a fast rhythm has further peaks within four.
_NEIGHBOURS = np.abs(np.arange(-4, 5))[None] > 1


def late_peaks(
    counts: np.ndarray, means: np.ndarray, dispersions: np.ndarray, bins: LagBins
) -> np.ndarray:
    """The counts above a running median, around each pool that is clearly too high.

    That is for its fitted mean or, since a baseline can bend to one wide pool, for its neighbours.
    What only falls from within the range is the tail of an effect there.
    """
    excess, is_beyond = np.zeros_like(means), np.abs(bins.pool_centres) >= bins.last
    nearby = maximum_filter(counts / bins.pool_sizes, footprint=_NEIGHBOURS, mode="nearest")
    expected = np.minimum(means, np.maximum(1.2 * nearby * bins.pool_sizes, 1))
    is_missed = poisson_log_ratio(counts, expected) > 1.5 * CLEAR * dispersions.max(axis=1)[:, None]
    is_missed &= is_beyond
    rows = np.flatnonzero(is_missed.any(axis=1))
    densities, is_missed = counts[rows] / bins.pool_sizes, is_missed[rows]
    for way in (slice(None), slice(None, None, -1)):
        over = (densities - np.median(densities, axis=1, keepdims=True))[:, way]
        highest = over[:, bins.in_range].max(axis=1, keepdims=True)
        is_missed[:, way][:, bins.zero :] &= over[:, bins.zero :] > 1.5 * highest
    if is_missed.any():
        levels = median_filter(densities, (1, 2 * bins.span + 1))
        is_near = binary_dilation(is_missed, np.ones((1, bins.span | 1))) & is_beyond
        excess[rows] = np.maximum(counts[rows] - levels * bins.pool_sizes, 0) * is_near
    return excess
