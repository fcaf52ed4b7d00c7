"""The default support of `CumulantHawkes`: as far as the kernels reach, and no further.

A pilot fit has one bin for each octave of lags. A multiscale scan finds the last run of octaves
that holds a kernel. A slow kernel is spread too thinly for that, and is read from the spectrum
instead.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from .._checks import warn
from .._stats.scan import Excess, dyadic_intervals, interval_sums
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baselines import BaselinePieces
from ._baseline_choice import record_of
from ._drift import N_COSINES, slow_drift
from ._fitted_baseline import FittedBasis
from ._local_rates import MAX_ABSORBED_SHARE, centred_moments
from ._wiener_hopf import MAX_RANGE, WienerHopfSolution, short_gap, solve

# The pilot uses this many events, and pools the streams if there are more.
PILOT_EVENTS, PILOT_STREAMS = 100_000, 8
# Its longest lag is this many mean gaps, or more if that gives no more than this many pairs.
PILOT_GAPS, PILOT_PAIRS = 100, 2 * 10**6
# The level of its scan. It is above that of checks: a false alarm costs variance, but a miss bias.
# The variance grows with the lag, so beyond this share of all time the level falls in proportion.
PILOT_LEVEL, CHEAP_SHARE = 0.004, 0.001
# The support in mean gaps if there is no kernel, and in the mean delays of a slow one.
FALLBACK_GAPS, DELAYS = 5, 4
MAX_PAIRS = 2 * 10**9
# Under a drift, a kernel's tail is followed until Poisson streams would have this standard error of
# the branching. The bulk, this share of the mass, always gets this multiple of its lag.
MAX_TAIL_ERROR, BULK_SHARE, BULK_MULTIPLE = 0.012, 0.75, 4
# The kernels count as truncated if the last octave holds this share of their mass, and this mass.
TRUNCATED_SHARE, TRUNCATED_MASS = 0.15, 0.02


def find_support(
    events: SortedEvents,
    timeline: Timeline,
    basis: FittedBasis,
    memory: float | None,
    n_jobs: int | None,
) -> float:
    """In the unit of results. ``memory`` is the scale of `slow_drift`, if that is known."""
    pilot = timeline.head(PILOT_EVENTS)
    if pilot.n_streams > PILOT_STREAMS:
        pilot = replace(pilot, codes=np.zeros_like(pilot.codes), n_streams=1)
    if memory is None:
        memory = slow_drift(record_of(events, timeline)).scale
    if timeline.duration / N_COSINES < basis.form.cycle < np.inf:
        memory = 0  # the spectrum has a line, which it takes for a kernel
    unit = timeline.resolution
    gap = timeline.exposure / timeline.steps.size
    limit = min(_longest_lag(basis.pieces(events, timeline)), gap * MAX_PAIRS / timeline.steps.size)
    searched = min(limit, gap * max(PILOT_GAPS, PILOT_PAIRS / max(pilot.steps.size, 1)))
    edges, masses, end = _pilot_kernels(basis.pieces(events, pilot), searched, n_jobs)

    support = 2 * end or FALLBACK_GAPS * gap
    slow = DELAYS * memory / timeline.step
    if slow > 2 * support:
        support = slow
    # Real rates vary at every time scale, and no test says where the kernels end. Near the spacing
    # of the knots, the pilot shows the misfit of the baseline.
    cumulative = np.cumsum(masses * (edges[1:] <= limit / 4))
    if basis.varies and not basis.form.has_period and cumulative[-1]:
        bulk = edges[1 + cumulative.searchsorted(BULK_SHARE * cumulative[-1])]
        support = min(support, max(BULK_MULTIPLE * bulk, MAX_TAIL_ERROR**2 * timeline.exposure))
    is_cut = masses[-1] > max(TRUNCATED_SHARE * masses.sum(), TRUNCATED_MASS)
    if is_cut and searched == limit <= support:
        shown = timeline.timescale.format(timeline.from_steps(limit))
        warn(
            f"The kernels are still significant near {shown}, the longest default support, so "
            "the branching may come out too low. Use longer windows, or ParametricHawkes."
        )
    return float(timeline.from_steps(max(int(min(support, limit)) // unit, 1) * unit))


def _longest_lag(pieces: BaselinePieces) -> float:
    """That the windows and the baseline allow, in steps."""
    timeline = pieces.timeline
    exposure = timeline.exposure
    typical_window = float(timeline.lengths.astype(float) @ (timeline.lengths / exposure))
    per_level = exposure / max(int(np.count_nonzero(pieces.areas)), 1)
    # Many cycles share each level of a period.
    absorbs = pieces.cycle > exposure * MAX_ABSORBED_SHARE
    limit = per_level * MAX_ABSORBED_SHARE / 2 if absorbs else np.inf
    return min(typical_window / 2, exposure / 10, limit)


def _pilot_kernels(
    pieces: BaselinePieces, max_lag: float, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """The octaves' edges, their significant mass, and the end of the last significant run, or 0."""
    pilot = pieces.timeline
    unit = pilot.resolution
    min_lag = max(short_gap(pilot), max_lag / MAX_RANGE, unit)
    if 2 * min_lag > max_lag or not (pilot.steps.size and pilot.exposure):
        return np.zeros(2, int), np.zeros(1), 0
    halvings = np.arange(int(np.log2(max_lag / min_lag)), -1, -1)
    edges = np.append(0, (int(max_lag) // unit >> halvings) * unit)
    fit = solve(centred_moments(pieces, edges, n_jobs), edges, 0.0)
    runs = _scan_kernels(fit)
    costs = np.maximum(edges[runs.high + 1] / (CHEAP_SHARE * pilot.exposure), 1)
    is_significant = runs.pvalue < PILOT_LEVEL / costs
    low = runs.low[is_significant]
    high = runs.high[is_significant]
    # Sources that copy each other have large kernels, which cancel in each target.
    masses = np.abs(fit.masses.sum(axis=1)).sum(axis=0)
    masses *= np.isin(np.arange(masses.size), low[low == high])
    return edges, masses, int(edges[high[low == low.max()].min() + 1]) if low.size else 0


def _scan_kernels(fit: WienerHopfSolution) -> Excess:
    """The multiscale scan over runs of bins, with a Wald test that no kernel has mass in the run.

    Each kernel's t statistic becomes a normal score, and their squares add up to a chi-square. A
    run has one bin or two: longer ones would add up the bias that a fitted baseline leaves.
    """
    n_blocks, d, _, n_bins = fit.mass_influence.shape
    low, high, n_tests = dyadic_intervals(n_bins, 2)
    errors = np.maximum(
        np.linalg.norm(interval_sums(fit.mass_influence, low, high), axis=0),
        np.sqrt(interval_sums(fit.mass_errors**2, low, high)),
    )
    tails = special.stdtr(n_blocks - 1, -np.abs(interval_sums(fit.masses, low, high) / errors))
    chi_square = (special.ndtri(tails) ** 2).sum(axis=(0, 1))
    return Excess(low, high, stats.chi2.logsf(chi_square, d * d), n_tests)
