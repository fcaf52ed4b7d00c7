"""The default threshold of a tail, and whether there is a power law above it.

The shape of the generalised Pareto fit is the tail index of the sizes plus a fitted constant, so
it lacks the main bias of Hill's estimate. Lepski's rule finds the lowest threshold at which that
shape agrees with all higher ones (Boucheron and Thomas 2015, "Tail index estimation, concentration
and adaptivity"). There its bias is still about as large as its error, so only a share of those
exceedances is used: an interval needs undersmoothing.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._stats.atoms import MIN_RANGE, dominant_atom
from ._pareto import ParetoTail, above

# The exceedances at the ends of the search, and the fewest that a misfit can bring them down to.
MIN_COUNT, MAX_COUNT, LEAST_COUNT = 300, 153_600, 50
LEPSKI_Z, UNDERSMOOTHING = 2.5, 10
# The root of the count times Kolmogorov's distance, beyond which a fit counts as a misfit.
MAX_DISTANCE = 1.5
# One-sided, at 1.25% for each of two thresholds. The higher must also show one standard error.
HEAVY_Z = 2.24


class TailChoice(NamedTuple):
    """The fit ``is_valid`` if it describes its sizes. ``cause`` says why they have no index."""

    pareto: ParetoTail
    is_valid: bool
    cause: str | None


def choose_tail(ordered: np.ndarray) -> TailChoice:
    """For sorted sizes, which are not all equal."""
    most = min(max(above(ordered, 0).size // 2, 3), MAX_COUNT, ordered.size - 1)

    @cache
    def fit(count: int) -> ParetoTail:
        return ParetoTail.fit(ordered, _threshold(ordered, min(count, most)))

    def size(tail: ParetoTail) -> float:
        return tail.share * ordered.size

    def agrees(low: ParetoTail, high: ParetoTail) -> bool:
        variance = (1 + max(low.shape, 0)) ** 2 * (1 / size(high) - 1 / size(low))
        return (low.shape - high.shape) ** 2 <= LEPSKI_Z**2 * variance

    counts = [MIN_COUNT]
    while counts[-1] < most and all(agrees(fit(2 * counts[-1]), fit(k)) for k in counts):
        counts.append(2 * counts[-1])
    count = max(min(counts[-1], most) // UNDERSMOOTHING, min(MIN_COUNT, most))
    while (cause := _misfit(ordered, fit(count))) and count >= 2 * LEAST_COUNT:
        count //= 2
    if cause:
        return TailChoice(fit(count), False, cause)

    # Under an exponential tail, the shape has the variance 1 / count.
    scores = [tail.shape * math.sqrt(size(tail)) for tail in (fit(count), fit(4 * count))]
    if scores[1] / 2 > scores[0] + 1:  # the shape falls towards the extremes, and may end at 0
        scores.pop()
    if 0 < ordered[-1] < MIN_RANGE * fit(count).threshold:
        cause = f"the largest all lie near {ordered[-1]:.3g}, as under a bound or on one tick"
    elif max(scores) < HEAVY_Z or scores[0] < 1 or fit(count).threshold <= 0:
        cause = (
            f"the largest {size(fit(count)):,.0f} are not significantly heavier-tailed than an "
            f"exponential law (their Pareto shape is {fit(count).shape:.2f})"
        )
    return TailChoice(fit(count), True, cause)


def _threshold(ordered: np.ndarray, count: int) -> float:
    """With about ``count`` exceedances. It lies amid the widest gap nearby, so between ticks."""
    top = ordered[::-1]
    first = max(count * 9 // 10, 1)
    gaps = -np.diff(top[first - 1 : count + count // 10 + 1])
    if gaps.max() > 1e-3 * (top[count // 2] - top[count]) > 0:
        place = first + int((gaps * np.arange(first, first + gaps.size)).argmax())
    else:  # amid one tick: take all of it, or else none
        place = ordered.size - ordered.searchsorted(top[count])
        place = place if place < ordered.size else above(ordered, top[count]).size
    return float(top[place - 1] + top[place]) / 2


def _misfit(ordered: np.ndarray, tail: ParetoTail) -> str | None:
    """Why the fit does not describe its exceedances, if a tick or Kolmogorov's test says so."""
    top = above(ordered, tail.threshold)
    # Under a bound the sizes have no range either, but a fit describes them.
    is_spread = top[-1] >= MIN_RANGE * top[0] or top[0] == top[-1]
    if is_spread and (atom := dominant_atom(top)):
        return f"they sit on a few ticks, with {atom[0]:.0%} of the largest at about {atom[1]:.3g}"
    fitted = tail.distribution(top)
    below, up_to = (top.searchsorted(top, side) / top.size for side in ("left", "right"))
    # Within a tick the law may take any value between the ends of the step.
    distance = np.maximum(fitted - up_to, below - fitted).max()
    if distance * math.sqrt(top.size) > MAX_DISTANCE:
        return f"even the largest {top.size:,} follow no Pareto law, as on a few ticks"
    return None
