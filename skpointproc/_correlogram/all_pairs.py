"""The correlograms of all pairs of many streams, from one walk over their merged events."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._core.all_pairs import MergedStreams, add_later_pairs
from .._core.runtime import run, short_ranges, thread_count
from .._core.walk import ranks
from ..events._views import SortedEvents

MAX_PAIRS, MAX_CELLS = 10**11, 5 * 10**8
_TABLE_BITS = 13


def merged_streams(events: SortedEvents, names: tuple) -> MergedStreams:
    """The streams ``names``, coded by their position there."""
    places = {name: code for code, name in enumerate(names)}
    recode = np.array([places.get(name, -1) for name in events.stream_names], np.int32)
    codes = recode[events.codes]
    if (recode >= 0).all():
        return MergedStreams(events.pooled, codes, len(names))
    kept = codes >= 0
    return MergedStreams(events.pooled.where(kept), codes[kept], len(names))


def check_size(n_streams: int, n_bins: int, remedy: str) -> None:
    if n_streams**2 * n_bins > MAX_CELLS:
        raise ValueError(
            f"{n_streams:,} streams with {n_bins:,} bins for each pair are above the limit of "
            f"{MAX_CELLS:.0g} counts. {remedy}"
        )


def _walk(
    merged: MergedStreams,
    ends: np.ndarray,
    n_jobs: int | None,
    take: Callable[[int, np.ndarray], None],
) -> None:
    """Call ``take`` with each stream, and its counts [later stream, cell].

    Cell ``k`` holds the lags from ``ends[k - 1]``, or 0, to below ``ends[k]``. Of two tied events,
    the one in the later row counts as the later.
    """
    (ticks, _), codes, n_streams = merged
    stop = ranks(merged.events, merged.events, int(ends[-1]))
    n_pairs = int(stop.sum()) - ticks.size * (ticks.size + 1) // 2
    if n_pairs > MAX_PAIRS:
        raise ValueError(
            f"{n_pairs:.2g} pairs of events lie within max_lag, above the limit of "
            f"{MAX_PAIRS:.0g}. Lower max_lag, or pick fewer streams."
        )
    shift = max(int(ends[-1]).bit_length() - _TABLE_BITS, 0)
    starts = np.arange((int(ends[-1] - 1) >> shift) + 1) << shift
    cells = ends, ends.searchsorted(starts, "right").astype(np.int32), shift
    # numpy sorts short integers by radix.
    order = np.argsort(codes.astype(np.min_scalar_type(n_streams)), kind="stable")
    rows_of = np.split(order, np.bincount(codes, minlength=n_streams).cumsum()[:-1])

    def task(sources: range) -> None:
        for source in sources:
            rows, out = rows_of[source], np.zeros((n_streams, ends.size), np.int64)
            stops = stop[rows]
            for part in short_ranges(rows, stops, slice(None)):
                add_later_pairs(ticks, codes, rows[part], stops[part], cells, out)
            take(source, out)

    threads = thread_count(n_jobs, n_pairs)
    n_tasks = min(4 * threads, n_streams)
    run(task, [(range(k, n_streams, n_tasks),) for k in range(n_tasks)], threads)


def counts_below(merged: MergedStreams, ends: np.ndarray, n_jobs: int | None) -> np.ndarray:
    """At [first, second, k], the lags from ``ends[k - 1]``, or 0, to below ``ends[k]``."""
    counts = np.zeros((merged.n_streams, merged.n_streams, ends.size))
    _walk(merged, ends, n_jobs, counts.__setitem__)
    return counts


def one_sided_counts(
    merged: MergedStreams, width: int, n_bins: int, n_jobs: int | None, step: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """At [first, second, k], the pairs with lags from ``k * width`` to below the next multiple.

    Also the pairs at lag 0, which are among those of both orders. Lags are first rounded to a
    ``step`` of so many ticks, in which ``width`` is given too.
    """
    ends = np.unique(np.append(1, width * np.arange(1, n_bins + 1)))
    if step != 1:
        ends = np.ceil((ends - 0.5) * step).astype(np.int64)
    counts = np.zeros((merged.n_streams, merged.n_streams, n_bins), np.float32)
    ties = np.zeros(counts.shape[:2])

    def take(source: int, cells: np.ndarray) -> None:
        ties[source], counts[source, :, n_bins + 1 - ends.size :] = cells[:, 0], cells[:, 1:]

    _walk(merged, ends, n_jobs, take)
    counts[:, :, 0] += ties + ties.T
    return counts, ties + ties.T


def centred_counts(
    merged: MergedStreams, edges: np.ndarray, is_rounded: bool, n_jobs: int | None
) -> np.ndarray:
    """Counts [first, second, bin] for bins that are symmetric about 0.

    ``edges`` are the upper ends, in ticks, of the central bin and of the later ones. A lag on an
    edge is shared as by `LagTable.cumulative`.
    """
    nearest = np.rint(edges) if is_rounded else edges
    cut = np.ceil(nearest).astype(np.int64)
    shares = np.where(cut == nearest, edges - nearest + 0.5, 0)
    # A tick that an edge divides is a cell of its own, and so is lag 0.
    ends = np.unique(np.concatenate(([1], cut[cut > 0], cut[shares > 0] + 1)))
    cell = ends.searchsorted(cut, "right")
    # From cumulative counts, padded at both ends, to the count below each edge.
    rows, columns = np.append(cell, cell + 1), np.tile(np.arange(edges.size), 2)
    below = sparse.csr_array(
        (np.append(1 - shares, shares), (rows, columns)), (ends.size + 2, edges.size)
    )
    d, centre = merged.n_streams, edges.size - 1
    counts, ties = np.zeros((d, d, 2 * centre + 1)), np.zeros((d, d))
    central = np.zeros((d, d))

    def take(source: int, cells: np.ndarray) -> None:
        ties[source], running = cells[:, 0], np.zeros((d, ends.size + 2))
        np.cumsum(cells[:, 1:], axis=1, out=running[:, 2:-1])
        at_edges = running @ below
        central[source], later = at_edges[:, 0], np.diff(at_edges)
        counts[source, :, centre + 1 :] = later
        counts[:, source, :centre] = later[:, ::-1]

    _walk(merged, ends, n_jobs, take)
    counts[:, :, centre] = central + central.T
    tie_shares = 1.0 * (np.arange(2 * centre + 1) == centre)
    if is_rounded:  # bins narrower than a tick share lag 0
        tie_shares = np.diff(np.clip(np.append(-edges[::-1], edges), -0.5, 0.5))
    for k in np.flatnonzero(tie_shares):
        counts[:, :, k] += (ties + ties.T) * tie_shares[k]
    return counts
