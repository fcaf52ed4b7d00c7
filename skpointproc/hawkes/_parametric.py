"""Hawkes kernels of a given form, by maximum likelihood (Ozaki 1979).

This module checks the settings and names the results. The likelihood is in `_likelihood`, and its
maximisation in `_maximum_likelihood`.
"""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import atomic
from .._checks import check_choice, check_count, check_n_jobs, check_positive, listing
from ..events._clock import Duration
from ..events._columns import as_labels
from ..events._timeline import Timeline
from ..events._views import SortedEvents, checked_marks
from ..models.hawkes._erlang import Excitation
from ..models.hawkes._kernels import KERNELS, PRODUCTIVITIES, HawkesKernel, laguerre_matrix
from ..simulate._hawkes import require_stable
from ..simulate._run import check_array, check_rates, check_terms, last_axis
from ._baseline_choice import choose_baseline
from ._diagnostics import warn_of_convergence, warn_of_limits, warn_of_troughs
from ._fitted_baseline import FittedBasis
from ._kernel_choice import KernelChoice, choose_kernels, without_transient
from ._maximum_likelihood import LikelihoodHawkes, build_model
from ._standard_errors import KernelEstimate

HISTORIES = ("empty", "steady")
# A given power law is cut off where this share of its integral is left.
MISSED_MASS = 1e-5
MIN_EXPONENT, MAX_EXPONENT = 1.02, 6.0


class ParametricHawkes(LikelihoodHawkes):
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
    kernel : {"auto", "exponential", "sum_exponential", "laguerre", "power_law"}, default="auto"
        ``"auto"`` is one exponential if ``decay`` is stated. Otherwise BIC chooses among one with a
        decay for all pairs, for each target or for each pair, and a shared sum of two or three.
    order : int, optional
        The number of terms: by default 2 exponentials (or as many as ``decay`` has), or 3 Laguerre
        polynomials, of degrees 0 to 2. The other kernels have one term and ignore it.
    decay : None, "shared", "target" or array-like, default=None
        For a stated kernel, None estimates it for each pair, ``"target"`` for each target, and
        ``"shared"`` once for all pairs, as also the exponent. A pair keeps the common exponential
        if it has no significant kernel, or only one as slow as a drift.
        Otherwise it is fixed: one number or shape (d, d); for a sum of exponentials, shape (order,)
        or (d, d, order).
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
    fdr : float, "auto" or None, default="auto"
        Keep only the kernels that are significant at this false discovery rate, by Benjamini and
        Hochberg's rule, and fit again. Among many streams, the noise in absent kernels otherwise
        adds up to too high a spectral radius. ``"auto"`` is 0.05 if the others add a branching of
        0.03 to any target, and else None, which keeps all. Standard errors of the kept kernels take
        the selection as given; those of the others include the estimate that was dropped.
    history : {"auto", "empty", "steady"}, default="auto"
        What came before each window, in all methods: no events, as the textbook likelihood has it,
        or events at the mean rates. The second suits windows cut from a longer process, and
        ``"auto"`` takes it where it is clearly the likelier.
    ties : {"auto", "spread", "simultaneous"}, default="auto"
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
        That of the estimates; then twice its negative, plus 2 or the log of the number of events
        for each of ``n_parameters_``. Lower criteria are better. The estimates are the highest
        maximum found, less any clear bias from many levels of the baseline or many steady pasts.
    n_parameters_ : int
    rates_ : ndarray of shape (d,)
        Events per unit of time.
    min_intensity_ : ndarray of shape (d,)
        The floor of each baseline and intensity, in all methods: 1e-9 of its rate, or 1e-3 if the
        baseline varies.
    selected_params_ : dict
        What was chosen or stated for the baseline, ``kernel``, ``order``, ``decay``, ``history``,
        ``fdr`` and ``ties``. Stating these gives the same fit.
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

    def __init__(
        self,
        *,
        kernel: str = "auto",
        order: int | None = None,
        decay: Any = None,
        baseline: str = "auto",
        period: Duration | None = None,
        n_knots: int | None = None,
        productivity: str | None = None,
        start: Any = None,
        mask: Any = None,
        fdr: float | str | None = "auto",
        history: str = "auto",
        ties: str = "auto",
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

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Search the time scales, then maximise the likelihood by Newton's method.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n,), (n, 2) or (n, 3), or one array per stream
        y : ignored
        """
        kernel = self._stated_kernel()
        form = KERNELS[kernel]
        check_choice(self.history, "history", ("auto", *HISTORIES))
        if isinstance(self.decay, str) and self.decay not in ("shared", "target"):
            raise ValueError(
                "decay must be None, 'shared', 'target' or rates per unit of time; got "
                f"{self.decay!r}."
            )
        productivity = None
        if self.productivity is not None:
            check_choice(self.productivity, "productivity", PRODUCTIVITIES)
            productivity = PRODUCTIVITIES[self.productivity]
        fdr = self.fdr
        if fdr is not None and not (isinstance(fdr, str) and fdr == "auto"):
            fdr = check_positive(fdr, "fdr, unless it is 'auto' or None,", at_most=1)
        self._is_fixed = not isinstance(self.decay, str | None)
        order = self._checked_order(form)

        events, names, timeline, self._tie_rule = self._read_for_fit(X)
        decays = self._fixed_decays(form, len(names), order) if self._is_fixed else None
        mask = _checked_mask(self.mask, names)
        stated = self.decay if isinstance(self.decay, str) else None
        chooses_scales = self.kernel == "auto" and self.decay is None and self.order is None

        def fit_on(basis: FittedBasis) -> KernelChoice:
            model = build_model(
                basis.pieces(events, timeline),
                form,
                order,
                productivity,
                decays=decays,
                mask=mask,
                n_jobs=check_n_jobs(self.n_jobs),
                verbose=self.verbose,
            )
            return choose_kernels(model, stated, chooses_scales, self.history, fdr)

        basis, params, _ = choose_baseline(
            events, timeline, self.baseline, self.period, self.n_knots
        )
        choice = fit_on(basis)
        if basis.varies and self.baseline == "auto" and self.period is None:
            choice = without_transient(choice, lambda: fit_on(FittedBasis()))
            if choice.result.model.pieces.size == 1:
                basis, params, _ = choose_baseline(events, timeline, "constant", None, self.n_knots)
        result, sharing, history, fdr = choice
        self._store_fit(result, basis, events, names)
        self._stated_mask = self.mask_
        if self.fdr == "auto":  # the table keeps its rows, whatever is selected
            self._stated_mask = np.ones_like(self.mask_) if mask is None else mask
        if result.model.kernel.n_components > 1:
            kernel = "sum_exponential"
        self.selected_params_ = params | {
            "kernel": kernel,
            "order": self.weights_.shape[2] if KERNELS[kernel].max_order else self.order,
            "decay": self.decay if self._is_fixed else sharing,
            "history": history,
            "fdr": fdr,
            "ties": self._selected_ties(timeline.tie_groups is not None),
        }

        self._warn_of_instability()
        remedy = "Lower order, or set decay='shared' or to fixed values"
        warn_of_convergence(result.fit.converged, remedy)
        warn_of_limits(result.model, result.estimate, names)
        warn_of_troughs(result.model, self.branching_matrix_, names)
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
        check_choice(history, "history", HISTORIES)
        levels = np.array(check_rates(baseline, "baseline"))
        d = levels.size
        names = tuple(range(d)) if streams is None else as_labels(streams)
        if not len(names) == len(set(names)) == d:
            raise ValueError(
                f"streams must be {d} distinct labels, as baseline has; got {streams!r}."
            )
        if kernel is None and last_axis(branching_matrix):
            kernel = "sum_exponential"
        elif kernel is None:
            kernel = "exponential" if exponent is None else "power_law"
        form = KERNELS[check_choice(kernel, "kernel", KERNELS)]
        estimate = _given_kernels(form, d, branching_matrix, decay, exponent)
        order = estimate.weights[0, 0].size
        model = cls(kernel=kernel, order=order, decay=decay, history=history, streams=streams)
        model._is_fixed = True
        model._store_given(levels, estimate, names, unit)
        model._stated_mask = model.mask_
        model.selected_params_ = {"history": history}
        process = model._process()
        if history == "steady":
            require_stable(process, "a steady history")
        if process.growth() < 1:
            model.rates_ = process.rates()
        return model

    def _timeline_of(self, events: SortedEvents, names: tuple, is_fit: bool = False) -> Timeline:
        marks = None
        if self.productivity is not None:
            positive = PRODUCTIVITIES[self.productivity].needs_positive
            marks = checked_marks(events, names, "marks", positive)
        return Timeline.of(events, names, marks=marks).with_start(events, self.start)

    def _read(self, X: Any) -> tuple[SortedEvents, Timeline]:
        events, timeline = super()._read(X)
        history = self.selected_params_["history"] if self.history == "auto" else self.history
        return events, timeline.with_past(self.rates_) if history == "steady" else timeline

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        return self._stated_mask, self.pvalues_

    def _stated_kernel(self) -> str:
        """The form that is fitted first."""
        if check_choice(self.kernel, "kernel", ("auto", *KERNELS)) != "auto":
            return self.kernel
        if (
            self.decay is None
            and self.order is not None
            and check_count(self.order, "order", 1) > 1
        ):
            return "sum_exponential"
        return "exponential"

    def _checked_order(self, form: type[HawkesKernel]) -> int:
        order = self.order
        if order is None:
            is_listed = form.has_decay_per_term and np.ndim(self.decay) in (1, 3)
            order = np.shape(self.decay)[-1] if is_listed else form.default_order
        if check_count(order, "order", 1) > (form.max_order or math.inf):
            raise ValueError(
                f"order must be at most {form.max_order} for this kernel; got {order}."
            )
        # A grid search may pass an order to a kernel with one term, which then ignores it.
        return int(order) if form.max_order else 1

    def _fixed_decays(self, form: type[HawkesKernel], d: int, order: int) -> np.ndarray:
        decays = _checked_decays(self.decay, form, d, order)
        if (np.diff(np.sort(decays)) == 0).any():
            raise ValueError("decay repeats a value within one sum. Give each term its own.")
        return decays

    def _store_estimate(self, estimate: KernelEstimate, names: tuple) -> None:
        super()._store_estimate(estimate, names)
        kernel, productivity = estimate.excitation
        shapes = estimate.shapes if kernel.has_decay_per_term else estimate.shapes[:, :, 0]
        self.weights_ = estimate.coefficients()[0].reshape(len(names), len(names), -1)
        self.decay_ = np.exp(shapes[..., 0])
        if self._is_fixed:  # as given, to the last bit
            self.decay_ = np.asarray(self.decay, float) + 0 * self.decay_
        self.exponent_ = shapes[..., 1] if "exponent" in kernel.extra_names else None
        self.cutoff_ = kernel.cutoff
        self.productivity_: Any = None
        if productivity is not None:
            self.productivity_ = shapes[..., -1] / productivity.scale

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


def _checked_decays(decay: Any, form: type[HawkesKernel], d: int, order: int) -> np.ndarray:
    """Indexed [target, source, component]."""
    shape = (d, d, order) if form.has_decay_per_term else (d, d)
    return check_terms(decay, "decay", shape).reshape(d, d, -1)


def _checked_mask(mask: Any, names: tuple) -> np.ndarray | None:
    d = len(names)
    if mask is None:
        return None
    if hasattr(mask, "columns") and hasattr(mask, "loc"):
        if set(mask.index) != set(names) or set(mask.columns) != set(names):
            raise ValueError(f"The rows and columns of mask must be the streams {listing(names)}.")
        mask = mask.loc[list(names), list(names)]
    values = np.asarray(mask, object)
    if values.shape != (d, d) or not ((values == 0) | (values == 1)).all():
        raise ValueError(
            f"mask must be booleans of shape {(d, d)}, indexed [target, source], and True where a "
            f"kernel may be; got {mask!r}."
        )
    return values.astype(bool)


def _given_kernels(
    form: type[HawkesKernel], d: int, weights: Any, decay: Any, exponent: Any
) -> KernelEstimate:
    terms = last_axis(weights)
    order = terms[0] if terms else 1
    if order > (form.max_order or 1):
        raise ValueError(f"branching_matrix has {order} terms, more than this kernel can have.")
    sign = "" if form.is_signed else "non-negative"
    weights = check_array(weights, "branching_matrix", (d, d, *terms), sign)
    decays = _checked_decays(decay, form, d, order)
    shapes = np.log(decays)[..., None]
    slowest = float(decays.min())
    if (exponent is None) == bool(form.extra_names):
        raise ValueError("exponent is needed for kernel='power_law', and for no other kernel.")
    if exponent is not None:
        exponents = check_array(exponent, "exponent", (d, d))
        if exponents.min() < MIN_EXPONENT or exponents.max() > MAX_EXPONENT:
            raise ValueError(
                f"exponent must lie from {MIN_EXPONENT} to {MAX_EXPONENT:g}; got {exponent!r}. For "
                "a lower one, use ETAS.from_params."
            )
        slowest *= min(MISSED_MASS ** (1 / (exponents.min() - 1)), 1e-12)
        shapes = np.concatenate((shapes, exponents[:, :, None, None]), axis=3)
    kernel = form.of(order, slowest, float(decays.max()))
    weights = weights.reshape(d, d, kernel.n_components, -1) @ laguerre_matrix(kernel.n_weights)
    return KernelEstimate.given(Excitation(kernel), weights, shapes)
