"""Surrogate data: the correlogram that two streams would have without a lead.

Each null moves the second stream in a way that keeps a common cause and breaks all other
dependence. `Trials` pairs each trial with its neighbours: the shift predictor of Perkel, Gerstein
and Moore (1967). `TimerShifts` rotates the stream by whole periods of a timer or rhythm.
`shift_predictor` is the first of these for all pairs of many streams at once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import warn
from .._core.all_pairs import MergedStreams
from .._core.lags import TABLE_BUDGET
from .._core.walk import Stream
from ..events._views import NoPairsError, StreamPair, WindowLayout
from ..events._windows import time_order
from ..exceptions import ClockWarning
from .periods import shared_grid, shared_period
from .table import BlockedPair, BlockHistograms

NULLS = ("shifts", "realizations", "timer")
# Trials are exchanged among at most this many neighbours, which a slow drift leaves alike.
MAX_GROUP = 16
# Fewer trials have too few pairings for any to be significant.
MIN_TRIALS = 8
# The shifts by whole periods, 0 among them. Few and short ones keep the rates that both share.
MIN_SHIFTS, MAX_SHIFTS = 5, 15


def surrogates_for(
    blocked: BlockedPair, null: str | None, period: float = 0
) -> "Surrogates | None":
    """None for shifts by any lag, which also stand in for a timer that is not there."""
    if null == "realizations":
        return Trials.of(blocked)
    if null == "timer":
        blocked.require_events("Shifting by whole periods")
        if period := period or shared_period(blocked.pair):
            return TimerShifts.of(blocked, period)
    return None


@dataclass(frozen=True)
class Surrogates(ABC):
    """``blocked`` holds the time in which the data and all surrogates can be compared."""

    blocked: BlockedPair

    @property
    @abstractmethod
    def sizes(self) -> np.ndarray:
        """The number of `pairings` that each window takes part in."""

    @abstractmethod
    def pairings(self) -> Iterator[Stream]:
        """The second stream as observed, and then each surrogate."""

    @abstractmethod
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Offsets of independent parts of the first stream, and the pairings of each."""

    @cached_property
    def _kept_pairings(self) -> list[Stream]:
        """They are read many times, and kept if they take no more room than a table of lags."""
        is_small = self.sizes.max() * self.blocked.pair.counts[1] <= TABLE_BUDGET
        return list(self.pairings()) if is_small else []

    def blocked_pairs(self) -> Iterator[BlockedPair]:
        """The first stream with each of the `pairings`, in the same blocks of time."""
        blocked = self.blocked
        for second in self._kept_pairings or self.pairings():
            yield replace(
                blocked, pair=replace(blocked.pair, second=second), given_cuts=blocked.cuts
            )

    def mean_of_copies(self, total: np.ndarray) -> np.ndarray:
        """The mean over the surrogates, from their sum with a row for each block of time."""
        cuts = self.blocked.cuts
        n_copies = self.sizes[self.blocked.pair.first.window_index()] - 1
        sums = np.diff(np.append(0, np.cumsum(n_copies))[cuts])
        return total / (np.maximum(sums, 1) / np.maximum(np.diff(cuts), 1))[:, None]

    def cell_counts(self, low: int, cell: int, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
        """`BlockedPair.cell_counts` of the data, and their mean over the surrogates."""
        data, *others = (each.cell_counts(low, cell, n_cells) for each in self.blocked_pairs())
        return data, self.mean_of_copies(np.sum(others, axis=0))

    def histograms(self, low: float, high: float) -> BlockHistograms:
        """As `BlockedPair.histograms`, with the mean of the surrogates as the expectation."""
        data, *others = (blocked.histograms(low, high) for blocked in self.blocked_pairs())
        total = sum((other.observed for other in others), data.expected)
        return data._replace(expected=self.mean_of_copies(total))


# What gives the histograms of the lags, with or without an expectation to subtract.
Source = BlockedPair | Surrogates


def blocked_of(source: Source) -> BlockedPair:
    return source.blocked if isinstance(source, Surrogates) else source


class TrialAlignment(NamedTuple):
    """How trials are laid over each other.

    ``of_window`` is each window's trial. ``begins``, ``ends`` and ``origins`` are each trial's
    first tick, last tick and time 0. ``groups`` are the offsets of the trials that are exchanged.
    ``is_guessed`` says that the origins are only the trials' first events.
    """

    of_window: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    origins: np.ndarray
    groups: np.ndarray
    is_guessed: bool

    @classmethod
    def of(cls, layout: WindowLayout | StreamPair, by_realization: bool) -> "TrialAlignment":
        """Trials are the windows, or the realizations if there are several and that is asked for.

        Realizations whose clocks mostly overlap are aligned already, and others by their starts.
        """
        labels = np.arange(layout.lengths.size)
        if by_realization and np.ptp(layout.realizations):
            labels = layout.realizations
        _, heads, of_window = np.unique(labels, return_index=True, return_inverse=True)
        stops = layout.starts + np.floor(layout.start_fractions + layout.lengths).astype(np.int64)
        begins, ends = layout.starts[heads], np.maximum.reduceat(stops, heads)
        spread = np.subtract(*np.percentile(begins, [75, 25]))
        are_realizations = np.unique(layout.realizations).size == heads.size
        is_aligned = are_realizations and spread < 2 * np.median(ends - begins)
        n_groups = math.ceil(heads.size / MAX_GROUP)
        return cls(
            of_window,
            begins,
            ends,
            np.zeros_like(begins) if is_aligned else begins,
            np.arange(n_groups + 1) * heads.size // n_groups,
            layout.is_inferred and not is_aligned,
        )

    @classmethod
    def checked(cls, pair: StreamPair) -> "TrialAlignment":
        """By realization, or an error if the trials are too few or their starts unknown."""
        trials = cls.of(pair, by_realization=True)
        if trials.n_trials < MIN_TRIALS:
            raise ValueError(
                f"Pairing different trials needs at least {MIN_TRIALS} of them; X has "
                f"{trials.n_trials}. Label the trials with Events(..., realizations=...), or state "
                "one window for each."
            )
        if trials.is_guessed:
            raise ValueError(
                "The trials follow each other on one clock, and their first events do not say when "
                "each began. State that with Events(..., window=[(start, end), ...])."
            )
        return trials

    @property
    def n_trials(self) -> int:
        return self.begins.size

    def align(self, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        """Each event's ticks from the origin of its trial, and that trial."""
        trial = self.of_window[stream.window_index()]
        return stream.ticks - self.origins[trial], trial


def shift_predictor(
    merged: MergedStreams,
    trials: TrialAlignment,
    conditions: np.ndarray,
    count: Callable[[MergedStreams], np.ndarray],
) -> tuple[np.ndarray, float]:
    """The ``count`` of pairs between different trials, and how many times that within them it is.

    Only neighbours among the trials of one of the ``conditions`` are paired. Laying such a group
    over each other gives all its pairings in one walk.
    """
    groups = np.zeros(trials.n_trials, int)
    for rows in pd.Series(conditions).groupby(conditions).indices.values():
        n_groups = math.ceil(rows.size / MAX_GROUP)
        groups[rows] = groups.max() + 1 + np.arange(rows.size) * n_groups // rows.size
    sizes = np.bincount(groups)[groups]
    ticks, trial = trials.align(merged.events)
    between: Any = 0.0
    for size in np.unique(sizes[sizes > 1]):
        is_used = sizes[trial] == size
        group = groups[trial[is_used]]
        order = time_order(ticks[is_used], group)
        offsets = group[order].searchsorted(np.arange(groups.max() + 2))
        codes = merged.codes[is_used][order]
        overlaid = MergedStreams(Stream(ticks[is_used][order], offsets), codes, merged.n_streams)
        between += (count(overlaid) - count(merged.where(is_used))) / int(size - 1)
    multiple = float(1 / np.mean(1 / (sizes[sizes > 1] - 1)))
    return between * multiple, multiple


@dataclass(frozen=True)
class Trials(Surrogates):
    """``blocked`` has one window per trial, on one clock; ``groups`` bounds those exchanged."""

    groups: np.ndarray

    @classmethod
    def of(cls, blocked: BlockedPair) -> "Trials":
        blocked.require_events("Pairing different trials")
        pair = blocked.pair
        trials = TrialAlignment.checked(pair)
        aligned = _in_common_time(pair, trials)
        message = (
            f"Only {aligned.n_events / pair.n_events:.0%} of the events lie in the time that "
            "neighbouring trials share, and only those can be compared. State one window for all "
            "trials, with Events(..., window=(start, end))."
        )
        if not all(aligned.counts):
            raise NoPairsError(message)
        if 2 * aligned.n_events < pair.n_events:
            warn(message, ClockWarning)
        return cls(replace(blocked, pair=aligned, given_cuts=None), trials.groups)

    @property
    def sizes(self) -> np.ndarray:
        """The size of each trial's group."""
        return np.repeat(np.diff(self.groups), np.diff(self.groups))

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        return self.blocked.pair.first.offsets, self.sizes

    def pairings(self) -> Iterator[Stream]:
        """The second stream, moved on by 0, 1, ... trials within each group.

        A group that has run out of neighbours is left empty.
        """
        second, sizes = self.blocked.pair.second, self.sizes
        first = np.repeat(self.groups[:-1], np.diff(self.groups))
        for step in range(sizes.max()):
            source = first + (np.arange(sizes.size) - first + step) % sizes
            counts = np.diff(second.offsets)[source] * (step < sizes)
            offsets = np.append(0, np.cumsum(counts))
            rows = np.arange(offsets[-1]) + np.repeat(second.offsets[source] - offsets[:-1], counts)
            yield Stream(second.ticks[rows], offsets)


def _in_common_time(pair: StreamPair, trials: TrialAlignment) -> StreamPair:
    """The aligned trials, each cut to the time that all of its group observed.

    Otherwise a trial would overlap its own second stream for longer than a neighbour's.
    """
    heads, sizes = trials.groups[:-1], np.diff(trials.groups)
    begin = np.repeat(np.maximum.reduceat(trials.begins - trials.origins, heads), sizes)
    end = np.repeat(np.minimum.reduceat(trials.ends - trials.origins, heads), sizes)

    def cut(stream: Stream) -> Stream:
        ticks, trial = trials.align(stream)
        kept = (ticks >= begin[trial]) & (ticks <= end[trial])
        return Stream(ticks[kept], trial[kept].searchsorted(np.arange(trials.n_trials + 1)))

    return replace(
        pair,
        first=cut(pair.first),
        second=cut(pair.second),
        starts=begin,
        start_fractions=np.zeros(trials.n_trials),
        lengths=np.maximum(end - begin, 0).astype(float),
        realizations=np.arange(trials.n_trials),
    )


@dataclass(frozen=True)
class TimerShifts(Surrogates):
    """Each window is cut to whole periods, in which the second stream is rotated by ``shifts``."""

    shifts: np.ndarray

    @classmethod
    def of(cls, blocked: BlockedPair, period: float) -> "TimerShifts":
        """``period`` is in ticks, and need not be whole."""
        blocked.require_events("Shifting by whole periods")
        pair = blocked.pair
        # A step moves the peak itself out of the search, where the windows allow that.
        n_periods = math.ceil(2 * blocked.max_lag.ticks / period)
        step = period * max(min(n_periods, pair.typical_window() // (MIN_SHIFTS * period)), 1)
        n_shifts = min(MAX_SHIFTS, int(pair.typical_window() // step))
        if n_shifts < MIN_SHIFTS:
            raise NoPairsError(
                f"Shifting by the period of {pair.timescale.format_ticks(period)} needs windows of "
                f"at least {pair.timescale.format_ticks(MIN_SHIFTS * step)}. Lower "
                "period, or compare trials with 'realizations'."
            )
        lengths = np.rint(pair.lengths // period * period)
        ends = pair.starts + lengths.astype(int)
        first, second = (
            stream.where(stream.ticks < ends[stream.window_index()])
            for stream in (pair.first, pair.second)
        )
        if not first.ticks.size:
            raise NoPairsError("No event lies in a whole period of its window. Lower period.")
        cut = replace(pair, first=first, second=second, lengths=lengths)
        turns = np.arange(1, n_shifts + 1) // 2 * (-1) ** np.arange(n_shifts)
        # A grid under both clocks is a second, far finer period.
        grid = shared_grid(pair) or 1
        shifts = np.rint(np.rint(turns * step / grid) * grid).astype(int)
        return cls(replace(blocked, pair=cut, given_cuts=None), shifts)

    @property
    def sizes(self) -> np.ndarray:
        return np.full(self.blocked.pair.lengths.size, self.shifts.size)

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        return self.blocked.cuts, np.full(self.blocked.n_blocks, self.shifts.size)

    def pairings(self) -> Iterator[Stream]:
        pair = self.blocked.pair
        window = pair.second.window_index()
        starts, lengths = pair.starts[window], pair.lengths.astype(int)[window]
        for shift in self.shifts:
            ticks = starts + (pair.second.ticks - starts + shift) % lengths
            yield pair.second._replace(ticks=ticks[time_order(ticks, window)])
