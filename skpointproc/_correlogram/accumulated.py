"""Tables of lags that `partial_fit` accumulates, which take the place of the two streams."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, NoReturn, TypeVar

import numpy as np

from .._core import lags as lag_tables
from .._core.lags import EMPTY, LagTable, PairLags, cell_width, merge_tables, thin_table
from .._core.walk import Stream
from .._stats.blocks import merge_blocks
from .._storage._state import as_plain
from ..events._clock import TimeScale
from ..events._views import StreamPair, overlap
from .table import N_BLOCKS, BlockedPair, Length, over_blocks

T = TypeVar("T")
# The standard errors by which the windows' ends may thin out the pairs of a test.
MAX_EDGE_BIAS = 2


def add_lags(totals: dict | None, blocked: BlockedPair, reach: float) -> dict[str, Any]:
    """``totals`` with the lags within ``reach``, in all and per block of time."""
    pair, budget = blocked.pair, lag_tables.TABLE_BUDGET
    old: dict[str, Any] = totals or {
        "timescale": asdict(pair.timescale),
        "counts": (0, 0),
        "meet": False,
        "table": EMPTY._asdict(),
        "rounding": 0.0,
        "blocks": [],
    } | dict.fromkeys(("lengths", "sizes", "shares"), np.zeros(0))
    rng = np.random.default_rng(old["lengths"].size)
    table, rounding = LagTable(**old["table"]), old["rounding"]
    for chunk in pair.lags(reach, blocked.n_jobs).tables(-reach, reach):
        table = merge_tables((table, chunk))
        rounding = cell_width(reach, budget) - 1 if table.lags.size > budget else rounding
        table = thin_table(table, reach, budget, rng)
    new = {
        "counts": tuple(a + b for a, b in zip(old["counts"], pair.counts, strict=True)),
        "meet": old["meet"] or pair.share_a_window(),
        "lengths": np.append(old["lengths"], pair.lengths),
        "table": table._asdict(),
        "rounding": rounding,
    }
    return old | new | (_add_blocks(old, blocked, reach, rng) if pair.counts[0] else {})


def _add_blocks(old: dict, blocked: BlockedPair, reach: float, rng: np.random.Generator) -> dict:
    """The blocks so far and this batch's, merged back to at most `N_BLOCKS`."""

    def within_budget(*tables: LagTable) -> LagTable:
        return thin_table(merge_tables(tables), reach, lag_tables.TABLE_BUDGET // N_BLOCKS, rng)

    # One thread, so that the draws keep their order.
    tables = [LagTable(**block) for block in old["blocks"]]
    tables += over_blocks(within_budget, blocked.pair, blocked.cuts, -reach, reach, 1)
    sizes = np.append(old["sizes"], np.diff(blocked.cuts))
    starts = merge_blocks(sizes, N_BLOCKS)
    runs = [tables[begin:end] for begin, end in pairwise([*starts, sizes.size])]
    return {
        "blocks": [as_plain(within_budget(*run) if run[1:] else run[0]) for run in runs],
        "sizes": np.add.reduceat(sizes, starts),
        "shares": np.add.reduceat(np.append(old["shares"], blocked.shares()), starts),
    }


@dataclass(frozen=True)
class AccumulatedPair(StreamPair):
    """A pair whose streams are empty; counts and lags come from ``totals``."""

    totals: dict[str, Any]

    @classmethod
    def of_totals(cls, totals: dict[str, Any], names: tuple, min_lag: float) -> "AccumulatedPair":
        lengths, timescale = totals["lengths"], TimeScale(**totals["timescale"])
        zeros = np.zeros(lengths.size, np.int64)
        silent = Stream(zeros[:0], np.append(zeros, 0))
        return cls(
            names,
            silent,
            silent,
            zeros,
            zeros,
            lengths,
            zeros,
            False,
            timescale,
            totals,
            min_lag=min_lag,
        )

    @property
    def counts(self) -> tuple[int, int]:
        return self.totals["counts"]

    def share_a_window(self) -> bool:
        return self.totals["meet"]

    def lags(self, *_: Any) -> PairLags:  # type: ignore[override]
        return PairLags(LagTable(**self.totals["table"]))

    def elapsed(self, stream: Stream) -> NoReturn:
        raise _needs_events("A varying intensity")


@dataclass(frozen=True)
class AccumulatedBlocks(BlockedPair):
    """The blocks of an `AccumulatedPair`: stored tables, which no walk has to find."""

    pair: AccumulatedPair

    @property
    def n_blocks(self) -> int:
        return len(self.pair.totals["blocks"])

    def by_block(self, task: Callable[[LagTable], T], low: float, high: float) -> list[T]:
        ends = math.floor(low), math.ceil(high)
        return [task(LagTable(**block).between(*ends)) for block in self.pair.totals["blocks"]]

    def counts_by_block(self, low: float, high: float) -> np.ndarray:
        return np.array(self.by_block(lambda table: table.weights.sum(), low, high))

    def cell_counts(self, low: int, cell: int, n_cells: int) -> np.ndarray:
        def count(table: LagTable) -> np.ndarray:
            return np.bincount(((table.lags - low) // cell).astype(int), table.weights, n_cells)

        return np.array(self.by_block(count, low, low + n_cells * cell - 1))

    def shares(self) -> np.ndarray:
        return self.pair.totals["shares"]

    def require_events(self, what: str) -> NoReturn:
        raise _needs_events(what)

    def has_long_windows(self) -> bool:
        """Whether their ends thin out the pairs of a test by little beside their noise."""
        n_pairs = sum(block["weights"].sum() for block in self.pair.totals["blocks"])
        near, far = overlap(self.pair.lengths, np.array([0, max(2 * self.max_lag.ticks, 1)]))
        return bool(far >= near / 2 and (1 - far / near) * math.sqrt(n_pairs) <= MAX_EDGE_BIAS)

    def circular(self) -> tuple[BlockedPair, float]:
        """Windows that are long beside the lags need no wrapping."""
        totals, reach = self.pair.totals, max(2 * self.max_lag.ticks, 1)
        table = merge_tables([LagTable(**block) for block in totals["blocks"]])
        if not self.has_long_windows():
            raise _needs_events("A test or a list of peaks, in windows so short beside max_lag,")
        return replace(
            self, pair=replace(self.pair, totals=totals | {"table": as_plain(table)})
        ), reach


def blocked_pair_of(
    pair: StreamPair, max_lag: Length, finest: float, n_jobs: int | None
) -> BlockedPair:
    if isinstance(pair, AccumulatedPair):
        return AccumulatedBlocks(pair, 1, max_lag, finest, n_jobs)
    return BlockedPair.of(pair, max_lag, finest, n_jobs)


def _needs_events(what: str) -> ValueError:
    return ValueError(f"{what} needs the events, which partial_fit does not keep. Use fit.")
