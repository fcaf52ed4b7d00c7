"""Exact maximiser sets of a kernel sum, also when the lags do not fit in memory together."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from .lags import LagTable, PairLags
from .runtime import run, thread_count
from .smoothing import TIE_TOLERANCE, Kernel, Peak, join


def find_peaks(
    pairs: PairLags, kernel: Kernel, max_lag: float, bandwidths: Sequence[float]
) -> list[Peak]:
    """The peak over ``[-max_lag, max_lag]`` for each of the ascending bandwidths."""
    edge = math.floor(max_lag)
    inner = [] if pairs.table is not None else list(pairs.slabs(-edge, edge, pairs.budget // 2))
    cuts = [-max_lag, *(float(begin) for begin, _ in inner[1:]), max_lag]
    best: list[Peak] = []
    for low, high in pairwise(cuts):
        found = _slab_peaks(pairs, kernel, low, high, bandwidths)
        best = [_higher(*two) for two in zip(best, found, strict=True)] if best else found
    return best


def _slab_peaks(
    pairs: PairLags, kernel: Kernel, low: float, high: float, bandwidths: Sequence[float]
) -> list[Peak]:
    # Bandwidths whose margins fit beside the slab share one table.
    shared = len(bandwidths)
    while shared and pairs.size(*_margins(low, high, bandwidths[shared - 1])) > pairs.budget:
        shared -= 1
    peaks = []
    if shared:
        table = pairs.load(*_margins(low, high, bandwidths[shared - 1]))
        threads = thread_count(pairs.n_jobs, 4 * shared * table.lags.size)
        peaks = run(kernel.peak, ((table, low, high, h) for h in bandwidths[:shared]), threads)
        del table
    for bandwidth in bandwidths[shared:]:
        parts = _wide_peaks(pairs, kernel, low, high, bandwidth)
        peak = next(parts)
        for part in parts:
            peak = _higher(peak, part)
        peaks.append(peak)
    return peaks


def _margins(low: float, high: float, bandwidth: float) -> tuple[int, int]:
    return math.floor(low - bandwidth), math.ceil(high + bandwidth)


def _wide_peaks(
    pairs: PairLags, kernel: Kernel, low: float, high: float, bandwidth: float
) -> Iterator[Peak]:
    """Peaks of ascending parts of a slab, for a kernel that covers more lags than the budget.

    Only lags that pass the kernel's centre or one of its ends are needed one by one. The others
    stay on one straight side of it, where their count and sum say all.
    """
    centres = (-bandwidth, 0.0, bandwidth)
    ranges = np.array([(math.floor(low + c), math.ceil(high + c)) for c in centres])
    needed = join(ranges[:, 0], ranges[:, 1]).tolist()
    middle = float(math.floor((low + high) / 2))
    if low < middle and sum(pairs.size(*lags) for lags in needed) > pairs.budget:
        yield from _wide_peaks(pairs, kernel, low, middle, bandwidth)
        yield from _wide_peaks(pairs, kernel, middle, high, bandwidth)
        return
    parts = [pairs.load(*needed[0])]
    for (_, done), (begin, end) in pairwise(needed):
        parts += [pairs.condensed(done + 1, begin - 1), pairs.load(begin, end)]
    table = LagTable(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    del parts
    yield kernel.peak(table, low, high, bandwidth)


def _higher(left: Peak, right: Peak) -> Peak:
    """The peak over two adjacent ranges."""
    touching = left.pieces[-1, 1] == right.pieces[0, 0]
    if touching or math.isclose(left.height, right.height, rel_tol=TIE_TOLERANCE):
        pieces = np.concatenate((left.pieces, right.pieces))
        return Peak(max(left.height, right.height), join(pieces[:, 0], pieces[:, 1]))
    return left if left.height > right.height else right
