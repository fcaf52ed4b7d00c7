"""Biases of a Hawkes likelihood that many windows or levels add up, and more data do not remove.

Each is known as the expected score at the true parameters. One step of Newton's method removes it.
"""

import math
from dataclasses import replace

import numpy as np

from .._stats.scan import critical_z
from ..events import Events
from ..events._timeline import Timeline
from ..events._views import as_sorted
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._process import spectral_radius
from ..simulate._hawkes import stationary_sample
from ..simulate._run import MAX_EVENTS
from ._likelihood import TargetLikelihood, TargetSample
from ._maximum_likelihood import KernelFit, observed_rates
from ._standard_errors import KernelEstimate

# A bias is removed from this share of a standard error on.
MIN_BIAS = 0.25
# The formula for levels holds where the time between knots is this many mean delays.
MIN_DELAYS_PER_LEVEL = 4
# The past of fewer windows biases little. The bootstrap draws at least this many events.
MIN_WINDOWS, BOOTSTRAP_EVENTS = 10, 100_000
# Closer to the critical branching, a first-order correction does not hold.
MAX_RADIUS = 0.98


def without_bias(result: KernelFit) -> KernelFit:
    model = result.model
    timeline = model.timeline
    if model.kernel.is_signed or spectral_radius(result.fit.branching()) > MAX_RADIUS:
        return result
    if model.pieces.size > 1:
        return _stepped(result, _score_of_levels(result)) if model.is_exponential else result
    has_past = timeline.past_rates is not None and timeline.starts is None
    if has_past and timeline.lengths.size >= MIN_WINDOWS:
        return _stepped(result, _score_of_the_past(result))
    return result


def _score_of_levels(result: KernelFit) -> np.ndarray:
    """The incidental-parameter bias (Nickell 1981).

    An event raises the later regressors, and so their mean under its level of the baseline. Each
    further level thus lowers the score of the weight [i, j] by R[j, i], the events of j that
    descend from one of i, where R is the inverse of the identity less the branching matrix. That
    is for low kernels. The score divides by the intensity, so an exponential whose height is h
    times the typical intensity has only log(1 + h) / h of that effect.
    """
    model, fit = result.model, result.fit
    branching = fit.branching()
    response = np.linalg.inv(np.eye(len(branching)) - branching).T
    weights, errors = KernelEstimate.of(model.excitation, fit).coefficients()
    delays = np.exp(-np.array([target.shapes for target in fit.targets]))
    applies = weights > critical_z() * errors
    lengths = model.timeline.from_steps(model.pieces.lengths)
    applies &= MIN_DELAYS_PER_LEVEL * delays < lengths @ lengths / lengths.sum()
    lacking = (np.count_nonzero(model.pieces.areas) - 1) * response[..., None, None] * applies
    rates = observed_rates(model.timeline)
    typical = np.sqrt(rates * np.maximum(rates - branching @ rates, rates / 100)) + 1e-300
    heights = np.maximum(weights / delays / typical[:, None, None, None], 1e-9)
    lacking *= np.log1p(heights) / heights
    layout = fit.targets[0]._replace(levels=np.zeros(1))
    return -np.array([layout.filled(0, row, 0) for row in lacking])


def _score_of_the_past(result: KernelFit) -> np.ndarray:
    """By a parametric bootstrap, with fixed draws.

    The true past of a window is random, and what it adds to the mean past looks like excitation.
    So one run of the fitted process is scored cut into the fit's windows, and uncut. The second
    score has the mean 0, and cancels most of the noise in the first.
    """
    timeline = result.model.timeline
    n_copies = math.ceil(BOOTSTRAP_EVENTS / timeline.steps.size)
    ends = np.cumsum(np.tile(timeline.from_steps(timeline.lengths), n_copies))
    max_events = MAX_EVENTS + 10 * timeline.steps.size
    run, _ = stationary_sample(result.process(), ends[-1], 0.0, None, max_events, 0)
    edges = np.unique(np.append(0, ends))
    cut = Events(run.times, run.streams, run.marks, window=np.column_stack((edges[:-1], edges[1:])))
    return (_score(result, cut) - _score(result, run)) / (n_copies * timeline.repeats[:, None])


def _score(result: KernelFit, X: Events) -> np.ndarray:
    """The gradient of each target's log-likelihood of other events, after a past at mean rates."""
    events = as_sorted(X)
    streams = range(len(result.fit.targets))
    timeline = Timeline.of(events, tuple(streams), marks=events.row_marks)
    pieces = BaselinePieces.constant(timeline.with_past(result.process().rates()))
    model = replace(result.model, pieces=pieces, areas={}, growth={})
    samples = (TargetSample(model, target) for target in streams)
    likelihoods = (TargetLikelihood(one, one.design([]), np.array(streams)) for one in samples)
    pairs = zip(likelihoods, result.fit.targets, strict=True)
    return np.array([likelihood.evaluate(at).gradient for likelihood, at in pairs])


def _stepped(result: KernelFit, scores: np.ndarray) -> KernelFit:
    """The fit less the bias that these expected scores give it, if that matters."""
    model, fit = result.model, result.fit
    biases = (fit.covariance @ scores[..., None])[..., 0]
    biases += fit.loadings @ np.tensordot(scores, fit.loadings, 2)
    layout = fit.targets[0]._replace(levels=np.zeros(1))
    rates = observed_rates(model.timeline)
    targets = []
    for rate, floor, old, flat in zip(rates, model.floors, fit.targets, biases, strict=True):
        bias = layout.with_values(flat)
        weights = np.maximum(old.weights - bias.weights, 0) * (old.weights > 0)
        # The levels give up what the kernels gain, so that the expected count stays.
        before, after = (rate - part.sum(axis=(1, 2)) @ rates for part in (old.weights, weights))
        levels = np.maximum(old.levels * np.clip(after / max(before, floor), 0.5, 2), floor)
        shapes = old.shapes - bias.shapes.clip(-1, 1)
        targets.append(old._replace(levels=levels, weights=weights, shapes=shapes))
    moved = fit._replace(targets=targets)
    if not (np.abs(moved.branching() - fit.branching()) > MIN_BIAS * result.errors).any():
        return result
    estimate = KernelEstimate.of(model.excitation, moved, fastest_first=model.log_decay_range > 0)
    result = result._replace(fit=moved, estimate=estimate)
    value = result.process().trace(model.pieces).log_likelihood()
    return result._replace(fit=moved._replace(value=value))
