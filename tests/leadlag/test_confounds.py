"""Timers, troughs, dead times, duplicates and stimuli name no leader by default, and hide none."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpointproc import DSEstimator, Events, KernelLeadLag, LeadLagNetwork, LepskiCV, read_events
from skpointproc._correlogram.periods import shared_period
from skpointproc.events._views import StreamPair, as_sorted

from .. import naive
from ..samples import allow_doubts, echo
from .samples import echoes, inhibited, on_timer, spikes, with_dead_time

pytestmark = [pytest.mark.slow, allow_doubts]


def period_of(events):
    return shared_period(StreamPair.of(as_sorted(events), (0, 1)))


@pytest.mark.parametrize("period", [100, 250, 1000, 137.3])
def test_a_shared_period_is_found(period):
    found = period_of(on_timer(np.random.default_rng(0), period=period))
    assert found == pytest.approx(period, rel=1e-4)


def test_no_period_is_found_where_there_is_none():
    assert period_of(on_timer(np.random.default_rng(0), 0.2, part=0)) == 0


def test_a_timer_in_one_stream_explains_no_echo():
    rng = np.random.default_rng(0)
    first = on_timer(rng).select(0).times
    second = np.append(rng.uniform(0, 4000, 8000), echoes(rng, first, 0.05, 0.02, 0.001))
    model = KernelLeadLag(max_lag=0.05).fit([first, second.round(3)])
    assert max(model.independence_test(null).pvalue for null in ("shifts", "timer")) < 1e-6


def test_a_timer_is_found_and_leaves_nothing():
    model = KernelLeadLag(max_lag="50ms").fit(on_timer(np.random.default_rng(0)))
    assert model.independence_test("shifts").pvalue < 1e-10
    assert (model.leader_, model.selected_params_["intensity"]) == (None, "timer")
    assert model.pvalue_ == model.independence_test("timer", period="250ms").pvalue > 0.01
    assert model.confidence_interval() == (-0.05, 0.05)
    assert model.peaks().empty
    assert model.pair_correlation([0.01]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("model", [DSEstimator(max_lag="50ms"), LepskiCV(max_lag="50ms")], ids=repr)
@pytest.mark.parametrize("share", [0, 0.005])
def test_the_papers_estimators_keep_the_lag_of_a_timer_and_name_no_leader(model, share):
    model.fit(on_timer(np.random.default_rng(0), share))
    assert model.lag_ > 0
    assert model.leader_ is None


def test_an_echo_is_found_beside_a_timer():
    events = on_timer(np.random.default_rng(0), 0.02)
    assert KernelLeadLag(max_lag="50ms", bandwidth="4ms", intensity="constant").fit(events).lag_ > 0
    model = KernelLeadLag(max_lag="50ms").fit(events)
    low, high = model.confidence_interval()
    assert -0.025 < low <= -0.02 <= high < -0.015
    assert model.leader_ == 1
    assert model.peaks()["lag"].tolist() == pytest.approx([-0.02], abs=0.001)
    assert KernelLeadLag(**model.selected_params_).fit(events).lag_ == model.lag_


@pytest.mark.parametrize(
    ("size", "period"), [(20_000, 25), (100_000, 25), (100_000, 25.93), (100_000, 1212.65)]
)
def test_a_rhythm_in_a_short_or_long_record(size, period):
    rng = np.random.default_rng(0)
    first, second = (
        times[rng.random(times.size) < 0.5 + 0.4 * np.cos(2 * np.pi * times / period + phase)]
        for times, phase in zip(rng.uniform(0, 120 * size, (2, 2 * size)), (0, 0.6), strict=True)
    )
    model = KernelLeadLag(max_lag=period / 2).fit([first, second])
    assert (model.leader_, model.selected_params_["intensity"]) == (None, "timer")


def test_without_a_timer_its_null_is_the_default():
    model = KernelLeadLag(max_lag="50ms").fit(on_timer(np.random.default_rng(0), 0.05, part=0))
    assert model.independence_test("timer") == model.independence_test()


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_timer_test_ignores_swaps_row_order_and_whole_days(seed):
    rng = np.random.default_rng(seed)
    events = on_timer(rng, 0.02)
    rows = rng.permutation(len(events))
    times = np.rint(events.times[rows] * 1000).astype(int) + 86_400_000
    other = Events(times, 1 - events.streams[rows], unit="ms")
    model = KernelLeadLag(max_lag="50ms", intensity="timer")
    lag, pvalue = model.fit(events).lag_, model.independence_test("timer").pvalue
    assert model.fit(other).lag_ == -lag
    assert model.independence_test("timer").pvalue == pytest.approx(pvalue, rel=1e-6, abs=0)


def test_a_network_allows_for_a_shared_rhythm():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 600, (3, 12_000))
    events = spikes(*(t[rng.random(t.size) < np.cos(np.pi * 7.3 * t) ** 2] for t in times))
    network = LeadLagNetwork(KernelLeadLag(max_lag="50ms", bandwidth="2ms"))
    assert not network.fit(events).significant_.any()
    assert network.ranking_ == ()
    assert network.set_params(null="shifts").fit(events).significant_.any()


@pytest.mark.parametrize("max_lag", ["3ms", "5ms", "10ms"])
def test_a_trough_is_no_excess(max_lag):
    model = KernelLeadLag(max_lag=max_lag).fit(inhibited(np.random.default_rng(0)))
    assert model.pvalue_ > 0.05


def test_a_dead_time_names_no_leader_and_hides_no_peak():
    rng = np.random.default_rng(0)
    for min_lag in ("auto", None, "1ms"):
        assert (
            KernelLeadLag(max_lag="10ms", min_lag=min_lag).fit(with_dead_time(rng)).leader_ is None
        )
    model = KernelLeadLag(max_lag="10ms").fit(with_dead_time(rng, 0.1))
    assert model.lag_ == pytest.approx(-0.003, abs=3e-4)


def test_duplicates_are_left_out():
    rng = np.random.default_rng(0)
    first, noise = rng.uniform(0, 600, (2, 3000))
    events = spikes(
        first, np.concatenate((noise, first[:150], echoes(rng, first, 0.1, 2e-3, 4e-4)))
    )
    assert KernelLeadLag(max_lag="10ms", min_lag=None).fit(events).lag_ == 0
    model = KernelLeadLag(max_lag="10ms")
    assert model.fit(events).lag_ == pytest.approx(0.002, abs=2e-4)
    assert model.peaks()["lag"].round(3).tolist() == [0.002]
    assert LeadLagNetwork(model).fit(events).lags_[0, 1] == model.lag_


@pytest.mark.parametrize("kernel", ["triangular", "uniform"])
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_min_lag_equals_dropping_those_pairs(kernel, seed, min_lag):
    events, windows = echo(seed, gridded=True)
    lags = [lag for lag in naive.all_lags(windows) if abs(lag) >= min_lag]
    model = KernelLeadLag(bandwidth=3, max_lag=20, kernel=kernel, min_lag=min_lag).fit(events)
    expected = np.array(naive.maximizers(lags, 3, 20, kernel), float)
    np.testing.assert_allclose(model.maximizers_, expected)


def answering(rng, share=0.0):
    """The second cell answers a stimulus 10 ms after the first. The echo is at -20 ms."""
    rows = []
    for trial in range(100):
        cells = [np.append(rng.normal(t, 0.005, 3), rng.uniform(0.1, 2, 8)) for t in (1, 1.01)]
        cells[1] = np.append(cells[1], echoes(rng, cells[0], share, -0.02, 0.001))
        rows += [(time, cell, trial) for cell in (0, 1) for time in cells[cell]]
    times, cells, trials = np.array(rows).T
    return Events(times, cells, realizations=trials, window=(0, 2), unit="s")


def test_a_stimulus_is_allowed_for():
    events = answering(np.random.default_rng(0), 0.08)
    assert KernelLeadLag(max_lag="50ms", bandwidth="4ms", intensity="constant").fit(events).lag_ > 0
    model = KernelLeadLag(max_lag="50ms").fit(events)
    assert model.lag_ == pytest.approx(-0.02, abs=0.001)
    assert model.pvalue_ == model.independence_test("realizations").pvalue < 1e-6
    assert model.pair_correlation([0.01]) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_lag": -1}, "min_lag must be"),
        ({"min_lag": "60ms"}, "min_lag"),
        ({"intensity": "trials"}, "intensity"),
        ({"intensity": "realizations"}, "trials"),
        ({"subtick": "yes"}, "subtick must be True or False"),
    ],
    ids=str,
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        KernelLeadLag(max_lag="50ms", **options).fit(on_timer(np.random.default_rng(0)))


def test_bad_periods():
    model = KernelLeadLag(max_lag="50ms").fit(on_timer(np.random.default_rng(0)))
    with pytest.raises(ValueError, match="null='timer'"):
        model.independence_test(period="250ms")
    with pytest.raises(ValueError, match="period must be"):
        model.independence_test("timer", period=-1)
    with pytest.raises(ValueError, match="Lower period"):
        model.independence_test("timer", period="1h")


@pytest.mark.parametrize(
    ("sample", "share", "max_lag"),
    [
        (on_timer, 0.02, 0.05),
        (inhibited, 0.02, 0.005),
        (with_dead_time, 0.1, 0.01),
        (answering, 0.08, 0.05),
    ],
)
def test_size_and_power(sample, share, max_lag):
    rng, model = np.random.default_rng(0), KernelLeadLag(max_lag=max_lag)
    assert sum(model.fit(sample(rng)).leader_ is not None for _ in range(20)) <= 1
    assert sum(model.fit(sample(rng, share)).leader_ == 1 for _ in range(10)) >= 9


def test_q_leads_k_on_each_day_and_no_venue_leads_that_of_another_day(shared_data):
    paths = sorted((shared_data / "equity_trades").glob("ibm_*"))
    days = [read_events(path, "time_ms", "exchange") for path in paths]
    model = KernelLeadLag(max_lag=50)
    leaders = [
        [model.fit([a.select("Q").times, b.select("K").times]).leader_ for a in days] for b in days
    ]
    assert leaders == np.where(np.eye(5), 0, None).tolist()


def test_a_dead_time_between_sparse_streams():
    rng = np.random.default_rng(0)
    common = rng.uniform(0, 600, 500).repeat(2)
    first, second = (echoes(rng, common, 1, 0, 0.002) for _ in range(2))
    events = spikes(first, second[np.abs(first[:, None] - second).min(axis=0) > 5e-4])
    assert KernelLeadLag(max_lag="20ms").fit(events).leader_ is None


@pytest.mark.parametrize("units", [(0, 3), (1, 3)])
def test_the_dead_time_of_a_tetrode(shared_data, units):
    events = read_events(shared_data / "spikes" / "tetrode_units.csv", "sample_25khz", "unit")
    assert KernelLeadLag(max_lag=500, streams=units).fit(events).leader_ is None


def test_duplicates_a_tick_apart():
    rng = np.random.default_rng(0)
    first = rng.integers(10**7, size=3000) / 15_000
    copies = first[:500] + rng.choice([-1, 0, 0, 0, 1], 500) / 15_000
    events = Events.from_streams(
        [first, np.append(copies, first[-400:] + rng.poisson(60, 400) / 15_000)]
    )
    assert KernelLeadLag(max_lag=0.02).fit(events).lag_ == pytest.approx(0.004, abs=2e-4)


def test_a_timer_in_a_tenth_of_the_time():
    rng = np.random.default_rng(0)
    streams = rng.uniform(0, 4e6, (2, 20_000))
    timed = streams // 200 * 200 + [[30], [38]] + rng.exponential(5, streams.shape)
    model = KernelLeadLag(max_lag=50).fit(list(np.where(streams < 4e5, timed, streams).astype(int)))
    assert model.independence_test("shifts").pvalue < 0.01
    assert model.leader_ is None


def test_the_gap_between_two_wide_troughs_is_no_excess():
    rng = np.random.default_rng(0)
    first, second = np.sort(rng.uniform(0, 600, 1800)), rng.uniform(0, 600, 24_000)
    far, near = (
        np.diff(first.searchsorted([second - d, second + d]), axis=0)[0] for d in (0.1, 0.002)
    )
    events = spikes(first, second[(far == near) | (rng.random(second.size) < 0.4)])
    assert KernelLeadLag(max_lag="10ms").fit(events).pvalue_ > 0.05
