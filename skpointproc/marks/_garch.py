"""GARCH for returns between irregularly spaced trades.

Returns per power of their duration follow an ARMA(1, 1) with GARCH(1, 1) errors, whose variance
also falls with the duration. Engle (2000), "The econometrics of ultra-high-frequency data". The
fit and its checks are in `_series`.
"""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import brief, check_level, is_number
from .._core.recursions import DRIFT, GAMMA, OMEGA, RETURN_EXPONENT, VARIANCE_EXPONENT, garch_filter
from ..events import Events
from ..events._clock import Duration, parse_lags
from ..events._marked import marks_at, refuse_extreme_scale, refuse_ties, to_rows, with_marks
from ..events._views import SortedEvents, as_sorted
from ..simulate._durations import GARCH_NAMES, draw_garch
from ._series import (
    MIN_TERMS,
    QuasiLikelihood,
    Residuals,
    SearchSpace,
    Series,
    SeriesEstimator,
    forecast_frame,
    future_shocks,
    require_terms,
)

# For standardised data: returns with a root mean square of 1, and durations with a mean of 1.
_BOUNDS = {
    "ar": (-0.999, 0.999),
    "ma": (-0.999, 0.999),
    "drift": (-np.inf, np.inf),
    "omega": (1e-9, np.inf),
    "alpha": (0, np.inf),
    "beta": (0, 0.9999),
    "gamma": (0, np.inf),
    "variance_exponent": (0.01, 2),
    "return_exponent": (-1, 2),
}
# Where ar = -ma the likelihood has a flat ridge, which an unlimited step would follow to a bound.
_MAX_STEPS = np.array([0.2, 0.2, *[np.inf] * 7])
# The likelihood can have two modes: volatility that persists, or that follows the last duration.
_STARTS = [(0, 0, 0, 0.04, 0.05, 0.9, 0.01, 0.5, 0.3), (0, 0, 0, 0.3, 0.1, 0.1, 0.3, 0.5, 0.7)]


class UHFGARCH(SeriesEstimator):
    r"""The volatility of returns from trade to trade, given the durations between the trades.

    The mark :math:`r_i` is the return over the duration :math:`x_i`. With
    :math:`y_i = r_i / x_i^{p/2}` and independent shocks :math:`z_i` of unit variance,

    .. math:: y_i = \mathrm{ar} \, y_{i-1} + \mathrm{ma} \, \varepsilon_{i-1} + \mathrm{drift} \,
        x_i + \varepsilon_i, \quad \varepsilon_i = \sigma_i z_i, \quad
        \sigma_i^2 = \omega + \alpha \varepsilon_{i-1}^2 + \beta \sigma_{i-1}^2 + \gamma / x_i^q.

    Pass plain returns, as `preprocessing.LogReturns` gives by default. Durations are in seconds if
    the stamps have a unit, and otherwise in that of the stamps. They must be positive: see
    `preprocessing.MergeTies`. A window's first event has none, so its mark is not used. Each window
    starts at the mean squared return over the mean duration to the power :math:`p`.

    Parameters
    ----------
    return_exponent : float, optional
        :math:`p`, from -1 to 2; by default estimated. For Brownian prices it is 1.
    variance_exponent : float, optional
        :math:`q`, from 0.01 to 2; by default estimated. Engle's model has both exponents at 1.
    seasonal : "auto", None or duration, default="auto"
        The period of a pattern in the rate of events and in the size of returns, which is
        taken out first, as `preprocessing.DiurnalAdjuster` does. ``"auto"`` is a day if the stamps
        have a unit. A curve is flat unless a penalised likelihood finds it beside the clustering.
        The parameters and `sample` are those of the adjusted data; all else is in the caller's.
    streams : label, optional
        The stream to fit. By default all rows together.

    Attributes
    ----------
    params_ : dict
        ``ar``, ``ma``, ``drift``, ``omega``, ``alpha``, ``beta``, ``gamma``, ``variance_exponent``
        and ``return_exponent``. No term of the variance is negative. ``beta`` means nothing if
        ``alpha`` may be 0, and neither do ``ar`` and ``ma`` if they cancel.
    covariance_ : ndarray of shape (9, 9)
        Of ``params_``; NaN for one that is fixed, at a bound or without effect.
    log_likelihood_ : float
        Gaussian, of the returns.
    n_missing_ : int
        Events without a mark. For each, the recursion uses its expected return and variance.
    selected_params_ : dict
        ``seasonal``: the period, or None if no pattern was found.
    windows_ : ndarray of shape (n_windows, 2)
    time_unit_ : "s" or None

    See Also
    --------
    ACD : The durations.
    MarkMoments : The variance by lag, without a model.

    References
    ----------
    Engle (2000), "The econometrics of ultra-high-frequency data" (doi:10.1111/1468-0262.00091).
    Malinowski (2012), "Financial Models of Interaction Based on Marked Point Processes and Gaussian
    Fields", (3.7) and (3.8).

    Examples
    --------
    >>> from skpointproc import UHFGARCH, simulate
    >>> times = simulate.poisson(1, 50_000, random_state=0)
    >>> events = simulate.uhf_garch(times, 0.088, 0.09, 0.87, 0.013, variance_exponent=0.65,
    ...                             return_exponent=0.25, ma=-0.2, random_state=1)
    >>> model = UHFGARCH().fit(events)
    >>> round(model.params_["beta"], 1), round(model.params_["return_exponent"], 2)
    (0.9, 0.25)
    """

    _RECURSION_OF = "variance"

    def __init__(
        self,
        *,
        return_exponent: float | None = None,
        variance_exponent: float | None = None,
        streams: Any = None,
        seasonal: Duration | None = "auto",
    ) -> None:
        self.seasonal = seasonal
        self.return_exponent = return_exponent
        self.variance_exponent = variance_exponent
        self.streams = streams

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the Gaussian quasi-likelihood of the returns.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : array-like of shape (n,), optional
            The returns, if X has no marks.
        """
        space = self._search_space()
        events = with_marks(as_sorted(X), y)
        series = self._start_fit(events, has_marks=True)
        x = refuse_ties(series.x)
        marks = marks_at(events, series.rows)
        is_used = ~np.isnan(x + marks)
        used = marks[is_used]
        require_terms(used.size, "returns")
        if used.min() == used.max():
            raise ValueError(f"The marks are constant: all are {used[0]:g}. Pass returns.")
        refuse_extreme_scale(used)
        _refuse_prices(used, "Put preprocessing.LogReturns() first.")
        self.n_missing_ = int(np.isnan(marks).sum())
        scale = series.factors()[1]
        self._rms_return = float(np.sqrt(np.mean((used / scale[is_used]) ** 2)))
        units = scale * self._rms_return
        data = x, np.log(x), marks / units
        path = np.empty((3, x.size))

        def likelihood(theta: np.ndarray) -> QuasiLikelihood:
            terms, *derivatives = garch_filter(*data, theta, path)
            return QuasiLikelihood(float(terms.sum()), *derivatives)

        self._estimate(events, likelihood, space, -np.log(units[is_used]).sum())
        return self

    def predict(self, X: Any) -> np.ndarray:
        r"""The variance :math:`\sigma_i^2 x_i^p` of each return, given its duration and the past.

        It uses neither the event's own mark nor any later event. The first event of a window gets
        the mean squared return.

        Parameters
        ----------
        X : any form that `fit` takes, with marks

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN outside the chosen stream.
        """
        events = self._read_later(X)
        series, units, _, path = self._filter(events)
        return to_rows(path[0] * units**2, series.rows, len(events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in Gaussian log-likelihood over a zero mean and a constant variance, per return.

        Higher is better, and it compares both exponents. That variance has the same daily pattern,
        so it does not compare ``seasonal``.

        Parameters
        ----------
        X, y : as for `fit`
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        events = with_marks(self._read_later(X), y)
        series, units, value, _ = self._filter(events)
        returns = marks_at(events, series.rows) / units
        returns = returns[~np.isnan(series.x + returns)]
        constant = -(math.log(2 * math.pi) + returns**2).sum() / 2
        return float((value - constant) / max(returns.size, 1))

    def sample(self, X: Any, *, random_state: Any = None) -> Events:
        """Simulate returns with Gaussian shocks, at given times.

        Parameters
        ----------
        X : any form that `fit` takes
            Such as the data of the fit, or a sample of `ACD`. Its marks are not used.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        Events
            The rows of X with new marks, which are missing outside the chosen stream.
        """
        check_is_fitted(self)
        # A sample of ACD from pooled streams has none of their labels.
        events = self._read_new(X, self._names, any_streams=True)
        start = self._rms_return**2 / self._mean_duration ** self._theta[RETURN_EXPONENT]
        theta = np.array(list(self.params_.values()))
        return draw_garch(events, self._names, theta, start, random_state)

    def forecast(
        self,
        X: Any,
        durations: Any,
        *,
        level: float = 0.95,
        n_samples: int = 2000,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """The returns that follow the last event of X, over the given durations.

        The intervals take the parameters as known. Their shocks are drawn from the `residuals` of
        X if it has 500, and are otherwise normal.

        Parameters
        ----------
        X : any form that `predict` takes
        durations : duration or list of them
            Between the next events, such as the ``expected`` ones of `ACD.forecast`.
        level : float, default=0.95
        n_samples : int, default=2000
            Continuations to simulate.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            For each step from 1: the ``expected`` return, the ``variance`` that `predict` is
            expected to give, and the return's ``lower`` and ``upper`` limits.
        """
        found = self._residuals(X)
        level = check_level(level)
        future = parse_lags(durations, "durations", self.time_unit_ == "s").ravel()
        if not (future.size and future.min() > 0):
            raise ValueError(f"durations must be positive; got {brief(durations)}.")
        shocks = future_shocks(
            found, n_samples, future.size, lambda size, rng: rng.standard_normal(size), random_state
        )
        (_, past, pattern, times), _, _, path = self._filter(found.events)
        unit: Any = self._rms_return
        if pattern is not None:
            ends = times[-1] + future.cumsum()
            future = pattern.rescaled(ends, future)
            unit = unit * pattern.scale[pattern.bins(ends)]
        returns, variances = _continue_paths(
            self._theta, path[:, -1], past[-1], future / self._mean_duration, shocks
        )
        columns = {"expected": returns[0] * unit, "variance": variances * unit**2}
        return forecast_frame(columns, returns[1:] * unit, level)

    def _search_space(self) -> SearchSpace:
        bounds = dict(_BOUNDS)
        for name in ("variance_exponent", "return_exponent"):
            value = getattr(self, name)
            if value is None:
                continue
            low, high = bounds[name]
            if not (is_number(value) and low <= value <= high):
                raise ValueError(
                    f"{name} must lie from {low:g} to {high:g}, or be None to estimate it; got "
                    f"{value!r}."
                )
            bounds[name] = value, value
        table = np.array([bounds[name] for name in GARCH_NAMES], float)
        return SearchSpace(GARCH_NAMES, np.array(_STARTS), table, _MAX_STEPS)

    def _in_units(self, theta: np.ndarray) -> np.ndarray:
        unit_of_x = self._mean_duration
        unit_of_y = self._rms_return / unit_of_x ** (theta[RETURN_EXPONENT] / 2)
        factors = np.ones(theta.size)
        factors[DRIFT] = unit_of_y / unit_of_x
        factors[OMEGA] = unit_of_y**2
        factors[GAMMA] = unit_of_y**2 * unit_of_x ** theta[VARIANCE_EXPONENT]
        return theta * factors

    def _filter(self, events: SortedEvents) -> tuple[Series, np.ndarray, float, np.ndarray]:
        """The series, each return's unit, and in those the likelihood and `garch_filter`'s path."""
        if events.row_marks is None:
            raise ValueError(
                "A variance follows from the earlier returns, and X has no marks. Pass "
                "Events(times, marks=returns), or a frame with a column 'mark'."
            )
        series = self._series(events)
        x = refuse_ties(series.x)
        units = series.factors()[1] * self._rms_return
        returns = marks_at(events, series.rows) / units
        path = np.empty((3, x.size))
        terms = garch_filter(x, np.log(x), returns, self._theta, path)[0]
        return series, units, terms.sum(), path

    def _residuals(self, X: Any) -> Residuals:
        events = self._read_later(X)
        (rows, x, _, _), units, value, (variances, y, errors) = self._filter(events)
        marks = marks_at(events, rows)
        remedy = "Pass returns; after a pipeline, they are pipeline[:-1].transform(X)."
        _refuse_prices(marks[~np.isnan(marks)], remedy)
        shocks = errors * np.sqrt(x ** self._theta[RETURN_EXPONENT] / variances)
        is_known = ~np.isnan(shocks)
        value -= np.log(units[is_known]).sum()
        is_training = math.isclose(value, self.log_likelihood_, rel_tol=1e-11)
        return Residuals(events, rows, shocks, np.where(is_known, y, np.nan), is_training)

    def _n_fitted(self) -> tuple[int, int]:
        return 2, 2


def _continue_paths(
    theta: np.ndarray, last: np.ndarray, last_x: float, future: np.ndarray, shocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run the recursion over ``future`` durations, from the ``last`` column of the filter's path.

    Returns the returns [path, step] and their expected variances. Path 0 holds the expectations:
    its shocks are 0, and their squares 1.
    """
    ar, ma, drift, omega, alpha, beta, gamma, q, p = theta
    variance, y, error = last
    if not np.isnan(last_x):
        variance /= last_x**p
    square = variance if np.isnan(error) else error**2
    error = np.nan_to_num(error)
    squared_shocks = np.vstack((np.ones(future.size), shocks**2))
    shocks = np.vstack((np.zeros(future.size), shocks))
    returns, variances = np.empty((2, *shocks.shape))
    for k, x in enumerate(future):
        mean = ar * y + ma * error + drift * x
        variance = omega + alpha * square + beta * variance + gamma / x**q
        error = np.sqrt(variance) * shocks[:, k]
        square = variance * squared_shocks[:, k]
        y = mean + error
        returns[:, k] = y * x ** (p / 2)
        variances[:, k] = variance * x**p
    return returns, variances[0]


def _refuse_prices(marks: np.ndarray, remedy: str) -> None:
    if marks.size >= MIN_TERMS and marks.min() > 0 and marks.mean() > 3 * marks.std():
        raise ValueError(f"The marks look like prices. {remedy}")
