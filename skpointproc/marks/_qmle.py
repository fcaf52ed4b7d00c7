"""Quasi-maximum likelihood within bounds, with the sandwich covariance."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import listing, warn
from .._stats.errors import sandwich
from .._stats.newton import Evaluation, maximise

_STEP = 1e-4


class QuasiLikelihood(NamedTuple):
    """``outer`` sums the scores' outer products; ``expected`` is the Fisher information."""

    value: float
    gradient: np.ndarray
    outer: np.ndarray
    expected: np.ndarray


class QuasiEstimate(NamedTuple):
    """``held`` marks the parameters that are fixed, at a bound or without effect."""

    parameters: np.ndarray
    value: float
    covariance: np.ndarray
    held: np.ndarray


def estimate(
    terms: Callable[[np.ndarray], QuasiLikelihood],
    starts: Sequence[np.ndarray],
    bounds: np.ndarray,
    names: Sequence[str],
    remedy: str,
    max_steps: np.ndarray | float = np.inf,
) -> QuasiEstimate:
    """Fisher scoring from each start, then Newton's method from the best result.

    Scoring alone converges slowly for a misspecified model, as on real trades. No step is longer
    than ``max_steps``. ``remedy`` is what a warning advises against a drift.
    """
    lower, upper = bounds.T
    is_fixed = lower == upper

    def scoring(theta: np.ndarray) -> Evaluation:
        value, gradient, _, expected = terms(theta[0])
        return Evaluation(value, gradient[None], expected[None], expected[None])

    def newton(theta: np.ndarray) -> Evaluation:
        point = scoring(theta)
        if not np.isfinite(point.value):
            return point
        # Finite-difference steps scale with the standard errors, as changes of the gradient do.
        steps = np.minimum(_STEP / np.sqrt(np.maximum(np.diag(point.curvature[0]), 1e-300)), 1e-6)
        hessian = np.zeros((steps.size, steps.size))
        for k in np.flatnonzero(~is_fixed):
            moved = theta[0] + steps * (np.arange(steps.size) == k)
            hessian[k] = (terms(moved).gradient - point.gradient[0]) / steps[k]
        return point._replace(curvature=-(hessian + hessian.T)[None] / 2)

    def step_bounds(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(lower, theta - max_steps), np.minimum(upper, theta + max_steps)

    rough = [
        maximise(scoring, np.clip(s, lower, upper)[None], step_bounds, tolerance=0.1)
        for s in starts
    ]
    best = max(rough, key=lambda optimum: optimum.point.value)
    best = maximise(newton, best.parameters, step_bounds, tolerance=1e-6)
    parameters, final = best.parameters[0], terms(best.parameters[0])
    is_inactive = is_fixed | ~(np.diag(final.expected) > 0)
    at_bound = ~is_inactive & ((parameters - lower < 1e-12) | (upper - parameters < 1e-12))
    if not best.converged:
        warn(
            "The search did not converge, so the estimates are rough. Use more events.",
            ConvergenceWarning,
        )
    if at_bound.any():
        warn(
            f"The estimate of {listing(list(compress(names, at_bound)))} is at a "
            "bound, so it has no standard error. The data may lack that effect, or drift. "
            f"Use more events. Against a drift, {remedy}."
        )
    held = is_inactive | at_bound
    covariance = sandwich(best.point, final.outer, ~held)
    return QuasiEstimate(parameters, final.value, covariance, held)


def in_units(fit: QuasiEstimate, jacobian: np.ndarray) -> np.ndarray:
    """The covariance after a change of units; NaN for the parameters that were held."""
    covariance = jacobian @ fit.covariance @ jacobian.T
    return np.where(fit.held | fit.held[:, None], np.nan, covariance)
