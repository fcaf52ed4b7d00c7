"""Sorting times that are spread about evenly, in time linear in their number."""

import numpy as np

from .runtime import jit

# Fewer are not worth compiling for, and a coarse bucket of this size stays in the cache.
MANY, _COARSE = 100_000, 32_768
# Moves per time that insertion may take before the times count as too uneven.
_MOST_MOVES = 20


def sorted_times(times: np.ndarray) -> np.ndarray:
    """``numpy.sort`` of finite floats."""
    if not MANY <= times.size < 2**32:
        return np.sort(times)
    out = np.empty(times.size)
    if not _sort(times, out):
        out.sort()
    return out


@jit
def _into_buckets(times: np.ndarray, n_buckets: int, out: np.ndarray) -> np.ndarray:
    """By equal spans of time; returns where each bucket ends."""
    low = high = times[0]
    for time in times:
        low, high = time if time < low else low, time if time > high else high
    scale, free = (n_buckets - 1) / max(high - low, 1e-290), np.zeros(n_buckets + 1, np.uint32)
    for time in times:
        free[np.uint64(int((time - low) * scale) + 1)] += 1
    total = 0
    for k in range(free.size):
        total += free[k]
        free[k] = total
    for time in times:
        bucket = np.uint64(int((time - low) * scale))
        out[np.uint64(free[bucket])] = time
        free[bucket] += 1
    return free[:n_buckets]


@jit
def _sort(times: np.ndarray, out: np.ndarray) -> bool:
    """False if ``out`` has all the times, but is not yet in order."""
    begin, moves = 0, _MOST_MOVES * times.size
    for end in _into_buckets(times, times.size // _COARSE + 1, out).astype(np.int64):
        if end > begin:
            _into_buckets(out[begin:end].copy(), 4 * (end - begin), out[begin:end])
        for k in range(begin + 1, end):
            time, j = out[np.uint64(k)], k
            while j > begin and out[np.uint64(j - 1)] > time:
                out[np.uint64(j)] = out[np.uint64(j - 1)]
                j -= 1
            out[np.uint64(j)], moves = time, moves - (k - j)
            if moves < 0:
                return False
        begin = end
    return True
