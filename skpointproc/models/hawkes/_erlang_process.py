"""TRANSITIONAL: moved to `_erlang`."""

from ._erlang import ErlangProcess  # noqa: F401
