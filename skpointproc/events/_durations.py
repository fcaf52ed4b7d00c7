"""TRANSITIONAL: moved."""

from ._clock import Duration as Duration
from ._clock import format_duration as format_duration
from ._clock import is_duration as is_duration
from ._clock import parse_duration as parse_duration
from ._clock import parse_lags as parse_lags
from ._clock import readable_unit as readable_unit
