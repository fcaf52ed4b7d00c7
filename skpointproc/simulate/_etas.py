"""Earthquake catalogues from the epidemic-type aftershock sequence model."""

import math
from typing import Any

import numpy as np

from .._checks import check_number, check_positive
from .._core.aftershocks import cascade
from ..events import Events
from ..models.hawkes._etas import History, omori_integral
from ..models.hawkes._magnitudes import MagnitudeLaw
from ._run import MAX_EVENTS, Run


def etas(
    mu: float,
    K: float,
    c: float,
    alpha: float,
    p: float,
    duration: float,
    *,
    threshold: float = 0.0,
    reference: float | None = None,
    b_value: float = 1.0,
    max_magnitude: float | None = None,
    mainshock: float | None = None,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate earthquakes and their aftershocks, with magnitudes as marks.

    .. math:: \lambda(t) = \mu + \sum_{t_j < t} K e^{\alpha (M_j - M_r)} (t - t_j + c)^{-p}.

    Magnitudes are independent, with :math:`P(M > m) \propto 10^{-b m}` up to ``max_magnitude``.
    There are no events before time 0: for :math:`p \le 1` the process has no steady state.

    Parameters
    ----------
    mu, K, c, alpha, p : float
        As in `ETAS.params_`. Rates and ``c`` are in one unit of time, by custom days.
    duration : float
        The window is ``(0, duration)``.
    threshold : float, default=0
        The smallest magnitude.
    reference : float, optional
        :math:`M_r`; by default the threshold.
    b_value : float, default=1
    max_magnitude : float, optional
        By default 5 above the threshold.
    mainshock : float, optional
        The magnitude of an event at time 0, which is the first row.
    resolution, max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events

    See Also
    --------
    skpointproc.ETAS : Fits this model.

    References
    ----------
    Ogata (1988), "Statistical models for earthquake occurrences and residual analysis for point
    processes" (doi:10.1080/01621459.1988.10478560).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.etas(0.1, 0.01, 0.01, 2, 1.1, 30, mainshock=4, random_state=0)
    >>> float(events.marks[0]), bool((events.times < 1).mean() > 0.4)
    (4.0, True)
    """
    law = checked_law(threshold, b_value, max_magnitude)
    params = checked_params(mu, K, c, alpha, p, threshold if reference is None else reference)
    run = Run(1, duration, 0, resolution, max_events, random_state)
    return catalogue(params, law, mainshock, run)


def checked_params(mu: Any, K: Any, c: Any, alpha: Any, p: Any, reference: Any) -> np.ndarray:
    """A row like those of `EtasModel.params`."""
    alpha = check_number(alpha, "alpha")
    K = check_number(K, "K", "non-negative")
    log_k = (math.log(K) if K else -math.inf) - alpha * check_number(reference, "reference")
    mu = check_number(mu, "mu", "non-negative")
    return np.array([mu, log_k, check_positive(c, "c"), alpha, check_positive(p, "p")])


def checked_law(threshold: Any, b_value: Any, highest: Any) -> MagnitudeLaw:
    threshold = check_number(threshold, "threshold")
    highest = threshold + 5 if highest is None else check_number(highest, "max_magnitude")
    if highest <= threshold:
        raise ValueError(
            f"max_magnitude must lie above the threshold, {threshold:g}; got {highest:g}."
        )
    return MagnitudeLaw(check_positive(b_value, "b_value"), threshold, highest)


def catalogue(
    params: np.ndarray,
    law: MagnitudeLaw,
    mainshock: Any,
    run: Run,
    names: Any = None,
    unit: Any = None,
) -> Events:
    """One simulation by generations, for a row like those of `EtasModel.params`."""
    first = np.array([] if mainshock is None else [check_number(mainshock, "mainshock")])
    parents = np.zeros(first.size), np.exp(params[1] + params[3] * first)
    run.expect(params[0] * run.duration)
    limit = event_limit(params, law, run)
    times, marks, _, is_whole = cascade(
        parents, params, bounds_of(law), run.duration, limit, run.rng
    )
    require_whole(is_whole, run)
    order = np.argsort(times)
    marks = np.append(first, marks[order].round(9) if law.step else marks[order])
    return run.record([np.append(parents[0], times)], names, unit, marks=[marks])


def event_limit(params: np.ndarray, law: MagnitudeLaw, run: Run) -> int:
    """``max_events``, or far fewer if a cascade that has come so far is bound to exceed it.

    Take only the common magnitudes, and only aftershocks within 1 / G of half the duration. If an
    event has n of those, G generations multiply a cascade by n ** G.
    """
    mu, log_k, c, alpha, p = params
    magnitudes, shares = law._replace(
        highest=min(law.highest, law.lowest + 4 / law.b_value)
    ).table()
    generations = 2.0 ** np.arange(20)
    areas = omori_integral(c, p, np.zeros(()), run.duration / 2 / generations)
    with np.errstate(divide="ignore", over="ignore"):
        logs = np.log(areas * (shares @ np.exp(log_k + alpha * magnitudes)))
    is_explosive = (generations * logs).max() > math.log(run.max_events)
    return int(min(run.max_events, 10**6 + 10 * mu * run.duration if is_explosive else math.inf))


def require_whole(is_whole: bool, run: Run) -> None:
    if not is_whole:
        raise ValueError(
            f"The aftershocks exceed max_events, {run.max_events:.3g}: the cascade may never end. "
            "Lower duration or max_magnitude, or raise max_events."
        )


def future_counts(
    history: History,
    params: np.ndarray,
    laws: list[MagnitudeLaw],
    saturation: float,
    horizon: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``params`` and its law: the count within the horizon, and the top magnitude.

    A cascade that outgrows its share of the limit on events counts as infinite. No event is more
    productive than one of the magnitude ``saturation``.
    """
    ages, magnitudes, weights = history
    counts, largest = np.empty((2, len(params)))
    for k, (row, law) in enumerate(zip(params, laws, strict=True)):
        parents = -ages, weights * np.exp(row[1] + row[3] * magnitudes)
        _, marks, _, is_whole = cascade(
            parents, row, bounds_of(law, saturation), horizon, MAX_EVENTS // len(params), rng
        )
        counts[k] = marks.size if is_whole else np.inf
        largest[k] = marks.max(initial=-np.inf) if is_whole else law.highest
    return counts, largest


def bounds_of(law: MagnitudeLaw, saturation: float = math.inf) -> tuple[float, ...]:
    """The law as `cascade` takes it."""
    return float(law.rate), float(law.lowest), float(law.extent), float(law.step), float(saturation)
