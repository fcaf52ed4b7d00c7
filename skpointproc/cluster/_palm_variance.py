"""The sandwich covariance of a Palm fit, and the penalty of its information criterion.

Pairs share points, so the covariance is Godambe's H^-1 V H^-1, with H minus the Hessian and V the
covariance of the score. V comes from overlapping blocks of the window
(`subsampled_score_covariance`), or from a parametric bootstrap (`simulated_score_covariance`).

An observed intensity is a plug-in estimate. Its estimating function, the relative excess of points,
then takes the place of the last score.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._stats.composite import VAGUE_SD
from .._stats.errors import delta_method, sandwich
from .._stats.newton import Evaluation
from ..events._patterns import Patterns
from ..models._spatial import Custom, Thomas
from ..simulate._patterns import Sampler
from ._palm_likelihood import PalmFit, maximise_likelihood
from ._palm_pairs import Neighbours

# A block is this many cells wide, and blocks are laid out at each of these offsets.
_N_SHIFTS = 4
_MAX_CUT_AXES = 3
_MAX_CELLS = 2**18
# With fewer, chance overlaps of clusters shape the pair correlation more than the blocks show.
_MIN_CLUSTERS = 60


class ScoreCovariance(NamedTuple):
    """V, with its degrees of freedom. Simulations give the covariance of the ``trend`` too."""

    matrix: np.ndarray
    df: float
    trend: np.ndarray | None = None


def params_covariance(fit: PalmFit, scores: ScoreCovariance, intensity: float) -> np.ndarray:
    """The covariance of the family's named parameters and ``intensity``, by the delta method."""
    estimate = fit.best.parameters
    fitted_angle = fit.params(intensity).get("angle", 0.0)

    def named(parameters: np.ndarray) -> list[float]:
        moved = intensity * math.exp(parameters[-1] - estimate[-1])
        params = fit.params(moved, parameters[:-1])
        if fit.family.directional:  # the angle is defined modulo pi
            params["angle"] = (params["angle"] - fitted_angle + np.pi / 2) % np.pi
        return [*params.values(), moved]

    return delta_method(named, estimate, _sandwich_covariance(fit, scores))


def _sandwich_covariance(fit: PalmFit, scores: ScoreCovariance) -> np.ndarray:
    """H^-1 V H^-1, for the shape and the log of the intensity.

    A normal prior with `VAGUE_SD` caps the error of a parameter that the data do not identify.
    """
    free = fit.likelihood.lower < fit.likelihood.upper
    top = fit.best.point
    # The plug-in's estimating function is scaled to the size of the score that it replaces.
    scale = np.where(free, 1, top.information[0, -1, -1])
    if not fit.is_joint:
        kept = np.outer(free, free)
        plug_in = np.diag(~free * scale)
        top = Evaluation(
            0, top.gradient, top.curvature * kept + plug_in, top.information * kept + plug_in
        )
    return sandwich(top, scores.matrix * np.outer(scale, scale), np.ones(free.size, bool), VAGUE_SD)


def penalty_fit(fit: PalmFit) -> PalmFit:
    """The fit whose effective number of parameters ``fit`` pays in the criterion.

    The noise in each family's penalty would outweigh the difference in likelihood, so all families
    with just a strength and a scale pay that of Thomas clusters.
    """
    family = fit.family
    if isinstance(family, Custom | Thomas):
        return fit
    return maximise_likelihood(Thomas(family.d), fit.sums, fit.is_joint)


def criterion_penalty(fit: PalmFit, scores: ScoreCovariance, volume: float) -> tuple[float, float]:
    """The penalty 2 tr(H^-1 V) of the composite likelihood AIC, and the margin of a decision.

    The margin is the penalty per parameter, raised in proportion below `_MIN_CLUSTERS` clusters.
    """
    penalty = 2 * fit.likelihood.effective_parameters(fit.best, _sandwich_covariance(fit, scores))
    margin = penalty / (fit.best.parameters.size - 1 + fit.is_joint)
    if not isinstance(fit.family, Custom):
        # A heuristic: with few clusters the criterion is noisier than its penalty says.
        margin *= max(_MIN_CLUSTERS / (fit.params(1)["parent_intensity"] * volume), 1)
    return penalty, float(margin)


def subsampled_score_covariance(fit: PalmFit, neighbours: Neighbours) -> ScoreCovariance:
    """V by spatial subsampling: the sum of the outer products of the blocks' centred scores.

    It is averaged over shifts of the blocks. The degrees of freedom are the effective number of
    blocks less 1.
    """
    grid = _BlockGrid(neighbours.patterns, neighbours.radius)
    scores, shares = _scores_by_cell(fit, neighbours, grid)
    scores -= np.outer(scores.sum(axis=1), shares)
    matrix = np.zeros((len(scores), len(scores)))
    squared_shares = 0.0
    for shift in range(_N_SHIFTS):
        blocks = grid.blocks(shift)
        sums = np.array([np.bincount(blocks, row) for row in scores])
        matrix += sums @ sums.T / _N_SHIFTS
        squared_shares += (np.bincount(blocks, shares) ** 2).sum() / _N_SHIFTS
    # Centring the scores removes this fraction of their variance (Bessel's correction).
    lost = min(squared_shares, 0.5)
    return ScoreCovariance(matrix / (1 - lost), 1 / lost - 1)


def _scores_by_cell(
    fit: PalmFit, neighbours: Neighbours, grid: "_BlockGrid"
) -> tuple[np.ndarray, np.ndarray]:
    """The scores, indexed [parameter, cell], and each cell's share of the expected pairs.

    A point's score is the gradient of log(c g), summed over its neighbours, less its expectation.
    The intensity and the trend were estimated first, so each cell's influence on them is added, as
    for any two-step estimator.
    """
    patterns = neighbours.patterns
    trend = neighbours.trend
    curve = fit.likelihood.curve(fit.best.parameters)
    polar = fit.sums.counts.shape
    slopes = curve.slopes.reshape(*polar, -1)
    if not fit.is_joint:
        slopes = slopes[:, :, :-1]
    expected = neighbours.expected_by_point(slopes * np.exp(curve.log_values).reshape(*polar, 1))
    point_cells = grid.cells_of(patterns.points, patterns.index)
    scores = grid.sums(point_cells, neighbours.sum_by_point(slopes) - expected)

    # Each cell's score in the first step, and how much that raises the pairs that the fit expects.
    if trend is None:
        shares = grid.shares
        counts = np.bincount(point_cells, minlength=shares.size)
        first_step = counts[None] / len(patterns) - shares
        sensitivity = curve.integral_slopes[: len(scores), None]
    else:
        node_cells = grid.cells_of(trend.nodes.points, trend.nodes.window)
        pairs = trend.shares * trend.relative(trend.at_nodes)
        shares = np.bincount(node_cells, pairs / pairs.sum(), grid.shares.size)
        fitted = grid.sums(node_cells, trend.at_nodes * trend.shares[:, None])
        first_step = grid.sums(point_cells, neighbours.design) / len(patterns) - fitted
        sensitivity = expected.T @ neighbours.design @ np.linalg.inv(trend.information)
    scores -= sensitivity @ first_step
    if not fit.is_joint:
        return np.vstack((scores, first_step[0])), shares
    # A joint fit estimates the mean intensity anew, so the first step's error in it cancels.
    to_intensity = expected.sum(axis=0) if trend else sensitivity[:, 0]
    return scores + np.outer(to_intensity, first_step[0]), shares


def simulated_score_covariance(
    fit: PalmFit,
    neighbours: Neighbours,
    sampler: Sampler,
    rounds: Iterable,
    rng: np.random.Generator,
) -> ScoreCovariance:
    """V by a parametric bootstrap: the score at the estimate, on simulations of the fitted model.

    The intensity and the trend are estimated anew on each.
    """
    patterns = neighbours.patterns
    curve = fit.likelihood.curve(fit.best.parameters)
    options = neighbours.radius, neighbours.edge, neighbours.shells.directional, neighbours.n_jobs
    scores = []
    coefficients = []
    for _ in rounds:
        drawn = patterns.with_points(sampler.draw(rng))
        ratio = len(drawn) / len(patterns)
        trend = neighbours.trend and neighbours.trend.refitted(drawn, is_simulated=True)
        if trend:
            intercept, *slopes = trend.coefficients
            coefficients.append([intercept + np.log(ratio), *slopes])
        sums = Neighbours(drawn, *options, trend=trend).sums()
        expected = sums.expected.ravel() * np.exp(curve.log_values)
        if fit.is_joint and ratio:  # undo the simulation's observed intensity
            expected /= ratio
        score = (sums.counts.ravel() - expected) @ curve.slopes
        scores.append(score if fit.is_joint else np.append(score[:-1], ratio - 1))
    of_trend = np.cov(np.transpose(coefficients)) if coefficients else None
    return ScoreCovariance(np.cov(np.transpose(scores)), len(scores) - 1, of_trend)


class _BlockGrid:
    """A grid of cells on each window, from which overlapping blocks are made.

    ``shares`` are the cells' shares of the volume. Only the longest three axes are cut.
    """

    def __init__(self, patterns: Patterns, radius: float) -> None:
        region = patterns.region
        self.axes = np.argsort(region.sides.sum(axis=0), kind="stable")[-_MAX_CUT_AXES:]
        sides = region.sides[:, self.axes]
        filled = region.volumes.sum() / region.sides.prod(axis=1).sum()
        width = _cell_width(sides, filled, radius)
        self.counts = np.maximum(np.rint(sides / width + 1e-6), 1).astype(int)
        self.per_length = self.counts / np.where(sides > 0, sides, 1)
        sizes = self.counts.prod(axis=1)
        self.starts = np.cumsum(sizes) - sizes
        self.pattern = np.repeat(np.arange(sizes.size), sizes)
        self.positions = []
        rest = np.arange(sizes.sum()) - self.starts[self.pattern]
        for counts in self.counts.T:
            rest, position = np.divmod(rest, counts[self.pattern])
            self.positions.append(position)
        volumes = (region.volumes / sizes)[self.pattern]
        unsorted = np.argsort(self.axes)
        for k in range(len(region.polygons)):
            is_in_window = self.pattern == k
            low = np.transpose(self.positions)[is_in_window] / self.per_length[k]
            high = low + 1 / self.per_length[k]
            volumes[is_in_window] = region.areas(low[:, unsorted], high[:, unsorted], k)
        self.shares = volumes / volumes.sum()

    def cells_of(self, points: np.ndarray, window: np.ndarray) -> np.ndarray:
        index = window if len(self.counts) > 1 else 0
        cells = np.zeros(len(points), int) + self.starts[index]
        stride = 1
        for k, axis in enumerate(self.axes):
            # The 1e-6 puts points that lie on a grid line on the same side of it, in any unit.
            position = (points[:, axis] * self.per_length[index, k] + 1e-6).astype(int)
            cells += np.minimum(position, self.counts[index, k] - 1) * stride
            stride = stride * self.counts[index, k]
        return cells

    def sums(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sums of the columns of ``values``, indexed [column, cell]."""
        return np.array([np.bincount(cells, column, self.shares.size) for column in values.T])

    def blocks(self, shift: int) -> np.ndarray:
        """Each cell's block. No block spans two patterns."""
        labels = self.pattern
        for position in self.positions:
            n_blocks = math.ceil(position.max() / _N_SHIFTS) + 1
            labels = labels * n_blocks + (position + shift) // _N_SHIFTS
        return np.unique(labels, return_inverse=True)[1]


def _cell_width(sides: np.ndarray, filled: float, radius: float) -> float:
    """A quarter of a block's side, radius x (volume / radius^d)^(1 / (d + 2)) if there is room.

    Small blocks miss dependence and large ones are few; that rate balances bias and variance.
    ``filled`` is the windows' share of their bounding boxes, which have these ``sides``.
    """
    d = sides.shape[1]
    extent = sides.prod(axis=1).sum() / radius**d
    block = radius * (filled * extent) ** (1 / (d + 2))
    # A single window must hold two blocks, but each of several can be one.
    widest = sides.max() / 2 if len(sides) == 1 else max(sides.max() / 2, radius)
    return max(min(block, widest) / _N_SHIFTS, radius * (extent / _MAX_CELLS) ** (1 / d))
