import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from skpointproc import Events, simulate

from .test_windows import exposure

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
