"""Signed, directed effects between many streams, from their cross-correlograms.

As in Kobayashi et al. (2019), "Reconstructing neuronal circuitry from parallel spike trains", a
correlogram is a slow baseline plus a fast effect in each direction. `Connectivity.fit` counts all
correlograms in one walk, in the bins of `_lags`, and hands them to `_network`. That fits each pair
(`_baseline`, `_effects`) given what is explained otherwise (`_confounds`). The edges are the
effects that pass Benjamini and Hochberg's procedure.
"""

from dataclasses import asdict
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, atomic, refuse_sample_weight
from .._checks import brief, check_n_jobs, check_positive, listing, warn
from .._correlogram.all_pairs import check_size, merged_streams, one_sided_counts
from .._correlogram.nulls import MIN_TRIALS, TrialAlignment, shift_predictor
from .._correlogram.periods import hidden_grid
from .._progress import check_verbose
from .._stats.results import summary_frame
from ..events._clock import Duration, parse_lags
from ..events._columns import as_labels
from ..events._timeline import Timeline
from ..events._views import NO_TIME, SortedEvents, as_sorted, overlap
from ..exceptions import ClockWarning
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._process import IntensityTrace
from ..models.hawkes._step_process import StepProcess
from ._effects import MIN_COINCIDENCES, PairFits
from ._lags import LagBins, default_lags, usual_lags
from ._network import LateEffects, Network, adjusted_pvalues, pair_number
from ._trials import conditions_of, sharp_responses

# The default max_lag, in multiples of the longest lag of an effect.
REACH = 7
MAX_STREAMS, MAX_BINS = 1000, 2000
# The share of its mean rate below which no intensity falls.
MIN_RATE_SHARE = 0.01
# Fewer pairs than those of six streams may well all be linked.
MIN_PAIRS_FOR_COMMON_INPUT = 15


class Connectivity(EventEstimator):
    r"""Who excites and who inhibits whom: fast effects in all correlograms, above slow baselines.

    The expected count of pairs in which the target follows the source by :math:`u` is

    .. math:: c(u) = b(u) + m(u) + N_s \, h_{ts}(u) + N_t \, h_{st}(-u).

    The effect :math:`h_{ts}` counts within ``lags``, and its integral there is the strength: **the
    extra target events per source event, negative for inhibition.** The baseline :math:`b` is a
    Gaussian process whose smoothness is learnt from each pair and from all pairs together; it takes
    up shared rhythms and slow drive. :math:`m` is what is explained otherwise: by chains and common
    sources among the other edges, by the source's bursts, by duplicates, and with eight windows or
    more by a stimulus that repeats from the start of each. Errors allow for bursts, and for a
    bias that many pairs share (Efron's empirical null). Events in a sharp response to the stimulus
    are left out, as its variation between trials would look like edges.

    Durations are in seconds (or timedeltas, or strings such as ``"6ms"``) for datetimes and for
    `Events` with a unit; otherwise in the unit of the stamps.

    Parameters
    ----------
    lags : (duration, duration), optional
        The range in which an effect counts, such as ``("1ms", "6ms")`` for synapses. Duplicates
        should lie nearer 0 than it. By default that range, if the stamps have a unit and unless
        many pairs have a clear peak elsewhere; for plain numbers, one around such peaks. By
        default, too, a strong and sharp peak up to ``max_lag`` counts.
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
    condition : str, optional
        The field that holds each trial's stimulus. Only trials of one condition are compared.

    Attributes
    ----------
    strength_, strength_se_ : ndarray of shape (d, d)
        Indexed [target, source], like all matrices here, with NaN on the diagonal.
    latency_ : ndarray of shape (d, d)
        The lag at which the effect is largest. It means nothing without a significant effect.
    pvalues_ : ndarray of shape (d, d)
        Two-sided, for the shape of effect that fits best, allowing for that choice. It is below
        0.05 exactly if the 95% interval of the strength excludes 0. NaN where a
        pair has too few events to judge: fewer than five coincidences within ``lags``, both seen
        and expected.
    significant_ : ndarray of bool, shape (d, d)
    lags_ : (float, float)
        The range, moved to the edges of bins.
    max_lag_ : float
    responses_ : ndarray of shape (n, 2)
        The (start, end) of each stretch of the trials that was left out.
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
    >>> network = Connectivity().fit(datasets.load_grasshopper())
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
        condition: str | None = None,
    ) -> None:
        self.lags = lags
        self.max_lag = max_lag
        self.fdr = fdr
        self.streams = streams
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.condition = condition

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Test both directions of every pair of streams.

        Parameters
        ----------
        X : Events, DataFrame, array, one array per stream, or another library's spike trains
        y : ignored
        """
        fdr = check_positive(self.fdr, "fdr", 1)
        n_jobs = check_n_jobs(self.n_jobs)
        verbose = check_verbose(self.verbose)
        events = as_sorted(X, () if self.condition is None else [self.condition])
        names = events.stream_names if self.streams is None else as_labels(self.streams)
        n_events, order = _by_activity(events, names)
        lengths, timescale = events.layout.lengths, events.timescale
        if not lengths.sum():
            raise ValueError(NO_TIME)
        merged = merged_streams(events, tuple(names[k] for k in order))
        stated = self._stated_lags(events)
        conditions = conditions_of(events, self.condition)

        trials, responses = None, np.empty((0, 2))
        if lengths.size >= MIN_TRIALS:
            trials = TrialAlignment.of(events.layout, by_realization=False)
            longest = (stated or usual_lags(merged, events.layout))[1]
            is_evoked, responses = sharp_responses(merged, trials, longest)
            merged = merged.where(~is_evoked)
        low, high = stated or default_lags(merged, events.layout, n_jobs)
        reach = self._reach(events, high)
        if not stated:
            low, high = np.multiply([low, high], min(reach / high / 2, 1))
        # Bins must hold whole steps of a sample grid, also where a clock's correction has warped
        # it.
        step = hidden_grid(merged.events, timescale)
        step = step if 0 < step <= high / 4 else 1
        bins, width = LagBins.for_lags(low / step, high / step, reach / step)
        check_size(order.size, bins.size, "Lower max_lag, or pick fewer streams.")
        if bins.size > MAX_BINS:
            raise ValueError(
                f"lags and max_lag need {bins.size:,} bins, above the limit of {MAX_BINS:,}. Widen "
                "lags, or lower max_lag."
            )
        count = partial(one_sided_counts, width=width, n_bins=bins.size, n_jobs=n_jobs, step=step)
        counts, ties = count(merged)
        between = trials and shift_predictor(
            merged, trials, conditions, lambda part: count(part)[0]
        )
        exposure = overlap(lengths, bins.centres[bins.size :] * width * step) / lengths.sum()
        n_used = np.bincount(merged.codes, minlength=order.size).clip(1)
        network = Network(bins, counts, ties, n_used, np.maximum(exposure, 1e-3), between)
        found = network.fit(n_jobs, verbose)

        self._bins = asdict(bins)
        self._width = width
        self._tick = float(timescale.tick) * step
        self._order = order
        self._counts = counts
        self.streams_ = names
        self.rates_ = n_events / timescale.from_ticks(lengths.sum())
        self.responses_ = responses * float(timescale.tick)
        ends = timescale.from_ticks(width * step * np.array([bins.first, bins.last, bins.size]))
        self.lags_ = tuple(ends[:2].tolist())
        self.max_lag_ = float(ends[2])
        ignored = LateEffects(0 * found.late.curves, 0 * found.late.errors, np.ones(1))
        self._store_effects(network, found.pairs, ignored if stated else found.late)
        self.significant_ = self._qvalues <= fdr
        self._record_layout(events)

        sources = order[network.sources]
        is_edge = self.significant_[sources[::-1], sources]
        _warn_of_untested(self.pvalues_, names)
        if (is_discounted := (found.pile_up_qvalues <= fdr) & ~is_edge).any():
            _warn_of_pile_up(_first_pairs(is_discounted, found.pile_up_qvalues, names, sources))
        if (is_missed := (found.late.pvalues < 1) & ~is_edge).any() and stated:
            pairs = _first_pairs(is_missed, found.late.pvalues, names, sources)
            warn(
                f"The pairs {pairs} have a sharp peak beyond lags. It counts as no edge. If such "
                "delays are possible, widen lags, or leave them to the default."
            )
        _warn_of_common_input(is_edge)
        return self

    def _stated_lags(self, events: SortedEvents) -> tuple[float, float] | None:
        """``lags`` in ticks."""
        if self.lags is None:
            return None
        timescale = events.timescale
        lags = parse_lags(self.lags, "lags", timescale.in_seconds)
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
        """``max_lag`` in ticks."""
        if self.max_lag is None:
            return min(REACH * high, events.layout.lengths.max() / 2)
        reach = events.timescale.measure(events.timescale.parse(self.max_lag, "max_lag"))
        if reach < 2 * high and self.lags is not None:
            raise ValueError(
                "max_lag must be at least twice the end of lags, "
                f"{events.timescale.format_ticks(high)}, to leave room for a baseline. Raise it."
            )
        return reach

    def _store_effects(self, network: Network, fits: PairFits, late: LateEffects) -> None:
        effects, bins, d = fits.effects, network.bins, len(self.streams_)
        sources = self._order[network.sources]

        def matrix(values: np.ndarray) -> np.ndarray:
            """From [direction, pair] to [target, source]."""
            out = np.full((d, d, *values.shape[2:]), np.nan, values.dtype)
            out[sources[::-1], sources] = values
            return out

        kernels = network.kernels(fits)
        strengths = kernels.sum(axis=2)
        n_events = network.n_events[network.sources]
        # The correction for the source's bursts is known to about half of its size.
        errors = np.hypot(effects.errors, (effects.totals - strengths * n_events) / 2) / n_events
        kernels = network.with_late(kernels, late.curves / n_events[..., None])
        strengths = kernels.sum(axis=2)
        shape_pvalues = np.where(
            late.pvalues < 1, np.fmin(effects.pvalues, late.pvalues), effects.pvalues
        )
        pvalues, errors = _reconciled(
            shape_pvalues, strengths, np.hypot(errors, late.errors / n_events)
        )
        # The latency is the centroid of what lies above half of the effect's height.
        heights = kernels * np.sign(strengths)[..., None]
        weights = np.maximum(heights - heights.max(axis=2, keepdims=True) / 2, 0) + 1e-300
        centres = (
            bins.centres[bins.size + bins.first :][: kernels.shape[2]] * self._width * self._tick
        )
        self.strength_ = matrix(strengths)
        self.strength_se_ = matrix(errors)
        self.latency_ = matrix(weights @ centres / weights.sum(axis=2))
        self.pvalues_ = matrix(pvalues)
        self._shape_pvalues = matrix(shape_pvalues)
        self._qvalues = matrix(adjusted_pvalues(pvalues))
        self._kernels = matrix(kernels.astype(np.float32))
        self._curves = network.with_late(effects.curves, late.curves).astype(np.float32)
        self._means = fits.means.astype(np.float32)

    def _curves_of(self, source: int, target: int) -> tuple[np.ndarray, ...]:
        """The bins' centres, and in each the counts, the baseline and the significant effects."""
        bins = LagBins(**self._bins)
        order = self._order.tolist()
        lags = bins.centres * self._width * self._tick
        if source not in order or target not in order:
            return lags, *np.zeros((3, lags.size))
        i, j = order.index(source), order.index(target)
        counts = np.append(self._counts[j, i, ::-1], self._counts[i, j])
        if i == j:
            return lags, counts, *np.full((2, lags.size), np.nan)
        row = pair_number(min(i, j), max(i, j), len(order))
        way = 1 if i < j else -1
        densities = self._means[row, ::way] / bins.pool_sizes
        means = np.interp(bins.centres, bins.pool_centres, densities)
        is_shown = self.significant_[[target, source], [source, target]]
        effects = np.zeros((2, bins.size))
        effects[:, bins.first : bins.first + self._curves.shape[2]] = (
            self._curves[::way, row] * is_shown[:, None]
        )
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
        fields: list = [self.condition] if self.condition in getattr(X, "columns", ()) else []
        events = self._read_new(X, self.streams_, self.streams is not None, fields)
        if not events.n_windows:
            raise ValueError("X has neither events nor a window. Select at least one row.")
        timeline = Timeline.of(events, self.streams_)
        bins = LagBins(**self._bins)
        masses = np.where(self.significant_[..., None], self._kernels, 0).astype(float)
        edges = ((bins.first + np.arange(masses.shape[2] + 1)) * self._width - 0.5) * self._tick
        kernels = np.pad(masses / (self._width * self._tick), ((0, 0), (0, 0), (1, 0)))
        floor = MIN_RATE_SHARE * np.maximum(self.rates_, 1 / np.diff(self.windows_).sum())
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
            (the least false discovery rate at which it is an edge) and ``significant``; and
            ``shape_pvalue``, which is small also for an effect that moves events and adds none.
        """
        check_is_fitted(self)
        names = pd.Index(self.streams_, tupleize_cols=False)
        sources, targets = np.nonzero(~np.eye(names.size, dtype=bool))
        frame = pd.DataFrame(
            {
                "source": names[sources],
                "target": names[targets],
                "strength": self.strength_[targets, sources],
                "std_error": self.strength_se_[targets, sources],
                "latency": self.latency_[targets, sources],
                "pvalue": self.pvalues_[targets, sources],
                "qvalue": self._qvalues[targets, sources],
                "significant": self.significant_[targets, sources],
                "shape_pvalue": self._shape_pvalues[targets, sources],
            }
        )
        return frame.sort_values("pvalue", kind="stable", ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Each ``strength[target, source]`` with its standard error and 95% normal interval."""
        check_is_fitted(self)
        names = self.streams_
        pairs = np.nonzero(~np.eye(len(names), dtype=bool))
        labels = [f"strength[{names[i]}, {names[j]}]" for i, j in zip(*pairs, strict=True)]
        return summary_frame(
            dict(zip(labels, self.strength_[pairs], strict=True)), self.strength_se_[pairs]
        )


def _by_activity(events: SortedEvents, names: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The streams' counts, and those with events in an order that relabelling cannot change."""
    events.require_streams(names)
    if len(names) > MAX_STREAMS:
        raise ValueError(
            f"X has {len(names):,} streams, above the limit of {MAX_STREAMS:,}. Pick some with "
            "streams=."
        )
    codes = merged_streams(events, names).codes
    counts = np.bincount(codes, minlength=len(names))
    order = np.lexsort((np.bincount(codes, np.arange(codes.size), len(names)), -counts))
    if (n_active := np.count_nonzero(counts)) < 2:
        raise ValueError(
            f"Connections are between streams, and X has events in {n_active} of {listing(names)}. "
            "Give each event a stream label, or use Events.from_streams."
        )
    return counts, order[:n_active]


def _reconciled(
    pvalues: np.ndarray, strengths: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values and errors of an intersection-union test of both the shape and the strength.

    Where one test rejects at 5% and the other does not, the weaker evidence counts. So the 95%
    interval excludes 0 exactly if the p-value is below 0.05.
    """
    of_strengths = 2 * ndtr(-np.abs(strengths) / np.maximum(errors, 1e-300))
    widened = np.abs(strengths) / -ndtri(np.clip(pvalues, 0.05, 0.1) / 2)
    errors = np.where(pvalues >= 0.05, np.maximum(errors, widened), errors)
    return np.where((pvalues < 0.05) & (of_strengths >= 0.05), of_strengths, pvalues), errors


def _warn_of_untested(pvalues: np.ndarray, names: tuple) -> None:
    d = len(names)
    is_untested = np.isnan(pvalues) & ~np.eye(d, dtype=bool)
    if is_untested.any():
        worst = np.argsort(-(is_untested | is_untested.T).sum(axis=0), kind="stable")[:3]
        warn(
            f"{is_untested.sum():,} of {d * (d - 1):,} ordered pairs have too few events to "
            f"judge, most of all those with {listing([names[k] for k in worst])}: "
            f"fewer than {MIN_COINCIDENCES} coincidences within lags. Their p-values are NaN, "
            "which is no evidence against an edge. Record for longer, or leave sparse streams out "
            "with streams=."
        )


def _warn_of_pile_up(pairs: str) -> None:
    warn(
        f"The pairs {pairs} have a peak or trough right beside a deficit or a spike at lag 0. A "
        "detector's dead time or duplicates leave such marks, so they are not counted as edges. "
        "See them with plotting.CorrelogramDisplay, or start lags later to pass over them.",
        ClockWarning,
    )


def _warn_of_common_input(is_edge: np.ndarray) -> None:
    """``is_edge`` is indexed [direction, pair]."""
    is_linked = is_edge.any(axis=0)
    if is_linked.size >= MIN_PAIRS_FOR_COMMON_INPUT and is_linked.mean() > 0.5:
        warn(
            f"{is_linked.sum():,} of {is_linked.size:,} pairs of streams have an edge. A source "
            "that drives them all, each with its own delay, looks like that. If it is a stimulus, "
            "start a window exactly at each of its onsets. To order streams by delay, use "
            "LeadLagNetwork."
        )


def _first_pairs(chosen: np.ndarray, ranks: np.ndarray, names: tuple, sources: np.ndarray) -> str:
    """The ``chosen`` of lowest rank, for a message. The arrays are indexed [direction, pair]."""
    ends = np.column_stack((sources[chosen], sources[::-1][chosen]))
    ends = ends[np.argsort(ranks[chosen], kind="stable")]
    return listing([(names[source], names[target]) for source, target in ends], 3)
