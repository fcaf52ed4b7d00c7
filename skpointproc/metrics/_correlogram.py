"""Histograms of lags, and their cumulative, edge-corrected form."""

import math
from typing import Any

import numpy as np

from .._checks import check_n_jobs
from .._correlogram.all_pairs import centred_counts, check_size, merged_streams
from ..events._clock import Duration, bins_per_side, parse_lags
from ..events._columns import as_labels
from ..events._views import StreamPair, as_sorted, choose_pair, overlap


def _read_pair(X: Any, streams: tuple | None) -> StreamPair:
    events = as_sorted(X)
    return StreamPair.of(events, choose_pair(events, streams))


def cross_correlogram(
    X: Any,
    bin_width: Duration,
    max_lag: Duration,
    streams: tuple | None = None,
    *,
    n_jobs: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    r"""Count pairs of events by their lag, second stream's time minus the first's.

    Bin :math:`k` counts the pairs of one window with :math:`|y - x - kw| \le w / 2`, for every
    :math:`|kw|` up to ``max_lag``. **A peak at a positive lag means that the first stream leads.**

    On a rounded clock a lag fills its tick, and a bin that covers part of the tick gets that part
    of the count; elsewhere a lag on the edge between two bins gives half to each. So independent
    streams give a flat histogram at any width, and swapping the streams mirrors it. Counts are
    whole numbers when the width is an odd number of ticks.

    Parameters
    ----------
    X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
    bin_width, max_lag : duration
        In seconds (or a timedelta, or a string such as ``"250us"``) for datetimes and for `Events`
        with a unit; otherwise in the unit of the stamps.
    streams : pair of labels, optional
        The first and second stream. Needed when X has more than two. One stream twice gives its
        autocorrelogram, without the pairs of an event with itself.
    n_jobs : int, optional
        Threads.

    Returns
    -------
    lags : ndarray of shape (n_bins,)
        Bin centres, symmetric about 0.
    counts : ndarray of float, shape (n_bins,)

    See Also
    --------
    correlograms : All pairs at once.
    skpointproc.KernelLeadLag : The position of the peak.

    References
    ----------
    Shiotani, Hayashi and Koike (2026), "On lead-lag estimation of non-synchronously observed
    point processes", section 4, relate it to the kernel estimate.

    Examples
    --------
    >>> from skpointproc.metrics import cross_correlogram
    >>> cross_correlogram([[10, 20, 30], [11, 21, 29]], bin_width=1, max_lag=2)
    (array([-2., -1.,  0.,  1.,  2.]), array([0., 1., 0., 2., 0.]))
    """
    names = as_labels(streams) if isinstance(streams, list | tuple | np.ndarray) else ()
    if len(names) == 2 and names[0] == names[1]:
        lags, tables = correlograms(X, bin_width, max_lag, names[:1], n_jobs=n_jobs)
        return lags, tables[0, 0]
    pair = _read_pair(X, streams)
    timescale = pair.timescale
    width = timescale.parse(bin_width, "bin_width")
    reach = bins_per_side(timescale.parse(max_lag, "max_lag"), width)
    offsets = np.arange(-reach, reach + 1)
    edges = timescale.to_ticks((np.append(offsets, offsets[-1] + 1) - 0.5) * width)
    pairs = pair.lags(edges[-1] + 0.5, check_n_jobs(n_jobs))
    counts = np.zeros(offsets.size)
    for table in pairs.tables(edges[0] - 0.5, edges[-1] + 0.5):
        counts += np.diff(table.cumulative(edges, timescale.rounded))
    return timescale.from_ticks(offsets * timescale.measure(width)), counts


def correlograms(
    X: Any,
    bin_width: Duration,
    max_lag: Duration,
    streams: Any = None,
    *,
    n_jobs: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `cross_correlogram` of every two streams, and every autocorrelogram, in one walk.

    Parameters
    ----------
    X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
    bin_width, max_lag : duration
        As for `cross_correlogram`, whose rules for lags on an edge hold here too.
    streams : list of labels, optional
        By default all, in the order of ``stream_names``.
    n_jobs : int, optional
        Threads.

    Returns
    -------
    lags : ndarray of shape (n_bins,)
        Bin centres, symmetric about 0.
    counts : ndarray of float, shape (d, d, n_bins)
        Indexed [first, second, bin]: **a peak at a positive lag means that the first leads.** The
        diagonal leaves out the pairs of an event with itself.

    See Also
    --------
    skpointproc.Connectivity : Tests which of their peaks and troughs are real.

    Examples
    --------
    >>> from skpointproc.metrics import correlograms
    >>> lags, counts = correlograms([[10, 12, 30], [11, 31]], bin_width=1, max_lag=2)
    >>> counts[0, 1], counts[0, 0]
    (array([0., 1., 0., 2., 0.]), array([1., 0., 0., 0., 1.]))
    """
    events, n_jobs = as_sorted(X), check_n_jobs(n_jobs)
    names = events.stream_names if streams is None else as_labels(streams)
    events.require_streams(names)
    timescale = events.timescale
    width = timescale.parse(bin_width, "bin_width")
    reach = bins_per_side(timescale.parse(max_lag, "max_lag"), width)
    check_size(len(names), 2 * reach + 1, "Raise bin_width, lower max_lag, or pick streams.")
    edges = timescale.to_ticks((np.arange(reach + 1) + 0.5) * width)
    counts = centred_counts(merged_streams(events, names), edges, timescale.rounded, n_jobs)
    return timescale.from_ticks(np.arange(-reach, reach + 1) * timescale.measure(width)), counts


def cross_k_function(
    X: Any, radii: Any, streams: tuple | None = None, *, n_jobs: int | None = None
) -> np.ndarray:
    r"""Ripley's cross-K function: the cross-pair correlation integrated from -r to r.

    .. math:: \hat K(r) = \frac{1}{\lambda_1 \lambda_2} \sum_{|y - x| \le r}
              \frac{1}{\sum_w \max(T_w - |y - x|, 0)},

    where the :math:`\lambda` are the streams' rates and the :math:`T_w` the lengths of the
    windows. Independent streams give :math:`2r`, and more means attraction. The order of the
    streams does not matter. On a rounded clock a lag fills its tick, as in `cross_correlogram`.

    Parameters
    ----------
    X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
    radii : array-like of durations
        From 0 to below the longest window; units as for `cross_correlogram`.
    streams : pair of labels, optional
    n_jobs : int, optional
        Threads.

    Returns
    -------
    ndarray of the shape of ``radii``
        In the unit of the radii.

    References
    ----------
    Ripley (1976), "The second-order analysis of stationary point processes" (doi:10.2307/3212829).

    Examples
    --------
    >>> from skpointproc import simulate
    >>> from skpointproc.metrics import cross_k_function
    >>> independent = simulate.poisson([20, 20], 1000, random_state=0)
    >>> cross_k_function(independent, [0.5, 1]).round(1)
    array([1., 2.])
    """
    pair = _read_pair(X, streams)
    pair.require_events()
    timescale = pair.timescale
    ticks = np.asarray(timescale.to_ticks(parse_lags(radii, "radii", timescale.in_seconds)))
    # Lags are whole ticks, so without spreading a closed interval ends half a tick further out.
    ends = ticks if timescale.rounded else np.floor(ticks) + 0.5
    reach = math.ceil(ends.max(initial=0) - 0.5)
    if ticks.min(initial=0) < 0 or reach >= pair.lengths.max():
        longest = timescale.format_ticks(pair.lengths.max())
        raise ValueError(f"radii must be at least 0 and below the longest window, {longest}.")
    pairs = pair.lags(reach, check_n_jobs(n_jobs), "radii")
    total = np.zeros(ticks.shape)
    for table in pairs.tables(-reach, reach):
        corrected = table._replace(weights=table.weights / overlap(pair.lengths, table.lags))
        total += corrected.cumulative(ends, timescale.rounded)
        total -= corrected.cumulative(-ends, timescale.rounded)
    return timescale.from_ticks(total / pair.rate_product())
