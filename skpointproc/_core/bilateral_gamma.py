"""The integral behind the density of a difference of two gamma delays."""

import math

import numpy as np

from .runtime import jit_without_refcounts


def log_integrals(
    points: np.ndarray, inner: float, outer: float, step: float, margin: float
) -> np.ndarray:
    """For each z > 0, the log of the integral of v**(inner - 1) (z + v)**(outer - 1) exp(-v).

    Three more columns hold the means of log v, log(z + v) and z / (z + v) under that integrand.
    The trapezoid rule runs in log v, where the integrand is smooth for all shapes. From ``margin``
    below both log z and 0 on, its terms are a geometric series.
    """
    out = np.empty((points.size, 4))
    if not points.size:
        return out
    total = inner + outer
    top = math.log(total + 7 * math.sqrt(total) + 25)
    size = int((top + margin - min(math.log(points.min()), 0.0)) / step) + 2
    logs = top - np.arange(size) * step
    _integrate(
        points, float(inner), float(outer), float(step), top + margin, logs, np.exp(logs), out
    )
    return out


@jit_without_refcounts
def _integrate(
    points: np.ndarray,
    inner: float,
    outer: float,
    step: float,
    span: float,
    logs: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    series = -1 / math.expm1(-inner * step)
    for i in range(points.size):
        z = points[i]
        lowest = min(math.log(z), 0.0)
        # A log scale factor that keeps the largest term near 1.
        scale = (outer - 1) * math.log1p(z) + min(inner + outer - 1, 0.0) * lowest
        mass = of_log = of_sum = of_share = term = log_sum = share = 0.0
        last = min(int((span - lowest) / step) + 1, logs.size - 1)
        for k in range(last + 1):
            log_sum, share = math.log(z + values[k]), z / (z + values[k])
            term = math.exp(inner * logs[k] - values[k] + (outer - 1) * log_sum - scale)
            mass += term
            of_log += term * logs[k]
            of_sum += term * log_sum
            of_share += term * share
        rest = term * (series - 1)
        mass += rest
        out[i, 0] = math.log(mass * step) + scale
        out[i, 1] = (of_log + rest * (logs[last] - step * series)) / mass
        out[i, 2] = (of_sum + rest * log_sum) / mass
        out[i, 3] = (of_share + rest * share) / mass
