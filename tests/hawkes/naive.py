"""Hawkes processes by their definitions, sharing no code with the package.

A window is (start, end, events), and an event is (time, stream). ``kernel(lags)`` has the shape
(target, source, lag).
"""

from itertools import pairwise

import numpy as np
from scipy.special import eval_laguerre


def windows_of(events):
    rows = list(zip(events.times, events.streams, events.window_index, strict=True))
    code = events.stream_names.index
    return [
        (start, end, sorted((float(t), code(s)) for t, s, w in rows if w == k))
        for k, (start, end) in enumerate(events.windows)
    ]


def step_kernel(edges, values):
    def kernel(lags):
        return values @ ((edges[:-1, None] < lags) & (lags <= edges[1:, None]))

    return kernel


def exponential_kernel(weights, decays):
    weights, decays = (np.atleast_3d(a)[..., None] for a in (weights, decays))
    return lambda lags: (weights * decays * np.exp(-decays * lags)).sum(axis=2)


def laguerre_kernel(weights, decays):
    def kernel(lags):
        x = decays[..., None] * lags
        series = sum(weights[..., k, None] * eval_laguerre(k, x) for k in range(weights.shape[2]))
        return decays[..., None] * series * np.exp(-x)

    return kernel


def intensity(baseline, kernel, floor, events, times, start=0):
    """Shape (stream, time). The baseline may be a function of the time since the start."""
    total = baseline(times - start) if callable(baseline) else np.outer(baseline, 1 + 0 * times)
    for time, source in events:
        later = times > time
        total[:, later] += kernel(times[later] - time)[:, source]
    return np.maximum(total, np.reshape(floor, (-1, 1)))


def follow(baseline, kernel, floor, windows, edges=(0,), pieces=1):
    """Events as (stream, intensity, areas since the start), and all areas, windows end to end.

    Gauss's rule runs over ``pieces`` parts of each stretch in which no event crosses an edge.
    """
    nodes, weights = np.polynomial.legendre.leggauss(8)
    rows, before = [], np.zeros(len(floor))
    for start, end, events in windows:
        cuts = sorted({start, end} | {t + e for t, _ in events for e in edges if t + e < end})
        cuts = np.union1d(cuts, [np.linspace(a, b, pieces + 1) for a, b in pairwise(cuts)])
        halves = np.diff(cuts)[:, None] / 2
        times = cuts[:-1, None] + halves * (1 + nodes)
        values = intensity(baseline, kernel, floor, events, times.ravel(), start)
        parts = (values.reshape(len(floor), *times.shape) * halves * weights).sum(axis=2)
        for time, stream in events:
            at = intensity(baseline, kernel, floor, events, np.array([time]), start)[stream, 0]
            rows.append((stream, at, before + parts[:, cuts[1:] <= time].sum(axis=1)))
        before = before + parts.sum(axis=1)
    return rows, before


def log_likelihood(rows, areas):
    return sum(np.log(at) for _, at, _ in rows) - areas.sum()


def residuals(rows, pooled):
    last, out = {}, []
    for stream, _, areas in rows:
        key, area = (None, areas.sum()) if pooled else (stream, areas[stream])
        out.append(area - last.get(key, 0.0))
        last[key] = area
    return np.array(out)


def pair_counts(windows, edges, d):
    counts = np.zeros((d, d, len(edges) - 1))
    for _, _, events in windows:
        for later, target in events:
            for earlier, source in events:
                counts[target, source] += (edges[:-1] < later - earlier) & (
                    later - earlier <= edges[1:]
                )
    return counts


def yule_walker(windows, edges, d, alpha=0.0):
    """Kernels, baseline and cumulants from counts per tick, as for a vector autoregression."""
    series = []
    for start, end, events in windows:
        counts = np.zeros((d, int(end - start)))
        for time, stream in events:
            counts[stream, int(time - start)] += 1
        series.append(counts)
    rates = np.concatenate(series, axis=1).mean(axis=1)
    series = [counts - rates[:, None] for counts in series]
    reach, n_bins = int(edges[-1]), len(edges) - 1
    covariance = {}
    for lag in range(reach + 1):
        long = [x for x in series if x.shape[1] > lag]
        products = sum(x[:, lag:] @ x[:, : x.shape[1] - lag].T for x in long)
        covariance[lag] = products / sum(x.shape[1] - lag for x in long)
        covariance[-lag] = covariance[lag].T
    lags = range(1, reach + 1)
    member = np.array([[low < lag <= high for lag in lags] for low, high in pairwise(edges)], float)
    toeplitz = np.array([[covariance[second - first] for second in lags] for first in lags])
    gram = np.einsum("bs,stjk,ct->jbkc", member, toeplitz, member, optimize=True)
    sides = np.einsum("bs,sij->ijb", member, np.array([covariance[lag] for lag in lags]))
    for j in range(d):
        for b in range(1, n_bins - 1):
            bend, near = np.array([1, -2, 1]), slice(b - 1, b + 2)
            gram[j, near, j, near] += alpha * rates[j] * member[b].sum() * np.outer(bend, bend)
    flat = np.linalg.solve(gram.reshape(d * n_bins, -1), sides.reshape(d, -1).T)
    kernels = flat.T.reshape(d, d, n_bins)
    return kernels, rates - kernels @ np.diff(edges) @ rates, sides / np.diff(edges)
