"""What a Palm fit must not depend on."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from skpointproc import PalmLikelihood
from skpointproc._core import spatial

from .samples import FAMILIES, POLYGON, box, draw, truth_of

few = settings(max_examples=12)
ISOTROPIC = [(family, d) for family, d in FAMILIES if family["model"] != "anisotropic_thomas"]
families, seeds = st.sampled_from(ISOTROPIC), st.integers(0, 1000)
edges = st.sampled_from(["window", "none", "inner", "periodic"])


def errors(model):
    return model.summary()["std_error"]


@pytest.mark.slow
@few
@given(families, edges, seeds, st.floats(-5e6, 5e6), st.floats(0, 6))
def test_shift_and_scale(case, edge, seed, shift, decades):
    (family, d), factor = case, 10**decades
    points = draw(box(2000, d), family, seed)
    plain, moved = (
        PalmLikelihood(**family, edge_correction=edge).fit(X)
        for X in (points, points * factor + shift)
    )
    powers = {"parent_intensity": -d, "scale": 1}
    expected = {key: value * factor ** powers.get(key, 0) for key, value in plain.params_.items()}
    if "mean" in expected:
        expected["mean"] -= d * np.log(factor)
    assert moved.params_ == pytest.approx(expected, rel=1e-4)
    assert moved.radius_ == pytest.approx(plain.radius_ * factor)
    assert moved.intensity_ == pytest.approx(plain.intensity_ / factor**d)
    assert errors(moved)["scale"] == pytest.approx(errors(plain)["scale"] * factor, rel=1e-3)
    assert moved.score(points * factor + shift) == pytest.approx(plain.score(points), rel=1e-4)


@pytest.mark.slow
@few
@given(families, edges, seeds)
def test_row_order(case, edge, seed):
    family, d = case
    points = draw(box(2000, d), family, seed)
    order = np.argsort(points[:, -1])
    first, second = (
        PalmLikelihood(**family, edge_correction=edge).fit(X) for X in (points, points[order])
    )
    np.testing.assert_allclose(first.summary(), second.summary(), rtol=1e-7)
    np.testing.assert_allclose(first.predict(points)[order], second.predict(points[order]), 1e-7)


@pytest.mark.slow
@few
@given(seeds)
def test_swapping_the_axes_mirrors_the_angle(seed):
    points = draw(box(2000), {"model": "anisotropic_thomas"}, seed)
    plain, swapped = (
        PalmLikelihood(model="anisotropic_thomas").fit(X) for X in (points, points[:, ::-1])
    )
    mirrored = plain.params_ | {"angle": np.pi / 2 - plain.params_["angle"]}
    assert swapped.params_ == pytest.approx(mirrored, rel=1e-6)
    np.testing.assert_allclose(errors(swapped), errors(plain), rtol=1e-4)


@pytest.mark.slow
@few
@given(st.floats(0, 2 * np.pi))
def test_turning_a_polygon_with_its_points(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    points, turned = draw(POLYGON), shapely.transform(POLYGON, lambda corners: corners @ turn)
    plain = PalmLikelihood(window=POLYGON, radius=0.1).fit(points)
    other = PalmLikelihood(window=turned, radius=0.1).fit(points @ turn)
    assert other.params_ == pytest.approx(plain.params_, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["thomas", "anisotropic_thomas"])
def test_threads_change_nothing(model, eager_threads, monkeypatch):
    monkeypatch.setattr(spatial, "_CHUNK_WORK", 10_000)
    points = draw(box(3000), {"model": model})
    one, three = (PalmLikelihood(model=model, n_jobs=n).fit(points) for n in (1, 3))
    assert one.params_ == pytest.approx(truth_of(model), rel=0.3)
    np.testing.assert_array_equal(one.summary(), three.summary())
    np.testing.assert_array_equal(one.predict(points), three.predict(points))
