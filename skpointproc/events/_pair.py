"""TRANSITIONAL: moved."""

from ._views import NO_TIME as NO_TIME
from ._views import NoPairsError as NoPairsError
from ._views import StreamPair as StreamPair
from ._views import choose_pair as choose_pair
from ._views import is_periodic as is_periodic
from ._views import overlap as overlap
from ._views import require_counts as require_counts
