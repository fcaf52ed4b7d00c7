"""The Wiener-Hopf equations for kernels that are constant on bins, and the choice of those bins.

With Q the cumulant density and D the diagonal matrix of the rates, the kernels G solve

    Q(w) = G(w) D + integral of G(s) Q(w - s) ds,   0 < w <= support

(Clements, Hurn, Lindsay and Volkov 2017, "A semi-parametric point process model of the interactions
between equity markets", section 3). Averaging the equation over each bin is Galerkin's method. Its
system is symmetric: the normal equations of a regression of each stream on the past counts per bin.
Standard errors come from the sandwich over blocks of time.

All times are in the timeline's steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .._checks import check_choice, check_count, warn
from .._core.walk import ranks
from .._stats.scan import critical_log_ratio, poisson_log_ratio
from ..events._timeline import Timeline
from ..events._views import NoPairsError, overlap
from ..exceptions import ClockWarning
from ._moments import MAX_CELLS, MIN_BLOCKS, CentredMoments

# The system is scaled so that Poisson streams give the identity. An eigenvalue below this marks a
# combination of past counts that hardly varies, so that its coefficient is not identified.
MIN_EIGENVALUE = 1e-3
MAX_BINS, MAX_UNKNOWNS = 2000, 6000
# Beyond this ratio of the support to a bin, cancellation ruins the system.
MAX_RANGE = 2**40
SHARPNESS_EVENTS = 50_000


class WienerHopfSolution(NamedTuple):
    """Rates are per step. ``masses[target, source, bin]`` is a kernel's integral over a bin.

    ``*_influence`` is the influence function summed per block; its squares sum to the variance.
    """

    masses: np.ndarray
    baseline: np.ndarray
    mass_influence: np.ndarray
    baseline_influence: np.ndarray
    mass_errors: np.ndarray
    branching_errors: np.ndarray
    n_undetermined: int


def solve(moments: CentredMoments, edges: np.ndarray, alpha: float) -> WienerHopfSolution:
    """The kernels, with ``alpha`` times their `_roughness` as a penalty, and their errors."""
    n_blocks, d = moments.counts.shape
    widths = np.diff(edges).astype(float)
    totals = moments.counts.sum(axis=0)
    exposure = moments.exposures.sum()
    rates = totals / exposure

    # The covariance of the counts in two bins is a second difference of the double integral of Q.
    right_sides, integrals = _integrate(moments, edges)
    places = moments.knots.size - 1 + _signed_knots(moments.knots, edges)
    gram = -np.diff(np.diff(integrals.sum(axis=-1)[places], axis=0), axis=1)
    # A silent stream has no pairs, and any scale gives it kernels of 0.
    scale = 1 / np.sqrt(np.outer(np.maximum(totals, 1) / exposure, widths)).ravel()
    system = gram.transpose(3, 0, 2, 1).reshape(scale.size, scale.size) * np.outer(scale, scale)
    system += np.kron(np.diag(totals == 0), np.eye(widths.size))
    penalty = alpha * _roughness(widths)
    if alpha:
        system += np.kron(np.eye(d), penalty)
    inverse, n_undetermined = _invert(system)
    of_bins, of_sums = _poisson_variances(inverse, penalty, scale.reshape(d, -1) * widths)
    inverse *= np.outer(scale, scale)
    kernels = (right_sides.sum(axis=0).reshape(d, -1) @ inverse).reshape(d, d, -1)
    masses = kernels * widths
    branching = masses.sum(axis=2)

    # A block's influence is the inverse of the system times the residual of its own equations.
    residuals = right_sides - _apply_blocks(integrals, places, kernels)
    # The residuals sum to the penalty's gradient; remove it in proportion to the source's events.
    shares = moments.counts / np.maximum(totals, 1)
    residuals -= shares[:, None, :, None] * residuals.sum(axis=0)
    bessel = np.sqrt(n_blocks / (n_blocks - 1)) if n_blocks > 1 else np.nan
    influence = (residuals.reshape(n_blocks * d, -1) @ inverse).reshape(residuals.shape)
    influence *= bessel * widths
    rate_influence = bessel * (moments.counts - np.outer(moments.exposures, rates)) / exposure

    # Blocks that hold no pair agree exactly. So no error is below that which a Poisson target
    # would give, nor below the effect of one pair.
    one_pair = np.linalg.norm(inverse, axis=1).reshape(d, -1) * widths / exposure
    min_error = np.maximum(np.sqrt(np.multiply.outer(rates / exposure, of_bins)), one_pair)
    min_sum_error = np.sqrt(
        np.maximum(np.outer(rates / exposure, of_sums), 1 / np.maximum(totals, 1) ** 2)
    )
    sum_influence = influence.sum(axis=3)
    return WienerHopfSolution(
        masses=masses,
        baseline=rates - branching @ rates,
        mass_influence=influence,
        baseline_influence=rate_influence @ (np.eye(d) - branching).T - sum_influence @ rates,
        mass_errors=np.maximum(np.linalg.norm(influence, axis=0), min_error),
        branching_errors=np.maximum(np.linalg.norm(sum_influence, axis=0), min_sum_error),
        n_undetermined=n_undetermined,
    )


def _integrate(moments: CentredMoments, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's share of the cumulant, integrated once over bins and twice up to each knot.

    The first is indexed [block, later, earlier, bin]. The second, [signed knot, earlier, later,
    block], includes the atom at lag 0 of each event with itself and with those tied to it.
    """
    knots = moments.knots
    d = moments.counts.shape[1]
    atom = moments.mass[..., 0] + moments.mass[..., 0].swapaxes(1, 2)
    atom += moments.counts[:, :, None] * np.eye(d)
    once = moments.mass / moments.overlaps
    once[..., 0] = 0
    np.cumsum(once, axis=-1, out=once)
    right_sides = np.diff(once[..., knots.searchsorted(edges)])

    twice = moments.first_moment / moments.overlaps
    once += atom[..., None] / (2 * moments.overlaps[0])
    twice[..., 1:] += once[..., :-1] * np.diff(knots)
    np.cumsum(twice, axis=-1, out=twice)
    integrals = np.empty((2 * knots.size - 1, d, d, len(atom)))
    integrals[knots.size - 1 :] = twice.T
    integrals[: knots.size - 1] = twice.T[:0:-1].swapaxes(1, 2)
    return right_sides, integrals


def _apply_blocks(integrals: np.ndarray, places: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Each block's system times the kernels, without forming the systems."""
    d = len(kernels)
    jumps = np.diff(kernels, prepend=0, append=0).swapaxes(1, 2).reshape(d, -1)
    at_edges = [jumps @ integrals[row].reshape(jumps.shape[1], -1) for row in places]
    return np.diff(at_edges, axis=0).reshape(len(places) - 1, d, d, -1).transpose(3, 1, 2, 0)


def _roughness(widths: np.ndarray) -> np.ndarray:
    """The penalty matrix: squared second differences times bin widths, on the system's scale."""
    second = np.diff(np.eye(widths.size), 2, axis=0) * np.sqrt(widths[1:-1, None] / widths)
    return second.T @ second


def _invert(system: np.ndarray) -> tuple[np.ndarray, int]:
    """The pseudo-inverse without the small eigenvalues, and the number of those."""
    # NumPy's solvers release the GIL; SciPy's would keep Ctrl-C waiting.
    try:
        np.linalg.cholesky(system - MIN_EIGENVALUE * np.eye(len(system)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(system)
        kept = values >= MIN_EIGENVALUE
        return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int((~kept).sum())
    return np.linalg.inv(system), 0


def _signed_knots(knots: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """At [b, c], the index of the knot at the lag edge c minus edge b, with that lag's sign."""
    lags = edges - edges[:, None]
    return np.sign(lags) * knots.searchsorted(np.abs(lags))


def _poisson_variances(
    inverse: np.ndarray, penalty: np.ndarray, to_masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each [source, bin] mass and each source's sum, per unit of target rate over time.

    With A the penalised system and P the penalty, the covariance is A^-1 - A^-1 P A^-1.
    """
    d, n_bins = to_masses.shape
    rows = inverse.reshape(d, n_bins, d, n_bins) * to_masses[:, :, None, None]
    covariances = rows[np.arange(d), :, np.arange(d)] * to_masses[:, None]
    if penalty.any():
        penalised = (rows @ penalty).reshape(d, n_bins, -1)
        covariances -= penalised @ rows.reshape(d, n_bins, -1).swapaxes(1, 2)
    of_bins = np.diagonal(covariances, 0, 1, 2)
    return np.maximum(of_bins, 0), np.maximum(covariances.sum(axis=(1, 2)), 0)


def choose_edges(
    timeline: Timeline,
    *,
    support: Any,
    n_bins: Any,
    grid: Any,
    min_width: Any,
    longest_window: float = math.inf,
) -> tuple[np.ndarray, str]:
    """Edges from 0 to the support, on whole ticks of a rounded clock, and the grid used."""
    check_choice(grid, "grid", ("auto", "linear", "log"))
    d = timeline.n_streams
    unit = timeline.resolution
    count = _default_count(timeline) if n_bins is None else check_count(n_bins, "n_bins", 1)
    if count > MAX_BINS or d * count > MAX_UNKNOWNS:
        raise ValueError(
            f"{d} streams and {count} bins exceed the limit of {MAX_BINS} bins, or of "
            f"{MAX_UNKNOWNS} for their product. Lower n_bins or pick fewer streams."
        )
    if min_width is not None:
        if grid == "linear":
            raise ValueError("min_width is for grid='log'. Leave it out, or change the grid.")
        grid = "log"
        min_width = _in_units(timeline, min_width, "min_width")

    ticks = math.ceil(_in_units(timeline, support, "support"))
    check_support(timeline, ticks * unit, longest_window)
    if count > ticks and n_bins is not None:
        tick = timeline.timescale.format(timeline.from_steps(unit))
        warn(
            f"The support holds {ticks} ticks of {tick} and no bin can be narrower, so there are "
            f"{ticks} bins, not {count}. Lower n_bins or raise support.",
            ClockWarning,
        )
    if grid == "linear" or (grid == "auto" and not _is_sharp(timeline, ticks * unit)):
        count = min(count, ticks)
        return _rounded_edges(np.linspace(0, ticks, count + 1), ticks) * unit, "linear"

    if n_bins is None:
        count = min(count, math.isqrt(MAX_CELLS // MIN_BLOCKS // d**2))
    count = min(count, ticks)
    if min_width is None:
        min_width = min(short_gap(timeline) / unit, ticks / count / 4)
    elif min_width * count > ticks and count < ticks:
        raise ValueError(
            f"{count} bins of at least min_width do not fit in the support. Lower min_width or "
            "n_bins, or raise support."
        )
    return _geometric_edges(max(min_width, 1, ticks / MAX_RANGE), ticks, count) * unit, "log"


def check_support(timeline: Timeline, support: float, longest: float) -> None:
    if support >= longest:
        shown = timeline.timescale.format(timeline.from_steps(longest))
        raise NoPairsError(
            f"support must be shorter than the longest window, {shown}, and at least a tick of "
            "the clock. Lower it, or state the windows with Events(..., window=(start, end))."
        )


def _in_units(timeline: Timeline, duration: Any, name: str) -> float:
    """A duration in multiples of the clock's resolution."""
    steps = timeline.to_steps(timeline.timescale.parse(duration, name))
    return max(int(steps), 1) / timeline.resolution


def _default_count(timeline: Timeline) -> int:
    """Rice's rule, twice the cube root of the events per stream, within the limits."""
    d = timeline.n_streams
    affordable = min(MAX_UNKNOWNS // 2 // d, MAX_CELLS // MIN_BLOCKS // (4 * d * d))
    return max(min(round(2 * (timeline.steps.size / d) ** (1 / 3)), 50, affordable), 1)


def _rounded_edges(edges: np.ndarray, last: int) -> np.ndarray:
    return np.append(np.floor(edges[:-1] + 0.5).astype(np.int64), last)


def _is_sharp(timeline: Timeline, support: int) -> bool:
    """Whether a quarter of the excess of pairs lies within a fiftieth of the support.

    The excess is over the density in the support's second half, and must be significant.
    """
    head = timeline.head(SHARPNESS_EVENTS)
    near = support // 50 // head.resolution * head.resolution
    if not near:
        return False
    lags = np.array([0, near, support // 2, support])
    within = [ranks(head.merged, head.merged, int(lag) + 1).sum(dtype=float) for lag in lags]
    first, middle, last = np.diff(within)
    exposures = np.diff(lags) * overlap(head.lengths.astype(float), (lags[:-1] + lags[1:]) / 2)
    flank = last * exposures / max(exposures[2], 1)
    is_significant = abs(poisson_log_ratio(first, flank[0])) > critical_log_ratio()
    return bool(is_significant and 3 * abs(first - flank[0]) > abs(middle - flank[1]))


def _geometric_edges(first: float, support: int, count: int) -> np.ndarray:
    """Edges of bins whose widths grow by a constant factor from ``first``."""
    powers = np.arange(count)
    excess = math.log(support / first)
    growth = 0.0
    if count > 1 and excess > math.log(count) + 1e-12:
        growth = optimize.brentq(lambda g: special.logsumexp(g * powers) - excess, 0, excess)
    return _rounded_edges(np.append(0, np.cumsum(first * np.exp(growth * powers))), support)


def short_gap(timeline: Timeline) -> int:
    """A low quantile of the gaps: 1%, or 30 per pair of streams if more, but at most 25%."""
    gaps = timeline.gaps()
    if not gaps.size:
        return timeline.resolution
    rank = min(max(gaps.size // 100, 30 * timeline.n_streams**2), gaps.size // 4)
    return int(np.partition(gaps, rank)[rank])
