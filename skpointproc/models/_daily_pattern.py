"""A daily pattern in the rate of events and in the size of marks, as a step function of the phase.

Time is rescaled by the integral of the rate, which turns a Poisson process with that rate into a
homogeneous one. Each curve is a log-linear cubic spline, as in Engle (2000), "The econometrics of
ultra-high-frequency data". Its size is chosen by the penalised quasi-likelihood of a multiplicative
error model for what is left, so that mere clustering is not taken for a pattern.

Times count from any midnight of the wall clock. Bins follow the events, not the clock's hours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit

# Pseudo-count that shrinks a factor towards 1, so that a quiet bin cannot reach 0.
PRIOR_EVENTS = 5
MAX_BINS, EVENTS_PER_BIN, MIN_EVENTS = 512, 4, 50
# A pause is this many times longer than the gaps around it, and at least this share of the period.
PAUSE_GAPS, PAUSE_SHARE = 30, 1 / 200
# Beside a pause that was not observed, the pattern holds for this share of the period.
MARGIN = 1 / 96
# The coefficients that are tried: 0 is no pattern, and 1 one of pauses alone.
SIZES = (0, 1, 4, 6, 9, 14, 22, 34, 52)
# In log-likelihood: the cost of a coefficient, and of having any pattern.
PENALTY, PATTERN_PENALTY = 2, 3
MAX_TERMS = 4096


class DailyPattern(NamedTuple):
    """Factors of mean 1 on the rate and the marks, between ``edges`` from 0 to the period."""

    edges: np.ndarray
    activity: np.ndarray
    scale: np.ndarray

    @property
    def is_flat(self) -> bool:
        return bool((self.activity == 1).all() and (self.scale == 1).all())

    def bins(self, times: np.ndarray) -> np.ndarray:
        return self.edges[1:-1].searchsorted(times % self.edges[-1], "right")

    def integral(self, times: np.ndarray) -> np.ndarray:
        """Of the activity, from time 0."""
        running = self._running()
        periods, rest = np.divmod(times, self.edges[-1])
        return periods * running[-1] + np.interp(rest, self.edges, running)

    def inverse(self, integrals: np.ndarray) -> np.ndarray:
        running = self._running()
        periods, rest = np.divmod(integrals, running[-1])
        return periods * self.edges[-1] + np.interp(rest, running, self.edges)

    def rescaled(self, ends: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """The integral of the activity over durations that end at these times, however short."""
        bins = self.bins(ends)
        out = durations * self.activity[bins]
        crosses = durations > np.maximum(
            ends % self.edges[-1] - self.edges[bins], 1e-9 * self.edges[-1]
        )
        ends = ends[crosses]
        out[crosses] = self.integral(ends) - self.integral(ends - durations[crosses])
        return out

    def _running(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.activity * np.diff(self.edges)))


class DailySample(NamedTuple):
    """The observed ``spans``, and each event's time, duration and mark in time order; or NaN."""

    spans: np.ndarray
    times: np.ndarray
    durations: np.ndarray
    marks: np.ndarray | None

    def totals(self, pattern: DailyPattern) -> tuple[np.ndarray, np.ndarray]:
        """The events in each bin, and the time observed."""
        period = pattern.edges[-1]
        periods, rest = np.divmod(self.spans, period)
        # The time observed up to a phase is linear between the spans' ends.
        order = rest.argsort(axis=None)
        corners = np.concatenate(([0], rest.ravel()[order], [period]))
        n_open = np.diff(periods).sum() + np.append(0, np.cumsum(1 - 2 * (order % 2)))
        running = np.append(0, np.cumsum(n_open * np.diff(corners)))
        exposure = np.diff(np.interp(pattern.edges, corners, running))
        # Rounding must not make a bin seem observed.
        exposure[exposure < 1e-9 * np.diff(pattern.edges)] = 0
        return np.bincount(pattern.bins(self.times), minlength=exposure.size), exposure

    def sizes(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The times of the marks, and their sizes over the mean size; None if that is 0."""
        if self.marks is None or not np.nansum(np.abs(self.marks)):
            return None
        is_known = ~np.isnan(self.marks)
        sizes = np.abs(self.marks[is_known])
        return self.times[is_known], sizes / sizes.mean()


def histogram_pattern(sample: DailySample, period: float, n_bins: int) -> DailyPattern:
    """With equal bins, each fitted alone."""
    pattern = DailyPattern(np.linspace(0, period, n_bins + 1), *np.ones((2, n_bins)))
    counts, exposure = sample.totals(pattern)
    pattern = pattern._replace(activity=_shrunk(counts, exposure / exposure.sum() * counts.sum()))
    if (marked := sample.sizes()) is None:
        return pattern
    bins = pattern.bins(marked[0])
    scale = _shrunk(np.bincount(bins, marked[1], n_bins), np.bincount(bins, minlength=n_bins))
    return pattern._replace(scale=scale)


def smooth_pattern(sample: DailySample, period: float) -> DailyPattern:
    """With splines of the sizes that the data call for. Either curve may be flat."""
    if np.unique(sample.times[: 100 * MIN_EVENTS] % period).size < MIN_EVENTS:
        return DailyPattern(np.array([0, period]), *np.ones((2, 1)))
    edges, places, is_margin = _layout(np.sort(sample.times % period), period)
    flat = DailyPattern(edges, *np.ones((2, places.size)))
    counts, exposure = sample.totals(flat)
    expected = exposure / exposure.sum() * counts.sum()
    # A pause that was observed has a level of its own, right up to the events beside it.
    is_pause = np.isnan(places) | is_margin
    is_silent = expected[is_pause].sum() > counts.sum() * MARGIN / 2
    is_curve = ~np.isnan(places) & ~(is_margin & is_silent)

    def curve(size: int, totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        values = np.ones(places.size)
        if size:
            parts = (part[is_curve] * ~is_margin[is_curve] for part in (totals, weights))
            values[is_curve] = _spline_means(places[is_curve], size, *parts)
        return values

    def activity(size: int) -> np.ndarray:
        factors = 1 / curve(size, expected, counts)
        return np.where(is_curve | (not size), factors, _shrunk(counts, expected))

    is_known = ~np.isnan(sample.durations)
    times, durations = sample.times[is_known], sample.durations[is_known]
    n_ends = np.bincount(flat.bins(times), minlength=places.size)

    def of_durations(size: int) -> tuple[np.ndarray, float]:
        pattern = flat._replace(activity=activity(size))
        return pattern.rescaled(times, durations), n_ends @ np.log(pattern.activity)

    pattern = flat._replace(
        activity=activity(_best_size(of_durations, np.count_nonzero(durations)))
    )
    if (marked := sample.sizes()) is None:
        return pattern
    bins = flat.bins(marked[0])
    sums = np.bincount(bins, marked[1], places.size), np.bincount(bins, minlength=places.size)

    def of_sizes(size: int) -> tuple[np.ndarray, float]:
        scale = curve(size, *sums)
        return marked[1] / scale[bins], -sums[1] @ np.log(scale)

    return pattern._replace(scale=curve(_best_size(of_sizes, np.count_nonzero(marked[1])), *sums))


def _layout(phases: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of bins, each bin's place on the spline or NaN in a pause, and the pauses' margins.

    The spline starts after the longest gap. Its places count half by events and half by time.
    """
    first = np.diff(phases, append=phases[0] + period).argmax() + 1
    phases = np.append(phases[first:], phases[:first] + period)
    closed = np.append(phases, phases[0] + period)
    gaps = np.diff(closed)
    around = np.convolve(np.pad(gaps, 5, "wrap"), np.arange(11) != 5, "valid") / 10
    pauses = np.flatnonzero(gaps > np.maximum(PAUSE_GAPS * around, PAUSE_SHARE * period))
    # Edges lie between events, so that rounding moves none across.
    step = max(EVENTS_PER_BIN, -(-phases.size // MAX_BINS))
    cuts = np.setdiff1d(
        np.append(np.arange(step - 1, phases.size - 1, step), phases.size - 1), pauses
    )
    cuts = cuts[gaps[cuts] > 1e-9 * period]
    margins = np.minimum(MARGIN * period, gaps[pauses] / 3)
    slack = np.minimum(around[pauses] / 2 + 1e-9 * period, margins / 2)
    inner = closed[pauses] + [slack, margins], closed[pauses + 1] - [margins, slack]
    edges = np.concatenate((closed[cuts] + gaps[cuts] / 2, np.ravel(inner)))
    edges = np.unique(np.append(edges % period, [0, period]))

    # The bin that midnight cuts in two is placed as one.
    ends = np.column_stack((edges[:-1], edges[1:]))
    ends[0, 0], ends[-1, 1] = edges[-2] - period, edges[1] + period
    middles = (ends.mean(axis=1) - phases[0]) % period + phases[0]
    gap = np.minimum(closed.searchsorted(middles, "right") - 1, gaps.size - 1)
    in_pause = np.isin(gap, pauses)
    distances = np.minimum(middles - closed[gap], closed[gap + 1] - middles)
    is_margin = in_pause & (distances < np.minimum(MARGIN * period, gaps[gap] / 3))
    gaps[pauses] = gaps[-1] = 0
    by_time = (np.cumsum(gaps) - gaps) / gaps.sum()
    nearest = (gap + (middles - closed[gap] > distances)) % phases.size
    places = (by_time[nearest] + nearest / (phases.size - 1)) / 2
    return edges, np.where(in_pause & ~is_margin, np.nan, places), is_margin


def _spline_means(
    places: np.ndarray, size: int, totals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """A gamma regression of ``totals / weights`` with a log link, by Newton's method."""
    if size == 1:
        return np.full(places.size, totals.sum() / weights.sum())
    knots = np.pad(np.linspace(0, 1, size - 2), 3, "edge")
    basis = BSpline.design_matrix(places.clip(0, 1), knots, 3).toarray()
    prior = PRIOR_EVENTS / places.size
    totals, weights = totals + prior * totals.sum() / weights.sum(), weights + prior
    logs = np.zeros(places.size)
    for _ in range(30):
        ratios = totals * np.exp(-logs)
        step = basis @ np.linalg.solve(
            basis.T * ratios @ basis + 1e-9 * np.eye(size), basis.T @ (ratios - weights)
        )
        logs += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-9:
            break
    return np.exp(logs)


def _best_size(adjust: Callable[[int], tuple[np.ndarray, float]], n_events: Any) -> int:
    """``adjust`` gives the series without a pattern of that size, and the log of the Jacobian.

    The winner gets the next size, since a pattern that is left over would pass for persistence.
    """
    sizes = [size for size in SIZES if size <= n_events / MIN_EVENTS * 4]
    if len(sizes) < 3:
        return 0
    fits = []
    for size in sizes:
        series, jacobian = adjust(size)
        value, dispersion = _error_model(series)
        fits.append((value + jacobian, dispersion))
        values, dispersions = np.transpose(fits)
        tried = np.array(sizes[: len(fits)])
        best = int(
            np.argmax(values / dispersions.min() - PENALTY * tried - PATTERN_PENALTY * (tried > 0))
        )
        if size >= 9 and best < len(fits) - 2:
            break
    return sizes[min(best + (best > 1), len(sizes) - 1)]


def _error_model(series: np.ndarray) -> tuple[float, float]:
    """The exponential quasi-likelihood of a multiplicative error model, and its dispersion.

    The mean follows the recursion of an ACD(1, 1) (Engle 2002, "New frontiers for ARCH models"),
    over runs of terms if there are many.
    """
    run = -(-series.size // MAX_TERMS)
    starts = np.arange(0, series.size, run)
    counts = np.diff(starts, append=series.size)
    mean = series.mean()
    z = np.add.reduceat(series, starts) / counts / mean

    def expected(theta: np.ndarray) -> np.ndarray:
        persistence, share = expit(theta)
        alpha = persistence * share
        return 1 + lfilter([0, alpha], [1, alpha - persistence], z - 1) + 1e-9

    def loss(theta: Any) -> float:
        psi = expected(theta)
        return counts @ (np.log(psi) + z / psi)

    start = min(([p, a] for p in (0, 2.5, 5) for a in (-6, -4, -2, 0)), key=loss)
    simplex = np.add(start, [[0, 0], [1, 0], [0, 1]])
    options = {"initial_simplex": simplex, "fatol": 0.05, "xatol": np.inf}
    found = minimize(loss, start, method="Nelder-Mead", options=options)
    dispersion = counts @ (z / expected(found.x) - 1) ** 2 / z.size
    return -found.fun - series.size * np.log(mean), max(dispersion, 1e-6)


def _shrunk(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The posterior mean of a Poisson rate ratio, under a gamma prior with mean 1."""
    return (observed + PRIOR_EVENTS) / (expected + PRIOR_EVENTS)
