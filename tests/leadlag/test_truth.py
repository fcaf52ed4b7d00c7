"""The estimators against simulated truths and real data."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from skpointproc import DSEstimator, Events, KernelLeadLag, LepskiCV, read_events, simulate
from skpointproc.datasets import load_grasshopper

from .samples import NO_CONFOUNDS

pytestmark = pytest.mark.slow

# Median errors at T = 8000 of an independent implementation of Lepski's rule, 300 replicates.
MEDIAN_ERRORS = {
    "hawkes_gamma_sym": 1.3e-7,
    "hawkes_gamma_asym": 2.0e-6,
    "hawkes_exp": 1.2e-2,
    "ns_gamma_1": 3.3e-6,
    "ns_gamma_2": 1.2e-3,
    "ns_gamma_3": 1.4e-3,
}


def median_error(model, name, replicates):
    rng, errors = np.random.default_rng(0), []
    for shift in rng.uniform(-0.1, 0.1, replicates):
        events = simulate.scenario(name, 8000, shift=shift, random_state=rng)
        errors.append(abs(model.fit(events).lag_ - shift))
    return np.median(errors)


@pytest.mark.parametrize("name", simulate.SCENARIOS)
def test_median_errors_in_the_papers_scenarios(name):
    paper = LepskiCV(bandwidths=np.logspace(-6, -1, 6), threshold=np.log(np.log(8000)), max_lag=1)
    # A median of 100 such heavy-tailed errors is itself uncertain by up to 40%.
    assert 1 / 2.5 < median_error(paper, name, 100) / MEDIAN_ERRORS[name] < 2.5
    default_grid = KernelLeadLag(bandwidth="lepski", **NO_CONFOUNDS)
    assert median_error(default_grid, name, 50) < 3 * MEDIAN_ERRORS[name]


@pytest.mark.parametrize("model", [DSEstimator(), LepskiCV(criterion="nearest")], ids=repr)
def test_other_rules_find_a_sharp_peak(model):
    assert median_error(model, "ns_gamma_1", 10) < 1e-3


def test_default_ds_does_not_lose_a_smooth_peak():
    rng = np.random.default_rng(0)
    for _ in range(25):
        events = simulate.scenario("hawkes_exp", 8000, shift=0.05, random_state=rng)
        assert abs(DSEstimator().fit(events).lag_ - 0.05) < 0.5


def test_defaults_find_a_distant_peak_in_short_trials():
    rng = np.random.default_rng(0)
    first, noise = rng.uniform(0, 2000, (2, 40_000))
    echoes = first[:2000] + rng.normal(0.2, 5e-4, 2000)
    streams = [first, np.append(noise, echoes[echoes < 2000])]
    events = Events.from_streams(streams, window=[(k, k + 1) for k in range(2000)])
    assert KernelLeadLag().fit(events).lag_ == pytest.approx(0.2, abs=1e-3)


def test_defaults_find_a_weak_sharp_peak():
    rng = np.random.default_rng(0)
    for _ in range(10):
        first, noise = rng.uniform(0, 10_000, (2, 10_000))
        echoes = first[:50] + rng.normal(0.03, 1e-5, 50)
        lag = KernelLeadLag().fit([first, np.append(noise, echoes)]).lag_
        assert lag == pytest.approx(0.03, abs=5e-5)


@pytest.mark.parametrize("model", [DSEstimator(), KernelLeadLag(), LepskiCV()], ids=repr)
@pytest.mark.parametrize(("recording", "lag"), [(1, 0.006), (2, 0.007)])
def test_sound_leads_the_spikes(model, recording, lag):
    model.fit(load_grasshopper(recording))
    assert model.leader_ == "sound"
    assert model.lag_ == pytest.approx(lag, abs=3e-4)


@pytest.fixture(scope="module", params=["ibm", "spy"])
def week(request, shared_data):
    paths = sorted((shared_data / "equity_trades").glob(f"{request.param}_*"))
    return read_events(paths, stream="exchange", unit="ms").select(["Q", "K", "Z"])


@pytest.fixture(params=[*range(5), "pooled"])
def trades(request, week):
    if request.param == "pooled":
        return week
    return week[np.flatnonzero(week.realizations == np.unique(week.realizations)[request.param])]


@pytest.mark.parametrize("estimator", [DSEstimator, KernelLeadLag, LepskiCV])
def test_venues(trades, estimator):
    assert 0.002 <= estimator(streams=("Q", "K")).fit(trades).lag_ <= 0.003
    assert abs(estimator(streams=("Q", "Z")).fit(trades).lag_) <= 0.001


@pytest.mark.parametrize("max_lag", [0.05, 1])
def test_a_search_on_trades_does_not_depend_on_the_order_of_the_grid(trades, max_lag):
    grid, pair = [0.001 * 2**k for k in range(6)], trades.select(["Q", "K"])
    searches = [
        GridSearchCV(KernelLeadLag(max_lag=max_lag, **NO_CONFOUNDS), {"bandwidth": order}).fit(pair)
        for order in (grid, grid[::-1])
    ]
    (lag,) = {search.best_estimator_.lag_ for search in searches}
    assert 0.002 <= lag <= 0.003


def test_nights_are_found_in_a_week_of_trades(week):
    day = np.unique(week.realizations, return_inverse=True)[1]
    one_clock = Events(week.to_frame()["time"] + 86_400_000 * day, unit="ms")
    np.testing.assert_array_equal(one_clock.window_index, day)
