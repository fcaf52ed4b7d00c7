"""Simulated truths, coverage, the tests' size and power, and real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpointproc import Events, NBNSPGammaQMLE, read_events, simulate
from skpointproc.plotting import NeymanScottDisplay

from .samples import bursts, clusters

pytestmark = pytest.mark.slow

allow_bounds = pytest.mark.filterwarnings("ignore:.*(hardly decays|at (its|their) limit)")


def covers(model, truth):
    table = model.summary().iloc[: len(truth)]
    return (table["lower"] <= truth) & (truth <= table["upper"])


def test_coverage_and_size_among_clustered_noise():
    samples = (clusters(5000, seed, 0.35, noise=bursts(5000, seed)) for seed in range(100))
    fits = [NBNSPGammaQMLE(max_lag=1).fit(events) for events in samples]
    assert not any(fit.shift_ for fit in fits)
    assert 0.91 <= np.mean([covers(fit, [2.5, 0.35, 0.35, 1, 1]) for fit in fits]) <= 0.98
    for hypothesis in ("equal_means", "equal_shapes"):
        statistics = [fit.lead_lag_test(hypothesis).statistic for fit in fits]
        assert 0.75 < np.std(statistics) < 1.2


def test_the_tests_find_the_faster_stream():
    events = clusters(20_000, 0, shapes=(0.25, 0.5), rates=(2, 1))
    for streams, sign in (((0, 1), 1), ((1, 0), -1)):
        model = NBNSPGammaQMLE(max_lag=2, streams=streams).fit(events)
        assert model.mean_lag_ == pytest.approx(sign * 0.375, abs=0.06)
        assert model.lag_ == 0
        for hypothesis in ("equal_means", "equal_shapes"):
            statistic, pvalue = model.lead_lag_test(hypothesis)
            assert (np.sign(statistic), pvalue < 1e-6) == (sign, True)


def test_a_rounded_clock_leaves_the_shapes():
    shapes = [
        [
            NBNSPGammaQMLE(max_lag=1, shift=0).fit(clusters(5000, seed, resolution=tick)).shapes_
            for seed in range(10)
        ]
        for tick in (None, 0.01)
    ]
    assert_allclose(*np.mean(shapes, axis=1), atol=0.01)


@pytest.mark.parametrize(("tick", "shift"), [(None, 0.0537), (0.01, 0.0537), (0.001, -0.2)])
def test_a_shift_is_found_with_its_error(tick, shift):
    model = NBNSPGammaQMLE(max_lag=1).fit(clusters(5000, 0, shift=shift, resolution=tick))
    table = model.summary()
    misses = (table["estimate"][:6] - [10, 0.3, 0.4, 1, 1, shift]) / table["std_error"][:6]
    assert abs(misses).max() < 3.5
    assert table.loc["shift", "std_error"] < max((tick or 0) / 4, 1e-3)
    assert model.lag_ == model.shift_
    assert model.covariance_.shape == (6, 6)


def test_coverage_of_the_resampled_intervals():
    model = NBNSPGammaQMLE(max_lag=1, shapes=(1, 1), shift="estimate")
    samples = (clusters(1500, seed, 1, (10, 5), shift=-0.2, resolution=0.02) for seed in range(12))
    assert np.mean([covers(model.fit(events), [10, 10, 5, -0.2]) for events in samples]) > 0.85


def test_a_sharp_peak_far_from_0_in_a_wide_range():
    rng = np.random.default_rng(0)
    first = np.sort(rng.integers(10**12, size=4000))
    echoes = first[:400] + 3_000_000 + rng.laplace(0, 200, 400).astype(int)
    second = np.append(echoes, rng.integers(10**12, size=4000))
    model = NBNSPGammaQMLE(shapes=(1, 1)).fit(Events.from_streams([first, second], unit="ns"))
    assert model.lag_ == pytest.approx(3e-3, abs=1e-7)
    assert_allclose(model.rates_, 5e6, rtol=0.3)


def test_a_smooth_peak():
    model = NBNSPGammaQMLE(max_lag=2).fit(clusters(20_000, 0, (4, 2), (10, 20)))
    table = model.summary()
    # The mode of the true density, found on a grid.
    assert abs(table.loc["lag", "estimate"] + 0.2258) < 3 * table.loc["lag", "std_error"] < 0.04
    assert covers(model, [10]).all()
    assert model.shift_ == 0


@allow_bounds
@pytest.mark.parametrize("shapes", [None, (1, 1)])
def test_a_stream_that_is_the_trigger_itself(shapes):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        first = rng.uniform(0, 2000, 2000)
        model = NBNSPGammaQMLE(shapes=shapes).fit([first, first + rng.exponential(0.05, 2000)])
        table = model.summary()
        assert (
            abs(table.loc["mean_lag", "estimate"] - 0.05)
            < 3 * table.loc["mean_lag", "std_error"]
            < 0.015
        )
        assert table.loc["amplitude", "std_error"] < 0.1
        assert model.lead_lag_test().pvalue < 1e-9
        assert 0 < model.information_criterion_ + 2 * model.log_likelihood_ < 30


@allow_bounds
def test_a_shift_on_a_smooth_peak_leaves_the_mean_lag_sharp():
    for seed in range(4):
        events = clusters(4000, seed, 3, (50, 10), 1, shift=-1.5, resolution=0.01)
        model = NBNSPGammaQMLE(max_lag=5, shift="estimate").fit(events)
        estimate, error = model.summary().loc["mean_lag"].iloc[:2]
        assert abs(estimate + 1.26) < 3.5 * error < 0.1
        assert 0 < model.information_criterion_ + 2 * model.log_likelihood_ < 150


@allow_bounds
def test_an_estimated_shift_keeps_up_with_the_true_one():
    for seed in range(4):
        events = clusters(4000, seed, (1, 10), (1, 500), 1, resolution=0.01)
        free, true = (
            NBNSPGammaQMLE(max_lag=5, shift=shift).fit(events) for shift in ("estimate", 0)
        )
        assert free.log_likelihood_ > true.log_likelihood_ - 1.5


def test_the_criterion_picks_the_true_family():
    def prefers_gamma(events):
        gamma, exponential = (
            NBNSPGammaQMLE(max_lag=1, shapes=shapes, shift=0).fit(events)
            for shapes in (None, (1, 1))
        )
        return gamma.information_criterion_ < exponential.information_criterion_

    with pytest.warns(UserWarning, match="misses the data"):
        assert all(prefers_gamma(clusters(2500, seed)) for seed in range(5))
    assert np.mean([prefers_gamma(clusters(2500, seed, 1, 5)) for seed in range(20)]) <= 0.35


@pytest.mark.parametrize("shift", ["auto", "estimate", 0])
def test_independent_streams_show_no_dependence(shift):
    samples = [bursts(3000, seed) for seed in range(15)]
    for events in [*samples, *(simulate.poisson([1, 2], 1000, random_state=k) for k in range(15))]:
        with pytest.warns(UserWarning, match="No dependence"):
            model = NBNSPGammaQMLE(shift=shift).fit(events)
    assert (model.amplitude_, model.score(events)) == (0, 0)
    assert np.isnan([*model.rates_, *model.shapes_, model.lag_, model.mean_lag_]).all()
    assert model.lead_lag_test() == (0, 1)
    assert (model.pair_correlation([-1, 0]) == 1).all()
    assert not model.predict(events).any()
    assert model.summary().loc["amplitude", "estimate"] == 0
    assert len(model.sample(random_state=0)) == pytest.approx(len(events), rel=0.1)


@pytest.mark.parametrize("shares", [1, (0.5, 0.8)])
def test_a_sample_has_the_fitted_curve(shares):
    plain = clusters(5000, 0, rates=(3, 1), noise=1, shift=0.1)
    events = Events(plain.times, np.array(["b", "a"])[plain.streams], unit="s")
    model = NBNSPGammaQMLE(max_lag="2s", shift="100ms", streams=("b", "a")).fit(events)
    sample = model.sample("20h", signal_shares=shares, random_state=0)
    assert sample.stream_names == ("b", "a")
    again = NBNSPGammaQMLE(max_lag="2s", shift="100ms").fit(sample)
    assert_allclose(again.intensities_, model.intensities_, rtol=0.03)
    lags = [-0.5, 0.09, 0.11, 1]
    assert_allclose(again.pair_correlation(lags), model.pair_correlation(lags), rtol=0.06)


@allow_bounds
@pytest.mark.parametrize("stock", ["ibm", "spy"])
@pytest.mark.parametrize(("venue", "low", "high"), [("K", 0.002, 0.003), ("Z", 0, 0.001)])
def test_trades(shared_data, stock, venue, low, high):
    path = shared_data / "equity_trades" / f"{stock}_20131007.csv.gz"
    model = NBNSPGammaQMLE(streams=("Q", venue)).fit(
        read_events(path, stream="exchange", unit="ms")
    )
    assert low <= model.lag_ <= high
    _, empirical, fitted = NeymanScottDisplay.from_estimator(model).log
    assert np.corrcoef(np.sqrt(empirical), np.sqrt(fitted))[0, 1] > 0.9
    assert 0.6 < fitted.max() / empirical.max() < 1.7
