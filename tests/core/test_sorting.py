import numpy as np
import pytest

from skpointproc._core.sorting import MANY, sorted_times

SHAPES = {
    "even": lambda rng, n: rng.uniform(-5, 1e6, n),
    "in bursts": lambda rng, n: rng.integers(n // 5, size=n) + rng.exponential(1e-3, n),
    "tied": lambda rng, n: rng.integers(50, size=n) / 10,
    "all equal": lambda rng, n: np.ones(n),
    "too uneven": lambda rng, n: np.exp(rng.normal(0, 30, n)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_against_numpy(shape):
    times = SHAPES[shape](np.random.default_rng(0), MANY + 7)
    np.testing.assert_array_equal(sorted_times(times), np.sort(times))
