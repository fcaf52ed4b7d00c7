"""The tail index of marks, given another event at each lag."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice
from .._core.neighbour_counts import COUNT, SQUARE
from .._stats.results import summary_frame
from ..events._clock import Duration
from . import _threshold as thresholds
from ._base import Curves, mean_gain, warn_of_nan
from ._neighbour_sums import MIN_PREDICTION_SHARE, LinearPredictor
from ._pareto import fit_pareto
from ._pooled_means import BlockWeights, spread_of
from ._risk import RiskEstimator

_TERMS = np.array([(0, COUNT), (2, SQUARE), (1, COUNT)])


class MarkTailIndex(RiskEstimator):
    r"""Are the marks heavier-tailed when another event is near?

    The tail index :math:`\xi = 1 / \alpha` of :math:`P(Y > y) \sim y^{-\alpha}` is the mean log
    excess over a threshold :math:`u`. Given an event at the lag :math:`r`, each exceedance counts
    once per such neighbour:

    .. math:: \xi(r) = \frac{\sum_{y_i > u} n_i(r) \log(y_i / u)}{\sum_{y_i > u} n_i(r)}, \qquad
        n_i(r) = \sum_{j \ne i} K\Big(\frac{t_j - t_i - r}{\min(h, |r|)}\Big).

    **The lag is the other event's time minus the marked event's: negative is the past.** Past and
    future never mix, tied stamps are neither, and lag 0 gives the unconditional index. Lags are in
    seconds if the stamps have a unit, and otherwise in that of the stamps.

    Parameters
    ----------
    lags : array-like of shape (k,) or (k, 2), optional
        Signed lags, or intervals ``(low, high)``. An interval holds its far end, not its near one;
        one around 0 holds both, and tied stamps. By default ten lags on each side, a mean gap
        apart.
    bandwidth : float, timedelta or str, optional
        :math:`h`; by default half the median spacing of ``lags``.
    kernel : {"rectangular", "gaussian"}, default="rectangular"
        1 strictly within :math:`h` of the lag, or Gaussian with the standard deviation :math:`h`,
        cut at six of them and at 0.
    quantile : float, optional
        Of the sizes of all marks, as the threshold; by default 0.95.
    threshold : float, optional
        Instead, :math:`u` in the unit of the marks. Exceedance is strict.
    threshold_scope : {"global", "block"} or int, default="global"
        Whose marks give the quantile: all, each block's own, or those of so many blocks in a row.
    tail : {"upper", "lower", "both"}, default="upper"
        The size is the mark, its negative or its absolute value.
    weights : {"pairs", "equal", "variance", "global"} or array-like, default="pairs"
        How the blocks' estimates are averaged: by their pairs, which gives the formula above;
        equally, for the typical block; by their inverse variance under the model, at each lag or
        for all lags together; or by a given number for each block.
    event_weight : str, optional
        A field of `Events`, or column of a frame, such as a volume. It multiplies the marked
        event's term in both sums, but adds no neighbours. The threshold, the Pareto fit and the
        measures of risk are not weighted.
    n_blocks : int or "windows", optional
        Equal spans of observed time, or the windows. By default the windows if there are at least
        five, else 30 spans. Pairs cross between spans, but never between windows.
    variance : {"subsampling", "model"}, default="subsampling"
        Standard errors from the scatter between blocks, or from a model of independent marks.
    streams : label or pair of labels, optional
        One stream, or the marked stream and that of the neighbours. By default all rows together.
    n_permutations : int, default=0
        For ``pvalue_`` and ``envelope_``; 199 is usual.
    null : {"shuffle", "rotation"}, default="shuffle"
        Shuffle the marks within each block, or move all those of a window on by a random number of
        events, which keeps their dependence on each other. Weights go with their marks.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional
        Threads. The result does not depend on it.
    verbose : bool, default=False
        Show a progress bar over the permutations.

    Attributes
    ----------
    tail_index_, alpha_ : float
        :math:`\xi` of all exceedances, and its reciprocal.
    threshold_ : float
        As a size, so positive for the lower tail too. Unless the scope is global, one for
        each block; `score` and the Pareto fit then use the global quantile.
    lags_, curve_, curve_se_, n_pairs_ : ndarray of length k
        ``n_pairs_`` is the denominator above.
    pvalue_ : float
        For the null hypothesis that the marks are independent of the times; for a shuffle, of each
        other too. NaN without permutations.
    envelope_ : ndarray of shape (2, k)
        Under that hypothesis the whole curve stays inside with probability 0.95.
    pareto_shape_, pareto_scale_ : float
        The generalised Pareto fit of size minus threshold. Its errors assume independent marks.
    bandwidth_ : float, or None for intervals
    n_exceedances_, n_blocks_ : int
    n_missing_ : int
        Events without a mark. They still count as neighbours.
    windows_ : ndarray of shape (n_windows, 2)
    time_unit_ : "s" or None

    See Also
    --------
    MarkMoments : Means and variances by lag.
    skpointproc.plotting.HillDisplay : To choose the threshold.

    References
    ----------
    Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
    Fields", chapter 6.

    Examples
    --------
    >>> from skpointproc import MarkTailIndex, simulate
    >>> events = simulate.frechet_cox(100_000, base_alpha=1, extra_alpha=4, random_state=0)
    >>> model = MarkTailIndex(lags=[-20, -1, 1, 20], bandwidth=1, tail="both").fit(events)
    >>> model.curve_.round(2)
    array([0.65, 0.66, 0.67, 0.64])
    """

    def __init__(
        self,
        *,
        lags: Any = None,
        bandwidth: Duration | None = None,
        kernel: str = "rectangular",
        quantile: float | None = None,
        threshold: float | None = None,
        threshold_scope: str | int = "global",
        tail: str = "upper",
        weights: Any = "pairs",
        n_blocks: int | str | None = None,
        variance: str = "subsampling",
        streams: Any = None,
        n_permutations: int = 0,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        event_weight: str | None = None,
        null: str = "shuffle",
    ) -> None:
        self.lags = lags
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.quantile = quantile
        self.threshold = threshold
        self.threshold_scope = threshold_scope
        self.tail = tail
        self.weights = weights
        self.n_blocks = n_blocks
        self.variance = variance
        self.streams = streams
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.event_weight = event_weight
        self.null = null

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the index, its curve and the Pareto law of the exceedances.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : array-like of shape (n,), optional
            The marks, if X has none.
        sample_weight : array-like of shape (n,), optional
            The weight of each row, in place of ``event_weight``.
        """
        tail = check_choice(self.tail, "tail", thresholds.TAILS)
        n_sharing = thresholds.check_scope(self.threshold_scope)
        inputs = self._read(X, y, sample_weight)
        neighbours, cuts = inputs.neighbours, inputs.cuts
        unsorted = thresholds.sizes_of(neighbours.marked.marks, tail)
        sizes = thresholds.ordered(unsorted)
        threshold, level = thresholds.choose_threshold(sizes, self.quantile, self.threshold, tail)
        thresholds.warn_of_ticks(sizes, threshold)
        reported: Any = threshold
        if n_sharing:
            reported = thresholds.block_thresholds(unsorted, cuts, level, n_sharing)
        limits = np.repeat(reported, np.diff(cuts)) if n_sharing else threshold
        chosen, logs = _log_excesses(unsorted, limits)
        if not chosen.size:
            raise ValueError("No mark exceeds the threshold of its block. Lower n_blocks.")
        neighbours.check_cost(chosen, 1 + self.n_permutations)

        if inputs.event_weights is not None and not inputs.event_weights[chosen].any():
            raise ValueError(
                "Every exceedance has the weight 0. Lower quantile, or mend the weights."
            )

        def estimate(
            chosen: np.ndarray, logs: np.ndarray, weights: Any
        ) -> tuple[Curves, np.ndarray]:
            own = np.ones(logs.size) if weights is None else weights[chosen]
            sums = neighbours.sums(np.column_stack((own, own * logs, own**2)), _TERMS, cuts, chosen)
            pool = BlockWeights(sums[0], sums[1], inputs.pooling(chosen, weights))
            spread = spread_of(logs, own) if self.variance == "model" and own.any() else None
            return {"tail_index": pool.curve(*pool.mean(sums[2]), spread)}, sums.sum(axis=1)

        def permuted(rows: np.ndarray) -> Curves:
            weights = None if inputs.event_weights is None else inputs.event_weights[rows]
            return estimate(*_log_excesses(unsorted[rows], limits), weights)[0]

        curves, totals = estimate(chosen, logs, inputs.event_weights)
        curve = curves["tail_index"]
        warn_of_nan(inputs, curve, "exceedance")
        pvalues, envelopes = self._permutation_test(inputs, curves, permuted)
        predictor = neighbours.calibrate(
            curve.values[None], totals[0], totals[2:], chosen, inputs.event_weights
        )
        np.maximum(predictor.limits, MIN_PREDICTION_SHARE * curve.values[-1], out=predictor.limits)
        exceeding = thresholds.above(sizes, threshold)
        self.pareto_shape_, self.pareto_scale_, errors = fit_pareto(exceeding - threshold)
        self._pareto_errors, self._share = errors, exceeding.size / sizes.size
        # Marks on the threshold do not exceed it, so its own quantile can lie below 1 - share.
        share_below = float(sizes.searchsorted(threshold) / sizes.size)
        self._lowest_level = min(share_below, 1 if level is None else level)
        self._hill = thresholds.hill_path(sizes, exceeding.size)
        self._store(inputs, curves, totals[0], predictor)
        self.curve_, self.curve_se_ = curve.values[:-1], curve.errors[:-1]
        self.tail_index_, self.alpha_ = float(curve.values[-1]), float(1 / curve.values[-1])
        self.pvalue_, self.envelope_ = pvalues["tail_index"], envelopes["tail_index"]
        self.threshold_, self.n_exceedances_ = reported, chosen.size
        self._threshold, self._tail = threshold, tail
        self._store_risk(inputs, unsorted)
        return self

    def predict(self, X: Any) -> np.ndarray:
        r"""The tail index :math:`\xi` of each event, from the times of strictly earlier events.

        Each neighbour at a negative lag of ``lags_`` adds the curve's excess over ``tail_index_``
        there. That sum is centred and scaled by least squares, and kept within the range seen in
        `fit` and above a quarter of ``tail_index_``.

        Parameters
        ----------
        X : any form that `fit` takes; marks are not used

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN outside the marked stream.
        """
        events, neighbours = self._read_later(X)
        indices = neighbours.predict(LinearPredictor(**self._predictor))[0]
        return neighbours.marked.to_rows(indices, len(events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in Pareto log-likelihood of `predict` over ``tail_index_``, per exceedance.

        Higher is better. It compares ``lags``, ``bandwidth``, ``kernel`` and ``weights``, but not
        the threshold or ``tail``, which change the exceedances. Without any it is 0.

        Parameters
        ----------
        X, y, sample_weight : as for `fit`
            The mean over the exceedances is weighted as the fit is.
        """
        events, neighbours = self._read_later(X, y, needs_marks=True)
        weights = self._event_weights(events, neighbours.marked, sample_weight)
        sizes = thresholds.sizes_of(neighbours.marked.marks, self._tail)
        chosen, logs = _log_excesses(sizes, self._threshold)
        index = neighbours.predict(LinearPredictor(**self._predictor), chosen)[0]
        gains = np.log(self.tail_index_ / index) + logs * (self.alpha_ - 1 / index)
        return mean_gain(gains, weights, chosen)

    def summary(self) -> pd.DataFrame:
        """The index, its reciprocal, the Pareto fit and the curve, with pointwise 95% intervals."""
        check_is_fitted(self)
        table = self._table("tail_index", True)
        _, error, lower, upper = table.iloc[-1]
        head = table.iloc[[-1, -1]].set_axis(pd.Index(["tail_index", "alpha"], name="parameter"))
        head.loc["alpha"] = self.alpha_, error * self.alpha_**2, 1 / upper, 1 / lower
        estimates = {"pareto_shape": self.pareto_shape_, "pareto_scale": self.pareto_scale_}
        pareto = summary_frame(estimates, self._pareto_errors, ["pareto_scale"])
        return pd.concat([head, pareto, table.iloc[:-1]])


def _log_excesses(sizes: np.ndarray, limits: Any) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the exceedances, and their logs over the threshold."""
    chosen = np.flatnonzero(sizes > limits)
    return chosen, np.log(sizes[chosen] / np.broadcast_to(limits, sizes.shape)[chosen])
