"""From two streams to a Neyman-Scott fit. `search` takes these steps:

1. The scan test of dependence, under the null that the data call for. Without dependence no delays
   are fitted. The sums of `partial_fit` get a quasi-Poisson test near the shift instead.
2. `fit_fixed_shift`: Newton's method, from the best two-sided exponential curve.
3. For ``shift="auto"``, tests of the fit cell by cell. If they reject it, `fit_free_shift` starts
   the shift at the multiscale scan's strongest excess, and Vuong's (1989) test, "Likelihood ratio
   tests for model selection and non-nested hypotheses", chooses between the two fits.
4. The sandwich covariance, or that of half-samples for a shift at a pole, which is not regular.

The tests are in `_nbnsp_tests`. Times are ticks.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._checks import warn
from .._core.lags import cell_for, tabulate_binned
from .._core.walk import Walk
from .._correlogram.independence import DEPENDENCE_LEVEL, Dependence, scan_for_dependence
from .._correlogram.table import N_CELLS, BlockedPair, Length, no_pairs, resolve_max_lag
from .._stats.composite import CompositeLikelihood, CompositeMaximum
from .._stats.scan import LEVEL, Excess
from ..events._views import NoPairsError, StreamPair
from ._nbnsp_likelihood import (
    MAX_OFFSET,
    InnerPairs,
    LagMoments,
    NeymanScottFit,
    PairSums,
    gains_by_block,
    law_of,
    likelihood_of,
)
from ._nbnsp_tests import (
    independence_pvalue,
    is_denser_elsewhere,
    strongest_lags,
    suggests_shift,
    worst_miss,
)

# One less than a power of two, so that resampling wastes no fit.
N_BLOCKS = 63
N_RESAMPLED_BLOCKS = 31
# The default max_lag is this many times the far end of the strongest excess, and this many ticks.
PEAK_WIDTHS = 10
MIN_TICKS = 30
EVERY_ESTIMATE = frozenset({"amplitude", "delay 0", "delay 1", "lag", "mean_lag"})
# Streams that look independent within max_lag are also scanned on this multiple of it.
WIDER_SCAN = 8
# shift="auto" leaves 0 for a gain in likelihood of this many standard errors.
VUONG_Z = 2
# With shapes that sum to at most this, the curve has a pole or a corner at the shift.
MAX_SHARP_SHAPES = 2 + 1e-9
# The shift is sought at resolutions finer by this factor, while its peak has so many pairs a unit.
REFINEMENT = 4
MIN_PEAK_PAIRS = 5


class NeymanScottResult(NamedTuple):
    """In ticks: the logs of the amplitude, shapes and rates, and then the shift.

    Without dependence the amplitude is 0, and what it would multiply is NaN. ``unknown`` are
    those of `EVERY_ESTIMATE` that a misfit or a bound leaves without meaning.
    """

    pairs: PairSums
    parameters: np.ndarray
    covariance: np.ndarray
    gain: float
    n_effective: float
    pvalue: float
    moved: bool
    unknown: frozenset[str] = frozenset()


def choose_max_lag(max_lag: Any, pair: StreamPair, shift: float, n_jobs: int | None) -> Length:
    """By default, far enough to see the strongest peak fade, but short of slow common drift."""
    widest = resolve_max_lag(max_lag, pair)
    if max_lag is not None:
        return widest
    reach = int(widest.ticks)
    peak = strongest_lags(pair, reach, n_jobs)
    if peak.is_significant:
        reach = min(reach, max(PEAK_WIDTHS * max(-peak.low, peak.high), MIN_TICKS))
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
    dependence = None
    if isinstance(pairs, InnerPairs):
        dependence = _scan(pair, max_lag, pairs.n_jobs)
        pvalue = dependence.pvalue
    else:
        pvalue = independence_pvalue(sums, pairs.exposures)
    if pvalue > DEPENDENCE_LEVEL:
        warn(
            f"No dependence between the streams stands out of the noise (p = {pvalue:.2g}), so the "
            "amplitude is 0 and the delays are undefined. If they react more slowly, raise max_lag."
        )
        is_moved = shift == "estimate"
        parameters = np.array([-np.inf, *[np.nan] * 4, np.nan if is_moved else fixed])
        return NeymanScottResult(pairs, parameters, np.full((6, 6), np.nan), 0, 0, pvalue, is_moved)

    fit = fit_fixed_shift(pairs, sums, shapes, fixed - round(fixed))
    is_misplaced = shift == "auto" and is_denser_elsewhere(fit)
    may_move = shift == "estimate" or is_misplaced or (shift == "auto" and suggests_shift(fit))
    result = None
    if may_move and isinstance(pairs, InnerPairs):
        peak = strongest_lags(pair, reach, pairs.n_jobs, as_peak=True)
        fewer = InnerPairs(pair, reach, N_RESAMPLED_BLOCKS, pairs.n_jobs)
        moved = fit_free_shift(fewer, peak, shapes, fit)
        gains = gains_by_block(pairs, moved.best.parameters, moved.shift)
        if shift == "estimate" or _is_better(gains, fit, 0 if is_misplaced else VUONG_Z):
            result = _result(fewer, moved, gains.sum(), pvalue, pair)
            is_misplaced = False
    result = result or _result(pairs, fit, fit.best.value, pvalue, pair)
    if is_misplaced:
        warn("Pairs are significantly denser elsewhere than at the fitted peak. Use KernelLeadLag.")
        return result._replace(unknown=EVERY_ESTIMATE)
    if dependence and dependence.surrogates:
        warn(
            "The streams share a timer or a stimulus beside their dependence. The curve cannot "
            "tell the two apart, so its parameters are NaN. Use KernelLeadLag."
        )
        return result._replace(unknown=EVERY_ESTIMATE)
    return result


def _scan(pair: StreamPair, max_lag: Length, n_jobs: int | None) -> Dependence:
    """The lead-lag estimators' test. A peak that is wider than the range gets a wider one."""
    blocked = BlockedPair.of(pair, max_lag, 0, n_jobs)
    dependence = scan_for_dependence(blocked, "auto")
    reach = min(WIDER_SCAN * max_lag.ticks, pair.typical_window() / 100)
    if dependence.pvalue <= DEPENDENCE_LEVEL or dependence.surrogates or reach <= max_lag.ticks:
        return dependence
    wider = scan_for_dependence(blocked.within(reach), "auto")
    return wider if wider.pvalue < LEVEL else dependence


def _is_better(gains: np.ndarray, other: NeymanScottFit, margin: float) -> bool:
    """Vuong's test: whether these gains per block exceed another fit's by ``margin`` errors."""
    differences = gains - other.composite.by_block(other.best.parameters)
    return bool(differences.mean() > margin * differences.std() / math.sqrt(gains.size))


def _result(
    pairs: PairSums, fit: NeymanScottFit, gain: float, pvalue: float, pair: StreamPair
) -> NeymanScottResult:
    composite, best = fit.composite, fit.best
    moved = bool(composite.lower[5] < composite.upper[5])
    unknown = _at_limits(fit, pair.names)
    # On a smooth peak the shift is a regular parameter, and refits would drift along a ridge.
    is_sharp = np.exp(best.parameters[1:3]).sum() <= MAX_SHARP_SHAPES
    smooth = composite.sandwich(best)
    covariance = composite.half_sample_covariance(best) if moved and is_sharp else smooth
    n_effective = composite.effective_parameters(best, smooth)
    scale = np.append(np.ones(5), fit.sums.grid.unit)
    parameters = np.append(best.parameters[:5], fit.shift)
    covariance = covariance * np.outer(scale, scale)
    if _misses_the_data(pairs, parameters, pair):
        unknown = EVERY_ESTIMATE - {"lag"}
    return NeymanScottResult(
        pairs, parameters, covariance, gain, n_effective, pvalue, moved, unknown
    )


def _misses_the_data(pairs: PairSums, parameters: np.ndarray, pair: StreamPair) -> bool:
    miss, show = worst_miss(pairs, parameters), pair.timescale.format_ticks
    if miss is None:
        return False
    # Over a long range the tails decide the shapes, and the peak comes out too sharp.
    shorter = max(5 * abs(parameters[5] + law_of(parameters).mode()), 2 * MIN_TICKS)
    is_usable = 2 * shorter < pairs.reach and (pair.timescale.rounded or parameters[5])
    example = f", such as {show(shorter)}," if is_usable else ""
    warn(
        f"The fitted curve misses the data: it expects {miss.expected:,.0f} pairs at lags from "
        f"{show(miss.low)} to {show(miss.high)}, and there are {miss.n_pairs:,.0f}. So its "
        f"amplitude, shapes and rates are NaN. Try a shorter max_lag{example} with "
        "free shapes and shift. For several peaks or a trough, use KernelLeadLag."
    )
    return True


def _at_limits(fit: NeymanScottFit, names: tuple) -> frozenset[str]:
    """The estimates that mean nothing, since a parameter ended on its bound. A warning says why."""
    low, high = fit.composite.at_bounds(fit.best)
    if not fit.best.converged:
        warn(
            "The likelihood was still rising when the search stopped, so the parameters are poorly "
            "determined. Fix shapes or shift.",
            ConvergenceWarning,
        )
    unknown: set[str] = set()
    for k, name in enumerate(names):
        if low[3 + k]:
            unknown |= {"amplitude", "mean_lag"}
            cause = "hardly decays within max_lag"
            remedy = "Nor is mean_lag_ known. Raise max_lag, or lower it if the rates drift."
        elif low[1 + k] or high[3 + k]:
            cause = "is too short to show"
            remedy = "Read lag_ and mean_lag_, and leave shift free if the clocks may differ."
        elif high[1 + k]:
            cause = "is nearly constant, like a shift"
            remedy = "Read lag_ and mean_lag_, or fix shapes."
        else:
            continue
        unknown.add(f"delay {k}")
        warn(
            f"The delay of stream {name!r} {cause}, so its shape and rate end at their limits and "
            f"are NaN. {remedy}"
        )
    return frozenset(unknown)


# Maximising the likelihood


def fit_fixed_shift(
    pairs: PairSums, sums: LagMoments, shapes: tuple | None, offset: float
) -> NeymanScottFit:
    composite = likelihood_of(pairs, sums, shapes, offset)
    return NeymanScottFit(
        sums, composite, composite.refine(_fit_from_grid(sums, composite, offset))
    )


def fit_free_shift(
    pairs: InnerPairs, peak: Excess, shapes: tuple | None, fixed: NeymanScottFit
) -> NeymanScottFit:
    """Start the shift at the peak's median and, if that ends lower, at the ``fixed`` fit too."""
    low, median, high = _quartiles(pairs, peak.low, peak.high)
    gain, fit = _refine_shift(pairs, shapes, max((high - low) // 2, 1), median, None)
    if gain < fixed.best.value - 1:
        other = _refine_shift(pairs, shapes, fit.sums.grid.unit, fixed.shift, fixed.best.parameters)
        gain, fit = max((gain, fit), other, key=lambda entry: entry[0])
    return fit


def _quartiles(pairs: InnerPairs, low: int, high: int) -> list[int]:
    """Of the lags from ``low`` to ``high``, on histograms that are refined until they differ."""
    cell = cell_for(high - low, N_CELLS)
    walk = Walk(pairs.walk.first, pairs.walk.second, low, high, pairs.n_jobs)
    lags, counts = tabulate_binned([walk], cell)
    if not lags.size:
        return [low, (low + high) // 2, high]
    ranks = counts.sum() * np.array([0.25, 0.5, 0.75])
    quartiles = lags[counts.cumsum().searchsorted(ranks)].astype(int).tolist()
    if cell > 1 and quartiles[2] - quartiles[0] <= cell:
        return _quartiles(pairs, quartiles[0] - cell, quartiles[2] + cell)
    return quartiles


def _refine_shift(
    pairs: InnerPairs, shapes: tuple | None, unit: int, shift: float, parameters: np.ndarray | None
) -> tuple[float, NeymanScottFit]:
    """The gain on the clock's ticks of a fit with a free shift, and that fit.

    Where the curve is infinite, so is the likelihood at every observed lag. Linear binning of the
    lags on multiples of a unit makes it finite and smooth, as a clock of that tick would. The unit
    shrinks until it is the clock's own, or no longer sharpens the estimate.
    """
    gain = -math.inf
    for _ in range(60):
        sums = pairs.sums(round(shift), unit)
        composite = likelihood_of(pairs, sums, shapes, None)
        offset = (shift - sums.grid.centre) / unit
        still = likelihood_of(pairs, sums, shapes, offset)
        if parameters is None:
            parameters = _fit_from_grid(sums, still, offset).parameters
        # At a sharp peak the maximum is narrow, so the neighbouring offsets are tried first.
        offsets = np.clip([offset, *range(-3, 4)], composite.lower[5], composite.upper[5])
        starts = [np.append(parameters[:5], offset) for offset in offsets]
        fit = NeymanScottFit(
            sums,
            composite,
            composite.maximise_from(max(starts, key=lambda x: still.point(x).value)),
        )
        parameters = fit.best.parameters
        shift = fit.shift
        before = gain
        gain = gains_by_block(pairs, parameters, shift).sum()
        is_rising = gain > before + 0.5
        if abs(parameters[5]) == MAX_OFFSET and is_rising:
            continue
        finer = max(unit // REFINEMENT, 1)
        in_peak = sums.near.sum(axis=0).max() - pairs.exposures.sum() * unit
        if unit == 1 or in_peak < MIN_PEAK_PAIRS * REFINEMENT:
            break
        if not is_rising and _shift_error(fit) > finer:
            break
        unit = finer
    return float(gain), fit


def _shift_error(fit: NeymanScottFit) -> float:
    """A rough standard error of the shift in ticks, which takes the likelihood as smooth."""
    return math.sqrt(fit.composite.sandwich(fit.best)[5, 5]) * fit.sums.grid.unit


def _fit_from_grid(
    sums: LagMoments, composite: CompositeLikelihood, offset: float
) -> CompositeMaximum:
    """Maximise from the best two-sided exponential on a grid, and from skewed shapes."""
    amplitude, rates = _exponential_start(sums, composite, offset)
    is_fixed = composite.lower[1] == composite.upper[1]
    shapes = np.exp(composite.lower[1:3]) if is_fixed else np.ones(2)

    def maximise_from(shapes: np.ndarray, factors: np.ndarray) -> CompositeMaximum:
        return composite.maximise_from(
            np.append(np.log([amplitude, *shapes, *(rates * factors)]), offset)
        )

    best = maximise_from(shapes, shapes)
    if is_fixed or np.exp(best.parameters[1:3]).sum() < 1:
        return best
    # A smooth peak can be much of the one delay, of the other, or of both.
    others = [maximise_from(np.array(shapes), np.array(shapes)) for shapes in ((6, 1), (1, 6))]
    return max(best, *others, key=lambda maximum: maximum.value)


def _exponential_start(
    sums: LagMoments, composite: CompositeLikelihood, offset: float
) -> tuple[float, np.ndarray]:
    """The total mass and both rates of the best curve with one exponential on each side.

    For each rate of a dyadic grid, the mass comes from expectation-maximisation.
    """
    grid = sums.grid
    sizes = sums.sizes().sum(axis=0)
    exposure = composite.exposures.sum()
    lags, sizes = (grid.distances()[sizes > 0] - offset) * grid.unit, sizes[sizes > 0]
    shift = grid.centre + offset * grid.unit
    shortest = max(np.abs(lags).min(), grid.unit)
    rate_grid = 2.0 ** -np.arange(math.log2(shortest), math.log2(grid.reach) + 2)
    masses, rates = [], []
    for sign in (-1, 1):
        on_side = sizes * (np.sign(sign * lags) + 1) / 2
        shapes = rate_grid[:, None] * np.exp(-rate_grid[:, None] * np.abs(lags))
        areas = exposure * -np.expm1(-rate_grid * max(grid.reach + 0.5 - sign * shift, 0.5))
        mass = (on_side.sum() + 1) / areas
        for _ in range(20):
            excess = mass[:, None] * shapes
            mass = (excess / (1 + excess) @ on_side + 0.01) / areas
        gains = np.log1p(mass[:, None] * shapes) @ on_side - mass * areas
        masses.append(mass[gains.argmax()])
        rates.append(rate_grid[gains.argmax()] if gains.max() > 5 else np.nan)
    # A side without an excess gets a delay much shorter than the other's.
    known = [rate for rate in rates if rate > 0] or [1 / grid.reach]
    return sum(masses), np.nan_to_num(rates, nan=8 * max(known))
