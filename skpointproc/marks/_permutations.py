"""Permutations of marks, and the choice between shuffling and rotating them."""

from itertools import pairwise

import numpy as np
from scipy.special import chdtrc
from scipy.stats import rankdata

from .._checks import warn
from .._stats.envelopes import global_envelope

# The test of autocorrelation sums the lags up to each of these.
REACHES = np.array([1, 4, 16, 64])
LEVEL = 0.01


def are_autocorrelated(marks: np.ndarray, cuts: np.ndarray) -> bool:
    """A portmanteau test on the marks' ranks, and on the squares of their distances from the
    middle.

    Both are centred within each block, as a shuffle keeps the blocks' levels. Autocorrelations are
    summed over runs of lags, since weak ones that last distort a test as much as strong ones.
    """
    known = np.flatnonzero(~np.isnan(marks))
    blocks = cuts.searchsorted(known, "right") - 1
    sizes = np.bincount(blocks)[blocks]
    ranks = rankdata(marks[known]) / (known.size + 1) - 0.5
    places = np.arange(known.size)
    stops = blocks.searchsorted(blocks, "right")
    statistic = 0.0
    for scores in (ranks, ranks**2):
        scores = scores - np.bincount(blocks, scores)[blocks] / sizes
        squares = np.bincount(blocks, scores**2)[blocks]
        running = np.append(0, np.cumsum(scores))
        for first, last in pairwise(np.minimum(places + 1 + k, stops) for k in (0, *REACHES)):
            # Under a shuffle, the mean product of two scores is minus their variance over n - 1.
            expected = -squares / np.maximum(sizes * (sizes - 1), 1) @ (last - first)
            variance = (squares / sizes) ** 2 @ (last - first)
            statistic += (scores @ (running[last] - running[first]) - expected) ** 2 / (
                variance + 1e-12
            )
    return bool(chdtrc(2 * REACHES.size, statistic) < LEVEL)


def permute(
    has_mark: np.ndarray, cuts: np.ndarray, is_rotation: bool, rng: np.random.Generator
) -> np.ndarray:
    """A random shuffle, or circular shift, between each two cuts. Missing marks stay in place."""
    known = np.flatnonzero(has_mark)
    moved = known.copy()
    for start, stop in pairwise(known.searchsorted(cuts)):
        if not is_rotation:
            rng.shuffle(moved[start:stop])
        elif stop > start:
            moved[start:stop] = np.roll(moved[start:stop], rng.integers(stop - start))
    order = np.arange(has_mark.size)
    order[known] = moved
    return order


def studentised_envelope(
    name: str, values: np.ndarray, errors: np.ndarray
) -> tuple[float, np.ndarray]:
    """The envelope test of (curve - unconditional value) / error; row 0 is the observed curve.

    Autocorrelated marks vary more in the clusters that they came in than in those that a rotation
    moves them to, so each curve is divided by its own standard error.
    """
    errors = np.where(errors > 1e-9 * np.abs(values), errors, np.nan)[:, :-1]
    if name == "variance":
        # The error of a variance grows with it, so a low one would look too precise.
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = errors * np.fmax(values[:, -1:] / values[:, :-1], 1) ** 2
    contrasts = (values[:, :-1] - values[:, -1:]) / errors
    # A rotation keeps the dependence between marks, so it cannot test that.
    if name in ("covariance", "extremal_coefficient") or not np.isfinite(contrasts[0]).any():
        contrasts = contrasts[:1]
    pvalue, envelope = global_envelope(contrasts)
    return pvalue, values[0, -1] + errors[0] * envelope


def warn_of_unequal_weights(weights: np.ndarray) -> None:
    """Warn if Kish's effective sample size, (sum of z)^2 / sum of z^2, is under a tenth."""
    weights = weights[weights > 0] / weights.max()
    if (n_effective := weights.sum() ** 2 / (weights @ weights)) < weights.size / 10:
        warn(
            f"The {weights.size:,} weights are so unequal that they count as {n_effective:,.0f}. "
            "They move with their marks, so the test also rejects if the largest come at busy "
            "times, as those of auctions do. Cap them, such as at their 0.99 quantile."
        )
