"""The parametric families of Hawkes kernels, each as a sum of Erlang densities.

A kernel is a sum of components. A component is linear in its weights, which sum to its integral,
and depends on its shape: the log of its decay and, for the power law, the exponent.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import comb, softmax

# Laguerre functions are sums of Erlang densities with large weights of alternating sign.
MAX_LAGUERRE_ORDER = 10


class Expansion(NamedTuple):
    """Components by their Erlang masses, indexed [component, weight, rate, Erlang shape - 1].

    ``first`` and ``second`` are derivatives by the component's shape, on axes after the first.
    """

    rates: np.ndarray
    value: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def jacobian(self, weights: np.ndarray) -> np.ndarray:
        """How each component's masses change with its weights, and then with its shape."""
        by_shape = np.einsum("cw,cswrk->csrk", weights, self.first)
        return np.concatenate((self.value, by_shape), axis=1)


@dataclass(frozen=True)
class ErlangFamily:
    """Erlang shapes 1 to ``n_weights`` at one decay: an exponential, or a Laguerre series."""

    n_components: int
    n_weights: int
    is_signed: bool = False

    n_rates = 1
    # The range and the starting values of whatever a shape holds beside the decay.
    extra_bounds = np.empty((0, 2))
    extra_starts = np.empty((1, 0))

    def expand(self, shapes: np.ndarray) -> Expansion:
        # By the log of the rate, the density f_k has the derivative k (f_k - f_{k+1}).
        size, depth = len(shapes), self.n_weights + 2
        derive = np.arange(1, depth + 1)[:, None] * (np.eye(depth) - np.eye(depth, k=1))
        value = np.tile(np.eye(self.n_weights, depth)[:, None], (size, 1, 1, 1))
        first = value @ derive
        return Expansion(np.exp(shapes), value, first[:, None], (first @ derive)[:, None, None])


@dataclass(frozen=True)
class PowerLawFamily:
    """(1 + decay t) ** -exponent, as a gamma mixture of exponentials at rates an octave apart.

    No rate is below ``slowest``, so that the kernel has a finite integral for every exponent.
    """

    slowest: float
    fastest: float

    n_components = n_weights = 1
    is_signed = False
    extra_bounds = np.array([[0.5, 6.0]])
    extra_starts = np.array([[1.2], [2.5]])

    @property
    def n_rates(self) -> int:
        # The mixture has weight up to a few dozen times the decay.
        return math.ceil(math.log2(self.fastest / self.slowest)) + 6

    def expand(self, shapes: np.ndarray) -> Expansion:
        rates = self.slowest * 2.0 ** np.arange(self.n_rates)
        scaled = rates * np.exp(-shapes[:, :1])
        shares = softmax((shapes[:, 1:] - 1) * np.log(scaled) - scaled, axis=1)
        slopes = np.stack((scaled, np.log(scaled)), axis=1)
        slopes -= slopes @ shares[:, :, None]
        second = slopes[:, :, None] * slopes[:, None]
        second[:, 0, 0] -= scaled
        second -= second @ shares[:, None, :, None]
        parts = (shares, shares[:, None] * slopes, shares[:, None, None] * second)
        return Expansion(np.tile(rates, (len(shapes), 1)), *(p[..., None, :, None] for p in parts))


Family = ErlangFamily | PowerLawFamily


def masses(family: Family, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An expansion's rates and value, without the Erlang shapes that only derivatives need."""
    expansion = family.expand(shapes)
    return expansion.rates, expansion.value[..., : family.n_weights]


def laguerre_matrix(order: int) -> np.ndarray:
    """Row k is L_k(x) exp(-x) in Erlang densities. The matrix is its own inverse."""
    k = np.arange(order)
    return comb(k[:, None], k) * (-1.0) ** k
