"""The automatic bandwidth and the interval, against simulated truths."""

import pickle
from functools import cache

import numpy as np
import pytest

from skpointproc import DSEstimator, Events, KernelLeadLag, LepskiCV, simulate

from ..samples import allow_doubts, delayed, poisson_ticks

pytestmark = allow_doubts


@cache
def replicates(name, duration):
    """The errors of "auto" and of "lepski", and those of the ends of the interval."""
    rng, rows = np.random.default_rng(0), []
    for shift in rng.uniform(-0.1, 0.1, 40):
        events = simulate.scenario(name, duration, shift=shift, random_state=rng)
        auto, lepski = (
            KernelLeadLag(bandwidth=b, max_lag=1).fit(events) for b in ("auto", "lepski")
        )
        rows.append(np.array([auto.lag_, lepski.lag_, *auto.confidence_interval()]) - shift)
    return np.transpose(rows)


# At the sharpest peaks a few large errors decide the RMSE, and 40 replicates cannot compare it.
SMOOTH_PEAKS = [("hawkes_exp", 8000), ("ns_gamma_2", 2000), ("ns_gamma_3", 1000)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "duration"), SMOOTH_PEAKS)
def test_auto_beats_lepski(name, duration):
    auto, lepski, _, _ = replicates(name, duration)
    assert np.linalg.norm(auto) < 0.7 * np.linalg.norm(lepski)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "duration"), [*SMOOTH_PEAKS, ("hawkes_gamma_asym", 4000)])
def test_the_interval_covers_and_is_not_much_too_wide(name, duration):
    errors, _, low, high = replicates(name, duration)
    assert ((low <= 0) & (high >= 0)).mean() >= 0.85
    assert np.median(high - low) / 2 < 8 * errors.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [KernelLeadLag(bandwidth=0.1), LepskiCV(), DSEstimator(bin_width=0.02)], ids=repr
)
def test_intervals_allow_for_the_bias_at_a_one_sided_peak(model):
    rng = np.random.default_rng(0)
    for _ in range(5):
        model.set_params(max_lag=1).fit(delayed(rng, lambda n: 0.2 + rng.exponential(0.05, n)))
        low, high = model.confidence_interval(0.99)
        assert -0.1 < low <= 0.2 < model.lag_ <= high < 0.5


def test_auto_is_the_exact_peak_at_its_bandwidth():
    events = simulate.scenario("ns_gamma_2", 1000, shift=0.05, random_state=0)
    for kernel, streams in [("triangular", (0, 1)), ("triangular", (1, 0)), ("uniform", (0, 1))]:
        model = KernelLeadLag(max_lag=1, kernel=kernel, streams=streams)
        auto = pickle.loads(pickle.dumps(model.fit(events)))
        model.set_params(bandwidth=auto.bandwidth_).fit(events)
        np.testing.assert_array_equal(auto.maximizers_, model.maximizers_)
        assert auto.pair_correlation(auto.lag_) == pytest.approx(model.pair_correlation(auto.lag_))


def test_a_broad_bump_does_not_overrule_a_sharp_peak():
    rng = np.random.default_rng(0)

    def delay(n):
        return np.where(rng.random(n) < 0.1, rng.normal(-0.2, 5e-4, n), rng.normal(0.1, 0.1, n))

    assert KernelLeadLag(max_lag=1).fit(delayed(rng, delay)).lag_ == pytest.approx(-0.2, abs=1e-3)


def test_a_neighbouring_peak_does_not_pull_the_lag():
    rng = np.random.default_rng(0)
    events = delayed(rng, lambda n: rng.normal(np.resize([95, 95, 130], n), 3), share=1, length=1e8)
    model = KernelLeadLag(max_lag=1000).fit(Events(np.rint(events.times), events.streams))
    assert model.lag_ == 95
    assert model.confidence_interval() == pytest.approx((95, 95), abs=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 2e-5])
def test_two_bursts_that_happen_to_meet_are_no_peak(spread):
    rng = np.random.default_rng(0)
    for _ in range(5):
        events = delayed(rng, lambda n: rng.normal(0.2, 0.05, n), length=3000)
        rows = np.repeat(np.arange(len(events)), rng.geometric(0.5, len(events)))
        fills = Events(events.times[rows] + rng.uniform(0, spread, rows.size), events.streams[rows])
        assert KernelLeadLag(max_lag=1).fit(fills).lag_ == pytest.approx(0.2, abs=0.05)


@pytest.mark.slow
def test_the_interval_allows_for_the_pull_of_short_windows():
    rng, windows, covered = np.random.default_rng(0), [(k, k + 1) for k in range(-1, 301)], []
    for _ in range(10):
        events = delayed(rng, lambda n: rng.normal(0.2, 0.08, n), share=0.8, length=300)
        model = KernelLeadLag(max_lag=0.4).fit(Events(events.times, events.streams, window=windows))
        low, high = model.confidence_interval()
        covered.append(low < 0.2 < high < low + 0.2)
    assert sum(covered) >= 8


def test_two_equal_peaks_give_one_of_them_and_an_interval_over_both():
    rng = np.random.default_rng(0)
    events = delayed(rng, lambda n: rng.normal(np.resize([0.1, 0.2], n), 0.003))
    model = KernelLeadLag(max_lag=1).fit(events)
    low, high = model.confidence_interval()
    assert min(abs(model.lag_ - 0.1), abs(model.lag_ - 0.2)) < 0.003
    assert low < 0.1 < 0.2 < high


def test_equal_stamps_on_a_fine_clock_do_not_displace_a_peak():
    rng = np.random.default_rng(0)
    first = rng.integers(10**12, size=2000)
    second = first + np.append(np.zeros(100, int), rng.normal(2e5, 2e4, 1900).astype(int))
    model = KernelLeadLag(max_lag="1ms")
    assert model.fit(Events.from_streams([first, second], unit="ns")).lag_ == pytest.approx(
        2e-4, 0.02
    )
    assert model.peaks()["lag"].round(5).tolist() == [2e-4, 0]
    assert model.fit(Events.from_streams([first, first[:100]], unit="ns")).lag_ == 0


def test_the_interval_is_no_narrower_than_the_clock_and_grows_with_the_level():
    ticks = poisson_ticks(0)
    model = KernelLeadLag().fit(Events.from_streams([ticks, ticks + 3], unit="ms"))
    assert model.confidence_interval(0.01) == pytest.approx((0.002, 0.004), abs=3e-4)
    model = KernelLeadLag(max_lag=1).fit(simulate.scenario("ns_gamma_3", 1000, random_state=0))
    intervals = [model.confidence_interval(level) for level in (0.5, 0.95, 0.999)]
    assert (np.diff(np.diff(intervals).ravel()) > 0).all()
    assert tuple(model.summary().loc["lag", ["lower", "upper"]]) == intervals[1]
    with pytest.raises(ValueError, match="level must lie between"):
        model.confidence_interval(95)


def test_a_few_events_claim_nothing():
    model = KernelLeadLag(max_lag=5).fit([[1, 20, 50], [2, 21, 51]])
    assert model.confidence_interval() == (-5, 5)
    assert model.independence_test().pvalue > 0.05
    assert model.peaks().empty
    np.testing.assert_array_equal(model.confidence_band([1]), [[0], [np.inf]])


def test_slabs_and_threads_give_the_same_answers(monkeypatch, request):
    events = simulate.scenario("ns_gamma_3", 200, shift=0.05, random_state=0)

    def answers(n_jobs):
        model = KernelLeadLag(max_lag=1, n_jobs=n_jobs).fit(events)
        return [model.lag_, *model.confidence_interval(), *model.confidence_band(0.05)]

    expected = answers(None)
    request.getfixturevalue("small_budget")
    np.testing.assert_allclose(answers(None), expected)
    monkeypatch.undo()
    request.getfixturevalue("eager_threads")
    np.testing.assert_array_equal(answers(2), expected)


def test_the_interval_from_the_fit_is_that_computed_later():
    model = KernelLeadLag().fit(simulate.scenario("ns_gamma_3", 2000, shift=0.05, random_state=0))
    assert model.confidence_interval() == pytest.approx(model.confidence_interval(0.95 + 1e-12))
