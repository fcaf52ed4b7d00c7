"""Processes and estimators that the Hawkes tests share."""

import numpy as np
import pytest

from skpointproc import CumulantHawkes, Events, ParametricHawkes, simulate

BASELINE, BRANCHING = np.array([0.5, 0.3]), np.array([[0.3, 0.1], [0.4, 0.2]])

# Fits to a few dozen events are wild, and say so; those warnings have tests of their own.
allow_doubts = pytest.mark.filterwarnings(
    "ignore:.*(spectral radius|undetermined|significantly negative|The kernel from|"
    "still rising|still significant|horizon is longer)"
)


def both(support=3, n_bins=15):
    return pytest.mark.parametrize(
        "make",
        [
            lambda **options: CumulantHawkes(support=support, n_bins=n_bins, **options),
            lambda **options: ParametricHawkes(decay="shared", **options),
        ],
        ids=["cumulant", "parametric"],
    )


def two_streams(duration, seed, **options):
    return simulate.hawkes(BASELINE, BRANCHING, 2, duration, random_state=seed, **options)


def as_trials(samples, starts=None):
    """One realization for each sample, moved to its start."""
    starts = starts or [0] * len(samples)
    moved = list(zip(samples, starts, strict=True))
    return Events(
        np.concatenate([sample.times + start for sample, start in moved]),
        np.concatenate([sample.streams for sample in samples]).astype(int),
        realizations=np.repeat(np.arange(len(samples)), [len(sample) for sample in samples]),
        window={k: tuple(sample.windows[0] + start) for k, (sample, start) in enumerate(moved)},
    )


def three_streams():
    """Baseline, kernels and edges: 0 drives 1 after a delay, 1 drives 2, and 2 inhibits 0."""
    edges = np.linspace(0, 4, 21)
    lags = edges[:-1] + 0.1
    kernels = np.zeros((3, 3, 20))
    kernels[0, 0] = 0.6 * np.exp(-2 * lags)
    kernels[1, 0] = 0.5 * np.exp(-((lags - 1.5) ** 2) / 0.18)
    kernels[2, 1] = 0.9 * np.exp(-3 * lags)
    kernels[0, 2] = -0.2 * np.exp(-1.5 * lags)
    return np.array([0.7, 0.3, 0.4]), kernels, edges
