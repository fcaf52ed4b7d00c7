"""Parametric Hawkes kernels, each as a sum of Erlang densities, and how marks scale them.

A kernel (`KERNELS`) is a sum of components. A component is linear in its weights, which sum to its
integral, and depends on its shape: the log of its decay and, for the power law, the exponent. Its
derivatives in the shape are sums of Erlang densities too, so one recursion serves all families.

Under a productivity (`PRODUCTIVITIES`), an event with the covariate z counts
exp(tilt z) / E exp(tilt z) times, with the mean taken over its stream's marks. So a kernel's
integral stays the mean number of events that one event sets off.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import comb, logsumexp, softmax

from ...events._timeline import Timeline

# Laguerre functions are sums of Erlang densities with large weights of alternating sign.
MAX_LAGUERRE_ORDER = 10
# A stream's marks are kept as at most about this many values, the extreme ones exactly.
KEPT_MARKS = 1000
# The tilt is per standard deviation of the covariate.
MAX_TILT = 10.0


class Expansion(NamedTuple):
    """Components by their Erlang masses, indexed [component, weight, rate, Erlang shape - 1].

    ``first`` and ``second`` are derivatives by the component's shape, on axes after the first.
    """

    rates: np.ndarray
    value: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def jacobian(self, weights: np.ndarray) -> np.ndarray:
        """The derivatives of each component's masses in its weights, and then in its shape."""
        by_shape = np.einsum("cw,cswrk->csrk", weights, self.first)
        return np.concatenate((self.value, by_shape), axis=1)


class HawkesKernel(ABC):
    """A form of kernel. To add one, subclass this as a dataclass and name it in `KERNELS`."""

    # Without ``max_order`` the kernel has one term, whatever order is asked for.
    default_order: ClassVar[int] = 1
    max_order: ClassVar[int | None] = None
    # Whether each term has its own decay, so that ``decay`` and ``decay_`` have an axis of terms.
    has_decay_per_term: ClassVar[bool] = False
    is_signed: ClassVar[bool] = False
    # Whether it spans many time scales, so that a very slow decay is no sign of drifting rates.
    is_scale_free: ClassVar[bool] = False
    # The names, ranges and starting values of whatever a shape holds beside the decay.
    extra_names: ClassVar[tuple[str, ...]] = ()
    extra_bounds: ClassVar[np.ndarray] = np.empty((0, 2))
    extra_starts: ClassVar[np.ndarray] = np.empty((1, 0))

    @classmethod
    @abstractmethod
    def of(cls, order: int, slowest: float, fastest: float) -> "HawkesKernel":
        """A kernel with ``order`` terms, for decays from ``slowest`` to ``fastest``."""

    @abstractmethod
    def expand(self, shapes: np.ndarray) -> Expansion:
        """The Erlang masses and their derivatives, with one component per row of ``shapes``."""

    @property
    def n_components(self) -> int:
        return 1

    @property
    def n_weights(self) -> int:
        """The number of weights in one component."""
        return 1

    @property
    def n_rates(self) -> int:
        """The distinct Erlang rates in one component."""
        return 1

    @property
    def cutoff(self) -> float | None:
        """The lag beyond which a kernel that spans many time scales fades out."""
        return None

    def masses(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An expansion's rates and value, without the Erlang shapes that only derivatives need."""
        expansion = self.expand(shapes)
        return expansion.rates, expansion.value[..., : self.n_weights]


@dataclass(frozen=True)
class Exponential(HawkesKernel):
    """Each component has the Erlang shapes 1 to ``n_weights`` at one decay."""

    order: int = 1

    @classmethod
    def of(cls, order: int, slowest: float, fastest: float) -> "Exponential":
        return cls(order)

    def expand(self, shapes: np.ndarray) -> Expansion:
        # In the log of the rate, the Erlang density f_k has the derivative k (f_k - f_{k+1}).
        size = len(shapes)
        depth = self.n_weights + 2
        derive = np.arange(1, depth + 1)[:, None] * (np.eye(depth) - np.eye(depth, k=1))
        value = np.tile(np.eye(self.n_weights, depth)[:, None], (size, 1, 1, 1))
        first = value @ derive
        return Expansion(np.exp(shapes), value, first[:, None], (first @ derive)[:, None, None])


class SumExponential(Exponential):
    """A sum of ``order`` exponential densities, each with its own decay."""

    default_order = 2
    max_order = 40
    has_decay_per_term = True

    @property
    def n_components(self) -> int:
        return self.order


class Laguerre(Exponential):
    """A polynomial with ``order`` terms times one exponential, which may be negative.

    Ogata, Akaike and Katsura (1982), "The application of linear intensity models to the
    investigation of causal relations between a point process and another stochastic process".
    """

    default_order = 3
    max_order = MAX_LAGUERRE_ORDER
    is_signed = True

    @property
    def n_weights(self) -> int:
        return self.order


@dataclass(frozen=True)
class PowerLaw(HawkesKernel):
    """(1 + decay t) ** -exponent, as a gamma mixture of exponentials at rates an octave apart.

    No rate is below ``slowest``, so that the kernel has a finite integral for every exponent.
    """

    slowest: float
    fastest: float

    is_scale_free = True
    extra_names = ("exponent",)
    extra_bounds = np.array([[0.5, 6.0]])
    extra_starts = np.array([[1.2], [2.5]])

    @classmethod
    def of(cls, order: int, slowest: float, fastest: float) -> "PowerLaw":
        return cls(slowest, fastest)

    @property
    def cutoff(self) -> float:
        return 1 / self.slowest

    @property
    def n_rates(self) -> int:
        # The mixture has weight up to a few dozen times the decay.
        return math.ceil(math.log2(self.fastest / self.slowest)) + 6

    def expand(self, shapes: np.ndarray) -> Expansion:
        rates = self.slowest * 2.0 ** np.arange(self.n_rates)
        scaled = rates * np.exp(-shapes[:, :1])
        shares = softmax((shapes[:, 1:] - 1) * np.log(scaled) - scaled, axis=1)
        return _mixture(rates, scaled, shares, shares)


@dataclass(frozen=True)
class Omori(PowerLaw):
    """The power law itself, to 1e-6 of its value, at all lags up to a hundred times ``span``.

    Its weight is its integral up to ``span``, which is finite for every exponent.
    """

    span: float

    extra_bounds = np.array([[0.2, 6.0]])
    extra_starts = np.array([[1.1], [1.6]])
    spacing: ClassVar[float] = 0.5

    @classmethod
    def of(cls, order: int, slowest: float, fastest: float) -> "Omori":
        return cls(1e-5 * slowest, fastest, 1 / slowest)

    @property
    def n_rates(self) -> int:
        return math.ceil(math.log(40 * self.fastest / self.slowest) / self.spacing) + 1

    def expand(self, shapes: np.ndarray) -> Expansion:
        # The trapezoid rule in the log of the rate. The lowest node stands for all below it too.
        rates = self.slowest * np.exp(self.spacing * np.arange(self.n_rates))
        scaled = rates * np.exp(-shapes[:, :1])
        is_lowest = rates == rates[0]
        below = is_lowest / np.expm1(self.spacing * shapes[:, 1:])
        within_span = -np.expm1(-rates * self.span)
        logs = (shapes[:, 1:] - 1) * np.log(scaled) - scaled + np.log((1 + below) * within_span)
        shares = softmax(logs, axis=1)
        lumped = -self.spacing * below, self.spacing**2 * below * (1 + below)
        return _mixture(rates, scaled, shares / within_span, shares, lumped)


KERNELS: dict[str, type[HawkesKernel]] = {
    "exponential": Exponential,
    "sum_exponential": SumExponential,
    "laguerre": Laguerre,
    "power_law": PowerLaw,
}


def laguerre_matrix(order: int) -> np.ndarray:
    """Row k is L_k(x) exp(-x) in Erlang densities. The matrix is its own inverse."""
    k = np.arange(order)
    return comb(k[:, None], k) * (-1.0) ** k


def _mixture(
    rates: np.ndarray,
    scaled: np.ndarray,
    masses: np.ndarray,
    shares: np.ndarray,
    added: tuple[Any, Any] = (0.0, 0.0),
) -> Expansion:
    """The derivatives of a power law's masses, which are normalised so that ``shares`` sum to 1.

    ``added`` goes to the first and second derivative of each log mass in the exponent.
    """
    scores = np.stack((scaled, np.log(scaled) + added[0]), axis=1)
    scores -= scores @ shares[:, :, None]
    second = scores[:, :, None] * scores[:, None]
    second[:, 0, 0] -= scaled
    second[:, 1, 1] += added[1]
    second -= second @ shares[:, None, :, None]
    parts = (masses, masses[:, None] * scores, masses[:, None, None] * second)
    return Expansion(np.tile(rates, (len(scaled), 1)), *(p[..., None, :, None] for p in parts))


class Amounts(NamedTuple):
    """Event ``j`` of `Timeline.by_stream` adds ``values[shifts[term] + j]`` to a term's state.

    ``means`` is what an event adds on average.
    """

    values: np.ndarray
    shifts: np.ndarray
    means: np.ndarray


@dataclass(frozen=True)
class Productivity(ABC):
    """``marks[stream]`` are the values that a stream's marks take, with the ``shares``."""

    marks: np.ndarray
    shares: np.ndarray

    needs_positive: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def transform(marks: np.ndarray) -> np.ndarray:
        """What the log of the productivity is linear in."""

    @classmethod
    def of(cls, marks_by_stream: list[np.ndarray]) -> Self:
        laws = [_compressed(marks if marks.size else np.ones(1)) for marks in marks_by_stream]
        size = max(values.size for values, _ in laws)
        marks = [np.pad(values, (0, size - values.size), "edge") for values, _ in laws]
        shares = [np.pad(share, (0, size - share.size)) for _, share in laws]
        return cls(np.array(marks), np.array(shares))

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each stream's transformed marks."""
        return (self.transform(self.marks) * self.shares).sum(axis=1)

    @cached_property
    def scale(self) -> float:
        """Their pooled standard deviation: one for all streams, so that they can share a tilt."""
        deviations = self.transform(self.marks) - self.centres[:, None]
        varies = self.marks[:, -1] > self.marks[:, 0]
        variances = (deviations**2 * self.shares).sum(axis=1)[varies]
        return float(np.sqrt(variances.mean())) if variances.size else 1.0

    def covariates(self, source: int, marks: np.ndarray) -> np.ndarray:
        """The standardised marks z."""
        if self.marks[source, -1] == self.marks[source, 0]:  # the fit saw no variation
            return np.zeros(marks.size)
        return (self.transform(marks) - self.centres[source]) / self.scale

    def cumulants(self, source: int, tilt: float) -> tuple[float, float, float]:
        """The log of the mean of exp(tilt x z), and its first two derivatives."""
        z = self.covariates(source, self.marks[source])
        shares = self.shares[source]
        log_mean = float(logsumexp(tilt * z, b=shares))
        tilted = shares * np.exp(tilt * z - log_mean)
        mean = tilted @ z
        return log_mean, mean, tilted @ (z - mean) ** 2

    def gains(self, source: int, tilt: float) -> np.ndarray:
        """How many times an event counts, for each of the stream's ``marks``."""
        z = self.covariates(source, self.marks[source])
        return np.exp(tilt * z - self.cumulants(source, tilt)[0])

    def amounts(
        self, timeline: Timeline, sources: np.ndarray, tilts: np.ndarray, orders: np.ndarray
    ) -> Amounts:
        """For terms that take the productivity's derivative of these orders in the tilt."""
        assert timeline.marks is not None
        blocks = [np.empty(0)]
        shifts = np.empty(sources.size, np.int64)
        size = 0
        for source, tilt in dict.fromkeys(zip(sources.tolist(), tilts.tolist(), strict=True)):
            first, stop = timeline.by_stream.offsets[source, [0, -1]]
            z = self.covariates(source, timeline.marks[timeline.stream_order[first:stop]])
            log_mean, mean, variance = self.cumulants(source, tilt)
            gains = np.exp(np.minimum(tilt * z - log_mean, 200))
            blocks.append(gains)
            terms = (sources == source) & (tilts == tilt)
            shifts[terms] = size + orders[terms] * z.size - first
            size += z.size
            if orders[terms].any():
                blocks += [gains * (z - mean), gains * ((z - mean) ** 2 - variance)]
                size += 2 * z.size
        return Amounts(np.concatenate(blocks), shifts, 1.0 * (orders == 0))


class ExponentialProductivity(Productivity):
    """In proportion to exp(a x mark), as for magnitudes."""

    @staticmethod
    def transform(marks: np.ndarray) -> np.ndarray:
        return marks


class PowerProductivity(Productivity):
    """In proportion to mark ** a, as for sizes."""

    needs_positive = True

    @staticmethod
    def transform(marks: np.ndarray) -> np.ndarray:
        return np.log(marks)


PRODUCTIVITIES: dict[str, type[Productivity]] = {
    "exponential": ExponentialProductivity,
    "power": PowerProductivity,
}


def _compressed(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted values and their shares. Runs of ranks become one, the longer the more central."""
    values, counts = np.unique(marks, return_counts=True)
    if values.size > KEPT_MARKS:
        ranks = np.rint(np.geomspace(1, marks.size / 2, KEPT_MARKS // 2)).astype(np.intp)
        cuts = np.unique(np.concatenate(([0, marks.size], ranks, marks.size - ranks)))
        values = np.sort(marks)[(cuts[:-1] + cuts[1:]) // 2]
        counts = np.diff(cuts)
    return values, counts / marks.size
