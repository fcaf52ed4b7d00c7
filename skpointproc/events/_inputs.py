"""TRANSITIONAL: moved."""

from ._adapters import is_by_stream as is_by_stream
from ._views import as_column as as_column
from ._views import as_events as as_events
from ._views import as_sorted as as_sorted
from ._views import is_list_of_events as is_list_of_events
