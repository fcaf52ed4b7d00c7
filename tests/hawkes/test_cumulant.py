"""What only `CumulantHawkes` has: its moments, equations, bins and standard errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skpointproc import CumulantHawkes, Events, simulate
from skpointproc.datasets import load_grasshopper
from skpointproc.hawkes import _moments

from . import naive
from .samples import BASELINE, BRANCHING, allow_doubts, as_trials, three_streams, two_streams


def lattice(lengths):
    samples = [
        simulate.hawkes(
            [0.05, 0.03], [[0.3, 0.1], [0.4, 0.2]], 0.2, n, resolution=1, random_state=k
        )
        for k, n in enumerate(lengths)
    ]
    return as_trials(samples)


@allow_doubts
@pytest.mark.parametrize("grid", ["linear", "log"])
@pytest.mark.parametrize("alpha", [0, 3])
@pytest.mark.parametrize("lengths", [[20_000], [2000, 13, 900, 40], [150] * 40], ids=len)
def test_wiener_hopf_against_yule_walker(grid, alpha, lengths):
    events = lattice(lengths)
    model = CumulantHawkes(support=23, n_bins=7, grid=grid, alpha=alpha, ties="simultaneous")
    model.fit(events)
    windows = naive.windows_of(events)
    kernels, baseline, cumulants = naive.yule_walker(windows, model.bin_edges_, 2, alpha)
    # The two differ by half a tick in what they count as the edge of a window.
    tolerance = 2 / np.sum(lengths) + 0.1 / np.mean(lengths)
    assert_allclose(model.kernels_, kernels, atol=tolerance)
    assert_allclose(model.baseline_, baseline, atol=tolerance)
    assert_allclose(model.cumulants_, cumulants, atol=tolerance * model.rates_.max())


@allow_doubts
@pytest.mark.parametrize("grid", ["linear", "log"])
def test_product_density_counts_every_pair(grid):
    samples = [two_streams(length, seed) for seed, length in enumerate((30, 2, 14))]
    events = as_trials([*samples, simulate.poisson([0, 0], 5)], [0, 7, -3, 1])
    model = CumulantHawkes(support=1.9, n_bins=11, grid=grid).fit(events)
    edges = model.bin_edges_
    exposure = 51 - 4 * (edges[:-1] + edges[1:]) / 2
    counts = naive.pair_counts(naive.windows_of(events), edges, 2)
    assert_allclose(model.product_density_ * exposure * np.diff(edges), counts, atol=1e-9)


@allow_doubts
def test_blocks_and_threads_leave_the_kernels_as_they_are(monkeypatch, eager_threads):
    events = lattice([2000, 13, 900, 40])
    model = CumulantHawkes(support=30, grid="log").fit(events)
    summary, kernels = model.summary(), model.kernels_
    assert model.set_params(n_jobs=2).fit(events).summary().equals(summary)
    monkeypatch.setattr(_moments, "MIN_BLOCKS", 2)
    monkeypatch.setattr(_moments, "MAX_BLOCKS", 2)
    assert_allclose(model.fit(events).kernels_, kernels, atol=1e-12)


@pytest.mark.parametrize("grid", ["linear", "log"])
def test_bins_respect_the_clock(grid):
    events = simulate.poisson([40, 40], 2000, resolution=1e-3, random_state=0)
    model = CumulantHawkes(support=0.0149, n_bins=10, grid=grid).fit(events)
    ticks = model.bin_edges_ * 1000
    assert_allclose(ticks, np.rint(ticks), atol=1e-9)
    assert (ticks.size, model.support_) == (11, 0.015)
    assert_allclose(model.product_density_, 1600, rtol=0.08)
    with pytest.warns(UserWarning, match="there are 15 bins, not 50"):
        model.set_params(n_bins=50).fit(events)
    assert_allclose(np.diff(model.bin_edges_), 1e-3)


def coincidence_detector():
    rng = np.random.default_rng(0)
    source, candidates = (np.sort(rng.uniform(0, 5000, size)) for size in (10_000, 20_000))
    recent = source.searchsorted(candidates) - source.searchsorted(candidates - 1)
    return Events.from_streams({"in": source, "out": candidates[recent > 2]})


def test_a_coincidence_detector_has_a_negative_baseline():
    events = coincidence_detector()
    with pytest.warns(UserWarning, match="baseline of stream 'out' is significantly negative"):
        model = CumulantHawkes(support=1, n_bins=2).fit(events)
    assert model.predict(events).min() >= model.min_intensity_.min() > 0
    assert not model.background_probability(events)[events.streams == "out"].any()


def test_a_stream_that_copies_another():
    times = np.sort(np.random.default_rng(0).choice(10**6, 5000, replace=False))
    events = Events.from_streams({"a": times, "b": times + 3}, unit="ms")
    with pytest.warns(UserWarning, match="undetermined"):
        model = CumulantHawkes(support="6ms", n_bins=6, ties="simultaneous").fit(events)
    assert model.kernels_[1, 0].argmax() == 2
    assert_allclose(model.branching_matrix_[1, 0], 1, atol=0.02)


def test_a_default_support_that_is_too_short_warns():
    times = simulate.hawkes(5, 0.5, 10, 1000, random_state=0).times
    trials = [
        Events(times, window=[(k, k + length) for k in np.arange(0, 1000, length)])
        for length in (1, 0.25)
    ]
    assert CumulantHawkes().fit(trials[0]).branching_matrix_ == pytest.approx(0.5, abs=0.06)
    with pytest.warns(UserWarning, match="longest default support"):
        CumulantHawkes().fit(trials[1])


def test_noisy_kernels_that_inflate_a_sample_warn():
    model = CumulantHawkes(support=20, n_bins=800).fit(simulate.poisson([1], 300, random_state=0))
    with pytest.warns(UserWarning, match="due to the floor"):
        model.sample(3000, random_state=0)


def covers(estimate, error, truth):
    return np.abs(estimate - truth) <= 1.96 * error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*drifts more")  # false alarms have their own test
def test_three_streams_and_the_coverage_of_their_intervals():
    baseline, kernels, edges = three_streams()
    branching = kernels @ np.diff(edges)
    fits = [
        CumulantHawkes(support=4, n_bins=20).fit(
            simulate.hawkes_tabulated(baseline, kernels, edges, 4000, random_state=seed)
        )
        for seed in range(150)
    ]
    assert_allclose(np.mean([fit.kernels_ for fit in fits], axis=0), kernels, atol=0.015)
    truths = {"kernels": kernels, "baseline": baseline, "branching_matrix": branching}
    for name, truth in truths.items():
        hits = [covers(getattr(f, name + "_"), getattr(f, name + "_se_"), truth) for f in fits]
        assert 0.92 <= np.mean(hits) <= 0.98, name
    radius = pd.DataFrame([fit.summary().loc["spectral_radius"] for fit in fits])
    assert radius["std_error"].median() == pytest.approx(radius["estimate"].std(), rel=0.25)


@pytest.mark.slow
def test_coverage_on_a_logarithmic_grid_in_short_trials():
    edges = CumulantHawkes(support=3, n_bins=8, min_width=0.05).fit(two_streams(500, 0)).bin_edges_
    kernels = BRANCHING[:, :, None] / 8 / np.diff(edges)
    hits = []
    for seed in range(80):
        whole = simulate.hawkes_tabulated(BASELINE, kernels, edges, 6000, random_state=seed)
        spans = [(start, start + 10) for start in range(0, 6000, 20)]
        kept = whole.times % 20 < 10
        events = Events(whole.times[kept], whole.streams[kept], window=spans)
        fit = CumulantHawkes(support=3, n_bins=8, min_width=0.05).fit(events)
        hits.append(covers(fit.kernels_, fit.kernels_se_, kernels))
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.slow
def test_the_independence_band_holds_poisson_streams():
    model = CumulantHawkes(support=50, n_bins=200).fit(
        simulate.poisson([1, 3], 2000, random_state=0)
    )
    for level in (0.95, 0.5):
        low, high = model.independence_band(level)
        inside = (low**2 <= model.product_density_) & (model.product_density_ <= high**2)
        assert inside.mean() == pytest.approx(level, abs=0.05)


@pytest.mark.slow
def test_defaults_find_the_support_and_the_grid():
    model = CumulantHawkes().fit(two_streams(30_000, 0))
    assert (model.grid_, 2 < model.support_ < 12) == ("linear", True)
    assert_allclose(model.branching_matrix_, BRANCHING, atol=0.04)
    assert_allclose(model.baseline_, BASELINE, atol=0.04)
    delayed = simulate.hawkes([1, 1], [[0, 0], [0.4, 0]], 2, 20_000, shape=40, random_state=0)
    assert CumulantHawkes().fit(delayed).branching_matrix_[1, 0] == pytest.approx(0.4, abs=0.2)


@pytest.mark.slow
def test_a_searched_penalty_lowers_the_error():
    events, lags = two_streams(3000, 0), np.linspace(0.005, 2.995, 300)
    rough = CumulantHawkes(support=3, n_bins=60)
    search = GridSearchCV(rough, {"alpha": [0, 10, 1e3, 1e8]}, cv=4).fit(events)
    truth = BRANCHING[:, :, None] * 2 * np.exp(-2 * lags)
    errors = [
        np.linalg.norm(m.kernel_values(lags) - truth)
        for m in (rough.fit(events), search.best_estimator_)
    ]
    assert search.best_params_["alpha"] in (10, 1e3)
    assert errors[1] < 0.6 * errors[0]


@pytest.mark.slow
def test_a_sound_drives_spikes_after_six_milliseconds():
    model = CumulantHawkes(support="12ms", n_bins=12, streams=["sound", "spikes"])
    with pytest.warns(UserWarning, match="strong inhibition"):  # the cell rests after a spike
        model.fit(load_grasshopper())
    assert model.kernels_[1, 0].argmax() in (5, 6)
    assert model.kernels_[1, 1, 0] < -5 * model.kernels_se_[1, 1, 0]


def test_the_default_support_without_a_kernel_and_with_an_inhibition():
    events = simulate.poisson([1, 1], 2000, random_state=0)
    assert CumulantHawkes().fit(events).support_ == pytest.approx(5 * 2000 / len(events))
    events = simulate.hawkes_tabulated(2, [0, -0.1], [0, 4, 8], 5000, random_state=0)
    assert 8 <= CumulantHawkes().fit(events).support_ <= 64


def test_a_warning_that_raises_after_solving_changes_nothing():
    model = CumulantHawkes(support=1, n_bins=2).fit(two_streams(1000, 0))
    before = dict(vars(model))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="significantly negative"):
            model.fit(coincidence_detector())
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())
