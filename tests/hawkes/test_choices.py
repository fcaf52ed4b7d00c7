"""Default fits are right on rates that vary, on several time scales, and on repeated rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skpointproc import CumulantHawkes, Events, ParametricHawkes, read_events, simulate
from skpointproc.preprocessing import IntensityFeatures, MergeTies, SelectStreams, TimeOfDay

from .samples import BRANCHING, as_trials, two_streams

estimators = pytest.mark.parametrize("estimator", [ParametricHawkes, CumulantHawkes])
FORMS = {
    "steady": {"constant"},
    "steady, 50 windows": {"constant"},
    "U-shaped day": {"trend"},
    "5 U-shaped days": {"periodic", "window"},
    "levels of 5 days": {"window"},
    "levels of 200 days": {"window"},
    "5 U-shaped days with levels": {"window", "trend"},
    "smooth random drift": {"trend"},
    "rhythm of 10 cycles": {"periodic"},
    "rhythm of 9,000 cycles": {"periodic"},
}


def assert_near(model, truth):
    assert (np.abs(model.branching_matrix_ - truth) <= 4 * model.branching_matrix_se_).all()
    assert_allclose(model.branching_matrix_, truth, atol=0.07)


@estimators
@pytest.mark.parametrize("name", FORMS)
def test_the_baseline_is_chosen_and_can_be_stated(study, estimator, name):
    rates, rng = study("hawkes_defaults"), np.random.default_rng(0)
    events = rates.sessions(rng, rates.COUPLED, rates.SCENARIOS[name](rng))
    model = estimator().fit(events)
    assert model.selected_params_["baseline"] in FORMS[name]
    assert_near(model, rates.COUPLED)
    stated = clone(model).set_params(**model.selected_params_).fit(events)
    assert_allclose(stated.branching_matrix_, model.branching_matrix_, atol=1e-3)


@estimators
def test_independent_streams_on_a_u_shaped_day(study, estimator):
    rates = study("hawkes_defaults")
    events = rates.sessions(np.random.default_rng(0), np.zeros((2, 2)), [rates.u_shape])
    assert_near(estimator().fit(events), 0)


@pytest.mark.parametrize("support", [0.006, 3])
def test_units_locked_to_a_fast_rhythm(support):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 900, (4, 14_000))
    is_kept = rng.random(times.shape) < 0.5 + 0.4 * np.cos(16 * np.pi * times + rng.random((4, 1)))
    events = Events(times[is_kept], np.nonzero(is_kept)[0], window=(0, 900))
    model = CumulantHawkes(support=support, n_bins=6).fit(events)
    assert model.selected_params_["period"] == pytest.approx(0.125, rel=1e-4)
    assert (np.abs(model.branching_matrix_) < 4 * model.branching_matrix_se_).all()


@estimators
@pytest.mark.parametrize("form", ["trend", "window"])
def test_scores_forecasts_and_features_beyond_the_time_observed(estimator, form):
    whole = simulate.hawkes(lambda t: 0.2 + t / 4000, BRANCHING, 2, 4000, random_state=0)
    past, later = whole[: len(whole) * 4 // 5], whole[len(whole) * 4 // 5 :]
    model = estimator(baseline=form, n_knots=6).fit(past)
    if form == "trend":
        assert model.score(later) > estimator(baseline="constant").fit(past).score(later) - 0.01
        table = model.forecast(past, np.ptp(later.times), n_samples=200, random_state=0)
        assert_allclose(table["expected"], np.bincount(later.streams), rtol=0.2)
    assert np.isfinite(model.score(later))
    assert_allclose(model.baseline_values([1e6])[0], model.baseline_)
    assert (IntensityFeatures(estimator()).fit(past).transform(later) > 0).all(axis=None)


def test_a_second_time_scale_unless_a_decay_is_stated():
    events = simulate.hawkes(0.3, [[[0.3, 0.4]]], [[[100, 0.3]]], 10_000, random_state=0)
    model = ParametricHawkes().fit(events)
    assert_near(model, 0.7)
    assert_allclose(model.decay_[0, 0], [100, 0.3], rtol=0.2)
    for stated in ({"decay": "shared"}, {"decay": 100}, {"kernel": "exponential"}):
        assert ParametricHawkes(**stated).fit(events).decay_.shape == (1, 1)


def test_a_decay_for_each_target():
    decays = [[80, 80], [20, 20]]
    events = simulate.hawkes([0.16, 0.12], BRANCHING, decays, 10_000, random_state=0)
    for model in (ParametricHawkes(decay="target").fit(events), ParametricHawkes().fit(events)):
        assert (model.n_parameters_, model.selected_params_["decay"]) == (8, "target")
        assert_allclose(model.decay_, decays, rtol=0.12)
        assert not np.ptp(model.decay_, axis=1).any()


def test_a_kernel_far_slower_than_its_neighbour():
    truth = [[0.3, 0.5], [0, 0.5]]
    events = simulate.hawkes([0.1, 0.1], truth, [[1e4, 0.1], [1, 1]], 2e4, random_state=0)
    assert_near(ParametricHawkes().fit(events), truth)


@pytest.mark.slow
def test_the_history_of_short_windows():
    found = []
    windows = 15.0 * np.arange(300)[:, None] + [0, 10]
    for seed in range(12):
        times = simulate.hawkes(1, 0.7, 0.5, 4500, random_state=seed).times
        model = ParametricHawkes().fit(Events(times[times % 15 < 10], window=windows))
        assert model.selected_params_["history"] == "steady"
        found.append(model.branching_matrix_.item())
    assert np.mean(found) == pytest.approx(0.7, abs=0.02)


def test_trials_that_start_from_rest_keep_an_empty_history():
    rng = np.random.default_rng(0)
    generations = [np.column_stack((rng.uniform(0, 10, 3000), rng.integers(300, size=3000)))]
    while len(last := generations[-1]):
        children = np.repeat(last, rng.poisson(0.7, len(last)), axis=0)
        children[:, 0] += rng.exponential(2, len(children))
        generations.append(children[children[:, 0] < 10])
    times, trials = np.vstack(generations).T
    events = Events(times, realizations=trials, window=dict.fromkeys(range(300), (0, 10)))
    model = ParametricHawkes().fit(events)
    assert model.selected_params_.items() >= {"history": "empty", "baseline": "constant"}.items()
    assert_near(model, 0.7)


def test_absent_kernels_among_many_streams():
    model = ParametricHawkes().fit(simulate.poisson([0.6] * 20, 500, random_state=0))
    assert model.spectral_radius_ < 0.1
    assert len(model.to_frame()) == 400


@estimators
def test_repeated_rows_make_no_kernel(estimator):
    stamps = (simulate.hawkes(2, 0.6, 1, 2000, random_state=0).times * 1000).astype(int)
    sizes = np.random.default_rng(0).geometric(0.7, stamps.size)
    model = estimator().fit(Events(np.repeat(stamps, sizes), unit="ms"))
    assert model.selected_params_["ties"] == "simultaneous"
    assert model.kernel_values([0.0005, 0.5]).max() < 1.5


@pytest.mark.slow
def test_slow_kernels_are_reached():
    samples = [simulate.hawkes(0.08, 0.6, 0.01, 23_400, random_state=k) for k in range(12)]
    for estimator in (ParametricHawkes, CumulantHawkes):
        found = [estimator().fit(events).branching_matrix_.item() for events in samples]
        assert np.median(found) == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize(
    ("levels", "form"), [([1] * 6, "constant"), ([1, 3, 2, 1, 4, 1], "window")]
)
def test_partial_fit_chooses_the_baseline(levels, form):
    days = [
        simulate.hawkes([a, a], BRANCHING, 2, 500, random_state=k) for k, a in enumerate(levels)
    ]
    whole, model = as_trials(days), CumulantHawkes(support=3, n_bins=10)
    for k in range(len(levels)):
        model.partial_fit(whole[np.flatnonzero(whole.realizations == k)])
    assert model.selected_params_["baseline"] == form
    assert_near(model, BRANCHING)
    assert_allclose(model.branching_matrix_, clone(model).fit(whole).branching_matrix_, atol=0.01)


def test_partial_fit_allows_for_a_drift_within_batches_and_for_repeats():
    model = CumulantHawkes(support=3, n_bins=10)
    for seed in range(3):
        day = simulate.hawkes(lambda t: 0.1 + t / 2000, 0.0, 1, 4000, random_state=seed)
        stamps = np.repeat((day.times * 1000).astype(int), 2)
        model.partial_fit(Events(stamps, window=(0, 4_000_000), unit="ms"))
    assert model.selected_params_["ties"] == "simultaneous"
    assert_near(model, 0)


def test_partial_fit_keeps_the_phase_on_a_continuous_clock():
    times = simulate.hawkes(
        lambda t: 1 + np.cos(np.pi * t / 50), 0.0, 1, 9000, random_state=0
    ).times
    model = CumulantHawkes(support=2, n_bins=4, period=100)
    for start, end in ((0, 1030), (1030, 9000)):
        model.partial_fit(Events(times[(start < times) & (times < end)], window=(start, end)))
    assert_near(model, 0)
    assert_allclose(model.baseline_values([5000, 5050])[:, 0], [2, 0], atol=0.3)


def test_stating_the_support_keeps_the_grid():
    for events in (
        two_streams(3000, 0),
        simulate.hawkes_power_law(0.2, 0.5, 1e3, 1.4, 2e4, random_state=0),
    ):
        model = CumulantHawkes().fit(events)
        again = CumulantHawkes(support=model.support_).fit(events)
        assert_allclose(again.bin_edges_, model.bin_edges_)
    assert model.grid_ == "log"


@pytest.fixture(scope="module")
def ibm(shared_data):
    prepare = make_pipeline(SelectStreams(["Q", "K"]), TimeOfDay("09:45", "15:45"), MergeTies())
    paths = sorted((shared_data / "equity_trades").glob("ibm_*"))
    return [
        prepare.fit_transform(read_events(path, stream="exchange", unit="ms")) for path in paths
    ]


@estimators
def test_venues_excite_each_other_only_on_the_same_day(shared_data, ibm, estimator):
    days = [day.to_streams() for day in ibm]
    for i, j in np.ndindex(5, 5):
        streams = {"Q": days[i]["Q"], "K": days[j]["K"]}
        events = Events.from_streams(streams, unit="ms", window=(35_100_000, 56_700_000))
        edges = estimator().fit(events).to_frame().set_index(["source", "target"])
        if i == j:
            assert edges.loc[("Q", "K"), "pvalue"] < 1e-6
            assert 0.1 < edges.loc[("Q", "K"), "branching"] < 0.3
        else:
            assert edges.loc[[("Q", "K"), ("K", "Q")], "branching"].abs().max() < 0.03


def test_a_search_over_the_support_compares_supports(shared_data, ibm):
    assert all(0.1 < CumulantHawkes().fit(day).support_ < 10 for day in ibm)
    search = GridSearchCV(CumulantHawkes(), {"support": [0.3, 3, 30]}, cv=5).fit(ibm)
    assert np.ptp(search.cv_results_["mean_test_score"]) < 0.2


def test_four_time_scales_of_an_order_book(shared_data, study, capsys):
    """Adding each term where its score is highest stops at a lower maximum, with 1.074."""
    study("hawkes_real_rates").study_order_book(next((shared_data / "lobster").iterdir()))
    assert float(capsys.readouterr().out.split("constant, no sizes")[1].split()[0]) > 1.084
