"""Curves and errors equal brute-force sums."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skpointproc import Events, MarkMoments, MarkTailIndex

from . import naive
from .samples import blocks_of, pareto, small

BANDS = {
    "rectangular": {"lags": [9, -30, -4, -2, 1, 3], "bandwidth": 3},
    "gaussian": {"lags": [-12, -2, 2.5, 7], "bandwidth": 4, "kernel": "gaussian"},
    "intervals": {"lags": [(-9, -3), (-3, 0), (0, 2), (2, 400), (-2, 5)]},
}
every_band = pytest.mark.parametrize("bands", BANDS.values(), ids=BANDS)
every_choice = pytest.mark.parametrize("streams", [None, "a", ("b", "a")])


def pairs_at(events, lag, bands, streams):
    names = None if streams is None else np.resize(streams, 2)
    first, second = (
        np.full(len(events), True) if names is None else events.streams == names[k] for k in (0, 1)
    )
    times, windows = events.times, events.window_index
    weights = naive.pair_weights(
        *(times[first], windows[first], times[second], windows[second]),
        *(lag, bands.get("bandwidth"), bands.get("kernel", "rectangular"), (first == second).all()),
    )
    return weights, first, second


@every_band
@every_choice
@pytest.mark.parametrize(
    ("weights", "n_blocks", "tail", "gridded"),
    [
        ("pairs", 7, "upper", True),
        ("equal", 6, "lower", False),
        ("variance", "windows", "both", True),
    ],
)
def test_tail_index(bands, streams, weights, n_blocks, tail, gridded):
    events = small(gridded=gridded)
    options = {"streams": streams, "weights": weights, "n_blocks": n_blocks, "tail": tail}
    model = MarkTailIndex(**bands, **options, quantile=0.7).fit(events)
    by_model = MarkTailIndex(**bands, **options, quantile=0.7, variance="model").fit(events)
    for k, lag in enumerate(bands["lags"]):
        pairs, first, _ = pairs_at(events, lag, bands, streams)
        marks, blocks = events.marks[first], blocks_of(events, n_blocks)[first]
        sizes = {"upper": marks, "lower": -marks, "both": np.abs(marks)}[tail]
        threshold = np.nanquantile(sizes, 0.7)
        over = sizes > threshold
        logs = np.log(sizes[over]) - np.log(threshold)
        mean, error, noise = naive.block_mean(pairs.sum(1)[over], logs, blocks[over], weights)
        found = model.curve_[k], model.curve_se_[k], by_model.curve_se_[k], model.n_pairs_[k]
        assert found == pytest.approx((mean, error, noise * logs.std(), pairs[over].sum()))
    overall = naive.block_mean(np.ones(logs.size), logs, blocks[over], weights)
    assert tuple(model.summary().loc["tail_index"])[:2] == pytest.approx(overall[:2])
    assert (model.threshold_, model.n_exceedances_) == pytest.approx((threshold, over.sum()))
    assert model.n_missing_ == np.isnan(marks).sum() > 0


@every_band
@every_choice
@pytest.mark.parametrize("gridded", [True, False])
def test_moments_and_their_errors(bands, streams, gridded):
    events = small(gridded=gridded)
    model = MarkMoments(**bands, streams=streams, n_blocks=5, quantile=0.8).fit(events)
    names = ["mean", "variance", "covariance", "extremal_coefficient"]
    for k, lag in enumerate(bands["lags"]):
        pairs, first, second = pairs_at(events, lag, bands, streams)
        marks = events.marks[first], events.marks[second]
        data = *marks, *(np.nanquantile(values, 0.8) for values in marks)
        expected = np.array(naive.pair_statistics(pairs, *data))
        assert [getattr(model, f"{name}_")[k] for name in names] == pytest.approx(expected)
        # A block's part of the error is the slope of the estimate in that block's weight.
        blocks = blocks_of(events, 5)[first][:, None]
        moved = [naive.pair_statistics(pairs * (1 + 1e-6 * (blocks == b)), *data) for b in range(5)]
        errors = np.linalg.norm(moved - expected, axis=0) / 1e-6
        assert [getattr(model, f"{name}_se_")[k] for name in names] == pytest.approx(errors, 1e-4)


@pytest.mark.parametrize("weights", ["equal", "variance"])
def test_weighted_moments_and_model_errors(weights):
    events, bands = small(), BANDS["rectangular"]
    model = MarkMoments(**bands, n_blocks=4, weights=weights, variance="model").fit(events)
    known = ~np.isnan(events.marks)
    marks, blocks = events.marks[known], blocks_of(events, 4)[known]
    for k, lag in enumerate(bands["lags"]):
        counts = pairs_at(events, lag, bands, None)[0].sum(1)[known]
        mean, _, noise = naive.block_mean(counts, marks, blocks, weights)
        square = naive.block_mean(counts, marks**2, blocks, weights)[0]
        assert (model.mean_[k], model.variance_[k]) == pytest.approx((mean, square - mean**2))
        assert model.mean_se_[k] == pytest.approx(noise * marks.std())
        assert model.variance_se_[k] == pytest.approx(noise * ((marks - marks.mean()) ** 2).std())


def test_equal_weights_give_the_t_interval_of_the_blocks_and_local_thresholds():
    events = pareto(0, 4000)
    model = MarkTailIndex(quantile=0.95, n_blocks=8, weights="equal", threshold_scope="block").fit(
        events
    )
    blocks = [events.marks[events.times // 500 == b] for b in range(8)]
    limits = [np.quantile(marks, 0.95) for marks in blocks]
    hills = [np.log(marks[marks > u] / u).mean() for marks, u in zip(blocks, limits, strict=True)]
    np.testing.assert_allclose(model.threshold_, limits)
    estimate, error, lower, upper = model.summary().loc["tail_index"]
    assert (estimate, error) == pytest.approx((np.mean(hills), np.std(hills) / 8**0.5))
    interval = stats.ttest_1samp(hills, 0).confidence_interval()
    assert np.log(upper / lower) * estimate == pytest.approx(interval.high - interval.low)
    assert tuple(model.summary().loc["alpha"])[2:] == pytest.approx((1 / upper, 1 / lower))


@pytest.mark.parametrize("kernel", ["rectangular", "gaussian"])
def test_lag_zero_is_unconditional(kernel):
    events, lags = small(), np.arange(-3.3, 4, 1.1)
    assert lags[3] != 0
    tail = MarkTailIndex(lags=lags, kernel=kernel, quantile=0.7).fit(events)
    moments = MarkMoments(lags=lags, kernel=kernel).fit(events)
    assert tail.curve_[3] == pytest.approx(tail.tail_index_)
    assert moments.mean_[3] == pytest.approx(np.nanmean(events.marks))
    assert moments.variance_[3] == pytest.approx(np.nanvar(events.marks))
    assert moments.covariance_[3] == pytest.approx(moments.variance_[3])
    assert moments.extremal_coefficient_[3] == pytest.approx(1)


def test_default_lags_share_out_the_ticks():
    events = Events(np.arange(3000) * 3 + (np.arange(3000) % 3 == 0), marks=np.arange(3000) % 7)
    model = MarkMoments().fit(events)
    edges = np.arange(-30, 31, 3)
    tiled = MarkMoments(lags=np.column_stack((edges[:-1], edges[1:]))).fit(events)
    np.testing.assert_array_equal(model.n_pairs_, tiled.n_pairs_)


@pytest.mark.parametrize(("number", "name", "threshold"), [(0, "rain", 30), (1, "danish", 10)])
def test_pareto_fits_of_evd(shared_data, number, name, threshold):
    folder = shared_data.parent / "reference"
    theirs = json.loads((folder / "evd_gpd.json").read_text())["fits"][number]
    marks = pd.read_csv(folder / f"{name}.csv").iloc[:, -1]
    model = MarkTailIndex(threshold=threshold).fit(np.arange(len(marks)), marks)
    assert model.n_exceedances_ == theirs["n"]
    for key in ("shape", "scale"):
        found = tuple(model.summary().loc[f"pareto_{key}"])[:2]
        assert found == pytest.approx((theirs["estimate"][key], theirs["se"][key]), rel=1e-4)


@pytest.mark.parametrize("shape", [-0.4, 0, 0.3, 2.5])
@pytest.mark.parametrize("n", [200, 5000])
def test_pareto_fit_and_risk_beside_scipy(shape, n):
    excesses = stats.genpareto.rvs(shape, scale=2, size=n, random_state=0)
    marks = -np.append(1 + excesses, np.full(9 * n, 0.5))
    model = MarkTailIndex(threshold=-1, tail="lower").fit(np.arange(10 * n), marks)
    ours = stats.genpareto(model.pareto_shape_, 0, model.pareto_scale_)
    theirs = stats.genpareto.fit(excesses, floc=0)
    assert ours.logpdf(excesses).sum() >= stats.genpareto.logpdf(excesses, *theirs).sum() - 1e-8
    assert ours.args == pytest.approx(theirs, abs=2e-3)
    assert model.value_at_risk([0.9, 0.999]) == pytest.approx(1 + ours.ppf([0, 0.99]))
    beyond = np.inf if shape > 1 else 1 + ours.expect(lb=ours.ppf(0.9), conditional=True)
    assert model.expected_shortfall() == pytest.approx(beyond)
