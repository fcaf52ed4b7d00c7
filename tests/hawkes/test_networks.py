"""Many streams of which few interact, given models, and pair correlations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skpointproc import (
    CumulantHawkes,
    Events,
    KernelLeadLag,
    NBNSPGammaQMLE,
    ParametricHawkes,
    simulate,
)
from skpointproc._core.decayed_sums import single_scores
from skpointproc.metrics import pair_likelihood_scorer

from . import naive
from .samples import BASELINE, BRANCHING, both, two_streams

RING = 0.2 * np.eye(12) + 0.3 * np.roll(np.eye(12), 1, axis=0)
LOPSIDED = [0.5, 0.3], [[0.5, 0], [0.5, 0.1]], 2


@pytest.fixture(scope="module")
def ring():
    return simulate.hawkes([0.5] * 12, RING, 2, 2000, random_state=0)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [2, "shared", None])
def test_fdr_finds_the_edges(ring, decay):
    model = ParametricHawkes(decay=decay, fdr=0.05).fit(ring)
    assert model.mask_[RING > 0].all()
    assert model.mask_[RING == 0].sum() <= 4
    assert not model.branching_matrix_[~model.mask_].any()
    assert model.spectral_radius_ == pytest.approx(0.5, abs=0.04)
    edges = model.to_frame()
    assert len(edges) == model.mask_.sum()
    assert_array_equal(
        edges["branching"], model.branching_matrix_[edges["target"], edges["source"]]
    )
    assert edges["qvalue"].max() <= 0.05


def test_many_streams_reach_the_maximum(ring):
    """The slope of the likelihood is 0 in each positive weight, and not above 0 in the others."""
    model = ParametricHawkes(decay=2, fdr=None).fit(ring)
    times, streams, at = ring.times, ring.streams.astype(int), model.predict(ring)
    state, last, slopes = np.zeros(12), 0.0, np.zeros((12, 12))
    for time, stream, value in zip(times, streams, at, strict=True):
        state *= np.exp(-2 * (time - last))
        slopes[stream] += state / value
        state[stream], last = state[stream] + 2, time
    slopes -= np.bincount(streams, 1 - np.exp(-2 * (2000 - times)))
    assert slopes.max() < 0.05
    assert np.abs(slopes[model.branching_matrix_ > 1e-9]).max() < 0.05


def test_scores_in_single_precision():
    rng = np.random.default_rng(0)
    values, inverses = rng.random((3, 50)), rng.random(50)
    out, sums = np.empty((3, 20), np.float32), np.ones(3)
    single_scores(values, inverses, 25, out, sums)
    assert_allclose(out, (values * inverses)[:, 25:45], rtol=1e-6)
    assert_allclose(sums, 1 + (values * inverses)[:, 25:45].sum(axis=1), rtol=1e-14)


def test_a_mask_by_position_or_by_label():
    events, mask = two_streams(2000, 0), np.array([[True, False], [True, True]])
    model = ParametricHawkes(decay=2, mask=mask).fit(events)
    assert_array_equal(model.branching_matrix_ > 0, mask)
    assert model.n_parameters_ == 5
    # Each target has a likelihood of its own.
    alone = ParametricHawkes(decay=2, streams=[0]).fit(events)
    assert model.branching_matrix_[0, 0] == pytest.approx(alone.branching_matrix_.item(), 1e-4)
    labelled = pd.DataFrame(mask).iloc[::-1, ::-1]
    assert_array_equal(clone(model).set_params(mask=labelled).fit(events).weights_, model.weights_)
    with pytest.raises(ValueError, match="mask"):
        ParametricHawkes(mask=np.ones((3, 3), bool)).fit(events)


@pytest.mark.parametrize("n_pairs", [0.1, 1, 10, 100])
def test_sparse_independent_streams_show_no_edges(n_pairs):
    rates = [np.sqrt(n_pairs / 600 / 0.005)] * 20
    events = simulate.poisson(rates, 600, resolution=1 / 30_000, random_state=0)
    model = CumulantHawkes(support=0.005, n_bins=5).fit(events)
    z = np.abs(model.branching_matrix_ / model.branching_matrix_se_)[~np.eye(20, dtype=bool)]
    assert np.mean(z > 1.96) <= 0.08
    assert z.max() < 4


@both(support=20, n_bins=5)
@pytest.mark.parametrize("tick", [1e-9, 1e-2])
def test_copies_across_streams_make_no_kernel(make, tick):
    rng = np.random.default_rng(0)
    first, second = (rng.integers(0, 3000 / tick, 3000) for _ in range(2))
    events = Events.from_streams([first, np.append(second, first[:900])])
    options = {"support": 0.2 / tick} if isinstance(make(), CumulantHawkes) else {"decay": 0.5}
    model = make().set_params(**options).fit(events)
    assert np.abs(model.branching_matrix_).max() < 0.05


def test_a_given_model():
    model, events = ParametricHawkes.from_params(BASELINE, BRANCHING, 2), two_streams(40, 0)
    kernel = naive.exponential_kernel(BRANCHING, np.full((2, 2), 2))
    rows, areas = naive.follow(BASELINE, kernel, np.zeros(2), naive.windows_of(events), pieces=4)
    assert model.log_likelihood(events) == pytest.approx(naive.log_likelihood(rows, areas))
    refit = ParametricHawkes(decay=2).fit(model.sample(10_000, random_state=0))
    assert_allclose(refit.branching_matrix_, BRANCHING, atol=0.04)
    with pytest.raises(ValueError, match="duration"):
        model.sample()


@pytest.mark.parametrize("p", [1.05, 1.5, 3])
def test_a_given_power_law_has_its_formula(p):
    lags, model = np.logspace(-3, 4, 8), ParametricHawkes.from_params(1, 0.5, 2, exponent=p)
    assert_allclose(model.kernel_values(lags)[0, 0], (p - 1) * (1 + 2 * lags) ** -p, rtol=1e-3)


def test_a_fitted_power_law_has_its_documented_formula():
    events = simulate.etas(2, 0.04, 0.01, 0, 1.1, 2000, random_state=0)
    with pytest.warns(UserWarning, match="Read it from kernel_values"):
        model = ParametricHawkes(kernel="power_law").fit(events)
    rates, lags = 2.0 ** np.arange(60) / model.cutoff_, np.array([0.01, 1, 2000, 10_000])
    shares = rates ** (model.exponent_.item() - 1) * np.exp(-rates / model.decay_.item())
    expected = model.weights_.item() * np.exp(-np.outer(lags, rates)) @ (rates * shares)
    assert_allclose(model.kernel_values(lags)[0, 0], expected / shares.sum(), rtol=1e-3)


def test_pair_correlation():
    lags, truth = [-1, -0.3, 0.3, 1], [1.2217, 1.4465, 2.3402, 1.7129]
    model = ParametricHawkes.from_params(*LOPSIDED)
    assert_allclose(model.pair_correlation(lags), truth, atol=1e-3)
    assert_allclose(model.pair_correlation(np.negative(lags), (1, 0)), truth, atol=1e-3)
    # Hawkes's (1971) closed form for one stream.
    own = 1 + 0.5 * 2 * (2 - 0.5) / (2 * (1 - 0.5)) * np.exp(-np.abs(lags))
    assert_allclose(model.pair_correlation(lags, (0, 0)), own, rtol=1e-3)
    events = simulate.hawkes(*LOPSIDED, 50_000, random_state=0)
    for fit in (CumulantHawkes(support=4, n_bins=40), KernelLeadLag(max_lag=2, bandwidth=0.1)):
        assert_allclose(fit.fit(events).pair_correlation(lags), truth, rtol=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted curve misses")
def test_one_search_compares_the_families():
    events = simulate.hawkes(*LOPSIDED, 10_000, random_state=0)
    models = [
        KernelLeadLag(max_lag=3, bandwidth=2.5),
        NBNSPGammaQMLE(max_lag=3, shift=0),
        ParametricHawkes(decay="shared"),
    ]
    pipeline, scoring = Pipeline([("model", models[0])]), pair_likelihood_scorer(3)
    search = GridSearchCV(pipeline, {"model": models}, scoring=scoring, cv=3, error_score="raise")
    assert search.fit(events).best_index_ == 2
