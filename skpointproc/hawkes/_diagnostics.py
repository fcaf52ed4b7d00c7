"""Checks that a maximum likelihood fit has the form that the data need.

Each test has the level `scan.LEVEL`.
"""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import warn
from .._core.all_pairs import MergedStreams
from .._correlogram.all_pairs import one_sided_counts
from .._correlogram.artefacts import anomaly_at_zero
from .._stats.scan import critical_z
from ._likelihood import HawkesModel
from ._standard_errors import KernelEstimate

# The density of lags near 0 over that beyond, up to which one stream inhibits another.
TROUGH_FACTOR = 0.75
# The events that a check reads, the streams that are searched for troughs, and the bins of lags.
MAX_EVENTS, MAX_TROUGH_STREAMS, TROUGH_BINS = 200_000, 30, 1024
# A kernel with this decay per tick has most of its mass within one tick.
MAX_DECAY_PER_TICK = 2
# The share of a pure power law's integral beyond the cutoff from which its formula is off.
MAX_TAIL_SHARE = 0.1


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
