"""TRANSITIONAL: moved to `_erlang`."""

from ._erlang import Excitation  # noqa: F401
