"""The shape that a correlogram has without any coupling, from the windows and from a stimulus."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._core.all_pairs import MergedStreams
from .._core.walk import Stream
from .._correlogram.all_pairs import one_sided_counts
from .._correlogram.nulls import MIN_TRIALS
from .._correlogram.trials import clocks_overlap
from ..events._views import WindowLayout
from ..events._windows import time_order

# Trials are paired within groups of this many neighbours, so that a drift does not matter.
GROUP = 20


def between_trials(
    merged: MergedStreams, layout: WindowLayout, width: int, counts: np.ndarray, n_jobs: int | None
) -> tuple[np.ndarray, float] | None:
    """As ``counts``, between different windows laid over each other, and how many times as many.

    This is the shift predictor. None unless there are enough windows.
    """
    n_windows = layout.lengths.size
    if n_windows < MIN_TRIALS:
        return None
    n_groups, windows = -(-n_windows // GROUP), merged.events.window_index()
    groups = windows * n_groups // n_windows
    ticks = merged.events.ticks - layout.starts[windows] * (not _has_own_clocks(layout))
    order = time_order(ticks, groups)
    offsets = groups.searchsorted(np.arange(n_groups + 1))
    overlaid = MergedStreams(Stream(ticks[order], offsets), merged.codes[order], merged.n_streams)
    between = one_sided_counts(overlaid, width, counts.shape[2], n_jobs)[0] - counts
    return between, n_windows / n_groups - 1


def _has_own_clocks(layout: WindowLayout) -> bool:
    is_one_each = np.unique(layout.realizations).size == layout.lengths.size
    return is_one_each and clocks_overlap(layout.starts, layout.lengths)


def starts_are_guessed(layout: WindowLayout) -> bool:
    """Whether trials were laid over each other by their first events."""
    is_used = layout.lengths.size >= MIN_TRIALS
    return is_used and layout.is_inferred and not _has_own_clocks(layout)


def denoised(counts: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Each row's ratio to ``plain``, smoothed as far as Mallows's criterion allows."""
    levels = counts.sum(axis=1, keepdims=True) / plain.sum()
    excess, noise = counts - levels * plain, counts.mean(axis=1)
    best, lowest = np.zeros_like(excess), (excess**2).sum(axis=1)
    for width in (8, 4, 2, 1, 0.5, 0.1):
        smoother = gaussian_filter1d(np.eye(plain.size), width)
        smoothed = excess @ smoother
        risk = ((excess - smoothed) ** 2).sum(axis=1) + 2 * np.trace(smoother) * noise
        best[risk < lowest], lowest = smoothed[risk < lowest], np.minimum(risk, lowest)
    return np.maximum(plain + best / np.maximum(levels, 1e-9), 0)


def stimulus_misfits(counts: np.ndarray, shapes: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """By what share the stimulus's part of each row is off, in the rows where that is clear.

    Trials that differ in strength have more of it than pairs of trials show.
    """
    totals = counts.sum(axis=1, keepdims=True)
    expected = np.maximum(totals * shapes / shapes.sum(axis=1, keepdims=True).clip(1e-9), 1e-9)
    parts = expected - totals * plain / plain.sum()
    information = (parts**2 / np.maximum(expected, 1)).sum(axis=1)
    is_clear = information > 50
    scores = (parts * (counts - expected) / np.maximum(expected, 1)).sum(axis=1)
    return scores[is_clear] / information[is_clear]
