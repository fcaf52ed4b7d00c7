import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from skpointproc import ACD, UHFGARCH, Events, MarkMoments, MarkTailIndex, simulate
from skpointproc.marks import _neighbours

from .samples import pareto, small

EVENTS = pareto(0, 2000)
both = pytest.mark.parametrize("kind", [MarkTailIndex, MarkMoments])


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": []}, "list of signed lags"),
        ({"lags": [[1, 2, 3]]}, "list of signed lags"),
        ({"lags": [1, 1]}, "twice"),
        ({"lags": [(-5, 0), 3]}, "differ in length"),
        ({"lags": [(2, 1)]}, "low < high"),
        ({"lags": ["1ms"]}, "plain numbers"),
        ({"lags": [(1, 2)], "bandwidth": 1}, "need no bandwidth"),
        ({"bandwidth": 0}, "bandwidth must be a positive"),
        ({"kernel": "box"}, "kernel must be one of"),
        ({"weights": "local"}, "weights must be one of"),
        ({"variance": "none"}, "variance must be one of"),
        ({"tail": "left"}, "tail must be one of"),
        ({"quantile": 95}, "between 0 and 1"),
        ({"n_blocks": "days"}, "a number or 'windows'"),
        ({"n_blocks": 10**7}, "lower n_blocks"),
        ({"n_permutations": 5}, "at least 19"),
        ({"streams": "Q"}, "distinct streams among"),
        ({"streams": (0, 1, 2)}, "a pair"),
    ],
)
def test_bad_parameters(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options).fit(EVENTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1e9}, "0 of 2,000 marks exceed.*Lower threshold"),
        ({"quantile": 0.9995}, "1 of 2,000 marks exceed.*Lower quantile"),
        ({"threshold": 2, "quantile": 0.9}, "not both"),
        ({"threshold": -2}, "threshold must be a positive"),
        ({"threshold": 2, "threshold_scope": "block"}, "needs a quantile"),
        ({"tail": "lower"}, "0 of 2,000 marks exceed the threshold of 0.*Change tail"),
    ],
)
def test_bad_thresholds(options, message):
    with pytest.raises(ValueError, match=message):
        MarkTailIndex(**options).fit(EVENTS)


@pytest.mark.parametrize("kind", [MarkTailIndex, MarkMoments, UHFGARCH])
def test_bad_marks(kind):
    for marks, message in [
        (None, "X has no marks"),
        (np.full(2000, 3), "constant"),
        (np.full(2000, np.nan), "have a mark|has 0 returns"),
        (np.ones(5), "5 marks for 2000 events"),
        (np.full(2000, np.inf), "Use NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            kind().fit(EVENTS.times, marks)


@both
def test_y_supplies_the_marks(kind):
    halves = [EVENTS.times[:1000], EVENTS.times[1000:]]
    expected = kind().fit(Events(EVENTS.times, marks=EVENTS.marks))
    for X, y in [(halves, EVENTS.marks), (EVENTS.times, EVENTS.marks[:, None])]:
        model = kind().fit(X, y)
        np.testing.assert_array_equal(model.summary(), expected.summary())
        assert model.score(X, y) == expected.score(EVENTS)
    search = GridSearchCV(kind(), {"bandwidth": [0.5, 1]}).fit(EVENTS.times, EVENTS.marks)
    assert np.isfinite(search.best_score_)
    with pytest.raises(ValueError, match="but fit saw"):
        model.predict({"Q": EVENTS.times})


@both
def test_lags_without_pairs_or_blocks(kind):
    with pytest.warns(UserWarning, match=r"neighbour at 1 of the lags \('-0.5'\).*tick is 1"):
        model = kind(lags=[-3, -0.5], quantile=0.7).fit(small())
    assert np.isfinite(model.predict(small())).all()
    with pytest.warns(UserWarning, match="one block"):
        kind(n_blocks=1).fit(EVENTS)
    assert kind(n_blocks=1, variance="model").fit(EVENTS).summary().iloc[0].notna().all()


@both
def test_without_a_past_or_data_the_score_is_zero(kind):
    model = kind(lags=[1, 2]).fit(EVENTS)
    assert np.ptp(model.predict(EVENTS)) == 0
    assert model.score(EVENTS) == pytest.approx(0, abs=1e-12)
    nothing = EVENTS[np.zeros(len(EVENTS), bool)]
    assert kind().fit(EVENTS).score(nothing) == 0
    assert kind().fit(EVENTS).predict(nothing).shape == (0,)


def test_windows_are_the_blocks_if_there_are_enough():
    for n_windows, expected in ((4, 30), (5, 5)):
        events = Events(EVENTS.times, None, EVENTS.marks, np.arange(2000) % n_windows)
        assert MarkMoments().fit(events).n_blocks_ == expected


def test_mostly_zeros():
    marks = np.where(np.arange(2000) % 25, 0, EVENTS.marks)
    assert MarkTailIndex().fit(EVENTS.times, marks**2).threshold_ > 1
    with pytest.raises(ValueError, match=r"Raise quantile above 0\.96"):
        MarkTailIndex(quantile=0.95).fit(EVENTS.times, marks)


def test_ticks_and_few_exceedances_are_reported():
    drifting = np.round(EVENTS.marks) * np.linspace(1, 1.01, 2000)
    with pytest.warns(UserWarning, match="tick size"):
        MarkTailIndex(quantile=0.8).fit(EVENTS.times, drifting)
    with pytest.warns(UserWarning, match="Only 10 of 2,000"):
        MarkTailIndex(quantile=0.995, lags=[(0, 20)]).fit(EVENTS)
    with pytest.raises(ValueError, match=r"between 0\.9 and 1"):
        MarkTailIndex().fit(EVENTS).value_at_risk(0.5)


def test_a_bounded_tail_has_no_pareto_errors():
    model = MarkTailIndex(quantile=0.5).fit(
        EVENTS.times, 2 - np.linspace(0, 1, 2000) ** 2 * 0.1 - np.linspace(0, 1, 2000)
    )
    assert model.pareto_shape_ == pytest.approx(-1, abs=0.01)
    assert np.isnan(model.summary().loc["pareto_shape", "std_error"])


def test_neighbours_need_no_marks():
    events = small()
    marks = np.where(events.streams == "a", events.marks, np.nan)
    bare = Events(events.times, events.streams, marks, window=events.windows)
    found, expected = (MarkMoments(streams=("a", "b")).fit(data) for data in (bare, events))
    np.testing.assert_array_equal(found.variance_, expected.variance_)
    assert np.isnan(found.covariance_).all()


def test_too_many_gaussian_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(_neighbours, "MAX_GAUSSIAN_TERMS", 1e5)
    MarkMoments(bandwidth=5).fit(EVENTS)
    with pytest.raises(ValueError, match="kernel='rectangular'"):
        MarkMoments(bandwidth=5, kernel="gaussian").fit(EVENTS)


def test_bad_series():
    tied = simulate.acd(0.1, 0.2, 0.7, 2000, resolution=0.1, random_state=0)
    for model, X, y, message in [
        (ACD(), np.arange(100), None, "All durations are equal"),
        (ACD(), EVENTS.times[:10], None, "a fit needs 30"),
        (ACD(distribution="weibull"), tied, None, "MergeTies"),
        (ACD(distribution="gamma"), tied, None, "distribution must be"),
        (ACD(streams=("a", "b")), small(), None, "one of the labels"),
        (UHFGARCH(), tied, np.sin(np.arange(len(tied))), "MergeTies"),
        (UHFGARCH(), EVENTS.times, 100 + np.log(EVENTS.marks), "LogReturns"),
        (UHFGARCH(return_exponent=3), EVENTS, None, "from -1 to 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y)


def test_bounds_and_persistence_are_reported():
    alternating = np.cumsum(np.random.default_rng(0).exponential(np.tile([1, 5], 500)))
    with pytest.warns(UserWarning, match="at a bound"):
        assert np.isnan(ACD().fit(alternating).summary()["std_error"]).any()
    slowing = np.cumsum(np.random.default_rng(0).exponential(1.01 ** np.arange(1000)))
    with pytest.warns(UserWarning, match="no finite mean"):
        model = ACD().fit(Events(slowing, max_gap=np.inf))
    with pytest.raises(ValueError, match="less than 1"):
        model.sample()


@pytest.mark.parametrize("kind", [MarkMoments, UHFGARCH])
@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_marks_whose_fourth_power_leaves_the_floats_are_refused(kind, scale):
    with pytest.raises(ValueError, match="Rescale the marks"):
        kind().fit(EVENTS.times, EVENTS.marks * scale)


def test_the_risk_at_the_quantile_of_a_tied_threshold_is_the_threshold():
    marks = np.sort(EVENTS.marks)
    marks[1790:1810] = marks[1800]
    model = MarkTailIndex(quantile=0.9).fit(EVENTS.times, marks)
    assert model.n_exceedances_ == 190
    assert model.value_at_risk(0.9) == model.threshold_ == np.quantile(marks, 0.9)
    assert model.expected_shortfall(0.9) > model.threshold_
