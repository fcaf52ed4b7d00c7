"""`PalmLikelihood`: cluster and Cox models for points in space, fitted to their close pairs.

Prokešová and Jensen (2013), "Asymptotic Palm likelihood theory for stationary point processes".
The steps of `PalmLikelihood.fit`, and where each is written out:

1. The window, if none is given                                     `events._extent`
2. The degree of a trend surface, by an analysis of deviance        `_palm_surface`
3. A log-linear trend, by the Poisson likelihood                    `_palm_trend`
4. The radius, by a plug-in rule                                    `_palm_likelihood`
5. Observed and expected pairs by distance, with edge correction    `_palm_pairs`
6. A test of Ripley's K against a Poisson process                   `_palm_likelihood`
7. The maximum of the Palm likelihood, by Newton's method           `_palm_likelihood`
8. The sandwich covariance and the composite likelihood AIC         `_palm_variance`

The families and their pair correlations are in `models._spatial`, and the methods of a fit in
`_palm_model`.
"""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import numpy as np

from .._base import atomic
from .._checks import MAX_REPLICATES, check_choice, check_count, warn
from .._progress import check_verbose, progress
from .._storage._state import as_plain
from ..events import Events
from ..events._clock import Duration
from ..events._coordinates import columns_of, reference_system
from ..events._covariates import Covariates
from ..events._patterns import Patterns, as_patterns, row_order_of
from ..events._rounding import detect_rounding
from ..exceptions import ClockWarning
from ..models._spatial import Custom, Family, Poisson, choose_family
from ..simulate._run import make_generator
from ._palm_envelope import histogram_of
from ._palm_likelihood import (
    CLUSTERING_LEVEL,
    PalmFit,
    PoissonTest,
    clustering_test,
    default_radius,
    fit_clusters,
    unidentified,
)
from ._palm_model import PalmModel
from ._palm_pairs import EDGE_CORRECTIONS, Neighbours, ShellSums
from ._palm_surface import MAX_DEGREE, PolynomialSurface, select_degree, surface_boxes
from ._palm_trend import LogLinearTrend, trend_covariance
from ._palm_variance import (
    criterion_penalty,
    params_covariance,
    penalty_fit,
    simulated_score_covariance,
    subsampled_score_covariance,
)


class PalmLikelihood(PalmModel):
    r"""How points cluster, in any dimension: cluster and Cox models fitted to close pairs.

    Around a point of a stationary pattern, the others have the intensity :math:`\lambda g(u)`,
    where :math:`g` is the pair correlation. Treating them as a Poisson process, the fit maximises

    .. math:: \sum_x \Big[ \sum_{y \ne x,\, |y - x| \le R} \log(\lambda g(y - x))
        - \int_{B_x} \lambda g(u) \, du \Big].

    Under a trend with the terms :math:`z`, the intensity at the neighbour is :math:`\lambda(y) =
    \exp(\beta_0 + \beta \cdot z(y))`, which is fitted first, by the Poisson likelihood.

    Pairs at exactly :math:`R` count. If over 2% of the points repeat another, each place counts
    once. Coordinates that are rounded to over half the scale are jittered over their cells, and
    the scale gets Sheppard's correction; it is NaN unless the clusters are normal. Lengths are in
    the unit of the coordinates; for degrees in km, and for `Events` in the unit of their results.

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
        default the bounding box; but a box for each pattern, or a polygon around the points, where
        it holds an area that is clearly empty.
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
    covariates : "auto", None, int or dict, default="auto"
        ``"auto"`` fits a polynomial trend if a quasi-Poisson F test shows one beyond the clusters,
        at the 1% level, and chooses its degree. An int states the degree, up to 4. Either gives
        each of up to 32 separate windows its own level. None is the paper's stationary fit.

        A dict has, for each name, a function from an (n, d) array of coordinates to n values, or a
        raster: ``(values, x, y)`` with the pixels' centres and a row of values for each y, or an
        ``xarray.DataArray`` with these dimensions. The nearest pixel counts. Text, a Categorical or
        a raster with ``flag_values`` gives an indicator for each category but the first. For
        `Events` the coordinate is the time, as in ``windows_``. To pickle the fit, use no
        ``lambda``.

    Attributes
    ----------
    params_ : dict
        ``parent_intensity``, ``mean_offspring`` and ``scale`` for clusters; ``mean``, ``variance``
        and ``scale`` for ``"lgcp"``. Scales follow spatstat. Anisotropic clusters have ``scale``
        along ``angle`` (radians anticlockwise from the first axis) and ``minor_scale`` across it.
        Without significant clustering, ``mean_offspring`` or ``variance`` is 0, what is undefined
        is NaN, and a warning says so. So is a parameter that runs to a bound.
    intensity_ : float
        :math:`\lambda`, in points per unit of volume; under a trend, its mean over the window, to
        which ``mean_offspring`` and ``mean`` refer too.
    trend_ : dict
        :math:`\beta`, under ``"intercept"`` and the covariates' names. A polynomial has the terms
        ``"x"``, ``"x*y"``, ``"y^2"`` and so on, measured from the middle of the window. Their
        errors, in `summary`, allow for the fitted clustering.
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
        Two-sided, for close pairs that are as frequent as in a Poisson process with the trend.
        Named models are fitted only if it is below 0.01 and they are too frequent. If they are too
        rare the pattern is regular, and `pair_correlation` is NaN.
    selected_params_ : dict
        ``covariates`` and ``radius``, as chosen.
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
        covariates: Any = "auto",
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
            One column for each dimension. Of a frame with ``x`` and ``y`` (and ``z``), or with
            ``longitude`` and ``latitude``, only these count. A list holds independent patterns with
            the same parameters.
        y : ignored
        """
        self._check_parameters()
        patterns = as_patterns(
            X, self.window, "box" if self.edge_correction == "periodic" else "auto"
        )
        patterns.require_volume()
        self._record_input(X, patterns)
        family = choose_family(**self._choice)
        radius = None if self.radius is None else patterns.parse_length(self.radius, "radius")
        rounding = detect_rounding(patterns)
        distinct = patterns.thinned(~rounding.is_repeat) if rounding.is_repeat.any() else patterns
        recorded = distinct if rounding.has_many_repeats else patterns

        trend = self._fit_trend(recorded, rounding.for_tests)
        if radius is None:
            radius = default_radius(rounding.for_tests, self._edge, self._n_jobs(), trend)[0]
        neighbours = self._neighbours(recorded, radius, family, trend)
        sums = neighbours.sums()
        test, tested = clustering_test(neighbours, sums, rounding)
        is_clustered = test.excess < CLUSTERING_LEVEL
        self._is_regular = test.deficit < CLUSTERING_LEVEL and not is_clustered
        if not isinstance(family, Poisson):
            _require_pairs(neighbours, sums.counts.any() or self._is_regular)

        fit = None
        if isinstance(family, Custom) or (is_clustered and not isinstance(family, Poisson)):
            fit = fit_clusters(family, sums, self.intensity == "joint")
        if fit and fit.has_spike and recorded is not distinct:
            neighbours, fit = self._refit(fit, neighbours, distinct)
        if fit and not isinstance(family, Custom) and rounding.blurs(_least_scale(fit)):
            steps: Any = rounding.steps
            self._steps = steps
            neighbours, fit = self._refit(fit, neighbours, rounding.jittered)
            # Rounding and jitter each add the variance of a uniform distribution.
            fit = fit and fit._replace(blur=float(np.mean(steps**2)) / 6)
            tested = fit.sums if fit and self._edge == "window" else tested

        self.radius_ = radius
        self.independence_pvalue_ = min(test)
        self._is_poisson = fit is None
        self._is_regular &= fit is None
        self._drops_repeats = len(neighbours.patterns) < len(patterns)
        if self._drops_repeats:
            warn(
                f"{rounding.is_repeat.sum():,} points coincide with an earlier one, and would pass "
                "for tiny clusters. The fit counts each place once.",
                ClockWarning,
            )
        if fit is None:
            _warn_of_poisson_fit(family, test, radius)
            self._store_poisson(
                family, neighbours, neighbours.sums() if self._steps is not None else sums
            )
        else:
            self._store_clusters(fit, neighbours)
        self._histogram = histogram_of(tested)
        chosen = self._surface["degree"] if self._surface else self._covariates
        self.selected_params_ = {"covariates": chosen, "radius": radius}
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
        self._system = patterns.system
        # New points without a window get a polygon if these did, even if they are too few to tell.
        self._shape = "polygon" if patterns.region.polygons else "box"
        self.window_ = patterns.region.scaled(1 / patterns.scale).as_argument()
        self.n_features_in_ = patterns.d
        for name in ("windows_", "time_unit_"):
            self.__dict__.pop(name, None)
        if isinstance(X, Events):
            self.windows_ = np.array(X.windows)
            self.time_unit_ = "s" if patterns.in_seconds else None

    def _fit_trend(self, patterns: Patterns, for_tests: Patterns) -> LogLinearTrend | None:
        given = self.covariates
        self._covariates = self._surface = None
        self._levels: dict[Any, list] = {}
        if isinstance(given, str) and given == "auto":
            given = select_degree(for_tests, n_jobs=self._n_jobs())
        if isinstance(given, Integral) and not isinstance(given, bool):
            degree = check_count(given, "A degree in covariates", 0, MAX_DEGREE)
            boxes = surface_boxes(patterns)
            if not degree and len(boxes) == 1:
                return None
            self._surface = {"degree": degree, "boxes": boxes}
            return LogLinearTrend(PolynomialSurface(degree, boxes), patterns)
        covariates = Covariates({} if given is None else given, patterns.d)
        if not covariates.names:
            return None
        rasters = {f"covariate {name!r}": given[name] for name in given}
        reference_system(rasters, self._system, "X")
        trend = LogLinearTrend(covariates, patterns)
        self._covariates, self._levels = dict(given), covariates.levels
        if select_degree(for_tests, trend) is not None:
            warn(
                "The intensity varies across the window more than the covariates and the clusters "
                "explain. Add a covariate, such as a coordinate, or try covariates='auto'."
            )
        return trend

    def _neighbours(
        self, patterns: Patterns, radius: float, family: Family, trend: LogLinearTrend | None
    ) -> Neighbours:
        options = self._edge, family.directional, self._n_jobs()
        return Neighbours(patterns, radius, *options, trend=trend)

    def _refit(
        self, fit: PalmFit, neighbours: Neighbours, patterns: Patterns
    ) -> tuple[Neighbours, PalmFit | None]:
        neighbours = self._neighbours(patterns, neighbours.radius, fit.family, neighbours.trend)
        return neighbours, fit_clusters(fit.family, neighbours.sums(), fit.is_joint)

    def _store_clusters(self, fit: PalmFit, neighbours: Neighbours) -> None:
        """The estimates, their sandwich covariance and the composite likelihood AIC."""
        patterns = neighbours.patterns
        self.intensity_ = patterns.intensity * fit.intensity_ratio
        self._params = fit._replace(blur=0.0).params(self.intensity_)
        self.params_ = fit.params(self.intensity_) | dict.fromkeys(unidentified(fit), math.nan)
        if fit.blur and np.isnan([*fit.params(1).values()]).any():
            warn(
                f"The coordinates are rounded to {(6 * fit.blur) ** 0.5:.3g}, too coarsely for the "
                "scale of these clusters to be found. Record them more finely.",
                ClockWarning,
            )
        self._store_trend(neighbours.trend)

        reference = penalty_fit(fit)
        scores = subsampled_score_covariance(reference, neighbours)
        volume = patterns.region.volumes.sum()
        penalty, self.criterion_margin_ = criterion_penalty(reference, scores, volume)
        self._store_likelihood(fit.best.value, penalty, neighbours, fit.sums)

        if self.variance == "simulation":
            sampler = self._sampler(patterns, neighbours.trend)
            rng = make_generator(self.random_state)
            rounds = progress(range(self.n_simulations), self.verbose, "simulation")
            scores = simulated_score_covariance(fit, neighbours, sampler, rounds, rng)
        elif reference is not fit:
            scores = subsampled_score_covariance(fit, neighbours)
        covariance = params_covariance(fit, scores, self.intensity_)
        is_unknown = np.isnan([*self.params_.values(), 0])
        covariance[is_unknown] = covariance[:, is_unknown] = np.nan
        self.covariance_ = covariance[:-1, :-1]
        self._store_errors(np.diag(covariance), scores.df, neighbours, scores.trend)

    def _store_poisson(self, family: Family, neighbours: Neighbours, sums: ShellSums) -> None:
        """The family's Poisson limit, in which only the intensity and the trend have errors."""
        n = len(neighbours.patterns)
        self.intensity_ = neighbours.patterns.intensity
        self.params_ = self._params = family.without_clusters(self.intensity_)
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


def _least_scale(fit: PalmFit) -> float:
    """0 if a spike at the coincident pairs fits best."""
    params = fit.params(1)
    return 0.0 if fit.has_spike else params.get("minor_scale", params["scale"])


def _require_pairs(neighbours: Neighbours, has_pairs: Any) -> None:
    neighbours.require_centres()
    if not has_pairs:
        raise ValueError(
            f"No two points are within radius={neighbours.radius:.3g}. Raise radius, or add points."
        )


def _warn_of_poisson_fit(family: Family, test: PoissonTest, radius: float) -> None:
    """Warn if clusters were asked for and not found, or found and not asked for."""
    if isinstance(family, Poisson):
        if test.excess < CLUSTERING_LEVEL:
            warn(
                "The points cluster beyond the trend at the 1% level, so the errors of "
                "model='poisson' are too small. Use model='thomas' or 'lgcp'."
            )
    elif test.deficit < CLUSTERING_LEVEL:
        warn(
            f"The fit finds no clustering: the points are more regular than a Poisson process (p = "
            f"{test.deficit:.2g}), which no model of clusters describes. Their pair correlation is "
            "given by metrics.pair_correlation."
        )
    else:
        warn(
            f"The fit finds no clustering within radius={radius:.3g} (p = {min(test):.2g} against "
            "a Poisson process), so the pair correlation is 1, and the parameters that need "
            "clusters are NaN. If you expect clusters, change radius or add points."
        )
