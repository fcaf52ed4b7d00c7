"""The definitions, written slowly and in exact fractions. Nothing here uses skpointproc.

Data are lists of windows, each ``(start, end, first times, second times)``.
"""

import math
from bisect import bisect_left, bisect_right
from fractions import Fraction
from functools import cache
from itertools import pairwise

HALF = Fraction(1, 2)


def exact(windows):
    return [
        (Fraction(start), Fraction(end), [Fraction(x) for x in a], [Fraction(y) for y in b])
        for start, end, a, b in windows
    ]


def all_lags(windows):
    return sorted(y - x for _, _, first, second in windows for x in first for y in second)


def kernel_value(x, kernel):
    if abs(x) > 1:
        return 0
    return 1 - abs(x) if kernel == "triangular" else HALF


def kernel_sum(lags, u, h, kernel):
    """``lags`` must be sorted."""
    near = lags[bisect_left(lags, u - h) : bisect_right(lags, u + h)]
    return sum(kernel_value((d - u) / h, kernel) for d in near)


def maximizers(lags, h, r, kernel="triangular"):
    """Try every kink, and the middle between neighbouring kinks to find flat tops."""
    h, r = Fraction(h), Fraction(r)
    return _maximizers(tuple(sorted(Fraction(d) for d in lags if abs(d) <= r + h)), h, r, kernel)


@cache
def _maximizers(lags, h, r, kernel):
    kinks = sorted({u for d in lags for u in (d - h, d, d + h) if abs(u) <= r} | {-r, r})
    heights = {u: kernel_sum(lags, u, h, kernel) for u in kinks}
    top = max(heights.values())
    pieces = []
    for before, u in pairwise([None, *kinks]):
        if heights[u] < top:
            continue
        if heights.get(before) == top and kernel_sum(lags, (before + u) / 2, h, kernel) == top:
            pieces[-1][1] = u
        else:
            pieces.append([u, u])
    return pieces


def lepski(lags, bandwidths, threshold, r, kernel="triangular"):
    ends = {h: [u for piece in maximizers(lags, h, r, kernel) for u in piece] for h in bandwidths}
    accepted = [
        h
        for h in bandwidths
        if all(
            abs(u - v) <= threshold * wider
            for wider in bandwidths
            if wider >= h
            for u in ends[h]
            for v in ends[wider]
        )
    ]
    return min(accepted, default=max(bandwidths))


def rate_product(windows):
    total = sum(end - start for start, end, _, _ in windows)
    return sum(len(w[2]) for w in windows) * sum(len(w[3]) for w in windows) / total**2


def overlap(windows, lag):
    return sum(max(end - start - abs(lag), 0) for start, end, _, _ in windows)


def pair_correlation(windows, u, h, kernel, gridded):
    """Observed over expected kernel sum; the expectation by the midpoint rule."""
    u, h = Fraction(u), Fraction(h)
    nodes = [(k + 0.5) / 200 - 1 for k in range(400)]
    exposure = sum(kernel_value(x, kernel) * overlap(windows, u + x * h) for x in nodes) / 200
    ticks = range(math.floor(u - h), math.ceil(u + h) + 1)
    mass = kernel_sum(ticks, u, h, kernel) if gridded else h
    observed = kernel_sum(all_lags(windows), u, h, kernel)
    return float(observed / (rate_product(windows) * mass * exposure))


def ds_activity(windows, h, r):
    h = Fraction(h)
    reach = math.floor(Fraction(r) / h)
    sums = {offset: [0, 0, 0] for offset in range(-reach, reach + 1)}
    for start, end, *streams in windows:
        m = max(math.ceil((end - start) / h), 1)
        a, b = (
            [
                any(k * h < t - start <= (k + 1) * h or (k == 0 and t == start) for t in times)
                for k in range(m)
            ]
            for times in streams
        )
        for offset, total in sums.items():
            for k in range(abs(offset), m - abs(offset)):
                total[0] += a[k] and b[k + offset]
                total[1] += a[k]
                total[2] += b[k + offset]
    raw = [both for both, _, _ in sums.values()]
    return raw, [both / min(a, b) if min(a, b) else 0.0 for both, a, b in sums.values()]


def share_of_tick(d, low, high):
    return max(min(d + HALF, high) - max(d - HALF, low), 0)


def correlogram(lags, w, r, gridded):
    w = Fraction(w)
    reach = math.floor(Fraction(r) / w)
    bins = [((k - HALF) * w, (k + HALF) * w) for k in range(-reach, reach + 1)]
    if gridded:
        return [float(sum(share_of_tick(d, *ends) for d in lags)) for ends in bins]
    return [sum((lo < d < hi) + (d in (lo, hi)) / 2 for d in lags) for lo, hi in bins]


def cross_k(windows, r, gridded):
    weights = {d: share_of_tick(d, -r, r) if gridded else abs(d) <= r for d in all_lags(windows)}
    total = sum(weights[d] / overlap(windows, d) for d in all_lags(windows) if weights[d])
    return float(total / rate_product(windows))


def distance(d, pieces):
    return min(max(low - d, d - high, 0) for low, high in pieces)


def neighbourhood(pieces, radius):
    merged = []
    for low, high in pieces:
        if merged and low - radius <= merged[-1][1]:
            merged[-1][1] = high + radius
        else:
            merged.append([low - radius, high + radius])
    return merged


def nearest_loss(lags, pieces, r, trim, gridded):
    lags = [d for d in lags if abs(d) <= r]
    if len(lags) < 5:
        return 2.0 * r
    k = max(math.ceil(Fraction(str(trim)) * len(lags)), 5)
    radius = sorted(distance(d, pieces) for d in lags)[k - 1]
    if gridded:
        low, radius = Fraction(0), Fraction(2 * r + 1)
        for _ in range(45):
            middle = (low + radius) / 2
            around = neighbourhood(pieces, middle)
            if sum(share_of_tick(d, *ends) for d in lags for ends in around) >= k:
                radius = middle
            else:
                low = middle
    return float(min(sum(high - low for low, high in neighbourhood(pieces, radius)), 2 * r))


def mse_loss(lags, pieces, r):
    lags = [d for d in lags if abs(d) <= r]
    return float(len(pieces) ** 2 * sum(distance(d, pieces) ** 2 for d in lags) / len(lags))


def cv_losses(windows, bandwidths, r, n_folds, loss):
    """Mean over folds of equal observed time, of ``loss(held-out lags, maximizers)``."""
    total = sum(end - start for start, end, _, _ in windows)
    pairs, before = [], 0
    for start, end, first, second in windows:
        for x in first:
            for y in second:
                folds = [min((before + t - start) * n_folds // total, n_folds - 1) for t in (x, y)]
                pairs.append((y - x, min(folds), max(folds)))
        before += end - start
    rows = []
    for held in range(n_folds):
        test = [d for d, early, late in pairs if early == late == held and abs(d) <= r]
        train = [d for d, early, late in pairs if late < held or early > held]
        if test:
            rows.append([loss(test, maximizers(train, h, r)) for h in bandwidths])
    return [sum(column) / len(rows) for column in zip(*rows, strict=True)]
