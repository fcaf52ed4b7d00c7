"""Value at risk and expected shortfall: of any event, or of each given the earlier ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel, stdtrit
from sklearn.utils.validation import check_is_fitted

from .._checks import is_number, warn
from .._core.neighbour_counts import COUNT
from .._core.walk import ranks
from .._stats.results import Z_95, summary_frame
from .._stats.scan import poisson_log_ratio
from ..events import Events
from ..events._views import SortedEvents
from . import _threshold as thresholds
from ._base import FEWEST_WINDOWS, CurveInputs, MarkCurveEstimator
from ._neighbour_sums import NeighbourSums, subsample, subset
from ._pareto import ParetoTail, fit_pareto

# The events of a fit that are kept to learn how the tail depends on the past.
MOST_EVENTS, N_FOLDS = 200_000, 5
# A class of events is split where z is this high, into classes of at least so many exceedances.
LEAST_Z, FEWEST_IN_CLASS = 4, 100
# A Poisson log-likelihood ratio of five standard errors.
CLEAR_MISFIT = 12.5


class RiskEstimator(MarkCurveEstimator):
    """The methods that follow from a generalised Pareto fit of the sizes above a threshold."""

    pareto_shape_: float
    pareto_scale_: float
    n_exceedances_: int
    _threshold: float
    _share: float
    _lowest_level: float
    # Stored format 1 has neither.
    _risk_covariance: tuple[np.ndarray, float] | None = None
    _history: dict[str, np.ndarray] | None = None

    def value_at_risk(self, level: Any = 0.99, X: Any = None) -> Any:
        r"""The size that one event's mark exceeds with probability 1 - ``level``.

        With :math:`k` the ``pareto_shape_``, :math:`\sigma` the ``pareto_scale_`` and :math:`p` the
        share of exceedances, it is :math:`u + \sigma ((p / (1 - \mathrm{level}))^k - 1) / k`. For
        the lower tail it is a loss, so positive. It warns if the marks of the fit exceed such
        values clearly more than twice as often as they should, or less than half as often.

        Parameters
        ----------
        level : float or array-like, default=0.99
            At least that of the threshold. Up to :math:`1 - p` the result is the threshold.
        X : any form that `fit` takes, optional
            Gives a value for each row, given the times of its strictly earlier neighbours; NaN
            outside the marked stream. A regression tree parts the events of the fit by the time
            since the last neighbour and by their neighbours at the negative ``lags_``, as far as
            their tails clearly differ. Each class has its own threshold and Pareto fit.
        """
        return self._risk(level, X)[0]

    def expected_shortfall(self, level: Any = 0.99, X: Any = None) -> Any:
        r"""The mean size beyond `value_at_risk`; infinite if ``pareto_shape_`` is 1 or more.

        With :math:`v` that size, and its symbols, it is :math:`(v + \sigma - k u) / (1 - k)`.

        Parameters
        ----------
        level, X
            As for `value_at_risk`.
        """
        return self._risk(level, X)[1]

    def risk_summary(self, level: float = 0.99) -> pd.DataFrame:
        """`value_at_risk` and `expected_shortfall`, with standard errors and 95% intervals.

        The errors are by the delta method, from the source that ``variance`` names. They are NaN
        for a shortfall that is infinite, and if ``pareto_shape_`` is below -0.5.

        Parameters
        ----------
        level : float, default=0.99
        """
        if not is_number(level):
            raise ValueError(f"level must be one number, such as 0.99; got {level!r}.")
        estimates, tail = np.array(self._risk(level, None)), self._pareto_tail()
        covariance, quantile = self._risk_covariance or (
            tail.information_inverse() / self.n_exceedances_,
            Z_95,
        )

        def smooth(log_share: float, shape: float, log_scale: float) -> np.ndarray:
            """Continued below the threshold, so that it has a slope at the threshold's level."""
            logs = log_share - np.log1p(-level)
            excess = np.exp(log_scale) * logs * exprel(shape * logs)
            return np.array([excess, (excess + np.exp(log_scale)) / (1 - shape)])

        point = np.array([np.log(tail.share), tail.shape, np.log(tail.scale)])
        slopes = (
            np.array([smooth(*point + h) - smooth(*point - h) for h in 1e-6 * np.eye(3)]) / 2e-6
        )
        errors = np.sqrt((slopes * (covariance @ slopes)).sum(axis=0))
        errors = np.where(np.isfinite(estimates) & (tail.shape > -0.5), errors, np.nan)
        names = ["value_at_risk", "expected_shortfall"]
        return summary_frame(dict(zip(names, estimates, strict=True)), errors, names, quantile)

    def _pareto_tail(self) -> ParetoTail:
        return ParetoTail(self._threshold, self._share, self.pareto_shape_, self.pareto_scale_)

    def _risk(self, level: Any, X: Any) -> tuple[Any, Any]:
        check_is_fitted(self)
        if isinstance(level, Events):
            raise ValueError("The first argument is the level, such as 0.99. Pass events as X=.")
        overall = self._pareto_tail().risk(level, self._lowest_level)
        if self._history is not None:
            lowest = np.asarray(level, dtype=float).min(initial=1)
            _warn_of_misfit(self._pareto_tail(), self._history["sizes"], lowest)
        if X is None:
            return overall
        if self._history is None:
            raise ValueError("This fit was stored without what risk per event needs. Fit it again.")
        events, neighbours = self._read_later(X)
        slopes, features, sizes = (self._history[k] for k in ("slopes", "features", "sizes"))
        new, rows = (
            _features(events, neighbours, neighbours.past_index(slopes), None),
            np.arange(len(events))[neighbours.marked.rows],
        )
        out = np.full((len(events), 2, *np.shape(level)), np.nan)
        out[rows], order = overall, np.argsort(sizes, kind="stable")
        classes = list(_classes(features, order, new, np.arange(len(new)), self._share))
        for old, members in classes if len(classes) > 1 else ():
            threshold = thresholds.quantile_of(sizes[old], 1 - self._share)
            excesses = thresholds.above(sizes[old], threshold) - threshold
            if members.size and excesses.size >= FEWEST_IN_CLASS / 4:
                tail = ParetoTail(threshold, excesses.size / old.size, *fit_pareto(excesses)[:2])
                out[rows[members]] = tail.risk(level, self._lowest_level)
        return out[:, 0], out[:, 1]

    def _store_risk(self, inputs: CurveInputs, sizes: np.ndarray) -> None:
        """``sizes`` are those of the marked events in time order."""
        neighbours, cuts, tail = inputs.neighbours, inputs.cuts, self._pareto_tail()
        known, rows = np.flatnonzero(~np.isnan(sizes)), np.flatnonzero(sizes > tail.threshold)
        covariance, quantile = tail.information_inverse() / rows.size, Z_95
        n_known, blocks = np.diff(known.searchsorted(cuts)), cuts.searchsorted(rows, "right") - 1
        n_blocks = np.count_nonzero(n_known)
        if self.variance == "subsampling" and n_blocks >= FEWEST_WINDOWS and tail.shape > -0.5:
            terms = np.ones(rows.size), *tail.influence(sizes[rows] - tail.threshold)
            sums = np.array([np.bincount(blocks, own, n_known.size) for own in terms]) / rows.size
            sums[0] -= n_known / known.size
            covariance, quantile = (
                sums @ sums.T * n_blocks / (n_blocks - 1),
                stdtrit(n_blocks - 1, 0.975),
            )
        self._risk_covariance = covariance, float(quantile)

        some = subsample(known, MOST_EVENTS)
        targets = np.empty(some.size)
        targets[np.argsort(sizes[some], kind="stable")] = _extremeness(some.size, tail.share)
        past = replace(neighbours, bands=neighbours.bands.take(neighbours.past))
        values = np.column_stack((np.ones(some.size), targets - targets.mean()))
        folds = np.array_split(some, min(N_FOLDS, some.size))
        ends = np.array([*(fold[0] for fold in folds), sizes.size])
        sums = past.sums(values, np.array([(0, COUNT), (1, COUNT)]), ends, some)
        pairs, products = sums.sum(axis=1)
        # An index fitted to an event's own size would let the tree split on noise.
        of_others = (products - sums[1]) / np.maximum(pairs - sums[0], 1)
        index = np.concatenate([*map(neighbours.past_index, of_others, folds)])
        features = _features(inputs.events, neighbours, index, some)
        slopes = products / np.maximum(pairs, 1)
        self._history = {"slopes": slopes, "features": features, "sizes": sizes[some]}


def _warn_of_misfit(tail: ParetoTail, sizes: np.ndarray, level: float) -> None:
    """Count the sizes beyond the fitted quantiles, from ``level`` to one that none should pass."""
    chances = min(1 - level, tail.share) * 0.5 ** np.arange(40)
    chances = chances[chances * sizes.size > 1e-3]
    limits, top = tail.risk(1 - chances, 0)[0], np.sort(sizes[sizes > tail.threshold])
    seen, expected = top.size - top.searchsorted(limits, "right"), chances * sizes.size
    is_far = (seen > 2 * expected) | (seen < expected / 2)
    misses = np.abs(poisson_log_ratio(seen, expected)) * is_far
    if misses.max(initial=0) > CLEAR_MISFIT:
        k = misses.argmax()
        warn(
            f"The Pareto law misses the tail: of {sizes.size:,} marks, {seen[k]:,} exceed "
            f"{limits[k]:.3g} in size, where it expects {expected[k]:.2g}. Look for faulty marks, "
            "or raise quantile until this warning ends."
        )


def _extremeness(n_events: int, share: float) -> np.ndarray:
    """By rank: 0 for all but the top ``share``, which get 1 and an exponential quantile."""
    scores = np.log(share * n_events / np.arange(n_events - 0.5, 0, -1))
    return np.where(scores > 0, 1 + scores, 0)


def _classes(
    features: np.ndarray, rows: np.ndarray, new: np.ndarray, members: np.ndarray, share: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The leaves of a regression tree: their ``rows``, which ascend in size, and their ``members``.

    Each node judges by its own largest sizes, or the calm classes would never be split.
    """
    n, fewest = rows.size, int(FEWEST_IN_CLASS / share)
    targets, best = _extremeness(n, share), (float(LEAST_Z), -1, 0.0)
    for column in range(features.shape[1]) if n >= 2 * fewest else ():
        order = np.argsort(features[rows, column], kind="stable")
        values, below = features[rows[order], column], np.arange(fewest, n - fewest + 1)
        sums = np.cumsum(targets[order] - targets.mean())[below - 1]
        z = (
            np.abs(sums)
            / np.sqrt(targets.var() * below * (1 - below / n))
            * (values[below] > values[below - 1])
        )
        best = max(best, (z.max(), column, values[below[z.argmax()]]))
    _, column, cut = best
    if column < 0:
        yield rows, members
        return
    for is_low in (True, False):
        old, own = (features[rows, column] < cut) == is_low, (new[members, column] < cut) == is_low
        yield from _classes(features, rows[old], new, members[own], share)


def _features(
    events: SortedEvents, neighbours: NeighbourSums, index: np.ndarray, chosen: np.ndarray | None
) -> np.ndarray:
    """The ``index`` of the earlier neighbours, and the log of the time since the last one."""
    others, own = neighbours.neighbours, neighbours.marked.stream
    own = own if chosen is None else subset(own, chosen)
    following = ranks(own, others)
    has_one = following > others.offsets[own.window_index()]
    gaps = own.ticks - np.append(0, others.ticks)[following]
    logs = np.log(events.timescale.from_ticks(np.maximum(gaps, 1)))
    return np.column_stack((index, np.where(has_one, logs, 1e3))).astype(np.float32)
