"""The ETAS model in Ogata's parameters.

The rate is mu + the sum of K exp(alpha (M - reference)) (t - s + c) ** -p over earlier events s
with magnitudes M (Ogata 1988, "Statistical models for earthquake occurrences and residual analysis
for point processes").
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel, logsumexp

from ._kernels import ExponentialProductivity, Omori
from ._magnitudes import MagnitudeLaw

NAMES = ("mu", "K", "c", "alpha", "p")
# A long history is represented by about this many of its events.
MAX_PARENTS = 1000


class EtasModel(NamedTuple):
    """``values`` are the baseline, the branching within the kernel's span, log(1 / c), p, a tilt.

    The likelihood is much closer to quadratic in these than in Ogata's parameters.
    """

    kernel: Omori
    productivity: ExponentialProductivity
    values: np.ndarray

    @classmethod
    def of(
        cls, kernel: Omori, productivity: ExponentialProductivity, params: np.ndarray
    ) -> "EtasModel":
        """From a row like those of `params`."""
        mu, log_k, c, alpha, p = params
        values = np.array([mu, 1, -math.log(c), p, alpha * productivity.scale])
        values[1] = math.exp(log_k - cls(kernel, productivity, values).params()[1])
        return cls(kernel, productivity, values)

    def params(self, values: np.ndarray | None = None) -> np.ndarray:
        """Ogata's, with the log of K at magnitude 0 in the place of K, along the last axis."""
        mu, branching, log_decay, p, tilt = (self.values if values is None else values).T
        c = np.exp(-log_decay)
        alpha = tilt / self.productivity.scale
        (marks,) = self.productivity.marks
        log_mean = logsumexp(np.multiply.outer(alpha, marks), -1, self.productivity.shares[0])
        area = omori_integral(c, p, np.zeros(()), self.kernel.span)
        with np.errstate(divide="ignore"):
            log_k = np.log(branching / area) - log_mean
        return np.stack((mu, log_k, c, alpha, p), axis=-1)

    def named(self, reference: float, values: np.ndarray) -> np.ndarray:
        """The parameters of `NAMES`. K is linear in the branching, so it has a slope at 0 too."""
        mu, log_unit_k, c, alpha, p = self.params(np.array([values[0], 1, *values[2:]]))
        return np.array([mu, values[1] * np.exp(log_unit_k + alpha * reference), c, alpha, p])

    def expected_count(self, history: "History", law: MagnitudeLaw, horizon: float) -> float:
        """The mean number of events within the horizon, if new magnitudes follow the law."""
        rates, masses = (part.ravel() for part in self.kernel.masses(self.values[None, 2:4]))
        tilt = self.values[4]
        magnitudes, shares = law.table()
        log_mean = self.productivity.cumulants(0, tilt)[0]
        past, future = (
            np.exp(tilt * self.productivity.covariates(0, marks) - log_mean)
            for marks in (history.magnitudes, magnitudes)
        )
        state = (history.weights * past) @ np.exp(-np.outer(history.ages, rates))
        # The mean state, the count and a constant obey one linear differential equation.
        intensity = np.append(self.values[1] * masses * rates, [0, self.values[0]])
        system = np.outer(np.append(np.full(rates.size, shares @ future), [1, 0]), intensity)
        system -= np.diag(np.append(rates, [0, 0]))
        with np.errstate(over="ignore", invalid="ignore"):
            count = expm(system * horizon)[-2] @ np.append(state, [0, 1])
        return float(np.nan_to_num(count, nan=np.inf, posinf=np.inf))


def omori_integral(
    c: np.ndarray, p: np.ndarray, begin: np.ndarray, length: float | np.ndarray
) -> np.ndarray:
    """Of (t + c) ** -p, over ``length`` from the lag ``begin``."""
    log_ratio = np.log1p(length / (begin + c))
    return (begin + c) ** (1 - p) * log_ratio * exprel((1 - p) * log_ratio)


class History(NamedTuple):
    """Earlier events, each of which stands for ``weights`` of them."""

    ages: np.ndarray
    magnitudes: np.ndarray
    weights: np.ndarray

    def thinned(self, params: np.ndarray, horizon: float) -> "History":
        """A systematic sample in proportion to the expected offspring, which keeps their sum."""
        if self.ages.size <= MAX_PARENTS:
            return self
        _, _, c, alpha, p = params
        ages, magnitudes, weights = self
        sizes = omori_integral(c, p, ages, horizon) * np.exp(
            alpha * (magnitudes - magnitudes.max())
        )
        chances = np.minimum(MAX_PARENTS * sizes / sizes.sum(), 1)
        is_kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        return History(ages[is_kept], magnitudes[is_kept], weights[is_kept] / chances[is_kept])
