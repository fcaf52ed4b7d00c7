"""Warnings about a maximum likelihood Hawkes fit that may mislead."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import warn
from .._core.all_pairs import MergedStreams
from .._correlogram.all_pairs import one_sided_counts
from .._stats.scan import poisson_log_ratio
from ..events._timeline import Timeline
from ..models.hawkes._baseline_pieces import BaselinePieces
from ..models.hawkes._erlang_process import ErlangProcess
from ..models.hawkes._erlang_terms import tail_sums
from ._maximum_likelihood import LikelihoodFit
from ._model import HawkesModel
from ._standard_errors import KernelEstimate

# A kernel's shape is checked only if a weight is this many standard errors from 0.
MIN_Z_SCORE = 4
# A kernel with this decay per tick has most of its mass within one tick.
MAX_DECAY_PER_TICK = 2
# A kernel slower than another of its target by this log ratio may only reflect drifting rates.
MAX_LOG_DECAY_RATIO = np.log(1e4)
# The gain in log-likelihood from a steady history that rejects the empty one, on this many events.
MIN_HISTORY_GAIN, HISTORY_EVENTS = 3, 200_000
# No steady history is advised if one at this multiple of the mean rates fits even better.
BURST_FACTOR = 3
# The share of a pure power law's integral beyond the cutoff from which its formula is off.
MAX_TAIL_SHARE = 0.1
# The log-likelihood ratio from which a trough is clear, and the most streams that are searched.
CLEAR_TROUGH, MOST_FOR_TROUGHS = 25, 30


def _first_moments(process: ErlangProcess) -> np.ndarray:
    """Each kernel's integral times its mean lag."""
    return (np.abs(tail_sums(process.weights)).sum(axis=3) / process.decays).sum(axis=2)


def warn_of_history(
    process: ErlangProcess,
    timeline: Timeline,
    pieces_of: Callable[[Timeline], BaselinePieces],
    rates: np.ndarray,
) -> None:
    """Warn if the windows open as they would after a stationary history, not after none."""
    inherited = timeline.lengths.size * (_first_moments(process) @ rates)
    # A few inherited events in each stream move the branching by a small part of its error.
    is_slight = inherited.sum() <= max(MIN_HISTORY_GAIN, timeline.steps.size**0.5 / 4)
    if (is_slight and inherited.max() <= MIN_HISTORY_GAIN) or process.growth() >= 1:
        return
    pieces = pieces_of(timeline.head(HISTORY_EVENTS))
    log_likelihood = process.trace(pieces).log_likelihood()

    def gain(factor: float) -> float:
        with_past = replace(pieces, timeline=pieces.timeline.with_past(factor * rates))
        return process.trace(with_past).log_likelihood() - log_likelihood

    if (steady := gain(1)) <= MIN_HISTORY_GAIN:
        return
    # A far busier past suits windows that open on a burst, and a steady one would take that for
    # slow excitation.
    if gain(BURST_FACTOR) > steady:
        warn(
            "The windows open on a burst of events that nothing in them explains. Set start to a "
            "later time, so that the first events only excite, or baseline='trend'; for "
            "aftershocks, use ETAS with the main shock in X."
        )
    else:
        warn(
            "The windows seem to open on a process that is already under way, and taking their "
            "history as empty makes the branching too low. Set history='steady'."
        )


def warn_of_short_levels(
    process: ErlangProcess, pieces: BaselinePieces, errors: np.ndarray
) -> None:
    """Each level of a baseline takes up some excitation: about two mean lags over its time."""
    branching = np.abs(np.diagonal(process.branching()))
    is_clear = branching > MIN_Z_SCORE * np.diagonal(errors)
    mean_lags = np.diagonal(_first_moments(process))[is_clear] / branching[is_clear]
    biases = 2 * mean_lags * (pieces.size - 1) / pieces.timeline.scored_duration
    if (biases > np.maximum(2 * np.diagonal(errors)[is_clear], 0.02)).any():
        warn(
            "Each level of the baseline rests on so little time that it takes up excitation, and "
            f"the branching comes out too low, by about {biases.max():.1g}. Use longer windows or "
            "fewer knots; trials can share baseline='trend'."
        )


def warn_of_troughs(model: HawkesModel, branching: np.ndarray, names: tuple) -> None:
    """Warn if a kernel is 0 only because it cannot be negative."""
    d = len(names)
    is_zero = (branching == 0) & model.mask & ~np.eye(d, dtype=bool)
    if model.kernel.is_signed or d > MOST_FOR_TROUGHS or not is_zero.any():
        return
    timeline = model.timeline.head(HISTORY_EVENTS)
    # Lags up to one mean gap of a stream, but well within the windows.
    reach = min(timeline.exposure * d / timeline.steps.size, timeline.lengths.max() / 4)
    merged = MergedStreams(timeline.merged, timeline.codes, d)
    counts, _ = one_sided_counts(merged, max(int(reach / 1024), 1), 1024, None)
    running = counts.swapaxes(0, 1).cumsum(axis=2, dtype=float)[..., 2 ** np.arange(11) - 1]
    near, expected = running[..., :-2], (running[..., 2:] - running[..., :-2]) / 3
    is_trough = (near < 0.75 * expected) & (poisson_log_ratio(near, expected) < -CLEAR_TROUGH)
    if (pairs := np.argwhere(is_zero & is_trough.any(axis=2))).size:
        target, source = (names[k] for k in pairs[0])
        warn(
            f"Events of {target!r} are clearly rarer just after those of {source!r}: a trough, as "
            "from inhibition or a dead time. These kernels cannot be negative, so that one is 0. "
            "Test the trough with Connectivity, or fit it with CumulantHawkes."
        )


def warn_of_limits(
    model: HawkesModel, fit: LikelihoodFit, estimate: KernelEstimate, names: tuple
) -> None:
    if not fit.converged:
        warn(
            "The likelihood was still rising when the search stopped, so some parameters are "
            "poorly determined. Lower order, or set decay='shared' or to fixed values.",
            ConvergenceWarning,
        )
    (lower, upper), shapes, timeline = model.shape_bounds, estimate.shapes, model.timeline
    weights, errors = estimate.coefficients()
    is_significant = (np.abs(weights) > MIN_Z_SCORE * errors).any(axis=3)
    is_free = lower < upper
    at_lower, at_upper = is_free & (shapes <= lower), is_free & (shapes >= upper)
    per_tick = np.exp(shapes[..., 0]) * timeline.from_steps(timeline.resolution)
    fastest = np.where(is_significant, shapes[..., 0], -np.inf).max(axis=(1, 2), keepdims=True)
    is_one_scale = not model.kernel.is_scale_free and model.kernel.n_components == 1
    is_slow = (shapes[..., 0] < fastest - MAX_LOG_DECAY_RATIO) & (weights[..., 0] > 0.1)
    at_end, n_own = at_lower | at_upper, 1 + len(model.kernel.extra_names)
    is_cut_off = np.zeros_like(is_slow)
    if model.kernel.cutoff is not None:
        log_tails = (1 - shapes[..., 1]) * np.logaddexp(
            0, shapes[..., 0] + np.log(model.kernel.cutoff)
        )
        is_cut_off = log_tails > np.log(MAX_TAIL_SHARE)
    checks = [
        (
            is_one_scale & is_free[..., 0] & is_slow & ~at_lower[..., 0],
            "is over 10,000 times slower than another of its target, and may merely follow a drift "
            "of the rates. With kernel='sum_exponential' each pair can have both time scales",
        ),
        (
            at_lower[..., 0],
            "is as slow as the windows allow, so it describes a drift of the rates. Fix decay, "
            "or let the baseline vary",
        ),
        (
            at_upper[..., 0] | (is_free[..., 0] & (per_tick > MAX_DECAY_PER_TICK)),
            "acts within one tick of the clock or between the very closest events, so its decay "
            "says nothing. Merge repeated stamps, or set ties='simultaneous'",
        ),
        (
            at_end[..., 1:n_own].any(axis=3),
            "has an exponent at the end of its range, so it is no power law. Try "
            "kernel='sum_exponential'",
        ),
        (
            is_cut_off & ~at_end[..., 1:n_own].any(axis=3),
            "falls so slowly that its branching, the integral up to cutoff_, grows with the length "
            "of the windows, and its height is not a (p - 1) decay. Read it from kernel_values",
        ),
        (
            at_end[..., n_own:].any(axis=3),
            "has a productivity at the end of its range, so the most extreme marks set off all its "
            "events. Try the other productivity, or transform the marks",
        ),
    ]
    for applies, text in checks:
        pairs = np.argwhere((applies & is_significant).any(axis=2))
        if pairs.size:
            target, source = (names[i] for i in pairs[0])
            others = f" This applies to {len(pairs)} kernels." if len(pairs) > 1 else ""
            warn(f"The kernel from {source!r} to {target!r} {text}.{others}")
