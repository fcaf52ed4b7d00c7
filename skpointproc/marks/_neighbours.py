"""Each event's number of neighbours by lag, and sums and predictions that are linear in it.

At the lag r, event i has n_i(r) = sum over j != i of K((t_j - t_i - r) / h) neighbours. The
bandwidth h shrinks to |r| near 0, so that past and future never mix (Malinowski 2012, "Financial
Models of Interaction Based on Marked Point Processes and Gaussian Fields", section 2.3).

Each lag becomes a band of whole ticks. One more band, the last, counts every event once, and so
gives the unconditional value of any curve.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.neighbour_counts import Bands, Neighbourhood, block_sums, weighted_counts
from .._core.walk import MAX_TICK, Stream, ranks
from ..events._clock import TimeScale, parse_lags
from ..events._views import NO_TIME, SortedEvents

KERNELS = ("rectangular", "gaussian")
# In standard deviations; the weight there is 1.5e-8.
GAUSSIAN_REACH = 6
MAX_GAUSSIAN_TERMS = 2e10
_LAGS_PER_SIDE = 10
# Subsample sizes for the cost of a fit, and for the variance of a linear predictor.
_COST_SAMPLE = 500
_VARIANCE_SAMPLE = 20_000


@dataclass(frozen=True)
class Neighbourhoods:
    """The ``others`` in each band around the ``marked`` events; None if both are the same.

    ``is_past`` flags the bands of strictly earlier events. Where a method takes ``chosen``, these
    are ascending positions among the marked events, and None means all.
    """

    marked: Stream
    others: Stream | None
    bands: Bands
    is_past: np.ndarray
    n_jobs: int | None

    def past(self) -> "Neighbourhoods":
        """With the bands of earlier events alone."""
        is_past = self.is_past
        return replace(self, bands=self.bands.take(is_past), is_past=is_past[is_past])

    def sums(
        self,
        values: np.ndarray,
        terms: np.ndarray,
        cuts: np.ndarray,
        chosen: np.ndarray | None = None,
        running: np.ndarray | None = None,
    ) -> np.ndarray:
        """`block_sums` [term, block, band], given a row of ``values`` for each chosen event."""
        neighbourhood = self._neighbourhood(chosen)._replace(values=values)
        if running is not None:
            neighbourhood = neighbourhood._replace(running=running)
        cuts = cuts if chosen is None else chosen.searchsorted(cuts)
        return block_sums(neighbourhood, self.bands, cuts, terms, self.n_jobs)

    def combine(self, coefficients: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """The sum over bands of n_i(r) times each row of ``coefficients``: [event, row]."""
        return weighted_counts(self._neighbourhood(chosen), self.bands, coefficients, self.n_jobs)

    def total(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Each event's neighbours at any of the lags. Flat bands that overlap count them once."""
        bands = self.bands.take(np.argsort(self.bands.low[:-1]))
        if not bands.widths.any():
            reached = np.maximum.accumulate(np.append(bands.low[0], bands.high[:-1] + 1))
            low = np.maximum(bands.low, reached)
            self_weights = _without_self(low, bands.high, self.others is None)
            bands = bands._replace(low=low, self_weights=self_weights)
        return replace(self, bands=bands).combine(np.ones((1, bands.low.size)), chosen)[:, 0]

    def ticks_since_last(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """The time since the last strictly earlier neighbour in the window; NaN without one."""
        events, _, others, _, _ = self._neighbourhood(chosen)
        following = ranks(events, others)
        gaps = events.ticks - np.append(0, others.ticks)[following]
        return np.where(following > others.offsets[events.window_index()], gaps, np.nan)

    def check_cost(self, chosen: np.ndarray | None, n_curves: int = 1) -> None:
        """Raise if a Gaussian kernel would visit too many pairs; a rectangular one visits none."""
        if not self.bands.widths.any():
            return
        chosen = np.arange(self.marked.ticks.size) if chosen is None else chosen
        flat = replace(self, bands=self.bands._replace(widths=np.zeros(self.is_past.size)))
        counts = flat.combine(np.ones((1, self.is_past.size)), subsample(chosen, _COST_SAMPLE))
        n_terms = n_curves * chosen.size * counts.sum() / max(counts.size, 1)
        if n_terms > MAX_GAUSSIAN_TERMS:
            raise ValueError(
                f"The Gaussian kernel would weigh about {n_terms:.1e} pairs, and the "
                f"limit is {MAX_GAUSSIAN_TERMS:.0e}. Use kernel='rectangular', whose cost does "
                "not grow with the pairs, a smaller bandwidth, fewer lags or fewer permutations."
            )

    def _neighbourhood(self, chosen: np.ndarray | None) -> Neighbourhood:
        events = self.marked
        if chosen is not None:
            events = Stream(events.ticks[chosen], chosen.searchsorted(events.offsets))
        empty = np.empty((0, 0))
        return Neighbourhood(events, empty, self.others or self.marked, empty, self.others is None)


def subsample(chosen: np.ndarray, max_size: int) -> np.ndarray:
    """A systematic sample: every k-th entry."""
    return chosen[:: -(-chosen.size // max_size)] if chosen.size else chosen


class LinearPredictor(NamedTuple):
    """Predictions a + sum over past lags of b(r) n_i(r), within ``limits``, for several curves.

    ``explained`` is the variance of the fitted values.
    """

    intercepts: np.ndarray
    slopes: np.ndarray
    limits: np.ndarray
    explained: np.ndarray

    @classmethod
    def fit(
        cls,
        neighbours: Neighbourhoods,
        curves: np.ndarray,
        pairs: np.ndarray,
        totals: np.ndarray,
        chosen: np.ndarray,
        weights: np.ndarray | None,
    ) -> "LinearPredictor":
        """Regress each response f on the index s_i = sum of (curve(r) - mean) n_i(r).

        For Poisson events and disjoint bands the slope is 1. Otherwise the counts are correlated,
        and it is Cov(f, s) / Var(s), or 0 if that is negative. ``pairs`` and ``totals`` are the
        sums of n_i(r) and f_i n_i(r), which give the covariance. ``weights`` are of all events.
        """
        is_past = neighbours.is_past
        means = curves[:, -1]
        mean_counts = pairs[is_past] / pairs[-1]
        excess = np.nan_to_num(curves[:, is_past] - means[:, None])
        covariances = (totals[:, is_past] - totals[:, -1:] * mean_counts) / pairs[-1]

        if weights is None:
            sample = subsample(chosen, _VARIANCE_SAMPLE)
        else:
            sample = subsample(chosen[weights[chosen] > 0], _VARIANCE_SAMPLE)
            weights = weights[sample]
        indices = neighbours.past().combine(excess, sample)
        variances = np.average((indices - np.average(indices, 0, weights)) ** 2, 0, weights)
        is_constant = variances <= 1e-20 * (indices**2).mean(axis=0)
        factors = (excess * covariances).sum(axis=1) / np.where(is_constant, np.inf, variances)
        factors = np.maximum(factors, 0)

        slopes = factors[:, None] * excess
        intercepts = means - slopes @ mean_counts
        fitted = intercepts + factors * indices
        limits = np.array([fitted.min(axis=0), fitted.max(axis=0)])
        return cls(intercepts, slopes, limits, factors**2 * variances)

    def predict(self, neighbours: Neighbourhoods, chosen: np.ndarray | None = None) -> np.ndarray:
        """The predictions [curve, event]."""
        neighbours.check_cost(chosen)
        indices = neighbours.past().combine(self.slopes, chosen)
        return np.clip(self.intercepts + indices, *self.limits).T


# From the caller's lags to bands of ticks


def choose_lags(lags: Any, events: SortedEvents, n_others: int) -> np.ndarray:
    """Lags of shape (k,), or intervals of shape (k, 2), in the unit of results."""
    timescale = events.timescale
    if lags is None:
        return _default_lags(events, n_others)
    values = np.atleast_1d(parse_lags(lags, "lags", timescale.in_seconds))
    if not values.size or values.shape[1:] not in ((), (2,)):
        raise ValueError(
            "lags must be a list of signed lags, such as [-2, -1, 1, 2], or of intervals, such as "
            f"[(-5, 0), (0, 5)]; got shape {values.shape}."
        )
    if len(np.unique(values, axis=0)) < len(values):
        raise ValueError("lags has an entry twice. Give each once.")
    if values.ndim == 2 and not (values[:, 0] < values[:, 1]).all():
        raise ValueError("Each interval in lags must be (low, high), with low < high.")
    if values.size > 2:
        # numpy.arange misses 0 by a rounding error.
        sizes = np.unique(np.abs(values))
        values[np.abs(values) < 1e-9 * sizes[min(1, sizes.size - 1)]] = 0.0
    return values


def _default_lags(events: SortedEvents, n_others: int) -> np.ndarray:
    """Midpoints of intervals one mean gap wide, which on a grid hold equal numbers of ticks."""
    timescale = events.timescale
    gap = events.layout.lengths.sum() / n_others
    if not gap:
        raise ValueError(NO_TIME)
    steps = np.arange(_LAGS_PER_SIDE) + 0.5
    ticks = steps * max(round(gap), 1) + 0.5 if timescale.gridded else steps * gap
    middles = timescale.from_ticks(ticks)
    return np.append(-middles[::-1], middles)


def choose_bandwidth(
    bandwidth: Any, lags: np.ndarray, kernel: str, timescale: TimeScale
) -> float | None:
    if lags.ndim == 2:
        if bandwidth is not None or kernel != "rectangular":
            raise ValueError(
                "lags holds intervals, which need no bandwidth or kernel. Leave these out, or "
                "pass single lags."
            )
        return None
    if bandwidth is not None:
        return timescale.parse(bandwidth, "bandwidth")
    steps = np.diff(np.sort(lags))
    return float(np.median(steps) if steps.size else abs(lags[0])) / 2


def make_bands(
    lags: np.ndarray, bandwidth: float | None, kernel: str, timescale: TimeScale, is_same: bool
) -> Bands:
    """One band per lag or interval, and the unconditional one."""

    def ticks(durations: np.ndarray) -> np.ndarray:
        return np.clip(timescale.to_ticks(durations), -MAX_TICK / 2, MAX_TICK / 2)

    def above(durations: np.ndarray) -> np.ndarray:
        return np.floor(ticks(durations)).astype(np.int64) + 1

    def below(durations: np.ndarray) -> np.ndarray:
        return np.ceil(ticks(durations)).astype(np.int64) - 1

    centres = widths = np.zeros(len(lags))
    if bandwidth is None:
        start, end = lags.T
        low = np.where(start < 0, below(start) + 1, above(start))
        high = np.where(end > 0, above(end) - 1, below(end))
        self_weights = _without_self(low, high, is_same)
    else:
        reach = np.minimum(bandwidth, np.abs(lags))
        if kernel == "gaussian":
            centres = timescale.measure(lags)
            widths = timescale.measure(reach)
            reach = GAUSSIAN_REACH * reach
        low = above(lags - reach)
        high = below(lags + reach)
        low = np.where(lags > 0, np.maximum(low, 1), low)
        high = np.where(lags < 0, np.minimum(high, -1), high)
        self_weights = np.where(lags == 0, 1.0, 0.0)
    unconditional = (1, -1, 0.0, 0.0, 1.0)  # no lag at all, and the event itself
    return Bands(*map(np.append, (low, high, centres, widths, self_weights), unconditional))


def _without_self(low: np.ndarray, high: np.ndarray, is_same: bool) -> np.ndarray:
    """The weights that take each event out of its bands around lag 0."""
    return np.where(is_same & (low <= 0) & (high >= 0), -1.0, 0.0)


def past_bands(lags: np.ndarray) -> np.ndarray:
    """Whether each band of `make_bands` holds earlier events only."""
    return np.append(lags < 0 if lags.ndim == 1 else lags[:, 1] <= 0, False)


def lag_labels(lags: np.ndarray) -> list[str]:
    """Labels for the lags, with enough digits to be distinct."""
    for digits in (4, 8, 17):
        labels = [", ".join(f"{end:.{digits}g}" for end in np.atleast_1d(lag)) for lag in lags]
        if len(set(labels)) == len(labels):
            break
    return labels
