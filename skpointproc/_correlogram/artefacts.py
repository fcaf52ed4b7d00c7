"""Artefacts of recording near lag 0: a dead time leaves a deficit there, and duplicates a spike.

Both are a change point in the density of lags, at an unknown distance from 0. `anomaly_at_zero`
estimates that distance by maximum likelihood, and tests it.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._core.lags import LagTable
from .._stats.scan import critical_log_ratio, poisson_log_ratio, two_sample_log_ratio

# The lags within a distance d of 0 are compared with their flank, from d to this multiple of d.
FLANK = 3
# The density near 0 over that of the flank. With many pairs any curvature would be significant.
DEFICIT, SPIKE = 0.5, 5.0


class Anomaly(NamedTuple):
    """The bins that it covers on each side and the distance at which it ends; 0 if there is none.

    ``log_ratio`` is its log-likelihood ratio. The fields are arrays for many correlograms.
    """

    n_bins: Any
    distance: Any
    log_ratio: Any


def anomaly_at_zero(
    counts: np.ndarray,
    edges: np.ndarray,
    factor: float,
    *,
    expected: Any = None,
    dispersion: Any = 1,
    max_distance: float = math.inf,
    n_tests: Any = 1,
) -> Anomaly:
    """Test whether the density of lags near 0 is below (``factor`` < 1) or above that beyond.

    Each edge d is a candidate. The pairs within d, on all sides together, are tested against those
    of the flank by `two_sample_log_ratio`, at `scan.LEVEL` over all candidates. Every side must
    differ from its reference by ``factor``, and the least favourable flank serves for all sides, so
    that a real effect on one side is no artefact. Of the significant candidates, the likeliest
    change point is returned.

    Parameters
    ----------
    counts : array [..., side, bin]
        Pairs by their distance from 0, on one side or on both.
    edges : array [bin]
        The distance at which each bin ends; the first starts at 0.
    factor : float
        `DEFICIT` or `SPIKE`, unless the caller knows the size of its artefact.
    expected : array [...], optional
        The pairs per unit of distance on one side, as a Poisson mean in place of the flanks.
    dispersion : array [..., bin], optional
        The variance of the count within each edge, over its mean.
    max_distance : float, optional
        The largest candidate.
    n_tests : int, optional
        The number of correlograms over which the level is to hold.
    """
    is_spike, n_sides = factor > 1, counts.shape[-2]
    # The last bin can only be a flank.
    n_candidates = min(int(edges.searchsorted(max_distance, "right")), edges.size - 1)
    if n_candidates < 1:
        nothing = np.zeros(counts.shape[:-2])
        return Anomaly(nothing.astype(int), nothing, nothing)
    distances = edges[:n_candidates]
    running = counts.cumsum(axis=-1, dtype=float)
    inside = running[..., :n_candidates]
    total = inside.sum(axis=-2)
    if expected is None:
        ends = edges.searchsorted(FLANK * distances).clip(max=edges.size - 1)
        flanks = running[..., ends] - inside
        flank = flanks.max(axis=-2) if is_spike else flanks.min(axis=-2)
        exposure_ratio = (edges[ends] - distances) / distances
        reference = flank / exposure_ratio
        ratios = two_sample_log_ratio(total, n_sides * flank, exposure_ratio)
    else:
        reference = np.asarray(expected)[..., None] * distances
        ratios = poisson_log_ratio(total, n_sides * reference)
    if is_spike:
        is_large = inside.min(axis=-2) >= factor * reference
    else:
        is_large = inside.max(axis=-2) <= factor * reference
        ratios = -ratios
    dispersion = np.broadcast_to(dispersion, (*total.shape[:-1], edges.size))[..., :n_candidates]
    is_found = is_large & (ratios > dispersion * critical_log_ratio(n_candidates * n_tests))
    ratios = np.where(is_found, ratios, 0)
    best = ratios.argmax(axis=-1)
    if expected is None:
        best = _change_point(running.sum(axis=-2), edges, ends[best], is_found)
    n_bins = np.where(is_found.any(axis=-1), best + 1, 0)
    return Anomaly(n_bins[()], np.append(0, edges)[n_bins], ratios.max(axis=-1))


def _change_point(
    running: np.ndarray, edges: np.ndarray, end: np.ndarray, is_allowed: np.ndarray
) -> np.ndarray:
    """The bin after which the density changes, by maximum likelihood over the bins up to ``end``.

    The candidates' own ratios cannot be compared for this, since each has another flank.
    """
    end, n_candidates = np.asarray(end)[..., None], is_allowed.shape[-1]
    inside, distances = running[..., :n_candidates], edges[:n_candidates]
    is_allowed = is_allowed & (distances < edges[end])
    outside = np.where(is_allowed, np.take_along_axis(running, end, -1) - inside, 0)
    ratios = two_sample_log_ratio(
        inside, outside, np.where(is_allowed, edges[end] / distances - 1, 1)
    )
    return np.where(is_allowed, np.abs(ratios), -1).argmax(axis=-1)


def distance_edges(max_distance: float) -> np.ndarray:
    """Edges between whole ticks, four to an octave, out to the flank of ``max_distance``.

    The first is 0.5: that bin holds the ties.
    """
    reach = max(FLANK * (max_distance + 0.5), 2)
    whole = np.floor(2 ** np.arange(0, math.log2(reach) + 0.25, 0.25))
    return np.unique(np.append(0, whole)) + 0.5


def counts_by_distance(tables: Iterable[LagTable], edges: np.ndarray) -> np.ndarray:
    """Counts [side, bin] for `anomaly_at_zero`, negative lags first; each has half the ties."""
    points = np.outer([-1, 1], np.append(0, edges))
    below = sum((table.cumulative(points, spread=False) for table in tables), 0 * points)
    return np.abs(np.diff(below))
