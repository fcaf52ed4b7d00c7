"""The contrast of Hayashi and Yoshida (2005) under a shift: its value, its jumps and its mean.

Stream 1 has the prices x at the ticks t, and stream 2 has y at s. The contrast U(u) sums
dx[i] dy[j] over the intervals (t[i - 1], t[i]] and (s[j - 1] - u, s[j] - u] that overlap. A return
is 0 at the first tick of a window, and there is one more 0 after the last tick of all.
"""

import numpy as np

from .runtime import jit_without_refcounts


@jit_without_refcounts
def add_jumps(
    first: np.ndarray,
    second: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    edges: np.ndarray,
    guesses: np.ndarray,
    shift: int,
    out: np.ndarray,
) -> None:
    """Bin the jumps of U at the lags s[j] - t[i] of a `Walk`, between ``edges``.

    U gains dx[i] dy[j + 1] just after that lag (column 0), and loses dx[i + 1] dy[j] at it.
    ``guesses`` are the bins of the lags ``edges[0] + k * 2 ** shift``.
    """
    for i in range(first.size):
        before, after = dx[i], dx[i + 1]
        for j in range(np.uint64(start[i]), np.uint64(stop[i])):
            lag = second[j] - first[i]
            k = np.uint64(guesses[np.uint64((lag - edges[0]) >> shift)])
            while edges[k + np.uint64(1)] <= lag:
                k += np.uint64(1)
            out[k, 0] += before * dy[j + np.uint64(1)]
            out[k, 1] += after * dy[j]


@jit_without_refcounts
def add_moments(
    first: np.ndarray,
    second: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    spans: np.ndarray,
    lag: int,
    width: float,
    out: np.ndarray,
) -> None:
    """Add U just before ``lag``, the time in which its intervals overlap, and the mean slope that
    they give.

    A row of ``spans`` has a row of ``out``, then a range of i and one of j within one window. If
    ``lag`` is the true one, two intervals that share the time e add e to the mean of U, per unit of
    covariance, from the shift at which they begin to overlap to that at which they end. The slope
    is those two jumps under a triangular kernel of that ``width`` around ``lag``.
    """
    scale = 1 / width
    for row in range(len(spans)):
        i, j = np.uint64(spans[row, 1]), np.uint64(spans[row, 3])
        i_stop, j_stop, one = np.uint64(spans[row, 2]), np.uint64(spans[row, 4]), np.uint64(1)
        value, time, slope = 0.0, 0.0, 0.0
        while i < i_stop and j < j_stop:
            t0, t1, s0, s1 = first[i - one], first[i], second[j - one] - lag, second[j] - lag
            shared = float(max(min(t1, s1) - max(t0, s0), 0))
            value += dx[i] * dy[j] * ((s0 < t1) & (t0 <= s1))
            time += shared
            slope += shared * (min((s1 - t0) * scale, 1.0) - min((t1 - s0) * scale, 1.0))
            i += np.uint64(t1 <= s1)
            j += np.uint64(t1 > s1)
        out[spans[row, 0], 0] += value
        out[spans[row, 0], 1] += time
        out[spans[row, 0], 2] += slope
