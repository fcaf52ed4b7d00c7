"""The Wiener-Hopf equations for kernels that are constant on bins, and their standard errors."""

from typing import NamedTuple

import numpy as np

from ._moments import CentredMoments

# The system is scaled so that Poisson streams give the identity. An eigenvalue below this marks a
# combination of past counts that hardly varies, so that its coefficient is not identified.
SMALLEST_EIGENVALUE = 1e-3


class WienerHopfSolution(NamedTuple):
    """Rates are per step. ``masses[target, source, bin]`` is a kernel's integral over a bin.

    ``*_influence`` is the influence function summed per block; its squares sum to the variance.
    """

    masses: np.ndarray
    baseline: np.ndarray
    mass_influence: np.ndarray
    baseline_influence: np.ndarray
    mass_errors: np.ndarray
    branching_errors: np.ndarray
    n_undetermined: int


def solve(moments: CentredMoments, edges: np.ndarray, alpha: float) -> WienerHopfSolution:
    """Average the equation over each bin, which makes the system symmetric, and solve it."""
    n_blocks, d = moments.counts.shape
    widths, totals = np.diff(edges).astype(float), moments.counts.sum(axis=0)
    exposure = moments.exposures.sum()
    rates = totals / exposure
    right_sides, integrals = _integrate(moments, edges)
    places = moments.knots.size - 1 + _signed_knots(moments.knots, edges)

    # A silent stream has no pairs, and any scale gives it kernels of 0.
    scale = 1 / np.sqrt(np.outer(np.maximum(totals, 1) / exposure, widths)).ravel()
    gram = -np.diff(np.diff(integrals.sum(axis=-1)[places], axis=0), axis=1)
    system = gram.transpose(3, 0, 2, 1).reshape(scale.size, scale.size) * np.outer(scale, scale)
    system += np.kron(np.diag(totals == 0), np.eye(widths.size))
    penalty = alpha * _roughness(widths)
    if alpha:
        system += np.kron(np.eye(d), penalty)
    inverse, n_undetermined = _invert(system)
    of_bins, of_sums = _poisson_variances(inverse, penalty, scale.reshape(d, -1) * widths)
    inverse *= np.outer(scale, scale)
    kernels = (right_sides.sum(axis=0).reshape(d, -1) @ inverse).reshape(d, d, -1)
    masses = kernels * widths
    branching = masses.sum(axis=2)

    residuals = right_sides - _apply_blocks(integrals, places, kernels)
    # The residuals sum to the penalty's gradient; remove it in proportion to the source's events.
    shares = moments.counts / np.maximum(totals, 1)
    residuals -= shares[:, None, :, None] * residuals.sum(axis=0)
    correction = np.sqrt(n_blocks / (n_blocks - 1)) if n_blocks > 1 else np.nan
    influence = (residuals.reshape(n_blocks * d, -1) @ inverse).reshape(residuals.shape)
    influence *= correction * widths
    of_rates = correction * (moments.counts - np.outer(moments.exposures, rates)) / exposure
    of_baseline = of_rates @ (np.eye(d) - branching).T - influence.sum(axis=3) @ rates
    # Blocks that hold no pair agree exactly. So no error is below that which a Poisson target
    # would give, nor below the effect of one pair.
    one_pair = np.linalg.norm(inverse, axis=1).reshape(d, -1) * widths / exposure
    errors = np.maximum(np.linalg.norm(influence, axis=0), one_pair)
    errors = np.maximum(errors, np.sqrt(np.multiply.outer(rates / exposure, of_bins)))
    least = np.sqrt(np.maximum(np.outer(rates / exposure, of_sums), 1 / np.maximum(totals, 1) ** 2))
    of_branching = np.maximum(np.linalg.norm(influence.sum(axis=3), axis=0), least)
    baseline = rates - branching @ rates
    return WienerHopfSolution(
        masses, baseline, influence, of_baseline, errors, of_branching, n_undetermined
    )


def _poisson_variances(
    inverse: np.ndarray, penalty: np.ndarray, to_masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each [source, bin] mass and each source's sum, per unit of target rate over time."""
    d, n_bins = to_masses.shape
    rows = inverse.reshape(d, n_bins, d, n_bins) * to_masses[:, :, None, None]
    own = rows[np.arange(d), :, np.arange(d)] * to_masses[:, None]
    if penalty.any():
        own -= (rows @ penalty).reshape(d, n_bins, -1) @ rows.reshape(d, n_bins, -1).swapaxes(1, 2)
    return np.maximum(np.diagonal(own, 0, 1, 2), 0), np.maximum(own.sum(axis=(1, 2)), 0)


def _signed_knots(knots: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """At [b, c], the index of the knot at the lag edge c minus edge b, with that lag's sign."""
    lags = edges - edges[:, None]
    return np.sign(lags) * knots.searchsorted(np.abs(lags))


def _integrate(moments: CentredMoments, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's share of the cumulant, integrated once over bins and twice up to each knot.

    The first is indexed [block, later, earlier, bin]. The second, [signed knot, earlier, later,
    block], includes the atom at lag 0 of each event with itself and with those tied to it.
    """
    knots, d = moments.knots, moments.counts.shape[1]
    atom = moments.mass[..., 0] + moments.mass[..., 0].swapaxes(1, 2)
    atom += moments.counts[:, :, None] * np.eye(d)
    once = moments.mass / moments.overlaps
    once[..., 0] = 0
    np.cumsum(once, axis=-1, out=once)
    right_sides = np.diff(once[..., knots.searchsorted(edges)])

    twice = moments.first_moment / moments.overlaps
    once += atom[..., None] / (2 * moments.overlaps[0])
    twice[..., 1:] += once[..., :-1] * np.diff(knots)
    np.cumsum(twice, axis=-1, out=twice)
    integrals = np.empty((2 * knots.size - 1, d, d, len(atom)))
    integrals[knots.size - 1 :] = twice.T
    integrals[: knots.size - 1] = twice.T[:0:-1].swapaxes(1, 2)
    return right_sides, integrals


def _apply_blocks(integrals: np.ndarray, places: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Each block's system times the kernels, without forming the systems."""
    d = len(kernels)
    jumps = np.diff(kernels, prepend=0, append=0).swapaxes(1, 2).reshape(d, -1)
    at_edges = [jumps @ integrals[row].reshape(jumps.shape[1], -1) for row in places]
    return np.diff(at_edges, axis=0).reshape(len(places) - 1, d, d, -1).transpose(3, 1, 2, 0)


def _roughness(widths: np.ndarray) -> np.ndarray:
    """The penalty matrix: squared second differences times bin widths, on the system's scale."""
    second = np.diff(np.eye(widths.size), 2, axis=0) * np.sqrt(widths[1:-1, None] / widths)
    return second.T @ second


def _invert(system: np.ndarray) -> tuple[np.ndarray, int]:
    """The pseudo-inverse without the small eigenvalues, and the number of those."""
    # NumPy's solvers release the GIL; SciPy's would keep Ctrl-C waiting.
    try:
        np.linalg.cholesky(system - SMALLEST_EIGENVALUE * np.eye(len(system)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(system)
        kept = values >= SMALLEST_EIGENVALUE
        return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int((~kept).sum())
    return np.linalg.inv(system), 0
