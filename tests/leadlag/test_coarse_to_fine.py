"""The default on many pairs: chosen on histograms, and still the exact maximiser."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from skpointproc import Events, KernelLeadLag

from .. import naive
from ..samples import allow_doubts, delayed, echo
from .samples import NO_CONFOUNDS

pytestmark = [pytest.mark.slow, allow_doubts]
SHAPES = {
    "smooth": lambda rng, n: rng.normal(0.005, 0.001, n),
    "sharp": lambda rng, n: 0.005 + rng.gamma(0.3, 0.01, n),
    "two": lambda rng, n: rng.normal(np.resize([0.005, -0.1, 0.005], n), 1e-5),
}


def sample(seed, shape, n=30_000, share=0.3):
    rng = np.random.default_rng(seed)
    return delayed(rng, lambda size: SHAPES[shape](rng, size), n, share, length=n / 10)


def triangle_peak(events, bandwidth, max_lag):
    """By cumulative sums at every lag, where a sum of triangles has its maxima."""
    first, second = (np.sort(events.select(k).times) for k in (0, 1))
    starts, stops = (second.searchsorted(first + s * (max_lag + bandwidth)) for s in (-1, 1))
    lags = np.sort(
        np.concatenate([second[i:j] - t for t, i, j in zip(first, starts, stops, strict=True)])
    )
    running = np.append(0, np.cumsum(lags, dtype=np.longdouble))

    def ramp(points):
        below = lags.searchsorted(points)
        return below * points.astype(np.longdouble) - running[below]

    points = lags[np.abs(lags) <= max_lag]
    wide = points.astype(np.longdouble)
    return points[(ramp(wide + bandwidth) - 2 * ramp(wide) + ramp(wide - bandwidth)).argmax()]


@pytest.mark.parametrize(("shape", "share"), [*((shape, 0.3) for shape in SHAPES), ("smooth", 0)])
def test_the_default_is_the_exact_maximiser_at_its_bandwidth(shape, share):
    events = sample(0, shape, share=share)
    model = KernelLeadLag().fit(events)
    expected = triangle_peak(events, model.bandwidth_, model.max_lag_)
    assert np.abs(model.maximizers_ - expected).min() < 1e-10
    assert not share or model.lag_ == pytest.approx(0.005, abs=1e-4)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@pytest.mark.parametrize("kernel", ["triangular", "uniform"])
@given(st.integers(0, 10**6), st.sampled_from([0.5, 3, 12]))
def test_branch_and_bound_equals_the_definition(small_budget, kernel, seed, bandwidth):
    events, windows = echo(seed, gridded=False)
    model = KernelLeadLag(bandwidth=bandwidth, max_lag=60, kernel=kernel).fit(events)
    expected = naive.maximizers(naive.all_lags(windows), bandwidth, 60, kernel)
    np.testing.assert_allclose(model.maximizers_, np.array(expected, float), atol=1e-9)


def test_swaps_and_threads_change_nothing(eager_threads):
    events = sample(1, "smooth")
    lag = KernelLeadLag().fit(events).lag_
    assert KernelLeadLag(streams=(1, 0), n_jobs=2).fit(events).lag_ == -lag


def test_the_bandwidth_follows_the_peak_and_not_the_search():
    for seed, max_lag in enumerate([0.02, 0.2, 2, None]):
        model = KernelLeadLag(max_lag=max_lag).fit(sample(seed, "smooth", n=10_000))
        assert 4e-4 < model.bandwidth_ < 0.02


def test_bursts():
    rng = np.random.default_rng(0)
    sizes = np.minimum(1 + rng.pareto(1.1, 3000), 1000).astype(int)
    first = rng.uniform(0, 23_400e9, sizes.size).repeat(sizes) + rng.exponential(1e6, sizes.sum())
    streams = [first.astype(int), (first + 5e5 + rng.exponential(1e5, first.size)).astype(int)]
    model = KernelLeadLag().fit(Events.from_streams(streams, unit="ns"))
    assert 5e-4 < model.lag_ < 6.5e-4


def test_the_default_is_nearly_as_good_as_the_best_bandwidth():
    models = [KernelLeadLag(max_lag=max_lag) for max_lag in (0.02, 2)]
    models += [KernelLeadLag(max_lag=0.02, bandwidth=width) for width in (0.002, 0.004, 0.008)]
    models = [model.set_params(**NO_CONFOUNDS) for model in models]
    samples = (sample(seed, "smooth", n=10_000) for seed in range(60))
    errors = np.array([[model.fit(events).lag_ - 0.005 for model in models] for events in samples])
    narrow, wide, *fixed = np.sqrt((errors**2).mean(axis=0))
    assert max(narrow, wide) < min(2 * min(fixed), 1.5 * min(narrow, wide))
