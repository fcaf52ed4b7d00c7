"""The log-likelihood of a Hawkes process, with its gradient and Hessian.

It is a sum over the target streams of

    sum of log lambda(t) over the target's events - integral of lambda(t) dt,

where the intensity lambda is linear in the baseline's levels and the kernels' weights, and not in
the kernels' shapes: log decay, exponent, and the tilt by marks (Ozaki 1979, "Maximum likelihood
estimation of Hawkes' self-exciting point processes"). For fixed shapes it is thus a concave Poisson
regression with an identity link, `Design`. `TargetLikelihood` adds the derivatives in the shapes.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.decayed_sums import add_basis_products, decayed_counts, growth_factors, single_scores
from .._core.runtime import thread_count
from .._stats.newton import Bounds, Evaluation, maximise
from ..events._timeline import Timeline
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._erlang import ErlangTerms, Excitation
from ..models.hawkes._kernels import HawkesKernel

# During a dead time the likelihood keeps rising as a kernel gets more negative. So the area below
# the floor is penalised by this over sqrt(events), which biases by a fraction of a standard error.
DEPTH_PENALTY = 0.5
# One step of Newton's method keeps at least this share of a baseline.
MIN_BASELINE_RATIO = 0.05
# Beyond this many levels, the search for starting values takes the baseline's course as known.
MAX_SEARCHED_LEVELS = 100
# Numbers in one chunk of scores: few enough to stay in the processor's cache.
CHUNK = 2**16
# The curvature only sets the direction of a step, and the errors. So from this many entries on, it
# is summed in single precision, and reused until an intensity has changed by this share.
LARGE_DESIGN, MAX_INTENSITY_CHANGE = 10**5, 0.01
# Single precision needs this much of the least eigenvalue of the scores' correlations.
MIN_EIGENVALUE = 1e-3
# Up to this many regressors, BLAS is faster at a general product than at a symmetric one.
MAX_GENERAL_PRODUCT = 16


@dataclass(frozen=True)
class HawkesModel:
    """The events with their baseline's basis, and the kernels that may be fitted to them.

    ``shape_bounds`` is indexed [lower or upper, target, source, component, entry of a shape].
    Kernels outside ``mask`` are 0.
    """

    pieces: BaselinePieces
    excitation: Excitation
    floors: np.ndarray
    shape_bounds: np.ndarray
    mask: np.ndarray
    n_jobs: int | None
    verbose: bool
    # Caches that all targets share: the integrals of Erlang terms, and the last `growth_factors`.
    areas: dict[tuple, np.ndarray] = field(default_factory=dict)
    growth: dict[float, tuple] = field(default_factory=dict)

    @property
    def timeline(self) -> Timeline:
        return self.pieces.timeline

    @property
    def kernel(self) -> HawkesKernel:
        return self.excitation.kernel

    @property
    def is_exponential(self) -> bool:
        """Whether each component is one exponential, in which every event counts alike."""
        is_single = self.kernel.n_rates == self.kernel.n_weights == 1
        return is_single and not self.kernel.is_signed and self.excitation.productivity is None

    @property
    def log_decay_range(self) -> float:
        """The length of the range in which log decays are estimated; 0 if they are fixed."""
        return float(np.ptp(self.shape_bounds[:, 0, 0, 0, 0]))

    @property
    def threads(self) -> int:
        d = self.timeline.n_streams
        return min(thread_count(self.n_jobs, 20 * d * self.timeline.steps.size), d)

    def common_decay(self, decay: float) -> tuple[tuple, np.ndarray]:
        """What `decayed_counts` needs, and the integral of each source's exponential density."""
        if (found := self.growth.get(decay)) is None:
            if len(self.growth) >= self.kernel.n_components:
                self.growth.clear()
            timeline = self.timeline
            d = timeline.n_streams
            terms = ErlangTerms(np.arange(d), np.full(d, decay), np.ones((d, 1)))
            factors = growth_factors(*timeline.merged, decay * timeline.step)
            found = self.growth[decay] = factors, terms.areas(timeline)[:, 0]
        return found


class TargetParameters(NamedTuple):
    """One target's baseline levels, and its weights and shapes by [source, component, ...]."""

    levels: np.ndarray
    weights: np.ndarray
    shapes: np.ndarray

    def flat(self) -> np.ndarray:
        """The levels, and then each component's weights and shape."""
        return np.append(self.levels, np.concatenate((self.weights, self.shapes), axis=2))

    def filled(self, levels: ArrayLike, weights: ArrayLike, shapes: ArrayLike) -> np.ndarray:
        """The given values, broadcast to this target's dimensions and laid out as by `flat`."""
        parts = zip((levels, weights, shapes), self, strict=True)
        return TargetParameters(*(np.broadcast_to(new, old.shape) for new, old in parts)).flat()

    def with_values(self, flat: np.ndarray) -> "TargetParameters":
        """The inverse of `flat`."""
        levels, rest = np.split(flat, [self.levels.size])
        *components, n_weights = self.weights.shape
        table = rest.reshape(*components, n_weights + self.shapes.shape[2])
        return TargetParameters(levels, table[..., :n_weights], table[..., n_weights:])


@dataclass(frozen=True)
class TargetLikelihood:
    """The kernels from ``sources`` are computed anew for each shape. Any others are in ``design``.

    The ``levels`` of its parameters are all those of the design.
    """

    sample: "TargetSample"
    design: "Design"
    sources: np.ndarray
    memo: dict = field(default_factory=dict)

    def evaluate(self, at: TargetParameters) -> Evaluation:
        """The log-likelihood and its derivatives with respect to ``at.flat()``.

        Each kernel is a sum of Erlang densities, in whose masses the intensity is linear. The chain
        rule takes the derivatives from those masses to the weights and shapes.

        An event below the floor gives -inf: its gradient would be 0, so no step could raise it.
        """
        design = self.design
        if not self.sources.size:
            return design.evaluate(at.levels, self.memo)
        model = self.sample.model
        timeline = model.timeline
        weights = at.weights.reshape(-1, at.weights.shape[2])
        size, n_weights = weights.shape
        shapes = at.shapes.reshape(size, -1)
        rates, value, first, second = expansion = model.excitation.expand(shapes)
        masses = np.einsum("cw,cwrk->crk", weights, value).reshape(rates.size, -1)
        sources = np.repeat(self.sources, at.weights.shape[1])
        terms = model.excitation.terms(timeline, sources, shapes, rates, masses)
        by_mass = expansion.jacobian(weights)
        per_component = by_mass.shape[1]
        by_state = (by_mass * rates[:, None, :, None]).reshape(size, per_component, -1)
        heights = terms.heights().ravel()

        def gradients(held: np.ndarray, states: np.ndarray) -> np.ndarray:
            """The gradient of the intensity but for the baseline, one column per point."""
            out = np.empty((len(held) + size * per_component, states.shape[2]))
            out[: len(held)] = held
            by_component = out[len(held) :].reshape(size, -1, out.shape[1])
            np.matmul(by_state, states.reshape(size, -1, out.shape[1]), out=by_component)
            return out

        # The sum over the events.
        total = 0.0
        by_linear = -design.areas
        scores = np.zeros(masses.shape)
        information = np.zeros((at.flat().size,) * 2)
        for rows, states in terms.states(timeline, self.sample.points):
            chunk = design.rows(rows)
            intensities = chunk.intensities(at.levels) + heights @ states.reshape(heights.size, -1)
            if intensities.min() < design.floor * (1 - 1e-9):
                return Evaluation(-np.inf, information[0], information, information)
            inverses = 1 / intensities
            total += np.log(intensities).sum()
            by_linear += chunk.sums(inverses)
            scores += (states.reshape(heights.size, -1) @ inverses).reshape(masses.shape)
            columns = gradients(chunk.columns.values, states)
            columns *= inverses
            _add_outer_products(information, chunk.basis, inverses, columns)

        # The integral of the intensity.
        areas = terms.areas(timeline)
        total -= at.levels @ design.areas
        margins = at.levels[: design.n_levels] - design.floor
        crossings, slopes = terms.floored_intervals(model.pieces, margins)
        if slopes.size:
            # The intensity is constant on floored intervals, but their ends move with the
            # parameters. Kernels that can inhibit are never in the design.
            penalty = 1 + DEPTH_PENALTY / np.sqrt(max(self.sample.rows.size, 1))
            signs = np.tile([-penalty, penalty], slopes.size // 2)
            floored_areas = model.pieces.areas_up_to(crossings, signs)
            total += margins @ floored_areas
            by_linear += floored_areas
            areas -= terms.areas_up_to(timeline, crossings, signs)
            basis = model.pieces.matrix(crossings)
            factors = np.sqrt(penalty / slopes)
            for rows, states in terms.states(timeline, crossings):
                columns = gradients(np.empty((0, states.shape[2])), states) * factors[rows]
                _add_outer_products(information, basis[rows], factors[rows], columns)
        total -= (masses * areas).sum()

        # The chain rule. The masses' second derivatives link only parameters of one component.
        scores = (scores * terms.rates[:, None] - areas).reshape(size, *value.shape[2:])
        gradient = np.append(by_linear, np.einsum("cprk,crk->cp", by_mass, scores))
        second_order = np.zeros((size, per_component, per_component))
        second_order[:, n_weights:, :n_weights] = np.einsum("cswrk,crk->csw", first, scores)
        second_order += second_order.swapaxes(1, 2).copy()
        by_two_shapes = np.einsum("cw,cstwrk,crk->cst", weights, second, scores)
        second_order[:, n_weights:, n_weights:] = by_two_shapes
        curvature = information.copy()
        places = np.arange(at.levels.size, gradient.size).reshape(size, -1)
        curvature[places[:, :, None], places[:, None, :]] -= second_order
        return Evaluation(float(total), gradient, curvature, information)

    def feasible(self, at: TargetParameters) -> TargetParameters:
        """Weaken an inhibition that would rule out one of the events."""
        for share in (0.5, 0.5, 0.5, 0.0):
            if (at.weights >= 0).all() or self.evaluate(at).value > -np.inf:
                break
            at = at._replace(weights=np.maximum(at.weights, share * at.weights))
        return at


class TargetSample:
    """The scored events of a target, and their regressors under given shapes.

    Beyond ``max_events`` it is every n-th, as if the others had been missed at random.
    """

    def __init__(self, model: HawkesModel, target: int, max_events: float = math.inf) -> None:
        self.model = model
        self.timeline = model.timeline
        self.target = target
        self.sources = np.flatnonzero(model.mask[target])
        count = self.timeline.scored_counts[target]
        self.rows = self.timeline.scored_rows_of(target)[:: max(math.ceil(count / max_events), 1)]
        self.points = self.timeline.points.take(self.rows)
        self.share = self.rows.size / count if count else 1.0
        self._last: dict[int, tuple[tuple, np.ndarray, np.ndarray]] = {}

    def parameters(self, shapes: np.ndarray) -> TargetParameters:
        """The best levels and weights for shapes indexed [source, component]."""
        sources = np.repeat(self.sources, shapes.shape[1])
        columns = self.columns(sources, shapes[self.sources].reshape(-1, shapes.shape[2]))
        _, levels, best = self.profile([columns])
        weights = np.zeros((*shapes.shape[:2], self.model.kernel.n_weights))
        weights[self.sources] = best.reshape(weights[self.sources].shape)
        return TargetParameters(levels, weights, shapes)

    def profile(self, parts: list["Columns"]) -> tuple[float, np.ndarray, np.ndarray]:
        """The approximate profile log-likelihood, and the levels and weights that reach it."""
        design = self.design(parts)
        if design.n_levels <= MAX_SEARCHED_LEVELS:
            value, best = design.rough_maximum()
            return value, best[: design.n_levels], best[design.n_levels :]
        course = self._local_rates
        value, best = design._replace(
            basis=sparse.csr_array((design.basis @ course)[:, None]),
            basis_areas=design.basis_areas[None] @ course,
            floor=design.floor / course.mean(),
        ).rough_maximum()
        return value, np.maximum(best[0] * course, design.floor), best[1:]

    def design(self, parts: list["Columns"]) -> "Design":
        areas = self.share * self.model.pieces.areas
        columns = Columns.stack(parts, self.rows.size)
        return Design(self._basis, areas, self.model.floors[self.target], columns)

    def columns(self, sources: np.ndarray, shapes: np.ndarray) -> "Columns":
        """The regressors of one component per source, with these shapes."""
        shapes = np.broadcast_to(shapes, (sources.size, shapes.shape[-1]))
        rate = self.timeline.scored_counts[self.target] / self.timeline.scored_duration
        parts = []
        for k, (rates, value) in enumerate(zip(*self.model.excitation.masses(shapes), strict=True)):
            states, areas = self.erlang_sums(sources[k], shapes[k], rates)
            heights = (value * rates[:, None]).reshape(len(value), -1)
            lowest = np.zeros(len(value))
            if self.model.kernel.is_signed:
                # The floor is ignored here, so negative weights need a bound for a finite maximum.
                lowest = -rate / heights.sum(axis=1)
            parts.append(Columns(heights @ states, np.tensordot(value, areas), lowest))
        return Columns.stack(parts, self.rows.size)

    def fixed_columns(self, sources: np.ndarray, shapes: np.ndarray) -> "Columns":
        """As `columns`, for shapes indexed [source, component] that are used only once.

        Exponentials with the same decays for all sources take one pass over the merged events.
        """
        n_components = shapes.shape[1]
        size = sources.size * n_components
        if not (self.model.is_exponential and size and (shapes == shapes[0]).all()):
            repeated = np.repeat(sources, n_components)
            columns = self.columns(repeated, shapes.reshape(size, shapes.shape[2]))
            self._last.clear()
            return columns
        timeline = self.timeline
        events = timeline.steps, timeline.codes
        values = np.empty((n_components, sources.size, self.rows.size))
        areas = np.empty(values.shape[:2])
        for k, decay in enumerate(np.exp(shapes[0, :, 0]).tolist()):
            factors, integrals = self.model.common_decay(decay)
            decayed_counts(
                events, factors, self.rows, sources, timeline.n_streams, decay, values[k]
            )
            areas[k] = self.share * integrals[sources]
            if timeline.past_rates is not None:
                left = np.exp(-decay * timeline.from_steps(self.points.steps))
                values[k] += np.outer(timeline.past_rates[sources], left)
        return Columns(values.swapaxes(0, 1).reshape(size, -1), areas.T.ravel(), np.zeros(size))

    def erlang_sums(
        self, source: int, shape: np.ndarray, rates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Erlang states at the events, and their integrals; cached, as power laws share rates."""
        excitation = self.model.excitation
        timeline = self.timeline
        key = source, rates.tobytes(), excitation.productivity and shape[-1]
        if source not in self._last or key != self._last[source][0]:
            blank = np.zeros((rates.size, self.model.kernel.n_weights))
            terms = excitation.terms(timeline, np.array([source]), shape[None], rates[None], blank)
            states = np.empty((blank.size, self.rows.size))
            for rows, chunk in terms.states(timeline, self.points):
                states[:, rows] = chunk.reshape(blank.size, -1)
            if key not in self.model.areas:
                self.model.areas[key] = terms.areas(timeline)
            self._last[source] = key, states, self.share * self.model.areas[key]
        return self._last[source][1:]

    @cached_property
    def _basis(self) -> np.ndarray:
        return self.model.pieces.matrix(self.points)

    @cached_property
    def _local_rates(self) -> np.ndarray:
        """The rate of all the target's events under each basis function."""
        pieces = self.model.pieces
        points = self.timeline.points.take(self.timeline.scored_rows_of(self.target))
        counts = pieces.at(points).sums(np.ones(points.steps.size), pieces.size)
        return (counts + 0.5) / np.where(pieces.areas > 0, pieces.areas, self.timeline.duration)


class Columns(NamedTuple):
    """Per weight: its regressor at the events, that regressor's integral, and its lower bound."""

    values: np.ndarray
    areas: np.ndarray
    lowest: np.ndarray

    @classmethod
    def stack(cls, parts: list["Columns"], n_events: int) -> "Columns":
        if len(parts) == 1:
            return parts[0]
        empty = cls(np.empty((0, n_events)), np.empty(0), np.empty(0))
        return cls(*(np.concatenate(field) for field in zip(empty, *parts, strict=True)))


class Design(NamedTuple):
    """A Poisson regression on the baseline's basis, indexed [event, function], and more columns.

    Parameters are the levels of the baseline, and then the columns' weights. With regressors x at
    the events and their integrals A, the log-likelihood of b is sum(log(x b)) - A b.
    """

    basis: Any
    basis_areas: np.ndarray
    floor: float
    columns: Columns

    @property
    def n_levels(self) -> int:
        return self.basis_areas.size

    @property
    def areas(self) -> np.ndarray:
        return np.append(self.basis_areas, self.columns.areas)

    @property
    def lowest(self) -> np.ndarray:
        return np.append(np.full(self.n_levels, self.floor), self.columns.lowest)

    def rows(self, rows: slice) -> "Design":
        """Some of the events, with the areas of all."""
        columns = self.columns._replace(values=self.columns.values[:, rows])
        return self._replace(basis=self.basis[rows], columns=columns)

    def thinned(self, stride: int) -> "Design":
        """Every n-th event, as if the others had been missed at random."""
        basis, _, floor, (values, areas, lowest) = self.rows(slice(None, None, stride))
        share = values.shape[1] / max(self.basis.shape[0], 1)
        columns = Columns(np.ascontiguousarray(values), share * areas, lowest)
        return Design(basis, share * self.basis_areas, floor, columns)

    def intensities(self, parameters: np.ndarray) -> np.ndarray:
        levels = parameters[: self.n_levels]
        baseline = self.basis @ levels if sparse.issparse(self.basis) else levels[0]
        return parameters[self.n_levels :] @ self.columns.values + baseline

    def sums(self, factors: np.ndarray) -> np.ndarray:
        """Of each parameter's regressor, times a factor for each event."""
        return np.append(factors @ self.basis, self.columns.values @ factors)

    def evaluate(self, parameters: np.ndarray, memo: dict | None = None) -> Evaluation:
        """In ``memo`` a large design keeps its curvature, for as long as it would hardly change."""
        intensities = self.intensities(parameters)
        if not intensities.min(initial=1) > 0:
            return Evaluation(-np.inf, parameters, *np.zeros((2, parameters.size, parameters.size)))
        value = np.log(intensities).sum() - parameters @ self.areas
        inverses = 1 / intensities
        is_large = self.columns.values.size >= LARGE_DESIGN
        if memo and np.abs(intensities * memo["inverses"] - 1).max() < MAX_INTENSITY_CHANGE:
            sums = self.sums(inverses)
            information = memo["information"]
        else:
            sums, information = self._score_moments(inverses, is_large)
            if is_large and _is_collinear(information):
                sums, information = self._score_moments(inverses, is_single=False)
            if memo is not None and is_large:
                memo.update(inverses=inverses, information=information)
        return Evaluation(value, sums - self.areas, information, information)

    def _score_moments(
        self, inverses: np.ndarray, is_single: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the events' scores, and of their outer products."""
        values = self.columns.values
        n = self.n_levels
        size = max(CHUNK // max(len(values), 1), 2048)
        sums = np.append(inverses @ self.basis, np.zeros(len(values)))
        information = np.zeros((sums.size, sums.size))
        for begin in range(0, inverses.size, size):
            rows = slice(begin, begin + size)
            factors = inverses[rows]
            if is_single:
                scores = np.empty((len(values), factors.size), np.float32)
                single_scores(values, inverses, begin, scores, sums[n:])
            else:
                scores = values[:, rows] * factors
                sums[n:] += scores.sum(axis=1)
            _add_outer_products(information, self.basis[rows], factors, scores)
        return sums, information

    def em_start(self) -> np.ndarray:
        """A few EM steps, since Newton's method is slow to raise a weight that is far too small."""
        n = self.n_levels
        areas = self.areas
        usable = np.where(areas > 0, areas, np.inf)
        total = self.basis.shape[0] + 1
        start = total / usable / (1 + areas.size - n)
        start[:n] = total / areas[:n].sum()
        for _ in range(3):
            start = np.maximum(start * self.sums(1 / self.intensities(start)) / usable, self.lowest)
        # A weight that explains no event would stay just above 0, as there is nothing to gain.
        start[n:] *= start[n:] * areas[n:] > 1e-12
        return start

    def rough_maximum(self) -> tuple[float, np.ndarray]:
        """The highest log-likelihood to within about 0.02, and the parameters that reach it."""
        n = self.n_levels

        def point_at(parameters: np.ndarray) -> Evaluation:
            value, *arrays = self.evaluate(parameters[0])
            return Evaluation(value, *(array[None] for array in arrays))

        def step_bounds(parameters: np.ndarray) -> Bounds:
            lower = self.lowest[None]
            lower[0, :n] = np.maximum(MIN_BASELINE_RATIO * parameters[0, :n], self.floor)
            return lower, np.full_like(lower, np.inf)

        best = maximise(point_at, self.em_start()[None], step_bounds, tolerance=0.02)
        found = best.parameters[0]
        # The EM steps leave a weight that belongs at 0 just above it.
        found[n:][np.abs(found[n:] * self.columns.areas) < 1e-9] = 0
        return best.point.value, found


def _is_collinear(information: np.ndarray) -> bool:
    sizes = np.diagonal(information)
    try:
        np.linalg.cholesky(information - np.diag(MIN_EIGENVALUE * sizes - (sizes == 0)))
    except np.linalg.LinAlgError:
        return True
    return False


def _add_outer_products(
    out: np.ndarray, basis: Any, factors: np.ndarray, scores: np.ndarray
) -> None:
    """Add up each event's outer product of its basis times its factor, then its other scores."""
    n = basis.shape[1]
    if sparse.issparse(basis):
        add_basis_products(out, (basis.indptr, basis.indices, basis.data), factors, scores)
    else:
        scale = factors.max()  # in the unit of time, which single precision might not hold
        out[0, 0] += factors @ factors
        out[0, 1:] += scale * (scores @ (factors / scale).astype(scores.dtype)).astype(float)
    out[n:, :n] = out[:n, n:].T
    out[n:, n:] += scores @ (scores.copy() if len(scores) <= MAX_GENERAL_PRODUCT else scores).T
