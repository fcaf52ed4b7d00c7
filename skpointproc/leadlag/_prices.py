"""The lag between two prices. `_contrast` has the curve and its peak."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import check_level, warn
from .._core.walk import Stream
from .._correlogram.independence import DEPENDENCE_LEVEL
from .._correlogram.table import MIN_BLOCKS, resolve_max_lag
from .._stats.scan import LEVEL
from .._storage import as_plain, from_plain
from ..events._clock import Duration, parse_lags
from ..events._views import (
    NoPairsError,
    SortedEvents,
    StreamPair,
    WindowLayout,
    as_sorted,
    choose_pair,
)
from ._base import PairEstimator, lag_summary
from ._contrast import Contrast, Curve, Prices, Slopes, block_count, sharpest_peak
from ._verdict import DIRECTION_LEVEL, MAX_WIDENINGS, WIDENING, grid_step


class PriceLeadLag(PairEstimator):
    r"""The lag at which the returns of two prices are most correlated. Marks are prices.

    With the log returns :math:`\Delta X_i` and :math:`\Delta Y_j` over the intervals :math:`I_i`
    and :math:`J_j` between ticks, the shifted Hayashi-Yoshida contrast is

    .. math:: U(\theta) = \sum_{i, j} \Delta X_i \, \Delta Y_j \,
              1\{I_i \cap (J_j - \theta) \ne \emptyset\}.

    It needs no common grid, and the rates of ticks may differ. ``lag_`` is the peak of :math:`|U|`
    under a triangular kernel, corrected for the slope that the times of the ticks alone give.
    **A positive lag means that the first stream leads.** Units are as for `KernelLeadLag`.

    Of prices that share a stamp, the last row counts. No return crosses between windows.

    Parameters
    ----------
    max_lag : duration, optional
        The search runs from ``-max_lag`` to ``max_lag``. By default five mean gaps between ticks,
        or up to 16 times that if the peak lies beyond.
    streams : pair of labels, optional
        The first and the second stream. Needed if X has more than two.

    Attributes
    ----------
    lag_ : float
    leader_ : label or None
        None unless the returns are correlated and the 99.5% interval of the lag leaves out 0.
    pvalue_ : float
        That the returns are correlated at no lag: t-tests over blocks of time, with Bonferroni's
        correction for the lags and bandwidths.
    correlation_ : float
        The `correlation` at ``lag_``. It is negative for prices that move against each other.
    lead_lag_ratio_ : float
        Huth and Abergel's: the squared `correlation` summed over the positive lags, over that sum
        for the negative ones. It is descriptive, and depends on ``max_lag_``.
    bandwidth_ : float
        That of the kernel: the power of two, in ticks, with the shortest interval.
    max_lag_, streams_, windows_, time_unit_
        As for `KernelLeadLag`.

    See Also
    --------
    KernelLeadLag : The lag between the times of the events, whatever their prices.

    References
    ----------
    Hoffmann, Rosenbaum and Yoshida (2013), "Estimation of the lead-lag parameter from
    non-synchronous data" (doi:10.3150/11-BEJ407). Huth and Abergel (2014), "High frequency lead/lag
    relationships: empirical facts".

    Examples
    --------
    >>> from skpointproc import PriceLeadLag, simulate
    >>> ticks = simulate.prices((10, 2), 5000, lag=0.3, correlation=0.8, random_state=0)
    >>> model = PriceLeadLag().fit(ticks)
    >>> round(model.lag_, 1), model.leader_, round(model.correlation_, 1)
    (0.3, 0, 0.8)
    """

    def __init__(self, *, max_lag: Duration | None = None, streams: tuple | None = None) -> None:
        self.max_lag = max_lag
        self.streams = streams

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the lag between two prices.

        Parameters
        ----------
        X : Events, DataFrame or array of shape (n, 3)
            With positive prices as marks.
        y : ignored
        """
        events = as_sorted(X)
        names = choose_pair(events, self.streams)
        self._fit_prices(events.layout, names, [Prices.of(events, name) for name in names])
        self._record_layout(events)
        return self

    def _fit_prices(self, layout: WindowLayout, names: tuple, prices: list[Prices]) -> None:
        self.streams_ = names
        self._data: dict[str, Any] = as_plain({"layout": layout, "prices": prices})
        contrast, order = _contrast_of(layout, names, prices)
        pair, timescale = contrast.pair, contrast.pair.timescale
        pair.require_events()
        if min(pair.counts) < 3:
            raise NoPairsError("Each stream needs prices at three different times. Pass more data.")
        max_lag = resolve_max_lag(self.max_lag, pair)
        contrast, curve, sign, pvalue = _search(contrast, max_lag.ticks, self.max_lag is None)
        peak = sharpest_peak(contrast, curve, sign)
        has_blocks = peak.n_blocks >= MIN_BLOCKS
        self.pvalue_ = pvalue if has_blocks else 1.0
        # The last price of a busy stream comes later within its tick, and a grid of one stream
        # alone may have been rounded either way.
        finer, coarser = sorted(grid_step(stream, pair) for stream in (pair.first, pair.second))
        tick = timescale.rounded or not timescale.gridded
        slack = coarser if coarser > max(finer, 1) else max(coarser, tick) / 2
        self._data |= as_plain({"peak": peak, "order": order, "edge": curve.edge, "slack": slack})

        lag = order * float(np.clip(peak.lag, -curve.edge, curve.edge)) + 0.0
        low, high = self._ends(1 - DIRECTION_LEVEL)
        is_at_the_end = self.pvalue_ <= DEPENDENCE_LEVEL and _is_at_the_end(peak)
        if is_at_the_end:
            warn(
                f"The correlation is highest at the end of the search, "
                f"{timescale.format_ticks(curve.edge)}, so no leader is named. Raise max_lag."
            )
        self.leader_ = names[lag < 0] if low * high > 0 and not is_at_the_end else None
        self.lag_ = float(timescale.from_ticks(lag))
        is_widened = curve.edge != max_lag.ticks
        self.max_lag_ = float(timescale.from_ticks(curve.edge)) if is_widened else max_lag.value
        self.bandwidth_ = float(timescale.from_ticks(peak.bandwidth))
        self.correlation_ = float(contrast.at(np.array([order * lag]))[0] / contrast.scale)
        self.lead_lag_ratio_ = curve.lead_lag_ratio(order)

    def correlation(self, lags: Any) -> np.ndarray:
        """The contrast, over the root of the product of both sums of squared returns.

        It is exact at every lag, and not smoothed. Noise such as bid-ask bounce lowers it.

        Parameters
        ----------
        lags : array-like of durations
            With the sign convention of ``lag_``.

        Returns
        -------
        ndarray of the shape of ``lags``
            NaN if a price never moves.
        """
        check_is_fitted(self)
        layout = from_plain(WindowLayout, self._data["layout"])
        prices = [Prices(Stream(**own["stream"]), own["returns"]) for own in self._data["prices"]]
        values = parse_lags(lags, "lags", self.time_unit_ == "s")
        return _correlation(layout, self.streams_, prices, values)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The lags at which the slope of the curve is not significantly different from 0.

        Its errors come from blocks of time. On a rounded clock it is half a tick wider on each
        side. It holds 0 if there is no leader, and is the whole search range without a correlation.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        low, high : float
            In the unit of ``lag_``, and with its sign convention.
        """
        check_is_fitted(self)
        low, high = self._ends(check_level(level))
        if self.leader_ is None:
            low, high = min(low, 0.0), max(high, 0.0)
        timescale = from_plain(WindowLayout, self._data["layout"]).timescale
        ends = np.clip(timescale.from_ticks([low, high]), -self.max_lag_, self.max_lag_)
        return float(ends[0]), float(ends[1])

    def _ends(self, level: float) -> tuple[float, float]:
        """In ticks, and in the caller's order of the streams."""
        if self.pvalue_ > DEPENDENCE_LEVEL:
            return -math.inf, math.inf
        low, high = Slopes(**self._data["peak"]).interval(level)
        slack, order = self._data["slack"], self._data["order"]
        low, high = sorted((order * (low - slack), order * (high + slack)))
        return low, high

    def summary(self) -> pd.DataFrame:
        """The lag as a table of ``estimate``, ``std_error``, ``lower`` and ``upper``.

        The ends are those of `confidence_interval` at 95%, and the error is what their distance
        stands for. The table's ``attrs`` hold ``pvalue`` and ``leader``.
        """
        lower, upper = self.confidence_interval()
        error = (upper - lower) / (2 * stdtrit(self._data["peak"]["n_blocks"] - 1, 0.975))
        error = error if self.pvalue_ <= DEPENDENCE_LEVEL else math.nan
        return lag_summary(self, error, lower, upper)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The correlation of X's returns at ``lag_``, times the sign of ``correlation_``.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.

        Returns
        -------
        float
            Higher is better; 0 if a price never moves.
        """
        check_is_fitted(self)
        refuse_sample_weight(sample_weight)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        return held_out_correlation(events, self.streams_, self.lag_, self.correlation_)


def held_out_correlation(events: SortedEvents, names: tuple, lag: float, fitted: float) -> float:
    prices = [Prices.of(events, name) for name in names]
    value = _correlation(events.layout, names, prices, np.array([lag]))[0]
    return float(np.nan_to_num(np.sign(fitted) * value))


def _contrast_of(layout: WindowLayout, names: tuple, prices: list[Prices]) -> tuple[Contrast, int]:
    """In the canonical order of the streams, with the sign that gives the caller's lags."""
    first, second = prices
    pair = StreamPair.within(layout, names, first.stream, second.stream)
    if pair.is_reversed():
        return Contrast(pair.swapped(), second.returns, first.returns), -1
    return Contrast(pair, first.returns, second.returns), 1


def _correlation(
    layout: WindowLayout, names: tuple, prices: list[Prices], lags: np.ndarray
) -> np.ndarray:
    contrast, order = _contrast_of(layout, names, prices)
    if not lags.size or math.isnan(contrast.scale):
        return np.full(lags.shape, np.nan)
    longest = layout.lengths.max() + 1
    ticks = np.clip(order * layout.timescale.to_ticks(lags.ravel()), -longest, longest)
    return contrast.at(ticks).reshape(lags.shape) / contrast.scale


def _search(
    contrast: Contrast, edge: float, may_widen: bool
) -> tuple[Contrast, Curve, float, float]:
    """The curve with its test, on a wider range if only that holds a clear peak."""

    def within(edge: float) -> tuple[Contrast, Curve, float, float]:
        blocked = replace(contrast, n_blocks=block_count(contrast.pair, edge))
        curve = Curve.of(blocked, edge)
        return blocked, curve, *curve.correlation_test()

    found = within(edge)
    for _ in range(MAX_WIDENINGS if may_widen else 0):
        edge *= WIDENING
        _, curve, sign, pvalue = found
        is_inside = pvalue <= DEPENDENCE_LEVEL and not _is_at_the_end(curve.peak(sign))
        if is_inside or edge > contrast.pair.typical_window() / 4:
            break
        wider = within(edge)
        found = wider if wider[3] < LEVEL else found
    return found


def _is_at_the_end(peak: Slopes) -> bool:
    """Whether U clearly rises towards an end of the range, and does not clearly fall before it."""
    low, high = peak.interval(1 - DIRECTION_LEVEL)
    is_outer = abs(peak.lag) > 0.75 * peak.lags[-1]
    return is_outer and ((low > 0 and math.isinf(high)) or (high < 0 and math.isinf(low)))
