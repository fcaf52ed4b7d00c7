"""What the searches for a significant box of lags share."""

import math
from collections.abc import Iterator

from .._core.boxes import Cells, Pyramid
from .._core.lags import TABLE_BUDGET
from ._sample import Sample


def corrected(tail: float, n_boxes: float) -> float:
    """The chance that any of so many boxes reaches a level whose own has the log ``tail``."""
    return -math.expm1(-math.exp(tail + math.log(n_boxes)))


def stacked(sample: Sample, reach: float) -> tuple[Pyramid, Iterator[Cells]]:
    """Boxes that cover the lags within ``reach``, and the cells of each level."""
    pairs = sample.pair.lags(reach, sample.n_jobs)
    # Where the lags do not fit in memory, the cells must.
    finest = (
        sample.finest if pairs.table is not None else max(sample.finest, 4 * reach / TABLE_BUDGET)
    )
    pyramid = Pyramid.over(reach, finest)
    return pyramid, pyramid.levels(pairs.tables(-reach, reach))
