"""A range of lags for data whose time scale is unknown."""

import numpy as np

from .._core.all_pairs import MergedStreams
from .._core.walk import Stream
from .._correlogram.all_pairs import one_sided_counts
from .._stats.scan import poisson_log_ratio

MOST_STREAMS, OCTAVES, CLEAR = 60, 8, 5.0


def default_lags(merged: MergedStreams, exposure: float, n_jobs: int | None) -> tuple[float, float]:
    """In ticks: around the first octave in which the two sides of the correlograms differ clearly.

    Lags within a dead time that many pairs have are passed over. If the sides differ nowhere, the
    range ends at a twentieth of the median stream's mean gap. Streams come most active first.
    """
    gap = exposure / float(np.median(np.bincount(merged.codes)))
    (ticks, offsets), kept = merged.events, merged.codes < MOST_STREAMS
    events = Stream(ticks[kept], np.append(0, kept.cumsum())[offsets])
    active = MergedStreams(events, merged.codes[kept], min(merged.n_streams, MOST_STREAMS))
    n_bins, reach, asymmetry, dead_time = 2 ** (OCTAVES + 1), gap / 2, {}, 0
    for _ in range(4):
        width = max(round(reach / n_bins), 1)
        counts = one_sided_counts(active, width, n_bins, n_jobs)[0]
        running = counts.cumsum(axis=2, dtype=float)[..., 2 ** np.arange(OCTAVES + 2) - 1]
        for k in range(OCTAVES):
            if (lag := width * 2**k) <= gap / 4:
                asymmetry[lag] = _asymmetry(*np.diff(running[..., k : k + 3]).T)
                dead_time = max(dead_time, lag * _is_dead(running[..., k], running[..., k + 2]))
        if width == 1:
            break
        reach /= 2**OCTAVES
    lags = [lag for lag in sorted(asymmetry) if lag > 4 * dead_time]
    values = [asymmetry[lag] for lag in lags]
    peaks = (lag for k, lag in enumerate(lags) if values[k] >= max(CLEAR, *values[k : k + 3]))
    chosen = next(peaks, max(gap / 60, 4 * dead_time))
    return max(chosen / 2, 1), max(3 * chosen, 4)


def _asymmetry(octave: np.ndarray, following: np.ndarray) -> float:
    """A chi-square over the pairs of streams, as a normal deviate."""
    # A slow asymmetry grows with the lag, so the next octave has four times as much of it.
    contrast, variance = octave - following / 4, octave + following / 16
    variance = np.triu(variance + variance.T, 1)
    squares = (contrast - contrast.T)[variance > 5] ** 2 / variance[variance > 5]
    return float((squares - 1).sum() / np.sqrt(2 * max(squares.size, 4)))


def _is_dead(near: np.ndarray, four_times: np.ndarray) -> bool:
    """Whether a tenth of the pairs clearly lack the nearest lags, on both sides of 0."""
    pairs, beyond = np.triu_indices(len(near), 1), (four_times - near) / 3
    seen, expected = (near + near.T)[pairs], 2 * np.minimum(beyond, beyond.T)[pairs]
    return bool(np.mean((seen < expected / 4) & (poisson_log_ratio(seen, expected) < -5)) > 0.1)
