"""Baselines that vary: in the fit, in each method and in simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skpointproc import CumulantHawkes, Events, simulate

from . import naive
from .samples import allow_doubts, as_trials, both, two_streams

pytestmark = pytest.mark.slow

BRANCHING = np.array([[0.3, 0], [0.2, 0.3]])
FORMS = [{"baseline": "trend"}, {"baseline": "periodic", "period": 25}, {"baseline": "window"}]


def wave(times):
    return 0.5 + 0.4 * np.cos(np.pi * times / 500)


def ramp(times):
    return 0.2 + times / 25_000


def sample(baseline, duration=20_000):
    return simulate.hawkes(baseline, BRANCHING, 2, duration, random_state=0)


def is_near_the_truth(model):
    return (np.abs(model.branching_matrix_ - BRANCHING) <= 3.5 * model.branching_matrix_se_).all()


@allow_doubts
@both(support=1, n_bins=2)
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form["baseline"])
def test_every_method_uses_the_baseline(make, form):
    whole = simulate.hawkes(lambda t: 0.5 + t / 50, BRANCHING, 2, 70, random_state=0)
    rows = np.abs(whole.times - 35) > 5
    events = Events(whole.times[rows], whole.streams[rows], window=[(0, 30), (40, 70)])
    model = make(n_knots=4, **form).fit(events)
    if isinstance(model, CumulantHawkes):
        kernel, edges = naive.step_kernel(model.bin_edges_, model.kernels_), model.bin_edges_
    else:
        kernel, edges = naive.exponential_kernel(model.weights_, model.decay_), (0,)
    rows, total = [], 0
    for window in naive.windows_of(events):

        def baseline(since, start=window[0]):
            return model.baseline_values(start + since).T

        own, areas = naive.follow(baseline, kernel, model.min_intensity_, [window], edges, 4)
        rows, total = rows + [(s, at, total + sums) for s, at, sums in own], total + areas
    at = np.array([row[1] for row in rows])
    assert np.ptp(model.baseline_values(events.times)) > 0.3
    assert_allclose(model.predict(events), at)
    own = np.arange(len(events)), events.streams.astype(int)
    assert_allclose(model.intensity(events, events.times)[own], at)
    shares = np.clip(model.baseline_values(events.times)[own] / at, 0, 1)
    assert_allclose(model.background_probability(events), shares)
    assert model.log_likelihood(events) == pytest.approx(naive.log_likelihood(rows, total), 1e-5)
    assert_allclose(model.residuals(events), naive.residuals(rows, False), atol=1e-3)


@both()
def test_a_rhythm(make):
    events = sample(wave)
    assert not is_near_the_truth(make(baseline="constant").fit(events))
    model, times = make().fit(events), np.arange(1000.0)
    assert model.selected_params_["period"] == pytest.approx(1000, rel=0.005)
    assert is_near_the_truth(model)
    assert np.abs(model.baseline_values(times) - wave(times)[:, None]).mean() < 0.05
    assert_allclose(model.baseline_, 0.5, atol=0.04)


@both()
def test_a_trend(make):
    events = sample(ramp)
    model = make().fit(events)
    assert is_near_the_truth(model)
    assert np.abs(model.baseline_values(events.times) - ramp(events.times)[:, None]).mean() < 0.05


@both()
def test_levels_by_window(make):
    levels = [0.2, 1.0, 0.5]
    events = as_trials(
        [simulate.hawkes([b, b], BRANCHING, 2, 5000, random_state=k) for k, b in enumerate(levels)]
    )
    model = make(baseline="window").fit(events)
    assert is_near_the_truth(model)
    found = [model.baseline_values([9.0], realization=k)[0, 0] for k in range(3)]
    assert_allclose(found, levels, rtol=0.15)


@both()
def test_samples_and_forecasts_follow_the_baseline(make):
    events = sample(wave)
    model = make(baseline="periodic", period=1000).fit(events)
    drawn = model.sample(random_state=1)
    assert model.goodness_of_fit(drawn)["pvalue"].min() > 0.001
    for end in (9_950, 10_450):
        past = events.times < end
        X = Events(events.times[past], events.streams[past], window=(0, end))
        expected = model.forecast(X, 100, n_samples=200, random_state=0)["expected"]
        truth = np.linalg.solve(np.eye(2) - BRANCHING, [wave(end + np.arange(100)).sum()] * 2)
        assert_allclose(expected, truth, rtol=0.25)


@both(support=30)
def test_the_time_of_day_follows_the_wall_clock(make):
    """Poisson sessions that are busy at their open, across the change to summer time."""
    rng, days = np.random.default_rng(0), pd.bdate_range("2024-03-04", "2024-03-15")
    opens = (days + pd.Timedelta("9.5h")).tz_localize("America/New_York")
    length = pd.Timedelta("6.5h")
    shares = rng.random(20_000)
    shares = np.where(rng.random(20_000) < 0.5, shares, 1 - np.sqrt(1 - shares))
    times = opens[rng.integers(0, 10, 20_000)] + pd.to_timedelta(shares * 23_400, "s")
    events = Events(times, window=[(start, start + length) for start in opens])
    model = make(baseline="periodic").fit(events)
    assert model.branching_matrix_.item() < 0.05
    first, last = model.baseline_values(opens[[0, -1]] + pd.Timedelta("10min"))[:, 0]
    assert first == pytest.approx(last)
    assert first == pytest.approx(1.5 * 2000 / 23_400, rel=0.15)


@pytest.mark.parametrize("form", [{"baseline": "window"}, {"baseline": "periodic", "period": 1000}])
def test_partial_fit(form):
    batches = [simulate.hawkes(wave, BRANCHING, 2, 10_000, random_state=k) for k in range(3)]
    if form["baseline"] == "window":
        batches = [simulate.hawkes([k, k], BRANCHING, 2, 4000, random_state=k) for k in (1, 2, 3)]
    whole, model = as_trials(batches), CumulantHawkes(support=3, n_bins=15, **form)
    for k in range(3):
        model.partial_fit(whole[np.flatnonzero(whole.realizations == k)])
    once = CumulantHawkes(support=3, n_bins=15, **form).fit(whole)
    assert is_near_the_truth(model)
    assert_allclose(model.branching_matrix_, once.branching_matrix_, atol=0.02)
    assert_allclose(model.baseline_, once.baseline_, rtol=0.05)


@pytest.mark.parametrize(
    "draw",
    [
        lambda b: simulate.hawkes(b, 0.0, 2, 5000, random_state=0),
        lambda b: simulate.hawkes_power_law(b, 0.0, 2, 2, 5000, random_state=0),
        lambda b: simulate.hawkes_laguerre(b, [[[0.0]]], 2, 5000, random_state=0),
        lambda b: simulate.hawkes_tabulated(b, [[[0.0]]], [0, 1], 5000, random_state=0),
    ],
)
def test_simulators_take_a_function(draw):
    times = draw(wave).times
    gaps = np.diff(0.5 * times + 200 / np.pi * np.sin(np.pi * times / 500))
    assert stats.kstest(gaps, "expon").pvalue > 0.001
    with pytest.raises(ValueError, match="non-negative"):
        draw(np.cos)


@both()
def test_a_horizon_beyond_the_time_observed_has_no_interval(make):
    events = two_streams(500, 0)
    with pytest.warns(UserWarning, match="horizon is longer"):
        table = make().fit(events).forecast(events, 1000, n_samples=5)
    assert table[["lower", "upper"]].isna().all(axis=None)


@both()
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "daily"}, "'periodic'"),
        ({"baseline": "periodic"}, "length of a day is unknown"),
        ({"baseline": "periodic", "period": -1}, "period"),
        ({"baseline": "trend", "n_knots": 1}, "n_knots"),
        ({"baseline": "trend", "n_knots": 10**9}, "at most"),
    ],
)
def test_bad_parameters(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options).fit(two_streams(100, 0))
