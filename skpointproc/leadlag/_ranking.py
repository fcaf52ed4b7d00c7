"""From the lags of pairs to one delay per stream, with its error, and the ranks that follow."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from .._correlogram.table import MIN_BLOCKS, N_BLOCKS
from .._stats.blocks import cut_blocks
from ._inference import FittedLag
from ._subtick import blocked_of, centre_of, standard_error, with_cuts

N_ROUNDS = 200
# A 95% interval in standard errors.
QUANTILE = float(stdtrit(N_BLOCKS - 1, 0.975))
# A peak's centre refines its maximiser if it lies within so many ticks; else the peak is skewed.
NEAR_TICKS = 1.5


class PairLag(NamedTuple):
    """A lag in ticks. Its error has ``influences`` of common blocks, and a variance of its own."""

    lag: float
    influences: np.ndarray
    own_variance: float

    @property
    def error(self) -> float:
        return math.sqrt(standard_error(self.influences) ** 2 + self.own_variance)


class Ranking(NamedTuple):
    delays: np.ndarray
    errors: np.ndarray
    ranks: np.ndarray


def subtick_lag(fitted: FittedLag) -> PairLag:
    """The peak's centre, or else its maximiser with the distance between the two as an error."""
    source, pair = fitted.source, blocked_of(fitted.source).pair
    source = with_cuts(source, cut_blocks(pair.first, N_BLOCKS, equal_time=pair))
    centre = centre_of(source, fitted.peak, fitted.smoothing).beside(fitted.rival)
    variance = centre.least_error**2 if fitted.blocked.n_blocks >= MIN_BLOCKS else math.inf
    gap, options = centre.lag - fitted.peak, fitted.options
    if options.subtick or (abs(gap) <= NEAR_TICKS and not options.is_format_1):
        return PairLag(centre.lag, centre.influences, variance)
    return PairLag(fitted.peak, centre.influences, variance + gap**2)


def rank_streams(size: int, pairs: dict[tuple[int, int], PairLag], tick: float) -> Ranking:
    """From the lags of the significant pairs; NaN for a stream that has none.

    The errors are those of weighted least squares, with each pair's misfit added to its variance.
    """
    lags, is_linked = np.zeros((size, size)), np.zeros((size, size), bool)
    for (i, j), own in pairs.items():
        lags[i, j], lags[j, i] = own.lag * tick, -own.lag * tick
        is_linked[i, j] = is_linked[j, i] = True
    delays = fit_delays(lags, is_linked)
    known = {key: own for key, own in pairs.items() if math.isfinite(own.error)}
    errors = tick * _difference_errors(size, known, np.nan_to_num(delays) / tick)
    ranks, leader_errors = np.full((2, size), np.nan)
    _, component = connected_components(is_linked)
    for group in np.unique(component[is_linked.any(axis=1)]):
        members = np.flatnonzero(component == group)
        members = members[np.argsort(delays[members], kind="stable")]
        among = np.ix_(members, members)
        is_behind = (delays - delays[:, None])[among] > QUANTILE * errors[among]
        # A new rank begins only where every earlier stream is clearly ahead of every later one.
        begins = [k * is_behind[:k, k:].all() for k in range(members.size)]
        ranks[members] = 1 + np.maximum.accumulate(begins)
        leader_errors[members] = errors[members[0], members]
    return Ranking(delays, leader_errors, ranks)


def _difference_errors(
    size: int, pairs: dict[tuple[int, int], PairLag], delays: np.ndarray
) -> np.ndarray:
    """The standard error of the difference between every two delays; infinite if unconnected."""
    design, rows = np.zeros((len(pairs), size)), np.arange(len(pairs))
    first, second = np.array(list(pairs), int).reshape(-1, 2).T
    design[rows, first], design[rows, second] = -1, 1
    lags, influences, variances = (np.array([own[k] for own in pairs.values()]) for k in range(3))
    influences = influences.reshape(-1, N_BLOCKS)
    variances = variances + (lags - design @ delays) ** 2
    weights = 1 / (variances + N_BLOCKS * influences.var(axis=1))
    weighted = design.T * weights
    solution = np.linalg.pinv(weighted @ design, hermitian=True) @ weighted
    covariance = N_BLOCKS * np.cov(solution @ influences) + solution * variances @ solution.T
    spread = np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
    _, component = connected_components(design.T @ design != 0)
    return np.where(component[:, None] == component, np.sqrt(spread.clip(0)), np.inf)


def fit_delays(lags: np.ndarray, is_linked: np.ndarray) -> np.ndarray:
    """Delays whose differences are nearest the linked lags in absolute value; NaN without a link.

    Each connected set counts from its own leader. Least squares would let one wild lag reorder all.
    """
    lags = np.where(is_linked, lags, 0.0)
    _, component = connected_components(is_linked)
    # Adding this fixes each set's mean, which the lags leave open.
    same_set = component[:, None] == component
    scale = np.median(np.abs(lags[lags != 0])) if lags.any() else 1.0
    weights = is_linked.astype(float)
    for _ in range(N_ROUNDS):
        laplacian = np.diag(weights.sum(axis=1)) - weights
        delays = np.linalg.solve(laplacian + same_set, (weights * lags).sum(axis=0))
        misses = np.abs(lags - (delays - delays[:, None])) / scale
        weights = is_linked / np.maximum(misses, 1e-8)
    delays -= np.where(same_set, delays, np.inf).min(axis=1)
    # The iterations leave noise below this, which must not order streams with equal delays.
    digits = 5 - int(np.floor(np.log10(scale)))
    return np.where(is_linked.any(axis=1), delays.round(digits), np.nan)
