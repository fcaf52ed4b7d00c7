"""Multivariate Hawkes processes, generation by generation."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..events import Events
from ..models._gamma import GammaDelay
from ..models._hawkes import HawkesModel, spectral_radius
from ._run import MAX_EVENTS, MISSED_EVENTS, Run, check_array, check_rates


def hawkes(
    baseline: ArrayLike,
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
    r"""Simulate a stationary Hawkes process with exponential or gamma kernels.

    .. math:: \lambda_i(t) = \mu_i + \sum_j \sum_{t_j < t} \alpha_{ij} f_{ij}(t - t_j),

    where :math:`f_{ij}` is a gamma density. **Matrices are indexed [target, source].** The process
    is started so far before 0 that fewer than 1e-9 events are missing in expectation.

    Parameters
    ----------
    baseline : float or array-like of shape (d,)
        :math:`\mu`, in events per unit of time.
    branching_matrix : float or array-like of shape (d, d)
        :math:`\alpha`, the mean number of events that one event of the source sets off directly in
        the target. Its spectral radius must be below 1.
    decay : float or array-like of shape (d, d)
        The rate of each gamma density, per unit of time.
    duration : float
        The window is ``(0, duration)``.
    shape : float or array-like of shape (d, d), default=1
        The shape of each gamma density; 1 gives exponential kernels.
    shift, resolution, max_events, random_state
        As for `poisson`. A positive shift makes the first stream lead.

    Returns
    -------
    Events

    References
    ----------
    Hawkes and Oakes (1974), "A cluster process representation of a self-exciting process".

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.hawkes([0.5, 0], [[0, 0], [0.8, 0]], 2, 10_000, random_state=0)
    >>> round(len(events.select(1)) / 10_000, 1)
    0.4
    """
    baseline = check_rates(baseline, "baseline")
    square = (baseline.size, baseline.size)
    branching = check_array(branching_matrix, "branching_matrix", square, "non-negative")
    decays = check_array(decay, "decay", square, "positive")
    shapes = check_array(shape, "shape", square, "positive")
    radius = spectral_radius(branching)
    if radius >= 1 - 1e-12:
        raise ValueError(
            f"branching_matrix has spectral radius {radius:.4g}, so the process explodes. Scale it "
            "to a radius below 1."
        )
    exciting = [(int(i), int(j)) for i, j in np.argwhere(branching)]
    delays = {pair: GammaDelay(shapes[pair], decays[pair]) for pair in exciting}
    model = HawkesModel(baseline, branching, delays)
    run = Run(baseline.size, duration, shift, resolution, max_events, random_state)
    rate = model.rates().sum()
    run.expect(rate * duration)  # before the slower search for a start
    lead = model.memory(MISSED_EVENTS)
    run.expect(rate * (run.end - run.start + lead))

    generation = [run.poisson_times(rate, lead) for rate in baseline]
    history = [generation]
    while any(times.size for times in generation):
        children: list[list[np.ndarray]] = [[np.empty(0)] for _ in baseline]
        for (target, source), delay in delays.items():
            if generation[source].size:
                mean = branching[target, source]
                children[target].append(run.offspring(generation[source], mean, delay))
        generation = [np.concatenate(parts) for parts in children]
        history.append(generation)
    return run.record([np.concatenate(parts) for parts in zip(*history, strict=True)])
