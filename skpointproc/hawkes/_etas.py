"""The epidemic-type aftershock sequence model of Ogata (1988).

The fit is that of `_maximum_likelihood`, with Omori's kernel and a productivity that is exponential
in the magnitude. `models.hawkes._etas` turns its parameters into Ogata's.

Early in a sequence the likelihood cannot tell a background from the tail of Omori's law, and its
maximum may lie far out on that ridge. So forecasts draw the parameters from the posterior under
weak priors, as in Omi, Ogata, Hirata and Aihara (2015), "Intermediate-term forecasting of
aftershocks from an early aftershock sequence: Bayesian and ensemble forecasting approaches".
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_expit, logit, softmax
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import check_count, check_level, check_number, listing, warn
from .._stats.errors import delta_method
from .._stats.scan import LEVEL, critical_z
from .._storage import as_plain
from ..events import Events
from ..events._clock import Duration, parse_duration
from ..events._timeline import Timeline
from ..events._views import SortedEvents, as_events
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._erlang import Excitation
from ..models.hawkes._etas import NAMES, TOLERANCE, BValue, EtasModel, History, MagnitudeLaw
from ..models.hawkes._kernels import ExponentialProductivity, Omori
from ..simulate._etas import catalogue, checked_law, checked_params, future_counts
from ..simulate._run import MAX_EVENTS, Run, make_generator
from ._diagnostics import warn_of_convergence
from ._fitted_baseline import FittedBasis
from ._likelihood import HawkesModel, TargetSample
from ._maximum_likelihood import (
    KernelFit,
    LikelihoodHawkes,
    build_model,
    checked_marks,
    fit_kernels,
)
from ._standard_errors import KernelEstimate, errors_from

# A given model is exact, and has its branching, up to this many times c.
GIVEN_SPAN = 1e8
# From this z-score of incompleteness on, forecasts use b-positive and no threshold is advised.
PRETEST_Z = 2
# Beyond this standard error of p, the estimates are far from normal.
MAX_EXPONENT_ERROR = 0.5
# A forecast says little if its upper end is this many times its median.
MAX_FORECAST_RATIO = 10
# The draws of the parameters that a fit stores, and those for which a forecast computes the mean.
N_DRAWS, N_MEANS = 1000, 101
# The means and standard deviations of normal priors. That of log(1 / c) is flat, and that of the
# background's share of the events is flat in its log, down to the least share. That of p
# covers the 0.9 to 1.5 of Utsu, Ogata and Matsu'ura (1995), "The centenary of the Omori formula".
EXPONENT_PRIOR, ALPHA_PRIOR, MIN_SHARE = (1.15, 0.25), (1.8, 1.0), 1e-4
# The normal approximation serves below these errors of log(mu) and of p, or beyond so many events.
NORMAL_BASELINE_ERROR, NORMAL_EXPONENT_ERROR, MAX_POSTERIOR_EVENTS = 1 / 8, 0.04, 50_000
# Adaptive importance sampling: its rounds, their size, and the distinct tilts in each.
N_ROUNDS, N_PROPOSALS, N_TILTS = 5, 2400, 16


class ETAS(LikelihoodHawkes):
    r"""Earthquakes that set off aftershocks, the more the larger they are. Marks are magnitudes.

    The rate of events at or above the threshold is

    .. math:: \lambda(t) = \mu + \sum_{t_j < t} K e^{\alpha (M_j - M_r)} (t - t_j + c)^{-p}.

    The fit maximises the likelihood of the times given the magnitudes, without starting values, at
    a cost that is linear in the events. Rates and :math:`c` are in seconds for datetimes and for
    `Events` with a unit, otherwise in the unit of the stamps; for the customary figures, give the
    times as plain numbers of days.

    Parameters
    ----------
    threshold : float, optional
        The magnitude from which the catalogue is complete. Smaller events are left out in all
        methods, and get NaN. By default the smallest; a warning says if small events are missing.
    reference : float, optional
        :math:`M_r`, which only scales :math:`K`. By default the threshold.
    start : number, datetime or timedelta, optional
        Earlier events excite, but are not scored. A number is a time like `Events.times`, and a
        timedelta counts from the start of each window. Set it to some time after a main shock,
        since catalogues miss the first aftershocks.
    max_magnitude : float, optional
        The largest magnitude that `forecast` and `sample` draw. By default the largest of the fit.
    ties : {"auto", "spread", "simultaneous"}, default="auto"
        As for `CumulantHawkes`.
    streams : list of one label, optional
        The stream to model, if X has several.
    verbose : bool, default=False
        Show the progress of the steps of the fit.

    Attributes
    ----------
    params_ : dict
        ``mu``, ``K``, ``c``, ``alpha`` and ``p``.
    covariance_ : ndarray of shape (5, 5)
        Of those, from the Hessian. A parameter at the end of its range counts as known.
    b_value_, b_value_se_ : float
        The slope of Gutenberg and Richter's law, :math:`P(M > m) \propto 10^{-b m}`, from the
        scored events. It allows for the rounding of the magnitudes.
    b_positive_ : float
        The same slope from the rises between successive magnitudes, which missing small events
        hardly bias. `forecast` and `sample` use it if small events seem to be missing.
    threshold_, reference_, max_magnitude_ : float
    baseline_, baseline_se_ : ndarray of shape (1,)
        :math:`\mu`.
    branching_matrix_, branching_matrix_se_ : ndarray of shape (1, 1)
        The direct aftershocks of one event, on average over the magnitudes of the fit, within the
        length of the longest window. Over an unlimited time they are infinite for :math:`p \le 1`.
    spectral_radius_ : float
        The same number.
    log_likelihood_, aic_, bic_ : float
    n_parameters_ : int
    mask_, pvalues_, rates_, min_intensity_, selected_params_, streams_, windows_, time_unit_
        As for `ParametricHawkes`.

    See Also
    --------
    ParametricHawkes : Several streams, other kernels, and baselines that vary.

    References
    ----------
    Ogata (1988), "Statistical models for earthquake occurrences and residual analysis for point
    processes" (doi:10.1080/01621459.1988.10478560). Tinti and Mulargia (1987), "Confidence
    intervals of b values for grouped magnitudes". Van der Elst (2021), "B-positive: a robust
    estimator of aftershock magnitude distribution in transiently incomplete catalogs".

    Examples
    --------
    >>> from skpointproc import ETAS, simulate
    >>> events = simulate.etas(1, 0.02, 0.01, 1.2, 1.2, 20_000, threshold=3, random_state=0)
    >>> model = ETAS(threshold=3).fit(events)
    >>> [round(model.params_[name], 1) for name in ("alpha", "p")], round(model.b_value_, 1)
    ([1.2, 1.2], 1.0)
    """

    def __init__(
        self,
        *,
        threshold: float | None = None,
        reference: float | None = None,
        start: Any = None,
        max_magnitude: float | None = None,
        ties: str = "auto",
        streams: Any = None,
        verbose: bool = False,
    ) -> None:
        self.threshold = threshold
        self.reference = reference
        self.start = start
        self.max_magnitude = max_magnitude
        self.ties = ties
        self.streams = streams
        self.verbose = verbose

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the likelihood, and estimate the b-value.

        Parameters
        ----------
        X : Events, DataFrame or array of shape (n, 3)
            With the magnitudes as marks, and the main shock included.
        y : ignored
        """
        events, names, timeline, self._tie_rule = self._read_for_fit(X)
        assert timeline.marks is not None
        scored = timeline.marks[timeline.is_scored]
        if np.ptp(scored) < TOLERANCE:
            raise ValueError(
                f"All scored magnitudes are {scored[0]:g}, so their effect is unknown. Lower "
                "threshold, or use ParametricHawkes(kernel='power_law')."
            )
        threshold = float(timeline.marks.min() if self.threshold is None else self.threshold)
        reference = threshold
        if self.reference is not None:
            reference = check_number(self.reference, "reference")
        highest = timeline.marks.max() if self.max_magnitude is None else self.max_magnitude
        law = MagnitudeLaw.of(scored, threshold, checked_law(threshold, 1, highest).highest)

        pieces = BaselinePieces.constant(timeline)
        model = build_model(pieces, Omori, 1, ExponentialProductivity, verbose=self.verbose)
        result = fit_kernels(model, "shared")
        self._store_fit(result, FittedBasis(), events, names)
        covariance = result.fit.within_targets()[0]
        self._draws = _parameter_draws(model, self._model().values, covariance)

        self.b_value_, self.b_value_se_ = law.b_value_of(scored)
        self.b_positive_ = law.b_positive_of(scored).value
        b_value, self._b_error = _robust_b_value(scored, law)
        self._store_params(covariance, law._replace(b_value=b_value), threshold, reference)
        self.selected_params_ = {"ties": self._selected_ties(timeline.tie_groups is not None)}
        self._warn_of_fit(result)
        return self

    @classmethod
    def from_params(
        cls,
        mu: float,
        K: float,
        c: float,
        alpha: float,
        p: float,
        *,
        threshold: float = 0.0,
        reference: float | None = None,
        b_value: float = 1.0,
        max_magnitude: float | None = None,
        start: Any = None,
        streams: Any = None,
        unit: str | None = None,
    ) -> Self:
        """A given model as a fitted estimator, such as the generic one of a region.

        Standard errors are NaN, forecasts take the parameters as known, and the branching is that
        within ``1e8 * c``.

        Parameters
        ----------
        mu, K, c, alpha, p, threshold, reference, b_value, max_magnitude : float
            As for `simulate.etas`; ``p`` is from 0.2 to 6.
        start, streams
            As for the class. By default the stream is 0, the label of events without one.
        unit : "s", optional
            Set it if the parameters are in seconds, as they must be for datetimes.

        Returns
        -------
        ETAS

        Examples
        --------
        >>> from skpointproc import ETAS, Events
        >>> model = ETAS.from_params(0.5, 0.02, 0.01, 2, 1.1, threshold=3)
        >>> model.predict(Events([0, 0.99], marks=[5, 3.2], window=(0, 1))).round(3)
        array([0.5  , 1.592])
        """
        law = checked_law(threshold, b_value, max_magnitude)
        level = threshold if reference is None else reference
        params = checked_params(mu, K, c, alpha, p, level)
        min_p, max_p = Omori.extra_bounds[0]
        if not min_p <= p <= max_p:
            raise ValueError(f"p must lie from {min_p:g} to {max_p:g}; got {p!r}.")
        kernel = Omori.of(1, 1 / (GIVEN_SPAN * c), 1 / c)
        productivity = ExponentialProductivity(*np.array(law.table())[:, None])
        values = EtasModel.of(kernel, productivity, params).values
        weights, shapes = np.split(values[None, None, None, 1:], [1], axis=3)
        estimate = KernelEstimate.given(Excitation(kernel, productivity), weights, shapes)

        model = cls(threshold=threshold, reference=reference, start=start, streams=streams)
        model.max_magnitude = max_magnitude
        names = model._streams_of(SortedEvents(Events([0.0])))
        model._store_given(values[:1].copy(), estimate, names, unit)
        model._store_params(np.zeros((5, 5)), law, law.lowest, float(level))
        model.params_ = dict(zip(NAMES, map(float, (mu, K, c, alpha, p)), strict=True))
        model._draws = values[None]
        model.b_value_ = law.b_value
        model.b_value_se_ = model.b_positive_ = np.nan
        model._b_error = 0.0
        model.selected_params_ = {}
        return model

    def forecast(
        self,
        X: Any,
        horizon: Duration,
        *,
        level: float = 0.95,
        n_samples: int = 2000,
        magnitude: float | None = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """The number of events from the end of X's last window to a horizon later.

        Each simulated continuation draws its own parameters and b-value from their estimated law,
        and the magnitude of each event. For a short catalogue that law is the posterior under weak
        priors, such as p = 1.15 ± 0.25, and may lie far from ``params_``.

        Parameters
        ----------
        X : any form that `fit` takes
            The history. State its window if it was observed beyond the last event: silence counts.
        horizon : duration
            For datetimes, a number is in seconds; or give a string such as ``"5D"``.
        level : float, default=0.95
        n_samples : int, default=2000
        magnitude : float, optional
            Also give the ``probability`` of an event of at least this magnitude.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            One row. ``expected`` is the mean count under typical parameters: the median over their
            draws. ``lower``, ``upper`` and ``median`` are quantiles of the count, in which a
            cascade that does not die out counts as infinite.
        """
        _, timeline = self._read(X)
        horizon = parse_duration(horizon, "horizon", self.time_unit_ == "s")
        tail = (1 - check_level(level)) / 2
        n_samples = check_count(n_samples, "n_samples", 1, 10**6)
        rng = make_generator(random_state)
        model = self._model()
        law = MagnitudeLaw(**self._law)
        if magnitude is not None:
            self._check_magnitude(check_number(magnitude, "magnitude"), law)
        assert timeline.marks is not None
        last = slice(timeline.offsets[-2], None)
        ages = timeline.from_steps(timeline.lengths[-1] - timeline.steps[last])
        params = model.params(np.resize(self._draws, (n_samples, len(NAMES))))
        history = History(ages, timeline.marks[last], np.ones(ages.size))
        history = history.thinned(np.median(params, axis=0), horizon)
        means = [
            model._replace(values=values).expected_count(history, law, horizon)
            for values in self._draws[:N_MEANS]
        ]
        row = {"expected": float(np.median(means))}
        if row["expected"] * n_samples > MAX_EVENTS / 10:
            raise ValueError(
                f"About {row['expected']:.2g} events are expected, and {n_samples} continuations "
                f"would come near the limit of {MAX_EVENTS:.0g}. Lower horizon or n_samples; if "
                "the cascades do not die out, lower max_magnitude."
            )
        b_values = law.b_value * rng.lognormal(0, self._b_error / law.b_value, n_samples)
        laws = [law._replace(b_value=b_value) for b_value in b_values]
        counts, largest = future_counts(history, params, laws, horizon, rng)
        quantiles = np.quantile(counts, [tail, 1 - tail, 0.5], method="inverted_cdf")
        row |= dict(zip(("lower", "upper", "median"), quantiles, strict=True))
        if magnitude is not None:
            row["probability"] = float(np.mean(largest >= magnitude - TOLERANCE))
        self._warn_of_forecast(row, horizon, timeline)
        return pd.DataFrame(row, pd.Index(self.streams_, name="stream", tupleize_cols=False))

    def sample(
        self,
        duration: Duration | None = None,
        *,
        mainshock: float | None = None,
        resolution: Duration | None = None,
        max_events: int = MAX_EVENTS,
        random_state: Any = None,
    ) -> Events:
        """Simulate a catalogue at the fitted parameters, with no events before its start.

        Parameters
        ----------
        duration : duration, optional
            The window is ``(0, duration)``. By default the time that `fit` observed.
        mainshock, resolution, max_events, random_state
            As for `simulate.etas`.

        Returns
        -------
        Events
        """
        check_is_fitted(self)
        length, tick = self._sample_times(duration, resolution)
        run = Run(1, length, 0, tick, max_events, random_state)
        params = self._model().params()
        law = MagnitudeLaw(**self._law)
        return catalogue(params, law, mainshock, run, self.streams_, self.time_unit_)

    def decluster(self, X: Any, *, random_state: Any = None) -> Events:
        """A catalogue without aftershocks: each event stays with its `background_probability`.

        Under the model these are a Poisson process of rate ``mu``. Other seeds show how uncertain
        the choice is. See Zhuang, Ogata and Vere-Jones (2002), "Stochastic declustering of
        space-time earthquake occurrences".

        Parameters
        ----------
        X : any form that `fit` takes
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        Events
            With the windows of X.
        """
        chances = self.background_probability(X)
        return as_events(X)[make_generator(random_state).random(chances.size) < chances]

    def _streams_of(self, events: SortedEvents) -> tuple:
        names = super()._streams_of(events)
        if len(names) > 1:
            raise ValueError(
                f"ETAS models one stream, and got {listing(names, 5)}. Pick one with streams=. If "
                "these are magnitudes, pass Events(times, marks=magnitudes)."
            )
        return names

    def _timeline_of(self, events: SortedEvents, names: tuple, is_fit: bool = False) -> Timeline:
        marks = checked_marks(events, names, "magnitudes", positive=False)
        threshold = self.threshold if is_fit else self.threshold_
        if threshold is not None:
            lowest = check_number(threshold, "threshold") - TOLERANCE
            marks = np.where(marks >= lowest, marks, np.nan)
        return Timeline.of(events, names, marks=marks).with_start(events, self.start)

    def _store_params(
        self, covariance: np.ndarray, law: MagnitudeLaw, threshold: float, reference: float
    ) -> None:
        """Ogata's parameters, given the covariance of `EtasModel.values`."""
        model = self._model()
        named = partial(model.named, reference)
        errors = np.nan_to_num(errors_from(np.diagonal(covariance)))
        steps = 1e-6 * np.maximum(np.abs(model.values), errors)
        self.params_ = dict(zip(NAMES, named(model.values).tolist(), strict=True))
        self.covariance_ = delta_method(named, model.values, covariance, steps)
        self.threshold_ = threshold
        self.reference_ = reference
        self.max_magnitude_ = law.highest
        self._law = as_plain(law)

    def _model(self) -> EtasModel:
        (kernel, productivity), weights, shapes, _ = self._estimate()
        assert isinstance(kernel, Omori)
        assert isinstance(productivity, ExponentialProductivity)
        values = np.concatenate((self.baseline_, weights.ravel(), shapes.ravel()))
        return EtasModel(kernel, productivity, values)

    def _summary_rows(self) -> Iterator[tuple[str, float, float]]:
        errors = errors_from(np.diagonal(self.covariance_))
        yield from zip(NAMES, self.params_.values(), errors, strict=True)
        yield "b_value", self.b_value_, self.b_value_se_
        yield "branching", self.spectral_radius_, self.branching_matrix_se_.item()

    def _check_magnitude(self, magnitude: float, law: MagnitudeLaw) -> None:
        """Refuse one above the cap; warn if a default cap takes over a fifth of its probability."""
        if magnitude > law.highest + TOLERANCE:
            raise ValueError(
                f"No magnitude above {law.highest:g} is drawn, and magnitude is {magnitude:g}. Fit "
                "with max_magnitude set to the largest that the region can have."
            )
        if self.max_magnitude is None and law.b_value * (law.highest - magnitude) < np.log10(5):
            warn(
                f"No magnitude above {law.highest:g}, the largest of the fit, is drawn, so the "
                f"probability of {magnitude:g} or more is too low. Fit with max_magnitude set to "
                "the largest that the region can have."
            )

    def _warn_of_fit(self, result: KernelFit) -> None:
        """The last check is Kolmogorov and Smirnov's test that the rescaled times are uniform."""
        warn_of_convergence(result.fit.converged, "Fit a longer catalogue")
        errors = result.estimate.shape_errors().ravel()
        if not self.pvalues_.item() < 0.05:
            warn(
                "The events do not cluster clearly, so c, alpha and p mean nothing. Check that the "
                "catalogue has not been declustered, or lower threshold."
            )
        elif np.isnan(errors).any() or errors[1] > MAX_EXPONENT_ERROR:
            warn(
                "The catalogue does not determine all of c, alpha and p, so params_ may be far "
                "off; forecasts allow for that. Fit a longer time, with the main shock in X."
            )
        trace = self._process().trace(result.model.pieces)
        times = np.cumsum(trace.residuals[result.model.timeline.is_scored])
        if stats.kstest(times / (times[-1] + trace.rest), "uniform").pvalue < LEVEL:
            warn(
                "The counts stray from the fitted rate for long stretches: the background drifts, "
                "or a main shock is missing. plotting.TransformedTimeDisplay shows when. Fit a "
                "shorter time, or use ParametricHawkes with a productivity and baseline='trend'."
            )

    def _warn_of_forecast(self, row: dict[str, float], horizon: float, timeline: Timeline) -> None:
        observed = float(np.diff(self.windows_).sum())
        show = timeline.timescale.format
        if math.isinf(row["upper"]):
            cause = "some of the simulated cascades do not die out"
        elif 0 < observed < horizon and row["upper"] > MAX_FORECAST_RATIO * (row["median"] + 1):
            cause = f"the fit observed only {show(observed)}, and leaves the later rate open"
        else:
            return
        warn(
            f"The data do not support a horizon of {show(horizon)}: {cause}. The upper end says "
            "little. Shorten horizon, or fit a longer time."
        )


def _robust_b_value(magnitudes: np.ndarray, law: MagnitudeLaw) -> BValue:
    """Aki's b-value of magnitudes in time order, or b-positive if small ones seem missing."""
    aki = law.b_value_of(magnitudes)
    z = law.incompleteness(magnitudes)
    robust = aki if z < PRETEST_Z else max(aki, law.b_positive_of(magnitudes))
    if z > critical_z():
        warn(
            "Small events are missing from the catalogue: the network does not reach them, or a "
            f"large shock hides them. So b_value_, {aki.value:.2f}, is too low, and c and mu may "
            f"be too high; forecasts draw magnitudes with b = {robust.value:.2f}. Set threshold="
            f"{law.complete_from(magnitudes, PRETEST_Z):.4g}, or start to a later time."
        )
    return robust


def _parameter_draws(model: HawkesModel, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Rows like `EtasModel.values`, whose estimate has this covariance."""
    rng = np.random.default_rng(0)
    errors = np.sqrt(np.diagonal(covariance))
    is_normal = errors[0] < NORMAL_BASELINE_ERROR * values[0]
    is_normal &= 0 < errors[3] < NORMAL_EXPONENT_ERROR
    if not is_normal and model.timeline.steps.size <= MAX_POSTERIOR_EVENTS:
        return _posterior_draws(model, values, rng)
    scales = np.where(errors > 0, errors, 1)
    correlation = covariance / np.outer(scales, scales)
    noise = rng.multivariate_normal(0 * values, correlation, N_DRAWS, check_valid="ignore")
    bounds = np.column_stack(([[0, 0], [np.inf, np.inf]], model.shape_bounds[:, 0, 0, 0]))
    return np.clip(values + errors * noise, *bounds)


def _posterior_draws(model: HawkesModel, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Adaptive importance sampling with Student proposals, and then resampling (Rubin 1987).

    A proposal is the logit of the background's share, and a shape. The expected count is
    independent of those, and has a gamma posterior.
    """
    assert model.excitation.productivity is not None
    scale = model.excitation.productivity.scale
    sample = TargetSample(model, 0)
    duration = model.timeline.scored_duration
    share = np.clip(best[0] * duration / sample.rows.size, 0.05, 0.9)
    tilt = (ALPHA_PRIOR[0] * scale + np.clip(best[4], 0, 3 * scale)) / 2
    centre = [logit(share) - 1, best[2], EXPONENT_PRIOR[0], tilt]
    spread = np.diag([3, 2, EXPONENT_PRIOR[1], scale / 2]) ** 2
    for _ in range(N_ROUNDS):
        proposal = stats.multivariate_t(centre, spread, df=6)
        points = proposal.rvs(N_PROPOSALS, rng)
        # The sums over events are computed once for each distinct tilt.
        step = 6 * np.sqrt(spread[3, 3]) / N_TILTS
        rounded = points.copy()
        rounded[:, 3] = np.rint(points[:, 3] / step) * step
        densities, areas = _log_posterior(sample, rounded, scale)
        logs = densities - proposal.logpdf(points)
        weights = _tempered(logs)
        centre = weights @ points
        spread = np.cov(points.T, aweights=weights)
    rows = rng.choice(N_PROPOSALS, N_DRAWS, p=softmax(logs))
    totals = rng.gamma(sample.rows.size, size=N_DRAWS)
    shares = expit(points[rows, 0])
    linear = totals * shares / duration, totals * (1 - shares) / areas[rows]
    return np.column_stack((*linear, rounded[rows, 1:]))


def _log_posterior(
    sample: TargetSample, points: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Up to a constant; and the events that each shape would set off at a branching of 1."""
    shares = expit(points[:, :1])
    shapes = points[:, 1:]
    lower, upper = sample.model.shape_bounds[:, 0, 0, 0]
    is_possible = ((lower <= shapes) & (shapes <= upper)).all(axis=1) & (shares[:, 0] > MIN_SHARE)
    logs = np.full(len(points), -np.inf)
    areas = np.ones(len(points))
    for tilt in np.unique(shapes[is_possible, 2]):
        rows = np.flatnonzero(is_possible & (shapes[:, 2] == tilt))
        rates, masses = sample.model.excitation.masses(shapes[rows])
        states, integrals = sample.erlang_sums(0, shapes[rows[0]], rates[0])
        masses = masses.reshape(rates.shape)
        areas[rows] = np.maximum(masses @ integrals.ravel(), 1e-300)
        densities = (masses * rates * (1 - shares[rows]) / areas[rows, None]) @ states
        logs[rows] = np.log(densities + shares[rows] / sample.timeline.scored_duration).sum(axis=1)
    logs += log_expit(-points[:, 0]) + stats.norm.logpdf(shapes[:, 1], *EXPONENT_PRIOR)
    return logs + stats.norm.logpdf(shapes[:, 2] / scale, *ALPHA_PRIOR), areas


def _tempered(logs: np.ndarray) -> np.ndarray:
    """Importance weights, tempered until the effective sample size is 5% of the proposals."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * logs)
        if weights @ weights < 20 / weights.size:
            break
    return weights
