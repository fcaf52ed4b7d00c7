"""Small real data sets that ship with the package. Their notices are in ``data/NOTICE``."""

from ._load import load_grasshopper, load_ridgecrest

__all__ = ["load_grasshopper", "load_ridgecrest"]
