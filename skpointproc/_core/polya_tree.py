"""One-sided kernel sums of the lags around points, and their likelihood under a Polya tree."""

import numpy as np

from .lags import LagTable
from .runtime import jit


def one_sided_sums(table: LagTable, points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The left and right half of each triangular kernel sum, shape (2, points, widths).

    ``points`` ascend. A lag on the point itself gives half to each side.
    """
    out = np.empty((2, points.size, widths.size))
    _right_sums(-table.lags[::-1], table.weights[::-1].copy(), -points[::-1], widths, out[0])
    out[0] = out[0, ::-1]
    _right_sums(*table, points, widths, out[1])
    return out


@jit
def _right_sums(
    lags: np.ndarray, weights: np.ndarray, points: np.ndarray, widths: np.ndarray, out: np.ndarray
) -> None:
    starts = np.searchsorted(lags, points, side="right")
    on_point = np.zeros(points.size)
    for k in range(points.size):
        j = starts[k] - 1
        while j >= 0 and lags[j] == points[k]:
            on_point[k] += weights[j]
            j -= 1
    for level in range(widths.size):
        width, low, high = widths[level], 0, 0
        count = distance = 0.0
        for k in range(points.size):
            point = points[k]
            if starts[k] >= high:
                low = high = starts[k]
                count = distance = 0.0
            else:
                distance -= count * (point - points[k - 1])
            while low < starts[k]:
                count -= weights[low]
                distance -= weights[low] * (lags[low] - point)
                low += 1
            while high < lags.size and lags[high] - point < width:
                count += weights[high]
                distance += weights[high] * (lags[high] - point)
                high += 1
            out[k, level] = max(count - distance / width, 0.0) + on_point[k] / 2


@jit
def polya_tree_likelihood(
    sums: np.ndarray, inverse_dispersion: np.ndarray, shares: np.ndarray, transitions: np.ndarray
) -> np.ndarray:
    """For each row of sums at dyadic widths, the log-likelihood ratio against uniform lags.

    Column ``k`` is the term of the step from width ``k - 1`` to ``k``. Each halving keeps one of
    ``shares`` of the weight. That share is a hidden Markov chain, which goes from state ``j`` to
    ``i`` with probability ``transitions[i, j]``. Each step is tempered by ``inverse_dispersion``.
    """
    log_kept, log_lost = np.log(2 * shares), np.log(2 - 2 * shares)
    out = np.zeros(sums.shape)
    prior, posterior = np.empty(shares.size), np.empty(shares.size)
    for row in range(sums.shape[0]):
        prior[:] = 1 / shares.size
        for step in range(sums.shape[1] - 1):
            if sums[row, step] == 0:
                break
            kept = inverse_dispersion[step] * sums[row, step + 1]
            lost = inverse_dispersion[step] * max(sums[row, step] - sums[row, step + 1], 0.0)
            top, total = -np.inf, 0.0
            for i in range(shares.size):
                posterior[i] = kept * log_kept[i] + lost * log_lost[i]
                top = max(top, posterior[i])
            for i in range(shares.size):
                posterior[i] = prior[i] * np.exp(posterior[i] - top)
                total += posterior[i]
            out[row, step + 1] = top + np.log(total)
            for i in range(shares.size):
                chance = 0.0
                for j in range(shares.size):
                    chance += transitions[i, j] * posterior[j]
                prior[i] = chance / total
    return out
