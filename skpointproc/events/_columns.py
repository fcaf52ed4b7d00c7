"""The columns beside the time: labels of streams and realizations, marks and fields.

Labels are stored as integer codes (`Labels`). The last section finds columns in a frame by name.
"""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import listing

ROLES = ("time", "stream", "mark", "realization")


class Labels(NamedTuple):
    """Row ``i`` has the label ``names[codes[i]]``."""

    codes: np.ndarray
    names: tuple

    @classmethod
    def repeated(cls, names: Sequence[Hashable], counts: Sequence[int]) -> "Labels":
        """``counts[k]`` consecutive rows with the label ``names[k]``."""
        return cls(np.repeat(np.arange(len(names), dtype=code_type(len(names))), counts), (*names,))

    def take(self, rows: np.ndarray) -> "Labels":
        """The labels of some rows, with all the names."""
        return Labels(self.codes[rows], self.names)

    def expand(self) -> np.ndarray:
        """The label of each row."""
        return pd.Index(self.names, tupleize_cols=False).to_numpy()[self.codes]


def parse_streams(values: Any, n_rows: int) -> Labels:
    """Encode stream labels, which are names or whole numbers. None gives the one stream 0."""
    if values is None:
        return Labels(np.zeros(n_rows, np.int8), (0,))
    labels = parse_labels(values, n_rows, "streams")
    for label in labels.names:
        if isinstance(label, float):
            raise ValueError(
                f"Stream codes must be whole numbers or names; got {label!r}. If these are marks, "
                "pass Events(times, marks=...) or the three columns time, stream and mark."
            )
    return labels


def parse_labels(values: Any, n_rows: int, name: str) -> Labels:
    """Encode labels as integers, in sorted order or in an ordered categorical's own order."""
    if isinstance(values, Labels):
        return values
    if np.ma.is_masked(values):
        values = np.where(np.ma.getmaskarray(values), None, values.data.astype(object))
    if type(getattr(values, "dtype", None)).__name__ == "Enum":  # polars' ordered categorical
        values = pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        # As objects, a NaN or a number among strings is not turned into a string.
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        values = _as_column(values if values.dtype.isnative else values.astype(values.dtype.name))
    _check_length(values, n_rows, name)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        codes = pd.Categorical(values).codes
        names = values.dtype.categories
    else:
        codes, names = pd.factorize(values)
        rank, names = pd.factorize(np.asarray(names), sort=True)
        codes = np.append(rank, -1)[codes]
    if (codes < 0).any():
        raise ValueError(f"Row {codes.argmin()} of {name} has no label. Label or drop that row.")
    labels = Labels(codes.astype(code_type(len(names))), tuple(plain(label) for label in names))
    return merge_spellings(labels)


def merge_spellings(labels: Labels) -> Labels:
    """Merge the labels that are equal under Unicode normalisation."""
    keys = [nfc(name) if isinstance(name, str) else name for name in labels.names]
    if len(set(keys)) == len(keys):
        return labels
    positions = {key: code for code, key in enumerate(dict.fromkeys(keys))}
    recode = np.array([positions[key] for key in keys], labels.codes.dtype)
    return Labels(recode[labels.codes], tuple(positions))


def combine_labels(parts: Sequence[Labels]) -> Labels:
    """A tuple for each combination of labels that occurs, in lexicographic order of their codes."""
    codes = np.zeros(parts[0].codes.size, np.int64)
    for part in parts:
        codes = pd.factorize(codes * len(part.names) + part.codes, sort=True)[0]
    rows = np.empty(codes.max(initial=-1) + 1, np.intp)
    rows[codes] = np.arange(codes.size)
    names = zip(*([part.names[k] for k in part.codes[rows]] for part in parts), strict=True)
    return Labels(codes.astype(code_type(rows.size)), tuple(names))


def code_type(n_labels: int) -> type:
    """The integer type for the codes of so many labels."""
    return np.int8 if n_labels < 2**7 else np.int32


def plain(label: Any) -> Any:
    """A label as a built-in value, so that 1.0 and numpy's 1 both read as 1."""
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def as_labels(streams: Any) -> tuple:
    """One label or several, as a tuple."""
    is_one = isinstance(streams, str) or not np.iterable(streams)
    return tuple(plain(name) for name in ([streams] if is_one else streams))


def check_streams(names: tuple, known: tuple) -> None:
    """Refuse ``names`` unless they are one or more distinct labels among ``known``."""
    unknown = [name for name in names if name not in known]
    if unknown or not names or len(set(names)) < len(names):
        raise ValueError(
            f"streams must name distinct streams among {listing(known)}; got "
            f"{listing(names) or 'none'}."
        )


# Marks and fields


def parse_marks(values: Any, n_rows: int) -> np.ndarray | None:
    """A copy of the marks as floats, NaN where one is missing."""
    if values is None:
        return None
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
    array = _as_column(array)
    _check_length(array, n_rows, "marks")
    try:
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}")
        marks = np.where(pd.isna(array), np.nan, array) if array.dtype == object else array
        marks = marks.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"marks must be real numbers, or NaN where missing: {error}.") from None
    if np.isinf(marks).any():
        row = np.isinf(marks).argmax()
        raise ValueError(f"Row {row} of marks is {marks[row]}. Use NaN for a missing mark.")
    return marks


def parse_fields(fields: Any, n_rows: int) -> dict[str, np.ndarray]:
    """Copies of further columns, each of its own type. Text is held as objects."""
    if is_frame(fields):
        fields = {name: frame_column(fields, k) for k, name in enumerate(fields.columns)}
    if not isinstance(fields, Mapping | None):
        raise ValueError(
            "fields must map names to columns, as in {'size': sizes}; got "
            f"{type(fields).__name__}."
        )
    parsed = {}
    for name, values in (fields or {}).items():
        if not isinstance(name, str) or fold(name) in ROLES:
            raise ValueError(
                f"A field needs a name other than {listing(ROLES)}; got {name!r}. Rename it, as in "
                "fields={'size': ...}."
            )
        array = np.array(pd.Series(values) if np.ma.is_masked(values) else values)
        array = _as_column(np.array(values, object) if array.dtype.kind in "UT" else array)
        _check_length(array, n_rows, f"The field {name!r}")
        parsed[name] = array
    return parsed


def _as_column(array: np.ndarray) -> np.ndarray:
    return array[:, 0] if array.shape[1:] == (1,) else array


def _check_length(values: Any, n_rows: int, name: str) -> None:
    if np.shape(values) != (n_rows,):
        raise ValueError(
            f"{name} must have one value for each of the {n_rows} times; got shape "
            f"{np.shape(values)}."
        )


# Columns of a frame


def is_frame(data: Any) -> bool:
    """Whether it is a pandas or polars DataFrame."""
    return isinstance(data, pd.DataFrame) or hasattr(data, "get_columns")


def frame_column(frame: Any, position: int) -> Any:
    if isinstance(frame, pd.DataFrame):
        return frame.iloc[:, position]
    return frame.to_series(position)


def named_columns(fields: Any) -> dict[Any, Any]:
    """Map each field's name to its column, given one column, a list of them or such a mapping."""
    if isinstance(fields, Mapping):
        return dict(fields)
    return {} if fields is None else {name: name for name in as_labels(fields)}


def find_column(columns: Sequence[Any], wanted: Any, role: str) -> int | None:
    """Position of the column ``wanted``; if that is None, of one named ``role``, if any.

    Letter case and padding matter only where they alone tell two columns apart.
    """
    name = role if wanted is None else wanted
    exact = [i for i, column in enumerate(columns) if column == name]
    matches = exact or [i for i, column in enumerate(columns) if fold(column) == fold(name)]
    if len(matches) > 1:
        raise ValueError(
            f"The columns {listing([columns[i] for i in matches])} all match {name!r}. Rename "
            f"them, or name one exactly with {role}=."
        )
    if not matches and wanted is not None:
        raise ValueError(
            f"There is no column {wanted!r}; the columns are {listing(list(columns))}. Name the "
            f"right one with {role}= in Events.from_frame or read_events."
        )
    return matches[0] if matches else None


def fold(name: Any) -> str:
    """A column's name in the form in which names are compared: without padding or letter case."""
    return nfc(str(name)).strip().casefold()


def nfc(text: str) -> str:
    """Unicode normal form C, in which an accent is part of its letter."""
    return unicodedata.normalize("NFC", text)
