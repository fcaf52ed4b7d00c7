"""Higher orders and Burr's law, residuals, Ljung-Box tests and forecasts."""

import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skpointproc import ACD, UHFGARCH, Events, simulate
from skpointproc.plotting import ResidualDisplay

TIMES = simulate.acd(0.1, 0.2, 0.7, 6000, shape=0.8, random_state=0)
TRADES = simulate.uhf_garch(
    TIMES, 0.2, 0.1, 0.7, 0.1, variance_exponent=0.5, ar=0.4, random_state=0
)


def expectations(x, omega, alphas, betas):
    mean = np.mean(x)
    past, expected = [mean] * 5 + list(x), [mean] * 6
    for i in range(1, len(x)):
        terms = [a * past[4 + i - k] for k, a in enumerate(alphas)]
        expected.append(omega + sum(terms) + sum(b * expected[-1 - k] for k, b in enumerate(betas)))
    return np.array(expected[5:])


def burr_log_likelihood(x, omega, a1, a2, b1, b2, shape, sigma2):
    law, psi = stats.burr12(shape, 1 / sigma2), expectations(x, omega, [a1, a2], [b1, b2])
    return (law.logpdf(x / psi * law.mean()) + np.log(law.mean() / psi)).sum()


def test_a_burr_fit_of_order_two_is_the_maximum_of_its_definition():
    truth = [0.02, 0.25, -0.2, 1.3, -0.37, 1.3, 0.4]
    events = simulate.acd(
        truth[0], truth[1:3], truth[3:5], 8000, shape=1.3, sigma2=0.4, random_state=0
    )
    model, x = ACD(order=(2, 2), distribution="burr").fit(events), np.diff(events.times)
    assert list(model.params_) == ["omega", "alpha1", "alpha2", "beta1", "beta2", "shape", "sigma2"]
    found, errors = model.summary().to_numpy().T[:2]
    assert model.log_likelihood_ == pytest.approx(burr_log_likelihood(x, *found), abs=1e-6)
    sides = [[burr_log_likelihood(x, *found + s * h) for s in (1, -1)] for h in 1e-6 * np.eye(7)]
    slopes = np.subtract(*np.transpose(sides)) / 2e-6
    assert slopes @ model.covariance_ @ slopes < 1e-3
    assert np.abs((found - truth) / errors).max() < 3
    assert len(model.sample(random_state=0)) == pytest.approx(len(events), rel=0.4)


def test_an_order_without_betas():
    model = ACD(order=(2, 0)).fit(TIMES)
    omega, *alphas = model.params_.values()
    assert_allclose(model.predict(TIMES)[1:], expectations(np.diff(TIMES.times), omega, alphas, []))


@pytest.mark.parametrize("law", ["exponential", "weibull", "burr"])
@pytest.mark.filterwarnings("ignore:The durations are on average")  # Burr's law misses these data
def test_against_acdm(shared_data, law):
    folder = shared_data.parent / "reference"
    expected = json.loads((folder / "acdm.json").read_text())["fits"][law]
    events = Events.from_durations(np.loadtxt(folder / "acdm_adjdur.csv", skiprows=1))
    model = ACD(distribution=law).fit(events)
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-3)
    assert_allclose([*model.params_.values()], [*expected["estimates"].values()], rtol=1e-3)


def test_residuals_are_the_shocks():
    model = ACD().fit(TIMES)
    assert_allclose(model.residuals(TIMES)[1:], np.diff(TIMES.times) / model.predict(TIMES)[1:])
    shocks, drawn = (
        UHFGARCH().fit(TRADES).residuals(TRADES),
        np.random.default_rng(0).standard_normal(len(TRADES)),
    )
    assert np.isnan(shocks[0])
    assert np.std(shocks[1:] - drawn[1:]) < 0.1


def test_ljung_box_by_its_formula_and_within_windows():
    model = ACD().fit(TIMES)
    centred = (shocks := model.residuals(TIMES)[1:]) - shocks.mean()
    n, table = centred.size, model.goodness_of_fit(TIMES, n_lags=10)
    terms = [
        (centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / (n - k) for k in range(1, 11)
    ]
    statistic = n * (n + 2) * sum(terms)
    assert_allclose(table.iloc[0, :3], [statistic, 8, stats.chi2.sf(statistic, 8)])
    assert table["statistic_before"].iloc[0] > 50 * statistic
    # Windows of four events have three durations, and so two lags.
    trials = Events(TIMES.times[:2000], realizations=np.arange(2000) // 4, window=(0, 6000))
    assert model.goodness_of_fit(trials)["df"].tolist() == [2, 2]


def test_a_wrong_model_is_rejected():
    assert ACD(order=(1, 0)).fit(TIMES).goodness_of_fit(TIMES)["pvalue"].iloc[0] < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_true_model_is_seldom_rejected(study):
    rng = np.random.default_rng(0)
    assert 0.02 < np.mean([study("mark_inference").ljung_box(rng) for _ in range(150)]) < 0.09


def test_forecasts_agree_with_the_predictions_that_follow():
    durations, returns = ACD().fit(TRADES), UHFGARCH().fit(TRADES)
    past, gap = TRADES[:3000], np.diff(TRADES.times)[2999]
    table, (omega, alpha, beta) = (
        durations.forecast(past, 3, random_state=0),
        durations.params_.values(),
    )
    assert table["expected"][1] == pytest.approx(durations.predict(TRADES)[3000])
    assert table["expected"][2] == pytest.approx(omega + (alpha + beta) * table["expected"][1])
    assert table["upper"][1] / table["expected"][1] == pytest.approx(
        stats.weibull_min(0.8).ppf(0.975) / math.gamma(2.25), rel=0.15
    )
    first = returns.forecast(past, [gap, 1], n_samples=20_000, random_state=0).loc[1]
    assert first["variance"] == pytest.approx(returns.predict(TRADES)[3000])
    shock = (TRADES.marks[3000] - first["expected"]) / first["variance"] ** 0.5
    assert shock == pytest.approx(returns.residuals(TRADES)[3000])
    assert first["upper"] - first["lower"] == pytest.approx(
        3.92 * first["variance"] ** 0.5, rel=0.06
    )


@pytest.mark.parametrize("model", [ACD(distribution="weibull"), UHFGARCH()])
def test_the_display(model):
    quantiles, by_lag = ResidualDisplay.from_estimator(model.fit(TRADES), TRADES).axes_
    assert np.median(np.abs(np.subtract(*quantiles.lines[-1].get_data()))) < 0.05
    assert [np.abs(line.get_ydata()).max() < 0.05 for line in by_lag.lines] == [True, True]
    plt.close("all")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_to_poisson_events_samples_their_rate():
    models = [ACD().fit(simulate.poisson(1, 200, random_state=seed)) for seed in range(40)]
    models = [m for m in models if m.params_["alpha"] + m.params_["beta"] < 1]
    assert any(m.params_["omega"] < 1e-6 for m in models)
    assert max(len(m.sample(1, random_state=0)) for m in models) < 10
    assert all(100 < len(m.sample(random_state=0)) < 400 for m in models)


@pytest.mark.filterwarnings("ignore:alpha . beta is")
def test_a_wrong_law_of_durations_is_warned_of():
    gaps = np.diff(TIMES.times)
    times = (np.where(np.random.default_rng(0).random(gaps.size) < 0.3, 1e-4, 1) * gaps).cumsum()
    with pytest.warns(UserWarning, match="on average") as caught:
        ACD(distribution="weibull").fit(times)
    assert "Use distribution='exponential'" in str(caught[-1].message)
    assert np.nanmean(ACD().fit(times).residuals(times)) == pytest.approx(1, abs=0.01)


def test_prices_have_no_residuals():
    prices = Events(TRADES.times, marks=1000 + 0.01 * np.nancumsum(TRADES.marks))
    with pytest.raises(ValueError, match=r"look like prices.*pipeline\[:-1\]"):
        UHFGARCH().fit(TRADES).goodness_of_fit(prices)
