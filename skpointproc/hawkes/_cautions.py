"""Warnings for a maximum of the likelihood that should not be taken at its word."""

import numpy as np

from .._checks import warn
from ._estimate import Estimate
from ._problem import Fit, Problem

# A shape is worth a warning only beside a weight of this many standard errors.
CLEAR = 4
# A kernel with this decay per tick does most of its work between tied stamps.
WITHIN_A_TICK = 2


def warn_of_limits(problem: Problem, fit: Fit, estimate: Estimate, names: tuple) -> None:
    if not fit.converged:
        warn(
            "The likelihood was still rising when the search stopped, so some parameters are "
            "poorly determined. Lower order, or set decay='shared' or to fixed values."
        )
    (lower, upper), shapes, timeline = problem.shape_bounds, estimate.shapes, problem.timeline
    weights, errors = estimate.coefficients()
    is_clear = (np.abs(weights) > CLEAR * errors).any(axis=3)
    is_free = lower < upper
    at_lower, at_upper = is_free & (shapes <= lower), is_free & (shapes >= upper)
    per_tick = np.exp(shapes[..., 0]) * timeline.from_steps(timeline.resolution)
    cautions = [
        (
            at_lower[..., 0],
            "is as slow as the windows are long, so it describes a drift of the rates. Fix decay, "
            "or fit a steadier stretch of time",
        ),
        (
            at_upper[..., 0] | (is_free[..., 0] & (per_tick > WITHIN_A_TICK)),
            "acts within one tick of the clock or between the very closest events, so its decay "
            "says nothing. Merge repeated stamps, or set ties='simultaneous'",
        ),
        (
            (at_lower | at_upper)[..., 1:].any(axis=3),
            "has an exponent at the end of its range, so it is no power law. Try "
            "kernel='sum_exponential'",
        ),
    ]
    for applies, text in cautions:
        pairs = np.argwhere((applies & is_clear).any(axis=2))
        if pairs.size:
            target, source = (names[i] for i in pairs[0])
            others = f" (like {len(pairs) - 1} more)" if len(pairs) > 1 else ""
            warn(f"The kernel from {source!r} to {target!r}{others} {text}.")
