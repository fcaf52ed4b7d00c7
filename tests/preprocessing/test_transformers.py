import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from skpointproc import Events, MarkMoments
from skpointproc.preprocessing import DiurnalAdjuster, LogReturns, MarkChanges, MergeTies

ROWS = st.lists(
    st.tuples(
        st.integers(0, 6),
        st.sampled_from("ab"),
        st.sampled_from([np.nan, 1, 2, 7]),
        st.integers(0, 1),
    ),
    min_size=1,
    max_size=30,
)


def table_of(rows):
    frame = pd.DataFrame(rows, columns=["time", "stream", "mark", "realization"])
    return frame, Events.from_frame(frame, window={0: (0, 6), 1: (0, 6)})


@given(rows=ROWS)
def test_log_returns_beside_pandas(rows):
    frame, events = table_of(rows)
    known = frame.dropna().sort_values("time", kind="stable")
    expected = np.log(known["mark"]).groupby([known["stream"], known["realization"]]).diff()
    found = LogReturns().fit_transform(events)
    np.testing.assert_allclose(found.marks, expected.reindex(frame.index))
    np.testing.assert_array_equal(found.times, frame["time"])
    np.testing.assert_array_equal(events.marks, frame["mark"])


@given(rows=ROWS, rule=st.sampled_from(["sum", "first", "last"]))
def test_merged_ties_beside_pandas(rows, rule):
    frame, events = table_of(rows)
    groups = frame.groupby(["time", "stream", "realization"], sort=False)["mark"]
    expected = getattr(groups, rule)(min_count=1).reset_index()
    found = MergeTies(marks=rule).fit_transform(events)
    assert (
        found.to_frame()[expected.columns[:3]].to_numpy().tolist()
        == expected.iloc[:, :3].to_numpy().tolist()
    )
    np.testing.assert_array_equal(found.marks, expected["mark"])
    np.testing.assert_array_equal(found.windows, events.windows)


@given(rows=ROWS)
def test_ties_merged_by_mark_are_counted(rows):
    frame, events = table_of(rows)
    expected = frame.groupby([*frame.columns], sort=False, dropna=False).size()
    found = MergeTies(by_mark=True, fields={"n": "count"}).fit_transform(events)
    assert found.fields["n"].tolist() == expected.tolist()
    np.testing.assert_array_equal(found.marks, expected.reset_index()["mark"])
    assert MergeTies(marks="count").fit_transform(events).marks.sum() == len(rows)


@given(rows=ROWS)
def test_mark_changes_beside_pandas(rows):
    frame, events = table_of(rows)
    known = frame.dropna().sort_values("time", kind="stable")
    steps = known.groupby(["stream", "realization"])["mark"].diff().dropna().sort_index()
    steps = steps[steps != 0]
    for marks, expected in {"change": steps, "level": frame["mark"][steps.index]}.items():
        found = MarkChanges(marks=marks).transform(events)
        np.testing.assert_array_equal(found.marks, expected)
        np.testing.assert_array_equal(found.times, frame["time"][steps.index])


def test_float_noise_is_no_change():
    mids = Events([1, 2], marks=[(0.1 + 0.5) / 2, (0.2 + 0.4) / 2])
    assert len(MarkChanges().transform(mids)) == 0
    assert len(MarkChanges(tolerance=0).transform(mids)) == 1


def test_returns_per_unit_of_time():
    events = Events(
        1_700_000_000 * 10**9 + np.array([0, 4, 5, 13]), marks=[1, np.e, np.nan, 1], unit="ns"
    )
    expected = [np.nan, 1 / 4e-9**0.5, np.nan, -1 / 9e-9**0.5]
    np.testing.assert_allclose(LogReturns(power=0.5).transform(events).marks, expected)


def trading_days(first, n_days=10):
    """Three times the trades and twice the returns in the first hour, on New York's clock."""
    rng, stamps, marks, windows = np.random.default_rng(0), [], [], []
    for day in pd.date_range(first, periods=n_days):
        start = (day + pd.Timedelta("9.5h")).tz_localize("America/New_York")
        hours = np.sort(np.append(rng.uniform(0, 1, 3000), rng.uniform(1, 4, 3000)))
        stamps += list(start + pd.to_timedelta((hours * 3.6e12).astype(np.int64)))
        marks += list(rng.standard_normal(6000) * np.where(hours < 1, 2, 1))
        windows.append((start, start + pd.Timedelta("4h")))
    return Events(pd.DatetimeIndex(stamps), marks=marks, window=windows)


@pytest.fixture(scope="module")
def days():
    return trading_days("2024-03-05")  # the clocks change on the tenth


def test_equal_bins(days):
    adjuster = DiurnalAdjuster(n_bins=48).fit(days[:30_000])
    np.testing.assert_allclose(adjuster.activity_[18:28], [1, 2, 2, *[2 / 3] * 6, 1], rtol=0.06)
    np.testing.assert_allclose(adjuster.mark_scale_[19:27], [4 / 3] * 2 + [2 / 3] * 6, rtol=0.06)


@pytest.mark.parametrize("n_bins", [None, 48])
def test_the_daily_pattern_is_learned_and_removed(days, n_bins):
    adjusted = DiurnalAdjuster(n_bins=n_bins).fit(days[:30_000]).transform(days)
    np.testing.assert_allclose(np.diff(adjusted.windows), 4 * 3600, rtol=1e-3)
    np.testing.assert_array_equal(adjusted.window_index, days.window_index)
    since_open = adjusted.times - adjusted.windows[adjusted.window_index, 0]
    hours = np.minimum(since_open // 3600, 3).astype(int)
    np.testing.assert_allclose(np.bincount(hours), 15_000, rtol=0.03)
    np.testing.assert_allclose(pd.Series(adjusted.marks).groupby(hours).std(), 1.5, rtol=0.04)


@pytest.mark.parametrize("first", ["2024-03-08", "2024-11-01"])
def test_a_window_across_a_change_of_the_clocks(first):
    stamps = pd.date_range(first, periods=4 * 1440, freq="min", tz="America/New_York")
    stamps = stamps[(stamps.hour == 12) | (stamps.minute % 2 == 0)]
    events = Events(stamps, marks=np.where(stamps.hour == 12, 3, 1))
    adjuster = DiurnalAdjuster(n_bins=24).fit(events)
    adjusted = adjuster.transform(events)
    np.testing.assert_allclose(adjusted.marks, events.marks / adjuster.mark_scale_[stamps.hour])
    gaps = np.diff(events.times) * adjuster.activity_[stamps.hour[:-1]]
    np.testing.assert_allclose(np.diff(adjusted.times), gaps)
    np.testing.assert_allclose(gaps, gaps.mean(), rtol=0.05)


def test_trials_ties_and_row_order():
    rng = np.random.default_rng(0)
    times, trials = (100 * rng.random(3000) ** 2).astype(int), rng.integers(3, size=3000)
    events = Events(times, realizations=trials, window=(0, 100))
    adjusted = DiurnalAdjuster(period=100, n_bins=4).fit_transform(events)
    elapsed = adjusted.times - adjusted.windows[trials, 0]
    steps = DiurnalAdjuster(period=100, n_bins=4).fit(events).activity_.repeat(25)
    np.testing.assert_allclose(elapsed, np.append(0, steps.cumsum())[times], atol=1e-9)
    np.testing.assert_array_equal(adjusted.realizations, trials)
    assert len(MergeTies().transform(adjusted)) == len(MergeTies().transform(events))


def test_only_one_is_adjusted_on_request(days):
    np.testing.assert_array_equal(
        DiurnalAdjuster(adjust="marks").fit_transform(days).times, days.times
    )
    np.testing.assert_array_equal(
        DiurnalAdjuster(adjust="times").fit_transform(days).marks, days.marks
    )


def test_a_search_through_all_steps(days):
    prices = Events(days.to_frame()["time"], marks=np.exp(np.cumsum(days.marks) / 1e4))
    pipeline = make_pipeline(LogReturns(), MergeTies(), DiurnalAdjuster(), MarkMoments())
    search = GridSearchCV(pipeline, {"diurnaladjuster__n_bins": [1, 48]}, cv=GroupKFold(2))
    before, after = search.fit(prices, groups=prices.window_index).cv_results_["mean_test_score"]
    assert before > 0.02 > 10 * abs(after)  # only the daily pattern ties volatility to activity
    copy = pickle.loads(pickle.dumps(search.best_estimator_))
    assert copy.predict(prices).shape == (len(prices),)
    assert clone(pipeline[:2]).fit(prices).transform(prices).shape == prices.shape


def test_errors(days):
    plain = Events([1, 1, 2], marks=[1, 2, 3])
    for step, X, message in [
        (LogReturns(), [1, 2], "no marks to take as prices"),
        (LogReturns(), Events([1, 2], marks=[1, 0]), "Row 1 has the price 0"),
        (LogReturns(power=0.5), plain, "MergeTies"),
        (LogReturns(power="half"), plain, "power must be"),
        (MergeTies(marks="mean"), plain, "marks must be one of"),
        (DiurnalAdjuster(), plain, "length of a day is unknown"),
        (DiurnalAdjuster(period=1, adjust="marks"), [1, 2], "no marks to adjust"),
    ]:
        with pytest.raises(ValueError, match=message):
            step.fit_transform(X)
    with pytest.raises(NotFittedError):
        DiurnalAdjuster().transform(days)
    with pytest.raises(ValueError, match="State it for both"):
        DiurnalAdjuster().fit(days).transform(plain)
    with pytest.warns(UserWarning, match="never observed"):
        DiurnalAdjuster().fit(days[:1000]).transform(days)


def test_marks_in_y_are_not_passed_over_silently():
    times = np.arange(100)
    with pytest.warns(UserWarning, match="only the times are adjusted"):
        DiurnalAdjuster(period=10).fit(times, np.sin(times))
    DiurnalAdjuster(period=10, adjust="times").fit(times, np.sin(times))


def test_ties_that_the_adjustment_makes_are_reported():
    hours = np.arange(10_000) * 3600 * 10**9
    with pytest.warns(UserWarning, match="now tied"):
        DiurnalAdjuster().fit_transform(Events(np.append(hours, hours + 1), unit="ns"))
    DiurnalAdjuster().fit_transform(Events(np.append(hours, hours), unit="ns"))
