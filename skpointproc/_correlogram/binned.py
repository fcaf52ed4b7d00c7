"""TRANSITIONAL."""

import sys

from . import table
from .table import MAX_EXACT, BinnedBlocks, Zone  # noqa: F401

sys.modules[__name__] = table
