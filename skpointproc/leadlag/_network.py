"""Who leads among many streams: pairwise lags, tested under a false discovery rate, and ranked.

`_fit_pairs` fits every pair. The tests and the ranking run when first needed, in `_ranking`.
"""

import math
from dataclasses import replace
from itertools import combinations, compress
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, atomic, refuse_sample_weight
from .._checks import check_choice, check_n_jobs, check_positive, listing, noted_warnings, warn
from .._core import lags as lag_tables
from .._core.all_pairs import MergedStreams
from .._core.lags import PairLags, sorted_table
from .._core.runtime import run
from .._core.smoothing import KERNELS
from .._core.walk import Stream
from .._correlogram.all_pairs import merged_streams
from .._correlogram.nulls import MIN_TRIALS, NULLS, TrialAlignment
from .._correlogram.periods import shared_period
from .._correlogram.table import Length, resolve_max_lag
from .._progress import check_verbose, progress
from .._stats.pvalues import qvalues
from .._stats.results import summary_frame
from .._stats.scan import critical_log_ratio, poisson_log_ratio
from .._storage import as_plain
from ..events._views import NO_TIME, NoPairsError, StreamPair, WindowLayout, as_sorted
from ..exceptions import ClockWarning
from ._base import LeadLagEstimator, held_out_score, lag_values
from ._contrast import Prices
from ._curve import intensity_kind
from ._inference import LagOptions, Verdict
from ._kernel import KernelLeadLag
from ._maximisers import central_lag
from ._prices import PriceLeadLag, held_out_correlation
from ._ranking import MAX_REFINEMENT, PairFit, PairTests, all_pairs, pair_matrix
from ._verdict import artefact_at

MAX_STREAMS = 5000
# Each pass over the merged events serves this share of the streams.
N_PASSES = 12
# The attributes that need the tests.
_TESTED = ("pvalues_", "qvalues_", "significant_", "delays_", "delays_se_", "ranks_", "ranking_")


class LeadLagNetwork(EventEstimator):
    r"""The lag between every two of many streams, which of them are real, and who leads.

    Each pair is fitted by ``estimator`` and tested by its ``independence_test``. With
    :math:`\theta_{ij}` the lags of the significant pairs, refined to a fraction of the clock's
    tick, the streams' delays are

    .. math:: \hat d = \arg\min_d \sum_{i < j} |\theta_{ij} - (d_j - d_i)|.

    Matrices are indexed ``[first, second]``, and **a positive lag means that the first stream
    leads**. Units are as for `KernelLeadLag`. What `fit` does not need of the tests, and the
    ranking, run once, when first read.

    Parameters
    ----------
    estimator : KernelLeadLag, LepskiCV, DSEstimator or PriceLeadLag, optional
        By default ``KernelLeadLag()``. Give it a ``max_lag``, or each pair has its own. A
        `KernelLeadLag` with a fixed bandwidth as well fits all pairs in one walk, far faster.
    streams : list of labels, optional
        The streams to use, in order. By default all.
    null : {"auto", "shifts", "realizations", "timer", None}, default="auto"
        As for `KernelLeadLag.independence_test`; ``"auto"`` leaves it to the estimator. With None
        `fit` tests nothing, and every lag counts as significant.
    fdr : float, default=0.05
        The false discovery rate among the significant pairs, by Benjamini and Hochberg's rule.
    n_jobs : int, optional
        Threads. The result does not depend on it.
    verbose : bool, default=False
        Show a progress bar over the pairs, in `fit` and in the tests.

    Attributes
    ----------
    streams_ : tuple
        The labels, in the order of the matrices.
    lags_ : ndarray of shape (d, d)
        Antisymmetric; NaN for two streams without a pair of events within ``max_lag``.
    pvalues_, qvalues_ : ndarray of shape (d, d)
        Before and after the correction for false discoveries. NaN where nothing was tested.
    significant_ : ndarray of bool, shape (d, d)
    delays_ : ndarray of shape (d,)
        How long each stream comes after the leader, to six digits of a typical lag; NaN without
        a significant pair. Groups that no such pair joins each count from their own leader.
    delays_se_ : ndarray of shape (d,)
        Their standard errors, which allow for lags that do not add up; 0 for the leader.
    ranks_ : ndarray of shape (d,)
        From 1 for the leader; equal for streams that the verdicts do not put in order, and
        NaN without a delay.
    ranking_ : tuple
        The labels by ascending delay, from leader to follower. Those without one come last. It is
        empty if no pair has a leader. A warning names the streams whose order means nothing: tied,
        or not joined by any lags.
    windows_, time_unit_
        As for `KernelLeadLag`.

    See Also
    --------
    KernelLeadLag : One pair.
    Connectivity : Signed effects, with inhibition.

    References
    ----------
    Benjamini and Hochberg (1995), "Controlling the false discovery rate: a practical and powerful
    approach to multiple testing".

    Examples
    --------
    >>> import numpy as np
    >>> from skpointproc import KernelLeadLag, LeadLagNetwork
    >>> rng = np.random.default_rng(0)
    >>> news = rng.uniform(0, 1e5, 1000)
    >>> delays = {"slow": 5, "fast": 1, "middle": 2}
    >>> streams = {name: news + rng.normal(d, 0.3, 1000) for name, d in delays.items()}
    >>> network = LeadLagNetwork(KernelLeadLag(max_lag=20)).fit(streams)
    >>> network.ranking_, network.delays_.round().tolist()
    (('fast', 'middle', 'slow'), [4.0, 0.0, 1.0])
    """

    def __init__(
        self,
        estimator: LeadLagEstimator | PriceLeadLag | None = None,
        *,
        streams: Any = None,
        null: str | None = "auto",
        fdr: float = 0.05,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.streams = streams
        self.null = null
        self.fdr = fdr
        self.n_jobs = n_jobs
        self.verbose = verbose

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the lag of every pair.

        Parameters
        ----------
        X : Events, DataFrame, array of shape (n, 2) or (n, 3), or one array per stream
        y : ignored

        Returns
        -------
        self
        """
        estimator = self._checked_estimator()
        events = as_sorted(X)
        names = events.stream_names
        if self.streams is not None:
            names = events.source.select(self.streams).stream_names
        if len(names) > MAX_STREAMS:
            raise ValueError(
                f"X has {len(names):,} streams, and the limit is {MAX_STREAMS:,}. "
                "Pick some with streams=. The second column of an array labels streams; marks go "
                "in the third."
            )
        if len(names) < 2:
            raise ValueError(
                f"A network needs at least two streams; got {listing(names) or 'none'}. Give each "
                "event a stream label, or use Events.from_streams."
            )
        layout = events.layout
        if not layout.lengths.sum():
            raise ValueError(NO_TIME)
        merged = merged_streams(events, names)
        streams = merged.streams()
        pairs = all_pairs(layout, names, streams)
        settings: dict[str, Any]
        if isinstance(estimator, PriceLeadLag):
            prices = combinations([Prices.of(events, name) for name in names], 2)
            tasks = [
                (estimator, layout, pair, both) for pair, both in zip(pairs, prices, strict=True)
            ]
            rows = run(
                _fit_prices, progress(tasks, self.verbose, "pair"), effective_n_jobs(self.n_jobs)
            )
            fits = [fit for fit, _ in rows]
            settings = {"null": self.null, "prices": np.array([figures for _, figures in rows])}
        else:
            if self.null == "realizations":
                TrialAlignment.checked(pairs[0])
            null = estimator._null() if self.null == "auto" else self.null
            fits = _fit_pairs(estimator, null, pairs, merged, streams, self.n_jobs, self.verbose)
            is_centre = estimator._options(layout.timescale).subtick
            settings = {
                "max_refinement": math.inf if is_centre else MAX_REFINEMENT,
                "kernel": getattr(estimator, "kernel", "triangular"),
                "trim": estimator.trim,
                "null": null,
            }
        missing = [k for k, fit in enumerate(fits) if np.isnan(fit.lag)]
        if len(missing) == len(fits):
            raise ValueError(f"No two streams have a lag. {fits[0].note}")
        if missing:
            warn(
                f"{len(missing)} of {len(fits)} pairs have no lag; see the notes in to_frame(). "
                f"For {listing(pairs[missing[0]].names)}: {fits[missing[0]].note}",
                ClockWarning,
            )

        lags = [lag_values(fit.lag, fit.max_lag, layout.timescale) + fit.subtick for fit in fits]
        self.streams_ = names
        self.lags_ = pair_matrix(np.array(lags), len(names), mirror=-1, diagonal=0)
        self._data: dict[str, Any] = {
            **as_plain({"layout": layout, "streams": streams, "pair_fits": fits}),
            **settings,
            "fdr": self.fdr,
            # Those that are known without running the tests.
            "pvalues": np.full(len(fits), np.nan) if self.null is None else None,
        }
        self._cache: dict[str, Any] = {}
        self._record_layout(events)
        return self

    def __dir__(self) -> list[str]:
        # scikit-learn reads all that is listed, as when a notebook shows the estimator.
        is_known = "ranking" in getattr(self, "_cache", ())
        names = (name for name in object.__dir__(self) if is_known or name not in _TESTED)
        with noted_warnings():
            return [name for name in names if hasattr(self, name)]

    @property
    def pvalues_(self) -> np.ndarray:
        return pair_matrix(self._tests().pvalues, len(self.streams_))

    @property
    def qvalues_(self) -> np.ndarray:
        return pair_matrix(qvalues(self._tests().pvalues), len(self.streams_))

    @property
    def significant_(self) -> np.ndarray:
        return pair_matrix(self._tests().significant, len(self.streams_)) == 1

    @property
    def delays_(self) -> np.ndarray:
        return self._tests().ranking.delays.copy()

    @property
    def delays_se_(self) -> np.ndarray:
        return self._tests().ranking.errors.copy()

    @property
    def ranks_(self) -> np.ndarray:
        return self._tests().ranking.ranks.copy()

    @property
    def ranking_(self) -> tuple:
        tests = self._tests()
        if not tests.signs.any():
            return ()
        group = tests.groups
        is_ranked = ~np.isnan(self.delays_)
        # One stream without a delay comes last by convention; two have no order between them.
        is_apart = (group[:, None] != group) & (is_ranked[:, None] == is_ranked)
        is_unordered = tests.ties | is_apart[np.triu_indices(group.size, 1)]
        if unordered := list(compress(combinations(self.streams_, 2), is_unordered)):
            warn(
                f"The data cannot order the streams {listing(unordered, 3)}, so their order in "
                "ranking_ means nothing. Read ranks_ and to_frame(), or pass more data."
            )
        return tuple(self.streams_[k] for k in np.argsort(self.delays_, kind="stable"))

    def to_frame(self) -> pd.DataFrame:
        """One row per pair.

        Returns
        -------
        DataFrame
            ``first``, ``second``, ``lag``, ``leader``, ``pvalue``, ``qvalue``, ``significant`` and
            ``note``, which holds any warnings of that pair. A significant pair also has its
            ``subtick_lag`` with a ``std_error`` and the 95% interval from ``lower`` to ``upper``.
            ``leader`` is the estimator's verdict on a significant pair, and ``distinguishable``
            says that there is one. ``tied`` says that there is none, and both have one rank.
        """
        tests = self._tests()
        pairs = list(combinations(self.streams_, 2))
        lags = self.lags_[np.triu_indices(len(self.streams_), 1)]
        refined = np.full((len(pairs), 4), np.nan)
        for row, estimate in zip(refined, tests.refined_lags, strict=True):
            if estimate:
                row[:] = estimate.lag, estimate.std_error, *estimate.interval(0.95)
        centres, errors, lower, upper = tests.layout.timescale.from_ticks(refined.T)
        if "prices" in self._data:
            errors, lower, upper = np.where(tests.significant, self._data["prices"].T[1:], np.nan)
        signs = tests.signs
        leaders = [p[int(s < 0)] if s else None for p, s in zip(pairs, signs, strict=True)]
        return pd.DataFrame(
            {
                "first": [first for first, _ in pairs],
                "second": [second for _, second in pairs],
                "lag": lags,
                "leader": pd.Series(leaders, dtype=object),
                "pvalue": tests.pvalues,
                "qvalue": qvalues(tests.pvalues),
                "significant": tests.significant,
                "note": [fit.note for fit in tests.fits],
                "subtick_lag": centres,
                "std_error": errors,
                "lower": lower,
                "upper": upper,
                "distinguishable": signs != 0,
                "tied": tests.ties,
            }
        )

    def summary(self) -> pd.DataFrame:
        """A row for each pair, named ``lag[first, second]``, with the interval of `to_frame`.

        The estimate is ``subtick_lag``. A pair that is not significant has ``lag``, and no
        interval.
        """
        pairs = self.to_frame()
        estimates = dict(
            zip(self._estimates(), pairs["subtick_lag"].fillna(pairs["lag"]), strict=True)
        )
        columns = {name: pairs[name].to_numpy() for name in ("std_error", "lower", "upper")}
        return summary_frame(estimates).assign(**columns)

    def _by_pair(self) -> dict[tuple, tuple[dict, dict]]:
        """The columns of `fit_by`: each pair's row of `summary`, and its verdict."""
        lags = self.summary().add_prefix("lag_").rename(columns={"lag_estimate": "lag"})
        verdicts = self.to_frame()[["pvalue", "qvalue", "leader"]]
        rows = zip(lags.to_dict("records"), verdicts.to_dict("records"), strict=True)
        return dict(zip(combinations(self.streams_, 2), rows, strict=True))

    def _estimates(self) -> dict[str, float]:
        """Those of `summary`, without the cost of their intervals."""
        names = [f"lag[{first}, {second}]" for first, second in combinations(self.streams_, 2)]
        return dict(zip(names, self.lags_[np.triu_indices(len(self.streams_), 1)], strict=True))

    def predict(self, X: Any) -> np.ndarray:
        """The delay of each event's stream. Subtracting it from the times aligns the streams.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            From ``delays_``, in the row order of X; NaN for a stream outside ``streams_``.
        """
        check_is_fitted(self)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        known = dict(zip(self.streams_, self.delays_, strict=True))
        delays = np.array([known.get(name, np.nan) for name in events.stream_names])
        return delays[events.row_codes]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of the estimator's score over the pairs that have a lag.

        It compares what that score does, and not ``streams``, ``null`` or ``fdr``.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.

        Returns
        -------
        float
            Higher is better.
        """
        tests = self._tests()
        refuse_sample_weight(sample_weight)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        if "prices" in self._data:
            lags = self.lags_[np.triu_indices(len(self.streams_), 1)]
            rows = zip(
                combinations(self.streams_, 2), lags, self._data["prices"][:, 0], strict=True
            )
            scores = [held_out_correlation(events, *row) for row in rows if not np.isnan(row[1])]
            return float(np.mean(scores))
        streams = [events.stream(name) for name in self.streams_]
        pairs = all_pairs(events.layout, self.streams_, streams)
        to_ticks = float(tests.layout.timescale.tick / events.timescale.tick)
        tasks = [
            (
                replace(pair, min_lag=math.ceil(fit.options.min_lag * to_ticks)),
                fit.maximizers,
                fit.max_lag.value,
                self._data["trim"],
                None,
            )
            for pair, fit in zip(pairs, tests.fits, strict=True)
            if not np.isnan(fit.lag)
        ]
        return float(np.mean(run(held_out_score, tasks, effective_n_jobs(self.n_jobs))))

    def _checked_estimator(self) -> LeadLagEstimator | PriceLeadLag:
        check_n_jobs(self.n_jobs)
        check_verbose(self.verbose)
        check_positive(self.fdr, "fdr", at_most=1)
        if self.null is not None:
            check_choice(self.null, "null, unless it is None,", ("auto", *NULLS))
        estimator = KernelLeadLag() if self.estimator is None else self.estimator
        if not isinstance(estimator, LeadLagEstimator | PriceLeadLag):
            raise TypeError(
                "estimator must be a KernelLeadLag, LepskiCV, DSEstimator or PriceLeadLag; got "
                f"{estimator!r}. Put the network itself in a pipeline or a search, over "
                "estimator__bandwidth."
            )
        if estimator.streams is not None:
            raise ValueError(
                "The estimator has streams= set, but is fitted to every pair. Set streams= on the "
                "network instead."
            )
        if isinstance(estimator, LeadLagEstimator):
            estimator._check_parameters()
        elif self.null not in ("auto", None):
            raise ValueError(f"null={self.null!r} is about times, not prices. Leave it out.")
        return estimator

    def _tests(self) -> PairTests:
        check_is_fitted(self)
        return PairTests(self.streams_, self._data, self._cache, self.n_jobs, self.verbose)


def _fit_pairs(
    estimator: LeadLagEstimator,
    null: str | None,
    pairs: list[StreamPair],
    merged: MergedStreams,
    streams: list[Stream],
    n_jobs: int | None,
    verbose: bool,
) -> list[PairFit]:
    """The fit of each pair, by shared walks where the estimator allows that."""
    threads = effective_n_jobs(n_jobs)
    # A subclass may fit in another way.
    if (
        type(estimator) is KernelLeadLag
        and not estimator._rule()
        and estimator.max_lag is not None
        and estimator._options(pairs[0].timescale) == LagOptions()
        and intensity_kind(estimator.intensity) in ("auto", "constant")
    ):
        walk = _SharedWalk(estimator, null, pairs, merged, streams)
        firsts = range(merged.n_streams - 1)
        step = math.ceil(merged.n_streams / N_PASSES)
        passes = [(firsts[k : k + step],) for k in firsts[::step]]
        rows = run(walk.fits_from, progress(passes, verbose, "pass"), threads)
        return [fit for row in rows for fit in row]
    tasks = [(estimator, null, pair) for pair in pairs]
    return run(_fit_one, progress(tasks, verbose, "pair"), threads)


def _fit_one(estimator: LeadLagEstimator, null: str | None, pair: StreamPair) -> PairFit:
    model = clone(estimator)
    # A stated intensity needs its surrogates, whatever the network tests.
    stated = model._null() if model._null() in NULLS[1:] else None
    with noted_warnings() as notes:
        try:
            model._fit_pair(pair, stated or null)
        except NoPairsError as error:
            return PairFit.missing(str(error))
    data = model._data
    max_lag = Length(**data["max_lag"])
    return PairFit(
        data["lag"],
        model.lag_ - float(lag_values(data["lag"], max_lag, pair.timescale)),
        model.maximizers_,
        max_lag,
        data["finest"],
        data["smoothing"],
        LagOptions(**data["options"]),
        Verdict(**data["verdict"]) if stated in (None, null) else Verdict(),
        " ".join(map(str, notes)),
    )


def _fit_prices(
    estimator: PriceLeadLag, layout: WindowLayout, pair: StreamPair, prices: tuple[Prices, ...]
) -> tuple[PairFit, list[float]]:
    """With its correlation, and the error and the ends of its summary."""
    model = clone(estimator)
    with noted_warnings() as notes:
        try:
            model._fit_prices(layout, pair.names, list(prices))
        except NoPairsError as error:
            return PairFit.missing(str(error)), [math.nan] * 4
    lag, edge = layout.timescale.measure(np.array([model.lag_, model.max_lag_])).tolist()
    verdict = Verdict(model.pvalue_, 0 if model.leader_ is None else int(np.sign(lag)))
    fit = PairFit.missing(" ".join(map(str, notes)))
    fit = fit._replace(lag=lag, max_lag=Length(model.max_lag_, edge), verdict=verdict)
    return fit, [model.correlation_, *model.summary().iloc[0, 1:]]


class _SharedWalk:
    """With the bandwidth and the range fixed, one walk over the merged events serves many pairs."""

    def __init__(
        self,
        estimator: KernelLeadLag,
        null: str | None,
        pairs: list[StreamPair],
        merged: MergedStreams,
        streams: list[Stream],
    ) -> None:
        timescale = pairs[0].timescale
        self.estimator = estimator
        self.null = null
        self.pairs = dict(zip(combinations(range(len(streams)), 2), pairs, strict=True))
        self.merged = merged
        self.kernel = KERNELS[check_choice(estimator.kernel, "kernel", KERNELS)]
        self.bandwidth = estimator._given_widths(timescale)[0].ticks
        self.max_lag = resolve_max_lag(estimator.max_lag, pairs[0])
        self.streams = streams
        self.periods: dict[int, float] = {}

    def fits_from(self, codes: range) -> list[PairFit]:
        """From each of these streams to all later ones, in as many walks as memory needs."""
        merged = self.merged
        reach = math.floor(self.max_lag.ticks + self.bandwidth)
        lags = merged.lags_from(codes, reach, max(lag_tables.TABLE_BUDGET, merged.codes.size))
        if lags is None and len(codes) > 1:
            half = len(codes) // 2
            return self.fits_from(codes[:half]) + self.fits_from(codes[half:])
        fits = []
        for i in codes:
            for j in range(i + 1, merged.n_streams):
                fit = self._fit(i, j, lags[i - codes.start][j]) if lags else None
                fits.append(fit or _fit_one(self.estimator, self.null, self.pairs[i, j]))
        return fits

    def _fit(self, i: int, j: int, unsorted: np.ndarray) -> PairFit | None:
        """None if no lag is in range, or if the peak may need more than the plain maximiser."""
        pair = self.pairs[i, j]
        edge = self.max_lag.ticks
        n_pairs = np.count_nonzero(np.abs(unsorted) <= edge)
        if not n_pairs:
            return None
        table = sorted_table(self.kernel.prune(unsorted, edge, self.bandwidth))
        peak = self.kernel.peak(table, -edge, edge, self.bandwidth)
        lag = central_lag(peak.pieces)
        expected = n_pairs * self.bandwidth / (2 * edge)
        log_ratio = poisson_log_ratio(peak.height, expected) / self.kernel.top
        stands_out = log_ratio > critical_log_ratio(2 * edge / self.bandwidth)
        if self.null and stands_out and self._may_be_confounded(i, j, unsorted, lag):
            return None
        maximizers = lag_values(peak.pieces, self.max_lag, pair.timescale)
        width = self.bandwidth
        return PairFit(
            lag, 0.0, maximizers, self.max_lag, width, width, LagOptions(), Verdict(), ""
        )

    def _may_be_confounded(self, i: int, j: int, unsorted: np.ndarray, lag: float) -> bool:
        """Whether the estimator's "auto" could move this lag, by checks that cost little a pair."""
        pair = self.pairs[i, j]
        if self.estimator._finds_min_lag():
            near = PairLags(sorted_table(unsorted[np.abs(unsorted) <= 4 * abs(lag) + 8]))
            if abs(lag) <= self.bandwidth or artefact_at(near, pair, lag, self.bandwidth):
                return True
        if intensity_kind(self.estimator.intensity) != "auto":
            return False
        has_trials = pair.lengths.size >= MIN_TRIALS
        is_short = self.max_lag.ticks > 0.02 * pair.lengths.mean()
        return has_trials or is_short or (self._has_period(i) and self._has_period(j))

    def _has_period(self, code: int) -> bool:
        if code not in self.periods:
            stream = self.streams[code]
            self.periods[code] = shared_period(
                replace(self.pairs[0, 1], first=stream, second=stream)
            )
        return self.periods[code] > 0
