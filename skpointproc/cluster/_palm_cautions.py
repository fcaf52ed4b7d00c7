"""What a Palm fit, or a fold given to it, has to be warned of."""

import numpy as np

from .._checks import warn
from ..events._patterns import Patterns
from ..models._spatial import Custom, Family
from ._neighbours import Neighbours, Sums
from ._palm_fit import Fit

_HARDLY_LOWER = 0.7
_SHUFFLE = (
    "Shuffle the folds, as with cv=KFold(5, shuffle=True, random_state=0): they are then "
    "thinnings, which keep the pair correlation."
)


def require_pairs(neighbours: Neighbours, sums: Sums) -> None:
    neighbours.require_centres()
    if not sums.counts.any():
        raise ValueError(
            f"No two points are within radius={sums.radius:.3g}. Raise radius, or add points."
        )


def warn_of_no_clustering(pvalue: float, radius: float) -> None:
    warn(
        f"The fit finds no clustering within radius={radius:.3g} (p = {pvalue:.2g} against a "
        "Poisson process), so the pair correlation is 1, and the parameters that need clusters are "
        "NaN. If you expect clusters, change radius or add points."
    )


def warn_of_runaway(level: float) -> None:
    warn(
        f"With intensity='joint' the intensity runs to {'zero' if level < 0 else 'infinity'}: the "
        "close pairs alone cannot tell the background from the clusters, as is common in small "
        "patterns. The observed intensity is used instead. Set intensity='observed', or raise "
        "radius."
    )


def warn_of_limits(fit: Fit, family: Family, sums: Sums) -> None:
    low, high = fit.composite.at_bounds(fit.best)
    if isinstance(family, Custom):
        for name, is_stuck in zip(family.start(), low | high, strict=False):
            if is_stuck:
                warn(f"{name} ran far from its default to the end of the search. Check model.")
    elif fit.has_spike:
        warn(
            f"{round(sums.counts[0].sum() / 2):,} pairs of points coincide, and a spike at "
            "0 fits better than any cluster that the coordinates can resolve. Drop repeated "
            "records, or spread rounded coordinates at random over their rounding."
        )
    elif low[1]:
        warn("The scale fell below the closest distance, so it rests on few pairs. Add points.")
    elif high[1] or family.profile(sums.radius / np.exp(fit.best.parameters[1])) > _HARDLY_LOWER:
        warn(
            f"The pair correlation hardly falls within radius={sums.radius:.3g}, so the scale "
            f"{'reached its bound' if high[1] else 'is a guess'}. Raise radius, and check that the "
            "points fill the window: a trend looks like one huge cluster."
        )
    elif high[0]:
        warn("The strength of the clustering reached its bound. Try another model or radius.")
    elif (low | high)[2:-1].any():
        warn("The clusters are too thin for their width to be found. Fit the points along a line.")
    if not fit.best.converged:
        warn("The search for the maximum did not converge. Try another model or radius.")


def layout_of(patterns: Patterns) -> tuple | None:
    """If rows follow their places: their number, and the empty slabs along each sorted axis.

    A slab is (axis, low, high), and is the widest gap or lies beyond the first or last point.
    """
    points = patterns.points
    if patterns.rows is not None or patterns.offsets.size > 2 or len(points) < 8:
        return None
    slabs = []
    for axis, column in enumerate(points.T):
        steps = np.diff(column[:64])
        if (steps >= 0).all() or (steps <= 0).all():
            steps = np.diff(column)
            if (steps >= 0).all() or (steps <= 0).all():
                k, origin = np.abs(steps).argmax(), patterns.region.low[0, axis]
                gap, ends = np.sort(column[k : k + 2]) + origin, np.sort(column[[0, -1]]) + origin
                slabs += [(axis, *gap), (axis, -np.inf, ends[0]), (axis, ends[1], np.inf)]
    rows = np.linspace(0, len(points) - 2, min(len(points) - 1, 2000)).astype(int)
    next_row, far_row = (
        np.median(np.linalg.norm(points[(rows + step) % len(points)] - points[rows], axis=1))
        for step in (1, len(points) // 3)
    )
    is_ordered = len(points) >= 30 and next_row < far_row / 2
    return (len(points), slabs) if slabs or is_ordered else None


def check_fold(patterns: Patterns, trained: tuple | None, has_window: bool) -> None:
    """Notice points that look cut from the same ordered rows as those of the fit."""
    layout = None if trained is None else layout_of(patterns)
    if trained is None or layout is None:
        return
    low, high = (patterns.region.low[0] + end(patterns.points, axis=0) for end in (np.min, np.max))
    slack, is_beside = patterns.region.slack, False
    for axis, start, stop in trained[1]:
        if start - slack <= low[axis] and high[axis] <= stop + slack:
            # A slab at an end has its own bounding box, and leaves the others theirs.
            is_beside = not has_window and np.isinf(stop - start)
            if not is_beside:
                raise ValueError(
                    f"The rows are sorted by column {axis}, and these points fill a slab that fit "
                    f"took for empty space, so both are misread. {_SHUFFLE}"
                )
    if not is_beside and len(patterns) < 0.6 * trained[0]:
        warn(
            "Neighbouring rows are neighbours in space, so if X is a fold of the fitted pattern, "
            f"it holds whole clusters or regions and its score is biased. {_SHUFFLE}"
        )
