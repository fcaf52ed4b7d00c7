"""Two streams of a set of events, as the kernels see them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import listing
from .._core.walk import Stream
from ._clock import Ruler
from ._columns import plain
from ._events import Events

NO_TIME = (
    "The events span no time. State when they were observed with Events(..., window=(start, end))."
)


def choose_pair(events: Events, streams: Any) -> tuple:
    """The labels of the first and second stream."""
    if streams is not None:
        is_ordered = np.iterable(streams) and not isinstance(streams, str | set)
        names = tuple(plain(name) for name in streams) if is_ordered else ()
        if len(names) != 2:
            raise ValueError(f"streams must be two labels, such as ('Q', 'K'); got {streams!r}.")
        events._codes_of(names)
        return names
    names = events.stream_names
    if len(names) > 2:
        active = tuple(name for name, count in zip(names, events._counts(), strict=True) if count)
        if len(active) != 2:
            raise ValueError(
                f"X has {len(names)} streams ({listing(names)}), and a lag is between two. Pick "
                f"them with streams={names[:2]!r}. (A list of lists counts as one list per "
                "stream; pass rows as an array.)"
            )
        return active
    if len(names) < 2:
        raise ValueError(
            f"X has only the stream {listing(names) or 'None'}, and a lag is between two. Give "
            "each event a stream label, or use Events.from_streams([first, second]). A search "
            "needs that too: it would split a list of streams by stream."
        )
    return names


def is_periodic(stream: Stream) -> bool:
    """Whether the stream's first events come at one fixed interval."""
    ticks = stream.ticks[:256]
    same_window = np.diff(stream.offsets.searchsorted(np.arange(ticks.size), "right")) == 0
    gaps = np.diff(ticks)[same_window]
    return bool(gaps.size > 1 and gaps.min() == gaps.max() > 0)


@dataclass(frozen=True)
class StreamPair:
    """Two sorted streams. Window ``w`` starts at tick ``starts[w] + start_fractions[w]``."""

    names: tuple
    first: Stream
    second: Stream
    starts: np.ndarray
    start_fractions: np.ndarray
    lengths: np.ndarray
    ruler: Ruler

    @classmethod
    def of(cls, events: Events, names: tuple) -> "StreamPair":
        """A label that ``events`` does not know is a silent stream."""
        clock, windows = events._clock, events._windows
        first, second = (events._sorted_stream(name) for name in names)
        starts, fractions = clock.locate(windows.bounds[:, 0])
        ruler = clock.ruler
        if is_periodic(first) and is_periodic(second):
            # Two metronomes share a grid of their own making; no clock has rounded them to it.
            ruler = replace(ruler, rounded=False)
        return cls(names, first, second, starts, fractions, windows.lengths(clock), ruler)

    @property
    def n_events(self) -> int:
        return self.first.ticks.size + self.second.ticks.size

    def elapsed(self, stream: Stream) -> np.ndarray:
        """Ticks from the start of each event's window."""
        window = stream.window_index()
        return (stream.ticks - self.starts[window]) - self.start_fractions[window]

    def rate_product(self) -> float:
        """The product of both streams' events per tick, over all windows together."""
        return self.first.ticks.size * self.second.ticks.size / float(self.lengths.sum()) ** 2

    def require_events(self) -> None:
        """Refuse data in which a rate is 0 or undefined."""
        for name, stream in zip(self.names, (self.first, self.second), strict=True):
            if not stream.ticks.size:
                raise ValueError(f"Stream {name!r} has no events. Pick others with streams=.")
        if not self.lengths.sum():
            raise ValueError(NO_TIME)


def overlap(lengths: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Time in which a pair at each lag can start: the sum of max(length - |lag|, 0)."""
    ordered = np.sort(lengths)
    longer_total = np.append(np.cumsum(ordered[::-1])[::-1], 0.0)
    shorter = ordered.searchsorted(np.abs(lags), "right")
    return longer_total[shorter] - (ordered.size - shorter) * np.abs(lags)
