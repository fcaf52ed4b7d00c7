"""The epidemic-type aftershock sequence model."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, check_count, check_level, check_number, listing
from .._storage._state import as_plain
from ..events import Events
from ..events._clock import Duration, parse_duration
from ..events._timeline import Timeline
from ..events._views import SortedEvents, as_events
from ..models.hawkes._baseline_pieces import BaselinePieces
from ..models.hawkes._erlang_process import ErlangProcess
from ..models.hawkes._etas import NAMES, EtasModel, History
from ..models.hawkes._excitation import Excitation
from ..models.hawkes._kernels import Omori
from ..models.hawkes._magnitudes import TOLERANCE, MagnitudeLaw
from ..models.hawkes._productivities import ExponentialProductivity
from ..simulate._etas import catalogue, checked_law, checked_params, future_counts
from ..simulate._run import MAX_EVENTS, Run, make_generator
from ._base import HawkesEstimator
from ._catalogue_checks import robust_b_value, warn_of_default_cap, warn_of_fit, warn_of_forecast
from ._etas_posterior import parameter_draws
from ._fitting import build_model, checked_marks, fit_kernels
from ._standard_errors import KernelEstimate, errors_from

# A given model is exact, and has its branching, up to this many times c.
GIVEN_SPAN = 1e8
# The draws of the parameters for which a forecast computes the mean count.
N_MEANS = 101


class ETAS(HawkesEstimator):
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
    ties : {"spread", "simultaneous"}, default="spread"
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
        hardly bias. `forecast` and `sample` use it if it is clearly the higher.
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
    rates_, min_intensity_, streams_, windows_, time_unit_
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
        ties: str = "spread",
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the likelihood, and estimate the b-value.

        Parameters
        ----------
        X : Events, DataFrame or array of shape (n, 3)
            With the magnitudes as marks, and the main shock included.
        y : ignored
        """
        events, names, timeline, tie_rule = self._read_for_fit(X)
        assert timeline.marks is not None
        scored, duration = timeline.marks[timeline.is_scored], timeline.scored_duration
        if np.ptp(scored) < TOLERANCE:
            raise ValueError(
                f"All scored magnitudes are {scored[0]:g}, so their effect is unknown. Lower "
                "threshold, or use ParametricHawkes(kernel='power_law')."
            )
        threshold = float(timeline.marks.min() if self.threshold is None else self.threshold)
        reference = (
            threshold if self.reference is None else check_number(self.reference, "reference")
        )
        highest = timeline.marks.max() if self.max_magnitude is None else self.max_magnitude
        law = MagnitudeLaw.of(scored, threshold, checked_law(threshold, 1, highest).highest)
        pieces = BaselinePieces.constant(timeline)
        model = build_model(pieces, Omori, 1, ExponentialProductivity, verbose=self.verbose)
        _, fit, self._pvalues = fit_kernels(model, is_shared=True)
        kernel, productivity = model.excitation
        assert isinstance(kernel, Omori)
        assert isinstance(productivity, ExponentialProductivity)
        found = EtasModel(kernel, productivity, fit.kernels[0].flat())
        self._draws = parameter_draws(model, found.values, fit.within_targets()[0])
        self.b_value_, self.b_value_se_ = law.b_value_of(scored)
        self.b_positive_, self.min_intensity_ = law.b_positive_of(scored).value, model.floors
        b_value, self._b_error = robust_b_value(scored, law)
        self._store(
            found, fit.within_targets()[0], law._replace(b_value=b_value), threshold, reference
        )
        self.log_likelihood_, self.n_parameters_ = fit.value, len(NAMES)
        self.aic_, self.bic_ = np.array([2, np.log(scored.size)]) * len(NAMES) - 2 * fit.value
        self.rates_ = timeline.scored_counts / (duration - timeline.from_steps(timeline.overhang))
        self.streams_, self._tie_rule = names, tie_rule
        self._record_layout(events)
        warn_of_fit(found, model, fit, self._pvalues.item())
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
        law, level = checked_law(threshold, b_value, max_magnitude), reference
        level = threshold if level is None else level
        params, (least, most) = checked_params(mu, K, c, alpha, p, level), Omori.extra_bounds[0]
        if not least <= p <= most:
            raise ValueError(f"p must lie from {least:g} to {most:g}; got {p!r}.")
        model = cls(threshold=threshold, reference=reference, start=start, streams=streams)
        model.max_magnitude = max_magnitude
        productivity = ExponentialProductivity(*np.array(law.table())[:, None])
        given = EtasModel.of(Omori.of(1, 1 / (GIVEN_SPAN * c), 1 / c), productivity, params)
        model._store(given, np.zeros((5, 5)), law, law.lowest, float(level))
        model.params_ = dict(zip(NAMES, map(float, (mu, K, c, alpha, p)), strict=True))
        model._draws, model._pvalues = given.values[None], np.full((1, 1), np.nan)
        model.b_value_, model._b_error = law.b_value, 0.0
        model.b_value_se_ = model.b_positive_ = np.nan
        model.min_intensity_, model.rates_ = np.zeros(1), np.full(1, np.nan)
        model.streams_ = model._streams_seen = model._streams_of(SortedEvents(Events([0.0])))
        model.time_unit_ = None if unit is None else check_choice(unit, "unit", ("s",))
        model.windows_, model._tie_rule = np.empty((0, 2)), None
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
        tail, n_samples = (
            (1 - check_level(level)) / 2,
            check_count(n_samples, "n_samples", 1, 10**6),
        )
        model, law, rng = self._model(), MagnitudeLaw(**self._law), make_generator(random_state)
        if magnitude is not None and check_number(magnitude, "magnitude") > law.highest + TOLERANCE:
            raise ValueError(
                f"No magnitude above {law.highest:g} is drawn, and magnitude is {magnitude:g}. Fit "
                "with max_magnitude set to the largest that the region can have."
            )
        if magnitude is not None and self.max_magnitude is None:
            warn_of_default_cap(magnitude, law)
        assert timeline.marks is not None
        last = slice(timeline.offsets[-2], None)
        ages = timeline.from_steps(timeline.lengths[-1] - timeline.steps[last])
        params = model.params(np.resize(self._draws, (n_samples, len(NAMES))))
        history = History(ages, timeline.marks[last], np.ones(ages.size))
        history = history.thinned(np.median(params, axis=0), horizon)
        some = (model._replace(values=values) for values in self._draws[:N_MEANS])
        row = {
            "expected": float(
                np.median([own.expected_count(history, law, horizon) for own in some])
            )
        }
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
        warn_of_forecast(row, horizon, float(np.diff(self.windows_).sum()), timeline)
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
        run, law = Run(1, length, 0, tick, max_events, random_state), MagnitudeLaw(**self._law)
        return catalogue(
            self._model().params(), law, mainshock, run, self.streams_, self.time_unit_
        )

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

    def _store(
        self,
        model: EtasModel,
        covariance: np.ndarray,
        law: MagnitudeLaw,
        threshold: float,
        reference: float,
    ) -> None:
        self._parts, self._law, self._value_covariance = as_plain(model), as_plain(law), covariance
        named, errors = model.named(reference), errors_from(np.diagonal(covariance))
        steps = 1e-6 * np.maximum(np.abs(model.values), np.nan_to_num(errors) + 1e-300)
        jacobian = (model.named(reference, model.values + np.diag(steps)) - named).T / steps
        self.params_ = dict(zip(NAMES, named.tolist(), strict=True))
        self.covariance_ = jacobian @ covariance @ jacobian.T
        self.threshold_, self.reference_, self.max_magnitude_ = threshold, reference, law.highest
        self.baseline_, self.baseline_se_ = model.values[:1].copy(), errors[:1]
        self.branching_matrix_, self.branching_matrix_se_ = (
            model.values[None, 1:2].copy(),
            errors[None, 1:2],
        )
        self.spectral_radius_ = float(model.values[1])

    def _model(self) -> EtasModel:
        kernel, productivity, values = (self._parts[name] for name in EtasModel._fields)
        return EtasModel(Omori(**kernel), ExponentialProductivity(**productivity), values)

    def _process(self) -> ErlangProcess:
        return self._model().process(self.min_intensity_)

    def _estimate(self) -> KernelEstimate:
        kernel, productivity, values = self._model()
        arrays = values[1:2], values[2:], self._value_covariance[1:, None, 1:]
        return KernelEstimate(
            Excitation(kernel, productivity), *(a[None, None, None] for a in arrays)
        )

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones((1, 1), bool), self._pvalues

    def _summary_rows(self) -> Iterator[tuple[str, float, float]]:
        errors = errors_from(np.diagonal(self.covariance_))
        yield from zip(NAMES, self.params_.values(), errors, strict=True)
        yield "b_value", self.b_value_, self.b_value_se_
        yield "branching", self.spectral_radius_, self.branching_matrix_se_.item()
