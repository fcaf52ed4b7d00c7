"""The background rate of `ETAS`: constant, unless a likelihood ratio calls for a linear spline.

Omori's tail would take up a drift, and give a smaller p and a larger branching. See Kumazawa and
Ogata (2013), "Quantitative description of induced seismic activity before and after the 2011
Tohoku-Oki earthquake by nonstationary ETAS models".

The tests of `_drift` do not serve here, as they take that tail for a drift.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._stats.scan import LEVEL
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._kernels import ExponentialProductivity, Omori
from ._etas_posterior import is_sequence
from ._fitted_baseline import SAMPLE_SIZE, FittedBasis
from ._likelihood import TargetSample
from ._maximum_likelihood import KernelFit, build_model, fit_kernels

MIN_EVENTS_PER_KNOT, MAX_KNOTS = 50, 64
# In log(1 / c) and p, from the fit with a constant background. A mixture of these kernels stands in
# for a search of the shape.
SHAPE_SHIFTS = np.array([[0, 0, 0], [-0.6, 0.15, 0], [-1.2, 0.35, 0]])
KERNEL_PARAMETERS = 4
# Aftershocks seldom decay more slowly (Utsu, Ogata and Matsu'ura 1995), but a drift seems to.
MIN_EXPONENT = 0.8


def fit_with_background(
    events: SortedEvents, timeline: Timeline, name: str, verbose: bool
) -> tuple[FittedBasis, KernelFit]:
    """The background that is stated, or else the one that the data call for, and its fit."""

    def fit_on(basis: FittedBasis) -> KernelFit:
        pieces = basis.pieces(events, timeline)
        model = build_model(pieces, Omori, 1, ExponentialProductivity, verbose=verbose)
        return fit_kernels(model, "shared")

    constant = fit_on(FittedBasis())
    # In one sequence, a trend cannot be told from the decay.
    if name == "trend" or (name == "auto" and not is_sequence(timeline)):
        basis = _best_spline(events, constant, name == "trend")
        result = fit_on(basis) if basis.varies else constant
        # A spline that raises the branching mends some other misfit, and forecasts no better.
        if name == "trend" or result.fit.branching() < constant.fit.branching():
            return basis, result
    return FittedBasis(), constant


def _best_spline(events: SortedEvents, constant: KernelFit, is_stated: bool) -> FittedBasis:
    """The spline with the least AIC, if it ``is_stated`` or the constant is rejected; else that.

    The lesser AIC is enough for a spline that needs no kernel, or if the constant needs a slow one.
    The knots are evenly spaced, so that they do not gather in a sequence and follow its decay.
    """
    model, timeline = constant.model, constant.model.timeline
    most = min(timeline.scored_counts.sum() / MIN_EVENTS_PER_KNOT, MAX_KNOTS)
    if most < 2 and not is_stated:
        return FittedBasis()
    sample = TargetSample(model, 0)
    shapes = np.clip(constant.fit.targets[0].shapes[0] + SHAPE_SHIFTS, *model.shape_bounds[:, 0, 0])
    kernels = [sample.columns(sample.sources, shape) for shape in shapes]
    steady, poisson = (sample.design(parts).rough_maximum()[0] for parts in (kernels, []))
    clock = FittedBasis.on_clock_of(events)
    places = clock.sample(events, timeline)
    places = places._replace(times=places.times[:SAMPLE_SIZE])
    bases = [
        clock.with_form(events, places, "trend", math.inf, 2**k)
        for k in range(1, int(math.log2(max(most, 2))) + 1)
    ]
    rows = []
    for basis in bases:
        pieces = basis.pieces(events, timeline)
        sample = TargetSample(replace(model, pieces=pieces), 0)
        values = [sample.design(parts).rough_maximum()[0] for parts in (kernels, [])]
        rows.append([*values, max(np.count_nonzero(pieces.areas) - 1, 1)])
    with_kernel, without, n_free = np.array(rows, float).T
    ratios = 2 * np.maximum(with_kernel - steady, 0) / timeline.repeats[0]
    is_rejected = chdtrc(n_free, ratios).min() < LEVEL / len(bases)
    scores = np.maximum(with_kernel - KERNEL_PARAMETERS, without) - n_free
    rivals = scores if shapes[0, 1] < MIN_EXPONENT else without - n_free
    is_rejected |= rivals.max() > steady - KERNEL_PARAMETERS > poisson
    return bases[scores.argmax()] if is_stated or is_rejected else FittedBasis()


def covariance_of(result: KernelFit) -> np.ndarray:
    """That of `EtasModel.values`, whose first is the mean background.

    The covariance of an estimate with the fitted count is the estimate if it enters the rate
    linearly, and 0 otherwise. That count is the background's plus the kernel's.
    """
    covariance = result.fit.within_targets()[0].copy()
    if result.model.pieces.size == 1:
        return covariance
    timeline, at = result.model.timeline, result.fit.targets[0]
    sample = TargetSample(result.model, 0, 1)
    step, weight = 1e-6, at.weights.item()
    shapes = at.shapes[0] + np.vstack((np.zeros(3), step * np.eye(3)))
    areas = np.array([sample.columns(sample.sources, shape).areas.item() for shape in shapes])
    gradient = np.append(areas[0], weight * (areas[1:] - areas[0]) / step) / sample.share
    with_count = timeline.repeats[0] * np.array([weight, 0, 0, 0])
    with_mean = (with_count - covariance[1:, 1:] @ gradient) / timeline.scored_duration
    covariance[0, 1:] = covariance[1:, 0] = with_mean
    covariance[0, 0] = result.fit.level_variances[0, -1]
    return covariance
