"""The estimators that maximise a Hawkes likelihood, and how they do it without starting values.

1. `build_model` bounds the decays by the time scales that the data can show.
2. For fixed shapes the likelihood is concave, so the profile likelihood is computed on a grid of
   shapes. Long streams are thinned for this.
3. Newton's method runs from the best of them, with one shape for all pairs.
4. Rao's score statistics show where a sum needs its next term, or a pair a decay of its own.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._checks import check_choice
from .._core.runtime import run
from .._progress import progress
from .._stats.newton import (
    BandedSystem,
    Bounds,
    Evaluation,
    factorise,
    marginal_information,
    maximise,
)
from .._stats.scan import critical_z
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._erlang import ErlangProcess, Excitation
from ..models.hawkes._kernels import HawkesKernel, Productivity
from ..models.hawkes._process import spectral_radius
from ._base import HawkesEstimator, floors
from ._drift import MIN_SPANS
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
# finite, too little to cost likelihood. A level that varies can be 0 by chance, and a held-out
# event there must not outweigh thousands of others.
FLOOR, VARYING_FLOOR = 1e-9, 1e-3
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
# Beyond this many streams, the common decay from which pairs start comes from this many targets.
MAX_UNSCREENED_STREAMS, PILOT_TARGETS = 8, 6
# A pair gets a decay if its kernel is significant at this level, among those of its target.
PAIR_LEVEL = 0.05


class LikelihoodHawkes(HawkesEstimator):
    """A Hawkes estimator whose kernels have a given form, and are stored as a `KernelEstimate`."""

    def _store_fit(
        self, result: "KernelFit", basis: FittedBasis, events: SortedEvents, names: tuple
    ) -> None:
        model, fit, estimate, errors, self.pvalues_, self.n_parameters_ = result
        counts = model.timeline.scored_counts
        self._store_estimate(estimate, names)
        self.branching_matrix_se_ = np.where(counts > 0, errors, np.nan)
        self._radius_se = fit.radius_error()
        self.mask_ = model.mask
        self.min_intensity_ = model.floors
        self.rates_ = observed_rates(model.timeline)
        levels = np.array([target.levels for target in fit.targets]).T
        errors = errors_from(fit.level_variances.T)
        basis = basis.with_shares(model.pieces.areas)
        self._store_baseline(basis, levels, errors[:-1])
        self.baseline_ = basis.shares @ levels
        self.baseline_se_ = errors[-1]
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
    """``errors`` are those of the branching, and ``pvalues`` those before any selection."""

    model: HawkesModel
    fit: LikelihoodFit
    estimate: KernelEstimate
    errors: np.ndarray
    pvalues: np.ndarray
    n_parameters: int

    def process(self) -> ErlangProcess:
        areas = self.model.pieces.areas
        levels = np.array([target.levels for target in self.fit.targets]).T
        return self.estimate.process(areas @ levels / areas.sum(), self.model.floors, levels)


class Scores(NamedTuple):
    """Rao's z-scores for a further kernel, indexed [row of ``shapes``, target, source]."""

    shapes: np.ndarray
    z: np.ndarray


def observed_rates(timeline: Timeline) -> np.ndarray:
    """Scored events per unit of time, without the time that spreading ties added."""
    duration = timeline.scored_duration - timeline.from_steps(timeline.overhang)
    return timeline.scored_counts / duration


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
    per_target = d * (order + shape_bounds[0, 0, 0].size)
    work = timeline.steps.size * d * order * kernel.n_rates
    if d * per_target**2 > MAX_HESSIAN_ENTRIES or work > MAX_WORK:
        raise ValueError(
            f"{timeline.steps.size} events in {d} streams exceed the limit for this kernel. "
            "Lower order, pick fewer streams, or use CumulantHawkes."
        )
    shape_bounds[..., 0] = bounds
    shape_bounds[..., 1:] = excitation.extra_bounds.T[:, None, None, None]
    lowest = floors(
        timeline.scored_counts,
        timeline.scored_duration,
        FLOOR if pieces.size == 1 else VARYING_FLOOR,
    )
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


def fit_kernels(model: HawkesModel, sharing: str | None) -> KernelFit:
    """The maximum with shapes that are ``"shared"``, by ``"target"``, or else by pair."""
    searched = model.log_decay_range
    if not searched:
        fit = _fit_fixed(model)
        return _result(model, fit, _wald_test(model, fit), model.mask.sum())
    if sharing == "shared" or model.timeline.n_streams == 1:
        return shared_result(model, _fit_shared(model))
    if sharing == "target":
        fit = _fit_each_target(model, lambda target: _fit_shared(model, np.array([target])))
        pvalues = _wald_test(model, fit, searched * _shares_of_evidence(model, fit, axis=1))
        return _result(model, fit, pvalues, model.mask.any(axis=1).sum())
    if model.is_exponential and model.kernel.n_components == 1:
        common = fit_common_decay(model)
        return fit_pair_decays(model, common, score_statistics(model, common))
    common = _fit_shared(model)
    return _pair_result(model, common, _fit_all_pairs(model, common), model.mask.sum())


def shared_result(model: HawkesModel, fit: LikelihoodFit) -> KernelFit:
    pvalues = _wald_test(model, fit, model.log_decay_range * _shares_of_evidence(model, fit))
    return _result(model, fit, pvalues, model.mask.any())


def _pair_result(
    model: HawkesModel, common: LikelihoodFit, fit: LikelihoodFit, n_shapes: Any
) -> KernelFit:
    """By Bonferroni's rule, a kernel may show at the common decay or only at the pair's."""
    at_common = shared_result(model, common).pvalues
    pvalues = 2 * np.fmin(at_common, _wald_test(model, fit, model.log_decay_range))
    return _result(model, fit, np.minimum(pvalues, 1), n_shapes)


def _result(
    model: HawkesModel, fit: LikelihoodFit, pvalues: np.ndarray, n_shapes: Any
) -> KernelFit:
    estimate = KernelEstimate.of(model.excitation, fit, fastest_first=model.log_decay_range > 0)
    lower, upper = model.shape_bounds[:, 0, 0]
    n_levels = np.count_nonzero(model.pieces.areas) * len(model.mask)
    n_linear = n_levels + estimate.weights[model.mask].size
    n_parameters = int(n_linear + n_shapes * np.count_nonzero(lower < upper))
    return KernelFit(model, fit, estimate, estimate.branching()[1], pvalues, n_parameters)


def _wald_test(model: HawkesModel, fit: LikelihoodFit, searched: Any = 0.0) -> np.ndarray:
    return KernelEstimate.of(model.excitation, fit).pvalues(searched)


def _shares_of_evidence(model: HawkesModel, fit: LikelihoodFit, axis: Any = None) -> np.ndarray:
    """How far each pair decides a decay that it shares, and so has searched the range of decays."""
    squares = ndtri(np.nan_to_num(_wald_test(model, fit), nan=0.5).clip(1e-300, 0.5)) ** 2
    return np.sqrt(squares / np.maximum(squares.sum(axis=axis, keepdims=True), 1e-300))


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

    The grid is searched on more and more events, until a kernel shows in them. A sum gets its terms
    one by one.
    """
    d = model.timeline.n_streams
    kernel = model.kernel
    chosen = np.arange(d) if targets is None else targets
    if kernel.n_components > 1:
        shorter = model.with_order(kernel.n_components - 1)
        fewer = _fit_shared(shorter, chosen)
        return add_component(model, fewer, score_statistics(shorter, fewer, chosen), chosen)
    # The states of a kernel with many rates are kept too.
    per_event = d * kernel.n_weights * max(kernel.n_rates // 8, 1)
    n_events = START_EVENTS
    while True:
        samples = [TargetSample(model, target, n_events) for target in chosen.tolist()]
        shape, is_decisive = _common_shape(model, samples)
        n_events *= 8
        is_whole = all(sample.share == 1 for sample in samples)
        if is_decisive or is_whole or n_events * len(samples) * per_event > MAX_GRID_ENTRIES:
            break
    shapes = np.tile(shape, (d, 1, 1))
    return _maximise_shared(model, {sample.target: sample.parameters(shapes) for sample in samples})


def add_component(
    model: HawkesModel, fewer: LikelihoodFit, scores: Scores, targets: np.ndarray | None = None
) -> LikelihoodFit:
    """The shared fit of a sum, from that with one term less, and a term where scores are high."""
    d = model.timeline.n_streams
    held = fewer.targets[0].shapes[0]
    distances = np.abs(scores.shapes[:, :1] - held[:, 0]).min(axis=1)
    # Without any positive score, the term goes where it is furthest from the others.
    evidence = np.square(np.maximum(scores.z, 0)).sum(axis=(1, 2)) + 1e-6 * distances
    starts = [np.vstack((held, scores.shapes[evidence.argmax()]))]
    if len(held) > 1:
        # The scores hold the other decays fixed, and so overlook a term between them.
        starts.append(starts[0].copy())
        starts[1][:, 0] = np.linspace(held[:, 0].min(), held[:, 0].max(), len(held) + 1)
    chosen = range(d) if targets is None else targets.tolist()
    samples = {i: TargetSample(model, i, PAIR_EVENTS) for i in chosen}

    def profile(shapes: np.ndarray) -> float:
        columns = (
            (one, one.fixed_columns(one.sources, np.tile(shapes, (one.sources.size, 1, 1))))
            for one in samples.values()
        )
        return sum(one.profile([part])[0] / one.share for one, part in columns)

    shapes = np.tile(max(starts, key=profile) if len(starts) > 1 else starts[0], (d, 1, 1))
    return _maximise_shared(model, {i: one.parameters(shapes) for i, one in samples.items()})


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


def fit_common_decay(model: HawkesModel) -> LikelihoodFit:
    """The shared fit; among many streams, at the decay of the targets with the most events."""
    if model.timeline.n_streams <= MAX_UNSCREENED_STREAMS:
        return _fit_shared(model)
    sizes = model.timeline.scored_counts * model.mask.any(axis=1)
    pilot = _fit_shared(model, np.argsort(-sizes, kind="stable")[:PILOT_TARGETS])
    bounds = np.broadcast_to(pilot.targets[0].shapes, model.shape_bounds.shape)
    return _fit_fixed(replace(model, shape_bounds=bounds))


def fit_pair_decays(model: HawkesModel, common: LikelihoodFit, scores: Scores) -> KernelFit:
    """Fit a decay only for the pairs that show a kernel; the others keep the common one.

    A kernel that is absent has no decay, and searching for one costs time and fits the noise. A
    pair shows one by Wald's test at the common decay, or by the score test at another. A decay that
    becomes as slow as a drift returns to the common one too.
    """
    d = model.timeline.n_streams
    is_significant = _wald_test(model, common) < PAIR_LEVEL / d
    slowest = math.log(MIN_SPANS / model.time_per_level)
    z = scores.z * (scores.shapes[:, :1, None] > slowest)

    def fit_target(target: int) -> LikelihoodFit:
        held = common.targets[target]
        moves = z[:, target].max(axis=0) > critical_z(d * len(z))
        is_free = is_significant[target] | moves
        while True:
            bounds = np.where(is_free[:, None, None], model.shape_bounds[:, target], held.shapes)
            bounds[0, ..., 0] = np.maximum(
                bounds[0, ..., 0], np.minimum(held.shapes[..., 0], slowest)
            )
            starts = [held]
            if (moves := moves & is_free).any():
                best = scores.shapes[z[:, target].argmax(axis=0), None]
                shapes = np.where(moves[:, None, None], best, held.shapes)
                starts = [TargetSample(model, target, PAIR_EVENTS).parameters(shapes)]
                # A kernel with two time scales may fit worse at its second.
                starts += [held] * bool((moves & is_significant[target]).any())
            fits = [_maximise_target(model, target, bounds, start) for start in starts]
            fit = max(fits, key=lambda fit: fit.value)
            is_drift = is_free & (fit.targets[0].shapes[:, 0, 0] <= bounds[0, :, 0, 0])
            if not is_drift.any():
                return fit
            is_free = is_free & ~is_drift

    fit = _fit_each_target(model, fit_target)
    decays = np.array([target.shapes[:, 0, 0] for target in fit.targets])
    return _pair_result(model, common, fit, np.unique(decays[model.mask]).size)


def score_statistics(
    model: HawkesModel, fit: LikelihoodFit, targets: np.ndarray | None = None
) -> Scores:
    """For exponentials at some decays of the grid, beside a fit with shared shapes.

    With the regressor x and the fitted intensity, the score is sum(x / intensity) - integral of x.
    Its variance is taken without the scores of the baseline's scale and of the excitation's.
    """
    d = model.timeline.n_streams
    # More events show a kernel from further away. The ends of the range hold none.
    stride = 2 + np.searchsorted([2e4, 2e5], model.timeline.steps.size / d)
    decays = np.unique(_shape_grid(model)[0][:, 0])
    decays = decays[-2:0:-stride] if decays.size > 4 else decays
    grid = np.tile(fit.targets[0].shapes[0, 0], (decays.size, 1))
    grid[:, 0] = decays

    def prepare(target: int, at: TargetParameters) -> tuple[TargetSample, np.ndarray, np.ndarray]:
        """The inverse intensities, and an orthonormal basis of those two scores."""
        sample = TargetSample(model, target)
        design = sample.design([sample.fixed_columns(sample.sources, at.shapes[sample.sources])])
        inverses = 1 / design.intensities(np.append(at.levels, at.weights[sample.sources]))
        shares = inverses * model.pieces.values(at.levels, sample.points)
        shares -= shares.sum() / max(shares.size, 1)
        nuisance = np.array([np.ones(shares.size), shares])
        return sample, inverses, nuisance / np.linalg.norm(nuisance, axis=1)[:, None].clip(1e-6)

    def z_scores(
        sample: TargetSample, inverses: np.ndarray, nuisance: np.ndarray, shape: np.ndarray
    ) -> np.ndarray:
        shapes = np.broadcast_to(shape, (sample.sources.size, 1, shape.size))
        values, areas, _ = sample.fixed_columns(sample.sources, shapes)
        values *= inverses
        squares = np.einsum("se,se->s", values, values)
        variances = np.maximum(squares - np.square(nuisance @ values.T).sum(axis=0), 1e-6 * squares)
        variances *= model.timeline.repeats[sample.target]
        z = np.zeros(d)
        z[sample.sources] = (values.sum(axis=1) - areas) / np.sqrt(np.maximum(variances, 1e-300))
        return z

    chosen = range(d) if targets is None else targets
    tasks = [prepare(target, at) for target, at in zip(chosen, fit.targets, strict=True)]
    z = [run(z_scores, [(*task, shape) for task in tasks], model.threads) for shape in grid]
    return Scores(grid, np.array(z))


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


def _common_shape(model: HawkesModel, samples: list[TargetSample]) -> tuple[np.ndarray, bool]:
    """One shape for all pairs, and whether it fits far better than a Poisson process.

    It stays at the time scale of the mean gap unless another gains more than by chance.
    """
    grid, typical = _shape_grid(model)
    n_weights = sum(sample.sources.size for sample in samples) * model.kernel.n_weights
    margin = _chance_gain(n_weights)

    def profile(sample: TargetSample) -> list[float]:
        return [sample.profile([sample.columns(sample.sources, shape)])[0] for shape in grid]

    values = np.sum(run(profile, [(sample,) for sample in samples], model.threads), axis=0)
    best = int(values.argmax())
    gain = values[best] - sum(sample.profile([])[0] for sample in samples)
    chosen = best if values[best] > values[typical] + margin else typical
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
    n_banded = design.n_levels - 1
    dense = places[n_banded:] - n_banded
    covariance = np.zeros((1, whole.size - n_banded, whole.size - n_banded))
    covariance[0][np.ix_(dense, dense)] = fit.covariance[0]
    targets = [start.with_values(whole)]
    return fit._replace(targets=targets, covariance=covariance, loadings=covariance[..., :0])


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
    n_banded = n_levels - 1
    model = likelihoods[0].sample.model
    threads = min(model.threads, len(likelihoods))
    steps = iter(progress(itertools.count(), verbose, "step"))

    def tied(values: np.ndarray, *axes: int, first: int = n_banded) -> np.ndarray:
        """Add up the entries of each parameter, along axes that begin at the entry ``first``."""
        for axis in axes:
            taken = values.take(order[first:] - first, axis)
            values = np.add.reduceat(taken, cuts[first:] - first, axis)
        return values

    def evaluate_target(likelihood: TargetLikelihood, row: np.ndarray) -> Evaluation:
        point = likelihood.evaluate(layout.with_values(row[numbers]))
        if not n_shared:
            return point
        value, gradient, curvature, information, band = point
        if band is not None:
            band = np.hstack((band[:, :2], tied(band[:, 2:], 1)))
        gradient = tied(gradient, 0, first=0)
        return Evaluation(value, gradient, tied(curvature, 0, 1), tied(information, 0, 1), band)

    def evaluate(parameters: np.ndarray) -> Evaluation:
        next(steps)
        tasks = zip(likelihoods, parameters, strict=True)
        return Evaluation.join(run(evaluate_target, tasks, threads))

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
    point = point.with_diagonal(boundary_scores**2)
    is_free &= marginal_information(point, n_shared) > 0
    system = factorise(point, is_free, n_shared, 0.0)
    blocks, loadings = system.inverse()
    if isinstance(system, BandedSystem):
        of_levels = system.variances(model.pieces.areas / model.pieces.areas.sum())
    else:
        of_levels = np.tile(blocks[:, 0, :1] + np.square(loadings[:, :1]).sum(axis=2), 2)
    dense = numbers[n_banded:] - n_banded
    # Repeated rows make a stream compound Poisson, and so the likelihood a quasi-likelihood.
    dispersion = model.timeline.repeats[[one.sample.target for one in likelihoods], None, None]
    return LikelihoodFit(
        targets=[layout.with_values(row[numbers]) for row in best],
        covariance=dispersion * (blocks[:, dense][:, :, dense] if n_shared else blocks),
        loadings=np.sqrt(dispersion) * loadings[:, dense],
        level_variances=dispersion[:, 0] * of_levels,
        value=point.value,
        converged=converged,
    )
