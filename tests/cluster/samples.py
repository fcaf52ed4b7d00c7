"""The paper's setting, with room for changes."""

import numpy as np

from skpointproc import simulate


def clusters(duration, seed, shapes=(0.3, 0.4), rates=1, noise=0, **options):
    """``noise`` is a multiple of the signal's rates, or Events."""
    noise = np.multiply(noise, [0.2, 0.4]) if np.isscalar(noise) else noise
    return simulate.neyman_scott(
        0.1, (2, 4), rates, duration, shapes=shapes, noise=noise, random_state=seed, **options
    )


def bursts(duration, seed):
    """Two independent, self-exciting streams at the signal's rates."""
    return simulate.hawkes([0.1, 0.2], np.eye(2) / 2, 5, duration, random_state=[seed, 1])
