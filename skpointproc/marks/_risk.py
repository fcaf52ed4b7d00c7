"""Value at risk and expected shortfall, of all events and given the earlier ones.

`TailLaw` is the law of all large sizes. `RiskTree` fits one in each leaf of a regression tree on
the earlier events.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.neighbour_counts import COUNT
from .._stats.scan import critical_z
from ._curves import DEFAULT_QUANTILE, CurveInputs
from ._neighbours import subsample
from ._pareto import ParetoTail, above, sorted_quantile
from ._threshold import TailChoice, choose_tail

# The lowest level of risk under a chosen threshold.
MIN_LEVEL = 0.9
# Without a fitted tail, a quantile needs this many sizes beyond it.
MIN_BEYOND = 5
MAX_TREE_EVENTS = 200_000
# The exceedances that a leaf must be expected to hold.
MIN_LEAF_EXCEEDANCES = 100
N_FOLDS = 5


class TailLaw(NamedTuple):
    """The Pareto fit above its threshold, and below that the empirical law.

    ``top`` has the largest of ``n`` sizes, in descending order; None if only the fit serves. Unless
    the fit ``is_valid``, the empirical law serves as far as it reaches, and nothing beyond.
    """

    pareto: ParetoTail
    top: np.ndarray | None = None
    n: int = 0
    is_valid: bool = True

    @classmethod
    def of(cls, ordered: np.ndarray, choice: TailChoice) -> "TailLaw":
        # The error of a quantile needs some sizes below it.
        count = int(1.5 * max(1 - MIN_LEVEL, choice.pareto.share) * ordered.size) + 2
        return cls(choice.pareto, ordered[::-1][:count].copy(), ordered.size, choice.is_valid)

    def is_empirical(self, levels: Any) -> Any:
        return (self.top is not None) & ((1 - levels > self.pareto.share) | (not self.is_valid))

    def risk(self, levels: np.ndarray) -> tuple[Any, Any]:
        """The quantile v, and v + E max(size - v, 0) / (1 - level) (Acerbi and Tasche 2002)."""
        fitted = self.pareto.risk(levels)
        if self.top is None:
            return fitted
        counts = np.minimum((1 - levels) * self.n + 1e-6, self.top.size - 1).astype(int)
        values = np.where(self.is_valid or counts >= MIN_BEYOND, self.top[counts], np.nan)
        excess = np.append(0, np.cumsum(self.top))[counts] - counts * values
        if self.is_valid:  # the fit replaces the sizes above its threshold
            threshold, share = self.pareto[:2]
            largest = self.top[self.top > threshold]
            excess += largest.size * self.pareto.risk(np.array(1 - share))[1] - largest.sum()
        empirical = values, values + excess / (self.n * (1 - levels))
        is_empirical = self.is_empirical(levels)
        value, shortfall = np.where(is_empirical, empirical, fitted)
        return value, shortfall

    def risk_errors(self, level: float, covariance: np.ndarray) -> np.ndarray:
        """Of an empirical quantile, by Woodruff's (1952) method, with the fit's design effect."""
        if self.top is None or not self.is_empirical(level):
            return self.pareto.risk_errors(level, covariance)
        share = 1 - level
        design_effect = max(covariance[0, 0] * self.pareto.share * self.n, 1)
        margin = 2 * np.sqrt(design_effect * level / (share * self.n))
        ends = self.risk(1 - np.minimum(share * np.exp([margin, 0, -margin]), 1))[0]
        excesses = np.maximum(self.top - ends[1], 0)
        variance = excesses @ excesses / self.n - (excesses.sum() / self.n) ** 2
        of_shortfall = np.sqrt(design_effect * variance / self.n) / share
        has_variance = not self.is_valid or self.pareto.shape < 1
        return np.array([(ends[2] - ends[0]) / 4, of_shortfall if has_variance else np.nan])


class RiskTree(NamedTuple):
    """The training data of a regression tree for the tail, which is grown when it is needed.

    Each event has two ``features``: its counts of earlier neighbours times ``slopes``, and the log
    time since the last neighbour. The response is the `_tail_scores` of its size.
    """

    slopes: np.ndarray
    features: np.ndarray
    sizes: np.ndarray

    @classmethod
    def fit(cls, inputs: CurveInputs, sizes: np.ndarray, share: float) -> "RiskTree":
        """The slope of a band is the pair-weighted mean of the centred scores.

        The index of the training events is cross-fitted: if it depended on their own sizes, the
        tree would split on noise.
        """
        sample = subsample(np.flatnonzero(~np.isnan(sizes)), MAX_TREE_EVENTS)
        scores = np.empty(sample.size)
        scores[np.argsort(sizes[sample], kind="stable")] = _tail_scores(sample.size, share)
        values = np.column_stack((np.ones(sample.size), scores - scores.mean()))
        folds = np.array_split(sample, min(N_FOLDS, sample.size))
        cuts = np.array([*(fold[0] for fold in folds), sizes.size])
        past = inputs.neighbours.past()
        sums = past.sums(values, np.array([(0, COUNT), (1, COUNT)]), cuts, sample)
        pairs, products = sums.sum(axis=1)
        out_of_fold = (products - sums[1]) / np.maximum(pairs - sums[0], 1)
        index = np.concatenate([*map(past.combine, out_of_fold[:, None], folds)])
        slopes = products / np.maximum(pairs, 1)
        return cls(slopes, _tree_features(inputs, index, sample), sizes[sample])

    def risk(self, inputs: CurveInputs, overall: TailLaw, levels: np.ndarray) -> np.ndarray:
        """`TailLaw.risk` of each marked event's leaf, as [event, measure, level]."""
        share = overall.pareto.share if overall.top is None else 1 - DEFAULT_QUANTILE
        new = _tree_features(inputs, inputs.neighbours.past().combine(self.slopes[None]), None)
        risks = np.full((len(new), 2, *levels.shape), overall.risk(levels))
        by_size = np.argsort(self.sizes, kind="stable")
        for rows, members in self._leaves(by_size, new, np.arange(len(new)), share):
            if rows.size == by_size.size or not members.size:
                continue
            ordered = self.sizes[rows]
            threshold = sorted_quantile(ordered, 1 - share)
            # Ties on the threshold can leave far fewer than expected.
            if above(ordered, threshold).size < MIN_LEAF_EXCEEDANCES / 4:
                continue
            if overall.top is None:
                risks[members] = ParetoTail.fit(ordered, threshold).risk(levels)
            else:
                risks[members] = TailLaw.of(ordered, choose_tail(ordered)).risk(levels)
        return risks

    def _leaves(
        self, rows: np.ndarray, new: np.ndarray, members: np.ndarray, share: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each leaf's training ``rows``, by ascending size, and its ``members`` among ``new``."""
        split = _best_split(self.features[rows], share)
        if split is None:
            yield rows, members
            return
        column, cut = split
        is_low = self.features[rows, column] < cut
        is_new_low = new[members, column] < cut
        yield from self._leaves(rows[is_low], new, members[is_new_low], share)
        yield from self._leaves(rows[~is_low], new, members[~is_new_low], share)


def _best_split(features: np.ndarray, share: float) -> tuple[int, float] | None:
    """The column and cut with the maximally selected rank statistic, if that is significant.

    The rows ascend in size, and are ranked within the node. As in a dyadic scan, each halving of
    the node down to a leaf counts as one test, for each feature and sign. See Lausen and
    Schumacher (1992), "Maximally selected rank statistics".
    """
    n, n_features = features.shape
    min_leaf = int(MIN_LEAF_EXCEEDANCES / share)
    if n < 2 * min_leaf:
        return None
    scores = _tail_scores(n, share)
    n_below = np.arange(min_leaf, n - min_leaf + 1)
    errors = np.sqrt(scores.var() * n_below * (1 - n_below / n))
    best = None
    best_z = critical_z(2 * n_features * 2 * np.log2(n / min_leaf))
    for column in range(n_features):
        order = np.argsort(features[:, column], kind="stable")
        values = features[order, column]
        sums = np.cumsum(scores[order] - scores.mean())[n_below - 1]
        z = np.where(values[n_below] > values[n_below - 1], np.abs(sums) / errors, 0)
        if z.max() >= best_z:
            best = column, values[n_below[z.argmax()]]
            best_z = z.max()
    return best


def _tail_scores(n_events: int, share: float) -> np.ndarray:
    """Rank scores, ascending: 0, and for the top ``share`` 1 plus an exponential quantile."""
    scores = np.log(share * n_events / np.arange(n_events - 0.5, 0, -1))
    return np.where(scores > 0, 1 + scores, 0)


def _tree_features(inputs: CurveInputs, index: np.ndarray, chosen: np.ndarray | None) -> np.ndarray:
    gaps = inputs.neighbours.ticks_since_last(chosen)
    logs = np.log(inputs.events.timescale.from_ticks(np.maximum(gaps, 1)))
    # Without an earlier neighbour, the gap is longer than any other.
    return np.column_stack((index, np.nan_to_num(logs, nan=1e3))).astype(np.float32)
