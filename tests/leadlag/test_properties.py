"""Shift, scale, swap and row order."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from skpointproc import DSEstimator, Events, KernelLeadLag, LepskiCV

from ..samples import allow_doubts, echo

pytestmark = allow_doubts
SMOOTHERS = [
    KernelLeadLag(),
    KernelLeadLag(kernel="uniform"),
    LepskiCV(criterion="nearest", cv=3),
    LepskiCV(criterion="mse", cv=3),
]
every_estimator = pytest.mark.parametrize("estimator", [*SMOOTHERS, DSEstimator()], ids=repr)
seeds = st.integers(0, 10**6)


def columns(seed, gridded):
    events, _ = echo(seed, gridded, n=60, length=2000)
    return events.times, events.streams


def fitted(estimator, times, streams):
    events = Events(times, streams)
    model = clone(estimator).fit(events)
    return np.array([model.lag_, model.max_lag_, model.score(events)])


@pytest.mark.slow
@every_estimator
@given(seeds, st.sampled_from([86_400, -(10**9), 1_700_000_000_000_000_001]))
def test_shifting_a_clock_changes_nothing(estimator, seed, origin):
    times, streams = columns(seed, gridded=True)
    np.testing.assert_array_equal(
        fitted(estimator, times + origin, streams), fitted(estimator, times, streams)
    )


@pytest.mark.slow
@every_estimator
@given(seeds, st.sampled_from([1000, 1e-3, 1 / 30_000, 0.7]), st.sampled_from([0, 86_400]))
def test_floats_on_a_grid_equal_their_ticks(estimator, seed, scale, origin):
    times, streams = columns(seed, gridded=True)
    np.testing.assert_allclose(
        fitted(estimator, times * scale + origin, streams) / scale,
        fitted(estimator, times, streams),
        rtol=1e-9,
    )


@pytest.mark.slow
@every_estimator
@given(seeds, st.sampled_from([(1000, 0), (1e-3, 0), (1, 86_400)]))
def test_continuous_times_scale_and_shift(estimator, seed, change):
    times, streams = columns(seed, gridded=False)
    scale, origin = change
    np.testing.assert_allclose(
        fitted(estimator, times * scale + origin, streams) / scale,
        fitted(estimator, times, streams),
        atol=1e-6,
    )


@pytest.mark.slow
@every_estimator
@given(seeds, st.booleans())
def test_row_order_does_not_matter(estimator, seed, gridded):
    times, streams = columns(seed, gridded)
    order = np.random.default_rng(seed).permutation(times.size)
    np.testing.assert_array_equal(
        fitted(estimator, times[order], streams[order]), fitted(estimator, times, streams)
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [*SMOOTHERS, KernelLeadLag(bandwidth=1.5)], ids=repr)
@given(seeds, st.booleans())
def test_swapping_negates_the_lag_and_mirrors_the_curve(estimator, seed, gridded):
    events = Events(*columns(seed, gridded))
    one, other = (clone(estimator).set_params(streams=s).fit(events) for s in [(0, 1), (1, 0)])
    assert (other.lag_, other.leader_) == (-one.lag_, one.leader_)
    assert other.bandwidth_ == one.bandwidth_
    assert other.score(events) == pytest.approx(one.score(events))
    lags = np.arange(-20, 20.5, 0.5)
    np.testing.assert_allclose(other.pair_correlation(-lags), one.pair_correlation(lags), atol=1e-9)


@given(seeds, st.booleans())
def test_swapping_mirrors_ds_away_from_the_edges(seed, gridded):
    events = Events(*columns(seed, gridded), window=(-100, 2100))
    one, other = (
        DSEstimator(bin_width=2, max_lag=30, streams=s).fit(events) for s in [(0, 1), (1, 0)]
    )
    assert other.lag_ == -one.lag_
    np.testing.assert_array_equal(other.relative_activity_[::-1], one.relative_activity_)


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("gridded", [False, True])
def test_threads_change_nothing(eager_threads, estimator, gridded):
    threaded = clone(estimator).set_params(n_jobs=3)
    data = columns(0, gridded)
    np.testing.assert_array_equal(fitted(threaded, *data), fitted(estimator, *data))


def inferences(events, **options):
    model = KernelLeadLag(max_lag=40, **options).fit(events)
    band = model.confidence_band(np.arange(-20.0, 21))
    return np.array(model.confidence_interval()), model.independence_test(), model.peaks(), band


@settings(max_examples=8)
@given(seeds, st.booleans())
def test_swapping_mirrors_intervals_tests_and_peaks(seed, gridded):
    events, _ = echo(seed, gridded, n=200, length=10_000)
    interval, test, peaks, band = inferences(events)
    swapped = inferences(events, streams=(1, 0))
    np.testing.assert_array_equal(swapped[0], -interval[::-1])
    assert swapped[1] == test
    np.testing.assert_allclose(swapped[2], peaks * [-1, 1, 1, 1, 1], atol=1e-9)
    np.testing.assert_allclose(swapped[3], np.fliplr(band))


@settings(max_examples=8)
@given(seeds)
def test_inferences_follow_shift_scale_and_row_order(seed):
    events, _ = echo(seed, True, n=200, length=10_000)
    order = np.random.default_rng(seed).permutation(len(events))
    one = KernelLeadLag(max_lag=40).fit(Events(events.times, events.streams))
    other = KernelLeadLag(max_lag=0.04).fit(
        Events(events.times[order] / 1000 + 7, events.streams[order])
    )
    np.testing.assert_allclose(
        np.multiply(other.confidence_interval(), 1000), one.confidence_interval()
    )
    np.testing.assert_allclose(other.independence_test(), one.independence_test())
    np.testing.assert_allclose(other.peaks() * [1000, 1, 1000, 1, 1000], one.peaks())
