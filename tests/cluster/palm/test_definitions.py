"""PalmLikelihood against its definition, evaluated pair by pair."""

from functools import partial

import numpy as np
import pytest
import shapely
from scipy import integrate

from skpointproc import PalmLikelihood

from . import naive
from .samples import FAMILIES, FAMILY_IDS, POLYGON, SCALES, THOMAS, box, draw

families = pytest.mark.parametrize(("family", "d"), FAMILIES, ids=FAMILY_IDS)
EDGES = ["window", "none", "inner", "periodic"]


def curve(family, params):
    options = {name: value for name, value in family.items() if name != "model"}
    return partial(naive.pair_correlation, family["model"], params, **options)


def assert_is_the_maximum(model, family, palm):
    """The value is the definition's, and no parameter gains from a step either way."""
    best = palm.log_likelihood(curve(family, model.params_), model.intensity_)
    assert model.log_likelihood_ == pytest.approx(best, abs=5e-4 * len(palm.steps))
    for factor in (0.98, 1.02):
        for name in model.params_.keys() - {"mean", "mean_offspring"}:
            moved = model.params_ | {name: model.params_[name] * factor}
            assert palm.log_likelihood(curve(family, moved), model.intensity_) < best, name
        if model.intensity == "joint":
            intensity = model.intensity_ * factor
            assert palm.log_likelihood(curve(family, model.params_), intensity) < best


@pytest.mark.slow
@families
def test_each_family_is_fitted_at_the_maximum(family, d):
    window, radius = box(500, d), 5 * SCALES[d]
    points = draw(window, family)
    model = PalmLikelihood(**family, window=window, radius=radius).fit(points)
    assert model.intensity_ == pytest.approx(len(points) / 0.5)
    assert_is_the_maximum(model, family, naive.Palm(points, window, radius, "window"))


@pytest.mark.slow
@pytest.mark.parametrize("d", SCALES)
@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("intensity", ["observed", "joint"])
def test_each_objective_is_maximised(d, edge, intensity):
    window, radius = box(800, d), 4.5 * SCALES[d]
    points = draw(window)
    model = PalmLikelihood(window=window, radius=radius, edge_correction=edge, intensity=intensity)
    assert_is_the_maximum(model.fit(points), THOMAS, naive.Palm(points, window, radius, edge))
    product = model.params_["parent_intensity"] * model.params_["mean_offspring"]
    assert product == pytest.approx(model.intensity_)


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["window", "inner"])
@pytest.mark.parametrize("family", [THOMAS, {"model": "anisotropic_thomas"}], ids=str)
def test_a_polygon_with_a_hole_and_an_island(edge, family):
    points = draw(POLYGON, family)
    model = PalmLikelihood(**family, window=POLYGON, radius=0.08, edge_correction=edge).fit(points)
    assert model.window_ is POLYGON
    assert_is_the_maximum(model, family, naive.Palm(points, POLYGON, 0.08, edge))


@pytest.mark.parametrize("edge", ["window", "inner"])
def test_a_rectangle_as_a_polygon_is_the_box(edge):
    window = box(1000)
    fits = [
        PalmLikelihood(window=form, edge_correction=edge).fit(draw(window)).summary()
        for form in (window, shapely.box(*window.T.ravel()))
    ]
    np.testing.assert_allclose(*fits, rtol=1e-5)


def test_replicates_add_their_likelihoods():
    windows = [box(300), box(200), box(100)]
    patterns = draw(windows)
    patterns[2] = patterns[2][:0]  # an empty pattern adds its volume
    model = PalmLikelihood(window=windows, radius=0.1, covariates=None).fit(patterns)
    assert model.intensity_ == pytest.approx(sum(map(len, patterns)) / 0.6)
    palms = [naive.Palm(patterns[k], windows[k], 0.1, "window") for k in (0, 1)]
    palms[0].steps = np.concatenate([palm.steps for palm in palms])
    palms[0].weights += palms[1].weights
    assert_is_the_maximum(model, THOMAS, palms[0])


@pytest.mark.slow
@families
def test_the_fitted_curves(family, d):
    model = PalmLikelihood(**family).fit(draw(box(1000, d), family))
    g, r = curve(family, model.params_), SCALES[d] * np.array([0.01, 0.5, 2, 3.9, 30])

    def mean(r):
        return g(r * naive.sphere(d)).mean()

    def shell(r):
        return mean(r) * d * naive.ball(d, 1) * r ** (d - 1)

    np.testing.assert_allclose(model.pair_correlation(r), list(map(mean, r)), rtol=1e-9)
    expected = [integrate.quad(shell, 0, end, points=r[r < end], limit=200)[0] for end in r]
    np.testing.assert_allclose(model.k_function(r), expected, rtol=1e-4)
    assert model.k_function(0) == 0
    assert model.pair_correlation(0) >= model.pair_correlation(r[0])
    if d == 2:
        step = r[2] * np.array([np.cos(1.1), np.sin(1.1)])
        assert model.pair_correlation(r[2], angle=1.1) == pytest.approx(g(step))


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("family", [THOMAS, {"model": "anisotropic_thomas"}], ids=str)
def test_predict_and_score_on_new_points(edge, family):
    window = box(600)
    model = PalmLikelihood(**family, window=window, radius=0.1, edge_correction=edge)
    g = curve(family, model.fit(draw(window, family)).params_)
    points = draw(window, family, random_state=1)[::2]
    steps = naive.displacements(points, window, edge)
    expected = np.where(np.linalg.norm(steps, axis=2) <= 0.1, 1 - 1 / g(steps), 0).sum(axis=1)
    np.testing.assert_allclose(model.predict(points), expected, rtol=2e-3, atol=2e-3)
    gain = naive.Palm(points, window, 0.1, edge).gain_per_pair(g)
    assert model.score(points) == pytest.approx(gain, abs=5e-4)


def test_a_users_own_family_gives_the_named_fit():
    def thomas(r, parent_intensity=1.0, scale=1.0):
        return 1 + np.exp(-((r / scale) ** 2) / 4) / (4 * np.pi * scale**2 * parent_intensity)

    points = draw(box(2000))
    own, named = (PalmLikelihood(model=model).fit(points) for model in (thomas, "thomas"))
    assert own.params_ == pytest.approx({key: named.params_[key] for key in own.params_}, rel=1e-4)
    # A function may have kinks, so its errors take the expected curvature, not the observed one.
    np.testing.assert_allclose(own.summary(), named.summary().drop("mean_offspring"), rtol=0.1)
    assert own.log_likelihood_ == pytest.approx(named.log_likelihood_, abs=1e-3)
    assert own.score(points) == pytest.approx(named.score(points), abs=1e-6)


def test_lattice_points_at_exactly_the_radius_and_duplicates_count():
    """Tenths are inexact as floats, but the steps (3, 4) and (5, 0) are both exactly 5."""
    window = np.array([(0, 60), (0, 50)])
    lattice = np.rint(100 * draw(window / 100))
    assert len(np.unique(lattice, axis=0)) < len(lattice)
    model = PalmLikelihood(window=window / 10 + 0.1, radius=0.5, edge_correction="none")
    model.fit(lattice / 10 + 0.1)
    palm = naive.Palm(lattice, window, 5, "none")
    assert (np.linalg.norm(palm.steps, axis=1) == 5).sum() > 100
    palm.steps, palm.nodes, palm.weights = palm.steps / 10, palm.nodes / 10, palm.weights / 100
    assert_is_the_maximum(model, THOMAS, palm)
