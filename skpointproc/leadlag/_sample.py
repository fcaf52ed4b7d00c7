"""The data behind a fitted lag, which intervals and tests go back to on request."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._core.blocks import cut_blocks, over_blocks
from .._core.lags import LagTable
from ..events._pair import StreamPair
from ..events._reach import Length

T = TypeVar("T")

# Fewer independent blocks than this say next to nothing about a variance.
MIN_BLOCKS = 8


@dataclass(frozen=True)
class Sample:
    """Two streams in their fixed order; ``sign`` turns their lags into the caller's.

    ``finest`` is the smoothing in ticks that the caller has fixed, or 0: no detail below it is
    looked for.
    """

    pair: StreamPair
    sign: int
    max_lag: Length
    finest: float
    n_jobs: int | None

    @classmethod
    def of(cls, pair: StreamPair, max_lag: Length, finest: float, n_jobs: int | None) -> "Sample":
        if pair.is_reversed():
            return cls(pair.swapped(), -1, max_lag, finest, n_jobs)
        return cls(pair, 1, max_lag, finest, n_jobs)

    @cached_property
    def cuts(self) -> np.ndarray:
        """Offsets of the blocks of time in the first stream."""
        mean_gap = self.pair.lengths.sum() / max(self.pair.first.ticks.size, 1)
        return cut_blocks(self.pair.first, min(mean_gap / 2, self.max_lag.ticks))

    def by_block(self, task: Callable[[LagTable], T], low: float, high: float) -> list[T]:
        """``task`` of each block's lags between ``low`` and ``high``."""
        streams = self.pair.first, self.pair.second
        return over_blocks(task, streams, self.cuts, low, high, self.n_jobs)
