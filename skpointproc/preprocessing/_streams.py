"""Picking, ordering and pooling streams."""

from collections.abc import Mapping
from typing import Any

from .._checks import listing, warn
from ..events import Events
from ..events._columns import as_labels, plain
from ..events._events import relabel_streams
from ..events._views import SortedEvents
from ._base import StatelessTransformer


class SelectStreams(StatelessTransformer):
    """Keep some streams, in the order given, and all windows.

    ``fit`` refuses a label that the data do not have, unless it is pooled with one that they have.
    ``transform`` warns, and takes that stream as silent.

    Parameters
    ----------
    streams : label, list of labels, or mapping from a new label to either
        A mapping renames streams, and pools those that it lists together. By default all are kept.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import SelectStreams
    >>> messages = Events([1, 2, 3, 4], [1, 4, 3, 5])
    >>> step = SelectStreams({"executions": [4, 5], "orders": 1})
    >>> step.fit_transform(messages).streams.tolist()
    ['orders', 'executions', 'executions']
    """

    def __init__(self, streams: Any = None) -> None:
        self.streams = streams

    def _checked(self) -> dict[Any, Any]:
        """A mapping from old labels to new ones; empty to keep all streams."""
        given = self.streams
        if given is None:
            return {}
        groups = given if isinstance(given, Mapping) else None
        pairs = [(name, name) for name in as_labels(given)]
        if groups is not None:
            pairs = [(old, plain(new)) for new, own in groups.items() for old in as_labels(own)]
        if isinstance(given, set) or not 0 < len(dict(pairs)) == len(pairs):
            raise ValueError(f"streams must list distinct labels, in order; got {given!r}.")
        return dict(pairs)

    def _check_training(self, events: Events) -> None:
        renamed = self._checked()
        present = {new for old, new in renamed.items() if old in events.stream_names}
        needed = [
            old for old, new in renamed.items() if new not in present or old in events.stream_names
        ]
        SortedEvents(events).require_streams(tuple(needed) or events.stream_names)

    def _transform(self, events: Events, renamed: dict[Any, Any]) -> Events:
        if not renamed:
            return events
        if absent := [name for name in renamed if name not in events.stream_names]:
            warn(
                f"X has no stream {listing(absent)}, so it is taken as silent. Check the labels.",
                UserWarning,
            )
        return relabel_streams(events, renamed)
