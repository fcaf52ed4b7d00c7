"""The six simulation settings of the lead-lag paper."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._checks import check_choice
from ..events import Events
from ._hawkes import hawkes
from ._poisson import neyman_scott
from ._run import MAX_EVENTS

_hawkes = partial(hawkes, (0.2, 0.2), 0.1, 10)
_SIMULATORS: dict[str, Callable[..., Events]] = {
    "hawkes_gamma_sym": partial(_hawkes, shape=0.4),
    "hawkes_gamma_asym": partial(_hawkes, shape=((0.4, 0.4), (0.8, 0.4))),
    "hawkes_exp": _hawkes,
    "ns_gamma_1": partial(neyman_scott, 0.1, 4, 10, shapes=0.4),
    "ns_gamma_2": partial(neyman_scott, 0.1, 4, 10, shapes=0.8),
    "ns_gamma_3": partial(neyman_scott, 0.1, 4, 100, shapes=2),
}
SCENARIOS = tuple(_SIMULATORS)


def scenario(
    name: str,
    duration: float,
    *,
    shift: float = 0.0,
    resolution: float | None = None,
    max_events: int = MAX_EVENTS,
    random_state: Any = None,
) -> Events:
    """Simulate one of the lead-lag paper's scenarios. Its true lag is ``shift``.

    The Hawkes scenarios have baselines 0.2, branching 0.1 and decay 10 throughout, and gamma
    shapes 0.4 (``hawkes_gamma_sym``), the same but 0.8 from the first stream to the second
    (``hawkes_gamma_asym``), or 1 (``hawkes_exp``). The Neyman-Scott scenarios have 0.1 triggers
    per unit of time, 4 offspring per stream, no noise, and delays of shape and rate (0.4, 10)
    (``ns_gamma_1``), (0.8, 10) (``ns_gamma_2``) or (2, 100) (``ns_gamma_3``).

    Parameters
    ----------
    name : str
        One of ``SCENARIOS``.
    duration : float
        The window is ``(0, duration)``; the paper uses 1000 to 8000.
    shift, resolution, max_events, random_state
        As for `poisson`. A positive shift makes the first stream lead.

    Returns
    -------
    Events

    References
    ----------
    Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously observed
    point processes", section 5.1.3.

    Examples
    --------
    >>> from skpointproc import simulate
    >>> simulate.scenario("hawkes_exp", 1000, shift=0.05, random_state=0).windows
    array([[   0., 1000.]])
    """
    simulator = _SIMULATORS[check_choice(name, "name", SCENARIOS)]
    return simulator(
        duration,
        shift=shift,
        resolution=resolution,
        max_events=max_events,
        random_state=random_state,
    )
