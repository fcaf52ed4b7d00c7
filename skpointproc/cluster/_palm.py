"""`PalmLikelihood`: cluster and Cox models for points in space, fitted to their close pairs.

Prokešová and Jensen (2013), "Asymptotic Palm likelihood theory for stationary point processes".
The steps of `PalmLikelihood.fit`, and where each is written out:

1. A log-linear trend, by the Poisson likelihood                    `_palm_trend`
2. The radius, by a plug-in rule                                    `_palm_likelihood`
3. Observed and expected pairs by distance, with edge correction    `_palm_pairs`
4. A test of Ripley's K against a Poisson process                   `_palm_likelihood`
5. The maximum of the Palm likelihood, by Newton's method           `_palm_likelihood`
6. The sandwich covariance and the composite likelihood AIC         `_palm_variance`
7. A score test for an omitted trend                                `_palm_trend`

The families and their pair correlations are in `models._spatial`.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._base import atomic, refuse_sample_weight
from .._checks import MAX_REPLICATES, check_choice, check_count, check_n_jobs, warn
from .._progress import check_verbose, progress
from .._stats.results import summary_frame
from .._storage._state import Versioned, as_plain
from ..events import Events
from ..events._clock import Duration
from ..events._covariates import Covariates
from ..events._patterns import (
    Patterns,
    RowOrder,
    as_coordinates,
    as_patterns,
    check_column_order,
    check_fold,
    columns_of,
    parse_distances,
    row_order_of,
    warn_of_separate_plots,
)
from ..events._regions import Region
from ..events._rounding import detect_rounding, jitter_over_cells
from ..models._spatial import Custom, Family, Params, Poisson, Thomas, choose_family
from ..simulate._patterns import Sampler, ThinnedSampler
from ..simulate._run import MAX_EVENTS, make_generator
from ._palm_likelihood import (
    CLUSTERING_LEVEL,
    PalmFit,
    clustering_test,
    default_radius,
    fit_clusters,
    maximise_likelihood,
    warn_of_bounds,
)
from ._palm_pairs import EDGE_CORRECTIONS, Neighbours, ShellSums
from ._palm_trend import MAX_MISSING, LogLinearTrend, trend_covariance, warn_of_omitted_trend
from ._palm_variance import (
    criterion_penalty,
    params_covariance,
    penalty_fit,
    simulated_score_covariance,
    subsampled_score_covariance,
)

_DISPLAY_BINS = 25


class PalmLikelihood(Versioned, BaseEstimator):
    r"""How points cluster, in any dimension: cluster and Cox models fitted to close pairs.

    Around a point of a stationary pattern, the others have the intensity :math:`\lambda g(u)`,
    where :math:`g` is the pair correlation. Treating them as a Poisson process, the fit maximises

    .. math:: \sum_x \Big[ \sum_{y \ne x,\, |y - x| \le R} \log(\lambda g(y - x))
        - \int_{B_x} \lambda g(u) \, du \Big].

    With ``covariates`` :math:`z`, the intensity at the neighbour is :math:`\lambda(y) =
    \exp(\beta_0 + \beta \cdot z(y))`, which is fitted first, by the Poisson likelihood.

    Pairs at exactly :math:`R` count, and so do coincident points, except in the test of
    clustering. Rounded coordinates are jittered over their cells for that test, and for the fit
    if the points that rounding joined would pass for tiny clusters. Lengths are in the unit of the
    coordinates; for `Events`, in that of their results.

    Parameters
    ----------
    model : str or callable, default="thomas"
        ``"thomas"`` (normal clusters), ``"matern"`` (uniform in a ball) or ``"lgcp"`` (log-Gaussian
        Cox) in any dimension; ``"cauchy"``, ``"vargamma"`` or ``"anisotropic_thomas"`` in the
        plane; ``"poisson"`` for the trend alone. Or your own pair correlation, such as ``g(r,
        strength=1.0, scale=0.1)``: its parameters are positive, and the search starts from their
        defaults.
    radius : float, optional
        :math:`R`; a duration for `Events`. By default, and for any model, six scales of a Thomas
        fit, but at most a quarter of the window's width, and less if that would give over 1e8 pairs
        and 200 a point.
    window : array-like of shape (d, 2), shapely polygon, GeoDataFrame, or a list, optional
        One ``(low, high)`` pair per dimension. A list has one window per replicated pattern. By
        default the bounding box of all points.
    edge_correction : {"window", "inner", "periodic", "none"}, default="window"
        :math:`B_x` is the ball of radius :math:`R`, cut by the window; or only points whose ball is
        inside are centres :math:`x`; or the box is a torus; or the edge is ignored.
    intensity : {"observed", "joint"}, default="observed"
        :math:`\lambda` is the number of points over the volume, or a further parameter.
    field_covariance : {"exponential", "gaussian", "matern"}, default="exponential"
        Of the Gaussian field of ``"lgcp"``.
    nu : float, optional
        The fixed shape of ``"vargamma"`` (by default -0.25) or of the Matérn covariance (1.5).
    variance : {"subsampling", "simulation"}, default="subsampling"
        Whether standard errors come from blocks of the pattern, or from simulations of the fitted
        model. The latter need no large window, but trust the model.
    n_simulations : int, default=200
    random_state : int, Generator or RandomState, optional
        For ``variance="simulation"``.
    n_jobs : int, optional
        Threads. The result does not depend on it.
    verbose : bool, default=False
        Show a progress bar over the simulations.
    covariates : dict, optional
        For each name, a function from an (n, d) array of coordinates to n numbers, or a raster:
        ``(values, x, y)`` with the pixels' centres and a row of values for each y, or an
        ``xarray.DataArray`` with these dimensions. The nearest pixel counts. For `Events` the
        coordinate is the time, as in ``windows_``. To pickle the fit, use no ``lambda``.

    Attributes
    ----------
    params_ : dict
        ``parent_intensity``, ``mean_offspring`` and ``scale`` for clusters; ``mean``, ``variance``
        and ``scale`` for ``"lgcp"``. Scales follow spatstat. Anisotropic clusters have ``scale``
        along ``angle`` (radians anticlockwise from the first axis) and ``minor_scale`` across it.
        Without significant clustering, ``mean_offspring`` or ``variance`` is 0, what is undefined
        is NaN, and a warning says so.
    intensity_ : float
        :math:`\lambda`, in points per unit of volume; under a trend, its mean over the window, to
        which ``mean_offspring`` and ``mean`` refer too.
    trend_ : dict
        :math:`\beta`, under ``"intercept"`` and the covariates' names. Their errors, in `summary`,
        allow for the fitted clustering.
    covariance_ : ndarray of shape (k, k)
        Of ``params_``, in their order. It includes the error of the intensity. A vague prior, of
        standard deviation 5 on the log scale, caps the error of what the data do not identify.
    log_likelihood_ : float
        The Palm likelihood above, also for ``"poisson"``.
    information_criterion_ : float
        Twice its negative, plus twice the effective number of parameters. Lower is better, among
        models with the same data, ``radius``, ``edge_correction``, ``intensity`` and
        ``covariates``.
    criterion_margin_ : float
        Between models whose criteria differ by less, the data do not decide. It is the cost of one
        parameter (2 in Akaike's criterion), raised in proportion below 60 clusters.
    independence_pvalue_ : float
        For the null hypothesis that close pairs are no more frequent than in a Poisson process.
        Named models are fitted only if it is below 0.01.
    radius_ : float
    window_ : ndarray of shape (d, 2) or shapely polygon
        If the patterns' windows differ, one for each. Those of `Events` are measured from their
        start, and ``windows_`` and ``time_unit_`` are then set too.
    n_features_in_ : int
        The dimension.

    See Also
    --------
    skpointproc.plotting.PalmDisplay : The fit beside the data, with a map.
    skpointproc.metrics.k_function : The empirical curve, also between two types.

    References
    ----------
    Prokešová and Jensen (2013), "Asymptotic Palm likelihood theory for stationary point processes"
    (doi:10.1007/s10463-012-0376-7).

    Examples
    --------
    >>> from skpointproc import PalmLikelihood, simulate
    >>> truth = {"parent_intensity": 100, "mean_offspring": 10, "scale": 0.02}
    >>> points = simulate.point_pattern("thomas", [(0, 9), (0, 9)], **truth, random_state=0)
    >>> model = PalmLikelihood(window=[(0, 9), (0, 9)]).fit(points)
    >>> round(model.params_["mean_offspring"]), round(model.params_["scale"], 3)
    (10, 0.02)
    """

    def __init__(
        self,
        *,
        model: str | Callable = "thomas",
        radius: Duration | None = None,
        window: Any = None,
        edge_correction: str = "window",
        intensity: str = "observed",
        field_covariance: str = "exponential",
        nu: float | None = None,
        variance: str = "subsampling",
        n_simulations: int = 200,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        covariates: Any = None,
    ) -> None:
        self.model = model
        self.radius = radius
        self.window = window
        self.edge_correction = edge_correction
        self.intensity = intensity
        self.field_covariance = field_covariance
        self.nu = nu
        self.variance = variance
        self.n_simulations = n_simulations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.covariates = covariates

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        return tags

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the Palm likelihood, from starting values found in the data.

        Parameters
        ----------
        X : array, DataFrame or GeoDataFrame, a list of them, or Events with one stream
            One column for each dimension; one named ``mark`` is no coordinate. A list holds
            independent patterns with the same parameters and intensity.
        y : ignored
        """
        self._check_parameters()
        n_jobs = check_n_jobs(self.n_jobs)
        patterns = as_patterns(X, self.window)
        patterns.require_volume()
        if self.window is None:
            warn_of_separate_plots(patterns)
        rounding = detect_rounding(patterns)
        self._record_input(X, patterns)
        family = choose_family(**self._choice)

        trend = self._fit_trend(patterns)
        if self.radius is None:
            radius = default_radius(rounding.for_tests, self._edge, n_jobs, trend)
        else:
            radius = patterns.parse_length(self.radius, "radius")
        neighbours = self._neighbours(patterns, radius, self._edge, family, trend)
        sums = neighbours.sums()
        if not isinstance(family, Poisson):
            _require_pairs(neighbours, sums)
        pvalue, tested = clustering_test(neighbours, sums, rounding)

        fit = None
        is_joint = self.intensity == "joint"
        is_clustered = pvalue < CLUSTERING_LEVEL
        if isinstance(family, Custom) or (is_clustered and not isinstance(family, Poisson)):
            fit = fit_clusters(family, sums, is_joint)
        if fit and fit.has_spike and rounding.explains_ties:
            self._steps: np.ndarray | None = rounding.steps
            neighbours = self._neighbours(rounding.jittered, radius, self._edge, family, trend)
            sums = neighbours.sums()
            fit = fit_clusters(family, sums, is_joint)

        self.radius_ = radius
        self.independence_pvalue_ = pvalue
        self._is_poisson = fit is None
        if fit is None:
            _warn_of_poisson_fit(family, pvalue, radius)
            self._store_poisson(family, neighbours, sums)
        else:
            warn_of_bounds(fit)
            self._store_clusters(fit, neighbours)
        self._store_histogram(patterns, tested)

        if not (fit and fit.has_spike):
            rounding.warn_of_duplicates()
        rounding.warn_if_coarser_than(self.params_.get("scale", math.inf))
        self._test_for_trend(neighbours, tested, family)
        return self

    def _check_parameters(self) -> None:
        check_choice(self.edge_correction, "edge_correction", EDGE_CORRECTIONS)
        check_choice(self.intensity, "intensity", ("observed", "joint"))
        check_choice(self.variance, "variance", ("subsampling", "simulation"))
        check_count(self.n_simulations, "n_simulations", 10, MAX_REPLICATES)
        check_verbose(self.verbose)

    def _record_input(self, X: Any, patterns: Patterns) -> None:
        """The settings of this fit, and what later input is checked against."""
        self._choice = {name: getattr(self, name) for name in ("model", "field_covariance", "nu")}
        self._choice["d"] = patterns.d
        self._edge = self.edge_correction
        self._steps = None  # of the grid, if points are to be jittered
        self._row_order = as_plain(row_order_of(patterns))
        self._n_patterns = len(patterns.region.low)
        self._columns = columns_of(X)
        self.window_ = patterns.region.as_argument()
        self.n_features_in_ = patterns.d
        for name in ("windows_", "time_unit_"):
            self.__dict__.pop(name, None)
        if isinstance(X, Events):
            self.windows_ = np.array(X.windows)
            self.time_unit_ = "s" if patterns.in_seconds else None

    def _fit_trend(self, patterns: Patterns) -> LogLinearTrend | None:
        covariates = Covariates({} if self.covariates is None else self.covariates, patterns.d)
        self._covariates = dict(self.covariates) if covariates.names else None
        return LogLinearTrend(covariates, patterns) if covariates.names else None

    def _neighbours(
        self,
        patterns: Patterns,
        radius: float,
        edge: str,
        family: Family,
        trend: LogLinearTrend | None,
    ) -> Neighbours:
        n_jobs = check_n_jobs(self.n_jobs)
        return Neighbours(patterns, radius, edge, family.directional, n_jobs, trend=trend)

    def _store_clusters(self, fit: PalmFit, neighbours: Neighbours) -> None:
        """The estimates, their sandwich covariance and the composite likelihood AIC."""
        patterns = neighbours.patterns
        self.intensity_ = patterns.intensity * fit.intensity_ratio
        self.params_ = fit.params(self.intensity_)
        self._store_trend(neighbours.trend)

        reference = penalty_fit(fit)
        scores = subsampled_score_covariance(reference, neighbours)
        volume = patterns.region.volumes.sum()
        penalty, self.criterion_margin_ = criterion_penalty(reference, scores, volume)
        self._store_likelihood(fit.best.value, penalty, neighbours, fit.sums)

        if self.variance == "simulation":
            sampler = self._sampler(patterns.region, patterns.origins)
            rng = make_generator(self.random_state)
            rounds = progress(range(self.n_simulations), self.verbose, "simulation")
            scores = simulated_score_covariance(fit, neighbours, sampler, rounds, rng)
        elif reference is not fit:
            scores = subsampled_score_covariance(fit, neighbours)
        covariance = params_covariance(fit, scores, self.intensity_)
        self.covariance_ = covariance[:-1, :-1]
        self._store_errors(np.diag(covariance), scores.df, neighbours, scores.trend)

    def _store_poisson(self, family: Family, neighbours: Neighbours, sums: ShellSums) -> None:
        """The family's Poisson limit, in which only the intensity and the trend have errors."""
        n = len(neighbours.patterns)
        self.intensity_ = neighbours.patterns.intensity
        self.params_ = family.without_clusters(self.intensity_)
        self._store_trend(neighbours.trend)
        self.criterion_margin_ = 0.0
        self._store_likelihood(-sums.expected.sum(), 0.0, neighbours, sums)
        variances = dict.fromkeys(self.params_, np.nan) | {"intensity": self.intensity_**2 / n}
        row = [variances[name] for name in self.params_]
        self.covariance_ = np.tile(row, (len(row), 1))
        self._store_errors(np.array([*variances.values()]), float(n), neighbours, None)

    def _store_trend(self, trend: LogLinearTrend | None) -> None:
        self.trend_ = {"intercept": math.log(self.intensity_)}
        if trend is not None:
            intercept, *slopes = (trend.to_units @ trend.coefficients).tolist()
            self.trend_["intercept"] += intercept
            self.trend_ |= zip(trend.covariates.names, slopes, strict=True)

    def _store_likelihood(
        self, value: float, penalty: float, neighbours: Neighbours, sums: ShellSums
    ) -> None:
        """``value`` lacks the sum over pairs of the log of the observed intensity and the trend."""
        value += sums.counts.sum() * math.log(neighbours.patterns.intensity)
        self.log_likelihood_ = float(value + neighbours.log_trend())
        self.information_criterion_ = penalty - 2 * self.log_likelihood_

    def _store_errors(
        self, variances: np.ndarray, df: float, neighbours: Neighbours, of_trend: np.ndarray | None
    ) -> None:
        """The standard errors of the rows of `summary`; ``of_trend`` is a simulated covariance."""
        if (trend := neighbours.trend) is not None:
            if of_trend is None:
                of_trend = trend_covariance(
                    trend, neighbours.patterns, *self._process(), neighbours.radius
                )
            in_units = np.diag(trend.to_units @ of_trend @ trend.to_units.T)
            variances = np.append(variances, np.where(in_units > 0, in_units, np.nan))
        self._errors = np.sqrt(variances)
        self._freedom = df

    def _store_histogram(self, patterns: Patterns, sums: ShellSums) -> None:
        """The observed and expected pairs up to each distance, which the Display draws."""
        edges = np.linspace(0, self.radius_, _DISPLAY_BINS + 1)[1:]
        edges = np.append(0, np.unique(patterns.between_ticks(edges)))
        observed, expected = sums.within(edges)
        self._histogram = {"edges": edges, "seen": observed, "chance": expected}

    def _test_for_trend(self, neighbours: Neighbours, tested: ShellSums, family: Family) -> None:
        """The score test, with the overdispersion of the fitted clusters."""
        patterns = neighbours.patterns
        process = self._process()
        # These settings can miss wide clusters, which would then pass for a trend.
        may_miss = self._edge != "window" or self.intensity == "joint" or type(family) is Poisson
        if may_miss and self.independence_pvalue_ < CLUSTERING_LEVEL:
            pilot = maximise_likelihood(Thomas(patterns.d), tested, is_pilot=True)
            process = pilot.family, pilot.params(patterns.intensity)
        warn_of_omitted_trend(neighbours.trend, patterns, *process, neighbours.radius)

    def predict(self, X: Any) -> np.ndarray:
        """How many of each point's neighbours within ``radius_`` are due to clustering.

        This is an expectation: the sum of :math:`1 - 1 / g` over its neighbours in X.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X; replicated patterns follow each other.
        """
        patterns = self._read(X)
        edge = "periodic" if self._edge == "periodic" else "none"
        neighbours, logs = self._pairs_and_log_curve(patterns, self.radius_, edge, None)
        sums = neighbours.sum_by_point(-np.expm1(-logs)[:, :, None])[:, 0]
        return sums if patterns.rows is None else sums[np.argsort(patterns.rows)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The Palm likelihood's gain over a stationary Poisson process, per pair; higher is better.

        The mean intensity is that of X, in ``window`` or else in its own bounding box, so X may be
        a thinning. Scores compare ``model``, ``field_covariance``, ``nu``, ``intensity`` and, at a
        stated ``radius``, ``covariates``. They cannot compare ``radius`` or ``edge_correction``,
        which change the pairs. Folds of coordinates must be shuffled; those of `Events` are
        stretches of time, and must not be.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        return self._pair_gain(X, None)

    def _pair_gain(self, X: Any, radius: Any) -> float:
        """`score`; a ``radius`` selects the pairs independently of the estimator's settings."""
        patterns = self._read(X)
        if self._row_order:
            check_fold(patterns, RowOrder(**self._row_order), self.window is not None)
        if not (len(patterns) and patterns.region.volumes.any()):
            return 0.0
        edge = self._edge if radius is None else "window"
        radius = self.radius_ if radius is None else patterns.parse_length(radius, "max_lag")
        trend = self._trend_in(patterns)
        neighbours, logs = self._pairs_and_log_curve(patterns, radius, edge, trend)
        sums = neighbours.sums()
        # The pairs that the model expects, less those of a Poisson process without the trend.
        excess = sums.expected * (np.expm1(logs) + (1 - 1 / np.maximum(sums.trend.values, 1e-300)))
        gain = (sums.counts * logs - excess).sum() + neighbours.log_trend()
        return float(gain / max(sums.counts.sum(), 1))

    def intensity_at(self, points: Any) -> np.ndarray:
        r"""The fitted trend :math:`\lambda`, in points per unit of volume.

        Parameters
        ----------
        points : array, DataFrame or GeoDataFrame of shape (n, d)
            Inside the window or not. After a fit to `Events`, times as in ``windows_``.

        Returns
        -------
        ndarray of shape (n,)
            NaN where a covariate has no value.
        """
        check_is_fitted(self)
        array = as_coordinates(points, "points")
        self._check_columns(array.shape[1], points, "points")
        if not self._covariates:
            return np.full(len(array), self.intensity_)
        return self._trend_function()(array)

    def pair_correlation(self, r: Any, angle: Any = None) -> np.ndarray:
        """The fitted :math:`g` at the distances ``r``.

        Parameters
        ----------
        r : array-like
        angle : array-like, optional
            Directions in radians, which matter to an anisotropic model only. By default the mean
            over all.
        """
        family, params = self._process()
        r = parse_distances(r, "r", self._in_seconds())
        if angle is not None:
            r, angle = np.broadcast_arrays(r, np.asarray(angle, dtype=float))
        return np.exp(family.log_pair_correlation(params, r, angle))

    def k_function(self, r: Any) -> np.ndarray:
        r"""Ripley's :math:`K` of the fit: the integral of :math:`g` over a ball of radius ``r``.

        The paper's :math:`K` is :math:`\lambda` times this.

        Parameters
        ----------
        r : array-like
        """
        family, params = self._process()
        return family.k_function(params, parse_distances(r, "r", self._in_seconds()))

    def summary(self) -> pd.DataFrame:
        """``params_``, the intensity and any trend, with standard errors and 95% intervals.

        The intervals are Student's, and on the log scale for positive parameters.
        """
        check_is_fitted(self)
        estimates = self.params_ | {"intensity": self.intensity_}
        positive = set(estimates) - set(choose_family(**self._choice).signed)
        if self._covariates:
            estimates |= {f"trend[{name}]": value for name, value in self.trend_.items()}
        return summary_frame(estimates, self._errors, positive, stdtrit(self._freedom, 0.975))

    def sample(
        self, window: Any = None, *, max_events: int = MAX_EVENTS, random_state: Any = None
    ) -> Any:
        """Simulate the fitted model.

        Parameters
        ----------
        window : as for the estimator, optional
            By default ``window_``. After a fit to `Events`, ``(start, end)`` in the unit of the
            results, or a list of them; by default from 0 to the time observed, or under a trend
            ``windows_``.
        max_events, random_state
            As for `simulate.point_pattern`.

        Returns
        -------
        ndarray of shape (n, d)
            A list of them for a list of windows, and `Events` after a fit to `Events`.
        """
        family, _ = self._process()
        is_timed = hasattr(self, "windows_")
        if window is None and is_timed and self._covariates:
            window = self.windows_[np.diff(self.windows_)[:, 0] > 0]
        elif window is None:
            window = (0, np.diff(self.windows_).sum()) if is_timed else self.window_
        if is_timed and np.ndim(window) == 2:
            window = [[pair] for pair in window]
        region = Region.of(window, d=family.d)
        patterns = self._sampler(region, region.low, max_events).draw(make_generator(random_state))
        if is_timed:
            return _as_events(patterns, region, self.time_unit_)
        return patterns if region.is_list else patterns[0]

    def _process(self) -> tuple[Family, Params]:
        """The fitted family and its parameters; without clusters, the Poisson process."""
        check_is_fitted(self)
        if self._is_poisson:
            return Poisson(self._choice["d"]), {"intensity": self.intensity_}
        return choose_family(**self._choice), self.params_

    def _trend_function(self) -> Callable[[np.ndarray], np.ndarray]:
        covariates = Covariates(self._covariates, self._choice["d"])
        intercept, *slopes = self.trend_.values()
        return lambda points: np.exp(intercept + covariates(points) @ slopes)

    def _trend_in(self, patterns: Patterns) -> LogLinearTrend | None:
        """The fitted trend, scaled to the mean intensity of other points."""
        if not self._covariates:
            return None
        slopes = np.array(list(self.trend_.values())[1:])
        return LogLinearTrend(Covariates(self._covariates, patterns.d), patterns, slopes)

    def _sampler(
        self, region: Region, origins: np.ndarray, max_events: Any = MAX_EVENTS
    ) -> Sampler:
        """A simulator of the fit. ``origins`` are the windows' low corners for the covariates."""
        sampler = Sampler(*self._process(), region, max_events)
        if not self._covariates:
            return sampler
        intensity_at = self._trend_function()

        def relative(points: np.ndarray, k: Any) -> np.ndarray:
            return np.nan_to_num(intensity_at(points + (origins - region.low)[k]) / self.intensity_)

        nodes = region.quadrature(2**14)
        at_nodes = relative(nodes.points + region.low[nodes.window], nodes.window)
        if (at_nodes == 0).mean() > MAX_MISSING:
            raise ValueError("The covariates do not cover this window. Sample within them.")
        return ThinnedSampler(sampler, relative, 1.2 * at_nodes.max())

    def _in_seconds(self) -> bool:
        return getattr(self, "time_unit_", None) == "s"

    def _check_columns(self, d: int, X: Any, name: str) -> None:
        if d != self.n_features_in_:
            raise ValueError(
                f"{name} has {d} column(s), but fit saw {self.n_features_in_}. Pass the same "
                "coordinates."
            )
        check_column_order(columns_of(X), self._columns, name, "the data of fit")

    def _read(self, X: Any) -> Patterns:
        """New data, jittered as those of the fit were."""
        check_is_fitted(self)
        patterns = as_patterns(X, self.window)
        self._check_columns(patterns.d, X, "X")
        if self._steps is None or not len(patterns):
            return patterns
        return jitter_over_cells(patterns, self._steps)

    def _pairs_and_log_curve(
        self, patterns: Patterns, radius: float, edge: str, trend: LogLinearTrend | None
    ) -> tuple[Neighbours, np.ndarray]:
        """The pairs of new data, and the log of the pair correlation at their nodes."""
        family, params = self._process()
        neighbours = self._neighbours(patterns, radius, edge, family, trend)
        angles = neighbours.shells.angles if family.directional else None
        distances = neighbours.radius * neighbours.shells.radii[:, None]
        return neighbours, family.log_pair_correlation(params, distances, angles)


def _require_pairs(neighbours: Neighbours, sums: ShellSums) -> None:
    neighbours.require_centres()
    if not sums.counts.any():
        raise ValueError(
            f"No two points are within radius={sums.radius:.3g}. Raise radius, or add points."
        )


def _warn_of_poisson_fit(family: Family, pvalue: float, radius: float) -> None:
    """Warn if clusters were asked for and not found, or found and not asked for."""
    if not isinstance(family, Poisson):
        warn(
            f"The fit finds no clustering within radius={radius:.3g} (p = {pvalue:.2g} against a "
            "Poisson process), so the pair correlation is 1, and the parameters that need clusters "
            "are NaN. If you expect clusters, change radius or add points."
        )
    elif pvalue < CLUSTERING_LEVEL:
        warn(
            "The points cluster beyond the trend at the 1% level, so the errors of model='poisson' "
            "are too small. Use model='thomas' or 'lgcp', which give the same trend."
        )


def _as_events(patterns: list[np.ndarray], region: Region, unit: str | None) -> Events:
    """Windows that overlap, like those of trials, become realizations."""
    times = np.concatenate(patterns)[:, 0]
    windows = np.hstack((region.low, region.high))
    if (np.sort(windows[:, 0])[1:] >= np.sort(windows[:, 1])[:-1]).all():
        return Events(np.sort(times), window=windows, unit=unit)
    labels = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    return Events(times, realizations=labels, window=dict(enumerate(windows)), unit=unit).sort()
