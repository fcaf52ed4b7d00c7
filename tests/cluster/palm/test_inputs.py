"""Awkward inputs to PalmLikelihood, and their right results."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from skpointproc import Events, PalmLikelihood, simulate

from .samples import POLYGON, box, draw, truth_of

WINDOW = box(2000)
POINTS = draw(WINDOW)
TIMES = np.sort(draw([(0, 5)])[:, 0])


def test_the_default_window_is_the_bounding_box():
    model = PalmLikelihood().fit(POINTS)
    np.testing.assert_array_equal(model.window_, np.c_[POINTS.min(axis=0), POINTS.max(axis=0)])
    assert PalmLikelihood(window=model.window_).fit(POINTS).params_ == model.params_


def test_a_window_twice_as_wide_and_high_has_a_quarter_of_the_intensity():
    wide = WINDOW + np.diff(WINDOW) * [0, 1]
    options = {"model": "cauchy", "radius": 0.1, "covariates": None}
    fits = [PalmLikelihood(window=window, **options).fit(POINTS) for window in (WINDOW, wide)]
    assert fits[1].intensity_ == pytest.approx(fits[0].intensity_ / 4)


def test_the_corners_of_a_convex_hull_are_inside_it_in_utm_metres():
    points = POINTS * 1000 + [512_345.678, 4_123_456.789]
    model = PalmLikelihood(window=shapely.MultiPoint(points).convex_hull).fit(points)
    assert model.params_["scale"] == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("model", ["thomas", "lgcp", "anisotropic_thomas"])
def test_a_poisson_pattern_gives_a_warning_and_no_clusters(model):
    points = simulate.point_pattern("poisson", WINDOW, intensity=1000, random_state=0)
    with pytest.warns(UserWarning, match="no clustering"):
        fit = PalmLikelihood(model=model, window=WINDOW).fit(points)
    assert fit.params_["variance" if model == "lgcp" else "mean_offspring"] == 0
    assert np.isnan(fit.params_["scale"])
    assert fit.summary().loc["intensity", "lower"] < 1000 < fit.summary().loc["intensity", "upper"]
    assert fit.pair_correlation(0.01) == 1
    assert fit.k_function(2) == pytest.approx(4 * np.pi)
    assert fit.score(points) == 0
    assert not fit.predict(points).any()
    assert len(fit.sample(random_state=0)) == pytest.approx(len(points), rel=0.1)


def test_parameters_at_a_bound_are_nan():
    uniform = np.random.default_rng(0).random((3000, 2))
    model = PalmLikelihood(window=[(-5, 5)] * 2, radius=0.02, covariates=None)
    with pytest.warns(UserWarning, match="No estimate of.*hardly falls"):
        model.fit(uniform)
    assert model.summary().iloc[:3].isna().all(axis=None)
    assert model.pair_correlation(0.01) == pytest.approx(100, rel=0.1)


def test_a_regular_pattern_is_not_called_poisson():
    lattice = np.indices((15, 15)).reshape(2, -1).T + np.random.default_rng(0).random((225, 2)) / 2
    with pytest.warns(UserWarning, match="more regular"):
        model = PalmLikelihood().fit(lattice)
    assert model.independence_pvalue_ < 1e-3
    assert np.isnan([model.pair_correlation(0.25), model.k_function(0.25)]).all()


def test_one_stream_of_events_is_a_pattern_on_a_line():
    plain = PalmLikelihood(window=[(0, 5)], radius=0.005).fit(TIMES)
    order = np.random.default_rng(0).permutation(TIMES.size)
    stamps = 1_700_000_000 * 10**9 + np.rint(TIMES[order] * 1e9).astype(np.int64)
    window = 1_700_000_000 * 10**9 + np.array([0, 5 * 10**9])
    events = Events(stamps, window=window, unit="ns")
    timed = PalmLikelihood(radius="5ms").fit(events)
    assert timed.params_ == pytest.approx(plain.params_, rel=1e-5)
    assert timed.pair_correlation("1ms") == pytest.approx(plain.pair_correlation(0.001), rel=1e-5)
    np.testing.assert_allclose(timed.predict(events), plain.predict(TIMES)[order], atol=0.01)
    np.testing.assert_array_equal(timed.windows_, events.windows)
    sample = timed.sample(random_state=0)
    assert PalmLikelihood(radius="5ms").fit(sample).params_ == pytest.approx(plain.params_, rel=0.2)
    assert not hasattr(timed.set_params(radius=0.005).fit(TIMES), "windows_")


def test_no_pair_crosses_a_night_and_folds_of_events_work():
    days = Events(np.where(TIMES < 2, TIMES, TIMES + 100), window=[(0, 2), (102, 105)])
    patterns, windows = [TIMES[TIMES < 2], TIMES[TIMES >= 2]], [[(0, 2)], [(2, 5)]]
    expected = PalmLikelihood(window=windows, radius=0.005).fit(patterns).params_
    assert PalmLikelihood(radius=0.005).fit(days).params_ == pytest.approx(expected)
    assert (cross_val_score(PalmLikelihood(), days, error_score="raise") > 0).all()


def test_a_clock_half_as_coarse_as_the_scale_hardly_biases_the_fit():
    exact = PalmLikelihood(radius=0.00525).fit(Events(TIMES, window=(0, 5)))
    ticks = Events(np.rint(TIMES * 2000) / 2000, window=(0, 5))
    assert PalmLikelihood(radius=0.005).fit(ticks).params_ == pytest.approx(exact.params_, rel=0.03)


def test_replicates_in_every_form_and_in_a_search():
    patterns = draw([box(400)] * 6)
    fit = PalmLikelihood(window=box(400)).fit(patterns)
    errors = np.subtract(list(fit.params_.values()), list(truth_of("thomas").values()))
    assert (np.abs(errors) < 3 * np.sqrt(np.diag(fit.covariance_))).all()
    expected = np.concatenate([fit.predict(points) for points in patterns])
    np.testing.assert_allclose(fit.predict(patterns), expected)
    frames = tuple(map(pd.DataFrame, patterns))
    assert PalmLikelihood(window=[box(400)] * 6).fit(frames).params_ == fit.params_
    assert (cross_val_score(fit, patterns, cv=3, error_score="raise") > 0).all()


@pytest.mark.parametrize("window", [None, WINDOW])
@pytest.mark.parametrize("sign", [1, -1])
def test_sorted_rows_under_plain_folds_are_told_to_shuffle(window, sign):
    search = GridSearchCV(PalmLikelihood(window=window), {"model": ["thomas"]}, error_score="raise")
    with pytest.raises(ValueError, match=r"sorted by column 1.*Shuffle the folds"):
        search.fit(POINTS[np.argsort(sign * POINTS[:, 1])])


def test_rows_in_any_other_spatial_order_are_told_to_shuffle():
    rows = np.lexsort((POINTS[:, 0], np.floor(POINTS[:, 1] * 4)))
    with pytest.warns(UserWarning, match="Shuffle the folds"):
        cross_val_score(PalmLikelihood(), POINTS[rows], error_score="raise")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("window", [None, WINDOW])
def test_shuffled_folds_of_sorted_rows_are_not_told_to_shuffle(window):
    folds, ordered = KFold(5, shuffle=True, random_state=0), POINTS[np.argsort(POINTS[:, 0])]
    scores = cross_val_score(PalmLikelihood(window=window), ordered, cv=folds, error_score="raise")
    assert scores.mean() > 0


def test_rows_listed_cluster_by_cluster_are_told_to_shuffle():
    rng = np.random.default_rng(0)
    points = np.repeat(rng.random((200, 2)), 10, axis=0) + rng.normal(0, 0.01, (2000, 2))
    with pytest.warns(UserWarning, match="Shuffle the folds"):
        cross_val_score(PalmLikelihood(), points, error_score="raise")


def test_an_empty_list_is_an_empty_replicate():
    model = PalmLikelihood(model="cauchy", window=WINDOW, radius=0.2)
    expected = model.fit([POINTS] * 9 + [POINTS[:0]]).params_
    assert model.fit([POINTS] * 9 + [[]]).params_ == expected


def test_columns_in_another_order_are_refused():
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    with pytest.raises(ValueError, match="same order"):
        PalmLikelihood().fit([frame, frame[["b", "a"]]])
    with pytest.raises(ValueError, match="same order"):
        PalmLikelihood().fit(frame).score(frame[["b", "a"]])


@pytest.mark.parametrize("unit", [1e-8, 1e7])
def test_an_own_model_is_found_from_defaults_in_another_unit(unit):
    def bell(r, strength=1.0, scale=0.1):
        return 1 + strength * np.exp(-((r / scale) ** 2) / 4)

    own, named = (PalmLikelihood(model=model).fit(POINTS * unit) for model in (bell, "thomas"))
    assert own.params_["scale"] / named.params_["scale"] == pytest.approx(1, rel=1e-3)


def test_a_parameter_without_effect_is_named():
    with pytest.warns(UserWarning, match="hardly depends on 'idle'"):
        fit = PalmLikelihood(model=lambda r, s=0.1, idle=1.0: 1 + np.exp(-r / s)).fit(POINTS)
    assert np.isnan([*fit.params_.values()]).tolist() == [False, True]


def test_samples_of_events_fill_days_or_trials():
    model = PalmLikelihood().fit(Events(TIMES, window=(0, 5)))
    for windows in ([(0, 1), (2, 3)], [(0, 1), (0, 2)]):
        sample = model.sample(windows, random_state=0)
        np.testing.assert_array_equal(sample.windows, windows)
        expected = model.intensity_ * np.diff(windows)[:, 0]
        np.testing.assert_allclose(np.bincount(sample.window_index), expected, rtol=0.4)


def test_sorted_rows_can_be_scored_on_their_own_fit():
    ordered = POINTS[np.argsort(POINTS[:, 0])]
    model = PalmLikelihood().fit(ordered)
    assert model.score(ordered) == pytest.approx(model.score(POINTS))
    assert model.score(POINTS[:1]) == model.score(POINTS[:0]) == 0


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({}, np.where(np.arange(len(POINTS))[:, None] == 7, np.nan, POINTS), "row 7, column 0"),
        ({}, POINTS[:1], "bounding box has no volume"),
        ({}, POINTS * [1, 0], "column 1"),
        ({}, [*POINTS.tolist(), [0.5]], "has 1 coordinate.*most have 2"),
        ({}, POINTS * 1e100, "volume is about 1e200"),
        ({}, POINTS * 1e-200, "volume is about 1e-400"),
        ({"edge_correction": "periodic"}, Events([*TIMES, 99], max_gap=9), "a lone event"),
        ({}, POINTS.T, "Transpose"),
        ({}, [POINTS, POINTS[:, :1]], "columns"),
        ({}, sparse.csr_array(POINTS), "plain array"),
        ({}, pd.DataFrame({"x": [1, 2], "name": ["a", "b"]}), "Column 'name'"),
        ({}, pd.DataFrame({"time": [1, 2], "Stream": [0, 1]}), "no coordinate"),
        ({}, 2**60 + np.arange(9), "too large for floats"),
        ({}, Events([1, 2, 3], ["a", "b", "a"]), "one stream"),
        ({"window": [(0, 9)]}, Events(TIMES), "window must be None"),
        ({"window": [(0, 1), (0, 1)]}, POINTS, "outside window"),
        ({"window": POLYGON}, [[0.2, 0.2], [0.1, 0.1]], "1 point.*outside window"),
        ({"window": WINDOW.T[::-1, ::-1]}, POINTS, "not two corners"),
        ({"window": WINDOW[:1]}, POINTS, "1 dimension"),
        ({"window": [WINDOW] * 2}, POINTS, "lists 2 windows"),
        ({"window": "square"}, POINTS, "window must be"),
        ({"window": shapely.Point(0, 0)}, POINTS, "no area"),
        ({"window": shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])}, POINTS, "make_valid"),
        ({"window": POLYGON, "edge_correction": "periodic"}, draw(POLYGON), "cannot be wrapped"),
        ({"radius": 0.7, "edge_correction": "periodic"}, POINTS, "half of the window's shortest"),
        ({"radius": 0.7, "edge_correction": "inner"}, POINTS, "No point is 0.7 or more from"),
        ({"radius": 1e-9}, POINTS, "No two points.*Raise radius"),
        ({"radius": -1}, POINTS, "radius"),
        ({"radius": "1ms"}, POINTS, "radius"),
        ({"radius": 10**6}, np.arange(400_000), "limit is 1e\\+11. Lower radius"),
        ({"model": "strauss"}, POINTS, "model"),
        ({"model": "cauchy"}, TIMES, "defined in the plane"),
        ({"model": "vargamma", "nu": -0.5}, POINTS, "nu must be above -0.5"),
        ({"model": "lgcp", "field_covariance": "cubic"}, POINTS, "field_covariance"),
        ({"model": lambda r, scale: r}, POINTS, "positive default"),
        ({"model": lambda r, scale=1: 1.0}, POINTS, "one value per distance"),
        ({"model": lambda r, scale=1: r - scale}, POINTS, "negative or not finite"),
        ({"model": lambda r, a=1: 1 + a + 0 * r, "variance": "simulation"}, POINTS, "be simulated"),
        ({"edge_correction": "border"}, POINTS, "edge_correction"),
        ({"intensity": 5}, POINTS, "intensity"),
        ({"variance": "bootstrap"}, POINTS, "variance"),
        ({"n_simulations": 2}, POINTS, "n_simulations"),
    ],
)
def test_refusals(options, X, message):
    with pytest.raises(ValueError, match=message):
        PalmLikelihood(**options).fit(X)


def test_refusals_after_the_fit():
    model = PalmLikelihood().fit(POINTS)
    with pytest.raises(ValueError, match="but fit saw 2"):
        model.predict(TIMES)
    with pytest.raises(ValueError, match="cannot be negative"):
        model.k_function([0.1, -0.1])
    with pytest.raises(ValueError, match="max_events"):
        model.sample(max_events=10)
