"""A confidence interval for the position of the peak."""

import numpy as np

from .._checks import noted_warnings
from .._core.smoothing import SmoothingKernel
from .._correlogram.table import MIN_BLOCKS, BinnedBlocks, BlockedPair
from ._bandwidth_selection import choose_for_smooth_peak, select_bandwidth
from ._coarse_to_fine import choose_coarse_to_fine
from ._half_samples import MEASURED_QUANTILE, half_sample_peaks, quantile_ratio

N_LOCAL_MAXIMA = 32
# The log Bayes factor from which smoothing is taken not to move the peak, unless the lag
# changes by so many standard errors from one bandwidth to the next.
SYMMETRIC, DRIFT = 1.0, 2.5
# Otherwise it may: by one bandwidth for any single peak, and a little more at a sharp edge.
BIAS = 1.25
# In bandwidths: the bias from a skew that few pairs cannot show. It fades as they show symmetry.
UNSEEN_SKEW = 0.25


def lag_interval(
    blocked: BlockedPair,
    kernel: SmoothingKernel,
    lag: float,
    level: float,
    is_format_1: bool = False,
) -> tuple[float, float]:
    """In ticks and in the caller's order. It holds ``lag``, the estimate.

    An estimator stored in format 1 keeps the interval that it had: from exact lags, by the
    posterior alone, and without `UNSEEN_SKEW`.
    """
    edge, n_blocks = blocked.max_lag.ticks, blocked.n_blocks
    if n_blocks < MIN_BLOCKS:
        return -edge, edge
    # The fit has given these warnings.
    with noted_warnings():
        select = select_bandwidth if is_format_1 else choose_coarse_to_fine
        choice = select(blocked, kernel, N_LOCAL_MAXIMA)
    widths = choice.candidates.widths()[choice.admissible]
    lags = choice.candidates.lags()[choice.admissible]
    halves, corrected = half_sample_peaks(
        choice.blocked, kernel, choice.candidates, choice.admissible
    )
    deviations = np.abs(halves - lags[:, None])
    nearby, farthest = np.quantile(deviations, [MEASURED_QUANTILE, level], axis=1)
    stretch = quantile_ratio(n_blocks, level)
    # Deviations beyond every bandwidth are jumps to another peak, which scaling would miss.
    margins = np.maximum(stretch * nearby, (farthest + widths) * (farthest > widths).all())
    drifts = np.abs(np.diff(lags)) > DRIFT * np.diff(halves, axis=0).std(axis=1) + 1
    is_drifting = drifts[max(margins.argmin() - 1, 0) :].any()
    symmetry, tails = choice.posterior.symmetry, [(1 - level) / 2, (1 + level) / 2]
    smooth = None if is_format_1 else choose_for_smooth_peak(choice, kernel)
    if smooth is not None:
        # A bias too small to show between bandwidths is several times smaller at a narrow one.
        used = np.flatnonzero(np.isin(choice.admissible, [smooth, choice.clearest - 1]))
        ends = np.zeros(0)
    else:
        if choice.is_biased or is_drifting or symmetry < SYMMETRIC:
            margins += BIAS * widths
        elif not is_format_1:
            margins += UNSEEN_SKEW * np.exp((SYMMETRIC - symmetry) / 4) * widths
        used, ends = margins.argmin(keepdims=True), choice.posterior.quantiles(tails)
    if isinstance(choice.blocked, BinnedBlocks):
        margins += choice.blocked.finest_at(lags) / 4
    centres = np.array([lags[used], corrected[used]])
    ends = np.append(ends, [centres - margins[used], centres + margins[used]])
    # A rounded clock moves each lag by less than a tick, and may move all of them alike.
    ends = np.append(blocked.sign * ends, [lag - 1, lag + 1]).clip(-edge, edge)
    return float(ends.min()), float(ends.max())
