"""TRANSITIONAL: moved to `_erlang`."""

from ._erlang import CHUNK, ErlangTerms, poisson_weights, tail_sums  # noqa: F401
