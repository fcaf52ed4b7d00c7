"""Composite likelihoods of pairs: their maximum, its covariance and an information criterion.

Pairs are treated as a Poisson process on the lags, whose intensity is a curve times an exposure:

    the sum over nodes of count x log curve  -  exposure x the integral of the curve.

Pairs share events, so the Hessian alone understates the variance. Counts and exposures are
therefore kept per block, and blocks are taken as independent. A caller with a single block
estimates the score's covariance itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .errors import forward_jacobian, half_sample_signs, sandwich
from .newton import Bounds, Evaluation, maximise

_DIFFERENCE = 1e-5
# The SD of a vague normal prior, which keeps an unidentified parameter from inflating all errors.
VAGUE_SD = 5.0


class CurveValues(NamedTuple):
    """A curve's log at the nodes and its integral. ``slopes`` are gradients, on the last axis."""

    log_values: np.ndarray
    slopes: np.ndarray
    integral: float
    integral_slopes: np.ndarray


class CompositeMaximum(NamedTuple):
    parameters: np.ndarray
    point: Evaluation
    converged: bool

    @property
    def value(self) -> float:
        return self.point.value


@dataclass(frozen=True)
class CompositeLikelihood:
    """``counts`` is indexed [block, node]; a parameter whose bounds are equal is fixed.

    Counts are interpolation weights and may be negative; ``sizes`` are non-negative counts, for the
    information matrix. An exposure includes its block's share in any error of the estimated
    intensities. No step changes a parameter by more than 1, so they should be on a log-like scale.
    """

    curve: Callable[[np.ndarray], CurveValues]
    counts: np.ndarray
    sizes: np.ndarray
    exposures: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def point(self, parameters: np.ndarray, exact: bool = False) -> Evaluation:
        """The curvature is minus the Hessian if ``exact``, else the information matrix."""
        curve, counts, exposure = self.curve(parameters), self.counts.sum(0), self.exposures.sum()
        value = counts @ curve.log_values - exposure * curve.integral
        gradient = counts @ curve.slopes - exposure * curve.integral_slopes
        information = curve.slopes.T * self.sizes.sum(axis=0) @ curve.slopes
        curvature = information.copy()
        if exact:
            is_free = self.lower < self.upper
            hessian = forward_jacobian(
                lambda x: self.point(x).gradient[0], parameters, gradient, _DIFFERENCE * is_free
            )
            curvature[is_free] = -hessian.T[is_free]
            curvature = (curvature + curvature.T) / 2
        return Evaluation(float(value), gradient[None], curvature[None], information[None])

    def by_block(self, parameters: np.ndarray) -> np.ndarray:
        curve = self.curve(parameters)
        return self.counts @ curve.log_values - self.exposures * curve.integral

    def maximise_from(
        self, start: np.ndarray, tolerance: float = 0.01, exact: bool = False
    ) -> CompositeMaximum:
        """The local maximum that Newton's method reaches from ``start``."""

        def step_bounds(rows: np.ndarray) -> Bounds:
            return np.maximum(rows - 1, self.lower), np.minimum(rows + 1, self.upper)

        at = partial(self.point, exact=exact)
        start = np.clip(start, self.lower, self.upper)[None]
        rows, point, converged = maximise(
            lambda rows: at(rows[0]), start, step_bounds, 0, tolerance
        )
        return CompositeMaximum(rows[0], point, converged)

    def refine(self, near: CompositeMaximum) -> CompositeMaximum:
        """Converge to a tight tolerance from near a maximum, and take the Hessian there."""
        best = self.maximise_from(near.parameters, 1e-8, exact=True)
        if np.any(self.at_bounds(best)):  # a non-zero gradient at a bound distorts the Hessian
            return best._replace(point=best.point._replace(curvature=best.point.information))
        return best

    def at_bounds(self, best: CompositeMaximum) -> tuple[np.ndarray, np.ndarray]:
        """The parameters that are not fixed, but ended on their lower or upper bound."""
        is_free, parameters = self.lower < self.upper, best.parameters
        return is_free & (parameters <= self.lower), is_free & (parameters >= self.upper)

    def sandwich(self, best: CompositeMaximum) -> np.ndarray:
        """The sandwich covariance, from the empirical covariance of the blocks' scores."""
        curve, n_blocks = self.curve(best.parameters), len(self.counts)
        scores = self.counts @ curve.slopes - np.outer(self.exposures, curve.integral_slopes)
        scores -= scores.mean(axis=0)
        variability = scores.T @ scores * n_blocks / (n_blocks - 1)
        # A parameter at a bound counts as free: treating it as known would understate the errors.
        return sandwich(best.point, variability, self.lower < self.upper, VAGUE_SD)

    def half_sample_covariance(self, best: CompositeMaximum) -> np.ndarray:
        """The covariance from fits to halves of the blocks, for a maximum that is not regular.

        The half-samples are balanced (each two blocks meet equally often), so none is random.
        """
        n_blocks, at_bound = len(self.counts), np.logical_or(*self.at_bounds(best))
        lower, upper = (
            np.where(at_bound, best.parameters, ends) for ends in (self.lower, self.upper)
        )
        deviations = []
        for signs in half_sample_signs(n_blocks, 2 ** n_blocks.bit_length()):
            weights = 1.0 + signs[None]
            counts, sizes = weights @ self.counts, weights @ self.sizes
            half = CompositeLikelihood(
                self.curve, counts, sizes, weights @ self.exposures, lower, upper
            )
            deviations.append(half.maximise_from(best.parameters).parameters - best.parameters)
        covariance = np.transpose(deviations) @ deviations / len(deviations)
        # Parameters at a bound are fixed in the refits, so their part comes from the sandwich.
        sandwich_rows = self.sandwich(best)[at_bound]
        from_bounds = (
            sandwich_rows.T @ np.linalg.pinv(sandwich_rows[:, at_bound]) @ sandwich_rows
            if at_bound.any()
            else 0.0
        )
        return covariance * n_blocks / (n_blocks - 1) + from_bounds

    def effective_parameters(self, best: CompositeMaximum, covariance: np.ndarray) -> float:
        """The effective number of parameters in the composite likelihood AIC.

        Varin and Vidoni (2005), "A note on composite likelihood inference and model selection".
        """
        free = self.lower < self.upper
        return float(abs((best.point.curvature[0] * covariance)[np.ix_(free, free)].sum()))
