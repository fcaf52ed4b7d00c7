"""From the fitted pairs of a network to tests, and to one delay and rank per stream.

Pairs are significant under Benjamini and Hochberg's (1995) rule. Their lags, refined below the
tick, give the delays by least absolute deviations, which is a linear programme. The delays' errors
are the sandwich errors of weighted least squares, from blocks of time that all pairs share.

Pairs are always in the order of ``itertools.combinations``.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from scipy.optimize import linprog
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, csgraph_from_dense, shortest_path
from scipy.special import stdtrit

from .._checks import listing, noted_warnings, warn
from .._core.runtime import run
from .._core.smoothing import KERNELS
from .._core.walk import Stream
from .._correlogram.independence import scan_for_dependence
from .._correlogram.nulls import blocked_of
from .._correlogram.table import MIN_BLOCKS, N_BLOCKS, BlockedPair, Length
from .._progress import progress
from .._stats.blocks import cut_blocks
from .._stats.pvalues import qvalues
from .._storage import as_plain, from_plain
from ..events._views import NoPairsError, StreamPair, WindowLayout, is_periodic
from ._inference import FittedLag, LagOptions, Verdict
from ._subtick import LagEstimate

# A peak's centre refines its maximiser if it lies within so many ticks; else the peak is skewed.
MAX_REFINEMENT = 1.5


class PairFit(NamedTuple):
    """One pair's result. ``lag``, the maximiser, ``finest`` and ``smoothing`` are in ticks.

    ``subtick`` is what the centre adds to it, in the unit of results, and ``note`` the text of its
    warnings. The ``verdict`` is that of its fit, if that has made the test.
    """

    lag: float
    subtick: float
    maximizers: np.ndarray
    max_lag: Length
    finest: float
    smoothing: float
    options: LagOptions
    verdict: Verdict
    note: str

    @classmethod
    def missing(cls, reason: str) -> "PairFit":
        no_range = Length(math.nan, math.nan)
        return cls(math.nan, 0.0, np.empty((0, 2)), no_range, 0, 0, LagOptions(), Verdict(), reason)


class Ranking(NamedTuple):
    delays: np.ndarray
    errors: np.ndarray
    ranks: np.ndarray


@dataclass
class PairTests:
    """A view of a network's fitted ``data``, which computes each result once into its ``cache``."""

    names: tuple
    data: dict[str, Any]
    cache: dict[str, Any]
    n_jobs: int | None
    verbose: bool

    @cached_property
    def fits(self) -> list[PairFit]:
        return [from_plain(PairFit, fit) for fit in self.data["pair_fits"]]

    @property
    def layout(self) -> WindowLayout:
        return from_plain(WindowLayout, self.data["layout"])

    @property
    def verdicts(self) -> list[Verdict]:
        return [Verdict(**verdict) for verdict in self._cached("verdicts", self._judge)]

    @property
    def pvalues(self) -> np.ndarray:
        if self.data["pvalues"] is not None:
            return self.data["pvalues"]
        return np.array([verdict.pvalue for verdict in self.verdicts])

    @property
    def signs(self) -> np.ndarray:
        """1 where the first stream leads, -1 where the second does, and else 0."""
        return np.where(self.significant, [verdict.sign for verdict in self.verdicts], 0)

    @property
    def significant(self) -> np.ndarray:
        if self.data["null"] is None:
            return ~np.isnan([fit.lag for fit in self.fits])
        return qvalues(self.pvalues) <= self.data["fdr"]

    @property
    def groups(self) -> np.ndarray:
        """A number for each stream, shared by those that significant pairs connect."""
        return connected_components(pair_matrix(self.significant, len(self.names), diagonal=0))[1]

    @property
    def refined_lags(self) -> list[LagEstimate | None]:
        """Of the significant pairs; None for the others."""

        if "prices" in self.data:
            errors = self.layout.timescale.measure(
                np.nan_to_num(self.data["prices"][:, 1], nan=np.inf)
            )
            return [
                LagEstimate(fit.lag, np.zeros(N_BLOCKS), error) if is_significant else None
                for fit, error, is_significant in zip(
                    self.fits, errors, self.significant, strict=True
                )
            ]

        def refine(fitted: FittedLag, _: PairFit) -> dict:
            return as_plain(_refined_lag(fitted, self.data["max_refinement"]))

        stored = self._cached("refined", lambda: self.over_pairs(refine, self.significant))
        return [estimate and LagEstimate(**estimate) for estimate in stored]

    @property
    def ranking(self) -> Ranking:
        def rank() -> tuple:
            size = len(self.names)
            keyed = zip(combinations(range(size), 2), self.refined_lags, strict=True)
            pairs = {key: estimate for key, estimate in keyed if estimate}
            return tuple(rank_streams(size, pairs, self.signs, float(self.layout.timescale.tick)))

        return Ranking(*self._cached("ranking", rank))

    @property
    def ties(self) -> np.ndarray:
        """For each pair, whether its streams share a group and a rank, and neither leads."""
        ranks = self.ranking.ranks
        groups = self.groups
        is_tied = (ranks[:, None] == ranks) & (groups[:, None] == groups)
        return is_tied[np.triu_indices(ranks.size, 1)] & (self.signs == 0)

    def over_pairs(self, task: Callable[[FittedLag, PairFit], Any], is_chosen: Any) -> list:
        """The result of ``task`` for each chosen pair that has a lag; None for the others."""

        def one(pair: StreamPair, fit: PairFit, is_wanted: bool) -> Any:
            if np.isnan(fit.lag) or not is_wanted:
                return None
            pair = replace(pair, min_lag=fit.options.min_lag)
            blocked = BlockedPair.of(pair, fit.max_lag, fit.finest, None)
            kernel, period = KERNELS[self.data["kernel"]], fit.verdict.period
            with noted_warnings(), suppress(NoPairsError):
                return task(
                    FittedLag(blocked, kernel, fit.lag, fit.options, fit.smoothing, period), fit
                )
            return None

        streams = [Stream(**stream) for stream in self.data["streams"]]
        pairs = all_pairs(self.layout, self.names, streams)
        tasks = [*zip(pairs, self.fits, is_chosen, strict=True)]
        return run(one, progress(tasks, self.verbose, "pair"), effective_n_jobs(self.n_jobs))

    def _judge(self) -> list[dict]:
        """Each pair's verdict: that of its fit, or else one made now."""

        def judge(fitted: FittedLag, _: PairFit) -> Verdict:
            dependence = scan_for_dependence(fitted.blocked, self.data["null"] or "shifts")
            return fitted.verdict(dependence, fitted.blocked.max_lag.ticks)

        fits = self.fits
        made = self.over_pairs(judge, [math.isnan(fit.verdict.pvalue) for fit in fits])
        verdicts = [verdict or fit.verdict for verdict, fit in zip(made, fits, strict=True)]
        if cut_short := [k for k, verdict in enumerate(verdicts) if verdict.is_at_the_end]:
            first = list(combinations(self.names, 2))[cut_short[0]]
            warn(
                f"{len(cut_short)} of {len(fits)} pairs, the first {listing(first)}, peak at or "
                "near the end of the search, and so name no leader. Raise max_lag."
            )
        return as_plain(verdicts)

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self.cache:
            self.cache[name] = compute()
        return self.cache[name]


def all_pairs(layout: WindowLayout, names: tuple, streams: Sequence[Stream]) -> list[StreamPair]:
    """Every two of the streams."""
    # Only two periodic streams need another clock than the layout's, and finding out takes time.
    periodic = [is_periodic(stream) for stream in streams]
    pairs = []
    for i, j in combinations(range(len(names)), 2):
        pair = StreamPair((names[i], names[j]), streams[i], streams[j], *layout)
        if periodic[i] and periodic[j]:
            pair = StreamPair.within(layout, pair.names, streams[i], streams[j])
        pairs.append(pair)
    return pairs


def pair_matrix(
    values: np.ndarray, size: int, mirror: int = 1, diagonal: float = np.nan
) -> np.ndarray:
    """One value for each pair of streams as [first, second], and times ``mirror`` the other way."""
    matrix = np.full((size, size), float(diagonal))
    upper = np.triu_indices(size, 1)
    matrix[upper] = values
    matrix.T[upper] = mirror * values + 0.0
    return matrix


# Delays and ranks


def _refined_lag(fitted: FittedLag, max_refinement: float) -> LagEstimate:
    """The peak's centre, on blocks of equal time that all pairs share.

    If that is too far from the maximiser, the maximiser with their distance as a further error.
    """
    pair = blocked_of(fitted.source).pair
    centre = fitted.centre(cut_blocks(pair.first, N_BLOCKS, equal_time=pair))
    if fitted.blocked.n_blocks < MIN_BLOCKS:
        centre = centre._replace(extra_error=math.inf)
    distance = abs(centre.lag - fitted.peak)
    if distance <= max_refinement:
        return centre
    return centre._replace(lag=fitted.peak, extra_error=math.hypot(centre.extra_error, distance))


def rank_streams(
    size: int, pairs: dict[tuple[int, int], LagEstimate], signs: np.ndarray, tick: float
) -> Ranking:
    """From the lags of the significant pairs; NaN for a stream that has none.

    Two streams are in order by their verdict's sign, or without a link by their delays' errors.
    """
    lags = np.zeros((size, size))
    is_linked = np.zeros((size, size), bool)
    for (i, j), estimate in pairs.items():
        lags[i, j] = estimate.lag * tick
        is_linked[i, j] = True
    is_linked |= is_linked.T
    delays = fit_delays(lags - lags.T, is_linked)
    known = {key: estimate for key, estimate in pairs.items() if math.isfinite(estimate.std_error)}
    errors = tick * _difference_errors(size, known, np.nan_to_num(delays) / tick)
    is_ahead = delays - delays[:, None] > stdtrit(N_BLOCKS - 1, 0.995) * errors
    is_ahead = np.where(is_linked, pair_matrix(signs, size, mirror=-1, diagonal=0) > 0, is_ahead)
    ranks, leader_errors = np.full((2, size), np.nan)
    _, component = connected_components(is_linked)
    for group in np.unique(component[is_linked.any(axis=1)]):
        members = np.flatnonzero(component == group)
        members = members[np.argsort(delays[members], kind="stable")]
        is_behind = is_ahead[np.ix_(members, members)]
        # A new rank begins only where every earlier stream is significantly ahead of all later.
        begins = [k if is_behind[:k, k:].all() else 0 for k in range(members.size)]
        ranks[members] = 1 + np.maximum.accumulate(begins)
        leader_errors[members] = errors[members[0], members]
    return Ranking(delays, leader_errors, ranks)


def fit_delays(lags: np.ndarray, is_linked: np.ndarray) -> np.ndarray:
    """The d that minimises the sum of |lags[i, j] - (d[j] - d[i])| over links; NaN without a link.

    Least squares would let one wild lag reorder all. Each connected set counts from its leader.
    """
    size = len(lags)
    first, second = np.nonzero(np.triu(is_linked))
    if not first.size:
        return np.full(size, np.nan)
    observed = lags[first, second]
    unit = np.median(np.abs(observed[observed != 0])) if observed.any() else 1.0
    design = _difference_design(size, first, second)
    # The dual programme has one constraint per stream, whose multiplier is that stream's delay.
    dual = linprog(-observed / unit, A_eq=design.T, b_eq=np.zeros(size), bounds=(-1, 1))
    delays = -unit * dual.eqlin.marginals

    # Like a median of two, the minimiser need not be unique, and the solver's depends on the order
    # of the streams. In all of them a residual keeps the sign of its dual variable, so shortest
    # paths give how far each delay can move against each other. The middle of that range is taken.
    residuals = observed - design @ delays
    slack = np.full((size, size), np.inf)
    slack[first, second] = np.where(dual.x > -0.5, residuals.clip(min=0), np.inf)
    slack[second, first] = np.where(dual.x < 0.5, (-residuals).clip(min=0), np.inf)
    ranges = shortest_path(csgraph_from_dense(slack, null_value=np.inf))
    is_connected = np.isfinite(ranges)
    ranges[~is_connected] = 0
    delays += (ranges - ranges.T).sum(axis=0) / (2 * is_connected.sum(axis=0))

    delays -= np.where(is_connected, delays, np.inf).min(axis=1)
    # The solver leaves noise below this, which must not order streams with equal delays.
    digits = 5 - int(np.floor(np.log10(unit)))
    return np.where(is_linked.any(axis=1), delays.round(digits), np.nan)


def _difference_design(size: int, first: np.ndarray, second: np.ndarray) -> csr_array:
    """The matrix that turns the delays d into d[second] - d[first]."""
    rows = np.tile(np.arange(first.size), 2)
    entries = np.repeat([-1.0, 1.0], first.size)
    return csr_array((entries, (rows, np.append(first, second))), shape=(first.size, size))


def _difference_errors(
    size: int, pairs: dict[tuple[int, int], LagEstimate], delays: np.ndarray
) -> np.ndarray:
    """The standard error of the difference between every two delays; infinite if unconnected.

    They are those of weighted least squares, with each pair's squared residual in its variance.
    """
    design = _difference_design(size, *np.array(list(pairs), int).reshape(-1, 2).T).toarray()
    estimates = pairs.values()
    influences = np.reshape([estimate.influences for estimate in estimates], (-1, N_BLOCKS))
    residuals = np.array([estimate.lag for estimate in estimates]) - design @ delays
    variances = np.array([estimate.extra_error for estimate in estimates]) ** 2 + residuals**2
    weighted = design.T / (variances + N_BLOCKS * influences.var(axis=1))
    solution = np.linalg.pinv(weighted @ design, hermitian=True) @ weighted
    covariance = N_BLOCKS * np.cov(solution @ influences) + solution * variances @ solution.T
    spread = np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
    _, component = connected_components(design.T @ design != 0)
    return np.where(component[:, None] == component, np.sqrt(spread.clip(0)), np.inf)
