"""A linear Hawkes process as a branching process."""

import math
from dataclasses import dataclass

import numpy as np

from ._gamma import GammaDelay


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


@dataclass(frozen=True)
class HawkesModel:
    """Matrices are indexed [target, source]; ``delays`` has the pairs that excite."""

    baseline: np.ndarray
    branching: np.ndarray
    delays: dict[tuple[int, int], GammaDelay]

    def rates(self) -> np.ndarray:
        """Stationary events per unit of time in each stream."""
        return self._with_descendants(self.branching)

    def memory(self, missed: float) -> float:
        """How far back to start, to miss at most this many events in expectation.

        By Chernoff's bound, immigrants from before -L leave at most exp(-s L) / s times the
        stationary rate of the process tilted by s, for any s that keeps it stable.
        """
        if not self.delays:
            return 0.0
        slowest = min(delay.rate for delay in self.delays.values())
        best = math.inf
        for tilt in slowest * 0.9 * 0.5 ** np.arange(60):
            tilted = self.branching.copy()
            for pair, delay in self.delays.items():
                tilted[pair] *= delay.exponential_moment(tilt)
            if tilted.max() < 1e6 * self.branching.max() and spectral_radius(tilted) < 1:
                bound = max(self._with_descendants(tilted).sum() / (tilt * missed), 1.0)
                if math.log(bound) / tilt >= best:
                    break
                best = math.log(bound) / tilt
        return best

    def _with_descendants(self, branching: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.eye(self.baseline.size) - branching, self.baseline)
