"""Whether two fitted lags differ, also when the fits share events."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from .._checks import check_level, listing
from .._compose import fitted_steps
from .._core.walk import Stream
from .._correlogram.nulls import Source, blocked_of
from .._correlogram.table import MIN_BLOCKS, N_BLOCKS
from .._stats.blocks import cut_blocks
from ..leadlag._base import LeadLagEstimator
from ..leadlag._subtick import standard_error


class LagComparison(NamedTuple):
    """The result of `compare_lags`, in the unit of the lags.

    Attributes
    ----------
    difference : float
        The first fit's lag less the second's.
    std_error, lower, upper : float
        Its standard error and confidence interval.
    pvalue : float
        Two-sided, that the lags are equal.
    """

    difference: float
    std_error: float
    lower: float
    upper: float
    pvalue: float


def compare_lags(a: Any, b: Any, *, level: float = 0.95) -> LagComparison:
    r"""Test whether two fits have the same lag, such as those of two days or two kinds of trade.

    Each lag is the centre :math:`\theta` of its peak, as by ``KernelLeadLag(subtick=True)``:

    .. math:: \sum_{x, y} \psi\left(\frac{y - x - \theta}{s}\right) = 0,

    where :math:`\psi(u) = u` up to 1, and falls to 0 at 2. On a skewed peak the centre depends on
    :math:`s`, so both get the larger of their two; ``difference`` is therefore not exactly
    ``a.lag_ - b.lag_``. The error comes from blocks of time that both fits have in common, so they
    may share events. **A positive difference means that the first stream leads by more in a.**

    Parameters
    ----------
    a, b : KernelLeadLag, LepskiCV or DSEstimator
        Fitted by ``fit``, in one unit of time. Also a pipeline or search that ends in one.
    level : float, default=0.95

    Returns
    -------
    LagComparison
        ``difference`` (a less b), ``std_error``, ``lower``, ``upper`` and ``pvalue``. They presume
        that each fit has a peak: see its ``independence_test``.

    See Also
    --------
    skpointproc.model_selection.fit_by : A lag for each day or time of day.

    References
    ----------
    Hampel (1974), "The influence curve and its role in robust estimation".

    Examples
    --------
    >>> import numpy as np
    >>> from skpointproc import KernelLeadLag
    >>> from skpointproc.metrics import compare_lags
    >>> rng = np.random.default_rng(0)
    >>> first = rng.uniform(0, 1e7, 10_000)
    >>> days = [np.floor([first, first + rng.normal(lag, 0.2, 10_000)]) for lag in (2.3, 2.1)]
    >>> result = compare_lags(*(KernelLeadLag(max_lag=20).fit(list(day)) for day in days))
    >>> round(result.difference, 1), result.pvalue < 1e-6
    (0.2, True)
    """
    level, models = check_level(level), [_checked(a), _checked(b)]
    fits = [model._fitted_lag() for model in models]
    if models[0].time_unit_ != models[1].time_unit_:
        raise ValueError("One fit is in seconds, and one in plain stamps. State the unit of both.")
    if models[0].streams_ == models[1].streams_[::-1]:
        raise ValueError(
            f"The fits have the streams {listing(models[0].streams_)} in opposite orders, so their "
            "lags have opposite signs. Set the same streams= on both."
        )
    for fit in fits:
        fit.blocked.require_events("Comparing lags")
    ticks = [float(fit.blocked.pair.timescale.tick) for fit in fits]
    scale = max(fit.scale * tick for fit, tick in zip(fits, ticks, strict=True))
    cuts = _common_cuts([fit.source for fit in fits], [model._data["origin"] for model in models])
    first, second = (fits[k].centre(cuts[k], scale / ticks[k]) for k in (0, 1))
    difference = float(first.lag * ticks[0] - second.lag * ticks[1])
    error = standard_error(
        first.influences * ticks[0] - second.influences * ticks[1],
        max(first.extra_error * ticks[0], second.extra_error * ticks[1]),
    )
    # A short fit fills few of the blocks, and its error is then known less well.
    n_blocks = min(np.count_nonzero(np.diff(offsets)) for offsets in cuts)
    if n_blocks < MIN_BLOCKS or not np.isfinite(error):
        return LagComparison(difference, np.inf, -np.inf, np.inf, 1.0)
    margin = float(stdtrit(n_blocks - 1, (1 + level) / 2) * error)
    pvalue = float(2 * stdtr(n_blocks - 1, -abs(difference) / error))
    return LagComparison(difference, float(error), difference - margin, difference + margin, pvalue)


def _checked(estimator: Any) -> LeadLagEstimator:
    model = fitted_steps(estimator)[-1]
    if not isinstance(model, LeadLagEstimator):
        raise TypeError(
            f"compare_lags takes two fits of KernelLeadLag, LepskiCV or DSEstimator; got {model!r}."
        )
    return model


def _common_cuts(sources: list[Source], origins: list[float]) -> list[np.ndarray]:
    """Each fit's offsets of the same blocks of time, of which each fit fills enough."""
    pairs = [blocked_of(source).pair for source in sources]
    unit = min(float(pair.timescale.tick) for pair in pairs)
    keys = [
        (
            pair.realizations[pair.first.window_index()],
            (pair.first.ticks * float(pair.timescale.tick) + origin) / unit,
        )
        for pair, origin in zip(pairs, origins, strict=True)
    ]
    # Each fit gives as many events to the choice of cuts, so that a small one is not in one block.
    size = min(times.size for _, times in keys)
    rows = [np.linspace(0, times.size - 1, size).astype(int) for _, times in keys]
    owners, times = (
        np.concatenate([key[k][chosen] for key, chosen in zip(keys, rows, strict=True)])
        for k in (0, 1)
    )
    order = np.lexsort((times, owners))
    owners, times = owners[order], times[order]
    pooled = Stream(times, owners.searchsorted(np.arange(owners[-1] + 2)))
    inner = cut_blocks(pooled, 2 * N_BLOCKS, wide_gap=1)[1:-1]
    # Halfway across each gap, and before the first event of a new realization.
    is_new = owners[inner] != owners[inner - 1]
    places = np.where(is_new, -np.inf, (times[inner] + times[inner - 1]) / 2)
    cuts = []
    for fit_owners, fit_times in keys:
        begins, ends = (fit_owners.searchsorted(owners[inner], side) for side in ("left", "right"))
        found = [
            i + fit_times[i:j].searchsorted(p) for i, j, p in zip(begins, ends, places, strict=True)
        ]
        cuts.append(np.array([0, *found, fit_times.size]))
    return cuts
