"""The kernel estimate of the cross-pair correlation, shared by KernelLeadLag and LepskiCV."""

from abc import abstractmethod
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, check_level, check_positive, warn
from .._core.lags import PairLags
from .._core.smoothing import KERNELS, SmoothingKernel
from .._correlogram.nulls import NULLS, Surrogates, surrogates_for
from .._correlogram.pair_correlation import PairCorrelation, local_rate_product, ratio
from .._correlogram.table import Length
from ..events._clock import Duration, TimeScale, parse_lags
from ..events._views import StreamPair, overlap
from ._bandwidth_grid import Candidates, central_lag
from ._base import LeadLagEstimator
from ._diagnostics import Count
from ._peaks import SignificantPeak, significant_peaks

INTENSITIES = ("constant", "local", *NULLS[1:])
# In units of max_lag. The peak's own pairs then add little to the product of the rates.
LOCAL_SPAN = 20


class KernelSmoother(LeadLagEstimator):
    kernel: str

    @abstractmethod
    def _choose(
        self, pair: StreamPair, kernel: SmoothingKernel, max_lag: Length
    ) -> tuple[Candidates, int]:
        """The bandwidths tried, and the position of the one to use."""

    def _fit_peak(self, pair: StreamPair, max_lag: Length) -> tuple[np.ndarray, float]:
        kernel = KERNELS[check_choice(self.kernel, "kernel", KERNELS)]
        candidates, chosen = self._choose(pair, kernel, max_lag)
        bandwidth, pieces = candidates.bandwidths[chosen], candidates.peaks[chosen].pieces
        self.bandwidth_ = bandwidth.value
        self._curve: dict[str, Any] = {
            "kernel": self.kernel,
            "bandwidth": bandwidth.ticks,
            "pairs": candidates.pairs.to_arrays(max_lag.ticks + bandwidth.ticks),
            "lengths": pair.lengths,
            "rate_product": pair.rate_product(),
            "timescale": asdict(pair.timescale),
            "min_lag": pair.min_lag,
            "intensity": getattr(self, "intensity", "constant"),
        }
        if not self._options(pair.timescale).adjusted_for:
            self._warn_of_short_windows(pair, max_lag, central_lag(pieces))
        return pieces, max_lag.ticks

    def _counter(self, pair: StreamPair) -> Count:
        return PairLags.from_arrays(self._curve["pairs"], self.n_jobs, pair.min_lag).count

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
        blocked, level = self._blocked_pair(), check_level(level)
        if not points.size:
            return np.empty(places.shape), np.empty(places.shape)
        curve, surrogates = self._curve_for(intensity)
        observed, expected = (
            curve.by_block_against(surrogates, points)
            if surrogates
            else curve.by_block(blocked, points)
        )
        lower, upper = curve.band(observed, expected, points, level)
        return lower[places], upper[places]

    def peaks(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every peak within ``max_lag_`` that stands significantly above both of its sides.

        Peaks of all widths are looked for, from the clock's resolution (or a fixed bandwidth)
        upwards, and each is measured on a curve that is smoothed to suit it. Ripples on a broad
        peak do not count. Windows are treated as for `independence_test`, so a peak beyond half a
        typical window is not found.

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
        blocked = self._blocked_pair()
        pair = blocked.pair if blocked.sign > 0 else blocked.pair.swapped()
        curve = replace(self._fitted_curve(), pairs=pair.lags(None, self.n_jobs))
        alpha = check_positive(alpha, "alpha", at_most=0.5)
        found = significant_peaks(blocked, alpha, curve, self._data["lag"])
        frame = pd.DataFrame(found, columns=SignificantPeak._fields, dtype=float)
        for name in ("lag", "width", "bandwidth"):
            frame[name] = pair.timescale.from_ticks(frame[name]) + 0.0
        return frame.sort_values("height", ascending=False, kind="stable", ignore_index=True)

    def _curve_on_cells(self, edges: np.ndarray, timescale: TimeScale) -> np.ndarray:
        """Between edges in the ticks of other data; 1 beyond the lags that were fitted."""
        middles = timescale.from_ticks((edges[1:] + edges[:-1]) / 2)
        curve, fitted = np.ones(middles.size), np.abs(middles) <= self.max_lag_
        curve[fitted] = self.pair_correlation(middles[fitted])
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
        timescale, curve = TimeScale(**self._curve["timescale"]), self._fitted_curve()
        if intensity_kind(intensity) == "constant":
            intensity = self._curve["intensity"]
        if (kind := intensity_kind(intensity)) == "constant":
            return curve, None
        if kind in NULLS:
            return curve, surrogates_for(self._blocked_pair(), kind)
        span = local_span(intensity, timescale, self.max_lag_)
        return replace(
            curve, rate_product=local_rate_product(self._blocked_pair().pair, span)
        ), None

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

    def _warn_of_short_windows(self, pair: StreamPair, max_lag: Length, lag: float) -> None:
        """The sum that is maximised fades with the overlap, which can hide a weak, distant peak."""
        near, far = overlap(pair.lengths, np.array([0, max_lag.ticks]))
        if far > 0.9 * near or pair.n_events < 100:
            return
        bandwidth = self._curve["bandwidth"]
        # Past half a window the corrected curve is mostly noise.
        points = np.linspace(-1, 1, 1001) * min(max_lag.ticks, pair.lengths.max() / 2)
        curve = np.nan_to_num(self._fitted_curve()(points))
        rival = points[curve.argmax()]
        height = self._fitted_curve()(np.array([lag]))[0]
        if abs(rival - lag) > 2 * bandwidth and curve.max() > 1.1 * height:
            warn(
                "The windows are short beside max_lag, which favours lags near 0: after edge "
                f"correction the curve is higher at "
                f"{pair.timescale.format_ticks(rival)} than at lag_. Look at "
                "pair_correlation, and use longer windows or a smaller max_lag."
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
