"""The generalised Pareto law of excesses over a threshold."""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import exprel

_FOR_THE_GRID = 1000


def fit_pareto(excesses: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The shape (at least -1) and scale of largest likelihood, and their standard errors.

    Given shape over scale, the best shape is a mean, which leaves a search in one dimension. The
    excesses are sorted.
    """
    unit = excesses[-1]
    x = excesses / unit

    def profile(place: float, sample: np.ndarray) -> tuple[float, float, float]:
        ratio = np.expm1(place)
        shape = np.log1p(ratio * sample).mean()
        if shape < -1:
            return -np.log(-ratio), -1.0, -1 / ratio
        scale = shape / ratio if ratio else sample.mean()
        return np.log(scale) + shape + 1, shape, scale

    # Quantiles stand in for a large sample, to find where to start.
    grid = np.arange(-12.25, 12 - np.log(x[x.size // 2]), 0.5)
    few = x if x.size <= _FOR_THE_GRID else _middles(x)
    start = grid[np.argmin([profile(place, few)[0] for place in grid])]
    for _ in range(grid.size):
        bounds = (max(start - 1, -30), start + 1)
        found = minimize_scalar(
            lambda place: profile(place, x)[0], bounds=bounds, options={"xatol": 1e-7}
        ).x
        moved, start = abs(found - start), found
        if moved < 0.99:
            break
    _, shape, scale = profile(start, x)
    return float(shape), float(scale * unit), _errors(shape, x / scale) * [1, scale * unit]


def _middles(x: np.ndarray) -> np.ndarray:
    return x[((np.arange(_FOR_THE_GRID) + 0.5) * x.size / _FOR_THE_GRID).astype(int)]


def _errors(shape: float, z: np.ndarray) -> np.ndarray:
    """From the observed information in the shape and the log of the scale."""
    if shape <= -0.5:  # the likelihood is not regular
        return np.full(2, np.nan)
    w = z / (1 + shape * z)
    first, second = w.sum(), w @ w
    if abs(shape) * z[-1] < 1e-3:  # the exact terms cancel
        by_shape = (z**3 * (2 / 3 - 1.5 * shape * z)).sum() - second
    else:
        by_shape = 2 * (np.log1p(shape * z).sum() / shape - first) / shape**2
        by_shape -= (1 + 1 / shape) * second
    mixed = (1 + shape) * second - first
    by_scale = (1 + shape) * (first - shape * second)
    determinant = by_shape * by_scale - mixed**2
    if not (determinant > 0 and by_scale > 0):
        return np.full(2, np.nan)
    return np.sqrt(np.array([by_scale, by_shape]) / determinant)


def pareto_quantile(
    level: Any, lowest: float, threshold: float, share: float, shape: float, scale: float
) -> Any:
    """The size that a mark stays below with probability ``level``; ``share`` of them exceed.

    From the level ``lowest`` to 1 - ``share``, that is the threshold itself.
    """
    try:
        levels = np.asarray(level, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if not ((levels >= lowest - 1e-12) & (levels < 1)).all():
        raise ValueError(
            f"level must lie between {lowest:.6g}, where the threshold is, and 1; got "
            f"{level!r}. For a lower level, lower quantile or threshold."
        )
    depth = np.maximum(np.log(share / (1 - levels)), 0)
    return threshold + scale * depth * exprel(shape * depth)
