"""The estimator of cluster and Cox models for points in space."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import refuse_sample_weight
from .._checks import MAX_REPLICATES, check_choice, check_count, check_n_jobs
from .._progress import check_verbose, progress
from .._storage._state import as_plain
from ..events import Events
from ..events._clock import Duration
from ..events._covariates import Covariates
from ..events._patterns import (
    Patterns,
    as_patterns,
    columns_of,
)
from ..events._rounding import Rounding, spread_over_cells
from ..models._spatial import Custom, Family, Poisson, Thomas, choose_family
from ..simulate._run import make_generator
from . import _palm_diagnostics as diagnostics
from ._palm_fit import MAX_INTENSITY_RATIO, PalmFit, search
from ._palm_model import FittedPattern
from ._palm_pairs import EDGE_CORRECTIONS, Neighbours, ShellSums, clustering_pvalue
from ._palm_radius import SIGNIFICANT, default_radius
from ._palm_trend import LogLinearTrend
from ._palm_trend_errors import reach_of, trend_covariance
from ._palm_trend_test import warn_of_trend
from ._palm_variance import (
    by_simulation,
    by_subsampling,
    covariance_of,
    delta_method,
)

_DISPLAY_BINS = 25
# With fewer, chance overlaps of clusters shape the pair correlation more than the blocks show.
_ENOUGH_CLUSTERS = 60


class PalmLikelihood(FittedPattern):
    r"""How points cluster, in any dimension: cluster and Cox models fitted to close pairs.

    Around a point of a stationary pattern, the others have the intensity :math:`\lambda g(u)`,
    where :math:`g` is the pair correlation. Treating them as a Poisson process, the fit maximises

    .. math:: \sum_x \Big[ \sum_{y \ne x,\, |y - x| \le R} \log(\lambda g(y - x))
        - \int_{B_x} \lambda g(u) \, du \Big].

    With ``covariates`` :math:`z`, the intensity at the neighbour is :math:`\lambda(y) =
    \exp(\beta_0 + \beta \cdot z(y))`, which is fitted first, by the Poisson likelihood.

    Pairs at exactly :math:`R` count, and so do coincident points, except in the test of
    clustering. Rounded coordinates are spread over their cells for that test, and for the fit if
    the points that rounding joined would pass for tiny clusters. Lengths are in the unit of the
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
        fit, but at most a quarter of the window's width.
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
        If no clustering stands out, ``mean_offspring`` or ``variance`` is 0, what is undefined is
        NaN, and a warning says so.
    intensity_ : float
        :math:`\lambda`, in points per unit of volume; under a trend, its mean over the window, to
        which ``mean_offspring`` and ``mean`` refer too.
    trend_ : dict
        :math:`\beta`, under ``"intercept"`` and the covariates' names. Their errors, in `summary`,
        allow for the fitted clustering.
    covariance_ : ndarray of shape (k, k)
        Of ``params_``, in their order. It includes the error of the intensity.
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the Palm likelihood, from starting values found in the data.

        Parameters
        ----------
        X : array, DataFrame or GeoDataFrame, a list of them, or Events with one stream
            One column for each dimension; one named ``mark`` is no coordinate. A list holds
            independent patterns with the same parameters and intensity.
        y : ignored
        """
        edge = check_choice(self.edge_correction, "edge_correction", EDGE_CORRECTIONS)
        is_joint = check_choice(self.intensity, "intensity", ("observed", "joint")) == "joint"
        check_choice(self.variance, "variance", ("subsampling", "simulation"))
        check_verbose(self.verbose)
        check_count(self.n_simulations, "n_simulations", 10, MAX_REPLICATES)
        n_jobs, patterns = check_n_jobs(self.n_jobs), as_patterns(X, self.window)
        patterns.require_volume()
        if self.window is None:
            diagnostics.warn_of_separate_plots(patterns)
        choice = {name: getattr(self, name) for name in ("model", "field_covariance", "nu")}
        choice["d"] = patterns.d
        family = choose_family(**choice)
        covariates = Covariates({} if self.covariates is None else self.covariates, patterns.d)
        trend = LogLinearTrend(covariates, patterns) if covariates.names else None
        rounding = Rounding.of(patterns)
        if self.radius is None:
            radius = default_radius(rounding.for_tests, edge, n_jobs, trend)
        else:
            radius = patterns.parse_length(self.radius, "radius")

        pairs_of = partial(Neighbours, radius=radius, n_jobs=n_jobs, trend=trend)
        neighbours = pairs_of(patterns, edge=edge, directional=family.directional)
        sums, is_poisson = neighbours.sums(), isinstance(family, Poisson)
        if not is_poisson:
            diagnostics.require_pairs(neighbours, sums)
        plain, pvalue = _test_clustering(neighbours, sums, rounding, pairs_of)
        fit = None
        if (pvalue < SIGNIFICANT and not is_poisson) or isinstance(family, Custom):
            fit = _maximum(family, sums, is_joint)
        is_spread = bool(fit and fit.has_spike and rounding.ties_points)
        if is_spread:
            neighbours = pairs_of(rounding.spread, edge=edge, directional=family.directional)
            sums = neighbours.sums()
            fit = _maximum(family, sums, is_joint)

        self._choice, self._edge, self._is_poisson = choice, edge, fit is None
        self._covariates = dict(self.covariates) if trend else None
        self._steps = rounding.steps if is_spread else None
        if fit is None:
            if not is_poisson:
                diagnostics.warn_of_no_clustering(pvalue, radius)
            elif pvalue < SIGNIFICANT:
                diagnostics.warn_of_ignored_clusters()
            value, n_effective = -sums.chance.sum(), 0.0
            self._store_poisson(family, neighbours)
        else:
            diagnostics.warn_of_limits(fit, family, sums)
            value, n_effective = fit.best.value, self._store(fit, family, neighbours, sums)
        if not (fit and fit.has_spike):
            diagnostics.warn_of_repeats(rounding.n_repeats, len(patterns))
        if rounding.steps is not None:
            diagnostics.warn_of_coarse_grid(rounding.steps, self.params_)
        law = self._law()
        # These choices can miss wide clusters, which would then pass for a trend.
        if pvalue < SIGNIFICANT and (edge != "window" or is_joint or is_poisson):
            shape = search(Thomas(family.d), plain, False, rough=True).best.parameters[:-1]
            law = Thomas(family.d), Thomas(family.d).params(shape, patterns.intensity)
        warn_of_trend(neighbours, *law)

        value += neighbours.log_trend() + sums.counts.sum() * math.log(patterns.intensity)
        self.log_likelihood_ = float(value)
        self.information_criterion_ = 2 * n_effective - 2 * self.log_likelihood_
        self.independence_pvalue_, self.radius_ = pvalue, radius
        self._record_data(X, patterns, plain, radius)
        return self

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
        neighbours, logs = self._pairs_and_log_curve(patterns, edge, self.radius_)
        sums = neighbours.over_pairs(-np.expm1(-logs)[:, :, None])[:, 0]
        return sums if patterns.rows is None else sums[np.argsort(patterns.rows)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The Palm likelihood's gain over a steady Poisson process, per pair; higher is better.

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
        trained = self._row_order and diagnostics.RowOrder(**self._row_order)
        diagnostics.check_fold(patterns, trained, self.window is not None)
        if not (len(patterns) and patterns.region.volumes.any()):
            return 0.0
        edge = self._edge if radius is None else "window"
        radius = self.radius_ if radius is None else patterns.parse_length(radius, "max_lag")
        trend = self._trend_in(patterns)
        neighbours, logs = self._pairs_and_log_curve(patterns, edge, radius, trend)
        sums = neighbours.sums()
        excess = sums.chance * (np.expm1(logs) + (1 - 1 / np.maximum(sums.levels, 1e-300)))
        gain = (sums.counts * logs - excess).sum() + neighbours.log_trend()
        return float(gain / max(sums.counts.sum(), 1))

    def _record_data(self, X: Any, patterns: Patterns, plain: ShellSums, radius: float) -> None:
        """What later input is checked against, and what the Display draws."""
        self.window_, self.n_features_in_ = patterns.region.public(), patterns.d
        self._row_order = as_plain(diagnostics.row_order_of(patterns))
        self._n_patterns, self._columns = len(patterns.region.low), columns_of(X)
        edges = np.linspace(0, radius, _DISPLAY_BINS + 1)[1:]
        edges = np.append(0, np.unique(patterns.between_ticks(edges)))
        seen, chance = plain.within(edges)
        self._histogram = {"edges": edges, "seen": seen, "chance": chance}
        for name in ("windows_", "time_unit_"):
            self.__dict__.pop(name, None)
        if isinstance(X, Events):
            self.windows_ = np.array(X.windows)
            self.time_unit_ = "s" if patterns.in_seconds else None

    def _store(
        self, fit: PalmFit, family: Family, neighbours: Neighbours, sums: ShellSums
    ) -> float:
        """Store the estimates and standard errors; return the effective number of parameters."""
        patterns, parameters = neighbours.patterns, fit.best.parameters
        self.intensity_ = intensity = patterns.intensity * math.exp(parameters[-1])
        self.params_ = family.params(parameters[:-1], intensity)
        self._store_trend(neighbours.trend)
        # The noise in each family's own penalty would outweigh the difference in fit, so those
        # with a strength and a scale all pay that of Thomas clusters.
        is_own = isinstance(family, Custom) or family.directional or type(family) is Thomas
        common = fit if is_own else search(Thomas(family.d), sums, fit.is_joint)
        scores = by_subsampling(common, neighbours)
        n_effective = covariance_of(common, scores)[1]
        n_clusters = np.inf
        if not isinstance(family, Custom):
            parents = Thomas(family.d).params(common.best.parameters[:2], 1)["parent_intensity"]
            n_clusters = parents * patterns.region.volumes.sum()
        cost = 2 * n_effective / (parameters.size - 1 + fit.is_joint)
        self.criterion_margin_ = float(cost * max(_ENOUGH_CLUSTERS / n_clusters, 1))
        if self.variance == "simulation":
            sampler = self._sampler(patterns.region, patterns.origins)
            rng = make_generator(self.random_state)
            rounds = progress(range(self.n_simulations), self.verbose, "simulation")
            scores = by_simulation(fit, neighbours, sampler, rounds, rng)
        elif not is_own:
            scores = by_subsampling(fit, neighbours)
        covariance = delta_method(family, parameters[:-1], intensity, covariance_of(fit, scores)[0])
        self.covariance_, self._freedom = covariance[:-1, :-1], scores.freedom
        self._store_errors(np.diag(covariance), neighbours, scores.of_trend)
        return n_effective

    def _store_poisson(self, family: Family, neighbours: Neighbours) -> None:
        n, intensity = len(neighbours.patterns), neighbours.patterns.intensity
        self.params_, self.intensity_ = family.without_clusters(intensity), intensity
        self._store_trend(neighbours.trend)
        variances = [intensity**2 / n if name == "intensity" else np.nan for name in self.params_]
        self.covariance_ = np.tile(variances, (len(variances), 1))
        self._freedom, self.criterion_margin_ = float(n), 0.0
        own = [] if "intensity" in self.params_ else [intensity**2 / n]
        self._store_errors(np.array(variances + own), neighbours, None)

    def _store_trend(self, trend: LogLinearTrend | None) -> None:
        if trend is not None:
            values = trend.to_units @ trend.coefficients
            values[0] += math.log(self.intensity_)
            names = "intercept", *trend.covariates.names
            self._trend = dict(zip(names, values.tolist(), strict=True))

    def _store_errors(
        self, variances: np.ndarray, neighbours: Neighbours, of_trend: np.ndarray | None
    ) -> None:
        if (trend := neighbours.trend) is not None:
            if of_trend is None:
                family, params = self._law()
                n, reach = len(neighbours.patterns), reach_of(family, neighbours)
                of_trend = trend_covariance(trend, n, family, params, reach)
            own = np.diag(trend.to_units @ of_trend @ trend.to_units.T)
            variances = np.append(variances, np.where(own > 0, own, np.nan))
        self._errors = np.sqrt(variances)

    def _read(self, X: Any) -> Patterns:
        check_is_fitted(self)
        patterns = as_patterns(X, self.window)
        self._check_columns(patterns.d, X, "X")
        if self._steps is None or not len(patterns):
            return patterns
        return spread_over_cells(patterns, self._steps)

    def _pairs_and_log_curve(
        self, patterns: Patterns, edge: str, radius: float, trend: LogLinearTrend | None = None
    ) -> tuple[Neighbours, np.ndarray]:
        """The pairs of new data, and the log of the pair correlation at their nodes."""
        family, params = self._law()
        n_jobs = check_n_jobs(self.n_jobs)
        neighbours = Neighbours(patterns, radius, edge, family.directional, n_jobs, trend=trend)
        shells = neighbours.shells
        angles = shells.angles if family.directional else None
        distances = neighbours.radius * shells.radii[:, None]
        return neighbours, family.log_curve(params, distances, angles)


def _test_clustering(
    neighbours: Neighbours, sums: ShellSums, rounding: Rounding, pairs_of: Callable
) -> tuple[ShellSums, float]:
    """The sums with the default edge correction, and their p-value against a Poisson process."""
    patterns, steps = neighbours.patterns, rounding.steps
    is_plain = neighbours.edge == "window" and not neighbours.shells.directional
    is_plain &= not rounding.n_repeats
    if is_plain and steps is not None:
        # A p-value of 0 at distances that rounding cannot affect needs no second count.
        least = 20 * steps.max()
        is_plain = least < neighbours.radius and not clustering_pvalue(sums, patterns, least)
    plain = sums if is_plain else pairs_of(rounding.for_tests).sums()
    return plain, clustering_pvalue(plain, rounding.for_tests)


def _maximum(family: Family, sums: ShellSums, is_joint: bool) -> PalmFit | None:
    """The Palm likelihood's maximum, or None if that is the Poisson process."""
    fit = search(family, sums, is_joint)
    if abs(fit.best.parameters[-1]) > math.log(MAX_INTENSITY_RATIO):
        diagnostics.warn_of_divergence(fit.best.parameters[-1])
        fit = search(family, sums, False)
    is_flat = not isinstance(family, Custom) and fit.composite.at_bounds(fit.best)[0][0]
    return None if is_flat else fit
