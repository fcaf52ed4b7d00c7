"""The interface of a Hawkes process, whatever the form of its kernels, and its second-order theory.

    intensity_i(t) = max(floor_i, mu_i(t) + sum over earlier events (s, j) of G_ij(t - s)).

`ErlangProcess` and `StepProcess` implement `Process`. With H the kernels' Fourier transform, D the
diagonal matrix of the rates and R = (I - H)^-1, a stationary process has the Bartlett spectrum
R D R^H (Hawkes 1971, "Spectra of some self-exciting and mutually exciting point processes"), which
`covariance_density` inverts.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...events._timeline import Instants, Timeline
from ._baselines import BaselinePath, BaselinePieces

# The spectrum's frequencies grow by this share from one to the next, over at most this range.
SPACING = 0.004
MAX_RANGE = 1e22
# With more lags than this, the continuous part of the covariance is interpolated.
MAX_DIRECT_LAGS = 800
CHUNK = 2**21


class IntensityTrace(NamedTuple):
    """Per event: an intensity just before it, and its integral since the previous event.

    Integrals run over the windows end to end; ``rest`` is what follows the last events. Events
    before the start of the likelihood have no integral, but NaN.
    """

    intensities: np.ndarray
    residuals: np.ndarray
    rest: float

    def log_likelihood(self) -> float:
        """The sum of the log intensities, less the compensator."""
        return float(np.nansum(np.log(self.intensities) - self.residuals) - self.rest)


class SimulatedPath(NamedTuple):
    """Simulated events; ``area`` is each stream's compensator as if there were no floor."""

    times: np.ndarray
    codes: np.ndarray
    area: np.ndarray
    was_floored: bool
    marks: np.ndarray | None = None


@dataclass(frozen=True)
class Process(ABC):
    """Each intensity is the baseline plus the kernels of earlier events, or the floor if more.

    Times and rates are in the unit of results, and arrays are indexed [target, source]. A
    baseline that varies has ``levels``, indexed [basis function, stream], with mean ``baseline``.
    """

    baseline: np.ndarray
    floor: np.ndarray
    levels: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def all_levels(self) -> np.ndarray:
        """The levels, and last the mean."""
        mean = self.baseline[None]
        return mean if self.levels is None else np.vstack((self.levels, mean))

    @abstractmethod
    def branching(self) -> np.ndarray:
        """The integral of each kernel."""

    @abstractmethod
    def kernel_values(self, lags: np.ndarray) -> np.ndarray:
        """Shape (d, d, lags); 0 at negative lags."""

    @abstractmethod
    def memory(self) -> float:
        """The time scale of the slowest kernel: a lag that holds most of its mass."""

    @abstractmethod
    def shortest_scale(self) -> float:
        """The shortest lag over which a kernel changes much."""

    @abstractmethod
    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        """The kernels' Fourier transforms at positive angular frequencies, shape (f, d, d)."""

    def mark_spectrum(self, frequencies: np.ndarray, rates: np.ndarray) -> np.ndarray | float:
        """The spectral density that the scatter of productivities adds to the intensities."""
        return 0.0

    @abstractmethod
    def excitation(self, timeline: Timeline, points: Instants) -> np.ndarray:
        """What earlier events add to every stream just before each point, shape (points, d)."""

    @abstractmethod
    def trace(self, pieces: BaselinePieces, pooled: bool = False) -> IntensityTrace:
        """Intensities and residuals for each event's own stream, or for the sum of all streams."""

    @abstractmethod
    def state_after(self, timeline: Timeline) -> Any:
        """The state from which `simulate` continues, at the end of the last window."""

    @abstractmethod
    def steady_state(self, rng: np.random.Generator) -> Any:
        """A state whose mean is that of a past at the stationary rates."""

    @abstractmethod
    def simulate(
        self, state: Any, baseline: BaselinePath, limit: int, rng: np.random.Generator
    ) -> SimulatedPath:
        """Continue from ``state``, without changing it. Stops after more than ``limit`` events."""

    def growth(self) -> float:
        """The factor by which generations grow. Inhibition, however strong, does not raise it."""
        return _top_eigenvalue(self._stable_branching())

    def rates(self) -> np.ndarray:
        """Stationary rates; approximate if the floor is ever reached."""
        system = np.eye(self.baseline.size) - self._stable_branching()
        return np.maximum(np.linalg.solve(system, self.baseline), self.floor)

    def _stable_branching(self) -> np.ndarray:
        """The branching matrix, or its positive part if inhibition makes it look less stable."""
        branching = self.branching()
        if _top_eigenvalue(branching) < 1:
            return branching
        return min(branching, np.maximum(branching, 0), key=_top_eigenvalue)


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def radius_gradient(matrix: np.ndarray) -> np.ndarray:
    """The derivative of the spectral radius by each entry; NaN where it has none.

    That of a simple eigenvalue is u v' / (u' v), for its left and right eigenvectors u and v.
    """
    values, left, right = linalg.eig(matrix, left=True)
    top = np.abs(values).argmax()
    left = left[:, top].conj()
    right = right[:, top]
    if not values[top] or abs(left @ right) < 1e-8:
        return np.full(matrix.shape, np.nan)
    return (np.outer(left, right) / (left @ right) * abs(values[top]) / values[top]).real


def _top_eigenvalue(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvals(matrix).real.max())


def covariance_density(process: Process, first: int, second: int, lags: np.ndarray) -> np.ndarray:
    """Pairs of an event of ``first`` and one of ``second`` each lag later, beyond chance.

    Direct offspring make the curve jump, and are taken from the kernels; at lag 0 they are the mean
    of both sides. The rest is continuous, so its Fourier transform falls quickly.
    """
    rates = process.rates()
    if not process.memory():
        return np.zeros(lags.size)
    direct = rates[first] * process.kernel_values(lags)[second, first]
    direct += rates[second] * process.kernel_values(-lags)[first, second]
    highest = 1e6 / process.shortest_scale()
    lowest = max(1e-4 * (1 - max(process.growth(), 0)) / process.memory(), highest / MAX_RANGE)
    frequencies = lowest * np.exp(np.arange(0, np.log(highest / lowest), SPACING))
    n_parts = 1 + frequencies.size * rates.size**2 * 50 // CHUNK
    parts = np.array_split(frequencies, min(n_parts, frequencies.size))
    spectrum = np.concatenate(
        [_indirect_spectrum(process, rates, first, second, part) for part in parts]
    )
    nodes = np.unique(lags)
    if nodes.size > MAX_DIRECT_LAGS:
        kept = np.linspace(0, nodes.size - 1, MAX_DIRECT_LAGS).astype(np.intp)
        nodes = np.union1d(nodes[kept], 0.0)
    indirect = np.interp(lags, nodes, _inverse_transform(frequencies, spectrum, nodes))
    return np.where(lags == 0, direct / 2, direct) + indirect


def _indirect_spectrum(
    process: Process, rates: np.ndarray, first: int, second: int, frequencies: np.ndarray
) -> np.ndarray:
    """An entry of Bartlett's spectrum, less its terms of order 0 and 1 in the kernels."""
    transfer = process.transfer(frequencies)
    identity = np.eye(rates.size)
    # Rows of (I - transfer)^-1 - I, which stay exact where the transfer is tiny.
    sides = transfer[:, [second, first]].swapaxes(1, 2)
    later, earlier = np.linalg.solve((identity - transfer).swapaxes(1, 2), sides).transpose(2, 0, 1)
    spectrum = (later * rates * earlier.conj()).sum(axis=1)
    spectrum += rates[first] * (later * transfer[:, :, first]).sum(axis=1)
    spectrum += rates[second] * (earlier * transfer[:, :, second]).sum(axis=1).conj()
    noise = np.broadcast_to(process.mark_spectrum(frequencies, rates), transfer.shape)
    later = later + identity[second]
    earlier = earlier + identity[first]
    return spectrum + np.einsum("fi,fij,fj->f", later, noise, earlier.conj())


def _inverse_transform(frequencies: np.ndarray, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Filon's rule: exact for a spectrum that is linear between the frequencies and ends at 0."""
    changes = np.diff(np.concatenate(([values[0].real], values[:-1], [0])))
    halves = np.diff(frequencies, prepend=0) / 2
    middles = frequencies - halves
    out = np.empty(lags.size)
    for part in np.array_split(np.arange(lags.size), 1 + lags.size * halves.size // CHUNK):
        u = np.where(lags[part] == 0, 1e-3 / frequencies[-1], lags[part])[:, None]
        damping = np.sinc(u * halves / np.pi)
        phases = u * middles
        sums = damping * np.sin(phases) @ changes.real
        sums += (damping * np.cos(phases) - 1) @ changes.imag
        out[part] = -sums / (np.pi * u[:, 0])
    return out
