"""TRANSITIONAL."""

from .nulls import Surrogates  # noqa: F401
