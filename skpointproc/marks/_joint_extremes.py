"""The likelihood of a pair of columns given that one is extreme, for all pairs at once.

Exceedances are grouped in classes of their Frechet logs, and other values are censored. A pair is
then a table of counts, and its multinomial likelihood is one product for all coefficients on a
grid. Errors are by the block jackknife.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._stats.pvalues import qvalues
from .._stats.scan import critical_z
from ..models._max_stable import MAX_STABLE

N_BLOCKS = 20
N_CLASSES, CLASS_WIDTH = 14, 0.35
# The grid of extremal coefficients, and the quadrature over a class.
THETAS = np.linspace(1.002, 2, 500)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
# The false discovery rate among pairs whose dependence is said to fade.
FADING_RATE = 0.01


def log_frechet(levels: Any) -> Any:
    """The log of the unit Frechet quantile."""
    return -np.log(-np.log(levels))


def empirical_levels(codes: np.ndarray) -> np.ndarray:
    """The mid-rank within each column, over n + 1, from dense ranks."""
    levels = np.empty(codes.shape, order="F")
    for k, column in enumerate(codes.T):
        counts = np.bincount(column)
        levels[:, k] = ((np.cumsum(counts) - (counts - 1) / 2) / (len(codes) + 1))[column]
    return levels


def fit_coefficients(
    model: str, codes: np.ndarray, quantile: float, is_used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the coefficients and their errors. ``is_used[i, j]`` takes j given i.

    For the errors, each run of rows is left out and the others are ranked anew. The estimate then
    moves by one Newton step: the score over the curvature of the log-likelihood.
    """
    table = _log_chances(model, quantile)
    is_exchangeable = MAX_STABLE[model].is_exchangeable
    d = codes.shape[1]
    # Ranks that are censored without any one run of rows count as one, which ranks faster.
    n_low = max(int(quantile * len(codes) * (1 - 1 / N_BLOCKS)) - 3, 0)
    codes = np.maximum(codes - np.partition(codes, n_low, axis=0)[n_low] + 1, 0)

    def pooled(by_pair: np.ndarray) -> np.ndarray:
        if is_exchangeable:
            return by_pair.sum(axis=(0, 1), keepdims=True)
        return by_pair + by_pair.swapaxes(0, 1)

    values = np.zeros((d, d, THETAS.size))
    for i, counts in _tables(codes, quantile, is_used):
        values[i] = counts @ table
    values = pooled(values)
    best = THETAS.size - 1 - values[..., ::-1].argmax(axis=2)
    middle = best.clip(1, THETAS.size - 2)
    low, centre, high = (
        np.take_along_axis(values, middle[..., None] + k, 2)[..., 0] for k in (-1, 0, 1)
    )
    bend = np.maximum(np.abs(2 * centre - low - high), 1e-12)
    step = THETAS[1] - THETAS[0]
    thetas = THETAS[best] + step * (best == middle) * (high - low) / (2 * bend)

    slopes = np.ascontiguousarray(np.gradient(table, axis=1).T)
    places = np.broadcast_to(middle, (d, d))
    blocks = np.arange(len(codes)) * N_BLOCKS // len(codes)
    moves = []
    for block in range(N_BLOCKS):
        scores = np.zeros((d, d))
        for i, counts in _tables(codes[blocks != block], quantile, is_used):
            scores[i] = np.einsum("jc,jc->j", counts, slopes[places[i]])
        moves.append(step * pooled(scores) / (bend * (1 - 1 / N_BLOCKS)))
    errors = np.sqrt((N_BLOCKS - 1) * np.var(moves, axis=0))
    is_diagonal = np.eye(d, dtype=bool)
    return np.where(is_diagonal, 1, thetas), np.where(is_diagonal, 0, errors)


def _tables(codes: np.ndarray, quantile: float, is_used: np.ndarray) -> Iterator[tuple[int, Any]]:
    """Each reference and its counts [other column, own class x the other's]; 0 is censored."""
    logs = log_frechet(empirical_levels(codes)) - log_frechet(quantile)
    classes = np.ascontiguousarray(np.ceil(logs / CLASS_WIDTH).clip(0, N_CLASSES), np.int16)
    d, n_cells = codes.shape[1], N_CLASSES * (N_CLASSES + 1)
    for i in np.flatnonzero(is_used.any(axis=1)).tolist():
        rows = classes[classes[:, i] > 0]
        cells = (rows + (rows[:, [i]] - 1) * (N_CLASSES + 1)) + n_cells * np.arange(d)
        counts = np.bincount(cells.ravel(), minlength=d * n_cells).reshape(d, -1)
        yield i, counts * is_used[i, :, None].astype(float)


@cache
def _log_chances(model: str, quantile: float) -> np.ndarray:
    """Of the other's class given the reference's, as [own class x the other's, coefficient]."""
    edges = log_frechet(quantile) + CLASS_WIDTH * np.arange(N_CLASSES)
    bounds = np.append(np.exp(-np.exp(-edges)), 1)
    log_x = log_frechet(bounds[:-1, None] + np.diff(bounds)[:, None] * (NODES + 1) / 2)
    law = MAX_STABLE[model]
    logs = [law.log_conditional(log_x[:, None], edges[:, None], True, theta) for theta in THETAS]
    chances = np.diff(np.exp(logs) @ WEIGHTS / 2, prepend=0, append=1)
    return np.log(np.maximum(chances, 1e-12)).reshape(THETAS.size, -1).T


def pairs_differ(levels: np.ndarray, quantile: float) -> bool:
    """Whether any pair's count of joint extremes is beyond the binomial range about the mean."""
    is_extreme = (levels > quantile).astype(float)
    joint = (is_extreme.T @ is_extreme)[np.triu_indices(levels.shape[1], 1)]
    variance = joint.mean() * (1 - joint.mean() / is_extreme.sum(axis=0).max())
    return bool(np.abs(joint - joint.mean()).max() > critical_z(joint.size) * np.sqrt(variance))


def fading_scores(levels: np.ndarray, quantile: float) -> np.ndarray:
    """For each pair, the z-score of joint extremes that thin out faster than a max-stable law's.

    Ledford and Tawn's (1996) coefficient is Hill's estimate for the lesser of two Pareto margins.
    It is below 1 for asymptotic independence. Here it is set against its mean under the max-stable
    law with as many joint extremes, with the variance of Draisma, Drees, Ferreira and de Haan
    (2004).
    """
    logs = np.maximum(np.log((1 - quantile) / (1 - levels)), 0)
    counts, sums, margins = np.zeros((3, *[levels.shape[1]] * 2))
    for i, column in enumerate(logs.T):
        lesser = np.minimum(logs[column > 0], column[column > 0, None])
        counts[i], sums[i], margins[i] = (lesser > 0).sum(axis=0), lesser.sum(axis=0), len(lesser)
    chi = counts / np.maximum(margins, margins.T)
    thetas = np.clip(np.log(2 * quantile - 1 + chi * (1 - quantile)) / np.log(quantile), 1, 2)
    # The mean is the integral of the joint survival function over log(1 / s), for tail shares s.
    shares = (1 - quantile) * np.append((NODES + 1) / 2, 1)
    survival = 2 * shares + np.expm1(thetas[..., None] * np.log1p(-shares))
    expected = (survival / shares)[..., :-1] @ WEIGHTS / 2 * (1 - quantile) / survival[..., -1]
    # Ranks end at n / (n + 1), which lowers the mean of each margin too.
    expected *= np.diag(sums) / np.diag(counts)
    variances = expected**2 * np.maximum((1 - chi) * (1 - chi / 2), 0.05) / np.maximum(counts, 1)
    scores = (expected - sums / np.maximum(counts, 1)) / np.sqrt(variances)
    return (scores + scores.T) / 2


def is_fading(scores: np.ndarray, is_exchangeable: bool) -> np.ndarray:
    """By Benjamini and Hochberg's rule among the pairs, or from their mean if they are one."""
    pairs = np.triu_indices(len(scores), 1)
    z = np.full(pairs[0].size, scores[pairs].mean()) if is_exchangeable else scores[pairs]
    found = np.zeros(scores.shape, bool)
    found[pairs] = qvalues(ndtr(-z)) < FADING_RATE
    return found | found.T
