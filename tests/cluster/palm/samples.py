"""Truths of about 1,000 points per unit of volume, in which clusters overlap about equally."""

import numpy as np
import shapely

from skpointproc import simulate

SCALES = {1: 0.001, 2: 0.02, 3: 0.05}
FIELDS = [
    {"model": "lgcp", "field_covariance": "exponential"},
    {"model": "lgcp", "field_covariance": "gaussian"},
    {"model": "lgcp", "field_covariance": "matern", "nu": 1.5},
]
THOMAS = {"model": "thomas"}
PLANAR = [{"model": "cauchy"}, {"model": "vargamma", "nu": -0.25}, {"model": "anisotropic_thomas"}]
FAMILIES = [
    *[(family, d) for family in (THOMAS, {"model": "matern"}, *FIELDS) for d in SCALES],
    *[(family, 2) for family in PLANAR],
]
FAMILY_IDS = ["-".join(map(str, [*family.values(), d])) for family, d in FAMILIES]
# Concave, with a hole and an island.
POLYGON = shapely.MultiPolygon(
    [
        (
            [(0, 0), (0.9, 0.1), (0.8, 0.4), (0.4, 0.35), (0.45, 0.8), (0.05, 0.7)],
            [[(0.15, 0.15), (0.25, 0.17), (0.2, 0.3)]],
        ),
        ([(0.5, 0.45), (0.8, 0.45), (0.6, 0.7)], []),
    ]
)


def truth_of(model, d=2):
    clusters = {"parent_intensity": 100, "mean_offspring": 10}
    if model == "anisotropic_thomas":
        return clusters | {"scale": 0.03, "minor_scale": 0.012, "angle": 0.6}
    if model == "lgcp":
        return {"mean": np.log(1000) - 0.5, "variance": 1, "scale": 2 * SCALES[d]}
    return clusters | {"scale": SCALES[d] * (2 if model == "matern" else 1)}


def box(n_points, d=2):
    """Away from the origin, and with unequal sides."""
    shape = np.array([[1], [1.25, 0.8], [1.25, 1, 0.8]][d - 1])
    low = np.array([-3.0, 2, 0.5][:d])
    return np.c_[low, low + shape * (n_points / 1000) ** (1 / d)]


def draw(window, family=THOMAS, random_state=0):
    d = 2 if np.ndim(window) < 2 else np.shape(window)[-2]
    truth = truth_of(family["model"], d)
    return simulate.point_pattern(**family, window=window, **truth, random_state=random_state)
