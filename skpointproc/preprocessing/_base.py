"""What all transformers of events share."""

from typing import Any, Self

import pandas as pd
from sklearn.base import TransformerMixin

from .._base import EventEstimator
from ..events import Events
from ..events._views import as_column, as_events, is_list_of_events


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
