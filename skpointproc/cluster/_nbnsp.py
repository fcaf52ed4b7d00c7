"""Two streams' delays after common triggers: the noisy bivariate Neyman-Scott process.

`fit` reduces the pairs to sums (`_nbnsp_likelihood`), and maximises the quasi-likelihood of
Shiotani and Yoshida (2024) over them (`_nbnsp_fit.search`). Derived errors are by the delta method.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit
from sklearn.utils.validation import check_is_fitted

from .. import simulate
from .._base import atomic, refuse_sample_weight
from .._checks import check_choice, check_n_jobs
from .._correlogram.table import Length, search_edge
from .._incremental import IncrementalEstimator, Totals
from .._stats.errors import jacobian
from .._stats.results import LeadLagTestResult, summary_frame
from .._storage import as_plain
from ..events import Events
from ..events._clock import Duration, TimeScale, parse_lags
from ..events._views import SortedEvents, StreamPair, as_sorted, choose_pair, require_counts
from ..models._bilateral_gamma import SHAPE_RANGE, BilateralGamma
from ..simulate._run import MAX_EVENTS, check_array
from ._nbnsp_fit import N_BLOCKS, NeymanScottResult, choose_max_lag, search
from ._nbnsp_likelihood import (
    AccumulatedSums,
    InnerPairs,
    PairSums,
    add_pairs,
    gains_by_block,
    law_of,
    mean_between,
    shared_triggers,
)

# The powers of the unit of time in the amplitude, shapes and rates.
_DIMENSIONS = np.array([1, 0, 0, -1, -1])


class NBNSPGammaQMLE(IncrementalEstimator):
    r"""How fast two streams react to common, unseen triggers: a noisy Neyman-Scott process.

    Each trigger sets off events in both streams after gamma delays, among noise of any kind that
    is independent between the streams. The cross-pair correlation is then

    .. math:: g(u) = 1 + a \, p(u - s),

    where :math:`p` is the density of the second delay minus the first. With :math:`x` the events of
    the first stream that are at least :math:`r` from the ends of their window, :math:`T_r` the time
    that they cover and :math:`\lambda` the mean rates, the fit maximises

    .. math:: \sum_{|y - x| \le r} \log(\lambda_1 \lambda_2 g(y - x))
        - T_r \lambda_1 \lambda_2 \int_{-r}^r g(u) \, du.

    On a rounded clock :math:`g` is averaged over the rounding of both stamps. **A positive lag
    means that the first stream leads.** Times are in seconds for datetimes and for `Events` with a
    unit, where a duration may also be a timedelta or a string such as ``"250us"``; otherwise in the
    unit of the stamps.

    Parameters
    ----------
    max_lag : duration, optional
        :math:`r`. By default ten times the far end of the strongest excess of pairs, but at most
        five mean gaps and a quarter of a typical window.
    shapes : pair of floats, optional
        Fixed shapes of the delays, from 0.05 to 20; ``(1, 1)`` is the exponential model. By default
        they are estimated.
    shift : duration, "estimate" or "auto", default="auto"
        :math:`s`, a constant delay of the second stream, which may be negative. The paper has 0.
        ``"auto"`` keeps 0 unless an estimate fits significantly better, or the pairs peak
        elsewhere.
    streams : pair of labels, optional
        The first and second stream. Needed when X has more than two.
    n_jobs : int, optional
        Threads. The result does not depend on it.

    Attributes
    ----------
    amplitude_ : float
        :math:`a`, a time: the product of both streams' triggered shares over the rate of triggers.
        If no dependence stands out it is 0, the delays are NaN, and a warning says so. Any
        estimate that a misfit or a bound leaves without meaning is NaN too, with a warning.
    shapes_, rates_ : ndarray of shape (2,)
        Of the first and second stream's delay. Its mean is shape over rate.
    shift_ : float
    lag_ : float
        The peak of the curve. If the shapes sum to 1 or less, that is the shift.
    mean_lag_ : float
        The shift plus the second mean delay minus the first. It can differ from ``lag_`` in sign.
    covariance_ : ndarray of shape (k, k)
        Of the estimated parameters, in the order of `summary`: amplitude, shapes, rates, shift. It
        comes from blocks of time, by a sandwich or, for a shift at a sharp peak, by resampling.
    log_likelihood_ : float
        The quasi-likelihood above.
    information_criterion_ : float
        Twice its negative, plus twice the effective number of parameters. Lower is better, on the
        same data and with the same ``max_lag``.
    independence_pvalue_ : float
        As `KernelLeadLag`'s ``pvalue_``, so a shared daily pattern, timer or stimulus does not
        count. Delays are fitted up to 0.01.
    intensities_ : ndarray of shape (2,)
        :math:`\lambda`, in events per unit of time.
    max_lag_ : float
    selected_params_ : dict
        The ``max_lag`` and ``shift`` that refit the same curve.
    streams_ : tuple
        The labels of the first and second stream.
    windows_ : ndarray of shape (n_windows, 2)
        The observation windows used, as in `Events.windows`.
    time_unit_ : "s" or None
        The unit of all results; None if it is that of plain stamps.

    See Also
    --------
    KernelLeadLag : The lag without a model.
    skpointproc.plotting.NeymanScottDisplay : The fit beside the data.

    Notes
    -----
    `partial_fit` needs a fixed ``max_lag`` and ``shift``. Its likelihood is that of one fit on any
    clock, and the estimates agree to the precision of the optimiser.

    References
    ----------
    Shiotani and Yoshida (2024), "Statistical inference for highly correlated stationary point
    processes and noisy bivariate Neyman-Scott processes", section 6.

    Examples
    --------
    >>> from skpointproc import NBNSPGammaQMLE, simulate
    >>> events = simulate.neyman_scott(0.1, (2, 4), (4, 1), 50_000, shapes=0.4, random_state=0)
    >>> model = NBNSPGammaQMLE(max_lag=2).fit(events)
    >>> model.shapes_.round(1), round(model.mean_lag_, 1)
    (array([0.4, 0.4]), 0.3)
    >>> model.lead_lag_test().pvalue < 0.001
    True
    """

    amplitude_: float
    shapes_: np.ndarray
    rates_: np.ndarray

    def __init__(
        self,
        *,
        max_lag: Duration | None = None,
        shapes: ArrayLike | None = None,
        shift: Duration = "auto",
        streams: tuple | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.max_lag = max_lag
        self.shapes = shapes
        self.shift = shift
        self.streams = streams
        self.n_jobs = n_jobs

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the quasi-likelihood, from starting values found in the data.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
        y : ignored
        """
        self._checked_shapes()
        events = as_sorted(X)
        pair = StreamPair.of(events, choose_pair(events, self.streams))
        pair.require_events()
        pairs, max_lag, shift = self._pairs_of(pair)
        self._fit_pairs(pairs, pair, max_lag, shift)
        self._record_layout(events)
        return self

    def _rule(self) -> str | None:
        """None for a fixed shift."""
        if not (isinstance(self.shift, str) and self.shift.isalpha()):
            return None
        return check_choice(self.shift, "shift, unless it is a duration,", ("auto", "estimate"))

    def _must_be_fixed(self) -> str:
        is_fixed = self.max_lag is not None and not self._rule()
        return "" if is_fixed else "a fixed max_lag and shift, such as shift=0"

    def _batch_streams(self, events: SortedEvents) -> tuple:
        self._checked_shapes()
        return choose_pair(events, self.streams, may_be_absent=True)

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        pairs, max_lag, shift = self._pairs_of(StreamPair.of(events, names))
        added = add_pairs(totals, pairs, round(shift.ticks), N_BLOCKS)
        return added | as_plain({"max_lag": max_lag, "shift": shift})

    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        require_counts(names, totals["extents"][:, 1:3].sum(axis=0))
        lengths = (Length(**totals[name]) for name in ("max_lag", "shift"))
        self._fit_pairs(AccumulatedSums(totals), StreamPair.of(events, names), *lengths)

    def _pairs_of(self, pair: StreamPair) -> tuple[InnerPairs, Length, Length]:
        """The pairs, their range, and the shift unless it moves."""
        timescale, n_jobs = pair.timescale, check_n_jobs(self.n_jobs)
        given = parse_lags(0 if self._rule() else self.shift, "shift", timescale.in_seconds)
        if given.ndim:
            raise ValueError(
                f"shift must be one duration, 'estimate' or 'auto'; got {self.shift!r}."
            )
        shift = float(timescale.to_ticks(given))
        max_lag = choose_max_lag(self.max_lag, pair, shift, n_jobs)
        if abs(shift) >= max_lag.ticks:
            raise ValueError(f"shift={self.shift!r} lies beyond max_lag. Raise max_lag.")
        pairs = InnerPairs(pair, int(max_lag.ticks), N_BLOCKS, n_jobs)
        return pairs, max_lag, Length(float(given), shift)

    def _fit_pairs(self, pairs: PairSums, pair: StreamPair, max_lag: Length, shift: Length) -> None:
        shapes = self._checked_shapes()
        result = search(pairs, pair, max_lag, shapes, self._rule() or shift.ticks)
        self._store(result, pair, shapes)
        moved = float(pair.timescale.from_ticks(result.parameters[5]))
        self.shift_ = moved if result.moved else shift.value
        self.lag_ = self.mean_lag_ = math.nan
        if self.amplitude_ and "lag" not in result.unknown:
            self.lag_ = self.shift_ + self._law().mode()
        if self.amplitude_ and "mean_lag" not in result.unknown:
            first, second = self._law().means()
            self.mean_lag_ = float(self.shift_ + second - first)
        if "amplitude" in result.unknown:
            self.amplitude_ = math.nan
        is_unknown = [f"delay {k}" in result.unknown for k in (0, 1)]
        self.rates_ = np.where(is_unknown, np.nan, self.rates_)
        if shapes is None:
            self.shapes_ = np.where(is_unknown, np.nan, self.shapes_)
        fixed_shift = np.nan_to_num(self.shift_).item()
        self.selected_params_ = {"max_lag": max_lag.value, "shift": fixed_shift}
        self.max_lag_ = max_lag.value
        self.streams_ = pair.names

    def pair_correlation(self, lags: Any) -> np.ndarray:
        """The fitted :math:`g`, without any rounding; it may be infinite at the shift.

        Parameters
        ----------
        lags : array-like of durations
            Of the second stream after the first.
        """
        check_is_fitted(self)
        lags = parse_lags(lags, "lags", self.time_unit_ == "s")
        if not self.amplitude_:
            return np.ones(lags.shape)
        log_density, _ = self._law().log_density(lags.ravel() - self.shift_)
        return 1 + self._fitted_values[0] * np.exp(log_density).reshape(lags.shape)

    def predict(self, X: Any) -> np.ndarray:
        """How many of the other stream's events within ``max_lag_`` share each event's trigger.

        This is an expectation: the sum of :math:`1 - 1 / g` over those events.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X, with NaN for any other stream.
        """
        events, pair, reach, parameters = self._read(X)
        sums = (
            [0.0, 0.0]
            if parameters is None
            else shared_triggers(pair, reach, parameters, self.n_jobs)
        )
        out = np.full(len(events), np.nan)
        for name, values in zip(self.streams_, sums, strict=True):
            out[events.sorted_rows_of(name)] = values
        return out

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The quasi-likelihood's gain over independence on X, per event; higher is better.

        The mean rates are those of X. Scores compare ``shapes`` and ``shift``. They cannot compare
        ``max_lag`` or ``streams``, which change the pairs: set ``max_lag`` in a search. Windows
        shorter than twice ``max_lag_`` gain nothing.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        _, pair, reach, parameters = self._read(X)
        if parameters is None or not pair.n_events:
            return 0.0
        pairs = InnerPairs(pair, reach, 1, self.n_jobs)
        return float(gains_by_block(pairs, parameters, parameters[5]).sum()) / pair.n_events

    def lead_lag_test(self, hypothesis: str = "equal_means") -> LeadLagTestResult:
        """A two-sided Wald test that neither stream reacts faster.

        Parameters
        ----------
        hypothesis : {"equal_means", "equal_shapes"}, default="equal_means"
            That ``mean_lag_`` is 0, so that the shift counts as a delay; or that both delays are
            alike in how sharply they start.

        Returns
        -------
        statistic, pvalue : float
            The difference in standard errors, positive if the first stream is the faster. Without
            dependence they are 0 and 1, and NaN where what they compare is.

        Notes
        -----
        Shapes are compared in their logs. Means are compared through their reciprocals, whose
        errors are nearly normal, or as they are if that is stronger: the two agree near the
        hypothesis, and far from it the data may determine only one.
        """
        check_is_fitted(self)
        check_choice(hypothesis, "hypothesis", ("equal_means", "equal_shapes"))
        if hypothesis == "equal_shapes" and not self._is_estimated[1]:
            raise ValueError("The shapes are fixed, so there is nothing to test. Set shapes=None.")
        if not self.amplitude_:
            return LeadLagTestResult(0.0, 1.0)
        if np.isnan(self.shapes_ if hypothesis == "equal_shapes" else self.mean_lag_).any():
            return LeadLagTestResult(math.nan, math.nan)
        if hypothesis == "equal_shapes":
            ratio = math.log(self.shapes_[1] / self.shapes_[0])
            statistic = ratio / self._error(np.array([0, -1, 1, 0, 0, 0]))
        else:
            statistic = _mean_lag_statistic(self._law(), self.shift_, self._error)
        return LeadLagTestResult(statistic, float(2 * stdtr(self._n_blocks - 1, -abs(statistic))))

    def summary(self) -> pd.DataFrame:
        """The estimated parameters, and then ``lag`` and ``mean_lag``, with 95% intervals.

        Intervals for positive parameters are computed on the log scale. A lag that merely repeats
        a fixed shift has none. That of ``mean_lag`` excludes 0 exactly if `lead_lag_test` rejects
        at 5%, so it can be far from symmetric.
        """
        check_is_fitted(self)
        names = [f"{kind}[{name}]" for kind in ("shape", "rate") for name in self.streams_]
        names = np.array(["amplitude", *names, "shift"])[self._is_estimated].tolist()
        values = np.array([self.amplitude_, *self.shapes_, *self.rates_, self.shift_])
        estimates = dict(zip(names, values[self._is_estimated], strict=True))
        variances = np.diag(self.covariance_)
        errors = [*np.sqrt(np.where(variances > 0, variances, np.nan)), np.nan, np.nan]
        if self.amplitude_:
            slopes = jacobian(lambda logs: law_of(logs).mode(), np.log(self._fitted_values), 0.01)
            errors[-2] = self._error(np.append(slopes, 1))
            errors[-1] = self._error(_mean_lag_slopes(*self._law().means()))
        estimates |= {"lag": self.lag_, "mean_lag": self.mean_lag_}
        errors = np.where(np.isnan([*estimates.values()]), np.nan, errors).tolist()
        positive = [name for name in names if name != "shift"]
        critical = stdtrit(self._n_blocks - 1, 0.975)
        table = summary_frame(estimates, errors, positive, critical)
        near_end = "lower" if self.mean_lag_ > 0 else "upper"
        if (
            table.loc["mean_lag", near_end] * self.mean_lag_ < 0
            and self.lead_lag_test().pvalue < 0.05
        ):
            bound = _mean_lag_bound(self._law(), self.shift_, self._error, critical)
            table.loc["mean_lag", near_end] = bound
        return table

    def sample(
        self,
        duration: Duration | None = None,
        *,
        signal_shares: ArrayLike = 1.0,
        resolution: Duration | None = None,
        max_events: int = MAX_EVENTS,
        random_state: Any = None,
    ) -> Events:
        """Simulate streams with the fitted rates and pair correlation, labels and unit.

        Parameters
        ----------
        duration : duration, optional
            The window is ``(0, duration)``. By default the time that `fit` observed.
        signal_shares : float or pair, default=1
            The share of each stream that triggers set off; the rest is Poisson noise. The fit
            cannot tell it: fewer and smaller clusters among more noise give the same curve.
        resolution, max_events, random_state
            As for `simulate.poisson`.

        Returns
        -------
        Events
        """
        check_is_fitted(self)
        shares = check_array(signal_shares, "signal_shares", (2,), "positive")
        if (shares > 1).any():
            raise ValueError(f"signal_shares must be at most 1; got {signal_shares!r}.")
        length, tick = self._sample_times(duration, resolution)
        options = {"resolution": tick, "max_events": max_events, "random_state": random_state}
        if self.amplitude_:
            triggers = shares.prod() / self._fitted_values[0]
            options |= {
                "shapes": self._fitted_values[1:3],
                "shift": self.shift_,
                "noise": (1 - shares) * self.intensities_,
            }
            offspring = shares * self.intensities_ / triggers
            events = simulate.neyman_scott(
                triggers, offspring, self._fitted_values[3:], length, **options
            )
        else:
            events = simulate.poisson(self.intensities_, length, **options)
        streams = {name: events.select(k).times for k, name in enumerate(self.streams_)}
        return Events.from_streams(streams, (0, length), self.time_unit_)

    def _checked_shapes(self) -> tuple | None:
        if self.shapes is None:
            return None
        shapes = check_array(self.shapes, "shapes", (2,), "positive")
        if shapes.min() < SHAPE_RANGE[0] or shapes.max() > SHAPE_RANGE[1]:
            raise ValueError(
                f"shapes must lie within {SHAPE_RANGE}, or be None; got {self.shapes!r}."
            )
        return tuple(shapes)

    def _store(self, result: NeymanScottResult, pair: StreamPair, shapes: tuple | None) -> None:
        tick, pairs = float(pair.timescale.tick), result.pairs
        values = np.exp(result.parameters[:5]) * tick**_DIMENSIONS
        self.amplitude_ = float(values[0])
        self.rates_ = values[3:]
        self.shapes_ = values[1:3] if shapes is None else np.array(shapes)
        # The curve keeps all its parameters, also those that are reported as NaN.
        self._fitted_values = np.array([self.amplitude_, *self.shapes_, *self.rates_])
        scale = np.append(np.ones(5), tick)
        # Of the logs of the positive parameters, and of the shift.
        self._log_covariance = result.covariance * np.outer(scale, scale)
        self._is_estimated = np.array([True, *[shapes is None] * 2, True, True, result.moved])
        scale, kept = np.append(values, 1), np.ix_(self._is_estimated, self._is_estimated)
        self.covariance_ = (self._log_covariance * np.outer(scale, scale))[kept]
        self.intensities_ = pairs.intensities / tick
        independent = pairs.n_pairs * np.log(self.intensities_).sum()
        independent -= pairs.exposures.sum() * (2 * pairs.reach + 1)
        self.log_likelihood_ = float(independent + result.gain)
        self.information_criterion_ = 2 * result.n_effective - 2 * self.log_likelihood_
        self.independence_pvalue_ = result.pvalue
        self._n_blocks = pairs.exposures.size
        self._tick = tick
        edges, counts = pairs.sums(round(np.nan_to_num(result.parameters[5]))).cells()
        # Edges in ticks, and pairs: in equal bins, and in bins that narrow towards the shift.
        histograms = {"even": pairs.even_cells(), "narrowing": (edges, counts.sum(axis=0))}
        self._histograms = {name: {"edges": e, "counts": c} for name, (e, c) in histograms.items()}
        self._by_chance = float(pairs.exposures.sum())

    def _curve_on_cells(self, edges: np.ndarray, timescale: TimeScale) -> np.ndarray:
        """The mean between edges at half ticks, as a clock with that tick sees it."""
        parameters = self._in_ticks(float(timescale.tick))
        return np.ones(edges.size - 1) if parameters is None else mean_between(parameters, edges)

    def _law(self) -> BilateralGamma:
        return BilateralGamma(*self._fitted_values[1:])

    def _error(self, slopes: np.ndarray) -> float:
        """The delta method's standard error of an estimate with these slopes."""
        variance = slopes @ self._log_covariance @ slopes
        return math.sqrt(variance) if variance > 0 else math.nan

    def _in_ticks(self, tick: float) -> np.ndarray | None:
        """The parameters as the likelihood takes them; None without dependence."""
        if not self.amplitude_:
            return None
        return np.append(np.log(self._fitted_values / tick**_DIMENSIONS), self.shift_ / tick)

    def _read(self, X: Any) -> tuple[SortedEvents, StreamPair, int, np.ndarray | None]:
        check_is_fitted(self)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        pair = StreamPair.of(events, self.streams_)
        reach = int(search_edge(self.max_lag_, pair.timescale))
        return events, pair, reach, self._in_ticks(float(pair.timescale.tick))


# From the slopes of an estimate, as `_mean_lag_slopes` orders them, to its standard error.
StandardError = Callable[[np.ndarray], float]


def _mean_lag_slopes(first: float, second: float, shift: float = 1.0) -> np.ndarray:
    """Of a difference of means, by the logs of the amplitude, shapes and rates, and the shift."""
    return np.array([0, -first, second, first, -second, shift])


def _mean_lag_statistic(law: BilateralGamma, shift: float, error: StandardError) -> float:
    """The larger Wald statistic: of the mean delays' difference, or of their reciprocals'."""
    means = np.array(law.means())
    speeds = 1 / (means + np.maximum([-shift, shift], 0))
    first, second = means * speeds**2
    slopes = _mean_lag_slopes(first, second, speeds[int(shift > 0)] ** 2)
    as_speeds = float(speeds[0] - speeds[1]) / error(slopes)
    as_means = float(shift + means[1] - means[0]) / error(_mean_lag_slopes(*means))
    return max(as_speeds, as_means, key=abs)


def _mean_lag_bound(
    law: BilateralGamma, shift: float, error: StandardError, critical: float
) -> float:
    """The mean lag, between 0 and the estimate, at which a test that rejects 0 stops rejecting."""
    first, second = law.means()
    estimate = shift + second - first

    def excess(share: float) -> float:
        return abs(_mean_lag_statistic(law, shift - share * estimate, error)) - critical

    return float(brentq(excess, 0, 1, xtol=1e-15) * estimate)
