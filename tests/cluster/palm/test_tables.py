"""Points as users hold them: rounded, in frames with marks, in degrees, and of several types."""

import numpy as np
import pandas as pd
import pytest
import shapely
from sklearn.base import clone

from skpointproc import PalmLikelihood
from skpointproc.exceptions import ClockWarning
from skpointproc.metrics import k_function, mark_function, pair_correlation

from . import naive
from .samples import POLYGON, draw

WINDOW = np.array([(0, 1.0), (0, 1)])
POINTS = draw(WINDOW)
RADII = np.array([0.02, 0.05, 0.1])


def test_rounding_leaves_the_clusters_as_they_are():
    model, rounded = PalmLikelihood(window=WINDOW, radius=0.1), POINTS.round(2)
    exact, found = model.fit(POINTS).params_, model.fit(rounded).params_
    assert found == pytest.approx(exact, rel=0.04)
    score = model.score(rounded)
    assert model.fit(rounded[::-1]).params_ == pytest.approx(found)
    assert model.score(rounded[::-1]) == pytest.approx(score)
    sparse = PalmLikelihood(window=WINDOW, radius=0.1).fit(POINTS.round(3))
    assert sparse.params_ == pytest.approx(exact, rel=0.01)
    with pytest.warns(ClockWarning, match="rounded to 0.04"):
        model.fit((POINTS * 25).round() / 25)


def test_repeated_records_are_not_taken_for_rounding():
    rounded = POINTS.round(4)
    with pytest.warns(ClockWarning, match="800 points coincide"):
        repeated = PalmLikelihood(radius=0.1).fit(np.vstack((rounded, rounded[:800])))
    assert repeated.params_ == pytest.approx(PalmLikelihood(radius=0.1).fit(rounded).params_)


@pytest.mark.parametrize("case", ["repeats", "turned grid", "float32"])
def test_coincident_poisson_points_are_no_clusters(case):
    points = np.random.default_rng(0).random((4000, 2))
    if case == "repeats":
        points = np.vstack((points, points[:60]))
    elif case == "turned grid":
        points = ((2 * points - 0.5).round(2) - 0.5) @ [[0.8, 0.6], [-0.6, 0.8]] + 0.5
        points = points[(abs(points - 0.5) < 0.5).all(axis=1)]
    else:
        points = points.round(3).astype(np.float32).astype(float)
    with pytest.warns(UserWarning, match="no clustering|coincide"):
        assert PalmLikelihood(window=WINDOW).fit(points).independence_pvalue_ > 0.01


def test_bins_as_narrow_as_the_grid_do_not_follow_it():
    points = np.random.default_rng(0).random((4000, 2)).round(2)
    np.testing.assert_allclose(pair_correlation(points, np.arange(7) * 0.004), 1, atol=0.15)


def test_a_column_of_marks_is_no_coordinate():
    frame = pd.DataFrame(POINTS, columns=["x", "y"]).assign(mark="oak")
    fit = PalmLikelihood().fit(frame)
    assert fit.params_ == PalmLikelihood().fit(POINTS).params_
    assert fit.score(frame[["mark", "x", "y"]]) == fit.score(POINTS)
    wide = frame.assign(height=np.random.default_rng(0).random(len(frame)))
    np.testing.assert_array_equal(k_function(wide, RADII), k_function(POINTS, RADII))
    named = mark_function(frame[["x", "y"]].assign(size=POINTS[:, 0]), "size", RADII)
    pd.testing.assert_frame_equal(named, mark_function(POINTS, POINTS[:, 0], RADII))


@pytest.mark.slow  # CI has geopandas only for the slow tests
def test_geopandas():
    geopandas = pytest.importorskip("geopandas")
    points = draw(POLYGON)
    trees = geopandas.GeoDataFrame(
        {"height": 1.0}, range(len(points)), geometry=shapely.points(points), crs=32611
    )
    plot = geopandas.GeoSeries(list(POLYGON.geoms), crs=32611)
    expected = PalmLikelihood(window=POLYGON).fit(points).params_
    for X in (trees, trees.geometry, [trees]):
        assert PalmLikelihood(window=plot).fit(X).params_ == pytest.approx(expected, rel=1e-3)
    for X, window, message in (
        (trees.to_crs(4326), None, "estimate_utm_crs"),
        (points, plot.to_crs(4326), "window is in degrees"),
        (trees, plot.to_crs(32612), "different reference systems"),
        (plot, None, "no single point"),
    ):
        with pytest.raises(ValueError, match=message):
            PalmLikelihood(window=window).fit(X)


def rate(points):
    return 500 + 1000 * points[:, 0]


@pytest.mark.parametrize("edge", ["window", "none", "inner", "periodic"])
@pytest.mark.parametrize("is_typed", [False, True])
@pytest.mark.parametrize("intensity", [None, rate])
def test_weighted_and_cross_curves_are_sums_over_pairs(edge, is_typed, intensity):
    points = POINTS[:300]
    is_oak = np.arange(300) % 3 == 0
    first, second = (is_oak, ~is_oak) if is_typed else np.ones((2, 300), bool)
    if intensity is None:
        first, second = 1.0 * first, second / (second.sum() - (not is_typed))
    else:
        # Scaled to the number of each type; the rate's integral is 1000.
        own_rate = rate(points) / 1000 * np.where(first, first.sum(), second.sum())
        first, second = first / own_rate, second / own_rate
    first = first * naive.centres(points, WINDOW, RADII[-1], edge)
    distances = np.linalg.norm(naive.displacements(points, WINDOW, edge), axis=2)
    steps, angles = np.linspace(0, 0.1, 21), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    shares = [
        np.average(
            ((abs(points[:, None] + r * circle - 0.5) <= 0.5).all(axis=2)).mean(axis=1),
            weights=first,
        )
        for r in steps
    ]
    terms = np.outer(first, second) / (
        np.interp(distances, steps, shares) if edge == "window" else 1
    )
    expected = np.array([terms[distances <= r].sum() / first.sum() for r in RADII])
    frame = pd.DataFrame(points).assign(mark=np.where(is_oak, "oak", "ash"))
    options = {"window": WINDOW, "edge_correction": edge, "intensity": intensity}
    found = k_function(frame, RADII, **options, types=("oak", "ash") if is_typed else None)
    np.testing.assert_allclose(
        found, expected, rtol=1e-3 if edge == "window" or intensity else 1e-12
    )
    options["intensity"] = intensity and own_rate
    found = pair_correlation(
        points, RADII, **options, types=(is_oak, ~is_oak) if is_typed else None
    )
    np.testing.assert_allclose(found, np.diff(expected) / np.diff(np.pi * RADII**2), rtol=1e-3)


def test_a_fitted_trend_flattens_the_curve():
    points = np.random.default_rng(0).random((10_000, 2))
    points[:, 0] = np.log1p(points[:, 0] * np.expm1(3)) / 3
    fit = PalmLikelihood(model="poisson", window=WINDOW, covariates={"x": lambda p: p[:, 0]})
    curves = [
        pair_correlation(points, RADII, window=WINDOW, intensity=own)
        for own in (None, fit.fit(points))
    ]
    assert (curves[0] > 1.4).all()
    np.testing.assert_allclose(curves[1], 1, atol=0.04)


@pytest.mark.slow
def test_independent_types_are_flat_under_a_shared_trend_or_their_own():
    points = np.random.default_rng(0).random((10_000, 2))
    points[:, 0] = np.log1p(points[:, 0] * np.expm1(2)) / 2
    is_oak = np.arange(len(points)) % 5 == 0
    model = PalmLikelihood(model="poisson", window=WINDOW, covariates={"x": lambda p: p[:, 0]})
    shared = clone(model).fit(points)
    curve = pair_correlation(points, RADII, intensity=shared, types=(is_oak, ~is_oak))
    np.testing.assert_allclose(curve, 1, atol=0.05)
    points[is_oak, 0] = 1 - points[is_oak, 0]
    own = [clone(model).fit(points[kind]) for kind in (is_oak, ~is_oak)]
    curve = pair_correlation(points, RADII, intensity=own, types=(is_oak, ~is_oak))
    np.testing.assert_allclose(curve, 1, atol=0.05)


def test_mark_functions_are_means_over_pairs():
    points = np.vstack((POINTS[:300], POINTS[:2]))
    marks = 1e6 + points[:, 0] + np.random.default_rng(0).normal(size=302)
    marks[::9] = np.nan
    distances, edges = np.linalg.norm(naive.displacements(points), axis=2), [0, *RADII]
    table = mark_function(points, marks, edges)
    for low, high, (_, row) in zip([-1, *RADII], RADII, table.iterrows(), strict=False):
        own, other = marks[np.array(np.nonzero((distances > low) & (distances <= high)))]
        both = ~np.isnan(own + other)
        covariance = np.cov(own[both], other[both], ddof=0)[0, 1]
        variogram = np.nanmean((own - other) ** 2) / 2
        expected = np.isfinite(own).sum(), np.nanmean(own), np.nanvar(own), covariance, variogram
        np.testing.assert_allclose(row, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": "oak"}, "must be a pair"),
        ({"types": ("oak", "ash")}, "column 'mark'"),
        ({"types": (np.zeros(len(POINTS), bool),) * 2}, "No point is of the type"),
        ({"intensity": (rate, rate)}, "types is not given"),
        ({"intensity": ["oak"] * len(POINTS)}, "Categories go in types"),
        ({"intensity": [1, 2]}, "one value for each"),
        ({"intensity": lambda p: p[:, 0] - 0.5}, "positive and finite"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        k_function(POINTS, RADII, **options)
