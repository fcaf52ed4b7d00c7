"""The autoregressive conditional duration model."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import refuse_sample_weight
from .._checks import check_choice, check_count, check_level, warn
from .._core.recursions import draw_durations, expected_durations
from ..events import Events
from ..events._clock import Duration
from ..events._marked import choose_streams, marked_stream, refuse_ties, warn_of_durations
from ..events._views import SortedEvents, as_sorted
from ..models._acd import LOWEST_SHAPE, DurationModel
from ..simulate._durations import draw_acd
from ..simulate._run import MAX_EVENTS
from ._qmle import QuasiLikelihood, estimate, in_units
from ._series import (
    Residuals,
    SeriesEstimator,
    drift_remedy,
    forecast_frame,
    require_terms,
    warn_of_persistence,
)

# Each law's own parameters: the name, a starting value and the bounds.
_SHAPE = "shape", 1, (LOWEST_SHAPE, 20)
_LAWS: dict[str, list] = {
    "exponential": [],
    "weibull": [_SHAPE],
    "burr": [_SHAPE, ("sigma2", 0.2, (1e-4, 20))],
}
MAX_ORDER = 20
# A steady mean further from the mean of the data than this factor describes a drift.
MOST_MEAN_RATIO = 2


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

    # Stored format 1 has no other.
    _order = (1, 1)

    def __init__(
        self,
        *,
        distribution: str = "exponential",
        streams: Any = None,
        order: tuple[int, int] = (1, 1),
    ) -> None:
        self.order = order
        self.distribution = distribution
        self.streams = streams

    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the quasi-likelihood of the durations within each window.

        Parameters
        ----------
        X : Events, DataFrame, array or one array per stream
        y : ignored
        """
        law = _LAWS[check_choice(self.distribution, "distribution", _LAWS)]
        events, order = as_sorted(X), self._checked_order()
        warn_of_durations(events)
        names = choose_streams(events, self.streams, 1)
        x = _durations(events, names, bool(law))
        count = np.count_nonzero(~np.isnan(x))
        require_terms(int((x > 0).sum()), "positive durations")
        if np.nanmin(x) == np.nanmax(x):
            raise ValueError(
                "All durations are equal, so there is nothing to fit. Check the times."
            )
        unit = float(np.nanmean(x))
        x /= unit
        labels, starts, bounds = _search_space(order, law)
        remedy = drift_remedy(events)
        fit = estimate(
            lambda theta: _quasi_likelihood(x, theta, order), starts, bounds, labels, remedy
        )
        model = DurationModel.of(fit.parameters, order)
        warn_of_persistence(model.persistence, "duration", remedy)
        if law:
            _warn_of_wrong_law(x / expected_durations(x, *model[:3])[0], self.distribution)
        factors = np.append(unit, np.ones(len(labels) - 1))
        self.params_ = dict(zip(labels, (fit.parameters * factors).tolist(), strict=True))
        self.covariance_ = in_units(fit, np.diag(factors))
        self.log_likelihood_ = fit.value - count * math.log(unit)
        self._names, self._unit, self._theta, self._order = names, unit, fit.parameters, order
        self._record_layout(events)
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
        marked = marked_stream(events, self._names)
        x = marked.durations(events) / self._unit
        expected = expected_durations(x, *self._model()[:3])[0] * self._unit
        first_at_stamp = np.maximum.accumulate(np.where(x == 0, 0, np.arange(x.size)))
        return marked.to_rows(expected[first_at_stamp], len(events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The gain in log-likelihood over a Poisson process of the fitted rate, per duration.

        Higher is better, and it compares ``distribution`` and ``order``.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        x = _durations(self._read_later(X), self._names, "shape" in self.params_) / self._unit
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

        If its steady mean duration is far from that of the data, the fit describes a drift. The
        sample then starts as the fit does, at the mean of the data.

        Parameters
        ----------
        duration : float, timedelta or str, optional
            By default the time observed.
        resolution, max_events, random_state
            As for `simulate.poisson`.
        """
        check_is_fitted(self)
        clock = self._sample_times(duration, resolution)
        model = self._model()._replace(omega=self.params_["omega"])
        names = self._names or (self._streams_seen if len(self._streams_seen) == 1 else ())
        ratio = model.omega / max(1 - model.persistence, 1e-300) / self._unit
        start = None if 1 / MOST_MEAN_RATIO < ratio < MOST_MEAN_RATIO else self._unit
        if start and model.persistence < 1 and clock[0] > 2 * np.diff(self.windows_).sum():
            warn(
                f"The fitted durations drift towards {ratio:.2g} times the mean of the data, so a "
                "sample that is longer than the data is unlike them. Lower duration, or fit more "
                "events."
            )
        return draw_acd(model, *clock, max_events, random_state, names, self.time_unit_, start)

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
        found, model, level = self._residuals(X), self._model(), check_level(level)
        n_steps = check_count(n_steps, "n_steps", 1)
        paths = self._future_shocks(found, n_samples, n_steps, model.draw_shocks, random_state)
        state, past = model.state_at(1.0), found.values[found.marked.stream.offsets[-2] + 1 :]
        draw_durations(past.copy(), *model[:3], state)
        expected = np.ones(n_steps)
        for path in (expected, *paths):
            draw_durations(path, *model[:3], state.copy())
        return forecast_frame({"expected": expected * self._unit}, paths * self._unit, level)

    def _model(self) -> DurationModel:
        """For durations in units of their mean."""
        return DurationModel.of(self._theta, self._order)

    def _residuals(self, X: Any) -> Residuals:
        events = self._read_later(X)
        marked = marked_stream(events, self._names)
        x = marked.durations(events) / self._unit
        shocks = x / expected_durations(x, *self._model()[:3])[0]
        # The unit is the mean duration of the fit.
        of_the_fit = bool(x.size > events.n_windows and abs(np.nanmean(x) - 1) < 1e-12)
        return Residuals(events, marked, shocks, x, of_the_fit)

    def _n_fitted(self) -> tuple[int, int]:
        return sum(self._order), 0

    def _checked_order(self) -> tuple[int, int]:
        if not (isinstance(self.order, list | tuple) and len(self.order) == 2):
            raise ValueError(
                f"order must be two whole numbers, such as (2, 1); got {self.order!r}."
            )
        p, q = self.order
        return check_count(p, "order[0]", 1, MAX_ORDER), check_count(q, "order[1]", 0, MAX_ORDER)


def _search_space(
    order: tuple[int, int], law: list
) -> tuple[list[str], list[np.ndarray], np.ndarray]:
    """The parameters' names, starting values and bounds."""
    (p, q), free = order, (-np.inf, np.inf)
    lags = [f"alpha{k + 1}" for k in range(p)] + [f"beta{k + 1}" for k in range(q)]
    names = ["omega", *(["alpha", "beta"] if order == (1, 1) else lags), *(own[0] for own in law)]
    betas = [(0, 0.9999)] if q == 1 else [free] * q
    bounds = [(1e-9, np.inf), (0, np.inf), *[free] * (p - 1), *betas, *(own[2] for own in law)]
    starts = [
        np.concatenate(
            (
                [omega + beta * (not q)],
                alpha * np.eye(1, p)[0],
                beta * np.eye(1, q)[0],
                [own[1] for own in law],
            )
        )
        for omega, alpha, beta in ((0.05, 0.05, 0.9), (0.6, 0.2, 0.2))
    ]
    return names, starts, np.array(bounds)


def _warn_of_wrong_law(shocks: np.ndarray, name: str) -> None:
    shocks = shocks[~np.isnan(shocks)]
    # A heavy-tailed law's own samples have a mean well off 1, but then also a large scatter.
    if abs(shocks.mean() - 1) > max(0.1, 6 * shocks.std() / shocks.size**0.5):
        warn(
            f"The durations are on average {shocks.mean():.2f} times what the fit expects, so "
            f"the law {name!r} does not describe them, and forecasts and samples have the wrong "
            "rate. Use distribution='exponential', whose expectations hold for any law."
        )


def _durations(events: SortedEvents, names: tuple, has_shape: bool) -> np.ndarray:
    x = marked_stream(events, names).durations(events)
    return refuse_ties(x, "the Weibull and Burr densities are not finite there") if has_shape else x


def _quasi_likelihood(x: np.ndarray, theta: np.ndarray, order: tuple[int, int]) -> QuasiLikelihood:
    model, known, n = DurationModel.of(theta, order), ~np.isnan(x), 1 + sum(order)
    information = np.zeros((theta.size, theta.size))
    table = expected_durations(x, *model[:3])
    table = table.compress(known, axis=1)
    if model.sigma2 >= model.shape or not np.abs(table[:, -1:]).max(initial=0) < 1e100 > table[
        0
    ].max(initial=0):
        return QuasiLikelihood(-np.inf, 0 * theta, information, information)
    x, expected, d_log_mean = x[known], table[0], table[1:] / table[0]
    shocks, shape = x / expected, model.shape
    if theta.size == n:
        value, scores = -np.log(expected).sum() - shocks.sum(), d_log_mean * (shocks - 1)
    else:
        value, scores = _log_densities(model, x, shocks, d_log_mean)
        information[n, n] = x.size * (np.pi / shape) ** 2 / 6  # approximate; enough for scoring
    information[:n, :n] = shape**2 * d_log_mean @ d_log_mean.T
    outer = scores @ scores.T
    return QuasiLikelihood(
        float(value), scores.sum(axis=1), outer, outer if model.sigma2 else information
    )


def _log_densities(
    model: DurationModel, x: np.ndarray, shocks: np.ndarray, d_log_mean: np.ndarray
) -> tuple[float, np.ndarray]:
    """The Weibull or Burr log-likelihood, and each duration's scores."""
    (log_scale, by_shape, by_sigma2), shape, s = model.log_scale(), model.shape, model.sigma2
    logs = shape * (np.log(shocks) + log_scale)
    powers = np.exp(np.minimum(logs, 200))
    hazards, ratios = np.log1p(s * powers) / s if s else powers, powers / (1 + s * powers)
    slopes = 1 - (1 + s) * ratios
    scores = [-shape * slopes * d_log_mean, 1 / shape + slopes * (logs / shape + shape * by_shape)]
    if s:
        scores.append(slopes * shape * by_sigma2 + (hazards - (1 + s) * ratios) / s)
    return (np.log(shape / x) + logs - (1 + s) * hazards).sum(), np.vstack(scores)
