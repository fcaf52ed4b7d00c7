"""What all transformers from events to a matrix of features share."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import listing, warn
from ..events._clock import format_duration
from ..events._views import SortedEvents

MAX_CELLS = 4 * 10**9


class FeatureMixin(TransformerMixin):
    feature_names_: tuple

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
    names = tuple("_".join(map(_text, own)) for own in parts)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Several features would be named {listing(repeated, 3)}. Give each stream, field and "
            "duration once, with labels that differ as text."
        )
    return names


def duration_text(value: float, in_seconds: bool) -> str:
    return format_duration(value, in_seconds, 4).replace(" ", "").replace("\N{MICRO SIGN}", "u")


def _text(label: Hashable) -> str:
    return "_".join(map(_text, label)) if isinstance(label, tuple) else str(label)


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
