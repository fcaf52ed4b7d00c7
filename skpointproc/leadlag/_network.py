"""Who leads among many streams."""

from itertools import combinations, compress
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, refuse_sample_weight
from .._checks import check_choice, check_n_jobs, check_positive, listing, noted_warnings, warn
from .._core.runtime import run
from .._correlogram.nulls import NULLS
from .._correlogram.trials import find_trials
from .._progress import check_verbose
from .._stats.pvalues import qvalues
from .._storage._state import as_plain
from ..events._views import NO_TIME, SortedEvents, as_sorted
from ..exceptions import ClockWarning
from ._base import LeadLagEstimator, interval_frame, lag_values
from ._diagnostics import ON_A_GRID, ON_TIES
from ._inference import FittedLag
from ._kernel import KernelLeadLag
from ._losses import held_out_score
from ._pair_tests import PairTests, pair_matrix
from ._pairwise_fits import StreamSet, fit_pairs, warn_of_pairs
from ._ranking import QUANTILE

MAX_STREAMS = 5000
_TESTED = ("pvalues_", "qvalues_", "significant_", "delays_", "delays_se_", "ranks_", "ranking_")
# What has been computed from each network is kept apart, so that only `fit` changes an estimator.
_TESTS: WeakKeyDictionary[Any, PairTests] = WeakKeyDictionary()


class LeadLagNetwork(EventEstimator):
    r"""The lag between every two of many streams, which of them are real, and who leads.

    Each pair is fitted by ``estimator`` and tested by its ``independence_test``. With
    :math:`\theta_{ij}` the lags of the significant pairs, refined to a fraction of the clock's
    tick, the streams' delays are

    .. math:: \hat d = \arg\min_d \sum_{i < j} |\theta_{ij} - (d_j - d_i)|.

    Matrices are indexed ``[first, second]``, and **a positive lag means that the first stream
    leads**. Units are as for `KernelLeadLag`. `fit` finds only the lags: the tests run once, when
    something that needs them is first read.

    Parameters
    ----------
    estimator : KernelLeadLag, LepskiCV or DSEstimator, optional
        By default ``KernelLeadLag()``. Give it a ``max_lag``, or each pair has its own. A
        `KernelLeadLag` with a fixed bandwidth as well fits all pairs in one walk, far faster.
    streams : list of labels, optional
        The streams to use, in order. By default all.
    null : {"shifts", "realizations", "timer", None}, default="shifts"
        As for `KernelLeadLag.independence_test`. With None nothing is tested, and every lag
        counts as significant.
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
        From 1 for the leader; equal for streams that the data cannot order at the 5% level, and
        NaN without a delay.
    ranking_ : tuple
        The labels by ascending delay, from leader to follower. Those without one come last. A
        warning names the streams whose order means nothing: tied, or not joined by any lags.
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
        estimator: LeadLagEstimator | None = None,
        n_jobs: int | None = None,
        *,
        streams: Any = None,
        null: str | None = "shifts",
        fdr: float = 0.05,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.n_jobs = n_jobs
        self.streams = streams
        self.null = null
        self.fdr = fdr
        self.verbose = verbose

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
        chosen = events.source if self.streams is None else events.source.select(self.streams)
        if len(chosen.stream_names) > MAX_STREAMS:
            raise ValueError(
                f"X has {len(chosen.stream_names):,} streams, and the limit is {MAX_STREAMS:,}. "
                "Pick some with streams=. The second column of an array labels streams; marks go "
                "in the third."
            )
        check_verbose(self.verbose)
        streams = StreamSet.of(SortedEvents(chosen))
        names = streams.names
        if len(names) < 2:
            raise ValueError(
                f"A network needs at least two streams; got {listing(names) or 'none'}. Give each "
                "event a stream label, or use Events.from_streams."
            )
        if not streams.layout.lengths.sum():
            raise ValueError(NO_TIME)
        if self.null == "realizations":
            find_trials(streams.pair(0, 1))
        fits = fit_pairs(streams, estimator, self.n_jobs, self.verbose)
        if all(np.isnan(own.lag) for own in fits):
            raise ValueError(f"No two streams have a lag. {fits[0].note}")
        # Warnings about noise are left to the tests, and to the notes.
        doubts = [np.isnan(own.lag) or ON_A_GRID in own.note or ON_TIES in own.note for own in fits]
        trouble = "have no lag, or one that their clocks may have made"
        warn_of_pairs(fits, names, doubts, trouble, ClockWarning)
        timescale = streams.pair(0, 1).timescale
        lags = [lag_values(own.lag, own.max_lag, timescale) + own.subtick for own in fits]
        self.streams_ = names
        self.lags_ = pair_matrix(np.array(lags), len(names), mirror=-1, diagonal=0)
        self._data: dict[str, Any] = {
            **as_plain({"layout": streams.layout, "streams": streams.each, "pair_fits": fits}),
            "options": as_plain(estimator._options(timescale)),
            "kernel": getattr(estimator, "kernel", "triangular"),
            "trim": estimator.trim,
            "null": self.null,
            "fdr": self.fdr,
        }
        self._record_layout(events)
        return self

    def __dir__(self) -> list[str]:
        # scikit-learn reads all that is listed, as when a notebook shows the estimator.
        is_known = hasattr(self, "_data") and self._tests().is_ranked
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
        group, is_ranked = tests.groups, ~np.isnan(self.delays_)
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
            ``distinguishable`` says that this excludes 0, and ``tied`` that both streams have the
            same rank. ``leader`` follows the sign of ``lag`` or, where that is 0, of a
            distinguishable lead; otherwise it is None.
        """
        tests = self._tests()
        pairs, upper = list(combinations(self.streams_, 2)), np.triu_indices(len(self.streams_), 1)
        refined = [(own.lag, own.error) if own else (np.nan, np.nan) for own in tests.subtick_lags]
        centres, errors = tests.layout.timescale.from_ticks(np.transpose(refined))
        lags, is_distinct = self.lags_[upper], np.abs(centres) > QUANTILE * errors
        leads = np.where((lags == 0) & is_distinct, centres, lags)
        leaders = [p[int(u < 0)] if abs(u) > 0 else None for p, u in zip(pairs, leads, strict=True)]
        return pd.DataFrame(
            {
                "first": [first for first, _ in pairs],
                "second": [second for _, second in pairs],
                "lag": lags,
                "leader": pd.Series(leaders, dtype=object),
                "pvalue": tests.pvalues,
                "qvalue": qvalues(tests.pvalues),
                "significant": tests.significant,
                "note": tests.notes,
                "subtick_lag": centres,
                "std_error": errors,
                "lower": centres - QUANTILE * errors,
                "upper": centres + QUANTILE * errors,
                "distinguishable": is_distinct,
                "tied": tests.ties,
            }
        )

    def summary(self) -> pd.DataFrame:
        """The rows of `KernelLeadLag.summary`, one for each pair, named ``lag[first, second]``."""

        def interval(fitted: FittedLag) -> np.ndarray:
            ends, blocked = np.array(fitted.interval(0.95)), fitted.blocked
            return lag_values(ends, blocked.max_lag, blocked.pair.timescale)

        ends, _ = self._tests().over_pairs(interval, np.full(2, np.nan))
        return interval_frame(self._estimates(), np.array(ends))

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
        """The mean of `KernelLeadLag.score` over the pairs that have a lag.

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
            In the unit of ``lags_``; higher is better.
        """
        tests = self._tests()
        refuse_sample_weight(sample_weight)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        pairs = tests.pairs(events.layout, map(events.stream, self.streams_))
        tasks = [
            (pair, own.maximizers, own.max_lag.value, self._data["trim"], None)
            for pair, own in zip(pairs, tests.fits, strict=True)
            if not np.isnan(own.lag)
        ]
        return float(np.mean(run(held_out_score, tasks, effective_n_jobs(self.n_jobs))))

    def _checked_estimator(self) -> LeadLagEstimator:
        check_n_jobs(self.n_jobs)
        check_positive(self.fdr, "fdr", at_most=1)
        if self.null is not None:
            check_choice(self.null, "null, unless it is None,", NULLS)
        estimator = KernelLeadLag() if self.estimator is None else self.estimator
        if not isinstance(estimator, LeadLagEstimator):
            raise TypeError(
                f"estimator must be a KernelLeadLag, LepskiCV or DSEstimator; got {estimator!r}. "
                "Put the network itself in a pipeline or a search, over estimator__bandwidth."
            )
        if estimator.streams is not None:
            raise ValueError(
                "The estimator has streams= set, but is fitted to every pair. Set streams= on the "
                "network instead."
            )
        return estimator

    def _tests(self) -> PairTests:
        check_is_fitted(self)
        if self not in _TESTS or _TESTS[self].data is not self._data:
            _TESTS[self] = PairTests(self.streams_, self._data)
        tests = _TESTS[self]
        tests.n_jobs, tests.verbose = self.n_jobs, self.verbose
        return tests
