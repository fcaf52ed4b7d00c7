"""The interval and the test of one fitted lag, for an estimator and for each pair of a network.

The interval of a maximiser is that of balanced half-samples. A half of the blocks of time differs
from the whole about as the whole does from the truth, so a quantile of those deviations, scaled to
the level, is the margin for noise. Smoothing moves the peak of a skewed curve by up to a bandwidth,
which is added unless the peak is shown to be symmetric. The bandwidth with the least margin gives
the interval. A centre below the tick is an M-estimate, and has Student's interval (`_subtick`).

The test is the multiscale scan of `_correlogram.independence`. Lengths are in ticks, and lags in
the caller's order of the streams.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from .._checks import noted_warnings
from .._core.smoothing import SmoothingKernel
from .._correlogram.accumulated import AccumulatedBlocks
from .._correlogram.independence import reproduces, scan_against_shifts, scan_against_surrogates
from .._correlogram.nulls import MIN_TRIALS, Surrogates, TimerShifts, Trials, surrogates_for
from .._correlogram.periods import shared_period
from .._correlogram.table import MIN_BLOCKS, BinnedBlocks, BlockedPair
from .._stats.results import LeadLagTestResult
from .._stats.scan import Excess
from ..exceptions import ClockWarning, ModelWarning
from ._bandwidth import least_variance_choice, select_bandwidth
from ._diagnostics import Findings
from ._maximisers import MIN_LOG_RATIO, HalfSamplePeaks, adjusted_peak, half_sample_peaks
from ._subtick import LagEstimate, Source, centre_of, choose_scale, second_mode, with_cuts

# A test this significant is checked for causes other than a lead.
CHECKED_LEVEL = 0.05
# The z-score from which a trough is reported. The lowest of many correlated scores is meant.
TROUGH_Z = 5


class LagOptions(NamedTuple):
    """How a lag was fitted. ``adjusted_for`` is the null whose surrogates gave its expectation."""

    min_lag: float = 0.0
    adjusted_for: str | None = None
    subtick: bool = False


@dataclass(frozen=True)
class FittedLag:
    """The maximiser ``peak``, with the lags by block of time from which it came."""

    blocked: BlockedPair
    kernel: SmoothingKernel
    peak: float
    options: LagOptions

    @cached_property
    def source(self) -> Source:
        with noted_warnings():  # the fit has given them
            return surrogates_for(self.blocked, self.options.adjusted_for) or self.blocked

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

    def check_second_mode(self) -> Findings:
        if self.second_mode is None:
            return {}
        show = self.blocked.pair.timescale.format_ticks
        warning = ModelWarning(
            f"The curve is about as high at {show(self.second_mode)} as at its peak, "
            f"{show(self.peak)}, so the lag means little and its error spans both. See peaks(), "
            "which lists each peak that is real."
        )
        return {"second_mode": warning}

    def interval(self, level: float) -> tuple[float, float]:
        """Within the search, and all of it where the data cannot place the peak."""
        edge = self.blocked.max_lag.ticks
        if self.options.subtick:
            ends = np.array(self.centre().interval(level))
        else:
            if isinstance(self.source, Surrogates):
                ends = _adjusted_ends(self.source, self.kernel, level)
            else:
                ends = _maximiser_ends(self.blocked, self.kernel, level)
            # A rounded clock moves each lag by less than a tick, and may move all of them alike.
            ends = np.append(self.blocked.sign * ends, [self.peak - 1, self.peak + 1])
        return float(max(ends.min(), -edge)), float(min(ends.max(), edge))

    def test(self, null: str, period: float = 0) -> tuple[LeadLagTestResult, Findings]:
        """The result, and what speaks against reading it as a lead. A ``period`` of 0 is sought."""
        surrogates = surrogates_for(self.blocked, null, period)
        if surrogates:
            scan = scan_against_surrogates(surrogates)
        else:
            scan = scan_against_shifts(self.blocked)
        result = scan.result()
        if scan.excess is None or result.pvalue > CHECKED_LEVEL:
            return result, self._check_trough(scan.deficit.z)
        if null == "shifts":
            return result, self._check_common_causes(scan.excess)
        if surrogates and null != self.options.adjusted_for:
            return result, self._check_adjusted_peak(surrogates, null)
        return result, {}

    def _check_trough(self, z: float) -> Findings:
        if z <= TROUGH_Z or self.options.min_lag:
            return {}
        warning = ModelWarning(
            "Pairs are significantly rarer than by chance at some lags: a trough, as from "
            "inhibition or a dead time. The test looks only for an excess and finds none, so lag_ "
            "means nothing. See the trough in confidence_band, or test it with Connectivity."
        )
        return {"trough": warning}

    def _check_common_causes(self, excess: Excess) -> Findings:
        """Whether shifts by a period, or else pairings of other trials, reproduce the excess."""
        blocked = self.blocked
        pair = blocked.pair
        if isinstance(blocked, AccumulatedBlocks):
            return {}
        intervals = [(excess.low, excess.high)]
        peak = blocked.sign * self.peak
        if not excess.low <= peak <= excess.high:  # the lag is on another peak
            half = (excess.high - excess.low + 1) / 2
            intervals.append((peak - half, peak + half))

        def is_cause(make: Callable[[], Surrogates]) -> bool:
            with noted_warnings():
                try:
                    surrogates = make()
                except ValueError:  # these data have no such surrogates
                    return False
            return any(reproduces(surrogates, *ends) for ends in intervals)

        period = shared_period(pair)
        if period and is_cause(lambda: TimerShifts.of(blocked, period)):
            timer = ClockWarning(
                "Both streams favour some phases of a period of "
                f"{pair.timescale.format_ticks(period)}, as under a shared timer or rhythm. That "
                "gives unrelated streams a peak too, so this p-value shows no lead. Test with "
                "null='timer', and fit KernelLeadLag(intensity='timer')."
            )
            return {"timer": timer}
        if pair.lengths.size >= MIN_TRIALS and is_cause(lambda: Trials.of(blocked)):
            stimulus = ModelWarning(
                "The peak is there between different trials too, as when both streams respond to "
                "one stimulus, so this p-value shows no lead. Test with null='realizations', and "
                "fit KernelLeadLag(intensity='realizations')."
            )
            return {"stimulus": stimulus}
        return {}

    def _check_adjusted_peak(self, surrogates: Surrogates, null: str) -> Findings:
        """Whether the excess over the surrogates peaks a bandwidth away, or half that across 0."""
        adjusted = adjusted_peak(surrogates, self.kernel)
        lag = self.blocked.sign * adjusted.lag
        allowed = adjusted.bandwidth / 2 if lag * self.peak < 0 else adjusted.bandwidth
        if abs(lag - self.peak) <= allowed:
            return {}
        show = self.blocked.pair.timescale.format_ticks
        warning = ModelWarning(
            f"Beyond what null={null!r} explains, the peak is at {show(lag)}, not at lag_, "
            f"{show(self.peak)}. The p-value is for the former: fit "
            f"KernelLeadLag(intensity={null!r})."
        )
        return {"adjusted_peak": warning}


# The interval of a maximiser. Its ends are the extremes of these functions' results, which are in
# the canonical order of the streams.

EVERY_LAG = np.array([-np.inf, np.inf])
# A half-sample's peak is sought among this many local maxima of the whole.
N_LOCAL_MAXIMA = 32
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


def _maximiser_ends(blocked: BlockedPair, kernel: SmoothingKernel, level: float) -> np.ndarray:
    """Over the bandwidths that ``"auto"`` admits, whichever bandwidth the fit has used."""
    if blocked.n_blocks < MIN_BLOCKS:
        return EVERY_LAG
    with noted_warnings():  # the fit has given them
        choice = select_bandwidth(blocked, kernel, N_LOCAL_MAXIMA)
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


def _adjusted_ends(surrogates: Surrogates, kernel: SmoothingKernel, level: float) -> np.ndarray:
    """At the adjusted peak's bandwidth, and at half of it, whose bias is smaller."""
    peak = adjusted_peak(surrogates, kernel)
    n_blocks = surrogates.blocked.n_blocks
    if n_blocks < MIN_BLOCKS or peak.log_ratio < MIN_LOG_RATIO:
        return EVERY_LAG
    peaks = peak.half_sample_peaks(kernel, np.array([max(peak.bandwidth / 2, 1), peak.bandwidth]))
    margins = np.maximum(_noise_margins(peaks, n_blocks, level), peak.histograms.cell)
    return np.append(peaks.lags - margins, peaks.lags + margins)
