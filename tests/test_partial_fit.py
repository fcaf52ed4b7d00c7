"""Window by window gives what one fit of all windows does."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skpointproc import (
    CumulantHawkes,
    DSEstimator,
    Events,
    KernelLeadLag,
    LepskiCV,
    NBNSPGammaQMLE,
    simulate,
)
from skpointproc._core import lags
from skpointproc._core.lags import LagTable, cell_width, thin_table
from skpointproc._stats.blocks import merge_blocks

from .samples import delayed, is_plain

pytestmark = pytest.mark.slow

PLAIN_HAWKES = {"baseline": "constant", "ties": "simultaneous"}
LAGS = np.linspace(-0.9, 0.9, 37)
# Each estimator, and the results that must not depend on the batches.
MODELS = {
    "kernel": (
        KernelLeadLag(bandwidth=0.02, max_lag=1),
        lambda m: [m.lag_, *m.maximizers_.ravel(), *m.pair_correlation(LAGS)],
    ),
    "lepski": (LepskiCV(max_lag=1), lambda m: [m.lag_, m.bandwidth_, *m.lag_path_]),
    "ds": (
        DSEstimator(bin_width=0.01, max_lag=1),
        lambda m: [m.lag_, *m.raw_activity_, *m.relative_activity_],
    ),
    "neyman-scott": (
        NBNSPGammaQMLE(max_lag=1, shift=0.05),
        lambda m: [m.amplitude_, *m.shapes_, *m.rates_, *m.intensities_, m.log_likelihood_],
    ),
    "hawkes": (
        CumulantHawkes(support=1, n_bins=7, grid="linear", **PLAIN_HAWKES),
        lambda m: [*m.baseline_, *m.kernels_.ravel(), *m.product_density_.ravel(), *m.bin_edges_],
    ),
    "log hawkes": (
        CumulantHawkes(support=1, n_bins=5, min_width=0.01, alpha=1, **PLAIN_HAWKES),
        lambda m: [*m.baseline_, *m.kernels_.ravel()],
    ),
}
# How seconds become stamps, and their unit.
CLOCKS = {
    "continuous": (lambda t: t, None),
    "samples": (lambda t: np.floor(t * 30_000) / 30_000, None),
    "milliseconds": (lambda t: (t * 1000).astype(int), "ms"),
    "centiseconds": (lambda t: (t * 100).astype(int) / 100, None),
    "epoch": (lambda t: pd.to_datetime((t * 1000).astype(int) * 10**6 + 17 * 10**17), None),
}
SOURCE = simulate.neyman_scott(0.1, (2, 4), 4, 6000, shapes=0.6, shift=0.05, random_state=0)
every_model = pytest.mark.parametrize("name", MODELS)


def in_batches(cuts, clock="continuous", source=SOURCE):
    """The events in windows between the cuts, together and one window at a time."""
    stamp, unit = CLOCKS[clock]
    stamps, ends = stamp(source.times), stamp(np.array(cuts, float))
    windows = [(ends[k], ends[k + 1]) for k in range(len(cuts) - 1)]
    kept = (stamps >= ends[0]) & (stamps <= ends[-1])
    whole = Events(stamps[kept], source.streams[kept], window=windows, unit=unit)
    rows = [np.flatnonzero(kept)[whole.window_index == k] for k in range(len(windows))]
    return whole, [
        Events(stamps[own], source.streams[own], window=window, unit=unit)
        for own, window in zip(rows, windows, strict=True)
    ]


def streamed(estimator, batches):
    """Only the last call, which sees all the data, must be free of warnings."""
    model = clone(estimator)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for batch in batches[:-1]:
            model.partial_fit(batch)
    return model.partial_fit(batches[-1])


@every_model
@pytest.mark.parametrize("clock", ["continuous", "samples", "milliseconds", "epoch"])
def test_the_same_result_as_one_fit(name, clock):
    estimator, results = MODELS[name]
    estimator = clone(estimator).set_params(streams=(0, 1))
    # Tiny and empty windows come before and after the clock is settled.
    whole, batches = in_batches([0, 0.01, 3, 9, 40, 1500, 1503, 1503.01, 1510, 6000], clock)
    one, many = clone(estimator).fit(whole), streamed(estimator, batches)
    tolerance = 1e-5 if name == "neyman-scott" else 1e-9
    np.testing.assert_allclose(results(many), results(one), tolerance, 1e-9)
    assert many.score(whole) == pytest.approx(one.score(whole), rel=tolerance)
    np.testing.assert_allclose(many.windows_, one.windows_)
    widths = [model.summary().eval("upper - lower").dropna() for model in (many, one)]
    assert np.abs(np.log(widths[0] / widths[1])).max() < np.log(2)
    assert all(map(is_plain, vars(many).values()))


@settings(max_examples=10)
@given(st.sets(st.integers(1, 999), max_size=5), st.randoms(), st.booleans())
def test_any_cuts_in_any_order_and_swapped(cuts, random, swap):
    whole, batches = in_batches([0, *sorted(cuts), 1000], "milliseconds")
    random.shuffle(batches)
    estimator = KernelLeadLag(bandwidth=0.02, max_lag=1, streams=(0, 1))
    one = clone(estimator).fit(whole)
    many = streamed(estimator.set_params(streams=(1, 0) if swap else (0, 1)), batches)
    assert many.lag_ == (-one.lag_ if swap else one.lag_)


@every_model
def test_memory_does_not_grow_and_a_pickle_goes_on(name):
    estimator, _ = MODELS[name]
    batch = in_batches([0, 6000], "centiseconds")[0]
    model, sizes = clone(estimator), []
    if hasattr(model, "peaks") or name == "ds":
        # Tables of lags are full once every block has met every tick.
        model.set_params(max_lag=0.1)
    for _ in range(12):
        model = pickle.loads(pickle.dumps(model)).partial_fit(batch)
        sizes.append(len(pickle.dumps(model)))
    # Keeping the events would add 8 bytes for each.
    assert sizes[-1] - sizes[5] < 6 * len(batch)
    assert len(model.windows_) == 12
    assert np.isfinite(model.score(batch))


def test_lags_beyond_the_budget_move_within_the_stated_bound(monkeypatch):
    whole, batches = in_batches(range(0, 6001, 1000))
    estimator = KernelLeadLag(bandwidth=0.1, max_lag=1)
    one = clone(estimator).fit(whole)
    monkeypatch.setattr(lags, "TABLE_BUDGET", 1000)
    many = streamed(estimator, batches)
    assert one.lag_rounding_ == 0 < many.lag_rounding_ < 8.1 / 1000
    assert len(many._partial["totals"]["table"]["lags"]) <= 1000
    # No kernel weight changes by more than the share of the bandwidth that a lag has moved.
    box = KernelLeadLag(bandwidth=0.11, max_lag=1, kernel="uniform").fit(whole)
    bound = many.lag_rounding_ / 0.1 * 2.2 * box.pair_correlation(LAGS)
    assert (np.abs(many.pair_correlation(LAGS) - one.pair_correlation(LAGS)) < bound).all()
    assert many.lag_ == pytest.approx(one.lag_, abs=many.lag_rounding_)
    with pytest.warns(UserWarning, match="not small beside the bandwidth"):
        streamed(estimator.set_params(bandwidth=0.01), batches)


def test_thinning_keeps_each_cell_and_is_unbiased():
    rng = np.random.default_rng(0)
    table = LagTable(np.arange(-50.0, 51), rng.integers(1, 9, 101).astype(float))
    draws = [thin_table(table, 50, 20, rng) for _ in range(2000)]
    width = cell_width(50, 20)
    expected = pd.Series(table.weights).groupby(table.lags // width).sum()
    np.testing.assert_array_equal(draws[0].weights, expected)
    np.testing.assert_array_equal(draws[0].lags // width, expected.index)
    mean = sum(np.bincount(d.lags.astype(int) + 50, d.weights, 101) for d in draws) / 2000
    np.testing.assert_allclose(mean, table.weights, atol=1.5)


def test_blocks_stay_even_as_batches_come():
    rng, sizes = np.random.default_rng(0), np.zeros(0)
    for _ in range(300):
        sizes = np.append(sizes, np.full(20, rng.integers(50, 150)))
        sizes = np.add.reduceat(sizes, merge_blocks(sizes, 20))
    assert sizes.size == 20
    assert sizes.max() < 2 * sizes.mean()


@pytest.mark.parametrize("budget", [lags.TABLE_BUDGET, 67 * 40])
def test_intervals_cover_and_tests_keep_their_level(monkeypatch, budget):
    monkeypatch.setattr(lags, "TABLE_BUDGET", budget)
    rng, covered, rejected = np.random.default_rng(0), 0, 0
    estimator = KernelLeadLag(bandwidth=0.05, max_lag=1)
    for _ in range(25):
        days = [delayed(rng, lambda n: rng.normal(0.3, 0.05, n), 1000, length=2000) for _ in "abc"]
        model = streamed(estimator, days)
        low, high = model.confidence_interval()
        covered += low < 0.3 < high
        assert high - low < 0.2
        unrelated = [simulate.poisson([1, 1], 2000, random_state=rng) for _ in "abc"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            rejected += streamed(estimator, unrelated).independence_test().pvalue < 0.05
    assert covered >= 22
    assert rejected <= 3
    assert model.independence_test().pvalue < 1e-20
    assert model.peaks()["lag"].tolist() == pytest.approx([0.3], abs=0.05)
    lower, upper = model.confidence_band([-0.5, 0.3])
    assert lower[0] < 1 < upper[0] < lower[1]


def test_the_automatic_bandwidth_finds_the_lag():
    _, batches = in_batches(range(0, 6001, 1000))
    assert streamed(KernelLeadLag(max_lag=1), batches).lag_ == pytest.approx(0.05, abs=3e-3)


def test_ties_are_spread_as_well_as_in_one_fit():
    source = simulate.hawkes([1, 0.5], [[0.2, 0], [0.5, 0.3]], 200, 6000, random_state=0)
    whole, batches = in_batches(range(0, 6001, 500), "milliseconds", source)
    estimator = CumulantHawkes(support=0.03, n_bins=10)
    one, many = clone(estimator).fit(whole), streamed(estimator, batches)
    assert (np.abs(many.branching_matrix_ - one.branching_matrix_) < one.branching_matrix_se_).all()
    np.testing.assert_allclose(streamed(estimator, [whole]).kernels_, one.kernels_)


@pytest.mark.parametrize("tied_day", [0, 4, None])
def test_one_tie_in_any_batch_has_all_events_spread(tied_day):
    rng, days = np.random.default_rng(0), []
    for day in range(5):
        first = 20 * rng.choice(10**5, 500, replace=False) + rng.integers(10, size=500)
        second = np.append(first[:250] + 3, first[: int(day == tied_day)])
        days.append(pd.DataFrame({"time": np.r_[first, second], "realization": day}))
        days[-1]["stream"] = np.arange(len(days[-1])) >= 500
    whole, *batches = (Events.from_frame(f, window=(0, 2e6 + 20)) for f in (pd.concat(days), *days))
    estimator = CumulantHawkes(support=8, n_bins=8)
    one, many = clone(estimator).fit(whole), streamed(estimator, batches)
    assert (np.abs(many.kernels_ - one.kernels_) <= 4 * one.kernels_se_)[1, 0].all()
    assert (one.kernels_[1, 0, 3] > 0.1) == (tied_day is not None)


def test_a_batch_of_other_streams_warns():
    model = KernelLeadLag(bandwidth=0.02, max_lag=1, streams=(0, 1)).partial_fit(SOURCE)
    with pytest.warns(UserWarning, match="none of the streams 0, 1"):
        model.partial_fit(Events(SOURCE.times, SOURCE.streams + 2))


@every_model
def test_too_few_events_are_kept_until_more_come(name):
    _, (first, second) = in_batches([0, 0.5, 3000])
    model = clone(MODELS[name][0]).set_params(streams=(0, 1))
    with pytest.warns(UserWarning, match="kept, but are too few"):
        model.partial_fit(first)
    with pytest.raises(NotFittedError):
        model.predict(second)
    assert len(model.partial_fit(second).windows_) == 2


@every_model
def test_refusals_leave_the_sums_as_they_were(name):
    estimator, results = MODELS[name]
    batch = in_batches([0, 3000], "milliseconds")[0]
    model = clone(estimator).partial_fit(batch)
    bad = {
        "finer than the grid of 1 ms": Events([10, 15, 90], [0, 1, 0], unit="us"),
        "have a unit": Events([1, 2, 4], [0, 1, 0]),
        "the first batch had": Events([1, 2, 4], [0, 1, 2], unit="ms"),
        "neither events nor a window": batch[:0],
    }
    for message, X in bad.items():
        with pytest.raises(ValueError, match=message):
            model.partial_fit(X)
    with pytest.raises(ValueError, match="'streams' changed"):
        model.set_params(streams=(1, 0)).partial_fit(batch)
    model.set_params(streams=None).partial_fit(batch)
    np.testing.assert_array_equal(results(model), results(streamed(estimator, [batch, batch])))
    with pytest.raises(ValueError, match="fitted by fit"):
        model.fit(batch).partial_fit(batch)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (KernelLeadLag(), "max_lag"),
        (DSEstimator(max_lag=1), "bin_width"),
        (LepskiCV(max_lag=1, criterion="mse"), "criterion='lepski'"),
        (NBNSPGammaQMLE(max_lag=1), "shift=0"),
        (CumulantHawkes(support=1), "n_bins"),
    ],
    ids=repr,
)
def test_settings_from_the_data_must_be_fixed(estimator, message):
    with pytest.raises(ValueError, match=f"partial_fit needs.*{message}"):
        estimator.partial_fit(SOURCE)


def test_what_needs_the_events_says_so():
    whole, _ = in_batches(range(0, 6001, 10))
    model = KernelLeadLag(bandwidth=0.05, max_lag=0.9).partial_fit(whole)
    calls = [model.independence_test, model.peaks, lambda: model.independence_test("realizations")]
    for call in (*calls, lambda: model.pair_correlation(0, intensity="local")):
        with pytest.raises(ValueError, match=r"needs the events.*Use fit"):
            call()
