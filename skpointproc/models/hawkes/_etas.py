"""The ETAS model in Ogata's parameters, and Gutenberg and Richter's law of its magnitudes.

The rate is mu + the sum of K exp(alpha (M - reference)) (t - s + c) ** -p over earlier events s
with magnitudes M (Ogata 1988, "Statistical models for earthquake occurrences and residual analysis
for point processes"). Magnitudes are independent, with P(M > m) in proportion to 10 ** (-b m).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel, logsumexp

from ._kernels import ExponentialProductivity, Omori

NAMES = ("mu", "K", "c", "alpha", "p")
# A long history is represented by about this many of its events.
MAX_PARENTS = 1000
LOG_10 = math.log(10)
# Magnitudes this close count as equal, which covers single precision.
TOLERANCE = 1e-5
# The steps to which catalogues round, and the cells that stand for magnitudes without one.
STEPS, N_CELLS = (1.0, 0.5, 0.25, 0.1, 0.01, 0.001), 1000
# The least rise from one magnitude to the next that b-positive counts, and the fewest such rises.
MIN_RISE, MIN_N_RISES = 0.2, 10
# The test of completeness raises the threshold by this much, and needs this ratio of b-values.
THRESHOLD_SHIFT, MIN_B_RATIO = 0.5, 1.1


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

    def expected_count(self, history: "History", law: "MagnitudeLaw", horizon: float) -> float:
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


def omori_integral(c: np.ndarray, p: np.ndarray, begin: np.ndarray, length: float) -> np.ndarray:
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


class BValue(NamedTuple):
    value: float
    error: float


class MagnitudeLaw(NamedTuple):
    """Magnitudes from ``lowest`` to ``highest``; whole multiples of ``step`` apart, unless 0."""

    b_value: float
    lowest: float
    highest: float
    step: float = 0.0

    @classmethod
    def of(cls, magnitudes: np.ndarray, threshold: float, highest: float) -> "MagnitudeLaw":
        """With the step to which these are rounded, and their b-value."""
        values = np.unique(magnitudes)
        fitting = (s for s in STEPS if np.abs(values - np.rint(values / s) * s).max() < TOLERANCE)
        step = next(fitting, 0.0)
        law = cls(math.nan, _rounded_up(threshold, step), highest, step)
        return law._replace(b_value=law.b_value_of(magnitudes).value)

    @property
    def rate(self) -> float:
        return self.b_value * LOG_10

    @property
    def extent(self) -> float:
        """The range of the exponential law that is rounded down to give the magnitudes."""
        extent = self.highest - self.lowest
        if not self.step:
            return extent
        return (math.floor((extent + TOLERANCE) / self.step) + 1) * self.step

    def b_value_of(self, magnitudes: np.ndarray) -> BValue:
        """Aki's, of those from ``lowest`` on, with Tinti and Mulargia's correction for steps."""
        excess = magnitudes[magnitudes >= self.lowest - TOLERANCE] - self.lowest
        if not excess.size or (mean := float(excess.mean())) < TOLERANCE:
            return BValue(math.nan, math.nan)
        rate = math.log1p(self.step / mean) / self.step if self.step else 1 / mean
        error = 1 / math.sqrt(excess.size * mean * (mean + self.step))
        return BValue(rate / LOG_10, error / LOG_10)

    def b_positive_of(self, magnitudes: np.ndarray) -> BValue:
        """Van der Elst's, from the rises between successive magnitudes.

        An event that is larger than the one before is seldom missed, even when small ones are.
        """
        law = self._replace(lowest=_rounded_up(MIN_RISE, self.step))
        rises = np.diff(magnitudes)
        is_enough = np.count_nonzero(rises >= law.lowest - TOLERANCE) >= MIN_N_RISES
        return law.b_value_of(rises if is_enough else rises[:0])

    def incompleteness(self, magnitudes: np.ndarray) -> float:
        """The z-score by which Aki's b-value lies below two that missing small events bias less.

        They are b-positive, and Aki's at a higher threshold. All use the same events, and Aki's is
        efficient, so the variances subtract (Hausman 1978, "Specification tests in econometrics").
        """
        aki = self.b_value_of(magnitudes)
        higher = self._replace(lowest=self.lowest + max(THRESHOLD_SHIFT, self.step))
        z = 0.0
        for other in (higher.b_value_of(magnitudes), self.b_positive_of(magnitudes)):
            if other.value > MIN_B_RATIO * aki.value:
                variance = (other.error / other.value) ** 2 - (aki.error / aki.value) ** 2
                z = max(z, (1 - aki.value / other.value) / math.sqrt(max(variance, 1e-12)))
        return z

    def complete_from(self, magnitudes: np.ndarray, max_z: float) -> float:
        """The lowest round threshold at which the `incompleteness` is at most ``max_z``."""
        step = max(self.step, 0.1)
        law = self
        while law.incompleteness(magnitudes[magnitudes >= law.lowest - TOLERANCE]) > max_z:
            law = law._replace(lowest=(math.floor(law.lowest / step + 0.01) + 1) * step)
        return law.lowest

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Magnitudes and their probabilities; without a step, the middles of fine cells."""
        width = self.step or self.extent / N_CELLS
        excess = (np.arange(round(self.extent / width)) + (0 if self.step else 0.5)) * width
        shares = np.exp(-self.rate * excess)
        return self.lowest + excess, shares / shares.sum()


def _rounded_up(value: float, step: float) -> float:
    return math.ceil((value - TOLERANCE) / step) * step if step else value
