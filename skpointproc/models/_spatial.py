"""Families of point patterns: their pair correlation g, and how their clusters scatter.

In a Neyman-Scott process (`Cluster`), g(u) = 1 + f(u) / parent intensity, where f is the density of
the displacement between two offspring of one parent. In a log-Gaussian Cox process, log g is the
covariance of the field. See Møller and Waagepetersen (2004), "Statistical Inference and Simulation
for Spatial Point Processes". Scales follow spatstat.

A fit optimises a vector ``shape``: the log strength of clustering, the log scale, then any further
parameters. The strength is g(0) - 1, or log g(0) for a log-Gaussian process, so a strength of 0 is
the Poisson process at any scale.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, i0e, kve

from .._checks import check_choice, is_number
from .._core.spatial import ball_volume

Params = dict[str, float]
_MAX_NU = 20


@dataclass(frozen=True)
class Family:
    """A parametric family in ``d`` dimensions.

    ``names`` are its parameters, all positive but those in ``signed``. It is ``planar`` if defined
    for d = 2 only, ``directional`` if g depends on the angle, and ``smooth`` if g has no kink.
    """

    d: int

    names: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[tuple[str, ...]] = ()
    planar: ClassVar[bool] = False
    directional: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    max_strength: ClassVar[float] = 1e40

    def profile(self, z: np.ndarray) -> np.ndarray:
        """g - 1 (log g for a log-Gaussian process) over its peak, at z = distance / scale."""
        raise NotImplementedError

    def strength(self, excess: float) -> float:
        """The strength at which g(0) is 1 + ``excess``."""
        return excess

    def params(self, shape: np.ndarray, intensity: float) -> Params:
        """The named parameters of the process with this shape and intensity."""
        raise NotImplementedError

    def without_clusters(self, intensity: float) -> Params:
        """The parameters of the Poisson limit; NaN where they are undefined."""
        return dict.fromkeys(self.names, math.nan) | {"mean_offspring": 0.0}

    def denser(self, params: Params, factor: float) -> Params:
        """The process with the same pair correlation and ``factor`` times the intensity."""
        return params | {"mean_offspring": params["mean_offspring"] * factor}

    def without_blur(self, params: Params, variance: float) -> Params:
        """The parameters before noise of this variance per axis was added; NaN where unknown."""
        return dict.fromkeys(params, math.nan)

    def log_pair_correlation(self, params: Params, r: np.ndarray, angle: Any = None) -> np.ndarray:
        """The log of the pair correlation; without ``angle``, of its mean over directions."""
        raise NotImplementedError

    def k_function(self, params: Params, r: np.ndarray) -> np.ndarray:
        """Ripley's K, by Gauss-Legendre quadrature on panels that shrink towards 0."""
        nodes, weights = np.polynomial.legendre.leggauss(6)
        edges = 2.0 ** np.append(np.arange(-48, -12), np.arange(-12, 0.01, 1 / 8))
        halves = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        weights = (halves * weights).ravel() * self.d * z ** (self.d - 1)
        excess = [
            np.expm1(self.log_pair_correlation(params, end * z)) @ weights if end else 0
            for end in r.flat
        ]
        return ball_volume(self.d) * r**self.d * (1 + np.reshape(excess, r.shape))


class Poisson(Family):
    """Complete spatial randomness: g = 1."""

    names = ("intensity",)

    def without_clusters(self, intensity: float) -> Params:
        return {"intensity": intensity}

    def denser(self, params: Params, factor: float) -> Params:
        return {"intensity": params["intensity"] * factor}

    def log_pair_correlation(self, params: Params, r: np.ndarray, angle: Any = None) -> np.ndarray:
        return np.zeros(np.shape(r))


class Cluster(Family):
    """Poisson parents, each with a Poisson number of offspring scattered around it."""

    names: ClassVar[tuple[str, ...]] = ("parent_intensity", "mean_offspring", "scale")

    def peak(self) -> float:
        """The density at 0 of the displacement between two siblings, at a scale of 1."""
        raise NotImplementedError

    def scatter(self, params: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``n`` displacements from a parent to its offspring."""
        raise NotImplementedError

    def params(self, shape: np.ndarray, intensity: float) -> Params:
        parents = self.peak() * math.exp(-shape[0] - self.d * shape[1])
        values = parents, intensity / parents, math.exp(shape[1])
        return dict(zip(Cluster.names, values, strict=True))

    def without_blur(self, params: Params, variance: float) -> Params:
        return params | {"scale": math.nan}

    def log_pair_correlation(self, params: Params, r: np.ndarray, angle: Any = None) -> np.ndarray:
        strength = self.peak() / (params["parent_intensity"] * params["scale"] ** self.d)
        return np.log1p(strength * self.profile(r / params["scale"]))


class Thomas(Cluster):
    """Normal offspring, with a standard deviation of ``scale`` on each axis."""

    def peak(self) -> float:
        return (4 * math.pi) ** (-self.d / 2)

    def profile(self, z: np.ndarray) -> np.ndarray:
        return _exp_minus(z**2 / 4)

    def without_blur(self, params: Params, variance: float) -> Params:
        """Variances add, while the grid's step, the root of 6 ``variance``, is under 2 scales."""
        rest = {name: params[name] ** 2 - variance for name in params if name.endswith("scale")}
        return params | {
            k: math.sqrt(v) if 4 * v > 6 * variance else math.nan for k, v in rest.items()
        }

    def scatter(self, params: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, params["scale"], (n, self.d))


class AnisotropicThomas(Thomas):
    """Bivariate normal offspring, stretched along ``angle``.

    The shape ends in the log of the ratio of the scales, times the cosine and the sine of twice
    the angle: unlike the angle itself, these stay smooth where clusters are round.
    """

    names = (*Cluster.names, "minor_scale", "angle")
    signed = ("angle",)
    planar = directional = True

    def params(self, shape: np.ndarray, intensity: float) -> Params:
        params = super().params(shape, intensity)
        stretch = math.exp(math.hypot(*shape[2:]) / 2)
        return params | {
            "scale": params["scale"] * stretch,
            "minor_scale": params["scale"] / stretch,
            "angle": math.atan2(shape[3], shape[2]) / 2,
        }

    def log_pair_correlation(self, params: Params, r: np.ndarray, angle: Any = None) -> np.ndarray:
        major = params["scale"]
        minor = params["minor_scale"]
        along = (r / (2 * major)) ** 2
        across = (r / (2 * minor)) ** 2
        if angle is None:
            profile = _exp_minus(along) * i0e((across - along) / 2)
        else:
            profile = _exp_minus(along + (across - along) * np.sin(angle - params["angle"]) ** 2)
        return np.log1p(self.peak() / (params["parent_intensity"] * major * minor) * profile)

    def scatter(self, params: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        cos, sin = math.cos(params["angle"]), math.sin(params["angle"])
        steps = rng.standard_normal((n, 2)) * [params["scale"], params["minor_scale"]]
        return steps @ np.array([[cos, sin], [-sin, cos]])


class Matern(Cluster):
    """Offspring that are uniform in a ball of radius ``scale``."""

    smooth = False

    def peak(self) -> float:
        return 1 / ball_volume(self.d)

    def profile(self, z: np.ndarray) -> np.ndarray:
        """The share of a ball that another, ``z`` radii away, overlaps."""
        return 1 - betainc(0.5, (self.d + 1) / 2, np.minimum(z / 2, 1) ** 2)

    def scatter(self, params: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        # Dropping two coordinates from a uniform point on a sphere leaves one in a ball.
        normal = rng.standard_normal((n, self.d + 2))
        return params["scale"] * normal[:, : self.d] / np.linalg.norm(normal, axis=1)[:, None]


class Cauchy(Cluster):
    """Bivariate Cauchy offspring."""

    planar = True

    def peak(self) -> float:
        return 1 / (8 * math.pi)

    def profile(self, z: np.ndarray) -> np.ndarray:
        return (1 + z**2 / 4) ** -1.5

    def scatter(self, params: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, params["scale"], (n, 2)) / rng.standard_normal((n, 1))


@dataclass(frozen=True)
class VarianceGamma(Cluster):
    """Normal offspring, each with a gamma-distributed variance of shape ``nu`` + 1."""

    nu: float
    planar = True

    def peak(self) -> float:
        return 1 / (4 * math.pi * (2 * self.nu + 1))

    def profile(self, z: np.ndarray) -> np.ndarray:
        return _matern_correlation(z, 2 * self.nu + 1)

    def scatter(self, params: Params, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, params["scale"], (n, 2)) * np.sqrt(rng.gamma(self.nu + 1, 2, (n, 1)))


@dataclass(frozen=True)
class LogGaussian(Family):
    """A Poisson process whose log intensity is a stationary Gaussian field."""

    covariance: str
    nu: float

    names = ("mean", "variance", "scale")
    signed = ("mean",)
    max_strength = 50.0

    def profile(self, z: np.ndarray) -> np.ndarray:
        if self.covariance == "matern":
            return _matern_correlation(math.sqrt(2 * self.nu) * z, self.nu)
        return _exp_minus(z if self.covariance == "exponential" else z**2)

    def strength(self, excess: float) -> float:
        return math.log1p(excess)

    def params(self, shape: np.ndarray, intensity: float) -> Params:
        variance, scale = map(math.exp, shape[:2])
        return {"mean": math.log(intensity) - variance / 2, "variance": variance, "scale": scale}

    def without_clusters(self, intensity: float) -> Params:
        return {"mean": math.log(intensity), "variance": 0.0, "scale": math.nan}

    def denser(self, params: Params, factor: float) -> Params:
        return params | {"mean": params["mean"] + math.log(factor)}

    def log_pair_correlation(self, params: Params, r: np.ndarray, angle: Any = None) -> np.ndarray:
        return params["variance"] * self.profile(r / params["scale"])


@dataclass(frozen=True)
class Custom(Family):
    """A caller's pair correlation. The shape is the log of each parameter."""

    function: Callable
    smooth = False

    def defaults(self) -> Params:
        """The parameters, with the defaults from which the search starts."""
        try:
            arguments = list(inspect.signature(self.function).parameters.values())[1:]
        except (TypeError, ValueError):
            arguments = []
        start = {argument.name: argument.default for argument in arguments}
        if not start or not all(_is_within(value, 0, 1e300) for value in start.values()):
            raise ValueError(
                "A function given as model must take distances and then its parameters, each with "
                "a positive default to start from, as in g(r, strength=1.0, scale=0.1)."
            )
        if "intensity" in start:
            raise ValueError("The name 'intensity' is taken. Rename that parameter of model.")
        return start

    def params(self, shape: np.ndarray, intensity: float) -> Params:
        return dict(zip(self.defaults(), np.exp(shape).tolist(), strict=True))

    def denser(self, params: Params, factor: float) -> Params:
        return params

    def log_pair_correlation(self, params: Params, r: np.ndarray, angle: Any = None) -> np.ndarray:
        """NaN where the function is negative or NaN, so that the optimiser rejects the step."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(np.ravel(r).copy(), **params), dtype=float)
            if values.shape != (np.size(r),):
                raise ValueError(
                    f"model must return one value per distance; got the shape {values.shape} for "
                    f"{np.size(r)} distances. Write it with NumPy functions."
                )
            return np.log(np.where(values == 0, 1e-300, values)).reshape(np.shape(r))


def _matern_correlation(z: np.ndarray, nu: float) -> np.ndarray:
    """The Matérn correlation 2^(1 - nu) z^nu K_nu(z) / Gamma(nu)."""
    z = np.clip(z, 1e-300, 1e4)
    logs = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(z) + np.log(kve(nu, z)) - z
    return np.exp(np.minimum(logs, 0))  # the Bessel function overflows where this is 1


def _exp_minus(exponent: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(exponent, 600))  # subnormal results are slow


def _is_within(value: Any, above: float, at_most: float) -> bool:
    return is_number(value) and above < float(value) <= at_most


FAMILIES: dict[str, type[Family]] = {
    "thomas": Thomas,
    "matern": Matern,
    "cauchy": Cauchy,
    "vargamma": VarianceGamma,
    "lgcp": LogGaussian,
    "anisotropic_thomas": AnisotropicThomas,
    "poisson": Poisson,
}


def choose_family(model: Any, field_covariance: Any, nu: Any, d: int) -> Family:
    """Check the arguments that name a family."""
    if callable(model):
        return Custom(d, model)
    kind = FAMILIES[check_choice(model, "model", FAMILIES)]
    if kind.planar and d != 2:
        raise ValueError(
            f"model={model!r} is defined in the plane, not in {d} dimension(s). Use 'thomas', "
            "'matern' or 'lgcp'."
        )
    if kind is VarianceGamma:
        return VarianceGamma(d, _checked_nu(nu, -0.25, -0.5))
    if kind is LogGaussian:
        check_choice(field_covariance, "field_covariance", ("exponential", "gaussian", "matern"))
        nu = _checked_nu(nu, 1.5, 0) if field_covariance == "matern" else math.nan
        return LogGaussian(d, field_covariance, nu)
    return kind(d)


def _checked_nu(nu: Any, default: float, above: float) -> float:
    if nu is not None and not _is_within(nu, above, _MAX_NU):
        raise ValueError(
            f"For this model nu must be above {above} and at most {_MAX_NU}; got {nu!r}."
        )
    return default if nu is None else float(nu)
