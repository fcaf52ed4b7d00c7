"""Independent Poisson streams."""

from typing import Any

from numpy.typing import ArrayLike

from ..events import Events
from ._run import MAX_EVENTS, Run, check_rates


def poisson(
    rates: ArrayLike,
    duration: float,
    *,
    shift: ArrayLike = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    """Simulate independent homogeneous Poisson streams, named 0, 1, ...

    Stream ``i`` has a Poisson number of events with mean ``rates[i] * duration``, placed uniformly.

    Parameters
    ----------
    rates : float or array-like of shape (d,)
        Events per unit of time in each stream.
    duration : float
        The window is ``(0, duration)``. Every time is in its unit.
    shift : float or array-like of shape (d,), default=0
        A delay for each stream. One number delays all but the first, so that a positive shift
        makes the first stream lead. It leaves the law of independent streams as it is.
    resolution : float, optional
        Round stamps down to multiples of this, after the shift, as a clock does.
    max_events : int, default=10**8
        Raise an error, rather than cut the sample off, if more events than this must be drawn.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    Events

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.poisson([2, 5], 100, resolution=1e-3, random_state=0)
    >>> events.stream_names, events.resolution
    ((0, 1), 0.001)
    """
    rates = check_rates(rates, "rates")
    run = Run(rates.size, duration, shift, resolution, max_events, random_state)
    run.expect(rates.sum() * (run.end - run.start))
    return run.record([run.poisson_times(rate) for rate in rates])
