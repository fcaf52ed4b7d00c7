"""TRANSITIONAL: moved."""

from ._stamps import is_a as is_a
