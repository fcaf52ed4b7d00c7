"""What the models of consecutive durations and returns share.

Both are recursions over one stream, fitted by quasi-maximum likelihood on data in units of their
own size. The covariance is the sandwich (Bollerslev and Wooldridge 1992, "Quasi-maximum likelihood
estimation and inference in dynamic models with time-varying covariances"). The residuals are
tested as in Ljung and Box (1978), "On a measure of lack of fit in time series models", and
resampled for forecast intervals.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator
from .._checks import check_count, listing, warn
from .._stats.errors import delta_method, forward_jacobian, sandwich
from .._stats.newton import Evaluation, Optimum, maximise
from .._stats.results import summary_frame
from .._storage._state import as_plain
from ..events._clock import parse_period
from ..events._editing import local_spans
from ..events._marked import Rows, choose_streams, durations_at, marks_at, series_rows, to_rows
from ..events._views import SortedEvents
from ..models._daily_pattern import DailyPattern, DailySample, smooth_pattern
from ..simulate._run import make_generator

MIN_TERMS = 30
MIN_RESAMPLED = 500
MAX_DRAWS = 10**8


class QuasiLikelihood(NamedTuple):
    """``outer`` sums the scores' outer products; ``expected`` is the Fisher information."""

    value: float
    gradient: np.ndarray
    outer: np.ndarray
    expected: np.ndarray


Likelihood = Callable[[np.ndarray], QuasiLikelihood]


class SearchSpace(NamedTuple):
    """The parameters: names, starting points, bounds [parameter, end] and longest steps."""

    names: Sequence[str]
    starts: np.ndarray
    bounds: np.ndarray
    max_steps: np.ndarray | float = np.inf


class Series(NamedTuple):
    """The ``rows`` of a stream in time order, and their durations ``x``, adjusted and standardised.

    ``times`` are on the wall clock; None without a daily ``pattern``.
    """

    rows: Rows
    x: np.ndarray
    pattern: DailyPattern | None = None
    times: Any = None

    def factors(self) -> tuple[Any, Any]:
        """The pattern's activity and scale at each event."""
        if self.pattern is None:
            return np.ones(self.x.size), np.ones(self.x.size)
        bins = self.pattern.bins(self.times)
        return self.pattern.activity[bins], self.pattern.scale[bins]


class Residuals(NamedTuple):
    """The residuals of these ``rows`` of the events, in time order; NaN where there is none.

    ``series`` are the data that they come from, and ``is_training`` says if the fit was to those.
    """

    events: SortedEvents
    rows: Rows
    values: np.ndarray
    series: np.ndarray
    is_training: bool

    @property
    def windows(self) -> np.ndarray:
        return self.events.row_windows[self.rows]

    def autocorrelations(self, values: np.ndarray, n_lags: int) -> tuple[np.ndarray, np.ndarray]:
        """At lags 1 to ``n_lags`` within each window, and the number of pairs behind each."""
        windows = self.windows
        is_known = ~np.isnan(values)
        n = max(is_known.sum(), 1)
        centred = np.where(is_known, values - values[is_known].sum() / n, 0)
        variance = centred @ centred / n or np.nan
        sums, counts = np.zeros((2, n_lags))
        for lag in range(1, min(n_lags + 1, values.size)):
            is_pair = (windows[lag:] == windows[:-lag]) & is_known[lag:] & is_known[:-lag]
            sums[lag - 1] = centred[lag:] @ (centred[:-lag] * is_pair)
            counts[lag - 1] = is_pair.sum()
        return sums / np.maximum(counts, 1) / variance, counts

    def ljung_box(self, values: np.ndarray, n_lags: int) -> tuple[float, int]:
        """(n + 2) / n times the sum of pairs x correlation^2, and the lags that have any pair."""
        correlations, counts = self.autocorrelations(values, n_lags)
        n = max(int(np.count_nonzero(~np.isnan(values))), 1)
        return float((n + 2) / n * counts @ correlations**2), int(np.count_nonzero(counts))


class SeriesEstimator(EventEstimator):
    """Base of `ACD` and `UHFGARCH`, whose ``fit`` calls `_start_fit` and then `_estimate`.

    ``_theta`` holds the parameters for standardised data, in which the mean duration is 1
    after the daily pattern is taken out.
    """

    streams: Any
    seasonal: Any
    _zone: Any
    _pattern: dict[str, np.ndarray] | None
    _mean_duration: float
    # What alpha and beta carry forward, for messages.
    _RECURSION_OF: str

    def summary(self) -> pd.DataFrame:
        """``params_``, with sandwich standard errors and 95% intervals."""
        check_is_fitted(self)
        return summary_frame(self.params_, np.sqrt(np.maximum(np.diag(self.covariance_), 0)))

    def residuals(self, X: Any) -> np.ndarray:
        """The shock of each event, given the earlier ones. Under the model they are independent.

        For `ACD` it is the duration over its expectation, with mean 1. For `UHFGARCH` it is the
        standardised return, with mean 0 and variance 1.

        Parameters
        ----------
        X : any form that `fit` takes; for `UHFGARCH`, with marks

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN for the first event of a window, without a mark that is
            needed, and outside the chosen stream.
        """
        found = self._residuals(X)
        return to_rows(found.values, found.rows, len(found.events))

    def goodness_of_fit(self, X: Any, *, n_lags: int = 15) -> pd.DataFrame:
        """Ljung-Box tests that the `residuals`, and their squares, are not autocorrelated.

        No lag crosses between windows. On the data of the fit, the degrees of freedom are lowered
        by the number of coefficients that act on that autocorrelation. On other data the parameters
        count as known, so those should be no longer than the fit's.

        Parameters
        ----------
        X : any form that `residuals` takes
        n_lags : int, default=15

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``; a small p-value rejects the model. For comparison,
            ``statistic_before`` is that of the durations or returns themselves.
        """
        found = self._residuals(X)
        n_lags = check_count(n_lags, "n_lags", 1, 10**4)
        table = []
        for power, n_fitted in zip((1, 2), self._n_fitted(), strict=True):
            statistic, df = found.ljung_box(found.values**power, n_lags)
            if found.is_training:
                df -= n_fitted
            before = found.ljung_box(found.series**power, n_lags)[0]
            table.append((statistic, df, chdtrc(df, statistic) if df > 0 else np.nan, before))
        index = pd.Index(["residuals", "squared residuals"], name="series")
        return pd.DataFrame(table, index, ["statistic", "df", "pvalue", "statistic_before"])

    def _residuals(self, X: Any) -> Residuals:
        raise NotImplementedError

    def _n_fitted(self) -> tuple[int, int]:
        """How many coefficients act on the autocorrelation of the residuals, and of the squares."""
        raise NotImplementedError

    def _in_units(self, theta: np.ndarray) -> np.ndarray:
        """From the parameters for standardised data to those for the caller's."""
        raise NotImplementedError

    def _start_fit(self, events: SortedEvents, has_marks: bool = False) -> Series:
        """Note the stream, its daily pattern and its mean duration."""
        _refuse_durations(events)
        self._names = choose_streams(events, self.streams, 1)
        self._record_layout(events)
        self._fit_pattern(events, has_marks)
        self._mean_duration = 1.0
        series = self._series(events)
        if (series.x > 0).any():
            self._mean_duration = float(np.nanmean(series.x))
        return series._replace(x=series.x / self._mean_duration)

    def _fit_pattern(self, events: SortedEvents, has_marks: bool) -> None:
        in_seconds = events.timescale.in_seconds
        is_auto = isinstance(self.seasonal, str) and self.seasonal == "auto"
        self._pattern = None
        self._zone = events.clock.notation.zone
        self.selected_params_ = {"seasonal": None if is_auto else self.seasonal}
        if self.seasonal is None or (is_auto and not in_seconds):
            return
        period = parse_period(None if is_auto else self.seasonal, "seasonal", in_seconds)
        rows = series_rows(events, self._names)
        spans, times = local_spans(events.source).on_wall_clock(events.source.times, period)
        marks = marks_at(events, rows) if has_marks else None
        pattern = smooth_pattern(
            DailySample(spans, times[rows], durations_at(events, rows), marks), period
        )
        if not pattern.is_flat:
            self._pattern = as_plain(pattern)
            self.selected_params_ = {"seasonal": period}

    def _read_later(self, X: Any) -> SortedEvents:
        check_is_fitted(self)
        return self._read_new(X, self._names, any_streams=bool(self._names))

    def _series(self, events: SortedEvents) -> Series:
        rows = series_rows(events, self._names)
        x = durations_at(events, rows)
        if self._pattern is None:
            return Series(rows, x / self._mean_duration)
        pattern = DailyPattern(**self._pattern)
        times = local_spans(events.source, self._zone).on_wall_clock(
            events.source.times, pattern.edges[-1]
        )[1][rows]
        return Series(rows, pattern.rescaled(times, x) / self._mean_duration, pattern, times)

    def _estimate(
        self, events: SortedEvents, likelihood: Likelihood, space: SearchSpace, log_jacobian: float
    ) -> None:
        """Store the fit. ``log_jacobian`` takes the likelihood to the caller's units."""
        best = _maximise(likelihood, space)
        self._theta = theta = best.parameters[0]
        final = likelihood(theta)
        lower, upper = space.bounds.T
        is_inactive = (lower == upper) | ~(np.diag(final.expected) > 0)
        is_at_bound = ~is_inactive & ((theta - lower < 1e-12) | (upper - theta < 1e-12))
        is_held = is_inactive | is_at_bound
        covariance = sandwich(best.point, final.outer, ~is_held)
        covariance = delta_method(self._in_units, theta, covariance)
        self.params_ = dict(zip(space.names, self._in_units(theta).tolist(), strict=True))
        self.covariance_ = np.where(is_held | is_held[:, None], np.nan, covariance)
        self.log_likelihood_ = final.value + log_jacobian

        remedy = "fit a shorter span"
        if self._pattern is None and not events.timescale.in_seconds:
            remedy = "state the length of a day as seasonal, or " + remedy
        if not best.converged:
            warn(
                "The search did not converge, so the estimates are rough. Use more events.",
                ConvergenceWarning,
            )
        if is_at_bound.any():
            warn(
                f"The estimate of {listing(list(compress(space.names, is_at_bound)))} is at a "
                "bound, so it has no standard error. The data may lack that effect, or drift. "
                f"Use more events. Against a drift, {remedy}."
            )
        persistence = theta[[name.startswith(("alpha", "beta")) for name in space.names]].sum()
        if persistence >= 1:
            warn(
                f"alpha + beta is {persistence:.4f}, so the fitted {self._RECURSION_OF} has no "
                f"finite mean. Activity that drifts has this effect: {remedy}."
            )


def _maximise(likelihood: Likelihood, space: SearchSpace) -> Optimum:
    """Fisher scoring from each start, then Newton's method from the best result.

    Scoring alone converges slowly for a misspecified model, as on real trades.
    """
    lower, upper = space.bounds.T

    def scoring(theta: np.ndarray) -> Evaluation:
        value, gradient, _, expected = likelihood(theta[0])
        return Evaluation(value, gradient[None], expected[None], expected[None])

    def newton(theta: np.ndarray) -> Evaluation:
        point = scoring(theta)
        if not np.isfinite(point.value):
            return point
        # Finite-difference steps scale with the standard errors, as changes of the gradient do.
        errors = 1 / np.sqrt(np.maximum(np.diag(point.information[0]), 1e-300))
        steps = np.where(lower == upper, 0, np.minimum(1e-4 * errors, 1e-6))
        hessian = forward_jacobian(
            lambda moved: likelihood(moved).gradient, theta[0], point.gradient[0], steps
        )
        return point._replace(curvature=-(hessian + hessian.T)[None] / 2)

    def step_bounds(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reach = space.max_steps
        return np.maximum(lower, theta - reach), np.minimum(upper, theta + reach)

    starts = np.clip(space.starts, lower, upper)
    rough = [maximise(scoring, start[None], step_bounds, tolerance=0.1) for start in starts]
    best = max(rough, key=lambda optimum: optimum.point.value)
    return maximise(newton, best.parameters, step_bounds, tolerance=1e-6)


def future_shocks(
    found: Residuals, n_samples: int, n_steps: int, law: Callable, random_state: Any
) -> np.ndarray:
    """[sample, step]: a bootstrap of the residuals if they are enough, else ``law(size, rng)``."""
    size = check_count(n_samples, "n_samples", 1, 10**6), n_steps
    if n_samples * n_steps > MAX_DRAWS:
        raise ValueError(f"That needs over {MAX_DRAWS:.0e} draws. Lower n_samples or the steps.")
    if found.events.n_windows - 1 not in found.windows[-1:]:
        raise ValueError("The last window of X has no event to go on from. Pass one that has.")
    known = found.values[~np.isnan(found.values)]
    rng = make_generator(random_state)
    return rng.choice(known, size) if known.size >= MIN_RESAMPLED else law(size, rng)


def forecast_frame(columns: dict[str, np.ndarray], paths: np.ndarray, level: float) -> pd.DataFrame:
    """With the interval of simulated ``paths``, [sample, step]."""
    lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
    index = pd.RangeIndex(1, lower.size + 1, name="step")
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)


def require_terms(count: int, what: str) -> None:
    if count < MIN_TERMS:
        raise ValueError(
            f"X has {count} {what} within its windows, and a fit needs {MIN_TERMS}. Pass more "
            "events, or check streams=."
        )


def _refuse_durations(events: SortedEvents) -> None:
    """Durations come in no order and crowd towards 0, whereas shuffled stamps spread out."""
    values = events.row_stamps
    if values.size < 20 or events.clock.notation.kind == "datetime" or events.realization_names:
        return
    is_unordered = 0.2 < np.mean(values[1:] < values[:-1]) < 0.8
    if is_unordered and 0 <= values.min() < np.median(values) / 2 < values.max() / 8:
        raise ValueError(
            "X looks like durations, and stamps are needed. Pass Events.from_durations(x). If they "
            "are stamps, sort them."
        )
