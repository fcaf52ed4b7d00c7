"""The intensities of a Hawkes process as features."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._checks import check_flag
from .._compose import fitted_steps, through_steps
from ..events._views import GivenTimes, SortedEvents, as_events
from ..hawkes._base import HawkesEstimator
from ._causal import CausalFeatures, positive_gaps
from ._matrix import feature_names


class IntensityFeatures(CausalFeatures):
    r"""One row for each event: every stream's Hawkes intensity just before it.

    A copy of ``estimator`` is fitted in `fit`, so in a search it sees the training fold alone. The
    column ``intensity_{s}`` of a row at time :math:`t` is

    .. math:: \lambda_s(t) = \mu_s(t) + \sum_{t_i < t} \phi_{s, i}(t - t_i),

    in events per unit of time, over the earlier events of the same window. No row with the same or
    a later stamp enters. A baseline by window or with a trend is fitted to all training rows, and
    so tells them more than it can tell a test fold: prefer a constant or periodic one.

    Parameters
    ----------
    estimator : Hawkes estimator, or a search or pipeline that ends in one
        Earlier steps may drop or merge events, but must keep their stamps and windows.
    log : bool, default=False
        Give ``log_intensity_{s}``. The log odds that an event belongs to one stream rather than
        another are linear in these.

    Attributes
    ----------
    estimator_ : estimator
    feature_names_ : tuple of str
    max_gap_, windows_, time_unit_
        As for `HistoryFeatures`.

    See Also
    --------
    HistoryFeatures : The same rows without a model.

    Examples
    --------
    >>> from skpointproc import ParametricHawkes, simulate
    >>> from skpointproc.preprocessing import IntensityFeatures
    >>> events = simulate.hawkes([1, 1], [[0.5, 0], [0, 0.5]], 5, 500, random_state=0)
    >>> features = IntensityFeatures(ParametricHawkes(decay=5)).fit(events[:1000])
    >>> features.transform(events[1000:1200]).shape, features.feature_names_
    ((200, 2), ('intensity_0', 'intensity_1'))
    """

    def __init__(self, estimator: Any, *, log: bool = False) -> None:
        self.estimator = estimator
        self.log = log

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a copy of the estimator.

        Parameters
        ----------
        X : Events, DataFrame, array, or one array per stream
        y : ignored
        """
        head = "log_intensity" if check_flag(self.log, "log") else "intensity"
        events = SortedEvents(as_events(X))
        is_estimator = hasattr(self.estimator, "fit") and not isinstance(self.estimator, type)
        fitted = clone(self.estimator).fit(events.source) if is_estimator else None
        if not isinstance(model := fitted_steps(fitted)[-1], HawkesEstimator):
            raise TypeError(
                "estimator must be a Hawkes estimator such as ParametricHawkes(), or a pipeline or "
                f"refitted search that ends in one; got {self.estimator!r}."
            )
        self._record(
            events, positive_gaps(events), feature_names((head, s) for s in model.streams_)
        )
        self.estimator_ = fitted
        return self

    def _rows(self, events: SortedEvents, given: GivenTimes | None) -> np.ndarray:
        model, kept = through_steps(self.estimator_, events.source)
        history, timeline = model._read(kept)
        if history.clock != events.clock or not np.array_equal(history.windows, events.windows):
            raise ValueError(
                "The steps inside estimator change the stamps or the windows of X. Put them before "
                "IntensityFeatures instead."
            )
        given = GivenTimes.of_rows(events) if given is None else given
        intensities = model._intensity_at(history, timeline, given)
        return np.log(np.maximum(intensities, np.finfo(float).tiny)) if self.log else intensities
