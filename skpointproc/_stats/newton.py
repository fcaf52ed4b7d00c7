"""Newton's method within bounds, for sums of terms that share only their last parameters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrs

from .tridiagonal import Tridiagonal

MAX_STEPS = 200
_RIDGE = 1e-10
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)


class Evaluation(NamedTuple):
    """A log-likelihood, with one row of gradient and one matrix of each kind per term.

    ``curvature`` is minus the Hessian. ``information`` sums the outer products of the events'
    scores; it has the same expectation and is never indefinite.

    Leading parameters that are linked only to their neighbours are left out of both matrices. Their
    rows are in ``band``: the diagonal, the entry for the next, and those for the other parameters.
    """

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    information: np.ndarray
    band: np.ndarray | None = None

    @classmethod
    def join(cls, terms: list["Evaluation"]) -> "Evaluation":
        """The sum of terms whose arrays have no axis of terms yet."""
        values, gradients, curvatures, informations, bands = zip(*terms, strict=True)
        band = None if any(band is None for band in bands) else np.array(bands)
        matrices = np.array(curvatures), np.array(informations)
        return cls(sum(values), np.array(gradients), matrices[0], matrices[1], band)

    @property
    def n_banded(self) -> int:
        return 0 if self.band is None else self.band.shape[-2]

    def with_diagonal(self, added: np.ndarray) -> "Evaluation":
        """With this added to the diagonal of both matrices."""
        n = self.n_banded
        dense = added[:, n:, None] * np.eye(added.shape[1] - n)
        point = self._replace(
            curvature=self.curvature + dense, information=self.information + dense
        )
        if self.band is None:
            return point
        band = self.band.copy()
        band[..., 0] += added[:, :n]
        return point._replace(band=band)


class Optimum(NamedTuple):
    parameters: np.ndarray
    point: Evaluation
    converged: bool


Bounds = tuple[np.ndarray, np.ndarray]


def pool(values: np.ndarray, n_shared: int) -> np.ndarray:
    """Replace the last ``n_shared`` columns, in every row, by their sums over the terms."""
    values, own = values.copy(), values.shape[1] - n_shared
    values[:, own:] = values[:, own:].sum(axis=0)
    return values


class SchurSystem:
    """The sum of the terms' matrices on the free parameters, solved through its Schur complement.

    Raises LinAlgError unless it is positive definite.
    """

    def __init__(
        self, matrices: np.ndarray, sizes: np.ndarray, free: np.ndarray, n_shared: int, ridge: float
    ) -> None:
        self.matrices = matrices
        own = free.shape[1] - n_shared
        self.scale = free / np.sqrt(np.where(free, sizes, 1))
        # In a sparse network most weights are held at 0, and are left out of the factors.
        self.used = used = np.flatnonzero(free[:, :own].any(axis=0))
        scale = self.scale[:, used]
        blocks = matrices.take(used, 1).take(used, 2) * scale[:, :, None] * scale[:, None, :]
        padding = np.where(free, ridge + _RIDGE, 1.0)
        np.einsum("tii->ti", blocks)[:] += padding[:, used]
        self.roots = np.linalg.cholesky(blocks)
        self.loadings = lift = np.zeros((*free.shape, n_shared))
        if n_shared:
            scaled = matrices[:, own:] * self.scale[:, own:, None] * self.scale[:, None, :]
            lift[:, used] = -self._within_terms(scaled[:, :, used].swapaxes(1, 2))
            lift[:, own:] = np.eye(n_shared)
            complement = (scaled @ lift).sum(axis=0) + np.diag(padding[0, own:])
            root = np.linalg.inv(np.linalg.cholesky(complement)).T
            self.loadings = self.scale[:, :, None] * (lift @ root)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        step = self.loadings @ (self.loadings * gradient[:, :, None]).sum(axis=(0, 1))
        scaled = (gradient * self.scale)[:, self.used, None]
        step[:, self.used] += self._within_terms(scaled)[:, :, 0] * self.scale[:, self.used]
        return step

    def _within_terms(self, sides: np.ndarray) -> np.ndarray:
        """Solve each term's own block, from its Cholesky factor."""
        if not sides.size:
            return sides
        pairs = zip(self.roots, sides, strict=True)
        return np.array([dpotrs(root.T, side)[0] for root, side in pairs])

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """Each term's matrix, with the parameters that are not free, times its vector."""
        return _matvec(self.matrices, vectors)

    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse, as one diagonal block per term plus the outer product of the loadings."""
        blocks = np.zeros(self.matrices.shape)
        identity = np.broadcast_to(np.eye(self.used.size), self.roots.shape)
        blocks[:, self.used[:, None], self.used] = self._within_terms(identity)
        return blocks * self.scale[:, :, None] * self.scale[:, None, :], self.loadings


class BandedSystem(SchurSystem):
    """With the parameters of `Evaluation.band` eliminated. `inverse` is that of the others."""

    def __init__(
        self,
        band: np.ndarray,
        matrices: np.ndarray,
        sizes: np.ndarray,
        free: np.ndarray,
        n_shared: int,
        ridge: float,
    ) -> None:
        self.band = band
        self.is_free = is_free = free[:, : band.shape[1]]
        self.tridiagonal = Tridiagonal(
            np.where(is_free, band[..., 0] * (1 + ridge + _RIDGE), 1),
            band[..., 1] * (is_free & np.roll(is_free, -1, axis=1)),
        )
        cross = band[..., 2:] * is_free[..., None]
        self.regression = self.tridiagonal.solve(cross)
        rest = np.s_[:, band.shape[1] :]
        complement = matrices - cross.swapaxes(1, 2) @ self.regression
        super().__init__(complement, sizes[rest], free[rest], n_shared, ridge)
        self.matrices = matrices

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        leading, rest = np.hsplit(gradient, [self.band.shape[1]])
        step = super().solve(rest - _matvec(self.regression.swapaxes(1, 2), leading))
        alone = self.tridiagonal.solve(leading * self.is_free)
        return np.hstack((alone - _matvec(self.regression, step), step))

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        leading, rest = np.hsplit(vectors, [self.band.shape[1]])
        diagonal, upper, cross = self.band[..., 0], self.band[..., 1], self.band[..., 2:]
        first = diagonal * leading + _matvec(cross, rest)
        first += upper * np.roll(leading, -1, axis=1) + np.roll(upper * leading, 1, axis=1)
        return np.hstack((first, super().multiply(rest) + _matvec(cross.swapaxes(1, 2), leading)))

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """Per term, of the banded parameters and the next one, and then of their weighted sum."""
        blocks, loadings = self.inverse()
        covariance = blocks + loadings @ loadings.swapaxes(1, 2)
        banded = weights[:-1] * self.is_free
        # Each is a banded part, and an independent part that is linear in the other parameters.
        alone = np.column_stack(
            (
                self.tridiagonal.inverse_diagonal() * self.is_free,
                np.zeros(len(banded)),
                (banded * self.tridiagonal.solve(banded)).sum(axis=1),
            )
        )
        following = np.zeros_like(covariance[:, :1])
        following[..., 0] = 1
        slopes = np.concatenate((-self.regression, following), axis=1)
        slopes = np.concatenate((slopes, (weights @ slopes)[:, None]), axis=1)
        return alone + (slopes @ covariance * slopes).sum(axis=2)


def factorise(point: Evaluation, free: np.ndarray, n_shared: int, ridge: float) -> SchurSystem:
    """Factorise minus the Hessian if it is positive definite, else the information matrix."""
    sizes = marginal_information(point, n_shared)
    system = SchurSystem if point.band is None else partial(BandedSystem, point.band)
    try:
        return system(point.curvature, sizes, free, n_shared, ridge)
    except np.linalg.LinAlgError:
        return system(point.information, sizes, free, n_shared, ridge)


def marginal_information(point: Evaluation, n_shared: int) -> np.ndarray:
    """The diagonal of the information matrix, which is used to scale the parameters."""
    sizes = pool(np.diagonal(point.information, axis1=1, axis2=2), n_shared)
    return sizes if point.band is None else np.hstack((point.band[..., 0], sizes))


def maximise(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    step_bounds: Callable[[np.ndarray], Bounds],
    n_shared: int = 0,
    tolerance: float = 1e-7,
) -> Optimum:
    """Damped Newton's method with a line search, until the predicted gain is below ``tolerance``.

    ``start`` has shape (terms, parameters). ``step_bounds`` maps parameters to the lowest and
    highest values allowed after one step.
    """
    parameters, point, damping = start, evaluate(start), 0.0
    for _ in range(MAX_STEPS):
        lower, upper = step_bounds(parameters)
        step, gain = _step(point, lower - parameters, upper - parameters, n_shared, damping)
        if 0 <= gain * (1 + damping) < tolerance:
            return Optimum(parameters, point, True)
        # Backtrack: where the likelihood drops steeply, only the step's length is wrong.
        for length in _STEP_LENGTHS if gain > 0 else ():
            trial = np.clip(parameters + length * step, lower, upper)
            reached = evaluate(trial)
            if reached.value - point.value > length * gain / 10:
                parameters, point = trial, reached
                if length == 1:
                    damping = damping / 10 if damping > 1e-6 else 0.0
                elif length < 0.1:
                    damping = max(4 * damping, 1e-5)
                break
            if gain < 1e-12 * abs(point.value):  # below what the sum can resolve
                return Optimum(parameters, point, True)
        else:
            damping = max(10 * damping, 1e-3)
    return Optimum(parameters, point, False)


def _step(
    point: Evaluation, lowest: np.ndarray, highest: np.ndarray, n_shared: int, damping: float
) -> tuple[np.ndarray, float]:
    """A damped Newton step within limits, and the gain that the quadratic model predicts."""
    gradient, sizes = point.gradient, marginal_information(point, n_shared)
    pooled = pool(gradient, n_shared)
    held = ((lowest >= 0) & (pooled <= 0)) | ((highest <= 0) & (pooled >= 0))
    # Without curvature the likelihood is linear in a parameter, which then goes to its limit.
    is_flat = ~(sizes > 0)
    limits = np.where(pooled < 0, lowest, highest)
    fixed = np.where(is_flat & (pooled != 0) & np.isfinite(limits), limits / (1 + damping), 0.0)
    free = ~held & ~is_flat
    while True:
        system = factorise(point, free, n_shared, damping)
        step = fixed + system.solve(gradient - system.multiply(fixed))
        outside = free & ((step < lowest) | (step > highest))
        if not outside.any():
            return step, float((step * (gradient - system.multiply(step) / 2)).sum())
        fixed = np.where(outside, np.clip(step, lowest, highest), fixed)
        free = free & ~outside


def _matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]
