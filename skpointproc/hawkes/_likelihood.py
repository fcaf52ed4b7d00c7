"""The log-likelihood of a Hawkes process, with its gradient and Hessian.

It is a sum over the target streams of

    sum of log lambda(t) over the target's events - integral of lambda(t) dt,

where the intensity lambda is linear in the baseline's levels and the kernels' weights, and not in
the kernels' shapes: log decay, exponent, and the tilt by marks (Ozaki 1979, "Maximum likelihood
estimation of Hawkes' self-exciting point processes"). For fixed shapes it is thus a concave Poisson
regression with an identity link, `Design`. `TargetLikelihood` adds the derivatives in the shapes.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.decayed_sums import add_basis_products, decayed_counts, growth_factors, single_scores
from .._core.runtime import thread_count
from .._stats.newton import Bounds, Evaluation, maximise
from ..events._timeline import Instants, Timeline
from ..models.hawkes._baselines import BaselinePieces, BasisValues
from ..models.hawkes._erlang import ErlangTerms, Excitation
from ..models.hawkes._kernels import HawkesKernel, SumExponential

# During a dead time the likelihood keeps rising as a kernel gets more negative. So the area below
# the floor is penalised by this over sqrt(events), which biases by a fraction of a standard error.
DEPTH_PENALTY = 0.5
# One step of Newton's method keeps at least this share of a baseline.
MIN_BASELINE_RATIO = 0.05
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
    # ``courses`` has each target's `TargetSample.course`.
    areas: dict[tuple, np.ndarray] = field(default_factory=dict)
    growth: dict[float, tuple] = field(default_factory=dict)
    courses: dict[int, np.ndarray] = field(default_factory=dict)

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
    def time_per_level(self) -> float:
        """The time over which the baseline can follow a drift."""
        return self.timeline.scored_duration / np.count_nonzero(self.pieces.areas)

    def with_order(self, order: int) -> "HawkesModel":
        """With a sum of so many exponentials, whose shapes have the bounds of the first."""
        bounds = np.repeat(self.shape_bounds[:, :, :, :1], order, axis=3)
        excitation = self.excitation._replace(kernel=SumExponential(order))
        return replace(self, excitation=excitation, shape_bounds=bounds)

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
        scores = np.zeros(masses.shape)
        products = ScoreProducts(design.n_levels, at.flat().size)
        by_held = -design.columns.areas
        for rows, states in terms.states(timeline, self.sample.points):
            chunk = design.rows(rows)
            intensities = chunk.intensities(at.levels) + heights @ states.reshape(heights.size, -1)
            if intensities.min() < design.floor * (1 - 1e-9):
                return products.evaluation(-np.inf, at.flat())
            inverses = 1 / intensities
            total += np.log(intensities).sum()
            by_held += chunk.columns.values @ inverses
            scores += (states.reshape(heights.size, -1) @ inverses).reshape(masses.shape)
            columns = gradients(chunk.columns.values, states)
            columns *= inverses
            products.add(chunk.basis, inverses, columns)

        # The integral of the intensity.
        by_levels = products.level_sums - design.basis_areas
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
            by_levels += floored_areas
            areas -= terms.areas_up_to(timeline, crossings, signs)
            basis = _basis_at(model.pieces, crossings)
            factors = np.sqrt(penalty / slopes)
            for rows, states in terms.states(timeline, crossings):
                columns = gradients(np.empty((0, states.shape[2])), states) * factors[rows]
                products.add(basis and basis.take(rows), factors[rows], columns)
        total -= (masses * areas).sum()

        # The chain rule. The masses' second derivatives link only parameters of one component.
        scores = (scores * terms.rates[:, None] - areas).reshape(size, *value.shape[2:])
        by_kernels = np.einsum("cprk,crk->cp", by_mass, scores).ravel()
        point = products.evaluation(total, np.concatenate((by_levels, by_held, by_kernels)))
        second_order = np.zeros((size, per_component, per_component))
        second_order[:, n_weights:, :n_weights] = np.einsum("cswrk,crk->csw", first, scores)
        second_order += second_order.swapaxes(1, 2).copy()
        by_two_shapes = np.einsum("cw,cstwrk,crk->cst", weights, second, scores)
        second_order[:, n_weights:, n_weights:] = by_two_shapes
        curvature = point.information.copy()
        places = np.arange(1 + by_held.size, len(curvature)).reshape(size, -1)
        curvature[places[:, :, None], places[:, None, :]] -= second_order
        return point._replace(curvature=curvature)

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
        """The approximate profile log-likelihood, and the levels and weights that reach it.

        A baseline that varies is taken as a multiple of the `course`, and the intensity is divided
        by that. This changes the log-likelihood by a constant.
        """
        design = self.design(parts)
        if design.basis is None:
            value, best = design.rough_maximum()
            return value, best[:1], best[1:]
        course = self.course
        columns = design.columns._replace(values=design.columns.values / self.course_at_events)
        area = design.basis_areas[None] @ course
        value, best = Design(None, area, design.floor / course.max(), columns).rough_maximum()
        return value, np.maximum(best[0] * course, design.floor), best[1:]

    @property
    def course(self) -> np.ndarray:
        """The levels that fit all the target's events without any kernel."""
        if self.target not in self.model.courses:
            design = TargetSample(self.model, self.target).design([])
            self.model.courses[self.target] = design.rough_maximum()[1]
        return self.model.courses[self.target]

    @cached_property
    def course_at_events(self) -> np.ndarray:
        return self.model.pieces.values(self.course, self.points)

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
    def _basis(self) -> BasisValues | None:
        return _basis_at(self.model.pieces, self.points)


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
    """A Poisson regression on the baseline's basis, None if it is constant, and more columns.

    Parameters are the levels of the baseline, and then the columns' weights. With regressors x at
    the events and their integrals A, the log-likelihood of b is sum(log(x b)) - A b.
    """

    basis: BasisValues | None
    basis_areas: np.ndarray
    floor: float
    columns: Columns

    @property
    def n_events(self) -> int:
        return self.columns.values.shape[1]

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
        return self._replace(basis=self.basis and self.basis.take(rows), columns=columns)

    def thinned(self, stride: int) -> "Design":
        """Every n-th event, as if the others had been missed at random."""
        basis, _, floor, (values, areas, lowest) = self.rows(slice(None, None, stride))
        share = values.shape[1] / max(self.n_events, 1)
        columns = Columns(np.ascontiguousarray(values), share * areas, lowest)
        return Design(basis, share * self.basis_areas, floor, columns)

    def intensities(self, parameters: np.ndarray) -> np.ndarray:
        levels = parameters[: self.n_levels]
        baseline = levels[0] if self.basis is None else self.basis.of(levels)
        return parameters[self.n_levels :] @ self.columns.values + baseline

    def sums(self, factors: np.ndarray) -> np.ndarray:
        """Of each parameter's regressor, times a factor for each event."""
        of_levels = factors.sum() if self.basis is None else self.basis.sums(factors, self.n_levels)
        return np.append(of_levels, self.columns.values @ factors)

    def evaluate(self, parameters: np.ndarray, memo: dict | None = None) -> Evaluation:
        """In ``memo`` a large design keeps its curvature, for as long as it would hardly change."""
        intensities = self.intensities(parameters)
        if not intensities.min(initial=1) > 0:
            return ScoreProducts(self.n_levels, parameters.size).evaluation(-np.inf, parameters)
        value = np.log(intensities).sum() - parameters @ self.areas
        inverses = 1 / intensities
        is_large = self.columns.values.size >= LARGE_DESIGN
        if memo and np.abs(intensities * memo["inverses"] - 1).max() < MAX_INTENSITY_CHANGE:
            sums = self.sums(inverses)
            products = memo["products"]
        else:
            sums, products = self._score_moments(inverses, is_large)
            if is_large and _is_collinear(products.evaluation(value, sums).information):
                sums, products = self._score_moments(inverses, is_single=False)
            if memo is not None and is_large:
                memo.update(inverses=inverses, products=products)
        return products.evaluation(value, sums - self.areas)

    def _score_moments(
        self, inverses: np.ndarray, is_single: bool
    ) -> tuple[np.ndarray, "ScoreProducts"]:
        """The sum of the events' scores, and of their outer products."""
        values = self.columns.values
        size = max(CHUNK // max(len(values), 1), 2048)
        sums = np.zeros(len(values))
        products = ScoreProducts(self.n_levels, self.n_levels + sums.size)
        for begin in range(0, inverses.size, size):
            rows = slice(begin, begin + size)
            factors = inverses[rows]
            if is_single:
                scores = np.empty((len(values), factors.size), np.float32)
                single_scores(values, inverses, begin, scores, sums)
            else:
                scores = values[:, rows] * factors
                sums += scores.sum(axis=1)
            products.add(self.basis and self.basis.take(rows), factors, scores)
        return np.append(products.level_sums, sums), products

    def em_start(self) -> np.ndarray:
        """A few EM steps, since Newton's method is slow to raise a weight that is far too small."""
        n = self.n_levels
        areas = self.areas
        usable = np.where(areas > 0, areas, np.inf)
        total = self.n_events + 1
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
            return Evaluation.join([self.evaluate(parameters[0])])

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


def _basis_at(pieces: BaselinePieces, points: Instants) -> BasisValues | None:
    return None if pieces.size == 1 else pieces.at(points)


class ScoreProducts:
    """The sum of the outer products of the events' scores, of ``size`` parameters.

    A level of the baseline is linked only to the next, so its row is kept as `add_basis_products`
    has it, and memory and time are linear in the levels.
    """

    def __init__(self, n_levels: int, size: int) -> None:
        self.of_levels = np.zeros((n_levels, size - n_levels + 3))
        self.of_others = np.zeros((size - n_levels,) * 2)

    @property
    def level_sums(self) -> np.ndarray:
        return self.of_levels[:, -1]

    def add(self, basis: BasisValues | None, factors: np.ndarray, scores: np.ndarray) -> None:
        """The levels' scores are their basis times ``factors``; the others' are ``scores``."""
        if basis is None:
            scale = factors.max()  # in the unit of time, which single precision might not hold
            cross = scores @ (factors / scale).astype(scores.dtype)
            self.of_levels[0] += [factors @ factors, 0, *scale * cross.astype(float), factors.sum()]
        else:
            add_basis_products(self.of_levels, basis[:], factors, scores)
        # A copy keeps NumPy from calling the symmetric product.
        same = scores.copy() if len(scores) <= MAX_GENERAL_PRODUCT else scores
        self.of_others += scores @ same.T

    def evaluation(self, value: float, gradient: np.ndarray) -> Evaluation:
        """The last level joins the dense block, since over a period it is linked to the first."""
        last = self.of_levels[-1, 2:-1]
        dense = np.empty((last.size + 1,) * 2)
        dense[0, 0] = self.of_levels[-1, 0]
        dense[0, 1:] = dense[1:, 0] = last
        dense[1:, 1:] = self.of_others
        band = None
        if len(self.of_levels) > 1:
            band = np.insert(self.of_levels[:-1, :-1], 2, 0, axis=1)
            band[-1, 1:3] = 0, band[-1, 1]
            band[0, 2] += self.of_levels[-1, 1]
        return Evaluation(float(value), gradient, dense, dense, band)
