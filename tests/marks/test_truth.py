"""Known truths, coverage and size. The long versions are in examples/papers/marks.py."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from sklearn.pipeline import make_pipeline

from skpointproc import Events, MarkMoments, MarkTailIndex, simulate
from skpointproc.preprocessing import LogReturns

from .samples import pareto

pytestmark = pytest.mark.slow


def test_pareto_marks():
    model = MarkTailIndex(quantile=0.95).fit(pareto(0, 200_000))
    assert (model.tail_index_, model.alpha_) == pytest.approx((0.5, 2), rel=0.03)
    np.testing.assert_allclose(model.curve_, 0.5, rtol=0.06)
    assert model.value_at_risk(0.99) == pytest.approx(10, rel=0.04)
    assert model.expected_shortfall(0.99) == pytest.approx(20, rel=0.1)


def test_the_v_function_of_theorem_4_2_2():
    def theorem(r):
        def integrand(t):
            return np.exp(-2e-4 * t**2 + 0.05 + 0.1 * np.exp(-np.abs([t, r + t]) / 200).sum()) / 30

        return (r < 0) * np.exp(-2e-4 * r**2) + quad(integrand, 0, 500)[0]

    lags = np.arange(-395, 400, 30)
    events = simulate.shot_noise(1000 * 8 * 3600, random_state=0)
    model = MarkMoments(lags=lags, bandwidth=5).fit(events)
    expected = np.array([theorem(r) for r in lags])
    np.testing.assert_allclose(model.variance_, expected, rtol=0.015)
    assert 0.3 < np.mean(((model.variance_ - expected) / model.variance_se_) ** 2) < 2.5
    assert np.abs(model.mean_ / model.mean_se_).max() < 4
    assert np.abs(model.covariance_ / model.covariance_se_).max() < 4


def test_the_curve_of_frechet_marks():
    """Given events at 0 and r, the field is still Gaussian, with its mean moved by covariances."""

    def covariance(lag):
        return 0.5 * np.exp(-np.abs(lag) / 4)

    def truth(r):
        taps, places = np.array([2, -1]), np.array([0, -3])
        mean = taps @ (covariance(places) + covariance(places - r))
        spread = (taps @ covariance(places[:, None] - places) @ taps) ** 0.5
        z, weights = np.polynomial.hermite_e.hermegauss(60)
        alphas = 1 + 8 * np.exp(-mean - spread * z)
        logs = np.arange(0.002, 25, 0.004)[:, None]
        beyond = -np.expm1(-np.exp(-alphas * (logs + np.log(2))))
        return 0.004 * beyond.sum(0) @ weights / (-np.expm1(-(2**-alphas)) @ weights)

    field = {"mean": 0, "variance": 0.5, "rise_weights": [1], "rise_step": 3}
    events = simulate.frechet_cox(1e6, **field, base_alpha=1, extra_alpha=8, random_state=0)
    lags = [-15, -3, -1, 1, 3, 15]
    model = MarkTailIndex(lags=lags, bandwidth=0.2, threshold=2, tail="both").fit(events)
    expected = np.array([truth(r) for r in lags])
    assert np.ptp(expected) > 10 * model.curve_se_.max()
    assert np.abs((model.curve_ - expected) / model.curve_se_).max() < 3.5


def test_dependent_marks():
    rng, n = np.random.default_rng(0), 200_000
    shocks = 1 / rng.standard_exponential(n + 1)
    maxima = MarkMoments(lags=[-1, 1, 2], quantile=0.9)
    maxima.fit(np.arange(n), np.maximum(shocks[1:], shocks[:-1]))
    np.testing.assert_allclose(maxima.extremal_coefficient_, [1.5, 1.5, 2], atol=0.02)
    noise = rng.standard_normal(n + 1)
    sums = MarkMoments(lags=[-1, 1, 2]).fit(np.arange(n), 1e9 + noise[1:] + noise[:-1])
    np.testing.assert_allclose(sums.covariance_, [1, 1, 0], atol=0.02)


@pytest.mark.parametrize("variance", ["subsampling", "model"])
@pytest.mark.parametrize("weights", ["pairs", "variance"])
def test_coverage(variance, weights):
    covered = []
    for seed in range(100):
        events = pareto(seed, 5000)
        options = {"lags": [-3, -1, 2], "variance": variance, "weights": weights}
        tail = MarkTailIndex(**options, quantile=0.8).fit(events).summary()
        moments = MarkMoments(**options).fit(events.times, np.log(events.marks)).summary()
        truth = [0.5, 2, 0.5, 0.5 * 5**0.5, *[0.5] * 3]
        truth += [0.5, 0.25, *np.repeat([0.5, 0.25, 0, 2], 3)]
        table = pd.concat([tail, moments])
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert 0.92 < np.mean(covered) < 0.98
    assert np.mean(covered, axis=0).min() > 0.85


@pytest.mark.filterwarnings("ignore:.*all pairs lie in one block")
def test_the_permutation_test_holds_its_size_where_blocks_differ():
    pvalues = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        times = np.append(rng.uniform(0, 100, 100), rng.uniform(100, 200, 400))
        marks = 1 + rng.pareto(np.where(times < 100, 4, 1.5))
        model = MarkTailIndex(
            lags=[-2, -1, 0, 1], quantile=0.7, n_blocks=2, n_permutations=19, random_state=rng
        )
        pvalues.append(model.fit(Events(times, marks=marks, window=(0, 200))).pvalue_)
    assert np.mean(np.array(pvalues) <= 0.05) < 0.1
    assert np.mean(pvalues) == pytest.approx(0.525, abs=0.06)


def test_the_permutation_test_finds_what_is_there():
    events = simulate.shot_noise(1e5, random_state=0)
    model = MarkMoments(lags=[-30, 300], bandwidth=30, n_permutations=99, random_state=0).fit(
        events
    )
    assert model.pvalue_["variance"] == 0.01
    assert model.variance_[0] > model.envelope_["variance"][1, 0]


@pytest.mark.parametrize("kernel", ["rectangular", "gaussian"])
def test_predictions_follow_the_true_mean(kernel):
    """Each event of the other stream in the last unit of time adds 1 to the mark."""
    events = simulate.poisson([1, 1], 50_000, random_state=0)
    others = events.select(1).times
    means = others.searchsorted(events.times) - others.searchsorted(events.times - 1)
    marks = means + np.random.default_rng(1).standard_normal(len(events))
    model = MarkMoments(lags=np.arange(-2.9, 3, 0.2), kernel=kernel, streams=(0, 1))
    predicted, own = model.fit(events, marks).predict(events), events.streams == 0
    assert np.isnan(predicted[~own]).all()
    assert np.mean((predicted - means)[own] ** 2) < (0.01 if kernel == "rectangular" else 0.15)
    gain = (np.log(2 / 1) / 2) if kernel == "rectangular" else 0.3
    assert model.score(events, marks) == pytest.approx(gain, abs=0.03)


def test_the_score_is_the_likelihood_of_the_predictions():
    events = simulate.frechet_cox(2e4, base_alpha=1, extra_alpha=8, variance=1, random_state=0)
    model = MarkTailIndex(tail="both", quantile=0.95).fit(events)
    over = np.abs(events.marks) > model.threshold_
    logs, index = np.log(np.abs(events.marks[over]) / model.threshold_), model.predict(events)[over]
    gains = np.log(np.exp(-logs / index) / index) - np.log(
        np.exp(-logs * model.alpha_) * model.alpha_
    )
    assert model.score(events) == pytest.approx(gains.mean())
    assert gains.mean() > 0


@pytest.mark.parametrize("symbol", ["ibm", "spy"])
def test_real_trades_are_too_coarse(shared_data, symbol):
    trades = pd.read_csv(
        shared_data / "equity_trades" / f"{symbol}_20131007.csv.gz", usecols=[0, 1]
    )
    events = Events.from_frame(trades, time="time_ms", mark="price_e4", unit="ms")
    with pytest.warns(UserWarning, match="tick size makes this threshold meaningless"):
        pipeline = make_pipeline(LogReturns(), MarkTailIndex(quantile=0.95)).fit(events)
    assert np.isfinite(pipeline.predict(events)).all()
    assert np.isfinite(pipeline.score(events))
    assert pipeline[-1].n_missing_ == len(events.windows)
