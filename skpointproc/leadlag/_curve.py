"""The fitted curve of `KernelLeadLag` and `LepskiCV`: its values, its band and its peaks.

The curve and the band are those of `_correlogram.pair_correlation`. The peaks come from the
multiscale scan statistic: an interval of lags with significantly more pairs than its flanks on both
sides shows a mode between them, and such ranges that do not overlap hold different modes (as in
Dümbgen and Walther 2008, "Multiscale inference about a density").
"""

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, check_level, check_positive, noted_warnings
from .._core.lags import TABLE_BUDGET, LagTable, PairLags
from .._core.multiscale import BlockDistributions, log_tail_probability
from .._core.smoothing import KERNELS, SmoothingKernel
from .._correlogram.independence import scan_scales
from .._correlogram.nulls import NULLS, Surrogates, surrogates_for
from .._correlogram.pair_correlation import PairCorrelation, local_rate_product, ratio
from .._correlogram.table import BlockedPair, Length
from .._stats.pvalues import quasi_poisson_pvalues
from .._stats.scan import scan_pvalue
from ..events._clock import Duration, TimeScale, parse_lags
from ..events._views import StreamPair
from ._base import LeadLagEstimator
from ._inference import FittedLag
from ._maximisers import PSEUDO_COUNT, STRONG_LOG_RATIO, KernelPeak

INTENSITIES = ("auto", "constant", "local", "windows", *NULLS[1:])
# In units of max_lag. The peak's own pairs then add little to the product of the rates.
LOCAL_SPAN = 20


class KernelSmoother(LeadLagEstimator):
    """Base of the estimators that maximise a kernel sum, and so have a curve."""

    kernel: str

    def _store_curve(
        self, pair: StreamPair, max_lag: Length, peak: KernelPeak, intensity: Duration
    ) -> None:
        self.bandwidth_ = peak.bandwidth.value
        self._curve: dict[str, Any] = {
            "kernel": self.kernel,
            "bandwidth": peak.bandwidth.ticks,
            "pairs": peak.pairs.to_arrays(max_lag.ticks + peak.bandwidth.ticks),
            "lengths": pair.lengths,
            "rate_product": pair.rate_product(),
            "timescale": asdict(pair.timescale),
            "min_lag": pair.min_lag,
            "intensity": intensity,
        }

    def _kernel(self) -> SmoothingKernel:
        return KERNELS[self._curve["kernel"]]

    def pair_correlation(self, lags: Any, *, intensity: Duration = "constant") -> np.ndarray:
        """The cross-pair correlation g: how much more often than by chance pairs have each lag.

        It is the kernel sum over pairs, divided by its expectation for independent streams of the
        same rates, windows and clock. So it is 1 under independence, also near the length of a
        window and between the ticks of a coarse clock.

        Parameters
        ----------
        lags : array-like
            Second stream's time minus the first's, within ``max_lag_``, in the unit of ``lag_``
            or as timedeltas.
        intensity : "constant", "local", duration, "realizations" or "timer", default="constant"
            How the rates vary. Rates that rise and fall together lift the whole curve above 1; a
            duration removes that, by taking them as steady only over spans of that length, and
            ``"local"`` stands for 20 times ``max_lag_``. ``"realizations"`` divides by the sum for
            different trials, which also removes a response to a common stimulus, and ``"timer"`` by
            that at shifts by a shared period. ``"constant"`` leaves the curve as it was fitted, so
            with the ``intensity`` of a `KernelLeadLag` that has one.

        Returns
        -------
        ndarray of the shape of ``lags``
            NaN at a lag where no pair is expected, as when no window is long enough to hold it
            or within ``min_lag``.
        """
        points, places = self._points(lags)
        curve, surrogates = self._curve_for(intensity)
        if points.size and surrogates:
            sums = curve.by_block_against(surrogates, points)
            return np.asarray(ratio(*(part.sum(axis=0) for part in sums))[places])
        return np.asarray(curve(points)[places])

    def confidence_band(
        self, lags: Any, level: float = 0.95, *, intensity: Duration = "constant"
    ) -> tuple[np.ndarray, np.ndarray]:
        """A band that holds the true curve, smoothed as this one is, at all the lags at once.

        The limits are those of overdispersed Poisson counts, whose dispersion is measured from
        the scatter between blocks of time, with a Bonferroni correction.

        Parameters
        ----------
        lags, intensity
            As for `pair_correlation`.
        level : float, default=0.95

        Returns
        -------
        lower, upper : ndarray of the shape of ``lags``
            0 and infinity if the data are too few to be cut into eight blocks.

        Examples
        --------
        >>> from skpointproc import KernelLeadLag, simulate
        >>> events = simulate.scenario("hawkes_exp", 8000, random_state=0)
        >>> model = KernelLeadLag(bandwidth=0.1, max_lag=1).fit(events)
        >>> lower, upper = model.confidence_band([-0.9, 0, 0.9])
        >>> (lower > 1).tolist()
        [False, True, False]
        """
        points, places = self._points(lags)
        blocked = self._fitted_lag().blocked
        level = check_level(level)
        if not points.size:
            return np.empty(places.shape), np.empty(places.shape)
        curve, surrogates = self._curve_for(intensity)
        if surrogates:
            observed, expected = curve.by_block_against(surrogates, points)
        else:
            observed, expected = curve.by_block(blocked, points)
        lower, upper = curve.band(observed, expected, points, level)
        return lower[places], upper[places]

    def peaks(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every peak within ``max_lag_`` that stands significantly above both of its sides.

        Peaks of all widths are looked for, from the clock's resolution (or a fixed bandwidth)
        upwards, and each is measured on a curve that is smoothed to suit it. Ripples on a broad
        peak do not count, nor do those of a timer or stimulus that the fit has found. Windows are
        treated as for `independence_test`, so a peak beyond half a typical window is not found.

        Parameters
        ----------
        alpha : float, default=0.05
            The largest chance of listing any peak that is not there.

        Returns
        -------
        DataFrame
            One row per peak, the highest first, with the columns ``lag``, ``height`` (of the
            pair correlation), ``width`` (halfway between the top and the higher foot), ``pvalue``
            (corrected for the search) and ``bandwidth`` (of that curve). Times are as ``lag_``.

        Examples
        --------
        >>> import numpy as np
        >>> from skpointproc import KernelLeadLag
        >>> rng = np.random.default_rng(0)
        >>> first = rng.uniform(0, 1e6, 2000)
        >>> second = first + rng.choice([5, 5, -8], 2000) + rng.normal(0, 0.3, 2000)
        >>> KernelLeadLag(max_lag=20).fit([first, second]).peaks()["lag"].round().tolist()
        [5.0, -8.0]
        """
        fitted = self._fitted_lag()
        blocked = fitted.blocked
        pair = blocked.pair if blocked.sign > 0 else blocked.pair.swapped()
        curve = replace(self._fitted_curve(), pairs=pair.lags(None, self.n_jobs))
        alpha = check_positive(alpha, "alpha", at_most=0.5)
        found = _significant_peaks(blocked, self._confound(fitted), alpha, curve, fitted.peak)
        frame = pd.DataFrame(found, columns=SignificantPeak._fields, dtype=float)
        for name in ("lag", "width", "bandwidth"):
            frame[name] = pair.timescale.from_ticks(frame[name]) + 0.0
        return frame.sort_values("height", ascending=False, kind="stable", ignore_index=True)

    def _confound(self, fitted: FittedLag) -> Surrogates | None:
        """The surrogates of the verdict's null."""
        with noted_warnings():  # the fit has given them
            null = fitted.options.adjusted_for or self._verdict().null
            return surrogates_for(fitted.blocked, null, fitted.period)

    def _curve_on_cells(self, edges: np.ndarray, timescale: TimeScale) -> np.ndarray:
        """Between edges in the ticks of other data; 1 beyond the lags that were fitted."""
        middles = timescale.from_ticks((edges[1:] + edges[:-1]) / 2)
        is_fitted = np.abs(middles) <= self.max_lag_
        curve = np.ones(middles.size)
        curve[is_fitted] = self.pair_correlation(middles[is_fitted])
        return curve

    def _points(self, lags: Any) -> tuple[np.ndarray, np.ndarray]:
        """The distinct lags in ticks, ascending, and where each given one is among them."""
        check_is_fitted(self)
        timescale = TimeScale(**self._curve["timescale"])
        lags = parse_lags(lags, "lags", timescale.in_seconds)
        farthest = float(np.abs(lags).max(initial=0))
        if farthest > self.max_lag_ * (1 + 1e-9):
            raise ValueError(
                f"lags reach {timescale.format(farthest)}, but the curve was fitted up to "
                f"{timescale.format(self.max_lag_)}. Fit with a larger max_lag."
            )
        points, places = np.unique(timescale.to_ticks(lags.ravel()), return_inverse=True)
        return points, places.reshape(lags.shape)

    def _curve_for(self, intensity: Duration) -> tuple[PairCorrelation, Surrogates | None]:
        """The curve, and the surrogates that give its expectation if any do."""
        curve = self._fitted_curve()
        if intensity_kind(intensity) in ("auto", "constant"):
            intensity = self._curve["intensity"]
        if (kind := intensity_kind(intensity)) in ("constant", "windows"):
            return curve, None
        if kind in NULLS:
            fitted = self._fitted_lag()
            return curve, surrogates_for(fitted.blocked, kind, fitted.period)
        pair = self._fitted_lag().blocked.pair
        span = local_span(intensity, pair.timescale, self.max_lag_)
        return replace(curve, rate_product=local_rate_product(pair, span)), None

    def _fitted_curve(self) -> PairCorrelation:
        stored = self._curve
        return PairCorrelation(
            self._kernel(),
            stored["bandwidth"],
            PairLags.from_arrays(stored["pairs"], self.n_jobs, stored["min_lag"]),
            stored["lengths"],
            stored["rate_product"],
            stored["timescale"]["rounded"],
            stored["min_lag"],
        )


def intensity_kind(intensity: Duration) -> str:
    """One of `INTENSITIES`; a duration is "local"."""
    if isinstance(intensity, str) and intensity.isalpha():
        return check_choice(intensity, "intensity, unless it is a duration,", INTENSITIES)
    return "local"


def local_span(intensity: Duration, timescale: TimeScale, max_lag: float) -> float:
    """The ticks over which the rates count as steady."""
    is_default = isinstance(intensity, str) and intensity == "local"
    span = LOCAL_SPAN * max_lag if is_default else timescale.parse(intensity, "intensity")
    if span < 2 * max_lag:
        raise ValueError(
            f"intensity={intensity!r} would take the peak itself for a change of rates. "
            f"Raise it to many times max_lag_, {timescale.format(max_lag)}."
        )
    return timescale.measure(span)


# All significant peaks

# The lengths of a flank, in intervals: a short one parts close peaks, a long one has more power.
FLANKS = (1, 2, 8)
# No fewer pairs can be significant.
MIN_PAIRS = 4
# The most intervals that get an exact test, for one scale and flank.
MAX_TESTED = 100


class FlankedInterval(NamedTuple):
    """The lags from ``low`` in ticks, whose flanks are ``n_flank`` times as long.

    ``log_ratio`` is that of the scan statistic, and ``n_tests`` its Bonferroni factor.
    """

    low: float
    width: float
    n_flank: int
    log_ratio: float
    n_tests: int
    is_finest: bool

    @property
    def middle(self) -> float:
        return self.low + (self.width - 1) / 2

    @property
    def reach(self) -> float:
        return (self.n_flank + 0.5) * self.width

    def edges(self) -> np.ndarray:
        return self.low - 0.5 + self.width * np.arange(-self.n_flank, self.n_flank + 2)

    def overlaps(self, other: "FlankedInterval") -> bool:
        return abs(self.middle - other.middle) < self.reach + other.reach

    def shows(self, mode: "FlankedInterval", others: list["FlankedInterval"]) -> bool:
        """Whether it holds the peak of ``mode`` at another scale, and none of the ``others``."""
        holds_mode = abs(self.middle - mode.middle) <= self.width / 2 + mode.width
        return holds_mode and all(abs(self.middle - o.middle) > 1.5 * self.width for o in others)


class SignificantPeak(NamedTuple):
    """In ticks and in the caller's order."""

    lag: float
    height: float
    width: float
    pvalue: float
    bandwidth: float


def _significant_peaks(
    blocked: BlockedPair,
    confound: Surrogates | None,
    alpha: float,
    curve: PairCorrelation,
    lag: float,
) -> list[SignificantPeak]:
    """One for each minimal significant range. ``curve`` and ``lag`` are the fit's."""
    circular, reach = blocked.circular()
    candidates = _scan_against_flanks(circular, reach, alpha)
    tested = zip(candidates, _exact_pvalues(circular, candidates), strict=True)
    pvalues = {interval: pvalue for interval, pvalue in tested if pvalue <= alpha}
    if confound and pvalues:
        beyond = zip(pvalues.items(), _pvalues_beyond(confound, list(pvalues)), strict=True)
        pvalues = {each: max(p, other) for (each, p), other in beyond if other <= alpha}
    significant = sorted(pvalues, key=lambda interval: (interval.reach, -interval.log_ratio))
    modes: list[FlankedInterval] = []
    for interval in significant:
        if not any(map(interval.overlaps, modes)):
            modes.append(interval)
    peaks = []
    for mode in modes:
        others = [other for other in modes if other is not mode]
        same = [each for each in significant if each is mode or each.shows(mode, others)]
        strongest = max(same, key=lambda interval: interval.log_ratio)
        bounds = [(mode.middle + other.middle) / 2 for other in others]
        bandwidth = max(round(_peak_bandwidth(strongest, bounds, curve)), blocked.finest, 1)
        top, height, (left, right) = _measure_peak(
            blocked, strongest, bounds, replace(curve, bandwidth=bandwidth)
        )
        # A wider kernel places a peak with less variance, and the fit has placed its peak best.
        if bandwidth < strongest.width / 3:
            wider = replace(curve, bandwidth=math.ceil(strongest.width / 3))
            top, *_ = _measure_peak(blocked, strongest, bounds, wider)
        if left <= lag <= right:
            top = lag
        if confound:
            sums = replace(curve, bandwidth=bandwidth).by_block_against(confound, np.array([top]))
            height = ratio(*(part.sum(axis=0) for part in sums))[0]
        pvalue = min(pvalues[interval] for interval in same)
        peaks.append(SignificantPeak(top, height, right - left, pvalue, bandwidth))
    return peaks


def _scan_against_flanks(blocked: BlockedPair, reach: float, alpha: float) -> list[FlankedInterval]:
    """The intervals that might be significant for Poisson counts, and exceed their neighbours."""
    _, scales = scan_scales(blocked, reach, MIN_PAIRS, TABLE_BUDGET)
    found = []
    for level, scale in enumerate(scales):
        n_tests = scale.n_tests * len(FLANKS)
        lows = scale.low
        for n_flank in FLANKS:
            ratios = scale.against_flanks(n_flank)
            # The tail itself may be some twenty times smaller than Chernoff's bound on it.
            passed = np.flatnonzero(ratios > math.log(n_tests / alpha / 20))
            taken: list[int] = []
            for k in passed[np.argsort(-ratios[passed], kind="stable")][: 10 * MAX_TESTED]:
                is_apart = (np.abs(scale.index[taken] - scale.index[k]) > 1).all()
                if is_apart and len(taken) < MAX_TESTED:
                    taken.append(k)
            found += [
                FlankedInterval(lows[k], scale.width, n_flank, ratios[k], n_tests, level == 0)
                for k in taken
            ]
    return found


def _exact_pvalues(blocked: BlockedPair, intervals: list[FlankedInterval]) -> list[float]:
    """Permutation p-values by the saddlepoint approximation, which allow for bursts.

    On each side, the null is that a block's counts in the interval and along the flank are
    exchangeable. The larger of the two tails counts.
    """
    if not intervals:
        return []
    edges = [interval.edges() for interval in intervals]
    points = np.concatenate(edges)

    def below(table: LagTable) -> np.ndarray:
        return table.cumulative(points, spread=False)

    running = np.array(blocked.by_block(below, points.min(), points.max()))
    parts = np.split(running, np.cumsum([e.size for e in edges])[:-1], axis=1)
    pvalues = []
    for interval, part in zip(intervals, parts, strict=True):
        counts = np.diff(part)
        middle = interval.n_flank
        tail = max(
            log_tail_probability(*BlockDistributions.of_rows(side), counts[:, middle].sum())
            for side in (counts[:, : middle + 1], counts[:, middle:])
        )
        pvalues.append(scan_pvalue(tail, interval.n_tests))
    return pvalues


def _pvalues_beyond(confound: Surrogates, intervals: list[FlankedInterval]) -> np.ndarray:
    """Quasi-Poisson p-values of the pairs in each interval against those of the surrogates."""
    ends = np.array([[each.low - 0.5, each.low - 0.5 + each.width] for each in intervals]).T

    def counts(table: LagTable) -> np.ndarray:
        return np.diff(table.cumulative(ends, spread=False), axis=0)[0]

    observed, *others = (
        np.array(each.by_block(counts, ends.min(), ends.max())) for each in confound.blocked_pairs()
    )
    expected = confound.mean_of_copies(np.sum(others, axis=0)) + PSEUDO_COUNT / len(observed)
    return quasi_poisson_pvalues(observed, expected) * [each.n_tests for each in intervals]


def _peak_bandwidth(
    interval: FlankedInterval, bounds: list[float], curve: PairCorrelation
) -> float:
    """Half the interval, and less for a strong peak, as the cube root of its log ratio."""
    if interval.is_finest and abs(interval.middle) <= interval.width / 2:
        # Equal stamps have no height but for smoothing, so the fitted curve's is given.
        return min([curve.bandwidth, *np.abs(bounds) / 2])
    return (
        interval.width / 2 * np.clip((STRONG_LOG_RATIO / interval.log_ratio) ** (1 / 3), 1 / 8, 1)
    )


def _measure_peak(
    blocked: BlockedPair, interval: FlankedInterval, bounds: list[float], curve: PairCorrelation
) -> tuple[float, float, list[float]]:
    """The curve's top, its height and its ends at half height, within the peak's ``bounds``."""
    scale = max(interval.width, curve.bandwidth)
    low = max((bound for bound in bounds if bound < interval.middle), default=-np.inf)
    high = min((bound for bound in bounds if bound > interval.middle), default=np.inf)
    steps = interval.middle + scale * np.linspace(-8, 8, 2049)
    points = np.unique(np.rint(steps.clip(low, high)))
    values = np.nan_to_num(curve(blocked.sign * points[:: blocked.sign]))[:: blocked.sign]
    near = (np.abs(points - interval.middle) <= interval.width) & (
        np.abs(points) <= blocked.max_lag.ticks
    )
    top = int(np.where(near, values, -1).argmax())
    sides = [(points[top::step], values[top::step]) for step in (-1, 1)]
    half = (values[top] + max(side.min() for _, side in sides)) / 2
    ends = []
    for lags, side in sides:
        k = max(int((side <= half).argmax()), 1)
        ends.append(np.interp(half, side[k::-1][:2], lags[k::-1][:2]))
    return blocked.sign * points[top], values[top], sorted(blocked.sign * end for end in ends)
