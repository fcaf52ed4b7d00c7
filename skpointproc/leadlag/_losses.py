"""How well a set of maximisers predicts held-out lags (appendix C of the lead-lag paper)."""

import math
from collections.abc import Iterator

import numpy as np

from .._core.lags import LagTable, PairLags
from .._core.smoothing import merge_intervals
from .._correlogram.table import search_edge
from ..events._views import StreamPair

MIN_PAIRS = 5


def held_out_score(
    pair: StreamPair, maximizers: np.ndarray, max_lag: float, trim: float, n_jobs: int | None
) -> float:
    """Minus the nearest-range loss, with all lengths in the unit of results."""
    timescale = pair.timescale
    edge = search_edge(max_lag, timescale)
    pairs = pair.lags(edge, n_jobs)
    loss = nearest_range_loss(pairs, timescale.to_ticks(maximizers), edge, trim, timescale.rounded)
    return -2 * max_lag if loss >= 2 * edge else -float(timescale.from_ticks(loss))


def _distances(
    pairs: PairLags, pieces: np.ndarray, max_lag: float
) -> Iterator[tuple[LagTable, np.ndarray]]:
    """Each table of lags, with the distance from each lag to the nearest piece."""
    starts, ends = np.append(pieces[:, 0], np.inf), np.append(-np.inf, pieces[:, 1])
    for table in pairs.tables(-max_lag, max_lag):
        after = starts.searchsorted(table.lags, "right")
        yield table, np.minimum(starts[after] - table.lags, table.lags - ends[after]).clip(0)


def squared_loss(pairs: PairLags, pieces: np.ndarray, max_lag: float) -> float:
    """Mean squared distance to the set, times the square of its number of pieces."""
    total = sum(table.weights @ d**2 for table, d in _distances(pairs, pieces, max_lag))
    return float(len(pieces) ** 2 * total / pairs.count(-max_lag, max_lag))


def nearest_range_loss(
    pairs: PairLags, pieces: np.ndarray, max_lag: float, trim: float, spread: bool
) -> float:
    """Length of the smallest neighbourhood of the set that holds the share ``trim`` of the lags.

    With ``spread`` each lag fills its tick: else the loss on a coarse clock is 0 for most sets.
    """
    n_pairs = pairs.count(-max_lag, max_lag)
    if n_pairs < MIN_PAIRS:
        return 2 * max_lag
    needed = max(math.ceil(round(trim * n_pairs, 6)), MIN_PAIRS)
    radius = _ranked_distance(pairs, pieces, max_lag, needed)
    if spread:
        radius = _spread_radius(pairs, pieces, max_lag, needed, radius)
    return min(float(np.diff(_widen(pieces, radius)).sum()), 2 * max_lag)


def _widen(pieces: np.ndarray, radius: float) -> np.ndarray:
    return merge_intervals(pieces[:, 0] - radius, pieces[:, 1] + radius)


def _ranked_distance(pairs: PairLags, pieces: np.ndarray, max_lag: float, rank: int) -> float:
    """The ``rank``-th smallest distance, narrowing its range first if all would not fit memory."""

    def within(low: float, high: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for table, distances in _distances(pairs, pieces, max_lag):
            keep = (distances >= low) & (distances < high)
            yield distances[keep], table.weights[keep]

    low, high, entries = 0.0, 2 * max_lag + 2, pairs.size(-max_lag, max_lag)
    while entries > pairs.budget and high - low > 1:
        edges = np.linspace(low, high, 4097)
        counts = np.zeros(4096)
        for distances, weights in within(low, high):
            counts += np.bincount(edges.searchsorted(distances, "right") - 1, weights, 4096)
        k = int(np.cumsum(counts).searchsorted(rank))
        low, high, entries, rank = edges[k], edges[k + 1], counts[k], rank - counts[:k].sum()
    distances, weights = (np.concatenate(part) for part in zip(*within(low, high), strict=True))
    order = distances.argsort()
    return float(distances[order[np.cumsum(weights[order]).searchsorted(rank)]])


def _spread_radius(
    pairs: PairLags, pieces: np.ndarray, max_lag: float, needed: int, guess: float
) -> float:
    """Bisect around the unspread radius, which spreading moves by half a tick at most."""
    inside, rims = 0.0, []
    for table, distances in _distances(pairs, pieces, max_lag):
        inside += table.weights[distances < guess - 1].sum()
        on_rim = np.abs(distances - guess) <= 1
        rims.append((table.lags[on_rim], table.weights[on_rim]))
    rim = LagTable(*(np.concatenate(part) for part in zip(*rims, strict=True)))
    low, high = max(guess - 0.5, 0.0), guess + 0.5
    for _ in range(44):
        middle = (low + high) / 2
        covered = inside + np.diff(rim.cumulative(_widen(pieces, middle), spread=True)).sum()
        low, high = (low, middle) if covered >= needed else (middle, high)
    return high
