"""The kernel estimate of the cross-pair correlation, shared by KernelLeadLag and LepskiCV."""

import math
from abc import abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, warn
from .._core.lags import PairLags
from .._core.smoothing import KERNELS, Kernel
from ..events._clock import Ruler
from ..events._durations import parse_lags
from ..events._pair import StreamPair, overlap
from ..events._reach import Length
from ._base import LeadLagEstimator
from ._search import Candidates, central_lag


class KernelSmoother(LeadLagEstimator):
    kernel: str

    @abstractmethod
    def _choose(self, pair: StreamPair, kernel: Kernel, max_lag: Length) -> tuple[Candidates, int]:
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
            "ruler": asdict(pair.ruler),
        }
        self._warn_of_short_windows(pair, max_lag, central_lag(pieces))
        return pieces, max_lag.ticks

    def pair_correlation(self, lags: Any) -> np.ndarray:
        """The cross-pair correlation g: how much more often than by chance pairs have each lag.

        It is the kernel sum over pairs, divided by its expectation for independent streams of the
        same rates, windows and clock. So it is 1 under independence, also near the length of a
        window and between the ticks of a coarse clock.

        Parameters
        ----------
        lags : array-like
            Second stream's time minus the first's, within ``max_lag_``, in the unit of ``lag_``
            or as timedeltas.

        Returns
        -------
        ndarray of the shape of ``lags``
            NaN at a lag that no window is long enough to hold.
        """
        check_is_fitted(self)
        ruler = Ruler(**self._curve["ruler"])
        lags = parse_lags(lags, "lags", ruler.in_seconds)
        farthest = float(np.abs(lags).max(initial=0))
        if farthest > self.max_lag_ * (1 + 1e-9):
            raise ValueError(
                f"lags reach {ruler.format(farthest)}, but the curve was fitted up to "
                f"{ruler.format(self.max_lag_)}. Fit with a larger max_lag."
            )
        points, inverse = np.unique(ruler.to_ticks(lags.ravel()), return_inverse=True)
        return self._correlation(points)[inverse].reshape(lags.shape)

    def _correlation(self, points: np.ndarray) -> np.ndarray:
        """The curve at ascending lags in ticks."""
        curve = self._curve
        kernel, bandwidth = KERNELS[curve["kernel"]], curve["bandwidth"]
        observed = np.zeros(points.size)
        if points.size:
            pairs = PairLags.from_arrays(curve["pairs"], self.n_jobs)
            reach = math.floor(points[0] - bandwidth), math.ceil(points[-1] + bandwidth)
            for table in pairs.tables(*reach):
                observed += kernel.sums(table, points, bandwidth)
        mass = kernel.tick_sums(points, bandwidth) if curve["ruler"]["rounded"] else bandwidth
        exposure = _smoothed_overlap(curve["lengths"], points, kernel, bandwidth)
        expected = curve["rate_product"] * mass * exposure
        return np.divide(observed, expected, out=np.full(points.size, np.nan), where=expected > 0)

    def _warn_of_short_windows(self, pair: StreamPair, max_lag: Length, lag: float) -> None:
        """The sum that is maximised fades with the overlap, which can hide a weak, distant peak."""
        near, far = overlap(pair.lengths, np.array([0, max_lag.ticks]))
        if far > 0.9 * near or pair.n_events < 100:
            return
        bandwidth = self._curve["bandwidth"]
        # Past half a window the corrected curve is mostly noise.
        points = np.linspace(-1, 1, 1001) * min(max_lag.ticks, pair.lengths.max() / 2)
        curve = np.nan_to_num(self._correlation(points))
        rival = points[curve.argmax()]
        height = self._correlation(np.array([lag]))[0]
        if abs(rival - lag) > 2 * bandwidth and curve.max() > 1.1 * height:
            warn(
                "The windows are short beside max_lag, which favours lags near 0: after edge "
                f"correction the curve is higher at "
                f"{pair.ruler.format(pair.ruler.from_ticks(rival))} than at lag_. Look at "
                "pair_correlation, and use longer windows or a smaller max_lag."
            )


def _smoothed_overlap(
    lengths: np.ndarray, points: np.ndarray, kernel: Kernel, bandwidth: float
) -> np.ndarray:
    """The overlap convolved with the kernel, which only rounds its corners at 0 and each length."""
    distance = np.abs(points)
    corners = -2 * lengths.size * kernel.rounded_corner(distance / bandwidth)
    within_reach = lengths[lengths < distance.max(initial=0) + bandwidth]
    for length, count in zip(*np.unique(within_reach, return_counts=True), strict=True):
        for corner in (length, -length):
            corners += count * kernel.rounded_corner(np.abs(distance - corner) / bandwidth)
    return overlap(lengths, points) + bandwidth * corners
