"""Symmetric, positive definite tridiagonal matrices, at a cost that is linear in their size."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded


class Tridiagonal:
    """Matrices along the last axis. ``upper[k]`` links k with k + 1, and its last entry is 0.

    Raises LinAlgError unless they are positive definite.
    """

    def __init__(self, diagonal: np.ndarray, upper: np.ndarray) -> None:
        self.shape = diagonal.shape
        self.bands = np.array([diagonal.ravel(), upper.ravel()])
        self.factor = cholesky_banded(self.bands, lower=True, check_finite=False)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """``sides`` is shaped like the diagonal, or has a further axis."""
        columns = sides.reshape(self.bands.shape[1], -1)
        solved = cho_solve_banded((self.factor, True), columns, check_finite=False)
        return solved.reshape(sides.shape)

    def inverse_diagonal(self) -> np.ndarray:
        """1 / (the pivot from above + the pivot from below - the entry).

        Meurant (1992), "A review on the inverse of symmetric tridiagonal and block tridiagonal
        matrices".
        """
        diagonal, upper = self.bands
        backward = Tridiagonal(diagonal[::-1], np.roll(upper[::-1], -1))
        pivots = self.factor[0] ** 2 + backward.factor[0, ::-1] ** 2
        return 1 / (pivots - diagonal).reshape(self.shape)
