"""From prices to returns."""

import numpy as np

from .._checks import check_number
from ..events import Events
from ..events._editing import replace_marks
from ..events._marked import marked_stream, refuse_ties
from ..events._views import SortedEvents
from ._base import StatelessTransformer


class LogReturns(StatelessTransformer):
    r"""Replace positive prices by their log returns, within each stream and window.

    .. math:: r_i = \log(p_i / p_{i-1}) / (t_i - t_{i-1})^\mathrm{power}

    Every row stays. The first price of a window gives a missing mark. So does a missing price, and
    the next return then spans it. Tied stamps are taken in the order of their rows.

    Parameters
    ----------
    power : float, default=0
        0.5 gives the returns per unit of time of Engle (2000), "The econometrics of
        ultra-high-frequency data". Durations are in the unit of ``Events.times``, and with any
        power but 0 they must be positive.

    Examples
    --------
    >>> from skpointproc import Events
    >>> from skpointproc.preprocessing import LogReturns
    >>> LogReturns().fit_transform(Events([0, 1, 5], marks=[100, 101, 100])).marks.round(4)
    array([    nan,  0.01, -0.01])
    """

    def __init__(self, *, power: float = 0.0) -> None:
        self.power = power

    def _transform(self, events: Events, power: float) -> Events:
        prices = events.marks
        if prices is None:
            raise ValueError(
                "X has no marks to take as prices, and a transformer cannot change y. Pass "
                "Events(times, marks=prices), or a frame with a column 'mark'."
            )
        if (prices <= 0).any():
            row = (prices <= 0).argmax()
            raise ValueError(
                f"Row {row} has the price {prices[row]:g}, which has no logarithm. Use NaN for a "
                "missing price; if the marks are returns already, leave this step out."
            )
        known, returns = np.flatnonzero(~np.isnan(prices)), np.full(len(events), np.nan)
        priced = SortedEvents(events[~np.isnan(prices)])
        for name in events.stream_names:
            marked = marked_stream(priced, (name,), keep_ties=True)
            x, before = marked.durations(priced), np.roll(marked.marks, 1)
            if power:
                refuse_ties(x)
            values = np.log1p((marked.marks - before) / before) / x**power
            returns[known[marked.rows]] = np.where(np.isnan(x), np.nan, values)
        return replace_marks(events, returns)

    def _checked(self) -> float:
        return check_number(self.power, "power")
