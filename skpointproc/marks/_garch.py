"""GARCH for returns between irregularly spaced trades."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import refuse_sample_weight
from .._checks import brief, check_level, is_number
from .._core.recursions import (
    ALPHA,
    BETA,
    DRIFT,
    GAMMA,
    OMEGA,
    RETURN_EXPONENT,
    VARIANCE_EXPONENT,
    garch_filter,
)
from ..events import Events
from ..events._clock import parse_lags
from ..events._marked import (
    MarkedStream,
    choose_streams,
    marked_stream,
    refuse_extreme_scale,
    refuse_ties,
    warn_of_durations,
    with_marks,
)
from ..events._views import SortedEvents, as_sorted
from ..simulate._durations import GARCH_NAMES, draw_garch
from ._qmle import QuasiLikelihood, estimate, in_units
from ._series import (
    FEWEST_TERMS,
    Residuals,
    SeriesEstimator,
    drift_remedy,
    forecast_frame,
    require_terms,
    warn_of_persistence,
)

# For standardised data: returns with a root mean square of 1, and durations with a mean of 1.
_BOUNDS = [
    *[(-0.999, 0.999)] * 2,
    (-np.inf, np.inf),
    (1e-9, np.inf),
    (0, np.inf),
    (0, 0.9999),
    (0, np.inf),
    (0.01, 2),
    (-1, 2),
]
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

    def __init__(
        self,
        *,
        return_exponent: float | None = None,
        variance_exponent: float | None = None,
        streams: Any = None,
    ) -> None:
        self.return_exponent = return_exponent
        self.variance_exponent = variance_exponent
        self.streams = streams

    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the Gaussian quasi-likelihood of the returns.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : array-like of shape (n,), optional
            The returns, if X has no marks.
        """
        bounds = self._bounds()
        events = with_marks(as_sorted(X), y)
        warn_of_durations(events)
        names = choose_streams(events, self.streams, 1)
        marked, x = _series(events, names)
        returns = marked.marks[~np.isnan(x + marked.marks)]
        require_terms(returns.size, "returns")
        if returns.min() == returns.max():
            raise ValueError(f"The marks are constant: all are {returns[0]:g}. Pass returns.")
        refuse_extreme_scale(returns)
        _refuse_prices(returns, "Put preprocessing.LogReturns() first.")
        span, size = float(np.nanmean(x)), float(np.sqrt(np.mean(returns**2)))
        data, scratch = _standardise(x, marked, span, size), np.empty((3, x.size))

        def terms(theta: np.ndarray) -> QuasiLikelihood:
            values, *rest = garch_filter(*data, theta, scratch)
            return QuasiLikelihood(float(values.sum()), *rest)

        starts, remedy = list(np.array(_STARTS, float)), drift_remedy(events)
        fit = estimate(terms, starts, bounds, GARCH_NAMES, remedy, _MAX_STEPS)
        warn_of_persistence(fit.parameters[ALPHA] + fit.parameters[BETA], "variance", remedy)
        values, jacobian = _to_units(fit.parameters, span, size)
        self.params_ = dict(zip(GARCH_NAMES, values.tolist(), strict=True))
        self.covariance_ = in_units(fit, jacobian)
        self.log_likelihood_ = fit.value - returns.size * math.log(size)
        self.n_missing_ = int(np.isnan(marked.marks).sum())
        self._names, self._span, self._size, self._theta = names, span, size, fit.parameters
        self._record_layout(events)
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
        marked, _, _, path = self._filter(events)
        return marked.to_rows(path[0] * self._size**2, len(events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in Gaussian log-likelihood over a zero mean and a constant variance, per return.

        Higher is better, and it compares both exponents.

        Parameters
        ----------
        X, y : as for `fit`
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        marked, x, terms, _ = self._filter(with_marks(self._read_later(X), y))
        returns = marked.marks[~np.isnan(x + marked.marks)] / self._size
        constant = -(math.log(2 * math.pi) + returns**2).sum() / 2
        return float((terms.sum() - constant) / max(returns.size, 1))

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
        start = self._size**2 / self._span ** self._theta[RETURN_EXPONENT]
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
        found, level = self._residuals(X), check_level(level)
        x = parse_lags(durations, "durations", self.time_unit_ == "s").ravel() / self._span
        if not (x.size and x.min() > 0):
            raise ValueError(f"durations must be positive; got {brief(durations)}.")
        shocks = self._future_shocks(
            found, n_samples, x.size, lambda size, rng: rng.standard_normal(size), random_state
        )
        ar, ma, drift, omega, alpha, beta, gamma, q, p = self._theta
        _, gaps, _, path = self._filter(found.events)
        variance, y, error = path[:, -1]
        variance /= 1 if np.isnan(gaps[-1]) else (gaps[-1] / self._span) ** p
        square, error = (variance, 0.0) if np.isnan(error) else (error**2, error)
        # A first path without shocks, whose squares have their mean, gives the expectations.
        shocks = np.vstack((np.zeros(x.size), shocks))
        squares, returns, variances = (
            np.vstack((np.ones(x.size), shocks[1:] ** 2)),
            0 * shocks,
            0 * shocks,
        )
        for k, gap in enumerate(x):
            variance = omega + alpha * square + beta * variance + gamma / gap**q
            mean, error = ar * y + ma * error + drift * gap, np.sqrt(variance) * shocks[:, k]
            y, square = mean + error, variance * squares[:, k]
            returns[:, k], variances[:, k] = y * gap ** (p / 2) * self._size, variance * gap**p
        columns = {"expected": returns[0], "variance": variances[0] * self._size**2}
        return forecast_frame(columns, returns[1:], level)

    def _residuals(self, X: Any) -> Residuals:
        events = self._read_later(X)
        marked, x, terms, (variances, y, errors) = self._filter(events)
        remedy = "Pass returns; after a pipeline, they are pipeline[:-1].transform(X)."
        _refuse_prices(marked.marks[~np.isnan(marked.marks)], remedy)
        shocks = errors * np.sqrt((x / self._span) ** self._theta[RETURN_EXPONENT] / variances)
        value = terms.sum() - np.count_nonzero(~np.isnan(shocks)) * math.log(self._size)
        of_the_fit = math.isclose(value, self.log_likelihood_, rel_tol=1e-11)
        return Residuals(events, marked, shocks, y + 0 * shocks, of_the_fit)

    def _n_fitted(self) -> tuple[int, int]:
        return 2, 2

    def _bounds(self) -> np.ndarray:
        bounds = np.array(_BOUNDS, float)
        for k in (VARIANCE_EXPONENT, RETURN_EXPONENT):
            value, (low, high) = getattr(self, GARCH_NAMES[k]), bounds[k]
            if value is None:
                continue
            if not (is_number(value) and low <= value <= high):
                raise ValueError(
                    f"{GARCH_NAMES[k]} must lie from {low:g} to {high:g}, or be None to estimate "
                    f"it; got {value!r}."
                )
            bounds[k] = value
        return bounds

    def _filter(
        self, events: SortedEvents
    ) -> tuple[MarkedStream, np.ndarray, np.ndarray, np.ndarray]:
        """The stream, its durations, and the standardised log-likelihood terms and path."""
        if events.row_marks is None:
            raise ValueError(
                "A variance follows from the earlier returns, and X has no marks. Pass "
                "Events(times, marks=returns), or a frame with a column 'mark'."
            )
        marked, x = _series(events, self._names)
        data = _standardise(x, marked, self._span, self._size)
        path = np.empty((3, x.size))
        return marked, x, garch_filter(*data, self._theta, path)[0], path


def _series(events: SortedEvents, names: tuple) -> tuple[MarkedStream, np.ndarray]:
    marked = marked_stream(events, names)
    return marked, refuse_ties(marked.durations(events))


def _refuse_prices(marks: np.ndarray, remedy: str) -> None:
    if marks.size >= FEWEST_TERMS and marks.min() > 0 and marks.mean() > 3 * marks.std():
        raise ValueError(f"The marks look like prices. {remedy}")


def _standardise(
    x: np.ndarray, marked: MarkedStream, span: float, size: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standardised durations, their logs and the standardised returns, for `garch_filter`."""
    x = x / span
    return x, np.log(x), marked.marks / size


def _to_units(theta: np.ndarray, span: float, size: float) -> tuple[np.ndarray, np.ndarray]:
    """The parameters for the caller's returns and durations, and their Jacobian."""
    factors, of_y = np.ones(theta.size), size / span ** (theta[RETURN_EXPONENT] / 2)
    scaled = [DRIFT, OMEGA, GAMMA]
    factors[scaled] = of_y / span, of_y**2, of_y**2 * span ** theta[VARIANCE_EXPONENT]
    values, jacobian = theta * factors, np.diag(factors)
    jacobian[scaled, RETURN_EXPONENT] = -values[scaled] * [0.5, 1, 1] * math.log(span)
    jacobian[GAMMA, VARIANCE_EXPONENT] = values[GAMMA] * math.log(span)
    return values, jacobian
