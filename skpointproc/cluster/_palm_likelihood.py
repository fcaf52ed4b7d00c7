"""The Palm likelihood and its maximum, the test of clustering, and the default radius.

On the nodes of `ShellSums`, the log Palm likelihood is, up to a constant,

    sum of counts x log(c g)  -  sum of expected x c g,

where g is the pair correlation and c the intensity over the observed one. Prokešová and Jensen
(2013), "Asymptotic Palm likelihood theory for stationary point processes".

The parameters are a family's ``shape`` (log strength, log scale, any others), then log c. That is 0
unless the intensity is estimated jointly.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc
from sklearn.exceptions import ConvergenceWarning

from .._checks import listing, warn
from .._core.spatial import ball_volume
from .._stats.composite import CompositeLikelihood, CompositeMaximum, CurveValues
from .._stats.errors import jacobian
from ..events._patterns import Patterns
from ..events._rounding import Rounding
from ..models._spatial import Custom, Family, Params, Thomas
from ._palm_pairs import Neighbours, ShellSums
from ._palm_trend import LogLinearTrend

# Named models are fitted only if the test of clustering rejects at this level.
CLUSTERING_LEVEL = 0.01

# Bounds of the search. A scale is relative to the radius, a custom parameter to its default.
_MIN_STRENGTH = 1e-6
_MAX_SCALE = 4
_MAX_AXIS_RATIO = 30
_MAX_CUSTOM_FACTOR = 1e12
# A jointly estimated intensity this many times below or above the observed one has diverged.
_MAX_INTENSITY_RATIO = 20
# A curve that keeps more of its peak at the radius does not show its scale.
_MAX_PROFILE_AT_RADIUS = 0.7
# With less Fisher information, the standard error of a parameter's log is above 30.
_MIN_INFORMATION = 1e-3

_RADIUS_IN_SCALES = 6
# Expected Poisson neighbours per point: at the smallest default radius, and in the first pilot fit.
_MIN_NEIGHBOURS = 2
_PILOT_NEIGHBOURS = 20
_PILOT_PAIRS = 2e6


class PalmFit(NamedTuple):
    """A family's maximum of the Palm likelihood.

    ``has_spike`` says that a point mass at the coincident pairs fits at least as well. ``blur``
    is the variance per axis that rounding and jitter added to each coordinate.
    """

    family: Family
    sums: ShellSums
    likelihood: CompositeLikelihood
    best: CompositeMaximum
    has_spike: bool
    blur: float = 0.0

    @property
    def is_joint(self) -> bool:
        return self.likelihood.lower[-1] < self.likelihood.upper[-1]

    @property
    def intensity_ratio(self) -> float:
        return math.exp(self.best.parameters[-1])

    def params(self, intensity: float, shape: np.ndarray | None = None) -> Params:
        """At the estimate, or another ``shape``, and with Sheppard's correction for the blur."""
        params = self.family.params(
            self.best.parameters[:-1] if shape is None else shape, intensity
        )
        return self.family.without_blur(params, self.blur) if self.blur else params


class PoissonTest(NamedTuple):
    """The p-values of too many and of too few close pairs, over their shares of the level."""

    excess: float
    deficit: float


class PalmCurve:
    """The Palm intensity over the observed intensity, c g, at the nodes."""

    def __init__(self, family: Family, sums: ShellSums) -> None:
        self.family = family
        self.sums = sums
        self.distances = sums.distances[:, None]
        self.angles = sums.shells.angles if family.directional else None

    def __call__(self, parameters: np.ndarray) -> CurveValues:
        """With numerical derivatives. Where it overflows, the likelihood is minus infinity."""
        logs = self.logs(parameters)
        slopes = np.ones((logs.size, parameters.size), order="F")
        slopes[:, :-1] = jacobian(self._log_pair_correlation, parameters[:-1], 1e-5)
        if not (logs.max() < 300 and np.isfinite(slopes.sum())):
            flat = np.zeros(slopes.shape)
            return CurveValues(np.zeros(logs.size), flat, math.inf, 0 * parameters)
        expected = self.sums.expected.ravel() * np.exp(logs)
        return CurveValues(logs, slopes, float(expected.sum()), expected @ slopes)

    def logs(self, parameters: np.ndarray) -> np.ndarray:
        return self._log_pair_correlation(parameters[:-1]) + parameters[-1]

    def log_likelihood(self, parameters: np.ndarray) -> float:
        logs = self.logs(parameters)
        with np.errstate(all="ignore"):
            value = self.sums.counts.ravel() @ logs - self.sums.expected.ravel() @ np.exp(logs)
        return float(value) if np.isfinite(value) else -math.inf

    def _log_pair_correlation(self, shape: np.ndarray) -> np.ndarray:
        params = self.family.params(shape, 1.0)
        return self.family.log_pair_correlation(params, self.distances, self.angles).ravel()


def fit_clusters(family: Family, sums: ShellSums, is_joint: bool) -> PalmFit | None:
    """The maximum Palm likelihood estimate, or None if that is the Poisson process."""
    fit = maximise_likelihood(family, sums, is_joint)
    if not 1 / _MAX_INTENSITY_RATIO <= fit.intensity_ratio <= _MAX_INTENSITY_RATIO:
        limit = "zero" if fit.intensity_ratio < 1 else "infinity"
        warn(
            f"With intensity='joint' the intensity runs to {limit}: the close pairs alone cannot "
            "tell the background from the clusters, as is common in small patterns. The observed "
            "intensity is used instead. Set intensity='observed', or raise radius."
        )
        fit = maximise_likelihood(family, sums, is_joint=False)
    at_lower, _ = fit.likelihood.at_bounds(fit.best)
    return None if at_lower[0] and not isinstance(family, Custom) else fit


def maximise_likelihood(
    family: Family, sums: ShellSums, is_joint: bool = False, is_pilot: bool = False
) -> PalmFit:
    """Newton's method from the best starts of a grid search.

    A pilot fit stops when the predicted gain in log-likelihood is below 0.01.
    """
    curve = PalmCurve(family, sums)
    if isinstance(family, Custom):
        starts, lower, upper = _custom_starts(family, curve)
    else:
        starts, lower, upper = _grid_starts(family, curve, is_joint)
    limit = math.log(5 * _MAX_INTENSITY_RATIO) if is_joint else 0.0
    lower = np.append(lower, -limit)
    upper = np.append(upper, limit)
    counts = sums.counts.reshape(1, -1)
    likelihood = CompositeLikelihood(curve, counts, counts, np.ones(1), lower, upper)
    maxima = sorted(map(likelihood.maximise_from, starts), key=lambda maximum: -maximum.value)
    best = maxima[0]
    has_spike = False
    if sums.counts[0].any() and not isinstance(family, Custom):
        # With coincident points the likelihood grows without bound as the scale shrinks.
        interior = [maximum for maximum in maxima if maximum.parameters[1] > lower[1] + 1]
        has_spike = not interior or interior[0] is not best
        best = (interior or maxima)[0]
    if not is_pilot and family.smooth:
        best = likelihood.refine(best)
    elif not is_pilot:  # at a kink the numerical Hessian is noisy, so keep to BHHH steps
        best = likelihood.maximise_from(best.parameters, 1e-8)
    return PalmFit(family, sums, likelihood, best, has_spike)


def _grid_starts(
    family: Family, curve: PalmCurve, is_joint: bool
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Starting values, and the bounds of the shape.

    Each scale of a dyadic grid gets its strength by weighted least squares. The three highest local
    maxima of the likelihood along that grid are the starts.
    """
    sums = curve.sums
    counts = sums.counts.sum(axis=1)
    expected = sums.expected.sum(axis=1)
    distances = sums.distances
    occupied = distances[1:][counts[1:] > 0]
    min_scale = max(occupied[0] if occupied.size else sums.radius, 16 * distances[0]) / 4
    anisotropy = np.zeros(2 if family.directional else 0)
    starts = []
    for scale in sums.radius / 2.0 ** np.arange(math.log2(sums.radius / min_scale) + 1):
        profile = family.profile(distances / scale)
        ratio = 1.0
        if is_joint:
            design = np.array([np.ones(profile.size), profile])
            ratio = np.linalg.lstsq(design * expected @ design.T, design @ counts, rcond=None)[0][0]
            ratio = float(np.clip(ratio, 0.2, 5))
        excess = profile @ (counts / ratio - expected) / max(profile**2 @ expected, 1e-300)
        strength = min(family.strength(max(excess, 0.01)), family.max_strength)
        starts.append(np.array([*np.log([strength, scale]), *anisotropy, math.log(ratio)]))
    values = np.array([-np.inf, *map(curve.log_likelihood, starts), -np.inf])
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    chosen = {*peaks[np.argsort(-values[1:-1][peaks])[:3]]}
    if is_joint:  # the intensity is confounded with wide clusters, so start from those too
        chosen |= {*range(0, min(len(starts), 7), 2)}
    stretch = anisotropy + math.log(_MAX_AXIS_RATIO)
    lower = np.append(np.log([_MIN_STRENGTH, min_scale]), -stretch)
    upper = np.append(np.log([family.max_strength, _MAX_SCALE * sums.radius]), stretch)
    return [starts[k] for k in sorted(chosen)], lower, upper


def _custom_starts(
    family: Custom, curve: PalmCurve
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Starting values and bounds: the caller's defaults, and a coordinate search from them."""
    given = np.log([*family.defaults().values(), 1.0])
    invalid = ~(curve.logs(given) < 300)
    if invalid.any():
        raise ValueError(
            f"With {family.defaults()}, model is negative or not finite at the distance "
            f"{curve.distances[invalid][0, 0]:.3g}. It must be a pair correlation up to radius."
        )
    lower = given - math.log(_MAX_CUSTOM_FACTOR)
    upper = given + math.log(_MAX_CUSTOM_FACTOR)
    axes = list(np.eye(given.size)[:-1])

    def line_search(start: np.ndarray, axis: np.ndarray, octaves: int) -> np.ndarray:
        steps = math.log(2) * np.array(sorted(range(-octaves, octaves + 1), key=abs))
        return max(np.clip(start + np.outer(steps, axis), lower, upper), key=curve.log_likelihood)

    # A scale in the wrong unit flattens the likelihood, so each parameter gets a far first move.
    found = []
    for start in (given, *(line_search(given, axis, 36) for axis in axes)):
        for axis in 2 * axes:
            start = line_search(start, axis, 12)
        found.append(start)
    return [given, max(found, key=curve.log_likelihood)], lower[:-1], upper[:-1]


def unidentified(fit: PalmFit) -> list[str]:
    """The names of the parameters that ran to a bound or that the curve does not depend on.

    A warning says why, and also if the maximum was not reached.
    """
    family = fit.family
    low, high = fit.likelihood.at_bounds(fit.best)
    names, cause = list(fit.params(1)), ""
    if isinstance(family, Custom):
        is_flat = np.diag(fit.best.point.information[0]) < _MIN_INFORMATION
        names = [name for k, name in enumerate(names) if low[k] or high[k] or is_flat[k]]
        if names:
            cause = (
                f"The fitted curve hardly depends on {listing(names)}, or that ran far from its "
                "default. Check model, and that its defaults suit the unit of the coordinates."
            )
    elif low[1]:
        cause = "The scale fell below the closest distance. Add points."
    elif high[1] or (
        family.profile(fit.sums.radius / np.exp(fit.best.parameters[1])) > _MAX_PROFILE_AT_RADIUS
    ):
        cause = (
            f"The pair correlation hardly falls within radius={fit.sums.radius:.3g}. Raise radius, "
            "and check that the points could lie anywhere in window."
        )
    elif high[0]:
        cause = "The strength of the clustering reached its bound. Try another model or radius."
    elif (low | high)[2:-1].any():
        names.remove("angle")
        cause = "The clusters are too thin for their width to be found. Fit the points on a line."
    if cause:
        warn(f"No estimate of {listing(names)}. {cause}")
    if not fit.best.converged:
        warn(
            "The search for the maximum did not converge. Try another model or radius.",
            ConvergenceWarning,
        )
    return names if cause else []


def clustering_test(
    neighbours: Neighbours, sums: ShellSums, rounding: Rounding
) -> tuple[PoissonTest, ShellSums]:
    """`_poisson_test`, and the isotropic sums with ``edge="window"`` that it was taken from.

    Rounded points are jittered and repeats left out. The fit's ``sums`` serve where they can.
    """
    is_reusable = neighbours.edge == "window" and not sums.shells.directional
    is_reusable &= not rounding.is_repeat.any()
    if is_reusable and rounding.steps is not None:
        # A p-value of 0 at distances that rounding cannot affect needs no second count.
        unaffected = 20 * rounding.steps.max()
        is_reusable = unaffected < sums.radius
        is_reusable = (
            is_reusable and not _poisson_test(sums, neighbours.patterns, unaffected).excess
        )
    if not is_reusable:
        sums = Neighbours(
            rounding.for_tests, sums.radius, n_jobs=neighbours.n_jobs, trend=neighbours.trend
        ).sums()
    test = _poisson_test(sums, rounding.for_tests)
    # Leaving out repeats makes any pattern on a grid look regular.
    return test._replace(deficit=1.0) if rounding.is_repeat.any() else test, sums


def _poisson_test(sums: ShellSums, patterns: Patterns, min_radius: float = 0) -> PoissonTest:
    """A two-sided test of Ripley's K against a Poisson process, given the number of points n.

    The pairs are counted in balls that halve in volume, with Bonferroni's correction. A count with
    mean m is a U-statistic, with variance m + m^2 CV^2 / n, for the coefficient of variation CV of
    the balls' volumes inside the window, and a third cumulant of about m + 3 m^2 / n. It is
    referred to a shifted and scaled Poisson distribution with these three cumulants.

    Too few pairs get a fifth of the level, and count only among near neighbours: further out, a
    fitted trend or window would cause a deficit.
    """
    n = len(patterns)
    d = patterns.d
    radii = sums.radius * 2 ** (-np.arange(30 * d) / d)
    smallest = min(max(2 * sums.distances[0], min_radius), sums.radius)
    radii = np.unique(patterns.between_ticks(radii[radii >= smallest]))
    observed, expected = sums.within(radii)
    tested = (expected > 0.02) | (radii == radii[-1])
    counts = observed[tested] / 2
    mean = expected[tested] / 2 * (n - 1) / n
    if not mean.all():
        return PoissonTest(1.0, 1.0)
    in_whole_balls = n * patterns.intensity * ball_volume(d) * radii[tested] ** d
    share_inside = expected[tested] / in_whole_balls / sums.trend.values[0, 0]
    # A heuristic bound on the squared coefficient of variation of the balls' parts in the window.
    squared_cv = np.clip(0.4 * (1 - share_inside), 0, 0.03 * d)
    variance = mean + mean**2 * (squared_cv / n + sums.trend.variance)
    scale = np.maximum((mean + 3 * mean**2 / n) / variance, 1)
    poisson_mean = variance / scale**2
    shifted = np.maximum(poisson_mean + (counts - mean) / scale, 1e-9)
    above = gammainc(shifted, poisson_mean)
    below = gammaincc(shifted + 1, poisson_mean)[mean <= n * _MIN_NEIGHBOURS / 2]
    excess, deficit = (p.size * p.min() if p.size else 1.0 for p in (above, below))
    return PoissonTest(float(min(excess / 0.8, 1)), float(min(deficit / 0.2, 1)))


def default_radius(
    patterns: Patterns, edge: str, n_jobs: int | None, trend: LogLinearTrend | None
) -> tuple[float, bool]:
    """A plug-in rule, the same for every model: six times the scale of a pilot Thomas fit.

    The pilot's radius grows until it covers that. A large pattern is thinned for the pilot, which
    keeps its pair correlation. Without significant clustering the first pilot's radius is returned.
    The second result says whether there was any.
    """
    n = len(patterns)
    d = patterns.d
    limit = _max_radius(patterns, edge)

    def radius_with(n_neighbours: float) -> float:
        return (n_neighbours / (patterns.intensity * ball_volume(d))) ** (1 / d)

    def rounded_up(radius: float) -> float:
        """To a geometric grid that ends at ``limit``, which absorbs floating-point errors."""
        return limit / 2 ** (max(math.floor(2 * d * math.log2(limit / radius) + 1e-6), 0) / (2 * d))

    uniform_draws = cache(patterns.uniform_draws)
    radius = first = rounded_up(radius_with(_PILOT_NEIGHBOURS))
    n_pairs = n * (radius / radius_with(1)) ** d
    while True:
        share = math.sqrt(_PILOT_PAIRS / n_pairs)
        pilot = patterns if share > 0.5 else patterns.thinned(uniform_draws()[:, 0] < share)
        sums = Neighbours(pilot, radius, n_jobs=n_jobs, trend=trend).sums()
        wanted = math.inf
        if _poisson_test(sums, pilot).excess < CLUSTERING_LEVEL:
            scale = maximise_likelihood(Thomas(d), sums, is_pilot=True).params(1)["scale"]
            wanted = rounded_up(max(_RADIUS_IN_SCALES * scale, radius_with(_MIN_NEIGHBOURS)))
        if wanted <= radius:
            return wanted, True
        wider = rounded_up(min(wanted, radius * 4 ** (1 / d)))
        n_pairs = max(sums.counts.sum(), sums.expected.sum()) * (n / len(pilot)) ** 2
        n_pairs *= (wider / radius) ** d
        if wider == radius or n_pairs > max(1e8, 200 * n):
            return (first, False) if wanted == math.inf else (radius, True)
        radius = wider


def _max_radius(patterns: Patterns, edge: str) -> float:
    """A quarter of a typical window's width, or of the side that the edge correction needs."""
    region = patterns.region
    width = region.weighted_median(region.volumes) ** (1 / patterns.d)
    shortest = region.sides.min(axis=1)
    if edge == "inner":
        width = min(width, region.weighted_median(shortest))
    elif edge == "periodic":
        width = min(width, shortest[shortest > 0].min())
    return width / 4
