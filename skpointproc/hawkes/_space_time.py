"""`SpaceTimeETAS`. Its likelihood is in `_space_time_likelihood`.

Summed over the region, it is close to an `ETAS` whose productivity is lower by the share of the
aftershocks that fall outside. That model is stored too, and serves the methods about times alone.
"""

import math
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import check_choice, check_count, listing
from .._stats.errors import delta_method, jacobian
from .._storage import as_plain
from ..events import Events
from ..events._clock import Duration, parse_duration
from ..events._coordinates import as_coordinates, named_axes
from ..events._views import SortedEvents
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._epicentres import PARAMETERS, Territory
from ..models.hawkes._etas import NAMES, EtasModel, omori_integral
from ..models.hawkes._kernels import ExponentialProductivity, Omori
from ..models.hawkes._magnitudes import MagnitudeLaw
from ..simulate._epicentres import Scatter, placed_cascade, placed_catalogue
from ..simulate._run import Run, make_generator
from ._diagnostics import warn_of_convergence
from ._etas import ETAS, MAX_ERRORS
from ._etas_posterior import normal_draws
from ._maximum_likelihood import build_model
from ._space_time_likelihood import (
    SMOOTHING_Q,
    TOLERANCE,
    Background,
    Catalogue,
    SpaceTimeFit,
    fit_space_time,
)

MIN_EVENTS = 20
# A forecast on a grid draws so many places, around the events of so many continuations.
N_PLACES, N_CONTINUATIONS = 10**6, 200


class SpaceTimeETAS(ETAS):
    r"""Earthquakes that set off aftershocks around them: where, when, and which are background.

    The rate of events at or above the threshold, per unit of time and of area, is

    .. math:: \lambda(t, x) = \mu u(x) + \sum_{t_j < t} K e^{\alpha m_j} (t - t_j + c)^{-p}
              \frac{q - 1}{\pi D_j} \Big(1 + \frac{|x - x_j|^2}{D_j}\Big)^{-q},

    with :math:`m_j = M_j - M_r`, :math:`D_j = d e^{\gamma m_j}`, and a density :math:`u` on the
    region. Places are the fields or columns ``longitude`` and ``latitude``, or ``x`` and ``y``.
    With degrees, distances are in km. Times are as for `ETAS`.

    Distant events are summed in groups, each to within 0.05% of the intensity. `predict`,
    `background_probability`, `decluster`, `log_likelihood`, `score`, `sample` and `forecast_grid`
    use the places; a simulated main shock lies in the background. The other methods of `ETAS` are
    about the rate in the whole region.

    Parameters
    ----------
    threshold, reference, start, max_magnitude
        As for `ETAS`.
    region : array-like of shape (2, 2) or shapely polygon, optional
        A ``(low, high)`` pair for the longitude or x, then for the latitude or y. By default the
        events' bounding box. Events outside are left out in all methods, and get NaN.
    background : {"smoothed", "uniform"}, default="smoothed"
        :math:`u`. The first mixes the uniform density with kernels at the events, weighted by their
        background probabilities and as wide as the distance to the tenth neighbour. An event's own
        background leaves out those within 15% of the time observed.
    ties, streams, verbose
        As for `ETAS`.

    Attributes
    ----------
    params_ : dict
        ``mu``, the background rate of the whole region, ``K``, ``c``, ``alpha``, ``p``, ``d`` (an
        area), ``gamma`` and ``q``; NaN for those that the data leave open.
    covariance_ : ndarray of shape (8, 8)
        Of those, from the Hessian. It takes the smoothed density as known.
    region_ : ndarray of shape (2, 2) or shapely polygon
    b_value_, b_value_se_, b_positive_, threshold_, reference_, max_magnitude_, incomplete_
        As for `ETAS`.
    baseline_, baseline_se_, branching_matrix_, branching_matrix_se_, spectral_radius_
        As for `ETAS`. The branching counts the aftershocks within the region.
    log_likelihood_, aic_, bic_, n_parameters_
        Of the times and places. The smoothed density counts as one parameter.
    mask_, pvalues_, rates_, min_intensity_, selected_params_, streams_, windows_, time_unit_
        As for `ETAS`.

    See Also
    --------
    skpointproc.plotting.SeismicityDisplay : A map of the background or of a forecast.

    References
    ----------
    Ogata (1998), "Space-time point-process models for earthquake occurrences"
    (doi:10.1023/A:1003403601725). Zhuang, Ogata and Vere-Jones (2002), "Stochastic declustering of
    space-time earthquake occurrences".

    Examples
    --------
    >>> from skpointproc import SpaceTimeETAS, simulate
    >>> truth = dict(mu=1, K=0.02, c=0.01, alpha=1.2, p=1.2, d=1, gamma=1, q=1.8)
    >>> region = [(0, 300), (0, 300)]
    >>> quakes = simulate.space_time_etas(**truth, duration=2000, region=region, random_state=0)
    >>> model = SpaceTimeETAS(region=region).fit(quakes)
    >>> [round(model.params_[name]) for name in ("mu", "d", "gamma")]
    [1, 1, 1]
    """

    region_: Any
    _axes: tuple[str, str]

    def __init__(
        self,
        *,
        threshold: float | None = None,
        reference: float | None = None,
        start: Any = None,
        max_magnitude: float | None = None,
        region: Any = None,
        background: str = "smoothed",
        ties: str = "auto",
        streams: Any = None,
        verbose: bool = False,
    ) -> None:
        self.threshold = threshold
        self.reference = reference
        self.start = start
        self.max_magnitude = max_magnitude
        self.region = region
        self.background = background
        self.ties = ties
        self.streams = streams
        self.verbose = verbose

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Maximise the likelihood together with the background, and estimate the b-value.

        Parameters
        ----------
        X : Events or DataFrame
            As for `ETAS`, with the places as fields or columns.
        y : ignored
        """
        check_choice(self.background, "background", ("smoothed", "uniform"))
        self.__dict__.pop("region_", None)
        events, names, timeline, law = self._read_catalogue(X)
        assert timeline.marks is not None
        places = self._places(events)[timeline.rows]
        if min(timeline.scored_counts.sum(), len(np.unique(places, axis=0))) < MIN_EVENTS:
            raise ValueError(
                f"A fit in space needs {MIN_EVENTS} events at different places, above the "
                "threshold and in the region. Pass more, or use ETAS."
            )
        pieces = BaselinePieces.constant(timeline)
        kernel, productivity = build_model(pieces, Omori, 1, ExponentialProductivity).excitation
        assert isinstance(kernel, Omori)
        assert isinstance(productivity, ExponentialProductivity)
        self._centre = float(timeline.marks.mean())
        catalogue = Catalogue(timeline, places, self._territory(), kernel, self._centre)
        fit = fit_space_time(catalogue, self.background == "smoothed", self.verbose)
        warn_of_convergence(fit.converged, "Fit a longer catalogue")

        self._values = np.append(fit.values[:2] / timeline.scored_duration, fit.values[2:])
        self._background = as_plain(fit.background)
        self._background_marks = timeline.marks if fit.background else None
        self._store_marginal(fit, catalogue, productivity, law, names)
        self._record_layout(events)
        self.rates_ = timeline.counts / timeline.duration
        self.selected_params_ |= {"region": self.region_}
        self.log_likelihood_ = self._log_likelihood(catalogue)
        self.n_parameters_ = len(self.params_) + (fit.background is not None)
        self.aic_ = 2 * self.n_parameters_ - 2 * self.log_likelihood_
        self.bic_ = self.aic_ + self.n_parameters_ * (math.log(timeline.scored_counts.sum()) - 2)
        self.pvalues_ = np.array([[chdtrc(7, max(2 * fit.gain, 0))]])
        errors = np.where(fit.is_free, np.sqrt(fit.covariance.diagonal()), np.inf)
        is_open = ~(errors[[3, 5, 4, 6, 7, 8]] < np.append(MAX_ERRORS, [3, 1.5, 1.5]))
        self._hide_open(list(compress([*self.params_][2:], is_open)), timeline)
        return self

    @classmethod
    def from_params(cls, *args: Any, **kwargs: Any) -> Self:
        """Not offered, since a given model lacks its background. Use `ETAS.from_params`."""
        raise TypeError(
            "SpaceTimeETAS is fitted with its background. Use fit, or ETAS.from_params."
        )

    def _store_marginal(
        self,
        fit: SpaceTimeFit,
        catalogue: Catalogue,
        productivity: ExponentialProductivity,
        law: MagnitudeLaw,
        names: tuple,
    ) -> None:
        """The model of the times alone, and the named parameters."""
        duration, excess = catalogue.timeline.scored_duration, catalogue.excess
        inside = catalogue.share_in_space(fit.values)[0]

        def marginal(v: np.ndarray) -> np.ndarray:
            branching = np.mean(np.exp(v[2] + v[5] * excess) * inside)
            return np.array([v[:2].sum() / duration, branching, *v[3:5], v[5] * productivity.scale])

        def named(v: np.ndarray) -> list:
            c, p, log_area = catalogue.omori(v)
            shift = self.reference_ - self._centre
            K, d = np.exp([v[2] - log_area + v[5] * shift, v[6] + v[7] * shift])
            return [v[:2].sum() / duration, K, c, v[5], p, d, v[7], 1 + np.exp(v[8])]

        model = EtasModel(catalogue.kernel, productivity, marginal(fit.values))
        slopes = jacobian(marginal, fit.values, 1e-6)
        covariance = slopes @ fit.covariance @ slopes.T
        self._store_model(model, names, None)
        self.baseline_se_, self.branching_matrix_se_[0] = np.sqrt(covariance.diagonal()[:2, None])
        self._store_params(covariance, law)
        self.params_ = dict(zip(NAMES + PARAMETERS, map(float, named(fit.values)), strict=True))
        self.covariance_ = delta_method(named, fit.values, fit.covariance)
        kernel = catalogue.kernel
        min_p, max_p = Omori.extra_bounds[0]
        bounds = [
            [0, 0, -math.log(kernel.span), min_p, -np.inf],
            [np.inf, np.inf, math.log(kernel.fastest), max_p, np.inf],
        ]
        self._draws = normal_draws(model.values, covariance, np.array(bounds))

    def predict(self, X: Any) -> np.ndarray:
        """The intensity at each event's time and place, given the earlier events of X.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            Per unit of time and area, in the row order of X; NaN for events that are left out.
        """
        events, catalogue = self._catalogue(X)
        return catalogue.timeline.to_rows(np.add(*self._parts(catalogue)), len(events), False)

    def background_probability(self, X: Any) -> np.ndarray:
        """The probability that each event is no aftershock: background over intensity.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            Arranged as by `predict`.
        """
        events, catalogue = self._catalogue(X)
        background, triggered = self._parts(catalogue)
        return catalogue.timeline.to_rows(background / (background + triggered), len(events), False)

    def background_at(self, places: Any) -> np.ndarray:
        r"""The background rate :math:`\mu u`, per unit of time and area.

        Parameters
        ----------
        places : array-like of shape (n, 2)
            Longitude and latitude, or x and y.

        Returns
        -------
        ndarray of shape (n,)
            NaN outside the region.
        """
        check_is_fitted(self)
        places = as_coordinates(places, "places")
        rates = self._background_at(places, np.full(len(places), -1))
        return np.where(self._territory().contains(places), rates, np.nan)

    def forecast_grid(
        self, X: Any, horizon: Duration, bins: Any = 50, *, random_state: Any = None
    ) -> pd.DataFrame:
        """The expected events in each cell, from the end of X's last window to a horizon later.

        It shares out the ``expected`` of `forecast`, by simulated continuations.

        Parameters
        ----------
        X : any form that `fit` takes
        horizon : duration
        bins : int, pair of ints, or pair of arrays, default=50
            The number of cells along each side of the region's box, or their edges.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            A row for each cell: its centre, under the names of the coordinates, and ``expected``.
            The second coordinate varies fastest.
        """
        events, catalogue = self._catalogue(X)
        timeline, territory = catalogue.timeline, catalogue.territory
        horizon = parse_duration(horizon, "horizon", self.time_unit_ == "s")
        rng = make_generator(random_state)
        if np.isscalar(bins) or np.isscalar(bins[0]):
            check_count(int(np.prod(np.broadcast_to(bins, 2))), "The cells of bins", 1, 10**7)
        box = list(zip(territory.low, territory.high, strict=True))
        edges = np.histogramdd(np.empty((0, 2)), bins, box)[1]
        params, scatter = self._generator()
        assert timeline.marks is not None
        last = slice(timeline.offsets[-2], None)
        times = -timeline.from_steps(timeline.lengths[-1] - timeline.steps[last])
        past = np.column_stack((times, timeline.marks[last], catalogue.places[last]))
        law = self._law_as_seen()
        limit = N_PLACES // N_CONTINUATIONS
        futures = [
            placed_cascade(past, params, law, scatter, horizon, limit, rng)[0]
            for _ in range(N_CONTINUATIONS)
        ]
        # Every event, past or simulated, adds its expected direct aftershocks, which is smoother.
        times, marks, *places = np.vstack((past, *futures)).T
        sizes = omori_integral(params[2], params[4], np.maximum(-times, 0), horizon - times.clip(0))
        sizes *= np.exp(params[1] + params[3] * marks) / np.where(
            np.arange(times.size) < len(past), 1, N_CONTINUATIONS
        )
        rows = (
            np.repeat(np.arange(sizes.size), rng.multinomial(N_PLACES, sizes / sizes.sum()))
            if sizes.sum()
            else np.zeros(0, int)
        )
        triggered = scatter.around(np.transpose(places)[rows], marks[rows], rng)
        counts, total = 0.0, 0.0
        for drawn, size in (
            (triggered, sizes.sum()),
            (scatter.background(N_PLACES, rng), params[0] * horizon),
        ):
            drawn = drawn[territory.contains(drawn)]
            counts, total = (
                counts + size * np.histogramdd(drawn, edges)[0],
                total + size * len(drawn),
            )
        centres = np.meshgrid(*((e[:-1] + e[1:]) / 2 for e in edges), indexing="ij")
        columns = {name: values.ravel() for name, values in zip(self._axes, centres, strict=True)}
        draws = self._draws_ahead(events, timeline, horizon)
        expected = np.ravel(counts) * self._outlook(draws, timeline, horizon)[1] / total
        # A cell that no draw reached still has its background, as a log score needs.
        middles = np.column_stack(list(columns.values()))[expected == 0]
        areas = np.outer(*map(np.diff, edges)).ravel()[expected == 0]
        areas *= territory.lengths(middles).prod(axis=1)
        expected[expected == 0] = np.nan_to_num(self.background_at(middles)) * areas * horizon
        return pd.DataFrame(columns | {"expected": expected})

    def _simulated(self, law: MagnitudeLaw, mainshock: float | None, run: Run) -> Events:
        params, scatter = self._generator()
        return placed_catalogue(
            params, law, scatter, mainshock, run, self.streams_, self.time_unit_
        )

    def _generator(self) -> tuple[np.ndarray, Scatter]:
        """A row like those of `EtasModel.params`, and how the places are drawn."""
        v, territory = self._values, self._territory()
        c, p = np.exp(-v[3]), v[4]
        log_k = v[2] - np.log(omori_integral(c, p, np.zeros(()), self._model().kernel.span))

        def background(n: int, rng: np.random.Generator) -> np.ndarray:
            places = territory.uniform(n, rng)
            left = np.flatnonzero(rng.random(n) * v[:2].sum() < v[1])
            while left.size:
                centres, squares, weights, *_ = Background(**self._background)
                rows = rng.choice(weights.size, left.size, p=weights / weights.sum())
                places[left] = territory.scattered(centres[rows], squares[rows], SMOOTHING_Q, rng)
                left = left[~territory.contains(places[left])]
            return places

        params = np.array([v[:2].sum(), log_k - v[5] * self._centre, c, v[5], p])
        return params, Scatter(
            territory, v[6] - v[7] * self._centre, v[7], 1 + np.exp(v[8]), background
        )

    def _scored(self, X: Any) -> tuple[float, int]:
        catalogue = self._catalogue(X)[1]
        return self._log_likelihood(catalogue), int(catalogue.timeline.scored_counts.sum())

    def _log_likelihood(self, catalogue: Catalogue) -> float:
        timeline = catalogue.timeline
        logs = np.log(np.add(*self._parts(catalogue))[timeline.is_scored])
        background = self._values[:2].sum() * timeline.scored_duration
        return float(logs.sum() - background - catalogue.aftershocks(self._values))

    def _parts(self, catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
        """The background and the triggered intensity at each event."""
        own = np.full(len(catalogue.places), -1)
        if self._background is not None:
            # An event of the fit is known by its place and magnitude.
            known = pd.MultiIndex.from_arrays(
                [*self._background["places"].T, self._background_marks]
            )
            rows = np.flatnonzero(~known.duplicated())
            asked = pd.MultiIndex.from_arrays([*catalogue.places.T, catalogue.timeline.marks])
            own = np.append(rows, -1)[known[rows].get_indexer(asked)]
        background = self._background_at(catalogue.places, own)
        return background, catalogue.triggered(self._values, background, TOLERANCE)[0]

    def _background_at(self, places: np.ndarray, own: np.ndarray) -> np.ndarray:
        territory = self._territory()
        rates = np.full(len(places), self._values[0] / territory.area)
        if self._background is not None:
            rates += self._values[1] * Background(**self._background).at(
                territory, places, own, TOLERANCE
            )
        return rates

    def _catalogue(self, X: Any) -> tuple[SortedEvents, Catalogue]:
        events, timeline = self._read(X)
        places = self._places(events)[timeline.rows]
        return events, Catalogue(
            timeline, places, self._territory(), self._model().kernel, self._centre
        )

    def _territory(self) -> Territory:
        return Territory(self.region_, self._axes[0] == "longitude")

    def _places(self, events: SortedEvents) -> np.ndarray:
        """Those of all rows. The first call of a fit stores the axes and the region."""
        fields = events.source.fields
        labels = list(fields)
        columns, in_degrees = named_axes(labels, "X")
        axes = ("longitude", "latitude") if in_degrees else ("x", "y")
        if not columns or (hasattr(self, "region_") and axes != self._axes):
            wanted = (
                " and ".join(self._axes)
                if hasattr(self, "region_")
                else "longitude and latitude, or x and y"
            )
            raise ValueError(
                f"X needs the fields or columns {wanted}, and has {listing(labels) or 'none'}. "
                "Pass a frame, or Events(times, marks=magnitudes, fields={...})."
            )
        places = as_coordinates(
            np.column_stack([fields[labels[k]] for k in columns[:2]]), "X's places"
        )
        if not hasattr(self, "region_"):
            box = np.column_stack((places.min(axis=0), places.max(axis=0)))
            region = Territory(box if self.region is None else self.region, in_degrees).region
            self._axes, self.region_ = axes, region.as_argument()
        return places

    def _magnitudes_of(self, events: SortedEvents, names: tuple) -> np.ndarray:
        marks = super()._magnitudes_of(events, names)
        places = self._places(events)
        return np.where(self._territory().contains(places), marks, np.nan)
