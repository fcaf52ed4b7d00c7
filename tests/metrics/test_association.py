import numpy as np
import pandas as pd
import pytest

from skpointproc.events._patterns import as_patterns
from skpointproc.metrics import association_test
from skpointproc.metrics._association import _Grid

from ..cluster.palm.samples import POLYGON, box, draw

POINTS = draw(box(600))
KINDS = np.random.default_rng(0).choice(["oak", "ash"], len(POINTS))


def test_the_curves_are_sums_over_pairs_on_a_torus():
    rng, radii = np.random.default_rng(0), np.geomspace(1.1, 4.2, 12)
    cells, is_first = rng.integers(0, 12, (80, 2)), rng.random(80) < 0.4
    grid = _Grid(as_patterns(cells + 0.5, [(0, 12)] * 2), 0, 1.0, radii)
    steps = np.abs(cells[:, None] - cells)
    distances = np.linalg.norm(np.minimum(steps, 12 - steps), axis=2)
    centred = is_first - is_first.mean()
    expected = [-centred @ (distances <= r) @ centred for r in radii]
    np.testing.assert_allclose(next(grid.relabelled(is_first, ~is_first, 0, rng)), expected, 1e-5)


@pytest.mark.parametrize("window", [box(600), POLYGON, [(0, 1)], box(600, 3)])
def test_shared_parents_attract_and_own_parents_segregate(window):
    first, second = draw(window, random_state=1), draw(window, random_state=2)
    options = {"window": window, "random_state": 0}
    shared = association_test(first, np.arange(len(first)) % 2, "shifts", **options)
    assert shared["pvalue"].item() <= 0.05
    assert shared["excess_at"].item() < 0.05
    kinds = np.repeat([0, 1], [len(first), len(second)])
    own = association_test(np.vstack((first, second)), kinds, **options)
    assert own["pvalue"].item() <= 0.05
    assert own["deficit_at"].item() < 0.05


def test_every_way_to_give_the_types():
    def run(points, types):
        return association_test(points, types, n_simulations=39, random_state=0)

    frame = pd.DataFrame(POINTS, columns=["x", "y"]).assign(mark=KINDS)
    expected = run(POINTS, KINDS)
    for types in ("mark", ("oak", "ash"), (KINDS == "ash", KINDS == "oak"), frame["mark"]):
        pd.testing.assert_frame_equal(run(frame, types), expected)
    assert len(run([frame, frame], "mark")) == 1


@pytest.mark.parametrize(
    ("types", "message"),
    [
        (KINDS[1:], "for each of the"),
        (np.arange(len(POINTS)) % 3, "compares two"),
        ("species", "no column 'species'"),
        ((KINDS == "oak", KINDS != ""), "both types"),
    ],
)
def test_refusals(types, message):
    with pytest.raises(ValueError, match=message):
        association_test(POINTS, types)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "nulls"), [("Poisson on one slope", [0, 1]), ("own parents", [1])]
)
def test_true_nulls_are_seldom_rejected(study, case, nulls):
    outcomes = study("replicates").replicate(study("palm_defaults").types_are_associated, 40, case)
    assert (outcomes[:, nulls].mean(axis=0) <= 0.15).all()
