"""Simulators of Hawkes processes, by two methods.

Non-negative kernels are simulated generation by generation, as a branching process (Hawkes and
Oakes 1974, "A cluster process representation of a self-exciting process"). Kernels that may be
negative, fitted models and continuations of a history are simulated by thinning (Ogata 1981, "On
Lewis' simulation method for point processes").
"""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..events import Events
from ..events._timeline import Timeline
from ..models.hawkes._baselines import BaselinePath
from ..models.hawkes._erlang import ErlangProcess
from ..models.hawkes._kernels import MAX_LAGUERRE_ORDER, laguerre_matrix
from ..models.hawkes._process import Process, SimulatedPath, spectral_radius
from ..models.hawkes._step_process import StepProcess
from ._poisson import GammaDelay
from ._run import (
    MAX_EVENTS,
    MISSED_EVENTS,
    Run,
    check_array,
    check_rates,
    check_terms,
    last_axis,
    make_generator,
)

# Thinning starts from the stationary mean; correlations converge in a few cluster lifetimes.
BURN_IN_LIFETIMES = 20
MAX_BURN_IN_EVENTS = 100_000
# A baseline function is interpolated linearly, to this share of its mean, from this many pieces on.
TOLERANCE = 1e-3
FIRST_PIECES = 10_007
MAX_PIECES = 4 * 10**6
MAX_ROUNDS = 30
# Pieces are cut at the golden section, which no period keeps in step with.
CUT = (3 - 5**0.5) / 2


def hawkes(
    baseline: Any,
    branching_matrix: ArrayLike,
    decay: ArrayLike,
    duration: float,
    *,
    shape: ArrayLike = 1.0,
    shift: ArrayLike = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate a Hawkes process with exponential or gamma kernels, or sums of them.

    .. math:: \lambda_i(t) = \mu_i(t) + \sum_j \sum_{t_j < t} \alpha_{ij} f_{ij}(t - t_j),

    where :math:`f_{ij}` is a gamma density. **Matrices are indexed [target, source].** The process
    is started so far before 0 that fewer than 1e-9 events are missing in expectation.

    Parameters
    ----------
    baseline : float, array-like of shape (d,), function, or list of d functions
        :math:`\mu`, in events per unit of time. A function takes an array of n times from 0 to
        ``duration``, and gives the shape (n,) or (n, d). It is interpolated to 0.1% of its mean,
        which may miss a spike shorter than ``duration / 20_000``. Before 0 it is constant.
    branching_matrix : float or array-like of shape (d, d) or (d, d, m)
        :math:`\alpha`, the mean number of events that one event of the source sets off directly in
        the target. Its spectral radius must be below 1. With a third axis each kernel is a sum of m
        terms.
    decay : float or array-like shaped like ``branching_matrix``
        The rate of each gamma density, per unit of time. For a sum, shape (m,) serves all pairs.
    duration : float
        The window is ``(0, duration)``.
    shape : float or array-like shaped like ``decay``, default=1
        The shape of each gamma density; 1 gives exponential kernels.
    shift, resolution, max_events, random_state
        As for `poisson`. A positive shift makes the first stream lead.

    Returns
    -------
    Events

    See Also
    --------
    skpointproc.ParametricHawkes : Fits this model.

    References
    ----------
    Hawkes and Oakes (1974), "A cluster process representation of a self-exciting process"
    (doi:10.2307/3212693).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.hawkes([0.5, 0], [[0, 0], [0.8, 0]], 2, 10_000, random_state=0)
    >>> round(len(events.select(1)) / 10_000, 1)
    0.4
    """
    given = GivenBaseline.of(baseline, branching_matrix)
    baseline = given.first
    square = (baseline.size, baseline.size)
    terms = last_axis(branching_matrix)
    size = square + terms
    branching = check_array(branching_matrix, "branching_matrix", size, "non-negative")
    decays = check_terms(decay, "decay", size)
    shapes = check_terms(shape, "shape", size)
    places = [tuple(place) for place in np.argwhere(branching).tolist()]
    links = [
        Offspring(at[0], at[1], branching[at], GammaDelay(shapes[at], decays[at])) for at in places
    ]
    model = BranchingProcess(baseline, links)
    run = Run(baseline.size, duration, shift, resolution, max_events, random_state)
    rate = model.rates().sum()
    run.expect(rate * duration)  # before the slower search for a start
    burn_in = model.memory(MISSED_EVENTS)
    run.expect(rate * (run.end - run.start + burn_in))
    first = given.background_events(run, burn_in)
    return _simulate_descendants(run, links, first)


def hawkes_power_law(
    baseline: Any,
    branching_matrix: ArrayLike,
    decay: ArrayLike,
    exponent: ArrayLike,
    duration: float,
    *,
    shift: ArrayLike = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate a Hawkes process with the kernels of Omori's law.

    .. math:: G_{ij}(t) = \alpha_{ij} (p_{ij} - 1) \beta_{ij} (1 + \beta_{ij} t)^{-p_{ij}}.

    **Matrices are indexed [target, source].** No finite start is early enough for such a tail. The
    process starts one ``duration`` before 0, and the time before that acts through its mean, so
    that the rates are exactly stationary.

    Parameters
    ----------
    baseline, branching_matrix, duration
        As for `hawkes`, without a third axis.
    decay : float or array-like of shape (d, d)
        :math:`\beta`, per unit of time: the tail begins near the lag ``1 / decay``.
    exponent : float or array-like of shape (d, d)
        :math:`p`, above 1.
    shift, resolution, max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events

    References
    ----------
    Ogata (1988), "Statistical models for earthquake occurrences and residual analysis for point
    processes" (doi:10.1080/01621459.1988.10478560).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.hawkes_power_law(1, 0.5, 10, 1.5, 10_000, random_state=0)
    >>> round(len(events) / 10_000, 1)
    2.0
    """
    given = GivenBaseline.of(baseline, branching_matrix)
    baseline = given.first
    square = (baseline.size, baseline.size)
    branching = check_array(branching_matrix, "branching_matrix", square, "non-negative")
    decays = check_array(decay, "decay", square, "positive")
    exponents = check_array(exponent, "exponent", square)
    if (exponents <= 1).any():
        raise ValueError(f"exponent must be above 1 for a finite integral; got {exponent!r}.")
    links = [
        Offspring(i, j, branching[i, j], LomaxDelay(exponents[i, j], decays[i, j]))
        for i, j in np.argwhere(branching).tolist()
    ]
    rates = BranchingProcess(baseline, links).rates()
    run = Run(baseline.size, duration, shift, resolution, max_events, random_state)
    burn_in = run.duration
    run.expect(2 * rates.sum() * (run.end - run.start + burn_in))
    first = given.background_events(run, burn_in)
    for target, source, mean, delay in links:
        # Add the children, under stationarity, of parents from before the simulation's start.
        times = run.poisson_times(mean * rates[source], burn_in)
        orphans = times[times - delay.sample(times.size, run.rng) < run.start - burn_in]
        first[target] = np.append(first[target], orphans)
    return _simulate_descendants(run, links, first)


def hawkes_tabulated(
    baseline: Any,
    kernels: ArrayLike,
    bin_edges: ArrayLike,
    duration: float,
    *,
    shift: ArrayLike = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate a Hawkes process with kernels of any shape, given bin by bin.

    .. math:: \lambda_i(t) = \max\Big(0, \mu_i + \sum_j \sum_{t_j < t} G_{ij}(t - t_j)\Big).

    A negative kernel inhibits. The process starts from a past at its mean rates, and runs for 20
    lifetimes of a cluster, but at most 100,000 events, before time 0.

    Parameters
    ----------
    baseline : float, array-like of shape (d,), or functions of time
        :math:`\mu`, as for `hawkes`.
    kernels : array-like of shape (d, d, n_bins)
        :math:`G`, in events per unit of time, **indexed [target, source, bin]**, like
        ``CumulantHawkes.kernels_``. For one stream, shape (n_bins,) will do.
    bin_edges : array-like of shape (n_bins + 1,)
        Increasing lags, from 0. Beyond the last the kernels are 0.
    duration, shift, resolution, max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events

    References
    ----------
    Ogata (1981), "On Lewis' simulation method for point processes".

    Examples
    --------
    A dead time of 1 after each event:

    >>> import numpy as np
    >>> from skpointproc import simulate
    >>> events = simulate.hawkes_tabulated(2, [-2], [0, 1], 1000, random_state=0)
    >>> bool(np.diff(events.times).min() > 1)
    True
    """
    given = GivenBaseline.of(baseline, kernels)
    baseline = given.first
    kernels = _check_table(kernels, "kernels", baseline.size)
    edges = check_array(bin_edges, "bin_edges", (kernels.shape[2] + 1,))
    if edges[0] != 0 or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"bin_edges must start at 0 and increase; got {bin_edges!r}. For a delayed kernel, "
            "begin with a bin of zeros."
        )
    process = StepProcess(np.array(baseline), np.zeros(baseline.size), np.array(edges), kernels)
    return stationary_sample(
        process, duration, shift, resolution, max_events, random_state, varying=given.path
    )[0]


def hawkes_laguerre(
    baseline: Any,
    weights: ArrayLike,
    decay: ArrayLike,
    duration: float,
    *,
    shift: ArrayLike = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate a Hawkes process whose kernels are series of Laguerre functions.

    .. math:: G_{ij}(t) = \sum_k a_{ijk} \beta_{ij} L_k(\beta_{ij} t) e^{-\beta_{ij} t},
        \qquad L_k(x) = \sum_{s=0}^k \binom{k}{s} \frac{(-x)^s}{s!}.

    The intensity and the start are as for `hawkes_tabulated`.

    Parameters
    ----------
    baseline : float, array-like of shape (d,), or functions of time
        As for `hawkes`.
    weights : array-like of shape (d, d, order)
        :math:`a`, **indexed [target, source, degree]**, like ``ParametricHawkes.weights_``. Degree
        0 is the branching matrix. For one stream, shape (order,) will do.
    decay : float or array-like of shape (d, d)
        :math:`\beta`, per unit of time.
    duration, shift, resolution, max_events, random_state
        As for `poisson`.

    Returns
    -------
    Events

    References
    ----------
    Ogata, Akaike and Katsura (1982), "The application of linear intensity models to the
    investigation of causal relations between a point process and another stochastic process".

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.hawkes_laguerre(1, [0.5, -0.5], 3, 50_000, random_state=0)
    >>> round(len(events) / 50_000, 1)
    2.0
    """
    given = GivenBaseline.of(baseline, weights)
    baseline = given.first
    weights = _check_table(weights, "weights", baseline.size)
    order = weights.shape[2]
    if order > MAX_LAGUERRE_ORDER:
        raise ValueError(
            f"weights has {order} degrees, above the limit of {MAX_LAGUERRE_ORDER}. Tabulate the "
            "kernels and use hawkes_tabulated."
        )
    decays = check_terms(decay, "decay", weights.shape[:2])[:, :, None]
    masses = (weights @ laguerre_matrix(order))[:, :, None]
    process = ErlangProcess(np.array(baseline), np.zeros(baseline.size), decays, masses)
    return stationary_sample(
        process, duration, shift, resolution, max_events, random_state, varying=given.path
    )[0]


def _check_table(values: Any, name: str, d: int) -> np.ndarray:
    """Check an array of shape (d, d, m) with m >= 1; for one stream, shape (m,) will do."""
    if d == 1 and np.asarray(values, dtype=object).ndim == 1:
        values = [[values]]
    (length,) = last_axis(values) or (0,)
    if not length:
        raise ValueError(
            f"{name} must have three axes, [target, source, term], the first two of length {d} "
            f"like baseline; got {values!r}."
        )
    return check_array(values, name, (d, d, length))


class Offspring(NamedTuple):
    """The mean number of children in the target per source event, and the law of their delays."""

    target: int
    source: int
    mean: float
    delay: Any


@dataclass(frozen=True)
class LomaxDelay:
    """The Lomax law of a delay, with a density in proportion to (1 + rate x delay) ** -exponent."""

    exponent: float
    rate: float

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(over="ignore"):  # an infinite delay is as good as a very long one
            return np.expm1(rng.standard_exponential(size) / (self.exponent - 1)) / self.rate


@dataclass(frozen=True)
class BranchingProcess:
    """A subcritical multitype branching process, with Poisson immigrants at the ``baseline``."""

    baseline: np.ndarray
    links: list[Offspring]

    def __post_init__(self) -> None:
        radius = spectral_radius(self.branching())
        if radius >= 1 - 1e-12:
            raise ValueError(
                f"branching_matrix has spectral radius {radius:.4g}, so the process explodes. "
                "Scale it to a radius below 1."
            )

    def branching(self, tilt: float = 0.0) -> np.ndarray:
        """Indexed [target, source]; a child counts exp(tilt x its delay) times."""
        matrix = np.zeros((self.baseline.size, self.baseline.size))
        for target, source, mean, delay in self.links:
            matrix[target, source] += mean * delay.exponential_moment(tilt) if tilt else mean
        return matrix

    def rates(self) -> np.ndarray:
        """Stationary events per unit of time in each stream."""
        return self._with_descendants(self.branching())

    def memory(self, missed: float) -> float:
        """The burn-in time after which at most ``missed`` events are missing in expectation.

        By Chernoff's bound, immigrants from before -L leave at most exp(-s L) / s times the
        stationary rate of the process tilted by s, for any s that keeps it stable.
        """
        if not self.links:
            return 0.0
        slowest = min(link.delay.rate for link in self.links)
        best = math.inf
        largest = self.branching().max()
        for tilt in slowest * 0.9 * 0.5 ** np.arange(60):
            tilted = self.branching(tilt)
            if tilted.max() < 1e6 * largest and spectral_radius(tilted) < 1:
                bound = max(self._with_descendants(tilted).sum() / (tilt * missed), 1.0)
                if math.log(bound) / tilt >= best:
                    break
                best = math.log(bound) / tilt
        return best

    def _with_descendants(self, branching: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.eye(self.baseline.size) - branching, self.baseline)


def _simulate_descendants(run: Run, links: list[Offspring], generation: list[np.ndarray]) -> Events:
    """Simulate all descendants of ``generation``, which is used up, and return all."""
    # Each stream grows in place, since many arrays of middling size would fragment the heap.
    streams = [array("d", times.tobytes()) for times in generation]
    while any(times.size for times in generation):
        children: list[list[np.ndarray]] = [[np.empty(0)] for _ in generation]
        for target, source, mean, delay in links:
            if generation[source].size:
                children[target].append(run.offspring(generation[source], mean, delay))
        generation[:] = map(np.concatenate, children)
        for k, times in enumerate(generation):
            streams[k].frombytes(times.view(np.uint8).data)
    return run.record(np.frombuffer(streams.pop(0)) for _ in generation)


def stationary_sample(
    process: Process,
    duration: float,
    shift: Any,
    resolution: float | None,
    max_events: int,
    random_state: Any,
    names: tuple | None = None,
    unit: str | None = None,
    varying: Callable[[Run], BaselinePath | None] | None = None,
) -> tuple[Events, SimulatedPath]:
    """Simulate from a steady state: the events, and the whole path with its burn-in.

    ``varying`` gives the baseline over the run, if it varies. Before that it is constant.
    """
    require_stable(process, "a steady state to simulate")
    d = process.baseline.size
    growth = process.growth()
    run = Run(d, duration, shift, resolution, max_events, random_state)
    baseline = None if varying is None else varying(run)
    if baseline is not None:
        run.expect(replace(process, baseline=baseline.area).rates().sum())
        process = replace(process, baseline=baseline.first[0])
    rate = process.rates().sum()
    burn_in = BURN_IN_LIFETIMES * process.memory() / (1 - max(growth, 0))
    burn_in = min(burn_in, min(MAX_BURN_IN_EVENTS, run.max_events / 10) / rate) if rate else 0.0
    length = run.end - run.start + burn_in
    run.expect(rate * (length if baseline is None else burn_in))
    state = process.steady_state(run.rng)
    if baseline is None:
        baseline = BaselinePath.constant(process.baseline, length)
    else:
        baseline = baseline.after(burn_in)
    path = process.simulate(state, baseline, int(run.max_events), run.rng)
    run.expect(path.times.size)
    times = path.times + (run.start - burn_in)
    streams = [times[path.codes == code] for code in range(d)]
    marks = None if path.marks is None else [path.marks[path.codes == code] for code in range(d)]
    return run.record(streams, names, unit, marks=marks), path


def continuations(
    process: Process,
    history: Timeline,
    baselines: list[BaselinePath],
    n_samples: int,
    random_state: Any,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Simulate futures of the last window: counts per stream, total ``area``, any floor hit.

    They take the ``baselines`` in turn.
    """
    rng = make_generator(random_state)
    state = process.state_after(history)
    d = history.n_streams
    limit = MAX_EVENTS // n_samples
    counts = np.empty((n_samples, d), np.int64)
    area = np.zeros(d)
    was_floored = False
    for k, sample in enumerate(counts):
        path = process.simulate(state, baselines[k % len(baselines)], limit, rng)
        if path.times.size > limit:
            raise ValueError(
                f"A continuation holds more than {limit} events, and {n_samples} of them would "
                f"exceed the limit of {MAX_EVENTS:.0g}. Lower horizon or n_samples."
            )
        sample[:] = np.bincount(path.codes, minlength=d)
        area += path.area
        was_floored |= path.was_floored
    return counts, area, was_floored


def require_stable(process: Process, what: str) -> None:
    """Raise unless the process has a steady state, which ``what`` needs."""
    if (growth := process.growth()) >= 1 - 1e-12:
        raise ValueError(
            f"The integrals of the kernels have spectral radius {growth:.4g}, so the process "
            f"explodes. Only kernels with a radius below 1 have {what}: scale them down or, if "
            "fitted, let the baseline vary or fit a shorter memory."
        )


class GivenBaseline(NamedTuple):
    """The rates at time 0, and the function that gives them at any times if they vary."""

    first: np.ndarray
    function: Callable[[np.ndarray], np.ndarray] | None

    @classmethod
    def of(cls, baseline: Any, kernels: Any) -> "GivenBaseline":
        """A function with one value for each time serves all the streams that ``kernels`` has."""
        parts = baseline if isinstance(baseline, list | tuple) else [baseline]
        if not any(map(callable, parts)):
            return cls(np.array(check_rates(baseline, "baseline")), None)
        shape = np.asarray(kernels, dtype=object).shape
        d = shape[0] if len(shape) > 1 else None

        def function(times: np.ndarray) -> np.ndarray:
            columns = [
                _called(part, times) if callable(part) else part + 0 * times for part in parts
            ]
            values = np.column_stack(columns)
            if not (is_valid := (values >= 0) & np.isfinite(values)).all():
                row, column = np.argwhere(~is_valid)[0]
                raise ValueError(
                    f"baseline must be non-negative and finite; got {values[row, column]:g} at "
                    f"time {times[row]:g}."
                )
            return np.repeat(values, d or 1, axis=1) if values.shape[1] == 1 else values

        return cls(function(np.zeros(1))[0], function)

    def path(self, run: Run) -> BaselinePath | None:
        """Over the time of a run. Outside (0, duration) the rates are those of the nearer end."""
        if self.function is None:
            return None
        # Adaptive refinement: a piece is cut for as long as its interpolation misses the function.
        times = np.linspace(0, run.duration, FIRST_PIECES + 1)
        values = self.function(times)
        is_open = np.ones(FIRST_PIECES, bool)
        tolerances = TOLERANCE * values.mean(axis=0)
        for _ in range(MAX_ROUNDS):
            if not (pieces := np.flatnonzero(is_open)).size:
                break
            if times.size > MAX_PIECES:
                raise ValueError(
                    f"baseline varies too often for {MAX_PIECES:.0g} linear pieces. Shorten "
                    "duration, and check that it is a function of time without noise."
                )
            cuts = (1 - CUT) * times[pieces] + CUT * times[pieces + 1]
            found = self.function(cuts)
            linear = (1 - CUT) * values[pieces] + CUT * values[pieces + 1]
            is_open[pieces] = (np.abs(found - linear) > tolerances).any(axis=1)
            is_open = np.insert(is_open, pieces + 1, is_open[pieces])
            times = np.insert(times, pieces + 1, cuts)
            values = np.insert(values, pieces + 1, found, 0)
        ends = np.append(times, run.end) - run.start
        ends = np.clip(ends, 0, run.end - run.start)
        values = np.vstack((values[:1], values, values[-1:]))
        is_kept = np.diff(ends, prepend=0) > 0
        return BaselinePath(ends[is_kept], values[:-1][is_kept], values[1:][is_kept])

    def background_events(self, run: Run, burn_in: float) -> list[np.ndarray]:
        """Unsorted, for each stream, from ``burn_in`` before the start of the run."""
        if (path := self.path(run)) is None:
            return [run.poisson_times(rate, burn_in) for rate in self.first]
        ends, firsts, lasts = path.after(burn_in)
        lengths = np.diff(ends, prepend=0)
        streams = []
        for first, last in zip(firsts.T, lasts.T, strict=True):
            areas = np.cumsum(lengths * (first + last) / 2)
            run.expect(areas[-1])
            pieces = areas.searchsorted(run.rng.uniform(0, areas[-1], run.count(areas[-1])))
            # A linear density is a mixture of a falling and a rising triangle.
            rises = run.rng.uniform(0, (first + last)[pieces]) < last[pieces]
            roots = np.sqrt(run.rng.random(pieces.size))
            times = ends[pieces] - lengths[pieces] * np.where(rises, 1 - roots, roots)
            streams.append(times + (run.start - burn_in))
        return streams


def _called(function: Callable, times: np.ndarray) -> np.ndarray:
    """The values of a user's function, with one row for each time."""
    values = np.asarray(function(times.copy()), float)
    if values.ndim > 2 or (values.ndim and len(values) != times.size):
        raise ValueError(
            f"baseline must give, for n times, the shape (n,) or (n, d); got {values.shape} for "
            f"{times.size}. A list with one function for each stream will do too."
        )
    return values if values.ndim else np.full(times.size, values)
