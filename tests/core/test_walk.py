from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skpointproc._core.lags import PairLags
from skpointproc._core.walk import Stream, Walk

ticks = st.lists(st.integers(-30, 30), max_size=14).map(sorted)
windows = st.lists(st.tuples(ticks, ticks), min_size=1, max_size=4)
with_fixture = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def streams_of(windows, origin=0):
    return [
        Stream(
            np.array([origin + t for window in side for t in window], np.int64),
            np.cumsum([0, *map(len, side)]),
        )
        for side in zip(*windows, strict=True)
    ]


def lags_of(windows, low, high):
    return sorted(y - x for a, b in windows for x in a for y in b if low <= y - x <= high)


@with_fixture
@pytest.mark.parametrize("n_jobs", [None, 3])
@given(windows, st.integers(-40, 20), st.integers(0, 50), st.sampled_from([0, -(2**61), 2**61]))
def test_walk_equals_a_double_loop(eager_threads, n_jobs, windows, low, width, origin):
    expected = lags_of(windows, low, low + width)
    walk = Walk(*streams_of(windows, origin), low, low + width, n_jobs)
    assert walk.n_pairs == len(expected)
    assert sorted(walk.lags()) == expected
    assert walk.counts().tolist() == [expected.count(low + k) for k in range(width + 1)]
    assert walk.lag_total() == sum(expected)


@with_fixture
@given(windows, st.integers(0, 60))
def test_chunks_hold_each_lag_once_within_the_budget(small_budget, windows, reach):
    pairs = PairLags.within(*streams_of(windows), reach)
    seen = Counter()
    for table in pairs.tables(-reach, reach):
        assert table.lags.size <= pairs.budget
        for lag, weight in zip(*table, strict=True):
            seen[lag] += weight
    assert seen == Counter(lags_of(windows, -reach, reach))


def test_a_gridded_table_follows_the_ticks_not_the_pairs():
    times = np.repeat(np.arange(100), 200)
    stream = Stream(times, np.array([0, times.size]))
    table = PairLags.within(stream, stream, 3).table
    assert table.lags.tolist() == [-3, -2, -1, 0, 1, 2, 3]
    assert table.weights.tolist() == [200**2 * (100 - abs(k)) for k in range(-3, 4)]


def test_many_lags_are_counted_a_chunk_at_a_time():
    rng = np.random.default_rng(0)
    first, second = (np.sort(rng.integers(10**6, size=size)) for size in (300, 2000))
    lags = (second - first[:, None]).ravel()
    expected = np.bincount(lags[np.abs(lags) <= 200_000] + 200_000, minlength=400_001)
    streams = (Stream(ticks, np.array([0, ticks.size])) for ticks in (first, second))
    np.testing.assert_array_equal(Walk(*streams, -200_000, 200_000).counts(), expected)


@pytest.mark.parametrize("cell", [2, 16, 256, 4096])
@pytest.mark.parametrize("n_jobs", [None, 3])
def test_a_histogram_of_bursts_equals_one_of_all_lags(eager_threads, cell, n_jobs):
    rng = np.random.default_rng(cell)
    bursts = [np.sort(rng.exponential(300, n).astype(int)).tolist() for n in (200, 900)]
    centres, counts = Walk(*streams_of([bursts]), -700, 1100, n_jobs).binned(cell)
    expected = Counter((lag + cell // 2) // cell * cell for lag in lags_of([bursts], -700, 1100))
    assert Counter(dict(zip(centres, counts, strict=True))) == expected
