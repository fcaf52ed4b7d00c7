"""TRANSITIONAL: moved to `_editing`."""

from ._editing import concatenate_batches as concatenate_batches
from ._editing import determines_clock as determines_clock
from ._editing import has_reliable_clock as has_reliable_clock
from ._editing import on_clock as on_clock
from ._editing import to_arrays as to_arrays
