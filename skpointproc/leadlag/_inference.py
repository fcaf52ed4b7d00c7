"""The interval and the test of one fitted lag, for an estimator and for each pair of a network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .._checks import noted_warnings, warn
from .._core.smoothing import SmoothingKernel
from .._correlogram.accumulated import AccumulatedBlocks
from .._correlogram.independence import (
    Scan,
    reproduces,
    scan_against_shifts,
    scan_against_surrogates,
)
from .._correlogram.nulls import MIN_TRIALS, Surrogates, TimerShifts, Trials, surrogates_for
from .._correlogram.periods import shared_period
from .._correlogram.table import BlockedPair
from .._stats.results import LeadLagTestResult
from ..exceptions import ClockWarning
from ._adjusted_peak import adjusted_interval, adjusted_peak
from ._confidence_interval import lag_interval
from ._subtick import Centre, Source, centre_of, rival_peak, smoothing_for

# A test this significant is checked for causes other than a lead.
CHECKED_LEVEL = 0.05
# The standard errors from which a deficit of pairs is worth a warning.
CLEAR_TROUGH = 5


class LagOptions(NamedTuple):
    """How a lag was fitted. ``adjusted_for`` is the null whose surrogates gave its expectation."""

    min_lag: float = 0.0
    adjusted_for: str | None = None
    subtick: bool = False
    is_format_1: bool = False


@dataclass(frozen=True)
class FittedLag:
    """``peak`` is the maximiser, in ticks and in the caller's order, as all results are."""

    blocked: BlockedPair
    kernel: SmoothingKernel
    peak: float
    options: LagOptions

    @cached_property
    def source(self) -> Source:
        with noted_warnings():  # the fit has given them
            return surrogates_for(self.blocked, self.options.adjusted_for) or self.blocked

    @cached_property
    def smoothing(self) -> float:
        return smoothing_for(self.source, self.peak)

    @cached_property
    def rival(self) -> float | None:
        return rival_peak(self.source, self.peak, self.smoothing)

    def centre(self) -> Centre:
        return centre_of(self.source, self.peak, self.smoothing).beside(self.rival)

    def warn_of_a_rival(self) -> None:
        if self.rival is not None:
            show = self.blocked.pair.timescale.format_ticks
            warn(
                f"The curve is about as high at {show(self.rival)} as at its peak, "
                f"{show(self.peak)}, so the lag means little and its error spans both. See "
                "peaks(), which lists each peak that is real."
            )

    def interval(self, level: float) -> tuple[float, float]:
        if self.options.subtick:
            edge, (low, high) = self.blocked.max_lag.ticks, self.centre().interval(level)
            return max(low, -edge), min(high, edge)
        if isinstance(self.source, Surrogates):
            low, high = (
                self.blocked.sign * end
                for end in adjusted_interval(self.source, self.kernel, level)
            )
            return min(low, high), max(low, high)
        return lag_interval(self.blocked, self.kernel, self.peak, level, self.options.is_format_1)

    def test(self, null: str, period: float = 0) -> LeadLagTestResult:
        """``period`` is in ticks, or 0 to look for one."""
        surrogates = surrogates_for(self.blocked, null, period)
        scan = (
            scan_against_surrogates(surrogates) if surrogates else scan_against_shifts(self.blocked)
        )
        result = scan.result()
        if result.pvalue > CHECKED_LEVEL:
            self._warn_of_a_trough(scan)
        elif surrogates is None and null == "shifts":
            self._warn_of_common_causes(scan)
        elif surrogates is not None and null != self.options.adjusted_for:
            self._warn_of_another_peak(surrogates, null)
        return result

    def _warn_of_a_trough(self, scan: Scan) -> None:
        if scan.deficit.z > CLEAR_TROUGH and not self.options.min_lag:
            warn(
                "Pairs are clearly rarer than by chance at some lags: a trough, as from inhibition "
                "or a dead time. The test looks only for an excess and finds none, so lag_ means "
                "nothing. See the trough in confidence_band, or test it with Connectivity."
            )

    def _warn_of_common_causes(self, scan: Scan) -> None:
        blocked, pair = self.blocked, self.blocked.pair
        if scan.box is None or isinstance(blocked, AccumulatedBlocks):
            return
        # The most significant box, and one as wide at the lag, which may be on another peak.
        half, peak = (scan.box.high - scan.box.low) / 2 + 0.5, blocked.sign * self.peak
        boxes = [scan.box[:2]] + [(peak - half, peak + half)] * (
            not scan.box.low <= peak <= scan.box.high
        )

        def is_cause(make: Callable[[], Surrogates]) -> bool:
            with noted_warnings():
                try:
                    surrogates = make()
                except ValueError:  # these data have no such surrogates
                    return False
            return any(reproduces(surrogates, *box) for box in boxes)

        if (period := shared_period(pair)) and is_cause(lambda: TimerShifts.of(blocked, period)):
            shown = pair.timescale.format_ticks(period)
            warn(
                f"Both streams favour some phases of a period of {shown}, "
                "as under a shared timer or rhythm. That gives unrelated streams a peak too, so "
                "this p-value shows no lead. Test with null='timer', and fit "
                "KernelLeadLag(intensity='timer').",
                ClockWarning,
            )
        elif pair.lengths.size >= MIN_TRIALS and is_cause(lambda: Trials.of(blocked)):
            warn(
                "The peak is there between different trials too, as when both streams respond to "
                "one stimulus, so this p-value shows no lead. Test with null='realizations', and "
                "fit KernelLeadLag(intensity='realizations')."
            )

    def _warn_of_another_peak(self, surrogates: Surrogates, null: str) -> None:
        adjusted = adjusted_peak(surrogates, self.kernel)
        lag, show = self.blocked.sign * adjusted.lag, self.blocked.pair.timescale.format_ticks
        distance = abs(lag - self.peak)
        if distance > adjusted.bandwidth or (
            lag * self.peak < 0 and distance > adjusted.bandwidth / 2
        ):
            warn(
                f"Beyond what null={null!r} explains, the peak is at {show(lag)}, not at lag_, "
                f"{show(self.peak)}. The p-value is for the former: fit "
                f"KernelLeadLag(intensity={null!r})."
            )
