"""What the searches for a significant box of lags share."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.boxes import Cells, Pyramid
from .._core.lags import TABLE_BUDGET, PairLags
from .._core.walk import Stream
from ._sample import Sample


def corrected(tail: float, n_boxes: float) -> float:
    """The chance that any of so many boxes reaches a level whose own has the log ``tail``."""
    return -math.expm1(-math.exp(tail + math.log(n_boxes)))


def stacked(sample: Sample, reach: float) -> tuple[Pyramid, Iterator[Cells]]:
    """Boxes that cover the lags within ``reach``, and the cells of each level."""
    pair = sample.pair
    pairs = PairLags.within(pair.first, pair.second, reach, sample.n_jobs)
    # Where the lags do not fit in memory, the cells must.
    finest = (
        sample.finest if pairs.table is not None else max(sample.finest, 4 * reach / TABLE_BUDGET)
    )
    pyramid = Pyramid.over(reach, finest)
    return pyramid, pyramid.levels(pairs.tables(-reach, reach))


def on_circles(sample: Sample) -> tuple[Sample, float]:
    """Each window closed into a circle, and the reach within which all lags are equally likely.

    Windows shorter than the reach are left out. So are events on a window's ends, which may be
    what put the ends there.
    """
    pair = sample.pair
    reach = max(min(2 * sample.max_lag.ticks, pair.typical_window() / 2), 1)
    periods = np.ceil(pair.start_fractions + pair.lengths).astype(np.int64) - 1
    streams = []
    for stream, turns in ((pair.first, [0]), (pair.second, [-1, 0, 1])):
        window, elapsed = stream.window_index(), pair.elapsed(stream)
        length = pair.lengths[window]
        inner = (elapsed > 0) & (elapsed < length) & (length >= reach)
        ticks, windows = [], []
        for turn in turns:
            kept = inner & (np.abs(elapsed + (turn - 0.5) * length) <= length / 2 + reach + 2)
            ticks.append(stream.ticks[kept] + turn * periods[window[kept]])
            windows.append(window[kept])
        owner = np.concatenate(windows)
        order = owner.argsort(kind="stable")
        offsets = owner[order].searchsorted(np.arange(periods.size + 1))
        streams.append(Stream(np.concatenate(ticks)[order], offsets))
    return replace(sample, pair=replace(pair, first=streams[0], second=streams[1])), reach
