"""Two correlated Brownian prices, one behind the other, each seen at its own times."""

from typing import Any

import numpy as np

from .._checks import check_number, check_positive
from ..events import Events
from ._run import MAX_EVENTS, Run


def prices(
    rates: Any,
    duration: float,
    *,
    lag: float = 0.0,
    correlation: float = 1.0,
    volatility: float = 1e-4,
    noise: float = 0.0,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    """Simulate two prices that tick at independent Poisson times, for `PriceLeadLag`.

    Their logs are Brownian motions, and the second follows the first after ``lag``.

    Parameters
    ----------
    rates : float or pair of floats
        Ticks per unit of time, of the streams 0 and 1.
    duration : float
        The window is ``(0, duration)``.
    lag : float, default=0
        Positive if stream 0 leads.
    correlation : float, default=1
    volatility : float, default=1e-4
        The standard deviation of a log return over one unit of time.
    noise : float, default=0
        Bid-ask bounce: each log price is off by this much, up or down at random.
    max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events
        With the prices, which start near 100, as marks.

    References
    ----------
    Hoffmann, Rosenbaum and Yoshida (2013), "Estimation of the lead-lag parameter from
    non-synchronous data" (doi:10.3150/11-BEJ407).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> simulate.prices((10, 2), 100, lag=0.3, random_state=0).marks[:3].round()
    array([100., 100., 100.])
    """
    if np.shape(rates) not in ((), (2,)):
        raise ValueError(f"rates must be one number or two; got {rates!r}.")
    rates = [check_positive(rate, "rates") for rate in np.broadcast_to(rates, 2)]
    if not abs(check_number(correlation, "correlation")) <= 1:
        raise ValueError(f"correlation must lie from -1 to 1; got {correlation!r}.")
    run = Run(2, duration, 0, None, max_events, random_state)
    run.expect(sum(rates) * run.duration)
    rng = run.rng
    events = run.record([run.poisson_times(rate) for rate in rates])
    is_second = events.streams == 1
    times = events.times - check_number(lag, "lag") * is_second
    order = times.argsort()
    steps = np.sqrt(np.diff(times[order], prepend=times[order[:1]]))
    common, own = np.cumsum(steps * rng.normal(size=(2, times.size)), axis=1)[:, order.argsort()]
    logs = np.where(is_second, correlation * common + np.sqrt(1 - correlation**2) * own, common)
    logs *= check_positive(volatility, "volatility")
    logs += check_number(noise, "noise") * rng.choice([-1, 1], times.size)
    return events.assign(mark=100 * np.exp(logs))
