"""Autoregressive conditional durations: the recursion's coefficients, and the laws of shocks.

The expected duration is psi_i = omega + sum of alpha_k x_(i-k) + sum of beta_k psi_(i-k) (Engle and
Russell 1998). Burr shocks are those of Grammig and Maurer (2000), "Non-monotonic hazard functions
and the autoregressive conditional duration model".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from .._core.recursions import expected_durations

# Below this Weibull shape, the mean is dominated by draws too rare to occur in a sample.
MIN_SHAPE = 0.05


class DurationModel(NamedTuple):
    """Shocks of mean 1 are Burr's; Weibull's if ``sigma2`` is 0, and exponential at shape 1."""

    omega: float
    alphas: np.ndarray
    betas: np.ndarray
    shape: float = 1.0
    sigma2: float = 0.0

    @classmethod
    def of(cls, theta: np.ndarray, order: tuple[int, int]) -> "DurationModel":
        alphas, betas, law = np.split(theta[1:], np.cumsum(order))
        return cls(theta[0], alphas.copy(), betas.copy(), *law)

    @property
    def persistence(self) -> float:
        return float(self.alphas.sum() + self.betas.sum())

    def expectations(self, x: np.ndarray) -> np.ndarray:
        """`expected_durations`: psi and its derivatives, for durations in units of their mean."""
        out = np.zeros((2 + self.alphas.size + self.betas.size, x.size))
        expected_durations(x, self.omega, self.alphas, self.betas, out)
        return out

    def state_at(self, expected: float) -> np.ndarray:
        """For `draw_durations`, after a past in which all durations were as expected."""
        return np.full((2, max(self.alphas.size, self.betas.size)), expected)

    def log_scale(self) -> tuple[float, float, float]:
        """The log factor c that gives the shocks a mean of 1, and its two derivatives."""
        power = 1 / self.shape
        s = self.sigma2
        value = gammaln(1 + power)
        by_power = digamma(1 + power)
        by_sigma2 = 0.0
        if s:
            value += gammaln(1 / s - power) - gammaln(1 / s + 1) - (1 + power) * math.log(s)
            by_power -= digamma(1 / s - power) + math.log(s)
            by_sigma2 = (digamma(1 / s + 1) - digamma(1 / s - power)) / s**2 - (1 + power) / s
        return value, -by_power * power**2, by_sigma2

    def hazards(self, shocks: np.ndarray) -> np.ndarray:
        """The cumulative hazards of the shocks, which are unit exponential under the law."""
        powers = (shocks * math.exp(self.log_scale()[0])) ** self.shape
        return np.log1p(self.sigma2 * powers) / self.sigma2 if self.sigma2 else powers

    def draw_shocks(self, size: int | tuple, rng: np.random.Generator) -> np.ndarray:
        if not self.sigma2:
            return rng.weibull(self.shape, size) / math.gamma(1 + 1 / self.shape)
        powers = np.expm1(self.sigma2 * rng.exponential(size=size)) / self.sigma2
        return powers ** (1 / self.shape) / math.exp(self.log_scale()[0])
