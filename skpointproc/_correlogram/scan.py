"""TRANSITIONAL. The counts that a scan for a significant box of lags reads."""

from collections.abc import Iterator

from .._core.lags import TABLE_BUDGET
from .._core.multiscale_bins import DyadicGrid, OccupiedCells
from .table import BlockedPair


def multiscale_counts(
    blocked: BlockedPair, reach: float
) -> tuple[DyadicGrid, Iterator[OccupiedCells]]:
    """Boxes that cover the lags within ``reach``, and the cells of each level."""
    pairs = blocked.pair.lags(reach, blocked.n_jobs)
    # Where the lags do not fit in memory, the cells must.
    finest = (
        blocked.finest if pairs.table is not None else max(blocked.finest, 4 * reach / TABLE_BUDGET)
    )
    grid = DyadicGrid.over(reach, finest)
    return grid, grid.levels(pairs.tables(-reach, reach))
