"""Features for each row from the strictly earlier events."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from skpointproc import (
    CumulantHawkes,
    Events,
    KernelLeadLag,
    ParametricHawkes,
    read_events,
    simulate,
)
from skpointproc.preprocessing import (
    HistoryFeatures,
    IntensityFeatures,
    MergeTies,
    SelectStreams,
    SplitWindows,
)

from ..samples import is_plain
from ..test_causality import feeds
from . import naive

EPOCH = 1_719_878_281_218_218_853
ROWS = st.lists(
    st.tuples(
        st.integers(0, 1),
        st.integers(0, 30),
        st.sampled_from("abc"),
        st.tuples(st.sampled_from([np.nan, -1.5, 2.0]), st.integers(0, 9)),
    ),
    min_size=1,
    max_size=25,
)
TRADES = simulate.hawkes([0.3, 0.3], [[0.6, 0.05], [0.05, 0.6]], 4, 2000, random_state=0)
SIDES = TRADES.streams
KINDS = {"history": HistoryFeatures(), "intensity": IntensityFeatures(ParametricHawkes(decay=4))}
# For wrong decays, and for one fold of TRADES that meets the check's 0.5% of false alarms.
allow_misfit = pytest.mark.filterwarnings("ignore:The rate.* drifts")
each_kind = pytest.mark.parametrize("features", KINDS.values(), ids=KINDS)


def events_of(rows, origin=0, scale=1, unit=None):
    trials, times, streams, amounts = zip(*rows, strict=True)
    marks, sizes = zip(*amounts, strict=True)
    window = dict.fromkeys((0, 1), (origin - 2 * scale, origin + 33 * scale))
    streams = pd.Categorical(streams, [*"abc"], ordered=True)
    stamps, fields = origin + scale * np.array(times), {"size": sizes}
    return Events(stamps, streams, marks, trials, window=window, fields=fields, unit=unit)


def chosen(half_lives):
    options = {"sums": ["mark", "size"], "imbalances": [("b", "a")], "streams": ["b", "a"]}
    return HistoryFeatures(half_lives, **options)


def by_definition(rows, queries):
    return naive.history(rows, queries, (-2, -2), "ba", (0.7, 20), ["ba"])


@given(ROWS, st.sampled_from([1, 7, 0.1, np.pi]))
def test_rows_equal_the_definition_at_any_scale(rows, scale):
    features = chosen([0.7 * scale, 20 * scale])
    found = features.fit_transform(events_of(rows, scale=scale))
    found[:, -2:] /= scale
    assert_allclose(found, by_definition(rows, [row[:2] for row in rows]), atol=1e-11)
    assert features.n_missing_ == sum(np.isnan(row[3][0]) for row in rows)


@given(ROWS)
def test_nanoseconds_at_the_epoch_lose_nothing(rows):
    found = chosen(["0.7ns", "20ns"]).fit_transform(events_of(rows, EPOCH, unit="ns"))
    found[:, -2:] *= 1e9
    assert_allclose(found, by_definition(rows, [row[:2] for row in rows]), atol=1e-11)


@given(ROWS, st.lists(st.tuples(st.integers(0, 1), st.integers(-8, 160)), min_size=1, max_size=9))
def test_given_times_equal_the_definition(rows, queries):
    queries, events = [(trial, quarters / 4) for trial, quarters in queries], events_of(rows)
    trials, times = map(list, zip(*queries, strict=True))
    found = chosen([0.7, 20]).fit(events).transform(events, times, realization=trials)
    assert_allclose(found, by_definition(rows, queries), atol=1e-11)


def test_an_imbalance_outlasts_its_counts():
    features = HistoryFeatures(1, imbalances=[("a", "b")])
    found = features.fit_transform(Events([0, 1, 5000], [*"aba"], window=(0, 5000)))
    assert_allclose(found[-1], [0, 0, -1 / 3, 5000, 4999])


def test_names_and_default_half_lives():
    events = Events([1, 2, 4], [*"aba"], [1, 2, 3], unit="ms")
    features = HistoryFeatures("250us", sums="mark", imbalances=[("a", "b")]).fit(events)
    assert features.get_feature_names_out().tolist() == [
        *("count_a_250us", "count_b_250us", "sum_mark_a_250us", "sum_mark_b_250us"),
        *("imbalance_a_b_250us", "since_a", "since_b"),
    ]
    half_lives = HistoryFeatures().fit(TRADES).half_lives_
    assert half_lives[0] < np.log(2) / 4 < half_lives[-1]
    scaled = Events(TRADES.times * 1000, SIDES, window=(0, 2e6))
    assert_allclose(HistoryFeatures().fit(scaled).half_lives_, 1000 * half_lives)


def test_intensities_are_those_of_the_estimator():
    features = IntensityFeatures(ParametricHawkes(decay=4)).fit(TRADES[:1500])
    model, later = ParametricHawkes(decay=4).fit(TRADES[:1500]), TRADES[1500:1700]
    gaps = later.times[:, None] - later.times
    decayed = np.where(gaps > 0, 4 * np.exp(-4 * np.abs(gaps)), 0) @ np.eye(2)[later.streams]
    expected = model.baseline_ + decayed @ model.branching_matrix_.T
    assert_allclose(features.transform(later), expected, rtol=1e-9)
    assert_allclose(features.transform(later, later.times[::-1]), expected[::-1], rtol=1e-9)
    features.set_params(log=True).fit(TRADES[:1500])
    assert_allclose(features.transform(later), np.log(expected), atol=1e-9)


@allow_misfit
def test_the_estimator_may_be_a_search_in_a_pipeline():
    search = GridSearchCV(ParametricHawkes(), {"decay": [4, 400]}, cv=2, error_score="raise")
    found = IntensityFeatures(make_pipeline(SelectStreams([1]), search)).fit_transform(TRADES)
    plain = IntensityFeatures(ParametricHawkes(decay=4, streams=[1])).fit_transform(TRADES)
    assert_allclose(found, plain)
    with pytest.raises(ValueError, match="change the stamps or the windows"):
        IntensityFeatures(make_pipeline(SplitWindows(500), search)).fit_transform(TRADES)


CAUSAL = {
    "history": HistoryFeatures(sums="mark", imbalances=[(0, 1)]),
    "exponential": IntensityFeatures(ParametricHawkes(decay=1.0, productivity="power")),
    "cumulant": IntensityFeatures(make_pipeline(MergeTies(), CumulantHawkes(support=5))),
}


@cache
def fitted(name, tick):
    table = np.column_stack(feeds(tick))
    return clone(CAUSAL[name]).fit(table[table[:, 0] < 4000])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CAUSAL)
@settings(max_examples=15)
@given(st.sampled_from([1, 1e-6]), st.integers(0, 1799), st.integers(0, 99), st.booleans())
def test_later_and_tied_rows_change_nothing(name, tick, row, seed, is_stated):
    table, rng = np.column_stack(feeds(tick)), np.random.default_rng(seed)
    table[table[:, 0] > 3000, 0] += 2000  # a silence, which later rows could put in the shade
    now = table[row, 0]
    others = table[(table[:, 0] >= now) & (rng.random(1800) < seed / 50)]
    others[:, 0] += (others[:, 0] > now + 50) * 1500 * (seed % 3)
    others[:, 1:] = rng.permutation(others[:, 1:])
    past = table[:, 0] < now
    changed = np.vstack((table[past], [now, 1 - table[row, 1], 7], others))
    before, after = (
        fitted(name, tick).transform(Events(*X.T, window=(0, 16_000)) if is_stated else X)
        for X in (table, changed)
    )
    expected = np.vstack((before[past], before[row]))
    assert_allclose(after[: len(expected)], expected, rtol=1e-9, atol=1e-9)


def test_a_night_in_a_frame_clears_the_history():
    day = pd.DataFrame({"time": TRADES.times, "stream": SIDES})
    features = HistoryFeatures(1e6).fit(day)
    found = features.transform(pd.concat([day, day.assign(time=day["time"] + 86_400)]))
    assert_allclose(found[len(day) :], found[: len(day)], atol=1e-9)


def classifier(features):
    return make_pipeline(features, StandardScaler(), LogisticRegression())


@pytest.mark.slow
@allow_misfit
@each_kind
@pytest.mark.parametrize("form", [lambda e: e, Events.to_frame, np.asarray])
def test_sides_are_predicted_and_noise_is_not(features, form):
    options = {"cv": TimeSeriesSplit(3), "scoring": "roc_auc", "error_score": "raise"}
    assert cross_val_score(classifier(features), form(TRADES), SIDES, **options).min() > 0.75
    # Sides that owe nothing to the past, on a clock that ties many rows.
    sides = np.random.default_rng(0).integers(2, size=len(TRADES))
    noise = Events(np.floor(TRADES.times * 5), sides, window=(0, 10_000))
    scores = cross_val_score(classifier(features), form(noise), sides, **options)
    assert abs(scores.mean() - 0.5) < 0.04  # three standard errors


@each_kind
@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_rows_keep_their_order_and_index(features, output):
    frame = TRADES.to_frame()
    expected, shuffled = clone(features).fit_transform(frame), frame.sample(frac=1, random_state=0)
    with sklearn.config_context(transform_output=output):
        found = make_pipeline(features, StandardScaler(with_mean=False, with_std=False))
        found = clone(found).fit_transform(shuffled)
        some = clone(features).fit(frame).transform(frame, [7.5, 3.0])
    assert isinstance(found, pd.DataFrame if output == "pandas" else pl.DataFrame)
    assert list(found.columns) == list(clone(features).fit(frame).get_feature_names_out())
    assert_allclose(found.to_numpy(), expected[shuffled.index], rtol=1e-9)
    assert len(some) == 2
    if output == "pandas":
        assert found.index.equals(shuffled.index)
        assert some.index.tolist() == [7.5, 3.0]


@allow_misfit
def test_beside_other_features():
    rng = np.random.default_rng(0)
    frame = TRADES.to_frame().assign(
        size=rng.integers(1, 9, len(TRADES)), noise=rng.random(len(TRADES))
    )
    union = make_union(HistoryFeatures(0.2, sums="size"), clone(KINDS["intensity"]))
    columns = ColumnTransformer(
        [("past", union, ["time", "stream", "size"])], remainder="passthrough"
    )
    model = classifier(columns).set_output(transform="pandas")
    chances = cross_val_predict(model, frame, SIDES, cv=KFold(3), method="predict_proba")
    assert roc_auc_score(SIDES, chances[:, 1]) > 0.75
    matrix = model.fit(frame, SIDES)[0].transform(frame)
    assert matrix.columns[-2:].tolist() == [
        "past__intensityfeatures__intensity_1",
        "remainder__noise",
    ]
    drops = permutation_importance(model[1:], matrix, SIDES, random_state=0).importances_mean
    assert drops.max() > 10 * abs(drops[-1])


@each_kind
def test_a_pickle_is_plain_and_gives_the_same(features):
    features = clone(features).fit(TRADES)
    assert all(is_plain(v) for k, v in vars(features).items() if not k.startswith("estimator"))
    assert_array_equal(
        pickle.loads(pickle.dumps(features)).transform(TRADES), features.transform(TRADES)
    )


def test_a_stream_that_is_new_in_a_fold_only_warns():
    features = HistoryFeatures(1).fit(pd.DataFrame({"time": [1, 2], "stream": "a"}))
    with pytest.warns(UserWarning, match="'b', which fit did not see"):
        found = features.transform(pd.DataFrame({"time": [1, 2, 3], "stream": [*"aba"]}))
    assert found[:, 0].tolist() == [0, 0.5, 0.25]


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (HistoryFeatures(0), "positive durations"),
        (HistoryFeatures([1, 1]), "Several features would be named"),
        (HistoryFeatures("1ms"), "has a unit"),
        (HistoryFeatures(sums="size"), "no 'size' to sum"),
        (HistoryFeatures(sums="mark"), "Pass marks="),
        (HistoryFeatures(sums=[3]), "sums must name"),
        (HistoryFeatures(imbalances=(0, 1)), "imbalances must list pairs"),
        (HistoryFeatures(imbalances=[(0, 0)]), "imbalances must list pairs"),
        (HistoryFeatures(streams=["x"]), "streams must name"),
        (IntensityFeatures(KernelLeadLag(bandwidth=0.1, max_lag=1)), "must be a Hawkes estimator"),
        (IntensityFeatures(ParametricHawkes), "must be a Hawkes estimator"),
        (IntensityFeatures(ParametricHawkes(), log="no"), "log must be"),
    ],
)
def test_bad_parameters(features, message):
    with pytest.raises((ValueError, TypeError), match=message):
        features.fit(TRADES)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_side_of_the_next_execution_on_lobster(shared_data):
    (path,) = shared_data.glob("lobster/*message*")
    messages = read_events(path, time=0, stream=[1, 5], unit="s", window=(34_200, 57_600))
    kinds = {"execution": (4, 5), "order": (1,), "cancellation": (2, 3)}
    pools = {(name, side): [(k, side) for k in kinds[name]] for name in kinds for side in (1, -1)}
    X = make_pipeline(SelectStreams(pools), MergeTies()).fit_transform(messages)
    is_execution, is_buy = (np.array([label[k] for label in X.streams]) for k in (0, 1))
    executions = np.flatnonzero(is_execution == "execution")
    following = np.minimum(X.times[executions].searchsorted(X.times), executions.size - 1)
    history, hawkes = (
        cross_val_score(
            make_pipeline(features, StandardScaler(), LogisticRegression(max_iter=1000)),
            X,
            is_buy[executions[following]] == -1,
            cv=TimeSeriesSplit(4),
            scoring="roc_auc",
        ).mean()
        for features in (HistoryFeatures(), IntensityFeatures(ParametricHawkes(), log=True))
    )
    assert (history, hawkes) == pytest.approx((0.655, 0.66), abs=0.01)
