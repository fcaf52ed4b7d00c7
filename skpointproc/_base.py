"""What every estimator of event times shares."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator

from ._checks import listing, warn
from ._storage import Versioned
from .events._adapters import is_by_stream
from .events._clock import parse_duration
from .events._views import SortedEvents, as_sorted

Method = TypeVar("Method", bound=Callable[..., Any])


def atomic(fit: Method) -> Method:
    """Decorate a method that fits, so that the estimator is left as it was if the method raises.

    Any warning can raise, and so can Ctrl-C. Only the attributes are restored, so the method must
    replace their values and not change them in place.
    """

    @wraps(fit)
    def restoring(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        try:
            return fit(self, *args, **kwargs)
        except BaseException as error:
            vars(self).clear()
            vars(self).update(before)
            if isinstance(error, MemoryError):
                raise MemoryError(
                    f"{type(self).__name__} needs more memory than is free. Use fewer streams, "
                    "lags or bins, or fit a part at a time with partial_fit or fit_by."
                ) from error
            raise

    return cast(Method, restoring)


class EventEstimator(Versioned, BaseEstimator):
    """Base class that records the streams and unit seen in ``fit``, and checks later data."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        tags.input_tags.dict = True
        return tags

    def _record_layout(self, events: SortedEvents) -> None:
        """Store the windows, unit and streams."""
        self.windows_ = np.array(events.windows)
        self.time_unit_ = "s" if events.timescale.in_seconds else None
        self._streams_seen = events.stream_names
        self.__dict__.pop("_partial", None)

    def _sample_times(self, duration: Any, resolution: Any) -> tuple[float, float | None]:
        """Parse both into the unit of results; ``duration`` defaults to the time observed."""
        in_seconds, observed = self.time_unit_ == "s", float(np.diff(self.windows_).sum())
        if duration is None and not len(self.windows_):
            raise ValueError(
                "This model was given, not fitted, and has no time of its own. Pass duration."
            )
        length = observed if duration is None else parse_duration(duration, "duration", in_seconds)
        tick = None if resolution is None else parse_duration(resolution, "resolution", in_seconds)
        return length, tick

    def _read_new(
        self, X: Any, needed: tuple, any_streams: bool, fields: Sequence[str] = ()
    ) -> SortedEvents:
        """Read data for a fitted estimator; ``any_streams`` admits labels that are new to it."""
        events = as_sorted(X, fields)
        seen = self._streams_seen
        if is_by_stream(X) and len(events.stream_names) != len(seen):
            raise ValueError(
                f"X holds {len(events.stream_names)} arrays, one per stream, but fit saw "
                f"{len(seen)} streams. A search splits such a list by stream: pass "
                "Events.from_streams(X) instead."
            )
        # A model that was given without a unit takes that of any data.
        if events.timescale.in_seconds != (self.time_unit_ == "s") and (
            self.time_unit_ or len(self.windows_)
        ):
            fitted, given = ("a", "no") if self.time_unit_ else ("no", "a")
            raise ValueError(
                f"The stamps of the fit had {fitted} unit, and those of X have {given} unit. State "
                "the same for both, as in Events(..., unit='ms')."
            )
        unseen = [] if any_streams else [name for name in events.stream_names if name not in seen]
        new = [name for name in unseen if events.rows_of(name).size]
        if new:
            raise ValueError(
                f"X has the streams {listing(new)}, but fit saw {listing(seen)}. Use the same "
                "labels, or set streams= so that the others are ignored."
            )
        absent = [name for name in needed if name not in events.stream_names]
        if absent:
            warn(
                f"X has no stream {listing(absent)}, so it is taken as silent. Check the labels. "
                "If X is a fold of rows stacked by stream, search on Events(...).sort() instead.",
                UserWarning,
            )
        return events


def refuse_sample_weight(sample_weight: Any) -> None:
    if sample_weight is not None:
        raise ValueError(
            "sample_weight is not supported: this score is about events in relation, not single "
            "rows. Leave it out; to drop events, index Events with a boolean mask."
        )
