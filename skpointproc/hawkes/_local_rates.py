"""Cumulants about rates that vary: the least-squares projection of the counts on a basis.

Counts less those local rates obey the equations of a steady process, with averages over time for
expectations. All times are in the timeline's steps, unless stated.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from .._core.walk import ranks
from .._stats.tridiagonal import Tridiagonal
from ..events._timeline import Instants
from ..events._windows import time_order
from ..models.hawkes._baselines import BaselinePieces, lengths_between
from ._moments import (
    CentredMoments,
    RawMoments,
    block_boundaries,
    knots_of,
    raw_moments,
    time_observed,
)

# The largest share of the covariance that fitted levels may absorb, and that is corrected for.
MAX_ABSORBED_SHARE = 0.5
# Products of local rates are interpolated between lags: so many per piece, within these bounds.
LAGS_PER_PIECE, MIN_LAGS, MAX_LAGS = 2, 4, 64
GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class BasisSums(NamedTuple):
    """The normal equations of the local rates, in the unit of results. They add over batches.

    Per basis function: its integral, that of its square, that of its product with the next
    (cyclically), and its sum over each stream's events.
    """

    areas: np.ndarray
    squares: np.ndarray
    products: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, pieces: BaselinePieces) -> "BasisSums":
        timeline = pieces.timeline
        left, _, first = pieces.basis
        last = first + pieces.slopes * pieces.lengths
        # The mean of s (1 - s) over a piece, along which the share s is linear.
        mixed = (first + last) / 2 - (first**2 + first * last + last**2) / 3
        products = np.bincount(left, mixed * timeline.from_steps(pieces.lengths), pieces.size)
        squares = pieces.areas - products - np.roll(products, 1)
        counts = _sums_by_group(pieces, timeline.points, timeline.codes, timeline.n_streams).T
        return cls(pieces.areas, squares, products, counts)

    def after(self, earlier: "BasisSums", first: int) -> "BasisSums":
        """Added to the sums of earlier batches, from the basis function ``first`` on."""
        parts = []
        for new, old in zip(self, earlier, strict=True):
            total = np.zeros((first + len(new), *new.shape[1:]))
            total[: len(old)] = old
            total[first:] += new
            parts.append(total)
        return BasisSums(*parts)

    def rates(self) -> np.ndarray:
        """The levels of the streams' rates, indexed [basis function, stream]."""
        mean = self.counts.sum(axis=0) / self.areas.sum()
        return mean + splu(self._gram()).solve(self.counts - np.outer(self.areas, mean))

    def leverages(self) -> np.ndarray:
        """The variance of each level of a Poisson stream, per unit of its rate."""
        # Over a period the last level is linked to the first. Three turns stand for that circle.
        upper = np.append(np.tile(self.products, 3)[:-1], 0)
        variances = Tridiagonal(np.tile(self._gram().diagonal(), 3), upper).inverse_diagonal()
        return np.split(variances, 3)[1]

    def _gram(self) -> sparse.csc_matrix:
        rows = np.arange(self.areas.size)
        upper = sparse.csc_matrix((self.products, (rows, np.roll(rows, -1))), (rows.size,) * 2)
        # A function that was hardly observed stays at the mean rate.
        return (upper + upper.T + sparse.diags(self.squares + 1e-9 * self.areas.mean())).tocsc()


def centred_moments(
    pieces: BaselinePieces, edges: np.ndarray, n_jobs: int | None
) -> CentredMoments:
    """The cumulants that bins with these edges need, centred on rates that vary like ``pieces``."""
    return centred_locally(raw_moments(pieces.timeline, edges, n_jobs), knots_of(edges), pieces)


def centred_locally(
    raw: RawMoments, knots: np.ndarray, pieces: BaselinePieces, is_further_batch: bool = False
) -> CentredMoments:
    """Centred on the local rates, and without the bias of having fitted those.

    As a sample mean biases a variance, each of the k levels beyond the first lowers the cumulant
    by S / T at all lags, with S its integral over all lags and T the time observed. So its estimate
    within the support K is S (1 - 2 K (k - 1) / T), from which that bias is found and removed.
    """
    timeline = pieces.timeline
    moments = raw.centred(knots)
    times = raw.times[:, None, None]
    if pieces.size > 1:
        mass, first_moment = _local_rate_correction(pieces, knots)
        moments.mass[...] -= mass * times
        moments.first_moment[...] -= first_moment * times
    if levels_per_step := (effective_levels(pieces, knots[-1]) - 1 + is_further_batch):
        levels_per_step /= timeline.exposure
        mass = (moments.mass.sum(axis=0) / np.maximum(moments.overlaps, 1)).sum(axis=2)
        total = mass + mass.T + np.diag(timeline.counts / timeline.exposure)
        absorbed_share = min(2 * knots[-1] * levels_per_step, MAX_ABSORBED_SHARE)
        bias = total[:, :, None] * levels_per_step / (1 - absorbed_share) * times
        widths = np.diff(knots, prepend=0).astype(float)
        moments.mass[...] += bias * widths
        moments.first_moment[...] += bias * widths**2 / 2
    return moments


def effective_levels(pieces: BaselinePieces, support: float) -> float:
    """Those that lower the cumulant within the support. Faster waves of a cycle average out."""
    return max(min(pieces.cycle / (2 * support), int(np.count_nonzero(pieces.areas))), 1)


def _local_rate_correction(
    pieces: BaselinePieces, knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cross-covariance about the mean rates, less that about the local rates.

    It is integrated over the cells as in `CentredMoments`, but per step of each block's time. Being
    smooth in the lag, and repeating with the baseline, it is interpolated between a few lags.
    """
    timeline = pieces.timeline
    _, boundaries = block_boundaries(timeline, knots)
    levels = BasisSums.of(pieces).rates() * timeline.step
    reach = min(float(knots[-1]), pieces.cycle)
    wanted = LAGS_PER_PIECE * reach / max(np.median(pieces.lengths), 1)
    nodes = np.linspace(0, reach, int(np.clip(wanted, MIN_LAGS, MAX_LAGS)) + 1)
    at_nodes = np.stack([_correction_at(pieces, boundaries, int(lag), levels) for lag in nodes], -1)
    at_nodes /= np.maximum(time_observed(timeline, boundaries, nodes), 1)[:, None, None]

    # Each node's weight in the integral up to the knots, and in the integral of that.
    spline = make_interp_spline(nodes, np.eye(nodes.size))
    first, second = spline.antiderivative(), spline.antiderivative(2)
    cycles, rest = np.divmod(np.append(0.0, knots), reach)
    once = np.outer(cycles, first(reach)) + first(rest)
    twice = np.outer(cycles * (reach * (cycles - 1) / 2 + rest), first(reach))
    twice += np.outer(cycles, second(reach)) + second(rest)
    first_moments = np.diff(twice, axis=0) - np.diff(knots, prepend=0)[:, None] * once[:-1]
    return at_nodes @ np.diff(once, axis=0).T, at_nodes @ first_moments.T


def _correction_at(
    pieces: BaselinePieces, boundaries: Instants, lag: int, levels: np.ndarray
) -> np.ndarray:
    """With r the local rates, m their means and u the lag, the integral over t of

    (r_i(t) - m_i) dN_j(t - u) + dN_i(t) (r_j(t - u) - m_j) - (r_i(t) r_j(t - u) - m_i m_j) dt.
    """
    timeline = pieces.timeline
    n_blocks = boundaries.steps.size - 1
    d = timeline.n_streams
    mean = timeline.counts / timeline.exposure

    def blocks_of(points: Instants) -> np.ndarray:
        found = ranks(timeline.as_stream(points), timeline.as_stream(boundaries), 1) - 1
        return np.clip(found, 0, n_blocks - 1)

    def deviations(points: Instants, later: Instants, codes: np.ndarray) -> np.ndarray:
        """Summed over points, indexed [block of the later time, the point's stream, stream]."""
        sums = _sums_by_group(pieces, points, blocks_of(later) * d + codes, n_blocks * d)
        return (sums @ (levels - mean)).reshape(n_blocks, d, d)

    can_start = timeline.steps + lag <= timeline.lengths[timeline.points.windows]
    ends = timeline.points.take(can_start).shifted(lag)
    products = deviations(ends, ends, timeline.codes[can_start]).swapaxes(1, 2)
    can_end = timeline.steps >= lag
    ends = timeline.points.take(can_end)
    products += deviations(ends.shifted(-lag), ends, timeline.codes[can_end])

    # Between these cuts both rates are linear, so Gauss's rule is exact for their product.
    parts = pieces.starts, pieces.starts.shifted(lag), boundaries
    steps, windows = map(np.concatenate, zip(*parts, strict=True))
    steps = np.minimum(np.maximum(steps, lag), timeline.lengths[windows])
    cuts = Instants(steps, windows.astype(np.int32)).take(time_order(steps, windows))
    lengths = lengths_between(timeline, cuts)
    rows = blocks_of(cuts).searchsorted(range(n_blocks + 1))
    for node in GAUSS_NODES:
        nodes = cuts.shifted((node * lengths).astype(np.int64))
        later = pieces.values(levels, nodes) * lengths[:, None]
        earlier = pieces.values(levels, nodes.shifted(-lag))
        for block, (begin, end) in enumerate(pairwise(rows)):
            steady = np.outer(mean, mean) * lengths[begin:end].sum(dtype=float)
            products[block] -= (later[begin:end].T @ earlier[begin:end] - steady) / 2
    return products


def _sums_by_group(
    pieces: BaselinePieces, points: Instants, groups: np.ndarray, n_groups: int
) -> np.ndarray:
    """Each basis function summed over the points of each group, indexed [group, function]."""
    basis = pieces.at(points)
    firsts = groups.astype(np.intp) * pieces.size
    basis = basis._replace(left=basis.left + firsts, right=basis.right + firsts)
    return basis.sums(np.ones(groups.size), n_groups * pieces.size).reshape(n_groups, -1)
