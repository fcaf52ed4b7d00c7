"""Ripley's K and the pair correlation of points, against their definition and known values."""

import numpy as np
import pytest

from skpointproc import Events, simulate
from skpointproc.metrics import k_function, pair_correlation

from ..cluster.palm import naive
from ..cluster.palm.samples import POLYGON, SCALES, box, draw


@pytest.mark.parametrize("d", SCALES)
@pytest.mark.parametrize("edge", ["window", "none", "inner", "periodic"])
def test_the_definition(d, edge):
    window, radii = box(400, d), SCALES[d] * np.array([0.5, 1, 2.2, 4])
    points, rtol = draw(window), 1e-3 if edge == "window" else 1e-12
    expected = naive.k_function(points, window, radii, edge)
    options = {"window": window, "edge_correction": edge}
    np.testing.assert_allclose(k_function(points, radii, **options), expected, rtol)
    shells = np.diff(expected) / np.diff(naive.ball(d, radii))
    np.testing.assert_allclose(pair_correlation(points, radii, **options), shells, 2 * rtol)


@pytest.mark.parametrize("edge", ["window", "inner"])
def test_a_polygon(edge):
    points, radii = draw(POLYGON), [0.02, 0.08]
    found = k_function(points, radii, window=POLYGON, edge_correction=edge)
    np.testing.assert_allclose(found, naive.k_function(points, POLYGON, radii, edge), 1e-3)


def test_lattice_points_at_exactly_r_and_duplicates_count():
    lattice, window = np.random.default_rng(0).integers(0, 20, (300, 2)), np.array([(0, 20)] * 2)
    radii = np.array([0, 1, 2, 3, 5])
    found = k_function(lattice / 10 + 7, radii / 10, window=window / 10 + 7, edge_correction="none")
    assert found[0] > 0
    np.testing.assert_allclose(found * 100, naive.k_function(lattice, window, radii, "none"))


@pytest.mark.parametrize("window", [box(300, 1), box(300), box(300, 3), POLYGON], ids=range(4))
def test_poisson_patterns_are_flat_up_to_half_the_window(window):
    patterns = simulate.point_pattern("poisson", [window] * 40, intensity=1000, random_state=0)
    edges = np.linspace(0, 0.15 if patterns[0].shape[1] == 1 else 0.3, 4)
    np.testing.assert_allclose(pair_correlation(patterns, edges, window=window), 1, atol=0.03)


def test_a_rounded_clock_leaves_no_comb():
    events = simulate.poisson([2000], 100, resolution=1e-3, random_state=0)
    np.testing.assert_allclose(pair_correlation(events, np.arange(8) * 0.0015), 1, atol=0.01)


@pytest.mark.parametrize(
    ("function", "X", "distances", "message"),
    [
        (k_function, np.empty((0, 2)), [1], "empty"),
        (k_function, Events([1.0], window=(0, 2)), [1], "one point"),
        (k_function, draw(box(100)), [0], "no distance above 0"),
        (k_function, draw(box(100)), [-1], "cannot be negative"),
        (k_function, draw(box(100)), [5], "Lower radii"),
        (pair_correlation, draw(box(100)), [0.2, 0.1], "increasing"),
    ],
)
def test_refusals(function, X, distances, message):
    with pytest.raises(ValueError, match=message):
        function(X, distances)
