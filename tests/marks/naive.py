"""The thesis's formulas, pair by pair and event by event."""

import math

import numpy as np
from scipy import stats


def pair_weights(times, windows, others, other_windows, lag, bandwidth, kernel, is_same):
    """The weight of each pair, with the marked events along the rows."""
    lags = others[None, :] - times[:, None]
    allowed = windows[:, None] == other_windows[None, :]
    if is_same:
        allowed &= ~np.eye(len(times), dtype=bool)
    if np.ndim(lag):
        low, high = lag
        inside = (lags >= low if low < 0 else lags > low) & (
            lags <= high if high > 0 else lags < high
        )
        return 1.0 * (allowed & inside)
    half = min(bandwidth, abs(lag))
    if kernel == "rectangular":
        return 1.0 * (allowed & (np.abs(lags - lag) < half))
    allowed &= (np.sign(lags) == np.sign(lag)) & (np.abs(lags - lag) < 6 * half)
    return allowed * stats.norm.pdf(lags, lag, half) / stats.norm.pdf(0, 0, half)


def block_mean(counts, values, blocks, weights):
    """(6.2), its subsampling error and, for terms of unit variance, the error (6.6) to (6.9)."""
    means, shares, variances = [], [], []
    for block in np.unique(blocks[counts > 0]):
        n, f = counts[blocks == block], values[blocks == block]
        means.append(sum(n * f) / sum(n))
        variances.append(sum(n**2) / sum(n) ** 2)
        shares.append({"pairs": sum(n), "equal": 1, "variance": 1 / variances[-1]}[weights])
    means, shares = np.array(means), np.array(shares) / sum(shares)
    mean = sum(shares * means)
    return (
        mean,
        math.sqrt(sum((shares * (means - mean)) ** 2)),
        math.sqrt(sum(shares**2 * variances)),
    )


def pair_statistics(pairs, first, second, first_limit, second_limit):
    """E, V, the covariance and the extremal coefficient, from weights of pairs."""
    i, j = np.nonzero(pairs * ~np.isnan(first)[:, None])
    w, a, b = pairs[i, j], first[i], second[j]
    mean = np.average(a, weights=w)
    variance = np.average((a - mean) ** 2, weights=w)
    w, a, b = (v[~np.isnan(b)] for v in (w, a, b))
    covariance = np.cov(a, b, aweights=w, ddof=0)[0, 1]
    low_a, low_b = a <= first_limit, b <= second_limit
    joint, *margins = (math.log(np.average(v, weights=w)) for v in (low_a & low_b, low_a, low_b))
    return mean, variance, covariance, joint / np.mean(margins)


def acd_terms(windows, mean, omega, alpha, beta, shape=1.0):
    """Each duration's expectation and log-density; ``windows`` holds a list of times for each."""
    expectations, durations = [], []
    for times in windows:
        expected = mean
        for x in np.diff(times):
            expectations.append(expected)
            durations.append(x)
            expected = omega + alpha * x + beta * expected
    scales = np.array(expectations) / math.gamma(1 + 1 / shape)
    return np.array(expectations), stats.weibull_min.logpdf(durations, shape, scale=scales)


def garch_terms(windows, span, size, ar, ma, drift, omega, alpha, beta, gamma, q, p):
    """Each return's variance and term of (3.8); ``windows`` holds (times, returns) for each."""
    variances, terms = [], []
    for times, returns in windows:
        y = error = 0
        square = variance = size**2 / span**p
        for x, r in zip(np.diff(times), returns[1:], strict=True):
            mean = ar * y + ma * error + drift * x
            variance = omega + alpha * square + beta * variance + gamma / x**q
            variances.append(variance * x**p)
            if math.isnan(r):
                y, error, square = mean, 0, variance
                continue
            y = r / x ** (p / 2)
            error = y - mean
            square = error**2
            terms.append(-(math.log(2 * math.pi * variance * x**p) + square / variance) / 2)
    return np.array(variances), np.array(terms)


def sandwich(terms, parameters, steps):
    """The gradient and the standard errors, by central differences of the terms."""
    moves = np.diag(steps)

    def scores(place):
        return np.array([terms(place + m) - terms(place - m) for m in moves]) / 2

    hessian = (
        np.array([(scores(parameters + m) - scores(parameters - m)).sum(1) for m in moves]) / 2
    )
    inverse, here = np.linalg.inv(hessian), scores(parameters)
    return here.sum(1) / steps, np.sqrt(np.diag(inverse @ here @ here.T @ inverse)) * steps
