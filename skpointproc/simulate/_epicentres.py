"""Earthquake catalogues with places: a cascade in time, whose events are then put on the map."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_number, check_positive
from .._core.aftershocks import cascade
from ..events import Events
from ..models.hawkes._epicentres import Territory
from ..models.hawkes._magnitudes import MagnitudeLaw
from ._etas import bounds_of, checked_law, checked_params, event_limit, require_whole
from ._run import MAX_EVENTS, Run


def space_time_etas(
    mu: float,
    K: float,
    c: float,
    alpha: float,
    p: float,
    d: float,
    gamma: float,
    q: float,
    duration: float,
    region: Any,
    *,
    degrees: bool = False,
    background: Callable[[int, np.random.Generator], np.ndarray] | None = None,
    threshold: float = 0.0,
    reference: float | None = None,
    b_value: float = 1.0,
    max_magnitude: float | None = None,
    mainshock: float | None = None,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    """Simulate earthquakes and their aftershocks in a region, by the model of `SpaceTimeETAS`.

    An aftershock that falls outside is dropped, and has none of its own.

    Parameters
    ----------
    mu, K, c, alpha, p, d, gamma, q : float
        As in `SpaceTimeETAS.params_`.
    duration : float
        The window is ``(0, duration)``.
    region : array-like of shape (2, 2) or shapely polygon
    degrees : bool, default=False
        Whether the region is in longitude and latitude; ``d`` is then in square km.
    background : callable, optional
        ``background(n, rng)`` draws n places for background events, and for any main shock. By
        default they are uniform.
    threshold, reference, b_value, max_magnitude, mainshock, resolution, max_events, random_state
        As for `etas`.

    Returns
    -------
    Events
        With the fields ``x`` and ``y``, or ``longitude`` and ``latitude``, and ``is_background``.

    See Also
    --------
    skpointproc.SpaceTimeETAS : Fits this model.

    References
    ----------
    Ogata (1998), "Space-time point-process models for earthquake occurrences"
    (doi:10.1023/A:1003403601725).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> quakes = simulate.space_time_etas(
    ...     1, 0.02, 0.01, 1.2, 1.2, 1, 1, 1.8, 100, [(0, 50), (0, 50)], random_state=0
    ... )
    >>> list(quakes.fields)
    ['x', 'y', 'is_background']
    """
    law = checked_law(threshold, b_value, max_magnitude)
    level = threshold if reference is None else reference
    params = checked_params(mu, K, c, alpha, p, level)
    if not check_number(q, "q") > 1:
        raise ValueError(f"q must be above 1; got {q!r}.")
    territory = Territory(region, bool(degrees))
    log_d = math.log(check_positive(d, "d")) - check_number(gamma, "gamma") * level
    scatter = Scatter(territory, log_d, gamma, q, background or territory.uniform)
    run = Run(1, duration, 0, resolution, max_events, random_state)
    return placed_catalogue(params, law, scatter, mainshock, run)


class Scatter(NamedTuple):
    """How places are drawn. ``log_d`` is that at magnitude 0."""

    territory: Territory
    log_d: float
    gamma: float
    q: float
    background: Callable[[int, np.random.Generator], np.ndarray]

    def around(self, places: np.ndarray, marks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.territory.scattered(
            places, np.exp(self.log_d + self.gamma * marks), self.q, rng
        )


def placed_cascade(
    past: np.ndarray,
    params: np.ndarray,
    law: MagnitudeLaw,
    scatter: Scatter,
    duration: float,
    limit: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The events that follow ``past``, which of them are background, and whether that is all.

    Rows are the time, the magnitude and both coordinates.
    """
    parents = past[:, 0].copy(), np.exp(params[1] + params[3] * past[:, 1])
    times, marks, sources, is_whole = cascade(parents, params, bounds_of(law), duration, limit, rng)
    # The past comes last, where the negative sources point.
    rows = np.vstack((np.column_stack((times, marks, np.full((times.size, 2), np.nan))), past))
    is_background = sources < -len(past)
    new = np.flatnonzero(is_background)
    rows[new, 2:] = scatter.background(new.size, rng)
    left = np.flatnonzero(~is_background)
    while True:
        rows[new[~scatter.territory.contains(rows[new, 2:])], 2:] = np.nan
        has_place = ~np.isnan(rows[sources[left], 2])
        new, left = left[has_place], left[~has_place]
        if not new.size:
            break
        rows[new, 2:] = scatter.around(rows[sources[new], 2:], rows[sources[new], 1], rng)
    is_inside = ~np.isnan(rows[: times.size, 2])
    return rows[: times.size][is_inside], is_background[is_inside], is_whole


def placed_catalogue(
    params: np.ndarray,
    law: MagnitudeLaw,
    scatter: Scatter,
    mainshock: Any,
    run: Run,
    names: Any = None,
    unit: Any = None,
) -> Events:
    past = np.empty((0, 4))
    if mainshock is not None:
        past = np.array(
            [[0, check_number(mainshock, "mainshock"), *scatter.background(1, run.rng)[0]]]
        )
    run.expect(params[0] * run.duration)
    limit = event_limit(params, law, run)
    rows, is_background, is_whole = placed_cascade(
        past, params, law, scatter, run.duration, limit, run.rng
    )
    require_whole(is_whole, run)
    rows = np.column_stack((np.vstack((past, rows)), np.append(np.ones(len(past)), is_background)))
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    times, marks, first, second, is_background = rows[rows[:, 0] < run.duration].T
    events = run.record([times], names, unit)
    axes = ("longitude", "latitude") if scatter.territory.in_degrees else ("x", "y")
    fields = dict(zip(axes, (first, second), strict=True)) | {"is_background": is_background > 0}
    marks = marks.round(9) if law.step else marks
    return Events(
        events.times, events.streams, marks, window=events.windows, unit=unit, fields=fields
    )
