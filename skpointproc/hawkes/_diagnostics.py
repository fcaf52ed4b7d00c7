"""Checks of the ties that a Hawkes fit reads, and of a maximum likelihood fit that may mislead.

Each test has the level `scan.LEVEL`. Spikes and troughs at lag 0 are found by `anomaly_at_zero`.
The test of the baseline is in `_fitted_baseline`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import warn
from .._core.all_pairs import MergedStreams
from .._correlogram.all_pairs import one_sided_counts
from .._correlogram.artefacts import SPIKE, anomaly_at_zero
from .._stats.scan import critical_log_ratio, critical_z
from ..events._tie_breaking import CloseEvents
from ..events._timeline import Timeline
from ..exceptions import ClockWarning
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._erlang import ErlangProcess, tail_sums
from ._likelihood import HawkesModel
from ._standard_errors import KernelEstimate

# The distances at which the bins of lags of 0 and of 1 tick end.
TICK_EDGES = np.array([0.5, 1.5])
# A delay that rounding turns into a tie crosses into the next tick now and then. With this many
# ties for each gap of one tick, the delays are too short for spreading to resolve.
MAX_TIES_PER_NEXT_TICK = 50
# The density of lags near 0 over that beyond: from which streams share events, and up to which one
# inhibits another.
COPIES_FACTOR, TROUGH_FACTOR = 10, 0.75
# The events that a check reads, the streams that are searched for troughs, and the bins of lags.
MAX_EVENTS, MAX_TROUGH_STREAMS, TROUGH_BINS = 200_000, 30, 1024
# This many offspring of the past in a stream move the branching by a small part of its error.
MAX_INHERITED = 3
# No steady history is advised if one at this multiple of the mean rates fits even better.
BURST_FACTOR = 3
# A kernel with this decay per tick has most of its mass within one tick.
MAX_DECAY_PER_TICK = 2
# A kernel slower than another of its target by this log ratio may only reflect drifting rates.
MAX_LOG_DECAY_RATIO = np.log(1e4)
# The share of a pure power law's integral beyond the cutoff from which its formula is off.
MAX_TAIL_SHARE = 0.1


def has_rounded_ties(timeline: Timeline) -> bool:
    """Whether there are ties that rounding explains. Warns of a spike of them that it does not."""
    if timeline.tie_groups is None or not timeline.timescale.rounded:
        return False
    gaps = np.diff(timeline.steps)[np.diff(timeline.points.windows) == 0]
    n_ties = np.count_nonzero(gaps == 0)
    n_next = np.count_nonzero(gaps == timeline.resolution)
    by_chance = timeline.steps.size**2 * timeline.resolution / max(timeline.exposure, 1)
    reference = max(int(n_next), by_chance)
    if n_ties <= MAX_TIES_PER_NEXT_TICK * reference:
        return True
    if anomaly_at_zero(np.array([[n_ties, reference]]), TICK_EDGES, SPIKE).n_bins:
        warn(
            f"{n_ties:,} events lie within one tick of the one before, and only {n_next:,} in the "
            "next tick. Such ties are one message recorded several times, not rounding, so they "
            "are not spread and do not excite each other. Set ties='simultaneous' to accept that, "
            "or put preprocessing.MergeTies first to count each once in its stream.",
            ClockWarning,
        )
    return False


def warn_of_copies(timeline: Timeline, names: tuple, is_spread: bool) -> None:
    """Warn if two streams seem to record the same events, in a way that would become a kernel.

    Copies make a spike of ties, or of lags of one tick on both sides. An effect that takes one tick
    raises only one side. Rows that repeat a stamp make the counts compound Poisson.
    """
    if timeline.tie_groups is None or not timeline.timescale.rounded or timeline.n_streams < 2:
        return
    close = CloseEvents(timeline, timeline.resolution)
    pairs = close.pairs()
    first, second = np.triu_indices(timeline.n_streams, 1)
    # Indexed [lag in ticks, pair of streams, side].
    counts = np.stack((pairs[:, first, second], pairs[:, second, first]), axis=-1)
    flanks = np.maximum(counts, close.by_chance[first, second, None])
    repeats = 1 + np.diagonal(pairs[0]) / np.maximum(timeline.counts, 1)
    dispersion = (repeats[first] * repeats[second])[:, None]

    def check(lag: int, inside: np.ndarray, edges: np.ndarray, text: str) -> None:
        bins = np.stack((inside, flanks[lag + 1]), axis=-1)
        spike = anomaly_at_zero(
            bins, edges, COPIES_FACTOR, dispersion=dispersion, n_tests=first.size
        )
        if n_found := np.count_nonzero(spike.n_bins):
            k = spike.log_ratio.argmax()
            others = f" This applies to {n_found} pairs of streams." if n_found > 1 else ""
            warn(
                f"{counts[lag, k].min():,.0f} pairs of events of {names[first[k]]!r} and "
                f"{names[second[k]]!r} {text}.{others}",
                ClockWarning,
            )

    if is_spread:
        text = (
            "have the same stamp, far more than are a tick apart. If they are copies of one event, "
            "spreading them makes a false kernel within one tick: set ties='simultaneous'"
        )
        check(0, counts[0] / 2, TICK_EDGES, text)
    text = (
        "are one tick apart in each direction, far more than two ticks. If they are copies of one "
        "event, they make a false kernel: drop them from one of the streams"
    )
    check(1, counts[1], np.array([1.0, 2.0]), text)


def warn_of_troughs(model: HawkesModel, branching: np.ndarray, names: tuple) -> None:
    """Warn if a kernel is 0 only because it cannot be negative.

    The dispersion of a count of pairs is the product of both streams' Fano factors over its lags.
    """
    d = len(names)
    targets, sources = np.nonzero((branching == 0) & model.mask & ~np.eye(d, dtype=bool))
    if model.kernel.is_signed or d > MAX_TROUGH_STREAMS or not targets.size:
        return
    timeline = model.timeline.head(MAX_EVENTS)
    # Lags up to one mean gap of a stream, but well within the windows.
    reach = min(timeline.exposure * d / timeline.steps.size, timeline.lengths.max() / 4)
    width = max(int(reach / TROUGH_BINS), 1)
    merged = MergedStreams(timeline.merged, timeline.codes, d)
    fine, _ = one_sided_counts(merged, width, TROUGH_BINS, None)
    edges = 2 ** np.arange(TROUGH_BINS.bit_length())
    counts = np.add.reduceat(fine, np.append(0, edges[:-1]), axis=2, dtype=float)
    n_events = np.maximum(timeline.counts, 1)[:, None]
    followers = np.diagonal(counts).T.cumsum(axis=1) / n_events
    fano = 1 + np.maximum(followers - n_events * edges * (width / timeline.exposure), 0)
    trough = anomaly_at_zero(
        counts[sources, targets, None],
        edges,
        TROUGH_FACTOR,
        dispersion=fano[sources] * fano[targets],
        max_distance=TROUGH_BINS / 4,
        n_tests=d * (d - 1),
    )
    if trough.n_bins.any():
        k = trough.log_ratio.argmax()
        warn(
            f"Events of {names[targets[k]]!r} are clearly rarer just after those of "
            f"{names[sources[k]]!r}: a trough, as from inhibition or a dead time. These kernels "
            "cannot be negative, so that one is 0. Test the trough with Connectivity, or fit it "
            "with CumulantHawkes."
        )


def warn_of_history(
    process: ErlangProcess,
    timeline: Timeline,
    pieces_of: Callable[[Timeline], BaselinePieces],
    rates: np.ndarray,
) -> None:
    """Warn if a likelihood-ratio test rejects the empty history in favour of a stationary one."""
    inherited = timeline.lengths.size * (_first_moments(process) @ rates)
    is_slight = inherited.sum() <= max(MAX_INHERITED, timeline.steps.size**0.5 / 4)
    if (is_slight and inherited.max() <= MAX_INHERITED) or process.growth() >= 1:
        return
    pieces = pieces_of(timeline.head(MAX_EVENTS))
    log_likelihood = process.trace(pieces).log_likelihood()

    def gain(factor: float) -> float:
        with_past = replace(pieces, timeline=pieces.timeline.with_past(factor * rates))
        return process.trace(with_past).log_likelihood() - log_likelihood

    if (steady := gain(1)) <= critical_log_ratio():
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
    """Warn of the incidental-parameter bias of a baseline with many levels.

    Each level lowers the branching by about two mean lags of the kernel over the observed time.
    """
    branching = np.abs(np.diagonal(process.branching()))
    errors = np.diagonal(errors)
    is_significant = branching > critical_z(errors.size) * errors
    mean_lags = np.diagonal(_first_moments(process))[is_significant] / branching[is_significant]
    biases = 2 * mean_lags * (pieces.size - 1) / pieces.timeline.scored_duration
    if (biases > np.maximum(2 * errors[is_significant], 0.02)).any():
        warn(
            "Each level of the baseline rests on so little time that it takes up excitation, and "
            f"the branching comes out too low, by about {biases.max():.1g}. Use longer windows or "
            "fewer knots; trials can share baseline='trend'."
        )


def _first_moments(process: ErlangProcess) -> np.ndarray:
    """Each kernel's integral times its mean lag."""
    return (np.abs(tail_sums(process.weights)).sum(axis=3) / process.decays).sum(axis=2)


def warn_of_convergence(converged: bool, remedy: str) -> None:
    if not converged:
        warn(
            "The likelihood was still rising when the search stopped, so some parameters are "
            f"poorly determined. {remedy}.",
            ConvergenceWarning,
        )


def warn_of_limits(model: HawkesModel, estimate: KernelEstimate, names: tuple) -> None:
    """Warn of shapes at the limits of their range, in kernels that are significant.

    Wald's test of a weight counts once for each e-fold of the decays that were searched.
    """
    kernel = model.kernel
    weights, errors = estimate.coefficients()
    n_tests = weights.size * max(model.log_decay_range, 1)
    is_significant = (np.abs(weights) > critical_z(n_tests) * errors).any(axis=3)

    def check(applies: np.ndarray, text: str) -> None:
        pairs = np.argwhere((applies & is_significant).any(axis=2))
        if pairs.size:
            target, source = (names[i] for i in pairs[0])
            others = f" This applies to {len(pairs)} kernels." if len(pairs) > 1 else ""
            warn(f"The kernel from {source!r} to {target!r} {text}.{others}")

    shapes = estimate.shapes
    log_decays = shapes[..., 0]
    lower, upper = model.shape_bounds
    at_lower = (lower < upper) & (shapes <= lower)
    at_upper = (lower < upper) & (shapes >= upper)
    if model.log_decay_range:
        fastest = np.where(is_significant, log_decays, -np.inf).max(axis=(1, 2), keepdims=True)
        is_slow = (log_decays < fastest - MAX_LOG_DECAY_RATIO) & (weights[..., 0] > 0.1)
        if not kernel.is_scale_free and kernel.n_components == 1:
            check(
                is_slow & ~at_lower[..., 0],
                "is over 10,000 times slower than another of its target, and may merely follow a "
                "drift of the rates. With kernel='sum_exponential' each pair can have both time "
                "scales",
            )
        check(
            at_lower[..., 0],
            "is as slow as the windows allow, so it describes a drift of the rates. Fix decay, "
            "or let the baseline vary",
        )
        per_tick = np.exp(log_decays) * model.timeline.from_steps(model.timeline.resolution)
        check(
            at_upper[..., 0] | (per_tick > MAX_DECAY_PER_TICK),
            "acts within one tick of the clock or between the very closest events, so its decay "
            "says nothing. Merge repeated stamps, or set ties='simultaneous'",
        )
    at_end = at_lower | at_upper
    if kernel.cutoff is not None:
        check(
            at_end[..., 1],
            "has an exponent at the end of its range, so it is no power law. Try "
            "kernel='sum_exponential'",
        )
        log_tails = (1 - shapes[..., 1]) * np.logaddexp(0, log_decays + np.log(kernel.cutoff))
        check(
            (log_tails > np.log(MAX_TAIL_SHARE)) & ~at_end[..., 1],
            "falls so slowly that its branching, the integral up to cutoff_, grows with the length "
            "of the windows, and its height is not a (p - 1) decay. Read it from kernel_values",
        )
    if model.excitation.productivity is not None:
        check(
            at_end[..., -1],
            "has a productivity at the end of its range, so the most extreme marks set off all its "
            "events. Try the other productivity, or transform the marks",
        )
