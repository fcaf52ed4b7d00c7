"""Lags below one tick, their comparison, and the ranks that rest on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from sklearn.pipeline import make_pipeline

from skpointproc import DSEstimator, Events, KernelLeadLag, LeadLagNetwork, read_events
from skpointproc.exceptions import ModelWarning
from skpointproc.metrics import compare_lags
from skpointproc.preprocessing import SelectStreams, TimeOfDay

from ..samples import allow_doubts
from .samples import NO_CONFOUNDS, rounded_echo

pytestmark = allow_doubts


def fit(events, **options):
    return KernelLeadLag(**{"max_lag": 30, "subtick": True} | options).fit(events)


def test_the_lag_solves_its_estimating_equation():
    events = rounded_echo(np.random.default_rng(0), 1.3, 0.2, n=300)
    lags = np.subtract.outer(events.select(1).times, events.select(0).times).ravel()

    def score(centre):
        u = (lags - centre) / 3
        return np.where(np.abs(u) <= 1, u, np.sign(u) * np.maximum(2 - np.abs(u), 0)).sum()

    assert fit(events, bandwidth=3).lag_ == pytest.approx(brentq(score, 0, 3), abs=1e-9)


@pytest.mark.parametrize("jitter", [0.02, 0.3, 1])
@pytest.mark.parametrize("lag", [-0.2, 2.5])
def test_the_truth_is_found_to_a_fraction_of_a_tick(lag, jitter):
    model = fit(rounded_echo(np.random.default_rng(0), lag, jitter))
    estimate, error, low, high = model.summary().loc["lag"]
    assert estimate == model.lag_ == pytest.approx(lag, abs=4 * error)
    assert error < 0.03
    assert (low, high) == model.confidence_interval()
    assert model.leader_ == (lag < 0)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_shift_scale_swap_and_row_order(seed):
    rng = np.random.default_rng(seed)
    events = rounded_echo(rng, 0.3, 0.3, n=500)
    rows = rng.permutation(len(events))
    other = Events(events.times[rows] * 1000 + 10**15, 1 - events.streams[rows])
    model, mirrored = fit(events), fit(other, max_lag=30_000)
    assert mirrored.lag_ == pytest.approx(-1000 * model.lag_)
    assert np.divide(mirrored.confidence_interval(), -1000)[::-1] == pytest.approx(
        model.confidence_interval()
    )


def test_a_long_tail_does_not_draw_the_centre_from_the_peak():
    rng = np.random.default_rng(0)
    first = rng.uniform(0, 1e8, 100_000)
    events = list(np.floor([first, first + 2 + rng.exponential(6, first.size)]))
    assert fit(events, max_lag=200).lag_ == pytest.approx(fit(events, subtick=False).lag_, abs=1.5)


@pytest.mark.slow
def test_coverage_size_and_power():
    def fit(events):
        return KernelLeadLag(max_lag=30, subtick=True, **NO_CONFOUNDS).fit(events)

    rng, rows = np.random.default_rng(0), []
    for lag, jitter in zip(rng.uniform(-2, 2, 200), [0.02, 1] * 100, strict=True):
        events = rounded_echo(rng, lag, jitter, n=10_000)
        model = fit(events)
        subset = events[(events.streams == 0) | (events.marks == 1)]
        others = [fit(rounded_echo(rng, lag + d, jitter, n=10_000)) for d in (0, 0.1)]
        rejects = [compare_lags(model, other).pvalue < 0.05 for other in (fit(subset), *others)]
        lows, highs = np.transpose([own.confidence_interval() for own in (model, *others)])
        truths = lag + np.array([0, 0, 0.1])
        covers = np.mean((lows <= truths) & (truths <= highs))
        rows.append([(model.lag_ - lag) ** 2, covers, *rejects])
    squared, covers, shared, apart, power = np.mean(rows, axis=0)
    assert squared**0.5 < 0.03
    assert 0.9 <= covers <= 0.985
    assert 0.01 <= min(shared, apart) <= max(shared, apart) <= 0.09
    assert power > 0.9


def test_duplicates_apart_from_the_peak_do_not_move_it():
    events = rounded_echo(np.random.default_rng(0), 2.6, 0.4)
    first, second = (events.select(k).times for k in (0, 1))
    model = fit([first, np.append(second, first[-600:])])
    assert model.lag_ == pytest.approx(fit(events).lag_, abs=0.02)


def test_two_equal_peaks_name_no_leader():
    rng = np.random.default_rng(0)
    first = rng.uniform(0, 2e6, 4000)
    streams = list(np.floor([first, first + rng.normal(rng.choice([-8, 8], 4000), 0.6)]))
    model = fit(streams)
    assert model.leader_ is None
    low, high = model.confidence_interval()
    assert low < -8 < 8 < high
    assert compare_lags(model, fit(rounded_echo(rng, 0.5, 0.2))).pvalue > 0.05
    assert not network_of(streams).to_frame()["distinguishable"].any()


def test_comparing_two_fits():
    rng = np.random.default_rng(0)
    a, b = (fit(rounded_echo(rng, lag, 0.2)) for lag in (0.4, 0.2))
    result, mirrored = compare_lags(a, b), compare_lags(b, a, level=0.5)
    assert result.difference == pytest.approx(a.lag_ - b.lag_) == -mirrored.difference
    errors = [model.summary().loc["lag", "std_error"] for model in (a, b)]
    assert result.std_error == pytest.approx(np.hypot(*errors), rel=0.3)
    assert result.lower < -mirrored.upper < -mirrored.lower < result.upper
    assert result.pvalue < 1e-10
    assert compare_lags(a, a)[::4] == (0, 1)


def test_any_lead_lag_estimator_can_be_compared():
    events = rounded_echo(np.random.default_rng(0), 2.4, 0.2)
    other = make_pipeline(DSEstimator(bin_width=1, max_lag=30)).fit(events)
    assert compare_lags(fit(events), other).difference == pytest.approx(0, abs=1e-9)


def test_fits_that_cannot_be_compared():
    events = rounded_echo(np.random.default_rng(0), 2.4, 0.2)
    model = fit(events)
    with pytest.raises(ValueError, match="opposite orders"):
        compare_lags(model, fit(events, streams=(1, 0)))
    with pytest.raises(ValueError, match="State the unit of both"):
        compare_lags(model, fit(Events(events.times, events.streams, unit="s")))
    with pytest.raises(ValueError, match="not fitted"):
        compare_lags(model, KernelLeadLag())
    with pytest.raises(TypeError, match="takes two fits of KernelLeadLag"):
        compare_lags(model, LeadLagNetwork().fit(events))


def venues(rng, delays, n=5000):
    news = rng.uniform(0, 200 * n, n)
    return {name: np.floor(news + rng.normal(d, 0.2, n)).astype(int) for name, d in delays.items()}


def network_of(streams, **options):
    return LeadLagNetwork(KernelLeadLag(max_lag=20, **options)).fit(streams)


def test_streams_within_one_tick_are_ranked():
    network = network_of(venues(np.random.default_rng(0), {"A": 0.4, "M": 0.2, "Z": 0}))
    assert not network.lags_.any()
    assert network.ranking_ == ("Z", "M", "A")
    assert network.ranks_.tolist() == [3, 2, 1]
    assert (np.abs(network.delays_ - [0.4, 0.2, 0]) <= 4 * network.delays_se_).all()
    assert network.delays_se_.max() < 0.02
    table = network.to_frame()
    assert table["leader"].tolist() == ["M", "Z", "Z"]
    assert table["distinguishable"].all()
    assert (table["upper"] < 0).all()
    assert not table["tied"].any()


def test_ties_are_shown_as_ties():
    network = network_of(venues(np.random.default_rng(0), {"A": 3, "B": 3, "C": 0, "D": 5}))
    assert network.ranks_.tolist() == [2, 2, 1, 4]
    assert network.to_frame()["tied"].tolist() == [True] + [False] * 5
    assert network.to_frame()["distinguishable"].tolist() == [False] + [True] * 5
    with pytest.warns(ModelWarning, match="cannot order.*'A', 'B'"):
        assert network.ranking_[::3] == ("C", "D")


def test_unrelated_streams_have_no_order():
    rng = np.random.default_rng(0)
    unrelated = network_of(venues(rng, {"A": 0}) | venues(rng, {"B": 0}))
    assert np.isnan([unrelated.ranks_, unrelated.delays_se_]).all()
    apart = network_of(venues(rng, {"A": 0, "B": 2}) | venues(rng, {"C": 0, "D": 3}))
    assert unrelated.ranking_ == ()
    with pytest.warns(ModelWarning, match="cannot order"):
        assert sorted(apart.ranking_) == list(apart.streams_)


@pytest.mark.slow
def test_the_errors_of_delays_and_false_orders():
    rng, rows = np.random.default_rng(0), []
    for _ in range(200):
        network = network_of(venues(rng, {"A": 0, "B": 0.3, "C": 0.3}, n=2000), **NO_CONFOUNDS)
        is_covered = abs(network.delays_[1] - 0.3) <= 2 * network.delays_se_[1]
        rows.append([is_covered, network.ranks_[1] != network.ranks_[2]])
    covers, false_orders = np.mean(rows, axis=0)
    assert 0.9 <= covers <= 0.99
    assert false_orders <= 0.09


def test_the_order_of_real_venues_is_the_same_every_day(shared_data):
    steps = make_pipeline(SelectStreams(["K", "Q", "Z"]), TimeOfDay("09:30", "16:00"))
    for path in sorted((shared_data / "equity_trades").glob("spy_*")):
        events = steps.fit_transform(read_events(path, stream="exchange", unit="ms"))
        assert LeadLagNetwork(KernelLeadLag(max_lag="50ms")).fit(events).ranking_ == ("Q", "Z", "K")
