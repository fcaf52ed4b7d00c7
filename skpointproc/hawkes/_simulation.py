"""Samples and forecasts of a fitted Hawkes process, and the warning of rates that drift."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._checks import check_count, check_level, warn
from ..events import Events
from ..events._clock import Duration, parse_duration
from ..events._timeline import Timeline
from ..models.hawkes._baseline_pieces import BaselinePieces
from ..models.hawkes._process import Process
from ..simulate._run import MAX_EVENTS, make_generator
from ..simulate._thinning import continuations, stationary_sample
from ._base import HawkesEstimator
from ._drift import find_drift

# A forecast is warned of if it ends this many of the last spans between knots after a trend.
TREND_REACH = 1.0
# Continuations times streams.
MAX_COUNTS = 2 * 10**7


class SteadyHawkesEstimator(HawkesEstimator):
    """A Hawkes model that is simulated by thinning, from a steady state or from a history."""

    _drifts = False

    def _check_simulated(self, n_events: int, area: float) -> None:
        """A hook to compare a simulated count with ``area``, the compensator without the floor."""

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
        process, basis, rng = self._process(), self._fitted_basis(), make_generator(random_state)
        windows, owners = np.array([[0, length]]), np.zeros(1, np.intp)
        if basis.varies and duration is None:
            windows, owners = np.array(self.windows_, float), basis.window_owners
        elif basis.varies:
            windows, owners = windows + self.windows_[0, 0], basis.window_owners[:1]
        samples, n_events, area = [], 0, 0.0
        for (start, end), owner in zip(windows, owners.tolist(), strict=True):
            path = basis.path(process.all_levels, start, owner, start, end - start or 1e-300)
            room = max(max_events - n_events, 1)
            options = 0.0, tick, room, rng, self.streams_, self.time_unit_
            varying = (lambda _, own=path: own) if basis.varies else None
            events, whole = stationary_sample(process, path.ends[-1], *options, varying)
            samples.append(events)
            n_events, area = n_events + whole.times.size, area + whole.area.sum()
        self._check_simulated(n_events, area)
        if not basis.varies:
            return samples[0]
        return _in_windows(
            samples, windows, [basis.realizations[k] for k in owners], self.time_unit_
        )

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

        It simulates continuations of that window. The interval takes the parameters as known. A
        warning says if the data of the fit do not support the horizon.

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
            ``expected``, ``lower`` and ``upper``, indexed by stream.
        """
        events, timeline = self._read(X)
        horizon = parse_duration(horizon, "horizon", self.time_unit_ == "s")
        tail = (1 - check_level(level)) / 2
        n_samples = check_count(n_samples, "n_samples", 1, MAX_COUNTS // len(self.streams_))
        process, basis = self._process(), self._fitted_basis()
        start, owner = (part[-1] for part in basis.windows_of(events))
        end = start + timeline.from_steps(timeline.lengths[-1])
        path = basis.path(process.all_levels, start, owner, end, horizon)
        counts, area, was_floored = continuations(process, timeline, path, n_samples, random_state)
        self._warn_of_horizon(horizon, end + horizon, timeline)
        self._check_simulated(int(counts.sum()), area.sum())
        # The compensator has the mean of the count, and much less noise when events are rare.
        expected = counts.mean(axis=0) if was_floored else area / n_samples
        lower, upper = np.quantile(counts, [tail, 1 - tail], axis=0, method="inverted_cdf")
        index = pd.Index(self.streams_, name="stream", tupleize_cols=False)
        return pd.DataFrame({"expected": expected, "lower": lower, "upper": upper}, index)

    def _warn_of_drift(self, process: Process, pieces: BaselinePieces) -> None:
        drift, basis = find_drift(process, pieces), self._fitted_basis()
        self._drifts = drift is not None
        if drift is None:
            return
        whose = "The rate"
        if drift.stream is not None and len(self.streams_) > 1:
            whose = f"The rate of stream {self.streams_[drift.stream]!r}"
        remedy = basis.form.remedy
        if drift.period and basis.name == "periodic":
            remedy = f"A wave of period {drift.period:.6g} is left. {remedy}"
        elif drift.period:
            remedy = f"It repeats: set baseline='periodic' and period={drift.period:.6g}"
        warn(
            f"{whose} drifts more than the baseline and the kernels explain. That passes for "
            f"excitation, so the branching may be too high, with false edges. {remedy}. If the "
            "cause is a long memory, allow slower kernels; for aftershocks, use ETAS."
        )

    def _warn_of_horizon(self, horizon: float, end: float, timeline: Timeline) -> None:
        observed, form = float(np.diff(self.windows_).sum()), self._fitted_basis().form
        knots, show = form.peaks().times[-2:], timeline.timescale.format
        if form.ends_with_data and end > knots[-1] + TREND_REACH * np.ptp(knots):
            cause = f"the trend is held at its last value for {show(end - knots[-1])}"
        elif 0 < observed < horizon:
            cause = (
                f"the fit observed only {show(observed)}, and cannot tell a baseline from "
                "excitation that lasts as long"
            )
        elif self._drifts:
            cause = "the rates drifted during the fit, and the forecast takes them as steady"
        else:
            return
        warn(
            f"The data do not support a horizon of {show(horizon)}: {cause}. The count may lie far "
            "outside the interval. Shorten horizon or change the baseline; for aftershocks, use "
            "ETAS."
        )


def _in_windows(
    samples: list[Events], windows: np.ndarray, labels: list, unit: str | None
) -> Events:
    """Samples that start at 0, each moved to its window of the realization with its label."""
    moved = [
        np.minimum(own.times + start, end)
        for own, (start, end) in zip(samples, windows, strict=True)
    ]
    names = pd.Index(samples[0].stream_names, tupleize_cols=False)
    streams = pd.Categorical(np.concatenate([own.streams for own in samples]), names, ordered=True)
    marks = None if samples[0].marks is None else np.concatenate([own.marks for own in samples])
    if set(labels) == {None}:
        return Events(np.concatenate(moved), streams, marks, window=windows, unit=unit)
    spans: dict = {}
    for label, bounds in zip(labels, windows, strict=True):
        spans.setdefault(label, []).append(tuple(bounds))
    owners = pd.Index(labels, tupleize_cols=False).repeat([len(own) for own in samples])
    return Events(np.concatenate(moved), streams, marks, owners, window=spans, unit=unit)
