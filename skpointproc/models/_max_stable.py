"""Max-stable laws with unit Frechet margins: the law of a pair, and the extremal functions.

The logistic law has V = (x^-q + y^-q)^(1/q). The Brown-Resnick pair is Husler and Reiss's, with
V = Phi(a/2 + log(y/x) / a) / x + Phi(a/2 + log(x/y) / a) / y, where a^2 is the variogram. The
extremal functions are from Dombry, Engelke and Oesting (2016), "Exact simulation of max-stable
processes".
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

MAX_COLUMNS = 200


class MaxStableModel:
    """A pair has the distribution function exp(-V(x, y)), and the extremal coefficient V(1, 1)."""

    parameter: str
    # Whether all pairs of columns share one value of it.
    is_exchangeable: bool

    def from_coefficient(self, theta: Any) -> Any:
        raise NotImplementedError

    def exponent(self, log_x: Any, log_y: Any, theta: float) -> tuple[Any, Any, Any, Any]:
        """V, and the logs of minus its derivatives in x, in y and in both."""
        raise NotImplementedError

    def extremal_functions(
        self, column: int, n_rows: int, n_columns: int, parameter: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """The increments: rows divided by their value in ``column``, given that this is extreme."""
        raise NotImplementedError

    def log_conditional(self, log_x: Any, log_y: Any, is_censored: Any, theta: float) -> np.ndarray:
        """Given x, the log density at y; where censored, the log chance of a value below y."""
        exponent, by_x, by_y, by_both = self.exponent(log_x, log_y, theta)
        joint = np.where(is_censored, by_x, np.logaddexp(by_x + by_y, by_both))
        return joint - exponent + 2 * log_x + np.exp(-log_x)


class Logistic(MaxStableModel):
    parameter = "q"
    is_exchangeable = True

    def from_coefficient(self, theta: Any) -> Any:
        return 1 / np.log2(theta)

    def exponent(self, log_x: Any, log_y: Any, theta: float) -> tuple[Any, Any, Any, Any]:
        q = self.from_coefficient(theta)
        log_sum = np.logaddexp(-q * log_x, -q * log_y)
        by_x, by_y = ((1 / q - 1) * log_sum - (q + 1) * logs for logs in (log_x, log_y))
        by_both = np.log(max(q - 1, 1e-300)) + by_x + by_y - log_sum / q
        return np.exp(log_sum / q), by_x, by_y, by_both

    def extremal_functions(
        self, column: int, n_rows: int, n_columns: int, parameter: Any, rng: np.random.Generator
    ) -> np.ndarray:
        gammas = rng.gamma(1 - 1 / parameter, size=(n_rows, 1))
        ratios = (gammas / rng.exponential(size=(n_rows, n_columns))) ** (1 / parameter)
        ratios[:, column] = 1
        return ratios


class BrownResnick(MaxStableModel):
    parameter = "variogram"
    is_exchangeable = False

    def from_coefficient(self, theta: Any) -> Any:
        return (2 * ndtri(theta / 2)) ** 2

    def exponent(self, log_x: Any, log_y: Any, theta: float) -> tuple[Any, Any, Any, Any]:
        spread = np.sqrt(self.from_coefficient(min(theta, 2 - 1e-15)))
        w, v = (spread / 2 + sign * (log_y - log_x) / spread for sign in (1, -1))
        by_both = -(w**2) / 2 - np.log(np.sqrt(2 * np.pi) * spread) - 2 * log_x - log_y
        exponent = ndtr(w) * np.exp(-log_x) + ndtr(v) * np.exp(-log_y)
        return exponent, log_ndtr(w) - 2 * log_x, log_ndtr(v) - 2 * log_y, by_both

    def extremal_functions(
        self, column: int, n_rows: int, n_columns: int, parameter: Any, rng: np.random.Generator
    ) -> np.ndarray:
        variances = parameter[column]
        covariance = (variances[:, None] + variances - parameter) / 2
        logs = rng.multivariate_normal(
            -variances / 2, covariance, n_rows, check_valid="ignore", method="eigh"
        )
        return np.exp(logs - logs[:, [column]])


MAX_STABLE = {"logistic": Logistic(), "brown_resnick": BrownResnick()}
