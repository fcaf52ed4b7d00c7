"""``bandwidth="auto"``: of bandwidths that halve, that whose lag has the least expected error.

The bandwidth is chosen to estimate the peak's location, not the curve. `select_bandwidth` and
`automatic_peak` take five steps:

1. `_bandwidth_path`: the maximiser of the kernel sum at each dyadic bandwidth, and the
   quasi-Poisson dispersion of its right half less its left, from blocks of time (batch means).
2. `_admissible`: Lepski-type tests between bandwidths, which rule out those that oversmooth, and a
   test of unimodality. Bandwidths that only resolve noise, or a flat top, are cut off too.
3. `_peak_posterior`: the posterior of the mode, under a Markov Polya tree prior on the shape of
   the peak. It is tempered by the dispersion, with kernel sums taken as binomial counts, and
   computed by the forward algorithm. The bandwidth whose maximiser has the least posterior risk is
   chosen (a Bayes rule).
4. `least_variance_choice`: on a smooth, symmetric peak no bandwidth has a bias, and that of least
   variance in half-samples is chosen instead. `_front_of`: at a sharp front with a slow tail the
   bias is proportional to the bandwidth, and Richardson's extrapolation removes it.
5. `_exact_peak`: where many pairs made steps 1 to 4 work on histograms (`select_bandwidth`),
   branch and bound finds the exact maximisers at the chosen bandwidth.

All lengths are in ticks. Arrays run from the widest bandwidth to the narrowest.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp

from .._core.lags import PairLags, cell_for, tabulate_binned
from .._core.polya_tree import one_sided_sums, polya_tree_likelihood
from .._core.smoothing import (
    SmoothingKernel,
    bounded_peak,
    merge_intervals,
    possible_ranges,
)
from .._correlogram.accumulated import AccumulatedBlocks
from .._correlogram.table import (
    MAX_EXACT,
    MIN_BLOCKS,
    N_CELLS,
    BinnedBlocks,
    BlockedPair,
    Length,
    no_pairs,
)
from .._stats.scan import (
    DyadicGrid,
    critical_log_ratio,
    critical_z,
    poisson_log_ratio,
    strongest_excess,
    two_sample_log_ratio,
)
from ..events._views import StreamPair
from ._maximisers import (
    POISSON_VARIANCE,
    STRONG_LOG_RATIO,
    Candidates,
    KernelPeak,
    central_lag,
    default_bandwidths,
    find_candidates,
    half_sample_peaks,
    n_informative,
    penalised_log_ratios,
    without_sparse_peaks,
)
from ._verdict import spike_at_zero

# Risks or variances within this share of each other count as equal.
TOLERANCE = 0.04
# Fewer pairs than this in a peak cannot show the shape of its top.
MIN_SHAPE_PAIRS = 200
# A wide peak is judged on the first of these multiples of max_lag that has at most so many pairs.
WIDER_RANGES = (16, 4)
MAX_WIDER_PAIRS = 5 * 10**7
# A half-sample's peak is sought among this many local maxima of the whole.
N_LOCAL_MAXIMA = 32


def automatic_peak(
    blocked: BlockedPair, kernel: SmoothingKernel, choice: "BandwidthChoice"
) -> KernelPeak:
    """Steps 4 and 5: the bandwidth and its maximisers, in the caller's order of the streams."""
    position, front = least_variance_choice(choice, kernel), None
    if position is None:
        position, front = _front_of(choice, kernel)
    peak = choice.path.found.choose(position)
    if choice.blocked.max_lag != blocked.max_lag:
        widths = [peak.bandwidth]
        peak = find_candidates(
            blocked.pair, kernel, blocked.max_lag, widths, blocked.n_jobs
        ).choose(0)
    elif isinstance(choice.blocked, BinnedBlocks):
        peak = _exact_peak(choice.blocked, kernel, peak)
    if front is not None:
        edge = blocked.max_lag.ticks
        peak = peak._replace(pieces=np.full((1, 2), np.clip(front, -edge, edge)))
    return peak if blocked.sign > 0 else peak.mirrored()


def select_bandwidth(blocked: BlockedPair, kernel: SmoothingKernel) -> "BandwidthChoice":
    """Steps 1 to 3, on a range that holds the whole peak.

    Where the widest kernels lie within the peak they cannot see that its sides differ, and would
    take the middle of a slow tail for its top. The choice is then made on a wider range.
    """
    choice = _on_enough_cells(blocked, kernel)
    is_wide = choice.path.matched <= 1 and choice.path.log_ratio >= STRONG_LOG_RATIO
    if not is_wide or isinstance(blocked, AccumulatedBlocks):
        return choice
    for reach in blocked.max_lag.ticks * np.array(WIDER_RANGES):
        is_long = 20 * reach <= blocked.pair.typical_window()
        if is_long and blocked.lags.count(-reach, reach) <= MAX_WIDER_PAIRS:
            wider = _on_enough_cells(blocked.within(reach), kernel)
            return wider if abs(wider.lag) < blocked.max_lag.ticks else choice
    return choice


def _on_enough_cells(blocked: BlockedPair, kernel: SmoothingKernel) -> "BandwidthChoice":
    """`_least_risk_choice`, on a multiresolution histogram if the lags are too many to sort.

    The histogram is refined around the peak until it resolves the top.
    """
    edge = blocked.max_lag.ticks
    reach = math.ceil(edge + default_bandwidths(blocked.pair, blocked.max_lag, factor=2)[-1].ticks)
    if isinstance(blocked, AccumulatedBlocks) or 2 * reach < MAX_EXACT / 8:
        return _least_risk_choice(blocked, kernel)
    n_pairs = blocked.lags.count(-reach, reach)
    # Very short windows leave no bandwidth as wide as a cell.
    if n_pairs <= MAX_EXACT or reach - edge < 8 * cell_for(2 * reach, N_CELLS):
        return _least_risk_choice(blocked, kernel)

    binned = BinnedBlocks.over(blocked, reach)
    if not binned.total.between(-edge, edge).lags.size:
        raise no_pairs(blocked.pair, blocked.max_lag)
    choice = _least_risk_choice(binned, kernel)
    sharp = _peak_within_a_cell(binned) if n_pairs <= MAX_SCAN_PAIRS else None
    near = ZONE_CELLS * binned.zones[0].cell / 2
    if sharp is not None and (choice.is_flat or abs(sharp - choice.lag) > near):
        finer = binned.refined(sharp, ZONE_CELLS)
        other = _least_risk_choice(finer, kernel)
        if abs(other.lag - sharp) < near:
            binned = finer
            choice = other
    while binned.zones[-1].cell > 1 and not choice.is_flat:
        if binned.finest_at(np.array([choice.lag]))[0] > binned.zones[-1].finest:
            break  # the peak is at a scale that a coarser zone resolves
        binned = binned.refined(choice.lag, ZONE_CELLS)
        choice = _least_risk_choice(binned, kernel)
    return choice


class BandwidthChoice(NamedTuple):
    """The result of steps 1 to 3 on ``blocked``; ``admissible`` and ``chosen`` index the path.

    ``is_biased`` says that a wider bandwidth was rejected for moving this same peak.
    """

    blocked: BlockedPair
    path: "BandwidthPath"
    admissible: np.ndarray
    chosen: int
    posterior: "PeakPosterior"
    is_biased: bool
    is_flat: bool

    @property
    def lag(self) -> float:
        return float(self.path.lags[self.chosen])


def _least_risk_choice(blocked: BlockedPair, kernel: SmoothingKernel) -> BandwidthChoice:
    """Steps 1 to 3, on all the lags or on histograms."""
    path = _bandwidth_path(blocked, kernel)
    admissible, first_unimodal, is_biased, is_flat = _admissible(path, blocked.max_lag.ticks)
    posterior = _peak_posterior(blocked, path, first_unimodal)
    risks = posterior.risk(path.lags[admissible])
    best = admissible[risks <= risks.min() * (1 + TOLERANCE)]
    # Of equally good lags, that whose curve resolves the peak: a quarter of its width.
    chosen = int(best[np.abs(best - max(path.matched + 2, first_unimodal)).argmin()])
    return BandwidthChoice(blocked, path, admissible, chosen, posterior, is_biased, is_flat)


# Step 1: the maximiser and the dispersion at each bandwidth

# The narrowest bandwidth is still judged by sums this many halvings narrower.
EXTRA_HALVINGS = 4
# Pseudo-counts that shrink a dispersion towards 1 where the pairs are few.
PRIOR_PAIRS = 3
# A peak that rests on effectively fewer blocks is an accident, as when two bursts happen to meet.
MIN_EFFECTIVE_BLOCKS = 2.5
# A clock with this many ticks across the kernel does not tie stamps by rounding.
FINE_CLOCK = 100


class BandwidthPath(NamedTuple):
    """The maximiser ``lags[k]`` at each bandwidth ``widths[k]``, with their peaks in ``found``.

    ``widths`` and ``dispersion``, the variance of a kernel sum over Poisson's, go on below the last
    lag. ``sums[b, j, k]`` is block b's sum at ``lags[j]`` and ``widths[k]``. ``is_replicated`` says
    that several blocks show the peak. Bandwidths before ``first_informative`` lose it in noise.
    That at ``matched`` gives the most significant peak, with this penalised ``log_ratio``, and so
    matches the peak's width.
    """

    found: Candidates
    widths: np.ndarray
    lags: np.ndarray
    sums: np.ndarray
    dispersion: np.ndarray
    is_replicated: np.ndarray
    first_informative: int
    matched: int
    log_ratio: float

    @property
    def heights(self) -> np.ndarray:
        """The kernel sum of each bandwidth at its maximiser."""
        return np.diagonal(self.sums.sum(axis=0))


def _bandwidth_path(blocked: BlockedPair, kernel: SmoothingKernel) -> BandwidthPath:
    """From about ``max_lag / 4`` down to where the peak rests on too few pairs or blocks."""
    pair = blocked.pair
    max_lag = blocked.max_lag
    grid = default_bandwidths(pair, max_lag, factor=2)
    searched = [h for h in grid[:-1] if h.ticks > 0.7 * blocked.finest] + grid[-1:]
    if isinstance(blocked, BinnedBlocks):
        grid = [h for h in grid if h.ticks >= blocked.zones[-1].finest]
        searched = [h for h in searched if h in grid]
        ascending = _binned_candidates(blocked, kernel, searched)
    else:
        # As many pairs are allowed as for Lepski's rule, whose grid is half as fine and less wide.
        ascending = find_candidates(
            pair, kernel, max_lag, searched, blocked.n_jobs, 0.4, N_LOCAL_MAXIMA
        )
    ascending = without_sparse_peaks(ascending, kernel)
    found = ascending.part(slice(None, None, -1))
    lags = found.lags()
    sides = _one_sided_sums_by_block(blocked, lags, found.widths())
    dispersion, is_replicated = _dispersion(np.diagonal(sides, axis1=2, axis2=3))
    log_ratios = penalised_log_ratios(found, pair, kernel, max_lag, dispersion)
    log_ratios[~is_replicated] = -np.inf

    size = min(_after_last(is_replicated), _n_before_ties(found, log_ratios, pair))
    widths = np.array([h.ticks for h in grid[::-1]])[: size + EXTRA_HALVINGS]
    ascending = ascending.part(slice(-size, None))
    ascending_ratios = log_ratios[:size][::-1]
    return BandwidthPath(
        found.part(slice(size)),
        widths,
        lags[:size],
        sides[:, :, :size, :size].sum(axis=1),
        np.pad(dispersion[:size], (0, widths.size - size), "edge"),
        is_replicated[:size],
        first_informative=size - n_informative(ascending, ascending_ratios),
        matched=size - 1 - int(ascending_ratios.argmax()),
        log_ratio=float(ascending_ratios.max()),
    )


def _one_sided_sums_by_block(
    blocked: BlockedPair, lags: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The left and right halves of the triangular sums, with shape (blocks, 2, lags, widths)."""
    points, place = np.unique(lags, return_inverse=True)
    reach = points[0] - widths[0], points[-1] + widths[0]
    sums = np.array(blocked.by_block(lambda table: one_sided_sums(table, points, widths), *reach))
    if isinstance(blocked, BinnedBlocks):
        # Below the width of its cells, the lags around a point count as uniform.
        for k, finest in enumerate(blocked.finest_at(points)):
            last = np.count_nonzero(widths >= finest) - 1
            sums[:, :, k, last:] = sums[:, :, k, last, None] * widths[last:] / widths[last]
    return sums[:, :, place]


def _dispersion(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bandwidth's dispersion and ``is_replicated``, from sums (blocks, 2, bandwidths).

    The dispersion is the batch-means variance over the Poisson one, and at least 1. Blocks with
    the sums s count as (sum s)^2 / sum s^2 equal ones (Kish's effective sample size).
    """
    n_blocks = len(sides)
    sums = sides.sum(axis=1)
    heights = sums.sum(axis=0)
    n_effective = heights**2 / np.maximum((sums**2).sum(axis=0), 1e-300)
    # A peak moves with the difference between its sides. That misses a burst on the very peak, so
    # the variance of the sums counts too while they are too sparse for unequal rates to matter.
    variance = np.maximum(
        (sides[:, 1] - sides[:, 0]).var(axis=0),
        np.where(n_effective < n_blocks / 4, sums.var(axis=0), 0),
    )
    dispersion = (n_blocks * variance + PRIOR_PAIRS) / (POISSON_VARIANCE * heights + PRIOR_PAIRS)
    is_replicated = n_effective >= min(MIN_EFFECTIVE_BLOCKS, 0.8 * n_effective.max())
    return dispersion.clip(min=1), is_replicated


def _n_before_ties(found: Candidates, log_ratios: np.ndarray, pair: StreamPair) -> int:
    """The number of bandwidths, less those that leave a strong peak for a spike of ties at 0.

    On a fine clock such pairs are one message rather than a delay, and they would outrank any real
    peak under a narrow enough kernel.
    """
    lags = np.abs(found.lags())
    if lags[-1] > 1:
        return lags.size
    spike = spike_at_zero(found.pairs, expected=pair.rate_product() * pair.lengths.sum())
    last = _after_last(lags >= spike) - 1
    is_apart = last >= 0 and lags[last] > 2 * found.widths()[last] >= FINE_CLOCK
    return last + 1 if is_apart and log_ratios[last] >= STRONG_LOG_RATIO else lags.size


def _after_last(flags: np.ndarray) -> int:
    """The position after the last true flag; 0 if there is none."""
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


# Step 2: tests between bandwidths

# A heuristic: a top is flat if halving the bandwidth raises the curve by less than this share.
MAX_FLAT_RISE = 0.02


def _admissible(path: BandwidthPath, edge: float) -> tuple[np.ndarray, int, bool, bool]:
    """The bandwidths that neither oversmooth nor only resolve the noise on a flat top.

    Also the first that covers a single mode, and ``is_biased`` and ``is_flat`` of the choice.
    """
    lags = path.lags
    first_accepted = _after_last(_is_rejected_by_narrower(path, edge))
    first = max(first_accepted, path.first_informative)
    first_unimodal = _first_unimodal(path, lags[max(first, path.matched)])
    rejected = first_accepted - 1
    if first_accepted and abs(lags[rejected] - lags[first_accepted]) > path.widths[rejected]:
        # The wider kernels are on another mode, however shallow the valley.
        first_unimodal = max(first_unimodal, first_accepted)
    first = max(first, first_unimodal)
    end = _end_at_flat_top(path, max(first, path.matched))
    admissible = np.arange(first, end)
    if path.is_replicated[admissible].any():
        admissible = admissible[path.is_replicated[admissible]]
    return admissible, first_unimodal, first_accepted > first_unimodal, end < lags.size


def _is_rejected_by_narrower(path: BandwidthPath, edge: float) -> np.ndarray:
    """For each bandwidth, whether a narrower one's sum is significantly below its top at that lag.

    It is a paired z-test over the blocks, with Bonferroni's correction for the lags searched. So a
    broad mode does not hide a sharp one, and two close modes are not merged into a lag between.
    """
    each = np.arange(path.lags.size)
    widths = path.widths[each]
    drops = path.sums[:, each, each][:, None, :] - path.sums
    # Half of Poisson's variance is a floor: the blocks may agree by accident. The second factor
    # is 1 less the correlation of two sums so far apart.
    apart = np.minimum(1.5 * ((path.lags[:, None] - path.lags) / widths) ** 2, 1)
    floor = POISSON_VARIANCE * (path.heights + path.sums.sum(axis=0)) * apart / 2
    errors = np.sqrt(np.maximum(len(drops) * drops.var(axis=0), floor))
    is_lower = (drops.sum(axis=0) > critical_z(2 * edge / widths) * errors) & (apart > 0)
    return (is_lower & path.is_replicated & (each > each[:, None])).any(axis=1)


def _first_unimodal(path: BandwidthPath, lag: float) -> int:
    """The widest bandwidth within which the density never rises with the distance from ``lag``.

    On each side, the pairs between two neighbouring bandwidths are tested against those of the
    next band inwards, which is half as wide.
    """
    ends = path.widths[: path.lags.size]
    within = np.zeros((2, ends.size))
    for table in path.found.pairs.tables(lag - ends[0], lag + ends[0]):
        below = table.cumulative(lag + np.outer([-1, 1], ends), spread=True)
        within += np.abs(below - table.cumulative(np.array([lag]), spread=True))
    bands = (-np.diff(within)).clip(min=0)
    outer = bands[:, :-1]
    log_ratios = two_sample_log_ratio(outer, bands[:, 1:], 0.5) / path.dispersion[: outer.shape[1]]
    return _after_last((log_ratios > critical_log_ratio(outer.size)).any(axis=0))


def _end_at_flat_top(path: BandwidthPath, start: int) -> int:
    """The position past the first bandwidth after ``start`` at which the top stops rising."""
    heights = path.heights[start:]
    is_flat = 2 * heights[1:] < (1 + MAX_FLAT_RISE) * heights[:-1]
    is_flat &= heights[1:] > MIN_SHAPE_PAIRS
    return start + int(is_flat.argmax()) + 2 if is_flat.any() else path.lags.size


# Step 3: the posterior of the mode

# The prior on the shape: the values of a, its typical change in one halving, and its chance of
# starting afresh.
EXPONENTS = np.array([1, 0.95, 0.88, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03])
EXPONENT_STEP = 0.1
RESTART_CHANCE = 0.02
# The prior log odds of a symmetric peak against each kind of skew. To assume symmetry wrongly
# costs more than to doubt it.
SYMMETRY_LOG_ODDS = -0.7
# A skew may begin up to this many halvings below the peak's width.
MAX_SKEW_DEPTH = 5
# Both parameters of the beta prior on the left side's share of a skewed peak.
SIDE_PRIOR = 2.0
# A sharp peak's errors are heavy-tailed, and their squares would mind only the tail.
LOSS_POWER = 1.5


class PeakPosterior(NamedTuple):
    """The mass at ascending lags, and the log Bayes factor of a symmetric against a skewed peak."""

    points: np.ndarray
    mass: np.ndarray
    symmetry: float

    def risk(self, lags: np.ndarray) -> np.ndarray:
        """The posterior mean of |lag - mode| ** `LOSS_POWER`, for each lag."""
        return np.abs(lags[:, None] - self.points) ** LOSS_POWER @ self.mass

    def quantiles(self, shares: list[float]) -> np.ndarray:
        return np.interp(shares, np.cumsum(self.mass) - self.mass / 2, self.points)


def _peak_posterior(blocked: BlockedPair, path: BandwidthPath, start: int) -> PeakPosterior:
    """Under a uniform prior on the mode, from the bandwidths at and after ``start``."""
    widths = path.widths[start:]
    lags = path.lags[start:]
    weights = 1 / path.dispersion[start:]
    matched = max(path.matched - start, 0)
    low, high = -blocked.max_lag.ticks, blocked.max_lag.ticks
    if start:
        low = max(low, lags[matched] - widths[0] / 2)
        high = min(high, lags[matched] + widths[0] / 2)
    if isinstance(blocked, BinnedBlocks):
        # Beyond the finest zone the narrow sums would take each cell for a peak.
        zone = blocked.zones[-1]
        if max(low, zone.low) < min(high, zone.high):
            low, high = max(low, zone.low), min(high, zone.high)

    points, lengths = _quadrature_grid(lags, widths[: lags.size], low, high)
    sides = np.zeros((2, points.size, widths.size))
    n_pairs = 0.0
    for table in path.found.pairs.tables(low - widths[0], high + widths[0]):
        sides += one_sided_sums(table, points, widths)
        n_pairs += table.weights.sum()
    # The root of the tree: the widest sum against all other pairs, of which it would hold the
    # share widths[0] / span if the lags were uniform.
    span = min(high - low, 2 * blocked.pair.lengths.max()) + 2 * widths[0]
    widest = sides[:, :, 0].sum(axis=0).clip(0, n_pairs)
    root = weights[0] * two_sample_log_ratio(widest, n_pairs - widest, span / widths[0] - 1)

    symmetric, skewed, skewed_top = np.log(lengths) + root + _shape_models(sides, weights, matched)
    log_mass = logsumexp([symmetric + SYMMETRY_LOG_ODDS, skewed, skewed_top], axis=0)
    mass = np.exp(log_mass - log_mass.max())
    return PeakPosterior(points, mass / mass.sum(), float(logsumexp(symmetric) - logsumexp(skewed)))


def _quadrature_grid(
    lags: np.ndarray, widths: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whole ticks that lie densely around each bandwidth's lag, and the length that each covers."""
    steps = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
    ends = lags[:, None] + widths[:, None] * np.concatenate((-steps, [0], steps))
    ends = np.unique(ends.clip(low, high))
    points, place = np.unique(np.rint((ends[1:] + ends[:-1]) / 2), return_inverse=True)
    return points, np.bincount(place, np.diff(ends))


def _shape_models(sides: np.ndarray, weights: np.ndarray, matched: int) -> np.ndarray:
    """The log marginal likelihoods of each point as the mode, with shape (3, points).

    Seen from the mode, each halving of the distance keeps the share 2 ** -a of the pairs: a is 1 on
    a smooth top, and less where the density rises as distance ** (a - 1). These splits form a Polya
    tree, in which a is a Markov chain. The rows are for a peak whose two sides share one chain,
    have one each throughout the peak, and have one each from an unknown distance inwards.

    ``sides`` are one-sided sums (2, points, widths), and ``weights`` their inverse dispersions.
    """
    transitions = np.exp(-np.abs(EXPONENTS[:, None] - EXPONENTS) / EXPONENT_STEP)
    transitions = (1 - RESTART_CHANCE) * transitions / transitions.sum(axis=0)
    transitions += RESTART_CHANCE / EXPONENTS.size
    shared, left, right = (
        polya_tree_likelihood(sums, weights, 2**-EXPONENTS, transitions).cumsum(axis=1)
        for sums in (sides.sum(axis=0), *sides)
    )
    # Column k: the sides share their splits down to width k. There a beta-binomial split divides
    # the pairs between them, and below it they are independent.
    depths = slice(matched + MAX_SKEW_DEPTH + 1)
    counts = sides[:, :, depths] * weights[depths]
    division = betaln(*(counts + SIDE_PRIOR)) - betaln(SIDE_PRIOR, SIDE_PRIOR)
    division += np.log(2) * counts.sum(axis=0)
    separate = left + right
    by_depth = (shared + separate[:, -1:] - separate)[:, depths] + division
    any_depth = logsumexp(by_depth, axis=1) - np.log(by_depth.shape[1])
    return np.array([shared[:, -1], by_depth[:, max(matched - 2, 0)], any_depth])


# Step 4: smooth peaks, and sharp fronts

# A smooth top is at most this factor above the mean of the peak's inner quarter.
MAX_SMOOTH_RISE = 1.09
# From so many pairs in the peak a cusp cannot hide, and so many in a cusp are needed to show it.
MANY_PAIRS = 1000
MIN_CUSP_PAIRS = 15


def least_variance_choice(choice: BandwidthChoice, kernel: SmoothingKernel) -> int | None:
    """Within a factor 4 of the peak's width, the bandwidth of least variance in half-samples.

    None unless the peak is smooth and those bandwidths' lags agree, as they do if it is symmetric.
    There the posterior adds nothing, and with a wide search or many pairs it would follow noise.
    """
    path = choice.path
    blocked = choice.blocked
    tried = choice.admissible[np.abs(choice.admissible - path.matched) <= 2]
    if tried.size < 2 or tried[0] != max(path.matched - 2, 0) or blocked.n_blocks < MIN_BLOCKS:
        return None
    if not _is_smooth(path, choice.posterior.symmetry):
        return None
    _, lags, halves, _ = half_sample_peaks(blocked, kernel, path.found, tried)
    deviations = halves - lags[:, None]
    errors = (deviations[:, None] - deviations).std(axis=2)
    # No lag is known more exactly than the cells that it was found on.
    cell = blocked.finest_at(lags).max() if isinstance(blocked, BinnedBlocks) else 0
    if (np.abs(lags[:, None] - lags) > critical_z(errors.size) * errors + max(cell, 1)).any():
        return None
    variances = (deviations**2).mean(axis=1)
    # Of equal variances, as on a coarse clock, the narrowest that is nearest the peak's width.
    best = tried[variances <= variances.min() * (1 + TOLERANCE)][::-1]
    return int(best[np.abs(best - path.matched).argmin()])


def _is_smooth(path: BandwidthPath, symmetry: float) -> bool:
    """Whether many pairs fill the peak, and a likelihood-ratio test finds no cusp on its top."""
    n_pairs = path.heights / path.dispersion[: path.lags.size]
    top = slice(min(path.matched + 2, n_pairs.size - 1), n_pairs.size)
    exposures = path.widths[top] / path.dispersion[top]
    expected = MAX_SMOOTH_RISE * n_pairs[top][0] * exposures / exposures[0]
    log_ratios = poisson_log_ratio(n_pairs[top], expected) / POISSON_VARIANCE
    n_places = 8 * path.widths[top][0] / path.widths[top]
    if n_pairs[path.matched] >= MANY_PAIRS:
        is_cusp = log_ratios > np.log(n_places) + critical_log_ratio()
        return not (is_cusp & (n_pairs[top] >= MIN_CUSP_PAIRS)).any()
    # Fewer pairs can hide a cusp or a skew, so any sign of either leaves it to the posterior.
    has_no_sign = (log_ratios < np.log(n_places)).all() and symmetry >= 0
    return bool(has_no_sign and n_pairs[path.matched] >= MIN_SHAPE_PAIRS)


# At a jump, halving the bandwidth moves the maximiser by up to half of it; at a smooth top by far
# less than this share.
MIN_FRONT_DRIFT = 0.2


def _front_of(choice: BandwidthChoice, kernel: SmoothingKernel) -> tuple[int, float | None]:
    """The position of the bandwidth, and the lag if it is not that bandwidth's maximiser.

    The narrowest halving that moves the maximiser significantly, and as a jump would, gives the
    front as 2 lag(h / 2) - lag(h). On a slow tail narrower kernels only follow the noise. A
    maximiser that is more precise, or that agrees with the front, is preferred.
    """
    path, chosen = choice.path, choice.chosen
    drifts = -np.diff(path.lags) / path.widths[: path.lags.size - 1]
    # A jump draws the maximiser the same way at the halving before; a hop to another mode does not.
    is_like_a_jump = (np.abs(drifts[1:]) >= MIN_FRONT_DRIFT) & (np.abs(drifts[1:]) <= 0.5)
    is_like_a_jump &= drifts[:-1] * np.sign(drifts[1:]) >= MIN_FRONT_DRIFT / 2
    wider = 1 + np.flatnonzero(is_like_a_jump)
    wider = wider[np.isin(wider + 1, choice.admissible)]
    if not wider.size or choice.posterior.symmetry >= 0 or choice.blocked.n_blocks < MIN_BLOCKS:
        return chosen, None
    tried = np.arange(min(wider[0], chosen), choice.admissible[-1] + 1)
    _, lags, halves, _ = half_sample_peaks(choice.blocked, kernel, path.found, tried)
    deviations = halves - lags[:, None]
    for k in wider[::-1] - tried[0]:
        if (
            abs(lags[k] - lags[k + 1])
            > critical_z() * (deviations[k] - deviations[k + 1]).std() + 1
        ):
            break
    else:
        return chosen, None
    front = 2 * lags[k + 1] - lags[k]
    error = (2 * deviations[k + 1] - deviations[k]).std()
    if chosen > tried[k + 1] and deviations[chosen - tried[0]].std() < error / 2:
        return chosen, None
    distances = np.abs(path.lags[choice.admissible] - front)
    if distances.min() <= max(error / 2, 1):
        return int(choice.admissible[distances.argmin()]), None
    return int(min(tried[k] + 3, tried[-1])), float(front)


# Step 5: many pairs

# A finer zone of the histogram takes the place of this many cells on each side of the peak.
ZONE_CELLS = 63
# The scan for a peak that is too sharp and weak for the first histogram: its cells and pairs.
MAX_SCAN_CELLS = 2**18
MAX_SCAN_PAIRS = 10**8


def _peak_within_a_cell(binned: BinnedBlocks) -> float | None:
    """The significant excess of the scan statistic on far finer cells, if there is one."""
    low, high, coarse = binned.zones[0]
    cell = cell_for(high - low, min(MAX_SCAN_CELLS, binned.total.weights.sum()))
    if cell >= coarse:
        return None
    table = tabulate_binned(binned.source.lags.walks(low, high), cell)
    # One scale whose intervals are single cells, of which only the fullest can stand out.
    grid = DyadicGrid(cell / 2, 2 * (high // cell), n_levels=1)
    rank = min(table.weights.size, 256)
    min_count = np.partition(table.weights, -rank)[-rank]
    scales = grid.scales([table], binned.max_lag.ticks, min_count)
    excess = strongest_excess(scales, lambda scale: scale.against_flanks(coarse // cell))
    return excess.middle if excess and excess.is_significant else None


def _binned_candidates(
    binned: BinnedBlocks, kernel: SmoothingKernel, grid: list[Length]
) -> Candidates:
    """Each bandwidth's peak within the widest zone whose cells are fine enough for it."""
    edge = binned.max_lag.ticks
    peaks = []
    for _, width in grid:
        zone = next(zone for zone in binned.zones if zone.finest <= width)
        low = max(zone.low + width, -edge)
        high = min(zone.high - width, edge)
        table = binned.total.between(low - width, high + width)
        peaks.append(kernel.peak(table, low, high, width, N_LOCAL_MAXIMA))
    pairs = PairLags(binned.total)
    return Candidates(grid, peaks, pairs, pairs.count(-edge, edge))


def _exact_peak(binned: BinnedBlocks, kernel: SmoothingKernel, rough: KernelPeak) -> KernelPeak:
    """Branch and bound: each zone of the histogram rules out lags, and the rest are sorted."""
    width = rough.bandwidth.ticks
    lag = np.array([central_lag(rough.pieces)])
    # The peak is at least as high as the sum at the histogram's, less what binning may have added.
    narrower = width - binned.finest_at(lag)[0] / 2
    floor = kernel.sums(binned.total, lag, narrower)[0] * narrower / width
    ranges = np.array([[-1, 1]]) * binned.max_lag.ticks
    for zone in binned.zones:
        begin, end = zone.low + width, zone.high - width
        parts = []
        for low, high in ranges.tolist():
            ends = max(low, begin), min(high, end)
            if not 0 < ends[1] - ends[0] <= 2 * N_CELLS * zone.cell:
                parts.append([low, high])
                continue
            if low < begin:
                parts.append([low, begin])
            parts += possible_ranges(binned.total, zone.cell, kernel, width, ends, floor).tolist()
            if end < high:
                parts.append([end, high])
        ranges = merge_intervals(*np.transpose(parts))
    pairs = binned.source.lags
    return KernelPeak(
        rough.bandwidth, bounded_peak(pairs, kernel, width, ranges, floor).pieces, pairs
    )
