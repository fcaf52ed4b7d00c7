"""The gamma law of a delay; shape 1 is the exponential law."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv


@dataclass(frozen=True)
class GammaDelay:
    shape: float
    rate: float

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_gamma(self.shape, size) / self.rate

    def horizon(self, probability: float) -> float:
        """The delay that is exceeded with this probability."""
        return float(gammainccinv(self.shape, probability)) / self.rate

    def exponential_moment(self, tilt: float) -> float:
        """E exp(tilt x delay), for a tilt below the rate."""
        with np.errstate(over="ignore"):
            return float(np.power(1 - tilt / self.rate, -self.shape))
