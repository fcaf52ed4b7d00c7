"""The ACD and GARCH recursions, with their derivatives with respect to the parameters.

A NaN duration begins a window, where the recursion starts afresh from 1.
"""

import math

import numpy as np

from .runtime import jit

AR, MA, DRIFT, OMEGA, ALPHA, BETA, GAMMA, VARIANCE_EXPONENT, RETURN_EXPONENT = range(9)


# Negative coefficients can take an expected duration down to this share of omega, but no lower.
FLOOR = 0.01


@jit
def expected_durations(
    x: np.ndarray, omega: float, alphas: np.ndarray, betas: np.ndarray, out: np.ndarray
) -> None:
    """Fill rows of zeros with each duration's expectation, and its derivatives in the parameters.

    Durations and expectations from before the window count as 1.
    """
    n_known = 0
    for i in range(x.size):
        if math.isnan(x[i]) or not n_known:
            out[0, i] = 1.0
            n_known = 0 if math.isnan(x[i]) else 1
            continue
        value = omega
        out[1, i] = 1.0
        for k in range(alphas.size):
            out[2 + k, i] = earlier = x[i - 1 - k] if k < n_known else 1.0
            value += alphas[k] * earlier
        for k in range(betas.size):
            earlier = out[0, i - 1 - k] if k < n_known else 1.0
            out[2 + alphas.size + k, i] += earlier
            value += betas[k] * earlier
            for row in range(1, len(out) if k < n_known else 0):
                out[row, i] += betas[k] * out[row, i - 1 - k]
        if value < FLOOR * omega:
            out[:, i] = 0.0
            value = FLOOR * omega
        out[0, i] = value
        n_known = n_known + 1


@jit
def draw_durations(
    shocks: np.ndarray, omega: float, alphas: np.ndarray, betas: np.ndarray, state: np.ndarray
) -> None:
    """Turn the shocks into durations in place.

    ``state`` has the expectations from the next one backwards, and the durations from the last.
    """
    for i in range(shocks.size):
        shocks[i] *= state[0, 0]
        for k in range(state.shape[1] - 1, 0, -1):
            state[1, k] = state[1, k - 1]
        state[1, 0] = shocks[i]
        value = omega
        for k in range(alphas.size):
            value += alphas[k] * state[1, k]
        for k in range(betas.size):
            value += betas[k] * state[0, k]
        for k in range(state.shape[1] - 1, 0, -1):
            state[0, k] = state[0, k - 1]
        state[0, 0] = max(value, FLOOR * omega)


@jit
def garch_filter(
    x: np.ndarray, logs: np.ndarray, r: np.ndarray, theta: np.ndarray, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Log-likelihood terms, gradient, summed outer products of scores, and Fisher information.

    ``logs`` are the log durations. The rows of ``path`` get each return's variance, and its y and
    error. For a missing return, the recursion uses its conditional mean and variance.
    """
    k = theta.size
    variances = path[0]
    ar, ma, drift, omega, alpha, beta, gamma, q, p = theta
    terms = np.zeros(x.size)
    gradient = np.zeros(k)
    outer = np.zeros((k, k))
    expected = np.zeros((k, k))
    d_y = np.zeros(k)
    d_error = np.zeros(k)
    d_square = np.zeros(k)
    d_variance = np.zeros(k)
    score = np.zeros(k)
    d_log = np.zeros(k)
    y = 0.0
    error = 0.0
    square = 1.0
    variance = 1.0
    for i in range(x.size):
        if math.isnan(x[i]):
            y = 0.0
            error = 0.0
            square = 1.0
            variance = 1.0
            variances[i] = 1.0
            path[1, i] = 0.0
            path[2, i] = math.nan
            d_y[:] = 0.0
            d_error[:] = 0.0
            d_square[:] = 0.0
            d_variance[:] = 0.0
            continue
        duration_term = math.exp(-q * logs[i])
        return_scale = math.exp(p * logs[i] / 2)
        # Until it is reset below, d_y holds the derivatives of the conditional mean.
        for a in range(k):
            d_y[a] = ar * d_y[a] + ma * d_error[a]
            d_variance[a] = alpha * d_square[a] + beta * d_variance[a]
        d_y[AR] += y
        d_y[MA] += error
        d_y[DRIFT] += x[i]
        d_variance[OMEGA] += 1.0
        d_variance[ALPHA] += square
        d_variance[BETA] += variance
        d_variance[GAMMA] += duration_term
        d_variance[VARIANCE_EXPONENT] -= gamma * duration_term * logs[i]
        mean = ar * y + ma * error + drift * x[i]
        variance = omega + alpha * square + beta * variance + gamma * duration_term
        variances[i] = variance * return_scale**2
        if math.isnan(r[i]):
            y = mean
            error = 0.0
            square = variance
            path[1, i] = y
            path[2, i] = math.nan
            d_error[:] = 0.0
            d_square[:] = d_variance
            continue
        y = r[i] / return_scale
        precision = 1 / variance
        error = y - mean
        square = error**2
        path[1, i] = y
        path[2, i] = error
        terms[i] = -0.5 * (math.log(2 * math.pi * variances[i]) + square * precision)
        for a in range(k):
            d_log[a] = d_variance[a] * precision
        d_log[RETURN_EXPONENT] += logs[i]
        d_y[RETURN_EXPONENT] += mean * logs[i] / 2
        for a in range(k):
            score[a] = (square * precision - 1) * d_log[a] / 2 + error * precision * d_y[a]
            gradient[a] += score[a]
            for b in range(a + 1):
                outer[a, b] += score[a] * score[b]
                expected[a, b] += d_log[a] * d_log[b] / 2 + d_y[a] * d_y[b] * precision
        for a in range(k):
            d_error[a] = -d_y[a]
            d_y[a] = 0.0
        d_error[RETURN_EXPONENT] -= error * logs[i] / 2
        d_y[RETURN_EXPONENT] = -y * logs[i] / 2
        for a in range(k):
            d_square[a] = 2 * error * d_error[a]
    for a in range(k):
        for b in range(a):
            outer[b, a] = outer[a, b]
            expected[b, a] = expected[a, b]
    return terms, gradient, outer, expected


@jit
def draw_returns(x: np.ndarray, shocks: np.ndarray, theta: np.ndarray, start: float) -> np.ndarray:
    """Simulate returns. Each window begins at the variance ``start``, with a missing return."""
    ar, ma, drift, omega, alpha, beta, gamma, q, p = theta
    out = np.full(x.size, np.nan)
    y = 0.0
    error = 0.0
    square = start
    variance = start
    for i in range(x.size):
        if math.isnan(x[i]):
            y = 0.0
            error = 0.0
            square = start
            variance = start
            continue
        mean = ar * y + ma * error + drift * x[i]
        variance = omega + alpha * square + beta * variance + gamma * x[i] ** -q
        error = math.sqrt(variance) * shocks[i]
        y = mean + error
        square = error**2
        out[i] = y * x[i] ** (p / 2)
    return out
