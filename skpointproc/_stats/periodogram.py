"""Finding a period: the periodogram, its whitening, and Fisher's test of a spectral line.

Without a line, a periodogram's ordinates are nearly independent and exponential, with the spectrum
as their mean (Fisher 1929, "Tests of significance in harmonic analysis"; Bartlett 1963, "The
spectral analysis of point processes").
"""

import math

import numpy as np
from scipy import fft

from .scan import LEVEL


def folded_transform(values: np.ndarray, span: float, n_bins: int) -> np.ndarray:
    """The sum of exp(-2 pi i k value / span) for k below n_bins / 2, from a histogram of phases."""
    turns = values / span
    bins = ((turns - np.floor(turns)) * n_bins).astype(int)
    # Single precision is twice as fast, and its error is far below the noise of the counts.
    return fft.rfft(np.bincount(bins, minlength=n_bins)[:n_bins].astype(np.float32))[:-1]


def noise_level(power: np.ndarray, n_neighbours: int) -> np.ndarray:
    """The spectrum under the lines, at each ordinate along the first axis; divide by it to whiten.

    It is the median of each run of ``n_neighbours``, over that of the unit exponential law. The
    length must be a multiple of ``n_neighbours``.
    """
    runs = power.reshape(-1, n_neighbours, *power.shape[1:])
    runs = np.sort(runs, axis=1)  # several times as fast as the selection of np.median
    medians = (runs[:, (n_neighbours - 1) // 2] + runs[:, n_neighbours // 2]) / 2
    return np.repeat(medians / math.log(2), n_neighbours, axis=0)


def fundamental(whitened: np.ndarray, line_width: int = 1, level: float = LEVEL) -> int | None:
    """The index of the lowest strong line, or None if no line is significant at ``level``.

    The harmonics of a pulse train are about as high as its fundamental, so any line with a third of
    the highest one's power is strong. Padding spreads a line over ``line_width`` ordinates.
    """
    threshold = max(math.log(max(whitened.size, 1) / level), whitened.max(initial=0) / 3)
    lines = np.flatnonzero(whitened > threshold)
    if not lines.size:
        return None
    return int(lines[0] + whitened[lines[0] : lines[0] + line_width].argmax())
