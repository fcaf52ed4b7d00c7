"""What PalmLikelihood infers by default, and its test of fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from skpointproc import Events, PalmLikelihood, metrics, simulate
from skpointproc.exceptions import ClockWarning

from .samples import POLYGON, box, draw

pytestmark = pytest.mark.filterwarnings("ignore:The fit finds no clustering")

SQUARE = [(0, 1), (0, 1)]
POINTS = draw(box(2000))


def uniform(n, d=2):
    return np.random.default_rng(0).random((n, d))


def thinned(points, logs):
    return points[np.random.default_rng(1).random(len(points)) < np.exp(logs - logs.max())]


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_a_slope_is_no_cluster(d):
    points = uniform(3000, d)
    model = PalmLikelihood(window=[(0, 1)] * d).fit(thinned(points, -2 * points[:, 0]))
    assert model.independence_pvalue_ > 0.01
    slope = np.polyfit(points[:, 0], np.log(model.intensity_at(points)), 1)[0]
    assert slope == pytest.approx(-2, abs=0.3)


def test_clusters_on_a_hill_and_the_refit_of_the_choice():
    points = draw([(0, 3), (0, 3)])
    points = thinned(points, -0.5 * ((points - 1.5) ** 2).sum(axis=1))
    model = PalmLikelihood().fit(points)
    assert model.params_["parent_intensity"] == pytest.approx(100, rel=0.25)
    assert [model.trend_[term] for term in ("x^2", "y^2")] == pytest.approx([-0.5] * 2, abs=0.2)
    again = clone(model).set_params(**model.selected_params_).fit(points)
    pd.testing.assert_frame_equal(again.summary(), model.summary())
    assert pickle.loads(pickle.dumps(model)).score(points) == model.score(points)


def test_a_steady_pattern_gets_the_papers_fit():
    assert (
        PalmLikelihood().fit(POINTS).params_ == PalmLikelihood(covariates=None).fit(POINTS).params_
    )


def test_days_share_their_pattern_and_have_their_own_levels():
    rng, days = np.random.default_rng(0), []
    for day, n in enumerate((4000, 8000, 6000)):
        hours = rng.uniform(-1, 1, n)
        days.append(10 * day + 1 + np.sort(thinned(hours, 1.5 * hours**2)))
    model = PalmLikelihood().fit(Events(np.concatenate(days), window=[(0, 2), (10, 12), (20, 22)]))
    assert model.independence_pvalue_ > 0.01
    assert [model.trend_["x^2"], model.trend_["window=1"]] == pytest.approx([1.5, 0.69], abs=0.15)


@pytest.mark.parametrize(
    "shape", [shapely.Point(0, 0).buffer(1), shapely.box(0, 0, 2, 2) - shapely.box(1, 1, 3, 3)]
)
@pytest.mark.parametrize("intensity", [300, 3000])
def test_the_shape_of_a_plot_is_no_cluster(shape, intensity):
    points = simulate.point_pattern("poisson", shape, intensity=intensity, random_state=0)
    model = PalmLikelihood().fit(points)
    assert model.independence_pvalue_ > 0.01
    assert model.window_.symmetric_difference(shape).area < 0.05 * shape.area
    assert metrics.k_function(points, 0.2) == pytest.approx(np.pi * 0.04, rel=0.03)


def test_folds_of_clusters_in_a_round_plot():
    points = draw(shapely.Point(0, 0).buffer(1))
    assert PalmLikelihood().fit(points).window_.area == pytest.approx(np.pi, rel=0.04)
    folds = KFold(3, shuffle=True, random_state=0)
    assert (cross_val_score(PalmLikelihood(), points, cv=folds, error_score="raise") > 0).all()


def test_a_ball_is_refused():
    points = 2 * uniform(2000, 3) - 1
    with pytest.raises(ValueError, match="must be a box"):
        PalmLikelihood().fit(points[np.linalg.norm(points, axis=1) < 1])


@pytest.mark.parametrize("sides", ["apart", "nested"])
def test_each_plot_gets_its_window(sides):
    corners = [(0, 1), (2, 3), (4, 5)] if sides == "apart" else [(0, 1), (0, 2), (0, 1.5)]
    windows = [[pair, pair] for pair in corners]
    plots = simulate.point_pattern("poisson", windows, intensity=300, random_state=0)
    model = PalmLikelihood().fit(plots)
    assert model.independence_pvalue_ > 0.01
    np.testing.assert_allclose(model.window_, windows, atol=0.03)


@pytest.mark.parametrize(
    "names", [("x", "y"), ("Easting", "Northing"), ("utm_x", "utm_y"), ("X (m)", "Y (m)")]
)
def test_only_coordinates_are_coordinates(names):
    frame = pd.DataFrame(
        {"dbh": 1.0, names[1]: POINTS[:, 1], "kind": "oak", names[0]: POINTS[:, 0]}
    )
    assert PalmLikelihood(window=box(2000)).fit(frame).params_ == (
        PalmLikelihood(window=box(2000)).fit(POINTS).params_
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"row": [0, 1], "col": [0, 1], "area": [3, 4]}, "do not say which"),
        ({"x_old": [0, 1], "x_new": [0, 1], "y_new": [3, 4]}, "same coordinate"),
        ({"lon": [0, 1], "lat": [30, 60]}, "flat map"),
        ({"lon": [-179, 179], "lat": [30, 31]}, "date line"),
    ],
)
def test_unclear_coordinates_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        PalmLikelihood().fit(pd.DataFrame(columns))


def test_degrees_give_kilometres():
    km, per_degree = draw(SQUARE) * 100, np.array([55.6, 111.2])
    degrees = km / per_degree + [10, 59.55]
    frame = pd.DataFrame({"latitude": degrees[:, 1], "depth": 3.0, "longitude": degrees[:, 0]})
    window = np.array([[0, 100]] * 2) / per_degree[:, None] + [[10], [59.55]]
    flat = PalmLikelihood(window=[(0, 100)] * 2, covariates={"north": lambda p: p[:, 1]}).fit(km)
    model = clone(flat).set_params(window=window).fit(frame)
    assert model.params_ == pytest.approx(flat.params_, rel=2e-3)
    assert model.trend_["north"] == pytest.approx(111.2 * flat.trend_["north"], rel=1e-3)
    np.testing.assert_allclose(model.window_, window)
    assert model.score(model.sample(random_state=0)) > 0
    assert model.goodness_of_fit(frame, 19, 0)["pvalue"].item() > 0.05
    with pytest.raises(ValueError, match="saw a longitude"):
        model.predict(degrees)


def test_reference_systems_are_compared_everywhere():
    geopandas, xarray = map(pytest.importorskip, ("geopandas", "xarray"))
    trees = geopandas.GeoSeries.from_xy(*(1000 * draw(SQUARE) + [5e5, 5e6]).T, crs=32632)
    model, other = PalmLikelihood().fit(trees), trees.to_crs(23032)
    axes = {"y": [5e6, 5.001e6], "x": [5e5, 5.01e5]}
    raster = xarray.DataArray(np.eye(2), axes, attrs={"crs": "EPSG:23032"})
    for call in (
        lambda: model.intensity_at(other),
        lambda: model.score(other),
        lambda: model.sample(other.buffer(9)),
        lambda: metrics.k_function([trees, other], [50]),
        lambda: metrics.k_function(other, [50], intensity=model),
        lambda: PalmLikelihood(covariates={"a": raster}).fit(trees),
    ):
        with pytest.raises(ValueError, match="different reference systems"):
            call()
    assert (
        "a"
        in PalmLikelihood(covariates={"a": raster.assign_attrs(crs="EPSG:32632")}).fit(trees).trend_
    )


@pytest.mark.parametrize("form", ["text", "function", "flags"])
def test_categories_become_indicators(form):
    xarray = pytest.importorskip("xarray")
    soils, centres = np.array(["clay", "loam", "sand"]), (np.arange(3) + 0.5) / 3
    codes, points = np.tile([0, 2, 1], (3, 1)), uniform(9000)
    points = thinned(points, np.array([0, -1, 0.5])[(3 * points[:, 0]).astype(int)])
    flags = {"flag_values": [0, 1, 2], "flag_meanings": " ".join(soils)}
    soil = {
        "text": (soils[codes], centres, centres),
        "function": lambda p: soils[codes[0, (3 * p[:, 0]).astype(int).clip(0, 2)]],
        "flags": xarray.DataArray(codes, {"y": centres, "x": centres}, attrs=flags),
    }[form]
    model = PalmLikelihood(window=SQUARE, covariates={"soil": soil}).fit(points)
    assert [model.trend_[f"soil={s}"] for s in soils[1:]] == pytest.approx([0.5, -1], abs=0.15)
    in_sand = model.intensity_at([[0.5, 0.5]])
    assert in_sand == pytest.approx(np.exp(model.trend_["intercept"] + model.trend_["soil=sand"]))


@pytest.mark.parametrize("attribute", ["_FillValue", "nodata"])
def test_a_declared_code_for_no_data_is_missing(attribute):
    xarray = pytest.importorskip("xarray")
    centres = (np.arange(20) + 0.5) / 20
    heights = np.tile(1 + centres, (20, 1)).astype(np.float32)
    heights[0, 0] = 0.1
    raster = xarray.DataArray(heights, {"y": centres, "x": centres}, attrs={attribute: 0.1})
    with pytest.raises(ValueError, match="no value at the point"):
        PalmLikelihood(window=SQUARE, covariates={"z": raster}).fit(uniform(3000))


def test_rounding_does_not_bias_the_scale():
    points = draw([(0, 3), (0, 3)])
    exact = PalmLikelihood().fit(points).params_["scale"]
    assert PalmLikelihood().fit((points * 32).round() / 32).params_["scale"] == pytest.approx(
        exact, rel=0.04
    )
    times = np.sort(draw([(0, 20)])[:, 0])
    clock = PalmLikelihood().fit(Events((times * 1e3 / 1.5).round().astype(int)))
    assert clock.params_["scale"] * 1.5 == pytest.approx(1, rel=0.06)
    for options, step in (({}, 1 / 16), ({"model": "cauchy"}, 1 / 32)):
        with pytest.warns(ClockWarning, match="too coarsely"):
            model = PalmLikelihood(**options).fit((points / step).round() * step)
        assert np.isnan(model.summary().loc["scale"]).all()


@pytest.mark.parametrize("model", ["thomas", "anisotropic_thomas", "lgcp"])
def test_the_test_of_fit_accepts_other_data_of_the_model_and_no_others(model):
    points, other = (draw(POLYGON, {"model": "thomas"}, seed) for seed in (0, 1))
    fit = PalmLikelihood(model=model, window=POLYGON, radius=0.1).fit(points)
    if model != "lgcp":
        assert fit.goodness_of_fit(other, 19, 0)["pvalue"].item() > 0.05
    poisson = simulate.point_pattern("poisson", POLYGON, intensity=1000, random_state=0)
    table = fit.goodness_of_fit(poisson, 59, 0)
    assert table["pvalue"].item() <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "low", "high"),
    [
        ("Poisson on a slope", 0, 0.15),
        ("Thomas", 0, 0.15),
        ("wrong: Poisson for a lattice", 0.9, 1),
        ("wrong: Thomas for two scales", 0.75, 1),
    ],
)
def test_size_and_power_of_the_test_of_fit(study, case, low, high):
    outcomes = study("replicates").replicate(study("palm_defaults").fit_is_rejected, 20, case)
    assert low <= outcomes.mean() <= high


@pytest.mark.slow
def test_steady_clusters_seldom_get_a_trend_or_a_polygon(study):
    arguments = (25, 40, 0.04), "square", "flat"
    outcomes = study("replicates").replicate(study("palm_defaults").covered, 60, *arguments)
    assert (outcomes[:, :2].mean(axis=0) <= 0.05).all()
