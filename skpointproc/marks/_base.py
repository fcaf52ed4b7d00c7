"""What the estimators of marks share: reading the data, the null and the table of curves."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, summary_frame
from .._checks import check_choice, check_count, check_n_jobs, listing, warn
from .._progress import progress
from ..events import Events
from ..events._inputs import as_events
from ..events._marked import (
    Marked,
    block_cuts,
    choose_streams,
    count_blocks,
    marked_stream,
    with_marks,
)
from ..simulate._run import make_generator
from ._bands import KERNELS, choose_bandwidth, choose_lags, is_past, lag_labels, make_bands
from ._design import MAX_SUMS, Design, Rule, shuffled
from ._means import WEIGHTS, Curve, global_envelope

FEWEST_MARKS = 5
# The fewest with which a p-value can reach 0.05.
FEWEST_PERMUTATIONS = 19

Curves = Mapping[str, Curve]


class Setting(NamedTuple):
    events: Events
    names: tuple
    lags: np.ndarray
    bandwidth: float | None
    design: Design
    cuts: np.ndarray


class MarkCurveEstimator(EventEstimator):
    """Means of a function of the mark, given another event at each lag."""

    lags: Any
    bandwidth: Any
    kernel: str
    weights: str
    n_blocks: Any
    variance: str
    streams: Any
    n_permutations: int
    random_state: Any
    n_jobs: int | None
    verbose = False  # some stored estimators do not have it

    def _read(self, X: Any, y: Any) -> Setting:
        kernel = check_choice(self.kernel, "kernel", KERNELS)
        check_choice(self.weights, "weights", WEIGHTS)
        check_choice(self.variance, "variance", ("subsampling", "model"))
        if check_count(self.n_permutations, "n_permutations", 0):
            check_count(self.n_permutations, "n_permutations, unless 0,", FEWEST_PERMUTATIONS)
        events = with_marks(as_events(X), y)
        names, ruler = choose_streams(events, self.streams, 2), events._clock.ruler
        marked, other = _streams(events, names)
        _require_marks(marked.marks)
        if other and not other.marks.size:
            raise ValueError(f"Stream {names[1]!r} has no events. Pick another with streams=.")
        lags = choose_lags(self.lags, events, (other or marked).marks.size)
        bandwidth = choose_bandwidth(self.bandwidth, lags, kernel, ruler)
        n_blocks = count_blocks(events, self.n_blocks)
        if (n_blocks or len(events.windows)) * len(lags) > MAX_SUMS:
            raise ValueError(
                f"Blocks times lags exceed {MAX_SUMS:.0e}. Set a lower n_blocks, or fewer lags."
            )
        bands = make_bands(lags, bandwidth, kernel, ruler, other is None)
        design = Design(marked, other, bands, is_past(lags), check_n_jobs(self.n_jobs))
        cuts = block_cuts(events, marked.stream, n_blocks)
        return Setting(events, names, lags, bandwidth, design, cuts)

    def _null(
        self, setting: Setting, curves: Curves, estimate: Callable[[np.ndarray], Curves]
    ) -> tuple[dict, dict]:
        """The p-value and the envelope of each curve; NaN without permutations."""
        rng, marks = make_generator(self.random_state), setting.design.marked.marks
        rows = {name: [curve.values[:-1]] for name, curve in curves.items()}
        for _ in progress(range(self.n_permutations), self.verbose, "permutation"):
            for name, curve in estimate(shuffled(marks, setting.cuts, rng)).items():
                rows[name].append(curve.values[:-1])
        pvalues, envelopes = zip(
            *(global_envelope(np.array(r)) for r in rows.values()), strict=True
        )
        return dict(zip(rows, pvalues, strict=True)), dict(zip(rows, envelopes, strict=True))

    def _keep(self, setting: Setting, curves: Curves, pairs: np.ndarray, rule: Rule) -> None:
        self._remember(setting.events)
        self.lags_, self.bandwidth_, self.n_pairs_ = setting.lags, setting.bandwidth, pairs[:-1]
        self.n_blocks_ = setting.cuts.size - 1
        self.n_missing_ = int(np.isnan(setting.design.marked.marks).sum())
        self._names, self._kernel, self._rule = setting.names, self.kernel, tuple(rule)
        self._curves = {name: tuple(curve) for name, curve in curves.items()}

    def _read_later(self, X: Any, y: Any = None, needs_marks: bool = False) -> tuple[int, Design]:
        """The number of rows, and the fitted bands on the clock of X."""
        check_is_fitted(self)
        names = self._names
        events = self._read_new(X, names, any_streams=bool(names))
        events = with_marks(events, y) if needs_marks else events
        marked, other = _streams(events, names)
        ruler, n_jobs = events._clock.ruler, check_n_jobs(self.n_jobs)
        bands = make_bands(self.lags_, self.bandwidth_, self._kernel, ruler, other is None)
        design = Design(marked, other, bands, is_past(self.lags_), n_jobs)
        return len(events), design

    def _table(self, name: str, is_positive: bool) -> pd.DataFrame:
        """The rows of one curve, and last that of all events."""
        values, errors, quantiles = self._curves[name]
        labels = [*(f"{name}[{label}]" for label in lag_labels(self.lags_)), name]
        estimates = dict(zip(labels, values, strict=True))
        return summary_frame(estimates, errors, labels if is_positive else (), quantiles)


def _streams(events: Events, names: tuple) -> tuple[Marked, Marked | None]:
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


def warn_of_gaps(setting: Setting, curve: Curve, what: str) -> None:
    """Say why values or errors are NaN."""
    labels = np.array(lag_labels(setting.lags))
    empty = np.isnan(curve.values[:-1])
    if empty.any():
        ruler = setting.events._clock.ruler
        tick = f"; the clock's tick is {ruler.format(float(ruler.tick))}" if ruler.gridded else ""
        warn(
            f"No {what} has a neighbour at {empty.sum()} of the lags ("
            f"{listing(labels[empty].tolist(), 5)}), so the curve is NaN there. Widen bandwidth or "
            f"change lags, which are in {ruler.unit_words}{tick}."
        )
    alone = np.isnan(curve.errors[:-1]) & ~empty
    if alone.any():
        warn(
            f"At {alone.sum()} of the lags all pairs lie in one block, so their standard errors "
            "are NaN. Raise n_blocks or bandwidth, or set variance='model'."
        )
