"""Maximum likelihood estimates of Hawkes kernels, with their standard errors and p-values.

The covariance is the inverse of the observed information (Ogata 1978, "The asymptotic behaviour of
maximum likelihood estimators for stationary point processes"). Functions of the parameters get
theirs by the delta method. `KernelEstimate` is what `ParametricHawkes` and `ETAS` store.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from .._stats.errors import jacobian
from .._storage import as_plain
from ..models.hawkes._erlang import ErlangProcess, Excitation, poisson_weights
from ..models.hawkes._kernels import KERNELS, PRODUCTIVITIES, HawkesKernel, Omori, laguerre_matrix
from ..models.hawkes._process import radius_gradient
from ._likelihood import TargetParameters

STORED_KERNELS = KERNELS | {"omori": Omori}


class LikelihoodFit(NamedTuple):
    """The parameters of some targets, and the covariance of the entries of their ``flat()``.

    Between targets it is the product of their ``loadings``; within one, ``covariance`` is added.
    A parameter that is fixed, or that the data do not inform, has zeros. Of the baseline's levels
    only the last is among them; ``level_variances`` has those of all, and then that of their mean.
    """

    targets: list[TargetParameters]
    covariance: np.ndarray
    loadings: np.ndarray
    level_variances: np.ndarray
    value: float
    converged: bool

    @classmethod
    def join(cls, fits: list["LikelihoodFit"]) -> "LikelihoodFit":
        """Combine the fits of single targets that share no parameter."""
        covariance = np.concatenate([fit.within_targets() for fit in fits])
        return cls(
            [fit.targets[0] for fit in fits],
            covariance,
            covariance[..., :0],
            np.concatenate([fit.level_variances for fit in fits]),
            sum(fit.value for fit in fits),
            all(fit.converged for fit in fits),
        )

    def within_targets(self) -> np.ndarray:
        if not self.loadings.size:
            return self.covariance
        return self.covariance + self.loadings @ self.loadings.swapaxes(1, 2)

    def branching(self) -> np.ndarray:
        return np.array([target.weights.sum(axis=(1, 2)) for target in self.targets])

    def radius_error(self) -> float:
        """The standard error of the spectral radius, from the exact gradient of that eigenvalue."""
        layout = self.targets[0]._replace(levels=np.zeros(1))
        rows = radius_gradient(self.branching())
        gradient = np.array([layout.filled(0, row[:, None, None], 0) for row in rows])
        within = (gradient[:, None] @ self.covariance @ gradient[:, :, None]).sum()
        shared = np.square(np.tensordot(gradient, self.loadings, 2)).sum()
        return float(errors_from(within + shared))


class KernelEstimate(NamedTuple):
    """Kernel parameters, in arrays whose first axes are [target, source, component].

    ``covariance`` continues with [parameter, component, parameter], where a component's parameters
    are its weights and then its shape.
    """

    excitation: Excitation
    weights: np.ndarray
    shapes: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(
        cls, excitation: Excitation, fit: LikelihoodFit, fastest_first: bool = False
    ) -> "KernelEstimate":
        _, weights, shapes = map(np.array, zip(*fit.targets, strict=True))
        d, n_components = weights.shape[1:3]
        places = np.arange(1, fit.covariance.shape[1]).reshape(1, d, n_components, -1)
        if fastest_first:
            order = np.argsort(-shapes[..., :1], axis=2, kind="stable")
            weights, shapes, places = (
                np.take_along_axis(values, order, 2) for values in (weights, shapes, places)
            )
        targets = np.arange(d).reshape(d, 1, 1, 1, 1, 1)
        entries = targets, places[..., None, None], places[:, :, None, None]
        return cls(excitation, weights, shapes, fit.within_targets()[entries])

    @classmethod
    def given(
        cls, excitation: Excitation, weights: np.ndarray, shapes: np.ndarray
    ) -> "KernelEstimate":
        """Parameters that are known, and so have no variance."""
        per_pair = weights.shape[2], weights.shape[3] + shapes.shape[3]
        return cls(excitation, weights, shapes, np.zeros(weights.shape[:2] + 2 * per_pair))

    @classmethod
    def load(cls, state: dict[str, Any]) -> "KernelEstimate":
        kernel = _from_registry(state["kernel"], STORED_KERNELS)
        productivity = _from_registry(state["productivity"], PRODUCTIVITIES)
        return cls(Excitation(kernel, productivity), **state["arrays"])

    def state(self) -> dict[str, Any]:
        return {
            "kernel": _registry_entry(self.kernel, STORED_KERNELS),
            "productivity": _registry_entry(self.excitation.productivity, PRODUCTIVITIES),
            "arrays": {name: getattr(self, name) for name in self._fields[1:]},
        }

    @property
    def kernel(self) -> HawkesKernel:
        return self.excitation.kernel

    def process(
        self, baseline: np.ndarray, floors: np.ndarray, levels: np.ndarray | None
    ) -> ErlangProcess:
        d = len(self.weights)
        n = self.kernel.n_weights
        rates, value = self.excitation.masses(self.shapes.reshape(-1, self.shapes.shape[3]))
        masses = np.einsum("cw,cwrk->crk", self.weights.reshape(-1, n), value)
        tilts = np.repeat(self.shapes[..., -1], self.kernel.n_rates, axis=2)
        kernels = rates.reshape(d, d, -1), masses.reshape(d, d, -1, n)
        productivity = self.excitation.productivity
        return ErlangProcess(baseline, floors, *kernels, productivity, tilts, levels=levels)

    def branching(self) -> tuple[np.ndarray, np.ndarray]:
        """The sum of each kernel's weights, and its standard error."""
        n = self.kernel.n_weights
        variances = self.covariance[:, :, :, :n, :, :n].sum(axis=(2, 3, 4, 5))
        return self.weights.sum(axis=(2, 3)), errors_from(variances)

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights on Laguerre functions (the first is the exponential) and standard errors."""
        n = self.kernel.n_weights
        change = laguerre_matrix(n)
        of_weights = self.covariance[:, :, :, :n, :, :n]
        variances = np.einsum("pw,ijcpcq,qw->ijcw", change, of_weights, change)
        return self.weights @ change, errors_from(variances)

    def shape_errors(self) -> np.ndarray:
        variances = np.einsum("ijcpcp->ijcp", self.covariance)
        return errors_from(variances[..., self.kernel.n_weights :])

    def kernel_errors(self, lags: np.ndarray) -> np.ndarray:
        """Standard errors of the kernels by the delta method, shape (d, d, lags)."""
        n_components, n = self.weights.shape[2:]

        def curve(flat: np.ndarray) -> np.ndarray:
            table = flat.reshape(n_components, -1)
            rates, masses = self.excitation.masses(table[:, n:])
            densities = rates[..., None, None] * poisson_weights(rates[..., None] * lags, n)
            return np.einsum("cw,cwrk,crlk->l", table[:, :n], masses, densities)

        parameters = np.concatenate((self.weights, self.shapes), axis=3)
        variances = np.empty((*self.weights.shape[:2], lags.size))
        for pair in np.ndindex(variances.shape[:2]):
            slopes = jacobian(curve, parameters[pair].ravel())
            covariance = self.covariance[pair].reshape(slopes.shape[1], -1)
            variances[pair] = (slopes @ covariance * slopes).sum(axis=1)
        return errors_from(variances)

    def pvalues(self, searched: Any = 0.0) -> np.ndarray:
        """Of Wald's test that a kernel is 0, given its shape; NaN where it was not estimated.

        Without a kernel the shape is not identified. If it was chosen from a range of log decays
        of the length ``searched``, the expected number of upcrossings is added (Davies 1987,
        "Hypothesis testing when a nuisance parameter is present only under the alternative").
        """
        d, _, n_components, size = self.covariance.shape[:4]
        covariance = self.covariance.reshape(d, d, n_components * size, -1)
        is_weight = np.tile(np.arange(size) < self.kernel.n_weights, n_components)
        given = covariance[:, :, is_weight][..., is_weight]
        cross = covariance[:, :, is_weight][..., ~is_weight]
        if cross.any():
            of_shapes = covariance[:, :, ~is_weight][..., ~is_weight]
            given = given - cross @ np.linalg.pinv(of_shapes, hermitian=True) @ cross.swapaxes(2, 3)
        weights = self.weights.reshape(d, d, -1)
        if self.kernel.is_signed:
            inverse = np.linalg.pinv(given, hermitian=True)
            squares = np.maximum(np.einsum("ijp,ijpq,ijq->ij", weights, inverse, weights), 0)
            pvalues = chdtrc(weights.shape[2], squares)
            crossings = pvalues * np.sqrt(2 * np.pi * squares * weights.shape[2])
        else:
            z = weights.sum(axis=2) / errors_from(given.sum(axis=(2, 3)))
            pvalues = ndtr(-z)
            crossings = np.exp(-(z**2) / 2)
        # The scores of two exponentials whose log decays differ by u correlate as sech(u / 2).
        pvalues = np.minimum(pvalues + n_components * searched / (4 * np.pi) * crossings, 1)
        return np.where(given.any(axis=(2, 3)), pvalues, np.nan)


def errors_from(variances: np.ndarray) -> np.ndarray:
    """Standard errors; NaN where the variance is not positive."""
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def _registry_entry(item: Any, registry: dict[str, Any]) -> dict[str, Any] | None:
    if item is None:
        return None
    names = {kind: name for name, kind in registry.items()}
    return {"name": names[type(item)], "settings": as_plain(item)}


def _from_registry(entry: dict[str, Any] | None, registry: dict[str, Any]) -> Any:
    return None if entry is None else registry[entry["name"]](**entry["settings"])
