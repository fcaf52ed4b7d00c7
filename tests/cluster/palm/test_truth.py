"""PalmLikelihood against simulated truths."""

import warnings

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold

from skpointproc import PalmLikelihood, simulate

from .samples import FAMILIES, FAMILY_IDS, POLYGON, THOMAS, box, draw, truth_of

pytestmark = pytest.mark.slow


def coverage(model, n_replicates, family=THOMAS):
    truth, rng = np.array([*truth_of(family["model"]).values(), 1000]), np.random.default_rng(0)
    tables = [model.fit(draw(model.window, family, rng)).summary() for _ in range(n_replicates)]
    return np.mean([(table["lower"] < truth) & (truth < table["upper"]) for table in tables], 0)


@pytest.mark.parametrize(("family", "d"), FAMILIES, ids=FAMILY_IDS)
def test_every_family_is_recovered_with_default_parameters(family, d):
    model = PalmLikelihood(**family).fit(draw(box(20_000, d), family))
    truth = truth_of(family["model"], d)
    assert model.params_ == pytest.approx(truth, rel=0.25)
    errors = np.subtract(list(model.params_.values()), list(truth.values()))
    assert (np.abs(errors) < 4 * np.sqrt(np.diag(model.covariance_))).all()


def test_five_dimensions():
    truth, window = {"parent_intensity": 500, "mean_offspring": 10, "scale": 0.03}, [(0, 1)] * 5
    points = simulate.point_pattern("thomas", window, **truth, random_state=0)
    assert PalmLikelihood(window=window).fit(points).params_ == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("angle", [0, np.pi / 2, -1])
def test_the_angle_and_its_error_do_not_mind_the_half_turn(angle):
    truth = truth_of("anisotropic_thomas") | {"angle": angle}
    points = simulate.point_pattern("anisotropic_thomas", box(5000), **truth, random_state=0)
    row = PalmLikelihood(model="anisotropic_thomas").fit(points).summary().loc["angle"]
    assert abs(np.sin(row["estimate"] - angle)) < 4 * row["std_error"] < 0.15


def test_intervals_cover_on_five_thousand_points():
    shares = coverage(PalmLikelihood(window=box(5000), radius=0.1, covariates=None), 200)
    assert 0.90 <= shares.mean() <= 0.98
    assert shares.min() > 0.88


def test_intervals_cover_on_replicated_polygons():
    assert 0.88 <= coverage(PalmLikelihood(window=[POLYGON] * 6, radius=0.1), 40).mean() < 1


@pytest.mark.parametrize("intensity", ["observed", "joint"])
def test_both_routes_give_the_scatter_of_the_estimates(intensity):
    options = {"window": box(5000), "radius": 0.1, "intensity": intensity, "covariates": None}
    patterns = draw([box(5000)] * 60)
    tables = np.array([PalmLikelihood(**options).fit(points).summary() for points in patterns])
    scatter = tables[:, :, 0].std(axis=0, ddof=1)
    np.testing.assert_allclose(tables[:, :, 1].mean(axis=0), scatter, rtol=0.3)
    simulated = PalmLikelihood(**options, variance="simulation", n_simulations=40, random_state=0)
    errors = [simulated.fit(points).summary()["std_error"] for points in patterns[:4]]
    np.testing.assert_allclose(np.mean(errors, axis=0), scatter, rtol=0.35)


@pytest.mark.parametrize("truth", ["thomas", "cauchy"])
def test_the_criterion_and_a_search_pick_the_true_family(truth):
    patterns, names = draw([box(5000)] * 10, {"model": truth}), ["thomas", "cauchy"]
    fits = [[PalmLikelihood(model=name, radius=0.12).fit(p) for name in names] for p in patterns]
    best = np.argmin([[fit.information_criterion_ for fit in row] for row in fits], axis=1)
    assert np.mean(best == names.index(truth)) >= 0.7
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(PalmLikelihood(), {"model": names}, cv=folds)
    assert search.fit(draw(box(20_000), {"model": truth})).best_params_ == {"model": truth}


def test_poisson_patterns_are_seldom_given_clusters():
    patterns = simulate.point_pattern("poisson", [box(500)] * 200, intensity=1000, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fits = [PalmLikelihood(window=box(500), radius=0.1).fit(points) for points in patterns]
    assert np.mean([fit.params_["mean_offspring"] > 0 for fit in fits]) <= 0.03
    assert 0 < np.mean([fit.independence_pvalue_ < 0.2 for fit in fits]) <= 0.25


def test_a_sample_of_the_fit_gives_the_fit_again():
    model = PalmLikelihood(model="matern").fit(draw(box(2000), {"model": "matern"}))
    inside = model.sample(random_state=0)
    assert ((model.window_[:, 0] <= inside) & (inside <= model.window_[:, 1])).all()
    np.testing.assert_array_equal(inside, model.sample(random_state=0))
    again = PalmLikelihood(model="matern").fit(model.sample([box(20_000)] * 2, random_state=0))
    assert again.params_ == pytest.approx(model.params_, rel=0.1)
