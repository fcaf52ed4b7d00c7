"""The Hawkes estimator that assumes no shape of the kernels.

A fit chooses the bins (`_wiener_hopf.choose_edges`), reduces the pairs of events to their cumulant
density (`_moments`), and solves the Wiener-Hopf equations for the kernels (`_wiener_hopf.solve`).
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .._base import atomic
from .._checks import (
    check_choice,
    check_level,
    check_n_jobs,
    check_positive,
    is_number,
    listing,
    warn,
)
from .._incremental import IncrementalEstimator, Totals
from .._stats.scan import critical_z
from ..events._clock import Duration, parse_duration
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baselines import BASELINES
from ..models.hawkes._process import radius_gradient
from ..models.hawkes._step_process import StepProcess
from ._base import HawkesEstimator as SteadyHawkesEstimator
from ._base import floors
from ._baseline_choice import choose_baseline
from ._batches import BatchSettings, add_batch, empty_totals, pooled
from ._fitted_baseline import FittedBasis
from ._local_rates import MAX_ABSORBED_SHARE, BasisSums, centred_moments
from ._moments import CentredMoments
from ._support import find_support
from ._wiener_hopf import WienerHopfSolution, check_support, choose_edges, solve

# The share of its mean rate below which no intensity falls. Noise alone can take the linear
# intensity below 0, and a held-out event there must not outweigh thousands of others.
FLOOR = 1e-3
MANY_STREAMS = 500


class CumulantHawkes(SteadyHawkesEstimator, IncrementalEstimator):
    r"""Hawkes kernels of any shape, from the second-order cumulants of the events.

    The intensity of stream :math:`i` is

    .. math:: \lambda_i(t) = \mu_i(t) + \sum_j \sum_{t_j < t} G_{ij}(t - t_j),

    or ``min_intensity_`` where that is more. Each kernel is constant on bins of the lag, and may be
    negative. With :math:`Q` the cumulant density and :math:`D` the diagonal matrix of mean rates,
    the kernels solve the Wiener-Hopf equation, averaged over each bin:

    .. math:: Q(w) = G(w) D + \int_0^K G(s) Q(w - s) \, ds, \qquad 0 < w \le K.

    **Matrices are indexed [target, source].** Times are in seconds for datetimes and for `Events`
    with a unit, where a duration may also be a timedelta or a string such as ``"250us"``; otherwise
    in the unit of the stamps. Kernels, baselines and intensities are per that unit.

    Parameters
    ----------
    support : duration, optional
        The lag :math:`K` beyond which the kernels are 0, rounded up to whole ticks. By default
        twice the last octave of lags in which a pilot fit finds a kernel, or four mean delays of a
        slow kernel in the spectrum. Under a drift, a thin tail is followed only while it is
        precise. It is at most half a typical window and a tenth of all time; a warning says if that
        is short.
    n_bins : int, optional
        By default twice the cube root of the events per stream, at most 50. On a rounded clock
        every edge lies on a whole tick.
    grid : {"auto", "linear", "log"}, default="auto"
        Equal bins, or widths that grow by a constant factor. ``"auto"`` is linear, unless
        ``min_width`` is given, or a quarter of the excess of pairs lies within a fiftieth of the
        support.
    min_width : duration, optional
        The first bin of the logarithmic grid, at least one tick. By default about the shortest 1%
        of the gaps between events.
    alpha : float, default=0
        The weight of each kernel's squared second differences, beside its squared error. It has no
        unit, and smooths over about ``alpha ** 0.25`` bins. Standard errors leave out its bias.
    baseline : {"auto", "constant", "window", "periodic", "trend"}, default="auto"
        How :math:`\mu` varies: not at all, from window to window, over each ``period``, or over
        the whole time. The last two are linear between knots. Trials whose clocks restart share
        one trend. ``"auto"`` is constant unless the counts vary more than excitation explains;
        then it takes the form, period and knots that fit them best. With a ``period`` it is
        periodic.
    period : duration, optional
        Of a periodic baseline. If that form is stated, by default a day, on the wall clock of the
        stamps' zone.
    n_knots : int, optional
        For a stated trend or period, by default the cube root of the events per stream, from 4 to
        48. They are placed half by time and half by events. With ``"window"``, the longest window
        gets a trend with so many knots, and the others their share.
    ties : {"auto", "spread", "simultaneous"}, default="auto"
        If rounding has tied any stamps of the fit, ``"spread"`` moves every event to a reproducible
        pseudo-random time in its tick, by a rule that all methods then use. With
        ``"simultaneous"`` tied events do not interact; nor do they on a clock too fine to explain
        its ties. ``"auto"`` spreads them, unless they are mostly repeats of one event: far more
        than the pairs one and two ticks apart lead one to expect.
    streams : list of labels, optional
        The streams to model, in this order. By default all.
    n_jobs : int, optional
        Threads. The result does not depend on it.

    Attributes
    ----------
    baseline_, baseline_se_ : ndarray of shape (d,)
        The mean of :math:`\mu` over the fit, and its standard error. Standard errors come from 20
        to 64 blocks of time, but those of kernels are never below a Poisson stream's.
    branching_matrix_, branching_matrix_se_ : ndarray of shape (d, d)
        The integral of each kernel: the events that one of the source sets off in the target.
    spectral_radius_ : float
        That of the branching matrix. An exciting process is stable below 1.
    bin_edges_ : ndarray of shape (n_bins + 1,)
        A bin includes its upper edge.
    kernels_, kernels_se_ : ndarray of shape (d, d, n_bins)
    product_density_ : ndarray of shape (d, d, n_bins)
        Pairs of a source event and a later target event, per unit of time and of lag.
    cumulants_ : ndarray of shape (d, d, n_bins)
        :math:`Q`, the product density less what independent streams would give.
    rates_ : ndarray of shape (d,)
        Events per unit of time.
    min_intensity_ : ndarray of shape (d,)
        The floor of each intensity, in all methods: a thousandth of its rate.
    support_ : float
    grid_ : {"linear", "log"}
    selected_params_ : dict
        What was chosen or stated for the baseline, ``support``, ``grid`` and ``ties``. Stating
        these gives the same fit.
    streams_ : tuple
        The labels, in the order of all arrays.
    windows_ : ndarray of shape (n_windows, 2)
        The observation windows used, as in `Events.windows`.
    time_unit_ : "s" or None
        The unit of all results; None if it is that of plain stamps.

    Notes
    -----
    `partial_fit` needs a fixed ``support`` and ``n_bins``, and lays out the bins by the first
    batch. On the same bins and steady rates, its kernels are those of one fit on any clock, but for
    rounding errors. Ties are spread batch by batch with other draws, which matters most to single
    bins of a kernel as narrow as a tick. An automatic baseline is chosen for each batch, and is
    reported as ``"window"`` if that changes the branching. It cannot fit one trend to all batches.
    A periodic baseline takes its knots from the first, and centres each on rates of its own.

    See Also
    --------
    ParametricHawkes : Kernels of a given form, which may depend on marks.

    References
    ----------
    Clements, Hurn, Lindsay and Volkov (2017), "A semi-parametric point process model of the
    interactions between equity markets", section 3.

    Examples
    --------
    >>> from skpointproc import CumulantHawkes, simulate
    >>> events = simulate.hawkes([1, 0.5], [[0.2, 0], [0.5, 0.3]], 2, 100_000, random_state=0)
    >>> model = CumulantHawkes(support=4, n_bins=20).fit(events)
    >>> abs(model.branching_matrix_).round(1)
    array([[0.2, 0. ],
           [0.5, 0.3]])
    """

    def __init__(
        self,
        *,
        support: Duration | None = None,
        n_bins: int | None = None,
        grid: str = "auto",
        min_width: Duration | None = None,
        alpha: float = 0.0,
        baseline: str = "auto",
        period: Duration | None = None,
        n_knots: int | None = None,
        ties: str = "auto",
        streams: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.support = support
        self.n_bins = n_bins
        self.grid = grid
        self.min_width = min_width
        self.alpha = alpha
        self.baseline = baseline
        self.period = period
        self.n_knots = n_knots
        self.ties = ties
        self.streams = streams
        self.n_jobs = n_jobs

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the cumulants and solve for the kernels.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n,), (n, 2) or (n, 3), or one array per stream
        y : ignored
        """
        n_jobs = self._checked_n_jobs()
        events, names, timeline, tie_rule = self._read_for_fit(X)
        if len(names) > max(MANY_STREAMS, timeline.steps.size / len(names)):
            raise ValueError(
                f"X has {len(names):,} streams with fewer events than that in each, too few for a "
                "kernel from every other. Pick some with streams=, or pool them with "
                "preprocessing.SelectStreams."
            )
        support = self.support
        reach = (
            0.0
            if support is None
            else parse_duration(support, "support", events.timescale.in_seconds)
        )
        basis, params, memory = choose_baseline(
            events, timeline, self.baseline, self.period, self.n_knots, reach
        )
        if support is None:
            support = find_support(events, timeline, basis, memory, n_jobs)
        edges, grid = self._choose_edges(timeline, support, timeline.lengths.max())
        pieces = basis.pieces(events, timeline)
        moments = centred_moments(pieces, edges, n_jobs)
        sums = BasisSums.of(pieces) if basis.varies else None
        self._fit_moments(moments, edges, grid, names, timeline, basis, sums)
        self._tie_rule = tie_rule
        self._record_layout(events)
        ties = self._selected_ties(timeline.tie_groups is not None)
        self.selected_params_ = params | {"support": support, "grid": grid, "ties": ties}
        return self

    def independence_band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        r"""Where the square root of ``product_density_`` lies for independent Poisson streams.

        .. math:: \sqrt{P_i P_j} \pm z / \sqrt{4 T \eta},

        with :math:`P` the rates, :math:`\eta` the bin's width and :math:`T` the time in which a
        pair at that lag can start. The lag at which the estimate settles in the band is a generous
        ``support``.

        Parameters
        ----------
        level : float, default=0.95
            The coverage in each bin.

        Returns
        -------
        low, high : ndarray of shape (d, d, n_bins)
        """
        check_is_fitted(self)
        margin = ndtri((1 + check_level(level)) / 2) / np.sqrt(4 * self._bin_areas)
        centre = np.sqrt(np.outer(self.rates_, self.rates_))[:, :, None]
        return np.maximum(centre - margin, 0), centre + margin

    def _checked_n_jobs(self) -> int | None:
        if not (is_number(self.alpha) and self.alpha == 0):
            check_positive(self.alpha, "alpha, unless it is 0,", at_most=1e12)
        return check_n_jobs(self.n_jobs)

    def _choose_edges(
        self, timeline: Timeline, support: Duration | None, longest_window: float = np.inf
    ) -> tuple[np.ndarray, str]:
        return choose_edges(
            timeline,
            support=support,
            n_bins=self.n_bins,
            grid=self.grid,
            min_width=self.min_width,
            longest_window=longest_window,
        )

    def _fit_moments(
        self,
        moments: CentredMoments,
        edges: np.ndarray,
        grid: str,
        names: tuple,
        timeline: Timeline,
        basis: FittedBasis,
        sums: BasisSums | None,
    ) -> None:
        """Solve for the kernels and store the fit. ``timeline`` is used only to convert units."""
        counts = moments.counts.sum(axis=0)
        duration = timeline.from_steps(moments.exposures.sum() - timeline.overhang)
        fit = solve(moments, edges, float(self.alpha))
        if fit.n_undetermined:
            warn(
                f"The data leave {fit.n_undetermined} combinations of bins undetermined, and they "
                "are set to 0: a stream is periodic, copies another or has too few events. Lower "
                "support or n_bins, raise alpha, or leave such a stream out."
            )

        self.bin_edges_ = timeline.from_steps(edges)
        self.support_ = float(self.bin_edges_[-1])
        self.grid_ = grid
        step = timeline.step
        widths = timeline.from_steps(np.diff(edges))
        first_cells = moments.knots.searchsorted(edges[:-1]) + 1
        cell_areas = moments.overlaps * np.diff(moments.knots, prepend=0) * step**2
        # The time in which a pair can start, times the bin's width.
        self._bin_areas = np.add.reduceat(cell_areas, first_cells)
        pairs = np.add.reduceat(moments.pairs, first_cells, axis=2)
        self.product_density_ = pairs / self._bin_areas
        cumulants = moments.mass.sum(axis=0) / (moments.overlaps * step)
        self.cumulants_ = np.add.reduceat(cumulants, first_cells, axis=2) / widths

        self.kernels_ = fit.masses / widths
        self.kernels_se_ = fit.mass_errors / widths
        self.kernels_se_[:, counts == 0] = np.nan
        self.branching_matrix_se_ = fit.branching_errors
        gradient = radius_gradient(fit.masses.sum(axis=2))
        radius_influence = np.tensordot(fit.mass_influence.sum(axis=3), gradient, 2)
        self._radius_se = float(np.linalg.norm(radius_influence))

        if sums is None:
            self.baseline_ = fit.baseline / step
            self.baseline_se_ = np.linalg.norm(fit.baseline_influence, axis=0) / step
            self._basis = self._levels = self._level_errors = None
        else:
            self._fit_levels(fit, basis.with_shares(sums.areas), sums)
        self.min_intensity_ = floors(counts, duration, FLOOR)
        self._finish(names, counts, duration)
        negative = np.flatnonzero(self.baseline_ < -critical_z(len(names)) * self.baseline_se_)
        if negative.size:
            warn(
                f"The baseline of stream {listing([names[i] for i in negative])} is "
                "significantly negative: the rates drift, or the streams do not add up linearly. "
                "Lower support, or let the baseline vary."
            )

    def _fit_levels(self, fit: WienerHopfSolution, basis: FittedBasis, sums: BasisSums) -> None:
        """A baseline that varies: mu(t) = r(t) - integral of G(s) r(t - s) ds, for local rates r.

        Its variance is that of a Poisson stream's local rate, plus that of the branching times r.
        """
        rates = sums.rates()
        duration = sums.areas.sum()
        levels = rates.copy()
        middles = (self.bin_edges_[:-1] + self.bin_edges_[1:]) / 2
        for lag, masses in zip(middles, fit.masses.T, strict=True):
            levels -= basis.form.shifted(rates, -lag) @ masses

        # The mean over time is carried along as a last level.
        mean = sums.areas @ rates / duration
        rates = np.vstack((rates, mean))
        leverages = np.append(sums.leverages(), 1 / duration)
        of_kernels = np.square(fit.mass_influence.sum(axis=3) @ rates.T).sum(axis=0).T
        errors = np.sqrt(leverages[:, None] * np.maximum(rates, mean / 100) + of_kernels)
        self._store_baseline(basis, levels, errors[:-1])
        self.baseline_ = sums.areas @ levels / duration
        self.baseline_se_ = errors[-1]
        absorbed = min(2 * self.support_ * (np.count_nonzero(sums.areas) - 1), basis.form.cycle)
        if absorbed > MAX_ABSORBED_SHARE * duration:
            warn(
                "Each level of the baseline rests on less than four times the support, so it takes "
                "up excitation and the branching comes out too low. Lower support or n_knots, or "
                "use longer windows; trials can share baseline='trend'."
            )

    def _check_simulated(self, n_events: int, area: float) -> None:
        # Each event that the floor adds starts a cluster of this mean size.
        cluster_size = 1 / max(1 - self._process().growth(), 0.01)
        if n_events - area > max(0.15 * n_events / cluster_size, 5 * np.sqrt(n_events), 30):
            warn(
                "Many simulated events are due to the floor of the intensity, which the fit does "
                "not allow for, so rates come out too high. If the negative bins are noise, raise "
                "alpha or lower n_bins."
            )

    def _process(self) -> StepProcess:
        kernels = self.bin_edges_, self.kernels_
        return StepProcess(self.baseline_, self.min_intensity_, *kernels, levels=self._levels)

    def _must_be_fixed(self) -> str:
        if self.support is None or self.n_bins is None:
            return "a fixed support and n_bins"
        if check_choice(self.baseline, "baseline", ("auto", *BASELINES)) == "trend":
            return "a baseline that is automatic, constant, periodic or by window"
        return ""

    def _batch_streams(self, events: SortedEvents) -> tuple:
        self._checked_n_jobs()
        names = self._streams_of(events)
        if not 0 < len(set(names)) == len(names):
            raise ValueError(f"streams must name distinct streams; got {self.streams!r}.")
        return names

    def _add_batch(self, totals: Totals | None, events: SortedEvents, names: tuple) -> Totals:
        # Later batches must be able to express the first one's edges in their own steps.
        timeline = Timeline.of(events, names, splits_ticks=events.timescale.gridded)
        if totals is None:
            totals = empty_totals(timeline, *self._choose_edges(timeline, self.support), self.ties)
        return add_batch(totals, events.stamped or events, timeline, self._batch_settings())

    def _batch_settings(self) -> BatchSettings:
        is_periodic = self.baseline == "auto" and self.period is not None
        baseline = "periodic" if is_periodic else self.baseline
        return BatchSettings(baseline, self.period, self.n_knots, self.ties, self.n_jobs)

    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        edges, grid = totals["edges"], totals["grid"]
        clock = replace(Timeline.of(events, ()), splits=totals["splits"])
        check_support(clock, edges[-1], totals["longest"])
        moments, basis, sums, self._tie_rule = pooled(totals, self._batch_settings())
        self._fit_moments(moments, edges, grid, names, clock, basis, sums)
        self.selected_params_ = {
            "baseline": basis.name,
            "period": self.period,
            "n_knots": self.n_knots,
            "support": self.support,
            "grid": grid,
            "ties": self._selected_ties(totals.get("is_tied", False)),
        }
