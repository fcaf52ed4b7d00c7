"""The multiscale scan statistic: which interval of lags holds more pairs than it should?

The intervals have dyadic widths, and those of one width overlap by half. Each gets a Poisson
log-likelihood ratio, against a given mean or against its flanks (Kulldorff 1997, "A spatial scan
statistic"). Every scale has an equal share of the significance level, which its intervals divide
by Bonferroni's rule, so the many narrow intervals do not drown the few wide ones (Walther 2010,
"Optimal and fast detection of spatial clusters with scan statistics").

`strongest_excess` scans the sorted lags of one pair of streams, down to a single tick.
`scan_histograms` scans many histograms at once. Most checks that the package makes unasked are
tests at `LEVEL`, through `critical_z` or `critical_log_ratio`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import kl_div, log_ndtr, ndtri, rel_entr

from .._core.lags import LagTable
from .._core.multiscale import (
    BlockDistributions,
    count_frequencies,
    interval_counts,
    merge_cells,
)

# The family-wise error rate of a check: it runs on every fit, so a false alarm must be rare.
LEVEL = 1e-3
# The cells at the widest scale, and the most halvings from there.
WIDEST_CELLS = 16
MAX_HALVINGS = 36


def critical_z(n_tests: Any = 1) -> Any:
    """The one-sided normal deviate that is significant at `LEVEL` among so many (Bonferroni)."""
    return -ndtri(LEVEL / np.maximum(n_tests, 1))


def critical_log_ratio(n_tests: Any = 1) -> Any:
    """`critical_z` as a log-likelihood ratio: z ** 2 / 2. It is 4.8 for one test, 9.1 for 100."""
    return critical_z(n_tests) ** 2 / 2


def poisson_log_ratio(counts: Any, expected: Any) -> np.ndarray:
    """n log(n / m) - n + m for counts n with Poisson means m; negative for a deficit."""
    return np.sign(counts - expected) * kl_div(counts, expected)


def two_sample_log_ratio(counts: Any, reference: Any, exposure_ratio: Any) -> np.ndarray:
    """The log-likelihood ratio that two Poisson counts have one rate; negative for a deficit.

    ``reference`` was counted over ``exposure_ratio`` times the exposure of ``counts``. Given their
    sum, the counts are then binomial with the chance 1 / (1 + exposure_ratio).
    """
    expected = (counts + reference) / (1 + exposure_ratio)
    deviance = rel_entr(counts, expected) + rel_entr(reference, exposure_ratio * expected)
    return np.sign(counts - expected) * deviance


def log_tail(log_ratio: Any) -> Any:
    """The log of the one-sided p-value of a signed log-likelihood ratio, by its signed root."""
    return log_ndtr(-np.sign(log_ratio) * np.sqrt(2 * np.abs(log_ratio)))


def scan_pvalue(log_smallest: Any, n_tests: Any) -> Any:
    """1 - exp(-n p): the p-value of the smallest of n tail probabilities p (Šidák's correction)."""
    return -np.expm1(-np.exp(log_smallest + np.log(n_tests)))


class Excess(NamedTuple):
    """The first and last lag or bin of an interval, its log tail probability, and the tests made.

    The fields are arrays where many histograms were scanned.
    """

    low: Any
    high: Any
    log_tail: Any
    n_tests: Any

    @property
    def middle(self) -> Any:
        return (self.low + self.high) / 2

    @property
    def pvalue(self) -> Any:
        return scan_pvalue(self.log_tail, self.n_tests)

    @property
    def is_significant(self) -> Any:
        return self.pvalue < LEVEL


def most_significant(candidates: Iterable[Excess | None]) -> Excess | None:
    return min(
        filter(None, candidates), key=lambda c: c.log_tail + math.log(c.n_tests), default=None
    )


class DyadicGrid(NamedTuple):
    """The finest of ``n_levels`` scales has ``n_side`` cells of ``width`` ticks on each side.

    ``is_binned`` says that the lags are counted in those cells, and not sorted.
    """

    width: float
    n_side: int
    n_levels: int
    is_binned: bool = False

    @classmethod
    def of_cells(cls, reach: float, cell: int) -> "DyadicGrid":
        """Within ``reach`` of 0, down to cells of a given width."""
        halvings = max(math.floor(math.log2(2 * reach / WIDEST_CELLS / cell)), 0)
        return cls(cell, int(reach // cell) >> halvings << halvings, halvings + 1, True)

    @classmethod
    def over(cls, reach: float, finest: float = 0) -> "DyadicGrid":
        """Within ``reach`` of 0, down to intervals of about ``finest`` ticks, or of one."""
        widest = 2 * reach / WIDEST_CELLS
        halvings = min(max(math.floor(math.log2(widest / max(finest / 2, 0.5))), 0), MAX_HALVINGS)
        width = max(math.floor(widest / 2**halvings), 0.5)
        return cls(width, max(math.floor(reach / width) >> halvings, 1) << halvings, halvings + 1)

    def scales(
        self, tables: Iterable[LagTable], max_lag: float = math.inf, min_count: float = 1
    ) -> Iterator["Scale"]:
        """From fine to wide, for tables in ascending order.

        Searched are the intervals whose middle lies within ``max_lag``. Those with fewer than
        ``min_count`` pairs count as tests, but are not listed.
        """
        parts = [self._finest_cells(table) for table in tables]
        cells, cell_counts = (np.concatenate(column) for column in zip(*parts, strict=True))
        for level in range(self.n_levels):
            cells, cell_counts = merge_cells(cells >> (level > 0), cell_counts)
            cell, n_side = self.width * 2**level, self.n_side >> level
            searched = math.floor(min(max_lag / cell, n_side - 1))
            index, counts = interval_counts(cells, cell_counts)
            kept = (counts >= min_count) & (np.abs(index + 1) <= searched)
            n_searched = 2 * searched + 1
            yield Scale(
                index[kept],
                counts[kept],
                cell,
                n_searched,
                n_searched * self.n_levels,
                n_side,
                cells,
                cell_counts,
            )

    def frequencies(self, table: LagTable) -> np.ndarray:
        """Rows (scale, count, number of intervals with that count); the lags wrap around."""
        return count_frequencies(*self._finest_cells(table), self.n_side, self.n_levels)

    def shift_distributions(self, frequencies: list[np.ndarray]) -> Iterator[BlockDistributions]:
        """Per scale, each block's count in an interval at a uniform shift, from `frequencies`."""
        rows = np.concatenate(frequencies)
        block = np.repeat(np.arange(len(frequencies)), [len(part) for part in frequencies])
        for level in range(self.n_levels):
            at_level = rows[:, 0] == level
            offsets = block[at_level].searchsorted(range(len(frequencies) + 1))
            yield BlockDistributions(rows[at_level, 1], rows[at_level, 2], offsets)

    def _finest_cells(self, table: LagTable) -> tuple[np.ndarray, np.ndarray]:
        index = np.floor(table.lags / self.width).astype(np.int64)
        inside = slice(*index.searchsorted([-self.n_side, self.n_side]))
        return merge_cells(index[inside], table.weights[inside])


class Scale(NamedTuple):
    """The searched intervals of one width that hold pairs: ``index`` is the first of two cells.

    ``n_tests`` is the Bonferroni factor: the intervals searched, times the number of scales. The
    last three fields describe all cells of the grid, from which the flanks are counted.
    """

    index: np.ndarray  # type: ignore[assignment]
    counts: np.ndarray
    cell: float
    n_searched: int
    n_tests: int
    n_side: int
    cells: np.ndarray
    cell_counts: np.ndarray

    @property
    def width(self) -> float:
        return 2 * self.cell

    @property
    def low(self) -> np.ndarray:
        """The first whole lag of each interval."""
        return np.ceil(self.index * self.cell)

    @property
    def high(self) -> np.ndarray:
        """The last whole lag of each interval."""
        return np.ceil((self.index + 2) * self.cell) - 1

    def against_flanks(self, n_widths: int) -> np.ndarray:
        """Each interval's `two_sample_log_ratio` against the fuller of its two flanks.

        A flank is ``n_widths`` intervals long. A slope or a step is thus no excess, only a peak is.
        The ratio is minus infinity where a flank leaves the grid.
        """
        length = 2 * n_widths
        starts = self.index + np.array([[-length], [2]])
        running = np.append(0.0, np.cumsum(self.cell_counts))
        flanks = running[self.cells.searchsorted(starts + length)]
        flanks -= running[self.cells.searchsorted(starts)]
        is_inside = (starts[0] >= -self.n_side) & (starts[1] + length <= self.n_side)
        ratios = two_sample_log_ratio(self.counts, flanks.max(axis=0), n_widths)
        return np.where(is_inside, ratios, -np.inf)

    def strongest(self, log_ratios: np.ndarray) -> Excess | None:
        """The interval with the largest of these ratios, if that is an excess."""
        if not log_ratios.max(initial=0) > 0:
            return None
        k = log_ratios.argmax()
        ends = int(self.low[k]), int(self.high[k])
        return Excess(*ends, float(log_tail(log_ratios[k])), self.n_tests)


def strongest_excess(
    scales: Iterable[Scale], log_ratios: Callable[[Scale], np.ndarray]
) -> Excess | None:
    """The most significant interval, or None if none holds an excess.

    ``log_ratios`` states the null: ``lambda s: poisson_log_ratio(s.counts, density * s.width)``
    for a flat one, or ``lambda s: s.against_flanks(2)``. Divide by the dispersion of bursty pairs.
    """
    return most_significant(scale.strongest(log_ratios(scale)) for scale in scales)


def dyadic_intervals(n_bins: int, max_bins: int | None = None) -> tuple[np.ndarray, ...]:
    """The first bin, last bin and Bonferroni factor of each interval of 1, 2, 4, ... bins."""
    widths = 2 ** np.arange(min(max_bins or n_bins, n_bins).bit_length())
    parts = []
    for width in widths.tolist():
        # The last one ends on the last bin, so that every bin is searched at every scale.
        low = np.union1d(np.arange(0, n_bins - width, max(width // 2, 1)), n_bins - width)
        parts.append((low, low + width - 1, np.full(low.size, low.size * widths.size)))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def interval_sums(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The sums over the bins from ``low`` to ``high``, ends included, along the last axis."""
    running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1, dtype=float)
    return running[..., high + 1] - running[..., low]


def scan_histograms(
    counts: np.ndarray, expected: np.ndarray, dispersion: Any = 1, max_bins: int | None = None
) -> Excess:
    """The most significant run of bins in each histogram, whose bins are on the last axis.

    ``dispersion`` is the variance of a count over its mean, for all histograms or for each.
    """
    low, high, n_tests = dyadic_intervals(counts.shape[-1], max_bins)
    ratios = poisson_log_ratio(*(interval_sums(v, low, high) for v in (counts, expected)))
    ratios /= np.asarray(dispersion)[..., None]
    # By Chernoff's bound, the ratio itself ranks the intervals as its tail probability does.
    best = (ratios - np.log(n_tests)).argmax(axis=-1)
    tails = log_tail(np.take_along_axis(ratios, best[..., None], -1)[..., 0])
    return Excess(low[best], high[best], tails, n_tests[best])
