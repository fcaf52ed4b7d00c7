"""Hawkes kernels of a given form, by maximum likelihood."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, check_count, check_n_jobs, check_positive
from .._storage._state import as_plain
from ..events._clock import Duration
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._branching import spectral_radius
from ..models.hawkes._erlang_process import ErlangProcess
from ..models.hawkes._excitation import Excitation
from ..models.hawkes._kernels import KERNELS, HawkesKernel
from ..models.hawkes._productivities import PRODUCTIVITIES
from ..simulate._run import check_terms
from ..simulate._thinning import require_stable
from ._diagnostics import warn_of_history, warn_of_limits, warn_of_short_levels, warn_of_troughs
from ._fitted_baseline import FittedBasis
from ._fitting import KernelFit, build_model, checked_marks, checked_mask, fit_kernels
from ._given import given_process
from ._many_streams import has_many_streams
from ._simulation import SteadyHawkesEstimator
from ._standard_errors import KernelEstimate, baseline_estimate, radius_error


class ParametricHawkes(SteadyHawkesEstimator):
    r"""Hawkes kernels of a given form, by maximum likelihood, without starting values.

    The intensity of stream :math:`i` is

    .. math:: \lambda_i(t) = \mu_i(t) + \sum_j \sum_{t_j < t} w_{ij}(m_j) \, G_{ij}(t - t_j),

    or ``min_intensity_`` where that is more. The factor :math:`w` of the source's mark is 1
    without a ``productivity``. With weights :math:`a` and decays :math:`\beta`:

    ======================  ========================================================================
    ``"exponential"``       :math:`a \beta e^{-\beta t}`
    ``"sum_exponential"``   :math:`\sum_k a_k \beta_k e^{-\beta_k t}`
    ``"laguerre"``          :math:`\sum_k a_k \beta L_k(\beta t) e^{-\beta t}`
    ``"power_law"``         :math:`a \sum_k s_k r_k e^{-r_k t} \approx C (1 + \beta t)^{-p}`
    ======================  ========================================================================

    Only Laguerre weights may be negative, so only that kernel can inhibit; a slight penalty on the
    area under the floor keeps it finite during a dead time. The power law has the rates
    :math:`r_k = 2^k / L` for :math:`k \ge 0`, with :math:`L` the longest window (``cutoff_``), and
    shares :math:`s_k \propto r_k^{p - 1} e^{-r_k / \beta}` that sum to 1. So it fades out beyond
    :math:`L`, and :math:`a` is its integral for every :math:`p`. The constant is
    :math:`a (p - 1) \beta` only where :math:`(\beta L)^{1 - p}` is small, or a warning says so.

    **Matrices are indexed [target, source].** Rates and decays are per second for datetimes and for
    `Events` with a unit; otherwise per unit of the stamps.

    Parameters
    ----------
    kernel : {"exponential", "sum_exponential", "laguerre", "power_law"}, default="exponential"
    order : int, optional
        The number of terms: by default 2 exponentials (or as many as ``decay`` has), or 3 Laguerre
        polynomials, of degrees 0 to 2. The other kernels have one term and ignore it.
    decay : None, "shared" or array-like, default=None
        None estimates it for each pair, and ``"shared"`` once for all pairs, as also the exponent.
        With over 8 streams and exponential kernels, pairs without a clear kernel keep a common one.
        Otherwise it is fixed: one number or shape (d, d); for a sum of exponentials, shape (order,)
        or (d, d, order).
    baseline : {"constant", "window", "periodic", "trend"}, default="constant"
        How :math:`\mu` varies: not at all, from window to window, over each ``period``, or over
        the whole time. The last two are linear between knots. Trials whose clocks restart share
        one trend. A warning says if the rates drift more than this allows.
    period : duration, optional
        Of a periodic baseline; by default a day, on the wall clock of the stamps' zone.
    n_knots : int, optional
        By default the cube root of the events per stream, from 4 to 48. They are placed half by
        time and half by events.
    productivity : {None, "exponential", "power"}, default=None
        :math:`w(m) \propto e^{\alpha m}` or :math:`m^\alpha`, with mean 1 over the source's marks
        in the fit. :math:`\alpha` is estimated for each term of each pair, or shared with the
        decay. Every event then needs a mark, and for ``"power"`` a positive one.
    start : number, datetime or timedelta, optional
        Earlier events excite, but are not scored, in `fit` and in all methods. A number is a time
        like `Events.times`; a timedelta, or a string such as ``"10min"``, counts from the start of
        each window.
    mask : array-like or DataFrame of shape (d, d), optional
        True where a kernel may be, indexed [target, source]. The others are 0.
    fdr : float, optional
        Keep only the kernels that are significant at this false discovery rate, by Benjamini and
        Hochberg's rule, and fit again. Among many streams, the noise in absent kernels otherwise
        adds up to too high a spectral radius. Standard errors take the selection as given.
    history : {"empty", "steady"}, default="empty"
        What came before each window, in all methods: no events, as the textbook likelihood has it,
        or events at the mean rates. The second suits windows cut from a longer process.
    ties : {"spread", "simultaneous"}, default="spread"
        As for `CumulantHawkes`.
    streams : list of labels, optional
        The streams to model, in this order. By default all.
    n_jobs : int, optional
        Threads, up to one per stream. The result does not depend on it.
    verbose : bool, default=False
        Show progress: over the streams, and over the steps of a fit with shared decays.

    Attributes
    ----------
    baseline_, baseline_se_ : ndarray of shape (d,)
        The mean of :math:`\mu` over the fit, and its standard error. All standard errors come from
        the Hessian.
    branching_matrix_, branching_matrix_se_ : ndarray of shape (d, d)
        The integral of each kernel: the events that one of the source sets off in the target.
    spectral_radius_ : float
        That of the branching matrix. An exciting process is stable below 1.
    decay_ : ndarray of shape (d, d), or (d, d, order) for a sum of exponentials
        Estimated terms come fastest first. A decay is not identified if its weight is near 0.
    weights_ : ndarray of shape (d, d, order)
        :math:`a`. The first Laguerre weight is the kernel's integral.
    exponent_ : ndarray of shape (d, d), or None
        :math:`p` of the power law, between 0.5 and 6.
    cutoff_ : float or None
        :math:`L` of the power law.
    productivity_ : ndarray shaped like ``decay_``, or None
        :math:`\alpha`.
    mask_ : ndarray of shape (d, d)
        The kernels in the model: those of ``mask``, or those that ``fdr`` kept.
    pvalues_ : ndarray of shape (d, d)
        Of the hypothesis that a kernel is 0, before any selection; NaN outside ``mask``.
    log_likelihood_, aic_, bic_ : float
        The highest maximum found; then twice its negative, plus 2 or the log of the number of
        events for each of ``n_parameters_``. Lower criteria are better.
    n_parameters_ : int
    rates_ : ndarray of shape (d,)
        Events per unit of time.
    min_intensity_ : ndarray of shape (d,)
        The floor of each baseline and intensity, in all methods: 1e-9 of its rate.
    streams_ : tuple
        The labels, in the order of all arrays.
    windows_ : ndarray of shape (n_windows, 2)
        The observation windows used, as in `Events.windows`.
    time_unit_ : "s" or None
        The unit of all results; None if it is that of plain stamps.

    See Also
    --------
    CumulantHawkes : Kernels of any shape.
    ETAS : The model of aftershocks, in the parameters of seismology.

    References
    ----------
    Ogata, Akaike and Katsura (1982), "The application of linear intensity models to the
    investigation of causal relations between a point process and another stochastic process".
    Clements, Hurn, Lindsay and Volkov (2017), "A semi-parametric point process model of the
    interactions between equity markets", sections 2 and 6.

    Examples
    --------
    >>> from skpointproc import ParametricHawkes, simulate
    >>> events = simulate.hawkes([1, 0.5], [[0.2, 0], [0.5, 0.3]], 2, 20_000, random_state=0)
    >>> model = ParametricHawkes(decay="shared").fit(events)
    >>> model.branching_matrix_.round(1)
    array([[0.2, 0. ],
           [0.5, 0.3]])
    >>> round(float(model.decay_[0, 0]))
    2
    """

    _productivity: dict[str, Any] | None = None

    def __init__(
        self,
        *,
        kernel: str = "exponential",
        order: int | None = None,
        decay: Any = None,
        baseline: str = "constant",
        period: Duration | None = None,
        n_knots: int | None = None,
        productivity: str | None = None,
        start: Any = None,
        mask: Any = None,
        fdr: float | None = None,
        history: str = "empty",
        ties: str = "spread",
        streams: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.order = order
        self.decay = decay
        self.baseline = baseline
        self.period = period
        self.n_knots = n_knots
        self.productivity = productivity
        self.start = start
        self.mask = mask
        self.fdr = fdr
        self.history = history
        self.ties = ties
        self.streams = streams
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Search the time scales, then maximise the likelihood by Newton's method.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n,), (n, 2) or (n, 3), or one array per stream
        y : ignored
        """
        form = KERNELS[check_choice(self.kernel, "kernel", KERNELS)]
        check_choice(self.history, "history", ("empty", "steady"))
        if isinstance(self.decay, str) and self.decay != "shared":
            raise ValueError(
                f"decay must be None, 'shared' or rates per unit of time; got {self.decay!r}."
            )
        if self.productivity is not None:
            check_choice(self.productivity, "productivity", PRODUCTIVITIES)
        fdr = None if self.fdr is None else check_positive(self.fdr, "fdr", at_most=1)
        is_shared, is_fixed = isinstance(self.decay, str), not isinstance(self.decay, str | None)
        order = self._checked_order(form, is_fixed)
        events, names, timeline, tie_rule = self._read_for_fit(X)
        counts = timeline.scored_counts
        duration = timeline.scored_duration - timeline.from_steps(timeline.overhang)
        if self.history == "steady":
            timeline = timeline.with_past(counts / duration)
        basis = FittedBasis.of(events, timeline, self.baseline, self.period, self.n_knots)
        pieces = basis.pieces(events, timeline)
        decays = self._fixed_decays(form, len(names), order) if is_fixed else None
        options = checked_mask(self.mask, names), check_n_jobs(self.n_jobs), self.verbose
        productivity = PRODUCTIVITIES.get(self.productivity or "")
        model = build_model(pieces, form, order, productivity, decays, *options)
        model, fit, _ = result = fit_kernels(model, is_shared, fdr)
        self._store(result, basis.with_shares(pieces.areas), is_fixed)
        self._tie_rule, self.n_parameters_ = tie_rule, self._count_parameters(result, is_shared)
        self.log_likelihood_ = fit.value
        if model.kernel.is_signed:  # without the penalty on the depth of an inhibition
            self.log_likelihood_ = self._process().trace(pieces).log_likelihood()
        self.aic_ = 2 * self.n_parameters_ - 2 * self.log_likelihood_
        self.bic_ = math.log(counts.sum()) * self.n_parameters_ - 2 * self.log_likelihood_
        self._finish(names, counts, duration)
        self._record_layout(events)
        warn_of_limits(model, fit, self._estimate(), names)
        warn_of_troughs(model, self.branching_matrix_, names)
        process = self._process()
        self._warn_of_drift(process, pieces)
        warn_of_short_levels(process, pieces, self.branching_matrix_se_)
        if self.history == "empty" and not self._drifts:
            warn_of_history(process, timeline, partial(basis.pieces, events), self.rates_)
        return self

    @classmethod
    def from_params(
        cls,
        baseline: ArrayLike,
        branching_matrix: ArrayLike,
        decay: ArrayLike,
        *,
        kernel: str | None = None,
        exponent: ArrayLike | None = None,
        history: str = "empty",
        streams: Any = None,
        unit: str | None = None,
    ) -> Self:
        """A given process as a fitted estimator, to evaluate, forecast or simulate it.

        Standard errors are NaN, ties do not excite each other, and `sample` needs a duration.

        Parameters
        ----------
        baseline : float or array-like of shape (d,)
        branching_matrix : float or array-like of shape (d, d) or (d, d, order)
            The weights :math:`a`, indexed [target, source].
        decay : float or array-like
            As for the class.
        kernel : str, optional
            As for the class. By default a power law if there is an ``exponent``, a sum of
            exponentials if the weights have three axes, and else exponential.
        exponent : float or array-like of shape (d, d), optional
            :math:`p` of the kernel :math:`a (p - 1) \\beta (1 + \\beta t)^{-p}`, from 1.02 to 6.
        history : {"empty", "steady"}, default="empty"
        streams : list of labels, optional
            By default 0, 1, ...
        unit : "s", optional
            Set it if the rates are per second, so that durations such as ``"1h"`` can be used.

        Returns
        -------
        ParametricHawkes

        Examples
        --------
        >>> from skpointproc import Events, ParametricHawkes
        >>> model = ParametricHawkes.from_params(1.0, 0.5, 2.0)
        >>> model.predict(Events([1.0, 1.5], window=(0, 2))).round(3)
        array([1.   , 1.368])
        """
        given = given_process(baseline, branching_matrix, decay, kernel, exponent, streams, unit)
        check_choice(history, "history", ("empty", "steady"))
        order = given.estimate.weights[0, 0].size
        model = cls(kernel=given.name, order=order, decay=decay, history=history, streams=streams)
        model._store_kernels(given.estimate, is_fixed=True)
        model.baseline_, model.baseline_se_ = given.baseline, np.nan * given.baseline
        model.min_intensity_, model._radius_se, model._tie_rule = 0 * given.baseline, np.nan, None
        process = model._process()
        model.branching_matrix_ = process.branching()
        model.mask_ = np.asarray(model.weights_.any(axis=2))
        model.spectral_radius_ = spectral_radius(model.branching_matrix_)
        model.rates_ = process.rates() if process.growth() < 1 else model.baseline_se_
        if history == "steady":
            require_stable(process, "a steady history")
        model.pvalues_ = model.branching_matrix_se_
        model.streams_ = model._streams_seen = given.names
        model.windows_, model.time_unit_ = np.empty((0, 2)), unit
        return model

    def _timeline_of(self, events: SortedEvents, names: tuple, is_fit: bool = False) -> Timeline:
        marks = None
        if self.productivity is not None:
            positive = PRODUCTIVITIES[self.productivity].needs_positive
            marks = checked_marks(events, names, "marks", positive)
        return Timeline.of(events, names, marks=marks).with_start(events, self.start)

    def _read(self, X: Any) -> tuple[SortedEvents, Timeline]:
        events, timeline = super()._read(X)
        return events, timeline.with_past(self.rates_) if self.history == "steady" else timeline

    def _checked_order(self, form: type[HawkesKernel], is_fixed: bool) -> int:
        order, most = self.order, form.max_order
        if order is None:
            is_listed = is_fixed and form.has_decay_per_term and np.ndim(self.decay) in (1, 3)
            order = np.shape(self.decay)[-1] if is_listed else form.default_order
        # A grid search may pass an order to a kernel with one term, which then ignores it.
        if check_count(order, "order", 1) > (most or math.inf):
            raise ValueError(f"order must be at most {most} for this kernel; got {order}.")
        return int(order) if most else 1

    def _fixed_decays(self, form: type[HawkesKernel], d: int, order: int) -> np.ndarray:
        shape = (d, d, order) if form.has_decay_per_term else (d, d)
        decays = check_terms(self.decay, "decay", shape).reshape(d, d, -1)
        if (np.diff(np.sort(decays)) == 0).any():
            raise ValueError("decay repeats a value within one sum. Give each term its own.")
        return decays

    def _store(self, result: KernelFit, basis: FittedBasis, is_fixed: bool) -> None:
        model, fit, self.pvalues_ = result
        self._store_kernels(KernelEstimate.of(model.excitation, fit, not is_fixed), is_fixed)
        levels, errors, self.baseline_, self.baseline_se_ = baseline_estimate(fit, basis.shares)
        self._store_baseline(basis, levels, errors)
        self._radius_se = radius_error(fit)
        self.min_intensity_, self.mask_ = model.floors, model.mask

    def _store_kernels(self, estimate: KernelEstimate, is_fixed: bool) -> None:
        kernel, productivity = estimate.excitation
        self._kernel: dict[str, Any] = {"name": self.kernel, "settings": as_plain(kernel)}
        self._productivity = None
        self._arrays = {name: getattr(estimate, name) for name in KernelEstimate._fields[1:]}
        self._is_fixed, self.branching_matrix_se_ = is_fixed, estimate.branching_errors()
        self.weights_ = estimate.coefficients()[0].reshape(*estimate.weights.shape[:2], -1)
        shapes = estimate.shapes if kernel.has_decay_per_term else estimate.shapes[:, :, 0]
        self.decay_ = np.exp(shapes[..., 0])
        if is_fixed:  # as given, to the last bit
            self.decay_ = np.asarray(self.decay, float) + 0 * self.decay_
        self.exponent_ = shapes[..., 1] if "exponent" in kernel.extra_names else None
        self.cutoff_ = kernel.cutoff
        self.productivity_: Any = None
        if productivity is not None:
            self._productivity = {"name": self.productivity, **as_plain(productivity)}
            self.productivity_ = shapes[..., -1] / productivity.scale

    def _count_parameters(self, result: KernelFit, is_shared: bool) -> int:
        (lower, upper), mask = result.model.shape_bounds, result.model.mask
        n_shapes = np.count_nonzero(lower[0, 0] < upper[0, 0])
        n_free = mask.any() if is_shared else mask.sum()
        if has_many_streams(result.model) and not is_shared and not self._is_fixed:
            n_free = np.unique(self.decay_[mask]).size
        n_levels = np.count_nonzero(result.model.pieces.areas) * len(mask)
        return int(n_levels + self.weights_[mask].size + n_shapes * n_free)

    def _estimate(self) -> KernelEstimate:
        kernel, productivity = KERNELS[self._kernel["name"]](**self._kernel["settings"]), None
        if stored := self._productivity:
            productivity = PRODUCTIVITIES[stored["name"]](stored["marks"], stored["shares"])
        return KernelEstimate(Excitation(kernel, productivity), **self._arrays)

    def _process(self) -> ErlangProcess:
        terms = self._estimate().terms()
        return ErlangProcess(self.baseline_, self.min_intensity_, *terms, levels=self._levels)

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        if hasattr(self, "pvalues_"):
            return self.mask_, self.pvalues_
        return super()._edges()  # stored in format 1

    def _summary_rows(self) -> Iterator[tuple[str, float, float]]:
        yield from super()._summary_rows()
        estimate = self._estimate()
        of_shapes = estimate.shape_errors()
        if self.weights_.shape[2] > 1:
            of_weights = estimate.coefficients()[1].reshape(self.weights_.shape)
            yield from self._pair_rows("weight", self.weights_, of_weights)
        if not self._is_fixed:
            errors = self.decay_ * of_shapes[..., 0].reshape(self.decay_.shape)
            yield from self._pair_rows("decay", self.decay_, errors)
        for k, name in enumerate(estimate.kernel.extra_names, 1):
            yield from self._pair_rows(name, estimate.shapes[:, :, 0, k], of_shapes[:, :, 0, k])
        if (productivity := estimate.excitation.productivity) is not None:
            errors = of_shapes[..., -1].reshape(self.decay_.shape) / productivity.scale
            yield from self._pair_rows("productivity", self.productivity_, errors)
