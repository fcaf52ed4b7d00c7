"""One-sided kernel sums of the lags around points, and their likelihood under a Polya tree."""

import numpy as np

from .lags import LagTable
from .runtime import jit_without_refcounts


def one_sided_sums(table: LagTable, points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The left and right half of each triangular kernel sum, shape (2, points, widths).

    ``points`` ascend. A lag on the point itself gives half to each side.
    """
    out = np.empty((2, points.size, widths.size))
    mirrored = -table.lags[::-1], table.weights[::-1].copy(), -points[::-1]
    for side, (lags, weights, own) in enumerate((mirrored, (*table, points))):
        _right_sums(lags, weights, own, lags.searchsorted(own, "right"), widths, out[side])
    out[0] = out[0, ::-1]
    return out


@jit_without_refcounts
def _right_sums(
    lags: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    out: np.ndarray,
) -> None:
    for level in range(widths.size):
        width, low, high = widths[level], 0, 0
        count = distance = 0.0
        for k in range(points.size):
            point, start = points[k], starts[k]
            if start >= high:
                low = high = start
                count = distance = 0.0
            else:
                distance -= count * (point - points[k - 1])
            while low < start:
                count -= weights[low]
                distance -= weights[low] * (lags[low] - point)
                low += 1
            while high < lags.size and lags[high] - point < width:
                count += weights[high]
                distance += weights[high] * (lags[high] - point)
                high += 1
            total = count - distance / width if count > distance / width else 0.0
            while start and lags[start - 1] == point:
                start -= 1
                total += weights[start] / 2
            out[k, level] = total


def polya_tree_likelihood(
    sums: np.ndarray, inverse_dispersion: np.ndarray, shares: np.ndarray, transitions: np.ndarray
) -> np.ndarray:
    """For each row of sums at dyadic widths, the log-likelihood ratio against uniform lags.

    Column ``k`` is the term of the step from width ``k - 1`` to ``k``. Each halving keeps one of
    ``shares`` of the weight. That share is a hidden Markov chain, which goes from state ``j`` to
    ``i`` with probability ``transitions[i, j]``. Each step is tempered by ``inverse_dispersion``.
    """
    kept = inverse_dispersion[: sums.shape[1] - 1] * sums[:, 1:]
    lost = inverse_dispersion[: sums.shape[1] - 1] * (-np.diff(sums)).clip(min=0)
    logs = np.log([2 * shares, 2 - 2 * shares])
    out = np.zeros(sums.shape)
    rows = np.arange(len(sums))
    prior = np.full((shares.size, rows.size), 1 / shares.size)
    for step in range(sums.shape[1] - 1):
        is_left = sums[rows, step] != 0
        if not is_left.all():
            rows, prior = rows[is_left], prior[:, is_left]
        terms = logs.T @ [kept[rows, step], lost[rows, step]]
        top = terms.max(axis=0)
        posterior = prior * np.exp(terms - top)
        total = posterior.sum(axis=0)
        out[rows, step + 1] = top + np.log(total)
        prior = transitions @ posterior / total
    return out
