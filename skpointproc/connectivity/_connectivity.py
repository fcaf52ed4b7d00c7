"""Signed, directed effects between many streams."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, refuse_sample_weight
from .._checks import brief, check_n_jobs, check_positive, listing
from .._correlogram.all_pairs import check_size, merged_streams, one_sided_counts
from .._progress import check_verbose
from .._stats.results import summary_frame
from ..events._clock import Duration, parse_lags
from ..events._columns import as_labels
from ..events._timeline import Timeline
from ..events._views import NO_TIME, SortedEvents, as_sorted, overlap
from ..models.hawkes._baseline_pieces import BaselinePieces
from ..models.hawkes._process import IntensityTrace
from ..models.hawkes._step_process import StepProcess
from . import _diagnostics as diagnostics
from ._bins import LagBins
from ._default_lags import default_lags
from ._network import Network, adjusted_pvalues, pair_number
from ._pair_fits import PairFits
from ._trials import between_trials

# The default max_lag, in multiples of the longest lag of an effect.
REACH = 7
MAX_STREAMS, MAX_BINS = 1000, 2000
# The share of its mean rate below which no intensity falls.
FLOOR = 0.01


class Connectivity(EventEstimator):
    r"""Who excites and who inhibits whom: fast effects in all correlograms, above slow baselines.

    The expected count of pairs in which the target follows the source by :math:`u` is

    .. math:: c(u) = b(u) + m(u) + N_s \, h_{ts}(u) + N_t \, h_{st}(-u).

    The effect :math:`h_{ts}` counts within ``lags``, and its integral there is the strength: **the
    extra target events per source event, negative for inhibition.** The baseline :math:`b` is a
    Gaussian process whose smoothness is learnt from each pair and from all pairs together; it takes
    up shared rhythms and slow drive. :math:`m` is what is explained otherwise: by chains and common
    sources among the other edges, by the source's bursts, by duplicates, and with eight windows or
    more by a stimulus that repeats from the start of each. Errors allow for bursts.

    Durations are in seconds (or timedeltas, or strings such as ``"6ms"``) for datetimes and for
    `Events` with a unit; otherwise in the unit of the stamps.

    Parameters
    ----------
    lags : (duration, duration), optional
        The range in which an effect counts, such as ``("1ms", "6ms")`` for synapses. Duplicates
        should lie nearer 0 than it. By default it surrounds the shortest lags at which the two
        sides of the correlograms differ clearly; state it if you know it.
    max_lag : duration, optional
        How far the baseline is fitted; by default seven times the end of ``lags``.
    fdr : float, default=0.01
        The false discovery rate of ``significant_``, by the method of Benjamini and Hochberg.
    streams : list of labels, optional
        By default all.
    n_jobs : int, optional
        Threads.
    verbose : bool, default=False
        Show progress bars over the pairs of streams.

    Attributes
    ----------
    strength_, strength_se_ : ndarray of shape (d, d)
        Indexed [target, source], like all matrices here, with NaN on the diagonal.
    latency_ : ndarray of shape (d, d)
        The lag at which the effect is largest. It means nothing without a significant effect.
    pvalues_ : ndarray of shape (d, d)
        Two-sided, for the shape of effect that fits best, allowing for that choice. NaN where a
        pair has too few events to judge: fewer than five coincidences within ``lags``, both seen
        and expected.
    significant_ : ndarray of bool, shape (d, d)
    lags_ : (float, float)
        The range, moved to the edges of bins.
    max_lag_ : float
    streams_ : tuple
    rates_ : ndarray of shape (d,)
    windows_, time_unit_
        As for every estimator.

    See Also
    --------
    LeadLagNetwork : One lag for each pair, to a fraction of a tick.
    CumulantHawkes : Whole kernels, slow ones too, given all other streams.
    skpointproc.plotting.CorrelogramDisplay : The correlograms with their fitted parts.

    References
    ----------
    Kobayashi et al. (2019), "Reconstructing neuronal circuitry from parallel spike trains"
    (doi:10.1038/s41467-019-12225-2), also fit delayed exponentials above a slow baseline. Perkel,
    Gerstein and Moore (1967), "Neuronal spike trains and stochastic point processes II", introduced
    the shift predictor.

    Examples
    --------
    >>> from skpointproc import Connectivity, datasets
    >>> network = Connectivity(lags=("4ms", "9ms")).fit(datasets.load_grasshopper())
    >>> network.to_frame().query("significant")[["source", "target"]]
      source  target
    0  sound  spikes
    """

    def __init__(
        self,
        *,
        lags: tuple[Duration, Duration] | None = None,
        max_lag: Duration | None = None,
        fdr: float = 0.01,
        streams: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.lags = lags
        self.max_lag = max_lag
        self.fdr = fdr
        self.streams = streams
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Test both directions of every pair of streams.

        Parameters
        ----------
        X : Events, DataFrame, array, one array per stream, or another library's spike trains
        y : ignored
        """
        fdr, n_jobs = check_positive(self.fdr, "fdr", 1), check_n_jobs(self.n_jobs)
        verbose, events = check_verbose(self.verbose), as_sorted(X)
        names = events.stream_names if self.streams is None else as_labels(self.streams)
        events.require_streams(names)
        if len(names) > MAX_STREAMS:
            raise ValueError(
                f"X has {len(names):,} streams, above the limit of {MAX_STREAMS:,}. Pick some with "
                "streams=."
            )
        lengths, timescale = events.layout.lengths, events.timescale
        n_events, order = _by_activity(events, names)
        if not lengths.sum():
            raise ValueError(NO_TIME)
        merged = merged_streams(events, tuple(names[k] for k in order))
        low, high = self._range(events) or default_lags(merged, lengths.sum(), n_jobs)
        bins, width = LagBins.for_lags(low, high, self._reach(events, high))
        exposure = overlap(lengths, bins.centres[bins.size :] * width) / lengths.sum()
        check_size(order.size, bins.size, "Lower max_lag, or pick fewer streams.")
        if bins.size > MAX_BINS:
            raise ValueError(
                f"lags and max_lag need {bins.size:,} bins, above the limit of {MAX_BINS:,}. Widen "
                "lags, or lower max_lag."
            )
        counts, ties = one_sided_counts(merged, width, bins.size, n_jobs)
        between = between_trials(merged, events.layout, width, counts, n_jobs)
        network = Network(bins, counts, ties, n_events[order], np.maximum(exposure, 1e-3), between)
        fits = network.fit(n_jobs, verbose)

        self._bins, self._width, self._tick = asdict(bins), width, float(timescale.tick)
        self._order, self._counts = order, counts
        self.streams_, self.rates_ = names, n_events / timescale.from_ticks(lengths.sum())
        self._store(network, fits)
        self.significant_ = self._qvalues <= fdr
        ends = timescale.from_ticks(width * np.array([bins.first, bins.last, bins.size])).tolist()
        self.lags_, self.max_lag_ = tuple(ends[:2]), ends[2]
        self._record_layout(events)
        sources = order[network.sources]
        diagnostics.warn_of_untested(self.pvalues_, names)
        is_edge = self.significant_[sources[::-1], sources]
        diagnostics.warn_of_pile_up(network, fdr, is_edge, names, sources)
        diagnostics.warn_of_late_peaks(network, is_edge, names, sources, width, timescale)
        diagnostics.warn_of_common_input(network, is_edge, events.layout)
        return self

    def _range(self, events: SortedEvents) -> tuple[float, float] | None:
        if self.lags is None:
            return None
        lags, timescale = (
            parse_lags(self.lags, "lags", events.timescale.in_seconds),
            events.timescale,
        )
        if lags.shape != (2,) or not 0 <= lags[0] < lags[1]:
            raise ValueError(
                "lags must be the two ends of a range from 0 up, such as ('1ms', '6ms'); got "
                f"{brief(self.lags)}."
            )
        low, high = timescale.measure(lags)
        if high < 1:
            raise ValueError(
                f"lags end before one tick of the clock, {timescale.format_ticks(1)}. Raise them; "
                f"numbers are in {timescale.unit_words}."
            )
        if 2 * high >= events.layout.lengths.max():
            raise ValueError(
                f"lags must end before half of the longest window, which is "
                f"{timescale.format_ticks(events.layout.lengths.max())} long. Lower them; numbers "
                f"are in {timescale.unit_words}."
            )
        return low, high

    def _reach(self, events: SortedEvents, high: float) -> float:
        if self.max_lag is None:
            return min(REACH * high, events.layout.lengths.max() / 2)
        reach = events.timescale.measure(events.timescale.parse(self.max_lag, "max_lag"))
        if reach < 2 * high:
            raise ValueError(
                "max_lag must be at least twice the end of lags, "
                f"{events.timescale.format_ticks(high)}, to leave room for a baseline. Raise it."
            )
        return reach

    def _store(self, network: Network, fits: PairFits) -> None:
        effects, bins, d = fits.effects, network.bins, len(self.streams_)
        sources, targets = self._order[network.sources], self._order[network.sources[::-1]]

        def matrix(values: np.ndarray) -> np.ndarray:
            out = np.full((d, d, *values.shape[2:]), np.nan, values.dtype)
            out[targets, sources] = values
            return out

        kernels, n_events = network.kernels(fits), network.n_events[network.sources]
        strengths = kernels.sum(axis=2)
        # The correction for the source's bursts is known to about half of its size.
        errors = np.hypot(effects.errors, (effects.totals - strengths * n_events) / 2) / n_events
        self.strength_, self.strength_se_ = matrix(strengths), matrix(errors)
        self.pvalues_, self._qvalues = (
            matrix(effects.pvalues),
            matrix(adjusted_pvalues(effects.pvalues)),
        )
        sizes = kernels * np.sign(strengths)[..., None]
        tops = np.maximum(sizes - sizes.max(axis=2, keepdims=True) / 2, 0) + 1e-300
        centres = bins.pool_centres[bins.in_range] * self._width * self._tick
        self.latency_ = matrix(tops @ centres / tops.sum(axis=2))
        self._kernels = matrix(kernels.astype(np.float32))
        self._curves, self._means = effects.curves.astype(np.float32), fits.means.astype(np.float32)

    def _curves_of(self, source: int, target: int) -> tuple[np.ndarray, ...]:
        """The bins' centres, and in each the counts, the baseline and the significant effects."""
        bins, (d, order) = LagBins(**self._bins), (self._order.size, self._order.tolist())
        lags, effects = bins.centres * self._width * self._tick, np.zeros((2, bins.size))
        if source not in order or target not in order:
            return lags, *np.zeros((3, lags.size))
        i, j = order.index(source), order.index(target)
        counts = np.append(self._counts[j, i, ::-1], self._counts[i, j])
        if i == j:
            return lags, counts, *np.full((2, lags.size), np.nan)
        row, way = pair_number(min(i, j), max(i, j), d), 1 if i < j else -1
        means = np.interp(
            bins.centres, bins.pool_centres, self._means[row, ::way] / bins.pool_sizes
        )
        is_shown = self.significant_[[target, source], [source, target]]
        effects[:, bins.first : bins.last] = self._curves[::way, row] * is_shown[:, None]
        return lags, counts, means, np.append(effects[1, ::-1], effects[0])

    def predict(self, X: Any) -> np.ndarray:
        """The rate of each event's own stream just before it, given the significant effects.

        That is a constant, plus the effects of the strictly earlier events of X, and at least a
        hundredth of the stream's mean rate. The slow baselines play no part.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X, with NaN for streams that were not fitted.
        """
        events, timeline, trace = self._trace(X)
        return timeline.to_rows(trace.intensities, len(events))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The log-likelihood per event of the rates of `predict`; higher is better.

        It compares ``lags``, ``max_lag`` and ``fdr``.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        _, timeline, trace = self._trace(X)
        return trace.log_likelihood() / max(timeline.steps.size, 1)

    def _trace(self, X: Any) -> tuple[SortedEvents, Timeline, IntensityTrace]:
        check_is_fitted(self)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        if not events.n_windows:
            raise ValueError("X has neither events nor a window. Select at least one row.")
        timeline, bins = Timeline.of(events, self.streams_), LagBins(**self._bins)
        masses = np.where(self.significant_[..., None], self._kernels, 0).astype(float)
        edges = (np.arange(bins.first, bins.last + 1) * self._width - 0.5) * self._tick
        kernels = np.pad(masses / (self._width * self._tick), ((0, 0), (0, 0), (1, 0)))
        floor = FLOOR * np.maximum(self.rates_, 1 / np.diff(self.windows_).sum())
        constants = np.maximum(self.rates_ - masses.sum(axis=2) @ self.rates_, floor)
        process = StepProcess(constants, floor, np.append(0, edges), kernels)
        return events, timeline, process.trace(BaselinePieces.constant(timeline))

    def to_frame(self) -> pd.DataFrame:
        """An edge list with a row for each ordered pair, the most significant first.

        ``networkx.from_pandas_edgelist(frame[frame.significant], edge_attr=True,
        create_using=networkx.DiGraph)`` makes a graph of it.

        Returns
        -------
        DataFrame
            ``source``, ``target``, ``strength``, ``std_error``, ``latency``, ``pvalue``, ``qvalue``
            (the least false discovery rate at which it is an edge) and ``significant``.
        """
        check_is_fitted(self)
        names = pd.Index(self.streams_, tupleize_cols=False)
        sources, targets = np.nonzero(~np.eye(names.size, dtype=bool))
        columns = {"strength": self.strength_, "std_error": self.strength_se_}
        columns |= {"latency": self.latency_, "pvalue": self.pvalues_, "qvalue": self._qvalues}
        columns |= {"significant": self.significant_}
        ends = {"source": names[sources], "target": names[targets]}
        frame = pd.DataFrame(ends | {name: own[targets, sources] for name, own in columns.items()})
        return frame.sort_values("pvalue", kind="stable", ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Each ``strength[target, source]`` with its standard error and 95% normal interval."""
        check_is_fitted(self)
        names, pairs = self.streams_, np.nonzero(~np.eye(len(self.streams_), dtype=bool))
        labels = [f"strength[{names[i]}, {names[j]}]" for i, j in zip(*pairs, strict=True)]
        return summary_frame(
            dict(zip(labels, self.strength_[pairs], strict=True)), self.strength_se_[pairs]
        )


def _by_activity(events: SortedEvents, names: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The streams' counts, and those with events in an order that relabelling cannot change."""
    codes, n_streams = merged_streams(events, names).codes, len(names)
    counts = np.bincount(codes, minlength=n_streams)
    order = np.lexsort((np.bincount(codes, np.arange(codes.size), n_streams), -counts))
    if (n_active := np.count_nonzero(counts)) < 2:
        raise ValueError(
            f"Connections are between streams, and X has events in {n_active} of {listing(names)}. "
            "Give each event a stream label, or use Events.from_streams."
        )
    return counts, order[:n_active]
