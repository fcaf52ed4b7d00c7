"""The lag of every pair of many streams."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from .._checks import check_choice, noted_warnings
from .._core import lags as lag_tables
from .._core.lags import sorted_table
from .._core.merged import Merged
from .._core.runtime import run
from .._core.smoothing import KERNELS
from .._core.walk import Stream
from .._progress import progress
from ..events import Events
from ..events._clock import Ruler
from ..events._comb import hidden_grid
from ..events._pair import NoPairsError, StreamPair, layout_of
from ..events._reach import Length, resolve_max_lag
from ..events._windows import is_sorted, time_order
from ._base import LeadLagEstimator, lag_values
from ._cautions import coarse_step, warn_if_at_the_end, warn_of_a_comb, warn_of_clocks
from ._kernel import KernelLeadLag
from ._search import central_lag, resolve_bandwidths

# Each pass over the merged events serves this share of the streams.
N_PASSES = 12


class Link(NamedTuple):
    """One pair's result and its warnings. ``lag`` and ``finest`` are in ticks."""

    lag: float
    maximizers: np.ndarray
    max_lag: tuple[float, float]
    finest: float
    note: str

    @classmethod
    def missing(cls, reason: str) -> "Link":
        return cls(math.nan, np.empty((0, 2)), (math.nan, math.nan), 0.0, reason)


@dataclass(frozen=True)
class Streams:
    """Many streams on one clock."""

    names: tuple
    layout: dict[str, Any]
    merged: Merged

    @classmethod
    def of(cls, events: Events) -> "Streams":
        ticks, codes, groups = events._ticks, events._streams.codes, events._groups()
        if not is_sorted(ticks, groups):
            order = time_order(ticks, groups)
            ticks, codes = ticks[order], codes[order]
        counts = [ticks.size] if groups is None else np.bincount(groups, None, len(events.windows))
        stream = Stream(ticks, np.append(0, np.cumsum(counts)))
        names = events.stream_names
        return cls(names, layout_of(events), Merged(stream, codes, len(names)))

    @cached_property
    def each(self) -> list[Stream]:
        return self.merged.streams()

    def pair(self, i: int, j: int) -> StreamPair:
        names = self.names[i], self.names[j]
        return StreamPair.within(self.layout, names, self.each[i], self.each[j])


def find_links(
    streams: Streams, estimator: LeadLagEstimator, n_jobs: int | None, verbose: bool
) -> list[Link]:
    """In the order of ``itertools.combinations``."""
    estimator._check_parameters()
    size, threads = len(streams.each), effective_n_jobs(n_jobs)
    # A subclass may fit in its own way.
    if type(estimator) is KernelLeadLag and not estimator._rule() and estimator.max_lag is not None:
        step = math.ceil(size / N_PASSES)
        groups = [(range(size - 1)[k : k + step],) for k in range(0, size - 1, step)]
        rows = run(
            _Together(streams, estimator).links_from, progress(groups, verbose, "pass"), threads
        )
        return [link for row in rows for link in row]
    pairs = [(streams, i, j, estimator) for i in range(size) for j in range(i + 1, size)]
    return run(_fit_one, progress(pairs, verbose, "pair"), threads)


def _fit_one(streams: Streams, i: int, j: int, estimator: LeadLagEstimator) -> Link:
    model = clone(estimator)
    with noted_warnings() as notes:
        try:
            model._fit_pair(streams.pair(i, j), streams.layout)
        except NoPairsError as error:
            return Link.missing(str(error))
    data = model._data
    return Link(data["lag"], model.maximizers_, data["max_lag"], data["finest"], " ".join(notes))


class _Together:
    """With the bandwidth and the range fixed, one walk serves many pairs."""

    def __init__(self, streams: Streams, estimator: KernelLeadLag) -> None:
        self.streams, self.estimator = streams, estimator
        self.ruler = ruler = Ruler(**streams.layout["ruler"])
        self.kernel = KERNELS[check_choice(estimator.kernel, "kernel", KERNELS)]
        self.bandwidth = resolve_bandwidths([estimator.bandwidth], "bandwidth", ruler)[0].ticks
        self.max_lag: Length = resolve_max_lag(estimator.max_lag, streams.pair(0, 1))
        self.grids = [hidden_grid(s, ruler, self.bandwidth) for s in streams.each]
        self.steps = [coarse_step(stream) for stream in streams.each]

    def links_from(self, codes: range) -> list[Link]:
        """From each of these streams to all later ones."""
        merged = self.streams.merged
        reach = math.floor(self.max_lag.ticks + self.bandwidth)
        lags = merged.lags_from(codes, reach, max(lag_tables.TABLE_BUDGET, merged.codes.size))
        if lags is None and len(codes) > 1:
            half = len(codes) // 2
            return self.links_from(codes[:half]) + self.links_from(codes[half:])
        return [
            (lags and self._link(i, j, lags[i - codes.start][j]))
            or _fit_one(self.streams, i, j, self.estimator)
            for i in codes
            for j in range(i + 1, merged.n_streams)
        ]

    def _link(self, i: int, j: int, lags: np.ndarray) -> Link | None:
        """None if no lag is in range."""
        edge, ruler, names = self.max_lag.ticks, self.ruler, self.streams.names

        def count(low: float, high: float) -> int:
            return int(np.count_nonzero((lags >= low) & (lags <= high)))

        if not count(-edge, edge):
            return None
        table = sorted_table(self.kernel.contenders(lags, edge, self.bandwidth))
        pieces = self.kernel.peak(table, -edge, edge, self.bandwidth).pieces
        lag = central_lag(pieces)
        with noted_warnings() as notes:
            warn_if_at_the_end(count, ruler, lag, edge)
            warn_of_clocks((names[i], names[j]), (self.steps[i], self.steps[j]), ruler, lag)
            warn_of_a_comb(count, (self.grids[i], self.grids[j]), ruler, lag)
        maximizers = lag_values(pieces, self.max_lag, ruler)
        return Link(lag, maximizers, self.max_lag[:], self.bandwidth, " ".join(notes))
