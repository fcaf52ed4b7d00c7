"""The mean, variance and dependence of marks, given another event at each lag.

All four curves are smooth functions of pair-weighted means (`_curves`), so their errors follow
from the blocks' influences by the delta method. Malinowski (2012), "Financial Models of
Interaction Based on Marked Point Processes and Gaussian Fields", sections 3.2 and 6.5.1.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import check_choice
from .._core.neighbour_counts import COUNT, N_VALUES, SQUARE, VALUES
from ..events._clock import Duration, parse_lags
from ..events._marked import Rows, refuse_extreme_scale, to_rows
from ._curves import (
    DEFAULT_QUANTILE,
    MIN_PREDICTION_SHARE,
    TAILS,
    BlockPool,
    CurveInputs,
    Curves,
    MarkCurve,
    MarkCurveEstimator,
    check_quantile,
    mean_gain,
    sizes_of,
    term_variance,
)
from ._neighbours import LinearPredictor, Neighbourhoods, make_bands

# The columns of an event's values; its neighbours have the first three. With weights, the four
# follow again times the weight, and then the squared weight.
_KNOWN, _MARK, _EXCEEDS, _SQUARED = range(4)
# Each sum is of a value of the marked event times a total over its neighbours.
_TERMS = np.array(
    [
        # Over all pairs.
        (_KNOWN, COUNT),
        (_KNOWN, SQUARE),
        (_MARK, COUNT),
        (_SQUARED, COUNT),
        # Over the pairs with two marks: their number, then first, second and product.
        (_KNOWN, VALUES + _KNOWN),
        (_MARK, VALUES + _KNOWN),
        (_KNOWN, VALUES + _MARK),
        (_MARK, VALUES + _MARK),
        (_EXCEEDS, VALUES + _KNOWN),
        (_KNOWN, VALUES + _EXCEEDS),
        (_EXCEEDS, VALUES + _EXCEEDS),
    ]
)
_IS_SQUARE = _TERMS[:, 1] == SQUARE
_WEIGHTED_TERMS = np.column_stack((np.where(_IS_SQUARE, 8, _TERMS[:, 0] + 4), _TERMS[:, 1]))


class MarkMoments(MarkCurveEstimator):
    r"""Are the marks larger, or more volatile, when another event is near?

    Given events at 0 and at the lag :math:`r`, with the marks :math:`y_0` and :math:`y_r`,

    .. math:: E(r) = E[y_0], \quad V(r) = \mathrm{Var}[y_0], \quad C(r) = \mathrm{Cov}[y_0, y_r],
        \quad \theta(r) = \frac{2 \log P(y_0 \le u, y_r \le u)}
        {\log P(y_0 \le u) + \log P(y_r \le u)}.

    Each is estimated from means over pairs, as in `MarkTailIndex`. The extremal coefficient
    :math:`\theta` is 2 for independent extremes, and 1 if they always come together.

    **The lag is the other event's time minus the marked event's: negative is the past.** Lag 0
    gives the unconditional values. Lags are in seconds if the stamps have a unit, and otherwise in
    that of the stamps.

    Parameters
    ----------
    lags, bandwidth, kernel, weights, n_blocks, streams, n_permutations, random_state, n_jobs
        As for `MarkTailIndex`.
    event_weight, null
        As for `MarkTailIndex`. A rotation tests only :math:`E` and :math:`V`.
    given : (low, high), optional
        Condition all curves on a further event in this interval of lags: each pair counts once for
        each such third event. For :math:`\theta`, that is (6.14) of the thesis.
    verbose : bool, default=False
        Show a progress bar over the permutations.
    variance : {"subsampling", "model"}, default="subsampling"
        The source of the standard errors of :math:`E` and :math:`V`, as for `MarkTailIndex`. Those
        of :math:`C` and :math:`\theta` always come from the blocks. All but those of :math:`\theta`
        are too small if the marks have no fourth moment.
    quantile : float, default=0.95
        :math:`u` is this quantile of each stream's sizes.
    tail : {"upper", "lower", "both"}, default="upper"
        For :math:`\theta`, the size is the mark, its negative or its absolute value.

    Attributes
    ----------
    lags_, n_pairs_ : ndarray of length k
    mean_, variance_, covariance_, extremal_coefficient_ : ndarray of shape (k,)
        The last two use the pairs in which both events have a mark, and are NaN where there is
        none. So is :math:`\theta` without exceedances.
    mean_se_, variance_se_, covariance_se_, extremal_coefficient_se_ : ndarray of shape (k,)
    pvalue_, envelope_ : dict
        As for `MarkTailIndex`, under the keys ``"mean"``, ``"variance"``, ``"covariance"`` and
        ``"extremal_coefficient"``.
    bandwidth_, n_blocks_, n_missing_, selected_params_, windows_, time_unit_
        As for `MarkTailIndex`.

    See Also
    --------
    MarkTailIndex : The tail by lag.
    skpointproc.metrics.mark_function : Marks by distance in space.

    References
    ----------
    Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
    Fields", sections 3.2 and 6.5.1.

    Examples
    --------
    >>> from skpointproc import MarkMoments, simulate
    >>> events = simulate.shot_noise(3e6, random_state=0)
    >>> model = MarkMoments(lags=[-300, -20, 20, 300], bandwidth=20).fit(events)
    >>> model.variance_.round(1)
    array([2.5, 3.5, 2.6, 2.4])
    """

    def __init__(
        self,
        *,
        lags: Any = None,
        bandwidth: Duration | None = None,
        kernel: str = "rectangular",
        weights: Any = "pairs",
        n_blocks: int | str | None = None,
        variance: str = "subsampling",
        quantile: float = DEFAULT_QUANTILE,
        tail: str = "upper",
        streams: Any = None,
        n_permutations: int = 0,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        event_weight: str | None = None,
        null: str = "auto",
        given: Any = None,
    ) -> None:
        self.lags = lags
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.weights = weights
        self.n_blocks = n_blocks
        self.variance = variance
        self.quantile = quantile
        self.tail = tail
        self.streams = streams
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.event_weight = event_weight
        self.null = null
        self.given = given

    @atomic
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the four curves.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : array-like of shape (n,), optional
            The marks, if X has none.
        sample_weight : array-like of shape (n,), optional
            The weight of each row, in place of ``event_weight``.
        """
        tail = check_choice(self.tail, "tail", TAILS)
        quantile = check_quantile(self.quantile)
        inputs, cuts = self._start_fit(X, y, sample_weight)
        neighbours = inputs.neighbours
        known = np.flatnonzero(~np.isnan(inputs.marks))
        neighbours.check_cost(known, 1 + self.n_permutations)
        columns, self._centre = _value_columns(inputs.marks, quantile, tail)
        other_sums = None
        if inputs.other_marks is not None:
            other_sums = _running_sums(_value_columns(inputs.other_marks, quantile, tail)[0])
        n_given, overlap = self._third_events(inputs)

        def estimate(order: Rows) -> tuple[Curves, np.ndarray]:
            values = columns[order]
            running = _running_sums(values) if other_sums is None else other_sums
            weights = event_weights = None if inputs.weights is None else inputs.weights[order]
            if n_given is not None:
                weights = n_given if event_weights is None else n_given * event_weights
            sums = neighbours.sums(*_weighted(values, weights), cuts, running=running)
            if overlap is not None:
                # The second event of a pair cannot also be the third.
                twice = overlap.sums(*_weighted(values, event_weights), cuts, running=running)
                twice[_IS_SQUARE] = 0
                sums = np.where(twice[0] > (1 - 1e-9) * sums[0], 0, sums - twice)
            variances: list = [None, None]
            if self.variance == "model":
                shares = None if weights is None else weights[known]
                variances = [term_variance(values[known, k], shares) for k in (_MARK, _SQUARED)]
            rule = self._block_rule(neighbours, cuts, known, weights)
            return _moment_curves(sums, rule, variances, self._centre), sums.sum(axis=1)

        curves, totals = estimate(slice(None))
        self._warn_of_nan(inputs.events, curves["mean"], "marked event")
        self.pvalue_, self.envelope_ = self._permutation_test(
            inputs, cuts, curves, lambda order: estimate(order)[0]
        )
        pairs, _, first, second = totals[:4]
        moments = np.array([curves["mean"].values - self._centre, curves["variance"].values])
        central = np.array([first, second - first**2 / np.where(pairs > 0, pairs, 1)])
        predictor = LinearPredictor.fit(neighbours, moments, pairs, central, known, inputs.weights)
        self._store(curves, pairs, predictor)
        self.mean_, self.variance_, self.covariance_, self.extremal_coefficient_ = (
            curve.values[:-1] for curve in curves.values()
        )
        self.mean_se_, self.variance_se_, self.covariance_se_, self.extremal_coefficient_se_ = (
            curve.errors[:-1] for curve in curves.values()
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected mark of each event, from the times of strictly earlier events.

        The rule is that of `MarkTailIndex.predict`, on the curve ``mean_``.

        Parameters
        ----------
        X : any form that `fit` takes; marks are not used

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN outside the marked stream.
        """
        inputs = self._read_to_predict(X)
        means = LinearPredictor(**self._predictor).predict(inputs.neighbours)[0] + self._centre
        return to_rows(means, inputs.rows, len(inputs.events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in Gaussian log-likelihood over a constant mean and variance, per mark.

        The mean is that of `predict`. The variance follows the same rule, less what the mean
        explains, and is at least a quarter of the constant one. Higher is better; it compares
        ``lags``, ``bandwidth``, ``kernel`` and ``weights``, and does not depend on ``quantile`` or
        ``tail``.

        Parameters
        ----------
        X, y, sample_weight : as for `fit`
            The mean over the marks is weighted as the fit is.
        """
        inputs = self._read_to_score(X, y, sample_weight)
        known = np.flatnonzero(~np.isnan(inputs.marks))
        marks = inputs.marks[known]
        mean, variance = (self._curves[name]["values"][-1] for name in ("mean", "variance"))
        predictor = LinearPredictor(**self._predictor)
        means, variances = predictor.predict(inputs.neighbours, known)
        variances = np.maximum(variances - predictor.explained[0], MIN_PREDICTION_SHARE * variance)
        gains = np.log(variance / variances) + (marks - mean) ** 2 / variance
        gains -= (marks - self._centre - means) ** 2 / variances
        return mean_gain(gains / 2, inputs.weights, known)

    def summary(self) -> pd.DataFrame:
        """The unconditional mean and variance, then the curves, with pointwise 95% intervals."""
        check_is_fitted(self)
        tables = [self._table(name, name == "variance") for name in self._curves]
        return pd.concat([t.iloc[-1:] for t in tables[:2]] + [t.iloc[:-1] for t in tables])

    def _third_events(self, inputs: CurveInputs) -> tuple[np.ndarray | None, Neighbourhoods | None]:
        """Each event's neighbours within ``given``, and the parts of the bands that lie there."""
        if self.given is None:
            return None, None
        neighbours = inputs.neighbours
        timescale = inputs.events.timescale
        interval = parse_lags(self.given, "given", timescale.in_seconds)
        if interval.shape != (2,) or interval[0] >= interval[1]:
            raise ValueError(
                f"given must be an interval of lags, such as (-5, 0); got {self.given!r}."
            )
        band = make_bands(interval[None], None, "rectangular", timescale, neighbours.others is None)
        counts = replace(neighbours, bands=band).total()
        if not counts[~np.isnan(inputs.marks)].any():
            raise ValueError(
                f"No marked event has a neighbour within given={self.given!r}. Widen it."
            )
        bands = neighbours.bands
        overlap = bands._replace(
            low=np.maximum(bands.low, band.low[0]),
            high=np.minimum(bands.high, band.high[0]),
            self_weights=np.minimum(bands.self_weights, 0) * -band.self_weights[0],
        )
        if (overlap.low > overlap.high).all():
            return counts, None
        return counts, replace(neighbours, bands=overlap)


def _value_columns(marks: np.ndarray, quantile: float, tail: str) -> tuple[np.ndarray, float]:
    """The values to be summed, which are 0 where a mark is missing, and the mean of the marks."""
    refuse_extreme_scale(marks)
    has_mark = ~np.isnan(marks)
    if not has_mark.any():
        return np.zeros((marks.size, 4)), 0.0
    # Centring avoids cancellation in the variance of marks such as prices.
    centre = float(np.nanmean(marks))
    centred = np.where(has_mark, marks - centre, 0)
    sizes = sizes_of(marks, tail)
    exceeds = sizes > np.quantile(sizes[has_mark], quantile, overwrite_input=True)
    return np.column_stack((has_mark, centred, exceeds, centred**2)), centre


def _weighted(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The columns to sum, and their terms."""
    if weights is None:
        return values, _TERMS
    squares = values[:, _KNOWN] * weights**2
    return np.column_stack((values, values * weights[:, None], squares)), _WEIGHTED_TERMS


def _running_sums(values: np.ndarray) -> np.ndarray:
    out = np.zeros((len(values) + 1, N_VALUES))
    np.cumsum(values[:, :N_VALUES], axis=0, out=out[1:])
    return out


def _moment_curves(
    sums: np.ndarray, rule: str | np.ndarray, variances: list, centre: float
) -> Curves:
    """The four curves, from the block sums of `_TERMS`. ``d_x`` is the blocks' influence on x."""
    single = BlockPool(sums[0], sums[1], rule)
    mean, d_mean = single.mean(sums[2])
    square, d_square = single.mean(sums[3])
    variance = np.maximum(square - mean**2, 0)
    both = BlockPool(sums[4], sums[1] * (sums[4] * single.per_pair) ** 2, rule)
    (first, d_first), (second, d_second), (product, d_product) = map(both.mean, sums[5:8])
    d_covariance = d_product - first * d_second - second * d_first
    return {
        "mean": single.curve(mean + centre, d_mean, variances[0]),
        "variance": single.curve(variance, d_square - 2 * mean * d_mean, variances[1]),
        "covariance": both.curve(product - first * second, d_covariance),
        "extremal_coefficient": _extremal_coefficient(both, sums[8:]),
    }


def _extremal_coefficient(pool: BlockPool, sums: np.ndarray) -> MarkCurve:
    """log P(neither exceeds), over the mean of both marginal logs."""
    (first, d_first), (second, d_second), (both, d_both) = map(pool.mean, sums)
    either = first + second - both
    is_defined = (either > 0) & (either < 1 - 1e-12)
    first, second, either = np.where(is_defined, [first, second, either], np.nan)
    margins = (np.log1p(-first) + np.log1p(-second)) / 2
    values = np.log1p(-either) / margins
    d_margins = -(d_first / (1 - first) + d_second / (1 - second)) / 2
    d_joint = -(d_first + d_second - d_both) / (1 - either)
    return pool.curve(values, (d_joint - values * d_margins) / margins)
