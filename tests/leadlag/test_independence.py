"""The test, the band and the corrections for varying rates."""

import numpy as np
import pytest

from skpointproc import DSEstimator, Events, KernelLeadLag, simulate

from ..samples import allow_doubts, delayed, stimulated

pytestmark = allow_doubts


def bursty(rng, decay=30):
    return simulate.hawkes([0.2, 0.2], np.diag([0.8, 0.8]), decay, 1000, random_state=rng)


def u_shaped(rng):
    events = simulate.poisson([2, 2], 2000, random_state=rng)
    return events[rng.random(len(events)) < 0.1 + 0.9 * (events.times / 1000 - 1) ** 2]


def tied(rng):
    orders = rng.integers(500_000, size=(2, 500))
    return Events.from_streams(
        [np.repeat(t, rng.zipf(2, 500).clip(max=99)) for t in orders], unit="ms"
    )


def short_windows(rng):
    times, trials = rng.uniform(0, 2.5, 4000), rng.integers(200, size=4000)
    return Events(times, np.arange(4000) % 2, realizations=trials, window=(0, 2.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulator", [bursty, lambda rng: bursty(rng, 1), u_shaped, tied, short_windows]
)
def test_independent_streams_are_rarely_rejected(simulator):
    rng, model = np.random.default_rng(0), KernelLeadLag(bandwidth=0.002, max_lag=1)
    pvalues = np.array([model.fit(simulator(rng)).independence_test().pvalue for _ in range(30)])
    assert (pvalues <= 0.05).mean() <= 0.1
    assert pvalues.min() < 0.9


@pytest.mark.parametrize("name", simulate.SCENARIOS)
def test_each_scenario_is_rejected(name):
    events = simulate.scenario(name, 4000, shift=-0.05, random_state=0)
    statistic, pvalue = DSEstimator(bin_width=0.01, max_lag=1).fit(events).independence_test()
    assert statistic > 5
    assert pvalue < 1e-4


def test_a_dozen_precise_echoes_are_enough():
    rng = np.random.default_rng(0)
    events = delayed(rng, lambda n: rng.normal(0.3, 1e-5, n), share=0.004)
    assert KernelLeadLag(max_lag=1).fit(events).independence_test().pvalue < 1e-6
    assert KernelLeadLag(max_lag=0.2).fit(events).independence_test().pvalue > 0.01


@pytest.mark.slow
def test_a_common_stimulus_is_not_coupling():
    rng, model, pvalues = np.random.default_rng(0), KernelLeadLag(bandwidth=0.002, max_lag=0.3), []
    for _ in range(15):
        model.fit(stimulated(rng))
        pvalues.append([model.independence_test("shifts").pvalue, model.pvalue_])
    assert np.max(pvalues, axis=0)[0] < 1e-6
    assert (np.array(pvalues)[:, 1] <= 0.05).sum() <= 2
    assert model.fit(stimulated(rng, coupling=0.3)).pvalue_ < 1e-4


def test_trials_may_follow_each_other_on_one_clock():
    events = stimulated(np.random.default_rng(0), n_trials=37, coupling=0.3)
    ticks, onsets = np.rint(events.times * 1e5).astype(int), 300_000 * np.arange(37) ** 2
    layouts = [
        Events(ticks, events.streams, realizations=events.realizations, window=(0, 200_000)),
        Events(
            ticks + onsets[events.realizations.astype(int)],
            events.streams,
            window=[(onset, onset + 200_000) for onset in onsets],
        ),
    ]
    one, other = (KernelLeadLag(bandwidth=200, max_lag=30_000).fit(X) for X in layouts)
    assert one.independence_test("realizations") == other.independence_test("realizations")
    unstated = Events(layouts[1].times, events.streams, max_gap=10**5)
    with pytest.raises(ValueError, match="do not say when each began"):
        other.fit(unstated).independence_test("realizations")


@pytest.mark.filterwarnings("ignore:.*window")
def test_trials_that_share_no_time_are_refused():
    rng = np.random.default_rng(0)
    trials = np.arange(200) // 20
    events = Events(9 * (trials == 0) + rng.random(200), np.arange(200) % 2, realizations=trials)
    with pytest.raises(ValueError, match="State one window for all"):
        KernelLeadLag().fit(events).pair_correlation([0], intensity="realizations")


def test_trials_of_unequal_length_are_compared_where_they_overlap():
    rng = np.random.default_rng(0)
    lengths = rng.uniform(0.5, 5, 64)
    trials = np.repeat(np.arange(64), rng.poisson(100 * lengths))
    spans = {k: (0, length) for k, length in enumerate(lengths)}
    times, streams = rng.uniform(0, lengths[trials]), rng.integers(2, size=trials.size)
    model = KernelLeadLag(bandwidth=0.01, max_lag=0.1)
    model.fit(Events(times, streams, realizations=trials, window=spans))
    with pytest.warns(UserWarning, match="time that neighbouring trials share"):
        assert model.independence_test("realizations").pvalue > 0.01


def test_the_curve_against_other_trials_is_its_definition():
    events = stimulated(np.random.default_rng(0), n_trials=10, coupling=0.5)
    times = [
        [events.times[(events.streams == s) & (events.realizations == k)] for k in range(10)]
        for s in (0, 1)
    ]
    lags = np.array([-0.03, 0.005, 0.05])
    sums = np.array(
        [
            [[(1 - abs(b[:, None] - a - u) / 0.02).clip(0).sum() for u in lags] for b in times[1]]
            for a in times[0]
        ]
    )
    expected = np.trace(sums) / ((sums.sum(axis=(0, 1)) - np.trace(sums)) / 9)
    model = KernelLeadLag(bandwidth=0.02, max_lag=0.3).fit(events)
    np.testing.assert_allclose(model.pair_correlation(lags, intensity="realizations"), expected)


def test_local_rates_bring_a_shared_day_back_to_one():
    model = KernelLeadLag(bandwidth=0.5, max_lag=2).fit(u_shaped(np.random.default_rng(0)))
    lags = np.linspace(-2, 2, 9)
    assert model.pair_correlation(lags).mean() == pytest.approx(1.45, abs=0.1)
    for intensity in ("local", 100):
        assert model.pair_correlation(lags, intensity=intensity).mean() == pytest.approx(
            1, abs=0.04
        )
    assert model.pair_correlation(0, intensity=1e4) == pytest.approx(model.pair_correlation(0))


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [0.002, 0.05])
def test_the_band_covers_the_whole_curve_and_is_not_idle(bandwidth):
    rng, lags = np.random.default_rng(0), np.linspace(-0.5, 0.5, 201)
    # The delays' difference has a Laplace law of rate 10, and triggers come at the rate 0.1.
    offsets = np.linspace(-1, 1, 201)
    kernel = (1 - abs(offsets)) / (1 - abs(offsets)).sum()
    truth = 1 + 50 * np.exp(-10 * abs(lags[:, None] + bandwidth * offsets)) @ kernel
    covered = []
    for _ in range(30):
        events = simulate.neyman_scott(0.1, 4, 10, 4000, random_state=rng)
        lower, upper = (
            KernelLeadLag(bandwidth=bandwidth, max_lag=1).fit(events).confidence_band(lags)
        )
        covered.append(((lower <= truth) & (truth <= upper)).all())
    assert np.mean(covered) >= 0.9
    assert upper[100] / lower[100] < 2.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.independence_test("trials"), "null must be one of"),
        (lambda m: m.independence_test("realizations"), "at least 8.*realizations="),
        (lambda m: m.pair_correlation(0, intensity="slow"), "'constant', 'local', 'windows'"),
        (lambda m: m.pair_correlation(0, intensity=0.5), "Raise it to many times max_lag_"),
        (lambda m: m.confidence_band(2), "larger max_lag"),
        (lambda m: m.peaks(alpha=5), "alpha must be"),
    ],
)
def test_bad_requests(call, message):
    model = KernelLeadLag(bandwidth=0.1, max_lag=1)
    with pytest.raises(ValueError, match=message):
        call(model.fit(simulate.scenario("ns_gamma_3", 200, random_state=0)))
