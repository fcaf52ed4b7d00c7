"""The slow baseline of each correlogram: a mixture of Gaussian processes, by empirical Bayes.

Anscombe's transform y = 2 sqrt(count + 3/8) has a variance near 1, so on that scale all pairs of
streams share their covariance matrices. Under one `Model`,

    y ~ N(0, level + size * K + effect at positive lags + effect at negative lags + centre + I).

K is the covariance of a smooth curve. Each effect is absent, weak or strong, and the central bins
follow the baseline or are free of it. `fit_prior` estimates how common each model is among all
pairs, by expectation-maximisation. `draw_models` takes a systematic sample of each pair's
posterior, and `posterior_baseline` averages the Gaussian-process regression over it.

References: Anscombe (1948), "The transformation of Poisson, binomial and negative-binomial data";
Rasmussen and Williams (2006), "Gaussian processes for machine learning".
"""

from collections.abc import Iterator
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.stats import poisson

from ._lags import LagBins


class Smoothness(NamedTuple):
    """A correlation length and the period of any rhythm, in spans of the range of lags."""

    length: float
    has_cusp: bool = False
    period: float = np.inf


SMOOTHNESS = [
    *(Smoothness(length, has_cusp) for length in (0.7, 1.2, 2.2, 5) for has_cusp in (False, True)),
    Smoothness(2.5, period=5),
    Smoothness(2, period=3),
]
# The baseline's variance per bin over that of the noise.
SIZES = 4.0 ** np.arange(-4, 7)
# The same per count, as powers of 4. Pairs of different rates share this, and not the size.
RELATIVE_POWERS = np.arange(-7, 3)
NONE, WEAK, STRONG = range(3)
# The effects at positive and negative lags, and whether the central bins are free.
STATES = list(product(range(3), range(3), range(2)))
# The smallest baseline, with no effect and with free central bins.
FLAT_MODEL = 1
N_DRAWS = 12
MAX_PAIRS_FOR_PRIOR = 2000
EM_STEPS = 30
# The posterior of so many pairs stays in the processor's cache.
_PAIRS_PER_CHUNK = 400
_DIFFUSE_VARIANCE = 1e6
_MIRRORED = np.array([STATES.index((earlier, later, centre)) for later, earlier, centre in STATES])


class Model(NamedTuple):
    """One component of the mixture: indices into `SMOOTHNESS` and `SIZES`, and one of `STATES`."""

    smoothness: int
    size: int
    later: int
    earlier: int
    is_centre_free: int

    @classmethod
    def of(cls, number: int) -> "Model":
        shape = len(SMOOTHNESS), SIZES.size, len(STATES)
        smoothness, size, state = np.unravel_index(number, shape)
        return cls(int(smoothness), int(size), *STATES[state])


class Covariances:
    """The covariance matrices of the parts of a model, on the pools of ``bins``."""

    def __init__(self, bins: LagBins) -> None:
        self.bins = bins
        self.scale = np.sqrt(bins.pool_sizes)
        self.level = _DIFFUSE_VARIANCE * np.outer(self.scale, self.scale)
        self.baselines = [self._baseline(*smoothness) for smoothness in SMOOTHNESS]

        # A weak effect is a combination of the shapes. A strong one may also depart from them.
        shapes = bins.shapes
        typical = shapes * (0.8 * bins.shape_prior + 0.2 / shapes.shape[1]) @ shapes.T
        since_end = np.maximum(bins.pool_centres - bins.last, 0) / bins.span
        departures = np.diag(8 * np.exp(-3 * since_end) * (bins.pool_centres >= bins.first))
        self.effects = [0 * typical, 120 * typical, 1500 * typical + departures]
        self.tail = departures * (np.arange(self.scale.size) >= bins.in_range.stop)

        # Free central bins have a diffuse prior in a fit, and a proper one in a marginal
        # likelihood.
        is_central = np.abs(bins.pool_centres) < bins.first
        is_innermost = np.abs(bins.pool_centres) < 1
        self.diffuse_centre = _DIFFUSE_VARIANCE * np.diag(is_central)
        self.proper_centre = 4 * np.diag(is_central) + 30 * sum(
            np.outer(mask, mask) for mask in (is_central, is_innermost)
        )

    def _baseline(self, length: float, has_cusp: bool, period: float) -> np.ndarray:
        """Squared-exponential at three scales, with a damped cosine or a cusp from common input."""
        lags = self.bins.pool_centres / (length * self.bins.span)
        apart = lags[:, None] - lags
        covariance = sum(k * np.exp(-0.5 * (apart / k) ** 2) for k in (1, 2, 4))
        if period < np.inf:
            covariance += 8 * np.exp(-0.5 * apart**2) * np.cos(2 * np.pi * apart * length / period)
        if has_cusp:
            for k in (1, 2):
                cusp = np.exp(-np.abs(lags) / k)
                covariance += 8 * np.outer(cusp, cusp)
        return covariance * np.outer(self.scale, self.scale)

    def of_baseline(self, model: Model) -> np.ndarray:
        return self.level + SIZES[model.size] * self.baselines[model.smoothness]

    def of_nuisance(self, model: Model) -> np.ndarray:
        """Of the noise, the effect at negative lags and the central bins."""
        earlier = self.effects[model.earlier][::-1, ::-1]
        return np.eye(self.scale.size) + earlier + model.is_centre_free * self.diffuse_centre

    @cached_property
    def _factors(self) -> list[tuple[np.ndarray, ...]]:
        """For each state: W, the eigenvectors V of each W' K W, shrinkages and log-determinants.

        W whitens all but the baseline. With eigenvalues e, the quadratic form of a model is then
        |W'y|^2 - sum((V'W'y)^2 * size e / (1 + size e)), so all sizes share one projection.
        """
        factors = []
        for later, earlier, is_free in STATES:
            covariance = np.eye(self.scale.size) + self.level + is_free * self.proper_centre
            root = np.linalg.cholesky(
                covariance + self.effects[later] + self.effects[earlier][::-1, ::-1]
            )
            whiten = solve_triangular(root, np.eye(len(root)), lower=True)
            vectors, ratios = [], []
            for baseline in self.baselines:
                eigenvalues, eigenvectors = np.linalg.eigh(whiten @ baseline @ whiten.T)
                kept = eigenvalues * SIZES[-1] > 0.1
                vectors.append(eigenvectors[:, kept])
                ratios.append(np.outer(eigenvalues[kept], SIZES))
            gains = block_diag(*ratios)
            log_determinants = np.log1p(gains).sum(axis=0) + 2 * np.log(np.diag(root)).sum()
            parts = whiten.T, np.hstack(vectors), gains / (1 + gains), log_determinants
            factors.append(tuple(part.astype(np.float32) for part in parts))
        return factors

    def likelihoods(self, values: np.ndarray) -> np.ndarray:
        """Marginal likelihoods [pair, state, smoothness and size], over each pair's largest."""
        central = self.bins.central
        values = values.astype(np.float32)
        # However far duplicates or a dead time move the central bins, that tells nothing more.
        beside = values[:, [central.start - 1, central.stop]].mean(axis=1, keepdims=True)
        values[:, central] = values[:, central].clip(beside - 12, beside + 12)
        logs = np.empty((len(values), len(STATES), len(SMOOTHNESS) * SIZES.size), np.float32)
        for state, (whiten, vectors, shrinkage, log_determinants) in enumerate(self._factors):
            white = values @ whiten
            squares = np.einsum("ij,ij->i", white, white)[:, None]
            explained = np.square(white @ vectors) @ shrinkage
            logs[:, state] = (explained - log_determinants - squares) / 2
        logs -= logs.max(axis=(1, 2), keepdims=True)
        # Subnormal numbers are very slow.
        return np.exp(np.maximum(logs, -50, out=logs), out=logs)


covariances_for = lru_cache(8)(Covariances)


def fit_prior(covariances: Covariances, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The mixture weights [state, smoothness, relative power], by expectation-maximisation.

    ``levels`` are the pairs' counts per bin. The two effects, the centre and the baseline are
    independent. Dirichlet pseudo-counts keep all weights positive, and decide if pairs are few.
    """
    rows = slice(None, None, -(-len(values) // MAX_PAIRS_FOR_PRIOR))
    by_size = covariances.likelihoods(values[rows])
    by_size = by_size.reshape(len(by_size), -1, SIZES.size)
    to_powers = np.array([_to_sizes(shift).T for shift in _shifts(levels[rows])])
    likelihoods = (by_size @ to_powers).reshape(len(by_size), -1)
    pseudo_count = 1 + len(likelihoods) / 100
    effects = effect_prior = np.array([0.7, 0.2, 0.1])
    centres = centre_prior = np.array([0.6, 0.4])
    baselines = np.ones((len(SMOOTHNESS), RELATIVE_POWERS.size))
    for _ in range(EM_STEPS):
        states = np.einsum("i,j,k->ijk", effects, effects, centres).ravel()
        prior = np.multiply.outer(states, baselines / baselines.sum()).astype(np.float32)
        weights = prior.ravel()
        counts = (weights * ((1 / (likelihoods @ weights)) @ likelihoods)).reshape(3, 3, 2, -1)
        baselines = counts.sum(axis=(0, 1, 2)).reshape(baselines.shape)
        baselines = baselines + pseudo_count / baselines.size
        effects = counts.sum(axis=(1, 2, 3)) + counts.sum(axis=(0, 2, 3))
        effects = effects + 4 * pseudo_count * effect_prior
        effects /= effects.sum()
        centres = counts.sum(axis=(0, 1, 3)) + 10 * pseudo_count * centre_prior
        centres /= centres.sum()
    return prior


def _shifts(levels: np.ndarray) -> np.ndarray:
    """For pairs with these counts per bin, the index of the size of relative power 0."""
    return np.rint(np.log(levels / SIZES[0]) / np.log(4)).astype(int)


@cache
def _to_sizes(shift: int) -> np.ndarray:
    """Indicators [relative power, size]."""
    return np.eye(SIZES.size, dtype=np.float32)[np.clip(shift + RELATIVE_POWERS, 0, SIZES.size - 1)]


def draw_models(
    covariances: Covariances, values: np.ndarray, levels: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """For each pair, the numbers of the models at `N_DRAWS` even quantiles of its posterior."""
    if len(values) > _PAIRS_PER_CHUNK:
        chunks = (slice(k, k + _PAIRS_PER_CHUNK) for k in range(0, len(values), _PAIRS_PER_CHUNK))
        return np.vstack([draw_models(covariances, values[k], levels[k], prior) for k in chunks])
    posterior = covariances.likelihoods(values)
    shifts = _shifts(levels)
    for shift in np.unique(shifts):
        posterior[shifts == shift] *= (prior @ _to_sizes(shift)).reshape(len(STATES), -1)
    # First the state, and then the baseline within it.
    rows = np.arange(len(values))[:, None]
    of_states = posterior.sum(axis=2)
    running = of_states.cumsum(axis=1)
    wanted = running[:, -1:] * ((np.arange(N_DRAWS) + 0.5) / N_DRAWS).astype(np.float32)
    states = (running[:, None] < wanted[..., None]).sum(axis=2)
    wanted -= (running - of_states)[rows, states]
    within = posterior[rows, states].cumsum(axis=2)
    baselines = (within < np.minimum(wanted[..., None], within[..., -1:])).sum(axis=2)
    return baselines * len(STATES) + states


def mirrored(draws: np.ndarray) -> np.ndarray:
    """The same models for correlograms whose lags are negated."""
    states = draws % len(STATES)
    return draws - states + _MIRRORED[states]


def by_model(draws: np.ndarray) -> Iterator[tuple[Model, np.ndarray, np.ndarray]]:
    """Each model, the pairs that drew it, and its posterior weight for each of them."""
    n_pairs = len(draws)
    keys, counts = np.unique(draws * n_pairs + np.arange(n_pairs)[:, None], return_counts=True)
    numbers, rows = np.divmod(keys, n_pairs)
    for run in np.split(np.arange(keys.size), np.flatnonzero(np.diff(numbers)) + 1):
        yield Model.of(numbers[run[0]]), rows[run], counts[run, None] / draws.shape[1]


def posterior_baseline(
    covariances: Covariances, values: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """B C^-1 y, averaged over the draws: B is the baseline's covariance and C that of y."""
    means = np.zeros_like(values)
    for model, rows, weights in by_model(draws):
        baseline = covariances.of_baseline(model)
        total = baseline + covariances.of_nuisance(model) + covariances.effects[model.later]
        means[rows] += weights * (values[rows] @ np.linalg.solve(total, baseline))
    return means


def anscombe(counts: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(counts + 0.375)


@lru_cache(1)
def _anscombe_moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Small Poisson means, with the exact mean and variance of their transformed counts."""
    means = np.append(0, np.geomspace(1e-3, 30, 200))
    counts = np.arange(120)
    probabilities = poisson.pmf(counts, means[:, None])
    first = probabilities @ anscombe(counts)
    return means, first, probabilities @ anscombe(counts) ** 2 - first**2


def anscombe_mean(means: np.ndarray) -> np.ndarray:
    grid, first, _ = _anscombe_moments()
    return np.where(means < grid[-1], np.interp(means, grid, first), 2 * np.sqrt(means + 0.125))


def anscombe_variance(means: np.ndarray) -> np.ndarray:
    grid, _, variances = _anscombe_moments()
    return np.interp(means, grid, variances)


def inverse_anscombe(values: np.ndarray) -> np.ndarray:
    """The unbiased inverse: that of `anscombe_mean`."""
    grid, first, _ = _anscombe_moments()
    return np.where(values < first[-1], np.interp(values, first, grid), values**2 / 4 - 0.125)
