"""The kernel lead-lag estimator, with its bandwidth by Lepski's rule or by cross-validation.

Both are from Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously
observed point processes", section 4.1 and appendix C. The rule is `_maximisers.lepski_choice`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .._checks import check_choice, check_count, check_positive
from .._core.lags import PairLags
from .._core.smoothing import KERNELS, SmoothingKernel, find_peaks
from .._core.walk import Stream
from .._correlogram.independence import Dependence
from .._correlogram.table import Length
from ..events._clock import Duration, TimeScale
from ..events._views import StreamPair
from ._base import Maximum, lag_values, nearest_range_loss, squared_loss
from ._curve import KernelSmoother
from ._maximisers import find_candidates, lepski_choice, resolve_bandwidths


class LepskiCV(KernelSmoother):
    r"""`KernelLeadLag` with the bandwidth chosen by Lepski's rule or by cross-validation.

    With :math:`M_h` the set of maximisers at bandwidth :math:`h`, Lepski's rule takes

    .. math:: \hat h = \min\{h : |u - v| \le A h' \text{ for all } h' \ge h,\,
              u \in M_h,\, v \in M_{h'}\}.

    All bandwidths share one walk over the pairs. **A positive lag means that the first stream
    leads.** Units are as for `KernelLeadLag`.

    Parameters
    ----------
    bandwidths : sequence of durations, optional
        The grid, in any order. By default it has ratio 4 and runs from the clock's resolution to
        about ``max_lag / 8``, over at most nine decades. It then drops the narrow end, where the
        peak weighs less than three pairs, and the wide end, where noise hides the peak.
    threshold : float, optional
        The constant :math:`A` (the paper's :math:`A_T`). By default log log of the number of
        events, at least 1, which unlike log log T does not depend on the unit of time.
    criterion : {"lepski", "nearest", "mse"}, default="lepski"
        ``"nearest"`` minimises the held-out loss of `score`. ``"mse"`` minimises the mean squared
        distance from held-out lags to the maximisers, times the square of the number of separate
        peaks; the paper finds it unstable. Of equal losses the smallest bandwidth wins.
    cv : int, default=5
        The number of folds, each an equal share of the observed time. Unused by ``"lepski"``. For
        other splitters, search over `KernelLeadLag` with ``GridSearchCV``.
    max_lag, kernel, streams, trim, n_jobs
        As for `KernelLeadLag`.

    Attributes
    ----------
    lag_, pvalue_, leader_, maximizers_, bandwidth_, max_lag_
        As for `KernelLeadLag`. The lag allows for no confound, and there is no leader if it is only
        that of a confound.
    lag_rounding_, streams_, windows_, time_unit_
        As for `KernelLeadLag`.
    bandwidths_ : ndarray of shape (n_bandwidths,)
        The grid, ascending.
    lag_path_ : ndarray of shape (n_bandwidths,)
        The lag at each bandwidth.
    cv_losses_ : ndarray of shape (n_bandwidths,) or None
        The mean held-out loss of each bandwidth; None for ``"lepski"``.

    See Also
    --------
    KernelLeadLag : A fixed or an automatic bandwidth.

    Notes
    -----
    `partial_fit` needs a fixed ``max_lag`` and ``criterion="lepski"``. It is exact as far as that
    of `KernelLeadLag` is.

    References
    ----------
    Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously observed
    point processes", section 4.1 and appendix C.

    Examples
    --------
    >>> from skpointproc import LepskiCV, simulate
    >>> events = simulate.scenario("ns_gamma_1", 4000, shift=-0.02, random_state=0)
    >>> model = LepskiCV(bandwidths=[1e-4, 1e-3, 1e-2], max_lag=1).fit(events)
    >>> model.leader_, round(model.lag_, 3)
    (1, -0.02)
    """

    def __init__(
        self,
        *,
        bandwidths: Sequence[Duration] | np.ndarray | None = None,
        threshold: float | None = None,
        criterion: str = "lepski",
        cv: int = 5,
        max_lag: Duration | None = None,
        kernel: str = "triangular",
        streams: tuple | None = None,
        trim: float = 0.025,
        n_jobs: int | None = None,
    ) -> None:
        self.bandwidths = bandwidths
        self.threshold = threshold
        self.criterion = criterion
        self.cv = cv
        self.max_lag = max_lag
        self.kernel = kernel
        self.streams = streams
        self.trim = trim
        self.n_jobs = n_jobs

    def _maximise(self, pair: StreamPair, dependence: Dependence, widths: list[Length]) -> Maximum:
        max_lag = dependence.blocked.max_lag
        kernel = KERNELS[check_choice(self.kernel, "kernel", KERNELS)]
        check_choice(self.criterion, "criterion", ("lepski", "nearest", "mse"))
        check_count(self.cv, "cv", at_least=2, at_most=1000)
        if self.threshold is not None:
            check_positive(self.threshold, "threshold")
        n_fits = 1 if self.criterion == "lepski" else 1 + self.cv
        if n_fits > pair.n_events:
            raise ValueError(
                f"cv={self.cv} is too many folds for {pair.n_events} events. Lower it."
            )
        candidates = find_candidates(pair, kernel, max_lag, widths, self.n_jobs, n_fits)
        losses = None
        if self.criterion == "lepski":
            chosen = lepski_choice(candidates, self.threshold, pair.n_events)
        else:
            losses = self._held_out_losses(pair, kernel, max_lag.ticks, candidates.bandwidths)
            chosen = int(np.argmax(losses <= losses.min() * (1 + 1e-9)))
        self.cv_losses_ = losses
        self.bandwidths_ = np.array([h.value for h in candidates.bandwidths])
        self.lag_path_ = lag_values(candidates.lags(), max_lag, pair.timescale)
        peak = candidates.choose(chosen)
        self._store_curve(pair, max_lag, peak, "constant")
        return Maximum(peak.pieces, max_lag.ticks, peak.bandwidth.ticks)

    def _given_widths(self, timescale: TimeScale) -> list[Length]:
        if self.bandwidths is None:
            return []
        given = np.asarray(self.bandwidths, dtype=object)
        if given.ndim != 1 or not given.size:
            raise ValueError(
                f"bandwidths must be a list of durations; got {self.bandwidths!r}. For one fixed "
                "bandwidth use KernelLeadLag."
            )
        return resolve_bandwidths(list(self.bandwidths), "bandwidths", timescale)

    def _must_be_fixed(self) -> str:
        if self.max_lag is not None and self.criterion != "lepski":
            return "criterion='lepski'"
        return super()._must_be_fixed()

    def _held_out_losses(
        self, pair: StreamPair, kernel: SmoothingKernel, max_lag: float, bandwidths: list[Length]
    ) -> np.ndarray:
        """Each bandwidth's mean loss over the folds, in the unit of results."""
        widths = [h.ticks for h in bandwidths]
        timescale = pair.timescale

        def loss(held_out: PairLags, pieces: np.ndarray) -> float:
            if self.criterion == "mse":
                return squared_loss(held_out, pieces, max_lag) * float(timescale.tick) ** 2
            ticks = nearest_range_loss(held_out, pieces, max_lag, self.trim, timescale.rounded)
            return ticks * float(timescale.tick)

        losses = []
        for train, test in _time_folds(pair, self.cv):
            held_out = PairLags.within(test[0], test[1], max_lag, self.n_jobs)
            if held_out.count(-max_lag, max_lag):
                pairs = PairLags.within(train[0], train[1], max_lag + widths[-1], self.n_jobs)
                peaks = find_peaks(pairs, kernel, max_lag, widths)
                losses.append([loss(held_out, peak.pieces) for peak in peaks])
        if not losses:
            raise ValueError(
                f"None of the {self.cv} folds holds a pair within max_lag. Lower cv, or use "
                "criterion='lepski'."
            )
        return np.mean(losses, axis=0)


def _time_folds(pair: StreamPair, n_folds: int) -> Iterator[tuple[list[Stream], list[Stream]]]:
    """Training and test streams; the held-out span cuts windows, so that no pair crosses it."""
    placed = []
    for stream in (pair.first, pair.second):
        fold = (pair.observed(stream) * n_folds / pair.lengths.sum()).astype(int)
        placed.append((stream.ticks, stream.window_index(), np.minimum(fold, n_folds - 1)))
    parts = np.arange(2 * pair.lengths.size + 1)
    for held in range(n_folds):
        train: list[Stream] = []
        test: list[Stream] = []
        for ticks, window, fold in placed:
            part = 2 * window + (fold > held)
            for rows, streams in ((fold != held, train), (fold == held, test)):
                streams.append(Stream(ticks[rows], part[rows].searchsorted(parts)))
        yield train, test
