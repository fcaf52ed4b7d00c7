"""All significant peaks of the curve, at every scale.

A box of lags that is fuller than its neighbours on the left and on the right proves a peak between
those neighbours. Proofs that do not overlap are of different peaks, so the ripples on one broad
peak never count.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from .._core.lags import LagTable
from .._core.tails import Urns, log_tail
from ._curve import Curve
from ._sample import Sample
from ._scan import corrected, stacked

# The boxes on each side: one parts close peaks, and many give a lone peak more power.
FLANKS = (1, 2, 8)
# No fewer pairs can be significant.
MIN_PAIRS = 4
# The most boxes that are tested for one level and flank.
MAX_BOXES = 100
# With more evidence than this, a peak bears less smoothing than half its box.
AMPLE = 20


class Bump(NamedTuple):
    """A box in ticks, from its first lag; ``evidence`` treats the pairs as independent."""

    begin: float
    width: float
    flank: int
    evidence: float
    n_boxes: int
    is_finest: bool

    @property
    def middle(self) -> float:
        return self.begin + (self.width - 1) / 2

    @property
    def reach(self) -> float:
        return (self.flank + 0.5) * self.width

    def edges(self) -> np.ndarray:
        return self.begin - 0.5 + self.width * np.arange(-self.flank, self.flank + 2)

    def overlaps(self, other: "Bump") -> bool:
        return abs(self.middle - other.middle) < self.reach + other.reach


class Summit(NamedTuple):
    """In ticks and in the caller's order."""

    lag: float
    height: float
    width: float
    pvalue: float
    bandwidth: float


def find_summits(sample: Sample, alpha: float, curve: Curve, lag: float) -> list[Summit]:
    """``curve`` and ``lag`` are the fit's, and the curve reaches to any lag."""
    closed, reach = sample.closed()
    bumps = _screen(closed, reach, alpha)
    proofs = [(b, p) for b, p in zip(bumps, _pvalues(closed, bumps), strict=True) if p <= alpha]
    proofs.sort(key=lambda proof: (proof[0].reach, -proof[0].evidence))
    cores: list[Bump] = []
    for bump, _ in proofs:
        if not any(map(bump.overlaps, cores)):
            cores.append(bump)
    summits = []
    for core in cores:
        others = [other for other in cores if other is not core]
        own = [(b, p) for b, p in proofs if b is core or _shows(b, core, others)]
        clearest = max((bump for bump, _ in own), key=lambda bump: bump.evidence)
        bounds = [(core.middle + other.middle) / 2 for other in others]
        bandwidth = max(round(_bandwidth(clearest, bounds, curve)), sample.finest, 1)
        top, height, (left, right) = _measure(
            sample, clearest, bounds, replace(curve, bandwidth=bandwidth)
        )
        # A wider kernel places a peak more steadily, and the fit has placed its own best.
        if bandwidth < clearest.width / 3:
            steady = replace(curve, bandwidth=math.ceil(clearest.width / 3))
            top, *_ = _measure(sample, clearest, bounds, steady)
        top = lag if left <= lag <= right else top
        summits.append(Summit(top, height, right - left, min(p for _, p in own), bandwidth))
    return summits


def _shows(bump: Bump, core: Bump, others: list[Bump]) -> bool:
    """Whether the bump is that one peak, seen at another scale."""
    holds_core = abs(bump.middle - core.middle) <= bump.width / 2 + core.width
    return holds_core and all(abs(bump.middle - o.middle) > 1.5 * bump.width for o in others)


def _screen(sample: Sample, reach: float, alpha: float) -> list[Bump]:
    """The boxes that would be significant if all pairs were independent, and are locally best."""
    pyramid, levels = stacked(sample, reach)
    bumps = []
    for level, cells in enumerate(levels):
        low, high = pyramid.searched(level, sample.max_lag.ticks)
        index, counts = cells.boxes(at_least=MIN_PAIRS)
        n_boxes = (high - low + 1) * pyramid.n_levels * len(FLANKS)
        for flank in FLANKS:
            side = pyramid.n_side >> level
            inside = (index >= max(low, 2 * flank - side)) & (
                index <= min(high, side - 2 * flank - 2)
            )
            at, own = index[inside], counts[inside]
            starts = at + np.array([[-2 * flank], [2]])
            beside = cells.between(starts, starts + 2 * flank).max(axis=0)
            even = (own + beside) / (flank + 1)
            evidence = np.sign(own - even) * (rel_entr(own, even) + rel_entr(beside, flank * even))
            # The tail itself may be some twenty times smaller than this bound on it.
            passed = np.flatnonzero(evidence > math.log(n_boxes / alpha) - 3)
            taken: list[int] = []
            for k in passed[np.argsort(-evidence[passed], kind="stable")][: 10 * MAX_BOXES]:
                if len(taken) < MAX_BOXES and all(abs(at[k] - at[j]) > 1 for j in taken):
                    taken.append(k)
            begins, width = pyramid.ticks(level, at[taken]), 2 * pyramid.cell(level)
            bumps += [
                Bump(begin, width, flank, evidence[k], n_boxes, level == 0)
                for begin, k in zip(begins, taken, strict=True)
            ]
    return bumps


def _pvalues(sample: Sample, bumps: list[Bump]) -> list[float]:
    """On each side, a block's count in the box might as well have been that of any neighbour."""
    if not bumps:
        return []
    edges = [bump.edges() for bump in bumps]
    points = np.concatenate(edges)

    def below(table: LagTable) -> np.ndarray:
        return table.cumulative(points, spread=False)

    running = np.array(sample.by_block(below, points.min(), points.max()))
    parts = np.split(running, np.cumsum([e.size for e in edges])[:-1], axis=1)
    pvalues = []
    for bump, part in zip(bumps, parts, strict=True):
        counts = np.diff(part)
        sides = counts[:, : bump.flank + 1], counts[:, bump.flank :]
        tail = max(log_tail(*Urns.of_rows(side), counts[:, bump.flank].sum()) for side in sides)
        pvalues.append(corrected(tail, bump.n_boxes))
    return pvalues


def _bandwidth(bump: Bump, bounds: list[float], curve: Curve) -> float:
    if bump.is_finest and abs(bump.middle) <= bump.width / 2:
        # Equal stamps have no height of their own, so the fitted curve's is given.
        return min([curve.bandwidth, *np.abs(bounds) / 2])
    return bump.width / 2 * np.clip((AMPLE / bump.evidence) ** (1 / 3), 1 / 8, 1)


def _measure(
    sample: Sample, bump: Bump, bounds: list[float], curve: Curve
) -> tuple[float, float, list[float]]:
    """The curve's top, its height and its ends at half height, within the peak's ``bounds``."""
    scale = max(bump.width, curve.bandwidth)
    low = max((bound for bound in bounds if bound < bump.middle), default=-np.inf)
    high = min((bound for bound in bounds if bound > bump.middle), default=np.inf)
    steps = bump.middle + scale * np.linspace(-8, 8, 2049)
    points = np.unique(np.rint(steps.clip(low, high)))
    values = np.nan_to_num(curve(sample.sign * points[:: sample.sign]))[:: sample.sign]
    near = (np.abs(points - bump.middle) <= bump.width) & (np.abs(points) <= sample.max_lag.ticks)
    top = int(np.where(near, values, -1).argmax())
    sides = [(points[top::step], values[top::step]) for step in (-1, 1)]
    half = (values[top] + max(side.min() for _, side in sides)) / 2
    ends = []
    for lags, side in sides:
        k = max(int((side <= half).argmax()), 1)
        ends.append(np.interp(half, side[k::-1][:2], lags[k::-1][:2]))
    return sample.sign * points[top], values[top], sorted(sample.sign * end for end in ends)
