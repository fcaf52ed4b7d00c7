"""The Palm likelihood from every pair and by quadrature, sharing no code with the package."""

import math

import numpy as np
import shapely
from scipy import special


def pair_correlation(model, params, steps, field_covariance="exponential", nu=None):
    """At displacements indexed [..., axis], in spatstat's parameters."""
    d, r, scale = steps.shape[-1], np.linalg.norm(steps, axis=-1), params["scale"]
    if model == "lgcp":
        if field_covariance == "matern":
            z = np.sqrt(2 * nu) * r / scale
            correlation = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
        else:
            correlation = np.exp(-((r / scale) ** (1 if field_covariance == "exponential" else 2)))
        return np.exp(params["variance"] * correlation)
    if model == "thomas":
        density = np.exp(-(r**2) / (4 * scale**2)) / (4 * np.pi * scale**2) ** (d / 2)
    elif model == "anisotropic_thomas":
        cos, sin, minor = np.cos(params["angle"]), np.sin(params["angle"]), params["minor_scale"]
        squares = (steps @ [cos, sin] / scale) ** 2 + (steps @ [-sin, cos] / minor) ** 2
        density = np.exp(-squares / 4) / (4 * np.pi * scale * minor)
    elif model == "matern":
        z = np.minimum(r / (2 * scale), 1)
        lens = 2 / np.pi * (np.arccos(z) - z * np.sqrt(1 - z**2))
        density = {1: 1 - z, 2: lens, 3: 1 - 1.5 * z + z**3 / 2}[d] / ball(d, scale)
    elif model == "cauchy":
        density = (1 + r**2 / (4 * scale**2)) ** -1.5 / (8 * np.pi * scale**2)
    else:
        order, z = 2 * nu + 1, r / scale
        constant = np.pi * 2 ** (order + 1) * scale**2 * special.gamma(order + 1)
        density = z**order * special.kv(order, z) / constant
    return 1 + density / params["parent_intensity"]


def ball(d, radius):
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1) * radius**d


def displacements(points, window=None, edge="none"):
    """Indexed [from, to, axis]; NaN from a point to itself."""
    steps = (points[None] - points[:, None]).astype(float)
    if edge == "periodic":
        sides = np.diff(window).ravel()
        steps -= sides * np.round(steps / sides)
    steps[np.diag_indices(len(points))] = np.nan
    return steps


def centres(points, window, radius, edge):
    if edge != "inner":
        return np.ones(len(points), bool)
    if isinstance(window, shapely.Geometry):
        return shapely.distance(window.boundary, shapely.points(points)) >= radius
    low, high = np.transpose(window)
    return ((points - low >= radius) & (high - points >= radius)).all(axis=1)


def volume(window):
    return window.area if isinstance(window, shapely.Geometry) else np.diff(window).prod()


def inside(points, window):
    if isinstance(window, shapely.Geometry):
        return shapely.contains_xy(window, points[..., 0], points[..., 1])
    low, high = np.transpose(window)
    return ((low <= points) & (points <= high)).all(axis=-1)


def sphere(d):
    """Directions that stand for equal shares of it."""
    if d < 3:
        turns = np.radians(np.arange(0.74, 360, 2))
        return np.array([[-1.0], [1.0]]) if d == 1 else np.c_[np.cos(turns), np.sin(turns)]
    heights, turns = (np.arange(700) - 349.5) / 350, 2 * np.pi * np.sqrt(2) * np.arange(700)
    rings = np.sqrt(1 - heights**2)
    return np.c_[rings * np.cos(turns), rings * np.sin(turns), heights]


class Palm:
    """Holds the close pairs, and a quadrature rule for the sum of the centres' balls."""

    def __init__(self, points, window, radius, edge):
        d, used = points.shape[1], centres(points, window, radius, edge)
        steps = displacements(points, window, edge)[used]
        self.steps = steps[np.linalg.norm(steps, axis=2) <= radius]
        self.observed = len(points) / volume(window)
        nodes, weights = np.polynomial.legendre.leggauss({1: 400, 2: 60, 3: 30}[d])
        radii = radius * (nodes + 1) / 2
        self.nodes = radii[:, None, None] * sphere(d)
        shells = weights * radius / 2 * d * ball(d, 1) * radii ** (d - 1) / len(sphere(d))
        seen = np.full(self.nodes.shape[:2], used.sum())
        if edge == "window":
            seen = sum(inside(point + self.nodes, window) for point in points)
        self.weights = shells[:, None] * seen

    def log_likelihood(self, g, intensity):
        integral = intensity * (self.weights * g(self.nodes)).sum()
        return np.log(intensity * g(self.steps)).sum() - integral

    def gain_per_pair(self, g):
        poisson = self.log_likelihood(lambda steps: np.ones(steps.shape[:-1]), self.observed)
        return (self.log_likelihood(g, self.observed) - poisson) / len(self.steps)


def k_function(points, window, radii, edge):
    used = centres(points, window, max(radii), edge)
    distances = np.linalg.norm(displacements(points, window, edge)[used], axis=2)
    distances = distances[distances <= max(radii)]
    grid, shares = np.linspace(1e-9, max(radii), 30), np.ones(30)
    if edge == "window":
        shares = [
            inside(points[:, None] + r * sphere(points.shape[1]), window).mean() for r in grid
        ]
    weights = volume(window) / (used.sum() * (len(points) - 1)) / np.interp(distances, grid, shares)
    return np.array([weights[distances <= r].sum() for r in radii])
