"""Each event's neighbours in bands of lags, counted without visiting the pairs.

Each end of a band keeps the rank of the first neighbour beyond it, and these ranks move along with
the event. A count is the difference of two ranks, and a sum over neighbours that of two cumulative
sums, so the cost is events x bands. Only Gaussian weights visit every pair.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .runtime import jit_callee, jit_without_refcounts, run, short_ranges, thread_count
from .walk import Stream, Walk

# The rows of one event's weights: the number of its neighbours, that squared, and their values.
COUNT = 0
SQUARE = 1
VALUES = 2
N_VALUES = 3


class Bands(NamedTuple):
    """Lags from ``low`` to ``high`` ticks, ends included, each with a weight.

    The weight is 1, or Gaussian around ``centres`` where ``widths`` is positive. The event itself
    is added with the weight ``self_weights``.
    """

    low: np.ndarray
    high: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    self_weights: np.ndarray

    def take(self, chosen: np.ndarray) -> "Bands":
        return Bands(*(field[chosen] for field in self))


class Neighbourhood(NamedTuple):
    """The ``events``, each with a row of ``values``, and their possible neighbours, ``others``.

    ``running`` is empty, or holds the cumulative sums, from 0, of three values of ``others``. With
    ``is_same`` these are the leading columns of ``values``.
    """

    events: Stream
    values: np.ndarray
    others: Stream
    running: np.ndarray
    is_same: bool


class _BandEdges(NamedTuple):
    """The distinct ends of the bands, and the index of each band's lower and upper end."""

    lags: np.ndarray
    opens: np.ndarray
    closes: np.ndarray


@jit_callee
def _exponential_search(ticks: np.ndarray, bound: int, start: Any, stop: int) -> int:
    step = 4
    while start + step < stop and ticks[start + step] < bound:
        start += step
        step *= 2
    stop = start + step if start + step < stop else stop
    while start < stop:
        middle = (start + stop) >> 1
        if ticks[middle] < bound:
            start = middle + 1
        else:
            stop = middle
    return start


@jit_callee
def _advance(
    ticks: np.ndarray, stop: int, now: int, lags: np.ndarray, ranks: np.ndarray, is_sparse: bool
) -> None:
    """Move each rank to the first tick at ``now`` plus its lag, or later.

    With ``is_sparse`` events, the rank at the previous lag can be a closer start than the old rank.
    """
    j = np.uint64(0)
    for e in range(lags.size):
        bound = now + lags[e]
        # Bands that touch have ends a tick apart, and on a fine clock no event lies between.
        if e and lags[e] == lags[e - 1] + 1 and np.int64(j) < stop and ticks[j] >= bound:
            ranks[e] = j
            continue
        j = j if is_sparse and j > ranks[e] else ranks[e]
        step = 4
        if np.int64(j) + 4 <= stop:  # four comparisons at a time spare a mispredicted branch
            step = (ticks[j] < bound) + (ticks[j + np.uint64(1)] < bound)
            step += (ticks[j + np.uint64(2)] < bound) + (ticks[j + np.uint64(3)] < bound)
            j += np.uint64(step)
        if step == 4:
            j = np.uint64(_exponential_search(ticks, bound, np.int64(j), stop))
        ranks[e] = j


@jit_callee
def _weigh_flat(running: np.ndarray, edges: _BandEdges, ranks: np.ndarray, out: np.ndarray) -> None:
    opens = edges.opens
    closes = edges.closes
    for k in range(opens.size):
        start = ranks[opens[k]]
        stop = ranks[closes[k]]
        out[COUNT, k] = np.int64(stop - start)
        if running.size:
            for c in range(N_VALUES):  # a constant, so that the loop is unrolled
                out[VALUES + c, k] = running[stop, c] - running[start, c]


@jit_callee
def _weigh_gaussian(
    neighbourhood: Neighbourhood,
    now: int,
    bands: Bands,
    edges: _BandEdges,
    ranks: np.ndarray,
    out: np.ndarray,
) -> None:
    ticks = neighbourhood.others.ticks
    running = neighbourhood.running
    for k in range(bands.low.size):
        for row in range(len(out)):
            out[row, k] = 0.0
        centre = bands.centres[k]
        factor = 1 / max(bands.widths[k], 1e-300)
        for j in range(np.int64(ranks[edges.opens[k]]), np.int64(ranks[edges.closes[k]])):
            weight = math.exp(-0.5 * ((ticks[j] - now - centre) * factor) ** 2)
            out[COUNT, k] += weight
            for c in range(running.shape[1]):
                out[VALUES + c, k] += weight * (running[j + 1, c] - running[j, c])


@jit_without_refcounts
def _accumulate(
    neighbourhood: Neighbourhood,
    gaussian: Bands | None,
    self_weights: np.ndarray,
    edges: _BandEdges,
    scratch: tuple,
    cuts: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
    coefficients: np.ndarray,
    combinations: np.ndarray,
) -> None:
    """Fill ``sums`` per block between the ``cuts``, and ``combinations`` of counts per event."""
    (times, offsets), values, (ticks, other_offsets), running, is_same = neighbourhood
    lags = edges.lags
    ranks, weights, with_self = scratch
    n_bands = self_weights.size
    is_sparse = 2 * times.size < ticks.size
    window = -1
    for block in range(cuts.size - 1):
        for i in range(cuts[block], cuts[block + 1]):
            if i >= offsets[window + 1]:
                while i >= offsets[window + 1]:
                    window += 1
                for e in range(ranks.size):
                    ranks[e] = other_offsets[window]
            _advance(ticks, other_offsets[window + 1], times[i], lags, ranks, is_sparse)
            if gaussian is None:
                _weigh_flat(running, edges, ranks, weights)
            else:
                _weigh_gaussian(neighbourhood, times[i], gaussian, edges, ranks, weights)
            for band in with_self:
                weights[COUNT, band] += self_weights[band]
                for c in range(running.shape[1] if is_same else 0):
                    weights[VALUES + c, band] += self_weights[band] * values[i, c]
            for k in range(n_bands):
                weights[SQUARE, k] = weights[COUNT, k] * weights[COUNT, k]
            for term in range(terms.shape[0]):
                value = values[i, terms[term, 0]]
                row = np.uint64(terms[term, 1])
                if value != 0:
                    for k in range(n_bands):
                        sums[block, term, k] += value * weights[row, k]
            for m in range(coefficients.shape[0]):
                total = 0.0
                for k in range(n_bands):
                    total += coefficients[m, k] * weights[COUNT, k]
                combinations[i, m] = total


def _arguments(neighbourhood: Neighbourhood, bands: Bands) -> tuple:
    """The first ones of `_accumulate`, for one thread. Gaussian weights compile only if needed."""
    ends = np.append(bands.low, np.maximum(bands.high + 1, bands.low))
    lags, places = np.unique(ends, return_inverse=True)
    edges = _BandEdges(lags, *places.astype(np.uint64).reshape(2, -1))
    weights = np.zeros((VALUES + neighbourhood.running.shape[1], bands.low.size))
    scratch = np.zeros(lags.size, np.uint64), weights, np.flatnonzero(bands.self_weights)
    return neighbourhood, bands if bands.widths.any() else None, bands.self_weights, edges, scratch


def _thread_ranges(
    neighbourhood: Neighbourhood, bands: Bands, n_parts: int, n_jobs: int | None
) -> list[tuple]:
    threads = min(thread_count(n_jobs, neighbourhood.events.ticks.size * bands.low.size), n_parts)
    return list(pairwise(n_parts * k // max(threads, 1) for k in range(max(threads, 1) + 1)))


def _work(
    neighbourhood: Neighbourhood, bands: Bands, n_terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays whose difference is about the steps that each event takes."""
    events = neighbourhood.events
    others = neighbourhood.others
    steps: Any = bands.low.size * (1 + n_terms // 4)
    if bands.widths.any():
        walk = Walk(events, others, int(bands.low.min()), int(bands.high.max()))
        overlap = np.sum(bands.high - bands.low + 1.0) / max(walk.n_ticks, 1)
        steps = steps + math.ceil(2 * overlap) * (walk.stop - walk.start)
    return np.broadcast_to(0, events.ticks.shape), np.broadcast_to(steps, events.ticks.shape)


def block_sums(
    neighbourhood: Neighbourhood,
    bands: Bands,
    cuts: np.ndarray,
    terms: np.ndarray,
    n_jobs: int | None = None,
) -> np.ndarray:
    """Sums over the events of each block, of shape (terms, blocks, bands).

    A term is a column of the event's values times a row of its weights.
    """
    sums = np.zeros((cuts.size - 1, len(terms), bands.low.size))
    nothing = np.empty((0, 0))
    work = _work(neighbourhood, bands, len(terms))

    def add(first: int, last: int) -> None:
        for rows in short_ranges(*work, slice(cuts[first], cuts[last])):
            part = np.clip(cuts[first : last + 1], rows.start, rows.stop)
            arguments: tuple = (
                *_arguments(neighbourhood, bands),
                part,
                terms,
                sums[first:last],
                nothing,
                nothing,
            )
            _accumulate(*arguments)

    tasks = _thread_ranges(neighbourhood, bands, len(sums), n_jobs)
    run(add, tasks, len(tasks))
    return sums.transpose(1, 0, 2)


def weighted_counts(
    neighbourhood: Neighbourhood, bands: Bands, coefficients: np.ndarray, n_jobs: int | None = None
) -> np.ndarray:
    """Each event's neighbour counts dotted with each row of ``coefficients``: (events, rows)."""
    out = np.zeros((neighbourhood.events.ticks.size, len(coefficients)))
    terms = np.empty((0, 2), np.int64)
    sums = np.empty((0, 0, 0))
    coefficients = np.array(coefficients, float, order="C")
    work = _work(neighbourhood, bands, len(coefficients))

    def add(first: int, last: int) -> None:
        for rows in short_ranges(*work, slice(first, last)):
            part = np.array([rows.start, rows.stop])
            arguments: tuple = (
                *_arguments(neighbourhood, bands),
                part,
                terms,
                sums,
                coefficients,
                out,
            )
            _accumulate(*arguments)

    tasks = _thread_ranges(neighbourhood, bands, len(out), n_jobs)
    run(add, tasks, len(tasks))
    return out
