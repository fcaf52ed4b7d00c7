"""Maximising the Neyman-Scott likelihood: starting values, and the search for the shift."""

import math
from typing import NamedTuple

import numpy as np

from .._core.lags import check_pairs
from .._core.log_quadrature import NEAR, ORDER, add_values
from .._core.runtime import short_ranges
from .._core.walk import Walk
from .._stats.composite import CompositeLikelihood, CompositeMaximum
from ..events._views import StreamPair
from ..models._bilateral_gamma import SHAPE_RANGE
from ._nbnsp_curve import MOST_OFFSET, AveragedCurve
from ._nbnsp_pairs import (
    MAX_PAIRS,
    TO_POLYNOMIAL,
    InnerPairs,
    LagMoments,
    PairSums,
    QuadratureGrid,
)
from ._nbnsp_significance import ExcessInterval

# Rates lie between this share of 1 / max_lag and this many per tick.
SLOWEST, FASTEST = 0.01, 100.0
# The shift is sought at ever finer resolutions while its peak holds this many pairs per unit.
FEWEST_PEAK_PAIRS, REFINEMENT = 5, 4


class NeymanScottFit(NamedTuple):
    sums: LagMoments
    composite: CompositeLikelihood
    best: CompositeMaximum

    @property
    def shift(self) -> float:
        """In ticks."""
        return self.sums.grid.centre + self.best.parameters[5] * self.sums.grid.unit


def likelihood_of(
    pairs: PairSums, sums: LagMoments, shapes: tuple | None, offset: float | None
) -> CompositeLikelihood:
    """The likelihood's gain over independence. Without an ``offset`` the shift is a parameter."""
    grid, sizes = sums.grid, sums.sizes()
    chosen = sizes.sum(axis=0) > 0
    shape_bounds = np.log(
        np.tile(shapes, (2, 1)) if shapes else np.repeat(SHAPE_RANGE, 2).reshape(2, 2)
    )
    rate_bounds = np.log([[SLOWEST / max(grid.reach, 1)] * 2, [FASTEST] * 2])
    inside = (np.array([-grid.reach, grid.reach]) - grid.centre) / grid.unit
    offsets = np.clip(inside, -MOST_OFFSET, MOST_OFFSET) if offset is None else [offset] * 2
    lower, upper = np.column_stack(([-np.inf, np.inf], shape_bounds, rate_bounds, offsets))
    curve = AveragedCurve(grid, chosen, moves=offset is None)
    return CompositeLikelihood(
        curve, sums.counts()[:, chosen], sizes[:, chosen], pairs.exposures, lower, upper
    )


def fit_fixed_shift(
    pairs: PairSums, sums: LagMoments, shapes: tuple | None, offset: float
) -> NeymanScottFit:
    composite = likelihood_of(pairs, sums, shapes, offset)
    return NeymanScottFit(
        sums, composite, composite.refine(_fit_from_grid(sums, composite, offset))
    )


def fit_free_shift(
    pairs: InnerPairs, peak: ExcessInterval, shapes: tuple | None, fixed: NeymanScottFit | None
) -> NeymanScottFit:
    """Start the shift at the peak and, if that ends below the ``fixed`` fit, at that fit too."""
    gain, fit = _refine_shift(pairs, shapes, max(int(peak.width / 4), 1), peak.middle, None)
    if fixed is not None and gain < fixed.best.value - 1:
        other = _refine_shift(pairs, shapes, fit.sums.grid.unit, fixed.shift, fixed.best.parameters)
        gain, fit = max((gain, fit), other, key=lambda entry: entry[0])
    return fit


def _refine_shift(
    pairs: InnerPairs, shapes: tuple | None, unit: int, shift: float, parameters: np.ndarray | None
) -> tuple[float, NeymanScottFit]:
    """A fit with a free shift, after its gain on the clock's own ticks.

    Where the curve is infinite, so is the likelihood at every observed lag. Sharing the lags out
    between multiples of a unit makes it finite and smooth, as a clock of that tick would. The unit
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
        parameters, shift, before = fit.best.parameters, fit.shift, gain
        gain = gains_by_block(pairs, parameters, shift).sum()
        is_rising = gain > before + 0.5
        if abs(parameters[5]) == MOST_OFFSET and is_rising:
            continue
        finer = max(unit // REFINEMENT, 1)
        in_peak = sums.near.sum(axis=0).max() - pairs.exposures.sum() * unit
        if unit == 1 or in_peak < FEWEST_PEAK_PAIRS * REFINEMENT:
            break
        if not is_rising and _shift_error(fit) > finer:
            break
        unit = finer
    return float(gain), fit


def _shift_error(fit: NeymanScottFit) -> float:
    """A rough standard error of the shift in ticks, which takes the likelihood as smooth."""
    return math.sqrt(fit.composite.sandwich(fit.best)[5, 5]) * fit.sums.grid.unit


def gains_by_block(pairs: InnerPairs, parameters: np.ndarray, shift: float) -> np.ndarray:
    """Each block's gain over independence for given parameters, on the clock's own ticks."""
    offset = shift - round(shift)
    composite = likelihood_of(pairs, pairs.sums(round(shift)), None, offset)
    return composite.by_block(np.append(parameters[:5], offset))


def shared_triggers(
    pair: StreamPair, reach: int, parameters: np.ndarray, n_jobs: int | None
) -> list[np.ndarray]:
    """For the sorted events of each stream, the sum over its pairs of the chance of one trigger."""
    grid = QuadratureGrid(round(parameters[5]), 1, reach)
    curve = AveragedCurve(grid, np.ones(grid.distances().size, bool))
    shares = -np.expm1(-curve(np.append(parameters[:5], parameters[5] - grid.centre)).log_values)
    near, far = np.split(shares, [2 * NEAR + 1])
    walk = Walk(pair.first, pair.second, -reach, reach, n_jobs)
    check_pairs(walk.n_pairs, MAX_PAIRS, "max_lag")
    sums = [np.zeros(stream.ticks.size) for stream in (pair.first, pair.second)]
    polynomials = far.reshape(2, -1, ORDER) @ TO_POLYNOMIAL.T
    for rows in short_ranges(walk.start, walk.stop, slice(None)):
        add_values(walk.arguments(rows), grid.centre, near, polynomials, sums[0][rows], sums[1])
    return [np.maximum(own, 0) for own in sums]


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
    """The total mass and both rates of the best curve with one exponential on each side."""
    grid, sizes, exposure = sums.grid, sums.sizes().sum(axis=0), composite.exposures.sum()
    lags, sizes = (grid.distances()[sizes > 0] - offset) * grid.unit, sizes[sizes > 0]
    shift = grid.centre + offset * grid.unit
    shortest = max(np.abs(lags).min(), grid.unit)
    rate_grid = 2.0 ** -np.arange(math.log2(shortest), math.log2(grid.reach) + 2)
    masses, rates = [], []
    for sign in (-1, 1):
        own = sizes * (np.sign(sign * lags) + 1) / 2
        shapes = rate_grid[:, None] * np.exp(-rate_grid[:, None] * np.abs(lags))
        areas = exposure * -np.expm1(-rate_grid * max(grid.reach + 0.5 - sign * shift, 0.5))
        mass = (own.sum() + 1) / areas
        for _ in range(20):
            excess = mass[:, None] * shapes
            mass = (excess / (1 + excess) @ own + 0.01) / areas
        gains = np.log1p(mass[:, None] * shapes) @ own - mass * areas
        masses.append(mass[gains.argmax()])
        rates.append(rate_grid[gains.argmax()] if gains.max() > 5 else np.nan)
    # A side without an excess gets a delay much shorter than the other's.
    known = [rate for rate in rates if rate > 0] or [1 / grid.reach]
    return sum(masses), np.nan_to_num(rates, nan=8 * max(known))
