"""What the lead-lag estimators share: everything but the way they find the peak."""

from abc import ABCMeta, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, refuse_sample_weight, summary_frame
from .._checks import check_n_jobs, check_positive
from .._core.lags import PairLags
from ..events._clock import Ruler
from ..events._durations import Duration
from ..events._inputs import as_events
from ..events._pair import StreamPair, choose_pair
from ..events._reach import Length, resolve_max_lag, search_edge
from ._cautions import warn_if_at_the_end, warn_of_unequal_clocks
from ._losses import nearest_range_loss
from ._search import central_lag


def lag_values(ticks: Any, max_lag: Length, ruler: Ruler) -> np.ndarray:
    """Lags in the unit of results, with the ends of the search at exactly ``max_lag``."""
    at_edge = np.abs(ticks) == max_lag.ticks
    return np.where(at_edge, np.sign(ticks) * max_lag.value, ruler.from_ticks(ticks))


class LeadLagEstimator(EventEstimator, metaclass=ABCMeta):
    max_lag: Duration | None
    streams: tuple | None
    trim: float
    n_jobs: int | None

    @abstractmethod
    def _fit_peak(self, pair: StreamPair, max_lag: Length) -> tuple[np.ndarray, float]:
        """Set the subclass's own attributes; return the maximisers and the last lag searched."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the lag between two streams.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
        y : ignored

        Returns
        -------
        self
        """
        check_positive(self.trim, "trim", at_most=1)
        check_n_jobs(self.n_jobs)
        events = as_events(X)
        pair = StreamPair.of(events, choose_pair(events, self.streams))
        pair.require_events()
        max_lag = resolve_max_lag(self.max_lag, pair)
        pieces, edge = self._fit_peak(pair, max_lag)
        lag = central_lag(pieces)
        warn_if_at_the_end(pair, lag, edge)
        warn_of_unequal_clocks(pair, lag)
        self.lag_ = float(lag_values(lag, max_lag, pair.ruler))
        self.leader_ = None if lag == 0 else pair.names[lag < 0]
        self.maximizers_ = lag_values(pieces, max_lag, pair.ruler)
        self.max_lag_ = max_lag.value
        self.streams_ = pair.names
        self._remember(events)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The signed delay from each event to its expected echo in the other stream.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X: ``lag_`` for the first stream, ``-lag_`` for the second and NaN
            for any other. One array per stream counts as those arrays end to end.
        """
        check_is_fitted(self)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        delays = np.full(len(events), np.nan)
        for name, delay in zip(self.streams_, (self.lag_, 0.0 - self.lag_), strict=True):
            delays[events._rows_of(name)] = delay
        return delays

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the nearest-range loss of the fitted peak on the lags in X.

        The loss is the length of the smallest neighbourhood of ``maximizers_`` that holds the
        share ``trim`` (and at least five) of the lags within ``max_lag_``. On a rounded clock each
        lag is spread evenly over its tick. The worst loss is ``2 * max_lag_``, which is also that
        of fewer than five pairs.

        Scores compare bandwidths, bin widths, kernels and criteria. They cannot compare
        ``max_lag``, ``trim`` or ``streams``, which change the lags that are scored.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.

        Returns
        -------
        float
            In the unit of ``lag_``; higher is better.
        """
        check_is_fitted(self)
        refuse_sample_weight(sample_weight)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        pair = StreamPair.of(events, self.streams_)
        ruler = pair.ruler
        max_lag = search_edge(self.max_lag_, ruler)
        pairs = PairLags.within(pair.first, pair.second, max_lag, self.n_jobs)
        pieces = ruler.to_ticks(self.maximizers_)
        loss = nearest_range_loss(pairs, pieces, max_lag, self.trim, ruler.rounded)
        return -2 * self.max_lag_ if loss >= 2 * max_lag else -float(ruler.from_ticks(loss))

    def summary(self) -> pd.DataFrame:
        """The lag as a table of ``estimate``, ``std_error``, ``lower`` and ``upper``.

        The method gives a point estimate only, so the last three are NaN.
        """
        check_is_fitted(self)
        return summary_frame({"lag": self.lag_})
