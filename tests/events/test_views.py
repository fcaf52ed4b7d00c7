"""The forms that X may take."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from skpointproc import Events
from skpointproc.events._views import as_events


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        ([2.5, 1], [[2.5, 0], [1, 0]]),
        (np.array([[2], [1]]), [[2, 0], [1, 0]]),
        (np.array([[2.5, 7], [1, 3]]), [[2.5, 1], [1, 0]]),
        (np.array([[2, "b"], [1, "a"]], object), [[2, 1], [1, 0]]),
        (np.array([[2, 0, 0.5], [1, 1, 4]]), [[2, 0, 0.5], [1, 1, 4]]),
        ({"z": [5, 2], "a": [3]}, [[5, 0], [2, 0], [3, 1]]),
        ((np.array([5]), pd.Series([3, 4])), [[5, 0], [3, 1], [4, 1]]),
    ],
)
def test_forms_of_x(X, expected):
    np.testing.assert_array_equal(as_events(X), expected)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([], "empty"),
        ({}, "not empty"),
        ({"time": [1, 2], "stream": [0, 1]}, "holds columns"),
        (np.column_stack([[1.5], ["a"]]), "numbers as text"),
        ([1, np.nan], "row 1 of times is nan"),
        ([[1], [2, np.inf]], "row 1 of stream 1 is inf"),
        (np.ma.array([1, 2], mask=[0, 1]), "row 1 of times"),
        (pd.DataFrame({"time": pd.to_datetime(["2024-01-01", None])}), "row 1 of column 'time'"),
        (pd.DataFrame({"time": pd.array([1, None], "Int64")}), "row 1 of column 'time'"),
        (pd.DataFrame({"time": [1, 2], "stream": ["a", None]}), "Row 1 of streams has no label"),
        (pd.DataFrame({"t": [1]}), "no column 'time'"),
        (pd.DataFrame({"Time": [1], "TIME": [2]}), "all match"),
        (np.array([[1, 0.5], [2, 1.5]]), r"whole numbers.*marks="),
        (np.array([[1, 0, np.inf]]), "Row 0 of marks is inf"),
        (np.zeros((3, 4)), r"shape \(3, 4\)"),
        (np.array([1j]), "not complex"),
        ([True, False], "not bool"),
        (["soon"], "not an ISO 8601 stamp"),
        (["2024-02-30"], "no valid date"),
        (sparse.eye(3).tocsr(), "sparse"),
        (None, "X must be Events"),
    ],
)
def test_bad_input(X, message):
    with pytest.raises(ValueError, match=message):
        as_events(X)


def test_lists_of_lists_are_realizations():
    events = Events.from_streams([[[1.0, 2.0], [3.0]], [[1.5], []]], window=(0, 4))
    assert (events.realizations.tolist(), events.streams.tolist()) == ([0, 0, 0, 1], [0, 0, 1, 0])
