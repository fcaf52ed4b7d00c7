"""What `ParametricHawkes` chooses unless it is stated: time scales, history and absent kernels.

The search starts from one exponential that all pairs share. Rao's score tests say whether more is
needed, at the cost of a few passes over the events. Only then are richer models fitted, and
compared by Schwarz's criterion (BIC).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._stats.newton import Evaluation, factorise, marginal_information
from .._stats.pvalues import qvalues
from .._stats.scan import LEVEL, critical_z
from ..models.hawkes._erlang import ErlangProcess, tail_sums
from ..models.hawkes._process import spectral_radius
from ._bias_correction import without_bias
from ._drift import is_kernel
from ._likelihood import HawkesModel, TargetLikelihood, TargetSample
from ._maximum_likelihood import (
    MAX_UNSCREENED_STREAMS,
    KernelFit,
    add_component,
    fit_common_decay,
    fit_kernels,
    fit_pair_decays,
    observed_rates,
    score_statistics,
    shared_result,
)

MAX_ORDER = 3
# The level of the test that decays differ. A false alarm costs only the time of two fits.
DECAY_LEVEL = 0.01
# A steady history is tried if it gains this much log-likelihood without a new fit, and if the past
# has more offspring than this in one stream; fewer move the branching by a small part of its error.
MIN_HISTORY_GAIN, MAX_INHERITED = 2, 3
# Kernels that are insignificant at this rate go, if together they add this branching to a target.
FDR, MAX_NOISE = 0.05, 0.03


class KernelChoice(NamedTuple):
    result: KernelFit
    sharing: str | None
    history: str
    fdr: float | None


def choose_kernels(
    model: HawkesModel, sharing: str | None, chooses_scales: bool, history: str, fdr: Any
) -> KernelChoice:
    """The fit, with what ``chooses_scales`` and the values ``"auto"`` leave open."""

    def fit(model: HawkesModel) -> tuple[KernelFit, str | None]:
        return _choose_scales(model) if chooses_scales else (fit_kernels(model, sharing), sharing)

    result, chosen = fit(_with_past(model) if history == "steady" else model)
    if history == "auto":
        history = "empty"
        if _gain_of_a_past(result) > MIN_HISTORY_GAIN:
            history = "steady"
            result, chosen = fit(_with_past(model))
    if fdr == "auto":
        is_noise = ~(qvalues(result.pvalues) <= FDR)
        noise = np.abs(result.fit.branching() * is_noise).sum(axis=1)
        fdr = FDR if noise.max() > MAX_NOISE else None
    if fdr is not None:
        result = _significant_part(result, chosen, fdr)
    return KernelChoice(without_bias(result), chosen, history, fdr)


def _choose_scales(model: HawkesModel) -> tuple[KernelFit, str | None]:
    """One exponential, shared or by target or by pair, or a shared sum of them."""
    d = model.timeline.n_streams
    common = fit_common_decay(model)
    scores = score_statistics(model, common)
    misses = scores.z.max() > critical_z(scores.z.size)
    candidates: list[tuple[KernelFit, str | None]] = []
    if d <= MAX_UNSCREENED_STREAMS:
        candidates.append((shared_result(model, common), "shared" if d > 1 else None))
    if d > MAX_UNSCREENED_STREAMS or (d > 1 and (misses or _decays_differ(candidates[0][0]))):
        candidates.append((fit_pair_decays(model, common, scores), None))
    is_by_target_worth_a_fit = len(candidates) == 2

    if misses:
        if d > MAX_UNSCREENED_STREAMS:
            fewer = fit_kernels(model, "shared")
            scores = score_statistics(model, fewer.fit)
        else:
            fewer = candidates[0][0]
        for order in range(2, MAX_ORDER + 1):
            richer = model.with_order(order)
            more = shared_result(richer, add_component(richer, fewer.fit, scores))
            if _criterion(more) >= _criterion(fewer) or _is_drift(more, fewer):
                break
            candidates.append((more, "shared"))
            if order == MAX_ORDER:
                break
            fewer, scores = more, score_statistics(richer, more.fit)
            if scores.z.max() <= critical_z(scores.z.size):
                break

    best = min(candidates, key=lambda candidate: _criterion(candidate[0]))
    order = best[0].model.kernel.n_components
    if is_by_target_worth_a_fit and order <= d:
        by_target = fit_kernels(model, "target")
        if _criterion(by_target) < _criterion(best[0]):
            return best if _is_drift(by_target, candidates[0][0]) else (by_target, "target")
    return best


def _criterion(result: KernelFit) -> float:
    """BIC, where a weight that is not worth its penalty counts as left out, by Wald's statistic.

    Among many streams most weights are such, and would otherwise rule out a further time scale.
    The choice of the weights that stay counts as one parameter for each further term of a sum.
    """
    timeline = result.model.timeline
    counts = timeline.scored_counts
    penalty = math.log(counts.sum())
    weights, errors = result.estimate.coefficients()
    of_weights = np.fmin(np.square(weights / errors), penalty)[weights > 0].sum()
    n_others = result.n_parameters - weights[result.model.mask].size + weights.shape[2] - 1
    dispersion = timeline.repeats @ counts / counts.sum()
    return float(penalty * n_others + of_weights - 2 * result.fit.value / dispersion)


def _is_drift(richer: KernelFit, simpler: KernelFit) -> bool:
    """Whether the richer fit's slowest kernel is too slow for the time that one level spans."""
    estimate = richer.estimate
    delays = np.exp(-estimate.shapes[..., 0][estimate.weights[..., 0] > 0])
    before, after = (1 - spectral_radius(one.fit.branching()) for one in (simpler, richer))
    if after <= 0:
        return before > 0
    amplitude = max(before / after, 1)
    spans = richer.model.time_per_level / (amplitude * delays.max(initial=1e-300))
    return not is_kernel(amplitude**2, spans)


def _decays_differ(shared: KernelFit) -> bool:
    """The score test of a decay for each pair that has a kernel, against one for all."""
    model = shared.model
    sources = np.arange(model.timeline.n_streams)
    statistic = 0.0
    n_free = -1
    for target, at in enumerate(shared.fit.targets):
        sample = TargetSample(model, target)
        point = Evaluation.join([TargetLikelihood(sample, sample.design([]), sources).evaluate(at)])
        point = point._replace(curvature=point.information)
        is_present = at.weights > 0
        is_free = at.filled(at.levels > model.floors[target], is_present, is_present)[None] > 0
        is_free &= marginal_information(point, 0) > 0
        step = factorise(point, is_free, 0, 0.0).solve(point.gradient)
        statistic += (step * point.gradient).sum() / model.timeline.repeats[target]
        n_free += is_present.sum() * at.shapes.shape[2]
    return bool(n_free > 0 and chdtrc(n_free, statistic) < DECAY_LEVEL)


def _with_past(model: HawkesModel) -> HawkesModel:
    timeline = model.timeline.with_past(observed_rates(model.timeline))
    return replace(model, pieces=replace(model.pieces, timeline=timeline), areas={}, growth={})


def _past_matters(result: KernelFit) -> bool:
    timeline = result.model.timeline
    inherited = _first_moments(result.process()) @ observed_rates(timeline)
    return bool(timeline.lengths.size * inherited.max() > MAX_INHERITED)


def without_transient(
    varying: KernelChoice, fit_constant: Callable[[], KernelChoice]
) -> KernelChoice:
    """The fit of a constant baseline, if what varies is only the start-up from an empty history.

    The counts cannot tell that from a course that all windows share. A likelihood ratio can.
    """
    result = varying.result
    timeline = result.model.timeline
    if timeline.lengths.size == 1 or not _past_matters(result):
        return varying
    constant = fit_constant()
    n_free = (np.count_nonzero(result.model.pieces.areas) - 1) * timeline.n_streams
    ratio = 2 * (result.fit.value - constant.result.fit.value) / timeline.repeats.mean()
    is_transient = constant.history == "empty" and not _outlasts_the_windows(constant.result)
    return constant if is_transient and chdtrc(n_free, max(ratio, 0)) > LEVEL else varying


def _outlasts_the_windows(result: KernelFit) -> bool:
    timeline = result.model.timeline
    delays = np.exp(-result.estimate.shapes[..., 0][result.estimate.weights[..., 0] > 0])
    return bool(delays.max(initial=0) > timeline.duration / timeline.lengths.size)


def _gain_of_a_past(result: KernelFit) -> float:
    """In log-likelihood, at the parameters that were fitted with an empty history."""
    model = result.model
    process = result.process()
    if not _past_matters(result) or process.growth() >= 1:
        return 0.0
    steady, empty = (process.trace(one.pieces) for one in (_with_past(model), model))
    return steady.log_likelihood() - empty.log_likelihood()


def _first_moments(process: ErlangProcess) -> np.ndarray:
    """Each kernel's integral times its mean lag."""
    return (np.abs(tail_sums(process.weights)).sum(axis=3) / process.decays).sum(axis=2)


def _significant_part(result: KernelFit, sharing: str | None, fdr: float) -> KernelFit:
    """The fit of the kernels that Benjamini and Hochberg's rule keeps.

    One that it drops is not known to be 0. Its error is the root of the variance plus the square of
    what was dropped (Buckland, Burnham and Augustin 1997, "Model selection: an integral part of
    inference").
    """
    is_kept = qvalues(result.pvalues) <= fdr
    if (is_kept == result.model.mask).all():
        return result
    selected = fit_kernels(replace(result.model, mask=is_kept), sharing)
    errors = np.where(is_kept, selected.errors, np.hypot(result.fit.branching(), result.errors))
    return selected._replace(pvalues=result.pvalues, errors=errors)
