"""From two streams to a Neyman-Scott fit: the range of lags, the shift, any dependence at all."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import warn
from ..events._pair import StreamPair
from ..events._reach import Length, no_pairs, resolve_max_lag
from ..models._bilateral import SHAPE_RANGE
from ._composite import effective_parameters
from ._excess import clearest_peak, independence_pvalue, peak_pvalue
from ._nbnsp_fit import (
    Fit,
    at_the_clock,
    fit_fixed_shift,
    fit_free_shift,
    hints_at_a_shift,
)
from ._pairs import InnerPairs

# One less than a power of two, so that resampling wastes no fit.
BLOCKS, RESAMPLED_BLOCKS = 63, 31
# The default max_lag is this many times the far end of the clearest peak, and this many ticks.
PEAK_WIDTHS, FEWEST_TICKS = 10, 30
# The log-likelihood ratio of a peak that noise does not reach, after allowing for the search.
CLEAR_PEAK = 10
INDEPENDENCE_LEVEL = 0.01
# shift="auto" leaves 0 for a gain in likelihood of this many standard errors.
CLEARLY_BETTER = 2


class Result(NamedTuple):
    """In ticks: the logs of the amplitude, shapes and rates, and then the shift.

    Without dependence the amplitude is 0, and what it would multiply is NaN.
    """

    pairs: InnerPairs
    parameters: np.ndarray
    covariance: np.ndarray
    gain: float
    n_effective: float
    pvalue: float
    moved: bool


def choose_max_lag(max_lag: Any, pair: StreamPair, shift: float, n_jobs: int | None) -> Length:
    """By default, far enough to see the clearest peak fade, before slow common drift takes over."""
    widest = resolve_max_lag(max_lag, pair)
    if max_lag is not None:
        return widest
    reach = int(widest.ticks)
    peak = clearest_peak(pair.first, pair.second, reach, n_jobs)
    if peak.clarity > CLEAR_PEAK + math.log((2 * reach + 1) / peak.width):
        reach = min(reach, max(PEAK_WIDTHS * int(max(-peak.low, peak.high)), FEWEST_TICKS))
    return Length.of_ticks(math.ceil(max(reach, 2 * abs(shift))), pair.ruler)


def search(
    pair: StreamPair, max_lag: Length, shapes: tuple | None, shift: float | str, n_jobs: int | None
) -> Result:
    """``shift`` is in ticks, or "auto" or "estimate"."""
    reach = int(max_lag.ticks)
    pairs = InnerPairs(pair, reach, BLOCKS, n_jobs)
    if pairs.walk.first.ticks.size < 2 or pairs.exposures.sum() <= 0:
        raise ValueError(
            "Too few events of the first stream lie at least max_lag from both ends of their "
            "window. Lower max_lag, or pass more data."
        )
    if not pairs.walk.n_pairs:
        raise no_pairs(pair, max_lag)
    fixed = 0.0 if isinstance(shift, str) else shift
    sums = pairs.sums(round(fixed))
    pvalue, fit = independence_pvalue(sums, pairs.exposures), None
    if shift != "estimate" and pvalue < INDEPENDENCE_LEVEL:
        fit = fit_fixed_shift(pairs, sums, shapes, fixed - round(fixed))

    if shift == "estimate" or (shift == "auto" and (fit is None or hints_at_a_shift(fit))):
        peak = clearest_peak(pairs.walk.first, pair.second, reach, n_jobs)
        pvalue = min(pvalue, peak_pvalue(pairs, peak))
        if pvalue < INDEPENDENCE_LEVEL:
            fewer = InnerPairs(pair, reach, RESAMPLED_BLOCKS, n_jobs)
            moved = fit_free_shift(fewer, peak, shapes)
            gains = at_the_clock(pairs, moved.best.parameters, moved.shift)
            if fit is None or _is_better(gains, fit):
                return _result(
                    fewer, moved, moved.composite.resample(moved.best), gains.sum(), pvalue, True
                )
    if fit is not None:
        return _result(pairs, fit, fit.composite.sandwich(fit.best), fit.best.value, pvalue, False)
    warn(
        f"No dependence between the streams stands out of the noise (p = {pvalue:.2g}), so the "
        "amplitude is 0 and the delays are undefined. If they react more slowly, raise max_lag."
    )
    parameters = np.array([-np.inf, *[np.nan] * 4, np.nan if shift == "estimate" else fixed])
    return Result(pairs, parameters, np.full((6, 6), np.nan), 0.0, 0.0, pvalue, shift == "estimate")


def _is_better(gains: np.ndarray, other: Fit) -> bool:
    """Whether these gains per block exceed another fit's by more than their scatter explains."""
    differences = gains - other.composite.by_block(other.best.parameters)
    return bool(differences.mean() > CLEARLY_BETTER * differences.std() / math.sqrt(gains.size))


def _result(
    pairs: InnerPairs, fit: Fit, covariance: np.ndarray, gain: float, pvalue: float, moved: bool
) -> Result:
    _warn_of_limits(fit)
    scale = np.append(np.ones(5), fit.sums.grid.unit)
    parameters = np.append(fit.best.parameters[:5], fit.shift)
    n_effective = effective_parameters(fit.best, covariance)
    return Result(
        pairs, parameters, covariance * np.outer(scale, scale), gain, n_effective, pvalue, moved
    )


def _warn_of_limits(fit: Fit) -> None:
    low, high = fit.composite.at_bounds(fit.best)
    cautions = {
        "The likelihood was still rising when the search stopped, so the parameters are poorly "
        "determined. Fix shapes or shift.": not fit.best.converged,
        f"A shape is at an end of its range, {SHAPE_RANGE}: that delay "
        "is nearly absent or nearly constant. Fix shapes, or set shift='estimate'.": (low | high)[
            1:3
        ].any(),
        "The fitted curve hardly decays within max_lag, so a rate is at its lower limit and "
        "mean_lag_ means little. Raise max_lag, or lower it if the rates drift.": low[3:5].any(),
        "A delay is far shorter than the clock can tell, and its rate is at its upper limit. Only "
        "the other delay is determined; fix shapes to steady it.": high[3:5].any(),
        "The shift is at an end of the lags. Raise max_lag.": (low | high)[5],
    }
    for message, applies in cautions.items():
        if applies:
            warn(message)
