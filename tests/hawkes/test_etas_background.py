"""ETAS where the background drifts."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from skpointproc import ETAS, Events, simulate
from skpointproc.events._timeline import Timeline
from skpointproc.events._views import as_sorted
from skpointproc.hawkes._fitted_baseline import FittedBasis

pytestmark = pytest.mark.filterwarnings("ignore:.*does not determine")

T, C, ALPHA, P = 3000, 0.01, 1.2, 1.2
RATES = {
    "steady": lambda t: 1 + 0 * t,
    "ramp": lambda t: 0.5 + t / T,
    "step": lambda t: np.where(t > T / 2, 1.5, 0.5),
    "swarm": lambda t: 0.8 + 4 * np.exp(-(((t - T / 2) / 60) ** 2) / 2),
}


def drifting(rate, K, seed):
    """By generations, and its true branching within the window."""
    rng = np.random.default_rng(seed)
    times = rng.uniform(0, T, rng.poisson(5 * T))
    times = times[5 * rng.random(times.size) < rate(times)]
    area, rows = K * C ** (1 - P) / (P - 1), []
    while times.size:
        excess = -np.log10(rng.uniform(1e-4, 1, times.size))
        rows.append([times, excess])
        times = np.repeat(times, rng.poisson(area * np.exp(ALPHA * excess)))
        times = times + C * rng.pareto(P - 1, times.size)
        times = times[times < T]
    times, excess = np.hstack(rows)
    branching = area * (1 - (T / C) ** (1 - P)) * np.exp(ALPHA * excess).mean()
    order = times.argsort()
    return Events(times[order], marks=3 + excess[order], window=(0, T)), branching


@pytest.mark.slow
@pytest.mark.parametrize("K", [0, 0.02])
@pytest.mark.parametrize("name", RATES)
def test_a_drift_is_no_aftershock(name, K):
    errors, trends = [], []
    for seed in range(12):
        events, branching = drifting(RATES[name], K, seed)
        model = ETAS().fit(events)
        errors.append(model.spectral_radius_ - branching)
        trends.append(model.selected_params_["baseline"] == "trend")
    # A constant background is 0.35 to 0.9 too high. Many knots take up a little of Omori's tail.
    assert abs(np.median(errors)) < 0.1
    assert np.median(trends) == (name != "steady")


@pytest.mark.slow
def test_weak_clustering_does_not_hide_a_drift():
    cases = (drifting(RATES["ramp"], 0.002, seed) for seed in range(30))
    assert sum(ETAS().fit(events).spectral_radius_ > truth + 0.4 for events, truth in cases) <= 1


def test_the_course_serves_forecasts_scores_and_declustering():
    events, _ = drifting(RATES["ramp"], 0.02, 0)
    model = ETAS().fit(events)
    assert model.baseline_values([0, T]).ravel() == pytest.approx([0.5, 1.5], rel=0.2)
    assert model.params_["mu"] == pytest.approx(1, rel=0.15)
    assert model.log_likelihood(events) == pytest.approx(model.log_likelihood_)
    assert len(model.decluster(events, random_state=0)) == pytest.approx(T, rel=0.15)
    forecast = model.forecast(events, 100, n_samples=300, random_state=0)
    recent = np.count_nonzero(events.times > T - 400) / 4
    assert forecast["expected"].item() == pytest.approx(recent, rel=0.2)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.forecast(events, 100, n_samples=300, random_state=0).equals(forecast)
    assert ETAS(baseline="constant").fit(events).spectral_radius_ > 0.75

    stamps = pd.Timestamp("2000-01-01") + pd.to_timedelta(events.times, "D")
    dated = pd.DataFrame({"time": stamps, "mag": events.marks})
    again = ETAS().fit(dated).forecast(dated, "100D", n_samples=50, random_state=0)
    assert again["expected"].item() == pytest.approx(forecast["expected"].item(), rel=0.05)


def test_a_needless_trend_keeps_the_covariance_of_the_mean_background():
    events = simulate.etas(1, 0.02, C, ALPHA, P, 10_000, random_state=0)
    trend, constant = (ETAS(baseline=name).fit(events) for name in ("trend", "constant"))
    assert trend.n_parameters_ > constant.n_parameters_
    errors = np.sqrt(constant.covariance_.diagonal())
    assert np.abs((trend.covariance_ - constant.covariance_) / np.outer(errors, errors)).max() < 0.2


def test_a_sequence_keeps_a_constant_background():
    events = simulate.etas(
        1, 0.01, C, 2, P, 100, threshold=3, max_magnitude=7, mainshock=7, random_state=0
    )
    assert ETAS().fit(events).selected_params_["baseline"] == "constant"
    with pytest.raises(ValueError, match="baseline"):
        ETAS(baseline="periodic").fit(events)


def test_a_spline_has_no_area_in_skipped_time():
    events = as_sorted(Events(np.arange(1.0, 10), window=(0, 10)))
    timeline = Timeline.of(events, (0,)).skipping(np.isin(np.arange(9), [5, 6]))
    basis = FittedBasis.of(events, timeline, "trend", None, 2)
    basis = replace(basis, form=replace(basis.form, knots=np.array([0.0, 10])))
    # From 5 to 7, the hat functions 1 - t / 10 and t / 10 have the areas 0.8 and 1.2.
    assert basis.pieces(events, timeline).areas == pytest.approx([4.2, 3.8])
