"""A leader needs dependence and a direction, and every view of a fit gives the same verdict."""

import pickle

import numpy as np
import pytest

from skpointproc import DSEstimator, Events, KernelLeadLag, LeadLagNetwork, LepskiCV
from skpointproc.leadlag import _base
from skpointproc.model_selection import fit_by
from skpointproc.plotting import LeadLagDisplay

MODELS = [KernelLeadLag(max_lag=50), LepskiCV(max_lag=50), DSEstimator(max_lag=50)]


def with_delays(delays, seed=0):
    """Whole ticks. Some events of "a" are echoed in "b" after ``delays(rng)``."""
    rng = np.random.default_rng(seed)
    first, noise = rng.uniform(0, 1e6, (2, 3000))
    offsets = delays(rng)
    second = np.append(noise, first[: offsets.size] + offsets)
    return Events.from_streams({"a": first.astype(int), "b": np.floor(second).astype(int)})


def unrelated(rng):
    return np.zeros(0)


def symmetric(rng):
    return rng.normal(0, 4, 1000)


def lead(rng):
    return rng.normal(7, 1, 300)


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize(
    ("delays", "is_dependent", "leader"),
    [
        (unrelated, False, None),
        (symmetric, True, None),
        (lambda rng: rng.normal(np.resize([-10, 10], 600), 1), True, None),
        (lead, True, "a"),
        (lambda rng: rng.normal(-0.3, 0.05, 1000), True, "b"),
    ],
    ids=["unrelated", "symmetric", "two peaks", "lead", "a third of a tick"],
)
def test_the_verdict(model, delays, is_dependent, leader):
    model.fit(with_delays(delays))
    assert (model.pvalue_ <= 0.01, model.leader_) == (is_dependent, leader)
    assert model.independence_test().pvalue == model.pvalue_
    assert model.summary().attrs == {"pvalue": model.pvalue_, "leader": leader}
    low, high = model.confidence_interval()
    assert leader or low <= 0 <= high


def test_a_symmetric_peak_hides_no_echo():
    events = with_delays(lambda rng: np.append(symmetric(rng), rng.normal(-20, 1, 150)))
    model = KernelLeadLag().fit(events)
    assert (model.leader_, model.lag_) == ("b", pytest.approx(-20, abs=1))


@pytest.mark.parametrize(("delays", "leader"), [(unrelated, None), (symmetric, None), (lead, "a")])
def test_tables_networks_and_plots_agree(delays, leader):
    events = with_delays(delays)
    model = KernelLeadLag(max_lag=50)
    table = fit_by(model, {"one": events, "swapped": events.select(["b", "a"])})
    model.fit(events)
    assert table["lag"].tolist() == [model.lag_] * 2
    assert table["pvalue"].tolist() == [model.pvalue_] * 2
    network = LeadLagNetwork(model).fit(events)
    for leaders in (table["leader"], network.to_frame()["leader"]):
        assert (leaders == leader).all() if leader else leaders.isna().all()
    assert network.ranking_ == (("a", "b") if leader else ())
    title = LeadLagDisplay.from_estimator(model).ax_.get_title()
    assert ("a leads" in title) == bool(leader)


def test_partial_fit_gives_a_verdict_only_under_a_stated_null():
    events = with_delays(lead)
    model = KernelLeadLag(max_lag=50).partial_fit(events)
    assert (model.lag_, model.leader_) == (pytest.approx(7, abs=1), None)
    assert np.isnan(model.pvalue_)
    assert KernelLeadLag(max_lag=50, intensity="constant").partial_fit(events).leader_ == "a"


@pytest.mark.parametrize("max_lag", [None, 20, 50])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_sharp_front_with_a_slow_tail(max_lag, seed):
    """The curve of 200,000 such sweeps peaks at 3."""
    rng = np.random.default_rng(seed)
    sweeps, sizes = rng.uniform(0, 2e7, 600), rng.geometric(0.3, 600)
    first = np.repeat(sweeps, sizes) + rng.exponential(1, sizes.sum())
    second = np.repeat(sweeps, 3 * sizes) + 2 + rng.triangular(0, 0, 70, 3 * sizes.sum())
    model = KernelLeadLag(max_lag=max_lag).fit([np.unique(t.astype(int)) for t in (first, second)])
    low, high = model.confidence_interval()
    assert (model.leader_, model.lag_) == (0, pytest.approx(3, abs=2))
    assert 0 <= low <= 3 <= high


@pytest.mark.parametrize("kind", [LepskiCV, DSEstimator])
def test_a_verdict_that_moves_no_lag_waits_until_it_is_read(monkeypatch, kind):
    calls, scan = [], _base.scan_for_dependence
    monkeypatch.setattr(_base, "scan_for_dependence", lambda *a: calls.append(a) or scan(*a))
    events = with_delays(lead)
    model = kind(max_lag=50).fit(events)
    model.score(events)
    model = pickle.loads(pickle.dumps(model))
    assert not calls
    assert (model.leader_, model.pvalue_ < 1e-6, len(calls)) == ("a", True, 1)
