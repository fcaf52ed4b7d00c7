"""The interval and the verdict of one fitted lag, for an estimator and for each pair of a network.

The interval of a maximiser is that of balanced half-samples. A half of the blocks of time differs
from the whole about as the whole does from the truth, so a quantile of those deviations, scaled to
the level, is the margin for noise. Smoothing moves the peak of a skewed curve by up to a bandwidth,
which is added unless the peak is shown to be symmetric. The bandwidth with the least margin gives
the interval. A centre below the tick is an M-estimate, and has Student's interval (`_subtick`).

The verdict joins the scan of `_correlogram.independence` and the direction of `_verdict`. Lengths
are in ticks, and lags in the caller's order of the streams.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from .._checks import noted_warnings
from .._core.smoothing import SmoothingKernel
from .._correlogram.independence import DEPENDENCE_LEVEL, Dependence
from .._correlogram.nulls import Source, blocked_of, surrogates_for
from .._correlogram.table import MIN_BLOCKS, BinnedBlocks, BlockedPair
from ._bandwidth import BandwidthChoice, least_variance_choice, select_bandwidth
from ._maximisers import MIN_LOG_RATIO, HalfSamplePeaks, adjusted_peak, half_sample_peaks
from ._subtick import LagEstimate, centre_of, choose_scale, second_mode, with_cuts
from ._verdict import direction_of, has_peak_beyond, is_at_the_end


class LagOptions(NamedTuple):
    """How a lag was fitted.

    ``adjusted_for`` is what gave its expectation: "realizations", "timer" or "windows".
    """

    min_lag: float = 0.0
    adjusted_for: str | None = None
    subtick: bool = False


class Verdict(NamedTuple):
    """The test of dependence under a ``null``, and the ``sign`` of any lead; NaN without a test.

    ``is_confounded`` says that the lag is only that of the timer or stimulus.
    """

    pvalue: float = math.nan
    sign: int = 0
    null: str = "auto"
    period: float = 0.0
    clock_error: float = 0.0
    is_at_the_end: bool = False
    is_confounded: bool = False
    statistic: float = math.nan


@dataclass(frozen=True)
class FittedLag:
    """The maximiser ``peak``, with the lags by block of time from which it came.

    ``smoothing`` is its bandwidth or bin width, ``period`` that of a timer if it is known, and
    ``choice`` that of ``"auto"`` if it is at hand.
    """

    blocked: BlockedPair
    kernel: SmoothingKernel
    peak: float
    options: LagOptions
    smoothing: float
    period: float = 0.0
    choice: BandwidthChoice | None = None

    @cached_property
    def source(self) -> Source:
        with noted_warnings():  # the fit has given them
            surrogates = surrogates_for(self.blocked, self.options.adjusted_for, self.period)
        return surrogates or self.blocked

    @cached_property
    def scale(self) -> float:
        """That of the M-estimate."""
        return choose_scale(self.source, self.peak)

    @cached_property
    def second_mode(self) -> float | None:
        return second_mode(self.source, self.peak, self.scale)

    def centre(self, cuts: np.ndarray | None = None, scale: float | None = None) -> LagEstimate:
        """The M-estimate, with an error so large that its interval holds any `second_mode` too.

        Lags that are to be compared need the same ``cuts`` of time, and the same ``scale``.
        """
        source = self.source if cuts is None else with_cuts(self.source, cuts)
        centre = centre_of(source, self.peak, scale or self.scale)
        if self.second_mode is None:
            return centre
        distance = abs(self.second_mode - centre.lag)
        return centre._replace(extra_error=max(centre.extra_error, distance / 1.5))

    def interval(self, level: float) -> tuple[float, float]:
        """Within the search, and all of it where the data cannot place the peak."""
        edge = self.blocked.max_lag.ticks
        if self.options.subtick:
            ends = np.array(self.centre().interval(level))
        else:
            if self.options.adjusted_for:
                ends = _adjusted_ends(self.source, self.kernel, level, self.smoothing)
            else:
                ends = _maximiser_ends(self.blocked, self.kernel, level, self.choice)
            # A rounded clock moves each lag by less than a tick, and may move all of them alike.
            ends = np.append(self.blocked.sign * ends, [self.peak - 1, self.peak + 1])
        return float(max(ends.min(), -edge)), float(min(ends.max(), edge))

    def interval_under(self, verdict: Verdict, level: float) -> tuple[float, float]:
        """`interval`, which holds 0 if there is no leader, and stays on the side of any leader."""
        edge = self.blocked.max_lag.ticks
        if verdict.pvalue > DEPENDENCE_LEVEL:
            return -edge, edge
        low, high = self.interval(level)
        if math.isnan(verdict.pvalue):
            return low, high
        low = max(min(low, self.peak - verdict.clock_error) if verdict.clock_error else low, -edge)
        high = min(
            max(high, self.peak + verdict.clock_error) if verdict.clock_error else high, edge
        )
        if self.options.subtick and not verdict.is_confounded:
            return low, high
        if verdict.sign > 0:
            return max(low, min(self.peak - 1, 0.0)), high
        if verdict.sign < 0:
            return low, min(high, max(self.peak + 1, 0.0))
        return min(low, 0.0), max(high, 0.0)

    def verdict(self, dependence: Dependence, edge: float) -> Verdict:
        """Given the test, and the last lag that was searched."""
        blocked = dependence.blocked
        lag = blocked.sign * self.peak
        statistic, pvalue = dependence.result()
        verdict = Verdict(pvalue, 0, dependence.null, dependence.period, statistic=statistic)
        is_dependent = dependence.pvalue <= DEPENDENCE_LEVEL
        if is_at_the_end(blocked, lag, edge) and (is_dependent or has_peak_beyond(dependence)):
            return verdict._replace(is_at_the_end=True)
        if not is_dependent:
            return verdict
        if dependence.surrogates and self.options.adjusted_for != dependence.null:
            beyond = adjusted_peak(dependence.surrogates, self.kernel, 0)
            if abs(beyond.lag - lag) > max(beyond.bandwidth, self.smoothing):
                return verdict._replace(is_confounded=True)
        sign, clock_error = direction_of(dependence, lag, self.smoothing)
        return verdict._replace(sign=blocked.sign * sign, clock_error=clock_error)


# The interval of a maximiser. Its ends are the extremes of these functions' results, which are in
# the canonical order of the streams.

EVERY_LAG = np.array([-np.inf, np.inf])
# The quantile of the deviations that is scaled up to the level. At a sharp peak half the data err
# many times as much as all do, so a higher one would give far too wide an interval.
MEASURED_QUANTILE = 0.8
# Allows for selection: the smallest of several estimated variances is biased low.
SELECTION_INFLATION = 1.3
# A peak counts as symmetric from this log Bayes factor, unless its maximiser changes by so many
# standard errors from one bandwidth to the next.
MIN_SYMMETRY = 1.0
MAX_DRIFT = 2.5
# In bandwidths: the bias of any single peak, which is a little over 1 at a sharp edge, and that of
# a skew which few pairs cannot show.
MAX_BIAS = 1.25
UNSEEN_BIAS = 0.25


def _noise_margins(peaks: HalfSamplePeaks, n_blocks: int, level: float) -> np.ndarray:
    """For each bandwidth, Student's quantile times the standard error from half-samples."""
    deviations = np.abs(peaks.halves - peaks.lags[:, None])
    typical, farthest = np.quantile(deviations, [MEASURED_QUANTILE, level], axis=1)
    errors = SELECTION_INFLATION * typical / ndtri((1 + MEASURED_QUANTILE) / 2)
    margins = stdtrit(n_blocks - 1, (1 + level) / 2) * errors
    if (farthest > peaks.widths).all():
        # These are jumps to another peak, which scaling would miss.
        return np.maximum(margins, farthest + peaks.widths)
    return margins


def _maximiser_ends(
    blocked: BlockedPair, kernel: SmoothingKernel, level: float, choice: BandwidthChoice | None
) -> np.ndarray:
    """Over the bandwidths that ``"auto"`` admits, whichever bandwidth the fit has used."""
    if blocked.n_blocks < MIN_BLOCKS:
        return EVERY_LAG
    with noted_warnings():  # the fit has given them
        choice = choice or select_bandwidth(blocked, kernel)
    positions = choice.admissible[::-1]
    peaks = half_sample_peaks(choice.blocked, kernel, choice.path.found, positions)
    margins = _noise_margins(peaks, blocked.n_blocks, level)
    smooth = least_variance_choice(choice, kernel)
    if smooth is not None:
        # A bias too small to show between bandwidths is several times smaller at a narrow one.
        used = np.flatnonzero(np.isin(positions, [smooth, choice.path.matched + 1]))
        credible = np.zeros(0)
    else:
        symmetry = choice.posterior.symmetry
        if choice.is_biased or symmetry < MIN_SYMMETRY or _drifts(peaks, int(margins.argmin())):
            margins += MAX_BIAS * peaks.widths
        else:
            margins += UNSEEN_BIAS * np.exp((MIN_SYMMETRY - symmetry) / 4) * peaks.widths
        used = np.array([margins.argmin()])
        # Half-samples are erratic on few pairs, so the posterior's interval is included.
        credible = choice.posterior.quantiles([(1 - level) / 2, (1 + level) / 2])
    if isinstance(choice.blocked, BinnedBlocks):
        margins += choice.blocked.finest_at(peaks.lags) / 4
    centres = np.array([peaks.lags[used], peaks.corrected[used]])
    return np.append(credible, [centres - margins[used], centres + margins[used]])


def _drifts(peaks: HalfSamplePeaks, start: int) -> bool:
    """Whether the maximiser moves between ascending bandwidths, around ``start`` or beyond it."""
    errors = np.diff(peaks.halves, axis=0).std(axis=1)
    return bool((np.abs(np.diff(peaks.lags)) > MAX_DRIFT * errors + 1)[max(start - 1, 0) :].any())


def _adjusted_ends(
    source: Source, kernel: SmoothingKernel, level: float, used: float
) -> np.ndarray:
    """At the most significant bandwidth, and at half of it or the one ``used``, with less bias."""
    peak = adjusted_peak(source, kernel, blocked_of(source).finest)
    n_blocks = blocked_of(source).n_blocks
    if n_blocks < MIN_BLOCKS or peak.log_ratio < MIN_LOG_RATIO:
        return EVERY_LAG
    narrow = max(min(peak.bandwidth / 2, used), 2 * peak.histograms.cell - 1)
    peaks = peak.half_sample_peaks(kernel, np.array([narrow, peak.bandwidth]))
    margins = np.maximum(_noise_margins(peaks, n_blocks, level), peak.histograms.cell)
    return np.append(peaks.lags - margins, peaks.lags + margins)
