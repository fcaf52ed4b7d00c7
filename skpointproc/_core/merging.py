"""Merging two sorted streams, and taking one stream out again, without branches in the loops."""

import numpy as np

from .runtime import jit_without_refcounts

# Fewer events than this do not repay loading a compiled kernel.
WORTH_MERGING = 100_000


def of_stream(values: np.ndarray, codes: np.ndarray, code: int, count: int) -> np.ndarray:
    """``values[codes == code]``, of which there are ``count``."""
    if values.size < WORTH_MERGING:
        return values[codes == code]
    # NumPy asks the system for large pages, which numba does not, and they are faster to fill.
    out = np.empty(count + 1, values.dtype)
    _copy_stream(values, codes, code, out)
    return out[:count]


@jit_without_refcounts
def _copy_stream(values: np.ndarray, codes: np.ndarray, code: int, out: np.ndarray) -> None:
    # Without a branch, which mixed streams would mispredict.
    k = np.uint64(0)
    for i in range(values.size):
        out[k] = values[i]
        k += np.uint64(codes[i] == code)


def merge_sorted(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The merged values, with ``first`` ahead at ties, and a code that is 1 for ``second``."""
    size = first.size + second.size
    out, codes = np.empty(size, first.dtype), np.empty(size, np.int8)
    _merge(first, second, out, codes)
    return out, codes


@jit_without_refcounts
def _merge(first: np.ndarray, second: np.ndarray, out: np.ndarray, codes: np.ndarray) -> None:
    one = np.uint64(1)
    i = j = np.uint64(0)
    m, n = np.uint64(first.size), np.uint64(second.size)
    # From both ends at once: each step waits for the last, but the two ends do not wait.
    while i + one < m and j + one < n:
        is_second = np.uint64(second[j] < first[i])
        out[i + j], codes[i + j] = min(first[i], second[j]), is_second
        i, j = i + one - is_second, j + is_second
        is_second, k = np.uint64(second[n - one] >= first[m - one]), m + n - one
        out[k], codes[k] = max(first[m - one], second[n - one]), is_second
        m, n = m - one + is_second, n - is_second
    while i < m or j < n:
        is_second = np.uint64(i == m or (j < n and second[j] < first[i]))
        out[i + j], codes[i + j] = second[j] if is_second else first[i], is_second
        i, j = i + one - is_second, j + is_second
