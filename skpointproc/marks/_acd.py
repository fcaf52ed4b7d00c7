"""The autoregressive conditional duration model.

Each duration is its conditional mean, a GARCH-like recursion, times an independent shock. Engle
and Russell (1998), "Autoregressive conditional duration: a new model for irregularly spaced
transaction data". The fit and its checks are in `_series`.
"""

import math
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import check_choice, check_count, check_level, warn
from .._core.recursions import draw_durations
from .._stats.scan import critical_z
from ..events import Events
from ..events._clock import Duration
from ..events._marked import refuse_ties, to_rows
from ..events._views import as_sorted
from ..models._acd import MIN_SHAPE, DurationModel
from ..simulate._durations import draw_acd
from ..simulate._run import MAX_EVENTS
from ._series import (
    QuasiLikelihood,
    Residuals,
    SearchSpace,
    SeriesEstimator,
    forecast_frame,
    future_shocks,
    require_terms,
)

# The parameters of each law: the name, two starting values and the bounds.
_SHAPE = "shape", (1, 1), (MIN_SHAPE, 20)
_LAWS: dict[str, list] = {
    "exponential": [],
    "weibull": [_SHAPE],
    "burr": [_SHAPE, ("sigma2", (0.2, 0.2), (1e-4, 20))],
}
_NO_DENSITY = "the Weibull and Burr densities are not finite there"
MAX_ORDER = 20
# A stationary mean further from the mean of the data than this factor describes a drift.
MAX_MEAN_RATIO = 2

# So many terms of the likelihood stay in the processor's cache.
_CHUNK = 2**14


class ACD(SeriesEstimator):
    r"""Autoregressive conditional durations: short gaps follow short gaps.

    The time since the previous event is :math:`x_i = \Psi_i \varepsilon_i`, with independent shocks
    of mean 1 and

    .. math:: \Psi_i = \omega + \sum_{k=1}^p \alpha_k x_{i-k} + \sum_{k=1}^q \beta_k \Psi_{i-k}.

    Each window starts at the mean duration. :math:`\omega` is in seconds if the stamps have a unit,
    and otherwise in that of the stamps. Marks are not used.

    Parameters
    ----------
    distribution : {"exponential", "weibull", "burr"}, default="exponential"
        Of the shocks. The exponential fit and its errors hold for any law, and take a tied stamp as
        a duration of 0. The others refuse ties, and are biased if their law is wrong; the fit warns
        if its residuals show that. Burr's survival function is
        :math:`(1 + \sigma^2 (c \varepsilon)^\kappa)^{-1 / \sigma^2}`, with :math:`c`
        set by the mean; it is Weibull's as :math:`\sigma^2` goes to 0.
    order : (int, int), default=(1, 1)
        :math:`(p, q)`. Coefficients beyond the first may be negative, as Engle and Russell's are;
        :math:`\Psi` is then kept above a hundredth of :math:`\omega`.
    seasonal : "auto", None or duration, default="auto"
        The period of a pattern in the rate of events, which is
        taken out first, as `preprocessing.DiurnalAdjuster` does. ``"auto"`` is a day if the stamps
        have a unit. A curve is flat unless a penalised likelihood finds it beside the clustering.
        The parameters and `sample` are those of the adjusted data; all else is in the caller's.
    streams : label, optional
        The stream to fit. By default all rows together.

    Attributes
    ----------
    params_ : dict
        ``omega``, ``alpha`` and ``beta``; at another order ``alpha1``, ``alpha2``, and so on. Then
        any ``shape`` (:math:`\kappa`) and ``sigma2``.
    covariance_ : ndarray
        Of ``params_``; NaN for one at a bound. If :math:`\alpha` may be 0, :math:`\beta` means
        nothing.
    log_likelihood_ : float
    selected_params_ : dict
        ``seasonal``: the period, or None if no pattern was found.
    windows_ : ndarray of shape (n_windows, 2)
    time_unit_ : "s" or None

    See Also
    --------
    UHFGARCH : The returns, given these durations.
    ParametricHawkes : Clustering as excitation, among several streams.

    References
    ----------
    Engle and Russell (1998), "Autoregressive conditional duration: a new model for irregularly
    spaced transaction data" (doi:10.2307/2999632).

    Examples
    --------
    >>> from skpointproc import ACD, simulate
    >>> events = simulate.acd(0.021, 0.11, 0.87, 200_000, random_state=0)
    >>> {name: round(value, 2) for name, value in ACD().fit(events).params_.items()}
    {'omega': 0.02, 'alpha': 0.11, 'beta': 0.87}
    """

    _RECURSION_OF = "duration"

    def __init__(
        self,
        *,
        distribution: str = "exponential",
        streams: Any = None,
        order: tuple[int, int] = (1, 1),
        seasonal: Duration | None = "auto",
    ) -> None:
        self.seasonal = seasonal
        self.order = order
        self.distribution = distribution
        self.streams = streams

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the quasi-likelihood of the durations within each window.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : ignored
        """
        law = _LAWS[check_choice(self.distribution, "distribution", _LAWS)]
        self._order = self._checked_order()
        events = as_sorted(X)
        series = self._start_fit(events)
        x = series.x
        if law:
            refuse_ties(x, _NO_DENSITY)
        require_terms(int((x > 0).sum()), "positive durations")
        if np.nanmin(x) == np.nanmax(x):
            raise ValueError(
                "All durations are equal, so there is nothing to fit. Check the times."
            )
        likelihood = partial(_quasi_likelihood, x, order=self._order)
        log_jacobian = -np.count_nonzero(~np.isnan(x)) * math.log(self._mean_duration)
        log_jacobian += np.log(series.factors()[0][~np.isnan(x)]).sum()
        self._estimate(events, likelihood, _search_space(self._order, law), log_jacobian)
        if law:
            _warn_of_wrong_law(x / self._model().expectations(x)[0], self.distribution)
        return self

    def predict(self, X: Any) -> np.ndarray:
        r"""The expected time :math:`\Psi` from the previous event to each, given earlier ones only.

        Tied events share one value, and the first of a window gets the mean duration.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; NaN outside the chosen stream.
        """
        events = self._read_later(X)
        series = self._series(events)
        rows, x = series[:2]
        expected = self._model().expectations(x)[0] * self._mean_duration
        if series.pattern is not None:
            before = np.where(np.isnan(x), series.times, np.roll(series.times, 1))
            expected = series.pattern.inverse(series.pattern.integral(before) + expected) - before
        first_at_stamp = np.maximum.accumulate(np.where(x == 0, 0, np.arange(x.size)))
        return to_rows(expected[first_at_stamp], rows, len(events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in log-likelihood over a Poisson process of the fitted rates, per duration.

        Higher is better, and it compares ``distribution`` and ``order``. That process has the same
        daily pattern, so it does not compare ``seasonal``.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        x = self._series(self._read_later(X)).x
        if "shape" in self.params_:
            refuse_ties(x, _NO_DENSITY)
        gain = _quasi_likelihood(x, self._theta, self._order).value + np.nansum(x)
        return float(gain / max(np.count_nonzero(~np.isnan(x)), 1))

    def sample(
        self,
        duration: Duration | None = None,
        *,
        resolution: Duration | None = None,
        max_events: int = MAX_EVENTS,
        random_state: Any = None,
    ) -> Events:
        """Simulate the fitted process, as `simulate.acd` does.

        If its stationary mean duration is far from that of the data, the fit describes a drift. The
        sample then starts as the fit does, at the mean of the data.

        Parameters
        ----------
        duration : float, timedelta or str, optional
            By default the time observed.
        resolution, max_events, random_state
            As for `simulate.poisson`.
        """
        check_is_fitted(self)
        length, tick = self._sample_times(duration, resolution)
        model = self._model()._replace(omega=self.params_["omega"])
        names = self._names or (self._streams_seen if len(self._streams_seen) == 1 else ())
        ratio = model.omega / max(1 - model.persistence, 1e-300) / self._mean_duration
        start = None if 1 / MAX_MEAN_RATIO < ratio < MAX_MEAN_RATIO else self._mean_duration
        if start and model.persistence < 1 and length > 2 * np.diff(self.windows_).sum():
            warn(
                f"The fitted durations drift towards {ratio:.2g} times the mean of the data, so a "
                "sample that is longer than the data is unlike them. Lower duration, or fit more "
                "events."
            )
        unit = self.time_unit_
        return draw_acd(model, length, tick, max_events, random_state, names, unit, start)

    def forecast(
        self,
        X: Any,
        n_steps: int = 1,
        *,
        level: float = 0.95,
        n_samples: int = 2000,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """The durations that follow the last event of X, whatever silence has passed since.

        The intervals take the parameters as known. Their shocks are drawn from the `residuals` of
        X if it has 500, and otherwise from the fitted law.

        Parameters
        ----------
        X : any form that `fit` takes
        n_steps : int, default=1
        level : float, default=0.95
        n_samples : int, default=2000
            Continuations to simulate.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            ``expected``, ``lower`` and ``upper`` of each duration, indexed by step from 1.
        """
        found = self._residuals(X)
        model = self._model()
        level = check_level(level)
        n_steps = check_count(n_steps, "n_steps", 1)
        paths = future_shocks(found, n_samples, n_steps, model.draw_shocks, random_state)
        # The residuals of the last window take the recursion to its present state.
        state = model.state_at(1.0)
        draw_durations(found.values[found.windows == found.windows[-1]][1:], *model[:3], state)
        expected = np.ones(n_steps)
        for path in (expected, *paths):
            draw_durations(path, *model[:3], state.copy())
        paths = np.vstack((expected, paths)) * self._mean_duration
        _, _, pattern, times = self._series(found.events)
        if pattern is not None:
            ends = pattern.inverse(pattern.integral(times[-1]) + paths.cumsum(axis=1))
            paths = np.diff(ends, prepend=times[-1])
        return forecast_frame({"expected": paths[0]}, paths[1:], level)

    def _model(self) -> DurationModel:
        """For durations in units of their mean."""
        return DurationModel.of(self._theta, self._order)

    def _in_units(self, theta: np.ndarray) -> np.ndarray:
        return np.append(theta[0] * self._mean_duration, theta[1:])

    def _residuals(self, X: Any) -> Residuals:
        events = self._read_later(X)
        rows, x = self._series(events)[:2]
        is_training = bool(x.size > events.n_windows and abs(np.nanmean(x) - 1) < 1e-12)
        return Residuals(events, rows, x / self._model().expectations(x)[0], x, is_training)

    def _n_fitted(self) -> tuple[int, int]:
        return sum(self._order), 0

    def _checked_order(self) -> tuple[int, int]:
        if not (isinstance(self.order, list | tuple) and len(self.order) == 2):
            raise ValueError(
                f"order must be two whole numbers, such as (2, 1); got {self.order!r}."
            )
        p, q = self.order
        return check_count(p, "order[0]", 1, MAX_ORDER), check_count(q, "order[1]", 0, MAX_ORDER)


def _search_space(order: tuple[int, int], law: list) -> SearchSpace:
    """One start has a long memory and the other a short one. Both have a stationary mean of 1."""
    p, q = order
    free = (-np.inf, np.inf)
    suffix = "" if order == (1, 1) else "1"
    parameters: list[tuple] = [
        ("omega", (0.05, 0.6) if q else (0.95, 0.8), (1e-9, np.inf)),
        (f"alpha{suffix}", (0.05, 0.2), (0, np.inf)),
    ]
    parameters += [(f"alpha{k}", (0, 0), free) for k in range(2, p + 1)]
    if q:
        parameters += [(f"beta{suffix}", (0.9, 0.2), (0, 0.9999) if q == 1 else free)]
    parameters += [(f"beta{k}", (0, 0), free) for k in range(2, q + 1)]
    names, starts, bounds = zip(*parameters, *law, strict=True)
    return SearchSpace(names, np.transpose(starts), np.array(bounds))


def _quasi_likelihood(x: np.ndarray, theta: np.ndarray, order: tuple[int, int]) -> QuasiLikelihood:
    """For exponential shocks, minus the sum of log(psi) + x / psi. Otherwise `_burr_terms`."""
    model = DurationModel.of(theta, order)
    table = model.expectations(x)
    parts = []
    for begin in range(0, max(x.size, 1), _CHUNK):
        rows = slice(begin, begin + _CHUNK)
        is_known = ~np.isnan(x[rows])
        parts.append(_terms(model, x[rows][is_known], table[:, rows].compress(is_known, 1), theta))
    return QuasiLikelihood._make(map(sum, zip(*parts, strict=True)))


def _terms(
    model: DurationModel, x: np.ndarray, table: np.ndarray, theta: np.ndarray
) -> QuasiLikelihood:
    information = np.zeros((theta.size, theta.size))
    # A recursion that explodes shows in the expectations, or in their last derivatives.
    is_finite = table[0].max(initial=0) < 1e100 and np.abs(table[:, -1:]).max(initial=0) < 1e100
    if model.sigma2 >= model.shape or not is_finite:
        return QuasiLikelihood(-np.inf, np.zeros(theta.size), information, information)

    shocks = x / table[0]
    d_log_mean = table[1:] / table[0]
    n = len(d_log_mean)
    information[:n, :n] = model.shape**2 * d_log_mean @ d_log_mean.T
    if theta.size == n:
        value = -np.log(table[0]).sum() - shocks.sum()
        scores = d_log_mean * (shocks - 1)
    else:
        value, scores = _burr_terms(model, x, shocks, d_log_mean)
        # Approximate, which is enough for scoring.
        information[n, n] = x.size * (np.pi / model.shape) ** 2 / 6
    outer = scores @ scores.T
    expected = outer if model.sigma2 else information
    return QuasiLikelihood(float(value), scores.sum(axis=1), outer, expected)


def _burr_terms(
    model: DurationModel, x: np.ndarray, shocks: np.ndarray, d_log_mean: np.ndarray
) -> tuple[float, np.ndarray]:
    """The sum of log(k w / x) - (1 + s) H, and each duration's scores.

    With the shape k and s = sigma2, w is (c x / psi)^k. The cumulative hazard H is
    log(1 + s w) / s, or w for Weibull's law.
    """
    log_scale, by_shape, by_sigma2 = model.log_scale()
    shape = model.shape
    s = model.sigma2
    logs = shape * (np.log(shocks) + log_scale)
    powers = np.exp(np.minimum(logs, 200))
    hazards = np.log1p(s * powers) / s if s else powers
    ratios = powers / (1 + s * powers)
    slopes = 1 - (1 + s) * ratios
    scores = [-shape * slopes * d_log_mean, 1 / shape + slopes * (logs / shape + shape * by_shape)]
    if s:
        scores.append(slopes * shape * by_sigma2 + (hazards - (1 + s) * ratios) / s)
    return (np.log(shape / x) + logs - (1 + s) * hazards).sum(), np.vstack(scores)


def _warn_of_wrong_law(shocks: np.ndarray, name: str) -> None:
    """A z-test that the shocks have mean 1. A difference of under 10% is not reported."""
    shocks = shocks[~np.isnan(shocks)]
    if abs(shocks.mean() - 1) > max(0.1, critical_z(2) * shocks.std() / shocks.size**0.5):
        warn(
            f"The durations are on average {shocks.mean():.2f} times what the fit expects, so "
            f"the law {name!r} does not describe them, and forecasts and samples have the wrong "
            "rate. Use distribution='exponential', whose expectations hold for any law."
        )
