"""All significant peaks of the curve, at every scale.

A box of lags with significantly more pairs than its neighbours on both sides shows a peak between
them. Such ranges that do not overlap hold different peaks, so the ripples on one broad peak never
count.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from .._core.lags import LagTable
from .._core.multiscale import BlockDistributions, log_tail_probability
from .._correlogram.pair_correlation import PairCorrelation
from .._correlogram.scan import multiscale_counts
from .._correlogram.table import BlockedPair
from .._stats.scan import scan_pvalue

# The boxes on each side: one parts close peaks, and many give a lone peak more power.
N_NEIGHBOURS = (1, 2, 8)
# No fewer pairs can be significant.
MIN_PAIRS = 4
# The most boxes that are tested for one level and flank.
MAX_BOXES = 100
# With more evidence than this, a peak bears less smoothing than half its box.
AMPLE = 20


class Box(NamedTuple):
    """Lags from ``begin``, in ticks; ``evidence`` is a Poisson log-likelihood ratio."""

    begin: float
    width: float
    n_neighbours: int
    evidence: float
    n_boxes: int
    is_finest: bool

    @property
    def middle(self) -> float:
        return self.begin + (self.width - 1) / 2

    @property
    def reach(self) -> float:
        return (self.n_neighbours + 0.5) * self.width

    def edges(self) -> np.ndarray:
        return self.begin - 0.5 + self.width * np.arange(-self.n_neighbours, self.n_neighbours + 2)

    def overlaps(self, other: "Box") -> bool:
        return abs(self.middle - other.middle) < self.reach + other.reach


class SignificantPeak(NamedTuple):
    """In ticks and in the caller's order."""

    lag: float
    height: float
    width: float
    pvalue: float
    bandwidth: float


def significant_peaks(
    blocked: BlockedPair, alpha: float, curve: PairCorrelation, lag: float
) -> list[SignificantPeak]:
    """``curve`` and ``lag`` are the fit's, and the curve reaches to any lag."""
    circular, reach = blocked.circular()
    boxes = _screen(circular, reach, alpha)
    significant = [
        (b, p) for b, p in zip(boxes, _pvalues(circular, boxes), strict=True) if p <= alpha
    ]
    significant.sort(key=lambda entry: (entry[0].reach, -entry[0].evidence))
    cores: list[Box] = []
    for box, _ in significant:
        if not any(map(box.overlaps, cores)):
            cores.append(box)
    peaks = []
    for core in cores:
        others = [other for other in cores if other is not core]
        own = [(b, p) for b, p in significant if b is core or _is_same_peak(b, core, others)]
        clearest = max((box for box, _ in own), key=lambda box: box.evidence)
        bounds = [(core.middle + other.middle) / 2 for other in others]
        bandwidth = max(round(_bandwidth(clearest, bounds, curve)), blocked.finest, 1)
        top, height, (left, right) = _measure(
            blocked, clearest, bounds, replace(curve, bandwidth=bandwidth)
        )
        # A wider kernel places a peak more steadily, and the fit has placed its own best.
        if bandwidth < clearest.width / 3:
            steady = replace(curve, bandwidth=math.ceil(clearest.width / 3))
            top, *_ = _measure(blocked, clearest, bounds, steady)
        top = lag if left <= lag <= right else top
        peaks.append(SignificantPeak(top, height, right - left, min(p for _, p in own), bandwidth))
    return peaks


def _is_same_peak(box: Box, core: Box, others: list[Box]) -> bool:
    """Whether the box shows the peak in ``core`` at another scale, and none of the ``others``."""
    holds_core = abs(box.middle - core.middle) <= box.width / 2 + core.width
    return holds_core and all(abs(box.middle - o.middle) > 1.5 * box.width for o in others)


def _screen(blocked: BlockedPair, reach: float, alpha: float) -> list[Box]:
    """The boxes that would be significant if all pairs were independent, and are locally best."""
    grid, levels = multiscale_counts(blocked, reach)
    boxes = []
    for level, cells in enumerate(levels):
        low, high = grid.searched(level, blocked.max_lag.ticks)
        index, counts = cells.boxes(at_least=MIN_PAIRS)
        n_boxes = (high - low + 1) * grid.n_levels * len(N_NEIGHBOURS)
        for n_neighbours in N_NEIGHBOURS:
            side = grid.n_side >> level
            inside = (index >= max(low, 2 * n_neighbours - side)) & (
                index <= min(high, side - 2 * n_neighbours - 2)
            )
            at, own = index[inside], counts[inside]
            starts = at + np.array([[-2 * n_neighbours], [2]])
            beside = cells.between(starts, starts + 2 * n_neighbours).max(axis=0)
            even = (own + beside) / (n_neighbours + 1)
            evidence = np.sign(own - even) * (
                rel_entr(own, even) + rel_entr(beside, n_neighbours * even)
            )
            # The tail itself may be some twenty times smaller than this bound on it.
            passed = np.flatnonzero(evidence > math.log(n_boxes / alpha) - 3)
            taken: list[int] = []
            for k in passed[np.argsort(-evidence[passed], kind="stable")][: 10 * MAX_BOXES]:
                if len(taken) < MAX_BOXES and all(abs(at[k] - at[j]) > 1 for j in taken):
                    taken.append(k)
            begins, width = grid.ticks(level, at[taken]), 2 * grid.cell(level)
            boxes += [
                Box(begin, width, n_neighbours, evidence[k], n_boxes, level == 0)
                for begin, k in zip(begins, taken, strict=True)
            ]
    return boxes


def _pvalues(blocked: BlockedPair, boxes: list[Box]) -> list[float]:
    """On each side, the null is that a block's counts in the box and its neighbours exchange."""
    if not boxes:
        return []
    edges = [box.edges() for box in boxes]
    points = np.concatenate(edges)

    def below(table: LagTable) -> np.ndarray:
        return table.cumulative(points, spread=False)

    running = np.array(blocked.by_block(below, points.min(), points.max()))
    parts = np.split(running, np.cumsum([e.size for e in edges])[:-1], axis=1)
    pvalues = []
    for box, part in zip(boxes, parts, strict=True):
        counts = np.diff(part)
        sides = counts[:, : box.n_neighbours + 1], counts[:, box.n_neighbours :]
        tail = max(
            log_tail_probability(
                *BlockDistributions.of_rows(side), counts[:, box.n_neighbours].sum()
            )
            for side in sides
        )
        pvalues.append(scan_pvalue(tail, box.n_boxes))
    return pvalues


def _bandwidth(box: Box, bounds: list[float], curve: PairCorrelation) -> float:
    if box.is_finest and abs(box.middle) <= box.width / 2:
        # Equal stamps have no height of their own, so the fitted curve's is given.
        return min([curve.bandwidth, *np.abs(bounds) / 2])
    return box.width / 2 * np.clip((AMPLE / box.evidence) ** (1 / 3), 1 / 8, 1)


def _measure(
    blocked: BlockedPair, box: Box, bounds: list[float], curve: PairCorrelation
) -> tuple[float, float, list[float]]:
    """The curve's top, its height and its ends at half height, within the peak's ``bounds``."""
    scale = max(box.width, curve.bandwidth)
    low = max((bound for bound in bounds if bound < box.middle), default=-np.inf)
    high = min((bound for bound in bounds if bound > box.middle), default=np.inf)
    steps = box.middle + scale * np.linspace(-8, 8, 2049)
    points = np.unique(np.rint(steps.clip(low, high)))
    values = np.nan_to_num(curve(blocked.sign * points[:: blocked.sign]))[:: blocked.sign]
    near = (np.abs(points - box.middle) <= box.width) & (np.abs(points) <= blocked.max_lag.ticks)
    top = int(np.where(near, values, -1).argmax())
    sides = [(points[top::step], values[top::step]) for step in (-1, 1)]
    half = (values[top] + max(side.min() for _, side in sides)) / 2
    ends = []
    for lags, side in sides:
        k = max(int((side <= half).argmax()), 1)
        ends.append(np.interp(half, side[k::-1][:2], lags[k::-1][:2]))
    return blocked.sign * points[top], values[top], sorted(blocked.sign * end for end in ends)
