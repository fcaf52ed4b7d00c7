"""Trends on covariates, against sums over a fine grid, simulated truths and spatstat."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal
from sklearn.model_selection import GridSearchCV, KFold

from skpointproc import Events, PalmLikelihood
from skpointproc.exceptions import ModelWarning
from skpointproc.plotting import PalmDisplay

from . import naive
from .samples import FAMILIES, FAMILY_IDS, POLYGON, THOMAS, box, draw

pytestmark = pytest.mark.slow

WINDOW = np.array([(0, 1.0), (0, 1)])


def east(points):
    return points[:, 0]


def waves(points):
    return np.sin(8 * points[:, -1])


BOTH = {"east": east, "waves": waves}


def thinned(window, family=THOMAS, seed=0):
    points = draw(window, family, seed)
    logs = 0.5 * east(points) + 0.5 * waves(points)
    return points[np.random.default_rng(seed).random(len(points)) < np.exp(logs - logs.max())]


def design(points):
    return np.c_[np.ones(len(points)), east(points), waves(points)]


def pixels(n):
    return np.reshape(np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2, indexing="ij"), (2, -1)).T


@pytest.mark.parametrize(
    ("model", "window", "edge"),
    [
        ("thomas", WINDOW, "window"),
        ("thomas", WINDOW, "inner"),
        ("thomas", WINDOW, "periodic"),
        ("lgcp", POLYGON, "window"),
        ("anisotropic_thomas", WINDOW, "window"),
    ],
)
def test_both_steps_and_the_errors_are_sums_over_pixels(model, window, edge):
    points, n, radius = thinned(window, {"model": model}), 300, 0.1
    options = {"window": window, "radius": radius, "edge_correction": edge, "covariates": BOTH}
    fit = PalmLikelihood(model=model, **options).fit(points)
    grid = pixels(n)
    areas, z = naive.inside(grid, window) / n**2, design(grid)
    best = optimize.minimize(
        lambda b: areas @ np.exp(z @ b) - design(points).sum(axis=0) @ b, [6, 0, 0]
    ).x
    np.testing.assert_allclose(list(fit.trend_.values()), best, atol=5e-3)
    masses = areas * fit.intensity_at(grid)
    curve = partial(naive.pair_correlation, model, fit.params_)

    expected = total = 0
    steps = naive.displacements(points, window, edge)
    for i in np.flatnonzero(naive.centres(points, window, radius, edge)):
        near = np.linalg.norm(steps[i], axis=1) <= radius
        total += np.log(fit.intensity_at(points)[near] * curve(steps[i, near])).sum()
        around = grid - points[i]
        around -= np.round(around) * (edge == "periodic")
        near = np.einsum("ij,ij->i", around, around) <= radius**2
        expected += masses[near] @ curve(around[near])
    assert fit.log_likelihood_ == pytest.approx(total - expected, abs=0.004 * expected)

    lags = (np.arange(2 * n - 1) - n + 1) / n
    excess = curve(np.stack(np.meshgrid(lags, lags, indexing="ij"), axis=2)) - 1
    fields = (z.T * masses).reshape(3, n, n)
    smooth = np.array([signal.fftconvolve(field, excess, "same") for field in fields])
    bread = np.linalg.inv(z.T * masses @ z)
    covariance = bread + bread @ np.einsum("iab,jab->ij", fields, smooth) @ bread
    np.testing.assert_allclose(fit.summary()["std_error"][-3:], np.diag(covariance) ** 0.5, 0.03)


@pytest.mark.parametrize(("family", "d"), FAMILIES, ids=FAMILY_IDS)
@pytest.mark.parametrize("intensity", ["observed", "joint"])
def test_every_family_finds_the_trend_and_samples_it(family, d, intensity):
    window = [box(2000, d)] * 8
    points = [thinned(own, family, seed) for seed, own in enumerate(window)]
    fit = PalmLikelihood(**family, window=window[0], covariates=BOTH, intensity=intensity)
    table = fit.fit(points).summary()
    assert (abs(table["estimate"] - 0.5) < 4 * table["std_error"])[-2:].all()
    again = fit.fit(fit.sample(window, random_state=0)).summary()
    assert (abs(again - table)["estimate"] < 5 * table["std_error"]).all()


@settings(max_examples=4)
@given(st.integers(0, 100), st.floats(-1e6, 1e6), st.floats(0.01, 1000))
def test_units_and_row_order_do_not_matter(seed, shift, factor):
    points = thinned(WINDOW, seed=seed)
    plain = PalmLikelihood(window=WINDOW, covariates={"east": east}, radius=0.1).fit(points)
    moved = PalmLikelihood(
        window=WINDOW * factor + shift, covariates={"east": east}, radius=0.1 * factor
    ).fit(points[::-1] * factor + shift)
    for name, power in (("trend[east]", -1), ("scale", 1)):
        expected = plain.summary().loc[name] * factor**power
        np.testing.assert_allclose(moved.summary().loc[name], expected, rtol=1e-3)


def test_rasters_give_the_nearest_pixel():
    x, y = np.array([0.05, 0.2, 0.3, 0.85]), np.linspace(0.9, 0.1, 5)
    values, points = np.random.default_rng(0).normal(size=(5, 4)), thinned(WINDOW)

    def nearest(p):
        return values[abs(p[:, 1:] - y).argmin(axis=1), abs(p[:, :1] - x).argmin(axis=1)]

    def fitted(raster):
        return PalmLikelihood(window=WINDOW, covariates={"soil": raster}).fit(points)

    fit = fitted((values, x, y))
    assert fit.trend_ == pytest.approx(fitted(nearest).trend_)
    assert np.isnan(fit.intensity_at([[2, 0.5]])).all()
    assert pickle.loads(pickle.dumps(fit)).score(points) == fit.score(points)
    xarray = pytest.importorskip("xarray")
    assert fitted(xarray.DataArray(values.T, {"x": x, "y": y}, ("x", "y"))).trend_ == fit.trend_


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ([east], "or a dict"),
        ({"intercept": east}, "or a dict"),
        ({"a": np.ones((3, 3))}, "a raster"),
        ({"a": (np.ones((3, 2)), [0, 0.5, 1], [0, 1])}, "Transpose it"),
        ({"a": (np.eye(2), [0, 0], [0, 1])}, "rising"),
        ({"a": (np.eye(2), [5, 6], [0, 1])}, "no value in 100"),
        ({"a": (np.eye(2), *np.meshgrid([0, 1], [0, 1]))}, "1-D array"),
        ({"a": ([["clay", "clay"]] * 2, [0, 1], [0, 1])}, "the same throughout"),
        (9, "degree"),
        ({"a": lambda x, y: x}, "Wrap it"),
        ({"a": lambda p: p}, "one number for each row"),
        ({"a": lambda p: 0 * p[:, 0] + 3}, "the same throughout"),
        ({"a": east, "b": lambda p: 1 - 2 * p[:, 0]}, "'a', 'b' are collinear"),
        ({"a": lambda p: np.where(p[:, 0] < 0.005, np.nan, p[:, 0])}, "no value at the point"),
        ({"lake": lambda p: p[:, 1] > 0.8}, "'lake' has no finite estimate"),
    ],
)
def test_bad_covariates(covariates, message):
    points = np.vstack(([0.001, 0.5], draw(WINDOW) * [1, 0.8]))
    with pytest.raises(ValueError, match=message):
        PalmLikelihood(window=WINDOW, covariates=covariates).fit(points)


def test_an_omitted_trend_makes_clusters_look_fewer():
    window = [(0, 3), (0, 3)]
    points = thinned(window)
    steady = PalmLikelihood(window=window, radius=0.1, covariates=None).fit(points)
    fit = PalmLikelihood(window=window, radius=0.1, covariates=BOTH).fit(points)
    assert steady.params_["parent_intensity"] < 70
    assert fit.params_["parent_intensity"] == pytest.approx(100, rel=0.2)
    assert steady.trend_ == {"intercept": np.log(steady.intensity_)}
    with pytest.warns(ModelWarning, match="errors of model='poisson' are too small"):
        alone = PalmLikelihood(model="poisson", window=window, covariates=BOTH).fit(points)
    assert alone.trend_ == fit.trend_
    assert (alone.summary()["std_error"][-3:] < fit.summary()["std_error"][-3:] / 1.5).all()


def test_a_gradient_alone_is_warned_of_beside_the_wrong_covariate():
    points = np.random.default_rng(0).random((5000, 2))
    points[:, 1] = np.log1p(points[:, 1] * np.expm1(2)) / 2
    with pytest.warns(ModelWarning) as caught:
        PalmLikelihood(window=WINDOW, covariates={"east": east}).fit(points)
    assert any("varies across" in str(own.message) for own in caught)
    with pytest.warns(ModelWarning, match="no clustering"):
        PalmLikelihood(window=WINDOW, covariates={"y": lambda p: p[:, 1]}).fit(points)


def test_a_code_for_no_data_is_refused():
    values, centres = np.random.default_rng(0).normal(size=(10, 10)), np.linspace(0.05, 0.95, 10)
    values[3, 3] = -9999
    with pytest.raises(ValueError, match="is -9999 in places"):
        PalmLikelihood(window=WINDOW, covariates={"a": (values, centres, centres)}).fit(
            draw(WINDOW)
        )


@pytest.mark.filterwarnings("ignore:The intensity varies")
def test_a_search_finds_the_covariates():
    window = [(0, 2), (0, 2)]
    grid = {"covariates": [None, {"east": east}, BOTH]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(PalmLikelihood(window=window, radius=0.1), grid, cv=folds)
    assert list(search.fit(thinned(window)).best_estimator_.trend_) == ["intercept", *BOTH]


def test_events_have_their_trend_in_absolute_time():
    rng, windows = np.random.default_rng(0), [(100, 101), (102, 103)]
    times = 100 + np.log1p(rng.random(6000) * np.expm1(3))
    events = Events(np.sort(times[abs(times - 101.5) > 0.5]), window=windows)
    fit = PalmLikelihood(model="poisson", covariates={"time": east}).fit(events)
    assert fit.trend_["time"] == pytest.approx(1, abs=0.07)
    sample = fit.sample(random_state=0)
    assert (sample.times > 102).mean() == pytest.approx((events.times > 102).mean(), abs=0.02)
    display = PalmDisplay.from_estimator(fit, n_simulations=39, random_state=0)
    assert display.map_ax_ is None
    assert np.median(display.envelope[:, 0]) == pytest.approx(1, abs=0.05)


def test_the_display_has_a_map_and_an_envelope_with_the_trend():
    points = thinned(POLYGON)
    fit = PalmLikelihood(window=POLYGON, covariates=BOTH).fit(points)
    display = PalmDisplay.from_estimator(fit, X=points, n_simulations=39, random_state=0)
    values, x, y = display.intensity_map
    assert np.nanmean(values) == pytest.approx(fit.intensity_, rel=0.01)
    assert values[50, 20] == fit.intensity_at([[x[20], y[50]]])[0]
    assert len(display.map_ax_.collections[1].get_offsets()) == len(points)
    low, high = display.envelope
    assert ((low <= display.empirical) & (display.empirical <= high)).mean() > 0.9


@pytest.mark.filterwarnings("ignore:The intensity varies")  # the nests keep to the middle
@pytest.mark.parametrize("name", ["bei", "gorillas"])
def test_spatstat(shared_data, name):
    folder = shared_data.parent / "reference"
    case = json.loads((folder / "spatstat_trend.json").read_text())["fits"][name]
    points, window = pd.read_csv(folder / case["points"])[["x", "y"]], case["window"]
    window = shapely.Polygon(pd.read_csv(folder / window)) if name == "gorillas" else window
    rasters = {
        key: (
            np.loadtxt(folder / own["file"], delimiter=","),
            own["x_first_centre"] + own["x_step"] * np.arange(own["shape"][1]),
            own["y_first_centre"] + own["y_step"] * np.arange(own["shape"][0]),
        )
        for key, own in case["covariates"].items()
    }
    poisson, names = (
        case["fine_quadrature"]["poisson"],
        {"kappa": "parent_intensity", "var": "variance"},
    )
    for theirs in case["fine_quadrature"]["palm"][::2]:
        options = {"window": window, "radius": theirs["rmax"], "covariates": rasters}
        fit = PalmLikelihood(model=theirs["clusters"].lower(), **options).fit(points)
        for key, value in theirs["clustpar"].items():
            assert fit.params_[names.get(key, key)] == pytest.approx(value, rel=0.005)
        errors = np.subtract(list(fit.trend_.values()), poisson["coef"]) / poisson["std_errors"]
        assert abs(errors).max() < 0.1


def test_coverage(study):
    own, replicate = study("palm_trend"), study("replicates").replicate
    assert 0.9 < replicate(own.covered, 100, 1.5, {}).mean() < 0.98
    simulation = {"variance": "simulation", "n_simulations": 20}
    assert replicate(own.covered, 12, 1, simulation).mean() > 0.85


@pytest.mark.parametrize(
    "case", ["a trend", "a rough raster", "rounded to 0.001", "rounded down to 0.05"]
)
def test_poisson_patterns_are_not_called_clustered(study, case):
    assert (
        study("replicates").replicate(study("palm_trend").called_clustered, 100, case).mean()
        <= 0.03
    )
