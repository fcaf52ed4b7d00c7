"""TRANSITIONAL: moved."""

from ._adapters import is_container as is_container
from ._adapters import stack_streams as stack_streams
