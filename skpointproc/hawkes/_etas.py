"""The epidemic-type aftershock sequence model of Ogata (1988).

The fit is that of `_maximum_likelihood`, with Omori's kernel and a productivity that is exponential
in the magnitude. `models.hawkes._etas` turns its parameters into Ogata's.

`models.hawkes._magnitudes` finds where the catalogue is complete, `_etas_background` whether the
background drifts, and `_etas_posterior` the law of the parameters for forecasts.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import check_choice, check_count, check_level, check_number, listing, warn
from .._stats.errors import delta_method
from .._stats.scan import LEVEL
from .._storage import as_plain, from_plain
from ..events import Events
from ..events._clock import Duration, parse_duration
from ..events._columns import fold, is_frame
from ..events._coordinates import named_axes
from ..events._timeline import Timeline
from ..events._views import SortedEvents, as_events, checked_marks
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._erlang import Excitation
from ..models.hawkes._etas import NAMES, EtasModel, History
from ..models.hawkes._kernels import ExponentialProductivity, Omori
from ..models.hawkes._magnitudes import (
    MAX_Z,
    TOLERANCE,
    MagnitudeLaw,
    completeness,
    incomplete_runs,
    refuse_placeholders,
)
from ..simulate._etas import catalogue, checked_law, checked_params, future_counts
from ..simulate._run import MAX_EVENTS, Run, make_generator
from ._diagnostics import warn_of_convergence
from ._etas_background import covariance_of, fit_with_background
from ._etas_posterior import forecast_b_value, main_shocks, normal_approximation, posterior_draws
from ._maximum_likelihood import LikelihoodHawkes, build_model
from ._standard_errors import KernelEstimate, errors_from

# A given model is exact, and has its branching, up to this many times c.
GIVEN_SPAN = 1e8
# Beyond these standard errors, of log c, alpha and p, the data leave a parameter open.
MAX_ERRORS = np.array([3, 1.5, 0.5])
CLUSTERING_LEVEL = 0.01
# A forecast says little if its upper end is this many times its median.
MAX_FORECAST_RATIO = 10
# The draws of the parameters for which a forecast computes the mean.
N_MEANS = 101
# By default, magnitudes reach this far above the largest seen, or up to the largest ever recorded.
MAX_EXCESS, MAX_RECORDED = 2.0, 9.5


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
        The least magnitude that is modelled. Smaller events are left out in all methods, and get
        NaN. By default the magnitude of completeness, by the stability of the b-value.
    reference : float, optional
        :math:`M_r`, which only scales :math:`K`. By default the threshold.
    start : number, datetime or timedelta, optional
        Earlier events excite, but are not scored. A number is a time like `Events.times`, and a
        timedelta counts from the start of each window. By default, a main shock that opens a
        window is not scored, and neither is any run of events that lacks small ones, as after a
        large shock or in a network's early years. A likelihood ratio finds those runs.
    max_magnitude : float, optional
        The largest magnitude that is drawn. By default `forecast` goes 2 beyond the largest of the
        fit, up to 9.5, and `sample` stops at that largest.
    baseline : {"auto", "constant", "trend"}, default="auto"
        The background :math:`\mu`. A trend is a linear spline whose knots AIC chooses. By default
        it is used if a likelihood ratio rejects the constant and the branching falls, unless X is
        mainly one sequence.
    ties : {"auto", "spread", "simultaneous"}, default="auto"
        As for `CumulantHawkes`.
    streams : list of one label, optional
        The stream to model, if X has several.
    verbose : bool, default=False
        Show the progress of the steps of the fit.

    Attributes
    ----------
    params_ : dict
        ``mu``, ``K``, ``c``, ``alpha`` and ``p``; NaN for those that the data leave open. Of a
        trend, ``mu`` is the mean, and `baseline_values` gives the course.
    covariance_ : ndarray of shape (5, 5)
        Of those, from the Hessian. A parameter at the end of its range counts as known.
    b_value_, b_value_se_ : float
        The slope of Gutenberg and Richter's law, :math:`P(M > m) \propto 10^{-b m}`, from the
        scored events. It allows for the rounding of the magnitudes. Where small events are still
        missing, it is ``b_positive_``.
    b_positive_ : float
        The same slope from the rises between successive magnitudes, which missing small events
        hardly bias.
    threshold_, reference_, max_magnitude_ : float
    incomplete_ : ndarray of shape (n, 2)
        The (start, end) of each stretch that was not scored, like ``windows_``.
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
    ParametricHawkes : Several streams, other kernels, and periodic baselines.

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
        baseline: str = "auto",
        ties: str = "auto",
        streams: Any = None,
        verbose: bool = False,
    ) -> None:
        self.threshold = threshold
        self.reference = reference
        self.start = start
        self.max_magnitude = max_magnitude
        self.baseline = baseline
        self.ties = ties
        self.streams = streams
        self.verbose = verbose

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the likelihood, and estimate the b-value.

        Parameters
        ----------
        X : Events, DataFrame or array of shape (n, 3)
            With the magnitudes as marks, or in a column ``mag`` or ``magnitude``, and the main
            shock included.
        y : ignored
        """
        check_choice(self.baseline, "baseline", ("auto", "constant", "trend"))
        events, names, timeline, law = self._read_catalogue(X)
        basis, result = fit_with_background(events, timeline, self.baseline, self.verbose)
        self.selected_params_["baseline"] = basis.name
        self._store_fit(result, basis, events, names)
        model, covariance = result.model, covariance_of(result)
        assert events.row_marks is not None
        is_complete = not self._skips or (~timeline.is_scored).sum() <= 1
        is_complete &= self.threshold is not None or self.threshold_ <= events.row_marks.min()
        seen = law._replace(highest=self._largest)
        self._draws = normal_approximation(model, self._model().values, covariance)
        self._cache: dict[str, np.ndarray] = {}
        # The posterior is sampled by the first forecast.
        self._sample: Any = (
            None if self._draws is not None else as_plain([timeline, seen, bool(is_complete)])
        )
        self._store_params(covariance, law)
        warn_of_convergence(result.fit.converged, "Fit a longer catalogue")
        errors = errors_from(np.diagonal(self.covariance_))[2:] / [self.params_["c"], 1, 1]
        is_open = ~(errors < MAX_ERRORS) | np.isnan(
            result.estimate.shape_errors().ravel()[[0, 2, 1]]
        )
        self._hide_open(list(compress(NAMES[2:], is_open)), timeline)
        self._warn_of_drift(model.pieces)
        return self

    def _read_catalogue(self, X: Any) -> tuple[SortedEvents, tuple, Timeline, MagnitudeLaw]:
        """The events of a fit. Stores the threshold, the times left out and the b-values."""
        self._skips = self.start is None
        events, names, timeline, self._tie_rule = self._read_for_fit(as_catalogue(X))
        assert timeline.marks is not None
        magnitudes = timeline.marks
        if np.ptp(magnitudes[timeline.is_scored]) < TOLERANCE:
            raise ValueError(
                f"All scored magnitudes are {magnitudes[-1]:g}, so their effect is unknown. Lower "
                "threshold, or use ParametricHawkes(kernel='power_law')."
            )
        self._largest = float(magnitudes.max())
        highest = min(self._largest + MAX_EXCESS, max(MAX_RECORDED, self._largest + 0.5))
        if self.max_magnitude is not None:
            self._largest = highest = checked_law(self.threshold_, 1, self.max_magnitude).highest
        law = MagnitudeLaw.of(magnitudes, self.threshold_, highest)
        timeline = self._complete_part(timeline, law)
        if timeline.scored_counts.sum() < 2:
            raise ValueError("Nearly all of the catalogue lacks small events. Raise threshold.")

        scored = magnitudes[timeline.is_scored]
        self.b_value_, self.b_value_se_ = law.b_value_of(scored)
        self.b_positive_, error = law.b_positive_of(magnitudes)
        # A stated threshold may be too low, and a run's end is blurred. b-positive minds neither.
        is_biased = law.incompleteness(scored) > MAX_Z
        is_biased |= (
            self._skips and scored.size < 0.9 * magnitudes.size and error < 1.5 * self.b_value_se_
        )
        if is_biased and self.b_positive_ > self.b_value_:
            self.b_value_, self.b_value_se_ = self.b_positive_, error
        b_value, relative_error = forecast_b_value(self.b_value_, self.b_value_se_)
        self._b_error = b_value * relative_error
        reference = self.threshold_ if self.reference is None else self.reference
        self.reference_ = check_number(reference, "reference")
        self.incomplete_ = _left_out(events, timeline)
        ties = self._selected_ties(timeline.tie_groups is not None)
        self.selected_params_ = {"threshold": self.threshold_, "ties": ties}
        return events, names, timeline, law._replace(b_value=b_value)

    def _complete_part(self, timeline: Timeline, law: MagnitudeLaw) -> Timeline:
        """Without the runs that lack small events, nor an event that a window was opened for."""
        if not self._skips:
            return timeline
        assert timeline.marks is not None
        opens = main_shocks(timeline)
        is_skipped = incomplete_runs(timeline.marks, timeline.offsets, law, opens)
        return timeline.skipping(is_skipped | opens | (timeline.steps == 0))

    def _read(self, X: Any) -> tuple[SortedEvents, Timeline]:
        events, timeline = super()._read(as_catalogue(X))
        return events, self._complete_part(timeline, MagnitudeLaw(**self._law))

    def log_likelihood(self, X: Any, *, start: Any = None) -> float:
        """The log-likelihood of X's times, given its magnitudes. It depends on the unit of time.

        Parameters
        ----------
        X : any form that `fit` takes
        start : number, datetime or timedelta, optional
            Score from here on, as for the class. Earlier events are the history.
        """
        return self._from(start)._scored(X)[0]

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, start: Any = None
    ) -> float:
        """The `log_likelihood` per scored event; higher is better.

        It compares settings that leave ``threshold_`` and ``start`` as they are.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        start : number, datetime or timedelta, optional
            To score a test period with its history, pass the whole catalogue and the period's
            start.
        """
        refuse_sample_weight(sample_weight)
        value, n_events = self._from(start)._scored(X)
        return value / max(n_events, 1)

    def _from(self, start: Any) -> Self:
        return self if start is None else copy.copy(self).set_params(start=start)

    def _scored(self, X: Any) -> tuple[float, int]:
        _, pieces, trace = self._trace(X)
        return trace.log_likelihood(), int(pieces.timeline.scored_counts.sum())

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
        given = EtasModel.of(kernel, productivity, params)

        model = cls(threshold=threshold, reference=reference, start=start, streams=streams)
        model.max_magnitude = max_magnitude
        names = model._streams_of(SortedEvents(Events([0.0])))
        model._store_model(given, names, unit)
        model.threshold_, model.reference_ = law.lowest, float(level)
        model._store_params(np.zeros((5, 5)), law)
        model._skips, model._largest, model.incomplete_ = False, law.highest, np.empty((0, 2))
        model.params_ = dict(zip(NAMES, map(float, (mu, K, c, alpha, p)), strict=True))
        model._draws = given.values[None]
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
        priors, such as p = 1.15 ± 0.2, and may lie far from ``params_``.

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
            draws. Unless ``max_magnitude`` is stated, it takes no event to exceed the largest seen.
            ``lower``, ``upper`` and ``median`` are quantiles of the count, in which a cascade that
            does not die out counts as infinite. ``threshold`` is the least magnitude counted.
        """
        events, timeline = self._read(X)
        horizon = parse_duration(horizon, "horizon", self.time_unit_ == "s")
        tail = (1 - check_level(level)) / 2
        n_samples = check_count(n_samples, "n_samples", 1, 10**6)
        rng = make_generator(random_state)
        model = self._model()
        law = MagnitudeLaw(**self._law)
        if magnitude is not None:
            _check_magnitude(check_number(magnitude, "magnitude"), law)
        draws = self._draws_ahead(events, timeline, horizon)
        params = model.params(np.resize(draws, (n_samples, len(NAMES))))
        history, expected = self._outlook(draws, timeline, horizon)
        row = {"expected": expected}
        if row["expected"] * n_samples > MAX_EVENTS / 10:
            raise ValueError(
                f"About {row['expected']:.2g} events are expected, and {n_samples} continuations "
                f"would come near the limit of {MAX_EVENTS:.0g}. Lower horizon or n_samples; if "
                "the cascades do not die out, lower max_magnitude."
            )
        b_values = law.b_value * rng.lognormal(0, self._b_error / law.b_value, n_samples)
        laws = [law._replace(b_value=b_value) for b_value in b_values]
        counts, largest = future_counts(history, params, laws, self._largest, horizon, rng)
        quantiles = np.quantile(counts, [tail, 1 - tail, 0.5], method="inverted_cdf")
        row |= dict(zip(("lower", "upper", "median"), quantiles, strict=True))
        if magnitude is not None:
            row["probability"] = float(np.mean(largest >= magnitude - TOLERANCE))
        self._warn_of_forecast(row, horizon, timeline)
        row["threshold"] = self.threshold_
        return pd.DataFrame(row, pd.Index(self.streams_, name="stream", tupleize_cols=False))

    def _parameter_draws(self) -> np.ndarray:
        """Rows like `EtasModel.values`."""
        if self._draws is not None:
            return self._draws
        if not self._cache:
            timeline, law, is_complete = self._sample
            pieces = BaselinePieces.constant(from_plain(Timeline, timeline))
            model = build_model(pieces, Omori, 1, ExponentialProductivity)
            values = self._model().values
            self._cache["draws"] = posterior_draws(model, values, MagnitudeLaw(**law), is_complete)
        return self._cache["draws"]

    def _draws_ahead(self, events: SortedEvents, timeline: Timeline, horizon: float) -> np.ndarray:
        """With the background that a trend has within the horizon, and its error."""
        draws, basis = self._parameter_draws(), self._fitted_basis()
        if not basis.varies:
            return draws
        levels = self._process().all_levels
        assert self._level_errors is not None
        errors = np.nan_to_num(np.vstack((self._level_errors, self.baseline_se_)))
        share = horizon / np.diff(self.windows_).sum()
        counts = [
            path.area.item() for path in basis.ahead(levels, events, timeline, horizon, share)
        ]
        error = basis.ahead(errors, events, timeline, horizon, 0)[0].area.item()
        rates = np.random.default_rng(0).normal(np.resize(counts, len(draws)), error) / horizon
        return np.column_stack((np.maximum(rates, 0), draws[:, 1:]))

    def _outlook(
        self, draws: np.ndarray, timeline: Timeline, horizon: float
    ) -> tuple[History, float]:
        """The events of the last window, and the forecast's ``expected``."""
        assert timeline.marks is not None
        model, last = self._model(), slice(timeline.offsets[-2], None)
        ages = timeline.from_steps(timeline.lengths[-1] - timeline.steps[last])
        history = History(ages, timeline.marks[last], np.ones(ages.size))
        history = history.thinned(np.median(model.params(draws), axis=0), horizon)
        law = self._law_as_seen()
        means = [
            model._replace(values=values).expected_count(history, law, horizon)
            for values in draws[:N_MEANS]
        ]
        return history, float(np.median(means))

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

        The background is constant, at ``mu``.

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
        return self._simulated(self._law_as_seen(), mainshock, run)

    def _law_as_seen(self) -> MagnitudeLaw:
        """Up to the largest magnitude of the fit, or to a stated ``max_magnitude``."""
        return MagnitudeLaw(**self._law)._replace(highest=self._largest)

    def _simulated(self, law: MagnitudeLaw, mainshock: float | None, run: Run) -> Events:
        params = self._model().params()
        return catalogue(params, law, mainshock, run, self.streams_, self.time_unit_)

    def decluster(self, X: Any, *, random_state: Any = None) -> Events:
        """A catalogue without aftershocks: each event stays with its `background_probability`.

        Under the model these are a Poisson process of the background's rate. Other seeds show how
        uncertain the choice is. See Zhuang, Ogata and Vere-Jones (2002), "Stochastic declustering
        of space-time earthquake occurrences".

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
        return as_events(as_catalogue(X))[
            make_generator(random_state).random(chances.size) < chances
        ]

    def _streams_of(self, events: SortedEvents) -> tuple:
        names = super()._streams_of(events)
        if len(names) > 1:
            raise ValueError(
                f"ETAS models one stream, and got {listing(names, 5)}. Pick one with streams=. If "
                "these are magnitudes, pass Events(times, marks=magnitudes)."
            )
        return names

    def _timeline_of(self, events: SortedEvents, names: tuple, is_fit: bool = False) -> Timeline:
        marks = self._magnitudes_of(events, names)
        if is_fit:
            self.threshold_ = self._threshold_for(events, names, marks)
        marks = np.where(marks >= self.threshold_ - TOLERANCE, marks, np.nan)
        refuse_placeholders(marks[~np.isnan(marks)])
        return Timeline.of(events, names, marks=marks).with_start(events, self.start)

    def _magnitudes_of(self, events: SortedEvents, names: tuple) -> np.ndarray:
        """That of each row; NaN for a row that is not modelled."""
        return checked_marks(events, names, "magnitudes", positive=False)

    def _threshold_for(self, events: SortedEvents, names: tuple, marks: np.ndarray) -> float:
        if self.threshold is not None:
            return check_number(self.threshold, "threshold")
        timeline = Timeline.of(events, names, marks=marks).with_start(events, self.start)
        assert timeline.marks is not None
        refuse_placeholders(timeline.marks)
        rows = np.flatnonzero(timeline.is_scored)
        if rows.size < 2:
            return -np.inf
        opens = main_shocks(timeline) if self._skips else None
        return completeness(timeline.marks[rows], rows.searchsorted(timeline.offsets), opens)

    def _store_model(self, model: EtasModel, names: tuple, unit: str | None) -> None:
        """Parameters that were not fitted by `fit_kernels`."""
        weights, shapes = np.split(model.values[None, None, None, 1:], [1], axis=3)
        estimate = KernelEstimate.given(Excitation(*model[:2]), weights, shapes)
        rule = getattr(self, "_tie_rule", None)
        self._store_given(model.values[:1].copy(), estimate, names, unit)
        self._tie_rule = rule

    def _store_params(self, covariance: np.ndarray, law: MagnitudeLaw) -> None:
        """Ogata's parameters, given the covariance of `EtasModel.values`."""
        model = self._model()
        named = partial(model.named, self.reference_)
        errors = np.nan_to_num(errors_from(np.diagonal(covariance)))
        steps = 1e-6 * np.maximum(np.abs(model.values), errors)
        self.params_ = dict(zip(NAMES, named(model.values).tolist(), strict=True))
        with np.errstate(over="ignore", invalid="ignore"):  # of a K that is left open
            self.covariance_ = delta_method(named, model.values, covariance, steps)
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
        yield from zip(self.params_, self.params_.values(), errors, strict=True)
        yield "b_value", self.b_value_, self.b_value_se_
        yield "branching", self.spectral_radius_, self.branching_matrix_se_.item()

    def _hide_open(self, names: list[str], timeline: Timeline) -> None:
        """Make these NaN, and K with them; without clear clustering, all of the kernel."""
        if not self.pvalues_.item() < CLUSTERING_LEVEL:
            # After a main shock, a level rate may be a slow decay, and no background.
            names = ["mu"] * bool(main_shocks(timeline).any()) + list(self.params_)[2:]
        if names:
            warn(
                f"The catalogue does not determine {listing([*names, 'K'], 8)}, which are NaN: it "
                "is short, or its events do not cluster. Forecasts allow for that."
            )
            self.params_ |= dict.fromkeys(["K", *names], math.nan)
            is_open = np.isnan(list(self.params_.values()))
            self.covariance_[is_open] = self.covariance_[:, is_open] = np.nan

    def _warn_of_drift(self, pieces: BaselinePieces) -> None:
        """Kolmogorov and Smirnov's test that the rescaled times are uniform."""
        trace = self._process().trace(pieces)
        times = np.cumsum(trace.residuals[pieces.timeline.is_scored])
        if stats.kstest(times / (times[-1] + trace.rest), "uniform").pvalue < LEVEL:
            warn(
                "The counts stray from the fitted rate for long stretches, as in a swarm or if a "
                "main shock is missing. plotting.TransformedTimeDisplay shows when. Fit another "
                "time, or set baseline='trend'."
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


def as_catalogue(X: Any) -> Any:
    """A frame with a column of magnitudes as `Events`, which keep its places as fields."""
    if not is_frame(X):
        return X
    labels = list(X.columns)
    marks = [label for label in labels if fold(label) in ("mag", "magnitude", "mark")]
    if len(marks) > 1:
        raise ValueError(f"X has the columns {listing(marks)}. Keep one of them, as the magnitude.")
    places = [labels[i] for i in named_axes(labels, "X")[0]]
    return Events.from_frame(X, mark=marks[0], fields=places or None) if marks else X


def _check_magnitude(magnitude: float, law: MagnitudeLaw) -> None:
    if magnitude > law.highest + TOLERANCE:
        raise ValueError(
            f"No magnitude above {law.highest:g} is drawn, and magnitude is {magnitude:g}. Fit "
            "with max_magnitude set to the largest that the region can have."
        )


def _left_out(events: SortedEvents, timeline: Timeline) -> np.ndarray:
    """The (start, end) of each stretch that is not scored, like the windows."""
    origins = np.array(events.windows, float)[:, 0]
    leading = np.column_stack(
        (origins, origins + timeline.from_steps(timeline.scored_starts.steps))
    )
    steps, windows = timeline.skipped_times
    later = (origins[windows] + timeline.from_steps(steps)).reshape(-1, 2)
    return np.vstack((leading[timeline.scored_starts.steps > 1], later))
