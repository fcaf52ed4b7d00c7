"""Thinning by stream and mark, and what all steps promise in a pipeline."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skpointproc import Events, KernelLeadLag, preprocessing
from skpointproc.model_selection import EventSplit
from skpointproc.preprocessing import (
    BarReturns,
    Jitter,
    LogReturns,
    MarkChanges,
    MarkFilter,
    MergeTies,
    SelectStreams,
    SplitWindows,
    TimeOfDay,
)

MESSAGES = Events([4, 1, 3, 2], ["c", "a", "b", "a"], [-5, 1, np.nan, 3], window=(0, 9))
STEPS = [
    SelectStreams(["Q", "K"]),
    TimeOfDay("09:30", "16:00", breaks=[("12:00", "13:00")]),
    MarkFilter(low=2),
    MarkChanges(),
    MergeTies(marks="last"),
    SplitWindows("1h"),
    Jitter(random_state=0),
    LogReturns(),
    BarReturns("10min"),
]


def trades():
    """Two days on which Q leads K by 3 ms."""
    rng = np.random.default_rng(0)
    ms = rng.integers(8 * 3600_000, 17 * 3600_000, 3000) + rng.integers(2, size=3000) * 86_400_000
    times = pd.Timestamp("2024-01-02") + pd.to_timedelta(np.r_[ms, ms + 3, ms + 9], "ms")
    streams = np.repeat(["Q", "K", "Z"], 3000)
    return pd.DataFrame({"time": times, "stream": streams, "mark": rng.integers(1, 9, 9000)})


def test_streams_are_picked_ordered_and_pooled():
    picked = SelectStreams(["c", "a"]).fit_transform(MESSAGES)
    assert (picked.stream_names, picked.times.tolist()) == (("c", "a"), [4, 1, 2])
    pooled = SelectStreams({"x": ["b", "c"], "y": "a"}).fit_transform(MESSAGES)
    assert pooled.streams.tolist() == ["x", "y", "x", "y"]
    assert picked.windows.tolist() == pooled.windows.tolist() == [[0, 9]]


def test_a_stream_that_a_fold_lacks_is_silent_but_a_fit_is_refused():
    step = SelectStreams(["a", "d"])
    with pytest.warns(UserWarning, match="no stream 'd'"):
        assert step.transform(MESSAGES).stream_names == ("a", "d")
    with pytest.raises(ValueError, match="among 'a', 'b', 'c'"):
        step.fit_transform(MESSAGES)


@pytest.mark.parametrize(
    ("step", "times"),
    [
        (MarkFilter(1, 3, missing="drop"), [1, 2]),
        (MarkFilter(high=1, missing="keep"), [4, 1, 3]),
        (MarkFilter(3, absolute=True, missing="drop"), [4, 2]),
    ],
)
def test_marks_between_bounds(step, times):
    kept = step.fit_transform(MESSAGES)
    assert (kept.times.tolist(), kept.windows.tolist()) == (times, [[0, 9]])
    assert kept.stream_names == MESSAGES.stream_names


def test_missing_marks_stay_and_are_counted():
    with pytest.warns(UserWarning, match="1 events have no mark"):
        assert MarkFilter(2).fit_transform(MESSAGES).times.tolist() == [3, 2]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (SelectStreams(["a", "a"]), "distinct"),
        (SelectStreams({"a", "b"}), "in order"),
        (SelectStreams({"x": "a", "y": "a"}), "distinct"),
        (MarkFilter(3, 1), "in that order"),
        (MarkFilter(np.nan), "must be numbers"),
        (MarkFilter(missing="zero"), "missing must be"),
        (MarkFilter(50, missing="drop"), "No mark lies between"),
        (make_pipeline(FunctionTransformer(lambda e: e.times), MarkFilter(1)), "no marks"),
    ],
)
def test_refusals(step, message):
    with pytest.raises(ValueError, match=message):
        step.fit_transform(MESSAGES)


def test_every_stateless_step_is_listed():
    others = {"DiurnalAdjuster", "EventCounts"} | {
        n for n in preprocessing.__all__ if "Features" in n
    }
    assert {type(step).__name__ for step in STEPS} == set(preprocessing.__all__) - others


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS, ids=lambda step: type(step).__name__)
def test_any_form_and_order_of_the_rows(step):
    frame = trades().drop_duplicates(["time", "stream"])
    events = Events.from_frame(frame)
    expected = clone(step).fit_transform(events).sort()
    pd.testing.assert_frame_equal(events.to_frame(), Events.from_frame(frame).to_frame())
    copy = pickle.loads(pickle.dumps(step))
    for found in (
        copy.transform(frame[::-1]),
        copy.transform(pl.from_pandas(frame)),
        *copy.fit_transform([events]),
    ):
        np.testing.assert_array_equal(found.windows, expected.windows)
        tables = [e.to_frame().sort_values(["time", "stream"]) for e in (found, expected)]
        pd.testing.assert_frame_equal(*(table.reset_index(drop=True) for table in tables))
    assert len(copy.transform(events[:0])) == 0


@pytest.mark.parametrize("routing", [False, True])
def test_all_steps_in_one_search_with_a_function_between(routing):
    busy = FunctionTransformer(lambda events: events[events.marks < 8])
    pipeline = make_pipeline(*STEPS[:3], busy, *STEPS[3:-1], KernelLeadLag(max_lag="50ms"))
    grid = {"kernelleadlag__bandwidth": ["1ms", "2ms"], "markfilter__low": [2]}
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(pipeline, grid, cv=EventSplit(2), error_score="raise").fit(trades())
    model = search.best_estimator_[-1]
    assert model.lag_ == pytest.approx(0.003, abs=2e-4)
    assert np.diff(model.windows_).sum() == pytest.approx(2 * 5.5 * 3600)
