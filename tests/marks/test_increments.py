"""Max-stable laws, and the estimate of their extremal coefficients."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from skpointproc import ExtremalIncrements, simulate
from skpointproc.exceptions import ClockWarning, ModelWarning
from skpointproc.models._max_stable import MAX_STABLE

VARIOGRAM = np.abs(np.subtract.outer([0, 0.5, 3], [0, 0.5, 3]))
THETAS = 2 * stats.norm.cdf(np.sqrt(VARIOGRAM) / 2)
ROWS = simulate.max_stable("brown_resnick", 20_000, variogram=VARIOGRAM, random_state=0)


def logistic_cdf(x, y):
    return np.exp(-((x**-1.7 + y**-1.7) ** (1 / 1.7)))


def brown_resnick_cdf(x, y, spread=3**0.5):
    shares = (stats.norm.cdf(spread / 2 + np.log(b / a) / spread) / a for a, b in ((x, y), (y, x)))
    return np.exp(-sum(shares))


@pytest.mark.parametrize(
    ("model", "cdf", "parameter"),
    [
        ("logistic", logistic_cdf, {"q": 1.7, "n_columns": 3}),
        ("brown_resnick", brown_resnick_cdf, {"variogram": VARIOGRAM}),
    ],
)
def test_samples_and_likelihoods_follow_the_distribution_function(model, cdf, parameter):
    rows, theta = (
        simulate.max_stable(model, 50_000, **parameter, random_state=0),
        -np.log(cdf(1, 1)),
    )
    for x, y in ((1, 1), (0.5, 4), (9, 2)):
        assert np.mean((rows[:, 0] < x) & (rows[:, 2] < y)) == pytest.approx(cdf(x, y), abs=0.007)
        h, margin = 1e-4, np.exp(-1 / x) / x**2
        below = [
            (cdf(x + h, own) - cdf(x - h, own)) / (2 * h * margin) for own in (y - h, y, y + h)
        ]
        found = MAX_STABLE[model].log_conditional(
            np.log(x), np.log(y), np.array([True, False]), theta
        )
        assert_allclose(np.exp(found), [below[1], (below[2] - below[0]) / (2 * h)], rtol=1e-4)
    assert all(stats.kstest(1 / column, "expon").pvalue > 1e-3 for column in rows.T)


@pytest.mark.parametrize("reference", [None, "b"])
def test_a_coefficient_for_each_pair(reference):
    model = ExtremalIncrements(model="brown_resnick", reference=reference)
    model.fit(pd.DataFrame(ROWS, columns=[*"abc"]))
    assert_allclose(model.extremal_coefficients_, THETAS, atol=0.03)
    assert_allclose(model.params_["variogram"], VARIOGRAM, rtol=0.15)
    assert "extremal_coefficient[a, c]" in model.summary().index


@pytest.mark.parametrize("model", MAX_STABLE)
def test_independent_columns_give_two(model):
    fit = ExtremalIncrements(model=model).fit(np.random.default_rng(0).normal(size=(20_000, 2)))
    assert 1.98 < fit.extremal_coefficients_[0, 1] <= 2
    assert fit.summary()["upper"].iloc[-1] > 2


@settings(max_examples=4)
@given(st.permutations(range(3)), st.floats(0.1, 9))
def test_only_ranks_count(order, power):
    model = ExtremalIncrements(model="brown_resnick")
    expected = model.fit(ROWS[:2000]).extremal_coefficients_[np.ix_(order, order)]
    assert_allclose(model.fit(ROWS[1999::-1, order] ** power - 5).extremal_coefficients_, expected)


def test_predictions_are_the_chances_of_joint_extremes():
    chances = ExtremalIncrements(model="brown_resnick").fit(ROWS).predict(ROWS)
    shares = (ROWS[:, 1:] > np.quantile(ROWS[:, 1:], 0.9, axis=0)).mean(axis=1)
    for rows in (chances < 0.1, (chances > 0.1) & (chances < 0.6), chances > 0.6):
        assert chances[rows].mean() == pytest.approx(shares[rows].mean(), abs=0.03)


@pytest.mark.slow
def test_intervals_cover(study):
    rng, task = np.random.default_rng(0), study("mark_inference").increments
    bias, close, covers = np.mean([task(rng, "logistic", {"q": 1.5}) for _ in range(60)], axis=0)
    assert (abs(bias) < 0.005, close > 0.95, covers > 0.88) == (True,) * 3


def test_doubtful_data_are_reported():
    normal = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 50_000)
    with pytest.warns(ModelWarning, match="fades towards the extremes"):
        model = ExtremalIncrements().fit(normal)
    assert np.isnan(model.summary()).all(axis=None)
    assert model.score(normal) == ExtremalIncrements(quantile=0.9).fit(normal).score(normal) > 0
    with pytest.warns(ClockWarning, match="many equal values"):
        ExtremalIncrements(quantile=0.9).fit(np.round(normal[:2000] / 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ExtremalIncrements().fit(ROWS[:50]), "lower quantile"),
        (lambda: ExtremalIncrements().fit(ROWS[:, 0]), "2 to 200 columns"),
        (lambda: ExtremalIncrements().fit(simulate.poisson(1, 9)), "largest mark"),
        (lambda: ExtremalIncrements(reference=3).fit(ROWS), "reference must"),
        (lambda: ExtremalIncrements(quantile=95).fit(ROWS), "quantile must"),
        (lambda: ExtremalIncrements().fit(ROWS[:999]).score(ROWS[:, :2]), "but fit saw"),
        (lambda: simulate.max_stable("logistic", 9, variogram=1), "one parameter q"),
        (lambda: simulate.max_stable("logistic", 9, q=0.5), "from 1 up"),
        (lambda: simulate.max_stable("brown_resnick", 9, variogram=VARIOGRAM**3), "variances"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_unequal_pairs_get_coefficients_of_their_own():
    rows = simulate.max_stable("logistic", 3000, q=2, random_state=0)
    rows = np.column_stack((rows, np.random.default_rng(0).random(3000)))
    model = ExtremalIncrements().fit(rows)
    assert model.selected_params_ == {"model": "brown_resnick"}
    assert model.extremal_coefficients_[0, 1:] == pytest.approx([2**0.5, 2], abs=0.08)
    alike = simulate.max_stable("logistic", 3000, q=2, n_columns=5, random_state=0)
    assert ExtremalIncrements().fit(alike).selected_params_ == {"model": "logistic"}


@pytest.mark.parametrize("model", ["logistic", "brown_resnick"])
def test_classes_give_the_maximum_of_the_exact_likelihood(model):
    """`score` evaluates that likelihood row by row. Its maximum is within one error of ours."""
    fit = ExtremalIncrements(model=model, quantile=0.9).fit(ROWS[:, :2])
    found, error = fit.extremal_coefficients_[0, 1], fit.extremal_coefficients_se_[0, 1]
    scores = []
    for shift in (-2, 0, 2):
        fit._thetas = np.full((2, 2), found + shift * error)
        scores.append(fit.score(ROWS[:, :2]))
    assert np.argmax(scores) == 1


def test_increments_against_their_definition():
    rows = ROWS[:500]
    pareto = np.array([[501 / (501 - (column <= x).sum()) for x in column] for column in rows.T]).T
    extreme = pareto[pareto[:, 1] > 5]
    found = ExtremalIncrements(quantile=0.8, reference=1).fit(rows).increments(rows)
    np.testing.assert_allclose(found, extreme[:, [0, 2]] / extreme[:, [1]])


@pytest.mark.slow
def test_two_hundred_columns():
    parts = [
        simulate.max_stable("logistic", 3000, n_columns=100, q=q, random_state=q) for q in (2, 4)
    ]
    found = ExtremalIncrements(quantile=0.9).fit(np.hstack(parts)).extremal_coefficients_
    blocks = found[0, 1:100], found[100, 101:], found[0, 100:]
    assert [block.mean() for block in blocks] == pytest.approx([2**0.5, 2**0.25, 2], abs=0.06)


def test_returns_of_a_few_ticks_have_no_coefficient():
    ticks = np.random.default_rng(0).choice([1, 2, 3], (3000, 2), p=[0.7, 0.28, 0.02])
    with pytest.warns(UserWarning, match="pile up near"):
        fit = ExtremalIncrements().fit(ticks / np.linspace(100, 101, 3000)[:, None])
    assert np.isnan(fit.extremal_coefficients_[0, 1])
