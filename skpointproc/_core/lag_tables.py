"""TRANSITIONAL."""

from .lags import EMPTY, cell_width, merge_tables, thin_table  # noqa: F401
