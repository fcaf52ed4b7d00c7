"""Autoregressive durations, and GARCH returns over any durations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import check_number, check_positive
from .._core.recursions import draw_durations, draw_returns
from ..events import Events
from ..events._editing import replace_marks
from ..events._marked import durations_at, refuse_ties, series_rows, to_rows
from ..events._views import SortedEvents, as_sorted
from ..models._acd import MIN_SHAPE, DurationModel
from ._run import MAX_EVENTS, Run, check_array, make_generator

GARCH_NAMES = (
    *("ar", "ma", "drift", "omega", "alpha", "beta", "gamma"),
    *("variance_exponent", "return_exponent"),
)
_MAX_BURN_IN = 10**6


def acd(
    omega: float,
    alpha: float | Sequence[float],
    beta: float | Sequence[float],
    duration: float,
    *,
    shape: float = 1.0,
    sigma2: float = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate one stream with autoregressive conditional durations, the model of `ACD`.

    The gaps are :math:`x_i = \Psi_i \varepsilon_i`, with
    :math:`\Psi_i = \omega + \alpha x_{i-1} + \beta \Psi_{i-1}`. The burn-in before 0 lasts
    ``100 + 20 / (1 - alpha - beta)`` mean gaps, but at most a million.

    Parameters
    ----------
    omega, alpha, beta : float
        The mean gap is ``omega / (1 - alpha - beta)``, in the unit of ``duration``. For a higher
        order, ``alpha`` and ``beta`` are lists, from the nearest lag on, and their sums count.
    duration : float
        The window is ``(0, duration)``.
    shape : float, default=1
        Of the Weibull shocks, whose mean is 1; at least 0.05. The default makes them exponential.
    sigma2 : float, default=0
        Above 0, and below ``shape``, it makes the shocks Burr's, as in `ACD`.
    resolution, max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events

    See Also
    --------
    skpointproc.ACD : Fits this model.

    References
    ----------
    Engle and Russell (1998), "Autoregressive conditional duration: a new model for irregularly
    spaced transaction data" (doi:10.2307/2999632).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> round(len(simulate.acd(0.1, 0.1, 0.7, 100_000, random_state=0)), -4)
    200000
    """
    if check_positive(shape, "shape") < MIN_SHAPE:
        raise ValueError(f"shape must be at least {MIN_SHAPE}; got {shape!r}.")
    if check_number(sigma2, "sigma2", "non-negative") >= shape:
        raise ValueError(
            f"sigma2 must lie below shape, or the shocks have no mean; got {sigma2!r}."
        )
    alphas = _coefficients(alpha, "alpha")
    betas = _coefficients(beta, "beta")
    model = DurationModel(
        check_positive(omega, "omega"), alphas, betas, float(shape), float(sigma2)
    )
    return draw_acd(model, duration, resolution, max_events, random_state)


def _coefficients(values: Any, name: str) -> np.ndarray:
    if not np.iterable(values) or isinstance(values, str):
        return np.array([check_number(values, name, "non-negative")])
    return check_array(values, name, (max(len(list(values)), 1),))


def draw_acd(
    model: DurationModel,
    duration: float,
    resolution: float | None,
    max_events: int,
    random_state: Any,
    names: tuple = (),
    unit: str | None = None,
    start: float | None = None,
) -> Events:
    """From the stationary law; or without a burn-in, from the expected duration ``start``."""
    run = Run(1, duration, 0.0, resolution, max_events, random_state)
    reversion = _mean_reversion(model.persistence)
    mean = start or model.omega / reversion
    now = 0.0 if start else -mean * min(20 / reversion + 100, _MAX_BURN_IN)
    parts = []
    state = model.state_at(mean)
    while now < run.duration:
        count = math.ceil((run.duration - now) / mean) + 10 + (run.drawn if start else 0)
        run.expect(count)
        run.drawn += count
        gaps = model.draw_shocks(count, run.rng)
        draw_durations(gaps, *model[:3], state)
        parts.append(now + np.cumsum(gaps))
        now = parts[-1][-1]
    times = np.concatenate(parts)
    return run.record([_separate_ties(times[times >= 0], run.duration)], names or None, unit)


def _separate_ties(times: np.ndarray, duration: float) -> np.ndarray:
    """Widen gaps below float precision, which a low shape gives and models would take as ties."""
    min_gap = 4 * np.spacing(duration)
    if not (np.diff(times) < min_gap).any():
        return times
    steps = min_gap * np.arange(times.size)
    return np.maximum.accumulate(times - steps) + steps


def uhf_garch(
    X: Any,
    omega: float,
    alpha: float,
    beta: float,
    gamma: float = 0.0,
    *,
    variance_exponent: float = 1.0,
    return_exponent: float = 1.0,
    ar: float = 0.0,
    ma: float = 0.0,
    drift: float = 0.0,
    random_state: Any = None,
) -> Events:
    r"""Mark given events with Gaussian returns from the model of `UHFGARCH`.

    Over the duration :math:`x_i` the return's variance is :math:`\sigma_i^2 x_i^p`, with
    :math:`\sigma_i^2 = \omega + \alpha \varepsilon_{i-1}^2 + \beta \sigma_{i-1}^2 + \gamma /
    x_i^q`. Each window starts with a missing mark, at the level that mean durations would give.

    Parameters
    ----------
    X : Events, DataFrame, array or one array per stream
        All rows form one series, without tied stamps. Its marks are not used.
    omega, alpha, beta, gamma, variance_exponent, return_exponent, ar, ma, drift : float
        As in ``UHFGARCH.params_``, for durations in the unit of ``X.times``.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    Events
        The rows of X with new marks.

    References
    ----------
    Engle (2000), "The econometrics of ultra-high-frequency data" (doi:10.1111/1468-0262.00091).

    Examples
    --------
    >>> import numpy as np
    >>> from skpointproc import simulate
    >>> events = simulate.uhf_garch(np.arange(100_000), 0.4, 0.1, 0.8, random_state=0)
    >>> round(np.nanvar(events.marks))
    4
    """
    values = (ar, ma, drift, omega, alpha, beta, gamma, variance_exponent, return_exponent)
    signs = ("", "", "", "positive", *["non-negative"] * 3, "", "")
    theta = np.array(list(map(check_number, values, GARCH_NAMES, signs)))
    if abs(ar) >= 1:
        raise ValueError(f"ar must lie between -1 and 1, or the returns explode; got {ar!r}.")
    events = as_sorted(X)
    gap = float(np.diff(events.windows).sum()) / max(len(events), 1) or 1.0
    start = (omega + gamma / gap**variance_exponent) / _mean_reversion(alpha + beta)
    return draw_garch(events, (), theta, start, random_state)


def draw_garch(
    events: SortedEvents, names: tuple, theta: np.ndarray, start: float, random_state: Any
) -> Events:
    """The events with simulated returns. Each window begins at the variance ``start``."""
    rows = series_rows(events, names)
    x = refuse_ties(durations_at(events, rows))
    returns = draw_returns(x, make_generator(random_state).standard_normal(x.size), theta, start)
    if not np.isfinite(returns[~np.isnan(x)]).all():
        raise ValueError("The variance explodes with these parameters. Lower alpha + beta below 1.")
    return replace_marks(events.source, to_rows(returns, rows, len(events)))


def _mean_reversion(persistence: float) -> float:
    if persistence >= 1:
        raise ValueError(
            f"alpha + beta is {persistence:.6g}, and a stationary process needs less than 1. Lower "
            "them; if they were fitted, fit a shorter span, or one whose rate is steady."
        )
    return 1 - persistence
