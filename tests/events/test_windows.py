"""Windows that are stated, inferred, or covered by a selection of rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from skpointproc import (
    Events,
    simulate,
)

DAY = np.sort(np.random.default_rng(0).uniform(34_200, 57_600, 500))


def exposure(events):
    return np.diff(events.windows).sum()


def test_windows_run_from_first_to_last_event():
    assert Events(DAY[::-1]).windows.tolist() == [[DAY[0], DAY[-1]]]


@pytest.mark.parametrize("days", [[0, 1], [0, 1, 2, 5, 6], [0, 1, 40_000, 40_001]])
def test_nights_weekends_and_years_are_cut(days):
    events = Events(np.concatenate([DAY + 86_400 * day for day in days])[::-1])
    assert exposure(events) == pytest.approx(len(days) * np.ptp(DAY))
    assert events.window_index.tolist() == np.repeat(range(len(days)), DAY.size)[::-1].tolist()


def test_the_gap_of_a_fold_is_cut():
    assert Events(np.delete(DAY, range(200, 300))).windows.tolist() == [
        [DAY[0], DAY[199]],
        [DAY[300], DAY[-1]],
    ]


def test_ordinary_silences_are_not_cut():
    rng = np.random.default_rng(0)
    for _ in range(100):
        tight_clusters = simulate.neyman_scott(1, 10, 1e6, 100, random_state=rng)
        for times in (rng.uniform(size=100), tight_clusters.times):
            assert len(Events(times).windows) == 1


def test_the_lag_between_a_burst_and_its_response_is_not_cut():
    bursts = np.arange(100)[:, None] * 10 + np.random.default_rng(0).uniform(0, 0.01, (100, 20))
    assert len(Events.from_streams([bursts.ravel(), bursts.ravel() + 0.2]).windows) == 100


def test_max_gap_is_written_like_the_stamps():
    times = np.append(np.arange(30), np.arange(30) + 34)
    for stamps, unit, longer, equal in (
        (times, None, 4, 5),
        (times, "ms", 4, 5),
        (times / 10, None, 0.4, 0.5),
        (times.astype("M8[ms]"), None, "4ms", pd.Timedelta(5, "ms")),
    ):
        assert len(Events(stamps, unit=unit, max_gap=longer).windows) == 2
        assert len(Events(stamps, unit=unit, max_gap=equal).windows) == 1
    assert len(Events(np.append(DAY, DAY + 86_400), max_gap=np.inf).windows) == 1


def test_window_is_written_like_the_stamps():
    assert Events([1500], window=(1000, 2000.5), unit="ms").windows.tolist() == [[1, 2.0005]]
    hours = ("2024-01-02 09:30", pd.Timestamp("2024-01-02 16:00"))
    assert Events(["2024-01-02T10:00"], window=hours).windows.tolist() == [[34_200, 57_600]]


def test_both_ends_belong_to_a_window():
    assert len(Events([0.1, 0.1 + 0.2], window=(0.1, 0.3))) == 2
    assert Events([0, 5, 9], window=[(5, 9), (0, 5)]).window_index.tolist() == [0, 1, 1]
    assert len(Events(DAY, window=(DAY[0], DAY[-1]))) == DAY.size
    big = 1_700_000_000_000_000_000
    with pytest.raises(ValueError, match=rf"event at {big + 11} \(row 1\) lies outside"):
        Events([big, big + 11], window=(big, big + 10))


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ((0, 2), r"event at 2\.5 .* outside"),
        ([(0, 2), (3, 4)], r"event at 2\.5 .* outside"),
        ((3, 0), "must start before it ends"),
        ([(0, 2), (1, 3)], "overlap"),
        ((0, np.inf), "finite"),
        (("2024-01-01", "2024-01-02"), "like the stamps"),
        (5, "must be .start, end."),
        ((0, 1, 3), "must be .start, end."),
        ({0: (0, 3)}, "no realizations"),
    ],
)
def test_bad_windows(window, message):
    with pytest.raises(ValueError, match=message):
        Events([1, 2.5], window=window)


def test_short_trials():
    counts = [2, 0, 3, 1, 4, 2, 0, 2, 3, 3] * 2
    trials = np.repeat(range(20), counts)
    times = np.random.default_rng(0).uniform(size=trials.size)
    events = Events(times, realizations=trials, window=dict.fromkeys(range(20), (0, 1)))
    assert len(events) / exposure(events) == 2
    np.testing.assert_array_equal(events.realizations, trials)
    assert exposure(Events(times, realizations=trials, window=(0, 1))) == 20
    assert Events(times, realizations=trials).windows.tolist() == [[times.min(), times.max()]] * 20
    with pytest.raises(ValueError, match="no entry for the realizations 2"):
        Events(times, realizations=trials, window={0: (0, 1)})


@pytest.mark.parametrize("onsets", ["shared", "scattered", "shared, of unequal lengths"])
def test_inferred_windows_of_sparse_trials_give_the_rate(onsets):
    rng = np.random.default_rng(0)
    lengths = rng.uniform(0.3, 3, 2000) if "unequal" in onsets else np.ones(2000)
    trials = np.repeat(range(2000), rng.poisson(8 * lengths))
    times = rng.random(trials.size) * lengths[trials] + 7.0 * trials * (onsets == "scattered")
    events = Events(times, realizations=trials)
    assert len(events) / exposure(events) == pytest.approx(8, rel=0.1)


def test_each_realization_has_its_own_windows():
    window = {"b": [(0, 2), (4, 6)], "a": (3, 9)}
    events = Events([5, 5, 1], realizations=["b", "a", "b"], window=window)
    assert events.windows.tolist() == [[3, 9], [0, 2], [4, 6]]
    assert events.window_index.tolist() == [2, 0, 1]


EVENTS = simulate.poisson([1, 1], 500, random_state=0)


def test_a_mask_thins_and_keeps_windows_and_labels():
    thinned = EVENTS[EVENTS.streams == 1]
    assert (thinned.windows.tolist(), thinned.stream_names) == ([[0, 500]], (0, 1))
    np.testing.assert_array_equal(thinned.times, EVENTS.select(1).times)


def test_rows_keep_the_time_that_they_cover():
    events = Events([10, 20, 30, 41, 50], window=(0, 100))
    assert events[1:3].windows.tolist() == [[15, 35]]
    assert events[[4, 0], ...].windows.tolist() == [[0, 15], [45, 100]]
    assert events[[-1, 0]].window_index.tolist() == [1, 0]
    assert events[::-1].windows.tolist() == [[0, 100]]
    assert len(events[:0]) == len(events[:0].windows) == 0


@given(st.integers(0, 1000), st.sampled_from([None, 0.01, 5]), st.booleans(), st.integers(2, 7))
def test_folds_share_out_the_observed_time(seed, resolution, newest_first, n_folds):
    times = simulate.poisson(2, 300, resolution=resolution, random_state=seed).times
    times = times[(times <= 100) | (times >= 150)][:: -1 if newest_first else 1]
    events = Events(times, window=[(0, 100), (110, 120), (150, 300)])
    held_out = 0
    for train, test in KFold(n_folds).split(events):
        assert exposure(events[train]) + exposure(events[test]) == pytest.approx(260)
        held_out += exposure(events[test])
        for fold in (events[train], events[test]):
            start, end = fold.windows[fold.window_index].T
            assert ((start - 1e-9 <= fold.times) & (fold.times <= end + 1e-9)).all()
            assert fold.resolution == events.resolution
    assert held_out == pytest.approx(260)


def test_forward_folds_have_the_right_rate():
    for train, _ in TimeSeriesSplit(4).split(EVENTS):
        assert exposure(EVENTS[train]) == pytest.approx(EVENTS.times[train[-1]], abs=3)


def test_group_folds_keep_trials_whole_and_share_out_the_empty_ones():
    rng = np.random.default_rng(0)
    trials = rng.permutation(np.repeat(range(20), [2, 0, 3, 1, 4, 2, 0, 2, 3, 3] * 2))
    window = dict.fromkeys(range(20), (0, 1))
    events = Events(rng.uniform(size=trials.size), realizations=trials, window=window)
    folds = [events[test] for _, test in GroupKFold(4).split(events, groups=events.window_index)]
    assert all((fold.windows == [0, 1]).all() for fold in folds)
    assert sum(map(exposure, folds)) == 20


def test_selections_that_are_not_contiguous_are_refused():
    stacked = EVENTS[np.argsort(EVENTS.streams, kind="stable")]
    for events, folds in ((EVENTS, KFold(shuffle=True, random_state=0)), (stacked, KFold())):
        for rows in next(folds.split(events)):
            with pytest.raises(ValueError, match=r"not contiguous in time.*events\.sort\(\)"):
                events[rows]


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        ([1, 1], ValueError, "repeats rows"),
        ([10**6], IndexError, "out of bounds"),
        ([True, False], IndexError, "one per row"),
        ("time", TypeError, "indexed by row"),
        ((slice(None), 0), TypeError, "indexed by row"),
    ],
)
def test_bad_keys(key, error, message):
    with pytest.raises(error, match=message):
        EVENTS[key]
