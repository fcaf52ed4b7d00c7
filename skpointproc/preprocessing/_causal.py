"""Features for each event, or for given times, from the strictly earlier events."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator
from ..events import Events
from ..events._editing import cut_at_silences, merged_windows
from ..events._views import GivenTimes, SortedEvents, as_events, locate_times
from ..events._windows import shortest_silence
from ._matrix import FeatureMixin, check_cells, index_of


class CausalFeatures(FeatureMixin, EventEstimator):
    """Subclasses implement ``fit``, which ends in `_record`, and `_rows`."""

    def transform(self, X: Any, times: Any = None, *, realization: Any = None) -> Any:
        """One row of features for each row of X, in its order, or for each of ``times``.

        Parameters
        ----------
        X : Events, DataFrame, array, or one array per stream
            All that is known of the past: a test fold starts without any.
        times : array-like of shape (n_times,), optional
            In any order: numbers in the unit and origin of `Events.times`, or datetimes if the
            stamps are. Each looks back on the latest window that has begun.
        realization : label or array-like of them, optional
            The realization of ``times``, if X has several.

        Returns
        -------
        ndarray of shape (n, n_features)
        """
        check_is_fitted(self)
        events = as_events(X, self._fields())
        view = SortedEvents(events)
        if not isinstance(X, Events) and view.layout.is_inferred:
            # Where windows are inferred, later gaps decide which earlier ones count as silences.
            longest = self.max_gap_ / float(view.timescale.tick)
            view = SortedEvents(cut_at_silences(merged_windows(events), longest))
        if times is None and realization is not None:
            raise ValueError("realization belongs to times. Pass both, or neither.")
        if not view.n_windows:
            raise ValueError("X has neither events nor a window. Select at least one row.")
        given = None if times is None else locate_times(view, times, realization)
        n_rows = len(view) if given is None else given.ticks.size
        check_cells(n_rows, len(self.feature_names_), "Pick fewer with streams=, or give times.")
        matrix = self._rows(view, given)
        if times is None:
            index = index_of(X)
            return self._labelled(matrix, index if index is None or len(index) == n_rows else None)
        index = index_of(times)
        return self._labelled(matrix, pd.Index(np.ravel(times)) if index is None else index)

    def _fields(self) -> Sequence[str]:
        """The further columns that a frame must have."""
        return ()

    def _rows(self, events: SortedEvents, given: GivenTimes | None) -> np.ndarray:
        raise NotImplementedError

    def _record(self, events: SortedEvents, gaps: np.ndarray, names: tuple[str, ...]) -> None:
        self.max_gap_ = float(events.timescale.from_ticks(shortest_silence(gaps)))
        self.feature_names_ = names
        self._record_layout(events)


def positive_gaps(events: SortedEvents) -> np.ndarray:
    """The ticks between successive stamps of a window, all streams together."""
    gaps = np.diff(events.ticks)
    if events.n_windows > 1:
        gaps[np.diff(events.window_index) != 0] = 0
    return gaps[gaps > 0]
