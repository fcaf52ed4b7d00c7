"""Poisson streams, and the noisy bivariate Neyman-Scott process of clusters around them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainccinv

from .._checks import check_positive
from ..events import Events
from ._run import MAX_EVENTS, MISSED_EVENTS, Run, check_array, check_rates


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


def neyman_scott(
    parent_intensity: float,
    mean_offspring: ArrayLike,
    rates: ArrayLike,
    duration: float,
    *,
    shapes: ArrayLike = 1.0,
    noise: ArrayLike | Events = 0.0,
    shift: ArrayLike = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    r"""Simulate two streams that react to common, unseen triggers, with noise on top.

    Each Poisson trigger sets off a Poisson number of events in each stream, after independent
    gamma delays. The cross-pair correlation is

    .. math:: g(u) = 1 + \frac{s_1 s_2}{\lambda} p(u - \mathrm{shift}),

    where :math:`p` is the density of the second delay minus the first, and :math:`s_i` the share
    of stream :math:`i` that is not noise. Triggers start so far before 0 that fewer than 1e-9
    events are missing in expectation.

    Parameters
    ----------
    parent_intensity : float
        :math:`\lambda`, triggers per unit of time.
    mean_offspring : float or pair
        The mean number of events per trigger in each stream.
    rates : float or pair
        The rate of each stream's gamma delay, per unit of time.
    duration : float
        The window is ``(0, duration)``.
    shapes : float or pair, default=1
        The shape of each stream's delay; 1 gives exponential delays.
    noise : float, pair or Events, default=0
        Independent Poisson events per unit of time in each stream. For any other noise, pass two
        streams on the window ``(0, duration)``, such as `hawkes` gives; they are added unshifted.
        The formula holds if they are independent of each other.
    shift, resolution, max_events, random_state
        As for `poisson`. A positive shift makes the first stream lead.

    Returns
    -------
    Events

    See Also
    --------
    skpointproc.NBNSPGammaQMLE : Fits this model.

    References
    ----------
    Shiotani and Yoshida (2024), "Statistical inference for highly correlated stationary point
    processes and noisy bivariate Neyman-Scott processes", section 5.

    Examples
    --------
    >>> from skpointproc import simulate
    >>> events = simulate.neyman_scott(0.5, 2, 10, 100_000, noise=(0, 1), random_state=0)
    >>> [round(len(events.select(stream)) / 100_000, 1) for stream in (0, 1)]
    [1.0, 2.0]
    """
    intensity = check_positive(parent_intensity, "parent_intensity")
    means = check_array(mean_offspring, "mean_offspring", (2,), "non-negative")
    noise_rates = 0.0 if isinstance(noise, Events) else noise
    noise_rates = check_array(noise_rates, "noise", (2,), "non-negative")
    shapes = check_array(shapes, "shapes", (2,), "positive")
    rates = check_array(rates, "rates", (2,), "positive")
    delays = [GammaDelay(shape, rate) for shape, rate in zip(shapes, rates, strict=True)]
    run = Run(2, duration, shift, resolution, max_events, random_state)
    added = _noise_times(noise, run) if isinstance(noise, Events) else None
    # Expected missed events = rate x integrated survival of the delay <= rate x survival x scale.
    exposed = intensity * means.sum() * ((shapes + 1) / rates).max()
    burn_in = max(delay.horizon(MISSED_EVENTS / max(exposed, 1.0)) for delay in delays)
    span = run.end - run.start
    run.expect(intensity * (1 + means.sum()) * (span + burn_in) + noise_rates.sum() * span)

    parents = run.poisson_times(intensity, burn_in)
    streams = [
        np.append(run.offspring(parents, mean, delay), run.poisson_times(rate))
        for mean, delay, rate in zip(means, delays, noise_rates, strict=True)
    ]
    return run.record(streams, added=added)


def _noise_times(noise: Events, run: Run) -> list[np.ndarray]:
    if len(noise.stream_names) != 2 or noise.windows.tolist() != [[0, run.duration]]:
        raise ValueError(
            f"noise must have two streams on the one window (0, {run.duration:g}); it has "
            f"{len(noise.stream_names)} on {noise.windows[:3].tolist()}. Simulate it for the same "
            "duration, or use Events.from_streams([first, second], window=(0, duration))."
        )
    run.expect(len(noise))
    run.drawn += len(noise)
    return [noise.select([name]).times for name in noise.stream_names]


@dataclass(frozen=True)
class GammaDelay:
    """The gamma law of a delay; shape 1 is the exponential law."""

    shape: float
    rate: float

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_gamma(self.shape, size) / self.rate

    def horizon(self, probability: float) -> float:
        """The delay that is exceeded with this probability."""
        return float(gammainccinv(self.shape, probability)) / self.rate

    def exponential_moment(self, tilt: float) -> float:
        """E exp(tilt x delay), for a tilt below the rate."""
        with np.errstate(over="ignore"):
            return float(np.power(1 - tilt / self.rate, -self.shape))
