"""Simulated truths, coverage, and real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from skpointproc import CumulantHawkes, Events, ParametricHawkes, read_events, simulate
from skpointproc.datasets import load_ridgecrest

from .samples import BASELINE, BRANCHING, as_trials, both, two_streams

pytestmark = pytest.mark.slow
# The check for drift warns of up to one steady sample in a hundred; its rate has its own test.
allow_false_drift = pytest.mark.filterwarnings("ignore:.*drifts more")


def covers(estimate, error, truth):
    return np.abs(estimate - truth) <= 1.96 * error


def test_coverage_of_the_likelihood_intervals():
    truth = [*BASELINE, *BRANCHING.ravel(), abs(np.linalg.eigvals(BRANCHING)).max(), 2, 2, 2, 2]
    lags, of_parameters, of_kernels = np.array([0.1, 0.5, 1.5]), [], []
    for seed in range(80):
        model = ParametricHawkes(decay="shared").fit(two_streams(1000, seed))
        table = model.summary()
        of_parameters.append(((table["lower"] <= truth) & (truth <= table["upper"]))[:8])
        curve, errors = (
            BRANCHING[:, :, None] * 2 * np.exp(-2 * lags),
            model._estimate().kernel_errors(lags),
        )
        of_kernels.append(covers(model.kernel_values(lags), errors, curve))
    assert 0.91 <= np.mean(of_parameters) <= 0.98
    assert 0.91 <= np.mean(of_kernels) <= 0.98


def assert_recovers(model, tolerance=0.04):
    assert_allclose(model.branching_matrix_, BRANCHING, atol=tolerance)
    assert_allclose(model.baseline_, BASELINE, atol=tolerance)


@both()
def test_a_training_fold_as_a_plain_array(make):
    X = np.asarray(two_streams(30_000, 0))
    train, _ = list(KFold(5).split(X))[2]
    model = make().fit(X[train])
    assert len(model.windows_) == 2
    assert_recovers(model)


@both()
def test_five_days_with_nights_between(make):
    days = [np.asarray(two_streams(5000, day)) + np.array([86_400 * day, 0]) for day in range(5)]
    model = make().fit(np.concatenate(days))
    assert len(model.windows_) == 5
    assert_recovers(model)


@both(support=4, n_bins=8)
@allow_false_drift
def test_a_clock_as_coarse_as_the_kernel(make):
    events = two_streams(60_000, 0, resolution=0.5)
    assert_recovers(make().fit(events), 0.03)
    ignoring_ties = make(ties="simultaneous").fit(events)
    assert abs(ignoring_ties.branching_matrix_ - BRANCHING).max() > 0.05


@both(support=4, n_bins=8)
def test_ties_keep_their_direction_around_a_cycle(make):
    cycle = np.array([[0.2, 0, 0.3], [0.4, 0.1, 0], [0, 0.4, 0]])
    events = simulate.hawkes([0.15] * 3, cycle, 2, 150_000, resolution=0.5, random_state=0)
    assert_allclose(make().fit(events).branching_matrix_, cycle, atol=0.03)


def test_one_fit_spans_microseconds_to_minutes():
    masses, decays = [[[0.25, 0.2, 0.35]]], np.array([1e5, 100, 0.05])
    events = simulate.hawkes(0.1, masses, decays, 400_000, random_state=0)
    events = Events((events.times * 1e9).astype(np.int64) + 1_700_000_000 * 10**9, unit="ns")
    assert CumulantHawkes().fit(events).grid_ == "log"
    model = CumulantHawkes(support="2min", min_width="1us", n_bins=40).fit(events)
    assert model.bin_edges_[[1, -1]].tolist() == [1e-6, 120]
    truth = (masses * -np.expm1(-model.bin_edges_[1:, None] * decays)).sum(axis=2)[0]
    assert_allclose(np.cumsum(model.kernels_[0, 0] * np.diff(model.bin_edges_)), truth, atol=0.03)
    parametric = ParametricHawkes(kernel="sum_exponential", order=3).fit(events)
    assert_allclose(parametric.decay_[0, 0], decays, rtol=0.1)
    assert_allclose(parametric.weights_, masses, atol=0.02)


@pytest.mark.filterwarnings("ignore:.*already under way")
@pytest.mark.parametrize(
    ("baseline", "branching", "decay", "duration"),
    [(0.5, 0.5, 0.01, 2e4), (0.5, 0.5, 1, 2e3), (0.5, 0.5, 1000, 2e3), (0.01, 0.8, 0.025, 2922)],
)
def test_defaults_beat_the_truths_likelihood(baseline, branching, decay, duration):
    for seed in range(5):
        events = simulate.hawkes(baseline, branching, decay, duration, random_state=seed)
        added, total = 0.0, np.log(baseline)
        for gap in np.diff(events.times):
            added = (added + branching * decay) * np.exp(-decay * gap)
            total += np.log(baseline + added)
        total += (
            branching * np.expm1(-decay * (duration - events.times)).sum() - baseline * duration
        )
        assert ParametricHawkes().fit(events).log_likelihood_ >= total


def test_a_steady_history_removes_the_bias_of_a_slow_kernel():
    samples = [simulate.hawkes(1, 0.5, 0.01, 30_000, random_state=seed) for seed in range(8)]
    fits = [ParametricHawkes().fit(events) for events in samples]
    assert np.mean([fit.branching_matrix_ for fit in fits]) == pytest.approx(0.5, abs=0.06)
    fits = [ParametricHawkes(history="empty").fit(events) for events in samples]
    assert np.mean([fit.branching_matrix_ for fit in fits]) < 0.42


@pytest.mark.parametrize("stated", [False, True])
def test_a_laguerre_fit_to_noise_stays_tame(stated):
    for seed in range(6):
        events = simulate.poisson([1, 1], 200, random_state=seed)
        model = ParametricHawkes(kernel="laguerre").fit(events if stated else np.asarray(events))
        assert abs(model.branching_matrix_).max() < 1


def assert_within_errors(model, name, truth):
    rows = model.summary().filter(like=name, axis=0)
    assert (abs(rows["estimate"] - np.ravel(truth)) < 4 * rows["std_error"]).all()
    assert (rows["std_error"] < 0.25 * np.maximum(np.abs(truth).ravel(), 0.3)).all()


def test_decays_of_each_pair_over_four_decades():
    decays = [[1, 1000], [0.2, 30]]
    events = simulate.hawkes(BASELINE, BRANCHING, decays, 20_000, random_state=0)
    model = ParametricHawkes().fit(events)
    assert_within_errors(model, "decay", decays)
    assert_within_errors(model, "branching", BRANCHING)
    assert model.bic_ < ParametricHawkes(decay="shared").fit(events).bic_


def test_laguerre_weights_that_inhibit_and_excite():
    model = ParametricHawkes(kernel="laguerre", order=2)
    model.fit(simulate.hawkes_laguerre(2, [0.1, -0.8], 3, 3000, random_state=0))
    assert_within_errors(model, "weight", [0.1, -0.8])
    assert_within_errors(model, "decay", [3])


def test_a_dead_time_leaves_a_laguerre_kernel_finite():
    events = simulate.hawkes_tabulated(2, [-2], [0, 1], 1000, random_state=0)
    with pytest.warns(UserWarning, match="strong inhibition"):
        model = ParametricHawkes(kernel="laguerre", order=5).fit(events)
    assert -100 < model.branching_matrix_[0, 0] < -1
    assert model.log_likelihood_ == model.log_likelihood(events)


def test_a_power_law_and_the_criteria():
    events = simulate.hawkes_power_law(0.5, 0.6, 20, 1.7, 10_000, random_state=0)
    model = ParametricHawkes(kernel="power_law").fit(events)
    for name, truth in (("branching", 0.6), ("decay", 20), ("exponent", 1.7), ("baseline", 0.5)):
        assert_within_errors(model, name, [truth])
    assert model.n_parameters_ == 4
    assert model.aic_ < ParametricHawkes().fit(events).aic_
    fixed = ParametricHawkes(kernel="power_law", decay=20).fit(events)
    assert (fixed.decay_, fixed.n_parameters_) == (20, 3)
    assert_within_errors(fixed, "exponent", [1.7])


@both()
def test_short_trials_give_the_rate(make):
    events = as_trials([simulate.poisson([2], 8, random_state=seed) for seed in range(60)])
    assert make().fit(events).rates_ == pytest.approx(len(events) / 480)


@pytest.fixture(params=["ibm", "spy", "lobster", "ridgecrest"])
def real(request):
    if request.param == "ridgecrest":
        return load_ridgecrest()
    folder = request.getfixturevalue("shared_data")
    if request.param == "lobster":
        frame = pd.read_csv(next((folder / "lobster").iterdir()), header=None)
        frame = frame[frame[1].isin([1, 4, 5])]
        return Events(frame[0], np.where(frame[1] == 1, "submission", "execution"), unit="s")
    path = folder / "equity_trades" / f"{request.param}_20131007.csv.gz"
    return read_events(path, stream="exchange", unit="ms").select(["Q", "K"])


@pytest.mark.parametrize("estimator", [CumulantHawkes, ParametricHawkes])
def test_defaults_on_real_data_beat_steady_rates_on_later_events(real, estimator):
    train, test = real[: 3 * len(real) // 4], real[3 * len(real) // 4 :]
    model = estimator().fit(train)
    assert np.isfinite(model.branching_matrix_se_).all()
    # The trend follows a decaying sequence of aftershocks, whose main shock came before.
    assert (0.3 if len(real.stream_names) > 1 else 0) <= model.spectral_radius_ < 1
    counts = [len(test.select(name)) for name in test.stream_names]
    steady = counts @ np.log(model.rates_) - model.rates_.sum() * np.ptp(test.windows)
    assert model.log_likelihood(test) > steady + 0.1 * len(test)
