"""The pair-weighted mean of a function of the mark, pooled over blocks, and its errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._base import Z_95

WEIGHTS = ("pairs", "equal", "variance")


class Curve(NamedTuple):
    """``quantiles`` turn the standard errors into 95% intervals."""

    values: np.ndarray
    errors: np.ndarray
    quantiles: np.ndarray


class Pool:
    """The share of each block, from its pairs and the sum of squared neighbour counts.

    All sums have the shape (blocks, bands). A block without pairs in a band is left out there.
    """

    def __init__(self, pairs: np.ndarray, squares: np.ndarray, weights: str) -> None:
        self.pairs = pairs
        self.per_pair = _ratio(np.ones_like(pairs), pairs)
        # The variance of a block's mean, if marks are independent with a variance of 1.
        self.noise = squares * self.per_pair**2
        raw = {"pairs": pairs, "equal": 1.0 * (pairs > 0), "variance": _ratio(pairs**2, squares)}
        total = raw[weights].sum(axis=0)
        self.shares = raw[weights] / np.where(total > 0, total, np.nan)

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and each block's part of its error, from which the delta method follows."""
        means = sums * self.per_pair
        pooled = (self.shares * means).sum(axis=0)
        return pooled, self.shares * (means - pooled)

    def curve(self, values: np.ndarray, parts: np.ndarray, spread: float | None = None) -> Curve:
        """With errors from the model if ``spread``, the variance of one mark's term, is given."""
        if spread is not None:
            errors = np.sqrt(spread * (self.shares**2 * self.noise).sum(axis=0))
            return Curve(values, errors, np.full(values.size, Z_95))
        n_blocks = 1 / (self.shares**2).sum(axis=0)
        freedom = np.where(n_blocks > 1 + 1e-9, n_blocks - 1, np.nan)
        errors = np.where(np.isnan(freedom), np.nan, np.sqrt((parts**2).sum(axis=0)))
        # The thesis's variance divides by n, not n - 1; the interval makes up for it.
        freedom = np.maximum(freedom, 1)
        return Curve(values, errors, np.sqrt(1 + 1 / freedom) * stdtrit(freedom, 0.975))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def global_envelope(curves: np.ndarray) -> tuple[float, np.ndarray]:
    """Test the first curve against the others, by the largest studentised deviation.

    The first leaves the envelope somewhere exactly if the p-value is at most 0.05. All curves enter
    the centre and scale, so that they stay exchangeable and the test exact.
    """
    known = np.isfinite(curves)
    counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    centre = np.where(known, curves, 0).sum(axis=0) / counts
    deviations = np.where(known, curves - centre, 0)
    scale = np.sqrt((deviations**2).sum(axis=0) / counts)
    # Where permuting changes nothing, as at lag 0, only rounding errors are left.
    varies = scale > 1e-11 * np.abs(centre)
    if not varies.any():
        return np.nan, np.full((2, centre.size), np.nan)
    largest = (np.abs(deviations[:, varies]) / scale[varies]).max(axis=1)
    critical = np.sort(largest)[-(len(curves) // 20) - 1]
    margin = np.where(varies, critical * scale, np.nan)
    return float(np.mean(largest >= largest[0])), np.array([centre - margin, centre + margin])
