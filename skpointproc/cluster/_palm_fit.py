"""The maximum of the Palm likelihood, from starting values found in the data.

The parameters are a family's shape vector, then the level: log(intensity / observed intensity).
"""

import math
from typing import NamedTuple

import numpy as np

from .._stats.composite import CompositeLikelihood, CompositeMaximum, CurveValues
from ..models._spatial import Custom, Family
from ._palm_pairs import ShellSums

# A jointly estimated intensity this many times below or above the observed one has diverged.
MAX_INTENSITY_RATIO = 20
_MOST_SCALE = 4  # in multiples of the radius
_LEAST_STRENGTH, _MAX_AXIS_RATIO, _CUSTOM_RANGE = 1e-6, 30, 1e12
_DIFFERENCE = 1e-5


class PalmFit(NamedTuple):
    composite: CompositeLikelihood
    best: CompositeMaximum
    # Whether a spike at the coincident points, which is no cluster, fits as well or better.
    has_spike: bool = False

    @property
    def is_joint(self) -> bool:
        return self.composite.lower[-1] < self.composite.upper[-1]


class PalmCurve:
    """The Palm intensity at the nodes, divided by the observed intensity."""

    def __init__(self, family: Family, sums: ShellSums) -> None:
        self.family, self.sums = family, sums
        self.distances = sums.distances[:, None]
        self.angles = sums.shells.angles if family.directional else None

    def logs(self, parameters: np.ndarray) -> np.ndarray:
        params = self.family.params(parameters[:-1], 1.0)
        return self.family.log_curve(params, self.distances, self.angles).ravel() + parameters[-1]

    def value(self, parameters: np.ndarray) -> float:
        logs = self.logs(parameters)
        with np.errstate(all="ignore"):
            value = self.sums.counts.ravel() @ logs - self.sums.chance.ravel() @ np.exp(logs)
        return float(value) if np.isfinite(value) else -math.inf

    def __call__(self, parameters: np.ndarray) -> CurveValues:
        logs = self.logs(parameters)
        gradients = np.ones((parameters.size, logs.size))
        for k, step in enumerate(_DIFFERENCE * np.eye(parameters.size)[:-1]):
            above, below = self.logs(parameters + step), self.logs(parameters - step)
            gradients[k] = (above - below) / (2 * _DIFFERENCE)
        if not (logs.max() < 300 and np.isfinite(gradients.sum())):
            flat = np.zeros(gradients.T.shape)
            return CurveValues(np.zeros(logs.size), flat, math.inf, 0 * parameters)
        expected = self.sums.chance.ravel() * np.exp(logs)
        return CurveValues(logs, gradients.T, float(expected.sum()), gradients @ expected)


def search(family: Family, sums: ShellSums, is_joint: bool, rough: bool = False) -> PalmFit:
    """Newton's method from the best starts of a grid search; ``rough`` skips the refinement."""
    curve, counts = PalmCurve(family, sums), sums.counts.reshape(1, -1)
    if isinstance(family, Custom):
        starts, lower, upper = _custom_starts(family, curve)
    else:
        starts, lower, upper = _grid_starts(family, curve, is_joint)
    limit = math.log(5 * MAX_INTENSITY_RATIO) * is_joint
    lower, upper = np.append(lower, -limit), np.append(upper, limit)
    composite = CompositeLikelihood(curve, counts, counts, np.ones(1), lower, upper)
    found = sorted(map(composite.maximise_from, starts), key=lambda maximum: -maximum.value)
    has_spike = False
    if sums.counts[0].any() and not isinstance(family, Custom):
        # Coincident points give a likelihood without bound as the scale shrinks.
        wide = [maximum for maximum in found if maximum.parameters[1] > lower[1] + 1]
        has_spike, found = not wide or wide[0] is not found[0], wide or found
    if rough:
        return PalmFit(composite, found[0], has_spike)
    # If the curve has a kink, finite differences give a noisy Hessian: use the information matrix.
    if not family.smooth:
        return PalmFit(composite, composite.maximise_from(found[0].parameters, 1e-8), has_spike)
    return PalmFit(composite, composite.refine(found[0]), has_spike)


def _grid_starts(
    family: Family, curve: PalmCurve, is_joint: bool
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Starting values and bounds, by grid search over scales with a least-squares strength."""
    sums = curve.sums
    counts, chance, distances = sums.counts.sum(axis=1), sums.chance.sum(axis=1), sums.distances
    apart = distances[1:][counts[1:] > 0]
    least = max(apart[0] if apart.size else sums.radius, 16 * distances[0]) / 4
    extra = np.zeros(2 * family.directional)
    starts = []
    for scale in sums.radius / 2.0 ** np.arange(math.log2(sums.radius / least) + 1):
        profile, level = family.profile(distances / scale), 1.0
        if is_joint:
            design = np.array([np.ones(profile.size), profile])
            level = np.linalg.lstsq(design * chance @ design.T, design @ counts, rcond=None)[0][0]
            level = float(np.clip(level, 0.2, 5))
        excess = profile @ (counts / level - chance) / max(profile**2 @ chance, 1e-300)
        strength = min(family.strength(max(excess, 0.01)), family.most_strength)
        starts.append(np.array([*np.log([strength, scale]), *extra, math.log(level)]))
    values = np.array([-np.inf, *map(curve.value, starts), -np.inf])
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    chosen = {*peaks[np.argsort(-values[1:-1][peaks])[:3]]}
    # The level is confounded with wide clusters, so also start from some of the largest scales.
    chosen |= {*range(0, min(len(starts), 7), 2)} if is_joint else set()
    stretch = extra + math.log(_MAX_AXIS_RATIO)
    lower = np.append(np.log([_LEAST_STRENGTH, least]), -stretch)
    upper = np.append(np.log([family.most_strength, _MOST_SCALE * sums.radius]), stretch)
    return [starts[k] for k in sorted(chosen)], lower, upper


def _custom_starts(
    family: Custom, curve: PalmCurve
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Starting values and bounds: the caller's defaults, and a coordinate search from them."""
    given = np.log([*family.start().values(), 1.0])
    invalid = ~(curve.logs(given) < 300)
    if invalid.any():
        raise ValueError(
            f"With {family.start()}, model is negative or not finite at the distance "
            f"{curve.distances[invalid][0, 0]:.3g}. It must be a pair correlation up to radius."
        )
    reach, units, found = math.log(_CUSTOM_RANGE), np.eye(given.size)[:-1], []
    near, far = (math.log(2) * np.array(sorted(range(-k, k + 1), key=abs)) for k in (12, 36))
    # A scale in the wrong unit flattens the likelihood, so try moving each parameter first.
    for first in (0 * given, *units):
        scanned = max(given + np.outer(far if first.any() else [0], first), key=curve.value)
        for unit in 2 * list(units):
            moved = np.clip(scanned + np.outer(near, unit), given - reach, given + reach)
            scanned = max(moved, key=curve.value)
        found.append(scanned)
    return [given, max(found, key=curve.value)], given[:-1] - reach, given[:-1] + reach
