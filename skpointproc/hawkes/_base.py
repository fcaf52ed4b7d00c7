"""What a fitted Hawkes process offers, however its kernels were estimated.

Each estimator describes its fit as a `Process`, and every method here follows from that process's
conditional intensity (Hawkes 1971, "Spectra of some self-exciting and mutually exciting point
processes"). Residuals use the time-rescaling theorem, and samples are drawn by thinning (Ogata
1981, "On Lewis' simulation method for point processes").
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr
from sklearn.utils.validation import check_is_fitted

from .._base import EventEstimator, refuse_sample_weight
from .._checks import check_choice, check_count, check_flag, check_level, listing, warn
from .._progress import check_verbose
from .._stats.pvalues import qvalues
from .._stats.results import summary_frame
from .._storage import as_plain
from ..events import Events
from ..events._clock import Duration, parse_duration, parse_lags
from ..events._columns import as_labels
from ..events._tie_breaking import TieRule, needs_spreading, settle_ties, spread_ties
from ..events._timeline import Timeline
from ..events._views import NO_TIME, GivenTimes, SortedEvents, as_sorted, locate_times
from ..models.hawkes._baselines import BaselinePieces
from ..models.hawkes._process import IntensityTrace, Process, covariance_density, spectral_radius
from ..simulate._hawkes import continuations, require_stable, stationary_sample
from ..simulate._run import MAX_EVENTS, make_generator
from ._fitted_baseline import FittedBasis

# Beyond this many streams, sparse ones are taken for marks in the wrong column.
MAX_SPARSE_STREAMS = 100
# Continuations times streams, in a forecast.
MAX_COUNTS = 2 * 10**7
TOO_FEW = "A fit needs at least two events in the chosen streams. Pass more."


class HawkesEstimator(EventEstimator, ABC):
    """The methods of a fitted Hawkes model. Subclasses implement ``fit`` and `_process`."""

    ties: str
    streams: Any
    baseline_: np.ndarray
    baseline_se_: np.ndarray
    branching_matrix_se_: np.ndarray
    _radius_se: float
    _tie_rule: dict[str, Any] | None
    _basis: dict[str, Any] | None
    _levels: np.ndarray | None
    _level_errors: np.ndarray | None

    @abstractmethod
    def _process(self) -> Process:
        """The fitted process, built on demand so that only plain arrays are stored."""

    def baseline_values(self, times: Any, *, realization: Hashable = None) -> np.ndarray:
        """The baseline of each stream at any times, in events per unit of time.

        Beyond the data of the fit, a trend is constant for as long again, and then ``baseline_``.
        Levels by window are ``baseline_`` outside the windows of the fit.

        Parameters
        ----------
        times : array-like of shape (n_times,)
            Numbers in the unit and origin of the fit's `Events.times`, or datetimes if its stamps
            were.
        realization : label, optional
            For levels by window, if the fit had several realizations.

        Returns
        -------
        ndarray of shape (n_times, d)
        """
        check_is_fitted(self)
        return self._fitted_basis().at_times(times, realization).of(self._process().all_levels)

    def kernel_values(self, lags: Any) -> np.ndarray:
        """What one event of the source adds to the target's intensity, each lag later.

        Parameters
        ----------
        lags : array-like of durations
            A kernel is 0 at negative lags, and at 0 it takes its value just after. Where it depends
            on the source's mark, it is the mean over the marks of the fit.

        Returns
        -------
        ndarray of shape (d, d, n_lags)
            Indexed [target, source, lag].
        """
        check_is_fitted(self)
        lags = parse_lags(lags, "lags", self.time_unit_ == "s")
        values = self._process().kernel_values(lags.ravel())
        return values.reshape(*values.shape[:2], *lags.shape)

    def intensity(self, X: Any, times: Any, *, realization: Hashable = None) -> np.ndarray:
        """The expected events per unit of time in each stream, just before each of the times.

        The history is the earlier events of X in the latest window that has begun. After a window's
        end it is thus the intensity if nothing more has happened; to look ahead, use `forecast`.

        Parameters
        ----------
        X : any form that `fit` takes
        times : array-like of shape (n_times,)
            In any order: numbers in the unit and origin of `Events.times`, or datetimes if the
            stamps are.
        realization : label or array-like of them, optional
            The realization whose clock is meant, if X has several.

        Returns
        -------
        ndarray of shape (n_times, d)
        """
        events, timeline = self._read(X)
        return self._intensity_at(events, timeline, locate_times(events, times, realization))

    def _intensity_at(
        self, events: SortedEvents, timeline: Timeline, given: GivenTimes
    ) -> np.ndarray:
        points, order = timeline.instants(events, given)
        process = self._process()
        out = np.empty((order.size, timeline.n_streams))
        baseline = self._fitted_basis().at_points(events, timeline, points).of(process.all_levels)
        out[order] = np.maximum(baseline + process.excitation(timeline, points), process.floor)
        return out

    def predict(self, X: Any) -> np.ndarray:
        """The intensity of each event's own stream just before it, given the earlier events of X.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X, with NaN for events that are not modelled. Rows with the same
            stamp and stream get their mean. No value depends on a row with a later stamp.
        """
        events, pieces, trace = self._trace(X)
        return pieces.timeline.to_rows(trace.intensities, len(events))

    def background_probability(self, X: Any) -> np.ndarray:
        """The probability that each event is a background event: baseline over intensity.

        It is 1 where inhibition holds the intensity below the baseline, and 0 for a negative
        baseline.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        ndarray of shape (n,)
            Arranged as by `predict`.
        """
        events, pieces, trace = self._trace(X)
        timeline = pieces.timeline
        levels = self._process().all_levels
        left, right, share = pieces.at(timeline.points)
        baseline = (1 - share) * levels[left, timeline.codes]
        baseline += share * levels[right, timeline.codes]
        return timeline.to_rows(np.clip(baseline / trace.intensities, 0, 1), len(events))

    def log_likelihood(self, X: Any) -> float:
        r"""The log-likelihood of X, with no history before the start of each window.

        .. math:: \sum_i \Big( \sum_{t \in i} \log \lambda_i(t) - \int \lambda_i(t) \, dt \Big)

        Both terms use the intensity with its floor. The value depends on the unit of time. Where
        the estimator has a ``start``, both count from there.

        Parameters
        ----------
        X : any form that `fit` takes
        """
        return self._trace(X)[2].log_likelihood()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The `log_likelihood` of X per event; higher is better.

        It compares every setting of the Hawkes estimators but ``ties``, ``streams``, ``start`` and
        ``threshold``, which change the events that are scored.

        Parameters
        ----------
        X : any form that `fit` takes
        y : ignored
        sample_weight : None
            Any other value is refused.
        """
        refuse_sample_weight(sample_weight)
        _, pieces, trace = self._trace(X)
        return trace.log_likelihood() / max(int(pieces.timeline.scored_counts.sum()), 1)

    def residuals(self, X: Any, *, pooled: bool = False) -> np.ndarray:
        """The integral of each event's intensity since the previous event of its stream.

        Under the right model these are independent and exponential with mean 1. Windows are laid
        end to end, so that the time after one window's last event is not lost.

        Parameters
        ----------
        X : any form that `fit` takes
        pooled : bool, default=False
            Integrate the sum of all intensities since the previous event of any stream.

        Returns
        -------
        ndarray of shape (n,)
            In the row order of X, with NaN for events that are not modelled or not scored.
        """
        events, pieces, trace = self._trace(X, check_flag(pooled, "pooled"))
        return pieces.timeline.to_rows(trace.residuals, len(events), average_ties=False)

    def goodness_of_fit(self, X: Any) -> pd.DataFrame:
        """Kolmogorov-Smirnov tests of the `residuals` against the unit exponential law.

        The p-values take the parameters as known. They are too large on the data of the fit, and
        too small on other data unless those are much shorter.

        Parameters
        ----------
        X : any form that `fit` takes

        Returns
        -------
        DataFrame
            ``n_events``, ``statistic`` and ``pvalue`` for each stream, and last for ``"pooled"``. A
            small p-value rejects the model. A silent stream has NaN.
        """
        rows = [
            (sample.size, *(stats.kstest(sample, "expon")[:2] if sample.size else [np.nan] * 2))
            for sample in self._residual_samples(X)
        ]
        index = pd.Index([*self.streams_, "pooled"], name="stream", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["n_events", "statistic", "pvalue"])

    def pair_correlation(self, lags: Any, streams: Any = None) -> np.ndarray:
        r"""The pair correlation that the fitted process has in its steady state.

        With :math:`R` the inverse of the identity less the kernels' Fourier transform, and
        :math:`D` the diagonal matrix of the rates :math:`P`, let :math:`Q` be the inverse
        transform of :math:`R D R^H - D`. Then

        .. math:: g(u) = 1 + Q_{21}(u) / (P_1 P_2),

        which is 1 for independent streams. Marks and a varying baseline add their own covariance,
        and the floor is ignored. At lag 0, where the curve jumps, it is the mean of both sides.

        Parameters
        ----------
        lags : array-like of durations
            Of the second stream after the first.
        streams : pair of labels, optional
            The first and the second, which may be the same. Needed beyond two streams.

        Returns
        -------
        ndarray shaped like ``lags``
        """
        check_is_fitted(self)
        lags = parse_lags(lags, "lags", self.time_unit_ == "s")
        first, second = self._pair_codes(streams)
        process = self._process()
        require_stable(process, "a pair correlation")
        rates = process.rates()
        basis = self._fitted_basis()
        covariance = covariance_density(process, first, second, lags.ravel())
        if process.levels is not None and basis.shares is not None:
            response = np.linalg.inv(np.eye(rates.size) - process.branching())[[first, second]]
            earlier, later = response @ (process.levels - process.baseline).T
            shifted = (basis.form.shifted(later, lag) for lag in lags.ravel())
            covariance += [basis.shares * earlier @ levels for levels in shifted]
        return 1 + covariance.reshape(lags.shape) / (rates[first] * rates[second])

    def sample(
        self,
        duration: Duration | None = None,
        *,
        resolution: Duration | None = None,
        max_events: int = MAX_EVENTS,
        random_state: Any = None,
    ) -> Events:
        """Simulate the fitted process in its steady state, with the streams' labels and unit.

        Parameters
        ----------
        duration : duration, optional
            The window is ``(0, duration)``. By default the time that `fit` observed. If the
            baseline varies, it begins where the fit began instead, and the default is every
            window of the fit. Times are then numbers like the fit's `Events.times`.
        resolution, max_events, random_state
            As for `simulate.poisson`.

        Returns
        -------
        Events
        """
        check_is_fitted(self)
        length, tick = self._sample_times(duration, resolution)
        process = self._process()
        basis = self._fitted_basis()
        rng = make_generator(random_state)
        if not basis.varies:
            options = tick, max_events, rng, self.streams_, self.time_unit_
            events, whole = stationary_sample(process, length, 0.0, *options, None)
            self._check_simulated(whole.times.size, whole.area.sum())
            return events
        windows = np.array(self.windows_, float)
        if duration is not None:
            windows = windows[0, 0] + np.array([[0, length]])
        owners = basis.window_owners[: len(windows)].tolist()
        samples = []
        n_events = 0
        area = 0.0
        for (start, end), owner in zip(windows, owners, strict=True):
            path = basis.path(process.all_levels, start, owner, start, end - start or 1e-300)
            options = tick, max(max_events - n_events, 1), rng, self.streams_, self.time_unit_
            events, whole = stationary_sample(
                process,
                path.ends[-1],
                0.0,
                *options,
                lambda _: path,  # noqa: B023
            )
            samples.append(events)
            n_events += whole.times.size
            area += whole.area.sum()
        self._check_simulated(n_events, area)
        labels = [basis.realizations[k] for k in owners]
        return _in_windows(samples, windows, labels, self.time_unit_)

    def forecast(
        self,
        X: Any,
        horizon: Duration,
        *,
        level: float = 0.95,
        n_samples: int = 2000,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """The number of events in each stream from the end of X's last window to a horizon later.

        It simulates continuations of that window. The interval takes the parameters as known, but
        beyond the time of the fit a baseline that drifted may change as much as it did within it.

        Parameters
        ----------
        X : any form that `fit` takes
            The history. State its window if it was observed beyond the last event: silence counts.
        horizon : duration
        level : float, default=0.95
            The interval holds the count with at least this probability.
        n_samples : int, default=2000
            Continuations to simulate.
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        DataFrame
            ``expected``, ``lower`` and ``upper``, indexed by stream. The ends are NaN for a horizon
            that is longer than the time observed.
        """
        events, timeline = self._read(X)
        horizon = parse_duration(horizon, "horizon", self.time_unit_ == "s")
        tail = (1 - check_level(level)) / 2
        n_samples = check_count(n_samples, "n_samples", 1, MAX_COUNTS // len(self.streams_))
        process = self._process()
        basis = self._fitted_basis()
        share = horizon / (np.diff(self.windows_).sum() or np.inf)
        paths = basis.ahead(process.all_levels, events, timeline, horizon, share)
        counts, area, was_floored = continuations(process, timeline, paths, n_samples, random_state)
        self._check_simulated(int(counts.sum()), area.sum())
        # The compensator has the mean of the count, and much less noise when events are rare.
        expected = counts.mean(axis=0) if was_floored else area / n_samples
        lower, upper = np.quantile(counts, [tail, 1 - tail], axis=0, method="inverted_cdf")
        if share > 1:
            lower = upper = np.full(expected.shape, np.nan)
            warn(
                "The horizon is longer than the time that the fit observed, in which excitation "
                "that lasts as long passes for a baseline. So the interval is NaN. Shorten "
                "horizon; for aftershocks, use ETAS."
            )
        index = pd.Index(self.streams_, name="stream", tupleize_cols=False)
        return pd.DataFrame({"expected": expected, "lower": lower, "upper": upper}, index)

    def to_frame(self) -> pd.DataFrame:
        """The kernels of the model as an edge list, which ``networkx.from_pandas_edgelist`` reads.

        Returns
        -------
        DataFrame
            ``source``, ``target``, ``branching``, ``std_error``, the ``pvalue`` of no kernel, and
            ``qvalue``: the least false discovery rate at which that would be rejected.
        """
        check_is_fitted(self)
        mask, pvalues = self._edges()
        sources, targets = np.nonzero(mask.T)
        names = pd.Index(self.streams_, tupleize_cols=False)
        return pd.DataFrame(
            {
                "source": names[sources],
                "target": names[targets],
                "branching": self.branching_matrix_[targets, sources],
                "std_error": self.branching_matrix_se_[targets, sources],
                "pvalue": pvalues[targets, sources],
                "qvalue": qvalues(pvalues)[targets, sources],
            }
        )

    def summary(self) -> pd.DataFrame:
        """Estimates with standard errors and 95% normal intervals.

        Those of decays, ``K`` and ``c`` are on the log scale. A pair of streams is named
        ``[target, source]``.
        """
        check_is_fitted(self)
        rows = list(self._summary_rows())
        positive = [name for name, _, _ in rows if name.startswith("decay") or name in ("K", "c")]
        return summary_frame({row[0]: row[1] for row in rows}, [row[2] for row in rows], positive)

    def _summary_rows(self) -> Iterator[tuple[str, float, float]]:
        for i, name in enumerate(self.streams_):
            yield f"baseline[{name}]", self.baseline_[i], self.baseline_se_[i]
        yield from self._pair_rows("branching", self.branching_matrix_, self.branching_matrix_se_)
        yield "spectral_radius", self.spectral_radius_, self._radius_se

    def _pair_rows(
        self, name: str, values: np.ndarray, errors: np.ndarray
    ) -> Iterator[tuple[str, float, float]]:
        for place in np.ndindex(values.shape):
            labels = ", ".join(map(str, (*(self.streams_[i] for i in place[:2]), *place[2:])))
            yield f"{name}[{labels}]", values.item(place), errors.item(place)

    def _timeline_of(self, events: SortedEvents, names: tuple, is_fit: bool = False) -> Timeline:
        """The events that the model is about, as stamped; in ``fit``, or in a later method."""
        return Timeline.of(events, names)

    def _streams_of(self, events: SortedEvents) -> tuple:
        check_choice(self.ties, "ties", ("auto", "spread", "simultaneous"))
        return events.stream_names if self.streams is None else as_labels(self.streams)

    def _read_for_fit(self, X: Any) -> tuple[SortedEvents, tuple, Timeline, dict[str, Any] | None]:
        """The events, the streams to fit, those merged, and the rule that spread their ties."""
        check_verbose(getattr(self, "verbose", False))
        events = as_sorted(X)
        names = self._streams_of(events)
        events.require_streams(names)
        if len(names) > max(MAX_SPARSE_STREAMS, len(events) / 10):
            raise ValueError(
                f"X has {len(names)} streams of fewer than ten events on average. Pick some with "
                "streams=. The second column of an array labels streams; marks go in the third."
            )
        timeline = self._timeline_of(events, names, is_fit=True)
        if timeline.scored_counts.sum() < 2:
            cuts = [
                name for name in ("start", "threshold") if getattr(self, name, None) is not None
            ]
            raise ValueError(TOO_FEW + (f" Or lower {' or '.join(cuts)}." if cuts else ""))
        if not timeline.scored_duration:
            raise ValueError(NO_TIME)
        if not needs_spreading(timeline, self.ties):
            return events, names, timeline, None
        timeline, rule = settle_ties(timeline)
        return events, names, timeline, as_plain(rule)

    def _selected_ties(self, has_ties: bool) -> str:
        if self.ties != "auto":
            return self.ties
        return "simultaneous" if has_ties and self._tie_rule is None else "spread"

    def _store_baseline(self, basis: FittedBasis, levels: np.ndarray, errors: np.ndarray) -> None:
        self._basis = basis.state()
        self._levels = levels if basis.varies else None
        self._level_errors = errors if basis.varies else None

    def _fitted_basis(self) -> FittedBasis:
        return FittedBasis.load(self._basis)

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The kernels that the model has, and the p-value of each."""
        pvalues = 2 * ndtr(-np.abs(self.branching_matrix_ / self.branching_matrix_se_))
        return np.ones(pvalues.shape, bool), pvalues

    def _pair_codes(self, streams: Any) -> tuple[int, int]:
        known = self.streams_
        names = (known * 2)[:2] if streams is None and len(known) < 3 else streams
        names = () if names is None else as_labels(names)
        if len(names) != 2 or not set(names) <= set(known):
            raise ValueError(f"streams must be two labels among {listing(known)}; got {streams!r}.")
        return known.index(names[0]), known.index(names[1])

    def _finish(self, names: tuple, counts: np.ndarray, duration: float) -> None:
        """Record the rates and the branching, and warn of a process that would explode."""
        self.rates_ = counts / duration
        self.branching_matrix_ = self._process().branching()
        self.branching_matrix_se_[:, counts == 0] = np.nan
        self.spectral_radius_ = spectral_radius(self.branching_matrix_)
        self.streams_ = names
        self._warn_of_instability()

    def _warn_of_instability(self) -> None:
        if self.spectral_radius_ < 1:
            return
        if self._process().growth() >= 1:
            cause = (
                "the process would explode. Rates that drift look like excitation: let the "
                "baseline vary, or fit a shorter memory. For aftershocks, use ETAS."
            )
        else:
            cause = (
                "negative kernels take it there. That comes of strong inhibition, such as a dead "
                "time, or of streams that nearly copy each other, of which one should be left out. "
                "Connectivity measures a trough without a model of the whole process."
            )
        warn(f"The spectral radius is {self.spectral_radius_:.3g}, not below 1: {cause}")

    def _check_simulated(self, n_events: int, area: float) -> None:
        """A hook to compare a simulated count with ``area``, the compensator without the floor."""

    def _read(self, X: Any) -> tuple[SortedEvents, Timeline]:
        check_is_fitted(self)
        events = self._read_new(X, self.streams_, any_streams=self.streams is not None)
        if not events.n_windows:
            raise ValueError("X has neither events nor a window. Select at least one row.")
        timeline = self._timeline_of(events, self.streams_)
        if self._tie_rule is None:
            return events, timeline
        rule = TieRule(**self._tie_rule)
        if rule.tick is None:  # the fit did not store its clock, so that of X serves
            if timeline.tie_groups is None or not timeline.timescale.rounded:
                return events, timeline
            rule = rule._replace(tick=float(timeline.from_steps(timeline.resolution)))
        return events, spread_ties(timeline, rule)

    def _trace(
        self, X: Any, pooled: bool = False
    ) -> tuple[SortedEvents, BaselinePieces, IntensityTrace]:
        events, timeline = self._read(X)
        pieces = self._fitted_basis().pieces(events, timeline)
        return events, pieces, self._process().trace(pieces, pooled)

    def _residual_samples(self, X: Any) -> list[np.ndarray]:
        """The residuals of each stream, and then the pooled ones."""
        events, timeline = self._read(X)
        # A test looks at all events, so it can spread ties that the fit never met.
        if self._tie_rule is None and needs_spreading(timeline, self.ties):
            timeline, _ = settle_ties(timeline)
        process = self._process()
        pieces = self._fitted_basis().pieces(events, timeline)
        residuals = process.trace(pieces).residuals
        samples = [residuals[timeline.scored_rows_of(code)] for code in range(timeline.n_streams)]
        return [*samples, process.trace(pieces, pooled=True).residuals[timeline.is_scored]]


def floors(counts: np.ndarray, duration: float, share: float) -> np.ndarray:
    """Intensity floors: a share of each stream's rate, counting at least one event per stream."""
    return share * np.maximum(counts, 1) / duration


def _in_windows(
    samples: list[Events], windows: np.ndarray, labels: list, unit: str | None
) -> Events:
    """Samples that start at 0, each moved to its window of the realization with its label."""
    moved = [
        np.minimum(one.times + start, end)
        for one, (start, end) in zip(samples, windows, strict=True)
    ]
    names = pd.Index(samples[0].stream_names, tupleize_cols=False)
    streams = pd.Categorical(np.concatenate([one.streams for one in samples]), names, ordered=True)
    marks = None if samples[0].marks is None else np.concatenate([one.marks for one in samples])
    if set(labels) == {None}:
        return Events(np.concatenate(moved), streams, marks, window=windows, unit=unit)
    spans: dict = {}
    for label, bounds in zip(labels, windows, strict=True):
        spans.setdefault(label, []).append(tuple(bounds))
    owners = pd.Index(labels, tupleize_cols=False).repeat([len(one) for one in samples])
    return Events(np.concatenate(moved), streams, marks, owners, window=spans, unit=unit)
