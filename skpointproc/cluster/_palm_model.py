"""What a fitted `PalmLikelihood` does: predict, score, simulate, and test its fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._base import refuse_sample_weight
from .._checks import MAX_REPLICATES, check_count, check_n_jobs
from .._progress import progress
from .._stats.envelopes import Envelope
from .._stats.results import summary_frame
from .._storage._state import Versioned
from ..events import Events
from ..events._coordinates import (
    DEGREES,
    as_coordinates,
    check_column_order,
    columns_of,
    km_per_degree,
    reference_system,
)
from ..events._covariates import Covariates
from ..events._patterns import Patterns, RowOrder, as_patterns, check_fold, parse_distances
from ..events._regions import Region
from ..events._rounding import detect_rounding, jitter_over_cells, repeats
from ..models._spatial import Family, Params, Poisson, choose_family
from ..simulate._patterns import Sampler, ThinnedSampler
from ..simulate._run import MAX_EVENTS, make_generator
from ._palm_envelope import MIN_SIMULATIONS, binned_curves, envelope_test, histogram_of
from ._palm_pairs import Neighbours
from ._palm_surface import PolynomialSurface
from ._palm_trend import MAX_MISSING, LogLinearTrend, TrendDesign


class PalmModel(Versioned, BaseEstimator):
    """The methods of a fit. `PalmLikelihood.fit` sets the attributes."""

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
        patterns = self._read(X, "box")
        edge = "periodic" if self._edge == "periodic" else "none"
        neighbours, logs = self._pairs_and_log_curve(patterns, self.radius_, edge, None)
        sums = neighbours.sum_by_point(-np.expm1(-logs)[:, :, None])[:, 0]
        return sums if patterns.rows is None else sums[np.argsort(patterns.rows)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The Palm likelihood's gain over a stationary Poisson process, per pair; higher is better.

        The mean intensity is that of X, in ``window`` or else in its own, so X may be a thinning.
        Scores compare ``model``, ``field_covariance``, ``nu``, ``intensity`` and, at a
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
        check_is_fitted(self)
        patterns = self._read(X, self._shape)
        if self._drops_repeats:
            patterns = replace(patterns.thinned(~repeats(patterns)), rows=patterns.rows)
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
            Inside the window or not; a polynomial trend is constant beyond it. After a fit to
            `Events`, times as in ``windows_``.

        Returns
        -------
        ndarray of shape (n,)
            NaN where a covariate has no value.
        """
        check_is_fitted(self)
        array = as_coordinates(points, "points")
        self._check_columns(array.shape[1], points, "points")
        if self._design() is None:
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
        family, params = self._true_process()
        r = parse_distances(r, "r", self._in_seconds())
        if angle is not None:
            r, angle = np.broadcast_arrays(r, np.asarray(angle, dtype=float))
        return np.exp(family.log_pair_correlation(params, r, angle)) + self._unknown()

    def k_function(self, r: Any) -> np.ndarray:
        r"""Ripley's :math:`K` of the fit: the integral of :math:`g` over a ball of radius ``r``.

        The paper's :math:`K` is :math:`\lambda` times this.

        Parameters
        ----------
        r : array-like
        """
        family, params = self._true_process()
        r = parse_distances(r, "r", self._in_seconds())
        return family.k_function(params, r) + self._unknown()

    def goodness_of_fit(
        self, X: Any, n_simulations: int = 199, random_state: Any = None
    ) -> pd.DataFrame:
        """Could this model have given X? A two-sided global envelope test.

        The pair correlation and Besag's L up to ``radius_`` are ranked among those of simulations,
        by their extreme rank length (Myllymäki and others 2017, "Global envelope tests for spatial
        processes"). The model is fitted anew to each simulation, so X may be the data of the fit.
        For other data its parameters may move within their errors.

        Parameters
        ----------
        X : any form that `fit` takes
        n_simulations : int, default=199
            The least p-value is 1 / (``n_simulations`` + 1).
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            One row, with ``pvalue`` and ``radius``. If the p-value is at most 0.05, ``excess_at``
            is the least distance with more pairs than the model allows, and ``deficit_at`` that
            with fewer; otherwise they are NaN.
        """
        check_count(n_simulations, "n_simulations", MIN_SIMULATIONS, MAX_REPLICATES)
        check_is_fitted(self)
        patterns = self._read(X, self._shape, is_jittered=False)
        patterns.require_volume()
        rounding = detect_rounding(patterns)
        patterns = rounding.for_tests if self._steps is None else rounding.jittered
        design = self._design()
        trend = None if design is None else LogLinearTrend(design, patterns)
        neighbours = Neighbours(patterns, self.radius_, n_jobs=self._n_jobs(), trend=trend)
        histogram = histogram_of(neighbours.sums())
        observed = binned_curves(histogram, patterns.d)
        test = self._envelope(histogram, patterns, trend, n_simulations, random_state)
        name = getattr(self._choice["model"], "__name__", self._choice["model"])
        return test.table(observed, np.tile(histogram["edges"][1:], (2, 1)), name)

    def summary(self) -> pd.DataFrame:
        """``params_``, the intensity and any trend, with standard errors and 95% intervals.

        The intervals are Student's, and on the log scale for positive parameters.
        """
        check_is_fitted(self)
        estimates = self.params_ | {"intensity": self.intensity_}
        positive = set(estimates) - set(choose_family(**self._choice).signed)
        if len(self.trend_) > 1:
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
            A list of them for a list of windows. After a fit to `Events` or to degrees, `Events` or
            a frame of ``longitude`` and ``latitude``.
        """
        family, params = self._true_process()
        reference_system({"window": window}, self._system, "the data of fit")
        is_timed = hasattr(self, "windows_")
        if window is None and is_timed and len(self.trend_) > 1:
            window = self.windows_[np.diff(self.windows_)[:, 0] > 0]
        elif window is None:
            window = (0, np.diff(self.windows_).sum()) if is_timed else self.window_
        if is_timed and np.ndim(window) == 2:
            window = [[pair] for pair in window]
        empty = self._without_points(Region.of(window, d=family.d))
        trend = self._trend_function() if len(self.trend_) > 1 else None

        def relative(points: np.ndarray, k: Any) -> np.ndarray:
            assert trend is not None
            return trend(empty.places(points, k)) / self.intensity_

        sampler = make_sampler(
            family, params, empty.region, relative if trend else None, max_events
        )
        patterns = [points / empty.scale for points in sampler.draw(make_generator(random_state))]
        if is_timed:
            return _as_events(patterns, empty.region, self.time_unit_)
        if self._system == DEGREES:
            patterns = [pd.DataFrame(p, columns=["longitude", "latitude"]) for p in patterns]
        return patterns if empty.region.is_list else patterns[0]

    def _process(self) -> tuple[Family, Params]:
        """The family and the parameters that fit the points as recorded; else a Poisson process."""
        check_is_fitted(self)
        if self._is_poisson:
            return Poisson(self._choice["d"]), {"intensity": self.intensity_}
        return choose_family(**self._choice), self._params

    def _true_process(self) -> tuple[Family, Params]:
        """With ``params_``, if all are known. They differ if rounding blurred the points."""
        family, params = self._process()
        return family, self.params_ if np.isfinite([*self.params_.values()]).all() else params

    def _unknown(self) -> float:
        """NaN if the pattern is regular, which no family of clusters describes; else 0."""
        return np.nan if self._is_regular and self._choice["model"] != "poisson" else 0.0

    def _design(self) -> TrendDesign | None:
        if self._surface:
            return PolynomialSurface(**self._surface)
        if self._covariates:
            return Covariates(self._covariates, self._choice["d"], self._levels)
        return None

    def _trend_function(self) -> Callable[[np.ndarray], np.ndarray]:
        design: Any = self._design()
        intercept, *slopes = self.trend_.values()
        return lambda points: np.exp(intercept + design(points) @ slopes)

    def _trend_in(self, patterns: Patterns) -> LogLinearTrend | None:
        """The fitted trend, scaled to the mean intensity of other points."""
        design = self._design()
        slopes = np.array([*self.trend_.values()][1:])
        return None if design is None else LogLinearTrend(design, patterns, slopes)

    def _without_points(self, region: Region) -> Patterns:
        """Empty patterns in windows that are given in the caller's coordinates."""
        scale = np.ones(region.low.shape[1])
        if self._system == DEGREES:
            scale = km_per_degree(region.low.min(axis=0), region.high.max(axis=0))
        empty = Patterns.within([region.low[:0]] * len(region.low), region.scaled(scale))
        return replace(empty, scale=scale)

    def _sampler(self, patterns: Patterns, trend: LogLinearTrend | None) -> Sampler:
        """A simulator of the recorded points, with the intensity of ``patterns`` if it has any."""
        family, params = self._process()
        if len(patterns):
            params = family.denser(params, patterns.intensity / self.intensity_)

        def relative(points: np.ndarray, k: Any) -> np.ndarray:
            assert trend is not None
            return trend.relative(trend.design(points, k))

        return make_sampler(family, params, patterns.region, relative if trend else None)

    def _envelope(
        self,
        histogram: dict[str, np.ndarray],
        patterns: Patterns,
        trend: LogLinearTrend | None,
        n_simulations: int,
        random_state: Any,
    ) -> Envelope:
        """The test of a `histogram_of` against simulations in the windows of ``patterns``."""
        sampler, rng = self._sampler(patterns, trend), make_generator(random_state)
        rounds = progress(range(n_simulations), self.verbose, "simulation")
        drawn = (patterns.with_points(sampler.draw(rng)) for _ in rounds)
        return envelope_test(histogram, drawn, trend, *self._process(), self._n_jobs())

    def _n_jobs(self) -> int | None:
        return check_n_jobs(self.n_jobs)

    def _in_seconds(self) -> bool:
        return getattr(self, "time_unit_", None) == "s"

    def _check_columns(self, d: int, X: Any, name: str) -> None:
        if d != self.n_features_in_:
            raise ValueError(
                f"{name} has {d} column(s), but fit saw {self.n_features_in_}. Pass the same "
                "coordinates."
            )
        check_column_order(columns_of(X), self._columns, name, "the data of fit")
        reference_system({name: X}, self._system, "the data of fit")

    def _read(self, X: Any, shape: str, is_jittered: bool = True) -> Patterns:
        """New data, jittered as those of the fit were."""
        check_is_fitted(self)
        patterns = as_patterns(X, self.window, shape)
        self._check_columns(patterns.d, X, "X")
        if self._system == DEGREES and patterns.system is None:
            raise ValueError("The fit saw a longitude and a latitude. Name those of X so too.")
        if self._steps is None or not (is_jittered and len(patterns)):
            return patterns
        return jitter_over_cells(patterns, self._steps)

    def _pairs_and_log_curve(
        self, patterns: Patterns, radius: float, edge: str, trend: LogLinearTrend | None
    ) -> tuple[Neighbours, np.ndarray]:
        """The pairs of new data, and the log of the pair correlation at their nodes."""
        family, params = self._process()
        neighbours = Neighbours(
            patterns, radius, edge, family.directional, self._n_jobs(), trend=trend
        )
        angles = neighbours.shells.angles if family.directional else None
        distances = neighbours.radius * neighbours.shells.radii[:, None]
        return neighbours, family.log_pair_correlation(params, distances, angles)


def make_sampler(
    family: Family,
    params: Params,
    region: Region,
    relative: Callable | None,
    max_events: Any = MAX_EVENTS,
) -> Sampler:
    """``relative`` is the intensity over its mean, at points from the corners of their windows."""
    sampler = Sampler(family, params, region, max_events)
    if relative is None:
        return sampler

    def at(points: np.ndarray, k: Any) -> np.ndarray:
        return np.nan_to_num(relative(points - region.low[k], k))

    nodes = region.quadrature(2**14)
    at_nodes = relative(nodes.points, nodes.window)
    if np.isnan(at_nodes).mean() > MAX_MISSING:
        raise ValueError("The covariates do not cover this window. Sample within them.")
    return ThinnedSampler(sampler, at, 1.2 * np.nanmax(at_nodes))


def _as_events(patterns: list[np.ndarray], region: Region, unit: str | None) -> Events:
    """Windows that overlap, like those of trials, become realizations."""
    times = np.concatenate(patterns)[:, 0]
    windows = np.hstack((region.low, region.high))
    if (np.sort(windows[:, 0])[1:] >= np.sort(windows[:, 1])[:-1]).all():
        return Events(np.sort(times), window=windows, unit=unit)
    labels = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    return Events(times, realizations=labels, window=dict(enumerate(windows)), unit=unit).sort()
