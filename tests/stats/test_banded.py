"""Newton's systems with a tridiagonal part, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpointproc._stats.newton import Evaluation, factorise


@pytest.mark.parametrize("seed", range(5))
def test_steps_products_and_variances(seed):
    rng, n, size = np.random.default_rng(seed), 6, 10
    rows = rng.normal(size=(200, size))
    rows[:, :n] *= np.isin(np.arange(n) - rng.integers(n, size=(200, 1)), (0, 1))
    matrix, gradient = rows.T @ rows, rng.normal(size=size)
    upper = np.append(np.diag(matrix, 1)[: n - 1], 0)
    band = np.column_stack((np.diag(matrix)[:n], upper, matrix[:n, n:]))
    dense = matrix[None, n:, n:]
    is_free = rng.random(size) < 0.8
    system = factorise(Evaluation(0, gradient[None], dense, dense, band[None]), is_free[None], 0, 0)

    inverse = np.zeros((size, size))
    inverse[np.ix_(is_free, is_free)] = np.linalg.inv(matrix[np.ix_(is_free, is_free)])
    assert_allclose(system.solve(gradient[None])[0], inverse @ gradient, atol=1e-8)
    assert_allclose(system.multiply(gradient[None])[0], matrix @ gradient)
    assert_allclose(system.inverse()[0][0], inverse[n:, n:], atol=1e-8)
    weights, leading = rng.random(n + 1), inverse[: n + 1, : n + 1]
    expected = [*np.diag(leading), weights @ leading @ weights]
    assert_allclose(system.variances(weights)[0], expected, atol=1e-8)
