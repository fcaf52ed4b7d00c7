"""TRANSITIONAL."""

from .table import (  # noqa: F401
    MIN_BLOCKS,
    N_BLOCKS,
    N_CELLS,
    BlockedPair,
    BlockHistograms,
    counts_between,
    over_blocks,
)
