"""Awkward clocks and data, each with its right result, and requests that are refused."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skpointproc import DSEstimator, Events, KernelLeadLag, LepskiCV, simulate

from ..samples import allow_doubts, poisson_ticks

EPOCH_NS = 1_700_000_000_000_000_000
A = poisson_ticks(0)


@pytest.fixture(params=[DSEstimator(), KernelLeadLag(), LepskiCV()], ids=repr)
def model(request):
    return clone(request.param)


@pytest.mark.parametrize(
    ("first", "second", "unit", "lag"),
    [
        (A, A + 3, "ms", 0.003),
        (A / 1000, A / 1000 + 0.003, None, 0.003),
        (A / 1000 + 1.7e9, A / 1000 + 1.7e9 + 0.003, "s", 0.003),
        (A * 1001 + EPOCH_NS, A * 1001 + EPOCH_NS + 250, None, 250),
        (A * 1001 + EPOCH_NS, A * 1001 + EPOCH_NS + 250, "ns", 250e-9),
        (A.astype("M8[us]"), (A * 1000 + 250).astype("M8[ns]"), None, 250e-9),
        (A.astype("m8[ms]"), (A + 3).astype("m8[ms]"), None, 0.003),
    ],
)
def test_a_pure_delay_is_exact(model, first, second, unit, lag):
    model.fit(Events.from_streams({"b": first, "a": second}, unit=unit))
    assert (model.lag_, model.leader_, model.streams_) == (lag, "b", ("b", "a"))


def test_a_pure_delay_on_a_continuous_clock():
    times = np.random.default_rng(0).uniform(0, 1000, 2000)
    assert KernelLeadLag().fit([times, times + 0.003]).lag_ == pytest.approx(0.003, abs=1e-12)


def test_two_time_zones(model):
    stamps = pd.to_datetime(A * 1001 + EPOCH_NS, utc=True)
    later = (stamps + pd.Timedelta(250, "ns")).tz_convert("Asia/Tokyo")
    assert model.fit([stamps.tz_convert("America/New_York"), later]).lag_ == 250e-9


def test_nanoseconds_stay_exact_over_years():
    times = EPOCH_NS + np.random.default_rng(0).integers(3 * 10**17, size=500)
    events = Events.from_streams([times, times + 7], unit="ns")
    assert KernelLeadLag(max_lag="1us").fit(events).lag_ == 7e-9
    assert DSEstimator(bin_width="1ns", max_lag="1us").fit(events).lag_ == 7e-9


@pytest.mark.parametrize(
    "max_lag", [0.02, "20ms", "2e4 us", dt.timedelta(milliseconds=20), np.timedelta64(20, "ms")]
)
def test_durations_in_every_form(model, max_lag):
    model.set_params(max_lag=max_lag).fit(Events.from_streams([A, A + 3], unit="ms"))
    assert (model.lag_, model.max_lag_, model.time_unit_) == (0.003, 0.02, "s")


def test_curve_takes_timedeltas_and_keeps_the_shape():
    model = KernelLeadLag(max_lag=0.02).fit(Events.from_streams([A, A + 3], unit="ms"))
    expected = model.pair_correlation([[0.003, -0.002]])
    assert expected.shape == (1, 2)
    assert model.pair_correlation("3ms") == expected[0, 0] > 100
    np.testing.assert_array_equal(model.pair_correlation([["3ms", -0.002]]), expected)
    np.testing.assert_array_equal(model.pair_correlation(np.array([[3, -2]], "m8[ms]")), expected)
    with pytest.raises(ValueError, match="larger max_lag"):
        model.pair_correlation([0.03])


def test_ds_on_a_sampling_grid_counts_like_ticks():
    streams = [A, np.sort(np.append(A[::2] + 5, poisson_ticks(1)))]
    ticks = DSEstimator(bin_width=1, max_lag=30).fit(streams)
    floats = DSEstimator(bin_width=1 / 30_000, max_lag=1e-3).fit([t / 30_000 for t in streams])
    np.testing.assert_array_equal(floats.raw_activity_, ticks.raw_activity_)
    assert DSEstimator(bin_width=0.1, max_lag=0.3).fit([A / 10, A / 10 + 0.1]).lags_.size == 7


@pytest.mark.parametrize("kernel", ["triangular", "uniform"])
@pytest.mark.parametrize("bandwidth", [1e-3, 1.5e-3, 2e-3])
@allow_doubts
def test_independent_streams_on_a_coarse_clock_give_a_flat_curve(kernel, bandwidth):
    events = simulate.poisson([300, 300], 1000, resolution=1e-3, random_state=0)
    model = KernelLeadLag(bandwidth=bandwidth, max_lag=0.02, kernel=kernel).fit(events)
    np.testing.assert_allclose(model.pair_correlation(np.linspace(-0.01, 0.01, 161)), 1, atol=0.02)


def test_ds_refuses_a_fraction_of_a_tick():
    with pytest.raises(ValueError, match=r"1\.5 ticks.*multiple of 1 ms"):
        DSEstimator(bin_width="1.5ms").fit(Events.from_streams([A, A + 3], unit="ms"))


@pytest.mark.slow
@allow_doubts
def test_edge_correction_gives_one_at_every_lag():
    rng, lags = np.random.default_rng(0), np.linspace(-5, 5, 11)
    model = KernelLeadLag(bandwidth=1, max_lag=5)
    curves = [
        model.fit(simulate.poisson([10, 10], 10, random_state=rng)).pair_correlation(lags)
        for _ in range(400)
    ]
    error = np.std(curves, axis=0) / np.sqrt(len(curves))
    assert (np.abs(np.mean(curves, axis=0) - 1) < 4 * error).all()


def test_no_pair_crosses_windows_and_a_silent_one_adds_exposure():
    streams = [[1.0, 9.5], [2.0, 10.5]]

    def height(window):
        model = KernelLeadLag(bandwidth=0.5, max_lag=1.5)
        return model.fit(Events.from_streams(streams, window=window)).pair_correlation(1)

    # Pairs x K(0) / bandwidth, over both rates and the time in which such a pair can start.
    assert height((0, 20)) == pytest.approx(2 * 2 / ((2 / 20) ** 2 * 19))
    assert height([(0, 10), (10, 20)]) == pytest.approx(1 * 2 / ((2 / 20) ** 2 * 18))
    assert height([(0, 20), (50, 70)]) == pytest.approx(2 * 2 / ((2 / 40) ** 2 * 38))


@allow_doubts
def test_ties_give_one_finite_fit_in_either_order(model):
    one = clone(model).fit(Events([1, 1, 1, 2], [0, 1, 0, 1]))
    other = model.fit(Events([2, 1, 1, 1], [1, 1, 0, 0]))
    assert 0 <= one.lag_ == other.lag_ < 1


def test_a_flat_top_gives_its_middle():
    model = KernelLeadLag(bandwidth=1, max_lag=5).fit([[10, 50], [11.25, 51.75]])
    assert (model.maximizers_.tolist(), model.lag_) == ([[1.25, 1.75]], 1.5)
    tied = KernelLeadLag(bandwidth=0.1, max_lag=5).fit([[10, 50], [9, 51]])
    assert (tied.lag_, tied.leader_) == (0, None)


def test_predict_and_other_streams(model):
    events = Events.from_streams({"K": A + 3, "Q": A, "Z": poisson_ticks(1)})
    with pytest.raises(ValueError, match=r"3 streams \('K', 'Q', 'Z'.*streams="):
        model.fit(events)
    model.set_params(streams=("Q", "K")).fit(events)
    expected = pd.Series(events.streams).map({"Q": 3, "K": -3})
    np.testing.assert_array_equal(model.predict(events), expected)
    assert model.summary().loc["lag", "estimate"] == 3


def test_too_few_held_out_pairs_score_the_worst(model):
    model.set_params(max_lag=50).fit([A, A + 3])
    assert model.score([A[:400:100], A[:400:100] + 3]) == -100
    with pytest.warns(UserWarning, match="no stream 1.*stacked by stream"):
        assert model.score(Events(A)) == -100
    assert model.score([A, A + 3]) > -1


@pytest.mark.parametrize(
    ("parameters", "data", "message"),
    [
        ({"max_lag": 2}, [A * 100, A * 100 + 13], "No event of 1 lies within.*Raise max_lag"),
        ({"max_lag": 0.1}, [A, A + 3], "below the clock's resolution"),
        ({"max_lag": -1}, [A, A + 3], "max_lag must be a positive"),
        ({"max_lag": np.nan}, [A, A + 3], "max_lag must be a positive"),
        ({"max_lag": "5ms"}, [A, A + 3], "stamps are plain numbers"),
        ({"max_lag": "soon"}, [A, A + 3], "max_lag must be a number"),
        ({"trim": 2}, [A, A + 3], "trim must be"),
        ({"n_jobs": 0}, [A, A + 3], "n_jobs must be"),
        ({"streams": (0, 2)}, [A, A + 3], "among 0, 1; got 0, 2"),
        ({"streams": (0, 0)}, [A, A + 3], "distinct"),
        ({"streams": "QK"}, [A, A + 3], "two labels"),
        ({"max_lag": 1e300}, [A, A + 3], "far longer than these stamps"),
        ({}, Events([*A, *A], *[np.repeat([0, 1], A.size)] * 3), "None of the 2 windows"),
        ({}, [A, []], "Stream 1 has no events"),
        ({}, A, "only the stream 0"),
        ({}, [[1], [1]], "span no time"),
    ],
)
def test_refusals(model, parameters, data, message):
    with pytest.raises(ValueError, match=message):
        model.set_params(**parameters).fit(data)
    assert not hasattr(model, "lag_")


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (KernelLeadLag(kernel="gaussian"), "kernel must be one of"),
        (KernelLeadLag(bandwidth="scott"), "'auto', 'lepski' or a duration"),
        (KernelLeadLag(bandwidth=0), "bandwidth must be a positive"),
        (LepskiCV(bandwidths=[]), "list of durations"),
        (LepskiCV(bandwidths=2), "list of durations"),
        (LepskiCV(criterion="aic"), "criterion must be one of"),
        (LepskiCV(threshold=-1), "threshold must be"),
        (LepskiCV(cv=10**7, criterion="mse"), "cv must be at most"),
        (LepskiCV(cv=1), "cv must be an integer"),
        (DSEstimator(bin_width=10, max_lag=5), "exceeds max_lag"),
        (DSEstimator(bin_width=1, max_lag=10**9), "bins, above the limit.*Lower max_lag"),
    ],
)
def test_bad_parameters(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit([A, A + 3])


@pytest.mark.slow
def test_too_many_pairs_are_refused_before_the_walk():
    events = simulate.poisson([1e5, 1e5], 1, random_state=0)
    with pytest.raises(ValueError, match=r"pairs.*above the limit.*Lower max_lag"):
        KernelLeadLag(bandwidth=1e-3, max_lag=1).fit(events)
    with pytest.raises(ValueError, match="above the limit"):  # few enough for one bandwidth
        KernelLeadLag(max_lag=0.06).fit(events)


def test_metronomes_are_not_taken_for_a_coarse_clock():
    beats = np.arange(0, 3000, 100)
    model = DSEstimator(bin_width=10, max_lag=50).fit([beats, beats + 25])
    assert model.lag_ == pytest.approx(30)


@allow_doubts
def test_noise_in_a_windows_length_adds_no_bucket():
    streams = np.random.default_rng(0).uniform(0, 0.9, (2, 200))
    near, far = (
        DSEstimator(bin_width=0.01, max_lag=0.2).fit(
            Events.from_streams([*(streams + start)], window=(start, start + 0.9))
        )
        for start in (0, 1e8)
    )
    np.testing.assert_array_equal(near.raw_activity_, far.raw_activity_)
