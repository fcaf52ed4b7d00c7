"""What all transformers of events share."""

from typing import Any, Self

from sklearn.base import TransformerMixin

from .._base import EventEstimator
from ..events._inputs import as_events


class EventTransformer(TransformerMixin, EventEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Takes any form of event data, and returns `Events`."""


class StatelessTransformer(EventTransformer):
    """Learns nothing, so ``transform`` needs no ``fit``."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and X; there is nothing to learn.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : ignored
        """
        self._checked()
        as_events(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The same as ``transform``; ``y`` is ignored."""
        return self.transform(X)

    def _checked(self) -> Any:
        raise NotImplementedError
