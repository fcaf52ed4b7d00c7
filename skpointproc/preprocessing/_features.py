"""From sets of events to a matrix of features."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._checks import listing
from .._compose import (
    Extra,
    Job,
    Outcome,
    conventions,
    in_workers,
    is_files,
    warn_if_mixed,
    warn_of_failures,
    with_absolute_paths,
)
from .._progress import progress
from .._storage._state import Versioned
from ..events import Events
from ..events._adapters import is_container
from ..events._columns import fold, is_frame
from ..events._views import as_events
from ..io import read_events
from ._matrix import FeatureMixin, index_of


class EventFeatures(Versioned, FeatureMixin, BaseEstimator):
    """One row of estimates for each set of events, as input to any classifier or regressor.

    A copy of ``estimator`` is fitted to each sample alone, so nothing leaks between samples: `fit`
    learns only the names of the features. These are the rows of the estimator's ``summary``, in its
    units and with its signs. A sample that cannot be fitted gives a row of NaN and a warning, and
    one that lacks a stream gives NaN for that stream's features.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        Fix what the names depend on, such as the ``lags`` of `MarkMoments`.
    by : {"realization", "window"} or duration, optional
        The samples, if X is one data set: as for `Events.split`, and by default its realizations.
    extra : callable, optional
        From the fitted last estimator to a dict of further numeric features.
    reader : callable, default=read_events
        Turns a sample that is a path, or several, into `Events`.
    n_jobs : int, optional
        Samples fitted at once, by joblib.
    verbose : bool, default=False
        Show a progress bar over the samples.

    Attributes
    ----------
    feature_names_ : tuple of str

    Examples
    --------
    >>> from skpointproc import EventFeatures, KernelLeadLag, simulate
    >>> days = [simulate.scenario("ns_gamma_1", 2000, shift=s, random_state=0) for s in (0.1, -0.2)]
    >>> features = EventFeatures(KernelLeadLag(max_lag=1)).set_output(transform="pandas")
    >>> features.fit_transform(days).round(2)
       lag
    0  0.1
    1 -0.2
    """

    def __init__(
        self,
        estimator: Any,
        *,
        by: Any = None,
        extra: Extra = None,
        reader: Callable = read_events,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.extra = extra
        self.reader = reader
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the names of the features, by fitting every sample.

        Parameters
        ----------
        X : list, Series or one-column DataFrame; or one data set
            Of `Events`, of paths, or of any other data that the estimator takes. One `Events`, or
            one frame of events, is cut into samples as ``by`` says.
        y : ignored
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit` and `transform`, with one fit of each sample."""
        outcomes, index = self._outcomes(X)
        if all(outcome.error for outcome in outcomes):
            raise ValueError(f"No sample could be fitted. The first gave {outcomes[0].error}")
        self.feature_names_ = tuple({name: 0 for outcome in outcomes for name in outcome.values})
        self._convention = conventions(outcomes)[0]
        return self._labelled(self._matrix(outcomes), index)

    def transform(self, X: Any) -> Any:
        """The features of each sample, shape (n_samples, n_features); X is as for `fit`."""
        check_is_fitted(self)
        outcomes, index = self._outcomes(X)
        return self._labelled(self._matrix(outcomes), index)

    def _outcomes(self, X: Any) -> tuple[list[Outcome], pd.Index | None]:
        job = Job(self.estimator, self.reader, False, self.extra).checked()
        if _is_one_data_set(X):
            X = as_events(X).split(self.by)
        elif self.by is not None:
            raise ValueError("by cuts one data set, but X is a list of them. Leave by out.")
        samples = progress(_samples(X), self.verbose, "sample")
        items = map(with_absolute_paths, samples)
        return in_workers(job.run, items, self.n_jobs, lambda _, outcome: outcome), index_of(X)

    def _matrix(self, outcomes: list[Outcome]) -> np.ndarray:
        names = self.feature_names_
        if new := [*{name: 0 for o in outcomes for name in o.values if name not in names}]:
            raise ValueError(
                f"X gives the features {listing(new, 5)}, which fit did not see. Fix the "
                "estimator's streams and lags, so that all samples give the same."
            )
        rows = [[outcome.values.get(name, np.nan) for name in names] for outcome in outcomes]
        try:
            matrix = np.array(rows, float).reshape(len(rows), len(names))
        except (TypeError, ValueError) as error:
            raise ValueError(f"extra must return single numbers ({error}).") from None
        warn_if_mixed([self._convention, *conventions(outcomes)])
        warn_of_failures(outcomes, "samples", "A sample that failed has NaN for its features.")
        return matrix


def _is_one_data_set(X: Any) -> bool:
    is_table = is_frame(X) and "time" in map(fold, X.columns)
    return isinstance(X, Events) or is_table or is_container(X)


def _samples(X: Any) -> list[Any]:
    if (is_frame(X) or isinstance(X, np.ndarray)) and X.shape[1:] == (1,):
        X = np.asarray(X)[:, 0]
    is_list = isinstance(X, list | tuple) or getattr(X, "ndim", 0) == 1 or hasattr(X, "to_list")
    samples = list(X) if is_list else []
    is_data = [
        isinstance(item, Events | pd.DataFrame) or is_files(item) or np.iterable(item)
        for item in samples
    ]
    if not (samples and all(is_data)):
        raise ValueError(
            "X must be a list with one Events, or one path, for each sample; got "
            f"{'an empty list' if is_list and not samples else type(X).__name__}. Or pass one "
            "Events, whose realizations are the samples."
        )
    return samples
