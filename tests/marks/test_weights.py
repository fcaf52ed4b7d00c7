"""Weights of events and of blocks, a third event, rotations, and risk per event."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from skpointproc import Events, MarkMoments, MarkTailIndex, simulate

RNG = np.random.default_rng(0)
TIMES, SIZES = np.sort(RNG.integers(0, 600, 300)), RNG.integers(0, 5, 300)
MARKS = np.where(RNG.random(300) < 0.05, np.nan, np.exp(RNG.exponential(0.5, 300)))
EVENTS = Events(TIMES, marks=MARKS, window=(0, 600), fields={"size": SIZES})
LAGS = [(-9, -2), (-4, 3), (0, 6)]
KNOWN, Y, BLOCKS = ~np.isnan(MARKS), np.nan_to_num(MARKS), TIMES // 150
APART = TIMES - TIMES[:, None]


def within(low, high):
    """Whether event j is a neighbour of event i."""
    above = low <= APART if low < 0 else low < APART
    below = high >= APART if high > 0 else high > APART
    return above & below & ~np.eye(300, dtype=bool)


def pair_moments(pairs):
    """From the weight of each pair: E, V and C."""
    single, both = pairs.sum(axis=1) * KNOWN, pairs * np.outer(KNOWN, KNOWN)
    mean, both = np.average(Y, weights=single), both / both.sum()
    covariance = Y @ both @ Y - (Y @ both.sum(axis=1)) * (both.sum(axis=0) @ Y)
    return mean, np.average((Y - mean) ** 2, weights=single), covariance


def test_weighted_moments_are_sums_over_pairs():
    expected = np.transpose([pair_moments(within(*lag) * SIZES[:, None]) for lag in LAGS])
    frame = pd.DataFrame({"time": TIMES, "mark": MARKS, "size": SIZES})[::-1]
    for model in (
        MarkMoments(lags=LAGS).fit(EVENTS, sample_weight=SIZES),
        MarkMoments(lags=LAGS).fit(EVENTS, sample_weight=pd.Series(SIZES)),
        MarkMoments(lags=LAGS, event_weight="size").fit(EVENTS),
        MarkMoments(lags=LAGS, event_weight="size").fit(frame),
    ):
        assert_allclose([model.mean_, model.variance_, model.covariance_], expected)


def test_the_weighted_tail_index_and_its_model_variance():
    model = MarkTailIndex(lags=LAGS, threshold=1.5, variance="model", event_weight="size").fit(
        EVENTS
    )
    logs, own = np.log(Y[Y > 1.5] / 1.5), SIZES[Y > 1.5]
    terms = np.array([within(*lag).sum(axis=1)[Y > 1.5] * own for lag in LAGS])
    spread = np.average((logs - np.average(logs, weights=own)) ** 2, weights=own**2)
    assert_allclose(model.curve_, terms @ logs / terms.sum(axis=1))
    assert_allclose(model.curve_se_**2, spread * (terms**2).sum(axis=1) / terms.sum(axis=1) ** 2)


@pytest.mark.parametrize("kind", [MarkMoments, MarkTailIndex])
def test_the_scale_of_weights_changes_nothing(kind):
    options = {"lags": LAGS, "n_permutations": 19, "random_state": 0, "n_blocks": 4}
    options |= {"quantile": 0.7}
    plain, scaled = kind(**options).fit(EVENTS), kind(**options).fit(EVENTS, None, np.full(300, 7))
    assert_allclose(scaled.summary(), plain.summary())
    assert scaled.pvalue_ == plain.pvalue_
    assert scaled.score(EVENTS, None, np.full(300, 2)) == pytest.approx(plain.score(EVENTS))
    halves = [plain.score(EVENTS, None, k == BLOCKS // 2) for k in (0, 1)]
    assert min(halves) < plain.score(EVENTS) < max(halves)


def test_a_search_splits_the_weights():
    events = simulate.shot_noise(1e5, random_state=0)
    weights, grid = RNG.exponential(size=len(events)), {"bandwidth": [5, 20]}
    by_field = GridSearchCV(MarkMoments(lags=[-20], event_weight="w"), grid, cv=2)
    by_array = GridSearchCV(MarkMoments(lags=[-20]), grid, cv=2).fit(events, sample_weight=weights)
    by_field.fit(events.assign(w=weights))
    assert_allclose(by_field.best_estimator_.variance_, by_array.best_estimator_.variance_)


def test_given_and_global_weights_of_blocks():
    counts = np.array([within(*lag).sum(axis=1) * KNOWN for lag in LAGS])
    means = np.array([[np.average(Y, weights=n * (k == BLOCKS)) for n in counts] for k in range(4)])
    union = np.any([within(*lag) for lag in LAGS], axis=0).sum(axis=1) * KNOWN
    inverse = np.bincount(BLOCKS, union) ** 2 / np.bincount(BLOCKS, union**2)
    for rule, weights in (([1, 0, 2, 5], [1, 0, 2, 5]), ("global", inverse)):
        found = MarkMoments(lags=LAGS, weights=rule, n_blocks=4).fit(EVENTS).mean_
        assert_allclose(found, np.average(means, 0, weights))


def test_blocks_share_a_threshold():
    model = MarkTailIndex(lags=LAGS, quantile=0.6, threshold_scope=3, n_blocks=4).fit(EVENTS)
    first, last = (np.nanquantile(MARKS[rows], 0.6) for rows in (BLOCKS < 3, BLOCKS == 3))
    assert_allclose(model.threshold_, [first, first, first, last])


@pytest.mark.parametrize("given", [(-5, 0), (-1, 1), (20, 30)])
def test_a_further_event_is_a_third_one(given):
    third = within(*given)
    triples = [within(*lag) * (third.sum(axis=1)[:, None] - third) * SIZES[:, None] for lag in LAGS]
    model = MarkMoments(lags=LAGS, given=given, quantile=0.7, event_weight="size").fit(EVENTS)
    assert_allclose(
        [model.mean_, model.variance_, model.covariance_],
        np.transpose([*map(pair_moments, triples)]),
    )
    low, both = np.nanquantile(MARKS, 0.7) >= Y, triples[0] * np.outer(KNOWN, KNOWN)
    logs = np.log(
        np.array([low @ both @ low, low @ both.sum(axis=1), both.sum(axis=0) @ low]) / both.sum()
    )
    assert model.extremal_coefficient_[0] == pytest.approx(2 * logs[0] / logs[1:].sum())


def test_a_rotation_finds_shot_noise_and_leaves_the_covariance_untested():
    options = {"lags": [(-50, 0), (0, 50)], "n_permutations": 39, "random_state": 0}
    model = MarkMoments(null="rotation", **options).fit(simulate.shot_noise(3e5, random_state=0))
    assert model.pvalue_["variance"] == 1 / 40
    assert model.variance_[0] > model.envelope_["variance"][1, 0]
    assert np.isnan([model.pvalue_["covariance"], model.pvalue_["extremal_coefficient"]]).all()


@pytest.mark.slow
def test_a_rotation_holds_its_size_where_a_shuffle_does_not(study):
    rng, rotated = np.random.default_rng(0), study("mark_inference").rotated
    shuffle, _, rotation, _ = np.mean(
        [rotated(rng, "clustered, in time") for _ in range(60)], axis=0
    )
    assert rotation < 0.13 < 0.5 < shuffle


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The marks have no tail index")
def test_intervals_cover(study):
    rng, own = np.random.default_rng(0), study("mark_inference")
    for task in (lambda: own.weighted(rng, "subsampling"), lambda: own.risk_covered(rng)):
        assert np.mean([task() for _ in range(100)], axis=0).min() > 0.88


@pytest.mark.filterwarnings("ignore:The marks have no tail index")
@pytest.mark.parametrize("case", ["shot noise", "heavier tail"])
def test_value_at_risk_given_the_past(study, case):
    near, far, *per_event = study("mark_inference").exceeded(
        np.random.default_rng(0), case, 200_000
    )
    assert far < 0.005 < 0.015 < near
    assert_allclose(per_event, 0.01, atol=0.003)


def test_risk_per_event_follows_the_rows_and_uses_no_later_one(study):
    events, _ = study("mark_inference").risky(np.random.default_rng(0), "heavier tail", 30_000)
    model, table = pickle.loads(pickle.dumps(MarkTailIndex().fit(events))), np.asarray(events)
    values = model.value_at_risk([0.99, 0.999], table)
    assert np.unique(values[:, 0]).size > 1
    assert_array_equal(model.value_at_risk([0.99, 0.999], table[999::-1]), values[999::-1])
    assert (model.expected_shortfall(0.99, table) > values[:, 0]).all()
    assert model.risk_summary()["estimate"].tolist() == [
        model.value_at_risk(),
        model.expected_shortfall(),
    ]


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, -SIZES, "not negative"),
        ({}, SIZES[1:], "each of the 300 rows"),
        ({"event_weight": "size"}, SIZES, "Leave one out"),
        ({"event_weight": "volume"}, None, "no field 'volume'"),
        ({"event_weight": SIZES}, None, "as sample_weight"),
        ({"weights": [1, 2]}, None, "each of the 30 blocks"),
        ({"null": "shift"}, None, "null must be"),
        ({"null": "rotation", "n_blocks": 1, "n_permutations": 19}, None, "Raise n_blocks"),
        ({"given": 5}, None, "interval of lags"),
        ({"given": (700, 800)}, None, "Widen it"),
    ],
)
def test_bad_weights(options, weights, message):
    with pytest.raises(ValueError, match=message):
        MarkMoments(lags=LAGS, **options).fit(EVENTS, sample_weight=weights)


def test_a_test_that_few_weights_decide_is_warned_of():
    rng = np.random.default_rng(0)
    events, weights = Events(np.arange(2000.0), marks=rng.normal(size=2000)), np.ones(2000)
    model, weights[:3] = MarkMoments(lags=[-1, 1], n_permutations=19, random_state=0), 1000
    with pytest.warns(UserWarning, match="2,000 weights .* count as 8"):
        model.fit(events, sample_weight=weights)
    model.fit(events, sample_weight=np.minimum(weights, np.quantile(weights, 0.99)))


def test_risk_per_event_does_not_vary_with_noise(study):
    rng, n_varying = np.random.default_rng(0), 0
    for _ in range(8):
        times = study("mark_inference").times_of(rng, True, 20_000)
        events = Events(times, marks=rng.standard_t(3, times.size))
        model = MarkTailIndex(lags=np.arange(-30, 0.0)).fit(events)
        n_varying += np.ptp(model.value_at_risk(0.99, events)) > 0
    assert n_varying <= 2
    assert model.value_at_risk("0.99") == model.value_at_risk(0.99)
    with pytest.raises(ValueError, match="Pass events as X="):
        model.value_at_risk(events)


def test_risk_from_a_law_that_misses_the_largest_marks_is_warned_of():
    rng = np.random.default_rng(0)
    marks = np.where(rng.random(50_000) < 0.004, 30, 1) * rng.exponential(size=50_000)
    with pytest.warns(UserWarning, match="Pareto law misses the tail"):
        MarkTailIndex(quantile=0.8).fit(np.arange(50_000), marks).expected_shortfall(0.999)
    higher = MarkTailIndex(quantile=0.997).fit(np.arange(50_000), marks)
    assert higher.value_at_risk(0.999) == pytest.approx(30 * np.log(4), rel=0.25)
