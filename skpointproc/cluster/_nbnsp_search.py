"""From two streams to a Neyman-Scott fit: the range of lags, the shift, any dependence at all."""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import warn
from .._correlogram.table import Length, no_pairs, resolve_max_lag
from ..events._views import NoPairsError, StreamPair
from ..models._bilateral_gamma import SHAPE_RANGE
from ._nbnsp_curve import law_of
from ._nbnsp_fit import (
    NeymanScottFit,
    fit_fixed_shift,
    fit_free_shift,
    gains_by_block,
)
from ._nbnsp_misfit import is_denser_elsewhere, suggests_shift, worst_miss
from ._nbnsp_pairs import InnerPairs, PairSums
from ._nbnsp_significance import excess_pvalue, independence_pvalue, strongest_excess

# One less than a power of two, so that resampling wastes no fit.
BLOCKS, RESAMPLED_BLOCKS = 63, 31
# The default max_lag is this many times the far end of the clearest peak, and this many ticks.
PEAK_WIDTHS, FEWEST_TICKS = 10, 30
# The log-likelihood ratio of a peak that noise does not reach, after allowing for the search.
CLEAR_PEAK = 10
INDEPENDENCE_LEVEL = 0.01
# shift="auto" leaves 0 for a gain in likelihood of this many standard errors.
CLEARLY_BETTER = 2
# With shapes that sum to at most this, the curve has a pole or a corner at the shift.
SHARP = 2 + 1e-9


class NeymanScottResult(NamedTuple):
    """In ticks: the logs of the amplitude, shapes and rates, and then the shift.

    Without dependence the amplitude is 0, and what it would multiply is NaN.
    """

    pairs: PairSums
    parameters: np.ndarray
    covariance: np.ndarray
    gain: float
    n_effective: float
    pvalue: float
    moved: bool


def choose_max_lag(max_lag: Any, pair: StreamPair, shift: float, n_jobs: int | None) -> Length:
    """By default, far enough to see the strongest peak fade, but short of slow common drift."""
    widest = resolve_max_lag(max_lag, pair)
    if max_lag is not None:
        return widest
    reach = int(widest.ticks)
    peak = strongest_excess(pair.first, pair.second, reach, n_jobs)
    if peak.log_ratio > CLEAR_PEAK + math.log((2 * reach + 1) / peak.width):
        reach = min(reach, max(PEAK_WIDTHS * int(max(-peak.low, peak.high)), FEWEST_TICKS))
    return Length.of_ticks(math.ceil(max(reach, 2 * abs(shift))), pair.timescale)


def search(
    pairs: PairSums, pair: StreamPair, max_lag: Length, shapes: tuple | None, shift: float | str
) -> NeymanScottResult:
    """``shift`` is in ticks; or "auto" or "estimate", if ``pairs`` are those of ``pair``."""
    reach = pairs.reach
    if pairs.extents[:, 0].sum() < 2 or pairs.exposures.sum() <= 0:
        longest = pair.timescale.format_ticks(pair.lengths.max())
        raise NoPairsError(
            f"Too few events of {pair.names[0]!r} lie max_lag="
            f"{pair.timescale.format(max_lag.value)} from both ends of their window; the longest "
            f"lasts {longest}. Lower max_lag, or pass more data."
        )
    if not pairs.n_pairs:
        raise no_pairs(pair, max_lag)
    fixed = 0.0 if isinstance(shift, str) else shift
    sums = pairs.sums(round(fixed))
    pvalue, fit = independence_pvalue(sums, pairs.exposures), None
    if pvalue < INDEPENDENCE_LEVEL:
        fit = fit_fixed_shift(pairs, sums, shapes, fixed - round(fixed))

    is_misplaced = shift == "auto" and fit is not None and is_denser_elsewhere(fit)
    may_move = shift == "estimate" or is_misplaced
    may_move |= shift == "auto" and (fit is None or suggests_shift(fit))
    if may_move and isinstance(pairs, InnerPairs):
        n_jobs = pairs.n_jobs
        peak = strongest_excess(pairs.walk.first, pair.second, reach, n_jobs)
        pvalue = min(pvalue, excess_pvalue(pairs, peak))
        if pvalue < INDEPENDENCE_LEVEL:
            fewer = InnerPairs(pair, reach, RESAMPLED_BLOCKS, n_jobs)
            moved = fit_free_shift(fewer, peak, shapes, fit)
            gains = gains_by_block(pairs, moved.best.parameters, moved.shift)
            margin = 0 if is_misplaced else CLEARLY_BETTER
            if shift == "estimate" or fit is None or _is_better(gains, fit, margin):
                return _result(fewer, moved, gains.sum(), pvalue, pair)
    if fit is not None:
        if is_misplaced:
            warn(
                "Pairs are clearly denser elsewhere than at the fitted peak, so lag_ is not the "
                "data's peak. Read that from KernelLeadLag."
            )
        return _result(pairs, fit, fit.best.value, pvalue, pair)
    warn(
        f"No dependence between the streams stands out of the noise (p = {pvalue:.2g}), so the "
        "amplitude is 0 and the delays are undefined. If they react more slowly, raise max_lag."
    )
    parameters = np.array([-np.inf, *[np.nan] * 4, np.nan if shift == "estimate" else fixed])
    return NeymanScottResult(
        pairs, parameters, np.full((6, 6), np.nan), 0.0, 0.0, pvalue, shift == "estimate"
    )


def _is_better(gains: np.ndarray, other: NeymanScottFit, margin: float) -> bool:
    """Whether these gains per block exceed another fit's by ``margin`` standard errors."""
    differences = gains - other.composite.by_block(other.best.parameters)
    return bool(differences.mean() > margin * differences.std() / math.sqrt(gains.size))


def _result(
    pairs: PairSums, fit: NeymanScottFit, gain: float, pvalue: float, pair: StreamPair
) -> NeymanScottResult:
    composite, best = fit.composite, fit.best
    moved = bool(composite.lower[5] < composite.upper[5])
    _warn_of_limits(fit, pair.names)
    # On a smooth peak the shift is a regular parameter, and refits would drift along a ridge.
    is_sharp = np.exp(best.parameters[1:3]).sum() <= SHARP
    smooth = composite.sandwich(best)
    covariance = composite.half_sample_covariance(best) if moved and is_sharp else smooth
    n_effective = composite.effective_parameters(best, smooth)
    scale = np.append(np.ones(5), fit.sums.grid.unit)
    parameters, covariance = (
        np.append(best.parameters[:5], fit.shift),
        covariance * np.outer(scale, scale),
    )
    _warn_of_miss(pairs, parameters, pair)
    return NeymanScottResult(pairs, parameters, covariance, gain, n_effective, pvalue, moved)


def _warn_of_miss(pairs: PairSums, parameters: np.ndarray, pair: StreamPair) -> None:
    miss, show = worst_miss(pairs, parameters), pair.timescale.format_ticks
    if miss is None:
        return
    # Over a long range the tails decide the shapes, and the peak comes out too sharp.
    shorter = max(5 * abs(parameters[5] + law_of(parameters).mode()), 2 * FEWEST_TICKS)
    is_usable = 2 * shorter < pairs.reach and (pair.timescale.rounded or parameters[5])
    example = f", such as {show(shorter)}," if is_usable else ""
    warn(
        f"The fitted curve misses the data: it expects {miss.expected:,.0f} pairs at lags from "
        f"{show(miss.low)} to {show(miss.high)}, and there are {miss.n_pairs:,.0f}. So its "
        f"amplitude, shapes and rates describe them poorly. Try a shorter max_lag{example} with "
        "free shapes and shift. For several peaks or a trough, use KernelLeadLag."
    )


def _warn_of_limits(fit: NeymanScottFit, names: tuple) -> None:
    low, high = fit.composite.at_bounds(fit.best)
    if not fit.best.converged:
        warn(
            "The likelihood was still rising when the search stopped, so the parameters are poorly "
            "determined. Fix shapes or shift.",
            ConvergenceWarning,
        )
    for k, name in enumerate(names):
        if low[1 + k] or high[3 + k]:
            warn(
                f"The delay of stream {name!r} is too short to show, so its shape and rate are at "
                "their limits and mean nothing. Read lag_ and mean_lag_, and leave shift free if "
                "the streams' clocks may differ."
            )
        elif high[1 + k]:
            warn(
                f"The shape of stream {name!r} is at its limit of {SHAPE_RANGE[1]:g}: that delay "
                "is nearly constant, like a shift. Read lag_ and mean_lag_, or fix shapes."
            )
        if low[3 + k]:
            warn(
                f"The delay of stream {name!r} hardly decays within max_lag, so its rate is at its "
                "limit and mean_lag_ means little. Raise max_lag, or lower it if the rates drift."
            )
