"""Global envelope tests: Monte Carlo tests of a whole curve against curves drawn under the null.

Myllymäki and others (2017), "Global envelope tests for spatial processes". All curves are ordered
by how extreme they are, and the p-value is the observed one's place. That curve leaves the
envelope somewhere exactly if the p-value is at most 0.05.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata


class Envelope(NamedTuple):
    pvalue: float
    limits: np.ndarray  # the lower and the upper one

    def table(self, observed: np.ndarray, distances: np.ndarray, name: str) -> pd.DataFrame:
        """One row: the p-value, and the least distance with a value above or below the limits."""
        sides = {"excess_at": observed > self.limits[1], "deficit_at": observed < self.limits[0]}
        first = {key: min(distances[side], default=np.nan) for key, side in sides.items()}
        return pd.DataFrame({"pvalue": self.pvalue, **first, "radius": distances.max()}, [name])


def global_envelope(curves: np.ndarray, by_rank: bool = False) -> Envelope:
    """Test the first curve against the others, on both sides.

    They are ordered by their extreme rank length if ``by_rank``, which suits skewed counts. Else
    they are by their largest studentised deviation, which needs fewer curves to see a single value.
    All curves enter the centre and scale, so that they stay exchangeable.
    """
    known = np.isfinite(curves)
    counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    centre = np.where(known, curves, 0).sum(axis=0) / counts
    deviations = np.where(known, curves - centre, 0)
    scale = np.sqrt((deviations**2).sum(axis=0) / counts)
    # Where the null changes nothing, as at lag 0, only rounding errors are left.
    varies = scale > 1e-11 * np.abs(centre)
    if not varies.any():
        return Envelope(np.nan, np.full((2, centre.size), np.nan))
    if by_rank:
        extremity = _extreme_rank_length(deviations[:, varies])
    else:
        extremity = (np.abs(deviations[:, varies]) / scale[varies]).max(axis=1)
    critical = np.sort(extremity)[-(len(curves) // 20) - 1]
    if by_rank:
        kept = np.where(known, curves, centre)[extremity <= critical]
        limits = np.array([kept.min(axis=0), kept.max(axis=0)])
    else:
        limits = centre + np.outer([-critical, critical], scale)
    return Envelope(float(np.mean(extremity >= extremity[0])), np.where(varies, limits, np.nan))


def _extreme_rank_length(curves: np.ndarray) -> np.ndarray:
    """Each curve's two-sided pointwise ranks, sorted, and then compared as words are."""
    ranks = rankdata(curves, axis=0)
    ranks = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    return -np.unique(ranks, axis=0, return_inverse=True)[1].ravel()
