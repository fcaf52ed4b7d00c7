"""Fits to the redwood and bei trees beside those of the R packages spatstat and palm."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

from skpointproc import PalmLikelihood

from . import naive

MODELS = {
    "Thomas": "thomas",
    "MatClust": "matern",
    "Cauchy": "cauchy",
    "VarGamma": "vargamma",
    "LGCP": "lgcp",
}
NAMES = {"kappa": "parent_intensity", "var": "variance", "scale": "scale"}


@pytest.fixture
def reference(shared_data):
    return lambda name: json.loads((shared_data.parent / "reference" / name).read_text())


@pytest.fixture
def trees(shared_data, reference):
    def load(name):
        window = reference("spatstat_palm.json")["windows"][name]
        points = pd.read_csv(shared_data.parent / "reference" / f"{name}.csv")[["x", "y"]]
        return points.to_numpy(), np.array([window["xrange"], window["yrange"]], float)

    return load


@pytest.mark.parametrize("number", range(7))
def test_spatstat(reference, trees, number):
    theirs = reference("spatstat_palm.json")["palm"][number]
    points, window = trees(theirs["data"])
    model = PalmLikelihood(
        model=MODELS[theirs["model"]],
        radius=theirs["effective_radius"],
        window=window,
        covariates=None,
    ).fit(points)
    expected = {NAMES[name]: value for name, value in theirs["result"].items()}
    expected["mean" if theirs["model"] == "LGCP" else "mean_offspring"] = theirs["mu"]
    assert model.params_ == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("number", "data", "edge", "radius"),
    [(0, "redwood", "periodic", 0.125), (2, "bei", "inner", 50.05), (3, "bei", "periodic", 50.05)],
)
def test_the_palm_package(reference, trees, number, data, edge, radius):
    theirs, (points, window) = reference("r_palm.json")["fits"][number]["result"], trees(data)
    model = PalmLikelihood(
        radius=radius, window=window, edge_correction=edge, intensity="joint", covariates=None
    )
    ours = model.fit(points).params_
    assert ours["parent_intensity"] == pytest.approx(theirs["D"], rel=0.002)
    assert ours["scale"] == pytest.approx(theirs["sigma"], rel=0.002)
    if edge == "periodic":  # with a buffer, that package integrates around the outer points too
        assert ours["mean_offspring"] == pytest.approx(theirs["lambda"], rel=0.002)


def test_where_we_differ_from_the_palm_package_our_likelihood_is_higher(reference, trees):
    theirs, (points, window) = reference("r_palm.json")["fits"][1]["result"], trees("redwood")
    options = {"radius": 0.125, "edge_correction": "periodic", "intensity": "joint"}
    ours = PalmLikelihood(model="matern", window=window, **options).fit(points)
    palm = naive.Palm(points, window, 0.125, "periodic")

    def value(parents, offspring, scale):
        params = {"parent_intensity": parents, "scale": scale}
        g = partial(naive.pair_correlation, "matern", params)
        return palm.log_likelihood(g, parents * offspring)

    assert value(*ours.params_.values()) > value(theirs["D"], theirs["lambda"], theirs["tau"])


@pytest.mark.parametrize("model", MODELS.values())
def test_the_joint_inner_fit_to_redwood_explains_its_collapse(trees, model):
    points, window = trees("redwood")
    options = {"model": model, "radius": 0.125, "window": window, "edge_correction": "inner"}
    with pytest.warns(UserWarning, match="intensity runs to zero.*intensity='observed'"):
        joint = PalmLikelihood(**options, intensity="joint").fit(points)
    assert joint.params_ == PalmLikelihood(**options).fit(points).params_
