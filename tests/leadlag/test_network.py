from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skpointproc import DSEstimator, Events, KernelLeadLag, LeadLagNetwork, read_events, simulate
from skpointproc.leadlag._inference import FittedLag
from skpointproc.leadlag._ranking import fit_delays

from ..samples import allow_doubts, stimulated

pytestmark = [pytest.mark.slow, allow_doubts]
FIXED = KernelLeadLag(bandwidth=3, max_lag=40)


def venues(seed=0, n=400, gridded=True):
    """Three venues that trade on common news, and one that does not, on two days."""
    rng = np.random.default_rng(seed)
    news, day = rng.uniform(50, 50_000, n), rng.integers(2, size=n)
    times = [news + rng.normal(delay, 1.5, n) for delay in (12, 0, 5)]
    times = np.concatenate([*times, rng.uniform(50, 50_000, n)])
    labels = np.repeat(["a", "b", "c", "noise"], n)
    return Events(np.rint(times) if gridded else times, labels, realizations=np.tile(day, 4))


def test_lags_tests_and_ranking():
    events = venues()
    network = LeadLagNetwork(KernelLeadLag(max_lag=40)).fit(events)
    np.testing.assert_array_equal(network.lags_[:3, :3], [[0, -12, -7], [12, 0, 5], [7, -5, 0]])
    assert network.ranking_ == ("b", "c", "a", "noise")
    np.testing.assert_allclose(network.delays_, [12, 0, 5, np.nan], atol=0.4)
    np.testing.assert_array_equal(network.ranks_, [3, 1, 2, np.nan])
    np.testing.assert_array_equal(network.predict(events), np.repeat(network.delays_, 400))
    frame = network.to_frame()
    assert frame["significant"].tolist() == [True, True, False, True, False, False]
    assert frame.loc[0, ["first", "second", "lag", "leader"]].tolist() == ["a", "b", -12, "b"]
    assert frame["leader"].notna().equals(frame["significant"])
    ordered = frame.sort_values("pvalue")
    adjusted = (ordered["pvalue"] * 6 / np.arange(1, 7))[::-1].cummin()[::-1]
    np.testing.assert_allclose(ordered["qvalue"], adjusted)


@pytest.mark.parametrize(
    "estimator",
    [FIXED, clone(FIXED).set_params(kernel="uniform"), DSEstimator(bin_width=2, max_lag=40)],
    ids=repr,
)
@pytest.mark.parametrize(("gridded", "in_slabs"), [(True, False), (False, False), (False, True)])
def test_each_pair_is_as_if_fitted_alone(request, estimator, gridded, in_slabs):
    if in_slabs:
        request.getfixturevalue("small_budget")
    events = venues(gridded=gridded)
    network, scores, leaders = LeadLagNetwork(estimator, n_jobs=2).fit(events), [], []
    for (i, first), (j, second) in combinations(enumerate(events.stream_names), 2):
        alone = clone(estimator).set_params(streams=(first, second)).fit(events)
        assert network.lags_[i, j] == alone.lag_ == -network.lags_[j, i]
        assert network.pvalues_[j, i] == alone.independence_test().pvalue
        scores.append(alone.score(events))
        leaders.append(alone.leader_)
    assert network.score(events) == pytest.approx(np.mean(scores))
    assert network.to_frame()["leader"].fillna("").tolist() == [name or "" for name in leaders]


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.permutations(range(4)))
def test_the_order_of_streams_and_rows_only_permutes(seed, order):
    events = venues(seed, n=100)
    rows = np.random.default_rng(seed).permutation(len(events))
    shuffled = events.to_frame().iloc[rows].assign(time=lambda frame: frame["time"] + 10**9)
    one = LeadLagNetwork(FIXED).fit(events)
    other = LeadLagNetwork(FIXED, streams=[events.stream_names[k] for k in order]).fit(shuffled)
    np.testing.assert_array_equal(other.lags_, one.lags_[np.ix_(order, order)])
    np.testing.assert_array_equal(other.pvalues_, one.pvalues_[np.ix_(order, order)])


def test_more_lags_than_the_budget(small_budget):
    events = simulate.poisson([1] * 14, 200, random_state=0)
    estimator = KernelLeadLag(bandwidth=0.1, max_lag=0.7)
    alone = clone(estimator).set_params(streams=(1, 13)).fit(events)
    assert LeadLagNetwork(estimator).fit(events).lags_[1, 13] == alone.lag_


def test_tests_run_only_when_read_and_only_once(monkeypatch):
    calls, test = [], FittedLag.verdict
    monkeypatch.setattr(FittedLag, "verdict", lambda *a: calls.append(a) or test(*a))
    network = LeadLagNetwork(FIXED).fit(venues())
    assert "lags_" in dir(network)
    assert "LeadLagNetwork" in network._repr_html_()
    assert not calls
    assert network.ranking_[0] == network.to_frame()["leader"][0]
    assert len(calls) == 6
    untested = network.set_params(null=None).fit(venues())
    assert np.isnan(untested.pvalues_).all()
    assert untested.significant_.sum() == 12
    assert len(calls) == 6


def test_a_network_of_trials():
    events = stimulated(np.random.default_rng(0))
    network = LeadLagNetwork(KernelLeadLag(max_lag=0.3))
    assert not network.fit(events).significant_[0, 1]
    assert network.set_params(null="shifts").fit(events).significant_[0, 1]


@pytest.mark.parametrize("estimator", [FIXED, KernelLeadLag(max_lag=40)], ids=repr)
def test_a_pair_without_a_lag_is_reported(estimator):
    events = venues()
    with pytest.warns(UserWarning, match="3 of 6 pairs have no lag.*'noise' has no events"):
        network = LeadLagNetwork(estimator).fit(events[events.streams != "noise"])
    assert network.to_frame()["lag"].isna().sum() == network.summary()["lower"].isna().sum() == 3
    assert np.isfinite(network.score(events))


def test_a_significant_lag_at_the_end_of_the_search_warns():
    network = LeadLagNetwork(KernelLeadLag(bandwidth=2, max_lag=11)).fit(venues())
    with pytest.warns(UserWarning, match="1 of 6 pairs, the first 'a', 'b', peak at or near"):
        network.to_frame()


def test_one_wild_lag_does_not_move_the_delays():
    delays = np.array([0.0, 0.0004, 2, 3, 5])
    lags = delays - delays[:, None]
    lags[0, 1], lags[1, 0] = 500, -500
    np.testing.assert_allclose(fit_delays(lags, ~np.eye(5, dtype=bool)), delays)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 5}, "fdr must be"),
        ({"null": "trials"}, "must be one of"),
        ({"null": "realizations"}, "at least 8"),
        ({"streams": ["a"]}, "at least two streams"),
        ({"estimator": KernelLeadLag(streams=("a", "b"))}, "on the network instead"),
        ({"estimator": GridSearchCV(FIXED, {})}, "estimator__bandwidth"),
        ({"estimator": KernelLeadLag(bandwidth=-1, max_lag=5)}, "bandwidth must be"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LeadLagNetwork(**options).fit(venues())


def test_edgx_comes_behind_the_other_venues(shared_data):
    path = min((shared_data / "equity_trades").glob("spy_*"))
    events = read_events(path, stream="exchange", unit="ms")
    network = LeadLagNetwork(KernelLeadLag(max_lag="50ms"), streams=list("KQZP")).fit(events)
    with pytest.warns(UserWarning, match=r"cannot order the streams \('Q', 'P'\)"):
        assert network.ranking_[-1] == "K"
    assert (network.lags_[1:, 0] >= 0.002).all()
    assert network.significant_[1:, 0].all()
