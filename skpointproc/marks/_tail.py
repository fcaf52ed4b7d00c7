"""The tail index of marks, given another event at each lag.

Hill's estimate is the mean of log(y / u) over the sizes y above a threshold u (Hill 1975, "A
simple general approach to inference about the tail of a distribution"). Here each exceedance is
weighted by its neighbours (`_curves`), as in Malinowski (2012), "Financial Models of Interaction
Based on Marked Point Processes and Gaussian Fields", chapter 6. By default the threshold is chosen
(`_threshold`) and the estimate's bias is removed (`_corrected_curve`). The measures of risk come
from a generalised Pareto fit above the same threshold (`_risk`).
"""

from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import check_choice, check_count, check_positive, is_number, warn
from .._core.neighbour_counts import COUNT, SQUARE
from .._stats.atoms import find_atom
from .._stats.results import summary_frame
from ..events import Events
from ..events._clock import Duration
from ..events._marked import Rows, to_rows
from ..exceptions import ClockWarning
from ._curves import (
    DEFAULT_QUANTILE,
    MIN_PREDICTION_SHARE,
    TAILS,
    BlockPool,
    Curves,
    MarkCurve,
    MarkCurveEstimator,
    check_quantile,
    mean_gain,
    sizes_of,
    term_variance,
)
from ._neighbours import LinearPredictor
from ._pareto import ParetoTail, above, pareto_errors, sorted_quantile
from ._risk import MIN_LEVEL, RiskTree, TailLaw
from ._threshold import choose_tail

MIN_EXCEEDANCES = 3
MIN_RELIABLE_EXCEEDANCES = 20
_HILL_POINTS = 200
# With E the log excess, the sums of z n, (z n)^2, z n E and z n exp(-E), from the columns z, z E,
# z^2 and z exp(-E).
_TERMS = np.array([(0, COUNT), (2, SQUARE), (1, COUNT), (3, COUNT)])


class MarkTailIndex(MarkCurveEstimator):
    r"""Are the marks heavier-tailed when another event is near?

    The tail index :math:`\xi = 1 / \alpha` of :math:`P(Y > y) \sim y^{-\alpha}` is the mean log
    excess over a threshold :math:`u`. Given an event at the lag :math:`r`, each exceedance counts
    once per such neighbour:

    .. math:: \xi(r) = \frac{\sum_{y_i > u} n_i(r) \log(y_i / u)}{\sum_{y_i > u} n_i(r)}, \qquad
        n_i(r) = \sum_{j \ne i} K\Big(\frac{t_j - t_i - r}{\min(h, |r|)}\Big).

    That is the estimate for a stated ``quantile`` or ``threshold``. It is biased unless the sizes
    are exactly Pareto. So by default Lepski's rule chooses the threshold, the sizes are shifted by
    the constant that a generalised Pareto fit gives, and each lag is corrected for a shift of its
    own. **The index and the curve are then NaN if there is no power tail**: if it is not
    significantly heavier than exponential, or sits on a few ticks. A warning gives the cause.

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
        Of the sizes of all marks, as the threshold.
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
    null : {"auto", "shuffle", "rotation"}, default="auto"
        Shuffle the marks within each block, or move all those of a window on by a random number of
        events, which keeps their dependence on each other. Weights go with their marks. ``"auto"``
        rotates if a portmanteau test finds their ranks autocorrelated, in level or in size.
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
    selected_params_ : dict
        The ``null`` that the permutations used.
    windows_ : ndarray of shape (n_windows, 2)
    time_unit_ : "s" or None

    See Also
    --------
    MarkMoments : Means and variances by lag.
    skpointproc.plotting.HillDisplay : The plain estimate at each threshold.

    References
    ----------
    Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
    Fields", chapter 6.

    Examples
    --------
    >>> from skpointproc import MarkTailIndex, simulate
    >>> events = simulate.frechet_cox(100_000, base_alpha=1, extra_alpha=4, random_state=0)
    >>> model = MarkTailIndex(lags=[-20, -1, 1, 20], bandwidth=1, tail="both", quantile=0.95)
    >>> model.fit(events).curve_.round(2)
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
        null: str = "auto",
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

    @atomic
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
        self._tail = check_choice(self.tail, "tail", TAILS)
        inputs, cuts = self._start_fit(X, y, sample_weight)
        neighbours = inputs.neighbours
        sizes = sizes_of(inputs.marks, self._tail)
        ordered = _sorted_known(sizes)
        law, level = self._fit_tail(ordered, inputs.events.marks_were_ticks)
        pareto = law.pareto
        has_index = not np.isnan(self._slope)
        limits: float | np.ndarray
        if self.threshold_scope == "global" or not has_index:
            self.threshold_ = limits = self._threshold
        else:
            self.threshold_ = self._block_thresholds(sizes, cuts, level)
            limits = np.repeat(self.threshold_, np.diff(cuts))

        chosen = np.flatnonzero(sizes > limits)
        if not chosen.size:
            raise ValueError("No mark exceeds the threshold of its block. Lower n_blocks.")
        if inputs.weights is not None and not inputs.weights[chosen].any():
            raise ValueError(
                "Every exceedance has the weight 0. Lower quantile, or mend the weights."
            )
        neighbours.check_cost(chosen, 1 + self.n_permutations)

        def estimate(order: Rows) -> tuple[Curves, np.ndarray, np.ndarray]:
            """The curve, the mean log excesses, and the sums of `_TERMS`."""
            exceeding, logs = _log_excesses(sizes[order], limits, self._slope)
            weights = None if inputs.weights is None else inputs.weights[order]
            z = np.ones(logs.size) if weights is None else weights[exceeding]
            columns = np.column_stack((z, z * logs, z**2, z * np.exp(-logs)))
            sums = neighbours.sums(columns, _TERMS, cuts, exceeding)
            rule = self._block_rule(neighbours, cuts, exceeding, weights)
            pool = BlockPool(sums[0], sums[1], rule)
            means, influence = pool.mean(sums[2])
            if not has_index:
                curve = MarkCurve(*np.full((4, means.size), np.nan))
            elif law.top is not None:
                curve = _corrected_curve(pool, sums[2], sums[3], self.variance)
            else:
                variance = term_variance(logs, z) if self.variance == "model" and z.any() else None
                curve = pool.curve(means, influence, variance)
            return {"tail_index": curve}, means, sums.sum(axis=1)

        curves, means, totals = estimate(slice(None))
        curve = curves["tail_index"]
        if has_index:
            self._warn_of_nan(inputs.events, curve, "exceedance")
        self.curve_ = curve.values[:-1]
        self.curve_se_ = curve.errors[:-1]
        self.tail_index_ = float(curve.values[-1])
        self.alpha_ = float(1 / curve.values[-1])
        self.n_exceedances_ = chosen.size

        self.pvalue_, self.envelope_ = np.nan, np.full((2, self.curve_.size), np.nan)
        if has_index:
            pvalues, envelopes = self._permutation_test(
                inputs, cuts, curves, lambda order: estimate(order)[0]
            )
            self.pvalue_, self.envelope_ = pvalues["tail_index"], envelopes["tail_index"]

        # The correction of each lag is noisy, and a prediction needs only the contrasts.
        predictor = LinearPredictor.fit(
            neighbours, means[None], totals[0], totals[2:3], chosen, inputs.weights
        )
        bounds = np.maximum(predictor.limits, MIN_PREDICTION_SHARE * means[-1])
        self._store(curves, totals[0], predictor._replace(limits=bounds))

        blocks = cuts if self.variance == "subsampling" else None
        self._risk_covariance = pareto.covariance(sizes, blocks)
        share = pareto.share if law.top is None else 1 - DEFAULT_QUANTILE
        self._history: dict | None = RiskTree.fit(inputs, sizes, share)._asdict()
        return self

    def predict(self, X: Any) -> np.ndarray:
        r"""The tail index :math:`\xi` of each event, from the times of strictly earlier events.

        Each neighbour at a negative lag of ``lags_`` adds the plain curve's excess over
        ``tail_index_`` there. That sum is centred and scaled by least squares, and kept within the
        range seen in `fit` and above a quarter of ``tail_index_``.

        Parameters
        ----------
        X : any form that `fit` takes; marks are not used

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN outside the marked stream, and if there is no index.
        """
        inputs = self._read_to_predict(X)
        indices = LinearPredictor(**self._predictor).predict(inputs.neighbours)[0]
        indices = np.where(np.isnan(self.tail_index_), np.nan, indices)
        return to_rows(indices, inputs.rows, len(inputs.events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in Pareto log-likelihood of `predict` over ``tail_index_``, per exceedance.

        Higher is better. It compares ``lags``, ``bandwidth``, ``kernel`` and ``weights``, but not
        the threshold or ``tail``, which change the exceedances. Without any, or without an index,
        it is 0.

        Parameters
        ----------
        X, y, sample_weight : as for `fit`
            The mean over the exceedances is weighted as the fit is.
        """
        inputs = self._read_to_score(X, y, sample_weight)
        if not self.tail_index_ > 0:
            return 0.0
        sizes = sizes_of(inputs.marks, self._tail)
        chosen, logs = _log_excesses(sizes, self._threshold, self._slope)
        index = LinearPredictor(**self._predictor).predict(inputs.neighbours, chosen)[0]
        gains = np.log(self.tail_index_ / index) + logs * (self.alpha_ - 1 / index)
        return mean_gain(gains, inputs.weights, chosen)

    def summary(self) -> pd.DataFrame:
        """The index, its reciprocal, the Pareto fit and the curve, with pointwise 95% intervals."""
        check_is_fitted(self)
        table = self._table("tail_index", True)
        _, error, lower, upper = table.iloc[-1]
        head = table.iloc[[-1, -1]].set_axis(pd.Index(["tail_index", "alpha"], name="parameter"))
        head.loc["alpha"] = (
            self.alpha_,
            error * self.alpha_**2,
            1 / upper,
            1 / lower if lower else np.inf,
        )
        estimates = {"pareto_shape": self.pareto_shape_, "pareto_scale": self.pareto_scale_}
        pareto = summary_frame(estimates, self._pareto_errors, ["pareto_scale"])
        return pd.concat([head, pareto, table.iloc[:-1]])

    def value_at_risk(self, level: Any = 0.99, X: Any = None) -> Any:
        r"""The size that one event's mark exceeds with probability 1 - ``level``.

        With :math:`k` the ``pareto_shape_``, :math:`\sigma` the ``pareto_scale_`` and :math:`p` the
        share of exceedances, it is :math:`u + \sigma ((p / (1 - \mathrm{level}))^k - 1) / k`. For
        the lower tail it is a loss, so positive. Below a chosen threshold it is the marks' own
        quantile. So it is at all levels if they follow no Pareto law, and NaN beyond their fifth
        largest. Under a stated threshold it warns if a backtest on the marks of the fit rejects it.

        Parameters
        ----------
        level : float or array-like, default=0.99
            At least 0.9. Under a stated threshold at least its level, and up to :math:`1 - p` the
            result is the threshold.
        X : any form that `fit` takes, optional
            Gives a value for each row, given the times of its strictly earlier neighbours; NaN
            outside the marked stream. A regression tree splits the events of the fit by the time
            since the last neighbour and by their neighbours at the negative ``lags_``, as far as
            their tails differ significantly. Each leaf has its own threshold and Pareto fit.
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
        names = ["value_at_risk", "expected_shortfall"]
        estimates = dict(zip(names, self._risk(level, None), strict=True))
        covariance, quantile = self._risk_covariance
        errors = self._law().risk_errors(level, covariance)
        return summary_frame(estimates, errors, names, quantile)

    def _fit_tail(self, ordered: np.ndarray, were_ticks: bool) -> tuple[TailLaw, float | None]:
        """Store what depends on the sorted sizes alone. Also returns the threshold's quantile.

        ``_slope`` is that of `_log_excesses`, and NaN if there is no index.
        """
        if self.threshold is None and self.quantile is None:
            _require_exceedances(ordered, 0, None)
            choice = choose_tail(ordered)
            if were_ticks:
                choice = choice._replace(cause="before DiurnalAdjuster they sat on a few ticks")
            law = TailLaw.of(ordered, choice)
            threshold, share, shape, scale = law.pareto
            level: float | None = 1 - share
            self._lowest_level = MIN_LEVEL
            self._slope = np.nan if choice.cause else shape * threshold / scale
            if choice.cause:
                warn(f"The marks have no tail index, so it is NaN: {choice.cause}.")
        else:
            threshold, level = self._stated_threshold(ordered)
            _warn_of_atom(ordered, threshold)
            law = TailLaw(ParetoTail.fit(ordered, threshold))
            # Marks on the threshold do not exceed it, so its level can lie below 1 - share.
            share_below = float(ordered.searchsorted(threshold) / ordered.size)
            self._lowest_level = min(share_below, 1 if level is None else level)
            self._slope = 1.0
        self._threshold, self._share, shape, scale = law.pareto
        self._top: dict[str, Any] | None = None if law.top is None else {"top": law.top, "n": law.n}
        self.pareto_shape_, self.pareto_scale_ = (shape, scale) if law.is_valid else (np.nan,) * 2
        excesses = above(ordered, threshold) - threshold
        self._pareto_errors = pareto_errors(excesses, self.pareto_shape_, self.pareto_scale_)
        self._hill = _hill_path(ordered, excesses.size)
        return law, level

    def _stated_threshold(self, ordered: np.ndarray) -> tuple[float, float | None]:
        """The threshold on the sorted sizes, and its quantile unless it was given by value."""
        if self.threshold is not None:
            if self.quantile is not None:
                raise ValueError("Pass quantile or threshold, not both.")
            is_signed = self._tail == "lower" and is_number(self.threshold)
            given = abs(self.threshold) if is_signed else self.threshold
            return _require_exceedances(
                ordered, check_positive(given, "threshold"), "threshold"
            ), None
        level = check_quantile(self.quantile)
        if sorted_quantile(ordered, level) <= 0:
            share = above(ordered, 0).size / ordered.size
            raise ValueError(
                f"Only {share:.2%} of the marks lie in the tail {self._tail!r}, and "
                f"{np.mean(ordered == 0):.0%} are 0, so their {level:g} quantile has no logarithm. "
                f"Raise quantile above {1 - share:.4f}, or change tail."
            )
        return _require_exceedances(ordered, sorted_quantile(ordered, level), "quantile"), level

    def _block_thresholds(self, sizes: np.ndarray, cuts: np.ndarray, level: float | None) -> Any:
        """For each block, the quantile of the sizes in its run of blocks; NaN without marks."""
        if is_number(self.threshold_scope):
            run_length = check_count(self.threshold_scope, "threshold_scope", 1)
        else:
            check_choice(self.threshold_scope, "threshold_scope", ("global", "block"))
            run_length = 1
        if level is None:
            raise ValueError("A threshold_scope by block needs a quantile. Leave threshold out.")
        ends = np.append(cuts[:-1:run_length], cuts[-1])
        runs = (_sorted_known(sizes[start:stop]) for start, stop in pairwise(ends))
        values = np.array([sorted_quantile(run, level) if run.size else np.nan for run in runs])
        if (values <= 0).any():
            raise ValueError(
                f"The {level:g} quantile is not positive in {(values <= 0).sum()} of the blocks. "
                "Raise quantile, lower n_blocks or set threshold_scope='global'."
            )
        return values[np.arange(cuts.size - 1) // run_length]

    def _table(self, name: str, is_positive: bool) -> pd.DataFrame:
        """A corrected curve may be negative, so its intervals are not on the log scale.

        That of the index is on the scale of its root, which keeps it positive and leans upwards.
        """
        table = super()._table(name, self._top is None)
        if self._top is not None:
            index, _, *ends = table.iloc[-1]
            roots = (np.array(ends) + index) / (2 * np.sqrt(max(index, 1e-9)))
            table.iloc[-1, 2:] = np.maximum(roots, 0) ** 2
        return table

    def _law(self) -> TailLaw:
        pareto = ParetoTail(self._threshold, self._share, self.pareto_shape_, self.pareto_scale_)
        return TailLaw(pareto, **self._top or {}, is_valid=not np.isnan(self.pareto_shape_))

    def _risk(self, level: Any, X: Any) -> tuple[Any, Any]:
        """The value at risk and the expected shortfall: overall, or of each row of X."""
        check_is_fitted(self)
        levels = _check_levels(level, self._lowest_level)
        law = self._law()
        if self._history is not None and law.top is None:
            law.pareto.warn_of_misfit(self._history["sizes"], levels.min(initial=1))
        overall = law.risk(levels)
        if np.isnan(overall[0]).any():
            warn("The marks follow no Pareto law, so the risk beyond the largest few is NaN.")
        if X is None:
            return overall
        if self._history is None:
            raise ValueError("This fit was stored without what risk per event needs. Fit it again.")
        inputs = self._read_to_predict(X)
        risks = RiskTree(**self._history).risk(inputs, law, levels)
        risks = to_rows(risks, inputs.rows, len(inputs.events))
        return risks[:, 0], risks[:, 1]


def _sorted_known(sizes: np.ndarray) -> np.ndarray:
    sizes = np.sort(sizes)
    return sizes[: sizes.searchsorted(np.nan)]


def _log_excesses(sizes: np.ndarray, limits: Any, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the exceedances, and their logs over the threshold.

    A ``slope`` of k u / s first shifts both, so that a generalised Pareto law gives exponential
    logs with the mean k. Without a slope the logs are 1.
    """
    chosen = np.flatnonzero(sizes > limits)
    if np.isnan(slope):
        return chosen, np.ones(chosen.size)
    ratios = sizes[chosen] / np.broadcast_to(limits, sizes.shape)[chosen]
    return chosen, np.log1p(slope * (ratios - 1))


def _corrected_curve(
    pool: BlockPool, logs: np.ndarray, inverses: np.ndarray, variance: str
) -> MarkCurve:
    """The bias-reduced index of the extended Pareto law, from the sums of E and of exp(-E).

    With their means H and M it is H + (1 + 2 H) (1 + H)^2 / H^2 (M - 1 / (1 + H)), and one term has
    the variance (1 + H)^2 (Beirlant, Joossens and Segers 2009, "Second-order refined
    peaks-over-threshold modelling for heavy-tailed distributions"). Errors are at least those of
    that variance: the blocks of a sample that lacks the largest marks scatter too little.
    """
    (mean, of_mean), (inverse, of_inverse) = pool.mean(logs), pool.mean(inverses)
    typical = np.maximum(mean, mean[-1] / 2)
    factor = (1 + 2 * typical) * (1 + 1 / typical) ** 2
    values = mean + factor * (inverse - 1 / (1 + mean))
    influence = of_mean + factor * (of_inverse + of_mean / (1 + mean) ** 2)
    model = pool.curve(values, influence, (1 + mean) ** 2)
    if variance == "model":
        return model
    blocks = pool.curve(values, influence)
    return blocks._replace(errors=np.maximum(blocks.errors, model.errors))


def _require_exceedances(ordered: np.ndarray, threshold: float, parameter: str | None) -> float:
    count = above(ordered, threshold).size
    cause = f"{count} of {ordered.size:,} marks exceed the threshold of {threshold:.4g}"
    if count < MIN_EXCEEDANCES:
        raise ValueError(
            f"{cause}, and a tail index needs {MIN_EXCEEDANCES} exceedances. The largest size "
            f"in this tail is {ordered[-1]:.4g}. "
            + (f"Lower {parameter}, or change tail." if parameter else "Change tail.")
        )
    if parameter and count < MIN_RELIABLE_EXCEEDANCES:
        warn(f"Only {cause}, so the estimates and their errors are rough. Lower {parameter}.")
    return threshold


def _warn_of_atom(ordered: np.ndarray, threshold: float) -> None:
    if atom := find_atom(ordered, threshold):
        share, size = atom
        warn(
            f"The tick size makes this threshold meaningless: {share:.0%} of the marks from "
            f"{threshold:.3g} up have one size, about {size:.3g}, so the "
            "index measures their rounding rather than their tail. Raise quantile or threshold "
            "until plotting.HillDisplay is smooth, or use marks that span more ticks.",
            ClockWarning,
        )


def _hill_path(ordered: np.ndarray, n_exceedances: int) -> dict[str, np.ndarray]:
    """Thresholds, their numbers of exceedances and the Hill estimates, from sorted sizes."""
    top = above(ordered, 0)[-max(ordered.size // 4, 2 * n_exceedances) :]
    places = np.geomspace(min(10, top.size), top.size, _HILL_POINTS).round().astype(int)
    thresholds = np.unique(top[top.size - places])
    thresholds = thresholds[thresholds < top[-1]]
    counts = top.size - top.searchsorted(thresholds, "right")
    totals = np.cumsum(np.log(top[::-1] / top[0]))[counts - 1]
    estimates = totals / counts - np.log(thresholds / top[0])
    return {"thresholds": thresholds, "counts": counts, "estimates": estimates}


def _check_levels(level: Any, lowest: float) -> np.ndarray:
    if isinstance(level, Events):
        raise ValueError("The first argument is the level, such as 0.99. Pass events as X=.")
    try:
        levels = np.asarray(level, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if not ((levels >= lowest - 1e-12) & (levels < 1)).all():
        raise ValueError(
            f"level must lie between {lowest:.6g} and 1; got {level!r}. For a lower level, state "
            "a quantile or threshold that is as low."
        )
    return levels
