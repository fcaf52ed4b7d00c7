"""What dead times, duplicates and synchrony do to the bins beyond the central ones."""

import numpy as np

from .._stats.scan import poisson_log_ratio
from ._bins import LagBins
from ._indirect import Spectra

# A Poisson log-likelihood ratio that chance does not reach: four standard errors.
CLEAR = 8


def without_holes(counts: np.ndarray, bins: LagBins) -> np.ndarray:
    """Fill a dead time that reaches the range of lags, and one bin more, like its neighbours."""
    sides = np.array([counts[:, bins.zero :], counts[:, bins.zero - 1 :: -1]])
    sides /= bins.pool_sizes[bins.zero :]
    seen = sides[..., : bins.last].sum(axis=0)
    outer = sides[..., bins.last : bins.last + bins.span].mean(axis=2).min(axis=0)
    n_empty = np.logical_and.accumulate(seen < outer[:, None] / 2 + 1, axis=1).sum(axis=1)
    counts, distances = counts.copy(), np.abs(bins.pool_centres)
    for row in np.flatnonzero((n_empty >= bins.first) & (outer * n_empty > 3)):
        width = min(n_empty[row] + 1, bins.last)
        # The median passes over an effect on one side.
        level = np.median([*sides[:, row, width : width + 4].mean(axis=1), outer[row]])
        inside, expected = seen[row, : n_empty[row]].sum(), 2 * level * n_empty[row]
        if inside < expected / 4 and poisson_log_ratio(inside, expected) < -CLEAR:
            counts[row, (distances >= bins.first) & (distances < width)] = level
    return counts


def duplicate_pairs(
    counts: np.ndarray,
    means: np.ndarray,
    miscounted: np.ndarray,
    spectra: Spectra,
    ends: np.ndarray,
) -> np.ndarray:
    """A duplicate pairs with the other events of its own stream, and so copies its bursts.

    An event lost in a dead time takes those pairs away. ``miscounted`` are the pairs near 0 that
    ``counts`` hold beyond the true ones.

    The first array takes the duplicates to be half from either of ``ends``, and the second is the
    error if they are all from one.
    """
    seen, expected = (own[:, spectra.bins.central].sum(axis=1) for own in (counts, means))
    is_clear = np.abs(poisson_log_ratio(seen, expected)) > CLEAR * spectra.dispersions(*ends)[:, 0]
    n_duplicates = is_clear * (seen - expected - miscounted)
    one, other = spectra.in_pools(spectra.power - 1)[ends]
    return np.array([one + other, one - other]) * n_duplicates[:, None] / 2


def overflow(counts: np.ndarray, means: np.ndarray, bins: LagBins) -> np.ndarray:
    """What a peak that lies nearer 0 than the range of lags may add to the range's first bins."""
    added, edge = np.zeros_like(means), slice(bins.in_range.start - 1, bins.in_range.start + 1)
    for way in (slice(None), slice(None, None, -1)):
        seen, expected = counts[:, way][:, edge], means[:, way][:, edge]
        before, inside = (seen - expected).T
        is_falling = (before > inside) & (poisson_log_ratio(seen, expected) > [4, 1]).all(axis=1)
        # What falls more slowly than by half in a bin is the baseline's.
        ratios = np.clip(inside / np.maximum(before, 1e-9), 0, 0.5)
        decays = ratios[:, None] ** np.arange(bins.span)
        added[:, way][:, bins.in_range] = (is_falling * inside)[:, None] * decays
    return added


def synchrony(counts: np.ndarray, means: np.ndarray, bins: LagBins) -> np.ndarray:
    """What both sides have, within the range of lags, of a peak that falls from lag 0."""
    excess, added = counts - means, np.zeros_like(means)
    sides = np.array([excess[:, bins.zero :], excess[:, bins.zero - 1 :: -1]])[..., : bins.last]
    seen, expected = (own[:, bins.central].sum(axis=1) for own in (counts, means))
    top = (poisson_log_ratio(seen, expected) > CLEAR / 2) * (seen - expected) / (2 * bins.first)
    # The lower side is mostly low by chance, and a running minimum is lower still.
    both = np.minimum(sides.mean(axis=0), sides.min(axis=0) + np.sqrt(means[:, [bins.zero]]))
    shared = np.minimum.accumulate(both[:, bins.first :], axis=1).clip(0, top[:, None])
    added[:, bins.in_range] = added[:, ::-1][:, bins.in_range] = shared
    return added


def pile_up(counts: np.ndarray, means: np.ndarray, bins: LagBins) -> np.ndarray:
    """The departures in the two bins beside a hole or a spike at lag 0, within the range of lags.

    A spike sorter moves there the events that it cannot detect any closer, or takes them away.
    That at most triples a bin.
    """
    # The far level guards against a baseline that bursts have raised near 0.
    far = (counts / bins.pool_sizes)[:, [0, 1, 2, -3, -2, -1]].mean(axis=1, keepdims=True)
    later, earlier = counts[:, bins.zero :], counts[:, bins.zero - 1 :: -1]
    seen = np.array([later, earlier, later + earlier])[..., : bins.first + 1]
    expected = np.multiply.outer([1, 1, 2], np.minimum(means[:, [bins.zero]], far))
    is_odd = np.abs(poisson_log_ratio(seen, expected)) > CLEAR
    is_hole = np.logical_and.accumulate(is_odd & (seen < 0.6 * expected), axis=2)
    is_spike = is_odd[2, :, 0] & (seen[2, :, 0] > 3 * np.maximum(expected[2, :, 0], seen[2, :, 1]))
    widths = np.maximum(is_hole[..., : bins.first].sum(axis=2).max(axis=0), is_spike)
    distances = np.abs(bins.pool_centres)
    is_beside = (distances >= bins.first) & (distances < np.where(widths, widths + 2, 0)[:, None])
    return np.minimum(counts - means, 2 * means) * is_beside
