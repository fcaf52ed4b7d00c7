"""Simulators of marks and extremes.

Two log-Gaussian Cox processes in time, whose marks depend on the field or on the earlier events,
and exact samples of max-stable vectors.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import brief, check_choice, check_count, check_number, check_positive, is_number
from ..events import Events
from ..events._editing import replace_marks
from ..models._max_stable import MAX_COLUMNS, MAX_STABLE
from ._run import MAX_EVENTS, Run, check_array, make_generator

# Cells per correlation scale of the field, and cells per chunk.
_CELLS_PER_SCALE = 32
_CHUNK = 2**20
_MAX_CELLS = 1e10
_MAX_PAIRS = 1e10


class _Cox:
    """Events at the rate exp(mean + Z), with Z Gaussian and exponentially correlated."""

    def __init__(self, mean: float, variance: float, scale: float) -> None:
        self.mean = check_number(mean, "mean")
        self.variance = check_number(variance, "variance", "non-negative")
        self.scale = check_positive(scale, "scale")
        self.rate = math.exp(min(self.mean + self.variance / 2, 700))

    def chunks(
        self, run: Run, width: float, burn_in: float = 0.0, memory: int = 0
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield per chunk: sorted times, their cells, and Z with ``memory`` earlier cells.

        The first chunk starts ``burn_in`` before 0.
        """
        from scipy.signal import lfilter  # slow to import

        run.expect(self.rate * (run.duration + burn_in))
        start = -burn_in - width * run.rng.random()  # a grid at a random offset is stationary
        if (run.duration - start) / width + memory > _MAX_CELLS:
            raise ValueError(
                f"The field would need over {_MAX_CELLS:.0e} cells. Shorten duration, or raise "
                "scale."
            )
        n_cells = math.ceil((run.duration - start) / width)
        rho = math.exp(-width / self.scale)

        def extend(field: np.ndarray, size: int) -> np.ndarray:
            noise = run.rng.normal(0, math.sqrt(self.variance * (1 - rho**2)), size)
            new = lfilter([1], [1, -rho], noise, zi=[rho * field[-1]])[0]
            return np.append(field[-memory - 1 :], new)

        field = extend(run.rng.normal(0, math.sqrt(self.variance), 1), memory)
        for first in range(0, n_cells, _CHUNK):
            field = extend(field, min(_CHUNK, n_cells - first))
            expected = np.cumsum(np.exp(self.mean + field[memory + 1 :]) * width)
            run.expect(expected[-1])
            shares = np.sort(run.rng.random(run.count(expected[-1])))
            cells = expected.searchsorted(shares * expected[-1])
            times = np.sort(start + (first + cells + run.rng.random(cells.size)) * width)
            yield times, cells, field[1:]


def _record(run: Run, times: np.ndarray, marks: np.ndarray) -> Events:
    return replace_marks(run.record([times]), marks[(times >= 0) & (times < run.duration)])


def frechet_cox(
    duration: float,
    *,
    mean: float = math.log(2),
    variance: float = 0.1,
    scale: float = 4.0,
    base_alpha: float = 3.0,
    extra_alpha: float = 0.1,
    rise_weights: ArrayLike | None = None,
    rise_step: float = 1 / 30,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate events whose marks have heavier tails when activity is high, or has just risen.

    The intensity is :math:`e^{Z(t)}`, for a Gaussian :math:`Z`. Marks have random signs, and
    Fréchet sizes, :math:`P(|Y| \le y) = \exp(-y^{-\alpha})`, with

    .. math:: \alpha(t) = \alpha_0 + \alpha_1 \exp\Big(-Z(t) - \sum_k c_k (Z(t) - Z(t - k s))\Big).

    The defaults are those of Malinowski (2012), "Financial Models of Interaction Based on Marked
    Point Processes and Gaussian Fields", section 6.3, whose unit of time is the minute. The field
    is constant on cells no longer than :math:`s` or 1/32 of its scale.

    Parameters
    ----------
    duration : float
        The window is ``(0, duration)``. Every time is in its unit.
    mean, variance, scale : float, default=log(2), 0.1, 4
        Of :math:`Z`, whose covariance is ``variance * exp(-abs(lag) / scale)``.
    base_alpha, extra_alpha : float, default=3, 0.1
        :math:`\alpha_0` and :math:`\alpha_1`. With ``extra_alpha=0`` the marks are independent.
    rise_weights : array-like, optional
        :math:`c_1, c_2, \dots`; by default 0.100, 0.099, ..., 0.001. With none, past and future
        look alike.
    rise_step : float, default=1/30
        :math:`s`.
    resolution, max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events

    Examples
    --------
    >>> from skpointproc import MarkTailIndex, simulate
    >>> events = simulate.frechet_cox(100_000, extra_alpha=0, random_state=0)
    >>> round(MarkTailIndex(tail="both").fit(events).alpha_)
    3
    """
    from scipy.signal import oaconvolve  # slow to import

    run = Run(1, duration, 0.0, resolution, max_events, random_state)
    cox = _Cox(mean, variance, scale)
    step = check_positive(rise_step, "rise_step")
    base = check_positive(base_alpha, "base_alpha")
    extra = check_number(extra_alpha, "extra_alpha", "non-negative")
    weights = np.arange(100, 0, -1) / 1000 if rise_weights is None else rise_weights
    weights = check_array(weights, "rise_weights", (np.size(weights),))
    per_step = math.ceil(step * _CELLS_PER_SCALE / cox.scale)
    if weights.size * per_step > _CHUNK:
        raise ValueError("The rise spans too many scales. Lower rise_step, or raise scale.")
    taps = np.zeros(weights.size * per_step + 1)
    taps[0] = 1 + weights.sum()
    taps[per_step::per_step] = -weights
    times = []
    drivers = []
    for part, cells, field in cox.chunks(run, step / per_step, memory=taps.size - 1):
        times.append(part)
        drivers.append(cox.mean + oaconvolve(field, taps, "valid")[cells])
    alphas = base + extra * np.exp(np.minimum(-np.concatenate(drivers), 600))
    logs = -np.log(run.rng.standard_exponential(alphas.size)) / alphas
    if (logs > 700).any():
        raise ValueError("Some marks are too large for a float. Raise base_alpha.")
    return _record(run, np.concatenate(times), np.exp(logs) * run.rng.choice([-1, 1], logs.size))


def shot_noise(
    duration: float,
    *,
    mean: float = -math.log(30),
    variance: float = 0.1,
    scale: float = 200.0,
    response: Callable[[np.ndarray], np.ndarray] | None = None,
    support: float = 400.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate events whose marks are more volatile after other events.

    The intensity is :math:`e^{Z(t)}`, for a Gaussian :math:`Z` with the mean :math:`\mu` and the
    covariance :math:`C`. The mark at :math:`t` is normal, with the mean 0 and the variance
    :math:`\sum_{t_j < t} h(t - t_j)`. Given an event at the lag :math:`r`, that variance is

    .. math:: V(r) = 1_{r < 0} h(-r) + \int_0^\infty h(t) e^{\mu + C(0) / 2 + C(t) + C(r + t)} dt.

    The defaults are those of Malinowski (2012), "Financial Models of Interaction Based on Marked
    Point Processes and Gaussian Fields", section 4.2.1, whose unit of time is the second. The field
    is constant on cells of 1/32 of its scale.

    Parameters
    ----------
    duration : float
        The window is ``(0, duration)``. Every time is in its unit.
    mean, variance, scale : float, default=-log(30), 0.1, 200
        Of :math:`Z`, whose covariance is ``variance * exp(-abs(lag) / scale)``.
    response : callable, optional
        :math:`h`, taking and returning arrays; by default ``exp(-0.0002 * t**2)``.
    support : float, default=400
        Beyond this delay :math:`h` is taken as 0.
    resolution, max_events, random_state
        As for `poisson`. The marks follow the times before rounding.

    Returns
    -------
    Events

    Examples
    --------
    >>> from skpointproc import simulate
    >>> round(float(simulate.shot_noise(3e6, random_state=0).marks.var()), 1)
    2.4
    """
    run = Run(1, duration, 0.0, resolution, max_events, random_state)
    cox = _Cox(mean, variance, scale)
    support = check_positive(support, "support")
    if not (response is None or callable(response)):
        raise ValueError(f"response must be a function of an array of delays; got {response!r}.")
    chunks = cox.chunks(run, cox.scale / _CELLS_PER_SCALE, support)
    times = np.concatenate([part for part, _, _ in chunks])
    n_earlier = np.arange(times.size) - times.searchsorted(times - support)
    if n_earlier.sum() > _MAX_PAIRS:
        raise ValueError(f"Over {_MAX_PAIRS:.0e} pairs lie within support. Lower it, or mean.")
    variances = np.zeros(times.size)
    active = np.arange(times.size)
    for back in range(1, n_earlier.max(initial=0) + 1):
        active = active[n_earlier[active] >= back]
        delays = times[active] - times[active - back]
        shots = np.exp(-0.0002 * delays**2) if response is None else response(delays)
        variances[active] += check_array(shots, "response(delays)", delays.shape, "non-negative")
    return _record(run, times, np.sqrt(variances) * run.rng.standard_normal(times.size))


def max_stable(
    model: str,
    n_rows: int,
    *,
    q: float | None = None,
    n_columns: int = 2,
    variogram: Any = None,
    random_state: Any = None,
) -> np.ndarray:
    r"""Simulate independent max-stable rows with unit Frechet margins, for `ExtremalIncrements`.

    Parameters
    ----------
    model : {"logistic", "brown_resnick"}
    n_rows : int
    q : float
        Of the logistic law, from 1 for independence. Its extremal coefficient is :math:`2^{1/q}`.
    n_columns : int, default=2
        Unless ``variogram`` is a matrix.
    variogram : float or array-like of shape (d, d)
        Of the Brown-Resnick law: the variance :math:`\gamma` of the difference of two of its
        Gaussian components. Their extremal coefficient is :math:`2 \Phi(\sqrt{\gamma} / 2)`.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    ndarray of shape (n_rows, d)

    References
    ----------
    Dombry, Engelke and Oesting (2016), "Exact simulation of max-stable processes".

    Examples
    --------
    >>> from skpointproc import simulate
    >>> rows = simulate.max_stable("logistic", 100_000, q=2, random_state=0)
    >>> round(float(1 / (1 / rows.max(axis=1)).mean()), 1)  # the extremal coefficient
    1.4
    """
    law = MAX_STABLE[check_choice(model, "model", MAX_STABLE)]
    rng = make_generator(random_state)
    given = {"q": q, "variogram": variogram}
    if [name for name, value in given.items() if value is not None] != [law.parameter]:
        raise ValueError(f"model={model!r} has the one parameter {law.parameter}. Pass that alone.")
    d = len(list(variogram)) if np.iterable(variogram) else n_columns
    d = check_count(d, "n_columns", 2, MAX_COLUMNS)
    n_rows = check_count(n_rows, "n_rows", 1, MAX_EVENTS // d)
    if q is not None and not (is_number(q) and 1 <= q < np.inf):
        raise ValueError(f"q must be a number from 1 up; got {q!r}.")
    parameter = q or _checked_variogram(variogram, d)
    maxima = np.zeros((n_rows, d))
    for column in range(d):
        rows = np.arange(n_rows)
        arrivals = np.zeros(n_rows)
        while rows.size:
            arrivals[rows] += rng.exponential(size=rows.size)
            rows = rows[1 / arrivals[rows] > maxima[rows, column]]
            new = law.extremal_functions(column, rows.size, d, parameter, rng)
            new /= arrivals[rows, None]
            # A function that reaches the maximum of an earlier column was drawn there.
            is_new = (new[:, :column] < maxima[rows, :column]).all(axis=1)
            maxima[rows[is_new]] = np.maximum(maxima[rows[is_new]], new[is_new])
    return maxima


def _checked_variogram(variogram: Any, d: int) -> np.ndarray:
    matrix = check_array(variogram, "variogram", (d, d), "non-negative")
    matrix = matrix if np.ndim(variogram) else matrix * (1 - np.eye(d))
    lowest = np.linalg.eigvalsh(matrix[0, :, None] + matrix[0] - matrix)[0]
    if np.diag(matrix).any() or not np.allclose(matrix, matrix.T) or lowest < -1e-9 * matrix.max():
        raise ValueError(
            "variogram must hold the variances of the differences of Gaussian components, such as "
            f"the distances between places; got {brief(variogram)}."
        )
    return matrix
