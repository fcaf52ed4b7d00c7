"""One test and one effect for each ordered pair of streams, above its baseline.

`PairFitter.fit` takes four steps.

1. The baseline, from `_baseline`.
2. `fit_shapes`: the size of each template s by generalised least squares, s'C^-1 y / s'C^-1 s,
   where C is the covariance of all but the effect. It is averaged over the pair's models.
3. `empirical_null`: where many pairs share a bias, as under broad synchrony, each shape's z is
   centred and scaled by those of all pairs.
4. `ShapeMixture.effects`: a p-value for the best template, and the posterior mean of the effect.
   The edges of a network tend to share their sign and shape, so a template that is common among the
   other pairs needs less evidence. The p-value is Hunter's (1976) bound, "An upper bound for the
   probability of a union", on the chance that any template does as well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import ndtr, softmax, xlogy

from .._stats.scan import critical_z
from ._baseline import (
    EM_STEPS,
    FLAT_MODEL,
    STRONG,
    Covariances,
    anscombe,
    anscombe_mean,
    anscombe_variance,
    by_model,
    covariances_for,
    draw_models,
    fit_prior,
    inverse_anscombe,
    mirrored,
    posterior_baseline,
)
from ._lags import LagBins

# A pair with fewer coincidences than this in the range, both expected and seen, is not tested.
MIN_COINCIDENCES = 5
# The least probability that an effect has none of the shapes.
MIN_UNKNOWN_SHAPE = 0.25
# The weight of the prior on shapes, in edges; and the prior standard deviation of an edge's z.
PSEUDO_EDGES, EDGE_SD = 10, 4
# A pair below this z in every shape tells nothing about shapes.
MIN_INFORMATIVE_Z = 2.5
# Beyond this, a z is taken for an edge's.
MAX_NULL_Z = 5
# The screen of large networks passes on about one flat pair in ten.
SCREEN_LEVEL, N_COSINES, MAX_COSINE_Z = 0.03, 10, 2.8


class Correlograms(NamedTuple):
    """Rows of pooled ``counts``, and what is known of them before a baseline is fitted.

    ``flat`` is each row's level. Each known part is a pair of expected counts, without it and with
    it. ``errors`` are curves by which the known parts may be off. ``dispersions`` are the factors
    by which bursts raise the variance along each shape, and of the sum over the range.
    """

    counts: np.ndarray
    flat: np.ndarray
    known_parts: list[tuple[np.ndarray, np.ndarray]]
    errors: list[np.ndarray]
    dispersions: np.ndarray

    def offset(self, transform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The sum of the known parts, on the scale of ``transform``."""
        first, *others = (transform(new) - transform(old) for old, new in self.known_parts)
        return sum(others, first)


class Effects(NamedTuple):
    """``z`` is the largest of any shape. The ``curves`` and their ``totals`` count pairs of events.

    ``errors`` are the standard errors of the totals.
    """

    z: np.ndarray
    pvalues: np.ndarray
    totals: np.ndarray
    errors: np.ndarray
    curves: np.ndarray


class PairFits(NamedTuple):
    """The pooled counts that pairs would have without their effects, and those effects.

    The arrays of ``effects`` are indexed [direction, pair]; direction 0 is from first to second.
    """

    means: np.ndarray
    effects: Effects

    @classmethod
    def empty(cls, n_pairs: int, bins: LagBins) -> "PairFits":
        effects = Effects._make((*np.zeros((4, 2, n_pairs)), np.zeros((2, n_pairs, bins.span))))
        return cls(np.zeros((n_pairs, bins.pool_sizes.size)), effects)

    def update(self, rows: np.ndarray, other: "PairFits") -> None:
        self.means[rows] = other.means
        for values, new in zip(self.effects, other.effects, strict=True):
            values[:, rows] = new


class PairFitter:
    """The first call of `fit` learns which baselines and shapes are common; later ones use that."""

    def __init__(self, bins: LagBins) -> None:
        self.bins = bins
        self.covariances = covariances_for(bins)
        self.prior: np.ndarray | None = None
        self.mixture: ShapeMixture | None = None

    def screened(self, data: Correlograms) -> tuple[PairFits, np.ndarray]:
        """The fits under one model, that of a flat correlogram, and the pairs that contradict it.

        Those have a p-value below `SCREEN_LEVEL`, or a slow cosine that exceeds `MAX_COSINE_Z`.
        """
        fits = self.fit(data, is_flat=True)
        residuals = (data.counts - fits.means) / np.sqrt(fits.means)
        cosines = residuals @ dct(np.eye(residuals.shape[1]), norm="ortho")[:, :N_COSINES]
        is_flat = np.abs(cosines).max(axis=1) < MAX_COSINE_Z
        return fits, ~is_flat | (fits.effects.pvalues < SCREEN_LEVEL).any(axis=0)

    def fit(self, data: Correlograms, is_flat: bool = False) -> PairFits:
        bins, counts, dispersions = self.bins, data.counts, data.dispersions
        means, draws = self._baselines(data, is_flat)

        # The working response of a Poisson regression with the link 2 sqrt(mean).
        roots = np.sqrt(means)
        response = roots + counts / roots - data.offset(lambda mean: 2 * np.sqrt(mean))
        responses = np.array([response, *(error / roots for error in data.errors)])
        forward = counts, means, responses, draws
        backward = counts[:, ::-1], means[:, ::-1], responses[..., ::-1], mirrored(draws)
        fits = [fit_shapes(self.covariances, *side, dispersions) for side in (forward, backward)]

        if self.mixture is None:
            self.null = empirical_null(np.vstack([fit.z for fit in fits]))
        centres, scales = self.null
        fits = [fit._replace(z=(fit.z - centres) / scales) for fit in fits]
        if self.mixture is None:
            self.mixture = ShapeMixture(bins, np.vstack([fit.z for fit in fits]))
        directions = [
            self.mixture.effects(fit, side[:, bins.in_range], dispersions[:, -1])
            for fit, side in zip(fits, (means, means[:, ::-1]), strict=True)
        ]
        effects = Effects(*map(np.array, zip(*directions, strict=True)))
        coincidences = np.maximum(bins.sums_in_range(counts), bins.sums_in_range(means))
        effects.pvalues[coincidences < MIN_COINCIDENCES] = np.nan
        return PairFits(means, effects)

    def _baselines(self, data: Correlograms, is_flat: bool) -> tuple[np.ndarray, np.ndarray]:
        """The counts without effects, and the models that were drawn."""
        bins, counts, flat = self.bins, data.counts, data.flat
        # At small counts the transform leaves a variance below 1, and bursts raise it.
        near = counts[:, bins.zero - bins.last : bins.zero + bins.last].mean(axis=1)
        variances = anscombe_variance(np.maximum(near, flat.mean(axis=1)))
        noise = np.sqrt(variances * data.dispersions.mean(axis=1))[:, None]
        offset = anscombe_mean(flat) + data.offset(anscombe_mean)
        values = (anscombe(counts) - offset) / noise
        levels = flat[:, bins.zero]
        if self.prior is None:
            self.prior = fit_prior(self.covariances, values, levels)
        if is_flat:
            draws = np.full((len(values), 1), FLAT_MODEL)
        else:
            draws = draw_models(self.covariances, values, levels, self.prior)
        baselines = posterior_baseline(self.covariances, values, draws)
        return np.maximum(inverse_anscombe(offset + noise * baselines), flat / 20), draws


class ShapeFits(NamedTuple):
    """Of one direction of each pair, on the scale of twice the root of the counts.

    ``z`` and ``sizes`` are of each shape alone, and ``of_bins`` of an effect without any shape,
    whose sum has the last of the ``variances``. ``strong`` is the probability of a strong effect.
    """

    z: np.ndarray
    sizes: np.ndarray
    of_bins: np.ndarray
    variances: np.ndarray
    strong: np.ndarray


def fit_shapes(
    covariances: Covariances,
    counts: np.ndarray,
    means: np.ndarray,
    responses: np.ndarray,
    draws: np.ndarray,
    dispersions: np.ndarray,
) -> ShapeFits:
    """Test the positive lags of each pair against the ``means`` that it has without any effect.

    ``responses[0]`` is the working response, and further rows are errors that its offset may have.
    The variance of a size is the sum of three: that within a model, times the dispersion; that
    between the models; and the squared sizes of those errors.
    """
    bins, shapes = covariances.bins, covariances.bins.shapes
    window, n_shapes = bins.in_range, shapes.shape[1]
    # The estimates are the size of each shape alone, and then all bins of the range together.
    estimates = np.zeros((len(counts), n_shapes + bins.span))
    to_sizes = np.zeros((n_shapes + bins.span, n_shapes + 1))
    to_sizes[:n_shapes, :n_shapes] = np.eye(n_shapes)
    to_sizes[n_shapes:, -1] = 1
    squares, within, of_offset = np.zeros((3, len(counts), n_shapes + 1))
    strong = np.zeros((len(counts), 1))
    for model, rows, weights in by_model(draws):
        covariance = covariances.of_baseline(model) + covariances.of_nuisance(model)
        if model.later == STRONG:
            covariance += covariances.tail
            strong[rows] += weights
        precision = np.linalg.inv(covariance)
        filters = precision @ shapes
        of_shapes = 1 / (shapes * filters).sum(axis=0)
        of_bins = np.linalg.inv(precision[window, window])
        found = responses[:, rows] @ np.hstack(
            (filters * of_shapes, precision[:, window] @ of_bins)
        )
        found_sizes = found @ to_sizes
        estimates[rows] += weights * found[0]
        squares[rows] += weights * found_sizes[0] ** 2
        of_offset[rows] += weights * (found_sizes[1:] ** 2).sum(axis=0)
        within[rows] += weights * np.append(of_shapes, of_bins.sum())
    sizes = estimates @ to_sizes
    variances = within * dispersions + np.maximum(squares - sizes**2, 0) + of_offset
    z = _signed_roots(counts, means, shapes, sizes[:, :-1], variances[:, :-1], dispersions[:, :-1])
    return ShapeFits(z, sizes[:, :-1], estimates[:, n_shapes:], variances, strong)


def _signed_roots(
    counts: np.ndarray,
    means: np.ndarray,
    shapes: np.ndarray,
    sizes: np.ndarray,
    variances: np.ndarray,
    dispersions: np.ndarray,
) -> np.ndarray:
    """Each shape's size as a normal deviate that holds for small counts too.

    The weighted count under the shape is matched with a Poisson count of equal skewness, and the
    baseline with a reference count of equal precision. The deviate is the signed root of the
    likelihood ratio that both have one rate.
    """
    roots = np.sqrt(means)
    root = 1 / ((1 / roots) @ shapes**3)
    observed = np.maximum(root * (root + (counts - means) / roots @ shapes), 0)
    change = observed - sizes * root - root**2
    predicted = np.where(
        change > 0, root**2 + change, root**2 * np.exp(np.minimum(change, 0) / root**2)
    )
    observed = observed / dispersions
    predicted = np.maximum(predicted / dispersions, 1e-12)
    reference = predicted * dispersions / np.maximum(variances - dispersions, 1e-6)
    rate = (observed + reference) / (predicted + reference)
    log_ratio = xlogy(observed, observed / (predicted * rate)) - reference * np.log(rate)
    return np.sign(observed - predicted) * np.sqrt(2 * np.maximum(log_ratio, 0))


def empirical_null(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of each column without its edges.

    The centre is the median, and the scale is from the upper side, where synchrony and hidden
    chains put their peaks. Efron (2004), "Large-scale simultaneous hypothesis testing: the choice
    of a null hypothesis". The theoretical null is kept unless a sign test rejects it for half of
    the shapes.
    """
    is_central = np.abs(z) <= MAX_NULL_Z
    is_central[:, ~is_central.any(axis=0)] = True
    centres, upper = np.nanquantile(np.where(is_central, z, np.nan), [0.5, ndtr(1)], axis=0)
    balance = (np.sign(z) * is_central).sum(axis=0) / np.sqrt(is_central.sum(axis=0))
    if np.median(np.abs(balance)) < critical_z():
        return 0 * centres, np.ones_like(centres)
    return centres, np.maximum(upper - centres, 1)


class ShapeMixture:
    """How common each shape is among the edges, as a peak and as a trough (empirical Bayes).

    A pair's z is N(0, 1) without an edge, and N(0, 1 + `EDGE_SD` ** 2) in the shape of its edge.
    ``counts``, the expected edges of each signed shape, are found by expectation-maximisation.
    """

    def __init__(self, bins: LagBins, z: np.ndarray) -> None:
        self.bins = bins
        self.pseudo_counts = PSEUDO_EDGES * np.tile(bins.shape_prior, 2) / 2
        self.counts = np.zeros_like(self.pseudo_counts)
        self.edge_odds = 0.1
        informative = z[np.abs(z).max(axis=1) > MIN_INFORMATIVE_Z]
        for _ in range(EM_STEPS):
            self.counts = self._responsibilities(informative).sum(axis=0)
            self.edge_odds = min((self.counts.sum() + 0.1) / len(z), 1)
        # The spanning tree of Hunter's bound joins each shape to the nearest commoner one.
        signed = np.hstack((bins.shapes, -bins.shapes))
        ranks = np.argsort(np.argsort(-self.counts - self.pseudo_counts))
        cosines = np.where(ranks[:, None] > ranks, signed.T @ signed, -1)
        self.angles = np.arccos(np.clip(cosines.max(axis=1), -1, 1))

    def _responsibilities(self, z: np.ndarray) -> np.ndarray:
        """The posterior probability that each pair has an effect of each signed shape."""
        signed = np.hstack((z, -z))
        variance = 1 + EDGE_SD**2
        weights = (self.counts + self.pseudo_counts) / (self.counts.sum() + PSEUDO_EDGES)
        logs = np.where(signed > 0, signed**2 / 2 * (1 - 1 / variance), -np.inf)
        logs += np.log(2 * self.edge_odds * weights / np.sqrt(variance))
        top = logs.max(axis=1, keepdims=True, initial=0)
        odds = np.exp(logs - top)
        return odds / (odds.sum(axis=1, keepdims=True) + np.exp(-top))

    def _log_weights(self, z: np.ndarray) -> np.ndarray:
        """The mixture weights for each pair, with that pair left out."""
        counts = np.tile(self.counts, (len(z), 1))
        rows = np.abs(z).max(axis=1) > MIN_INFORMATIVE_Z
        counts[rows] = np.maximum(counts[rows] - self._responsibilities(z[rows]), 0)
        counts += self.pseudo_counts
        return np.log(counts / counts.sum(axis=1, keepdims=True))

    def _pvalues(self, z: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """Of the largest z ** 2 / 2 + log weight.

        If a shape needs z > c to match it, that adds at most angle / (2 pi) * exp(-c ** 2 / 2) to
        the chance that its neighbour in the tree does.
        """
        signed = np.hstack((z, -z))
        statistic = np.where(signed > 0, signed**2 / 2 + log_weights, -np.inf).max(axis=1)
        squares = 2 * np.maximum(statistic[:, None] - log_weights, 0)
        added = self.angles / (2 * np.pi) * np.exp(-squares / 2)
        return -np.expm1(-np.minimum(ndtr(-np.sqrt(squares)), added).sum(axis=1))

    def effects(self, fits: ShapeFits, means: np.ndarray, dispersion: np.ndarray) -> Effects:
        """A weak effect is an average over the shapes, and a strong one is taken bin by bin.

        ``means`` are the counts within the range of lags without an effect.
        """
        log_weights = self._log_weights(fits.z)
        pvalues = self._pvalues(fits.z, log_weights)

        shapes = self.bins.shapes[self.bins.in_range]
        roots = np.sqrt(means)
        shapeless = np.maximum(fits.strong, MIN_UNKNOWN_SHAPE)
        log_prior = np.where(fits.z > 0, *np.hsplit(log_weights, 2))
        log_posterior = fits.sizes**2 / fits.variances[:, :-1] / 2 + log_prior
        posterior = (1 - shapeless) * softmax(log_posterior, axis=1)
        curves = roots * ((posterior * fits.sizes) @ shapes.T + shapeless * fits.of_bins)
        totals = curves.sum(axis=1)

        # The law of total variance over the shapes; and an excess is a Poisson count too.
        to_counts = np.column_stack((roots @ shapes, roots.mean(axis=1)))
        by_shape = np.column_stack((fits.sizes, fits.of_bins.sum(axis=1))) * to_counts
        squares = (by_shape - totals[:, None]) ** 2 + fits.variances * to_counts**2
        variances = (np.hstack((posterior, shapeless)) * squares).sum(axis=1)
        errors = np.sqrt(variances + np.maximum(totals, 0) * dispersion)
        return Effects(np.abs(fits.z).max(axis=1), pvalues, totals, errors, curves)
