import numpy as np

from skpointproc import Events

# The second is empty, and together they last 600.
WINDOWS = [(0, 230), (235, 245), (250, 610)]


def small(seed=0, gridded=True, n=500):
    """Two streams in shuffled rows, with missing marks and, on the grid, many ties."""
    rng = np.random.default_rng(seed)
    times = rng.integers(590, size=n) if gridded else rng.uniform(0, 590, n)
    times = np.where(times < 230, times, times + 20)
    marks = np.where(rng.random(n) < 0.1, np.nan, rng.standard_t(3, n))
    return Events(times, rng.choice(["a", "b"], n), marks, window=WINDOWS)


def blocks_of(events, n_blocks):
    if n_blocks == "windows":
        return events.window_index
    return np.where(events.times < 240, events.times, events.times - 10) * n_blocks // 600


def pareto(seed, n=20_000, alpha=2):
    rng = np.random.default_rng(seed)
    return Events(np.sort(rng.uniform(0, n, n)), marks=1 + rng.pareto(alpha, n), window=(0, n))
