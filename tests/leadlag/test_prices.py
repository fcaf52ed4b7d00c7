"""PriceLeadLag against the definition of the contrast, and against simulated truths."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skpointproc import Events, LeadLagNetwork, PriceLeadLag, read_events, simulate
from skpointproc.plotting import LeadLagDisplay
from skpointproc.preprocessing import TimeOfDay


def slow_correlation(events, lags):
    total, squares = np.zeros(len(lags)), np.zeros(2)
    for window in range(len(events.windows)):
        ticks = []
        for name in events.stream_names:
            rows = (events.streams == name) & (events.window_index == window)
            last = dict(zip(events.times[rows], np.log(events.marks[rows]), strict=True))
            ticks.append(np.array(sorted(last.items())).reshape(-1, 2).T)
        (t, x), (s, y) = ticks
        for k, lag in enumerate(lags):
            overlap = (s[:-1] - lag < t[1:, None]) & (t[:-1, None] < s[1:] - lag)
            total[k] += np.diff(x) @ overlap @ np.diff(y)
        squares += np.sum(np.diff(x) ** 2), np.sum(np.diff(y) ** 2)
    return total / np.sqrt(squares.prod())


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.booleans(), st.integers(1, 4))
def test_the_curve_is_that_of_the_definition(seed, is_rounded, n_trials):
    rng = np.random.default_rng(seed)
    times = rng.integers(0, 80, 200) if is_rounded else rng.uniform(0, 80, 200)
    streams, prices = rng.random(200) < rng.uniform(0.2, 0.8), rng.integers(98, 102, 200)
    events = Events(
        times, streams.astype(int), prices, rng.integers(n_trials, size=200), window=(0, 80)
    )
    lags = np.concatenate((np.arange(-6, 6, 0.5), rng.uniform(-100, 100, 9)))
    model = PriceLeadLag(max_lag=5).fit(events)
    assert_allclose(model.correlation(lags), slow_correlation(events, lags), atol=1e-12)
    assert model.correlation_ == pytest.approx(model.correlation([model.lag_])[0])
    if is_rounded:
        squares = slow_correlation(events, np.arange(-4.5, 5)) ** 2
        assert model.lead_lag_ratio_ == pytest.approx(squares[5:].sum() / squares[:5].sum())


@pytest.fixture(scope="module")
def ticks():
    return simulate.prices((3, 1), 10_000, lag=0.4, correlation=0.7, noise=5e-5, random_state=0)


def test_the_lag_its_verdict_and_its_mirror_image(ticks):
    model, mirror = PriceLeadLag().fit(ticks), PriceLeadLag(streams=(1, 0)).fit(ticks)
    low, high = model.confidence_interval()
    assert 0.25 < low < 0.4 < high < 0.55
    assert (model.leader_, mirror.leader_, mirror.lag_) == (0, 0, -model.lag_)
    assert mirror.confidence_interval() == (-high, -low)
    assert 1 < model.lead_lag_ratio_ == pytest.approx(1 / mirror.lead_lag_ratio_)
    assert LeadLagDisplay.from_estimator(model, level=0.95).ax_.get_title().startswith("stream 0 l")
    plt.close("all")


def test_prices_that_move_against_each_other(ticks):
    inverse = ticks.assign(mark=ticks.marks ** np.where(ticks.streams, -1, 1))
    model, plain = PriceLeadLag().fit(inverse), PriceLeadLag().fit(ticks)
    assert (model.lag_, model.correlation_) == pytest.approx((plain.lag_, -plain.correlation_))
    assert model.score(inverse) == pytest.approx(-model.score(ticks))
    assert model.score(inverse) > 0.3


def test_nanosecond_stamps_lose_nothing(ticks):
    stamps = np.rint(ticks.times * 1000).astype(int)
    near, far = (
        PriceLeadLag().fit(Events(stamps + origin, ticks.streams, ticks.marks, unit="ns"))
        for origin in (0, 1_700_000_000 * 10**9)
    )
    assert near.lag_ == far.lag_ == pytest.approx(400e-9, rel=0.2)


def test_the_default_range_widens_and_a_stated_one_is_obeyed():
    ticks = simulate.prices(1, 20_000, lag=-12, random_state=0)
    assert PriceLeadLag().fit(ticks).lag_ == pytest.approx(-12, abs=0.1)
    with pytest.warns(UserWarning, match="Raise max_lag"):
        assert PriceLeadLag(max_lag=11).fit(ticks).leader_ is None


@pytest.mark.parametrize("bars", [0, 3])
def test_bars_on_one_grid(bars):
    rng = np.random.default_rng(0)
    path = rng.normal(size=3003).cumsum()
    logs = np.append(path[bars:][:3000], path[:3000] + rng.normal(size=3000).cumsum())
    events = Events(np.tile(np.arange(3000), 2), np.repeat([0, 1], 3000), np.exp(logs / 1e3))
    model = PriceLeadLag().fit(events)
    assert (round(model.lag_), model.leader_) == (bars, 0 if bars else None)


def test_flat_equal_and_few_prices_have_no_leader(ticks):
    flat = PriceLeadLag().fit(ticks.assign(mark=np.where(ticks.streams, 5, ticks.marks)))
    assert (flat.leader_, flat.pvalue_, flat.score(ticks)) == (None, 1, 0)
    assert flat.confidence_interval() == (-flat.max_lag_, flat.max_lag_)
    assert np.isnan(flat.correlation([0])).all()
    twice = Events(np.tile(ticks.times, 2), np.repeat([0, 1], len(ticks)), np.tile(ticks.marks, 2))
    assert PriceLeadLag().fit(twice).leader_ is None
    assert PriceLeadLag().fit(ticks[:60]).leader_ is None


def test_a_coarse_clock_of_one_stream_makes_no_leader():
    ticks = simulate.prices(1, 20_000, random_state=0)
    stamps = np.where(ticks.streams, ticks.times // 1 * 1000, ticks.times * 1000).astype(int)
    assert PriceLeadLag().fit(Events(stamps, ticks.streams, ticks.marks)).leader_ is None


def test_trades_that_follow_are_no_lead_in_price():
    rng = np.random.default_rng(0)
    first = np.sort(rng.integers(10**7, size=50_000))
    times = np.append(first, first + 60)
    path = rng.normal(size=10**7 + 60).cumsum()
    model = PriceLeadLag().fit(Events(times, np.repeat([0, 1], 50_000), np.exp(path[times] / 1e6)))
    assert model.leader_ is None
    assert abs(model.lag_) < 6


@pytest.mark.slow
@pytest.mark.parametrize("rates", [(1, 1), (0.4, 4)])
def test_coverage_and_size(rates):
    rng = np.random.default_rng(0)

    def fits(**truth):
        for _ in range(100):
            yield PriceLeadLag().fit(
                simulate.prices(rates, 8000, noise=5e-5, **truth, random_state=rng)
            )

    low, high = np.transpose([model.confidence_interval() for model in fits(lag=0.4)])
    assert np.mean((low < 0.4) & (high > 0.4)) >= 0.9
    assert np.median(high - low) < 0.25
    for truth in ({"lag": 0}, {"lag": 0.4, "correlation": 0}):
        assert sum(model.leader_ is not None for model in fits(**truth)) <= 2


def test_a_network_has_the_figures_of_its_pairs():
    rng = np.random.default_rng(0)
    path, times = rng.normal(size=10**6 + 100).cumsum(), rng.integers(10**6, size=30_000)
    streams = np.arange(30_000) % 3
    events = Events(times, streams, np.exp(path[times + np.array([50, 90, 0])[streams]] / 1e5))
    network = LeadLagNetwork(PriceLeadLag()).fit(events)
    assert network.ranking_ == (1, 0, 2)
    assert_allclose(network.delays_, [40, 0, 90], atol=6)
    pairs = [PriceLeadLag(streams=pair).fit(events) for pair in ((0, 1), (0, 2), (1, 2))]
    assert_allclose(network.summary(), [model.summary().iloc[0] for model in pairs])
    assert network.score(events) == pytest.approx(np.mean([model.score(events) for model in pairs]))
    with pytest.raises(ValueError, match="not prices"):
        LeadLagNetwork(PriceLeadLag(), null="timer").fit(events)


def test_bad_input(ticks):
    for X, message in [
        (ticks.assign(mark=None), "needs prices"),
        (ticks.assign(mark=np.log(ticks.marks / 100)), "lack positive prices"),
    ]:
        with pytest.raises(ValueError, match=message):
            PriceLeadLag().fit(X)


@pytest.mark.slow
def test_twin_peaks_beside_zero_name_no_leader(shared_data):
    """Nasdaq and BATS peak at 2 ms either way on that day. EDGX comes later on the next."""
    for day, other, leader in (("07", "Z", None), ("08", "K", "Q")):
        path = shared_data / "equity_trades" / f"spy_201310{day}.csv.gz"
        trades = read_events(path, stream="exchange", mark="price_e4", unit="ms")
        model = PriceLeadLag(streams=("Q", other))
        assert model.fit(TimeOfDay("09:45", "15:45").fit_transform(trades)).leader_ == leader
