"""The lag of every pair of many streams."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from .._checks import check_choice, listing, noted_warnings, warn
from .._core import lags as lag_tables
from .._core.all_pairs import MergedStreams
from .._core.lags import sorted_table
from .._core.runtime import run
from .._core.smoothing import KERNELS
from .._core.walk import Stream
from .._correlogram.periods import hidden_grid
from .._correlogram.table import Length, resolve_max_lag
from .._progress import progress
from ..events._views import NoPairsError, SortedEvents, StreamPair, WindowLayout
from ._bandwidth_grid import central_lag, resolve_bandwidths
from ._base import LeadLagEstimator, lag_values
from ._diagnostics import (
    coarse_step,
    warn_if_at_the_end,
    warn_of_a_comb,
    warn_of_clocks,
)
from ._inference import LagOptions
from ._kernel import KernelLeadLag
from ._near_zero import warn_of_lags_near_0

# Each pass over the merged events serves this share of the streams.
N_PASSES = 12


class PairFit(NamedTuple):
    """One pair's result, and its warnings as ``note``. ``lag`` and ``finest`` are in ticks.

    ``lag`` is the maximiser, and ``subtick`` what the centre adds to it in the unit of results.
    """

    lag: float
    maximizers: np.ndarray
    max_lag: Length
    finest: float
    note: str
    subtick: float = 0.0

    @classmethod
    def missing(cls, reason: str) -> "PairFit":
        return cls(math.nan, np.empty((0, 2)), Length(math.nan, math.nan), 0.0, reason)


@dataclass(frozen=True)
class StreamSet:
    """Many streams on one clock."""

    names: tuple
    layout: WindowLayout
    merged: MergedStreams

    @classmethod
    def of(cls, events: SortedEvents) -> "StreamSet":
        names = events.stream_names
        return cls(names, events.layout, MergedStreams(events.pooled, events.codes, len(names)))

    @cached_property
    def each(self) -> list[Stream]:
        return self.merged.streams()

    def pair(self, i: int, j: int) -> StreamPair:
        names = self.names[i], self.names[j]
        return StreamPair.within(self.layout, names, self.each[i], self.each[j])


def fit_pairs(
    streams: StreamSet, estimator: LeadLagEstimator, n_jobs: int | None, verbose: bool
) -> list[PairFit]:
    """In the order of ``itertools.combinations``."""
    estimator._check_parameters()
    size, threads = len(streams.each), effective_n_jobs(n_jobs)
    # A subclass may fit in its own way.
    if (
        type(estimator) is KernelLeadLag
        and not estimator._rule()
        and estimator.max_lag is not None
        and estimator._options(streams.layout.timescale) == LagOptions()
    ):
        step = math.ceil(size / N_PASSES)
        groups = [(range(size - 1)[k : k + step],) for k in range(0, size - 1, step)]
        rows = run(
            _SharedWalk(streams, estimator).fits_from, progress(groups, verbose, "pass"), threads
        )
        return [pair_fit for row in rows for pair_fit in row]
    pairs = [(streams, i, j, estimator) for i in range(size) for j in range(i + 1, size)]
    return run(_fit_one, progress(pairs, verbose, "pair"), threads)


def _fit_one(streams: StreamSet, i: int, j: int, estimator: LeadLagEstimator) -> PairFit:
    model = clone(estimator)
    with noted_warnings() as notes:
        try:
            model._fit_pair(streams.pair(i, j), streams.layout)
        except NoPairsError as error:
            return PairFit.missing(str(error))
    lag, max_lag, finest = (model._data[name] for name in ("lag", "max_lag", "finest"))
    max_lag, note = Length(**max_lag), " ".join(map(str, notes))
    subtick = model.lag_ - float(lag_values(lag, max_lag, streams.layout.timescale))
    return PairFit(lag, model.maximizers_, max_lag, finest, note, subtick)


class _SharedWalk:
    """With the bandwidth and the range fixed, one walk serves many pairs."""

    def __init__(self, streams: StreamSet, estimator: KernelLeadLag) -> None:
        self.streams, self.estimator = streams, estimator
        self.timescale = timescale = streams.layout.timescale
        self.kernel = KERNELS[check_choice(estimator.kernel, "kernel", KERNELS)]
        self.bandwidth = resolve_bandwidths([estimator.bandwidth], "bandwidth", timescale)[0].ticks
        self.max_lag: Length = resolve_max_lag(estimator.max_lag, streams.pair(0, 1))
        self.grids = [hidden_grid(s, timescale, self.bandwidth) for s in streams.each]
        self.steps = [coarse_step(stream) for stream in streams.each]

    def fits_from(self, codes: range) -> list[PairFit]:
        """From each of these streams to all later ones."""
        merged = self.streams.merged
        reach = math.floor(self.max_lag.ticks + self.bandwidth)
        lags = merged.lags_from(codes, reach, max(lag_tables.TABLE_BUDGET, merged.codes.size))
        if lags is None and len(codes) > 1:
            half = len(codes) // 2
            return self.fits_from(codes[:half]) + self.fits_from(codes[half:])
        return [
            (lags and self._pair_fit(i, j, lags[i - codes.start][j]))
            or _fit_one(self.streams, i, j, self.estimator)
            for i in codes
            for j in range(i + 1, merged.n_streams)
        ]

    def _pair_fit(self, i: int, j: int, lags: np.ndarray) -> PairFit | None:
        """None if no lag is in range."""
        edge, timescale, names = self.max_lag.ticks, self.timescale, self.streams.names

        def count(low: float, high: float) -> int:
            return int(np.count_nonzero((lags >= low) & (lags <= high)))

        if not count(-edge, edge):
            return None
        table = sorted_table(self.kernel.prune(lags, edge, self.bandwidth))
        pieces = self.kernel.peak(table, -edge, edge, self.bandwidth).pieces
        lag = central_lag(pieces)
        with noted_warnings() as notes:
            warn_if_at_the_end(count, timescale, lag, edge)
            warn_of_clocks((names[i], names[j]), (self.steps[i], self.steps[j]), timescale, lag)
            warn_of_a_comb(count, (self.grids[i], self.grids[j]), timescale, lag)
            streams = self.streams
            pair = StreamPair(
                (names[i], names[j]), streams.each[i], streams.each[j], *streams.layout
            )
            warn_of_lags_near_0(count, pair, lag, edge)
        maximizers = lag_values(pieces, self.max_lag, timescale)
        return PairFit(lag, maximizers, self.max_lag, self.bandwidth, " ".join(map(str, notes)))


def warn_of_pairs(
    fits: list[PairFit], names: tuple, concerned: Any, trouble: str, category: type[Warning]
) -> None:
    """One warning for all the pairs concerned."""
    if (rows := np.flatnonzero(concerned)).size:
        pair = list(combinations(names, 2))[rows[0]]
        warn(
            f"{rows.size} of {len(fits)} pairs {trouble}; see the notes in to_frame(). For "
            f"{listing(pair)}: {fits[rows[0]].note}",
            category,
        )
