"""Curves of marks: the mean of a function f of the mark, given another event at each lag.

With n_i(r) the neighbours of event i at the lag r, and z_i its weight, each block of time gives
the ratio estimate

    sum of z_i n_i(r) f(y_i) / sum of z_i n_i(r).

The curve is a weighted mean of these, and its standard error comes from their scatter
(`BlockPool`). The test is a global envelope test over permutations of the marks.

Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
Fields", chapters 5 and 6. Numbers in brackets are its equations.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator
from .._checks import (
    MAX_REPLICATES,
    brief,
    check_choice,
    check_count,
    check_n_jobs,
    is_number,
    listing,
    warn,
)
from .._progress import check_verbose, progress
from .._stats.blocks import cut_blocks
from .._stats.envelopes import global_envelope
from .._stats.results import Z_95, summary_frame
from .._storage._state import as_plain
from ..events._marked import Rows, choose_streams, marks_at, series_rows, stream_at, with_marks
from ..events._views import SortedEvents, as_sorted
from ..simulate._run import make_generator
from ._neighbours import (
    KERNELS,
    LinearPredictor,
    Neighbourhoods,
    choose_bandwidth,
    choose_lags,
    lag_labels,
    make_bands,
    past_bands,
)
from ._permutations import (
    are_autocorrelated,
    permute,
    studentised_envelope,
    warn_of_unequal_weights,
)

TAILS = ("upper", "lower", "both")
BLOCK_RULES = ("pairs", "equal", "variance", "global")
DEFAULT_QUANTILE = 0.95
DEFAULT_BLOCKS = 30
MIN_MARKS = 5
# For a standard error.
MIN_BLOCKS = 5
# With fewer, a p-value cannot reach 0.05.
MIN_PERMUTATIONS = 19
# A predicted variance or tail index near 0 would let one outlier dominate the log-likelihood.
MIN_PREDICTION_SHARE = 0.25
MAX_SUMS = 10**7


class MarkCurve(NamedTuple):
    """Estimates per band. ``quantiles`` times the standard ``errors`` give 95% intervals.

    ``contrast_errors`` are those of each band less the last, unconditional one, from the blocks.
    """

    values: np.ndarray
    errors: np.ndarray
    quantiles: np.ndarray
    contrast_errors: np.ndarray


Curves = Mapping[str, MarkCurve]


class CurveInputs(NamedTuple):
    """The marked events in time order: their ``rows`` in ``events``, marks and weights.

    ``other_marks`` are those of the neighbours, if these are another stream.
    """

    events: SortedEvents
    rows: Rows
    marks: np.ndarray
    weights: np.ndarray | None
    other_marks: np.ndarray | None
    neighbours: Neighbourhoods


class MarkCurveEstimator(EventEstimator):
    """Base of the estimators of curves.

    Their ``fit`` calls `_start_fit`, turns sums over neighbours into curves with `BlockPool`, and
    then calls `_permutation_test` and `_store`.
    """

    lags: Any
    bandwidth: Any
    kernel: str
    weights: Any
    event_weight: str | None
    null: str
    n_blocks: Any
    variance: str
    streams: Any
    n_permutations: int
    random_state: Any
    n_jobs: int | None
    verbose: bool

    def _start_fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[CurveInputs, np.ndarray]:
        """Check and read the input, and store the lags. Also returns the cuts between blocks."""
        self._kernel = check_choice(self.kernel, "kernel", KERNELS)
        check_verbose(self.verbose)
        check_choice(self.null, "null", ("auto", "shuffle", "rotation"))
        check_choice(self.variance, "variance", ("subsampling", "model"))
        if check_count(self.n_permutations, "n_permutations", 0, MAX_REPLICATES):
            check_count(self.n_permutations, "n_permutations, unless 0,", MIN_PERMUTATIONS)
        events = with_marks(as_sorted(X, self._weight_fields()), y)
        self._names = names = choose_streams(events, self.streams, 2)
        _require_marks(marks_at(events, events.rows_of(names[0]) if names else slice(None)))
        n_others = events.rows_of(names[-1]).size if names else len(events)
        if not n_others:
            raise ValueError(f"Stream {names[-1]!r} has no events. Pick another with streams=.")
        self.lags_ = choose_lags(self.lags, events, n_others)
        self.bandwidth_ = choose_bandwidth(
            self.bandwidth, self.lags_, self.kernel, events.timescale
        )

        inputs = self._with_weights(self._inputs(events), sample_weight)
        cuts = self._cut_blocks(events, inputs.neighbours)
        self.n_blocks_ = cuts.size - 1
        self.selected_params_: dict[str, Any] = {"null": self._choose_null(inputs.marks, cuts)}
        self.n_missing_ = int(np.isnan(inputs.marks).sum())
        self._record_layout(events)
        return inputs, cuts

    def _read_to_predict(self, X: Any) -> CurveInputs:
        check_is_fitted(self)
        return self._inputs(self._read_new(X, self._names, bool(self._names)))

    def _read_to_score(self, X: Any, y: Any, sample_weight: Any) -> CurveInputs:
        check_is_fitted(self)
        events = self._read_new(X, self._names, bool(self._names), self._weight_fields())
        return self._with_weights(self._inputs(with_marks(events, y)), sample_weight)

    def _inputs(self, events: SortedEvents) -> CurveInputs:
        """The events with their neighbours at ``lags_``, without weights."""
        rows = series_rows(events, self._names)
        others = other_marks = None
        if len(self._names) == 2:
            other_rows = series_rows(events, self._names[1:])
            others = stream_at(events, other_rows)
            other_marks = marks_at(events, other_rows)
        neighbours = Neighbourhoods(
            stream_at(events, rows),
            others,
            make_bands(self.lags_, self.bandwidth_, self._kernel, events.timescale, others is None),
            past_bands(self.lags_),
            check_n_jobs(self.n_jobs),
        )
        return CurveInputs(events, rows, marks_at(events, rows), None, other_marks, neighbours)

    def _weight_fields(self) -> list[str]:
        if not isinstance(self.event_weight, str | None):
            raise ValueError(
                f"event_weight must name a field, such as 'size'; got {brief(self.event_weight)}. "
                "Give an array to fit, as sample_weight."
            )
        return [] if self.event_weight is None else [self.event_weight]

    def _with_weights(self, inputs: CurveInputs, sample_weight: Any) -> CurveInputs:
        """Add the events' weights, if there are any. They are 0 where the mark is missing."""
        name = self.event_weight
        fields = inputs.events.source.fields
        if name is None and sample_weight is None:
            return inputs
        if name is not None and sample_weight is not None:
            raise ValueError("Both event_weight and sample_weight are given. Leave one out.")
        if name is not None and name not in fields:
            raise ValueError(f"X has no field {name!r} to weight by. Pass fields= when making it.")
        weights = np.asarray(sample_weight if name is None else fields[name])
        name = name or "sample_weight"
        if weights.shape != (len(inputs.events),) or weights.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must have a number for each of the {len(inputs.events):,} rows. If an "
                "earlier step drops rows, make the weights a field, and name it with event_weight."
            )
        has_mark = ~np.isnan(inputs.marks)
        weights = np.where(has_mark, weights[inputs.rows], 0).astype(float)
        if has_mark.any() and not _are_weights(weights):
            raise ValueError(
                f"{name} must be finite, not negative and not all 0, where there is a mark. Mend "
                "it."
            )
        return inputs._replace(weights=weights)

    def _cut_blocks(self, events: SortedEvents, neighbours: Neighbourhoods) -> np.ndarray:
        """The first marked event of each block, and then their number."""
        n_blocks = self.n_blocks
        if n_blocks is None:
            n_blocks = "windows" if events.n_windows >= MIN_BLOCKS else DEFAULT_BLOCKS
        by_window = isinstance(n_blocks, str)
        if by_window and n_blocks != "windows":
            raise ValueError(f"n_blocks must be a number or 'windows'; got {n_blocks!r}.")
        n_blocks = events.n_windows if by_window else check_count(n_blocks, "n_blocks", 1, MAX_SUMS)
        if n_blocks * len(self.lags_) > MAX_SUMS:
            raise ValueError(
                f"Blocks times lags exceed {MAX_SUMS:.0e}. Set a lower n_blocks, or fewer lags."
            )
        if by_window:
            return neighbours.marked.offsets
        return cut_blocks(neighbours.marked, n_blocks, equal_time=events.layout)

    def _choose_null(self, marks: np.ndarray, cuts: np.ndarray) -> str:
        null = self.null
        if not self.n_permutations:
            return null
        if null == "auto":
            null = "rotation" if are_autocorrelated(marks, cuts) else "shuffle"
        if null == "rotation" and cuts.size < 3:
            raise ValueError(
                "null='rotation', which autocorrelated marks call for, needs the errors of several "
                "blocks. Raise n_blocks."
            )
        return null

    def _block_rule(
        self,
        neighbours: Neighbourhoods,
        cuts: np.ndarray,
        chosen: np.ndarray,
        weights: np.ndarray | None,
    ) -> str | np.ndarray:
        """``self.weights`` for `BlockPool`, if the ``chosen`` events make the curve."""
        n_blocks = cuts.size - 1
        if np.iterable(self.weights) and not isinstance(self.weights, str):
            given = np.asarray(self.weights)
            if given.shape != (n_blocks,) or not _are_weights(given):
                raise ValueError(
                    f"weights must have a number from 0 up for each of the {n_blocks} blocks; got "
                    f"{brief(self.weights)}. Set n_blocks to match."
                )
            return given.astype(float)
        rule = check_choice(self.weights, "weights", BLOCK_RULES)
        if rule != "global":
            return rule
        # (6.7): the inverse variance under independence, for all lags together.
        counts = neighbours.total(chosen) * (1 if weights is None else weights[chosen])
        blocks = cuts.searchsorted(chosen, "right") - 1
        totals = np.bincount(blocks, counts, n_blocks)
        return _ratio(totals**2, np.bincount(blocks, counts**2, n_blocks))

    def _permutation_test(
        self,
        inputs: CurveInputs,
        cuts: np.ndarray,
        curves: Curves,
        estimate: Callable[[np.ndarray], Curves],
    ) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """Each curve's p-value and global envelope; NaN without permutations.

        ``estimate`` is given, for each event, the one whose mark and weight it takes.
        """
        rng = make_generator(self.random_state)
        if self.n_permutations and inputs.weights is not None:
            warn_of_unequal_weights(inputs.weights)
        is_rotation = self.selected_params_["null"] == "rotation"
        cuts = inputs.neighbours.marked.offsets if is_rotation else cuts
        samples = [curves] + [
            estimate(permute(~np.isnan(inputs.marks), cuts, is_rotation, rng))
            for _ in progress(range(self.n_permutations), self.verbose, "permutation")
        ]
        pvalues = {}
        envelopes = {}
        for name in curves:
            values = np.array([sample[name].values for sample in samples])
            if is_rotation:
                errors = np.array([sample[name].contrast_errors for sample in samples])
                pvalues[name], envelopes[name] = studentised_envelope(name, values, errors)
            else:
                pvalues[name], envelopes[name] = global_envelope(values[:, :-1])
        return pvalues, envelopes

    def _warn_of_nan(self, events: SortedEvents, curve: MarkCurve, what: str) -> None:
        """Say why values or errors are NaN."""
        is_empty = np.isnan(curve.values[:-1])
        if is_empty.any():
            timescale = events.timescale
            labels = np.array(lag_labels(self.lags_))[is_empty].tolist()
            tick = f"; the clock's tick is {timescale.format_ticks(1)}" if timescale.gridded else ""
            warn(
                f"No {what} has a neighbour at {len(labels)} of the lags ({listing(labels, 5)}), "
                "so the curve is NaN there. Widen bandwidth or change lags, which are in "
                f"{timescale.unit_words}{tick}."
            )
        if count := np.count_nonzero(np.isnan(curve.errors[:-1]) & ~is_empty):
            warn(
                f"At {count} of the lags all pairs lie in one block, so their standard errors "
                "are NaN. Raise n_blocks or bandwidth, or set variance='model'."
            )

    def _store(self, curves: Curves, pairs: np.ndarray, predictor: LinearPredictor) -> None:
        self.n_pairs_ = pairs[:-1]
        self._curves = as_plain(dict(curves))
        self._predictor = as_plain(predictor)

    def _table(self, name: str, is_positive: bool) -> pd.DataFrame:
        """The summary rows of one curve: one per lag, then the unconditional value."""
        curve = self._curves[name]
        labels = [*(f"{name}[{label}]" for label in lag_labels(self.lags_)), name]
        estimates = dict(zip(labels, curve["values"], strict=True))
        positive = labels if is_positive else ()
        return summary_frame(estimates, curve["errors"], positive, curve["quantiles"])


def sizes_of(marks: np.ndarray, tail: str) -> np.ndarray:
    """The marks, turned so that ``tail`` is their upper one."""
    if tail == "both":
        return np.abs(marks)
    return marks if tail == "upper" else -marks


def check_quantile(quantile: Any) -> float:
    if not (is_number(quantile) and 0 <= quantile < 1):
        raise ValueError(f"quantile must lie between 0 and 1, such as 0.99; got {quantile!r}.")
    return float(quantile)


def mean_gain(gains: np.ndarray, weights: np.ndarray | None, chosen: np.ndarray) -> float:
    """The weighted mean of the gains of the ``chosen`` events; 0 without any."""
    weights = np.ones(chosen.size) if weights is None else weights[chosen]
    return float(np.average(gains, weights=weights)) if weights.any() else 0.0


def _are_weights(values: np.ndarray) -> bool:
    is_numeric = values.dtype.kind in "biuf"
    return bool(is_numeric and values.any() and (np.isfinite(values) & (values >= 0)).all())


def _require_marks(marks: np.ndarray) -> None:
    if np.count_nonzero(~np.isnan(marks)) < MIN_MARKS:
        raise ValueError(
            f"Fewer than {MIN_MARKS} of the {marks.size} events have a mark. Check the column "
            "of marks, and streams=."
        )
    if (lowest := np.fmin.reduce(marks)) == np.fmax.reduce(marks):
        raise ValueError(f"The marks are constant: all are {lowest:g}. Check the column of marks.")


# Pooling the blocks


class BlockPool:
    """The weighted mean (6.2) of the blocks' ratio estimates, and its standard error.

    ``pairs`` and ``squares`` are the sums of z n and (z n)^2, as [block, band]. ``rule`` names the
    blocks' weights, or has one for each. A block without pairs in a band is left out there.
    """

    def __init__(self, pairs: np.ndarray, squares: np.ndarray, rule: str | np.ndarray) -> None:
        self.per_pair = _ratio(np.ones_like(pairs), pairs)
        # (6.6): the variance of a block's estimate, for independent terms of variance 1.
        self.unit_variances = squares * self.per_pair**2
        if isinstance(rule, str):
            weights = {"pairs": pairs, "equal": pairs > 0, "variance": _ratio(pairs**2, squares)}[
                rule
            ]
        else:
            weights = np.where(pairs > 0, rule[:, None], 0)
        total = weights.sum(axis=0)
        self.shares = weights / np.where(total > 0, total, np.nan)

    def mean(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the sums of z n f: the pooled mean, and each block's influence on it."""
        means = sums * self.per_pair
        pooled = (self.shares * means).sum(axis=0)
        return pooled, self.shares * (means - pooled)

    def curve(self, values: np.ndarray, influence: np.ndarray, variance: Any = None) -> MarkCurve:
        """Add standard errors: the norm of the blocks' ``influence``, with Student's quantile.

        Given the ``variance`` of one term, they are instead those of independent terms.
        """
        contrast_errors = np.linalg.norm(influence - influence[:, -1:], axis=0)
        if variance is not None:
            errors = np.sqrt(variance * (self.shares**2 * self.unit_variances).sum(axis=0))
            return MarkCurve(values, errors, np.full(values.size, Z_95), contrast_errors)
        n_effective = 1 / (self.shares**2).sum(axis=0)
        df = np.where(n_effective > 1 + 1e-9, n_effective - 1, np.nan)
        errors = np.where(np.isnan(df), np.nan, np.linalg.norm(influence, axis=0))
        # The thesis's variance divides by n, not n - 1; the quantile corrects for that.
        df = np.maximum(df, 1)
        return MarkCurve(values, errors, np.sqrt(1 + 1 / df) * stdtrit(df, 0.975), contrast_errors)


def term_variance(terms: np.ndarray, weights: np.ndarray | None) -> float:
    """The variance of one term, with the squared weights that it has in a weighted mean's."""
    if weights is None:
        return float(terms.var())
    return float(np.average((terms - np.average(terms, weights=weights)) ** 2, weights=weights**2))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
