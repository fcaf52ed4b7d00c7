"""Returns over fixed spans of time."""

import numpy as np

from ..events import Events
from ..events._clock import Duration
from ..events._editing import at_stamps
from ..events._subwindows import common_dtype, enumerate_pieces, length_noise
from ..events._views import SortedEvents
from ..events._windows import time_order
from ._base import StatelessTransformer
from ._rows import checked_prices


class BarReturns(StatelessTransformer):
    r"""Replace positive prices by their log returns over equal spans of time.

    Returns from trade to trade are mostly zero or one tick, and have no tail to measure. Those over
    a minute or more span enough ticks. With :math:`p(t)` the last price at or before :math:`t`,

    .. math:: r_k = \log(p(t_0 + k h) / p(t_0 + (k - 1) h)),

    where :math:`t_0` is the start of the window. Each stream gets an event at the end of every
    whole span, so the streams are aligned. Its mark is 0 if nothing traded, and missing until a
    span has begun with a price. Fields are dropped. Of tied stamps, the last row counts.

    Parameters
    ----------
    span : duration
        :math:`h`: in seconds (or a timedelta, or a string such as ``"1min"``) for datetimes and for
        `Events` with a unit; otherwise in the unit of the stamps.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import BarReturns
    >>> prices = Events([0, 3, 9, 25], marks=[100, 103, 101, 99], window=(0, 35))
    >>> bars = BarReturns(10).fit_transform(prices)
    >>> bars.times, bars.marks.round(2)
    (array([10, 20, 30]), array([ 0.01,  0.  , -0.02]))
    """

    def __init__(self, span: Duration) -> None:
        self.span = span

    def _checked(self) -> None:
        pass

    def _transform(self, events: Events, _: None) -> Events:
        prices = checked_prices(events)
        view = SortedEvents(events)
        span = view.clock.parse_length(self.span, "span")
        bounds, (step,) = common_dtype(view.stored_windows.bounds, span)
        if bounds.dtype.kind == "f" and view.clock.notation.kind != "number":
            raise ValueError(f"span must be a whole number of the stamps' unit; got {self.span!r}.")
        # Float noise in a window's length must not cost its last span.
        counts = (bounds[:, 1] - bounds[:, 0] + length_noise(bounds)) // step
        windows, number = enumerate_pieces(counts + 1, "Raise span.")
        stamps = np.minimum(bounds[windows, 0] + number * step, bounds[windows, 1])
        ticks = view.clock.locate(stamps)[0]

        returns = np.empty((stamps.size, len(view.stream_names)))
        for code, column in enumerate(returns.T):
            rows = np.flatnonzero((view.row_codes == code) & ~np.isnan(prices))
            # The sort is stable, so the prices at a span's end come before it.
            owners = np.append(view.row_windows[rows], windows)
            order = time_order(np.append(view.row_ticks[rows], ticks), owners)
            is_price = order < rows.size
            latest = order[np.maximum.accumulate(np.arange(order.size) * is_price)[~is_price]]
            known = np.append(prices[rows], np.full(ticks.size, np.nan))[latest]
            known[owners[latest] != windows] = np.nan
            column[1:] = np.log1p(np.diff(known) / known[:-1])
        is_end = number > 0
        return at_stamps(events, stamps[is_end], windows[is_end], returns[is_end], bounds)
