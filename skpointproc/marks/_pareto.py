"""Peaks over a threshold: the generalised Pareto law, value at risk and expected shortfall.

A share p of the sizes exceeds the threshold u, and their excesses have the survival function
(1 + k x / s)^(-1 / k). The value at risk v is a quantile of that law, and the expected shortfall
is the mean beyond it, (v + s - k u) / (1 - k). See McNeil and Frey (2000), "Estimation of
tail-related risk measures for heteroscedastic financial time series".
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import exprel, stdtrit
from scipy.stats import genpareto

from .._checks import warn
from .._stats.errors import delta_method
from .._stats.results import Z_95
from .._stats.scan import critical_log_ratio, poisson_log_ratio
from ._curves import MIN_BLOCKS

# At and below this shape the likelihood is not regular (Smith 1985).
MIN_REGULAR_SHAPE = -0.5
_GRID_SAMPLE = 1000


class ParetoTail(NamedTuple):
    """A ``share`` of the sizes exceeds the threshold, by a generalised Pareto law."""

    threshold: float
    share: float
    shape: float
    scale: float

    @classmethod
    def fit(cls, ordered: np.ndarray, threshold: float) -> "ParetoTail":
        """The maximum likelihood fit to sorted sizes."""
        excesses = above(ordered, threshold) - threshold
        return cls(threshold, excesses.size / ordered.size, *_fit_pareto(excesses))

    def distribution(self, sizes: np.ndarray) -> np.ndarray:
        """The distribution function of the exceedances."""
        return genpareto.cdf(sizes, self.shape, self.threshold, self.scale)

    def risk(self, levels: np.ndarray) -> tuple[Any, Any]:
        """The value at risk and the expected shortfall. Up to 1 - p, the former is u."""
        log_ratio = np.maximum(np.log(self.share / (1 - levels)), 0)
        value, shortfall = _risk_in_excess(log_ratio, self.shape, self.scale)
        return self.threshold + value, self.threshold + shortfall

    def risk_errors(self, level: float, covariance: np.ndarray) -> np.ndarray:
        """The standard errors of `risk` by the delta method, given the `covariance`."""

        # Not cut off at the threshold, so that it has a slope at the threshold's level.
        def risk(theta: np.ndarray) -> np.ndarray:
            log_share, shape, log_scale = theta
            risks = _risk_in_excess(log_share - np.log1p(-level), shape, np.exp(log_scale))
            return np.where(np.isfinite(risks), risks, np.nan)

        if self.shape <= MIN_REGULAR_SHAPE:
            return np.full(2, np.nan)
        theta = [np.log(self.share), self.shape, np.log(self.scale)]
        return np.sqrt(np.diag(delta_method(risk, theta, covariance)))

    def covariance(self, sizes: np.ndarray, cuts: np.ndarray | None) -> tuple[np.ndarray, float]:
        """That of (log p, k, log s), and the quantile for 95% intervals.

        It is cluster-robust, over the blocks of ``sizes`` between the ``cuts``. Without enough
        blocks it is the inverse Fisher information.
        """
        rows = np.flatnonzero(sizes > self.threshold)
        c = 1 + self.shape
        inverse = np.array([[1 - self.share, 0, 0], [0, c**2, -c], [0, -c, 2 * c]]) / rows.size
        if cuts is None or self.shape <= MIN_REGULAR_SHAPE:
            return inverse, Z_95
        n_known = np.diff(np.flatnonzero(~np.isnan(sizes)).searchsorted(cuts))
        n_blocks = np.count_nonzero(n_known)
        if n_blocks < MIN_BLOCKS:
            return inverse, Z_95

        shape = self.shape or 1e-6
        z = (sizes[rows] - self.threshold) / self.scale
        ratio = z / (1 + shape * z)
        scores = np.log1p(shape * z) / shape**2 - (1 + 1 / shape) * ratio, (1 + shape) * ratio - 1
        influences = np.full(rows.size, 1 / rows.size), *inverse[1:, 1:] @ scores
        blocks = cuts.searchsorted(rows, "right") - 1
        sums = np.array([np.bincount(blocks, values, n_known.size) for values in influences])
        sums[0] -= n_known / n_known.sum()
        return sums @ sums.T * n_blocks / (n_blocks - 1), float(stdtrit(n_blocks - 1, 0.975))

    def warn_of_misfit(self, sizes: np.ndarray, level: float) -> None:
        """Backtest the quantiles from ``level`` up, at tail probabilities that halve.

        Each count of exceedances gets a Poisson likelihood ratio test, as in Kupiec (1995), if it
        is off by more than a factor of 2.
        """
        chances = min(1 - level, self.share) * 0.5 ** np.arange(40)
        chances = chances[chances * sizes.size > 1e-3]
        limits = self.risk(1 - chances)[0]
        top = np.sort(sizes[sizes > self.threshold])
        counts = top.size - top.searchsorted(limits, "right")
        expected = chances * sizes.size
        is_far = (counts > 2 * expected) | (counts < expected / 2)
        log_ratios = np.where(is_far, np.abs(poisson_log_ratio(counts, expected)), 0)
        if log_ratios.max(initial=0) > critical_log_ratio(2 * chances.size):
            k = log_ratios.argmax()
            warn(
                f"The Pareto law misses the tail: of {sizes.size:,} marks, {counts[k]:,} exceed "
                f"{limits[k]:.3g} in size, where it expects {expected[k]:.2g}. Look for faulty "
                "marks, or raise quantile until this warning ends."
            )


def _risk_in_excess(log_ratio: Any, shape: float, scale: float) -> tuple[Any, Any]:
    """The value at risk and expected shortfall less u, given log(p / (1 - level))."""
    value = scale * log_ratio * exprel(shape * log_ratio)
    return value, (value + scale) / (1 - shape) if shape < 1 else value + np.inf


def _fit_pareto(excesses: np.ndarray) -> tuple[float, float]:
    """The maximum likelihood shape (at least -1) and scale of sorted excesses.

    Given t = shape / scale, the best shape is the mean of log(1 + t x), which leaves a profile
    likelihood in one dimension (Grimshaw 1993). It is searched over log(1 + t max(x)).
    """
    unit = excesses[-1]
    x = excesses / unit

    def profile(log1p_ratio: float, sample: np.ndarray) -> tuple[float, float, float]:
        ratio = np.expm1(log1p_ratio)
        shape = np.log1p(ratio * sample).mean()
        if shape < -1:
            return -np.log(-ratio), -1.0, -1 / ratio
        scale = shape / ratio if ratio else sample.mean()
        return np.log(scale) + shape + 1, shape, scale

    # Grid search for a starting value, on quantiles if the sample is large.
    grid = np.arange(-12.25, 12 - np.log(x[x.size // 2]), 0.5)
    n = min(x.size, _GRID_SAMPLE)
    quantiles = x[((np.arange(n) + 0.5) * x.size / n).astype(int)]
    best = grid[np.argmin([profile(log1p_ratio, quantiles)[0] for log1p_ratio in grid])]
    for _ in range(grid.size):
        start = best
        bounds = (max(start - 1, -30), start + 1)
        best = minimize_scalar(lambda t: profile(t, x)[0], bounds=bounds, options={"xatol": 1e-7}).x
        if abs(best - start) < 0.99:
            break
    _, shape, scale = profile(best, x)
    return float(shape), float(scale * unit)


def pareto_errors(excesses: np.ndarray, shape: float, scale: float) -> np.ndarray:
    """Standard errors of the shape and the scale, from the observed information."""
    if shape <= MIN_REGULAR_SHAPE:
        return np.full(2, np.nan)
    z = excesses / scale
    w = z / (1 + shape * z)
    first = w.sum()
    second = w @ w
    if abs(shape) * z.max() < 1e-3:  # a Taylor series avoids cancellation
        by_shape = (z**3 * (2 / 3 - 1.5 * shape * z)).sum() - second
    else:
        by_shape = 2 * (np.log1p(shape * z).sum() / shape - first) / shape**2
        by_shape -= (1 + 1 / shape) * second
    mixed = (1 + shape) * second - first
    by_log_scale = (1 + shape) * (first - shape * second)
    determinant = by_shape * by_log_scale - mixed**2
    if not (determinant > 0 and by_log_scale > 0):
        return np.full(2, np.nan)
    return np.sqrt(np.array([by_log_scale, by_shape]) / determinant) * [1, scale]


# Sorted sizes


def above(ordered: np.ndarray, threshold: float) -> np.ndarray:
    """The sorted sizes that exceed the threshold."""
    return ordered[ordered.searchsorted(threshold, "right") :]


def sorted_quantile(ordered: np.ndarray, level: float) -> float:
    """``np.quantile`` of sorted sizes, without a pass over them."""
    whole, rest = divmod(level * (ordered.size - 1), 1)
    low = ordered[int(whole)]
    high = ordered[min(int(whole) + 1, ordered.size - 1)]
    return float(low + rest * (high - low))
