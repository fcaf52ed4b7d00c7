import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from skpointproc import Events
from skpointproc.events._views import as_events


def test_rows_keep_their_order():
    events = Events([3, 1, 2], ["b", "a", "b"], [0.5, None, 2], ["y", "x", "x"], window=(0, 5))
    assert events.times.tolist() == [3, 1, 2]
    assert events.streams.tolist() == ["b", "a", "b"]
    assert events.realizations.tolist() == ["y", "x", "x"]
    assert events.window_index.tolist() == [1, 0, 0]
    assert (events.stream_names, events.shape, len(events)) == (("a", "b"), (3, 3), 3)
    np.testing.assert_array_equal(events, [[3, 1, 0.5], [1, 0, np.nan], [2, 1, 2]])
    np.testing.assert_array_equal(events.sort().marks, [np.nan, 2, 0.5])


def test_events_neither_share_nor_expose_writable_data():
    times, marks = np.array([1.0, 2.5]), np.array([5.0, 6.0])
    events = pickle.loads(pickle.dumps(Events(times, marks=marks)))
    original = Events(times, marks=marks)
    times[0] = marks[0] = -1
    frame = original.to_frame()
    frame.loc[0, ["time", "mark"]] = -1
    assert (original.times[0], original.marks[0]) == (1, 5)
    for name in ("times", "streams", "marks", "windows", "window_index"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(events, name)[0] = 0
        with pytest.raises(AttributeError):
            setattr(events, name, None)


def test_from_streams_and_select_set_the_order_of_streams():
    events = Events.from_streams({"q": [4, 1], "k": [2], "silent": []}, window=(0, 9))
    assert events.streams.tolist() == ["q", "k", "q"]
    assert Events.from_frame(events.to_frame()).stream_names == ("q", "k", "silent")
    chosen = events.select(["silent", "k"])
    assert (chosen.stream_names, chosen.times.tolist()) == (("silent", "k"), [2])
    assert chosen.windows.tolist() == [[0, 9]]
    with pytest.raises(ValueError, match="among 'q', 'k', 'silent'; got 'z'"):
        events.select("z")


def test_ordered_labels_keep_their_order():
    names = ["Q", "K"]
    for labels in (
        pd.Categorical(names, names, ordered=True),
        pl.Series(names, dtype=pl.Enum(names)),
    ):
        assert Events([1, 2], labels).stream_names == ("Q", "K")


def test_repr():
    events = Events([0, 0, 250, 1000], [1, 2, 1, 1], [1, np.nan, 1, 1], unit="us")
    assert repr(events) == (
        "Events: 4 events in 2 streams (1: 3, 2: 1), with marks (1 missing)\n"
        "  1 window, 1 ms observed; clock resolution 250 \N{MICRO SIGN}s; 50.0% of stamps tied"
    )


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_in_any_letter_case(library):
    frame = library.DataFrame({"Price": [7, 8], " TIME": [2, 1], "Stream": ["b", "a"]})
    events = Events.from_frame(frame, mark="price")
    np.testing.assert_array_equal(events, [[2, 1, 7], [1, 0, 8]])
    assert as_events(frame).streams.tolist() == ["b", "a"]
    with pytest.raises(ValueError, match="no column 'venue'; the columns are 'Price'"):
        Events.from_frame(frame, stream="venue")
    with pytest.warns(UserWarning, match="no column 'stream'.*'venue'"):
        as_events(library.DataFrame({"time": [1, 2], "venue": ["Q", "K"]}))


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


def test_columns_must_line_up():
    for name in ("streams", "marks", "realizations"):
        with pytest.raises(ValueError, match=f"{name} must have one value for each of the 2"):
            Events([1, 2], **{name: [1]})
