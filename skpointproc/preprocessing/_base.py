"""The two kinds of transformer: from events to events, and from events to a matrix of features."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, atomic
from .._checks import listing, warn
from ..events import Events
from ..events._clock import format_duration
from ..events._views import SortedEvents, as_column, as_events, is_list_of_events

MAX_CELLS = 4 * 10**9


class EventTransformer(TransformerMixin, EventEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Takes any form of event data, and returns `Events`."""

    def __init_subclass__(cls, **options: Any) -> None:
        # scikit-learn would wrap the output of every subclass in a frame again.
        super().__init_subclass__(**{"auto_wrap_output_keys": None} | options)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the output stays `Events`, whatever a pipeline asks of its later steps."""
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Pass the names on, so that a pipeline can ask its later steps for theirs."""
        return input_features


class StatelessTransformer(EventTransformer):
    """Learns nothing, so ``transform`` needs no ``fit``. A list or Series of `Events` gives one."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and X; there is nothing to learn.

        Parameters
        ----------
        X : Events, DataFrame, array, one array per stream, or list of Events
        y : ignored
        """
        self._checked()
        if not is_list_of_events(as_column(X)):
            self._check_training(as_events(X))
        return self

    def transform(self, X: Any) -> Any:
        """The events as the class describes. Rows that remain keep their order.

        Parameters
        ----------
        X : Events, DataFrame, array, one array per stream, or list of Events

        Returns
        -------
        Events, or a list of them; from pandas, a Series with the same index
        """
        settings = self._checked()
        if not is_list_of_events(samples := as_column(X)):
            return self._transform(as_events(X), settings)
        if isinstance(samples, pd.Series):
            return samples.map(lambda events: self._transform(events, settings))
        return [self._transform(events, settings) for events in samples]

    @atomic
    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """``fit``, then ``transform``; ``y`` is ignored."""
        if is_list_of_events(as_column(X)):
            return self.transform(X)
        return self._fit_transform(as_events(X), self._checked())

    def _fit_transform(self, events: Events, settings: Any) -> Events:
        self._check_training(events)
        return self._transform(events, settings)

    def _checked(self) -> Any:
        """Validate the parameters, and return them in the form that `_transform` takes."""
        raise NotImplementedError

    def _transform(self, events: Events, settings: Any) -> Events:
        raise NotImplementedError

    def _check_training(self, events: Events) -> None:
        """Checks that only ``fit`` makes, since a valid held-out fold may fail them."""


# Matrices of features


class FeatureMixin(TransformerMixin):
    """Returns a matrix, whose columns are ``feature_names_``."""

    feature_names_: tuple

    @atomic
    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """``fit``, then ``transform``; ``y`` is ignored."""
        return self.fit(X, y).transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns; ``input_features`` is ignored."""
        check_is_fitted(self)
        return np.array(self.feature_names_, object)

    def _labelled(self, matrix: np.ndarray, index: pd.Index | None) -> Any:
        """A frame, if pandas is asked for. scikit-learn would index it like the rows of X."""
        default = get_config()["transform_output"]
        if getattr(self, "_sklearn_output_config", {}).get("transform", default) != "pandas":
            return matrix
        return pd.DataFrame(matrix, index, list(self.feature_names_), copy=False)


def index_of(X: Any) -> pd.Index | None:
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def feature_names(parts: Iterable[tuple]) -> tuple[str, ...]:
    """Joined by underscores, since some boosting libraries refuse brackets and commas."""
    names = tuple("_".join(map(_text, words)) for words in parts)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Several features would be named {listing(repeated, 3)}. Give each stream, field and "
            "duration once, with labels that differ as text."
        )
    return names


def _text(label: Hashable) -> str:
    return "_".join(map(_text, label)) if isinstance(label, tuple) else str(label)


def duration_text(value: float, in_seconds: bool) -> str:
    return format_duration(value, in_seconds, 4).replace(" ", "").replace("\N{MICRO SIGN}", "u")


def check_cells(n_rows: int, n_features: int, remedy: str) -> None:
    if n_rows * n_features > MAX_CELLS:
        raise ValueError(
            f"{n_rows:,} rows of {n_features:,} features are above the limit of {MAX_CELLS:.0g} "
            f"values. {remedy}"
        )


def warn_of_new_streams(names: Iterable[Hashable], seen: tuple) -> None:
    """A rare stream may first occur in a test fold, which should not fail for it."""
    if new := [name for name in dict.fromkeys(names) if name not in seen]:
        warn(
            f"X has the streams {listing(new)}, which fit did not see, so they have no features. "
            "Set streams=, or pass Events, which keep their streams in every fold.",
            UserWarning,
        )


def codes_among(events: SortedEvents, names: tuple) -> np.ndarray:
    """For each stream of the events, its position in ``names``, or -1."""
    places = {name: code for code, name in enumerate(names)}
    return np.array([places.get(name, -1) for name in events.stream_names], np.int32)
