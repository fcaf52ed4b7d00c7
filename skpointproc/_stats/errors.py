"""Covariances of estimates: the delta method, the sandwich and balanced half-samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import hadamard

from .newton import Evaluation, factorise


def jacobian(function: Callable[[np.ndarray], Any], at: Any, steps: Any = 1e-6) -> np.ndarray:
    """Central differences (f(x + h) - f(x - h)) / 2h, with the parameters on the last axis.

    ``steps`` is h, for all parameters or for each. The derivative is 0 where h is 0, which holds
    a parameter fixed. The Jacobian of a gradient is the Hessian.
    """
    at = np.asarray(at, float)
    columns = [
        np.subtract(function(at + step), function(at - step)) / (2 * step[k] or 1)
        for k, step in enumerate(np.diag(np.broadcast_to(steps, at.shape)))
    ]
    return np.stack(columns, axis=-1)


def forward_jacobian(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, value: Any, steps: np.ndarray
) -> np.ndarray:
    """As `jacobian`, by (f(x + h) - f(x)) / h, given the ``value`` f(x).

    It takes half the evaluations, and none below x, where a bound may be.
    """
    columns = [
        (function(at + step) - value) / step[k] if step[k] else np.zeros_like(value)
        for k, step in enumerate(np.diag(steps))
    ]
    return np.stack(columns, axis=-1)


def delta_method(
    function: Callable[[np.ndarray], Any], at: Any, covariance: np.ndarray, steps: Any = 1e-6
) -> np.ndarray:
    """J C J': the covariance of ``function`` of an estimate ``at`` whose covariance is C.

    J is the `jacobian`. A function with a scalar value gives a scalar variance.
    """
    slopes = jacobian(function, at, steps)
    return slopes @ covariance @ slopes.T


def sandwich(
    top: Evaluation, variability: np.ndarray, free: np.ndarray, prior_sd: float = np.inf
) -> np.ndarray:
    """Godambe's covariance H^-1 V H^-1, for a likelihood that is not the true one.

    H is minus the Hessian at ``top`` and V the covariance of the score. Entries are 0 where not
    ``free``. A normal prior with ``prior_sd`` bounds the error of an unidentified parameter.
    """
    prior = np.diag(free / prior_sd**2)
    top = top._replace(curvature=top.curvature + prior, information=top.information + prior)
    bread = factorise(top, free[None], 0, 0.0).inverse()[0][0]
    return bread @ (variability + prior) @ bread


def half_sample_signs(n_blocks: int, n_halves: int) -> np.ndarray:
    """The design of balanced repeated replication (McCarthy 1969), which needs no random numbers.

    Rows of +1 and -1, in which every two blocks agree in half of the rows, or all but one. They
    are columns of a Hadamard matrix. ``n_halves`` is a power of two above ``n_blocks``
    (Sylvester's matrix), or a prime of at least ``n_blocks`` that is 3 modulo 4 (Paley's, without
    its constant row). Adding 1 gives each block's weight in a half-sample.
    """
    if n_halves.bit_count() == 1:
        return hadamard(n_halves, float)[:, 1 : n_blocks + 1]
    signs = -np.ones(n_halves)
    signs[np.arange(n_halves) ** 2 % n_halves] = 1
    return signs[np.add.outer(np.arange(n_halves), np.arange(n_blocks)) % n_halves]
