"""The Hawkes estimator that assumes no shape of the kernels."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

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
from .._storage._state import as_plain
from ..events._clock import Duration
from ..events._tie_breaking import settle_ties
from ..events._timeline import Timeline
from ..events._views import NoPairsError, SortedEvents
from ..models.hawkes._baselines import BASELINES
from ..models.hawkes._branching import radius_gradient
from ..models.hawkes._step_process import StepProcess
from ._base import TOO_FEW, floors
from ._bins import check_support, choose_edges
from ._fitted_baseline import FittedBasis
from ._local_rates import BasisSums
from ._moments import (
    MAX_LOST_SHARE,
    CentredMoments,
    RawMoments,
    centred,
    cumulants,
    knots_of,
    raw_moments,
)
from ._simulation import SteadyHawkesEstimator
from ._ties import has_rounded_ties, warn_of_copies
from ._wiener_hopf import WienerHopfSolution, solve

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
        twice the last octave of lags in which a pilot fit finds a clear kernel, and at most half
        a typical window and a tenth of all time. A warning says if that is too short.
    n_bins : int, optional
        By default twice the cube root of the events per stream, at most 50. On a rounded clock
        every edge lies on a whole tick.
    grid : {"auto", "linear", "log"}, default="auto"
        Equal bins, or widths that grow by a constant factor. ``"auto"`` is linear, unless
        ``min_width`` is given, or ``support`` is not and a quarter of what the pilot fit finds
        would fall in the first bin.
    min_width : duration, optional
        The first bin of the logarithmic grid, at least one tick. By default about the shortest 1%
        of the gaps between events.
    alpha : float, default=0
        The weight of each kernel's squared second differences, beside its squared error. It has no
        unit, and smooths over about ``alpha ** 0.25`` bins. Standard errors leave out its bias.
    baseline : {"constant", "window", "periodic", "trend"}, default="constant"
        How :math:`\mu` varies: not at all, from window to window, over each ``period``, or over
        the whole time. The last two are linear between knots. Trials whose clocks restart share
        one trend. A warning says if the rates drift more than this allows.
    period : duration, optional
        Of a periodic baseline; by default a day, on the wall clock of the stamps' zone.
    n_knots : int, optional
        By default the cube root of the events per stream, from 4 to 48. They are placed half by
        time and half by events.
    ties : {"spread", "simultaneous"}, default="spread"
        If rounding has tied any stamps of the fit, ``"spread"`` moves every event to a reproducible
        pseudo-random time in its tick, by a rule that all methods then use. With
        ``"simultaneous"`` tied events do not interact; nor do they on a clock too fine to explain
        its ties.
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
    streams_ : tuple
        The labels, in the order of all arrays.
    windows_ : ndarray of shape (n_windows, 2)
        The observation windows used, as in `Events.windows`.
    time_unit_ : "s" or None
        The unit of all results; None if it is that of plain stamps.

    Notes
    -----
    `partial_fit` needs a fixed ``support`` and ``n_bins``, and ``min_width`` on a logarithmic grid.
    Its kernels are those of one fit on any clock, but for rounding errors. Ties are spread batch by
    batch with other draws, which matters most to single bins of a kernel as narrow as a tick.
    It cannot fit a trend, and does not look for drift. A periodic baseline takes its knots from
    the first batch, and each batch is centred on rates of its own.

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
        baseline: str = "constant",
        period: Duration | None = None,
        n_knots: int | None = None,
        ties: str = "spread",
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
        basis = FittedBasis.of(events, timeline, self.baseline, self.period, self.n_knots)
        options = self.support, self.n_bins, self.grid, self.min_width, n_jobs
        edges, grid = choose_edges(timeline, *options, pieces_of=partial(basis.pieces, events))
        pieces = basis.pieces(events, timeline)
        sums = BasisSums.of(pieces) if basis.varies else None
        self._fit_moments(
            cumulants(pieces, edges, n_jobs), edges, grid, names, timeline, basis, sums
        )
        self._tie_rule = tie_rule
        self._record_layout(events)
        self._warn_of_drift(self._process(), pieces)
        return self

    def _checked_n_jobs(self) -> int | None:
        if not (is_number(self.alpha) and self.alpha == 0):
            check_positive(self.alpha, "alpha, unless it is 0,", at_most=1e12)
        return check_n_jobs(self.n_jobs)

    def _must_be_fixed(self) -> str:
        if self.support is None or self.n_bins is None:
            return "a fixed support and n_bins"
        if not BASELINES[check_choice(self.baseline, "baseline", BASELINES)].is_incremental:
            return "a baseline that is constant, periodic or by window"
        return "a fixed min_width" * (self.grid == "log" and self.min_width is None)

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
            options = self.support, self.n_bins, self.grid, self.min_width, self.n_jobs
            edges, grid = choose_edges(timeline, *options, is_all=False)
            totals = {"edges": edges, "grid": grid, "splits": timeline.splits, "longest": 0.0}
            totals |= {"n_batches": 0, "as_stamped": None}
            if self.ties == "spread" and timeline.timescale.rounded:
                totals["spread"] = None
        edges, halvings = totals["edges"], totals["splits"] - timeline.splits
        own_edges = edges >> halvings if halvings > 0 else edges << -halvings
        # A tie in any batch has all events spread, so both versions are kept until one occurs.
        is_tied = "spread" in totals and has_rounded_ties(timeline)
        warn_of_copies(timeline, names, is_tied)
        added = {key: value for key, value in totals.items() if key != "as_stamped" or not is_tied}
        versions = dict.fromkeys(added.keys() & {"as_stamped", "spread"}, timeline)
        if "spread" in versions and timeline.steps.size:
            versions["spread"], rule = settle_ties(timeline, totals["n_batches"])
            if timeline.steps.size > totals.get("largest", 0):
                added |= {"tie_rule": as_plain(rule), "largest": timeline.steps.size}
        own = self._add_to_baseline(added, events, timeline)
        for key, version in versions.items():
            new: Any = (
                raw_moments(version, own_edges, self.n_jobs)
                if own is None
                else cumulants(own.pieces(events, version), own_edges, self.n_jobs)
            )
            new = new.finer(halvings)
            added[key] = as_plain(new.after(type(new)(**added[key]), edges) if added[key] else new)
        longest = max(totals["longest"], float(timeline.lengths.max()) * 2.0**halvings)
        return added | {"longest": longest, "n_batches": totals["n_batches"] + 1}

    def _add_to_baseline(
        self, totals: Totals, events: SortedEvents, timeline: Timeline
    ) -> FittedBasis | None:
        """Update the basis and its sums in ``totals``; the batch's own basis, if it varies."""
        if self.baseline == "constant":
            return None
        if "basis" not in totals:
            whole = own = FittedBasis.of(events, timeline, self.baseline, self.period, self.n_knots)
            sums = BasisSums.of(own.pieces(events, timeline))
        else:
            whole, own, first = FittedBasis.load(totals["basis"]).joined(events, timeline)
            sums = BasisSums.of(own.pieces(events, timeline))
            sums = sums.after(BasisSums(**totals["basis_sums"]), first)
        totals |= {"basis": whole.state(), "basis_sums": as_plain(sums)}
        return own

    def _fit_totals(self, totals: Totals, events: SortedEvents, names: tuple) -> None:
        stored, edges = totals.get("as_stamped") or totals["spread"], totals["edges"]
        clock = replace(Timeline.of(events, ()), splits=totals["splits"])
        if stored["counts"].sum() < 2:
            raise NoPairsError(TOO_FEW)
        check_support(clock, edges[-1], totals["longest"])
        basis, sums = FittedBasis.load(totals.get("basis")), None
        if basis.varies:
            moments, sums = CentredMoments(**stored), BasisSums(**totals["basis_sums"])
        else:
            moments = centred(
                RawMoments(**stored | {"sums": stored["sums"].copy()}), knots_of(edges)
            )
        self._fit_moments(moments, edges, totals["grid"], names, clock, basis, sums)
        self._tie_rule = None if "as_stamped" in totals else totals.get("tie_rule")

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

        step, widths = timeline.step, timeline.from_steps(np.diff(edges))
        firsts = moments.knots.searchsorted(edges[:-1]) + 1
        cell_areas = moments.overlaps * np.diff(moments.knots, prepend=0) * step**2
        # The time in which a pair can start, times the bin's width.
        self._bin_areas = np.add.reduceat(cell_areas, firsts)
        self.product_density_ = np.add.reduceat(moments.pairs, firsts, axis=2) / self._bin_areas
        cumulants = moments.mass.sum(axis=0) / (moments.overlaps * step)
        self.cumulants_ = np.add.reduceat(cumulants, firsts, axis=2) / widths
        self.bin_edges_ = timeline.from_steps(edges)
        self.support_, self.grid_ = float(self.bin_edges_[-1]), grid
        self.kernels_, self.kernels_se_ = fit.masses / widths, fit.mass_errors / widths
        self.kernels_se_[:, counts == 0] = np.nan
        self.baseline_ = fit.baseline / step
        self.baseline_se_ = np.linalg.norm(fit.baseline_influence, axis=0) / step
        self._basis = self._levels = self._level_errors = None
        if sums is not None:
            self._fit_levels(fit, basis.with_shares(sums.areas), sums)
        self.min_intensity_ = floors(counts, duration, FLOOR)
        of_branching = fit.mass_influence.sum(axis=3)
        self.branching_matrix_se_ = fit.branching_errors
        of_radius = np.tensordot(of_branching, radius_gradient(fit.masses.sum(axis=2)), 2)
        self._radius_se = float(np.linalg.norm(of_radius))
        self._finish(names, counts, duration)
        negative = np.flatnonzero(self.baseline_ < -3 * self.baseline_se_)
        if negative.size:
            warn(
                f"The baseline of stream {listing([names[i] for i in negative])} is clearly "
                "negative: the rates drift, or the streams do not add up linearly. Lower support, "
                "or let the baseline vary."
            )

    def _fit_levels(self, fit: WienerHopfSolution, basis: FittedBasis, sums: BasisSums) -> None:
        """The baseline is the local rates, less what the kernels add to them."""
        rates, duration, edges = sums.rates(), sums.areas.sum(), self.bin_edges_
        levels = rates.copy()
        for lag, masses in zip((edges[:-1] + edges[1:]) / 2, fit.masses.T, strict=True):
            levels -= basis.form.shifted(rates, -lag) @ masses
        mean = sums.areas @ rates / duration
        rates, leverages = np.vstack((rates, mean)), np.append(sums.leverages(), 1 / duration)
        of_kernels = np.square(fit.mass_influence.sum(axis=3) @ rates.T).sum(axis=0).T
        errors = np.sqrt(leverages[:, None] * np.maximum(rates, mean / 100) + of_kernels)
        self._store_baseline(basis, levels, errors[:-1])
        self.baseline_, self.baseline_se_ = sums.areas @ levels / duration, errors[-1]
        if 2 * self.support_ * (np.count_nonzero(sums.areas) - 1) > MAX_LOST_SHARE * duration:
            warn(
                "Each level of the baseline rests on less than four times the support, so it takes "
                "up excitation and the branching comes out too low. Lower support or n_knots, or "
                "use longer windows; trials can share baseline='trend'."
            )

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

    def _check_simulated(self, n_events: int, area: float) -> None:
        # Each event that the floor adds has descendants of its own.
        added, descendants = n_events - area, 1 / max(1 - self._process().growth(), 0.01)
        if added > max(0.15 * n_events / descendants, 5 * np.sqrt(n_events), 30):
            warn(
                "Many simulated events are due to the floor of the intensity, which the fit does "
                "not allow for, so rates come out too high. If the negative bins are noise, raise "
                "alpha or lower n_bins."
            )

    def _process(self) -> StepProcess:
        kernels = self.bin_edges_, self.kernels_
        return StepProcess(self.baseline_, self.min_intensity_, *kernels, levels=self._levels)
