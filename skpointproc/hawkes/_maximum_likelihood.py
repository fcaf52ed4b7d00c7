"""The estimators that maximise a Hawkes likelihood, and how they do it without starting values.

1. `build_model` bounds the decays by the time scales that the data can show.
2. For fixed shapes the likelihood is concave, so the profile likelihood is computed on a grid of
   shapes. Long streams are thinned for this.
3. Newton's method runs from the best of them: with one shape for all pairs, then for each pair.
4. With ``fdr``, Benjamini and Hochberg's rule selects the kernels, and the fit is repeated.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_choice
from .._core.runtime import run
from .._progress import progress
from .._stats.newton import Bounds, Evaluation, factorise, marginal_information, maximise
from .._stats.pvalues import qvalues
from .._stats.scan import critical_z
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._erlang import ErlangProcess, Excitation
from ..models.hawkes._kernels import HawkesKernel, Productivity
from ..models.hawkes._process import spectral_radius
from ._base import HawkesEstimator, floors
from ._fitted_baseline import FittedBasis
from ._likelihood import (
    MIN_BASELINE_RATIO,
    Columns,
    HawkesModel,
    TargetLikelihood,
    TargetParameters,
    TargetSample,
)
from ._standard_errors import KernelEstimate, LikelihoodFit, errors_from

# The share of its mean rate below which no baseline or intensity falls: enough to keep the log
# finite, too little to cost likelihood.
FLOOR = 1e-9
# The limit on the entries of all targets' Hessians.
MAX_HESSIAN_ENTRIES = 5 * 10**7
# Events, times streams, times the exponentials in one kernel: about an hour's work.
MAX_WORK = 3 * 10**9
# The regressors that are kept: of all targets in the grid search, and of one in Newton's method.
MAX_GRID_ENTRIES, MAX_DESIGN_ENTRIES = 2 * 10**7, 4 * 10**7
# Events per target from which starting values come: at first, and for shapes per pair.
START_EVENTS, PAIR_EVENTS = 4000, 30_000
# The step in the log decay on the grid, and the longest in any shape in Newton's method.
GRID_STEP, MAX_SHAPE_STEP = math.log(3), 1.0
# Beyond this many streams the pairs are screened, at a decay that comes from this many targets.
MAX_UNSCREENED_STREAMS, PILOT_TARGETS = 8, 6


class LikelihoodHawkes(HawkesEstimator):
    """A Hawkes estimator whose kernels have a given form, and are stored as a `KernelEstimate`."""

    def _store_fit(
        self, result: "KernelFit", basis: FittedBasis, events: SortedEvents, names: tuple
    ) -> None:
        model, fit, estimate, self.pvalues_, self.n_parameters_ = result
        counts = model.timeline.scored_counts
        self._store_estimate(estimate, names)
        self.branching_matrix_se_[:, counts == 0] = np.nan
        self._radius_se = fit.radius_error()
        self.mask_ = model.mask
        self.min_intensity_ = model.floors
        self.rates_ = observed_rates(model.timeline)
        levels, covariance = fit.levels()
        basis = basis.with_shares(model.pieces.areas)
        self._store_baseline(basis, levels, errors_from(np.diagonal(covariance, 0, 1, 2).T))
        self.baseline_ = basis.shares @ levels
        self.baseline_se_ = errors_from(covariance @ basis.shares @ basis.shares)
        self.log_likelihood_ = fit.value
        if model.kernel.is_signed:  # without the penalty on the depth of an inhibition
            self.log_likelihood_ = self._process().trace(model.pieces).log_likelihood()
        self.aic_ = 2 * self.n_parameters_ - 2 * self.log_likelihood_
        self.bic_ = math.log(counts.sum()) * self.n_parameters_ - 2 * self.log_likelihood_
        self._record_layout(events)

    def _store_given(
        self, baseline: np.ndarray, estimate: KernelEstimate, names: tuple, unit: str | None
    ) -> None:
        """Make a fitted estimator of known parameters. What only data can tell is NaN."""
        self._store_estimate(estimate, names)
        self._radius_se = np.nan
        self.mask_ = np.asarray(estimate.weights.any(axis=(2, 3)))
        self.pvalues_ = np.full(self.mask_.shape, np.nan)
        self.min_intensity_ = np.zeros(baseline.size)
        self.rates_ = np.full(baseline.size, np.nan)
        self.baseline_ = baseline
        self.baseline_se_ = np.full(baseline.size, np.nan)
        self._basis = self._levels = self._level_errors = self._tie_rule = None
        self._streams_seen = names
        self.windows_ = np.empty((0, 2))
        self.time_unit_ = None if unit is None else check_choice(unit, "unit", ("s",))

    def _store_estimate(self, estimate: KernelEstimate, names: tuple) -> None:
        self._kernels = estimate.state()
        self._drifts = False
        self.branching_matrix_, self.branching_matrix_se_ = estimate.branching()
        self.spectral_radius_ = spectral_radius(self.branching_matrix_)
        self.streams_ = names

    def _estimate(self) -> KernelEstimate:
        return KernelEstimate.load(self._kernels)

    def _process(self) -> ErlangProcess:
        return self._estimate().process(self.baseline_, self.min_intensity_, self._levels)

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mask_, self.pvalues_


class KernelFit(NamedTuple):
    """``pvalues`` are those of the model as it was asked for, before any selection."""

    model: HawkesModel
    fit: LikelihoodFit
    estimate: KernelEstimate
    pvalues: np.ndarray
    n_parameters: int


def observed_rates(timeline: Timeline) -> np.ndarray:
    """Scored events per unit of time, without the time that spreading ties added."""
    duration = timeline.scored_duration - timeline.from_steps(timeline.overhang)
    return timeline.scored_counts / duration


def checked_marks(events: SortedEvents, names: tuple, what: str, positive: bool) -> np.ndarray:
    """The mark of each row, which the modelled streams must all have."""
    marks = events.row_marks
    if marks is None:
        raise ValueError(
            f"X has no marks, and this model needs {what}. Pass Events(times, marks=...), a frame "
            "with a column 'mark', or an array of time, stream and mark."
        )
    is_modelled = np.array([name in names for name in events.stream_names])
    is_bad = is_modelled[events.row_codes] & ~(marks > (0 if positive else -np.inf))
    if is_bad.any():
        row = int(is_bad.argmax())
        needed = f"positive {what}" if positive else what
        kept = "X.marks > 0" if positive else "~np.isnan(X.marks)"
        raise ValueError(
            f"{is_bad.sum():,} events lack {needed}, first row {row}, which has {marks[row]:g}. "
            f"Fill them in, or drop them with X[{kept}]."
        )
    return marks


def build_model(
    pieces: BaselinePieces,
    form: type[HawkesKernel],
    order: int,
    productivity: type[Productivity] | None,
    *,
    decays: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> HawkesModel:
    """``decays`` are fixed ones, indexed [target, source, component]."""
    timeline = pieces.timeline
    d = timeline.n_streams
    if decays is None:
        slowest, fastest = _log_decay_bounds(timeline, order if form.is_signed else 0)
        bounds: Any = np.reshape([slowest, fastest], (2, 1, 1, 1))
    else:
        bounds = np.log(decays)
        slowest = min(-math.log(timeline.from_steps(timeline.lengths.max())), bounds.min())
        fastest = bounds.max()
    kernel = form.of(order, math.exp(slowest), math.exp(fastest))
    excitation = Excitation(kernel)
    if productivity is not None:
        assert timeline.marks is not None
        marks = np.split(timeline.marks[timeline.stream_order], np.cumsum(timeline.counts)[:-1])
        excitation = Excitation(kernel, productivity.of(marks))
    shape_bounds = np.empty((2, d, d, kernel.n_components, 1 + len(excitation.extra_bounds)))
    if d * pieces.size**2 > MAX_HESSIAN_ENTRIES / 2:
        raise ValueError(
            f"A baseline with {pieces.size:,} levels in each of {d} streams exceeds the limit. Use "
            "fewer windows or knots, or CumulantHawkes."
        )
    per_target = pieces.size + d * (order + shape_bounds[0, 0, 0].size)
    work = timeline.steps.size * d * order * kernel.n_rates
    if d * per_target**2 > MAX_HESSIAN_ENTRIES or work > MAX_WORK:
        raise ValueError(
            f"{timeline.steps.size} events in {d} streams exceed the limit for this kernel. "
            "Lower order, pick fewer streams, or use CumulantHawkes."
        )
    shape_bounds[..., 0] = bounds
    shape_bounds[..., 1:] = excitation.extra_bounds.T[:, None, None, None]
    lowest = floors(timeline.scored_counts, timeline.scored_duration, FLOOR)
    mask = np.ones((d, d), bool) if mask is None else mask
    return HawkesModel(pieces, excitation, lowest, shape_bounds, mask, n_jobs, verbose)


def _log_decay_bounds(timeline: Timeline, n_signed: int) -> tuple[float, float]:
    """The logs of the slowest and fastest decay that the data can show."""
    # Slow terms of either sign would overfit the noise in the rates with huge, cancelling weights.
    longest = min(timeline.lengths.max(), timeline.exposure / max(20 * n_signed, 1))
    gaps = np.diff(timeline.steps)
    gaps = gaps[(gaps > 0) & (np.diff(timeline.points.windows) == 0)]
    # A kernel that fits between the few closest events would only describe those.
    rank = min(4, gaps.size - 1)
    shortest = np.partition(gaps, rank)[rank] if gaps.size else timeline.lengths.max()
    scales = timeline.from_steps([longest, min(shortest, longest) / 10])
    return -math.log(scales[0]), -math.log(scales[1])


def fit_kernels(model: HawkesModel, is_shared: bool, fdr: float | None = None) -> KernelFit:
    """The maximum; with ``fdr``, that of the kernels which are significant at this rate."""
    if fdr is not None:
        pvalues = fit_kernels(model, is_shared).pvalues
        selected = replace(model, mask=qvalues(pvalues) <= fdr)
        return fit_kernels(selected, is_shared)._replace(pvalues=pvalues)

    def wald_test(fit: LikelihoodFit, searched: float = 0.0) -> np.ndarray:
        return KernelEstimate.of(model.excitation, fit).pvalues(searched)

    searched = model.log_decay_range
    n_pairs = int(model.mask.sum())
    n_shapes = min(n_pairs, 1) if is_shared else n_pairs
    if not searched:
        fit = _fit_fixed(model)
        pvalues = wald_test(fit)
    elif is_shared or model.timeline.n_streams == 1:
        fit = _fit_shared(model)
        # Among many pairs, one that has no kernel hardly moves the decay.
        pvalues = wald_test(fit, searched / max(n_pairs, 1))
    else:
        is_single = model.is_exponential and model.kernel.n_components == 1
        if is_single and model.timeline.n_streams > MAX_UNSCREENED_STREAMS:
            common = _fit_at_pilot_decay(model)
            fit = _fit_screened_pairs(model, common)
            n_shapes = np.unique(np.array([one.shapes for one in fit.targets])[model.mask]).size
        else:
            common = _fit_shared(model)
            fit = _fit_all_pairs(model, common)
        # Bonferroni's rule: a kernel may show at the common decay, or only at the pair's.
        pvalues = np.minimum(2 * np.fmin(wald_test(common), wald_test(fit, searched)), 1)
    estimate = KernelEstimate.of(model.excitation, fit, fastest_first=searched > 0)
    lower, upper = model.shape_bounds[:, 0, 0]
    n_levels = np.count_nonzero(model.pieces.areas) * len(model.mask)
    n_linear = n_levels + estimate.weights[model.mask].size
    n_parameters = int(n_linear + n_shapes * np.count_nonzero(lower < upper))
    return KernelFit(model, fit, estimate, pvalues, n_parameters)


def _fit_each_target(model: HawkesModel, task: Callable[[int], LikelihoodFit]) -> LikelihoodFit:
    targets = progress([(i,) for i in range(model.timeline.n_streams)], model.verbose, "stream")
    return LikelihoodFit.join(run(task, targets, model.threads))


def _fit_fixed(model: HawkesModel) -> LikelihoodFit:
    """Maximum likelihood with fixed decays, whose lower and upper ``shape_bounds`` are equal."""

    def fit_target(target: int) -> LikelihoodFit:
        bounds = model.shape_bounds[:, target]
        start = None
        if (bounds[0] < bounds[1]).any():
            shapes = bounds[0].copy()
            shapes[..., 1:] = model.excitation.extra_starts.mean(axis=0)
            start = TargetSample(model, target, PAIR_EVENTS).parameters(shapes)
        return _maximise_target(model, target, bounds, start)

    return _fit_each_target(model, fit_target)


def _fit_shared(model: HawkesModel, targets: np.ndarray | None = None) -> LikelihoodFit:
    """Maximum likelihood with the same shapes for all pairs, or for those of some targets.

    The grid is searched on more and more events, until a kernel shows in them.
    """
    d = model.timeline.n_streams
    kernel = model.kernel
    # The states of a kernel with many rates are kept too.
    per_event = d * kernel.n_weights * kernel.n_components * max(kernel.n_rates // 8, 1)
    chosen = range(d) if targets is None else targets
    n_events = START_EVENTS
    while True:
        samples = [TargetSample(model, target, n_events) for target in chosen]
        shapes, is_decisive = _common_shapes(model, samples)
        n_events *= 8
        is_whole = all(sample.share == 1 for sample in samples)
        if is_decisive or is_whole or n_events * len(samples) * per_event > MAX_GRID_ENTRIES:
            break
    shapes = np.tile(shapes, (d, 1, 1))
    return _maximise_shared(model, {sample.target: sample.parameters(shapes) for sample in samples})


def _fit_all_pairs(model: HawkesModel, common: LikelihoodFit) -> LikelihoodFit:
    """Fit shapes per pair, starting from the shared fit so that weak pairs stay near it."""

    def fit_target(target: int) -> LikelihoodFit:
        bounds = model.shape_bounds[:, target]
        fit = _maximise_target(model, target, bounds, common.targets[target])
        moved = _coordinate_search(TargetSample(model, target, PAIR_EVENTS), fit.targets[0])
        if moved is None:
            return fit
        return max(fit, _maximise_target(model, target, bounds, moved), key=lambda fit: fit.value)

    return _fit_each_target(model, fit_target)


def _fit_at_pilot_decay(model: HawkesModel) -> LikelihoodFit:
    """All pairs at the decay that suits the targets with the most events."""
    sizes = model.timeline.scored_counts * model.mask.any(axis=1)
    pilot = _fit_shared(model, np.argsort(-sizes, kind="stable")[:PILOT_TARGETS])
    bounds = np.broadcast_to(pilot.targets[0].shapes, model.shape_bounds.shape)
    return _fit_fixed(replace(model, shape_bounds=bounds))


def _fit_screened_pairs(model: HawkesModel, common: LikelihoodFit) -> LikelihoodFit:
    """Fit a decay only for the pairs that show a kernel; the others keep the common one.

    A kernel that is absent has no decay, and searching for one costs time and fits the noise. A
    pair is kept by Wald's test at the common decay, or by the score test at any decay of the grid.
    The level of each holds over the sources of one target.
    """
    d = model.timeline.n_streams
    weights, errors = KernelEstimate.of(model.excitation, common).branching()
    is_significant = weights > critical_z(d) * errors
    grid, _ = _shape_grid(model)
    z = _score_statistics(model, common, grid)

    def fit_target(target: int) -> LikelihoodFit:
        start = common.targets[target]
        moves = z[:, target].max(axis=0) > critical_z(d * len(grid))
        is_free = (is_significant[target] | moves)[:, None, None]
        bounds = np.where(is_free, model.shape_bounds[:, target], start.shapes)
        if moves.any():
            shapes = np.where(moves[:, None], grid[z[:, target].argmax(axis=0)], start.shapes[:, 0])
            start = TargetSample(model, target, PAIR_EVENTS).parameters(shapes[:, None])
        return _maximise_target(model, target, bounds, start)

    return _fit_each_target(model, fit_target)


def _score_statistics(model: HawkesModel, fit: LikelihoodFit, grid: np.ndarray) -> np.ndarray:
    """Rao's z-scores for a further kernel, indexed [shape of the grid, target, source].

    With its regressor x and the fitted intensity, the score is sum(x / intensity) - integral of x.
    """
    d = model.timeline.n_streams

    def inverse_intensities(sample: TargetSample) -> np.ndarray:
        levels, weights, shapes = fit.targets[sample.target]
        design = sample.design([sample.fixed_columns(sample.sources, shapes[sample.sources])])
        return 1 / design.intensities(np.append(levels, weights[sample.sources]))

    def z_scores(sample: TargetSample, inverses: np.ndarray, shape: np.ndarray) -> np.ndarray:
        shapes = np.broadcast_to(shape, (sample.sources.size, 1, 1))
        values, areas, _ = sample.fixed_columns(sample.sources, shapes)
        values *= inverses
        # The baseline's score is projected out.
        variances = np.einsum("se,se->s", values, values)
        variances -= (values @ inverses) ** 2 / max(inverses @ inverses, 1e-300)
        z = np.zeros(d)
        z[sample.sources] = (values.sum(axis=1) - areas) / np.sqrt(np.maximum(variances, 1e-300))
        return z

    samples = [TargetSample(model, target) for target in range(d)]
    tasks = [(sample, inverse_intensities(sample)) for sample in samples]
    return np.array([run(z_scores, [(*t, shape) for t in tasks], model.threads) for shape in grid])


def _shape_grid(model: HawkesModel) -> tuple[np.ndarray, int]:
    """The grid of shapes, and the index of the one whose time scale is about the mean gap."""
    timeline = model.timeline
    slowest, fastest = model.shape_bounds[:, 0, 0, 0, 0]
    mean_gap = timeline.from_steps(timeline.exposure / timeline.steps.size)
    typical = np.clip(-math.log(mean_gap), slowest, fastest)
    # A power law spans many scales and needs a coarser grid; a Laguerre series has close maxima.
    spacing = GRID_STEP * len(model.kernel.extra_starts) / min(model.kernel.n_weights, 2)
    nodes = np.arange(math.ceil((slowest - typical) / spacing), (fastest - typical) // spacing + 1)
    # Neighbours on the grid have the same tilt, so that they can reuse the states of a power law.
    extras = model.excitation.extra_starts
    shapes = np.array([[typical + spacing * k, *extra] for extra in extras for k in nodes])
    return shapes, int(-nodes[0])


def _chance_gain(n_weights: int) -> float:
    """A gain in log-likelihood that the best grid point seldom reaches by chance.

    Without any kernel the gain is at most half a chi-square, whose spread grows as this root.
    """
    return 2 + math.sqrt(n_weights)


def _common_shapes(model: HawkesModel, samples: list[TargetSample]) -> tuple[np.ndarray, bool]:
    """One shape per component, and whether they fit far better than a Poisson process.

    Forward selection picks the components; then each is chosen again, given the others. A
    component stays at the time scale of the mean gap unless another gains more than by chance.
    """
    grid, typical = _shape_grid(model)
    n_components = model.kernel.n_components
    n_weights = sum(sample.sources.size for sample in samples) * model.kernel.n_weights
    margin = _chance_gain(n_weights)

    def profile(sample: TargetSample, others: list[int]) -> list[float]:
        held = [sample.columns(sample.sources, grid[node]) for node in others]
        return [sample.profile([*held, sample.columns(sample.sources, shape)])[0] for shape in grid]

    chosen: list[int] = []
    for turn in range(2 * n_components - 1):
        others = chosen[1:] if turn >= n_components else chosen
        values = np.sum(run(profile, [(s, others) for s in samples], model.threads), axis=0)
        values[others] = -np.inf
        default = min(range(len(grid)), key=lambda node: (node in others, abs(node - typical)))
        best = int(values.argmax())
        chosen = [*others, best if values[best] > values[default] + margin else default]
    gain = values.max() - sum(sample.profile([])[0] for sample in samples)
    return grid[chosen], gain > 10 * margin + n_weights


def _coordinate_search(sample: TargetSample, start: TargetParameters) -> TargetParameters | None:
    """Move each component to a grid point that gains more than by chance; None if none moves."""
    grid, _ = _shape_grid(sample.model)
    _, per_source, n_weights = start.weights.shape
    sources = np.repeat(sample.sources, per_source)
    shapes = start.shapes[sample.sources].reshape(sources.size, start.shapes.shape[2])
    has_moved = False
    for _ in range(3):
        before = shapes.copy()
        for component in range(sources.size):
            if component == 0 or not np.array_equal(shapes[component - 1], before[component - 1]):
                current = sample.columns(sources, shapes)
                weights = sample.profile([current])[2]
            # The other components are merged into one column, which keeps each trial small.
            is_other = np.arange(weights.size) // n_weights != component
            rest = np.maximum(np.where(is_other, weights, 0.0), 0)
            held = Columns(rest[None] @ current.values, rest[None] @ current.areas, np.zeros(1))
            trials = [shapes[component], *grid]
            source = sources[[component]]
            values = [sample.profile([held, sample.columns(source, shape)])[0] for shape in trials]
            if max(values) > values[0] + _chance_gain(n_weights) + 1:
                shapes[component] = trials[int(np.argmax(values))]
                has_moved = True
        if np.array_equal(shapes, before):
            break
    all_shapes = start.shapes.copy()
    all_shapes[sample.sources] = shapes.reshape(-1, *all_shapes.shape[1:])
    return sample.parameters(all_shapes) if has_moved else None


def _maximise_shared(model: HawkesModel, starts: dict[int, TargetParameters]) -> LikelihoodFit:
    """The local maximum from ``starts``, for those targets, with the same shapes for all pairs."""
    sources = np.arange(model.timeline.n_streams)
    samples = [TargetSample(model, target) for target in starts]
    likelihoods = [TargetLikelihood(sample, sample.design([]), sources) for sample in samples]
    layout = next(iter(starts.values()))
    n_linear = layout.levels.size + layout.weights.size
    weights = np.arange(layout.levels.size, n_linear).reshape(layout.weights.shape)
    shapes = n_linear + np.arange(layout.shapes[0].size).reshape(layout.shapes[0].shape)
    numbers = layout.filled(np.arange(layout.levels.size), weights, shapes)
    bounds = np.array([_bounds(model, i, layout, model.shape_bounds[:, i]) for i in starts])
    return _newton(likelihoods, list(starts.values()), bounds, numbers, shapes.size, model.verbose)


def _maximise_target(
    model: HawkesModel, target: int, shape_bounds: np.ndarray, start: TargetParameters | None
) -> LikelihoodFit:
    """The local maximum for one target. Only if the bounds fix all shapes can ``start`` be None.

    The regressors of kernels with fixed shapes are computed once, and held in the design.
    """
    sample = TargetSample(model, target)
    kernel = model.kernel
    lower, upper = shape_bounds
    is_held = model.mask[target] & (lower == upper).all(axis=(1, 2)) & (not kernel.is_signed)
    is_held &= is_held.sum() * kernel.n_components * sample.rows.size <= MAX_DESIGN_ENTRIES
    held = np.flatnonzero(is_held)
    free = np.flatnonzero(model.mask[target] & ~is_held)
    design = sample.design([sample.fixed_columns(held, lower[held])])
    if start is None and free.size:
        start = TargetSample(model, target, 8 * START_EVENTS).parameters(lower)
    elif start is None:
        stride = sample.rows.size // max(START_EVENTS, 20 * design.areas.size)
        best = design.thinned(stride).rough_maximum()[1] if stride > 4 else design.em_start()
        weights = np.zeros((*lower.shape[:2], kernel.n_weights))
        weights[held] = best[design.n_levels :].reshape(weights[held].shape)
        start = TargetParameters(best[: design.n_levels], weights, lower)

    def reduced(full: TargetParameters) -> TargetParameters:
        linear = np.append(full.levels, full.weights[held])
        return TargetParameters(linear, full.weights[free], full.shapes[free])

    whole = start.flat()
    places = reduced(start.with_values(np.arange(whole.size))).flat()
    bounds = np.array(_bounds(model, target, start, shape_bounds))[None, :, places]
    likelihood = TargetLikelihood(sample, design, free)
    fit = _newton([likelihood], [reduced(start)], bounds, np.arange(places.size))
    whole[places] = fit.targets[0].flat()
    covariance = np.zeros((1, whole.size, whole.size))
    covariance[0][np.ix_(places, places)] = fit.covariance[0]
    loadings = np.empty((1, whole.size, 0))
    return LikelihoodFit([start.with_values(whole)], covariance, loadings, fit.value, fit.converged)


def _bounds(
    model: HawkesModel, target: int, layout: TargetParameters, shape_bounds: np.ndarray
) -> Bounds:
    max_weights = np.where(model.mask[target], np.inf, 0)[:, None, None]
    min_weights = -max_weights if model.kernel.is_signed else 0.0
    lower = layout.filled(model.floors[target], min_weights, shape_bounds[0])
    return lower, layout.filled(np.inf, max_weights, shape_bounds[1])


def _newton(
    likelihoods: list[TargetLikelihood],
    starts: list[TargetParameters],
    bounds: np.ndarray,
    numbers: np.ndarray,
    n_shared: int = 0,
    verbose: bool = False,
) -> LikelihoodFit:
    """Maximise the sum of the likelihoods within bounds, and invert its Hessian.

    Entry k of each ``flat()`` is parameter ``numbers[k]``, so equal numbers tie entries together.
    All targets have the last ``n_shared`` parameters in common.
    """
    layout = starts[0]
    order = np.argsort(numbers, kind="stable")
    cuts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
    firsts = order[cuts]
    lower, upper = bounds.swapaxes(0, 1)[..., firsts]
    max_step = layout.filled(np.inf, np.inf, MAX_SHAPE_STEP)[firsts]
    n_levels = likelihoods[0].design.n_levels
    threads = min(likelihoods[0].sample.model.threads, len(likelihoods))
    steps = iter(progress(itertools.count(), verbose, "step"))

    def tied(values: np.ndarray) -> np.ndarray:
        for axis in range(values.ndim if n_shared else 0):
            values = np.add.reduceat(values.take(order, axis), cuts, axis)
        return values

    def evaluate_target(likelihood: TargetLikelihood, row: np.ndarray) -> Evaluation:
        value, *arrays = likelihood.evaluate(layout.with_values(row[numbers]))
        return Evaluation(value, *map(tied, arrays))

    def evaluate(parameters: np.ndarray) -> Evaluation:
        next(steps)
        tasks = zip(likelihoods, parameters, strict=True)
        values, *arrays = zip(*run(evaluate_target, tasks, threads), strict=True)
        return Evaluation(sum(values), *map(np.array, arrays))

    def step_bounds(parameters: np.ndarray) -> Bounds:
        lowest = parameters - max_step
        lowest[:, :n_levels] = MIN_BASELINE_RATIO * parameters[:, :n_levels]
        return np.maximum(lowest, lower), np.minimum(parameters + max_step, upper)

    pairs = zip(likelihoods, starts, strict=True)
    start = np.clip([one.feasible(at).flat()[firsts] for one, at in pairs], lower, upper)
    best, point, converged = maximise(evaluate, start, step_bounds, n_shared)
    # A weight at 0 keeps a standard error; a shape at its bound does not. The squared score
    # is added to that weight's information, since the likelihood may hardly curve there.
    is_linear = np.isinf(max_step)
    is_free = np.where(is_linear, lower < upper, (best > lower) & (best < upper))
    boundary_scores = np.where(is_linear & (best <= lower), point.gradient, 0)
    added = boundary_scores[:, :, None] ** 2 * np.eye(max_step.size)
    point = Evaluation(*point[:2], point.curvature + added, point.information + added)
    is_free &= marginal_information(point, n_shared) > 0
    blocks, loadings = factorise(point, is_free, n_shared, 0.0).inverse()
    targets = [layout.with_values(row[numbers]) for row in best]
    covariance = blocks[:, numbers][:, :, numbers] if n_shared else blocks
    return LikelihoodFit(targets, covariance, loadings[:, numbers], point.value, converged)
