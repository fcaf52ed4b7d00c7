"""The base class of mark curves: input checks, the permutation test and the summary table."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator
from .._checks import MAX_REPLICATES, brief, check_choice, check_count, check_n_jobs, listing, warn
from .._progress import check_verbose, progress
from .._stats.blocks import cut_blocks
from .._stats.results import summary_frame
from .._storage._state import as_plain
from ..events._marked import MarkedStream, choose_streams, marked_stream, with_marks
from ..events._views import SortedEvents, as_sorted
from ..simulate._run import make_generator
from ._lag_bands import KERNELS, choose_bandwidth, choose_lags, is_past, lag_labels, make_bands
from ._neighbour_sums import MAX_SUMS, LinearPredictor, NeighbourSums
from ._null_models import NULLS, envelope_tests, moved_rows
from ._pooled_means import WEIGHTS, MarkCurve

FEWEST_MARKS = 5
# Fewer windows than this are too few blocks for a standard error.
FEWEST_WINDOWS, USUAL_BLOCKS = 5, 30
# The fewest permutations with which a p-value can reach 0.05.
FEWEST_PERMUTATIONS = 19

Curves = Mapping[str, MarkCurve]


class CurveInputs(NamedTuple):
    events: SortedEvents
    names: tuple
    lags: np.ndarray
    bandwidth: float | None
    neighbours: NeighbourSums
    cuts: np.ndarray
    event_weights: np.ndarray | None
    block_weights: str | np.ndarray

    def pooling(self, chosen: np.ndarray, weights: np.ndarray | None) -> str | np.ndarray:
        """The weights of the blocks, if these events, so weighted, make the curve."""
        if not (isinstance(self.block_weights, str) and self.block_weights == "global"):
            return self.block_weights
        return self.neighbours.block_weights(
            self.cuts, chosen, 1 if weights is None else weights[chosen]
        )


class MarkCurveEstimator(EventEstimator):
    """Means of a function of the mark, given another event at each lag."""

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

    def _read(self, X: Any, y: Any, sample_weight: Any) -> CurveInputs:
        kernel = check_choice(self.kernel, "kernel", KERNELS)
        check_verbose(self.verbose)
        check_choice(self.null, "null", NULLS)
        check_choice(self.variance, "variance", ("subsampling", "model"))
        if check_count(self.n_permutations, "n_permutations", 0, MAX_REPLICATES):
            check_count(self.n_permutations, "n_permutations, unless 0,", FEWEST_PERMUTATIONS)
        events = with_marks(as_sorted(X, self._fields()), y)
        names, timescale = choose_streams(events, self.streams, 2), events.timescale
        marked, other = _streams(events, names)
        _require_marks(marked.marks)
        if other and not other.marks.size:
            raise ValueError(f"Stream {names[1]!r} has no events. Pick another with streams=.")
        lags = choose_lags(self.lags, events, (other or marked).marks.size)
        bandwidth = choose_bandwidth(self.bandwidth, lags, kernel, timescale)
        n_blocks = _block_count(events, self.n_blocks)
        if (n_blocks or events.n_windows) * len(lags) > MAX_SUMS:
            raise ValueError(
                f"Blocks times lags exceed {MAX_SUMS:.0e}. Set a lower n_blocks, or fewer lags."
            )
        bands = make_bands(lags, bandwidth, kernel, timescale, other is None)
        neighbours = NeighbourSums(marked, other, bands, is_past(lags), check_n_jobs(self.n_jobs))
        cuts = marked.stream.offsets
        if n_blocks is not None:
            cuts = cut_blocks(marked.stream, n_blocks, equal_time=events.layout)
        if self.null == "rotation" and self.n_permutations and cuts.size <= FEWEST_WINDOWS:
            raise ValueError(
                f"null='rotation' needs the errors of at least {FEWEST_WINDOWS} blocks. Raise "
                "n_blocks."
            )
        weights = (
            self._event_weights(events, marked, sample_weight),
            _block_weights(self.weights, cuts.size - 1),
        )
        return CurveInputs(events, names, lags, bandwidth, neighbours, cuts, *weights)

    def _fields(self) -> list[str]:
        if not isinstance(self.event_weight, str | None):
            raise ValueError(
                f"event_weight must name a field, such as 'size'; got {brief(self.event_weight)}. "
                "Give an array to fit, as sample_weight."
            )
        return [] if self.event_weight is None else [self.event_weight]

    def _event_weights(
        self, events: SortedEvents, marked: MarkedStream, given: Any
    ) -> np.ndarray | None:
        """In the order of the marked events, and 0 for those without a mark."""
        name, fields = self.event_weight, events.source.fields
        if name is None and given is None:
            return None
        if name is not None and given is not None:
            raise ValueError("Both event_weight and sample_weight are given. Leave one out.")
        if name is not None and name not in fields:
            raise ValueError(f"X has no field {name!r} to weight by. Pass fields= when making it.")
        weights, what = np.asarray(given if name is None else fields[name]), name or "sample_weight"
        if weights.shape != (len(events),) or weights.dtype.kind not in "biuf":
            raise ValueError(
                f"{what} must have a number for each of the {len(events):,} rows. If an earlier "
                "step drops rows, make the weights a field, and name it with event_weight."
            )
        weights = np.where(np.isnan(marked.marks), 0, weights[marked.rows]).astype(float)
        if not (np.isfinite(weights) & (weights >= 0)).all() or (
            len(events) and not weights.any() and not np.isnan(marked.marks).all()
        ):
            raise ValueError(
                f"{what} must be finite, not negative and not all 0, where there is a mark. Mend "
                "it."
            )
        return weights

    def _permutation_test(
        self, inputs: CurveInputs, curves: Curves, estimate: Callable[[np.ndarray], Curves]
    ) -> tuple[dict, dict]:
        """``estimate`` takes the event whose mark and weight each event is given."""
        rng, marked = make_generator(self.random_state), inputs.neighbours.marked
        if self.n_permutations and inputs.event_weights is not None:
            _warn_of_few_weights(inputs.event_weights)
        cuts = inputs.cuts if self.null == "shuffle" else marked.stream.offsets
        draws = progress(range(self.n_permutations), self.verbose, "permutation")
        copies = (
            estimate(moved_rows(~np.isnan(marked.marks), cuts, self.null, rng)) for _ in draws
        )
        return envelope_tests(curves, copies, self.null)

    def _store(
        self, inputs: CurveInputs, curves: Curves, pairs: np.ndarray, predictor: LinearPredictor
    ) -> None:
        self._record_layout(inputs.events)
        self.lags_, self.bandwidth_, self.n_pairs_ = inputs.lags, inputs.bandwidth, pairs[:-1]
        self.n_blocks_ = inputs.cuts.size - 1
        self.n_missing_ = int(np.isnan(inputs.neighbours.marked.marks).sum())
        self._names, self._kernel, self._predictor = inputs.names, self.kernel, as_plain(predictor)
        self._curves = {name: as_plain(curve) for name, curve in curves.items()}

    def _read_later(
        self, X: Any, y: Any = None, needs_marks: bool = False
    ) -> tuple[SortedEvents, NeighbourSums]:
        """New data, and its neighbour sums in the fitted lag bands."""
        check_is_fitted(self)
        names = self._names
        events = self._read_new(X, names, bool(names), self._fields() if needs_marks else ())
        events = with_marks(events, y) if needs_marks else events
        marked, other = _streams(events, names)
        timescale, n_jobs = events.timescale, check_n_jobs(self.n_jobs)
        bands = make_bands(self.lags_, self.bandwidth_, self._kernel, timescale, other is None)
        neighbours = NeighbourSums(marked, other, bands, is_past(self.lags_), n_jobs)
        return events, neighbours

    def _table(self, name: str, is_positive: bool) -> pd.DataFrame:
        """The summary rows of one curve: one per lag, then the unconditional value."""
        values, errors, quantiles, _ = MarkCurve(**self._curves[name])
        labels = [*(f"{name}[{label}]" for label in lag_labels(self.lags_)), name]
        estimates = dict(zip(labels, values, strict=True))
        return summary_frame(estimates, errors, labels if is_positive else (), quantiles)


def _block_count(events: SortedEvents, n_blocks: Any) -> int | None:
    """The number of equal spans of time, or None if the windows are the blocks."""
    if n_blocks is None:
        return None if events.n_windows >= FEWEST_WINDOWS else USUAL_BLOCKS
    if isinstance(n_blocks, str):
        if n_blocks != "windows":
            raise ValueError(f"n_blocks must be a number or 'windows'; got {n_blocks!r}.")
        return None
    return check_count(n_blocks, "n_blocks", 1, 10**7)


def _block_weights(weights: Any, n_blocks: int) -> str | np.ndarray:
    if isinstance(weights, str) or not np.iterable(weights):
        return check_choice(weights, "weights", WEIGHTS)
    given = np.asarray(weights)
    is_valid = given.shape == (n_blocks,) and given.dtype.kind in "biuf" and given.any()
    if not (is_valid and (np.isfinite(given) & (given >= 0)).all()):
        raise ValueError(
            f"weights must have a number from 0 up for each of the {n_blocks} blocks; got "
            f"{brief(weights)}. Set n_blocks to match."
        )
    return given.astype(float)


def _warn_of_few_weights(weights: np.ndarray) -> None:
    weights = weights[weights > 0] / weights.max()
    if (n_effective := weights.sum() ** 2 / (weights @ weights)) < weights.size / 10:
        warn(
            f"The {weights.size:,} weights are so unequal that they count as {n_effective:,.0f}. "
            "They move with their marks, so the test also rejects if the largest come at busy "
            "times, as those of auctions do. Cap them, such as at their 0.99 quantile."
        )


def _streams(events: SortedEvents, names: tuple) -> tuple[MarkedStream, MarkedStream | None]:
    """The marked stream, and that of the neighbours if it is another."""
    return marked_stream(events, names), marked_stream(events, names[1:]) if names[1:] else None


def _require_marks(marks: np.ndarray) -> None:
    if np.count_nonzero(~np.isnan(marks)) < FEWEST_MARKS:
        raise ValueError(
            f"Fewer than {FEWEST_MARKS} of the {marks.size} events have a mark. Check the column "
            "of marks, and streams=."
        )
    if np.fmin.reduce(marks) == np.fmax.reduce(marks):
        raise ValueError(
            f"The marks are constant: all are {np.fmin.reduce(marks):g}. Check the column of marks."
        )


def warn_of_nan(inputs: CurveInputs, curve: MarkCurve, what: str) -> None:
    """Say why values or errors are NaN."""
    labels = np.array(lag_labels(inputs.lags))
    empty = np.isnan(curve.values[:-1])
    if empty.any():
        timescale = inputs.events.timescale
        tick = f"; the clock's tick is {timescale.format_ticks(1)}" if timescale.gridded else ""
        warn(
            f"No {what} has a neighbour at {empty.sum()} of the lags ("
            f"{listing(labels[empty].tolist(), 5)}), so the curve is NaN there. Widen bandwidth or "
            f"change lags, which are in {timescale.unit_words}{tick}."
        )
    alone = np.isnan(curve.errors[:-1]) & ~empty
    if alone.any():
        warn(
            f"At {alone.sum()} of the lags all pairs lie in one block, so their standard errors "
            "are NaN. Raise n_blocks or bandwidth, or set variance='model'."
        )


def mean_gain(gains: np.ndarray, weights: np.ndarray | None, chosen: np.ndarray) -> float:
    """The weighted mean of the gains of the ``chosen`` events; 0 without any."""
    own = np.ones(chosen.size) if weights is None else weights[chosen]
    return float((gains * own).sum() / own.sum()) if own.any() else 0.0
