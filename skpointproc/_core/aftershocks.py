"""Cascades of aftershocks under Omori's and Gutenberg and Richter's laws, and runs of events."""

import math

import numpy as np

from .runtime import jit


@jit
def _expm1_over(x: float) -> float:
    return math.expm1(x) / x if x else 1.0


@jit
def _log1p_over(x: float) -> float:
    return math.log1p(x) / x if x else 1.0


@jit
def cascade(
    parents: tuple[np.ndarray, np.ndarray],
    params: np.ndarray,
    magnitude_law: tuple[float, ...],
    duration: float,
    limit: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Unsorted times in (0, duration), magnitudes, sources, and whether all fit in ``limit``.

    A source is the row of an event, or that of a parent counted from the end, or lower still.

    ``parents`` have times up to 0 and a productivity each, which takes the place of K exp(alpha M).
    ``params`` are mu, the log of K at magnitude 0, c, alpha and p. ``magnitude_law`` has an
    exponential law's rate, its lowest value, its range, the step to which it is rounded down,
    and the magnitude beyond which productivity grows no more.
    """
    mu, log_k, c, alpha, p = params
    rate, lowest, extent, step, saturation = magnitude_law
    within_range, n_parents = -math.expm1(-rate * extent), parents[0].size
    times, magnitudes = np.empty(64), np.empty(64)
    sources = np.empty(64, np.int64)
    size, source = 0, -1 - n_parents
    # The background comes first, then the parents, and then each new event in its turn.
    while source < size:
        is_background = source < -n_parents
        time = begin = log_ratio = 0.0
        mean = mu * duration
        if not is_background:
            if source < 0:
                time, productivity = parents[0][source], parents[1][source]
            else:
                time = times[source]
                productivity = math.exp(log_k + alpha * min(magnitudes[source], saturation))
            begin = c + max(-time, 0.0)
            log_ratio = math.log1p((duration - max(time, 0.0)) / begin)
            mean = productivity * begin ** (1 - p) * log_ratio * _expm1_over((1 - p) * log_ratio)
        count = rng.poisson(mean) if mean < 2 * limit + 100 else limit + 1
        if size + count > limit:
            return times[:size], magnitudes[:size], sources[:size], False
        if size + count > times.size:
            times = np.concatenate((times, np.empty(size + count)))
            magnitudes = np.concatenate((magnitudes, np.empty(size + count)))
            sources = np.concatenate((sources, np.empty(size + count, np.int64)))
        for event in range(size, size + count):
            sources[event] = source
            share = rng.random()
            if is_background:
                times[event] = share * duration
            else:
                area = share * log_ratio * _expm1_over((1 - p) * log_ratio)
                wait = begin * math.expm1(area * _log1p_over((1 - p) * area))
                times[event] = min(max(time, 0.0) + wait, duration)
            excess = -math.log1p(-rng.random() * within_range) / rate
            magnitudes[event] = lowest + (math.floor(excess / step) * step if step else excess)
        size, source = size + count, source + 1
    return times[:size], magnitudes[:size], sources[:size], True


@jit
def best_runs(scores: np.ndarray, penalties: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """The runs with the highest sum of scores, less the penalty at each one's start (Viterbi).

    No run reaches back before an item that ``is_first``.
    """
    outside, inside = 0.0, -np.inf
    goes_on, follows_run = np.zeros(scores.size, np.bool_), np.zeros(scores.size, np.bool_)
    for k in range(scores.size):
        follows_run[k] = inside > outside
        outside = max(outside, inside)
        goes_on[k] = not is_first[k] and inside > outside - penalties[k]
        inside = scores[k] + (inside if goes_on[k] else outside - penalties[k])
    is_in_run = np.zeros(scores.size, np.bool_)
    state = inside > outside
    for k in range(scores.size - 1, -1, -1):
        is_in_run[k] = state
        state = (state and goes_on[k]) or follows_run[k]
    return is_in_run
