"""From an estimator's parameters to a likelihood fit: the model, the search, and the selection."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import listing
from .._stats.pvalues import qvalues
from ..events._timeline import Timeline
from ..events._views import SortedEvents
from ..models.hawkes._baseline_pieces import BaselinePieces
from ..models.hawkes._excitation import Excitation
from ..models.hawkes._kernels import HawkesKernel
from ..models.hawkes._productivities import Productivity
from ._base import floors
from ._many_streams import fit_at_common_decay, fit_clear_pairs, has_many_streams
from ._maximum_likelihood import LikelihoodFit
from ._model import HawkesModel
from ._standard_errors import KernelEstimate
from ._starting_values import decay_range, fit_fixed, fit_per_pair, fit_shared

# The limit on the entries of all targets' Hessians.
MAX_HESSIAN_ENTRIES = 5 * 10**7
# Events, times streams, times the exponentials in one kernel: about an hour's work.
MAX_WORK = 3 * 10**9
# The share of its mean rate below which no baseline or intensity falls: enough to keep the log
# finite, too little to cost likelihood.
FLOOR = 1e-9


class KernelFit(NamedTuple):
    """``pvalues`` are those of the model as it was asked for, before any selection."""

    model: HawkesModel
    fit: LikelihoodFit
    pvalues: np.ndarray


def checked_marks(events: SortedEvents, names: tuple, what: str, positive: bool) -> np.ndarray:
    """The mark of each row, which the modelled streams must all have."""
    if events.row_marks is None:
        raise ValueError(
            f"X has no marks, and this model needs {what}. Pass Events(times, marks=...), a frame "
            "with a column 'mark', or an array of time, stream and mark."
        )
    marks, is_modelled = events.row_marks, np.array([name in names for name in events.stream_names])
    is_bad = is_modelled[events.row_codes] & ~(marks > (0 if positive else -np.inf))
    if is_bad.any():
        row = int(is_bad.argmax())
        kept = "X.marks > 0" if positive else "~np.isnan(X.marks)"
        raise ValueError(
            f"{is_bad.sum():,} events lack {'positive ' * positive}{what}, first row {row}, which "
            f"has {marks[row]:g}. Fill them in, or drop them with X[{kept}]."
        )
    return marks


def checked_mask(mask: Any, names: tuple) -> np.ndarray:
    d = len(names)
    if mask is None:
        return np.ones((d, d), bool)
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


def build_model(
    pieces: BaselinePieces,
    form: type[HawkesKernel],
    order: int,
    productivity: type[Productivity] | None,
    decays: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> HawkesModel:
    """``decays`` are fixed ones, indexed [target, source, component]."""
    timeline, d = pieces.timeline, pieces.timeline.n_streams
    if decays is None:
        slowest, fastest = decay_range(timeline, order * form.is_signed)
        bounds: Any = np.reshape([slowest, fastest], (2, 1, 1, 1))
    else:
        bounds = np.log(decays)
        longest = timeline.from_steps(timeline.lengths.max())
        slowest, fastest = min(-math.log(longest), bounds.min()), bounds.max()
    kernel = form.of(order, math.exp(slowest), math.exp(fastest))
    by_mark = None if productivity is None else productivity.of(_marks_by_stream(timeline))
    excitation = Excitation(kernel, by_mark)
    shape_bounds = np.empty((2, d, d, kernel.n_components, 1 + len(excitation.extra_bounds)))
    size = pieces.size + d * (order + shape_bounds[0, 0, 0].size)
    if d * pieces.size**2 > MAX_HESSIAN_ENTRIES / 2:
        raise ValueError(
            f"A baseline with {pieces.size:,} levels in each of {d} streams exceeds the limit. Use "
            "fewer windows or knots, or CumulantHawkes."
        )
    if (
        d * size**2 > MAX_HESSIAN_ENTRIES
        or timeline.steps.size * d * order * kernel.n_rates > MAX_WORK
    ):
        raise ValueError(
            f"{timeline.steps.size} events in {d} streams exceed the limit for this kernel. "
            "Lower order, pick fewer streams, or use CumulantHawkes."
        )
    shape_bounds[..., 0] = bounds
    shape_bounds[..., 1:] = excitation.extra_bounds.T[:, None, None, None]
    lowest = floors(timeline.scored_counts, timeline.scored_duration, FLOOR)
    mask = np.ones((d, d), bool) if mask is None else mask
    return HawkesModel(pieces, excitation, lowest, shape_bounds, mask, n_jobs, verbose)


def fit_kernels(model: HawkesModel, is_shared: bool, fdr: float | None = None) -> KernelFit:
    """The maximum; with ``fdr``, that of the kernels which are significant at this rate."""
    first = _maximum(model, is_shared)
    if fdr is None:
        return first
    selected = replace(model, mask=qvalues(first.pvalues) <= fdr)
    return _maximum(selected, is_shared)._replace(pvalues=first.pvalues)


def _maximum(model: HawkesModel, is_shared: bool) -> KernelFit:
    def pvalues(fit: LikelihoodFit, searched: float = 0.0) -> np.ndarray:
        return KernelEstimate.of(model.excitation, fit, False).pvalues(searched)

    searched = float(np.ptp(model.shape_bounds[:, 0, 0, 0, 0]))
    if not searched:
        return KernelFit(model, fit := fit_fixed(model), pvalues(fit))
    if is_shared or model.timeline.n_streams == 1:
        fit = fit_shared(model)
        # Among many pairs, one that has no kernel hardly moves the decay.
        return KernelFit(model, fit, pvalues(fit, searched / max(model.mask.sum(), 1)))
    is_many = has_many_streams(model)
    common = fit_at_common_decay(model) if is_many else fit_shared(model)
    fit = fit_clear_pairs(model, common) if is_many else fit_per_pair(model, common)
    # A kernel may show at the common decay, or only at its own.
    return KernelFit(
        model, fit, np.minimum(2 * np.fmin(pvalues(common), pvalues(fit, searched)), 1)
    )


def _marks_by_stream(timeline: Timeline) -> list[np.ndarray]:
    assert timeline.marks is not None
    return np.split(timeline.marks[timeline.stream_order], np.cumsum(timeline.counts)[:-1])
